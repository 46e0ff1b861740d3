"""Time stamps, as people, meters and spreadsheets write them."""

from __future__ import annotations

import datetime as dt
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import pandas as pd

from pp_expansion.core.errors import Faults
from pp_expansion.files.sheet import Sheet
from pp_expansion.files.values import read_column

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?\s*(?P<half>[ap]\.?m\.?)?"
    r"\s*(?P<utc>z|utc|gmt)?(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?$",
    re.IGNORECASE,
)
_EXCEL_ZERO = dt.datetime(1899, 12, 30)
_EXCEL_DAYS = (25_000, 80_000)
"""Day numbers from 1968 to 2119, which no count of hours in a year reaches."""
_EXAMPLE = "Write it like 2027-01-31 18:00."


@dataclass(frozen=True)
class _Stamp:
    """A cell, as midnight of its day in each order of day and month, and the time since then."""

    day_first: dt.datetime | None
    month_first: dt.datetime | None
    clock: dt.timedelta = dt.timedelta()
    offset: dt.timedelta | None = None


def is_stamp(cell: Any) -> bool:
    try:
        _read(cell)
    except ValueError:
        return False
    return True


def is_clock(cell: Any) -> bool:
    """Whether a cell is a time of day without a date."""
    return isinstance(cell, dt.time | dt.timedelta) or (isinstance(cell, str) and bool(_CLOCK.match(cell)))


def joined(date: Any, clock: Any) -> Any:
    """Return one cell for a date and a time of day that stand in two columns."""
    if date is None or clock is None:
        return None
    if isinstance(clock, dt.timedelta) or (isinstance(clock, dt.datetime) and clock.year == 1900):
        # Excel's 24:00 is a duration, or the first day of its calendar.
        span = clock if isinstance(clock, dt.timedelta) else clock - dt.datetime(1899, 12, 31)
        minutes, seconds = divmod(round(span.total_seconds()), 60)
        clock = f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return f"{date.date() if isinstance(date, dt.datetime) else date} {clock}"


def read_stamps(sheet: Sheet, name: str, cells: list[Any], faults: Faults) -> pd.DatetimeIndex:
    """Return the column's stamps: in their UTC offset if they share one, and in UTC if it changes."""
    before = len(faults.messages)
    stamps = read_column(sheet, name, cells, _read, faults)
    rows = [row for row in zip(sheet.row_numbers, cells, stamps, strict=True) if row[2] is not None]
    day_first = _is_day_first(sheet, name, rows, faults)
    times = []
    for number, cell, stamp in rows:
        if day := stamp.day_first if day_first else stamp.month_first:
            times.append(day + stamp.clock - (stamp.offset or dt.timedelta()))
        else:
            order = "day" if day_first else "month"
            faults.add(sheet.where, number, f'{name} "{cell}" is no date with the {order} first. {_EXAMPLE}')
    offsets = {stamp.offset for _, _, stamp in rows}
    if None in offsets and len(offsets) > 1:
        number, cell, _ = next(row for row in rows if row[2].offset is None)
        faults.add(sheet.where, number, f'{name} "{cell}" has no UTC offset. Give it on all rows or on none.')
    if len(faults.messages) > before:
        return pd.DatetimeIndex([])
    index = pd.DatetimeIndex(times).as_unit("ns")
    if offsets <= {None}:
        return index
    return index.tz_localize("UTC").tz_convert(dt.timezone(offsets.pop()) if len(offsets) == 1 else "UTC")


def _is_day_first(sheet: Sheet, name: str, rows: list[tuple[int, Any, _Stamp]], faults: Faults) -> bool:
    if sheet.options.dayfirst is not None:
        return sheet.options.dayfirst
    open_rows = [row for row in rows if row[2].day_first != row[2].month_first]
    for _, _, stamp in open_rows:
        if None in (stamp.day_first, stamp.month_first):
            return stamp.month_first is None
    # Where dates are written with dots, the day comes first.
    if open_rows and not re.match(r"\d\d?\.", open_rows[0][1]):
        number, cell, stamp = open_rows[0]
        remedy = sheet.options.remedy("dayfirst", True, False)
        readings = (
            f"{stamp.day_first:%d %B} with the day first, {stamp.month_first:%d %B} with the month first"
        )
        faults.add(sheet.where, number, f'{name} "{cell}" is ambiguous: {readings}. {remedy}.')
    return True


def _read(cell: Any) -> _Stamp:
    if cell is None:
        raise ValueError("is empty, but needs a date and time.")
    if isinstance(cell, dt.datetime):
        return _from_workbook(cell)
    text = str(cell).removeprefix("'")
    if re.fullmatch(r"\d{5}(?:[.,]\d+)?", text):
        days = float(text.replace(",", "."))
        if _EXCEL_DAYS[0] < days < _EXCEL_DAYS[1]:
            return _from_workbook(_EXCEL_ZERO + dt.timedelta(days))
    text = re.sub(
        r"^(\d{8})[T ]?(\d\d)(\d\d)(\d\d)?(?=$|[Z+-])", lambda m: f"{m[1]} {m[2]}:{m[3]}:{m[4] or '00'}", text
    )
    clock = _CLOCK.search(text)
    days_read = _days(re.sub(r"(?<=\d)[Tt_]$", "", text[: clock.start()]) if clock else text)
    if days_read == (None, None):
        raise ValueError(f'"{cell}" is not a date and time. {_EXAMPLE}')
    return _Stamp(*days_read, *_time_of_day(clock, cell)) if clock else _Stamp(*days_read)


def _from_workbook(moment: dt.datetime) -> _Stamp:
    # Times that were filled down by adding a fraction of a day are off by microseconds.
    whole = (moment + dt.timedelta(milliseconds=500)).replace(microsecond=0)
    return _Stamp(whole, whole)


def _time_of_day(clock: re.Match[str], cell: Any) -> tuple[dt.timedelta, dt.timedelta | None]:
    hour = int(clock["hour"])
    minute = int(clock["minute"])
    second = float((clock["second"] or "0").replace(",", "."))
    if minute > 59 or second >= 60 or (hour, minute, second) > (24, 0, 0) or (clock["half"] and hour > 12):
        raise ValueError(f'"{cell}" has no possible time of day. {_EXAMPLE}')
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"][0] in "pP")
    offset = dt.timedelta() if clock["utc"] else None
    if clock["sign"]:
        offset = dt.timedelta(hours=int(clock["hours"]), minutes=int(clock["minutes"] or 0))
        # "2027-01-31 00:00-01:00" is more likely an interval than a time west of Greenwich.
        is_interval = clock["sign"] == "-" and not clock["second"] and "T" not in cell
        if offset > dt.timedelta(hours=14) or is_interval:
            raise ValueError(
                f'"{cell}" ends in a second time or a UTC offset. Give only its start. {_EXAMPLE}'
            )
        offset *= -1 if clock["sign"] == "-" else 1
    return dt.timedelta(hours=hour, minutes=minute, seconds=second), offset


@lru_cache(maxsize=4096)
def _days(text: str) -> tuple[dt.datetime | None, dt.datetime | None]:
    """Return the date with the day first and with the month first; None where there is no such date."""
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)\b", r"\1-\2-\3", text.lower())
    text = re.sub(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th)\b", "", text)
    parts = re.findall(r"\d+|[^\W\d]+", text)
    if len(parts) != 3 or ":" in text:
        return None, None
    named = [part for part in parts if part[:3] in _MONTHS]
    if named:
        parts.remove(named[0])
        parts.insert(1, str(_MONTHS.index(named[0][:3]) + 1))
    if not all(part.isdecimal() for part in parts):
        return None, None
    first, second, third = map(int, parts)
    if len(parts[0]) == 4:
        return _day(first, second, third), _day(first, second, third)
    year = third + (0 if len(parts[2]) != 2 else 2000 if third < 70 else 1900)
    return _day(year, second, first), _day(year, second, first) if named else _day(year, first, second)


def _day(year: int, month: int, day: int) -> dt.datetime | None:
    try:
        return dt.datetime(year, month, day) if 1900 < year < 2200 else None
    except (ValueError, OverflowError):
        return None
