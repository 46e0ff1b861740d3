"""Lists every single change to a plan, for a descent that ends only where none of them pays."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pp_expansion.model.problem import Problem
from pp_expansion.model.records import OPEN, SWITCHABLE
from pp_expansion.solve.search.memory import EXCHANGE, LEAST_LOSS, RESIZING, TRIAL, UNITS


def promising_exchanges(problem: Problem, feeders: np.ndarray) -> np.ndarray:
    """Return one exchange for each open edge. `feeders` is (T, N) the edge that feeds each node."""
    return np.array(
        [
            (EXCHANGE, stage, *span, edge, LEAST_LOSS)
            for stage, edge, spans in _open_edges(problem, feeders)
            for span in spans
        ],
        TRIAL,
    )


def exchanges(problem: Problem, feeders: np.ndarray, reach: int | None = None) -> np.ndarray:
    """Return those that move an open point by up to `reach` switches, the nearest first."""
    ends, is_switchable = problem.edges["ends"].tolist(), (problem.edges["mode"] == SWITCHABLE).tolist()
    feeder_lists, rows = feeders.tolist(), []

    def path(stage: int, node: int) -> Iterator[int]:
        while node >= 0 and (edge := feeder_lists[stage][node]) >= 0:
            yield edge
            node = sum(ends[edge]) - node

    for stage, edge, spans in _open_edges(problem, feeders):
        paths = [list(path(stage, node)) for node in ends[edge]]
        shared = set(paths[0]) & set(paths[1])
        for side in paths:
            targets = [other for other in side if is_switchable[other] and other not in shared][:reach]
            rows += [
                (at, (EXCHANGE, stage, *span, edge, to)) for at, to in enumerate(targets) for span in spans
            ]
        if problem.edges["may_loop"][edge]:
            rows.append((0, (EXCHANGE, stage, 0, 0, edge, edge)))
    return np.array([trial for _, trial in sorted(rows, key=lambda row: row[0])], TRIAL)


def _open_edges(problem: Problem, feeders: np.ndarray) -> Iterator[tuple[int, int, list[tuple[int, int]]]]:
    """Yield each stage's open edges, with the runs of stages to close them in.

    Those are the stage alone and, from each end of a run of stages in which the edge is open, the whole run.
    """
    switches, last = problem.ring_switches, problem.n_stages - 1
    is_open = np.array([~np.isin(switches, own) for own in feeders[: last + 1]])
    for stage in range(last, -1, -1):
        for at in np.flatnonzero(is_open[stage]).tolist():
            starts, stops = (
                stage == 0 or not is_open[stage - 1, at],
                stage == last or not is_open[stage + 1, at],
            )
            spans = [(0, stage + 1)] * (stops and not starts) + [(stage, last + 1)] * (starts and not stops)
            yield stage, int(switches[at]), [*spans, (stage, stage + 1)]


def resizings(problem: Problem) -> np.ndarray:
    """Return every variant of every edge with a choice, in every stage."""
    edges, edge_of = problem.edges, problem.edge_of_variant
    has_choice = (edges["stop"] - edges["first"] > 1) & (edges["mode"] != OPEN)
    variants = np.flatnonzero(np.isin(edge_of, problem.leads[has_choice]))
    trials = np.zeros((len(variants), problem.n_stages), TRIAL)
    trials["kind"], trials["state"] = RESIZING, np.arange(problem.n_stages)
    trials["subject"], trials["target"] = edge_of[variants, None], variants[:, None]
    return trials.ravel()


def unit_changes(problem: Problem, units: np.ndarray) -> np.ndarray:
    """Return one unit more and one less of each device, in a stage and in all after it that have as many."""
    rows = []
    for number, device in enumerate(problem.devices):
        if device.investment < 0 or device.is_frozen:
            continue
        held, most = units[:, device.investment].tolist(), problem.investments["max_units"][device.investment]
        for stage, count in enumerate(held):
            first, stop = held.index(count), held.index(count) + held.count(count)
            rows += [(UNITS, stage, stage, stop, number, count + 1)] * int(count < most)
            rows += [(UNITS, stage, first, stage + 1, number, count - 1)] * (count > 0)
    return np.array(rows, TRIAL)
