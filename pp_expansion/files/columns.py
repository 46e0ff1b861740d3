"""Matches the columns of a `Sheet` with those of a table.

A column that the table does not know is either a *remark*, which is free text without effect, or one that was meant
to count but is misspelt or in another unit. Passing over the second kind would change a plan in silence. So unless
its title says so, a column is a remark only if it holds no values and its title is near no missing column.
"""

from __future__ import annotations

import datetime as dt
import re
import warnings
from collections.abc import Collection
from typing import Any

from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults, listing, suggestion
from pp_expansion.files.guard import unguard
from pp_expansion.files.sheet import CURRENCY, USER_PREFIX, Sheet, name_key, split_unit
from pp_expansion.files.values import folded, is_blank, is_flag
from pp_expansion.network.read.columns import texts
from pp_expansion.network.tables.schema import ANCHOR, TAG, Column, Table

INDEX = "index"

Cells = dict[str, list[Any]]
"""The cells of several columns, by their names."""

_REMARK_TITLE = re.compile(
    r"(?:remarks?|comments?|notes?|descriptions?|(?:bemerkung|anmerkung|beschreibung)(?:en)?|kommentare?|notiz(?:en)?"
    r"|remarques?|commentaires?|observaci[oó]n(?:es)?|comentarios?)\d*"
)
_QUANTITY = re.compile(rf"(?:[-+\u2212(<>~']|ca\.|k?{CURRENCY}|\s)*[.,]?\d[\d\s.,:/'\u2019+\-]*\S*")
"""A number, date or time, with at most one word after it, such as its unit."""


def match_columns(
    net: pandapowerNet, sheet: Sheet, table: Table, faults: Faults
) -> tuple[Cells, Cells, Cells]:
    """Return the cells of the table's columns, of the user's columns (with a "#"), and of the remarks.

    Any other column is recorded as a fault, and so is a required one that is missing.
    """
    cells, user_columns, unknown = _sort_by_title(sheet, table, faults)
    absent = {column.name: column for column in table.columns if column.name not in cells}
    remarks = {}
    hints_given = ""
    for title, column in unknown.items():
        fitting = [name for name in absent if _holds_values_of(net, absent[name], column)]
        if is_remark(title, column, absent) and (is_remark_title(title) or not fitting):
            warn_of_remark(sheet, title)
            remarks[title] = column
            continue
        hint = spelling_hint(title, absent)
        if not hint and fitting:
            hint = f' Did you mean "{fitting[0]}"?'
        hints_given += hint
        hint = hint or f" The table has {listing(table.names, 30)}."
        faults.add(
            sheet.name,
            None,
            f'unknown column "{title}".{hint} Call it "{USER_PREFIX}{title}" if it is your own.',
        )
    for name, declared in absent.items():
        # A column that a hint has named is misspelt rather than missing.
        if declared.required and f'"{name}"' not in hints_given:
            faults.add(sheet.name, None, f'the column "{name}" is missing. Add it: {declared.describe()}')
    return cells, user_columns, remarks


def _sort_by_title(sheet: Sheet, table: Table, faults: Faults) -> tuple[Cells, Cells, Cells]:
    """Return the table's columns, the user's columns, and all others."""
    known: Cells = {}
    user_columns: Cells = {}
    unknown: Cells = {}
    for position, (title, column) in enumerate(zip(column_titles(sheet), sheet.columns, strict=True)):
        name = _column_named(title, table)
        # In the first column, "#" can also be the mark of a header that was written as a comment.
        if title.startswith(USER_PREFIX) and title != USER_PREFIX and (name is None or position > 0):
            group, name = user_columns, title[1:].strip()
        elif name is None:
            group, name = unknown, title
        else:
            group = known
        taken = known if group is known else (*user_columns, *unknown, *table.names, ANCHOR)
        if name in taken:
            faults.add(sheet.name, None, f'column "{title}" repeats the column {name}. Rename or delete one.')
        else:
            group[name] = column
    return known, user_columns, unknown


def _holds_values_of(net: pandapowerNet, column: Column, cells: list[Any]) -> bool:
    """Whether all cells are choices of that column, or names of the elements that it refers to."""
    elements = net.get(column.refers_to)
    known = {folded(name) for name in (column.choices if elements is None else texts(elements, "name"))}
    filled = {folded(str(cell)) for cell in cells if not is_blank(cell)}
    return bool(filled) and filled <= known


def _column_named(title: str, table: Table) -> str | None:
    """Return the name of the table's column that a title stands for, or None."""
    if name_key(title) in ("", INDEX, "unnamed0") and INDEX not in table.names:
        return INDEX
    # A table saved straight from a net has these, and they are made afresh.
    if title in (ANCHOR, TAG):
        return title
    # A unit in brackets is accepted only if it is the column's own: "cost (kEUR)" is not cost.
    name, unit = split_unit(title)
    if unit:
        unit = re.sub(CURRENCY, "money", unit, flags=re.IGNORECASE)
    for column in table.columns:
        if name_key(title) == name_key(column.name) or (name_key(name), name_key(unit)) == (
            name_key(column.name),
            name_key(column.unit),
        ):
            return column.name
    return None


def is_remark_title(title: object) -> bool:
    """Whether a title is a word for remarks, in English, German, French or Spanish."""
    return bool(_REMARK_TITLE.fullmatch(name_key(title)))


def column_titles(sheet: Sheet) -> list[str]:
    """Return the header, in which a second "Remarks" is "Remarks 2"."""
    numbered = []
    for position, title in enumerate(sheet.header):
        repeats = sheet.header[:position].count(title)
        if repeats and is_remark_title(title) and not title.startswith(USER_PREFIX):
            title = f"{title} {repeats + 1}"
        numbered.append(title)
    return numbered


def is_remark(title: str, cells: list[Any], absent: Collection[str]) -> bool:
    """Whether an unknown column is free text. `absent` are the known columns that the file lacks."""
    if is_remark_title(title):
        return True
    return not spelling_hint(title, absent) and not any(map(_is_value, cells))


def spelling_hint(title: str, absent: Collection[str]) -> str:
    """Return a hint at the column that the title may be meant for, or ""."""
    return suggestion(re.sub(r"\W+", "_", title).strip("_"), absent)


def warn_of_remark(sheet: Sheet, title: str) -> None:
    """Warn that a column is taken as free text, unless its title says so: it may be meant for one such as group."""
    if not is_remark_title(title):
        message = f'column "{title}" is taken as free text, and has no effect. Call it "{USER_PREFIX}{title}" if so.'
        warnings.warn(f"{sheet.name}: {message}", stacklevel=2)


def remark_text(cell: Any) -> str | None:
    """Return the cell as text, whatever type a workbook has given it."""
    if isinstance(cell, dt.date):
        return cell.isoformat().removesuffix("T00:00:00")
    if isinstance(cell, float):
        return f"{cell:.15g}"
    return None if cell is None else unguard(str(cell))


def _is_value(cell: Any) -> bool:
    """Whether a cell holds a quantity or a truth value, and so is no free text."""
    if is_blank(cell):
        return False
    return not isinstance(cell, str) or is_flag(cell) or bool(_QUANTITY.fullmatch(cell))
