"""Holds a plan against a whole series, and makes design rows of the steps that it fails."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from pp_expansion.core import clock, meter
from pp_expansion.core.errors import InvalidInput, listing
from pp_expansion.core.horizon import STORAGE_CHARGING, Horizon, is_margin
from pp_expansion.core.progress import Progress
from pp_expansion.prepare.uncertainty.factors import table_of, with_columns
from pp_expansion.study.result import Result, checked_years, solution_of, with_solution
from pp_expansion.study.series.replay import needs_whole_cycles, replay
from pp_expansion.study.series.screen import doubtful_steps
from pp_expansion.study.series.steps import Steps, steps_of_series
from pp_expansion.study.series.suspects import suspect_steps

_STEPS_A_ROUND, _DAYS_A_ROUND = 12, 2
_DISPATCH_WORK = 20_000_000
"""For the linear programs of one replay."""
_REPLAYED_AT_ONCE = 3_000_000
"""Steps times years times nodes: about a second. A longer replay is cut down first."""


@dataclass(frozen=True)
class Shortfall:
    """Where a plan fails the series."""

    count: int
    """Of the steps that were found to break a limit. There may be more."""
    worst: np.ndarray
    """Those to add to the design, worst first. There are none if all are in it already."""
    whole_days: bool
    """Whether they need the rest of their day."""
    violations: pd.DataFrame
    """What runpp found at the hardest steps."""


class DesignSteps:
    """A horizon, with the steps of a series that have been added to its scenarios."""

    def __init__(self, horizon: Horizon, series: pd.DataFrame, call: Progress) -> None:
        self._call, self._has_replayed_all = call, False
        self.horizon, self.steps = horizon, steps_of_series(horizon, series)
        self._table = _aligned(table_of(horizon), self.steps)
        self._added, self._in_days = np.zeros((2, len(self.steps.table)), bool)
        self._notes: list[str] = []

    def shortfall(self, result: Result) -> Shortfall | None:
        """Replay a plan that was made for `horizon`. Returns None if every step holds in every year.

        The time limit stops it, but only once some plan has been replayed at all steps.
        """
        with meter.until(self._call.deadline if self._has_replayed_all else math.inf):
            years, rows = checked_years(result), np.arange(len(self.steps.table))
            most_rows = _REPLAYED_AT_ONCE / (len(years) * len(solution_of(result).study.problem.nodes))
            if len(rows) > most_rows:
                rows = doubtful_steps(result, self.steps)
            if len(rows) > most_rows and not needs_whole_cycles(result):
                suspects = rows[suspect_steps(result, self.steps.only(rows))]
                if found := self._replay(result, suspects, years):
                    return found
            found = self._replay(result, rows, years) if len(rows) else None
        self._has_replayed_all = True
        return found

    def _tell(self, began: float, share: float) -> None:
        self._call.show(lambda: f"checking a plan at the steps of the series: {share:.0%}")
        if share and not self._has_replayed_all:
            self._call.warn_if_late(
                "Checking the rest of the series", (clock.now() - began) * (1 / share - 1)
            )

    def _replay(self, result: Result, rows: np.ndarray, years: list[int]) -> Shortfall | None:
        steps, by_days = self.steps.only(rows), needs_whole_cycles(result)
        found = replay(
            result, steps, years, False, work=_DISPATCH_WORK, on_share=partial(self._tell, clock.now())
        )
        self._notes = found.notes
        # The plan has its own valid dispatch for a step that it was made for, unless that lacks its day.
        settled = (self._in_days if by_days else self._added)[rows]
        broken = found.cases[found.cases["excess"].notna() & ~settled[found.cases["row"]]]
        disputed = found.checked[~found.checked["valid"] & ~settled[found.checked["row"]]]
        if not len(broken) and not len(disputed):
            return None
        whole_days = by_days and "block" not in self._table
        ranked = broken.sort_values("excess", ascending=False)["row"]
        worst = rows[pd.concat([disputed["row"], found.places["row"], ranked[:1]]).astype(int).unique()]
        worst = worst[~(self._in_days if whole_days else self._added)[worst]]
        violations = found.violations.rename(columns={"row": "scenario"})
        violations["scenario"] = steps.labels[violations["scenario"].to_numpy(int)].astype(str)
        return Shortfall(len({*broken["row"], *disputed["row"]}), worst, whole_days, violations)

    def add(self, shortfall: Shortfall) -> None:
        cycle = self.steps.cycle
        if shortfall.whole_days:
            self._in_days |= np.isin(cycle, pd.unique(cycle[shortfall.worst])[:_DAYS_A_ROUND])
            self._added |= self._in_days
        else:
            self._added[shortfall.worst[:_STEPS_A_ROUND]] = True
        rows = _design_rows(self.steps, self._added, self._in_days, self._table)
        self.horizon = replace(self.horizon, scenarios=pd.concat([self._table, rows]))

    def noted(self, result: Result) -> Result:
        """Add the note of a plan that holds."""
        years = "every year" if self.horizon.hold_through_stage else listing(self.horizon.years)
        note = f"The limits hold at all {len(self.steps.labels.unique()):,} steps of the series in {years}."
        if self._added.any():
            note += f" {self._added.sum():,} of them were added to the scenarios for that."
        return with_solution(replace(result, notes=(*result.notes, note, *self._notes)), solution_of(result))


def _aligned(table: pd.DataFrame, steps: Steps) -> pd.DataFrame:
    """Return the scenarios with every column of the series, so that steps can be appended."""
    table = with_columns(table, steps.table.columns)
    table = table if "duration_h" in table else table.assign(duration_h=1.0)
    absent = steps.table.columns.difference([*table.columns, "day"]).tolist()
    own = table.columns.difference([*steps.table.columns, "block", "name", STORAGE_CHARGING])
    absent += [name for name in own if not is_margin(name)]
    if absent:
        raise InvalidInput(
            f"series: it and the horizon's scenarios must both have the columns {listing(absent)}. "
            "Add them, or leave the scenarios out to have them made from the series."
        )
    return table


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
