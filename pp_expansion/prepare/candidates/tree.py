"""Today's grid as trees that hang from the infeeds."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import networkx as nx
import numpy as np
import scipy.sparse
from scipy.spatial import KDTree

from pp_expansion.model.problem import CLOSED, OPEN
from pp_expansion.network.read.branches import Branch
from pp_expansion.network.read.grid import Grid

SHORTEST_KM = 0.01


@dataclass(frozen=True)
class Section:
    """A node, and the link that feeds it. The link of an infeed has no members and no length."""

    node: int
    parent: int
    """Position of the section above, or -1."""
    members: tuple[Branch, ...] = ()
    """The parallel elements, with end 0 towards the infeed."""
    length_km: float = 0.0
    switchable: bool = False

    @property
    def table(self) -> str:
        """The members' table; "ext_grid" for an infeed, and "route" where a line is still missing."""
        return self.members[0].element[0] if self.members else "ext_grid" if self.parent < 0 else "route"


class Tree:
    """The sections, each after its parent, and arrays in the same order."""

    def __init__(self, grid: Grid, positions: np.ndarray, has_power: np.ndarray, detour: float) -> None:
        """`positions` in km and `has_power` are per node of the grid."""
        self.grid = grid
        vn_kv = np.array([grid.vn_kv[buses[0]] for buses in grid.buses_of])
        forest = _spanning_forest(grid)
        _connect_islands(forest, positions, has_power, vn_kv, detour)
        self.sections: list[Section] = []
        at = {-1: -1}
        for above, node in nx.bfs_edges(forest, -1):
            at[node], link = len(self.sections), forest.edges[above, node]
            corridor = link.get("corridor")
            if corridor is None:
                self.sections.append(Section(node, at[above], length_km=link.get("length_km", 0.0)))
                continue
            members = tuple(m if corridor.ends[0] == above else m.reversed() for m in corridor.members)
            length_km = grid.rows.get(members[0].element, {}).get("length_km", 0.0)
            self.sections.append(Section(node, at[above], members, length_km, corridor.mode != CLOSED))

        self.nodes = np.array([section.node for section in self.sections], int)
        self.parent = np.array([section.parent for section in self.sections], int)
        self.vn_kv, self.positions = vn_kv[self.nodes], positions[self.nodes]
        self.v_min, self.v_max = (grid.nodes[name][self.nodes] for name in ("v_min", "v_max"))
        self.shunt = _shunts(grid, forest)[self.nodes]
        self.paths: list[list[int]] = []
        """Per section, those from its infeed down to itself."""
        for number, section in enumerate(self.sections):
            self.paths.append([*(self.paths[section.parent] if section.parent >= 0 else []), number])
        starts = np.cumsum([0, *map(len, self.paths)])
        self.above = scipy.sparse.csr_array((np.ones(starts[-1]), np.concatenate(self.paths), starts))
        """Multiplying by it sums over each section's path."""
        self.below = self.above.T.tocsr()
        """Multiplying by it sums over each section and all that it feeds."""
        self.busbar = self.nearest([section.table in ("ext_grid", "trafo") for section in self.sections])
        """Per section, the transformer or infeed that feeds its voltage level."""

    def nearest(self, marked: list[bool]) -> np.ndarray:
        """Return, per section, the last marked one on its path, or else its infeed."""
        found: list[int] = []
        for number, section in enumerate(self.sections):
            found.append(number if marked[number] or section.parent < 0 else found[section.parent])
        return np.array(found)

    def bus(self, number: int) -> int:
        return self.grid.buses_of[self.nodes[number]][0]

    def of_table(self, table: str) -> Iterator[int]:
        return (number for number, section in enumerate(self.sections) if section.table == table)


def _spanning_forest(grid: Grid) -> nx.Graph:
    """Keep today's switch states, but open each loop far from the infeed. Node -1 feeds the infeeds."""
    graph = nx.Graph()
    graph.add_edges_from(((-1, node) for node in grid.infeeds), ohm=0.0, rank=0)
    for corridor in sorted(grid.corridors, key=lambda c: (c.closed_today, c.mode == CLOSED)):
        if corridor.mode != OPEN:
            rank = 1 if corridor.mode == CLOSED else 2 if corridor.closed_today else 3
            ohm = 1 / abs(sum(member.y_01 for member in corridor.members))
            graph.add_edge(*corridor.ends, corridor=corridor, ohm=ohm, rank=rank)
    closed = nx.subgraph_view(graph, filter_edge=lambda *ends: graph.edges[ends]["rank"] < 3)
    distance = nx.single_source_dijkstra_path_length(closed, -1, weight="ohm")

    def order(edge: tuple) -> tuple[int, float]:
        return edge[2]["rank"], distance.get(edge[0], 0) + distance.get(edge[1], 0) + edge[2]["ohm"]

    forest, joined = nx.Graph(), nx.utils.UnionFind()
    forest.add_nodes_from(range(-1, len(grid.nodes)))
    for one, other, link in sorted(graph.edges(data=True), key=order):
        if joined[one] != joined[other]:
            joined.union(one, other)
            forest.add_edge(one, other, **link)
    return forest


def _connect_islands(
    forest: nx.Graph, positions: np.ndarray, has_power: np.ndarray, vn_kv: np.ndarray, detour: float
) -> None:
    """Link each island that has demand to the nearest supplied node of its voltage, nearest island first."""
    supplied, waiting = np.zeros((2, len(positions)), bool)
    for island in nx.connected_components(forest):
        nodes = list(island - {-1})
        (supplied if -1 in island else waiting)[nodes] = -1 in island or has_power[nodes].any()
    placed = np.isfinite(positions[:, 0])
    while True:
        links = []
        for level in np.unique(vn_kv[waiting & placed]):
            sources, targets = (np.flatnonzero(m & placed & (vn_kv == level)) for m in (supplied, waiting))
            if len(sources):
                distance, nearest = KDTree(positions[sources]).query(positions[targets])
                best = distance.argmin()
                links.append((distance[best], int(sources[nearest[best]]), int(targets[best])))
        if not links:
            return
        km, source, target = min(links)
        nodes = list(nx.node_connected_component(forest, target))
        supplied[nodes], waiting[nodes] = True, False
        forest.add_edge(source, target, length_km=max(km * detour, SHORTEST_KM))


def _shunts(grid: Grid, forest: nx.Graph) -> np.ndarray:
    """Return each node's admittance, with that of the open lines that hang on it."""
    shunt = grid.nodes["g"] + 1j * grid.nodes["b"]
    for corridor in grid.corridors:
        if forest.get_edge_data(*corridor.ends, {}).get("corridor") is not corridor:
            for end, node in enumerate(corridor.ends):
                shunt[node] += sum(member.stub(end) for member in corridor.members)
    return shunt
