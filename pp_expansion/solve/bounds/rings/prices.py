"""A Lagrangian bound for one node of the search.

The balance of each node, the voltage that an edge hands on, and the limits get multipliers. What remains falls
apart into one term per feed, which is minimised over its variants and its ranges, and one choice of open
point per ring. The sum is a bound whatever the multipliers are. They are the marginal costs at a reference flow.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import kernel, part
from pp_expansion.flow.memory import Record
from pp_expansion.solve.bounds.rings.data import Grid, Memory
from pp_expansion.solve.bounds.rings.pairs import clip, dot, least_dot, times


@kernel
def circuit_of(grid: Grid, memory: Memory, at: int, case: int, offset: int) -> Record:
    feed = memory.feeds[at]
    return memory.tapped[at, case] if feed.is_tapped else grid.circuits[feed.first + offset, feed.sender]


@kernel
def is_held(circuit: Record, bus: Record, kept: Record, on_v: float) -> bool:
    """Whether a tap changer could hold the node at the limit that its price drives it to."""
    return circuit.tap_low < circuit.tap_high and (
        kept.v_low <= bus.v_low if on_v > 0 else kept.v_high >= bus.v_high
    )


@kernel
def _price_voltages(grid: Grid, memory: Memory, level: int) -> None:
    """From the far ends up: what a higher voltage would cost behind each feed."""
    feeds = memory.feeds
    picks = memory.picks[level]
    all_kept = memory.kept[level]
    count = memory.progress[0].count
    for at in range(count):
        for case in range(len(grid.prices)):
            memory.flows[at, case].price_behind = 0.0
    for at in range(count - 1, 0, -1):
        feed, pick = feeds[at], picks[at]
        if not feed.possible:
            continue
        if pick.chosen < 0 or not pick.allowed >> pick.chosen & 1:
            pick.chosen = 0
            while not pick.allowed >> pick.chosen & 1:
                pick.chosen += 1
        for case in range(len(grid.prices)):
            kept = all_kept[at, case]
            flow = memory.flows[at, case]
            circuit = circuit_of(grid, memory, at, case, pick.chosen)
            if kept.w < 0:
                kept.S, kept.w = times(flow.S_low + flow.S_high, 0.5), (flow.w_low + flow.w_high) / 2
            kept.S = clip(kept.S, flow.S_low, flow.S_high)
            kept.w = min(max(kept.w, flow.w_low), flow.w_high)
            flow.given_price = flow.price_behind + _shunt_cost(grid, feed, kept, case) + kept.voltage_price
            if feed.up == 0 or is_held(circuit, grid.buses[feed.node], kept, flow.given_price):
                flow.given_price = 0.0
            on_u = dot(kept.price, circuit.y_receive) + flow.given_price * circuit.receive_high
            on_l = dot(kept.price, circuit.z) + on_u * dot(circuit.z, circuit.z) + kept.current_price
            on_w = (
                dot(all_kept[feed.up, case].price, circuit.y_send)
                + on_u
                - on_l * dot(kept.S, kept.S) / kept.w**2
            )
            flow.taken_price = (
                on_w * (circuit.send_low if on_w > 0 else circuit.send_high)
                if feed.tied and feed.up > 0
                else 0.0
            )
            memory.flows[feed.up, case].price_behind += flow.taken_price


@kernel
def _shunt_cost(grid: Grid, feed: Record, kept: Record, case: int) -> float:
    """The least cost of the node's admittances, per unit of squared voltage."""
    return (
        least_dot(kept.price, feed.y_low, feed.y_high) - grid.prices[case].loss * grid.buses[feed.node].g_used
    )


@kernel
def _price_power(circuit: Record, kept: Record, given_price: float, above: complex, on_l: float) -> None:
    """Set the price at which the reference flow is the cheapest."""
    on_u = dot(kept.price, circuit.y_receive) + given_price * circuit.receive_high
    slope, base = times(kept.S, 2 / kept.w), above - times(circuit.z, 2 * on_u)
    on_l = (dot(base, circuit.z) + on_u * dot(circuit.z, circuit.z) + on_l) / max(
        1 - dot(slope, circuit.z), 0.5
    )
    kept.price = base + times(slope, on_l)


@kernel
def _edge_term(circuit: Record, kept: Record, flow: Record, above: complex, on_l: float) -> float:
    """The least of a variant's part of the Lagrangian, in one case."""
    on_u = dot(kept.price, circuit.y_receive) + min(
        flow.given_price * circuit.receive_low, flow.given_price * circuit.receive_high
    )
    on_l += dot(kept.price, circuit.z) + on_u * dot(circuit.z, circuit.z)
    on_s = above - kept.price - times(circuit.z, 2 * on_u)
    on_w = (
        dot(above, circuit.y_send)
        + on_u
        - flow.taken_price / (circuit.send_low if flow.taken_price > 0 else circuit.send_high)
    )
    term = -kept.current_price * min(circuit.cap, flow.l_high)
    if on_l > 0:  # l lies above each tangent of |S|²/w
        ratio = times(clip(times(on_s, -0.5 * kept.w / on_l), flow.S_low, flow.S_high), 1 / kept.w)
        on_s += times(ratio, 2 * on_l)
        on_w -= on_l * dot(ratio, ratio)
    else:  # and below the secant
        on_s += times(flow.S_low + flow.S_high, on_l / flow.w_low)
        term -= on_l * dot(flow.S_low, flow.S_high) / flow.w_low
    return term + least_dot(on_s, flow.S_low, flow.S_high) + min(on_w * flow.w_low, on_w * flow.w_high)


@part
def relax(grid: Grid, memory: Memory, level: int) -> float:
    """Return the bound, and choose the variants and open points that give it."""
    feeds, picks, spans, all_kept = memory.feeds, memory.picks[level], memory.spans[level], memory.kept[level]
    _price_voltages(grid, memory, level)
    for ring in range(len(spans)):
        for position in range(spans[ring].low, spans[ring].high + 2):
            memory.tables[ring, position] = 0.0
    for at in range(1, memory.progress[0].count):
        feed, pick, terms = feeds[at], picks[at], memory.terms[at]
        if not feed.possible:
            continue
        for offset in range(len(terms)):
            terms[offset] = (
                grid.circuits[feed.first + offset, 0].cost if pick.allowed >> offset & 1 else np.inf
            )
        shared, charging_gain, reference = 0.0, 0.0, grid.circuits[feed.first + pick.chosen, feed.sender]
        for case in range(len(grid.prices)):
            kept, flow, above = all_kept[at, case], memory.flows[at, case], all_kept[feed.up, case].price
            on_l = kept.current_price + (0.0 if feed.up else grid.prices[case].apparent)
            _price_power(reference, kept, flow.given_price, above, on_l)
            on_v = _shunt_cost(grid, feed, kept, case) + flow.price_behind - flow.given_price
            demand = grid.demand[feed.node, case]
            shared += dot(kept.price, demand) - grid.prices[case].loss * demand.real
            shared += min(on_v * kept.v_low, on_v * kept.v_high)
            charging_gain -= least_dot(kept.price, feed.swing_low, feed.swing_high) * kept.v_high
            if (
                above == 0
                and kept.price == 0
                and on_l == 0
                and flow.given_price == 0
                and flow.taken_price == 0
            ):
                continue
            for offset in range(len(terms)):
                if pick.allowed >> offset & 1:
                    terms[offset] += _edge_term(
                        circuit_of(grid, memory, at, case, offset), kept, flow, above, on_l
                    )
        for offset in range(len(terms)):
            terms[offset] += shared - max(charging_gain - feed.swing_cost, 0.0)
        for offset in range(len(terms)):
            if terms[offset] < terms[pick.chosen]:
                pick.chosen = offset
        feed.undecided_cost += abs(grid.circuits[feed.first + pick.chosen, 0].cost - reference.cost)
        feed.term = terms[pick.chosen] if feed.needed else min(terms[pick.chosen], 0.0)
        span = spans[feed.ring]
        memory.tables[feed.ring, max(feed.need_low, span.low)] += feed.term
        memory.tables[feed.ring, min(feed.need_high, span.high) + 1] -= feed.term

    bound = 0.0
    for ring in range(len(spans)):
        span, table = spans[ring], memory.tables[ring]
        span.chosen = span.low
        for position in range(span.low + 1, span.high + 1):
            table[position] += table[position - 1]
            if table[position] < table[span.chosen]:
                span.chosen = position
        bound += table[span.chosen]
    return bound


@kernel
def drop_dear(memory: Memory, level: int, bound: float) -> bool:
    """Drop the variants and open points that would lift the bound to the goal. Returns whether there are any."""
    progress, spans, dropped = memory.progress[0], memory.spans[level], False
    for at in range(1, progress.count):
        feed, pick = memory.feeds[at], memory.picks[level, at]
        for offset in range(memory.terms.shape[1] if feed.possible else 0):
            with_it = bound + memory.terms[at, offset] - feed.term
            if pick.allowed >> offset & 1 and with_it >= progress.goal:
                pick.allowed &= ~(1 << offset)
                progress.floor, dropped = min(progress.floor, with_it), True
    for ring in range(1, len(spans)):
        span, table = spans[ring], memory.tables[ring]
        rest = bound - table[span.chosen]
        while span.low < span.chosen and rest + table[span.low] >= progress.goal:
            progress.floor, dropped = min(progress.floor, rest + table[span.low]), True
            span.low += 1
        while span.high > span.chosen and rest + table[span.high] >= progress.goal:
            progress.floor, dropped = min(progress.floor, rest + table[span.high]), True
            span.high -= 1
    return dropped
