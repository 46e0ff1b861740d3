"""Raises the bound by its last multipliers: on feeding each node once, on keeping what is built, and on the rules."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse

from pp_expansion.core import meter, threads
from pp_expansion.flow.data import rule_scales
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.solve.bounds.classes.devices import cheapest_units
from pp_expansion.solve.bounds.classes.stage import Stage
from pp_expansion.solve.formulation.matrix import Matrix
from pp_expansion.solve.run import Run
from pp_expansion.solve.sequences import cheapest_sequences, least_of_runs

_STEPS, _WARMING_UP = 150, 10
_PACE, _LAST_PACE = 0.4, 0.02
"""The first steps are this share of the gap per multiplier, and the last this share of the first."""
_MEAN_RATE, _SQUARE_RATE = 0.2, 0.01
_FLAT, _STEEPEST = 0.1, 3.0


class Dual:
    """The bound as a function of those multipliers, in one vector."""

    def __init__(self, run: Run, flow: PowerFlow, stages: list[Stage]) -> None:
        self._run, self._flow, self._stages, problem = run, flow, stages, flow.problem
        self._on_ring = problem.blocks.on_ring
        self._nodes = np.flatnonzero(stages[0].layout.in_ring)
        self._options = np.flatnonzero(np.append(self._on_ring, False)[problem.investments["edge"]])
        self._splits = np.cumsum([len(stages) * len(self._nodes), (len(stages) - 1) * len(self._options)])
        scales = rule_scales(problem) if problem.rules.nnz else np.ones(len(problem.rule_limits))
        scales = np.maximum(scales, 1e-12)
        self._rules = (
            scipy.sparse.csr_array(problem.rules / scales[:, None]) if len(scales) else problem.rules
        )
        self._limits = problem.rule_limits / scales + 1e-6
        self._needed = np.array([stage.layout.needed[self._nodes] for stage in stages])
        self._prices = problem.own_cost + [stage.per_unit for stage in stages]
        self._ruled_out = np.where(np.isfinite(flow.data.offers["cost"]), 0, np.inf)
        size = self._splits[1] + len(self._limits)
        self.low, self.high = np.zeros(size), np.full(size, np.inf)
        self.low[: self._splits[0]], self.high[: self._splits[0]] = (
            -np.inf,
            np.where(self._needed, np.inf, 0).ravel(),
        )
        self._ring_variants = np.flatnonzero(self._on_ring[problem.edge_of_variant])
        self._ring_firsts = np.searchsorted(self._ring_variants, problem.edges["first"][self._on_ring])
        self._ring_edge = np.cumsum(self._on_ring)[problem.edge_of_variant] - 1
        self._parts = problem.variant_parts[self._ring_variants]
        self._without_rules = None if len(self._limits) else self._outside_rings(self._prices)

    def starts(self) -> list[np.ndarray]:
        """Return multipliers at which no tree gains anything, and some at which the best plan's cost nothing."""
        on_rules, prices = self._rule_prices(), self._prices
        if len(on_rules):
            prices = prices + (on_rules @ self._rules).reshape(prices.shape)
        found, ways = [], [self._ring_prices(at, own)[0] for at, own in enumerate(prices)]
        for terms in (Stage.least_terms, Stage.terms_of_best):
            visits = [terms(stage, own)[self._nodes] for stage, own in zip(self._stages, ways, strict=True)]
            multipliers = np.concatenate([*visits, np.zeros(self._splits[1] - self._splits[0]), on_rules])
            found.append(np.clip(multipliers, self.low, self.high))
        return found

    def _rule_prices(self) -> np.ndarray:
        """Return what the rules are worth if only devices that earn money are built."""
        problem, count, size = self._flow.problem, len(self._limits), self._prices.size
        earns = (problem.investments["edge"] < 0) & (self._prices < 0).any(axis=0)
        if not count or not earns.any():
            return np.zeros(count)
        added = scipy.sparse.eye_array(size) - scipy.sparse.eye_array(size, k=-len(earns))
        site, most = problem.investments["site"], problem.investments["max_units"]
        own = np.flatnonzero(site >= 0)
        one = scipy.sparse.eye_array(len(site), format="csr")
        at_sites = one[own] - scipy.sparse.diags_array(1.0 * most[own]) @ one[site[own]]
        limited = scipy.sparse.vstack([self._rules, scipy.sparse.block_diag([at_sites] * problem.n_stages)])
        program = Matrix(
            self._prices.ravel(),
            np.zeros(size),
            np.tile(1.0 * (earns | problem.investments["is_site"]) * most, problem.n_stages),
            scipy.sparse.vstack([limited, added], format="csr"),
            np.append(np.full(limited.shape[0], -np.inf), np.zeros(size)),
            np.concatenate(
                [
                    self._limits,
                    np.zeros(limited.shape[0] - count),
                    np.where(problem.buildable.ravel(), np.inf, 0),
                ]
            ),
        )
        found = program.solve()
        return np.maximum(-found.prices[:count], 0) if found else np.zeros(count)

    def __call__(self, multipliers: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the bound, and the direction in which it rises."""
        visits, shifts, on_rules = np.split(multipliers, self._splits)
        visits, prices = visits.reshape(self._needed.shape), self._prices.copy()
        prices[:, self._options] += np.diff(
            shifts.reshape(len(prices) - 1, len(self._options)), axis=0, prepend=0, append=0
        )
        if len(on_rules):
            prices += (on_rules @ self._rules).reshape(prices.shape)
        total, units = self._without_rules or self._outside_rings(prices)
        costs, fed, owned = zip(
            *threads.side_by_side(
                partial(self._in_rings, at, prices[at], visits[at]) for at in range(len(prices))
            ),
            strict=True,
        )
        units = units + np.array(owned)
        total += (
            sum(costs)
            + visits.sum()
            - on_rules @ self._limits
            + sum(stage.constant for stage in self._stages)
        )
        broken = self._rules @ units.ravel() - self._limits if len(on_rules) else on_rules
        return total, np.concatenate(
            [(1 - np.array(fed)).ravel(), -np.diff(units[:, self._options], axis=0).ravel(), broken]
        )

    def ascend(self, start: np.ndarray | None, goal: float, on_bound: Callable[[float], None]) -> np.ndarray:
        """Report ever higher bounds, and return the best multipliers. `goal` is the cost of a plan.

        Each multiplier moves by its own recent slopes, as in Kingma and Ba's Adam, since they differ widely in size.
        """
        trials = [(*self(own), own) for own in (*self.starts(), *([] if start is None else [start]))]
        best, slopes, multipliers = max(trials, key=lambda trial: trial[0])
        on_bound(best)
        if not np.isfinite(best):
            return multipliers
        found, pace = multipliers, _PACE * (goal - best) / max(len(slopes), 1)
        mean, square = np.zeros(len(slopes)), np.zeros(len(slopes))
        for step in range(1, _STEPS + 1 if len(slopes) and np.isfinite(pace) else 0):
            meter.checkpoint()
            if self._run.is_finished:
                break
            slopes = np.clip(slopes, -_STEEPEST, _STEEPEST)
            mean += _MEAN_RATE * (slopes - mean)
            square += max(_SQUARE_RATE, 1 / step) * (slopes**2 - square)
            length = pace * min(step / _WARMING_UP, 1) * _LAST_PACE ** (step / _STEPS)
            multipliers = np.clip(
                multipliers + length * mean / (np.sqrt(square) + _FLAT), self.low, self.high
            )
            bound, slopes = self(multipliers)
            if bound > best:
                best, found = bound, multipliers
                on_bound(best)
        return found

    def _outside_rings(self, prices: np.ndarray) -> tuple[float, np.ndarray]:
        problem = self._flow.problem
        costs = prices @ problem.variant_parts.T + self._ruled_out + [stage.fixed for stage in self._stages]
        chosen, least = cheapest_sequences(self._flow.data, costs)
        units = cheapest_units(problem, prices)
        total = least[~self._on_ring].sum() + (prices * units).sum()
        return float(total), units + np.array(
            [problem.variant_parts[own[~self._on_ring]].sum(axis=0) for own in chosen]
        )

    def _ring_prices(self, at: int, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return what each way costs beyond its edge's being open, and that cost and variant for each edge."""
        stage, own = self._stages[at], self._ring_variants
        costs = self._parts @ prices + self._ruled_out[at, own]
        while_open = costs + stage.while_open[own]
        cheapest = least_of_runs(while_open, self._ring_firsts)
        ways = (
            costs[np.searchsorted(own, stage.variants)]
            - while_open[cheapest][self._ring_edge[stage.variants]]
        )
        return ways, while_open[cheapest], cheapest

    def _in_rings(
        self, at: int, prices: np.ndarray, visits: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the least cost of a stage's rings, how often that feeds each node, and the units that it owns."""
        if not len(self._nodes):
            return 0.0, visits, np.zeros(len(prices))
        stage = self._stages[at]
        ways, while_open, cheapest = self._ring_prices(at, prices)
        ends = np.searchsorted(self._nodes, stage.ends)
        total, uses = stage.cheapest_trees(ways - visits[ends])
        counts = np.bincount(
            np.searchsorted(self._ring_variants, stage.variants), uses, len(self._ring_variants)
        )
        counts[cheapest] += 1 - np.add.reduceat(counts, self._ring_firsts)
        return total + while_open.sum(), np.bincount(ends, uses, len(visits)), counts @ self._parts
