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
"""Cells of a regulator, for the columns that net.trafo has. Zero-sequence current passes through like any other."""
_REACTANCE_FACTOR = 8.0
"""The default reactance over range² times the impedance upstream. runpp starts flat, and diverges with too little."""
_RATING_FACTOR = 2
"""A regulator's rating over that of all lines in its corridor together, so that it never limits them."""
_MOST_RATING_MVA = 500.0
"""The cap on that rating."""
_GRID_ABOVE = -1
"""The node that the corridor of an infeed comes from."""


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
    """Return the mask of the rows of a table that a plan has built as regulators."""
    return np.isin(texts(rows, "expansion_kind"), Regulator.name)


def is_regulator(cells: dict[str, Any]) -> bool:
    """Return whether a row of net.trafo is a regulator from an earlier plan, and so counts as a part of its line."""
    return cell(cells, "expansion_kind", "") == Regulator.name


class Regulator(Kind):
    """An option that puts a tapped reactance at one end of a corridor."""

    name = "regulator"
    table = TABLE

    def read(self, reader: Reader, rows: list[Row]) -> None:
        if not rows:
            return
        impedances = _impedances_to_infeed(reader)
        for row in rows:
            if line := _regulated_line(reader, row):
                self._add_option(reader, row, line, impedances)

    def _add_option(self, reader: Reader, row: Row, element: Element, impedances: dict[int, float]) -> None:
        """Offer a regulator on a line or candidate line. Its row keeps the `bus`, `lines`, `sn_mva` and `x_pu`."""
        grid = reader.grid
        corridor = grid.corridor_of[element]
        line = grid.branch_of[element]
        from_bus, to_bus = line.buses
        if row.route is not None:
            # The line may be another row on the route, with its ends the other way round.
            route = reader.net.candidate_line.loc[row.route]
            if route.from_bus is not None and from_bus != route.from_bus:
                from_bus, to_bus = to_bus, from_bus
        row.bus = to_bus if row.side == "to" else from_bus
        branches = corridor.branches
        row.lines = [branch.element for branch in branches]
        row.sn_mva = min(_RATING_FACTOR * sum(branch.max_current[0] for branch in branches), _MOST_RATING_MVA)
        if row.x_ohm is None:
            upstream = max(impedances.get(node, 0.0) for node in corridor.ends) + abs(1 / line.y_01)
            row.x_pu = _REACTANCE_FACTOR * (row.range_percent / 100) ** 2 * upstream
        else:
            row.x_pu = row.x_ohm / grid.vn_kv[row.bus] ** 2
        end = corridor.ends.index(grid.node_of[row.bus])
        tap = Tap(end, row.range_percent / 100 / row.steps, -row.steps, row.steps)
        booster = Booster(row.x_pu, tap, row.sn_mva, grid.voltage_factors(row.bus)[HIGHEST])
        corridor.options.append(Option(reader.investments.add(self.name, row), "regulator", booster))

    def describe(self, row: Row) -> str:
        return f"range of {row.range_percent:g} % at bus {row.bus}"

    def build(self, net: pp.pandapowerNet, builds: list[Build]) -> list[Element]:
        elements = []
        for build in builds:
            row = build.row
            name = self.label(build)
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
        """Move the lines of the corridor and their switches to the regulator's inner bus, also those built later."""
        _, trafo = built[TABLE.name, row.index]
        inner = int(net.trafo.at[trafo, "hv_bus"])
        elements = [built.get(element, element) for element in row.lines]
        lines = [index for table, index in elements if table == "line"]
        switches = net.switch.index[(net.switch.et == "l") & net.switch.element.isin(lines)]
        for rows, indices, column in (
            (net.line, lines, "from_bus"),
            (net.line, lines, "to_bus"),
            (net.switch, switches, "bus"),
        ):
            for index in indices:
                if rows.at[index, column] == row.bus:
                    set_cell(rows, index, column, inner)


def _regulated_line(reader: Reader, row: Row) -> Element | None:
    """Return the line or candidate line that a row is for; None if the row cannot be used."""
    if (row.line is None) == (row.route is None):
        reader.faults.add(TABLE.name, row.index, "needs either line or route.")
        return None
    element = ("line", row.line) if row.route is None else _offered_on_route(reader, row.route)
    if element is None:
        if not row.must_build:
            return None
        element = ("candidate_line", row.route)  # is_dead reports it
    if reader.is_dead(element, TABLE.name, row):
        return None
    buses = set(reader.grid.branch_of[element].buses)
    if any(set(branch.buses) != buses for branch in reader.grid.corridor_of[element].branches):
        reader.faults.add(TABLE.name, row.index, "its line runs in parallel with one between other buses.")
        return None
    return element


def _impedances_to_infeed(reader: Reader) -> dict[int, float]:
    """Return by node the impedance to the nearest infeed that exists today, in pu."""
    graph = nx.MultiGraph()
    graph.add_node(_GRID_ABOVE)
    graph.add_edges_from(
        (infeed.ends for infeed in reader.grid.infeeds.values() if infeed.members), weight=0.0
    )
    for corridor in reader.grid.corridors:
        graph.add_edge(*corridor.ends, weight=abs(1 / corridor.branches[0].y_01))
    return nx.single_source_dijkstra_path_length(graph, _GRID_ABOVE)


def _offered_on_route(reader: Reader, index: int) -> Element | None:
    """Return any line that this plan may build on the route of a candidate_line row."""
    if ("candidate_line", index) in reader.grid.corridor_of:
        return "candidate_line", index
    rows = reader.rows["candidate_line"]
    ends = next(({row.from_bus, row.to_bus} for row in rows if row.index == index), None)
    for row in rows:
        is_on_route = row.line is None and {row.from_bus, row.to_bus} == ends
        if is_on_route and ("candidate_line", row.index) in reader.grid.corridor_of:
            return "candidate_line", row.index
    return None
