"""Reads time series: factor columns, and time stamps as people, meters and spreadsheets write them.

Each stamp is first read both with the day first and with the month first. The column as a whole then settles
which order holds.
"""

from __future__ import annotations

import datetime as dt
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import pandas as pd

from pp_expansion.core.errors import Faults, InvalidInput
from pp_expansion.files.decoding import Options
from pp_expansion.files.scenarios import FACTORS, named_columns, take_remarks
from pp_expansion.files.sheet import Sheet, name_key, read_sheet, split_unit
from pp_expansion.files.values import NumberReader, read_column

_TIME_NAMES = ("time", "timestamp", "datetime", "date")
_SAMPLE_ROWS = 20
"""So many rows of a column decide whether it holds time stamps."""

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?\s*(?P<half>[ap]\.?m\.?)?"
    r"\s*(?P<utc>z|utc|gmt)?(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?$",
    re.IGNORECASE,
)
_COMPACT_STAMP = re.compile(r"^(\d{8})[T ]?(\d\d)(\d\d)(\d\d)?(?=$|[Z+-])")
"""A date and time without separators, as in 20270131T1800."""
_EXCEL_ZERO = dt.datetime(1899, 12, 30)
_EXCEL_DAYS = (25_000, 80_000)
"""Excel's day numbers from 1968 to 2119, which no count of hours in a year reaches."""
_CENTURY_PIVOT = 70
"""A year of two digits is in the 2000s below this, and else in the 1900s."""
_EXAMPLE = "Write it like 2027-01-31 18:00."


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
    faults = Faults()
    options = Options(encoding, decimal, sheet, dayfirst=dayfirst)
    table = read_sheet(path, [*_TIME_NAMES, *FACTORS], options, faults, "series")
    if not table.row_numbers:
        raise InvalidInput(f"{table.name}: has no rows under its header.")
    cells = named_columns(table, list(FACTORS), faults)
    stamp_column, stamps = _take_stamps(table, cells)
    index = _read_stamps(table, stamp_column, stamps, faults)
    take_remarks(table, cells, FACTORS, faults)
    if not cells:
        faults.add(table.name, None, "has only time stamps. Add a column such as load.")
    numbers = NumberReader(table, cells.values())
    values = {name: read_column(table, name, column, numbers.read, faults) for name, column in cells.items()}
    faults.raise_any()
    return pd.DataFrame(values, index, dtype=float)


def _take_stamps(sheet: Sheet, cells: dict[str, list[Any]]) -> tuple[str, list[Any]]:
    """Take the stamps out of `cells`, and return their column's name and cells."""

    def mostly(test: Callable[[Any], bool], name: str) -> bool:
        sample = cells[name][:_SAMPLE_ROWS]
        return 2 * sum(map(test, sample)) > len(sample)

    named = [name for name in cells if name_key(split_unit(name)[0]) in _TIME_NAMES]
    # A column of values can pass for Excel's day numbers, so only the first two are taken without a name.
    name = next((name for name in [*named, *list(cells)[:2]] if mostly(_is_stamp, name)), None)
    if name is None and not named:
        raise InvalidInput(
            f'{sheet.name}: has no column of time stamps. Add "time", with values like 2027-01-31 18:00.'
        )
    if name is None:
        name = named[0]
    stamps = cells.pop(name)
    # What remains without a name is the row count that pandas writes.
    cells.pop("", None)
    clock = next((other for other in cells if mostly(_is_clock, other)), None)
    if clock is None:
        return name or "time", stamps
    return f"{name} and {clock}", list(map(_join_date_and_clock, stamps, cells.pop(clock)))


@dataclass(frozen=True)
class _Stamp:
    """A time stamp whose order of day and month is not yet settled."""

    day_first: dt.datetime | None
    """The date if the day comes first, or None if there is no such date. From a workbook it includes the time."""
    month_first: dt.datetime | None
    """The date if the month comes first, or None if there is no such date."""
    clock: dt.timedelta = dt.timedelta()
    """The time to add to the date."""
    offset: dt.timedelta | None = None
    """The offset from UTC, if the cell gives one."""


def _is_stamp(cell: Any) -> bool:
    try:
        _read_stamp(cell)
    except ValueError:
        return False
    return True


def _is_clock(cell: Any) -> bool:
    """Whether a cell is a time of day without a date."""
    return isinstance(cell, dt.time | dt.timedelta) or (isinstance(cell, str) and bool(_CLOCK.match(cell)))


def _join_date_and_clock(date: Any, clock: Any) -> Any:
    """Return one cell for a date and a time of day that stand in two columns."""
    if date is None or clock is None:
        return None
    if isinstance(clock, dt.timedelta) or (isinstance(clock, dt.datetime) and clock.year == 1900):
        # Excel's 24:00 is a duration, or the first day of its calendar.
        span = clock if isinstance(clock, dt.timedelta) else clock - dt.datetime(1899, 12, 31)
        minutes, seconds = divmod(round(span.total_seconds()), 60)
        clock = f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return f"{date.date() if isinstance(date, dt.datetime) else date} {clock}"


def _read_stamps(sheet: Sheet, name: str, cells: list[Any], faults: Faults) -> pd.DatetimeIndex:
    """Return the column's stamps: in their UTC offset if they share one, and in UTC if it changes."""
    n_earlier_faults = len(faults.messages)
    stamps = read_column(sheet, name, cells, _read_stamp, faults)
    rows = [row for row in zip(sheet.row_numbers, cells, stamps, strict=True) if row[2] is not None]
    day_first = _is_day_first(sheet, name, rows, faults)
    times = []
    for number, cell, stamp in rows:
        day = stamp.day_first if day_first else stamp.month_first
        if day:
            times.append(day + stamp.clock - (stamp.offset or dt.timedelta()))
        else:
            order = "day" if day_first else "month"
            faults.add(sheet.where, number, f'{name} "{cell}" is no date with the {order} first. {_EXAMPLE}')
    offsets = {stamp.offset for _, _, stamp in rows}
    if None in offsets and len(offsets) > 1:
        number, cell, _ = next(row for row in rows if row[2].offset is None)
        faults.add(sheet.where, number, f'{name} "{cell}" has no UTC offset. Give it on all rows or on none.')
    if len(faults.messages) > n_earlier_faults:
        return pd.DatetimeIndex([])
    index = pd.DatetimeIndex(times).as_unit("ns")
    if offsets <= {None}:
        return index
    zone = dt.timezone(offsets.pop()) if len(offsets) == 1 else "UTC"
    return index.tz_localize("UTC").tz_convert(zone)


def _is_day_first(sheet: Sheet, name: str, rows: list[tuple[int, Any, _Stamp]], faults: Faults) -> bool:
    """Settle the order of day and month: by the options, or by the first date that only one order allows."""
    if sheet.options.dayfirst is not None:
        return sheet.options.dayfirst
    ambiguous_rows = [row for row in rows if row[2].day_first != row[2].month_first]
    for _, _, stamp in ambiguous_rows:
        if None in (stamp.day_first, stamp.month_first):
            return stamp.month_first is None
    # Where dates are written with dots, the day comes first.
    if ambiguous_rows and not re.match(r"\d\d?\.", ambiguous_rows[0][1]):
        number, cell, stamp = ambiguous_rows[0]
        remedy = sheet.options.remedy("dayfirst", True, False)
        readings = (
            f"{stamp.day_first:%d %B} with the day first, {stamp.month_first:%d %B} with the month first"
        )
        faults.add(sheet.where, number, f'{name} "{cell}" is ambiguous: {readings}. {remedy}.')
    return True


def _read_stamp(cell: Any) -> _Stamp:
    """Read a cell as a date with an optional time of day, or raise ValueError."""
    if cell is None:
        raise ValueError("is empty, but needs a date and time.")
    if isinstance(cell, dt.datetime):
        return _from_workbook(cell)
    text = str(cell).removeprefix("'")
    if re.fullmatch(r"\d{5}(?:[.,]\d+)?", text):
        days = float(text.replace(",", "."))
        if _EXCEL_DAYS[0] < days < _EXCEL_DAYS[1]:
            return _from_workbook(_EXCEL_ZERO + dt.timedelta(days))
    text = _COMPACT_STAMP.sub(lambda match: f"{match[1]} {match[2]}:{match[3]}:{match[4] or '00'}", text)
    clock = _CLOCK.search(text)
    if clock:
        text = re.sub(r"(?<=\d)[Tt_]$", "", text[: clock.start()])
    dates = _read_date(text)
    if dates == (None, None):
        raise ValueError(f'"{cell}" is not a date and time. {_EXAMPLE}')
    return _Stamp(*dates, *_time_of_day(clock, cell)) if clock else _Stamp(*dates)


def _from_workbook(moment: dt.datetime) -> _Stamp:
    # Times that were filled down by adding a fraction of a day are off by microseconds.
    whole = (moment + dt.timedelta(milliseconds=500)).replace(microsecond=0)
    return _Stamp(whole, whole)


def _time_of_day(clock: re.Match[str], cell: Any) -> tuple[dt.timedelta, dt.timedelta | None]:
    """Return the time since midnight in a match of `_CLOCK`, and its UTC offset if it has one."""
    hour = int(clock["hour"])
    minute = int(clock["minute"])
    second = float((clock["second"] or "0").replace(",", "."))
    if minute > 59 or second >= 60 or (hour, minute, second) > (24, 0, 0) or (clock["half"] and hour > 12):
        raise ValueError(f'"{cell}" has no possible time of day. {_EXAMPLE}')
    if clock["half"]:
        hour %= 12
        if clock["half"][0] in "pP":
            hour += 12
    offset = dt.timedelta() if clock["utc"] else None
    if clock["sign"]:
        offset = dt.timedelta(hours=int(clock["hours"]), minutes=int(clock["minutes"] or 0))
        # "2027-01-31 00:00-01:00" is more likely an interval than a time west of Greenwich.
        is_interval = clock["sign"] == "-" and not clock["second"] and "T" not in cell
        if offset > dt.timedelta(hours=14) or is_interval:
            raise ValueError(
                f'"{cell}" ends in a second time or a UTC offset. Give only its start. {_EXAMPLE}'
            )
        if clock["sign"] == "-":
            offset = -offset
    return dt.timedelta(hours=hour, minutes=minute, seconds=second), offset


@lru_cache(maxsize=4096)
def _read_date(text: str) -> tuple[dt.datetime | None, dt.datetime | None]:
    """Return the date with the day first and with the month first; None where there is no such date."""
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)\b", r"\1-\2-\3", text.lower())
    text = re.sub(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th)\b", "", text)
    parts = re.findall(r"\d+|[^\W\d]+", text)
    if len(parts) != 3 or ":" in text:
        return None, None
    month_names = [part for part in parts if part[:3] in _MONTHS]
    if month_names:
        parts.remove(month_names[0])
        parts.insert(1, str(_MONTHS.index(month_names[0][:3]) + 1))
    if not all(part.isdecimal() for part in parts):
        return None, None
    first, second, third = map(int, parts)
    if len(parts[0]) == 4:
        year_first = _date_or_none(first, second, third)
        return year_first, year_first
    year = third
    if len(parts[2]) == 2:
        year += 2000 if third < _CENTURY_PIVOT else 1900
    day_first = _date_or_none(year, second, first)
    if month_names:
        return day_first, day_first
    return day_first, _date_or_none(year, first, second)


def _date_or_none(year: int, month: int, day: int) -> dt.datetime | None:
    try:
        return dt.datetime(year, month, day) if 1900 < year < 2200 else None
    except (ValueError, OverflowError):
        return None
