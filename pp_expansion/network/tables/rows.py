"""Adding rows to our tables, and reading them back checked."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults, InvalidInput, suggestion
from pp_expansion.core.interrupts import uninterrupted
from pp_expansion.core.scalars import LARGEST, is_whole
from pp_expansion.network.tables.anchors import check_anchors, make_anchors
from pp_expansion.network.tables.cells import Row, check_rows
from pp_expansion.network.tables.dtypes import typed_table, with_dtype
from pp_expansion.network.tables.schema import ANCHOR, Table
from pp_expansion.network.tables.version import check_version, stamp_version


@uninterrupted()
def add_rows(net: pandapowerNet, table: Table, values: Mapping[str, Any]) -> np.ndarray:
    """Append rows, given as one scalar or sequence per column. On a fault the net stays as it was."""
    check_version(net)
    given = {name: value for name, value in values.items() if value is not None}
    faults = Faults()
    for name in given.keys() - {*table.names, "index"}:
        faults.add(table.name, None, f'there is no column "{name}".{suggestion(name, table.names)}')
    lengths = {name: len(value) for name, value in given.items() if _is_sequence(value)}
    if len(set(lengths.values())) > 1:
        faults.add(table.name, None, f"the sequences differ in length: {lengths}.")
    faults.raise_any()

    count = next(iter(lengths.values()), 1)
    cells = {name: list(value) if name in lengths else [value] * count for name, value in given.items()}
    old = net.get(table.name)
    first = 0 if old is None or old.empty else int(old.index.max()) + 1
    labels = cells.pop("index", range(first, first + count))
    if odd := [label for label in labels if not is_whole(label) or abs(label) > LARGEST]:
        raise InvalidInput(f"{table.name} {odd[0]}: the index must be a whole number.")
    index = pd.Index(labels, "int64")
    for taken in index.intersection(old.index) if old is not None else []:
        faults.add(table.name, taken, "the index is already in use.")
    rows = check_rows(net, table, pd.DataFrame(cells, index, dtype=object), faults)
    faults.raise_any()

    stamp_version(net)
    new = typed_frame(table, rows)
    new[ANCHOR] = pd.Series(make_anchors(net, table, new), new.index, object)
    net[table.name] = new if old is None or old.empty else _append(old, new)
    return new.index.to_numpy()


def add_row(net: pandapowerNet, table: Table, values: Mapping[str, Any]) -> int:
    """Append one row and return its index."""
    for name, value in values.items():
        if _is_sequence(value):
            raise InvalidInput(
                f"{table.name}: {name} must be one value; the plural function takes sequences."
            )
    return int(add_rows(net, table, values)[0])


def typed_frame(table: Table, rows: list[Row]) -> pd.DataFrame:
    """Return checked rows as a DataFrame with the declared dtypes."""
    index = pd.Index([row.index for row in rows], dtype="int64")
    dtypes = {column.name: column.dtype for column in table.columns}
    return typed_table([[getattr(row, name) for name in dtypes] for row in rows], dtypes, index)


def read_rows(net: pandapowerNet, table: Table, faults: Faults) -> list[Row]:
    """Return the table's sound rows, and record the faults of the others. A missing table has no rows."""
    if table.name not in net:
        return []
    if not isinstance(net[table.name], pd.DataFrame):
        faults.add(table.name, None, "must be a DataFrame.")
        return []
    if (columns := net[table.name].columns).has_duplicates:
        faults.add(table.name, None, f'the column "{columns[columns.duplicated()][0]}" is there twice.')
        return []
    check_anchors(net, table, faults)
    return check_rows(net, table, net[table.name], faults)


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple) or np.ndim(value) > 0


def _append(old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    # Going through object keeps pandas from guessing the dtype of columns that are empty on one side.
    joined = pd.concat([old.astype(object), new.astype(object)])
    for name, dtype in old.dtypes.items():
        if name not in new:
            joined[name] = with_dtype(joined[name], dtype)
        elif new[name].dtype == dtype:
            joined[name] = joined[name].astype(dtype)
        else:
            joined[name] = joined[name].infer_objects()
    return joined
