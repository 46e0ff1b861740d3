"""Links the corridors that share an investment, such as the lines of one job, so that they are sized as one.

Linked corridors come in a row among the edges, and the first is their *lead*. Each gets the options of all, in the
same order and slots, so that they have the same variants and change variant together. An option that builds
elsewhere changes nothing in a corridor, and has no share of the cost there.
"""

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

_Slot = tuple[int, Hashable]
"""A corridor's position in its group, and one of its slots."""


def link_corridors(grid: Grid, investments: Investments) -> None:
    """Put linked corridors in a row, and give each the options of all."""
    for corridor in grid.corridors:
        if len(corridor.options) > 1:
            _merge_slots(corridor, investments)
    groups = _groups_sharing_investments(grid.corridors)
    grid.corridors[:] = [corridor for group in groups for corridor in group]
    grid.edges[len(grid.infeeds) :] = grid.corridors
    for group in groups:
        # A job of one row links nothing, but its share has yet to be scaled to 1.
        if len(group) > 1 or any(option.share != 1 for option in group[0].options):
            _share_options(group, investments)


def linked_groups(grid: Grid) -> list[list[Corridor]]:
    """Return each corridor that is a lead, with those that are linked to it. An unlinked one is a group alone."""
    return [
        grid.edges[edge : edge + 1 + corridor.linked_after]
        for edge, corridor in enumerate(grid.edges)
        if not corridor.linked_before
    ]


def _groups_sharing_investments(corridors: list[Corridor]) -> list[list[Corridor]]:
    """Group the corridors that share an investment, directly or through others."""
    components = nx.utils.UnionFind()
    first_corridor_of: dict[int, int] = {}
    for position, corridor in enumerate(corridors):
        for option in corridor.options:
            components.union(position, first_corridor_of.setdefault(option.investment, position))
    groups: dict[int, list[Corridor]] = defaultdict(list)
    for position, corridor in enumerate(corridors):
        groups[components[position]].append(corridor)
    return list(groups.values())


def _merge_slots(corridor: Corridor, investments: Investments) -> None:
    """Make one slot of those that a generated group covers, in place of its rule. Sizing sees slots, but no rules."""
    groups = [investments.items[option.investment].row.group for option in corridor.options]
    for group in sorted({name for name in groups if is_generated(name)}):
        grouped = [option for option, name in zip(corridor.options, groups, strict=True) if name == group]
        slots = {option.slot for option in grouped}
        covers_slots = len(grouped) == sum(option.slot in slots for option in corridor.options)
        if covers_slots and investments.release(group, [option.investment for option in grouped]):
            corridor.options = [
                replace(option, slot=group) if option.slot in slots else option for option in corridor.options
            ]


def _share_options(group: list[Corridor], investments: Investments) -> None:
    """Give each corridor of a group an option for every investment of the group, with shares that add up to 1."""
    slot_of, excluded = _common_slots(group, investments)
    options_of: dict[int, list[Option]] = defaultdict(list)
    total_share: dict[int, float] = defaultdict(float)
    for corridor in group:
        for option in corridor.options:
            options_of[option.investment].append(option)
            total_share[option.investment] += option.share

    for position, corridor in enumerate(group):
        corridor.linked_before = position
        corridor.linked_after = len(group) - 1 - position
        built_here = {option.investment: option for option in corridor.options}
        corridor.options = []
        for number in sorted(options_of):
            if number in built_here:
                option = built_here[number]
                total = total_share[number]
                share = option.share / total if total else 1 / len(options_of[number])
                option = replace(option, slot=slot_of[number], share=share, excludes=excluded[number])
            else:
                follows = options_of[number][-1].follows
                option = Option(number, slot_of[number], _NO_CHANGE, None, follows, 0.0, excluded[number])
            corridor.options.append(option)


def _common_slots(
    group: list[Corridor], investments: Investments
) -> tuple[dict[int, _Slot], dict[int, frozenset[int]]]:
    """Return the one slot of each investment in a group, and the investments that it excludes besides.

    An investment has a slot in each of its corridors, and takes the fullest. Where that parts the rivals of a
    slot, they are kept from being built together by `Option.excludes` and by a rule.
    """
    rivals: dict[_Slot, list[int]] = defaultdict(list)
    slots_of: dict[int, list[_Slot]] = defaultdict(list)
    for position, corridor in enumerate(group):
        for option in corridor.options:
            rivals[position, option.slot].append(option.investment)
            slots_of[option.investment].append((position, option.slot))
    slot_of = {number: max(slots, key=lambda slot: len(rivals[slot])) for number, slots in slots_of.items()}

    excluded: dict[int, frozenset[int]] = defaultdict(frozenset)
    for (position, _), numbers in rivals.items():
        if len({slot_of[number] for number in numbers}) > 1:
            names = listing(investments.items[number].name for number in numbers)
            investments.exclude(f"one of {names} on {group[position].name}", numbers)
            for number in numbers:
                excluded[number] |= set(numbers)
    return slot_of, excluded
