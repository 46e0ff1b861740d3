"""Every way in which a section could be reinforced, with its price and its electrical effect.

A `Choice` is a section as it would be after building some `Candidate` rows. Its branches are made by the same code
that reads the candidate tables later, so a design sees the impedances and ratings that a plan will see.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pp_expansion.model.records import LIMIT, VARIANT
from pp_expansion.network.kinds import line, trafo, trafo3w
from pp_expansion.network.read.branches import Branch, Element
from pp_expansion.network.read.corridors import describe_parts, series_figures, shared_tap
from pp_expansion.network.read.transformers import SIDES
from pp_expansion.network.tables.cells import Row
from pp_expansion.network.tables.schema import GENERATED
from pp_expansion.prepare.candidates.catalogue import FittedCatalogue, PricedType
from pp_expansion.prepare.candidates.streets import Streets, Way
from pp_expansion.prepare.candidates.tree import Tree

MEASURES = (
    *("larger_line", "parallel_line", "larger_trafo", "parallel_trafo", "tap_changer", "split", "tie"),
    *("tap_reset", "inverter", "renewal", "station", "substation", "coupler", "remote_control"),
)
SHORTEST_JOB_KM = 0.03
"""Where jobs have a fixed cost, no shorter cable is offered or left over, unless it is a whole run."""
_UNITS_OF_ANY_TYPE = (1, 2, 3)
"""The numbers of parallel units in which every type comes."""
_UNITS_OF_THE_STRONGEST = (*_UNITS_OF_ANY_TYPE, 4, 5, 6, 8, 10, 12, 16, 24, 32, 48, 64)
"""The numbers of parallel units in which the type of the highest rating comes."""
_MOST_TRAFOS_REPLACED = 6
"""More transformers than this in parallel are only added to, or renewed."""

Place = tuple[tuple[str, Any], ...]
"""The columns of a candidate table that say where a row goes, with their values."""


class Candidate(NamedTuple):
    """One row of a candidate table."""

    measure: str
    """One of MEASURES, or "switch"."""
    kind: str
    """The row goes into the table ``candidate_<kind>``."""
    place: Place
    type: PricedType
    parallel: int
    cost: float
    """Of all its parallel units. `as_job` adds the row's share of the fixed cost of a job. [money]"""


Job = tuple[Candidate, ...]
"""Rows that are built together."""


def as_job(candidates: Iterable[Candidate]) -> Job:
    """Share out the fixed cost of a job among its rows, in proportion to their costs."""
    rows = tuple(candidates)
    total = sum(row.cost for row in rows)
    fixed_cost = rows[0].type.job_cost
    shares = [row.cost / total if total else 1 / len(rows) for row in rows]
    return tuple(
        row._replace(cost=row.cost + fixed_cost * share) for row, share in zip(rows, shares, strict=True)
    )


class Choice:
    """A section once its `candidates` are built, in per unit on 1 MVA. Without any, it is what stands today."""

    def __init__(self, branches: Sequence[Branch], candidates: tuple[Candidate, ...] = ()) -> None:
        """The `branches` stand side by side. None at all are a link without an impedance."""
        self._branches = branches
        self.candidates = candidates
        self.z, self.no_load_loss, self.rating = series_figures(branches) if branches else (0j, 0.0, math.inf)
        ratio_above, ratio_below = branches[0].ratio if branches else (1.0, 1.0)
        self.gain = ratio_below**2 / ratio_above**2
        """Squared voltage below the section over that above it, with no load."""
        self.has_tap = bool(branches) and shared_tap(branches) is not None
        """Whether it has a tap changer that moves under load."""
        self.cost = 0.0
        """Without the fixed cost of a job. [money]"""
        self.units = 0
        """The most parallel units that any of the candidates builds."""
        for candidate in candidates:
            self.cost += candidate.cost
            self.units = max(self.units, candidate.parallel)

    @property
    def measure(self) -> str:
        return self.candidates[0].measure

    @property
    def is_parallel(self) -> bool:
        """Whether the new units come beside what stands, and not in its place."""
        return self.measure.startswith("parallel")

    def after_worst_outage(self, rows: dict[Element, dict[str, Any]]) -> Choice:
        """Return what is left once the strongest circuit has failed. `rows` has the cells of today's elements."""
        if not self._branches:
            return Choice([])
        circuits = [
            rows[branch.element]["parallel"] if branch.element in rows else self.units
            for branch in self._branches
        ]
        ratings = [
            branch.max_current[0] / count for branch, count in zip(self._branches, circuits, strict=True)
        ]
        failed = int(np.argmax(ratings))
        shares = [1.0] * len(circuits)
        shares[failed] = 1 - 1 / circuits[failed]
        return Choice(
            [branch.scaled(share) for branch, share in zip(self._branches, shares, strict=True) if share > 0]
        )

    @cached_property
    def records(self) -> tuple[bytes, bytes]:
        """The section's VARIANT, whose limits count from 0, and those LIMIT records. Bytes are quick to join."""
        limits: list[tuple] = []
        variant = tuple(describe_parts(list(self._branches), limits, with_faults=True).values())
        return np.array([variant], VARIANT).tobytes(), np.array(limits, LIMIT).tobytes()


def undominated(by_cost: list[Choice]) -> list[Choice]:
    """Of choices in order of cost, return each that has a lower impedance than all cheaper ones."""
    return [
        choice
        for rank, choice in enumerate(by_cost)
        if all(abs(choice.z) < abs(cheaper.z) for cheaper in by_cost[:rank])
    ]


class Choices:
    """The choices of each section, made when they are first asked for."""

    def __init__(
        self,
        tree: Tree,
        catalogue: FittedCatalogue,
        streets: Streets,
        aged: dict[Element, int],
        measures: Collection[str],
    ) -> None:
        """`aged` has the stages at which elements reach their end of life. Only the `measures` are used."""
        self.tree = tree
        self.catalogue = catalogue
        self.streets = streets
        self.aged = aged
        self.measures = measures
        self._new_lines = line.NewLines(catalogue.net)
        self._trafo_cells: dict[tuple[Element, PricedType], dict[str, Any]] = {}
        self._of_section: dict[int, list[Choice]] = {}
        self.today = [self._starting_choice(section) for section in range(len(tree.sections))]
        """Per section, what stands; or the cheapest choice, where a line is missing or an element must go."""

    def _starting_choice(self, section: int) -> Choice:
        must_build = self.tree.sections[section].table == "route" or self.is_aged(section)
        if must_build and self.of(section):
            return self.of(section)[0]
        return Choice(self.tree.sections[section].members)

    def is_aged(self, section: int) -> bool:
        """Whether an element of the section reaches its end of life within the horizon."""
        return any(member.element in self.aged for member in self.tree.sections[section].members)

    def ends_of_life(self, section: int) -> set[int | None]:
        """Return the stages at which a section's elements must go, with None for one that outlasts the horizon."""
        return {self.aged.get(member.element) for member in self.tree.sections[section].members}

    def of(self, section: int) -> list[Choice]:
        """Return a section's choices: the cheapest first and, at one price, the strongest."""
        if section not in self._of_section:
            self._of_section[section] = self._allowed_by_cost(self._for_section(section))
        return self._of_section[section]

    def rated_for(self, section: int, current: float, with_tap: bool = False) -> list[Choice]:
        """Return a section's choices that carry a current, the cheapest first; if asked, only with a tap changer."""
        return [
            choice
            for choice in self.of(section)
            if choice.rating >= current and (choice.has_tap or not with_tap)
        ]

    def for_open_line(self, members: Sequence[Branch]) -> list[Choice]:
        """Return the choices for parallel lines that are open today and so in no section, the cheapest first."""
        return self._allowed_by_cost(self._for_line(members, self.tree.grid.vn_kv[members[0].buses[0]]))

    def for_new_route(
        self, measure: str, start: int, end: int, most_km: float = math.inf, straight_km: float | None = None
    ) -> list[Choice]:
        """Return the new lines between two nodes of the grid, in every type and number of circuits.

        They take the shortest way, which is known to be within `most_km`. With `straight_km` they have that length,
        and follow no line or street.
        """
        grid = self.tree.grid
        way = Way(straight_km, None) if straight_km else self.streets.way(start, end, most_km)
        buses = (grid.buses_of[start][0], grid.buses_of[end][0])
        km = round(way.km, 4)
        place = (("from_bus", buses[0]), ("to_bus", buses[1]), ("length_km", km), ("course", way.geo))
        lines = []
        for line_type, circuits, branch in self._lines(grid.vn_kv[buses[0]], None, buses, {"length_km": km}):
            cost = line_type.price(km, circuits, with_job=False)
            lines.append(Choice([branch], (Candidate(measure, "line", place, line_type, circuits, cost),)))
        return lines

    def open_line_renewals(self) -> list[Job]:
        """Return a single circuit of each type for the aged lines that are open today, and so in no section."""
        grid = self.tree.grid
        in_tree = {member.element for section in self.tree.sections for member in section.members}
        jobs = []
        for element in self.aged:
            if element[0] == "line" and element in grid.corridor_of and element not in in_tree:
                branch = grid.branch_of[element]
                renewals = self._for_line((branch,), grid.vn_kv[branch.buses[0]])
                jobs += [as_job(choice.candidates) for choice in renewals if choice.units == 1]
        return jobs

    def _allowed_by_cost(self, choices: Iterable[Choice]) -> list[Choice]:
        allowed = (choice for choice in choices if choice.measure in self.measures)
        return sorted(allowed, key=lambda choice: (round(choice.cost, 6), -choice.rating))

    def _for_section(self, section: int) -> Iterable[Choice]:
        tree = self.tree
        table, members = tree.sections[section].table, tree.sections[section].members
        if table == "line":
            return self._for_line(members, tree.vn_kv[section])
        if table == "trafo":
            return self._for_trafo(members)
        if table == "trafo3w":
            return self._for_winding(members[0])
        if table == "route":
            return self.for_new_route("tie", tree.nodes[tree.parent[section]], tree.nodes[section])
        return []

    def _unit_counts(
        self, table: str, types: list[PricedType]
    ) -> Iterator[tuple[PricedType, tuple[int, ...]]]:
        """Yield each type with the numbers of parallel units in which it comes."""
        std_types = self.catalogue.net.std_types[table]
        rating = "max_i_ka" if table == "line" else "sn_mva"
        for priced in types:
            highest = max(std_types[other.name][rating] for other in types if other.oltc == priced.oltc)
            is_strongest = std_types[priced.name][rating] == highest
            yield priced, _UNITS_OF_THE_STRONGEST if is_strongest else _UNITS_OF_ANY_TYPE

    def _trafo_sizes(self, types: list[PricedType]) -> list[tuple[PricedType, int]]:
        return [(priced, units) for priced, counts in self._unit_counts("trafo", types) for units in counts]

    def _lines(
        self, vn_kv: float, index: int | None, buses: tuple[int, int], old: dict[str, Any]
    ) -> Iterator[tuple[PricedType, int, Branch]]:
        """Yield each type and number of circuits, on a new route or on that of the line with this index and cells."""
        row = Row(line=index, from_bus=buses[0], to_bus=buses[1], length_km=None, max_loading_percent=None)
        for line_type, counts in self._unit_counts("line", self.catalogue.lines(vn_kv)):
            row.std_type = line_type.name
            row.parallel = 1
            cells = self._new_lines.planned_cells(row, old)
            for circuits in counts:
                cells["parallel"] = circuits
                yield (
                    line_type,
                    circuits,
                    self.tree.grid.make_branch("line", ("candidate_line", -1), buses, cells),
                )

    def _for_line(self, members: Sequence[Branch], vn_kv: float) -> Iterator[Choice]:
        # Of parallel lines, an aged one is replaced, or else the one that is full first.
        weakest = min(
            members,
            key=lambda member: (member.element not in self.aged, member.max_current[1] / abs(member.y_01)),
        )
        index = weakest.element[1]
        old = self.tree.grid.rows[weakest.element]
        staying = [member for member in members if member is not weakest and member.element not in self.aged]
        beside = (("line", index), ("mode", "add"))
        instead = (("line", index), ("mode", "replace"))
        for line_type, circuits, branch in self._lines(vn_kv, index, weakest.buses, old):
            size_and_cost = (line_type, circuits, line_type.price(old["length_km"], circuits, with_job=False))
            if weakest.element in self.aged:
                yield Choice([*staying, branch], (Candidate("renewal", "line", instead, *size_and_cost),))
                continue
            yield Choice([*members, branch], (Candidate("parallel_line", "line", beside, *size_and_cost),))
            max_i_ka = self.catalogue.line_data(line_type)["max_i_ka"]
            if max_i_ka >= old["max_i_ka"] and max_i_ka * circuits > old["max_i_ka"] * old["parallel"]:
                yield Choice([*staying, branch], (Candidate("larger_line", "line", instead, *size_and_cost),))

    def _for_trafo(self, members: Sequence[Branch]) -> Iterator[Choice]:
        # New units take after the first of the parallel transformers.
        first = self.tree.grid.rows[members[0].element]
        is_regulated = shared_tap(list(members)) is not None
        types = [priced for priced in self.catalogue.trafos(first) if priced.oltc or not is_regulated]

        aged = [member for member in members if member.element in self.aged]
        if aged:
            staying = [member for member in members if member not in aged]
            for trafo_type, units in self._trafo_sizes(types):
                yield self._with_new_trafos("renewal", staying, aged, trafo_type, units)
            return
        # A unit beside one with a controller would not tap with it.
        if members[0].element not in self.tree.grid.controllers:
            for trafo_type, units in self._trafo_sizes(self.catalogue.twins(first, is_regulated)):
                yield self._with_new_trafos("parallel_trafo", members, members[:1], trafo_type, units)
        if len(members) <= _MOST_TRAFOS_REPLACED:
            yield from self._trafo_replacements(members, types, is_regulated)

    def _trafo_replacements(
        self, members: Sequence[Branch], types: list[PricedType], is_regulated: bool
    ) -> Iterator[Choice]:
        """Yield the replacements of all parallel transformers that are larger, or as large and add a tap changer."""
        rows = self.tree.grid.rows
        unit_mva = max(rows[member.element]["sn_mva"] for member in members)
        total_mva = unit_mva * rows[members[0].element]["parallel"]
        all_have_oltc = all(priced.oltc for priced in types)
        for trafo_type, units in self._trafo_sizes(types):
            sn_mva = self.catalogue.sn_mva(trafo_type)
            is_larger = sn_mva >= unit_mva and sn_mva * units > total_mva
            adds_tap = trafo_type.oltc and not is_regulated
            # Where every type has a tap changer, a larger unit is not bought for that.
            is_for_the_tap = adds_tap and not (all_have_oltc and is_larger)
            if is_larger or (is_for_the_tap and sn_mva * units >= total_mva):
                measure = "tap_changer" if is_for_the_tap else "larger_trafo"
                yield self._with_new_trafos(measure, [], members, trafo_type, units)

    def _with_new_trafos(
        self,
        measure: str,
        staying: Sequence[Branch],
        olds: Sequence[Branch],
        trafo_type: PricedType,
        units: int,
    ) -> Choice:
        """Return the `staying` transformers together with new units for each of the `olds`."""
        candidates, branches = zip(
            *(self._new_trafo(measure, old, trafo_type, units) for old in olds), strict=True
        )
        return Choice([*staying, *branches], candidates)

    def _new_trafo(
        self, measure: str, old: Branch, trafo_type: PricedType, units: int
    ) -> tuple[Candidate, Branch]:
        """Return the row and the branch of new units beside an old transformer, or in its place."""
        grid = self.tree.grid
        old_cells = grid.rows[old.element]
        buses = (int(old_cells["hv_bus"]), int(old_cells["lv_bus"]))
        replaced = None if measure == "parallel_trafo" else old.element
        place: Place = (
            ("hv_bus", buses[0]),
            ("lv_bus", buses[1]),
            ("replaces", replaced[1] if replaced else None),
        )
        if old.element == grid.corridor_of[old.element].members[0].element:
            # Without a group, a twin of the old unit could come to stand beside a larger one.
            place += (("group", f"{GENERATED}one measure for trafo {old.element[1]}"),)

        key = (old.element, trafo_type)
        if key not in self._trafo_cells:
            row = Row(std_type=trafo_type.name, parallel=1, oltc=trafo_type.oltc, max_loading_percent=None)
            self._trafo_cells[key] = trafo.planned_cells(self.catalogue.net, row, old_cells)
        cells = self._trafo_cells[key] | {"parallel": units}
        branch = grid.make_branch("trafo", ("candidate_trafo", -1), buses, cells, replaced)
        candidate = Candidate(measure, "trafo", place, trafo_type, units, trafo_type.cost * units)
        return candidate, branch if old.buses == buses else branch.reversed()

    def _for_winding(self, winding: Branch) -> Iterator[Choice]:
        """Yield the sizes of a three-winding transformer as one winding sees them. Each winding is a section."""
        grid, element = self.tree.grid, winding.element
        old = grid.rows[element]
        is_aged = element in self.aged
        winding_buses = [corridor.members[0].buses for corridor in grid.windings[element[1]]]
        is_forward = winding.buses in winding_buses
        buses = winding.buses if is_forward else winding.buses[::-1]
        for trafo_type in self.catalogue.three_windings(old, is_aged):
            std_type = self.catalogue.net.std_types["trafo3w"][trafo_type.name]
            cells = trafo3w.planned_cells(std_type, old, trafo_type.oltc)
            side = SIDES[winding_buses.index(buses)]
            branch = grid.make_winding(("candidate_trafo3w", -1), side, buses, cells, element)
            if is_aged:
                measure = "renewal"
            elif cells["sn_hv_mva"] > old["sn_hv_mva"]:
                measure = "larger_trafo"
            else:
                measure = "tap_changer"
            candidate = Candidate(
                measure, "trafo3w", (("replaces", element[1]),), trafo_type, 1, trafo_type.cost
            )
            yield Choice([branch if is_forward else branch.reversed()], (candidate,))
