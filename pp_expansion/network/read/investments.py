"""The investment decisions, their present costs and the rules that tie them together.

The kinds of asset declare each decision with `Investments.add`, and refer to it by its *number*, which is its
position in `items` and in the Problem's arrays. Shapes: T stages, C investments.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from pp_expansion.core.errors import Faults, listing
from pp_expansion.core.horizon import Horizon, per_stage, purchase_factor, stage_annuities
from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.candidates import buildable_stages, job_of, standing_of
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
    """The price of one unit, not discounted. For a job it is the sum over its rows."""
    max_units: int = 1
    site: int = -1
    """The site that must be open before a unit is built, or -1."""
    is_site: bool = False
    edge: int = -1
    """The edge of which it is an option, or -1. Of linked edges this is the lead."""
    slot: int = 0
    """The position of its slot among those of that edge."""
    follows: int = -1
    """The investment that must be built first, or -1."""
    replaces_predecessor: bool = False
    """Whether it replaces what the investment that it `follows` has built."""
    ended_maintenance: float | np.ndarray = 0.0
    """The yearly maintenance of what it replaces or retires: one figure, or one for each stage."""
    retires: list[Element] = field(default_factory=list)
    """The elements that a retirement takes out."""

    @property
    def row(self) -> Row:
        """The first row, with which the others of a job agree in their years, lifetime and must_build."""
        return self.rows[0]

    @property
    def is_candidate(self) -> bool:
        """Whether the user offered it, as opposed to a site, a retirement, or what stands already."""
        return not self.is_site and self.kind != RETIREMENT and not standing_of(self.row)

    @property
    def name(self) -> str:
        """What to call the investment in a message."""
        if self.kind == RETIREMENT:
            return f"the retirement of {self.row.earliest_year}"
        if standing_of(self.row):
            return f"what stands of candidate_{self.kind} {self.row.index}"
        if job := job_of(self.row):
            return f'job "{job}" of candidate_{self.kind}'
        name = f"candidate_{self.kind} {self.row.index}"
        return f"site of {name}" if self.is_site else name


class SideRules(NamedTuple):
    """Constraints on the (T, C) units that stand: matrix @ units.ravel() <= limits."""

    matrix: scipy.sparse.csr_array
    limits: np.ndarray
    is_policy: np.ndarray
    """Per rule, whether it is a choice of the horizon, such as a budget, and not a fact about the candidates."""
    names: list[str]


class _Rule(NamedTuple):
    """One row of the SideRules: the sum of its terms must not exceed its limit."""

    name: str
    terms: dict[int, float]
    """The factor on the units that stand of an investment in a stage, by stage · C + number."""
    limit: float


@dataclass
class Investments:
    """Collects the decisions that the kinds of asset declare."""

    horizon: Horizon
    faults: Faults
    items: list[Investment] = field(default_factory=list)
    existing_maintenance: float = 0.0
    """The yearly maintenance of all that stands today."""
    _jobs: dict[tuple[str, str], int] = field(default_factory=dict)
    """The number of each job, by its kind and name."""
    _sites: dict[Hashable, int] = field(default_factory=dict)
    """The number of each site, by a key for what and where it is."""
    _counted: dict[str, set[int]] = field(default_factory=lambda: defaultdict(set))
    """By kind or technology, the investments that count against its max_sites."""
    _occupied: dict[str | None, set[Hashable]] = field(default_factory=lambda: defaultdict(set))
    """By kind or technology, the places at which something stands already."""
    _exclusive: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))
    """The investments of which at most one may be built, by the name of that rule."""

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
        """Declare a row's decision and return its number. The rows of a job all get the same.

        Rows of a kind at the same `bus` are one site, which costs `site_cost` once. A row without a bus is a site by
        itself. The horizon's max_sites may limit those of a kind or of a `technology`. Rows with the same
        `exclusive` exclude each other.
        """
        place = (kind, row.index) if bus is None else bus
        if standing_of(row):
            self._occupied[kind].add(place)
            self._occupied[technology].add(place)
            max_units = 1

        if job := job_of(row):
            if (kind, job) in self._jobs:
                return self._extend_job(self._jobs[kind, job], row, exclusive)
            self._jobs[kind, job] = len(self.items)

        site = -1 if bus is None else self._site_at_bus(kind, row, bus, site_cost, technology)
        exclusions = [_group_rule_name(row.group)] if row.group else []
        if exclusive:
            exclusions.append(exclusive)
        if exclusions and max_units > 1:
            # An exclusion counts units, so it goes to a further site, which is 1 however many are built.
            site = self._site((kind, "row", row.index), Investment(kind, [row], 0.0, site=site, is_site=True))

        number = len(self.items)
        self.items.append(Investment(kind, [row], row.cost, max_units, site))
        if bus is None and place not in self._occupied[kind]:
            self._counted[kind].add(number)
        for name in exclusions:
            self._exclusive[name].append(site if max_units > 1 else number)
        return number

    def _extend_job(self, number: int, row: Row, exclusive: str | None) -> int:
        """Add a further row to the investment of its job, and return that one's number."""
        self.items[number].rows.append(row)
        self.items[number].cost += row.cost
        if exclusive:
            self.exclude(exclusive, [number])
        return number

    def _site_at_bus(self, kind: str, row: Row, bus: int, site_cost: float, technology: str | None) -> int:
        """Return the site that a row needs at its bus, or -1 if none is priced or limited, or one stands already.

        A technology's site needs that of its kind in turn.
        """
        site = -1
        if (site_cost or kind in self._max_sites) and bus not in self._occupied[kind]:
            site = self._site((kind, bus), Investment(kind, [row], site_cost, is_site=True))
            self._counted[kind].add(site)
        if technology in self._max_sites and bus not in self._occupied[technology]:
            site = self._site((technology, bus), Investment(kind, [row], 0.0, site=site, is_site=True))
            self._counted[str(technology)].add(site)
        return site

    def add_retirement(self, stage: int, retires: list[Element]) -> int:
        """Declare a RETIREMENT at the start of a stage, and return its number."""
        year = self.horizon.years[stage]
        row = Row(
            index=-1, must_build=True, earliest_year=year, lifetime_years=None, maintenance_per_year=0.0
        )
        self.items.append(Investment(RETIREMENT, [row], 0.0, retires=retires))
        return len(self.items) - 1

    def exclude(self, name: str, numbers: list[int]) -> None:
        """Let these investments exclude each other, and all that have been given the same name."""
        self._exclusive[name] += [number for number in numbers if number not in self._exclusive[name]]

    def release(self, group: str, numbers: list[int]) -> bool:
        """Drop the rule of a group if it holds exactly these investments, and return whether it did.

        The caller must then keep them apart in another way.
        """
        name = _group_rule_name(group)
        if sorted(self._exclusive[name]) != sorted(numbers):
            return False
        del self._exclusive[name]
        return True

    @cached_property
    def by_row(self) -> dict[tuple[str, int], tuple[int, Row]]:
        """By kind and index, each candidate row with the number of its investment. Ask once all are declared."""
        return {
            (item.kind, row.index): (number, row)
            for number, item in enumerate(self.items)
            if item.is_candidate
            for row in item.rows
        }

    def sites_among(self, label: str, numbers: Iterable[int]) -> int:
        """Return how many of these investments count against the max_sites of a kind or technology."""
        return len(self._counted[label].intersection(numbers))

    def _site(self, key: Hashable, site: Investment) -> int:
        """Return the number of the site with this key, and declare `site` for it if there is none yet."""
        if key not in self._sites:
            self._sites[key] = len(self.items)
            self.items.append(site)
        return self._sites[key]

    def check_exclusive(self, numbers: Iterable[int]) -> None:
        """Record a fault if more than one of these investments, which exclude each other, must be built."""
        forced = [self.items[number] for number in numbers if self.items[number].row.must_build]
        if len(forced) > 1:
            others = listing(item.name.removeprefix("site of ") for item in forced[1:])
            message = f"must_build is set here and on {others}, but these rows exclude each other."
            self.faults.add(f"candidate_{forced[0].kind}", forced[0].row.index, message)

    def buildable(self) -> np.ndarray:
        """Return the (T, C) mask of the stages in which units may be added. A site may open in any."""
        years = self.horizon.years
        by_item: list[Sequence[bool]] = []
        for item in self.items:
            if item.is_site:
                by_item.append([True] * len(years))
            elif item.kind == RETIREMENT:
                by_item.append([year == item.row.earliest_year for year in years])
            else:
                by_item.append(buildable_stages(self.horizon, item.row))
        return np.ascontiguousarray(np.array(by_item, bool).reshape(-1, len(years)).T)

    def purchase_costs(self) -> np.ndarray:
        """Return the (T, C) present cost of one unit bought in each stage, with its renewals and residual value."""
        lifetimes = [item.row.lifetime_years for item in self.items]
        factors = {
            lifetime: [purchase_factor(self.horizon, year, lifetime) for year in self.horizon.years]
            for lifetime in set(lifetimes)
        }
        shares = np.array([factors[lifetime] for lifetime in lifetimes]).reshape(-1, len(self.horizon.years))
        return shares.T * [item.cost for item in self.items]

    def maintenance_costs(self) -> np.ndarray:
        """Return the (T, C) present cost of maintaining one unit in each stage, less that of what it replaces."""
        yearly = np.zeros((len(self.items), len(self.horizon.years)))
        for number, item in enumerate(self.items):
            if not item.is_site:
                yearly[number] = sum(row.maintenance_per_year for row in item.rows) - item.ended_maintenance
        return (stage_annuities(self.horizon) * yearly).T

    def existing_maintenance_costs(self) -> np.ndarray:
        """Return the (T,) present cost of maintaining all that stands today."""
        return stage_annuities(self.horizon) * self.existing_maintenance

    def ownership_costs(self) -> np.ndarray:
        """Return the (T, C) present cost of owning a unit in each stage.

        That is its maintenance, and what buying in this stage costs more than buying in the next. So the sum from a
        stage on is the whole cost of building in it.
        """
        after_horizon = np.zeros((1, len(self.items)))
        return -np.diff(self.purchase_costs(), axis=0, append=after_horizon) + self.maintenance_costs()

    def rules(self) -> SideRules:
        """Return the exclusions, then the limits on sites, then the budgets. Records contradictory must_build rows."""
        exclusions = list(self._exclusion_rules())
        rules = [*exclusions, *self._site_rules(), *self._budget_rules()]
        rows = [row for row, rule in enumerate(rules) for _ in rule.terms]
        columns = [column for rule in rules for column in rule.terms]
        values = np.array([value for rule in rules for value in rule.terms.values()], float)
        shape = (len(rules), len(self.horizon.years) * len(self.items))
        return SideRules(
            matrix=scipy.sparse.csr_array((values, np.array([rows, columns], np.int32)), shape),
            limits=np.array([rule.limit for rule in rules], float),
            is_policy=np.arange(len(rules)) >= len(exclusions),
            names=[rule.name for rule in rules],
        )

    def _count_at_end(self, numbers: Iterable[int]) -> dict[int, float]:
        """Return the terms that count the units of these investments in the last stage."""
        offset = (len(self.horizon.years) - 1) * len(self.items)
        return {offset + number: 1.0 for number in numbers}

    def _exclusion_rules(self) -> Iterator[_Rule]:
        # Two exclusions of the same investments give one rule.
        names = {tuple(numbers): name for name, numbers in self._exclusive.items()}
        for numbers, name in names.items():
            self.check_exclusive(numbers)
            if len(numbers) > 1:
                yield _Rule(name, self._count_at_end(numbers), 1.0)

    def _site_rules(self) -> Iterator[_Rule]:
        for label, max_sites in self._max_sites.items():
            sites_left = max(max_sites - len(self._occupied[label]), 0)
            if len(self._counted[label]) > sites_left:
                yield _Rule(
                    f'max_sites["{label}"]', self._count_at_end(sorted(self._counted[label])), sites_left
                )

    def _budget_rules(self) -> Iterator[_Rule]:
        """Yield a rule for each stage with a budget, on the price of the units added from stage `first` to that one.

        `first` is the stage itself. If budgets carry over, it is the first of an unbroken run of stages with one.
        """
        costs = {number: item.cost for number, item in enumerate(self.items) if item.cost}
        n_items = len(self.items)
        budgets = per_stage(self.horizon, self.horizon.budget)
        first = 0
        for stage, budget in enumerate(budgets):
            has_budget = np.isfinite(budget)
            if costs and has_budget:
                terms = {stage * n_items + number: cost for number, cost in costs.items()}
                if first > 0:
                    terms |= {(first - 1) * n_items + number: -cost for number, cost in costs.items()}
                span = "of" if first == stage else "up to"
                name = f"the budget {span} {self.horizon.years[stage]}"
                yield _Rule(name, terms, budgets[first : stage + 1].sum())
            if not (has_budget and self.horizon.budget_carries_over):
                first = stage + 1


def _group_rule_name(group: str) -> str:
    return f'group "{group}"'
