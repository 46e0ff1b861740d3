"""The one check of the cells in pandapower's tables, by what each column may hold."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pp_expansion.core.errors import Faults
from pp_expansion.core.scalars import LARGEST
from pp_expansion.network.read.columns import flags, numbers


@dataclass(frozen=True)
class Range:
    """The numbers that a column may hold."""

    wanted: str = "a number"
    """Ends the sentence "... must be"."""
    least: float = -math.inf
    most: float = math.inf
    is_flag: bool = False
    is_limit: bool = False
    """A limit may be infinite, but a rate or an impedance may not."""
    is_required: bool = False
    """Whether each row in use needs a value."""
    reads_text: bool = False
    """Whether a text such as "80" counts as its number, as in powers and prices from a spreadsheet."""


NUMBER = Range()
POSITIVE = Range("above 0", least=1 / LARGEST)
NOT_NEGATIVE = Range("0 or more", least=0)
LIMIT = Range(is_limit=True)
LOWER_LIMIT = Range("a number, or -inf for no limit", most=LARGEST, is_limit=True)
UPPER_LIMIT = Range("a number, or inf for no limit", least=-LARGEST, is_limit=True)
RATING = replace(NOT_NEGATIVE, is_limit=True)
FLAG = Range("True or False", least=0, most=1, is_flag=True)

Ranges = Mapping[str, Range]
"""By column."""


def required(allowed: Range, *columns: str) -> dict[str, Range]:
    return dict.fromkeys(columns, replace(allowed, is_required=True))


def optional(allowed: Range, *columns: str) -> dict[str, Range]:
    return dict.fromkeys(columns, allowed)


def also_as_text(ranges: Ranges) -> dict[str, Range]:
    return {column: replace(allowed, reads_text=True) for column, allowed in ranges.items()}


def in_use(rows: pd.DataFrame) -> np.ndarray:
    """Which rows are in service, or may be put into it."""
    return flags(rows, "in_service", True) | flags(rows, "switchable")


def check_columns(table: str, rows: pd.DataFrame, ranges: Ranges, faults: Faults) -> None:
    """Record each cell that is no number, since runpp reads all rows, and each impossible number of a row in use."""
    if not len(rows):
        return
    is_used = in_use(rows)
    for column, allowed in ranges.items():
        if column in rows:
            for at, wanted in _wrong_cells(rows, column, allowed, is_used):
                value = _shown(rows[column].iloc[at])
                faults.add(table, rows.index[at], f"{column} must be {wanted}, not {value}.")
        elif allowed.is_required and is_used.any():
            faults.add(table, None, f'the column "{column}" is missing.')


def check_texts(table: str, rows: pd.DataFrame, column: str, faults: Faults) -> None:
    """Record each filled cell that is no text, and would be taken for an empty one."""
    for index, value in rows[column].dropna().items() if column in rows else ():
        if not isinstance(value, str):
            faults.add(table, index, f"{column} must be a text or empty, not {_shown(value)}.")


def _wrong_cells(
    rows: pd.DataFrame, column: str, allowed: Range, is_used: np.ndarray
) -> list[tuple[int, str]]:
    """Return the position of each, and what it must be."""
    values, is_no_number = _read(rows, column, allowed)
    is_outside = (values < allowed.least) | (values > allowed.most)
    if allowed.is_flag:
        is_outside |= (values > 0) & (values < 1)
    if allowed.is_required:
        is_outside |= np.isnan(values)
    is_huge = ~is_outside & (np.abs(values) > LARGEST)
    if allowed.is_limit:
        is_huge[:] = False
    if not (is_no_number | is_outside | is_huge).any():
        return []
    is_checked = is_used & ~is_no_number
    findings = (
        (is_no_number, allowed.wanted if allowed.is_flag else NUMBER.wanted),
        (is_checked & is_outside, allowed.wanted),
        (is_checked & is_huge & np.isinf(values), "finite"),
        (is_checked & is_huge & np.isfinite(values), f"no larger than {LARGEST:g}"),
    )
    return [(at, wanted) for is_wrong, wanted in findings for at in np.flatnonzero(is_wrong).tolist()]


def _read(rows: pd.DataFrame, column: str, allowed: Range) -> tuple[np.ndarray, np.ndarray]:
    """Return a column's numbers, and which of its cells are filled with something else."""
    cells = rows[column]
    if cells.dtype.kind in "fiub":
        return numbers(rows, column), np.zeros(len(cells), bool)
    values = np.array([_number(value, allowed.reads_text) for value in cells.tolist()], float)
    return values, np.isnan(values) & cells.notna().to_numpy()


def _number(value: Any, reads_text: bool) -> float:
    if isinstance(value, str) and reads_text:
        return float(pd.to_numeric(value, errors="coerce"))
    is_number = isinstance(value, Real | np.bool_) and not isinstance(value, np.timedelta64)
    return float(value) if is_number else math.nan


def _shown(value: Any) -> str:
    return f"the text {value!r}" if isinstance(value, str) else str(value)
