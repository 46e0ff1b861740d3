"""Today's grid as trees that hang from the infeeds. A loop that stays closed is cut, and joined again in the flow."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from pp_expansion.model.records import CLOSED, OPEN
from pp_expansion.model.topology import Forest, Graph
from pp_expansion.network.read.branches import Branch
from pp_expansion.network.read.corridors import Corridor, Infeed
from pp_expansion.network.read.grid import Grid
from pp_expansion.network.read.nodes import inner_node
from pp_expansion.prepare.candidates.streets import SHORTEST_KM


@dataclass(frozen=True)
class Section:
    """A node, and the link that feeds it. The link of an infeed has no members and no length."""

    parent: int
    """Position of the section above, or -1."""
    members: tuple[Branch, ...] = ()
    """The parallel elements, with end 0 towards the infeed."""
    length_km: float = 0.0
    switchable: bool = False
    may_loop: bool = False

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
        rank = [
            -1 if e.ends[0] < 0 else 0 if e.mode == CLOSED else 2 - e.may_loop if e.closed_today else 3
            for e in edges
        ]
        ohm = [_impedance(edge.members) if edge.ends[0] >= 0 else 0 for edge in edges]
        links = Graph(np.array([*graph.ends, *routes]), graph.n_nodes)
        today = Forest(links, *(np.r_[values, np.full(len(routes), 2)] for values in (usable, rank, ohm)))
        chords = [
            number
            for number, edge in enumerate(edges)
            if edge.may_loop and edge.closed_today and today.fed[number] < 0 <= today.feeder[edge.ends[0]]
        ]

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
            self.sections.append(self._section(edges[edge], above, parent))
        self.twins = number_of[[edges[edge].ends[1] for edge in chords]]
        """The last sections are those of the chords. Each ends at a node of its own, which is joined to its twin."""
        self.is_real = np.arange(len(self.nodes) + len(chords)) < len(self.nodes)
        self.sections += [
            self._section(edges[c], edges[c].ends[0], number_of[edges[c].ends[0]]) for c in chords
        ]
        self.nodes = np.append(self.nodes, self.nodes[self.twins])
        self.parent = np.array([section.parent for section in self.sections])
        self.section_of = number_of[:-1]

        sections = Graph(np.column_stack([self.parent, np.arange(len(self.nodes))]), len(self.nodes))
        self.forest = Forest(sections, np.ones(len(self.nodes), bool))
        self.vn_kv, self.positions = vn_kv[self.nodes], positions[self.nodes]
        self.node_records = _with_open_lines(grid, today, chords)[self.nodes]
        self.node_records[~self.is_real] = inner_node()
        self.infeeds: list[Infeed] = [grid.infeeds[node].members[0] for node in self.nodes[self.parent < 0]]
        self.busbar = self.forest.nearest(
            np.array([one.table in ("ext_grid", "trafo", "trafo3w") for one in self.sections])
        )
        """Per section, the transformer or infeed that feeds its voltage level."""
        self.path = functools.cache(lambda number: self.forest.path(number)[::-1])
        """Returns the sections from the infeed down to one."""

    def _section(self, edge: Corridor, above: int, parent: int) -> Section:
        members = tuple(m if edge.ends[0] == above else m.reversed() for m in edge.members)
        length_km = self.grid.rows.get(members[0].element, {}).get("length_km", 0.0)
        return Section(
            int(parent), members, length_km, edge.mode != CLOSED, edge.may_loop and edge.closed_today
        )

    def bus(self, number: int) -> int:
        return self.grid.buses_of[self.nodes[number]][0]

    def of_table(self, table: str) -> Iterator[int]:
        return (number for number, section in enumerate(self.sections) if section.table == table)


def _impedance(members: list[Branch]) -> float:
    """As a variant has it, so that the plan starts from the same tree."""
    z = 1 / (-sum(member.y_01 for member in members) * members[0].ratio[0] * members[0].ratio[1])
    return float(np.hypot(z.real, z.imag))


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


def _with_open_lines(grid: Grid, forest: Forest, chords: list[int]) -> np.ndarray:
    """Return the nodes, with the admittance of the open lines that hang on them."""
    nodes = grid.nodes.copy()
    for edge, corridor in enumerate(grid.edges):
        for end, node in (
            enumerate(corridor.ends)
            if forest.fed[edge] < 0 <= corridor.ends[0] and edge not in chords
            else ()
        ):
            stub = sum(member.stub(end) for member in corridor.members)
            nodes["g"][node], nodes["b"][node] = nodes["g"][node] + stub.real, nodes["b"][node] + stub.imag
    return nodes
