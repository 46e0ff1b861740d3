"""The moves that change switch states.

A *branch exchange* closes an open edge and opens another of the loop that this makes, so that the switch state keeps a
spanning forest. An edge that may be part of a closed loop is also closed or opened alone, as a chord.

The first T switch states are those of normal operation in each stage. The others are those after an outage. An
exchange in one state seldom pays unless others follow it, so most moves repeat theirs in other stages or outages.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import as_flag, as_int, kernel, part, part_if
from pp_expansion.flow.data import Data, has_meshes, has_security
from pp_expansion.flow.draft import (
    is_in_forest,
    mode_in,
    note,
    other_end,
    reconsider_size,
    set_chord,
    set_live,
    touch,
    variant_in,
)
from pp_expansion.flow.memory import EDGE, Draft, Record, Work
from pp_expansion.model.records import SWITCHABLE
from pp_expansion.solve.search.memory import (
    ALL_OUTAGES,
    LEAST_LOSS,
    NO_OUTAGES,
    SAME_OUTAGE,
    Walk,
    random_index,
    record_changed,
    uniform,
)

_P_OPEN_NEARBY = 0.6
"""Probability that an exchange prefers to open an edge near the one that it closes, which shifts little load."""
_NEARBY_DECAY = 0.5
"""Where near edges are preferred, the factor on the weight for each switch further away."""
_P_LEAST_LOSS = 0.25
"""Probability that an exchange opens the edge that promises the least losses."""
_P_COPY_STATE = 0.03
"""Probability that a move copies the whole forest of a neighbouring switch state."""
_P_FOLLOW_STATE = 0.2
"""Probability that an exchange prefers to open an edge that is open in a neighbouring switch state."""
_P_CHORD = 0.5
"""Probability that an edge that may loop is closed or opened as a chord, without an exchange."""

# One draw decides in which stages a move in normal operation is repeated. Above the last value, in the later ones.
_UP_TO_NO_STAGE = 0.2
"""Up to here, in no other stage."""
_UP_TO_EARLIER_STAGES = 0.35
"""Up to here, in the earlier stages."""
_UP_TO_ALL_STAGES = 0.75
"""Up to here, in all stages."""

_P_AFTER_OUTAGE = 0.6
"""Probability that a move is made in the switch state after an outage, where there are any."""
_P_OUTAGES_FOLLOW = 0.5
"""Probability that an exchange in normal operation is repeated after the outages of its stages."""
_P_SHED = 0.15
"""Probability that a move after an outage cuts off a node that is not needed, or takes it on again."""
_P_ABANDON = 0.05
"""Probability that a move gives up a new route, where there are outages."""

# One draw decides where an exchange after an outage is repeated. Above the last value, its edge is closed after all
# outages, and each of them opens the edge that promises the least losses.
_UP_TO_NO_OUTAGE = 0.25
"""Up to here, nowhere."""
_UP_TO_SAME_OUTAGE = 0.6
"""Up to here, after the same outage in other stages."""
_UP_TO_ALL_OUTAGES = 0.8
"""Up to here, after all outages."""

_WANTED_WEIGHT = 1e12
"""The weight of the wanted edge in the draw of the edge to open. An ordinary edge has at most 1."""
_FOLLOWING_WEIGHT = 1e6
"""The weight that is added for an edge that is open in the switch state to follow."""
_DRAWS_TO_SHED = 20
"""The most nodes that are drawn in search of one to shed."""
_DRAWS_PER_SWITCH = 4
"""The most draws in search of an edge to close, for each switch to choose from."""

_NONE = -1
"""In place of an edge or a switch state."""
_ONLY_WANTED = -2
"""In place of the switch state to follow: open the wanted edge, or make no exchange."""


@kernel
def _can_close(data: Data, draft: Draft, state: int, edge: int) -> bool:
    """Whether an edge is switchable, is outside the forest but between nodes of it, and stands or can be built."""
    if mode_in(data, state, edge) != SWITCHABLE or is_in_forest(data.edges, draft.nodes, state, edge):
        return False
    edge_data = data.edges[edge]
    for node in edge_data.ends:
        if node >= 0 and draft.nodes[state, node].feeder < 0:
            return False
    if not edge_data.is_new:
        return True
    stage = data.states[state].stage
    for variant in range(edge_data.first + 1, edge_data.stop):  # noqa: SIM110 - numba compiles no generators here
        if data.offers[stage, variant].cost < np.inf:
            return True
    return False


@kernel
def _node_above(edges: np.ndarray, nodes: np.ndarray, state: int, node: int) -> int:
    return other_end(edges, as_int(nodes[state, node].feeder), node)


@kernel
def _trace_loop(edges: np.ndarray, nodes: np.ndarray, walk: Walk, state: int, edge: int) -> tuple[int, int]:
    """List in walk.loop, from each end of an open edge upwards, the nodes whose feeding edges make its loop.

    Returns the lengths of the two sides. They end where they meet, or else at their infeeds.
    """
    walk.progress[0].loop += 1
    mark = walk.progress[0].loop
    node = edges[edge].ends[0]
    while node >= 0:
        walk.seen_in[node] = mark
        node = _node_above(edges, nodes, state, node)

    n_second = 0
    meeting = edges[edge].ends[1]
    while meeting >= 0 and walk.seen_in[meeting] != mark:
        walk.loop[1, n_second] = meeting
        n_second += 1
        meeting = _node_above(edges, nodes, state, meeting)

    n_first = 0
    node = edges[edge].ends[0]
    while node != meeting:
        walk.loop[0, n_first] = node
        n_first += 1
        node = _node_above(edges, nodes, state, node)
    return n_first, n_second


@kernel
def _flow_size(data: Data, state: int, edge_state: Record) -> float:
    """Return a measure of an edge's current: the root of what its losses cost for each unit of resistance.

    Losses after an outage have no price, so there it is the highest current.
    """
    if data.states[state].failed < 0:
        return np.sqrt(abs(edge_state.resistance_cost))
    return edge_state.current * edge_state.live


@kernel
def _least_loss(data: Data, draft: Draft, walk: Walk, state: int, edge: int, lengths: tuple[int, int]) -> int:
    """Return the edge of the traced loop whose opening promises the least losses, or -1.

    Moving a current I to the other side changes the losses by I * (I * R - 2 * drop). R is the loop's resistance, and
    drop is the sum of r * I on this side less that on the other. This takes all power to flow away from the infeed.
    """
    resistance = data.variants[draft.edges[state, edge].variant].r
    drop = 0.0
    for side in range(2):
        sign = 1 - 2 * side
        for node in walk.loop[side, : lengths[side]]:
            edge_state = draft.edges[state, draft.nodes[state, node].feeder]
            resistance += data.variants[edge_state.variant].r
            drop += sign * data.variants[edge_state.variant].r * _flow_size(data, state, edge_state)
    best_edge = _NONE
    least_change = np.inf
    for side in range(2):
        sign = 1 - 2 * side
        for node in walk.loop[side, : lengths[side]]:
            candidate = as_int(draft.nodes[state, node].feeder)
            moved = _flow_size(data, state, draft.edges[state, candidate])
            change = moved * (moved * resistance - 2 * sign * drop)
            if mode_in(data, state, candidate) == SWITCHABLE and moved > 0 and change < least_change:
                best_edge = candidate
                least_change = change
    return best_edge


@kernel
def _draw_open_point(
    data: Data, draft: Draft, walk: Walk, state: int, lengths: tuple[int, int], wanted: int, follows: int
) -> tuple[int, int]:
    """Draw a switchable edge of the traced loop, by weighted reservoir sampling.

    Returns the side and the position in walk.loop of the node that it feeds. The side is -1 if there is none.
    """
    decay = _NEARBY_DECAY if uniform(walk.seed) < _P_OPEN_NEARBY else 1.0
    chosen_side = chosen_position = -1
    total_weight = 0.0
    for side in range(2):
        nearness = 1.0
        for position in range(lengths[side]):
            candidate = as_int(draft.nodes[state, walk.loop[side, position]].feeder)
            if mode_in(data, state, candidate) != SWITCHABLE:
                continue
            if follows == _ONLY_WANTED and candidate != wanted:
                continue
            weight = _WANTED_WEIGHT if candidate == wanted else nearness
            if follows >= 0 and not is_in_forest(data.edges, draft.nodes, follows, candidate):
                weight += _FOLLOWING_WEIGHT
            total_weight += weight
            nearness *= decay
            if uniform(walk.seed) * total_weight < weight:
                chosen_side = side
                chosen_position = position
    return chosen_side, chosen_position


@part
def _exchange(
    data: Data, draft: Draft, work: Work, walk: Walk, state: int, edge: int, wanted: int, follows: int
) -> int:
    """Close `edge` and open another of its loop, which is returned; -1 if there is none.

    The edge to open is `wanted` if that lies on the loop, else one that is open in the switch state `follows`, else a
    random one. Either may be _NONE. `wanted` may also be LEAST_LOSS, and `follows` _ONLY_WANTED.
    """
    if not _can_close(data, draft, state, edge):
        return _NONE
    lengths = _trace_loop(data.edges, draft.nodes, walk, state, edge)
    if wanted == LEAST_LOSS:
        wanted = _least_loss(data, draft, walk, state, edge, lengths)
    side, open_point = _draw_open_point(data, draft, walk, state, lengths, wanted, follows)
    if side < 0:
        return _NONE
    if draft.edges[state, edge].is_chord:
        set_chord(data, draft, work, state, edge, as_flag(False))
    touch(data, draft, work, state, walk.loop[side, 0])
    # The nodes up to the open point are now fed from below: each by the edge that fed the node before it.
    opened = edge
    for position in range(open_point + 1):
        node = draft.nodes[state, walk.loop[side, position]]
        node.feeder, opened = opened, as_int(node.feeder)
    touch(data, draft, work, state, walk.loop[side, open_point])
    set_live(data, draft, work, state, opened, as_flag(False))
    reconsider_size(data, work, opened)
    return opened


@part_if(has_security)
def _exchange_after_outages(
    data: Data,
    draft: Draft,
    work: Work,
    walk: Walk,
    edge: int,
    opened: int,
    first: int,
    stop: int,
    outage_state: int,
) -> None:
    """Close `edge` and open `opened` after the outages of the stages from `first` to `stop`.

    Unless `outage_state` is _NONE, only after outages of the edge that has failed in that switch state.
    """
    for state in range(len(draft.units), len(data.states)):
        outage = data.states[state]
        is_included = outage_state < 0 or outage.failed == data.states[outage_state].failed
        if first <= outage.stage < stop and is_included:
            _exchange(data, draft, work, walk, state, edge, opened, as_int(_ONLY_WANTED))


@part_if(has_security)
def _shed(data: Data, draft: Draft, work: Work, walk: Walk, state: int) -> bool:
    """Open or close the edge to a random node that an outage leaves optional. Returns False if none turns up."""
    is_needed = data.needed[state - len(draft.units)]
    for _ in range(_DRAWS_TO_SHED):
        node = random_index(walk.seed, len(is_needed))
        edge = as_int(draft.nodes[state, node].feeder)
        if not is_needed[node] and edge >= 0 and mode_in(data, state, edge) == SWITCHABLE:
            note(work.journal, EDGE, state, edge)
            draft.edges[state, edge].is_shed = draft.edges[state, edge].live
            touch(data, draft, work, state, node)
            record_changed(walk, edge, edge)
            return True
    return False


@part
def copy_state(data: Data, draft: Draft, work: Work, walk: Walk, state: int, original: int) -> bool:
    """Give a switch state the forest of the `original`, as far as exchanges can. Returns whether anything changes."""
    has_moved = False
    for edge in range(len(data.edges)):
        if is_in_forest(data.edges, draft.nodes, original, edge):
            opened = _exchange(data, draft, work, walk, state, edge, as_int(_NONE), original)
            if opened >= 0:
                has_moved = True
    return has_moved


@part_if(has_security)
def abandon(data: Data, draft: Draft, work: Work, walk: Walk, route: int, first: int, stop: int) -> bool:
    """Open a new route in all switch states of the stages from `first` to `stop`. Returns whether anything changes.

    Its price is saved only once no switch state uses it. Each closes an edge that stands already in its place.
    """
    n_edges = len(data.edges)
    start = random_index(walk.seed, n_edges)
    has_moved = False
    for state in range(len(data.states)):
        is_included = first <= data.states[state].stage < stop
        if not (is_included and is_in_forest(data.edges, draft.nodes, state, route)):
            continue
        for offset in range(n_edges):
            tie_line = (start + offset) % n_edges
            variant = variant_in(data, state, tie_line, as_int(draft.edges[state, tie_line].variant))
            if not data.variants[variant].present:
                continue
            if _exchange(data, draft, work, walk, state, tie_line, route, as_int(_ONLY_WANTED)) >= 0:
                has_moved = True
                break
    return has_moved


@kernel
def _abandon_any(data: Data, draft: Draft, work: Work, walk: Walk, switches: np.ndarray) -> bool:
    """Abandon a random new route that is built: in all stages, or up to a random one."""
    n_stages = len(draft.units)
    start = random_index(walk.seed, len(switches))
    for offset in range(len(switches)):
        edge = switches[(start + offset) % len(switches)]
        if data.edges[edge].is_new and draft.edges[n_stages - 1, edge].variant != data.edges[edge].first:
            stop = n_stages if uniform(walk.seed) < 0.5 else 1 + random_index(walk.seed, n_stages)
            record_changed(walk, edge, edge)
            return abandon(data, draft, work, walk, edge, as_int(0), stop)
    return False


@kernel
def move_switches(data: Data, draft: Draft, work: Work, walk: Walk, switches: np.ndarray) -> bool:
    """Make a random change to one switch state, and often repeat it in others. Returns False if there is none."""
    n_stages = len(draft.units)
    n_outages = len(data.states) - n_stages
    state = random_index(walk.seed, n_stages)
    if n_outages and uniform(walk.seed) < _P_ABANDON and _abandon_any(data, draft, work, walk, switches):
        if uniform(walk.seed) < 0.5:  # another route in its place
            edge = switches[random_index(walk.seed, len(switches))]
            _exchange_after_outages(data, draft, work, walk, edge, LEAST_LOSS, 0, n_stages, _NONE)
        return True
    if n_outages and uniform(walk.seed) < _P_AFTER_OUTAGE:
        state = n_stages + random_index(walk.seed, n_outages)
        if uniform(walk.seed) < _P_SHED and _shed(data, draft, work, walk, state):
            return True
    neighbour = _neighbouring_state(data, walk, state, n_stages)
    if neighbour >= 0 and uniform(walk.seed) < _P_COPY_STATE:
        return copy_state(data, draft, work, walk, state, neighbour)
    for _ in range(_DRAWS_PER_SWITCH * len(switches)):
        edge = switches[random_index(walk.seed, len(switches))]
        if _can_close(data, draft, state, edge):
            return _switch_edge(data, draft, work, walk, state, edge, neighbour)
    return False


@kernel
def _neighbouring_state(data: Data, walk: Walk, state: int, n_stages: int) -> int:
    """Return a switch state to learn from, or -1: for an outage its stage, and for a stage the next or previous."""
    if state >= n_stages:
        return data.states[state].stage
    if n_stages == 1:
        return _NONE
    if state == 0 or (state + 1 < n_stages and uniform(walk.seed) < 0.5):
        return state + 1
    return state - 1


@kernel
def _switch_edge(
    data: Data, draft: Draft, work: Work, walk: Walk, state: int, edge: int, neighbour: int
) -> bool:
    """Close an edge by an exchange, or switch it as a chord. Returns False if its loop has no edge to open."""
    n_stages = len(draft.units)
    follows = neighbour if neighbour >= 0 and uniform(walk.seed) < _P_FOLLOW_STATE else _NONE
    as_chord = data.edges[edge].may_loop and uniform(walk.seed) < _P_CHORD
    wanted = LEAST_LOSS if uniform(walk.seed) < _P_LEAST_LOSS else _NONE
    closes_chord = not draft.edges[state, edge].is_chord
    if as_chord:
        set_chord(data, draft, work, state, edge, closes_chord)
        opened = edge
    else:
        opened = _exchange(data, draft, work, walk, state, edge, wanted, follows)
    if opened < 0:
        return False
    record_changed(walk, edge, opened)

    draw = uniform(walk.seed)
    if state >= n_stages:
        if not as_chord and draw > _UP_TO_NO_OUTAGE:
            first = 0 if uniform(walk.seed) < 0.5 else data.states[state].stage
            to_open = opened if draw < _UP_TO_ALL_OUTAGES else LEAST_LOSS
            outage_state = state if draw < _UP_TO_SAME_OUTAGE else _NONE
            _exchange_after_outages(data, draft, work, walk, edge, to_open, first, n_stages, outage_state)
        return True

    first = 0 if _UP_TO_NO_STAGE < draw < _UP_TO_ALL_STAGES else state
    stop = n_stages if draw > _UP_TO_EARLIER_STAGES else state + 1
    has_outages = len(data.states) > n_stages
    if has_outages and not as_chord and uniform(walk.seed) < _P_OUTAGES_FOLLOW:
        _exchange_after_outages(data, draft, work, walk, edge, opened, first, stop, _NONE)
    for stage in range(first, stop):
        if stage == state:
            continue
        if not as_chord:
            _exchange(data, draft, work, walk, stage, edge, opened, state)
        elif _can_close(data, draft, stage, edge):
            set_chord(data, draft, work, stage, edge, closes_chord)
    return True


@kernel
def make_listed_exchange(data: Data, draft: Draft, work: Work, walk: Walk, move: Record) -> bool:
    """Make a listed EXCHANGE, and return whether that can be. If its subject is its target, it switches a chord."""
    edge = move.subject
    state = move.state
    if not _can_close(data, draft, state, edge):
        return False
    if move.target == edge:
        set_chord(data, draft, work, state, edge, not draft.edges[state, edge].is_chord)
        return True
    opened = _exchange(data, draft, work, walk, state, edge, move.target, as_int(_NONE))
    if opened < 0 or move.target not in (opened, LEAST_LOSS):
        return False
    if data.states[state].failed < 0:
        for stage in range(move.first, move.stop):
            if stage != state:
                _exchange(data, draft, work, walk, stage, edge, opened, state)
    if move.after_outages != NO_OUTAGES:
        to_open = move.target if move.after_outages == ALL_OUTAGES else opened
        outage_state = state if move.after_outages == SAME_OUTAGE else _NONE
        _exchange_after_outages(data, draft, work, walk, edge, to_open, move.first, move.stop, outage_state)
    return True


@kernel
def loops_are_allowed(data: Data, draft: Draft, walk: Walk) -> bool:
    """Whether every chord's loop is made of edges that may loop."""
    return len(data.loop_edges) == 0 or _check_chords(data, draft, walk)


@part_if(has_meshes)
def _check_chords(data: Data, draft: Draft, walk: Walk) -> bool:
    for state in range(len(data.states)):
        for edge in data.loop_edges:
            if not draft.edges[state, edge].is_chord:
                continue
            lengths = _trace_loop(data.edges, draft.nodes, walk, state, edge)
            for side in range(2):
                for node in walk.loop[side, : lengths[side]]:
                    if not data.edges[draft.nodes[state, node].feeder].may_loop:
                        return False
    return True
