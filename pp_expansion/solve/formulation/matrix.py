"""Linear and mixed-integer programs that are given as arrays, which are far quicker to build than a Pyomo model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import highspy
import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from pp_expansion.core import meter
from pp_expansion.solve.formulation.highs import run_highs, set_options

_MEDIAN_COST = 1e3
"""An objective is scaled so that HiGHS sees this as the median of its coefficients that are not 0."""
_LEAST_WEIGHT = 1e-7
"""A smaller weight is left out of a row that is added."""
_INTERIOR_WORK_PER_ENTRY = 0.1
"""Work for each entry of the matrix in an iteration of the interior-point method."""
_INTERIOR_WORK_PER_ROW = 1.0
"""Work for each row in an iteration of the interior-point method."""


def row_limits(limits: Sequence[Any], heights: Sequence[int]) -> np.ndarray:
    """Return one limit for each row, given a number or an array for each block of rows with these heights."""
    return np.concatenate(
        [np.broadcast_to(limit, height) for limit, height in zip(limits, heights, strict=True)]
    )


class Solution(NamedTuple):
    """A solution of a `Matrix`."""

    values: np.ndarray
    """(columns,)"""
    prices: np.ndarray
    """(rows,) the dual prices, if no column is integer: what a higher limit would cost."""


@dataclass(frozen=True)
class Matrix:
    """Minimise cost @ x, with low <= x <= high and row_low <= rows @ x <= row_high."""

    cost: np.ndarray
    low: np.ndarray
    high: np.ndarray
    rows: scipy.sparse.csr_array
    row_low: np.ndarray
    row_high: np.ndarray

    def solve(
        self, integer: np.ndarray | None = None, gap: float = 0.0, most_nodes: int = 1
    ) -> Solution | None:
        """Return a solution, or None if none is found.

        With a mask of `integer` columns it looks for one within `gap` in money, in so many branching nodes, and proves
        nothing.
        """
        highs, scale = self.to_highs(integer, gap, most_nodes)
        run_highs(highs, is_mip=integer is not None)
        has_stalled = highs.getModelStatus() == highspy.HighsModelStatus.kIterationLimit
        if has_stalled or highs.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
            return None
        solution = highs.getSolution()
        return Solution(np.array(solution.col_value), np.array(solution.row_dual) * scale)

    def is_infeasible(self, integer: np.ndarray, most_nodes: int) -> bool:
        """Return whether the program is proven infeasible within so many branching nodes.

        Presolve has called feasible models infeasible, so it is off.
        """
        highs = self.to_highs(integer, 0.0, most_nodes)[0]
        highs.setOptionValue("presolve", "off")
        run_highs(highs, is_mip=True, is_enough=lambda bound: False)
        return bool(highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible)

    def to_highs(self, integer: np.ndarray | None, gap: float, most_nodes: int) -> tuple[Any, float]:
        """Return HiGHS with this program, and the money per unit of its objective."""
        median = np.median(np.abs(self.cost[self.cost != 0])) if self.cost.any() else 0
        scale = max(median, 1e-9) / _MEDIAN_COST
        highs = highspy.Highs()
        highs.silent()
        set_options(
            highs,
            parallel="off",
            mip_rel_gap=0.0,
            mip_abs_gap=gap / scale,
            mip_max_nodes=most_nodes,
            mip_allow_restart=False,
            mip_heuristic_run_feasibility_jump=False,
        )
        rows = self.rows
        columns = np.arange(len(self.cost), dtype=np.int32)
        highs.addVars(len(columns), self.low, self.high)
        highs.changeColsCost(len(columns), columns, self.cost / scale)
        highs.addRows(
            rows.shape[0], self.row_low, self.row_high, rows.nnz, rows.indptr[:-1], rows.indices, rows.data
        )
        if integer is not None:
            highs.changeColsIntegrality(len(columns), columns, integer.astype(np.uint8))
        return highs, scale

    def pieces(self, free: np.ndarray, values: np.ndarray) -> list[tuple[np.ndarray, Matrix]]:
        """Hold the columns that are not `free` at their values, and return the independent programs that are left.

        Each comes with the numbers of its columns.
        """
        free_columns = np.flatnonzero(free)
        held = self.rows @ np.where(free, 0, values)
        free_rows = self.rows[:, free_columns]
        graph = scipy.sparse.block_array([[None, free_rows], [free_rows.T, None]])
        labels = connected_components(graph, directed=False)[1]
        row_labels, column_labels = np.split(labels, [free_rows.shape[0]])
        pieces = []
        for label in np.unique(column_labels):
            rows = np.flatnonzero(row_labels == label)
            among_free = np.flatnonzero(column_labels == label)
            columns = free_columns[among_free]
            piece = Matrix(
                cost=self.cost[columns],
                low=self.low[columns],
                high=self.high[columns],
                rows=free_rows[rows][:, among_free],
                row_low=self.row_low[rows] - held[rows],
                row_high=self.row_high[rows] - held[rows],
            )
            pieces.append((columns, piece))
        return pieces

    def key(self) -> bytes:
        """Return a key that is the same for programs that differ only by rounding."""
        numbers = self.cost, self.low, self.high, self.rows.data, self.row_low, self.row_high
        return np.concatenate(numbers).astype(np.float32).tobytes() + self.rows.indices.tobytes()


class GrowingProgram:
    """A program that gains rows between its solves, to raise its bound. Columns with an upper limit are integer."""

    def __init__(self, matrix: Matrix) -> None:
        self._highs, self._scale = matrix.to_highs(None, 0.0, 1)
        self._integer = np.flatnonzero(np.isfinite(matrix.high)).astype(np.int32)

    def add_row(self, columns: np.ndarray, weights: np.ndarray, least: float) -> None:
        """Require weights @ x[columns] >= least. HiGHS would drop a tiny weight, so that comes off the limit."""
        is_tiny = weights < _LEAST_WEIGHT
        kept = columns[~is_tiny].astype(np.int32)
        self._highs.addRow(least - weights[is_tiny].sum(), np.inf, len(kept), kept, weights[~is_tiny])

    def relax(self) -> tuple[float, np.ndarray | None]:
        """Return the least cost of the continuous relaxation, and its values; or -inf and None."""
        run_highs(self._highs, is_mip=False)
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return -np.inf, None
        return self._highs.getObjectiveValue() * self._scale, np.array(self._highs.getSolution().col_value)

    def close(self, gap: float, most_nodes: int) -> tuple[float, np.ndarray | None]:
        """Return a bound or -inf, and the best integer solution or None. `relax` cannot be used afterwards."""
        highs = self._highs
        highs.changeColsIntegrality(len(self._integer), self._integer, np.ones(len(self._integer), np.uint8))
        set_options(highs, mip_abs_gap=gap / self._scale, mip_max_nodes=most_nodes)
        run_highs(highs, is_mip=True, is_enough=lambda bound: False)
        info = highs.getInfo()
        if info.primal_solution_status != highspy.kSolutionStatusFeasible:
            return -np.inf, None
        return info.mip_dual_bound * self._scale, np.array(highs.getSolution().col_value)


def solve_by_interior_point(
    costs: np.ndarray, bounds: np.ndarray, matrix: scipy.sparse.csc_array, limits: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the variables and the rows' multipliers at the least cost, or None if that fails.

    An interior-point method without crossover gives multipliers that lie well inside the optimal ones. The simplex
    method is the fallback. `bounds` and `limits` are (2, variables) and (2, rows). The multiplier of an upper limit
    is not negative.
    """
    program = highspy.HighsLp()
    program.num_row_, program.num_col_ = matrix.shape
    program.col_cost_ = costs
    program.col_lower_, program.col_upper_ = bounds
    program.row_lower_, program.row_upper_ = limits
    program.a_matrix_.start_, program.a_matrix_.index_ = matrix.indptr, matrix.indices
    program.a_matrix_.value_ = matrix.data
    for solver in ("ipx", "simplex"):
        highs = highspy.Highs()
        highs.silent()
        set_options(highs, solver=solver, run_crossover="off", ipm_optimality_tolerance=1e-4, presolve="off")
        highs.passModel(program)
        run_highs(highs, is_mip=False)
        info, solution = highs.getInfo(), highs.getSolution()
        work_per_iteration = _INTERIOR_WORK_PER_ENTRY * matrix.nnz + _INTERIOR_WORK_PER_ROW * matrix.shape[0]
        meter.count(work_per_iteration * info.ipm_iteration_count)
        is_near = info.max_primal_infeasibility < 1e-3 and info.primal_dual_objective_error < 1e-2
        if solution.value_valid and solution.dual_valid and is_near:
            return np.array(solution.col_value), -np.array(solution.row_dual)
    return None
