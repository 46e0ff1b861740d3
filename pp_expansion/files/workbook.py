"""The cells of an Excel workbook."""

from __future__ import annotations

import io
import warnings
from dataclasses import dataclass
from typing import Any

import openpyxl

from pp_expansion.core.errors import InvalidInput


class Percent(float):
    """A share that the workbook shows as a percentage: 0.8 shown as 80 %."""


@dataclass(frozen=True)
class Broken:
    """A cell that has no value to read."""

    cause: str


def read_workbook(data: bytes, name: str) -> dict[str, list[list[Any]]]:
    """Return the rows of each sheet, with the saved values of formulas."""
    book = _load(data, name, data_only=False)
    has_formulas = any(c.data_type == "f" for sheet in book.worksheets for row in sheet.rows for c in row)
    values = _load(data, name, data_only=True) if has_formulas else book
    sheets = {}
    for sheet in book.worksheets:
        saved = values[sheet.title]
        rows = [[_value(cell, saved.cell(cell.row, cell.column)) for cell in row] for row in sheet.rows]
        # A cell that is merged downwards holds for all its rows.
        for merged in sheet.merged_cells.ranges:
            for row in rows[merged.min_row : merged.max_row] if merged.min_col == merged.max_col else []:
                row[merged.min_col - 1] = rows[merged.min_row - 1][merged.min_col - 1]
        sheets[sheet.title] = rows
    return sheets


def _load(data: bytes, name: str, data_only: bool) -> Any:
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it would lose on saving.
            warnings.simplefilter("ignore")
            return openpyxl.load_workbook(io.BytesIO(data), data_only=data_only)
    except Exception as error:  # A damaged workbook raises anything from its zip and XML layers.
        raise InvalidInput(f"{name}: is not a readable Excel workbook. Save it as .xlsx or CSV.") from error


def _value(cell: Any, saved: Any) -> Any:
    if saved.data_type == "e":
        return Broken(f"holds the error {saved.value}. Mend the formula.")
    # A formula that gives "" is saved as an empty string cell, one never calculated as an empty number.
    if cell.data_type == "f" and saved.value is None and saved.data_type == "n":
        return Broken("is a formula without a saved value. Open the workbook in a spreadsheet and save it.")
    if saved.data_type == "n" and saved.value is not None and saved.number_format.endswith("%"):
        return Percent(saved.value)
    return saved.value
