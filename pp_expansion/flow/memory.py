"""What the kernels write: the `Draft`, a plan that is being worked on, and `Work`, the scratch memory of one thread.

The kernels allocate nothing, so all their memory is made here.

Symbols are those of docs/internals/formulation.md: P and Q are
the power into an edge's series impedance, l its squared current, and u, v and w are squared voltages.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from pp_expansion.core.arrays import Arrays, Flags, Floats, FloatTable, Ints
from pp_expansion.flow.data import Data, rule_scales
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import record

Record = Any
"""One element of a record array. Writing to its fields writes to the array."""

NODE_STATE = record(
    feeder="i4",  # the edge that feeds the node, or -1
    is_needed="?",  # it, or a node behind it, has demand or a device
)
EDGE_STATE = record(
    variant="i4",
    live="?",  # it is closed, and has supply
    is_chord="?",  # it is closed though it is not in the forest
    # After an outage:
    is_shed="?",  # it is left open unless something behind it is needed
    is_parted="(2,)i1",  # a switch at this end takes its stub off the node
    # What sizing needs to know of the last sweep:
    resistance_cost="f4",  # present cost of the losses in 1 pu of resistance
    conductance_cost="f4",  # and in 1 pu of conductance
    current="f4",  # the highest, on the scale of the variant's rating
    impedance="f4",  # of the variant that was swept
    voltage_room="f4",  # least distance to a limit behind the edge, on the side to which a weaker edge would push
    tap_room="(2,)f4",  # how far another ratio may raise and lower the squared voltages behind it
    fault_room="(2,)f4",  # how far its impedance may fall and rise, for the limits on short circuits
    sender="i4",  # the end that is nearer to the infeed
)
# All that one infeed supplies in one switch state, summed over its cases.
TREE_STATE = record(
    cost="f8",  # present cost of operation
    violation="f8",
    voltage_violation="f8",  # the part of that which is due to voltages
    co2="f8",  # tonnes a year
    worst_case="i8",  # for the voltages of the region that was swept last; -1 if they hold
)
UNITS_STATE = record(
    built="i4",  # the units owned in the stage
    users="i4",  # of a site: the investments that need it
    is_wanted="?",  # of a switch: it is owned for faults, whether or not it is ever opened
)
# What a switch state adds to the totals: by its steps after an outage, and else by its interruptions.
SECURITY_STATE = record(cost="f8", violation="f8")
TOTALS = record(
    cost="f8",  # of owning and switching
    rule_violation="f8",
    broken_rules="i8",
)
# All that an edge feeds in one case, as the node above sees it. A quantity is its field plus its slope times that
# node's squared voltage.
EQUIVALENT = record(
    p="f8",  # the power that is drawn
    p_slope="f8",
    q="f8",
    q_slope="f8",
    loss="f8",
    loss_slope="f8",
    v="f8",  # at the node that the edge feeds
    v_slope="f8",
    # These five are sums over all that is fed, and have no slope:
    device_cost="f8",
    co2="f8",
    overload="f8",
    voltage_violation="f8",
    flexible_devices="f8",  # how many devices could be moved
    # The rest are squared voltages of the node above:
    v_low="f8",  # the range in which the equivalent can be trusted
    v_high="f8",
    floor="f8",  # the range in which the voltage limits behind hold, if the taps there do what they can
    ceiling="f8",
    v_full="f8",  # below this an edge behind is overloaded
)


@dataclass(frozen=True)
class Draft(Arrays):
    """A plan that is being worked on: a spanning forest for each switch state, and what is built."""

    memory: Ints
    """All the other arrays are views of this one."""
    nodes: Annotated[np.ndarray, NODE_STATE, 2]
    """(S, N and then the bays)"""
    edges: Annotated[np.ndarray, EDGE_STATE, 2]
    """(S, edges)"""
    trees: Annotated[np.ndarray, TREE_STATE, 2]
    """(S, infeeds)"""
    units: Annotated[np.ndarray, UNITS_STATE, 2]
    """(T, C)"""
    rule_excess: Floats
    """Per rule, its scaled left side less its limit. The rule is broken where this is above 0."""
    pool_capacity: FloatTable
    """(T, pools) the most that the devices of each pool can draw. [MW]"""
    security: Annotated[np.ndarray, SECURITY_STATE, 1]
    """(S,), or empty without a Security."""
    totals: Annotated[np.ndarray, TOTALS, 1]
    """(1,)"""
    equivalents: Annotated[np.ndarray, EQUIVALENT, 2]
    """(P, N and then the bays). Without rows if every tree is swept whole."""


# A node of the region that is being swept, with the edge that feeds it. A chord is cut at its second end, and
# listed last with a bus of its own there. Where chords join trees, the later infeeds hang on the first bus.
BUS = record(
    P="f8",  # these four are as in a Plan's flows
    Q="f8",
    l="f8",
    w="f8",
    u="f8",  # squared voltage at the receiving side of the series impedance
    v="f8",  # squared voltage at the node
    sum_p="f8",  # what the edges below draw
    sum_q="f8",
    p="f8",  # demand less injection
    q="f8",
    p_rest="f8",  # constant part of the equivalents below; their slope is in g and b
    q_rest="f8",
    g="f8",  # admittance at the node in this case
    b="f8",
    # The edge as a pi circuit between two ideal transformers:
    r="f8",
    x="f8",
    g_send="f8",
    b_send="f8",
    g_receive="f8",
    b_receive="f8",
    send_factor="f8",  # w over the squared voltage of the node above
    receive_factor="f8",  # v over u
    up="i8",  # position of the bus above in the region, or -1
    has_zip="?",  # its demand goes with the voltage
    has_tap="?",
    is_infeed="?",
    shares_loop="?",  # its tap is not the only way to what lies behind it
    is_needed="?",  # it, or a node behind it, must have supply
    is_congested="?",  # an edge on its way to the infeed is full
    is_hopeless="?",  # no upgrade is left that could mend its voltage
    node="i8",
    edge="i8",
    variant="i8",  # a row of Data.variants
    sender="i8",  # the end of the edge that is nearer to the infeed
    first_limit="i8",  # the range of the edge's rows in Data.limits, at this tap position
    stop_limit="i8",
    phase_loading="f8",  # squared, of the fullest phase; 0 unless limits hold per phase
    position="i8",  # among the live buses, while the region is listed
    g_fixed="f8",  # the node's constant admittance, with the open lines that hang on it
    b_fixed="f8",
    g_lost="f8",  # the part of g_fixed that counts as loss
    setting="f8",  # tap position, or squared voltage of an infeed
    setpoint="f8",  # the target in pu that a SETPOINT controller has given to the tap's controller; NaN for none
    loading="f8",  # squared, as a share of the limit
    v_min="f8",  # the limits in this case
    v_max="f8",
    v_rise_limit="f8",  # the highest v that the limit on voltage rise allows
    lift_p="f8",  # what the generators take off P and Q
    lift_q="f8",
    allowed="f8",  # the factor that the case puts on the limit of its edge
    overload="f8",  # these two are what the bus adds to the case's violation
    voltage_violation="f8",
    path_r="f8",  # impedance up to the infeed
    path_x="f8",
    room_up="f8",  # how far the squared voltages from here down may move before one meets a limit
    room_down="f8",
    room_up_r="f8",  # path_r of the buses that meet it first
    room_down_r="f8",
    shift="f8",  # expected change of v
    # What a change of v would do from here down; see price_voltages in taps.py:
    p_price="f8",  # hourly cost of more demand at the bus
    q_price="f8",
    p_by_v="f8",  # slope of the power that is drawn
    q_by_v="f8",
    demand_cost="f8",  # slope of the cost, by the power that goes with the voltage
    loss_saving="f8",  # slope of what is saved, by lower currents
    least_shift="f8",  # the changes of v between which no edge is overloaded
    most_shift="f8",
    # Sums and extremes over the cases, from which update.py fills in the edge's EDGE_STATE:
    resistance_cost="f8",
    conductance_cost="f8",
    peak_loading="f8",
    voltage_room="f8",
    least_room_up="f8",
    least_room_down="f8",
)
# A bus in complex numbers, where a region needs them.
PHASOR = record(
    voltage="c16",
    admittance="c16",  # at the node, with the shunts of its edges
    turn="c16",  # the node's voltage over that behind the series impedance
    send="f8",  # the voltage before the series impedance over that of the node above
    passed="c16",  # series current for a unit of current at the node
    drawn_above="c16",  # current at the node above for a unit of series current
    drawn="c16",  # current that leaves the grid here
    current="c16",  # in the series impedance
    response="c16",  # the voltage that those currents give
    loop_current="c16",  # of a chord's bus: what it passes on to its twin
    twin="i8",  # of a chord's bus: the position of the bus of the same node in the tree
    q_held="f8",  # the reactive power that generators inject to hold the voltage
    is_holding="?",  # they hold it, and are not at a reactive limit
    # What unbalance adds, in zero, positive and negative sequence:
    sequence_v="(3,)c16",
    sequence_i="(3,)c16",
    sequence_turn="(3,)c16",  # what the edge makes of the voltage above
)
# The customers of one group from a bus down.
CUSTOMER_SUM = record(
    count="f8",
    peaks="c16",  # the sum of their peaks
    flows="c16",  # what the edges below the bus carry for them
    # Of the device that was traced last:
    gain="f8",  # what each of its MW takes off the bus's edge
    path_r="f8",  # the impedance up to the infeed, each edge with its gain
    path_x="f8",
)
SAVED_FLOW = record(P="f8", Q="f8", l="f8", w="f8", u="f8", v="f8", p="f8", q="f8")
"""A bus's solved flow, put aside while the flow without generators is solved."""
# A bus in a short circuit. Each pair is for the HIGHEST and the LOWEST current.
FAULT = record(
    pivot="c16",  # the admittance of the bus and all behind it, with the bus above earthed; then its inverse
    link="c16",  # the admittance matrix's entry for the bus above
    z="c16",  # the short-circuit impedance
    mva="(2,)f8",  # the short-circuit current in pu
    room="(2,)f8",  # as an edge's fault_room
    violation="f8",
)
# A device in the region that has units.
ACTIVE = record(
    device="i8",
    bus="i8",  # position in the region
    units="f8",
    p="f8",  # its injection
    q="f8",
    p_low="f8",  # the range of p in this case
    p_high="f8",
    is_flexible="?",  # the dispatch rule can move its p or q
    step="i8",  # of a controlled shunt
    year="i8",
    used_mwh="f8",  # of its allowance, in the cases of that year so far
)
# The single values of a Work.
CONTROL = record(
    n_buses="i8",  # in the listed region
    n_chords="i8",  # so many of the last buses stand for chords
    n_active="i8",  # devices in the region
    is_meshed="?",  # the region has a chord, a held voltage or a skew, and is solved in phasors
    needs_flat_start="?",  # the phasors are not yet of this case
    is_factored="?",  # work.matrix is of this region
    has_controllers="?",  # the region has a controlled tap or device
    has_diverged="?",  # the iteration in phasors has found no solution
    skew_loss="f8",  # MW lost in edges with a skew, beyond r·l
    n_levels_off="i8",  # the generators of so many voltage levels hold no voltage
    max_loading="(2,)f8",  # of the case that is being swept
    is_emergency="?",
    has_controls="?",  # the region has a tap changer or a free setpoint
    must_relieve="?",  # an edge has been overloaded in this case
    as_given="?",  # sweep the forest as it is, without leaving idle branches dead
    trusts_equivalents="?",  # the region is not widened for now, so that limits outside it may break unseen
    tolerance="f8",  # of the sweep, in squared voltage
    tie="f8",  # cost that breaks ties towards fewer changes
    step_cost="f8",  # cost of each step, which keeps restorations short, so that they have steps left for what pays
    n_to_size="i8",  # entries in work.to_size
    swept="i8",  # nodes, as often as they have been solved since their work was last counted
    stamp="i8",  # counts the walks through the grid that leave OUTAGE_MARKS
    # The outcome of the last case:
    cost="f8",
    violation="f8",
    voltage_violation="f8",
    loss="f8",
    co2="f8",
    shortfall="f8",  # the most by which an infeed takes less than its least power; negative where all have room
)
# Each field has the stamp of the last walk that found the node so. That saves clearing them between walks.
OUTAGE_MARKS = record(
    interrupted="i8",  # without supply
    isolated="i8",  # in the faulted section
    resupplied="i8",  # supplied again
    upstream="i8",  # on the way from the infeed to the fault
    credited="i8",  # the `interrupted` of the last fault whose hours have been shortened by resupplying the node
)
PENDING = record(node="i8", v="f8")
"""A node that joins the region, with the squared voltage that it is expected to have."""
CHANGE = record(kind="i4", row="i4", index="i4")
"""An entry of the journal. `row` is a switch state or a stage, and `index` a node, edge, investment or rule."""
NODE, EDGE, UNITS, RULE = range(4)
"""Kinds of CHANGE. A node stands for its equivalents too, and an infeed for its tree."""


@dataclass(frozen=True)
class Journal(Arrays):
    """Which parts of a draft have changed, on two pages: in this move, and since the best plan."""

    is_noted: Annotated[np.ndarray, np.bool_, 4]
    """(pages, kinds, S, the most of any kind)"""
    changes: Annotated[np.ndarray, CHANGE, 2]
    """(pages, room for all)"""
    counts: Ints
    """(pages,) how many changes each page has."""


@dataclass(frozen=True)
class OutageWork(Arrays):
    """Scratch memory for following a fault through the grid. Empty without a Security."""

    is_stale: Flags
    """(S,) whether the state's part of Draft.security is out of date."""
    hours: FloatTable
    """(edges, 2) as in END, with the switchgear that the stage owns."""
    marks: Annotated[np.ndarray, OUTAGE_MARKS, 1]
    """(N,)"""
    edge_isolated: Ints
    """Per edge, the stamp of the last walk that found it in the faulted section."""
    interrupted: Ints
    """The list of the nodes that the fault leaves without supply."""
    queue: Ints
    """The nodes of a breadth-first walk."""
    interruptions: FloatTable
    """(2, N) how often and for how many hours a year each node is without supply."""


@dataclass(frozen=True)
class Work(Arrays):
    """Scratch memory of one thread."""

    control: Annotated[np.ndarray, CONTROL, 1]
    """(1,)"""
    buses: Annotated[np.ndarray, BUS, 1]
    """The region, each after the bus above it."""
    outside: Annotated[np.ndarray, EQUIVALENT, 1]
    """Per bus, the sum of all that it feeds outside the region."""
    active: Annotated[np.ndarray, ACTIVE, 1]
    """The devices of the region."""
    pending: Annotated[np.ndarray, PENDING, 1]
    """A stack of nodes that join the region."""
    tree_status: Annotated[np.ndarray, np.int8, 2]
    """(S, infeeds) what this move has done to each tree."""
    to_size: Ints
    """The edges whose size should be reconsidered."""
    is_to_size: Flags
    """Per edge, whether it is in `to_size`."""
    journal: Journal
    bus_of_node: Ints
    """Each node's position in `buses`. It may be left over from another region."""
    phasors: Annotated[np.ndarray, PHASOR, 1]
    """One for each of `buses`. Empty if no region can need them."""
    matrix: FloatTable
    """The LU factors of what the loop currents and the held nodes do to each other, and a last row to solve for."""
    pivots: Ints
    """The row exchanges of those factors."""
    customer_sums: Annotated[np.ndarray, CUSTOMER_SUM, 1]
    """One for each of `buses`. Empty unless switching changes simultaneity."""
    saved_flows: Annotated[np.ndarray, SAVED_FLOW, 1]
    """One for each of `buses`. Empty unless the voltage rise is limited."""
    faults: Annotated[np.ndarray, FAULT, 1]
    """One for each of `buses`. Empty unless short-circuit currents are limited."""
    customer_counts: FloatTable
    """(groups, buses) the number of customers from each bus down."""
    responses: Annotated[np.ndarray, np.complex128, 2]
    """In a short circuit, the buses' voltages from a current through each chord, and from the converters."""
    outage: OutageWork


def _n_nodes_and_bays(data: Data) -> int:
    return max(len(data.nodes), int(data.bays.max()) + 1)


def empty_draft(problem: Problem, data: Data, with_equivalents: bool = False) -> Draft:
    """Return the draft with nothing built and no forest."""
    n_stages = problem.n_stages
    n_states = len(data.states)
    width = _n_nodes_and_bays(data)
    layout = [
        ((n_states, width), NODE_STATE),
        ((n_states, len(problem.edges)), EDGE_STATE),
        ((n_states, problem.n_sources), TREE_STATE),
        ((n_stages, len(problem.investments)), UNITS_STATE),
        ((len(problem.rule_limits),), np.dtype("f8")),
        ((n_stages, problem.pool_demand.shape[1]), np.dtype("f8")),
        ((0 if problem.security is None else n_states,), SECURITY_STATE),
        ((1,), TOTALS),
        ((len(problem.cases) if with_equivalents else 0, width), EQUIVALENT),
    ]
    # The arrays share one block, in which each starts at a whole word of 8 bytes.
    n_words = [math.ceil(math.prod(shape) * dtype.itemsize / 8) for shape, dtype in layout]
    starts = np.cumsum([0, *n_words])
    memory = np.zeros(starts[-1], np.int64)
    views = [
        np.ndarray(shape, dtype, memory, 8 * start)
        for (shape, dtype), start in zip(layout, starts[:-1], strict=True)
    ]
    draft = Draft(memory, *views)
    draft.nodes["feeder"] = -1
    draft.edges["variant"] = problem.edges["first"]
    draft.edges["live"] = problem.edges["closed_today"]
    draft.rule_excess[:] = -problem.rule_limits / rule_scales(problem)
    return draft


def empty_work(problem: Problem, data: Data, draft: Draft) -> Work:
    """Return scratch memory that is large enough for any region of the Problem."""
    n_nodes = len(data.nodes)
    n_edges = len(data.edges)
    n_states = len(data.states)
    n_chords = np.count_nonzero(problem.chords) if len(data.loop_edges) else 0
    n_buses = n_nodes + n_chords
    n_unknowns = 2 * n_chords + len(data.always_swept)
    has_phasors = n_unknowns or data.unbalance.size or data.variants["skew"].any()
    n_fault_buses = n_buses if problem.limits_faults else 0
    n_customer_buses = n_buses if data.customers.size else 0
    journal_sizes = (_n_nodes_and_bays(data), n_edges, len(data.investments), len(draft.rule_excess))
    return Work(
        control=np.zeros(1, CONTROL),
        buses=np.zeros(n_buses, BUS),
        outside=np.zeros(n_buses if len(draft.equivalents) else 0, EQUIVALENT),
        active=np.zeros(len(data.devices), ACTIVE),
        pending=np.zeros(n_nodes, PENDING),
        tree_status=np.zeros(draft.trees.shape, np.int8),
        to_size=np.zeros(n_edges, np.int64),
        is_to_size=np.zeros(n_edges, bool),
        journal=Journal(
            np.zeros((2, len(journal_sizes), n_states, max(journal_sizes)), bool),
            np.zeros((2, n_states * sum(journal_sizes)), CHANGE),
            np.zeros(2, np.int64),
        ),
        bus_of_node=np.zeros(n_nodes, np.int64),
        phasors=np.zeros(n_buses if has_phasors else 0, PHASOR),
        matrix=np.zeros((n_unknowns + 1, n_unknowns)),
        pivots=np.zeros(n_unknowns, np.int64),
        customer_sums=np.zeros(n_customer_buses, CUSTOMER_SUM),
        saved_flows=np.zeros(n_buses if data.generation.size else 0, SAVED_FLOW),
        faults=np.zeros(n_fault_buses, FAULT),
        customer_counts=np.zeros((len(data.factors), n_customer_buses)),
        responses=np.zeros((n_chords + 1, n_fault_buses), complex),
        outage=_outage_work(0, 0, 0)
        if problem.security is None
        else _outage_work(n_states, n_nodes, n_edges),
    )


def _outage_work(n_states: int, n_nodes: int, n_edges: int) -> OutageWork:
    return OutageWork(
        is_stale=np.ones(n_states, bool),
        hours=np.zeros((n_edges, 2)),
        marks=np.zeros(n_nodes, OUTAGE_MARKS),
        edge_isolated=np.zeros(n_edges, np.int64),
        interrupted=np.zeros(n_nodes, np.int64),
        queue=np.zeros(n_nodes, np.int64),
        interruptions=np.zeros((2, n_nodes)),
    )
