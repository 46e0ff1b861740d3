"""Puts a plan into the user's net so that it can be taken out again exactly.

The column `expansion_was` says "added" in a new row, and holds the old cells of a changed row as JSON
text, so both survive reindexing. The table `expansion_undo` lists the columns with their old dtypes.
"""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.interrupts import uninterrupted
from pp_expansion.network.kinds.regulator import are_regulators
from pp_expansion.network.kinds.takeover import follow_replacements, return_to_replaced
from pp_expansion.network.read.columns import element_tables, texts
from pp_expansion.network.read.grid import BRANCH_TABLES
from pp_expansion.network.tables.schema import UNDO_TABLE, WAS_COLUMN, check_version, stamp_version

RESULT_PREFIX = "res_expansion_"
"""The prefix of the result's tables in a planned net."""
_ADDED = "added"
"""Stands for the old cells of a row, or the old dtype of a column, that the plan has added."""


def apply_plan(net: pandapowerNet, planned: pandapowerNet, results: dict[str, pd.DataFrame]) -> None:
    """Make `net`, which holds no plan, equal to its `planned` copy, and remember how to go back."""
    log = []
    tables = {}
    for name in element_tables(net):
        before, after = net[name], planned[name]
        if _are_equal(before, after):
            continue
        after = after.copy()
        tables[name] = after
        added_rows = after.index[len(before) :]
        history = _changed_cells(before, after) | dict.fromkeys(added_rows, _ADDED)
        after[WAS_COLUMN] = pd.Series(
            [history.get(index) for index in after.index.tolist()], after.index, object
        )
        # Dtypes are logged even where they are kept, as the stored files do not keep all of them.
        log += [
            (name, column, _dtype_name(before[column]) if column in before else _ADDED) for column in after
        ]
    had_version = "expansion_format" in net
    stamp_version(net)
    log.append(("expansion_format", "version", "int64" if had_version else _ADDED))
    net.update(tables)
    follow_replacements(net)
    net[UNDO_TABLE] = pd.DataFrame(log, columns=["table", "column", "dtype"])
    net.update({RESULT_PREFIX + name: table.copy() for name, table in results.items()})


def _are_equal(before: pd.DataFrame, after: pd.DataFrame) -> bool:
    """Return whether a plan has left a table as it is. Most have no rows, and need no comparing."""
    return not (len(before) or len(after)) or before.equals(after)


@uninterrupted()
def clear_plan(net: pandapowerNet) -> None:
    """Take a plan out of the net, restoring it as it was before `plan`.

    Built elements are removed, and replaced elements and switches get their old state. Candidates, and
    whatever else was edited since, stay. A net without a plan is left as it is.

    Parameters
    ----------
    net : pandapowerNet
        Changed in place.
    """
    check_version(net)
    for name in [name for name in net if name.startswith(RESULT_PREFIX)]:
        del net[name]
    if UNDO_TABLE not in net:
        return
    log = net.pop(UNDO_TABLE)
    outer_buses = _outer_buses(net)
    removed = {}
    for name, columns in log.groupby("table", sort=False):
        if name != "expansion_format":
            removed[name] = _restore_table(net, name, columns, outer_buses)
        elif columns["dtype"].iloc[0] == _ADDED and not any(key.startswith("candidate_") for key in net):
            net.pop(name, None)
    # The user may have put switches on built elements since.
    for name, (code, *_) in BRANCH_TABLES.items():
        orphans = (net.switch.et == code) & net.switch.element.isin(removed.get(name, []))
        if orphans.any():
            net["switch"] = net.switch[~orphans].copy()


def _restore_table(net: pandapowerNet, name: str, log: pd.DataFrame, outer_buses: dict[int, int]) -> pd.Index:
    """Undo a plan in one table, given that table's rows of the log, and return the indices of the removed rows."""
    planned = net[name]
    is_built = planned[WAS_COLUMN] == _ADDED if WAS_COLUMN in planned else np.zeros(len(planned), bool)
    built = planned.index[is_built]
    return_to_replaced(net, name, built)
    table = planned[~is_built].copy()
    for index, old_cells in table.get(WAS_COLUMN, pd.Series()).dropna().items():
        for column, value in json.loads(old_cells).items():
            if column in (
                "bus",
                "from_bus",
                "to_bus",
            ):  # the stored index is out of date if buses were reindexed
                value = outer_buses.get(table.at[index, column], value)
            table.at[index, column] = value
    for column, dtype in zip(log["column"], log["dtype"], strict=True):
        if column in table:
            _restore_column(table, column, dtype)
    net[name] = table
    if f"res_{name}" in net:
        net[f"res_{name}"] = net[f"res_{name}"].drop(built, errors="ignore")
    return built


def _outer_buses(net: pandapowerNet) -> dict[int, int]:
    """Return the bus at which each built regulator stands, by the bus inside it. Both may have been reindexed."""
    built = net.trafo[are_regulators(net.trafo) & np.isin(texts(net.trafo, WAS_COLUMN), _ADDED)]
    return dict(zip(built.hv_bus.tolist(), built.lv_bus.tolist(), strict=True))


def _changed_cells(before: pd.DataFrame, after: pd.DataFrame) -> dict[Any, str]:
    """Return the old cells of each changed row as JSON text, by the row's index."""
    old_cells: dict[Any, dict[str, Any]] = {}
    old_rows = after.iloc[: len(before)]
    for name, column in before.items():
        if column.equals(old_rows[name]):
            continue
        for index, was, now in zip(before.index, column.tolist(), old_rows[name].tolist(), strict=True):
            if _differ(was, now):
                old_cells.setdefault(index, {})[name] = None if _is_missing(was) else np.asarray(was).item()
    return {index: json.dumps(cells) for index, cells in old_cells.items()}


def _differ(was: Any, now: Any) -> bool:
    """Return whether two cells differ. None, NaN and NA count as the same."""
    if was is now or (type(was) is type(now) is float and was == now):
        return False
    if _is_missing(was) or _is_missing(now):
        return _is_missing(was) != _is_missing(now)
    return bool(np.any(was != now))


def _is_missing(value: Any) -> bool:
    return np.ndim(value) == 0 and pd.isna(value)


def _dtype_name(column: pd.Series) -> str:
    """Return the dtype of a column for the log. A plan appends categories, so their number is enough to undo that."""
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    return f"category {len(column.cat.categories)}" if is_categorical else str(column.dtype)


def _restore_column(table: pd.DataFrame, column: str, dtype: str) -> None:
    """Remove a column that the plan added, or give it the dtype that the log has for it."""
    if dtype == _ADDED:
        del table[column]
    elif dtype.startswith("category "):
        cells = table[column].astype("category")
        added = cells.cat.categories[int(dtype.split()[1]) :]
        table[column] = cells.cat.remove_categories(added.difference(cells.dropna().unique()))
    elif str(table[column].dtype) != dtype:
        # An edit made since the plan may not fit the old dtype, and must not be lost to it.
        try:
            restored = table[column].astype(dtype)
        except (TypeError, ValueError):
            return
        known = table[column].notna()
        if restored.notna().equals(known) and (restored[known] == table[column][known]).all():
            table[column] = restored
