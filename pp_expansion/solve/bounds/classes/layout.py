"""The arcs of one stage, and the load classes of those in rings.

An *arc* is an edge in one direction. Each node of a ring gets a whole weight that goes with its load, and an arc's
*class* is the sum of the weights that it feeds. A bridge always feeds the same nodes, so it has only one class.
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
"""They reach its whole load instead, if that is at most so many times as much."""
_FILLED = 0.95
"""The share of the classes that a whole load takes. Rounding needs the rest."""
_FINE = 6
"""Classes per node from which a class says much about the flow."""


class Layout:
    """The bridges come first among the arcs. A *way* is an arc with one of its edge's variants."""

    def __init__(self, problem: Problem, stage: int, best: Forest, loads: np.ndarray, classes: int) -> None:
        """`best` is how the best plan feeds the nodes, and `loads` their power in a telling case."""
        self.problem, self.classes, blocks = problem, classes, problem.blocks
        self.forest = forest = blocks.forest
        self.in_ring = (forest.feeder >= 0) & blocks.on_ring[forest.feeder]
        """Mask of the nodes that are fed within their block."""
        self.bridged = forest.order[~self.in_ring[forest.order]]
        """The others, from the infeeds outwards."""
        self.above = np.where(self.in_ring, blocks.block_of, forest.above)
        """The start of a node's bridge, or the entry of its block."""
        inner = blocks.on_ring & np.append(self.in_ring, False)[problem.graph.ends].all(axis=1)
        self.mesh = problem.graph.groups(inner)
        """Labels the parts into which the blocks fall without their entries."""
        self.needed = problem.required[stage] & (forest.feeder >= 0)
        behind = self.bridged[forest.sum_behind(1.0 * self.needed)[self.bridged] > 0.5]
        self.needed[behind] = self.needed[forest.above[behind[forest.above[behind] >= 0]]] = True

        ring_edges, ring_starts, ring_ends = self._ring_arcs()
        self.n_bridges = len(self.bridged)
        self.edge = np.append(forest.feeder[self.bridged], ring_edges)
        self.start, self.end = (
            np.append(forest.above[self.bridged], ring_starts),
            np.append(self.bridged, ring_ends),
        )
        self.sender = (problem.edges["ends"][self.edge, 0] != self.start).astype(np.int64)
        counts = (problem.edges["stop"] - problem.edges["first"])[self.edge]
        self.first_way = np.append(0, np.cumsum(counts))
        self.arc_of_way = np.repeat(np.arange(len(counts)), counts)
        self.variant = (
            np.arange(counts.sum())
            + (problem.edges["first"][self.edge] - self.first_way[:-1])[self.arc_of_way]
        )
        """Of each way."""
        self.weights = self._weights(best, loads)
        self.rings = self._rings()

    def per_mesh(self, values: np.ndarray) -> np.ndarray:
        """Return, for each node, the sum over its mesh."""
        return np.bincount(self.mesh, values * self.in_ring)[self.mesh]

    @property
    def is_coarse(self) -> np.ndarray:
        """Mask of the nodes in meshes whose classes leave wide ranges."""
        total = self.per_mesh(self.weights)
        return self.in_ring & ((total >= self.classes) | (total < _FINE * self.per_mesh(self.weights > 0)))

    def _ring_arcs(self) -> np.ndarray:
        """Return their edges, starts and ends. A node that fixed edges tie to its block's entry has one."""
        problem, on_ring = self.problem, self.problem.blocks.on_ring
        is_fixed, feeder = on_ring & (problem.edges["mode"] == CLOSED), dict[int, int]()
        tied = np.unique(self.above[self.in_ring]).tolist()
        for node in tied:
            for edge, other in problem.graph.neighbours[node]:
                if (
                    is_fixed[edge]
                    and other >= 0
                    and self.in_ring[other]
                    and self.needed[other]
                    and other not in feeder
                ):
                    feeder[other] = edge
                    tied.append(other)
        arcs = [
            (edge, start, end)
            for edge, pair in zip(
                np.flatnonzero(on_ring), problem.edges["ends"][on_ring].tolist(), strict=True
            )
            for start, end in (pair, pair[::-1])
            if end >= 0 and self.in_ring[end] and feeder.get(end, edge) == edge
        ]
        return np.array(arcs, np.int64).reshape(-1, 3).T

    def _weights(self, best: Forest, loads: np.ndarray) -> np.ndarray:
        """They are rounded along the best plan's trees, so that the errors of neighbours cancel."""
        forest, mesh = self.forest, self.mesh
        own = np.append(loads, 0)
        np.add.at(own, forest.above[self.bridged], forest.sum_behind(loads)[self.bridged])
        sizes = np.abs(own[:-1]) * self.in_ring
        nodes = best.order[self.in_ring[best.order]]
        carried = np.append(sizes, 0)
        for node in nodes[::-1].tolist():
            carried[best.above[node]] += carried[node] * (best.above[node] != self.above[node])
        highest, total = np.zeros(len(sizes)), self.per_mesh(sizes)
        np.maximum.at(highest, mesh[nodes], carried[nodes])
        reach = np.where(total <= _WITHIN_REACH * highest[mesh], total / _FILLED, _HEADROOM * highest[mesh])
        nodes = nodes[np.argsort(mesh[nodes], kind="stable")]
        weights = np.zeros(len(sizes), np.int64)
        running = np.cumsum(sizes[nodes] / np.maximum(reach[nodes], 1e-12) * self.classes)
        weights[nodes] = np.diff(np.rint(running), prepend=0)
        # The way round any ring must add to the class.
        graph, is_light = self.problem.graph, np.append(self.in_ring & (weights == 0), False)
        light = self.problem.blocks.on_ring & is_light[graph.ends].all(axis=1)
        weights[graph.ends[graph.chords(light, np.zeros(len(light))), 1]] = 1
        return weights

    def _rings(self) -> Rings:
        edges, starts, ends = (
            values[self.n_bridges :].tolist() for values in (self.edge, self.start, self.end)
        )
        leaving, entering = defaultdict[int, list[int]](list), defaultdict[int, list[int]](list)
        sums = list[tuple[int, int]]()
        is_root = (self.above[ends] == starts).tolist()
        for arc, (start, end) in enumerate(zip(starts, ends, strict=True)):
            entering[end].append(arc)
            leaving[start] += [] if is_root[arc] else [arc]

        @cache
        def row_of(arcs: tuple[int, ...]) -> int:
            if len(arcs) < 2:
                return arcs[0] if arcs else -1
            sums.append((row_of(arcs[: len(arcs) // 2]), row_of(arcs[len(arcs) // 2 :])))
            return len(edges) + len(sums) - 1

        def others(arcs: list[int], arc: int) -> tuple[int, ...]:
            return tuple(other for other in arcs if edges[other] != edges[arc])

        below = [row_of(others(leaving[end], arc)) for arc, end in enumerate(ends)]
        feeders = [() if is_root[arc] else others(entering[start], arc) for arc, start in enumerate(starts)]
        rows = np.zeros(len(edges) + len(sums) + 1, ROW)
        rows[["left", "right"]] = [*((row, -1) for row in below), *sums, (-1, -1)]
        arcs = rows[: len(edges)]
        arcs["weight"], arcs["is_root"] = self.weights[ends], is_root
        arcs["is_optional"] = ~((self.problem.edges["mode"][edges] == CLOSED) & self.needed[ends])
        arcs["stop_feeder"] = np.cumsum([len(own) for own in feeders])
        arcs["first_feeder"][1:] = arcs["stop_feeder"][:-1]
        ways = self.first_way[self.n_bridges :] - self.first_way[self.n_bridges]
        arcs["first_way"], arcs["stop_way"] = ways[:-1], ways[1:]
        needs = {
            at: [row for row in (left, right) if row >= 0 and not weight]
            for at, (left, right, weight) in enumerate(rows[["left", "right", "weight"]][:-1].tolist())
        }
        return Rings(
            rows,
            np.array(list(TopologicalSorter(needs).static_order()), np.int64),
            np.array([arc for own in feeders for arc in own], np.int64),
            np.empty((len(rows), self.classes + 1)),
            np.zeros((len(edges), self.classes + 1)),
        )
