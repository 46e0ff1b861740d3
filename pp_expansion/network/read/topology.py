"""Which nodes can and must be supplied."""

from __future__ import annotations

import numpy as np

from pp_expansion.core.errors import Faults, listing
from pp_expansion.model.records import OPEN
from pp_expansion.model.topology import Graph
from pp_expansion.network.read.corridors import Change, Corridor
from pp_expansion.network.read.reader import Reader


def required_nodes(reader: Reader, has_power: np.ndarray, faults: Faults) -> np.ndarray:
    """Return (T, N): a node needs supply while today's grid gives it that, or if an element there has power.

    Records a fault for each such node that nothing can reach.
    Corridors that no infeed can ever reach are taken out of the planning.
    """
    grid, horizon = reader.grid, reader.horizon
    edges, n_nodes = grid.edges, len(grid.nodes)
    graph = Graph(np.array([edge.ends for edge in edges]), n_nodes)
    standing = [device for device in reader.devices if device.investment < 0]
    with_device = np.isin(
        np.arange(n_nodes), [device.node for device in standing if device.element[0] != "shunt"]
    )
    built_by = np.logical_or.accumulate(reader.investments.buildable(), axis=0)
    required = np.zeros((len(horizon.years), n_nodes), bool)
    reported = ever = np.zeros(n_nodes, bool)
    for stage, year in enumerate(horizon.years):
        stands = np.array(
            [bool(e.members) and (e.empty_from is None or stage < e.empty_from) for e in edges], bool
        )
        today = graph.supplied(stands & np.array([edge.closed_today for edge in edges], bool))
        today[: grid.n_outer_nodes] &= ~grid.nodes["is_inner"][: grid.n_outer_nodes]
        required[stage] = today | with_device | has_power[reader.cases["stage"] == stage].any(axis=0)
        usable = [
            edge.mode != OPEN and (is_there or _can_be_built(edge, built_by[stage]))
            for edge, is_there in zip(edges, stands.tolist(), strict=True)
        ]
        reachable = graph.supplied(np.array(usable, bool))
        for node in np.flatnonzero(required[stage] & ~reachable & ~reported):
            buses = grid.buses_of[node]
            message = (
                f"bus {listing(buses)} needs supply in {year}, but no line, switch or allowed candidate "
                "links it to an infeed by then. Add a candidate, or mark an open line as switchable."
            )
            if (
                gone := [edge for edge in edges if edge.members and edge.empty_from == stage]
            ) and not reported.any():
                message += (
                    f" The life of {listing((edge.name for edge in gone), 4)} ends by then; offer a renewal."
                )
            faults.add(*reader.demand.elements_at(buses)[0], message)
        reported, ever = reported | (required[stage] & ~reachable), ever | reachable
    if not (fed := required.any(axis=1)).all():
        year = horizon.years[int(np.argmin(fed))]
        faults.add(
            "ext_grid", None, f"none is in service, and no load needs one in {year}. Add one, or start later."
        )
    for edge in edges:
        if not ever[edge.ends[1]]:
            edge.mode = OPEN
    return required


def _can_be_built(corridor: Corridor, is_offered: np.ndarray) -> bool:
    return any(is_offered[own.investment] and not isinstance(own.adds, Change) for own in corridor.options)
