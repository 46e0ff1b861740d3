"""Reads the cells of our tables into typed rows, and checks each against its declared `Column`."""

from __future__ import annotations

from collections import defaultdict
from functools import lru_cache
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import LARGEST, Faults, is_number, is_whole, suggestion
from pp_expansion.network.tables.schema import ANCHOR, Column, Table

Row = SimpleNamespace
"""A checked row: one attribute per column, None where empty, and its `index`."""

_PLAIN_TYPES = {type(None), bool, int, float, str}


def is_empty(value: Any) -> bool:
    """Whether a cell holds None, an empty text, or any of numpy's and pandas' missing values."""
    if value is None:
        return True
    if isinstance(value, float | int):
        return bool(value != value)  # NaN, without the cost of pd.isna
    if isinstance(value, str):
        return value == ""
    return np.ndim(value) == 0 and bool(pd.isna(value))


def plain_cells(column: pd.Series) -> list[Any]:
    """Return a column's cells as `DataFrame.to_dict` has them: Python numbers, and None for pandas' NA."""
    cells = column.tolist()
    if set(map(type, cells)) <= _PLAIN_TYPES:
        return cells
    return [_plain_value(value) for value in cells]


def _plain_value(value: Any) -> Any:
    if value is pd.NA:
        return None
    return value.item() if isinstance(value, np.number | np.bool_) else value


def check_rows(net: pandapowerNet, table: Table, frame: pd.DataFrame, faults: Faults) -> list[Row]:
    """Return the sound rows of `frame`, and record what is wrong with the others."""
    if frame.index.has_duplicates:
        faults.add(table.name, frame.index[frame.index.duplicated()][0], "the index is used twice.")
        return []
    _check_column_names(table, frame, faults)

    names = table.names
    cells = {name: plain_cells(column) for name, column in frame.items() if name in names}
    row_faults: dict[int, list[str]] = defaultdict(list)
    columns = [_read_column(net, column, cells, len(frame), row_faults) for column in table.columns]
    rows = []
    for position, (index, *values) in enumerate(zip(frame.index.tolist(), *columns, strict=True)):
        if type(index) is not int and not is_whole(index):
            faults.add(table.name, index, "the index must be a whole number.")
        elif position in row_faults:
            for message in row_faults[position]:
                faults.add(table.name, index, message)
        else:
            rows.append(Row(index=int(index), **dict(zip(names, values, strict=True))))
    return rows


def _check_column_names(table: Table, frame: pd.DataFrame, faults: Faults) -> None:
    """Record the user's columns that look like a misspelling of a missing one of ours. Others are welcome."""
    declared = [*table.names, ANCHOR]
    if frame.columns.isin(declared).all():
        return
    missing = [column.name for column in table.columns if column.name not in frame and not column.is_later]
    for name in frame.columns.difference(declared):
        if hint := suggestion(name, missing):
            faults.add(table.name, None, f'unknown column "{name}".{hint}')


def _read_column(
    net: pandapowerNet,
    column: Column,
    cells: dict[str, list[Any]],
    n_rows: int,
    row_faults: dict[int, list[str]],
) -> list[Any]:
    """Return a column's values, and add its faults to `row_faults` by position. Equal cells are checked once."""
    blank = [None] * n_rows
    targets = [column.refers_to] * n_rows
    if column.refers_to and column.refers_to.startswith("@"):
        targets = [str(name) for name in cells.get(column.refers_to[1:], blank)]
    indices = {name: set(getattr(net[name], "index", ())) for name in set(targets) if name and name in net}

    def read(given: Any, target: str | None) -> tuple[Any, str | None]:
        try:
            value = _parse(column, given)
            if value is not None:
                _check_reference(net, column, value, target, indices)
        except ValueError as fault:
            return None, f"{column.name} {fault}"
        return value, None

    read_cached = lru_cache(maxsize=None, typed=True)(read)
    values = []
    for position, (given, target) in enumerate(zip(cells.get(column.name, blank), targets, strict=True)):
        if type(given) in _PLAIN_TYPES:
            is_nan = given != given  # NaN equals no key, and would never be found in the cache
            value, fault = read_cached(None if is_nan else given, target)
        else:
            value, fault = read(given, target)
        if fault:
            row_faults[position].append(fault)
        values.append(value)
    return values


def referred_table(column: Column, cells: dict[str, Any]) -> str | None:
    """Return the name of the table that this row's cell points into."""
    if column.refers_to and column.refers_to.startswith("@"):
        return str(cells.get(column.refers_to[1:]))
    return column.refers_to


def _parse(column: Column, value: Any) -> Any:
    """Return a cell as the column's type. Raises a ValueError whose text follows the column's name in the fault."""
    if is_empty(value):
        if column.required:
            raise ValueError("is empty or NaN, but needs a value.")
        return column.default
    if column.type is bool:
        if not isinstance(value, bool | np.bool_) and not (is_number(value) and value in (0, 1)):
            raise ValueError(f"must be True or False, not {value!r}.")
        return bool(value)
    if column.type is str:
        return _parse_text(column, value)
    return _parse_number(column, value)


def _parse_number(column: Column, value: Any) -> Any:
    if not is_number(value):
        raise ValueError(f"must be a finite number, not {value!r}.")
    if column.type is int and not is_whole(value):
        raise ValueError(f"must be a whole number, not {value}.")
    if column.minimum is not None and value < column.minimum:
        raise ValueError(f"must be {column.minimum:g} or more, not {value}.")
    if column.above is not None and value <= column.above:
        raise ValueError(f"must be above {column.above:g}, not {value}.")
    if column.maximum is not None and value > column.maximum:
        raise ValueError(f"must be {column.maximum:g} or less, not {value}.")
    if abs(value) > LARGEST:
        raise ValueError(f"must be no larger than {LARGEST:g}, not {value}.")
    return column.type(value)


def _parse_text(column: Column, value: Any) -> str:
    if not isinstance(value, str) and is_whole(value):
        value = int(value)  # a name such as 7 must not become "7.0"
    text = str(value)
    if not column.choices:
        return text
    if text.lower() not in column.choices:
        options = ", ".join(f'"{choice}"' for choice in column.choices)
        raise ValueError(f'"{text}" is not one of {options}.{suggestion(text, column.choices)}')
    return text.lower()


def _check_reference(
    net: pandapowerNet, column: Column, value: Any, target: str | None, indices: dict[str, set[Any]]
) -> None:
    """Raise a ValueError if the value names an element of the `target` table, or a std_type, that the net lacks."""
    if target and value not in indices.get(target, ()):
        raise ValueError(f"{value} is not in net.{target}.")
    if not column.std_type_of:
        return
    std_types = net.std_types.get(column.std_type_of, {})
    if value not in std_types:
        raise ValueError(
            f'"{value}" is not in net.std_types["{column.std_type_of}"].{suggestion(value, std_types)}'
        )
