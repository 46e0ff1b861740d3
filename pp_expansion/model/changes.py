"""A Decision with less built: the changes that thinning tries, and that the reasons of a plan are about."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_expansion.model.plan import Decision
from pp_expansion.model.problem import Problem
from pp_expansion.model.topology import Forest


class Cutback(NamedTuple):
    """Takes `units` of an `investment` out of the stages from `first` to before `stop`."""

    investment: int
    units: int
    first: int
    stop: int
    smaller: int = -1
    """The cheaper investment that takes their place, if any."""


def cutbacks(problem: Problem, decision: Decision) -> Iterator[Cutback]:
    """Yield each way to drop a job, to postpone it by a stage, or to make it smaller."""
    investments = problem.investments
    n_stages = problem.n_stages
    added = np.diff(decision.units, axis=0, prepend=0)
    for stage, investment in np.argwhere(added > 0).tolist():
        is_optional = not investments["must_build"][investment]
        can_wait = stage + 1 < n_stages and problem.buildable[stage + 1, investment]
        for units in dict.fromkeys([int(added[stage, investment]), 1]):
            if is_optional or units < decision.units[-1, investment]:
                yield Cutback(investment, units, stage, n_stages)
            if can_wait:
                yield Cutback(investment, units, stage, stage + 1)
        if not is_optional:
            continue
        is_on_edge = investments["edge"][investment] >= 0
        for smaller in _smaller_sizes(problem, investment, stage):
            cutback = Cutback(investment, int(added[stage, investment]), stage, n_stages, smaller)
            has_room = decision.units[-1, smaller] + cutback.units <= investments["max_units"][smaller]
            if has_room and (not is_on_edge or variants_after(problem, decision, cutback)):
                yield cutback


def price_saved(problem: Problem, cutback: Cutback) -> float:
    """Return the present cost of building that a cutback saves for each of its units."""
    prices = problem.ownership_cost[cutback.first : cutback.stop]
    instead = prices[:, cutback.smaller].sum() if cutback.smaller >= 0 else 0.0
    return float(prices[:, cutback.investment].sum() - instead)


def _smaller_sizes(problem: Problem, investment: int, stage: int) -> list[int]:
    """Return the cheaper investments of the same edge, or devices of the same kind and node, the dearest first."""
    edge = problem.investments["edge"][investment]
    if edge >= 0:
        others = problem.options_of(edge)
    else:
        places = {(device.kind, device.node) for device in problem.devices if device.investment == investment}
        alike = {device.investment for device in problem.devices if (device.kind, device.node) in places}
        others = np.array(sorted(alike - {-1}), int)
    prices = problem.ownership_cost[stage:, others].sum(axis=0)
    price = problem.ownership_cost[stage:, investment].sum()
    is_smaller = (prices < price) & problem.buildable[stage, others]
    return others[is_smaller][np.argsort(-prices[is_smaller], kind="stable")].tolist()


def variants_after(problem: Problem, decision: Decision, cutback: Cutback) -> list[int] | None:
    """Return the variant of a cutback's edge in each stage, or None if its options cannot stand together then."""
    edge = problem.investments["edge"][cutback.investment]
    options = problem.options_of(edge).tolist()
    variants = problem.variants_of(edge)
    valid_masks = problem.variants["built"][variants].tolist()
    masks = (decision.units[:, options] @ (1 << np.arange(len(options)))).tolist()
    for stage in range(cutback.first, cutback.stop):
        masks[stage] &= ~(1 << options.index(cutback.investment))
        if cutback.smaller >= 0:
            masks[stage] |= 1 << options.index(cutback.smaller)
    if not set(masks) <= set(valid_masks):
        return None
    return [variants.start + valid_masks.index(mask) for mask in masks]


def with_cutbacks(problem: Problem, decision: Decision, changes: list[Cutback]) -> Decision:
    """Return the Decision after some cutbacks.

    Only a single cutback may leave its edge empty. Several must be of different edges, and each leave a line or
    transformer in its edge.
    """
    if len(changes) == 1 and changes[0].smaller < 0:
        (change,) = changes
        changed = without_units(problem, decision, change.investment, change.units, change.first, change.stop)
    else:
        units = decision.units.copy()
        for change in changes:
            units[change.first : change.stop, change.investment] -= change.units
            if change.smaller >= 0:
                units[change.first : change.stop, change.smaller] += change.units
        changed = replace(decision, units=units)
    must_stay = changed.units * problem.investments["must_build"]
    return replace(changed, units=np.maximum(with_sites(problem, changed.units), must_stay))


def with_sites(problem: Problem, units: np.ndarray) -> np.ndarray:
    """Return the (T, C) units with exactly those sites that the other investments need."""
    site = problem.investments["site"]
    units = units * ~problem.investments["is_site"]
    for investment in np.flatnonzero(site >= 0)[::-1]:  # a site comes before all that need it
        units[:, site[investment]] |= units[:, investment] > 0
    return units


def without_units(
    problem: Problem, decision: Decision, investment: int, count: int, first: int, stop: int
) -> Decision:
    """Take `count` units out of the stages from `first` to before `stop`, and switch the grid to match.

    Where a new line is then missing, all that is closed today is closed again, which may leave a node without supply.
    """
    units = decision.units.copy()
    units[first:stop, investment] -= count
    closed = decision.closed.copy()
    edge = problem.investments["edge"][investment]
    if edge >= 0:
        units = problem.without_orphaned_options(edge, units)
        is_linked = problem.leads == edge
        is_missing = ~problem.variants["present"][problem.variants_built(units)] & is_linked
        lacks_new = (is_missing & problem.edges["is_new"]).any(axis=1)
        closed[first:stop] |= problem.edges["closed_today"] & lacks_new[first:stop, None]
        closed[: len(units)] &= ~is_missing
    open_without_switch = problem.lacks_switch(units) & ~closed[: len(units)]
    for stage, line in np.argwhere(open_without_switch).tolist():
        # Without its switch the line stays closed, and the tie that had taken its place is opened again.
        loop = Forest(problem.graph, closed[stage]).loop(line)
        ties = [other for other in loop if other != line and not problem.edges["closed_today"][other]]
        if ties:
            closed[stage, ties[0]] = False
        closed[stage, line] = True
    return replace(decision, units=units, closed=closed)
