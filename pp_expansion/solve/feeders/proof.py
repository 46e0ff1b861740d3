"""Branch and bound over the master. The scope with the lowest bound goes first."""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from pp_expansion.core import meter
from pp_expansion.core.loading import load_parts
from pp_expansion.model.plan import Plan
from pp_expansion.solve.feeders.choosing import FIRST_CAP, Choosing, Trial
from pp_expansion.solve.feeders.lists import MOST_LABELS
from pp_expansion.solve.feeders.master import Master
from pp_expansion.solve.feeders.network import Network
from pp_expansion.solve.feeders.program import Anchor
from pp_expansion.solve.feeders.rounding import Rounding
from pp_expansion.solve.feeders.scope import Scope
from pp_expansion.solve.feeders.settling import FIRST_LEEWAY, LAST_LEEWAY, Settling
from pp_expansion.solve.feeders.splitting import Split
from pp_expansion.solve.feeders.stage import PARTS
from pp_expansion.solve.feeders.watched import first_limits, more_limits
from pp_expansion.solve.run import Run

_FIRST_RADIUS = 0.03
"""Share of the plan's cost."""
_TOLERANCE = 0.1
"""A scope is settled to this share of its gap."""
_AHEAD = 0.25
"""A scope waits once it is this share of the gap above the lowest."""


@dataclass(order=True)
class _Node:
    bound: float
    rank: int
    scope: Scope = field(compare=False)
    multipliers: np.ndarray = field(compare=False)
    feeders: np.ndarray = field(compare=False)
    trial: Trial | None = field(compare=False, default=None)
    leeway: float = field(compare=False, default=FIRST_LEEWAY)


class FeederProof:
    def __init__(self, run: Run, network: Network) -> None:
        """The run must have a valid plan."""
        load_parts(PARTS)
        self._run, self._network, problem = run, network, network.problem
        self._money = max(abs(run.best_plan.cost), run.scale)
        today = run.flow.run(run.untouched())
        self._limits = [
            first_limits(problem, run.best_plan, today, stage) for stage in range(problem.n_stages)
        ]
        self._rounding, self._choosing = Rounding(run), Choosing()
        self._work_offset = -meter.done()
        self._ranks = itertools.count(0, -1)
        """Among equal bounds the newest scope goes first."""
        self.bound = -math.inf
        """Its own, whatever else the run has proven."""
        self._start()

    def _start(self, multipliers: np.ndarray | None = None) -> None:
        """`multipliers` are those of an earlier master, which watched fewer limits."""
        master = self._master = Master(self._network, self._limits, self._run.best_plan, self._money)
        first, n_rows = master.first_multipliers.copy(), len(master.rows.limits)
        if multipliers is not None:
            first[:n_rows] = multipliers[:n_rows]
        self._open = [_Node(self.bound, 0, master.whole, first, np.zeros(0, np.int64))]
        self._least_closed = math.inf
        """The least bound of the scopes that are done with."""
        self._seeded: Plan | None = None
        self._cap = FIRST_CAP

    def rounds(self) -> Iterator[None]:
        """Yield after each round of pricing, until the gap is proven.

        Once the bound is stuck, it looks for plans in as many scopes again.
        """
        n_scopes, last = 0, math.inf
        while self._open and not self._run.is_finished and n_scopes < last:
            meter.checkpoint()
            for _ in self._work_on(heapq.heappop(self._open)):
                work = self._work
                yield
                self._work_offset = work - meter.done()  # it may go on in another thread
            self._report(math.inf)
            n_scopes += 1
            if self._open and self._open[0].bound >= self._least_closed:
                last = min(last, 2 * n_scopes)

    @property
    def _work(self) -> int:
        return meter.done() + self._work_offset

    def _report(self, bound: float) -> None:
        """`bound` is that of the scope at hand."""
        least_open = self._open[0].bound if self._open else math.inf
        self.bound = max(self.bound, min(bound, self._least_closed, least_open))
        self._run.prove(self.bound, at_fixed_demand=False)

    def _close(self, bound: float) -> None:
        self._least_closed = min(self._least_closed, bound)

    def _tolerance(self, value: float) -> float:
        run = self._run
        return max(0.3 * run.allowed_gap, _TOLERANCE * (run.target - value), 1e-4 * self._money)

    def _work_on(self, node: _Node) -> Iterator[None]:
        run, can_wait = self._run, False
        settling = self._settling_of(node) if node.bound < run.target else None
        for bound in settling.bounds(self._tolerance) if settling else ():
            node.bound = max(node.bound, bound)
            self._report(node.bound)
            yield
            if node.bound >= run.target or (can_wait := self._is_ahead(node)):
                break
        if node.trial:
            self._choosing.learn(node.trial, min(node.bound, run.best_plan.cost))
        if settling and can_wait:
            later = replace(node, multipliers=settling.centre, feeders=settling.used_feeders, trial=None)
            heapq.heappush(self._open, later)
        elif settling and settling.solution and node.bound < run.target:
            self._go_on_from(
                node, settling, self._rounding.offer(self._master, settling.solution, self._work)
            )
        else:
            self._close(node.bound)

    def _is_ahead(self, node: _Node) -> bool:
        """Whether so much is left to do in another scope that this one may never matter."""
        lowest = self._open[0].bound if self._open else math.inf
        return lowest < self._run.target and node.bound - lowest > _AHEAD * (self._run.target - lowest)

    def _settling_of(self, node: _Node) -> Settling | None:
        """Returns None if the node's scope plainly has no plan."""
        run, master, feeders = self._run, self._master, node.feeders
        if self._seeded is not run.best:
            self._seeded, feeders = run.best, np.append(feeders, master.add_plan(run.best_plan))
        if not master.enter(node.scope.within_rules(master.rows)):
            node.bound = math.inf
            return None
        return Settling(
            master, Anchor(node.multipliers, _FIRST_RADIUS * self._money, node.leeway), feeders, self._cap
        )

    def _go_on_from(self, node: _Node, settling: Settling, plan: Plan) -> None:
        """`plan` is the node's solution, rounded. It may have lowered the target."""
        if node.bound >= self._run.target:
            self._close(node.bound)
            return
        gap = self._run.best_plan.cost - node.bound
        split = self._choosing.best(self._master, settling, plan, gap, self._cap)
        is_stuck = split is None or not split.guess
        if (is_stuck or (split and split.kind == "labels")) and self._takes_on_limits(plan):
            self._start(settling.centre)
        elif is_stuck and node.leeway > LAST_LEEWAY:
            self._branch(
                replace(node, leeway=LAST_LEEWAY), settling, Split("leeway", 0.0, (self._master.scope,))
            )
        elif split:
            self._branch(node, settling, split)
        else:
            self._close(node.bound)

    def _takes_on_limits(self, plan: Plan) -> bool:
        """Watch the limits that this plan breaks by far the most. Returns whether any is new."""
        before = self._limits
        self._limits = [more_limits(self._network.problem, plan, *given) for given in enumerate(before)]
        return self._limits != before

    def _branch(self, node: _Node, settling: Settling, split: Split) -> None:
        """Starts that alone would lift the bound to the target are left out of all parts."""
        master, trial = self._master, Trial(split, node.bound)
        if split.kind == "labels":
            self._cap = min(2 * self._cap, MOST_LABELS)
        bounds = settling.best + master.excess_of_starts(settling.centre)
        is_hopeless = master.scope.starts & (bounds >= self._run.target)
        self._close(bounds[is_hopeless].min(initial=math.inf))
        for part in split.parts:
            scope = replace(part, starts=part.starts & ~is_hopeless)
            bound = np.where(scope.starts, bounds, np.inf).min(axis=0).max(initial=node.bound)
            rank, feeders = next(self._ranks), settling.used_feeders
            heapq.heappush(
                self._open, _Node(bound, rank, scope, settling.centre, feeders, trial, node.leeway)
            )
