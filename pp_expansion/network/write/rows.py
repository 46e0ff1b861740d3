"""Lets pandapower add rows to a net's tables, and leaves the old rows with every cell and dtype that they had.

Its create functions refuse some columns of the user's, and cast flag columns to bool, which makes an empty cell True.
A new row is empty wherever it was given no value.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from pandapower.network_structure import get_structure_dict

from pp_expansion.network.read.columns import element_tables
from pp_expansion.network.read.ranges import POWER_FLOW
from pp_expansion.network.tables.cells import is_empty
from pp_expansion.network.tables.rows import with_dtype

_ON_THE_MAP = ("bus", "line")
"""pandapower's GeoJSON export writes the cells of these tables as they are, and JSON has no NaN."""
_OFF_UNLESS_SET = (
    *("controllable", "oltc", "power_station_unit", "reactive_capability_curve", "slack", "tdpf"),
    *("step_dependency_table", "tap_at_star_point", "tap_dependency_table"),
)
"""pandapower's own flags. Its calculations take a column of plain booleans, in which False stands for no value."""


@contextmanager
def adding_rows(net: pandapowerNet) -> Iterator[None]:
    """Give a net tables that take any value for the time of a `with` block, and their cells and dtypes back after it.

    Cells of old rows that the block changes on purpose stay changed.
    """
    originals = {name: net[name] for name in element_tables(net) if _holds_users_data(net, name)}
    loosened = {name: _loosen(table, _usual_columns(name)) for name, table in originals.items()}
    net.update({name: table.copy() for name, table in loosened.items()})
    yield
    for name, original in originals.items():
        if net[name].equals(loosened[name]):
            net[name] = original
        else:
            net[name] = _restore(name, original, loosened[name], net[name])


def _holds_users_data(net: pandapowerNet, table: str) -> bool:
    """Return whether a table has rows, or further columns than pandapower gives it."""
    return len(net[table]) > 0 or not _usual_columns(table).keys() >= set(net[table].columns.tolist())


@cache
def _usual_columns(table: str) -> dict[str, Any]:
    """Return the dtype of each column that pandapower gives a table."""
    return get_structure_dict().get(table, {})


def _loosen(table: pd.DataFrame, usual: dict[str, Any]) -> pd.DataFrame:
    """Return the table with columns that take any value. A spreadsheet makes floats of an empty column of text."""
    columns = {}
    for name, column in table.items():
        is_text = name == "profile" or (name in usual and pd.api.types.is_string_dtype(usual[name]))
        cells = column.to_numpy(float if column.dtype == np.float64 and not is_text else object)
        may_be_empty = column.dtype not in (object, np.float64) and not _is_never_empty(column.dtype)
        if may_be_empty and not _is_naive_date(column) and column.hasnans:
            cells = np.where(column.notna(), cells, np.array(None))
        # pandas would guess the dtype of a plain array with objects.
        columns[name] = pd.Series(cells, table.index, object) if cells.dtype == object else cells
    return pd.DataFrame(columns, table.index)


def _is_naive_date(column: pd.Series) -> bool:
    return isinstance(column.dtype, np.dtype) and column.dtype.kind == "M"


def _restore(table: str, original: pd.DataFrame, loose: pd.DataFrame, grown: pd.DataFrame) -> pd.DataFrame:
    """Return the table that has `grown` from the `loose` form of the `original`, in the original's dtypes."""
    columns = {}
    for name, column in grown.items():
        if name in original:
            columns[name] = _restore_column(table, original[name], loose[name], column)
        elif table in _ON_THE_MAP and column.hasnans:
            columns[name] = column.astype(object).where(column.notna(), None)
        else:
            columns[name] = column
    # pandapower's files take None for no place, but not NaN.
    if "geo" in columns and columns["geo"].dtype == object:
        columns["geo"] = columns["geo"].where(columns["geo"].notna(), None)
    rows = pd.DataFrame(columns).rename_axis(original.index.name)
    rows.attrs = original.attrs
    return rows


def _restore_column(table: str, original: pd.Series, loose: pd.Series, grown: pd.Series) -> pd.Series:
    if _is_float_as_before(original, grown):
        return grown
    cells = _merged_cells(original, loose, grown)
    needs_none = (
        table in _ON_THE_MAP
        and _is_never_empty(original.dtype)
        and cells.hasnans
        and grown.name not in POWER_FLOW[table]
    )
    return cells if needs_none else with_dtype(cells, original.dtype)


def _is_never_empty(dtype: Any) -> bool:
    """Return whether a dtype has no value for an empty cell, as numpy's booleans and integers have none."""
    return isinstance(dtype, np.dtype) and dtype.kind in "biu"


def _is_float_as_before(original: pd.Series, grown: pd.Series) -> bool:
    """Return whether a column of floats has only grown."""
    return original.dtype == grown.dtype == np.float64 and np.array_equal(
        original.to_numpy(), grown.to_numpy()[: len(original)], equal_nan=True
    )


def _merged_cells(original: pd.Series, loose: pd.Series, grown: pd.Series) -> pd.Series:
    """Return a column of objects: the original cells but for deliberate edits, and then the new cells."""
    n_old = len(original)
    cells = grown.to_numpy(object, copy=True)
    cells[:n_old] = original.to_numpy(object)
    for row, (was, now) in enumerate(zip(loose.tolist(), grown.tolist(), strict=False)):
        # Most cells are untouched, and are passed over without the slower test.
        if was is now or (type(was) is type(now) is int and was == now):
            continue
        if _is_edit(was, now):
            cells[row] = now
    blank = _blank(original)
    # runpp takes a flag column that is all empty, but not one of NaN and 0.0.
    is_unused = n_old > 0 and original.isna().all()
    for row in range(n_old, len(cells)):
        has_no_value = is_empty(cells[row]) and not isinstance(cells[row], str)
        if has_no_value or (is_unused and cells[row] is False):
            cells[row] = blank
    return pd.Series(cells, grown.index, object)


def _blank(column: pd.Series) -> Any:
    """Return the cell of a new row that has no value for this column."""
    if column.name in _OFF_UNLESS_SET and _is_never_empty(column.dtype):
        return column.dtype.type(0)
    kinds = set(map(type, column.tolist())) if column.dtype == object else set()
    return np.nan if float in kinds and type(None) not in kinds else None


def _is_edit(was: Any, now: Any) -> bool:
    """Return whether a cell was given another value, and not merely cast to bool or float by pandapower."""
    if isinstance(was, float | int) and isinstance(now, float | int) and was == now:
        return False
    if not all(isinstance(value, float | int | str | None) or np.ndim(value) == 0 for value in (was, now)):
        return True
    is_cast = now == bool(was) if isinstance(now, bool) else isinstance(was, int) and now == float(was)
    if is_cast:
        return False
    is_same = is_empty(now) if is_empty(was) else was == now
    return not is_same
