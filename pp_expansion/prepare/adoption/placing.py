"""`add_adoption`: draws which homes get a device and in which year, and puts those devices into the net.

Each home draws one lot for each device, and the homes get the device in the order of their lots. So a higher share,
or a later year, only adds homes.

The devices are demand, and part of the study. Unlike the assets that `network/kinds/` builds, they do not carry the
marks of a plan, and so stay when a plan is cleared.
"""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet
from pandapower.toolbox import drop_elements

from pp_expansion.core.errors import Faults, InvalidInput, is_number, is_whole, listing, suggestion
from pp_expansion.core.horizon import Horizon, scenario_table
from pp_expansion.core.interrupts import uninterrupted
from pp_expansion.network.kinds.dg import CONVERTER_K
from pp_expansion.network.kinds.inverter import TABLE as INVERTERS
from pp_expansion.network.read.checks import check_tables
from pp_expansion.network.read.columns import numbers, texts
from pp_expansion.network.read.customers import SIMULTANEITY_GROUP
from pp_expansion.network.read.short_circuit import CURRENT_ANGLE, NEW_ANGLE_DEGREE, has_angles
from pp_expansion.network.tables.forecast import FORECAST, set_forecast
from pp_expansion.network.tables.rows import read_rows
from pp_expansion.network.tables.schema import is_generated
from pp_expansion.network.write.copies import deep_copy
from pp_expansion.network.write.rows import adding_rows
from pp_expansion.network.write.undo import clear_plan
from pp_expansion.prepare.adoption.homes import (
    DEVICES,
    PV,
    Buses,
    Shares,
    find_homes,
    has_device_today,
    read_shares,
    yearly_shares,
)
from pp_expansion.prepare.uncertainty.factors import goes_with_load

_MARK = "expansion_adoption"
"""The column of net.load and net.sgen that names the device of each row that was placed."""
_ASSUMED_MW = {"heat_pump": 0.004, "wallbox": 0.011, PV: 0.010}
"""The peak of one device, unless the user gives it."""
_LARGEST_MW = 0.5
"""More than this for one home is taken for a value in kW."""
_LEAST_PEAK_FACTOR = 0.9
"""A device that follows "load" is warned of if that column never reaches this."""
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
    shares_by_device = read_shares(shares)
    peaks_mw = _peaks_mw(p_mw)
    _check_horizon(horizon, shares_by_device, p_mw or {})
    today = _without_placed_devices(net)
    homes = find_homes(today, buses)
    years = range(horizon.years[0], horizon.end_year)

    # Every device draws, so that one's homes do not depend on which others are asked for.
    lots = np.random.default_rng(int(seed)).random((len(DEVICES), len(homes)))
    rows = []
    for device, by_year in shares_by_device.items():
        has_device = has_device_today(today, homes, device) if count_existing else np.zeros(len(homes), bool)
        device_shares = yearly_shares(by_year, years, has_device.mean())
        years_waited = _years_waited(lots[DEVICES.index(device)], has_device, device_shares)
        is_new = ~has_device & (years_waited < len(years))
        new_homes = Counter(zip(homes[is_new], years[0] + years_waited[is_new], strict=True))
        element = "sgen" if device == PV else "load"
        rows += [
            (device, year, bus, count, count * peaks_mw[device], element)
            for (bus, year), count in new_homes.items()
        ]
    placed = pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)

    with uninterrupted():
        clear_plan(net)
        placed["element_index"] = _write_devices(net, horizon, placed)
    return placed.sort_values("year", kind="stable", ignore_index=True)


def _years_waited(lots: np.ndarray, has_device: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return for each home the position of the first of the yearly `shares` that includes it, or their number.

    Homes queue by their lots, behind those that have the device already.
    """
    place_in_queue = np.argsort(np.lexsort((lots, ~has_device)))
    homes_by_year = np.floor(np.round(shares * len(lots), 6) + 0.5)
    return np.searchsorted(homes_by_year, place_in_queue, "right")


def _peaks_mw(p_mw: Mapping[str, float] | None) -> dict[str, float]:
    """Return the peak of each device: the checked argument, or else the assumed one."""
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


def _check_horizon(horizon: Horizon, devices: Collection[str], with_given_peak: Collection[str]) -> None:
    """Refuse or warn of what would give a plausible plan for the wrong powers."""
    scenarios = scenario_table(horizon)
    simultaneity = horizon.rules.simultaneity
    if PV in devices and not numbers(scenarios, PV, 0.0).any():
        raise InvalidInput(
            'scenarios: PV needs a column "pv" with its output in each scenario, such as 0 at the peak of the load and '
            '0.85 on a sunny day. planning_standard("german_lv") has these two.'
        )
    loads = [device for device in devices if device != PV]
    if simultaneity and (missing := [device for device in loads if device not in simultaneity]):
        raise InvalidInput(
            f"rules: simultaneity has no factor for {listing(missing)}. Give one, or 1 for none."
        )
    for device in loads:
        has_column = device in scenarios
        peak_factor = numbers(scenarios, device if has_column else "load", 1.0).max()
        follows_load = not has_column or goes_with_load(scenarios, device)
        if not has_column and peak_factor < _LEAST_PEAK_FACTOR:
            warnings.warn(
                f'{device} follows the scenario column "load", so it never draws more than {peak_factor:.0%} of its '
                f'peak. Give the scenarios a column "{device}".',
                stacklevel=3,
            )
        elif follows_load and not simultaneity and device not in with_given_peak:
            warnings.warn(
                f"Every {device} draws {1e3 * _ASSUMED_MW[device]:g} kW at the same time, since the rules have no "
                "simultaneity. Give them one, or pass the mean power at the peak as p_mw.",
                stacklevel=3,
            )


def _without_placed_devices(net: pandapowerNet) -> pandapowerNet:
    """Return a copy without a plan or earlier devices. Their forecasts can be found only if none is stale."""
    today = deep_copy(net)
    clear_plan(today)
    faults = Faults()
    check_tables(today, ("bus", "load", "asymmetric_load", "sgen"), faults)
    read_rows(today, FORECAST, faults)
    faults.raise_any()
    for table in ("load", "sgen"):
        today[table] = today[table].drop(_placed_rows(today, table))
    return today


def _placed_rows(net: pandapowerNet, table: str) -> pd.Index:
    return net[table].index[np.isin(texts(net[table], _MARK), DEVICES)]


def _write_devices(net: pandapowerNet, horizon: Horizon, placed: pd.DataFrame) -> np.ndarray:
    """Make these the only placed devices of the net, and return the index of each in its table."""
    is_pv = (placed.device == PV).to_numpy()
    indices = np.zeros(len(placed), np.int64)
    indices[~is_pv] = _replace_loads(net, horizon, placed[~is_pv])
    indices[is_pv] = _replace_pv(net, horizon, placed[is_pv])
    for table, rows in placed.assign(element_index=indices).groupby("element"):
        set_forecast(net, table, rows.element_index, rows.year, rows.p_mw)
    return indices


def _replace_loads(net: pandapowerNet, horizon: Horizon, placed: pd.DataFrame) -> np.ndarray:
    """Put these heat pumps and wallboxes in the place of the earlier ones, and return their indices."""
    earlier = _placed_rows(net, "load")
    _drop_forecasts(net, "load", earlier)
    drop_elements(net, "load", earlier)
    if placed.empty:
        return np.zeros(0, np.int64)
    with adding_rows(net):
        added = np.asarray(pp.create_loads(net, placed.bus.to_numpy(), 0.0, name=placed.device.to_numpy()))
        _set_texts(net.load, added, _MARK, placed.device)
        _set_texts(net.load, added, SIMULTANEITY_GROUP, placed.device)
        # Simultaneity counts devices by this column. The SAIDI counts customers by it, and a device is none.
        net.load.loc[added, "customers"] = placed.homes.to_numpy() if horizon.rules.simultaneity else 0
    return added


def _replace_pv(net: pandapowerNet, horizon: Horizon, placed: pd.DataFrame) -> np.ndarray:
    """Put this PV in the place of the earlier, and return its indices.

    If the buses are the same as before, the generators stay, so that the candidates for their inverters do too.
    """
    earlier = _placed_rows(net, "sgen")
    _drop_forecasts(net, "sgen", earlier)
    is_new_draw = net.sgen.bus[earlier].tolist() != placed.bus.tolist()
    if is_new_draw:
        _drop_inverter_candidates(net, earlier)
        drop_elements(net, "sgen", earlier)
    if placed.empty:
        return np.zeros(0, np.int64)
    with adding_rows(net):
        sgens = earlier
        if is_new_draw:
            sgens = pp.create_sgens(net, placed.bus.to_numpy(), 0.0, name=placed.device.to_numpy(), type=PV)
        _set_texts(net.sgen, sgens, _MARK, placed.device)
        net.sgen.loc[sgens, "sn_mva"] = placed.p_mw.to_numpy()
        if horizon.rules.short_circuit:
            net.sgen.loc[sgens, "k"] = CONVERTER_K
        if has_angles(net):
            net.sgen.loc[sgens, CURRENT_ANGLE] = NEW_ANGLE_DEGREE
    return np.asarray(sgens, np.int64)


def _set_texts(table: pd.DataFrame, indices: Any, column: str, values: pd.Series) -> None:
    table[column] = table[column].astype(object) if column in table else None
    table.loc[indices, column] = values.to_numpy()


def _drop_forecasts(net: pandapowerNet, table: str, indices: pd.Index) -> None:
    rows = net.get(FORECAST.name)
    if rows is not None and len(indices):
        net[FORECAST.name] = rows[~((rows.element == table) & rows.element_index.isin(indices))].copy()


def _drop_inverter_candidates(net: pandapowerNet, sgens: pd.Index) -> None:
    rows = net.get(INVERTERS.name)
    if rows is None:
        return
    dropped = rows[rows.sgen.isin(sgens)]
    net[INVERTERS.name] = rows.drop(dropped.index)
    users_rows = [
        index
        for index, name in zip(dropped.index, texts(dropped, "name"), strict=True)
        if not is_generated(name)
    ]
    if users_rows:
        message = f"{INVERTERS.name} {listing(users_rows)}: removed with the PV of the earlier draw."
        warnings.warn(message, stacklevel=5)
