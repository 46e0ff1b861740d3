"""What the kernels of the pricing read and write.

A *label* stands for some ways to build one subtree. It has their least reduced cost, and for each case WIDTH *values*:
bounds that hold for them all. An upper bound is stored with its sign turned, so that less is always better. A label
thus dominates another if neither its cost nor any value is higher, and it stands for both once it has taken the lesser
of each pair.

Along an arc the squared voltage has four names: `v` at the sender, `w` at the sending side of the series impedance, `u`
at its receiving side, and `v` again at the receiver. Ratios and taps lie between `v` and the other two.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from pp_expansion.core.arrays import Arrays, Flags, Floats, FloatTable, Ints
from pp_expansion.model.records import record

# The places of a label's values within one case. What the last five hold depends on the kind of the case.
P_LOW, Q_LOW, P_HIGH, Q_HIGH = range(4)
"""The power that the subtree draws."""
N_POWERS = 4
V_LOW, V_HIGH = 4, 5
"""The squared voltages at the top of the subtree between which it can keep its limits."""
COUNT_LOW, COUNT_HIGH = 4, 5
"""In a case of CUSTOMERS: how many the subtree has."""
SLOPE_LOW, SLOPE_HIGH = 6, 7
"""In a case of LOSSES: by how much the cost falls for each unit of squared voltage at the top."""
TAKES_LOW_V = 6
"""In a case of LOSSES, once a head has chosen its voltage: 1 for the lowest that it can have, 0 for the highest."""
RULED_OUT_FIRST, RULED_OUT_LAST = 6, 7
"""In the first case, which is one of LIMITS: how many of a job's first variants are ruled out, and of its last."""
SPREAD = 8
"""In a mean of cases: the most standard deviation of the complex power among them."""
WIDTH = 9

# The kinds of case, in the order in which a stage has them. The first two are power flows.
LIMITS = 0
"""A case of the Problem, in which the ratings and the voltage bands must hold."""
LOSSES = 1
"""A case of the Problem or a weighted mean of several, in which losses cost money."""
RISE = 2
"""The flow without generators less that with them, which the limit on the voltage rise bounds."""
CUSTOMERS = 3
"""The count and the summed peaks of one group of customers, which decide their simultaneity in one power flow."""

SENDER, RECEIVER = 0, 1
"""The ends of a subtree's arc."""

SUBTREE = record(
    arc="i8",  # that feeds it
    node="i8",  # its first node, which is the receiver of that arc
    first_exit="i8",  # the arcs that lead on from that node are exits[first_exit:stop_exit]
    stop_exit="i8",
    head="i8",  # its number among the heads, or -1
    may_be_open="?",  # its list has a label for the open arc. A head's list has none.
    job_variants="i8",  # the count of variants of the job that is kept together at its first node, or 1
    shares_job="?",  # its arc is of that job
    hands_on_job="?",  # its arc is of the job that is kept together at a node that can feed it
)
EXIT = record(
    # An arc that leads on from the first node of a subtree.
    arc="i8",
    subtree="i8",  # that hangs on it; -1 if the arc cannot be closed here
    is_forced="?",  # it cannot be left open
    shares_job="?",  # it is of the job that is kept together at its sender
)
CIRCUIT = record(
    # A variant as seen from the end that sends, in pu.
    r="f8",
    x="f8",
    g_send="f8",  # the shunts at the two sides of the series impedance
    b_send="f8",
    g_receive="f8",
    b_receive="f8",
    send="(2,)f8",  # the range of w over the sender's v
    receive="(2,)f8",  # the range of the receiver's v over u
    is_plain="?",  # both ratios are 1
    most_current="f8",  # in the series impedance, not squared
    least_u="f8",  # in any case
    most_deviation="f8",  # the most standard deviation of w or u among any cases
    # Its two tightest limits. Each is weight·|S + shunt·w|² <= w, for the power S that enters the series impedance.
    weight="(2,)f8",
    shunt="(2,)c16",
    share="(2,)f8",  # these two are as in the Problem's LIMIT
    is_mv="(2,)i8",
)
CASE = record(
    kind="i8",
    is_mean="?",  # of several of the Problem's cases
    price="f8",  # the present cost of losing one MW in it
    v_reference="f8",  # the squared voltage at which the cost of losses is linearised
    max_loading="(2,)f8",  # as in the Problem's CASE
    # Of a power flow: the first and the stop of the cases that belong to it.
    rises="(2,)i8",
    customers="(2,)i8",
    flow_case="i8",  # of a RISE or of CUSTOMERS: the power flow to which it belongs
    # Of a RISE, for the flow without generators:
    injected="(2,)f8",  # the most MW and Mvar that all nodes still inject
    v_without_generators="f8",  # the highest squared voltage in any feeder
    # Of CUSTOMERS:
    group="i8",
    factors="(2,)f8",  # the least and the most factor of simultaneity that they have on any edge
)
DEMAND = record(
    # One node in one case. Pairs are a least and a most.
    p="(2,)f8",  # MW that it draws; in a case of CUSTOMERS their peaks
    q="(2,)f8",
    spread="f8",  # the standard deviation of its complex power among the cases of a mean
    v="(2,)f8",  # its band of squared voltage; in a case of CUSTOMERS their count
    v_of_curve="(2,)f8",  # the band over which the points of its inverters' curve lie evenly
    most_rise="f8",  # in a RISE, not squared; 0 for no limit
    is_taken_out="?",  # in a RISE: the flow without generators lacks those of this node
    g="f8",  # of its shunts, in a RISE. Elsewhere the ranges of power include them.
    b="f8",
    nodal_price="c16",  # of each MW and Mvar drawn here; see `Subproblem.set_reference_flows`
)
STUB = record(g="(2,)f8", b="(2,)f8")
"""The range of the admittance that an open arc has at its sender."""
SUPPLY = record(
    # What the grid above can do for a subtree, whatever else hangs on it. Pairs are a least and a most.
    no_load_v="(2,)f8",  # the squared voltage, if the subtree drew nothing
    r="(2,)f8",  # of the path over which the subtree's power lowers that voltage
    x="(2,)f8",
    p="(2,)f8",  # MW that the path can carry to it
    v="(2,)f8",  # the squared voltage with anything that the subtree can draw
    most_l="f8",  # the squared current of the subtree's arc
)
KEY = record(
    # A value by which labels are compared for dominance.
    value="i8",  # its place in a label
    scale="f8",  # the inverse of its usual range
    is_weighted="?",  # `Memory.excess_weights` applies to it. Such keys come first, in fours.
)
STEP = record(subtree="i8", variant="i8")
"""One closed edge of a feeder. A feeder lists them depth first, from its head."""
ORIGIN = np.dtype([("left", "i4"), ("right", "i4"), ("subtree", "i4"), ("variant", "i4")])
"""How a label was made: as the sum of two, or by extending `left` over a variant. What does not apply is -1."""
CLUSTER = record(
    halves="(2,)i8",  # the rows of the two clusters or labels into which it falls
    first="i8",  # its labels are members[first:stop]
    stop="i8",
    cheapest="i8",  # the row of the cheapest of them
    extent="f8",  # in its widest key, in usual ranges
)
COUNTS = record(
    labels="i8",  # the first row after the finished lists
    origins="i8",  # in use
    list_rows="i8",  # the rows that one list under way may take
    queued="i8",  # pairs in the queue
    work="i8",  # not yet told to the meter
    is_at_head="?",  # the list under way is the finished list of a head
)


@dataclass(frozen=True)
class Grid(Arrays):
    """The ways in which a feeder can grow. They are the same in every stage."""

    subtrees: Annotated[np.ndarray, SUBTREE, 1]
    """Each comes after all that can hang on it."""
    exits: Annotated[np.ndarray, EXIT, 1]
    heads: Ints
    """The subtrees that start at a busbar."""
    senders: Ints
    """The sending node of each arc."""
    first_variants: Ints
    """The first variant of each edge, and at the end the count of all variants."""
    circuits: Annotated[np.ndarray, CIRCUIT, 1]
    """By choice: 2·variant + the end that sends."""


@dataclass(frozen=True)
class StageArrays(Arrays):
    """The pricing problem of one stage, at one branching node and for one set of duals."""

    cases: Annotated[np.ndarray, CASE, 1]
    demands: Annotated[np.ndarray, DEMAND, 2]
    """(N, cases)"""
    node_costs: Floats
    """(N,) the least that each node pays for its energy and at its nodal prices."""
    curve_numbers: Ints
    """(N,) each node's row in `curve_narrowing`, or -1."""
    curve_narrowing: Annotated[np.ndarray, np.float64, 4]
    """(nodes with a curve, cases with limits, points, 2) Mvar; see `InverterCurves.narrowing`."""
    factors: Annotated[np.ndarray, np.float64, 3]
    """(groups, counts, 2) factors of simultaneity; see `factor_bounds`."""
    stubs: Annotated[np.ndarray, STUB, 1]
    """By arc."""
    supplies: Annotated[np.ndarray, SUPPLY, 3]
    """(subtrees, SENDER or RECEIVER, cases)"""
    is_possible: Flags
    """(subtrees,) False where no valid feeder can have the subtree."""
    choice_prices: Floats
    """(choices,) what the duals charge for closing each; inf if it is ruled out."""
    head_prices: FloatTable
    """(heads, values) as in HeadPrices."""
    head_floors: FloatTable
    """(heads, values) as in HeadPrices."""
    is_summed: Flags
    """(values,) whether a value adds up where two subtrees meet. If not, the higher one holds."""
    trade_offs: Floats
    """(values,) by how much a value may be worse than in a dominated label, for each unit of cost that is saved."""
    keys: Annotated[np.ndarray, KEY, 2]
    """(edges, keys), where the keys are a multiple of four."""
    doubling_cost: float
    """A label that costs so much above the cheapest of its list absorbs twice the range of the weighted keys."""


@dataclass(frozen=True)
class Labels(Arrays):
    """Rows of labels. The labels of one list lie together, the cheapest first."""

    values: FloatTable
    """(rows, WIDTH·cases)"""
    costs: Floats
    origins: Ints
    """The place of each in `Memory.origins`; -1 if it has no closed edge."""


@dataclass(frozen=True)
class Memory(Arrays):
    """All that the dynamic programme writes. With n for `list_rows`, the rows of its labels are used like this:

    | from row | holds |
    |---|---|
    | 0 and n | The list of a node before and after an exit is added, in turns |
    | 2n | The label of an open exit |
    | 3n | The clusters of two lists, and later a node's labels once they are extended over its arc |
    | 3n + len(queue) | The finished list of each subtree |
    """

    labels: Labels
    origins: Annotated[np.ndarray, ORIGIN, 1]

    # By subtree:
    first_labels: Ints
    """Its finished list has the rows from `first_labels` to `stop_labels`."""
    stop_labels: Ints
    most_labels: Ints
    """The length that each of its lists may have."""
    is_shortened: Flags
    """Whether any of its lists grew longer than that."""

    # By label of the list under way:
    keys: Annotated[np.ndarray, np.int32, 2]
    """(keys, labels) as whole numbers."""
    new_key: Annotated[np.ndarray, np.int32, 1]
    """(keys,) of the label that is being tested for dominance."""
    excess: Annotated[np.ndarray, np.int32, 1]
    """By how much it is worse than that label, in its worst key."""
    excess_weights: Annotated[np.ndarray, np.float32, 1]
    """A factor on its excess in the weighted keys. It falls with its cost, so that a dear label absorbs more."""
    distances: Annotated[np.ndarray, np.int32, 1]
    """The least tolerance at which a cheaper label would absorb it, as last worked out."""
    parents: Annotated[np.ndarray, np.int64, 2]
    """(labels, 2) the rows of which it was made."""

    clusters: Annotated[np.ndarray, CLUSTER, 1]
    """By the row of their label."""
    members: Ints
    """The rows of the list that is being clustered."""
    queue: Annotated[np.ndarray, np.int64, 2]
    """(pairs, 2) rows of labels or clusters that are still to be added: a binary heap, the cheapest on top."""
    queue_costs: Floats
    counts: Annotated[np.ndarray, COUNTS, 1]
    """A single record."""
