"""Combines two lists of labels into one, and keeps that short by dominance.

The sums of two labels come off a queue, the cheapest first. A new sum is dominated if a label in the list is no worse
in any key. That alone leaves too many, so a label that is worse by no more than a *tolerance* absorbs the new one too.
The tolerance starts at 0, and is widened whenever the list outgrows its limit.

To *absorb* a label is to take the better of each pair of values, keys or not. The result stands for both, so neither
the keys nor the tolerance can make a bound false. They only decide how far it lies below the truth. The one
exception are the slopes of the losses: the absorbed label is dearer, and that makes up for a part of its better slope.
`Subproblem._set_reference_voltages` says for how much.

Where two long lists meet, each is first sorted into a binary tree of *clusters*. A cluster is a label that stands for
all below it, so most pairs are absorbed many at a time, and only the other pairs of clusters are halved.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import as_int, kernel, part
from pp_expansion.solve.feeders.labelling.data import RECEIVER, Grid, Memory, StageArrays
from pp_expansion.solve.feeders.labelling.labels import add_labels
from pp_expansion.solve.feeders.labelling.supplies import can_be_supplied

MOST_LABELS = 2047
"""The longest that a list can be. The number of a label and its excess must share 31 bits."""
_NUMBER_BITS = 12
"""Of those, the bits that hold the number."""
_KEY_STEPS = 1 << 14
"""The steps of a key over the usual range of its value."""
_MOST_KEY = (1 << 18) - 1
"""Keys are clipped to this either way, so that the difference of two fits into the other bits."""
_CLUSTER_SHARE = 0.8
"""The share of the tolerance that holds for a pair of clusters, whose corner lies further out than any of its pairs."""
_TOLERANCE_GROWTH = 1.25
"""The factor by which the tolerance is widened in one step."""
_SHARE_ABSORBED = 0.1
"""The share of a full list that a wider tolerance should take off it."""
_WORK_PER_PAIR = 30
"""Counted for each pair from the queue, beside one for each of its values."""
_WORK_PER_TEST = 40
"""Counted for each test of dominance, beside its comparisons."""


@part
def combine(
    grid: Grid,
    stage: StageArrays,
    memory: Memory,
    subtree: int,
    exit: int,
    first_left: int,
    stop_left: int,
    first_right: int,
    stop_right: int,
    first: int,
) -> int:
    """List the sums of a label of the left list and one of the right, from row `first`. Returns how many are kept.

    The left list is that of a subtree's first node so far, and the right one that of an exit. After the last exit, a
    sum is dropped unless it can be supplied. If `exit` is -1, so is the one row of the right list, and the left list is
    only sorted and shortened. `memory.parents` gets the rows of which each kept label was made.
    """
    labels, counts = memory.labels, memory.counts[0]
    keys = stage.keys[grid.subtrees[subtree].arc // 2]
    most_labels = memory.most_labels[subtree]
    first_cluster = 3 * counts.list_rows
    is_single_list = exit < 0
    is_last_exit = exit == grid.subtrees[subtree].stop_exit - 1
    counts.is_at_head = is_single_list and grid.subtrees[subtree].head >= 0
    has_clusters = _queue_pairs(
        memory, keys, (first_left, stop_left), (first_right, stop_right), first_cluster
    )
    # Adding the same label to all of a list leaves them about as far apart as they were, so that needs no test.
    tests_dominance = has_clusters or is_single_list

    count = tolerance = 0
    while counts.queued:
        cost, left, right = _pop(memory)
        row = first + count
        counts.work += _WORK_PER_PAIR + labels.values.shape[1]
        if is_single_list:
            for value in range(labels.values.shape[1]):
                labels.values[row, value] = labels.values[left, value]
        else:
            if not add_labels(grid, stage, labels.values, subtree, exit, left, right, row):
                continue
            if is_last_exit and not can_be_supplied(stage, subtree, as_int(RECEIVER), labels.values, row):
                continue
        labels.costs[row] = cost
        for number, key in enumerate(keys):
            steps = _KEY_STEPS * key.scale * labels.values[row, key.value]
            memory.new_key[number] = np.int32(min(max(steps, -_MOST_KEY), _MOST_KEY))

        is_tested = tests_dominance and count > 0
        nearest = excess = 0
        if is_tested:
            nearest, excess = _nearest_to_dominating(stage, memory, count)
            if excess <= _CLUSTER_SHARE * tolerance:
                _absorb(stage, memory, first + nearest, row)
                continue
        if has_clusters:
            if _queue_halves(memory, left, right, first_cluster):
                continue
            left, right = (
                _cheapest_in(memory, left, first_cluster),
                _cheapest_in(memory, right, first_cluster),
            )
        if is_tested and excess <= tolerance:
            _absorb(stage, memory, first + nearest, row)
            continue

        for number in range(len(memory.new_key)):
            memory.keys[number, count] = memory.new_key[number]
        memory.parents[count, 0], memory.parents[count, 1] = left, right
        memory.distances[count] = excess
        memory.excess_weights[count] = 1 / (1 + (cost - labels.costs[first]) / stage.doubling_cost)
        count += 1
        while count > most_labels:
            memory.is_shortened[subtree] = True
            tolerance = _wider_tolerance(memory, count, tolerance) if most_labels > 1 else 2 * _MOST_KEY
            count = _shorten(stage, memory, first, count, tolerance)
    return count


@kernel
def _nearest_to_dominating(stage: StageArrays, memory: Memory, count: int) -> tuple[int, int]:
    """Return which of the first labels of the list under way exceeds `memory.new_key` least, and by how much.

    An excess of 0 means that the label dominates in the keys. The loops are on 32 bits and have no branches, so that
    the processor takes eight labels at once.
    """
    keys, new_key, excess, weights = memory.keys, memory.new_key, memory.excess, memory.excess_weights
    for at in range(count):
        excess[at] = 0
    for first in range(0, len(new_key), 4):
        keys_0, keys_1, keys_2, keys_3 = keys[first], keys[first + 1], keys[first + 2], keys[first + 3]
        new_0, new_1, new_2, new_3 = (
            new_key[first],
            new_key[first + 1],
            new_key[first + 2],
            new_key[first + 3],
        )
        for at in range(count):
            front = max(np.int32(keys_0[at] - new_0), np.int32(keys_1[at] - new_1))
            back = max(np.int32(keys_2[at] - new_2), np.int32(keys_3[at] - new_3))
            excess[at] = max(excess[at], max(front, back))
        ends_weighted_keys = stage.keys[0, first].is_weighted and not stage.keys[0, first + 4].is_weighted
        if ends_weighted_keys:
            for at in range(count):
                excess[at] = np.int32(np.float32(excess[at]) * weights[at])
    # With its number in the low bits, the least excess and its label come out of one minimum.
    best = np.int32(0x7FFFFFFF)
    for at in range(count):
        best = min(best, np.int32((excess[at] << _NUMBER_BITS) | at))
    memory.counts[0].work += _WORK_PER_TEST + count * len(new_key) // 8
    return as_int(best & ((1 << _NUMBER_BITS) - 1)), as_int(best >> _NUMBER_BITS)


@kernel
def _absorb(stage: StageArrays, memory: Memory, row: int, absorbed: int) -> None:
    """Let a label stand for another that is no cheaper. At a head there is no need, since only the cost counts."""
    labels = memory.labels
    if memory.counts[0].is_at_head:
        return
    saving = max(labels.costs[absorbed] - labels.costs[row], 0.0)
    for at in range(labels.values.shape[1]):
        good_enough = labels.values[absorbed, at] + saving * stage.trade_offs[at]
        labels.values[row, at] = min(labels.values[row, at], good_enough)


@kernel
def _shorten(stage: StageArrays, memory: Memory, first: int, count: int, tolerance: int) -> int:
    """Let each label of the list under way absorb the dearer ones within the tolerance. Returns the new count."""
    labels = memory.labels
    kept = 1
    for at in range(1, count):
        for number in range(len(memory.new_key)):
            memory.new_key[number] = memory.keys[number, at]
        if memory.distances[at] <= tolerance:
            # The label that was so near may itself be absorbed by now.
            nearest, memory.distances[at] = _nearest_to_dominating(stage, memory, kept)
            if memory.distances[at] <= tolerance:
                _absorb(stage, memory, first + nearest, first + at)
                continue
        memory.distances[kept] = memory.distances[at]
        memory.excess_weights[kept] = memory.excess_weights[at]
        for value in range(labels.values.shape[1]):
            labels.values[first + kept, value] = labels.values[first + at, value]
        for number in range(len(memory.new_key)):
            memory.keys[number, kept] = memory.new_key[number]
        labels.costs[first + kept] = labels.costs[first + at]
        memory.parents[kept, 0], memory.parents[kept, 1] = memory.parents[at, 0], memory.parents[at, 1]
        kept += 1
    return kept


@kernel
def _wider_tolerance(memory: Memory, count: int, tolerance: int) -> int:
    """Return the tolerance, widened until it takes a good share off the list under way."""
    while True:
        n_within = 0
        for at in range(1, count):
            n_within += memory.distances[at] <= tolerance
        if n_within >= _SHARE_ABSORBED * (count - 1):
            return tolerance
        tolerance = int(tolerance * _TOLERANCE_GROWTH) + 1


# The queue of pairs


@kernel
def _queue_pairs(
    memory: Memory, keys: np.ndarray, lefts: tuple[int, int], rights: tuple[int, int], first_cluster: int
) -> bool:
    """Queue all pairs of two lists, given their first and stop rows. Returns whether they are queued as clusters."""
    memory.counts[0].queued = 0
    if min(lefts[1] - lefts[0], rights[1] - rights[0]) > 1:
        right_root = first_cluster + memory.counts[0].list_rows
        _cluster_list(memory, keys, lefts[0], lefts[1], first_cluster, first_cluster)
        _cluster_list(memory, keys, rights[0], rights[1], right_root, first_cluster)
        _push(memory, first_cluster, right_root)
        return True
    for left in range(lefts[0], lefts[1]):
        for right in range(rights[0], rights[1]):
            _push(memory, left, right)
    return False


@kernel
def _queue_halves(memory: Memory, left: int, right: int, first_cluster: int) -> bool:
    """Queue a pair again with each half of its wider cluster. Returns False if it has none, or the queue is full."""
    left_extent = memory.clusters[left].extent if _is_cluster(memory, left, first_cluster) else -1.0
    right_extent = memory.clusters[right].extent if _is_cluster(memory, right, first_cluster) else -1.0
    if max(left_extent, right_extent) < 0 or memory.counts[0].queued + 2 > len(memory.queue):
        return False
    for half in range(2):
        if left_extent >= right_extent:
            _push(memory, memory.clusters[left].halves[half], right)
        else:
            _push(memory, left, memory.clusters[right].halves[half])
    return True


@kernel
def _move_in_queue(memory: Memory, source: int, target: int) -> None:
    memory.queue_costs[target] = memory.queue_costs[source]
    memory.queue[target, 0], memory.queue[target, 1] = memory.queue[source, 0], memory.queue[source, 1]


@kernel
def _push(memory: Memory, left: int, right: int) -> None:
    """Queue a pair of rows at the sum of their costs. `right` is -1 for a label alone."""
    counts, costs = memory.counts[0], memory.labels.costs
    cost = costs[left] + (costs[right] if right >= 0 else 0.0)
    at = counts.queued
    counts.queued += 1
    while at and memory.queue_costs[(at - 1) // 2] > cost:
        parent = (at - 1) // 2
        _move_in_queue(memory, parent, at)
        at = parent
    memory.queue_costs[at] = cost
    memory.queue[at, 0], memory.queue[at, 1] = left, right


@kernel
def _pop(memory: Memory) -> tuple[float, int, int]:
    """Take the cheapest pair off the queue. Returns its cost and its two rows."""
    counts, costs = memory.counts[0], memory.queue_costs
    cheapest = costs[0], memory.queue[0, 0], memory.queue[0, 1]
    counts.queued -= 1
    last = counts.queued
    at = 0
    while 2 * at + 1 < last:
        child = 2 * at + 1
        if child + 1 < last and costs[child + 1] < costs[child]:
            child += 1
        if costs[child] >= costs[last]:
            break
        _move_in_queue(memory, child, at)
        at = child
    _move_in_queue(memory, last, at)
    return cheapest


# Clusters. They have the rows from `first_cluster` to the end of `memory.clusters`.


@kernel
def _is_cluster(memory: Memory, row: int, first_cluster: int) -> bool:
    return first_cluster <= row < len(memory.clusters)


@kernel
def _cheapest_in(memory: Memory, row: int, first_cluster: int) -> int:
    """Return the row of a cluster's cheapest label. A single label gives its row."""
    return memory.clusters[row].cheapest if _is_cluster(memory, row, first_cluster) else row


@kernel
def _cluster_list(
    memory: Memory, keys: np.ndarray, first: int, stop: int, root: int, first_cluster: int
) -> None:
    """Sort two labels or more into a tree, with one cluster less than their count. The row `root` stands for all."""
    clusters, members = memory.clusters, memory.members
    for at in range(stop - first):
        members[at] = first + at
    clusters[root].first, clusters[root].stop = 0, stop - first
    next_row = root + 1
    for row in range(root, root + stop - first - 1):
        middle = _halve(memory, keys, row)
        for half, (begin, end) in enumerate(((clusters[row].first, middle), (middle, clusters[row].stop))):
            if end - begin == 1:
                clusters[row].halves[half] = members[begin]
            else:
                clusters[row].halves[half] = next_row
                clusters[next_row].first, clusters[next_row].stop = begin, end
                next_row += 1
    for row in range(next_row - 1, root - 1, -1):
        _merge_halves(memory, row, first_cluster)


@kernel
def _halve(memory: Memory, keys: np.ndarray, row: int) -> int:
    """Part a cluster's members at the middle of their widest key. Returns where the second half begins."""
    values, members, cluster = memory.labels.values, memory.members, memory.clusters[row]
    cluster.extent = 0.0
    widest_value, middle = 0, 0.0
    for key in keys:
        low, high = np.inf, -np.inf
        for at in range(cluster.first, cluster.stop):
            low, high = min(low, values[members[at], key.value]), max(high, values[members[at], key.value])
        if key.scale * (high - low) > cluster.extent:
            cluster.extent = key.scale * (high - low)
            widest_value, middle = key.value, (low + high) / 2
    second = cluster.first
    for at in range(cluster.first, cluster.stop):
        if values[members[at], widest_value] < middle:
            members[at], members[second] = members[second], members[at]
            second += 1
    memory.counts[0].work += len(keys) * (cluster.stop - cluster.first)
    if cluster.first < second < cluster.stop:
        return second
    return (cluster.first + cluster.stop) // 2


@kernel
def _merge_halves(memory: Memory, row: int, first_cluster: int) -> None:
    """Write the label of a cluster, which has the lesser cost and the lesser values of its halves."""
    labels, cluster = memory.labels, memory.clusters[row]
    left, right = cluster.halves[0], cluster.halves[1]
    for value in range(labels.values.shape[1]):
        labels.values[row, value] = min(labels.values[left, value], labels.values[right, value])
    cheaper = left if labels.costs[left] <= labels.costs[right] else right
    labels.costs[row] = labels.costs[cheaper]
    cluster.cheapest = _cheapest_in(memory, cheaper, first_cluster)
