"""One stage packed for the kernels, and the memory that they work in.

Powers, admittances, impedances and prices are complex: active and reactive part. An admittance y draws y·v.
A pair of them, low and high, bounds each part on its own. Other symbols are those of docs/formulation.md.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pp_expansion.problem import OPEN, SWITCHABLE, Problem, current_limits, record, tap_ranges
from pp_expansion.rings.chains import merge_chains, openings
from pp_expansion.search.data import Data

MOST_VARIANTS = 62
"""Of one edge: they are the bits of an integer."""
_MOST_CELLS = 1_000_000
_MOST_LEVELS = 120


def _ranges(kind: str, *names: str) -> dict[str, str]:
    return {f"{name}_{side}": kind for name in names for side in ("low", "high")}


# A variant with a sending end. `send` and `receive` are its factors on the squared voltage.
WAY = record(z="c16", y_send="c16", y_receive="c16", **_ranges("f8", "send", "receive"), cap="f8", cost="f8")
BUS = record(
    **_ranges("c16", "y"),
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
    **_ranges("(2,)c16", "stub"),
    **_ranges("f8", "v"),  # setpoint of an infeed
)
PRICE = record(power="f8", loss="f8", apparent="f8", source_v="f8")


class Grid(NamedTuple):
    """What the kernels read."""

    buses: Any
    """The last is where the infeeds start."""
    incident: Any
    branches: Any
    ways: Any
    """(variants, 2)"""
    links: Any
    switches: Any
    openings: Any
    prices: Any
    """(points,) present costs."""
    demand: Any
    """(N, points)"""


# A node with the edge that would feed it. A node on an opened chain has two: one from either side.
PLACE = record(
    **dict.fromkeys(("up", "node", "edge", "sender", "first"), "i8"),
    ring="i8",  # it is fed this way if that ring's open point is within `need`; ring 0 stands for none
    **_ranges("i8", "need"),
    **_ranges("c16", "stub", "y", "z", "y_send", "y_receive"),
    **_ranges("f8", "send", "receive"),
    cap="f8",
    possible="?",
    needed="?",  # it cannot stay dead
    tied="?",  # it is live whenever its parent is
    sure="?",
    live="?",  # in the relaxation's solution
    counted="f8",  # its term in the bound
    is_hot="?",  # its current limit has a multiplier
    stake="f8",  # the cost between the variants that the relaxation has lately wavered between
)
PICK = record(allowed="i8", chosen="i8")
SPAN = record(low="i8", high="i8", chosen="i8")
# What a node of the search inherits, per place and point.
CELL = record(
    **_ranges("f8", "u", "v"),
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
    **dict.fromkeys(("l", "w", "u", "v", "too_hot", "too_high", "worst"), "f8"),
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
    patience="i8",  # steps after which a way is left with the bound that it has
    lull="i8",  # steps without progress after which a node is split
)


class Memory(NamedTuple):
    """Scratch memory of one thread. Bounds, picks, spans and cells are stacks, by level."""

    progress: Any
    places: Any
    bounds: Any
    picks: Any
    spans: Any
    cells: Any
    scraps: Any
    terms: Any
    """(places, variants)"""
    tables: Any
    """(rings, open points)"""
    plan: Any
    """(edges,) the variant of each live edge, or -1."""


def is_supported(problem: Problem) -> bool:
    variants, edges, nodes = problem.variants, problem.edges, problem.nodes
    return bool(
        not problem.devices
        and not nodes["has_zip"].any()
        and np.all((nodes["v_min"] > 0) & np.isfinite(nodes["v_max"]))
        and np.all((variants["r"] >= 0) & (variants["x"] >= 0))
        and np.all(edges["stop"] - edges["first"] <= MOST_VARIANTS)
    )


def pack(problem: Problem, data: Data, nodes: np.ndarray, most_openings: int) -> Grid | None:
    """Pack the masked nodes of a one-stage Problem. Costs count from that of each edge's cheapest variant."""
    edges, variants, ends = problem.edges, problem.variants, problem.edges["ends"]
    edge_of = problem.edge_of_variant
    cost = data.offers["cost"][0]
    allowed = (variants["present"] & np.isfinite(cost)).astype(np.int64)

    branches = np.zeros(len(edges), BRANCH)
    branches["ends"], branches["first"] = ends, edges["first"]
    np.bitwise_or.at(branches["allowed"], edge_of, allowed << np.arange(len(cost)) - edges["first"][edge_of])
    for side, extreme in (("low", np.minimum), ("high", np.maximum)):
        g, b = (extreme.reduceat(part, edges["first"]) for part in (variants["stub_g"], -variants["stub_b"]))
        branches[f"stub_{side}"] = g + 1j * b
        branches[f"v_{side}"] = extreme.reduceat(variants[f"v_{side}"], edges["first"])
    usable = (edges["mode"] != OPEN) & (branches["allowed"] > 0) & np.append(nodes, True)[ends].all(axis=1)
    chains = merge_chains(ends, usable, edges["mode"] == SWITCHABLE)
    opened = openings(chains, most_openings)
    if opened is None or not len(opened):
        return None

    ways, taps = np.zeros((len(variants), 2), WAY), tap_ranges(variants)
    for sender in (0, 1):
        way = ways[:, sender]
        way["z"], way["cost"] = variants["r"] + 1j * variants["x"], cost - least_costs(problem, data)[edge_of]
        for name, end in (("send", sender), ("receive", 1 - sender)):
            way[f"y_{name}"] = variants["g"][:, end] - 1j * variants["b"][:, end]
            ratios = variants["ratio"][:, end] * np.where(variants["tap_end"] == end, taps, 1)
            way[f"{name}_low"], way[f"{name}_high"] = 1 / ratios[::-1] if name == "send" else ratios
        highest = np.append(problem.nodes["v_max"], 0)[ends[edge_of, sender]] * way["send_high"]
        way["cap"] = current_limits(problem.limits, variants, np.full(len(variants), sender), highest) ** 2

    buses = np.zeros(len(nodes) + 1, BUS)
    own = buses[:-1]
    own["v_low"], own["v_high"] = problem.nodes["v_min"], problem.nodes["v_max"]
    own["g_used"], own["required"] = problem.nodes["g"] - problem.nodes["g_lost"], problem.required[0]
    for side in ("low", "high"):
        own[f"y_{side}"] = problem.nodes["g"] - 1j * problem.nodes["b"]
        np.add.at(buses[f"y_{side}"], ends[~usable], branches[f"stub_{side}"][~usable])
    at = ends[usable].ravel() % len(buses)
    sizes = np.bincount(at, minlength=len(buses))
    buses["first"], buses["stop"] = np.cumsum(sizes) - sizes, np.cumsum(sizes)

    points, prices = problem.points, np.zeros(len(problem.points), PRICE)
    prices["loss"], prices["source_v"] = points["weight"] * points["loss_price"], points["source_v"]
    prices["power"] = points["weight"] * points["energy_price"] + prices["loss"]
    prices["apparent"] = points["weight"] * problem.substation_cost
    incident = np.flatnonzero(usable)[np.argsort(at, kind="stable") // 2]
    demand = np.array((problem.p + 1j * problem.q).T, order="C")
    return Grid(buses, incident, branches, ways, chains.links, chains.switches, opened, prices, demand)


def least_costs(problem: Problem, data: Data) -> np.ndarray:
    """Return the cost of each edge's cheapest variant. It is 0 where none is allowed."""
    least = np.minimum.reduceat(data.offers["cost"][0], problem.edges["first"])
    return np.where(np.isfinite(least), least, 0.0)


def empty_memory(grid: Grid) -> Memory:
    places, points, rings = len(grid.incident) + 1, len(grid.prices), grid.openings.shape[1] + 1
    levels = int(np.clip(_MOST_CELLS // (places * points), 8, _MOST_LEVELS))
    progress = np.zeros(1, PROGRESS)
    progress["level"], progress["found"] = -1, np.inf
    return Memory(
        progress=progress,
        places=np.zeros(places, PLACE),
        bounds=np.zeros(levels),
        picks=np.zeros((levels, places), PICK),
        spans=np.zeros((levels, rings), SPAN),
        cells=np.zeros((levels, places, points), CELL),
        scraps=np.zeros((places, points), SCRAP),
        terms=np.zeros((places, int(grid.branches["allowed"].max()).bit_length())),
        tables=np.zeros((rings, grid.switches.max(initial=1) + 1)),
        plan=np.zeros(len(grid.branches), np.int64),
    )
