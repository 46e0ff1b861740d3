"""The investment decisions, their present costs and the rules that tie them together."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse

from pp_expansion.core.errors import Faults, listing
from pp_expansion.core.finance import purchase_factor, stage_annuities
from pp_expansion.core.horizon import Horizon, per_stage
from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.jobs import job_of
from pp_expansion.network.read.standing import standing_of
from pp_expansion.network.tables.cells import Row

RETIREMENT = "retirement"
"""The kind of an investment that no one offers: it follows from an end of life, and costs nothing."""


@dataclass
class Investment:
    """A candidate row or the rows of a job; a site that opens with the first unit that needs it; or a retirement.

    The units of a device that stand already are one too, which is forced and has no price.
    """

    kind: str
    rows: list[Row]
    cost: float
    max_units: int = 1
    site: int = -1
    is_site: bool = False
    edge: int = -1
    slot: int = 0
    follows: int = -1
    """The investment that must be built first, or -1."""
    takes_its_place: bool = False
    ended_maintenance: float | np.ndarray = 0.0
    """A year, of what it replaces. It may differ by stage."""
    retires: list[Element] = field(default_factory=list)

    @property
    def row(self) -> Row:
        """The first, which speaks for all."""
        return self.rows[0]

    @property
    def is_candidate(self) -> bool:
        return not self.is_site and self.kind != RETIREMENT and not standing_of(self.row)

    @property
    def name(self) -> str:
        if self.kind == RETIREMENT:
            return f"the retirement of {self.row.earliest_year}"
        if standing_of(self.row):
            return f"what stands of candidate_{self.kind} {self.row.index}"
        if job := job_of(self.row):
            return f'job "{job}" of candidate_{self.kind}'
        return f"{'site of ' if self.is_site else ''}candidate_{self.kind} {self.row.index}"


class SideRules(NamedTuple):
    """Constraints on the (T, C) units, as a Problem has them."""

    matrix: scipy.sparse.csr_array
    limits: np.ndarray
    is_policy: np.ndarray
    names: list[str]


def buildable_stages(horizon: Horizon, row: Row) -> tuple[bool, ...]:
    return _stages_between(tuple(horizon.years), bool(horizon.static), row.earliest_year, row.latest_year)


@lru_cache(maxsize=256)
def _stages_between(
    years: tuple[int, ...], is_static: bool, earliest: int | None, latest: int | None
) -> tuple[bool, ...]:
    first, last = years[0] if earliest is None else earliest, years[-1] if latest is None else latest
    return tuple(first <= year <= (min(last, years[0]) if is_static else last) for year in years)


@dataclass
class Investments:
    """Collects the decisions that the kinds of asset declare."""

    horizon: Horizon
    faults: Faults
    items: list[Investment] = field(default_factory=list)
    existing_maintenance: float = 0.0
    """A year, of all that stands today."""
    _jobs: dict[tuple[str, str], int] = field(default_factory=dict)
    _sites: dict[Hashable, int] = field(default_factory=dict)
    _counted: dict[str, set[int]] = field(default_factory=lambda: defaultdict(set))
    _in_use: dict[str | None, set[Hashable]] = field(default_factory=lambda: defaultdict(set))
    """By kind or technology, the sites at which something stands already."""
    _exclusive: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))

    @cached_property
    def _max_sites(self) -> dict[str, int]:
        return dict(self.horizon.max_sites or {})

    def add(
        self,
        kind: str,
        row: Row,
        *,
        max_units: int = 1,
        bus: int | None = None,
        site_cost: float = 0.0,
        technology: str | None = None,
        exclusive: str | None = None,
    ) -> int:
        """Declare a row's decision and return its number.

        Rows of a kind at the same `bus` are one site. Rows with the same `exclusive` exclude each other.
        """
        limited, site, job = self._max_sites, -1, job_of(row)
        place = (kind, row.index) if bus is None else bus
        if standing_of(row):
            for label in (kind, technology):
                self._in_use[label].add(place)
            max_units = 1
        is_new_site = place not in self._in_use[kind]
        if job and (number := self._jobs.setdefault((kind, job), len(self.items))) < len(self.items):
            self.items[number].rows.append(row)
            self.items[number].cost += row.cost
            if exclusive:
                self.exclude(exclusive, [number])
            return number
        if bus is not None:
            if is_new_site and (site_cost or kind in limited):
                site = self._site((kind, bus), Investment(kind, [row], site_cost, is_site=True))
                self._counted[kind].add(site)
            if technology in limited and place not in self._in_use[technology]:
                site = self._site((technology, bus), Investment(kind, [row], 0.0, site=site, is_site=True))
                self._counted[str(technology)].add(site)
        groups = [name for name in (row.group and f'group "{row.group}"', exclusive) if name]
        if groups and max_units > 1:
            site = self._site((kind, "row", row.index), Investment(kind, [row], 0.0, site=site, is_site=True))
        number = len(self.items)
        self.items.append(Investment(kind, [row], row.cost, max_units, site))
        if bus is None and is_new_site:
            self._counted[kind].add(number)
        for name in groups:
            self._exclusive[name].append(site if max_units > 1 else number)
        return number

    def imply(self, stage: int, retires: list[Element]) -> int:
        """Declare a RETIREMENT at the start of a stage, and return its number."""
        year = self.horizon.years[stage]
        row = Row(
            index=-1, must_build=True, earliest_year=year, lifetime_years=None, maintenance_per_year=0.0
        )
        self.items.append(Investment(RETIREMENT, [row], 0.0, retires=retires))
        return len(self.items) - 1

    def exclude(self, name: str, numbers: list[int]) -> None:
        """Let these exclude each other, and all that have been given the same name."""
        self._exclusive[name] += [number for number in numbers if number not in self._exclusive[name]]

    def release(self, group: str, numbers: list[int]) -> bool:
        """Drop the rule of a group if it has just these, which something else keeps apart. Returns whether it has."""
        name = f'group "{group}"'
        return sorted(self._exclusive[name]) == sorted(numbers) and bool(self._exclusive.pop(name))

    @cached_property
    def by_row(self) -> dict[tuple[str, int], tuple[int, Row]]:
        """By kind and index, each candidate row with the number of its investment. Ask once all are declared."""
        return {
            (item.kind, row.index): (number, row)
            for number, item in enumerate(self.items)
            for row in item.rows * item.is_candidate
        }

    def sites_among(self, label: str, numbers: Iterable[int]) -> int:
        """Return how many of these count against the max_sites of a kind or technology."""
        return len(self._counted[label].intersection(numbers))

    def _site(self, key: Hashable, site: Investment) -> int:
        number = self._sites.setdefault(key, len(self.items))
        if number == len(self.items):
            self.items.append(site)
        return number

    def check_exclusive(self, numbers: Iterable[int]) -> None:
        forced = [self.items[number] for number in numbers if self.items[number].row.must_build]
        if len(forced) > 1:
            others = listing(item.name.removeprefix("site of ") for item in forced[1:])
            message = f"must_build is set here and on {others}, but these rows exclude each other."
            self.faults.add(f"candidate_{forced[0].kind}", forced[0].row.index, message)

    def buildable(self) -> np.ndarray:
        years = np.array(self.horizon.years)
        stages = np.array(
            [
                years == item.row.earliest_year
                if item.kind == RETIREMENT
                else buildable_stages(self.horizon, item.row)
                for item in self.items
            ],
            bool,
        )
        is_site = np.array([item.is_site for item in self.items], bool)
        return np.ascontiguousarray(stages.reshape(-1, len(self.horizon.years)).T | is_site)

    def purchase_costs(self) -> np.ndarray:
        """(T, C) present cost of one unit bought in each stage, with its renewals and residual value."""
        lifetimes = [item.row.lifetime_years for item in self.items]
        factors = {
            lifetime: [purchase_factor(self.horizon, year, lifetime) for year in self.horizon.years]
            for lifetime in set(lifetimes)
        }
        shares = np.array([factors[lifetime] for lifetime in lifetimes]).reshape(-1, len(self.horizon.years))
        return shares.T * [item.cost for item in self.items]

    def maintenance_costs(self) -> np.ndarray:
        """(T, C) present cost of maintaining one unit during each stage, less that of what it replaces."""
        yearly = np.zeros((len(self.items), len(self.horizon.years)))
        for number, item in enumerate(self.items):
            if not item.is_site:
                yearly[number] = sum(row.maintenance_per_year for row in item.rows) - item.ended_maintenance
        return (stage_annuities(self.horizon) * yearly).T

    def existing_maintenance_costs(self) -> np.ndarray:
        """(T,) present cost of maintaining all that stands today."""
        return stage_annuities(self.horizon) * self.existing_maintenance

    def own_costs(self) -> np.ndarray:
        purchase = self.purchase_costs()
        return -np.diff(purchase, axis=0, append=np.zeros((1, len(self.items)))) + self.maintenance_costs()

    def rules(self) -> SideRules:
        count, n_stages = len(self.items), len(self.horizon.years)
        last = (n_stages - 1) * count
        rules: list[tuple[str, dict[int, float], float]] = []
        for numbers, name in {tuple(own): name for name, own in self._exclusive.items()}.items():
            self.check_exclusive(numbers)
            if len(numbers) > 1:
                rules.append((name, {last + number: 1.0 for number in numbers}, 1.0))
        n_groups = len(rules)
        for label, most in self._max_sites.items():
            limit = max(most - len(self._in_use[label]), 0)
            if len(self._counted[label]) > limit:
                terms = {last + number: 1.0 for number in sorted(self._counted[label])}
                rules.append((f'max_sites["{label}"]', terms, limit))
        budgets, since = per_stage(self.horizon, self.horizon.budget), 0
        for stage, budget in enumerate(budgets):
            costs = {number: item.cost for number, item in enumerate(self.items) if item.cost}
            if costs and np.isfinite(budget):
                terms = {stage * count + number: cost for number, cost in costs.items()}
                terms |= {(since - 1) * count + number: -cost for number, cost in costs.items() if since}
                name = f"the budget {'of' if since == stage else 'up to'} {self.horizon.years[stage]}"
                rules.append((name, terms, budgets[since : stage + 1].sum()))
            since = since if self.horizon.budget_carries_over and np.isfinite(budget) else stage + 1
        rows = [number for number, (_, terms, _) in enumerate(rules) for _ in terms]
        columns = [column for _, terms, _ in rules for column in terms]
        values = np.array([value for _, terms, _ in rules for value in terms.values()], float)
        return SideRules(
            scipy.sparse.csr_array(
                (values, np.array([rows, columns], np.int32)), (len(rules), n_stages * count)
            ),
            np.array([limit for _, _, limit in rules], float),
            np.arange(len(rules)) >= n_groups,
            [name for name, _, _ in rules],
        )
