"""Where the buses lie, and the ways that a new line may take between them.

`Map` finds out in which unit the net's coordinates are. `Streets` finds shortest ways along the routes of existing
lines, and along the user's streets.

Above LV a new line may go straight where there is no such way, or where no street is given and no line of its level
has a geo. In LV, which lies among houses, it does so only to a bus that nothing else reaches.
"""

from __future__ import annotations

import json
import math
import os
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import pandas as pd
import scipy.sparse
from pandapower import pandapowerNet
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import KDTree

from pp_expansion.core.errors import InvalidInput
from pp_expansion.core.rules import LV_KV
from pp_expansion.network.read.columns import course_of, numbers
from pp_expansion.network.read.grid import BRANCH_TABLES, Grid

SHORTEST_ROUTE_KM = 0.01
"""No new line is taken to be shorter."""
LENGTH_ALLOWANCE = 1.001
"""A factor on a limit of length, so that a way of just that length is found in spite of rounding."""

_EARTH_RADIUS_KM = 6371.0
_UNITS_KM = (1e-3, 1.0, 0.3048e-3)
"""The units that projected coordinates may have: metres, kilometres and feet."""
_PLAUSIBLE_DETOURS = (0.6, 2.5)
"""The range of a line's length over the distance between its ends. Map projections stretch distances."""
_LEAST_AGREEMENT = 0.7
"""Coordinates are believed if this share of the lines' length has a plausible detour."""
_MOST_STRETCH = 10
"""The most by which distances on the globe are multiplied to make them agree with the lines."""

_SHORTEST_LINK_KM = 1e-6
"""The length of a link within a station, such as a transformer or a bus switch."""
_STREET_STEP_KM = 0.015
"""A street gets a point this often, so that a bus can join it where it is nearest."""
_MOST_STREET_STEPS = 1000
"""A straight piece of street is cut into no more steps than this."""
_FARTHEST_STREET_KM = 1.0
"""Streets that come no nearer to any bus are in other coordinates."""
_FORMATS = "GeoJSON lines or their file, a GeoDataFrame, a networkx graph whose nodes have x and y, or lists of points"

Projection = Callable[[np.ndarray], np.ndarray]
"""Turns (points, 2) coordinates into (points, 3) positions in km."""


class Map:
    """The coordinates of a net's buses, read in whichever unit agrees with the lengths of the lines."""

    def __init__(self, net: pandapowerNet) -> None:
        geos = net.bus["geo"] if "geo" in net.bus else [None] * len(net.bus)
        points = [course[0] if len(course) == 1 else (np.nan, np.nan) for course in map(course_of, geos)]
        self._buses = net.bus.index
        self._xy = np.array(points).reshape(-1, 2)
        self.in_km = _best_projection(net, self._xy)
        """Turns (points, 2) coordinates into (points, 3) positions; into NaN for a schematic drawing."""

    def at_nodes(self, grid: Grid) -> np.ndarray:
        """Return (nodes, 2) coordinates; NaN for a node without any."""
        by_node = pd.DataFrame(self._xy).groupby(self._buses.map(grid.node_of.get)).first()
        return by_node.reindex(range(len(grid.nodes))).to_numpy()


def _best_projection(net: pandapowerNet, xy: np.ndarray) -> Projection:
    """Return the projection under which most of the lines' length is plausible; one to NaN if none is."""
    from_xy = xy[net.bus.index.get_indexer(net.line["from_bus"])]
    to_xy = xy[net.bus.index.get_indexer(net.line["to_bus"])]
    length_km = numbers(net.line, "length_km", 0.0)
    is_measurable = (np.linalg.norm(from_xy - to_xy, axis=1) > 0) & (length_km > 0)
    from_xy, to_xy, length_km = from_xy[is_measurable], to_xy[is_measurable], length_km[is_measurable]

    may_be_degrees = not (np.abs(xy) > (180, 90)).any()
    projections: list[Projection] = [partial(_on_globe, 1.0)] if may_be_degrees else []
    projections += [partial(_on_plane, unit_km) for unit_km in _UNITS_KM]
    if not is_measurable.any():
        return projections[0]

    def detours(projection: Projection) -> np.ndarray:
        return length_km / np.linalg.norm(projection(from_xy) - projection(to_xy), axis=1)

    def agreement(projection: Projection) -> float:
        detour = detours(projection)
        is_plausible = (detour >= _PLAUSIBLE_DETOURS[0]) & (detour <= _PLAUSIBLE_DETOURS[1])
        return float(np.average(is_plausible, weights=length_km))

    best = max(projections, key=agreement)
    if agreement(best) < _LEAST_AGREEMENT and may_be_degrees:
        # A map on which all lines are too short by about the same factor still shows who is near whom.
        stretch = np.clip(np.median(detours(projections[0])), 1, _MOST_STRETCH)
        best = partial(_on_globe, stretch)
    return best if agreement(best) >= _LEAST_AGREEMENT else partial(_on_plane, np.nan)


def _on_plane(unit_km: float, xy: np.ndarray) -> np.ndarray:
    return unit_km * np.column_stack([xy, xy[:, 0] * 0])


def _on_globe(stretch: float, degrees: np.ndarray) -> np.ndarray:
    longitude, latitude = np.radians(degrees.T)
    radius = np.cos(latitude)
    unit = np.column_stack([radius * np.cos(longitude), radius * np.sin(longitude), np.sin(latitude)])
    return stretch * _EARTH_RADIUS_KM * unit


def node_voltages_kv(grid: Grid) -> np.ndarray:
    """Return the nominal voltage of each node."""
    return np.array([grid.vn_kv[buses[0]] for buses in grid.buses_of])


def read_streets(streets: Any) -> list[np.ndarray]:
    """Return the (points, 2) coordinates of each street that the user gave; none for None."""
    if streets is None:
        return []
    if isinstance(streets, str | os.PathLike):
        try:
            streets = json.loads(Path(streets).read_bytes())
        except (OSError, ValueError) as error:
            raise InvalidInput(f"streets: {streets} cannot be read as GeoJSON ({error}).") from None
    try:
        courses = [course_of({"coordinates": points}) for points in _lines_in(streets)]
    except (KeyError, TypeError):
        courses = []
    for position, course in enumerate(courses):
        if len(course) < 2:
            raise InvalidInput(f"streets: line {position} needs two or more points of x and y.")
    if not courses:
        raise InvalidInput(f"streets: has no line. Give {_FORMATS}.")
    return courses


def _lines_in(item: Any) -> Iterator[Any]:
    """Yield the points of each line in any of the `_FORMATS`."""
    item = getattr(item, "__geo_interface__", item)
    if isinstance(item, nx.Graph):
        for *ends, data in item.edges(data=True):
            straight = [[item.nodes[end]["x"], item.nodes[end]["y"]] for end in ends]
            if "geometry" in data:
                yield from _lines_in(data["geometry"])
            else:
                yield straight
    elif isinstance(item, Mapping):
        for part in (*item.get("features", ()), *item.get("geometries", ()), item.get("geometry")):
            if part:
                yield from _lines_in(part)
        if item["type"] == "LineString":
            yield item["coordinates"]
        elif item["type"] == "MultiLineString":
            yield from item["coordinates"]
    else:
        for part in item:
            if isinstance(part, Mapping) or hasattr(part, "__geo_interface__"):
                yield from _lines_in(part)
            else:
                yield part


def as_geojson_line(points: np.ndarray) -> str:
    """Return (points, 2) coordinates as a cell of line.geo."""
    return json.dumps({"coordinates": points.tolist(), "type": "LineString"})


class Way(NamedTuple):
    """The route of a new line."""

    km: float
    geo: str | None
    """Its course as GeoJSON; None if it is straight, or not on the map."""


class _Link(NamedTuple):
    km: float
    line: int | None
    """The index of the line that it follows, if any."""


class Streets:
    """The graph of what a new line can follow. Its vertices are the grid's nodes, and then points along the streets."""

    def __init__(
        self, net: pandapowerNet, grid: Grid, bus_map: Map, street_courses: list[np.ndarray], detour: float
    ) -> None:
        """A straight way is as long as the distance times `detour`."""
        self._net = net
        self._detour = detour
        self._xy = bus_map.at_nodes(grid)
        """(vertices, 2) coordinates."""
        self.positions = bus_map.in_km(self._xy)
        """(nodes, 3); NaN for a node that is not on the map. [km]"""
        self._links: dict[tuple[int, int], _Link] = {}
        """The shortest link between two vertices, of which the lower comes first."""
        self._add_branches(grid)
        if street_courses:
            self._add_streets(bus_map, street_courses)

        ends = np.array(list(self._links), int).reshape(-1, 2)
        both_ways = np.vstack([ends, ends[:, ::-1]]).T.astype(np.int32)
        lengths = np.tile([link.km for link in self._links.values()], 2)
        self._graph = scipy.sparse.csr_array((lengths, both_ways), shape=(len(self._xy), len(self._xy)))
        self._component = connected_components(self._graph, directed=False)[1]

        vn_kv = node_voltages_kv(grid)
        self._nodes_above_lv = np.flatnonzero((vn_kv > LV_KV) & np.isfinite(self.positions[:, 0]))
        """The nodes above LV that are on the map."""
        self._has_nothing_to_follow = np.zeros(len(vn_kv), bool)
        """Per node, whether it is above LV, and neither streets nor the lines of its level are drawn."""
        if not street_courses:
            drawn_from = net.line.from_bus[net.line["geo"].notna()] if "geo" in net.line else []
            self._has_nothing_to_follow = (vn_kv > LV_KV) & ~np.isin(vn_kv, net.bus.vn_kv[drawn_from])

    def nearest(self, sources: np.ndarray, limit_km: float = math.inf) -> tuple[np.ndarray, np.ndarray]:
        """Return for each node the km to the nearest of the `sources`, and which that is.

        Ways along lines and streets are followed up to `limit_km`. A node without a way gets inf.
        """
        km, _, source = dijkstra(
            self._graph, indices=sources, limit=limit_km, min_only=True, return_predecessors=True
        )
        nodes = self._nodes_above_lv
        sources_above_lv = np.intersect1d(sources, nodes)
        if len(sources_above_lv):
            closest = sources_above_lv[
                KDTree(self.positions[sources_above_lv]).query(self.positions[nodes])[1]
            ]
            straight_km = self._straight_km(closest, nodes)
            goes_straight = self._may_go_straight(closest, nodes) & (straight_km < km[nodes])
            km[nodes[goes_straight]] = straight_km[goes_straight]
            source[nodes[goes_straight]] = closest[goes_straight]
        n_nodes = len(self.positions)
        return km[:n_nodes], source[:n_nodes]

    def way(self, start: int, end: int, limit_km: float = math.inf) -> Way:
        """Return the shortest way between two nodes, given a length that it does not exceed."""
        km, previous = dijkstra(
            self._graph, indices=start, limit=LENGTH_ALLOWANCE * limit_km, return_predecessors=True
        )
        straight_km = float(self._straight_km(start, end))
        if math.isinf(km[end]) or (self._may_go_straight(start, end) and straight_km < km[end]):
            return Way(max(straight_km, SHORTEST_ROUTE_KM), None)
        path = [end]
        while path[-1] != start:
            path.append(int(previous[path[-1]]))
        return Way(max(float(km[end]), SHORTEST_ROUTE_KM), self._geo_along(path[::-1]))

    def _add_link(self, start: int, end: int, km: float, line: int | None = None) -> None:
        if start == end:
            return
        ends = (min(start, end), max(start, end))
        km = max(km, _SHORTEST_LINK_KM)
        shortest_km = self._links[ends].km if ends in self._links else math.inf
        if km < shortest_km:
            self._links[ends] = _Link(km, line)

    def _add_branches(self, grid: Grid) -> None:
        """Link the nodes along the net's branches, in service or not, and along its bus switches."""
        for table, (_, first_column, *other_columns) in BRANCH_TABLES.items():
            rows = self._net[table]
            lengths = numbers(rows, "length_km", 0.0).tolist()
            for column in other_columns:
                for index, start, end, km in zip(
                    rows.index, rows[first_column], rows[column], lengths, strict=True
                ):
                    if start in grid.node_of and end in grid.node_of:
                        self._add_link(
                            grid.node_of[start], grid.node_of[end], km, index if table == "line" else None
                        )
        for corridor in grid.corridors:
            if corridor.elements[0][0] == "switch":
                self._add_link(corridor.ends[0], corridor.ends[1], 0.0)

    def _add_streets(self, bus_map: Map, courses: list[np.ndarray]) -> None:
        """Add the streets, which meet where they share a point, and link each node to the nearest."""
        nodes_on_map = np.flatnonzero(np.isfinite(self.positions[:, 0]))
        if not len(nodes_on_map):
            raise InvalidInput(
                "streets: bus.geo is missing, or does not agree with the lengths of the lines."
            )
        n_nodes = len(self._xy)
        vertex_of: dict[tuple[float, ...], int] = {}
        for course in courses:
            lengths = np.linalg.norm(np.diff(bus_map.in_km(course), axis=0), axis=1)
            for (start, end), km in zip(pairwise(course), lengths.tolist(), strict=True):
                steps = min(max(math.ceil(km / _STREET_STEP_KM), 1), _MOST_STREET_STEPS)
                points = map(tuple, np.linspace(start, end, steps + 1).round(9).tolist())
                vertices = [vertex_of.setdefault(point, n_nodes + len(vertex_of)) for point in points]
                for vertex, following in pairwise(vertices):
                    self._add_link(vertex, following, km / steps)
        self._xy = np.vstack([self._xy, list(vertex_of)])

        distances, nearest = KDTree(bus_map.in_km(self._xy[n_nodes:])).query(self.positions[nodes_on_map])
        if distances.min() > _FARTHEST_STREET_KM:
            raise InvalidInput("streets: none comes near a bus. Give them in the coordinates of bus.geo.")
        for node, point, km in zip(nodes_on_map.tolist(), nearest.tolist(), distances.tolist(), strict=True):
            self._add_link(node, n_nodes + point, km)

    def _may_go_straight(self, start: Any, end: Any) -> Any:
        """Whether there is nothing to follow between two nodes, or between each pair of two arrays of them."""
        return self._has_nothing_to_follow[end] | (self._component[start] != self._component[end])

    def _straight_km(self, start: Any, end: Any) -> Any:
        return self._detour * np.linalg.norm(self.positions[start] - self.positions[end], axis=-1)

    def _geo_along(self, path: list[int]) -> str | None:
        """Return the course along these vertices as GeoJSON, if all of it is on the map."""
        points = np.vstack([self._xy[path[0]], *(self._link_course(*link) for link in pairwise(path))])
        differs_from_last = np.r_[True, np.diff(points, axis=0).any(axis=1)]
        points = points[differs_from_last]
        if len(points) < 2 or not np.isfinite(points).all():
            return None
        return as_geojson_line(points)

    def _link_course(self, start: int, end: int) -> np.ndarray:
        """Return the points of a link in this direction: those of its line, if that is drawn, and then the end."""
        line = self._links[min(start, end), max(start, end)].line
        has_geo = line is not None and "geo" in self._net.line
        points = course_of(self._net.line.at[line, "geo"] if has_geo else None)
        if len(points) and math.dist(points[0], self._xy[start]) > math.dist(points[-1], self._xy[start]):
            points = points[::-1]
        return np.vstack([points, self._xy[end]])
