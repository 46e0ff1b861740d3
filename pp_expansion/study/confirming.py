"""Has pandapower judge the plans of a run, and the planner's own power flow with them."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pp_expansion.model.plan import Plan
from pp_expansion.model.problem import Problem
from pp_expansion.network.study import Study
from pp_expansion.network.write.stages import StageNets
from pp_expansion.network.write.validate import validate
from pp_expansion.solve.run import Run, completed
from pp_expansion.study.inputs import Inputs
from pp_expansion.study.judge import Judged, judge


def disagreement_on(study: Study, plan: Plan) -> str | None:
    """Have pandapower run the plan's worst case, and return a note if it finds otherwise."""
    is_worst = np.arange(len(plan.outcomes)) == plan.outcomes["violation"].argmax()
    return validate(study, plan, StageNets(study, plan.decision), is_worst).disagreement


class Confirming:
    """Keeps the cheapest plan that pandapower has confirmed, and the first point on which the two have differed."""

    def __init__(self, inputs: Inputs, study: Study, problem: Problem) -> None:
        self._inputs, self._study, self._problem = inputs, study, problem
        self.best: Judged | None = None
        self.disagreement: str | None = None
        """As a note. No bound may rest on our own power flow then, and no verdict that there is no plan."""

    def judge(self, plan: Plan) -> Judged:
        plan = completed(self._problem, plan) if plan.is_valid else plan
        judged = judge(self._inputs, self._study, plan)
        self.disagreement = self.disagreement or judged.disagreement
        # pandapower runs the restorations only of a plan that our own power flow calls valid.
        is_confirmed = judged.holds and (plan.is_valid or self._problem.security is None)
        if is_confirmed and (self.best is None or judged.result.cost < self.best.result.cost):
            self.best = judged
        return judged

    def compare_todays_grid(self) -> None:
        """A plan can hide a difference, by replacing the element that it comes from. One case shows it."""
        if self.disagreement is None:
            self.disagreement = disagreement_on(self._study, self._run.flow.run(self._run.untouched()))

    def judge_todays_grid(self) -> None:
        self.judge(self._run.evaluate(self._run.untouched()))

    @cached_property
    def _run(self) -> Run:
        return Run(self._problem)
