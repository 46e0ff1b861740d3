"""Typed, checked reading of a table's cells."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults, suggestion
from pp_expansion.core.horizon import is_number, is_whole
from pp_expansion.network.tables.schema import ANCHOR, START_PLAN, Column, Table

Row = SimpleNamespace
"""A checked row: one attribute per column, None where empty, and its `index`."""


def is_empty(value: Any) -> bool:
    return value == "" if isinstance(value, str) else np.ndim(value) == 0 and bool(pd.isna(value))


def check_rows(net: pandapowerNet, table: Table, frame: pd.DataFrame, faults: Faults) -> list[Row]:
    """Return the sound rows of `frame`, and record what is wrong with the others."""
    if frame.index.has_duplicates:
        faults.add(table.name, frame.index[frame.index.duplicated()][0], "the index is used twice.")
        return []
    missing = [name for name in table.names if name not in frame and name != START_PLAN.name]
    for name in frame.columns.difference([*table.names, ANCHOR]):
        # Columns of the user's own are welcome, unless one looks like a misspelt column of ours.
        if hint := suggestion(name, missing):
            faults.add(table.name, None, f'unknown column "{name}".{hint}')
    rows = []
    for index, cells in zip(frame.index, frame.to_dict("records"), strict=True):
        before = len(faults.messages)
        if not is_whole(index):
            faults.add(table.name, index, "the index must be a whole number.")
            continue
        row = Row(index=int(index))
        for column in table.columns:
            try:
                value = _parse(column, cells.get(column.name))
                if value is not None:
                    _check_reference(net, column, value, cells)
                setattr(row, column.name, value)
            except ValueError as fault:
                faults.add(table.name, index, f"{column.name} {fault}")
        if len(faults.messages) == before:
            rows.append(row)
    return rows


def referred_table(column: Column, cells: dict[str, Any]) -> str | None:
    """Return the name of the table that this row's cell points into."""
    if column.refers_to and column.refers_to.startswith("@"):
        return str(cells.get(column.refers_to[1:]))
    return column.refers_to


def _parse(column: Column, value: Any) -> Any:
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
    return column.type(value)


def _parse_text(column: Column, value: Any) -> str:
    text = str(int(value)) if is_whole(value) else str(value)
    if not column.choices:
        return text
    if text.lower() not in column.choices:
        options = ", ".join(f'"{choice}"' for choice in column.choices)
        raise ValueError(f'"{text}" is not one of {options}.{suggestion(text, column.choices)}')
    return text.lower()


def _check_reference(net: pandapowerNet, column: Column, value: Any, cells: dict[str, Any]) -> None:
    target = referred_table(column, cells)
    if target and (target not in net or value not in net[target].index):
        raise ValueError(f"{value} is not in net.{target}.")
    if column.std_type_of and value not in (known := net.std_types.get(column.std_type_of, {})):
        raise ValueError(
            f'"{value}" is not in net.std_types["{column.std_type_of}"].{suggestion(value, known)}'
        )
