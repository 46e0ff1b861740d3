"""The Lagrangian dual of the load classes, and the subgradient ascent that raises it.

Once power and voltage have prices, all that is left to choose are the variants, the trees and the devices. Three
kinds of constraint still tie these together, and get Lagrange multipliers too:

- each node of a ring is fed once, or at most once if it needs no supply;
- what an earlier stage has built in a ring stays;
- the rules, such as budgets.

Without them, each stage's rings are a dynamic programme, and each bridge and each site has its own cheapest sequence
over the stages. The sum is a bound for any multipliers of the right sign. By how much that solution breaks each
constraint is a subgradient.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse

from pp_expansion.core import meter, threads
from pp_expansion.flow.data import rule_scales
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.model.plan import Plan
from pp_expansion.solve.bounds.classes.kernels import (
    SUMMARY,
    count_uses,
    fill_values,
    least_total,
    price_steps,
)
from pp_expansion.solve.bounds.classes.layout import Layout
from pp_expansion.solve.bounds.classes.prices import (
    MarginalPrices,
    Prices,
    cheapest_units,
    choice_terms,
    device_terms,
    flat_prices,
    node_terms,
    open_terms,
)
from pp_expansion.solve.bounds.classes.ranges import Choices, Circuits, find_ranges, usual_direction
from pp_expansion.solve.formulation.matrix import Matrix
from pp_expansion.solve.resizing import argmin_per_segment, cheapest_sequences
from pp_expansion.solve.run import Run

_TRACE_STEPS_PER_ROW = 20
"""Steps for each row after which the tracing of the cheapest trees stops."""
_WORK_PER_CASE = 5000
"""Work of pricing a case, whatever its size. Finding the cheapest trees counts a tenth of it."""
_WORK_PER_CHOICE = 4
"""Work of pricing one choice or device in one case."""
_WORK_PER_TERM = 0.01
"""Work for each arc variant and class in finding the cheapest trees."""

_ASCENT_STEPS = 150
"""Subgradient steps for one number of classes."""
_WARM_UP_STEPS = 10
"""The steps grow to their full length during so many."""
_FIRST_LENGTH = 0.4
"""The full length of a step, as a share of the gap per multiplier."""
_LAST_LENGTH = 0.02
"""The length of the steps falls geometrically, to this share of the full length."""
_MEAN_RATE = 0.2
"""Weight of the newest subgradient in the running mean."""
_SQUARE_RATE = 0.01
"""Least weight of the newest subgradient in the running mean of the squares."""
_FLAT_SLOPE = 0.1
"""Added to the root mean square of its slopes, so that a multiplier with small slopes moves little."""
_STEEPEST_SLOPE = 3.0
"""Each entry of a subgradient is clipped to this size."""


class PricedStage:
    """One stage with the terms of all its cases added up."""

    def __init__(
        self, flow: PowerFlow, plan: Plan, stage: int, classes: int, limit_prices: np.ndarray | None
    ) -> None:
        """`limit_prices` is (P, N). Without them nothing has a marginal price, and the plan only scales the classes."""
        problem = flow.problem
        cases = problem.cases_of(stage)
        self._best = flow.forest(stage, plan.decision.closed[stage], complete=True)
        """How the best plan feeds the nodes."""
        loads = problem.p[cases] + 1j * problem.q[cases]
        sizes = np.abs(loads).sum(axis=1)
        main_loads = loads[
            np.argmax(sizes**2 * (problem.cases["weight"][cases] + 1e-9))
        ]  # with the most losses
        self.layout = layout = Layout(
            problem, stage, self._best, (main_loads / usual_direction(main_loads)).real, classes
        )
        self._first_in_ring = first = layout.first_arc_variant[layout.n_bridges]
        self.variants = layout.variant[first:]
        """The variant of each arc variant in a ring."""
        self.ends = layout.end[layout.arc[first:]]
        """The node that each arc variant in a ring feeds."""
        self.constant = 0.0
        """The sum of the terms that every plan has."""
        self.while_open = np.zeros(len(problem.variants))
        """The term of each variant while its edge is open."""

        is_offered = np.isfinite(flow.data.offers["cost"][stage]) & problem.variants["present"]
        choices = Choices(layout, is_offered[layout.variant])
        marginal = MarginalPrices(layout, plan, stage, self._best)
        largest_first = cases[np.argsort(-sizes, kind="stable")]
        bridge_sums, ring_sums, prices = self._price_cases(choices, largest_first, marginal, limit_prices)
        existing, per_unit = device_terms(problem, prices, layout.needed)
        self.constant += existing
        self.per_unit = per_unit
        """(C,) the term of one unit of each investment's devices."""

        on_bridges, in_rings = self._places(choices)
        self._terms = np.full(ring_sums.shape, np.inf)
        """(arc variants in rings, classes) the term of each choice; inf if it has been dropped."""
        self._terms[in_rings] = ring_sums[in_rings]
        self.on_bridges = self.while_open.copy()
        """The term of each variant of a bridge: closed, or open if that is allowed and cheaper."""
        must_close = layout.needed[layout.end[layout.arc[:first]]]
        self.on_bridges[layout.variant[:first][must_close]] = np.inf
        np.minimum.at(self.on_bridges, layout.variant[on_bridges], bridge_sums[on_bridges])

    def _price_cases(
        self, choices: Choices, cases: np.ndarray, marginal: MarginalPrices, limit_prices: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, dict[int, Prices]]:
        """Add the cases' terms to `constant` and `while_open`, and drop the choices that fail in any.

        Returns the summed terms of the bridges' arc variants, those of the rings' by class, and each case's prices.
        """
        layout = self.layout
        problem = layout.problem
        circuits = Circuits.of(layout)
        is_flat = marginal.is_flat | (limit_prices is None)
        bridge_sums = np.zeros(self._first_in_ring)
        ring_sums = np.zeros((len(self.variants), layout.classes + 1))
        prices_by_case = {}
        for case in cases:
            meter.count(_WORK_PER_CASE + _WORK_PER_CHOICE * (len(choices) + len(problem.devices)))
            meter.checkpoint()
            ranges = find_ranges(choices, circuits, case)
            prices = (
                flat_prices(problem, case) if limit_prices is None else marginal.of(case, limit_prices[case])
            )
            prices_by_case[case] = prices
            if problem.cases["weight"][case] or prices.limits.any():
                terms, of_limits = choice_terms(choices, ranges, case, prices, marginal.is_decoupled, is_flat)
            else:
                terms, of_limits = np.zeros(len(choices)), 0.0
            self.constant += node_terms(problem, case, prices, layout.needed) + of_limits
            self.while_open += open_terms(problem, case, prices, layout.needed)
            on_bridges, in_rings = self._places(choices)
            bridge_sums[on_bridges] += terms[: len(on_bridges)]
            ring_sums[in_rings] += terms[len(on_bridges) :]
        return bridge_sums, ring_sums, prices_by_case

    def _places(self, choices: Choices) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
        """Return the arc variants of the bridges' choices, and the other choices' rows and columns in `_terms`."""
        split = np.searchsorted(choices.arc, self.layout.n_bridges)
        in_rings = choices.arc_variant[split:] - self._first_in_ring, choices.load_class[split:]
        return choices.arc_variant[:split], in_rings

    @property
    def cuts_off_a_node(self) -> bool:
        """Whether a ring has a node that needs supply, and no choice left to give it."""
        is_fed = np.zeros(len(self.layout.needed), bool)
        is_fed[self.ends[np.isfinite(self._terms).any(axis=1)]] = True
        return bool(np.any(self.layout.in_ring & self.layout.needed & ~is_fed))

    def least_terms(self, prices: np.ndarray) -> np.ndarray:
        """Return, for each node of a ring, the least term of any choice that feeds it.

        Here and below, `prices` is added to the terms of each arc variant in a ring.
        """
        terms = np.full(len(self.layout.weights), np.inf)
        np.minimum.at(terms, self.ends, self._terms.min(axis=1) + prices)
        return np.where(np.isfinite(terms), terms, 0)

    def terms_of_best(self, prices: np.ndarray) -> np.ndarray:
        """Return, for each node of a ring, the least term of the arc class with which the best plan feeds it."""
        layout = self.layout
        edges = layout.edge[layout.arc[self._first_in_ring :]]
        used = np.flatnonzero(edges == self._best.feeder[self.ends])
        load_classes = np.minimum(layout.carried(self._best, layout.weights)[self.ends[used]], layout.classes)
        terms = np.full(len(layout.weights), np.inf)
        np.minimum.at(terms, self.ends[used], self._terms[used, load_classes] + prices[used])
        return np.where(np.isfinite(terms), terms, 0)

    def cheapest_trees(self, prices: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the least cost of trees that may feed a node any number of times, and the uses of each arc variant."""
        meter.count(_WORK_PER_CASE / 10 + _WORK_PER_TERM * self._terms.size)
        rings = self.layout.rings
        n_arcs = len(rings.steps)
        price_steps(rings, self._terms, prices)
        fill_values(rings, np.zeros(n_arcs), np.ones(n_arcs))
        summaries = np.zeros(len(rings.rows), SUMMARY)
        total = least_total(rings, summaries)
        uses = np.zeros(len(prices))
        stack = np.empty((_TRACE_STEPS_PER_ROW * len(summaries), 3), np.int64)
        count_uses(rings, summaries, self._terms, prices, stack, uses)
        return total, uses


class _RingCosts(NamedTuple):
    """What the edges of one stage's rings cost at given prices of owning."""

    closing: np.ndarray
    """What each arc variant costs beyond its edge's being open, without its term."""
    while_open: np.ndarray
    """The least cost of each edge while it is open."""
    open_variant: np.ndarray
    """The variant that has this cost, as a position among the rings' variants."""


class Dual:
    """The bound as a function of the multipliers.

    They are one vector: (T, nodes in rings) on feeding each once, (T - 1, investments in rings) on keeping what is
    built, and one on each rule.
    """

    def __init__(self, run: Run, flow: PowerFlow, stages: list[PricedStage]) -> None:
        problem = flow.problem
        self._run = run
        self._flow = flow
        self._stages = stages
        self._on_ring = problem.blocks.on_ring
        self._ring_nodes = np.flatnonzero(stages[0].layout.in_ring)
        self._ring_investments = np.flatnonzero(np.append(self._on_ring, False)[problem.investments["edge"]])
        self._ring_variants = np.flatnonzero(self._on_ring[problem.edge_of_variant])
        self._ring_firsts = np.searchsorted(self._ring_variants, problem.edges["first"][self._on_ring])
        """Where each ring edge's variants begin among `_ring_variants`."""
        self._ring_edge = np.cumsum(self._on_ring)[problem.edge_of_variant] - 1
        """For each variant, the position of its edge among those of the rings."""
        self._ring_parts = problem.variant_shares[self._ring_variants]
        self._prices = problem.ownership_cost + [stage.per_unit for stage in stages]
        """(T, C) the cost of owning a unit, with the terms of its devices."""
        self._ruled_out = np.where(np.isfinite(flow.data.offers["cost"]), 0, np.inf)
        """(T, variants) inf for a variant that is not on offer, and else 0."""

        scales = rule_scales(problem) if problem.rules.nnz else np.ones(len(problem.rule_limits))
        scales = np.maximum(scales, 1e-12)
        self._rules = (
            scipy.sparse.csr_array(problem.rules / scales[:, None]) if len(scales) else problem.rules
        )
        self._limits = problem.rule_limits / scales + 1e-6

        n_feeding = len(stages) * len(self._ring_nodes)
        self._n_keeping = (len(stages) - 1) * len(self._ring_investments)
        self._splits = [n_feeding, n_feeding + self._n_keeping]
        # The multiplier of an equation is free. "At most once" allows no positive one, and the others no negative.
        needed = np.array([stage.layout.needed[self._ring_nodes] for stage in stages])
        n_others = self._n_keeping + len(self._limits)
        self._low = np.append(np.full(n_feeding, -np.inf), np.zeros(n_others))
        self._high = np.append(np.where(needed, np.inf, 0), np.full(n_others, np.inf))
        self._fixed_outside = None if len(self._limits) else self._outside_rings(self._prices)
        """Without rules, no multiplier changes what is cheapest outside the rings."""

    def ascend(self, start: np.ndarray | None, goal: float, on_bound: Callable[[float], None]) -> np.ndarray:
        """Report ever higher bounds, and return the best multipliers. `goal` is the cost of a plan.

        Each multiplier moves by its own recent slopes, as in Kingma and Ba's Adam, since they differ widely in size.
        """
        starts = self._starts()
        if start is not None:
            starts.append(start)
        trials = [(*self._evaluate(multipliers), multipliers) for multipliers in starts]
        best_bound, slopes, multipliers = max(trials, key=lambda trial: trial[0])
        on_bound(best_bound)
        if not np.isfinite(best_bound) or not len(slopes):
            return multipliers
        full_length = _FIRST_LENGTH * (goal - best_bound) / len(slopes)
        if not np.isfinite(full_length):
            return multipliers

        best_multipliers = multipliers
        mean, mean_square = np.zeros(len(slopes)), np.zeros(len(slopes))
        for step in range(1, _ASCENT_STEPS + 1):
            meter.checkpoint()
            if self._run.is_finished:
                break
            slopes = np.clip(slopes, -_STEEPEST_SLOPE, _STEEPEST_SLOPE)
            mean += _MEAN_RATE * (slopes - mean)
            mean_square += max(_SQUARE_RATE, 1 / step) * (slopes**2 - mean_square)
            length = full_length * min(step / _WARM_UP_STEPS, 1) * _LAST_LENGTH ** (step / _ASCENT_STEPS)
            move = length * mean / (np.sqrt(mean_square) + _FLAT_SLOPE)
            multipliers = np.clip(multipliers + move, self._low, self._high)
            bound, slopes = self._evaluate(multipliers)
            if bound > best_bound:
                best_bound, best_multipliers = bound, multipliers
                on_bound(best_bound)
        return best_multipliers

    def _starts(self) -> list[np.ndarray]:
        """Return two sets of multipliers: with the first no tree gains, and with the second the best plan's cost 0."""
        on_rules = self._first_rule_multipliers()
        prices = self._prices
        if len(on_rules):
            prices = prices + (on_rules @ self._rules).reshape(prices.shape)
        closing = [self._ring_costs(number, of_stage).closing for number, of_stage in enumerate(prices)]
        starts = []
        for terms_of in (PricedStage.least_terms, PricedStage.terms_of_best):
            on_feeding = [
                terms_of(stage, costs)[self._ring_nodes]
                for stage, costs in zip(self._stages, closing, strict=True)
            ]
            multipliers = np.concatenate([*on_feeding, np.zeros(self._n_keeping), on_rules])
            starts.append(np.clip(multipliers, self._low, self._high))
        return starts

    def _first_rule_multipliers(self) -> np.ndarray:
        """Return the rules' dual prices in a linear program that builds only the devices that earn money."""
        problem = self._flow.problem
        investments = problem.investments
        n_rules, n_columns = len(self._limits), self._prices.size
        earns = (investments["edge"] < 0) & (self._prices < 0).any(axis=0)
        if not n_rules or not earns.any():
            return np.zeros(n_rules)
        site, max_units = investments["site"], investments["max_units"]
        sited = np.flatnonzero(site >= 0)
        identity = scipy.sparse.eye_array(len(site), format="csr")
        beyond_site = (
            identity[sited] - scipy.sparse.diags_array(1.0 * max_units[sited]) @ identity[site[sited]]
        )
        limited = scipy.sparse.vstack(
            [self._rules, scipy.sparse.block_diag([beyond_site] * problem.n_stages)]
        )
        added = scipy.sparse.eye_array(n_columns) - scipy.sparse.eye_array(n_columns, k=-len(earns))
        most_added = np.where(problem.buildable.ravel(), np.inf, 0)
        program = Matrix(
            cost=self._prices.ravel(),
            low=np.zeros(n_columns),
            high=np.tile(1.0 * (earns | investments["is_site"]) * max_units, problem.n_stages),
            rows=scipy.sparse.vstack([limited, added], format="csr"),
            row_low=np.append(np.full(limited.shape[0], -np.inf), np.zeros(n_columns)),
            row_high=np.concatenate([self._limits, np.zeros(limited.shape[0] - n_rules), most_added]),
        )
        solution = program.solve()
        return np.maximum(-solution.prices[:n_rules], 0) if solution else np.zeros(n_rules)

    def _evaluate(self, multipliers: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the bound at these multipliers, and a subgradient."""
        n_stages = len(self._stages)
        on_feeding, on_keeping, on_rules = np.split(multipliers, self._splits)
        on_feeding = on_feeding.reshape(n_stages, len(self._ring_nodes))
        on_keeping = on_keeping.reshape(n_stages - 1, len(self._ring_investments))
        prices = self._prices.copy()
        prices[:, self._ring_investments] += np.diff(on_keeping, axis=0, prepend=0, append=0)
        if len(on_rules):
            prices += (on_rules @ self._rules).reshape(prices.shape)

        bound, units = self._fixed_outside or self._outside_rings(prices)
        solutions = threads.side_by_side(
            partial(self._in_rings, number, prices[number], on_feeding[number]) for number in range(n_stages)
        )
        ring_costs, times_fed, ring_units = zip(*solutions, strict=True)
        units = units + np.array(ring_units)
        constants = sum(stage.constant for stage in self._stages)
        bound += sum(ring_costs) + on_feeding.sum() - on_rules @ self._limits + constants

        unfed = 1 - np.array(times_fed)
        given_up = -np.diff(units[:, self._ring_investments], axis=0)
        over_limits = self._rules @ units.ravel() - self._limits if len(on_rules) else np.zeros(0)
        return bound, np.concatenate([unfed.ravel(), given_up.ravel(), over_limits])

    def _outside_rings(self, prices: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the least cost of the bridges and of all that is on no edge, and the (T, C) units that give it."""
        problem = self._flow.problem
        is_bridge = ~self._on_ring
        terms = [stage.on_bridges for stage in self._stages]
        costs = prices @ problem.variant_shares.T + self._ruled_out + terms
        chosen, least = cheapest_sequences(self._flow.data, costs)
        units = cheapest_units(problem, prices)
        total = least[is_bridge].sum() + (prices * units).sum()
        bridge_units = [problem.variant_shares[variants[is_bridge]].sum(axis=0) for variants in chosen]
        return float(total), units + np.array(bridge_units)

    def _ring_costs(self, number: int, prices: np.ndarray) -> _RingCosts:
        stage, variants = self._stages[number], self._ring_variants
        owning = self._ring_parts @ prices + self._ruled_out[number, variants]
        if_open = owning + stage.while_open[variants]
        open_variant = argmin_per_segment(if_open, self._ring_firsts)
        while_open = if_open[open_variant]
        closing = (
            owning[np.searchsorted(variants, stage.variants)] - while_open[self._ring_edge[stage.variants]]
        )
        return _RingCosts(closing, while_open, open_variant)

    def _in_rings(
        self, number: int, prices: np.ndarray, on_feeding: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the least cost of a stage's rings, how often that feeds each of their nodes, and its (C,) units."""
        if not len(self._ring_nodes):
            return 0.0, np.zeros(0), np.zeros(len(prices))
        stage = self._stages[number]
        costs = self._ring_costs(number, prices)
        ends = np.searchsorted(self._ring_nodes, stage.ends)
        total, uses = stage.cheapest_trees(costs.closing - on_feeding[ends])
        counts = np.bincount(
            np.searchsorted(self._ring_variants, stage.variants), uses, len(self._ring_variants)
        )
        counts[costs.open_variant] += 1 - np.add.reduceat(counts, self._ring_firsts)
        times_fed = np.bincount(ends, uses, len(on_feeding))
        return total + costs.while_open.sum(), times_fed, counts @ self._ring_parts
