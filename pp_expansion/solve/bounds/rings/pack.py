"""Packs a one-stage Problem for the kernels, and lists the ways to open its rings.

The edges between two junctions are merged into a *chain*. An *opening* is a set of chains whose removal leaves a
tree. Each radial configuration is one opening with one open point in each of its chains, so a search of all
openings misses no plan.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import networkx as nx
import numpy as np

from pp_expansion.flow.data import group_ranges
from pp_expansion.model.problem import Problem
from pp_expansion.model.ranges import ratio_ranges
from pp_expansion.model.records import OPEN, SWITCHABLE, current_limits
from pp_expansion.model.topology import Forest, Graph
from pp_expansion.solve.bounds.rings.data import BRANCH, BUS, CIRCUIT, LINK, PRICE, SHUNT, Grid

_MOST_VARIANTS = 62
"""The variants of an edge are the bits of a 64-bit integer."""
_ROOT = -1
"""The node at which all infeeds start."""
_MOST_RINGS = 30
"""The rings of a grid are the bits of a 32-bit integer."""


@dataclass(frozen=True)
class Chains:
    """The rings of a grid, with each run of edges between two junctions merged into one chain."""

    links: np.ndarray
    """(edges,) LINK"""
    switches: np.ndarray
    """(chains,) number of switchable edges."""
    ends: np.ndarray
    """(chains, 2) junctions. All infeeds start at the same one."""


def merge_chains(ends: np.ndarray, usable: np.ndarray, switchable: np.ndarray) -> Chains:
    """Merge the usable edges into chains. `ends` is (edges, 2), and the others are masks of the edges."""
    graph = _without_spurs(ends, usable)
    junctions = {_ROOT, *(node for node, degree in graph.degree if degree > 2)}
    links = np.zeros(len(ends), LINK)
    links["chain"] = -1
    switches: list[int] = []
    chain_ends = []
    exits = [link for junction in sorted(junctions) for link in graph.edges(junction, keys=True)]
    for start, _, edge in exits:
        if links["chain"][edge] >= 0:
            continue
        node = start
        count = 0
        while True:
            links[edge] = len(switches), ends[edge, 0] != node, count, count + switchable[edge]
            node = int(ends[edge].sum()) - node  # the edge's other end
            count += int(switchable[edge])
            if node in junctions:
                break
            edge = next(key for _, _, key in graph.edges(node, keys=True) if key != edge)
        switches.append(count)
        chain_ends.append((start, node))
    return Chains(links, np.array(switches, np.int64), np.array(chain_ends, np.int64).reshape(-1, 2))


def _without_spurs(ends: np.ndarray, usable: np.ndarray) -> nx.MultiGraph:
    """Return the graph of the usable edges that lie on a ring or on the way to one, keyed by their numbers."""
    graph = nx.MultiGraph()
    graph.add_node(_ROOT)
    graph.add_edges_from((*ends[edge].tolist(), edge) for edge in np.flatnonzero(usable).tolist())
    graph.remove_nodes_from(set(graph) - nx.node_connected_component(graph, _ROOT))
    leaves = [node for node, degree in graph.degree if degree == 1]
    for node in leaves:  # the list grows meanwhile
        if node == _ROOT:
            continue
        (neighbour,) = graph[node]
        graph.remove_node(node)
        if graph.degree[neighbour] == 1:
            leaves.append(neighbour)
    return graph


def openings(chains: Chains, most: int) -> np.ndarray | None:
    """Return the (openings, rings) chains to open so that the rest is a tree; None if there are over `most`."""
    graph = Graph(chains.ends, chains.ends.max(initial=0) + 1)
    tree = Forest(graph, np.ones(len(chains.ends), bool), np.arange(len(chains.ends)))
    chords = np.flatnonzero(tree.fed < 0).tolist()
    if len(chords) > _MOST_RINGS or _count_trees(chains) > most + 0.5:
        return None

    # A row for each partial opening. Bit n of a chain is set if it lies on ring n and may still be opened.
    ring_bits = np.zeros((1, len(chains.ends)), np.int32)
    for ring, chord in enumerate(chords):
        ring_bits[0, [chord, *tree.loop(chord)]] |= 1 << ring
    ring_bits[:, chains.switches == 0] = 0
    opened = np.zeros((1, 0), np.int64)
    for ring in range(len(chords)):
        on_ring = (ring_bits >> ring) & 1 > 0
        rows, chosen = np.nonzero(on_ring)
        # Opening a chain merges the other rings on it with this one.
        # The ring's earlier chains stay closed, or the same tree would come up twice.
        is_later = np.arange(ring_bits.shape[1]) > chosen[:, None]
        merged = np.where(is_later, ring_bits[rows] ^ ring_bits[rows, chosen][:, None], 0)
        ring_bits = np.where(on_ring[rows], merged, ring_bits[rows])
        later_rings = (1 << len(chords)) - (2 << ring)
        can_go_on = np.bitwise_or.reduce(ring_bits, axis=1) == later_rings
        ring_bits = ring_bits[can_go_on]
        opened = np.column_stack([opened[rows], chosen])[can_go_on]
    return opened


def _count_trees(chains: Chains) -> float:
    """Count the openings by Kirchhoff's theorem, with the chains that cannot be opened shrunk to a point."""
    fused = nx.utils.UnionFind()
    for start, end in chains.ends[chains.switches == 0].tolist():
        fused.union(start, end)
    graph = nx.MultiGraph([(fused[start], fused[end]) for start, end in chains.ends.tolist()])
    return float(np.linalg.det(nx.laplacian_matrix(graph).toarray()[1:, 1:])) if graph else 1.0


def is_supported(problem: Problem) -> bool:
    """Return whether the kernels can model this Problem."""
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
    """Pack the masked nodes of a one-stage Problem, given its variants' costs.

    Returns None if there are too many openings, or none.
    """
    edges = problem.edges
    ends = edges["ends"]
    extra_costs = costs - least_costs(problem, costs)[problem.edge_of_variant]
    branches = _branches(problem, extra_costs)
    usable = (edges["mode"] != OPEN) & (branches["allowed"] > 0) & np.append(nodes, True)[ends].all(axis=1)
    switchable = (edges["mode"] == SWITCHABLE) & ~problem.lacks_switch(problem.buildable)[0]
    chains = merge_chains(ends, usable, switchable)
    opened = openings(chains, most_openings)
    if opened is None or not len(opened):
        return None

    stubs = _stubs(problem, extra_costs)
    buses = _buses(problem, stubs, ~usable)
    order, buses["first"], buses["stop"] = group_ranges(ends[usable].ravel() % len(buses), len(buses))
    return Grid(
        buses=buses,
        incident=np.flatnonzero(usable)[order // 2],
        branches=branches,
        stubs=stubs,
        circuits=_circuits(problem, extra_costs + closing_costs(problem)[problem.edge_of_variant]),
        links=chains.links,
        switches=chains.switches,
        openings=np.ascontiguousarray(opened),
        prices=_prices(problem),
        demand=np.array((problem.p + 1j * problem.q).T, order="C"),
    )


def _branches(problem: Problem, costs: np.ndarray) -> np.ndarray:
    """Return the BRANCH of each edge. A variant with an infinite cost is not allowed."""
    variants, first, edge_of = problem.variants, problem.edges["first"], problem.edge_of_variant
    branches = np.zeros(len(first), BRANCH)
    branches["ends"] = problem.edges["ends"]
    branches["first"] = first
    is_allowed = (variants["present"] & np.isfinite(costs)).astype(np.int64)
    offsets = np.arange(len(costs)) - first[edge_of]
    np.bitwise_or.at(branches["allowed"], edge_of, is_allowed << offsets)
    branches["v_low"] = np.minimum.reduceat(variants["v_low"], first)
    branches["v_high"] = np.maximum.reduceat(variants["v_high"], first)
    return branches


def _buses(problem: Problem, stubs: np.ndarray, always_open: np.ndarray) -> np.ndarray:
    """Return the BUS of each node and of the root, but for `first` and `stop`. The mask is of the edges."""
    nodes = problem.nodes
    buses = np.zeros(len(nodes) + 1, BUS)
    of_nodes = buses[:-1]
    of_nodes["v_low"], of_nodes["v_high"] = nodes["v_min"], nodes["v_max"]
    of_nodes["g_used"] = nodes["g"] - nodes["g_lost"]
    of_nodes["required"] = problem.required[0]
    of_nodes["y"] = nodes["g"] - 1j * nodes["b"]
    of_nodes["charging_cost"] = np.inf
    open_ends = problem.edges["ends"][always_open]
    for name in ("y", "charging_low", "charging_high"):
        np.add.at(buses[name], open_ends, stubs[name][always_open])
    np.minimum.at(buses["charging_cost"], open_ends, stubs["charging_cost"][always_open])
    return buses


def _prices(problem: Problem) -> np.ndarray:
    """Return the PRICE of each case."""
    cases = problem.cases
    prices = np.zeros(len(cases), PRICE)
    prices["loss"] = cases["weight"] * cases["loss_price"]
    prices["power"] = cases["weight"] * cases["energy_price"] + prices["loss"]
    prices["apparent"] = cases["weight"] * problem.variants["mva_price"].max()
    prices["source_v"] = cases["source_v"]
    return prices


def _circuits(problem: Problem, costs: np.ndarray) -> np.ndarray:
    """Return the CIRCUIT of each variant, and after them of each tap position, from both ends."""
    variants = problem.variants
    n_variants = len(costs)
    n_positions = np.where(variants["tap_end"] >= 0, variants["tap_max"] - variants["tap_min"] + 1, 0)
    tapped = np.flatnonzero(n_positions)
    first_position = np.cumsum(n_positions) - n_positions
    variant_of_position = np.repeat(np.arange(n_variants), n_positions)
    steps = np.arange(len(variant_of_position)) - first_position[variant_of_position]
    variant_of_row = np.r_[np.arange(n_variants), variant_of_position]

    circuits = np.zeros((len(variant_of_row), 2), CIRCUIT)
    for sender in (0, 1):
        rows = variants[variant_of_row]
        positions = rows[n_variants:]
        raises_voltage = (positions["tap_step"] > 0) == (positions["tap_end"] != sender)
        tap = np.where(raises_voltage, positions["tap_min"] + steps, positions["tap_max"] - steps)
        positions["tap_min"] = positions["tap_max"] = tap

        circuit = circuits[:, sender]
        circuit["z"] = rows["r"] + 1j * rows["x"]
        circuit["cost"] = costs[variant_of_row]
        circuit["tap_low"] = circuit["tap_high"] = -1
        circuit["tap_low"][tapped] = n_variants + first_position[tapped]
        circuit["tap_high"][tapped] = n_variants + first_position[tapped] + n_positions[tapped] - 1
        for name, end in (("send", sender), ("receive", 1 - sender)):
            circuit[f"y_{name}"] = rows["g"][:, end] - 1j * rows["b"][:, end]
            ratios = ratio_ranges(rows, end)
            circuit[f"{name}_low"], circuit[f"{name}_high"] = 1 / ratios[::-1] if name == "send" else ratios
        start = problem.edges["ends"][problem.edge_of_variant[variant_of_row], sender]
        w_high = np.append(problem.nodes["v_max"], 1.0)[start] * circuit["send_high"]
        circuit["max_l"] = current_limits(problem.limits, rows, np.full(len(rows), sender), w_high) ** 2
    return circuits


def _stubs(problem: Problem, costs: np.ndarray) -> np.ndarray:
    """Return the (edges, 2) SHUNT of each open edge: that of its cheapest variant, and what others could change."""
    variants, first, edge_of = problem.variants, problem.edges["first"], problem.edge_of_variant
    admittances = np.stack([variants["stub_g"], -variants["stub_b"]], axis=2)
    cheapest = admittances[np.lexsort((costs, edge_of))[first]]
    change = (admittances - cheapest[edge_of]) * np.isfinite(costs)[:, None, None]
    low, high = np.minimum.reduceat(change, first), np.maximum.reduceat(change, first)
    share = (change / np.where(change < 0, low[edge_of], np.maximum(high[edge_of], 1e-300))).max(axis=2)
    share *= np.count_nonzero(share, axis=1)[:, None]  # both ends together pay the cost once
    price = np.divide(costs[:, None], share, out=np.full(share.shape, np.inf), where=share > 0)
    stubs = np.zeros((len(first), 2), SHUNT)
    stubs["y"], stubs["charging_low"], stubs["charging_high"] = np.array([cheapest, low, high]) @ [1, 1j]
    stubs["charging_cost"] = np.minimum.reduceat(price, first)
    return stubs


def at_cases(grid: Grid, mask: np.ndarray) -> Grid:
    """Return the grid with only the masked cases."""
    return replace(grid, prices=grid.prices[mask], demand=np.array(grid.demand[:, mask], order="C"))


def closing_costs(problem: Problem) -> np.ndarray:
    """Return, per edge, the cost of its being live less that of its being open: switching, and buying a switch."""
    edges = problem.edges
    paying = edges["pays_switching"] & ~edges["is_new"]
    costs = problem.switching_cost[0] * paying * np.where(edges["closed_today"], -1.0, 1.0)
    switches = edges["switch"][problem.edges_needing_switch]
    purchase_costs = np.where(always_owned(problem), 0, np.maximum(problem.ownership_cost[0], 0))
    costs[problem.edges_needing_switch] -= purchase_costs[switches]
    return costs


def always_owned(problem: Problem) -> np.ndarray:
    """Return which investments the cheapest plan has, needed or not."""
    return problem.buildable[0] & (problem.investments["must_build"] | (problem.ownership_cost[0] < 0))


def base_cost(problem: Problem, costs: np.ndarray) -> float:
    """Return what the kernels count from: the least that owning can cost, with every edge open."""
    of_investments = problem.ownership_cost[0] * always_owned(problem)
    of_edges = least_costs(problem, costs) - np.minimum(closing_costs(problem), 0)
    return float(of_edges.sum() + of_investments[problem.investments["edge"] < 0].sum())


def least_costs(problem: Problem, costs: np.ndarray) -> np.ndarray:
    """Return the cost of each edge's cheapest variant. It is 0 where none is allowed."""
    least = np.minimum.reduceat(costs, problem.edges["first"])
    return np.where(np.isfinite(least), least, 0.0)
