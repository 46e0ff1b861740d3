"""What the plans for many draws of one grid have in common, and how far their costs differ."""

from __future__ import annotations

import html
import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pp_expansion.app.batch.places import Place, Places
from pp_expansion.core.errors import InvalidInput, PlanningInfeasible, listing
from pp_expansion.core.wording import money
from pp_expansion.network.tables.schema import without_origin
from pp_expansion.study.result import Result
from pp_expansion.study.solution import inputs_of

_QUANTILES = {"lowest": 0.0, "10 %": 0.1, "median": 0.5, "90 %": 0.9, "highest": 1.0}
_NEARLY_ALL = 0.9
_ROWS_SHOWN = 30
_WIDE_GAP = 0.05
_COLUMNS = {
    "kind": object,
    "place": object,
    "share": float,
    "first_year": "int64",
    "median_year": "int64",
    "last_year": "int64",
    "median_cost": float,
    "description": object,
    "element": object,
    "element_index": "int64",
    "to_bus": "Int64",
}
_SHOWN = ["kind", "place", "share", "first_year", "last_year", "description"]
_SAME_GRID = {"bus": ["vn_kv"], "line": ["from_bus", "to_bus"], "trafo": ["hv_bus", "lv_bus"]}


@dataclass(frozen=True, repr=False, eq=False)
class Spread:
    """The plans for many draws of one grid, summed up. ``plan_many(...).spread()`` makes it.

    Attributes
    ----------
    cost : pandas.DataFrame
        The rows "lowest", "10 %", "median", "90 %" and "highest" over all draws, of the present ``cost`` and of its
        part ``investment``. A draw without a plan counts as infinitely dear. ``at_least`` is what the best
        possible plans are proven to cost, and NaN where nothing is proven.
    investments : pandas.DataFrame
        A row for each ``kind`` and ``place`` at which any plan builds, the most frequent first: the ``share`` of all
        draws that do, their ``first_year``, ``median_year`` and ``last_year``, the ``median_cost`` at face value,
        and the commonest ``description``. ``element`` and ``element_index`` give the place in today's net; a new
        route runs from that bus to ``to_bus``.
    draws : int
        Their number, with or without a plan.
    failed : tuple
        The names of the draws without a plan.
    notes : tuple of str
        How far to trust these figures.
    """

    cost: pd.DataFrame
    investments: pd.DataFrame
    draws: int
    failed: tuple[Hashable, ...]
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        parts = self._parts()
        return "\n".join(part if isinstance(part, str) else part.to_string() for part in parts)

    def _repr_html_(self) -> str:
        parts = self._parts()
        return "".join(
            f"<p>{html.escape(part)}</p>" if isinstance(part, str) else part.to_html() for part in parts
        )

    def _parts(self) -> list[str | pd.DataFrame]:
        common = self.investments[self.investments.share >= _NEARLY_ALL]
        shown = common[_SHOWN].assign(share=common.share.map("{:.0%}".format)).head(_ROWS_SHOWN)
        return [
            f"Present cost over {self.draws} draws:",
            self.cost.map(_as_money),
            f"Built in at least {_NEARLY_ALL:.0%} of the draws: {len(common)}; in fewer: "
            f"{len(self.investments) - len(common)}. All are in .investments.",
            *([shown] if len(shown) else []),
            *self.notes,
        ]


def spread_of(outcomes: Mapping[Hashable, Result | Exception]) -> Spread:
    plans = {name: outcome for name, outcome in outcomes.items() if isinstance(outcome, Result)}
    if not plans:
        raise InvalidInput("spread: no study has a plan. The errors are in .summary.")
    _check_one_grid(plans)
    failed = tuple(name for name in outcomes if name not in plans)
    by_draw = np.array([_figures(outcome) for outcome in outcomes.values()])
    quantiles = _quantile(by_draw, list(_QUANTILES.values()))
    cost = pd.DataFrame(quantiles, list(_QUANTILES), ["cost", "investment", "at_least"]).replace(
        -math.inf, np.nan
    )
    investments = _investments(list(plans.values()), len(outcomes))
    return Spread(cost, investments, len(outcomes), failed, tuple(_notes(list(plans.values()), failed)))


def _quantile(values: Any, shares: float | list[float]) -> Any:
    """Each is the value of a draw, so that none mixes a cost with a failure, or two years."""
    return np.quantile(values, shares, axis=0, method="inverted_cdf")


def _figures(outcome: Result | Exception) -> tuple[float, float, float]:
    """Return the cost, the investment, and the least that any plan can cost."""
    if not isinstance(outcome, Result):
        return math.inf, math.inf, math.inf if isinstance(outcome, PlanningInfeasible) else -math.inf
    return (
        outcome.cost,
        outcome.costs["investment"].sum(),
        -math.inf if outcome.bound is None else outcome.bound,
    )


def _check_one_grid(plans: dict[Hashable, Result]) -> None:
    def grid(result: Result) -> list[dict[str, Any]]:
        return [inputs_of(result).net[table][columns].to_dict() for table, columns in _SAME_GRID.items()]

    (first, result), *others = plans.items()
    expected = grid(result)
    if different := [name for name, other in others if grid(other) != expected]:
        raise InvalidInput(
            f"spread: the grid of {listing(different)} is not that of {first}. All studies must have the same buses, "
            "lines and transformers."
        )


def _investments(plans: list[Result], draws: int) -> pd.DataFrame:
    built = defaultdict[tuple[str, Place], list[list[Any]]](list)
    for result in plans:
        places, own = Places(inputs_of(result).net), defaultdict(list)
        for row in result.investments.itertuples():
            own[row.kind, places.of(row.kind, row.candidate)].append(row)
        for where, rows in own.items():
            built[where].append(rows)
    table = []
    for (kind, place), by_draw in built.items():
        years = _quantile([min(row.year for row in rows) for rows in by_draw], [0, 0.5, 1])
        cost = _quantile([sum(row.cost for row in rows) for rows in by_draw], 0.5)
        ((description, _),) = Counter(map(_described, by_draw)).most_common(1)
        table.append((kind, places.name(place), len(by_draw) / draws, *years, cost, description, *place))
    frame = pd.DataFrame(table, columns=list(_COLUMNS)).astype(_COLUMNS)
    order = ["share", "median_year", "kind", "element_index"]
    return frame.sort_values(order, ascending=[False, True, True, True], ignore_index=True)


def _described(rows: list[Any]) -> str:
    """Leave out what differs between draws that build the same: the candidate's origin, and an inverter's sgen."""
    texts = (without_origin(row.description).partition(" on sgen ")[0] for row in rows)
    return "; ".join(dict.fromkeys(texts))


def _notes(plans: list[Result], failed: tuple[Hashable, ...]) -> list[str]:
    notes, draws = [], len(plans) + len(failed)
    if failed:
        notes.append(
            f"{len(failed)} of {draws} draws found no plan: {listing(failed)}. They count as the dearest, and as "
            "building nothing, so each share may be too low. Their errors are in the summary of plan_many."
        )
    if unsure := sum(result.gap is None or result.gap > _WIDE_GAP for result in plans):
        notes.append(
            f"{unsure} of {draws} draws have a plan that is not proven within {_WIDE_GAP:.0%} of the cheapest. Part "
            "of the spread may come from the search, and not from the draws."
        )
    if draws < (enough := round(1 / (1 - _NEARLY_ALL))):
        notes.append(f"Fewer than {enough} draws say little about what is rare.")
    return notes


def _as_money(value: float) -> str:
    return "unproven" if math.isnan(value) else "no plan" if math.isinf(value) else money(value)
