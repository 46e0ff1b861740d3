"""The model's continuous relaxation with the exact cones, solved by Clarabel's interior point method.

Feeders are long chains, on which the simplex method crawls and a sparse factorisation is quick.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import clarabel
import numpy as np
import scipy.sparse
from pyomo.repn import generate_standard_repn

from pp_expansion.core import meter
from pp_expansion.solve.formulation.highs import Program
from pp_expansion.solve.formulation.parts import Model, is_number

_WORK_PER_FLOW, _ITERATION_PER_ENTRY = 100, 0.5
"""Work of reading a cone, and of one iteration for each entry of the matrix."""


@dataclass(frozen=True)
class Relaxed:
    """The relaxation within a range of each column."""

    low: np.ndarray
    high: np.ndarray
    bound: float
    """inf if it is infeasible, and -inf if the solver gave up."""
    solution: np.ndarray = field(default_factory=lambda: np.zeros(0))


class Relaxation:
    """Takes the model's rows as they are at its creation, which should be before any tangents."""

    def __init__(self, model: Model, program: Program) -> None:
        self._program, self.is_contradictory = program, model.is_contradictory or program.is_contradictory()
        lp = program.highs.getLp()
        layout = scipy.sparse.csc_array if lp.a_matrix_.format_.name == "kColwise" else scipy.sparse.csr_array
        entries = (lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_)
        rows = layout(entries, shape=(lp.num_row_, lp.num_col_)).tocsr()
        low, high = np.array(lp.row_lower_), np.array(lp.row_upper_)
        equal = low == high
        above, below = np.isfinite(low) & ~equal, np.isfinite(high) & ~equal
        self._equal = rows[equal], low[equal]
        self._less = scipy.sparse.vstack([rows[below], -rows[above]]), np.r_[high[below], -low[above]]
        self._low, self._high = np.array(lp.col_lower_), np.array(lp.col_upper_)
        self._cost, self._offset = np.array(lp.col_cost_), lp.offset_
        owned = [units for stage in model.units for units in stage if not is_number(units)]
        self.investments = np.array([program.column(units) for units in owned], int)
        on_edge = np.tile(model.problem.investments["edge"] >= 0, model.problem.n_stages)
        is_wire = on_edge[[not is_number(units) for stage in model.units for units in stage]]
        self.prices = np.abs(self._cost[self.investments]) * program.scale * np.where(is_wire, 1, 0.1)
        """What a unit of each is worth branching on. A device counts less, having a twin at the next bus."""

        # l·w >= P² + Q² is the second-order cone |(l - w, 2P, 2Q)| <= l + w.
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
        turn = scipy.sparse.kron(
            scipy.sparse.eye_array(len(model.flows)),
            [[1, 1, 0, 0], [1, -1, 0, 0], [0, 0, 2, 0], [0, 0, 0, 2]],
        )
        quantities = scipy.sparse.csr_array((factors, columns, starts), shape=(len(terms), lp.num_col_))
        self._cones = -turn @ quantities, turn @ np.array([term.constant for term in terms], float)

    def solve(self, low: np.ndarray | None = None, high: np.ndarray | None = None) -> Relaxed:
        low, high = self._low if low is None else low, self._high if high is None else high
        if self.is_contradictory:
            return Relaxed(low, high, math.inf)
        identity, fixed = scipy.sparse.eye_array(len(low), format="csr"), low == high
        above, below = np.isfinite(low) & ~fixed, np.isfinite(high) & ~fixed
        blocks = [
            self._equal,
            (identity[fixed], low[fixed]),
            self._less,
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
        settings.verbose, settings.max_threads, settings.direct_solve_method = False, 1, "qdldl"
        settings.tol_gap_rel, settings.tol_gap_abs, settings.tol_feas = 1e-7, 1e-7, 1e-7
        solver = clarabel.DefaultSolver(
            scipy.sparse.csc_matrix((len(low),) * 2), self._cost, matrix, limits, cones, settings
        )

        def must_stop(_: object) -> bool:
            meter.count(_ITERATION_PER_ENTRY * matrix.nnz)
            return meter.must_stop()

        solver.set_termination_callback(must_stop)
        solved = solver.solve()
        meter.checkpoint()
        if solved.status == clarabel.SolverStatus.PrimalInfeasible:
            return Relaxed(low, high, math.inf)
        if solved.status not in (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved):
            return Relaxed(low, high, -math.inf)
        solution, duals = np.array(solved.x), np.array(solved.z)
        # What the duals miss of feasibility is charged at the widest that each variable can be.
        width = np.where(np.isfinite(high - low), np.maximum(np.abs(low), np.abs(high)), np.abs(solution) + 1)
        bound = -limits @ duals - np.abs(self._cost + matrix.T @ duals) @ width
        bound = float((bound + self._offset) * self._program.scale)
        return Relaxed(low, high, bound if math.isfinite(bound) else -math.inf, solution)
