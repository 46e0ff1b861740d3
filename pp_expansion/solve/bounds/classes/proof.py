"""Proves a first bound with few classes, and tightens it with ever more."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from pp_expansion.core import threads
from pp_expansion.core.loading import load_parts
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.model.cases import ActiveCases
from pp_expansion.model.plan import Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import is_unusual
from pp_expansion.solve.bounds.classes.ascent import Dual
from pp_expansion.solve.bounds.classes.devices import cheapest_units, device_terms
from pp_expansion.solve.bounds.classes.kernels import PARTS
from pp_expansion.solve.bounds.classes.prices import flat_prices
from pp_expansion.solve.bounds.classes.stage import Stage
from pp_expansion.solve.bounds.classes.terms import node_terms
from pp_expansion.solve.run import Run
from pp_expansion.solve.search.exact_sizing import ExactSizing, can_all_be_sized
from pp_expansion.solve.sequences import cheapest_sequences

_FIRST, _FINER = 4, (64, 256, 1024, 2048, 4096)
_MOST_OPTIONS = 3_000_000
"""Ways in rings times classes, at about 500 bytes each while a stage is priced."""
_LEAST_GAIN = 0.03
"""Share of the gap that more classes must close, for still more to be tried."""
_MEANS = 2
_ROUNDING = 1e-9


class LoadClasses:
    def __init__(self, run: Run) -> None:
        self._run, self._multipliers = run, list[np.ndarray]()
        self.bound = -math.inf

    def prove_quickly(self) -> None:
        """Without a valid plan to take prices from, it mainly finds limits that nothing can keep."""
        problem = self._run.problem
        if not np.all((problem.nodes["v_min"] > 0) & np.isfinite(problem.nodes["v_max"])):
            return
        wires = cheapest_sequences(self._run.flow.data, self._run.flow.data.offers["cost"])[1]
        self._report(
            rest + float(wires.sum()) if (rest := cost_without_wires(self._run)) > -math.inf else rest
        )
        if problem.is_plain:
            self.prove(_FIRST)

    @property
    def can_tighten(self) -> bool:
        return bool(self._multipliers) and self._run.has_plan

    def tighten(self) -> None:
        run, problem, idle = self._run, self._run.problem, 0
        ways = 2 * np.count_nonzero(problem.blocks.on_ring[problem.edge_of_variant])
        for classes in _FINER if ways else (_FIRST,):  # without rings, only the plan's prices can be better
            if ways * classes > _MOST_OPTIONS or run.is_finished or idle > 1:
                return
            before = self.bound
            self.prove(classes)
            idle = idle + 1 if self.bound - before < _LEAST_GAIN * (run.best_plan.cost - before) else 0

    def prove(self, classes: int) -> None:
        run = self._run
        load_parts(PARTS)
        active = ActiveCases(run.problem, _MEANS, for_bound=True)
        active.add_binding(run.best_plan)
        active.add_extremes(run.best_plan)
        flow = PowerFlow(active.problem())
        plan = flow.run(run.best_plan.decision)
        prices = (
            self._limit_prices(flow, plan) if run.has_plan and not plan.outcomes["collapsed"].any() else None
        )
        stages = threads.side_by_side(
            partial(Stage, flow, plan, stage, classes, prices) for stage in range(run.problem.n_stages)
        )
        if any(stage.cuts_off_a_node for stage in stages):
            self._report(math.inf)
            return
        goal = run.best_plan.cost if run.has_plan else math.inf
        self._multipliers = [
            Dual(run, flow, stages).ascend(next(iter(self._multipliers), None), goal, self._report)
        ]

    def _limit_prices(self, flow: PowerFlow, plan: Plan) -> np.ndarray:
        """They count only for nodes with no ring above them, and are not worth finding for a few."""
        problem, blocks = flow.problem, flow.problem.blocks
        is_radial = blocks.forest.nearest(blocks.on_ring[blocks.forest.feeder]) < 0
        if can_all_be_sized(problem) and 2 * is_radial.sum() > len(is_radial):
            return ExactSizing(self._run, flow).limit_prices(plan)
        return np.zeros(problem.p.shape)

    def _report(self, bound: float) -> None:
        if bound > self.bound:
            self.bound = bound * (1 - math.copysign(_ROUNDING, bound))
            self._run.prove(self.bound)


def cost_without_wires(run: Run) -> float:
    """Return a bound on the cost of all but the edges and their losses; -inf unless those cost something."""
    problem = ActiveCases(run.problem, 1, for_bound=True).problem()
    if problem.prices_co2_apart or not _losses_cost(problem):
        return -math.inf
    total, prices = 0.0, problem.own_cost.copy()
    for stage, needed in enumerate(problem.required):
        flat = {case: flat_prices(problem, case) for case in problem.cases_of(stage)}
        existing, per_unit = device_terms(problem, flat, needed)
        total += existing + sum(node_terms(problem, case, own, needed) for case, own in flat.items())
        prices[stage] += per_unit
    return float(total + (prices * cheapest_units(problem, prices)).sum())


def _losses_cost(problem: Problem) -> bool:
    """The windings of a three-winding transformer may have negative losses, but not all three together."""
    edges, variants, cases = problem.edges[problem.edge_of_variant], problem.variants, problem.cases
    may_gain = (
        is_unusual(variants) | (variants["g"].min(axis=1) < 0) | (variants["stub_g"].min(axis=1) < -1e-12)
    )
    return not np.any(may_gain & ~edges["is_winding"]) and bool(
        np.all(cases["energy_price"] + cases["loss_price"] >= 0)
    )
