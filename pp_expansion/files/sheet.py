"""The one place that opens CSV and Excel files: it finds the header, and returns trimmed cells."""

from __future__ import annotations

import csv
import io
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice, pairwise, zip_longest
from pathlib import Path
from typing import Any, NamedTuple

from pp_expansion.core.errors import Faults, InvalidInput, listing, suggestion
from pp_expansion.files.decoding import decode, read_bytes
from pp_expansion.files.guard import TOTAL, tidy, unguard
from pp_expansion.files.options import Options
from pp_expansion.files.workbook import read_workbook

CURRENCY = r"(?:[€$£¥]|US\$|R\$|EUR|USD|GBP|CHF)"
OWN = "#"
"""Starts the name of a column that is the user's own."""

_DELIMITERS = (",", ";", "\t", "|")
_QUOTE_COMMAS = ' A value with a comma needs quotes, as in "1,5".'
_ROWS_SEARCHED = 100
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_UNIT = re.compile(rf"[(\[]?((?:[kM]?(?:{CURRENCY}|Wh?|VAr?|var|m|t)|%|h|p\.?u\.?|years|-)(?:/\w+)?)[)\]]?")
_LIKE_DATA = re.compile(r"[-+]?[.,]?\d[\d\s.,:/+\-%eTZ]*")

Rows = list[tuple[int, list[Any]]]
"""Rows that are not empty, each with the number that a spreadsheet shows for it."""


@dataclass(frozen=True)
class Sheet:
    """The cells under a header. Each is None, trimmed text, or a value that a workbook has typed."""

    name: str
    options: Options
    header: list[str]
    """The name of each column; "" only for an unnamed first one."""
    columns: list[list[Any]]
    row_numbers: list[int]
    delimiter: str | None

    @property
    def where(self) -> str:
        """What precedes the row number in a fault."""
        return f"{self.name}, row"


class _Score(NamedTuple):
    """How like a header a row is, with what counts most first."""

    can_be: bool = False
    has_columns: bool = False
    matches: int = 0
    is_above_data: bool = False
    names: int = 0


def key(name: object) -> str:
    """Reduce a name to what counts in it, so that "Length (km)" is length_km."""
    return _key_of_text(str(name))


@lru_cache(maxsize=4096)
def _key_of_text(name: str) -> str:
    text = unicodedata.normalize("NFKC", name).casefold().replace("%", "percent")
    return re.sub(r"[^\w€$£]|_", "", text)


def split_unit(title: str) -> tuple[str, str | None]:
    """Split "length (km)" into its name and unit."""
    bracketed = re.fullmatch(r"(.+?)\s*[(\[](.+)[)\]]", title)
    return (bracketed[1], bracketed[2]) if bracketed else (title, None)


def read_sheet(
    path: str | os.PathLike[str], known: Iterable[str], options: Options, faults: Faults, title: str = ""
) -> Sheet:
    """Read the table whose header has the most `known` names. `title` is the sheet to prefer."""
    if not isinstance(path, str | os.PathLike):
        raise InvalidInput(f"path must be the path of a CSV or Excel file, not a {type(path).__name__}.")
    name, keys = Path(path).name, {key(word) for word in known}
    data = read_bytes(Path(path))
    if data.startswith(_OLD_EXCEL):
        raise InvalidInput(f"{name}: is an .xls or password-protected workbook. Save it as .xlsx or CSV.")
    if data.startswith(_ZIP):
        delimiter = None
        name, rows = _choose_sheet(read_workbook(data, name), name, keys, options, title)
    else:
        delimiter, rows = _split_text(decode(data, name, options), name, keys, faults)
    if not rows:
        raise InvalidInput(f"{name}: is empty. It needs a row of column names.")
    score, at = _find_header(rows, keys)
    if not score.can_be:
        raise InvalidInput(f"{name}: has no row of column names. Add one above the values.")
    header = rows[at][1]
    body = [(number, row) for number, row in rows[at + 1 :] if row != header and not _is_comment(row)]
    if body and all(cell is None or _UNIT.fullmatch(str(cell)) for cell in body[0][1]):
        header = [_with_unit(*pair) for pair in zip_longest(header, body.pop(0)[1])]
    if len(body) > 1 and TOTAL.fullmatch(word := str(next(c for c in body[-1][1] if c is not None))):
        message = f"looks like a row of totals. Delete it, or write '{word} if that is a name."
        faults.add(f"{name}, row", body.pop()[0], message)
    return _tabulate(Sheet(name, options, [], [], [n for n, _ in body], delimiter), header, body, faults)


def _with_unit(title: Any, unit: str | None) -> Any:
    return title if title is None or unit is None or "-" in unit else f"{title} ({unit.strip('()[]')})"


def _tabulate(sheet: Sheet, header: list[Any], body: Rows, faults: Faults) -> Sheet:
    """Fill the sheet's columns, and record cells that stand under no name."""
    for position in range(max(len(row) for row in [header, *(row for _, row in body)])):
        title = header[position] if position < len(header) else None
        cells = [row[position] if position < len(row) else None for _, row in body]
        filled = [pair for pair in zip(sheet.row_numbers, cells, strict=True) if pair[1] is not None]
        if title is not None or (filled and not sheet.header):
            sheet.header.append("" if title is None else unguard(str(title)))
            sheet.columns.append(cells)
            continue
        hint = _QUOTE_COMMAS if sheet.delimiter == "," else ""
        for number, cell in filled:
            message = f'"{cell}" stands in column {position + 1}, which has no name. Name or clear it.{hint}'
            faults.add(sheet.where, number, message)
    return sheet


def _is_comment(row: list[Any]) -> bool:
    return len(row) == 1 and isinstance(row[0], str) and row[0].startswith(("#", "```"))


def _trimmed(rows: Iterable[list[Any]]) -> Iterator[tuple[int, list[Any]]]:
    for number, row in enumerate(rows, start=1):
        cells = [tidy(cell) or None if isinstance(cell, str) else cell for cell in row]
        while cells and cells[-1] is None:
            cells.pop()
        if cells:
            yield number, cells


def _find_header(rows: Rows, keys: set[str]) -> tuple[_Score, int]:
    """Return the score and position of the row that is most like a header."""
    filled = [[str(cell) for cell in row if cell is not None] for _, row in rows[:_ROWS_SEARCHED]]
    has_data = [any(_LIKE_DATA.fullmatch(cell) for cell in row) for row in filled]
    widths = [len(row) for _, row in rows[:_ROWS_SEARCHED]]
    scores = []
    for at, row in enumerate(filled):
        matches = len({key(cell) for cell in row} & keys)
        is_title = len(row) == 1 and (widths[at] < max(widths[at:]) or (widths[at] == 1 and not matches))
        can_be = matches > 1 or not (has_data[at] or is_title)
        scores.append(_Score(can_be, widths[at] > 1, matches, any(has_data[at + 1 : at + 2]), len(row)))
    best = max(scores, default=_Score())
    return best, scores.index(best) if scores else 0


def _split_text(text: str, name: str, keys: set[str], faults: Faults) -> tuple[str, Rows]:
    def split(delimiter: str, strict: bool = False) -> Iterator[tuple[int, list[Any]]]:
        stream = io.StringIO(text, newline="")
        return _trimmed(csv.reader(stream, delimiter=delimiter, skipinitialspace=True, strict=strict))

    def score(delimiter: str) -> _Score:
        return _find_header(list(islice(split(delimiter), _ROWS_SEARCHED)), keys)[0]

    # Excel's "sep=;" line is blanked rather than cut, so that the rows keep their numbers.
    declared = re.match(r'"?sep=(.)"?[ \t]*(?=[\r\n])', text, re.IGNORECASE)
    text = text[declared.end() :] if declared else text
    try:
        delimiter = declared[1] if declared else max(_DELIMITERS, key=score)
        rows = list(split(delimiter))
    except csv.Error as error:
        raise InvalidInput(f"{name}: is not a CSV file ({error}). Look for a quote left open.") from None
    try:
        list(split(delimiter, strict=True))
    except csv.Error:
        # Spaces after a closing quote do no harm, but an open quote swallows the rows below it.
        for number, row in rows:
            if any(cell and delimiter in cell and re.search("[\r\n]", cell) for cell in row):
                raise InvalidInput(
                    f"{name}, row {number}: a quote is left open. Close or remove it."
                ) from None
    if delimiter == "," and rows:
        _check_widths(text, name, rows[_find_header(rows, keys)[1] :], faults)
    return delimiter, rows


def _check_widths(text: str, name: str, rows: Rows, faults: Faults) -> None:
    """Find rows that an unquoted decimal comma has shifted into columns that were empty."""
    widths = [len(row) for row in csv.reader(io.StringIO(text, newline=""), skipinitialspace=True)]
    (first, header), *body = rows
    # Some programs end every row but the header with a comma.
    allowed = max(widths[first - 1], min((widths[number - 1] for number, _ in body), default=0))
    for number, row in body:
        pairs = (f"{one},{other}" for one, other in pairwise(row))
        is_split = widths[number - 1] > allowed and any(re.fullmatch(r"-?\d+,\d+", pair) for pair in pairs)
        if is_split and len(row) <= len(header):
            faults.add(f"{name}, row", number, f"has more commas than the header.{_QUOTE_COMMAS}")


def _choose_sheet(
    sheets: dict[str, list[list[Any]]], name: str, keys: set[str], options: Options, title: str
) -> tuple[str, Rows]:
    rows = {sheet: list(_trimmed(cells)) for sheet, cells in sheets.items()}
    if options.sheet is not None:
        chosen = [s for s in rows if s == options.sheet] or [s for s in rows if key(s) == key(options.sheet)]
        if not chosen:
            near = suggestion(options.sheet, rows)
            raise InvalidInput(f'{name}: has no sheet "{options.sheet}", only {listing(rows)}.{near}')
    else:
        titles = {key(title), key(title.partition("_")[2])} - {""}
        scores = {sheet: _find_header(rows[sheet], keys)[0] for sheet in rows if rows[sheet]}
        chosen = (
            [sheet for sheet in scores if key(sheet) in titles]
            or [sheet for sheet, score in scores.items() if score.matches > 1 or all(score)]
            or list(scores)
        )
    if len(chosen) > 1:
        remedy = options.remedy("sheet", *chosen[:4])
        raise InvalidInput(f"{name}: the sheets {listing(chosen)} could each be the table. {remedy}.")
    if not chosen:
        return name, []
    return name if len(rows) == 1 else f'{name}, sheet "{chosen[0]}"', rows[chosen[0]]
