"""Benders decomposition: a master with a simplified flow chooses, and linear subproblems price and cut.

Every cut comes from the duals of a relaxed subproblem, so the master's bound holds for the AC problem.
"""

from __future__ import annotations

import math
from dataclasses import fields, replace
from typing import Any

import numpy as np

from pp_expansion.model.cases import ActiveCases, dispatched_together
from pp_expansion.model.problem import Device, Problem
from pp_expansion.model.reduce import only_cases, single_stage
from pp_expansion.solve.bounds.exclusion import exclude, is_final
from pp_expansion.solve.bounds.proof import Session
from pp_expansion.solve.dispatch import best_dispatch
from pp_expansion.solve.formulation.highs import Request
from pp_expansion.solve.formulation.parts import Model, is_number, value
from pp_expansion.solve.formulation.scope import Scope
from pp_expansion.solve.run import Run
from pp_expansion.solve.search.rounds import Search

_MAX_ROUNDS = 500
_MASTER_CASES = 4
"""Per stage. A master that would need more to price the operation leaves that to the cuts."""

Cut = tuple[float, np.ndarray]
"""A constant, and a slope for each of the stage's decisions."""


def benders(run: Run) -> None:
    problem, scope, search = run.problem, Scope.whole(run.problem), Search(run)
    run.offer(search.finish(search.construct(run.untouched())))
    master = _Master(run, scope)
    subproblems = [_Subproblem(run, scope, stage, cases) for stage, cases in _split(problem)]
    thetas = master.add_estimates(subproblems)
    for _ in range(_MAX_ROUNDS):
        gap = 0.3 * run.allowed_gap
        master.session.relax(gap, run.prove)
        answer = master.session.solve(
            run.best if run.has_plan else None, gap=gap, target=run.target, on_bound=run.prove
        )
        run.prove(answer.bound)
        if answer.objective is None or run.is_finished:
            return
        model = master.session.model
        plan = best_dispatch(run, run.flow.run(model.decision(run.untouched())))
        run.offer(plan if plan.is_valid else search.mend(plan))
        if run.is_finished:
            return

        added = master.session.refine(0.1 * gap, 1e-5, spread=True)[0]
        for subproblem, theta in zip(subproblems, thetas, strict=True):
            links = _decisions(model, subproblem.stage)
            at = np.rint([value(link) for link in links])
            feasible, cut = subproblem.cut(at, 0.1 * gap / len(thetas))
            if cut is not None and cut[0] + cut[1] @ at > (
                value(theta) * run.scale + 0.1 * gap / len(thetas) if feasible else 1e-7
            ):
                height = cut[0] + sum(
                    slope * link for slope, link in zip(cut[1].tolist(), links, strict=True) if slope
                )
                model.require("benders_cut", height / run.scale <= theta if feasible else height <= 0)
                added += 1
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
    def __init__(self, run: Run, scope: Scope) -> None:
        problem, self._run = run.problem, run
        free = tuple(Device(**{f.name: getattr(d, f.name) for f in fields(Device)}) for d in problem.devices)
        relaxed = replace(problem, devices=free)
        groups = ActiveCases(relaxed, 1, for_bound=True).groups()
        self._prices_operation = len(groups) <= _MASTER_CASES * problem.n_stages
        if not self._prices_operation:
            load = problem.p.sum(axis=1)
            groups = [own[[np.argmax(load[own])]] for own in map(problem.cases_of, range(problem.n_stages))]
            relaxed = replace(relaxed, co2_cap=np.full(problem.n_stages, np.inf))
        self.session = Session(run.part(relaxed, 1.0), scope, groups, run.best)

    def add_estimates(self, subproblems: list[_Subproblem]) -> list[Any]:
        """Add one estimate of the operating cost per subproblem, in units of the run's scale."""
        model, scale = self.session.model, self._run.scale
        thetas = [model.variable("estimate", subproblem.floor / scale) for subproblem in subproblems]
        model.is_contradictory |= any(subproblem.floor == math.inf for subproblem in subproblems)
        costs = list(model.costs)
        for stage in range(model.problem.n_stages):
            estimate = sum(
                theta for theta, part in zip(thetas, subproblems, strict=True) if part.stage == stage
            )
            if not self._prices_operation:
                costs.append(scale * estimate)
                continue
            # The larger of the two, written so that the flows keep their prices and guide the simplex method.
            simplified = sum(
                cost for case in model.problem.cases_of(stage) for cost in model.case_costs[case]
            )
            excess = model.variable("excess")
            model.require("simplified_flow", excess >= estimate - simplified / scale)
            costs.append(simplified + scale * excess)
        model.pyomo.present_cost.set_value(sum(costs))
        return thetas


class _Subproblem:
    """The operation of some cases as a linear program, for any investments and arcs."""

    def __init__(self, run: Run, scope: Scope, stage: int, cases: np.ndarray) -> None:
        self.stage, self._run = stage, run
        problem = single_stage(only_cases(run.problem, cases), stage)
        problem = replace(problem, own_cost=np.zeros_like(problem.own_cost), switching_cost=np.zeros(1))
        groups = list(np.arange(len(cases))[:, None])
        self._session = Session(run.part(problem, 1.0), scope.in_stage(stage), groups, None)
        self.floor = self._session.relax(0.1 * run.allowed_gap).bound
        """Least cost under any decisions."""
        self._session.relax(0.1 * run.allowed_gap, rounds=0)
        self._session.program.update()
        run.checkpoint()
        links, program = _decisions(self._session.model, 0), self._session.program
        self._columns = np.array([program.column(link) for link in links], np.int32)
        self._range = np.array([link.bounds for link in links], float).reshape(-1, 2).T

    def cut(self, at: np.ndarray, error: float) -> tuple[bool, Cut | None]:
        """Return whether the decisions are feasible, and a cut under the cost or else under the infeasibility."""
        program = self._session.program
        program.highs.changeColsBounds(len(at), self._columns, at, at)
        for last in (False,) * 7 + (True,):
            self._run.checkpoint()
            answer = program.solve(Request(self._run.seconds_left, 0.0), relax=True)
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
                if (
                    self._session.program.solve(Request(self._run.seconds_left, 0.0), relax=True).objective
                    is None
                ):
                    return None
                solution = highs.getSolution()
                normal = (distance - solution.col_dual)[self._columns]
                level = normal @ np.array(solution.col_value)[self._columns] - 1e-7
                if level > normal @ at + 1e-7:
                    return level, -normal
            return None
        finally:
            highs.changeColsCost(len(costs), everything, costs)
