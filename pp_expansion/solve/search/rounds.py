"""Annealing and tabu search on both cores, in rounds whose length never depends on the clock."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import breadth_first_order

from pp_expansion.flow.data import pack
from pp_expansion.flow.evaluator import Plan, PowerFlow
from pp_expansion.model.problem import OPEN, Decision, Problem
from pp_expansion.model.reduce import Selection, condense
from pp_expansion.model.topology import grow_forest
from pp_expansion.solve.dispatch import best_dispatch
from pp_expansion.solve.run import THREADS, Run
from pp_expansion.solve.search.chain import Chain, count_choices, free_switches, make_focus
from pp_expansion.solve.search.pockets import Pocket, find_pockets

_MEANS = 4
_TABU_SAMPLE = 24
_WINDOW = 150
"""Nodes that one walk works on. Larger grids are searched window by window."""
_HEATS = (3.0, 10.0, 1.0, 30.0, 0.3)


class Search:
    """Carries its chains from round to round."""

    def __init__(
        self,
        run: Run,
        tabu: bool = False,
        stop: Callable[[], bool] | None = None,
        threads: int = THREADS,
        stream: int = 0,
    ) -> None:
        """Searches of one run draw the same random numbers unless their `stream` differs."""
        self._threads = threads
        self._run, self._stop = run, stop or run.must_stop
        self._sample = _TABU_SAMPLE if tabu else 1
        self._selection = Selection(run.problem, _MEANS, for_bound=False)
        self._random = np.random.default_rng([run.settings.seed, stream])
        self._switches = free_switches(run.problem)
        parent = grow_forest(
            run.problem, run.flow.data, run.problem.n_stages - 1, run.problem.edges["closed_today"], True
        )
        self._pockets = find_pockets(run.problem, parent, self._switches)
        self._rounds = 0
        self._seen: dict[bytes, Plan] = {}
        self._prepare()

    def _prepare(self) -> None:
        run = self._run
        problem = condense(run.problem, self._selection.groups())
        data = pack(problem)
        self._chains = [
            Chain(problem, data, int(self._random.integers(2**62)), run.scale, run.tie)
            for _ in range(THREADS)
        ]

    def construct(self, decision: Decision) -> Plan:
        """Mend a Decision by sizing alone, until it holds at all cases or nothing more helps."""
        while True:
            self._chains[0].start(decision, mend=True)
            decision = self._chains[0].best()
            plan = self._run.flow.run(decision)
            if self._stop() or not self._selection.include(plan.outcomes["violation"]):
                return plan
            self._prepare()

    def round(self, start: Decision, effort: float, heat: float | None = None) -> Plan:
        """Search from a Decision with `effort` moves per choice and stage, and return the best found."""
        plan = min(self.finalists(start, effort, heat), key=self._run.rank)
        if self._selection.include(plan.outcomes["violation"]):
            self._prepare()
            plan = min(plan, self.construct(plan.decision), key=self._run.rank)
        return plan

    def mend(self, plan: Plan) -> Plan:
        """Make the nearest valid plan of one that just fails."""
        return self.finish(self.round(self.construct(plan.decision).decision, 3, heat=0.0))

    def finalists(self, start: Decision, effort: float, heat: float | None) -> list[Plan]:
        """Let each chain walk once, and return where they got to."""
        heats = [
            _HEATS[(THREADS * self._rounds + at) % len(_HEATS)] if heat is None else heat
            for at in range(THREADS)
        ]
        self._rounds += 1
        trunk = np.ones(len(self._run.problem.nodes), bool)
        if self._pockets:
            start = self._search_pockets(start, effort, heats[0])
            trunk[np.concatenate([pocket.nodes[1:] for pocket in self._pockets])] = False
        # Where a move has to sweep thousands of buses, there is time for only a few.
        effort *= _WINDOW / len(trunk) if self._pockets else min(1, 5 * _WINDOW / len(trunk))
        windows, tasks = self._windows(trunk), []
        for number, chain in enumerate(self._chains):
            chain.start(start, mend=bool(self._pockets))
            own = windows if len(windows) == 1 else windows[number::THREADS]
            tasks.append(partial(self._walk, chain, own, effort, 0.0 if self._pockets else heats[number]))
        self._run.in_parallel(tasks, self._threads)
        decisions = [chain.best() for chain in self._chains]
        if len(windows) > 1:
            self._chains[0].start(_combine(self._run.problem, start, *decisions), mend=True)
            decisions.append(self._chains[0].best())
        return [self._run.flow.run(decision) for decision in decisions]

    def _search_pockets(self, start: Decision, effort: float, heat: float) -> Decision:
        """Search each pocket with the voltage at its top held as it is now."""
        problem, run = self._chains[0].problem, self._run
        v = PowerFlow(problem).run(start).v

        def search(pocket: Pocket, seed: int) -> Decision:
            run.checkpoint()
            own = pocket.problem(problem, v[:, pocket.nodes[0]])
            chain = Chain(own, pack(own), seed, run.scale, run.tie)
            chain.start(pocket.cut(start), mend=True)
            self._walk(chain, [np.ones(len(own.nodes), bool)], effort / 4, heat, free_switches(own))
            return chain.best()

        seeds = self._random.integers(2**62, size=len(self._pockets)).tolist()
        tasks = [partial(search, pocket, seed) for pocket, seed in zip(self._pockets, seeds, strict=True)]
        decision = Decision(start.units.copy(), start.closed.copy())
        for pocket, part in zip(self._pockets, run.in_parallel(tasks, self._threads), strict=True):
            if part is not None:
                pocket.paste(part, decision)
        return decision

    def finish(self, plan: Plan) -> Plan:
        """Give a finalist its best dispatch."""
        key = plan.decision.key()
        if key not in self._seen:
            self._seen = dict(list(self._seen.items())[-3:]) | {key: best_dispatch(self._run, plan)}
        return self._seen[key]

    def converge(
        self,
        efforts: Iterable[float],
        patience: int,
        offer: Callable[[Plan], object],
        seconds: float = math.inf,
    ) -> None:
        """Search round after round from the run's best plan, until `patience` rounds in a row bring little."""
        run, idle, ends = self._run, 0, self._run.seconds_left - seconds
        # The rules' dispatch is compared with its own kind, and only the winners get the exact one.
        best = run.flow.run(run.best.decision if run.best else run.untouched())
        for effort in efforts:
            plan = self.round(best.decision, effort, None if self._rounds else 0.0)
            (violation, cost), (least, cheapest) = run.rank(plan), run.rank(best)
            gained = violation < 0.99 * least or (
                violation <= least and cost < cheapest - 0.02 * run.allowed_gap
            )
            idle = 0 if gained else idle + 1
            if (violation, cost) < (least, cheapest) or self._rounds == 1:
                best = min(best, plan, key=run.rank)
                if best.is_valid:
                    offer(best)
                offer(self.finish(best))
            if (
                idle >= patience
                or self._stop()
                or run.is_finished
                or (run.seconds_left < ends and run.has_plan)
            ):
                return

    def _walk(
        self,
        chain: Chain,
        windows: list[np.ndarray],
        effort: float,
        heat: float,
        switches: np.ndarray | None = None,
    ) -> None:
        for window in windows:
            focus = make_focus(chain.problem, self._switches if switches is None else switches, window)
            moves = int(effort * count_choices(focus) * chain.problem.n_stages)
            if heat > 0:
                chain.improve(focus, moves, heat, self._stop, self._sample)
            chain.improve(focus, moves // 5 if heat > 0 else moves, 0.0, self._stop)

    def _windows(self, nodes: np.ndarray) -> list[np.ndarray]:
        """Cover the masked nodes of a large grid with connected sets, which differ from round to round."""
        if nodes.sum() <= 2 * _WINDOW:
            return [nodes]
        edges = self._run.problem.edges
        ends = edges["ends"][(edges["mode"] != OPEN) & np.append(nodes, False)[edges["ends"]].all(axis=1)]
        graph = scipy.sparse.csr_array((np.ones(len(ends)), ends.T), shape=(len(nodes),) * 2)
        covered, windows = ~nodes, []
        for centre in self._random.permutation(len(nodes)):
            if not covered[centre] and covered[nodes].mean() < 0.9:
                nearest = breadth_first_order(graph, centre, directed=False, return_predecessors=False)
                windows.append(np.isin(np.arange(len(nodes)), nearest[:_WINDOW]))
                covered = covered | windows[-1]
        return windows


def _combine(problem: Problem, start: Decision, one: Decision, other: Decision) -> Decision:
    """Add up the changes of two chains that worked on different windows; where they meet, the first wins."""
    changed, on_edge = (one.units != start.units).any(axis=0), problem.investments["edge"]
    changed |= np.isin(on_edge, on_edge[changed & (on_edge >= 0)])
    return Decision(
        np.where(changed, one.units, other.units),
        np.where(one.closed != start.closed, one.closed, other.closed),
    )
