"""Cuts a large grid into a trunk and districts, so that a gain in one is not lost with a loss in another."""

from __future__ import annotations

import numpy as np

from pp_expansion.flow.features import LARGE_GRID
from pp_expansion.model.blocks import BlockTree
from pp_expansion.model.plan import Decision
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import OPEN
from pp_expansion.model.reduce import is_coupled
from pp_expansion.model.topology import Forest
from pp_expansion.solve.search.chain import choices_at
from pp_expansion.solve.search.exact_sizing import can_all_be_sized
from pp_expansion.solve.search.memory import Choices

_DISTRICT = 100
"""Nodes."""
_SMALL_TRUNK = 0.1
"""Share of the nodes. A larger trunk gains too little speed alone to make up for not seeing its branches."""


def trunk_of(problem: Problem, forest: Forest) -> np.ndarray:
    """Return the mask of the nodes in blocks that feed a large grid. An unused station joins no branch to them."""
    is_linked, blocks = np.bincount(problem.leads)[problem.leads] > 1, problem.blocks
    if (is_unused := is_linked & problem.edges["is_new"] & (forest.fed < 0)).any():
        blocks = BlockTree(problem.graph, (problem.edges["mode"] != OPEN) & ~is_unused)
    nodes = (blocks.reach(forest) > LARGE_GRID) & (forest.feeder >= 0)
    while True:  # linked edges stay together
        inside = np.append(nodes, True)[problem.edges["ends"]].all(axis=1)
        cut = ~inside & np.isin(problem.leads, problem.leads[inside & is_linked])
        if not cut.any():
            return nodes
        nodes |= problem.graph.nodes_at(cut)


def stands_alone(problem: Problem, trunk: np.ndarray) -> bool:
    """Whether the trunk is better searched without its branches."""
    is_small = 0 < trunk.mean() < _SMALL_TRUNK
    is_apart = not (is_coupled(problem, rules=False) or problem.needs_whole_trees)
    return is_small and can_all_be_sized(problem) and is_apart


def deal(
    problem: Problem, nodes: np.ndarray, on_trunk: bool, lanes: int, random: np.random.Generator
) -> list[list[Choices]]:
    """Deal runs of neighbouring nodes out to the lanes, cut at other places each time."""
    nodes = np.roll(nodes, random.integers(len(nodes)))
    shares = [[nodes]] * lanes
    if len(nodes) > lanes * _DISTRICT:
        shares = [np.array_split(own, len(own) // _DISTRICT) for own in np.array_split(nodes, lanes)]
    masks = ((np.bincount(part, minlength=len(problem.nodes)) > 0 for part in own) for own in shares)
    dealt = [[choices_at(problem, mask, on_trunk) for mask in own] for own in masks]
    if not can_all_be_sized(problem):
        return dealt
    # Where sizes are the only choice, exact sizing does better.
    return [[choices for choices in own if len(choices.switches) or len(choices.devices)] for own in dealt]


def combine(problem: Problem, start: Decision, one: Decision, other: Decision) -> Decision:
    """Add up the changes of two chains that worked on different districts; where they meet, the first wins."""
    changed, on_edge = (one.units != start.units).any(axis=0), problem.investments["edge"]
    changed |= np.isin(on_edge, on_edge[changed & (on_edge >= 0)])
    return Decision(
        np.where(changed, one.units, other.units),
        np.where(one.closed != start.closed, one.closed, other.closed),
    )
