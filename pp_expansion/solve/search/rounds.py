"""Annealing and tabu search, in rounds in which two chains walk side by side."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial, reduce
from itertools import cycle, islice

import numpy as np

from pp_expansion.core import meter, threads
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.flow.features import LARGE_GRID, is_large
from pp_expansion.model.cases import ActiveCases
from pp_expansion.model.plan import Decision, Plan
from pp_expansion.solve.dispatch import best_dispatch
from pp_expansion.solve.run import Run
from pp_expansion.solve.search import trials
from pp_expansion.solve.search.chain import Chain, Growth, choices_at, count_choices
from pp_expansion.solve.search.districts import combine, deal, stands_alone, trunk_of
from pp_expansion.solve.search.memory import Choices
from pp_expansion.solve.search.shaking import shake
from pp_expansion.solve.search.sizing_turns import SizingTurns
from pp_expansion.solve.search.trunk import Trunk

VAST_GRID = 15_000
"""Nodes. Exact sizing takes minutes there, so what is quicker goes first."""
_MEANS, _FEW_STAGES = 4, 5
"""Of the cases of each stage. With more stages there are half as many."""
_TABU_SAMPLE = 24
_TEMPERATURES = (3.0, 10.0, 1.0, 30.0, 0.3)
"""The chains take turns with these, as multiples of the price of a typical change."""
_COOLER = (0.3, 1.0, 0.1, 3.0, 0.6)
"""The same with many outages, where a round has time for few moves."""
_FULL_EFFORT, _LEAST_EFFORT = 750, 0.25
"""Above so many nodes a round makes fewer moves per choice, down to this share."""
_NEARBY = 2
"""Switches by which a quick descent moves an open point."""
_LEEWAYS = (0.5, 0.2, 0.1, 0.3, 0.05)
"""The rounds on a trunk take turns with these."""
_TRUNK_EFFORT, _TRUNK_ROUNDS = 4, 4
_SHAKEN_NODES, _SHAKES = 50_000, (10, 100)
"""Shaking ends after so many nodes times shakes without a gain, and within this range of shakes."""
_ROUND_WORK, _ROUND_SHARE, _LEAST_CAP = 15_000_000, 0.3, 4
"""A limit loses the round that it cuts. So a round has about this much work at most, or this share of all so far, but
no less than this effort. Shorter rounds cool too fast to leave a deep local optimum."""
_OFFER_WORK, _OFFER_SHARE = 1_500_000, 0.07
"""A descent offers its progress after so much work, or after this share of all so far."""
_GROWTHS = (Growth((1, 300), (0.5, 0.5)), Growth((3, 300), (2, 0.1)), Growth((0.3, 100), (0.1, 0.1)))
"""The chains take turns with these."""
_GAIN = 0.02
"""Share of the allowed gap that a round must save to count as progress."""


class Search:
    """Carries its chains from round to round."""

    def __init__(self, run: Run, tabu: bool = False, stream: int = 0) -> None:
        """Searches of one run draw the same random numbers unless their `stream` differs."""
        self._run = run
        self._sample = _TABU_SAMPLE if tabu else 1
        self._active = ActiveCases(
            run.problem, _MEANS if run.problem.n_stages <= _FEW_STAGES else _MEANS // 2, for_bound=False
        )
        self._random = np.random.default_rng([run.settings.seed, stream])
        self._rounds = 0
        self._is_offer_due, self._offered_cost = meter.after(math.inf), math.inf
        """In the descent that is under way."""
        self._work_per_effort = 1.0
        """In the last round."""
        self.sizing = SizingTurns(run, self._flow_around, self._mend_sized)
        self._finished: dict[bytes, Plan] = {}
        self._built_for, self._own_chains = b"", list[Chain]()
        self._around = run.untouched()
        self._outages_key = run.outages.key(self._around)

    @property
    def _chains(self) -> list[Chain]:
        """One for each lane, on the cases that are active now."""
        if self._built_for != (key := self._active.binding.tobytes() + self._outages_key):
            run = self._run
            flow = PowerFlow(run.outages.added_to(self._active.problem(), self._around))
            self._built_for = key
            seeds = [int(self._random.integers(2**62)) for _ in range(threads.LANES)]
            self._own_chains = [Chain(flow, seed, run.scale, run.tie) for seed in seeds]
        return self._own_chains

    def _look_at(self, decision: Decision) -> Decision:
        """Have the chains see the outages that are active now, as they are around this Decision."""
        self._around, self._outages_key = decision, self._run.outages.key(decision)
        return decision

    def _flow_around(self, decision: Decision) -> PowerFlow:
        self._look_at(decision)
        return self._chains[0].flow

    def _until_all_hold(self, solve: Callable[[Plan | None], Plan]) -> Plan:
        """Solve again for as long as that brings up cases or outages that the chains have not seen."""
        plan, seen = self._active.until_all_hold(solve, _violations), {self._outages_key}
        while self._learns_from(plan) and self._outages_key not in seen:
            seen.add(self._outages_key)
            plan = self._active.until_all_hold(lambda last, plan=plan: solve(last or plan), _violations)  # type: ignore[misc]
        return plan

    def _learns_from(self, plan: Plan) -> bool:
        """Take on the outages that a plan fails, and return whether the chains now see anything else."""
        if plan.is_valid or not self._run.check:
            return False
        before, outages = self._outages_key, self._run.outages
        outages.add_failing(plan)
        held_valid = (chain.best().units for chain in self._own_chains if chain.violation == 0)
        if any(np.array_equal(units, plan.decision.units) for units in held_valid):
            outages.tighten_saidi(plan)
        self._look_at(plan.decision)
        return self._outages_key != before

    def _next_offer(self) -> Callable[[], bool]:
        return meter.after(max(_OFFER_WORK, _OFFER_SHARE * self._run.work))

    @property
    def _most_effort(self) -> float:
        return max(max(_ROUND_WORK, _ROUND_SHARE * self._run.work) / self._work_per_effort, _LEAST_CAP)

    @property
    def descends_slowly(self) -> bool:
        """Whether annealing on all cores gains more in the time that a descent takes."""
        problem = self._run.problem
        return problem.needs_whole_trees and len(problem.nodes) > LARGE_GRID

    def construct(self, decision: Decision) -> Plan:
        """Mend a Decision by sizing alone, until it holds in all cases or nothing more helps."""

        def resize(last: Plan | None) -> Plan:
            meter.checkpoint()
            start = self._look_at(last.decision if last else decision)
            self._chains[0].start(start, mend=True)
            return self._run.evaluate(self._chains[0].best())

        return self._until_all_hold(resize)

    def regrown(self, best: Decision, effort: float, most_work: float) -> list[Plan]:
        """Let each chain regrow the best plan. With a single stage, every other starts from today's grid instead.

        Returns the plans that keep the limits which the chains see, the cheapest first. They may fail other outages.
        """
        run, choices = self._run, choices_at(self._flow_around(best).problem)
        chains, moves = self._chains, int(effort * count_choices(choices) * len(best.closed))

        def regrow(chain: Chain, start: Decision, growth: Growth) -> None:
            chain.start(start, mend=False)
            chain.regrow(choices, moves, most_work / len(chains), growth)

        growths = [_GROWTHS[(self._rounds + at) % len(_GROWTHS)] for at in range(len(chains))]
        starts = islice(cycle([best, self._today] if run.problem.n_stages == 1 else [best]), len(chains))
        threads.side_by_side(partial(regrow, *own) for own in zip(chains, starts, growths, strict=True))
        self._rounds += 1
        return sorted((run.flow.run(chain.best()) for chain in chains if not chain.violation), key=run.rank)

    @cached_property
    def _today(self) -> Decision:
        """With the best restorations that are found quickly."""
        return self._run.evaluate(self._run.untouched()).decision

    def secured(self, plan: Plan) -> Plan:
        """Check a plan in all cases and outages, take on those that it fails, and size it for them."""
        plan = self._run.checked(plan)
        is_news = self._active.add_failing(plan.outcomes["violation"])
        return self.construct(plan.decision) if self._learns_from(plan) or is_news else plan

    def round(self, start: Decision, effort: float, temperature: float | None = None) -> Plan:
        """Search from a Decision with `effort` moves per choice and switch state, and return the best found."""
        began = meter.done()
        finalists = self.finalists(start, effort, temperature)
        self._work_per_effort = max(meter.done() - began, 1) / effort
        plan = min(finalists, key=self._run.rank)
        # A cheaper finalist may fail only in a case that the chains have not seen.
        for own in [plan, *(other for other in finalists if plan.is_valid and other.cost < plan.cost)]:
            is_news = self._active.add_failing(own.outcomes["violation"])
            if self._learns_from(own) or is_news:
                plan = min(plan, self.construct(own.decision), key=self._run.rank)
        return plan

    def descend(
        self,
        start: Decision,
        fully: bool,
        until_valid: bool = False,
        is_enough: Callable[[], bool] = lambda: False,
    ) -> Plan:
        """Make single changes while any pays: the most promising ones, or `fully` all that there are."""

        def settle(last: Plan | None) -> Plan:
            decision, chain = self._look_at(last.decision if last else start), self._chains[0]
            chain.start(decision, mend=last is not None)
            self._is_offer_due, self._offered_cost = self._next_offer(), chain.cost
            problem = chain.flow.problem
            quick = [
                lambda: trials.other_restorations(problem, chain.best().units),
                lambda: trials.promising_exchanges(problem, chain.feeders),
                lambda: trials.exchanges(problem, chain.feeders, _NEARBY),
                lambda: trials.unit_changes(problem, chain.best().units),
            ]
            rest = [lambda: trials.resizings(problem), lambda: trials.exchanges(problem, chain.feeders)]
            lists = quick + rest if fully else quick

            def stop() -> bool:
                self._offer_now_and_then(chain)
                return is_enough() or (until_valid and chain.violation == 0)

            while not stop() and any(chain.try_all(listed(), not fully, is_enough=stop) for listed in lists):
                pass
            return self._run.evaluate(chain.best())

        return self._until_all_hold(settle)

    def _offer_now_and_then(self, chain: Chain) -> None:
        """So that a limit in the midst of a long descent does not lose all of it."""
        if self._is_offer_due() and chain.violation == 0 and chain.cost < self._offered_cost:
            self._run.offer(self._run.flow.run(chain.best()))
            self._is_offer_due, self._offered_cost = self._next_offer(), chain.cost

    def shake(self) -> None:
        """Shake the run's best plan on every lane, again and again, until that has long brought nothing."""
        run, idle = self._run, 0
        best = run.evaluate(run.best_plan.decision)
        while idle < np.clip(_SHAKEN_NODES / len(run.problem.nodes), *_SHAKES):
            chains, randoms = self._chains, self._random.spawn(threads.LANES)
            tasks = [
                partial(shake, chain, best.decision, random, run.scale)
                for chain, random in zip(chains, randoms, strict=True)
            ]
            threads.side_by_side(tasks)
            plan = run.evaluate(min(chains, key=lambda chain: (chain.violation, chain.cost)).best())
            self._active.add_failing(plan.outcomes["violation"])
            idle = 0 if plan.is_valid and plan.cost < best.cost - _GAIN * run.allowed_gap else idle + 1
            if run.rank(plan) < run.rank(best):
                best = plan
                run.offer(self.finish(best))

    def _mend_sized(self, decision: Decision) -> Plan:
        plan = self.construct(decision)
        return plan if plan.is_valid else self.descend(plan.decision, False, until_valid=True)

    def mend(self, plan: Plan) -> Plan:
        """Make the nearest valid plan of one that just fails."""
        return self.finish(self.round(self.construct(plan.decision).decision, 3, 0.0))

    def finalists(self, start: Decision, effort: float, temperature: float | None) -> list[Plan]:
        """Let each chain walk once, and return where they got to."""
        problem, first = self._run.problem, threads.LANES * self._rounds
        usual = _COOLER if self._run.check and is_large(problem) else _TEMPERATURES
        temperatures = [
            usual[(first + at) % len(usual)] if temperature is None else temperature
            for at in range(threads.LANES)
        ]
        self._rounds += 1
        self._look_at(start)
        if not self._has_districts:
            choices = choices_at(self._chains[0].flow.problem)
            return self._walk(start, [[choices]] * threads.LANES, effort, temperatures)
        order, is_trunk = self._trunk(start)
        plans: list[Plan] = []
        for on_trunk in (True, False):
            start = min(plans, key=self._run.rank).decision if plans else start
            nodes = order[is_trunk[order] == on_trunk]
            if not len(nodes):
                continue
            if plans:
                self._run.offer(min(plans, key=self._run.rank))
            if on_trunk and stands_alone(problem, is_trunk):
                plans += self.search_trunk(self._run.evaluate(start), effort)
            elif any(districts := deal(problem, nodes, on_trunk, threads.LANES, self._random)):
                share = np.clip(_FULL_EFFORT / len(problem.nodes), _LEAST_EFFORT, 1)
                plans += self._walk(start, districts, share * effort, temperatures)
        return plans or [self._run.evaluate(start)]

    @property
    def _has_districts(self) -> bool:
        """Restorations reach across them."""
        return len(self._run.problem.nodes) > LARGE_GRID and not self._run.check

    def _trunk(self, start: Decision) -> tuple[np.ndarray, np.ndarray]:
        """Return the nodes in the order in which the last stage feeds them, and the mask of its trunk."""
        last = self._run.problem.n_stages - 1
        forest = self._run.flow.forest(last, start.closed[last], True)
        return forest.order, trunk_of(self._run.problem, forest)

    def search_trunk(self, start: Plan, effort: float = 0.0) -> list[Plan]:
        """Search the trunk as a small grid, and size the whole for the switch states that this finds."""
        run, nodes = self._run, self._trunk(start.decision)[1]
        if not self._has_districts or not stands_alone(run.problem, nodes):
            return []
        trunk = Trunk(run.problem, start, nodes, _LEEWAYS[self._rounds % len(_LEEWAYS)])
        part = Run(trunk.problem, run.settings)
        search = Search(part, stream=int(self._random.integers(2**31)))
        part.offer(search.descend(search.construct(trunk.start).decision, fully=False))
        search.converge([max(effort, _TRUNK_EFFORT)] * _TRUNK_ROUNDS, _TRUNK_ROUNDS)
        found = trunk.put_back(search.descend(part.best_plan.decision, fully=True).decision)
        self._active.binding |= search._active.binding
        if len(run.problem.nodes) > VAST_GRID:
            return [self._mend_sized(found)]
        return [] if self.sizing.is_sized(found) else [self.sizing.size(found)]

    def _walk(
        self, start: Decision, shares: list[list[Choices]], effort: float, temperatures: list[float]
    ) -> list[Plan]:
        def walk(chain: Chain, districts: list[Choices], temperature: float) -> None:
            chain.start(start, mend=False)
            for choices in districts:
                moves = int(effort * count_choices(choices) * len(start.closed))
                if temperature > 0:
                    chain.improve(choices, moves, temperature, self._sample)
                chain.improve(choices, moves // 5 if temperature > 0 else moves, 0.0)

        chains = self._chains
        threads.side_by_side(partial(walk, *own) for own in zip(chains, shares, temperatures, strict=True))
        if self._has_districts:
            return [self._run.evaluate(self._combined(start))]
        if not self._run.check:
            return [self._run.evaluate(chain.best()) for chain in chains]
        plans = []
        for chain in sorted(chains, key=lambda chain: (chain.violation, chain.cost)):
            plans.append(self._run.evaluate(chain.best()))
            if plans[-1].is_valid or chain.violation:  # checking all outages takes long
                break
        return plans

    def _combined(self, start: Decision) -> Decision:
        """Return the changes of all chains together or, if that is no better, those of the best."""
        chains = self._chains
        best = min(chains, key=lambda chain: (chain.violation, chain.cost))
        rank, alone = (best.violation, best.cost), best.best()
        together = reduce(partial(combine, self._run.problem, start), [chain.best() for chain in chains])
        best.start(together, mend=False)
        if best.violation:
            best.start(together, mend=True)
        return best.best() if (best.violation, best.cost) <= rank else alone

    def finish(self, plan: Plan) -> Plan:
        """Give a finalist its best dispatch."""
        key = plan.decision.key()
        if key not in self._finished or (self._run.check and not self._finished[key].is_valid):
            finished = self._run.checked(best_dispatch(self._run, plan))
            self._finished = dict(list(self._finished.items())[-3:]) | {key: finished}
        return self._finished[key]

    def converge(self, efforts: Iterable[float], patience: int) -> None:
        for _ in self.rounds(efforts, patience):
            pass

    def rounds(self, efforts: Iterable[float], patience: int) -> Iterator[None]:
        """Search round after round from the run's best plan, until `patience` rounds in a row bring little.

        It offers the run what it finds, and yields after each round.
        """
        run, idle = self._run, 0
        # The rules' dispatch is compared with its own kind, and only the winners get the exact one.
        best = run.evaluate(run.best.decision if run.best else run.untouched())
        known = best.decision.key()
        for effort in efforts:
            meter.checkpoint()
            if run.best and run.best.decision.key() not in (known, best.decision.key()):
                known = run.best.decision.key()
                best = min(best, run.evaluate(run.best.decision), key=run.rank)
            plan = self.round(best.decision, min(effort, self._most_effort), None if self._rounds else 0.0)
            if run.problem.devices and not self.descends_slowly:
                if plan.is_valid:
                    run.offer(plan)  # before a limit can cut the descent
                plan = min(plan, self.descend(plan.decision, fully=False), key=run.rank)
            (violation, cost), (least, cheapest) = run.rank(plan), run.rank(best)
            saving = cheapest - cost if violation <= least else 0.0
            idle = 0 if saving > _GAIN * run.allowed_gap or violation < 0.99 * least else idle + 1
            if (violation, cost) < (least, cheapest) or self._rounds == 1:
                best = min(best, plan, key=run.rank)
                if best.is_valid:
                    run.offer(best)
                run.offer(self.finish(best))
            yield
            if idle >= patience or run.is_finished:
                return


def _violations(plan: Plan) -> np.ndarray:
    return plan.outcomes["violation"]
