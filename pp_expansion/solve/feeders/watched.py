"""The few cases in which the feeders of a stage are priced. To leave out a limit only lowers the bound."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_expansion.model.plan import Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.violations import FEASIBLE

NO_RISE = -1
_MOST_MEANS, _MOST_LIMITS = 4, 6
_NEAR_RATING, _NEAR_VOLTAGE, _NEAR_RISE = 0.05, 0.005, 0.02
"""Of the loading, and of the squared voltage."""
_FAR_WORSE = 2
"""A breach that is so many times the worst of those that are watched is no mere error of the pricing."""


class Limit(NamedTuple):
    case: int
    level: int = NO_RISE
    """Whose voltage rise it is. Else it stands for the ratings and bands, which are watched wherever a rise is."""


def loss_prices(problem: Problem) -> np.ndarray:
    """Return the present cost of losing one MW in each case."""
    cases = problem.cases
    return cases["weight"] * (cases["energy_price"] + cases["loss_price"])


def heaviest_case(problem: Problem, stage: int) -> int:
    cases = problem.cases_of(stage)
    return int(cases[np.maximum(problem.p[cases], 0).sum(axis=1).argmax()])


def _highest(values: np.ndarray) -> float:
    return float(np.fmax.reduce(values, initial=-1.0))


def _rises(problem: Problem, plan: Plan, stage: int) -> dict[Limit, float]:
    """Return by how much a plan exceeds each limit on the rise."""
    nodes, is_limited = problem.nodes, problem.nodes["most_rise"] > 0
    return {
        Limit(case, level): _highest(plan.rises["too_high"][case, is_limited & (nodes["level"] == level)])
        for level in np.unique(nodes["level"][is_limited]).tolist()
        for case in problem.cases_of(stage).tolist()
    }


def first_limits(problem: Problem, plan: Plan, today: Plan, stage: int) -> list[Limit]:
    """Return the case with the most load, and one with feed-in if today's grid fails or a plan nearly does."""
    limits = [Limit(heaviest_case(problem, stage))]
    near = {limit: excess for limit, excess in _rises(problem, plan, stage).items() if excess > -_NEAR_RISE}
    near |= {limit: excess for limit, excess in _rises(problem, today, stage).items() if excess > 0}
    if near:
        case = max(near, key=near.__getitem__).case
        return list(dict.fromkeys([*limits, Limit(case), *(limit for limit in near if limit.case == case)]))
    cases = problem.cases_of(stage)
    fed_in = np.maximum(-problem.p[cases], 0).sum(axis=1)
    case = int(cases[fed_in.argmax()])
    too_high = _highest(plan.voltages["too_high"][case, ~problem.is_infeed])
    is_near = plan.flows["loading"][case].max() > 1 - _NEAR_RATING or too_high > -_NEAR_VOLTAGE
    is_near |= today.outcomes["violation"][case] > 0
    return list(dict.fromkeys([*limits, Limit(case)])) if fed_in.any() and is_near else limits


def more_limits(problem: Problem, plan: Plan, stage: int, limits: list[Limit]) -> list[Limit]:
    """Return these, and the one that a plan breaks most if that is far worse."""
    breaches = _rises(problem, plan, stage)
    for case in problem.cases_of(stage).tolist():
        voltages, overload = plan.voltages[case], plan.flows["loading"][case].max() - 1
        breaches[Limit(case)] = max(
            _highest(voltages["too_low"]), _highest(voltages["too_high"]), overload / 5
        )
    worst = max(breaches, key=breaches.__getitem__)
    is_news = breaches[worst] > _FAR_WORSE * max(FEASIBLE, *(breaches[limit] for limit in limits))
    if not is_news or len(limits) >= _MOST_LIMITS:
        return limits
    return list(dict.fromkeys([*limits, Limit(worst.case), worst]))


def means_of(problem: Problem, stage: int) -> list[np.ndarray]:
    """Group the priced cases of a stage by their scenario or, if those are too many, by their demand."""
    prices = loss_prices(problem)
    priced = np.intersect1d(problem.cases_of(stage), np.flatnonzero(prices > 0))
    scenarios = problem.cases["scenario"][priced]
    if len(np.unique(scenarios)) <= _MOST_MEANS:
        return [priced[scenarios == scenario] for scenario in np.unique(scenarios)]
    priced = priced[np.argsort(problem.p[priced].sum(axis=1), kind="stable")]
    shares = np.cumsum(prices[priced]) - prices[priced] / 2
    parts = (_MOST_MEANS * shares / prices[priced].sum()).astype(int)
    return [priced[parts == part] for part in np.unique(parts)]
