"""The graph of a grid, the forests that feed it, and its blocks between bridges.

Node -1 is the grid above, at which every infeed starts. Lists and arrays with one more entry than there are nodes
keep that node in their last place, where the index -1 finds it.
"""

from __future__ import annotations

import heapq
from functools import cached_property

import networkx as nx
import numpy as np
import scipy.sparse
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse.csgraph import connected_components


class Graph:
    """Nodes and the edges between them. `ends` is (edges, 2). Sets of nodes or edges are passed as boolean masks."""

    def __init__(self, ends: np.ndarray, n_nodes: int) -> None:
        self.ends = np.asarray(ends, np.int64).reshape(-1, 2)
        self.n_nodes = n_nodes

    @cached_property
    def neighbours(self) -> list[list[tuple[int, int]]]:
        """Per node, its edges with their other ends."""
        neighbours: list[list[tuple[int, int]]] = [[] for _ in range(self.n_nodes + 1)]
        for edge, (start, end) in enumerate(self.ends.tolist()):
            neighbours[start].append((edge, end))
            neighbours[end].append((edge, start))
        return neighbours

    def groups(self, edges: np.ndarray, joined_above: bool = False) -> np.ndarray:
        """Label the nodes by connected component. With `joined_above`, node -1 counts too and is labelled last."""
        size = self.n_nodes + 1 if joined_above else self.n_nodes
        if not joined_above:
            edges = edges & (self.ends[:, 0] >= 0)
        ends = self.ends[edges] % size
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
        """Return the mask of the edges that close a loop if they are added in order of rank, through node -1 too."""
        closes_loop = np.zeros_like(edges)
        if not edges.any():
            return closes_loop
        components = DisjointSet(range(-1, self.n_nodes))
        for edge in sorted(np.flatnonzero(edges).tolist(), key=rank.__getitem__):
            closes_loop[edge] = not components.merge(*self.ends[edge].tolist())
        return closes_loop

    def loop_groups(self, edges: np.ndarray) -> list[list[int]]:
        """Return the edges that lie on a loop, grouped so that any two edges of a group share a loop."""
        edges_of_forest = self.n_nodes - self.groups(edges, joined_above=True).max()
        if np.count_nonzero(edges) == edges_of_forest:
            return []
        # Each edge becomes a node of its own, so that parallel edges stay apart.
        chosen = np.flatnonzero(edges).tolist()
        subdivided = nx.Graph((end, (edge,)) for edge in chosen for end in self.ends[edge].tolist())
        groups = (
            [vertex[0] for vertex in group if isinstance(vertex, tuple)]
            for group in nx.biconnected_components(subdivided)
        )
        return [sorted(group) for group in groups if len(group) > 1]

    def on_loops(self, edges: np.ndarray) -> np.ndarray:
        """Return the mask of the edges that lie on a loop."""
        return np.isin(np.arange(len(edges)), [edge for group in self.loop_groups(edges) for edge in group])

    def nodes_at(self, edges: np.ndarray) -> np.ndarray:
        """Return the mask of the nodes that the masked edges touch."""
        nodes = np.zeros(self.n_nodes + 1, bool)
        nodes[self.ends[edges]] = True
        return nodes[:-1]

    def edges_at(self, nodes: np.ndarray) -> np.ndarray:
        """Return the mask of the edges that touch a masked node."""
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
        """Grow the trees from the infeeds, over the mask of `usable` edges.

        Of the edges of a loop, one of the highest `rank` stays out. Among equals, the shortest way by `length` wins.
        """
        self.graph = graph
        neighbours = graph.neighbours
        is_usable = usable.tolist()
        ranks = [0] * len(is_usable) if rank is None else rank.tolist()
        lengths = [0] * len(is_usable) if length is None else length.tolist()
        feeder = [-1] * graph.n_nodes
        above = [-1] * graph.n_nodes
        reached: list[int] = []
        heap = sorted((ranks[edge], 0.0, edge, node, -1) for edge, node in neighbours[-1] if is_usable[edge])
        while heap:
            _, distance, edge, node, start = heapq.heappop(heap)
            if node < 0 or feeder[node] >= 0:
                continue
            feeder[node] = edge
            above[node] = start
            reached.append(node)
            for edge, other in neighbours[node]:
                if is_usable[edge] and other >= 0 and feeder[other] < 0:
                    heapq.heappush(heap, (ranks[edge], distance + lengths[edge], edge, other, node))
        self.feeder = np.array(feeder, np.int64)
        """(N,) the edge that feeds each node, or -1 for a dead node."""
        self.above = np.array(above, np.int64)
        """(N,) the node at the other end of that edge."""
        self._reached = reached
        """The live nodes, each after the node above it."""

    @cached_property
    def fed(self) -> np.ndarray:
        """The node that each edge feeds, or -1."""
        fed = np.full(len(self.graph.ends), -1)
        fed[self.feeder[self._reached]] = self._reached
        return fed

    @cached_property
    def _spans(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each node stands in `order`, and where the nodes behind it end. Empty for a dead node."""
        above = self.above.tolist()
        sizes = [0] * (len(self.above) + 1)
        for node in reversed(self._reached):
            sizes[node] += 1
            sizes[above[node]] += sizes[node]
        first = [len(self._reached)] * len(above)
        next_free = [0] * len(sizes)
        for node in self._reached:
            first[node] = next_free[above[node]]
            next_free[node] = next_free[above[node]] + 1
            next_free[above[node]] += sizes[node]
        return np.array(first, np.int64), np.array(first, np.int64) + sizes[:-1]

    @cached_property
    def order(self) -> np.ndarray:
        """The live nodes, each followed at once by all that it feeds."""
        return np.argsort(self._spans[0], kind="stable")[: len(self._reached)]

    def path(self, node: int) -> list[int]:
        """Return the edges from a node up to its infeed."""
        path = []
        while node >= 0 and self.feeder[node] >= 0:
            path.append(int(self.feeder[node]))
            node = self.above[node]
        return path

    def loop(self, edge: int) -> list[int]:
        """Return the edges with which an open edge would form a loop, from its first end to its second."""
        first_path, second_path = (self.path(node) for node in self.graph.ends[edge])
        shared = set(first_path) & set(second_path)
        return [edge for edge in (*first_path, *reversed(second_path)) if edge not in shared]

    def behind(self, edge: int) -> np.ndarray:
        """Return a mask of the nodes that are fed through an edge."""
        first, stop = self._spans
        node = self.fed[edge]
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
        """Return, for each node, the first marked node from itself upwards, or -1."""
        nearest = [-1] * (len(marked) + 1)
        above = self.above.tolist()
        is_marked = marked.tolist()
        for node in self._reached:
            nearest[node] = node if is_marked[node] else nearest[above[node]]
        return np.array(nearest[:-1], np.int64)


class BlockTree:
    """The grid cut at its *bridges*: the edges that are the only way to what lies behind them.

    A block is a single node, or all the nodes of rings that touch. Each block hangs on one bridge, and is numbered by
    the node at which that bridge enters it. Block -1 is the grid above, with the rings through it.
    """

    def __init__(self, graph: Graph, usable: np.ndarray) -> None:
        self.forest = forest = Forest(graph, usable)
        """One way to feed every node. All ways have the same bridges."""
        self.on_ring = usable & (forest.fed < 0) & graph.edges_at(forest.feeder >= 0)
        """Mask of the edges that lie within a block."""
        for edge in np.flatnonzero(self.on_ring).tolist():
            self.on_ring[forest.loop(edge)] = True
        self.block_of = forest.nearest((forest.feeder >= 0) & ~self.on_ring[forest.feeder])
        """(N,) the block of each node. A node that no infeed can reach has -1 too."""

    def bridges_above(self, node: int) -> list[int]:
        """Return the edges without which a node has no supply, from the node upwards."""
        bridges = []
        while node >= 0 and self.block_of[node] >= 0:
            block = self.block_of[node]
            bridges.append(int(self.forest.feeder[block]))
            node = self.forest.above[block]
        return bridges

    def reach(self, forest: Forest) -> np.ndarray:
        """Return for each node how many nodes `forest` feeds through the edge by which its path enters its block."""
        is_entry = (forest.above < 0) | ~self.on_ring[forest.feeder]
        return forest.sum_behind(np.ones(len(is_entry)))[forest.nearest(is_entry)]
