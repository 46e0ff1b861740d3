"""Adds feeders to the master until the bound of its scope has settled."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from pp_expansion.core import meter
from pp_expansion.solve.feeders.master import Master, Solution
from pp_expansion.solve.feeders.program import USED, Anchor

FIRST_LEEWAY, _LEEWAY_STEP, LAST_LEEWAY = 0.01, 5, 0.0005
"""Once the bound has settled, the leeway is narrowed for as long as that pays."""
_MOST_ROUNDS = 200
_STEP = 0.6
"""Feeders are priced this far from the centre towards the program's multipliers. Those alone would swing."""
_GOOD_STEP = 0.3
"""A step that gains this share of what the program promised widens the radius, if that holds the program back."""
_FEEDERS_PER_ROW = 3
_FAILING_FEEDER = 0.02
"""Share of the gap that a feeder which fails by itself is guessed to hide."""


class Settling:
    def __init__(self, master: Master, start: Anchor, feeders: np.ndarray, cap: int) -> None:
        """It starts from these multipliers and feeders. No list of labels grows beyond the `cap`."""
        self._master, self._radius, self._leeway, self._cap = master, start.radius, start.leeway, cap
        self.centre = master.tidy(start.centre)
        """The best multipliers so far."""
        self.best, self._found = master.bound(self.centre)
        """What they prove."""
        self.solution: Solution | None = None
        self._feeders, self._dropped_at = feeders, math.inf

    @property
    def used_feeders(self) -> np.ndarray:
        solution = self.solution
        return solution.feeders[solution.shares > USED / 10] if solution else self._feeders

    def bounds(self, tolerance: Callable[[float], float]) -> Iterator[float]:
        """Yield the bound after each round, until it is within the `tolerance` of a value that the program reaches."""
        yield self.best
        settled_at = -math.inf
        for _ in range(_MOST_ROUNDS):
            meter.checkpoint()
            solution = self._master.solve(self._promising(), Anchor(self.centre, self._radius, self._leeway))
            if solution is None:
                return
            error, before = tolerance(solution.value), self.best
            self._take(solution, error)
            is_refined = self._master.pool.refine(self._too_good(solution, error), self._cap)
            is_open = is_refined or solution.value - self.best > error
            has_gained = is_open and self._price_towards(solution, error)
            yield self.best
            is_done = not is_refined and (not has_gained or solution.value - self.best <= error)
            if is_done and solution.is_cover and solution.is_complete:
                if self.best <= settled_at + error or self._leeway <= LAST_LEEWAY:
                    return
                settled_at, self._leeway = self.best, self._leeway / _LEEWAY_STEP
            if not solution.is_cover and (
                is_done or self.best - before >= _GOOD_STEP * (solution.value - before)
            ):
                self._radius *= 2

    def _take(self, solution: Solution, error: float) -> None:
        """Feeders are dropped only after a gain, or the same ones could come and go for ever."""
        self.solution, self._feeders = solution, solution.feeders
        is_crowded = len(solution.feeders) > _FEEDERS_PER_ROW * self._master.rows.cover.stop
        if is_crowded and solution.value < self._dropped_at - error:
            self._feeders, self._dropped_at = self.used_feeders, solution.value

    def _price_towards(self, solution: Solution, error: float) -> bool:
        """Returns whether any feeder is known that would lower the program's value."""
        master, start = self._master, self.centre
        for step in (_STEP, 1.0):
            trial = start + step * (solution.multipliers - start)
            value, found = master.bound(trial)
            self._found = np.append(self._found, found)
            if value > self.best:
                self.best, self.centre = value, trial
            if master.reduced_costs(solution.multipliers).min(initial=0) < -0.02 * error:
                return True
        return False

    def _promising(self) -> np.ndarray:
        """Return the feeders at hand, and the pool's cheapest at the centre and at the last multipliers."""
        count = self._master.rows.cover.stop + 50
        wanted, self._found = [self._feeders, self._found], self._found[:0]
        for multipliers in [self.centre, *([self.solution.multipliers] if self.solution else [])]:
            costs = self._master.reduced_costs(multipliers)
            wanted.append(np.argsort(costs, kind="stable")[:count])
        feeders = np.unique(np.concatenate(wanted))
        return feeders[np.isfinite(costs[feeders])]

    def _too_good(self, solution: Solution, error: float) -> np.ndarray:
        """Return those of its feeders that fail by themselves, or then cost more by their part of this error."""
        used = solution.feeders[solution.shares > 10 * USED]
        return used[self._master.pool.hidden_costs(used) > error / max(solution.shares.sum(), 1)]

    def pricing_error(self, gap: float) -> float:
        """Guess how much of the gap the solution hides by labels that stand for others."""
        assert self.solution is not None
        is_used = self.solution.shares > 10 * USED
        hidden = self._master.pool.hidden_costs(self.solution.feeders[is_used])
        error = self.solution.shares[is_used] @ np.where(np.isfinite(hidden), hidden, _FAILING_FEEDER * gap)
        return float(error) if error > USED * gap else 0.0
