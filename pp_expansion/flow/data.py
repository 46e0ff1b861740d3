"""Packs a Problem into `Data`, the flat arrays that the kernels read, and tells which compiled parts it needs."""

from __future__ import annotations

from dataclasses import dataclass, fields
from itertools import takewhile
from typing import Annotated

import numpy as np
import scipy.sparse

from pp_expansion.core.arrays import Arrays, Flags, FlagTable, Floats, FloatTable, Ints, IntTable
from pp_expansion.model.controllers import EVERY_LEVEL, TAP_CONTROLLER, InverterControl, ShuntControl
from pp_expansion.model.problem import Device, Problem
from pp_expansion.model.records import (
    CASE,
    EDGE,
    INVESTMENT,
    LIMIT,
    NODE,
    PROFILE,
    VARIANT,
    has_free_tap,
    record,
)
from pp_expansion.model.security import CIRCUIT, END, GEAR

LARGE_GRID = 300
"""Up to so many nodes, a move sweeps its whole tree. In a larger grid it sweeps only what it touches."""
_LARGE_WITH_OUTAGES = 60
"""Takes the place of LARGE_GRID in a study with outages, where a new size is swept in many switch states."""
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
# A Device. The fields without a comment are explained there, or in its InverterControl or ShuntControl.
DEVICE = record(
    node="i8",
    investment="i8",  # or -1 if it exists already
    kind="i8",  # the same number for devices of the same kind
    pool="i8",
    group="i8",
    peak_per_mw="f8",
    first_side="i8",  # its capability curve is sides[first_side:stop_side]
    stop_side="i8",
    first_point="i8",  # the curve that its q follows is points[first_point:stop_point]
    stop_point="i8",
    is_controlled="?",
    # Of its InverterControl or ShuntControl. The powers of a shunt are points[first_step:stop_step].
    has_control="?",  # it has one of them
    levels="i8",
    pace="f8",
    most_mva="f8",
    watched="i8",
    band="(2,)f8",
    first_step="i8",
    stop_step="i8",
    start="i8",
    increment="i8",
    last="i8",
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
_DEVICE_ATTRIBUTES = (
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
"""The fields of DEVICE that are copied from a Device as they are."""
# A switch state.
STATE = record(
    stage="i8",
    failed="i8",  # the edge that has lost a circuit, or -1
    circuit="i8",  # which of its circuits that is
    first_case="i8",  # its cases are first_case to before stop_case
    stop_case="i8",
    next_state="i8",  # the next switch state of the same stage, or -1
)
# A variant in a stage.
OFFER = record(
    cost="f8",  # the edge's part of owning the variant during the stage; inf if that is ruled out
    new_bits="i8",  # the edge's investments that may be added in the stage
    first_before="i8",  # the variants that it can be built from are before[first_before:stop_before]
    stop_before="i8",
)
RULE_TERM = record(rule="i8", value="f8")
"""One entry in a column of the Problem's rules."""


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


_NO_PROTECTION = Protection(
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
    """What the kernels read. The fields before `links` are the Problem's, and are explained there."""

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
    ownership_cost: FloatTable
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
    """The edges of each node, in the ranges that `links` gives."""
    bays: IntTable
    """(edges, 2) the bay of each end, numbered on from the nodes; -1 at a node with few edges."""
    states: Annotated[np.ndarray, STATE, 1]
    """(S,)"""
    offers: Annotated[np.ndarray, OFFER, 2]
    """(T, variants)"""
    before: Ints
    """The variants from which each variant can be built, in the ranges that `offers` gives."""
    first_term: Ints
    """Where in `terms` the rules of each stage and investment start."""
    terms: Annotated[np.ndarray, RULE_TERM, 1]
    """Scaled so that the largest of each rule is 1."""
    devices: Annotated[np.ndarray, DEVICE, 1]
    devices_by_node: Ints
    """The devices of each node, in the ranges that `links` gives."""
    profiles: Annotated[np.ndarray, PROFILE, 2]
    """(devices, P)"""
    sides: FloatTable
    """(rows, 3) the `capability` of all devices."""
    points: FloatTable
    """(rows, 2) the `curve` of all devices, and then the `powers` of the controlled shunts."""
    levels: Ints
    """The levels in which controllers are run, from 0."""
    loop_edges: Ints
    """The edges that may be part of a closed loop."""
    always_swept: Ints
    """Nodes that no equivalent may replace: held ones, controlled shunts, and those that are watched from afar."""
    fault_extremes: Flags
    """Whether the HIGHEST and the LOWEST short-circuit current have a limit anywhere."""
    opened_by: Ints
    """Per investment, the edge whose switch it is, or -1."""
    protection: Protection


def pack(problem: Problem) -> Data:
    ends = problem.edges["ends"]
    n_nodes = len(problem.nodes)
    branches = np.arange(problem.n_sources, len(ends))
    links = np.zeros(n_nodes, LINKS)
    ends_by_node, links["first_edge"], links["stop_edge"] = group_ranges(ends[branches].ravel(), n_nodes)
    stubs = problem.variants["stub_b"] ** 2 + problem.variants["stub_g"] ** 2
    links["has_stub"][ends[np.add.reduceat(stubs, problem.edges["first"]) > 0]] = True

    devices, sides, points = _pack_devices(problem.devices)
    devices_by_node, links["first_device"], links["stop_device"] = group_ranges(devices["node"], n_nodes)
    level_bits = np.append(problem.tap_controllers["levels"], devices["levels"])

    rules = scipy.sparse.csc_array(problem.rules / rule_scales(problem)[:, None])
    terms = np.zeros(rules.nnz, RULE_TERM)
    terms["rule"] = rules.indices
    terms["value"] = rules.data
    offers = _offers(problem)
    before, offers["first_before"], offers["stop_before"] = _predecessors(problem)
    opened_by = np.full(len(problem.investments), -1)
    opened_by[problem.edges["switch"][problem.edges_needing_switch]] = problem.edges_needing_switch
    return Data(
        **shared_fields(problem),
        links=links,
        incident=branches[ends_by_node // 2],
        bays=_bays(problem, links, ends_by_node),
        states=_states(problem),
        offers=offers,
        before=before,
        first_term=rules.indptr.astype(np.int64),
        terms=terms,
        devices=devices,
        devices_by_node=devices_by_node,
        profiles=problem.profiles,
        sides=sides,
        points=points,
        levels=np.arange(int(level_bits.max(initial=1)).bit_length()),
        loop_edges=np.flatnonzero(problem.edges["may_loop"]),
        always_swept=_always_swept(problem, devices),
        fault_extremes=problem.nodes["fault_mva"].max(axis=0) > 0,
        opened_by=opened_by,
        protection=_protection(problem),
    )


def uses_equivalents(problem: Problem) -> bool:
    """Whether a search may replace the parts of a tree that a move does not touch by equivalents."""
    return len(problem.nodes) > (_LARGE_WITH_OUTAGES if problem.security else LARGE_GRID)


def has_meshes(problem: Problem) -> bool:
    """Whether a region may have to be solved in phasors."""
    return bool(
        problem.edges["may_loop"].any() or problem.nodes["v_held"].any() or problem.variants["skew"].any()
    )


def has_security(problem: Problem) -> bool:
    return problem.security is not None


def has_controls(problem: Problem) -> bool:
    """Whether the plan may move a tap or a setpoint."""
    variants = problem.variants
    return bool((has_free_tap(variants) | (variants["v_low"] < variants["v_high"])).any())


def has_controllers(problem: Problem) -> bool:
    """Whether a tap or a device follows one of pandapower's controllers, or a curve over the voltage."""
    return bool(
        (problem.variants["watched"] >= 0).any() or any(device.is_controlled for device in problem.devices)
    )


def _protection(problem: Problem) -> Protection:
    if problem.security is None:
        return _NO_PROTECTION
    return Protection(*(getattr(problem.security, item.name) for item in fields(Protection)))


def _pack_devices(devices: tuple[Device, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the DEVICE records, and the `sides` and `points` of Data that they refer to."""
    table = np.zeros(len(devices), DEVICE)
    for name in _DEVICE_ATTRIBUTES:
        table[name] = [getattr(device, name) for device in devices]
    table["is_last_resort"] = [device.cost_item == "load_shedding" for device in devices]
    table["co2"] = [device.co2_t_per_mwh for device in devices]
    table["cycling_prices"] = np.reshape([device.cycling_prices for device in devices], (-1, 2))
    _, table["kind"] = np.unique([device.kind for device in devices], return_inverse=True)
    table["stop_side"] = np.cumsum([len(device.capability) for device in devices])
    table["first_side"][1:] = table["stop_side"][:-1]
    table["stop_point"] = np.cumsum([len(device.curve) for device in devices])
    table["first_point"][1:] = table["stop_point"][:-1]
    sides = [side for device in devices for side in device.capability]
    points = [point for device in devices for point in device.curve]
    points += _pack_controls(devices, table, len(points))
    return table, np.array(sides, float).reshape(-1, 3), np.array(points, float).reshape(-1, 2)


def _pack_controls(
    devices: tuple[Device, ...], table: np.ndarray, n_points: int
) -> list[tuple[float, float]]:
    """Fill in the fields of the devices' controllers, and return the powers of the shunts."""
    table["levels"] = EVERY_LEVEL
    table["pace"] = _INVERTER_PACE
    table["most_mva"] = np.inf
    table["watched"] = -1
    powers: list[tuple[float, float]] = []
    for number, device in enumerate(devices):
        control = device.control
        if control is None:
            continue
        row = table[number]
        row["has_control"] = True
        row["levels"] = control.levels
        if isinstance(control, InverterControl):
            row["pace"] = control.pace
            row["most_mva"] = control.most_mva
        if isinstance(control, ShuntControl):
            for name in ("watched", "band", "start", "increment", "last"):
                row[name] = getattr(control, name)
            row["first_step"] = n_points + len(powers)
            powers += control.powers
            row["stop_step"] = n_points + len(powers)
    return powers


def _always_swept(problem: Problem, devices: np.ndarray) -> np.ndarray:
    watched = problem.variants["watched"]
    shunts = devices[devices["watched"] >= 0]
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
    """Return the largest coefficient of each rule."""
    return abs(problem.rules).max(axis=1).toarray().ravel() if problem.rules.nnz else np.ones(0)


def group_ranges(keys: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the order that sorts `keys`, and where each key's run starts and stops in it."""
    sizes = np.bincount(keys, minlength=count)
    return np.argsort(keys, kind="stable"), np.cumsum(sizes) - sizes, np.cumsum(sizes)


def _bays(problem: Problem, links: np.ndarray, ends_by_node: np.ndarray) -> np.ndarray:
    """Return `Data.bays`. Only a node that is always supplied gets bays, whose edges are not switched off with it."""
    bays = np.full((len(problem.edges), 2), -1)
    next_bay = len(links)
    is_busbar = (links["stop_edge"] - links["first_edge"] > BAY_SIZE) & problem.required.all(axis=0)
    for first, stop in links[["first_edge", "stop_edge"]][is_busbar].tolist():
        bay_of_end = next_bay + np.arange(stop - first) // BAY_SIZE
        bays.flat[2 * problem.n_sources + ends_by_node[first:stop]] = bay_of_end
        next_bay = bay_of_end[-1] + 1
    return bays


def _states(problem: Problem) -> np.ndarray:
    stages = problem.state_stages
    states = np.zeros(len(stages), STATE)
    states["stage"] = stages
    states["failed"] = -1
    states["next_state"] = -1
    after_outages = states[problem.n_stages :]
    after_outages["failed"] = problem.outages["edge"]
    after_outages["circuit"] = problem.outages["circuit"]
    _, states["first_case"], states["stop_case"] = group_ranges(problem.cases["state"], len(stages))
    for stage in np.unique(problem.outages["stage"]):
        of_stage = np.flatnonzero(stages == stage)
        states["next_state"][of_stage[:-1]] = of_stage[1:]
    return states


def _offers(problem: Problem) -> np.ndarray:
    """Return the (T, variants) OFFER records, with their `cost` and `new_bits`."""
    offers = np.zeros((problem.n_stages, len(problem.variants)), OFFER)
    edge_of = problem.edge_of_variant
    can_be_owned = np.logical_or.accumulate(problem.buildable, axis=0)
    n_options = problem.edges["stop_option"] - problem.edges["first_option"]
    for bit in range(n_options.max()):
        variants = np.flatnonzero(n_options[edge_of] > bit)
        option = problem.edges["first_option"][edge_of[variants]] + bit
        investment = problem.options[option]
        has_option = (problem.variants["built"][variants] >> bit & 1).astype(bool)
        shared_cost = problem.ownership_cost[:, investment] * problem.option_shares[option]
        cost = np.where(can_be_owned[:, investment], shared_cost, np.inf)
        offers["cost"][:, variants[has_option]] += cost[:, has_option]
        lacks_mandatory = ~has_option & problem.investments["must_build"][investment]
        offers["cost"][-1, variants[lacks_mandatory]] = np.inf
        offers["new_bits"][:, variants] |= problem.buildable[:, investment].astype(np.int64) << bit
    return offers


def _predecessors(problem: Problem) -> tuple[np.ndarray, list[int], list[int]]:
    """Return `Data.before`, and where each variant's range in it starts and stops.

    A variant can be built from any variant of its edge that has a subset of its options, itself included.
    """
    keys = zip(problem.edge_of_variant.tolist(), problem.variants["built"].tolist(), strict=True)
    number_of = {key: number for number, key in enumerate(keys)}
    before = []
    stops = []
    for edge, mask in number_of:
        subset = mask
        while True:
            if (edge, subset) in number_of:
                before.append(number_of[edge, subset])
            if not subset:
                break
            subset = (subset - 1) & mask  # the next smaller subset of the bits
        stops.append(len(before))
    return np.array(before, np.int64), [0, *stops[:-1]], stops
