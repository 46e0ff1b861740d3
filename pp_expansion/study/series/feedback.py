"""Plans again with the violated hours as design rows, until a whole year of series holds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core import clock
from pp_expansion.core.errors import InvalidInput, NoPlanFound, listing
from pp_expansion.core.horizon import Horizon
from pp_expansion.network.read.columns import flags
from pp_expansion.prepare.scenarios.reduction import scenarios_from_series
from pp_expansion.prepare.uncertainty.factors import table_of, with_columns
from pp_expansion.study.result import Result, checked_years, was_interrupted
from pp_expansion.study.series.replay import Replayed, needs_whole_cycles, replay
from pp_expansion.study.series.steps import Steps, steps_of_series

_ROUND_SHARE = 0.4
"""Of the time left, for one round of planning. The rest is for its replay and for later rounds."""
_STEPS_A_ROUND, _DAYS_A_ROUND = 12, 2
_LEAST_SECONDS = 0.5


def plan_until_it_holds(
    plan_once: Callable[[Horizon, float], Result],
    horizon: Horizon,
    series: pd.DataFrame,
    deadline: float,
    *,
    net: pandapowerNet | None = None,
    seed: int = 0,
) -> Result:
    """Return a plan that keeps its limits at every step of `series`, in all checked years and futures.

    `plan_once(horizon, seconds)` must leave the user's net alone. `deadline` is a time of the clock. A
    horizon without scenarios gets them from the series, for which `net` and `seed` are used. Only real
    steps are added, so a bound, or a proof that there is no plan, holds for the whole year too.
    """
    started = clock.now()
    table_of(horizon)  # refuses what is no Horizon
    if horizon.scenarios is None:
        method = "days" if net is not None and _may_shift_energy(net) else "kmeans"
        horizon = replace(horizon, scenarios=scenarios_from_series(series, None, method, net=net, seed=seed))
    steps = steps_of_series(horizon, series)
    table = _aligned(table_of(horizon), steps)
    added, reserve, rounds = np.zeros(len(steps.table), bool), 0.0, 0
    proven = added.copy()
    while True:
        result = _plan(plan_once, horizon, deadline - reserve)
        began, rounds = clock.now(), rounds + 1
        by_days = needs_whole_cycles(result)
        # The plan has its own valid dispatch for a step that it was made for, unless that lacks its day.
        settled = proven if by_days else added
        # The years that runpp has confirmed are the likeliest to fail, so the others wait until those hold.
        likeliest = set(result.validation["year"].tolist())
        for years in filter(None, (likeliest, set(checked_years(result)) - likeliest)):
            found = replay(result, steps, sorted(years), False, (deadline - clock.now() - reserve) / 2)
            if years is likeliest:
                reserve = min(
                    (clock.now() - began) * len(checked_years(result)) / len(years), reserve or np.inf
                )
            broken = found.cases[found.cases["excess"].notna() & ~settled[found.cases["row"]]]
            disputed = found.checked[~found.checked["valid"] & ~settled[found.checked["row"]]]
            if len(broken) or len(disputed):
                break
        else:
            note = (
                f"The limits hold at all {len(steps.labels.unique()):,} steps of the series in "
                f"{'every year' if horizon.hold_through_stage else listing(horizon.years)}."
            )
            note += f" {added.sum():,} of them were added to the scenarios for that." if rounds > 1 else ""
            return replace(result, notes=(*result.notes, note), seconds=clock.now() - started)

        whole_days = by_days and "block" not in table
        ranked = broken.sort_values("excess", ascending=False)["row"]
        worst = pd.concat([disputed["row"], found.places["row"], ranked[:1]]).astype(int).unique()
        worst = worst[~(proven if whole_days else added)[worst]]
        obstacle = _obstacle(result, len(worst), deadline - clock.now() - reserve)
        if obstacle:
            raise _failure(result, steps, found, len({*broken["row"], *disputed["row"]}), obstacle)
        new = np.isin(np.arange(len(added)), worst[:_STEPS_A_ROUND])
        if whole_days:
            new = np.isin(steps.cycle, pd.unique(steps.cycle[worst])[:_DAYS_A_ROUND])
            proven |= new
        added |= new
        horizon = replace(horizon, scenarios=pd.concat([table, _design_rows(steps, added, proven, table)]))


def _may_shift_energy(net: pandapowerNet) -> bool:
    offered = any(len(net.get(f"candidate_{kind}", ())) for kind in ("storage", "demand_response"))
    return offered or bool(flags(net.storage, "controllable").any())


def _aligned(table: pd.DataFrame, steps: Steps) -> pd.DataFrame:
    """Return the scenarios with every column of the series, so that steps can be appended."""
    table = with_columns(table, steps.table.columns)
    table = table if "duration_h" in table else table.assign(duration_h=1.0)
    absent = steps.table.columns.difference([*table.columns, "day"]).tolist()
    absent += table.columns.difference([*steps.table.columns, "block", "name"]).tolist()
    if absent:
        raise InvalidInput(
            f"series: it and the horizon's scenarios must both have the columns {listing(absent)}. "
            "Add them, or leave the scenarios out to have them made from the series."
        )
    return table


def _plan(plan_once: Callable[[Horizon, float], Result], horizon: Horizon, deadline: float) -> Result:
    """Plan in a share of the time, and in most of it if that was too little."""
    try:
        return plan_once(horizon, max(_ROUND_SHARE * (deadline - clock.now()), _LEAST_SECONDS))
    except NoPlanFound as error:
        left = deadline - clock.now()
        if left < 2 * _LEAST_SECONDS or (error.result and was_interrupted(error.result)):
            raise
        return plan_once(horizon, 0.8 * left)


def _design_rows(steps: Steps, added: np.ndarray, in_days: np.ndarray, table: pd.DataFrame) -> pd.DataFrame:
    rows, times = steps.table[added].assign(hours=0.0), steps.labels[added]
    futures = [f"{name} | " for name in rows["future"]] if "future" in rows else [""] * len(rows)
    labels = pd.Series([f"{future}{time}" for future, time in zip(futures, times, strict=True)])
    days = [f"{future}{time:%Y-%m-%d}" for future, time in zip(futures, times, strict=True)]
    # A horizon that was planned like this before has such labels already.
    while labels.isin(table.index).any() or labels.duplicated().any():
        labels = labels.mask(labels.isin(table.index) | labels.duplicated(), labels + "'")
    while "day" in table and table["day"].isin(days).any():
        days = [f"{day}'" for day in days]
    rows["day"] = np.where(in_days[added], np.array(days, object), np.array(None))
    return (rows if in_days.any() else rows.drop(columns="day")).set_axis(labels.tolist())


def _obstacle(result: Result, new_steps: int, seconds_left: float) -> str:
    if was_interrupted(result):
        return "Planning was stopped by Ctrl-C."
    if not new_steps:
        return (
            "The worst of them hold on their own, but not in the order of their day. For storage and "
            'demand response, make the scenarios with method="days".'
        )
    return "There was no time to plan again: raise time_limit_s." if seconds_left < _LEAST_SECONDS else ""


def _failure(result: Result, steps: Steps, found: Replayed, count: int, obstacle: str) -> NoPlanFound:
    error = NoPlanFound(
        f"No plan was found that holds through the whole series. The last one breaks a limit at {count:,} "
        f"of {len(steps.table):,} steps. {obstacle} That plan is this error's .result."
    )
    violations = found.violations.rename(columns={"row": "scenario"})
    violations["scenario"] = steps.labels[violations["scenario"].to_numpy(int)].astype(str)
    error.result = replace(result, status="invalid", violations=violations)
    return error
