"""Changes to a plan under search, and its cost and violation kept up to date tree by tree."""

from __future__ import annotations

from typing import Any

import numpy as np

from pp_expansion.core.compiling import as_int, kernel
from pp_expansion.flow.control import headroom, operate
from pp_expansion.flow.data import Data, State, Work
from pp_expansion.flow.sweep import FEASIBLE, STEP, gather, queue

DIRTY, SWEPT = 1, 2
QUEUED, HELD, BANNED = 0, 1, 2
"""Rows of Work.edge_stamp."""


@kernel
def copy(source: Any, target: Any) -> None:
    for at in range(len(source)):
        target[at] = source[at]


@kernel
def upstream(edges: Any, edge: int, node: int) -> int:
    """The other end of the edge; -1 for an infeed."""
    return edges[edge].ends[0] + edges[edge].ends[1] - node


@kernel
def touch(edges: Any, parent: Any, dirty: Any, stage: int, node: int) -> None:
    """Mark the tree that holds `node` for a new sweep."""
    edge = -1
    while node >= 0 and parent[stage, node] >= 0:
        edge = parent[stage, node]
        node = upstream(edges, edge, node)
    if edge >= 0:
        dirty[stage, edge] = DIRTY


@kernel
def set_units(d: Data, s: State, w: Work, stage: int, investment: int, units: int) -> None:
    """Set the units owned in one stage, and open or close the sites that they need."""
    while investment >= 0:
        held = s.units[stage, investment]
        change, opens = units - held.built, int(units > 0) - int(held.built > 0)
        held.built = units
        s.totals[0].cost += change * (d.own_cost[stage, investment] + w.control[0].tie)
        column = stage * len(d.investments) + investment
        for at in range(d.first_term[column], d.first_term[column + 1]):
            s.rule_excess[d.terms[at].rule] += change * d.terms[at].value
        investment = d.investments[investment].site if opens else -1
        if investment >= 0:
            s.units[stage, investment].users += opens
            units = int(s.units[stage, investment].users > 0)


@kernel
def set_variant(d: Data, s: State, w: Work, stage: int, edge: int, variant: int) -> None:
    state, item = s.edges[stage, edge], d.edges[edge]
    if state.variant == variant:
        return
    old, new = d.variants[state.variant].built, d.variants[variant].built
    state.variant = variant
    for bit in range(item.stop_option - item.first_option):
        if (old ^ new) >> bit & 1:
            set_units(d, s, w, stage, d.options[item.first_option + bit], new >> bit & 1)
    for end in range(2):
        if item.ends[end] >= 0 and ((state.live and end == 1) or d.links[item.ends[end]].has_stub):
            touch(d.edges, s.parent, w.dirty, stage, item.ends[end])


@kernel
def set_device(d: Data, s: State, w: Work, stage: int, number: int, units: int) -> None:
    device = d.devices[number]
    change = units - s.units[stage, device.investment].built
    if change == 0:
        return
    set_units(d, s, w, stage, device.investment, units)
    touch(d.edges, s.parent, w.dirty, stage, device.node)
    if device.pool >= 0:
        s.pool_capacity[stage, device.pool] -= change * d.profiles[number, 0].p_min
        for source in range(w.dirty.shape[1]):
            w.dirty[stage, source] = DIRTY


@kernel
def refresh(d: Data, s: State, w: Work) -> None:
    """Sweep every dirty tree at all the cases of its stage."""
    for stage in range(len(d.stages)):
        for source in range(w.dirty.shape[1]):
            if w.dirty[stage, source] == DIRTY:
                w.dirty[stage, source] = SWEPT
                _refresh_tree(d, s, w, stage, source)


@kernel
def _refresh_tree(d: Data, s: State, w: Work, stage: int, source: int) -> None:
    gather(d, s, w, stage, source)
    tree, spots, outcome, count = s.trees[stage, source], w.spots, w.outcome[0], w.control[0].n_spots
    tree.cost = tree.violation = tree.voltage_violation = tree.co2 = worst = 0.0
    for at in range(count):
        spot = spots[at]
        spot.heat = spot.idle = spot.current = 0.0
        spot.slack = np.inf
        tree.violation += not d.variants[spot.variant].present
    for case in range(d.stages[stage].first, d.stages[stage].stop if count else 0):
        operate(d, s, w, case, as_int(0))
        here = d.cases[case]
        tree.cost += outcome.cost
        tree.violation += outcome.violation
        tree.voltage_violation += outcome.voltage_violation
        tree.co2 += outcome.co2 * here.hours * (here.weight > 0)
        if outcome.voltage_violation > worst:
            tree.worst_case, worst = case, outcome.voltage_violation
        headroom(d, spots, count)
        value = here.weight * (here.energy_price + here.loss_price)
        for at in range(count):
            spot = spots[at]
            spot.heat += value * spot.l
            spot.idle += value * spot.w
            spot.current = max(spot.current, spot.loading)
            # A stronger edge lifts the voltages behind it when it feeds them, and lowers them when it drains.
            spot.slack = min(spot.slack, spot.fall if spot.r * spot.P + spot.x * spot.Q > 0 else spot.rise)
    for at in range(count):
        spot = spots[at]
        state, variant = s.edges[stage, spot.edge], d.variants[spot.variant]
        current = np.sqrt(spot.current) * variant.rating if spot.current > 0 else 0.0
        moved = abs(current - state.current) > 0.02 * current or spot.current > 1 or not variant.present
        if moved or (variant.built != 0 and spot.slack > state.slack + 1e-3):
            queue(w, spot.edge)
        state.heat, state.idle, state.current, state.slack = spot.heat, spot.idle, current, spot.slack
        state.impedance = np.sqrt(variant.r**2 + variant.x**2)


@kernel
def rule_violation(rule_excess: Any) -> float:
    total = 0.0
    for excess in rule_excess:
        if excess > FEASIBLE:
            total += excess + STEP
    return total


@kernel
def totals(d: Data, s: State) -> tuple[float, float, float]:
    """Return the cost, the violation, and the part of it that is due to voltages."""
    cost, violation, voltage = s.totals[0].cost, rule_violation(s.rule_excess), 0.0
    for stage in range(len(d.stages)):
        co2, cap = 0.0, d.stages[stage].co2_cap
        for source in range(s.trees.shape[1]):
            tree = s.trees[stage, source]
            cost, violation, co2 = cost + tree.cost, violation + tree.violation, co2 + tree.co2
            voltage += tree.voltage_violation
        if co2 > cap:
            violation += 1 - cap / co2 + STEP
        for pool in range(s.pool_capacity.shape[1]):
            peak = 0.0
            for case in range(d.stages[stage].first, d.stages[stage].stop):
                peak = max(peak, d.pool_demand[case, pool])
            if peak > s.pool_capacity[stage, pool] + FEASIBLE:
                violation += 1 - s.pool_capacity[stage, pool] / peak + STEP
    return cost, violation, voltage
