"""New sources: secondary stations that split an LV grid, and primary substations where the user has a site.

A secondary station is valued like a new line into its feeder, by `Routes.payback`. A substation is always offered.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from pp_expansion.core.errors import Faults
from pp_expansion.core.rules import LV_KV
from pp_expansion.prepare.candidates.catalogue import PricedType
from pp_expansion.prepare.candidates.choices import Candidate, Job, as_job
from pp_expansion.prepare.candidates.routes import LEAST_PAYBACK, Route, Routes

_MOST_STATIONS_PER_GRID = 2
"""So many places for a station are offered in one LV grid, each in another feeder."""
_TRAFO_SIZES = 2
"""A station is offered with so many transformers, the smallest that carry its load."""
_CUTS_TRIED = 8
"""About so many cuts are tried in a feeder. They are thinned out from twice as many on."""
_LEAST_MOVED_SHARE = 0.3
"""A station takes over at least this share of its feeder's current."""
_MOST_FEEDERS_PER_SITE = 4
"""A new substation is offered lines to so many feeders, the nearest."""


class _Station(NamedTuple):
    """A place for a secondary station."""

    route: Route
    """Its MV cable, from the nearest MV node to the LV node at which it stands."""
    trafo_types: list[PricedType]
    cable_type: PricedType


def secondary_stations(routes: Routes) -> list[Job]:
    """Return the stations that are expected to save most, and note their cuts."""
    buildings = routes.catalogue.of_element("station")
    if not buildings:
        return []
    _, building = buildings[0]
    jobs = []
    for stations in _stations_by_grid(routes, building).values():
        ascending = sorted(stations, key=lambda station: station.route.payback)
        best_by_feeder = {routes.feeder_head[station.route.cut]: station for station in ascending}
        best_first = sorted(best_by_feeder.values(), key=lambda station: -station.route.payback)
        for route, trafo_types, cable_type in best_first[:_MOST_STATIONS_PER_GRID]:
            if route.payback >= LEAST_PAYBACK:
                routes.cuts.add(route.cut)
                jobs += [
                    _station_job(routes, route, building, trafo_type, cable_type)
                    for trafo_type in trafo_types
                ]
    return jobs


def _stations_by_grid(routes: Routes, building: PricedType) -> dict[int, list[_Station]]:
    """Return the places that are tried in the stressed LV feeders, by the section of their transformer."""
    tree, catalogue = routes.tree, routes.catalogue

    @cache
    def nearest_on_level(vn_kv: float) -> tuple[np.ndarray, np.ndarray]:
        return routes.streets.nearest(tree.nodes[(tree.vn_kv == vn_kv) & tree.is_real])

    stations: dict[int, list[_Station]] = {}
    for feeder in routes.stressed_feeders:
        busbar = int(tree.busbar[feeder[0]])
        mv_section = int(tree.parent[busbar])
        is_lv_grid = tree.sections[busbar].table == "trafo" and tree.vn_kv[busbar] <= LV_KV
        if not is_lv_grid or not catalogue.lines(tree.vn_kv[mv_section]):
            continue
        cable_type = catalogue.lines(tree.vn_kv[mv_section])[0]
        km_to_mv, nearest_mv_node = nearest_on_level(tree.vn_kv[mv_section])
        old_trafo = tree.grid.rows[tree.sections[busbar].members[0].element]
        without_oltc = sorted(
            (priced for priced in catalogue.trafos(old_trafo) if not priced.oltc), key=catalogue.sn_mva
        )
        for cut, site in _cuts_and_sites(routes, feeder):
            sufficient = [
                priced for priced in without_oltc if catalogue.sn_mva(priced) >= routes.peak_current[cut]
            ]
            if not sufficient:
                continue
            node = tree.nodes[site]
            price = building.price() + sufficient[0].price() + cable_type.price(km_to_mv[node])
            # The estimate takes the new station to have the MV voltage of the old one.
            payback = routes.payback(
                mv_section, site, cut, feeder, catalogue.trafo_impedance(sufficient[0]), price
            )
            route = Route(int(tree.section_of[nearest_mv_node[node]]), site, cut, km_to_mv[node], payback)
            stations.setdefault(busbar, []).append(_Station(route, sufficient[:_TRAFO_SIZES], cable_type))
    return stations


def _cuts_and_sites(routes: Routes, feeder: np.ndarray) -> Iterator[tuple[int, int]]:
    """Yield sections at which a feeder could be opened, each with the section in the middle of the load behind it."""
    current, parents = routes.peak_current, routes.tree.parent[feeder]
    least_current = _LEAST_MOVED_SHARE * current[feeder[0]]
    cuts = [cut for cut in feeder.tolist() if routes.may_open(cut) and current[cut] >= least_current]
    stride = max(len(cuts) // _CUTS_TRIED, 1)
    for cut in cuts[::stride]:
        site = cut
        children = feeder[parents == site]
        while len(children) and current[children].max() > current[cut] / 2:
            site = int(children[current[children].argmax()])
            children = feeder[parents == site]
        yield cut, site


def _station_job(
    routes: Routes, route: Route, building: PricedType, trafo_type: PricedType, cable_type: PricedType
) -> Job:
    tree = routes.tree
    way = routes.streets.way(tree.nodes[route.source], tree.nodes[route.target], route.km)
    place = (
        ("hv_bus", tree.bus(route.source)),
        ("lv_bus", tree.bus(route.target)),
        ("line_type", cable_type.name),
        ("length_km", round(way.km, 4)),
        ("course", way.geo),
    )
    lead_time = max(part.lead_time_years for part in (building, trafo_type, cable_type))
    station_type = trafo_type._replace(
        lifetime_years=building.lifetime_years, job_cost=0.0, lead_time_years=lead_time
    )
    cost = building.price() + trafo_type.price() + cable_type.price(way.km)
    return (Candidate("station", "station", place, station_type, 1, cost),)


def primary_substations(routes: Routes, sites: list[int]) -> list[Job]:
    """Return an infeed in each size at each of these buses, and the lines from it to the nearest feeders."""
    tree = routes.tree
    faults = Faults()
    jobs = []
    for bus in sites:
        node = tree.grid.node_of.get(bus, -1)
        if node < 0 or tree.grid.has_infeed(node):
            faults.add("sites", None, f"bus {bus!r} must be in net.bus, in service and without an ext_grid.")
            continue
        vn_kv = tree.grid.vn_kv[bus]
        substations = routes.catalogue.for_level("substation", vn_kv)
        if not substations:
            faults.add("sites", None, f"the catalogue has no substation for bus {bus}, at {vn_kv:g} kV.")
            continue
        targets = _nearest_feeders(routes, node, vn_kv)
        if not targets:
            faults.add(
                "sites",
                None,
                f"bus {bus} needs a geo, and a feeder of its voltage with one, or a line to it.",
            )
            continue

        # The infeed holds the mean voltage of the busbar of the nearest feeder.
        vm_pu = round(float(np.sqrt(routes.design_flow.v[tree.busbar[targets[0]]].mean())), 3)
        for row, priced in substations:
            place = (("bus", bus), ("sn_mva", row.sn_mva), ("vm_pu", vm_pu))
            jobs.append(as_job([Candidate("substation", "substation", place, priced, 1, priced.cost)]))
        for target in targets:
            routes.cuts.update(_cuts_above(routes, target))
            jobs += _lines_to_feeder(routes, node, target)
    faults.raise_any()
    return jobs


def _nearest_feeders(routes: Routes, node: int, vn_kv: float) -> list[int]:
    """Return the section that is nearest to a node, for each of the nearest feeders of a voltage level."""
    tree = routes.tree
    level = np.flatnonzero((tree.vn_kv == vn_kv) & tree.is_real & (routes.feeder_head != tree.busbar))
    km = routes.streets.nearest(np.array([node]))[0][tree.nodes[level]]
    reachable = level[np.argsort(km, kind="stable")][: np.isfinite(km).sum()]
    nearest_by_head: dict[int, int] = {}
    for section in reachable.tolist():
        nearest_by_head.setdefault(routes.feeder_head[section], section)
    return list(nearest_by_head.values())[:_MOST_FEEDERS_PER_SITE]


def _cuts_above(routes: Routes, target: int) -> list[int]:
    """Return the first, the middle and the last section that could be opened between a target and its busbar."""
    path = routes.tree.path(target)
    cuts = [section for section in path[path.index(routes.feeder_head[target]) :] if routes.may_open(section)]
    return [cuts[0], cuts[len(cuts) // 2], cuts[-1]] if cuts else []


def _lines_to_feeder(routes: Routes, node: int, target: int) -> list[Job]:
    """Return the cheapest line from a node to a section, and the cheapest that can carry that section's feeder."""
    target_node = routes.tree.nodes[target]
    if node == target_node or frozenset((node, target_node)) in routes.joined_nodes:
        return []
    lines = sorted(routes.choices.for_new_route("substation", node, target_node), key=lambda line: line.cost)
    feeder_current = routes.peak_current[routes.feeder_head[target]]
    sufficient = [line for line in lines if line.rating >= feeder_current]
    return [as_job(line.candidates) for line in dict.fromkeys([*lines[:1], *sufficient[:1]])]
