"""The optional cells of a built element, which it takes from its type or else from an element like it."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.network.read.short_circuit import ANGLE, NEW_ANGLE_DEGREE, has_angles
from pp_expansion.network.tables.cells import is_empty

Cells = dict[str, Any]

_OWN = re.compile(
    r"name|std_type|geo|description|expansion_.*|tap2?_.*|id_characteristic_table|oltc|end_of_life_year"
    r"|power_station_unit"
)
"""Columns that say which element a row is or how old, or describe a tap changer that the new one may not have."""
_IDENTIFIER = re.compile(r"(.*_)?(id|uuid|guid|mrid)(_.*)?", re.IGNORECASE)


def passed_on(old: Cells) -> Cells:
    """Return the cells of a row that hold for one built in its place or beside it."""
    return {name: value for name, value in old.items() if _is_passed_on(name, isinstance(value, str))}


@lru_cache(maxsize=1024)
def _is_passed_on(column: object, is_text: bool) -> bool:
    return not _OWN.fullmatch(str(column)) and not (is_text and _IDENTIFIER.fullmatch(str(column)))


def of_type(std_type: Cells, columns: Collection[str]) -> Cells:
    """Return a type's data in these columns. A column is never added for it, as the old rows would have no value."""
    return {name: value for name, value in std_type.items() if name in columns and not is_empty(value)}


def in_proportion(old: Cells, std_type: Cells, columns: dict[str, str]) -> Cells:
    """Return zero-sequence data that a type lacks, in the ratio that a row has to the positive sequence."""
    return {
        zero: old[zero] * std_type[positive] / old[positive]
        for zero, positive in columns.items()
        if not is_empty(old.get(zero)) and is_empty(std_type.get(zero)) and old.get(positive)
    }


class Neighbours:
    """The rows of a table, as they are now, that a new one may take after.

    Regulators, which are no ordinary transformers, are left out.
    """

    def __init__(self, net: pandapowerNet, table: str, bus_columns: Sequence[str]) -> None:
        rows = net[table]
        self._rows = rows[rows["expansion_kind"] != "regulator"] if "expansion_kind" in rows else rows
        self._vn_kv = net.bus.vn_kv
        buses = np.column_stack([self._rows[column].to_numpy(np.int64) for column in bus_columns])
        self._levels = self._vn_kv.reindex(buses.ravel()).to_numpy(float).reshape(buses.shape)
        self._first_on_levels = np.unique(self._levels, axis=0, return_index=True)[1]
        by_bus = np.argsort(buses.ravel(), kind="stable")
        self._sorted_buses, self._rows_by_bus = buses.ravel()[by_bus], by_bus // len(bus_columns)
        self._passed_on: dict[int, Cells] = {}

    def nearest_like(self, *buses: int) -> Cells:
        """Return what passes on from a row at one of these buses, or else on their voltage levels, or else from any."""
        if self._rows.empty:
            return {}
        first, stop = (self._sorted_buses.searchsorted(buses, side) for side in ("left", "right"))
        touching = np.concatenate([self._rows_by_bus[slice(*span)] for span in zip(first, stop, strict=True)])
        rivals = np.union1d(touching, self._first_on_levels)
        on_level = (self._levels[rivals] == [self._vn_kv.at[bus] for bus in buses]).sum(axis=1)
        best = int(rivals[(2 * on_level + np.isin(rivals, touching)).argmax()])
        if best not in self._passed_on:
            self._passed_on[best] = passed_on(self._rows.iloc[best].to_dict())
        return self._passed_on[best]


def add_fault_current(net: pandapowerNet, index: int, k: float) -> None:
    """Make a new sgen a source of `k` times its rated current in a short circuit, as calc_sc needs to know."""
    if "k" not in net.sgen:
        net.sgen["k"] = float("nan")
    fill_rows(
        net.sgen, [index], [{"k": k, "kappa": k, "current_source": True, "generator_type": "current_source"}]
    )
    if has_angles(net):
        fill_rows(net.sgen, [index], [{ANGLE: NEW_ANGLE_DEGREE}])


def fill_rows(table: pd.DataFrame, indices: Sequence[int], rows: list[Cells]) -> None:
    """Write the cells of new rows into the columns that the table has."""
    positions = table.index.get_indexer(indices).tolist()
    for column in table.columns.intersection(list({name for row in rows for name in row})):
        values = table[column].to_numpy(object, copy=True)
        for at, row in zip(positions, rows, strict=True):
            values[at] = row.get(column, values[at])
        table[column] = pd.Series(values, table.index, object).infer_objects()
