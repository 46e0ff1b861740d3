"""Which upgrades of existing lines and transformers are worth offering."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pp_expansion.prepare.candidates.choices import Choice, Choices
from pp_expansion.prepare.candidates.design import ROOMY, Design, design
from pp_expansion.prepare.candidates.flow import TOO_STRONG, Flow
from pp_expansion.prepare.candidates.need import Need

Wish = dict[int, Choice]
"""The sections that one design builds on, with what it builds."""

_DEARER = 2.5
"""An alternative that costs more than so many times the reference is not offered."""
_NEARLY_PAYS = 0.9


def wished_upgrades(
    need: Need, choices: Choices, today: Flow, resets: np.ndarray
) -> tuple[list[Wish], Design]:
    """Return what several designs build, and the first of them, which comes closest to keeping all limits.

    `resets` is the factor that the best off-load tap puts on the squared voltage below each section.
    """
    plain = design(choices, need.cases)
    reference, regulated = _reference(need, choices, plain, today)
    alternatives = [
        plain,
        design(choices, need.cases, ROOMY, regulated),
        design(choices, need.early, regulated=regulated),
    ]
    if regulated:
        alternatives += [design(choices, need.early), design(choices, need.cases, ROOMY)]
    if np.any(resets != 1):
        alternatives.insert(0, design(choices, replace(need.cases, resets=resets)))
    busbar, size = need.tree.busbar, len(need.tree.nodes)

    def cost_by_grid(one: Design) -> np.ndarray:
        return np.bincount(busbar, [choice.cost for choice in one.built], size)

    wishes, reference_cost = [], cost_by_grid(reference)
    for one in (reference, *alternatives):
        too_dear = (cost_by_grid(one) > _DEARER * reference_cost) & np.isin(np.arange(size), regulated)
        wishes.append(
            {
                number: choice
                for number, choice in enumerate(one.built)
                if choice.offers and (number == busbar[number] or not too_dear[busbar[number]])
            }
        )
    wishes += [dict(_reserves(choices, reference)), dict(_for_losses(need, choices, reference))]
    return [*wishes, *_other_ways(choices, reference), dict(_weaker_sources(choices, reference))], reference


def _reference(need: Need, choices: Choices, plain: Design, today: Flow) -> tuple[Design, list[int]]:
    """Add tap changers above the voltage violations, level by level, and at last any number of circuits."""
    tree, regulated, best = need.tree, list[int](), plain
    wrong = plain.flow.off_band | today.off_band
    able = {n for table in ("trafo", "trafo3w") for n in tree.of_table(table) if not choices.today[n].tap}
    while True:
        more = set()
        for busbar in np.unique(tree.busbar[wrong]):
            above = (n for n in reversed(tree.path(busbar)) if n in able and n not in regulated)
            more.add(next((n for n in above if any(choice.tap for choice in choices.of(n))), -1))
        if not more - {-1}:
            break
        regulated += sorted(more - {-1})
        best = design(choices, need.cases, regulated=regulated)
        wrong = best.flow.off_band
    if any(best.flow.breaks(breach).any() for breach in best.flow.excess if breach != TOO_STRONG):
        best = design(choices, need.cases, regulated=regulated, most_units=None)
    return best, regulated


def _reserves(choices: Choices, reference: Design) -> Iterator[tuple[int, Choice]]:
    """Yield a choice for each nearly full section, which other taps or switch states could overload."""
    current = reference.flow.current.max(axis=1) / ROOMY.loading
    for number, now in enumerate(reference.built):
        if current[number] > now.rating:
            enough = [one for one in choices.of(number) if one.rating >= current[number]]
            yield from ((number, one) for one in enough[:1])


def _for_losses(need: Need, choices: Choices, reference: Design) -> Iterator[tuple[int, Choice]]:
    """Yield the choices that are cheapest once losses count, where they nearly pay or are needed anyway."""
    for number, today in enumerate(choices.today):
        section, now, value = need.tree.sections[number], reference.built[number], need.loss_value[number]
        types = choices.stock.lines(need.tree.vn_kv[number]) if section.table == "line" else []
        factors = [
            kind.cost * need.purchase_factor(need.horizon.years[-1], kind.lifetime_years) for kind in types
        ]
        if value <= 0 or (
            not now.offers and value * today.z.real < min(factors, default=0) * section.length_km
        ):
            continue

        def total(choice: Choice, value: float = value) -> float:
            paid = need.present_cost(choice)
            return _NEARLY_PAYS * paid + value * choice.z.real + need.idle_value * choice.idle_loss

        current = reference.flow.current[number].max()
        enough = [one for one in choices.of(number) if one.rating >= current and (one.tap or not now.tap)]
        if enough and total(best := min(enough, key=total)) < total(now):
            yield number, best


def _other_ways(choices: Choices, reference: Design) -> list[Wish]:
    """For each measure, return its cheapest remedy of each overload."""
    wishes = defaultdict[str, Wish](dict)
    for number, (today, now) in enumerate(zip(choices.today, reference.built, strict=True)):
        current = reference.flow.current[number].max()
        is_trafo = choices.tree.sections[number].table == "trafo"
        if not now.offers or current <= today.rating:
            continue
        for choice in choices.of(number):
            is_of_use = choice.offers[0].measure != "tap_changer" or (now.tap and not today.tap)
            if (
                is_of_use
                and choice.rating >= current
                and choice.cost <= (_DEARER if is_trafo else 1.5) * now.cost
            ):
                wishes[choice.offers[0].measure].setdefault(number, choice)
    return list(wishes.values())


def with_weaker_sources(need: Need, choices: Choices, reference: Design) -> Design:
    """Return the design with the transformers that are offered against too high a short-circuit current."""
    if not (weaker := dict(_weaker_sources(choices, reference))):
        return reference
    built = [weaker.get(number, choice) for number, choice in enumerate(reference.built)]
    return design(choices, need.cases, start=built)


def _weaker_sources(choices: Choices, reference: Design) -> Iterator[tuple[int, Choice]]:
    """Above a short-circuit current that is too high, yield the transformer of the highest impedance that suffices."""
    for number in np.unique(choices.tree.busbar[reference.flow.breaks(TOO_STRONG)]).tolist():
        current = reference.flow.current[number].max()
        if enough := [one for one in choices.of(number) if one.rating >= current]:
            yield number, max(enough, key=lambda one: abs(one.z))
