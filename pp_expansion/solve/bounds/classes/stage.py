"""One stage with all its cases priced: what is left to choose are the variants and the trees."""

from __future__ import annotations

import numpy as np

from pp_expansion.core import meter
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.model.plan import Plan
from pp_expansion.solve.bounds.classes.devices import device_terms
from pp_expansion.solve.bounds.classes.kernels import SUMMARY, add_up, least_total, price_steps, trace
from pp_expansion.solve.bounds.classes.layout import Layout
from pp_expansion.solve.bounds.classes.prices import MarginalPrices, flat_prices
from pp_expansion.solve.bounds.classes.ranges import Circuits, find_ranges, usual_direction
from pp_expansion.solve.bounds.classes.spans import Spans
from pp_expansion.solve.bounds.classes.terms import node_terms, open_terms, option_terms

_TRACED = 20
"""Steps per row after which tracing stops."""

_WORK_PER_CASE, _WORK_PER_SPAN, _WORK_PER_TERM = 5000, 4, 0.01
"""Of pricing a case, and of finding the cheapest trees."""


class Stage:
    def __init__(
        self,
        flow: PowerFlow,
        plan: Plan,
        stage: int,
        classes: int,
        limit_prices: np.ndarray | None,
    ) -> None:
        """`limit_prices` is (P, N). Without them nothing has a marginal price, and the plan only scales the classes."""
        problem, cases = flow.problem, flow.problem.cases_of(stage)
        best = flow.forest(stage, plan.decision.closed[stage], complete=True)
        loads = problem.p[cases] + 1j * problem.q[cases]
        sizes = np.abs(loads).sum(axis=1)
        telling = np.argmax(sizes**2 * (problem.cases["weight"][cases] + 1e-9))
        self.layout = layout = Layout(
            problem, stage, best, (loads[telling] / usual_direction(loads[telling])).real, classes
        )
        is_offered = np.isfinite(flow.data.offers["cost"][stage]) & problem.variants["present"]
        spans, ways = Spans(layout, is_offered[layout.variant]), Circuits.of(layout)
        marginal = MarginalPrices(layout, plan, stage, best)
        is_flat = marginal.is_flat | (limit_prices is None)

        self.constant, by_case = 0.0, {}
        self.while_open = np.zeros(len(problem.variants))
        sums = np.zeros((len(layout.variant) - layout.first_way[layout.n_bridges], classes + 1))
        self._first_ring_way = first = len(layout.variant) - len(sums)
        on_bridges = np.zeros(first)
        for case in cases[np.argsort(-sizes, kind="stable")]:
            meter.count(_WORK_PER_CASE + _WORK_PER_SPAN * (len(spans.way) + len(problem.devices)))
            meter.checkpoint()
            ranges, prices = find_ranges(spans, ways, case), flat_prices(problem, case)
            if limit_prices is not None:
                prices = marginal.of(case, limit_prices[case])
            if not (problem.cases["weight"][case] or prices.limits.any()):
                terms, of_limits = np.zeros(len(spans.way)), 0.0
            else:
                terms, of_limits = option_terms(spans, ranges, case, prices, marginal.is_cut, is_flat)
            by_case[case] = prices
            self.constant += node_terms(problem, case, prices, layout.needed) + of_limits
            self.while_open += open_terms(problem, case, prices, layout.needed)
            split = np.searchsorted(spans.arc, layout.n_bridges)
            on_bridges[spans.way[:split]] += terms[:split]
            sums[spans.way[split:] - first, spans.load[split:]] += terms[split:]
        existing, self.per_unit = device_terms(problem, by_case, layout.needed)
        self.constant += existing

        split = np.searchsorted(spans.arc, layout.n_bridges)
        self.fixed = self.while_open.copy()
        """What each variant outside the rings adds."""
        self.fixed[layout.variant[:first][layout.needed[layout.end[layout.arc_of_way[:first]]]]] = np.inf
        np.minimum.at(self.fixed, layout.variant[spans.way[:split]], on_bridges[spans.way[:split]])
        self._terms, kept = np.full(sums.shape, np.inf), (spans.way[split:] - first, spans.load[split:])
        self._terms[kept] = sums[kept]
        self.variants, self.ends = layout.variant[first:], layout.end[layout.arc_of_way[first:]]
        """Of the ways in rings."""
        self._best = best

    @property
    def cuts_off_a_node(self) -> bool:
        """Whether a ring has a node that needs supply, and no option to give it."""
        is_fed = np.zeros(len(self.layout.needed), bool)
        is_fed[self.ends[np.isfinite(self._terms).any(axis=1)]] = True
        return bool(np.any(self.layout.in_ring & self.layout.needed & ~is_fed))

    def least_terms(self, way_prices: np.ndarray) -> np.ndarray:
        """Return, for each node of a ring, the least term of any way to feed it."""
        terms = np.full(len(self.layout.weights), np.inf)
        np.minimum.at(terms, self.ends, self._terms.min(axis=1) + way_prices)
        return np.where(np.isfinite(terms), terms, 0)

    def terms_of_best(self, way_prices: np.ndarray) -> np.ndarray:
        """Return, for each node of a ring, the term of the arc and class with which the best plan feeds it."""
        layout, best = self.layout, self._best
        carried = np.append(layout.weights, 0)
        for node in best.order[layout.in_ring[best.order]][::-1].tolist():
            carried[best.above[node]] += carried[node] * (best.above[node] != layout.above[node])
        arcs = layout.arc_of_way[self._first_ring_way :]
        ways = np.flatnonzero(layout.edge[arcs] == best.feeder[self.ends])
        terms = np.full(len(layout.weights), np.inf)
        loads = np.minimum(carried[self.ends[ways]], layout.classes)
        np.minimum.at(terms, self.ends[ways], self._terms[ways, loads] + way_prices[ways])
        return np.where(np.isfinite(terms), terms, 0)

    def cheapest_trees(self, way_prices: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the least cost of trees that may feed a node any number of times, and how often they use each way."""
        meter.count(_WORK_PER_CASE / 10 + _WORK_PER_TERM * self._terms.size)
        rings, uses = self.layout.rings, np.zeros(len(way_prices))
        summaries, count = np.zeros(len(rings.rows), SUMMARY), len(rings.steps)
        price_steps(rings, self._terms, way_prices)
        add_up(rings, np.zeros(count), np.ones(count))
        total = least_total(rings, summaries)
        trace(
            rings, summaries, self._terms, way_prices, np.empty((_TRACED * len(summaries), 3), np.int64), uses
        )
        return total, uses
