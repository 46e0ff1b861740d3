"""The candidates of a later study: which are still on offer after a plan's first stages, and where.

A row goes if it is built, if its time is over, or if what is built excludes it. The row of a device that stands is
kept, since it says how the device is operated. A row that names a line or transformer is pointed at what stands there
now.
"""

from __future__ import annotations

from collections import defaultdict

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults
from pp_expansion.core.horizon import Horizon
from pp_expansion.network.advance.past import Past, table_of
from pp_expansion.network.kinds import candidate_kinds, line, regulator, switch, tap, trafo, trafo3w
from pp_expansion.network.kinds.base import REPLACES
from pp_expansion.network.kinds.inheritance import Cells
from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.candidates import STANDING_UNITS, job_of
from pp_expansion.network.read.columns import element_tables, numbers, texts
from pp_expansion.network.read.grid import BRANCH_TABLES
from pp_expansion.network.read.offer import OFFER, offer_stamp
from pp_expansion.network.tables.cells import Row
from pp_expansion.network.tables.rows import read_rows
from pp_expansion.network.tables.schema import ANCHOR, Table
from pp_expansion.network.tables.toolbox import make_anchors

_ENDS = ("from_bus", "to_bus")
_OTHER_SIDE = {"from": "to", "to": "from"}


def carry_offers(net: pandapowerNet, past: Past) -> None:
    """Take out the candidates that are built or can no longer be, and point the others at what stands now."""
    tables = [table for table in candidate_kinds().values() if table.name in net]
    rows = {(table.name, row.index): row for table in tables for row in read_rows(net, table, Faults())}
    # A row that was offered holds what was made of it, such as its lifetime and its cells.
    rows |= {
        (table_of(item), row.index): row for item in past.items if item.is_candidate for row in item.rows
    }
    kept = _rows_of_devices(net)
    gone = (past.elements.keys() | _ruled_out(past, rows)) - kept
    relocation = _Relocation(net, past, rows, gone)
    for table in tables:
        left = [
            row for (name, index), row in rows.items() if name == table.name and (name, index) not in gone
        ]
        moved = {row.index: relocation.changes(table, row) for row in left}
        gone |= {(table.name, index) for index, cells in moved.items() if cells is None} - kept
        gone |= _dependent(table, left, gone, past)
        net[table.name] = net[table.name].drop([index for name, index in gone if name == table.name])
        changes = {row.index: (moved[row.index] or {}) | _carried_cells(row, past.year) for row in left}
        _edit(net, table, changes)


def _carried_cells(row: Row, year: int) -> Cells:
    """Return the cells that every candidate is given in the later study, wherever it stands."""
    cells = {"lifetime_years": row.lifetime_years}
    if row.must_build and row.latest_year is not None and row.latest_year < year:
        cells["must_build"] = False  # its device stands
    return cells


def renew_stamp(net: pandapowerNet, horizon: Horizon, before: pd.DataFrame) -> None:
    """Update the stamp that says what the generated candidates were sized for, since that has only moved on in time.

    `before` is the stamp of the first study. An entry that did not match it was out of date already, and stays so.
    """
    stored = net.get(OFFER)
    if not isinstance(stored, pd.DataFrame) or not {"subject", "digest"} <= set(stored.columns):
        return
    old_digests = stored.subject.map(before.set_index("subject").digest)
    new_digests = stored.subject.map(offer_stamp(net, horizon).set_index("subject").digest)
    stored["digest"] = stored.digest.mask(stored.digest == old_digests, new_digests)


def _rows_of_devices(net: pandapowerNet) -> set[Element]:
    """Return the candidate rows by which the devices that stand are operated."""
    rows = set()
    for name in element_tables(net):
        if STANDING_UNITS not in net[name]:
            continue
        devices = net[name][net[name][STANDING_UNITS].notna()]
        kinds = texts(devices, "expansion_kind")
        for kind, index in zip(kinds, numbers(devices, "expansion_candidate", -1), strict=True):
            rows.add((f"candidate_{kind}", int(index)))
    return rows


def _ruled_out(past: Past, rows: dict[Element, Row]) -> set[Element]:
    """Return the rows whose time is over, and the rows that what is built excludes."""
    used_groups = {past.items[number].row.group for number in past.built} - {None}
    ruled_out = {
        element
        for element, row in rows.items()
        if row.group in used_groups or (row.latest_year is not None and row.latest_year < past.year)
    }
    excluded = _excluded_by_rules(past) | _excluded_on_edges(past)
    for number, item in enumerate(past.items):
        if item.is_candidate and (number in excluded or item.site in excluded):
            ruled_out.update((table_of(item), row.index) for row in item.rows)
    return ruled_out


def _excluded_by_rules(past: Past) -> set[int]:
    """Return the unbuilt investments that share a rule of exclusion with a built one. Policies are no such rules."""
    problem = past.study.problem
    # The rules have a column for each stage and investment. Exclusions are stated for the last stage.
    exclusions = problem.rules[np.flatnonzero(~problem.is_policy)][:, -len(past.items) :]
    used_up = exclusions[np.flatnonzero(exclusions @ past.units >= 1)]
    return {number for number in used_up.indices.tolist() if not past.units[number]}


def _excluded_on_edges(past: Past) -> set[int]:
    """Return the options that no variant of their edge has together with the options that are built."""
    problem = past.study.problem
    excluded: set[int] = set()
    for edge in {past.items[number].edge for number in past.built} - {-1}:
        options = problem.options_of(edge)
        masks = problem.variants["built"][problem.variants_of(edge)]
        bits = 1 << np.arange(len(options))
        built = (past.units[options] > 0) @ bits
        possible = np.bitwise_or.reduce(masks[(masks & built) == built])
        excluded.update(options[(possible & bits) == 0].tolist())
    return excluded


def _dependent(table: Table, rows: list[Row], gone: set[Element], past: Past) -> set[Element]:
    """Return the rows that follow one that will never be built, or share a job with it."""
    lost = {index for name, index in gone - past.elements.keys() if name == table.name}
    dependents = defaultdict(set)
    jobs = defaultdict(set)
    for row in rows:
        dependents[getattr(row, "follows", None)].add(row.index)
        jobs[job_of(row) or row.index].add(row.index)
    for row in rows:
        dependents[row.index] |= jobs[job_of(row) or row.index]
    waiting = list(lost)
    while waiting:
        newly_lost = dependents[waiting.pop()] - lost
        lost |= newly_lost
        waiting += newly_lost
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


class _Relocation:
    """Works out how the cells of a candidate must change to name the same place in the later net.

    The net holds the assets of the past. `rows` are all candidates, and `gone` those that are known to be taken out.
    Each kind has a method that returns the cells that change, or None if the row has lost its place.
    """

    def __init__(self, net: pandapowerNet, past: Past, rows: dict[Element, Row], gone: set[Element]) -> None:
        self._net = net
        self._past = past
        self._rows = rows
        self._gone = gone
        self._replaced_by = {
            (table, int(old)): (table, new)
            for table in BRANCH_TABLES
            for new, old in zip(net[table].index.tolist(), numbers(net[table], REPLACES, -1), strict=True)
            if old >= 0
        }
        self._moved_ends: dict[Element, dict[int, int]] = {}
        """For each line and candidate with a built regulator: its inner bus, by the bus at which the line ended."""
        for candidate, (_, index) in past.elements.items():
            if candidate[0] == regulator.TABLE.name:
                for element in rows[candidate].lines:
                    self._moved_ends[element] = {rows[candidate].bus: int(net.trafo.at[index, "hv_bus"])}

    def changes(self, table: Table, row: Row) -> Cells | None:
        """Return the cells that change, or None if the row has lost its place."""
        methods = {
            line.TABLE.name: self._line,
            trafo.TABLE.name: self._trafo,
            trafo3w.TABLE.name: self._trafo3w,
            switch.TABLE.name: self._on_line,
            regulator.TABLE.name: self._regulator,
            tap.TABLE.name: self._tap,
        }
        return methods[table.name](row) if table.name in methods else self._other_kind(table, row)

    def _other_kind(self, table: Table, row: Row) -> Cells | None:
        """Point each column that refers to a line or transformer at its successor."""
        cells: Cells = {}
        if (table.name, getattr(row, "follows", None)) in self._past.elements:
            cells["follows"] = None
        for column in table.columns:
            if column.refers_to not in BRANCH_TABLES or getattr(row, column.name) is None:
                continue
            successor = self._successor((column.refers_to, getattr(row, column.name)))
            if successor is None:
                return None
            cells[column.name] = successor
        return cells

    def _successor(self, element: Element) -> int | None:
        """Return the index of the element if it stands, or else of what stands in its place or beside it."""
        standing = self._past.standing_with(element)
        while element not in standing and element in self._replaced_by:
            element = self._replaced_by[element]
        if element in standing:
            return element[1]
        return standing[0][1] if standing else None

    def _last_built(self, table: str, row: Row) -> int | None:
        """Return the element of the nearest built row among those that this one follows in turn."""
        for _ in self._rows:  # rows that were not offered may follow each other in a circle
            earlier = (table, row.follows)
            if earlier in self._past.elements:
                return self._past.elements[earlier][1]
            if earlier not in self._rows:
                break
            row = self._rows[earlier]
        return None

    def _line(self, row: Row) -> Cells | None:
        name = line.TABLE.name
        built = self._last_built(name, row)
        if built is not None:  # it becomes an upgrade of the line that was built
            cells = _planned_limit(row) | dict.fromkeys((*_ENDS, "course")) | {"line": built}
            if (name, row.follows) in self._past.elements:
                cells |= {"follows": None, "mode": row.mode or "replace"}
            return cells
        if row.line is None or not self._past.is_gone(("line", row.line)):
            element = (name, row.index) if row.line is None else ("line", row.line)
            moved = self._moved_ends.get(element, {})
            return {end: moved[getattr(row, end)] for end in _ENDS if getattr(row, end) in moved}
        if ("line", row.line) in self._replaced_by:
            return None
        # The renewal of a line that has been retired is a new route.
        lines = self._net.line
        route = {end: int(lines.at[row.line, end]) for end in _ENDS}
        length_km = row.length_km or float(lines.at[row.line, "length_km"])
        mode = None if row.follows is None else row.mode
        return _planned_limit(row) | route | {"line": None, "length_km": length_km, "mode": mode}

    def _trafo(self, row: Row) -> Cells | None:
        if built := self._past.elements.get((trafo.TABLE.name, row.follows)):
            _, index = built
            return _planned_limit(row) | {
                # An addition and a replacement exclude each other only by a group.
                "group": row.group or f"next step of trafo {index}",
                "follows": None,
                "mode": None,
                "replaces": None if row.mode == "add" else index,
            }
        if row.replaces is None or not self._past.is_gone(("trafo", row.replaces)):
            return {}
        if ("trafo", row.replaces) in self._replaced_by:
            return None
        return _planned_limit(row) | {"replaces": None}  # the renewal of one that has been retired

    def _trafo3w(self, row: Row) -> Cells | None:
        return None if self._past.is_gone(("trafo3w", row.replaces)) else {}

    def _on_line(self, row: Row) -> Cells | None:
        """Move a switch or a regulator to the successor of its line."""
        successor = self._successor(("line", row.line))
        if successor is None:
            return None
        return self._at_same_end(row, int(self._net.line.at[row.line, "from_bus"]), successor)

    def _at_same_end(self, row: Row, from_bus: int, successor: int) -> Cells:
        """Return the line and side for a row whose side was meant for a line that starts at `from_bus`."""
        is_reversed = self._net.line.at[successor, "to_bus"] == from_bus
        return {"line": successor, "side": _OTHER_SIDE[row.side] if is_reversed else row.side}

    def _regulator(self, row: Row) -> Cells | None:
        cells = self._regulator_on_route(row) if row.line is None else self._on_line(row)
        if cells is not None and hasattr(row, "x_pu"):  # the default goes by the grid of the day
            cells["x_ohm"] = row.x_ohm or row.x_pu * self._past.study.grid.vn_kv[row.bus] ** 2
        return cells

    def _regulator_on_route(self, row: Row) -> Cells | None:
        """Move a regulator to the line that was built on its route, or else to a row that is still on offer there."""
        route = self._rows.get((line.TABLE.name, row.route))
        if route is None:
            return {}
        if route.line is not None:
            cells = self._on_line(Row(**vars(row) | {"line": route.line}))
            return None if cells is None else {"route": None} | cells
        ends = {route.from_bus, route.to_bus}
        on_route = [
            element
            for element, other in self._rows.items()
            if element[0] == line.TABLE.name and {other.from_bus, other.to_bus} == ends
        ]
        for element in on_route:
            if element in self._past.elements and (standing := self._past.standing_with(element)):
                return {"route": None} | self._at_same_end(row, route.from_bus, standing[0][1])
        on_offer = [index for name, index in on_route if (name, index) not in self._gone]
        if not on_offer:
            return None
        if row.route in on_offer:
            return {}
        is_reversed = self._rows[line.TABLE.name, on_offer[0]].from_bus != route.from_bus
        return {"route": on_offer[0], "side": _OTHER_SIDE[row.side] if is_reversed else row.side}

    def _tap(self, row: Row) -> Cells | None:
        if not self._past.is_gone(("trafo", row.trafo)):
            return {}
        standing = self._past.standing_with(("trafo", row.trafo))
        for element, cells in getattr(row, "settings", {}).items():
            table, index = self._past.elements.get(element, element)
            if (table, index) in standing:
                return {"trafo": index, "tap_pos": cells["tap_pos"]}
        return None


def _planned_limit(row: Row) -> Cells:
    """Return the loading limit that a row was planned with. An empty cell means that of a neighbour, now another."""
    return {"max_loading_percent": row.cells["max_loading_percent"]} if hasattr(row, "cells") else {}
