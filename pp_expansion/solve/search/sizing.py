"""Completes a move: lets conductors, transformers, substations and their years follow from the new flows.

Two heuristics take turns. `size_edge` gives one edge its cheapest sequence of variants over the stages, by dynamic
programming on costs that are estimated at the flows of the last sweep. That sees ratings and losses, but a voltage
depends on a whole path. So `_mend_voltage` greedily buys the upgrades that help the worst bus most for their price.
The estimates only choose; the objective that `complete_move` returns is that of a sweep.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import as_flag, as_int, kernel, part
from pp_expansion.flow.data import Data
from pp_expansion.flow.draft import SWEPT, lead_of, linked, set_variant, variant_in
from pp_expansion.flow.limits import LEAST_VIOLATION, VOLTAGE_WEIGHT
from pp_expansion.flow.memory import Draft, Record, Work
from pp_expansion.flow.operation import BY_RULES, operate
from pp_expansion.flow.region import list_region
from pp_expansion.flow.taps import measure_room
from pp_expansion.flow.update import totals, update
from pp_expansion.model.plan import FEASIBILITY_TOL
from pp_expansion.model.records import HIGHEST, LOWEST
from pp_expansion.solve.search.memory import Walk, uniform

SIZING_PASSES = 5
"""The passes from this number on only mend, or downsizing and mending could chase each other."""

_UNPINNED = -1
"""In place of the stage and the variant that `size_edge` must keep."""
_TOO_LOW, _TOO_HIGH, _RISEN = range(3)
"""The kinds of breach of a voltage: its lower limit, its upper limit, and the limit on its rise by generators."""
_MISSING_VIOLATION = 1e3
"""The violation of an edge that carries power though nothing stands in it."""
_LEAST_SAG = 1e-7
"""A smaller fall of a squared voltage is not penalised."""
_OPTIMISM = 1.2
"""Factor on estimated savings, and on the money left for upgrades, before a move is given up for want of them."""


@kernel
def _stage_cost(
    data: Data, draft: Draft, tie: float, penalty: float, stage: int, lead: int, variant: int
) -> float:
    """Estimate what a lead's variant would cost in one stage, with its linked edges, if they kept their flows."""
    offset = variant - data.edges[lead].first
    cost = tie if data.variants[variant].built != 0 else 0.0
    for edge in linked(data.edges, lead):
        edge_variant = data.edges[edge].first + offset
        running_cost = _running_cost(data, draft, penalty, stage, edge, edge_variant)
        cost += data.offers[stage, edge_variant].cost + running_cost
    return cost


@kernel
def _ratio_shift(old: Record, new: Record, sender: int) -> float:
    """Return the share by which another fixed ratio raises the squared voltages behind an edge."""
    if old.tap_end >= 0 or new.tap_end >= 0:
        return 0.0
    receiver = 1 - sender
    return new.ratio[receiver] * old.ratio[sender] / (new.ratio[sender] * old.ratio[receiver]) - 1


@kernel
def _running_cost(data: Data, draft: Draft, penalty: float, stage: int, edge: int, variant: int) -> float:
    """Estimate the cost of a variant's losses, and the penalty on what it breaks, in all switch states of a stage."""
    cost = 0.0
    next_state = stage
    while next_state >= 0:
        state = next_state
        next_state = data.states[state].next_state
        swept = draft.edges[state, edge]
        if not swept.live:
            continue
        new = data.variants[variant_in(data, state, edge, variant)]
        if not new.present:
            return cost + _MISSING_VIOLATION * penalty
        cost += swept.resistance_cost * new.r + swept.conductance_cost * (new.g[0] + new.g[1])
        if swept.current > new.rating:
            cost += penalty * (swept.current / new.rating - 1 + LEAST_VIOLATION)

        is_changed = variant != swept.variant
        added_impedance = np.sqrt(new.r**2 + new.x**2) - swept.impedance if is_changed else 0.0
        # Too little impedance breaks the limit on the highest fault current, and too much that on the lowest.
        excess = max(-added_impedance - swept.fault_room[HIGHEST], added_impedance - swept.fault_room[LOWEST])
        if excess > 0:
            cost += penalty * (excess / (excess + swept.impedance) + LEAST_VIOLATION)
        if not is_changed:
            continue

        old = data.variants[variant_in(data, state, edge, as_int(swept.variant))]
        sag = 2 * added_impedance * swept.current
        if sag > max(swept.voltage_room, _LEAST_SAG):
            cost += penalty * (VOLTAGE_WEIGHT * sag + LEAST_VIOLATION)
        if new.tap_end < 0 <= old.tap_end:  # a tap changer would be lost
            cost += penalty
        shift = _ratio_shift(old, new, as_int(swept.sender))
        room = max(swept.tap_room[int(shift < 0)], 0.0)
        cost += penalty * VOLTAGE_WEIGHT * max(abs(shift) - room, 0.0)
    return cost


@kernel
def _extend_path(data: Data, paths: np.ndarray, stage: int, first: int, variant: int) -> None:
    """Lead the cheapest path of the stages before to a variant. `first` is the first variant of its edge."""
    offer = data.offers[stage, variant]
    built = data.variants[variant].built
    path = paths[stage, variant - first]
    path.cost = np.inf
    if stage == 0:
        if built & ~offer.new_bits == 0:
            path.cost = 0.0
        return
    for position in range(offer.first_before, offer.stop_before):
        earlier = data.before[position]
        added = built & ~data.variants[earlier].built
        earlier_cost = paths[stage - 1, earlier - first].cost
        if added & ~offer.new_bits == 0 and earlier_cost < path.cost:
            path.cost = earlier_cost
            path.before = earlier


@part
def size_edge(
    data: Data, draft: Draft, work: Work, walk: Walk, lead: int, pinned_stage: int, pinned_variant: int
) -> float:
    """Give a lead its cheapest sequence of variants, with `pinned_variant` in `pinned_stage` unless that is -1.

    Returns the estimated change of the objective, or inf and changes nothing if no sequence is allowed.
    """
    first = data.edges[lead].first
    stop = data.edges[lead].stop
    tie = work.control[0].tie
    penalty = walk.progress[0].penalty
    paths = walk.paths
    old_cost = 0.0
    for stage in range(len(paths)):
        old_variant = as_int(draft.edges[stage, lead].variant)
        old_cost += _stage_cost(data, draft, tie, penalty, stage, lead, old_variant)
        for variant in range(first, stop):
            path = paths[stage, variant - first]
            if stage == pinned_stage and variant != pinned_variant:
                path.cost = np.inf
                continue
            _extend_path(data, paths, stage, first, variant)
            if path.cost < np.inf:
                path.cost += _stage_cost(data, draft, tie, penalty, stage, lead, variant)

    last_stage = len(paths) - 1
    chosen = first
    for variant in range(first, stop):
        if paths[last_stage, variant - first].cost < paths[last_stage, chosen - first].cost:
            chosen = variant
    new_cost = paths[last_stage, chosen - first].cost
    if new_cost == np.inf:
        return np.inf
    for stage in range(last_stage, -1, -1):
        set_variant(data, draft, work, stage, lead, chosen)
        chosen = paths[stage, chosen - first].before
    return new_cost - old_cost


@kernel
def _voltage_gain(bus: Record, swept: Record, old: Record, new: Record, breach: int) -> float:
    """Estimate how much of a breach behind a bus another variant of its edge would mend, in squared voltage.

    `swept` is the edge's state. The gain is -inf for a variant that is missing, or that loses a tap changer.
    """
    if not new.present or new.tap_end < 0 <= old.tap_end:
        return -np.inf
    if breach == _RISEN:
        return 2 * ((old.r - new.r) * bus.lift_p + (old.x - new.x) * bus.lift_q)
    sign = 1.0 if breach == _TOO_LOW else -1.0
    gain = 2 * sign * ((old.r - new.r) * bus.P + (old.x - new.x) * bus.Q)
    if bus.phase_loading > 0:  # the fullest phase's current comes back through the neutral
        gain = 4 * (np.hypot(old.r, old.x) - np.hypot(new.r, new.x)) * swept.current
    if old.tap_end < 0 <= new.tap_end:
        tap_range = abs(new.tap_step) * min(-new.tap_min, new.tap_max) * 2 * bus.v
        room = bus.room_up if sign > 0 else bus.room_down
        gain += max(min(tap_range, room), 0.0)
    # A fixed ratio holds in every case, so it helps only if it breaks nothing in the others.
    shift = sign * _ratio_shift(old, new, bus.sender) * bus.v
    return gain + (shift if shift <= max(swept.tap_room[breach], 0.0) else 0.0)


@kernel
def _is_too_weak(data: Data, draft: Draft, stage: int, edge: int, variant: int) -> bool:
    """Whether a variant would be missing, or a current above both its rating and the present one, in a stage."""
    state = stage
    while state >= 0:
        swept = draft.edges[state, edge]
        new = data.variants[variant_in(data, state, edge, variant)]
        old = data.variants[variant_in(data, state, edge, as_int(swept.variant))]
        if swept.live and (not new.present or swept.current > max(new.rating, old.rating)):
            return True
        state = data.states[state].next_state
    return False


@kernel
def _linked_gain(
    data: Data, draft: Draft, buses: np.ndarray, state: int, position: int, offset: int, breach: int
) -> float:
    """Sum the voltage gains of the variants at `offset`, from a bus up as far as the edges are linked.

    Returns -inf if one of them is too weak.
    """
    lead = lead_of(data.edges, buses[position].edge)
    gain = 0.0
    while position > 0 and lead_of(data.edges, buses[position].edge) == lead:
        bus = buses[position]
        variant = data.edges[bus.edge].first + offset
        if _is_too_weak(data, draft, data.states[state].stage, bus.edge, variant):
            return -np.inf
        new = data.variants[variant_in(data, state, bus.edge, variant)]
        gain += _voltage_gain(bus, draft.edges[state, bus.edge], data.variants[bus.variant], new, breach)
        position = bus.up
    return gain


@kernel
def _upgrade_price(data: Data, draft: Draft, first_stage: int, lead: int, offset: int) -> float:
    """Estimate what it would add to the cost to give linked edges the variants at `offset` from a stage on."""
    price = 0.0
    for stage in range(first_stage, len(draft.units)):
        added = 0.0
        for edge in linked(data.edges, lead):
            swept = draft.edges[stage, edge]
            variant = data.edges[edge].first + offset
            added += data.offers[stage, variant].cost - data.offers[stage, swept.variant].cost
            added_resistance = data.variants[variant].r - data.variants[swept.variant].r
            added += swept.resistance_cost * swept.live * added_resistance
        # A later stage in which the variant is ruled out can have another.
        if added < np.inf or stage == first_stage:
            price += max(added, 0.0)
    return price


@kernel
def _worst_voltage(buses: np.ndarray, n_buses: int) -> tuple[int, int, float]:
    """Return the position of the bus with the worst voltage or -1, its kind of breach, and the excess."""
    worst = -1
    worst_breach = as_int(_TOO_LOW)
    worst_excess = FEASIBILITY_TOL
    for position in range(1, n_buses):
        bus = buses[position]
        for breach, excess in enumerate((bus.v_min - bus.v, bus.v - bus.v_max, bus.v - bus.v_rise_limit)):
            if excess > worst_excess and not bus.is_hopeless:
                worst = position
                worst_breach = breach
                worst_excess = excess
    return worst, worst_breach, worst_excess


@kernel
def _best_upgrade(
    data: Data,
    draft: Draft,
    work: Work,
    walk: Walk,
    state: int,
    position: int,
    breach: int,
    excess: float,
    noise: float,
) -> tuple[int, int, float]:
    """Find the upgrade, between a bus and its infeed, with the lowest price for what it mends of the excess.

    Returns its lead or -1, its variant and its price.
    """
    buses = work.buses
    stage = data.states[state].stage
    move = walk.progress[0].move
    best_lead = best_variant = -1
    best_price = 0.0
    best_score = np.inf
    previous_lead = -1
    while position > 0:
        lead = lead_of(data.edges, buses[position].edge)
        marks = walk.edge_marks[lead]
        if lead != previous_lead and move not in (marks.failed_in, marks.held_in):
            first = data.edges[lead].first
            for offset in range(data.edges[lead].stop - first):
                gain = _linked_gain(data, draft, buses, state, position, offset, breach)
                if gain < FEASIBILITY_TOL:
                    continue
                price = _upgrade_price(data, draft, stage, lead, offset)
                score = (price + work.control[0].tie) / min(gain, excess) * (1 + noise * uniform(walk.seed))
                if score < best_score:
                    best_lead = lead
                    best_variant = first + offset
                    best_price = price
                    best_score = score
        previous_lead = lead
        position = buses[position].up
    return best_lead, best_variant, best_price


@kernel
def _expect_gains(data: Data, draft: Draft, work: Work, state: int, lead: int, breach: int) -> None:
    """Shift the voltages of the swept region by what the new variants of a lead and its linked edges should do."""
    for position in range(work.control[0].n_buses):
        bus = work.buses[position]
        bus.shift = work.buses[bus.up].shift if position else 0.0
        if lead_of(data.edges, bus.edge) == lead:
            swept = draft.edges[state, bus.edge]
            variant = variant_in(data, state, bus.edge, as_int(swept.variant))
            gain = _voltage_gain(bus, swept, data.variants[bus.variant], data.variants[variant], breach)
            if gain > -np.inf:
                bus.shift += gain
            bus.variant = variant
        if breach == _RISEN:
            bus.v_rise_limit += bus.shift
        else:
            shift = bus.shift if breach == _TOO_LOW else -bus.shift
            bus.v += shift
            bus.v_rise_limit += shift


@kernel
def _mend_voltage(
    data: Data, draft: Draft, work: Work, walk: Walk, state: int, allowance: float, noise: float
) -> float:
    """Upgrade, again and again, what helps the worst bus of the swept region most for its price.

    It ends once every voltage is expected to hold, or more than the `allowance` is spent. Returns the money spent.
    """
    buses = work.buses
    n_buses = work.control[0].n_buses
    spent = 0.0
    for position in range(n_buses):
        buses[position].is_hopeless = False
    for _ in range(2 * n_buses):
        worst, breach, excess = _worst_voltage(buses, n_buses)
        if worst < 0 or spent > allowance:
            break
        lead, variant, price = _best_upgrade(data, draft, work, walk, state, worst, breach, excess, noise)
        if lead < 0:  # leave the bus alone, with all behind it
            for position in range(worst, n_buses):
                if position == worst or buses[buses[position].up].is_hopeless:
                    buses[position].is_hopeless = True
        elif size_edge(data, draft, work, walk, lead, data.states[state].stage, variant) == np.inf:
            walk.edge_marks[lead].failed_in = walk.progress[0].move
        else:
            spent += price
            _expect_gains(data, draft, work, state, lead, breach)
    return spent


@kernel
def _is_unfit(data: Data, draft: Draft, lead: int) -> bool:
    """Whether a lead or a linked edge is missing or overloaded, or has a short-circuit current to mend."""
    for state in range(len(data.states)):
        for edge in linked(data.edges, lead):
            swept = draft.edges[state, edge]
            variant = data.variants[variant_in(data, state, edge, as_int(swept.variant))]
            fault_room = min(swept.fault_room[HIGHEST], swept.fault_room[LOWEST])
            if swept.live and (not variant.present or swept.current > variant.rating or fault_room < 0):
                return True
    return False


@kernel
def _size_touched_edges(data: Data, draft: Draft, work: Work, walk: Walk, only_unfit: bool) -> float:
    """Size the edges in work.to_size, and empty that list. Returns the estimated change, which is at most 0."""
    control = work.control[0]
    change = 0.0
    for lead in work.to_size[: control.n_to_size]:
        work.is_to_size[lead] = False
        has_choice = data.edges[lead].stop - data.edges[lead].first > 1
        if not has_choice or walk.edge_marks[lead].held_in == walk.progress[0].move:
            continue
        if not only_unfit or _is_unfit(data, draft, lead):
            change += min(size_edge(data, draft, work, walk, lead, as_int(_UNPINNED), as_int(_UNPINNED)), 0.0)
    control.n_to_size = 0
    return change


@part
def complete_move(
    data: Data,
    draft: Draft,
    work: Work,
    walk: Walk,
    threshold: float,
    first_pass: int,
    stop_pass: int,
    noise: float,
) -> float:
    """Sweep what a move has touched, and make passes of sizing and of mending voltages. Returns the objective.

    The passes are numbered from `first_pass` to `stop_pass`. In pass 0, the move is given up once it is not expected
    to get under the `threshold`, and inf is returned. The upgrades that could mend a voltage look dearer by a random
    share of up to `noise`, so that the same move can end differently.
    """
    control = work.control[0]
    penalty = walk.progress[0].penalty
    update(data, draft, work)
    for number in range(first_pass, stop_pass):
        only_mends = number >= SIZING_PASSES
        cost, violation, voltage_violation = totals(data, draft)
        change = 0.0
        if not only_mends or violation > voltage_violation + FEASIBILITY_TOL:
            change = _size_touched_edges(data, draft, work, walk, only_mends)
        # What the upgrades for the voltages may cost, if they mend them all.
        allowance = threshold - (cost + penalty * (violation - voltage_violation) + _OPTIMISM * change)
        if allowance < 0 and number == 0:
            return np.inf
        update(data, draft, work)

        has_mended = False
        for state in range(len(data.states) - 1, -1, -1):
            for source in range(draft.trees.shape[1]):
                if work.tree_status[state, source] != SWEPT or draft.trees[state, source].worst_case < 0:
                    continue
                list_region(data, draft, work, state, source)
                operate(data, draft, work, draft.trees[state, source].worst_case, as_int(BY_RULES))
                measure_room(data.variants, work.buses, work.outside, control.n_buses, as_flag(False))
                allowance -= _mend_voltage(data, draft, work, walk, state, _OPTIMISM * allowance, noise)
                if allowance < 0 and number == 0:
                    return np.inf
                update(data, draft, work)
                has_mended = True
        if not has_mended and (threshold < np.inf or control.n_to_size == 0 or only_mends):
            break
    cost, violation, _ = totals(data, draft)
    return cost + penalty * violation
