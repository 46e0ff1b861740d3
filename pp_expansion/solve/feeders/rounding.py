"""Makes plans of the master's solutions."""

from __future__ import annotations

import numpy as np

from pp_expansion.core import meter
from pp_expansion.model.changes import with_sites
from pp_expansion.model.plan import Decision, Plan
from pp_expansion.model.topology import Forest
from pp_expansion.solve.feeders.master import Master, Solution
from pp_expansion.solve.feeders.program import USED
from pp_expansion.solve.run import Run
from pp_expansion.solve.search.exact_sizing import can_be_sized
from pp_expansion.solve.search.rounds import Search

_STREAM = 1
_RANKS = 20
_LEAST_SHARE, _AS_BEFORE = 0.03, 0.3
"""A feeder that the best plan has too counts as so much more used."""
_WORK_SHARE = 0.25
"""Of the master's work, for descents from its plans that save nothing."""
_MOST_WORK = 1_500_000
"""Of one descent."""
_NEAR = 0.02
"""A plan that costs at most this share more than the best is sized exactly."""


def rounded(master: Master, solution: Solution, best: Decision) -> Decision:
    """Return the investments that are more than half built, and forests with the feeders that are used most.

    What has a stand-in stays as in the best plan: the number of units, and the switching of loops.
    """
    problem = master.network.problem
    units = np.logical_or.accumulate(solution.built > 0.5 + USED, axis=0).astype(np.int64)
    for edge in np.setdiff1d(problem.investments["edge"][units[-1] > 0], -1):
        units = problem.able_to_stand(edge, units)
    units = with_sites(problem, units * np.maximum(best.units, 1))
    use = np.add.reduceat(solution.use, 2 * problem.edges["first"], axis=1)
    ranks = np.round(-_RANKS * np.minimum(use, 1)).astype(np.int64)
    ranks[_edges_of_whole_feeders(master, solution, best)] = -_RANKS - 1
    ranks[:, master.network.layout.is_forced] = -_RANKS - 2
    is_usable = (use > USED) | master.network.layout.is_forced
    forests = [Forest(problem.graph, usable, rank) for usable, rank in zip(is_usable, ranks, strict=True)]
    closed = np.array([forest.fed >= 0 for forest in forests])
    return Decision(units, np.where(master.network.given.edges["may_loop"], best.closed, closed))


def _edges_of_whole_feeders(master: Master, solution: Solution, best: Decision) -> np.ndarray:
    """Return the (T, edges) mask of feeders that do not overlap, taken in the order of their shares."""
    pool, subtrees, problem = master.pool, master.network.grid.subtrees, master.network.problem
    is_fed, closed = np.zeros(problem.required.shape, bool), np.zeros(best.closed.shape, bool)
    found = []
    for feeder, share in zip(solution.feeders, solution.shares, strict=True):
        if share > _LEAST_SHARE:
            steps, stage = subtrees[pool.subtrees(feeder)], pool.stages[feeder]
            is_as_before = best.closed[stage, steps["arc"] // 2].all()
            found.append((share + _AS_BEFORE * is_as_before, stage, steps["node"], steps["arc"] // 2))
    for _, stage, nodes, edges in sorted(found, key=lambda one: -one[0]):
        if not is_fed[stage, nodes].any() and len(np.unique(nodes)) == len(nodes):
            is_fed[stage, nodes] = closed[stage, edges] = True
    return closed


class Rounding:
    def __init__(self, run: Run) -> None:
        self._run, self._search = run, Search(run, stream=_STREAM)
        self._tried = set[bytes]()
        self._idle_work = self._paying_work = 0
        """Of the descents that have saved nothing, and of the others."""

    def offer(self, master: Master, solution: Solution, work: int) -> Plan:
        """Offer the run what can be made of a solution, and return its plan as it is. `work` is the proof's so far."""
        run, search = self._run, self._search
        decision = rounded(master, solution, run.best_plan.decision)
        plan = run.flow.run(decision)
        if plan.is_valid:
            run.offer(plan)
        if decision.key() in self._tried or self._idle_work > _WORK_SHARE * (work - self._paying_work):
            return plan
        self._tried.add(decision.key())
        began = meter.done()
        sized = min(plan, search.construct(decision), key=run.rank)
        improved = search.descend(sized.decision, fully=False, is_enough=meter.after(_MOST_WORK))
        is_near = improved.is_valid and improved.cost < run.best_plan.cost * (1 + _NEAR)
        if is_near and can_be_sized(run.problem):
            improved = min(improved, search.sizing.size(improved.decision), key=run.rank)
        if improved.is_valid and improved.cost < run.target:
            self._paying_work += meter.done() - began
        else:
            self._idle_work += meter.done() - began
        if improved.is_valid and improved.cost < run.best_plan.cost:
            run.offer(search.finish(improved))
        return plan
