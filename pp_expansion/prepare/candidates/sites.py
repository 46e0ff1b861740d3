"""New sources: secondary stations that split an LV grid, and primary substations where the user has a site."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache

import numpy as np

from pp_expansion.core.errors import Faults
from pp_expansion.core.rules import LV_KV
from pp_expansion.prepare.candidates.choices import Job, Offer, as_job
from pp_expansion.prepare.candidates.routes import WORTH, Route, Routes
from pp_expansion.prepare.candidates.stock import Type

_STATIONS_PER_GRID, _CUTS_TRIED, _SIZES = 2, 8, 2
_LEAST_MOVED = 0.3
"""Share of its feeder's load that a station takes over."""
_FEEDERS_PER_SITE = 4


def secondary_stations(routes: Routes) -> list[Job]:
    """Return the stations that are expected to save most, each in the middle of the load that it takes over."""
    tree, stock = routes.tree, routes.choices.stock
    if not (buildings := stock.of_element("station")):
        return []
    building = buildings[0][1]
    nearest_above = cache(
        lambda vn_kv: routes.streets.nearest(tree.nodes[(tree.vn_kv == vn_kv) & tree.is_real])
    )
    found: dict[int, list[tuple[Route, list[Type], Type]]] = {}
    for members in routes.stressed_feeders:
        busbar = int(tree.busbar[members[0]])
        section, above = tree.sections[busbar], int(tree.parent[busbar])
        if section.table != "trafo" or tree.vn_kv[busbar] > LV_KV or not stock.lines(tree.vn_kv[above]):
            continue
        cable, (km, sources) = stock.lines(tree.vn_kv[above])[0], nearest_above(tree.vn_kv[above])
        fixed = [kind for kind in stock.trafos(tree.grid.rows[section.members[0].element]) if not kind.oltc]
        for cut, site in _cuts_and_sites(routes, members):
            types = sorted(
                (kind for kind in fixed if stock.sn_mva(kind) >= routes.peak[cut]), key=stock.sn_mva
            )
            if types:
                node, z = tree.nodes[site], stock.impedance(types[0])
                price = building.price() + types[0].price() + cable.price(km[node])
                route = routes.estimate(above, site, cut, km[node], members, z, price)
                route = route._replace(source=int(tree.section_of[sources[node]]))
                found.setdefault(busbar, []).append((route, types[:_SIZES], cable))
    jobs = []
    for own in found.values():
        by_feeder = {routes.feeder[one[0].cut]: one for one in sorted(own, key=lambda one: one[0].worth)}
        for route, types, cable in sorted(by_feeder.values(), key=lambda one: -one[0].worth)[
            :_STATIONS_PER_GRID
        ]:
            if route.worth >= WORTH:
                routes.cuts.add(route.cut)
                jobs += [_station(routes, route, building, kind, cable) for kind in types]
    return jobs


def _cuts_and_sites(routes: Routes, members: np.ndarray) -> Iterator[tuple[int, int]]:
    peak, parents = routes.peak, routes.tree.parent[members]
    cuts = [
        cut
        for cut in members.tolist()
        if routes.may_open(cut) and peak[cut] >= _LEAST_MOVED * peak[members[0]]
    ]
    for cut in cuts[:: max(len(cuts) // _CUTS_TRIED, 1)]:
        site = cut
        while len(below := members[parents == site]) and peak[below].max() > peak[cut] / 2:
            site = int(below[peak[below].argmax()])
        yield cut, site


def _station(routes: Routes, route: Route, building: Type, kind: Type, cable: Type) -> Job:
    tree = routes.tree
    way = routes.streets.way(tree.nodes[route.source], tree.nodes[route.target], route.km)
    buses = ("hv_bus", tree.bus(route.source)), ("lv_bus", tree.bus(route.target))
    place = (*buses, ("line_type", cable.name), ("length_km", round(way.km, 4)), ("course", way.geo))
    lead_time = max(part.lead_time_years for part in (building, kind, cable))
    whole = kind._replace(lifetime_years=building.lifetime_years, job_cost=0.0, lead_time_years=lead_time)
    return (
        Offer("station", "station", place, whole, 1, building.price() + kind.price() + cable.price(way.km)),
    )


def primary_substations(routes: Routes, sites: list[int]) -> list[Job]:
    """Return an infeed in each size at each of these buses, and the lines from it to the nearest feeders."""
    tree, stock, faults, jobs = routes.tree, routes.choices.stock, Faults(), list[Job]()
    for bus in sites:
        node = tree.grid.node_of.get(bus, -1)
        types = stock.for_level("substation", tree.grid.vn_kv[bus]) if node >= 0 else []
        if node < 0 or tree.grid.has_infeed(node):
            faults.add("sites", None, f"bus {bus!r} must be in net.bus, in service and without an ext_grid.")
        elif not types:
            faults.add(
                "sites",
                None,
                f"the catalogue has no substation for bus {bus}, at {tree.grid.vn_kv[bus]:g} kV.",
            )
        elif not (targets := _nearest_feeders(routes, node, tree.grid.vn_kv[bus])):
            faults.add(
                "sites",
                None,
                f"bus {bus} needs a geo, and a feeder of its voltage with one, or a line to it.",
            )
        else:
            vm_pu = round(float(np.sqrt(routes.planned_v[tree.busbar[targets[0]]].mean())), 3)
            for row, kind in types:
                place = (("bus", bus), ("sn_mva", row.sn_mva), ("vm_pu", vm_pu))
                jobs.append(as_job([Offer("substation", "substation", place, kind, 1, kind.cost)]))
            for target in targets:
                jobs += _feed(routes, node, target)
    faults.raise_any()
    return jobs


def _nearest_feeders(routes: Routes, node: int, vn_kv: float) -> list[int]:
    """Return the nearest section of each."""
    tree = routes.tree
    level = np.flatnonzero((tree.vn_kv == vn_kv) & tree.is_real & (routes.feeder != tree.busbar))
    km = routes.streets.nearest(np.array([node]))[0][tree.nodes[level]]
    nearest: dict[int, int] = {}
    for number in level[np.argsort(km, kind="stable")][: np.isfinite(km).sum()].tolist():
        nearest.setdefault(routes.feeder[number], number)
    return list(nearest.values())[:_FEEDERS_PER_SITE]


def _feed(routes: Routes, node: int, target: int) -> list[Job]:
    """Return the lines that can carry a whole feeder, and note where that could be opened."""
    tree, head = routes.tree, routes.feeder[target]
    path = tree.path(target)
    if cuts := [number for number in path[path.index(head) :] if routes.may_open(number)]:
        routes.cuts |= {cuts[0], cuts[len(cuts) // 2], cuts[-1]}
    if node == tree.nodes[target] or frozenset((node, tree.nodes[target])) in routes.joined:
        return []
    sizes = sorted(routes.choices.routes("substation", node, tree.nodes[target]), key=lambda one: one.cost)
    enough = [one for one in sizes if one.rating >= routes.peak[head]][:1]
    return [as_job(one.offers) for one in dict.fromkeys([*sizes[:1], *enough])]
