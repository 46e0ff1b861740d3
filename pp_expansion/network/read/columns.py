"""Reads the columns of pandapower's tables, with the defaults that hold where a column or a cell is missing."""

from __future__ import annotations

import contextlib
import json
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.rules import is_mv
from pp_expansion.network.tables.cells import plain_cells

MIN_VM_PU = 0.9
"""The lowest voltage of a bus that has no min_vm_pu."""
MAX_VM_PU = 1.1
"""The highest voltage of a bus that has no max_vm_pu."""
_UNLIMITED_PU = 10.0
"""Stands in for an infinite limit, which the solvers cannot take."""

EMERGENCY_LOADING = "max_loading_percent_nminus1"
"""pandapower's column for the limit of a line or transformer after an outage."""

Cells = dict[str, Any]
"""A row of one of pandapower's tables, or a std_type, by column."""


def numbers(table: pd.DataFrame, column: str, default: float = np.nan) -> np.ndarray:
    """Return a column as a new array of floats, with the default for each cell that is empty or no number."""
    if not len(table) or column not in table:
        return np.full(len(table), default)
    cells = table[column]
    if isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "fiub":
        values = np.asarray(cells.to_numpy(), float)
    else:
        values = pd.to_numeric(cells, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    return np.where(np.isnan(values), default, values)


def flags(table: pd.DataFrame, column: str, default: bool | np.ndarray = False) -> np.ndarray:
    """Return a column as booleans, with the default for each cell that is empty or no number."""
    values = numbers(table, column)
    return np.where(np.isnan(values), default, values != 0)


def texts(table: pd.DataFrame, column: str) -> list[str]:
    """Return a column as texts, with "" for each cell that holds none."""
    if not len(table) or column not in table:
        return [""] * len(table)
    return [value if isinstance(value, str) else "" for value in table[column].tolist()]


def cell(cells: Cells, column: str, default: Any) -> Any:
    """Return one cell of a row, or the default if that is missing or empty."""
    value = cells.get(column)
    if isinstance(value, float):
        return value if value == value else default  # a test for NaN, without the cost of pd.isna
    if value is None:
        return default
    if isinstance(value, (int, str)):
        return value
    return default if pd.isna(value) else value


def records(table: pd.DataFrame) -> list[Cells]:
    """Return the rows as dicts of plain Python values."""
    names = table.columns.tolist()
    columns = [plain_cells(cells) for _, cells in table.items()] if len(table) else []
    return [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]


def read_std_type(net: pandapowerNet, table: str, name: str) -> Cells:
    """Return a std_type's data. pandapower's SQLite files give its numbers back as text."""
    data = dict(net.std_types[table][name])
    for key, value in data.items():
        if isinstance(value, str) and key != "type":
            with contextlib.suppress(ValueError):
                data[key] = None if value == "None" else float(value)
    return data


def course_of(geo: Any) -> np.ndarray:
    """Return the (points, 2) coordinates of a GeoJSON Point or LineString, or of its text; none if it is neither."""
    try:
        geometry = json.loads(geo) if isinstance(geo, str) else geo
        points = np.atleast_2d(np.array(geometry["coordinates"], float))
    except (TypeError, ValueError, KeyError, IndexError):
        return np.zeros((0, 2))
    is_sound = points.ndim == 2 and points.shape[1] >= 2 and np.isfinite(points[:, :2]).all()
    return points[:, :2] if is_sound else np.zeros((0, 2))


def label(table: str, index: int, name: object) -> str:
    """Call an element by its table and index, and by its name if that says more."""
    plain = f"{table} {index}"
    if isinstance(name, str) and name.lower() not in ("", plain, str(index)):
        return f"{plain} ({name})"
    return plain


def voltage_limits(net: pandapowerNet) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest and the highest voltage of each bus in pu. 0 and 2 are pandapower's placeholders."""
    low = numbers(net.bus, "min_vm_pu", 0.0)
    high = numbers(net.bus, "max_vm_pu", 2.0)
    return np.where(low == 0, MIN_VM_PU, low), np.where(high == 2, MAX_VM_PU, np.minimum(high, _UNLIMITED_PU))


def loading_limits(table: pd.DataFrame) -> np.ndarray:
    """Return the highest loading of each line or transformer in percent. 0 or an empty cell means 100."""
    limits = numbers(table, "max_loading_percent", 0.0)
    return np.where(limits == 0, 100.0, limits)


def has_no_range(infeeds: pd.DataFrame, quantity: str) -> np.ndarray:
    """Return which infeeds have 0 for both limits of "p_mw" or "q_mvar", as converters write for no limit."""
    return (numbers(infeeds, f"min_{quantity}") == 0) & (numbers(infeeds, f"max_{quantity}") == 0)


def infeed_limits(infeeds: pd.DataFrame, column: str, default: float = np.nan) -> np.ndarray:
    """Return a column such as min_p_mw of net.ext_grid, with the default where it sets no limit."""
    _, _, quantity = column.partition("_")
    return np.where(has_no_range(infeeds, quantity), default, numbers(infeeds, column, default))


def mv_branches(net: pandapowerNet, table: str) -> np.ndarray:
    """Return which rows of a table are MV lines, or transformers that feed MV."""
    rows = net[table]
    if table == "line":
        return np.asarray(is_mv(net.bus.vn_kv.reindex(rows.from_bus).to_numpy(float)))
    sides = ("vn_mv_kv", "vn_lv_kv") if table == "trafo3w" else ("vn_lv_kv",)
    return np.asarray(np.any([is_mv(numbers(rows, side)) for side in sides], axis=0))


def element_tables(net: pandapowerNet) -> list[str]:
    """Return the names of the net's tables that have a table of results."""
    return [name for name, table in net.items() if isinstance(table, pd.DataFrame) and f"res_{name}" in net]


def active(net: pandapowerNet, table: str) -> np.ndarray:
    """Return which rows of a one-bus table take part in the power flow: they and their bus are in service."""
    rows = net[table]
    if not len(rows):
        return np.zeros(0, bool)
    live = net.bus.index.to_numpy()[flags(net.bus, "in_service")]
    return flags(rows, "in_service", True) & is_among(rows["bus"], live)


def in_use(rows: pd.DataFrame) -> np.ndarray:
    """Return which rows are in service, or may be put into it."""
    return flags(rows, "in_service", True) | flags(rows, "switchable")


def is_among(cells: pd.Series, indices: pd.Index | np.ndarray) -> np.ndarray:
    """Return which cells hold one of these indices."""
    values, indices = cells.to_numpy(), np.asarray(indices)
    if values.dtype.kind in "iu" and indices.dtype.kind == "i":  # numpy is quicker, but takes only numbers
        return np.isin(values, indices, kind="sort")
    return cells.isin(indices).to_numpy()


def rows_where(table: pd.DataFrame, is_chosen: np.ndarray) -> pd.DataFrame:
    """Return the masked rows, to be read only: if all are chosen, the result is the table itself."""
    return table if is_chosen.all() else table[is_chosen]
