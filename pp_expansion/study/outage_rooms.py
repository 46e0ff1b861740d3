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
from pp_expansion.model.plan import Limit, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.reduce import only_cases
from pp_expansion.model.security import Outage, Steps

_CELLS_AT_ONCE = 500_000
"""Nodes times cases after outages that are held in memory together."""
_MOST_OTHERS = 24
"""The most restorations that are tried for one outage, beside the planned one."""
_HINTS = 6
"""So many restorations that have helped after earlier outages are tried first."""


class Rooms(NamedTuple):
    """Per node: what fits, the kind of limit that ends it, and where and when that is met."""

    mw: np.ndarray
    limit: np.ndarray
    where: np.ndarray

    @classmethod
    def up_to(cls, most_mw: np.ndarray) -> Rooms:
        """Return rooms that no limit has narrowed yet."""
        return cls(most_mw.astype(float), np.full(len(most_mw), None), np.full(len(most_mw), None))

    def copy(self) -> Rooms:
        return Rooms(*(values.copy() for values in self))

    def take(self, other: Rooms, nodes: np.ndarray) -> None:
        """Give these nodes the rooms that they have in `other`."""
        for values, others in zip(self, other, strict=True):
            values[nodes] = others[nodes]


class AfterOutage(NamedTuple):
    """The grid as one restoration leaves it."""

    outage: Outage
    headroom: Headroom
    rows: dict[int, int]
    """For each case of normal operation, its case in the `headroom`."""


Narrowing = Callable[[Rooms, AfterOutage, int], None]
"""A function that lowers the rooms to what fits after an outage in one case."""


class RoomAfterOutages:
    """Narrows the rooms of a plan outage by outage."""

    def __init__(self, problem: Problem, plan: Plan, busbars: np.ndarray) -> None:
        self._problem = problem
        self._busbars = busbars
        check = OutageCheck(problem)
        quick = check.checked(plan, QUICK)
        fails = any(breach.kind == Limit.OUTAGE for breach in quick.breaches)
        self.plan = check.checked(plan, EXHAUSTIVE) if fails else quick
        """The plan, with the least switching after each outage that restores the loads which need it."""
        self._restorer = cache(partial(check.restorer, plan))

    def narrow(self, rooms: Rooms, cases: np.ndarray, narrowing: Narrowing) -> None:
        """Lower the rooms to what fits after every outage in these cases, which come hardest first."""
        stages = self._problem.cases["stage"][cases]
        hints = deque[Steps](maxlen=_HINTS)
        for stage in np.unique(stages)[::-1].tolist():
            planned = {
                outage: steps for outage, steps in self.plan.decision.steps.items() if outage.stage == stage
            }
            for state in self._states(planned, cases[stages == stage].tolist()):
                before = rooms.copy()
                for case in state.rows:
                    narrowing(rooms, state, case)
                if np.any(rooms.mw < before.mw):
                    self._try_others(rooms, before, state, narrowing, hints)

    def _try_others(
        self, rooms: Rooms, before: Rooms, planned: AfterOutage, narrowing: Narrowing, hints: deque[Steps]
    ) -> None:
        """Win back what the planned restoration has taken of the rooms, where another leaves more."""
        outage = planned.outage
        cases = list(planned.rows)
        others = self._restorer(outage.stage).others(
            outage, self.plan.decision.steps[outage], list(hints), self._busbars
        )
        for steps in islice(others, _MOST_OTHERS):
            trial = before.copy()
            (state,) = self._states({outage: steps}, cases)
            for case in cases:
                trial.mw[trial.mw <= rooms.mw] = (
                    0.0  # these nodes can gain nothing, and need no further flows
                )
                if trial.mw.any():
                    narrowing(trial, state, case)
            gains = trial.mw > rooms.mw
            rooms.take(trial, gains)
            if gains.any() and steps not in hints:
                hints.appendleft(steps)
            if np.array_equal(rooms.mw, before.mw):
                return

    def _states(self, restorations: Mapping[Outage, Steps], cases: list[int]) -> Iterator[AfterOutage]:
        """Yield the grid after each restoration.

        A batch of outages shares one Headroom, whose first case must be one of normal operation.
        """
        problem = self._problem
        outages = list(restorations)
        sorted_cases = sorted(cases)
        positions = np.searchsorted(sorted_cases, cases)
        decision = replace(self.plan.decision, steps=restorations)
        normal = only_cases(problem, np.array(cases[:1]))
        batch_size = max(_CELLS_AT_ONCE // (len(problem.nodes) * len(cases)), 1)
        for start in range(0, len(outages), batch_size):
            batch = outages[start : start + batch_size]
            after = with_outages(normal, problem, dict.fromkeys(batch, cases), decision)
            dispatch = self.plan.dispatch.at(np.array([cases[0], *sorted_cases * len(batch)]))
            headroom = Headroom(after, decision, without_shedding(problem, dispatch), self._busbars)
            for number, outage in enumerate(batch):
                rows = 1 + number * len(cases) + positions
                yield AfterOutage(outage, headroom, dict(zip(cases, rows.tolist(), strict=True)))
