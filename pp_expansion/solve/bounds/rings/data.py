"""What the kernels read, and the memory that they work in.

Powers, admittances, impedances and prices are complex: active and reactive part. An admittance y draws y·v.
A pair of them, low and high, bounds each part on its own. Other symbols are those of docs/formulation.md.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from pp_expansion.core.arrays import Arrays, Floats, FloatTable, Ints, IntTable
from pp_expansion.model.records import record
from pp_expansion.solve.bounds.rings.chains import LINK

_MOST_KEPT = 1_000_000
_MOST_LEVELS = 120


def _ranges(kind: str, *names: str) -> dict[str, str]:
    return {f"{name}_{side}": kind for name in names for side in ("low", "high")}


# A variant with a sending end.
CIRCUIT = record(
    **dict.fromkeys(("z", "y_send", "y_receive"), "c16"),
    **_ranges("f8", "send", "receive"),  # its factors on the squared voltage, over all tap positions
    cap="f8",  # highest squared current
    cost="f8",
    **_ranges("i8", "tap"),  # its positions among the circuits, by rising voltage; -1 without a tap changer
)
# An open cable still charges, and its dearer variants may change that admittance within the range `swing`.
# A share of that change costs at least the same share of `swing_cost`.
_SWING = {**_ranges("c16", "swing"), "swing_cost": "f8"}
SHUNT = record(y="c16", **_SWING)
BUS = record(
    y="c16",
    **_SWING,
    **_ranges("f8", "v"),
    g_used="f8",  # the part of the conductance that is no loss
    first="i8",  # its edges are incident[first:stop]
    stop="i8",
    required="?",
)
BRANCH = record(
    ends="(2,)i8",
    first="i8",  # its first variant
    allowed="i8",  # bit n is set if its nth variant may be used
    **_ranges("f8", "v"),  # setpoint of an infeed
)
PRICE = record(
    power="f8",  # per MW at an infeed, as if it were all lost
    loss="f8",  # what is credited for each MW that is used instead
    apparent="f8",  # per squared MVA at an infeed
    source_v="f8",
)


@dataclass(frozen=True)
class Grid(Arrays):
    """What the kernels read."""

    buses: Annotated[np.ndarray, BUS, 1]
    """The last is where the infeeds start."""
    incident: Ints
    branches: Annotated[np.ndarray, BRANCH, 1]
    stubs: Annotated[np.ndarray, SHUNT, 2]
    """(edges, 2)"""
    circuits: Annotated[np.ndarray, CIRCUIT, 2]
    """(variants and then tap positions, 2)"""
    links: Annotated[np.ndarray, LINK, 1]
    switches: Ints
    openings: IntTable
    prices: Annotated[np.ndarray, PRICE, 1]
    """(cases,) present costs."""
    demand: Annotated[np.ndarray, np.complex128, 2]
    """(N, cases)"""


# A node with the edge that would feed it. A node on an opened chain has two: one from either side.
FEED = record(
    up="i8",  # the feed above
    **dict.fromkeys(("node", "edge", "sender"), "i8"),
    first="i8",  # the edge's first variant
    ring="i8",  # it is fed this way if that ring's open point is within `need`; ring 0 stands for none
    **_ranges("i8", "need"),
    **_ranges("c16", "y"),  # at the node
    **_SWING,
    **_ranges("c16", "z", "y_send", "y_receive"),  # over the variants that are left
    **_ranges("f8", "send", "receive"),
    cap="f8",
    is_tapped="?",  # one variant is left, and it has a tap changer
    only="i8",  # that variant
    possible="?",  # it is live in some plan that is left
    needed="?",  # it cannot stay dead
    tied="?",  # it is live whenever the feed above is
    sure="?",  # it is live in every plan that is left
    live="?",  # in the relaxation's solution
    term="f8",  # its part of the bound
    is_full="?",  # its current limit has a multiplier
    undecided_cost="f8",  # between the variants that the relaxation has lately wavered between
)
PICK = record(
    allowed="i8",  # bit n is set if the edge's nth variant is still in question; with none, the feed is dead
    chosen="i8",  # by the relaxation
    required="?",  # it is live if its ring's open point lets it
)
SPAN = record(low="i8", high="i8", chosen="i8")
"""The open points of a ring that are still in question, and that of the relaxation."""
_MULTIPLIERS = {
    "price": "c16",  # on the node's power balance
    "current_price": "f8",  # on the current limit
    "voltage_price": "f8",  # on the voltage limits: above 0 for the upper
}
# What a node of the search inherits, per feed and case.
KEPT = record(
    **_ranges("f8", "u", "v"),  # u is at the end of the series impedance
    **_ranges("i8", "tap"),
    S="c16",  # S and w are where the flow is linearised
    w="f8",
    **_MULTIPLIERS,
)
# What is worked out anew in each.
TRIAL_FLOW = record(
    **_ranges("c16", "R", "S"),  # R arrives at the end of the series impedance
    **_ranges("f8", "l", "w"),
    given_price="f8",  # multiplier on the voltage that the feed gives its node
    taken_price="f8",  # and on that which it takes from the node above
    price_behind="f8",  # the sum of taken_price over the feeds below
    **dict.fromkeys(("S", "R"), "c16"),  # the power flow of the relaxation's solution
    **dict.fromkeys(("l", "w", "u", "v"), "f8"),
    worst="f8",  # the worst breach of a voltage limit behind
    **dict.fromkeys(("current_step", "voltage_step"), "f8"),  # the direction of the multipliers' last step
    **_MULTIPLIERS,  # those that gave the best bound
)
PROGRESS = record(
    opening="i8",  # position in the list that is being explored
    level="i8",  # depth in its search, or -1 between two openings
    count="i8",  # feeds
    goal="f8",  # the bound to prove; it falls to the cost of any plan that is found
    floor="f8",  # least bound of what has been discarded in this opening
    tolerance="f8",  # by how much a plan must be cheaper than the last
    found="f8",  # cost of the plan in Memory.plan
    steps="i8",  # taken in this opening
    last_tries="i8",  # at a node of the search that cannot be split
    patience="i8",  # steps after which an opening is left with the bound that it has
)


@dataclass(frozen=True)
class Memory(Arrays):
    """Scratch memory of one thread. Bounds, picks, spans and what is kept are stacks, by level."""

    progress: Annotated[np.ndarray, PROGRESS, 1]
    feeds: Annotated[np.ndarray, FEED, 1]
    shunts: Annotated[np.ndarray, SHUNT, 1]
    """(feeds,) with the edges that are open whenever the feed is live."""
    bounds: Floats
    picks: Annotated[np.ndarray, PICK, 2]
    spans: Annotated[np.ndarray, SPAN, 2]
    kept: Annotated[np.ndarray, KEPT, 3]
    flows: Annotated[np.ndarray, TRIAL_FLOW, 2]
    tapped: Annotated[np.ndarray, CIRCUIT, 2]
    """(feeds, cases) the variant of a tapped feed, with the positions that are left."""
    terms: FloatTable
    """(feeds, variants)"""
    tables: FloatTable
    """(rings, open points)"""
    plan: Ints
    """(edges,) the variant of each live edge, or -1."""


def empty_memory(grid: Grid) -> Memory:
    feeds, cases, rings = len(grid.incident) + 1, len(grid.prices), grid.openings.shape[1] + 1
    levels = int(np.clip(_MOST_KEPT // (feeds * cases), 8, _MOST_LEVELS))
    progress = np.zeros(1, PROGRESS)
    progress["level"], progress["found"] = -1, np.inf
    return Memory(
        progress=progress,
        feeds=np.zeros(feeds, FEED),
        shunts=np.zeros(feeds, SHUNT),
        bounds=np.zeros(levels),
        picks=np.zeros((levels, feeds), PICK),
        spans=np.zeros((levels, rings), SPAN),
        kept=np.zeros((levels, feeds, cases), KEPT),
        flows=np.zeros((feeds, cases), TRIAL_FLOW),
        tapped=np.zeros((feeds, cases), CIRCUIT),
        terms=np.zeros((feeds, int(grid.branches["allowed"].max()).bit_length())),
        tables=np.zeros((rings, grid.switches.max(initial=1) + 1)),
        plan=np.zeros(len(grid.branches), np.int64),
    )
