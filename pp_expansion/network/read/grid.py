"""The `Grid`: a net's buses fused into nodes, and its elements bundled into corridors.

`elements.py` fills it with what stands today, and the kinds of asset add their options. Its nodes and corridors
then become the nodes and edges of the Problem.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults
from pp_expansion.model.records import CLOSED, HIGHEST, OPEN, SWITCHABLE
from pp_expansion.network.read.branches import Branch, Element, line_branch
from pp_expansion.network.read.columns import Cells, cell, flags, label
from pp_expansion.network.read.controllers import Controllers
from pp_expansion.network.read.corridors import Corridor, shared_tap
from pp_expansion.network.read.nodes import fuse_buses, inner_node, read_nodes
from pp_expansion.network.read.options import option, temperature_factor
from pp_expansion.network.read.short_circuit import voltage_factors
from pp_expansion.network.read.tap_control import TapControllers, controlled_tap_fault
from pp_expansion.network.read.transformers import (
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
_SHIFT_TOLERANCE_DEGREE = 1e-6
"""Phase shifts that differ by no more than this are equal."""


class Grid:
    """Nodes and corridors of a checked net. `read_grid` adds its elements, and the kinds of asset their options."""

    def __init__(self, net: pandapowerNet, reconfigure: bool, lv_tol_percent: int, faults: Faults) -> None:
        self._net = net
        self._f_hz = net.f_hz
        self._lv_tol_percent = lv_tol_percent
        self.reconfigure = reconfigure
        """Whether the plan may change today's switch states."""

        self.vn_kv: dict[int, float] = net.bus.vn_kv.to_dict()
        """The nominal voltage of each bus."""
        self.buses_of = fuse_buses(net, flags(net.switch, "switchable"))
        """The buses of each node. A node inside an element goes by one of the element's buses."""
        self.node_of = {bus: node for node, buses in enumerate(self.buses_of) for bus in buses}
        """The node of each bus in service. Nodes inside elements are here too, under numbers that no bus has."""
        self.n_outer_nodes = len(self.buses_of)
        """How many nodes are made of buses. Those inside elements come after them."""
        self.net_controllers = Controllers(net)
        self.controllers = TapControllers(net, self.net_controllers)
        self.nodes = read_nodes(net, self.node_of, self.n_outer_nodes, self.net_controllers, faults)
        """The NODE records."""

        self.infeeds: dict[int, Corridor] = {}
        """The corridors from the grid above, by their node."""
        self.corridors: list[Corridor] = []
        """The corridors between two nodes."""
        self.edges: list[Corridor] = []
        """Infeeds, then corridors: the order of a Problem's edges."""
        self.corridor_of: dict[Element, Corridor] = {}
        self.branch_of: dict[Element, Branch] = {}
        """Each element's branch in the direction of its row, which may be against that of its corridor."""
        self.windings: dict[int, list[Corridor]] = {}
        """The corridors of each three-winding transformer, in the order of SIDES."""
        self.rows: dict[Element, Cells] = {}
        """The row of every line and transformer, in service or not."""
        self._bundles: dict[tuple[str, frozenset[int]], Corridor] = {}
        self._names: dict[str, dict[int, object]] = {}

    def infeed_at(self, bus: int) -> Corridor:
        """Return the corridor from the grid above to this bus, new and empty if there is none."""
        node = self.node_of[bus]
        if node not in self.infeeds:
            infeed = Corridor((-1, node), mode=SWITCHABLE)
            self.edges.insert(len(self.infeeds), infeed)
            self.infeeds[node] = infeed
        return self.infeeds[node]

    def has_infeed(self, node: int) -> bool:
        """Whether an infeed stands at the node today."""
        return node in self.infeeds and bool(self.infeeds[node].members)

    def bundle(self, table: str, buses: tuple[int, int]) -> Corridor:
        """Return the corridor in which elements between these buses run in parallel, new if there is none.

        Candidates that cannot share it are bundled under the name of their own table.
        """
        key = (table, frozenset(self.node_of[bus] for bus in buses))
        if key not in self._bundles:
            self._bundles[key] = self.new_corridor(buses)
        return self._bundles[key]

    def same_edges(self, other: Grid) -> Iterator[tuple[int, int]]:
        """Yield each edge with the edge that has one of its elements in another reading of the same net."""
        in_other = {
            (element, corridor.winding): edge
            for edge, corridor in enumerate(other.edges)
            for element in corridor.elements
        }
        for edge, corridor in enumerate(self.edges):
            for element in corridor.elements:
                if (element, corridor.winding) in in_other:
                    yield edge, in_other[element, corridor.winding]

    def label(self, table: str, index: int) -> str:
        """Call an element by its table and index, and by its name if that says more."""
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
        table, _ = corridor.elements[0]
        return f"the new {table.removeprefix('candidate_')} from bus {buses[0]} to bus {buses[1]}"

    def aligned(self, corridor: Corridor, branch: Branch) -> Branch:
        """Return the branch in the direction of the corridor."""
        return branch if self.node_of[branch.buses[0]] == corridor.ends[0] else branch.reversed()

    def setpoint_range(self, bus: int, vm_pu: float, controllable: bool) -> tuple[float, float]:
        """Return the lowest and the highest setpoint in pu of an infeed at this bus."""
        node = self.nodes[self.node_of[bus]]
        if controllable:
            return node["v_min"] ** 0.5, node["v_max"] ** 0.5
        return vm_pu, vm_pu

    def voltage_factors(self, bus: int) -> tuple[float, float]:
        """Return a bus's voltage factors for the HIGHEST and the LOWEST short-circuit current."""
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
        branch_from = partial(
            trafo_branch,
            element,
            buses,
            vn_kv=vn_kv,
            voltage_factor=self.voltage_factors(buses[1])[HIGHEST],
            net_sn_mva=self._net.sn_mva,
        )
        return self._with_tap(
            branch_from, cells | {"hv_bus": buses[0], "lv_bus": buses[1]}, replaces or element
        )

    def _make_line(
        self, element: Element, buses: tuple[int, int], cells: Cells, vn_kv: tuple[float, float]
    ) -> Branch:
        """Model a line. Its temperature counts in the power flow, but not in a short circuit."""
        cold = line_branch(element, buses, cells, vn_kv, self._f_hz)
        factor = temperature_factor(self._net, cells)
        if factor == 1:
            return cold
        warm = cells | {"r_ohm_per_km": cells["r_ohm_per_km"] * factor}
        return replace(line_branch(element, buses, warm, vn_kv, self._f_hz), fault_model=cold.fault_model)

    def make_winding(
        self, element: Element, side: str, buses: tuple[int, int], cells: Cells, replaces: Element
    ) -> Branch:
        """Model one winding of a three-winding transformer, under the controllers of the element that it `replaces`."""
        vn_kv = (self.vn_kv[buses[0]], self.vn_kv[buses[1]])
        losses_at = option(self._net, "trafo3w_losses").lower()
        branch_from = partial(winding_branch, element, side, buses, vn_kv=vn_kv, losses_at=losses_at)
        is_tapped = cell(cells, "tap_side", "") == side and not moves_other_windings(cells)
        return self._with_tap(branch_from, cells, replaces) if is_tapped else branch_from(cells)

    def _with_tap(self, branch_from: Callable[[Cells], Branch], cells: Cells, controlled: Element) -> Branch:
        """Model a transformer, with a tap that can move if the `controlled` element's controllers or oltc allow it.

        A controller has nothing to regulate if the bus that it watches is out of service or has an infeed.
        """
        if controlled not in self.controllers:
            is_free = cell(cells, "oltc", False) and not tap_fault(cells)
            return with_tap(branch_from, cells, None) if is_free else branch_from(cells)
        if controlled_tap_fault(cells):
            return branch_from(cells)
        control = self.controllers.read(controlled, cells, self.vn_kv, self.node_of)
        is_idle = control.watched < 0 or self.has_infeed(control.watched)
        return branch_from(cells) if is_idle else with_tap(branch_from, cells, control)

    def add_inner_node(self, bus: int, vm_pu: float = 0.0) -> int:
        """Add a node inside an element at this bus, and return the number that stands for it as a bus."""
        number = min(min(self.vn_kv), -1) - 1
        self.vn_kv[number] = self.vn_kv[bus]
        self.node_of[number] = len(self.nodes)
        self.buses_of.append([bus])
        self.nodes = np.append(self.nodes, inner_node(vm_pu))
        return number

    def are_apart(self, buses: tuple[int, int]) -> bool:
        """Whether both buses are in service, and belong to different nodes."""
        return all(bus in self.node_of for bus in buses) and self.node_of[buses[0]] != self.node_of[buses[1]]

    def add_branch(self, branch: Branch, closed: bool, switchable: bool) -> None:
        """Add an existing line or transformer.

        Closed elements between the same nodes share a corridor, unless they are transformers that are switched or
        tapped apart.
        """
        table = branch.element[0]
        key = (table, frozenset(self.node_of[bus] for bus in branch.buses))
        may_bundle = closed and (table == "line" or not switchable)
        if may_bundle and self.can_share(self._bundles.get(key), branch):
            self._add_member(self.bundle(table, branch.buses), branch, closed, switchable)
        else:
            self.add_separately(branch, closed, switchable)

    def can_share(self, corridor: Corridor | None, branch: Branch) -> bool:
        """Whether a branch has the phase shift and the controller of those that stand in a corridor."""
        if corridor is None or not corridor.members:
            return True
        member = corridor.members[0]
        branch = self.aligned(corridor, branch)
        shift_difference = (branch.shift_degree - member.shift_degree + 180) % 360 - 180
        if abs(shift_difference) > _SHIFT_TOLERANCE_DEGREE:
            return False
        taps = [tap for tap in (member.tap, branch.tap) if tap]
        if not any(tap.control for tap in taps):
            return True
        has_one_range = len({(tap.low, tap.high) for tap in taps}) == 1
        return has_one_range and shared_tap([member, branch]) is not None

    def new_corridor(self, buses: tuple[int, int]) -> Corridor:
        """Add an empty corridor between the nodes of these buses."""
        corridor = Corridor((self.node_of[buses[0]], self.node_of[buses[1]]), mode=SWITCHABLE)
        self.corridors.append(corridor)
        self.edges.append(corridor)
        return corridor

    def add_separately(self, branch: Branch, closed: bool, switchable: bool) -> Corridor:
        """Add an existing element in a new corridor, and return that."""
        corridor = self.new_corridor(branch.buses)
        self._add_member(corridor, branch, closed, switchable)
        return corridor

    def _add_member(self, corridor: Corridor, branch: Branch, closed: bool, switchable: bool) -> None:
        """Put an existing element into a corridor. One member that may not be switched fixes the corridor's mode."""
        if not (switchable and self.reconfigure):
            corridor.is_held = switchable and (corridor.is_held or not corridor.members)
            corridor.mode = CLOSED if closed else OPEN
        corridor.closed_today = closed
        corridor.members.append(self.aligned(corridor, branch))
        self.corridor_of[branch.element] = corridor
        self.branch_of[branch.element] = branch
