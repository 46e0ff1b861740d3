"""A greedy reinforcement of today's topology that keeps every limit. It shows what a plan may need.

Each round runs the power flow and mends one thing: overloads if there are any to mend, else voltages, else
short-circuit currents that are too low. An overloaded section gets the cheapest choice that carries its current.
A node beyond a limit gets, along its path, the choices that relieve it most for their price, by a linear estimate
that the next round's power flow corrects.

The search in `solve/` cannot do this job. It chooses among the candidates of a Problem, and a design is how the
generator finds out which of the catalogue's many sizes should become candidates at all.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from pp_expansion.model.plan import FEASIBILITY_TOL
from pp_expansion.prepare.candidates.choices import Choice, Choices
from pp_expansion.prepare.candidates.flow import (
    SAGGING_V,
    DesignCases,
    NodeLimit,
    TreeFlow,
    tree_flow,
    voltage_drop,
)

_MOST_ROUNDS = 150
_MOST_UNITS = 3
"""The most parallel units that a design builds for the sake of a node's limit, unless it is told otherwise."""
_VOLTAGE_LIMITS = (NodeLimit.MIN_VOLTAGE, NodeLimit.MAX_VOLTAGE, NodeLimit.VOLTAGE_RISE)
_UNBALANCED_DROP = 4
"""Fall of a phase's squared voltage per |z| and current: twice that of a voltage, and again in the neutral."""
_NEGLIGIBLE = 1e-9
"""A smaller relief counts as none, and a smaller cost as this."""


@dataclass(frozen=True)
class Margin:
    """How far a design stays from the limits."""

    loading: float
    """The share of its rating that a section may carry."""
    v: float
    """The distance from the voltage limits, about twice that in pu. [pu²]"""


TIGHT = Margin(loading=0.99, v=0.001)
"""For a design that only just keeps the limits."""
GENEROUS = Margin(loading=0.85, v=0.016)
"""For a design with a reserve."""


@dataclass(frozen=True)
class Design:
    """A choice for each section, and the power flow that results, without any margin."""

    built: list[Choice]
    flow: TreeFlow
    overloaded: np.ndarray
    """Per section, whether the design leaves it above its rating."""


class _Remedy(NamedTuple):
    """A stronger choice for one section on the path to a node that is beyond a limit."""

    section: int
    choice: Choice
    relief: float
    """By how much it lowers the node's excess, in the unit of that."""
    added_cost: float


def design(
    choices: Choices,
    cases: DesignCases,
    margin: Margin = TIGHT,
    regulated: Collection[int] = (),
    most_units: int | None = _MOST_UNITS,
    start: list[Choice] | None = None,
) -> Design:
    """Reinforce the tree until it keeps its limits in all cases, or no choice helps any more.

    The `regulated` sections get a tap changer. `most_units` limits the parallel units that are built for a node's
    limit. `start` is what stands in each section at first; by default today's.
    """
    built = list(start or choices.today)
    for section in regulated:
        built[section] = next(choice for choice in choices.of(section) if choice.has_tap)
    flow = tree_flow(choices.tree, built, cases, margin.v)
    for _ in range(_MOST_ROUNDS):
        has_changed = (
            _mend_overloads(choices, built, flow, margin)
            or _mend_nodes(choices, built, flow, margin, most_units, _VOLTAGE_LIMITS)
            or _mend_nodes(choices, built, flow, margin, most_units, (NodeLimit.MIN_FAULT_CURRENT,))
        )
        if not has_changed:
            break
        flow = tree_flow(choices.tree, built, cases, margin.v)
    flow = tree_flow(choices.tree, built, cases)
    return Design(built, flow, overloaded=flow.peak_current > [choice.rating for choice in built])


def _mend_overloads(choices: Choices, built: list[Choice], flow: TreeFlow, margin: Margin) -> bool:
    """Put a choice that is strong enough into each overloaded section of `built`. Returns whether any was."""
    # The currents at a sagging voltage overstate the need, so they are scaled to a voltage at its lower limit.
    mended_v = flow.v + np.maximum(flow.excess[NodeLimit.MIN_VOLTAGE], 0)
    mended_current = flow.current * np.sqrt(np.clip(flow.v, SAGGING_V, None) / mended_v)
    needed_rating = np.minimum(mended_current, flow.current).max(axis=1) / margin.loading

    has_changed = False
    for section in np.flatnonzero(needed_rating > [choice.rating for choice in built]).tolist():
        standing = built[section]
        sufficient = choices.rated_for(section, needed_rating[section], with_tap=standing.has_tap)
        if sufficient:
            as_stiff = (choice for choice in sufficient if abs(choice.z) <= abs(standing.z))
            built[section] = next(as_stiff, sufficient[0])
            has_changed = True
    return has_changed


def _mend_nodes(
    choices: Choices,
    built: list[Choice],
    flow: TreeFlow,
    margin: Margin,
    most_units: int | None,
    limits: tuple[NodeLimit, ...],
) -> bool:
    """Strengthen in `built` the paths to the nodes that are beyond `limits`, which must share one unit.

    The worst node comes first. A node whose path has changed in this round waits for the next power flow.
    Returns whether anything was built.
    """
    excess = np.max([flow.excess[limit] for limit in limits], axis=0)
    worst_excess = excess.max(axis=1)
    n_beyond = np.count_nonzero(worst_excess > FEASIBILITY_TOL)
    remedies_in = cache(partial(_remedies, choices, built, flow, margin, most_units))
    changed: set[int] = set()
    for node in np.argsort(-worst_excess, kind="stable")[:n_beyond].tolist():
        case = int(excess[node].argmax())
        worst_limit = max(limits, key=lambda limit: flow.excess[limit][node, case])
        path = _effective_part(choices.tree.path(node), flow, case, worst_limit)
        if changed.intersection(path):
            continue
        remedies = [remedy for section in path for remedy in remedies_in(section, case, worst_limit)]
        for section, choice in _cheapest_relief(remedies, excess[node, case]).items():
            built[section] = choice
            changed.add(section)
    return bool(changed)


def _effective_part(path: list[int], flow: TreeFlow, case: int, limit: NodeLimit) -> list[int]:
    """Return the end of a path in which a stronger grid helps: below the last tap changer that has steps left."""
    if limit not in (NodeLimit.MIN_VOLTAGE, NodeLimit.MAX_VOLTAGE):
        return path
    can_regulate = flow.can_raise if limit == NodeLimit.MIN_VOLTAGE else flow.can_lower
    regulating = np.flatnonzero(can_regulate[path, case])
    return path[regulating[-1] + 1 :] if len(regulating) else path


def _remedies(
    choices: Choices,
    built: list[Choice],
    flow: TreeFlow,
    margin: Margin,
    most_units: int | None,
    section: int,
    case: int,
    limit: NodeLimit,
) -> list[_Remedy]:
    """Return the stiffer choices for a section that relieve the nodes behind it."""
    standing = built[section]
    least_rating = min(flow.current[section].max() / margin.loading, standing.rating)
    allowed_units = np.inf if most_units is None else max(most_units, standing.units)
    stiffer = [
        choice
        for choice in choices.rated_for(section, least_rating, with_tap=standing.has_tap)
        if choice.units <= allowed_units and abs(choice.z) < abs(standing.z)
    ]
    contributions = _contributions([standing, *stiffer], flow, section, case, limit)
    reliefs = (contributions[0] - contributions[1:]).tolist()
    return [
        _Remedy(section, choice, relief, choice.cost - standing.cost)
        for choice, relief in zip(stiffer, reliefs, strict=True)
        if relief > _NEGLIGIBLE
    ]


def _contributions(
    alternatives: list[Choice], flow: TreeFlow, section: int, case: int, limit: NodeLimit
) -> np.ndarray:
    """Return what each alternative for a section adds to the excess of the nodes behind it, at unchanged flows."""
    z = np.array([choice.z for choice in alternatives])
    if limit == NodeLimit.MIN_FAULT_CURRENT:
        return np.abs(z)
    if limit == NodeLimit.VOLTAGE_RISE:
        return voltage_drop(z, flow.generated[section, case], np.zeros(1))
    sign = 1 if limit == NodeLimit.MIN_VOLTAGE else -1
    current = flow.current[section, case]
    if flow.is_unbalanced:
        along_impedance = _UNBALANCED_DROP * np.abs(z) * current
    else:
        along_impedance = sign * voltage_drop(z, flow.power[section, case], current)
    return along_impedance - sign * np.array([choice.gain for choice in alternatives])


def _cheapest_relief(remedies: list[_Remedy], needed: float) -> dict[int, Choice]:
    """Return choices by section that together give the `needed` relief, or none if they cannot.

    The remedy with the most relief for its price is taken, again and again. The other remedies of its section then
    count only with what they add to it.
    """
    most_relief: dict[int, float] = {}
    for remedy in remedies:
        most_relief[remedy.section] = max(most_relief.get(remedy.section, 0.0), remedy.relief)
    if sum(most_relief.values()) < needed:
        return {}
    sections = np.array([remedy.section for remedy in remedies])
    relief = np.array([remedy.relief for remedy in remedies], float)
    cost = np.array([remedy.added_cost for remedy in remedies], float)
    chosen = {}
    while needed > 0:
        merit = np.where(relief > _NEGLIGIBLE, np.minimum(relief, needed) / np.maximum(cost, _NEGLIGIBLE), 0)
        best = int(merit.argmax())
        if merit[best] <= 0:
            return {}
        chosen[remedies[best].section] = remedies[best].choice
        needed = needed - relief[best]
        in_section = sections == sections[best]
        relief[in_section] -= relief[best]
        cost[in_section] -= cost[best]
    return chosen
