"""The search of a large grid with outages: takes a plan's jobs out, and lets those grow back that it needs.

The fewer switch states a chain has to agree, the better it does. So most of this is done in the last stage alone,
and with only those outages that its own plans have failed.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import count

import numpy as np

from pp_expansion.model.changes import Cutback, cutbacks, price_saved, with_cutbacks
from pp_expansion.model.plan import Decision, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.reduce import all_at_once
from pp_expansion.solve.run import Run
from pp_expansion.solve.search.rounds import Search
from pp_expansion.solve.thinning import Thinning

_EFFORT_AT_ONCE, _EFFORT_IN_STAGES, _POLISHING_EFFORT = 12, 5, 2
"""Moves for each choice and stage."""
_MOST_WORK, _WORK_SHARE = 10_000_000, 0.05
"""Of one regrowing: so much, or this share of all work so far."""
_PATIENCE, _GAIN = 2, 0.005
"""The last stage is regrown until so many valid plans in a row have not saved this share of its cost."""
_MOST_FAILURES = 4
_DEAR = 4
"""The least saving for which a job is held back, as a multiple of the price of a typical change."""
_THINNED_WITHIN = 0.1
"""A plan that is dearer than the best by less than this share may beat it once it is thinned."""
_PUT_OFF_WITHIN = 0.03
"""The same for a plan of the last stage, once its jobs are put off as far as they can be."""


class _Grower:
    """A search with a run, and so with outages, of its own."""

    def __init__(self, whole: Run, problem: Problem, stream: int) -> None:
        self.run = whole.part(problem, 1.0)
        self.search, self._thinning = Search(self.run, stream=stream), Thinning(self.run)

    def _is_near(self, plan: Plan) -> bool:
        return not self.run.has_plan or _is_within(_THINNED_WITHIN, plan, self.run.best_plan)

    def regrow(self, start: Decision, effort: float, most_work: float) -> None:
        """Once a plan has brought up more outages, the next is likely to fail those too."""
        for plan in self.search.regrown(start, effort, most_work):
            n_outages = len(self.run.outages.cases)
            self.offer(plan)
            if len(self.run.outages.cases) > n_outages:
                return

    def offer(self, plan: Plan) -> None:
        """Secure and thin it first, if it may beat the best."""
        if self._is_near(plan):
            plan = self.search.secured(plan)
        if plan.is_valid and self._is_near(plan):
            plan = [plan, *self._thinning.thinner_plans(plan)][-1]
        self.run.offer(plan)


def _is_within(share: float, plan: Plan, best: Plan) -> bool:
    return plan.cost <= best.cost + share * abs(best.cost)


def _held_back(problem: Problem, cutback: Cutback, start: Decision) -> Problem:
    """Return the Problem in which neither the cutback can be undone, nor its saving spent on a single other job."""
    present_costs = np.cumsum(problem.own_cost[::-1], axis=0)[::-1]
    is_barred = present_costs >= price_saved(problem, cutback)
    options = problem.options_of(problem.investments["edge"][cutback.investment])
    is_barred[: cutback.stop, options] = True
    is_planned = (start.units > 0) | problem.investments["must_build"]
    return replace(problem, buildable=problem.buildable & (is_planned | ~is_barred))


class Regrowing:
    def __init__(self, run: Run) -> None:
        """The run must have a valid plan."""
        self._run, self._last_stage = run, all_at_once(run.problem)
        self._streams, self._tries = count(1), Counter[Cutback]()
        self._best_at_once: Plan | None = None

    @property
    def _most_work(self) -> float:
        return max(_MOST_WORK, _WORK_SHARE * self._run.work)

    def turn(self) -> None:
        """Grow a plan for the last stage from nothing, put off its jobs, and regrow the best plan in all stages."""
        run, at_once = self._run, self._grown_at_once()
        staged = self._grower_in_stages(run.problem, at_once)
        staged.run.offer(run.best_plan)
        for _ in self._in_stages(staged, at_once):
            self._take_from(staged)
        while self._pays_with_less(at_once):
            pass

    def _grower_in_stages(self, problem: Problem, at_once: Run) -> _Grower:
        grower = _Grower(self._run, problem, next(self._streams))
        grower.run.outages.learn_from_last_stage(at_once.outages)
        return grower

    def _take_from(self, grower: _Grower) -> bool:
        is_better = grower.run.has_plan and self._run.offer(grower.run.best_plan)
        if is_better:
            self._run.offer(grower.search.finish(self._run.best_plan))
        return is_better

    def _pays_with_less(self, at_once: Run) -> bool:
        """Regrow the best plan with a job held back that is far dearer than the rest, such as a main transformer."""
        run, problem, best = self._run, self._run.problem, self._run.best_plan.decision
        savings = {
            cutback: price_saved(problem, cutback)
            for cutback in cutbacks(problem, best)
            if problem.investments["edge"][cutback.investment] >= 0
        }
        dear = [cutback for cutback, saving in savings.items() if saving >= _DEAR * run.scale]
        if not dear:
            return False
        cutback = min(dear, key=lambda own: (self._tries[own], savings[own]))
        self._tries[cutback] += 1
        start = with_cutbacks(problem, best, [cutback])
        grower = self._grower_in_stages(_held_back(problem, cutback, start), at_once)
        grower.regrow(start, _EFFORT_IN_STAGES, self._most_work)
        if grower.run.has_plan and _is_within(_THINNED_WITHIN, grower.run.best_plan, run.best_plan):
            grower.offer(grower.search.round(grower.run.best_plan.decision, _POLISHING_EFFORT))
        return self._take_from(grower)

    def _grown_at_once(self) -> Run:
        grower = _Grower(self._run, self._last_stage, next(self._streams))
        run, idle, failures = grower.run, 0, 0
        grower.regrow(run.untouched(), _EFFORT_AT_ONCE, self._most_work)
        if run.best is None:
            grower.offer(run.flow.run(run.untouched()))
        while idle < _PATIENCE and failures < _MOST_FAILURES:
            before, n_outages = run.best_plan, len(run.outages.cases)
            grower.regrow(before.decision, _EFFORT_AT_ONCE, self._most_work)
            has_gained = run.has_plan and not (before.is_valid and _is_within(_GAIN, before, run.best_plan))
            if has_gained:
                idle = 0
            elif len(run.outages.cases) > n_outages:
                failures += 1
            else:
                idle += 1
        return run

    def _in_stages(self, staged: _Grower, at_once: Run) -> Iterator[None]:
        """Yield after each attempt."""
        grown, best = at_once.best_plan, self._best_at_once
        if grown.is_valid and (best is None or _is_within(_PUT_OFF_WITHIN, grown, best)):
            self._best_at_once = grown if at_once.is_better(grown, best) else best
            staged.offer(staged.search.construct(self._in_all_stages(grown.decision)))
            yield
        staged.regrow(staged.run.best_plan.decision, _EFFORT_IN_STAGES, self._most_work)
        yield
        staged.offer(staged.search.round(staged.run.best_plan.decision, _POLISHING_EFFORT))
        yield

    def _in_all_stages(self, last: Decision) -> Decision:
        """Build each job as early as it may be."""
        problem = self._run.problem
        units = last.units * np.logical_or.accumulate(problem.buildable)
        for edge in set(problem.investments["edge"][last.units[0] > units[0]].tolist()) - {-1}:
            units = problem.able_to_stand(edge, units)
        steps = {
            one._replace(stage=stage): own for one, own in last.steps.items() for stage in range(len(units))
        }
        return Decision(units, np.tile(last.closed, (len(units), 1)), steps)
