"""The optional cells of a built element, which it takes from its type or else from an element like it."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from typing import Any

import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.network.tables.cells import is_empty

Cells = dict[str, Any]

_OWN = re.compile(r"name|std_type|geo|description|expansion_.*|tap2?_.*|id_characteristic_table|oltc")
"""Columns that say which element a row is, or describe a tap changer that the new one may not have."""
_IDENTIFIER = re.compile(r"(.*_)?(id|uuid|guid|mrid)(_.*)?", re.IGNORECASE)


def passed_on(old: Cells) -> Cells:
    """Return the cells of a row that hold for one built in its place or beside it."""
    return {
        name: value
        for name, value in old.items()
        if not _OWN.fullmatch(str(name)) and not (isinstance(value, str) and _IDENTIFIER.fullmatch(str(name)))
    }


def of_type(std_type: Cells, columns: Collection[str]) -> Cells:
    """Return a type's data in these columns. A column is never added for it, as the old rows would have no value."""
    return {name: value for name, value in std_type.items() if name in columns and not is_empty(value)}


def in_proportion(old: Cells, std_type: Cells, columns: dict[str, str]) -> Cells:
    """Return zero-sequence data that a type lacks, in the ratio that a row has to the positive sequence."""
    return {
        zero: old[zero] * std_type[positive] / old[positive]
        for zero, positive in columns.items()
        if is_empty(std_type.get(zero)) and not is_empty(old.get(zero)) and old.get(positive)
    }


def nearest_like(net: pandapowerNet, table: str, buses: dict[str, int]) -> Cells:
    """Return what passes on from a row at one of these buses, or else on their voltage levels, or else from any.

    `buses` is by column. Regulators, which are no ordinary transformers, are left out.
    """
    rows = net[table]
    rows = rows[rows["expansion_kind"] != "regulator"] if "expansion_kind" in rows else rows
    if rows.empty:
        return {}
    on_level = sum(net.bus.vn_kv[rows[end]].to_numpy() == net.bus.vn_kv[bus] for end, bus in buses.items())
    touching = rows[list(buses)].isin(list(buses.values())).any(axis=1).to_numpy()
    return passed_on(rows.iloc[int((2 * on_level + touching).argmax())].to_dict())


def add_fault_current(net: pandapowerNet, index: int, k: float) -> None:
    """Make a new sgen a source of `k` times its rated current in a short circuit, as calc_sc needs to know."""
    if "k" not in net.sgen:
        net.sgen["k"] = float("nan")
    fill_rows(
        net.sgen, [index], [{"k": k, "kappa": k, "current_source": True, "generator_type": "current_source"}]
    )


def fill_rows(table: pd.DataFrame, indices: Sequence[int], rows: list[Cells]) -> None:
    """Write the cells of new rows into the columns that the table has."""
    for column in table.columns.intersection(list({name for row in rows for name in row})):
        values = table[column].to_numpy(object, copy=True)
        for at, row in zip(table.index.get_indexer(indices), rows, strict=True):
            values[at] = row.get(column, values[at])
        table[column] = pd.Series(values, table.index, object).infer_objects()
