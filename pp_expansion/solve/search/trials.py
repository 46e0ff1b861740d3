"""Lists every single change to a plan, for a descent that ends only where none of them pays."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pp_expansion.core import meter
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import OPEN, SWITCHABLE
from pp_expansion.solve.search.memory import (
    ABANDON,
    ALL_OUTAGES,
    COPY,
    EXCHANGE,
    ITS_OWN,
    LEAST_LOSS,
    RESIZING,
    SAME_OUTAGE,
    SWITCHGEAR,
    TRIAL,
    UNITS,
)

Span = tuple[int, int, int]
"""A TRIAL's first, stop and reach."""
_WORK_PER_OPEN_EDGE = 20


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
    """Return one exchange for each open edge. `feeders` is (S, N) the edge that feeds each node."""
    return np.array(
        [
            (EXCHANGE, state, first, stop, edge, LEAST_LOSS, reach)
            for state, edge, spans in _open_edges(problem, feeders)
            for first, stop, reach in spans
        ],
        TRIAL,
    )


def other_restorations(problem: Problem, units: np.ndarray) -> np.ndarray:
    """Return the changes that no single exchange makes.

    An outage takes on the switch state of normal operation, for which its edge is doubled, or its own of the next or
    the last stage. A new route is abandoned up to each stage.
    """
    n_stages, rows = problem.n_stages, []
    state_of = {outage: n_stages + at for at, outage in enumerate(problem.outages.tolist())}
    for (stage, *failed), state in state_of.items():
        others = (state_of.get((stage + step, *failed)) for step in (1, -1))
        rows += [(COPY, state, 0, 0, 0, like, ITS_OWN) for like in (stage, *others) if like is not None]
    built = problem.investments["edge"][units[-1] > 0]
    for edge in np.unique(built[(built >= 0) & problem.edges["is_new"][built]]).tolist() if state_of else ():
        rows += [(ABANDON, 0, 0, stop, edge, 0, ITS_OWN) for stop in range(n_stages, 0, -1)]
    return np.array(rows, TRIAL)


def exchanges(problem: Problem, feeders: np.ndarray, reach: int | None = None) -> np.ndarray:
    """Return those that move an open point by up to `reach` switches, the nearest first."""
    ends, feeder_lists, rows = problem.edges["ends"].tolist(), feeders.tolist(), []
    is_switchable = (_modes(problem) == SWITCHABLE).tolist()

    def path(state: int, node: int) -> Iterator[int]:
        while node >= 0 and (edge := feeder_lists[state][node]) >= 0:
            yield edge
            node = sum(ends[edge]) - node

    for state, edge, spans in _open_edges(problem, feeders):
        paths = [list(path(state, node)) for node in ends[edge]]
        shared = set(paths[0]) & set(paths[1])
        for side in paths:
            targets = [other for other in side if is_switchable[state][other] and other not in shared]
            rows += [
                (at, (EXCHANGE, state, first, stop, edge, to, outages))
                for at, to in enumerate(targets[:reach])
                for first, stop, outages in spans
            ]
        if problem.edges["may_loop"][edge]:
            rows.append((0, (EXCHANGE, state, 0, 0, edge, edge, ITS_OWN)))
    return np.array([trial for _, trial in sorted(rows, key=lambda row: row[0])], TRIAL)


def _modes(problem: Problem) -> np.ndarray:
    return np.vstack([*[problem.edges["mode"]] * problem.n_stages, *problem.outage_modes])


def _open_edges(problem: Problem, feeders: np.ndarray) -> Iterator[tuple[int, int, list[Span]]]:
    """Yield each switch state's open edges, with the runs of stages to close them in.

    Those are the stage alone and, from each end of a run of stages in which the edge is open, the whole run.
    """
    switches, last = problem.ring_switches, problem.n_stages - 1
    is_open = np.array([~np.isin(switches, own) for own in feeders])
    is_open &= _modes(problem)[:, switches] == SWITCHABLE
    meter.count(_WORK_PER_OPEN_EDGE * is_open.sum())
    reach = ALL_OUTAGES if len(problem.outages) else ITS_OWN
    for stage in range(last, -1, -1):
        for at in np.flatnonzero(is_open[stage]).tolist():
            starts, stops = (
                stage == 0 or not is_open[stage - 1, at],
                stage == last or not is_open[stage + 1, at],
            )
            runs = [(0, stage + 1)] * (stops and not starts) + [(stage, last + 1)] * (starts and not stops)
            yield stage, int(switches[at]), [(*run, reach) for run in (*runs, (stage, stage + 1))]
    shared = set[int]()
    for state, stage in reversed(list(enumerate(problem.state_stages.tolist()))[last + 1 :]):
        spans = [(0, last + 1, SAME_OUTAGE)] * (stage == last > 0) + [(stage, stage + 1, ITS_OWN)]
        for edge in switches[is_open[state]].tolist():
            # A new route pays by serving many outages.
            is_shared = problem.edges["is_new"][edge] and stage == last and edge not in shared
            shared |= {edge} if is_shared else set()
            yield state, edge, [(0, last + 1, ALL_OUTAGES)] * bool(is_shared) + spans


def resizings(problem: Problem) -> np.ndarray:
    """Return every variant of every edge with a choice, in every stage."""
    edge_of = problem.edge_of_variant
    variants = np.flatnonzero(np.isin(edge_of, problem.leads[has_sizes(problem)]))
    trials = np.zeros((len(variants), problem.n_stages), TRIAL)
    trials["kind"], trials["state"] = RESIZING, np.arange(problem.n_stages)
    trials["subject"], trials["target"] = edge_of[variants, None], variants[:, None]
    return trials.ravel()


def unit_changes(problem: Problem, units: np.ndarray) -> np.ndarray:
    """Return one unit more and one less of each device, in a stage and in all after it that have as many.

    Each switch that may pay is tried in each stage too, and in none.
    """
    rows = []
    for number, device in enumerate(problem.devices):
        if device.investment < 0 or device.is_frozen:
            continue
        held, most = units[:, device.investment].tolist(), problem.investments["max_units"][device.investment]
        for stage, count in enumerate(held):
            first, stop = held.index(count), held.index(count) + held.count(count)
            rows += [(UNITS, stage, stage, stop, number, count + 1, ITS_OWN)] * int(count < most)
            rows += [(UNITS, stage, first, stage + 1, number, count - 1, ITS_OWN)] * (count > 0)
    for switch in switchgear(problem).tolist():
        rows += [(SWITCHGEAR, 0, first, 0, switch, 0, ITS_OWN) for first in range(problem.n_stages + 1)]
    return np.array(rows, TRIAL)
