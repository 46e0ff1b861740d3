"""Named sets of rules and of design cases to start from, with their sources."""

from __future__ import annotations

from typing import NamedTuple

import pandas as pd

from pp_expansion.core.errors import InvalidInput, listing, suggestion
from pp_expansion.core.rules import Rules
from pp_expansion.core.scenarios import STORAGE_CHARGING


class _Standard(NamedTuple):
    rules: Rules
    feed_in_case_load: float
    """The factor on the loads in the feed-in case."""
    source: str
    heat_pump: float = 1.0
    """The factor on the heat pumps in the load case."""
    wallbox: float = 1.0
    """The factor on the wallboxes in the load case."""
    mv_loading_percent: float | None = None
    """The limit of MV lines and HV/MV transformers in the load case, if they keep a reserve."""


_RISE_PERCENT = {"lv": 3.0, "mv": 2.0}
_COMMON_SOURCE = (
    "Factors: eDisGo's defaults, after dena-Verteilnetzstudie, p. 98. Voltage rise: ding0's defaults."
)
_STANDARDS = {
    "german_lv": _Standard(
        Rules(max_voltage_rise_percent=_RISE_PERCENT), feed_in_case_load=0.10, source=_COMMON_SOURCE
    ),
    "german_lv_peaks": _Standard(
        Rules(
            max_voltage_rise_percent=_RISE_PERCENT,
            simultaneity={"home": 0.07, "commerce": 0.5, "public": 0.6, "heat_pump": 0.8, "wallbox": 0.2},
        ),
        feed_in_case_load=0.10,
        source=f"{_COMMON_SOURCE} Simultaneity: pylovo's for buildings; for heat pumps and wallboxes, "
        "eDisGo's MV factors are assumed as those of very many.",
    ),
    "german_mv_rings": _Standard(
        Rules(max_voltage_rise_percent=_RISE_PERCENT),
        feed_in_case_load=0.15,
        source=f"{_COMMON_SOURCE} Loading: eDisGo's, after Verteilnetzstudie Baden-Württemberg, 2017.",
        heat_pump=0.8,
        wallbox=0.2,
        mv_loading_percent=50.0,
    ),
}
_FEED_IN_CASE_PV = 0.85
"""The output of PV in the feed-in case, per unit of its rating."""


def planning_standard(name: str) -> tuple[Rules, pd.DataFrame]:
    """Return a named set of rules and its design cases, to give to a `Horizon` or to edit.

    They are those of published planning tools, and no substitute for your own company's.

    Parameters
    ----------
    name : {"german_lv", "german_lv_peaks", "german_mv_rings"}
        All limit the voltage rise to 3 % in LV and 2 % in MV. ``"german_lv_peaks"`` is for loads that are each
        customer's own peak, and adds the simultaneity of the groups "home", "commerce", "public", "heat_pump"
        and "wallbox". ``"german_mv_rings"`` is for judging an MV grid. Under load it allows MV lines and HV/MV
        transformers half of their rating, as a reserve for outages, and takes 80 % of the heat pumps' power and
        20 % of the wallboxes'.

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
    standard = _STANDARDS[name]
    columns = {
        "hours": [0.0, 0.0],
        "load": [1.0, standard.feed_in_case_load],
        "sgen": [0.0, 1.0],
        "pv": [0.0, _FEED_IN_CASE_PV],
        "gen": [0.0, 1.0],
        "heat_pump": [standard.heat_pump, 0.0],
        "wallbox": [standard.wallbox, 0.0],
        "ev": [1.0, 0.0],
        STORAGE_CHARGING: [1.0, -1.0],
    }
    if standard.mv_loading_percent is not None:
        columns["max_loading_percent"] = [100.0, 100.0]
        columns["max_mv_loading_percent"] = [standard.mv_loading_percent, 100.0]
    scenarios = pd.DataFrame(columns, ["load case", "feed-in case"])
    scenarios.attrs["source"] = standard.source
    return standard.rules, scenarios
