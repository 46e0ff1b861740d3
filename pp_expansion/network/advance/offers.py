"""Which candidates are still on offer after a plan's first stages."""

from __future__ import annotations

from collections import defaultdict

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults
from pp_expansion.core.horizon import Horizon
from pp_expansion.network.advance.past import Past, table_of
from pp_expansion.network.advance.places import Places
from pp_expansion.network.kinds import candidate_kinds
from pp_expansion.network.kinds.inheritance import Cells
from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.columns import element_tables, numbers, texts
from pp_expansion.network.read.jobs import job_of
from pp_expansion.network.read.offer import OFFER, offer_stamp
from pp_expansion.network.read.standing import UNITS
from pp_expansion.network.tables.anchors import make_anchors
from pp_expansion.network.tables.cells import Row
from pp_expansion.network.tables.rows import read_rows
from pp_expansion.network.tables.schema import ANCHOR, Table


def carry_offers(net: pandapowerNet, past: Past) -> None:
    """Take out the rows that are built or can no longer be, and point the others at what stands now."""
    tables = [table for table in candidate_kinds().values() if table.name in net]
    rows = {(table.name, row.index): row for table in tables for row in read_rows(net, table, Faults())}
    # A row that was offered holds what was made of it, such as its lifetime and its cells.
    rows |= {
        (table_of(item), row.index): row for item in past.items if item.is_candidate for row in item.rows
    }
    kept = _of_devices(net)
    gone = (past.elements.keys() | _ruled_out(past, rows)) - kept
    places = Places(net, past, rows, gone)
    for table in tables:
        own = [row for (name, index), row in rows.items() if name == table.name and (name, index) not in gone]
        changes = {row.index: places.changes(table, row) for row in own}
        gone |= {(table.name, index) for index, cells in changes.items() if cells is None} - kept
        gone |= _dependent(table, own, gone, past)
        net[table.name] = net[table.name].drop([index for name, index in gone if name == table.name])
        for row in own:
            changes[row.index] = (changes[row.index] or {}) | {"lifetime_years": row.lifetime_years}
            if row.must_build and row.latest_year is not None and row.latest_year < past.year:
                changes[row.index] = {**(changes[row.index] or {}), "must_build": False}  # its device stands
        _edit(net, table, {index: cells for index, cells in changes.items() if cells})


def renew_stamp(net: pandapowerNet, horizon: Horizon, before: pd.DataFrame) -> None:
    """What the generated offer was sized for has only moved on. `before` is the stamp of the first study."""
    stored = net.get(OFFER)
    if isinstance(stored, pd.DataFrame) and {"subject", "digest"} <= set(stored.columns):
        was, now = (
            stored.subject.map(own.set_index("subject").digest) for own in (before, offer_stamp(net, horizon))
        )
        stored["digest"] = stored.digest.mask(stored.digest == was, now)


def _of_devices(net: pandapowerNet) -> set[Element]:
    """Return the rows by which the devices that stand are operated."""
    marked = (net[name][net[name][UNITS].notna()] for name in element_tables(net) if UNITS in net[name])
    return {
        (f"candidate_{kind}", int(index))
        for rows in marked
        for kind, index in zip(
            texts(rows, "expansion_kind"), numbers(rows, "expansion_candidate", -1), strict=True
        )
    }


def _ruled_out(past: Past, rows: dict[Element, Row]) -> set[Element]:
    """Return the rows whose time is over, and the rivals of what is built."""
    groups = {past.items[number].row.group for number in past.built} - {None}
    found = {
        element
        for element, row in rows.items()
        if row.group in groups or (row.latest_year is not None and row.latest_year < past.year)
    }
    rivals = _rivals_by_rule(past) | _rivals_on_edges(past)
    for number, item in enumerate(past.items):
        if item.is_candidate and not rivals.isdisjoint((number, item.site)):
            found |= {(table_of(item), row.index) for row in item.rows}
    return found


def _rivals_by_rule(past: Past) -> set[int]:
    problem = past.study.problem
    of_last_stage = problem.rules[np.flatnonzero(~problem.is_policy)][:, -len(past.items) :]
    used_up = of_last_stage[np.flatnonzero(of_last_stage @ past.units >= 1)]
    return {number for number in used_up.indices.tolist() if not past.units[number]}


def _rivals_on_edges(past: Past) -> set[int]:
    """Return the options that no variant has together with those that are built."""
    problem, found = past.study.problem, set[int]()
    for edge in {past.items[number].edge for number in past.built} - {-1}:
        options, masks = problem.options_of(edge), problem.variants["built"][problem.variants_of(edge)]
        bits = 1 << np.arange(len(options))
        built = (past.units[options] > 0) @ bits
        possible = np.bitwise_or.reduce(masks[masks & built == built])
        found |= set(options[possible & bits == 0].tolist())
    return found


def _dependent(table: Table, rows: list[Row], gone: set[Element], past: Past) -> set[Element]:
    """Return the rows that follow one that will never be built, or share a job with it."""
    lost = {index for name, index in gone - past.elements.keys() if name == table.name}
    needing = defaultdict(set)
    jobs = defaultdict(set)
    for row in rows:
        needing[getattr(row, "follows", None)].add(row.index)
        jobs[job_of(row) or row.index].add(row.index)
    for row in rows:
        needing[row.index] |= jobs[job_of(row) or row.index]
    waiting = list(lost)
    while waiting:
        further = needing[waiting.pop()] - lost
        lost |= further
        waiting += further
    return {(table.name, index) for index in lost}


def _edit(net: pandapowerNet, table: Table, changes: dict[int, Cells]) -> None:
    """Write these cells into the rows that are left, and anchor the rows to what they point at now."""
    frame = net[table.name]
    for column in table.columns:
        new = {index: cells[column.name] for index, cells in changes.items() if column.name in cells}
        if new and (column.name in frame or any(value is not None for value in new.values())):
            old = pd.Series(frame.get(column.name), frame.index, object)
            cells = [new.get(index, None if pd.isna(value) else value) for index, value in old.items()]
            frame[column.name] = pd.Series(cells, frame.index, object).astype(column.dtype)
    if ANCHOR in frame:
        anchors = make_anchors(net, table, frame.reindex(columns=table.names))
        frame[ANCHOR] = pd.Series(anchors, frame.index, object)
