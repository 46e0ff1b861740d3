"""Reads the net's infeeds, branches and switches into a Grid, and reports the taps that cannot move as meant."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults, listing
from pp_expansion.core.rules import Rules, level_of, most_rises
from pp_expansion.model.records import CLOSED, OPEN
from pp_expansion.network.read.branches import Branch, Element, impedance_branch, plain_branch, switch_branch
from pp_expansion.network.read.checks import EMERGENCY_ONLY
from pp_expansion.network.read.columns import (
    Cells,
    active,
    cell,
    flags,
    infeed_limits,
    numbers,
    records,
    rows_where,
    texts,
)
from pp_expansion.network.read.corridors import INFEED_RATES, Infeed, shared_tap
from pp_expansion.network.read.grid import BRANCH_TABLES, Grid
from pp_expansion.network.read.nodes import add_admittance
from pp_expansion.network.read.short_circuit import MOST_VOLTAGE_FACTOR, infeed_admittances, read_fault_levels
from pp_expansion.network.read.tap_control import controlled_tap_fault, is_continuous
from pp_expansion.network.read.transformers import (
    SIDES,
    characteristic_fault,
    moves_other_windings,
    tap_fault,
    with_characteristic,
)


class _Switch(NamedTuple):
    """A switch at one end of a line or transformer."""

    bus: int
    closed: bool
    is_marked: bool
    """Whether it is marked as switchable, or as emergency_only."""
    is_for_emergencies: bool


def read_grid(
    net: pandapowerNet,
    reconfigure: bool,
    rules: Rules,
    faults: Faults,
    notes: list[str],
    for_outages: bool = False,
) -> Grid:
    """Return the Grid of what stands today in a net that has passed `check_net`.

    With `for_outages`, it also has the open bus switches that may be closed after an outage.
    """
    grid = Grid(net, reconfigure, rules.lv_tol_percent, faults)
    _check_emergency_switches(net, faults)
    _add_infeeds(grid, net, faults)
    for table in BRANCH_TABLES:
        switches = _switches_by_element(net, table)
        add_element = _add_windings if table == "trafo3w" else _add_branch
        for index, cells in _records(net, table):
            grid.rows[table, index] = with_characteristic(net, cells)
            add_element(grid, (table, index), switches[index])
    _add_bus_switches(grid, net)
    if for_outages:
        _add_spare_couplers(grid, net)
    _add_impedances(grid, net)
    _check_taps(grid, faults, notes)

    outer = grid.nodes[: grid.n_outer_nodes]
    outer["level"] = level_of([grid.vn_kv[buses[0]] for buses in grid.buses_of[: len(outer)]])
    outer["most_rise"] = np.where(outer["is_inner"], 0.0, most_rises(rules)[outer["level"]])
    if rules.short_circuit:
        read_fault_levels(net, outer, grid.node_of, rules.lv_tol_percent)
        notes += _tap_impedance_notes(grid)
    notes += _unread_switchable_notes(net)
    return grid


def _check_emergency_switches(net: pandapowerNet, faults: Faults) -> None:
    switches = rows_where(net.switch, flags(net.switch, EMERGENCY_ONLY))
    for index in switches.index[flags(switches, "closed")]:
        faults.add(
            "switch", index, f"{EMERGENCY_ONLY} is True, but it is closed. Open it, or set that to False."
        )
    for index in switches.index[switches.et == "t3"]:
        faults.add("switch", index, f"{EMERGENCY_ONLY} is True, but no switch of a trafo3w is ever operated.")


def _unread_switchable_notes(net: pandapowerNet) -> Iterator[str]:
    """Yield notes on switches whose `switchable` asks for something else than what is done with them."""
    switches = net.switch
    if ((switches.et == "l") & ~flags(switches, "switchable", True)).any():
        yield "switch.switchable is not read for the switches of lines. Set line.switchable to hold those."
    if ((switches.et == "t3") & flags(switches, "switchable")).any():
        yield "switch.switchable is not read for the switches of a trafo3w, which stay as they are."


def _tap_impedance_notes(grid: Grid) -> Iterator[str]:
    """Yield a note on tap changers whose table gives each position another short-circuit impedance."""
    labels = [
        grid.label(*branch.element)
        for corridor in grid.corridors
        for branch in corridor.members
        if _impedance_moves_with_tap(branch)
    ]
    if labels:
        yield f"Short circuits are held at today's tap_pos of {listing(labels)}, whose impedance moves with the tap."


def _impedance_moves_with_tap(branch: Branch) -> bool:
    if not branch.tap:
        return False
    today = branch.fault_admittances()
    return any(not np.allclose(tapped.fault_admittances(), today) for tapped in branch.tap.positions)


def _records(net: pandapowerNet, table: str, chosen: np.ndarray | None = None) -> Iterator[tuple[int, Cells]]:
    """Return the index and the cells of each row of a table, or of the masked rows."""
    rows = net[table] if chosen is None else rows_where(net[table], chosen)
    return zip(rows.index.tolist(), records(rows), strict=True)


def _switches_by_element(net: pandapowerNet, table: str) -> dict[int, list[_Switch]]:
    """Return the switches of each row of a branch table. A row without any gives an empty list."""
    switches = net.switch
    table_code = BRANCH_TABLES[table][0]
    by_element = defaultdict(list)
    for code, element, bus, closed, is_switchable, is_for_emergencies in zip(
        texts(switches, "et"),
        switches.element.tolist(),
        switches.bus.tolist(),
        switches.closed.tolist(),
        flags(switches, "switchable").tolist(),
        flags(switches, EMERGENCY_ONLY).tolist(),
        strict=True,
    ):
        if code == table_code:
            is_marked = is_switchable or is_for_emergencies
            by_element[element].append(_Switch(bus, bool(closed), is_marked, is_for_emergencies))
    return by_element


def _add_infeeds(grid: Grid, net: pandapowerNet, faults: Faults) -> None:
    """Add the ext_grids and the slack gens."""
    least_mw = dict(zip(net.ext_grid.index, infeed_limits(net.ext_grid, "min_p_mw"), strict=True))
    for index, cells in _records(net, "ext_grid", active(net, "ext_grid")):
        _add_infeed(grid, ("ext_grid", index), cells | {"min_p_mw": float(least_mw[index])}, faults)
    for index, cells in _records(net, "gen", active(net, "gen") & flags(net.gen, "slack")):
        # Of a gen, runpp reads the voltage alone; its other columns are for an optimal power flow.
        _add_infeed(grid, ("gen", index), {"bus": cells["bus"], "vm_pu": cells["vm_pu"]}, faults)


def _add_infeed(grid: Grid, element: Element, cells: Cells, faults: Faults) -> None:
    """Add an infeed, given as a row of net.ext_grid. Those of one busbar must agree in setpoint and rates."""
    infeed = _make_infeed(grid, element, cells)
    corridor = grid.infeed_at(cells["bus"])
    corridor.mode = CLOSED
    corridor.closed_today = True

    node = grid.nodes[corridor.ends[1]]
    node["v_held"] = 0
    # runpp's power of an infeed ignores the voltage-dependent shares of the loads on its bus.
    node["has_zip"] = False
    node["zip_p"] = node["zip_q"] = 0

    if corridor.members:
        first = corridor.members[0]
        if infeed.vm_pu != first.vm_pu:
            faults.add(*element, f"vm_pu or controllable differs from {corridor.name} on the same busbar.")
        for name in INFEED_RATES:
            if getattr(infeed, name) != getattr(first, name):
                faults.add(*element, f"{name} differs from {corridor.name} on the same busbar.")
    corridor.members.append(infeed)


def _make_infeed(grid: Grid, element: Element, cells: Cells) -> Infeed:
    # |z2| = c / s_sc, at the angle that rx_max gives. Without a short-circuit power it is 0.
    z2 = complex(cell(cells, "rx_max", 0), 1)
    z2 *= MOST_VOLTAGE_FACTOR / (cell(cells, "s_sc_max_mva", 0) or np.inf) / abs(z2)
    rates = {}
    for name in INFEED_RATES:
        rate = cell(cells, name, None)
        rates[name] = None if rate is None else float(rate)
    return Infeed(
        element,
        max_s_mva=cell(cells, "max_s_mva", np.inf),
        min_p_mw=cell(cells, "min_p_mw", -np.inf),
        vm_pu=grid.setpoint_range(cells["bus"], cells["vm_pu"], bool(cell(cells, "controllable", False))),
        va_degree=cell(cells, "va_degree", 0),
        z2=z2,
        z0=complex(cell(cells, "r0x0_max", 0), 1) * cell(cells, "x0x_max", 0) * z2.imag,
        fault_y=infeed_admittances(cells, grid.voltage_factors(cells["bus"])),
        **rates,
    )


def _add_branch(grid: Grid, element: Element, switches: list[_Switch]) -> None:
    """Add a line or a two-winding transformer. One that can never join two nodes leaves at most a shunt."""
    table = element[0]
    cells = grid.rows[element]
    _, from_column, to_column = BRANCH_TABLES[table]
    buses = (int(cells[from_column]), int(cells[to_column]))
    in_service = bool(cells["in_service"])

    # Every switch of a line may be operated, but of a transformer only those that are marked.
    operable_ends = {switch.bus for switch in switches if switch.is_marked or table == "line"}
    switchable = in_service and bool(operable_ends)
    if table == "line":
        switchable = bool(cell(cells, "switchable", switchable))
    elif any(not switch.closed and not switch.is_marked for switch in switches):
        switchable = False
    if not (in_service or switchable):
        return

    open_ends = {switch.bus for switch in switches if not switch.closed}
    is_connected = [in_service and bus in grid.node_of and bus not in open_ends for bus in buses]
    closed = all(is_connected)
    # An element that is closed today would be opened at all the switches that may be operated.
    lacks_switch = [bool(operable_ends) and bus not in operable_ends for bus in buses]
    stays_connected = lacks_switch if closed else is_connected
    branch = grid.make_branch(table, element, buses, cells)
    if any(stays_connected):
        branch = replace(branch, hangs_at=stays_connected.index(True))

    if grid.are_apart(buses):
        grid.add_branch(branch, closed, switchable)
        if switchable and not closed and any(switch.is_for_emergencies for switch in switches):
            grid.corridor_of[element].mode = OPEN
            grid.corridor_of[element].is_held = True
    elif closed:
        _add_short_circuited(grid, branch)
    elif branch.hangs_at is not None and (table == "line" or all(bus in grid.node_of for bus in buses)):
        node = grid.node_of[buses[branch.hangs_at]]
        add_admittance(grid.nodes, node, branch.stub(branch.hangs_at), is_loss=True)


def _add_short_circuited(grid: Grid, branch: Branch) -> None:
    """Add a branch with both ends on one busbar, of which only the shunts are left."""
    node = grid.node_of[branch.buses[0]]
    add_admittance(grid.nodes, node, branch.y_00 + 2 * branch.y_01 + branch.y_11, is_loss=True)
    grid.nodes["fault_y"][node] += [y_00 + 2 * y_01 + y_11 for y_00, y_01, y_11 in branch.fault_admittances()]


def _add_windings(grid: Grid, element: Element, switches: list[_Switch]) -> None:
    """Add a three-winding transformer as a star point and three corridors, which are never switched."""
    cells = grid.rows[element]
    if not cells["in_service"] or cells["hv_bus"] not in grid.node_of:
        return
    star = grid.add_inner_node(cells["hv_bus"])
    corridors = []
    for winding, side in enumerate(SIDES, start=1):
        bus = int(cells[f"{side}_bus"])
        is_live = bus in grid.node_of
        closed = is_live and all(switch.closed for switch in switches if switch.bus == bus)
        if not is_live:
            bus = grid.add_inner_node(bus)
        buses = (bus, star) if side == "hv" else (star, bus)
        branch = grid.make_winding(element, side, buses, cells, element)
        branch = replace(branch, hangs_at=buses.index(star) if is_live else None)
        corridor = grid.add_separately(branch, closed, switchable=False)
        corridor.winding = winding
        corridors.append(corridor)
    grid.windings[element[1]] = corridors


def _add_bus_switches(grid: Grid, net: pandapowerNet) -> None:
    """Add the bus switches that the plan may operate, and the closed ones that have an impedance."""
    switches = net.switch
    is_closed = flags(switches, "closed")
    is_switchable = flags(switches, "switchable") & ~flags(switches, EMERGENCY_ONLY)
    is_edge = is_switchable | (is_closed & (numbers(switches, "z_ohm", 0) > 0))
    for position, branch in _bus_switch_branches(grid, net, is_edge):
        grid.add_separately(branch, bool(is_closed[position]), bool(is_switchable[position]))


def _add_spare_couplers(grid: Grid, net: pandapowerNet) -> None:
    """Add the open bus switches that may be closed after an outage: emergency_only, or not marked either way."""
    switches = net.switch
    may_close = np.isnan(numbers(switches, "switchable")) | flags(switches, EMERGENCY_ONLY)
    for _, branch in _bus_switch_branches(grid, net, may_close & ~flags(switches, "closed")):
        corridor = grid.add_separately(branch, closed=False, switchable=False)
        corridor.is_held = True


def _bus_switch_branches(grid: Grid, net: pandapowerNet, chosen: np.ndarray) -> Iterator[tuple[int, Branch]]:
    """Yield the position and the branch of each masked row of net.switch that is a bus switch between two nodes."""
    switches = net.switch
    z_ohm = numbers(switches, "z_ohm", 0)
    for position in np.flatnonzero((switches.et == "b") & chosen).tolist():
        buses = (int(switches.bus.iloc[position]), int(switches.element.iloc[position]))
        if grid.are_apart(buses):
            index = int(switches.index[position])
            yield position, switch_branch(index, buses, z_ohm[position], grid.vn_kv[buses[0]])


def _add_impedances(grid: Grid, net: pandapowerNet) -> None:
    """Add the impedance elements, and each extended ward as an impedance to a node whose voltage is held."""
    for index, cells in _records(net, "impedance", flags(net.impedance, "in_service")):
        branch = impedance_branch(index, cells)
        if grid.are_apart(branch.buses):
            grid.add_separately(branch, closed=True, switchable=False)
        elif all(bus in grid.node_of for bus in branch.buses):
            _add_short_circuited(grid, branch)
    for index, cells in _records(net, "xward", active(net, "xward")):
        buses = int(cells["bus"]), grid.add_inner_node(cells["bus"], cells["vm_pu"])
        z = complex(cells["r_ohm"], cells["x_ohm"]) / grid.vn_kv[buses[0]] ** 2
        grid.add_separately(plain_branch(("xward", index), buses, z), closed=True, switchable=False)


def _check_taps(grid: Grid, faults: Faults, notes: list[str]) -> None:
    """Report the taps that are meant to move, by oltc or by a controller, but cannot."""
    without_tap: dict[str, list[int]] = defaultdict(list)
    for (table, index), cells in grid.rows.items():
        if table == "line" or not cells["in_service"]:
            continue
        controllers = grid.controllers.moving((table, index))
        has_oltc = cell(cells, "oltc", False)
        if fault := characteristic_fault(cells):
            faults.add(table, index, fault)
        elif any(map(is_continuous, controllers)) and cell(cells, "tap_dependency_table", False):
            message = (
                "runpp cannot run a ContinuousTapControl with tap_dependency_table, which has whole steps."
            )
            faults.add(table, index, message)
        elif (has_oltc or controllers) and table == "trafo3w" and moves_other_windings(cells):
            notes.append(
                f"The plan does not count on the tap of trafo3w {index}, whose table changes all windings."
            )
        elif controllers:
            if caveat := _controller_caveat(controllers, cells):
                notes.append(f"The controller of {table} {index} {caveat}")
        elif has_oltc:
            fault = tap_fault(cells)
            if fault and _has_no_ratio_tap(cells):
                without_tap[table].append(index)  # no fault, since importers put other things into oltc
            elif fault:
                faults.add(table, index, f"oltc is True, but {fault}")
            elif cells["tap_pos"] % 1:
                faults.add(table, index, "oltc is True, but tap_pos is not whole.")

    for table, indices in without_tap.items():
        notes.append(f"oltc is True for {table} {listing(indices)}, but there is no tap to move.")
    for corridor in grid.corridors:
        if any(member.tap for member in corridor.members) and not shared_tap(corridor.members):
            notes.append(
                f"The taps of parallel {corridor.name} stay put: not all have oltc with the same step."
            )


def _has_no_ratio_tap(trafo: Cells) -> bool:
    return not cell(trafo, "tap_step_percent", 0) or cell(trafo, "tap_changer_type", "") == "Ideal"


def _controller_caveat(controllers: list[Any], trafo: Cells) -> str | None:
    """Return the end of a note on tap controllers that may not work as meant, or None."""
    if fault := controlled_tap_fault(trafo):
        return f"moves no voltage in the plan: {fault}"
    for controller in controllers:
        if is_continuous(controller):
            continue
        band = np.min(np.subtract(controller.vm_upper_pu, controller.vm_lower_pu))
        if band < abs(trafo["tap_step_percent"]) / 100:
            return "has a band narrower than a tap step. Where it never comes to rest, that counts as a broken limit."
    return None
