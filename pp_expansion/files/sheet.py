"""The one place that opens CSV files and Excel workbooks. `read_sheet` finds the table in one, as a `Sheet`.

It infers the delimiter, the sheet and the header row, and passes over captions, comments and repeated headers.
What the columns and cells mean is left to `columns.py` and `values.py`.
"""

from __future__ import annotations

import csv
import io
import os
import re
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice, pairwise, zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import openpyxl

from pp_expansion.core.errors import Faults, InvalidInput, listing, suggestion
from pp_expansion.files.decoding import Options, decode, read_bytes
from pp_expansion.files.guard import TOTAL, tidy, unguard

CURRENCY = r"(?:[€$£¥]|US\$|R\$|EUR|USD|GBP|CHF)"
USER_PREFIX = "#"
"""Starts the title of a column that the user keeps for themselves, and that has no effect on a plan."""

_DELIMITERS = (",", ";", "\t", "|")
_QUOTE_COMMAS = ' A value with a comma needs quotes, as in "1,5".'
_ROWS_SEARCHED = 100
"""The header is looked for among so many rows that are not empty."""
_XLSX_SIGNATURE = b"PK\x03\x04"
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
_UNIT = re.compile(rf"[(\[]?((?:[kM]?(?:{CURRENCY}|Wh?|VAr?|var|m|t)|%|h|p\.?u\.?|years|-)(?:/\w+)?)[)\]]?")
"""A cell in a row of units under the header."""
_LIKE_DATA = re.compile(r"[-+]?[.,]?\d[\d\s.,:/+\-%eTZ]*")
"""A number, date or time."""

Rows = list[tuple[int, list[Any]]]
"""Rows that are not empty, each with the number that a spreadsheet shows for it."""


@dataclass(frozen=True)
class Sheet:
    """A table as it stands in a file, before any cell is interpreted."""

    name: str
    """How faults name the file, with the sheet if its workbook has several."""
    options: Options
    header: list[str]
    """The title of each column; "" only for an unnamed first one."""
    columns: list[list[Any]]
    """The cells under each title. Each is None, trimmed text, or a value that a workbook has typed."""
    row_numbers: list[int]
    """The number that a spreadsheet shows for each row."""
    delimiter: str | None
    """None for a workbook."""

    @property
    def where(self) -> str:
        """What precedes the row number in a fault."""
        return f"{self.name}, row"


class _HeaderScore(NamedTuple):
    """How like a header a row is. Scores are compared as tuples, so the first field counts most."""

    is_possible: bool = False
    """The row has several known names, or else it is neither data nor a caption."""
    has_columns: bool = False
    """The row is wider than one cell."""
    n_known_names: int = 0
    is_above_data: bool = False
    n_filled_cells: int = 0


def name_key(name: object) -> str:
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
    name = Path(path).name
    keys = {name_key(word) for word in known}
    data = read_bytes(Path(path))
    if data.startswith(_XLS_SIGNATURE):
        raise InvalidInput(f"{name}: is an .xls or password-protected workbook. Save it as .xlsx or CSV.")
    if data.startswith(_XLSX_SIGNATURE):
        delimiter = None
        name, rows = _choose_sheet(_read_workbook(data, name), name, keys, options, title)
    else:
        delimiter, rows = _split_text(decode(data, name, options), name, keys, faults)
    header, body = _header_and_body(rows, name, keys, faults)
    sheet = Sheet(name, options, [], [], [number for number, _ in body], delimiter)
    _fill_columns(sheet, header, body, faults)
    return sheet


def _header_and_body(rows: Rows, name: str, keys: set[str], faults: Faults) -> tuple[list[Any], Rows]:
    """Return the header, with any row of units joined to it, and the rows of data under it."""
    if not rows:
        raise InvalidInput(f"{name}: is empty. It needs a row of column names.")
    score, position = _find_header(rows, keys)
    if not score.is_possible:
        raise InvalidInput(f"{name}: has no row of column names. Add one above the values.")
    _, header = rows[position]
    body = [(number, row) for number, row in rows[position + 1 :] if row != header and not _is_comment(row)]
    if body and all(cell is None or _UNIT.fullmatch(str(cell)) for cell in body[0][1]):
        _, units = body.pop(0)
        header = [_with_unit(title, unit) for title, unit in zip_longest(header, units)]
    if len(body) > 1:
        last_number, last_row = body[-1]
        word = str(next(cell for cell in last_row if cell is not None))
        if TOTAL.fullmatch(word):
            message = f"looks like a row of totals. Delete it, or write '{word} if that is a name."
            faults.add(f"{name}, row", last_number, message)
            body.pop()
    return header, body


def _with_unit(title: Any, unit: str | None) -> Any:
    if title is None or unit is None or "-" in unit:
        return title
    return f"{title} ({unit.strip('()[]')})"


def _fill_columns(sheet: Sheet, header: list[Any], body: Rows, faults: Faults) -> None:
    """Fill the sheet's header and columns, and record cells that stand under no title."""
    width = max([len(header), *(len(row) for _, row in body)])
    for position in range(width):
        title = header[position] if position < len(header) else None
        cells = [row[position] if position < len(row) else None for _, row in body]
        filled = [
            (number, cell) for number, cell in zip(sheet.row_numbers, cells, strict=True) if cell is not None
        ]
        # Only the first column, which may be an index, can do without a title.
        if title is not None or (filled and not sheet.header):
            sheet.header.append("" if title is None else unguard(str(title)))
            sheet.columns.append(cells)
            continue
        hint = _QUOTE_COMMAS if sheet.delimiter == "," else ""
        for number, cell in filled:
            message = f'"{cell}" stands in column {position + 1}, which has no name. Name or clear it.{hint}'
            faults.add(sheet.where, number, message)


def _is_comment(row: list[Any]) -> bool:
    return len(row) == 1 and isinstance(row[0], str) and row[0].startswith(("#", "```"))


def _trimmed(rows: Iterable[list[Any]]) -> Iterator[tuple[int, list[Any]]]:
    """Yield the number and the tidied cells of each row that is not empty, up to its last filled cell."""
    for number, row in enumerate(rows, start=1):
        cells = [(tidy(cell) or None) if isinstance(cell, str) else cell for cell in row]
        while cells and cells[-1] is None:
            cells.pop()
        if cells:
            yield number, cells


def _find_header(rows: Rows, keys: set[str]) -> tuple[_HeaderScore, int]:
    """Return the score and position of the row that is most like a header."""
    filled = [[str(cell) for cell in row if cell is not None] for _, row in rows[:_ROWS_SEARCHED]]
    has_data = [any(_LIKE_DATA.fullmatch(cell) for cell in row) for row in filled]
    widths = [len(row) for _, row in rows[:_ROWS_SEARCHED]]
    scores = []
    for position, cells in enumerate(filled):
        width = widths[position]
        n_known = len({name_key(cell) for cell in cells} & keys)
        is_caption = len(cells) == 1 and (width < max(widths[position:]) or (width == 1 and not n_known))
        score = _HeaderScore(
            is_possible=n_known > 1 or not (has_data[position] or is_caption),
            has_columns=width > 1,
            n_known_names=n_known,
            is_above_data=any(has_data[position + 1 : position + 2]),
            n_filled_cells=len(cells),
        )
        scores.append(score)
    if not scores:
        return _HeaderScore(), 0
    best = max(scores)
    return best, scores.index(best)


def _split_text(text: str, name: str, keys: set[str], faults: Faults) -> tuple[str, Rows]:
    """Return the delimiter of a CSV file and its rows. Unless declared, it is the one that gives the best header."""

    def split(delimiter: str, strict: bool = False) -> Iterator[tuple[int, list[Any]]]:
        stream = io.StringIO(text, newline="")
        return _trimmed(csv.reader(stream, delimiter=delimiter, skipinitialspace=True, strict=strict))

    def score(delimiter: str) -> _HeaderScore:
        return _find_header(list(islice(split(delimiter), _ROWS_SEARCHED)), keys)[0]

    # Excel's "sep=;" line is blanked rather than cut, so that the rows keep their numbers.
    declared = re.match(r'"?sep=(.)"?[ \t]*(?=[\r\n])', text, re.IGNORECASE)
    if declared:
        text = text[declared.end() :]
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
        _, header_position = _find_header(rows, keys)
        _check_widths(text, name, rows[header_position:], faults)
    return delimiter, rows


def _check_widths(text: str, name: str, rows: Rows, faults: Faults) -> None:
    """Find rows that an unquoted decimal comma has shifted into columns that were empty."""
    widths = [len(row) for row in csv.reader(io.StringIO(text, newline=""), skipinitialspace=True)]
    (header_number, header), *body = rows
    # Some programs end every row but the header with a comma.
    allowed = max(widths[header_number - 1], min((widths[number - 1] for number, _ in body), default=0))
    for number, row in body:
        pairs = (f"{left},{right}" for left, right in pairwise(row))
        is_split = widths[number - 1] > allowed and any(re.fullmatch(r"-?\d+,\d+", pair) for pair in pairs)
        if is_split and len(row) <= len(header):
            faults.add(f"{name}, row", number, f"has more commas than the header.{_QUOTE_COMMAS}")


def _sheets_called(wanted: str, rows: dict[str, Rows], name: str) -> list[str]:
    """Return the sheet of this very name, or else those that are spelt nearly so."""
    if wanted in rows:
        return [wanted]
    similar = [sheet for sheet in rows if name_key(sheet) == name_key(wanted)]
    if not similar:
        raise InvalidInput(
            f'{name}: has no sheet "{wanted}", only {listing(rows)}.{suggestion(wanted, rows)}'
        )
    return similar


def _likely_sheets(rows: dict[str, Rows], keys: set[str], title: str) -> list[str]:
    """Return the sheets named after the table, or else those with a fitting header, or else all with rows."""
    titles = {name_key(title), name_key(title.partition("_")[2])} - {""}  # "candidate_line" and "line"
    scores = {sheet: _find_header(rows[sheet], keys)[0] for sheet in rows if rows[sheet]}
    named = [sheet for sheet in scores if name_key(sheet) in titles]
    fitting = [sheet for sheet, score in scores.items() if score.n_known_names > 1 or all(score)]
    return named or fitting or list(scores)


def _choose_sheet(
    sheets: dict[str, list[list[Any]]], name: str, keys: set[str], options: Options, title: str
) -> tuple[str, Rows]:
    """Return the sheet of a workbook that holds the table: how faults name it, and its rows."""
    rows = {sheet: list(_trimmed(cells)) for sheet, cells in sheets.items()}
    wanted = options.sheet
    chosen = _likely_sheets(rows, keys, title) if wanted is None else _sheets_called(wanted, rows, name)
    if len(chosen) > 1:
        remedy = options.remedy("sheet", *chosen[:4])
        raise InvalidInput(f"{name}: the sheets {listing(chosen)} could each be the table. {remedy}.")
    if not chosen:
        return name, []
    if len(rows) > 1:
        name = f'{name}, sheet "{chosen[0]}"'
    return name, rows[chosen[0]]


class Percent(float):
    """A share that the workbook shows as a percentage: 0.8 shown as 80 %."""


@dataclass(frozen=True)
class BrokenCell:
    """A cell that has no value to read."""

    cause: str
    """The fault, worded to follow the name of the column."""


def _read_workbook(data: bytes, name: str) -> dict[str, list[list[Any]]]:
    """Return the rows of each sheet, with the saved values of formulas."""
    book = _open_workbook(data, name, data_only=False)
    has_formulas = any(
        cell.data_type == "f" for sheet in book.worksheets for row in sheet.rows for cell in row
    )
    values = _open_workbook(data, name, data_only=True) if has_formulas else book
    sheets = {}
    for sheet in book.worksheets:
        saved = values[sheet.title]
        rows = [[_cell_value(cell, saved.cell(cell.row, cell.column)) for cell in row] for row in sheet.rows]
        # A cell that is merged downwards holds for all its rows.
        for merged in sheet.merged_cells.ranges:
            if merged.min_col != merged.max_col:
                continue
            for row in rows[merged.min_row : merged.max_row]:
                row[merged.min_col - 1] = rows[merged.min_row - 1][merged.min_col - 1]
        sheets[sheet.title] = rows
    return sheets


def _open_workbook(data: bytes, name: str, data_only: bool) -> Any:
    """Open a workbook with its formulas or, if `data_only`, with their saved values."""
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it would lose on saving.
            warnings.simplefilter("ignore")
            return openpyxl.load_workbook(io.BytesIO(data), data_only=data_only)
    except Exception as error:  # A damaged workbook raises anything from its zip and XML layers.
        raise InvalidInput(f"{name}: is not a readable Excel workbook. Save it as .xlsx or CSV.") from error


def _cell_value(cell: Any, saved: Any) -> Any:
    """Return the value of a cell, which is given both with its formula and as it was `saved`."""
    if saved.data_type == "e":
        return BrokenCell(f"holds the error {saved.value}. Mend the formula.")
    # A formula that gives "" is saved as an empty string cell, one never calculated as an empty number.
    if cell.data_type == "f" and saved.value is None and saved.data_type == "n":
        return BrokenCell(
            "is a formula without a saved value. Open the workbook in a spreadsheet and save it."
        )
    if saved.data_type == "n" and saved.value is not None and saved.number_format.endswith("%"):
        return Percent(saved.value)
    return saved.value
