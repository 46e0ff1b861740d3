"""Tries a plan with less of each job that is far dearer than the rest, such as a main transformer.

Many cables and restorations have to change before such a saving pays, so no walk of the search gets there.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pp_expansion.model.changes import Cutback, cutbacks, price_saved, with_cutbacks
from pp_expansion.model.plan import Decision
from pp_expansion.model.problem import Problem
from pp_expansion.solve.run import Run
from pp_expansion.solve.search.rounds import Search

_DEAR = 4
"""The least saving that is tried, as a multiple of the price of a typical change."""
_HOPELESS = 1.0
"""A violation that is left after a short walk. It is the sum of all excesses, each as a share of its limit."""
_EFFORTS = (0.25, 0.5, 1, 2, 2)
"""Of the rounds for one cutback. Most show within the first that they will not pay."""


class DearJobs:
    def __init__(self, run: Run) -> None:
        self._run = run
        self._tried = set[Cutback]()

    def try_all(self) -> None:
        """The greatest saving goes first. A better plan brings cutbacks of its own."""
        while not self._run.is_finished and (cutback := self._next_cutback()):
            self._tried.add(cutback)
            self._search_with(cutback)

    def _next_cutback(self) -> Cutback | None:
        run, problem = self._run, self._run.problem
        savings = {
            cutback: price_saved(problem, cutback)
            for cutback in cutbacks(problem, run.best_plan.decision)
            if problem.investments["edge"][cutback.investment] >= 0 and cutback not in self._tried
        }
        dear = [cutback for cutback, saving in savings.items() if saving >= _DEAR * run.scale]
        return max(dear, key=savings.__getitem__, default=None)

    def _search_with(self, cutback: Cutback) -> None:
        run = self._run
        start = with_cutbacks(run.problem, run.best_plan.decision, [cutback])
        part = run.part(_held_back(run.problem, cutback, start), 1.0)
        part.outages.learn_from(run.outages)
        search = Search(part, stream=len(self._tried))
        mended, violation = search.mended_for_active_outages(start, _EFFORTS[0])
        if violation > _HOPELESS:
            return
        cost_before = math.inf
        for effort in _EFFORTS:
            plan = search.round(mended, effort)
            if plan.is_valid and run.offer(search.finish(plan)):
                return
            if plan.cost - 2 * (cost_before - plan.cost) >= run.best_plan.cost:
                return  # two more such gains would not be enough
            mended, cost_before = plan.decision, plan.cost


def _held_back(problem: Problem, cutback: Cutback, start: Decision) -> Problem:
    """Return the Problem in which neither the cutback can be undone, nor its saving spent on a single other job."""
    present_costs = np.cumsum(problem.own_cost[::-1], axis=0)[::-1]
    is_barred = present_costs >= price_saved(problem, cutback)
    options = problem.options_of(problem.investments["edge"][cutback.investment])
    is_barred[: cutback.stop, options] = True
    is_planned = (start.units > 0) | problem.investments["must_build"]
    return replace(problem, buildable=problem.buildable & (is_planned | ~is_barred))
