"""Lines: new routes, replacements and parallel circuits."""

from __future__ import annotations

import json
from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import pandapower as pp

from pp_expansion.network.kinds.base import Build, Kind, retire
from pp_expansion.network.kinds.following import declare, in_building_order
from pp_expansion.network.kinds.inheritance import (
    Cells,
    Neighbours,
    fill_rows,
    in_proportion,
    of_type,
    passed_on,
)
from pp_expansion.network.kinds.switchgear import add_switches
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
_ROUTE, _UPGRADE = ("from_bus", "to_bus"), ("line",)
_PARAMETERS = ("length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "max_i_ka")
_STATES = ("in_service", "switchable")
_HEATED = "endtemp_degree"
_ZERO_SEQUENCE = {"r0_ohm_per_km": "r_ohm_per_km", "x0_ohm_per_km": "x_ohm_per_km"}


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
    name = "line"
    table = TABLE

    def read(self, reader: Reader, rows: list[Row]) -> None:
        grid, lines = reader.grid, NewLines(reader.net)
        type_faults = {name: type_fault(reader.net, name) for name in {row.std_type for row in rows}}
        for row, earlier in in_building_order(reader, TABLE, rows, _place):
            if fault := type_faults[row.std_type] or _place_fault(reader, row):
                reader.faults.add(TABLE.name, row.index, fault)
                continue
            old = None if row.line is None else ("line", row.line)
            if old and reader.is_dead(old, TABLE.name, row):
                continue
            buses = grid.branch_of[old].buses if old else (row.from_bus, row.to_bus)
            corridor = grid.corridor_of[old] if old else grid.bundle("line", buses)
            slot, beside = (old, old) if old else _slot_and_neighbour(corridor, buses)
            cells = grid.rows[beside] if beside else {}
            if earlier:
                slot = old = (TABLE.name, earlier.index)
                buses, cells = grid.branch_of[old].buses, cells | earlier.cells
            # Kept on the row, so that what is built is what was modelled.
            row.cells = lines.planned_cells(row, cells)
            if row.line is not None:  # as they are today, since the line may be retired before this is built
                row.cells |= {name: cells[name] for name in _STATES if name in cells}
            branch = grid.make_branch("line", (TABLE.name, row.index), buses, row.cells)
            investment = declare(reader, self.name, row, earlier)
            reader.add_branch(corridor, branch, investment, slot, old, replaces=row.mode != "add")

    def describe(self, row: Row) -> str:
        circuits = (
            f"{row.parallel} x " * (row.parallel > 1) + "type " * (len(row.std_type) < 4) + row.std_type
        )
        relation = "beside" if row.mode == "add" else "in place of"
        if row.follows is not None:
            return f"{circuits} {relation} {TABLE.name} {row.follows}"
        if row.line is None:
            return f"{circuits} from bus {row.from_bus} to bus {row.to_bus}, {row.length_km:.3g} km"
        return f"{circuits} {relation} line {row.line}"

    def build(self, net: pp.pandapowerNet, builds: list[Build]) -> list[Element]:
        return create_lines(self, net, builds)


def create_lines(kind: Kind, net: pp.pandapowerNet, builds: list[Build]) -> list[Element]:
    rows = [build.row for build in builds]
    new_lines = NewLines(net)
    olds = [build.row.line if build.earlier is None else build.earlier for build in builds]
    lines = [new_lines.completed(row, old) for row, old in zip(rows, olds, strict=True)]
    if any(line["max_loading_percent"] != 100 for line in lines) and "max_loading_percent" not in net.line:
        net.line["max_loading_percent"] = 100.0
    indices = pp.create_lines_from_parameters(
        net,
        *([line[name] for line in lines] for name in (*_ROUTE, *_PARAMETERS)),
        name=[kind.label(build) for build in builds],
    )
    fill_rows(net.line, indices, lines)
    kind.mark(net, "line", indices, builds)
    add_switches(kind, net, "line", list(zip(indices, olds, builds, strict=True)))
    replacing = [(old, i) for row, old, i in zip(rows, olds, indices, strict=True) if row.mode != "add"]
    retire(net, "line", {old: new for old, new in replacing if old is not None})
    return [("line", int(index)) for index in indices]


class NewLines:
    """Makes rows of net.line from candidates, for a net that does not change meanwhile."""

    def __init__(self, net: pp.pandapowerNet) -> None:
        self._net, self._has_zero_sequence = net, "r0_ohm_per_km" in net.line
        self._end_temperature = float(np.fmax.reduce(numbers(net.line, _HEATED), initial=np.nan))
        self._types: dict[str, tuple[Cells, Cells]] = {}
        """All of a type's data, and the part that net.line has columns for."""

    @cached_property
    def _neighbours(self) -> Neighbours:
        return Neighbours(self._net, "line", _ROUTE)

    def planned_cells(self, row: Row, beside: Cells) -> Cells:
        """Return the cells that the power flow depends on, given the line that it replaces or runs beside, if any."""
        if row.std_type not in self._types:
            data = read_std_type(self._net, "line", row.std_type)
            self._types[row.std_type] = data, of_type(data, self._net.line.columns)
        std_type, typed_cells = self._types[row.std_type]
        own_limit = None if row.line is None else cell(beside, "max_loading_percent", None)
        zero_sequence, alike = {}, beside
        if self._has_zero_sequence and "r0_ohm_per_km" not in beside:
            alike = self._neighbours.nearest_like(row.from_bus, row.to_bus)
        if not alike.keys().isdisjoint(_ZERO_SEQUENCE):
            zero_sequence = in_proportion(alike, std_type, _ZERO_SEQUENCE)
        return {
            "df": beside.get("df", 1.0),
            "g_us_per_km": beside.get("g_us_per_km", 0.0),
            **({_HEATED: cell(beside, _HEATED, self._end_temperature)} if self._end_temperature > 0 else {}),
            **zero_sequence,
            **self._temperature(row, beside),
            **self._emergency_loading(row, beside),
            **typed_cells,
            "std_type": row.std_type,
            "length_km": row.length_km or beside["length_km"],
            "parallel": row.parallel,
            "max_loading_percent": row.max_loading_percent or own_limit or 100.0,
        }

    def _temperature(self, row: Row, beside: Cells) -> Cells:
        if not option(self._net, "consider_line_temperature"):
            return {}
        alike = (
            beside
            if LINE_TEMPERATURE[0] in beside
            else self._neighbours.nearest_like(row.from_bus, row.to_bus)
        )
        return {name: alike[name] for name in LINE_TEMPERATURE if name in alike}

    def _emergency_loading(self, row: Row, beside: Cells) -> Cells:
        if EMERGENCY_LOADING not in self._net.line:
            return {}
        alike = beside or self._neighbours.nearest_like(row.from_bus, row.to_bus)
        return {EMERGENCY_LOADING: cell(alike, EMERGENCY_LOADING, np.nan)}

    def completed(self, row: Row, line: int | None) -> Cells:
        """Add the other cells, and those that earlier stages may have changed. `line` is the one that it upgrades."""
        if line is not None:
            old = self._net.line.loc[line].to_dict()
            return passed_on(old) | row.cells | {"geo": old.get("geo")}
        ends = {name: getattr(row, name) for name in _ROUTE}
        own = {"in_service": True, "switchable": True, "geo": row.course or _straight(self._net, row)}
        return self._neighbours.nearest_like(*ends.values()) | row.cells | ends | own


def _place(row: Row) -> Hashable:
    return frozenset((row.from_bus, row.to_bus)) if row.line is None else row.line


def _slot_and_neighbour(corridor: Corridor, buses: tuple[int, int]) -> tuple[Hashable, Element | None]:
    """A new route is a rival of the upgrades of a line between the same buses."""
    same_route = (member.element for member in corridor.members if set(member.buses) == set(buses))
    return next(same_route, frozenset(buses)), next((member.element for member in corridor.members), None)


def type_fault(net: pp.pandapowerNet, type_name: str) -> str | None:
    std_type = read_std_type(net, "line", type_name)
    for name in _PARAMETERS[1:]:
        value = cell(std_type, name, -1)
        if value < 0 or (value == 0 and name in ("x_ohm_per_km", "max_i_ka")):
            return f'std_type "{type_name}" has no usable {name}.'
    return None


def course_fault(row: Row) -> str | None:
    is_sound = row.course is None or len(course_of(row.course)) >= 2
    return None if is_sound else "course must be a GeoJSON LineString, as in line.geo."


def _place_fault(reader: Reader, row: Row) -> str | None:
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
    one, other = grid.vn_kv[row.from_bus], grid.vn_kv[row.to_bus]
    if abs(one / other - 1) > 1e-6:
        return (
            f"from_bus {row.from_bus} ({one:g} kV) and to_bus {row.to_bus} ({other:g} kV) "
            "are on different voltage levels."
        )
    return None


def _straight(net: pp.pandapowerNet, row: Row) -> str | None:
    places = [net.bus.get("geo", {}).get(bus) for bus in (row.from_bus, row.to_bus)]
    if not all(isinstance(place, str) and "coordinates" in place for place in places):
        return None
    return json.dumps(
        {"coordinates": [json.loads(place)["coordinates"] for place in places], "type": "LineString"}
    )
