"""A Problem packed for the kernels, and the memory that they work in."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from pp_expansion.model.problem import PROFILE, Problem, record

NODE_LINKS = record(first_edge="i8", stop_edge="i8", first_device="i8", stop_device="i8", has_stub="?")
DEVICE = record(
    node="i8",
    investment="i8",
    family="i8",
    pool="i8",
    first_side="i8",
    stop_side="i8",
    q_step="f8",
    co2="f8",
    is_shunt="?",
    is_last_resort="?",
)
STAGE = record(first="i8", stop="i8", switching_cost="f8", co2_cap="f8")
OFFER = record(cost="f8", new_bits="i8", first_before="i8", stop_before="i8")
"""Per stage and variant: its cost (inf if ruled out), the bits that may be new, and what may precede it."""
RULE_TERM = record(rule="i8", value="f8")


class Data(NamedTuple):
    """What the kernels read."""

    nodes: Any
    links: Any
    incident: Any
    edges: Any
    variants: Any
    limits: Any
    options: Any
    offers: Any
    before: Any
    stages: Any
    cases: Any
    p: Any
    q: Any
    required: Any
    investments: Any
    own_cost: Any
    buildable: Any
    first_term: Any
    terms: Any
    devices: Any
    devices_by_node: Any
    profiles: Any
    sides: Any
    pool_demand: Any
    grid_co2: float
    substation_cost: float


EDGE_STATE = record(
    variant="i4",
    live="?",
    # What sizing needs from the last sweep of the stage:
    heat="f4",  # present cost per unit of resistance
    idle="f4",  # and of conductance
    current="f4",  # peak, on the scale of the variant's rating
    impedance="f4",  # of the variant that was swept
    slack="f4",  # least distance to a voltage limit behind the edge
)
TREE_STATE = record(cost="f8", violation="f8", voltage_violation="f8", co2="f8", worst_case="i8")
UNITS_STATE = record(built="i4", users="i4")
TOTALS = record(cost="f8")


class State(NamedTuple):
    """A plan under search: one spanning forest per stage. All its arrays are views of `memory`."""

    memory: Any
    parent: Any
    """(T, N) edge that feeds each node, or -1."""
    edges: Any
    trees: Any
    units: Any
    rule_excess: Any
    pool_capacity: Any
    totals: Any


# One node of the tree being swept, with the edge that feeds it. Symbols are those of docs/formulation.md.
SPOT = record(
    **dict.fromkeys(
        ("P", "Q", "l", "w", "u", "v", "sum_p", "sum_q", "p", "q", "g", "b", "b_fixed", "r", "x"), "f8"
    ),
    **dict.fromkeys(("g_send", "b_send", "g_receive", "b_receive", "send_factor", "receive_factor"), "f8"),
    **dict.fromkeys(
        ("setting", "loading", "path_r", "path_x", "shift", "rise", "fall", "rise_r", "fall_r"), "f8"
    ),
    **dict.fromkeys(("heat", "idle", "current", "slack"), "f8"),
    **dict.fromkeys(("up", "node", "edge", "variant", "sender", "place"), "i8"),
    has_zip="?",
    has_tap="?",
)
ACTIVE = record(device="i8", spot="i8", units="f8", p="f8", q="f8", p_low="f8", p_high="f8")
OUTCOME = record(cost="f8", violation="f8", voltage_violation="f8", source_p="f8", loss="f8", co2="f8")
CONTROL = record(
    n_spots="i8",
    n_active="i8",
    has_controls="?",
    as_given="?",  # sweep the forest as it is, without leaving idle branches dead
    tolerance="f8",
    tie="f8",  # cost that breaks ties towards fewer changes
    penalty="f8",  # per unit of violation
    least_penalty="f8",
    highest_penalty="f8",
    n_todo="i8",
    stamp="i8",
    moves="i8",
    infeasible_moves="i8",
    best_cost="f8",
    best_violation="f8",
    touched="(2,)i8",  # what the last move changed, for the tabu list
)


class Work(NamedTuple):
    """Scratch memory of one thread."""

    control: Any
    spots: Any
    active: Any
    outcome: Any
    dirty: Any
    """(T, sources) 1: needs a sweep, 2: swept during this move."""
    todo: Any
    edge_stamp: Any
    """(3, edges) the move in which each was queued, held, and banned from repairs."""
    node_stamp: Any
    loop: Any
    table: Any
    choice: Any
    seed: Any


def pack(problem: Problem) -> Data:
    n_nodes, ends, devices = len(problem.nodes), problem.edges["ends"], problem.devices
    links = np.zeros(n_nodes, NODE_LINKS)
    branches = np.arange(problem.n_sources, len(ends))
    order, links["first_edge"], links["stop_edge"] = _group(ends[branches].ravel(), n_nodes)
    has_stub = np.add.reduceat(
        problem.variants["stub_b"] ** 2 + problem.variants["stub_g"] ** 2, problem.edges["first"]
    )
    links["has_stub"][ends[has_stub > 0]] = True

    table = np.zeros(len(devices), DEVICE)
    for name in ("node", "investment", "pool", "q_step", "is_shunt"):
        table[name] = [getattr(device, name) for device in devices]
    table["is_last_resort"] = [device.cost_item == "load_shedding" for device in devices]
    table["co2"] = [device.co2_t_per_mwh for device in devices]
    table["family"] = np.unique([device.kind for device in devices], return_inverse=True)[1]
    table["stop_side"] = np.cumsum([len(device.capability) for device in devices])
    table["first_side"][1:] = table["stop_side"][:-1]
    by_node, links["first_device"], links["stop_device"] = _group(table["node"], n_nodes)

    stages = np.zeros(problem.n_stages, STAGE)
    _, stages["first"], stages["stop"] = _group(problem.cases["stage"], problem.n_stages)
    stages["switching_cost"], stages["co2_cap"] = problem.switching_cost, problem.co2_cap
    rules = scipy.sparse.csc_array(problem.rules / _rule_scales(problem)[:, None])
    terms = np.zeros(rules.nnz, RULE_TERM)
    terms["rule"], terms["value"] = rules.indices, rules.data
    offers, before = _offers(problem)

    shared = [name for name in Data._fields if isinstance(getattr(problem, name, None), np.ndarray)]
    return Data(
        # Copies, because numba would compile again for read-only or strided arrays.
        **{name: np.array(getattr(problem, name), order="C") for name in shared},
        links=links,
        incident=branches[order // 2],
        offers=offers,
        before=before,
        stages=stages,
        first_term=rules.indptr.astype(np.int64),
        terms=terms,
        devices=table,
        devices_by_node=by_node,
        profiles=np.array([device.profile for device in devices], PROFILE).reshape(-1, len(problem.cases)),
        sides=np.array([side for device in devices for side in device.capability], float).reshape(-1, 3),
        grid_co2=problem.grid_co2,
        substation_cost=problem.substation_cost,
    )


def empty_state(problem: Problem) -> State:
    """Return the state with nothing built and no forest."""
    n_stages = problem.n_stages
    layout = [
        ((n_stages, len(problem.nodes)), np.dtype("i4")),
        ((n_stages, len(problem.edges)), EDGE_STATE),
        ((n_stages, problem.n_sources), TREE_STATE),
        ((n_stages, len(problem.investments)), UNITS_STATE),
        ((len(problem.rule_limits),), np.dtype("f8")),
        ((n_stages, problem.pool_demand.shape[1]), np.dtype("f8")),
        ((1,), TOTALS),
    ]
    starts = np.cumsum([0, *(-(-int(np.prod(shape)) * dtype.itemsize // 8) for shape, dtype in layout)])
    memory = np.zeros(starts[-1], np.int64)
    views = [
        np.ndarray(shape, dtype, memory, 8 * at) for (shape, dtype), at in zip(layout, starts, strict=False)
    ]
    state = State(memory, *views)
    state.parent[:] = -1
    state.edges["variant"] = problem.edges["first"]
    state.edges["live"] = problem.edges["closed_today"]
    state.rule_excess[:] = -problem.rule_limits / _rule_scales(problem)
    return state


def empty_work(problem: Problem, seed: int = 0) -> Work:
    n_nodes, n_edges = len(problem.nodes), len(problem.edges)
    widest = (problem.n_stages, int(np.max(problem.edges["stop"] - problem.edges["first"])))
    return Work(
        control=np.zeros(1, CONTROL),
        spots=np.zeros(n_nodes, SPOT),
        active=np.zeros(len(problem.devices), ACTIVE),
        outcome=np.zeros(1, OUTCOME),
        dirty=np.zeros((problem.n_stages, problem.n_sources), np.int8),
        todo=np.zeros(n_edges, np.int64),
        edge_stamp=np.zeros((3, n_edges), np.int64),
        node_stamp=np.zeros(n_nodes + 1, np.int64),
        loop=np.zeros((2, n_nodes + 1), np.int64),
        table=np.zeros(widest),
        choice=np.zeros(widest, np.int64),
        seed=np.array([seed], np.uint64),
    )


def _rule_scales(problem: Problem) -> np.ndarray:
    return abs(problem.rules).max(axis=1).toarray().ravel() if problem.rules.nnz else np.ones(0)


def _group(keys: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the order that sorts `keys`, and where each key's run starts and stops in it."""
    sizes = np.bincount(keys, minlength=count)
    return np.argsort(keys, kind="stable"), np.cumsum(sizes) - sizes, np.cumsum(sizes)


def _offers(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    offers, before = np.zeros((problem.n_stages, len(problem.variants)), OFFER), list[int]()
    edge_of = problem.edge_of_variant
    masks, reached = problem.variants["built"], np.logical_or.accumulate(problem.buildable, axis=0)
    counts = problem.edges["stop_option"] - problem.edges["first_option"]
    for bit in range(counts.max()):
        offered = np.flatnonzero(counts[edge_of] > bit)
        investment = problem.options[problem.edges["first_option"][edge_of[offered]] + bit]
        has = (masks[offered] >> bit & 1).astype(bool)
        cost = np.where(reached[:, investment], problem.own_cost[:, investment], np.inf)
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
