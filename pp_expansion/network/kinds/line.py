"""Lines: new routes, replacements and parallel circuits.

Each candidate is an option on the corridor between its buses. Its cells are worked out in two steps: `planned_cells`
fixes what the power flow depends on when the net is read, and `all_cells` adds the rest when the line is built.
"""

from __future__ import annotations

import json
from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import pandapower as pp

from pp_expansion.network.kinds.base import Build, Kind, declare, in_building_order
from pp_expansion.network.kinds.inheritance import (
    Cells,
    Neighbours,
    add_loading_column,
    fill_rows,
    in_proportion,
    of_type,
    passed_on,
)
from pp_expansion.network.kinds.takeover import take_over
from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.columns import EMERGENCY_LOADING, cell, course_of, numbers, read_std_type
from pp_expansion.network.read.corridors import Corridor
from pp_expansion.network.read.options import LINE_TEMPERATURE, option
from pp_expansion.network.read.reader import Reader
from pp_expansion.network.tables.cells import Row
from pp_expansion.network.tables.rows import add_row, add_rows
from pp_expansion.network.tables.schema import (
    COURSE,
    FOLLOWS,
    JOB,
    START_PLAN,
    Column,
    bus_column,
    candidate_table,
    documented,
)

TABLE = candidate_table(
    "line",
    "New routes, which have from_bus, to_bus and length_km, and upgrades, which have line.",
    bus_column("from_bus", "One end of a new route.", required=False),
    bus_column("to_bus", "Its other end.", required=False),
    Column("length_km", float, "Length. An upgrade without one is as long as its line.", "km", above=0),
    Column("line", int, "The existing line that is upgraded.", refers_to="line"),
    Column(
        "mode",
        str,
        "Whether an upgrade takes the place of its line, or of the row that it follows, or runs beside it.",
        choices=("replace", "add"),
    ),
    Column("std_type", str, "Line type.", required=True, std_type_of="line"),
    Column("parallel", int, "Number of new circuits; cost covers them all.", default=1, minimum=1),
    Column("max_loading_percent", float, "By default that of the upgraded line, or 100.", "%", above=0),
    START_PLAN,
    FOLLOWS,
    JOB,
    COURSE,
)
_ROUTE = ("from_bus", "to_bus")
_UPGRADE = ("line",)
_TYPE_PARAMETERS = ("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "max_i_ka")
_STATES = ("in_service", "switchable")
_END_TEMPERATURE = "endtemp_degree"
_ZERO_SEQUENCE = {"r0_ohm_per_km": "r_ohm_per_km", "x0_ohm_per_km": "x_ohm_per_km"}
"""The positive-sequence column for each zero-sequence column."""
_SHORTEST_TYPE_NAME = 4
"""A description puts the word "type" before a name with fewer characters, such as "2"."""
_SAME_LEVEL_TOLERANCE = 1e-6
"""The share by which the nominal voltages at the ends of a new route may differ."""


@documented(TABLE, without=_UPGRADE)
def create_candidate_line(
    net: pp.pandapowerNet,
    from_bus: int,
    to_bus: int,
    length_km: float,
    std_type: str,
    cost: float,
    **columns: Any,
) -> int:
    """Offer a line on a new route. Options for the same route exclude each other."""
    values = {
        "from_bus": from_bus,
        "to_bus": to_bus,
        "length_km": length_km,
        "std_type": std_type,
        "cost": cost,
    }
    return add_row(net, TABLE, values | columns)


@documented(TABLE, plural=True, without=_UPGRADE)
def create_candidate_lines(
    net: pp.pandapowerNet,
    from_buses: Any,
    to_buses: Any,
    length_km: Any,
    std_type: Any,
    cost: Any,
    **columns: Any,
) -> np.ndarray:
    """Offer lines on new routes."""
    values = {"from_bus": from_buses, "to_bus": to_buses, "length_km": length_km, "std_type": std_type}
    return add_rows(net, TABLE, values | {"cost": cost} | columns)


@documented(TABLE, without=_ROUTE)
def create_candidate_line_upgrade(
    net: pp.pandapowerNet,
    line: int,
    std_type: str,
    cost: float,
    mode: str = "replace",
    parallel: int = 1,
    **columns: Any,
) -> int:
    """Offer new circuits in place of an existing line, or beside it. Upgrades of one line exclude each other."""
    values = {"line": line, "std_type": std_type, "cost": cost, "mode": mode, "parallel": parallel}
    return add_row(net, TABLE, values | columns)


@documented(TABLE, plural=True, without=_ROUTE)
def create_candidate_line_upgrades(
    net: pp.pandapowerNet,
    lines: Any,
    std_type: Any,
    cost: Any,
    mode: Any = "replace",
    parallel: Any = 1,
    **columns: Any,
) -> np.ndarray:
    """Offer upgrades of existing lines."""
    values = {"line": lines, "std_type": std_type, "cost": cost, "mode": mode, "parallel": parallel}
    return add_rows(net, TABLE, values | columns)


class Line(Kind):
    """An option on a corridor: a line on a new route, or in place of or beside another."""

    name = "line"
    table = TABLE

    def read(self, reader: Reader, rows: list[Row]) -> None:
        new_lines = NewLines(reader.net)
        type_faults = {name: type_fault(reader.net, name) for name in {row.std_type for row in rows}}
        for row, earlier in in_building_order(reader, TABLE, rows, _place):
            if fault := type_faults[row.std_type] or _place_fault(reader, row):
                reader.faults.add(TABLE.name, row.index, fault)
            elif row.line is None or not reader.is_dead(("line", row.line), TABLE.name, row):
                self._add_option(reader, new_lines, row, earlier)

    def _add_option(self, reader: Reader, new_lines: NewLines, row: Row, earlier: Row | None) -> None:
        """Offer a sound row in its corridor, and keep its planned `cells` on it."""
        grid = reader.grid
        slot: Hashable
        predecessor: Element | None
        if row.line is None:
            predecessor = None
            buses = (row.from_bus, row.to_bus)
            corridor = grid.bundle("line", buses)
            slot = _slot_of_route(corridor, buses)
            beside = grid.rows[corridor.members[0].element] if corridor.members else {}
        else:
            slot = predecessor = ("line", row.line)
            buses = grid.branch_of[predecessor].buses
            corridor = grid.corridor_of[predecessor]
            beside = grid.rows[predecessor]
        if earlier:
            slot = predecessor = (TABLE.name, earlier.index)
            buses = grid.branch_of[predecessor].buses
            beside = beside | earlier.cells
        row.cells = new_lines.planned_cells(row, beside)
        if row.line is not None:  # today's states, since the line may be retired before its upgrade is built
            row.cells |= {name: beside[name] for name in _STATES if name in beside}
        branch = grid.make_branch("line", (TABLE.name, row.index), buses, row.cells)
        investment = declare(reader, self.name, row, earlier)
        reader.add_branch(corridor, branch, investment, slot, predecessor, replaces=row.mode != "add")

    def describe(self, row: Row) -> str:
        circuits = f"type {row.std_type}" if len(row.std_type) < _SHORTEST_TYPE_NAME else row.std_type
        if row.parallel > 1:
            circuits = f"{row.parallel} x {circuits}"
        relation = "beside" if row.mode == "add" else "in place of"
        if row.follows is not None:
            return f"{circuits} {relation} {TABLE.name} {row.follows}"
        if row.line is None:
            return f"{circuits} from bus {row.from_bus} to bus {row.to_bus}, {row.length_km:.3g} km"
        return f"{circuits} {relation} line {row.line}"

    def build(self, net: pp.pandapowerNet, builds: list[Build]) -> list[Element]:
        return create_lines(self, net, builds)


def create_lines(kind: Kind, net: pp.pandapowerNet, builds: list[Build]) -> list[Element]:
    """Add lines and their switches to the net, marked as of this kind, and retire the lines that they replace."""
    new_lines = NewLines(net)
    predecessors = [build.row.line if build.earlier is None else build.earlier for build in builds]
    lines = [new_lines.all_cells(build.row, old) for build, old in zip(builds, predecessors, strict=True)]
    add_loading_column(net.line, lines)
    columns = [[line[name] for line in lines] for name in (*_ROUTE, "length_km", *_TYPE_PARAMETERS)]
    indices = pp.create_lines_from_parameters(net, *columns, name=[kind.label(build) for build in builds])
    fill_rows(net.line, indices, lines)
    kind.mark(net, "line", indices, builds)
    take_over(kind, net, "line", indices, predecessors, builds)
    return [("line", int(index)) for index in indices]


class NewLines:
    """Makes rows of net.line from candidates, for a net that does not change meanwhile."""

    def __init__(self, net: pp.pandapowerNet) -> None:
        self._net = net
        self._has_zero_sequence = "r0_ohm_per_km" in net.line
        self._end_temperature = float(np.fmax.reduce(numbers(net.line, _END_TEMPERATURE), initial=np.nan))
        """The highest temperature of any line at the end of a short circuit, in °C; NaN if none has one."""
        self._types: dict[str, tuple[Cells, Cells]] = {}
        """By the name of a type: all its data, and the part that net.line has columns for."""

    @cached_property
    def _neighbours(self) -> Neighbours:
        return Neighbours(self._net, "line", _ROUTE)

    def planned_cells(self, row: Row, beside: Cells) -> Cells:
        """Return the cells of a candidate that the power flow depends on.

        `beside` has the cells of the line that it replaces or runs beside, and is empty if there is none.
        """
        if row.std_type not in self._types:
            data = read_std_type(self._net, "line", row.std_type)
            self._types[row.std_type] = data, of_type(data, self._net.line.columns)
        std_type, typed_cells = self._types[row.std_type]
        upgraded_limit = None if row.line is None else cell(beside, "max_loading_percent", None)
        return {
            "df": beside.get("df", 1.0),
            "g_us_per_km": beside.get("g_us_per_km", 0.0),
            **self._fault_temperature(beside),
            **self._zero_sequence(row, beside, std_type),
            **self._temperature(row, beside),
            **self._emergency_loading(row, beside),
            **typed_cells,
            "std_type": row.std_type,
            "length_km": row.length_km or beside["length_km"],
            "parallel": row.parallel,
            "max_loading_percent": row.max_loading_percent or upgraded_limit or 100.0,
        }

    def _nearest(self, row: Row) -> Cells:
        return self._neighbours.nearest_like(row.from_bus, row.to_bus)

    def _fault_temperature(self, beside: Cells) -> Cells:
        if self._end_temperature > 0:
            return {_END_TEMPERATURE: cell(beside, _END_TEMPERATURE, self._end_temperature)}
        return {}

    def _zero_sequence(self, row: Row, beside: Cells, std_type: Cells) -> Cells:
        alike = beside
        if self._has_zero_sequence and "r0_ohm_per_km" not in beside:
            alike = self._nearest(row)
        if alike.keys().isdisjoint(_ZERO_SEQUENCE):
            return {}
        return in_proportion(alike, std_type, _ZERO_SEQUENCE)

    def _temperature(self, row: Row, beside: Cells) -> Cells:
        if not option(self._net, "consider_line_temperature"):
            return {}
        alike = beside if LINE_TEMPERATURE[0] in beside else self._nearest(row)
        return {name: alike[name] for name in LINE_TEMPERATURE if name in alike}

    def _emergency_loading(self, row: Row, beside: Cells) -> Cells:
        if EMERGENCY_LOADING not in self._net.line:
            return {}
        alike = beside or self._nearest(row)
        return {EMERGENCY_LOADING: cell(alike, EMERGENCY_LOADING, np.nan)}

    def all_cells(self, row: Row, predecessor: int | None) -> Cells:
        """Return a candidate's planned cells, with the others from the line that it upgrades or else the nearest.

        The others are read only now, since earlier stages may have changed them.
        """
        if predecessor is not None:
            old = self._net.line.loc[predecessor].to_dict()
            return passed_on(old) | row.cells | {"geo": old.get("geo")}
        route = {
            "from_bus": row.from_bus,
            "to_bus": row.to_bus,
            "in_service": True,
            "switchable": True,
            "geo": row.course or _straight_course(self._net, row),
        }
        return self._nearest(row) | row.cells | route


def _place(row: Row) -> Hashable:
    """Return what a row must share with the row that it follows: its line, or the ends of its route."""
    return frozenset((row.from_bus, row.to_bus)) if row.line is None else row.line


def _slot_of_route(corridor: Corridor, buses: tuple[int, int]) -> Hashable:
    """Return the slot of a new route. It shares that of the upgrades of a line between the same buses."""
    for member in corridor.members:
        if set(member.buses) == set(buses):
            return member.element
    return frozenset(buses)


def type_fault(net: pp.pandapowerNet, type_name: str) -> str | None:
    """Return why no line can be built of a standard type, if there is a reason."""
    std_type = read_std_type(net, "line", type_name)
    for name in _TYPE_PARAMETERS:
        value = cell(std_type, name, -1)
        if value < 0 or (value == 0 and name in ("x_ohm_per_km", "max_i_ka")):
            return f'std_type "{type_name}" has no usable {name}.'
    return None


def course_fault(row: Row) -> str | None:
    """Return what is wrong with a row's course, if anything."""
    is_sound = row.course is None or len(course_of(row.course)) >= 2
    return None if is_sound else "course must be a GeoJSON LineString, as in line.geo."


def _place_fault(reader: Reader, row: Row) -> str | None:
    """Return what is wrong with the line or the route of a row, if anything."""
    grid = reader.grid
    if row.line is not None:
        old = grid.rows["line", row.line]
        if {row.from_bus, row.to_bus} - {None, old["from_bus"], old["to_bus"]}:
            return f"from_bus and to_bus are not the ends of line {row.line}. Leave them empty in an upgrade."
        return None
    if empty := [name for name in (*_ROUTE, "length_km") if getattr(row, name) is None]:
        return f"{empty[0]} is empty or NaN. A new route needs from_bus, to_bus and length_km; an upgrade needs line."
    if fault := course_fault(row):
        return fault
    if row.mode is not None and row.follows is None:
        return f'mode is "{row.mode}", but line is empty.'
    if grid.node_of[row.from_bus] == grid.node_of[row.to_bus]:
        return f"from_bus {row.from_bus} and to_bus {row.to_bus} are the same busbar."
    from_kv, to_kv = grid.vn_kv[row.from_bus], grid.vn_kv[row.to_bus]
    if abs(from_kv / to_kv - 1) > _SAME_LEVEL_TOLERANCE:
        return (
            f"from_bus {row.from_bus} ({from_kv:g} kV) and to_bus {row.to_bus} ({to_kv:g} kV) "
            "are on different voltage levels."
        )
    return None


def _straight_course(net: pp.pandapowerNet, row: Row) -> str | None:
    """Return the GeoJSON of a straight line between the ends of a route; None unless both have coordinates."""
    points = [net.bus.get("geo", {}).get(bus) for bus in (row.from_bus, row.to_bus)]
    if not all(isinstance(point, str) and "coordinates" in point for point in points):
        return None
    coordinates = [json.loads(point)["coordinates"] for point in points]
    return json.dumps({"coordinates": coordinates, "type": "LineString"})
