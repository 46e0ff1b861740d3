"""Voltage regulators: a tapped 1:1 transformer in series with a line."""

from __future__ import annotations

from typing import Any

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd

from pp_expansion.model.records import HIGHEST
from pp_expansion.network.kinds.base import Build, Kind, add_inner_bus, set_cell
from pp_expansion.network.kinds.inheritance import fill_rows
from pp_expansion.network.read.branches import Element, Tap
from pp_expansion.network.read.columns import cell, texts
from pp_expansion.network.read.corridors import Booster, Option
from pp_expansion.network.read.reader import Reader
from pp_expansion.network.tables.cells import Row
from pp_expansion.network.tables.rows import add_row, add_rows
from pp_expansion.network.tables.schema import Column, candidate_table, documented

TABLE = candidate_table(
    "regulator",
    "Voltage regulators, built as a new bus and a tapped transformer at one end of a line. They are "
    "lossless and never limit the line's current.",
    Column("line", int, "The existing line.", refers_to="line"),
    Column("route", int, "Instead of line: a new route, by any of its rows.", refers_to="candidate_line"),
    Column("side", str, "The end whose bus it regulates.", default="to", choices=("from", "to")),
    Column("range_percent", float, "Largest change of voltage, either way.", "%", 10.0, above=0, maximum=30),
    Column("steps", int, "Tap steps in each direction.", default=16, minimum=1),
    Column(
        "x_ohm",
        float,
        "Its reactance. By default about the least with which runpp converges.",
        "ohm",
        above=0,
    ),
)
_FURTHER_CELLS = {
    "vector_group": "YNyn",
    "vkr0_percent": 0.0,
    "mag0_percent": 1e9,
    "mag0_rx": 0.0,
    "si0_hv_partial": 0.5,
    "leakage_resistance_ratio_hv": 0.5,
    "leakage_reactance_ratio_hv": 0.5,
    "max_loading_percent": 100.0,
    "xn_ohm": 0.0,
}
"""For the columns that net.trafo has. Zero-sequence current passes through a regulator as any other does."""
_STIFFNESS = 8.0
"""runpp starts flat, and diverges unless the reactance is a few times range² times the impedance upstream."""


@documented(TABLE)
def create_candidate_regulator(
    net: pp.pandapowerNet, line: int | None, cost: float, range_percent: float = 10.0, **columns: Any
) -> int:
    """Offer a voltage regulator on a line. Options on one line exclude each other."""
    return add_row(net, TABLE, {"line": line, "cost": cost, "range_percent": range_percent} | columns)


@documented(TABLE, plural=True)
def create_candidate_regulators(
    net: pp.pandapowerNet, lines: Any, cost: Any, range_percent: Any = 10.0, **columns: Any
) -> np.ndarray:
    """Offer voltage regulators."""
    return add_rows(net, TABLE, {"line": lines, "cost": cost, "range_percent": range_percent} | columns)


def are_regulators(rows: pd.DataFrame) -> np.ndarray:
    """Return which rows of a table a plan has built as regulators."""
    return np.isin(texts(rows, "expansion_kind"), Regulator.name)


def is_regulator(cells: dict[str, Any]) -> bool:
    """Whether a row of net.trafo is one that an earlier plan has built. It counts as a part of its line."""
    return cell(cells, "expansion_kind", "") == Regulator.name


class Regulator(Kind):
    name = "regulator"
    table = TABLE

    def read(self, reader: Reader, rows: list[Row]) -> None:
        grid, distances = reader.grid, _distances(reader) if rows else {}
        for row in rows:
            if (row.line is None) == (row.route is None):
                reader.faults.add(TABLE.name, row.index, "needs either line or route.")
                continue
            element = ("line", row.line) if row.route is None else _offered_on_route(reader, row.route)
            if element is None and not row.must_build:
                continue
            element = element or ("candidate_line", row.route)
            if reader.is_dead(element, TABLE.name, row):
                continue
            corridor, line = grid.corridor_of[element], grid.branch_of[element]
            branches = corridor.branches
            if any(set(branch.buses) != set(line.buses) for branch in branches):
                reader.faults.add(
                    TABLE.name, row.index, "its line runs in parallel with one between other buses."
                )
                continue
            buses = line.buses
            if row.route is not None:
                route = reader.net.candidate_line.loc[row.route]
                buses = buses[::-1] if route.from_bus is not None and buses[0] != route.from_bus else buses
            # Kept on the row, so that what is built is what was modelled.
            row.bus = buses[row.side == "to"]
            row.lines = [branch.element for branch in branches]
            row.sn_mva = min(2 * sum(branch.max_current[0] for branch in branches), 500.0)
            end = corridor.ends.index(grid.node_of[row.bus])
            tap = Tap(end, row.range_percent / 100 / row.steps, -row.steps, row.steps)
            upstream = max(distances.get(node, 0.0) for node in corridor.ends) + abs(1 / line.y_01)
            row.x_pu = _STIFFNESS * (row.range_percent / 100) ** 2 * upstream
            row.x_pu = row.x_pu if row.x_ohm is None else row.x_ohm / grid.vn_kv[row.bus] ** 2
            booster = Booster(row.x_pu, tap, row.sn_mva, grid.voltage_factors(row.bus)[HIGHEST])
            corridor.options.append(Option(reader.investments.add(self.name, row), "regulator", booster))

    def describe(self, row: Row) -> str:
        return f"range of {row.range_percent:g} % at bus {row.bus}"

    def build(self, net: pp.pandapowerNet, builds: list[Build]) -> list[Element]:
        elements = []
        for build in builds:
            row, name = build.row, self.label(build)
            vn_kv = net.bus.at[row.bus, "vn_kv"]
            inner = add_inner_bus(net, name, row.bus, row.bus)
            index = pp.create_transformer_from_parameters(
                net,
                inner,
                row.bus,
                sn_mva=row.sn_mva,
                vn_hv_kv=vn_kv,
                vn_lv_kv=vn_kv,
                vkr_percent=0.0,
                vk_percent=100 * row.x_pu * row.sn_mva,
                pfe_kw=0.0,
                i0_percent=0.0,
                tap_side="lv",
                tap_neutral=0,
                tap_pos=0,
                tap_min=-row.steps,
                tap_max=row.steps,
                tap_step_percent=row.range_percent / row.steps,
                tap_changer_type="Ratio",
                oltc=True,
                name=name,
            )
            fill_rows(
                net.trafo, [index], [_FURTHER_CELLS | {"vk0_percent": net.trafo.at[index, "vk_percent"]}]
            )
            self.mark(net, "bus", [inner], [build])
            self.mark(net, "trafo", [index], [build])
            elements.append(("trafo", int(index)))
        return elements

    def keep_up(self, net: pp.pandapowerNet, row: Row, built: dict[Element, Element]) -> None:
        """Lead its lines through it, also those that are built beside them later."""
        inner = int(net.trafo.at[built[TABLE.name, row.index][1], "hv_bus"])
        elements = (built.get(element, element) for element in row.lines)
        lines = [index for table, index in elements if table == "line"]
        own_switches = net.switch.index[(net.switch.et == "l") & net.switch.element.isin(lines)]
        for table, indices, column in (
            (net.line, lines, "from_bus"),
            (net.line, lines, "to_bus"),
            (net.switch, own_switches, "bus"),
        ):
            for index in (index for index in indices if table.at[index, column] == row.bus):
                set_cell(table, index, column, inner)


def _distances(reader: Reader) -> dict[int, float]:
    """Impedance from each node to the nearest infeed that exists today, in pu."""
    graph = nx.MultiGraph()
    graph.add_node(-1)
    graph.add_edges_from((c.ends for c in reader.grid.infeeds.values() if c.members), weight=0.0)
    for corridor in reader.grid.corridors:
        graph.add_edge(*corridor.ends, weight=abs(1 / corridor.branches[0].y_01))
    return nx.single_source_dijkstra_path_length(graph, -1)


def _offered_on_route(reader: Reader, index: int) -> Element | None:
    """Return any line that this plan may build on the route of a candidate_line row."""
    if ("candidate_line", index) in reader.grid.corridor_of:
        return "candidate_line", index
    rows = reader.rows["candidate_line"]
    ends = next(({row.from_bus, row.to_bus} for row in rows if row.index == index), None)
    same = [
        ("candidate_line", row.index)
        for row in rows
        if row.line is None and {row.from_bus, row.to_bus} == ends
    ]
    return next((element for element in same if element in reader.grid.corridor_of), None)
