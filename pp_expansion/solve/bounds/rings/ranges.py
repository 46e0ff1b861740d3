"""Ranges of the flows and voltages that hold for all plans of a branching node, by interval arithmetic.

A backward sweep adds up the ranges of the powers, and a forward sweep hands down those of the voltages. A variant,
tap position or open point that must break a limit is dropped. What is left is the box over which `relaxation.py`
minimises. Each range of an arc holds on condition that the arc is live.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import kernel
from pp_expansion.flow.memory import Record
from pp_expansion.solve.bounds.rings.data import (
    Grid,
    Memory,
    clip,
    dot,
    higher,
    least_dot,
    least_times,
    lower,
    most_times,
)

SLACK = 1e-7
"""By which a limit must be broken to rule something out, so that rounding never does."""


@kernel
def _set_charging(target: Record, source: Record) -> None:
    target.charging_low = source.charging_low
    target.charging_high = source.charging_high
    target.charging_cost = source.charging_cost


@kernel
def _add_charging(target: Record, source: Record) -> None:
    target.charging_low += source.charging_low
    target.charging_high += source.charging_high
    target.charging_cost = min(target.charging_cost, source.charging_cost)


@kernel
def start_opening(grid: Grid, memory: Memory, opened: np.ndarray) -> None:
    """Set up the root branching node of an opening, in which each of the `opened` chains is open somewhere.

    The arcs are listed breadth first. An opened chain is entered from both ends, as far as either could feed it.
    """
    arcs = memory.arcs
    open_ranges = memory.open_ranges[0]
    open_ranges[0].low = open_ranges[0].high = 0
    for ring in range(len(opened)):
        open_ranges[ring + 1].low = 0
        open_ranges[ring + 1].high = grid.switches[opened[ring]] - 1
    arcs[0].node = arcs[0].edge = -1
    count = 1
    index = 0
    while index < count:
        arc, shunt = arcs[index], memory.shunts[index]
        bus = grid.buses[arc.node]
        shunt.y = bus.y
        _set_charging(shunt, bus)
        for entry in range(bus.first, bus.stop):
            edge = grid.incident[entry]
            if edge == arc.edge:
                continue
            branch, link = grid.branches[edge], grid.links[edge]
            sender = 0 if branch.ends[0] == arc.node else 1
            ring, low, high = arc.ring, arc.open_low, arc.open_high
            for position in range(len(opened)):
                if opened[position] != link.chain:
                    continue
                ring = position + 1
                if sender == link.sender:
                    low, high = link.through, open_ranges[ring].high
                else:
                    low, high = 0, link.before - 1
            if low > high:  # no open point lies beyond the edge, so it is open itself
                stub = grid.stubs[edge, sender]
                shunt.y += stub.y
                _add_charging(shunt, stub)
                continue
            child = arcs[count]
            child.parent = index
            child.node = branch.ends[1 - sender]
            child.edge, child.sender = edge, sender
            child.first = branch.first
            child.ring, child.open_low, child.open_high = ring, low, high
            variant_set = memory.variant_sets[0, count]
            variant_set.allowed = branch.allowed
            variant_set.chosen = -1
            variant_set.required = grid.buses[child.node].required
            count += 1
        index += 1
    memory.progress[0].count = count
    for index in range(count):
        _reset_states(grid, arcs[index], memory.state[0, index])


@kernel
def _reset_states(grid: Grid, arc: Record, states: np.ndarray) -> None:
    """Give an arc its widest ranges in every case, no reference flow, and the plain price of power."""
    bus, branch = grid.buses[arc.node], grid.branches[arc.edge]
    for case in range(len(states)):
        state = states[case]
        state.v_low, state.v_high = bus.v_low, bus.v_high
        state.u_low, state.u_high = 0.0, np.inf
        state.w = -1.0
        state.price = grid.prices[case].power
        state.current_price = state.voltage_price = 0.0
        state.tap_low = -1
        if arc.parent == 0:
            source_v = grid.prices[case].source_v
            if np.isnan(source_v):
                state.v_low, state.v_high = branch.v_low, branch.v_high
            else:
                state.v_low = state.v_high = source_v
            state.u_low = state.u_high = 1.0


@kernel
def _enclose_variants(grid: Grid, arc: Record, allowed: int) -> None:
    """Set the arc's parameters to ranges that hold those of its allowed variants."""
    number = arc.first
    is_first = True
    is_alone = allowed & (allowed - 1) == 0
    while allowed:
        if allowed & 1:
            circuit = grid.circuits[number, arc.sender]
            if is_first:
                arc.z_low = arc.z_high = circuit.z
                arc.y_send_low = arc.y_send_high = circuit.y_send
                arc.y_receive_low = arc.y_receive_high = circuit.y_receive
                arc.send_low = arc.receive_low = np.inf
                arc.send_high = arc.receive_high = arc.max_l = 0.0
                arc.is_tapped = is_alone and circuit.tap_low >= 0
                arc.last_variant = number
                is_first = False
            arc.z_low, arc.z_high = lower(arc.z_low, circuit.z), higher(arc.z_high, circuit.z)
            arc.y_send_low = lower(arc.y_send_low, circuit.y_send)
            arc.y_send_high = higher(arc.y_send_high, circuit.y_send)
            arc.y_receive_low = lower(arc.y_receive_low, circuit.y_receive)
            arc.y_receive_high = higher(arc.y_receive_high, circuit.y_receive)
            arc.send_low = min(arc.send_low, circuit.send_low)
            arc.send_high = max(arc.send_high, circuit.send_high)
            arc.receive_low = min(arc.receive_low, circuit.receive_low)
            arc.receive_high = max(arc.receive_high, circuit.receive_high)
            arc.max_l = max(arc.max_l, circuit.max_l)
        number += 1
        allowed >>= 1


@kernel
def update_liveness(grid: Grid, memory: Memory, level: int) -> bool:
    """Work out which arcs can and must be live. Returns False if the branching node holds no plan."""
    arcs = memory.arcs
    variant_sets = memory.variant_sets[level]
    open_ranges = memory.open_ranges[level]
    count = memory.progress[0].count
    arcs[0].possible = arcs[0].certain = arcs[0].live = True
    # A node that needs supply and cannot get it from one side pushes the open point that way.
    for index in range(1, count):
        arc, open_range = arcs[index], open_ranges[arcs[index].ring]
        arc.possible = arcs[arc.parent].possible and variant_sets[index].allowed != 0
        if variant_sets[index].required and not arc.possible:
            if arc.open_low <= open_range.low:
                open_range.low = max(open_range.low, arc.open_high + 1)
            else:
                open_range.high = min(open_range.high, arc.open_low - 1)
            if open_range.low > open_range.high:
                return False
    for index in range(1, count):
        arc, open_range = arcs[index], open_ranges[arcs[index].ring]
        arc.possible &= arc.open_low <= open_range.high and arc.open_high >= open_range.low
        arc.needed = variant_sets[index].required
        arc.y_low = arc.y_high = memory.shunts[index].y
        _set_charging(arc, memory.shunts[index])
    # From the far ends up: an arc that must follow its parent makes that needed. Any other may hang open there.
    for index in range(count - 1, 0, -1):
        arc, open_range = arcs[index], open_ranges[arcs[index].ring]
        parent = arcs[arc.parent]
        low, high = open_range.low, open_range.high
        if parent.ring == arc.ring:
            low, high = max(low, parent.open_low), min(high, parent.open_high)
        arc.follows_parent = arc.possible and arc.needed and arc.open_low <= low and arc.open_high >= high
        parent.needed |= arc.follows_parent
        if not arc.follows_parent:
            stub = grid.stubs[arc.edge, arc.sender]
            parent.y_low += lower(stub.y, 0j) if arc.possible else stub.y
            parent.y_high += higher(stub.y, 0j) if arc.possible else stub.y
            _add_charging(parent, stub)
    for index in range(1, count):
        arc = arcs[index]
        arc.certain = arc.follows_parent and arcs[arc.parent].certain
        if arc.possible:
            _enclose_variants(grid, arc, variant_sets[index].allowed)
    return True


@kernel
def narrow_ranges(grid: Grid, memory: Memory, level: int) -> bool:
    """Sweep the ranges once, and drop the variants that they rule out. Returns whether an arc has none left."""
    return _narrow_powers(grid, memory, level) or _narrow_voltages(grid, memory, level)


@kernel
def _narrow_powers(grid: Grid, memory: Memory, level: int) -> bool:
    """Sweep backward, and drop the variants that must be overloaded. Returns whether an arc has none left."""
    arcs = memory.arcs
    variant_sets = memory.variant_sets[level]
    states = memory.state[level]
    count = memory.progress[0].count
    n_cases = len(grid.prices)
    has_emptied = False
    for index in range(count):
        for case in range(n_cases):
            memory.flows[index, case].R_low = memory.flows[index, case].R_high = 0j
    for index in range(count - 1, 0, -1):
        arc, variant_set = arcs[index], variant_sets[index]
        if not arc.possible:
            continue
        needed_l = 0.0
        for case in range(n_cases):
            flow, above = memory.flows[index, case], memory.flows[arc.parent, case]
            if arc.is_tapped:
                _enclose_taps(grid, arc, states[index, case], memory.tapped[index, case])
            _narrow_flow(arc, states[index, case], flow, grid.demand[arc.node, case])
            needed_l = max(needed_l, flow.l_low)
            _set_w_range(arc, states[arc.parent, case], flow)
            low = flow.S_low + least_times(arc.y_send_low, flow.w_low, flow.w_high)
            high = flow.S_high + most_times(arc.y_send_high, flow.w_low, flow.w_high)
            above.R_low += low if arc.follows_parent else lower(low, 0j)
            above.R_high += high if arc.follows_parent else higher(high, 0j)
        for offset in range(memory.terms.shape[1]):
            if not variant_set.allowed >> offset & 1:
                continue
            if needed_l > grid.circuits[arc.first + offset, arc.sender].max_l * (1 + SLACK):
                variant_set.allowed &= ~(1 << offset)
        has_emptied |= variant_set.allowed == 0
    return has_emptied


@kernel
def _narrow_voltages(grid: Grid, memory: Memory, level: int) -> bool:
    """Sweep forward, and drop all variants of an arc with no voltage left. Returns whether there is such an arc."""
    arcs = memory.arcs
    states = memory.state[level]
    has_emptied = False
    for index in range(1, memory.progress[0].count):
        arc = arcs[index]
        if not arc.possible or arc.parent == 0:
            continue
        for case in range(len(grid.prices)):
            state, above, flow = states[index, case], states[arc.parent, case], memory.flows[index, case]
            has_position = True
            if arc.is_tapped:
                has_position = _trim_taps(grid, arc, state, above, flow)
                _enclose_taps(grid, arc, state, memory.tapped[index, case])
            _set_w_range(arc, above, flow)
            if not (has_position and _narrow_voltage(arc, state, flow)):
                memory.variant_sets[level, index].allowed = 0
                has_emptied = True
    return has_emptied


@kernel
def _narrow_flow(arc: Record, state: Record, flow: Record, demand: complex) -> None:
    """Set an arc's ranges of R, l and S, once the range of R holds what its children draw."""
    state.u_low = max(state.u_low, state.v_low / arc.receive_high) if arc.parent else 1.0
    state.u_high = min(state.u_high, state.v_high / arc.receive_low) if arc.parent else 1.0
    low = flow.R_low + demand + least_times(arc.y_low + arc.charging_low, state.v_low, state.v_high)
    high = flow.R_high + demand + most_times(arc.y_high + arc.charging_high, state.v_low, state.v_high)
    low += least_times(arc.y_receive_low, state.u_low, state.u_high)
    high += most_times(arc.y_receive_high, state.u_low, state.u_high)
    nearest, farthest = clip(0j, low, high), higher(-low, high)
    flow.l_low, flow.l_high = dot(nearest, nearest) / state.u_high, dot(farthest, farthest) / state.u_low
    if flow.l_high > arc.max_l * (1 + SLACK) >= flow.l_low:  # the rating cuts the range of the power too
        flow.l_high = arc.max_l * (1 + SLACK)
        room = flow.l_high * state.u_high
        most = complex(np.sqrt(max(room - nearest.imag**2, 0)), np.sqrt(max(room - nearest.real**2, 0)))
        low, high = higher(low, -most), lower(high, most)
    flow.R_low, flow.R_high = low, high
    flow.S_low = low + least_times(arc.z_low, flow.l_low, flow.l_low)
    flow.S_high = high + most_times(arc.z_high, flow.l_high, flow.l_high)


@kernel
def _set_w_range(arc: Record, above: Record, flow: Record) -> None:
    """Set the range of w from the voltages in the parent's state, `above`."""
    flow.w_low = above.v_low * arc.send_low if arc.parent else 1.0
    flow.w_high = above.v_high * arc.send_high if arc.parent else 1.0


@kernel
def _enclose_taps(grid: Grid, arc: Record, state: Record, tapped: Record) -> None:
    """Set a tapped arc's ranges, and its circuit `tapped`, to the positions that are left in one case."""
    circuit = grid.circuits[arc.last_variant, arc.sender]
    if state.tap_low < 0:
        state.tap_low, state.tap_high = circuit.tap_low, circuit.tap_high
    low, high = grid.circuits[state.tap_low, arc.sender], grid.circuits[state.tap_high, arc.sender]
    tapped.z, tapped.y_send, tapped.y_receive = circuit.z, circuit.y_send, circuit.y_receive
    tapped.cost = circuit.cost
    tapped.tap_low, tapped.tap_high = state.tap_low, state.tap_high
    arc.send_low = tapped.send_low = low.send_low
    arc.send_high = tapped.send_high = high.send_high
    arc.receive_low = tapped.receive_low = low.receive_low
    arc.receive_high = tapped.receive_high = high.receive_high
    arc.max_l = 0.0
    for number in range(state.tap_low, state.tap_high + 1):
        arc.max_l = max(arc.max_l, grid.circuits[number, arc.sender].max_l)
    tapped.max_l = arc.max_l


@kernel
def _trim_taps(grid: Grid, arc: Record, state: Record, above: Record, flow: Record) -> bool:
    """Drop the positions at either end that break a limit. Returns False if all do."""
    least, most = _drop_range(arc, flow)
    low, high = state.tap_high + 1, -1
    for number in range(state.tap_low, state.tap_high + 1):
        circuit = grid.circuits[number, arc.sender]
        is_low = (above.v_high * circuit.send_high - least) * circuit.receive_high < state.v_low - SLACK
        is_high = (above.v_low * circuit.send_low - most) * circuit.receive_low > state.v_high + SLACK
        if not (is_low or is_high or flow.l_low > circuit.max_l * (1 + SLACK)):
            low, high = min(low, number), number
    if high >= 0:
        state.tap_low, state.tap_high = low, high
    return high >= 0


@kernel
def _drop_range(arc: Record, flow: Record) -> tuple[float, float]:
    """Return the range of w - u, which is 2·z·R + |z|²·l."""
    low, high = arc.z_low, arc.z_high
    return (
        2 * least_dot(flow.R_low, low, high) + dot(low, low) * flow.l_low,
        -2 * least_dot(-flow.R_high, low, high) + dot(high, high) * flow.l_high,
    )


@kernel
def _narrow_voltage(arc: Record, state: Record, flow: Record) -> bool:
    """Narrow an arc's ranges of u and v. Returns False if either is empty."""
    least, most = _drop_range(arc, flow)
    u_low, u_high = max(state.u_low, flow.w_low - most), min(state.u_high, flow.w_high - least)
    v_low, v_high = max(state.v_low, u_low * arc.receive_low), min(state.v_high, u_high * arc.receive_high)
    if max(u_low - u_high, v_low - v_high) > SLACK:
        return False
    state.u_low, state.u_high = min(u_low, u_high), max(u_low, u_high)
    state.v_low, state.v_high = min(v_low, v_high), max(v_low, v_high)
    return True
