"""Plans for a whole year of series: it solves for some steps, replays all, and adds those that fail.

The first solves are short, to find any plan that holds. After that, each is longer than the one before.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core import clock, meter
from pp_expansion.core.errors import NoPlanFound, PlanningInfeasible, listing
from pp_expansion.core.horizon import Horizon
from pp_expansion.core.progress import Progress
from pp_expansion.core.wording import HOLDS_IN_SERIES
from pp_expansion.model.plan import Decision
from pp_expansion.network.read.columns import flags
from pp_expansion.prepare.scenarios.reduction import scenarios_from_series
from pp_expansion.prepare.scenarios.series import clean_series
from pp_expansion.prepare.uncertainty.factors import scenarios_of
from pp_expansion.solve.entry import LEAST_S, Limits
from pp_expansion.solve.outcome import Stop, is_informative
from pp_expansion.study.questions import disagreements_of
from pp_expansion.study.record import checked_years, inputs_of, is_proven, solution_of, stop_of, with_solution
from pp_expansion.study.result import Result
from pp_expansion.study.series.outages import replays_outages
from pp_expansion.study.series.replay import needs_whole_cycles, replay
from pp_expansion.study.series.screening import likely_worst_steps, uncleared_steps
from pp_expansion.study.steps import aligned, design_rows, steps_of_series

_STEPS_A_ROUND = 12
_DAYS_A_ROUND = 2
"""A round adds so many failing steps to the scenarios or, where storage needs them, whole days."""
_DISPATCH_WORK = 20_000_000
"""The work for the linear programs of one replay."""
_REPLAYED_AT_ONCE = 3_000_000
"""Steps times years times nodes: about a second. A longer replay is cut down first."""
_SHORT_WORK = 2_000_000
"""The work of each solve until a plan holds."""
_GROWTH = 3
"""The factor on that work after each plan that holds."""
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
"""One solve of a horizon, from the given plans. It leaves the user's net alone."""


@dataclass(frozen=True)
class Shortfall:
    """Where a plan fails the series."""

    count: int
    """How many steps were found to break a limit. There may be more."""
    worst: np.ndarray
    """The steps to add to the scenarios, worst first. There are none if all are among them already."""
    whole_days: bool
    """Whether those steps need the rest of their day."""
    violations: pd.DataFrame
    """What runpp found at the hardest steps."""


class DesignSteps:
    """A horizon, with the steps of a series that have been added to its scenarios."""

    def __init__(self, horizon: Horizon, series: pd.DataFrame, call: Progress) -> None:
        self._call = call
        self._has_replayed_all = False
        self.horizon = horizon
        self.steps = steps_of_series(horizon, series)
        self._series = clean_series(series)[0].copy()
        self._table = aligned(scenarios_of(horizon), self.steps)
        self._added = np.zeros(len(self.steps.table), bool)
        self._in_days = np.zeros(len(self.steps.table), bool)
        """The mask of the added steps that have come with their whole day."""
        self._notes: list[str] = []

    def shortfall(self, result: Result) -> Shortfall | None:
        """Replay a plan that was made for `horizon`. Returns None if every step holds in every year.

        The time limit stops it, but only once some plan has been replayed at all steps.
        """
        with meter.until(self._call.deadline if self._has_replayed_all else math.inf):
            years = checked_years(result)
            rows = np.arange(len(self.steps.table))
            most_rows = _REPLAYED_AT_ONCE / (len(years) * len(solution_of(result).study.problem.nodes))
            if len(rows) > most_rows:
                rows = uncleared_steps(result, self.steps)
            if len(rows) > most_rows and not needs_whole_cycles(result):
                likely_worst = rows[likely_worst_steps(result, self.steps.only(rows))]
                if shortfall := self._replay(result, likely_worst, years):
                    return shortfall
            shortfall = self._replay(result, rows, years) if len(rows) else None
        self._has_replayed_all = True
        return shortfall

    def _show_progress(self, began: float, share: float) -> None:
        self._call.show(lambda: f"checking a plan at the steps of the series: {share:.0%}")
        if share and not self._has_replayed_all:
            self._call.warn_if_late(
                "Checking the rest of the series", (clock.now() - began) * (1 / share - 1)
            )

    def _replay(self, result: Result, rows: np.ndarray, years: list[int]) -> Shortfall | None:
        steps = self.steps.only(rows)
        by_days = needs_whole_cycles(result)
        replayed = replay(
            result,
            steps,
            years,
            False,
            work=_DISPATCH_WORK,
            on_share=partial(self._show_progress, clock.now()),
        )
        self._notes = replayed.notes
        # The plan has its own valid dispatch for a step that it was made for, unless that lacks its day.
        is_planned_for = (self._in_days if by_days else self._added)[rows]
        broken = replayed.cases[replayed.cases["excess"].notna() & ~is_planned_for[replayed.cases["row"]]]
        refuted = replayed.checked[~replayed.checked["valid"] & ~is_planned_for[replayed.checked["row"]]]
        if not len(broken) and not len(refuted):
            return None
        whole_days = by_days and "block" not in self._table
        ranked = broken.sort_values("excess", ascending=False)["row"]
        worst = rows[pd.concat([refuted["row"], replayed.places["row"], ranked[:1]]).astype(int).unique()]
        worst = worst[~(self._in_days if whole_days else self._added)[worst]]
        violations = replayed.violations.rename(columns={"row": "scenario"})
        violations["scenario"] = steps.labels[violations["scenario"].to_numpy(int)].astype(str)
        return Shortfall(len({*broken["row"], *refuted["row"]}), worst, whole_days, violations)

    def add(self, shortfall: Shortfall) -> None:
        cycle = self.steps.cycle
        if shortfall.whole_days:
            self._in_days |= np.isin(cycle, pd.unique(cycle[shortfall.worst])[:_DAYS_A_ROUND])
            self._added |= self._in_days
        else:
            self._added[shortfall.worst[:_STEPS_A_ROUND]] = True
        rows = design_rows(self.steps, self._added, self._in_days, self._table)
        self.horizon = replace(self.horizon, scenarios=pd.concat([self._table, rows]))

    def noted(self, result: Result) -> Result:
        """Add the note of a plan that holds, and the series for the questions that are asked of it."""
        years = "every year" if self.horizon.hold_through_stage else listing(self.horizon.years)
        note = f"{HOLDS_IN_SERIES}{len(self.steps.labels.unique()):,} steps of the series in {years}"
        note += ", also after each outage." if replays_outages(result) else "."
        if self._added.any():
            note += f" {self._added.sum():,} of them were added to the scenarios for that."
        inputs = replace(inputs_of(result), series=self._series)
        noted = replace(result, notes=(*result.notes, *self.steps.notes, note, *self._notes), _inputs=inputs)
        return with_solution(noted, solution_of(result))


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
    scenarios_of(horizon)  # refuses what is no Horizon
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
        self._plan_once = plan_once
        self._design = design
        self._limits = limits
        self._gap = gap
        self._work = 0
        self._bound = -math.inf
        self._has_disagreed = False
        """Whether pandapower has disagreed with the planner's own power flow in any round."""
        self._shortest_s = math.inf
        """The time of the shortest solve so far. With less time left, no further one is begun."""
        self._held: Result | None = None
        """The cheapest plan that holds at all steps."""
        self._last: Result | None = None
        self._shortfall: Shortfall | None = None
        """Where the last plan fails, once a replay has found that."""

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
                was_cut_short = stopped_by in _CUT_SHORT
                if self._held is None and (self._last is None or not was_cut_short):
                    raise
                return stopped_by if was_cut_short else Stop.NOTHING_LEFT
            stopped_by = stop_of(result)
            if stopped_by in _CUT_SHORT:
                return stopped_by
            if self._work >= self._limits.work:
                return Stop.WORK_LIMIT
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
        self._last = result
        self._shortfall = None
        if disagreements_of(result):
            self._has_disagreed = True
        if result.bound is not None:
            self._bound = max(self._bound, result.bound)
        return result

    def _replay(self, result: Result) -> Shortfall | None:
        """Hold the plan from now on, unless it fails a step or is dearer than the one that is held."""
        held = self._held
        is_cheaper = held is None or result.cost <= held.cost
        is_new = held is None or solution_of(result).decision.key() != solution_of(held).decision.key()
        if is_cheaper and is_new:
            self._shortfall = self._design.shortfall(result)
        if is_cheaper and self._shortfall is None:
            self._held = self._design.noted(result)
        self._work += 1  # so that a work limit tells a replayed plan from one that is not
        return self._shortfall

    def _with_best_bound(self, held: Result) -> Result:
        """Give the plan the best bound of any round. Each holds, as added steps have no hours and only bar plans."""
        if self._has_disagreed:
            return replace(held, bound=None, status="feasible")
        is_higher = held.bound is None or held.bound < self._bound
        if not (is_higher and self._bound <= held.cost and is_informative(held.cost, self._bound)):
            return held
        status = "optimal" if is_proven(held.cost, self._bound, self._gap) else held.status
        return replace(held, bound=self._bound, status=status)

    def _failure(self, stopped_by: Stop) -> NoPlanFound:
        assert self._last is not None
        cause = _CUT_SHORT.get(stopped_by, _NEEDS_DAYS)
        shortfall = self._shortfall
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
