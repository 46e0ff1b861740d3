"""Links the corridors that share an investment, such as the lines of one job, so that they are sized as one."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import replace

import networkx as nx

from pp_expansion.core.errors import listing
from pp_expansion.network.read.corridors import Change, Corridor, Option
from pp_expansion.network.read.grid import Grid
from pp_expansion.network.read.investments import Investments
from pp_expansion.network.tables.schema import is_generated

_NO_CHANGE = Change({})


def link_corridors(grid: Grid, investments: Investments) -> None:
    """Put linked corridors in a row, and give each the options of all."""
    for corridor in (corridor for corridor in grid.corridors if len(corridor.options) > 1):
        _merge_slots(corridor, investments)
    joined, first_with = nx.utils.UnionFind(), dict[int, int]()
    for at, corridor in enumerate(grid.corridors):
        for option in corridor.options:
            joined.union(at, first_with.setdefault(option.investment, at))
    groups: dict[int, list[Corridor]] = defaultdict(list)
    for at, corridor in enumerate(grid.corridors):
        groups[joined[at]].append(corridor)
    grid.corridors[:] = [corridor for group in groups.values() for corridor in group]
    grid.edges[len(grid.infeeds) :] = grid.corridors
    for group in (group for group in groups.values() if len(group) > 1 or _has_jobs(group[0])):
        _share_options(group, investments)


def _merge_slots(corridor: Corridor, investments: Investments) -> None:
    """Make one slot of those that a generated group covers. Sizing sees a slot, but not a rule."""
    groups = [investments.items[option.investment].row.group for option in corridor.options]
    for group in sorted({name for name in groups if is_generated(name)}):
        own = [option for option, name in zip(corridor.options, groups, strict=True) if name == group]
        slots = {option.slot for option in own}
        is_whole = len(own) == sum(option.slot in slots for option in corridor.options)
        if is_whole and investments.release(group, [option.investment for option in own]):
            corridor.options = [
                replace(one, slot=group) if one.slot in slots else one for one in corridor.options
            ]


def _has_jobs(corridor: Corridor) -> bool:
    """Even that of a job of one row is not yet a share of 1."""
    return any(option.share != 1 for option in corridor.options)


def linked_groups(grid: Grid) -> list[list[Corridor]]:
    """Return each corridor that is a lead, with those that are linked to it."""
    return [
        grid.edges[at : at + 1 + corridor.linked_after]
        for at, corridor in enumerate(grid.edges)
        if not corridor.linked_before
    ]


def _share_options(group: list[Corridor], investments: Investments) -> None:
    """An investment takes the fullest of its slots. Its rivals in the others are kept out one by one."""
    rivals: dict[tuple[int, Hashable], list[int]] = defaultdict(list)
    slots, weights, follows = defaultdict(list), defaultdict[int, float](float), dict[int, int]()
    for at, corridor in enumerate(group):
        for option in corridor.options:
            rivals[at, option.slot].append(option.investment)
            slots[option.investment].append((at, option.slot))
            weights[option.investment] += option.share
            follows[option.investment] = option.follows
    fullest = {number: max(own, key=lambda slot: len(rivals[slot])) for number, own in slots.items()}
    excluded = defaultdict[int, frozenset[int]](frozenset)
    for (at, _), numbers in rivals.items():
        if len({fullest[number] for number in numbers}) > 1:
            investments.exclude(
                f"one of {listing(investments.items[n].name for n in numbers)} on {group[at].name}", numbers
            )
            excluded |= {number: excluded[number] | set(numbers) for number in numbers}
    for at, corridor in enumerate(group):
        own = {option.investment: option for option in corridor.options}
        corridor.linked_before, corridor.linked_after = at, len(group) - 1 - at
        corridor.options = [
            replace(
                own[number],
                slot=fullest[number],
                share=own[number].share / weights[number] if weights[number] else 1 / len(slots[number]),
                excludes=excluded[number],
            )
            if number in own
            else Option(number, fullest[number], _NO_CHANGE, None, follows[number], 0.0, excluded[number])
            for number in sorted(slots)
        ]
