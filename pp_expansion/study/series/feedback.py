"""Plans for a whole year of series: first any plan that holds, by short solves, and then ever longer ones."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core import clock, meter
from pp_expansion.core.errors import NoPlanFound, PlanningInfeasible
from pp_expansion.core.horizon import Horizon
from pp_expansion.core.progress import Progress
from pp_expansion.model.plan import Decision
from pp_expansion.network.read.columns import flags
from pp_expansion.prepare.scenarios.reduction import scenarios_from_series
from pp_expansion.prepare.uncertainty.factors import table_of
from pp_expansion.solve.entry import LEAST_S, Limits
from pp_expansion.solve.outcome import Stop, is_telling
from pp_expansion.study.questions import disagreements_of
from pp_expansion.study.result import Result, is_proven, stop_of
from pp_expansion.study.series.design import DesignSteps, Shortfall
from pp_expansion.study.solution import solution_of, with_solution

_SHORT_WORK, _GROWTH = 2_000_000, 3
"""The work of the first solves, and the factor on it after each plan that holds."""
_CUT_SHORT = {
    Stop.TIME_LIMIT: "Time ran out before a plan was found that holds through the whole series: raise time_limit_s.",
    Stop.WORK_LIMIT: "The work_limit was reached before a plan was found that holds through the whole series.",
    Stop.CTRL_C: "Ctrl-C stopped planning before a plan was found that holds through the whole series.",
}
_NEEDS_DAYS = (
    "No plan was found that holds through the whole series. The worst steps hold on their own, but not in the order "
    'of their day. For storage and demand response, make the scenarios with method="days".'
)

PlanOnce = Callable[[Horizon, Limits, tuple[Decision, ...]], Result]
"""It gets the plans to start from, and leaves the user's net alone."""


def plan_until_it_holds(
    plan_once: PlanOnce,
    horizon: Horizon,
    series: pd.DataFrame,
    limits: Limits,
    progress: Progress,
    *,
    net: pandapowerNet | None = None,
    seed: int = 0,
    gap: float = 0.0,
) -> Result:
    """Return a plan that keeps its limits at every step of `series`, in all checked years and futures.

    A horizon without scenarios gets them from the series, for which `net` and `seed` are used. Only real steps are
    added, so a bound, or a proof that there is no plan, holds for the whole year too.
    """
    table_of(horizon)  # refuses what is no Horizon
    if horizon.scenarios is None:
        method = "days" if net is not None and _may_shift_energy(net) else "kmeans"
        horizon = replace(horizon, scenarios=scenarios_from_series(series, None, method, net=net, seed=seed))
    limits = replace(limits, deadline=max(limits.deadline, clock.now() + LEAST_S))
    return _Rounds(plan_once, DesignSteps(horizon, series, progress), limits, gap).result()


def _may_shift_energy(net: pandapowerNet) -> bool:
    offered = any(len(net.get(f"candidate_{kind}", ())) for kind in ("storage", "demand_response"))
    return offered or bool(flags(net.storage, "controllable").any())


class _Rounds:
    """Each round plans for the design steps so far, replays that plan, and adds the steps that it fails.

    A solve that a limit cuts short gives only its bound. Were its plan taken, more work could lose it again, to a
    cheaper one that fails a step.
    """

    def __init__(self, plan_once: PlanOnce, design: DesignSteps, limits: Limits, gap: float) -> None:
        self._plan_once, self._design, self._limits = plan_once, design, limits
        self._gap = gap
        self._work, self._bound = 0, -math.inf
        self._has_disagreed = False
        """Whether pandapower has, with the planner's own power flow, in any round."""
        self._shortest_s = math.inf
        """Of the solves so far. With less time left, no further one is begun."""
        self._held: Result | None = None
        self._last: Result | None = None
        self._shortfall: Shortfall | None = None
        """Of the last plan, once it has been found to have one."""

    def result(self) -> Result:
        try:
            stopped_by = self._go_on()
        except meter.Stopped:
            stopped_by = Stop.TIME_LIMIT
        except KeyboardInterrupt:
            if self._last is None:
                raise
            stopped_by = Stop.CTRL_C
        if self._held is None:
            raise self._failure(stopped_by)
        result = replace(self._with_best_bound(self._held), work=self._work, stopped_by=stopped_by.value)
        return with_solution(result, solution_of(self._held))

    def _go_on(self) -> Stop:
        enough_work = _SHORT_WORK
        while self._last is None or clock.now() + self._shortest_s < self._limits.deadline:
            if self._last is not None and self._work >= self._limits.work:
                return Stop.WORK_LIMIT
            try:
                result = self._solve(enough_work)
            except (NoPlanFound, PlanningInfeasible) as error:
                stopped_by = stop_of(error.result) if error.result else Stop.NOTHING_LEFT
                if self._held is None and (self._last is None or stopped_by not in _CUT_SHORT):
                    raise
                return stopped_by if stopped_by in _CUT_SHORT else Stop.NOTHING_LEFT
            stopped_by = stop_of(result)
            if stopped_by in _CUT_SHORT or self._work >= self._limits.work:
                return stopped_by if stopped_by in _CUT_SHORT else Stop.WORK_LIMIT
            if shortfall := self._replay(result):
                if not len(shortfall.worst):
                    return Stop.NOTHING_LEFT
                self._design.add(shortfall)
                continue
            assert self._held is not None
            if self._with_best_bound(self._held).status == "optimal":
                return Stop.GAP
            if stopped_by != Stop.ENOUGH:
                return Stop.NOTHING_LEFT
            enough_work = _GROWTH * max(enough_work, result.work or 0)
        return Stop.TIME_LIMIT

    def _solve(self, enough_work: int) -> Result:
        limits = replace(self._limits, work=self._limits.work - self._work, enough_work=enough_work)
        starts = (solution_of(self._held).decision,) if self._held else ()
        began = clock.now()
        result = self._plan_once(self._design.horizon, limits, starts)
        self._shortest_s = min(self._shortest_s, clock.now() - began)
        self._work += result.work or 0
        self._last, self._shortfall = result, None
        self._has_disagreed |= bool(disagreements_of(result))
        if result.bound is not None:
            self._bound = max(self._bound, result.bound)
        return result

    def _replay(self, result: Result) -> Shortfall | None:
        """Hold the plan from now on, unless it fails a step or is dearer than the one that is held."""
        held = self._held
        is_cheaper = held is None or result.cost <= held.cost
        if is_cheaper and (
            held is None or solution_of(result).decision.key() != solution_of(held).decision.key()
        ):
            self._shortfall = self._design.shortfall(result)
        if is_cheaper and self._shortfall is None:
            self._held = self._design.noted(result)
        self._work += 1  # so that a work limit tells a replayed plan from one that is not
        return self._shortfall

    def _with_best_bound(self, held: Result) -> Result:
        """The bound of any round holds, since the added steps have no hours and only rule plans out."""
        if self._has_disagreed:
            return replace(held, bound=None, status="feasible")
        is_higher = held.bound is None or held.bound < self._bound
        if not (is_higher and self._bound <= held.cost and is_telling(held.cost, self._bound)):
            return held
        status = "optimal" if is_proven(held.cost, self._bound, self._gap) else held.status
        return replace(held, bound=self._bound, status=status)

    def _failure(self, stopped_by: Stop) -> NoPlanFound:
        assert self._last is not None
        cause, shortfall = _CUT_SHORT.get(stopped_by, _NEEDS_DAYS), self._shortfall
        last = replace(self._last, work=self._work, stopped_by=stopped_by.value)
        if shortfall is None:
            error = NoPlanFound(
                f"{cause} The last plan, in this error's .result, is checked only in its scenarios."
            )
            error.result = last
            return error
        error = NoPlanFound(
            f"{cause} The last plan, in this error's .result, breaks a limit at no fewer than {shortfall.count:,} of "
            f"{len(self._design.steps.table):,} steps."
        )
        error.result = replace(last, status="invalid", violations=shortfall.violations)
        return error
