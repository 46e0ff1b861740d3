"""Closes the gap of a scope with the MILP: solve the model, check its plan in AC, refine the model, and solve again.

The model is a relaxation, so the solver's bound holds in every round. Where the AC power flow disagrees with the
model's solution, the model gets what it lacked: the cases or outages in which the plan fails, tangents where it
understated losses, or finer means of the cases. All of these keep it a relaxation.

Where none of that helps, a *no-good cut* rules out that one solution. If the plan fails in AC, nothing valid is lost.
If it is valid, its exact cost is known, and the bound is the lesser of that cost and the model's bound.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pp_expansion.core import meter
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.model.cases import ActiveCases
from pp_expansion.model.plan import FEASIBILITY_TOL, Decision, Limit, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.solve.bounds.session import RELAXATION_ERROR, Session, model_size
from pp_expansion.solve.formulation.highs import Answer
from pp_expansion.solve.formulation.outages import can_be_modelled
from pp_expansion.solve.formulation.parts import Model, value
from pp_expansion.solve.formulation.scope import Scope
from pp_expansion.solve.run import Run

_MOST_ROUNDS = 60
"""Rounds of solving and refining after which the gap is left as it is."""

# Shares of the allowed gap.
_SOLVER_GAP = 0.7
"""The gap that the solver is first asked for."""
_SOLVER_GAP_WITH_PLAN = 0.15
"""The gap that the solver is first asked for if the scope is the whole grid, and there is a valid plan."""
_TANGENT_ERROR = 0.05
"""The cost that the tangents may still hide after a refinement."""
_NEGLIGIBLE = 0.1
"""A hidden cost, or a gap of the solver, that calls for no further round."""
_MERGING_ERROR = 0.75
"""The cost of the best plan that the merging of cases may hide."""

_LEAST_BASE_SIZE = 400
"""Finer means may double a model's size, which for that counts as at least this."""
_CORRECTING_WORK = 20_000_000
"""The most work for a MILP that looks for a valid plan near one that fails."""
_CORRECTING_MARGINS = (1e-5, 1e-4, 1e-3, 3e-3)
"""The correcting MILPs stay inside the limits by these margins in turn, in squared voltage and squared loading."""


def violations_within(problem: Problem, scope: Scope, plan: Plan) -> np.ndarray:
    """Return, per case, a measure of the limits that a plan breaks inside the scope."""
    if scope.nodes.all():
        return plan.outcomes["violation"]
    excess = plan.limit_excess(scope.nodes, scope.nodes[problem.edges["ends"][:, 1]])
    return np.maximum(excess - FEASIBILITY_TOL, 0).sum(axis=0)


class _Attempt(NamedTuple):
    """One solve of the MILP."""

    session: Session
    answer: Answer
    plan: Plan | None = None
    """The solution as the AC power flow sees it, if there is one."""
    violations: np.ndarray | None = None
    """The plan's violations per case, unless the run is finished."""


class Proof:
    """Raises the bound of a scope, and offers the plans that it meets on the way."""

    def __init__(self, run: Run, scope: Scope, share: float, on_bound: Callable[[float], None]) -> None:
        """The scope may use `share` of the allowed gap."""
        problem = run.problem
        self._run = run
        self._scope = scope
        self._is_whole_grid = bool(scope.nodes.all())
        self._share = share
        self._report = on_bound
        self._least_excluded = math.inf
        """The cost of the cheapest plan that has been cut out of the model, though it may be valid."""
        self._active = ActiveCases(problem, 1, for_bound=True)
        self._session: Session | None = None
        """None whenever the model has to be built anew."""
        self._is_loose = bool(
            not problem.is_plain
            or problem.devices
            or np.any(problem.variants["watched"] >= 0)
            or (problem.security and problem.security.prices.any())
        )
        """The model gives flows or controllers a freedom that they lack, or leaves out a cost: no tangent helps."""

    def _on_bound(self, bound: float) -> None:
        self._report(min(bound, self._least_excluded))

    @property
    def _gap(self) -> float:
        """The gap that this scope may leave, in money."""
        return self._share * self._run.allowed_gap

    def relax(self) -> Session:
        """Build the model if need be, and report the bound of its continuous relaxation."""
        if self._session is None:
            run = self._run
            if run.best is not None:
                self._active.add_binding(run.best)
                self._merge_finely(run.best.decision)
            self._session = Session(run, self._scope, self._active.groups(), run.best)
            self._session.relax(RELAXATION_ERROR * self._gap, self._on_bound)
        return self._session

    def _merge_finely(self, decision: Decision) -> None:
        """Add means until merging hides only a part of the allowed gap from this Decision's cost."""
        run, active = self._run, self._active
        cost = run.flow.run(decision).cost
        largest = 2 * max(_LEAST_BASE_SIZE, model_size(run.problem, self._scope, active.groups()))
        while cost - PowerFlow(active.problem()).run(decision).cost > _MERGING_ERROR * run.allowed_gap:
            if model_size(run.problem, self._scope, active.groups()) >= largest or not active.refine():
                return

    def close(self, mend: Callable[[Plan], Plan] | None = None) -> None:
        """Loop until the scope's gap is closed. `mend` may turn a plan that fails in AC into one that holds."""
        run, is_whole_grid = self._run, self._is_whole_grid
        gap_share = _SOLVER_GAP_WITH_PLAN if is_whole_grid and run.has_plan else _SOLVER_GAP

        def attempt(last: _Attempt | None) -> _Attempt:
            if last is not None:  # cases have been added since
                self._session = None
            return self._solve(gap_share, can_mend=mend is not None)

        for _ in range(_MOST_ROUNDS):
            session, answer, plan, violations = self._active.until_all_hold(
                attempt, lambda last: last.violations
            )
            if plan is None or violations is None or answer.objective is None:
                return
            if run.outages.add_failing(plan, in_all_stages=False) and can_be_modelled(run.problem):
                self._session = None
                continue

            has_failed = bool(violations.any() or plan.breaches)
            if has_failed:
                is_excluded = self._exclude_failed(
                    session.model, plan, violations, answer.bound, mend is not None
                )
            else:
                is_excluded = self._exclude_valid(session.model, plan)
            tolerance = 1e-6 if has_failed else 1e-3
            n_added, hidden_cost = session.refine(_TANGENT_ERROR * self._gap, tolerance, spread=True)
            if has_failed and mend:
                run.offer(mend(plan))
            elif has_failed and not (run.has_plan and n_added):
                run.offer(self._correct(plan))
            if is_excluded and not has_failed and not n_added and self._active.refine():
                self._session = None
            if (has_failed and n_added) or is_excluded or hidden_cost > _NEGLIGIBLE * self._gap:
                continue

            # The model agrees with the power flow. What is left is the solver's gap, or the merging of cases.
            if not is_whole_grid:
                return
            if answer.objective - answer.bound > _NEGLIGIBLE * self._gap:
                gap_share /= 4
            elif self._active.refine():
                self._session = None
            elif not n_added:
                return

    def _solve(self, gap_share: float, can_mend: bool) -> _Attempt:
        """Solve the MILP to this share of the gap, report its bound, and offer its plan."""
        run, is_whole_grid = self._run, self._is_whole_grid
        session = self.relax()
        if run.is_finished:
            return _Attempt(session, Answer())
        start = run.best if run.has_plan else None
        answer = session.solve(
            start,
            gap=gap_share * self._gap,
            target=run.target if is_whole_grid else math.inf,
            on_bound=self._on_bound,
            on_solution=partial(self._offer_solution, session) if is_whole_grid else None,
            is_enough=lambda: is_whole_grid and run.is_finished,
            searching=start is None or not can_mend,
        )
        self._on_bound(answer.bound)
        if answer.objective is None:
            return _Attempt(session, answer)
        plan = session.plan(run.best.decision if run.best else run.untouched())
        run.offer(plan)
        violations = None if run.is_finished else violations_within(run.problem, self._scope, plan)
        return _Attempt(session, answer, plan, violations)

    def _exclude_valid(self, model: Model, plan: Plan) -> bool:
        """Cut off a valid plan that the model may price too low for good, and return whether that was done."""
        if not (is_final(self._run.problem, plan) and self._is_loose and self._is_whole_grid):
            return False
        self._least_excluded = min(self._least_excluded, plan.cost)
        _exclude_priced(model, plan.decision)
        return True

    def _exclude_failed(
        self, model: Model, plan: Plan, violations: np.ndarray, bound: float, can_mend: bool
    ) -> bool:
        """Cut off the stages in which a plan fails, if that verdict is final. Returns whether it counts as excluded."""
        problem = self._run.problem
        if problem.unbalance.size and not (can_mend or problem.is_dispatched):
            # The phases are only estimated, so the bound must go on allowing for this plan.
            self._least_excluded = min(self._least_excluded, bound)
        elif not is_final(problem, plan):
            return False
        for stage in np.unique(problem.cases["stage"][violations > 0]):
            exclude(model, int(stage), plan.decision)
        insecure = _insecure_stages(plan)
        for stage in insecure:
            _exclude_insecure(model, stage, plan.decision)
        return bool(violations.any() or insecure or not self._run.check)

    def _offer_solution(self, session: Session) -> None:
        run = self._run
        run.offer(run.flow.run(session.model.decision(run.untouched())))

    def _correct(self, plan: Plan) -> Plan:
        """Solve again with the model corrected at a failed plan, and with growing margins."""
        run = self._run
        for margin in _CORRECTING_MARGINS:
            session = Session(run, self._scope, self._active.groups(), plan, corrected=True, margin=margin)
            session.relax(self._gap)
            if session.solve(None, gap=self._gap, is_enough=meter.after(_CORRECTING_WORK)).objective is None:
                break
            plan = session.plan(plan.decision)
            if not violations_within(run.problem, self._scope, plan).any():
                break
            self._active.add_failing(plan.outcomes["violation"])
        return plan


def is_final(problem: Problem, plan: Plan) -> bool:
    """Return whether no other dispatch, and no better power flow, could judge the plan's Decision otherwise."""
    may_have_solution = not problem.is_plain and plan.outcomes["collapsed"].any()
    return not (problem.is_dispatched or problem.unbalance.size or may_have_solution)


def exclude(model: Model, stage: int, decision: Decision) -> None:
    """Add a no-good cut on one stage of the model's solution, which fails in AC."""
    model.require("fails_in_ac", sum(_differences(model, stage, decision)) >= 1)


def _insecure_stages(plan: Plan) -> set[int]:
    """Return the stages that have too high a SAIDI, or an outage that no switching at all can mend."""
    stages = {breach.where for breach in plan.breaches if breach.kind == Limit.SAIDI}
    if any(breach.kind == Limit.OUTAGE for breach in plan.breaches):
        stages |= {
            outage.stage for outage, restoration in (plan.restorations or {}).items() if restoration.is_final
        }
    return stages


def _exclude_insecure(model: Model, stage: int, decision: Decision) -> None:
    """Add a no-good cut on an insecure stage. What it owns counts too, whether or not that carries power."""
    differences = _differences(model, stage, decision) + [_flipped(units) for units in model.units[stage]]
    model.require("fails_after_outage", sum(differences) >= 1)


def _exclude_priced(model: Model, decision: Decision) -> None:
    """Add a no-good cut on the model's whole solution. The model's bound then holds only for the other plans."""
    differences = [part for stage in model.stages for part in _differences(model, stage.number, decision)]
    differences += [_flipped(units) for stage in model.units for units in stage]
    model.require("priced_in_ac", sum(differences) >= 1)


def _flipped(binary: Any) -> Any:
    """Return a term that is 0 while a binary keeps its value in the solution, and else 1."""
    return 1 - binary if value(binary) > 0.5 else binary


def _differences(model: Model, number: int, decision: Decision) -> list[Any]:
    """Return terms that are all 0 where a stage is operated as in the model's solution."""
    problem, stage = model.problem, model.stages[number]
    ons_by_variant = defaultdict(list)
    can_be_added: set[int] = set()
    for arc, (variants, ons) in enumerate(zip(stage.arcs.variants, stage.on, strict=True)):
        # Any other edge can close only if one opens.
        is_dead = value(stage.supplied[int(stage.arcs.end[arc])]) < 0.5
        if is_dead or problem.edges["may_loop"][stage.arcs.edge[arc]]:
            can_be_added.update(variants)
        for variant, on in zip(variants, ons, strict=True):
            ons_by_variant[variant].append(on)
    differences = [
        _flipped(sum(ons))
        for variant, ons in ons_by_variant.items()
        if variant in can_be_added or value(sum(ons)) > 0.5
    ]
    inverters = {device.investment for device in problem.devices if device.is_inverter} - {-1}
    differences += [_flipped(model.units[number][investment]) for investment in sorted(inverters)]
    # A cable that hangs open still charges, so its size is part of the state.
    for edge in np.flatnonzero(~decision.closed[number]).tolist():
        if problem.variants["stub_b"][problem.variants_of(edge)].any():
            differences += [_flipped(model.units[number][option]) for option in problem.options_of(edge)]
    return differences
