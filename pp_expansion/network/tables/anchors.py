"""Detection of rows left pointing at the wrong element.

pandapower's reindexing and merging tools do not know our tables. So every element that a row points at
gets a tag, which travels with the element, and the row's anchor records the index and tag that it saw.
A cell that differs from its anchored index was edited on purpose. It is trusted, as is a row with no anchor,
unless the anchored element has moved to a third index. `renew_anchors` guards such rows again.
"""

from __future__ import annotations

import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults
from pp_expansion.core.scalars import is_whole
from pp_expansion.network.tables.cells import is_empty, plain_cells, referred_table
from pp_expansion.network.tables.schema import ANCHOR, TAG, Table


class _Anchored(NamedTuple):
    """A filled cell of ours that points at an element, and what its row's anchor says of it."""

    row: Any
    column: str
    target: str
    """The element's table."""
    now: int
    seen: int | None
    """The index when the anchor was made; None without one."""
    tag: str


def make_anchors(net: pandapowerNet, table: Table, frame: pd.DataFrame) -> list[str]:
    """Tag the elements that the rows of `frame` point at, and return the rows' anchors."""
    anchors = []
    tags: dict[str, dict[int, object]] = {}
    taken: dict[str, set[object]] = {}
    for cells in _pointing_cells(table, frame):
        parts = []
        for column in table.columns:
            target = referred_table(column, cells)
            if target is None or is_empty(cells[column.name]):
                continue
            if target not in tags:
                tags[target] = net[target][TAG].to_dict() if TAG in net[target] else {}
                taken[target] = {tag for tag in tags[target].values() if not is_empty(tag)}
            index = int(cells[column.name])
            if is_empty(tags[target].get(index)):
                # The table's size and the name tell apart the elements of two nets that are merged later.
                seed = f"{len(net[target])} {len(taken[target])} {net[target].get('name', {}).get(index)}"
                tags[target][index] = f"t{index}-{zlib.crc32(seed.encode()):08x}"
                taken[target].add(tags[target][index])
            parts.append(f"{column.name}:{index}:{tags[target][index]}")
        anchors.append(" ".join(parts))
    for target, by_index in tags.items():
        net[target][TAG] = pd.Series([by_index.get(i) for i in net[target].index], net[target].index, object)
    return anchors


def renew_anchors(net: pandapowerNet, tables: Iterable[Table]) -> None:
    """Anchor the edited rows to what they point at now. The tables must have passed their checks."""
    for table in (table for table in tables if ANCHOR in net.get(table.name, ())):
        frame = net[table.name]
        is_edited = frame.index.isin([cell.row for cell in _anchored(net, table) if cell.now != cell.seen])
        if is_edited.any():
            anchors = frame[ANCHOR].to_numpy(object, copy=True)
            anchors[is_edited] = make_anchors(net, table, frame[is_edited].reindex(columns=table.names))
            net[table.name] = frame.assign(**{ANCHOR: anchors})


def pointed_at(net: pandapowerNet, table: Table) -> set[tuple[str, int]]:
    """Return the table and index of each element that a row names."""
    return {(cell.target, cell.now) for cell in _anchored(net, table)}


def check_anchors(net: pandapowerNet, table: Table, faults: Faults) -> None:
    """Record a fault for each cell whose element has moved to another index or gone."""
    holders: dict[str, dict[object, list[int]]] = {}
    for cell in _anchored(net, table):
        if cell.seen is None:
            continue
        if cell.target not in holders:
            holders[cell.target] = defaultdict(list)
            for element, tag in net[cell.target].get(TAG, pd.Series()).dropna().items():
                holders[cell.target][tag].append(element)
        if remedy := _remedy(net, cell, holders[cell.target][cell.tag]):
            message = f"{cell.column} {cell.now} is stale after reindexing or merging: {remedy}"
            faults.add(table.name, cell.row, message)


def _remedy(net: pandapowerNet, cell: _Anchored, holders: list[int]) -> str | None:
    """Say how to mend a stale cell. `holders` are the elements that have its tag."""
    target, column = cell.target, cell.column
    if holders == [cell.now]:
        return None
    if cell.now != cell.seen:
        if len(holders) != 1 or holders == [cell.seen]:
            return None
        return (
            f"the {target} that the row was made for now has index {holders[0]}. Set {column} to {holders[0]}, or "
            f"empty the row's {ANCHOR} if another is meant."
        )
    if len(holders) == 1:
        return f"that {target} now has index {holders[0]}. Set {column} to {holders[0]}."
    if not holders and cell.now not in net[target].index:
        return None  # the check of the cell itself names that
    return f"that {target} was replaced or copied. Check {column}, then empty the row's {ANCHOR}."


def _anchored(net: pandapowerNet, table: Table) -> Iterator[_Anchored]:
    frame = net[table.name]
    pointing = [column for column in table.columns if column.refers_to and column.name in frame]
    for row, cells in zip(frame.index.tolist(), _pointing_cells(table, frame), strict=True):
        anchors = _parsed(cells.get(ANCHOR))
        for column in pointing:
            if is_whole(now := cells[column.name]) and (target := str(referred_table(column, cells))) in net:
                yield _Anchored(row, column.name, target, int(now), *anchors.get(column.name, (None, "")))


def _pointing_cells(table: Table, frame: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """Yield of each row the anchor, and the cells that name an element or its table."""
    pointing = [column for column in table.columns if column.refers_to]
    naming = [str(column.refers_to).removeprefix("@") for column in pointing]
    names = [name for name in (ANCHOR, *(column.name for column in pointing), *naming) if name in frame]
    columns = {name: plain_cells(frame[name]) for name in names}
    for at in range(len(frame)):
        yield {name: column[at] for name, column in columns.items()}


def _parsed(anchor: object) -> dict[str, tuple[int, str]]:
    """Return the index and tag by column."""
    found = {}
    for part in anchor.split() if isinstance(anchor, str) else ():
        column, _, rest = part.partition(":")
        seen, _, tag = rest.partition(":")
        if seen.removeprefix("-").isdecimal():
            found[column] = int(seen), tag
    return found
