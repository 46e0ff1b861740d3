"""Switches on existing lines: to open a line that has none, to isolate faults, and for remote control.

Without outages a switch is only of use if it lets the plan open a corridor. With them it is also switchgear, which
`security/circuits.py` reads from the same rows.
"""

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
from pp_expansion.network.read.customers import has_outages
from pp_expansion.network.read.grid import Grid
from pp_expansion.network.read.reader import Reader
from pp_expansion.network.tables.cells import Row
from pp_expansion.network.tables.rows import add_row, add_rows
from pp_expansion.network.tables.schema import Column, candidate_table, documented

Place = tuple[int, int]
"""Where a switch stands: its bus and its line."""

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
    """An investment that lets a corridor be opened, or that only adds switchgear for outages.

    `read` keeps on a row: its `bus`; `sides`, the column of that end by the index of each line that gets a switch;
    `is_retrofit`, whether a switch stands there already; and `opens`, whether the corridor needs it to be opened.
    """

    name = "switch"
    table = TABLE

    def read(self, reader: Reader, rows: list[Row]) -> None:
        if not rows:
            return
        grid = reader.grid
        graph = Graph(np.array([edge.ends for edge in grid.edges]), len(grid.nodes))
        supplied = graph.supplied(np.array([edge.closed_today for edge in grid.edges], bool))
        taken = _line_switches(reader.net)
        lines_with_switch = {line for _, line in taken}
        for_outages = has_outages(reader.net, reader.horizon)
        offered_by: dict[tuple, int] = {}
        for row in rows:
            if reader.is_dead(("line", row.line), TABLE.name, row):
                continue
            corridor = grid.corridor_of["line", row.line]
            switchable = {
                index: cell(grid.rows[table, index], "switchable", None) for table, index in corridor.elements
            }
            from_bus, to_bus = grid.branch_of["line", row.line].buses
            row.bus = to_bus if row.side == "to" else from_bus
            row.sides = {line: _side(grid, line, row.bus) for line in switchable}
            row.is_retrofit = (row.bus, row.line) in taken
            unswitched = [
                line for line, mark in switchable.items() if mark is None and line not in lines_with_switch
            ]
            why_not = _why_it_cannot_open(corridor, switchable, unswitched, supplied[corridor.ends[0]])
            # For outages, each end of a corridor can have one offer with remote control and one without.
            offer = (id(corridor), grid.node_of[row.bus], row.remote) if for_outages else (id(corridor),)
            if offer in offered_by:
                message = f"row {offered_by[offer]} offers a switch for {corridor.name} too."
                reader.faults.add(TABLE.name, row.index, message)
            elif why_not and not for_outages:
                reader.pass_over(TABLE.name, row, why_not)
            elif row.is_retrofit and not row.remote and not unswitched:
                reader.pass_over(TABLE.name, row, f"line {row.line} has a switch at bus {row.bus} already.")
            else:
                offered_by[offer] = row.index
                investment = reader.investments.add(self.name, row)
                row.opens = not why_not and corridor.switch < 0
                if row.opens:
                    row.sides = {line: row.sides[line] for line in unswitched}
                    _let_open(grid, corridor, row, investment)

    def describe(self, row: Row) -> str:
        if row.is_retrofit:
            what = "remote control of the switch"
        elif row.remote:
            what = "remote-controlled switch"
        else:
            what = "switch"
        return f"{what} on line {row.line} at bus {row.bus}"

    def build(self, net: pp.pandapowerNet, builds: list[Build]) -> list[Element]:
        switch_at = _line_switches(net)
        places_of = _places_to_equip(net, builds)
        first_build_at: dict[Place, Build] = {}
        for build, places in zip(builds, places_of, strict=True):
            for place in places:
                if place not in switch_at:
                    first_build_at.setdefault(place, build)
        if first_build_at:
            buses = [bus for bus, _ in first_build_at]
            lines = [line for _, line in first_build_at]
            names = [self.label(build) for build in first_build_at.values()]
            indices = pp.create_switches(net, buses, lines, "l", type="LBS", name=names)
            self.mark(net, "switch", indices, list(first_build_at.values()))
            switch_at.update(zip(first_build_at, indices, strict=True))
        remote = []
        for build, places in zip(builds, places_of, strict=True):
            if build.row.remote:
                remote += [switch_at[place] for place in places]
        if remote:
            cells = net.switch.reindex(columns=[REMOTE])[REMOTE].astype(object)
            net.switch[REMOTE] = cells.mask(cells.index.isin(remote), True)
        return [("switch", int(switch_at[places[0]])) for places in places_of]


def _line_switches(net: pp.pandapowerNet) -> dict[Place, int]:
    """Return the index of the line switch at each place that has one."""
    switches = net.switch[net.switch.et == "l"]
    places = zip(switches.bus.tolist(), switches.element.tolist(), strict=True)
    return dict(zip(places, switches.index, strict=True))


def _places_to_equip(net: pp.pandapowerNet, builds: list[Build]) -> list[list[Place]]:
    """Return for each build the places that need a switch.

    Each line of the row needs one unless it has been replaced, and so does what has been built between its ends.
    """
    lines = net.line
    bus_pairs = map(tuple, lines[list(_SIDES)].to_numpy().tolist())
    ends_of = dict(zip(lines.index.tolist(), bus_pairs, strict=True))
    in_service = set(lines.index[flags(lines, "in_service")])
    built_between = defaultdict(set)
    for line in lines.index[np.isin(texts(lines, "expansion_kind"), "line")].tolist():
        built_between[ends_of[line]].add(line)
    places_of = []
    for build in builds:
        places = []
        for old, side in build.row.sides.items():
            standing = ({old} | built_between[ends_of[old]]) & in_service
            for line in sorted(standing or {old}, key=lines.index.get_loc):
                places.append((lines.at[line, side], line))
        places_of.append(places)
    return places_of


def _why_it_cannot_open(
    corridor: Corridor, switchable: dict[int, Any], unswitched: list[int], is_supplied: bool
) -> str | None:
    """Return why a new switch gives the plan no new way to open a corridor; None if it does give one.

    `switchable` has that cell of each line, or None. The `unswitched` lines have neither that cell nor a switch.
    """
    if any(mark is not None and not mark for mark in switchable.values()):
        return f"switchable is False for {corridor.name}."
    if not unswitched:
        return f"{corridor.name} can be opened already."
    if not is_supplied:
        return f"{corridor.name} has no supply today."
    return None


def _side(grid: Grid, line: int, bus: int) -> str:
    """Return the column of a line's end that is on the busbar of this bus."""
    nodes = [grid.node_of[end_bus] for end_bus in grid.branch_of["line", line].buses]
    return _SIDES[nodes.index(grid.node_of[bus])]


def _let_open(grid: Grid, corridor: Corridor, row: Row, investment: int) -> None:
    """Make a corridor one that can be opened once the investment is built. Its lines then hang on their other end."""
    for position, member in enumerate(corridor.members):
        if side := row.sides.get(member.element[1]):
            line = replace(grid.branch_of[member.element], hangs_at=1 - _SIDES.index(side))
            corridor.members[position] = grid.aligned(corridor, line)
            grid.branch_of[member.element] = line
    corridor.switch = investment
    if grid.reconfigure:
        corridor.mode = SWITCHABLE
    corridor.is_held = not grid.reconfigure
