"""Exact sizing: the best sizes and years of all edges at once, for a plan's switch states.

The moves of the search size one edge at a time, and so miss upgrades that pay only together. `ExactSizing` solves the
program of `sizing_model.py` instead: first its relaxation, adding voltage rows as they break, and then in whole
numbers from the infeed outwards. Once the backbone is fixed, the program falls apart into a small MILP for each branch.

That result holds to first order at the flows that it starts from. `RepeatedSizing` repeats it at the new flows until
the cost settles.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np

from pp_expansion.core import meter, threads
from pp_expansion.flow.data import LARGE_GRID
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.model.plan import Decision, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.solve.formulation.matrix import Matrix, Solution
from pp_expansion.solve.run import Run
from pp_expansion.solve.search.sizing_model import SizingModel, VoltageRow

_LEVELS = (np.inf, 10_000, LARGE_GRID + 1, 0)
"""Edges are fixed in levels, by the nodes that they feed: those that join substations, the backbone, the branches."""
_MOST_ROW_ROUNDS = 12
"""How often rows are added to the relaxation, and in each level."""
_MOST_BRANCHING_NODES = 200
"""The most nodes of the branch and bound in one MILP."""
_MILP_GAP = 2e-3
"""The gap of each MILP, as a share of the cost of its integer columns in the relaxation."""
_TOLERANCE = 1e-6
"""By so much a whole number or a row may be missed."""
_MOST_REPEATS = 4
"""How often the sizing is done at new flows."""
_STEADY_COST = 0.01
"""The repeats end once one moves the cost by no more than this share."""
_NEARLY_VALID = 1.0
"""With this violation or more, a plan is sized again before it is mended."""


def can_be_sized(problem: Problem) -> bool:
    """Whether exact sizing has any edge to size. It knows balanced flows down trees, and leaves the rest as it is."""
    if problem.unbalance.size or problem.limits_faults:
        return False
    edges = problem.edges
    has_choice = (edges["stop"] - edges["first"] > 1) & ~edges["may_loop"] & ~problem.unusual_edges
    return bool(has_choice.any())


def can_all_be_sized(problem: Problem) -> bool:
    """Whether exact sizing has an edge to size, and must leave none to the moves."""
    return problem.is_plain and can_be_sized(problem)


class ExactSizing:
    """Sizes plans in the cases of one PowerFlow. It keeps the voltage rows that have mattered, for the next plan."""

    def __init__(self, run: Run, flow: PowerFlow) -> None:
        self.flow = flow
        self._run = run
        self._limits: list[VoltageRow] = []

    def size(self, plan: Plan, with_generators: bool = False) -> Decision:
        """Return the plan's Decision with the sizes that are best to first order at its flows."""
        model = self._model(plan, with_generators)
        values, _ = self._relax(model)
        for most_fed, least_fed in pairwise(_LEVELS):
            if least_fed <= len(self.flow.problem.nodes):
                values = self._fix_level(model, values, least_fed, most_fed)
        return model.decision(values)

    def limit_prices(self, plan: Plan) -> np.ndarray:
        """Return (P, N) what a higher lower limit on the squared voltage would cost; negative for an upper one."""
        model = self._model(plan, with_generators=False)
        _, dual_prices = self._relax(model)
        return model.limit_prices(self._limits, dual_prices)

    def _model(self, plan: Plan, with_generators: bool) -> SizingModel:
        # A node that this plan does not supply has no voltage.
        self._limits = [row for row in self._limits if np.isfinite(plan.v[row.case, row.node])]
        return SizingModel(self.flow, plan, self._run.tie, with_generators)

    def _add_broken_limits(self, model: SizingModel, values: np.ndarray) -> bool:
        """Make rows of the limits that the values break, and return whether any is new."""
        known = set(self._limits)
        self._limits += [row for row in model.broken_limits(values) if row not in known]
        return len(self._limits) > len(known)

    def _relax(self, model: SizingModel) -> tuple[np.ndarray, np.ndarray]:
        """Return the values of the relaxation, and the dual prices of the limits that it had as rows."""
        values = model.start()
        dual_prices = np.zeros(0)
        for number in range(_MOST_ROW_ROUNDS):
            has_new_rows = self._add_broken_limits(model, values)
            if number > 0 and not has_new_rows:
                break
            meter.checkpoint()
            columns, matrix = model.matrix(self._limits)
            solution = matrix.solve() if len(columns) else None
            if solution is None:
                break
            values = _with_columns(values, columns, solution.values)
            dual_prices = solution.prices[: len(self._limits)]
        return values, dual_prices

    def _fix_level(
        self, model: SizingModel, values: np.ndarray, least_fed: float, most_fed: float
    ) -> np.ndarray:
        """Make the shares of the edges whole that feed from `least_fed` to under `most_fed` nodes.

        The edges that feed more are held, and those that feed fewer stay relaxed. It goes on while new limits break,
        since the next level cannot move the taps of this one.
        """
        forest = model.states[self.flow.problem.n_stages - 1].forest
        # The appended zeros are for the index -1: an edge that feeds no node, and a value that has no edge.
        fed_by_node = np.append(forest.sum_behind(np.ones(len(forest.feeder))), 0)
        fed_by_edge = np.append(fed_by_node[forest.fed], 0)
        solutions: dict[bytes, Solution | None] = {}
        for number in range(_MOST_ROW_ROUNDS):
            if number > 0 and not self._add_broken_limits(model, values):
                break
            meter.checkpoint()
            columns, matrix = model.matrix(self._limits)
            for_slacks = np.zeros(len(self._limits), bool)
            column_values = np.append(values[columns], for_slacks)
            n_fed = np.append(fed_by_edge[model.edges_of(columns)], for_slacks)
            is_integer = np.append(model.is_integer(columns), for_slacks) & (n_fed >= least_fed)
            pieces = matrix.pieces(n_fed < most_fed, column_values)
            self._solve_pieces(pieces, is_integer, column_values, solutions)
            values = _with_columns(values, columns, column_values)
        return values

    def _solve_pieces(
        self,
        pieces: list[tuple[np.ndarray, Matrix]],
        is_integer: np.ndarray,
        column_values: np.ndarray,
        solutions: dict[bytes, Solution | None],
    ) -> None:
        """Solve the independent pieces of a program that are fractional or break a row, and write to `column_values`.

        Equal pieces, such as those of equal branches, are solved once. `solutions` keeps them by their key.
        """
        matrices: dict[bytes, Matrix] = {}
        columns_by_key: dict[bytes, list[np.ndarray]] = {}
        for columns, matrix in pieces:
            piece_values = column_values[columns]
            breaks_row = np.any(matrix.rows @ piece_values < matrix.row_low - _TOLERANCE)
            if breaks_row or _is_fractional(piece_values[is_integer[columns]]):
                key = matrix.key()
                matrices.setdefault(key, matrix)
                columns_by_key.setdefault(key, []).append(columns)
        unsolved = [key for key in matrices if key not in solutions]
        tasks = []
        for key in unsolved:
            columns = columns_by_key[key][0]
            tasks.append(
                partial(self._solve_milp, matrices[key], is_integer[columns], column_values[columns])
            )
        solutions.update(zip(unsolved, threads.side_by_side(tasks), strict=True))
        for key, equal_pieces in columns_by_key.items():
            if solution := solutions[key]:
                column_values[np.array(equal_pieces)] = solution.values

    def _solve_milp(self, matrix: Matrix, is_integer: np.ndarray, relaxed: np.ndarray) -> Solution | None:
        """Solve one piece, to at most a tenth of the run's gap."""
        gap = _MILP_GAP * np.abs(matrix.cost[is_integer]) @ relaxed[is_integer]
        return matrix.solve(is_integer, min(gap, self._run.allowed_gap / 10), _MOST_BRANCHING_NODES)


def _is_fractional(values: np.ndarray) -> bool:
    return bool(np.any(np.abs(values - np.rint(values)) > _TOLERANCE))


def _with_columns(values: np.ndarray, columns: np.ndarray, column_values: np.ndarray) -> np.ndarray:
    """Return the values with those of a matrix's columns in place. Its slacks are dropped."""
    values = values.copy()
    values[columns] = column_values[: len(columns)]
    return values


class RepeatedSizing:
    """Repeats exact sizing until it holds at the flows that it leads to, and remembers what it has sized."""

    def __init__(
        self, run: Run, flow_around: Callable[[Decision], PowerFlow], mend: Callable[[Decision], Plan]
    ) -> None:
        """`flow_around` gives the PowerFlow of the active cases and outages. `mend` tries to make a Decision valid."""
        self._run = run
        self._flow_around = flow_around
        self._mend = mend
        self._sizing: ExactSizing | None = None
        self._sized_keys = set[bytes]()

    def is_sized(self, decision: Decision) -> bool:
        """Whether there is nothing more to gain for a Decision's switch states and devices."""
        return not can_be_sized(self._run.problem) or self._key(decision) in self._sized_keys

    def size(self, start: Decision, with_generators: bool = False) -> Plan:
        """Choose all sizes and years for a Decision's switch states, and return the best plan that this leads to.

        If `with_generators` is set, the generators that pay by their energy are placed too.
        """
        run = self._run
        self._sized_keys.add(self._key(start))
        plans: list[Plan] = []
        previous = run.evaluate(start)
        for number in range(_MOST_REPEATS):
            plan = self._size_and_mend(previous.decision, with_generators and number == 0)
            plans.append(plan)
            is_steady = abs(plan.cost - previous.cost) <= _STEADY_COST * abs(previous.cost)
            is_worse = number > 0 and run.rank(plan) >= run.rank(previous)
            if is_steady or is_worse:
                break
            run.offer(plan)
            previous = plan
        return min(plans, key=run.rank)

    def _size_and_mend(self, start: Decision, with_generators: bool) -> Plan:
        sized = self._size_once(start, with_generators)
        in_active_cases = self._flow_around(sized).run(sized)
        if in_active_cases.violation >= _NEARLY_VALID:
            sized = self._size_once(sized, with_generators=False)
        # A valid plan is not mended. That sizes edge by edge, and would undo some of what is exact.
        if in_active_cases.is_valid:
            plan = self._run.evaluate(sized)
            if plan.is_valid:
                return plan
        return self._mend(sized)

    def _size_once(self, start: Decision, with_generators: bool) -> Decision:
        flow = self._flow_around(start)
        if self._sizing is None or self._sizing.flow is not flow:
            self._sizing = ExactSizing(self._run, flow)
        return self._sizing.size(flow.run(start), with_generators)

    def _key(self, decision: Decision) -> bytes:
        """Return a key of all that sizing holds: the devices, the switch states and the active restorations."""
        is_device = self._run.problem.investments["edge"] < 0
        steps = [decision.steps.get(outage) for outage in self._run.outages.cases]
        return Decision(decision.units[:, is_device], decision.closed).key() + repr(steps).encode()
