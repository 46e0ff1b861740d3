"""The edges that feed the busbars, and what can hang behind each."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pp_expansion.model.problem import Problem
from pp_expansion.model.records import OPEN
from pp_expansion.solve.feeders.layout import Layout


@dataclass(frozen=True)
class TrunkEdge:
    arc: int
    choices: np.ndarray
    busbars: np.ndarray
    """Mask of the nodes: its receiver, and the busbars behind that."""
    surely_behind: np.ndarray
    """Mask of the nodes that no other edge can feed."""
    maybe_behind: np.ndarray
    edges_behind: np.ndarray
    """Mask of the edges at those."""


def trunk_edges(problem: Problem, layout: Layout) -> list[TrunkEdge]:
    """Return them from the infeeds down."""
    graph, trunk, found = problem.graph, layout.trunk, []
    usable = problem.edges["mode"] != OPEN
    for node in trunk.order[trunk.above[trunk.order] >= 0].tolist():
        edge = int(trunk.feeder[node])
        sender = int(problem.edges["ends"][edge, 0] == node)
        busbars = trunk.behind(edge)
        others = layout.is_busbar & ~busbars
        touched = [
            np.isin(layout.parts, layout.parts[graph.nodes_at(usable & graph.edges_at(part))])
            & ~layout.is_busbar
            for part in (busbars, others)
        ]
        maybe = touched[0] | busbars
        edges_behind = graph.edges_at(maybe) & (np.arange(len(usable)) != edge)
        choices = 2 * np.arange(problem.edges["first"][edge], problem.edges["stop"][edge]) + sender
        found.append(TrunkEdge(2 * edge + sender, choices, busbars, maybe & ~touched[1], maybe, edges_behind))
    return found
