"""One solve of a study, from its inputs to a Result that pandapower has judged."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

from pp_expansion.core import clock
from pp_expansion.core.errors import InvalidInput
from pp_expansion.core.progress import Progress
from pp_expansion.core.wording import NOT_THINNED
from pp_expansion.model.problem import Problem
from pp_expansion.network.security.reading import with_security
from pp_expansion.network.study import Study
from pp_expansion.solve.entry import Limits, solve
from pp_expansion.solve.formulation.expose import customise, expose
from pp_expansion.solve.formulation.parts import Model
from pp_expansion.solve.formulation.user_rules import with_user_rules
from pp_expansion.solve.outages import with_needed_switches
from pp_expansion.solve.outcome import Outcome, Shown, Stop, is_telling
from pp_expansion.solve.run import Settings, report_if_false
from pp_expansion.solve.strategy import QUICK_AND_THIN
from pp_expansion.solve.warm_up import compile_kernels
from pp_expansion.study.check_time import CheckTime
from pp_expansion.study.confirming import Confirming
from pp_expansion.study.diagnosis import closest_plan, explain_failure, overrule_infeasible
from pp_expansion.study.freedoms import can_try, find_freedoms, freedom_notes
from pp_expansion.study.inputs import Inputs
from pp_expansion.study.result import Result, is_proven, with_outcome
from pp_expansion.study.security import price_of_security
from pp_expansion.study.solution import Solution, with_solution

_WITHOUT_PROOF = (
    "So nothing is proven. This plan holds in pandapower, but may have jobs that are not needed there."
)
_PHASE_MARGINS = (1.03, 1.1, 1.3, 2.0)
_TRYING_SHARE, _MOST_TRYING_S = 0.04, 5.0
"""This share of the time limit, up to so many seconds, goes to trying what the plan was not allowed to use."""


def solve_study(
    inputs: Inputs,
    settings: Settings,
    limits: Limits,
    progress: Progress,
    constraints: Callable[[Any], None] | None = None,
) -> Result:
    """Return the best plan within the limits that runpp confirms, or raise the error that says why there is none."""
    plain, has_constraints = inputs.read(), constraints is not None
    if constraints and (ruled := with_user_rules(plain.problem, *_named_decisions(plain), constraints)):
        plain, constraints = replace(plain, problem=ruled), None
    study, problem = with_security(plain), plain.problem
    if study.problem.security:
        settings, problem = replace(settings, without_outages=problem), with_needed_switches(study.problem)
    if constraints is not None:
        _check_method(settings.method)
        solver = settings.solver
        settings = replace(
            settings, customise=lambda model: customise(exposed(model, study), constraints, solver)
        )
    compile_kernels(progress.is_shown, problem)

    freedoms = find_freedoms(inputs, study)
    # A quick search would see neither the user's constraints nor the outages.
    has_trials = bool(freedoms) and not has_constraints and not problem.security and can_try(study)
    trying_s = has_trials * min(_TRYING_SHARE * (progress.deadline - progress.started), _MOST_TRYING_S)
    own_limits = replace(
        limits, deadline=limits.deadline - trying_s, seconds_after=CheckTime(study, progress)
    )
    outcome = solve(problem, settings, own_limits, progress)

    notes = []
    if not problem.has_fixed_demand and outcome.bound == -math.inf:
        notes.append(
            "No bound is proven, since switching changes the simultaneity. Without switches or new routes, one is."
        )
    if outcome.bound == math.inf and constraints is None:
        outcome = overrule_infeasible(problem, settings, limits, outcome)
        if outcome.has_plan:
            notes.append(
                "The solver called this study infeasible, but a search found this valid plan. Nothing is proven."
            )
    confirming, is_thinned = Confirming(inputs, study, problem), False
    for shown in chain(outcome.plans, _with_wider_margins(problem, settings, limits, outcome)):
        if confirming.judge(shown.plan).holds:
            is_thinned = shown.is_thinned
            break
    found = confirming.best
    closest = found or confirming.judge(closest_plan(study, settings, limits, outcome))
    if found is None or len(found.result.investments) or len(found.result.switching):
        confirming.compare_todays_grid()
    if confirming.disagreement:
        outcome = outcome.without_proof()
        if constraints is None:
            confirming.judge_todays_grid()
            is_thinned |= confirming.best is not found
            found = confirming.best
    if found is None:
        raise explain_failure(
            inputs, study, problem, settings, limits, outcome, progress, closest, confirming.disagreement
        )

    result, best, stages, disagreement = found
    trying_ends = clock.now() + (0.0 if outcome.stopped_by == Stop.CTRL_C else trying_s)
    not_used = freedom_notes(inputs, study, freedoms, best, replace(limits, deadline=trying_ends))
    judges_notes = [note for note in result.notes if note != disagreement]
    notes = [*not_used, *judges_notes, *price_of_security(problem, settings, outcome, result.cost), *notes]
    if confirming.disagreement:
        notes.insert(0, f"{confirming.disagreement} {_WITHOUT_PROOF}")
    result = _with_proof(
        replace(result, notes=tuple(notes)), outcome.bound + problem.fixed_cost, settings.gap
    )
    if not is_thinned and len(result.investments) and (constraints is None or result.status != "optimal"):
        result = replace(result, notes=(_why_not_thinned(outcome, constraints is not None), *result.notes))
    return with_solution(
        with_outcome(result, outcome, progress), Solution(study, best.decision, best.dispatch, stages)
    )


def _with_wider_margins(
    problem: Problem, settings: Settings, limits: Limits, outcome: Outcome
) -> Iterator[Shown]:
    """Yield plans that leave ever more room for unbalance, once runpp_3ph has found the estimate too low.

    Each search runs to its end, so that the plan does not depend on the time that is left.
    """
    for margin in _PHASE_MARGINS if problem.unbalance.size and outcome.has_plan else ():
        widened = replace(problem, phase_margin=margin)
        if settings.customise:  # a search would not see the user's constraints
            yield from solve(widened, settings, limits).plans[:1]
            continue
        own = Settings(QUICK_AND_THIN, seed=settings.seed, starts=(outcome.best.decision,))
        yield from solve(widened, own, Limits(threads=limits.threads)).plans[:1]


def _why_not_thinned(outcome: Outcome, has_constraints: bool) -> str:
    if has_constraints:
        cause = "The trials that would take out needless jobs cannot see your constraints."
    elif outcome.stopped_by == Stop.CTRL_C:
        cause = "Ctrl-C came before needless jobs were taken out."
    elif outcome.plans[0].is_thinned:
        cause = "runpp did not confirm the plan from which needless jobs were taken out."
    else:
        limit = "work_limit" if outcome.stopped_by == Stop.WORK_LIMIT else "time_limit_s"
        cause = f"The run ended before needless jobs were taken out: raise {limit}."
    return f"{NOT_THINNED}some of these jobs may not be needed, or not yet, or not in this size. {cause}"


def _check_method(method: str) -> None:
    if method not in ("auto", "milp"):
        raise InvalidInput(
            f'constraints: method "{method}" keeps only linear constraints on model.built. Yours need the whole '
            'model, and so method "auto" or "milp".'
        )


def exposed(model: Model, study: Study) -> Any:
    """Return the Pyomo model, with the components that users may rely on."""
    return expose(model, *_named_decisions(study))


def _named_decisions(study: Study) -> tuple[dict[tuple[str, int], int], dict[int, int]]:
    """Return the investment of each kind and candidate, and the edge of each line."""
    lines = {
        member.element[1]: edge
        for edge, corridor in enumerate(study.grid.edges)
        for member in corridor.members
        if member.element[0] == "line"
    }
    return {key: number for key, (number, _) in study.investments.by_row.items()}, lines


def _with_proof(result: Result, bound: float, gap: float) -> Result:
    notes = result.notes
    if report_if_false(bound, result.cost):
        notes += ("The solver's bound was above the cost of a valid plan, so it is not reported.",)
    elif is_telling(result.cost, bound):
        # The solver is exact only to its tolerances.
        bound = min(bound, result.cost) - 1e-8 * abs(result.cost)
        result = replace(
            result, bound=bound, status="optimal" if is_proven(result.cost, bound, gap) else "feasible"
        )
    if result.horizon.rules.three_phase:
        notes += (
            "The cost and any bound are those of the balanced power flow. A bound holds for every plan that keeps "
            "the limits with the phases summed, so its gap includes all that unbalance costs.",
        )
    return replace(result, notes=notes)
