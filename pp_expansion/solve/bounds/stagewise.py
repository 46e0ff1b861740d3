"""A bound from solving each stage on its own, which is far quicker than solving them together.

Of the constraints that tie the stages together, "what is built stays" is relaxed with Lagrange multipliers, and the
others are dropped. Multiplier [t, c] is not negative, and is added to the cost of owning c in stage t and taken off
that in t + 1. A plan that keeps what it has built then costs no more than before, so the sum of the stages' bounds is
a bound for any multipliers.

The multipliers need no proof, and are therefore chosen by the local search: they maximise the sum of the cheapest
plans that it has found for single stages. Only the stage problems at the final multipliers are then bounded.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from pp_expansion.core import meter, threads
from pp_expansion.model.plan import Decision, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.reduce import single_stage
from pp_expansion.solve.bounds.milp import Proof
from pp_expansion.solve.formulation.scope import Scope
from pp_expansion.solve.resizing import resizing_costs
from pp_expansion.solve.run import Run, total_bound
from pp_expansion.solve.search.rounds import Search

_PASSES = 4
"""How often at most the multipliers are chosen and the stages bounded."""
_PRICING_ROUNDS = 40
"""The most rounds of a pass in which the multipliers are improved and the stages searched at the new prices."""
_PRICING_WORK = 25_000_000
"""The most work for the pricing rounds of a pass."""
_CALM_ROUNDS = 3
"""The pricing ends after so many rounds in a row that find no notably cheaper plan."""
_NOTABLE = 0.05
"""The share of the allowed gap from which a change of the expected bound is notable."""
_SMOOTHING = 0.05
"""The minimum over the known plans is smoothed by this share of the allowed gap, or of the run's scale if less."""
_TEMPERATURES = (1.0, 3.0, 10.0)
"""The searches of the pricing rounds take these temperatures in turn."""
_SPARE_GAP_USED = 0.8
"""Share of the gap that the multipliers do not need which is handed to the stages."""
_WORK_PER_VARIANT = 60
"""Work of improving the multipliers, for each variant in each stage."""
_MOST_CELLS = 60_000
"""Limit on the known plans of a stage times its variants."""
_FEWEST_KEPT = 8
"""So many plans of a stage are kept whatever its size."""
_MULTIPLIER_COST = 3e-3
"""Cost of a multiplier, per unit. One that is higher than it must be makes plans cheap that are not known yet."""


@dataclass(frozen=True)
class _KnownPlan:
    """A valid plan of one stage. It stands for all that differ from it in sizes alone."""

    decision: Decision
    operation: float
    """The plan's cost without that of owning."""
    resizing: np.ndarray
    """(variants,) what having each instead of the plan's would add to the operation; inf where it cannot."""


class _PlanTable(NamedTuple):
    """The known plans of one stage, with a row for each."""

    operation: np.ndarray
    off_edge_units: np.ndarray
    """(plans, C) the units of the investments that are on no edge."""
    resizing: np.ndarray


class Multipliers:
    """The multipliers on "what is built stays", and the plans of single stages from which they are chosen."""

    def __init__(self, problem: Problem, stages: list[Problem]) -> None:
        self._stages = stages
        self._owning_costs = problem.ownership_cost
        self._first_variant = problem.edges["first"]
        self._edge_of = problem.edge_of_variant
        self._on_edge = problem.investments["edge"] >= 0
        self._variant_units = problem.variant_units
        self._known: list[dict[bytes, _KnownPlan]] = [{} for _ in stages]
        self._multipliers = np.zeros((len(stages) - 1, len(self._on_edge)))

    @property
    def prices(self) -> np.ndarray:
        """(T, C) the costs of owning, with the multipliers."""
        return self._prices_at(self._multipliers)

    def _prices_at(self, multipliers: np.ndarray) -> np.ndarray:
        return self._owning_costs + np.diff(multipliers, axis=0, prepend=0, append=0)

    def remember(self, stage: int, plan: Plan | None) -> None:
        """Take note of a plan of one stage that was priced at `prices`."""
        if plan is None or not plan.is_valid:
            return
        problem, known = self._stages[stage], self._known[stage]
        key = plan.decision.key()
        operation = plan.cost - self.prices[stage] @ plan.decision.units[0]
        if key in known and known[key].operation <= operation + 1e-9 * abs(operation):
            return
        is_in_a_rule = abs(problem.rules).sum(axis=0) > 0
        is_constrained = ~problem.buildable[0] | problem.investments["must_build"] | is_in_a_rule
        is_barred = np.isin(self._edge_of, problem.investments["edge"][is_constrained])
        is_barred[problem.variants_built(plan.decision.units)[0]] = False
        resizing = np.where(is_barred, np.inf, resizing_costs(problem, plan))
        known[key] = _KnownPlan(plan.decision, operation, resizing)
        if len(known) > max(_MOST_CELLS // len(self._edge_of), _FEWEST_KEPT):
            dearest = list(known)[int(np.argmax(self._costs(stage)))]
            del known[dearest]

    def _costs(self, stage: int) -> np.ndarray:
        """Return the cost of each known plan of a stage at the prices, with its cheapest sizes."""
        prices = self.prices[stage]
        table = self._table(stage)
        edge_costs = np.minimum.reduceat(
            table.resizing + self._variant_units @ prices, self._first_variant, axis=1
        )
        return table.operation + table.off_edge_units @ prices + edge_costs.sum(axis=1)

    def _table(self, stage: int) -> _PlanTable:
        known = self._known[stage].values()
        return _PlanTable(
            np.array([plan.operation for plan in known]),
            np.array([plan.decision.units[0] * ~self._on_edge for plan in known], float),
            np.array([plan.resizing for plan in known]),
        )

    def expected_bound(self) -> float:
        """Return the bound that the prices would give if no cheaper plans were left to find."""
        return sum(self._costs(stage).min() if known else np.inf for stage, known in enumerate(self._known))

    def cheapest(self, stage: int) -> list[Decision]:
        """Return the known plan that is cheapest at the prices as it is, and the cheapest with other sizes."""
        known = list(self._known[stage].values())
        prices = self.prices[stage]
        as_it_is = min(known, key=lambda plan: plan.operation + prices @ plan.decision.units[0])
        to_resize = known[int(np.argmin(self._costs(stage)))]
        variant_costs = to_resize.resizing + self._variant_units @ prices
        chosen = np.lexsort((variant_costs, self._edge_of))[self._first_variant]
        edge_units = self._variant_units[chosen].sum(axis=0).astype(np.int64)
        units = to_resize.decision.units * ~self._on_edge + edge_units
        return [as_it_is.decision, Decision(units, to_resize.decision.closed)]

    def improve(self, smoothing: float) -> None:
        """Maximise the expected bound. Each minimum is smoothed by so much money, which keeps the prices central."""
        if not all(self._known) or not self._multipliers.size:
            return
        shape = self._multipliers.shape
        tables = [self._table(stage) for stage in range(len(self._stages))]
        sizes = np.abs(self._owning_costs).sum(axis=0)
        scales = np.sqrt(np.maximum(sizes, smoothing) * smoothing)
        weights = np.broadcast_to(scales / smoothing, shape).ravel()

        def loss_and_gradient(scaled_multipliers: np.ndarray) -> tuple[float, np.ndarray]:
            prices = self._prices_at(scaled_multipliers.reshape(shape) * scales)
            bound = 0.0
            units = []
            for of_stage, table in zip(prices, tables, strict=True):
                cost, mean_units = self._soft_minimum(table, of_stage, smoothing)
                bound += cost
                units.append(mean_units)
            gradient = (np.diff(units, axis=0).ravel() + _MULTIPLIER_COST) * weights
            return _MULTIPLIER_COST * weights @ scaled_multipliers - bound, gradient

        optimum = minimize(
            loss_and_gradient,
            (self._multipliers / scales).ravel(),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(0, np.broadcast_to(sizes / scales, shape).ravel()),
            options={"maxfun": 200, "ftol": 0, "gtol": 1e-3},
        )
        self._multipliers = np.maximum(optimum.x, 0).reshape(shape) * scales

    def _soft_minimum(
        self, table: _PlanTable, prices: np.ndarray, smoothing: float
    ) -> tuple[float, np.ndarray]:
        """Return a stage's smoothed least cost in units of `smoothing`, and the (C,) mean units of its plans.

        The minimum over each edge's variants and that over the plans are both replaced by a log-sum-exp.
        """
        first, edge_of = self._first_variant, self._edge_of
        width = smoothing / 5
        variant_costs = table.resizing + self._variant_units @ prices
        least = np.minimum.reduceat(variant_costs, first, axis=1)
        odds = np.exp((least[:, edge_of] - variant_costs) / width)
        sums = np.add.reduceat(odds, first, axis=1)
        costs = table.operation + table.off_edge_units @ prices + (least - width * np.log(sums)).sum(axis=1)
        plan_shares = np.exp((costs.min() - costs) / smoothing)
        cost = costs.min() / smoothing - np.log(plan_shares.sum())
        plan_shares /= plan_shares.sum()
        variant_shares = plan_shares @ (odds / sums[:, edge_of])
        return cost, plan_shares @ table.off_edge_units + variant_shares @ self._variant_units


Closing = Callable[[list[Run], Callable[[], None]], None]
"""Proves a bound in the run of each stage, and may find better plans. It calls the function to have them added up."""


def close_by_milp(stage_runs: list[Run], report: Callable[[], None]) -> None:
    """Bound each stage by its MILP. The sum is no bound until each stage has one, so they all take turns."""

    def close(run: Run) -> None:
        search = Search(run)
        run.offer(search.finish(search.round(run.best_plan.decision, 10)))
        Proof(run, Scope.whole(run.problem), 1.0, run.prove).close(search.mend)

    threads.in_turns([partial(close, run) for run in stage_runs], report)


class Stagewise:
    """The bound from single stages for one run, which must have a plan."""

    def __init__(self, run: Run, close: Closing, least_share: float) -> None:
        """The stages together are never asked for less than about `least_share` of the allowed gap."""
        self._run = run
        self._close = close
        self._least_share = least_share
        self._round = 0
        """The number of the pricing round, over all passes."""
        self._stages = [single_stage(run.problem, stage) for stage in range(run.problem.n_stages)]
        self._multipliers = Multipliers(run.problem, self._stages)

    def prove(self) -> None:
        """Choose multipliers and bound the stages. Repeat if that turns up plans which call for other multipliers."""
        run, multipliers = self._run, self._multipliers
        for _ in range(_PASSES):
            if not self._choose_prices():
                return
            expected = multipliers.expected_bound()
            # The stages may leave open whatever the multipliers do not need of the gap.
            spare_share = max((expected - run.target) / run.allowed_gap, self._least_share)
            share = spare_share * _SPARE_GAP_USED / len(self._stages)
            stage_runs = [self._stage_run(stage, share) for stage in range(len(self._stages))]
            self._close(stage_runs, partial(self._add_up, stage_runs))
            for stage, stage_run in enumerate(stage_runs):
                multipliers.remember(stage, stage_run.best)
            meter.checkpoint()
            if run.is_finished:
                return
            self._offer_joined([stage_run.best.decision for stage_run in stage_runs if stage_run.best])
            if run.is_finished or self._still_expects(expected):
                return

    def _still_expects(self, expected: float) -> bool:
        """Return whether the plans found since the bound was `expected` have not notably lowered it."""
        return self._multipliers.expected_bound() > expected - _NOTABLE * self._run.allowed_gap

    def _add_up(self, stage_runs: list[Run]) -> None:
        self._run.prove(total_bound([stage_run.bound for stage_run in stage_runs]))

    def _stage_run(self, stage: int, share: float, starts: list[Decision] | None = None) -> Run:
        """Return a run of one stage at the current prices, with these plans or else the cheapest known."""
        prices = self._multipliers.prices[stage : stage + 1]
        stage_run = self._run.part(replace(self._stages[stage], ownership_cost=prices), share)
        for decision in starts or self._multipliers.cheapest(stage):
            stage_run.offer(stage_run.flow.run(decision))
        return stage_run

    def _choose_prices(self) -> bool:
        """Look for prices at which the best plan is the best in each stage. Returns False if a stage has no plan."""
        run, multipliers = self._run, self._multipliers
        stages = range(len(self._stages))
        for stage in stages:
            stage_run = self._stage_run(stage, 1.0, [run.best_plan.decision.in_stage(stage)])
            multipliers.remember(stage, Search(stage_run).finish(stage_run.best_plan))
        if multipliers.expected_bound() == math.inf:
            return False
        if len(stages) == 1:
            return True

        is_spent = meter.after(_PRICING_WORK)
        smoothing = _SMOOTHING * min(run.allowed_gap, run.scale)
        calm_rounds = 0
        for _ in range(_PRICING_ROUNDS):
            multipliers.improve(smoothing)
            meter.count(_WORK_PER_VARIANT * len(run.problem.variants) * len(stages))
            if calm_rounds >= _CALM_ROUNDS or is_spent():
                break
            expected = multipliers.expected_bound()
            self._round += 1
            threads.side_by_side(partial(self._search_stage, stage) for stage in stages)
            calm_rounds = calm_rounds + 1 if self._still_expects(expected) else 0
        return True

    def _search_stage(self, stage: int) -> None:
        """Search one stage at the current prices, and remember the plans that this gives."""
        stage_run = self._stage_run(stage, 1.0)
        start = stage_run.best_plan.decision
        temperature = _TEMPERATURES[self._round % len(_TEMPERATURES)]
        effort = 15 if stage_run.problem.devices else 8
        for plan in Search(stage_run, stream=self._round).finalists(start, effort, temperature):
            self._multipliers.remember(stage, plan)

    def _offer_joined(self, decisions: list[Decision]) -> None:
        """Offer the plan that strings the stages' plans together, as it is and mended."""
        run = self._run
        plan = run.flow.run(_strung_together(run.problem, decisions))
        run.offer(plan)
        run.offer(Search(run).mend(plan))


def _strung_together(problem: Problem, decisions: list[Decision]) -> Decision:
    """Return one Decision from those of the stages.

    Where a stage owns something that the next does not, it gets what the next has in that place.
    """
    units = np.concatenate([decision.units for decision in decisions])
    on_edge = problem.investments["edge"]
    for stage in range(len(units) - 2, -1, -1):
        lost = units[stage] > units[stage + 1]
        lost |= np.isin(on_edge, on_edge[lost & (on_edge >= 0)])
        units[stage, lost] = units[stage + 1, lost]
    return Decision(units, np.concatenate([decision.closed for decision in decisions]))
