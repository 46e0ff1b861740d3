"""Which upgrades of existing lines and transformers are worth offering."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np

from pp_expansion.prepare.candidates.choices import Choice, Choices, Offer
from pp_expansion.prepare.candidates.design import ROOMY, Design, design
from pp_expansion.prepare.candidates.flow import solve
from pp_expansion.prepare.candidates.need import Need

_PER_LINE, _PER_CORRIDOR = 4, 100
"""Most offers for a line, and most combinations of the offers for parallel transformers."""
_DEARER = 2.5
"""An alternative that costs more than so many times the reference is not offered."""
_NEARLY_PAYS = 0.9


def offer_upgrades(need: Need, choices: Choices) -> tuple[list[Offer], Design]:
    """Return the offers, and the design among them that comes closest to keeping all limits."""
    plain = design(choices, need.cases)
    reference, regulated = _reference(need, choices, plain)
    alternatives = [
        plain,
        design(choices, need.cases, ROOMY, regulated),
        design(choices, need.early, regulated=regulated),
    ]
    if regulated:
        alternatives += [design(choices, need.early), design(choices, need.cases, ROOMY)]

    wanted: dict[int, list[Choice]] = defaultdict(list)
    busbar, size = need.tree.busbar, len(need.tree.nodes)

    def cost_by_grid(one: Design) -> np.ndarray:
        return np.bincount(busbar, [choice.cost for choice in one.built], size)

    reference_cost = cost_by_grid(reference)
    for one in (reference, *alternatives):
        too_dear = (cost_by_grid(one) > _DEARER * reference_cost) & np.isin(np.arange(size), regulated)
        for number, choice in enumerate(one.built):
            if choice.offers and (number == busbar[number] or not too_dear[busbar[number]]):
                wanted[number].append(choice)
    for further in (
        _reserves(choices, reference),
        _for_losses(need, choices, reference),
        _other_ways(choices, reference),
    ):
        for number, choice in further:
            wanted[number].append(choice)
    return list(
        dict.fromkeys(offer for number in sorted(wanted) for offer in _lean(wanted[number]))
    ), reference


def _reference(need: Need, choices: Choices, plain: Design) -> tuple[Design, list[int]]:
    """Add tap changers above the voltage violations, level by level, and at last any number of circuits."""
    tree, regulated, best = need.tree, list[int](), plain
    wrong = plain.off_voltage | (solve(tree, choices.today, need.cases).off_voltage > 0)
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
        wrong = best.off_voltage
    if best.off_voltage.any():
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


def _other_ways(choices: Choices, reference: Design) -> Iterator[tuple[int, Choice]]:
    """For each overload, yield the cheapest remedy of each measure."""
    for number, (today, now) in enumerate(zip(choices.today, reference.built, strict=True)):
        current = reference.flow.current[number].max()
        is_trafo = choices.tree.sections[number].table == "trafo"
        if not now.offers or current <= today.rating:
            continue
        cheapest: dict[str, Choice] = {}
        for choice in choices.of(number):
            if choice.rating >= current and choice.cost <= (_DEARER if is_trafo else 1.5) * now.cost:
                cheapest.setdefault(choice.offers[0].measure, choice)
        if not now.tap or today.tap:
            cheapest.pop("tap_changer", None)
        yield from ((number, choice) for choice in cheapest.values())


def _lean(choices: list[Choice]) -> list[Offer]:
    """Return the offers of the first choice, and of as many more as keep the solver's work small."""
    offers = dict.fromkeys(choices[0].offers)
    for choice in choices[1:]:
        more = offers | dict.fromkeys(choice.offers)
        if choice.offers[0].table == "line":
            fits = len(more) <= _PER_LINE
        else:
            slots = Counter(offer.place for offer in more)
            fits = math.prod(count + 1 for count in slots.values()) <= _PER_CORRIDOR
        offers = more if fits else offers
    return sorted(offers, key=lambda offer: (offer.measure, offer.cost))
