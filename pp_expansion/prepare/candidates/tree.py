"""Today's grid as trees that hang from the infeeds, on which the generator sizes its offer.

A *section* is a node with the branch that feeds it. Throughout the generator, an int named `section` is a position
in `Tree.sections` and in the tree's arrays.

A loop that stays closed is cut at one branch, its *chord*. The chord becomes a section that ends at a dummy node,
which the power flow joins to the chord's true end again. An island with demand is linked to the grid by a *route*:
a section whose line is still missing.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from pp_expansion.model.records import CLOSED, OPEN
from pp_expansion.model.topology import Forest, Graph
from pp_expansion.network.read.branches import Branch
from pp_expansion.network.read.corridors import Corridor, Infeed, series_figures
from pp_expansion.network.read.grid import Grid
from pp_expansion.network.read.nodes import inner_node
from pp_expansion.prepare.candidates.streets import SHORTEST_ROUTE_KM, node_voltages_kv

# The ranks of the edges. Of the edges of a loop, one of the highest rank stays out of the tree.
_INFEED, _ALWAYS_CLOSED, _CLOSED_IN_LOOP, _CLOSED_TODAY, _OPEN_TODAY = range(-1, 4)
_ROUTE_IMPEDANCE = 2
"""Stands in for the impedance of a route to an island, which has no type yet. [pu]"""


@dataclass(frozen=True)
class Section:
    """A node, and the branch that feeds it. The section of an infeed has no members and no length."""

    parent: int
    """The section above, or -1."""
    members: tuple[Branch, ...] = ()
    """The parallel elements, with end 0 towards the infeed."""
    length_km: float = 0.0
    switchable: bool = False
    may_loop: bool = False
    """Whether the branch is closed today, and may be part of a closed loop."""

    @property
    def table(self) -> str:
        """The members' table; "ext_grid" for an infeed, and "route" where a line is still missing."""
        if self.members:
            return self.members[0].element[0]
        return "ext_grid" if self.parent < 0 else "route"


class Tree:
    """The sections of today's grid: first the infeeds, then each section after its parent, and last the chords."""

    def __init__(self, grid: Grid, positions: np.ndarray, has_power: np.ndarray, detour: float) -> None:
        """`positions` in km and the mask `has_power` have a row per node of the grid."""
        self.grid = grid
        edges, n_nodes = grid.edges, len(grid.nodes)
        vn_kv = node_voltages_kv(grid)
        today = _todays_forest(grid, positions, has_power, vn_kv)
        chords = _chords(edges, today)

        depth = today.sum_along(np.ones(n_nodes))
        supplied = today.order[np.argsort(depth[today.order], kind="stable")]
        section_of = np.full(n_nodes + 1, -1)  # the last entry is for node -1, above the infeeds
        section_of[supplied] = np.arange(len(supplied))
        self.section_of = section_of[:-1]
        """Per node of the grid, its section; -1 if it has no supply."""

        self.sections: list[Section] = []
        for node in supplied.tolist():
            edge, above = today.feeder[node], today.above[node]
            parent = int(section_of[above])
            if parent < 0:
                self.sections.append(Section(parent))
            elif edge >= len(edges):
                route_km = math.dist(positions[node], positions[above]) * detour
                self.sections.append(Section(parent, length_km=max(route_km, SHORTEST_ROUTE_KM)))
            else:
                self.sections.append(self._section_along(edges[edge], above))
        self.sections += [self._section_along(edges[chord], edges[chord].ends[0]) for chord in chords]
        n_sections = len(self.sections)

        self.chord_ends = section_of[[edges[chord].ends[1] for chord in chords]]
        """Per chord, the section at whose node it truly ends."""
        self.is_real = np.arange(n_sections) < len(supplied)
        """Per section, False if it is a chord and so ends at a dummy node."""
        self.nodes = np.append(supplied, supplied[self.chord_ends])
        """Per section, its node of the grid. A chord has that of its true end."""
        self.parent = np.array([section.parent for section in self.sections])
        self.length_km = np.array([section.length_km for section in self.sections], float)
        self.vn_kv = vn_kv[self.nodes]
        self.positions = positions[self.nodes]
        """(sections, 3); NaN for a node that is not on the map. [km]"""

        graph = Graph(np.column_stack([self.parent, np.arange(n_sections)]), n_sections)
        self.forest = Forest(graph, np.ones(n_sections, bool))
        """Its node n and its edge n are those of section n."""
        self.distance_km = self.forest.sum_along(self.length_km)
        """Per section, the length of the lines from the infeed to its node."""
        self.node_records = _nodes_with_open_lines(grid, today, chords)[self.nodes]
        """Per section, a NODE record."""
        self.node_records[~self.is_real] = inner_node()
        self.infeeds: list[Infeed] = [grid.infeeds[node].members[0] for node in self.nodes[self.parent < 0]]
        """One for each of the first sections."""
        self.busbar = self.forest.nearest(self.is_in_table("ext_grid", "trafo", "trafo3w"))
        """Per section, the section of the transformer or infeed that feeds its voltage level."""
        self.path = functools.cache(lambda section: self.forest.path(section)[::-1])
        """Returns the sections from the infeed down to a given one."""

    def _section_along(self, edge: Corridor, above: int) -> Section:
        """Return the section of an edge that is fed from the node `above`."""
        is_forward = edge.ends[0] == above
        members = tuple(member if is_forward else member.reversed() for member in edge.members)
        return Section(
            parent=int(self.section_of[above]) if above >= 0 else -1,
            members=members,
            length_km=self.grid.rows.get(members[0].element, {}).get("length_km", 0.0),
            switchable=edge.mode != CLOSED,
            may_loop=edge.may_loop and edge.closed_today,
        )

    def bus(self, section: int) -> int:
        """Return the first bus of a section's node."""
        return self.grid.buses_of[self.nodes[section]][0]

    def is_in_table(self, *tables: str) -> np.ndarray:
        """Return the mask of the sections whose `Section.table` is one of these."""
        return np.array([section.table in tables for section in self.sections])

    def of_table(self, *tables: str) -> list[int]:
        """Return the sections whose `Section.table` is one of these."""
        return np.flatnonzero(self.is_in_table(*tables)).tolist()

    def joined_nodes(self) -> set[frozenset[int]]:
        """Return the pairs of nodes that have a branch between them, open or closed."""
        return {frozenset(corridor.ends) for corridor in self.grid.corridors}


def _todays_forest(grid: Grid, positions: np.ndarray, has_power: np.ndarray, vn_kv: np.ndarray) -> Forest:
    """Return the trees of today's switch states, with each loop opened far from the infeed.

    The forest's edges are the grid's, followed by the routes to islands.
    """
    edges = grid.edges
    graph = Graph(np.array([edge.ends for edge in edges]), len(grid.nodes))
    usable = np.array([edge.mode != OPEN for edge in edges])
    routes = _routes_to_islands(graph, usable, positions, has_power, vn_kv)
    return Forest(
        Graph(np.array([*graph.ends, *routes]), graph.n_nodes),
        np.append(usable, np.ones(len(routes), bool)),
        np.array([_rank(edge) for edge in edges] + [_CLOSED_TODAY] * len(routes)),
        np.array([_impedance(edge) for edge in edges] + [_ROUTE_IMPEDANCE] * len(routes)),
    )


def _rank(edge: Corridor) -> int:
    if edge.ends[0] < 0:
        return _INFEED
    if edge.mode == CLOSED:
        return _ALWAYS_CLOSED
    if not edge.closed_today:
        return _OPEN_TODAY
    return _CLOSED_IN_LOOP if edge.may_loop else _CLOSED_TODAY


def _impedance(edge: Corridor) -> float:
    """Return an edge's |z| as its variant has it, so that the plan starts from the same tree. [pu]"""
    if edge.ends[0] < 0:
        return 0.0
    z, _, _ = series_figures(edge.members)
    return float(np.hypot(z.real, z.imag))


def _chords(edges: list[Corridor], today: Forest) -> list[int]:
    """Return the live edges that the forest leaves out, although they may stay closed."""
    chords = []
    for number, edge in enumerate(edges):
        stays_closed = edge.may_loop and edge.closed_today
        if stays_closed and today.fed[number] < 0 and today.feeder[edge.ends[0]] >= 0:
            chords.append(number)
    return chords


def _routes_to_islands(
    graph: Graph, usable: np.ndarray, positions: np.ndarray, has_power: np.ndarray, vn_kv: np.ndarray
) -> list[tuple[int, int]]:
    """Link each island that has demand to the nearest supplied node of its voltage, nearest island first."""
    island = graph.groups(usable)
    is_supplied = graph.supplied(usable)
    is_waiting = ~is_supplied & np.isin(island, island[has_power])
    is_on_map = np.isfinite(positions[:, 0])
    routes: list[tuple[int, int]] = []
    while True:
        shortest_links = []
        for level_kv in np.unique(vn_kv[is_waiting & is_on_map]):
            on_level = is_on_map & (vn_kv == level_kv)
            sources = np.flatnonzero(is_supplied & on_level)
            targets = np.flatnonzero(is_waiting & on_level)
            if len(sources):
                distance, nearest = KDTree(positions[sources]).query(positions[targets])
                best = distance.argmin()
                shortest_links.append((distance[best], int(sources[nearest[best]]), int(targets[best])))
        if not shortest_links:
            return routes
        _, source, target = min(shortest_links)
        is_reached = island == island[target]
        is_supplied[is_reached] = True
        is_waiting[is_reached] = False
        routes.append((source, target))


def _nodes_with_open_lines(grid: Grid, today: Forest, chords: list[int]) -> np.ndarray:
    """Return the grid's NODE records, with the admittance of the open lines that hang on them."""
    nodes = grid.nodes.copy()
    for number, edge in enumerate(grid.edges):
        is_closed = today.fed[number] >= 0 or number in chords
        if is_closed or edge.ends[0] < 0:
            continue
        for end, node in enumerate(edge.ends):
            admittance = sum(member.stub(end) for member in edge.members)
            nodes["g"][node] += admittance.real
            nodes["b"][node] += admittance.imag
    return nodes
