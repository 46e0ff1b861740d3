"""The AC loop on one scope: solve the relaxed model, check its plan in AC, refine, and solve again."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pp_expansion.core import meter
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.model.cases import ActiveCases
from pp_expansion.model.coarse import CoarseGrid
from pp_expansion.model.plan import Decision, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.reduce import condense
from pp_expansion.model.violations import FEASIBLE
from pp_expansion.solve.bounds.branching import branch
from pp_expansion.solve.bounds.exclusion import (
    exclude,
    exclude_insecure,
    exclude_priced,
    insecure_stages,
    is_final,
)
from pp_expansion.solve.dispatch import best_dispatch
from pp_expansion.solve.formulation.cone import add_cones, add_tangents_at, add_tangents_at_solution, refine
from pp_expansion.solve.formulation.conic import Relaxation
from pp_expansion.solve.formulation.highs import INFEASIBLE, Answer, Program, Request
from pp_expansion.solve.formulation.model import make_model
from pp_expansion.solve.formulation.outages import add_outages, can_be_modelled
from pp_expansion.solve.formulation.parts import Anchor
from pp_expansion.solve.formulation.scope import Scope
from pp_expansion.solve.formulation.solvers import solve
from pp_expansion.solve.run import Run

MAX_ROUNDS = 60
_LP_ROUNDS = 8
_FINEST = 400
_CORRECTING_WORK = 20_000_000
"""For a MILP that looks for a valid plan near one that fails."""
_CONIC_FROM = 300
"""Flows in a model from which the conic solver relaxes it faster than rounds of tangents do."""


def flows_at(plan: Plan, groups: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return a plan's flows and voltages in the cases of a condensed Problem."""
    firsts = [group[0] for group in groups]
    flows = plan.flows[firsts].copy()
    for at, group in enumerate(groups):
        for name in "PQw" if len(group) > 1 else "":
            flows[name][at] = plan.flows[name][group].mean(axis=0)
    return flows, plan.v[firsts]


def model_size(problem: Problem, scope: Scope, groups: list[np.ndarray]) -> int:
    """Roughly the number of arc variants times cases, which is what building and solving time go by."""
    edges = problem.edges
    stage_of = problem.cases["stage"][[group[0] for group in groups]]
    size = 0
    for stage in range(problem.n_stages):
        free = (scope.low[stage] < scope.high[stage]) & (problem.investments["edge"] >= 0)
        variants = np.where(
            np.isin(np.arange(len(edges)), problem.investments["edge"][free]),
            edges["stop"] - edges["first"],
            1,
        )
        used = scope.may_close[stage] & scope.nodes[edges["ends"][:, 1]]
        size += int(variants[used].sum()) * int(np.sum(stage_of == stage))
    return size


class Session:
    """One model and its solver, kept across refinements."""

    def __init__(
        self,
        run: Run,
        scope: Scope,
        cases: list[np.ndarray] | CoarseGrid,
        near: Plan | None,
        corrected: bool = False,
        margin: float = 0.0,
    ) -> None:
        """The model is most accurate `near` a plan. If `corrected` there, it invents no losses and proves nothing."""
        self.run, self.scope = run, scope
        groups = cases.groups if isinstance(cases, CoarseGrid) else cases
        settings, seen = run.settings, near and flows_at(near, groups)
        anchor = Anchor(*seen, margin=margin) if seen and corrected else None
        self._tangents = settings.flow_model == "tangents" or corrected
        problem = cases if isinstance(cases, CoarseGrid) else condense(run.problem, cases)
        self.model = make_model(problem, scope, anchor, False)
        if run.check and not corrected and can_be_modelled(run.problem):
            add_outages(self.model, run.problem, run.outages.cases)
        if settings.customise:
            settings.customise(self.model)
        self.program, self._seen = Program(self.model.pyomo), seen
        self._has_cones = self._conic = False
        self.branch: Callable[[int], None] = lambda most: None
        """Raises the bound of a model that `relax` has solved with exact cones."""

    def relax(
        self, error: float, on_bound: Callable[[float], None] = lambda bound: None, rounds: int = _LP_ROUNDS
    ) -> Answer:
        """Solve the continuous relaxation, and leave tangents that hide less than `error` of its cost."""
        run, answer = self.run, INFEASIBLE
        if len(self.model.flows) > _CONIC_FROM and not self._has_cones:
            meter.checkpoint()
            relaxation = Relaxation(self.model, self.program)
            root = relaxation.solve()
            on_bound(root.bound)
            self._conic = math.isfinite(root.bound)
            if self._conic:
                self.program.load(root.solution.tolist())
                self.branch = partial(branch, run, relaxation, root, on_bound)
            return Answer(bound=root.bound)
        self._add_cones()
        if not self._tangents or self._conic:
            return Answer()
        for _ in range(0 if self.model.is_contradictory else rounds):
            meter.checkpoint()
            answer = self.program.solve(Request(0.0), relax=True)
            if answer.objective is None or self.refine(error / 2, 1e-2)[1] < error:
                break
        on_bound(answer.bound)
        return answer

    def _add_cones(self) -> None:
        """Put off until a linear solver needs them."""
        if not self._has_cones:
            settings, self._has_cones = self.run.settings, True
            if self._tangents and self._conic:
                add_tangents_at_solution(self.model)
            add_cones(self.model, "tangents" if self._tangents else settings.flow_model, settings.accuracy)
            if self._seen and self._tangents:
                add_tangents_at(self.model, self._seen[0], (1.0, 0.85, 1.15))

    def refine(self, error: float, tolerance: float, spread: bool = False) -> tuple[int, float]:
        return refine(self.model, error, tolerance, spread) if self._tangents else (0, 0.0)

    def solve(self, start: Plan | None, **request: object) -> Answer:
        run = self.run
        meter.checkpoint()
        if self.model.is_contradictory:
            return INFEASIBLE
        self._add_cones()
        defaults = {
            "seed": run.settings.seed % 2**31,
            "start": () if start is None else tuple(self.choices(start)),
        }
        return solve(run.settings.solver, self.model.pyomo, self.program, Request(**(defaults | request)))  # type: ignore[arg-type]

    def choices(self, plan: Plan) -> list[tuple[Any, float]]:
        """Return the investment and arc variables with their values in a plan."""
        problem = self.run.problem
        firsts = [problem.cases_of(stage)[0] for stage in range(problem.n_stages)]
        return self.model.choices(plan.decision, plan.flows["sender"][firsts])

    def plan(self, outside: Decision) -> Plan:
        """Check the solution in AC, with the best dispatch that it allows."""
        return self.run.checked(best_dispatch(self.run, self.run.flow.run(self.model.decision(outside))))


def violations_within(problem: Problem, scope: Scope, plan: Plan) -> np.ndarray:
    """Return, per case, a measure of the limits that a plan breaks inside the scope."""
    if scope.nodes.all():
        return plan.outcomes["violation"]
    strain = plan.strain(scope.nodes, scope.nodes[problem.edges["ends"][:, 1]])
    return np.maximum(strain - FEASIBLE, 0).sum(axis=0)


class _Attempt(NamedTuple):
    session: Session
    answer: Answer
    plan: Plan | None = None
    broken: np.ndarray | None = None
    """The plan's violations per case, unless the run is finished."""


class Proof:
    """Raises the bound of a scope, and offers the plans that it meets on the way."""

    def __init__(self, run: Run, scope: Scope, share: float, on_bound: Callable[[float], None]) -> None:
        """The scope may use `share` of the allowed gap."""
        self._run, self._scope, self._share, self._report = run, scope, share, on_bound
        self._least_excluded = math.inf
        """The cost of the cheapest plan that has been cut out of the model, though it may be valid."""
        self.active = ActiveCases(run.problem, 1, for_bound=True)
        self._session: Session | None = None
        problem = run.problem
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
        return self._share * self._run.allowed_gap

    def relax(self) -> Session:
        """Build the model if need be, and report the bound of its LP relaxation."""
        if self._session is None:
            run = self._run
            if run.best is not None:
                self.active.add_binding(run.best)
                self._merge_finely(run.best.decision)
            self._session = Session(run, self._scope, self.active.groups(), run.best)
            self._session.relax(0.2 * self._gap, self._on_bound)
        return self._session

    def _merge_finely(self, decision: Decision) -> None:
        """Add means until merging hides only a part of the allowed gap from this Decision's cost."""
        run, active = self._run, self.active
        cost = run.flow.run(decision).cost
        most = max(_FINEST, model_size(run.problem, self._scope, active.groups()))
        while cost - PowerFlow(active.problem()).run(decision).cost > 0.75 * run.allowed_gap:
            if model_size(run.problem, self._scope, active.groups()) >= 2 * most or not active.refine():
                return

    def close(self, mend: Callable[[Plan], Plan] | None = None) -> None:
        """Loop until the scope's gap is closed. `mend` may turn a plan that fails in AC into one that holds."""
        run, whole = self._run, self._scope.nodes.all()
        gap_share = 0.15 if whole and run.has_plan else 0.7

        def attempt(last: _Attempt | None) -> _Attempt:
            self._session = None if last else self._session
            session, start = self.relax(), run.best if run.has_plan else None
            if run.is_finished:
                return _Attempt(session, Answer())
            answer = session.solve(
                start,
                gap=gap_share * self._gap,
                target=run.target if whole else math.inf,
                on_bound=self._on_bound,
                on_solution=partial(self._offer_solution, session) if whole else None,
                is_enough=lambda: whole and run.is_finished,
                searching=start is None or mend is None,
            )
            self._on_bound(answer.bound)
            if answer.objective is None:
                return _Attempt(session, answer)
            plan = session.plan(run.best.decision if run.best else run.untouched())
            run.offer(plan)
            broken = None if run.is_finished else violations_within(run.problem, self._scope, plan)
            return _Attempt(session, answer, plan, broken)

        for _ in range(MAX_ROUNDS):
            session, answer, plan, broken = self.active.until_all_hold(attempt, lambda last: last.broken)
            if plan is None or broken is None or answer.objective is None:
                return
            if run.outages.add_failing(plan, in_all_stages=False) and can_be_modelled(run.problem):
                self._session = None
                continue
            failed = broken.any() or bool(plan.breaches)
            is_excluded = is_final(run.problem, plan) and (failed or (self._is_loose and whole))
            if failed and run.problem.unbalance.size and not (mend or run.problem.is_dispatched):
                # The phases are only estimated, so the bound must go on allowing for this plan.
                self._least_excluded, is_excluded = min(self._least_excluded, answer.bound), True
            if is_excluded and not failed:
                self._least_excluded = min(self._least_excluded, plan.cost)
                exclude_priced(session.model, plan.decision)
            elif is_excluded:
                for stage in np.unique(run.problem.cases["stage"][broken > 0]):
                    exclude(session.model, int(stage), plan.decision)
                insecure = insecure_stages(plan)
                for stage in insecure:
                    exclude_insecure(session.model, stage, plan.decision)
                is_excluded = bool(broken.any() or insecure or not run.check)
            added, hidden = session.refine(0.05 * self._gap, 1e-6 if failed else 1e-3, spread=True)
            if failed and (mend or not run.has_plan or not added):
                run.offer(mend(plan) if mend else self._correct(plan))
            if is_excluded and not failed and not added and self.active.refine():
                self._session = None
            if (failed and added) or is_excluded or hidden > 0.1 * self._gap:
                continue
            if answer.objective - answer.bound > 0.1 * self._gap and whole:
                gap_share /= 4
            elif whole and self.active.refine():
                self._session = None
            elif not added or not whole:
                return

    def _offer_solution(self, session: Session) -> None:
        run = self._run
        run.offer(run.flow.run(session.model.decision(run.untouched())))

    def _correct(self, plan: Plan) -> Plan:
        """Solve again with the model corrected at a failed plan, and with growing margins."""
        run = self._run
        for margin in (1e-5, 1e-4, 1e-3, 3e-3):
            session = Session(run, self._scope, self.active.groups(), plan, corrected=True, margin=margin)
            session.relax(self._gap)
            if session.solve(None, gap=self._gap, is_enough=meter.after(_CORRECTING_WORK)).objective is None:
                break
            plan = session.plan(plan.decision)
            if not violations_within(run.problem, self._scope, plan).any():
                break
            self.active.add_failing(plan.outcomes["violation"])
        return plan
