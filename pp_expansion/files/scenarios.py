"""Reads the tables of a Horizon, above all its scenarios.

These have no fixed schema, as the user names the factor columns. `series.py` reads its columns in the same way.
"""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable
from typing import Any

import pandas as pd

from pp_expansion.core.errors import Faults, InvalidInput, suggestion
from pp_expansion.core.horizon import Horizon
from pp_expansion.core.scenarios import LABEL_COLUMNS, LIMIT_COLUMNS, SECURED, STORAGE_CHARGING, may_be_empty
from pp_expansion.files.columns import (
    Cells,
    column_titles,
    is_remark,
    is_remark_title,
    remark_text,
    spelling_hint,
    warn_of_remark,
)
from pp_expansion.files.decoding import Options
from pp_expansion.files.sheet import USER_PREFIX, Sheet, name_key, read_sheet, split_unit
from pp_expansion.files.values import NumberReader, check_spellings, is_blank, read_column, read_flag

FACTORS = ("load", "sgen", "pv", "wind", "storage", "ev", "price", "source_vm_pu", "load_q", "sgen_q")
_COLUMNS = (
    "hours",
    "duration_h",
    "load_growth",
    "sgen_growth",
    SECURED,
    STORAGE_CHARGING,
    *LABEL_COLUMNS,
    *LIMIT_COLUMNS,
    *FACTORS,
)
_INDEX_NAMES = ("index", "scenario", "", "unnamed0")
"""The column_titles of a column that labels the rows, by preference. pandas writes the last two."""


def read_scenarios(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read the scenarios of a `Horizon` from a CSV or Excel file.

    The file has a row per operating point, with ``hours`` a year [h] and factor columns such as ``load``,
    ``pv`` and ``price``. A column ``index`` or ``scenario`` labels the rows. Columns of free text, such as
    "Remarks", are joined into the column ``name``.

    Parameters
    ----------
    path : str or path
        A CSV file or an .xlsx workbook.
    sheet : str, optional
        The sheet to read, if several could be the table.
    decimal : {".", ","}, optional
        The decimal mark, if the file's numbers do not show it.
    encoding : str, optional
        Of a CSV file that is not Unicode, such as ``"cp1250"``.

    Returns
    -------
    pandas.DataFrame
        To pass as ``Horizon(scenarios=...)``. Hours and factors are floats.

    Raises
    ------
    InvalidInput
        Listing every fault with its file, row and column.
    """
    frame = load_scenarios(path, Options(encoding, decimal, sheet))
    if frame.empty:
        raise InvalidInput(f"{os.path.basename(path)}: has no rows under its header. Add a scenario.")
    return frame.astype({name: float for name in frame if name not in LABEL_COLUMNS})


def load_scenarios(
    path: str | os.PathLike[str], options: Options, profiles: Iterable[str] = ()
) -> pd.DataFrame:
    """Return a checked scenario table. `profiles` are further names to spell as the net does."""
    faults = Faults()
    known = [*_COLUMNS, *profiles]
    sheet = read_sheet(path, ["index", "scenario", *known], options, faults, "scenarios")
    cells = named_columns(sheet, known, faults)
    labels = _take_labels(cells)
    remarks = take_remarks(sheet, cells, known, faults)
    if "hours" not in cells:
        near = next((f' Is it "{name}"?' for name in cells if suggestion(name, ["hours"])), "")
        faults.add(
            sheet.name, None, f'the column "hours" is missing.{near} Give the hours a year of each row.'
        )
    numbers = NumberReader(
        sheet, [column for name, column in cells.items() if name not in (*LABEL_COLUMNS, SECURED)]
    )
    frame = _read_scenario_columns(sheet, cells, numbers, faults)
    if any(any(column) for column in remarks):
        if "name" in cells:
            remarks.insert(0, read_column(sheet, "name", cells["name"], remark_text, faults))
        frame["name"] = [_joined(parts) for parts in zip(*remarks, strict=True)]
    index = _read_labels(sheet, labels, numbers, faults)
    check_spellings(sheet.where, frame.set_axis(sheet.row_numbers[: len(frame)]), faults)
    if len(frame) and "hours" in frame:
        _check_as_horizon(sheet, frame, faults)
    faults.raise_any()
    return frame.set_axis(index)


def _read_scenario_columns(sheet: Sheet, cells: Cells, numbers: NumberReader, faults: Faults) -> pd.DataFrame:
    """Return the columns' values. A column needs a number in every row, unless it is known not to."""

    def required_number(cell: Any) -> float:
        number = numbers.read(cell)
        if number is None:
            raise ValueError("is empty, but needs a number.")
        return number

    optional = [name for name in cells if may_be_empty(name)]
    readers = dict.fromkeys(LABEL_COLUMNS, numbers.read_untyped) | dict.fromkeys(optional, numbers.read)
    readers[SECURED] = read_flag
    frame = pd.DataFrame(
        {
            name: read_column(sheet, name, cells[name], readers.get(name, required_number), faults)
            for name in cells
        }
    )
    return frame.astype({name: float for name in optional if frame[name].dtype == object})


def load_labelled(path: str | os.PathLike[str], options: Options, title: str) -> pd.DataFrame:
    """Return a table without a schema, each cell typed as it is written."""
    faults = Faults()
    sheet = read_sheet(path, ["index"], options, faults, title)
    cells = named_columns(sheet, [], faults)
    labels = _take_labels(cells)
    numbers = NumberReader(sheet, cells.values())
    frame = pd.DataFrame(
        {name: read_column(sheet, name, cells[name], numbers.read_untyped, faults) for name in cells}
    )
    index = _read_labels(sheet, labels, numbers, faults)
    faults.raise_any()
    return frame.set_axis(index)


def named_columns(sheet: Sheet, known: list[str], faults: Faults) -> Cells:
    """Return all columns but those with a "#", with known names spelt the known way."""
    spelling = {name_key(name): name for name in reversed(known)}
    columns: Cells = {}
    for position, (title, cells) in enumerate(zip(column_titles(sheet), sheet.columns, strict=True)):
        # In the first column, "#" can also be the mark of a header that was written as a comment.
        if title.startswith(USER_PREFIX) and (position > 0 or name_key(title) not in spelling):
            continue
        bare, unit = split_unit(title)
        name = title
        if title not in known:
            name = spelling.get(name_key(title)) or spelling.get(name_key(bare), title)
        if name != title and name in FACTORS and name_key(unit or "") not in ("", "pu", "factor"):
            remedy = f"Convert it, and call it {name}."
            faults.add(sheet.name, None, f'column "{title}" must be a factor, not in {unit}. {remedy}')
        if name in columns:
            faults.add(sheet.name, None, f'column "{title}" repeats the column {name}. Rename or delete one.')
        columns[name] = cells
    return columns


def take_remarks(
    sheet: Sheet, cells: Cells, known: Collection[str], faults: Faults
) -> list[list[str | None]]:
    """Take the columns of free text out of `cells`, and return them. One that is nearly a known name is a fault."""
    remarks = []
    absent = [name for name in known if name not in cells]
    for name in [name for name in cells if name not in known]:
        filled = [cell for cell in cells[name] if not is_blank(cell)]
        # An empty column may be a factor that is yet to be filled in.
        if is_remark(name, filled, absent) and (filled or is_remark_title(name)):
            warn_of_remark(sheet, name)
            remarks.append(read_column(sheet, name, cells.pop(name), remark_text, faults))
        elif filled and all(isinstance(cell, str) and cell[0].isalpha() for cell in filled):
            message = f'unknown column "{name}" holds text.{spelling_hint(name, absent)}'
            faults.add(sheet.name, None, f'{message} Call it "{USER_PREFIX}{name}" to have it skipped.')
            del cells[name]
    return remarks


def _joined(parts: tuple[Any, ...]) -> str | None:
    return "; ".join(str(part) for part in parts if part is not None) or None


def _take_labels(cells: Cells) -> list[Any] | None:
    """Take the column that labels the rows out of `cells`, and return it; None if there is none."""
    for name in _INDEX_NAMES:
        for title in cells:
            if name_key(title) == name:
                return cells.pop(title)
    return None


def _read_labels(sheet: Sheet, cells: list[Any] | None, numbers: NumberReader, faults: Faults) -> pd.Index:
    """Return the rows' labels, or their positions if the file gives none."""
    if cells is None or all(cell is None for cell in cells):
        return pd.RangeIndex(len(sheet.row_numbers))
    seen = set()

    def read(cell: Any) -> Any:
        label = numbers.read_untyped(cell)
        if label is None:
            raise ValueError("is empty. Give each row its own.")
        if label in seen:
            raise ValueError(f"{label} is used twice. Give each row its own.")
        seen.add(label)
        return label

    return pd.Index(read_column(sheet, "the label", cells, read, faults))


def _check_as_horizon(sheet: Sheet, frame: pd.DataFrame, faults: Faults) -> None:
    """Record what a Horizon would refuse, by row of the file."""
    # Cells that could not be read have their fault already, so they get a value that passes.
    passing = {name: 0.0 if name == "hours" else 1.0 for name in frame if name not in LABEL_COLUMNS}
    numeric = frame.astype(dict.fromkeys(passing, float))
    numeric = numeric.fillna({name: value for name, value in passing.items() if not may_be_empty(name)})
    try:
        Horizon([0], 1, 0.0, scenarios=numeric.set_axis(sheet.row_numbers))
    except InvalidInput as error:
        for fault in error.faults:
            rest = fault.removeprefix("scenarios")
            faults.messages.append((sheet.name if rest.startswith(":") else sheet.where) + rest)
