"""New secondary stations: a transformer at a bus of the grid below, and the cable that feeds it.

A station is read and built as a candidate line and a candidate transformer with one investment, which meet at a new
inner node.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandapower as pp

from pp_expansion.network.kinds import line, trafo
from pp_expansion.network.kinds.base import Build, Kind, add_inner_bus
from pp_expansion.network.kinds.inheritance import Neighbours
from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.columns import EMERGENCY_LOADING
from pp_expansion.network.read.reader import Reader
from pp_expansion.network.tables.cells import Row
from pp_expansion.network.tables.rows import add_row
from pp_expansion.network.tables.schema import COURSE, Column, bus_column, candidate_table, documented

TABLE = candidate_table(
    "station",
    "New stations: a transformer at lv_bus, and a cable to it from hv_bus. Those at one lv_bus exclude each other.",
    bus_column("hv_bus", "The bus above at which its cable starts."),
    bus_column("lv_bus", "The bus below at which it stands."),
    Column("std_type", str, "Transformer type.", required=True, std_type_of="trafo"),
    Column("line_type", str, "Type of the cable.", required=True, std_type_of="line"),
    Column("length_km", float, "Length of the cable.", "km", required=True, above=0),
    Column("oltc", bool, "True lets the plan move the type's tap in each scenario.", default=False),
    replace(COURSE, is_later=False),
)
_FROM_NEAREST_TRAFO = ("shift_degree", "vector_group", "max_loading_percent", EMERGENCY_LOADING)
"""The cells that a station's transformer is planned with from the nearest transformer that is like it."""
CABLE = "candidate_station_cable"
"""The table name in the Element of a station's cable. No table has this name; the index is that of the station."""


@documented(TABLE)
def create_candidate_station(
    net: pp.pandapowerNet,
    hv_bus: int,
    lv_bus: int,
    std_type: str,
    line_type: str,
    length_km: float,
    cost: float,
    **columns: Any,
) -> int:
    """Offer a new station. It takes over part of a grid, if a line there can be opened."""
    values = {"hv_bus": hv_bus, "lv_bus": lv_bus, "std_type": std_type, "line_type": line_type}
    return add_row(net, TABLE, values | {"length_km": length_km, "cost": cost} | columns)


class Station(Kind):
    """Two options that are bought together: one for the cable, and one for the transformer."""

    name = "station"
    table = TABLE

    def read(self, reader: Reader, rows: list[Row]) -> None:
        if not rows:
            return
        new_lines = line.NewLines(reader.net)
        neighbours = Neighbours(reader.net, "trafo", ("hv_bus", "lv_bus"))
        inner_nodes: dict[tuple[int, int], int] = {}
        for row in rows:
            row.trafo, row.cable = _as_rows(row)
            fault = (
                trafo.row_fault(reader, row.trafo)
                or line.type_fault(reader.net, row.line_type)
                or line.course_fault(row)
            )
            if fault:
                reader.faults.add(TABLE.name, row.index, fault)
                continue
            alike = neighbours.nearest_like(row.hv_bus, row.lv_bus)
            row.trafo.cells = trafo.planned_cells(reader.net, row.trafo, {})
            row.trafo.cells |= {name: alike[name] for name in _FROM_NEAREST_TRAFO if name in alike}
            row.cable.cells = new_lines.planned_cells(row.cable, {})
            if row.oltc and (fault := trafo.oltc_fault(row.trafo)):
                reader.faults.add(TABLE.name, row.index, fault)
                continue
            if (row.hv_bus, row.lv_bus) not in inner_nodes:
                inner_nodes[row.hv_bus, row.lv_bus] = reader.grid.add_inner_node(row.hv_bus)
            self._add_options(reader, row, inner_nodes[row.hv_bus, row.lv_bus])

    def _add_options(self, reader: Reader, row: Row, inner: int) -> None:
        """Offer the cable to a station's inner node, and the transformer from there."""
        investment = reader.investments.add(self.name, row, exclusive=f"one station at bus {row.lv_bus}")
        for table, element, buses, cells in (
            ("line", (CABLE, row.index), (row.hv_bus, inner), row.cable.cells),
            ("trafo", (TABLE.name, row.index), (inner, row.lv_bus), row.trafo.cells),
        ):
            branch = reader.grid.make_branch(table, element, buses, cells)
            corridor = reader.grid.bundle(TABLE.name, buses)
            reader.add_branch(corridor, branch, investment, inner, None, replaces=False)

    def describe(self, row: Row) -> str:
        return f"station of {row.std_type} at bus {row.lv_bus}, with {row.length_km:.3g} km from bus {row.hv_bus}"

    def build(self, net: pp.pandapowerNet, builds: list[Build]) -> list[Element]:
        elements = []
        for build in builds:
            row = build.row
            inner = add_inner_bus(net, self.label(build), row.hv_bus, row.lv_bus)
            self.mark(net, "bus", [inner], [build])
            cable_row = Row(**vars(row.cable) | {"to_bus": inner})
            line.create_lines(self, net, [replace(build, row=cable_row)])
            trafo_row = Row(**vars(row.trafo) | {"hv_bus": inner})
            elements += trafo.create_trafos(self, net, [replace(build, row=trafo_row)])
        return elements

    def further_elements(self, net: pp.pandapowerNet, row: Row, built: Element) -> dict[Element, Element]:
        inner = net.trafo.at[built[1], "hv_bus"]
        cable = net.line.index[net.line.to_bus == inner][0]
        return {(CABLE, row.index): ("line", int(cable))}


def _as_rows(row: Row) -> tuple[Row, Row]:
    """Return a station as a row of candidate_trafo and a row of candidate_line.

    The inner bus does not exist yet, so hv_bus stands for it in both.
    """
    shared = vars(row) | dict.fromkeys(("replaces", "line", "follows", "mode", "max_loading_percent"))
    cable = {
        "from_bus": row.hv_bus,
        "to_bus": row.hv_bus,
        "std_type": row.line_type,
        "maintenance_per_year": 0.0,
    }
    return Row(**shared, parallel=1), Row(**shared | cable, parallel=1)
