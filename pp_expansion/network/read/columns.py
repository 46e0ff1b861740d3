"""pandapower's own columns, with the defaults that hold where they are missing."""

from __future__ import annotations

import contextlib
import json
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.rules import is_mv
from pp_expansion.network.tables.cells import plain_cells

MIN_VM_PU, MAX_VM_PU = 0.9, 1.1
_UNLIMITED_PU = 10.0
"""Stands in for an infinite limit, which the solvers cannot take."""

EMERGENCY_LOADING = "max_loading_percent_nminus1"
"""pandapower's column for the limit of a line or transformer after an outage."""


def numbers(table: pd.DataFrame, column: str, default: float = np.nan) -> np.ndarray:
    if not len(table) or column not in table:
        return np.full(len(table), default)
    cells = table[column]
    if isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "fiub":
        values = np.asarray(cells.to_numpy(), float)
    else:
        values = pd.to_numeric(cells, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    return np.where(np.isnan(values), default, values)


def flags(table: pd.DataFrame, column: str, default: bool | np.ndarray = False) -> np.ndarray:
    values = numbers(table, column)
    return np.where(np.isnan(values), default, values != 0)


def texts(table: pd.DataFrame, column: str) -> list[str]:
    if not len(table) or column not in table:
        return [""] * len(table)
    return [value if isinstance(value, str) else "" for value in table[column].tolist()]


def cell(cells: dict[str, Any], column: str, default: Any) -> Any:
    """One cell of a row given as a dict."""
    value = cells.get(column)
    if isinstance(value, float):
        return value if value == value else default
    return default if value is None or (not isinstance(value, (int, str)) and pd.isna(value)) else value


def records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Return the rows as dicts of plain Python values."""
    names = table.columns.tolist()
    columns = [plain_cells(cells) for _, cells in table.items()] if len(table) else []
    return [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]


def read_std_type(net: pandapowerNet, table: str, name: str) -> dict[str, Any]:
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
        points = np.atleast_2d(
            np.array((json.loads(geo) if isinstance(geo, str) else geo)["coordinates"], float)
        )
    except (TypeError, ValueError, KeyError, IndexError):
        return np.zeros((0, 2))
    is_sound = points.ndim == 2 and points.shape[1] >= 2 and np.isfinite(points[:, :2]).all()
    return points[:, :2] if is_sound else np.zeros((0, 2))


def label(table: str, index: int, name: object) -> str:
    """Call an element by its table and index, and by its name if that says more."""
    plain = f"{table} {index}"
    return (
        f"{plain} ({name})"
        if isinstance(name, str) and name.lower() not in ("", plain, str(index))
        else plain
    )


def voltage_limits(net: pandapowerNet) -> tuple[np.ndarray, np.ndarray]:
    """Lowest and highest voltage of each bus in pu; 0 and 2 are pandapower's placeholders."""
    low, high = numbers(net.bus, "min_vm_pu", 0.0), numbers(net.bus, "max_vm_pu", 2.0)
    return np.where(low == 0, MIN_VM_PU, low), np.where(high == 2, MAX_VM_PU, np.minimum(high, _UNLIMITED_PU))


def loading_limits(table: pd.DataFrame) -> np.ndarray:
    """Highest loading of each line or transformer in percent."""
    limits = numbers(table, "max_loading_percent", 0.0)
    return np.where(limits == 0, 100.0, limits)


def has_no_range(infeeds: pd.DataFrame, quantity: str) -> np.ndarray:
    """Which have 0 for both limits of "p_mw" or "q_mvar". Converters write that where a source gives none."""
    return (numbers(infeeds, f"min_{quantity}") == 0) & (numbers(infeeds, f"max_{quantity}") == 0)


def infeed_limits(infeeds: pd.DataFrame, column: str, default: float = np.nan) -> np.ndarray:
    """Return a column such as min_p_mw of net.ext_grid, with the default where it sets no limit."""
    return np.where(has_no_range(infeeds, column[4:]), default, numbers(infeeds, column, default))


def mv_branches(net: pandapowerNet, table: str) -> np.ndarray:
    """Which rows of a table are MV lines, or transformers that feed MV."""
    rows = net[table]
    if table == "line":
        return np.asarray(is_mv(net.bus.vn_kv.reindex(rows.from_bus).to_numpy(float)))
    sides = ("vn_mv_kv", "vn_lv_kv") if table == "trafo3w" else ("vn_lv_kv",)
    return np.asarray(np.any([is_mv(numbers(rows, side)) for side in sides], axis=0))


def element_tables(net: pandapowerNet) -> list[str]:
    return [name for name, table in net.items() if isinstance(table, pd.DataFrame) and f"res_{name}" in net]


def active(net: pandapowerNet, table: str) -> np.ndarray:
    """Which rows of a one-bus table take part in the power flow."""
    rows = net[table]
    if not len(rows):
        return np.zeros(0, bool)
    live = net.bus.index.to_numpy()[flags(net.bus, "in_service")]
    return flags(rows, "in_service", True) & is_among(rows["bus"], live)


def is_among(cells: pd.Series, indices: pd.Index | np.ndarray) -> np.ndarray:
    """Which cells hold one of these indices."""
    values, indices = cells.to_numpy(), np.asarray(indices)
    if values.dtype.kind in "iu" and indices.dtype.kind == "i":  # numpy is quicker, but takes only numbers
        return np.isin(values, indices, kind="sort")
    return cells.isin(indices).to_numpy()


def rows_where(table: pd.DataFrame, is_chosen: np.ndarray) -> pd.DataFrame:
    """Return some rows, to be read only: if all are chosen, it is the table itself."""
    return table if is_chosen.all() else table[is_chosen]
