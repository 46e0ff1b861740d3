"""Says why there is no plan, from the plan that came closest."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pp_expansion.core import clock
from pp_expansion.core.errors import (
    ExpansionError,
    NoPlanFound,
    PlanningInfeasible,
    SecurityInfeasible,
)
from pp_expansion.core.progress import Progress
from pp_expansion.core.wording import money
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.flow.securing import OutageCheck
from pp_expansion.model.plan import Limit, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.reduce import has_caps, without_caps
from pp_expansion.network.read.offer import STALE_OFFER
from pp_expansion.network.study import Study
from pp_expansion.solve.entry import Limits, solve
from pp_expansion.solve.formulation.user_rules import USERS_RULE, has_user_rules
from pp_expansion.solve.outcome import Outcome, Stop
from pp_expansion.solve.run import Settings, report_if_false
from pp_expansion.solve.strategy import QUICK, QUICK_AND_THIN
from pp_expansion.study.inputs import Inputs
from pp_expansion.study.judge import Judged
from pp_expansion.study.missing_switches import switches_in_the_way
from pp_expansion.study.phrases import failed_in_words, outage_in_words, worst_violations
from pp_expansion.study.record import with_outcome
from pp_expansion.study.remedies import Remedies
from pp_expansion.study.restrictions import find_restrictions, restriction_notes
from pp_expansion.study.result import Result

_PROVEN = "No plan with these candidates keeps the limits."
_NOT_FOUND = {
    None: "No valid plan was found, though it is not proven that there is none.",
    Stop.TIME_LIMIT: (
        "Time ran out before a valid plan was found: raise time_limit_s. It is not proven that there is none."
    ),
    Stop.WORK_LIMIT: "No valid plan was found within the work_limit. It is not proven that there is none.",
    Stop.CTRL_C: "Ctrl-C stopped the search before it found a valid plan. It is not proven that there is none.",
}
"""The first sentence of the error, by what has cut the search short."""
_SEARCH_WORK = 10_000_000
"""The most work of each search that helps to explain a failure."""
_LEAST_SEARCH_S = 0.5
"""The time that such a search gets even past the deadline."""
_MOST_BREACHES_NAMED = 4
_NO_LIMIT = 1e15


def overrule_infeasible(problem: Problem, settings: Settings, limits: Limits, outcome: Outcome) -> Outcome:
    """Search once more where a solver has called the study infeasible. A valid plan takes that verdict back."""
    if not outcome.has_plan:
        searched = _search(problem, settings, limits, outcome.best, QUICK_AND_THIN)
        outcome = replace(outcome, plans=searched.plans, closest=searched.closest)
    if not outcome.has_plan:
        return outcome
    report_if_false(outcome.bound, outcome.best.cost)
    return replace(outcome, bound=-math.inf, stopped_by=Stop.NOTHING_LEFT)


def _search(
    problem: Problem, settings: Settings, limits: Limits, start: Plan, method: str = QUICK
) -> Outcome:
    quick = Settings(method, seed=settings.seed, starts=(start.decision,))
    return solve(problem, quick, _search_limits(limits))


def _search_limits(limits: Limits) -> Limits:
    return Limits(_SEARCH_WORK, max(limits.deadline, clock.now() + _LEAST_SEARCH_S), limits.threads)


def _cut_short_by(outcome: Outcome) -> Stop | None:
    """Return the limit that has ended a run before it had a plan, or a proof that there is none."""
    is_cut_short = outcome.stopped_by in _NOT_FOUND and outcome.bound < math.inf and not outcome.has_plan
    return outcome.stopped_by if is_cut_short else None


@dataclass(frozen=True)
class Diagnosis:
    """Explains a run that has ended with no plan that runpp confirms. Its fields are what the run was given."""

    inputs: Inputs
    study: Study
    problem: Problem
    settings: Settings
    limits: Limits

    def closest_plan(self, outcome: Outcome) -> Plan:
        """Return the plan that breaks the limits least, after a quick search where the run has made none."""
        was_searched = outcome.bound == math.inf and not self.settings.customise
        if outcome.has_plan or _cut_short_by(outcome) or was_searched:
            return outcome.best
        searched = _search(self.study.problem, self.settings, self.limits, outcome.best).best
        if self.settings.customise:
            return searched
        return min(outcome.best, searched, key=lambda plan: plan.violation)

    def error(
        self, outcome: Outcome, closest: Judged, disagreement: str | None, call: Progress
    ) -> ExpansionError:
        """Return the error to raise, given the `closest_plan` as runpp has judged it."""
        is_proven = outcome.bound == math.inf
        cut_short_by = _cut_short_by(outcome)
        lines = [_PROVEN if is_proven else _NOT_FOUND[cut_short_by]]
        if disagreement:
            lines.append(disagreement)
        if closest.holds:
            lines.append(_why_not_returned(self.settings))
        else:
            lines += self._what_breaks(closest.plan, closest.result)
            lines += self._what_would_help(closest.plan, is_cut_short=cut_short_by is not None)
            lines += self._notes_that_may_explain()

        error_type: type[NoPlanFound | PlanningInfeasible] = NoPlanFound
        if is_proven:
            holds_without_outages = self.settings.without_outages is not None and not outcome.fails_normally
            error_type = SecurityInfeasible if holds_without_outages else PlanningInfeasible
        error = error_type("\n".join(lines))
        error.result = with_outcome(closest.result, outcome, call)
        return error

    def _what_breaks(self, plan: Plan, result: Result) -> list[str]:
        built = {(row.element, row.element_index): row.description for row in result.investments.itertuples()}
        breaches = [
            breach.describe(self.study.problem) for breach in plan.breaches if breach.kind != Limit.OUTAGE
        ]
        broken = [*breaches[:_MOST_BREACHES_NAMED], *worst_violations(result.violations, built=built)]
        return [
            "The closest plan, in this error's .result, still breaks these:",
            *(f"- {line}" for line in broken),
        ]

    def _what_would_help(self, plan: Plan, is_cut_short: bool) -> list[str]:
        inputs, study = self.inputs, self.study
        remedies = Remedies(study.problem, plan)
        # A quick search would see neither the user's constraints nor the outages.
        can_search = not (
            is_cut_short or self.settings.customise or has_user_rules(self.problem) or self.problem.security
        )
        switch_limits = _search_limits(self.limits) if can_search else None
        if is_cut_short:  # what an unfinished search leaves broken says nothing of the candidates
            lines = remedies.setpoints()
        else:
            lines = _policy_in_the_way(study.problem, self.settings, self.limits, plan) or [
                *remedies.offers(),
                *switches_in_the_way(inputs, study, plan, remedies.strained, switch_limits),
                *remedies.setpoints(),
            ]
        lines += _outages_in_the_way(self.problem, plan)
        trial_limits = _search_limits(self.limits) if can_search else replace(self.limits, deadline=-math.inf)
        return lines + restriction_notes(inputs, study, find_restrictions(inputs, study), plan, trial_limits)

    def _notes_that_may_explain(self) -> list[str]:
        """Return the notes on what is not obeyed, on controllers, and on an offer that is out of date."""
        notes = [
            note for note in self.study.notes if "controller" in note.lower() or note.startswith(STALE_OFFER)
        ]
        return list(dict.fromkeys([*self.study.not_obeyed, *notes]))


def _outages_in_the_way(problem: Problem, plan: Plan) -> list[str]:
    """Name the worst outage that is not restored, or the SAIDI, with what may help."""
    kinds = {breach.kind for breach in plan.breaches}
    lines = []
    if Limit.OUTAGE in kinds and plan.restorations:
        outage, best = max(plan.restorations.items(), key=lambda item: item[1].violation)
        lines += [
            f"After an outage of {failed_in_words(problem, plan.decision, outage)} in the stage from "
            f"{problem.years[outage.stage]}, {outage_in_words(OutageCheck(problem), plan, outage, best)}.",
            "Offer a tie, a parallel circuit or stronger elements on the way round it, as generate_candidates does "
            "with N-1 among the rules. Or widen the emergency limits or max_steps, or mark fewer loads.",
        ]
    if Limit.SAIDI in kinds:
        lines.append("Offer switches, remote control and ties, or raise max_saidi_h.")
    return lines


def _why_not_returned(settings: Settings) -> str:
    if settings.customise:
        return "The limits can be kept without your constraints."
    return 'A quick search finds the valid plan in .result. Try method="auto" or a longer time_limit_s.'


def _policy_in_the_way(problem: Problem, settings: Settings, limits: Limits, closest: Plan) -> list[str]:
    """Search again without the budget, site limits and caps, and say what such a plan needs of them."""
    if not problem.is_policy.any() and not has_caps(problem):
        return []
    rule_limits = np.where(problem.is_policy, _NO_LIMIT, problem.rule_limits)
    unlimited = _search(
        replace(without_caps(problem), rule_limits=rule_limits), settings, limits, closest
    ).best
    if not unlimited.is_valid:
        return []
    needs = problem.rules @ unlimited.decision.units.ravel()
    lines = [
        _needed_of(problem, rule, needs[rule])
        for rule in np.flatnonzero(needs > problem.rule_limits + 1e-9).tolist()
    ]
    lines += [
        f"- {breach.describe(problem)}"
        for breach in PowerFlow(problem).run(unlimited.decision).breaches
        if breach.kind in (Limit.CO2, Limit.DG_SHARE) and not breach.is_among(closest.breaches)
    ]
    if lines:
        what = (
            "Your constraints or the horizon's policies"
            if has_user_rules(problem)
            else "The horizon's policies"
        )
        return [f"{what} stand in the way. A plan exists without them:", *lines]
    if np.isfinite(problem.co2_cap).any():
        lines.append("Raise co2_cap_t, or offer cleaner generation.")
    if problem.limits_dg:
        lines.append("Raise max_dg_share, or make existing generators controllable.")
    return lines


def _needed_of(problem: Problem, rule: int, need: float) -> str:
    name = problem.names["rule"][rule]
    if name.startswith(USERS_RULE):
        return f"- that plan breaks {name}"
    return f"- {name} is {_amount(problem.rule_limits[rule])}, and that plan needs {_amount(need)}"


def _amount(number: float) -> str:
    return f"{number:,.0f}" if number == round(number) else money(number)
