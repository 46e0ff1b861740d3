"""Today's grid as trees that hang from the infeeds."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from pp_expansion.model.problem import CLOSED, OPEN
from pp_expansion.model.topology import Forest, Graph
from pp_expansion.network.read.branches import Branch
from pp_expansion.network.read.grid import Grid

SHORTEST_KM = 0.01


@dataclass(frozen=True)
class Section:
    """A node, and the link that feeds it. The link of an infeed has no members and no length."""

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
    """The sections, each after its parent and the infeeds first, and arrays in the same order."""

    def __init__(self, grid: Grid, positions: np.ndarray, has_power: np.ndarray, detour: float) -> None:
        """`positions` in km and `has_power` are per node of the grid."""
        self.grid, edges = grid, grid.edges
        vn_kv = np.array([grid.vn_kv[buses[0]] for buses in grid.buses_of])
        graph = Graph(np.array([edge.ends for edge in edges]), len(grid.nodes))
        usable = np.array([edge.mode != OPEN for edge in edges])
        routes = _routes_to_islands(graph, usable, positions, has_power, vn_kv)
        # Today's switch states are kept, but each loop is opened far from the infeed.
        rank = [0 if edge.mode == CLOSED else 1 if edge.closed_today else 2 for edge in edges]
        ohm = [
            1 / abs(sum(member.y_01 for member in edge.members)) if edge.ends[0] >= 0 else 0 for edge in edges
        ]
        links = Graph(np.array([*graph.ends, *routes]), graph.n_nodes)
        today = Forest(links, *(np.r_[values, np.ones(len(routes), int)] for values in (usable, rank, ohm)))

        self.nodes = today.order[
            np.argsort(today.sum_along(np.ones(graph.n_nodes))[today.order], kind="stable")
        ]
        number_of = np.full(graph.n_nodes + 1, -1)
        number_of[self.nodes] = np.arange(len(self.nodes))
        self.parent = number_of[today.above[self.nodes]]
        self.sections: list[Section] = []
        for node, parent in zip(self.nodes.tolist(), self.parent.tolist(), strict=True):
            edge, above = today.feeder[node], today.above[node]
            if parent < 0 or edge >= len(edges):
                km = (
                    0.0
                    if parent < 0
                    else max(math.dist(positions[node], positions[above]) * detour, SHORTEST_KM)
                )
                self.sections.append(Section(parent, length_km=km))
                continue
            members = tuple(m if edges[edge].ends[0] == above else m.reversed() for m in edges[edge].members)
            length_km = grid.rows.get(members[0].element, {}).get("length_km", 0.0)
            self.sections.append(Section(parent, members, length_km, edges[edge].mode != CLOSED))

        sections = Graph(np.column_stack([self.parent, np.arange(len(self.nodes))]), len(self.nodes))
        self.forest = Forest(sections, np.ones(len(self.nodes), bool))
        self.vn_kv, self.positions = vn_kv[self.nodes], positions[self.nodes]
        self.node_records = _with_open_lines(grid, today)[self.nodes]
        self.setpoints = (
            np.array([grid.infeeds[node].members[0].vm_pu for node in self.nodes[self.parent < 0]]) ** 2
        )
        self.busbar = self.forest.nearest(
            np.array([one.table in ("ext_grid", "trafo") for one in self.sections])
        )
        """Per section, the transformer or infeed that feeds its voltage level."""
        self.path = functools.cache(lambda number: self.forest.path(number)[::-1])
        """Returns the sections from the infeed down to one."""

    def bus(self, number: int) -> int:
        return self.grid.buses_of[self.nodes[number]][0]

    def of_table(self, table: str) -> Iterator[int]:
        return (number for number, section in enumerate(self.sections) if section.table == table)


def _routes_to_islands(
    graph: Graph, usable: np.ndarray, positions: np.ndarray, has_power: np.ndarray, vn_kv: np.ndarray
) -> list[tuple[int, int]]:
    """Link each island that has demand to the nearest supplied node of its voltage, nearest island first."""
    island, supplied, routes = graph.groups(usable), graph.supplied(usable), list[tuple[int, int]]()
    waiting = ~supplied & np.isin(island, island[has_power])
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
            return routes
        _, source, target = min(links)
        supplied[island == island[target]], waiting[island == island[target]] = True, False
        routes.append((source, target))


def _with_open_lines(grid: Grid, forest: Forest) -> np.ndarray:
    """Return the nodes at constant power, with the admittance of the open lines that hang on them."""
    nodes = grid.nodes.copy()
    nodes["has_zip"] = False
    for edge, corridor in enumerate(grid.edges):
        for end, node in enumerate(corridor.ends) if forest.fed[edge] < 0 <= corridor.ends[0] else ():
            stub = sum(member.stub(end) for member in corridor.members)
            nodes["g"][node], nodes["b"][node] = nodes["g"][node] + stub.real, nodes["b"][node] + stub.imag
    return nodes
