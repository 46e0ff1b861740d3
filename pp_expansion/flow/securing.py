"""The evaluator's second half: a plan's restorations after all outages, and its interruptions."""

from __future__ import annotations

import hashlib
import math
from collections import deque
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_expansion.core.loading import load_parts
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.flow.restoring import RESTORING, Restorer
from pp_expansion.model.cases import ActiveCases
from pp_expansion.model.outages import Aftermath, NormalOperation, in_emergency, security_of
from pp_expansion.model.plan import Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.security import Outage, Restoration, Steps
from pp_expansion.model.violations import FEASIBLE, Limit, Violation

QUICK, FULL, EXHAUSTIVE = range(3)
"""How hard to look. QUICK restores what is needed, and stops looking once a stage has failed. FULL restores all that
it can, in few steps. EXHAUSTIVE does so for every outage, however many fail."""

_SEARCH = 400_000
"""Nodes swept in the search for one restoration."""
_WISHES = 4
"""So many searches' effort may go, in a stage, to loads that need no backup."""
_RECENT, _STAGES_KEPT = 3, 60


class _Checked(NamedTuple):
    restorations: dict[Outage, Restoration]
    interruptions: np.ndarray | None


def _best_restoration(restorer: Restorer, outage: Outage, hints: list[Steps]) -> Restoration:
    """Search only if none of the hints holds."""
    after = restorer.normal.after(outage)
    found = restorer.guess(outage, after, hints, False)
    return restorer.search(outage, after, found, _SEARCH) if found.violation > 0 else found


class OutageCheck:
    """Remembers the stages that it has checked, and the last switching that held after each edge's outage.

    So its answers depend on what it has been asked before, and threads must not share one.
    """

    def __init__(self, problem: Problem) -> None:
        load_parts(RESTORING, problem)
        self._problem, self._security = problem, security_of(problem)
        self._flow = PowerFlow(in_emergency(problem, np.arange(len(problem.cases))))
        self._binding = ActiveCases(problem, 0, for_bound=False).binding
        self._known: dict[bytes, _Checked] = {}
        self._held: dict[tuple[int, int], Steps] = {}

    @property
    def is_always_full(self) -> bool:
        """The interruptions depend on all that is restored."""
        return self._security.weighs_interruptions

    def restorer(self, plan: Plan, stage: int) -> Restorer:
        return Restorer(self._flow, NormalOperation(self._problem, plan.decision, stage), plan, self._binding)

    def checked(self, plan: Plan, depth: int = QUICK, given: Mapping[Outage, Steps] | None = None) -> Plan:
        """Return a Plan of normal operation with what the outages add to it. `given` restorations are not sought."""
        problem, security = self._problem, self._security
        depth = max(depth, FULL * self.is_always_full)
        stages = [self._stage(plan, at, depth, given) for at in reversed(range(problem.n_stages))][::-1]
        restorations = {outage: own for stage in stages for outage, own in stage.restorations.items()}
        breaches = [
            Violation(
                Limit.OUTAGE, outage.edge, problem.years[outage.stage], excess=math.log1p(own.violation)
            )
            for outage, own in restorations.items()
            if own.violation > 0 and security.is_n_minus_1
        ]
        cost, interruptions = plan.cost, None
        if security.weighs_interruptions:
            interruptions = np.array([stage.interruptions for stage in stages])
            cost += float((security.prices * interruptions[:, 1]).sum())
            saidi = (security.customers * interruptions[:, 1]).sum(axis=1)
            for at in np.flatnonzero(saidi > security.most_saidi * (1 + FEASIBLE)).tolist():
                hours, most = float(saidi[at]), float(security.most_saidi[at])
                breaches.append(Violation(Limit.SAIDI, at, problem.years[at], hours, most, hours / most - 1))
        return replace(
            plan,
            decision=replace(
                plan.decision, steps={outage: own.steps for outage, own in restorations.items()}
            ),
            cost=cost,
            breaches=(*plan.breaches, *breaches),
            restorations=restorations,
            interruptions=interruptions,
        )

    def restorations(self, plan: Plan, stage: int, depth: int) -> dict[Outage, Restoration]:
        """Return those of one stage."""
        return self._stage(plan, stage, depth, None).restorations

    def first_failure(
        self, plan: Plan, first_stage: int, known: Collection[Outage]
    ) -> tuple[Outage, Restoration] | None:
        """Return the worst outage of the first stage that fails any but the `known`. Far quicker than `checked`."""
        for stage in range(first_stage, self._problem.n_stages):
            restorer, failing = self.restorer(plan, stage), []
            for outage in restorer.normal.outages():
                after, hint = restorer.normal.after(outage), plan.decision.steps.get(outage, ())
                if (
                    outage not in known
                    and (found := restorer.guess(outage, after, [hint], False)).violation > 0
                ):
                    failing.append((outage, after, found))
            for outage, after, found in sorted(failing, key=lambda own: -own[2].violation):
                if (found := restorer.search(outage, after, found, _SEARCH)).violation > 0:
                    return outage, found
        return None

    def any_failure(self, plan: Plan, stages: Iterable[int], edges: Sequence[int]) -> Outage | None:
        """Try the outages of just these edges, in this order, and return the first that fails."""
        for stage in stages if edges and self._security.is_n_minus_1 else ():
            restorer = self.restorer(plan, stage)
            counts = self._security.count(restorer.normal.variants)
            for outage in (
                Outage(stage, edge, n) for edge in dict.fromkeys(edges) for n in range(counts[edge])
            ):
                hints = [self._held.get(outage[:2], ()), plan.decision.steps.get(outage, ())]
                if (found := _best_restoration(restorer, outage, hints)).violation > 0:
                    return outage
                self._held[outage[:2]] = found.steps
        return None

    def failing(self, plan: Plan, stage: int, outages: Iterable[Outage]) -> list[Outage]:
        """Return those of these outages of one stage for which no restoration is found."""
        restorer, steps = self.restorer(plan, stage), plan.decision.steps
        return [
            one for one in outages if _best_restoration(restorer, one, [steps.get(one, ())]).violation > 0
        ]

    def _stage(self, plan: Plan, stage: int, depth: int, given: Mapping[Outage, Steps] | None) -> _Checked:
        decision, cases = plan.decision, self._problem.cases_of(stage)
        key = bytes([depth]) + cases.tobytes() + decision.units[stage].tobytes()
        key += decision.closed[stage].tobytes()
        key += hashlib.sha256(plan.dispatch.p[cases].tobytes() + plan.dispatch.q[cases].tobytes()).digest()
        known = self._known.pop(key, None)
        # Other hints may do better where it has failed.
        if known is None or given or self._fails(known.restorations):
            restorer = self.restorer(plan, stage)
            if given is None:
                found = self._restore_all(restorer, decision.steps, depth)
            else:
                found = {one: Restoration(given.get(one, ()), 0.0, -1) for one in restorer.normal.outages()}
            steps = [(outage, own.steps) for outage, own in found.items()]
            known = _Checked(
                found, restorer.interruptions(steps) if self._security.weighs_interruptions else None
            )
        self._known = dict(list(self._known.items())[-_STAGES_KEPT:]) | {key: known}
        return known

    def _fails(self, restorations: Mapping[Outage, Restoration]) -> bool:
        return self._security.is_n_minus_1 and any(own.violation > 0 for own in restorations.values())

    def _restore_all(
        self, restorer: Restorer, hints: Mapping[Outage, Steps], depth: int
    ) -> dict[Outage, Restoration]:
        normal, recent = restorer.normal, deque[Steps](maxlen=_RECENT)
        found: dict[Outage, Restoration] = {}
        failed_feeders = set[int]()

        def attempt(outage: Outage, after: Aftermath, effort: float) -> Restoration:
            later = self._held.get((outage.stage + 1, outage.edge))
            own = [hints.get(outage), self._held.get(outage[:2]), *recent, later]
            best = restorer.guess(
                outage, after, [steps for steps in own if steps is not None], ties_first=depth >= FULL
            )
            if best.violation > 0 and effort:
                best = restorer.search(outage, after, best, effort)
            if best.violation == 0 and best.steps:
                best = restorer.shortened(outage, after, best) if depth >= FULL else best
                self._held[outage[:2]] = best.steps
                if best.steps not in recent:
                    recent.appendleft(best.steps)
            return best

        for outage in normal.outages():
            after, feeder = normal.after(outage), normal.breaker_above(outage.edge)
            can_wish = depth == EXHAUSTIVE or restorer.effort < _WISHES * _SEARCH
            if depth >= FULL and (fullest := normal.with_all_in_reach(after)) is not after:
                found[outage] = attempt(outage, fullest, can_wish * _SEARCH / _WISHES)
                if found[outage].violation == 0:
                    continue
            must_hold = self._security.is_n_minus_1
            is_lost = failed_feeders and (feeder in failed_feeders or restorer.effort > _SEARCH)
            is_of_use = depth == EXHAUSTIVE or (not is_lost if must_hold else can_wish)
            found[outage] = attempt(outage, after, is_of_use * _SEARCH)
            if found[outage].violation > 0:
                failed_feeders.add(feeder)
            if found[outage].violation > 0 and not must_hold:
                tripping = (~outage.edge,) if after.closed[outage.edge] else ()
                found[outage] = found[outage]._replace(steps=tripping)
        return found
