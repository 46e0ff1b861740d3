"""New lines that take load off a stressed feeder: splits from its busbar, and ties to its neighbours."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from pp_expansion.model.violations import FEASIBLE
from pp_expansion.network.read.columns import cell
from pp_expansion.prepare.candidates.choices import Choices, Job, Offer, as_job, that_may_win
from pp_expansion.prepare.candidates.design import Design
from pp_expansion.prepare.candidates.flow import RISEN, TOO_HIGH, TOO_LOW, Flow
from pp_expansion.prepare.candidates.need import Need
from pp_expansion.prepare.candidates.runs import SHORTEST_JOB_KM
from pp_expansion.prepare.candidates.streets import SHORTEST_KM

_PER_FEEDER = {"split": 3, "tie": 2}
WORTH = 0.4
"""Least share of its price that a route must be expected to save. A feeder's best split needs half of it."""
_LEAST_CARRIED = 0.5
"""Share of the load that a route is expected to take over."""
_TIES_TRIED, _NODES_WATCHED = 24, 20


class Route(NamedTuple):
    source: int
    target: int
    cut: int
    """The section that is opened, so that all it feeds hangs on the new line."""
    km: float
    worth: float


class Routes:
    """Ranks routes by a linear estimate of how much of a design without them they would make needless."""

    def __init__(self, choices: Choices, need: Need, today: Flow, plain: Design) -> None:
        self.choices, self.tree, self.streets = choices, choices.tree, choices.streets
        tree = self.tree
        self.cuts = set[int]()
        """The sections that what has been offered so far needs to open."""
        self._v, self.planned_v = today.v, plain.flow.v
        self._low, self._high = today.excess[TOO_LOW], np.maximum(today.excess[TOO_HIGH], today.excess[RISEN])
        self.off_voltage = np.maximum(self._low, self._high).max(axis=1) - FEASIBLE
        self.power = plain.flow.power
        self.peak = plain.flow.current.max(axis=1)
        self.spare = np.array([choice.rating for choice in choices.today]) - self.peak
        self.cost = np.array([c.cost - now.cost for c, now in zip(plain.built, choices.today, strict=True)])
        self.z = tree.forest.sum_along(np.array([choice.z for choice in choices.today]))
        self.need = need
        self.loss_cost = need.loss_value * [choice.z.real for choice in choices.today]
        self.km = tree.forest.sum_along(np.array([section.length_km for section in tree.sections], float))
        self.feeder = tree.forest.nearest(
            (tree.busbar == np.arange(len(tree.parent))) | (tree.busbar == tree.parent)
        )
        self._levels: dict[float, tuple[np.ndarray, KDTree]] = {}
        self._worst_ends: dict[int, list[int]] = {}
        self._shared: dict[tuple[int, int], complex] = {}
        self.joined = {frozenset(corridor.ends) for corridor in tree.grid.corridors}

    @cached_property
    def stressed_feeders(self) -> list[np.ndarray]:
        """The sections of each."""
        found = []
        for head in np.unique(self.feeder[self.feeder != self.tree.busbar]).tolist():
            members = np.flatnonzero((self.feeder == head) & self.tree.is_real)
            is_stressed = self.cost[members].any() or self.spare[self.tree.busbar[head]] < 0
            if len(members) and self.choices.stock.lines(self.tree.vn_kv[head]) and is_stressed:
                found.append(members)
        return found

    def new_lines(self, measures: Collection[str]) -> list[Job]:
        jobs = []
        for members in self.stressed_feeders:
            self._shared.clear()
            for measure, find in (("split", self._splits), ("tie", self._ties)):
                found = list(find(members)) if measure in measures else []
                best = self._best(found, measure)
                if measure == "split":
                    best += self._beside(best, found)
                for route in best:
                    self.joined.add(self._ends(route.source, route.target))
                    jobs += self._sized(measure, route, members)
                    self.cuts.add(route.cut)
        return jobs

    def switches(self, offered: Collection[int]) -> list[Job]:
        """Return those that the cuts lack, unless one of their lines has one on offer."""
        jobs: list[Job] = []
        for cut in sorted(self.cuts):
            lines, kind = self._lacking_switches(cut), self.choices.stock.switch(self.tree.vn_kv[cut])
            if lines and not any(line in offered for line in lines):
                jobs.append(
                    (Offer("switch", "switch", (("line", lines[0]),), kind, 1, kind.price(len(lines))),)
                )
        return jobs

    def _ends(self, one: int, other: int) -> frozenset[int]:
        return frozenset(self.tree.nodes[[one, other]].tolist())

    def _lacking_switches(self, cut: int) -> list[int]:
        section = self.tree.sections[cut]
        return [] if section.switchable else [member.element[1] for member in section.members]

    def may_open(self, cut: int) -> bool:
        section, rows = self.tree.sections[cut], self.tree.grid.rows
        return (
            section.table == "line"
            and not section.may_loop
            and all(cell(rows[m.element], "switchable", True) for m in section.members)
        )

    def _splits(self, members: np.ndarray) -> Iterator[Route]:
        tree, busbar = self.tree, int(self.tree.busbar[members[0]])
        lengths = self.streets.nearest(tree.nodes[[busbar]], self._reach(members))[0][tree.nodes[members]]
        for target, km in zip(members.tolist(), lengths.tolist(), strict=True):
            if self.may_open(target) and self.peak[target] >= 0.1 * self.peak[members[0]]:
                yield from self._line(busbar, target, target, km, members)

    def _reach(self, members: np.ndarray) -> float:
        """Return the km to a feeder's far end, and a little more. No longer route is worth its price."""
        return 1.001 * (self.km[members].max() - self.km[self.tree.busbar[members[0]]]) + SHORTEST_KM

    def _ties(self, members: np.ndarray) -> Iterator[Route]:
        tree, head = self.tree, members[0]
        targets = members[np.isfinite(tree.positions[members, 0])]
        if not len(targets) or not len(sources := self._foreign_around(head, targets)):
            return
        km, nodes = (
            own[tree.nodes[targets]]
            for own in self.streets.nearest(tree.nodes[sources], self._reach(members))
        )
        nearest = tree.section_of[np.maximum(nodes, 0)]
        for at in np.argsort(km, kind="stable")[: min(_TIES_TRIED, np.isfinite(km).sum())]:
            source, target = int(nearest[at]), int(targets[at])
            path = tree.path(target)
            spare = self.spare[list(set(tree.path(source)) - set(path))].min(initial=np.inf)
            for cut in reversed(path[path.index(head) :]):
                if self.peak[cut] > spare or tree.sections[cut].may_loop:
                    break
                if self.may_open(cut):
                    yield from self._line(source, target, cut, km[at], members)

    def _foreign_around(self, head: int, targets: np.ndarray) -> np.ndarray:
        """Return sections of other feeders on the same level, among which is the nearest to each target."""
        (level, places), own_path = self._level(self.tree.vn_kv[head]), self.tree.path(head)
        if not len(level):
            return level
        centre = self.tree.positions[targets].mean(axis=0)
        extent = np.linalg.norm(self.tree.positions[targets] - centre, axis=1).max()
        # Of so many, one is foreign. No target has further to go than by way of the centre to that one.
        reach = places.query(centre, [len(targets) + len(own_path) + 1])[0][0]
        near = level[places.query_ball_point(centre, 2 * extent + reach + SHORTEST_KM, return_sorted=True)]
        return near[(self.feeder[near] != head) & ~np.isin(near, own_path)]

    def _level(self, vn_kv: float) -> tuple[np.ndarray, KDTree]:
        """Return the sections of a voltage level that are on the map, and their places."""
        if vn_kv not in self._levels:
            tree = self.tree
            level = np.flatnonzero((tree.vn_kv == vn_kv) & np.isfinite(tree.positions[:, 0]) & tree.is_real)
            self._levels[vn_kv] = level, KDTree(tree.positions[level])
        return self._levels[vn_kv]

    def _watched(self, members: np.ndarray) -> list[int]:
        """Return the feeder's ends that break a voltage limit, worst first."""
        if members[0] in self._worst_ends:
            return self._worst_ends[members[0]]
        excess = self.off_voltage[members]
        order = np.argsort(-excess, kind="stable")[: np.count_nonzero(excess > 0)]
        ends = members[order][~np.isin(members[order], self.tree.parent[members[order]])]
        return self._worst_ends.setdefault(members[0], ends[:_NODES_WATCHED].tolist())

    def _line(self, source: int, target: int, cut: int, km: float, members: np.ndarray) -> Iterator[Route]:
        """Yield the route, unless it is a scrap or there is no way."""
        stock, vn_kv, km = self.choices.stock, self.tree.vn_kv[cut], max(km, SHORTEST_KM)
        if km == np.inf or (km < SHORTEST_JOB_KM and stock.has_jobs(vn_kv)):
            return
        kind = stock.lines(vn_kv)[0]
        data = stock.net.std_types["line"][kind.name]
        circuits = max(self.peak[cut] / (3**0.5 * vn_kv * data["max_i_ka"]), 1)
        z_new = complex(data["r_ohm_per_km"], data["x_ohm_per_km"]) * km / circuits / vn_kv**2
        yield self.estimate(source, target, cut, km, members, z_new, kind.price(km, circuits))

    def estimate(
        self, source: int, target: int, cut: int, km: float, members: np.ndarray, z_new: complex, price: float
    ) -> Route:
        """Return a link of this impedance and price into a feeder, with its worth."""
        tree, watched = self.tree, self._watched(members)
        shared = set(tree.path(source))
        lighter = [n for n in tree.path(cut) if n not in shared]
        relieved = [n for n in lighter if self.spare[n] < 0]
        saved = self.cost[relieved] @ np.minimum(self.peak[cut] / -self.spare[relieved], 1) ** 2
        staying = np.clip(1 - self.peak[cut] / (self.peak[lighter] + 1e-12), 0, 1)
        z_after = z_new + self.z[source] - self._shared_z(source, cut) + self.z[target] - self.z[cut]
        saved += max(self.loss_cost[lighter] @ (1 - staying**2) - self.need.loss_value[cut] * z_after.real, 0)
        if watched:
            share = self._voltage_relief(source, cut, z_after, watched)
            saved += share * self.cost[members][self.spare[members] >= 0].sum()
        price += len(self._lacking_switches(cut)) * self.choices.stock.switch(tree.vn_kv[cut]).cost
        return Route(source, target, cut, km, saved / (price + 1e-9))

    def _voltage_relief(self, source: int, cut: int, z_after: complex, watched: list[int]) -> float:
        """Return the share of the feeder's worst voltage violation that the route would remove."""
        v, moved = self._v, self.power[cut]
        z = np.array([self._shared_z(node, cut) - self._shared_z(node, source) for node in watched])
        changes = 2 * (np.conj(z)[:, None] * moved).real
        changes[[cut in self.tree.path(node) for node in watched]] = (
            v[source] - v[cut] - 2 * (np.conj(z_after) * moved).real
        )
        low, high = self._low[watched], self._high[watched]
        left = np.maximum(low - changes, high + changes).max() / np.maximum(low, high).max()
        return float(np.clip(1 - left, 0, 1))

    def _shared_z(self, one: int, other: int) -> complex:
        """Return the impedance that the paths of two sections have in common."""
        if (one, other) not in self._shared:
            others = set(self.tree.path(other))
            path = reversed(self.tree.path(one))
            self._shared[one, other] = next((self.z[number] for number in path if number in others), 0j)
        return self._shared[one, other]

    def _best(self, routes: list[Route], measure: str) -> list[Route]:
        """Return the most promising routes that differ in where they end and in the load that they move."""
        chosen: list[Route] = []
        for route in sorted(routes, key=lambda route: -route.worth):
            if len(chosen) == _PER_FEEDER[measure] or route.worth < WORTH / (
                1 + (measure == "split" and not chosen)
            ):
                break
            alike = any(
                route.target == other.target
                or abs(self.peak[route.cut] - self.peak[other.cut]) < 0.2 * self.peak[other.cut]
                for other in chosen
            )
            if not alike and self._ends(route.source, route.target) not in self.joined:
                chosen.append(route)
        return chosen

    def _beside(self, best: list[Route], found: list[Route]) -> list[Route]:
        """Return those that end one bus further out than the best. The estimate cannot tell them apart."""
        taken, targets = {route.target for route in best}, [route.target for route in best[:1]]
        near = [
            route
            for route in found
            if self.tree.parent[route.target] in targets and route.target not in taken
        ]
        return [route for route in near if self._ends(route.source, route.target) not in self.joined]

    def _sized(self, measure: str, route: Route, members: np.ndarray) -> list[Job]:
        """Return the cheapest line for the load, without and with losses.

        Where voltage decides, the plan may move another load than this, so all sizes that may win are added.
        """
        nodes, peak = self.tree.nodes, self.peak[route.cut]
        sizes = self.choices.routes(measure, nodes[route.source], nodes[route.target], route.km)
        by_cost = sorted(sizes, key=lambda one: one.cost)
        enough = [one for one in by_cost if one.rating >= peak]
        chosen = enough[:1]
        if enough and self._watched(members):
            alike = [one for one in by_cost if one.units == enough[0].units]
            chosen += that_may_win([one for one in alike if one.rating >= _LEAST_CARRIED * peak])
        value = self.need.loss_value[route.cut]
        chosen += sorted(enough, key=lambda one: self.need.present_cost(one) + value * one.z.real)[:1]
        return [as_job(one.offers) for one in dict.fromkeys(chosen)]
