"""Runs the relaxation's solution, and moves the multipliers against the limits that it breaks.

Nothing here has to be exact: it only guides the search.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import kernel, part
from pp_expansion.flow.memory import Record
from pp_expansion.solve.bounds.rings.data import Grid, Memory
from pp_expansion.solve.bounds.rings.pairs import clip, dot, times
from pp_expansion.solve.bounds.rings.prices import circuit_of, is_held

_SHIFT = 0.2
"""Share of the way to the swept flow that the reference moves in one step."""


@kernel
def mark_live(grid: Grid, memory: Memory, level: int) -> None:
    """Mark the feeds that are live in the relaxation's solution, and start their voltages at the reference."""
    feeds, count = memory.feeds, memory.progress[0].count
    for at in range(1, count):
        feed = feeds[at]
        fits = feed.possible and feed.need_low <= memory.spans[level, feed.ring].chosen <= feed.need_high
        feed.live = fits and (feed.needed or feed.term < 0)
        for case in range(len(grid.prices)):
            kept, flow = memory.kept[level, at, case], memory.flows[at, case]
            flow.w, flow.v = kept.w, min(max(kept.w, kept.v_low), kept.v_high)
            flow.u = min(max(kept.w, kept.u_low), kept.u_high)
    for at in range(count - 1, 0, -1):
        feeds[feeds[at].up].live |= feeds[at].live


@kernel
def _position(
    grid: Grid, sender: int, circuit: Record, above: float, drop: float, kept: Record, flow: Record
) -> Record:
    """The tap position that keeps the range of voltages, at the end of it that the price prefers."""
    chosen, least = circuit.tap_low, np.inf
    for number in range(circuit.tap_low, circuit.tap_high + 1):
        held = grid.circuits[number, sender]
        v = (above * held.send_low - drop) * held.receive_low
        fault = max(kept.v_low - v, v - kept.v_high, flow.l / held.cap - 1, 0.0)
        score = 1e3 * fault + (v if flow.price_behind > 0 else -v)
        if score < least:
            chosen, least = number, score
    return grid.circuits[chosen, sender]


@part
def estimate_flow(grid: Grid, memory: Memory, level: int, stepless: int) -> float:
    """Sweep the live feeds once. Returns their cost, or inf if they break a limit.

    With `stepless`, a tap changer can hold its node exactly at a limit, as it can in the relaxation.
    """
    feeds, picks, count = memory.feeds, memory.picks[level], memory.progress[0].count
    cost, holds = 0.0, True
    for at in range(count):
        for case in range(len(grid.prices)):
            memory.flows[at, case].R = 0j
    for at in range(count - 1, 0, -1):
        feed = feeds[at]
        if not feed.live:
            continue
        circuit = grid.circuits[feed.first + picks[at].chosen, feed.sender]
        cost += circuit.cost
        for case in range(len(grid.prices)):
            flow, price, demand = memory.flows[at, case], grid.prices[case], grid.demand[feed.node, case]
            flow.R += demand + times(feed.y_low + feed.y_high, flow.v / 2) + times(circuit.y_receive, flow.u)
            flow.l = min(dot(flow.R, flow.R) / flow.u, 4 * flow.l_high)
            flow.S = flow.R + times(circuit.z, flow.l)
            memory.flows[feed.up, case].R += flow.S + times(circuit.y_send, flow.w)
            cost -= price.loss * (demand.real + grid.buses[feed.node].g_used * flow.v)
            cost += 0.0 if feed.up else price.power * flow.S.real + price.apparent * flow.l
    for at in range(1, count):
        feed = feeds[at]
        if not feed.live:
            continue
        circuit, bus = grid.circuits[feed.first + picks[at].chosen, feed.sender], grid.buses[feed.node]
        for case in range(len(grid.prices)):
            kept, flow = memory.kept[level, at, case], memory.flows[at, case]
            if feed.up == 0:
                flow.v = kept.v_low if flow.price_behind > 0 else kept.v_high
                holds &= flow.l <= circuit.cap
                continue
            above = memory.flows[feed.up, case].v
            drop = 2 * dot(circuit.z, flow.R) + dot(circuit.z, circuit.z) * flow.l
            held = own = circuit_of(grid, memory, at, case, picks[at].chosen)
            if own.tap_low >= 0:
                held = _position(grid, feed.sender, own, above, drop, kept, flow)
            flow.w = above * held.send_low
            flow.u = max(flow.w - drop, 0.1)
            flow.v = flow.u * held.receive_low
            if stepless and is_held(own, bus, kept, flow.price_behind):
                flow.v = kept.v_low if flow.price_behind > 0 else kept.v_high
            holds &= flow.l <= held.cap and bus.v_low - 1e-9 <= flow.v <= bus.v_high + 1e-9
    return cost if holds else np.inf


@kernel
def ascend(grid: Grid, memory: Memory, level: int, rise: float, keep: float) -> None:
    """Move the reference towards the swept flow, and the multipliers by a step that promises `rise`.

    The step keeps a share of the last one's direction.
    """
    feeds = memory.feeds
    picks = memory.picks[level]
    all_kept = memory.kept[level]
    count = memory.progress[0].count
    norm = 0.0
    for at in range(count):
        for case in range(len(grid.prices)):
            memory.flows[at, case].worst = 0.0
    for at in range(count - 1, 0, -1):
        feed = feeds[at]
        if not feed.possible:
            continue
        bus, feed.is_full = grid.buses[feed.node], False
        for case in range(len(grid.prices)):
            kept = all_kept[at, case]
            flow = memory.flows[at, case]
            circuit = circuit_of(grid, memory, at, case, picks[at].chosen)
            kept.S += times(clip(flow.S if feed.live else 0j, flow.S_low, flow.S_high) - kept.S, _SHIFT)
            kept.w += _SHIFT * (flow.w - kept.w)
            if not feed.sure:
                continue
            # Each limit is measured against the width of its range.
            over = flow.l - min(circuit.cap, flow.l_high)
            width = max(flow.l_high - flow.l_low, 1e-3 * flow.l_high) + 1e-12
            flow.current_step = (
                (over / width**2 + keep * flow.current_step)
                if flow.l > circuit.cap or kept.current_price > 0
                else 0.0
            )
            norm += (flow.current_step * width) ** 2
            feed.is_full |= kept.current_price > 0
            side = kept.voltage_price if kept.voltage_price else flow.v - (bus.v_low + bus.v_high) / 2
            over = flow.v - (bus.v_high if side > 0 else bus.v_low)
            width = max(kept.v_high - kept.v_low, 1e-3)
            breach = over if side > 0 else -over
            # Of the nodes of a feeder that break a limit, the farthest out is enough.
            flow.voltage_step = (
                over / width**2 + keep * flow.voltage_step
                if kept.voltage_price or breach > max(flow.worst, 1e-9)
                else 0.0
            )
            norm += (flow.voltage_step * width) ** 2
            above = memory.flows[feed.up, case]
            above.worst = max(above.worst, flow.worst, breach)
    norm = max(norm, 0.5)  # or a slight breach would call for a huge step
    for at in range(1, count):
        for case in range(len(grid.prices) if feeds[at].sure else 0):
            kept, flow = all_kept[at, case], memory.flows[at, case]
            kept.current_price = max(kept.current_price + rise / norm * flow.current_step, 0.0)
            voltage_price = kept.voltage_price + rise / norm * flow.voltage_step
            kept.voltage_price = voltage_price if voltage_price * kept.voltage_price >= 0 else 0.0


@kernel
def keep_multipliers(memory: Memory, level: int) -> None:
    for at in range(memory.progress[0].count):
        for case in range(memory.flows.shape[1]):
            kept, flow = memory.kept[level, at, case], memory.flows[at, case]
            flow.current_price = kept.current_price
            flow.voltage_price = kept.voltage_price
            flow.price = kept.price


@kernel
def restore_multipliers(memory: Memory, level: int) -> None:
    for at in range(memory.progress[0].count):
        for case in range(memory.flows.shape[1]):
            kept, flow = memory.kept[level, at, case], memory.flows[at, case]
            kept.current_price = flow.current_price
            kept.voltage_price = flow.voltage_price
            kept.price = flow.price
