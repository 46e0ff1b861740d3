"""Candidates without a lifetime, among others that have one and so are credited their unused life."""

from __future__ import annotations

import statistics
from collections import defaultdict

from pp_expansion.core.errors import listing
from pp_expansion.network.tables.cells import Row
from pp_expansion.network.tables.schema import is_generated

_PLACE_COLUMNS = ("line", "from_bus", "to_bus", "hv_bus", "lv_bus")


def settle_lifetimes(offered: dict[str, list[Row]]) -> list[str]:
    """Give a blank lifetime that of its generated rivals, and return notes on all that were blank.

    The rivals are the generated rows of its table at the same place, or else all of them. Among rows that the
    user has typed, a blank is a choice, and stays.
    """
    notes, left = [], []
    for kind, rows in offered.items():
        by_place, taken = defaultdict(list), defaultdict(list)
        for row in rows:
            if row.lifetime_years is not None and is_generated(row.name):
                by_place[_place(row)].append(row.lifetime_years)
        anywhere = [lifetime for lifetimes in by_place.values() for lifetime in lifetimes]
        for row in (row for row in rows if row.lifetime_years is None):
            if anywhere:
                row.lifetime_years = statistics.median_high(by_place.get(_place(row), anywhere))
                taken[row.lifetime_years].append(row.index)
            else:
                left.append(f"candidate_{kind} {row.index}")
        notes += [
            f"lifetime_years is empty in candidate_{kind} {listing(indices)}, so the {lifetime:g} years of the "
            "generated rivals are assumed."
            for lifetime, indices in taken.items()
        ]
    if 0 < len(left) < sum(map(len, offered.values())):
        notes.append(
            f"lifetime_years is empty in {listing(left, 4)}. Unlike the other candidates, these are neither "
            "renewed nor credited their unused life, which can decide between them. Fill it in."
        )
    return notes


def _place(row: Row) -> tuple[int | None, ...]:
    cells = [getattr(row, name, None) for name in _PLACE_COLUMNS]
    return (cells[0],) if cells[0] is not None else tuple(cells)
