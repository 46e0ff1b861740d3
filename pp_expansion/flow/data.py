"""A Problem packed for the kernels."""

from __future__ import annotations

from dataclasses import dataclass, fields
from itertools import takewhile
from typing import Annotated

import numpy as np
import scipy.sparse

from pp_expansion.core.arrays import Arrays, Flags, FlagTable, Floats, FloatTable, Ints, IntTable
from pp_expansion.model.controllers import EVERY_LEVEL, TAP_CONTROLLER, InverterControl, ShuntControl
from pp_expansion.model.problem import Device, Problem
from pp_expansion.model.records import CASE, EDGE, INVESTMENT, LIMIT, NODE, PROFILE, VARIANT, record
from pp_expansion.model.security import CIRCUIT, END, GEAR

BAY_SIZE = 24
"""A busbar's edges are summed in bays of this many, so that a change to one need not look at all the others."""

_INVERTER_PACE = 0.7
"""The share of the way to its curve that an inverter goes in a round, unless its controller says otherwise."""

LINKS = record(
    first_edge="i8",  # the node's edges, without infeeds, are incident[first_edge:stop_edge]
    stop_edge="i8",
    first_device="i8",  # its devices are devices_by_node[first_device:stop_device]
    stop_device="i8",
    has_stub="?",  # one of its edges draws power while it is open
)
DEVICE = record(
    node="i8",
    investment="i8",  # or -1 if it exists already
    kind="i8",
    pool="i8",
    group="i8",
    peak_per_mw="f8",
    first_side="i8",  # its capability curve is sides[first_side:stop_side]
    stop_side="i8",
    first_point="i8",  # the curve that its q follows is points[first_point:stop_point]
    stop_point="i8",
    is_controlled="?",
    # Of its InverterControl or ShuntControl. The powers of a shunt are points[first_step:stop_step].
    restarts="?",  # it has one of them
    levels="i8",
    pace="f8",
    most_mva="f8",
    watched="i8",
    band="(2,)f8",
    **dict.fromkeys(("first_step", "stop_step", "start", "increment", "last"), "i8"),
    q_step="f8",
    co2="f8",  # tonnes per MWh
    cycling_prices="(2,)f8",  # per MWh drawn and delivered
    converter_mva="f8",
    generates="?",
    is_inverter="?",
    is_capped="?",
    is_shunt="?",
    is_last_resort="?",  # it sheds load
)
_AS_THEY_ARE = (
    "node",
    "investment",
    "pool",
    "group",
    "peak_per_mw",
    "q_step",
    "converter_mva",
    "generates",
    "is_inverter",
    "is_capped",
    "is_shunt",
    "is_controlled",
)
"""Its fields that a Device has too."""
STATE = record(
    stage="i8",
    failed="i8",  # the edge that has lost a circuit, or -1
    circuit="i8",
    first_case="i8",
    stop_case="i8",
    next_state="i8",  # the next switch state of the same stage, or -1
)
OFFER = record(
    cost="f8",  # the edge's part of owning the variant during the stage; inf if that is ruled out
    new_bits="i8",  # the edge's investments that may be added in the stage
    first_before="i8",  # the variants that it can be built from are before[first_before:stop_before]
    stop_before="i8",
)
RULE_TERM = record(rule="i8", value="f8")


@dataclass(frozen=True)
class Protection(Arrays):
    """What the kernels read of a Problem's Security. Without one, the arrays are empty."""

    circuits: Annotated[np.ndarray, CIRCUIT, 1]
    first_circuit: Ints
    ends: Annotated[np.ndarray, END, 2]
    gear: Annotated[np.ndarray, GEAR, 1]
    modes: Ints
    times: Floats
    prices: FloatTable
    customers: FloatTable
    most_saidi: Floats
    loading: float
    most_steps: float


_UNPROTECTED = Protection(
    np.zeros(0, CIRCUIT),
    np.zeros(0, np.int64),
    np.zeros((0, 2), END),
    np.zeros(0, GEAR),
    np.zeros(0, np.int64),
    np.zeros(0),
    np.zeros((0, 0)),
    np.zeros((0, 0)),
    np.zeros(0),
    0.0,
    np.inf,
)


@dataclass(frozen=True)
class Data(Arrays):
    """What the kernels read. Fields without a comment are those of the Problem."""

    nodes: Annotated[np.ndarray, NODE, 1]
    edges: Annotated[np.ndarray, EDGE, 1]
    variants: Annotated[np.ndarray, VARIANT, 1]
    """The Problem's all_variants."""
    limits: Annotated[np.ndarray, LIMIT, 1]
    options: Ints
    cases: Annotated[np.ndarray, CASE, 1]
    p: FloatTable
    q: FloatTable
    required: FlagTable
    investments: Annotated[np.ndarray, INVESTMENT, 1]
    own_cost: FloatTable
    buildable: FlagTable
    pool_demand: FloatTable
    switching_cost: Floats
    co2_cap: Floats
    grid_co2: float
    positions: Annotated[np.ndarray, VARIANT, 1]
    tap_controllers: Annotated[np.ndarray, TAP_CONTROLLER, 1]
    unbalance: Annotated[np.ndarray, np.complex128, 3]
    most_unbalance: float
    phase_margin: float
    generation: Annotated[np.ndarray, np.complex128, 2]
    customers: Annotated[np.ndarray, np.float64, 4]
    factors: FloatTable
    corrections: Annotated[np.ndarray, np.complex128, 2]
    later_converters: Annotated[np.ndarray, np.complex128, 2]
    needed: FlagTable
    outage_modes: IntTable
    links: Annotated[np.ndarray, LINKS, 1]
    """(N,)"""
    incident: Ints
    bays: IntTable
    """(edges, 2) the bay of each end, numbered on from the nodes; -1 at a node with few edges."""
    states: Annotated[np.ndarray, STATE, 1]
    """(S,)"""
    offers: Annotated[np.ndarray, OFFER, 2]
    """(T, variants)"""
    before: Ints
    first_term: Ints
    """Where in `terms` the rules of each stage and investment start."""
    terms: Annotated[np.ndarray, RULE_TERM, 1]
    """Scaled so that the largest of each rule is 1."""
    devices: Annotated[np.ndarray, DEVICE, 1]
    devices_by_node: Ints
    profiles: Annotated[np.ndarray, PROFILE, 2]
    """(devices, P)"""
    sides: FloatTable
    points: FloatTable
    levels: Ints
    """Those of the controllers, from 0."""
    loop_edges: Ints
    """Those that may be part of a closed loop."""
    key_nodes: Ints
    """Those that are swept whenever their tree is: the held ones, controlled shunts, and what is watched from afar."""
    fault_extremes: Flags
    """Whether the HIGHEST and the LOWEST short-circuit current have a limit anywhere."""
    opened_by: Ints
    """Per investment, the edge whose switch it is, or -1."""
    protection: Protection


def pack(problem: Problem) -> Data:
    n_nodes, ends, devices = len(problem.nodes), problem.edges["ends"], problem.devices
    links, branches = np.zeros(n_nodes, LINKS), np.arange(problem.n_sources, len(ends))
    order, links["first_edge"], links["stop_edge"] = group(ends[branches].ravel(), n_nodes)
    stubs = problem.variants["stub_b"] ** 2 + problem.variants["stub_g"] ** 2
    links["has_stub"][ends[np.add.reduceat(stubs, problem.edges["first"]) > 0]] = True

    table = np.zeros(len(devices), DEVICE)
    for name in _AS_THEY_ARE:
        table[name] = [getattr(device, name) for device in devices]
    table["is_last_resort"] = [device.cost_item == "load_shedding" for device in devices]
    table["co2"] = [device.co2_t_per_mwh for device in devices]
    table["cycling_prices"] = np.reshape([device.cycling_prices for device in devices], (-1, 2))
    table["kind"] = np.unique([device.kind for device in devices], return_inverse=True)[1]
    table["stop_side"] = np.cumsum([len(device.capability) for device in devices])
    table["first_side"][1:] = table["stop_side"][:-1]
    table["stop_point"] = np.cumsum([len(device.curve) for device in devices])
    table["first_point"][1:] = table["stop_point"][:-1]
    points = [point for device in devices for point in device.curve]
    points += _pack_controls(devices, table, len(points))
    levels = np.append(problem.tap_controllers["levels"], table["levels"])
    by_node, links["first_device"], links["stop_device"] = group(table["node"], n_nodes)

    rules = scipy.sparse.csc_array(problem.rules / rule_scales(problem)[:, None])
    terms = np.zeros(rules.nnz, RULE_TERM)
    terms["rule"], terms["value"] = rules.indices, rules.data
    offers, before = _offers(problem)
    opened_by = np.full(len(problem.investments), -1)
    opened_by[problem.edges["switch"][problem.awaiting_switches]] = problem.awaiting_switches
    return Data(
        **shared_fields(problem),
        links=links,
        incident=branches[order // 2],
        bays=_bays(problem, links, order),
        states=_states(problem),
        offers=offers,
        before=before,
        first_term=rules.indptr.astype(np.int64),
        terms=terms,
        devices=table,
        devices_by_node=by_node,
        profiles=problem.profiles,
        sides=np.array([side for device in devices for side in device.capability], float).reshape(-1, 3),
        points=np.array(points, float).reshape(-1, 2),
        levels=np.arange(int(levels.max(initial=1)).bit_length()),
        loop_edges=np.flatnonzero(problem.edges["may_loop"]),
        key_nodes=_key_nodes(problem, table),
        fault_extremes=problem.nodes["fault_mva"].max(axis=0) > 0,
        opened_by=opened_by,
        protection=_protection(problem),
    )


def _protection(problem: Problem) -> Protection:
    if problem.security is None:
        return _UNPROTECTED
    return Protection(*(getattr(problem.security, item.name) for item in fields(Protection)))


def _pack_controls(
    devices: tuple[Device, ...], table: np.ndarray, n_points: int
) -> list[tuple[float, float]]:
    """Fill in the fields of the devices' controllers, and return the powers of the shunts."""
    table["levels"], table["pace"], table["most_mva"], table["watched"] = (
        EVERY_LEVEL,
        _INVERTER_PACE,
        np.inf,
        -1,
    )
    powers: list[tuple[float, float]] = []
    for number, control in ((number, one.control) for number, one in enumerate(devices) if one.control):
        row = table[number]
        row["restarts"], row["levels"] = True, control.levels
        if isinstance(control, InverterControl):
            row["pace"], row["most_mva"] = control.pace, control.most_mva
        if isinstance(control, ShuntControl):
            for name in ("watched", "band", "start", "increment", "last"):
                row[name] = getattr(control, name)
            row["first_step"] = n_points + len(powers)
            powers += control.powers
            row["stop_step"] = n_points + len(powers)
    return powers


def _key_nodes(problem: Problem, devices: np.ndarray) -> np.ndarray:
    watched, shunts = problem.variants["watched"], devices[devices["watched"] >= 0]
    is_afar = (problem.edges["ends"][problem.edge_of_variant] != watched[:, None]).all(axis=1)
    held = np.flatnonzero(problem.nodes["v_held"])
    return np.unique(
        np.concatenate([held, watched[(watched >= 0) & is_afar], shunts["node"], shunts["watched"]])
    )


def shared_fields(problem: Problem) -> dict:
    """Return the fields that Data takes from the Problem as they are."""
    names = takewhile(lambda name: name != "links", (item.name for item in fields(Data)))
    values = {name: getattr(problem, name) for name in names} | {"variants": problem.all_variants}
    return {name: np.ascontiguousarray(value) if np.ndim(value) else value for name, value in values.items()}


def rule_scales(problem: Problem) -> np.ndarray:
    return abs(problem.rules).max(axis=1).toarray().ravel() if problem.rules.nnz else np.ones(0)


def group(keys: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the order that sorts `keys`, and where each key's run starts and stops in it."""
    sizes = np.bincount(keys, minlength=count)
    return np.argsort(keys, kind="stable"), np.cumsum(sizes) - sizes, np.cumsum(sizes)


def _bays(problem: Problem, links: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Only a node that is always supplied gets bays, since the edges in them are not switched off with it."""
    bays, count = np.full((len(problem.edges), 2), -1), len(links)
    is_busbar = (links["stop_edge"] - links["first_edge"] > BAY_SIZE) & problem.required.all(axis=0)
    for first, stop in links[["first_edge", "stop_edge"]][is_busbar].tolist():
        own = count + np.arange(stop - first) // BAY_SIZE
        bays.flat[2 * problem.n_sources + order[first:stop]], count = own, own[-1] + 1
    return bays


def _states(problem: Problem) -> np.ndarray:
    stages = problem.state_stages
    states = np.zeros(len(stages), STATE)
    states["stage"], states["failed"], states["next_state"] = stages, -1, -1
    after = states[problem.n_stages :]
    after["failed"], after["circuit"] = problem.outages["edge"], problem.outages["circuit"]
    _, states["first_case"], states["stop_case"] = group(problem.cases["state"], len(stages))
    for stage in np.unique(problem.outages["stage"]):
        own = np.flatnonzero(stages == stage)
        states["next_state"][own[:-1]] = own[1:]
    return states


def _offers(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    offers, before = np.zeros((problem.n_stages, len(problem.variants)), OFFER), list[int]()
    edge_of = problem.edge_of_variant
    masks, reached = problem.variants["built"], np.logical_or.accumulate(problem.buildable, axis=0)
    counts = problem.edges["stop_option"] - problem.edges["first_option"]
    for bit in range(counts.max()):
        offered = np.flatnonzero(counts[edge_of] > bit)
        option = problem.edges["first_option"][edge_of[offered]] + bit
        investment, share = problem.options[option], problem.option_shares[option]
        has = (masks[offered] >> bit & 1).astype(bool)
        cost = np.where(reached[:, investment], problem.own_cost[:, investment] * share, np.inf)
        offers["cost"][:, offered[has]] += cost[:, has]
        offers["cost"][-1, offered[~has & problem.investments["must_build"][investment]]] = np.inf
        offers["new_bits"][:, offered] |= problem.buildable[:, investment].astype(np.int64) << bit

    number_of = {key: number for number, key in enumerate(zip(edge_of.tolist(), masks.tolist(), strict=True))}
    stops = []
    for edge, mask in number_of:
        subset = mask
        while True:
            if (edge, subset) in number_of:
                before.append(number_of[edge, subset])
            if not subset:
                break
            subset = (subset - 1) & mask
        stops.append(len(before))
    offers["stop_before"], offers["first_before"] = stops, [0, *stops[:-1]]
    return offers, np.array(before, np.int64)
