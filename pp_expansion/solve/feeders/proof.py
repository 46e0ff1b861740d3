"""The tree of the branch-and-price. The branching node with the lowest bound goes first.

Column generation raises a branching node's bound. The node is closed once that reaches the run's *target*, which lies
the allowed gap below the best plan. Otherwise its solution is rounded to a plan, and its plans are divided among
children. Every plan belongs to an open or a closed branching node, so the least of all their bounds holds for the whole
Problem.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from pp_expansion.core import meter
from pp_expansion.core.compiling import load_parts
from pp_expansion.model.plan import Plan
from pp_expansion.solve.feeders.branching import (
    FIRST_LABEL_CAP,
    LONGER_LISTS,
    Branching,
    BranchingRule,
    Trial,
)
from pp_expansion.solve.feeders.grid.network import Network
from pp_expansion.solve.feeders.labelling.dominance import MOST_LABELS
from pp_expansion.solve.feeders.master.column_generation import (
    FIRST_ROW_TOLERANCE,
    LAST_ROW_TOLERANCE,
    ColumnGeneration,
)
from pp_expansion.solve.feeders.master.master import Master
from pp_expansion.solve.feeders.master.program import Stabilisation
from pp_expansion.solve.feeders.master.restrictions import Restrictions
from pp_expansion.solve.feeders.rounding import Rounding
from pp_expansion.solve.feeders.subproblem.pricer import PRICING_PARTS
from pp_expansion.solve.feeders.subproblem.watched import first_limits, more_limits
from pp_expansion.solve.run import Run

_FIRST_RADIUS = 0.03
"""The `Stabilisation.radius` with which each branching node starts, as a share of the cost scale."""
_TOLERANCE_OF_GAP = 0.1
"""The tolerance of column generation, as a share of what is left to the target."""
_TOLERANCE_OF_ALLOWED_GAP = 0.3
"""The least tolerance of column generation, as a share of the allowed gap."""
_TOLERANCE_OF_COST = 1e-4
"""The least tolerance of column generation, as a share of the cost scale."""
_AHEAD = 0.25
"""A branching node is put back once it is this share of the gap above the lowest."""


@dataclass(order=True)
class _BranchingNode:
    """Some of the plans, with their bound and a warm start for column generation."""

    bound: float
    rank: int
    """Among equal bounds the lower rank goes first."""
    restrictions: Restrictions = field(compare=False)
    duals: np.ndarray = field(compare=False)
    feeders: np.ndarray = field(compare=False)
    """Their numbers in the pool."""
    trial: Trial | None = field(compare=False, default=None)
    """The branching that made it, until the rule has learnt its bound."""
    row_tolerance: float = field(compare=False, default=FIRST_ROW_TOLERANCE)


class FeederProof:
    """A branch-and-price that gives its bounds and plans to a run."""

    def __init__(self, run: Run, network: Network) -> None:
        """The run must have a valid plan."""
        load_parts(PRICING_PARTS)
        self._run = run
        self._network = network
        self._cost_scale = max(abs(run.best_plan.cost), run.scale)
        problem = network.problem
        today = run.flow.run(run.untouched())
        self._limits = [
            first_limits(problem, run.best_plan, today, stage) for stage in range(problem.n_stages)
        ]
        """The limits that each stage watches."""
        self._rounding = Rounding(run)
        self._branching_rule = BranchingRule()
        self._work_offset = -meter.done()
        self._ranks = itertools.count(0, -1)
        """They fall, so that among equal bounds the newest branching node goes first."""
        self.bound = -math.inf
        """What this proof has shown, whatever else the run has proven."""
        self._start_tree()

    def rounds(self) -> Iterator[None]:
        """Yield after each round of column generation, until the gap is proven or no branching node is left.

        Once a closed branching node holds the bound down, it looks for plans in as many nodes again, and ends.
        """
        n_nodes = 0
        most_nodes = math.inf
        while self._open and not self._run.is_finished and n_nodes < most_nodes:
            meter.checkpoint()
            for _ in self._work_on(heapq.heappop(self._open)):
                work = self._work
                yield
                self._work_offset = work - meter.done()  # it may go on in another thread
            self._report()
            n_nodes += 1
            if self._open and self._least_open_bound >= self._least_closed_bound:
                most_nodes = min(most_nodes, 2 * n_nodes)

    def _start_tree(self, earlier_duals: np.ndarray | None = None) -> None:
        """Make a new master and its root, with the duals of an earlier one that watched fewer limits."""
        master = self._master = Master(self._network, self._limits, self._run.best_plan, self._cost_scale)
        duals = master.first_duals.copy()
        if earlier_duals is not None:
            duals[: master.rows.n_rows] = earlier_duals[: master.rows.n_rows]
        self._open = [_BranchingNode(self.bound, 0, master.root, duals, np.zeros(0, np.int64))]
        """A heap, with the lowest bound on top."""
        self._least_closed_bound = math.inf
        self._plan_in_pool: Plan | None = None
        """The last best plan whose feeders were added to the master."""
        self._label_cap = FIRST_LABEL_CAP

    @property
    def _work(self) -> int:
        """The work of this proof so far."""
        return meter.done() + self._work_offset

    @property
    def _least_open_bound(self) -> float:
        return self._open[0].bound if self._open else math.inf

    def _report(self, bound_at_hand: float = math.inf) -> None:
        """Tell the run the least bound of all branching nodes: the open ones, the closed ones, and the one at hand."""
        self.bound = max(self.bound, min(bound_at_hand, self._least_closed_bound, self._least_open_bound))
        self._run.prove(self.bound, at_fixed_demand=False)

    def _close(self, bound: float) -> None:
        """Give up on some plans, which have this bound."""
        self._least_closed_bound = min(self._least_closed_bound, bound)

    def _tolerance_at(self, value: float) -> float:
        """Return how far below this value of the restricted master a bound may stay."""
        return max(
            _TOLERANCE_OF_ALLOWED_GAP * self._run.allowed_gap,
            _TOLERANCE_OF_GAP * (self._run.target - value),
            _TOLERANCE_OF_COST * self._cost_scale,
        )

    def _work_on(self, node: _BranchingNode) -> Iterator[None]:
        """Raise a branching node's bound, and then close it, put it back or branch. Yields after each round."""
        run = self._run
        generation = self._start_generation(node) if node.bound < run.target else None
        if generation is None:
            self._learn_from(node)
            self._close(node.bound)
            return

        is_ahead = False
        for bound in generation.bounds(self._tolerance_at):
            node.bound = max(node.bound, bound)
            self._report(node.bound)
            yield
            if node.bound >= run.target:
                break
            is_ahead = self._is_ahead(node)
            if is_ahead:
                break
        self._learn_from(node)
        if is_ahead:
            paused = replace(node, duals=generation.centre, feeders=generation.used_feeders, trial=None)
            heapq.heappush(self._open, paused)
        elif generation.solution and node.bound < run.target:
            plan = self._rounding.offer(self._master, generation.solution, self._work)
            self._go_on_from(node, generation, plan)
        else:
            self._close(node.bound)

    def _start_generation(self, node: _BranchingNode) -> ColumnGeneration | None:
        """Let the master enter a branching node. If that plainly has no plan, make its bound inf and return None."""
        run, master = self._run, self._master
        feeders = node.feeders
        if self._plan_in_pool is not run.best:
            self._plan_in_pool = run.best
            feeders = np.append(feeders, master.add_plan(run.best_plan))
        if not master.enter(node.restrictions.within_rules(master.rows)):
            node.bound = math.inf
            return None
        start = Stabilisation(node.duals, _FIRST_RADIUS * self._cost_scale, node.row_tolerance)
        return ColumnGeneration(master, start, feeders, self._label_cap)

    def _learn_from(self, node: _BranchingNode) -> None:
        if node.trial:
            self._branching_rule.learn(node.trial, min(node.bound, self._run.best_plan.cost))

    def _is_ahead(self, node: _BranchingNode) -> bool:
        """Whether so much is left to do at another branching node that this one may never matter."""
        lowest, target = self._least_open_bound, self._run.target
        return lowest < target and node.bound - lowest > _AHEAD * (target - lowest)

    def _go_on_from(self, node: _BranchingNode, generation: ColumnGeneration, plan: Plan) -> None:
        """Branch, tighten the relaxation, or close the branching node. `plan` is its solution, rounded."""
        if node.bound >= self._run.target:  # the rounding may have lowered it
            self._close(node.bound)
            return
        gap = self._run.best_plan.cost - node.bound
        branching = self._branching_rule.choose(self._master, generation, plan, gap, self._label_cap)
        lacks_estimate = branching is None or not branching.estimate
        wants_longer_lists = branching is not None and branching.kind == LONGER_LISTS
        if (lacks_estimate or wants_longer_lists) and self._watch_more_limits(plan):
            self._start_tree(generation.centre)
        elif lacks_estimate and node.row_tolerance > LAST_ROW_TOLERANCE:
            once_more = Branching("row tolerance", 0.0, (self._master.restrictions,))
            self._branch(replace(node, row_tolerance=LAST_ROW_TOLERANCE), generation, once_more)
        elif branching:
            self._branch(node, generation, branching)
        else:
            self._close(node.bound)

    def _watch_more_limits(self, plan: Plan) -> bool:
        """Watch the limits that this plan breaks by far the most. Returns whether any is new."""
        before = self._limits
        self._limits = [
            more_limits(self._network.problem, plan, stage, limits) for stage, limits in enumerate(before)
        ]
        return self._limits != before

    def _branch(self, node: _BranchingNode, generation: ColumnGeneration, branching: Branching) -> None:
        """Open the children. By reduced cost fixing, they lack each start that alone lifts the bound to the target."""
        master = self._master
        if branching.kind == LONGER_LISTS:
            self._label_cap = min(2 * self._label_cap, MOST_LABELS)
        bounds_by_start = generation.bound + master.penalties_of_starts(generation.centre)
        is_hopeless = master.restrictions.starts & (bounds_by_start >= self._run.target)
        self._close(bounds_by_start[is_hopeless].min(initial=math.inf))

        trial = Trial(branching, node.bound)
        for restrictions in branching.children:
            starts = restrictions.starts & ~is_hopeless
            # Each investment has one of the starts that are left, so the least of their bounds holds.
            bounds_by_investment = np.where(starts, bounds_by_start, np.inf).min(axis=0)
            child = _BranchingNode(
                bound=bounds_by_investment.max(initial=node.bound),
                rank=next(self._ranks),
                restrictions=replace(restrictions, starts=starts),
                duals=generation.centre,
                feeders=generation.used_feeders,
                trial=trial,
                row_tolerance=node.row_tolerance,
            )
            heapq.heappush(self._open, child)
