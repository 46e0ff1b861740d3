"""The Lagrangian relaxation of one branching node, and the subgradient steps that raise its bound.

The power balance of each node, the voltage that an arc hands on, and the limits on currents and voltages get
Lagrange multipliers, called prices here. The Lagrangian then falls apart into one term per arc, which is minimised
over the arc's variants and ranges, and one choice of open point per ring. A valid plan keeps all the relaxed
constraints, so its Lagrangian is at most its cost: the minimum is a bound whatever the multipliers are.

Only `solve_relaxation` and `fix_by_reduced_cost` must therefore be exact. The rest only chooses good multipliers.
Those of the balances and the voltages are the marginal costs at a reference flow. Those of the limits follow the
subgradient, which is by how much a power flow of the relaxation's solution breaks each limit.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import kernel, part
from pp_expansion.flow.memory import Record
from pp_expansion.solve.bounds.rings.data import Grid, Memory, clip, dot, least_dot, times

_REFERENCE_SHIFT = 0.2
"""Share of the way to the swept flow that the reference flow moves in one step."""
_BREACH_PENALTY = 1e3
"""What a broken limit weighs against the preferred voltage, when a tap position is chosen."""
_LEAST_NORM = 0.5
"""The squared subgradient counts as at least this, or a slight breach would call for a huge step."""


@kernel
def circuit_of(grid: Grid, memory: Memory, index: int, case: int, offset: int) -> Record:
    """Return an arc's circuit with its edge's variant number `offset`, and with the tap positions that are left."""
    arc = memory.arcs[index]
    return memory.tapped[index, case] if arc.is_tapped else grid.circuits[arc.first + offset, arc.sender]


@kernel
def can_hold_limit(circuit: Record, bus: Record, state: Record, on_v: float) -> bool:
    """Return whether a tap changer could hold the node at the limit that the price `on_v` drives it to."""
    return circuit.tap_low < circuit.tap_high and (
        state.v_low <= bus.v_low if on_v > 0 else state.v_high >= bus.v_high
    )


@kernel
def _price_voltages(grid: Grid, memory: Memory, level: int) -> None:
    """Set the multipliers on the voltages, from the far ends up: what a higher voltage costs behind each arc.

    Here and below, on_x is the coefficient of x in the Lagrangian.
    """
    arcs = memory.arcs
    variant_sets = memory.variant_sets[level]
    states = memory.state[level]
    count = memory.progress[0].count
    for index in range(count):
        for case in range(len(grid.prices)):
            memory.flows[index, case].price_behind = 0.0
    for index in range(count - 1, 0, -1):
        arc, variant_set = arcs[index], variant_sets[index]
        if not arc.possible:
            continue
        if variant_set.chosen < 0 or not variant_set.allowed >> variant_set.chosen & 1:
            variant_set.chosen = 0
            while not variant_set.allowed >> variant_set.chosen & 1:
                variant_set.chosen += 1
        for case in range(len(grid.prices)):
            state = states[index, case]
            flow = memory.flows[index, case]
            circuit = circuit_of(grid, memory, index, case, variant_set.chosen)
            if state.w < 0:  # the first reference is the middle of the ranges
                state.S = times(flow.S_low + flow.S_high, 0.5)
                state.w = (flow.w_low + flow.w_high) / 2
            state.S = clip(state.S, flow.S_low, flow.S_high)
            state.w = min(max(state.w, flow.w_low), flow.w_high)
            flow.end_price = flow.price_behind + _shunt_cost(grid, arc, state, case) + state.voltage_price
            if arc.parent == 0 or can_hold_limit(circuit, grid.buses[arc.node], state, flow.end_price):
                flow.end_price = 0.0
            on_u = dot(state.price, circuit.y_receive) + flow.end_price * circuit.receive_high
            on_l = dot(state.price, circuit.z) + on_u * dot(circuit.z, circuit.z) + state.current_price
            of_shunt = dot(states[arc.parent, case].price, circuit.y_send)
            on_w = of_shunt + on_u - on_l * dot(state.S, state.S) / state.w**2
            if arc.follows_parent and arc.parent > 0:
                flow.start_price = on_w * (circuit.send_low if on_w > 0 else circuit.send_high)
            else:
                flow.start_price = 0.0
            memory.flows[arc.parent, case].price_behind += flow.start_price


@kernel
def _shunt_cost(grid: Grid, arc: Record, state: Record, case: int) -> float:
    """Return the least cost of the admittances at an arc's node, per unit of squared voltage."""
    return (
        least_dot(state.price, arc.y_low, arc.y_high) - grid.prices[case].loss * grid.buses[arc.node].g_used
    )


@kernel
def _price_power(circuit: Record, state: Record, end_price: float, above: complex, on_l: float) -> None:
    """Set the node's price of power so that the reference flow is the cheapest. `above` is the parent's price."""
    on_u = dot(state.price, circuit.y_receive) + end_price * circuit.receive_high
    slope = times(state.S, 2 / state.w)  # of l = |S|²/w
    base = above - times(circuit.z, 2 * on_u)
    on_l = dot(base, circuit.z) + on_u * dot(circuit.z, circuit.z) + on_l
    on_l = on_l / max(1 - dot(slope, circuit.z), 0.5)  # the new price is also that of the losses
    state.price = base + times(slope, on_l)


@kernel
def _edge_term(circuit: Record, state: Record, flow: Record, above: complex, on_l: float) -> float:
    """Return the least of a variant's part of the Lagrangian in one case, over the ranges of S and w.

    With u = w - 2·z·S + |z|²·l, it is linear in S, w and l. Then l is replaced by a linear function that errs low.
    """
    of_end = min(flow.end_price * circuit.receive_low, flow.end_price * circuit.receive_high)
    on_u = dot(state.price, circuit.y_receive) + of_end
    on_l += dot(state.price, circuit.z) + on_u * dot(circuit.z, circuit.z)
    on_s = above - state.price - times(circuit.z, 2 * on_u)
    send = circuit.send_low if flow.start_price > 0 else circuit.send_high
    on_w = dot(above, circuit.y_send) + on_u - flow.start_price / send
    term = -state.current_price * min(circuit.max_l, flow.l_high)
    if on_l > 0:  # l lies above each tangent of |S|²/w
        cheapest = clip(times(on_s, -0.5 * state.w / on_l), flow.S_low, flow.S_high)
        ratio = times(cheapest, 1 / state.w)
        on_s += times(ratio, 2 * on_l)
        on_w -= on_l * dot(ratio, ratio)
    else:  # l lies below the secant
        on_s += times(flow.S_low + flow.S_high, on_l / flow.w_low)
        term -= on_l * dot(flow.S_low, flow.S_high) / flow.w_low
    return term + least_dot(on_s, flow.S_low, flow.S_high) + min(on_w * flow.w_low, on_w * flow.w_high)


@part
def solve_relaxation(grid: Grid, memory: Memory, level: int) -> float:
    """Return the bound of a branching node, and choose the variants and open points that give it."""
    arcs = memory.arcs
    variant_sets = memory.variant_sets[level]
    open_ranges = memory.open_ranges[level]
    states = memory.state[level]
    _price_voltages(grid, memory, level)
    for ring in range(len(open_ranges)):
        for position in range(open_ranges[ring].low, open_ranges[ring].high + 2):
            memory.open_point_costs[ring, position] = 0.0
    for index in range(1, memory.progress[0].count):
        arc, variant_set, terms = arcs[index], variant_sets[index], memory.terms[index]
        if not arc.possible:
            continue
        for offset in range(len(terms)):
            is_allowed = variant_set.allowed >> offset & 1
            terms[offset] = grid.circuits[arc.first + offset, 0].cost if is_allowed else np.inf

        node_term = 0.0  # the same for all variants
        charging_gain = 0.0  # the most that dearer variants of the open cables at the node could save
        reference = grid.circuits[arc.first + variant_set.chosen, arc.sender]
        for case in range(len(grid.prices)):
            state, flow = states[index, case], memory.flows[index, case]
            above = states[arc.parent, case].price
            on_l = state.current_price + (0.0 if arc.parent else grid.prices[case].apparent)
            _price_power(reference, state, flow.end_price, above, on_l)
            on_v = _shunt_cost(grid, arc, state, case) + flow.price_behind - flow.end_price
            demand = grid.demand[arc.node, case]
            node_term += dot(state.price, demand) - grid.prices[case].loss * demand.real
            node_term += min(on_v * state.v_low, on_v * state.v_high)
            charging_gain -= least_dot(state.price, arc.charging_low, arc.charging_high) * state.v_high
            if (
                above == 0
                and state.price == 0
                and on_l == 0
                and flow.end_price == 0
                and flow.start_price == 0
            ):
                continue
            for offset in range(len(terms)):
                if variant_set.allowed >> offset & 1:
                    circuit = circuit_of(grid, memory, index, case, offset)
                    terms[offset] += _edge_term(circuit, state, flow, above, on_l)
        for offset in range(len(terms)):
            terms[offset] += node_term - max(charging_gain - arc.charging_cost, 0.0)

        for offset in range(len(terms)):
            if terms[offset] < terms[variant_set.chosen]:
                variant_set.chosen = offset
        arc.wavering_cost += abs(grid.circuits[arc.first + variant_set.chosen, 0].cost - reference.cost)
        arc.term = terms[variant_set.chosen] if arc.needed else min(terms[variant_set.chosen], 0.0)
        # The term counts for a run of open points. Only its two ends are entered here, as differences.
        open_range = open_ranges[arc.ring]
        memory.open_point_costs[arc.ring, max(arc.open_low, open_range.low)] += arc.term
        memory.open_point_costs[arc.ring, min(arc.open_high, open_range.high) + 1] -= arc.term
    return _choose_open_points(memory, level)


@kernel
def _choose_open_points(memory: Memory, level: int) -> float:
    """Sum up the differences in `open_point_costs`, choose each ring's cheapest open point, and return the total."""
    open_ranges = memory.open_ranges[level]
    bound = 0.0
    for ring in range(len(open_ranges)):
        open_range, costs = open_ranges[ring], memory.open_point_costs[ring]
        open_range.chosen = open_range.low
        for position in range(open_range.low + 1, open_range.high + 1):
            costs[position] += costs[position - 1]
            if costs[position] < costs[open_range.chosen]:
                open_range.chosen = position
        bound += costs[open_range.chosen]
    return bound


@kernel
def fix_by_reduced_cost(memory: Memory, level: int, bound: float) -> bool:
    """Drop the variants and open points that would lift the bound to the goal. Returns whether there are any."""
    progress = memory.progress[0]
    open_ranges = memory.open_ranges[level]
    has_dropped = False
    for index in range(1, progress.count):
        arc, variant_set = memory.arcs[index], memory.variant_sets[level, index]
        if not arc.possible:
            continue
        for offset in range(memory.terms.shape[1]):
            with_variant = bound + memory.terms[index, offset] - arc.term
            if variant_set.allowed >> offset & 1 and with_variant >= progress.goal:
                variant_set.allowed &= ~(1 << offset)
                progress.pruned_bound = min(progress.pruned_bound, with_variant)
                has_dropped = True
    for ring in range(1, len(open_ranges)):
        open_range, costs = open_ranges[ring], memory.open_point_costs[ring]
        rest = bound - costs[open_range.chosen]
        while open_range.low < open_range.chosen and rest + costs[open_range.low] >= progress.goal:
            progress.pruned_bound = min(progress.pruned_bound, rest + costs[open_range.low])
            has_dropped = True
            open_range.low += 1
        while open_range.high > open_range.chosen and rest + costs[open_range.high] >= progress.goal:
            progress.pruned_bound = min(progress.pruned_bound, rest + costs[open_range.high])
            has_dropped = True
            open_range.high -= 1
    return has_dropped


@kernel
def mark_live(grid: Grid, memory: Memory, level: int) -> None:
    """Mark the arcs that are live in the relaxation's solution, and start their voltages at the reference."""
    arcs = memory.arcs
    count = memory.progress[0].count
    for index in range(1, count):
        arc = arcs[index]
        open_point = memory.open_ranges[level, arc.ring].chosen
        fits = arc.possible and arc.open_low <= open_point <= arc.open_high
        arc.live = fits and (arc.needed or arc.term < 0)
        for case in range(len(grid.prices)):
            state, flow = memory.state[level, index, case], memory.flows[index, case]
            flow.w = state.w
            flow.v = min(max(state.w, state.v_low), state.v_high)
            flow.u = min(max(state.w, state.u_low), state.u_high)
    for index in range(count - 1, 0, -1):
        arcs[arcs[index].parent].live |= arcs[index].live


@kernel
def _best_position(
    grid: Grid, sender: int, circuit: Record, v_start: float, drop: float, state: Record, flow: Record
) -> Record:
    """Return the tap position that keeps the range of voltages, at the end of it that the price prefers."""
    chosen = circuit.tap_low
    least = np.inf
    for number in range(circuit.tap_low, circuit.tap_high + 1):
        position = grid.circuits[number, sender]
        v = (v_start * position.send_low - drop) * position.receive_low
        breach = max(state.v_low - v, v - state.v_high, flow.l / position.max_l - 1, 0.0)
        score = _BREACH_PENALTY * breach + (v if flow.price_behind > 0 else -v)
        if score < least:
            chosen, least = number, score
    return grid.circuits[chosen, sender]


@part
def estimate_flow(grid: Grid, memory: Memory, level: int, stepless: int) -> float:
    """Sweep the live arcs once, backward and forward. Returns their cost, or inf if they break a limit.

    With `stepless`, a tap changer can hold its node exactly at a limit, as it can in the relaxation.
    """
    cost = _sweep_powers(grid, memory, level)
    return cost if _sweep_voltages(grid, memory, level, stepless) else np.inf


@kernel
def _sweep_powers(grid: Grid, memory: Memory, level: int) -> float:
    """Sum the powers of the live arcs from the far ends up, and return the cost of the variants and the power."""
    arcs = memory.arcs
    variant_sets = memory.variant_sets[level]
    count = memory.progress[0].count
    cost = 0.0
    for index in range(count):
        for case in range(len(grid.prices)):
            memory.flows[index, case].R = 0j
    for index in range(count - 1, 0, -1):
        arc = arcs[index]
        if not arc.live:
            continue
        circuit = grid.circuits[arc.first + variant_sets[index].chosen, arc.sender]
        cost += circuit.cost
        for case in range(len(grid.prices)):
            flow, price, demand = memory.flows[index, case], grid.prices[case], grid.demand[arc.node, case]
            flow.R += demand + times(arc.y_low + arc.y_high, flow.v / 2) + times(circuit.y_receive, flow.u)
            flow.l = min(dot(flow.R, flow.R) / flow.u, 4 * flow.l_high)  # the limit keeps a collapse finite
            flow.S = flow.R + times(circuit.z, flow.l)
            memory.flows[arc.parent, case].R += flow.S + times(circuit.y_send, flow.w)
            cost -= price.loss * (demand.real + grid.buses[arc.node].g_used * flow.v)
            if arc.parent == 0:
                cost += price.power * flow.S.real + price.apparent * flow.l
    return cost


@kernel
def _sweep_voltages(grid: Grid, memory: Memory, level: int, stepless: int) -> bool:
    """Hand the voltages down the live arcs, and return whether all limits hold."""
    arcs = memory.arcs
    variant_sets = memory.variant_sets[level]
    holds = True
    for index in range(1, memory.progress[0].count):
        arc = arcs[index]
        if not arc.live:
            continue
        circuit = grid.circuits[arc.first + variant_sets[index].chosen, arc.sender]
        bus = grid.buses[arc.node]
        for case in range(len(grid.prices)):
            state, flow = memory.state[level, index, case], memory.flows[index, case]
            if arc.parent == 0:
                flow.v = state.v_low if flow.price_behind > 0 else state.v_high
                holds &= flow.l <= circuit.max_l
                continue
            v_start = memory.flows[arc.parent, case].v
            drop = 2 * dot(circuit.z, flow.R) + dot(circuit.z, circuit.z) * flow.l
            with_tap_range = circuit_of(grid, memory, index, case, variant_sets[index].chosen)
            position = with_tap_range
            if with_tap_range.tap_low >= 0:
                position = _best_position(grid, arc.sender, with_tap_range, v_start, drop, state, flow)
            flow.w = v_start * position.send_low
            flow.u = max(flow.w - drop, 0.1)
            flow.v = flow.u * position.receive_low
            if stepless and can_hold_limit(with_tap_range, bus, state, flow.price_behind):
                flow.v = state.v_low if flow.price_behind > 0 else state.v_high
            holds &= flow.l <= position.max_l and bus.v_low - 1e-9 <= flow.v <= bus.v_high + 1e-9
    return holds


@kernel
def subgradient_step(grid: Grid, memory: Memory, level: int, rise: float, momentum: float) -> None:
    """Move the reference towards the swept flow, and the limits' multipliers along the subgradient.

    The length is Polyak's: it would raise the bound by `rise` if that were linear. The direction keeps the share
    `momentum` of the last one. Each limit is measured against the width of its range.
    """
    arcs = memory.arcs
    variant_sets = memory.variant_sets[level]
    states = memory.state[level]
    count = memory.progress[0].count
    norm = 0.0
    for index in range(count):
        for case in range(len(grid.prices)):
            memory.flows[index, case].worst_breach = 0.0
    for index in range(count - 1, 0, -1):
        arc = arcs[index]
        if not arc.possible:
            continue
        bus = grid.buses[arc.node]
        arc.is_full = False
        for case in range(len(grid.prices)):
            state = states[index, case]
            flow = memory.flows[index, case]
            circuit = circuit_of(grid, memory, index, case, variant_sets[index].chosen)
            swept = clip(flow.S if arc.live else 0j, flow.S_low, flow.S_high)
            state.S += times(swept - state.S, _REFERENCE_SHIFT)
            state.w += _REFERENCE_SHIFT * (flow.w - state.w)
            if not arc.certain:
                continue

            excess = flow.l - min(circuit.max_l, flow.l_high)
            width = max(flow.l_high - flow.l_low, 1e-3 * flow.l_high) + 1e-12
            if flow.l > circuit.max_l or state.current_price > 0:
                flow.current_step = excess / width**2 + momentum * flow.current_step
            else:
                flow.current_step = 0.0
            norm += (flow.current_step * width) ** 2
            arc.is_full |= state.current_price > 0

            # The limit that counts is the one with a multiplier, or else the nearer: the upper if `side` is above 0.
            side = state.voltage_price if state.voltage_price else flow.v - (bus.v_low + bus.v_high) / 2
            excess = flow.v - (bus.v_high if side > 0 else bus.v_low)
            width = max(state.v_high - state.v_low, 1e-3)
            breach = excess if side > 0 else -excess
            # Of the nodes of a feeder that break a limit, the farthest out is enough.
            if state.voltage_price or breach > max(flow.worst_breach, 1e-9):
                flow.voltage_step = excess / width**2 + momentum * flow.voltage_step
            else:
                flow.voltage_step = 0.0
            norm += (flow.voltage_step * width) ** 2
            above = memory.flows[arc.parent, case]
            above.worst_breach = max(above.worst_breach, flow.worst_breach, breach)

    norm = max(norm, _LEAST_NORM)
    for index in range(1, count):
        if not arcs[index].certain:
            continue
        for case in range(len(grid.prices)):
            state, flow = states[index, case], memory.flows[index, case]
            state.current_price = max(state.current_price + rise / norm * flow.current_step, 0.0)
            voltage_price = state.voltage_price + rise / norm * flow.voltage_step
            state.voltage_price = voltage_price if voltage_price * state.voltage_price >= 0 else 0.0


@kernel
def save_multipliers(memory: Memory, level: int) -> None:
    """Note the current multipliers as the best of this branching node."""
    for index in range(memory.progress[0].count):
        for case in range(memory.flows.shape[1]):
            state, flow = memory.state[level, index, case], memory.flows[index, case]
            flow.current_price = state.current_price
            flow.voltage_price = state.voltage_price
            flow.price = state.price


@kernel
def restore_multipliers(memory: Memory, level: int) -> None:
    """Go back to the multipliers that were saved last."""
    for index in range(memory.progress[0].count):
        for case in range(memory.flows.shape[1]):
            state, flow = memory.state[level, index, case], memory.flows[index, case]
            state.current_price = flow.current_price
            state.voltage_price = flow.voltage_price
            state.price = flow.price
