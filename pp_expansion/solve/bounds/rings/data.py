"""What the kernels read, and the memory that they work in.

Powers, admittances, impedances and prices are complex: active and reactive part. An admittance y draws y·v.
A pair of them, low and high, bounds each part on its own. Other symbols are those of docs/formulation.md.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pp_expansion.model.problem import record

_MOST_CELLS = 1_000_000
_MOST_LEVELS = 120


def _ranges(kind: str, *names: str) -> dict[str, str]:
    return {f"{name}_{side}": kind for name in names for side in ("low", "high")}


# A variant with a sending end. `send` and `receive` are its factors on the squared voltage.
WAY = record(
    **dict.fromkeys(("z", "y_send", "y_receive"), "c16"),
    **_ranges("f8", "send", "receive"),
    cap="f8",  # highest squared current
    cost="f8",
    **_ranges("i8", "tap"),  # its positions among the ways, by rising voltage; -1 without a tap changer
)
# An admittance at a node. An open cable still charges, and its dearer variants may change that within `spare`.
# A share of that change costs at least the same share of `spare_cost`.
_SPARE = {**_ranges("c16", "spare"), "spare_cost": "f8"}
SHUNT = record(y="c16", **_SPARE)
BUS = record(
    y="c16",
    **_SPARE,
    **_ranges("f8", "v"),
    g_used="f8",  # the part of the conductance that is no loss
    first="i8",  # its edges are incident[first:stop]
    stop="i8",
    required="?",
)
BRANCH = record(
    ends="(2,)i8",
    first="i8",
    allowed="i8",
    **_ranges("f8", "v"),  # setpoint of an infeed
)
PRICE = record(power="f8", loss="f8", apparent="f8", source_v="f8")


class Grid(NamedTuple):
    """What the kernels read."""

    buses: Any
    """The last is where the infeeds start."""
    incident: Any
    branches: Any
    stubs: Any
    """(edges, 2) SHUNT"""
    ways: Any
    """(variants and then tap positions, 2)"""
    links: Any
    switches: Any
    openings: Any
    prices: Any
    """(cases,) present costs."""
    demand: Any
    """(N, cases)"""


# A node with the edge that would feed it. A node on an opened chain has two: one from either side.
PLACE = record(
    **dict.fromkeys(("up", "node", "edge", "sender", "first"), "i8"),
    ring="i8",  # it is fed this way if that ring's open point is within `need`; ring 0 stands for none
    **_ranges("i8", "need"),
    **_ranges("c16", "y", "z", "y_send", "y_receive"),
    **_SPARE,
    **_ranges("f8", "send", "receive"),
    cap="f8",
    is_tapped="?",  # one variant is left, and it has a tap changer
    only="i8",  # that variant
    possible="?",
    needed="?",  # it cannot stay dead
    tied="?",  # it is live whenever its parent is
    sure="?",
    live="?",  # in the relaxation's solution
    counted="f8",  # its term in the bound
    is_hot="?",  # its current limit has a multiplier
    stake="f8",  # the cost between the variants that the relaxation has lately wavered between
)
PICK = record(
    allowed="i8",  # bit n is set if the edge's nth variant is still in question; with none, the place is dead
    chosen="i8",
    required="?",  # it is live if its ring's open point lets it
)
SPAN = record(low="i8", high="i8", chosen="i8")
# What a node of the search inherits, per place and case.
CELL = record(
    **_ranges("f8", "u", "v"),
    **_ranges("i8", "tap"),
    S="c16",  # S and w are where the flow is linearised
    w="f8",
    price="c16",
    heat="f8",  # multiplier on the current limit
    push="f8",  # on the voltage limits: above 0 for the upper
)
# What is worked out anew in each.
SCRAP = record(
    **_ranges("c16", "R", "S"),  # R arrives at the end of the series impedance
    **_ranges("f8", "l", "w"),
    lift="f8",  # multiplier on the voltage that the place gives its node
    pull="f8",  # and on that which it takes from its parent
    onward="f8",
    **dict.fromkeys(("S", "R"), "c16"),  # the power flow of the relaxation's solution
    **dict.fromkeys(("l", "w", "u", "v", "worst"), "f8"),
    **dict.fromkeys(("too_hot", "too_high"), "f8"),  # the direction of the multipliers' last step
    **dict.fromkeys(("heat", "push"), "f8"),  # the multipliers that gave the best bound
    price="c16",
)
PROGRESS = record(
    way="i8",  # position in Memory.todo
    level="i8",  # or -1 between two ways
    count="i8",  # places
    goal="f8",  # the bound to prove; it falls to the cost of any plan that is found
    floor="f8",  # least bound of what has been discarded in this way
    tolerance="f8",
    found="f8",  # cost of the plan in Memory.plan
    steps="i8",  # taken in this way
    last_tries="i8",
    patience="i8",  # steps after which a way is left with the bound that it has
)


class Memory(NamedTuple):
    """Scratch memory of one thread. Bounds, picks, spans and cells are stacks, by level."""

    progress: Any
    places: Any
    shunts: Any
    """(places,) with the edges that are open whenever the place is live."""
    bounds: Any
    picks: Any
    spans: Any
    cells: Any
    scraps: Any
    tapped: Any
    """(places, cases) WAY: the variant of a tapped place, with the positions that are left."""
    terms: Any
    """(places, variants)"""
    tables: Any
    """(rings, open points)"""
    plan: Any
    """(edges,) the variant of each live edge, or -1."""


def empty_memory(grid: Grid) -> Memory:
    places, cases, rings = len(grid.incident) + 1, len(grid.prices), grid.openings.shape[1] + 1
    levels = int(np.clip(_MOST_CELLS // (places * cases), 8, _MOST_LEVELS))
    progress = np.zeros(1, PROGRESS)
    progress["level"], progress["found"] = -1, np.inf
    return Memory(
        progress=progress,
        places=np.zeros(places, PLACE),
        shunts=np.zeros(places, SHUNT),
        bounds=np.zeros(levels),
        picks=np.zeros((levels, places), PICK),
        spans=np.zeros((levels, rings), SPAN),
        cells=np.zeros((levels, places, cases), CELL),
        scraps=np.zeros((places, cases), SCRAP),
        tapped=np.zeros((places, cases), WAY),
        terms=np.zeros((places, int(grid.branches["allowed"].max()).bit_length())),
        tables=np.zeros((rings, grid.switches.max(initial=1) + 1)),
        plan=np.zeros(len(grid.branches), np.int64),
    )
