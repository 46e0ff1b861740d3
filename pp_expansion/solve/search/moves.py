"""The moves of the search. Each leaves a spanning forest in every stage, and assets that never vanish."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pp_expansion.core.compiling import as_int, kernel
from pp_expansion.flow.data import Data, State, Work
from pp_expansion.flow.state import DIRTY, HELD, QUEUED, rule_violation, set_device, touch, upstream
from pp_expansion.flow.sweep import queue, set_live
from pp_expansion.model.problem import SWITCHABLE
from pp_expansion.solve.search.chance import below, uniform
from pp_expansion.solve.search.sizing import size_edge


class Focus(NamedTuple):
    """What the moves pick from."""

    switches: Any
    sizable: Any
    devices: Any
    shares: Any
    """Cumulative probabilities of an exchange and of a resizing; the rest go to devices."""


@kernel
def begin_move(w: Work) -> None:
    control = w.control[0]
    control.stamp += 1
    for at in range(control.n_todo):
        w.edge_stamp[QUEUED, w.todo[at]] = 0
    control.n_todo = 0
    for stage in range(w.dirty.shape[0]):
        for source in range(w.dirty.shape[1]):
            w.dirty[stage, source] = 0


@kernel
def propose(d: Data, s: State, w: Work, focus: Focus) -> bool:
    """Make one random move, and return False if it came to nothing."""
    draw = uniform(w.seed)
    if draw < focus.shares[0]:
        moved = _move_switches(d, s, w, focus.switches)
        while moved and uniform(w.seed) < 0.2:
            _move_switches(d, s, w, focus.switches)
        return moved
    if draw < focus.shares[1]:
        return _move_size(d, s, w, focus.sizable)
    before = rule_violation(s.rule_excess)
    return _move_device(d, s, w, focus.devices) and rule_violation(s.rule_excess) <= before


@kernel
def _in_tree(edges: Any, parent: Any, stage: int, edge: int) -> bool:
    one, other = edges[edge].ends[0], edges[edge].ends[1]
    return parent[stage, other] == edge or (one >= 0 and parent[stage, one] == edge)


@kernel
def _trace_loop(d: Data, s: State, w: Work, stage: int, edge: int) -> tuple[int, int]:
    """List in w.loop, for each end of an open edge, the nodes whose feeding edges close the loop."""
    w.node_stamp[-1] += 1
    stamp, node = w.node_stamp[-1], d.edges[edge].ends[0]
    while node >= 0:
        w.node_stamp[node] = stamp
        node = upstream(d.edges, as_int(s.parent[stage, node]), node)
    second, meeting = 0, d.edges[edge].ends[1]
    while meeting >= 0 and w.node_stamp[meeting] != stamp:
        w.loop[1, second] = meeting
        second, meeting = second + 1, upstream(d.edges, as_int(s.parent[stage, meeting]), meeting)
    first, node = 0, d.edges[edge].ends[0]
    while node != meeting:
        w.loop[0, first] = node
        first, node = first + 1, upstream(d.edges, as_int(s.parent[stage, node]), node)
    return first, second


@kernel
def _exchange(d: Data, s: State, w: Work, stage: int, edge: int, wanted: int, like: int) -> int:
    """Close `edge` and open another of its loop, which is returned; -1 if there is none.

    That is `wanted` if it lies on the loop, else one that is open in stage `like`, else a random one.
    """
    if _in_tree(d.edges, s.parent, stage, edge):
        return -1
    lengths = _trace_loop(d, s, w, stage, edge)
    # Mostly near the closed edge, since that shifts little load.
    decay = 0.5 if uniform(w.seed) < 0.6 else 1.0
    side, depth, total = -1, -1, 0.0
    for end in range(2):
        weight = 1.0
        for at in range(lengths[end]):
            other = as_int(s.parent[stage, w.loop[end, at]])
            if d.edges[other].mode != SWITCHABLE:
                continue
            chance = 1e12 if other == wanted else weight
            if like >= 0 and not _in_tree(d.edges, s.parent, like, other):
                chance += 1e6
            total, weight = total + chance, weight * decay
            if uniform(w.seed) * total < chance:
                side, depth = end, at
    if side < 0:
        return -1
    for end in range(2):
        touch(d.edges, s.parent, w.dirty, stage, d.edges[edge].ends[end])
    if d.edges[edge].ends[0] < 0:
        w.dirty[stage, edge] = DIRTY
    feeder = edge
    for at in range(depth + 1):
        node = w.loop[side, at]
        s.parent[stage, node], feeder = feeder, as_int(s.parent[stage, node])
    set_live(d, s, w, stage, feeder, False)
    queue(w, feeder)
    return feeder


@kernel
def _move_switches(d: Data, s: State, w: Work, switches: Any) -> bool:
    n_stages, none = len(d.stages), as_int(-1)
    stage = below(w.seed, n_stages)
    other = stage + (1 if stage == 0 or (stage + 1 < n_stages and uniform(w.seed) < 0.5) else -1)
    if other < n_stages and uniform(w.seed) < 0.03:
        moved = False
        for edge in switches:
            if _in_tree(d.edges, s.parent, other, edge):
                moved |= _exchange(d, s, w, stage, edge, none, other) >= 0
        return moved

    for _ in range(4 * len(switches)):
        edge = switches[below(w.seed, len(switches))]
        item = d.edges[edge]
        if not _in_tree(d.edges, s.parent, stage, edge) and (not item.is_new or _can_stand(d, stage, edge)):
            break
    else:
        return False
    opened = _exchange(
        d, s, w, stage, edge, none, other if other < n_stages and uniform(w.seed) < 0.2 else none
    )
    if opened < 0:
        return False
    w.control[0].touched[0], w.control[0].touched[1] = edge, opened
    draw = uniform(w.seed)
    first, stop = 0 if 0.2 < draw < 0.75 else stage, n_stages if draw > 0.35 else stage + 1
    for also in range(first, stop):
        if also != stage and (not item.is_new or _can_stand(d, also, edge)):
            _exchange(d, s, w, also, edge, opened, stage)
    return True


@kernel
def _can_stand(d: Data, stage: int, edge: int) -> bool:
    cheapest = np.inf
    for number in range(d.edges[edge].first + 1, d.edges[edge].stop):
        cheapest = min(cheapest, d.offers[stage, number].cost)
    return cheapest < np.inf


@kernel
def _move_size(d: Data, s: State, w: Work, sizable: Any) -> bool:
    """Force one edge to another variant in one stage. Two times in three, one that has been invested in."""
    n_stages, wants_built = len(d.stages), uniform(w.seed) < 0.67
    for _ in range(min(2 * len(sizable), 200)):
        edge = sizable[below(w.seed, len(sizable))]
        last = s.edges[n_stages - 1, edge]
        if last.variant != d.edges[edge].first or (last.live and not wants_built):
            break
    item, stage = d.edges[edge], below(w.seed, n_stages)
    number = item.first + below(w.seed, item.stop - item.first)
    if wants_built and uniform(w.seed) < 0.4:
        number = as_int(s.edges[stage - 1, edge].variant) if stage else item.first
    if number == s.edges[stage, edge].variant or (
        s.edges[stage, edge].live and not d.variants[number].present
    ):
        return False
    w.edge_stamp[HELD, edge] = w.control[0].stamp
    w.control[0].touched[0] = w.control[0].touched[1] = edge
    return size_edge(d, s, w, edge, stage, number) < np.inf


@kernel
def _move_device(d: Data, s: State, w: Work, devices: Any) -> bool:
    """Add, remove or re-time units of a device, or hand them to another of its kind."""
    n_stages, draw = len(d.stages), uniform(w.seed)
    for _ in range(2 * len(devices) if draw > 0.25 else 1):
        one = devices[below(w.seed, len(devices))]
        if s.units[n_stages - 1, d.devices[one].investment].built > 0:
            break
    investment, other = d.devices[one].investment, one
    if draw > 0.5 and s.units[n_stages - 1, investment].built > 0:
        other = _other_device(d, w, devices, one)
        if other == one:
            return False
        target, swap = d.devices[other].investment, uniform(w.seed) < 0.7
        for stage in range(n_stages):
            given, held = as_int(s.units[stage, investment].built), as_int(s.units[stage, target].built)
            kept = min(held, d.investments[investment].max_units) if swap else max(given - 1, 0)
            set_device(d, s, w, stage, one, kept)
            taken = given if swap else held + given - kept
            set_device(d, s, w, stage, other, min(taken, d.investments[target].max_units))
    else:
        chosen, most = below(w.seed, n_stages), d.investments[investment].max_units
        held = as_int(s.units[chosen, investment].built)
        units = held + (1 if held == 0 or (held < most and uniform(w.seed) < 0.5) else -1)
        if most > 1 and uniform(w.seed) < 0.4:
            units = below(w.seed, most + 1)
        onward = units < held and uniform(w.seed) < 0.3
        for stage in range(n_stages):
            now = as_int(s.units[stage, investment].built)
            lowest = units if stage >= chosen else 0
            highest = units if stage <= chosen or onward else most
            set_device(d, s, w, stage, one, min(max(now, lowest), highest))
    w.control[0].touched[0], w.control[0].touched[1] = len(d.edges) + one, len(d.edges) + other
    return _is_allowed(d, s, investment) and _is_allowed(d, s, d.devices[other].investment)


@kernel
def _other_device(d: Data, w: Work, devices: Any, one: int) -> int:
    """Pick a device of the same kind, more often than not a few steps away."""
    family, node = d.devices[one].family, d.devices[one].node
    for _ in range(4 if uniform(w.seed) < 0.6 else 0):
        link = d.links[node]
        if link.stop_edge > link.first_edge and uniform(w.seed) < 0.8:
            node = upstream(
                d.edges, d.incident[link.first_edge + below(w.seed, link.stop_edge - link.first_edge)], node
            )
            link = d.links[node]
        for _ in range(link.stop_device - link.first_device):
            other = d.devices_by_node[link.first_device + below(w.seed, link.stop_device - link.first_device)]
            if other != one and d.devices[other].family == family and d.devices[other].investment >= 0:
                return other
    for _ in range(20):
        other = devices[below(w.seed, len(devices))]
        if other != one and d.devices[other].family == family:
            return other
    return one


@kernel
def _is_allowed(d: Data, s: State, investment: int) -> bool:
    held = 0
    for stage in range(len(d.stages)):
        if s.units[stage, investment].built > held and not d.buildable[stage, investment]:
            return False
        held = s.units[stage, investment].built
    return held > 0 or not d.investments[investment].must_build
