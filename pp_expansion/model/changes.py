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
    """Units of an investment are taken out of the stages from `first` to `stop`."""

    investment: int
    units: int
    first: int
    stop: int
    smaller: int = -1
    """The cheaper investment that takes their place, if any."""


def cutbacks(problem: Problem, decision: Decision) -> Iterator[Cutback]:
    """Yield each way to drop a job, to postpone it by a stage, or to make it smaller."""
    investments, n_stages = problem.investments, problem.n_stages
    added = np.diff(decision.units, axis=0, prepend=0)
    for stage, number in np.argwhere(added > 0).tolist():
        is_optional = not investments["must_build"][number]
        can_wait = stage + 1 < n_stages and problem.buildable[stage + 1, number]
        for units in dict.fromkeys([int(added[stage, number]), 1]):
            if is_optional or units < decision.units[-1, number]:
                yield Cutback(number, units, stage, n_stages)
            if can_wait:
                yield Cutback(number, units, stage, stage + 1)
        for other in _smaller_sizes(problem, number, stage) if is_optional else ():
            cutback = Cutback(number, int(added[stage, number]), stage, n_stages, other)
            has_room = decision.units[-1, other] + cutback.units <= investments["max_units"][other]
            if has_room and (investments["edge"][number] < 0 or variants_after(problem, decision, cutback)):
                yield cutback


def price_saved(problem: Problem, cutback: Cutback) -> float:
    """Return the present cost that it saves in building, for each unit."""
    prices = problem.own_cost[cutback.first : cutback.stop]
    instead = prices[:, cutback.smaller].sum() if cutback.smaller >= 0 else 0.0
    return float(prices[:, cutback.investment].sum() - instead)


def _smaller_sizes(problem: Problem, number: int, stage: int) -> list[int]:
    """Return the cheaper investments of the same edge, or devices of the same kind and node, the dearest first."""
    edge = problem.investments["edge"][number]
    if edge >= 0:
        others = problem.options_of(edge)
    else:
        places = {(device.kind, device.node) for device in problem.devices if device.investment == number}
        alike = {device.investment for device in problem.devices if (device.kind, device.node) in places}
        others = np.array(sorted(alike - {-1}), int)
    prices, price = problem.own_cost[stage:, others].sum(axis=0), problem.own_cost[stage:, number].sum()
    is_smaller = (prices < price) & problem.buildable[stage, others]
    return others[is_smaller][np.argsort(-prices[is_smaller], kind="stable")].tolist()


def variants_after(problem: Problem, decision: Decision, cutback: Cutback) -> list[int] | None:
    """Return the variant of a cutback's edge in each stage, or None if its options cannot stand together then."""
    edge = problem.investments["edge"][cutback.investment]
    options, own = problem.options_of(edge).tolist(), problem.variants_of(edge)
    known = problem.variants["built"][own].tolist()
    masks = (decision.units[:, options] @ (1 << np.arange(len(options)))).tolist()
    for stage in range(cutback.first, cutback.stop):
        masks[stage] &= ~(1 << options.index(cutback.investment))
        if cutback.smaller >= 0:
            masks[stage] |= 1 << options.index(cutback.smaller)
    return [own.start + known.index(mask) for mask in masks] if set(masks) <= set(known) else None


def with_cutbacks(problem: Problem, decision: Decision, changes: list[Cutback]) -> Decision:
    """Several changes must be of different edges, and each leave a line or transformer in its edge."""
    units = decision.units.copy()
    for change in changes:
        units[change.first : change.stop, change.investment] -= change.units
        if change.smaller >= 0:
            units[change.first : change.stop, change.smaller] += change.units
    changed = replace(decision, units=units)
    if len(changes) == 1 and changes[0].smaller < 0:
        changed = without_units(problem, decision, *changes[0][:4])
    must_stay = changed.units * problem.investments["must_build"]
    return replace(changed, units=np.maximum(with_sites(problem, changed.units), must_stay))


def with_sites(problem: Problem, units: np.ndarray) -> np.ndarray:
    """Return the units with just the sites that they need."""
    site, units = problem.investments["site"], units * ~problem.investments["is_site"]
    for number in np.flatnonzero(site >= 0)[::-1]:  # a site comes before all that need it
        units[:, site[number]] |= units[:, number] > 0
    return units


def without_units(
    problem: Problem, decision: Decision, number: int, count: int, first: int, stop: int
) -> Decision:
    """Take units out of some stages. A missing new line leaves today's switches, or the gap that it filled."""
    units, edge = decision.units.copy(), problem.investments["edge"][number]
    units[first:stop, number] -= count
    closed = decision.closed.copy()
    units = problem.able_to_stand(edge, units) if edge >= 0 else units
    if edge >= 0:
        is_own = problem.leads == edge
        is_missing = ~problem.variants["present"][problem.variants_built(units)] & is_own
        lacks_new = (is_missing & problem.edges["is_new"]).any(axis=1)
        closed[first:stop] |= problem.edges["closed_today"] & lacks_new[first:stop, None]
        closed[: len(units)] &= ~is_missing
    for stage, locked in np.argwhere(problem.lacks_switch(units) & ~closed[: len(units)]).tolist():
        # Without its switch the line stays closed, and the tie that had taken its place is opened again.
        ties = [other for other in Forest(problem.graph, closed[stage]).loop(locked) if other != locked]
        closed[stage, [tie for tie in ties if not problem.edges["closed_today"][tie]][:1]] = False
        closed[stage, locked] = True
    return replace(decision, units=units, closed=closed)
