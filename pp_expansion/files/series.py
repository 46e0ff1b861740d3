"""Reads time series: a column of time stamps, and factor columns."""

from __future__ import annotations

import os
from typing import Any

import pandas as pd

from pp_expansion.core.errors import Faults, InvalidInput
from pp_expansion.files.options import Options
from pp_expansion.files.scenarios import FACTORS, named_columns, take_remarks
from pp_expansion.files.sheet import Sheet, key, read_sheet, split_unit
from pp_expansion.files.stamps import is_clock, is_stamp, joined, read_stamps
from pp_expansion.files.values import Numbers, read_column

_TIME_NAMES = ("time", "timestamp", "datetime", "date")


def read_series(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read time series from a CSV or Excel file.

    The time stamps are in the column ``time``, ``timestamp``, ``datetime`` or ``date``, or else in the
    first. The time of day may have a column of its own. Columns of free text are left out, and all others hold
    numbers.

    Parameters
    ----------
    path : str or path
        A CSV file or an .xlsx workbook.
    sheet : str, optional
        The sheet to read, if several could be the table.
    decimal : {".", ","}, optional
        The decimal mark, if the file's numbers do not show it.
    dayfirst : bool, optional
        Whether 01/02/2027 is in February, if no date of the file shows it.
    encoding : str, optional
        Of a CSV file that is not Unicode, such as ``"cp1250"``.

    Returns
    -------
    pandas.DataFrame
        Floats with a DatetimeIndex, in the file's order. Repeated and missing stamps stay as they are, and
        empty cells are NaN. Stamps with changing UTC offsets are given in UTC.

    Raises
    ------
    InvalidInput
        Listing every fault with its file, row and column.
    """
    faults, options = Faults(), Options(encoding, decimal, sheet, dayfirst=dayfirst)
    table = read_sheet(path, [*_TIME_NAMES, *FACTORS], options, faults, "series")
    if not table.row_numbers:
        raise InvalidInput(f"{table.name}: has no rows under its header.")
    cells = named_columns(table, list(FACTORS), faults)
    index = read_stamps(table, *_take_stamps(table, cells), faults)
    take_remarks(table, cells, FACTORS, faults)
    if not cells:
        faults.add(table.name, None, "has only time stamps. Add a column such as load.")
    numbers = Numbers(table, cells.values())
    values = {name: read_column(table, name, column, numbers.read, faults) for name, column in cells.items()}
    faults.raise_any()
    return pd.DataFrame(values, index, dtype=float)


def _take_stamps(sheet: Sheet, cells: dict[str, list[Any]]) -> tuple[str, list[Any]]:
    """Take the stamps out of `cells`, and return their column's name and cells."""

    def mostly(test: Any, name: str) -> bool:
        sample = cells[name][:20]
        return 2 * sum(map(test, sample)) > len(sample)

    named = [name for name in cells if key(split_unit(name)[0]) in _TIME_NAMES]
    # A column of values can pass for Excel's day numbers, so only the first two are taken without a name.
    name = next((name for name in [*named, *list(cells)[:2]] if mostly(is_stamp, name)), None)
    if name is None and not named:
        raise InvalidInput(
            f'{sheet.name}: has no column of time stamps. Add "time", with values like 2027-01-31 18:00.'
        )
    name = named[0] if name is None else name
    stamps = cells.pop(name)
    # What remains without a name is the row count that pandas writes.
    cells.pop("", None)
    clock = next((other for other in cells if mostly(is_clock, other)), None)
    if clock is None:
        return name or "time", stamps
    return f"{name} and {clock}", list(map(joined, stamps, cells.pop(clock)))
