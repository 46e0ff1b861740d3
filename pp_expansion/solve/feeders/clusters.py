"""Sorts a list of labels into a tree of clusters. Each is a label that stands for all below it.

Where two long lists meet, most of their pairs are then dealt with many at a time.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import kernel
from pp_expansion.solve.feeders.data import Memory


@kernel
def _halve(memory: Memory, keys: np.ndarray, row: int) -> int:
    """Sort a cluster's members by the key in which they differ most. Returns where the second half begins."""
    values, members, cluster = memory.labels.values, memory.members, memory.clusters[row]
    cluster.extent, value, middle = 0.0, 0, 0.0
    for key in keys:
        low, high = np.inf, -np.inf
        for at in range(cluster.first, cluster.stop):
            low, high = min(low, values[members[at], key.value]), max(high, values[members[at], key.value])
        if key.scale * (high - low) > cluster.extent:
            cluster.extent, value, middle = key.scale * (high - low), key.value, (low + high) / 2
    second = cluster.first
    for at in range(cluster.first, cluster.stop):
        if values[members[at], value] < middle:
            members[at], members[second] = members[second], members[at]
            second += 1
    memory.counts[0].work += len(keys) * (cluster.stop - cluster.first)
    return second if cluster.first < second < cluster.stop else (cluster.first + cluster.stop) // 2


@kernel
def _merge(memory: Memory, row: int, first_cluster: int) -> None:
    labels, cluster = memory.labels, memory.clusters[row]
    one, other = cluster.halves[0], cluster.halves[1]
    for value in range(labels.values.shape[1]):
        labels.values[row, value] = min(labels.values[one, value], labels.values[other, value])
    cheaper = one if labels.costs[one] <= labels.costs[other] else other
    labels.costs[row], cluster.cheapest = labels.costs[cheaper], cheapest_in(memory, cheaper, first_cluster)


@kernel
def is_cluster(memory: Memory, row: int, first_cluster: int) -> bool:
    return first_cluster <= row < len(memory.clusters)


@kernel
def cheapest_in(memory: Memory, row: int, first_cluster: int) -> int:
    return memory.clusters[row].cheapest if is_cluster(memory, row, first_cluster) else row


@kernel
def cluster_list(
    memory: Memory, keys: np.ndarray, first: int, stop: int, top: int, first_cluster: int
) -> None:
    """Cluster two labels or more, in one row less than their count. The row `top` stands for them all."""
    clusters, members, n_rows = memory.clusters, memory.members, 1
    for at in range(stop - first):
        members[at] = first + at
    clusters[top].first, clusters[top].stop = 0, stop - first
    for row in range(top, top + stop - first - 1):
        second = _halve(memory, keys, row)
        for half, (begins, ends) in enumerate(((clusters[row].first, second), (second, clusters[row].stop))):
            clusters[row].halves[half] = members[begins] if ends - begins == 1 else top + n_rows
            if ends - begins > 1:
                clusters[top + n_rows].first, clusters[top + n_rows].stop = begins, ends
                n_rows += 1
    for row in range(top + n_rows - 1, top - 1, -1):
        _merge(memory, row, first_cluster)
