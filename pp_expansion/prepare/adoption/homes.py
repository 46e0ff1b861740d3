"""Where the homes are, and which devices they have today."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults, InvalidInput, listing
from pp_expansion.core.rules import LV_KV
from pp_expansion.core.scalars import is_whole
from pp_expansion.network.read.columns import active, flags, numbers, texts
from pp_expansion.network.read.customers import GROUP
from pp_expansion.network.read.demand import phase_powers
from pp_expansion.prepare.adoption.shares import DEVICES, PV

_MOST_OF_A_HOME_MW = 0.035
"""Assumed: what a house connection with fuses of 50 A carries."""
_MOST_AT_A_BUS = 1_000_000
_HOW_TO_COUNT = 'Put their number of homes into the column "customers", or pass buses={bus: homes}.'

Buses = Iterable[int] | Mapping[int, int] | None


def find_homes(net: pandapowerNet, buses: Buses) -> np.ndarray:
    """Return the bus of each home."""
    counts = _at_low_voltage(net) if buses is None else _as_given(net, buses)
    homes = np.repeat([bus for bus, _ in counts], [int(count) for _, count in counts]).astype(np.int64)
    if not len(homes):
        cause = "the net has no load at low voltage" if buses is None else "it names no home"
        raise InvalidInput(f"buses: {cause}. Say where the homes are, as in buses={{12: 150, 13: 80}}.")
    return homes


def owners(net: pandapowerNet, homes: np.ndarray, device: str) -> np.ndarray:
    """Return which homes have the device today: at each bus, the first as many as there are devices."""
    table = "sgen" if device == PV else "load"
    rows = net[table][active(net, table)]
    if device == PV:
        kinds = zip(texts(rows, "type"), texts(rows, "profile"), strict=True)
        is_one = np.array([PV in kind.lower() or profile == PV for kind, profile in kinds], bool)
        if len(others := rows.index[~is_one & rows.bus.isin(homes)]):
            message = (
                f'sgen {listing(others)}: at a home, but not counted as PV. If it is, set its type to "pv".'
            )
            warnings.warn(message, stacklevel=3)
    else:
        is_one = np.isin(texts(rows, GROUP), device)
    at_bus = pd.Series(numbers(rows, "customers", 1.0) * is_one).groupby(rows.bus.to_numpy()).sum()
    turn = pd.Series(homes).groupby(homes).cumcount().to_numpy()
    return turn < at_bus.reindex(homes, fill_value=0).to_numpy()


def _at_low_voltage(net: pandapowerNet) -> list[tuple[int, float]]:
    """Return the bus and number of homes of each LV load that is no device itself."""
    found, faults = list[tuple[int, float]](), Faults()
    for table in ("load", "asymmetric_load"):
        is_low = net.bus.vn_kv.reindex(net[table].bus).to_numpy() <= LV_KV
        rows = net[table][active(net, table) & is_low & ~np.isin(texts(net[table], GROUP), DEVICES)]
        given = rows.get("customers", pd.Series(np.nan, rows.index))
        counts = numbers(rows, "customers")
        for index, cell, count in zip(rows.index, given, counts, strict=True):
            if pd.notna(cell) and not _is_count(count):
                faults.add(table, index, f"customers must be a whole number of 0 or more, not {cell!r}.")
        p_mw = numbers(rows, "p_mw") if table == "load" else phase_powers(rows).real.sum(axis=1)
        if len(large := rows.index[given.isna().to_numpy() & (p_mw > _MOST_OF_A_HOME_MW)]):
            size = f"above {1e3 * _MOST_OF_A_HOME_MW:g} kW"
            message = f"{table} {listing(large)}: {size}, but counted as one home each. {_HOW_TO_COUNT}"
            warnings.warn(message, stacklevel=4)
        found += zip(rows.bus.tolist(), np.nan_to_num(counts, nan=1.0), strict=True)
    faults.raise_any()
    return found


def _as_given(net: pandapowerNet, buses: Any) -> list[tuple[int, float]]:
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
    live, faults = set(net.bus.index[flags(net.bus, "in_service")]), Faults()
    for bus, count in counts:
        if not is_whole(bus) or bus not in live:
            faults.add("buses", None, f"{bus} is not the index of a bus in service.")
        elif not _is_count(count):
            faults.add("buses", bus, f"the homes must be a whole number of 0 or more, not {count}.")
    faults.raise_any()
    return counts


def _is_count(value: Any) -> bool:
    return is_whole(value) and 0 <= value <= _MOST_AT_A_BUS
