"""Lets pandapower add rows to a net's tables, and leaves the old rows with every cell and dtype that they had.

Its create functions refuse some columns of the user's, and cast flag columns to bool, which makes an empty cell True.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.network.read.columns import element_tables
from pp_expansion.network.tables.cells import is_empty

_ON_THE_MAP = ("bus", "line")
"""pandapower's GeoJSON export writes the cells of these tables as they are, and JSON has no NaN."""


@contextmanager
def adding_rows(net: pandapowerNet) -> Iterator[None]:
    originals = {name: net[name] for name in element_tables(net) if len(net[name])}
    loosened = {name: _loosen(table) for name, table in originals.items()}
    net.update({name: table.copy() for name, table in loosened.items()})
    yield
    for name, original in originals.items():
        if net[name].equals(loosened[name]):
            net[name] = original
        else:
            net[name] = _restore(original, loosened[name], net[name], name in _ON_THE_MAP)


def _loosen(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with columns that take any value."""
    loose = table.astype({name: object for name, dtype in table.dtypes.items() if dtype != np.float64})
    for name in table.select_dtypes(exclude=[object, np.float64, "datetime"]):
        if table[name].hasnans:
            loose[name] = loose[name].where(table[name].notna(), None)
    return loose


def _restore(
    original: pd.DataFrame, loose: pd.DataFrame, grown: pd.DataFrame, is_mapped: bool
) -> pd.DataFrame:
    columns = {}
    for name, column in grown.items():
        if name in original:
            columns[name] = _with_dtype(_cells(original[name], loose[name], column), original[name].dtype)
        elif is_mapped and column.hasnans:
            columns[name] = column.astype(object).where(column.notna(), None)
        else:
            columns[name] = column
    if (
        "geo" in columns and columns["geo"].dtype == object
    ):  # pandapower's files take None for no place, but not NaN
        columns["geo"] = columns["geo"].where(columns["geo"].notna(), None)
    table = pd.DataFrame(columns).rename_axis(original.index.name)
    table.attrs = original.attrs
    return table


def _cells(original: pd.Series, loose: pd.Series, grown: pd.Series) -> pd.Series:
    """Return the old cells but for deliberate edits, and then the new ones."""
    cells, count = grown.to_numpy(object, copy=True), len(original)
    cells[:count] = original.to_numpy(object)
    if not grown.iloc[:count].equals(loose):
        for at, (was, now) in enumerate(zip(loose.tolist(), grown.iloc[:count].tolist(), strict=True)):
            if _is_edit(was, now):
                cells[at] = now
    blank = _blank(original)
    is_unused = original.isna().all()  # runpp takes such a flag column, but not one of NaN and 0.0
    for at in range(count, len(cells)):
        if (is_empty(cells[at]) and not isinstance(cells[at], str)) or (is_unused and cells[at] is False):
            cells[at] = blank
    return pd.Series(cells, grown.index, object)


def _blank(column: pd.Series) -> Any:
    """Return the cell of a new row that has no value for this column."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biu":
        return column.dtype.type(0)
    kinds = set(map(type, column)) if column.dtype == object else set()
    return np.nan if float in kinds and type(None) not in kinds else None


def _is_edit(was: Any, now: Any) -> bool:
    if was is now or np.ndim(was) or np.ndim(now):
        return was is not now
    is_cast = now == bool(was) if isinstance(now, bool) else isinstance(was, int) and now == float(was)
    return not (is_cast or (is_empty(was) and is_empty(now)) or (not is_empty(was) and was == now))


def _with_dtype(cells: pd.Series, dtype: Any) -> pd.Series:
    """A dtype is widened only where a new value does not fit it, as 0.5 in a column of whole numbers."""
    if isinstance(dtype, pd.CategoricalDtype):
        added = [value for value in cells.dropna().unique() if value not in dtype.categories]
        if len(dtype.categories) or all(isinstance(value, str) for value in added):
            categories = _with_dtype(
                pd.Series([*dtype.categories, *added], dtype=object), dtype.categories.dtype
            )
            return cells.astype(pd.CategoricalDtype(categories, dtype.ordered))
        return cells.infer_objects()
    known = cells.notna()
    with suppress(TypeError, ValueError, OverflowError):
        typed = cells.astype(dtype)
        if dtype.kind not in "biu" or (typed[known].astype(object) == cells[known]).all():
            return typed
    return cells.infer_objects()
