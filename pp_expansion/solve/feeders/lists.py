"""Combines two lists of labels into one, and keeps it short."""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import as_int, kernel, part
from pp_expansion.solve.feeders.clusters import cheapest_in, cluster_list, is_cluster
from pp_expansion.solve.feeders.data import RECEIVER, Grid, Memory, Stage
from pp_expansion.solve.feeders.labels import add_labels
from pp_expansion.solve.feeders.pairs import pop, push
from pp_expansion.solve.feeders.voltages import can_be_supplied

MOST_LABELS = 2047
"""In a list. The number of a label and its excess must share 31 bits."""
_ROW_BITS = 12
_KEY_RANGE = 1 << 14
"""The steps of a key over the usual range of its value."""
_MOST_KEY = (1 << 18) - 1
_CLUSTER_SHARE = 0.8
"""Of the tolerance, for a pair of clusters. Its corner lies further out than any of its pairs."""
_WIDENING, _SHARE_ABSORBED = 1.25, 0.1


@kernel
def _nearest(stage: Stage, memory: Memory, count: int) -> tuple[int, int]:
    """Return which of the first labels of the list under way exceeds memory.key least, and by how much.

    The loops are on 32 bits and have no branches, so that the processor takes eight labels at once.
    """
    keys, key, excess, strictness = memory.keys, memory.key, memory.excess, memory.strictness
    for at in range(count):
        excess[at] = 0
    for first in range(0, len(key), 4):
        one, two, three, four = keys[first], keys[first + 1], keys[first + 2], keys[first + 3]
        key_one, key_two, key_three, key_four = key[first], key[first + 1], key[first + 2], key[first + 3]
        for at in range(count):
            front = max(np.int32(one[at] - key_one), np.int32(two[at] - key_two))
            back = max(np.int32(three[at] - key_three), np.int32(four[at] - key_four))
            excess[at] = max(excess[at], max(front, back))
        if stage.keys[0, first].is_lenient and not stage.keys[0, first + 4].is_lenient:
            for at in range(count):
                excess[at] = np.int32(np.float32(excess[at]) * strictness[at])
    best = np.int32(0x7FFFFFFF)
    for at in range(count):
        best = min(best, np.int32((excess[at] << _ROW_BITS) | at))
    memory.counts[0].work += 40 + count * len(key) // 8
    return as_int(best & ((1 << _ROW_BITS) - 1)), as_int(best >> _ROW_BITS)


@kernel
def _absorb(stage: Stage, memory: Memory, row: int, other: int) -> None:
    """Let a label stand for another that is no cheaper. At a head there is no need: only its cost counts."""
    labels = memory.labels
    if memory.counts[0].is_at_head:
        return
    saving = max(labels.costs[other] - labels.costs[row], 0.0)
    for at in range(labels.values.shape[1]):
        labels.values[row, at] = min(
            labels.values[row, at], labels.values[other, at] + saving * stage.leeways[at]
        )


@kernel
def _shorten(stage: Stage, memory: Memory, first: int, count: int, tolerance: int) -> int:
    """Let each label of the list under way absorb the dearer ones that come within the tolerance. Returns the count."""
    labels, kept = memory.labels, 1
    for at in range(1, count):
        for value in range(len(memory.key)):
            memory.key[value] = memory.keys[value, at]
        if memory.distances[at] <= tolerance:
            nearest, memory.distances[at] = _nearest(stage, memory, kept)
            if memory.distances[at] <= tolerance:
                _absorb(stage, memory, first + nearest, first + at)
                continue
        memory.distances[kept], memory.strictness[kept] = memory.distances[at], memory.strictness[at]
        for value in range(labels.values.shape[1]):
            labels.values[first + kept, value] = labels.values[first + at, value]
        for value in range(len(memory.key)):
            memory.keys[value, kept] = memory.key[value]
        labels.costs[first + kept] = labels.costs[first + at]
        memory.parents[kept, 0], memory.parents[kept, 1] = memory.parents[at, 0], memory.parents[at, 1]
        kept += 1
    return kept


@kernel
def _wide_enough(memory: Memory, count: int, tolerance: int) -> int:
    """Widen the tolerance until it takes a good part off the list under way."""
    while True:
        within = 0
        for at in range(1, count):
            within += memory.distances[at] <= tolerance
        if within >= _SHARE_ABSORBED * (count - 1):
            return tolerance
        tolerance = int(tolerance * _WIDENING) + 1


@kernel
def _queue_pairs(
    memory: Memory, keys: np.ndarray, ones: tuple[int, int], others: tuple[int, int], first_cluster: int
) -> bool:
    """Queue all pairs of two lists, given their first and stop rows. Returns whether they are queued as clusters."""
    memory.counts[0].queued = 0
    if min(ones[1] - ones[0], others[1] - others[0]) > 1:
        second_top = first_cluster + memory.counts[0].room
        cluster_list(memory, keys, ones[0], ones[1], first_cluster, first_cluster)
        cluster_list(memory, keys, others[0], others[1], second_top, first_cluster)
        push(memory, first_cluster, second_top)
        return True
    for one in range(ones[0], ones[1]):
        for other in range(others[0], others[1]):
            push(memory, one, other)
    return False


@kernel
def _split_pair(memory: Memory, one: int, other: int, first_cluster: int) -> bool:
    """Queue the halves of its wider cluster. Returns False if it has none, or the queue is full."""
    one_extent = memory.clusters[one].extent if is_cluster(memory, one, first_cluster) else -1.0
    other_extent = memory.clusters[other].extent if is_cluster(memory, other, first_cluster) else -1.0
    if max(one_extent, other_extent) < 0 or memory.counts[0].queued + 2 > len(memory.queue):
        return False
    for half in range(2):
        if one_extent >= other_extent:
            push(memory, memory.clusters[one].halves[half], other)
        else:
            push(memory, one, memory.clusters[other].halves[half])
    return True


@part
def combine(
    grid: Grid,
    stage: Stage,
    memory: Memory,
    subtree: int,
    exit: int,
    first_one: int,
    stop_one: int,
    first_other: int,
    stop_other: int,
    first: int,
) -> int:
    """List the sums of a label of one list and a label of the other, from row `first`. Returns how many are left.

    The other list is that of an exit of the subtree. After the last exit, a sum is dropped unless it can be supplied.
    If the exit is -1, so is the other list's one row, and the first list is only sorted and shortened.
    """
    labels, counts = memory.labels, memory.counts[0]
    keys, first_cluster = stage.keys[grid.subtrees[subtree].arc // 2], 3 * counts.room
    is_alone, is_whole = exit < 0, exit == grid.subtrees[subtree].stop_exit - 1
    counts.is_at_head = is_alone and grid.subtrees[subtree].head >= 0
    has_clusters = _queue_pairs(memory, keys, (first_one, stop_one), (first_other, stop_other), first_cluster)

    count, tolerance, most_labels = 0, 0, memory.most_labels[subtree]
    while counts.queued:
        (cost, one, other), row = pop(memory), first + count
        counts.work += 30 + labels.values.shape[1]
        if is_alone:
            for value in range(labels.values.shape[1]):
                labels.values[row, value] = labels.values[one, value]
        else:
            if not add_labels(grid, stage, labels.values, subtree, exit, one, other, row):
                continue
            if is_whole and not can_be_supplied(stage, subtree, as_int(RECEIVER), labels.values, row):
                continue
        for number, key in enumerate(keys):
            steps = _KEY_RANGE * key.scale * labels.values[row, key.value]
            memory.key[number] = np.int32(min(max(steps, -_MOST_KEY), _MOST_KEY))
        labels.costs[row] = cost
        nearest = excess = 0
        if count and (has_clusters or is_alone):
            nearest, excess = _nearest(stage, memory, count)
            if excess <= _CLUSTER_SHARE * tolerance:
                _absorb(stage, memory, first + nearest, row)
                continue
        if has_clusters:
            if _split_pair(memory, one, other, first_cluster):
                continue
            one, other = cheapest_in(memory, one, first_cluster), cheapest_in(memory, other, first_cluster)
        if count and (has_clusters or is_alone) and excess <= tolerance:
            _absorb(stage, memory, first + nearest, row)
            continue
        for value in range(len(memory.key)):
            memory.keys[value, count] = memory.key[value]
        memory.parents[count, 0], memory.parents[count, 1] = one, other
        memory.distances[count] = excess
        memory.strictness[count] = 1 / (1 + (cost - labels.costs[first]) / stage.small_saving)
        count += 1
        if count > most_labels:
            memory.is_shortened[subtree] = True
            while count > most_labels:
                tolerance = _wide_enough(memory, count, tolerance) if most_labels > 1 else 2 * _MOST_KEY
                count = _shorten(stage, memory, first, count, tolerance)
    return count
