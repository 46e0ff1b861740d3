"""Reads a file into a table that has a schema: candidates, forecasts, EV demand, or a catalogue.

The file is opened (`sheet.py`), its columns are matched (`columns.py`), its cells are read (`values.py`), and its
rows are checked against the schema. The faults of all these steps are raised together.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults, InvalidInput, listing, suggestion
from pp_expansion.core.interrupts import uninterrupted
from pp_expansion.files.columns import INDEX, Cells, match_columns, remark_text
from pp_expansion.files.decoding import Options
from pp_expansion.files.sheet import USER_PREFIX, Sheet, read_sheet
from pp_expansion.files.values import (
    ElementFinder,
    NumberReader,
    check_spellings,
    folded,
    is_blank,
    read_column,
    read_flag,
    read_text,
)
from pp_expansion.network.kinds import input_tables
from pp_expansion.network.kinds.evcs import DEMAND
from pp_expansion.network.tables.cells import check_rows
from pp_expansion.network.tables.forecast import FORECAST
from pp_expansion.network.tables.rows import add_rows, typed_frame
from pp_expansion.network.tables.schema import Column, Table, check_version

_IDENTIFIED_BY = {FORECAST.name: ["element", "element_index", "year"], DEMAND.name: ["year", "zone"]}
"""For the tables in which a new row replaces an old one, the columns in which the two agree."""


@dataclass(frozen=True)
class _Loaded:
    """The checked rows of a file."""

    frame: pd.DataFrame
    """The table's columns, under the indices that the rows get in the net."""
    user_columns: pd.DataFrame
    """The remarks and the columns with a "#", for the same rows in the same order."""


def import_table(
    net: pandapowerNet,
    table: str,
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    elements_by: str | None = None,
) -> np.ndarray:
    """Add the rows of a CSV or Excel file to a table of candidates, forecasts or EV demand.

    The file has the table's columns, in their units. It may give buses and other elements by index or by
    name. A forecast or EV demand replaces an earlier one for the same element or zone and year.
    Columns of free text, such as "Remarks", and those whose name starts with ``#`` are kept on the net.

    Parameters
    ----------
    net : pandapowerNet
        Changed in place, and only if the whole file is sound.
    table : str
        A kind such as ``"line"``, ``"forecast"`` or ``"ev_demand"``, or a table such as ``"candidate_line"``.
    path : str or path
        A CSV file or an .xlsx workbook.
    sheet : str, optional
        The sheet to read, if several could be the table.
    decimal : {".", ","}, optional
        The decimal mark, if the file's numbers do not show it.
    encoding : str, optional
        Of a CSV file that is not Unicode, such as ``"cp1250"``.
    elements_by : {"index", "name"}, optional
        What the file gives, if a number is one element's index and another's name.

    Returns
    -------
    numpy.ndarray
        Indices of the new rows.

    Raises
    ------
    InvalidInput
        Listing every fault with its file, row and column.
    """
    check_version(net)
    tables = {name: schema for schema in input_tables() for name in (schema.name, short_name(schema))}
    chosen = tables.get(str(table).lower())
    if chosen is None:
        kinds = listing(map(short_name, input_tables()), 20)
        raise InvalidInput(f'table: "{table}" is not one of {kinds}.{suggestion(table, tables)}')
    return append_file(net, chosen, path, Options(encoding, decimal, sheet, elements_by))


def read_frame(
    path: str | os.PathLike[str],
    table: Table,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Return a file as a checked DataFrame with the table's columns, dtypes and defaults.

    References to a net's elements and standard types are taken as they stand.
    """
    return _load(pandapowerNet({}), _without_references(table), path, Options(encoding, decimal, sheet)).frame


def append_file(
    net: pandapowerNet, table: Table, path: str | os.PathLike[str], options: Options
) -> np.ndarray:
    """Add a file's rows to the net, which stays as it was on a fault."""
    loaded = _load(net, table, path, options)
    if loaded.frame.empty:
        return np.array([], "int64")
    with uninterrupted():
        added = add_rows(net, table, {**loaded.frame.to_dict("list"), INDEX: loaded.frame.index})
        rows = net[table.name]
        for name, cells in loaded.user_columns.items():
            earlier = rows[name].drop(added).tolist() if name in rows else [None] * (len(rows) - len(added))
            rows[name] = pd.Series([*earlier, *cells.tolist()], rows.index)
        if table.name in _IDENTIFIED_BY:
            net[table.name] = rows.drop_duplicates(_IDENTIFIED_BY[table.name], keep="last").copy()
    return added


def check_file(net: pandapowerNet, table: Table, path: str | os.PathLike[str], options: Options) -> None:
    """Raise the faults of a file, without adding its rows."""
    _load(net, table, path, options)


def short_name(table: Table) -> str:
    """Return "line" for candidate_line."""
    return table.name.partition("_")[2]


def _without_references(table: Table) -> Table:
    """Return the table without its references to a net's elements and standard types."""
    columns = [replace(column, refers_to=None, std_type_of=None) for column in table.columns]
    return replace(table, columns=tuple(columns))


def references_as_text(table: Table, targets: set[str]) -> Table:
    """Return the table with plain text in place of its references into the tables `targets`."""
    columns = [
        replace(column, refers_to=None, type=str) if column.refers_to in targets else column
        for column in table.columns
    ]
    return replace(table, columns=tuple(columns))


def _load(net: pandapowerNet, table: Table, path: str | os.PathLike[str], options: Options) -> _Loaded:
    """Read and check a file, and raise all its faults together."""
    faults = Faults()
    sheet = read_sheet(path, [INDEX, *table.names], options, faults, table.name)
    cells, user_columns, remarks = match_columns(net, sheet, table, faults)
    numeric = [
        column.name for column in table.columns if column.type in (int, float) and not column.refers_to
    ]
    numbers = NumberReader(sheet, [cells[name] for name in numeric if name in cells])
    index = _read_index(sheet, cells.get(INDEX), net.get(table.name), numbers, faults)
    values = _read_values(net, table, sheet, cells, numbers, faults)
    extras = {
        name: read_column(sheet, USER_PREFIX + name, column, numbers.read_untyped, faults)
        for name, column in user_columns.items()
    }
    extras |= {name: read_column(sheet, name, remarks[name], remark_text, faults) for name in remarks}

    frame = _checked_rows(net, table, sheet, cells, values, faults)
    check_spellings(sheet.where, frame, faults)
    identity = _IDENTIFIED_BY.get(table.name)
    if identity:
        for number in frame.index[frame.duplicated(identity)]:
            faults.add(sheet.where, number, f"repeats the {listing(identity)} of a row above. Keep one.")
    faults.raise_any()
    return _Loaded(frame.set_axis(pd.Index(index, dtype="int64")), pd.DataFrame(extras, dtype=object))


def _checked_rows(
    net: pandapowerNet, table: Table, sheet: Sheet, cells: Cells, values: Cells, faults: Faults
) -> pd.DataFrame:
    """Return the rows that keep the schema, by row number, and record the faults of the others."""
    row_faults = Faults()
    by_row = pd.DataFrame(values, sheet.row_numbers, table.names, dtype=object)
    rows = check_rows(net, replace(table, name=sheet.where), by_row, row_faults)
    # A missing column and a cell that could not be read have their fault, and are not also called empty.
    explained = {
        f"{sheet.where} {number}: {name}"
        for name in table.names
        for position, number in enumerate(sheet.row_numbers)
        if name not in cells or not is_blank(cells[name][position])
    }
    faults.messages += [
        fault for fault in row_faults.messages if fault.partition(" is empty")[0] not in explained
    ]
    return typed_frame(table, rows)


def _read_index(
    sheet: Sheet, cells: list[Any] | None, old: pd.DataFrame | None, numbers: NumberReader, faults: Faults
) -> list[int]:
    """Return the index of each row. Rows without one get the next that are free."""
    taken = set() if old is None else set(old.index)

    def read(cell: Any) -> int | None:
        number = numbers.read(cell)
        if number is None:
            return None
        if number != int(number) or abs(number) > 2**53:
            raise ValueError(f"must be a whole number, not {cell}.")
        if number in taken:
            raise ValueError(f"{cell} is already in use. Leave it empty to get the next free one.")
        taken.add(int(number))
        return int(number)

    given = read_column(sheet, INDEX, cells or [None] * len(sheet.row_numbers), read, faults)
    first = int(max(taken, default=-1)) + 1
    free = iter(range(first, first + len(given)))
    return [next(free) if number is None else number for number in given]


def _read_values(
    net: pandapowerNet,
    table: Table,
    sheet: Sheet,
    cells: Cells,
    numbers: NumberReader,
    faults: Faults,
) -> Cells:
    """Return the values of each of the table's columns that the file has."""
    elements = cache(lambda target: ElementFinder(net, target, sheet.options))
    values: Cells = {}
    read: Callable[[Any], Any]
    for column in table.columns:
        if column.name not in cells:
            continue
        if column.refers_to and column.refers_to.startswith("@"):
            # An earlier column names, row by row, the table that this one refers to.
            naming_column = column.refers_to[1:]
            targets = values.get(naming_column, [None] * len(sheet.row_numbers))
            choices = table.columns[table.names.index(naming_column)].choices
            values[column.name] = []
            for number, target, cell in zip(sheet.row_numbers, targets, cells[column.name], strict=True):
                read = elements(target).find if target in choices else lambda cell: None
                single_row = replace(sheet, row_numbers=[number])
                values[column.name] += read_column(single_row, column.name, [cell], read, faults)
        else:
            read = elements(column.refers_to).find if column.refers_to else _cell_reader(net, column, numbers)
            values[column.name] = read_column(sheet, column.name, cells[column.name], read, faults)
    return values


def _cell_reader(net: pandapowerNet, column: Column, numbers: NumberReader) -> Callable[[Any], Any]:
    """Return the reader of a column's cells. It mends the case and spacing of choices and standard types."""
    if column.type is bool:
        return read_flag
    if column.type is not str:
        return lambda cell: numbers.read(cell, column.unit)
    if not (column.choices or column.std_type_of):
        return read_text
    known = column.choices or net.std_types.get(column.std_type_of, {})
    spellings: dict[str, list[str]] = {}
    for name in known:
        spellings.setdefault(folded(str(name)), []).append(name)

    def read(cell: Any) -> str | None:
        text = read_text(cell)
        if text is None or text in known:
            return text
        same = spellings.get(folded(text), [])
        if len(same) == 1:
            return same[0]
        return None if is_blank(cell) else text

    return read
