"""Chooses how to spread the cost of owning each asset over the stages, from plans of single stages.

Multiplier [t, c] is added to the cost of asset c in stage t and taken off that in t + 1. The aim is the
highest sum of the stages' cheapest plans. A known plan stands for all that differ from it in sizes alone.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, minimize

from pp_expansion.model.plan import Decision, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.solve.resizing import resizing_costs

_MOST_CELLS = 60_000
"""Known plans times variants, per stage."""
_MULTIPLIER_COST = 3e-3
"""Cost of a multiplier, per unit. One that is higher than it must be makes plans cheap that are not known yet."""


@dataclass(frozen=True)
class _Known:
    decision: Decision
    operation: float
    resizing: np.ndarray


class Multipliers:
    def __init__(self, problem: Problem, stages: list[Problem]) -> None:
        self._own, self._stages, self._edges = problem.own_cost, stages, problem.edges
        self._edge_of, self._on_edge = problem.edge_of_variant, problem.investments["edge"] >= 0
        self._parts = problem.variant_units
        self._known: list[dict[bytes, _Known]] = [{} for _ in stages]
        self._shifts = np.zeros((len(stages) - 1, len(self._on_edge)))

    @property
    def prices(self) -> np.ndarray:
        """(T, C) the costs of owning, with the multipliers."""
        return self._shifted(self._shifts)

    def _shifted(self, shifts: np.ndarray) -> np.ndarray:
        return self._own + np.diff(shifts, axis=0, prepend=0, append=0)

    def remember(self, stage: int, plan: Plan | None) -> None:
        """Take note of a plan of one stage that was priced at `prices`."""
        if plan is None or not plan.is_valid:
            return
        problem, known, key = self._stages[stage], self._known[stage], plan.decision.key()
        operation = plan.cost - self.prices[stage] @ plan.decision.units[0]
        if key in known and known[key].operation <= operation + 1e-9 * abs(operation):
            return
        held = (
            ~problem.buildable[0] | problem.investments["must_build"] | (abs(problem.rules).sum(axis=0) > 0)
        )
        locked = np.isin(self._edge_of, problem.investments["edge"][held])
        locked[problem.variants_built(plan.decision.units)[0]] = False
        known[key] = _Known(plan.decision, operation, np.where(locked, np.inf, resizing_costs(problem, plan)))
        if len(known) > max(_MOST_CELLS // len(self._edge_of), 8):
            del known[list(known)[int(np.argmax(self._costs(stage)))]]

    def _costs(self, stage: int) -> np.ndarray:
        prices, table = self.prices[stage], self._table(stage)
        least = np.minimum.reduceat(table[2] + self._parts @ prices, self._edges["first"], axis=1)
        return table[0] + table[1] @ prices + least.sum(axis=1)

    def _table(self, stage: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Per known plan: its operating cost, its units that are on no edge, and its costs of resizing."""
        known = self._known[stage].values()
        return (
            np.array([plan.operation for plan in known]),
            np.array([plan.decision.units[0] * ~self._on_edge for plan in known], float),
            np.array([plan.resizing for plan in known]),
        )

    def value(self) -> float:
        """The bound that the prices would give if no cheaper plans were left to find."""
        return sum(self._costs(stage).min() if known else np.inf for stage, known in enumerate(self._known))

    def cheapest(self, stage: int) -> list[Decision]:
        """Return the known plan that is cheapest at the prices as it is, and the cheapest with other sizes."""
        known, prices = list(self._known[stage].values()), self.prices[stage]
        plain = min(known, key=lambda plan: plan.operation + prices @ plan.decision.units[0])
        best = known[int(np.argmin(self._costs(stage)))]
        chosen = np.lexsort((best.resizing + self._parts @ prices, self._edge_of))[self._edges["first"]]
        units = best.decision.units * ~self._on_edge + self._parts[chosen].sum(axis=0).astype(np.int64)
        return [plain.decision, Decision(units, best.decision.closed)]

    def improve(self, smoothing: float) -> None:
        """Maximise the value. Each least cost is smoothed by so much money, which keeps the prices central."""
        if not all(self._known) or not self._shifts.size:
            return
        tables = [self._table(stage) for stage in range(len(self._stages))]
        sizes = np.abs(self._own).sum(axis=0)
        first, edge_of = self._edges["first"], self._edge_of
        scales = np.sqrt(np.maximum(sizes, smoothing) * smoothing)
        width = smoothing / 5

        def loss(steps: np.ndarray) -> tuple[float, np.ndarray]:
            total, owned = 0.0, []
            shifted = self._shifted(steps.reshape(self._shifts.shape) * scales)
            for prices, (operation, units, resizing) in zip(shifted, tables, strict=True):
                terms = resizing + self._parts @ prices
                least = np.minimum.reduceat(terms, first, axis=1)
                odds = np.exp((least[:, edge_of] - terms) / width)
                sums = np.add.reduceat(odds, first, axis=1)
                costs = operation + units @ prices + (least - width * np.log(sums)).sum(axis=1)
                shares = np.exp((costs.min() - costs) / smoothing)
                total += costs.min() / smoothing - np.log(shares.sum())
                shares /= shares.sum()
                owned.append(shares @ units + (shares @ (odds / sums[:, edge_of])) @ self._parts)
            weights = np.broadcast_to(scales / smoothing, self._shifts.shape).ravel()
            return _MULTIPLIER_COST * weights @ steps - total, (
                np.diff(owned, axis=0).ravel() + _MULTIPLIER_COST
            ) * weights

        most = np.broadcast_to(sizes / scales, self._shifts.shape).ravel()
        found = minimize(
            loss,
            (self._shifts / scales).ravel(),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(0, most),
            options={"maxfun": 200, "ftol": 0, "gtol": 1e-3},
        )
        self._shifts = np.maximum(found.x, 0).reshape(self._shifts.shape) * scales
