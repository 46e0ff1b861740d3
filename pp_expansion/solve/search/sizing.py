"""Lets conductors, transformers, substations and their years follow from the flows."""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import as_int, kernel, part
from pp_expansion.flow.data import Data
from pp_expansion.flow.draft import SWEPT, set_variant
from pp_expansion.flow.limits import LEAST_VIOLATION, VOLTAGE_WEIGHT
from pp_expansion.flow.memory import Draft, Record, Work
from pp_expansion.flow.operation import BY_RULES, operate
from pp_expansion.flow.region import list_region
from pp_expansion.flow.taps import measure_room
from pp_expansion.flow.update import totals, update
from pp_expansion.model.violations import FEASIBLE
from pp_expansion.solve.search.chance import uniform
from pp_expansion.solve.search.memory import Walk

_ANY = -1
_MISSING = 1e3
"""The violation of an edge that carries power though nothing stands in it."""
_OPTIMISM = 1.2
"""Estimates are stretched by this before a move is given up for them."""
_SIZING_ROUNDS = 5
"""Later rounds only mend, or downsizing and mending could chase each other."""


@kernel
def _stage_cost(
    data: Data, draft: Draft, tie: float, penalty: float, stage: int, edge: int, number: int
) -> float:
    """Estimate what a variant would cost in one stage if the edge kept its flows."""
    item, cost = data.edges[edge], data.offers[stage, number].cost + tie * (data.variants[number].built != 0)
    for winding in range(edge - item.winding, edge + item.later_windings + 1):
        cost += _running_cost(
            data, draft, penalty, stage, winding, number - item.first + data.edges[winding].first
        )
    return cost


@kernel
def _running_cost(data: Data, draft: Draft, penalty: float, stage: int, edge: int, number: int) -> float:
    variant, state, cost = data.variants[number], stage, 0.0
    while state >= 0:
        now, state = draft.edges[state, edge], data.states[state].next_state
        if not now.live:
            continue
        if not variant.present:
            return cost + _MISSING * penalty
        cost += now.resistance_cost * variant.r + now.conductance_cost * (variant.g[0] + variant.g[1])
        if now.current > variant.rating:
            cost += penalty * (now.current / variant.rating - 1 + LEAST_VIOLATION)
        if number != now.variant:
            sag = 2 * (np.sqrt(variant.r**2 + variant.x**2) - now.impedance) * now.current
            if sag > max(now.voltage_room, 1e-7):
                cost += penalty * (VOLTAGE_WEIGHT * sag + LEAST_VIOLATION)
            if variant.tap_end < 0 <= data.variants[now.variant].tap_end:
                cost += penalty
    return cost


@part
def size_edge(
    data: Data, draft: Draft, work: Work, walk: Walk, edge: int, pinned_stage: int, pinned: int
) -> float:
    """Give the edge its cheapest sequence of variants, with `pinned` in one stage if that is not -1.

    Returns the estimated change of the objective, or inf and changes nothing if no sequence is allowed.
    """
    first, stop, paths, now = data.edges[edge].first, data.edges[edge].stop, walk.paths, 0.0
    tie, penalty, last = work.control[0].tie, walk.progress[0].penalty, len(paths) - 1
    for stage in range(len(paths)):
        now += _stage_cost(data, draft, tie, penalty, stage, edge, as_int(draft.edges[stage, edge].variant))
        for number in range(first, stop):
            offer = data.offers[stage, number]
            built = data.variants[number].built
            path = paths[stage, number - first]
            path.cost = 0.0 if stage == 0 and built & ~offer.new_bits == 0 else np.inf
            if stage == pinned_stage and number != pinned:
                path.cost = np.inf
            elif stage > 0:
                for at in range(offer.first_before, offer.stop_before):
                    earlier = data.before[at]
                    is_allowed = built & ~data.variants[earlier].built & ~offer.new_bits == 0
                    if is_allowed and paths[stage - 1, earlier - first].cost < path.cost:
                        path.cost, path.before = paths[stage - 1, earlier - first].cost, earlier
            if path.cost < np.inf:
                path.cost += _stage_cost(data, draft, tie, penalty, stage, edge, number)
    number = first
    for other in range(first, stop):
        if paths[last, other - first].cost < paths[last, number - first].cost:
            number = other
    best = paths[last, number - first].cost
    if best == np.inf:
        return np.inf
    for stage in range(last, -1, -1):
        set_variant(data, draft, work, stage, edge, number)
        number = paths[stage, number - first].before
    return best - now


@kernel
def _voltage_gain(bus: Record, old: Record, new: Record, sign: float, current: float) -> float:
    """Estimate how far another variant would raise the voltages behind it, or with `sign` -1 lower them."""
    gain = 2 * sign * ((old.r - new.r) * bus.P + (old.x - new.x) * bus.Q)
    if bus.phase_loading > 0:  # the fullest phase's current comes back through the neutral
        gain = 4 * (np.hypot(old.r, old.x) - np.hypot(new.r, new.x)) * current
    if old.tap_end < 0 <= new.tap_end:
        reach = abs(new.tap_step) * min(-new.tap_min, new.tap_max) * 2 * bus.v
        gain += max(min(reach, bus.rise if sign > 0 else bus.fall), 0.0)
    return gain if new.present and not new.tap_end < 0 <= old.tap_end else 0.0


@kernel
def _upgrade_price(data: Data, draft: Draft, stage: int, edge: int, number: int) -> float:
    """Estimate what it would add to the cost to have a variant from a stage on."""
    price = 0.0
    for later in range(stage, len(draft.units)):
        now, cost = draft.edges[later, edge], data.offers[later, number].cost
        losses = now.resistance_cost * now.live * (data.variants[number].r - data.variants[now.variant].r)
        if cost < np.inf or later == stage:
            price += max(cost - data.offers[later, now.variant].cost + losses, 0.0)
    return price


@kernel
def _mend_voltage(
    data: Data, draft: Draft, work: Work, walk: Walk, state: int, allowance: float, noise: float
) -> float:
    """Upgrade, again and again, what helps the worst bus of the swept region most for its price.

    Returns the money spent.
    """
    buses = work.buses
    count = work.control[0].n_buses
    stage = data.states[state].stage
    move = walk.progress[0].move
    spent = 0.0
    for at in range(count):
        buses[at].is_hopeless = False
    for _ in range(2 * count):
        worst, need, sign = -1, FEASIBLE, 1.0
        for at in range(1, count):
            bus = buses[at]
            if max(bus.v_min - bus.v, bus.v - bus.v_max) > need and not bus.is_hopeless:
                worst = at
                need = max(bus.v_min - bus.v, bus.v - bus.v_max)
                sign = 1.0 if bus.v < bus.v_min else -1.0
        if worst < 0 or spent > allowance:
            break
        chosen, chosen_variant, chosen_gain, chosen_price, best, at = -1, -1, 0.0, 0.0, np.inf, worst
        while at > 0:
            bus = buses[at]
            item, old, marks = data.edges[bus.edge], data.variants[bus.variant], walk.edge_marks[bus.edge]
            for number in range(item.first, 0 if move in (marks.failed_in, marks.held_in) else item.stop):
                new = data.variants[number]
                gain = _voltage_gain(bus, old, new, sign, draft.edges[state, bus.edge].current)
                if gain < FEASIBLE:
                    continue
                price = _upgrade_price(data, draft, stage, bus.edge, number)
                score = (price + work.control[0].tie) / min(gain, need) * (1 + noise * uniform(walk.seed))
                if score < best and draft.edges[state, bus.edge].current <= max(new.rating, old.rating):
                    chosen, chosen_variant, chosen_gain, chosen_price, best = at, number, gain, price, score
            at = bus.up
        if chosen < 0:
            for at in range(worst, count):
                buses[at].is_hopeless |= at == worst or buses[buses[at].up].is_hopeless
        elif size_edge(data, draft, work, walk, buses[chosen].edge, stage, chosen_variant) == np.inf:
            walk.edge_marks[buses[chosen].edge].failed_in = move
        else:
            buses[chosen].variant, spent = chosen_variant, spent + chosen_price
            for at in range(count):
                buses[at].shift = (
                    sign * chosen_gain if at == chosen else buses[buses[at].up].shift if at else 0.0
                )
                buses[at].v += buses[at].shift
    return spent


@part
def settle(
    data: Data, draft: Draft, work: Work, walk: Walk, threshold: float, rounds: int, noise: float
) -> float:
    """Complete a move: sweep, resize, and mend voltages. Returns the objective, or inf once it is hopeless.

    The prices of the upgrades that mend a voltage are raised at random by up to `noise`.
    """
    control, progress = work.control[0], walk.progress[0]
    update(data, draft, work)
    for turn in range(rounds):
        (cost, violation, voltage), change = totals(data, draft), 0.0
        if turn < _SIZING_ROUNDS or violation > voltage + FEASIBLE:
            for edge in work.to_size[: control.n_to_size]:
                work.is_to_size[edge], item = False, data.edges[edge]
                if item.stop - item.first > 1 and walk.edge_marks[edge].held_in != progress.move:
                    change += min(size_edge(data, draft, work, walk, edge, as_int(_ANY), as_int(_ANY)), 0.0)
            control.n_to_size = 0
        allowance = threshold - (cost + progress.penalty * (violation - voltage) + _OPTIMISM * change)
        if allowance < 0 and turn == 0:
            return np.inf
        update(data, draft, work)
        mended = False
        for state in range(len(data.states) - 1, -1, -1):
            for source in range(draft.trees.shape[1]):
                if work.tree_status[state, source] != SWEPT or draft.trees[state, source].worst_case < 0:
                    continue
                list_region(data, draft, work, state, source)
                operate(data, draft, work, draft.trees[state, source].worst_case, as_int(BY_RULES))
                measure_room(data.variants, work.buses, work.rests, control.n_buses)
                allowance -= _mend_voltage(data, draft, work, walk, state, _OPTIMISM * allowance, noise)
                if allowance < 0 and turn == 0:
                    return np.inf
                update(data, draft, work)
                mended = True
        if not mended and (threshold < np.inf or control.n_to_size == 0 or turn >= _SIZING_ROUNDS):
            break
    cost, violation, _ = totals(data, draft)
    return cost + progress.penalty * violation
