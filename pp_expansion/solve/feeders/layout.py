"""The busbars of a grid, and the parts and groups into which its other nodes fall.

An *arc* is an edge with the end that sends: 2·edge + end.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.model.problem import Problem
from pp_expansion.model.records import CLOSED, OPEN
from pp_expansion.model.topology import Forest

_MANY_MINOR_EDGES = 1000


def is_always_closed(problem: Problem) -> np.ndarray:
    """Return the mask of the edges that have no switch, and in which something always stands."""
    is_always_there = np.logical_and.reduceat(problem.variants["present"], problem.edges["first"])
    return (problem.edges["mode"] == CLOSED) & is_always_there


def is_transformer(problem: Problem) -> np.ndarray:
    """Return the mask of the edges."""
    levels = problem.nodes["level"][problem.edges["ends"]]
    has_ratio = np.logical_or.reduceat((problem.variants["ratio"] != 1).any(axis=1), problem.edges["first"])
    return has_ratio | (levels[:, 0] != levels[:, 1])


class Layout:
    def __init__(self, problem: Problem) -> None:
        self._problem, edges, graph = problem, problem.edges, problem.graph
        self.senders = edges["ends"].flatten()
        """Of each arc."""
        self.receivers = edges["ends"][:, ::-1].flatten()
        self.arcs_from: list[list[int]] = [[] for _ in problem.nodes]
        for arc in range(2 * problem.n_sources, 2 * len(edges)):
            self.arcs_from[self.senders[arc]].append(arc)

        self.is_forced = is_always_closed(problem) | self._lifelines()
        """Mask of the edges that carry power whenever one of their ends does."""
        self.trunk = self._trunk()
        """The edges that feed the busbars, in every plan."""
        self.is_busbar = self.trunk.feeder >= 0
        self.busbar_numbers = np.where(self.is_busbar, np.cumsum(self.is_busbar) - 1, -1)
        self.parts = graph.feeders(edges["mode"] != OPEN, self.is_busbar)
        """No feeder has nodes of two parts. A busbar is a part by itself."""
        self.groups = graph.feeders(self.is_forced, self.is_busbar)
        """The nodes of a group are always on the same feeder. A busbar is a group by itself."""
        self.is_minor = self._minor_edges()
        """Mask of those of the LV grids under an MV grid, if they are many. Each stage sizes them on its own."""

    def _minor_edges(self) -> np.ndarray:
        """A feeder then has so many choices that no master could settle a rent for each of them."""
        edges, levels = self._problem.edges, self._problem.nodes["level"]
        first, second = self.groups[edges["ends"]].T
        is_below = levels[edges["ends"]].min(axis=1) < levels[self.is_busbar].min()
        is_minor = is_below & (first == second) & (edges["stop"] - edges["first"] > 1)
        return is_minor & (np.count_nonzero(is_minor) > _MANY_MINOR_EDGES)

    def _lifelines(self) -> np.ndarray:
        """Return the mask of the edges without which a node that is always required has no supply."""
        problem, blocks = self._problem, self._problem.blocks
        forest = blocks.forest
        feeds_required = forest.sum_behind(np.asarray(problem.required.all(axis=0), np.int64)) > 0
        return (forest.fed >= 0) & ~blocks.on_ring & feeds_required[forest.fed]

    def _trunk(self) -> Forest:
        """It has the transformers at each infeed. If an infeed has only one line, it has that and those behind it."""
        problem, edges = self._problem, self._problem.edges
        transforms = is_transformer(problem)
        in_trunk = np.arange(len(edges)) < problem.n_sources
        for node in edges["ends"][in_trunk, 1]:
            arcs = [arc for arc in self.arcs_from[node] if edges["mode"][arc // 2] != OPEN]
            if len(arcs) == 1 and self.is_forced[arcs[0] // 2] and not transforms[arcs[0] // 2]:
                in_trunk[arcs[0] // 2] = True
                arcs = self.arcs_from[self.receivers[arcs[0]]]
            onward = np.array(arcs, np.int64) // 2
            in_trunk[onward] |= self.is_forced[onward] & transforms[onward]
        return Forest(problem.graph, in_trunk)
