"""The model's continuous relaxation with the exact cones, solved by Clarabel's interior point method.

Feeders are long chains, on which the simplex method crawls and a sparse factorisation is quick. The bound is taken
from the dual solution, by weak duality, with a deduction for what that lacks of being feasible.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import clarabel
import numpy as np
import scipy.sparse
from pyomo.repn import generate_standard_repn

from pp_expansion.core import meter
from pp_expansion.solve.formulation.highs import Program
from pp_expansion.solve.formulation.parts import Model, is_number

_WORK_PER_FLOW = 100
"""Work of reading a flow's cone."""
_ITERATION_WORK_PER_ENTRY = 0.5
"""Work of one iteration, for each entry of the matrix."""
_DEVICE_WEIGHT = 0.1
"""In branching, what is on no edge counts with this share of its cost: a device has a twin at the next bus."""
_TOLERANCE = 1e-7
"""Clarabel's tolerance on the duality gap and on feasibility."""


@dataclass(frozen=True)
class ConicSolution:
    """The solution of the relaxation with each column between `low` and `high`."""

    low: np.ndarray
    high: np.ndarray
    bound: float
    """inf if it is infeasible, and -inf if the solver gave up."""
    solution: np.ndarray = field(default_factory=lambda: np.zeros(0))


class ConicRelaxation:
    """The relaxation of a model as it is at this object's creation, which should be before any tangents."""

    def __init__(self, model: Model, program: Program) -> None:
        self._program = program
        self.is_contradictory = model.is_contradictory or program.is_contradictory()
        lp = program.highs.getLp()
        layout = scipy.sparse.csc_array if lp.a_matrix_.format_.name == "kColwise" else scipy.sparse.csr_array
        entries = (lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_)
        rows = layout(entries, shape=(lp.num_row_, lp.num_col_)).tocsr()
        low, high = np.array(lp.row_lower_), np.array(lp.row_upper_)
        equal = low == high
        above, below = np.isfinite(low) & ~equal, np.isfinite(high) & ~equal
        # Clarabel takes blocks (A, b), and keeps b - A @ x in a cone: at 0, not negative, or of second order.
        self._equations = rows[equal], low[equal]
        self._inequalities = scipy.sparse.vstack([rows[below], -rows[above]]), np.r_[high[below], -low[above]]
        self._low, self._high = np.array(lp.col_lower_), np.array(lp.col_upper_)
        self._cost = np.array(lp.col_cost_)
        self._offset = lp.offset_

        all_units = [units for stage in model.units for units in stage]
        self.investments = np.array(
            [program.column(units) for units in all_units if not is_number(units)], int
        )
        """The columns of the investments that are to be decided."""
        on_edge = np.tile(model.problem.investments["edge"] >= 0, model.problem.n_stages)
        weights = np.where(on_edge[[not is_number(units) for units in all_units]], 1, _DEVICE_WEIGHT)
        self.prices = np.abs(self._cost[self.investments]) * program.scale * weights
        """What a unit of each of those investments is worth branching on."""
        self._cones = _cone_block(model, program, lp.num_col_)

    def solve(self, low: np.ndarray | None = None, high: np.ndarray | None = None) -> ConicSolution:
        """Solve the relaxation within these bounds of the columns, or else within the model's."""
        low = self._low if low is None else low
        high = self._high if high is None else high
        if self.is_contradictory:
            return ConicSolution(low, high, math.inf)
        identity = scipy.sparse.eye_array(len(low), format="csr")
        fixed = low == high
        above, below = np.isfinite(low) & ~fixed, np.isfinite(high) & ~fixed
        blocks = [
            self._equations,
            (identity[fixed], low[fixed]),
            self._inequalities,
            (-identity[above], -low[above]),
            (identity[below], high[below]),
            self._cones,
        ]
        sizes = [len(limits) for _, limits in blocks]
        cones = [clarabel.ZeroConeT(sum(sizes[:2])), clarabel.NonnegativeConeT(sum(sizes[2:5]))]
        cones += [clarabel.SecondOrderConeT(4)] * (sizes[5] // 4)
        matrix = scipy.sparse.csc_matrix(scipy.sparse.vstack([rows for rows, _ in blocks]))
        limits = np.concatenate([limits for _, limits in blocks])

        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.max_threads = 1
        settings.direct_solve_method = "qdldl"
        settings.tol_gap_rel = settings.tol_gap_abs = settings.tol_feas = _TOLERANCE
        solver = clarabel.DefaultSolver(
            scipy.sparse.csc_matrix((len(low),) * 2), self._cost, matrix, limits, cones, settings
        )

        def must_stop(_: object) -> bool:
            meter.count(_ITERATION_WORK_PER_ENTRY * matrix.nnz)
            return meter.must_stop()

        solver.set_termination_callback(must_stop)
        solved = solver.solve()
        meter.checkpoint()
        if solved.status == clarabel.SolverStatus.PrimalInfeasible:
            return ConicSolution(low, high, math.inf)
        if solved.status not in (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved):
            return ConicSolution(low, high, -math.inf)
        solution, duals = np.array(solved.x), np.array(solved.z)
        # What the duals miss of feasibility is charged at the widest that each variable can be.
        width = np.where(np.isfinite(high - low), np.maximum(np.abs(low), np.abs(high)), np.abs(solution) + 1)
        bound = -limits @ duals - np.abs(self._cost + matrix.T @ duals) @ width
        bound = float((bound + self._offset) * self._program.scale)
        return ConicSolution(low, high, bound if math.isfinite(bound) else -math.inf, solution)


def _cone_block(model: Model, program: Program, n_columns: int) -> tuple[Any, np.ndarray]:
    """Return four rows for each flow: l·w >= P² + Q² is the second-order cone |(l - w, 2P, 2Q)| <= l + w."""
    # Pyomo keeps `quadratic` in a global, so all threads must ask for the same.
    terms = [
        generate_standard_repn(term, quadratic=False)
        for flow in model.flows
        for term in (flow.l, flow.w, flow.P, flow.Q)
    ]
    meter.count(_WORK_PER_FLOW * len(model.flows))
    columns = [program.column(variable) for term in terms for variable in term.linear_vars]
    factors = [factor for term in terms for factor in term.linear_coefs]
    starts = np.cumsum([0, *(len(term.linear_vars) for term in terms)])
    quantities = scipy.sparse.csr_array((factors, columns, starts), shape=(len(terms), n_columns))
    of_one_flow = [[1, 1, 0, 0], [1, -1, 0, 0], [0, 0, 2, 0], [0, 0, 0, 2]]
    to_cones = scipy.sparse.kron(scipy.sparse.eye_array(len(model.flows)), of_one_flow)
    return -to_cones @ quantities, to_cones @ np.array([term.constant for term in terms], float)
