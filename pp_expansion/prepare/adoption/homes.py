"""What `add_adoption` draws from: where the homes are, which devices they have today, and the shares to reach."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults, InvalidInput, is_whole, listing, suggestion
from pp_expansion.core.rules import LV_KV
from pp_expansion.core.scenarios import HOME_DEVICES
from pp_expansion.files.tables import read_frame
from pp_expansion.network.read.columns import active, flags, numbers, texts
from pp_expansion.network.read.customers import SIMULTANEITY_GROUP
from pp_expansion.network.read.demand import phase_powers
from pp_expansion.network.tables.cells import check_rows
from pp_expansion.network.tables.schema import Column, Table

PV = "pv"
DEVICES = (*HOME_DEVICES, PV)
"""In the order in which their lots are drawn. A new one goes last, so that a seed keeps its meaning."""
SHARES = Table(
    "shares",
    "The share of homes that have each device.",
    (
        Column("year", int, "The year in which the shares are reached.", required=True),
        *(Column(device, float, "From 0 to 1.", minimum=0) for device in DEVICES),
    ),
)
_PLAUSIBLE_YEARS = range(1900, 2200)
"""Any other label of a row of shares is taken for a row number."""
_LARGEST_HOME_MW = 0.035
"""Assumed: what a house connection with fuses of 50 A carries."""
_MOST_HOMES_AT_A_BUS = 1_000_000
_HOW_TO_COUNT = 'Put their number of homes into the column "customers", or pass buses={bus: homes}.'

Buses = Iterable[int] | Mapping[int, int] | None
Shares: TypeAlias = Mapping[str, Mapping[int, float]] | pd.DataFrame | str | os.PathLike[str]


def find_homes(net: pandapowerNet, buses: Buses) -> np.ndarray:
    """Return the bus of each home."""
    counts = _homes_at_lv_loads(net) if buses is None else _homes_as_given(net, buses)
    homes = np.repeat([bus for bus, _ in counts], [int(count) for _, count in counts]).astype(np.int64)
    if not len(homes):
        cause = "the net has no load at low voltage" if buses is None else "it names no home"
        raise InvalidInput(f"buses: {cause}. Say where the homes are, as in buses={{12: 150, 13: 80}}.")
    return homes


def has_device_today(net: pandapowerNet, homes: np.ndarray, device: str) -> np.ndarray:
    """Return the mask of the homes that have a device: at each bus, the first as many as there are devices."""
    table = "sgen" if device == PV else "load"
    rows = net[table][active(net, table)]
    if device == PV:
        labels = zip(texts(rows, "type"), texts(rows, "profile"), strict=True)
        is_device = np.array(
            [PV in sgen_type.lower() or profile == PV for sgen_type, profile in labels], bool
        )
        uncounted = rows.index[~is_device & rows.bus.isin(homes)]
        if len(uncounted):
            message = f'sgen {listing(uncounted)}: at a home, but not counted as PV. If it is, set its type to "pv".'
            warnings.warn(message, stacklevel=3)
    else:
        is_device = np.isin(texts(rows, SIMULTANEITY_GROUP), device)
    devices = np.where(is_device, numbers(rows, "customers", 1.0), 0.0)
    devices_at_bus = pd.Series(devices).groupby(rows.bus.to_numpy()).sum()
    position_at_bus = pd.Series(homes).groupby(homes).cumcount().to_numpy()
    return position_at_bus < devices_at_bus.reindex(homes, fill_value=0).to_numpy()


def _homes_at_lv_loads(net: pandapowerNet) -> list[tuple[int, float]]:
    """Return the bus and number of homes of each LV load that is no device itself."""
    homes: list[tuple[int, float]] = []
    faults = Faults()
    for table in ("load", "asymmetric_load"):
        is_lv = net.bus.vn_kv.reindex(net[table].bus).to_numpy() <= LV_KV
        is_device = np.isin(texts(net[table], SIMULTANEITY_GROUP), DEVICES)
        rows = net[table][active(net, table) & is_lv & ~is_device]
        given = rows.get("customers", pd.Series(np.nan, rows.index))
        counts = numbers(rows, "customers")
        for index, cell, count in zip(rows.index, given, counts, strict=True):
            if pd.notna(cell) and not _is_count(count):
                faults.add(table, index, f"customers must be a whole number of 0 or more, not {cell!r}.")
        p_mw = numbers(rows, "p_mw") if table == "load" else phase_powers(rows).real.sum(axis=1)
        large = rows.index[given.isna().to_numpy() & (p_mw > _LARGEST_HOME_MW)]
        if len(large):
            size = f"above {1e3 * _LARGEST_HOME_MW:g} kW"
            message = f"{table} {listing(large)}: {size}, but counted as one home each. {_HOW_TO_COUNT}"
            warnings.warn(message, stacklevel=4)
        homes += zip(rows.bus.tolist(), np.nan_to_num(counts, nan=1.0), strict=True)
    faults.raise_any()
    return homes


def _homes_as_given(net: pandapowerNet, buses: Any) -> list[tuple[int, float]]:
    """Return the checked argument `buses` as pairs of a bus and its number of homes."""
    if isinstance(buses, pd.Series) and buses.name != "bus":
        if buses.index.name != "bus":
            raise InvalidInput(
                "buses: this Series could hold buses or numbers of homes. Pass its .tolist() for the first, and its "
                ".to_dict() for the second."
            )
        counts = list(buses.items())
    elif isinstance(buses, Mapping):
        counts = list(buses.items())
    elif np.iterable(buses) and not isinstance(buses, str):
        counts = [(bus, 1) for bus in buses]
    else:
        raise InvalidInput(f"buses must be a list of buses, or like {{bus: homes}}, not {buses!r}.")
    in_service = set(net.bus.index[flags(net.bus, "in_service")])
    faults = Faults()
    for bus, count in counts:
        if not is_whole(bus) or bus not in in_service:
            faults.add("buses", None, f"{bus} is not the index of a bus in service.")
        elif not _is_count(count):
            faults.add("buses", bus, f"the homes must be a whole number of 0 or more, not {count}.")
    faults.raise_any()
    return counts


def _is_count(value: Any) -> bool:
    return is_whole(value) and 0 <= value <= _MOST_HOMES_AT_A_BUS


def read_shares(shares: Shares) -> dict[str, dict[int, float]]:
    """Return the checked shares of each device that has any, by ascending year."""
    frame = _shares_as_frame(shares)
    faults = Faults()
    for name in frame.columns.difference(DEVICES):
        faults.add("shares", None, f'"{name}" is not one of {listing(DEVICES)}.{suggestion(name, DEVICES)}')
    if wrong := [label for label in frame.index if label not in _PLAUSIBLE_YEARS]:
        faults.add("shares", None, f"{wrong[0]!r} is not a year. Give a row for each year, such as 2030.")
    faults.raise_any()
    frame = frame.sort_index()
    rows = check_rows(pandapowerNet({}), SHARES, frame.assign(year=frame.index), faults)
    by_device = {}
    for device in DEVICES:
        by_year = {row.year: share for row in rows if (share := getattr(row, device)) is not None}
        if too_high := [(year, share) for year, share in by_year.items() if share > 1]:
            year, share = too_high[0]
            faults.add("shares", year, f"{device} must be from 0 to 1 (0.3 is 30 %), not {share:g}.")
        for (_, before), (year, share) in pairwise(by_year.items()):
            if share < before:
                hint = "Give all that have one by then, and not those of that year alone."
                faults.add("shares", year, f"{device} falls from {before:g} to {share:g}. {hint}")
        if by_year:
            by_device[device] = by_year
    faults.raise_any()
    if not by_device:
        raise InvalidInput(f"shares: there are none. Give them for any of {listing(DEVICES)}.")
    return by_device


def yearly_shares(given: dict[int, float], years: range, today: float) -> np.ndarray:
    """Return straight lines between the given shares, from `today` if they start late, and level after the last."""
    if min(given) > years[0]:
        given = {years[0]: min(today, *given.values())} | given
    return np.interp(years, list(given), list(given.values()))


def _shares_as_frame(shares: Any) -> pd.DataFrame:
    """Return a column for each device, with the years as the index."""
    if isinstance(shares, str | os.PathLike):
        shares = read_frame(shares, SHARES)
    if isinstance(shares, pd.DataFrame):
        if shares.columns.has_duplicates:
            raise InvalidInput("shares: every column needs a name of its own.")
        return shares.set_index("year") if "year" in shares else shares
    if isinstance(shares, Mapping) and all(
        isinstance(by_year, Mapping | pd.Series) for by_year in shares.values()
    ):
        return pd.DataFrame({device: pd.Series(by_year, dtype=object) for device, by_year in shares.items()})
    raise InvalidInput(
        'shares must be like {"heat_pump": {2030: 0.2, 2040: 0.6}}, a DataFrame with a row for each year, or the '
        "path of such a table."
    )
