"""Which Problems the master can take, and their grid as all its stages see it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse
from scipy.sparse import csc_array

from pp_expansion.model.problem import Problem
from pp_expansion.model.records import CLOSED, OPEN
from pp_expansion.model.topology import Forest
from pp_expansion.solve.feeders.grid.layout import Layout, TrunkEdge, trunk_edges
from pp_expansion.solve.feeders.grid.node_ranges import loss_prices
from pp_expansion.solve.feeders.grid.stand_ins import has_unusual_flows, with_stand_ins
from pp_expansion.solve.feeders.grid.unfolding import TooMeshed, unfold
from pp_expansion.solve.feeders.labelling.data import Grid

_MOST_IN_LOOPS = 0.8
"""The share of the edges that may be in closed loops. With more, their stand-ins leave nothing to prove."""
_ROUNDING = 1e-9
"""A smaller coefficient of a rule counts as 0."""


@dataclass(frozen=True)
class Network:
    """A Problem that the master can take, with its grid unfolded."""

    original: Problem
    problem: Problem
    """The original with stand-ins for what the pricing cannot follow. The fields below describe this one."""
    layout: Layout
    grid: Grid
    trunk: list[TrunkEdge]

    @property
    def has_stand_ins(self) -> bool:
        return self.problem is not self.original

    def forest(self, closed: np.ndarray) -> Forest:
        """Return the closed edges of a plan with its loops opened."""
        usable = closed & (self.problem.edges["mode"] != OPEN)
        return Forest(self.problem.graph, usable, np.where(self.layout.is_forced, 0, 1))

    @cached_property
    def head_busbars(self) -> np.ndarray:
        """The node at which each head starts."""
        return self.grid.senders[self.grid.subtrees["arc"][self.grid.heads]]


def network_of(problem: Problem) -> Network | None:
    """Return the Network of a Problem; None if the master cannot take it, or its grid has too many paths."""
    if why_not(problem):
        return None
    relaxed = with_stand_ins(problem)
    layout = Layout(relaxed)
    try:
        grid = unfold(relaxed, layout)
    except TooMeshed:
        return None
    return Network(problem, relaxed, layout, grid, trunk_edges(relaxed, layout))


def why_not(problem: Problem) -> str:
    """Return what the master cannot take of a Problem; nothing if it can take all."""
    infeeds, nodes = problem.edges[: problem.n_sources], problem.nodes
    obstacles = {
        "outages": problem.security is not None,
        "simultaneity that branches inside an element, or beside unusual flows": _has_unusual_simultaneity(
            problem
        ),
        "infeeds to choose": np.any((infeeds["mode"] != CLOSED) | (infeeds["stop"] - infeeds["first"] > 1)),
        "several infeeds at one node": np.count_nonzero(problem.is_infeed) < len(infeeds),
        "infeeds with prices of their own": problem.variants["mva_price"].any() or problem.prices_co2_apart,
        "rules that ask for several units": _asks_for_units(problem),
        "loops nearly everywhere": problem.edges["may_loop"].mean() > _MOST_IN_LOOPS,
        "voltages of 0 or without an upper limit": not np.all(
            (nodes["v_min"] > 0) & np.isfinite(nodes["v_max"])
        ),
        "losses that earn money": np.any(loss_prices(problem) < 0),
    }
    return ", ".join(name for name, applies in obstacles.items() if applies)


def _has_unusual_simultaneity(problem: Problem) -> bool:
    """Whether simultaneity meets unusual flows, or an inner node at which flows add up with no further diversity."""
    if problem.has_fixed_demand:
        return False
    n_edges = np.bincount(problem.edges["ends"].ravel() + 1)[1:]
    joins_flows = (n_edges > 2) | problem.customers.any(axis=(0, 2, 3))
    return bool(np.any(problem.nodes["is_inner"] & joins_flows)) or has_unusual_flows(problem)


def _asks_for_units(problem: Problem) -> bool:
    """Whether a further unit of any investment, in any stage, helps to keep a rule."""
    added_by = scipy.sparse.kron(np.tri(problem.n_stages), scipy.sparse.eye_array(len(problem.investments)))
    has_several = np.tile(problem.investments["max_units"] > 1, problem.n_stages)
    return bool(np.any(csc_array(problem.rules @ added_by)[:, has_several].data < -_ROUNDING))
