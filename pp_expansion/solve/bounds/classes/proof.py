"""Runs the bound from load classes: first with few classes, and then with ever more for as long as that pays.

More classes confine each flow more narrowly. Each number of classes gives a valid bound of its own, and starts from
the multipliers of the last.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from pp_expansion.core import threads
from pp_expansion.core.compiling import load_parts
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.model.cases import ActiveCases
from pp_expansion.model.plan import Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import is_unusual
from pp_expansion.solve.bounds.classes.dual import Dual, PricedStage
from pp_expansion.solve.bounds.classes.kernels import PARTS
from pp_expansion.solve.bounds.classes.prices import cheapest_units, device_terms, flat_prices, node_terms
from pp_expansion.solve.resizing import cheapest_sequences
from pp_expansion.solve.run import Run
from pp_expansion.solve.search.exact_sizing import ExactSizing, can_all_be_sized

_QUICK_CLASSES = 4
"""The number of classes of the quick bound."""
_FINER_CLASSES = (64, 256, 1024, 2048, 4096)
"""The numbers of classes of the later bounds."""
_MOST_CHOICES = 3_000_000
"""Arc variants in rings times classes, at about 500 bytes each while a stage is priced."""
_LEAST_GAIN = 0.03
"""Share of the gap that more classes must close, for still more to be tried."""
_MOST_IDLE = 2
"""After so many numbers of classes in a row that close less than `_LEAST_GAIN`, no more are tried."""
_MEANS = 2
"""The number of means into which `ActiveCases` merges the cases that do not bind."""
_ROUNDING = 1e-9
"""Share of a bound that is given up for rounding errors."""


class LoadClasses:
    """The bound from load classes for one run."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._multipliers: np.ndarray | None = None
        """The best of the last ascent, if there has been one."""
        self.bound = -math.inf

    def prove_quickly(self) -> None:
        """Prove a first bound. Without a valid plan for its prices, it mainly finds limits that nothing can keep."""
        run = self._run
        nodes = run.problem.nodes
        if not np.all((nodes["v_min"] > 0) & np.isfinite(nodes["v_max"])):
            return
        edge_costs = cheapest_sequences(run.flow.data, run.flow.data.offers["cost"])[1]
        rest = cost_without_edges(run)
        if rest > -math.inf:
            self._report(rest + float(edge_costs.sum()))
        if run.problem.is_plain:
            self.prove(_QUICK_CLASSES)

    @property
    def can_tighten(self) -> bool:
        return self._multipliers is not None and self._run.has_plan

    def tighten(self) -> None:
        """Prove bounds with more and more classes, while they fit in memory and narrow the gap."""
        run = self._run
        n_arc_variants = 2 * np.count_nonzero(run.problem.blocks.on_ring[run.problem.edge_of_variant])
        # Without rings, only the plan's prices can be better.
        class_counts = _FINER_CLASSES if n_arc_variants else (_QUICK_CLASSES,)
        idle = 0
        for classes in class_counts:
            if n_arc_variants * classes > _MOST_CHOICES or run.is_finished or idle >= _MOST_IDLE:
                return
            before = self.bound
            self.prove(classes)
            idle = idle + 1 if self.bound - before < _LEAST_GAIN * (run.best_plan.cost - before) else 0

    def prove(self, classes: int) -> None:
        """Prove a bound with so many classes."""
        run = self._run
        load_parts(PARTS)
        active = ActiveCases(run.problem, _MEANS, for_bound=True)
        active.add_binding(run.best_plan)
        active.add_extremes(run.best_plan)
        flow = PowerFlow(active.problem())
        plan = flow.run(run.best_plan.decision)
        limit_prices = None
        if run.has_plan and not plan.outcomes["collapsed"].any():
            limit_prices = self._limit_prices(flow, plan)
        stages = threads.side_by_side(
            partial(PricedStage, flow, plan, stage, classes, limit_prices)
            for stage in range(run.problem.n_stages)
        )
        if any(stage.cuts_off_a_node for stage in stages):
            self._report(math.inf)
            return
        goal = run.best_plan.cost if run.has_plan else math.inf
        self._multipliers = Dual(run, flow, stages).ascend(self._multipliers, goal, self._report)

    def _limit_prices(self, flow: PowerFlow, plan: Plan) -> np.ndarray:
        """Return the (P, N) dual prices of the voltage limits.

        They count only for nodes with no ring above them, and are not worth finding unless those are the majority.
        """
        problem = flow.problem
        blocks = problem.blocks
        is_radial = blocks.forest.nearest(blocks.on_ring[blocks.forest.feeder]) < 0
        if can_all_be_sized(problem) and 2 * is_radial.sum() > len(is_radial):
            return ExactSizing(self._run, flow).limit_prices(plan)
        return np.zeros(problem.p.shape)

    def _report(self, bound: float) -> None:
        if bound > self.bound:
            self.bound = bound * (1 - math.copysign(_ROUNDING, bound))
            self._run.prove(self.bound)


def cost_without_edges(run: Run) -> float:
    """Return a bound on the cost of all but the edges and their losses: the energy, the devices and their sites.

    It is -inf if losses could earn money, or if energy costs more at some infeeds than at others.
    """
    problem = ActiveCases(run.problem, 1, for_bound=True).problem()
    if problem.prices_co2_apart or not _losses_never_pay(problem):
        return -math.inf
    total = 0.0
    prices = problem.ownership_cost.copy()
    for stage, needed in enumerate(problem.required):
        flat = {case: flat_prices(problem, case) for case in problem.cases_of(stage)}
        existing, per_unit = device_terms(problem, flat, needed)
        total += existing + sum(node_terms(problem, case, flat[case], needed) for case in flat)
        prices[stage] += per_unit
    return float(total + (prices * cheapest_units(problem, prices)).sum())


def _losses_never_pay(problem: Problem) -> bool:
    """Return whether neither the losses nor their price can be negative."""
    variants, cases = problem.variants, problem.cases
    may_gain = (
        is_unusual(variants) | (variants["g"].min(axis=1) < 0) | (variants["stub_g"].min(axis=1) < -1e-12)
    )
    # The windings of a three-winding transformer may have negative losses, but not all three together.
    may_gain &= ~problem.edges["is_winding"][problem.edge_of_variant]
    return not may_gain.any() and bool(np.all(cases["energy_price"] + cases["loss_price"] >= 0))
