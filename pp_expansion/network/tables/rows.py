"""Adds rows to our tables, and reads them back checked.

pandas would guess a column's dtype from its cells. Here a new table gets the declared dtypes, and a table that
grows keeps those that it had.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import LARGEST, Faults, InvalidInput, is_whole, suggestion
from pp_expansion.core.interrupts import uninterrupted
from pp_expansion.network.tables.cells import Row, check_rows
from pp_expansion.network.tables.schema import ANCHOR, Table, check_version, stamp_version
from pp_expansion.network.tables.toolbox import check_anchors, make_anchors

_LARGEST_EXACT_FLOAT = 2**53
"""Up to here, a float holds every whole number exactly."""
_NUMPY_DTYPES = ("float64", "int64", "bool")


@uninterrupted()
def add_rows(net: pandapowerNet, table: Table, values: Mapping[str, Any]) -> np.ndarray:
    """Append rows, given as one scalar or sequence per column, and return their indices.

    `values` may also hold the "index" to use. On a fault the net stays as it was.
    """
    check_version(net)
    cells, n_rows = _as_columns(table, values)
    old = net.get(table.name)
    is_first = old is None or old.empty
    next_free = 0 if is_first else int(old.index.max()) + 1
    labels = cells.pop("index", range(next_free, next_free + n_rows))
    for label in labels:
        if not is_whole(label) or abs(label) > LARGEST:
            raise InvalidInput(f"{table.name} {label}: the index must be a whole number.")
    index = pd.Index(labels, "int64")

    faults = Faults()
    if old is not None:
        for label in index.intersection(old.index):
            faults.add(table.name, label, "the index is already in use.")
    rows = check_rows(net, table, pd.DataFrame(cells, index, dtype=object), faults)
    faults.raise_any()

    stamp_version(net)
    new = typed_frame(table, rows)
    new[ANCHOR] = pd.Series(make_anchors(net, table, new), new.index, object)
    net[table.name] = new if is_first else _append(old, new)
    return new.index.to_numpy()


def _as_columns(table: Table, values: Mapping[str, Any]) -> tuple[dict[str, list[Any]], int]:
    """Return the values that are not None as lists of one length, with scalars repeated, and that length."""
    given = {name: value for name, value in values.items() if value is not None}
    faults = Faults()
    for name in given.keys() - {*table.names, "index"}:
        faults.add(table.name, None, f'there is no column "{name}".{suggestion(name, table.names)}')
    lengths = {name: len(value) for name, value in given.items() if _is_sequence(value)}
    if len(set(lengths.values())) > 1:
        faults.add(table.name, None, f"the sequences differ in length: {lengths}.")
    faults.raise_any()

    n_rows = max(lengths.values(), default=1)
    cells = {name: list(value) if name in lengths else [value] * n_rows for name, value in given.items()}
    return cells, n_rows


def add_row(net: pandapowerNet, table: Table, values: Mapping[str, Any]) -> int:
    """Append one row and return its index."""
    for name, value in values.items():
        if _is_sequence(value):
            raise InvalidInput(
                f"{table.name}: {name} must be one value; the plural function takes sequences."
            )
    return int(add_rows(net, table, values)[0])


def typed_frame(table: Table, rows: list[Row]) -> pd.DataFrame:
    """Return checked rows as a DataFrame with the declared dtypes."""
    index = pd.Index([row.index for row in rows], dtype="int64")
    dtypes = {column.name: column.dtype for column in table.columns}
    return typed_table([[getattr(row, name) for name in dtypes] for row in rows], dtypes, index)


def read_rows(net: pandapowerNet, table: Table, faults: Faults) -> list[Row]:
    """Return the table's sound rows, and record the faults of the others. A missing table has no rows."""
    if table.name not in net:
        return []
    if not isinstance(net[table.name], pd.DataFrame):
        faults.add(table.name, None, "must be a DataFrame.")
        return []
    columns = net[table.name].columns
    if columns.has_duplicates:
        faults.add(table.name, None, f'the column "{columns[columns.duplicated()][0]}" is there twice.')
        return []
    check_anchors(net, table, faults)
    return check_rows(net, table, net[table.name], faults)


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple) or np.ndim(value) > 0


def _append(old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """Return the `old` table with the `new` rows below it, in its old dtypes where they fit."""
    # Going through object keeps pandas from guessing the dtype of columns that are empty on one side.
    joined = pd.concat([old.astype(object), new.astype(object)])
    for name, dtype in old.dtypes.items():
        if name not in new:
            joined[name] = with_dtype(joined[name], dtype)
        elif new[name].dtype == dtype:
            joined[name] = joined[name].astype(dtype)
        else:
            joined[name] = joined[name].infer_objects()
    return joined


def typed_table(
    rows: Sequence[Sequence[Any]], dtypes: Mapping[str, str | None], index: pd.Index | None = None
) -> pd.DataFrame:
    """Return rows as a table with these columns. A dtype of None is left to pandas."""
    index = pd.RangeIndex(len(rows)) if index is None else index
    columns = {}
    for position, (name, dtype) in enumerate(dtypes.items()):
        cells = [row[position] for row in rows]
        # An array is much quicker to make than a Series, but pandas would guess the dtype of one with objects.
        columns[name] = np.array(cells, dtype) if dtype in _NUMPY_DTYPES else pd.Series(cells, index, dtype)
    return pd.DataFrame(columns, index)


def with_dtype(cells: pd.Series, dtype: Any) -> pd.Series:
    """Return a column of objects in this dtype.

    The dtype is widened only where a cell does not fit it, as 0.5 or an empty cell in a column of whole numbers.
    """
    if isinstance(dtype, pd.CategoricalDtype):
        return _as_categories(cells, dtype)
    if dtype == np.dtype(object):
        return cells
    if dtype.kind in "fiub" and str in set(map(type, cells)):
        return cells  # astype would turn a text such as "7" into a number
    is_filled = cells.notna().to_numpy()
    if isinstance(dtype, np.dtype) and dtype.kind in "biu" and not is_filled.all():
        dtype = _with_room_for_empty_cells(dtype, cells[is_filled])
    with suppress(TypeError, ValueError, OverflowError):
        typed = cells.astype(dtype)
        may_truncate = dtype.kind in "biu"
        if not may_truncate or (typed.to_numpy(object)[is_filled] == cells.to_numpy()[is_filled]).all():
            return typed
    return cells.infer_objects()


def _as_categories(cells: pd.Series, dtype: pd.CategoricalDtype) -> pd.Series:
    """Return the cells as a categorical column, with their new values added to the categories of `dtype`."""
    added = [value for value in cells.dropna().unique() if value not in dtype.categories]
    if not len(dtype.categories) and not all(isinstance(value, str) for value in added):
        return cells.infer_objects()
    categories = with_dtype(pd.Series([*dtype.categories, *added], dtype=object), dtype.categories.dtype)
    return cells.astype(pd.CategoricalDtype(categories, dtype.ordered))


def _with_room_for_empty_cells(dtype: np.dtype, filled: pd.Series) -> Any:
    """Return the dtype for a column of flags or whole numbers that has got empty cells.

    Whole numbers become floats, which runpp takes, unless a long one such as an asset number would lose digits.
    """
    if dtype.kind == "b":
        return pd.BooleanDtype()
    if any(isinstance(value, int) and abs(value) > _LARGEST_EXACT_FLOAT for value in filled):
        return pd.Int64Dtype() if dtype.kind == "i" else pd.UInt64Dtype()
    return np.dtype(float)
