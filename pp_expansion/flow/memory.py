"""What the kernels write: the plan that is being worked on, and their scratch memory.

Symbols are those of docs/formulation.md.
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
    live="?",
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
    sender="i4",
)
TREE_STATE = record(
    cost="f8",  # of operation
    violation="f8",
    voltage_violation="f8",  # the part of that which is due to voltages
    co2="f8",  # tonnes a year
    worst_case="i8",  # for the voltages of the region that was swept last; -1 if they hold
)
UNITS_STATE = record(
    built="i4",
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
    **dict.fromkeys(("p", "p_slope", "q", "q_slope", "loss", "loss_slope"), "f8"),
    **dict.fromkeys(("v", "v_slope"), "f8"),  # at the edge's own end
    **dict.fromkeys(("device_cost", "co2", "overload", "voltage_violation", "flexible_devices"), "f8"),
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
    pool_capacity: FloatTable
    """(T, pools) MW"""
    security: Annotated[np.ndarray, SECURITY_STATE, 1]
    """(S,)"""
    totals: Annotated[np.ndarray, TOTALS, 1]
    """(1,)"""
    equivalents: Annotated[np.ndarray, EQUIVALENT, 2]
    """(P, N and then the bays). Without rows if every tree is swept whole."""


# A node of the region that is being swept, with the edge that feeds it. A chord is cut at its second end, and
# listed last with a bus of its own there. Where chords join trees, the later infeeds hang on the first bus.
BUS = record(
    **dict.fromkeys(("P", "Q", "l", "w"), "f8"),  # as in a Plan's flows
    u="f8",  # squared voltage at the receiving side of the series impedance
    v="f8",  # and at the node
    **dict.fromkeys(("sum_p", "sum_q"), "f8"),  # what the edges below draw
    **dict.fromkeys(("p", "q"), "f8"),  # demand less injection
    **dict.fromkeys(
        ("p_rest", "q_rest"), "f8"
    ),  # constant part of the equivalents below; their slope is in g and b
    **dict.fromkeys(("g", "b"), "f8"),  # admittance at the node in this case
    **dict.fromkeys(("r", "x", "g_send", "b_send", "g_receive", "b_receive"), "f8"),  # of the edge
    send_factor="f8",  # w over the squared voltage of the node above
    receive_factor="f8",  # v over u
    up="i8",  # position of the bus above in the region, or -1
    has_zip="?",
    has_tap="?",
    is_infeed="?",
    shares_zone="?",  # its tap is not the only way to what lies behind it
    is_needed="?",
    is_congested="?",  # an edge on its way to the infeed is full
    is_hopeless="?",  # no upgrade is left that could mend its voltage
    **dict.fromkeys(("node", "edge", "variant", "sender"), "i8"),
    **dict.fromkeys(("first_limit", "stop_limit"), "i8"),
    phase_loading="f8",  # squared, of the fullest phase; 0 unless limits hold per phase
    position="i8",  # among the live buses, while the region is listed
    **dict.fromkeys(
        ("g_fixed", "b_fixed", "g_lost"), "f8"
    ),  # the node's own admittance, with open lines on it
    setting="f8",  # tap position, or squared voltage of an infeed
    setpoint="f8",  # that one controller has given to that of the tap, in pu; NaN for none
    loading="f8",  # squared, as a share of the limit
    **dict.fromkeys(("v_min", "v_max"), "f8"),  # the limits in this case
    v_risen="f8",  # the most that the limit on its rise allows
    **dict.fromkeys(("lift_p", "lift_q"), "f8"),  # what the generators take off P and Q
    allowed="f8",  # the factor that the case puts on the limit of its edge
    **dict.fromkeys(("overload", "voltage_violation"), "f8"),  # what the bus adds to the case's violation
    **dict.fromkeys(("path_r", "path_x"), "f8"),  # impedance up to the infeed
    **dict.fromkeys(("rise", "fall"), "f8"),  # how far the voltages from here down may move
    **dict.fromkeys(("rise_r", "fall_r"), "f8"),  # path_r of the buses that decide that
    shift="f8",  # expected change of v
    # What a change of v would do from here down; see voltage_cost.py:
    **dict.fromkeys(("p_price", "q_price"), "f8"),  # hourly cost of more demand at the bus
    **dict.fromkeys(("p_by_v", "q_by_v"), "f8"),  # slope of the power that is drawn
    **dict.fromkeys(("demand_cost", "loss_saving"), "f8"),  # slopes of the cost
    **dict.fromkeys(("least_shift", "most_shift"), "f8"),  # between which no edge is overloaded
    **dict.fromkeys(
        ("resistance_cost", "conductance_cost", "peak_loading", "voltage_room", "least_rise", "least_fall"),
        "f8",
    ),  # over the cases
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
    twin="i8",
    q_held="f8",
    is_holding="?",
    # What unbalance adds, in zero, positive and negative sequence:
    sequence_v="(3,)c16",
    sequence_i="(3,)c16",
    sequence_turn="(3,)c16",  # what the edge makes of the voltage above
)
# The customers of one group from a bus down.
BEHIND = record(
    count="f8",
    peaks="c16",
    flows="c16",
    # Of the device that was traced last:
    gain="f8",  # what each of its MW takes off the bus's edge
    path_r="f8",  # the impedance up to the infeed, each edge with its gain
    path_x="f8",
)
KEPT = record(**dict.fromkeys(("P", "Q", "l", "w", "u", "v", "p", "q"), "f8"))
"""A bus's flow, while another is solved."""
# A bus in a short circuit. Each pair is for the HIGHEST and the LOWEST current.
FAULT = record(
    pivot="c16",  # the admittance of the bus and all behind it, with the bus above earthed; then its inverse
    link="c16",  # the admittance matrix's entry for the bus above
    z="c16",
    mva="(2,)f8",
    room="(2,)f8",  # as an edge's fault_room
    violation="f8",
)
# A device in the region that has units.
ACTIVE = record(
    device="i8",
    bus="i8",
    units="f8",
    **dict.fromkeys(("p", "q"), "f8"),  # its injection
    **dict.fromkeys(("p_low", "p_high"), "f8"),
    is_flexible="?",
    step="i8",  # of a controlled shunt
    year="i8",
    used_mwh="f8",  # of its allowance, in the cases of that year so far
)
CONTROL = record(
    n_buses="i8",
    n_chords="i8",  # so many of the last buses
    n_active="i8",
    is_meshed="?",  # the region has a chord, a held voltage or a skew, and is solved in phasors
    is_cold="?",  # the phasors are not yet of this case
    is_factored="?",  # work.matrix is of this region
    has_controllers="?",
    has_diverged="?",
    skew_loss="f8",
    levels_off="i8",  # the generators of so many voltage levels hold no voltage
    max_loading="(2,)f8",  # of the case that is being swept
    is_emergency="?",
    has_controls="?",  # the region has a tap changer or a free setpoint
    must_relieve="?",  # an edge has been overloaded in this case
    as_given="?",  # sweep the forest as it is, without leaving idle branches dead
    trusts_equivalents="?",  # the region is not widened for now, so that limits outside it may break unseen
    tolerance="f8",  # of the sweep, in squared voltage
    tie="f8",  # cost that breaks ties towards fewer changes
    step_cost="f8",  # and that keeps restorations short, so that they have steps left for what pays
    n_to_size="i8",
    swept="i8",  # nodes, as often as they have been solved since their work was last counted
    stamp="i8",  # counts the walks through the grid that leave MARKS
    # The outcome of the last case:
    **dict.fromkeys(("cost", "violation", "voltage_violation", "loss", "co2", "shortfall"), "f8"),
)
# The last walk that has found a node:
MARKS = record(
    hit="i8",  # without supply
    cut="i8",  # in the faulted section
    back="i8",  # supplied again
    above="i8",  # on the way to the fault
    first_back="i8",  # the `hit` after which it has last been supplied again
)
PENDING = record(node="i8", v="f8")
CHANGE = record(kind="i4", row="i4", index="i4")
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
    """(pages,)"""


@dataclass(frozen=True)
class FaultWork(Arrays):
    """Scratch memory for following a fault through the grid. Empty without a Security."""

    is_stale: Flags
    """(S,) whether the state's part of Draft.security is out of date."""
    hours: FloatTable
    """(edges, 2) as in END, with the switchgear that the stage owns."""
    marks: Annotated[np.ndarray, MARKS, 1]
    cut_in: Ints
    """Per edge, the last walk that found it in the faulted section."""
    hit: Ints
    queue: Ints
    interruptions: FloatTable
    """(2, N) their number and their hours, a year."""


@dataclass(frozen=True)
class Work(Arrays):
    """Scratch memory of one thread."""

    control: Annotated[np.ndarray, CONTROL, 1]
    """(1,)"""
    buses: Annotated[np.ndarray, BUS, 1]
    """The region, each after the bus above it."""
    rests: Annotated[np.ndarray, EQUIVALENT, 1]
    """Per bus, the sum of all that it feeds outside the region."""
    active: Annotated[np.ndarray, ACTIVE, 1]
    pending: Annotated[np.ndarray, PENDING, 1]
    """A stack of nodes that join the region."""
    tree_status: Annotated[np.ndarray, np.int8, 2]
    """(S, infeeds) what this move has done to each tree."""
    to_size: Ints
    """The edges whose size should be reconsidered."""
    is_to_size: Flags
    journal: Journal
    place: Ints
    """Each node's position in `buses`. It may be left over from another region."""
    phasors: Annotated[np.ndarray, PHASOR, 1]
    """Beside `buses`."""
    matrix: FloatTable
    """The LU factors of what the loop currents and the held nodes do to each other, and a last row to solve for."""
    pivots: Ints
    behind: Annotated[np.ndarray, BEHIND, 1]
    """This and the next two are beside `buses`, where the rules need them."""
    kept: Annotated[np.ndarray, KEPT, 1]
    faults: Annotated[np.ndarray, FAULT, 1]
    counts: FloatTable
    """(groups, buses) the customers behind each."""
    responses: Annotated[np.ndarray, np.complex128, 2]
    """In a short circuit, the buses' voltages from a current through each chord, and from the converters."""
    fault: FaultWork


def _width(data: Data) -> int:
    return max(len(data.nodes), int(data.bays.max()) + 1)


def empty_draft(problem: Problem, data: Data, with_equivalents: bool = False) -> Draft:
    """Return the draft with nothing built and no forest."""
    n_stages, n_states, width = problem.n_stages, len(data.states), _width(data)
    layout = [
        ((n_states, width), NODE_STATE),
        ((n_states, len(problem.edges)), EDGE_STATE),
        ((n_states, problem.n_sources), TREE_STATE),
        ((n_stages, len(problem.investments)), UNITS_STATE),
        ((len(problem.rule_limits),), np.dtype("f8")),
        ((n_stages, problem.pool_demand.shape[1]), np.dtype("f8")),
        ((n_states * (problem.security is not None),), SECURITY_STATE),
        ((1,), TOTALS),
        ((len(problem.cases) * with_equivalents, width), EQUIVALENT),
    ]
    starts = np.cumsum([0, *(-(-math.prod(shape) * dtype.itemsize // 8) for shape, dtype in layout)])
    memory = np.zeros(starts[-1], np.int64)
    views = (
        np.ndarray(shape, dtype, memory, 8 * at) for (shape, dtype), at in zip(layout, starts, strict=False)
    )
    draft = Draft(memory, *views)
    draft.nodes["feeder"] = -1
    draft.edges["variant"], draft.edges["live"] = problem.edges["first"], problem.edges["closed_today"]
    draft.rule_excess[:] = -problem.rule_limits / rule_scales(problem)
    return draft


def empty_work(problem: Problem, data: Data, draft: Draft) -> Work:
    n_nodes, n_edges, n_states = len(data.nodes), len(data.edges), len(data.states)
    n_chords = np.count_nonzero(problem.chords) if len(data.loop_edges) else 0
    n_buses, n_unknowns = n_nodes + n_chords, 2 * n_chords + len(data.key_nodes)
    has_phasors = n_unknowns or data.unbalance.size or data.variants["skew"].any()
    sizes = (_width(data), n_edges, len(data.investments), len(draft.rule_excess))
    return Work(
        control=np.zeros(1, CONTROL),
        buses=np.zeros(n_buses, BUS),
        rests=np.zeros(n_buses if len(draft.equivalents) else 0, EQUIVALENT),
        active=np.zeros(len(data.devices), ACTIVE),
        pending=np.zeros(n_nodes, PENDING),
        tree_status=np.zeros(draft.trees.shape, np.int8),
        to_size=np.zeros(n_edges, np.int64),
        is_to_size=np.zeros(n_edges, bool),
        journal=Journal(
            np.zeros((2, len(sizes), n_states, max(sizes)), bool),
            np.zeros((2, n_states * sum(sizes)), CHANGE),
            np.zeros(2, np.int64),
        ),
        place=np.zeros(n_nodes, np.int64),
        phasors=np.zeros(n_buses if has_phasors else 0, PHASOR),
        matrix=np.zeros((n_unknowns + 1, n_unknowns)),
        pivots=np.zeros(n_unknowns, np.int64),
        behind=np.zeros(n_buses if data.customers.size else 0, BEHIND),
        kept=np.zeros(n_buses if data.generation.size else 0, KEPT),
        faults=np.zeros(n_buses * problem.limits_faults, FAULT),
        counts=np.zeros((len(data.factors), n_buses if data.customers.size else 0)),
        responses=np.zeros((n_chords + 1, n_buses * problem.limits_faults), complex),
        fault=_fault_work(
            *(count * (problem.security is not None) for count in (n_states, n_nodes, n_edges))
        ),
    )


def _fault_work(n_states: int, n_nodes: int, n_edges: int) -> FaultWork:
    return FaultWork(
        np.ones(n_states, bool),
        np.zeros((n_edges, 2)),
        np.zeros(n_nodes, MARKS),
        np.zeros(n_edges, np.int64),
        np.zeros(n_nodes, np.int64),
        np.zeros(n_nodes, np.int64),
        np.zeros((2, n_nodes)),
    )
