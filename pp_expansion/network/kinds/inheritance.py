"""The optional cells of a built element, which it takes from its type or else from an element like it.

A candidate names little more than a type and a place, while a net may have many further columns: zero-sequence data,
limits, failure rates, the user's own. A new row needs values in them too, so it inherits those of the element that it
replaces or stands beside, or else of the most similar row of its table.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.network.read.short_circuit import CURRENT_ANGLE, NEW_ANGLE_DEGREE, has_angles
from pp_expansion.network.tables.cells import is_empty

Cells = dict[str, Any]
"""One row of a pandapower table, or a standard type, by column."""

_NOT_PASSED_ON = re.compile(
    r"name|std_type|geo|description|expansion_.*|tap2?_.*|id_characteristic_table|oltc|end_of_life_year"
    r"|power_station_unit"
)
"""Columns that say which element a row is or how old, or describe a tap changer that the new one may not have."""
_IDENTIFIER = re.compile(r"(.*_)?(id|uuid|guid|mrid)(_.*)?", re.IGNORECASE)
"""Columns whose text identifies one element in another system."""


def passed_on(old: Cells) -> Cells:
    """Return the cells of a row that hold for one built in its place or beside it."""
    return {name: value for name, value in old.items() if _is_passed_on(name, isinstance(value, str))}


@lru_cache(maxsize=1024)
def _is_passed_on(column: object, is_text: bool) -> bool:
    if _NOT_PASSED_ON.fullmatch(str(column)):
        return False
    return not (is_text and _IDENTIFIER.fullmatch(str(column)))


def of_type(std_type: Cells, columns: Collection[str]) -> Cells:
    """Return a type's data in these columns. A column is never added for it, as the old rows would have no value."""
    return {name: value for name, value in std_type.items() if name in columns and not is_empty(value)}


def in_proportion(old: Cells, std_type: Cells, columns: dict[str, str]) -> Cells:
    """Return the zero-sequence data that a type lacks, in the ratio that the row `old` has to its positive sequence.

    `columns` gives the positive-sequence column for each zero-sequence column.
    """
    return {
        zero: old[zero] * std_type[positive] / old[positive]
        for zero, positive in columns.items()
        if not is_empty(old.get(zero)) and is_empty(std_type.get(zero)) and old.get(positive)
    }


class Neighbours:
    """Finds the row of a table that a new element should take after, among the rows that the table has now.

    Regulators, which are no ordinary transformers, are left out.
    """

    def __init__(self, net: pandapowerNet, table: str, bus_columns: Sequence[str]) -> None:
        rows = net[table]
        self._rows = rows[rows["expansion_kind"] != "regulator"] if "expansion_kind" in rows else rows
        self._vn_kv = net.bus.vn_kv
        buses = np.column_stack([self._rows[column].to_numpy(np.int64) for column in bus_columns])
        self._levels = self._vn_kv.reindex(buses.ravel()).to_numpy(float).reshape(buses.shape)
        """(rows, bus columns) the nominal voltage at each end, in kV."""
        self._first_on_levels = np.unique(self._levels, axis=0, return_index=True)[1]
        """The position of the first row with each combination of voltage levels."""
        order = np.argsort(buses.ravel(), kind="stable")
        self._sorted_buses = buses.ravel()[order]
        self._rows_by_bus = order // len(bus_columns)
        """The position of the row that each of the sorted buses is an end of."""
        self._passed_on: dict[int, Cells] = {}

    def nearest_like(self, *buses: int) -> Cells:
        """Return the cells that an element between these buses inherits; none if the table is empty.

        They come from the row with the most ends on the same voltage levels. Among equals, a row at one of the
        buses goes first.
        """
        if self._rows.empty:
            return {}
        starts = self._sorted_buses.searchsorted(buses, "left")
        stops = self._sorted_buses.searchsorted(buses, "right")
        touching = np.concatenate(
            [self._rows_by_bus[start:stop] for start, stop in zip(starts, stops, strict=True)]
        )
        shortlist = np.union1d(touching, self._first_on_levels)
        ends_on_level = (self._levels[shortlist] == [self._vn_kv.at[bus] for bus in buses]).sum(axis=1)
        likeness = 2 * ends_on_level + np.isin(shortlist, touching)
        best = int(shortlist[likeness.argmax()])
        if best not in self._passed_on:
            self._passed_on[best] = passed_on(self._rows.iloc[best].to_dict())
        return self._passed_on[best]


def add_fault_current(net: pandapowerNet, index: int, k: float) -> None:
    """Make a new sgen a source of `k` times its rated current in a short circuit, as calc_sc needs to know."""
    if "k" not in net.sgen:
        net.sgen["k"] = float("nan")
    cells = {"k": k, "kappa": k, "current_source": True, "generator_type": "current_source"}
    fill_rows(net.sgen, [index], [cells])
    if has_angles(net):
        fill_rows(net.sgen, [index], [{CURRENT_ANGLE: NEW_ANGLE_DEGREE}])


def add_loading_column(table: pd.DataFrame, new_rows: list[Cells]) -> None:
    """Give a table the column max_loading_percent if it has none, and a row to come has a limit other than 100 %."""
    if "max_loading_percent" not in table and any(row["max_loading_percent"] != 100 for row in new_rows):
        table["max_loading_percent"] = 100.0


def fill_rows(table: pd.DataFrame, indices: Sequence[int], rows: list[Cells]) -> None:
    """Write the cells of new rows into a table. Cells for which the table has no column are left out."""
    positions = table.index.get_indexer(indices).tolist()
    for column in table.columns.intersection(list({name for row in rows for name in row})):
        values = table[column].to_numpy(object, copy=True)
        for position, row in zip(positions, rows, strict=True):
            values[position] = row.get(column, values[position])
        table[column] = pd.Series(values, table.index, object).infer_objects()
