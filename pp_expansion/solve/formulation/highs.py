"""Runs HiGHS, and holds a Pyomo model in it.

Every solve goes through `run_highs`, which counts its work and lets the clock only cut it short. A `Program` takes a
model's new constraints without reading the old ones again. `Request` and `Answer` are the terms in which any solver
is asked.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import highspy
import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from pp_expansion.core import meter
from pp_expansion.core.errors import InvalidInput

_Status = highspy.HighsModelStatus

_WORK_PER_RUN = 300
"""Work of starting HiGHS."""
_WORK_PER_ENTRY = 0.5
"""Work of reading and presolving an entry of the matrix."""
_WORK_PER_ITERATION = 5
"""Work of a simplex iteration, whatever the size."""
_ITERATION_WORK_PER_ENTRY = 0.006
"""What each entry of the matrix adds to a simplex iteration."""
_WORK_PER_MILP = 10_000
"""What cuts and heuristics add to a MILP."""
_WORK_PER_MILP_ITERATION = 120
"""What cuts and heuristics add to each simplex iteration of a MILP."""
_ROOT_WORK_PER_ENTRY = 3.0
"""Work for each entry between two of the calls that HiGHS makes at the root of a MILP."""
_TREE_WORK_PER_ENTRY = 0.6
"""Work for each entry between two of the calls that HiGHS makes in the tree of a MILP."""
_WORK_PER_ROW = 50
"""Work of reading a row of a Pyomo model."""
_WORK_PER_VARIABLE = 1.0
"""Work of loading a value into a Pyomo variable."""

_ROWS_PER_CHECKPOINT = 1000
"""The first reading of a model may pause after so many rows."""
_SPARE_S = 0.5
"""HiGHS's own time limit lies this much after ours. It is for the linear programs, in which HiGHS makes no calls."""
_DEPENDENT_EQUATIONS = 1 << 10
"""A rule of presolve that gives up after a share of the time limit, and is therefore switched off."""
_LEAST_ITERATION_LIMIT = 10_000
_ITERATIONS_PER_ROW_OR_COLUMN = 10
"""A linear program that takes more simplex iterations than these allow has stalled, and might never end."""
_LARGEST_COST = 1e3
"""A model's objective is scaled so that HiGHS sees this as its largest coefficient."""


def set_options(highs: Any, **options: object) -> None:
    for name, setting in options.items():
        highs.setOptionValue(name, setting)


def active_objective(model: Any) -> Any:
    """Return the objective of a Pyomo model."""
    return next(model.component_data_objects(pyo.Objective, active=True))


def run_highs(highs: Any, is_mip: bool, is_enough: Callable[[float], bool] | None = None) -> None:
    """Solve the loaded program.

    A MILP that has `is_enough` counts its work as it goes, and pauses between turns. That function gets the bound,
    in HiGHS's units, and ends the solve by returning True. Any other program is counted when it is done.
    """
    entries = highs.getNumNz()
    began = meter.done()

    def on_interrupt(event: Any) -> None:
        is_at_root = event.data_out.mip_node_count == 0
        meter.count(entries * (_ROOT_WORK_PER_ENTRY if is_at_root else _TREE_WORK_PER_ENTRY))
        must_end = is_enough is not None and is_enough(event.data_out.mip_dual_bound)
        event.data_in.user_interrupt = meter.must_stop() or must_end

    # The time of a linear program counts on from the runs before it.
    seconds = max(meter.seconds_left(), 0) + _SPARE_S + (0 if is_mip else highs.getRunTime())
    highs.setOptionValue("time_limit", seconds)
    highs.setOptionValue("presolve_rule_off", _DEPENDENT_EQUATIONS)
    highs.setOptionValue("simplex_iteration_limit", highspy.kHighsIInf if is_mip else _most_iterations(highs))
    if is_enough:
        highs.cbMipInterrupt.subscribe(on_interrupt)
    try:
        highs.run()
    finally:
        if is_enough:
            highs.cbMipInterrupt.unsubscribe(on_interrupt)
    if highs.getModelStatus() == highspy.HighsModelStatus.kTimeLimit:
        meter.run_out_of_time()
    iterations = max(highs.getInfo().simplex_iteration_count, 0)
    work = (
        _WORK_PER_RUN
        + entries * _WORK_PER_ENTRY
        + iterations * (_WORK_PER_ITERATION + entries * _ITERATION_WORK_PER_ENTRY)
    )
    if is_mip:
        work += _WORK_PER_MILP + iterations * _WORK_PER_MILP_ITERATION
    meter.count(max(work - (meter.done() - began), 0))
    if meter.current().is_stopped:
        raise meter.Stopped


def _most_iterations(highs: Any) -> int:
    return _LEAST_ITERATION_LIMIT + _ITERATIONS_PER_ROW_OR_COLUMN * (highs.getNumRow() + highs.getNumCol())


@dataclass(frozen=True)
class Request:
    """What to ask of a solver. It stops once the bound is within `gap` of its solution, or reaches `target`."""

    gap: float
    """In money."""
    target: float = math.inf
    start: tuple[tuple[Any, float], ...] = ()
    """Variables with their values in a known plan."""
    is_enough: Callable[[], bool] = lambda: False
    """Asked now and then, by solvers that can. It must not go by the clock."""
    on_bound: Callable[[float], None] = lambda bound: None
    on_solution: Callable[[], None] | None = None
    """Called with each better solution loaded, by solvers that can."""
    nodes: int | None = None
    """A limit on the branching nodes. It marks a MILP that only looks for a solution."""
    seed: int = 0
    searching: bool = True
    """False if a good plan is known, so that the solver should spend its time on the bound."""


@dataclass(frozen=True)
class Answer:
    """What a solver has found, in money."""

    objective: float | None = None
    """The cost of its solution, which has been loaded into the model's variables; None if it has none."""
    bound: float = -math.inf
    """inf if the model is proven infeasible."""


INFEASIBLE = Answer(bound=math.inf)


class _Rows(NamedTuple):
    """Constraints as a compressed sparse matrix by rows, with their limits."""

    starts: list[int]
    columns: list[int]
    values: list[float]
    low: list[float]
    high: list[float]


class Program:
    """A Pyomo model's copy in HiGHS. Constraints may be added to the model between solves."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self.highs = highspy.Highs()
        self.highs.silent()
        # At its default of 1e-9, presolve drops terms that matter, and has been seen to cut off the optimum.
        self.highs.setOptionValue("small_matrix_value", 1e-12)
        # A restart presolves again: one small model lost its optimum so with 6 of 14 seeds.
        self.highs.setOptionValue("mip_allow_restart", False)
        self.variables: list[Any] = []
        """The Pyomo variable of each column."""
        self._columns: dict[int, int] = {}
        """By the id of a variable."""
        self._rows_read: dict[str, int] = {}
        """How many constraints of each Pyomo component have been read."""
        self._contradictory = False
        self.scale = 0.0
        """Money per unit of HiGHS's objective; 0 until the model has been read."""

    def column(self, variable: Any) -> int:
        """Return the column of a Pyomo variable. A new one gets the next, and reaches HiGHS with the next `update`."""
        if id(variable) not in self._columns:
            self._columns[id(variable)] = len(self.variables)
            self.variables.append(variable)
        return self._columns[id(variable)]

    def update(self) -> None:
        """Pass on the variables and constraints that are new, and the objective the first time."""
        is_first = not self.scale
        n_known = self.highs.getNumCol()
        rows = self._read_new_rows()
        if is_first:
            objective = active_objective(self._model)
            cost = _linear(objective.expr, objective)
            priced = np.array([self.column(variable) for variable in cost.linear_vars], np.int32)
            for variable in self._model.component_data_objects(pyo.Var):
                self.column(variable)
        bounds = [
            (variable.value, variable.value) if variable.fixed else variable.bounds
            for variable in self.variables[n_known:]
        ]
        low, high = np.array(bounds, float).reshape(-1, 2).T
        self.highs.addVars(
            len(bounds), np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
        )
        self.highs.addRows(
            len(rows.starts), rows.low, rows.high, len(rows.columns), rows.starts, rows.columns, rows.values
        )
        if is_first:
            self.scale = max(np.abs(cost.linear_coefs).max(initial=0), 1e-3) / _LARGEST_COST
            self.highs.changeColsCost(len(priced), priced, np.array(cost.linear_coefs) / self.scale)
            self.highs.changeObjectiveOffset(cost.constant / self.scale)

    def _read_new_rows(self) -> _Rows:
        rows = _Rows([], [], [], [], [])
        for component in self._model.component_objects(pyo.Constraint, active=True):
            unread = itertools.islice(component.values(), self._rows_read.get(component.name, 0), None)
            self._rows_read[component.name] = len(component)
            for constraint in unread:
                if not constraint.active:
                    continue
                meter.count(_WORK_PER_ROW)
                if not self.scale and len(rows.starts) % _ROWS_PER_CHECKPOINT == 0:
                    meter.checkpoint()
                low, body, high = constraint.to_bounded_expression(evaluate_bounds=True)
                terms = _linear(body, constraint)
                low = -math.inf if low is None else low - terms.constant
                high = math.inf if high is None else high - terms.constant
                if not terms.linear_vars:
                    self._contradictory |= low > 1e-7 or high < -1e-7
                    continue
                rows.starts.append(len(rows.columns))
                rows.columns.extend(map(self.column, terms.linear_vars))
                rows.values.extend(terms.linear_coefs)
                rows.low.append(low)
                rows.high.append(high)
        return rows

    def add_cost(self, variable: Any, price: float) -> None:
        """Add a new variable to the model's objective, here too if that has been read already."""
        objective = active_objective(self._model)
        objective.set_value(objective.expr + price * variable)
        if self.scale:
            column = self.column(variable)
            self.update()
            self.highs.changeColCost(column, price / self.scale)

    def set_integrality(self, integer: bool) -> bool:
        """Declare the integer variables as such or as continuous, and return whether any is integer now."""
        columns = np.array(
            [column for column, variable in enumerate(self.variables) if variable.is_integer()], np.int32
        )
        self.highs.changeColsIntegrality(len(columns), columns, np.full(len(columns), integer, np.uint8))
        return integer and len(columns) > 0

    def is_contradictory(self) -> bool:
        """Return whether a constraint without variables is broken, after an `update`."""
        self.update()
        return self._contradictory

    def solve(self, request: Request, relax: bool = False) -> Answer:
        """Solve the model, or with `relax` its continuous relaxation."""
        if self.is_contradictory():
            return INFEASIBLE
        highs = self.highs
        is_mip = self.set_integrality(not relax)
        set_options(
            highs,
            parallel="off",
            mip_rel_gap=0.0,
            mip_abs_gap=max(request.gap / self.scale, 1e-6),
            mip_max_nodes=highspy.kHighsIInf if request.nodes is None else request.nodes,
            random_seed=request.seed,
            mip_heuristic_effort=0.05 if request.searching else 0.0,
            mip_heuristic_run_rins=request.searching,
            mip_heuristic_run_rens=request.searching,
            mip_heuristic_run_root_reduced_cost=request.searching,
            mip_heuristic_run_feasibility_jump=request.searching,
        )
        status, info = self._run_until_trusted(request, is_mip)
        if status == _Status.kInfeasible:
            return INFEASIBLE
        is_cut_short = is_mip and status in (_Status.kInterrupt, _Status.kSolutionLimit)
        if status != _Status.kOptimal and not is_cut_short:
            return Answer()
        objective = info.objective_function_value * self.scale
        bound = info.mip_dual_bound * self.scale if is_mip else objective
        if info.primal_solution_status != highspy.kSolutionStatusFeasible:
            return Answer(bound=bound if math.isfinite(bound) else -math.inf)
        self.load(highs.getSolution().col_value)
        return Answer(objective, bound)

    def _run_until_trusted(self, request: Request, is_mip: bool) -> tuple[Any, Any]:
        """Solve with safer and safer settings until the verdict can be trusted, and return HiGHS's status and info.

        Presolve cuts off the optimum of about one small MILP in a hundred, so one that is to prove a bound goes
        without. It also calls feasible models infeasible, so that verdict needs a second opinion. Where the simplex
        method cannot give one, the interior-point method may.
        """
        highs = self.highs
        attempts = [("choose", "choose"), ("off", "choose"), ("off", "ipm")]
        if is_mip and request.nodes is None:
            attempts = attempts[1:]
        for presolve, solver in attempts:
            set_options(highs, presolve=presolve, solver=solver)
            if is_mip:
                self._start_from(request.start)
            self._run(request, is_mip)
            status, info = highs.getModelStatus(), highs.getInfo()
            has_failed = status in (_Status.kSolveError, _Status.kUnknown, _Status.kIterationLimit)
            is_suspect = presolve != "off" and status in (_Status.kInfeasible, _Status.kUnboundedOrInfeasible)
            if not (has_failed or is_suspect) or (is_mip and presolve == "off"):
                break
            highs.clearSolver()
        return status, info

    def _start_from(self, start: tuple[tuple[Any, float], ...]) -> None:
        """Give HiGHS a start with every integer, or none at all.

        It completes any other, such as the last LP's solution, by a smaller MILP, and reports the bounds of that as
        if they were the model's.
        """
        self.highs.clearSolver()
        values = {self.column(variable): number for variable, number in start}
        if values and all(
            column in values for column, variable in enumerate(self.variables) if variable.is_integer()
        ):
            self.highs.setSolution(
                len(values), np.array(list(values), np.int32), np.array(list(values.values()), float)
            )

    def load(self, values: Any) -> None:
        """Set the Pyomo variables to these values of the columns."""
        meter.count(_WORK_PER_VARIABLE * len(self.variables))
        for variable, number in zip(self.variables, values, strict=True):
            variable.set_value(number, skip_validation=True)

    def _run(self, request: Request, is_mip: bool) -> None:
        """Run HiGHS once, with the request's callbacks."""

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
    """Return the linear terms of an expression, or refuse the constraint or objective that is its `owner`."""
    terms = generate_standard_repn(expression, quadratic=False)
    if terms.nonlinear_expr is not None:
        raise InvalidInput(f"model: {owner.name} is not linear, which this solver needs.")
    return terms
