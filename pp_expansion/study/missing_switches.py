"""Routes and ties that a plan cannot close, because no line on their loop can be opened in their place."""

from __future__ import annotations

import numpy as np

from pp_expansion.core.errors import listing
from pp_expansion.model.plan import Decision, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import CLOSED, SWITCHABLE
from pp_expansion.model.topology import Forest
from pp_expansion.network.study import Study
from pp_expansion.solve.entry import Limits
from pp_expansion.study.inputs import Inputs
from pp_expansion.study.restrictions import Restriction, can_try, quick_plan

_OFFER_A_SWITCH = "Offer a switch there with create_candidate_switch, or set line.switchable to True."
_RECONFIGURE = "reconfigure=False keeps every existing switch as it is."


def unclosable_edges(problem: Problem) -> np.ndarray:
    """Return the mask of the open edges between nodes that fixed edges join already."""
    edges = problem.edges
    end_groups = problem.graph.groups(edges["mode"] == CLOSED, joined_above=True)[edges["ends"]]
    is_open = edges["is_new"] | ((edges["mode"] == SWITCHABLE) & ~edges["closed_today"])
    return is_open & ~edges["may_loop"] & (end_groups[:, 0] == end_groups[:, 1])


def unclosable_routes_note(study: Study, decision: Decision) -> list[str]:
    """Name the new routes that no plan can close. One that is built, or may be a backup, is of use while open."""
    problem = study.problem
    unclosable = np.flatnonzero(unclosable_edges(problem) & problem.edges["is_new"])
    if not len(unclosable):
        return []
    is_built = problem.variants["present"][problem.variants_built(decision.units)[-1, unclosable]]
    names = listing((study.grid.edges[edge].name for edge in unclosable), 4)
    why = "that would close a new loop, in which no switch may be opened."
    if study.has_outages or is_built.any():
        return [f"In normal operation no plan can close {names}: {why}"]
    return [f"No plan can use {names}: {why}"]


def unclosable_bypasses(problem: Problem, plan: Plan, stage: int) -> dict[int, list[int]]:
    """Return, for each edge of a plan, the unclosable edges on whose loop it lies."""
    forest = Forest(problem.graph, plan.decision.closed[stage])
    bypasses: dict[int, list[int]] = {}
    for unclosable in np.flatnonzero(unclosable_edges(problem)).tolist():
        for edge in forest.loop(unclosable):
            bypasses.setdefault(edge, []).append(unclosable)
    return bypasses


def switches_in_the_way(
    inputs: Inputs, study: Study, plan: Plan, strained: list[int], limits: Limits | None
) -> list[str]:
    """Say where a switch is missing for a route or tie to relieve the `strained` edges of an invalid plan.

    With `limits`, a quick search tries whether that gives a valid plan.
    """
    problem = study.problem
    bypasses = unclosable_bypasses(problem, plan, problem.n_stages - 1)
    unclosable = sorted({other for edge in strained for other in bypasses.get(edge, ())})
    remedy = _OFFER_A_SWITCH if inputs.reconfigure else _RECONFIGURE
    lines = []
    if unclosable:
        names = listing((problem.names["edge"][edge] for edge in unclosable), 3)
        lines.append(f"Closing {names} would make a loop in which no line can be opened. {remedy}")
    if limits is None or not strained or not inputs.reconfigure:
        return lines
    if opened := _lines_to_open(inputs, study, plan, limits):
        lines.append(f"If line {listing(opened)} could be opened, a quick search would find a valid plan.")
        if not unclosable:
            lines.append(remedy)
    return lines


def _lines_to_open(inputs: Inputs, study: Study, plan: Plan, limits: Limits) -> list[int]:
    """Search with every fixed line on a ring made switchable, and return those that a valid plan opens."""
    problem = study.problem
    is_fixed = (problem.edges["mode"] == CLOSED) & problem.blocks.on_ring & ~problem.edges["may_loop"]
    fixed = _lines_of(study, is_fixed)
    if not fixed or not can_try(study):
        return []
    switchable = Restriction("", "", (("line", "switchable", fixed, True),)).lifted(inputs)
    valid_plan = quick_plan(switchable, study, plan, limits)
    if valid_plan is None:
        return []
    opened = _lines_of(switchable.read(), ~np.logical_and.reduce(valid_plan.decision.closed))
    return sorted(set(opened) & set(fixed))


def _lines_of(study: Study, is_chosen: np.ndarray) -> list[int]:
    """Return the existing lines on a mask of the edges."""
    members = (member for edge in np.flatnonzero(is_chosen) for member in study.grid.edges[edge].members)
    return [member.element[1] for member in members if member.element[0] == "line"]
