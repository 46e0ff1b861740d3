"""What the kernels of the pricing read and write.

A *label* stands for some ways to build one subtree. It has their least cost, and for each case WIDTH bounds that hold
for them all. An upper bound is stored with its sign turned, so that less is always more lenient: a label stands for
another too once it has taken the lesser of each pair of values.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from pp_expansion.core.arrays import Arrays, Flags, Floats, FloatTable, Ints
from pp_expansion.model.records import record

P_LOW, Q_LOW, P_HIGH, Q_HIGH = range(4)
"""The power that the subtree draws."""
V_LOW, V_HIGH = 4, 5
"""The squared voltages at its top between which it can keep its limits."""
SLOPE_LOW, SLOPE_HIGH, SPREAD = 6, 7, 8
"""In a case with losses: how much its cost falls with that voltage, and how far its power strays from the mean."""
IS_LOWERED = 6
"""The same at a head: see `heads.py`."""
COUNT_LOW, COUNT_HIGH = 4, 5
"""Of customers."""
NOT_FIRST, NOT_LAST = 6, 7
"""In the first case, which has limits: see `jobs.py`."""
WIDTH = 9

LIMITS, LOSSES, RISE, CUSTOMERS = range(4)
"""The kinds of case, in order. Two are power flows; `rises.py` and `customers.py` have the others."""

SENDER, RECEIVER = 0, 1

SUBTREE = record(
    arc="i8",
    node="i8",  # the first
    first_exit="i8",
    stop_exit="i8",
    head="i8",  # its number among the heads, or -1
    may_be_open="?",  # its list has a label for that. A head's has none.
    job_variants="i8",  # the count of those of the job at its first node, or 1
    shares_job="?",  # its arc is of that job
    hands_on_job="?",  # its arc is of the job at a node that can feed it
)
EXIT = record(
    arc="i8",
    subtree="i8",  # -1 if the arc cannot be closed here
    is_forced="?",  # it cannot be left open
    shares_job="?",  # it is of the job at its sender
)
CIRCUIT = record(
    # A variant, as seen from the end that sends.
    r="f8",
    x="f8",
    g_send="f8",
    b_send="f8",
    g_receive="f8",
    b_receive="f8",
    send="(2,)f8",  # the range of the factor from the sender's squared voltage to that at the series impedance
    receive="(2,)f8",  # and from there to the receiver's
    is_plain="?",  # both are 1
    most_current="f8",
    least_u="f8",  # the lowest squared voltage at the receiving side of the series impedance, in any case
    most_stray="f8",  # of the squared voltage at its shunts from its mean
    # Its two tightest limits. Each is weight·|S + shunt·w|² <= w, at the sending side of the series impedance.
    weight="(2,)f8",
    shunt="(2,)c16",
    share="(2,)f8",
    is_mv="(2,)i8",
)
CASE = record(
    kind="i8",
    is_mean="?",
    price="f8",  # of losing one MW in it
    v_usual="f8",  # at which the cost of losses is exact
    max_loading="(2,)f8",
    rises="(2,)i8",  # the first and the stop of the cases of this kind that belong to it
    customers="(2,)i8",
    of="i8",  # the case to which such a one belongs
    injected="(2,)f8",  # of a rise: see `without.py`
    v_without="f8",
    group="i8",  # of customers
    factors="(2,)f8",  # the least and the most that they have on any edge
)
DEMAND = record(
    # Of a node in one case.
    p="(2,)f8",
    q="(2,)f8",
    spread="f8",  # the standard deviation of its complex power among the cases of a mean
    v="(2,)f8",  # or the count of customers
    v_of_curve="(2,)f8",  # the band over which the points of its curve lie evenly
    most_rise="f8",  # not squared; 0 for no limit
    is_off="?",  # in a rise: its generators are among those that are taken out
    g="f8",  # of its shunts, in a rise. Elsewhere the ranges of power include them.
    b="f8",
    toll="c16",  # what a label's cost includes for each MW and Mvar that it draws here
)
STUB = record(g="(2,)f8", b="(2,)f8")
"""The range of what an open arc draws at its sender."""
SUPPLY = record(
    # What the grid above can do for a subtree, whatever else hangs on it. Pairs are a least and a most.
    idle_v="(2,)f8",  # the squared voltage, if the subtree drew nothing
    r="(2,)f8",  # of the path
    x="(2,)f8",
    p="(2,)f8",  # that it can carry
    v="(2,)f8",  # with anything that the subtree can draw
    most_l="f8",  # the squared current of the subtree's own arc
)
KEY = record(
    value="i8",  # its place in a label
    scale="f8",  # the inverse of its usual range
    is_lenient="?",  # a dear label may stand for a wider range of it than a cheap one. Such keys come first, in fours.
)
STEP = record(subtree="i8", variant="i8")
"""One closed edge of a feeder. Each is followed by those that it feeds."""
ORIGIN = np.dtype([("one", "i4"), ("other", "i4"), ("subtree", "i4"), ("variant", "i4")])
"""A label was made of the one and the other, or of the one behind a variant. Each is -1 if there is none."""
CLUSTER = record(
    halves="(2,)i8",  # their rows
    first="i8",  # of its members
    stop="i8",
    cheapest="i8",  # the row of that member
    extent="f8",  # in its widest key
)
COUNTS = record(labels="i8", origins="i8", room="i8", queued="i8", work="i8", is_at_head="?")


@dataclass(frozen=True)
class Grid(Arrays):
    """What is the same in every stage."""

    subtrees: Annotated[np.ndarray, SUBTREE, 1]
    exits: Annotated[np.ndarray, EXIT, 1]
    heads: Ints
    """The subtrees that start at a busbar."""
    senders: Ints
    first_variants: Ints
    """Of each edge, and one more."""
    circuits: Annotated[np.ndarray, CIRCUIT, 1]
    """By *choice*: 2·variant + the end that sends."""


@dataclass(frozen=True)
class Stage(Arrays):
    """One stage, under the choices that the branching has left."""

    cases: Annotated[np.ndarray, CASE, 1]
    demands: Annotated[np.ndarray, DEMAND, 2]
    """(nodes, cases)"""
    node_costs: Floats
    curve_numbers: Ints
    """The `numbers` of the Curves."""
    curve_cuts: Annotated[np.ndarray, np.float64, 4]
    """Their `cuts`, in the cases with limits."""
    factors: Annotated[np.ndarray, np.float64, 3]
    """The `factor_bounds`."""
    stubs: Annotated[np.ndarray, STUB, 1]
    supplies: Annotated[np.ndarray, SUPPLY, 3]
    """(subtrees, SENDER or RECEIVER, cases)"""
    is_possible: Flags
    """Of each subtree."""
    prices: Floats
    """Of each choice; inf if it is ruled out."""
    head_prices: FloatTable
    head_floors: FloatTable
    """Both are (heads, values), as in HeadPrices."""
    is_summed: Flags
    """Of each value of a label, where two subtrees meet. Else the higher one holds."""
    leeways: Floats
    """By how much each value of a label may be worse than another's, for each unit that it costs less."""
    keys: Annotated[np.ndarray, KEY, 2]
    """(edges, keys) by which labels are told apart. They are a multiple of four."""
    small_saving: float


@dataclass(frozen=True)
class Labels(Arrays):
    """Rows of labels. Those of one list lie together, the cheapest first."""

    values: FloatTable
    costs: Floats
    origins: Ints


@dataclass(frozen=True)
class Memory(Arrays):
    """The first rows of the labels are for lists under way, and the rest for the finished list of each subtree."""

    labels: Labels
    origins: Annotated[np.ndarray, ORIGIN, 1]
    first_labels: Ints
    """Of each subtree."""
    stop_labels: Ints
    most_labels: Ints
    """In each list of each subtree."""
    is_shortened: Flags
    """Whether any of its lists had more."""
    keys: Annotated[np.ndarray, np.int32, 2]
    """(keys, labels) of the list under way, as whole numbers."""
    key: Annotated[np.ndarray, np.int32, 1]
    excess: Annotated[np.ndarray, np.int32, 1]
    strictness: Annotated[np.ndarray, np.float32, 1]
    """Of each label of that list: a factor on its excess. A dear label may stand for more than a cheap one."""
    distances: Annotated[np.ndarray, np.int32, 1]
    """Of each label of that list: the least tolerance at which a cheaper one would absorb it."""
    parents: Annotated[np.ndarray, np.int64, 2]
    """(labels, 2) the rows of which each label of that list was made."""
    clusters: Annotated[np.ndarray, CLUSTER, 1]
    """By the row of their label."""
    members: Ints
    """The rows of the list that is being clustered."""
    queue_costs: Floats
    queue: Annotated[np.ndarray, np.int64, 2]
    counts: Annotated[np.ndarray, COUNTS, 1]
