"""Gives columns their dtypes: those declared for a new table, and the old ones for a table that has grown."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

_EXACT_AS_FLOAT = 2**53
_PLAIN = ("float64", "int64", "bool")


def typed_table(
    rows: Sequence[Sequence[Any]], dtypes: Mapping[str, str | None], index: pd.Index | None = None
) -> pd.DataFrame:
    """Return rows as a table with these columns. A dtype of None is left to pandas."""
    index = pd.RangeIndex(len(rows)) if index is None else index
    columns = {}
    for at, (name, dtype) in enumerate(dtypes.items()):
        cells = [row[at] for row in rows]
        # An array is much quicker to make than a Series, but pandas would guess the dtype of one with objects.
        columns[name] = np.array(cells, dtype) if dtype in _PLAIN else pd.Series(cells, index, dtype)
    return pd.DataFrame(columns, index)


def with_dtype(cells: pd.Series, dtype: Any) -> pd.Series:
    """A dtype is widened only where a cell does not fit it, as 0.5 or an empty one in a column of whole numbers."""
    if isinstance(dtype, pd.CategoricalDtype):
        return _as_categories(cells, dtype)
    if dtype == np.dtype(object) or (dtype.kind in "fiub" and str in set(map(type, cells))):
        return cells
    known = cells.notna().to_numpy()
    if isinstance(dtype, np.dtype) and dtype.kind in "biu" and not known.all():
        dtype = _with_room_for_empty_cells(dtype, cells[known])
    with suppress(TypeError, ValueError, OverflowError):
        typed = cells.astype(dtype)
        if dtype.kind not in "biu" or (typed.to_numpy(object)[known] == cells.to_numpy()[known]).all():
            return typed
    return cells.infer_objects()


def _as_categories(cells: pd.Series, dtype: pd.CategoricalDtype) -> pd.Series:
    added = [value for value in cells.dropna().unique() if value not in dtype.categories]
    if not len(dtype.categories) and not all(isinstance(value, str) for value in added):
        return cells.infer_objects()
    categories = with_dtype(pd.Series([*dtype.categories, *added], dtype=object), dtype.categories.dtype)
    return cells.astype(pd.CategoricalDtype(categories, dtype.ordered))


def _with_room_for_empty_cells(dtype: np.dtype, filled: pd.Series) -> Any:
    """Whole numbers become floats, which runpp takes, unless a long one such as an asset number would lose digits."""
    if dtype.kind == "b":
        return pd.BooleanDtype()
    if any(isinstance(value, int) and abs(value) > _EXACT_AS_FLOAT for value in filled):
        return pd.Int64Dtype() if dtype.kind == "i" else pd.UInt64Dtype()
    return np.dtype(float)
