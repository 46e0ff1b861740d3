"""Lays out a graph so that distances on the page follow the number of edges between its nodes."""

from __future__ import annotations

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

_MOST_PIVOTS = 100
_NEAR_HOPS = 4
_MOST_NEAR_PAIRS = 500_000
_ROUNDS = 150


def stress_layout(graph: nx.Graph) -> dict[int, np.ndarray]:
    """Place the nodes of a connected graph, the same way every time.

    Each node keeps its distance to its near neighbours and to a few pivots that stand in for all the
    others, so the work grows only in step with the size. Places are complex numbers until the end.
    """
    nodes = sorted(graph)
    count = len(nodes)
    if count < 3:
        return {node: np.array([float(at), 0.0]) for at, node in enumerate(nodes)}
    adjacency = sparse.csr_matrix(nx.to_scipy_sparse_array(graph, nodes, weight=None))
    pivots, far = _pivots(adjacency)
    one, other, near = _near_pairs(adjacency)
    share = np.bincount(far.argmin(axis=1), minlength=len(pivots))
    # A pivot close by stands for fewer nodes than its whole region.
    far_weight = np.where(far > 0, np.minimum(share, far) / np.maximum(far, 1) ** 2, 0)
    near_weight = 1 / near**2
    total = far_weight.sum(axis=1) + np.bincount(one, near_weight, count)
    gather = sparse.csr_matrix((near_weight, (one, np.arange(len(one)))), (count, len(one)))

    places = _first_guess(pivots, far)
    for _ in range(_ROUNDS):
        pull = (far_weight * _correction(places[:, None] - places[pivots], far)).sum(axis=1)
        places = places + 0.9 * (pull + gather @ _correction(places[one] - places[other], near)) / total
    return dict(zip(nodes, np.column_stack([places.real, places.imag]), strict=True))


def _correction(offsets: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return offsets * (wanted / (np.abs(offsets) + 1e-9) - 1)


def _pivots(adjacency: sparse.csr_matrix) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes that lie far apart, and the (nodes, pivots) hops to them."""
    pivots, hops, nearest = [], [], np.full(adjacency.shape[0], np.inf)
    for _ in range(min(len(nearest), _MOST_PIVOTS)):
        pivots.append(int(nearest.argmax()))
        hops.append(shortest_path(adjacency, "D", unweighted=True, indices=pivots[-1]))
        nearest = np.minimum(nearest, hops[-1])
    return np.array(pivots), np.transpose(hops)


def _near_pairs(adjacency: sparse.csr_matrix) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return both nodes and the hops of each pair that is close together."""
    reached = sparse.identity(adjacency.shape[0], bool, "csr")
    step, pairs = adjacency.astype(bool) + reached, []
    for hops in range(1, _NEAR_HOPS + 1):
        wider = reached @ step
        one, other = (wider != reached).nonzero()
        pairs.append((one, other, np.full(len(one), float(hops))))
        reached = wider
        if (reached @ np.diff(step.indptr)).sum() > _MOST_NEAR_PAIRS * _NEAR_HOPS:
            break
    one, other, near = (np.concatenate(column) for column in zip(*pairs, strict=True))
    return one, other, near


def _first_guess(pivots: np.ndarray, far: np.ndarray) -> np.ndarray:
    """Classical scaling of the hops, with a small spiral added so that no two nodes coincide."""
    squared = far**2 - (far**2).mean(axis=0)
    squared -= squared.mean(axis=1, keepdims=True)
    vectors, values, _ = np.linalg.svd(squared, full_matrices=False)
    places = vectors[:, :2] @ (np.sqrt(values[:2]) * [1, 1j])
    places *= far.sum() / np.abs(places[:, None] - places[pivots]).sum()
    return places + 0.3 * np.exp(2.4j * np.arange(len(places)))
