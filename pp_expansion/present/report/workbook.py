"""The Excel report: every table of a result, one to a sheet."""

from __future__ import annotations

import io
import math
import numbers
import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from pp_expansion.core.horizon import scenario_table
from pp_expansion.core.wording import NOT_USED
from pp_expansion.present.report import facts
from pp_expansion.study.record import TABLES
from pp_expansion.study.result import Result
from pp_expansion.study.summary import placeholder_prices, telling_bound

# Excel's limits.
_ROWS_PER_SHEET = 1_048_575
"""Without the row of titles."""
_COLUMNS_PER_SHEET = 16_384
_LONGEST_TEXT = 32_767
"""In UTF-16 units."""
_CUT_MARK = " [cut off at Excel's limit]"
_WIDEST_COLUMN = 70
"""In characters. Longer text is wrapped."""
_ROWS_MEASURED = 2000
"""So many rows decide the width of a column."""
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_MONEY_COLUMNS = ("cost", "present_cost", "saving", "bound")
_FORMATS_BY_ENDING = {
    "_error_pu": "0.0E+00",
    "_error_mw": "0.0E+00",
    "_pu": "0.0000",
    "_percent": "0.0",
    "_mw": "#,##0.0000",
    "_mvar": "#,##0.0000",
    "_per_h": "#,##0.000",
    "hours": "#,##0.0",
    "seconds": "0.0",
    "value": "0.0000",
}


def workbook_bytes(result: Result) -> bytes:
    """Return the workbook as an .xlsx file. A table that is too large for one sheet goes on in further ones."""
    from openpyxl import Workbook

    scenarios = scenario_table(result.horizon)
    tables = {name: getattr(result, name) for name in TABLES if name != "steps"}
    tables["investments"] = result.reasons(progress=False)
    labels = pd.Series(list(scenarios.index), name="scenario", dtype=object)
    sheets = {
        "summary": _summary(result),
        "stages": facts.stages(result),
        **tables,
        "assumptions": pd.DataFrame(facts.assumptions(result), columns=["input", "setting"]),
        "scenarios": pd.concat([labels, scenarios.reset_index(drop=True)], axis=1),
        "projects": result.projects.assign(
            investments=lambda jobs: jobs.investments.map(len), switches=lambda jobs: jobs.switches.map(len)
        ),
    }
    book = Workbook(write_only=True)
    for name, frame in sheets.items():
        for number, part in enumerate(_sheet_sized(frame), 1):
            _fill_sheet(book.create_sheet(name if number == 1 else f"{name} {number}"), part, name)
    data = io.BytesIO()
    book.save(data)
    return data.getvalue()


def _sheet_sized(frame: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """Split a table by rows and by columns. Each part repeats the first column."""
    for first in range(1, max(frame.shape[1], 2), _COLUMNS_PER_SHEET - 1):
        columns = [0, *range(first, min(first + _COLUMNS_PER_SHEET - 1, frame.shape[1]))]
        for start in range(0, max(len(frame), 1), _ROWS_PER_SHEET):
            yield frame.iloc[start : start + _ROWS_PER_SHEET, columns]


def _summary(result: Result) -> pd.DataFrame:
    """Return the first sheet: the decision, its costs and its checks, and then the notes."""
    checked = f"passed in {result.validation.valid.sum()} of {len(result.validation)} power flows"
    if result.horizon.rules.three_phase:
        checked += ", in each phase too"
    rows: list[tuple[str, Any]] = [
        ("Title", facts.heading(result)),
        ("Decision", facts.decision(result)),
        ("Status", result.status),
        ("Certainty", facts.certainty(result)),
    ]
    rows += [("Not used", note.removeprefix(NOT_USED)) for note in result.notes if note.startswith(NOT_USED)]
    rows += [("Prices", note) for note in placeholder_prices(result)]
    if result.horizon.currency:
        rows.append(("Currency", result.horizon.currency))
    rows += [
        ("Investment", result.investments.cost.sum()),
        ("Present cost", result.cost),
        ("How they differ", facts.present_cost_explained(result)),
        ("Proven lower bound", telling_bound(result)),
        ("Lines built", facts.kilometres(result.projects.length_km.sum())),
        ("AC check", checked),
    ]
    rows += [("Note", note) for note in result.notes if not note.startswith(NOT_USED)]
    return pd.DataFrame(rows, columns=["item", "result"])


def _fill_sheet(sheet: Any, frame: pd.DataFrame, name: str) -> None:
    """Write the table `name` into a sheet, with its widths, number formats and filter."""
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Alignment, Font, PatternFill
    from openpyxl.utils import get_column_letter

    titles = [str(title) for title in frame]
    formats = []
    wrapped = Alignment("left", "top", wrap_text=True)
    for position, title in enumerate(titles):
        values = frame.iloc[:, position]
        formats.append(_number_format(name, title, values))
        width = max(
            len(title) + 4, *(_width_needed(value) + 2 for value in [0, *values.head(_ROWS_MEASURED)])
        )
        sheet.column_dimensions[get_column_letter(position + 1)].width = min(width, _WIDEST_COLUMN)
    sheet.freeze_panes = "A2"
    if len(frame) and name not in ("summary", "assumptions"):
        sheet.auto_filter.ref = f"A1:{get_column_letter(len(titles))}{len(frame) + 1}"

    def make_cell(value: Any, number_format: str) -> Any:
        value = _storable(value)
        cell = WriteOnlyCell(sheet, value)
        if isinstance(value, str):
            # openpyxl takes =1+1 for a formula, and so would Excel once the cell is edited.
            cell.data_type = "s"
            if value.lstrip().startswith(("=", "+", "-", "@")):
                cell.quotePrefix = True
        elif number_format != "General":
            cell.number_format = number_format
        if name == "summary" or (isinstance(value, str) and len(value) > _WIDEST_COLUMN - 2):
            cell.alignment = wrapped
        return cell

    head = [make_cell(title, "General") for title in titles]
    for cell in head:
        cell.font = Font(name="Calibri", size=11, bold=True)
        cell.fill = PatternFill("solid", "DDEBF7")
    sheet.append(head)
    for values in frame.itertuples(index=False, name=None):
        sheet.append([make_cell(*pair) for pair in zip(values, formats, strict=True)])


def _number_format(sheet: str, title: str, values: pd.Series) -> str:
    if title in _MONEY_COLUMNS or title == "result" or (sheet.endswith("costs") and title != "year"):
        return "#,##0" if pd.to_numeric(values, errors="coerce").abs().max() >= 1000 else "#,##0.00"
    return next((form for ending, form in _FORMATS_BY_ENDING.items() if title.endswith(ending)), "General")


def _width_needed(value: Any) -> int:
    """Return the characters that a cell needs; a number too wide for its column would show as ####."""
    return max(10, len(f"{value:,.2f}")) if isinstance(value, float) else len(str(value))


def _storable(value: Any) -> Any:
    """Return a value as a cell can hold it. What is missing or not finite becomes None."""
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if pd.api.types.is_bool(value):
        return bool(value)
    if isinstance(value, numbers.Real):
        return value if math.isfinite(value) else None
    text = _NOT_IN_XML.sub(" ", str(value))
    encoded = text.encode("utf-16-le")
    if len(encoded) > 2 * _LONGEST_TEXT:
        return encoded[: 2 * (_LONGEST_TEXT - len(_CUT_MARK))].decode("utf-16-le", "ignore") + _CUT_MARK
    return text
