"""Numbers, yes/no words and text from a sheet's cells. A cell that is none raises ValueError."""

from __future__ import annotations

import datetime as dt
import math
import re
from collections.abc import Callable, Iterable
from decimal import Decimal
from typing import Any

import pandas as pd

from pp_expansion.core.errors import Faults
from pp_expansion.files.guard import unguard
from pp_expansion.files.sheet import CURRENCY, Sheet
from pp_expansion.files.workbook import Broken, Percent

_YES = {
    "true",
    "yes",
    "y",
    "t",
    "x",
    "on",
    "1",
    "wahr",
    "ja",
    "j",
    "vrai",
    "oui",
    "verdadero",
    "sí",
    "si",
    "sim",
}
_NO = {"false", "no", "n", "f", "off", "0", "falsch", "nein", "faux", "non", "falso", "não", "nee"}
_NOTHING = {"na", "n/a", "n.a.", "nan", "none", "null", "<na>", "-", "\u2013", "\u2014"}
_SPREADSHEET_ERROR = re.compile(r"#(?:N/A|NV|[A-Z/0]+[!?]|#+)")
_SPACES = r"[ \xa0\u202f\u2009'\u2019]"
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?\d)(?:\d*|[1-9]\d{{0,2}}(?:(?:[{other}]|{_SPACES})\d{{3}})+"
        rf"|[1-9]\d?(?:,\d\d)+,\d{{3}}(?!,))(?:[{mark}]\d*)?(?:[eE][-+]?\d{{1,3}})?"
    )
    for mark, other in ((".", ","), (",", "."))
}
# Minus signs, and the full-width characters of East Asian keyboards.
_TO_ASCII = {0x2212: "-", 0x2013: "-"} | {0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)}
_PLAIN = re.compile(r"-?\d+(?:\.\d+)?")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d[\d:.]*(?:Z|[-+]\d\d:\d\d)?)?")


def is_nothing(cell: Any) -> bool:
    """Whether a cell that cannot hold free text is empty, or says that it is."""
    return cell is None or (isinstance(cell, str) and cell.casefold() in _NOTHING)


class Numbers:
    """Reads numbers, with the decimal mark that the options name or that the sheet's numbers show."""

    def __init__(self, sheet: Sheet, columns: Iterable[list[Any]]) -> None:
        self._sheet = sheet
        self._marks = {sheet.options.decimal} if sheet.options.decimal else _marks_shown(columns)

    def read(self, cell: Any, unit: str = "") -> int | float | None:
        """Return the cell's number. "5 %" is 0.05, or 5 in a column whose `unit` is %."""
        in_percent = unit == "%"
        if is_nothing(cell):
            return None
        if isinstance(cell, Percent):
            return float(Decimal(repr(float(cell))).scaleb(2)) if in_percent else float(cell)
        if isinstance(cell, dt.date | dt.time | dt.timedelta):
            raise ValueError(f"is the date or time {cell}. Format the column as numbers and type it again.")
        if isinstance(cell, bool):
            raise ValueError(f"must be a number, not {cell}.")
        if not isinstance(cell, str):
            return cell
        digits = self._digits(re.sub(rf"(?i)\s*{re.escape(unit)}$", "", cell) if unit else cell)
        if cell.endswith("%") and not in_percent:
            return float(Decimal(digits).scaleb(-2))
        if not math.isfinite(float(digits)):
            raise ValueError(f'"{cell}" is too large.')
        return int(digits) if re.fullmatch(r"[-+]?\d{1,18}", digits) else float(digits)

    def _digits(self, cell: str) -> str:
        options = self._sheet.options
        if self._marks == {"."} and _PLAIN.fullmatch(cell):
            return cell
        readings = _readings(cell)
        if not readings:
            raise ValueError(f'must be a number, not "{cell}". Write digits only, in the unit of the column.')
        if options.decimal and options.decimal not in readings:
            raise ValueError(f'"{cell}" is not a number with decimal="{options.decimal}". Mend one of them.')
        if len(set(readings.values())) == 1:
            return next(iter(readings.values()))
        if len(self._marks) == 1:
            return readings[next(iter(self._marks))]
        # Commas between cells go with decimal points, but a zero at the end hints at thousands.
        if not self._marks and self._sheet.delimiter == "," and "." in cell and readings["."][-1] != "0":
            return readings["."]
        raise ValueError(
            f'"{cell}" is ambiguous: {float(readings["."]):g} with a decimal point, {float(readings[","]):g} '
            f"with a decimal comma. {options.remedy('decimal', '.', ',')}."
        )

    def label(self, cell: Any) -> Any:
        """Return a cell of no declared type as the number, truth value, date or text that it shows."""
        if isinstance(cell, dt.date):
            return pd.Timestamp(cell)
        if not isinstance(cell, str):
            return cell
        if cell.casefold() in ("true", "false"):
            return cell.casefold() == "true"
        if _ISO_DATE.fullmatch(cell) and pd.notna(date := pd.to_datetime(cell, errors="coerce")):
            return date
        if re.fullmatch(r"-?(?:0|[1-9]\d*)(?:[.,]\d+)?(?:[eE][-+]\d+)?", cell):
            return self.read(cell)
        return unguard(cell)


def _readings(cell: str) -> dict[str, str]:
    """Return the cell in Python's spelling, for each decimal mark with which it is a number."""
    text = cell.translate(_TO_ASCII).removeprefix("'").removesuffix("%")
    text = re.sub(rf"^([-+(]?)\s*{CURRENCY}\s*|\s*{CURRENCY}(?=\)?$)", r"\1", text).strip()
    text = re.sub(r"^\((.*)\)$|^([\d.,]+)-$", r"-\1\2", text)
    return {
        mark: re.sub(rf"[^\d{mark}eE+-]", "", text).replace(",", ".")
        for mark, pattern in _NUMBER.items()
        if pattern.fullmatch(text) and (mark == "." or text.count(",") < 2)
    }


def _marks_shown(columns: Iterable[list[Any]]) -> set[str]:
    # Cells of one shape show the same, so one of each is enough.
    to_shape = str.maketrans("23456789", "11111111")
    shapes = {cell.translate(to_shape) for cells in columns for cell in cells if isinstance(cell, str)}
    bare = {re.sub(r"(?<=\d)\s*[A-Za-z]+$", "", shape) for shape in shapes}
    return {next(iter(readings)) for readings in map(_readings, bare) if len(readings) == 1}


def is_flag(text: str) -> bool:
    return text.casefold() in _YES | _NO


def read_flag(cell: Any) -> bool | None:
    # A dash is not taken for an empty cell here: it can mean "no" in a column whose default is "yes".
    if cell is None or (is_nothing(cell) and len(cell) > 1):
        return None
    word = re.sub(r"^([01])[.,]0+$", r"\1", str(cell).casefold())
    if word not in _YES | _NO:
        raise ValueError(f'must be yes or no (or true or false, 1 or 0), not "{cell}".')
    return word in _YES


def read_text(cell: Any) -> str | None:
    if isinstance(cell, dt.date | dt.time | dt.timedelta):
        raise ValueError(f"is the date or time {cell}. Format the column as text and type it again.")
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    return None if cell is None else unguard(str(cell))


def read_column(
    sheet: Sheet, name: str, cells: list[Any], read: Callable[[Any], Any], faults: Faults
) -> list[Any]:
    """Return `read` of each cell. A faulty one is recorded and gives None."""
    values = []
    for number, cell in zip(sheet.row_numbers, cells, strict=True):
        try:
            values.append(read(_sound(cell)))
        except ValueError as fault:
            faults.add(sheet.where, number, f"{name} {fault}")
            values.append(None)
    return values


def _sound(cell: Any) -> Any:
    """Return the cell, unless it holds a spreadsheet's error."""
    if isinstance(cell, Broken):
        raise ValueError(cell.cause)
    if isinstance(cell, str) and _SPREADSHEET_ERROR.fullmatch(cell):
        raise ValueError(f"holds the error {cell}. Mend the formula.")
    return cell
