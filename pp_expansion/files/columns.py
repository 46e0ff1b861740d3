"""Matches the columns of a file with those of a table."""

from __future__ import annotations

import re
from typing import Any

from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults, listing
from pp_expansion.files.references import folded
from pp_expansion.files.remarks import announce, is_remark, is_remark_title, near_miss, titles
from pp_expansion.files.sheet import CURRENCY, OWN, Sheet, key, split_unit
from pp_expansion.files.values import is_nothing
from pp_expansion.network.read.columns import texts
from pp_expansion.network.tables.schema import ANCHOR, TAG, Column, Table

INDEX = "index"

Cells = dict[str, list[Any]]


def match_columns(
    net: pandapowerNet, sheet: Sheet, table: Table, faults: Faults
) -> tuple[Cells, Cells, Cells]:
    """Return the cells of the table's columns, of those marked as the user's own, and of free text."""
    cells, own, unknown = _by_title(sheet, table, faults)
    absent = {column.name: column for column in table.columns if column.name not in cells}
    remarks, hints = {}, ""
    for title, column in unknown.items():
        fitting = [name for name in absent if _holds_values_of(net, absent[name], column)]
        if is_remark(title, column, absent) and (is_remark_title(title) or not fitting):
            announce(sheet, title)
            remarks[title] = column
            continue
        hints += (hint := near_miss(title, absent) or (f' Did you mean "{fitting[0]}"?' if fitting else ""))
        hint = hint or f" The table has {listing(table.names, 30)}."
        faults.add(
            sheet.name, None, f'unknown column "{title}".{hint} Call it "{OWN}{title}" if it is your own.'
        )
    for name, declared in absent.items():
        if declared.required and f'"{name}"' not in hints:
            faults.add(sheet.name, None, f'the column "{name}" is missing. Add it: {declared.describe()}')
    return cells, own, remarks


def _by_title(sheet: Sheet, table: Table, faults: Faults) -> tuple[Cells, Cells, Cells]:
    """Return the table's columns, those marked as the user's own, and all others."""
    cells, own, unknown = Cells(), Cells(), Cells()
    for position, (title, column) in enumerate(zip(titles(sheet), sheet.columns, strict=True)):
        name = _column_named(title, table)
        # In the first column, "#" can also be the mark of a header that was written as a comment.
        if title.startswith(OWN) and title != OWN and (name is None or position > 0):
            into, name = own, title[1:].strip()
        else:
            into, name = (unknown, title) if name is None else (cells, name)
        if name in (cells if into is cells else (*own, *unknown, *table.names, ANCHOR)):
            faults.add(sheet.name, None, f'column "{title}" repeats the column {name}. Rename or delete one.')
        else:
            into[name] = column
    return cells, own, unknown


def _holds_values_of(net: pandapowerNet, column: Column, cells: list[Any]) -> bool:
    """Whether all cells are choices of that column, or names of the elements that it refers to."""
    elements = net.get(column.refers_to)
    known = {folded(name) for name in (column.choices if elements is None else texts(elements, "name"))}
    filled = {folded(str(cell)) for cell in cells if not is_nothing(cell)}
    return bool(filled) and filled <= known


def _column_named(title: str, table: Table) -> str | None:
    if key(title) in ("", INDEX, "unnamed0") and INDEX not in table.names:
        return INDEX
    # A table saved straight from a net has these, and they are made afresh.
    if title in (ANCHOR, TAG):
        return title
    # A unit in brackets is accepted only if it is the column's own: "cost (kEUR)" is not cost.
    name, unit = split_unit(title)
    unit = unit and re.sub(CURRENCY, "money", unit, flags=re.IGNORECASE)
    for column in table.columns:
        if key(title) == key(column.name) or (key(name), key(unit)) == (key(column.name), key(column.unit)):
            return column.name
    return None
