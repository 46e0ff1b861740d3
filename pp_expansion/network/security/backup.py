"""Which loads have, or can be given, a second way to an infeed, and which switches that takes."""

from __future__ import annotations

import numpy as np

from pp_expansion.core.errors import Faults, InvalidInput, listing
from pp_expansion.model.blocks import BlockTree
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import OPEN, SWITCHABLE
from pp_expansion.model.security import Security
from pp_expansion.model.topology import Graph
from pp_expansion.network.customers import HOW_TO_MARK, MARK, drawing_loads, load_nodes, marked_loads
from pp_expansion.network.security.circuits import Circuits
from pp_expansion.network.study import Study


def emergency_modes(study: Study) -> np.ndarray:
    return np.array([SWITCHABLE if edge.is_held else edge.mode for edge in study.grid.edges], np.int64)


def check_marks(study: Study, circuits: Circuits, must_be_possible: bool) -> None:
    """Raise InvalidInput if no load is marked or, where that is asked, a marked one cannot have backup."""
    marked = marked_loads(study.net.load) & drawing_loads(study)
    weak, faults, reported = weak_links(study, circuits), Faults(), np.zeros(marked.shape[1], bool)
    if not marked.any():
        advice = f"To mark all that can have backup: {HOW_TO_MARK}"
        if weak.size and np.all(weak[-1] != ""):
            advice = f"None can have backup without a way round {listing(dict.fromkeys(weak[-1]))}."
        raise InvalidInput(
            f"load: {MARK} is True for no load that is in service and has power, so N-1 would ask for "
            f"nothing. {advice}"
        )
    for stage, year in enumerate(study.problem.years if must_be_possible else ()):
        stranded = marked[stage] & (weak[stage] != "") & ~reported
        for link in dict.fromkeys(weak[stage, stranded]):
            loads = listing(study.net.load.index[stranded & (weak[stage] == link)], 20)
            message = (
                f"{MARK} is True, but in {year} no switch or allowed candidate gives a way round {link}. "
                f"Offer a tie or a circuit that backs it up, or mark only what can have backup: {HOW_TO_MARK}"
            )
            faults.add("load", loads, message)
        reported |= stranded
    faults.raise_any()


def weak_links(study: Study, circuits: Circuits) -> np.ndarray:
    """Return (T, loads): the name of the first corridor that the load can never do without, or ""."""
    problem, weak = study.problem, []
    edges, nodes = problem.edges, load_nodes(study).tolist()
    counts = [
        1 + circuits.is_own_backup(edge, variant)
        for variant, edge in enumerate(problem.edge_of_variant.tolist())
    ]
    for reached in np.logical_or.accumulate(problem.buildable, axis=0):
        can_stand = problem.variants["present"] & (problem.variant_parts.astype(bool) @ (1.0 * ~reached) == 0)
        ways = np.maximum.reduceat(counts * can_stand, edges["first"])
        edge_of = np.repeat(np.arange(len(edges)), ways * (emergency_modes(study) != OPEN))
        blocks = BlockTree(Graph(edges["ends"][edge_of], len(problem.nodes)), np.ones(len(edge_of), bool))
        names, is_fed = [problem.names["edge"][edge] for edge in edge_of] + [""], blocks.forest.feeder >= 0
        first = [names[(blocks.bridges_above(node) or [-1])[-1]] for node in nodes]
        weak.append(np.where(np.append(is_fed, True)[nodes], first, "the missing supply").tolist())
    return np.array(weak, object).reshape(problem.n_stages, -1)


def isolation_needs(problem: Problem, security: Security) -> dict[str, np.ndarray]:
    """Return a Security's is_cut_free and switch_needed_from, by what stays in reach with every line built."""
    graph, n_stages = problem.graph, problem.n_stages
    offered, usable = problem.buildable[0], security.modes != OPEN

    def first_stranded(lost: np.ndarray) -> int:
        """Return the first stage in which the loss of these nodes leaves a marked one out of reach."""
        is_stranded = (security.marked & ~graph.supplied(usable & ~graph.edges_at(lost))).any(axis=1)
        return int(np.append(is_stranded, True).argmax())

    sections = security.sections(graph, offered)
    can_fail = security.can_fail(problem.edges)
    labels = np.intersect1d(sections.edges[can_fail], sections.nodes).tolist()
    is_cut_free = np.isin(
        sections.edges, [own for own in labels if first_stranded(sections.nodes == own) < n_stages]
    )
    needed_from, gear = np.full(len(offered), n_stages), security.gear[offered[security.gear["investment"]]]
    for investment, edge, end, _ in gear.tolist():
        has_rival = np.count_nonzero((gear["edge"] == edge) & (gear["end"] == end)) > 1
        joined = [sections.edges[edge], sections.nodes[graph.ends[edge, end]]]
        matters = np.any(np.isin(sections.edges, joined) & can_fail & ~is_cut_free)
        if matters and not has_rival and security.ends["hours"][edge, end] == np.inf:
            needed_from[investment] = first_stranded(np.isin(sections.nodes, joined))
    return {"is_cut_free": is_cut_free & can_fail, "switch_needed_from": needed_from}
