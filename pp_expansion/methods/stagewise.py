"""A bound from solving each stage on its own, which is far quicker than solving them together.

Only "what is built stays" ties the stages together. That rule is dropped, and its multipliers shift the
cost of owning an asset from one stage to the next. The sum of the stages' bounds is valid for any
multipliers, so the local search may choose them, and only the final stage problems go to the solver.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse
from scipy.optimize import linprog

from pp_expansion.methods.local_search import Search
from pp_expansion.methods.proof import Proof
from pp_expansion.methods.run import Run, total_bound
from pp_expansion.milp.scope import Scope
from pp_expansion.problem import Decision
from pp_expansion.reduce import single_stage
from pp_expansion.search.flows import Plan

_PRICING_ROUNDS = 40
_PASSES = 3


class Stagewise:
    def __init__(self, run: Run) -> None:
        self._run, self._problem = run, run.problem
        self._stages = [single_stage(run.problem, stage) for stage in range(run.problem.n_stages)]
        self._known: list[dict[bytes, tuple[Decision, float]]] = [{} for _ in self._stages]
        """Per stage: valid plans with their operating cost."""

    def prove(self) -> None:
        run = self._run
        for _ in range(_PASSES):
            prices, promise = self._choose_prices(run.seconds_left / 5)
            # The stages may leave open whatever the multipliers do not need of the gap.
            share = max((promise - run.target) / run.allowed_gap, 0.3) * 0.8 / len(self._stages)
            parts = [self._part(stage, prices, share) for stage in range(len(self._stages))]
            for part in parts:
                part.on_bound = lambda parts=parts: run.prove(total_bound([part.bound for part in parts]))  # type: ignore[misc]
            run.in_parallel([partial(self._solve, part) for part in parts], threads=min(len(parts), 6))
            found = sum(part.best.cost if part.has_plan and part.best else math.inf for part in parts)
            for stage, part in enumerate(parts):
                self._remember(stage, part.best, prices)
            run.checkpoint()
            if run.is_finished or promise < run.target or found > promise - 0.05 * run.allowed_gap:
                return

    def _solve(self, part: Run) -> None:
        search = Search(part)
        part.offer(search.finish(search.round(part.best.decision if part.best else part.untouched(), 10)))
        Proof(part, Scope.whole(part.problem), 1.0, part.prove).close(mend=search.mend)

    def _part(self, stage: int, prices: np.ndarray, share: float) -> Run:
        part = self._run.part(replace(self._stages[stage], own_cost=prices[stage : stage + 1].copy()), share)
        known = self._known[stage].values()
        if known:
            part.offer(
                part.flow.run(min(known, key=lambda entry: entry[1] + prices[stage] @ entry[0].units[0])[0])
            )
        return part

    def _remember(self, stage: int, plan: Plan | None, prices: np.ndarray) -> None:
        if plan is not None and plan.is_valid:
            operation = plan.cost - prices[stage] @ plan.decision.units[0]
            _, before = self._known[stage].get(plan.decision.key(), (None, math.inf))
            self._known[stage][plan.decision.key()] = (plan.decision, min(operation, before))

    def _choose_prices(self, seconds: float) -> tuple[np.ndarray, float]:
        """Return (T, C) costs of owning that make the best plan look best in each stage, and their likely bound."""
        run, prices = self._run, self._problem.own_cost
        if run.best is None or not run.best.is_valid:
            return prices, -math.inf
        for stage in range(len(self._stages)):
            part = self._part(stage, prices, 1.0)
            self._remember(
                stage, Search(part).finish(part.flow.run(run.best.decision.in_stage(stage))), prices
            )
        ends, tried, calm = run.seconds_left - seconds, [prices], 0
        for turn in range(_PRICING_ROUNDS):
            expected = self._value(prices)
            run.in_parallel(
                partial(self._price_stage, stage, prices, turn) for stage in range(len(self._stages))
            )
            calm = calm + 1 if self._value(prices) > expected - 0.05 * run.allowed_gap else 0
            prices = self._best_prices()
            tried.append(prices)
            if calm >= 3 or run.seconds_left < ends or run.must_stop():
                break
        prices = max(tried if calm >= 3 else tried[:-1], key=self._value)
        return prices, self._value(prices)

    def _price_stage(self, stage: int, prices: np.ndarray, turn: int) -> None:
        part = self._part(stage, prices, 1.0)
        start = part.best.decision if part.best else part.untouched()
        for plan in Search(part, stream=turn).finalists(start, 15, (1.0, 3.0, 10.0)[turn % 3]):
            self._remember(stage, plan, prices)

    def _value(self, prices: np.ndarray) -> float:
        return sum(
            min(
                (cost + prices[stage] @ decision.units[0] for decision, cost in known.values()),
                default=math.inf,
            )
            for stage, known in enumerate(self._known)
        )

    def _best_prices(self) -> np.ndarray:
        """Maximise the sum of the stages' cheapest known plans over the multipliers, kept small."""
        own, scale = self._problem.own_cost, self._run.scale
        n_stages, count = own.shape
        if not all(self._known) or not count:
            return own
        # Multiplier [t, c] is added to the cost in stage t and taken off that in t + 1.
        shift = scipy.sparse.eye_array(n_stages, n_stages - 1) - scipy.sparse.eye_array(
            n_stages, n_stages - 1, k=-1
        )
        rows, limits = [], []
        for stage, known in enumerate(self._known):
            units = np.array([decision.units[0] for decision, _ in known.values()])
            costs = np.array([cost for _, cost in known.values()]) + units @ own[stage]
            theta = np.tile(np.arange(n_stages) == stage, (len(units), 1))
            rows.append(
                scipy.sparse.hstack(
                    [scipy.sparse.csr_array(theta), -scipy.sparse.kron(shift.tocsr()[[stage]], units)]
                )
            )
            limits.append((costs - costs.min()) / scale)
        most = np.tile(np.abs(own).sum(axis=0) / scale, n_stages - 1)
        bounds = [(None, None)] * n_stages + [(0, high) for high in most]
        objective = np.r_[-np.ones(n_stages), np.full(len(most), 1e-3)]
        solution = linprog(objective, scipy.sparse.vstack(rows), np.concatenate(limits), bounds=bounds).x
        return (
            own
            if solution is None
            else own + shift @ np.maximum(solution[n_stages:], 0).reshape(-1, count) * scale
        )
