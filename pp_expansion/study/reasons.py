"""Why each investment is in the plan: what would happen if it came one stage later, or never."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_expansion.core.progress import Progress
from pp_expansion.core.wording import NOT_REACHED, money
from pp_expansion.flow.evaluator import AsPlanned, PowerFlow
from pp_expansion.flow.findings import violations_in
from pp_expansion.flow.securing import OutageCheck
from pp_expansion.model.changes import without_units
from pp_expansion.model.outages import security_of
from pp_expansion.model.plan import FEASIBILITY_TOL, Decision, Dispatch, Limit, Plan, Violation
from pp_expansion.model.problem import Problem
from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.investments import Investment
from pp_expansion.network.security.reading import with_security
from pp_expansion.network.security.restorations import read_steps
from pp_expansion.network.study import Study
from pp_expansion.network.tables.cells import Row
from pp_expansion.network.write.stages import StageNets
from pp_expansion.study.districts import Districts
from pp_expansion.study.phrases import case_in_words, failed_in_words, outage_in_words, worst_in_words
from pp_expansion.study.record import ResultRecord, solution_of


class _Loss(NamedTuple):
    """What the plan loses without an investment."""

    breach: str | None
    """The limit that breaks then, in words."""
    saving: float
    """By how much the plan is cheaper with the investment than without."""
    early_saving: float
    """What building it a stage later would cost more, where no limit needs it yet. Else 0."""
    in_outages: float = 0.0
    """What it takes off the cost of interruptions."""


class Reasons:
    """The reasons for a result's investments. It keeps those that a call with a time limit has found."""

    def __init__(self, result: ResultRecord) -> None:
        solution = solution_of(result)
        study = solution.study
        self._study = study
        self._decision = solution.decision
        self._investments = result.investments
        self._whole = _Trial(study, study.problem, solution.decision, solution.dispatch)
        base = self._whole.base
        self._districts = Districts(study, base) if Districts.suit(study.problem, base) else None
        self._in_districts: dict[int, _Trial] = {}
        self._outages = OutageTrials.of(result)
        self._has_restorations = len(result.restorations) > 0
        self._without = cache(self._loss_without)  # the rows of a job share one investment
        self._explained: list[tuple[str, float]] = []
        """The reason and the saving of the first rows."""

    def table(self, call: Progress) -> pd.DataFrame:
        rows = list(self._investments.itertuples())
        self._explained += call.each(self._reason, rows[len(self._explained) :], "investments explained")
        answers = self._explained + [(NOT_REACHED, math.nan)] * (len(rows) - len(self._explained))
        return self._investments.assign(
            reason=pd.Series([reason for reason, _ in answers], self._investments.index, object),
            saving=np.array([saving for _, saving in answers], float),
        )

    def _reason(self, row: Any) -> tuple[str, float]:
        study = self._study
        investment, candidate = study.investments.by_row[row.kind, row.candidate]
        item = study.investments.items[investment]
        stage = study.problem.years.index(row.year)
        breach, saving, early_saving, in_outages = self._without(investment, row.units, stage)
        if item.row.must_build:
            reason = "It is marked must_build."
        elif breach and (aged := _renewed(study, investment, candidate)):
            reason = f"{aged[0]} {aged[1]} reaches its end of life, and without it, {breach}."
        elif breach:
            reason = f"Without it, {breach}."
            if early_saving > 0:
                reason += f" Building it this early saves {money(early_saving)}."
        elif saving > 0:
            reason = f"It saves {money(saving)} more than it costs."
            if in_outages > 0:
                reason += f" Interruptions would cost {money(in_outages)} more without it."
        elif self._has_restorations and self._outages is None:  # saved before the emergency limits were
            reason = "Normal operation does not need it; it is there to restore supply after an outage."
            saving = math.nan
        else:
            reason = f"No limit needs it, and it costs {money(-saving)} more than it saves."
        return reason, math.nan if breach else saving * _share(item, candidate)

    def _loss_without(self, investment: int, units: int, stage: int) -> _Loss:
        loss = self._in_normal_operation(investment, units, stage)
        if loss.breach or self._outages is None:
            return loss
        problem = self._study.problem
        without = without_units(problem, self._decision, investment, units, stage, problem.n_stages)
        breach, interruptions = self._outages.without(without, stage)
        return _Loss(breach, loss.saving + interruptions, 0.0, interruptions)

    def _in_normal_operation(self, investment: int, units: int, stage: int) -> _Loss:
        if self._districts and (district := self._districts.around(investment)):
            if district.head not in self._in_districts:
                self._in_districts[district.head] = _Trial(
                    self._study, district.problem, district.decision, None
                )
            number_in_district = int(district.investments[:investment].sum())
            loss = self._in_districts[district.head].without(number_in_district, units, stage)
            # Only the whole grid can show that nothing needs it.
            if loss.breach or loss.saving > 0:
                return loss
        return self._whole.without(investment, units, stage)


def _share(item: Investment, row: Row) -> float:
    """Return a row's share of its job."""
    return row.cost / item.cost if item.cost else 1 / len(item.rows)


def _renewed(study: Study, investment: int, row: Row) -> Element | None:
    """Return the element that a row replaces, if the horizon sees the end of its life."""
    old_line = getattr(row, "line", None) if getattr(row, "mode", None) != "add" else None
    element: Any = (study.investments.items[investment].kind, getattr(row, "replaces", old_line))
    return element if any(element in item.retires for item in study.investments.items) else None


class _Trial:
    """Takes one investment after the other out of a plan, in normal operation."""

    def __init__(self, study: Study, problem: Problem, decision: Decision, dispatch: Dispatch | None) -> None:
        self._study = study
        self._problem = problem
        self._decision = decision
        self._as_planned = AsPlanned(PowerFlow(problem), decision, dispatch)
        self.base = self._as_planned.base

    def without(self, investment: int, units: int, stage: int) -> _Loss:
        problem = self._problem

        def put_off_until(later_stage: int) -> Plan:
            return self._as_planned.run(
                without_units(problem, self._decision, investment, units, stage, later_stage)
            )

        never = put_off_until(problem.n_stages)
        breach = first_breach(self._study, problem, self.base, never)
        is_needed_at_once = never.breaches or is_worse(never, self.base)[problem.cases_of(stage)].any()
        early_saving = 0.0
        if breach and self.base.is_valid and not is_needed_at_once:
            early_saving = put_off_until(stage + 1).cost - self.base.cost
        return _Loss(breach, never.cost - self.base.cost, early_saving)


class OutageTrials:
    """What the outages would do to a plan without one of its investments."""

    def __init__(self, result: ResultRecord) -> None:
        solution = solution_of(result)
        study = (
            solution.study
            if solution.study.problem.security
            else with_security(solution.study, to_plan=False)
        )
        self._problem = study.problem
        self._dispatch = solution.dispatch
        self._flow = PowerFlow(study.problem)
        self._check = OutageCheck(study.problem)
        plan = self._flow.run(solution.decision, solution.dispatch)
        self._steps = read_steps(
            study, plan.decision, StageNets(study, solution.decision), result.restorations
        )
        self._base = self._check.checked(plan, given=self._steps if len(result.restorations) else None)

    @staticmethod
    def of(result: ResultRecord) -> OutageTrials | None:
        """Return None for a study without outages."""
        study = solution_of(result).study
        return OutageTrials(result) if study.has_outages else None

    def without(self, decision: Decision, stage: int) -> tuple[str | None, float]:
        """Return what a Decision breaks from a stage on that the plan does not, and its extra cost of interruptions."""
        security = security_of(self._problem)
        base = self._base
        plan = self._flow.run(replace(decision, steps=self._steps), self._dispatch)
        failing_anyway = {
            outage for outage, restoration in (base.restorations or {}).items() if restoration.violation > 0
        }
        if security.is_n_minus_1 and (failure := self._check.first_failure(plan, stage, failing_anyway)):
            outage, restoration = failure
            what = outage_in_words(self._check, plan, outage, restoration)
            return f"after an outage of {failed_in_words(self._problem, decision, outage)}, {what}", 0.0
        if base.interruptions is None:
            return None, 0.0
        plan = self._check.checked(plan)
        for breach in plan.breaches:
            if breach.kind == Limit.SAIDI and not breach.is_among(base.breaches):
                saidi = f"the SAIDI would be {breach.value:.4g} h from {breach.year}"
                return f"{saidi}, against a limit of {breach.limit:g} h", 0.0
        return None, float((security.prices * (plan.interruptions - base.interruptions)[:, 1]).sum())


def is_worse(plan: Plan, base: Plan) -> np.ndarray:
    """Return the mask of the cases in which `plan` breaks the limits by more than `base` does."""
    return plan.outcomes["violation"] > base.outcomes["violation"] + FEASIBILITY_TOL


def new_breaches(base: Plan, plan: Plan) -> list[Violation]:
    """Return the rules that `plan` breaks and `base` does not.

    Rules on the investments themselves are left out: taking an investment out breaks them, but they are no reason.
    """
    on_investments = (Limit.BUILD_YEAR, Limit.RULE)
    return [
        breach
        for breach in plan.breaches
        if breach.kind not in on_investments and not breach.is_among(base.breaches)
    ]


def first_breach(study: Study, problem: Problem, base: Plan, plan: Plan) -> str | None:
    """Describe the earliest limit that `plan` breaks by more than `base` does."""
    breach = min(new_breaches(base, plan), key=lambda breach: breach.year or math.inf, default=None)
    worse = np.flatnonzero(is_worse(plan, base))
    if not worse.size:
        return breach.describe(problem) if breach else None
    years = problem.cases["year"]
    earliest = worse[years[worse] == years[worse[0]]]
    case = earliest[np.argmax(plan.outcomes["violation"][earliest])]
    # Only what gets worse counts, since a plan that was merely evaluated may break limits as it is.
    before = {(old.kind, old.where): old.excess for old in violations_in(problem, base, case)}
    worsened = [
        new
        for new in violations_in(problem, plan, case)
        if new.excess > before.get((new.kind, new.where), 0) + FEASIBILITY_TOL
    ]
    if breach and (not worsened or breach.year <= years[case]):
        return breach.describe(problem)
    words = worst_in_words(problem, [] if plan.outcomes["collapsed"][case] else worsened)
    return f"{words} {case_in_words(study, problem.cases[case])}"
