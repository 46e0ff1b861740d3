"""The evaluator's second half: `OutageCheck` finds a plan's restorations after all outages, and sums its interruptions.

A restoration that it returns as holding has been swept in every secured case, unless it was `given`. Its search is
limited, so an outage may fail though some switching would hold.
"""

from __future__ import annotations

import hashlib
import math
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_expansion.core.compiling import load_parts
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.flow.restoring import RESTORER_PARTS, Restorer
from pp_expansion.model.cases import ActiveCases
from pp_expansion.model.outages import NormalOperation, PostFaultState, in_emergency, security_of
from pp_expansion.model.plan import FEASIBILITY_TOL, Limit, Plan, Violation
from pp_expansion.model.problem import Problem
from pp_expansion.model.security import Outage, Restoration, Steps

QUICK, FULL, EXHAUSTIVE = range(3)
"""How hard to look. QUICK restores what is needed, and stops looking once a stage has failed. FULL restores all that
it can, in few steps. EXHAUSTIVE does so for every outage, however many fail."""

_SEARCH_EFFORT = 400_000
"""The effort, in nodes swept, of the search for one restoration."""
_OPTIONAL_SEARCHES = 4
"""Loads that need no backup are searched for until a stage has used the effort of so many searches. A search that
tries to reach them too gets a full search's effort divided by this."""
_RECENT_HINTS = 3
"""So many of the latest restorations are tried on the next outage."""
_STAGES_KEPT = 60
"""So many checked stages are remembered, besides the latest."""


class _CheckedStage(NamedTuple):
    """The restorations of one stage, and its (2, N) interruptions if those are weighed."""

    restorations: dict[Outage, Restoration]
    interruptions: np.ndarray | None


def _best_restoration(restorer: Restorer, outage: Outage, hints: list[Steps]) -> Restoration:
    """Return the best restoration of one outage. The search runs only if no guess holds."""
    after = restorer.normal.after(outage)
    guess = restorer.guess(outage, after, hints, ties_first=False)
    return restorer.search(outage, after, guess, _SEARCH_EFFORT) if guess.violation > 0 else guess


class OutageCheck:
    """The exact judge of a Plan's outages.

    It remembers the stages that it has checked, and the last switching that held after each edge's outage. So its
    answers depend on what it has been asked before, and threads must not share one.
    """

    def __init__(self, problem: Problem) -> None:
        load_parts(RESTORER_PARTS, problem)
        self._problem = problem
        self._security = security_of(problem)
        self._flow = PowerFlow(in_emergency(problem, np.arange(len(problem.cases))))
        self._binding = ActiveCases(problem, 0, for_bound=False).binding
        self._cache: dict[bytes, _CheckedStage] = {}
        """The checked stages, the latest last."""
        self._last_steps: dict[tuple[int, int], Steps] = {}
        """By stage and edge, the last switching that held."""

    @property
    def is_always_full(self) -> bool:
        """Whether even a QUICK check is FULL, because the interruptions depend on all that is restored."""
        return self._security.weighs_interruptions

    def restorer(self, plan: Plan, stage: int) -> Restorer:
        return Restorer(self._flow, NormalOperation(self._problem, plan.decision, stage), plan, self._binding)

    def checked(self, plan: Plan, depth: int = QUICK, given: Mapping[Outage, Steps] | None = None) -> Plan:
        """Return a Plan of normal operation with what the outages add to it.

        If restorations are `given`, they are taken to hold, and none is sought.
        """
        problem, security = self._problem, self._security
        if self.is_always_full:
            depth = max(depth, FULL)
        # The last stage goes first, so that its restorations are hints for the one before.
        stages = [self._check_stage(plan, stage, depth, given) for stage in reversed(range(problem.n_stages))]
        stages.reverse()
        restorations: dict[Outage, Restoration] = {}
        for checked_stage in stages:
            restorations |= checked_stage.restorations
        breaches = list(plan.breaches)
        if security.is_n_minus_1:
            breaches += self._outage_breaches(restorations)
        cost = plan.cost
        interruptions = None
        if security.weighs_interruptions:
            interruptions = np.array([checked_stage.interruptions for checked_stage in stages])
            hours = interruptions[:, 1]
            cost += float((security.prices * hours).sum())
            breaches += self._saidi_breaches(hours)
        return replace(
            plan,
            decision=replace(plan.decision, steps=_steps_of(restorations)),
            cost=cost,
            breaches=tuple(breaches),
            restorations=restorations,
            interruptions=interruptions,
        )

    def _outage_breaches(self, restorations: Mapping[Outage, Restoration]) -> Iterator[Violation]:
        for outage, restoration in restorations.items():
            if restoration.violation > 0:
                year = self._problem.years[outage.stage]
                yield Violation(Limit.OUTAGE, outage.edge, year, excess=math.log1p(restoration.violation))

    def _saidi_breaches(self, hours: np.ndarray) -> Iterator[Violation]:
        """Yield the stages whose SAIDI is too high, given the (T, N) hours a year without supply."""
        saidi = (self._security.customers * hours).sum(axis=1)
        limits = self._security.most_saidi
        for stage in np.flatnonzero(saidi > limits * (1 + FEASIBILITY_TOL)).tolist():
            value, limit = float(saidi[stage]), float(limits[stage])
            yield Violation(Limit.SAIDI, stage, self._problem.years[stage], value, limit, value / limit - 1)

    def restorations(self, plan: Plan, stage: int, depth: int) -> dict[Outage, Restoration]:
        """Return the restorations of one stage."""
        return self._check_stage(plan, stage, depth, None).restorations

    def first_failure(
        self, plan: Plan, first_stage: int, known: Collection[Outage]
    ) -> tuple[Outage, Restoration] | None:
        """Return a failing outage that is not `known`, from the first stage that has one. Far quicker than `checked`.

        Of a stage's outages, those whose guesses break most are searched first.
        """
        for stage in range(first_stage, self._problem.n_stages):
            restorer = self.restorer(plan, stage)
            failed_guesses = []
            for outage in restorer.normal.outages():
                after = restorer.normal.after(outage)
                if outage in known:
                    continue
                guess = restorer.guess(outage, after, [plan.decision.steps.get(outage, ())], ties_first=False)
                if guess.violation > 0:
                    failed_guesses.append((guess, outage, after))
            failed_guesses.sort(key=lambda failed: -failed[0].violation)
            for guess, outage, after in failed_guesses:
                restoration = restorer.search(outage, after, guess, _SEARCH_EFFORT)
                if restoration.violation > 0:
                    return outage, restoration
        return None

    def any_failure(self, plan: Plan, stages: Iterable[int], edges: Sequence[int]) -> Outage | None:
        """Try the outages of just these edges, in this order, and return the first that fails."""
        if not edges or not self._security.is_n_minus_1:
            return None
        for stage in stages:
            restorer = self.restorer(plan, stage)
            n_circuits = self._security.count(restorer.normal.variants)
            for edge in dict.fromkeys(edges):
                for circuit in range(n_circuits[edge]):
                    outage = Outage(stage, edge, circuit)
                    hints = [self._last_steps.get((stage, edge), ()), plan.decision.steps.get(outage, ())]
                    restoration = _best_restoration(restorer, outage, hints)
                    if restoration.violation > 0:
                        return outage
                    self._last_steps[stage, edge] = restoration.steps
        return None

    def failing(self, plan: Plan, stage: int, outages: Iterable[Outage]) -> list[Outage]:
        """Return those of these outages of one stage for which no restoration is found."""
        restorer = self.restorer(plan, stage)
        steps = plan.decision.steps
        return [
            outage
            for outage in outages
            if _best_restoration(restorer, outage, [steps.get(outage, ())]).violation > 0
        ]

    def _check_stage(
        self, plan: Plan, stage: int, depth: int, given: Mapping[Outage, Steps] | None
    ) -> _CheckedStage:
        key = self._cache_key(plan, stage, depth)
        checked = self._cache.pop(key, None)
        # A stage that has failed is checked again, since other hints may do better.
        if checked is None or given or self._fails(checked.restorations):
            restorer = self.restorer(plan, stage)
            if given is None:
                restorations = self._restore_all(restorer, plan.decision.steps, depth)
            else:
                restorations = {
                    outage: Restoration(given.get(outage, ()), 0.0, -1)
                    for outage in restorer.normal.outages()
                }
            interruptions = None
            if self._security.weighs_interruptions:
                interruptions = restorer.interruptions(_steps_of(restorations).items())
            checked = _CheckedStage(restorations, interruptions)
        self._cache = dict(list(self._cache.items())[-_STAGES_KEPT:])
        self._cache[key] = checked
        return checked

    def _cache_key(self, plan: Plan, stage: int, depth: int) -> bytes:
        cases = self._problem.cases_of(stage)
        built_and_closed = plan.decision.units[stage].tobytes() + plan.decision.closed[stage].tobytes()
        dispatch = hashlib.sha256(plan.dispatch.p[cases].tobytes() + plan.dispatch.q[cases].tobytes())
        return bytes([depth]) + cases.tobytes() + built_and_closed + dispatch.digest()

    def _fails(self, restorations: Mapping[Outage, Restoration]) -> bool:
        return self._security.is_n_minus_1 and any(
            restoration.violation > 0 for restoration in restorations.values()
        )

    def _restore_all(
        self, restorer: Restorer, hints: Mapping[Outage, Steps], depth: int
    ) -> dict[Outage, Restoration]:
        """Return a restoration for each outage of a stage. Where effort is short, only the guesses are tried."""
        normal = restorer.normal
        must_hold = self._security.is_n_minus_1
        recent: deque[Steps] = deque(maxlen=_RECENT_HINTS)
        failed_feeders: set[int] = set()
        restorations: dict[Outage, Restoration] = {}

        def attempt(outage: Outage, after: PostFaultState, effort: float) -> Restoration:
            last_here = self._last_steps.get((outage.stage, outage.edge))
            last_in_next_stage = self._last_steps.get((outage.stage + 1, outage.edge))
            known = [hints.get(outage), last_here, *recent, last_in_next_stage]
            best = restorer.guess(
                outage, after, [steps for steps in known if steps is not None], ties_first=depth >= FULL
            )
            if best.violation > 0 and effort:
                best = restorer.search(outage, after, best, effort)
            if best.violation == 0 and best.steps:
                if depth >= FULL:
                    best = restorer.shortened(outage, after, best)
                self._last_steps[outage.stage, outage.edge] = best.steps
                if best.steps not in recent:
                    recent.appendleft(best.steps)
            return best

        for outage in normal.outages():
            after = normal.after(outage)
            has_spare_effort = depth == EXHAUSTIVE or restorer.effort < _OPTIONAL_SEARCHES * _SEARCH_EFFORT
            # First try to restore all that can be reached, and then only what must be.
            all_in_reach = normal.with_all_in_reach(after) if depth >= FULL else after
            if all_in_reach is not after:
                effort = _SEARCH_EFFORT / _OPTIONAL_SEARCHES if has_spare_effort else 0
                restoration = attempt(outage, all_in_reach, effort)
                if restoration.violation == 0:
                    restorations[outage] = restoration
                    continue
            feeder = normal.breaker_above(outage.edge)
            if must_hold and depth != EXHAUSTIVE:
                # Once the stage has failed, only other feeders are searched, and only while the effort is low.
                may_search = not failed_feeders or (
                    feeder not in failed_feeders and restorer.effort <= _SEARCH_EFFORT
                )
            else:
                may_search = has_spare_effort
            restoration = attempt(outage, after, _SEARCH_EFFORT if may_search else 0)
            if restoration.violation > 0:
                failed_feeders.add(feeder)
                if not must_hold:  # nothing is restored, and a parallel circuit trips too
                    tripping = (~outage.edge,) if after.closed[outage.edge] else ()
                    restoration = restoration._replace(steps=tripping)
            restorations[outage] = restoration
        return restorations


def _steps_of(restorations: Mapping[Outage, Restoration]) -> dict[Outage, Steps]:
    return {outage: restoration.steps for outage, restoration in restorations.items()}
