"""The existing grid: buses fused into nodes, and elements bundled into corridors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults
from pp_expansion.model.records import CLOSED, HIGHEST, OPEN, SWITCHABLE
from pp_expansion.network.read.branches import Branch, Element, line_branch
from pp_expansion.network.read.columns import cell, flags, label
from pp_expansion.network.read.controllers import Controllers
from pp_expansion.network.read.corridors import Corridor, shared_tap
from pp_expansion.network.read.nodes import fuse_buses, inner_node, read_nodes
from pp_expansion.network.read.options import option, warming
from pp_expansion.network.read.short_circuit import voltage_factors
from pp_expansion.network.read.tap_control import TapControllers, controlled_tap_fault
from pp_expansion.network.read.transformers import (
    Cells,
    moves_other_windings,
    tap_fault,
    trafo_branch,
    winding_branch,
    with_tap,
)

BRANCH_TABLES = {
    "line": ("l", "from_bus", "to_bus"),
    "trafo": ("t", "hv_bus", "lv_bus"),
    "trafo3w": ("t3", "hv_bus", "mv_bus", "lv_bus"),
}
"""Switch code and bus columns of each table."""


class Grid:
    """Nodes and corridors of a checked net. `read_grid` adds its elements, and the kinds of asset their options."""

    def __init__(self, net: pandapowerNet, reconfigure: bool, lv_tol_percent: int, faults: Faults) -> None:
        self._net, self.reconfigure = net, reconfigure
        self.vn_kv: dict[int, float] = net.bus.vn_kv.to_dict()
        self.buses_of = fuse_buses(net, flags(net.switch, "switchable"))
        """A node inside an element goes by one of the element's buses."""
        self.node_of = {bus: node for node, buses in enumerate(self.buses_of) for bus in buses}
        """It also has the nodes inside elements, under numbers that no bus has."""
        self.n_outer_nodes = len(self.buses_of)
        self.net_controllers = Controllers(net)
        self.nodes = read_nodes(net, self.node_of, self.n_outer_nodes, self.net_controllers, faults)
        self.infeeds: dict[int, Corridor] = {}
        self.corridors: list[Corridor] = []
        self.edges: list[Corridor] = []
        """Infeeds, then corridors: the order of a Problem's edges."""
        self.corridor_of: dict[Element, Corridor] = {}
        self.branch_of: dict[Element, Branch] = {}
        self.windings: dict[int, list[Corridor]] = {}
        """Of each three-winding transformer, in the order of SIDES."""
        self.rows: dict[Element, Cells] = {}
        self._bundles: dict[tuple[str, frozenset[int]], Corridor] = {}
        self.controllers = TapControllers(net, self.net_controllers)
        self._f_hz, self._lv_tol_percent = net.f_hz, lv_tol_percent
        self._names: dict[str, dict[int, object]] = {}

    def infeed_at(self, bus: int) -> Corridor:
        node = self.node_of[bus]
        if node not in self.infeeds:
            self.edges.insert(len(self.infeeds), infeed := Corridor((-1, node), mode=SWITCHABLE))
            self.infeeds[node] = infeed
        return self.infeeds[node]

    def has_infeed(self, node: int) -> bool:
        return node in self.infeeds and bool(self.infeeds[node].members)

    def bundle(self, table: str, buses: tuple[int, int]) -> Corridor:
        """Return the corridor in which elements between these buses run in parallel, new if there is none.

        Candidates that cannot share it are bundled under the name of their own table.
        """
        key = (table, frozenset(self.node_of[bus] for bus in buses))
        if key not in self._bundles:
            self._bundles[key] = self.new_corridor(buses)
        return self._bundles[key]

    def label(self, table: str, index: int) -> str:
        if table not in self._names:
            self._names[table] = dict(self._net[table].get("name", {}).items())
        return label(table, index, self._names[table].get(index))

    def describe(self, corridor: Corridor) -> str:
        """Name a corridor for a reader who knows the grid, but not its candidates."""
        buses = [self.buses_of[node][0] for node in corridor.ends if node >= 0]
        if len(buses) == 1:
            return f"the infeed at {self.label('bus', buses[0])}"
        if corridor.members:
            return self.label(*corridor.elements[0]) if len(corridor.members) == 1 else corridor.name
        return f"the new {corridor.elements[0][0].removeprefix('candidate_')} from bus {buses[0]} to bus {buses[1]}"

    def aligned(self, corridor: Corridor, branch: Branch) -> Branch:
        return branch if self.node_of[branch.buses[0]] == corridor.ends[0] else branch.reversed()

    def setpoint_range(self, bus: int, vm_pu: float, controllable: bool) -> tuple[float, float]:
        node = self.nodes[self.node_of[bus]]
        return (node["v_min"] ** 0.5, node["v_max"] ** 0.5) if controllable else (vm_pu, vm_pu)

    def voltage_factors(self, bus: int) -> tuple[float, float]:
        """Return those for the HIGHEST and the LOWEST short-circuit current."""
        return voltage_factors(self.vn_kv[bus], self._lv_tol_percent)

    def make_branch(
        self,
        table: str,
        element: Element,
        buses: tuple[int, int],
        cells: Cells,
        replaces: Element | None = None,
    ) -> Branch:
        """Model a line or a two-winding transformer. One that `replaces` another takes over its controller."""
        vn_kv = (self.vn_kv[buses[0]], self.vn_kv[buses[1]])
        if table == "line":
            return self._make_line(element, buses, cells, vn_kv)
        make = partial(
            trafo_branch,
            element,
            buses,
            vn_kv=vn_kv,
            voltage_factor=self.voltage_factors(buses[1])[HIGHEST],
            net_sn_mva=self._net.sn_mva,
        )
        return self._with_tap(make, cells | {"hv_bus": buses[0], "lv_bus": buses[1]}, replaces or element)

    def _make_line(
        self, element: Element, buses: tuple[int, int], cells: Cells, vn_kv: tuple[float, float]
    ) -> Branch:
        """Only the power flow goes by its temperature."""
        cold = line_branch(element, buses, cells, vn_kv, self._f_hz)
        if (factor := warming(self._net, cells)) == 1:
            return cold
        warm = cells | {"r_ohm_per_km": cells["r_ohm_per_km"] * factor}
        return replace(line_branch(element, buses, warm, vn_kv, self._f_hz), in_faults=cold.in_faults)

    def make_winding(
        self, element: Element, side: str, buses: tuple[int, int], cells: Cells, replaces: Element
    ) -> Branch:
        vn_kv = (self.vn_kv[buses[0]], self.vn_kv[buses[1]])
        losses_at = option(self._net, "trafo3w_losses").lower()
        make = partial(winding_branch, element, side, buses, vn_kv=vn_kv, losses_at=losses_at)
        is_tapped = cell(cells, "tap_side", "") == side and not moves_other_windings(cells)
        return self._with_tap(make, cells, replaces) if is_tapped else make(cells)

    def _with_tap(self, make: Callable[[Cells], Branch], cells: Cells, controlled: Element) -> Branch:
        if controlled not in self.controllers:
            is_free = cell(cells, "oltc", False) and not tap_fault(cells)
            return with_tap(make, cells, None) if is_free else make(cells)
        if controlled_tap_fault(cells):
            return make(cells)
        control = self.controllers.read(controlled, cells, self.vn_kv, self.node_of)
        is_idle = control.watched < 0 or self.has_infeed(control.watched)
        return make(cells) if is_idle else with_tap(make, cells, control)

    def add_inner_node(self, bus: int, vm_pu: float = 0.0) -> int:
        """Add a node inside an element at this bus, and return the number that stands for it as a bus."""
        number = min(min(self.vn_kv), -1) - 1
        self.vn_kv[number], self.node_of[number] = self.vn_kv[bus], len(self.nodes)
        self.buses_of.append([bus])
        self.nodes = np.append(self.nodes, inner_node(vm_pu))
        return number

    def are_apart(self, buses: tuple[int, int]) -> bool:
        return all(bus in self.node_of for bus in buses) and self.node_of[buses[0]] != self.node_of[buses[1]]

    def add_branch(self, branch: Branch, closed: bool, switchable: bool) -> None:
        """Closed elements between the same nodes share a corridor, unless they are transformers that act apart."""
        table = branch.element[0]
        key = (table, frozenset(self.node_of[bus] for bus in branch.buses))
        if closed and (table == "line" or not switchable) and self.can_share(self._bundles.get(key), branch):
            self._join(self.bundle(table, branch.buses), branch, closed, switchable)
        else:
            self.add_apart(branch, closed, switchable)

    def can_share(self, corridor: Corridor | None, branch: Branch) -> bool:
        """Whether a branch has the phase shift and the controller of those that stand in a corridor."""
        if corridor is None or not corridor.members:
            return True
        first, other = corridor.members[0], self.aligned(corridor, branch)
        if abs((other.shift_degree - first.shift_degree + 180) % 360 - 180) > 1e-6:
            return False
        if not any(one.tap and one.tap.control for one in (first, other)):
            return True
        reaches = {one.tap and (one.tap.low, one.tap.high) for one in (first, other)}
        return len(reaches) == 1 and bool(shared_tap([first, other]))

    def new_corridor(self, buses: tuple[int, int]) -> Corridor:
        corridor = Corridor((self.node_of[buses[0]], self.node_of[buses[1]]), mode=SWITCHABLE)
        self.corridors.append(corridor)
        self.edges.append(corridor)
        return corridor

    def add_apart(self, branch: Branch, closed: bool, switchable: bool) -> Corridor:
        self._join(corridor := self.new_corridor(branch.buses), branch, closed, switchable)
        return corridor

    def _join(self, corridor: Corridor, branch: Branch, closed: bool, switchable: bool) -> None:
        if not (switchable and self.reconfigure):
            corridor.is_held = switchable and (corridor.is_held or not corridor.members)
            corridor.mode = CLOSED if closed else OPEN
        corridor.closed_today = closed
        corridor.members.append(self.aligned(corridor, branch))
        self.corridor_of[branch.element], self.branch_of[branch.element] = corridor, branch
