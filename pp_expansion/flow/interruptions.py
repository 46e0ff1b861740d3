"""Follows a fault through a stage: who loses supply, and for how long. docs/reliability.md states the model.

A fault trips the nearest breaker, and every node behind that is first charged the whole repair time. `add_fault` then
goes through the times at which more switches have been operated. At each it finds the section that is still joined to
the fault, walks out from the live grid over the rest, and credits the nodes that it reaches for the first time.

`update_security` adds this, and the steps of the restorations, to the totals of a draft in a search.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.core.arrays import Flags, Ints
from pp_expansion.core.compiling import as_flag, as_int, kernel, part_if
from pp_expansion.flow.data import Data, has_security
from pp_expansion.flow.draft import is_live, other_end
from pp_expansion.flow.limits import LEAST_VIOLATION
from pp_expansion.flow.memory import Draft, Record, Work
from pp_expansion.model.plan import FEASIBILITY_TOL
from pp_expansion.model.records import SWITCHABLE
from pp_expansion.model.security import BY_HAND

_STEP_WEIGHT = 0.1
"""The violation of each step by which a restoration is too long."""


@part_if(has_security)
def begin_stage(data: Data, draft: Draft, work: Work, stage: int) -> None:
    """Clear the sums of the interruptions, and note the hours of the switchgear that the stage owns."""
    hours = work.outage.hours
    sums = work.outage.interruptions
    for node in range(sums.shape[1]):
        sums[0, node] = sums[1, node] = 0.0
    for edge in range(len(hours)):
        for end in range(2):
            hours[edge, end] = data.protection.ends[edge, end].hours
    for gear in data.protection.gear:
        is_better = gear.hours != BY_HAND or hours[gear.edge, gear.end] == np.inf
        if is_better and draft.units[stage, gear.investment].built > 0:
            hours[gear.edge, gear.end] = gear.hours


@part_if(has_security)
def add_fault(
    data: Data, draft: Draft, work: Work, stage: int, edge: int, row: int, restored: Flags, steps: Ints
) -> None:
    """Add the interruptions by one circuit of a live edge. `row` is that circuit's in `data.protection.circuits`.

    `restored` has the closed edges of its restoration, which switches the edges `steps`. If `restored` is empty, the
    restoration is not known, and any tie that seems strong enough is taken.
    """
    walk = work.outage
    circuit = data.protection.circuits[row]
    is_known = len(restored) > 0
    remains = data.variants[circuit.remains]
    has_parallel = remains.present and max(walk.hours[edge, 0], walk.hours[edge, 1]) < np.inf
    if has_parallel:
        if is_known:
            parallel_holds = len(steps) == 0
        else:
            parallel_holds = draft.edges[stage, edge].current <= _emergency_rating(data, remains)
        if parallel_holds:
            return
    switched_h = 0.0
    for step in steps:
        switched_h = max(switched_h, _edge_h(walk.hours, step, circuit))
    count, reset_h = _list_interrupted(data, draft, work, stage, edge, has_parallel)
    fault_stamp = work.control[0].stamp
    if has_parallel and is_known and restored[edge]:
        # The parallel circuit trips, and is closed again once it has been relieved. No section is isolated.
        edge = -1
        reset_h = switched_h
    n_waiting = 0
    for node in walk.interrupted[:count]:
        walk.interruptions[0, node] += circuit.rate
        walk.interruptions[1, node] += circuit.rate * circuit.repair_h
        n_waiting += is_live(draft, stage, node)
    repair_h = circuit.repair_h
    hours = _next_h(data, circuit, -1.0)
    while n_waiting and hours < repair_h:
        work.control[0].stamp += 1
        _mark_section(data, draft, work, stage, edge, circuit, fault_stamp, hours)
        n_reached = _resupply(
            data, draft, work, stage, circuit, fault_stamp, count, hours, reset_h, switched_h, restored
        )
        for node in walk.queue[:n_reached]:
            if walk.marks[node].credited < fault_stamp:
                walk.marks[node].credited = fault_stamp
                n_waiting -= is_live(draft, stage, node)
                walk.interruptions[1, node] -= circuit.rate * (repair_h - hours)
        hours = _next_h(data, circuit, hours)


@kernel
def _emergency_rating(data: Data, variant: Record) -> float:
    return variant.rating * max(data.protection.loading, 1.0)


@kernel
def _end_h(hours: np.ndarray, edge: int, end: int, circuit: Record) -> float:
    """Return the hours from a circuit's fault until the switch at one end of an edge is operated; inf without one."""
    return circuit.switching_h if hours[edge, end] == BY_HAND else hours[edge, end]


@kernel
def _edge_h(hours: np.ndarray, edge: int, circuit: Record) -> float:
    """Return the hours from a circuit's fault until an edge is switched, which is done at its quicker end."""
    least = min(_end_h(hours, edge, as_int(0), circuit), _end_h(hours, edge, as_int(1), circuit))
    return least if least < np.inf else circuit.switching_h


@kernel
def _next_h(data: Data, circuit: Record, hours: float) -> float:
    """Return the next time at which more switches have been operated, or inf."""
    following = circuit.switching_h if circuit.switching_h > hours else np.inf
    for time in data.protection.times:
        if time > hours:
            return min(following, time)
    return following


@kernel
def _tripped(data: Data, draft: Draft, stage: int, node: int, is_on_feeder: bool) -> tuple[int, float]:
    """Return the node behind the breaker or fuse that clears a fault at a node or on its feeder, and its reset_h."""
    while True:
        edge = as_int(draft.nodes[stage, node].feeder)
        lower = 1 if data.edges[edge].ends[1] == node else 0
        near = data.protection.ends[edge, lower]
        far = data.protection.ends[edge, 1 - lower]
        if near.trips and not is_on_feeder:
            return node, near.reset_h
        if far.trips:
            return node, far.reset_h
        node = other_end(data.edges, edge, node)
        is_on_feeder = False


@kernel
def _list_interrupted(
    data: Data, draft: Draft, work: Work, stage: int, edge: int, has_parallel: bool
) -> tuple[int, float]:
    """List the nodes that a fault leaves without supply at first, and the dead ones next to them.

    Returns their count, and the hours until the breakers that have tripped can be closed again.
    """
    work.control[0].stamp += 1
    stamp = work.control[0].stamp
    marks = work.outage.marks
    listed = work.outage.interrupted
    nodes = draft.nodes[stage]
    ends = data.protection.ends
    count = 0
    reset_h = 0.0
    for end in range(2):
        node = data.edges[edge].ends[end]
        is_fed = nodes[node].feeder == edge
        if is_fed or (draft.edges[stage, edge].is_chord and not ends[edge, end].trips):
            top, hours = (node, 0.0) if has_parallel else _tripped(data, draft, stage, node, is_fed)
            if marks[top].interrupted != stamp:
                marks[top].interrupted = stamp
                listed[count] = top
                count += 1
                reset_h = max(reset_h, hours)
    at = 0
    while at < count:
        node = listed[at]
        at += 1
        for entry in range(data.links[node].first_edge, data.links[node].stop_edge):
            branch = data.incident[entry]
            branch_state = draft.edges[stage, branch]
            other = other_end(data.edges, branch, node)
            is_live_chord = branch_state.is_chord and branch_state.live
            if is_live_chord and not (ends[branch, 0].trips or ends[branch, 1].trips):
                # The fault is fed across the chord too, so the breaker on its far side trips.
                other, _ = _tripped(data, draft, stage, other, as_flag(False))
            elif is_live(draft, stage, other) and (nodes[other].feeder != branch or not branch_state.live):
                continue
            if marks[other].interrupted != stamp:
                marks[other].interrupted = stamp
                listed[count] = other
                count += 1
    return count, reset_h


@kernel
def _mark_section(
    data: Data,
    draft: Draft,
    work: Work,
    stage: int,
    edge: int,
    circuit: Record,
    fault_stamp: int,
    hours: float,
) -> None:
    """Mark the section that is still joined to the faulted edge, so many hours after the fault."""
    if edge < 0:
        return
    walk = work.outage
    stamp = work.control[0].stamp
    at = 0
    count = _join_section(data, work, edge, circuit, fault_stamp, hours, as_int(0))
    while at < count:
        node = walk.queue[at]
        at += 1
        for entry in range(data.links[node].first_edge, data.links[node].stop_edge):
            other = data.incident[entry]
            end = 0 if data.edges[other].ends[0] == node else 1
            is_joined = draft.edges[stage, other].live and _end_h(walk.hours, other, end, circuit) > hours
            if is_joined and walk.edge_isolated[other] != stamp:
                count = _join_section(data, work, other, circuit, fault_stamp, hours, count)


@kernel
def _join_section(
    data: Data, work: Work, edge: int, circuit: Record, fault_stamp: int, hours: float, count: int
) -> int:
    """Mark an edge as part of the faulted section, and queue its nodes that no switch parts from it.

    `count` is the length of the queue, and the new length is returned.
    """
    walk = work.outage
    stamp = work.control[0].stamp
    walk.edge_isolated[edge] = stamp
    for end in range(2):
        node = data.edges[edge].ends[end]
        marks = walk.marks[node]
        is_candidate = marks.interrupted == fault_stamp and marks.isolated != stamp
        if is_candidate and _end_h(walk.hours, edge, end, circuit) > hours:
            marks.isolated = stamp
            walk.queue[count] = node
            count += 1
    return count


@kernel
def _awaits_supply(marks: Record, fault_stamp: int, stamp: int) -> bool:
    """Whether a node is interrupted, outside the faulted section, and not yet reached by this walk."""
    return marks.interrupted == fault_stamp and marks.isolated != stamp and marks.resupplied != stamp


@kernel
def _resupply(
    data: Data,
    draft: Draft,
    work: Work,
    stage: int,
    circuit: Record,
    fault_stamp: int,
    count: int,
    hours: float,
    reset_h: float,
    switched_h: float,
    restored: Flags,
) -> int:
    """Queue those of the `count` interrupted nodes that can have supply after so many hours. Returns how many."""
    walk = work.outage
    marks = walk.marks
    stamp = work.control[0].stamp
    n_sources = draft.trees.shape[1]
    n_reached = 0
    # First the nodes next to the live grid. A negative `at` stands for the infeed ~at, with its node.
    for at in range(-n_sources, count):
        is_infeed = at < 0
        node = data.edges[~at].ends[1] if is_infeed else walk.interrupted[at]
        if not _awaits_supply(marks[node], fault_stamp, stamp):
            continue
        first, stop = (0, 1) if is_infeed else (data.links[node].first_edge, data.links[node].stop_edge)
        for entry in range(first, stop):
            edge = ~at if is_infeed else data.incident[entry]
            other = other_end(data.edges, edge, node)
            has_supply = other < 0 or (
                marks[other].interrupted != fault_stamp and is_live(draft, stage, other)
            )
            is_tripped = hours < reset_h and draft.edges[stage, edge].live
            if not has_supply or is_tripped:
                continue
            if _conducts(data, draft, work, stage, edge, node, circuit, hours, switched_h, restored):
                marks[node].resupplied = stamp
                walk.queue[n_reached] = node
                n_reached += 1
                break
    # What hangs together is reached before any further tie is tried, which might be too weak for it.
    for takes_ties in (False, True):
        at = 0
        while at < n_reached:
            node = walk.queue[at]
            at += 1
            for entry in range(data.links[node].first_edge, data.links[node].stop_edge):
                edge = data.incident[entry]
                other = other_end(data.edges, edge, node)
                if not _awaits_supply(marks[other], fault_stamp, stamp):
                    continue
                if not (takes_ties or draft.edges[stage, edge].live):
                    continue
                if _conducts(data, draft, work, stage, edge, other, circuit, hours, switched_h, restored):
                    marks[other].resupplied = stamp
                    walk.queue[n_reached] = other
                    n_reached += 1
    return n_reached


@kernel
def _conducts(
    data: Data,
    draft: Draft,
    work: Work,
    stage: int,
    edge: int,
    node: int,
    circuit: Record,
    hours: float,
    switched_h: float,
    restored: Flags,
) -> bool:
    """Whether an edge can feed one of its nodes so many hours after the fault."""
    edge_state = draft.edges[stage, edge]
    if work.outage.edge_isolated[edge] == work.control[0].stamp:
        return False
    if len(restored):
        return restored[edge] if hours >= switched_h else edge_state.live
    if edge_state.live:
        return True
    is_usable = data.variants[edge_state.variant].present and data.protection.modes[edge] <= SWITCHABLE
    is_ready = is_usable and _edge_h(work.outage.hours, edge, circuit) <= hours
    return is_ready and _seems_strong_enough(data, draft, work, stage, edge, node)


@kernel
def _seems_strong_enough(data: Data, draft: Draft, work: Work, stage: int, tie: int, node: int) -> bool:
    """Whether the ratings allow a tie to take on all that is cut off with one of its nodes, by the peak currents."""
    marks = work.outage.marks
    stamp = work.control[0].stamp
    edges = draft.edges[stage]
    room = _emergency_rating(data, data.variants[edges[tie].variant])
    # Go up to the faulted section. The last edge carried all that is cut off, and those below it are fed backwards.
    moved = 0.0
    top = node
    while top >= 0 and is_live(draft, stage, top) and marks[top].isolated != stamp:
        edge = as_int(draft.nodes[stage, top].feeder)
        moved = edges[edge].current
        top = other_end(data.edges, edge, top)
        if work.outage.edge_isolated[edge] == stamp:
            break
        room = min(room, _emergency_rating(data, data.variants[edges[edge].variant]) + moved)
    # The edges above the fault have carried that load already.
    while top >= 0 and is_live(draft, stage, top):
        marks[top].upstream = stamp
        top = other_end(data.edges, as_int(draft.nodes[stage, top].feeder), top)
    # The other edges between the tie and its infeed take it on top of their current.
    source = other_end(data.edges, tie, node)
    while source >= 0 and is_live(draft, stage, source) and marks[source].upstream != stamp:
        edge = as_int(draft.nodes[stage, source].feeder)
        room = min(room, _emergency_rating(data, data.variants[edges[edge].variant]) - edges[edge].current)
        source = other_end(data.edges, edge, source)
    return moved <= room


@part_if(has_security)
def update_security(data: Data, draft: Draft, work: Work) -> None:
    """Bring Draft.security up to date: the steps of each outage's switch state, and each stage's interruptions."""
    is_stale = work.outage.is_stale
    n_stages = len(draft.units)
    for state in range(n_stages, len(data.states)):
        if is_stale[state] or is_stale[data.states[state].stage]:
            steps = _count_steps(data, draft, state)
            draft.security[state].cost = steps * work.control[0].step_cost
            draft.security[state].violation = _STEP_WEIGHT * max(steps - data.protection.most_steps, 0.0)
    if len(data.protection.prices):
        for stage in range(n_stages):
            if is_stale[stage]:
                _estimate_interruptions(data, draft, work, stage)
    for state in range(len(is_stale)):
        is_stale[state] = False


@kernel
def _count_steps(data: Data, draft: Draft, state: int) -> int:
    """Return how many edges the switch state of an outage switches, against normal operation."""
    stage = data.states[state].stage
    modes = data.outage_modes[state - len(draft.units)]
    count = 0
    for edge in range(len(modes)):
        is_closed = draft.edges[state, edge].live
        ends = data.edges[edge].ends
        if is_closed != draft.edges[stage, edge].live and modes[edge] == SWITCHABLE:
            has_live_end = is_live(draft, state, ends[0]) or is_live(draft, state, ends[1])
            count += is_closed or (has_live_end and edge != data.states[state].failed)
    return count


@kernel
def _estimate_interruptions(data: Data, draft: Draft, work: Work, stage: int) -> None:
    """Set the cost of a stage's interruptions and its excess of SAIDI, without knowing the restorations."""
    protection = data.protection
    hours = work.outage.interruptions[1]
    # A kernel cannot allocate, so these empty arrays are slices of others.
    unknown = work.outage.is_stale[:0]
    no_steps = work.outage.queue[:0]
    begin_stage(data, draft, work, stage)
    for edge in range(len(data.edges)):
        variant = as_int(draft.edges[stage, edge].variant)
        for row in range(protection.first_circuit[variant], protection.first_circuit[variant + 1]):
            if draft.edges[stage, edge].live and protection.circuits[row].rate > 0:
                add_fault(data, draft, work, stage, edge, row, unknown, no_steps)
    cost = saidi = 0.0
    for node in range(len(hours)):
        cost += protection.prices[stage, node] * hours[node]
        saidi += protection.customers[stage, node] * hours[node]
    excess = saidi / protection.most_saidi[stage] - 1
    draft.security[stage].cost = cost
    draft.security[stage].violation = excess + LEAST_VIOLATION if excess > FEASIBILITY_TOL else 0.0
