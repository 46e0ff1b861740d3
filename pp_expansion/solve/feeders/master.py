"""The master over the known feeders: its linear program, and the bound that any multipliers of its rows prove."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
import scipy.sparse

from pp_expansion.core import meter, threads
from pp_expansion.model.plan import Plan
from pp_expansion.solve.feeders.conditions import Conditions
from pp_expansion.solve.feeders.data import WIDTH
from pp_expansion.solve.feeders.demands import Demands
from pp_expansion.solve.feeders.devices import device_ranges
from pp_expansion.solve.feeders.network import Network
from pp_expansion.solve.feeders.pool import Pool
from pp_expansion.solve.feeders.program import MOST_SHARE, USED, Anchor, Columns, Program
from pp_expansion.solve.feeders.rows import Rows
from pp_expansion.solve.feeders.scope import Scope
from pp_expansion.solve.feeders.stage import StagePricing
from pp_expansion.solve.feeders.supply_rows import SupplyRows
from pp_expansion.solve.feeders.unfolding import feeders_of
from pp_expansion.solve.feeders.watched import Limit

_WORK_PER_STAGE, _WORK_PER_FEEDER, _WORK_PER_STEP = 1500, 30, 0.003


@dataclass(frozen=True)
class Solution:
    value: float
    multipliers: np.ndarray
    feeders: np.ndarray
    """Their numbers in the pool."""
    shares: np.ndarray
    use: np.ndarray
    """(T, choices)"""
    built: np.ndarray
    """(T, C) by each stage."""
    is_cover: bool
    """Whether it keeps its rows without the help of a penalty."""
    is_complete: bool
    """Whether no row or start that was left out would have changed it."""


class Master:
    """Its multipliers are those of the Rows, and then those of the SupplyRows."""

    def __init__(self, network: Network, limits: list[list[Limit]], plan: Plan, money: float) -> None:
        """Each stage keeps its own `limits`. It is most exact near the `plan`. `money` is the size of the costs."""
        self.network, problem = network, network.problem
        devices = device_ranges(problem)
        self.stages = [
            Conditions(network, stage, Demands(problem, stage, own, devices), money)
            for stage, own in enumerate(limits)
        ]
        self._pricings = [StagePricing(network, stage) for stage in self.stages]
        n_cases = max(len(stage.cases) for stage in self.stages)
        self.rows = Rows(problem, network.layout)
        self._supply = SupplyRows(network, self.rows, n_cases)
        self._n_rows = len(self.rows.limits)
        self.pool = Pool(self._pricings, network.grid, WIDTH * n_cases)
        self.scope = self.whole = Scope.whole(problem, self.rows, network.layout.is_busbar.sum(), n_cases)
        self.first_multipliers = np.pad(self.rows.first_multipliers, (0, self._supply.count))
        peak_mw = np.abs(problem.p).sum(axis=1).max() or 1.0
        self._program = Program(
            self.rows, self._supply.n_power_rows, len(self.first_multipliers), money, peak_mw
        )
        self._keys = [b""] * len(self.stages)

        decision = plan.decision
        forests = [network.forest(closed) for closed in decision.closed]
        variants, standing = problem.variants_built(decision.units), problem.device_units(decision.units) > 0
        standing &= np.array([device.is_inverter for device in problem.devices], bool)
        for stage, forest in zip(self.stages, forests, strict=True):
            stage.take_as_usual(forest, variants[stage.number], standing[stage.number])
        self._program.take_as_usual(network.layout, forests)

    def add_plan(self, plan: Plan) -> np.ndarray:
        """Return the numbers of its feeders."""
        variants = self.network.problem.variants_built(plan.decision.units)
        radial = [self.network.forest(closed).fed >= 0 for closed in plan.decision.closed]
        by_stage = zip(radial, variants, strict=True)
        found = [feeders_of(self.network.grid, *stage) for stage in by_stage]
        ends = [{0, int(pricing.loss_bits.sum())} for pricing in self._pricings]
        return self.pool.add_uncosted(
            [list(product(*own)) for own in zip(found, map(sorted, ends), strict=True)]
        )

    def enter(self, scope: Scope) -> bool:
        """Work on the plans of this scope from now on. Returns False if it plainly has none."""
        problem, rows, self.scope = self.network.problem, self.rows, scope
        standing = scope.standing_variants(problem, rows)
        has_variants = np.logical_or.reduceat(standing, problem.edges["first"], axis=1).all()
        if not (has_variants and scope.starts.any(axis=0).all()):
            return False
        self._allowed = (
            np.repeat(standing & problem.variants["present"], 2, axis=1) & scope.arcs[:, rows.arcs]
        )
        devices = np.stack(
            [problem.device_units(scope.may_stand), problem.device_units(scope.must_stand)], axis=1
        )
        for at, stage in enumerate(self.stages):
            meter.count(_WORK_PER_STAGE * (1 + len(self.network.trunk)))
            stage.prepare(
                self._allowed[at], standing[at], devices[at], scope.bands[at, :, : len(stage.cases)]
            )
            if stage.key != self._keys[at]:
                self._keys[at] = stage.key
                self.pool.is_costed[self.pool.stages == at] = False
        if not self._supply.take(self.stages):
            return False
        self._limits = np.append(rows.limits_with(scope.counts), self._supply.limits)
        return True

    def bound(self, multipliers: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the bound that these multipliers prove for the scope, and the numbers of some feeders that pay."""
        prices = (multipliers[: self._n_rows] @ self.rows.on_choices).reshape(len(self.stages), -1)
        on_heads, by_stage = self._supply.head_prices(multipliers), zip(self._pricings, prices, strict=True)
        answers = threads.side_by_side(partial(pricing.price, own, on_heads) for pricing, own in by_stage)
        feeders = self.pool.add([found for _, found in answers])
        meter.count(_WORK_PER_STAGE * len(self.stages) + _WORK_PER_FEEDER * len(feeders))

        total = sum(least for least, _ in answers) + self._constant - multipliers @ self._limits
        total += self._costs_of_starts(multipliers).min(axis=0).sum()
        total += self._supply.least_cost(multipliers)
        return float(total), feeders

    @property
    def _constant(self) -> float:
        return sum(stage.constant for stage in self.stages)

    def _costs_of_starts(self, multipliers: np.ndarray) -> np.ndarray:
        return np.where(self.scope.starts, self.rows.costs_of_starts(multipliers[: self._n_rows]), np.inf)

    def excess_of_starts(self, multipliers: np.ndarray) -> np.ndarray:
        """Return by how much the bound of these multipliers rises at least if a (T + 1, C) start is forced."""
        costs = self._costs_of_starts(multipliers)
        return costs - costs.min(axis=0) + self._supply.excess_of_starts(multipliers)

    def tidy(self, multipliers: np.ndarray) -> np.ndarray:
        """Return the nearest multipliers that give a bound, with the rents that give the best."""
        rows, (on_rows, on_supply) = self.rows, np.split(multipliers, [self._n_rows])
        on_rows = np.clip(on_rows, rows.lowest, rows.highest)
        on_rows[rows.owning] *= self.scope.is_undecided.ravel()[rows.owned]
        on_rows[rows.counts] *= (self.scope.counts != self.whole.counts).ravel()
        return np.append(rows.with_full_rents(on_rows, self.scope.starts), np.maximum(on_supply, 0))

    def reduced_costs(self, multipliers: np.ndarray) -> np.ndarray:
        """Of the pool's feeders; inf for one that the scope has not."""
        pool, (on_rows, on_supply) = self.pool, np.split(multipliers, [self._n_rows])
        meter.count(_WORK_PER_STEP * pool.uses.nnz)
        costs = np.where(self._allowed.ravel(), on_rows @ self.rows.on_choices, np.inf) @ pool.uses
        pool.cost_anew(np.flatnonzero(~pool.is_costed & np.isfinite(costs)))
        if on_supply.any():
            costs += self._supply.head_prices(multipliers).paid((pool.stages, pool.heads), pool.values)
        return costs + pool.costs

    def solve(self, feeders: np.ndarray, anchor: Anchor) -> Solution | None:
        """Solve the program on these feeders."""
        pool, supply, uses = self.pool, self._supply, self.pool.uses[:, feeders]
        on_supply = supply.on_feeders(pool.stages[feeders], pool.heads[feeders], pool.values[feeders])
        matrix = scipy.sparse.vstack([self.rows.on_choices @ uses, on_supply], format="csr")
        matrix = scipy.sparse.hstack([matrix, supply.columns], format="csr")
        most = np.repeat(
            [MOST_SHARE, 1], [len(feeders) + len(supply.choices), len(supply.costs) - len(supply.choices)]
        )
        columns = Columns(np.append(pool.costs[feeders], supply.costs), most, matrix, self._limits)
        answer = self._program.solve(columns, self.scope, anchor)
        if answer is None:
            return None
        shares, trunk_shares, _ = np.split(answer.shares, np.cumsum([len(feeders), len(supply.choices)]))
        use = uses @ shares
        use[supply.choices] += trunk_shares
        return Solution(
            answer.value + self._constant,
            self.tidy(answer.multipliers),
            feeders,
            shares,
            use.reshape(len(self.stages), -1),
            answer.built,
            answer.is_cover,
            answer.is_complete,
        )

    def feeders_at(
        self, solution: Solution, stage: int, nodes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the shares, the (feeders, cases, values) labels and the costs of its feeders at some busbars."""
        pool, feeders = self.pool, solution.feeders
        is_there = nodes[self.network.head_busbars[pool.heads[feeders]]]
        is_there &= (pool.stages[feeders] == stage) & (solution.shares > USED)
        n_cases = len(self.stages[stage].cases)
        values = pool.values[feeders[is_there], : WIDTH * n_cases].reshape(-1, n_cases, WIDTH)
        return solution.shares[is_there], values, pool.costs[feeders[is_there]]
