"""What the grid's connections demand and allow: which nodes must be supplied, and where loops may be closed."""

from __future__ import annotations

import numpy as np

from pp_expansion.core.errors import Faults, listing
from pp_expansion.core.rules import Rules
from pp_expansion.model.records import CLOSED, OPEN, SWITCHABLE
from pp_expansion.model.topology import Graph
from pp_expansion.network.read.corridors import Change, Corridor
from pp_expansion.network.read.grid import Grid
from pp_expansion.network.read.reader import Reader

MAX_UNKNOWNS = 4000
"""The most unknowns of a meshed power flow, whose matrix is dense: two for each loop, one for each held voltage."""


def _graph_of(grid: Grid) -> Graph:
    return Graph(np.array([edge.ends for edge in grid.edges]), len(grid.nodes))


def required_nodes(reader: Reader, has_power: np.ndarray, faults: Faults) -> np.ndarray:
    """Return the (stages, nodes) mask of the nodes that must be supplied.

    A node needs supply while what is left of today's grid gives it that, or if an element there has power, as the
    (cases, nodes) mask `has_power` says. A fault is recorded for each such node that nothing can reach.
    Corridors that no infeed can ever reach are set to OPEN, which takes them out of the planning.
    """
    grid, horizon = reader.grid, reader.horizon
    edges = grid.edges
    n_nodes = len(grid.nodes)
    graph = _graph_of(grid)
    closed_today = np.array([edge.closed_today for edge in edges], bool)
    existing_devices = [device for device in reader.devices if device.investment < 0]
    device_nodes = [device.node for device in existing_devices if device.element[0] != "shunt"]
    has_device = np.isin(np.arange(n_nodes), device_nodes)
    buildable_by = np.logical_or.accumulate(reader.investments.buildable(), axis=0)

    required = np.zeros((len(horizon.years), n_nodes), bool)
    reported = np.zeros(n_nodes, bool)
    ever_reachable = np.zeros(n_nodes, bool)
    for stage in range(len(horizon.years)):
        still_stands = np.array([_still_stands(edge, stage) for edge in edges], bool)
        supplied_today = graph.supplied(still_stands & closed_today)
        supplied_today[: grid.n_outer_nodes] &= ~grid.nodes["is_inner"][: grid.n_outer_nodes]
        required[stage] = supplied_today | has_device | has_power[reader.cases["stage"] == stage].any(axis=0)

        usable = [
            edge.mode != OPEN and (stands or _can_be_built(edge, buildable_by[stage]))
            for edge, stands in zip(edges, still_stands.tolist(), strict=True)
        ]
        reachable = graph.supplied(np.array(usable, bool))
        cut_off = required[stage] & ~reachable
        for node in np.flatnonzero(cut_off & ~reported):
            _report_cut_off(reader, grid.buses_of[node], stage, faults, suggest_renewal=not reported.any())
        reported |= cut_off
        ever_reachable |= reachable

    needs_supply = required.any(axis=1)
    if not needs_supply.all():
        year = horizon.years[int(np.argmin(needs_supply))]
        message = f"none is in service, and no load needs one in {year}. Add one, or start later."
        faults.add("ext_grid", None, message)
    for edge in edges:
        if not ever_reachable[edge.ends[1]]:
            edge.mode = OPEN
    return required


def _still_stands(corridor: Corridor, stage: int) -> bool:
    """Whether some of today's elements of the corridor have not reached their end of life by this stage."""
    return bool(corridor.members) and (corridor.empty_from is None or stage < corridor.empty_from)


def _can_be_built(corridor: Corridor, is_buildable: np.ndarray) -> bool:
    """Whether one of the masked investments puts something into the corridor."""
    return any(
        is_buildable[option.investment] and not isinstance(option.adds, Change) for option in corridor.options
    )


def _report_cut_off(
    reader: Reader, buses: list[int], stage: int, faults: Faults, suggest_renewal: bool
) -> None:
    """Record, on the first element at these buses, that nothing can supply them in a stage."""
    message = (
        f"bus {listing(buses)} needs supply in {reader.horizon.years[stage]}, but no line, switch or allowed candidate "
        "links it to an infeed by then. Add a candidate, or mark an open line as switchable."
    )
    retired = [edge.name for edge in reader.grid.edges if edge.members and edge.empty_from == stage]
    if retired and suggest_renewal:
        message += f" The life of {listing(retired, 4)} ends by then; offer a renewal."
    faults.add(*reader.demand.elements_at(buses)[0], message)


def mark_loops(grid: Grid, rules: Rules, faults: Faults) -> None:
    """Set `may_loop` on the corridors that may be part of a closed loop.

    These are the loops that no switch opens today, those of transformers in parallel, and, with the rule `meshed`,
    all that are closed today.
    """
    edges = grid.edges
    graph = _graph_of(grid)
    mode = np.array([edge.mode for edge in edges])
    closed_today = np.array([edge.closed_today for edge in edges], bool) & (mode != OPEN)
    if rules.meshed:
        may_stay_closed = closed_today
    else:
        awaits_switch = [edge.switch >= 0 for edge in edges]
        may_stay_closed = (mode == CLOSED) | (closed_today & awaits_switch)
    in_parallel = _parallel_transformer_loops(grid, graph, mode, closed_today, may_stay_closed)
    may_loop = graph.on_loops(may_stay_closed | in_parallel)
    for edge in np.flatnonzero(may_loop):
        edges[edge].may_loop = True

    n_loops = np.count_nonzero(graph.chords(may_loop, mode))
    n_held = np.count_nonzero(grid.nodes["v_held"])
    if 2 * n_loops + n_held > MAX_UNKNOWNS:
        message = (
            f"{n_loops:,} closed loops and {n_held:,} held voltages are too many; twice the first and the second may "
            f"add up to {MAX_UNKNOWNS:,}. Split the net."
        )
        faults.add("line", None, message)


def _parallel_transformer_loops(
    grid: Grid, graph: Graph, mode: np.ndarray, closed_today: np.ndarray, may_stay_closed: np.ndarray
) -> np.ndarray:
    """Return the mask of the edges on loops by which a coupler, or a transformer's switch, parallels transformers.

    Such a loop has no line on the voltage level of that switch, or below it.
    """
    edges = grid.edges
    on_loop = np.zeros(len(edges), bool)
    tables = np.array([edge.elements[0][0] for edge in edges])
    is_trafo = np.char.find(tables, "trafo") >= 0  # of two or three windings, existing or offered
    is_infeed = graph.ends[:, 0] < 0
    in_station = (is_trafo | (tables == "switch")) & (mode != OPEN)
    trafo_ends = {frozenset(edges[edge].ends) for edge in np.flatnonzero(tables == "trafo")}
    is_offered_beside = np.array(
        [not edge.members and frozenset(edge.ends) in trafo_ends for edge in edges], bool
    )
    can_parallel = (
        in_station & (mode == SWITCHABLE) & (np.isin(tables, ("trafo", "switch")) | is_offered_beside)
    )
    if not can_parallel.any():
        return on_loop

    node_kv = np.array([grid.vn_kv[buses[0]] for buses in grid.buses_of])
    edge_kv = node_kv[graph.ends].min(axis=1)
    stays_closed = may_stay_closed | (closed_today & ~graph.on_loops(closed_today))
    for level_kv in np.unique(edge_kv[can_parallel]):
        grid_above = stays_closed & (is_infeed | (edge_kv > level_kv))
        parallels_here = can_parallel & (edge_kv == level_kv)
        for group in graph.loop_groups(in_station | grid_above):
            joins_only_infeeds = is_infeed[group].any() and not is_trafo[group].any()
            if parallels_here[group].any() and not joins_only_infeeds:
                on_loop[group] = True
    return on_loop
