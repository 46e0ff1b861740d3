"""Switches on existing lines that have none, so that the plan can open them."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
import pandapower as pp

from pp_expansion.model.records import SWITCHABLE
from pp_expansion.model.topology import Graph
from pp_expansion.network.kinds.base import Build, Kind
from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.columns import cell, flags, texts
from pp_expansion.network.read.corridors import Corridor
from pp_expansion.network.read.reader import Reader
from pp_expansion.network.tables.cells import Row
from pp_expansion.network.tables.rows import add_row, add_rows
from pp_expansion.network.tables.schema import Column, candidate_table, documented

TABLE = candidate_table(
    "switch",
    "Load-break switches on lines that have none. Lines in parallel get one each, and cost covers them all.",
    Column("line", int, "The existing line.", required=True, refers_to="line"),
    Column("side", str, "The end at which it stands.", default="from", choices=("from", "to")),
)


@documented(TABLE)
def create_candidate_switch(net: pp.pandapowerNet, line: int, cost: float, **columns: Any) -> int:
    """Offer a switch on a line. The plan buys it if opening the line there pays."""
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
        for row in rows:
            if reader.is_dead(("line", row.line), TABLE.name, row):
                continue
            corridor = grid.corridor_of["line", row.line]
            marks = {
                index: cell(grid.rows[table, index], "switchable", None) for table, index in corridor.elements
            }
            # Kept on the row, so that what is built is what was modelled.
            row.lines = [index for index, mark in marks.items() if mark is None and index not in switched]
            if corridor.switch >= 0:
                other = reader.investments.items[corridor.switch].row.index
                reader.faults.add(
                    TABLE.name, row.index, f"row {other} offers a switch for {corridor.name} too."
                )
            elif any(mark is not None and not mark for mark in marks.values()):
                reader.pass_over(TABLE.name, row, f"switchable is False for {corridor.name}.")
            elif not row.lines:
                reader.pass_over(TABLE.name, row, f"{corridor.name} can be opened already.")
            elif not supplied[corridor.ends[0]]:
                reader.pass_over(TABLE.name, row, f"{corridor.name} has no supply today.")
            else:
                self._offer(reader, corridor, row)

    def _offer(self, reader: Reader, corridor: Corridor, row: Row) -> None:
        grid = reader.grid
        row.bus = grid.branch_of["line", row.line].buses[row.side == "to"]
        row.sides = {}
        for at, member in enumerate(corridor.members):
            if member.element[1] in row.lines:
                line = grid.branch_of[member.element]
                end = [grid.node_of[bus] for bus in line.buses].index(grid.node_of[row.bus])
                row.sides[member.element[1]] = ("from_bus", "to_bus")[end]
                grid.branch_of[member.element] = replace(line, hangs_at=1 - end)
                corridor.members[at] = grid.aligned(corridor, grid.branch_of[member.element])
        corridor.switch = reader.investments.add(self.name, row)
        if grid.reconfigure:
            corridor.mode = SWITCHABLE

    def describe(self, row: Row) -> str:
        return f"switch on line {row.line} at bus {row.bus}"

    def build(self, net: pp.pandapowerNet, builds: list[Build]) -> list[Element]:
        lines, firsts = net.line, []
        ends = dict(
            zip(
                lines.index.tolist(),
                map(tuple, lines[["from_bus", "to_bus"]].to_numpy().tolist()),
                strict=True,
            )
        )
        bare = set(lines.index[flags(lines, "in_service")]) - set(net.switch.element[net.switch.et == "l"])
        built = defaultdict(set)
        for line in lines.index[np.isin(texts(lines, "expansion_kind"), "line")].tolist():
            built[ends[line]].add(line)
        switches: list[tuple[int, int, Build]] = []
        for build in builds:
            # Each line gets one unless it has been replaced, and so does what has been built between its ends.
            sides = {
                line: side
                for old, side in build.row.sides.items()
                for line in sorted(({old} | built[ends[old]]) & bare, key=lines.index.get_loc)
            }
            bare -= set(sides)
            firsts.append(len(switches))
            switches += [(lines.at[line, side], line, build) for line, side in sides.items()]
        buses, elements, owners = (list(column) for column in zip(*switches, strict=True))
        names = [self.label(build) for build in owners]
        indices = pp.create_switches(net, buses, elements, "l", type="LBS", name=names)
        self.mark(net, "switch", indices, owners)
        return [("switch", int(indices[first])) for first in firsts]
