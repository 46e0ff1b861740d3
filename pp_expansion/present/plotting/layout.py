"""Where the buses and lines are drawn: at their geodata, or in an automatic layout of the net's graph."""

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
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from pp_expansion.study.record import solution_of
from pp_expansion.study.result import Result

Places = dict[int, np.ndarray]
"""By index, the x and y of each bus, or the (points, 2) route of each line."""

_GOLDEN_ANGLE = 2.4
"""In radians. Its multiples point in directions that are well spread."""
_MOST_ROUTES_PER_BUS = 1.5
"""With more candidate routes than this, the layout uses only those that reach a bus without a branch."""
_COMPONENT_SPACING = 0.8
"""The gap between unconnected parts of an automatic layout, in which a part of n buses is √n across."""

_MOST_PIVOTS = 100
"""The automatic layout keeps each node's distance to at most so many nodes that lie far apart."""
_NEAR_HOPS = 4
"""The automatic layout also keeps each node's distance to the nodes within so many edges."""
_MOST_NEAR_PAIRS = 500_000
"""In a dense graph, the hops stop early if the next could bring more than `_NEAR_HOPS` times so many pairs."""
_STRESS_ROUNDS = 150
"""How often the automatic layout moves all nodes."""
_DAMPING = 0.9
"""The share of its correction by which a node moves in one round."""


@dataclass(frozen=True)
class Layout:
    """The places of a net's buses and lines. For a result, of all that exist in its last stage, and so in any."""

    buses: Places
    lines: Places
    aspect: float
    """How much longer a unit of y is drawn than a unit of x."""
    is_mapped: bool = True
    """False for an automatic layout."""


_LAYOUTS: WeakKeyDictionary[Result, Layout] = WeakKeyDictionary()


def layout_of(result: Result) -> Layout:
    """Return the layout that all maps of a result share. It is made once."""
    if result not in _LAYOUTS:
        net = solution_of(result).stages.net(len(result.horizon.years) - 1)
        # A regulator adds an inner bus, which belongs at the place of the regulated one.
        regulators = net.trafo.loc[result.investments.element_index[result.investments.kind == "regulator"]]
        inner_buses = dict(zip(regulators.hv_bus, regulators.lv_bus, strict=True))
        _LAYOUTS[result] = lay_out(net, inner_buses, partial(_candidate_routes, result))
    return _LAYOUTS[result]


def lay_out(
    net: pandapowerNet,
    inner_buses: dict[int, int] | None = None,
    further_links: Callable[[nx.Graph], list[tuple[int, int]]] = lambda graph: [],
) -> Layout:
    """Place a net by its geodata if at least half its buses have some, and else automatically.

    Each key of `inner_buses` is a bus that stands at the place of its value. `further_links` gives the pairs of
    buses that belong near each other, besides those that the net's graph joins.
    """
    inner_buses = inner_buses or {}
    graph = create_nxgraph(net, respect_switches=False, include_out_of_service=True, multi=False)
    graph.add_nodes_from(net.bus.index)
    graph = nx.relabel_nodes(graph, inner_buses)
    graph.add_edges_from(further_links(graph))

    known = {bus: place for bus, place in geodata(net, "bus", 1).items() if bus in graph}
    is_mapped = 2 * len(known) >= len(graph) and len({tuple(place) for place in known.values()}) > 1
    buses = _completed(graph, known) if is_mapped else _automatic(graph)
    buses |= {inner: buses[bus] for inner, bus in inner_buses.items()}
    routes = geodata(net, "line", 2) if is_mapped else {}
    lines = {
        line: routes[line] if line in routes else np.array([buses[from_bus], buses[to_bus]])
        for line, from_bus, to_bus in net.line[["from_bus", "to_bus"]].itertuples()
    }
    aspect = _aspect(np.array(list(buses.values()))) if is_mapped else 1.0
    return Layout(buses, lines, aspect, is_mapped)


def _candidate_routes(result: Result, graph: nx.Graph) -> list[tuple[int, int]]:
    """Return the ends of the candidate routes, which hint at where a bus lies. Of many, only those of lone buses."""
    rows = [item.row for item in solution_of(result).study.investments.items if item.kind == "line"]
    routes = list(dict.fromkeys((row.from_bus, row.to_bus) for row in rows if row.line is None))
    routes = [ends for ends in routes if all(bus in graph for bus in ends)]
    if len(routes) <= _MOST_ROUTES_PER_BUS * len(graph):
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
    """Return the aspect that draws coordinates to scale at their latitude if they look like degrees, and else 1."""
    span = np.ptp(places, axis=0).max()
    latitude = abs(places[:, 1].mean())
    in_degrees = span < 3 and np.abs(places[:, 0]).max() <= 180 and 10 < latitude < 80
    return 1 / math.cos(math.radians(latitude)) if in_degrees else 1.0


def _completed(graph: nx.Graph, known: Places) -> Places:
    """Put each bus without geodata between or beside its neighbours, or else under the map."""
    places = dict(known)
    known_places = np.array(list(known.values()))
    step = np.ptp(known_places, axis=0).max() / (4 * math.sqrt(len(graph)))
    for layer in list(nx.bfs_layers(graph, list(known)))[1:]:
        for bus in layer:
            near = [places[other] for other in graph[bus] if other in places]
            place = np.mean(near, axis=0)
            if len(near) == 1:
                place += step * _towards(_GOLDEN_ANGLE * len(places))
            places[bus] = place
    rest = [bus for bus in graph if bus not in places]
    for number, bus in enumerate(rest):
        row, column = divmod(number, int(4 * math.sqrt(len(graph))))
        places[bus] = known_places.min(axis=0) + step * np.array([column, -1 - row])
    return places


def _automatic(graph: nx.Graph) -> Places:
    """Lay out each connected part of the graph, and set the parts in rows, the largest first."""
    parts = sorted(nx.connected_components(graph), key=lambda buses: (-len(buses), min(buses)))
    return _packed([_levelled(stress_layout(graph.subgraph(buses).copy())) for buses in parts])


def _towards(angle: float) -> np.ndarray:
    return np.array([math.cos(angle), math.sin(angle)])


def _levelled(places: Places) -> Places:
    """Turn a part so that it lies flat, with its corner at 0 and an area that goes with its buses."""
    points = np.array(list(places.values()))
    points -= points.mean(axis=0)
    _, principal_axes = np.linalg.eigh(points.T @ points)
    points = points @ principal_axes[:, ::-1]
    points -= points.min(axis=0)
    return dict(zip(places, points * math.sqrt(len(points)) / (points.max() or 1), strict=True))


def _packed(parts: list[Places]) -> Places:
    """Set unconnected parts in rows."""
    sizes = [np.max(list(part.values()), axis=0) + _COMPONENT_SPACING for part in parts]
    width = max(1.3 * math.sqrt(sum(size.prod() for size in sizes)), *(size[0] for size in sizes))
    places: Places = {}
    left = top = height = 0.0
    for part, size in zip(parts, sizes, strict=True):
        if left + size[0] > width:
            top -= height
            left = height = 0.0
        places |= {bus: place + np.array([left, top - size[1]]) for bus, place in part.items()}
        left += size[0]
        height = max(height, size[1])
    return places


def stress_layout(graph: nx.Graph) -> dict[int, np.ndarray]:
    """Place the nodes of a connected graph so that distances on the page follow the hops between them.

    The stress is the weighted sum, over pairs of nodes, of (distance - hops)². Each round moves every node by the
    weighted mean of the moves that would set its pairs right. Only the pairs with near neighbours and with a few
    pivots count, which stand in for all other nodes, so the work grows only in step with the size. The same graph
    always gets the same layout. Places are complex numbers until the end.
    """
    nodes = sorted(graph)
    count = len(nodes)
    if count < 3:
        return {node: np.array([float(position), 0.0]) for position, node in enumerate(nodes)}
    adjacency = sparse.csr_matrix(nx.to_scipy_sparse_array(graph, nodes, weight=None))
    pivots, pivot_hops = _pivots(adjacency)
    near_from, near_to, near_hops = _near_pairs(adjacency)
    region_sizes = np.bincount(pivot_hops.argmin(axis=1), minlength=len(pivots))
    # A pivot close by stands for fewer nodes than its whole region.
    represented = np.minimum(region_sizes, pivot_hops)
    pivot_weight = np.where(pivot_hops > 0, represented / np.maximum(pivot_hops, 1) ** 2, 0)
    near_weight = 1 / near_hops**2
    total_weight = pivot_weight.sum(axis=1) + np.bincount(near_from, near_weight, count)
    n_pairs = len(near_from)
    sum_by_node = sparse.csr_matrix((near_weight, (near_from, np.arange(n_pairs))), (count, n_pairs))

    places = _first_guess(pivots, pivot_hops)
    for _ in range(_STRESS_ROUNDS):
        pivot_pull = (pivot_weight * _correction(places[:, None] - places[pivots], pivot_hops)).sum(axis=1)
        near_pull = sum_by_node @ _correction(places[near_from] - places[near_to], near_hops)
        places = places + _DAMPING * (pivot_pull + near_pull) / total_weight
    return dict(zip(nodes, np.column_stack([places.real, places.imag]), strict=True))


def _correction(offsets: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return what must be added to each offset to give it the wanted length."""
    return offsets * (wanted / (np.abs(offsets) + 1e-9) - 1)


def _pivots(adjacency: sparse.csr_matrix) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes that lie far apart, and the (nodes, pivots) hops to them."""
    pivots, hops = [], []
    nearest = np.full(adjacency.shape[0], np.inf)
    for _ in range(min(len(nearest), _MOST_PIVOTS)):
        pivots.append(int(nearest.argmax()))
        hops.append(shortest_path(adjacency, "D", unweighted=True, indices=pivots[-1]))
        nearest = np.minimum(nearest, hops[-1])
    return np.array(pivots), np.transpose(hops)


def _near_pairs(adjacency: sparse.csr_matrix) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return both nodes and the hops of each pair that is close together."""
    reached = sparse.identity(adjacency.shape[0], bool, "csr")
    step = adjacency.astype(bool) + reached
    pairs = []
    for hops in range(1, _NEAR_HOPS + 1):
        wider = reached @ step
        near_from, near_to = (wider != reached).nonzero()
        pairs.append((near_from, near_to, np.full(len(near_from), float(hops))))
        reached = wider
        if (reached @ np.diff(step.indptr)).sum() > _MOST_NEAR_PAIRS * _NEAR_HOPS:
            break
    near_from, near_to, near_hops = (np.concatenate(column) for column in zip(*pairs, strict=True))
    return near_from, near_to, near_hops


def _first_guess(pivots: np.ndarray, pivot_hops: np.ndarray) -> np.ndarray:
    """Classical scaling of the hops, with a small spiral added so that no two nodes coincide."""
    squared = pivot_hops**2 - (pivot_hops**2).mean(axis=0)
    squared -= squared.mean(axis=1, keepdims=True)
    vectors, values, _ = np.linalg.svd(squared, full_matrices=False)
    places = vectors[:, :2] @ (np.sqrt(values[:2]) * [1, 1j])
    places *= pivot_hops.sum() / np.abs(places[:, None] - places[pivots]).sum()
    return places + 0.3 * np.exp(1j * _GOLDEN_ANGLE * np.arange(len(places)))
