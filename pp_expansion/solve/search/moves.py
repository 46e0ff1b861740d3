"""Picks the next move, and makes those that change what is built: sizes, devices and switchgear.

What is built in one stage stays in the later ones. The moves that change switch states are in `exchanges.py`.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.core.arrays import Ints
from pp_expansion.core.compiling import as_int, kernel, part, part_if
from pp_expansion.flow.data import Data, has_security
from pp_expansion.flow.draft import buy_switch, linked, note, other_end, set_device
from pp_expansion.flow.memory import UNITS, Draft, Record, Work
from pp_expansion.solve.search.exchanges import (
    abandon,
    copy_state,
    loops_are_allowed,
    make_listed_exchange,
    move_switches,
)
from pp_expansion.solve.search.memory import (
    ABANDON,
    COPY,
    EXCHANGE,
    RESIZING,
    SWITCHGEAR,
    Choices,
    Walk,
    random_index,
    record_changed,
    uniform,
)
from pp_expansion.solve.search.sizing import size_edge

_P_ANOTHER_EXCHANGE = 0.2
"""Probability that an exchange is followed by another in the same move."""
_P_RESIZE_UPGRADED = 0.67
"""Probability that a resizing looks for an edge that has been invested in."""
_P_DELAY = 0.4
"""Probability that such a resizing gives the edge its size of the stage before."""
_ESTIMATE_ERROR = 0.3
"""A listed resizing is swept unless its estimate loses more than this share of the change in the cost of owning."""

# One draw decides what a move does to a device. Above the last value, it hands units of a built device to another.
_UP_TO_ANY_DEVICE = 0.25
"""Up to here, it changes the units of any device."""
_UP_TO_BUILT_DEVICE = 0.5
"""Up to here, it changes the units of a device that is built."""

_P_SWAP = 0.7
"""Probability that two devices swap all their units. Else one unit is handed over."""
_P_LOOK_NEARBY = 0.6
"""Probability that the second device is sought by a random walk through the grid from the first."""
_NEARBY_STEPS = 4
"""The length of that walk."""
_P_STEP_ON = 0.8
"""Probability that a step of that walk goes on to a neighbouring node."""
_DRAWS_OF_SAME_KIND = 20
"""The most draws among all devices in search of a second one of the same kind."""
_P_JUMP = 0.4
"""Probability that a device's units change to any number, and not by one."""
_P_REMOVE_FOR_GOOD = 0.3
"""Probability that units which are taken out stay out in the later stages."""

_P_PICK_OWNED = 0.4
"""Probability that a move of switchgear looks for a switch that is owned."""
_P_DROP_SWITCH = 0.6
"""Probability that an owned switch is given up, and not moved to another stage."""
_P_ANOTHER_SWITCH = 0.5
"""Probability that another switch follows in the same move."""

_MOST_DRAWS = 200
"""The most draws in search of an edge to resize, or of a switch that is owned."""


@part
def propose(data: Data, draft: Draft, work: Work, walk: Walk, choices: Choices) -> bool:
    """Make the next listed move or else a random one. Returns False if it came to nothing, and must be undone."""
    if len(choices.listed):
        move = choices.listed[walk.progress[0].next_listed]
        walk.progress[0].next_listed += 1
        return _make_listed_move(data, draft, work, walk, move)
    draw = uniform(walk.seed)
    if draw < choices.shares[0]:
        if not move_switches(data, draft, work, walk, choices.switches):
            return False
        while uniform(walk.seed) < _P_ANOTHER_EXCHANGE:
            move_switches(data, draft, work, walk, choices.switches)
        return loops_are_allowed(data, draft, walk)
    if draw < choices.shares[1]:
        return _move_size(data, draft, work, walk, choices.sizable)
    if draw >= choices.shares[2] and len(choices.switchgear):
        return _move_switchgear(data, draft, work, walk, choices.switchgear)
    if not len(choices.devices):
        return False
    rule_violation = draft.totals[0].rule_violation
    has_moved = _move_device(data, draft, work, walk, choices.devices)
    return has_moved and draft.totals[0].rule_violation <= rule_violation + 1e-12


@kernel
def _make_listed_move(data: Data, draft: Draft, work: Work, walk: Walk, move: Record) -> bool:
    if move.kind == EXCHANGE:
        has_moved = make_listed_exchange(data, draft, work, walk, move)
        return has_moved and loops_are_allowed(data, draft, walk)
    if move.kind == COPY:
        has_moved = copy_state(data, draft, work, walk, move.state, move.target)
        return has_moved and loops_are_allowed(data, draft, walk)
    if move.kind == ABANDON:
        has_moved = abandon(data, draft, work, walk, move.subject, move.first, move.stop)
        return has_moved and loops_are_allowed(data, draft, walk)
    if move.kind == SWITCHGEAR:
        return _want_switch_from(data, draft, work, move.subject, move.first)
    if move.kind == RESIZING:
        return _make_listed_resizing(data, draft, work, walk, move)
    for stage in range(move.first, move.stop):
        set_device(data, draft, work, stage, move.subject, move.target)
    return _can_be_built(data, draft.units, data.devices[move.subject].investment)


@kernel
def _make_listed_resizing(data: Data, draft: Draft, work: Work, walk: Walk, move: Record) -> bool:
    """Make a listed RESIZING, and return whether its estimate is good enough to be worth a sweep."""
    owning_cost = draft.totals[0].cost
    estimate = _force_size(data, draft, work, walk, move.subject, move.state, move.target)
    if len(data.protection.prices):  # the estimate knows nothing of interruptions
        return estimate < np.inf
    return estimate < _ESTIMATE_ERROR * abs(draft.totals[0].cost - owning_cost) + work.control[0].tie


@kernel
def _force_size(
    data: Data, draft: Draft, work: Work, walk: Walk, lead: int, stage: int, variant: int
) -> float:
    """Hold a lead at another variant in one stage. Returns the objective's estimated change; inf if it cannot be."""
    if variant == draft.edges[stage, lead].variant:
        return np.inf
    offset = variant - data.edges[lead].first
    for edge in linked(data.edges, lead):
        if draft.edges[stage, edge].live and not data.variants[data.edges[edge].first + offset].present:
            return np.inf
    walk.edge_marks[lead].held_in = walk.progress[0].move
    record_changed(walk, lead, lead)
    return size_edge(data, draft, work, walk, lead, stage, variant)


@kernel
def _move_size(data: Data, draft: Draft, work: Work, walk: Walk, sizable: np.ndarray) -> bool:
    """Force a random edge to another variant in a random stage."""
    n_stages = len(draft.units)
    wants_upgraded = uniform(walk.seed) < _P_RESIZE_UPGRADED
    for _ in range(min(2 * len(sizable), _MOST_DRAWS)):
        edge = sizable[random_index(walk.seed, len(sizable))]
        in_last_stage = draft.edges[n_stages - 1, edge]
        is_upgraded = in_last_stage.variant != data.edges[edge].first
        if is_upgraded or (in_last_stage.live and not wants_upgraded):
            break
    edge_data = data.edges[edge]
    stage = random_index(walk.seed, n_stages)
    variant = edge_data.first + random_index(walk.seed, edge_data.stop - edge_data.first)
    if wants_upgraded and uniform(walk.seed) < _P_DELAY:
        variant = as_int(draft.edges[stage - 1, edge].variant) if stage else edge_data.first
    return _force_size(data, draft, work, walk, edge, stage, variant) < np.inf


@part_if(has_security)
def _want_switch_from(data: Data, draft: Draft, work: Work, switch: int, first: int) -> bool:
    """Own a switch for faults from the stage `first` on; with T, in none. Returns whether that changes the cost."""
    cost = draft.totals[0].cost
    for stage in range(len(draft.units)):
        note(work.journal, UNITS, stage, switch)
        draft.units[stage, switch].is_wanted = stage >= first
    buy_switch(data, draft, work, switch, data.opened_by[switch])
    return draft.totals[0].cost != cost


@part_if(has_security)
def _move_switchgear(data: Data, draft: Draft, work: Work, walk: Walk, switchgear: Ints) -> bool:
    """Buy a switch, re-time or drop one, or do several of these, since switches pay in pairs and replace each other."""
    n_stages = len(draft.units)
    in_last_stage = draft.units[n_stages - 1]
    has_moved = False
    while True:
        switch = switchgear[random_index(walk.seed, len(switchgear))]
        if uniform(walk.seed) < _P_PICK_OWNED:
            for _ in range(min(2 * len(switchgear), _MOST_DRAWS)):
                if in_last_stage[switch].built != 0:
                    break
                switch = switchgear[random_index(walk.seed, len(switchgear))]
        is_owned = in_last_stage[switch].built > 0
        is_dropped = is_owned and (n_stages == 1 or uniform(walk.seed) < _P_DROP_SWITCH)
        first = n_stages if is_dropped else random_index(walk.seed, n_stages)
        if _want_switch_from(data, draft, work, switch, first):
            has_moved = True
        if uniform(walk.seed) >= _P_ANOTHER_SWITCH:
            return has_moved


@part_if(lambda problem: problem.devices)
def _move_device(data: Data, draft: Draft, work: Work, walk: Walk, devices: Ints) -> bool:
    """Add, remove or re-time units of a random device, or hand them to another of its kind."""
    in_last_stage = draft.units[len(draft.units) - 1]
    draw = uniform(walk.seed)
    n_draws = 2 * len(devices) if draw > _UP_TO_ANY_DEVICE else 1
    for _ in range(n_draws):
        device = devices[random_index(walk.seed, len(devices))]
        if in_last_stage[data.devices[device].investment].built > 0:
            break
    investment = data.devices[device].investment
    if draw > _UP_TO_BUILT_DEVICE and in_last_stage[investment].built > 0:
        receiver = _other_device(data, walk.seed, devices, device)
        if receiver == device:
            return False
        _hand_over_units(data, draft, work, walk, device, receiver)
    else:
        receiver = device
        _change_units(data, draft, work, walk, device)
    record_changed(walk, len(data.edges) + device, len(data.edges) + receiver)
    if not _can_be_built(data, draft.units, investment):
        return False
    return _can_be_built(data, draft.units, data.devices[receiver].investment)


@kernel
def _hand_over_units(data: Data, draft: Draft, work: Work, walk: Walk, giver: int, receiver: int) -> None:
    """In every stage, swap the units of two devices, or move one unit from the giver to the receiver."""
    giving = data.devices[giver].investment
    receiving = data.devices[receiver].investment
    swaps = uniform(walk.seed) < _P_SWAP
    for stage in range(len(draft.units)):
        giver_has = as_int(draft.units[stage, giving].built)
        receiver_has = as_int(draft.units[stage, receiving].built)
        if swaps:
            giver_gets = min(receiver_has, data.investments[giving].max_units)
            receiver_gets = giver_has
        else:
            giver_gets = max(giver_has - 1, 0)
            receiver_gets = receiver_has + giver_has - giver_gets
        receiver_gets = min(receiver_gets, data.investments[receiving].max_units)
        set_device(data, draft, work, stage, giver, giver_gets)
        set_device(data, draft, work, stage, receiver, receiver_gets)


@kernel
def _change_units(data: Data, draft: Draft, work: Work, walk: Walk, device: int) -> None:
    """Change a device's units in a random stage, and in the others so that they never fall from stage to stage."""
    n_stages = len(draft.units)
    investment = data.devices[device].investment
    max_units = data.investments[investment].max_units
    chosen_stage = random_index(walk.seed, n_stages)
    built = as_int(draft.units[chosen_stage, investment].built)
    adds = built == 0 or (built < max_units and uniform(walk.seed) < 0.5)
    wanted = built + 1 if adds else built - 1
    if max_units > 1 and uniform(walk.seed) < _P_JUMP:
        wanted = random_index(walk.seed, max_units + 1)
    for_good = wanted < built and uniform(walk.seed) < _P_REMOVE_FOR_GOOD
    for stage in range(n_stages):
        lowest = wanted if stage >= chosen_stage else 0
        highest = wanted if stage <= chosen_stage or for_good else max_units
        units = as_int(draft.units[stage, investment].built)
        set_device(data, draft, work, stage, device, min(max(units, lowest), highest))


@kernel
def _other_device(data: Data, seed: np.ndarray, devices: np.ndarray, device: int) -> int:
    """Draw another device of the same kind. Returns `device` itself if none turns up."""
    kind = data.devices[device].kind
    if uniform(seed) < _P_LOOK_NEARBY:
        node = data.devices[device].node
        for _ in range(_NEARBY_STEPS):
            link = data.links[node]
            n_edges = link.stop_edge - link.first_edge
            if n_edges > 0 and uniform(seed) < _P_STEP_ON:
                edge = data.incident[link.first_edge + random_index(seed, n_edges)]
                node = other_end(data.edges, edge, node)
                link = data.links[node]
            n_devices = link.stop_device - link.first_device
            for _ in range(n_devices):
                other = data.devices_by_node[link.first_device + random_index(seed, n_devices)]
                is_alike = data.devices[other].kind == kind and data.devices[other].investment >= 0
                if other != device and is_alike:
                    return other
    for _ in range(_DRAWS_OF_SAME_KIND):
        other = devices[random_index(seed, len(devices))]
        if other != device and data.devices[other].kind == kind:
            return other
    return device


@kernel
def _can_be_built(data: Data, units: np.ndarray, investment: int) -> bool:
    """Whether an investment's units never fall, rise only in stages that allow it, and are there if they must be."""
    built = 0
    for stage in range(len(units)):
        added = units[stage, investment].built - built
        if added < 0 or (added > 0 and not data.buildable[stage, investment]):
            return False
        built = units[stage, investment].built
    return built > 0 or not data.investments[investment].must_build
