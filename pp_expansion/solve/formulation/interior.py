"""Solves a linear program for duals that lie well inside the optimal ones."""

from __future__ import annotations

import highspy
import numpy as np
import scipy.sparse

from pp_expansion.core import meter
from pp_expansion.solve.formulation.running import run_highs

_WORK_PER_ENTRY, _WORK_PER_ROW = 0.1, 1.0
"""In each iteration."""


def solve_from_inside(
    costs: np.ndarray, bounds: np.ndarray, matrix: scipy.sparse.csc_array, limits: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the variables and the rows' multipliers at the least cost, or None if that fails.

    `bounds` and `limits` are (2, variables) and (2, rows). The multiplier of an upper limit is not negative.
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
        options = {
            "solver": solver,
            "run_crossover": "off",
            "ipm_optimality_tolerance": 1e-4,
            "presolve": "off",
        }
        for name, setting in options.items():
            highs.setOptionValue(name, setting)
        highs.passModel(program)
        run_highs(highs, is_mip=False)
        info, solution = highs.getInfo(), highs.getSolution()
        meter.count(
            (_WORK_PER_ENTRY * matrix.nnz + _WORK_PER_ROW * matrix.shape[0]) * info.ipm_iteration_count
        )
        is_near = info.max_primal_infeasibility < 1e-3 and info.primal_dual_objective_error < 1e-2
        if solution.value_valid and solution.dual_valid and is_near:
            return np.array(solution.col_value), -np.array(solution.row_dual)
    return None
