"""Named sets of rules and of design cases to start from, with their sources."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_expansion.core.errors import InvalidInput, listing, suggestion
from pp_expansion.core.rules import Rules


class _Standard(NamedTuple):
    rules: Rules
    least_load: float
    load_case_percent: float
    source: str


_RISE = {"lv": 3.0, "mv": 2.0}
_FACTORS = "Factors: eDisGo's defaults, after dena-Verteilnetzstudie, p. 98. Voltage rise: ding0's defaults."
_STANDARDS = {
    "german_lv": _Standard(Rules(max_voltage_rise_percent=_RISE), 0.10, np.nan, _FACTORS),
    "german_lv_peaks": _Standard(
        Rules(
            max_voltage_rise_percent=_RISE,
            simultaneity={"home": 0.07, "commerce": 0.5, "public": 0.6, "heat_pump": 0.8, "wallbox": 0.2},
        ),
        0.10,
        np.nan,
        f"{_FACTORS} Simultaneity: pylovo's for buildings; for heat pumps and wallboxes, eDisGo's MV factors are "
        "assumed as those of very many.",
    ),
    "german_mv_rings": _Standard(
        Rules(max_voltage_rise_percent=_RISE),
        0.15,
        50.0,
        f"{_FACTORS} Loading: eDisGo's, after Verteilnetzstudie Baden-Württemberg, 2017.",
    ),
}
_PV_AT_MOST = 0.85


def planning_standard(name: str) -> tuple[Rules, pd.DataFrame]:
    """Return a named set of rules and its design cases, to give to a `Horizon` or to edit.

    They are those of published planning tools, and no substitute for your own company's.

    Parameters
    ----------
    name : {"german_lv", "german_lv_peaks", "german_mv_rings"}
        All limit the voltage rise to 3 % in LV and 2 % in MV. ``"german_lv_peaks"`` is for loads that are each
        customer's own peak, and adds the simultaneity of the groups "home", "commerce", "public", "heat_pump"
        and "wallbox". ``"german_mv_rings"`` allows half of every rating under load, as a reserve for outages.

    Returns
    -------
    rules : Rules
    scenarios : pandas.DataFrame
        The rows "load case" and "feed-in case", of 0 hours each. Its ``attrs["source"]`` says where the figures
        of both come from.
    """
    if not isinstance(name, str) or name not in _STANDARDS:
        raise InvalidInput(
            f'name: "{name}" is not one of {listing(_STANDARDS)}.{suggestion(name, _STANDARDS)}'
        )
    own = _STANDARDS[name]
    factors = {"hours": 0.0, "load": [1.0, own.least_load], "sgen": [0.0, 1.0], "pv": [0.0, _PV_AT_MOST]}
    scenarios = pd.DataFrame(factors, ["load case", "feed-in case"])
    if np.isfinite(own.load_case_percent):
        scenarios["max_loading_percent"] = [own.load_case_percent, 100.0]
    scenarios.attrs["source"] = own.source
    return own.rules, scenarios
