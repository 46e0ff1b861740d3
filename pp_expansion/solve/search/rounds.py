"""`Search`: the local search as the rest of the package calls it.

In a *round*, each of a few chains anneals from the same plan, side by side and at its own temperature. The *effort* of
a round is its moves for each choice and stage. A descent tries listed moves instead, until none pays.

The chains see only the *active* cases and outages: a few means of each stage's cases, and those that have failed.
What a chain finds is then evaluated in all of them. Those that it fails become active, and the plan is mended.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial, reduce
from itertools import cycle

import numpy as np

from pp_expansion.core import meter, threads
from pp_expansion.flow.data import LARGE_GRID
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.model.cases import ActiveCases
from pp_expansion.model.plan import Decision, Plan
from pp_expansion.solve.dispatch import best_dispatch
from pp_expansion.solve.outages import has_many_outages
from pp_expansion.solve.run import Run
from pp_expansion.solve.search import listed_moves
from pp_expansion.solve.search.chain import Chain, Growth, choices_at, count_choices
from pp_expansion.solve.search.districts import Backbone, backbone_of, combine, deal_districts, stands_alone
from pp_expansion.solve.search.exact_sizing import RepeatedSizing
from pp_expansion.solve.search.memory import Choices

VAST_GRID = 15_000
"""Above so many nodes exact sizing takes minutes, so a new backbone is first only mended."""
_MEANS = 4
"""Into so many means the cases of each stage are merged for the chains."""
_FEW_STAGES = 5
"""With more stages than this, each gets half as many means."""
_FINISHED_KEPT = 3
"""So many earlier results of `finish` are remembered beside the latest."""

_TEMPERATURES = (3.0, 10.0, 1.0, 30.0, 0.3)
"""The initial temperatures that the chains take turns with, as multiples of the price of a typical change."""
_TEMPERATURES_WITH_OUTAGES = (0.3, 1.0, 0.1, 3.0, 0.6)
"""The initial temperatures with many outages, where a round has time for few moves."""
_MOVES_PER_QUENCHING_MOVE = 5
"""An annealing is followed by one move at a temperature of 0 for so many of its moves."""
_TABU_SAMPLE = 24
"""The moves that a step of tabu search chooses from."""
_GROWTHS = (Growth((1, 300), (0.5, 0.5)), Growth((3, 300), (2, 0.1)), Growth((0.3, 100), (0.1, 0.1)))
"""The schedules of regrowing that the chains take turns with."""
_MENDING_EFFORT = 3
"""The effort of the round at a temperature of 0 with which `mend` ends."""

_ROUND_WORK = 15_000_000
"""A limit loses the round that it cuts, so the effort is capped where a round would take more than this work."""
_ROUND_WORK_SHARE = 0.3
"""A round may also take this share of all work so far."""
_LEAST_EFFORT_CAP = 4
"""The effort is not capped below this. Shorter rounds cool too fast to leave a deep local optimum."""
_LEAST_SAVING = 0.02
"""The share of the allowed gap that a round or a shake must save to count as progress."""
_VIOLATION_LEFT = 0.99
"""A round is also progress if it leaves less than this share of the violation."""

_FULL_EFFORT_NODES = 750
"""Above so many nodes, the effort in the districts falls in inverse proportion to the nodes."""
_LEAST_EFFORT_SHARE = 0.25
"""The effort in the districts falls no lower than this share."""
_UPGRADE_SHARES = (0.5, 0.2, 0.1, 0.3, 0.05)
"""The searches of a backbone take turns with these shares of the voltage that upgrades in the branches could win."""
_BACKBONE_EFFORT = 4
"""The least effort of a round on a backbone that is searched alone."""
_BACKBONE_ROUNDS = 4
"""The rounds of one such search."""

_NEARBY_SWITCHES = 2
"""By up to so many switches a quick descent moves an open point."""
_OFFER_WORK = 1_500_000
"""A descent offers its progress to the run after so much work."""
_OFFER_WORK_SHARE = 0.07
"""A descent waits with an offer for at least this share of all work so far."""

_SHAKEN_NODES = 50_000
"""Shaking ends after so many nodes times shakes without progress."""
_SHAKING_PATIENCE = (10, 100)
"""The least and the most shakes without progress after which shaking ends."""


class Search:
    """The local search for one Run. It carries its chains and its active cases from call to call."""

    def __init__(self, run: Run, tabu: bool = False, stream: int = 0) -> None:
        """Searches of one run draw the same random numbers unless their `stream` differs."""
        self._run = run
        self._sample = _TABU_SAMPLE if tabu else 1
        n_means = _MEANS if run.problem.n_stages <= _FEW_STAGES else _MEANS // 2
        self._active = ActiveCases(run.problem, n_means, for_bound=False)
        self._random = np.random.default_rng([run.settings.seed, stream])
        self._n_rounds = 0
        self._work_per_effort = 1.0
        """The work for each unit of effort, as measured in the last round."""
        self.sizing = RepeatedSizing(run, self._flow_around, self._mend_sized)
        self._finished: dict[bytes, Plan] = {}
        """The latest results of `finish`, by the key of their Decision."""
        self._built_chains: list[Chain] = []
        self._chains_key = b""
        """The key of the active cases and outages that the chains were built for."""
        self._outages_around = run.untouched()
        """The Decision whose switch states decide what the active outages cut off."""
        self._outages_key = run.outages.key(self._outages_around)

    # What the chains see.

    @property
    def _chains(self) -> list[Chain]:
        """The chains. They are built anew whenever the active cases or outages have changed."""
        key = self._active.binding.tobytes() + self._outages_key
        if key != self._chains_key:
            run = self._run
            flow = PowerFlow(run.outages.added_to(self._active.problem(), self._outages_around))
            self._chains_key = key
            seeds = [int(self._random.integers(2**62)) for _ in range(threads.SEARCH_TASKS)]
            self._built_chains = [Chain(flow, seed, run.scale, run.tie) for seed in seeds]
        return self._built_chains

    def _see_outages_around(self, decision: Decision) -> None:
        """Have the chains see the outages that are active now, as they are around a Decision."""
        self._outages_around = decision
        self._outages_key = self._run.outages.key(decision)

    def _flow_around(self, decision: Decision) -> PowerFlow:
        """Return the PowerFlow of the active cases, with the active outages as they are around a Decision."""
        self._see_outages_around(decision)
        return self._chains[0].flow

    def _activate_failed_outages(self, plan: Plan) -> bool:
        """Make outages active that a plan fails, and return whether the chains now see anything else."""
        if plan.is_valid or not self._run.check:
            return False
        key_before = self._outages_key
        self._run.outages.add_failing(plan)
        # If a chain takes these units for valid, a SAIDI that they break is one that its estimate has understated.
        units_held_valid = (chain.best().units for chain in self._built_chains if chain.violation == 0)
        if any(np.array_equal(units, plan.decision.units) for units in units_held_valid):
            self._run.outages.tighten_saidi(plan)
        self._see_outages_around(plan.decision)
        return self._outages_key != key_before

    def _activate_failures(self, plan: Plan) -> bool:
        """Make cases and outages active that a plan fails, and return whether the chains now see anything else."""
        has_new_cases = self._active.add_failing(_violations(plan))
        has_new_outages = self._activate_failed_outages(plan)
        return has_new_cases or has_new_outages

    def _until_all_hold(self, solve: Callable[[Plan | None], Plan]) -> Plan:
        """Solve again for as long as that brings up cases or outages that the chains have not seen.

        `solve` gets the plan that has failed, or None the first time.
        """

        def solve_from(failed: Plan, last: Plan | None) -> Plan:
            return solve(last or failed)

        plan = self._active.until_all_hold(solve, _violations)
        seen_keys = {self._outages_key}
        while self._activate_failed_outages(plan) and self._outages_key not in seen_keys:
            seen_keys.add(self._outages_key)
            plan = self._active.until_all_hold(partial(solve_from, plan), _violations)
        return plan

    # Making a plan valid, and ready to be offered.

    def construct(self, decision: Decision) -> Plan:
        """Mend a Decision by sizing alone, until it holds in all cases or nothing more helps."""

        def resize(failed: Plan | None) -> Plan:
            meter.checkpoint()
            start = failed.decision if failed else decision
            self._see_outages_around(start)
            chain = self._chains[0]
            chain.start(start, mend=True)
            return self._run.evaluate(chain.best())

        return self._until_all_hold(resize)

    def secured(self, plan: Plan) -> Plan:
        """Check a plan after all outages, make active what it fails, and size it for that."""
        plan = self._run.checked(plan)
        return self.construct(plan.decision) if self._activate_failures(plan) else plan

    def mend(self, plan: Plan) -> Plan:
        """Look for a valid plan near one that just fails."""
        sized = self.construct(plan.decision)
        return self.finish(self.round(sized.decision, _MENDING_EFFORT, temperature=0.0))

    def _mend_sized(self, decision: Decision) -> Plan:
        """Mend by sizing and, if that is not enough, by a quick descent as far as the first valid plan."""
        plan = self.construct(decision)
        return plan if plan.is_valid else self.descend(plan.decision, fully=False, until_valid=True)

    def finish(self, plan: Plan) -> Plan:
        """Give a plan its best dispatch, in place of that by the search's rules, and check it after all outages."""
        key = plan.decision.key()
        # With outages, the same Decision may come again with better restorations.
        if key not in self._finished or (self._run.check and not self._finished[key].is_valid):
            finished = self._run.checked(best_dispatch(self._run, plan))
            self._finished = dict(list(self._finished.items())[-_FINISHED_KEPT:])
            self._finished[key] = finished
        return self._finished[key]

    # Descent.

    @property
    def descends_slowly(self) -> bool:
        """Whether annealing on all cores gains more in the time that a descent takes."""
        problem = self._run.problem
        return problem.needs_whole_trees and len(problem.nodes) > LARGE_GRID

    def descend(
        self,
        start: Decision,
        fully: bool,
        until_valid: bool = False,
        is_enough: Callable[[], bool] = lambda: False,
    ) -> Plan:
        """Make single moves while any pays: the most promising ones, or `fully` all that there are."""

        def descend_in_active_cases(failed: Plan | None) -> Plan:
            decision = failed.decision if failed else start
            self._see_outages_around(decision)
            chain = self._chains[0]
            chain.start(decision, mend=failed is not None)
            offers = _InterimOffers(self._run, chain)

            def should_stop() -> bool:
                offers.offer_if_due()
                return is_enough() or (until_valid and chain.violation == 0)

            # After any list that has brought a gain, it starts over with the first.
            while not should_stop():
                lists = _move_lists(chain, fully)
                if not any(chain.try_all(moves, not fully, is_enough=should_stop) for moves in lists):
                    break
            return self._run.evaluate(chain.best())

        return self._until_all_hold(descend_in_active_cases)

    def shake(self) -> None:
        """Let each chain shake the incumbent and descend, again and again, until that has long brought nothing."""
        run = self._run
        patience = np.clip(_SHAKEN_NODES / len(run.problem.nodes), *_SHAKING_PATIENCE)
        best = run.evaluate(run.best_plan.decision)
        n_idle = 0
        while n_idle < patience:
            chains = self._chains
            randoms = self._random.spawn(threads.SEARCH_TASKS)
            pairs = zip(chains, randoms, strict=True)
            threads.side_by_side([partial(chain.shake, best.decision, random) for chain, random in pairs])
            plan = run.evaluate(min(chains, key=Chain.rank).best())
            self._active.add_failing(_violations(plan))
            is_progress = plan.is_valid and plan.cost < best.cost - _LEAST_SAVING * run.allowed_gap
            n_idle = 0 if is_progress else n_idle + 1
            if run.rank(plan) < run.rank(best):
                best = plan
                run.offer(self.finish(best))

    # Rounds of annealing or of tabu search.

    def converge(self, efforts: Iterable[float], patience: int) -> None:
        """Go through all of `rounds`."""
        for _ in self.rounds(efforts, patience):
            pass

    def rounds(self, efforts: Iterable[float], patience: int) -> Iterator[None]:
        """Search from the incumbent with each effort in turn, until `patience` rounds in a row bring little.

        It offers the run what it finds, and yields after each round. A Search's first round is at a temperature of 0.
        """
        run = self._run
        # `best` is dispatched by the search's rules, like the plans that it is compared with. The incumbent is not.
        best = run.evaluate(run.best.decision if run.best else run.untouched())
        incumbent_key = best.decision.key()
        n_idle = 0
        for effort in efforts:
            meter.checkpoint()
            if run.best and run.best.decision.key() not in (incumbent_key, best.decision.key()):
                incumbent_key = run.best.decision.key()
                best = min(best, run.evaluate(run.best.decision), key=run.rank)
            temperature = None if self._n_rounds else 0.0
            plan = self.round(best.decision, min(effort, self._effort_cap), temperature)
            if run.problem.devices and not self.descends_slowly:
                if plan.is_valid:
                    run.offer(plan)  # before a limit can cut the descent
                plan = min(plan, self.descend(plan.decision, fully=False), key=run.rank)
            n_idle = 0 if self._is_progress(plan, best) else n_idle + 1
            if run.rank(plan) < run.rank(best) or self._n_rounds == 1:
                best = min(best, plan, key=run.rank)
                if best.is_valid:
                    run.offer(best)
                run.offer(self.finish(best))
            yield
            if n_idle >= patience or run.is_finished:
                return

    @property
    def _effort_cap(self) -> float:
        most_work = max(_ROUND_WORK, _ROUND_WORK_SHARE * self._run.work)
        return max(most_work / self._work_per_effort, _LEAST_EFFORT_CAP)

    def _is_progress(self, plan: Plan, before: Plan) -> bool:
        violation, cost = self._run.rank(plan)
        violation_before, cost_before = self._run.rank(before)
        saving = cost_before - cost if violation <= violation_before else 0.0
        return (
            saving > _LEAST_SAVING * self._run.allowed_gap or violation < _VIOLATION_LEFT * violation_before
        )

    def round(self, start: Decision, effort: float, temperature: float | None = None) -> Plan:
        """Search one round from a Decision, and return the best plan. Without a `temperature`, the usual are taken."""
        began = meter.done()
        finalists = self.finalists(start, effort, temperature)
        self._work_per_effort = max(meter.done() - began, 1) / effort
        best = min(finalists, key=self._run.rank)
        to_mend = [best]
        if best.is_valid:  # a cheaper finalist may fail only in a case that the chains have not seen
            to_mend += [plan for plan in finalists if plan.cost < best.cost]
        for plan in to_mend:
            if self._activate_failures(plan):
                best = min(best, self.construct(plan.decision), key=self._run.rank)
        return best

    def finalists(self, start: Decision, effort: float, temperature: float | None) -> list[Plan]:
        """Let each chain anneal once, and return the plans that they have reached, evaluated in all cases."""
        temperatures = (
            self._usual_temperatures() if temperature is None else [temperature] * threads.SEARCH_TASKS
        )
        self._n_rounds += 1
        self._see_outages_around(start)
        if self._has_districts:
            return self._anneal_backbone_and_branches(start, effort, temperatures)
        choices = choices_at(self._chains[0].flow.problem)
        self._anneal(start, [[choices]] * threads.SEARCH_TASKS, effort, temperatures)
        if not self._run.check:
            return [self._run.evaluate(chain.best()) for chain in self._chains]
        # Checking all outages takes long, so a further chain gets that only where an unseen failure stops a better.
        plans = []
        for chain in sorted(self._chains, key=Chain.rank):
            plans.append(self._run.evaluate(chain.best()))
            if plans[-1].is_valid or chain.violation:
                break
        return plans

    def _usual_temperatures(self) -> list[float]:
        """Return the initial temperature of each chain in the next round."""
        ladder = _TEMPERATURES_WITH_OUTAGES if has_many_outages(self._run.problem) else _TEMPERATURES
        first = threads.SEARCH_TASKS * self._n_rounds
        return [ladder[(first + number) % len(ladder)] for number in range(threads.SEARCH_TASKS)]

    def _anneal(
        self,
        start: Decision,
        districts_by_chain: list[list[Choices]],
        effort: float,
        temperatures: list[float],
    ) -> None:
        """Let the chains anneal side by side from a Decision, each in its districts one after another."""

        def anneal(chain: Chain, districts: list[Choices], temperature: float) -> None:
            chain.start(start, mend=False)
            for choices in districts:
                moves = _count_moves(choices, start, effort)
                if temperature > 0:
                    chain.improve(choices, moves, temperature, self._sample)
                    chain.improve(choices, moves // _MOVES_PER_QUENCHING_MOVE, 0.0)
                else:
                    chain.improve(choices, moves, 0.0)

        by_chain = zip(self._chains, districts_by_chain, temperatures, strict=True)
        threads.side_by_side(partial(anneal, *arguments) for arguments in by_chain)

    # Large grids.

    @property
    def _has_districts(self) -> bool:
        """Whether the grid is searched in parts. With outages it is not, since restorations reach across them."""
        return len(self._run.problem.nodes) > LARGE_GRID and not self._run.check

    def _find_backbone(self, decision: Decision) -> tuple[np.ndarray, np.ndarray]:
        """Return the nodes in the order in which the last stage feeds them, and the mask of its backbone."""
        last_stage = self._run.problem.n_stages - 1
        forest = self._run.flow.forest(last_stage, decision.closed[last_stage], True)
        return forest.order, backbone_of(self._run.problem, forest)

    def _anneal_backbone_and_branches(
        self, start: Decision, effort: float, temperatures: list[float]
    ) -> list[Plan]:
        """Search the backbone, and from its best plan the branches."""
        run = self._run
        order, in_backbone = self._find_backbone(start)
        backbone_nodes = order[in_backbone[order]]
        branch_nodes = order[~in_backbone[order]]
        if len(backbone_nodes) and stands_alone(run.problem, in_backbone):
            plans = self.search_backbone(run.evaluate(start), effort)
        else:
            plans = self._anneal_districts(start, backbone_nodes, effort, temperatures, on_backbone=True)
        if plans and len(branch_nodes):
            best = min(plans, key=run.rank)
            run.offer(best)
            start = best.decision
        plans += self._anneal_districts(start, branch_nodes, effort, temperatures, on_backbone=False)
        return plans or [run.evaluate(start)]

    def _anneal_districts(
        self, start: Decision, nodes: np.ndarray, effort: float, temperatures: list[float], on_backbone: bool
    ) -> list[Plan]:
        """Deal the nodes out to the chains, and return the plan that they reach together; none without a choice."""
        problem = self._run.problem
        if not len(nodes):
            return []
        districts_by_chain = deal_districts(problem, nodes, on_backbone, threads.SEARCH_TASKS, self._random)
        if not any(districts_by_chain):
            return []
        effort_share = np.clip(_FULL_EFFORT_NODES / len(problem.nodes), _LEAST_EFFORT_SHARE, 1)
        self._anneal(start, districts_by_chain, effort_share * effort, temperatures)
        return [self._run.evaluate(self._combined(start))]

    def _combined(self, start: Decision) -> Decision:
        """Return the changes of all chains together or, if that is worse, those of the best."""
        chains = self._chains
        leader = min(chains, key=Chain.rank)
        rank_alone = leader.rank()
        alone = leader.best()
        together = reduce(partial(combine, self._run.problem, start), [chain.best() for chain in chains])
        leader.start(together, mend=False)
        if leader.violation:
            leader.start(together, mend=True)
        return leader.best() if leader.rank() <= rank_alone else alone

    def search_backbone(self, start: Plan, effort: float = 0.0) -> list[Plan]:
        """Search the backbone as a small grid, and size the whole for the switch states that this finds.

        Returns that one plan; none if the backbone cannot be searched alone, or if those states have been sized before.
        """
        run = self._run
        _, in_backbone = self._find_backbone(start.decision)
        if not self._has_districts or not stands_alone(run.problem, in_backbone):
            return []
        backbone = Backbone(
            run.problem, start, in_backbone, _UPGRADE_SHARES[self._n_rounds % len(_UPGRADE_SHARES)]
        )
        backbone_run = Run(backbone.problem, run.settings)
        search = Search(backbone_run, stream=int(self._random.integers(2**31)))
        backbone_run.offer(search.descend(search.construct(backbone.start).decision, fully=False))
        search.converge([max(effort, _BACKBONE_EFFORT)] * _BACKBONE_ROUNDS, _BACKBONE_ROUNDS)
        best_backbone = search.descend(backbone_run.best_plan.decision, fully=True)
        decision = backbone.put_back(best_backbone.decision)
        self._active.binding |= search._active.binding
        if len(run.problem.nodes) > VAST_GRID:
            return [self._mend_sized(decision)]
        if self.sizing.is_sized(decision):
            return []
        return [self.sizing.size(decision)]

    # Regrowing, for outages.

    def regrown(self, start: Decision, effort: float, most_work: float, also_from_today: bool) -> list[Plan]:
        """Let each chain regrow a Decision. With `also_from_today`, every second regrows today's grid instead.

        Returns the plans that keep the limits which the chains see, the best first. They may fail other outages.
        """
        run = self._run
        choices = choices_at(self._flow_around(start).problem)
        moves = _count_moves(choices, start, effort)
        chains = self._chains

        def regrow(chain: Chain, decision: Decision, growth: Growth) -> None:
            chain.start(decision, mend=False)
            chain.regrow(choices, moves, most_work / len(chains), growth)

        starts = [start, self._todays_grid] if also_from_today else [start]
        growths = [_GROWTHS[(self._n_rounds + number) % len(_GROWTHS)] for number in range(len(chains))]
        threads.side_by_side(partial(regrow, *arguments) for arguments in zip(chains, cycle(starts), growths))
        self._n_rounds += 1
        plans = [run.flow.run(chain.best()) for chain in chains if not chain.violation]
        return sorted(plans, key=run.rank)

    @cached_property
    def _todays_grid(self) -> Decision:
        """Today's grid, with the best restorations that are found quickly."""
        return self._run.evaluate(self._run.untouched()).decision


class _InterimOffers:
    """Offers a chain's best plan now and then, so that a limit in the midst of a long descent does not lose it all."""

    def __init__(self, run: Run, chain: Chain) -> None:
        self._run = run
        self._chain = chain
        self._wait()

    def _wait(self) -> None:
        self._is_due = meter.after(max(_OFFER_WORK, _OFFER_WORK_SHARE * self._run.work))
        self._cost_to_beat = self._chain.cost

    def offer_if_due(self) -> None:
        chain = self._chain
        if self._is_due() and chain.violation == 0 and chain.cost < self._cost_to_beat:
            self._run.offer(self._run.flow.run(chain.best()))
            self._wait()


def _move_lists(chain: Chain, fully: bool) -> Iterator[np.ndarray]:
    """Yield a descent's lists of moves, each from the chain's best plan as it is by then. The long ones come last."""
    problem = chain.flow.problem
    yield listed_moves.other_restorations(problem, chain.best().units)
    yield listed_moves.promising_exchanges(problem, chain.feeders)
    yield listed_moves.exchanges(problem, chain.feeders, _NEARBY_SWITCHES)
    yield listed_moves.unit_changes(problem, chain.best().units)
    if fully:
        yield listed_moves.resizings(problem)
        yield listed_moves.exchanges(problem, chain.feeders)


def _count_moves(choices: Choices, decision: Decision, effort: float) -> int:
    """Return the moves of a round: `effort` for each choice in each stage."""
    return int(effort * count_choices(choices) * len(decision.closed))


def _violations(plan: Plan) -> np.ndarray:
    return plan.outcomes["violation"]
