"""The existing grid: buses fused into nodes, and elements bundled into corridors."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults, listing
from pp_expansion.model.problem import CLOSED, OPEN, SWITCHABLE
from pp_expansion.network.read.branches import (
    Branch,
    Element,
    impedance_branch,
    line_branch,
    plain_branch,
    switch_branch,
)
from pp_expansion.network.read.columns import active, cell, flags, label, numbers
from pp_expansion.network.read.controllers import is_continuous, read_control, tap_controllers
from pp_expansion.network.read.corridors import Corridor, Infeed, shared_tap
from pp_expansion.network.read.nodes import add_admittance, fuse_buses, inner_node, read_nodes
from pp_expansion.network.read.transformers import (
    SIDES,
    Cells,
    characteristic_fault,
    moves_other_windings,
    tap_fault,
    trafo_branch,
    winding_branch,
    with_characteristic,
    with_tap,
)

BRANCH_TABLES = {
    "line": ("l", "from_bus", "to_bus"),
    "trafo": ("t", "hv_bus", "lv_bus"),
    "trafo3w": ("t3", "hv_bus", "mv_bus", "lv_bus"),
}
"""Switch code and bus columns of each table."""
_VOLTAGE_FACTOR = 1.1
"""IEC 60909's, by which runpp_3ph turns an infeed's fault level into an impedance."""


class Grid:
    """Nodes and corridors of a checked net. The kinds of asset add their options to the corridors."""

    def __init__(self, net: pandapowerNet, reconfigure: bool, faults: Faults, notes: list[str]) -> None:
        self._net, self.reconfigure, self._faults, self._notes = net, reconfigure, faults, notes
        self.vn_kv: dict[int, float] = net.bus.vn_kv.to_dict()
        self._is_decided = flags(net.switch, "switchable")
        self.buses_of = fuse_buses(net, self._is_decided)
        """A node inside an element goes by one of the element's buses."""
        self.node_of = {bus: node for node, buses in enumerate(self.buses_of) for bus in buses}
        """It also has the nodes inside elements, under numbers that no bus has."""
        self.n_outer_nodes = len(self.buses_of)
        self.nodes = read_nodes(net, self.node_of, self.n_outer_nodes, faults)
        self.infeeds: dict[int, Corridor] = {}
        self.corridors: list[Corridor] = []
        self.corridor_of: dict[Element, Corridor] = {}
        self.branch_of: dict[Element, Branch] = {}
        self.windings: dict[int, list[Corridor]] = {}
        """Of each three-winding transformer, in the order of SIDES."""
        self.rows: dict[Element, Cells] = {}
        self._bundles: dict[tuple[str, frozenset[int]], Corridor] = {}
        self._controllers = tap_controllers(net)
        self._untapped: dict[str, list[int]] = defaultdict(list)

        self._read_infeeds()
        self._read_branches("line")
        self._read_branches("trafo")
        self._read_three_windings()
        self._read_bus_switches()
        self._read_impedances()
        for table, indices in self._untapped.items():
            notes.append(f"oltc is True for {table} {listing(indices)}, but there is no tap to move.")
        for corridor in self.corridors:
            if any(member.tap for member in corridor.members) and not shared_tap(corridor.members):
                notes.append(
                    f"The taps of parallel {corridor.name} stay put: not all have oltc with the same step."
                )

    @property
    def edges(self) -> list[Corridor]:
        """Infeeds, then corridors: the order of a Problem's edges."""
        return [*self.infeeds.values(), *self.corridors]

    def infeed_at(self, bus: int) -> Corridor:
        node = self.node_of[bus]
        return self.infeeds.setdefault(node, Corridor((-1, node), mode=SWITCHABLE))

    def bundle(self, table: str, buses: tuple[int, int]) -> Corridor:
        """Return the corridor in which elements between these buses run in parallel, new if there is none.

        Candidates that cannot share it are bundled under the name of their own table.
        """
        key = (table, frozenset(self.node_of[bus] for bus in buses))
        if key not in self._bundles:
            self._bundles[key] = self.new_corridor(buses)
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
            return line_branch(element, buses, cells, vn_kv, self._net.f_hz)
        make = partial(trafo_branch, element, buses, vn_kv=vn_kv)
        return self._with_tap(make, cells | {"hv_bus": buses[0], "lv_bus": buses[1]}, replaces or element)

    def make_winding(
        self, element: Element, side: str, buses: tuple[int, int], cells: Cells, replaces: Element
    ) -> Branch:
        make = partial(
            winding_branch, element, side, buses, vn_kv=(self.vn_kv[buses[0]], self.vn_kv[buses[1]])
        )
        is_tapped = cell(cells, "tap_side", "") == side and not moves_other_windings(cells)
        return self._with_tap(make, cells, replaces) if is_tapped else make(cells)

    def is_controlled(self, element: Element) -> bool:
        return element in self._controllers

    def _with_tap(self, make: Callable[[Cells], Branch], cells: Cells, controlled: Element) -> Branch:
        controller = self._controllers.get(controlled)
        if (controller is None and not cell(cells, "oltc", False)) or tap_fault(cells):
            return make(cells)
        if controller is None:
            return with_tap(make, cells, None)
        control = read_control(controller, controlled[1], cells, self.vn_kv, self.node_of)
        is_idle = control.watched < 0 or bool(self.infeeds.get(control.watched, Corridor((0, 0))).members)
        return make(cells) if is_idle else with_tap(make, cells, control)

    def _records(self, table: str, chosen: np.ndarray | slice = slice(None)) -> Iterator[tuple[int, Cells]]:
        rows = self._net[table][chosen]
        return zip(rows.index.tolist(), rows.to_dict("records"), strict=True)

    def _add_inner_node(self, bus: int, vm_pu: float = 0.0) -> int:
        """Add a node inside an element at this bus, and return the number that stands for it as a bus."""
        number = min(min(self.vn_kv), -1) - 1
        self.vn_kv[number], self.node_of[number] = self.vn_kv[bus], len(self.nodes)
        self.buses_of.append([bus])
        self.nodes = np.append(self.nodes, inner_node(vm_pu))
        return number

    def _read_infeeds(self) -> None:
        for table, chosen in (("ext_grid", True), ("gen", flags(self._net.gen, "slack"))):
            for index, cells in self._records(table, active(self._net, table) & chosen):
                self._add_infeed((table, index), cells)

    def _add_infeed(self, element: Element, cells: Cells) -> None:
        # Of a gen, runpp reads the voltage alone; its other columns are for an optimal power flow.
        own = cells if element[0] == "ext_grid" else {}
        setpoint = self.setpoint_range(cells["bus"], cells["vm_pu"], bool(cell(own, "controllable", False)))
        corridor = self.infeed_at(cells["bus"])
        corridor.mode, corridor.closed_today = CLOSED, True
        node = self.nodes[corridor.ends[1]]
        # runpp's power of an infeed ignores the shares on its own bus.
        node["has_zip"], node["zip_p"], node["zip_q"], node["v_held"] = False, 0, 0, 0
        if corridor.members and corridor.members[0].vm_pu != setpoint:
            self._faults.add(
                *element, f"vm_pu or controllable differs from {corridor.name} on the same busbar."
            )
        capacity, least = cell(own, "max_s_mva", np.inf), cell(own, "min_p_mw", -np.inf)
        z2 = complex(cell(own, "rx_max", 0), 1)
        z2 *= _VOLTAGE_FACTOR / (cell(own, "s_sc_max_mva", 0) or np.inf) / abs(z2)
        z0 = complex(cell(own, "r0x0_max", 0), 1) * cell(own, "x0x_max", 0) * z2.imag
        corridor.members.append(Infeed(element, capacity, least, setpoint, cell(own, "va_degree", 0), z2, z0))

    def _switches(self, table: str) -> dict[int, list[tuple[int, bool, bool]]]:
        """Return, by element, the bus of each switch, whether it is closed, and whether it is marked switchable."""
        switches, found = self._net.switch, defaultdict(list)
        rows = zip(
            switches.element, switches.bus, switches.closed, self._is_decided, switches.et, strict=True
        )
        for element, bus, closed, is_marked, code in rows:
            if code == BRANCH_TABLES[table][0]:
                found[element].append((bus, bool(closed), bool(is_marked)))
        return found

    def _read_row(self, table: str, index: int, cells: Cells) -> Cells:
        """Keep a row, and report a transformer's tap that is meant to move but cannot."""
        self.rows[table, index] = cells = with_characteristic(self._net, cells)
        is_controlled = self.is_controlled((table, index))
        if table == "line" or not cells["in_service"]:
            return cells
        if fault := characteristic_fault(cells):
            self._faults.add(table, index, fault)
        elif cell(cells, "tap_dependency_table", False) and is_continuous(
            self._controllers.get((table, index))
        ):
            message = (
                "tap_dependency_table has whole steps only, so runpp cannot run its ContinuousTapControl."
            )
            self._faults.add(table, index, message)
        elif not (is_controlled or cell(cells, "oltc", False)):
            return cells
        elif (fault := tap_fault(cells)) and is_controlled:
            self._notes.append(f"The controller of {table} {index} moves no voltage in the plan: {fault}")
        elif fault and (
            not cell(cells, "tap_step_percent", 0) or cell(cells, "tap_changer_type", "") == "Ideal"
        ):
            self._untapped[table].append(index)  # importers put other things into that column
        elif fault or (cells["tap_pos"] % 1 and not is_controlled):
            self._faults.add(table, index, f"oltc is True, but {fault or 'tap_pos is not whole.'}")
        elif table == "trafo3w" and moves_other_windings(cells):
            self._notes.append(
                f"The plan does not count on the tap of trafo3w {index}, whose table changes all windings."
            )
        return cells

    def _read_branches(self, table: str) -> None:
        _, *bus_columns = BRANCH_TABLES[table]
        switches = self._switches(table)
        for index, cells in self._records(table):
            buses = (int(cells[bus_columns[0]]), int(cells[bus_columns[1]]))
            cells, in_service, own = (
                self._read_row(table, index, cells),
                bool(cells["in_service"]),
                switches[index],
            )
            if table == "line":
                switchable, operated = bool(cell(cells, "switchable", in_service and bool(own))), own
            else:
                operated = [switch for switch in own if switch[2]]
                switchable = (
                    in_service and bool(operated) and all(closed or marked for _, closed, marked in own)
                )
            if not (in_service or switchable):
                continue
            branch = self.make_branch(table, (table, index), buses, cells)
            opened = {bus for bus, closed, _ in own if not closed}
            joined = [in_service and bus in self.node_of and bus not in opened for bus in buses]
            closed = all(joined)
            # An element that is closed today is opened at all the switches that may be operated.
            held = (
                [bool(operated) and all(bus != at for at, *_ in operated) for bus in buses]
                if closed
                else joined
            )
            branch = replace(branch, hangs_at=held.index(True) if any(held) else None)
            nodes = [self.node_of.get(bus, -1) for bus in buses]
            if min(nodes) >= 0 and nodes[0] != nodes[1]:
                self._add_branch(branch, closed, switchable)
            elif closed:
                add_admittance(self.nodes, nodes[0], branch.y_00 + 2 * branch.y_01 + branch.y_11, lost=True)
            elif branch.hangs_at is not None and (table == "line" or min(nodes) >= 0):
                add_admittance(self.nodes, nodes[branch.hangs_at], branch.stub(branch.hangs_at), lost=True)

    def _read_three_windings(self) -> None:
        switches = self._switches("trafo3w")
        for index, cells in self._records("trafo3w"):
            element, cells = ("trafo3w", index), self._read_row("trafo3w", index, cells)
            if not cells["in_service"] or cells["hv_bus"] not in self.node_of:
                continue
            if any(is_marked for *_, is_marked in switches[index]):
                self._notes.append(
                    f"The switches of trafo3w {index} stay as they are, though they are marked switchable."
                )
            star, self.windings[index] = self._add_inner_node(cells["hv_bus"]), []
            for at, side in enumerate(SIDES):
                bus, is_live = int(cells[f"{side}_bus"]), cells[f"{side}_bus"] in self.node_of
                closed = is_live and all(closed for own, closed, _ in switches[index] if own == bus)
                bus = bus if is_live else self._add_inner_node(bus)
                branch = self.make_winding(element, side, (star, bus) if at else (bus, star), cells, element)
                corridor = self._add_apart(
                    replace(branch, hangs_at=int(at == 0) if is_live else None), closed, False
                )
                corridor.winding, corridor.later_windings = at, len(SIDES) - 1 - at
                self.windings[index].append(corridor)

    def _read_bus_switches(self) -> None:
        switches = self._net.switch
        z_ohm, is_closed = numbers(switches, "z_ohm", 0), flags(switches, "closed")
        for at in np.flatnonzero((switches.et == "b") & (self._is_decided | (is_closed & (z_ohm > 0)))):
            buses = (int(switches.bus.iloc[at]), int(switches.element.iloc[at]))
            if self._are_apart(buses):
                branch = switch_branch(int(switches.index[at]), buses, z_ohm[at], self.vn_kv[buses[0]])
                self._add_apart(branch, bool(is_closed[at]), bool(self._is_decided[at]))

    def _read_impedances(self) -> None:
        for index, cells in self._records("impedance", flags(self._net.impedance, "in_service")):
            branch = impedance_branch(index, cells)
            if self._are_apart(branch.buses):
                self._add_apart(branch, True, False)
            elif all(bus in self.node_of for bus in branch.buses):
                add_admittance(
                    self.nodes,
                    self.node_of[branch.buses[0]],
                    branch.y_00 + 2 * branch.y_01 + branch.y_11,
                    lost=True,
                )
        for index, cells in self._records("xward", active(self._net, "xward")):
            bus = int(cells["bus"])
            z = complex(cells["r_ohm"], cells["x_ohm"]) / self.vn_kv[bus] ** 2
            self._add_apart(
                plain_branch(("xward", index), (bus, self._add_inner_node(bus, cells["vm_pu"])), z),
                True,
                False,
            )

    def _are_apart(self, buses: tuple[int, int]) -> bool:
        return all(bus in self.node_of for bus in buses) and self.node_of[buses[0]] != self.node_of[buses[1]]

    def _add_branch(self, branch: Branch, closed: bool, switchable: bool) -> None:
        """Closed elements between the same nodes share a corridor, unless they are transformers that act apart."""
        table = branch.element[0]
        key = (table, frozenset(self.node_of[bus] for bus in branch.buses))
        if closed and (table == "line" or not switchable) and self.can_share(self._bundles.get(key), branch):
            self._join(self.bundle(table, branch.buses), branch, closed, switchable)
        else:
            self._add_apart(branch, closed, switchable)

    def can_share(self, corridor: Corridor | None, branch: Branch) -> bool:
        """Whether a branch has the phase shift and the controller of those that stand in a corridor."""
        if corridor is None or not corridor.members:
            return True
        first, other = corridor.members[0], self.aligned(corridor, branch)
        if abs((other.shift_degree - first.shift_degree + 180) % 360 - 180) > 1e-6:
            return False
        return not any(one.tap and one.tap.control for one in (first, other)) or bool(
            shared_tap([first, other])
        )

    def new_corridor(self, buses: tuple[int, int]) -> Corridor:
        self.corridors.append(Corridor((self.node_of[buses[0]], self.node_of[buses[1]]), mode=SWITCHABLE))
        return self.corridors[-1]

    def _add_apart(self, branch: Branch, closed: bool, switchable: bool) -> Corridor:
        self._join(corridor := self.new_corridor(branch.buses), branch, closed, switchable)
        return corridor

    def _join(self, corridor: Corridor, branch: Branch, closed: bool, switchable: bool) -> None:
        if not (switchable and self.reconfigure):
            corridor.mode = CLOSED if closed else OPEN
        corridor.closed_today = closed
        corridor.members.append(self.aligned(corridor, branch))
        self.corridor_of[branch.element], self.branch_of[branch.element] = corridor, branch
