"""The search of a large grid with outages: takes a plan's jobs out, and lets those grow back that it needs.

A job can go only once every outage that needs it has found another restoration, and no single move gains by that. So
*regrowing* anneals under a penalty on broken limits that is at first too low to build anything, and raises it step by
step; see `Chain.regrow`.

The fewer switch states a chain has to agree, the better it does. So most of this is done in the last stage alone, and
each attempt has a Run of its own, in which few outages are active.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from itertools import count

import numpy as np

from pp_expansion.model.changes import Cutback, cutbacks, price_saved, with_cutbacks
from pp_expansion.model.plan import Decision, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.reduce import as_one_stage
from pp_expansion.solve.run import Run
from pp_expansion.solve.search.rounds import Search
from pp_expansion.solve.thinning import Thinning

_LAST_STAGE_EFFORT = 12
"""Moves for each choice, in a regrowing of the last stage alone."""
_ALL_STAGES_EFFORT = 5
"""Moves for each choice and stage, in a regrowing of all stages."""
_POLISHING_EFFORT = 2
"""Moves for each choice and stage, in the round of annealing that follows."""
_MOST_WORK = 10_000_000
"""The work that one regrowing may take."""
_MOST_WORK_SHARE = 0.05
"""A regrowing may also take this share of all work so far."""
_PATIENCE = 2
"""The last stage is regrown until so many attempts since its last progress have found no new outage either."""
_LEAST_SAVING = 0.005
"""The share of the last stage's cost that counts as progress."""
_MOST_FAILURES = 4
"""Regrowing the last stage also ends once so many attempts in all have only brought up new outages."""
_DEAR_JOB = 4
"""The least saving for which a job is held back, as a multiple of the price of a typical change."""
_THINNING_MAY_SAVE = 0.1
"""A plan that is dearer than the best by up to this share may beat it once it is thinned."""
_POSTPONING_MAY_SAVE = 0.03
"""A plan of the last stage that is dearer than the best by up to this share may beat it once its jobs are put off."""


class Regrowing:
    """Improves the incumbent of a run, which must be valid, one `turn` at a time."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._last_stage = as_one_stage(run.problem)
        self._streams = count(1)
        """Gives each attempt other random numbers."""
        self._times_held_back = Counter[Cutback]()
        self._best_of_last_stage: Plan | None = None

    @property
    def _most_work(self) -> float:
        return max(_MOST_WORK, _MOST_WORK_SHARE * self._run.work)

    def turn(self) -> None:
        """Grow a plan for the last stage from nothing, put off its jobs, and regrow the best plan in all stages."""
        last_stage_run = self._grow_last_stage()
        attempt = self._attempt_in_all_stages(self._run.problem, last_stage_run)
        attempt.run.offer(self._run.best_plan)

        grown = last_stage_run.best_plan
        best = self._best_of_last_stage
        if grown.is_valid and (best is None or _is_within(_POSTPONING_MAY_SAVE, grown, best)):
            if last_stage_run.is_better(grown, best):
                self._best_of_last_stage = grown
            attempt.offer(attempt.search.construct(self._in_all_stages(grown.decision)))
            self._adopt(attempt)
        attempt.regrow(attempt.run.best_plan.decision, _ALL_STAGES_EFFORT, self._most_work)
        self._adopt(attempt)
        attempt.polish()
        self._adopt(attempt)

        while self._regrow_without_dear_job(last_stage_run):
            pass

    def _grow_last_stage(self) -> Run:
        """Regrow the last stage from today's grid, and then from its best plan while that helps. Returns its Run."""
        attempt = _Attempt(self._run, self._last_stage, next(self._streams))
        run = attempt.run
        attempt.regrow(run.untouched(), _LAST_STAGE_EFFORT, self._most_work)
        if run.best is None:
            attempt.offer(run.flow.run(run.untouched()))
        n_idle = n_failures = 0
        while n_idle < _PATIENCE and n_failures < _MOST_FAILURES:
            before = run.best_plan
            n_outages = len(run.outages.cases)
            attempt.regrow(before.decision, _LAST_STAGE_EFFORT, self._most_work)
            was_as_good = before.is_valid and _is_within(_LEAST_SAVING, before, run.best_plan)
            if run.has_plan and not was_as_good:
                n_idle = 0
            elif len(run.outages.cases) > n_outages:
                n_failures += 1
            else:
                n_idle += 1
        return run

    def _attempt_in_all_stages(self, problem: Problem, last_stage_run: Run) -> _Attempt:
        """Return an attempt that starts with the outages that have failed in the last stage."""
        attempt = _Attempt(self._run, problem, next(self._streams))
        attempt.run.outages.learn_from_last_stage(last_stage_run.outages)
        return attempt

    def _adopt(self, attempt: _Attempt) -> bool:
        """Offer the run an attempt's best plan, and return whether it has become the incumbent."""
        is_better = attempt.run.has_plan and self._run.offer(attempt.run.best_plan)
        if is_better:
            self._run.offer(attempt.search.finish(self._run.best_plan))
        return is_better

    def _in_all_stages(self, last: Decision) -> Decision:
        """Return a Decision of the last stage as one of all stages, in which each job is built as early as it may."""
        problem = self._run.problem
        units = last.units * np.logical_or.accumulate(problem.buildable)
        is_late = last.units[0] > units[0]
        for edge in set(problem.investments["edge"][is_late].tolist()) - {-1}:
            units = problem.without_orphaned_options(edge, units)
        steps = {
            outage._replace(stage=stage): switching
            for outage, switching in last.steps.items()
            for stage in range(len(units))
        }
        return Decision(units, np.tile(last.closed, (len(units), 1)), steps)

    def _regrow_without_dear_job(self, last_stage_run: Run) -> bool:
        """Regrow the incumbent with a job held back that is far dearer than the rest, such as a main transformer.

        Returns whether that has given a better plan.
        """
        run = self._run
        incumbent = run.best_plan.decision
        cutback = self._next_dear_cutback(incumbent)
        if cutback is None:
            return False
        self._times_held_back[cutback] += 1
        start = with_cutbacks(run.problem, incumbent, [cutback])
        attempt = self._attempt_in_all_stages(_held_back(run.problem, cutback, start), last_stage_run)
        attempt.regrow(start, _ALL_STAGES_EFFORT, self._most_work)
        if attempt.run.has_plan and _is_within(_THINNING_MAY_SAVE, attempt.run.best_plan, run.best_plan):
            attempt.polish()
        return self._adopt(attempt)

    def _next_dear_cutback(self, decision: Decision) -> Cutback | None:
        """Return, of the dear cutbacks of edges that have been tried least often, the one that saves least."""
        problem = self._run.problem
        savings = {
            cutback: price_saved(problem, cutback)
            for cutback in cutbacks(problem, decision)
            if problem.investments["edge"][cutback.investment] >= 0
        }
        dear = [cutback for cutback, saving in savings.items() if saving >= _DEAR_JOB * self._run.scale]
        return min(dear, key=lambda cutback: (self._times_held_back[cutback], savings[cutback]), default=None)


class _Attempt:
    """A Search with a separate Run, and so with its own active outages."""

    def __init__(self, whole: Run, problem: Problem, stream: int) -> None:
        self.run = whole.part(problem, 1.0)
        self.search = Search(self.run, stream=stream)
        self._thinning = Thinning(self.run)

    def regrow(self, start: Decision, effort: float, most_work: float) -> None:
        """Regrow a Decision, and offer the chains' plans. A single stage is also grown from today's grid."""
        also_from_today = self.run.problem.n_stages == 1
        for plan in self.search.regrown(start, effort, most_work, also_from_today):
            n_outages = len(self.run.outages.cases)
            self.offer(plan)
            if len(self.run.outages.cases) > n_outages:  # the next plan is likely to fail those too
                return

    def polish(self) -> None:
        """Anneal the best plan for a short round."""
        self.offer(self.search.round(self.run.best_plan.decision, _POLISHING_EFFORT))

    def offer(self, plan: Plan) -> None:
        """Offer a plan to this attempt's run. If it may beat the best, it is first secured and thinned."""
        if self._may_win(plan):
            plan = self.search.secured(plan)
        if plan.is_valid and self._may_win(plan):
            plan = self._thinning.thinned(plan)
        self.run.offer(plan)

    def _may_win(self, plan: Plan) -> bool:
        return not self.run.has_plan or _is_within(_THINNING_MAY_SAVE, plan, self.run.best_plan)


def _is_within(share: float, plan: Plan, best: Plan) -> bool:
    """Whether a plan costs at most this share more than the best."""
    return plan.cost <= best.cost + share * abs(best.cost)


def _held_back(problem: Problem, cutback: Cutback, start: Decision) -> Problem:
    """Return the Problem in which neither the cutback can be undone, nor its saving spent on a single other job."""
    building_costs = np.cumsum(problem.ownership_cost[::-1], axis=0)[::-1]
    is_barred = building_costs >= price_saved(problem, cutback)
    options = problem.options_of(problem.investments["edge"][cutback.investment])
    is_barred[: cutback.stop, options] = True
    is_planned = (start.units > 0) | problem.investments["must_build"]
    return replace(problem, buildable=problem.buildable & (is_planned | ~is_barred))
