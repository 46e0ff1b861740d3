"""The directions in which power can be fed through each edge in one stage, and what lies behind them.

A node *dominates* another if every path from an infeed to that other passes through it. No arc can feed a node that
dominates its own start, and an arc that is on feeds every required node that its end dominates.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import networkx as nx
import numpy as np
import scipy.sparse

from pp_expansion.model.problem import Problem
from pp_expansion.model.records import CLOSED
from pp_expansion.model.topology import Forest
from pp_expansion.solve.formulation.scope import Scope

_ROOT = -1
"""The node at which all infeeds start."""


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
    """The variants that can carry power in each arc."""
    is_certain: np.ndarray
    """The arc is on in every plan of the scope."""
    is_chord: np.ndarray
    """The arc feeds no node, and power flows through it either way."""
    surely_behind: scipy.sparse.csr_array
    """(arcs, N) nodes that the arc feeds whenever it is on."""
    maybe_behind: scipy.sparse.csr_array
    """(arcs, N) other nodes that it can feed."""

    @cached_property
    def turns(self) -> np.ndarray:
        """(2, turns) each arc, in order, with each arc that can feed it. Chords are left out."""
        starts = self.start[~self.is_chord].tolist()
        ends = self.end[~self.is_chord].tolist()
        entering = defaultdict(list)
        for arc, end in enumerate(ends):
            entering[end].append(arc)
        pairs = [
            (arc, feeder)
            for arc, start in enumerate(starts)
            for feeder in entering[start]
            if starts[feeder] != ends[arc]
        ]
        return np.array(pairs, np.int64).reshape(-1, 2).T


def possible_variants(problem: Problem, scope: Scope, stage: int, edge: int) -> list[int]:
    """Return the variants of an edge that the scope's range of investments allows in a stage."""
    first, stop = problem.edges[["first", "stop"]][edge].tolist()
    if stop - first == 1:
        return [first]
    options = problem.options_of(edge)
    bits = 1 << np.arange(len(options))
    must, may = (int(bits @ (bound[stage, options] > 0)) for bound in (scope.low, scope.high))
    masks = problem.variants["built"][first:stop].tolist()
    return [first + offset for offset, mask in enumerate(masks) if mask & must == must and not mask & ~may]


class _Arc(NamedTuple):
    edge: int
    sender: int
    start: int
    end: int


class _DominatorTree:
    """The dominators of all nodes that the arcs can reach from the infeeds."""

    def __init__(self, arcs: list[_Arc]) -> None:
        graph = nx.DiGraph([(arc.start, arc.end) for arc in arcs])
        graph.add_node(_ROOT)
        self._parent = nx.immediate_dominators(graph, _ROOT)
        tree = nx.DiGraph([(parent, node) for node, parent in self._parent.items() if node != _ROOT])
        tree.add_node(_ROOT)
        # In preorder, a node and all that it dominates stand in a row.
        self._order = list(nx.dfs_preorder_nodes(tree, _ROOT))
        self._position = {node: position for position, node in enumerate(self._order)}
        self._size = dict.fromkeys(self._order, 1)
        for node in reversed(self._order[1:]):
            self._size[self._parent[node]] += self._size[node]

    def reaches(self, node: int) -> bool:
        return node in self._position

    def dominates(self, node: int, other: int) -> bool:
        return self._position[node] <= self._position[other] < self._position[node] + self._size[node]

    def dominated_by(self, node: int) -> list[int]:
        """Return a node and all that it dominates."""
        return self._order[self._position[node] : self._position[node] + self._size[node]]

    def dominators_of(self, node: int) -> list[int]:
        """Return a node and all that dominate it."""
        path = [node]
        while path[-1] != _ROOT:
            path.append(self._parent[path[-1]])
        return path


def find_arcs(problem: Problem, scope: Scope, stage: int) -> Arcs:
    """Return the arcs that can be on in some plan of the scope."""
    ends, present = problem.edges["ends"], problem.variants["present"]
    n_edges, n_nodes = len(ends), len(problem.nodes)
    inside = np.append(scope.nodes, True)[ends].all(axis=1)
    variants = {
        edge: [variant for variant in possible_variants(problem, scope, stage, edge) if present[variant]]
        for edge in np.flatnonzero(scope.may_close[stage] & inside).tolist()
    }
    ends_of = {edge: ends[edge].tolist() for edge, possible in variants.items() if possible}

    # Nodes that fixed edges tie to an infeed have their feeder already.
    is_fixed = scope.must_close[stage] & np.isin(np.arange(n_edges), list(ends_of))
    tied = Forest(problem.graph, is_fixed, problem.chords)
    feeder = {node: edge for node, edge in enumerate(tied.feeder.tolist()) if edge >= 0} | {_ROOT: -1}
    chords = [edge for edge in ends_of if problem.chords[edge] and tied.fed[edge] < 0]
    fixed_chords = {edge for edge in chords if problem.edges["mode"][edge] == CLOSED}
    feeding = [
        _Arc(edge, sender, pair[sender], pair[1 - sender])
        for edge, pair in ends_of.items()
        for sender in (0, 1)
        if feeder.get(pair[1 - sender], edge) == edge and edge not in fixed_chords
    ]
    tree = _DominatorTree(feeding)
    feeding = [arc for arc in feeding if tree.reaches(arc.start) and not tree.dominates(arc.end, arc.start)]
    closing = [_Arc(edge, 0, *ends_of[edge]) for edge in chords if all(map(tree.reaches, ends_of[edge]))]
    surely, maybe = _nodes_behind(feeding, tree, problem.required[stage].tolist())
    behind_chords: list[list[int]] = [[] for _ in closing]

    edges, senders, starts, stops = np.array(feeding + closing, np.int64).reshape(-1, 4).T
    is_chord = np.arange(len(edges)) >= len(feeding)
    is_only_feeder = (np.bincount(stops[~is_chord], minlength=n_nodes)[stops] == 1) & ~is_chord
    is_only_direction = np.bincount(edges, minlength=n_edges)[edges] == 1
    return Arcs(
        edge=edges,
        sender=senders,
        start=starts,
        end=stops,
        variants=[variants[edge] for edge in edges.tolist()],
        is_certain=(is_only_feeder & problem.required[stage, stops])
        | (is_only_direction & scope.must_close[stage, edges]),
        is_chord=is_chord,
        surely_behind=_incidence(surely + behind_chords, n_nodes),
        maybe_behind=_incidence(maybe + behind_chords, n_nodes),
    )


def _nodes_behind(
    arcs: list[_Arc], tree: _DominatorTree, required: list[bool]
) -> tuple[list[list[int]], list[list[int]]]:
    """Return, for each arc, the nodes that it feeds whenever it is on, and the others that it can feed."""
    successors = defaultdict(list)
    for arc in arcs:
        successors[arc.start].append(arc.end)
    surely, maybe = [], []
    for arc in arcs:
        certain = {arc.end, *(node for node in tree.dominated_by(arc.end) if required[node])}
        blocked = {arc.end, *tree.dominators_of(arc.start)}
        reached = [arc.end]
        for node in reached:  # the list grows meanwhile
            new = {other for other in successors[node] if other not in blocked}
            blocked |= new
            reached += new
        surely.append(sorted(certain))
        maybe.append(sorted(set(reached) - certain))
    return surely, maybe


def _incidence(rows: list[list[int]], width: int) -> scipy.sparse.csr_array:
    """Return a matrix with a 1 in each of the columns that are listed for a row."""
    columns = np.array([node for row in rows for node in row], np.int64)
    starts = np.cumsum([0, *(len(row) for row in rows)])
    return scipy.sparse.csr_array((np.ones(len(columns)), columns, starts), shape=(len(rows), width))
