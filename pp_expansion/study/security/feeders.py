"""Who is fed through what, for given switch states."""

from __future__ import annotations

import numpy as np

from pp_expansion.model.problem import OPEN, SWITCHABLE, Problem
from pp_expansion.model.reduce import components


class Feeders:
    """The forest of the edges that carry power."""

    def __init__(self, problem: Problem, closed: np.ndarray) -> None:
        n_nodes, ends = len(problem.nodes), problem.edges["ends"].tolist()
        links: list[list[int]] = [[] for _ in range(n_nodes + 1)]
        for edge in np.flatnonzero(closed).tolist():
            for end in ends[edge]:
                links[end].append(edge)
        self.feeder = np.full(n_nodes, -1)
        """The edge that feeds each node, or -1."""
        self.above = np.full(n_nodes, -1)
        """The node at that edge's other end; -1 for an infeed."""
        self.fed = np.full(len(ends), -1)
        """The node that each edge feeds, or -1."""
        order, pending = [], [(edge, -1) for edge in links[-1]]
        while pending:
            edge, above = pending.pop()
            node = sum(ends[edge]) - above
            self.feeder[node], self.above[node], self.fed[edge] = edge, above, node
            order.append(node)
            pending += [(other, node) for other in links[node] if other != edge]
        self._place, self._size = np.full(n_nodes, -1), np.ones(n_nodes + 1, int)
        self._place[order] = np.arange(len(order))
        for node in reversed(order):
            self._size[self.above[node]] += self._size[node]

    def behind(self, edge: int) -> np.ndarray:
        """Return a mask of the nodes that are fed through an edge."""
        node = self.fed[edge]
        if node < 0:
            return np.zeros(len(self._place), bool)
        return (self._place >= self._place[node]) & (self._place < self._place[node] + self._size[node])

    def count_behind(self, edge: int) -> int:
        return int(self._size[self.fed[edge]]) if self.fed[edge] >= 0 else 0


def touched(problem: Problem, closed: np.ndarray) -> np.ndarray:
    """Return a mask of the nodes at the ends of the masked edges."""
    nodes = np.zeros(len(problem.nodes) + 1, bool)
    nodes[problem.edges["ends"][closed]] = True
    return nodes[:-1]


def touching(problem: Problem, nodes: np.ndarray) -> np.ndarray:
    """Return a mask of the edges with an end at one of the masked nodes."""
    return np.append(nodes, False)[problem.edges["ends"]].any(axis=1)


def reached(problem: Problem, usable: np.ndarray) -> np.ndarray:
    """Return a mask of the nodes that the masked edges link to an infeed."""
    labels, sources = components(problem, usable), slice(problem.n_sources)
    return np.isin(labels, labels[problem.edges["ends"][sources, 1][usable[sources]]])


def switches_in_reach(problem: Problem) -> np.ndarray:
    """Return the edges that the search may exchange. It cannot trace a loop through unfed nodes."""
    mode = problem.edges["mode"]
    return np.flatnonzero((mode == SWITCHABLE) & touching(problem, reached(problem, mode != OPEN)))
