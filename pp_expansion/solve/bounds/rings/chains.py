"""Merges the edges between junctions into chains, and lists the ways to open the rings they form."""

from __future__ import annotations

from dataclasses import dataclass

import networkx as nx
import numpy as np

from pp_expansion.model.records import record
from pp_expansion.model.topology import Forest, Graph

_ROOT = -1
LINK = record(
    chain="i8",  # or -1 on a spur
    sender="i8",  # the end that sends when the chain is fed from its start
    before="i8",  # switchable edges of the chain before this one
    through="i8",  # and with this one
)


@dataclass(frozen=True)
class Chains:
    links: np.ndarray
    """(edges,) LINK"""
    switches: np.ndarray
    """(chains,) number of switchable edges."""
    ends: np.ndarray
    """(chains, 2) junctions. All infeeds start at the same one."""


def merge_chains(ends: np.ndarray, usable: np.ndarray, switchable: np.ndarray) -> Chains:
    graph = nx.MultiGraph()
    graph.add_node(_ROOT)
    graph.add_edges_from((*ends[edge].tolist(), edge) for edge in np.flatnonzero(usable).tolist())
    graph.remove_nodes_from(set(graph) - nx.node_connected_component(graph, _ROOT))
    tips = [node for node, degree in graph.degree if degree == 1]
    for node in tips:
        if node != _ROOT:
            (other,) = graph[node]
            graph.remove_node(node)
            tips += [other] * (graph.degree[other] == 1)

    junctions = {_ROOT, *(node for node, degree in graph.degree if degree > 2)}
    links, switches, pairs = np.zeros(len(ends), LINK), list[int](), []
    links["chain"] = -1
    for start, _, edge in [way for junction in sorted(junctions) for way in graph.edges(junction, keys=True)]:
        if links["chain"][edge] >= 0:
            continue
        node, count = start, 0
        while True:
            links[edge] = len(switches), ends[edge, 0] != node, count, count + switchable[edge]
            node, count = int(ends[edge].sum()) - node, count + int(switchable[edge])
            if node in junctions:
                break
            edge = next(key for _, _, key in graph.edges(node, keys=True) if key != edge)
        switches.append(count)
        pairs.append((start, node))
    return Chains(links, np.array(switches, np.int64), np.array(pairs, np.int64).reshape(-1, 2))


def openings(chains: Chains, most: int) -> np.ndarray | None:
    """Return the (ways, rings) chains to open so that the rest is a tree, or None if there are over `most` ways."""
    graph = Graph(chains.ends, chains.ends.max(initial=0) + 1)
    tree = Forest(graph, np.ones(len(chains.ends), bool), np.arange(len(chains.ends)))
    rings = np.flatnonzero(tree.fed < 0).tolist()
    if len(rings) > 30 or _count_trees(chains) > most + 0.5:
        return None

    # Bit n of a chain is set if it lies on ring n. Opening it merges the other rings on it with that one.
    on = np.zeros((1, len(chains.ends)), np.int32)
    for ring, chain in enumerate(rings):
        on[0, [chain, *tree.loop(chain)]] |= 1 << ring
    on[:, chains.switches == 0] = 0
    opened = np.zeros((1, 0), np.int64)
    for ring in range(len(rings)):
        crossing = on >> ring & 1 > 0
        way, chosen = np.nonzero(crossing)
        # The ring's earlier chains stay closed, or the same tree would come up twice.
        merged = np.where(np.arange(on.shape[1]) > chosen[:, None], on[way] ^ on[way, chosen][:, None], 0)
        on = np.where(crossing[way], merged, on[way])
        alive = np.bitwise_or.reduce(on, axis=1) == (1 << len(rings)) - (2 << ring)
        on, opened = on[alive], np.column_stack([opened[way], chosen])[alive]
    return opened


def _count_trees(chains: Chains) -> float:
    """Kirchhoff's theorem, with the chains that cannot be opened shrunk to a point."""
    fused = nx.utils.UnionFind()
    for start, end in chains.ends[chains.switches == 0].tolist():
        fused.union(start, end)
    graph = nx.MultiGraph([(fused[start], fused[end]) for start, end in chains.ends.tolist()])
    return float(np.linalg.det(nx.laplacian_matrix(graph).toarray()[1:, 1:])) if graph else 1.0
