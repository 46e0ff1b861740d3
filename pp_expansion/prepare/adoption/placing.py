"""`add_adoption`: draws which homes get a device, and in which year."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults, InvalidInput, listing, suggestion
from pp_expansion.core.horizon import Horizon, scenario_table
from pp_expansion.core.interrupts import uninterrupted
from pp_expansion.core.scalars import is_number, is_whole
from pp_expansion.network.read.checks import check_tables
from pp_expansion.network.read.columns import numbers
from pp_expansion.network.tables.forecast import FORECAST
from pp_expansion.network.tables.rows import read_rows
from pp_expansion.network.write.copies import deep_copy
from pp_expansion.network.write.undo import clear_plan
from pp_expansion.prepare.adoption.homes import Buses, find_homes, owners
from pp_expansion.prepare.adoption.shares import DEVICES, PV, Shares, read_shares, yearly_shares
from pp_expansion.prepare.adoption.writing import placed_rows, write_devices
from pp_expansion.prepare.uncertainty.factors import goes_with_load

_ASSUMED_MW = {"heat_pump": 0.004, "wallbox": 0.011, PV: 0.010}
_LARGEST_MW = 0.5
"""More than this for one home is taken for a value in kW."""
_NEAR_THE_PEAK = 0.9
_COLUMNS = {
    "device": object,
    "year": "int64",
    "bus": "int64",
    "homes": "int64",
    "p_mw": float,
    "element": object,
}


def add_adoption(
    net: pandapowerNet,
    horizon: Horizon,
    shares: Shares,
    *,
    seed: int = 0,
    p_mw: Mapping[str, float] | None = None,
    buses: Buses = None,
    count_existing: bool = True,
) -> pd.DataFrame:
    """Give homes their heat pumps, wallboxes and PV by lot, so that each year has its share.

    The devices become loads and sgens of 0 MW, with a forecast from their year on, and do not grow. They replace
    those of an earlier call. A plan that the net holds is cleared.

    Parameters
    ----------
    net : pandapowerNet
        Changed in place, and only if all input is sound.
    horizon : Horizon
        The one that you will plan with. For PV, its scenarios need a column ``pv``. Heat pumps and wallboxes
        follow a column of their name, or else ``load``, and are in the simultaneity group of their name.
    shares : mapping, pandas.DataFrame or path
        The share of homes that have a ``"heat_pump"``, a ``"wallbox"`` or ``"pv"``, as in
        ``{"pv": {2030: 0.2, 2040: 0.5}}``, or as a table or file with a row for each year. Between those years
        the share rises in a straight line, before them from today's, and after them it stays.
    seed : int
        The same seed gives the same homes. With higher shares it gives those and more.
    p_mw : mapping of device to float, optional
        The peak of one device, at a power factor of 1. The defaults are assumed: 0.004 for a heat pump, 0.011 for
        a wallbox and 0.010 for PV. [MW]
    buses : sequence of int, or mapping of bus to int, optional
        The bus of each home, or the number of homes at each bus. By default each load and asymmetric load up
        to 1 kV is one home, or as many as its column ``customers`` says.
    count_existing : bool
        Whether the shares include the devices that homes have today: sgens whose ``type`` says PV, and loads whose
        ``simultaneity_group`` is the device. If False the shares come on top, and any home may be drawn.

    Returns
    -------
    pandas.DataFrame
        A row for each new element: ``device``, ``year``, ``bus``, the number of ``homes`` that it stands for,
        their ``p_mw`` [MW], and its ``element`` table and ``element_index``.

    Raises
    ------
    InvalidInput
        If an argument is faulty, or the horizon does not say when PV produces.
    """
    if not isinstance(horizon, Horizon):
        raise InvalidInput(f"horizon must be a Horizon, not a {type(horizon).__name__}.")
    if not is_whole(seed) or seed < 0:
        raise InvalidInput(f"seed must be a whole number of 0 or more, not {seed!r}.")
    given, sizes = read_shares(shares), _sizes(p_mw)
    _check_horizon(horizon, given, p_mw or {})
    today = _without_devices(net)
    homes, years = find_homes(today, buses), range(horizon.years[0], horizon.end_year)

    # Every device draws, so that one's homes do not depend on which others are asked for.
    lots = dict(
        zip(DEVICES, np.random.default_rng(int(seed)).random((len(DEVICES), len(homes))), strict=True)
    )
    rows = []
    for device, by_year in given.items():
        has_one = owners(today, homes, device) if count_existing else np.zeros(len(homes), bool)
        waits = _years_waited(lots[device], has_one, yearly_shares(by_year, years, has_one.mean()))
        is_new = ~has_one & (waits < len(years))
        for (bus, year), count in Counter(zip(homes[is_new], years[0] + waits[is_new], strict=True)).items():
            rows.append((device, year, bus, count, count * sizes[device], "sgen" if device == PV else "load"))
    placed = pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)

    with uninterrupted():
        clear_plan(net)
        placed["element_index"] = write_devices(net, horizon, placed)
    return placed.sort_values("year", kind="stable", ignore_index=True)


def _years_waited(lots: np.ndarray, has_one: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return for each home the position of its year. Homes queue by their lots, behind those that have one."""
    ranks = np.argsort(np.lexsort((lots, ~has_one)))
    counts = np.floor(np.round(shares * len(lots), 6) + 0.5)
    return np.searchsorted(counts, ranks, "right")


def _sizes(p_mw: Mapping[str, float] | None) -> dict[str, float]:
    if p_mw is not None and not isinstance(p_mw, Mapping):
        raise InvalidInput(f'p_mw must be like {{"wallbox": 0.022}}, not {p_mw!r}.')
    faults = Faults()
    for name, size in (p_mw or {}).items():
        if name not in DEVICES:
            faults.add("p_mw", None, f'"{name}" is not one of {listing(DEVICES)}.{suggestion(name, DEVICES)}')
        elif not is_number(size) or not 0 < size <= _LARGEST_MW:
            wanted = f"above 0 and at most {_LARGEST_MW:g} MW (0.011 is 11 kW)"
            faults.add("p_mw", None, f"{name} must be {wanted}, not {size!r}.")
    faults.raise_any()
    return _ASSUMED_MW | dict(p_mw or {})


def _check_horizon(horizon: Horizon, devices: Collection[str], sized: Collection[str]) -> None:
    """Refuse or warn of what would give a plausible plan for the wrong powers."""
    scenarios, groups = scenario_table(horizon), horizon.rules.simultaneity
    if PV in devices and not numbers(scenarios, PV, 0.0).any():
        raise InvalidInput(
            'scenarios: PV needs a column "pv" with its output in each scenario, such as 0 at the peak of the load and '
            '0.85 on a sunny day. planning_standard("german_lv") has these two.'
        )
    loads = [device for device in devices if device != PV]
    if groups and (missing := [device for device in loads if device not in groups]):
        raise InvalidInput(
            f"rules: simultaneity has no factor for {listing(missing)}. Give one, or 1 for none."
        )
    for device in loads:
        most = numbers(scenarios, device if device in scenarios else "load", 1.0).max()
        if most < _NEAR_THE_PEAK and device not in scenarios:
            warnings.warn(
                f'{device} follows the scenario column "load", so it never draws more than {most:.0%} of its peak. '
                f'Give the scenarios a column "{device}".',
                stacklevel=3,
            )
        elif (
            not groups
            and device not in sized
            and (device not in scenarios or goes_with_load(scenarios, device))
        ):
            warnings.warn(
                f"Every {device} draws {1e3 * _ASSUMED_MW[device]:g} kW at the same time, since the rules have no "
                "simultaneity. Give them one, or pass the mean power at the peak as p_mw.",
                stacklevel=3,
            )


def _without_devices(net: pandapowerNet) -> pandapowerNet:
    """Return a copy without a plan or earlier devices. Their forecasts can be found only if none is stale."""
    today, faults = deep_copy(net), Faults()
    clear_plan(today)
    check_tables(today, ("bus", "load", "asymmetric_load", "sgen"), faults)
    read_rows(today, FORECAST, faults)
    faults.raise_any()
    for table in ("load", "sgen"):
        today[table] = today[table].drop(placed_rows(today, table))
    return today
