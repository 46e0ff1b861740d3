"""Checks that an advanced study can still carry out the rest of its plan.

What a plan has built is existing grid to the later study, and is held to other rules than a candidate. So the rest of
the plan is tried on that study, and each thing that it cannot do becomes a warning for the user.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from pp_expansion.core.errors import InvalidInput, listing
from pp_expansion.model.records import CLOSED, OPEN
from pp_expansion.network.advance.past import Past
from pp_expansion.network.kinds import station
from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.corridors import Booster, Change, Corridor
from pp_expansion.network.study import Study
from pp_expansion.network.write.tables import read_units

_DIFFERS = "so the next plan may differ"
_RULE_TOLERANCE = 1e-6
"""How far a rule may be passed, as a share of its limit or of 1, whichever is more."""


def obstacles(past: Past, later: Study, investments: pd.DataFrame) -> list[str]:
    """Return what keeps the `later` study from building and switching as the plan does."""
    try:
        units = read_units(later, investments[investments.year >= past.year])
    except InvalidInput as error:
        return [f"The advanced study cannot build all that is left of the plan, {_DIFFERS}. {error}"]
    problem = later.problem
    warnings = []
    excess = problem.rules @ units.ravel() - problem.rule_limits
    broken = np.flatnonzero(excess > _RULE_TOLERANCE * np.maximum(problem.rule_limits, 1))
    if names := [problem.names["rule"][rule] for rule in broken]:
        warnings.append(
            f"What is left of the plan breaks {listing(names)} of the advanced study, {_DIFFERS}."
        )
    if names := _not_switchable(past, later, units):
        warnings.append(
            f"The advanced study cannot switch {listing(names, 4)} as the plan does, {_DIFFERS}. What exists is "
            "held to more than what is new: an infeed stays as it is, a supplied bus keeps its supply, and no loop "
            "is closed again, not even of lines in parallel."
        )
    if names := _switched_for_free(past):
        warnings.append(
            f"The plan switches {listing(names, 4)} for free. It exists now, so switching_cost applies."
        )
    return warnings


def _switched_for_free(past: Past) -> list[str]:
    """Return the names of the new edges that stand by now and that the plan switches later, if switching costs."""
    if not past.study.horizon.switching_cost:
        return []
    problem = past.study.problem
    return [
        problem.names["edge"][edge]
        for stage, edge, _ in past.stages.changes()
        if stage > past.stage and problem.edges["is_new"][edge] and past.stages.standing(edge, past.stage)
    ]


def _not_switchable(past: Past, later: Study, units: np.ndarray) -> list[str]:
    """Return the names of the edges and nodes at which the later study does not allow the plan's switch states."""
    first, problem = past.study.problem, later.problem
    planned = first.switch_states(past.decision.units, past.decision.closed)
    planned &= first.variants["present"][first.variants_built(past.decision.units)]
    planned = planned[[past.study.stage_of(year) for year in problem.years]]
    origins = _edges_in_first_study(past, later)
    edges = problem.edges
    present = problem.variants["present"][problem.variants_built(units)]
    closed = np.where(origins >= 0, planned[:, origins], edges["closed_today"]) & present

    forbidden = np.zeros(len(edges), bool)
    unsupplied = np.zeros(len(problem.nodes), bool)
    for is_closed, stands, required in zip(closed, present, problem.required, strict=True):
        supplied = problem.graph.supplied(is_closed)
        is_live = supplied[edges["ends"][:, 1]]
        is_against_mode = np.where(is_closed, edges["mode"] == OPEN, (edges["mode"] == CLOSED) & stands)
        forbidden |= is_against_mode & is_live
        forbidden |= problem.graph.on_loops(is_closed & is_live) & ~edges["may_loop"]
        unsupplied |= required & ~supplied
    missing = np.setdiff1d(np.flatnonzero(planned.any(axis=0)), origins)
    return [
        *(first.names["edge"][edge] for edge in missing),
        *(problem.names["edge"][edge] for edge in np.flatnonzero(forbidden)),
        *(problem.names["node"][node] for node in np.flatnonzero(unsupplied)),
    ]


def _edges_in_first_study(past: Past, later: Study) -> np.ndarray:
    """Return for each edge of the later study the edge of the first that has one of its elements, or -1."""
    edge_of = {}
    for edge, corridor in enumerate(past.study.grid.edges):
        for modelled in _elements(corridor):
            element = past.stages.element_of(modelled) if _is_built(past, modelled) else modelled
            edge_of[element, corridor.winding] = edge
    origins = []
    for corridor in later.grid.edges:
        origins.append(max(edge_of.get((element, corridor.winding), -1) for element in _elements(corridor)))
    return np.array(origins)


def _is_built(past: Past, element: Element) -> bool:
    table, index = element
    if table == station.CABLE:  # which has the index of its station
        table = station.TABLE.name
    return (table, index) in past.elements


def _elements(corridor: Corridor) -> list[Element]:
    """Return the existing elements of a corridor, and its candidates."""
    parts = [*corridor.members, *(option.adds for option in corridor.options)]
    return [part.element for part in parts if not isinstance(part, Booster | Change)]
