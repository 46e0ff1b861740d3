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
from pp_expansion.study.result import TABLES, Result
from pp_expansion.study.summary import placeholder_prices, telling_bound

_ROWS_PER_SHEET, _COLUMNS_PER_SHEET, _LONGEST_TEXT = 1_048_575, 16_384, 32_767
"""Excel's limits, less the row of titles. It counts text in UTF-16 units."""
_CUT = " [cut off at Excel's limit]"
_WIDEST = 70
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_MONEY = ("cost", "present_cost", "saving", "bound")
_FORMATS = {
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
    from openpyxl import Workbook

    scenarios = scenario_table(result.horizon)
    tables = {name: getattr(result, name) for name in TABLES if name != "steps"} | {
        "investments": result.reasons(progress=False)
    }
    labels = pd.Series(list(scenarios.index), name="scenario", dtype=object)
    sheets = {
        "summary": _summary(result),
        "stages": facts.stages(result),
        **tables,
        "assumptions": pd.DataFrame(facts.assumptions(result), columns=["input", "setting"]),
        "scenarios": pd.concat([labels, scenarios.reset_index(drop=True)], axis=1),
        "projects": result.projects.assign(
            investments=lambda own: own.investments.map(len), switches=lambda own: own.switches.map(len)
        ),
    }
    book = Workbook(write_only=True)
    for name, frame in sheets.items():
        for number, part in enumerate(_sheet_sized(frame), 1):
            _fill(book.create_sheet(name if number == 1 else f"{name} {number}"), part, name)
    book.save(data := io.BytesIO())
    return data.getvalue()


def _sheet_sized(frame: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """Split a table by rows and by columns. Each part repeats the first column."""
    for first in range(1, max(frame.shape[1], 2), _COLUMNS_PER_SHEET - 1):
        columns = [0, *range(first, min(first + _COLUMNS_PER_SHEET - 1, frame.shape[1]))]
        for start in range(0, max(len(frame), 1), _ROWS_PER_SHEET):
            yield frame.iloc[start : start + _ROWS_PER_SHEET, columns]


def _summary(result: Result) -> pd.DataFrame:
    passed = f"passed in {result.validation.valid.sum()} of {len(result.validation)} power flows"
    rows = [
        ("Title", facts.heading(result)),
        ("Decision", facts.decision(result)),
        ("Status", result.status),
        ("Certainty", facts.certainty(result)),
        *(("Not used", note.removeprefix(NOT_USED)) for note in facts.not_used(result)),
        *(("Prices", note) for note in placeholder_prices(result)),
        *([("Currency", currency)] if (currency := result.horizon.currency) else []),
        ("Investment", result.investments.cost.sum()),
        ("Present cost", result.cost),
        ("How they differ", facts.two_costs(result)),
        ("Proven lower bound", telling_bound(result)),
        ("Lines built", facts.kilometres(result.projects.length_km.sum())),
        ("AC check", passed + ", in each phase too" * result.horizon.rules.three_phase),
        *(("Note", note) for note in facts.other_notes(result)),
    ]
    return pd.DataFrame(rows, columns=["item", "result"])


def _fill(sheet: Any, frame: pd.DataFrame, name: str) -> None:
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Alignment, Font, PatternFill
    from openpyxl.utils import get_column_letter

    titles, formats, wrapped = [str(title) for title in frame], [], Alignment("left", "top", wrap_text=True)
    for at, title in enumerate(titles):
        values = frame.iloc[:, at]
        formats.append(_number_format(name, title, values))
        width = max(len(title) + 4, *(_length(value) + 2 for value in [0, *values.head(2000)]))
        sheet.column_dimensions[get_column_letter(at + 1)].width = min(width, _WIDEST)
    sheet.freeze_panes = "A2"
    if len(frame) and name not in ("summary", "assumptions"):
        sheet.auto_filter.ref = f"A1:{get_column_letter(len(titles))}{len(frame) + 1}"

    def cell(value: Any, number_format: str) -> Any:
        made = WriteOnlyCell(sheet, value := _storable(value))
        if isinstance(value, str):
            # openpyxl takes =1+1 for a formula, and so would Excel once the cell is edited.
            made.data_type = "s"
            if value.lstrip().startswith(("=", "+", "-", "@")):
                made.quotePrefix = True
        elif number_format != "General":
            made.number_format = number_format
        if name == "summary" or (isinstance(value, str) and len(value) > _WIDEST - 2):
            made.alignment = wrapped
        return made

    head = [cell(title, "General") for title in titles]
    for made in head:
        made.font, made.fill = Font(name="Calibri", size=11, bold=True), PatternFill("solid", "DDEBF7")
    sheet.append(head)
    for values in frame.itertuples(index=False, name=None):
        sheet.append([cell(*pair) for pair in zip(values, formats, strict=True)])


def _number_format(sheet: str, title: str, values: pd.Series) -> str:
    if title in _MONEY or title == "result" or (sheet.endswith("costs") and title != "year"):
        return "#,##0" if pd.to_numeric(values, errors="coerce").abs().max() >= 1000 else "#,##0.00"
    return next((form for ending, form in _FORMATS.items() if title.endswith(ending)), "General")


def _length(value: Any) -> int:
    """The characters that a cell needs; a number too wide for its column would show as ####."""
    return max(10, len(f"{value:,.2f}")) if isinstance(value, float) else len(str(value))


def _storable(value: Any) -> Any:
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if pd.api.types.is_bool(value):
        return bool(value)
    if isinstance(value, numbers.Real):
        return value if math.isfinite(value) else None
    text = _NOT_IN_XML.sub(" ", str(value))
    if len(units := text.encode("utf-16-le")) > 2 * _LONGEST_TEXT:
        return units[: 2 * (_LONGEST_TEXT - len(_CUT))].decode("utf-16-le", "ignore") + _CUT
    return text
