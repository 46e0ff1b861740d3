"""Lists the single moves from a plan, as LISTED_MOVE records, for a descent that ends where none of them pays.

Several functions take the plan as `feeders`: (S, N) the edge that feeds each node in each switch state.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pp_expansion.core import meter
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import OPEN, SWITCHABLE
from pp_expansion.solve.search.memory import (
    ABANDON,
    ALL_OUTAGES,
    COPY,
    DEVICE_UNITS,
    EXCHANGE,
    LEAST_LOSS,
    LISTED_MOVE,
    NO_OUTAGES,
    RESIZING,
    SAME_OUTAGE,
    SWITCHGEAR,
)

_WORK_PER_OPEN_EDGE = 20
"""The work that listing the exchanges of one open edge counts for."""

_Span = tuple[int, int, int]
"""Where an exchange is repeated: the `first`, `stop` and `after_outages` of its LISTED_MOVE."""


class _OpenEdge(NamedTuple):
    state: int
    edge: int
    spans: list[_Span]
    """Each is tried as a move."""


def has_sizes(problem: Problem) -> np.ndarray:
    """Return the mask of the edges that may carry power, and have more than one variant."""
    modes = problem.security.modes if problem.security else problem.edges["mode"]
    return (problem.edges["stop"] - problem.edges["first"] > 1) & (modes != OPEN)


def switchgear(problem: Problem) -> np.ndarray:
    """Return the investments in switches that may pay by shorter interruptions."""
    security = problem.security
    if security is None or not security.weighs_interruptions:
        return np.zeros(0, np.int64)
    return np.unique(security.gear["investment"])


def promising_exchanges(problem: Problem, feeders: np.ndarray) -> np.ndarray:
    """Return, for each open edge, the exchange that promises the least losses."""
    moves = [
        (EXCHANGE, state, first, stop, edge, LEAST_LOSS, after_outages)
        for state, edge, spans in _open_edges(problem, feeders)
        for first, stop, after_outages in spans
    ]
    return np.array(moves, LISTED_MOVE)


def exchanges(problem: Problem, feeders: np.ndarray, max_distance: int | None = None) -> np.ndarray:
    """Return the exchanges that move an open point by up to `max_distance` switches, the nearest first.

    An edge that may loop is also switched as a chord.
    """
    ends = problem.edges["ends"].tolist()
    feeder_lists = feeders.tolist()
    is_switchable = (_modes(problem) == SWITCHABLE).tolist()

    def path_to_infeed(state: int, node: int) -> Iterator[int]:
        while node >= 0 and (edge := feeder_lists[state][node]) >= 0:
            yield edge
            node = sum(ends[edge]) - node

    by_distance = []
    for state, edge, spans in _open_edges(problem, feeders):
        paths = [list(path_to_infeed(state, node)) for node in ends[edge]]
        above_loop = set(paths[0]) & set(paths[1])
        for path in paths:
            targets = [target for target in path if is_switchable[state][target] and target not in above_loop]
            by_distance += [
                (distance, (EXCHANGE, state, first, stop, edge, target, after_outages))
                for distance, target in enumerate(targets[:max_distance])
                for first, stop, after_outages in spans
            ]
        if problem.edges["may_loop"][edge]:
            by_distance.append((0, (EXCHANGE, state, 0, 0, edge, edge, NO_OUTAGES)))
    by_distance.sort(key=lambda entry: entry[0])
    return np.array([move for _, move in by_distance], LISTED_MOVE)


def _modes(problem: Problem) -> np.ndarray:
    """Return (S, edges) the mode of each edge in each switch state."""
    normal_modes = [problem.edges["mode"]] * problem.n_stages
    return np.vstack([*normal_modes, *problem.outage_modes])


def _open_edges(problem: Problem, feeders: np.ndarray) -> Iterator[_OpenEdge]:
    """Yield the switchable edges that are open in each switch state: first of the stages, then of the outages."""
    switches = problem.ring_switches
    is_open = np.array([~np.isin(switches, forest_edges) for forest_edges in feeders])
    is_open &= _modes(problem)[:, switches] == SWITCHABLE
    meter.count(_WORK_PER_OPEN_EDGE * is_open.sum())
    yield from _open_in_stages(problem, is_open)
    yield from _open_after_outages(problem, is_open)


def _open_in_stages(problem: Problem, is_open: np.ndarray) -> Iterator[_OpenEdge]:
    """Yield the open edges of normal operation, the last stage first. `is_open` is (S, ring switches).

    Each is closed in its stage alone. If it is open for several stages in a row, it is also closed up to the last
    of those, and from the first of those on.
    """
    switches = problem.ring_switches
    n_stages = problem.n_stages
    after_outages = ALL_OUTAGES if len(problem.outages) else NO_OUTAGES
    for stage in reversed(range(n_stages)):
        for position in np.flatnonzero(is_open[stage]).tolist():
            is_open_before = stage > 0 and is_open[stage - 1, position]
            is_open_after = stage + 1 < n_stages and is_open[stage + 1, position]
            spans = []
            if is_open_before and not is_open_after:
                spans.append((0, stage + 1, after_outages))
            if is_open_after and not is_open_before:
                spans.append((stage, n_stages, after_outages))
            spans.append((stage, stage + 1, after_outages))
            yield _OpenEdge(stage, int(switches[position]), spans)


def _open_after_outages(problem: Problem, is_open: np.ndarray) -> Iterator[_OpenEdge]:
    """Yield the open edges after each outage. An exchange of the last stage is also tried in all stages."""
    n_stages = problem.n_stages
    state_stages = problem.state_stages.tolist()
    listed_routes = set[int]()
    for state in reversed(range(n_stages, len(state_stages))):
        stage = state_stages[state]
        is_last_stage = stage == n_stages - 1
        for edge in problem.ring_switches[is_open[state]].tolist():
            spans = []
            # A new route pays by serving many outages.
            if is_last_stage and problem.edges["is_new"][edge] and edge not in listed_routes:
                listed_routes.add(edge)
                spans.append((0, n_stages, ALL_OUTAGES))
            if is_last_stage and n_stages > 1:
                spans.append((0, n_stages, SAME_OUTAGE))
            spans.append((stage, stage + 1, NO_OUTAGES))
            yield _OpenEdge(state, edge, spans)


def other_restorations(problem: Problem, units: np.ndarray) -> np.ndarray:
    """Return the changes to the switching after outages that no single exchange makes.

    An outage copies the forest of normal operation, for which its edge must be doubled, or that of the same outage in
    the next or the previous stage. Each new route that the (T, C) `units` build is abandoned up to each stage.
    """
    n_stages = problem.n_stages
    state_of = {outage: n_stages + number for number, outage in enumerate(problem.outages.tolist())}
    if not state_of:
        return np.zeros(0, LISTED_MOVE)
    moves = []
    for (stage, *failure), state in state_of.items():
        in_next_stage = state_of.get((stage + 1, *failure))
        in_previous_stage = state_of.get((stage - 1, *failure))
        for original in (stage, in_next_stage, in_previous_stage):
            if original is not None:
                moves.append((COPY, state, 0, 0, 0, original, NO_OUTAGES))
    built_edges = problem.investments["edge"][units[-1] > 0]
    is_route = (built_edges >= 0) & problem.edges["is_new"][built_edges]
    for edge in np.unique(built_edges[is_route]).tolist():
        moves += [(ABANDON, 0, 0, stop, edge, 0, NO_OUTAGES) for stop in range(n_stages, 0, -1)]
    return np.array(moves, LISTED_MOVE)


def resizings(problem: Problem) -> np.ndarray:
    """Return every variant of every lead with a choice, in every stage."""
    edge_of = problem.edge_of_variant
    variants = np.flatnonzero(np.isin(edge_of, problem.leads[has_sizes(problem)]))
    moves = np.zeros((len(variants), problem.n_stages), LISTED_MOVE)
    moves["kind"] = RESIZING
    moves["state"] = np.arange(problem.n_stages)
    moves["subject"] = edge_of[variants, None]
    moves["target"] = variants[:, None]
    return moves.ravel()


def unit_changes(problem: Problem, units: np.ndarray) -> np.ndarray:
    """Return one unit more and one less of each device in each stage, and each stage to buy each switch in, or none.

    Units must not fall from stage to stage. So one is also added in the later stages that have as many, and taken
    out of the earlier ones that have as many.
    """
    moves = []
    for number, device in enumerate(problem.devices):
        if device.investment < 0 or device.is_frozen:
            continue
        counts = units[:, device.investment].tolist()
        for stage, count in enumerate(counts):
            first = counts.index(count)
            stop = first + counts.count(count)
            if count < problem.investments["max_units"][device.investment]:
                moves.append((DEVICE_UNITS, stage, stage, stop, number, count + 1, NO_OUTAGES))
            if count > 0:
                moves.append((DEVICE_UNITS, stage, first, stage + 1, number, count - 1, NO_OUTAGES))
    for switch in switchgear(problem).tolist():
        moves += [(SWITCHGEAR, 0, first, 0, switch, 0, NO_OUTAGES) for first in range(problem.n_stages + 1)]
    return np.array(moves, LISTED_MOVE)
