"""The ways that a new line may take: along the routes of existing lines, and along the user's streets.

Above LV it may go straight where there is no such way, or where no street is given and no line of its level has a
geo. In LV, which lies among houses, it does so only to a bus that nothing else reaches.
"""

from __future__ import annotations

import json
import math
import os
from collections.abc import Iterator, Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import scipy.sparse
from pandapower import pandapowerNet
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import KDTree

from pp_expansion.core.errors import InvalidInput
from pp_expansion.core.rules import LV_KV
from pp_expansion.network.read.columns import course_of, numbers
from pp_expansion.network.read.grid import BRANCH_TABLES, Grid
from pp_expansion.prepare.candidates.geo import Map

SHORTEST_KM = 0.01
_INSIDE_A_STATION_KM = 1e-6
_STEP_KM = 0.015
"""A street gets a point at least this often, so that a bus can join it where it is nearest."""
_FARTHEST_KM = 1.0
"""Streets that come no nearer to any bus are in other coordinates."""
_FORMS = "GeoJSON lines or their file, a GeoDataFrame, a networkx graph whose nodes have x and y, or lists of points"


class Way(NamedTuple):
    km: float
    geo: str | None


def read_streets(streets: Any) -> list[np.ndarray]:
    """Return the (points, 2) coordinates of each street."""
    if isinstance(streets, str | os.PathLike):
        try:
            streets = json.loads(Path(streets).read_bytes())
        except (OSError, ValueError) as error:
            raise InvalidInput(f"streets: {streets} cannot be read as GeoJSON ({error}).") from None
    try:
        courses = [course_of({"coordinates": points}) for points in _lines_in(streets)]
    except (KeyError, TypeError):
        courses = []
    if faulty := [at for at, course in enumerate(courses) if len(course) < 2]:
        raise InvalidInput(f"streets: line {faulty[0]} needs two or more points of x and y.")
    if not courses:
        raise InvalidInput(f"streets: has no line. Give {_FORMS}.")
    return courses


def _lines_in(item: Any) -> Iterator[Any]:
    item = getattr(item, "__geo_interface__", item)
    if isinstance(item, nx.Graph):
        for *ends, data in item.edges(data=True):
            straight = [[item.nodes[end]["x"], item.nodes[end]["y"]] for end in ends]
            yield from _lines_in(data["geometry"]) if "geometry" in data else [straight]
    elif isinstance(item, Mapping):
        for part in (*item.get("features", ()), *item.get("geometries", ()), item.get("geometry")):
            yield from _lines_in(part) if part else ()
        if item["type"] in ("LineString", "MultiLineString"):
            yield from [item["coordinates"]] if item["type"] == "LineString" else item["coordinates"]
    else:
        for part in item:
            is_geometry = isinstance(part, Mapping) or hasattr(part, "__geo_interface__")
            yield from _lines_in(part) if is_geometry else [part]


class Streets:
    """A graph whose first vertices are the grid's nodes."""

    def __init__(
        self, net: pandapowerNet, grid: Grid, own_map: Map, streets: list[np.ndarray], detour: float
    ) -> None:
        self._net, self._detour, self._xy = net, detour, own_map.at_nodes(grid)
        self.positions = own_map.in_km(self._xy)
        """Of the nodes."""
        self._links: dict[tuple[int, int], tuple[float, int | None]] = {}
        """By its vertices in order, the length of the shortest link, and its line if it is one."""
        for table, (_, first, *others) in BRANCH_TABLES.items():
            rows, lengths = net[table], numbers(net[table], "length_km", 0.0).tolist()
            for other in others:
                for index, *buses, km in zip(rows.index, rows[first], rows[other], lengths, strict=True):
                    if all(bus in grid.node_of for bus in buses):
                        self._link(
                            *(grid.node_of[bus] for bus in buses),
                            km=km,
                            line=index if table == "line" else None,
                        )
        for corridor in (one for one in grid.corridors if one.elements[0][0] == "switch"):
            self._link(*corridor.ends, km=0.0)
        if streets:
            self._add_streets(own_map, streets)
        ends, size = np.array(list(self._links), int).reshape(-1, 2), len(self._xy)
        self._graph = scipy.sparse.csr_array(
            (
                np.tile([km for km, _ in self._links.values()], 2),
                np.vstack([ends, ends[:, ::-1]]).T.astype(np.int32),
            ),
            shape=(size, size),
        )
        self._parts = connected_components(self._graph, directed=False)[1]
        vn_kv = np.array([grid.vn_kv[buses[0]] for buses in grid.buses_of])
        self._in_the_open = np.flatnonzero((vn_kv > LV_KV) & np.isfinite(self.positions[:, 0]))
        drawn = net.line.from_bus[net.line["geo"].notna()] if "geo" in net.line else []
        self._is_unmapped = (vn_kv > LV_KV) & ~np.isin(vn_kv, net.bus.vn_kv[drawn]) & (not streets)

    def _link(self, one: int, other: int, *, km: float, line: int | None = None) -> None:
        key, km = (min(one, other), max(one, other)), max(km, _INSIDE_A_STATION_KM)
        if one != other and km < self._links.get(key, (math.inf,))[0]:
            self._links[key] = km, line

    def _add_streets(self, own_map: Map, streets: list[np.ndarray]) -> None:
        """Streets meet where they share a point."""
        placed = np.flatnonzero(np.isfinite(self.positions[:, 0]))
        if not len(placed):
            raise InvalidInput(
                "streets: bus.geo is missing, or does not agree with the lengths of the lines."
            )
        vertex_of, first = dict[tuple[float, ...], int](), len(self._xy)
        for course in streets:
            lengths = np.linalg.norm(np.diff(own_map.in_km(course), axis=0), axis=1)
            for (start, end), km in zip(pairwise(course), lengths.tolist(), strict=True):
                steps = min(max(math.ceil(km / _STEP_KM), 1), 1000)
                points = map(tuple, np.linspace(start, end, steps + 1).round(9).tolist())
                for pair in pairwise(vertex_of.setdefault(point, first + len(vertex_of)) for point in points):
                    self._link(*pair, km=km / steps)
        self._xy = np.vstack([self._xy, list(vertex_of)])
        distances, nearest = KDTree(own_map.in_km(self._xy[first:])).query(self.positions[placed])
        if distances.min() > _FARTHEST_KM:
            raise InvalidInput("streets: none comes near a bus. Give them in the coordinates of bus.geo.")
        for node, vertex, km in zip(placed.tolist(), nearest.tolist(), distances.tolist(), strict=True):
            self._link(node, first + vertex, km=km)

    def nearest(self, sources: np.ndarray, limit_km: float = math.inf) -> tuple[np.ndarray, np.ndarray]:
        """Return for each node the km to the nearest of these and which that is; inf if no way is short enough."""
        km, _, source = dijkstra(
            self._graph, indices=sources, limit=limit_km, min_only=True, return_predecessors=True
        )
        if len(placed := np.intersect1d(sources, self._in_the_open)):
            nodes = self._in_the_open
            closest = placed[KDTree(self.positions[placed]).query(self.positions[nodes])[1]]
            straight = self._straight_km(closest, nodes)
            is_shorter = self._may_go_straight(closest, nodes) & (straight < km[nodes])
            km[nodes[is_shorter]], source[nodes[is_shorter]] = straight[is_shorter], closest[is_shorter]
        return km[: len(self.positions)], source[: len(self.positions)]

    def _may_go_straight(self, one: Any, other: Any) -> Any:
        return self._is_unmapped[other] | (self._parts[one] != self._parts[other])

    def _straight_km(self, one: Any, other: Any) -> Any:
        return self._detour * np.linalg.norm(self.positions[one] - self.positions[other], axis=-1)

    def way(self, start: int, end: int, limit_km: float = math.inf) -> Way:
        """Return the shortest way between two nodes, given a length that it does not exceed."""
        km, before = dijkstra(self._graph, indices=start, limit=1.001 * limit_km, return_predecessors=True)
        straight = float(self._straight_km(start, end))
        if math.isinf(km[end]) or (self._may_go_straight(start, end) and straight < km[end]):
            return Way(max(straight, SHORTEST_KM), None)
        path = [end]
        while path[-1] != start:
            path.append(int(before[path[-1]]))
        points = np.vstack([self._xy[start], *(self._course(*step) for step in pairwise(path[::-1]))])
        points = points[np.r_[True, np.diff(points, axis=0).any(axis=1)]]
        is_drawn = len(points) > 1 and np.isfinite(points).all()
        geo = json.dumps({"coordinates": points.tolist(), "type": "LineString"}) if is_drawn else None
        return Way(max(float(km[end]), SHORTEST_KM), geo)

    def _course(self, start: int, end: int) -> np.ndarray:
        line = self._links[min(start, end), max(start, end)][1]
        points = course_of(
            None if line is None or "geo" not in self._net.line else self._net.line.at[line, "geo"]
        )
        if len(points) and math.dist(points[0], self._xy[start]) > math.dist(points[-1], self._xy[start]):
            points = points[::-1]
        return np.vstack([points, self._xy[end]])
