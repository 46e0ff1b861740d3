"""The queue of the pairs of labels that are still to be summed: a heap, with the cheapest on top."""

from __future__ import annotations

from pp_expansion.core.compiling import kernel
from pp_expansion.solve.feeders.data import Memory


@kernel
def _move(memory: Memory, source: int, target: int) -> None:
    memory.queue_costs[target] = memory.queue_costs[source]
    memory.queue[target, 0], memory.queue[target, 1] = memory.queue[source, 0], memory.queue[source, 1]


@kernel
def push(memory: Memory, one: int, other: int) -> None:
    """The other is -1 for a label alone."""
    counts, costs = memory.counts[0], memory.labels.costs
    at, cost = counts.queued, costs[one] + (costs[other] if other >= 0 else 0.0)
    counts.queued += 1
    while at and memory.queue_costs[(at - 1) // 2] > cost:
        _move(memory, (at - 1) // 2, at)
        at = (at - 1) // 2
    memory.queue_costs[at], memory.queue[at, 0], memory.queue[at, 1] = cost, one, other


@kernel
def pop(memory: Memory) -> tuple[float, int, int]:
    counts, costs = memory.counts[0], memory.queue_costs
    top = costs[0], memory.queue[0, 0], memory.queue[0, 1]
    counts.queued -= 1
    at, last = 0, counts.queued
    while 2 * at + 1 < last:
        child = 2 * at + 1
        child += child + 1 < last and costs[child + 1] < costs[child]
        if costs[child] >= costs[last]:
            break
        _move(memory, child, at)
        at = child
    _move(memory, last, at)
    return top
