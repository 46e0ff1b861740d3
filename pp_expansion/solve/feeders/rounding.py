"""The primal heuristic: rounds a solution of the master to a plan, and lets the search mend and improve that.

The evaluator checks these plans like any other. A cheaper one lowers the target, and so closes branching nodes sooner.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.core import meter
from pp_expansion.model.changes import with_sites
from pp_expansion.model.plan import Decision, Plan
from pp_expansion.model.topology import Forest
from pp_expansion.solve.feeders.master.master import Master, Solution
from pp_expansion.solve.feeders.master.program import LEAST_SHARE
from pp_expansion.solve.run import Run
from pp_expansion.solve.search.exact_sizing import can_be_sized
from pp_expansion.solve.search.rounds import Search

_RANDOM_STREAM = 1
"""Of the search that improves the rounded plans."""
_USE_RANKS = 20
"""The steps to which the use of an edge is rounded, when edges are ranked for a forest."""
_LEAST_WHOLE_SHARE = 0.03
"""Only a feeder with a greater share may be taken whole."""
_BEST_PLAN_BONUS = 0.3
"""A feeder whose edges the best plan closes too counts as so much more used."""
_IDLE_WORK_SHARE = 0.25
"""The share of the proof's work that may go into descents which save nothing."""
_MOST_DESCENT_WORK = 1_500_000
"""The work of one descent."""
_NEAR_BEST = 0.02
"""A plan that costs at most this share more than the best is sized exactly."""


class Rounding:
    """Offers a run the plans that it makes of the master's solutions."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._search = Search(run, stream=_RANDOM_STREAM)
        self._tried: set[bytes] = set()
        """The keys of the decisions from which a descent has started."""
        self._idle_work = 0
        """Of the descents that have not reached the run's target."""
        self._paying_work = 0
        """Of the descents that have."""

    def offer(self, master: Master, solution: Solution, work: int) -> Plan:
        """Offer the run the plans made of a solution, and return the one as rounded. `work` is the proof's so far."""
        run = self._run
        decision = _rounded(master, solution, run.best_plan.decision)
        plan = run.flow.run(decision)
        if plan.is_valid:
            run.offer(plan)
        has_work_left = self._idle_work <= _IDLE_WORK_SHARE * (work - self._paying_work)
        if has_work_left and decision.key() not in self._tried:
            self._tried.add(decision.key())
            self._improve(decision, plan)
        return plan

    def _improve(self, decision: Decision, plan: Plan) -> None:
        """Descend from a rounded decision and its plan, and offer the result if it is the best so far."""
        run, search = self._run, self._search
        began = meter.done()
        sized = min(plan, search.construct(decision), key=run.rank)
        improved = search.descend(sized.decision, fully=False, is_enough=meter.after(_MOST_DESCENT_WORK))
        is_near_best = improved.is_valid and improved.cost < run.best_plan.cost * (1 + _NEAR_BEST)
        if is_near_best and can_be_sized(run.problem):
            improved = min(improved, search.sizing.size(improved.decision), key=run.rank)
        if improved.is_valid and improved.cost < run.target:
            self._paying_work += meter.done() - began
        else:
            self._idle_work += meter.done() - began
        if improved.is_valid and improved.cost < run.best_plan.cost:
            run.offer(search.finish(improved))


def _rounded(master: Master, solution: Solution, best: Decision) -> Decision:
    """Return the investments that are more than half built, and forests with the feeders that are used most.

    What has a stand-in stays as in the best plan: the number of units, and the switching of loops.
    """
    problem, is_forced = master.network.problem, master.network.layout.is_forced
    units = np.logical_or.accumulate(solution.built > 0.5 + LEAST_SHARE, axis=0).astype(np.int64)
    for edge in np.setdiff1d(problem.investments["edge"][units[-1] > 0], -1):
        units = problem.without_orphaned_options(edge, units)
    units = with_sites(problem, units * np.maximum(best.units, 1))

    # A forest takes the lowest ranks first: the forced edges, then whole feeders, and then the rest by their use.
    use = np.add.reduceat(solution.use, 2 * problem.edges["first"], axis=1)
    ranks = np.round(-_USE_RANKS * np.minimum(use, 1)).astype(np.int64)
    ranks[_edges_of_whole_feeders(master, solution, best)] = -_USE_RANKS - 1
    ranks[:, is_forced] = -_USE_RANKS - 2
    is_usable = (use > LEAST_SHARE) | is_forced
    forests = [Forest(problem.graph, usable, rank) for usable, rank in zip(is_usable, ranks, strict=True)]
    closed = np.array([forest.fed >= 0 for forest in forests])
    return Decision(units, np.where(master.network.original.edges["may_loop"], best.closed, closed))


def _edges_of_whole_feeders(master: Master, solution: Solution, best: Decision) -> np.ndarray:
    """Return the (T, edges) mask of feeders that do not overlap, taken in the order of their shares."""
    pool, network = master.pool, master.network
    candidates = []
    for feeder, share in zip(solution.feeders, solution.shares, strict=True):
        if share > _LEAST_WHOLE_SHARE:
            stage = pool.stages[feeder]
            subtrees = network.grid.subtrees[pool.subtrees(feeder)]
            edges = subtrees["arc"] // 2
            priority = share + _BEST_PLAN_BONUS if best.closed[stage, edges].all() else share
            candidates.append((priority, stage, subtrees["node"], edges))

    is_fed = np.zeros(network.problem.required.shape, bool)
    closed = np.zeros(best.closed.shape, bool)
    for _, stage, nodes, edges in sorted(candidates, key=lambda candidate: -candidate[0]):
        takes_each_node_once = len(np.unique(nodes)) == len(nodes)
        if takes_each_node_once and not is_fed[stage, nodes].any():
            is_fed[stage, nodes] = closed[stage, edges] = True
    return closed
