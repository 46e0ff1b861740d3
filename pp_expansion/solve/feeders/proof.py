"""Branch and bound over the master. The scope with the lowest bound goes first."""

from __future__ import annotations

import heapq
import itertools
import math
from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np

from pp_expansion.core import meter
from pp_expansion.core.loading import load_parts
from pp_expansion.model.plan import Plan
from pp_expansion.solve.feeders.lists import MOST_LABELS
from pp_expansion.solve.feeders.master import Master
from pp_expansion.solve.feeders.network import Network
from pp_expansion.solve.feeders.program import Anchor
from pp_expansion.solve.feeders.rounding import Rounding
from pp_expansion.solve.feeders.scope import Scope
from pp_expansion.solve.feeders.settling import FIRST_LEEWAY, LAST_LEEWAY, Settling
from pp_expansion.solve.feeders.splitting import Split, split_by_band, split_by_switching, splits_of
from pp_expansion.solve.feeders.stage import PARTS
from pp_expansion.solve.feeders.watched import first_limits, more_limits
from pp_expansion.solve.run import Run

FIRST_CAP = 256
"""On the length of a list of labels. It is doubled whenever that promises more than a split."""
_FIRST_RADIUS = 0.03
"""Share of the plan's cost."""
_TOLERANCE = 0.05
"""A scope is settled to this share of its gap."""
_LEAST_GAIN = 0.01
"""Share of the gap. If no split promises it, the switching is split."""
_FIRST_TRUST = {"voltage": 0.1, "labels": 0.3}
_USUAL_TRUST = 0.3


@dataclass
class _Trial:
    """A split whose parts are being worked on."""

    split: Split
    bound: float
    gains: list[float] = field(default_factory=list)


@dataclass(order=True)
class _Node:
    bound: float
    rank: int
    scope: Scope = field(compare=False)
    multipliers: np.ndarray = field(compare=False)
    feeders: np.ndarray = field(compare=False)
    trial: _Trial | None = field(compare=False, default=None)
    leeway: float = field(compare=False, default=FIRST_LEEWAY)


class FeederProof:
    def __init__(self, run: Run, network: Network) -> None:
        """The run must have a valid plan."""
        load_parts(PARTS)
        self._run, self._network = run, network
        self._money = max(abs(run.best_plan.cost), run.scale)
        problem, today = run.problem, run.flow.run(run.untouched())
        self._limits = [
            first_limits(problem, run.best_plan, today, stage) for stage in range(problem.n_stages)
        ]
        self._rounding = Rounding(run)
        self._trust = defaultdict(lambda: _USUAL_TRUST, _FIRST_TRUST)
        """Of each kind of split: the share of its guess that it has lately gained."""
        self._ranks = itertools.count(0, -1)
        """Among equal bounds the newest scope goes first."""
        self._start()

    def _start(self, multipliers: np.ndarray | None = None) -> None:
        """`multipliers` are those of an earlier master, with fewer limits."""
        master = self._master = Master(self._network, self._limits, self._run.best_plan, self._money)
        first, n_rows = master.first_multipliers.copy(), len(master.rows.limits)
        if multipliers is not None:
            first[:n_rows] = multipliers[:n_rows]
        self._open = [_Node(-math.inf, 0, master.whole, first, np.zeros(0, np.int64))]
        self._least_closed = math.inf
        """The least bound of the scopes that are done with."""
        self._seeded: Plan | None = None
        self._cap = FIRST_CAP

    def prove(self) -> None:
        """Go on until the gap is proven. Once the bound is stuck, it looks for plans with as much work again."""
        began, is_spent = meter.done(), None
        while self._open and not self._run.is_finished and not (is_spent and is_spent()):
            meter.checkpoint()
            self._work_on(heapq.heappop(self._open))
            self._report(math.inf)
            if is_spent is None and self._open and self._open[0].bound >= self._least_closed:
                is_spent = meter.after(meter.done() - began)

    def _report(self, bound: float) -> None:
        """`bound` is that of the scope at hand."""
        least_open = self._open[0].bound if self._open else math.inf
        self._run.prove(min(bound, self._least_closed, least_open), at_fixed_demand=False)

    def _close(self, bound: float) -> None:
        self._least_closed = min(self._least_closed, bound)

    def _tolerance(self, value: float) -> float:
        run = self._run
        return max(0.3 * run.allowed_gap, _TOLERANCE * (run.target - value), 1e-4 * self._money)

    def _work_on(self, node: _Node) -> None:
        run = self._run
        settling = self._settle(node) if node.bound < run.target else None
        self._learn_from(node)
        if settling is None or settling.solution is None or node.bound >= run.target:
            self._close(node.bound)
            return
        plan = self._rounding.offer(self._master, settling.solution)
        split = (
            self._best_split(settling, plan, run.best_plan.cost - node.bound)
            if node.bound < run.target
            else None
        )
        is_stuck = split is None or not split.guess
        if (is_stuck or split.kind == "labels") and node.bound < run.target and self._takes_on_limits(plan):
            self._start(settling.centre)
        elif is_stuck and node.bound < run.target and node.leeway > LAST_LEEWAY:
            again = replace(
                node, multipliers=settling.centre, feeders=settling.used_feeders, leeway=LAST_LEEWAY
            )
            heapq.heappush(self._open, replace(again, trial=_Trial(Split("leeway", 0.0, ()), node.bound)))
        elif split is None:
            self._close(node.bound)
        else:
            self._branch(node, settling, split)

    def _settle(self, node: _Node) -> Settling | None:
        """Raise the node's bound. Returns None if its scope plainly has no plan."""
        run, master, feeders = self._run, self._master, node.feeders
        if self._seeded is not run.best:
            self._seeded, feeders = run.best, np.append(feeders, master.add_plan(run.best_plan))
        if not master.enter(node.scope.within_rules(master.rows)):
            node.bound = math.inf
            return None
        start = Anchor(node.multipliers, _FIRST_RADIUS * self._money, node.leeway)
        settling = Settling(master, start, feeders, self._cap)
        for bound in settling.bounds(self._tolerance):
            node.bound = max(node.bound, bound)
            self._report(node.bound)
            if node.bound >= run.target:
                break
        return settling

    def _learn_from(self, node: _Node) -> None:
        """A split is worth what its weakest part gains, and a little of what the others do."""
        if (trial := node.trial) is None or not trial.split.guess:
            return
        trial.gains.append(min(node.bound, self._run.best_plan.cost) - trial.bound)
        if len(trial.gains) == len(trial.split.parts):
            gain = 0.85 * min(trial.gains) + 0.15 * float(np.median(trial.gains))
            kind = trial.split.kind
            self._trust[kind] = 0.7 * self._trust[kind] + 0.3 * min(gain / trial.split.guess, 1)

    def _best_split(self, settling: Settling, plan: Plan, gap: float) -> Split | None:
        master, solution = self._master, settling.solution
        assert solution is not None
        splits = list(splits_of(master, solution, gap))
        if self._cap < MOST_LABELS and (error := settling.pricing_error(gap)):
            splits.append(Split("labels", error * FIRST_CAP / self._cap, (master.scope,)))
        best = max(splits, key=lambda split: split.guess * self._trust[split.kind], default=None)
        if best and (best.kind == "labels" or best.guess * self._trust[best.kind] >= _LEAST_GAIN * gap):
            return best
        return split_by_band(master, solution, plan) or split_by_switching(master, solution, plan) or best

    def _takes_on_limits(self, plan: Plan) -> bool:
        """Watch the limits that this plan breaks by far the most. Returns whether any is new."""
        before = self._limits
        self._limits = [more_limits(self._run.problem, plan, *given) for given in enumerate(before)]
        return self._limits != before

    def _branch(self, node: _Node, settling: Settling, split: Split) -> None:
        """Starts that alone would lift the bound to the target are left out of all parts."""
        master, trial = self._master, _Trial(split, node.bound)
        if split.kind == "labels":
            self._cap = min(2 * self._cap, MOST_LABELS)
        bounds = settling.best + master.excess_of_starts(settling.centre)
        is_hopeless = master.scope.starts & (bounds >= self._run.target)
        self._close(bounds[is_hopeless].min(initial=math.inf))
        for part in split.parts:
            scope = replace(part, starts=part.starts & ~is_hopeless)
            bound = np.where(scope.starts, bounds, np.inf).min(axis=0).max(initial=node.bound)
            child = _Node(
                bound, next(self._ranks), scope, settling.centre, settling.used_feeders, trial, node.leeway
            )
            heapq.heappush(self._open, child)
