"""Switches on existing lines: to open a line that has none, to isolate faults, and for remote control."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandapower as pp

from pp_expansion.model.records import SWITCHABLE
from pp_expansion.model.topology import Graph
from pp_expansion.network.kinds.base import Build, Kind
from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.columns import cell, flags, texts
from pp_expansion.network.read.corridors import Corridor
from pp_expansion.network.read.grid import Grid
from pp_expansion.network.read.outage_prices import has_outages
from pp_expansion.network.read.reader import Reader
from pp_expansion.network.tables.cells import Row
from pp_expansion.network.tables.rows import add_row, add_rows
from pp_expansion.network.tables.schema import Column, candidate_table, documented

REMOTE = "remote"
_SIDES = ("from_bus", "to_bus")
TABLE = candidate_table(
    "switch",
    "Load-break switches on lines. Lines in parallel get one each, and cost covers them all.",
    Column("line", int, "The existing line.", required=True, refers_to="line"),
    Column("side", str, "The end at which it stands.", default="from", choices=("from", "to")),
    Column(
        REMOTE,
        bool,
        "Whether it has remote control. Where a switch stands already, that one gets it.",
        default=False,
        is_later=True,
    ),
)


@documented(TABLE)
def create_candidate_switch(net: pp.pandapowerNet, line: int, cost: float, **columns: Any) -> int:
    """Offer a switch on a line. The plan buys it if opening the line or isolating faults there pays."""
    return add_row(net, TABLE, {"line": line, "cost": cost} | columns)


@documented(TABLE, plural=True)
def create_candidate_switches(net: pp.pandapowerNet, lines: Any, cost: Any, **columns: Any) -> np.ndarray:
    """Offer switches on lines."""
    return add_rows(net, TABLE, {"line": lines, "cost": cost} | columns)


class Switch(Kind):
    name = "switch"
    table = TABLE

    def read(self, reader: Reader, rows: list[Row]) -> None:
        if not rows:
            return
        grid, switches = reader.grid, reader.net.switch
        graph = Graph(np.array([edge.ends for edge in grid.edges]), len(grid.nodes))
        supplied = graph.supplied(np.array([edge.closed_today for edge in grid.edges], bool))
        switched = set(switches.element[switches.et == "l"])
        places = set(zip(switches.element[switches.et == "l"], switches.bus[switches.et == "l"], strict=True))
        for_faults, offered = has_outages(reader.net, reader.horizon), dict[tuple, int]()
        for row in rows:
            if reader.is_dead(("line", row.line), TABLE.name, row):
                continue
            corridor = grid.corridor_of["line", row.line]
            marks = {
                index: cell(grid.rows[table, index], "switchable", None) for table, index in corridor.elements
            }
            # Kept on the row, so that what is built is what was modelled.
            row.bus = grid.branch_of["line", row.line].buses[row.side == "to"]
            row.sides = {line: _side(grid, line, row.bus) for line in marks}
            row.is_retrofit = (row.line, row.bus) in places
            bare = [line for line, mark in marks.items() if mark is None and line not in switched]
            place = (id(corridor), *(grid.node_of[row.bus], row.remote) * for_faults)
            if not bare:
                why_not = "can be opened already."
            elif not supplied[corridor.ends[0]]:
                why_not = "has no supply today."
            else:
                why_not = ""
            if place in offered:
                message = f"row {offered[place]} offers a switch for {corridor.name} too."
                reader.faults.add(TABLE.name, row.index, message)
            elif not for_faults and any(mark is not None and not mark for mark in marks.values()):
                reader.pass_over(TABLE.name, row, f"switchable is False for {corridor.name}.")
            elif not for_faults and why_not:
                reader.pass_over(TABLE.name, row, f"{corridor.name} {why_not}")
            elif row.is_retrofit and not row.remote and not bare:
                reader.pass_over(TABLE.name, row, f"line {row.line} has a switch at bus {row.bus} already.")
            else:
                offered[place], investment = row.index, reader.investments.add(self.name, row)
                is_allowed = all(mark is None or mark for mark in marks.values())
                row.opens = not why_not and is_allowed and corridor.switch < 0
                if row.opens:
                    row.sides = {line: row.sides[line] for line in bare}
                    _let_open(grid, corridor, row, investment)

    def describe(self, row: Row) -> str:
        what = (
            "remote control of the switch"
            if row.is_retrofit
            else "remote-controlled " * row.remote + "switch"
        )
        return f"{what} on line {row.line} at bus {row.bus}"

    def build(self, net: pp.pandapowerNet, builds: list[Build]) -> list[Element]:
        lines, own = net.line, net.switch[net.switch.et == "l"]
        ends = dict(
            zip(lines.index.tolist(), map(tuple, lines[list(_SIDES)].to_numpy().tolist()), strict=True)
        )
        standing, built = set(lines.index[flags(lines, "in_service")]), defaultdict(set)
        for line in lines.index[np.isin(texts(lines, "expansion_kind"), "line")].tolist():
            built[ends[line]].add(line)
        at_place = dict(zip(zip(own.bus.tolist(), own.element.tolist(), strict=True), own.index, strict=True))
        places_of, new = [], dict[tuple[int, int], Build]()
        for build in builds:
            # Each line gets one unless it has been replaced, and so does what has been built between its ends.
            places = [
                (lines.at[line, side], line)
                for old, side in build.row.sides.items()
                for line in sorted(({old} | built[ends[old]]) & standing or {old}, key=lines.index.get_loc)
            ]
            new = {place: build for place in places if place not in at_place} | new
            places_of.append(places)
        if new:
            ordered = [place for place in dict.fromkeys(chain(*places_of)) if place in new]
            owners = [new[place] for place in ordered]
            names = [self.label(build) for build in owners]
            indices = pp.create_switches(
                net, *map(list, zip(*ordered, strict=True)), "l", type="LBS", name=names
            )
            self.mark(net, "switch", indices, owners)
            at_place |= zip(ordered, indices, strict=True)
        remote = [
            at_place[place]
            for build, places in zip(builds, places_of, strict=True)
            for place in places * build.row.remote
        ]
        if remote:
            cells = net.switch.reindex(columns=[REMOTE])[REMOTE].astype(object)
            net.switch[REMOTE] = cells.mask(cells.index.isin(remote), True)
        return [("switch", int(at_place[places[0]])) for places in places_of]


def _side(grid: Grid, line: int, bus: int) -> str:
    """Return the column of a line's end that is on the busbar of this bus."""
    nodes = [grid.node_of[own] for own in grid.branch_of["line", line].buses]
    return _SIDES[nodes.index(grid.node_of[bus])]


def _let_open(grid: Grid, corridor: Corridor, row: Row, investment: int) -> None:
    for at, member in enumerate(corridor.members):
        if side := row.sides.get(member.element[1]):
            line = replace(grid.branch_of[member.element], hangs_at=1 - _SIDES.index(side))
            grid.branch_of[member.element], corridor.members[at] = line, grid.aligned(corridor, line)
    corridor.switch = investment
    if grid.reconfigure:
        corridor.mode = SWITCHABLE
    corridor.is_held = not grid.reconfigure
