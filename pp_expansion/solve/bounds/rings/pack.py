"""Packs a one-stage Problem for the kernels."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pp_expansion.flow.data import group
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import OPEN, SWITCHABLE, current_limits, tap_ranges
from pp_expansion.solve.bounds.rings.chains import merge_chains, openings
from pp_expansion.solve.bounds.rings.data import BRANCH, BUS, CIRCUIT, PRICE, SHUNT, Grid

_MOST_VARIANTS = 62
"""Of one edge: they are the bits of an integer."""


def is_supported(problem: Problem) -> bool:
    edges, nodes = problem.edges, problem.nodes
    return bool(
        problem.is_plain
        and not problem.devices
        and not problem.prices_co2_apart
        and np.ptp(problem.variants["mva_price"][problem.edge_of_variant < problem.n_sources]) == 0
        and not nodes["has_zip"].any()
        and np.all((nodes["v_min"] > 0) & np.isfinite(nodes["v_max"]))
        and np.all(edges["stop"] - edges["first"] <= _MOST_VARIANTS)
    )


def pack(problem: Problem, costs: np.ndarray, nodes: np.ndarray, most_openings: int) -> Grid | None:
    """Pack the masked nodes of a one-stage Problem, given its variants' costs. None if there are too many openings."""
    edges, variants, ends = problem.edges, problem.variants, problem.edges["ends"]
    edge_of = problem.edge_of_variant
    cost = costs - least_costs(problem, costs)[edge_of]
    allowed = (variants["present"] & np.isfinite(cost)).astype(np.int64)

    branches = np.zeros(len(edges), BRANCH)
    branches["ends"], branches["first"] = ends, edges["first"]
    np.bitwise_or.at(branches["allowed"], edge_of, allowed << np.arange(len(cost)) - edges["first"][edge_of])
    for side, extreme in (("low", np.minimum), ("high", np.maximum)):
        branches[f"v_{side}"] = extreme.reduceat(variants[f"v_{side}"], edges["first"])
    usable = (edges["mode"] != OPEN) & (branches["allowed"] > 0) & np.append(nodes, True)[ends].all(axis=1)
    chains = merge_chains(
        ends, usable, (edges["mode"] == SWITCHABLE) & ~problem.lacks_switch(problem.buildable)[0]
    )
    opened = openings(chains, most_openings)
    if opened is None or not len(opened):
        return None

    buses = np.zeros(len(nodes) + 1, BUS)
    own = buses[:-1]
    own["v_low"], own["v_high"] = problem.nodes["v_min"], problem.nodes["v_max"]
    own["g_used"], own["required"] = problem.nodes["g"] - problem.nodes["g_lost"], problem.required[0]
    own["y"], own["swing_cost"] = problem.nodes["g"] - 1j * problem.nodes["b"], np.inf
    stubs = _stubs(problem, cost)
    for name in ("y", "swing_low", "swing_high", "swing_cost"):
        gather = np.minimum if name == "swing_cost" else np.add
        gather.at(buses[name], ends[~usable], stubs[name][~usable])
    at = ends[usable].ravel() % len(buses)
    order, buses["first"], buses["stop"] = group(at, len(buses))

    cases, prices = problem.cases, np.zeros(len(problem.cases), PRICE)
    prices["loss"], prices["source_v"] = cases["weight"] * cases["loss_price"], cases["source_v"]
    prices["power"] = cases["weight"] * cases["energy_price"] + prices["loss"]
    prices["apparent"] = cases["weight"] * variants["mva_price"].max()
    incident = np.flatnonzero(usable)[order // 2]
    demand = np.array((problem.p + 1j * problem.q).T, order="C")
    return Grid(
        buses,
        incident,
        branches,
        stubs,
        _circuits(problem, cost + closing_costs(problem)[edge_of]),
        chains.links,
        chains.switches,
        np.ascontiguousarray(opened),
        prices,
        demand,
    )


def _circuits(problem: Problem, cost: np.ndarray) -> np.ndarray:
    variants, count = problem.variants, len(cost)
    sizes = np.where(variants["tap_end"] >= 0, variants["tap_max"] - variants["tap_min"] + 1, 0)
    starts, owner = np.cumsum(sizes) - sizes, np.repeat(np.arange(count), sizes)
    steps, number = np.arange(len(owner)) - starts[owner], np.r_[np.arange(count), owner]
    circuits = np.zeros((len(number), 2), CIRCUIT)
    for sender in (0, 1):
        circuit, own = circuits[:, sender], variants[number]
        held = own[count:]
        rises = (held["tap_step"] > 0) == (held["tap_end"] != sender)
        held["tap_min"] = held["tap_max"] = np.where(rises, held["tap_min"] + steps, held["tap_max"] - steps)
        circuit["z"] = own["r"] + 1j * own["x"]
        circuit["cost"] = cost[number]
        circuit["tap_low"] = -1
        circuit["tap_high"] = -1
        tapped = np.flatnonzero(sizes)
        circuit["tap_low"][tapped] = count + starts[tapped]
        circuit["tap_high"][tapped] = count + starts[tapped] + sizes[tapped] - 1
        for name, end in (("send", sender), ("receive", 1 - sender)):
            circuit[f"y_{name}"] = own["g"][:, end] - 1j * own["b"][:, end]
            ratios = own["ratio"][:, end] * np.where(own["tap_end"] == end, tap_ranges(own), 1)
            circuit[f"{name}_low"], circuit[f"{name}_high"] = 1 / ratios[::-1] if name == "send" else ratios
        start = problem.edges["ends"][problem.edge_of_variant[number], sender]
        w_high = np.append(problem.nodes["v_max"], 1.0)[start] * circuit["send_high"]
        circuit["cap"] = current_limits(problem.limits, own, np.full(len(own), sender), w_high) ** 2
    return circuits


def _stubs(problem: Problem, cost: np.ndarray) -> np.ndarray:
    variants, first, edge_of = problem.variants, problem.edges["first"], problem.edge_of_variant
    parts = np.stack([variants["stub_g"], -variants["stub_b"]], axis=2)
    cheapest = parts[np.lexsort((cost, edge_of))[first]]
    change = (parts - cheapest[edge_of]) * np.isfinite(cost)[:, None, None]
    low, high = np.minimum.reduceat(change, first), np.maximum.reduceat(change, first)
    share = (change / np.where(change < 0, low[edge_of], np.maximum(high[edge_of], 1e-300))).max(axis=2)
    share *= np.count_nonzero(share, axis=1)[:, None]  # both ends together pay the cost once
    price = np.divide(cost[:, None], share, out=np.full(share.shape, np.inf), where=share > 0)
    stubs = np.zeros((len(first), 2), SHUNT)
    stubs["y"], stubs["swing_low"], stubs["swing_high"] = np.array([cheapest, low, high]) @ [1, 1j]
    stubs["swing_cost"] = np.minimum.reduceat(price, first)
    return stubs


def at_cases(grid: Grid, mask: np.ndarray) -> Grid:
    return replace(grid, prices=grid.prices[mask], demand=np.array(grid.demand[:, mask], order="C"))


def closing_costs(problem: Problem) -> np.ndarray:
    """Return, per edge, the cost of its being live less that of its being open: switching, and buying a switch."""
    edges = problem.edges
    paying = edges["pays_switching"] & ~edges["is_new"]
    costs = problem.switching_cost[0] * paying * np.where(edges["closed_today"], -1.0, 1.0)
    switches = edges["switch"][problem.awaiting_switches]
    costs[problem.awaiting_switches] -= np.where(is_owned(problem), 0, np.maximum(problem.own_cost[0], 0))[
        switches
    ]
    return costs


def is_owned(problem: Problem) -> np.ndarray:
    """Return which investments the cheapest plan has, needed or not."""
    return problem.buildable[0] & (problem.investments["must_build"] | (problem.own_cost[0] < 0))


def base_cost(problem: Problem, costs: np.ndarray) -> float:
    """Return what the kernels count from: the least that owning can cost, with every edge open."""
    others = problem.own_cost[0] * is_owned(problem)
    edges = least_costs(problem, costs) - np.minimum(closing_costs(problem), 0)
    return float(edges.sum() + others[problem.investments["edge"] < 0].sum())


def least_costs(problem: Problem, costs: np.ndarray) -> np.ndarray:
    """Return the cost of each edge's cheapest variant. It is 0 where none is allowed."""
    least = np.minimum.reduceat(costs, problem.edges["first"])
    return np.where(np.isfinite(least), least, 0.0)
