"""What the kernels read, the memory that they work in, and the arithmetic on their complex ranges.

Powers, admittances, impedances and prices are complex: active and reactive part. An admittance y draws y·v.
A pair of fields x_low and x_high bounds each part of x on its own. Everything is per unit on 1 MVA, voltages and
currents are squared, and costs are present costs. Along an arc, as in docs/internals/formulation.md:

    v at the start  --send-->  w  --series impedance z, with S going in and R coming out-->  u  --receive-->  v
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from pp_expansion.core.arrays import Arrays, Floats, FloatTable, Ints, IntTable
from pp_expansion.core.compiling import kernel
from pp_expansion.model.records import record

_MOST_STATES = 1_000_000
"""The ARC_STATE records that one search may stack up. This sets its depth, within the next two limits."""
_FEWEST_LEVELS = 8
_MOST_LEVELS = 120


def _ranges(kind: str, *names: str) -> dict[str, str]:
    """Return the fields name_low and name_high for each name."""
    return {f"{name}_{side}": kind for name in names for side in ("low", "high")}


LINK = record(
    # The place of an edge in its chain.
    chain="i8",  # or -1 on a spur
    sender="i8",  # the end that sends when the chain is fed from its start
    before="i8",  # the number of switchable edges in the chain before this edge
    through="i8",  # that number, with this edge
)
CIRCUIT = record(
    # A variant, or one tap position of it, seen from its sending end.
    **dict.fromkeys(("z", "y_send", "y_receive"), "c16"),  # the π circuit
    **_ranges("f8", "send", "receive"),  # its factors on the squared voltage, over all tap positions
    max_l="f8",  # highest squared current
    cost="f8",  # of having it live, beyond `base_cost`
    **_ranges("i8", "tap"),  # its positions among the circuits, by rising voltage; -1 without a tap changer
)
# An open cable still charges, and its dearer variants may change that admittance within the range `charging`.
# A share of that change costs at least the same share of `charging_cost`.
_CHARGING = {**_ranges("c16", "charging"), "charging_cost": "f8"}
SHUNT = record(y="c16", **_CHARGING)
BUS = record(
    y="c16",  # with the edges that are always open at it
    **_CHARGING,
    **_ranges("f8", "v"),  # its limits
    g_used="f8",  # the part of the conductance that is no loss
    first="i8",  # its edges are incident[first:stop]
    stop="i8",
    required="?",  # it must be supplied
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
    source_v="f8",  # the infeeds' squared voltage in this case, or NaN for their setpoints
)


@dataclass(frozen=True)
class Grid(Arrays):
    """One independent grid in one stage, as the kernels read it."""

    buses: Annotated[np.ndarray, BUS, 1]
    """(N + 1,) the last is where the infeeds start."""
    incident: Ints
    """The usable edges at each bus, bus by bus."""
    branches: Annotated[np.ndarray, BRANCH, 1]
    """(edges,)"""
    stubs: Annotated[np.ndarray, SHUNT, 2]
    """(edges, 2) what an open edge draws at each of its ends."""
    circuits: Annotated[np.ndarray, CIRCUIT, 2]
    """(variants and then tap positions, sending end)"""
    links: Annotated[np.ndarray, LINK, 1]
    """(edges,)"""
    switches: Ints
    """(chains,) the number of switchable edges, which are the chain's possible open points."""
    openings: IntTable
    """(openings, rings) the chains that are open somewhere."""
    prices: Annotated[np.ndarray, PRICE, 1]
    """(cases,)"""
    demand: Annotated[np.ndarray, np.complex128, 2]
    """(N, cases) in MVA."""


ARC = record(
    # An edge with the node that it would feed. A node on an opened chain has two arcs: one from either side.
    # The arcs form a tree, in which each comes after its parent. Arc 0 is its root, where the infeeds start.
    parent="i8",  # the arc that feeds this arc's start
    **dict.fromkeys(("node", "edge", "sender"), "i8"),
    first="i8",  # the edge's first variant
    ring="i8",  # the arc can be live only if this ring's open point is in the range `open`; ring 0 is none
    **_ranges("i8", "open"),
    **_ranges("c16", "y"),  # at the node, with the edges that may hang open there
    **_CHARGING,
    **_ranges("c16", "z", "y_send", "y_receive"),  # over the variants that are left
    **_ranges("f8", "send", "receive"),
    max_l="f8",
    is_tapped="?",  # one variant is left, and it has a tap changer
    last_variant="i8",  # that variant
    possible="?",  # it is live in some plan of the branching node
    needed="?",  # it cannot stay dead where the open point lets it be live
    follows_parent="?",  # it is live whenever its parent is
    certain="?",  # it is live in every plan of the branching node
    live="?",  # in the relaxation's solution
    term="f8",  # its part of the bound
    is_full="?",  # its current limit has a multiplier
    wavering_cost="f8",  # the differences in cost between the variants that the relaxation has lately chosen
)
VARIANT_SET = record(
    # What a branching node leaves of an arc's variants.
    allowed="i8",  # bit n is set if the edge's nth variant is still in question; with none, the arc is dead
    chosen="i8",  # the n of the relaxation's solution, or -1 before there is one
    required="?",  # the arc is live if its ring's open point lets it
)
OPEN_RANGE = record(
    # What a branching node leaves of a ring's open points, which are numbered along the opened chain.
    low="i8",
    high="i8",  # inclusive
    chosen="i8",  # in the relaxation's solution
)
_MULTIPLIERS = {
    "price": "c16",  # on the node's power balance
    "current_price": "f8",  # on the current limit
    "voltage_price": "f8",  # on the voltage limits: above 0 for the upper
}

ARC_STATE = record(
    # What a branching node inherits from its parent, per arc and case.
    **_ranges("f8", "u", "v"),
    **_ranges("i8", "tap"),  # the positions that are left, as rows of the circuits; tap_low is -1 until set
    S="c16",  # S and w are the reference flow, at which the multipliers are the marginal costs
    w="f8",  # -1 until there is a reference
    **_MULTIPLIERS,
)

TRIAL_FLOW = record(
    # What is worked out anew in each branching node, per arc and case.
    **_ranges("c16", "R", "S"),
    **_ranges("f8", "l", "w"),
    end_price="f8",  # multiplier on the voltage that the arc gives its node
    start_price="f8",  # multiplier on the voltage that it takes from its parent's node
    price_behind="f8",  # the sum of start_price over its children
    **dict.fromkeys(("S", "R"), "c16"),  # the power flow of the relaxation's solution
    **dict.fromkeys(("l", "w", "u", "v"), "f8"),
    worst_breach="f8",  # of a voltage limit behind the node
    **dict.fromkeys(("current_step", "voltage_step"), "f8"),  # the direction of the multipliers' last step
    **_MULTIPLIERS,  # the multipliers that gave the best bound
)
PROGRESS = record(
    # Where a search stands, so that it can pause and go on.
    opening="i8",  # position in the list of openings that is being explored
    level="i8",  # depth of the current branching node, or -1 between two openings
    count="i8",  # the number of arcs in this opening
    goal="f8",  # the bound to prove; it falls below the cost of any plan that is found
    pruned_bound="f8",  # least bound of what has been pruned in this opening
    tolerance="f8",  # by how much a plan must be cheaper than the last
    plan_cost="f8",  # of the plan in Memory.plan, or inf
    steps="i8",  # relaxations tried in this opening
    leaf_tries="i8",  # how often a branching node with nothing left to decide has been bounded
    step_limit="i8",  # steps after which an opening is left with the bound that it has
)


@dataclass(frozen=True)
class Memory(Arrays):
    """Scratch memory of one search. The arrays with an axis of levels are its stack of branching nodes."""

    progress: Annotated[np.ndarray, PROGRESS, 1]
    """(1,)"""
    arcs: Annotated[np.ndarray, ARC, 1]
    shunts: Annotated[np.ndarray, SHUNT, 1]
    """(arcs,) at the arc's node, with the edges that are open whenever the arc is live."""
    bounds: Floats
    """(levels,) the best bound of each branching node."""
    variant_sets: Annotated[np.ndarray, VARIANT_SET, 2]
    """(levels, arcs)"""
    open_ranges: Annotated[np.ndarray, OPEN_RANGE, 2]
    """(levels, rings + 1)"""
    state: Annotated[np.ndarray, ARC_STATE, 3]
    """(levels, arcs, cases)"""
    flows: Annotated[np.ndarray, TRIAL_FLOW, 2]
    """(arcs, cases)"""
    tapped: Annotated[np.ndarray, CIRCUIT, 2]
    """(arcs, cases) the variant of a tapped arc, with the positions that are left."""
    terms: FloatTable
    """(arcs, variants of an edge) the arc's part of the Lagrangian with each variant."""
    open_point_costs: FloatTable
    """(rings + 1, open points) the sum of the terms of the ring's arcs that are live with each."""
    plan: Ints
    """(edges,) the best plan found: the variant of each live edge, or -1."""


def empty_memory(grid: Grid) -> Memory:
    """Allocate the memory for a search of this grid."""
    n_arcs = len(grid.incident) + 1
    n_cases = len(grid.prices)
    n_rings = grid.openings.shape[1] + 1
    n_levels = int(np.clip(_MOST_STATES // (n_arcs * n_cases), _FEWEST_LEVELS, _MOST_LEVELS))
    progress = np.zeros(1, PROGRESS)
    progress["level"] = -1
    progress["plan_cost"] = np.inf
    return Memory(
        progress=progress,
        arcs=np.zeros(n_arcs, ARC),
        shunts=np.zeros(n_arcs, SHUNT),
        bounds=np.zeros(n_levels),
        variant_sets=np.zeros((n_levels, n_arcs), VARIANT_SET),
        open_ranges=np.zeros((n_levels, n_rings), OPEN_RANGE),
        state=np.zeros((n_levels, n_arcs, n_cases), ARC_STATE),
        flows=np.zeros((n_arcs, n_cases), TRIAL_FLOW),
        tapped=np.zeros((n_arcs, n_cases), CIRCUIT),
        terms=np.zeros((n_arcs, int(grid.branches["allowed"].max()).bit_length())),
        open_point_costs=np.zeros((n_rings, grid.switches.max(initial=1) + 1)),
        plan=np.zeros(len(grid.branches), np.int64),
    )


# Arithmetic on the two parts of a complex number, each on its own.


@kernel
def lower(first: complex, second: complex) -> complex:
    return complex(min(first.real, second.real), min(first.imag, second.imag))


@kernel
def higher(first: complex, second: complex) -> complex:
    return complex(max(first.real, second.real), max(first.imag, second.imag))


@kernel
def clip(value: complex, low: complex, high: complex) -> complex:
    return lower(higher(value, low), high)


@kernel
def times(value: complex, factor: float) -> complex:
    return complex(value.real * factor, value.imag * factor)


@kernel
def dot(first: complex, second: complex) -> float:
    return first.real * second.real + first.imag * second.imag


@kernel
def least_times(value: complex, low: float, high: float) -> complex:
    """Return the lower corner of value·factor, for any factor between low and high."""
    return lower(times(value, low), times(value, high))


@kernel
def most_times(value: complex, low: float, high: float) -> complex:
    """Return the upper corner of value·factor, for any factor between low and high."""
    return higher(times(value, low), times(value, high))


@kernel
def least_dot(value: complex, low: complex, high: complex) -> float:
    """Return the least of dot(value, x) for any x between low and high."""
    return min(value.real * low.real, value.real * high.real) + min(
        value.imag * low.imag, value.imag * high.imag
    )
