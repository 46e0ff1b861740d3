"""Picks the few cases in which the feeders of a stage are priced.

Each case makes every label wider. So limits are *watched* only in the cases that are likely to bind, and in more once a
solution breaks them. To leave out a limit only lowers the bound. Losses are priced in a few means of the cases.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_expansion.model.plan import FEASIBILITY_TOL, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.solve.feeders.grid.node_ranges import heaviest_case, loss_prices

NO_RISE = -1
_MOST_MEANS = 4
"""The most cases in which a stage's losses are priced."""
_MOST_LIMITS = 6
"""A stage that watches so many Limits takes on no more."""
_NEAR_RATING = 0.05
"""A loading within so much of 1 is nearly a violation."""
_NEAR_VOLTAGE = 0.005
"""A squared voltage within so much of its upper limit is nearly a violation."""
_NEAR_RISE = 0.02
"""A rise within so much of its limit, in squared voltage, is nearly a violation."""
_OVERLOAD_PER_V = 5
"""The overload that weighs as much as a violation of 1 in squared voltage."""
_FAR_WORSE = 2
"""A violation that is so many times the worst of those that are watched is no mere error of the pricing."""


class Limit(NamedTuple):
    """Limits that are watched in one of the Problem's cases."""

    case: int
    level: int = NO_RISE
    """The voltage level whose rise is watched. NO_RISE stands for the ratings and bands, which a rise needs as well."""


def first_limits(problem: Problem, plan: Plan, today: Plan, stage: int) -> list[Limit]:
    """Return the case with the most load, and one with feed-in if today's grid fails there or a plan nearly does."""
    limits = [Limit(heaviest_case(problem, stage)), *_limits_with_feed_in(problem, plan, today, stage)]
    return list(dict.fromkeys(limits))


def _limits_with_feed_in(problem: Problem, plan: Plan, today: Plan, stage: int) -> list[Limit]:
    rises = {
        limit: excess for limit, excess in _excess_rises(problem, plan, stage).items() if excess > -_NEAR_RISE
    }
    rises.update(
        {limit: excess for limit, excess in _excess_rises(problem, today, stage).items() if excess > 0}
    )
    if rises:
        case = max(rises, key=rises.__getitem__).case
        return [Limit(case), *(limit for limit in rises if limit.case == case)]

    cases = problem.cases_of(stage)
    fed_in = np.maximum(-problem.p[cases], 0).sum(axis=1)
    if not fed_in.any():
        return []
    case = int(cases[fed_in.argmax()])
    is_near_rating = plan.flows["loading"][case].max() > 1 - _NEAR_RATING
    is_near_band = _worst(plan.voltages["too_high"][case, ~problem.is_infeed]) > -_NEAR_VOLTAGE
    fails_today = today.outcomes["violation"][case] > 0
    return [Limit(case)] if is_near_rating or is_near_band or fails_today else []


def more_limits(problem: Problem, plan: Plan, stage: int, limits: list[Limit]) -> list[Limit]:
    """Return the watched limits, with the one that a plan breaks most if that is far worse than any of them."""
    violations = _excess_rises(problem, plan, stage)
    for case in problem.cases_of(stage).tolist():
        voltages = plan.voltages[case]
        overload = plan.flows["loading"][case].max() - 1
        violations[Limit(case)] = max(
            _worst(voltages["too_low"]), _worst(voltages["too_high"]), overload / _OVERLOAD_PER_V
        )
    worst = max(violations, key=violations.__getitem__)
    worst_watched = max(FEASIBILITY_TOL, *(violations[limit] for limit in limits))
    if violations[worst] > _FAR_WORSE * worst_watched and len(limits) < _MOST_LIMITS:
        return list(dict.fromkeys([*limits, Limit(worst.case), worst]))
    return limits


def _worst(excesses: np.ndarray) -> float:
    """Return the greatest excess that is no NaN, and at least -1."""
    return float(np.fmax.reduce(excesses, initial=-1.0))


def _excess_rises(problem: Problem, plan: Plan, stage: int) -> dict[Limit, float]:
    """Return by how much a plan exceeds each limit on the rise."""
    levels = problem.nodes["level"]
    is_limited = problem.nodes["most_rise"] > 0
    return {
        Limit(case, level): _worst(plan.rises["too_high"][case, is_limited & (levels == level)])
        for level in np.unique(levels[is_limited]).tolist()
        for case in problem.cases_of(stage).tolist()
    }


def cases_of_means(problem: Problem, stage: int) -> list[np.ndarray]:
    """Group the priced cases of a stage by their scenario or, if those are too many, by their demand."""
    prices = loss_prices(problem)
    priced = np.intersect1d(problem.cases_of(stage), np.flatnonzero(prices > 0))
    scenarios = problem.cases["scenario"][priced]
    if len(np.unique(scenarios)) <= _MOST_MEANS:
        return [priced[scenarios == scenario] for scenario in np.unique(scenarios)]
    # In the order of their demand, the cases are cut into runs of about the same total price.
    priced = priced[np.argsort(problem.p[priced].sum(axis=1), kind="stable")]
    midpoints = np.cumsum(prices[priced]) - prices[priced] / 2
    means = (_MOST_MEANS * midpoints / prices[priced].sum()).astype(int)
    return [priced[means == mean] for mean in np.unique(means)]
