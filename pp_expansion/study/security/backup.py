"""Which loads have, or can be given, a second way to an infeed."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults, InvalidInput, listing
from pp_expansion.core.horizon import Horizon
from pp_expansion.model.blocks import BlockTree
from pp_expansion.model.records import OPEN
from pp_expansion.model.topology import Graph
from pp_expansion.network.kinds import KINDS
from pp_expansion.network.study import Study
from pp_expansion.study.inputs import private_inputs
from pp_expansion.study.security.options import HOW_TO_MARK, MARK, drawing_loads, load_nodes, marked_loads
from pp_expansion.study.security.outages import Circuits


def can_be_backed_up(
    net: pandapowerNet, horizon: Horizon, *, candidates: Iterable[str] | None = None
) -> pd.Series:
    """Find the loads that no single outage need cut off, given the switches and the candidates.

    Only connections count here. Whether they are strong enough is for `plan` to find.

    Parameters
    ----------
    net, horizon, candidates
        As for `plan`. The net is not changed.

    Returns
    -------
    pandas.Series
        True or False for each row of ``net.load``, ready to be set as its column ``needs_backup``.
    """
    inputs = private_inputs(net, horizon, candidates)
    for table in (table for kind in KINDS for table in kind.forecasts):
        inputs.net.pop(table.name, None)  # demand that is yet to be placed has no bearing on the connections
    study = inputs.read()
    weak, drawing = _weak_links(study), drawing_loads(study)
    possible = drawing.any(axis=0) & ~(drawing & (weak != "")).any(axis=0)
    return pd.Series(possible, net.load.index, name=MARK)


def marked_nodes(study: Study) -> np.ndarray:
    """Return (T, N): where a load needs backup. Raises InvalidInput if none does, or one cannot have it."""
    marked = marked_loads(study.net.load) & drawing_loads(study)
    weak, faults, reported = _weak_links(study), Faults(), np.zeros(marked.shape[1], bool)
    if not marked.any():
        advice = f"To mark all that can have backup: {HOW_TO_MARK}"
        if weak.size and np.all(weak[-1] != ""):
            advice = f"None can have backup without a way round {listing(dict.fromkeys(weak[-1]))}."
        raise InvalidInput(
            f"load: {MARK} is True for no load that is in service and has power, so N-1 would ask for "
            f"nothing. {advice}"
        )
    for stage, year in enumerate(study.problem.years):
        stranded = marked[stage] & (weak[stage] != "") & ~reported
        for link in dict.fromkeys(weak[stage, stranded]):
            loads = listing(study.net.load.index[stranded & (weak[stage] == link)], 20)
            message = (
                f"{MARK} is True, but in {year} no switch or allowed candidate gives a way round {link}. "
                f"Offer a tie or a parallel circuit, or mark only what can have backup: {HOW_TO_MARK}"
            )
            faults.add("load", loads, message)
        reported |= stranded
    faults.raise_any()
    nodes, (stages, loads_at) = np.zeros(study.problem.required.shape, bool), np.nonzero(marked)
    nodes[stages, load_nodes(study)[loads_at]] = True
    return nodes


def _weak_links(study: Study) -> np.ndarray:
    """Return (T, loads): the name of the first corridor that the load can never do without, or ""."""
    problem, circuits, weak = study.problem, Circuits(study), []
    edges, nodes = problem.edges, load_nodes(study).tolist()
    for reached in np.logical_or.accumulate(problem.buildable, axis=0):
        ways = np.zeros(len(edges), int)
        for edge in np.flatnonzero(edges["mode"] != OPEN).tolist():
            options = problem.options_of(edge)
            barred = int(~reached[options] @ (1 << np.arange(len(options))))
            counts = [
                circuits.in_variant(edge, variant) or 2  # infeeds and busbar switches do not fail
                for variant in range(edges["first"][edge], edges["stop"][edge])
                if problem.variants["present"][variant] and not problem.variants["built"][variant] & barred
            ]
            ways[edge] = min(max(counts, default=0), 2)
        edge_of = np.repeat(np.arange(len(edges)), ways)
        blocks = BlockTree(Graph(edges["ends"][edge_of], len(problem.nodes)), np.ones(len(edge_of), bool))
        names, is_fed = [problem.names["edge"][edge] for edge in edge_of] + [""], blocks.forest.feeder >= 0
        first = [names[(blocks.bridges_above(node) or [-1])[-1]] for node in nodes]
        weak.append(np.where(np.append(is_fed, True)[nodes], first, "the missing supply").tolist())
    return np.array(weak, object).reshape(problem.n_stages, -1)
