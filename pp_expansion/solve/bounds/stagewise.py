"""A bound from solving each stage on its own, which is far quicker than solving them together.

Only "what is built stays" ties the stages together. That rule is dropped, and its multipliers shift the
cost of owning an asset from one stage to the next. The sum of the stages' bounds is valid for any
multipliers, so the local search may choose them, and only the final stage problems need a proof.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pp_expansion.core import meter, threads
from pp_expansion.model.plan import Decision
from pp_expansion.model.problem import Problem
from pp_expansion.model.reduce import single_stage
from pp_expansion.solve.bounds.multipliers import Multipliers
from pp_expansion.solve.bounds.proof import Proof
from pp_expansion.solve.formulation.scope import Scope
from pp_expansion.solve.run import Run, total_bound
from pp_expansion.solve.search.rounds import Search

_PRICING_ROUNDS = 40
_PASSES = 4
_PRICING_WORK = 25_000_000
"""For the prices of one pass."""
_WORK_PER_VARIANT = 60
"""Of improving the multipliers, in each stage."""

Closing = Callable[[list[Run], Callable[[], None]], None]
"""Proves a bound in the run of each stage, and may find better plans. It calls the function to have them added up."""


def close_by_milp(parts: list[Run], report: Callable[[], None]) -> None:
    """The run has no bound until each stage has one, so they all take turns."""

    def close(part: Run) -> None:
        search = Search(part)
        part.offer(search.finish(search.round(part.best_plan.decision, 10)))
        Proof(part, Scope.whole(part.problem), 1.0, part.prove).close(search.mend)

    threads.in_turns([partial(close, part) for part in parts], report)


class Stagewise:
    def __init__(self, run: Run, close: Closing, least_share: float) -> None:
        """The run must have a plan.

        The stages together are never asked for less than about `least_share` of the allowed gap.
        """
        self._least_share = least_share
        self._run, self._close, self._turn = run, close, 0
        self._stages = [single_stage(run.problem, stage) for stage in range(run.problem.n_stages)]
        self._multipliers = Multipliers(run.problem, self._stages)

    def prove(self) -> None:
        run, multipliers = self._run, self._multipliers
        for _ in range(_PASSES):
            if not self._choose_prices():
                return
            promise = multipliers.value()
            # The stages may leave open whatever the multipliers do not need of the gap.
            share = max((promise - run.target) / run.allowed_gap, self._least_share) * 0.8 / len(self._stages)
            parts = [self._part(stage, share) for stage in range(len(self._stages))]
            self._close(parts, partial(self._add_up, parts))
            for stage, part in enumerate(parts):
                multipliers.remember(stage, part.best)
            meter.checkpoint()
            if run.is_finished:
                return
            self._join([part.best.decision for part in parts if part.best])
            if run.is_finished or multipliers.value() > promise - 0.05 * run.allowed_gap:
                return

    def _add_up(self, parts: list[Run]) -> None:
        self._run.prove(total_bound([part.bound for part in parts]))

    def _part(self, stage: int, share: float, starts: list[Decision] | None = None) -> Run:
        prices = self._multipliers.prices[stage : stage + 1]
        part = self._run.part(replace(self._stages[stage], own_cost=prices), share)
        for decision in starts or self._multipliers.cheapest(stage):
            part.offer(part.flow.run(decision))
        return part

    def _choose_prices(self) -> bool:
        """Look for prices at which the best plan is the best in each stage. Returns False if there is no start."""
        run, multipliers, stages = self._run, self._multipliers, range(len(self._stages))
        for stage in stages:
            part = self._part(stage, 1.0, [run.best_plan.decision.in_stage(stage)])
            multipliers.remember(stage, Search(part).finish(part.best_plan))
        if multipliers.value() == math.inf:
            return False
        is_spent, calm = meter.after(_PRICING_WORK), 0
        smoothing = min(0.05 * run.allowed_gap, 0.05 * run.scale)
        for _ in range(_PRICING_ROUNDS if len(stages) > 1 else 0):
            multipliers.improve(smoothing)
            meter.count(_WORK_PER_VARIANT * len(run.problem.variants) * len(stages))
            if calm >= 3 or is_spent():
                break
            expected, self._turn = multipliers.value(), self._turn + 1
            threads.side_by_side(partial(self._price_stage, stage) for stage in stages)
            calm = calm + 1 if multipliers.value() > expected - 0.05 * run.allowed_gap else 0
        return True

    def _price_stage(self, stage: int) -> None:
        part = self._part(stage, 1.0)
        start, temperature = part.best_plan.decision, (1.0, 3.0, 10.0)[self._turn % 3]
        for plan in Search(part, stream=self._turn).finalists(
            start, 15 if part.problem.devices else 8, temperature
        ):
            self._multipliers.remember(stage, plan)

    def _join(self, decisions: list[Decision]) -> None:
        """Offer the plan that strings the stages' own plans together."""
        run = self._run
        plan = run.flow.run(_strung_together(run.problem, decisions))
        run.offer(plan)
        run.offer(Search(run).mend(plan))


def _strung_together(problem: Problem, decisions: list[Decision]) -> Decision:
    """Where a stage owns something that the next does not, it gets what the next has in that place."""
    units, on_edge = np.concatenate([decision.units for decision in decisions]), problem.investments["edge"]
    for stage in range(len(units) - 2, -1, -1):
        lost = units[stage] > units[stage + 1]
        lost |= np.isin(on_edge, on_edge[lost & (on_edge >= 0)])
        units[stage, lost] = units[stage + 1, lost]
    return Decision(units, np.concatenate([decision.closed for decision in decisions]))
