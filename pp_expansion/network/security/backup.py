"""Which loads have, or can be given, a second way to an infeed, and which switches that takes.

These are questions of topology alone. They are asked of the grid with all that may be built, so no plan can do better.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pp_expansion.core.errors import Faults, InvalidInput, listing
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import OPEN, SWITCHABLE
from pp_expansion.model.security import Security
from pp_expansion.model.topology import BlockTree, Graph
from pp_expansion.network.customers import HOW_TO_MARK, NEEDS_BACKUP, drawing_loads, load_nodes, marked_loads
from pp_expansion.network.security.circuits import Circuits
from pp_expansion.network.study import Study


def emergency_modes(study: Study) -> np.ndarray:
    """Return the mode of each edge after an outage, when the edges held in normal operation may be switched too."""
    return np.array([SWITCHABLE if edge.is_held else edge.mode for edge in study.grid.edges], np.int64)


def check_marks(study: Study, circuits: Circuits, must_be_possible: bool) -> None:
    """Raise InvalidInput if no load is marked for backup or, with `must_be_possible`, a marked one cannot have it."""
    marked = marked_loads(study.net.load) & drawing_loads(study)
    weak = weak_links(study, circuits)
    if not marked.any():
        advice = f"To mark all that can have backup: {HOW_TO_MARK}"
        if weak.size and np.all(weak[-1] != ""):
            advice = f"None can have backup without a way round {listing(dict.fromkeys(weak[-1]))}."
        raise InvalidInput(
            f"load: {NEEDS_BACKUP} is True for no load that is in service and has power, so N-1 would ask for "
            f"nothing. {advice}"
        )
    if not must_be_possible:
        return
    faults = Faults()
    reported = np.zeros(marked.shape[1], bool)
    for stage, year in enumerate(study.problem.years):
        stranded = marked[stage] & (weak[stage] != "") & ~reported
        for link in dict.fromkeys(weak[stage, stranded]):
            loads = listing(study.net.load.index[stranded & (weak[stage] == link)], 20)
            message = (
                f"{NEEDS_BACKUP} is True, but in {year} no switch or allowed candidate gives a way round {link}. "
                f"Offer a tie or a circuit that backs it up, or mark only what can have backup: {HOW_TO_MARK}"
            )
            faults.add("load", loads, message)
        reported |= stranded
    faults.raise_any()


def weak_links(study: Study, circuits: Circuits) -> np.ndarray:
    """Return (stages, loads) the name of the corridor nearest to the infeed that a load can never do without, or "".

    Such a corridor is a bridge in the graph of all edges that can stand and be closed by that stage. An edge that
    can survive any outage goes into the graph twice, so that it is no bridge.
    """
    problem = study.problem
    edges = problem.edges
    nodes = load_nodes(study).tolist()
    can_close = emergency_modes(study) != OPEN
    paths_of_variant = [
        2 if circuits.survives_any_outage(edge, variant) else 1
        for variant, edge in enumerate(problem.edge_of_variant.tolist())
    ]
    weak = []
    for can_be_built in np.logical_or.accumulate(problem.buildable, axis=0):
        missing_parts = problem.variant_shares.astype(bool) @ (1.0 * ~can_be_built)
        can_stand = problem.variants["present"] & (missing_parts == 0)
        paths = np.maximum.reduceat(paths_of_variant * can_stand, edges["first"])
        edge_of = np.repeat(np.arange(len(edges)), paths * can_close)
        blocks = BlockTree(Graph(edges["ends"][edge_of], len(problem.nodes)), np.ones(len(edge_of), bool))
        names = []
        for node in nodes:
            if node >= 0 and blocks.forest.feeder[node] < 0:
                names.append("the missing supply")
            elif bridges := blocks.bridges_above(node):
                names.append(problem.names["edge"][edge_of[bridges[-1]]])
            else:
                names.append("")
        weak.append(names)
    return np.array(weak, object).reshape(problem.n_stages, -1)


def with_isolation_needs(problem: Problem, security: Security) -> Security:
    """Return a Security with its `is_cut_free` and `switch_needed_from`.

    A fault takes out its whole section. If that strands a marked node even with every line built and every switch that
    the first stage offers, the fault must be cut free by hand. A switch is needed if the two sections that it parts
    would strand a marked node when lost together, and no other offer could take its place.
    """
    graph = problem.graph
    n_stages = problem.n_stages
    offered = problem.buildable[0]
    usable = security.modes != OPEN

    def first_stranded(lost: np.ndarray) -> int:
        """Return the first stage in which the loss of these nodes leaves a marked one out of reach, or n_stages."""
        is_stranded = (security.marked & ~graph.supplied(usable & ~graph.edges_at(lost))).any(axis=1)
        return int(np.append(is_stranded, True).argmax())

    sections = security.sections(graph, offered)
    can_fail = security.can_fail(problem.edges)
    failing_sections = np.intersect1d(sections.edges[can_fail], sections.nodes).tolist()
    stranding = [
        section for section in failing_sections if first_stranded(sections.nodes == section) < n_stages
    ]
    is_cut_free = np.isin(sections.edges, stranding)

    needed_from = np.full(len(offered), n_stages)
    gear = security.gear[offered[security.gear["investment"]]]
    for investment, edge, end, _ in gear.tolist():
        has_alternative = np.count_nonzero((gear["edge"] == edge) & (gear["end"] == end)) > 1
        parted = [sections.edges[edge], sections.nodes[graph.ends[edge, end]]]
        matters = np.any(np.isin(sections.edges, parted) & can_fail & ~is_cut_free)
        has_no_switch = security.ends["hours"][edge, end] == np.inf
        if matters and has_no_switch and not has_alternative:
            needed_from[investment] = first_stranded(np.isin(sections.nodes, parted))
    return replace(security, is_cut_free=is_cut_free & can_fail, switch_needed_from=needed_from)
