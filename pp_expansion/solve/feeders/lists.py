"""Combines two lists of labels into one, and keeps it short."""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import as_int, kernel, part
from pp_expansion.solve.feeders.data import RECEIVER, Grid, Memory, Stage
from pp_expansion.solve.feeders.labels import add_labels
from pp_expansion.solve.feeders.voltages import can_be_supplied

MOST_LABELS = 2047
"""In a list. The number of a label and its excess must share 31 bits."""
_ROW_BITS = 12
_KEY_RANGE = 1 << 14
"""The steps of a key over the usual range of its value."""
_MOST_KEY = (1 << 18) - 1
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
    return best & ((1 << _ROW_BITS) - 1), best >> _ROW_BITS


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
def _sink(memory: Memory, at: int, size: int) -> None:
    """Restore the order of the queue, a heap, below one of its places."""
    costs, queue = memory.queue_costs, memory.queue
    cost, one, other = costs[at], queue[at, 0], queue[at, 1]
    while 2 * at + 1 < size:
        child = 2 * at + 1
        child += child + 1 < size and costs[child + 1] < costs[child]
        if costs[child] >= cost:
            break
        costs[at], queue[at, 0], queue[at, 1] = costs[child], queue[child, 0], queue[child, 1]
        at = child
    costs[at], queue[at, 0], queue[at, 1] = cost, one, other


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
    Only the other list need be in order of cost. If it has no rows, the first is only sorted and shortened.
    """
    labels, counts, queue = memory.labels, memory.counts[0], memory.queue
    keys = stage.keys[grid.subtrees[subtree].arc // 2]
    is_alone, size = first_other == stop_other, stop_one - first_one
    counts.is_at_head = is_alone and grid.subtrees[subtree].head >= 0
    is_whole = exit == grid.subtrees[subtree].stop_exit - 1
    is_shifted = not is_alone and min(size, stop_other - first_other) == 1
    for at in range(size):
        queue[at, 0], queue[at, 1] = first_one + at, first_other
        memory.queue_costs[at] = labels.costs[first_one + at] + (
            0.0 if is_alone else labels.costs[first_other]
        )
    for at in range(size // 2, -1, -1):
        _sink(memory, at, size)

    count, tolerance, most_labels = 0, 0, memory.most_labels[subtree]
    while size:
        cost, one, other, row = memory.queue_costs[0], queue[0, 0], queue[0, 1], first + count
        if other + 1 < stop_other:
            queue[0, 1], memory.queue_costs[0] = other + 1, labels.costs[one] + labels.costs[other + 1]
        else:
            size -= 1
            queue[0, 0], queue[0, 1], memory.queue_costs[0] = (
                queue[size, 0],
                queue[size, 1],
                memory.queue_costs[size],
            )
        _sink(memory, 0, size)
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
        excess = 0
        if count and not is_shifted:
            nearest, excess = _nearest(stage, memory, count)
            if excess <= tolerance:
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
