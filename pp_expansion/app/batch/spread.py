"""What the plans for many draws of one grid have in common, and how far their costs differ.

Each draw may have other candidates, so their investments are compared by kind and `Place`, and not by index.
"""

from __future__ import annotations

import html
import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from pandapower.topology import connected_components, create_nxgraph

from pp_expansion.core.errors import InvalidInput, PlanningInfeasible, listing
from pp_expansion.core.wording import money
from pp_expansion.network.read.columns import cell, label
from pp_expansion.network.tables.schema import without_origin
from pp_expansion.study.record import inputs_of
from pp_expansion.study.result import Result

_QUANTILES = {"lowest": 0.0, "10 %": 0.1, "median": 0.5, "90 %": 0.9, "highest": 1.0}
_NEARLY_ALL = 0.9
"""The printed summary lists the investments that at least this share of the draws make."""
_ROWS_SHOWN = 30
"""The most investments that the printed summary lists."""
_WIDE_GAP = 0.05
"""Above this proven gap, a note warns that the search may cause part of the spread."""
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
_COLUMNS_SHOWN = ["kind", "place", "share", "first_year", "last_year", "description"]
_GRID_COLUMNS = {"bus": ["vn_kv"], "line": ["from_bus", "to_bus"], "trafo": ["hv_bus", "lv_bus"]}
"""The columns in which all draws must agree to count as one grid."""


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
        """Return the sentences and tables of the printed summary."""
        common = self.investments[self.investments.share >= _NEARLY_ALL]
        shown = common[_COLUMNS_SHOWN].assign(share=common.share.map("{:.0%}".format)).head(_ROWS_SHOWN)
        parts: list[str | pd.DataFrame] = [
            f"Present cost over {self.draws} draws:",
            self.cost.map(_as_money),
            f"Built in at least {_NEARLY_ALL:.0%} of the draws: {len(common)}; in fewer: "
            f"{len(self.investments) - len(common)}. All are in .investments.",
        ]
        if len(shown):
            parts.append(shown)
        return [*parts, *self.notes]


def spread_of(outcomes: Mapping[Hashable, Result | Exception]) -> Spread:
    """Sum up the outcomes of a Batch; see `Batch.spread`."""
    plans = {name: outcome for name, outcome in outcomes.items() if isinstance(outcome, Result)}
    if not plans:
        raise InvalidInput("spread: no study has a plan. The errors are in .summary.")
    _check_one_grid(plans)
    failed = tuple(name for name in outcomes if name not in plans)
    by_draw = np.array([_figures(outcome) for outcome in outcomes.values()])
    quantiles = _quantile(by_draw, list(_QUANTILES.values()))
    cost = pd.DataFrame(quantiles, list(_QUANTILES), ["cost", "investment", "at_least"])
    cost = cost.replace(-math.inf, np.nan)
    investments = _investments(list(plans.values()), len(outcomes))
    return Spread(cost, investments, len(outcomes), failed, tuple(_notes(list(plans.values()), failed)))


def _quantile(values: Any, shares: float | list[float]) -> Any:
    """Return quantiles that are values of single draws, and so mix no cost with a failure, nor two years."""
    return np.quantile(values, shares, axis=0, method="inverted_cdf")


def _figures(outcome: Result | Exception) -> tuple[float, float, float]:
    """Return the cost, the investment, and the least that any plan can cost."""
    if isinstance(outcome, PlanningInfeasible):
        return math.inf, math.inf, math.inf
    if not isinstance(outcome, Result):
        return math.inf, math.inf, -math.inf
    bound = -math.inf if outcome.bound is None else outcome.bound
    return outcome.cost, outcome.costs["investment"].sum(), bound


def _check_one_grid(plans: dict[Hashable, Result]) -> None:
    def grid(result: Result) -> list[dict[str, Any]]:
        return [inputs_of(result).net[table][columns].to_dict() for table, columns in _GRID_COLUMNS.items()]

    (first, result), *others = plans.items()
    expected = grid(result)
    different = [name for name, other in others if grid(other) != expected]
    if different:
        raise InvalidInput(
            f"spread: the grid of {listing(different)} is not that of {first}. All studies must have the same buses, "
            "lines and transformers."
        )


def _investments(plans: list[Result], draws: int) -> pd.DataFrame:
    """Return the table `Spread.investments`. `draws` counts those without a plan too."""
    # For each kind and place, the rows of `Result.investments` of each draw that builds there.
    built: dict[tuple[str, Place], list[list[Any]]] = defaultdict(list)
    for result in plans:
        places = _PlaceFinder(inputs_of(result).net)
        built_in_draw = defaultdict(list)
        for row in result.investments.itertuples():
            built_in_draw[row.kind, places.of(row.kind, row.candidate)].append(row)
        for kind_and_place, rows in built_in_draw.items():
            built[kind_and_place].append(rows)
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
    """Describe what a draw builds at a place, without its origin or an inverter's sgen, which differ by draw."""
    texts = (without_origin(row.description).partition(" on sgen ")[0] for row in rows)
    return "; ".join(dict.fromkeys(texts))


def _notes(plans: list[Result], failed: tuple[Hashable, ...]) -> list[str]:
    """Return the warnings on how far to trust a Spread."""
    notes = []
    draws = len(plans) + len(failed)
    if failed:
        notes.append(
            f"{len(failed)} of {draws} draws found no plan: {listing(failed)}. They count as the dearest, and as "
            "building nothing, so each share may be too low. Their errors are in the summary of plan_many."
        )
    n_unproven = sum(result.gap is None or result.gap > _WIDE_GAP for result in plans)
    if n_unproven:
        notes.append(
            f"{n_unproven} of {draws} draws have a plan that is not proven within {_WIDE_GAP:.0%} of the cheapest. "
            "Part of the spread may come from the search, and not from the draws."
        )
    enough = round(1 / (1 - _NEARLY_ALL))
    if draws < enough:
        notes.append(f"Fewer than {enough} draws say little about what is rare.")
    return notes


def _as_money(value: float) -> str:
    if math.isnan(value):
        return "unproven"
    return "no plan" if math.isinf(value) else money(value)


class Place(NamedTuple):
    """Where an investment stands, in terms that do not depend on its candidate's index."""

    element: str
    """A table of today's net, or the candidate's table if it has no place existing."""
    element_index: int
    to_bus: int | None = None
    """For a new branch, the bus at its other end."""


class _PlaceFinder:
    """Finds the Place of each candidate of one net."""

    def __init__(self, net: pandapowerNet) -> None:
        self._net = net

    def of(self, kind: str, candidate: int) -> Place:
        """Return a candidate's place. An inverter setting has that of the busbar which feeds it."""
        cells = self._net[f"candidate_{kind}"].loc[candidate].to_dict()

        def given(column: str) -> Any:
            value = cell(cells, column, "")
            return None if value == "" else int(value)

        if (earlier := given("follows")) is not None:
            return self.of(kind, earlier)
        if (route := given("route")) is not None:
            return self.of("line", route)
        if kind == "inverter":
            bus = int(self._net.sgen.bus[given("sgen")])
            return Place("bus", self._busbars.get(bus, bus))
        if kind == "trafo":
            return self._transformer(given("hv_bus"), given("lv_bus"))
        for column, table in (("line", "line"), ("trafo", "trafo"), ("replaces", kind)):
            if (index := given(column)) is not None:
                return Place(table, index)
        if given("from_bus") is not None:
            return Place("bus", *sorted((given("from_bus"), given("to_bus"))))
        for column in ("bus", "lv_bus"):
            if (index := given(column)) is not None:
                return Place("bus", index)
        return Place(f"candidate_{kind}", candidate)

    def name(self, place: Place) -> str:
        table, index, to_bus = place
        names = self._net[table].get("name", {})
        return " to ".join(label(table, row, names.get(row)) for row in (index, to_bus) if row is not None)

    def _transformer(self, hv_bus: int, lv_bus: int) -> Place:
        """Return the place of a new transformer. Beside an old one or in its place, it meets the same need."""
        trafos = self._net.trafo
        existing = trafos.index[(trafos.hv_bus == hv_bus) & (trafos.lv_bus == lv_bus)]
        return Place("trafo", int(existing.min())) if len(existing) else Place("bus", hv_bus, lv_bus)

    @cached_property
    def _busbars(self) -> dict[int, int]:
        """The bus at which today's grid around each bus is fed."""
        net = self._net
        busbars: dict[int, int] = {}
        fed = {*net.trafo.lv_bus, *net.trafo3w.mv_bus, *net.trafo3w.lv_bus, *net.ext_grid.bus}
        for buses in connected_components(create_nxgraph(net, include_trafos=False, include_trafo3ws=False)):
            busbar = min((buses & fed) or buses)
            busbars |= dict.fromkeys(map(int, buses), int(busbar))
        return busbars
