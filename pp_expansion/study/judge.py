"""pandapower as the judge: it turns a plan into a Result, and tests the planner's own power flow on the way."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_expansion.model.plan import Limit, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.network.security.restorations import judge_outages
from pp_expansion.network.study import Study
from pp_expansion.network.write.costs import operation_table
from pp_expansion.network.write.stages import StageNets
from pp_expansion.network.write.tables import make_tables
from pp_expansion.network.write.validate import deciding_cases, validate
from pp_expansion.solve.run import Run, completed
from pp_expansion.study.caveats import caveats
from pp_expansion.study.inputs import Inputs
from pp_expansion.study.result import Result


class Judged(NamedTuple):
    """A plan, and the Result of running it in pandapower."""

    result: Result
    plan: Plan
    stages: StageNets
    disagreement: str | None
    """The one of the result's notes that says where the two power flows differ."""

    @property
    def holds(self) -> bool:
        return self.result.status != "invalid"


def judge(inputs: Inputs, study: Study, plan: Plan) -> Judged:
    """Run the plan's deciding cases and its outages in pandapower. The Result has no bound yet."""
    stages = StageNets(study, plan.decision)
    check = validate(study, plan, stages, deciding_cases(study, plan))
    operation = operation_table(study, plan, check)
    tables = make_tables(study, plan, stages, check, operation)

    notes = list(study.notes)
    if check.disagreement:
        notes.append(check.disagreement)
    notes += check.notes
    if plan.restorations is not None:
        tables["restorations"], failed_outages, outage_notes = judge_outages(study, plan, stages)
        notes += outage_notes
        if len(failed_outages) and len(check.violations):
            tables["violations"] = pd.concat([check.violations, failed_outages], ignore_index=True)
        elif len(failed_outages):
            tables["violations"] = failed_outages
    for breach in plan.breaches:
        if breach.kind != Limit.OUTAGE:
            words = breach.describe(study.problem)
            notes.append(f"{words[0].upper()}{words[1:]}.")
    notes += caveats(study, operation, stages, tables)

    result = Result(
        status="feasible" if tables["violations"].empty and not plan.breaches else "invalid",
        cost=float(tables["costs"]["total"].sum(skipna=False)),
        bound=None,
        history=pd.DataFrame(columns=["seconds", "cost", "bound"], dtype=float),
        notes=tuple(dict.fromkeys(notes)),
        seconds=0.0,
        _inputs=inputs,
        **tables,
    )
    return Judged(result, plan, stages, check.disagreement)


def disagreement_on(study: Study, plan: Plan) -> str | None:
    """Have pandapower run the plan's worst case, and return a note if it finds otherwise."""
    is_worst = np.arange(len(plan.outcomes)) == plan.outcomes["violation"].argmax()
    return validate(study, plan, StageNets(study, plan.decision), is_worst).disagreement


class Verdicts:
    """Judges the plans of a run. It keeps the cheapest that holds, and where the two power flows first differed."""

    def __init__(self, inputs: Inputs, study: Study, problem: Problem) -> None:
        self._inputs = inputs
        self._study = study
        self._problem = problem
        self.best: Judged | None = None
        self.disagreement: str | None = None
        """A note. Once there is one, our power flow can carry no bound, and no proof that there is no plan."""

    def judge(self, plan: Plan) -> Judged:
        if plan.is_valid:
            plan = completed(self._problem, plan)
        judged = judge(self._inputs, self._study, plan)
        self.disagreement = self.disagreement or judged.disagreement
        # pandapower runs the restorations only of a plan that our own power flow calls valid.
        is_confirmed = judged.holds and (plan.is_valid or self._problem.security is None)
        if is_confirmed and (self.best is None or judged.result.cost < self.best.result.cost):
            self.best = judged
        return judged

    def compare_todays_grid(self) -> None:
        """Run one case of today's grid, since a plan can hide a difference by replacing the element that causes it."""
        if self.disagreement is None:
            self.disagreement = disagreement_on(self._study, self._run.flow.run(self._run.untouched()))

    def judge_todays_grid(self) -> None:
        self.judge(self._run.evaluate(self._run.untouched()))

    @cached_property
    def _run(self) -> Run:
        return Run(self._problem)
