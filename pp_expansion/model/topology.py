"""Who is linked to whom, and who feeds whom. Node -1 is the grid above, at which every infeed starts."""

from __future__ import annotations

import heapq
from functools import cached_property

import networkx as nx
import numpy as np
import scipy.sparse
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse.csgraph import connected_components


class Graph:
    """Nodes and the edges between them. Sets of either are masks."""

    def __init__(self, ends: np.ndarray, n_nodes: int) -> None:
        self.ends, self.n_nodes = np.asarray(ends, np.int64).reshape(-1, 2), n_nodes

    @cached_property
    def neighbours(self) -> list[list[tuple[int, int]]]:
        """Per node, its edges with their other ends."""
        found: list[list[tuple[int, int]]] = [[] for _ in range(self.n_nodes + 1)]
        for edge, (one, other) in enumerate(self.ends.tolist()):
            found[one].append((edge, other))
            found[other].append((edge, one))
        return found

    def groups(self, edges: np.ndarray, joined_above: bool = False) -> np.ndarray:
        """Label the nodes by the groups that the edges join. With `joined_above`, node -1 counts too."""
        size = self.n_nodes + joined_above
        ends = self.ends[edges & (joined_above | (self.ends[:, 0] >= 0))] % size
        links = scipy.sparse.coo_array((np.ones(len(ends)), ends.T), shape=(size, size))
        return connected_components(links, directed=False)[1]

    def feeders(self, edges: np.ndarray, busbars: np.ndarray) -> np.ndarray:
        """Label the nodes by the feeders that the edges form. Each busbar is one by itself."""
        return self.groups(edges & ~self.edges_at(busbars))

    def supplied(self, edges: np.ndarray) -> np.ndarray:
        """Return the nodes that the edges link to an infeed."""
        labels = self.groups(edges, joined_above=True)
        return labels[:-1] == labels[-1]

    def chords(self, edges: np.ndarray, rank: np.ndarray) -> np.ndarray:
        """Return those of the edges that close a loop, if they are taken in order of rank. Node -1 counts."""
        joined, closing = DisjointSet(range(-1, self.n_nodes) if edges.any() else ()), np.zeros_like(edges)
        for edge in sorted(np.flatnonzero(edges).tolist(), key=rank.__getitem__):
            closing[edge] = not joined.merge(*self.ends[edge].tolist())
        return closing

    def loop_groups(self, edges: np.ndarray) -> list[list[int]]:
        """Return those of the edges that lie on a loop, grouped so that any two of a group share one."""
        if np.count_nonzero(edges) == self.n_nodes - self.groups(edges, joined_above=True).max():
            return []
        # Each edge becomes a node of its own, so that parallel edges stay apart.
        chosen = np.flatnonzero(edges).tolist()
        halves = nx.Graph((end, (edge,)) for edge in chosen for end in self.ends[edge].tolist())
        groups = (
            [part[0] for part in group if isinstance(part, tuple)]
            for group in nx.biconnected_components(halves)
        )
        return [sorted(group) for group in groups if len(group) > 1]

    def on_loops(self, edges: np.ndarray) -> np.ndarray:
        return np.isin(np.arange(len(edges)), [edge for group in self.loop_groups(edges) for edge in group])

    def nodes_at(self, edges: np.ndarray) -> np.ndarray:
        nodes = np.zeros(self.n_nodes + 1, bool)
        nodes[self.ends[edges]] = True
        return nodes[:-1]

    def edges_at(self, nodes: np.ndarray) -> np.ndarray:
        return np.append(nodes, False)[self.ends] @ [True, True]


class Forest:
    """Trees that hang from the infeeds, and reach every node that the usable edges can."""

    def __init__(
        self,
        graph: Graph,
        usable: np.ndarray,
        rank: np.ndarray | None = None,
        length: np.ndarray | None = None,
    ) -> None:
        """Of the edges of a loop, one of the highest rank stays out. Among equals, the shortest way wins."""
        self.graph, neighbours, is_usable = graph, graph.neighbours, usable.tolist()
        ranks, lengths = (
            [0] * len(is_usable) if given is None else given.tolist() for given in (rank, length)
        )
        feeder, above, order = [-1] * graph.n_nodes, [-1] * graph.n_nodes, list[int]()
        heap = sorted((ranks[edge], 0.0, edge, node, -1) for edge, node in neighbours[-1] if is_usable[edge])
        while heap:
            _, distance, edge, node, start = heapq.heappop(heap)
            if node < 0 or feeder[node] >= 0:
                continue
            feeder[node], above[node] = edge, start
            order.append(node)
            for edge, other in neighbours[node]:
                if is_usable[edge] and other >= 0 and feeder[other] < 0:
                    heapq.heappush(heap, (ranks[edge], distance + lengths[edge], edge, other, node))
        self.feeder = np.array(feeder, np.int64)
        """The edge that feeds each node, or -1."""
        self.above = np.array(above, np.int64)
        """The node at that edge's other end."""
        self._found = order

    @cached_property
    def fed(self) -> np.ndarray:
        """The node that each edge feeds, or -1."""
        fed = np.full(len(self.graph.ends), -1)
        fed[self.feeder[self._found]] = self._found
        return fed

    @cached_property
    def _spans(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each node stands in `order`, and where the nodes behind it end. Empty for a dead node."""
        above, sizes = self.above.tolist(), [0] * (len(self.above) + 1)
        for node in reversed(self._found):
            sizes[node] += 1
            sizes[above[node]] += sizes[node]
        first, free = [len(self._found)] * len(above), [0] * len(sizes)
        for node in self._found:
            first[node], free[node] = free[above[node]], free[above[node]] + 1
            free[above[node]] += sizes[node]
        return np.array(first, np.int64), np.array(first, np.int64) + sizes[:-1]

    @cached_property
    def order(self) -> np.ndarray:
        """The live nodes, each followed at once by all that it feeds."""
        return np.argsort(self._spans[0], kind="stable")[: len(self._found)]

    def path(self, node: int) -> list[int]:
        """Return the edges from a node up to its infeed."""
        path = []
        while node >= 0 and self.feeder[node] >= 0:
            path.append(int(self.feeder[node]))
            node = self.above[node]
        return path

    def loop(self, edge: int) -> list[int]:
        """Return the edges with which an open edge would form a loop, from its first end to its second."""
        one, other = (self.path(node) for node in self.graph.ends[edge])
        shared = set(one) & set(other)
        return [edge for edge in (*one, *reversed(other)) if edge not in shared]

    def behind(self, edge: int) -> np.ndarray:
        """Return a mask of the nodes that are fed through an edge."""
        (first, stop), node = self._spans, self.fed[edge]
        return (first >= first[node]) & (first < stop[node]) & (node >= 0)

    def sum_behind(self, values: np.ndarray) -> np.ndarray:
        """Sum, for each node, its own row of `values` and those of all nodes that it feeds."""
        first, stop = self._spans
        running = np.cumsum(np.insert(values[self.order], 0, 0, axis=0), axis=0)
        return running[stop] - running[first]

    def sum_along(self, values: np.ndarray) -> np.ndarray:
        """Sum, for each node, its own row of `values` and those of all nodes that feed it."""
        first, stop = self._spans
        steps = np.insert(values[self.order], len(self.order), 0, axis=0)
        np.subtract.at(steps, stop[self.order], values[self.order])
        return np.cumsum(steps, axis=0)[first]

    def nearest(self, marked: np.ndarray) -> np.ndarray:
        """Return, for each node, the first marked one from itself upwards, or -1."""
        found, above, is_marked = [-1] * (len(marked) + 1), self.above.tolist(), marked.tolist()
        for node in self._found:
            found[node] = node if is_marked[node] else found[above[node]]
        return np.array(found[:-1], np.int64)
