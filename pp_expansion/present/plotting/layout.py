"""Where the buses and lines are drawn: at their geodata, or in an automatic layout."""

from __future__ import annotations

import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from weakref import WeakKeyDictionary

import networkx as nx
import numpy as np
from pandapower import pandapowerNet
from pandapower.topology import create_nxgraph

from pp_expansion.present.plotting.stress import stress_layout
from pp_expansion.study.result import Result
from pp_expansion.study.solution import solution_of

Places = dict[int, np.ndarray]


@dataclass(frozen=True)
class Layout:
    """The places of everything that exists in the last stage, and so in any stage."""

    buses: Places
    lines: Places
    aspect: float
    is_mapped: bool = True
    """False for an automatic layout."""


_LAYOUTS: WeakKeyDictionary[Result, Layout] = WeakKeyDictionary()


def layout_of(result: Result) -> Layout:
    if result not in _LAYOUTS:
        _LAYOUTS[result] = _lay_out(result)
    return _LAYOUTS[result]


def _lay_out(result: Result) -> Layout:
    net = solution_of(result).stages.net(len(result.horizon.years) - 1)
    # A regulator adds a bus of its own, which belongs at the same spot as the regulated one.
    regulators = net.trafo.loc[result.investments.element_index[result.investments.kind == "regulator"]]
    twins = dict(zip(regulators.hv_bus, regulators.lv_bus, strict=True))
    return lay_out(net, twins, partial(_unbuilt_routes, result))


def lay_out(
    net: pandapowerNet,
    twins: dict[int, int] | None = None,
    further_links: Callable[[nx.Graph], list[tuple[int, int]]] = lambda graph: [],
) -> Layout:
    """Each key of `twins` is a bus that stands at the spot of another."""
    twins = twins or {}
    graph = create_nxgraph(net, respect_switches=False, include_out_of_service=True, multi=False)
    graph.add_nodes_from(net.bus.index)
    graph = nx.relabel_nodes(graph, twins)
    graph.add_edges_from(further_links(graph))

    known = {bus: place for bus, place in geodata(net, "bus", 1).items() if bus in graph}
    is_mapped = 2 * len(known) >= len(graph) and len({tuple(place) for place in known.values()}) > 1
    buses = _completed(graph, known) if is_mapped else _automatic(graph)
    buses |= {inner: buses[bus] for inner, bus in twins.items()}
    routes = geodata(net, "line", 2) if is_mapped else {}
    lines = {
        line: routes[line] if line in routes else np.array([buses[one], buses[other]])
        for line, one, other in net.line[["from_bus", "to_bus"]].itertuples()
    }
    return Layout(buses, lines, _aspect(np.array(list(buses.values()))) if is_mapped else 1.0, is_mapped)


def _unbuilt_routes(result: Result, graph: nx.Graph) -> list[tuple[int, int]]:
    """Candidate routes say where a bus lies. If they are many, only those of lone buses are used."""
    rows = [item.row for item in solution_of(result).study.investments.items if item.kind == "line"]
    routes = list(dict.fromkeys((row.from_bus, row.to_bus) for row in rows if row.line is None))
    routes = [ends for ends in routes if all(bus in graph for bus in ends)]
    if len(routes) <= 1.5 * len(graph):
        return routes
    return [ends for ends in routes if not all(graph.degree[bus] for bus in ends)]


def geodata(net: pandapowerNet, table: str, dimensions: int) -> Places:
    """Return the points (1 dimension) or routes (2) of the rows that have a sound ``geo``."""
    places = {}
    for index, cell in net[table].get("geo", {}).items():
        try:
            place = np.array((json.loads(cell) if isinstance(cell, str) else cell)["coordinates"], float)
        except (TypeError, ValueError, KeyError):
            continue
        if place.ndim == dimensions and min(place.shape) >= 2 and np.isfinite(place).all():
            places[index] = place[..., :2]
    return places


def _aspect(places: np.ndarray) -> float:
    """Coordinates that look like degrees are drawn to scale at their latitude."""
    span, latitude = np.ptp(places, axis=0).max(), abs(places[:, 1].mean())
    in_degrees = span < 3 and np.abs(places[:, 0]).max() <= 180 and 10 < latitude < 80
    return 1 / math.cos(math.radians(latitude)) if in_degrees else 1.0


def _completed(graph: nx.Graph, known: Places) -> Places:
    """Put each bus without geodata between or beside its neighbours, or else under the map."""
    places, corners = dict(known), np.array(list(known.values()))
    step = np.ptp(corners, axis=0).max() / (4 * math.sqrt(len(graph)))
    for layer in list(nx.bfs_layers(graph, list(known)))[1:]:
        for bus in layer:
            near = [places[other] for other in graph[bus] if other in places]
            places[bus] = np.mean(near, axis=0) + (len(near) == 1) * step * _towards(2.4 * len(places))
    rest = [bus for bus in graph if bus not in places]
    for number, bus in enumerate(rest):
        row, column = divmod(number, int(4 * math.sqrt(len(graph))))
        places[bus] = corners.min(axis=0) + step * np.array([column, -1 - row])
    return places


def _automatic(graph: nx.Graph) -> Places:
    parts = sorted(nx.connected_components(graph), key=lambda buses: (-len(buses), min(buses)))
    return _packed([_levelled(stress_layout(graph.subgraph(buses).copy())) for buses in parts])


def _towards(angle: float) -> np.ndarray:
    return np.array([math.cos(angle), math.sin(angle)])


def _levelled(places: Places) -> Places:
    """Turn a part so that it lies flat, with its corner at 0 and an area that goes with its buses."""
    points = np.array(list(places.values()))
    points -= points.mean(axis=0)
    points = points @ np.linalg.eigh(points.T @ points)[1][:, ::-1]
    points -= points.min(axis=0)
    return dict(zip(places, points * math.sqrt(len(points)) / (points.max() or 1), strict=True))


def _packed(parts: list[Places]) -> Places:
    """Set unconnected parts in rows."""
    sizes = [np.max(list(part.values()), axis=0) + 0.8 for part in parts]
    width = max(1.3 * math.sqrt(sum(size.prod() for size in sizes)), *(size[0] for size in sizes))
    places: Places = {}
    left = top = height = 0.0
    for part, size in zip(parts, sizes, strict=True):
        if left + size[0] > width:
            left, top, height = 0.0, top - height, 0.0
        places |= {bus: place + np.array([left, top - size[1]]) for bus, place in part.items()}
        left, height = left + size[0], max(height, size[1])
    return places
