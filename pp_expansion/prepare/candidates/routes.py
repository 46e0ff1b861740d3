"""New lines that take load off a stressed feeder: *splits* from its busbar, and *ties* from its neighbours.

A route ends at a *target* in the feeder. To keep the grid radial, one section at or above the target is opened, the
*cut*, so that all behind it hangs on the new line. There are far too many routes to run a power flow for each. They
are ranked by a linear estimate of what they save: in upgrades that a design without routes needs, and in losses.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from pp_expansion.model.plan import FEASIBILITY_TOL
from pp_expansion.network.read.columns import cell
from pp_expansion.prepare.candidates.basis import DesignBasis
from pp_expansion.prepare.candidates.choices import (
    SHORTEST_JOB_KM,
    Candidate,
    Choices,
    Job,
    as_job,
    undominated,
)
from pp_expansion.prepare.candidates.design import Design
from pp_expansion.prepare.candidates.flow import NodeLimit, TreeFlow
from pp_expansion.prepare.candidates.streets import LENGTH_ALLOWANCE, SHORTEST_ROUTE_KM

LEAST_PAYBACK = 0.4
"""The share of its price that a route must be expected to save. A feeder's best split needs half of it."""
_MOST_PER_FEEDER = {"split": 3, "tie": 2}
"""So many of the best routes are offered for a feeder."""
_LEAST_SPLIT_SHARE = 0.1
"""A split takes over at least this share of its feeder's current."""
_SAME_LOAD_TOLERANCE = 0.2
"""Routes that take over the same current within this share are alike, and only the better is offered."""
_LEAST_CARRIED_SHARE = 0.5
"""Where voltage decides, a size is offered if it carries this share of the current that the route is meant for."""
_MOST_TIE_TARGETS = 24
"""Ties are tried to so many nodes of a feeder, the nearest to its neighbours."""
_MOST_WATCHED_ENDS = 20
"""A route's effect on the voltage is estimated at so many ends of a feeder."""


class Route(NamedTuple):
    """A link from the node of the section `source` to that of the section `target`."""

    source: int
    target: int
    cut: int
    """The section that is opened, so that all it feeds hangs on the new link."""
    km: float
    payback: float
    """What it is expected to save, over its price."""


class Routes:
    """Finds and ranks the routes into each feeder. A `feeder` is the array of its sections, its head first."""

    def __init__(self, choices: Choices, basis: DesignBasis, today: TreeFlow, without_routes: Design) -> None:
        tree = choices.tree
        self.choices = choices
        self.catalogue = choices.catalogue
        self.streets = choices.streets
        self.tree = tree
        self._basis = basis
        self.cuts: set[int] = set()
        """The sections that must be opened for what has been offered so far."""
        self.joined_nodes = tree.joined_nodes()
        """The pairs of nodes that have a branch between them, or an offer of one."""
        is_busbar = tree.busbar == np.arange(len(tree.sections))
        self.feeder_head = tree.forest.nearest(is_busbar | (tree.busbar == tree.parent))
        """Per section, the first one of its feeder. A busbar has itself."""

        # Today's voltages and their excesses, as (sections, cases) in pu².
        self._v = today.v
        self._too_low = today.excess[NodeLimit.MIN_VOLTAGE]
        self._too_high = np.maximum(today.excess[NodeLimit.MAX_VOLTAGE], today.excess[NodeLimit.VOLTAGE_RISE])
        self._worst_excess = np.maximum(self._too_low, self._too_high).max(axis=1) - FEASIBILITY_TOL

        # The currents are the design's, since today's grid may collapse.
        self.design_flow = without_routes.flow
        self.peak_current = without_routes.flow.peak_current
        self._spare_current = np.array([choice.rating for choice in choices.today]) - self.peak_current
        """Per section, what today's branch could carry more; negative if it is overloaded. [pu]"""
        self._upgrade_cost = np.array(
            [
                built.cost - standing.cost
                for built, standing in zip(without_routes.built, choices.today, strict=True)
            ]
        )
        self._loss_cost = basis.loss_value * [choice.z.real for choice in choices.today]
        self._path_z = tree.forest.sum_along(np.array([choice.z for choice in choices.today]))
        """Per section, today's impedance from the infeed to its node. [pu]"""

        self._level_cache: dict[float, tuple[np.ndarray, KDTree]] = {}
        self._watched_cache: dict[int, list[int]] = {}
        self._shared_z_cache: dict[tuple[int, int], complex] = {}

    @cached_property
    def stressed_feeders(self) -> list[np.ndarray]:
        """The feeders that the design upgrades or whose transformer is overloaded, if there are lines for them."""
        tree = self.tree
        stressed = []
        for head in np.unique(self.feeder_head[self.feeder_head != tree.busbar]).tolist():
            feeder = np.flatnonzero((self.feeder_head == head) & tree.is_real)
            is_stressed = self._upgrade_cost[feeder].any() or self._spare_current[tree.busbar[head]] < 0
            if len(feeder) and self.catalogue.lines(tree.vn_kv[head]) and is_stressed:
                stressed.append(feeder)
        return stressed

    def new_lines(self, measures: Collection[str]) -> list[Job]:
        """Return the splits and ties that are offered, and note their ends and cuts."""
        jobs = []
        for feeder in self.stressed_feeders:
            self._shared_z_cache.clear()
            if "split" in measures:
                splits = list(self._splits(feeder))
                best = self._best(splits, "split")
                jobs += self._offer("split", best + self._just_beyond(best, splits), feeder)
            if "tie" in measures:
                jobs += self._offer("tie", self._best(list(self._ties(feeder)), "tie"), feeder)
        return jobs

    def switches(self, lines_with_offer: Collection[int]) -> list[Job]:
        """Return the switches that the cuts lack, unless one of a cut's lines has one on offer."""
        jobs: list[Job] = []
        for cut in sorted(self.cuts):
            lines = self._lines_lacking_a_switch(cut)
            if lines and not any(line in lines_with_offer for line in lines):
                switch = self.catalogue.switch(self.tree.vn_kv[cut])
                jobs.append(
                    (
                        Candidate(
                            "switch", "switch", (("line", lines[0]),), switch, 1, switch.price(len(lines))
                        ),
                    )
                )
        return jobs

    def may_open(self, cut: int) -> bool:
        """Whether a section is a line that has a switch or may get one, and is not one that may stay in a loop."""
        section, rows = self.tree.sections[cut], self.tree.grid.rows
        return (
            section.table == "line"
            and not section.may_loop
            and all(cell(rows[member.element], "switchable", True) for member in section.members)
        )

    def payback(
        self, source: int, target: int, cut: int, feeder: np.ndarray, z_link: complex, price: float
    ) -> float:
        """Return what a link of this impedance into a feeder is expected to save, over its price with the switches.

        It saves on the upgrades of the overloaded sections that it relieves, on the losses, and on the feeder's other
        upgrades as far as it mends the voltage.
        """
        tree, moved_current = self.tree, self.peak_current[cut]
        above_source = set(tree.path(source))
        relieved = [section for section in tree.path(cut) if section not in above_source]
        overloaded = [section for section in relieved if self._spare_current[section] < 0]
        share_of_overload = np.minimum(moved_current / -self._spare_current[overloaded], 1)
        saving = self._upgrade_cost[overloaded] @ share_of_overload**2

        # The impedance from where the old and the new path part, through the link, and back up to the cut.
        z_new_path = (
            z_link
            + self._path_z[source]
            - self._shared_z(source, cut)
            + self._path_z[target]
            - self._path_z[cut]
        )
        share_left = np.clip(1 - moved_current / (self.peak_current[relieved] + 1e-12), 0, 1)
        losses_avoided = self._loss_cost[relieved] @ (1 - share_left**2)
        losses_added = self._basis.loss_value[cut] * z_new_path.real
        saving += max(losses_avoided - losses_added, 0)

        watched = self._watched_ends(feeder)
        if watched:
            cost_for_voltage = self._upgrade_cost[feeder][self._spare_current[feeder] >= 0].sum()
            saving += self._voltage_relief(source, cut, z_new_path, watched) * cost_for_voltage

        price += len(self._lines_lacking_a_switch(cut)) * self.catalogue.switch(tree.vn_kv[cut]).cost
        return saving / (price + 1e-9)

    def _voltage_relief(self, source: int, cut: int, z_new_path: complex, watched: list[int]) -> float:
        """Return the share of the worst voltage violation at the watched ends that a route would remove."""
        moved = self.design_flow.power[cut]
        z_relieved = np.array([self._shared_z(end, cut) - self._shared_z(end, source) for end in watched])
        rise = 2 * (np.conj(z_relieved)[:, None] * moved).real
        is_moved = [cut in self.tree.path(end) for end in watched]
        rise[is_moved] = self._v[source] - self._v[cut] - 2 * (np.conj(z_new_path) * moved).real
        too_low, too_high = self._too_low[watched], self._too_high[watched]
        share_left = np.maximum(too_low - rise, too_high + rise).max() / np.maximum(too_low, too_high).max()
        return float(np.clip(1 - share_left, 0, 1))

    def _watched_ends(self, feeder: np.ndarray) -> list[int]:
        """Return the outermost of a feeder's sections that break a voltage limit, worst first."""
        head = feeder[0]
        if head not in self._watched_cache:
            excess = self._worst_excess[feeder]
            breaking = feeder[np.argsort(-excess, kind="stable")[: np.count_nonzero(excess > 0)]]
            outermost = breaking[~np.isin(breaking, self.tree.parent[breaking])]
            self._watched_cache[head] = outermost[:_MOST_WATCHED_ENDS].tolist()
        return self._watched_cache[head]

    def _shared_z(self, first: int, second: int) -> complex:
        """Return the impedance that the paths of two sections have in common."""
        if (first, second) not in self._shared_z_cache:
            above_second = set(self.tree.path(second))
            shared = (
                self._path_z[section]
                for section in reversed(self.tree.path(first))
                if section in above_second
            )
            self._shared_z_cache[first, second] = next(shared, 0j)
        return self._shared_z_cache[first, second]

    def _lines_lacking_a_switch(self, cut: int) -> list[int]:
        section = self.tree.sections[cut]
        return [] if section.switchable else [member.element[1] for member in section.members]

    def _end_nodes(self, route: Route) -> frozenset[int]:
        return frozenset(self.tree.nodes[[route.source, route.target]].tolist())

    def _longest_km(self, feeder: np.ndarray) -> float:
        """Return the km to a feeder's far end, and a little more. No longer way is followed."""
        distance_km = self.tree.distance_km
        feeder_km = distance_km[feeder].max() - distance_km[self.tree.busbar[feeder[0]]]
        return LENGTH_ALLOWANCE * feeder_km + SHORTEST_ROUTE_KM

    def _splits(self, feeder: np.ndarray) -> Iterator[Route]:
        """Yield the routes from a feeder's busbar. Each opens the section at whose node it ends."""
        tree, head = self.tree, feeder[0]
        busbar = int(tree.busbar[head])
        km_to_node, _ = self.streets.nearest(tree.nodes[[busbar]], self._longest_km(feeder))
        least_current = _LEAST_SPLIT_SHARE * self.peak_current[head]
        for target, km in zip(feeder.tolist(), km_to_node[tree.nodes[feeder]].tolist(), strict=True):
            if self.may_open(target) and self.peak_current[target] >= least_current:
                route = self._line_route(busbar, target, target, km, feeder)
                if route:
                    yield route

    def _ties(self, feeder: np.ndarray) -> Iterator[Route]:
        """Yield the routes from the nearest nodes of other feeders, with each cut whose load those could take."""
        tree, head = self.tree, feeder[0]
        targets = feeder[np.isfinite(tree.positions[feeder, 0])]
        if not len(targets):
            return
        neighbours = self._neighbours(head, targets)
        if not len(neighbours):
            return
        km_to_node, nearest_node = self.streets.nearest(tree.nodes[neighbours], self._longest_km(feeder))
        km = km_to_node[tree.nodes[targets]]
        n_tried = min(_MOST_TIE_TARGETS, np.isfinite(km).sum())
        for position in np.argsort(km, kind="stable")[:n_tried]:
            target = int(targets[position])
            source = int(tree.section_of[nearest_node[tree.nodes[target]]])
            path = tree.path(target)
            helping = list(set(tree.path(source)) - set(path))
            spare_current = self._spare_current[helping].min(initial=np.inf)
            for cut in reversed(path[path.index(head) :]):
                if self.peak_current[cut] > spare_current or tree.sections[cut].may_loop:
                    break
                if self.may_open(cut) and (
                    route := self._line_route(source, target, cut, km[position], feeder)
                ):
                    yield route

    def _neighbours(self, head: int, targets: np.ndarray) -> np.ndarray:
        """Return sections of other feeders on the same level, among which is the nearest to each target."""
        level, search_tree = self._level(self.tree.vn_kv[head])
        if not len(level):
            return level
        head_path = self.tree.path(head)
        centre = self.tree.positions[targets].mean(axis=0)
        extent_km = np.linalg.norm(self.tree.positions[targets] - centre, axis=1).max()
        # Among so many sections around the centre, one is of another feeder. No target has further to go than by way
        # of the centre to that one.
        neighbour_km = search_tree.query(centre, [len(targets) + len(head_path) + 1])[0][0]
        radius_km = 2 * extent_km + neighbour_km + SHORTEST_ROUTE_KM
        near = level[search_tree.query_ball_point(centre, radius_km, return_sorted=True)]
        return near[(self.feeder_head[near] != head) & ~np.isin(near, head_path)]

    def _level(self, vn_kv: float) -> tuple[np.ndarray, KDTree]:
        """Return the sections of a voltage level that are on the map, and a search tree of their positions."""
        if vn_kv not in self._level_cache:
            tree = self.tree
            level = np.flatnonzero((tree.vn_kv == vn_kv) & np.isfinite(tree.positions[:, 0]) & tree.is_real)
            self._level_cache[vn_kv] = level, KDTree(tree.positions[level])
        return self._level_cache[vn_kv]

    def _line_route(self, source: int, target: int, cut: int, km: float, feeder: np.ndarray) -> Route | None:
        """Return a route valued with the cheapest line type; None if there is no way, or it is too short for a job."""
        vn_kv = self.tree.vn_kv[cut]
        km = max(km, SHORTEST_ROUTE_KM)
        if km == np.inf or (km < SHORTEST_JOB_KM and self.catalogue.has_job_cost(vn_kv)):
            return None
        line_type = self.catalogue.lines(vn_kv)[0]
        data = self.catalogue.line_data(line_type)
        circuits = max(self.peak_current[cut] / (3**0.5 * vn_kv * data["max_i_ka"]), 1)
        z_link = complex(data["r_ohm_per_km"], data["x_ohm_per_km"]) * km / circuits / vn_kv**2
        payback = self.payback(source, target, cut, feeder, z_link, line_type.price(km, circuits))
        return Route(source, target, cut, km, payback)

    def _best(self, routes: list[Route], measure: str) -> list[Route]:
        """Return the most promising routes that differ in where they end and in the load that they move."""
        best: list[Route] = []
        for route in sorted(routes, key=lambda route: -route.payback):
            least_payback = LEAST_PAYBACK / 2 if measure == "split" and not best else LEAST_PAYBACK
            if len(best) == _MOST_PER_FEEDER[measure] or route.payback < least_payback:
                break
            is_new = self._end_nodes(route) not in self.joined_nodes
            if is_new and not any(self._is_like(route, better) for better in best):
                best.append(route)
        return best

    def _is_like(self, route: Route, other: Route) -> bool:
        current, other_current = self.peak_current[route.cut], self.peak_current[other.cut]
        return (
            route.target == other.target
            or abs(current - other_current) < _SAME_LOAD_TOLERANCE * other_current
        )

    def _just_beyond(self, best: list[Route], splits: list[Route]) -> list[Route]:
        """Return the splits that end one bus further out than the very best. The estimate cannot tell them apart."""
        if not best:
            return []
        taken = {route.target for route in best}
        return [
            route
            for route in splits
            if self.tree.parent[route.target] == best[0].target
            and route.target not in taken
            and self._end_nodes(route) not in self.joined_nodes
        ]

    def _offer(self, measure: str, routes: list[Route], feeder: np.ndarray) -> list[Job]:
        jobs = []
        for route in routes:
            self.joined_nodes.add(self._end_nodes(route))
            self.cuts.add(route.cut)
            jobs += self._sizes(measure, route, feeder)
        return jobs

    def _sizes(self, measure: str, route: Route, feeder: np.ndarray) -> list[Job]:
        """Return the cheapest line for a route's load, without and with losses.

        Where voltage decides, the plan may move another load than this, so all undominated sizes are added.
        """
        nodes, current = self.tree.nodes, self.peak_current[route.cut]
        lines = self.choices.for_new_route(measure, nodes[route.source], nodes[route.target], route.km)
        lines.sort(key=lambda line: line.cost)
        sufficient = [line for line in lines if line.rating >= current]
        if not sufficient:
            return []
        cheapest = sufficient[0]
        chosen = [cheapest]
        if self._watched_ends(feeder):
            least_rating = _LEAST_CARRIED_SHARE * current
            chosen += undominated(
                [line for line in lines if line.units == cheapest.units and line.rating >= least_rating]
            )
        loss_value = self._basis.loss_value[route.cut]
        chosen.append(
            min(sufficient, key=lambda line: self._basis.present_cost(line) + loss_value * line.z.real)
        )
        return [as_job(line.candidates) for line in dict.fromkeys(chosen)]
