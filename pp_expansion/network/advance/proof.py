"""Checks that an advanced study can still carry out the rest of its plan."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pp_expansion.core.errors import InvalidInput, listing
from pp_expansion.model.records import CLOSED, OPEN
from pp_expansion.network.advance.past import Past
from pp_expansion.network.kinds import station
from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.cases import stage_of
from pp_expansion.network.read.corridors import Booster, Change, Corridor
from pp_expansion.network.study import Study
from pp_expansion.network.write.restore import read_units

_DIFFERS = "so the next plan may differ"
_RULE_TOLERANCE = 1e-6


def obstacles(past: Past, later: Study, investments: pd.DataFrame) -> list[str]:
    """Return what keeps the `later` study from building and switching as the plan does."""
    try:
        units = read_units(later, investments[investments.year >= past.year])
    except InvalidInput as error:
        return [f"The advanced study cannot build all that is left of the plan, {_DIFFERS}. {error}"]
    problem, found = later.problem, []
    excess = problem.rules @ units.ravel() - problem.rule_limits
    broken = np.flatnonzero(excess > _RULE_TOLERANCE * np.maximum(problem.rule_limits, 1))
    if names := [problem.names["rule"][rule] for rule in broken]:
        found.append(f"What is left of the plan breaks {listing(names)} of the advanced study, {_DIFFERS}.")
    if names := _not_switched(past, later, units):
        found.append(
            f"The advanced study cannot switch {listing(names, 4)} as the plan does, {_DIFFERS}. What exists is "
            "held to more than what is new: an infeed stays as it is, a supplied bus keeps its supply, and no loop "
            "is closed again, not even of lines in parallel."
        )
    if names := _switched_for_free(past):
        found.append(
            f"The plan switches {listing(names, 4)} for free. It exists now, so switching_cost applies."
        )
    return found


def _switched_for_free(past: Past) -> list[str]:
    problem = past.study.problem
    return [
        problem.names["edge"][edge]
        for stage, edge, _ in (past.stages.changes() if past.study.horizon.switching_cost else ())
        if stage > past.stage and problem.edges["is_new"][edge] and past.stages.standing(edge, past.stage)
    ]


def _not_switched(past: Past, later: Study, units: np.ndarray) -> list[str]:
    before, problem = past.study.problem, later.problem
    states = before.switch_states(past.decision.units, past.decision.closed)
    states &= before.variants["present"][before.variants_built(past.decision.units)]
    states = states[[stage_of(past.study.horizon, year) for year in problem.years]]
    was = {
        (past.stages.element_of(element) if _is_built(past, element) else element, corridor.winding): edge
        for edge, corridor in enumerate(past.study.grid.edges)
        for element in _elements(corridor)
    }
    origins = np.array(
        [max(was.get((own, one.winding), -1) for own in _elements(one)) for one in later.grid.edges]
    )
    edges, present = problem.edges, problem.variants["present"][problem.variants_built(units)]
    closed = np.where(origins >= 0, states[:, origins], edges["closed_today"]) & present
    wrong = np.zeros(len(edges), bool)
    unsupplied = np.zeros(len(problem.nodes), bool)
    for own, stands, required in zip(closed, present, problem.required, strict=True):
        supplied = problem.graph.supplied(own)
        is_live = supplied[edges["ends"][:, 1]]
        wrong |= np.where(own, edges["mode"] == OPEN, (edges["mode"] == CLOSED) & stands) & is_live
        wrong |= problem.graph.on_loops(own & is_live) & ~edges["may_loop"]
        unsupplied |= required & ~supplied
    missing = np.setdiff1d(np.flatnonzero(states.any(axis=0)), origins)
    return [
        *(before.names["edge"][edge] for edge in missing),
        *(problem.names["edge"][edge] for edge in np.flatnonzero(wrong)),
        *(problem.names["node"][node] for node in np.flatnonzero(unsupplied)),
    ]


def _is_built(past: Past, element: Element) -> bool:
    """A station's cable goes by the index of its station."""
    return (station.TABLE.name if element[0] == station.CABLE else element[0], element[1]) in past.elements


def _elements(corridor: Corridor) -> list[Element]:
    parts = [*corridor.members, *(option.adds for option in corridor.options)]
    return [part.element for part in parts if not isinstance(part, Booster | Change)]
