"""A Pyomo model held in HiGHS, which takes new constraints without reading the old ones again."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from pp_expansion.core import meter
from pp_expansion.core.errors import InvalidInput
from pp_expansion.solve.formulation.running import run_highs

_Status = highspy.HighsModelStatus
_ROWS_PER_CHECK = 1000
_WORK_PER_ROW, _WORK_PER_VARIABLE = 50, 1.0
"""Of reading a row of a Pyomo model, and of going through its variables for each solve."""


@dataclass(frozen=True)
class Request:
    """What to ask of a solver. It stops once the bound is within `gap` of its solution, or reaches `target`."""

    gap: float
    """In money."""
    target: float = math.inf
    start: tuple[tuple[Any, float], ...] = ()
    is_enough: Callable[[], bool] = lambda: False
    """Asked now and then, by solvers that can. It must not go by the clock."""
    on_bound: Callable[[float], None] = lambda bound: None
    on_solution: Callable[[], None] | None = None
    """Called with each better solution loaded, by solvers that can."""
    nodes: int | None = None
    """A limit on them marks a MILP that only looks for a solution."""
    seed: int = 0
    searching: bool = True
    """False if a good plan is known, so that the solver should spend its time on the bound."""


@dataclass(frozen=True)
class Answer:
    """If there is an objective, the solution has been loaded into the model's variables."""

    objective: float | None = None
    bound: float = -math.inf
    """inf if the model is proven infeasible."""


INFEASIBLE = Answer(bound=math.inf)


class Program:
    def __init__(self, model: Any) -> None:
        self._model, self.highs = model, highspy.Highs()
        self.highs.silent()
        # At its default of 1e-9, presolve drops terms that matter, and has been seen to cut off the optimum.
        self.highs.setOptionValue("small_matrix_value", 1e-12)
        # A restart presolves again: one small model lost its optimum so with 6 of 14 seeds.
        self.highs.setOptionValue("mip_allow_restart", False)
        self.variables: list[Any] = []
        self._columns: dict[int, int] = {}
        self._rows_read: dict[str, int] = {}
        self._contradictory = False
        self.scale = 0.0
        """Money per unit of HiGHS's objective."""

    def column(self, variable: Any) -> int:
        if id(variable) not in self._columns:
            self._columns[id(variable)] = len(self.variables)
            self.variables.append(variable)
        return self._columns[id(variable)]

    def update(self) -> None:
        """Pass on the variables and constraints that are new."""
        known = self.highs.getNumCol()
        starts = list[int]()
        columns = list[int]()
        values = list[float]()
        lower = []
        upper = []
        for component in self._model.component_objects(pyo.Constraint, active=True):
            rows = itertools.islice(component.values(), self._rows_read.get(component.name, 0), None)
            self._rows_read[component.name] = len(component)
            for row in (row for row in rows if row.active):
                meter.count(_WORK_PER_ROW)
                if not self.scale and len(starts) % _ROWS_PER_CHECK == 0:
                    meter.checkpoint()
                low, body, high = row.to_bounded_expression(evaluate_bounds=True)
                terms = _linear(body, row)
                low = -math.inf if low is None else low - terms.constant
                high = math.inf if high is None else high - terms.constant
                if not terms.linear_vars:
                    self._contradictory |= low > 1e-7 or high < -1e-7
                    continue
                starts.append(len(columns))
                columns += map(self.column, terms.linear_vars)
                values += terms.linear_coefs
                lower.append(low)
                upper.append(high)
        if not self.scale:
            objective = next(self._model.component_data_objects(pyo.Objective, active=True))
            cost = _linear(objective.expr, objective)
            priced = np.array([self.column(variable) for variable in cost.linear_vars], np.int32)
            for variable in self._model.component_data_objects(pyo.Var):
                self.column(variable)
        bounds = [(v.value, v.value) if v.fixed else v.bounds for v in self.variables[known:]]
        low, high = np.array(bounds, float).reshape(-1, 2).T
        self.highs.addVars(
            len(bounds), np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
        )
        self.highs.addRows(len(starts), lower, upper, len(columns), starts, columns, values)
        if not self.scale:
            self.scale = max(np.abs(cost.linear_coefs).max(initial=0), 1e-3) / 1e3
            self.highs.changeColsCost(len(priced), priced, np.array(cost.linear_coefs) / self.scale)
            self.highs.changeObjectiveOffset(cost.constant / self.scale)

    def add_cost(self, variable: Any, price: float) -> None:
        """Add a new variable to the model's objective, here too if that has been read already."""
        objective = next(self._model.component_data_objects(pyo.Objective, active=True))
        objective.set_value(objective.expr + price * variable)
        if self.scale:
            column = self.column(variable)
            self.update()
            self.highs.changeColCost(column, price / self.scale)

    def set_integrality(self, whole: bool) -> bool:
        """Declare the integer variables as such or as continuous, and return whether any is integer now."""
        columns = np.array([at for at, v in enumerate(self.variables) if v.is_integer()], np.int32)
        self.highs.changeColsIntegrality(len(columns), columns, np.full(len(columns), whole, np.uint8))
        return whole and len(columns) > 0

    def is_contradictory(self) -> bool:
        self.update()
        return self._contradictory

    def solve(self, request: Request, relax: bool = False) -> Answer:
        if self.is_contradictory():
            return INFEASIBLE
        highs, is_mip = self.highs, self.set_integrality(not relax)
        options = {
            "parallel": "off",
            "mip_rel_gap": 0.0,
            "mip_abs_gap": max(request.gap / self.scale, 1e-6),
            "mip_max_nodes": highspy.kHighsIInf if request.nodes is None else request.nodes,
            "random_seed": request.seed,
            "mip_heuristic_effort": 0.05 if request.searching else 0.0,
            **{
                f"mip_heuristic_run_{name}": request.searching
                for name in ("rins", "rens", "root_reduced_cost", "feasibility_jump")
            },
        }
        for name, setting in options.items():
            highs.setOptionValue(name, setting)
        # Presolve cuts off the optimum of about one small MILP in a hundred, so one that is to prove a bound goes
        # without. It also calls feasible models infeasible, so that verdict needs a second opinion. Where the
        # simplex method cannot give one, the interior-point method may.
        attempts = (("choose", "choose"), ("off", "choose"), ("off", "ipm"))
        for presolve, solver in attempts[1:] if is_mip and request.nodes is None else attempts:
            highs.setOptionValue("presolve", presolve)
            highs.setOptionValue("solver", solver)
            if is_mip:
                self._start_from(request.start)
            self._run(request, is_mip)
            status, info = highs.getModelStatus(), highs.getInfo()
            failed = status in (_Status.kSolveError, _Status.kUnknown)
            doubted = presolve != "off" and status in (_Status.kInfeasible, _Status.kUnboundedOrInfeasible)
            if not (failed or doubted) or (is_mip and presolve == "off"):
                break
            highs.clearSolver()
        if status == _Status.kInfeasible:
            return INFEASIBLE
        finished = (_Status.kOptimal, _Status.kInterrupt, _Status.kSolutionLimit)
        if status not in finished or not (is_mip or status == _Status.kOptimal):
            return Answer()
        objective = info.objective_function_value * self.scale
        bound = info.mip_dual_bound * self.scale if is_mip else objective
        if info.primal_solution_status != highspy.kSolutionStatusFeasible:
            return Answer(bound=bound if math.isfinite(bound) else -math.inf)
        self.load(highs.getSolution().col_value)
        return Answer(objective, bound)

    def _start_from(self, start: tuple[tuple[Any, float], ...]) -> None:
        """Give HiGHS a start with every integer, or none at all.

        It completes any other, such as the last LP's solution, by a smaller MILP, and reports the bounds of that as
        if they were the model's.
        """
        self.highs.clearSolver()
        values = {self.column(variable): number for variable, number in start}
        if values and all(at in values for at, v in enumerate(self.variables) if v.is_integer()):
            self.highs.setSolution(
                len(values), np.array(list(values), np.int32), np.array(list(values.values()), float)
            )

    def load(self, values: Any) -> None:
        meter.count(_WORK_PER_VARIABLE * len(self.variables))
        for variable, number in zip(self.variables, values, strict=True):
            variable.set_value(number, skip_validation=True)

    def _run(self, request: Request, is_mip: bool) -> None:
        def is_enough(scaled_bound: float) -> bool:
            bound = scaled_bound * self.scale
            if math.isfinite(bound):
                request.on_bound(bound)
            return request.is_enough() or request.target <= bound < math.inf

        def on_solution(event: Any) -> None:
            if request.on_solution:
                self.load(event.data_out.mip_solution.tolist())
                with suppress(meter.Stopped):  # it must not pass through HiGHS, which stops at its next call
                    request.on_solution()

        self.highs.cbMipImprovingSolution.subscribe(on_solution)
        try:
            run_highs(self.highs, is_mip, is_enough if is_mip else None)
        finally:
            self.highs.cbMipImprovingSolution.unsubscribe(on_solution)


def _linear(expression: Any, owner: Any) -> Any:
    terms = generate_standard_repn(expression, quadratic=False)
    if terms.nonlinear_expr is not None:
        raise InvalidInput(f"model: {owner.name} is not linear, which this solver needs.")
    return terms
