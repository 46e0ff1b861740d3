"""Interprets the cells of a `Sheet`: as numbers, yes or no, text, or references to the elements of a net.

Each reader takes one cell, and raises ValueError if it cannot read it. `read_column` applies a reader to a column,
and turns those errors into faults that name the file, row and column.
"""

from __future__ import annotations

import datetime as dt
import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable
from decimal import Decimal
from typing import Any

import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults, listing, suggestion
from pp_expansion.files.decoding import Options
from pp_expansion.files.guard import unguard
from pp_expansion.files.sheet import CURRENCY, BrokenCell, Percent, Sheet
from pp_expansion.network.tables.cells import is_empty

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
_BLANK_WORDS = {"na", "n/a", "n.a.", "nan", "none", "null", "<na>", "-", "\u2013", "\u2014"}
_SPREADSHEET_ERROR = re.compile(r"#(?:N/A|NV|[A-Z/0]+[!?]|#+)")
_SPACES = r"[ \xa0\u202f\u2009'\u2019]"
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?\d)(?:\d*|[1-9]\d{{0,2}}(?:(?:[{other}]|{_SPACES})\d{{3}})+"
        rf"|[1-9]\d?(?:,\d\d)+,\d{{3}}(?!,))(?:[{mark}]\d*)?(?:[eE][-+]?\d{{1,3}})?"
    )
    for mark, other in ((".", ","), (",", "."))
}
"""A number, by its decimal mark. The other mark or a space may group its digits, also as in 12,34,567."""
# Minus signs, and the full-width characters of East Asian keyboards.
_TO_ASCII = {0x2212: "-", 0x2013: "-"} | {0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)}
_PLAIN_NUMBER = re.compile(r"-?\d+(?:\.\d+)?")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d[\d:.]*(?:Z|[-+]\d\d:\d\d)?)?")

_SHARED_LABELS = ["group", "zone", "block", "day"]
"""The columns in which equal text ties rows together."""


def is_blank(cell: Any) -> bool:
    """Whether a cell that cannot hold free text is empty, or says that it is."""
    return cell is None or (isinstance(cell, str) and cell.casefold() in _BLANK_WORDS)


class NumberReader:
    """Reads numbers, with the decimal mark that the options name or that the sheet's numbers show."""

    def __init__(self, sheet: Sheet, columns: Iterable[list[Any]]) -> None:
        self._sheet = sheet
        self._marks = {sheet.options.decimal} if sheet.options.decimal else _decimal_marks_in(columns)

    def read(self, cell: Any, unit: str = "") -> int | float | None:
        """Return the cell's number. "5 %" is 0.05, or 5 in a column whose `unit` is %."""
        in_percent = unit == "%"
        if is_blank(cell):
            return None
        if isinstance(cell, Percent):
            return float(Decimal(repr(float(cell))).scaleb(2)) if in_percent else float(cell)
        if isinstance(cell, dt.date | dt.time | dt.timedelta):
            raise ValueError(f"is the date or time {cell}. Format the column as numbers and type it again.")
        if isinstance(cell, bool):
            raise ValueError(f"must be a number, not {cell}.")
        if not isinstance(cell, str):
            return cell
        without_unit = re.sub(rf"(?i)\s*{re.escape(unit)}$", "", cell) if unit else cell
        digits = self._digits(without_unit)
        if cell.endswith("%") and not in_percent:
            return float(Decimal(digits).scaleb(-2))
        if not math.isfinite(float(digits)):
            raise ValueError(f'"{cell}" is too large.')
        return int(digits) if re.fullmatch(r"[-+]?\d{1,18}", digits) else float(digits)

    def _digits(self, cell: str) -> str:
        """Return a number in Python's spelling, or raise ValueError if the decimal mark leaves it ambiguous."""
        options = self._sheet.options
        if self._marks == {"."} and _PLAIN_NUMBER.fullmatch(cell):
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

    def read_untyped(self, cell: Any) -> Any:
        """Return a cell of no declared type as the number, truth value, date or text that it shows."""
        if isinstance(cell, dt.date):
            return pd.Timestamp(cell)
        if not isinstance(cell, str):
            return cell
        if cell.casefold() in ("true", "false"):
            return cell.casefold() == "true"
        if _ISO_DATE.fullmatch(cell):
            date = pd.to_datetime(cell, errors="coerce")
            if pd.notna(date):
                return date
        if re.fullmatch(r"-?(?:0|[1-9]\d*)(?:[.,]\d+)?(?:[eE][-+]\d+)?", cell):
            return self.read(cell)
        return unguard(cell)


def _readings(cell: str) -> dict[str, str]:
    """Return the cell in Python's spelling, for each decimal mark with which it is a number."""
    text = cell.translate(_TO_ASCII).removeprefix("'").removesuffix("%")
    text = re.sub(rf"^([-+(]?)\s*{CURRENCY}\s*|\s*{CURRENCY}(?=\)?$)", r"\1", text).strip()
    text = re.sub(r"^\((.*)\)$|^([\d.,]+)-$", r"-\1\2", text)  # accountants write -5 as (5) or 5-
    return {
        mark: re.sub(rf"[^\d{mark}eE+-]", "", text).replace(",", ".")
        for mark, pattern in _NUMBER.items()
        if pattern.fullmatch(text) and (mark == "." or text.count(",") < 2)
    }


def _decimal_marks_in(columns: Iterable[list[Any]]) -> set[str]:
    """Return the decimal marks that the columns prove, by cells that are a number with only one of the two."""
    # Cells of one shape show the same, so one of each is enough.
    to_shape = str.maketrans("23456789", "11111111")
    shapes = {cell.translate(to_shape) for cells in columns for cell in cells if isinstance(cell, str)}
    bare = {re.sub(r"(?<=\d)\s*[A-Za-z]+$", "", shape) for shape in shapes}
    return {next(iter(readings)) for readings in map(_readings, bare) if len(readings) == 1}


def is_flag(text: str) -> bool:
    """Whether the text is a word for yes or no."""
    return text.casefold() in _YES | _NO


def read_flag(cell: Any) -> bool | None:
    """Return the truth value of a word for yes or no in any of several languages; None for an empty cell."""
    # A dash is not taken for an empty cell here: it can mean "no" in a column whose default is "yes".
    if cell is None or (is_blank(cell) and len(cell) > 1):
        return None
    word = re.sub(r"^([01])[.,]0+$", r"\1", str(cell).casefold())
    if word not in _YES | _NO:
        raise ValueError(f'must be yes or no (or true or false, 1 or 0), not "{cell}".')
    return word in _YES


def read_text(cell: Any) -> str | None:
    """Return a cell as text, and a whole number without decimals; None for an empty cell."""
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
            values.append(read(_unless_error(cell)))
        except ValueError as fault:
            faults.add(sheet.where, number, f"{name} {fault}")
            values.append(None)
    return values


def _unless_error(cell: Any) -> Any:
    """Return the cell, unless it holds a spreadsheet's error."""
    if isinstance(cell, BrokenCell):
        raise ValueError(cell.cause)
    if isinstance(cell, str) and _SPREADSHEET_ERROR.fullmatch(cell):
        raise ValueError(f"holds the error {cell}. Mend the formula.")
    return cell


def folded(name: str) -> str:
    """Return a name without its differences in letter case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def check_spellings(where: str, frame: pd.DataFrame, faults: Faults) -> None:
    """Record labels that tie rows together, and that differ from another only as a slip of typing would."""
    for name in frame.columns.intersection(_SHARED_LABELS):
        first_spellings: dict[str, str] = {}
        for row, label in frame[name].items():
            if not isinstance(label, str):
                continue
            first = first_spellings.setdefault(folded(label).rstrip("."), label)
            if first != label:
                faults.add(
                    where, row, f'{name} "{label}" is almost "{first}". Spell them alike, or clearly apart.'
                )


class ElementFinder:
    """Finds the row of one table of the net that a cell refers to, by its index or its name."""

    def __init__(self, net: pandapowerNet, table: str, options: Options) -> None:
        self._table = table
        self._options = options
        rows = net.get(table)
        self._indices = set() if rows is None else set(rows.index)
        names = {} if rows is None or "name" not in rows else rows["name"].to_dict()
        self._names = {
            index: name if isinstance(name, str) else re.sub(r"\.0$", "", str(name))
            for index, name in names.items()
            if not is_empty(name)
        }
        self._by_name: dict[str, list[int]] = defaultdict(list)
        for index, name in self._names.items():
            self._by_name[folded(name)].append(index)

    def has_names_like_indices(self) -> bool:
        """Whether some number is the index of one row and the name of another."""
        return any(self._by_name.get(str(index), [index]) != [index] for index in self._indices)

    def find(self, cell: Any) -> int | None:
        """Return the index that a cell means, or raise ValueError."""
        text = read_text(cell)
        if text is None:
            return None
        by = self._options.elements_by
        whole = re.fullmatch(r"(-?\d+)(?:[.,]0{1,2})?", text)  # a spreadsheet may show 7 as 7.00
        number = int(whole[1]) if whole and by != "name" else None
        named = []
        if by != "index":
            similar = self._by_name.get(folded(whole[1] if whole else text), [])
            exact = [index for index in similar if self._names[index] == text]
            named = exact or similar
        if number in self._indices:
            if named and named != [number]:
                raise ValueError(
                    f"{text} is ambiguous: it is the index of one {self._table}, and the name of "
                    f"{self._table} {listing(named)}. {self._options.remedy('elements_by', 'index', 'name')}."
                )
            return number
        if len(named) > 1:
            raise ValueError(
                f'"{text}" is the name of {self._table} {listing(named)}. Give the index instead.'
            )
        if named:
            return int(named[0])
        if is_blank(cell):
            return None
        what = {"index": "an index", "name": "a name"}.get(by or "", "an index or a name")
        near = "" if whole or by == "index" else suggestion(text, self._names.values())
        raise ValueError(f'"{text}" is not {what} in net.{self._table}.{near}')
