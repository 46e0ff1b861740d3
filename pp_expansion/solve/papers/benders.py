"""Benders decomposition: a master with a simplified flow chooses, and linear subproblems price and cut.

Every cut comes from the duals of a relaxed subproblem, so the master's bound holds for the AC problem.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pp_expansion.core import meter, threads
from pp_expansion.model.cases import dispatched_together
from pp_expansion.model.plan import Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.reduce import only_cases, single_stage
from pp_expansion.solve.bounds.coarse import coarse_grid
from pp_expansion.solve.bounds.exclusion import exclude, is_final
from pp_expansion.solve.bounds.proof import Session
from pp_expansion.solve.dispatch import best_dispatch
from pp_expansion.solve.formulation.highs import Request
from pp_expansion.solve.formulation.parts import Model, is_number, value
from pp_expansion.solve.formulation.scope import Scope
from pp_expansion.solve.run import Run
from pp_expansion.solve.search.rounds import Search

_MAX_ROUNDS = 500

Cut = tuple[float, np.ndarray]
"""A constant, and a slope for each of the stage's decisions."""


def benders(run: Run) -> None:
    """The run must have a plan, which need not be valid."""
    problem, scope, search = run.problem, Scope.whole(run.problem), Search(run)
    master = _Master(run, scope)
    master.session.relax(0.3 * run.allowed_gap, run.prove)
    if run.is_finished:
        return
    master.add_subproblems(
        threads.side_by_side(partial(_Subproblem, run, scope, *part) for part in _split(problem))
    )
    if run.has_plan:
        master.cut_at(run.best_plan)
    for _ in range(_MAX_ROUNDS):
        if not master.solve():
            return
        model = master.session.model
        plan = best_dispatch(run, run.flow.run(model.decision(run.untouched())))
        run.offer(plan if plan.is_valid else search.mend(plan))
        if run.is_finished:
            return
        added = master.session.refine(0.03 * run.allowed_gap, 1e-5, spread=True)[0] + master.cut_at_solution()
        if not plan.is_valid and is_final(problem, plan):
            for stage in np.unique(problem.cases["stage"][plan.outcomes["violation"] > 0]):
                exclude(model, int(stage), plan.decision)
                added += 1
        if not added:
            return


def _split(problem: Problem) -> list[tuple[int, np.ndarray]]:
    """Return the stage and cases of each subproblem: a scenario, a storage cycle, or a year under a CO2 cap."""
    parts = []
    for stage in range(problem.n_stages):
        own = problem.cases_of(stage)
        parts += [(stage, group) for group in dispatched_together(problem, own)]
    return parts


def _decisions(model: Model, stage: int) -> list[Any]:
    """The investment and arc variables of a stage, in an order that all models of a scope share."""
    ons = [on for arc in model.stages[stage].on for on in arc]
    return [variable for variable in (*model.units[stage], *ons) if not is_number(variable)]


class _Master:
    """All investments and arcs, with the devices in every case and the grid in the peak and the mean of each stage."""

    def __init__(self, run: Run, scope: Scope) -> None:
        self._run, self.session = run, Session(run, scope, coarse_grid(run), run.best)
        self._estimates: list[tuple[_Subproblem, Any]] = []
        """With its operating cost, in units of the run's scale."""

    def add_subproblems(self, subproblems: list[_Subproblem]) -> None:
        """A stage then costs the more of its simplified flow and of what the cuts say."""
        model, scale = self.session.model, self._run.scale
        model.is_contradictory |= any(own.floor == math.inf for own in subproblems)
        self._estimates = [(own, model.variable("estimate", own.floor / scale)) for own in subproblems]
        for stage, costs in model.running_costs.items():
            # Written so that the flows keep their prices, which guide the simplex method.
            excess = model.variable("excess")
            estimates = sum(estimate for own, estimate in self._estimates if own.stage == stage)
            model.require("simplified_flow", excess >= estimates - sum(costs) / scale)
            self.session.program.add_cost(excess, scale)

    def solve(self) -> bool:
        """Raise the run's bound, and return whether there is a solution to go on with."""
        run = self._run
        answer = self.session.solve(
            run.best if run.has_plan else None,
            gap=0.3 * run.allowed_gap,
            target=run.target,
            on_bound=run.prove,
            on_solution=lambda: run.offer(run.flow.run(self.session.model.decision(run.untouched()))),
            is_enough=lambda: run.is_finished,
            searching=not run.has_plan,
        )
        run.prove(answer.bound)
        return answer.objective is not None and not run.is_finished

    def cut_at(self, plan: Plan) -> None:
        """The best plan's cuts keep the first solutions near to it, without ruling any plan out."""
        chosen = self.session.choices(plan)
        for variable, number in chosen:
            variable.set_value(number, skip_validation=True)
        if chosen:
            self.cut_at_solution(is_estimated=False)

    def cut_at_solution(self, is_estimated: bool = True) -> int:
        """Add the cuts that the master's solution breaks, and return their number."""
        run, model, added = self._run, self.session.model, 0
        error = 0.03 * run.allowed_gap / len(self._estimates)
        links = [_decisions(model, own.stage) for own, _ in self._estimates]
        points = [np.rint([value(link) for link in own]) for own in links]
        cuts = threads.side_by_side(
            partial(own.cut, at, error) for (own, _), at in zip(self._estimates, points, strict=True)
        )
        for (_, estimate), own, at, (feasible, cut) in zip(self._estimates, links, points, cuts, strict=True):
            believed = value(estimate) * run.scale + error if is_estimated else -math.inf
            if cut is not None and cut[0] + cut[1] @ at > (believed if feasible else 1e-7):
                height = cut[0] + sum(
                    slope * link for slope, link in zip(cut[1].tolist(), own, strict=True) if slope
                )
                model.require("benders_cut", height / run.scale <= estimate if feasible else height <= 0)
                added += 1
        return added


class _Subproblem:
    """The operation of some cases as a linear program, for any investments and arcs."""

    def __init__(self, run: Run, scope: Scope, stage: int, cases: np.ndarray) -> None:
        self.stage = stage
        problem = single_stage(only_cases(run.problem, cases), stage)
        problem = replace(problem, own_cost=np.zeros_like(problem.own_cost), switching_cost=np.zeros(1))
        groups = list(np.arange(len(cases))[:, None])
        self._session = Session(run.part(problem, 1.0), scope.in_stage(stage), groups, None)
        self.floor = self._session.relax(0.1 * run.allowed_gap).bound
        """Least cost under any decisions."""
        self._session.relax(0.1 * run.allowed_gap, rounds=0)
        self._session.program.update()
        meter.checkpoint()
        links, program = _decisions(self._session.model, 0), self._session.program
        self._columns = np.array([program.column(link) for link in links], np.int32)
        self._range = np.array([link.bounds for link in links], float).reshape(-1, 2).T

    def cut(self, at: np.ndarray, error: float) -> tuple[bool, Cut | None]:
        """Return whether the decisions are feasible, and a cut under the cost or else under the infeasibility."""
        program = self._session.program
        program.highs.changeColsBounds(len(at), self._columns, at, at)
        for last in (False,) * 7 + (True,):
            meter.checkpoint()
            answer = program.solve(Request(0.0), relax=True)
            if answer.objective is None:
                return False, self._feasibility_cut(at)
            slopes = np.array(program.highs.getSolution().col_dual)[self._columns] * program.scale
            if last or not self._session.refine(error, 1e-6)[0]:
                break
        return True, (answer.objective - slopes @ at, slopes)

    def _feasibility_cut(self, at: np.ndarray) -> Cut | None:
        """Find the nearest feasible decisions; the duals of that search give a plane that separates them."""
        highs, (low, high) = self._session.program.highs, self._range
        costs, everything = np.array(highs.getLp().col_cost_), np.arange(highs.getNumCol(), dtype=np.int32)
        highs.changeColsBounds(len(at), self._columns, low, high)
        try:
            for between in (-1.0, 1.0):
                distance = np.zeros(len(costs))
                distance[self._columns] = np.select([at <= low, at >= high], [1.0, -1.0], between)
                highs.changeColsCost(len(costs), everything, distance)
                if self._session.program.solve(Request(0.0), relax=True).objective is None:
                    return None
                solution = highs.getSolution()
                normal = (distance - solution.col_dual)[self._columns]
                level = normal @ np.array(solution.col_value)[self._columns] - 1e-7
                if level > normal @ at + 1e-7:
                    return level, -normal
            return None
        finally:
            highs.changeColsCost(len(costs), everything, costs)
