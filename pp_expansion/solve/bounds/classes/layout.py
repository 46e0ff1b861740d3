"""The arcs of one stage, the weights of the nodes in rings, and the rows of the dynamic programmes.

Any weights give a valid bound, since the ranges of each class are worked out from the weights. They are best if they
follow the loads closely, and if the classes just cover the loads that good plans put on an arc.
"""

from __future__ import annotations

from collections import defaultdict
from functools import cache
from graphlib import TopologicalSorter

import numpy as np

from pp_expansion.model.problem import Problem
from pp_expansion.model.records import CLOSED
from pp_expansion.model.topology import Forest
from pp_expansion.solve.bounds.classes.kernels import ROW, Rings

_HEADROOM = 1.5
"""The classes reach so many times the highest load that the best plan puts on an arc of a mesh."""
_WITHIN_REACH = 3.0
"""The classes reach the whole load of a mesh instead, if that is at most so many times that highest load."""
_FILLED = 0.95
"""The share of the classes that a whole load takes. Rounding needs the rest."""
_FINE = 6
"""Classes per node from which a class says much about the flow."""


class Layout:
    """The arcs and arc variants of one stage. The bridges come first among both."""

    def __init__(self, problem: Problem, stage: int, best: Forest, loads: np.ndarray, classes: int) -> None:
        """`best` is how the best plan feeds the nodes, and `loads` their (N,) power in the case that matters most."""
        blocks = problem.blocks
        self.problem = problem
        self.classes = classes
        """The number of the last class."""
        self.forest = forest = blocks.forest
        """A spanning forest of all edges that may carry power."""
        self.in_ring = (forest.feeder >= 0) & blocks.on_ring[forest.feeder]
        """(N,) mask of the nodes that are fed within their block."""
        self.bridged = forest.order[~self.in_ring[forest.order]]
        """The nodes that a bridge feeds, from the infeeds outwards."""
        self.above = np.where(self.in_ring, blocks.block_of, forest.above)
        """(N,) the start of a node's bridge, or the entry of its block."""
        inner = blocks.on_ring & np.append(self.in_ring, False)[problem.graph.ends].all(axis=1)
        self.mesh = problem.graph.groups(inner)
        """(N,) the label of each node's mesh."""
        self.needed = self._needed_nodes(stage)
        """(N,) mask of nodes that every valid plan supplies."""

        ring_edges, ring_starts, ring_ends = self._ring_arcs()
        self.n_bridges = len(self.bridged)
        self.edge = np.append(forest.feeder[self.bridged], ring_edges)
        """(arcs,) like `start`, `end` and `sender`."""
        self.start = np.append(forest.above[self.bridged], ring_starts)
        self.end = np.append(self.bridged, ring_ends)
        self.sender = (problem.edges["ends"][self.edge, 0] != self.start).astype(np.int64)

        counts = (problem.edges["stop"] - problem.edges["first"])[self.edge]
        self.first_arc_variant = np.append(0, np.cumsum(counts))
        """(arcs + 1,) where each arc's variants begin among the arc variants."""
        self.arc = np.repeat(np.arange(len(counts)), counts)
        """(arc variants,) the arc of each."""
        offsets = problem.edges["first"][self.edge] - self.first_arc_variant[:-1]
        self.variant = np.arange(counts.sum()) + offsets[self.arc]
        """(arc variants,) the variant of each."""
        self.weights = self._weights(best, loads)
        """(N,) the weight of each node in classes; 0 outside the rings."""
        self.rings = self._rings()

    def _needed_nodes(self, stage: int) -> np.ndarray:
        """Return the mask of the required nodes, and of both ends of each bridge that leads to one."""
        forest = self.forest
        needed = self.problem.required[stage] & (forest.feeder >= 0)
        ends = self.bridged[forest.sum_behind(1.0 * needed)[self.bridged] > 0.5]
        starts = forest.above[ends]
        needed[ends] = True
        needed[starts[starts >= 0]] = True
        return needed

    def carried(self, best: Forest, loads: np.ndarray) -> np.ndarray:
        """Return, for each node of a ring, its load with all that `best` feeds through it within its block."""
        carried = np.append(loads, 0)
        for node in best.order[self.in_ring[best.order]][::-1].tolist():
            if best.above[node] != self.above[node]:
                carried[best.above[node]] += carried[node]
        return carried

    def per_mesh(self, values: np.ndarray) -> np.ndarray:
        """Return, for each node, the sum over its mesh."""
        return np.bincount(self.mesh, values * self.in_ring)[self.mesh]

    @property
    def is_coarse(self) -> np.ndarray:
        """Mask of the nodes in meshes whose classes leave wide ranges."""
        total = self.per_mesh(self.weights)
        return self.in_ring & ((total >= self.classes) | (total < _FINE * self.per_mesh(self.weights > 0)))

    def _ring_arcs(self) -> np.ndarray:
        """Return the (3, arcs) edges, starts and ends of the arcs in rings."""
        on_ring = self.problem.blocks.on_ring
        feeder = self._fixed_feeders()
        arcs = []
        for edge, pair in zip(
            np.flatnonzero(on_ring), self.problem.edges["ends"][on_ring].tolist(), strict=True
        ):
            for start, end in (pair, pair[::-1]):
                if end >= 0 and self.in_ring[end] and feeder.get(end, edge) == edge:
                    arcs.append((edge, start, end))
        return np.array(arcs, np.int64).reshape(-1, 3).T

    def _fixed_feeders(self) -> dict[int, int]:
        """Return the only edge that can feed each node which fixed edges tie to its block's entry."""
        problem = self.problem
        is_fixed = problem.blocks.on_ring & (problem.edges["mode"] == CLOSED)
        feeder: dict[int, int] = {}
        tied = np.unique(self.above[self.in_ring]).tolist()
        for node in tied:  # the list grows meanwhile
            for edge, other in problem.graph.neighbours[node]:
                if not is_fixed[edge] or other < 0 or other in feeder:
                    continue
                if self.in_ring[other] and self.needed[other]:
                    feeder[other] = edge
                    tied.append(other)
        return feeder

    def _weights(self, best: Forest, loads: np.ndarray) -> np.ndarray:
        """Return the nodes' weights, rounded along the best plan's trees so that the errors of neighbours cancel."""
        forest, mesh, graph = self.forest, self.mesh, self.problem.graph
        with_spurs = np.append(loads, 0)
        np.add.at(with_spurs, forest.above[self.bridged], forest.sum_behind(loads)[self.bridged])
        sizes = np.abs(with_spurs[:-1]) * self.in_ring

        # The load that the last class of each mesh stands for.
        nodes = best.order[self.in_ring[best.order]]
        highest = np.zeros(len(sizes))
        np.maximum.at(highest, mesh[nodes], self.carried(best, sizes)[nodes])
        total = self.per_mesh(sizes)
        reach = np.where(total <= _WITHIN_REACH * highest[mesh], total / _FILLED, _HEADROOM * highest[mesh])

        nodes = nodes[np.argsort(mesh[nodes], kind="stable")]
        weights = np.zeros(len(sizes), np.int64)
        running = np.cumsum(sizes[nodes] / np.maximum(reach[nodes], 1e-12) * self.classes)
        weights[nodes] = np.diff(np.rint(running), prepend=0)

        # The way round any ring must add to the class, or a row would need itself.
        is_weightless = np.append(self.in_ring & (weights == 0), False)
        weightless_edges = self.problem.blocks.on_ring & is_weightless[graph.ends].all(axis=1)
        chords = graph.chords(weightless_edges, np.zeros(len(weightless_edges)))
        weights[graph.ends[chords, 1]] = 1
        return weights

    def _rings(self) -> Rings:
        """Return the tables of the dynamic programmes."""
        edges, starts, ends = (
            values[self.n_bridges :].tolist() for values in (self.edge, self.start, self.end)
        )
        is_root = (self.above[ends] == starts).tolist()
        leaving: dict[int, list[int]] = defaultdict(list)
        entering: dict[int, list[int]] = defaultdict(list)
        for arc, (start, end) in enumerate(zip(starts, ends, strict=True)):
            entering[end].append(arc)
            if not is_root[arc]:
                leaving[start].append(arc)
        sums: list[tuple[int, int]] = []

        @cache
        def row_of(arcs: tuple[int, ...]) -> int:
            """Return the row that sums these arcs, and add it to `sums` if it is new."""
            if len(arcs) < 2:
                return arcs[0] if arcs else -1
            half = len(arcs) // 2
            sums.append((row_of(arcs[:half]), row_of(arcs[half:])))
            return len(edges) + len(sums) - 1

        def without_reverse(arcs: list[int], arc: int) -> tuple[int, ...]:
            return tuple(other for other in arcs if edges[other] != edges[arc])

        below = [row_of(without_reverse(leaving[end], arc)) for arc, end in enumerate(ends)]
        feeders = [
            () if is_root[arc] else without_reverse(entering[start], arc) for arc, start in enumerate(starts)
        ]
        rows = np.zeros(len(edges) + len(sums) + 1, ROW)
        rows[["left", "right"]] = [*((row, -1) for row in below), *sums, (-1, -1)]
        arcs = rows[: len(edges)]
        arcs["weight"] = self.weights[ends]
        arcs["is_root"] = is_root
        arcs["is_optional"] = ~((self.problem.edges["mode"][edges] == CLOSED) & self.needed[ends])
        arcs["stop_feeder"] = np.cumsum([len(of_arc) for of_arc in feeders])
        arcs["first_feeder"][1:] = arcs["stop_feeder"][:-1]
        firsts = self.first_arc_variant[self.n_bridges :] - self.first_arc_variant[self.n_bridges]
        arcs["first_arc_variant"], arcs["stop_arc_variant"] = firsts[:-1], firsts[1:]
        # A row with a weight needs only lower classes of the rows below it.
        needs = {
            index: [row for row in (left, right) if row >= 0 and not weight]
            for index, (left, right, weight) in enumerate(rows[["left", "right", "weight"]][:-1].tolist())
        }
        return Rings(
            rows=rows,
            order=np.array(list(TopologicalSorter(needs).static_order()), np.int64),
            feeders=np.array([arc for of_arc in feeders for arc in of_arc], np.int64),
            values=np.empty((len(rows), self.classes + 1)),
            steps=np.zeros((len(edges), self.classes + 1)),
        )
