"""One solve of a study, from its inputs to a Result that pandapower has judged."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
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
from pp_expansion.solve.entry import Limits, compile_kernels, solve
from pp_expansion.solve.formulation.parts import Model
from pp_expansion.solve.formulation.user_rules import customise, expose, with_user_rules
from pp_expansion.solve.outages import with_needed_switches
from pp_expansion.solve.outcome import Outcome, PublishedPlan, Stop, is_informative
from pp_expansion.solve.run import Settings, report_if_false
from pp_expansion.solve.strategy import QUICK_AND_THIN
from pp_expansion.study.check_time import CheckTime
from pp_expansion.study.diagnosis import Diagnosis, overrule_infeasible
from pp_expansion.study.inputs import Inputs
from pp_expansion.study.judge import Judged, Verdicts
from pp_expansion.study.record import Solution, is_proven, with_outcome, with_solution
from pp_expansion.study.restrictions import can_try, find_restrictions, restriction_notes
from pp_expansion.study.result import Result
from pp_expansion.study.security import price_of_security

_WITHOUT_PROOF = (
    "So nothing is proven. This plan holds in pandapower, but may have jobs that are not needed there."
)
_NO_BOUND_WITH_SIMULTANEITY = (
    "No bound is proven, since switching changes the simultaneity. Without switches or new routes, one is."
)
_OVERRULED = "The solver called this study infeasible, but a search found this valid plan. Nothing is proven."
_PHASE_MARGINS = (1.03, 1.1, 1.3, 2.0)
"""The factors on our estimate of the unbalance that are tried in turn, where runpp_3ph refutes a plan."""
_TRIALS_SHARE = 0.04
"""The share of the time limit that goes to trying what the plan was not allowed to use."""
_MOST_TRIALS_S = 5.0


def solve_study(
    inputs: Inputs,
    settings: Settings,
    limits: Limits,
    progress: Progress,
    constraints: Callable[[Any], None] | None = None,
) -> Result:
    """Return the best plan within the limits that runpp confirms, or raise the error that says why there is none."""
    study, problem, settings = _prepared(inputs, settings, constraints)
    compile_kernels(progress.is_shown, problem)

    restrictions = find_restrictions(inputs, study)
    trials_s = 0.0
    # A quick search would see neither the user's constraints nor the outages.
    if restrictions and constraints is None and not problem.security and can_try(study):
        trials_s = min(_TRIALS_SHARE * (progress.deadline - progress.started), _MOST_TRIALS_S)
    solve_limits = replace(
        limits, deadline=limits.deadline - trials_s, seconds_after=CheckTime(study, progress)
    )
    outcome = solve(problem, settings, solve_limits, progress)

    notes_on_the_proof = []
    if not problem.has_fixed_demand and outcome.bound == -math.inf:
        notes_on_the_proof.append(_NO_BOUND_WITH_SIMULTANEITY)
    if outcome.bound == math.inf and not settings.customise:
        outcome = overrule_infeasible(problem, settings, limits, outcome)
        if outcome.has_plan:
            notes_on_the_proof.append(_OVERRULED)

    verdicts = Verdicts(inputs, study, problem)
    diagnosis = Diagnosis(inputs, study, problem, settings, limits)
    plans = chain(outcome.plans, _with_wider_margins(problem, settings, limits, outcome))
    is_thinned = _judge_until_one_holds(verdicts, plans)
    confirmed = verdicts.best
    closest = confirmed or verdicts.judge(diagnosis.closest_plan(outcome))
    if confirmed is None or _changes_the_grid(confirmed):
        verdicts.compare_todays_grid()
    if verdicts.disagreement:
        outcome = outcome.without_proof()
    if verdicts.disagreement and not settings.customise:
        verdicts.judge_todays_grid()  # it may hold in pandapower, whatever our own power flow says
        if verdicts.best is not confirmed:
            confirmed = verdicts.best
            is_thinned = True
    if confirmed is None:
        raise diagnosis.error(outcome, closest, verdicts.disagreement, progress)

    if outcome.stopped_by == Stop.CTRL_C:
        trials_s = 0.0
    trial_limits = replace(limits, deadline=clock.now() + trials_s)
    notes = [
        *restriction_notes(inputs, study, restrictions, confirmed.plan, trial_limits),
        *(note for note in confirmed.result.notes if note != confirmed.disagreement),
        *price_of_security(problem, settings, outcome, confirmed.result.cost),
        *notes_on_the_proof,
    ]
    if verdicts.disagreement:
        notes.insert(0, f"{verdicts.disagreement} {_WITHOUT_PROOF}")
    result = replace(confirmed.result, notes=tuple(notes))
    result = _with_proof(result, outcome.bound + problem.fixed_cost, settings.gap)
    if not is_thinned:
        result = _with_note_on_idle_jobs(result, outcome, has_constraints=bool(settings.customise))
    solution = Solution(study, confirmed.plan.decision, confirmed.plan.dispatch, confirmed.stages)
    return with_solution(with_outcome(result, outcome, progress), solution)


def _prepared(
    inputs: Inputs, settings: Settings, constraints: Callable[[Any], None] | None
) -> tuple[Study, Problem, Settings]:
    """Read the study with its outages and the user's constraints, and return the Problem and Settings to solve it.

    Linear constraints on the investments become rules of the Problem. Any others are added to each MILP.
    """
    study = inputs.read()
    if constraints and (ruled := with_user_rules(study.problem, *_named_decisions(study), constraints)):
        study = replace(study, problem=ruled)
        constraints = None
    problem = study.problem
    study = with_security(study)
    if study.problem.security:
        settings = replace(settings, without_outages=problem)
        problem = with_needed_switches(study.problem)
    if constraints is not None:
        _check_method(settings.method)
        solver = settings.solver
        settings = replace(
            settings, customise=lambda model: customise(exposed(model, study), constraints, solver)
        )
    return study, problem, settings


def _judge_until_one_holds(verdicts: Verdicts, plans: Iterable[PublishedPlan]) -> bool:
    """Judge the plans in turn. Returns whether one holds and has been thinned."""
    for shown in plans:
        if verdicts.judge(shown.plan).holds:
            return shown.is_thinned
    return False


def _changes_the_grid(judged: Judged) -> bool:
    return not (judged.result.investments.empty and judged.result.switching.empty)


def _with_wider_margins(
    problem: Problem, settings: Settings, limits: Limits, outcome: Outcome
) -> Iterator[PublishedPlan]:
    """Yield plans that leave ever more room for unbalance, once runpp_3ph has found the estimate too low.

    Each search runs to its end, so that the plan does not depend on the time that is left.
    """
    if not (problem.unbalance.size and outcome.has_plan):
        return
    for margin in _PHASE_MARGINS:
        widened = replace(problem, phase_margin=margin)
        if settings.customise:  # a search would not see the user's constraints
            yield from solve(widened, settings, limits).plans[:1]
        else:
            quick = Settings(QUICK_AND_THIN, seed=settings.seed, starts=(outcome.best.decision,))
            yield from solve(widened, quick, Limits(threads=limits.threads)).plans[:1]


def _with_note_on_idle_jobs(result: Result, outcome: Outcome, has_constraints: bool) -> Result:
    """Say that a plan was not thinned, and why. One that a MILP has proven best cannot have idle jobs."""
    if result.investments.empty or (has_constraints and result.status == "optimal"):
        return result
    if has_constraints:
        cause = "The trials that would take out needless jobs cannot see your constraints."
    elif outcome.stopped_by == Stop.CTRL_C:
        cause = "Ctrl-C came before needless jobs were taken out."
    elif outcome.plans[0].is_thinned:
        cause = "runpp did not confirm the plan from which needless jobs were taken out."
    else:
        limit = "work_limit" if outcome.stopped_by == Stop.WORK_LIMIT else "time_limit_s"
        cause = f"The run ended before needless jobs were taken out: raise {limit}."
    note = f"{NOT_THINNED}some of these jobs may not be needed, or not yet, or not in this size. {cause}"
    return replace(result, notes=(note, *result.notes))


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
    """Give the result its bound and status, if the bound is true and says anything."""
    notes = result.notes
    if report_if_false(bound, result.cost):
        notes += ("The solver's bound was above the cost of a valid plan, so it is not reported.",)
    elif is_informative(result.cost, bound):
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
