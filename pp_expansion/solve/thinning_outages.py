"""The outages' part in thinning. Checking them all for each trial would take a second or so on a real grid.

So a trial gets only the outages that have failed before, and the plan that is left at the end gets them all. If that
fails one, thinning goes back to the last plan that survives it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pp_expansion.model.changes import Cutback, price_saved
from pp_expansion.model.plan import Plan
from pp_expansion.solve.run import Run


class _Failure(NamedTuple):
    cutback: Cutback
    stage: int
    plans_before: int
    """How many thinner plans there were when it failed."""


class ThinningOutages:
    def __init__(self, run: Run) -> None:
        assert run.check is not None
        self._run, self._check = run, run.check
        self._needed_after: dict[int, int] = {}
        """By investment, the edge whose outage has failed without it."""
        self._suspects: dict[int, None] = {}
        """The edges whose outages have failed, in a fixed order."""
        self._plans: list[Plan] = []
        self._cutbacks: list[Cutback] = []
        """The one that has led to each of the plans."""
        self._failures: list[_Failure] = []
        self._last_tried = Cutback(-1, 0, 0, 0)

    def confirmed(self, plan: Plan, thin: Callable[[Plan], Iterator[Plan]]) -> Iterator[Plan]:
        """Yield those of the plans from `thin` that survive every outage."""
        self._failures, self._plans, self._cutbacks = [], [], []
        self._suspects |= dict.fromkeys(outage.edge for outage in sorted(self._run.outages.cases))
        while True:
            for thinner in thin(self._plans[-1] if self._plans else plan):
                if not np.array_equal(thinner.decision.closed, (self._plans or [plan])[-1].decision.closed):
                    self._failures.clear()
                self._plans.append(thinner)
                self._cutbacks.append(self._last_tried)
                if thinner.restorations is not None:
                    yield thinner
            if not self._plans or self._plans[-1].restorations is not None:
                return
            checked = self._run.checked(self._plans[-1])
            if checked.is_valid:
                yield checked
                return
            self._go_back(checked)

    def _go_back(self, failed: Plan) -> None:
        """Drop the plans from the first on that fails what the last one has."""
        outages = [outage for outage, own in (failed.restorations or {}).items() if own.violation > 0]
        worst = max(outages, key=lambda outage: (failed.restorations or {})[outage].violation)
        self._suspects[worst.edge] = None
        kept = len(self._plans) - 1
        for number, plan in enumerate(self._plans[:-1]):
            changes_the_stage = self._cutbacks[number].first <= worst.stage < self._cutbacks[number].stop
            if changes_the_stage and self._check.any_failure(plan, [worst.stage], [worst.edge]):
                kept = number
                break
        self._failures = [failure for failure in self._failures if failure.plans_before <= kept]
        culprit = self._cutbacks[kept]
        self._failures.append(_Failure(culprit, min(max(worst.stage, culprit.first), culprit.stop - 1), kept))
        del self._plans[kept:], self._cutbacks[kept:]

    def must_fail(self, cutback: Cutback) -> bool:
        """Whether it builds no more, in some stage, than a cutback that has failed there."""
        problem = self._run.problem
        return any(
            other[:3] == cutback[:3]
            and stage < cutback.stop
            and (other.smaller < 0) == (cutback.smaller < 0)
            and (other.smaller < 0 or price_saved(problem, other) <= price_saved(problem, cutback))
            for other, stage, _ in self._failures
        )

    def tried(self, plan: Plan, cutback: Cutback) -> Plan | None:
        """Return the plan, unless it fails a likely outage. Where interruptions count, it is checked in full."""
        self._last_tried = cutback
        own = self._needed_after.get(cutback.investment)
        edges = list(self._suspects) if own is None else [own, *self._suspects]
        if failed := self._check.any_failure(plan, range(cutback.first, cutback.stop), edges):
            self._needed_after[cutback.investment] = failed.edge
            self._failures.append(_Failure(cutback, failed.stage, len(self._plans)))
            return None
        return self._run.checked(plan) if self._check.is_always_full else plan
