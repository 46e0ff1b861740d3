"""Why each investment is in the plan: what would happen if it came one stage later, or never."""

from __future__ import annotations

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_expansion.core.progress import Progress
from pp_expansion.core.wording import NOT_REACHED, money
from pp_expansion.flow.as_planned import AsPlanned
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.flow.findings import violations_in
from pp_expansion.model.changes import without_units
from pp_expansion.model.plan import Decision, Dispatch, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.violations import Limit, Violation
from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.investments import Investment
from pp_expansion.network.study import Study
from pp_expansion.network.tables.cells import Row
from pp_expansion.study.districts import Districts
from pp_expansion.study.outage_reasons import OutageTrials
from pp_expansion.study.phrases import case_in_words, worst_in_words


class _Loss(NamedTuple):
    """What the plan loses without an investment."""

    breach: str | None
    saving: float
    early_saving: float
    """What building it a stage later would cost more, where no limit needs it yet. Else 0."""
    in_outages: float = 0.0
    """What it takes off the cost of interruptions."""


class Reasons:
    """Remembers those that it has found."""

    def __init__(
        self,
        study: Study,
        decision: Decision,
        dispatch: Dispatch,
        investments: pd.DataFrame,
        restorations: pd.DataFrame,
    ) -> None:
        self._study, self._decision, self._investments = study, decision, investments
        self._whole, self._in_districts = (
            _Trial(study, study.problem, decision, dispatch),
            dict[int, _Trial](),
        )
        base = self._whole.base
        self._districts = Districts(study, base) if Districts.suit(study.problem, base) else None
        self._outages = OutageTrials.of(study, decision, dispatch, restorations)
        self._has_restorations = len(restorations) > 0
        self._without = cache(self._loss_without)  # for the rows of a job
        self._found: list[tuple[str, float]] = []
        """The reason and the saving of the first rows."""

    def table(self, call: Progress) -> pd.DataFrame:
        rows = list(self._investments.itertuples())
        self._found += call.each(self._reason, rows[len(self._found) :], "investments explained")
        found = self._found + [(NOT_REACHED, math.nan)] * (len(rows) - len(self._found))
        return self._investments.assign(
            reason=pd.Series([reason for reason, _ in found], self._investments.index, object),
            saving=np.array([saving for _, saving in found], float),
        )

    def _reason(self, row: Any) -> tuple[str, float]:
        study = self._study
        number, candidate = study.investments.by_row[row.kind, row.candidate]
        item, stage = study.investments.items[number], study.problem.years.index(row.year)
        breach, saving, early_saving, in_outages = self._without(number, row.units, stage)
        if item.row.must_build:
            reason = "It is marked must_build."
        elif breach and (aged := _renewed(study, number, candidate)):
            reason = f"{aged[0]} {aged[1]} reaches its end of life, and without it, {breach}."
        elif breach:
            reason = f"Without it, {breach}."
            reason += f" Building it this early saves {money(early_saving)}." if early_saving > 0 else ""
        elif saving > 0:
            reason = f"It saves {money(saving)} more than it costs."
            reason += f" Interruptions would cost {money(in_outages)} more without it." * (in_outages > 0)
        elif self._has_restorations and self._outages is None:  # saved before the emergency limits were
            reason = "Normal operation does not need it; it is there to restore supply after an outage."
            saving = math.nan
        else:
            reason = f"No limit needs it, and it costs {money(-saving)} more than it saves."
        return reason, math.nan if breach else saving * _share(item, candidate)

    def _loss_without(self, number: int, units: int, stage: int) -> _Loss:
        problem, loss = self._study.problem, self._in_normal_operation(number, units, stage)
        if loss.breach or self._outages is None:
            return loss
        without = without_units(problem, self._decision, number, units, stage, problem.n_stages)
        breach, added = self._outages.without(without, stage)
        return _Loss(breach, loss.saving + added, 0.0, added)

    def _in_normal_operation(self, number: int, units: int, stage: int) -> _Loss:
        if self._districts and (district := self._districts.around(number)):
            if district.head not in self._in_districts:
                self._in_districts[district.head] = _Trial(
                    self._study, district.problem, district.decision, None
                )
            loss = self._in_districts[district.head].without(
                int(district.investments[:number].sum()), units, stage
            )
            # Only the whole grid can show that nothing needs it.
            if loss.breach or loss.saving > 0:
                return loss
        return self._whole.without(number, units, stage)


def _share(item: Investment, row: Row) -> float:
    return row.cost / item.cost if item.cost else 1 / len(item.rows)


def _renewed(study: Study, number: int, row: Row) -> Element | None:
    """Return the element that a row replaces, if the horizon sees the end of its life."""
    old = getattr(row, "line", None) if getattr(row, "mode", None) != "add" else None
    element: Any = (study.investments.items[number].kind, getattr(row, "replaces", old))
    return element if any(element in item.retires for item in study.investments.items) else None


class _Trial:
    """Takes one investment after the other out of a plan."""

    def __init__(self, study: Study, problem: Problem, decision: Decision, dispatch: Dispatch | None) -> None:
        self._study, self._problem, self._decision = study, problem, decision
        self._as_planned = AsPlanned(PowerFlow(problem), decision, dispatch)
        self.base = self._as_planned.base

    def without(self, number: int, units: int, stage: int) -> _Loss:
        problem, base = self._problem, self.base

        def until(stop: int) -> Plan:
            return self._as_planned.run(without_units(problem, self._decision, number, units, stage, stop))

        never = until(problem.n_stages)
        breach = first_breach(self._study, problem, base, never)
        worse = never.outcomes["violation"] > base.outcomes["violation"] + 1e-9
        is_early = (
            breach and base.is_valid and not never.breaches and not worse[problem.cases_of(stage)].any()
        )
        return _Loss(breach, never.cost - base.cost, until(stage + 1).cost - base.cost if is_early else 0.0)


def new_breaches(base: Plan, plan: Plan) -> list[Violation]:
    """Taking an investment out breaks rules on the investments themselves, which are no reason for it."""
    own = (Limit.BUILD_YEAR, Limit.RULE)
    return [one for one in plan.breaches if not one.is_among(base.breaches) and one.kind not in own]


def first_breach(study: Study, problem: Problem, base: Plan, plan: Plan) -> str | None:
    """Describe the earliest limit that `plan` breaks by more than `base` does."""
    new = new_breaches(base, plan)
    worse = np.flatnonzero(plan.outcomes["violation"] > base.outcomes["violation"] + 1e-9)
    breach = min(new, key=lambda one: one.year or math.inf, default=None)
    if not worse.size:
        return breach.describe(problem) if breach else None
    earliest = worse[problem.cases["year"][worse] == problem.cases["year"][worse[0]]]
    case = earliest[np.argmax(plan.outcomes["violation"][earliest])]
    # Only what gets worse counts, since a plan that was merely evaluated may break limits as it is.
    before = {(old.kind, old.where): old.excess for old in violations_in(problem, base, case)}
    found = [
        v for v in violations_in(problem, plan, case) if v.excess > before.get((v.kind, v.where), 0) + 1e-9
    ]
    if breach and (not found or breach.year <= problem.cases["year"][case]):
        return breach.describe(problem)
    words = worst_in_words(problem, [] if plan.outcomes["collapsed"][case] else found)
    return f"{words} {case_in_words(study, problem.cases[case])}"
