"""Lets conductors, transformers, substations and their years follow from the flows."""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import as_int, kernel
from pp_expansion.flow.control import headroom, operate
from pp_expansion.flow.data import Data, State, Work
from pp_expansion.flow.state import BANNED, HELD, QUEUED, SWEPT, refresh, set_variant, totals
from pp_expansion.flow.sweep import STEP, VOLTAGE_WEIGHT, gather
from pp_expansion.solve.search.chance import uniform

ANY = -1


@kernel
def _stage_cost(d: Data, s: State, w: Work, stage: int, edge: int, number: int) -> float:
    """Estimate what a variant would cost in one stage if the edge kept its flows."""
    state, variant, control = s.edges[stage, edge], d.variants[number], w.control[0]
    cost = d.offers[stage, number].cost + control.tie * (variant.built != 0)
    if not state.live:
        return cost
    if not variant.present:
        return cost + 1e3 * control.penalty
    cost += state.heat * variant.r + state.idle * (variant.g[0] + variant.g[1])
    if state.current > variant.rating:
        cost += control.penalty * (state.current / variant.rating - 1 + STEP)
    if number != state.variant:
        sag = 2 * (np.sqrt(variant.r**2 + variant.x**2) - state.impedance) * state.current
        if sag > max(state.slack, 1e-7):
            cost += control.penalty * (VOLTAGE_WEIGHT * sag + STEP)
        if variant.tap_end < 0 <= d.variants[state.variant].tap_end:
            cost += control.penalty
    return cost


@kernel
def size_edge(d: Data, s: State, w: Work, edge: int, pinned_stage: int, pinned: int) -> float:
    """Give the edge its cheapest sequence of variants, with `pinned` in one stage unless that is ANY.

    Returns the estimated change of the objective, or inf and changes nothing if no sequence is allowed.
    """
    first, stop, n_stages, now = d.edges[edge].first, d.edges[edge].stop, len(d.stages), 0.0
    for stage in range(n_stages):
        now += _stage_cost(d, s, w, stage, edge, as_int(s.edges[stage, edge].variant))
        for number in range(first, stop):
            offer, built = d.offers[stage, number], d.variants[number].built
            least = 0.0 if stage == 0 and built & ~offer.new_bits == 0 else np.inf
            if stage == pinned_stage and number != pinned:
                least = np.inf
            elif stage > 0:
                for at in range(offer.first_before, offer.stop_before):
                    earlier = d.before[at]
                    allowed = built & ~d.variants[earlier].built & ~offer.new_bits == 0
                    if allowed and w.table[stage - 1, earlier - first] < least:
                        least, w.choice[stage, number - first] = w.table[stage - 1, earlier - first], earlier
            if least < np.inf:
                least += _stage_cost(d, s, w, stage, edge, number)
            w.table[stage, number - first] = least
    number = first
    for other in range(first, stop):
        if w.table[n_stages - 1, other - first] < w.table[n_stages - 1, number - first]:
            number = other
    best = w.table[n_stages - 1, number - first]
    if best == np.inf:
        return np.inf
    for stage in range(n_stages - 1, -1, -1):
        set_variant(d, s, w, stage, edge, number)
        number = w.choice[stage, number - first]
    return best - now


@kernel
def _size_queued(d: Data, s: State, w: Work) -> float:
    control, change = w.control[0], 0.0
    for at in range(control.n_todo):
        edge = w.todo[at]
        w.edge_stamp[QUEUED, edge] = 0
        if d.edges[edge].stop - d.edges[edge].first > 1 and w.edge_stamp[HELD, edge] != control.stamp:
            change += min(size_edge(d, s, w, edge, as_int(ANY), as_int(ANY)), 0.0)
    control.n_todo = 0
    return change


@kernel
def _mend_voltage(
    d: Data, s: State, w: Work, stage: int, source: int, allowance: float, noise: float
) -> float:
    """Upgrade, again and again, what helps the worst bus most for its price. Returns the money spent."""
    gather(d, s, w, stage, source)
    operate(d, s, w, s.trees[stage, source].worst_case, as_int(0))
    control, spots, spent = w.control[0], w.spots, 0.0
    count = control.n_spots
    headroom(d, spots, count)
    for at in range(count):
        spots[at].place = 0  # 1 once nothing more can be done for the spot
    for _ in range(2 * count):
        worst, need, sign = -1, 1e-9, 1.0
        for at in range(1, count):
            node, v = d.nodes[spots[at].node], spots[at].v
            if max(node.v_min - v, v - node.v_max) > need and spots[at].place == 0:
                worst, need, sign = at, max(node.v_min - v, v - node.v_max), 1.0 if v < node.v_min else -1.0
        if worst < 0 or spent > allowance:
            break
        chosen, chosen_variant, chosen_gain, chosen_price, best, at = -1, -1, 0.0, 0.0, np.inf, worst
        while at > 0:
            spot = spots[at]
            item, old = d.edges[spot.edge], d.variants[spot.variant]
            free = control.stamp not in (w.edge_stamp[BANNED, spot.edge], w.edge_stamp[HELD, spot.edge])
            for number in range(item.first, item.stop if free else 0):
                new = d.variants[number]
                gain = 2 * sign * ((old.r - new.r) * spot.P + (old.x - new.x) * spot.Q)
                if old.tap_end < 0 <= new.tap_end:
                    reach = abs(new.tap_step) * min(-new.tap_min, new.tap_max) * 2 * spot.v
                    gain += max(min(reach, spot.rise if sign > 0 else spot.fall), 0.0)
                if gain < 1e-9 or not new.present or new.tap_end < 0 <= old.tap_end:
                    continue
                price = 0.0
                for later in range(stage, len(d.stages)):
                    state = s.edges[later, spot.edge]
                    extra = d.offers[later, number].cost - d.offers[later, state.variant].cost
                    extra += state.heat * state.live * (new.r - d.variants[state.variant].r)
                    price += (
                        max(extra, 0.0) if d.offers[later, number].cost < np.inf or later == stage else 0.0
                    )
                score = (price + control.tie) / min(gain, need) * (1 + noise * uniform(w.seed))
                if score < best and s.edges[stage, spot.edge].current <= max(new.rating, old.rating):
                    chosen, chosen_variant, chosen_gain, chosen_price, best = at, number, gain, price, score
            at = spot.up
        if chosen < 0:
            for at in range(worst, count):
                spots[at].place |= at == worst or spots[spots[at].up].place
            spots[worst].place = 1
            continue
        spot = spots[chosen]
        if size_edge(d, s, w, spot.edge, stage, chosen_variant) == np.inf:
            w.edge_stamp[BANNED, spot.edge] = control.stamp
            continue
        spot.variant, spent = chosen_variant, spent + chosen_price
        for at in range(count):
            spots[at].shift = sign * chosen_gain if at == chosen else spots[spots[at].up].shift if at else 0.0
            spots[at].v += spots[at].shift
    return spent


@kernel
def settle(d: Data, s: State, w: Work, threshold: float, rounds: int, noise: float) -> float:
    """Complete a move: sweep, resize, and mend voltages. Returns the objective, or inf once it is hopeless."""
    control = w.control[0]
    refresh(d, s, w)
    for turn in range(rounds):
        cost, violation, voltage = totals(d, s)
        # Late rounds only mend, or downsizing and mending could chase each other.
        change = _size_queued(d, s, w) if turn < 5 or violation > voltage + 1e-9 else 0.0
        allowance = threshold - (cost + control.penalty * (violation - voltage) + 1.2 * change)
        if allowance < 0 and turn == 0:
            return np.inf
        refresh(d, s, w)
        mended = False
        for stage in range(len(d.stages) - 1, -1, -1):
            for source in range(w.dirty.shape[1]):
                if w.dirty[stage, source] == SWEPT and s.trees[stage, source].voltage_violation > 0:
                    allowance -= _mend_voltage(d, s, w, stage, source, 1.2 * allowance, noise)
                    if allowance < 0 and turn == 0:
                        return np.inf
                    refresh(d, s, w)
                    mended = True
        if not mended and (threshold < np.inf or control.n_todo == 0 or turn >= 5):
            break
    cost, violation, _ = totals(d, s)
    return cost + control.penalty * violation
