"""Linear programs that are given as arrays, which is far quicker to build than a Pyomo model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import highspy
import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from pp_expansion.solve.formulation.running import run_highs

_COST_SCALE = 1e3
"""The largest cost, as HiGHS sees it."""
_LEAST_WEIGHT = 1e-7


class Solution(NamedTuple):
    values: np.ndarray
    prices: np.ndarray
    """Of the rows, if no column is whole: what a higher limit would cost."""


@dataclass(frozen=True)
class Matrix:
    """Minimise cost @ x, with low <= x <= high and row_low <= rows @ x <= row_high."""

    cost: np.ndarray
    low: np.ndarray
    high: np.ndarray
    rows: scipy.sparse.csr_array
    row_low: np.ndarray
    row_high: np.ndarray

    def solve(self, whole: np.ndarray | None = None, gap: float = 0.0, nodes: int = 1) -> Solution | None:
        """With `whole` columns it looks for a solution within `gap` in money, in so many nodes, and proves nothing."""
        highs, scale = self.loaded(whole, gap, nodes)
        run_highs(highs, is_mip=whole is not None)
        if highs.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
            return None
        found = highs.getSolution()
        return Solution(np.array(found.col_value), np.array(found.row_dual) * scale)

    def is_infeasible(self, whole: np.ndarray, nodes: int) -> bool:
        """Whether that can be proven in so many nodes. Presolve has called feasible models infeasible, so it is off."""
        highs = self.loaded(whole, 0.0, nodes)[0]
        highs.setOptionValue("presolve", "off")
        run_highs(highs, True, lambda bound: False)
        return bool(highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible)

    def loaded(self, whole: np.ndarray | None, gap: float, nodes: int) -> tuple[Any, float]:
        """Return HiGHS with this program, and the money per unit of its objective."""
        highs, rows = highspy.Highs(), self.rows
        scale = (
            max(np.median(np.abs(self.cost[self.cost != 0])) if self.cost.any() else 0, 1e-9) / _COST_SCALE
        )
        highs.silent()
        options = {
            "parallel": "off",
            "mip_rel_gap": 0.0,
            "mip_abs_gap": gap / scale,
            "mip_max_nodes": nodes,
            "mip_allow_restart": False,
            "mip_heuristic_run_feasibility_jump": False,
        }
        for name, setting in options.items():
            highs.setOptionValue(name, setting)
        columns = np.arange(len(self.cost), dtype=np.int32)
        highs.addVars(len(columns), self.low, self.high)
        highs.changeColsCost(len(columns), columns, self.cost / scale)
        highs.addRows(
            rows.shape[0], self.row_low, self.row_high, rows.nnz, rows.indptr[:-1], rows.indices, rows.data
        )
        if whole is not None:
            highs.changeColsIntegrality(len(columns), columns, whole.astype(np.uint8))
        return highs, scale

    def pieces(self, free: np.ndarray, values: np.ndarray) -> list[tuple[np.ndarray, Matrix]]:
        """Hold the columns that are not `free` at their values, and return what falls apart, with its columns."""
        columns, held = np.flatnonzero(free), self.rows @ np.where(free, 0, values)
        rows = self.rows[:, columns]
        links = scipy.sparse.block_array([[None, rows], [rows.T, None]])
        of_rows, of_columns = np.split(connected_components(links, directed=False)[1], [rows.shape[0]])
        found = []
        for label in np.unique(of_columns):
            at, own = np.flatnonzero(of_rows == label), np.flatnonzero(of_columns == label)
            limits = self.row_low[at] - held[at], self.row_high[at] - held[at]
            part = columns[own]
            found.append(
                (part, Matrix(self.cost[part], self.low[part], self.high[part], rows[at][:, own], *limits))
            )
        return found

    def key(self) -> bytes:
        """The same for programs that differ only by rounding."""
        numbers = self.cost, self.low, self.high, self.rows.data, self.row_low, self.row_high
        return np.concatenate(numbers).astype(np.float32).tobytes() + self.rows.indices.tobytes()


class GrowingProgram:
    """A program that gains rows between its solves, to raise its bound. Columns with an upper limit are whole."""

    def __init__(self, matrix: Matrix) -> None:
        self._highs, self._scale = matrix.loaded(None, 0.0, 1)
        self._whole = np.flatnonzero(np.isfinite(matrix.high)).astype(np.int32)

    def add_row(self, columns: np.ndarray, weights: np.ndarray, least: float) -> None:
        """HiGHS would drop a tiny weight, so what it could add comes off the limit."""
        is_tiny = weights < _LEAST_WEIGHT
        kept = columns[~is_tiny].astype(np.int32)
        self._highs.addRow(least - weights[is_tiny].sum(), np.inf, len(kept), kept, weights[~is_tiny])

    def relax(self) -> tuple[float, np.ndarray | None]:
        """Return the least cost if nothing need be whole, and its values; or -inf and None."""
        run_highs(self._highs, is_mip=False)
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return -np.inf, None
        return self._highs.getObjectiveValue() * self._scale, np.array(self._highs.getSolution().col_value)

    def close(self, gap: float, nodes: int) -> tuple[float, np.ndarray | None]:
        """Return a bound or -inf, and the best whole values if there are any. It cannot be relaxed afterwards."""
        highs = self._highs
        highs.changeColsIntegrality(len(self._whole), self._whole, np.ones(len(self._whole), np.uint8))
        options = {"mip_abs_gap": gap / self._scale, "mip_max_nodes": nodes}
        for name, setting in options.items():
            highs.setOptionValue(name, setting)
        run_highs(highs, True, lambda bound: False)
        found = highs.getInfo()
        if found.primal_solution_status != highspy.kSolutionStatusFeasible:
            return -np.inf, None
        return found.mip_dual_bound * self._scale, np.array(highs.getSolution().col_value)
