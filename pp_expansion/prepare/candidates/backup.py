"""What outages add to the offer: stronger ways round, second circuits, ties, couplers and switches.

The flows after an outage are estimated by moving a feeder's power round the loop that an open line would close.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pp_expansion.core.rules import LV_KV, NMinus1, as_n_minus_1
from pp_expansion.model.records import OPEN
from pp_expansion.model.security import BY_HAND
from pp_expansion.network.customers import MARK, marked_loads
from pp_expansion.network.read.columns import EMERGENCY_LOADING, numbers
from pp_expansion.network.read.corridors import Corridor
from pp_expansion.network.read.outage_prices import weighs_reliability
from pp_expansion.network.security.circuits import FaultData
from pp_expansion.network.security.switchgear import Switchgear
from pp_expansion.prepare.candidates.choices import Choice, Choices, Job, Offer, as_job, that_may_win
from pp_expansion.prepare.candidates.design import Design
from pp_expansion.prepare.candidates.flow import TOO_HIGH, TOO_LOW
from pp_expansion.prepare.candidates.need import Need
from pp_expansion.prepare.candidates.upgrades import Wish

_SAG = 1.1
"""Current per MVA after an outage, for lower voltages and higher losses."""
_VOLTAGE_ROOM = 0.7
"""A loop is offered lower impedances once its estimate uses this share of the room to a voltage limit."""
_HEAVY, _LEAST_IMPEDANCE = 0.25, 0.3
"""Those go to the lines that carry this share of the loop's highest flow, and down to this share of today's."""
_TIES_PER_SPUR = 3
_SAME_STATION_KM, _COUPLER_KM = 0.2, 0.02


class Link(NamedTuple):
    """Two sections whose nodes can be joined after an outage."""

    ends: tuple[int, int]
    corridor: Corridor | None
    """None if it is yet to be built."""


class Backup:
    def __init__(self, need: Need, choices: Choices, reference: Design, measures: Collection[str]) -> None:
        self._need, self._choices, self._reference, self._measures = need, choices, reference, measures
        self._tree = tree = need.tree
        self._limits = as_n_minus_1(need.horizon.rules.n_minus_1) or NMinus1()
        percents = numbers(choices.stock.net.line, EMERGENCY_LOADING, self._limits.max_loading_percent or 0)
        least = percents.min() if len(percents) else self._limits.max_loading_percent or 0
        self._overload = max(least / 100, 1)
        self._current = reference.flow.current.max(axis=1)
        self._leads_to_marked = tree.forest.sum_behind(1 * self._marked()) > 0
        self.joined = {frozenset(corridor.ends) for corridor in tree.grid.corridors}
        self._on_loop, self._is_stressed = np.zeros((2, len(tree.nodes)), bool)
        self.wishes: list[Wish] = []
        self.jobs: list[Job] = []
        for link in list(self._links_of_today()):
            self._size_loop(link)
        is_bridge = ~self._on_loop
        for link in [*self._couplers(), *self._ties(is_bridge)]:
            self._size_loop(link)
        is_trafo = np.array([section.table == "trafo" for section in tree.sections])
        self._double(self._leads_to_marked & (is_bridge | is_trafo | self._is_stressed))

    def _marked(self) -> np.ndarray:
        """Return the mask of the sections with a load that counts. All do for reliability, or if none is marked yet."""
        tree, loads = self._tree, self._choices.stock.net.load
        counts = loads.in_service.to_numpy(bool)
        if MARK in loads and not weighs_reliability(self._choices.stock.net, self._need.horizon):
            counts = counts & marked_loads(loads)
        return (
            np.isin(tree.nodes, [tree.grid.node_of.get(bus, -1) for bus in loads.bus[counts]]) & tree.is_real
        )

    def _links_of_today(self) -> Iterator[Link]:
        tree = self._tree
        feeding = {
            member.element for at in np.flatnonzero(tree.is_real) for member in tree.sections[at].members
        }
        for corridor in tree.grid.corridors:
            one, other = tree.section_of[list(corridor.ends)].tolist()
            can_close = corridor.mode != OPEN or corridor.is_held
            if can_close and min(one, other) >= 0 and corridor.members[0].element not in feeding:
                yield Link((one, other), corridor)

    def _couplers(self) -> Iterator[Link]:
        """Between the busbars of transformers that stand in one station."""
        tree, stations = self._tree, defaultdict(list)
        for number in tree.of_table("trafo") if "coupler" in self._measures else ():
            if tree.is_real[number] and self._leads_to_marked[number]:
                stations[tree.vn_kv[number], tree.vn_kv[number] <= LV_KV and tree.parent[number]].append(
                    number
                )
        for one, other in (pair for own in stations.values() for pair in combinations(own, 2)):
            km = float(np.linalg.norm(tree.positions[one] - tree.positions[other]))
            is_near = km <= _SAME_STATION_KM or (np.isnan(km) and tree.parent[one] == tree.parent[other])
            if is_near and self._offer_route(
                "coupler", one, other, self._current[[one, other]].max(), max(_COUPLER_KM, km)
            ):
                yield Link((one, other), None)

    def _ties(self, is_bridge: np.ndarray) -> Iterator[Link]:
        """From the far ends of each spur to the nearest bus outside it."""
        tree = self._tree
        is_line = np.array([section.table == "line" for section in tree.sections])
        on_spur = is_bridge & is_line & self._leads_to_marked & tree.is_real
        heads = tree.forest.nearest(on_spur & ~np.append(on_spur, False)[tree.parent])
        km = tree.forest.sum_along(np.array([section.length_km for section in tree.sections], float))
        is_end = on_spur & ~np.isin(np.arange(len(km)), tree.parent[on_spur])
        for head in np.unique(heads[on_spur]).tolist() if "tie" in self._measures else ():
            ends = np.flatnonzero(is_end & (heads == head))
            outside = tree.nodes[tree.is_real & (tree.vn_kv == tree.vn_kv[head]) & ~tree.forest.behind(head)]
            reach = 1.001 * (km[ends].max() - km[tree.parent[head]])
            lengths, sources = self._choices.streets.nearest(outside, reach)
            for end in ends[np.argsort(-km[ends], kind="stable")][:_TIES_PER_SPUR].tolist():
                source = int(tree.section_of[sources[tree.nodes[end]]])
                if np.isfinite(lengths[tree.nodes[end]]) and self._offer_route(
                    "tie", source, end, self._current[head]
                ):
                    yield Link((source, end), None)

    def _offer_route(
        self, measure: str, one: int, other: int, current: float, km: float | None = None
    ) -> bool:
        """Offer the cheapest new line that carries a current, and each dearer size of it that is stiffer."""
        nodes = self._tree.nodes[[one, other]].tolist()
        if frozenset(nodes) in self.joined or one == other:
            return False
        sizes = self._choices.routes(measure, nodes[0], nodes[1], straight_km=km)
        enough = sorted(
            (own for own in sizes if own.rating * self._overload >= _SAG * current), key=lambda own: own.cost
        )
        if enough:
            alike = [own for own in enough if own.units == enough[0].units]
            self.jobs += [as_job(own.offers) for own in that_may_win(alike)]
            self.joined.add(frozenset(nodes))
        return bool(enough)

    def _size_loop(self, link: Link) -> None:
        tree = self._tree
        paths = [tree.path(end) for end in link.ends]
        sides = [
            [one for one in own if one not in others and tree.parent[one] >= 0]
            for own, others in (paths, paths[::-1])
        ]
        self._on_loop[[*sides[0], *sides[1]]] = True
        for (failing, helping), end in zip((sides, sides[::-1]), link.ends[::-1], strict=True):
            lines = [at for at, one in enumerate(failing) if tree.sections[one].table == "line"]
            head = (lines or [len(failing) - 1])[0]
            if failing and self._leads_to_marked[failing[head]]:
                self._size_way_round(link, failing[head:], helping, end)

    def _size_way_round(self, link: Link, failing: list[int], helping: list[int], source: int) -> None:
        """The first of `failing` is out, and all behind it is fed through the link from the section `source`."""
        tree, flow, built = self._tree, self._reference.flow, self._reference.built
        moved, way = flow.power[failing[0]], [*helping, *failing[1:]]
        powers = np.vstack([flow.power[helping] + moved, moved - flow.power[failing[1:]]])
        currents = dict(zip(way, (_SAG * np.abs(powers).max(axis=1) / self._overload).tolist(), strict=True))
        z = np.array([built[one].z for one in way])[:, None]
        fall = 2 * (
            z.conj() * np.vstack([moved[None].repeat(len(helping), 0), powers[len(helping) :]])
        ).real.sum(axis=0)
        rooms = self._voltage_rooms(source)
        strain = max((fall / rooms[0]).max(), (-fall / rooms[1]).max())
        for is_beside in (True, False):
            self._wish(
                [one for one in way if currents[one] > self._choices.today[one].rating],
                lambda one, choice, is_beside=is_beside: (  # type: ignore[misc]
                    choice.rating >= currents[one]
                    and choice.offers[0].measure.startswith("parallel") == is_beside
                ),
            )
        if strain > _VOLTAGE_ROOM:
            heavy = [one for one in way if currents[one] >= _HEAVY * max(currents.values())]
            for share in {1.0, max(_VOLTAGE_ROOM / strain, _LEAST_IMPEDANCE)}:
                self._wish(
                    heavy,
                    lambda one, choice, share=share: (  # type: ignore[misc]
                        choice.rating >= currents[one] and abs(choice.z) < 0.99 * share * abs(built[one].z)
                    ),
                )
            busbar = int(tree.busbar[source])
            self._wish([busbar], lambda one, choice: choice.tap and choice.rating >= self._current[one])
        current = float(np.abs(moved).max())
        is_weak = self._size_link(link, current)
        if is_weak or strain > _VOLTAGE_ROOM or any(currents[one] > built[one].rating for one in way):
            self._is_stressed[failing] = True
            end = link.ends[link.ends[0] == source]
            if "split" in self._measures and tree.sections[end].table == "line":
                self._offer_route("split", int(tree.busbar[end]), end, current)

    def _voltage_rooms(self, section: int) -> np.ndarray:
        """Return (2, cases): how far its squared voltage may fall and rise in an emergency."""
        flow, limits = self._reference.flow, self._limits
        v = flow.v[section]
        down = np.maximum(-flow.excess[TOO_LOW][section], v - (limits.min_vm_pu or np.inf) ** 2)
        up = np.maximum(-flow.excess[TOO_HIGH][section], (limits.max_vm_pu or 0) ** 2 - v)
        return np.maximum([down, up], 1e-3)

    def _size_link(self, link: Link, current: float) -> bool:
        """Offer upgrades of an open line that is too weak for a current, and return whether it is."""
        members = link.corridor.members if link.corridor else []
        if not members or members[0].element[0] != "line":
            return False
        needed = _SAG * current / self._overload
        if is_weak := Choice(members).rating < needed:
            enough = [one for one in self._choices.for_open_line(members) if one.rating >= needed]
            cheapest = {one.offers[0].measure: one for one in reversed(enough)}
            self.jobs += [as_job(one.offers) for one in cheapest.values()]
        return is_weak

    def _double(self, sections: np.ndarray) -> None:
        """Wish for circuits side by side of which any one may fail."""
        built, rows = self._reference.built, self._tree.grid.rows

        def holds(number: int, choice: Choice) -> bool:
            left = choice.without_its_strongest(rows)
            is_stiff = not built[number].offers or abs(left.z) <= 1.05 * abs(built[number].z)
            return bool(left.rating * self._overload >= 1.02 * self._current[number] and left.z and is_stiff)

        weak = [one for one in np.flatnonzero(sections).tolist() if not holds(one, self._choices.today[one])]
        self._wish(weak, holds)
        self._wish(weak, lambda one, choice: choice.tap and holds(one, choice))
        # A second circuit may be enough once some load has been moved away.
        self._wish(weak, lambda _, choice: choice.offers[0].measure.startswith("parallel"))

    def _wish(self, sections: list[int], suits: Callable[[int, Choice], bool]) -> None:
        """Add the wish for the cheapest choice that suits each section."""
        found = {
            one: next((own for own in self._choices.of(one) if suits(one, own)), None) for one in sections
        }
        self.wishes.append({one: choice for one, choice in found.items() if choice})

    def switches(self, offered: Collection[tuple[int, str]]) -> list[Job]:
        """Return switches for the line ends that lack one and, for reliability, remote control.

        `offered` has the lines and sides that have an offer already.
        """
        tree, stock, jobs = self._tree, self._choices.stock, list[Job]()
        grid, weighs = tree.grid, weighs_reliability(self._choices.stock.net, self._need.horizon)
        gear = Switchgear(stock.net, grid, FaultData())
        matters = set(tree.nodes[self._leads_to_marked | self._on_loop].tolist())
        remotes = stock.of_element("remote")[: weighs and "remote_control" in self._measures]
        for corridor in grid.corridors:
            lines = [member.element for member in corridor.members if member.element[0] == "line"]
            for side, bus in (
                zip(("from", "to"), grid.branch_of[lines[0]].buses, strict=True) if lines else ()
            ):
                if (lines[0][1], side) in offered or grid.node_of[bus] not in matters:
                    continue
                hours, _, _, is_listed = gear.at(lines[0], bus)
                place, kind = (("line", lines[0][1]), ("side", side)), stock.switch(grid.vn_kv[bus])
                if hours == np.inf:
                    jobs.append((Offer("switch", "switch", place, kind, 1, kind.price(len(lines))),))
                for _, remote in remotes if hours in (BY_HAND, np.inf) and grid.vn_kv[bus] > LV_KV else ():
                    cost = remote.price(len(lines)) + kind.price(len(lines)) * (not is_listed)
                    jobs.append(
                        (Offer("remote_control", "switch", (*place, ("remote", True)), remote, 1, cost),)
                    )
        return jobs
