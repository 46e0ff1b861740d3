"""Finds the cheapest feeders of one stage, by a dynamic programme from the leaves up."""

from __future__ import annotations

from typing import Annotated

import numpy as np

from pp_expansion.core.arrays import Floats, FloatTable, Ints
from pp_expansion.core.compiling import as_int, kernel, part
from pp_expansion.solve.feeders.data import RECEIVER, SENDER, STEP, Grid, Memory, Stage
from pp_expansion.solve.feeders.heads import CHEAPEST, paid_at_head, settle_voltages
from pp_expansion.solve.feeders.jobs import suits_job
from pp_expansion.solve.feeders.labels import add_labels, open_label, start_label
from pp_expansion.solve.feeders.lists import combine
from pp_expansion.solve.feeders.physics import feed_label

Steps = Annotated[np.ndarray, STEP, 1]

_WORK_TO_FEED = 60


@kernel
def _new_origin(memory: Memory, one: int, other: int, subtree: int, variant: int) -> int:
    counts = memory.counts[0]
    origin = memory.origins[counts.origins]
    origin.one, origin.other, origin.subtree, origin.variant = one, other, subtree, variant
    counts.origins += 1
    return counts.origins - 1


@kernel
def _list_node(grid: Grid, stage: Stage, memory: Memory, subtree: int) -> tuple[int, int]:
    """List the labels of a subtree without its own arc. Returns their first row and their count."""
    labels, room = memory.labels, memory.counts[0].room
    first, spare, options, count = 0, room, 2 * room, 1
    start_label(grid, stage, labels, subtree, first)
    for number in range(grid.subtrees[subtree].first_exit, grid.subtrees[subtree].stop_exit):
        exit, start, stop = grid.exits[number], options, options
        if exit.subtree >= 0:
            start, stop = memory.first_labels[exit.subtree], memory.stop_labels[exit.subtree]
        if start == stop:
            if exit.is_forced:
                return first, 0
            start, stop = options, options + 1
            open_label(grid, stage, labels, subtree, as_int(RECEIVER), exit.arc, options)
        count = combine(grid, stage, memory, subtree, number, first, first + count, start, stop, spare)
        for at in range(count):
            one, other = labels.origins[memory.parents[at, 0]], labels.origins[memory.parents[at, 1]]
            is_new = one >= 0 and other >= 0
            labels.origins[spare + at] = (
                _new_origin(memory, one, other, -1, -1) if is_new else max(one, other)
            )
        first, spare = spare, first
        if count == 0:
            break
    return first, count


@kernel
def _feed(grid: Grid, stage: Stage, memory: Memory, subtree: int, first: int, stop: int) -> int:
    """Feed each label of a node's list by each variant of its arc. Returns where the new labels end; 0 if none holds.

    In place of an origin, each of them has its variant and its row in that list.
    """
    labels, room, arc = memory.labels, memory.counts[0].room, grid.subtrees[subtree].arc
    head, row = grid.subtrees[subtree].head, 3 * room
    for variant in range(grid.first_variants[arc // 2], grid.first_variants[arc // 2 + 1]):
        choice = 2 * variant + arc % 2
        for behind in range(first, stop if stage.prices[choice] < np.inf else 0):
            if not suits_job(grid, labels.values, subtree, variant, behind):
                continue
            memory.counts[0].work += _WORK_TO_FEED * len(stage.cases)
            if feed_label(grid, stage, labels, subtree, choice, behind, row):
                if head >= 0:
                    labels.costs[row] += settle_voltages(stage, labels.values, head, row, as_int(CHEAPEST))
                    labels.costs[row] += paid_at_head(stage, labels.values, head, row)
                labels.origins[row] = variant * 2 * room + behind
                row += 1
    return row if row > 3 * room else 0


@kernel
def _list_arc(grid: Grid, stage: Stage, memory: Memory, subtree: int, stop: int) -> int:
    """Make the finished list of a subtree from its fed labels and that of the open arc. Returns its length."""
    labels, room, first = memory.labels, memory.counts[0].room, memory.counts[0].labels
    if grid.subtrees[subtree].may_be_open:
        open_label(grid, stage, labels, subtree, as_int(SENDER), grid.subtrees[subtree].arc, stop)
        stop += 1
    count = combine(grid, stage, memory, subtree, as_int(-1), 3 * room, stop, as_int(-1), as_int(0), first)
    for at in range(count):
        origin = labels.origins[memory.parents[at, 0]]
        if origin >= 0:
            variant, behind = divmod(origin, 2 * room)
            origin = _new_origin(memory, labels.origins[behind], -1, subtree, variant)
        labels.origins[first + at] = origin
    return count


@part
def list_labels(grid: Grid, stage: Stage, memory: Memory, bounds: FloatTable) -> bool:
    """List the labels of every subtree. Returns False if the memory is too small.

    If `bounds` has rows, each subtree's gets the values of its cheapest label without its own arc.
    """
    labels, counts = memory.labels, memory.counts[0]
    room = counts.room
    counts.labels, counts.origins = len(memory.queue) + 3 * room, 0
    for subtree in range(len(grid.subtrees)):
        memory.first_labels[subtree] = memory.stop_labels[subtree] = counts.labels
        memory.is_shortened[subtree] = False
        if not stage.is_possible[subtree]:
            continue
        n_exits = grid.subtrees[subtree].stop_exit - grid.subtrees[subtree].first_exit
        if counts.labels + room > len(labels.costs) or counts.origins + (n_exits + 1) * room > len(
            memory.origins
        ):
            return False
        first, count = _list_node(grid, stage, memory, subtree)
        for at in range(bounds.shape[1] if len(bounds) and count else 0):
            bounds[subtree, at] = labels.values[first, at]

        stop = _feed(grid, stage, memory, subtree, first, first + count)
        if stop:
            counts.labels += _list_arc(grid, stage, memory, subtree, stop)
            memory.stop_labels[subtree] = counts.labels
    return True


@part
def trace(memory: Memory, row: int, waiting: Ints, steps: Steps) -> int:
    """Write the steps of the feeder for which a label was made. Returns their count, or -1 if they do not fit."""
    waiting[0], n_waiting, count = memory.labels.origins[row], 1, 0
    while n_waiting:
        n_waiting -= 1
        origin = memory.origins[waiting[n_waiting]]
        if count == len(steps) or n_waiting + 2 > len(waiting):
            return -1
        if origin.subtree >= 0:
            steps[count].subtree, steps[count].variant = origin.subtree, origin.variant
            count += 1
        for source in (origin.other, origin.one):
            if source >= 0:
                waiting[n_waiting] = source
                n_waiting += 1
    return count


@part
def cost_feeders(
    grid: Grid,
    stage: Stage,
    memory: Memory,
    steps: Steps,
    spans: Annotated[np.ndarray, np.int64, 2],
    lowered: Ints,
    costs: Floats,
    values: FloatTable,
) -> None:
    """Give each feeder, whose steps lie in a span, the cost and values of a label of its own; inf if it fails."""
    labels = memory.labels
    for feeder in range(len(spans)):
        # The finished subtrees lie on a stack from row 2, each with its number in place of an origin.
        top, holds = 1, True
        for at in range(spans[feeder, 1] - 1, spans[feeder, 0] - 1, -1):
            subtree = steps[at].subtree
            arc = grid.subtrees[subtree].arc
            holds = stage.is_possible[subtree] and stage.prices[2 * steps[at].variant + arc % 2] < np.inf
            if not holds:
                break
            start_label(grid, stage, labels, subtree, as_int(0))
            for number in range(grid.subtrees[subtree].first_exit, grid.subtrees[subtree].stop_exit):
                exit, other = grid.exits[number], 1
                if top > 1 and labels.origins[top] == exit.subtree:
                    other, top = top, top - 1
                else:
                    open_label(grid, stage, labels, subtree, as_int(RECEIVER), exit.arc, other)
                holds &= add_labels(grid, stage, labels.values, subtree, number, as_int(0), other, as_int(0))
                labels.costs[0] += labels.costs[other]
            top += 1
            memory.counts[0].work += 2 * _WORK_TO_FEED * len(stage.cases)
            holds &= suits_job(grid, labels.values, subtree, steps[at].variant, as_int(0))
            holds &= feed_label(grid, stage, labels, subtree, 2 * steps[at].variant + arc % 2, as_int(0), top)
            if not holds:
                break
            labels.origins[top] = subtree
        if holds:
            labels.costs[top] += settle_voltages(stage, labels.values, as_int(0), top, lowered[feeder])
        costs[feeder] = labels.costs[top] if holds else np.inf
        for value in range(values.shape[1] if holds else 0):
            values[feeder, value] = labels.values[top, value]
