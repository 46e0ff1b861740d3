"""Benders decomposition: a master with a simplified flow chooses, and linear subproblems price and cut.

The master is a MILP over all investments and arcs. A subproblem is the relaxed operation of some cases of one stage,
with the master's decisions fixed. Its least cost is convex in those decisions, so its duals give a plane below that
cost: an *optimality cut*. Where it has no solution, a *feasibility cut* rules the decisions out. Every cut comes from a
relaxation, so the master's bound holds for the AC problem.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pp_expansion.core import meter, threads
from pp_expansion.model.cases import dispatched_together
from pp_expansion.model.plan import Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.reduce import only_cases, single_stage
from pp_expansion.solve.bounds.milp import exclude, is_final
from pp_expansion.solve.bounds.session import Session, coarse_grid
from pp_expansion.solve.dispatch import best_dispatch
from pp_expansion.solve.formulation.highs import Request
from pp_expansion.solve.formulation.parts import Model, is_number, value
from pp_expansion.solve.formulation.scope import Scope
from pp_expansion.solve.run import Run
from pp_expansion.solve.search.rounds import Search

_MOST_ROUNDS = 500
_MASTER_GAP = 0.3
"""The share of the allowed gap to which the master is solved."""
_FLOOR_GAP = 0.1
"""The share of the allowed gap to which the least cost of a subproblem under any decisions is worked out."""
_COST_ERROR = 0.03
"""The share of the allowed gap by which the master's flows may be too cheap, and so may all its estimates together."""
_MASTER_TOLERANCE = 1e-5
"""The master's flows are refined wherever a squared current is short by more than this."""
_SUBPROBLEM_TOLERANCE = 1e-6
"""A subproblem's flows are refined wherever a squared current is short by more than this."""
_MOST_REFINEMENTS = 7
"""Of a subproblem, for one cut."""
_SEPARATION = 1e-7
"""A feasibility cut is loosened by so much, and must still be broken by more."""


class _Cut(NamedTuple):
    """A plane over a stage's decisions. It lies below a subproblem's cost, or is at most 0 where that is feasible."""

    constant: float
    slopes: np.ndarray
    """One for each of the `_decisions`."""
    is_optimality_cut: bool


def benders(run: Run) -> None:
    """Give the run bounds and plans until it is finished or no cut is left. It must have a plan, valid or not."""
    problem = run.problem
    scope = Scope.whole(problem)
    search = Search(run)
    master = _Master(run, scope)
    master.session.relax(_MASTER_GAP * run.allowed_gap, run.prove)
    if run.is_finished:
        return
    subproblems = threads.side_by_side(
        partial(_Subproblem, run, scope, stage, cases) for stage, cases in _split(problem)
    )
    if any(subproblem.floor == math.inf for subproblem in subproblems):  # no decisions make it feasible
        run.prove(math.inf)
        return
    master.add_subproblems(subproblems)
    if run.has_plan:
        master.cut_at(run.best_plan)
    for _ in range(_MOST_ROUNDS):
        if not master.solve():
            return
        model = master.session.model
        plan = best_dispatch(run, run.flow.run(model.decision(run.untouched())))
        run.offer(plan if plan.is_valid else search.mend(plan))
        if run.is_finished:
            return
        n_added = master.session.refine(_COST_ERROR * run.allowed_gap, _MASTER_TOLERANCE, spread=True)[0]
        n_added += master.cut_at_solution()
        if not plan.is_valid and is_final(problem, plan):
            for stage in np.unique(problem.cases["stage"][plan.outcomes["violation"] > 0]):
                exclude(model, int(stage), plan.decision)
                n_added += 1
        if not n_added:
            return


def _split(problem: Problem) -> list[tuple[int, np.ndarray]]:
    """Return the stage and cases of each subproblem: a scenario, a storage cycle, or a year under a CO2 cap."""
    return [
        (stage, cases)
        for stage in range(problem.n_stages)
        for cases in dispatched_together(problem, problem.cases_of(stage))
    ]


def _decisions(model: Model, stage: int) -> list[Any]:
    """Return the investment and arc variables of a stage, in an order that all models of a scope share."""
    arc_variables = [variable for arc in model.stages[stage].on for variable in arc]
    return [variable for variable in (*model.units[stage], *arc_variables) if not is_number(variable)]


class _Master:
    """All investments and arcs, with the devices in every case and the grid in the peak and the mean of each stage."""

    def __init__(self, run: Run, scope: Scope) -> None:
        self._run = run
        self.session = Session(run, scope, coarse_grid(run), run.best)
        self._subproblems: list[_Subproblem] = []
        self._estimates: list[Any] = []
        """For each subproblem, the variable for its operating cost, in units of the run's scale."""

    def add_subproblems(self, subproblems: list[_Subproblem]) -> None:
        """Let each stage cost the more of its simplified flow and of what the cuts of its subproblems say."""
        model, scale = self.session.model, self._run.scale
        self._subproblems = subproblems
        self._estimates = [model.variable("estimate", subproblem.floor / scale) for subproblem in subproblems]
        for stage, costs in model.running_costs.items():
            # Written so that the flows keep their prices, which guide the simplex method.
            excess = model.variable("excess")
            estimated = sum(
                estimate
                for subproblem, estimate in zip(subproblems, self._estimates, strict=True)
                if subproblem.stage == stage
            )
            model.require("simplified_flow", excess >= estimated - sum(costs) / scale)
            self.session.program.add_cost(excess, scale)

    def solve(self) -> bool:
        """Raise the run's bound, and return whether there is a solution to go on with."""
        run = self._run
        answer = self.session.solve(
            run.best if run.has_plan else None,
            gap=_MASTER_GAP * run.allowed_gap,
            target=run.target,
            on_bound=run.prove,
            on_solution=lambda: run.offer(run.flow.run(self.session.model.decision(run.untouched()))),
            is_enough=lambda: run.is_finished,
            searching=not run.has_plan,
        )
        run.prove(answer.bound)
        return answer.objective is not None and not run.is_finished

    def cut_at(self, plan: Plan) -> None:
        """Add the cuts at a plan. They keep the first solutions near to it, without ruling any valid plan out."""
        chosen = self.session.choices(plan)
        for variable, number in chosen:
            variable.set_value(number, skip_validation=True)
        if chosen:
            self.cut_at_solution(has_estimates=False)

    def cut_at_solution(self, has_estimates: bool = True) -> int:
        """Add the cuts that the values of the master's variables break, and return their number.

        Unless the estimates have values too, every optimality cut counts as broken.
        """
        run, model = self._run, self.session.model
        error = _COST_ERROR * run.allowed_gap / len(self._subproblems)
        decisions = [_decisions(model, subproblem.stage) for subproblem in self._subproblems]
        points = [np.rint([value(variable) for variable in variables]) for variables in decisions]
        cuts = threads.side_by_side(
            partial(subproblem.cut, point, error)
            for subproblem, point in zip(self._subproblems, points, strict=True)
        )
        n_added = 0
        for cut, estimate, variables, point in zip(cuts, self._estimates, decisions, points, strict=True):
            if cut is None:
                continue
            if not cut.is_optimality_cut:
                allowed_height = _SEPARATION
            elif has_estimates:
                allowed_height = value(estimate) * run.scale + error
            else:
                allowed_height = -math.inf
            if cut.constant + cut.slopes @ point > allowed_height:
                self._add_cut(cut, variables, estimate)
                n_added += 1
        return n_added

    def _add_cut(self, cut: _Cut, variables: list[Any], estimate: Any) -> None:
        terms = (
            slope * variable for slope, variable in zip(cut.slopes.tolist(), variables, strict=True) if slope
        )
        height = cut.constant + sum(terms)
        constraint = height / self._run.scale <= estimate if cut.is_optimality_cut else height <= 0
        self.session.model.require("benders_cut", constraint)


class _Subproblem:
    """The operation of some cases as a linear program, for any investments and arcs."""

    def __init__(self, run: Run, scope: Scope, stage: int, cases: np.ndarray) -> None:
        self.stage = stage
        problem = single_stage(only_cases(run.problem, cases), stage)
        # The master pays for the investments and the switching.
        problem = replace(
            problem, ownership_cost=np.zeros_like(problem.ownership_cost), switching_cost=np.zeros(1)
        )
        each_case_alone = list(np.arange(len(cases))[:, None])
        self._session = Session(run.part(problem, 1.0), scope.in_stage(stage), each_case_alone, None)
        self.floor = self._session.relax(_FLOOR_GAP * run.allowed_gap).bound
        """The least cost under any decisions."""
        self._session.relax(_FLOOR_GAP * run.allowed_gap, rounds=0)
        program = self._session.program
        program.update()
        meter.checkpoint()
        variables = _decisions(self._session.model, 0)
        self._columns = np.array([program.column(variable) for variable in variables], np.int32)
        """The solver's column for each decision."""
        self._ranges = np.array([variable.bounds for variable in variables], float).reshape(-1, 2).T
        """(2, decisions) the least and the most of each."""

    def cut(self, point: np.ndarray, error: float) -> _Cut | None:
        """Return an optimality cut at these decisions if they are feasible, and else a feasibility cut or None.

        The flows are refined, a few times at most, until their cost is within the `error`.
        """
        program = self._session.program
        program.highs.changeColsBounds(len(point), self._columns, point, point)
        for n_refinements in range(_MOST_REFINEMENTS + 1):
            meter.checkpoint()
            answer = program.solve(Request(0.0), relax=True)
            if answer.objective is None:
                return self._feasibility_cut(point)
            # The reduced cost of a fixed column is the slope of the cost in it.
            slopes = np.array(program.highs.getSolution().col_dual)[self._columns] * program.scale
            cut = _Cut(answer.objective - slopes @ point, slopes, is_optimality_cut=True)
            if (
                n_refinements == _MOST_REFINEMENTS
                or not self._session.refine(error, _SUBPROBLEM_TOLERANCE)[0]
            ):
                break
        return cut

    def _feasibility_cut(self, point: np.ndarray) -> _Cut | None:
        """Find the nearest feasible decisions. The duals of that search give a plane between them and the point."""
        program = self._session.program
        highs = program.highs
        low, high = self._ranges
        costs = np.array(highs.getLp().col_cost_)
        all_columns = np.arange(highs.getNumCol(), dtype=np.int32)
        highs.changeColsBounds(len(point), self._columns, low, high)
        try:
            # The distance is linear in a decision at either end of its range. For those between, both signs are tried.
            for sign_between in (-1.0, 1.0):
                distance = np.zeros(len(costs))
                distance[self._columns] = np.select([point <= low, point >= high], [1.0, -1.0], sign_between)
                highs.changeColsCost(len(costs), all_columns, distance)
                if program.solve(Request(0.0), relax=True).objective is None:
                    return None
                solution = highs.getSolution()
                normal = (distance - solution.col_dual)[self._columns]
                level = normal @ np.array(solution.col_value)[self._columns] - _SEPARATION
                if level > normal @ point + _SEPARATION:
                    return _Cut(level, -normal, is_optimality_cut=False)
            return None
        finally:
            highs.changeColsCost(len(costs), all_columns, costs)
