"""The existing grid: buses fused into nodes, and elements bundled into corridors."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from typing import Any

import networkx as nx
import numpy as np
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults, listing
from pp_expansion.model.problem import CLOSED, NODE, OPEN, SWITCHABLE
from pp_expansion.network.read.branches import (
    Branch,
    Element,
    line_branch,
    switch_branch,
    tap_fault,
    trafo_branch,
)
from pp_expansion.network.read.columns import active, cell, flags, label, numbers, voltage_limits
from pp_expansion.network.read.corridors import Corridor, Infeed, shared_tap

BRANCH_TABLES = {"line": ("l", "from_bus", "to_bus"), "trafo": ("t", "hv_bus", "lv_bus")}
"""Switch code and bus columns of each table."""


class Grid:
    """Nodes and corridors of a checked net. The kinds of asset add their options to the corridors."""

    def __init__(self, net: pandapowerNet, reconfigure: bool, faults: Faults, notes: list[str]) -> None:
        self._net, self.reconfigure = net, reconfigure
        self.vn_kv: dict[int, float] = net.bus.vn_kv.to_dict()
        self.buses_of = _fuse_buses(net)
        self.node_of = {bus: node for node, buses in enumerate(self.buses_of) for bus in buses}
        self.nodes = self._read_nodes()
        self.infeeds: dict[int, Corridor] = {}
        self.corridors: list[Corridor] = []
        self.corridor_of: dict[Element, Corridor] = {}
        self.branch_of: dict[Element, Branch] = {}
        self.rows: dict[Element, dict[str, Any]] = {}
        self._bundles: dict[tuple[str, frozenset[int]], Corridor] = {}

        self._read_infeeds(faults)
        for table in BRANCH_TABLES:
            self._read_branches(table, faults, notes)
        self._read_impedance_switches()
        for corridor in self.corridors:
            _check_parallel(corridor, faults, notes)

    @property
    def edges(self) -> list[Corridor]:
        """Infeeds, then corridors: the order of a Problem's edges."""
        return [*self.infeeds.values(), *self.corridors]

    def infeed_at(self, bus: int) -> Corridor:
        node = self.node_of[bus]
        return self.infeeds.setdefault(node, Corridor((-1, node), mode=SWITCHABLE))

    def bundle(self, table: str, buses: tuple[int, int]) -> Corridor:
        """Return the corridor in which elements between these buses run in parallel, new if there is none."""
        ends = (self.node_of[buses[0]], self.node_of[buses[1]])
        key = (table, frozenset(ends))
        if key not in self._bundles:
            self._bundles[key] = Corridor(ends, mode=SWITCHABLE)
            self.corridors.append(self._bundles[key])
        return self._bundles[key]

    def describe(self, corridor: Corridor) -> str:
        """Name a corridor for a reader who knows the grid, but not its candidates."""
        buses = [self.buses_of[node][0] for node in corridor.ends if node >= 0]
        if len(buses) == 1:
            return f"the infeed at {label(self._net, 'bus', buses[0])}"
        if corridor.members:
            return label(self._net, *corridor.elements[0]) if len(corridor.members) == 1 else corridor.name
        return f"the new {corridor.elements[0][0].removeprefix('candidate_')} from bus {buses[0]} to bus {buses[1]}"

    def aligned(self, corridor: Corridor, branch: Branch) -> Branch:
        return branch if self.node_of[branch.buses[0]] == corridor.ends[0] else branch.reversed()

    def setpoint_range(self, bus: int, vm_pu: float, controllable: bool) -> tuple[float, float]:
        node = self.nodes[self.node_of[bus]]
        return (node["v_min"] ** 0.5, node["v_max"] ** 0.5) if controllable else (vm_pu, vm_pu)

    def _read_nodes(self) -> np.ndarray:
        net, nodes = self._net, np.zeros(len(self.buses_of), NODE)
        low, high = voltage_limits(net)
        live = flags(net.bus, "in_service")
        at = [self.node_of[bus] for bus in net.bus.index[live]]
        nodes["v_max"] = np.inf
        np.maximum.at(nodes["v_min"], at, low[live] ** 2)
        np.minimum.at(nodes["v_max"], at, high[live] ** 2)
        for shunt in net.shunt[active(net, "shunt")].to_dict("records"):
            vn_kv = self.vn_kv[shunt["bus"]]
            factor = shunt["step"] * (vn_kv / cell(shunt, "vn_kv", vn_kv)) ** 2
            _add_admittance(
                nodes, self.node_of[shunt["bus"]], complex(shunt["p_mw"], -shunt["q_mvar"]) * factor
            )
        for ward in net.ward[active(net, "ward")].to_dict("records"):
            _add_admittance(nodes, self.node_of[ward["bus"]], complex(ward["pz_mw"], -ward["qz_mvar"]))

        # runpp averages the shares of a bus's loads, and applies them to all the power at its node.
        loads = net.load[active(net, "load")]
        columns = [f"const_{part}_{power}_percent" for power in "pq" for part in "iz"]
        shares = loads[[]].assign(**{name: numbers(loads, name, 0) / 100 for name in columns})
        if shares.to_numpy().any():
            means = shares.groupby(loads.bus).mean()
            for bus in set(loads.bus):
                node = nodes[self.node_of[bus]]
                node["zip_p"], node["zip_q"] = means.loc[bus].to_numpy().reshape(2, 2)
                node["has_zip"] = means.loc[bus].any()
        return nodes

    def _read_infeeds(self, faults: Faults) -> None:
        table = self._net.ext_grid[active(self._net, "ext_grid")]
        for index, cells in zip(table.index, table.to_dict("records"), strict=True):
            setpoint = self.setpoint_range(
                cells["bus"], cells["vm_pu"], bool(cell(cells, "controllable", False))
            )
            corridor = self.infeed_at(cells["bus"])
            corridor.mode, corridor.closed_today = CLOSED, True
            node = self.nodes[
                corridor.ends[1]
            ]  # runpp's power of an infeed ignores the shares on its own bus
            node["has_zip"], node["zip_p"], node["zip_q"] = False, 0, 0
            if corridor.members and corridor.members[0].vm_pu != setpoint:
                faults.add(
                    "ext_grid",
                    index,
                    f"vm_pu or controllable differs from {corridor.name} on the same busbar.",
                )
            capacity, least = cell(cells, "max_s_mva", np.inf), cell(cells, "min_p_mw", -np.inf)
            corridor.members.append(Infeed(("ext_grid", int(index)), capacity, least, setpoint))

    def _read_branches(self, table: str, faults: Faults, notes: list[str]) -> None:
        code, *bus_columns = BRANCH_TABLES[table]
        net, switches, untapped = self._net, defaultdict(list), []
        for element, bus, closed in net.switch.loc[
            net.switch.et == code, ["element", "bus", "closed"]
        ].to_numpy():
            switches[element].append((bus, bool(closed)))
        for index, cells in zip(net[table].index, net[table].to_dict("records"), strict=True):
            element, buses = (table, int(index)), (int(cells[bus_columns[0]]), int(cells[bus_columns[1]]))
            self.rows[element] = cells
            in_service, own = bool(cells["in_service"]), switches[index]
            switchable = table == "line" and bool(cell(cells, "switchable", in_service and bool(own)))
            if not (in_service or switchable):
                continue
            if table == "trafo" and cell(cells, "oltc", False) and (fault := tap_fault(cells)):
                if cell(cells, "tap_side", None) is None and not cell(cells, "tap_step_percent", 0):
                    untapped.append(index)  # importers put other things into that column
                else:
                    faults.add(table, index, fault)
            branch = self.make_branch(table, element, buses, cells)
            joined = [in_service and bus in self.node_of and (bus, False) not in own for bus in buses]
            closed = all(joined)
            # A line that is closed today is opened at all its switches.
            held = [bool(own) and (bus, True) not in own for bus in buses] if closed else joined
            branch = replace(branch, hangs_at=held.index(True) if any(held) else None)
            nodes = [self.node_of.get(bus, -1) for bus in buses]
            if min(nodes) >= 0 and nodes[0] != nodes[1]:
                self._add_branch(branch, closed, switchable and self.reconfigure)
            elif closed:
                _add_admittance(self.nodes, nodes[0], branch.y_00 + 2 * branch.y_01 + branch.y_11, lost=True)
            elif branch.hangs_at is not None and (table == "line" or min(nodes) >= 0):
                _add_admittance(self.nodes, nodes[branch.hangs_at], branch.stub(branch.hangs_at), lost=True)
        if untapped:
            notes.append(f"oltc is True for trafo {listing(untapped)}, but there is no tap to move.")

    def make_branch(
        self, table: str, element: Element, buses: tuple[int, int], cells: dict[str, Any]
    ) -> Branch:
        if table == "line":
            return line_branch(element, buses, cells, self.vn_kv[buses[0]], self._net.f_hz)
        return trafo_branch(element, buses, cells, (self.vn_kv[buses[0]], self.vn_kv[buses[1]]))

    def _read_impedance_switches(self) -> None:
        switches = self._net.switch
        chosen = switches[
            (switches.et == "b") & flags(switches, "closed") & (numbers(switches, "z_ohm", 0) > 0)
        ]
        for index, bus, other, z_ohm in chosen[["bus", "element", "z_ohm"]].itertuples():
            if bus in self.node_of and other in self.node_of and self.node_of[bus] != self.node_of[other]:
                self._add_branch(switch_branch(index, (bus, other), z_ohm, self.vn_kv[bus]), True, False)

    def _add_branch(self, branch: Branch, closed: bool, switchable: bool) -> None:
        if closed:
            corridor = self.bundle(branch.element[0], branch.buses)
        else:
            corridor = Corridor(
                (self.node_of[branch.buses[0]], self.node_of[branch.buses[1]]), mode=SWITCHABLE
            )
            self.corridors.append(corridor)
        if not switchable:
            corridor.mode = CLOSED if closed else OPEN
        corridor.closed_today = closed
        corridor.members.append(self.aligned(corridor, branch))
        self.corridor_of[branch.element], self.branch_of[branch.element] = corridor, branch


def _add_admittance(nodes: np.ndarray, node: int, admittance: complex, lost: bool = False) -> None:
    nodes["g_lost"][node] += admittance.real * lost
    nodes["g"][node] += admittance.real
    nodes["b"][node] += admittance.imag


def _fuse_buses(net: pandapowerNet) -> list[list[int]]:
    graph = nx.Graph()
    graph.add_nodes_from(int(bus) for bus in net.bus.index[flags(net.bus, "in_service")])
    switches = net.switch
    fusing = (switches.et == "b") & flags(switches, "closed") & (numbers(switches, "z_ohm", 0) <= 0)
    pairs = switches.loc[fusing, ["bus", "element"]].to_numpy(dtype=int).tolist()
    graph.add_edges_from(pair for pair in pairs if pair[0] in graph and pair[1] in graph)
    return sorted(sorted(buses) for buses in nx.connected_components(graph))


def _check_parallel(corridor: Corridor, faults: Faults, notes: list[str]) -> None:
    first = corridor.members[0]
    for other in corridor.members[1:]:
        if abs((other.shift_degree - first.shift_degree + 180) % 360 - 180) > 1e-6:
            faults.add(
                "trafo",
                other.element[1],
                f"shift_degree differs from that of parallel trafo {first.element[1]}.",
            )
    if any(member.tap for member in corridor.members) and not shared_tap(corridor.members):
        notes.append(f"The taps of parallel {corridor.name} stay put: not all have oltc with the same step.")
