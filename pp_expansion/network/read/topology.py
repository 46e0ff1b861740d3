"""Which nodes can and must be supplied."""

from __future__ import annotations

import numpy as np

from pp_expansion.core.errors import Faults, listing
from pp_expansion.model.records import OPEN
from pp_expansion.model.topology import Graph
from pp_expansion.network.read.reader import Reader


def required_nodes(reader: Reader, has_power: np.ndarray, faults: Faults) -> np.ndarray:
    """Return (T, N): a node needs supply if it has it today, or if an element there has power in the stage.

    Records a fault for each such node that nothing can reach.
    Corridors that no infeed can ever reach are taken out of the planning.
    """
    grid, horizon = reader.grid, reader.horizon
    edges, n_nodes = grid.edges, len(grid.nodes)
    graph = Graph(np.array([edge.ends for edge in edges]), n_nodes)
    today = graph.supplied(np.array([edge.closed_today for edge in edges], bool))
    today[[device.node for device in reader.devices if device.investment < 0]] = True
    built_by = np.logical_or.accumulate(reader.investments.buildable(), axis=0)
    required = np.zeros((len(horizon.years), n_nodes), bool)
    reported = reachable = np.zeros(n_nodes, bool)
    for stage, year in enumerate(horizon.years):
        required[stage] = today | has_power[reader.cases["stage"] == stage].any(axis=0)
        usable = [
            edge.mode != OPEN
            and bool(edge.members or any(built_by[stage, o.investment] for o in edge.options))
            for edge in edges
        ]
        reachable = graph.supplied(np.array(usable, bool))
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
    return required
