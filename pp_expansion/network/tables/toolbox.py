"""Finds what pandapower's toolbox has done to our tables, which its reindexing and merging tools do not know.

A row may be left pointing at the wrong element. So every element that a row points at gets a *tag*, which travels
with the element, and the row's *anchor* records the index and tag that it saw. A cell that differs from its
anchored index was edited on purpose. It is trusted, unless the anchored element has moved to a third index. A row
with no anchor is trusted too. `renew_anchors` guards both kinds of row again.

Other damage shows in no single row: `select_subnet` leaves our tables behind, and `merge_nets` can make the names
of two nets collide. `toolbox_notes` reports that.
"""

from __future__ import annotations

import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults, is_whole, listing
from pp_expansion.network.tables.cells import is_empty, plain_cells, referred_table
from pp_expansion.network.tables.schema import (
    ANCHOR,
    JOB,
    TAG,
    UNDO_TABLE,
    VERSION_TABLE,
    WAS_COLUMN,
    Table,
    has_lost_tables,
    tagged_tables,
)


class _Reference(NamedTuple):
    """A filled cell of ours that points at an element, and what its row's anchor says of it."""

    row: Any
    """The row's index."""
    column: str
    target: str
    """The element's table."""
    current: int
    """The element index that the cell holds."""
    anchored: int | None
    """The index that the cell held when the anchor was made; None without an anchor."""
    tag: str
    """The tag of the anchored element."""


def make_anchors(net: pandapowerNet, table: Table, frame: pd.DataFrame) -> list[str]:
    """Tag the elements that the rows of `frame` point at, and return the rows' anchors.

    An anchor has a word "column:index:tag" for each cell that points at an element.
    """
    anchors = []
    tags: dict[str, dict[int, object]] = {}
    used_tags: dict[str, set[object]] = {}
    for cells in _pointing_cells(table, frame):
        words = []
        for column in table.columns:
            target = referred_table(column, cells)
            if target is None or is_empty(cells[column.name]):
                continue
            if target not in tags:
                tags[target] = net[target][TAG].to_dict() if TAG in net[target] else {}
                used_tags[target] = {tag for tag in tags[target].values() if not is_empty(tag)}
            index = int(cells[column.name])
            if is_empty(tags[target].get(index)):
                tags[target][index] = _new_tag(net[target], index, len(used_tags[target]))
                used_tags[target].add(tags[target][index])
            words.append(f"{column.name}:{index}:{tags[target][index]}")
        anchors.append(" ".join(words))
    for target, tag_of in tags.items():
        indices = net[target].index
        net[target][TAG] = pd.Series([tag_of.get(index) for index in indices], indices, object)
    return anchors


def _new_tag(elements: pd.DataFrame, index: int, n_tags: int) -> str:
    """Return a tag for an element. The table's size and the name tell apart those of two nets that merge later."""
    seed = f"{len(elements)} {n_tags} {elements.get('name', {}).get(index)}"
    return f"t{index}-{zlib.crc32(seed.encode()):08x}"


def renew_anchors(net: pandapowerNet, tables: Iterable[Table]) -> None:
    """Anchor the edited rows to what they point at now. The tables must have passed their checks."""
    for table in tables:
        if ANCHOR not in net.get(table.name, ()):
            continue
        frame = net[table.name]
        edited_rows = [cell.row for cell in _references(net, table) if cell.current != cell.anchored]
        is_edited = frame.index.isin(edited_rows)
        if is_edited.any():
            anchors = frame[ANCHOR].to_numpy(object, copy=True)
            anchors[is_edited] = make_anchors(net, table, frame[is_edited].reindex(columns=table.names))
            net[table.name] = frame.assign(**{ANCHOR: anchors})


def check_anchors(net: pandapowerNet, table: Table, faults: Faults) -> None:
    """Record a fault for each cell whose element has moved to another index or gone."""
    tagged: dict[str, dict[object, list[int]]] = {}  # the elements, by table and tag
    for cell in _references(net, table):
        if cell.anchored is None:
            continue
        if cell.target not in tagged:
            tagged[cell.target] = defaultdict(list)
            for index, tag in net[cell.target].get(TAG, pd.Series()).dropna().items():
                tagged[cell.target][tag].append(index)
        if remedy := _remedy(net, cell, tagged[cell.target][cell.tag]):
            message = f"{cell.column} {cell.current} is stale after reindexing or merging: {remedy}"
            faults.add(table.name, cell.row, message)


def _remedy(net: pandapowerNet, cell: _Reference, tagged: list[int]) -> str | None:
    """Say how to mend a cell, or None if it is not stale. `tagged` are the elements that have its anchor's tag."""
    target, column = cell.target, cell.column
    if tagged == [cell.current]:
        return None
    if cell.current != cell.anchored:
        if len(tagged) != 1 or tagged == [cell.anchored]:
            return None
        return (
            f"the {target} that the row was made for now has index {tagged[0]}. Set {column} to {tagged[0]}, or "
            f"empty the row's {ANCHOR} if another is meant."
        )
    if len(tagged) == 1:
        return f"that {target} now has index {tagged[0]}. Set {column} to {tagged[0]}."
    if not tagged and cell.current not in net[target].index:
        return None  # the check of the cell itself reports that
    return f"that {target} was replaced or copied. Check {column}, then empty the row's {ANCHOR}."


def _references(net: pandapowerNet, table: Table) -> Iterator[_Reference]:
    """Yield the cells of a table that point at an element. The table need not have been checked."""
    frame = net[table.name]
    pointing = [column for column in table.columns if column.refers_to and column.name in frame]
    for row, cells in zip(frame.index.tolist(), _pointing_cells(table, frame), strict=True):
        anchor = _parse_anchor(cells.get(ANCHOR))
        for column in pointing:
            index = cells[column.name]
            target = str(referred_table(column, cells))
            if is_whole(index) and target in net:
                anchored, tag = anchor.get(column.name, (None, ""))
                yield _Reference(row, column.name, target, int(index), anchored, tag)


def _pointing_cells(table: Table, frame: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """Yield of each row the anchor, and the cells that name an element or its table."""
    pointing = [column for column in table.columns if column.refers_to]
    index_columns = [column.name for column in pointing]
    table_columns = [str(column.refers_to).removeprefix("@") for column in pointing]
    names = [name for name in (ANCHOR, *index_columns, *table_columns) if name in frame]
    columns = {name: plain_cells(frame[name]) for name in names}
    for position in range(len(frame)):
        yield {name: column[position] for name, column in columns.items()}


def _parse_anchor(anchor: object) -> dict[str, tuple[int, str]]:
    """Return the anchored index and tag by column. What cannot be read is skipped."""
    if not isinstance(anchor, str):
        return {}
    by_column = {}
    for word in anchor.split():
        column, _, rest = word.partition(":")
        index, _, tag = rest.partition(":")
        if index.removeprefix("-").isdecimal():
            by_column[column] = int(index), tag
    return by_column


def toolbox_notes(net: pandapowerNet, tables: Sequence[Table]) -> list[str]:
    """Return notes on what `select_subnet` or `merge_nets` has done to these tables, or to a plan in the net."""
    present = [table for table in tables if isinstance(net.get(table.name), pd.DataFrame)]
    notes = [*_lost_rows(net, present), *_lost_plan(net)]
    was_merged = len(net.get(VERSION_TABLE, ())) > 1  # each net has brought its row
    if was_merged:
        notes += _merged_jobs(net, present)
        notes += _merged_zones(net, present)
    return notes


def _lost_rows(net: pandapowerNet, tables: list[Table]) -> Iterator[str]:
    """Yield a note on tagged elements that no row points at, in a net that has lost our tables."""
    if not has_lost_tables(net):
        return
    referenced = {(cell.target, cell.current) for table in tables for cell in _references(net, table)}
    orphans = []
    for name in tagged_tables(net):
        tags = net[name][TAG].items()
        indices = [index for index, tag in tags if not is_empty(tag) and (name, index) not in referenced]
        if indices:
            orphans.append(f"{name} {listing(indices, 4)}")
    if orphans:
        yield (
            f"The forecasts or candidates of {'; '.join(orphans)} are lost, as after select_subnet, and are not "
            f"counted. Copy their rows from the whole net, or drop the column {TAG} there if they are not wanted."
        )


def _lost_plan(net: pandapowerNet) -> Iterator[str]:
    """Yield a note if elements bear the marks of a plan whose UNDO_TABLE is gone."""
    if UNDO_TABLE in net:
        return
    marked = [
        name
        for name, rows in net.items()
        if isinstance(rows, pd.DataFrame) and WAS_COLUMN in rows and rows[WAS_COLUMN].notna().any()
    ]
    if marked:
        yield (
            "The net holds a plan that cannot be cleared, as after select_subnet, so what it has built counts as "
            f"standing today. Call clear_plan on the whole net first, or drop the column {WAS_COLUMN} of "
            f"{listing(marked)} if that is meant."
        )


def _merged_jobs(net: pandapowerNet, tables: list[Table]) -> Iterator[str]:
    """Yield notes on job names that two merged nets may share.

    merge_nets puts one net's rows after the other's, so a name that both use comes in two runs of rows.
    """
    for table in tables:
        if JOB.name not in net[table.name]:
            continue
        jobs = [None if is_empty(job) else str(job) for job in net[table.name][JOB.name].tolist()]
        runs = pd.Series([job for job, _ in groupby(jobs) if job], dtype=object)
        repeated = runs[runs.duplicated()].unique()
        if len(repeated):
            yield (
                f"{table.name}: the net was merged, and rows that lie apart share the job {listing(repeated, 4)}, so "
                "they are built together. If they come from two nets, rename one job, or generate the candidates again."
            )


def _merged_zones(net: pandapowerNet, tables: list[Table]) -> Iterator[str]:
    """Yield notes on zones with two demands in one year. A zone is tied to no element, so each net may bring one."""
    for table in tables:
        if not {"year", "zone"} <= set(table.names):
            continue
        rows = net[table.name].reindex(columns=["year", "zone"])
        repeated = rows.index[rows.duplicated()]
        if len(repeated):
            yield (
                f"{table.name}: the net was merged, and row {listing(repeated, 4)} has the year "
                "and zone of an earlier one, which it replaces. If they come from two nets, add them up."
            )
