"""Reads the net's infeeds, branches and switches into a Grid."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults, listing
from pp_expansion.core.rules import Rules, level_of, most_rises
from pp_expansion.model.records import CLOSED, OPEN
from pp_expansion.network.read.branches import Branch, Element, impedance_branch, plain_branch, switch_branch
from pp_expansion.network.read.checks import EMERGENCY_ONLY
from pp_expansion.network.read.columns import (
    active,
    cell,
    flags,
    infeed_limits,
    numbers,
    records,
    rows_where,
    texts,
)
from pp_expansion.network.read.corridors import Infeed
from pp_expansion.network.read.grid import BRANCH_TABLES, Grid
from pp_expansion.network.read.infeeds import RATES
from pp_expansion.network.read.nodes import add_admittance
from pp_expansion.network.read.short_circuit import MOST_VOLTAGE_FACTOR, infeed_admittances, read_fault_levels
from pp_expansion.network.read.taps import check_taps
from pp_expansion.network.read.transformers import SIDES, Cells, with_characteristic


class _Switch(NamedTuple):
    bus: int
    closed: bool
    is_marked: bool
    is_for_emergencies: bool


def read_grid(
    net: pandapowerNet,
    reconfigure: bool,
    rules: Rules,
    faults: Faults,
    notes: list[str],
    for_outages: bool = False,
) -> Grid:
    grid = Grid(net, reconfigure, rules.lv_tol_percent, faults)
    _check_emergency_switches(net, faults)
    least_mw = dict(zip(net.ext_grid.index, infeed_limits(net.ext_grid, "min_p_mw"), strict=True))
    for index, cells in _records(net, "ext_grid", active(net, "ext_grid")):
        _add_infeed(grid, ("ext_grid", index), cells | {"min_p_mw": float(least_mw[index])}, faults)
    for index, cells in _records(net, "gen", active(net, "gen") & flags(net.gen, "slack")):
        _add_infeed(grid, ("gen", index), cells, faults)
    for table in BRANCH_TABLES:
        switches = _switches(net, table)
        for index, cells in _records(net, table):
            grid.rows[table, index] = with_characteristic(net, cells)
            (_add_windings if table == "trafo3w" else _add_branch)(grid, (table, index), switches[index])
    _add_bus_switches(grid, net)
    if for_outages:
        _add_spare_couplers(grid, net)
    _add_impedances(grid, net)
    check_taps(grid, faults, notes)
    outer = grid.nodes[: grid.n_outer_nodes]
    outer["level"] = level_of([grid.vn_kv[buses[0]] for buses in grid.buses_of[: len(outer)]])
    outer["most_rise"] = most_rises(rules)[outer["level"]] * ~outer["is_inner"]
    if rules.short_circuit:
        read_fault_levels(net, outer, grid.node_of, rules.lv_tol_percent)
        notes += _moving_impedances(grid)
    for code, what in (
        ("l", "of lines. Set line.switchable to hold those"),
        ("t3", "of a trafo3w, which stay as they are"),
    ):
        by_default = code == "l"
        if ((net.switch.et == code) & (flags(net.switch, "switchable", by_default) != by_default)).any():
            notes.append(f"switch.switchable is not read for the switches {what}.")
    return grid


def _check_emergency_switches(net: pandapowerNet, faults: Faults) -> None:
    switches = rows_where(net.switch, flags(net.switch, EMERGENCY_ONLY))
    for index in switches.index[flags(switches, "closed")]:
        faults.add(
            "switch", index, f"{EMERGENCY_ONLY} is True, but it is closed. Open it, or set that to False."
        )
    for index in switches.index[switches.et == "t3"]:
        faults.add("switch", index, f"{EMERGENCY_ONLY} is True, but no switch of a trafo3w is ever operated.")


def _moving_impedances(grid: Grid) -> list[str]:
    """Return the note on tap changers whose table gives each position another short-circuit impedance."""
    moving = [
        grid.label(*branch.element)
        for corridor in grid.corridors
        for branch in corridor.members
        if branch.tap
        and any(
            not np.allclose(one.fault_admittances(), branch.fault_admittances())
            for one in branch.tap.positions
        )
    ]
    note = f"Short circuits are held at today's tap_pos of {listing(moving)}, whose impedance moves with the tap."
    return [note] * bool(moving)


def _records(net: pandapowerNet, table: str, chosen: np.ndarray | None = None) -> Iterator[tuple[int, Cells]]:
    rows = net[table] if chosen is None else rows_where(net[table], chosen)
    return zip(rows.index.tolist(), records(rows), strict=True)


def _switches(net: pandapowerNet, table: str) -> dict[int, list[_Switch]]:
    switches, found = net.switch, defaultdict(list)
    for code, element, bus, closed, is_marked, is_for_emergencies in zip(
        texts(switches, "et"),
        switches.element.tolist(),
        switches.bus.tolist(),
        switches.closed.tolist(),
        flags(switches, "switchable").tolist(),
        flags(switches, EMERGENCY_ONLY).tolist(),
        strict=True,
    ):
        if code == BRANCH_TABLES[table][0]:
            found[element].append(
                _Switch(bus, bool(closed), is_marked or is_for_emergencies, is_for_emergencies)
            )
    return found


def _add_infeed(grid: Grid, element: Element, cells: Cells, faults: Faults) -> None:
    # Of a gen, runpp reads the voltage alone; its other columns are for an optimal power flow.
    own = cells if element[0] == "ext_grid" else {}
    setpoint = grid.setpoint_range(cells["bus"], cells["vm_pu"], bool(cell(own, "controllable", False)))
    corridor = grid.infeed_at(cells["bus"])
    corridor.mode, corridor.closed_today = CLOSED, True
    node = grid.nodes[corridor.ends[1]]
    # runpp's power of an infeed ignores the shares on its own bus.
    node["has_zip"], node["zip_p"], node["zip_q"], node["v_held"] = False, 0, 0, 0
    if corridor.members and corridor.members[0].vm_pu != setpoint:
        faults.add(*element, f"vm_pu or controllable differs from {corridor.name} on the same busbar.")
    capacity, least = cell(own, "max_s_mva", np.inf), cell(own, "min_p_mw", -np.inf)
    z2 = complex(cell(own, "rx_max", 0), 1)
    z2 *= MOST_VOLTAGE_FACTOR / (cell(own, "s_sc_max_mva", 0) or np.inf) / abs(z2)
    z0 = complex(cell(own, "r0x0_max", 0), 1) * cell(own, "x0x_max", 0) * z2.imag
    rates = {name: None if (rate := cell(own, name, None)) is None else float(rate) for name in RATES}
    for name in RATES if corridor.members else ():
        if rates[name] != getattr(corridor.members[0], name):
            faults.add(*element, f"{name} differs from {corridor.name} on the same busbar.")
    angle = cell(own, "va_degree", 0)
    fault_y = infeed_admittances(own, grid.voltage_factors(cells["bus"]))
    corridor.members.append(Infeed(element, capacity, least, setpoint, angle, z2, z0, fault_y, **rates))


def _add_branch(grid: Grid, element: Element, switches: list[_Switch]) -> None:
    """Add a line or a two-winding transformer."""
    table, cells = element[0], grid.rows[element]
    one, other = (int(cells[column]) for column in BRANCH_TABLES[table][1:])
    buses, in_service = (one, other), bool(cells["in_service"])
    operated = {switch.bus for switch in switches if switch.is_marked or table == "line"}
    switchable = in_service and bool(operated)
    if table == "line":
        switchable = bool(cell(cells, "switchable", switchable))
    else:
        switchable &= all(switch.closed or switch.is_marked for switch in switches)
    if not (in_service or switchable):
        return
    opened = {switch.bus for switch in switches if not switch.closed}
    joined = [in_service and bus in grid.node_of and bus not in opened for bus in buses]
    closed = all(joined)
    # An element that is closed today is opened at all the switches that may be operated.
    held = [bool(operated) and bus not in operated for bus in buses] if closed else joined
    branch = grid.make_branch(table, element, buses, cells)
    if any(held):
        branch = replace(branch, hangs_at=held.index(True))
    if grid.are_apart(buses):
        grid.add_branch(branch, closed, switchable)
        if switchable and not closed and any(switch.is_for_emergencies for switch in switches):
            grid.corridor_of[element].mode, grid.corridor_of[element].is_held = OPEN, True
    elif closed:
        _add_short_circuited(grid, branch)
    elif branch.hangs_at is not None and (table == "line" or all(bus in grid.node_of for bus in buses)):
        add_admittance(
            grid.nodes, grid.node_of[buses[branch.hangs_at]], branch.stub(branch.hangs_at), lost=True
        )


def _add_short_circuited(grid: Grid, branch: Branch) -> None:
    """Of a branch with both ends on one busbar, only the shunts are left."""
    node = grid.node_of[branch.buses[0]]
    add_admittance(grid.nodes, node, branch.y_00 + 2 * branch.y_01 + branch.y_11, lost=True)
    grid.nodes["fault_y"][node] += [y_00 + 2 * y_01 + y_11 for y_00, y_01, y_11 in branch.fault_admittances()]


def _add_windings(grid: Grid, element: Element, switches: list[_Switch]) -> None:
    cells = grid.rows[element]
    if not cells["in_service"] or cells["hv_bus"] not in grid.node_of:
        return
    star, grid.windings[element[1]] = grid.add_inner_node(cells["hv_bus"]), []
    for at, side in enumerate(SIDES):
        bus = int(cells[f"{side}_bus"])
        is_live = bus in grid.node_of
        closed = is_live and all(switch.closed for switch in switches if switch.bus == bus)
        bus = bus if is_live else grid.add_inner_node(bus)
        branch = grid.make_winding(element, side, (star, bus) if at else (bus, star), cells, element)
        branch = replace(branch, hangs_at=branch.buses.index(star) if is_live else None)
        corridor = grid.add_apart(branch, closed, switchable=False)
        corridor.winding = at + 1
        grid.windings[element[1]].append(corridor)


def _add_bus_switches(grid: Grid, net: pandapowerNet) -> None:
    switches = net.switch
    z_ohm, is_closed, is_marked = (
        numbers(switches, "z_ohm", 0),
        flags(switches, "closed"),
        flags(switches, "switchable") & ~flags(switches, EMERGENCY_ONLY),
    )
    for at in np.flatnonzero((switches.et == "b") & (is_marked | (is_closed & (z_ohm > 0)))):
        buses = (int(switches.bus.iloc[at]), int(switches.element.iloc[at]))
        if grid.are_apart(buses):
            branch = switch_branch(int(switches.index[at]), buses, z_ohm[at], grid.vn_kv[buses[0]])
            grid.add_apart(branch, bool(is_closed[at]), bool(is_marked[at]))


def _add_spare_couplers(grid: Grid, net: pandapowerNet) -> None:
    """An open bus switch that is for emergencies, or not marked either way, may be closed after an outage."""
    switches, z_ohm = net.switch, numbers(net.switch, "z_ohm", 0)
    may_close = np.isnan(numbers(switches, "switchable")) | flags(switches, EMERGENCY_ONLY)
    is_spare = (switches.et == "b") & ~flags(switches, "closed") & may_close
    for at in np.flatnonzero(is_spare):
        buses = (int(switches.bus.iloc[at]), int(switches.element.iloc[at]))
        if grid.are_apart(buses):
            branch = switch_branch(int(switches.index[at]), buses, z_ohm[at], grid.vn_kv[buses[0]])
            grid.add_apart(branch, closed=False, switchable=False).is_held = True


def _add_impedances(grid: Grid, net: pandapowerNet) -> None:
    for index, cells in _records(net, "impedance", flags(net.impedance, "in_service")):
        branch = impedance_branch(index, cells)
        if grid.are_apart(branch.buses):
            grid.add_apart(branch, closed=True, switchable=False)
        elif all(bus in grid.node_of for bus in branch.buses):
            _add_short_circuited(grid, branch)
    for index, cells in _records(net, "xward", active(net, "xward")):
        buses = int(cells["bus"]), grid.add_inner_node(cells["bus"], cells["vm_pu"])
        z = complex(cells["r_ohm"], cells["x_ohm"]) / grid.vn_kv[buses[0]] ** 2
        grid.add_apart(plain_branch(("xward", index), buses, z), closed=True, switchable=False)
