"""Holds a plan against a whole series, and makes design rows of the steps that it fails."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from pp_expansion.core import clock, meter
from pp_expansion.core.errors import listing
from pp_expansion.core.horizon import Horizon
from pp_expansion.core.progress import Progress
from pp_expansion.core.wording import HOLDS_IN_SERIES
from pp_expansion.prepare.scenarios.series import clean_series
from pp_expansion.prepare.uncertainty.factors import table_of
from pp_expansion.study.result import Result, checked_years
from pp_expansion.study.series.outages import replays_outages
from pp_expansion.study.series.replay import needs_whole_cycles, replay
from pp_expansion.study.series.screen import doubtful_steps
from pp_expansion.study.series.suspects import suspect_steps
from pp_expansion.study.solution import inputs_of, solution_of, with_solution
from pp_expansion.study.steps.reading import steps_of_series
from pp_expansion.study.steps.rows import aligned, design_rows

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
        self._series = clean_series(series)[0].copy()
        self._table = aligned(table_of(horizon), self.steps)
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
