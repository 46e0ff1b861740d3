"""The best sizes and years for a plan's switch states, settled from the infeed outwards, each branch on its own."""

from __future__ import annotations

from functools import partial
from itertools import pairwise

import numpy as np

from pp_expansion.core import meter, threads
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.flow.features import LARGE_GRID
from pp_expansion.model.plan import Decision, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.solve.formulation.matrix import Matrix, Solution
from pp_expansion.solve.run import Run
from pp_expansion.solve.search.sizing_model import SizingModel, VoltageRow

_LEVELS = (np.inf, 10_000, LARGE_GRID + 1, 0)
"""Nodes that an edge feeds: those that join substations, the trunk, and the branches."""
_MOST_ROUNDS = 12
"""Of adding rows."""
_NODES = 200
"""Of each branch and bound."""
_GAP = 2e-3
"""As a share of the cost of each MILP's relaxation, and at most a tenth of the run's."""
_WHOLE = 1e-6


def can_be_sized(problem: Problem) -> bool:
    """The model knows balanced flows down trees. It leaves the rest of a grid as it is."""
    edges = problem.edges
    has_choice = (edges["stop"] - edges["first"] > 1) & ~edges["may_loop"] & ~problem.unusual_edges
    is_unknown = problem.unbalance.size or problem.limits_faults
    return bool(has_choice.any()) and not is_unknown


def can_all_be_sized(problem: Problem) -> bool:
    return problem.is_plain and can_be_sized(problem)


class ExactSizing:
    """Keeps the rows that have mattered, for the next plan."""

    def __init__(self, run: Run, flow: PowerFlow) -> None:
        self._run, self.flow = run, flow
        self.limits: list[VoltageRow] = []

    def size(self, plan: Plan, with_earners: bool = False) -> Decision:
        """The result holds to first order at the plan's flows."""
        model = self._model(plan, with_earners)
        values = self._relax(model)[0]
        for most, least in pairwise(_LEVELS):
            if least <= len(self.flow.problem.nodes):
                values = self._make_whole(model, values, most, least)
        return model.decision(values)

    def limit_prices(self, plan: Plan) -> np.ndarray:
        """Return (P, N) what a higher lower limit on the squared voltage would cost; negative for an upper one."""
        model = self._model(plan, False)
        return model.limit_prices(self.limits, self._relax(model)[1])

    def _model(self, plan: Plan, with_earners: bool) -> SizingModel:
        self.limits = [row for row in self.limits if np.isfinite(plan.v[row.case, row.node])]
        return SizingModel(self.flow, plan, self._run.tie, with_earners)

    def _add_broken(self, model: SizingModel, values: np.ndarray) -> bool:
        known = set(self.limits)
        self.limits += [row for row in model.broken(values) if row not in known]
        return len(self.limits) > len(known)

    def _relax(self, model: SizingModel) -> tuple[np.ndarray, np.ndarray]:
        """Return the values, and the prices of as many limits as have been rows."""
        values, prices = model.start(), np.zeros(0)
        for turn in range(_MOST_ROUNDS):
            if not self._add_broken(model, values) and turn:
                break
            meter.checkpoint()
            columns, matrix = model.matrix(self.limits)
            if not len(columns) or not (found := matrix.solve()):
                break
            values, prices = _with(values, columns, found.values), found.prices[: len(self.limits)]
        return values, prices

    def _make_whole(self, model: SizingModel, values: np.ndarray, most: float, least: float) -> np.ndarray:
        """Settle the edges that feed from `least` to under `most` nodes. Those above are held, and those below relaxed.

        It ends only when no limit breaks, since the next level cannot move the taps of this one.
        """
        forest, solved = model.states[self.flow.problem.n_stages - 1].forest, dict[bytes, Solution | None]()
        sizes = np.append(forest.sum_behind(np.ones(len(forest.feeder))), 0)
        behind_edges = np.append(sizes[forest.fed], 0)
        for turn in range(_MOST_ROUNDS):
            if turn and not self._add_broken(model, values):
                break
            meter.checkpoint()
            columns, matrix = model.matrix(self.limits)
            edges, is_whole = model.edges_of(columns)
            slacks = np.zeros(len(self.limits), bool)
            own, behind = np.append(values[columns], slacks), np.append(behind_edges[edges], slacks)
            is_whole = np.append(is_whole, slacks) & (behind >= least)
            due: dict[bytes, tuple[Matrix, list[np.ndarray]]] = {}
            for part, piece in matrix.pieces(behind < most, own):
                rows = piece.rows @ own[part]
                if _is_fractional(own[part][is_whole[part]]) or np.any(rows < piece.row_low - _WHOLE):
                    due.setdefault(piece.key(), (piece, []))[1].append(part)
            new = {key: (piece, parts[0]) for key, (piece, parts) in due.items() if key not in solved}
            tasks = [partial(self._solve, piece, is_whole[part], own[part]) for piece, part in new.values()]
            solved |= zip(new, threads.side_by_side(tasks), strict=True)
            for key, (_, parts) in due.items():
                if found := solved[key]:
                    own[np.array(parts)] = found.values
            values = _with(values, columns, own)
        return values

    def _solve(self, matrix: Matrix, whole: np.ndarray, relaxed: np.ndarray) -> Solution | None:
        return matrix.solve(
            whole,
            min(_GAP * np.abs(matrix.cost[whole]) @ relaxed[whole], self._run.allowed_gap / 10),
            _NODES,
        )


def _is_fractional(shares: np.ndarray) -> bool:
    return bool(np.any(np.abs(shares - np.rint(shares)) > _WHOLE))


def _with(values: np.ndarray, columns: np.ndarray, found: np.ndarray) -> np.ndarray:
    values = values.copy()
    values[columns] = found[: len(columns)]
    return values
