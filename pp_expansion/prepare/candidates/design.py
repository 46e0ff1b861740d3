"""A greedy reinforcement of today's topology that keeps every limit. It shows what a plan may need."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from pp_expansion.model.violations import FEASIBLE
from pp_expansion.prepare.candidates.choices import Choice, Choices
from pp_expansion.prepare.candidates.flow import RISEN, TOO_HIGH, TOO_LOW, TOO_WEAK, Cases, Flow, drop, solve

_ROUNDS = 150
_BREACHES = ((TOO_LOW, TOO_HIGH, RISEN), (TOO_WEAK,))
"""Those that a stronger path mends, grouped by their unit."""
_UNBALANCED_DROP = 4
"""Fall of a phase's squared voltage per |z| and current: twice that of a voltage, and again in the neutral."""


@dataclass(frozen=True)
class Margin:
    """How far a design stays from the limits."""

    loading: float
    v: float
    """In squared pu: twice the margin in pu."""


TIGHT, ROOMY = Margin(0.99, 0.001), Margin(0.85, 0.016)


@dataclass(frozen=True)
class Design:
    built: list[Choice]
    flow: Flow
    overloaded: np.ndarray
    """Per section, whether the design leaves it above its rating."""


def design(
    choices: Choices,
    cases: Cases,
    margin: Margin = TIGHT,
    regulated: Collection[int] = (),
    most_units: int | None = 3,
    start: list[Choice] | None = None,
) -> Design:
    """Mend overloads with the cheapest choice, then voltages with those that do most for their price.

    The `regulated` sections get a tap changer. `most_units` limits the parallel units built for voltage.
    `start` is what stands in each section at first; by default today's.
    """
    tree, built = choices.tree, list(start or choices.today)
    for number in regulated:
        built[number] = next(choice for choice in choices.of(number) if choice.tap)
    flow = solve(tree, built, cases, margin.v)
    for _ in range(_ROUNDS):
        # The currents at a sagging voltage overstate the need, so the first mending assumes a sound one.
        sound = flow.current * np.sqrt(
            np.clip(flow.v, 0.5, None) / (flow.v + np.maximum(flow.excess[TOO_LOW], 0))
        )
        if not (
            _mend_loading(choices, built, np.minimum(sound, flow.current).max(axis=1) / margin.loading)
            or any(_mend_paths(choices, built, flow, margin, most_units, breaches) for breaches in _BREACHES)
        ):
            break
        flow = solve(tree, built, cases, margin.v)
    flow = solve(tree, built, cases)
    overloaded = flow.current.max(axis=1) > [choice.rating for choice in built]
    return Design(built, flow, overloaded)


def _stronger(choices: Choices, number: int, now: Choice, current: float) -> list[Choice]:
    return [one for one in choices.of(number) if one.rating >= current and (one.tap or not now.tap)]


def _mend_loading(choices: Choices, built: list[Choice], current: np.ndarray) -> bool:
    changed = False
    for number in np.flatnonzero(current > [choice.rating for choice in built]).tolist():
        now = built[number]
        if enough := _stronger(choices, number, now, current[number]):
            built[number], changed = next((c for c in enough if abs(c.z) <= abs(now.z)), enough[0]), True
    return changed


def _mend_paths(
    choices: Choices,
    built: list[Choice],
    flow: Flow,
    margin: Margin,
    most_units: int | None,
    breaches: tuple[int, ...],
) -> bool:
    """Mend the worst nodes whose paths do not overlap, and return whether anything was built."""
    tree, touched = choices.tree, set[int]()
    excess = np.max([flow.excess[breach] for breach in breaches], axis=0)
    worst = excess.max(axis=1)
    steps_of = cache(partial(_steps, choices, built, flow, margin, most_units))
    for node in np.argsort(-worst, kind="stable")[: np.count_nonzero(worst > FEASIBLE)].tolist():
        case, path = int(excess[node].argmax()), tree.path(node)
        breach = max(breaches, key=lambda own: flow.excess[own][node, case])
        if breach in (TOO_LOW, TOO_HIGH):
            # Above a tap changer that has steps left, a stronger grid does nothing for this node.
            free = (flow.can_raise if breach == TOO_LOW else flow.can_lower)[path, case]
            path = path[np.flatnonzero(free)[-1] + 1 if free.any() else 0 :]
        if touched.intersection(path):
            continue
        steps = [step for number in path for step in steps_of(number, case, breach)]
        if chosen := _cheapest_relief(steps, excess[node, case]):
            for number, choice in chosen.items():
                built[number] = choice
            touched.update(chosen)
    return bool(touched)


Step = tuple[int, Choice, float, float]
"""A section, a choice for it, how much of a breach this mends, and its added cost."""


def _steps(
    choices: Choices,
    built: list[Choice],
    flow: Flow,
    margin: Margin,
    most_units: int | None,
    number: int,
    case: int,
    breach: int,
) -> list[Step]:
    now = built[number]
    options = _stronger(choices, number, now, min(flow.current[number].max() / margin.loading, now.rating))
    most = np.inf if most_units is None else max(most_units, now.units)
    options = [one for one in options if one.units <= most and abs(one.z) < abs(now.z)]
    z, current = np.array([one.z for one in (now, *options)]), flow.current[number, case]
    sign = 1 if breach == TOO_LOW else -1
    if breach == TOO_WEAK:
        left = np.abs(z)
    elif breach == RISEN:
        left = drop(z, flow.lift[number, case], np.zeros(1))
    else:
        power = flow.power[number, case]
        left = (
            _UNBALANCED_DROP * np.abs(z) * current if flow.is_unbalanced else sign * drop(z, power, current)
        )
        left = left - sign * np.array([one.gain for one in (now, *options)])
    won = (left[0] - left[1:]).tolist()
    return [
        (number, one, gain, one.cost - now.cost)
        for one, gain in zip(options, won, strict=True)
        if gain > 1e-9
    ]


def _cheapest_relief(steps: list[Step], needed: float) -> dict[int, Choice]:
    """Return choices that together win what is `needed`, or none if they cannot."""
    most: dict[int, float] = {}
    for number, _, gain, _ in steps:
        most[number] = max(most.get(number, 0.0), gain)
    if sum(most.values()) < needed:
        return {}
    numbers = np.array([step[0] for step in steps])
    won, cost = (np.array([step[column] for step in steps], float) for column in (2, 3))
    chosen = {}
    while needed > 0:
        merit = np.where(won > 1e-9, np.minimum(won, needed) / np.maximum(cost, 1e-9), 0)
        best = int(merit.argmax())
        if merit[best] <= 0:
            return {}
        chosen[steps[best][0]], needed = steps[best][1], needed - won[best]
        same = numbers == numbers[best]
        won[same], cost[same] = won[same] - won[best], cost[same] - cost[best]
    return chosen
