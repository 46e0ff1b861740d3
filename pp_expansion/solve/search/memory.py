"""What the search's kernels keep beside the evaluator's memory, and the random numbers that they draw."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Annotated

import numpy as np

from pp_expansion.core.arrays import Arrays, Floats, Ints, IntTable
from pp_expansion.core.compiling import kernel
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import record

PROGRESS = record(
    move="i8",  # counts the moves that were tried
    step="i8",  # counts the steps with random moves; in tabu search a step tries several
    loop="i8",  # counts the loops that were traced
    temperature="f8",  # in money
    cooling="f8",  # factor on the temperature after each step
    penalty="f8",  # cost of a unit of violation
    least_penalty="f8",  # the range in which the penalty is adapted
    highest_penalty="f8",
    invalid_steps="i8",  # steps that began at an invalid plan, since the penalty was last adapted
    next_listed="i8",  # position in Choices.listed
    least_gain="f8",  # money that a move must save to be accepted
    best_cost="f8",  # of the best plan
    best_violation="f8",
    changed="(2,)i8",  # the edges, or the devices numbered on from them, that the last move was about
)
"""The state of a walk that is not part of its plan."""
EDGE_MARKS = record(
    held_in="i8",  # the move that has set the edge's size, which nothing else in that move may change
    failed_in="i8",  # the move in which an upgrade of the edge was not possible
)
"""Numbers of moves, so that a mark expires with its move and need not be cleared."""
PATH = record(
    cost="f8",  # of the stages up to this one; inf if no sequence leads here
    before="i8",  # the variant of the stage before
)
"""The cheapest sequence of an edge's variants that ends with a given variant in a given stage."""
LISTED_MOVE = record(
    kind="i8",  # one of the kinds below, which say what the other fields mean
    state="i8",  # the switch state that the move is made in
    first="i8",  # the first of a range of stages
    stop="i8",  # and the stage after its last
    subject="i8",
    target="i8",
    after_outages="i8",  # of an EXCHANGE: NO_OUTAGES, SAME_OUTAGE or ALL_OUTAGES
)
"""A move that is spelled out, for a descent."""

EXCHANGE = 0
"""Closes the edge `subject` and opens the edge `target`, in `state` and in the stages from `first` to `stop`."""
RESIZING = 1
"""Gives the edge `subject` the variant `target` in the stage `state`."""
DEVICE_UNITS = 2
"""Gives the device `subject` `target` units in the stages from `first` to `stop`."""
SWITCHGEAR = 3
"""Owns the switch `subject`, an investment, from the stage `first` on."""
COPY = 4
"""Gives `state` the forest of the switch state `target`."""
ABANDON = 5
"""Opens the edge `subject` in every switch state of the stages from `first` to `stop`."""

NO_OUTAGES, SAME_OUTAGE, ALL_OUTAGES = range(3)
"""After which outages of its stages an exchange is repeated. The SAME_OUTAGE is that of the move's `state`."""
LEAST_LOSS = -2
"""In place of the edge to open: the edge of the loop that promises the least losses."""


@dataclass(frozen=True)
class Walk(Arrays):
    """The memory of one chain's walk from plan to plan."""

    progress: Annotated[np.ndarray, PROGRESS, 1]
    """(1,)"""
    seed: Annotated[np.ndarray, np.uint64, 1]
    """(1,) the state of the random numbers."""
    edge_marks: Annotated[np.ndarray, EDGE_MARKS, 1]
    """(edges,)"""
    tabu_until: Ints
    """(edges and then devices,) the step until which each is tabu."""
    seen_in: Ints
    """(N,) the number of the last loop whose tracing has passed the node."""
    loop: IntTable
    """(2, N) the loop that was traced last: the nodes from either end of its open edge upwards."""
    paths: Annotated[np.ndarray, PATH, 2]
    """(T, the most variants of an edge) the table of the dynamic program in `size_edge`."""


@dataclass(frozen=True)
class Choices(Arrays):
    """What the moves pick from."""

    switches: Ints
    """The switchable edges on rings."""
    sizable: Ints
    """The leads that have more than one variant."""
    devices: Ints
    """The devices whose units may change."""
    switchgear: Ints
    """The investments in switches that may pay by shorter interruptions."""
    shares: Floats
    """(4,) the cumulative probabilities that a random move picks from each of the four lists above."""
    screened_share: float
    """The share of the moves that must first pay on the equivalents alone, before more of the grid is swept."""
    listed: Annotated[np.ndarray, LISTED_MOVE, 1] = field(default_factory=lambda: np.zeros(0, LISTED_MOVE))
    """Moves to make in order, in place of random ones."""


def empty_walk(problem: Problem, seed: int) -> Walk:
    n_nodes = len(problem.nodes)
    edges = problem.edges
    most_variants = int(np.max(edges["stop"] - edges["first"]))
    return Walk(
        progress=np.zeros(1, PROGRESS),
        seed=np.array([seed], np.uint64),
        edge_marks=np.zeros(len(edges), EDGE_MARKS),
        tabu_until=np.zeros(len(edges) + len(problem.devices), np.int64),
        seen_in=np.zeros(n_nodes, np.int64),
        loop=np.zeros((2, n_nodes), np.int64),
        paths=np.zeros((problem.n_stages, most_variants), PATH),
    )


@kernel
def uniform(seed: np.ndarray) -> float:
    """Draw from [0, 1) by SplitMix64, whose state is the one element of `seed`."""
    seed[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = seed[0]
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return ((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) / 2.0**53


@kernel
def random_index(seed: np.ndarray, count: int) -> int:
    """Draw from range(count)."""
    return int(uniform(seed) * count)


@kernel
def record_changed(walk: Walk, first: int, second: int) -> None:
    """Remember the two edges or devices that this move is about, which tabu search then makes tabu."""
    changed = walk.progress[0].changed
    changed[0] = first
    changed[1] = second
