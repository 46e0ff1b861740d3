"""The room at each node after every outage. Each node may have the restoration that leaves it most."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cache, partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from pp_expansion.flow.headroom import Headroom
from pp_expansion.flow.securing import EXHAUSTIVE, QUICK, OutageCheck
from pp_expansion.model.outages import with_outages, without_shedding
from pp_expansion.model.plan import Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.reduce import only_cases
from pp_expansion.model.security import Outage, Steps
from pp_expansion.model.violations import Limit

_CELLS_AT_ONCE = 500_000
"""Nodes times cases after outages that are held in memory together."""
_MOST_OTHERS, _HINTS = 24, 6
"""Of the restorations that are tried for one outage, and of those that have helped before and go first."""


class Rooms(NamedTuple):
    """Per node: what fits, the kind of limit that ends it, and where and when that is met."""

    mw: np.ndarray
    limit: np.ndarray
    where: np.ndarray

    def copy(self) -> Rooms:
        return Rooms(*(values.copy() for values in self))

    def take(self, other: Rooms, nodes: np.ndarray) -> None:
        for values, others in zip(self, other, strict=True):
            values[nodes] = others[nodes]


class AfterOutage(NamedTuple):
    """The grid as one restoration leaves it."""

    outage: Outage
    headroom: Headroom
    rows: dict[int, int]
    """For each case of normal operation, the headroom's."""


Narrowing = Callable[[Rooms, AfterOutage, int], None]
"""It lowers the rooms to what fits in a case."""


class RoomAfterOutages:
    def __init__(self, problem: Problem, plan: Plan, busbars: np.ndarray) -> None:
        self._problem, self._busbars, check = problem, busbars, OutageCheck(problem)
        quick = check.checked(plan, QUICK)
        fails = any(breach.kind == Limit.OUTAGE for breach in quick.breaches)
        self.plan = check.checked(plan, EXHAUSTIVE) if fails else quick
        """With the least switching after each outage that restores the loads which need it."""
        self._restorer = cache(partial(check.restorer, plan))

    def narrow(self, found: Rooms, cases: np.ndarray, narrowing: Narrowing) -> None:
        """Lower the rooms to what fits after every outage in these cases, which come hardest first."""
        stages, hints = self._problem.cases["stage"][cases], deque[Steps](maxlen=_HINTS)
        for stage in np.unique(stages)[::-1].tolist():
            planned = {one: steps for one, steps in self.plan.decision.steps.items() if one.stage == stage}
            for state in self._states(planned, cases[stages == stage].tolist()):
                before = found.copy()
                for case in state.rows:
                    narrowing(found, state, case)
                if np.any(found.mw < before.mw):
                    self._try_others(found, before, state, narrowing, hints)

    def _try_others(
        self, found: Rooms, before: Rooms, planned: AfterOutage, narrowing: Narrowing, hints: deque[Steps]
    ) -> None:
        """Win back what the planned restoration has taken of the rooms, where another leaves more."""
        outage, cases = planned.outage, list(planned.rows)
        others = self._restorer(outage.stage).others(
            outage, self.plan.decision.steps[outage], list(hints), self._busbars
        )
        for steps in islice(others, _MOST_OTHERS):
            trial, (state,) = before.copy(), self._states({outage: steps}, cases)
            for case in cases:
                trial.mw[trial.mw <= found.mw] = 0.0
                if trial.mw.any():
                    narrowing(trial, state, case)
            gains = trial.mw > found.mw
            found.take(trial, gains)
            if gains.any() and steps not in hints:
                hints.appendleft(steps)
            if np.array_equal(found.mw, before.mw):
                return

    def _states(self, restorations: Mapping[Outage, Steps], cases: list[int]) -> Iterator[AfterOutage]:
        """Many share one Headroom. Its first case is one of normal operation, which it cannot do without."""
        problem, in_order, outages = self._problem, sorted(cases), list(restorations)
        decision, normal = (
            replace(self.plan.decision, steps=restorations),
            only_cases(problem, np.array(cases[:1])),
        )
        size = max(_CELLS_AT_ONCE // (len(problem.nodes) * len(cases)), 1)
        for some in (outages[at : at + size] for at in range(0, len(outages), size)):
            part = with_outages(normal, problem, dict.fromkeys(some, cases), decision)
            dispatch = self.plan.dispatch.at(np.array([cases[0], *in_order * len(some)]))
            headroom = Headroom(part, decision, without_shedding(problem, dispatch), self._busbars)
            places = np.searchsorted(in_order, cases)
            for number, outage in enumerate(some):
                rows = 1 + number * len(cases) + places
                yield AfterOutage(outage, headroom, dict(zip(cases, rows.tolist(), strict=True)))
