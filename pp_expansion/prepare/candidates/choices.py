"""Every way in which a section could be reinforced, with its price and its electrical effect."""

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
from pp_expansion.prepare.candidates.stock import Stock, Type
from pp_expansion.prepare.candidates.streets import Streets, Way
from pp_expansion.prepare.candidates.tree import Section, Tree

MEASURES = (
    *("larger_line", "parallel_line", "larger_trafo", "parallel_trafo", "tap_changer", "split", "tie"),
    *("tap_reset", "inverter", "renewal", "station", "substation", "coupler", "remote_control"),
)
_FEW, _MANY = (1, 2, 3), (4, 5, 6, 8, 10, 12, 16, 24, 32, 48, 64)
"""Numbers of parallel units: of any type, and of the strongest."""
_MOST_REPLACED = 6


class Offer(NamedTuple):
    """One row of a candidate table."""

    measure: str
    table: str
    place: tuple[tuple[str, Any], ...]
    """The columns that say where it goes, with their values."""
    type: Type
    parallel: int
    cost: float


Job = tuple[Offer, ...]
"""Rows that are built together."""


def that_may_win(by_cost: list[Choice]) -> list[Choice]:
    """Return those that are stiffer than all cheaper ones."""
    return [one for at, one in enumerate(by_cost) if all(abs(one.z) < abs(other.z) for other in by_cost[:at])]


def as_job(offers: Iterable[Offer]) -> Job:
    """Share out the fixed cost of a job among its rows."""
    rows = tuple(offers)
    total, fixed = sum(offer.cost for offer in rows), rows[0].type.job_cost
    return tuple(
        own._replace(cost=own.cost + fixed * (own.cost / total if total else 1 / len(rows))) for own in rows
    )


class Choice:
    """A section once `offers` are built, in per unit on 1 MVA."""

    def __init__(self, parts: Sequence[Branch], offers: tuple[Offer, ...] = ()) -> None:
        """The `parts` stand side by side. None at all are a link without an impedance."""
        self._parts, self.offers = parts, offers
        self.z, self.idle_loss, self.rating = series_figures(parts) if parts else (0j, 0.0, math.inf)
        above, below = parts[0].ratio if parts else (1.0, 1.0)
        self.gain = below**2 / above**2
        """Squared voltage below the section over that above it, with no load."""
        self.tap = bool(parts) and shared_tap(parts) is not None
        self.cost, self.units = 0.0, 0
        for offer in offers:
            self.cost, self.units = self.cost + offer.cost, max(self.units, offer.parallel)

    def without_its_strongest(self, rows: dict[Element, dict[str, Any]]) -> Choice:
        """Return what is left once that circuit has failed. `rows` has the cells of today's elements."""
        counts = [
            rows[part.element]["parallel"] if part.element in rows else self.units for part in self._parts
        ]
        ratings = [part.max_current[0] / count for part, count in zip(self._parts, counts, strict=True)]
        failed = int(np.argmax([*ratings, 0]))
        shares = (1 - (at == failed) / count for at, count in enumerate(counts))
        return Choice(
            [part.scaled(share) for part, share in zip(self._parts, shares, strict=True) if share > 0]
        )

    @cached_property
    def records(self) -> tuple[bytes, bytes]:
        """Its VARIANT, whose limits count from 0, and those LIMIT records. As bytes they are quick to join."""
        limits: list[tuple] = []
        variant = tuple(describe_parts(list(self._parts), limits, with_faults=True).values())
        return np.array([variant], VARIANT).tobytes(), np.array(limits, LIMIT).tobytes()


class Choices:
    """The choices of each section, made when they are first asked for."""

    def __init__(
        self, tree: Tree, stock: Stock, streets: Streets, aged: dict[Element, int], measures: Collection[str]
    ) -> None:
        """`aged` has the stages at which elements reach their end of life."""
        self.tree, self.stock, self.streets, self.aged, self.measures = tree, stock, streets, aged, measures
        self._new_lines = line.NewLines(stock.net)
        self._trafo_cells: dict[tuple[Element, Type], dict[str, Any]] = {}
        self._made: dict[int, list[Choice]] = {}
        self.today = [Choice(section.members) for section in tree.sections]
        """What stands, and the cheapest that could where something is missing or must go."""
        for number, section in enumerate(tree.sections):
            if section.table == "route" or self.is_aged(number):
                self.today[number] = next(iter(self.of(number)), self.today[number])

    def is_aged(self, number: int) -> bool:
        return any(member.element in self.aged for member in self.tree.sections[number].members)

    def age_alike(self, one: int, other: int) -> bool:
        ends = [
            {self.aged.get(part.element) for part in self.tree.sections[own].members} for own in (one, other)
        ]
        return ends[0] == ends[1]

    def of(self, number: int) -> list[Choice]:
        """Return a section's choices: the cheapest first and, at one price, the strongest."""
        if number not in self._made:
            section, found = self.tree.sections[number], list[Choice]()
            if section.table == "line":
                found += self._for_line(section, self.tree.vn_kv[number])
            elif section.table == "trafo":
                found += self._for_trafo(section)
            elif section.table == "trafo3w":
                found += self._for_winding(section.members[0])
            elif section.table == "route":
                found += self.routes("tie", *self.tree.nodes[[section.parent, number]])
            self._made[number] = self._allowed(found)
        return self._made[number]

    def for_open_line(self, members: Sequence[Branch]) -> list[Choice]:
        """The same for lines that are open today, and so in no section."""
        return self._allowed(
            self._for_line(Section(0, tuple(members)), self.tree.grid.vn_kv[members[0].buses[0]])
        )

    def _allowed(self, found: Iterable[Choice]) -> list[Choice]:
        allowed = (one for one in found if one.offers[0].measure in self.measures)
        return sorted(allowed, key=lambda one: (round(one.cost, 6), -one.rating))

    def routes(
        self, measure: str, one: int, other: int, most_km: float = math.inf, straight_km: float | None = None
    ) -> Iterator[Choice]:
        """Yield the new lines between two nodes. With `straight_km`, they follow no line or street."""
        grid = self.tree.grid
        way = Way(straight_km, None) if straight_km else self.streets.way(one, other, most_km)
        buses, km = (grid.buses_of[one][0], grid.buses_of[other][0]), round(way.km, 4)
        place = (("from_bus", buses[0]), ("to_bus", buses[1]), ("length_km", km), ("course", way.geo))
        for kind, count, branch in self._lines(grid.vn_kv[buses[0]], None, buses, {"length_km": km}):
            yield Choice(
                [branch], (Offer(measure, "line", place, kind, count, kind.price(km, count, False)),)
            )

    def spare_renewals(self) -> list[Job]:
        """Return a single circuit of each type for the old lines that are open today, and so in no section."""
        grid, in_use = self.tree.grid, {part.element for own in self.tree.sections for part in own.members}
        spare = [
            old for old in self.aged if old[0] == "line" and old in grid.corridor_of and old not in in_use
        ]
        return [
            as_job(choice.offers)
            for line in (grid.branch_of[old] for old in spare)
            for choice in self._for_line(Section(0, (line,)), grid.vn_kv[line.buses[0]])
            if choice.units == 1
        ]

    def _counts(self, table: str, types: list[Type]) -> Iterator[tuple[Type, tuple[int, ...]]]:
        data, size = self.stock.net.std_types[table], "max_i_ka" if table == "line" else "sn_mva"
        for kind in types:
            strongest = max(data[other.name][size] for other in types if other.oltc == kind.oltc)
            yield kind, _FEW + _MANY if data[kind.name][size] == strongest else _FEW

    def _sizes(self, table: str, types: list[Type]) -> Iterator[tuple[Type, int]]:
        return ((kind, count) for kind, counts in self._counts(table, types) for count in counts)

    def _lines(
        self, vn_kv: float, index: int | None, buses: tuple[int, int], old: dict[str, Any]
    ) -> Iterator[tuple[Type, int, Branch]]:
        """Yield each type and number of circuits, on a new route or on that of the line with this index."""
        row = Row(line=index, from_bus=buses[0], to_bus=buses[1], length_km=None, max_loading_percent=None)
        for kind, counts in self._counts("line", self.stock.lines(vn_kv)):
            row.std_type, row.parallel = kind.name, 1
            cells = self._new_lines.planned_cells(row, old)
            for count in counts:
                cells["parallel"] = count
                yield kind, count, self.tree.grid.make_branch("line", ("candidate_line", -1), buses, cells)

    def _for_line(self, section: Section, vn_kv: float) -> Iterator[Choice]:
        # Of parallel lines, an old one, or else the one that is full first.
        weakest = min(
            section.members, key=lambda m: (m.element not in self.aged, m.max_current[1] / abs(m.y_01))
        )
        old, index = self.tree.grid.rows[weakest.element], weakest.element[1]
        others = [
            member for member in section.members if member is not weakest and member.element not in self.aged
        ]
        beside, instead = ((("line", index), ("mode", mode)) for mode in ("add", "replace"))
        for kind, count, branch in self._lines(vn_kv, index, weakest.buses, old):
            size = (kind, count, kind.price(old["length_km"], count, False))
            if weakest.element in self.aged:
                yield Choice([*others, branch], (Offer("renewal", "line", instead, *size),))
                continue
            yield Choice([*section.members, branch], (Offer("parallel_line", "line", beside, *size),))
            rating = self.stock.net.std_types["line"][kind.name]["max_i_ka"]
            if rating >= old["max_i_ka"] and rating * count > old["max_i_ka"] * old["parallel"]:
                yield Choice([*others, branch], (Offer("larger_line", "line", instead, *size),))

    def _for_trafo(self, section: Section) -> Iterator[Choice]:
        # A unit that is added takes after the first of the corridor.
        members, rows = section.members, self.tree.grid.rows
        first, regulated = rows[members[0].element], shared_tap(list(members)) is not None
        types = [kind for kind in self.stock.trafos(first) if kind.oltc or not regulated]
        if aged := [member for member in members if member.element in self.aged]:
            staying = [member for member in members if member not in aged]
            for kind, count in self._sizes("trafo", types):
                offers, branches = zip(
                    *(self._trafo("renewal", old, kind, count) for old in aged), strict=True
                )
                yield Choice([*staying, *branches], offers)
            return
        # A unit beside one with a controller would not tap with it.
        twins = [] if members[0].element in self.tree.grid.controllers else self.stock.twins(first, regulated)
        for kind, count in self._sizes("trafo", twins):
            offer, branch = self._trafo("parallel_trafo", members[0], kind, count)
            yield Choice([*members, branch], (offer,))
        always_tapped = all(kind.oltc for kind in types)
        today = max(rows[member.element]["sn_mva"] for member in members)
        for kind, count in self._sizes("trafo", types if len(members) <= _MOST_REPLACED else []):
            sn_mva = self.stock.sn_mva(kind)
            is_larger = sn_mva >= today and sn_mva * count > today * first["parallel"]
            tap_is_why = kind.oltc and not regulated and not (always_tapped and is_larger)
            if is_larger or (tap_is_why and sn_mva * count >= today * first["parallel"]):
                measure = "tap_changer" if tap_is_why else "larger_trafo"
                offers, branches = zip(*(self._trafo(measure, m, kind, count) for m in members), strict=True)
                yield Choice(branches, offers)

    def _for_winding(self, now: Branch) -> Iterator[Choice]:
        """The windings are sized one by one. The largest unit that any asks for serves them all."""
        grid = self.tree.grid
        old, windings = grid.rows[now.element], [c.members[0].buses for c in grid.windings[now.element[1]]]
        is_forward = now.buses in windings
        buses = now.buses if is_forward else now.buses[::-1]
        for kind in self.stock.three_windings(old, now.element in self.aged):
            cells = trafo3w.planned_cells(self.stock.net.std_types["trafo3w"][kind.name], old, kind.oltc)
            branch = grid.make_winding(
                ("candidate_trafo3w", -1), SIDES[windings.index(buses)], buses, cells, now.element
            )
            measure = "larger_trafo" if cells["sn_hv_mva"] > old["sn_hv_mva"] else "tap_changer"
            measure = "renewal" if now.element in self.aged else measure
            offer = Offer(measure, "trafo3w", (("replaces", now.element[1]),), kind, 1, kind.cost)
            yield Choice([branch if is_forward else branch.reversed()], (offer,))

    def _trafo(self, measure: str, like: Branch, kind: Type, count: int) -> tuple[Offer, Branch]:
        old = self.tree.grid.rows[like.element]
        buses = (int(old["hv_bus"]), int(old["lv_bus"]))
        replaces = None if measure == "parallel_trafo" else like.element[1]
        place: tuple = (("hv_bus", buses[0]), ("lv_bus", buses[1]), ("replaces", replaces))
        if like.element == self.tree.grid.corridor_of[like.element].members[0].element:
            # Or a twin of the old unit could come to stand beside a larger one.
            place += (("group", f"{GENERATED}one measure for trafo {like.element[1]}"),)
        if (like.element, kind) not in self._trafo_cells:
            row = Row(std_type=kind.name, parallel=1, oltc=kind.oltc, max_loading_percent=None)
            self._trafo_cells[like.element, kind] = trafo.planned_cells(self.stock.net, row, old)
        cells = self._trafo_cells[like.element, kind] | {"parallel": count}
        replaced = None if replaces is None else like.element
        branch = self.tree.grid.make_branch("trafo", ("candidate_trafo", -1), buses, cells, replaced)
        offer = Offer(measure, "trafo", place, kind, count, kind.cost * count)
        return offer, branch if like.buses == buses else branch.reversed()
