"""How large a Problem's models are, by which the steps choose what to attempt."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from pp_expansion.core import meter
from pp_expansion.model.cases import ActiveCases
from pp_expansion.model.coarse import CoarseGrid
from pp_expansion.model.problem import Problem
from pp_expansion.model.reduce import independent_grids
from pp_expansion.solve.bounds.open_points import OpenPoints
from pp_expansion.solve.bounds.proof import model_size
from pp_expansion.solve.feeders.separate import SeparateGrid, grids_of
from pp_expansion.solve.formulation.scope import Scope

# Sizes of models, as model_size counts them.
SMALL = 130
"""HiGHS closes it at once."""
CLOSABLE = 960
"""Branch and bound gets beyond its root within minutes."""
MOST_BRANCHED = 2400
"""A larger MILP is attempted only for want of a valid plan."""
QUICKLY_RELAXED, SLOWLY_RELAXED, MOST_RELAXED = 5000, 15_000, 40_000
"""Building the model and solving its relaxation takes seconds, a minute, or a few."""

_COARSER = 3
"""A coarse grid is used if its model is so many times smaller."""
_MOST_NODES_FOR_RINGS = 1000
"""In a larger grid the open points prove less than the load classes do."""
_PASS_BESIDE_MILP, _PASS_BESIDE_STAGES, _PASS_ALONE = 1_200_000, 18_000_000, 48_000_000
"""The most work of a pass over the open points, by what a MILP could close in its place."""


class Sizes:
    """Engines share it. Each figure is worked out by whichever asks first, and that is not counted as its work."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    @cached_property
    def grids(self) -> list[np.ndarray]:
        with meter.uncounted():
            return independent_grids(self._problem)

    @cached_property
    def _of_grids(self) -> list[int]:
        with meter.uncounted():
            groups = ActiveCases(self._problem, 1, for_bound=True).groups()
        whole = Scope.whole(self._problem)
        return [model_size(self._problem, whole.within(nodes), groups) for nodes in self.grids]

    @property
    def whole(self) -> int:
        return sum(self._of_grids)

    @property
    def largest(self) -> int:
        """Of the independent grids."""
        return max(self._of_grids)

    @property
    def is_small(self) -> bool:
        return self.largest < SMALL

    @property
    def of_a_stage(self) -> float:
        """inf where stages are not solved apart: with several grids, or where even the relaxation is too large."""
        can_be_split = len(self.grids) == 1 and self.whole <= MOST_RELAXED
        return self.largest / self._problem.n_stages if can_be_split else math.inf

    @cached_property
    def coarse(self) -> float:
        """Of the model with a coarse grid; inf where that is of no use."""
        problem = self._problem
        if self.is_small or not problem.devices or len(problem.cases) < _COARSER * problem.n_stages:
            return math.inf
        with meter.uncounted():
            groups = CoarseGrid.of(problem, ActiveCases(problem, 1, for_bound=True)).groups
        size = model_size(problem, Scope.whole(problem), groups)
        return size if _COARSER * size <= self.whole else math.inf

    @cached_property
    def feeders(self) -> list[SeparateGrid]:
        """Its grids as the master over feeders needs them; none unless that can take one of them."""
        with meter.uncounted():
            grids = grids_of(self._problem)
        return grids if any(grid.network for grid in grids) else []

    @cached_property
    def open_points(self) -> OpenPoints | None:
        """The search over them, if it fits the Problem and a pass of it is quick beside what a MILP would need."""
        if self.is_small or len(self._problem.nodes) >= _MOST_NODES_FOR_RINGS:
            return None
        most_work = _PASS_BESIDE_STAGES if self.of_a_stage <= CLOSABLE else _PASS_ALONE
        with meter.uncounted():
            return OpenPoints.if_few(
                self._problem, self.grids, _PASS_BESIDE_MILP if self.largest <= CLOSABLE else most_work
            )
