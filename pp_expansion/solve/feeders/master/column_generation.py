"""Column generation at one branching node: adds feeders to the master until its Lagrangian bound has converged.

A round solves the restricted master, prices at duals between the best so far and the program's, and keeps whichever
prove more. Every round's bound is valid, so the caller may stop at any time. It has converged once the program's value
is within a tolerance of the bound, or no feeder has a clearly negative reduced cost.

Merged labels make some feeders look better than they are. Where the program uses one, the lists along it are
lengthened.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from pp_expansion.core import meter
from pp_expansion.solve.feeders.master.master import Master, Solution
from pp_expansion.solve.feeders.master.program import LEAST_SHARE, Stabilisation

FIRST_ROW_TOLERANCE = 0.01
"""The `Stabilisation.row_tolerance` at first. After each convergence it is narrowed, for as long as that pays."""
LAST_ROW_TOLERANCE = 0.0005
"""At or below this it is narrowed no further."""
_ROW_TOLERANCE_STEP = 5
"""The factor by which it is narrowed."""
_MOST_ROUNDS = 200
_SMOOTHING_STEP = 0.6
"""Feeders are first priced this far from the centre towards the program's duals. Those alone would swing."""
_GOOD_GAIN = 0.3
"""A round that gains this share of what the program promised doubles the radius, if that holds the program back."""
_CLEARLY_NEGATIVE = 0.02
"""A reduced cost counts as negative beyond this share of the tolerance."""
_FEEDERS_PER_ROW = 3
"""A program with more feeders for each cover row drops those that it does not use."""
_SPARE_FEEDERS = 50
"""Each round takes in the pool's cheapest feeders: one for each cover row, and so many more."""
_KEPT_SHARE = LEAST_SHARE / 10
"""A feeder with a greater share is kept when others are dropped."""
_CHECKED_SHARE = 10 * LEAST_SHARE
"""A feeder with a greater share is checked for hidden costs."""
_FAILING_FEEDER = 0.02
"""The share of the gap that a feeder which fails by itself is guessed to hide."""
_LEAST_PRICING_ERROR = 1e-3
"""Hidden costs below this share of the gap count as none."""


class ColumnGeneration:
    """The search for good duals at the branching node that the master has entered."""

    def __init__(self, master: Master, start: Stabilisation, feeders: np.ndarray, label_cap: int) -> None:
        """It starts from these duals and these feeders of the pool. No list of labels grows beyond the cap."""
        self._master = master
        self._radius = start.radius
        self._row_tolerance = start.row_tolerance
        self._label_cap = label_cap
        self.centre = master.valid_duals(start.centre)
        """The best duals so far."""
        bound, new_feeders = master.lagrangian_bound(self.centre)
        self.bound = bound
        """What they prove."""
        self.solution: Solution | None = None
        """The last of the restricted master."""
        self._feeders = feeders
        """The feeders that stay in the program."""
        self._new_feeders = new_feeders
        """The feeders that the pricing has handed on since the last solve."""
        self._value_at_last_drop = math.inf

    @property
    def used_feeders(self) -> np.ndarray:
        """The feeders of the last solution, or those of the start if there is none."""
        if self.solution is None:
            return self._feeders
        return self.solution.feeders[self.solution.shares > _KEPT_SHARE]

    def bounds(self, tolerance_at: Callable[[float], float]) -> Iterator[float]:
        """Yield the bound at the start and after each round, until it has converged.

        `tolerance_at` says how far below a value of the program the bound may stay.
        """
        yield self.bound
        last_converged_bound = -math.inf
        for _ in range(_MOST_ROUNDS):
            meter.checkpoint()
            stabilisation = Stabilisation(self.centre, self._radius, self._row_tolerance)
            solution = self._master.solve(self._feeders_for_program(), stabilisation)
            if solution is None:
                return
            tolerance = tolerance_at(solution.value)
            bound_before = self.bound
            has_converged = self._price_for(solution, tolerance)
            yield self.bound

            if not solution.is_feasible:
                has_gained_well = self.bound - bound_before >= _GOOD_GAIN * (solution.value - bound_before)
                if has_converged or has_gained_well:
                    self._radius *= 2
            elif has_converged and solution.is_complete:
                if (
                    self.bound <= last_converged_bound + tolerance
                    or self._row_tolerance <= LAST_ROW_TOLERANCE
                ):
                    return
                last_converged_bound = self.bound
                self._row_tolerance /= _ROW_TOLERANCE_STEP

    def pricing_error(self, gap: float) -> float:
        """Guess how much of the gap the last solution hides by labels that stand for others."""
        assert self.solution is not None
        is_checked = self.solution.shares > _CHECKED_SHARE
        hidden = self._master.pool.hidden_costs(self.solution.feeders[is_checked])
        error = self.solution.shares[is_checked] @ np.where(
            np.isfinite(hidden), hidden, _FAILING_FEEDER * gap
        )
        return float(error) if error > _LEAST_PRICING_ERROR * gap else 0.0

    def _feeders_for_program(self) -> np.ndarray:
        """Return the feeders that stay, the new ones, and the pool's cheapest at the centre and at the last duals."""
        wanted = [self._feeders, self._new_feeders]
        self._new_feeders = self._new_feeders[:0]
        all_duals = [self.centre]
        if self.solution is not None:
            all_duals.append(self.solution.duals)
        count = self._master.rows.cover.stop + _SPARE_FEEDERS
        for duals in all_duals:
            reduced_costs = self._master.reduced_costs(duals)
            wanted.append(np.argsort(reduced_costs, kind="stable")[:count])
        feeders = np.unique(np.concatenate(wanted))
        return feeders[np.isfinite(reduced_costs[feeders])]

    def _price_for(self, solution: Solution, tolerance: float) -> bool:
        """Take in a solution, and price if it leaves anything to gain. Returns whether the bound has converged."""
        self._keep(solution, tolerance)
        underpriced = self._underpriced_feeders(solution, tolerance)
        if self._master.pool.lengthen_lists(underpriced, self._label_cap):
            self._price_towards(solution.duals, tolerance)
            return False
        if solution.value - self.bound > tolerance:
            has_better_feeder = self._price_towards(solution.duals, tolerance)
            return not has_better_feeder or solution.value - self.bound <= tolerance
        return True

    def _keep(self, solution: Solution, tolerance: float) -> None:
        """Keep a solution and its feeders. Unused ones go only after a gain, or they could come and go for ever."""
        self.solution = solution
        self._feeders = solution.feeders
        is_crowded = len(solution.feeders) > _FEEDERS_PER_ROW * self._master.rows.cover.stop
        if is_crowded and solution.value < self._value_at_last_drop - tolerance:
            self._feeders = self.used_feeders
            self._value_at_last_drop = solution.value

    def _underpriced_feeders(self, solution: Solution, tolerance: float) -> np.ndarray:
        """Return the used feeders that fail by themselves, or then cost more by their part of the tolerance."""
        used = solution.feeders[solution.shares > _CHECKED_SHARE]
        return used[self._master.pool.hidden_costs(used) > tolerance / max(solution.shares.sum(), 1)]

    def _price_towards(self, duals: np.ndarray, tolerance: float) -> bool:
        """Price towards the program's duals, and if need be at them. Returns whether a feeder would improve it."""
        master, start = self._master, self.centre
        for step in (_SMOOTHING_STEP, 1.0):
            smoothed = start + step * (duals - start)
            bound, new_feeders = master.lagrangian_bound(smoothed)
            self._new_feeders = np.append(self._new_feeders, new_feeders)
            if bound > self.bound:
                self.bound, self.centre = bound, smoothed
            if master.reduced_costs(duals).min(initial=0) < -_CLEARLY_NEGATIVE * tolerance:
                return True
        return False
