"""`Batch`, which `plan_many` returns, and the words and tables in which its outcomes are shown."""

from __future__ import annotations

import textwrap
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from pp_expansion.app.batch.spread import Spread, spread_of
from pp_expansion.core.errors import ExpansionError, NoPlanFound, PlanningInfeasible
from pp_expansion.core.wording import money
from pp_expansion.study.result import Result

_COLUMN_FORMATS: dict[str, Callable[[float], str]] = {
    "cost": money,
    "gap": "{:.3%}".format,
    "investment": money,
    "co2_t_per_year": "{:,.1f}".format,
    "seconds": "{:.1f}".format,
}


class Batch(Mapping[Hashable, Result | Exception]):
    """The answers of `plan_many`: by name, in the order given, each study's Result or its error.

    Attributes
    ----------
    summary : pandas.DataFrame
        A row per study. ``status`` is the result's, or ``"infeasible"``, ``"no plan"`` or ``"failed"``
        with the message in ``error``. ``cost`` and ``investment`` are present values, and
        ``co2_t_per_year`` is that of the worst year checked. ``resumed`` tells whether the result was
        read from an earlier run, and ``folder`` where it is saved.
    """

    def __init__(
        self,
        outcomes: Mapping[Hashable, Result | Exception],
        resumed: Iterable[Hashable],
        folders: Mapping[Hashable, Path],
    ) -> None:
        self._outcomes = dict(outcomes)
        resumed = set(resumed)
        rows = [
            _summary_row(outcome) | {"resumed": name in resumed, "folder": str(folders.get(name, ""))}
            for name, outcome in outcomes.items()
        ]
        columns = ["status", *_COLUMN_FORMATS, "error", "resumed", "folder"]
        table = pd.DataFrame(rows, index_of(outcomes, "study"), columns)
        self.summary = table.astype(dict.fromkeys(_COLUMN_FORMATS, float) | {"resumed": bool})

    def spread(self) -> Spread:
        """Sum up studies that are draws of one grid, such as those of `add_adoption` with many seeds.

        Returns
        -------
        Spread
            Its ``cost`` has the quantiles of the present cost, and its ``investments`` the share of the draws that
            build at each place, with their years. Print it for a summary.

        Raises
        ------
        InvalidInput
            If the studies have different grids, or none has a plan.
        """
        return spread_of(self)

    def __getitem__(self, name: Hashable) -> Result | Exception:
        return self._outcomes[name]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._outcomes)

    def __len__(self) -> int:
        return len(self._outcomes)

    def __repr__(self) -> str:
        return f"{count_statuses(self.values())}\n{readable_summary(self.summary).to_string(max_rows=60)}"

    def _repr_html_(self) -> str:
        return f"<p>{count_statuses(self.values())}</p>{readable_summary(self.summary).to_html(max_rows=60)}"


def readable_summary(summary: pd.DataFrame) -> pd.DataFrame:
    """Return a summary as short text, without the columns that have nothing to say."""
    shown = summary.filter(["value", "status"]).astype(str)
    for name, form in _COLUMN_FORMATS.items():
        if name in summary and (name == "cost" or summary[name].fillna(0).any()):
            shown[name] = ["" if pd.isna(number) else form(number) for number in summary[name]]
    if any(summary["error"]):
        shown["error"] = [textwrap.shorten(text, 50, placeholder="...") for text in summary["error"]]
    return shown


def index_of(names: Iterable[Hashable], title: str | None) -> pd.Index:
    """Return an index that keeps each name as it is: None stays None, and a tuple one label."""
    index = pd.Index(list(names), dtype=object, name=title, tupleize_cols=False)
    return index if index.hasnans else index.infer_objects()


def status_of(outcome: Result | Exception) -> str:
    """Return a result's status, or for an error "infeasible", "no plan" or "failed"."""
    if isinstance(outcome, Result):
        return outcome.status
    if isinstance(outcome, PlanningInfeasible):
        return "infeasible"
    return "no plan" if isinstance(outcome, NoPlanFound) else "failed"


def message_of(error: Exception) -> str:
    """Return an error's message, after the name of its class unless it is an ExpansionError."""
    return str(error) if isinstance(error, ExpansionError) else f"{type(error).__name__}: {error}"


def count_statuses(outcomes: Iterable[Result | Exception]) -> str:
    """Return how many outcomes have each status, the commonest first, as in "3 optimal, 1 failed"."""
    counts = Counter(map(status_of, outcomes))
    return ", ".join(f"{count} {status}" for status, count in counts.most_common()) or "No studies"


def _summary_row(outcome: Result | Exception) -> dict[str, Any]:
    """Return a study's cells in `Batch.summary`. One without a plan has only a status and an error."""
    if not isinstance(outcome, Result):
        return {"status": status_of(outcome), "error": message_of(outcome)}
    checks = outcome.validation
    return {
        "status": outcome.status,
        "cost": outcome.cost,
        "gap": outcome.gap,
        "investment": outcome.costs["investment"].sum(),
        "co2_t_per_year": (checks.co2_t_per_h * checks.hours).groupby(checks.year).sum().max(),
        "seconds": outcome.seconds,
        "error": "",
    }
