"""Which nodes can and must be supplied, and whether the grid can be made radial."""

from __future__ import annotations

import networkx as nx
import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from pp_expansion.core.errors import Faults, listing
from pp_expansion.model.problem import CLOSED, OPEN
from pp_expansion.network.read.corridors import Corridor
from pp_expansion.network.read.reader import Reader


def supplied_by(corridors: list[Corridor], n_nodes: int) -> np.ndarray:
    """Return which nodes these corridors link to an infeed."""
    ends = np.array([corridor.ends for corridor in corridors], int).reshape(-1, 2) + 1
    graph = scipy.sparse.coo_array((np.ones(len(ends)), ends.T), shape=(n_nodes + 1, n_nodes + 1))
    labels = connected_components(graph, directed=False)[1]
    return labels[1:] == labels[0]


def required_nodes(reader: Reader, has_power: np.ndarray, faults: Faults) -> np.ndarray:
    """Return (T, N): a node needs supply if it has it today, or if an element there has power in the stage.

    Records a fault for each such node that nothing can reach, and for each loop that cannot be opened.
    Corridors that no infeed can ever reach are taken out of the planning.
    """
    grid, horizon = reader.grid, reader.horizon
    edges, n_nodes = grid.edges, len(grid.nodes)
    today = supplied_by([edge for edge in edges if edge.closed_today], n_nodes)
    today[[device.node for device in reader.devices if device.investment < 0]] = True
    built_by = np.logical_or.accumulate(reader.investments.buildable(), axis=0)
    required = np.zeros((len(horizon.years), n_nodes), bool)
    reported = reachable = np.zeros(n_nodes, bool)
    for stage, year in enumerate(horizon.years):
        required[stage] = today | has_power[reader.cases["stage"] == stage].any(axis=0)
        usable = [
            edge
            for edge in edges
            if edge.mode != OPEN
            and (edge.members or any(built_by[stage, o.investment] for o in edge.options))
        ]
        reachable = supplied_by(usable, n_nodes)
        for node in np.flatnonzero(required[stage] & ~reachable & ~reported):
            buses = grid.buses_of[node]
            message = (
                f"bus {listing(buses)} needs supply in {year}, but no line, switch or allowed candidate "
                "links it to an infeed by then. Add a candidate, or mark an open line as switchable."
            )
            faults.add(*reader.demand.elements_at(buses)[0], message)
        reported = reported | (required[stage] & ~reachable)
    if not (fed := required.any(axis=1)).all():
        year = horizon.years[int(np.argmin(fed))]
        faults.add(
            "ext_grid", None, f"none is in service, and no load needs one in {year}. Add one, or start later."
        )
    for edge in edges:
        if not reachable[edge.ends[1]]:
            edge.mode = OPEN
    _check_loops(reader, faults)
    return required


def _check_loops(reader: Reader, faults: Faults) -> None:
    forest, joined = nx.Graph(), nx.utils.UnionFind()
    for edge in reader.grid.edges:
        if edge.mode != CLOSED:
            continue
        one, other = edge.ends
        if joined[one] != joined[other]:
            joined.union(one, other)
            forest.add_edge(one, other, name=edge.name)
            continue
        path = nx.shortest_path(forest, one, other)
        names = listing((forest.edges[pair]["name"] for pair in nx.utils.pairwise(path)), 12)
        message = (
            f"closes a loop with {names}, and no switch in it may be opened. Plans are radial: open the "
            "loop, or set line.switchable on one of its lines and plan with reconfigure=True."
        )
        faults.add(*edge.elements[0], message)
