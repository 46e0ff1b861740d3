"""Spanning forests: the constructive start, and the completion of a Decision's closed edges."""

from __future__ import annotations

import heapq

import numpy as np

from pp_expansion.flow.data import Data
from pp_expansion.model.problem import CLOSED, OPEN, Problem

_FIXED, _WANTED, _CLOSED_TODAY, _EXISTING, _NEW, _NEW_INFEED, _NOT_YET = range(7)


def grow_forest(problem: Problem, data: Data, stage: int, closed: np.ndarray, complete: bool) -> np.ndarray:
    """Return the edge that feeds each node, or -1.

    The forest holds the fixed edges and as many of `closed` as leave it radial. If `complete`, it goes
    on to every node that can be reached, by the lowest impedance from an infeed.
    """
    edges, first = problem.edges, problem.edges["first"]
    offered = np.isfinite(data.offers["cost"][stage]) & problem.variants["present"]
    rank = np.select(
        [
            edges["mode"] == CLOSED,
            closed,
            edges["closed_today"],
            ~edges["is_new"],
            ~np.logical_or.reduceat(offered, first),
            edges["ends"][:, 0] < 0,
        ],
        [_FIXED, _WANTED, _CLOSED_TODAY, _EXISTING, _NOT_YET, _NEW_INFEED],
        _NEW,
    )
    usable = ((edges["mode"] != OPEN) & (complete | closed)).tolist()
    ranks, ends = rank.tolist(), edges["ends"].tolist()
    length = np.hypot(problem.variants["r"][first], problem.variants["x"][first]).tolist()
    incident, starts, stops = (
        data.incident.tolist(),
        data.links["first_edge"].tolist(),
        data.links["stop_edge"].tolist(),
    )

    parent = [-1] * len(problem.nodes)
    heap = sorted(
        (ranks[edge], 0.0, edge, ends[edge][1]) for edge in range(problem.n_sources) if usable[edge]
    )
    while heap:
        _, distance, feeder, node = heapq.heappop(heap)
        if parent[node] >= 0:
            continue
        parent[node] = feeder
        for edge in incident[starts[node] : stops[node]]:
            other = sum(ends[edge]) - node
            if usable[edge] and parent[other] < 0:
                heapq.heappush(heap, (ranks[edge], distance + length[edge], edge, other))
    return np.array(parent)
