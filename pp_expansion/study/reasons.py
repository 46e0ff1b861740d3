"""Why each investment is in the plan: what would happen if it came one stage later, or never."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_expansion.core.wording import money
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.flow.findings import violations_in
from pp_expansion.model.plan import Decision, Dispatch, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.topology import Forest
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


def give_reasons(
    study: Study,
    decision: Decision,
    dispatch: Dispatch,
    investments: pd.DataFrame,
    restorations: pd.DataFrame,
) -> pd.DataFrame:
    problem, items = study.problem, study.investments.items
    whole, trials = _Trial(study, problem, decision, dispatch), dict[int, _Trial]()
    districts = Districts(study, whole.base) if Districts.suit(problem, whole.base) else None

    outages = OutageTrials.of(study, decision, dispatch, restorations)

    @cache  # for the rows of a job
    def without(number: int, units: int, stage: int) -> _Loss:
        loss = in_normal_operation(number, units, stage)
        if loss.breach or outages is None:
            return loss
        breach, added = outages.without(
            without_units(problem, decision, number, units, stage, problem.n_stages), stage
        )
        return _Loss(breach, loss.saving + added, 0.0, added)

    def in_normal_operation(number: int, units: int, stage: int) -> _Loss:
        if districts and (district := districts.around(number)):
            if district.head not in trials:
                trials[district.head] = _Trial(study, district.problem, district.decision, None)
            loss = trials[district.head].without(int(district.investments[:number].sum()), units, stage)
            # Only the whole grid can show that nothing needs it.
            if loss.breach or loss.saving > 0:
                return loss
        return whole.without(number, units, stage)

    reasons, savings = [], []
    for row in investments.itertuples():
        number, candidate = study.investments.by_row[row.kind, row.candidate]
        breach, saving, early_saving, in_outages = without(number, row.units, problem.years.index(row.year))
        if items[number].row.must_build:
            reason = "It is marked must_build."
        elif breach and (aged := _renewed(study, number, candidate)):
            reason = f"{aged[0]} {aged[1]} reaches its end of life, and without it, {breach}."
        elif breach:
            reason = f"Without it, {breach}."
            reason += f" Building it this early saves {money(early_saving)}." if early_saving > 0 else ""
        elif saving > 0:
            reason = f"It saves {money(saving)} more than it costs."
            reason += f" Interruptions would cost {money(in_outages)} more without it." * (in_outages > 0)
        elif len(restorations) and outages is None:  # saved before the emergency limits were
            reason = "Normal operation does not need it; it is there to restore supply after an outage."
            saving = math.nan
        else:
            reason = f"No limit needs it, and it costs {money(-saving)} more than it saves."
        reasons.append(reason)
        savings.append(math.nan if breach else saving * _share(items[number], candidate))
    return investments.assign(
        reason=pd.Series(reasons, investments.index, object), saving=np.array(savings, float)
    )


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
        self._study, self._problem, self._decision, self._dispatch = study, problem, decision, dispatch
        self._owned = np.maximum(units_by_case(problem, decision), 1)
        # What one unit of each device does in the plan; storage keeps to that when the rest is operated anew.
        devices = [replace(device, profile=device.profile.copy()) for device in problem.devices]
        for device, p in zip(devices, (dispatch.p / self._owned).T if dispatch else (), strict=True):
            device.profile["schedule"] = p if device.coupled else np.nan
        self._flow = PowerFlow(replace(problem, devices=tuple(devices)))
        self.base = self._operate(decision)

    def without(self, number: int, units: int, stage: int) -> _Loss:
        problem, base = self._problem, self.base

        def until(stop: int) -> Plan:
            return self._operate(without_units(problem, self._decision, number, units, stage, stop))

        never = until(problem.n_stages)
        breach = first_breach(self._study, problem, base, never)
        worse = never.outcomes["violation"] > base.outcomes["violation"] + 1e-9
        is_early = (
            breach and base.is_valid and not never.breaches and not worse[problem.cases_of(stage)].any()
        )
        return _Loss(breach, never.cost - base.cost, until(stage + 1).cost - base.cost if is_early else 0.0)

    def _operate(self, decision: Decision) -> Plan:
        """By rules or as planned, whichever is better."""
        plans, planned = [self._flow.run(decision)], self._dispatch
        if self._problem.devices and planned:
            share = units_by_case(self._problem, decision) / self._owned
            plans.append(
                self._flow.run(decision, Dispatch(planned.p * share, planned.q * share, planned.setting))
            )
        return min(plans, key=lambda plan: (plan.violation, plan.cost))


def units_by_case(problem: Problem, decision: Decision) -> np.ndarray:
    """Return the (P, devices) units that stand."""
    units = np.append(decision.units, np.ones((problem.n_stages, 1)), axis=1)
    return units[:, [device.investment for device in problem.devices]][problem.cases["stage"]]


def without_units(
    problem: Problem, decision: Decision, number: int, count: int, first: int, stop: int
) -> Decision:
    """Take units out of some stages. A missing new line leaves today's switches, or the gap that it filled."""
    units, edge = decision.units.copy(), problem.investments["edge"][number]
    units[first:stop, number] -= count
    closed = decision.closed.copy()
    units = problem.able_to_stand(edge, units) if edge >= 0 else units
    if edge >= 0:
        is_own = problem.leads == edge
        is_missing = ~problem.variants["present"][problem.variants_built(units)] & is_own
        lacks_new = (is_missing & problem.edges["is_new"]).any(axis=1)
        closed[first:stop] |= problem.edges["closed_today"] & lacks_new[first:stop, None]
        closed[: len(units)] &= ~is_missing
    for stage, locked in np.argwhere(problem.lacks_switch(units) & ~closed[: len(units)]).tolist():
        # Without its switch the line stays closed, and the tie that had taken its place is opened again.
        ties = [other for other in Forest(problem.graph, closed[stage]).loop(locked) if other != locked]
        closed[stage, [tie for tie in ties if not problem.edges["closed_today"][tie]][:1]] = False
        closed[stage, locked] = True
    return replace(decision, units=units, closed=closed)


def new_breaches(base: Plan, plan: Plan) -> list[Violation]:
    """Taking an investment out breaks rules on the investments themselves, which are no reason for it."""
    own = (Limit.BUILD_YEAR, Limit.RULE)
    return [one for one in plan.breaches if not one.is_among(base.breaches) and one.kind not in own]


def first_breach(study: Study, problem: Problem, base: Plan, plan: Plan) -> str | None:
    """Describe the earliest limit that `plan` breaks by more than `base` does."""
    new = new_breaches(base, plan)
    worse = np.flatnonzero(plan.outcomes["violation"] > base.outcomes["violation"] + 1e-9)
    if new or not worse.size:
        return new[0].describe(problem) if new else None
    earliest = worse[problem.cases["year"][worse] == problem.cases["year"][worse[0]]]
    case = earliest[np.argmax(plan.outcomes["violation"][earliest])]
    # Only what gets worse counts, since a plan that was merely evaluated may break limits as it is.
    before = {(old.kind, old.where): old.excess for old in violations_in(problem, base, case)}
    found = [
        v for v in violations_in(problem, plan, case) if v.excess > before.get((v.kind, v.where), 0) + 1e-9
    ]
    return f"{worst_in_words(problem, found)} {case_in_words(study, problem.cases[case])}"
