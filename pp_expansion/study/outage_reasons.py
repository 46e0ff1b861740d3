"""What the outages would do to a plan without one of its investments."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.flow.findings import violations_in
from pp_expansion.flow.securing import OutageCheck
from pp_expansion.model.outages import security_of
from pp_expansion.model.plan import Decision, Dispatch, Plan
from pp_expansion.model.security import Outage, Restoration
from pp_expansion.model.violations import Limit
from pp_expansion.network.read.outage_prices import has_outages
from pp_expansion.network.security.reading import with_security
from pp_expansion.network.security.restorations import read_steps
from pp_expansion.network.study import Study
from pp_expansion.network.write.stages import StageNets
from pp_expansion.study.phrases import worst_in_words


def what_fails(check: OutageCheck, plan: Plan, outage: Outage, restoration: Restoration) -> str:
    """Say what the best switching that was found for an outage still breaks."""
    restorer = check.restorer(plan, outage.stage)
    problem, after = restorer.normal.problem, restorer.normal.after(outage)
    flows, case = restorer.flows(outage, after, restoration.steps), restoration.worst_case
    if len(dark := np.flatnonzero(after.needed & np.isnan(flows.v[case]))):
        return f"{problem.names['node'][dark[0]]} would have no supply from {problem.years[outage.stage]}"
    words = worst_in_words(
        replace(problem, unbalance=problem.unbalance[:0]), violations_in(problem, flows, case)
    )
    return f"{words.replace('its limit', 'its emergency limit')} in {problem.cases['year'][case]}"


class OutageTrials:
    def __init__(
        self, study: Study, decision: Decision, dispatch: Dispatch, restorations: pd.DataFrame
    ) -> None:
        """The Study must have its Security."""
        self._problem, self._dispatch = study.problem, dispatch
        self._flow, self._check = PowerFlow(study.problem), OutageCheck(study.problem)
        plan = self._flow.run(decision, dispatch)
        self._steps = read_steps(study, plan.decision, StageNets(study, decision), restorations)
        is_valid = len(restorations) > 0
        self._base = self._check.checked(plan, given=self._steps if is_valid else None)

    @staticmethod
    def of(
        study: Study, decision: Decision, dispatch: Dispatch, restorations: pd.DataFrame
    ) -> OutageTrials | None:
        if not has_outages(study.net, study.horizon):
            return None
        secured = study if study.problem.security else with_security(study, to_plan=False)
        return OutageTrials(secured, decision, dispatch, restorations)

    def without(self, decision: Decision, stage: int) -> tuple[str | None, float]:
        """Return what a Decision breaks from a stage on that the plan does not, and its extra cost of interruptions."""
        security, base = security_of(self._problem), self._base
        plan = self._flow.run(replace(decision, steps=self._steps), self._dispatch)
        known = {outage for outage, own in (base.restorations or {}).items() if own.violation > 0}
        if security.is_n_minus_1 and (failure := self._check.first_failure(plan, stage, known)):
            name = self._problem.names["edge"][failure[0].edge]
            return f"after an outage of {name}, {what_fails(self._check, plan, *failure)}", 0.0
        if base.interruptions is None:
            return None, 0.0
        plan = self._check.checked(plan)
        for breach in plan.breaches:
            if breach.kind == Limit.SAIDI and not breach.is_among(base.breaches):
                saidi = f"the SAIDI would be {breach.value:.4g} h from {breach.year}"
                return f"{saidi}, against a limit of {breach.limit:g} h", 0.0
        return None, float((security.prices * (plan.interruptions - base.interruptions)[:, 1]).sum())
