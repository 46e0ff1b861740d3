"""Annealing and tabu search on both cores, in rounds whose length never depends on the clock."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.flow.features import LARGE_GRID
from pp_expansion.model.cases import ActiveCases
from pp_expansion.model.plan import Decision, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.solve.dispatch import best_dispatch
from pp_expansion.solve.run import THREADS, Run
from pp_expansion.solve.search.chain import Chain, choices_at, count_choices
from pp_expansion.solve.search.memory import Choices

_MEANS = 4
_TABU_SAMPLE = 24
_TEMPERATURES = (3.0, 10.0, 1.0, 30.0, 0.3)
"""The chains take turns with these, as multiples of the price of a typical change."""
_DISTRICT = 100
"""Nodes. A large grid is annealed district by district, so that a gain in one is not lost with a loss in another."""
_FULL_EFFORT, _LEAST_EFFORT = 750, 0.25
"""Above so many nodes a round makes fewer moves per choice, down to this share."""
_GAIN = 0.02
"""Share of the allowed gap that a round must save to count as progress."""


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
        self._run, self._stop, self._threads = run, stop or run.must_stop, threads
        self._sample = _TABU_SAMPLE if tabu else 1
        self._active = ActiveCases(run.problem, _MEANS, for_bound=False)
        self._random = np.random.default_rng([run.settings.seed, stream])
        self._rounds = 0
        self._finished: dict[bytes, Plan] = {}
        self._built_for, self._own_chains = b"", list[Chain]()

    @property
    def _chains(self) -> list[Chain]:
        """One for each thread, on the cases that are active now."""
        if self._built_for != self._active.binding.tobytes():
            run = self._run
            flow = PowerFlow(self._active.problem())
            self._built_for = self._active.binding.tobytes()
            seeds = [int(self._random.integers(2**62)) for _ in range(THREADS)]
            self._own_chains = [Chain(flow, seed, run.scale, run.tie) for seed in seeds]
        return self._own_chains

    def construct(self, decision: Decision) -> Plan:
        """Mend a Decision by sizing alone, until it holds in all cases or nothing more helps."""

        def resize(last: Plan | None) -> Plan:
            self._chains[0].start(last.decision if last else decision, mend=True)
            return self._run.flow.run(self._chains[0].best())

        return self._active.until_all_hold(
            resize, lambda plan: None if self._stop() else plan.outcomes["violation"]
        )

    def round(self, start: Decision, effort: float, temperature: float | None = None) -> Plan:
        """Search from a Decision with `effort` moves per choice and switch state, and return the best found."""
        plan = min(self.finalists(start, effort, temperature), key=self._run.rank)
        if self._active.add_failing(plan.outcomes["violation"]):
            plan = min(plan, self.construct(plan.decision), key=self._run.rank)
        return plan

    def mend(self, plan: Plan) -> Plan:
        """Make the nearest valid plan of one that just fails."""
        return self.finish(self.round(self.construct(plan.decision).decision, 3, 0.0))

    def finalists(self, start: Decision, effort: float, temperature: float | None) -> list[Plan]:
        """Let each chain walk once, and return where they got to."""
        problem, first = self._run.problem, THREADS * self._rounds
        temperatures = [
            _TEMPERATURES[(first + at) % len(_TEMPERATURES)] if temperature is None else temperature
            for at in range(THREADS)
        ]
        self._rounds += 1
        if len(problem.nodes) <= LARGE_GRID:
            return self._walk(start, [[choices_at(problem)]] * THREADS, effort, temperatures)
        effort *= np.clip(_FULL_EFFORT / len(problem.nodes), _LEAST_EFFORT, 1)
        forest = self._run.flow.forest(problem.n_stages - 1, start.closed[problem.n_stages - 1], True)
        plans: list[Plan] = []
        is_trunk = problem.blocks.reach(forest)[forest.order] > LARGE_GRID
        for on_trunk in (True, False):
            if len(nodes := forest.order[is_trunk == on_trunk]):
                start = min(plans, key=self._run.rank).decision if plans else start
                plans += self._walk(start, self._districts(nodes, on_trunk), effort, temperatures)
        return plans

    def _districts(self, nodes: np.ndarray, on_trunk: bool) -> list[list[Choices]]:
        """Deal runs of neighbouring nodes out to the chains, cut at other places in each round."""
        problem, nodes = self._run.problem, np.roll(nodes, self._random.integers(len(nodes)))
        shares = [[nodes]] * THREADS
        if len(nodes) > THREADS * _DISTRICT:
            shares = [np.array_split(own, len(own) // _DISTRICT) for own in np.array_split(nodes, THREADS)]
        everywhere = np.arange(len(problem.nodes))
        return [[choices_at(problem, np.isin(everywhere, part), on_trunk) for part in own] for own in shares]

    def _walk(
        self, start: Decision, shares: list[list[Choices]], effort: float, temperatures: list[float]
    ) -> list[Plan]:
        def walk(chain: Chain, districts: list[Choices], temperature: float) -> None:
            chain.start(start, mend=False)
            for choices in districts:
                moves = int(effort * count_choices(choices) * len(start.closed))
                if temperature > 0:
                    chain.improve(choices, moves, temperature, self._stop, self._sample)
                chain.improve(choices, moves // 5 if temperature > 0 else moves, 0.0, self._stop)

        chains = self._chains
        self._run.in_parallel(
            [partial(walk, *own) for own in zip(chains, shares, temperatures, strict=True)], self._threads
        )
        decisions = [chain.best() for chain in chains]
        if len(self._run.problem.nodes) > LARGE_GRID:
            chains[0].start(_combine(self._run.problem, start, *decisions), mend=True)
            decisions.append(chains[0].best())
        return [self._run.flow.run(decision) for decision in decisions]

    def finish(self, plan: Plan) -> Plan:
        """Give a finalist its best dispatch."""
        key = plan.decision.key()
        if key not in self._finished:
            self._finished = dict(list(self._finished.items())[-3:]) | {key: best_dispatch(self._run, plan)}
        return self._finished[key]

    def converge(
        self,
        efforts: Iterable[float],
        patience: int,
        offer: Callable[[Plan], object],
        is_enough: Callable[[], bool] = lambda: False,
    ) -> None:
        """Search round after round from the run's best plan, until `patience` rounds in a row bring little."""
        run, idle = self._run, 0
        # The rules' dispatch is compared with its own kind, and only the winners get the exact one.
        best = run.flow.run(run.best.decision if run.best else run.untouched())
        for effort in efforts:
            plan = self.round(best.decision, effort, None if self._rounds else 0.0)
            (violation, cost), (least, cheapest) = run.rank(plan), run.rank(best)
            is_cheaper = violation <= least and cost < cheapest - _GAIN * run.allowed_gap
            idle = 0 if is_cheaper or violation < 0.99 * least else idle + 1
            if (violation, cost) < (least, cheapest) or self._rounds == 1:
                best = min(best, plan, key=run.rank)
                if best.is_valid:
                    offer(best)
                offer(self.finish(best))
            if idle >= patience or self._stop() or run.is_finished or is_enough():
                return


def _combine(problem: Problem, start: Decision, one: Decision, other: Decision) -> Decision:
    """Add up the changes of two chains that worked on different districts; where they meet, the first wins."""
    changed, on_edge = (one.units != start.units).any(axis=0), problem.investments["edge"]
    changed |= np.isin(on_edge, on_edge[changed & (on_edge >= 0)])
    return Decision(
        np.where(changed, one.units, other.units),
        np.where(one.closed != start.closed, one.closed, other.closed),
    )
