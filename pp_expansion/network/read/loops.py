"""Which corridors may be part of a closed loop."""

from __future__ import annotations

import numpy as np

from pp_expansion.core.errors import Faults
from pp_expansion.core.rules import Rules
from pp_expansion.model.records import CLOSED, OPEN, SWITCHABLE
from pp_expansion.model.topology import Graph
from pp_expansion.network.read.grid import Grid

MAX_UNKNOWNS = 4000
"""Two for each closed loop, and one for each held voltage. Their matrix is dense."""


def mark_loops(grid: Grid, rules: Rules, faults: Faults) -> None:
    """Mark the loops that no switch opens today, those of transformers in parallel, and those that the rules allow."""
    edges = grid.edges
    graph, mode = (
        Graph(np.array([edge.ends for edge in edges]), len(grid.nodes)),
        np.array([e.mode for e in edges]),
    )
    today = np.array([edge.closed_today for edge in edges], bool) & (mode != OPEN)
    kept = today if rules.meshed else (mode == CLOSED) | (today & [edge.switch >= 0 for edge in edges])
    may_loop = graph.on_loops(kept | _in_parallel(grid, graph, mode, today, kept))
    for edge in np.flatnonzero(may_loop):
        edges[edge].may_loop = True
    loops, held = np.count_nonzero(graph.chords(may_loop, mode)), np.count_nonzero(grid.nodes["v_held"])
    if 2 * loops + held > MAX_UNKNOWNS:
        message = (
            f"{loops:,} closed loops and {held:,} held voltages are too many; twice the first and the second may add "
            f"up to {MAX_UNKNOWNS:,}. Split the net."
        )
        faults.add("line", None, message)


def _in_parallel(
    grid: Grid, graph: Graph, mode: np.ndarray, today: np.ndarray, kept: np.ndarray
) -> np.ndarray:
    """Return the loops on which a coupler, or a transformer's own switch, puts transformers side by side.

    Such a loop has no line on the voltage level of that switch, or below it.
    """
    edges, found = grid.edges, np.zeros(len(mode), bool)
    tables = np.array([edge.elements[0][0] for edge in edges])
    is_trafo, is_infeed = np.char.find(tables, "trafo") >= 0, graph.ends[:, 0] < 0
    is_station = (is_trafo | (tables == "switch")) & (mode != OPEN)
    existing = {frozenset(edges[at].ends) for at in np.flatnonzero(tables == "trafo")}
    is_beside = np.array([not edge.members and frozenset(edge.ends) in existing for edge in edges], bool)
    is_decided = is_station & (mode == SWITCHABLE) & (np.isin(tables, ("trafo", "switch")) | is_beside)
    if not is_decided.any():
        return found
    level = np.array([grid.vn_kv[buses[0]] for buses in grid.buses_of])[graph.ends].min(axis=1)
    stays = kept | (today & ~graph.on_loops(today))
    for kv in np.unique(level[is_decided]):
        for group in graph.loop_groups(is_station | (stays & (is_infeed | (level > kv)))):
            if (is_decided & (level == kv))[group].any() and (
                is_trafo[group].any() or not is_infeed[group].any()
            ):
                found[group] = True
    return found
