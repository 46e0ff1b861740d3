"""Routes and ties that a plan cannot close, because no line on their loop can be opened in their place."""

from __future__ import annotations

import numpy as np

from pp_expansion.core.errors import listing
from pp_expansion.model.plan import Decision, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import CLOSED, SWITCHABLE
from pp_expansion.model.topology import Forest
from pp_expansion.network.read.outage_prices import has_outages
from pp_expansion.network.study import Study
from pp_expansion.solve.entry import Limits
from pp_expansion.study.freedoms import Freedom, can_try, quick_plan
from pp_expansion.study.inputs import Inputs

_OFFER_A_SWITCH = "Offer a switch there with create_candidate_switch, or set line.switchable to True."
_RECONFIGURE = "reconfigure=False keeps every existing switch as it is."


def barred_edges(problem: Problem) -> np.ndarray:
    """Return the mask of the open edges between nodes that fixed edges join already."""
    edges = problem.edges
    fused = problem.graph.groups(edges["mode"] == CLOSED, joined_above=True)[edges["ends"]]
    is_open = edges["is_new"] | ((edges["mode"] == SWITCHABLE) & ~edges["closed_today"])
    return is_open & ~edges["may_loop"] & (fused[:, 0] == fused[:, 1])


def barred_note(study: Study, decision: Decision) -> list[str]:
    """Name the new routes among them. One that is built, or may be a backup, is of use while it stands open."""
    problem = study.problem
    barred = np.flatnonzero(barred_edges(problem) & problem.edges["is_new"])
    if not len(barred):
        return []
    is_built = problem.variants["present"][problem.variants_built(decision.units)[-1, barred]]
    names = listing((study.grid.edges[edge].name for edge in barred), 4)
    why = "that would close a new loop, in which no switch may be opened."
    if has_outages(study.net, study.horizon) or is_built.any():
        return [f"In normal operation no plan can close {names}: {why}"]
    return [f"No plan can use {names}: {why}"]


def barred_reliefs(problem: Problem, plan: Plan, stage: int) -> dict[int, list[int]]:
    """Return, for each edge of a plan, the barred edges on whose loop it lies."""
    forest, found = Forest(problem.graph, plan.decision.closed[stage]), dict[int, list[int]]()
    for barred in np.flatnonzero(barred_edges(problem)).tolist():
        for edge in forest.loop(barred):
            found.setdefault(edge, []).append(barred)
    return found


def switches_in_the_way(
    inputs: Inputs, study: Study, plan: Plan, strained: list[int], limits: Limits | None
) -> list[str]:
    """Say where a switch is missing for a route or tie to relieve the `strained` edges of an invalid plan.

    With `limits`, a quick search tries whether that gives a valid plan.
    """
    problem, stage = study.problem, study.problem.n_stages - 1
    reliefs = barred_reliefs(problem, plan, stage)
    barred = sorted({other for edge in strained for other in reliefs.get(edge, ())})
    remedy = _OFFER_A_SWITCH if inputs.reconfigure else _RECONFIGURE
    lines = []
    if barred:
        names = listing((problem.names["edge"][edge] for edge in barred), 3)
        lines.append(f"Closing {names} would make a loop in which no line can be opened. {remedy}")
    if limits and strained and inputs.reconfigure and (opened := _lines_to_open(inputs, study, plan, limits)):
        lines.append(f"If line {listing(opened)} could be opened, a quick search would find a valid plan.")
        lines += [] if barred else [remedy]
    return lines


def _lines_to_open(inputs: Inputs, study: Study, plan: Plan, limits: Limits) -> list[int]:
    """Search with every fixed line on a ring made switchable, and return those that a valid plan opens."""
    problem = study.problem
    is_fixed = (problem.edges["mode"] == CLOSED) & problem.blocks.on_ring & ~problem.edges["may_loop"]
    fixed = [index for edge in np.flatnonzero(is_fixed).tolist() for index in _lines_of(study, edge)]
    if not fixed or not can_try(study):
        return []
    freed = Freedom("", "", (("line", "switchable", fixed, True),)).granted(inputs)
    if (found := quick_plan(freed, study, plan, limits)) is None:
        return []
    other = freed.read()
    is_opened = ~found.decision.closed.all(axis=0)
    return sorted(
        {index for edge in np.flatnonzero(is_opened).tolist() for index in _lines_of(other, edge)} & {*fixed}
    )


def _lines_of(study: Study, edge: int) -> list[int]:
    return [member.element[1] for member in study.grid.edges[edge].members if member.element[0] == "line"]
