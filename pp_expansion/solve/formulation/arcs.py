"""The directions in which power can be fed through each edge in one stage, and what lies behind them."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import networkx as nx
import numpy as np
import scipy.sparse

from pp_expansion.model.problem import Problem
from pp_expansion.model.records import CLOSED
from pp_expansion.model.topology import Forest
from pp_expansion.solve.formulation.scope import Scope

_ROOT = -1


@dataclass(frozen=True)
class Arcs:
    """One entry per edge and possible sending end, and one for each chord that may close a loop."""

    edge: np.ndarray
    sender: np.ndarray
    """Which end of the edge sends."""
    start: np.ndarray
    """The sending node; -1 at an infeed."""
    end: np.ndarray
    variants: list[list[int]]
    is_certain: np.ndarray
    """The arc is on in every plan of the scope."""
    is_chord: np.ndarray
    """It feeds no node, and power flows through it either way."""
    surely_behind: scipy.sparse.csr_array
    """(arcs, N) nodes that the arc feeds whenever it is on."""
    maybe_behind: scipy.sparse.csr_array
    """(arcs, N) other nodes that it can feed."""

    @cached_property
    def turns(self) -> np.ndarray:
        """(2, turns) each arc, in order, with each arc that can feed it."""
        starts, ends, into = (
            self.start[~self.is_chord].tolist(),
            self.end[~self.is_chord].tolist(),
            defaultdict(list),
        )
        for arc, end in enumerate(ends):
            into[end].append(arc)
        pairs = [
            (arc, feeder)
            for arc, start in enumerate(starts)
            for feeder in into[start]
            if starts[feeder] != ends[arc]
        ]
        return np.array(pairs, np.int64).reshape(-1, 2).T


def possible_variants(problem: Problem, scope: Scope, stage: int, edge: int) -> list[int]:
    first, stop = problem.edges[["first", "stop"]][edge].tolist()
    if stop - first == 1:
        return [first]
    options = problem.options_of(edge)
    bits = 1 << np.arange(len(options))
    must, may = (int(bits @ (bound[stage, options] > 0)) for bound in (scope.low, scope.high))
    masks = problem.variants["built"][first:stop].tolist()
    return [first + at for at, mask in enumerate(masks) if mask & must == must and not mask & ~may]


def find_arcs(problem: Problem, scope: Scope, stage: int) -> Arcs:
    ends, present = problem.edges["ends"], problem.variants["present"]
    inside = np.append(scope.nodes, True)[ends].all(axis=1)
    variants = {
        edge: [variant for variant in possible_variants(problem, scope, stage, edge) if present[variant]]
        for edge in np.flatnonzero(scope.may_close[stage] & inside).tolist()
    }
    pairs = {edge: ends[edge].tolist() for edge, possible in variants.items() if possible}

    # Nodes that fixed edges tie to an infeed have their parent already.
    tied = Forest(
        problem.graph, scope.must_close[stage] & np.isin(np.arange(len(ends)), list(pairs)), problem.chords
    )
    chords = [edge for edge in pairs if problem.chords[edge] and tied.fed[edge] < 0]
    fixed_chords = {edge for edge in chords if problem.edges["mode"][edge] == CLOSED}
    feeder = {node: edge for node, edge in enumerate(tied.feeder.tolist()) if edge >= 0} | {_ROOT: -1}
    arcs = [
        (edge, sender, pair[sender], pair[1 - sender])
        for edge, pair in pairs.items()
        for sender in (0, 1)
        if feeder.get(pair[1 - sender], edge) == edge and edge not in fixed_chords
    ]
    graph = nx.DiGraph([(start, end) for _, _, start, end in arcs])
    graph.add_node(_ROOT)
    dominator = nx.immediate_dominators(graph, _ROOT)
    tree = nx.DiGraph([(above, node) for node, above in dominator.items() if node != _ROOT])
    tree.add_node(_ROOT)
    order = list(nx.dfs_preorder_nodes(tree, _ROOT))
    place, size = {node: at for at, node in enumerate(order)}, dict.fromkeys(order, 1)
    for node in reversed(order[1:]):
        size[dominator[node]] += size[node]

    def dominates(one: int, other: int) -> bool:
        return place[one] <= place[other] < place[one] + size[one]

    arcs = [arc for arc in arcs if arc[2] in place and not dominates(arc[3], arc[2])]
    following: dict[int, list[int]] = {node: [] for node in order}
    for _, _, start, end in arcs:
        following[start].append(end)
    required, surely, maybe = problem.required[stage].tolist(), [], []
    for _, _, start, end in arcs:
        sure = {end, *(node for node in order[place[end] : place[end] + size[end]] if required[node])}
        blocked, above = {end, start}, start
        while above != _ROOT:
            above = dominator[above]
            blocked.add(above)
        reached = [end]
        for node in reached:
            fresh = {other for other in following[node] if other not in blocked}
            blocked |= fresh
            reached += fresh
        surely.append(sorted(sure))
        maybe.append(sorted(set(reached) - sure))

    closing = [(edge, 0, *pairs[edge]) for edge in chords if set(pairs[edge]) <= place.keys()]
    is_chord = np.arange(len(arcs) + len(closing)) >= len(arcs)
    edge, sender, starts, stops = np.array(arcs + closing, np.int64).reshape(-1, 4).T
    only_way = (np.bincount(stops[~is_chord], minlength=len(required))[stops] == 1) & ~is_chord
    one_way = np.bincount(edge, minlength=len(ends))[edge] == 1
    certain = (only_way & problem.required[stage, stops]) | (one_way & scope.must_close[stage, edge])
    behind = [_incidence(lists + [[]] * len(closing), len(required)) for lists in (surely, maybe)]
    return Arcs(edge, sender, starts, stops, [variants[e] for e in edge.tolist()], certain, is_chord, *behind)


def _incidence(rows: list[list[int]], width: int) -> scipy.sparse.csr_array:
    columns = np.array([node for row in rows for node in row], np.int64)
    starts = np.cumsum([0, *(len(row) for row in rows)])
    return scipy.sparse.csr_array((np.ones(len(columns)), columns, starts), shape=(len(rows), width))
