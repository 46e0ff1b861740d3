"""How large a Problem's models are, by which the steps choose what to attempt.

The *size* of a model is what `model_size` counts: roughly its arc variants times its cases.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from pp_expansion.core import meter
from pp_expansion.model.cases import ActiveCases, CoarseGrid
from pp_expansion.model.problem import Problem
from pp_expansion.model.reduce import independent_grids
from pp_expansion.solve.bounds.open_points import OpenPoints
from pp_expansion.solve.bounds.session import model_size
from pp_expansion.solve.feeders.separate import SeparateGrid, grids_of
from pp_expansion.solve.formulation.scope import Scope

SMALL = 130
"""HiGHS closes a MILP below this size at once."""
CLOSABLE = 960
"""Up to this size, branch and bound gets beyond its root within minutes."""
MOST_BRANCHED = 2400
"""A MILP above this size is attempted only for want of a valid plan."""
QUICKLY_RELAXED = 5000
"""At this size, building the model and solving its relaxation takes seconds."""
SLOWLY_RELAXED = 15_000
"""At this size, building the model and solving its relaxation takes a minute."""
MOST_RELAXED = 40_000
"""At this size, building the model and solving its relaxation takes a few minutes. No larger one is attempted."""

_LEAST_COARSENING = 3
"""A coarse grid is used if its model is at least so many times smaller."""
_MOST_NODES_FOR_RINGS = 1000
"""In a larger grid the open points prove less than the load classes do."""
_PASS_BESIDE_MILP = 1_200_000
"""The most work of a pass over the open points, where the whole MILP could be closed in its place."""
_PASS_BESIDE_STAGES = 18_000_000
"""The most work of such a pass where the MILP of each stage could be closed."""
_PASS_ALONE = 48_000_000
"""The most work of such a pass where no MILP could be closed."""


class Sizes:
    """The sizes of a Problem's models, and the proofs that fit it.

    The engines share one. Each figure is worked out by whichever asks first, so that is not counted as its work.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    @cached_property
    def grids(self) -> list[np.ndarray]:
        """The mask of the nodes of each grid that can be solved apart."""
        with meter.uncounted():
            return independent_grids(self._problem)

    @cached_property
    def _sizes_of_grids(self) -> list[int]:
        with meter.uncounted():
            groups = ActiveCases(self._problem, 1, for_bound=True).groups()
        whole = Scope.whole(self._problem)
        return [model_size(self._problem, whole.within(nodes), groups) for nodes in self.grids]

    @property
    def whole(self) -> int:
        """The size of the model of all grids."""
        return sum(self._sizes_of_grids)

    @property
    def largest(self) -> int:
        """The size of the largest grid's model."""
        return max(self._sizes_of_grids)

    @property
    def is_small(self) -> bool:
        return self.largest < SMALL

    @property
    def of_a_stage(self) -> float:
        """The size of one stage's model.

        It is inf where stages are not solved apart: with several grids, or where even the relaxation is too large.
        """
        can_be_split = len(self.grids) == 1 and self.whole <= MOST_RELAXED
        return self.largest / self._problem.n_stages if can_be_split else math.inf

    @cached_property
    def coarse(self) -> float:
        """The size of the model with a coarse grid; inf where that is of no use."""
        problem = self._problem
        if self.is_small or not problem.devices or len(problem.cases) < _LEAST_COARSENING * problem.n_stages:
            return math.inf
        with meter.uncounted():
            groups = CoarseGrid.of(problem, ActiveCases(problem, 1, for_bound=True)).groups
        size = model_size(problem, Scope.whole(problem), groups)
        return size if _LEAST_COARSENING * size <= self.whole else math.inf

    @cached_property
    def feeders(self) -> list[SeparateGrid]:
        """The grids as the master over feeders needs them; none unless it can take one of them."""
        with meter.uncounted():
            grids = grids_of(self._problem)
        return grids if any(grid.network for grid in grids) else []

    @cached_property
    def open_points(self) -> OpenPoints | None:
        """The search over the open points, if it fits the Problem and a pass is quick beside what a MILP would need."""
        if self.is_small or len(self._problem.nodes) >= _MOST_NODES_FOR_RINGS:
            return None
        if self.largest <= CLOSABLE:
            most_work = _PASS_BESIDE_MILP
        elif self.of_a_stage <= CLOSABLE:
            most_work = _PASS_BESIDE_STAGES
        else:
            most_work = _PASS_ALONE
        with meter.uncounted():
            return OpenPoints.if_few(self._problem, self.grids, most_work)
