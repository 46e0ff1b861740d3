"""The trunk and the busbars of a grid, and the parts and groups into which its other nodes fall.

The trunk is the same in every plan, so the master problem holds it directly. Feeders start at its busbars.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pp_expansion.model.problem import Problem
from pp_expansion.model.records import CLOSED, OPEN
from pp_expansion.model.topology import Forest

_MOST_LV_EDGES = 1000
"""With more edges to size in the LV grids under an MV grid, each stage sizes them as if it had not built before."""


def is_always_closed(problem: Problem) -> np.ndarray:
    """Return the mask of the edges that have no switch, and in which something always stands."""
    is_always_there = np.logical_and.reduceat(problem.variants["present"], problem.edges["first"])
    return (problem.edges["mode"] == CLOSED) & is_always_there


def is_transformer(problem: Problem) -> np.ndarray:
    """Return the mask of the edges that join two voltage levels, or have a variant with a ratio."""
    levels = problem.nodes["level"][problem.edges["ends"]]
    has_ratio = np.logical_or.reduceat((problem.variants["ratio"] != 1).any(axis=1), problem.edges["first"])
    return has_ratio | (levels[:, 0] != levels[:, 1])


class Layout:
    """What the topology of a grid fixes for all plans."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        edges, graph = problem.edges, problem.graph
        self.senders = edges["ends"].flatten()
        """(arcs,) the node that sends; -1 above an infeed."""
        self.receivers = edges["ends"][:, ::-1].flatten()
        """(arcs,) the node that receives."""
        self.arcs_from: list[list[int]] = [[] for _ in problem.nodes]
        """The arcs that each node sends on, without those of infeeds."""
        for arc in range(2 * problem.n_sources, 2 * len(edges)):
            self.arcs_from[self.senders[arc]].append(arc)

        self.is_forced = is_always_closed(problem) | self._needed_bridges()
        """Mask of the edges that carry power whenever one of their ends does."""
        self.trunk = self._trunk()
        """The edges that feed the busbars, in every plan."""
        self.is_busbar = self.trunk.feeder >= 0
        """(N,)"""
        self.busbar_numbers = np.where(self.is_busbar, np.cumsum(self.is_busbar) - 1, -1)
        """(N,) each node's number among the busbars, or -1."""
        self.parts = graph.feeders(edges["mode"] != OPEN, self.is_busbar)
        """(N,) each node's part. No feeder has nodes of two parts. A busbar is a part by itself."""
        self.groups = graph.feeders(self.is_forced, self.is_busbar)
        """(N,) each node's group. The nodes of a group are always on the same feeder. A busbar is a group by itself."""
        self.is_sized_by_stage = self._edges_sized_by_stage()
        """Mask of the edges that each stage sizes as if it had not built before."""

    def _edges_sized_by_stage(self) -> np.ndarray:
        """Return the mask of the edges with options in the LV grids under an MV grid, if they are many.

        A feeder then has so many choices that column generation could not settle a dual for each.
        """
        edges, levels = self._problem.edges, self._problem.nodes["level"]
        from_groups, to_groups = self.groups[edges["ends"]].T
        is_below_busbars = levels[edges["ends"]].min(axis=1) < levels[self.is_busbar].min()
        has_options = edges["stop"] - edges["first"] > 1
        is_lv_edge = is_below_busbars & (from_groups == to_groups) & has_options
        if np.count_nonzero(is_lv_edge) > _MOST_LV_EDGES:
            return is_lv_edge
        return np.zeros_like(is_lv_edge)

    def _needed_bridges(self) -> np.ndarray:
        """Return the mask of the edges without which a node that is always required has no supply."""
        blocks = self._problem.blocks
        forest = blocks.forest
        is_always_required = self._problem.required.all(axis=0)
        feeds_required = forest.sum_behind(np.asarray(is_always_required, np.int64)) > 0
        return (forest.fed >= 0) & ~blocks.on_ring & feeds_required[forest.fed]

    def _trunk(self) -> Forest:
        """Return the infeeds with their forced transformers, which may lie behind an infeed's only line."""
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


@dataclass(frozen=True)
class TrunkEdge:
    """An edge of the trunk, and what can hang behind it."""

    arc: int
    """In the direction away from the infeed."""
    choices: np.ndarray
    """The choice of each of its variants, in that direction."""
    busbars: np.ndarray
    """(N,) mask of its receiver, and of the busbars behind that."""
    surely_behind: np.ndarray
    """(N,) mask of the nodes that can be fed only through it."""
    maybe_behind: np.ndarray
    """(N,) mask of the nodes that can be fed through it."""
    edges_behind: np.ndarray
    """Mask of the other edges at the nodes that may be behind it."""


def trunk_edges(problem: Problem, layout: Layout) -> list[TrunkEdge]:
    """Return the edges of the trunk without the infeeds themselves, from the top down."""
    trunk = layout.trunk
    receivers = trunk.order[trunk.above[trunk.order] >= 0]
    return [_trunk_edge_into(problem, layout, node) for node in receivers.tolist()]


def _trunk_edge_into(problem: Problem, layout: Layout, receiver: int) -> TrunkEdge:
    edges = problem.edges
    edge = int(layout.trunk.feeder[receiver])
    sending_end = int(edges["ends"][edge, 0] == receiver)
    busbars = layout.trunk.behind(edge)
    maybe_behind = _nodes_fed_from(problem, layout, busbars) | busbars
    maybe_elsewhere = _nodes_fed_from(problem, layout, layout.is_busbar & ~busbars)
    return TrunkEdge(
        arc=2 * edge + sending_end,
        choices=2 * np.arange(edges["first"][edge], edges["stop"][edge]) + sending_end,
        busbars=busbars,
        surely_behind=maybe_behind & ~maybe_elsewhere,
        maybe_behind=maybe_behind,
        edges_behind=problem.graph.edges_at(maybe_behind) & (np.arange(len(edges)) != edge),
    )


def _nodes_fed_from(problem: Problem, layout: Layout, busbars: np.ndarray) -> np.ndarray:
    """Return the mask of the nodes in all parts into which a feeder of these busbars can grow."""
    graph = problem.graph
    neighbours = graph.nodes_at((problem.edges["mode"] != OPEN) & graph.edges_at(busbars))
    return np.isin(layout.parts, layout.parts[neighbours]) & ~layout.is_busbar
