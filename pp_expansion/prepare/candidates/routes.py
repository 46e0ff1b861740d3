"""New lines that take load off a stressed feeder: splits from its busbar, and ties to its neighbours."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from pp_expansion.network.read.columns import cell
from pp_expansion.prepare.candidates.choices import Choices, Offer
from pp_expansion.prepare.candidates.design import Design
from pp_expansion.prepare.candidates.flow import solve
from pp_expansion.prepare.candidates.need import Need
from pp_expansion.prepare.candidates.tree import SHORTEST_KM

_PER_FEEDER = {"split": 3, "tie": 2}
_WORTH = 0.4
"""Least share of its price that a route must be expected to save. A feeder's best split needs half of it."""
_TIES_TRIED, _NODES_WATCHED = 24, 20


@dataclass(frozen=True)
class _Route:
    source: int
    target: int
    cut: int
    """The section that is opened, so that all it feeds hangs on the new line."""
    km: float
    worth: float


@dataclass(frozen=True)
class SwitchOffer:
    """Switches for the parallel lines of one section."""

    lines: list[int]
    cost: float
    lifetime_years: float | None


class Routes:
    """Ranks routes by a linear estimate of how much of a design without them they would make needless."""

    def __init__(self, choices: Choices, need: Need, plain: Design, detour: float) -> None:
        self.choices, self.tree, self.detour = choices, choices.tree, detour
        tree = self.tree
        self.flow = solve(tree, choices.today, need.cases)
        self.off_voltage = self.flow.off_voltage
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
        self._shared: dict[tuple[int, int], complex] = {}
        self.joined = {frozenset(corridor.ends) for corridor in tree.grid.corridors}

    def offer(self, measures: Collection[str]) -> tuple[list[Offer], list[SwitchOffer]]:
        """Return the new lines, and the switches that they need."""
        offers, cuts = list[Offer](), set[int]()
        for head in np.unique(self.feeder[self.feeder != self.tree.busbar]).tolist():
            members = np.flatnonzero((self.feeder == head) & self.tree.is_real)
            if not len(members) or not self.choices.stock.lines(self.tree.vn_kv[head]):
                continue
            if not self.cost[members].any() and self.spare[self.tree.busbar[head]] >= 0:
                continue
            self._shared.clear()
            for measure, find in (("split", self._splits), ("tie", self._ties)):
                for route in self._best(find(members), measure) if measure in measures else ():
                    self.joined.add(self._ends(route.source, route.target))
                    offers += self._sized(measure, route, members)
                    cuts.add(route.cut)
        return offers, [switch for switch in map(self._switch, sorted(cuts)) if switch.lines]

    def _ends(self, one: int, other: int) -> frozenset[int]:
        return frozenset(self.tree.nodes[[one, other]].tolist())

    def _switch(self, cut: int) -> SwitchOffer:
        section, kind = self.tree.sections[cut], self.choices.stock.switch(self.tree.vn_kv[cut])
        lines = [] if section.switchable else [member.element[1] for member in section.members]
        return SwitchOffer(lines, len(lines) * kind.cost, kind.lifetime_years)

    def _may_open(self, cut: int) -> bool:
        section, rows = self.tree.sections[cut], self.tree.grid.rows
        return (
            section.table == "line"
            and not section.may_loop
            and all(cell(rows[m.element], "switchable", True) for m in section.members)
        )

    def _splits(self, members: np.ndarray) -> Iterator[_Route]:
        busbar, watched = int(self.tree.busbar[members[0]]), self._watched(members)
        direct = np.linalg.norm(self.tree.positions[members] - self.tree.positions[busbar], axis=1)
        lengths = np.fmin(direct * self.detour, self.km[members] - self.km[busbar])
        for target, km in zip(members.tolist(), lengths.tolist(), strict=True):
            if self._may_open(target) and self.peak[target] >= 0.1 * self.peak[members[0]]:
                yield self._route(busbar, target, target, km, members, watched)

    def _ties(self, members: np.ndarray) -> Iterator[_Route]:
        tree, head, watched = self.tree, members[0], self._watched(members)
        targets = members[np.isfinite(tree.positions[members, 0])]
        if not len(targets) or not len(sources := self._foreign_around(head, targets)):
            return
        distance, nearest = KDTree(tree.positions[sources]).query(tree.positions[targets])
        for at in np.argsort(distance, kind="stable")[:_TIES_TRIED]:
            source, target = int(sources[nearest[at]]), int(targets[at])
            path = tree.path(target)
            spare = self.spare[list(set(tree.path(source)) - set(path))].min(initial=np.inf)
            for cut in reversed(path[path.index(head) :]):
                if self.peak[cut] > spare or tree.sections[cut].may_loop:
                    break
                if self._may_open(cut):
                    yield self._route(source, target, cut, distance[at] * self.detour, members, watched)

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
        excess = self.off_voltage[members]
        order = np.argsort(-excess, kind="stable")[: np.count_nonzero(excess > 0)]
        return members[order][~np.isin(members[order], self.tree.parent[members[order]])][
            :_NODES_WATCHED
        ].tolist()

    def _route(
        self, source: int, target: int, cut: int, km: float, members: np.ndarray, watched: list[int]
    ) -> _Route:
        tree, km = self.tree, max(km, SHORTEST_KM)
        kind = self.choices.stock.lines(tree.vn_kv[cut])[0]
        data = self.choices.stock.net.std_types["line"][kind.name]
        circuits = max(self.peak[cut] / (3**0.5 * tree.vn_kv[cut] * data["max_i_ka"]), 1)
        shared = set(tree.path(source))
        lighter = [n for n in tree.path(cut) if n not in shared]
        relieved = [n for n in lighter if self.spare[n] < 0]
        saved = self.cost[relieved] @ np.minimum(self.peak[cut] / -self.spare[relieved], 1) ** 2
        z_new = complex(data["r_ohm_per_km"], data["x_ohm_per_km"]) * km / circuits / tree.vn_kv[cut] ** 2
        staying = np.clip(1 - self.peak[cut] / (self.peak[lighter] + 1e-12), 0, 1)
        z_after = z_new + self.z[source] - self._shared_z(source, cut) + self.z[target] - self.z[cut]
        saved += max(self.loss_cost[lighter] @ (1 - staying**2) - self.need.loss_value[cut] * z_after.real, 0)
        if watched:
            share = self._voltage_relief(source, cut, z_after, watched)
            saved += share * self.cost[members][self.spare[members] >= 0].sum()
        return _Route(
            source, target, cut, km, saved / (kind.cost * km * circuits + self._switch(cut).cost + 1e-9)
        )

    def _voltage_relief(self, source: int, cut: int, z_after: complex, watched: list[int]) -> float:
        """Return the share of the feeder's worst voltage violation that the route would remove."""
        v, moved = self.flow.v, self.power[cut]
        z = np.array([self._shared_z(node, cut) - self._shared_z(node, source) for node in watched])
        changes = 2 * (np.conj(z)[:, None] * moved).real
        changes[[cut in self.tree.path(node) for node in watched]] = (
            v[source] - v[cut] - 2 * (np.conj(z_after) * moved).real
        )
        low, high = self.flow.too_low[watched], self.flow.too_high[watched]
        left = np.maximum(low - changes, high + changes).max() / np.maximum(low, high).max()
        return float(np.clip(1 - left, 0, 1))

    def _shared_z(self, one: int, other: int) -> complex:
        """Return the impedance that the paths of two sections have in common."""
        if (one, other) not in self._shared:
            others = set(self.tree.path(other))
            path = reversed(self.tree.path(one))
            self._shared[one, other] = next((self.z[number] for number in path if number in others), 0j)
        return self._shared[one, other]

    def _best(self, routes: Iterator[_Route], measure: str) -> list[_Route]:
        """Return the most promising routes that differ in where they end and in the load that they move."""
        chosen: list[_Route] = []
        for route in sorted(routes, key=lambda route: -route.worth):
            if len(chosen) == _PER_FEEDER[measure] or route.worth < _WORTH / (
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

    def _sized(self, measure: str, route: _Route, members: np.ndarray) -> list[Offer]:
        """Return the cheapest line for the load, without and with losses, and for voltage the stiffest."""
        sizes = self.choices.routes(measure, route.source, route.target, route.km)
        enough = sorted(
            (one for one in sizes if one.rating >= self.peak[route.cut]), key=lambda one: one.cost
        )
        chosen = enough[:1]
        if enough and self._watched(members):
            chosen.append(
                min((one for one in enough if one.units == enough[0].units), key=lambda one: abs(one.z))
            )
        value = self.need.loss_value[route.cut]
        chosen += sorted(enough, key=lambda one: self.need.present_cost(one) + value * one.z.real)[:1]
        return list(dict.fromkeys(one.offers[0] for one in chosen))
