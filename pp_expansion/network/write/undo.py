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
from pp_expansion.network.read.columns import element_tables, texts
from pp_expansion.network.read.grid import BRANCH_TABLES
from pp_expansion.network.tables.version import UNDO, WAS, check_version, stamp_version
from pp_expansion.network.write.followers import follow_replacements, return_to_replaced

RESULT_PREFIX = "res_expansion_"
_ADDED = "added"


def apply_plan(net: pandapowerNet, planned: pandapowerNet, results: dict[str, pd.DataFrame]) -> None:
    """Make `net`, which holds no plan, equal to its `planned` copy, and remember how to go back."""
    log, tables = [], {}
    for name in element_tables(net):
        before, after = net[name], planned[name]
        if _are_equal(before, after):
            continue
        tables[name] = after = after.copy()
        history = _changed_cells(before, after) | dict.fromkeys(after.index[len(before) :], _ADDED)
        after[WAS] = pd.Series([history.get(index) for index in after.index.tolist()], after.index, object)
        # Dtypes are logged even where they are kept, as the stored files do not keep all of them.
        log += [
            (name, column, _dtype_name(before[column]) if column in before else _ADDED) for column in after
        ]
    had_version = "expansion_format" in net
    stamp_version(net)
    log.append(("expansion_format", "version", "int64" if had_version else _ADDED))
    net.update(tables)
    follow_replacements(net)
    net[UNDO] = pd.DataFrame(log, columns=["table", "column", "dtype"])
    net.update({RESULT_PREFIX + name: table.copy() for name, table in results.items()})


def _are_equal(before: pd.DataFrame, after: pd.DataFrame) -> bool:
    """Most tables have no rows, and a plan does nothing to a table that it leaves without."""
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
    if UNDO not in net:
        return
    log = net.pop(UNDO)
    dropped, outer_buses = {}, _outer_buses(net)
    for name, columns in log.groupby("table", sort=False):
        if name == "expansion_format":
            if columns["dtype"].iloc[0] == _ADDED and not any(key.startswith("candidate_") for key in net):
                net.pop(name, None)
            continue
        table = net[name]
        built = table[WAS] == _ADDED if WAS in table else np.zeros(len(table), bool)
        return_to_replaced(net, name, table.index[built])
        dropped[name], table = table.index[built], table[~built].copy()
        for index, text in table.get(WAS, pd.Series()).dropna().items():
            for column, value in json.loads(text).items():
                is_end = column in ("bus", "from_bus", "to_bus")
                table.at[index, column] = outer_buses.get(table.at[index, column], value) if is_end else value
        for column, dtype in zip(columns["column"], columns["dtype"], strict=True):
            if column in table:
                _restore_column(table, column, dtype)
        net[name] = table
        if f"res_{name}" in net:
            net[f"res_{name}"] = net[f"res_{name}"].drop(dropped[name], errors="ignore")
    for name, (code, *_) in BRANCH_TABLES.items():
        orphans = (net.switch.et == code) & net.switch.element.isin(dropped.get(name, []))
        if orphans.any():
            net["switch"] = net.switch[~orphans].copy()


def _outer_buses(net: pandapowerNet) -> dict[int, int]:
    """Return, by the bus inside each built regulator, that at which it stands. Both may have been reindexed."""
    built = net.trafo[are_regulators(net.trafo) & np.isin(texts(net.trafo, WAS), _ADDED)]
    return dict(zip(built.hv_bus.tolist(), built.lv_bus.tolist(), strict=True))


def _changed_cells(before: pd.DataFrame, after: pd.DataFrame) -> dict[Any, str]:
    old: dict[Any, dict[str, Any]] = {}
    old_rows = after.iloc[: len(before)]
    for column, was in before.items():
        now = old_rows[column]
        if was.equals(now):
            continue
        for index, one, other in zip(before.index, was.tolist(), now.tolist(), strict=True):
            if one is other or (type(one) is type(other) is float and one == other):
                continue
            empty = [np.ndim(value) == 0 and pd.isna(value) for value in (one, other)]
            if not all(empty) and (any(empty) or np.any(one != other)):
                old.setdefault(index, {})[column] = None if empty[0] else np.asarray(one).item()
    return {index: json.dumps(cells) for index, cells in old.items()}


def _dtype_name(column: pd.Series) -> str:
    """A plan appends categories, so their number is enough to take them out again."""
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    return f"category {len(column.cat.categories)}" if is_categorical else str(column.dtype)


def _restore_column(table: pd.DataFrame, column: str, dtype: str) -> None:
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
