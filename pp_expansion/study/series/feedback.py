"""Plans for a whole year of series: first any plan that holds, by short solves, and then the proof."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core import clock
from pp_expansion.core.errors import NoPlanFound, PlanningInfeasible
from pp_expansion.core.horizon import Horizon
from pp_expansion.network.read.columns import flags
from pp_expansion.prepare.scenarios.reduction import scenarios_from_series
from pp_expansion.prepare.uncertainty.factors import table_of
from pp_expansion.study.result import (
    Result,
    as_interrupted,
    relative_gap,
    solution_of,
    was_interrupted,
    with_solution,
)
from pp_expansion.study.series.design import DesignSteps, Shortfall

_SHORT_SHARE, _MOST_SHORT_S = 0.15, 10.0
"""Of the time limit, and in seconds, for a short solve."""
_RETRY_SHARES = (0.3, 0.8)
"""Of the time left, for the next tries where a short solve finds nothing."""
_LONG_SHARE = 0.75
"""Of the time that its replay leaves, for a long solve. The rest is for another, should its plan fail a step."""
_LEAST_SECONDS = 0.5

PlanOnce = Callable[[Horizon, float], Result]


def plan_until_it_holds(
    plan_once: PlanOnce,
    horizon: Horizon,
    series: pd.DataFrame,
    deadline: float,
    *,
    net: pandapowerNet | None = None,
    seed: int = 0,
    gap: float = 0.0,
) -> Result:
    """Return a plan that keeps its limits at every step of `series`, in all checked years and futures.

    `plan_once(horizon, seconds)` must leave the user's net alone, and aims at `gap`. `deadline` is a time of the
    clock. A horizon without scenarios gets them from the series, for which `net` and `seed` are used. Only real
    steps are added, so a bound, or a proof that there is no plan, holds for the whole year too.
    """
    started = clock.now()
    table_of(horizon)  # refuses what is no Horizon
    if horizon.scenarios is None:
        method = "days" if net is not None and _may_shift_energy(net) else "kmeans"
        horizon = replace(horizon, scenarios=scenarios_from_series(series, None, method, net=net, seed=seed))
    rounds = _Rounds(plan_once, DesignSteps(horizon, series), deadline, gap)
    held = rounds.first_that_holds()
    try:
        held = rounds.improved(held)
    except KeyboardInterrupt:
        held = as_interrupted(held)
    result = replace(rounds.with_best_bound(held), seconds=clock.now() - started)
    return with_solution(result, solution_of(held))


def _may_shift_energy(net: pandapowerNet) -> bool:
    offered = any(len(net.get(f"candidate_{kind}", ())) for kind in ("storage", "demand_response"))
    return offered or bool(flags(net.storage, "controllable").any())


class _Rounds:
    """Each round plans for the design steps so far, replays that plan, and adds the steps that it fails."""

    def __init__(self, plan_once: PlanOnce, design: DesignSteps, deadline: float, gap: float) -> None:
        self._plan_once, self._design, self._deadline, self._gap = plan_once, design, deadline, gap
        self._short_s = min(_SHORT_SHARE * self._seconds_left, _MOST_SHORT_S)
        self._bound = -math.inf

    @property
    def _seconds_left(self) -> float:
        """For planning, so without those of the replay that must follow."""
        return self._deadline - clock.now() - self._design.replay_s

    def first_that_holds(self) -> Result:
        while True:
            result = self._short_solve()
            if (shortfall := self._design.shortfall(result, self._deadline)) is None:
                return self._design.noted(result)
            if obstacle := _obstacle(result, shortfall, self._seconds_left):
                raise _failure(result, shortfall, len(self._design.steps.table), obstacle)
            self._design.add(shortfall)

    def improved(self, held: Result) -> Result:
        """Spend the time left on long solves. The plan that holds gives way only to one that is as good and holds."""
        while self.with_best_bound(held).status != "optimal" and not was_interrupted(held):
            seconds = _LONG_SHARE * self._seconds_left
            if seconds <= max(self._short_s, _LEAST_SECONDS):
                break
            try:
                result = self._solve(seconds)
            except (NoPlanFound, PlanningInfeasible) as error:
                return as_interrupted(held) if error.result and was_interrupted(error.result) else held
            if was_interrupted(result):
                return as_interrupted(held)
            if result.cost > held.cost and not math.isclose(result.cost, held.cost):
                break
            if solution_of(result).decision.key() == solution_of(held).decision.key():
                return self._design.noted(result)
            if (shortfall := self._design.shortfall(result, self._deadline)) is None:
                return self._design.noted(result)
            if not len(shortfall.worst):
                break
            self._design.add(shortfall)
        return held

    def with_best_bound(self, held: Result) -> Result:
        """The bound of any round holds, since the added steps have no hours and only rule plans out."""
        if not (-math.inf if held.bound is None else held.bound) < self._bound <= held.cost:
            return held
        if relative_gap(held.cost, self._bound) > self._gap and held.status != "optimal":
            return replace(held, bound=self._bound)
        notes = tuple(note for note in held.notes if not note.startswith(("Stopped by", "The gap is")))
        return replace(held, bound=self._bound, status="optimal", notes=notes)

    def _short_solve(self) -> Result:
        """If it finds nothing it is tried with more time, and the later ones get as much."""
        shares = iter(_RETRY_SHARES)
        while True:
            try:
                return self._solve(max(min(self._short_s, self._seconds_left), _LEAST_SECONDS))
            except NoPlanFound as error:
                longer = (share * self._seconds_left for share in shares)
                seconds = next((one for one in longer if one > max(self._short_s, _LEAST_SECONDS)), None)
                if seconds is None or (error.result and was_interrupted(error.result)):
                    raise
                self._short_s = seconds

    def _solve(self, seconds: float) -> Result:
        result = self._plan_once(self._design.horizon, seconds)
        if result.bound is not None:
            self._bound = max(self._bound, result.bound)
        return result


def _obstacle(result: Result, shortfall: Shortfall, seconds_left: float) -> str:
    """Say why there can be no further round, if so."""
    if was_interrupted(result):
        return "Ctrl-C stopped planning before a plan was found that holds through the whole series."
    if not len(shortfall.worst):
        return (
            "No plan was found that holds through the whole series. The worst steps hold on their own, but not in "
            'the order of their day. For storage and demand response, make the scenarios with method="days".'
        )
    if seconds_left < _LEAST_SECONDS:
        return "Time ran out before a plan was found that holds through the whole series: raise time_limit_s."
    return ""


def _failure(result: Result, shortfall: Shortfall, n_steps: int, obstacle: str) -> NoPlanFound:
    error = NoPlanFound(
        f"{obstacle} The last plan, in this error's .result, breaks a limit at no fewer than {shortfall.count:,} of "
        f"{n_steps:,} steps."
    )
    error.result = replace(result, status="invalid", violations=shortfall.violations)
    return error
