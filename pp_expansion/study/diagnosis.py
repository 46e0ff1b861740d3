"""Says why there is no plan, from the plan that came closest."""

from __future__ import annotations

import math
from dataclasses import replace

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
from pp_expansion.model.plan import Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.reduce import has_caps, without_caps
from pp_expansion.model.violations import Limit
from pp_expansion.network.read.offer import STALE
from pp_expansion.network.study import Study
from pp_expansion.solve.entry import Limits, solve
from pp_expansion.solve.formulation.user_rules import USERS_RULE, has_user_rules
from pp_expansion.solve.outcome import Outcome, Stop
from pp_expansion.solve.run import Settings, report_if_false
from pp_expansion.solve.strategy import QUICK, QUICK_AND_THIN
from pp_expansion.study.freedoms import find_freedoms, freedom_notes
from pp_expansion.study.inputs import Inputs
from pp_expansion.study.judge import Judged
from pp_expansion.study.openings import switches_in_the_way
from pp_expansion.study.outage_reasons import what_fails
from pp_expansion.study.remedies import Remedies
from pp_expansion.study.result import with_outcome
from pp_expansion.study.summary import worst_violations

_PROVEN = "No plan with these candidates keeps the limits."
_NOT_FOUND = {
    None: "No valid plan was found, though it is not proven that there is none.",
    Stop.TIME_LIMIT: (
        "Time ran out before a valid plan was found: raise time_limit_s. It is not proven that there is none."
    ),
    Stop.WORK_LIMIT: "No valid plan was found within the work_limit. It is not proven that there is none.",
    Stop.CTRL_C: "Ctrl-C stopped the search before it found a valid plan. It is not proven that there is none.",
}
"""By what cut the search short."""
_SEARCH_WORK, _LEAST_SEARCH_S = 10_000_000, 0.5
"""Of each search that helps to explain a failure: the most work, and the time that it gets past the deadline."""


def overrule_infeasible(problem: Problem, settings: Settings, limits: Limits, outcome: Outcome) -> Outcome:
    """Search once more where a solver has called the study infeasible. A valid plan takes that verdict back."""
    if not outcome.has_plan:
        found = _searched(problem, settings, limits, outcome.best, QUICK_AND_THIN)
        outcome = replace(outcome, plans=found.plans, closest=found.closest)
    if not outcome.has_plan:
        return outcome
    report_if_false(outcome.bound, outcome.best.cost)
    return replace(outcome, bound=-math.inf, stopped_by=Stop.NOTHING_LEFT)


def _searched(
    problem: Problem, settings: Settings, limits: Limits, start: Plan, method: str = QUICK
) -> Outcome:
    own = Settings(method, seed=settings.seed, starts=(start.decision,))
    return solve(problem, own, _search_limits(limits))


def _search_limits(limits: Limits) -> Limits:
    return Limits(_SEARCH_WORK, max(limits.deadline, clock.now() + _LEAST_SEARCH_S), limits.threads)


def _cut_short_by(outcome: Outcome) -> Stop | None:
    is_cut_short = outcome.stopped_by in _NOT_FOUND and outcome.bound < math.inf and not outcome.has_plan
    return outcome.stopped_by if is_cut_short else None


def closest_plan(study: Study, settings: Settings, limits: Limits, outcome: Outcome) -> Plan:
    """Return the plan to show for a run that has none which runpp confirms."""
    is_searched = outcome.bound == math.inf and not settings.customise
    if outcome.has_plan or _cut_short_by(outcome) or is_searched:
        return outcome.best
    found = _searched(study.problem, settings, limits, outcome.best).best
    return found if settings.customise else min(outcome.best, found, key=lambda plan: plan.violation)


def explain_failure(
    inputs: Inputs,
    study: Study,
    problem: Problem,
    settings: Settings,
    limits: Limits,
    outcome: Outcome,
    call: Progress,
    judged: Judged,
    disagreement: str | None,
) -> ExpansionError:
    """Return the error for a run of this Problem and Settings, given its `closest_plan` as runpp has judged it."""
    proven, cut_short_by = outcome.bound == math.inf, _cut_short_by(outcome)
    closest, result = judged.plan, judged.result
    lines = [_PROVEN if proven else _NOT_FOUND[cut_short_by]]
    lines += [disagreement] if disagreement else []
    if result.status != "invalid":
        lines.append(_why_not_returned(settings))
    else:
        lines.append("The closest plan, in this error's .result, still breaks these:")
        built = {(row.element, row.element_index): row.description for row in result.investments.itertuples()}
        breaches = [one.describe(study.problem) for one in closest.breaches if one.kind != Limit.OUTAGE][:4]
        lines += [f"- {line}" for line in (*breaches, *worst_violations(result.violations, built=built))]
        remedies = Remedies(study.problem, closest)
        # A quick search would see neither the user's constraints nor the outages.
        has_trials = not (cut_short_by or settings.customise or has_user_rules(problem) or problem.security)
        trying = _search_limits(limits) if has_trials else None
        if cut_short_by:  # what an unfinished search leaves broken says nothing of the candidates
            lines += remedies.setpoints()
        else:
            lines += _policy_in_the_way(study.problem, settings, limits, closest) or [
                *remedies.offers(),
                *switches_in_the_way(inputs, study, closest, remedies.strained, trying),
                *remedies.setpoints(),
            ]
        lines += _outages_in_the_way(problem, closest)
        trying = _search_limits(limits) if has_trials else replace(limits, deadline=-math.inf)
        lines += freedom_notes(inputs, study, find_freedoms(inputs, study), closest, trying)
        doubts = [note for note in study.notes if "controller" in note.lower() or note.startswith(STALE)]
        lines += dict.fromkeys([*study.not_obeyed, *doubts])
    holds_normally = settings.without_outages is not None and not outcome.fails_normally
    kind = NoPlanFound if not proven else SecurityInfeasible if holds_normally else PlanningInfeasible
    error = kind("\n".join(lines))
    error.result = with_outcome(result, outcome, call)
    return error


def _outages_in_the_way(problem: Problem, plan: Plan) -> list[str]:
    """Name the worst outage that is not restored, or the SAIDI, with what may help."""
    kinds, lines = {breach.kind for breach in plan.breaches}, []
    if Limit.OUTAGE in kinds and plan.restorations:
        outage, best = max(plan.restorations.items(), key=lambda item: item[1].violation)
        lines += [
            f"After an outage of {problem.names['edge'][outage.edge]} in the stage from "
            f"{problem.years[outage.stage]}, {what_fails(OutageCheck(problem), plan, outage, best)}.",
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
    rule_limits = np.where(problem.is_policy, 1e15, problem.rule_limits)
    free = _searched(replace(without_caps(problem), rule_limits=rule_limits), settings, limits, closest).best
    if not free.is_valid:
        return []
    needs = problem.rules @ free.decision.units.ravel()
    lines = [
        _needed_of(problem, rule, needs[rule])
        for rule in np.flatnonzero(needs > problem.rule_limits + 1e-9).tolist()
    ]
    lines += [
        f"- {breach.describe(problem)}"
        for breach in PowerFlow(problem).run(free.decision).breaches
        if breach.kind in (Limit.CO2, Limit.DG_SHARE) and not breach.is_among(closest.breaches)
    ]
    if lines:
        what = (
            "Your constraints or the horizon's policies"
            if has_user_rules(problem)
            else "The horizon's policies"
        )
        return [f"{what} stand in the way. A plan exists without them:", *lines]
    remedies = {
        "Raise co2_cap_t, or offer cleaner generation.": np.isfinite(problem.co2_cap).any(),
        "Raise max_dg_share, or make existing generators controllable.": problem.limits_dg,
    }
    return [remedy for remedy, applies in remedies.items() if applies]


def _needed_of(problem: Problem, rule: int, need: float) -> str:
    name = problem.names["rule"][rule]
    if name.startswith(USERS_RULE):
        return f"- that plan breaks {name}"
    return f"- {name} is {_amount(problem.rule_limits[rule])}, and that plan needs {_amount(need)}"


def _amount(number: float) -> str:
    return f"{number:,.0f}" if number == round(number) else money(number)
