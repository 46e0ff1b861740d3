"""Finds the feeders of least reduced cost in one stage, by a dynamic programme from the leaves up.

Each subtree gets a list of labels in three steps. Its first node starts with one label, to which the list of each exit
is added in turn. Each sum is extended over each variant of the subtree's arc. The results are then sorted and
shortened, with a label for the open arc among them where that is allowed.

Every valid way to build a subtree keeps a label that stands for it through all three steps. So the cheapest label of a
head is a lower bound on the reduced cost of all its feeders.
"""

from __future__ import annotations

from typing import Annotated

import numpy as np

from pp_expansion.core import meter
from pp_expansion.core.arrays import Floats, FloatTable, Ints, IntTable
from pp_expansion.core.compiling import as_int, kernel, part
from pp_expansion.solve.feeders.labelling.data import (
    CLUSTER,
    COUNTS,
    ORIGIN,
    RECEIVER,
    SENDER,
    STEP,
    Grid,
    Labels,
    Memory,
    StageArrays,
)
from pp_expansion.solve.feeders.labelling.dominance import combine
from pp_expansion.solve.feeders.labelling.extension import extend_label
from pp_expansion.solve.feeders.labelling.labels import (
    CHEAPEST_VOLTAGES,
    add_labels,
    choose_head_voltages,
    open_label,
    paid_at_head,
    start_label,
    suits_job,
)

Steps = Annotated[np.ndarray, STEP, 1]

_WORK_TO_EXTEND = 60
"""Counted by the kernels for each case of a label that is extended."""
_METER_WORK_PER_COUNT = 0.0012
"""What the meter counts for one unit of the kernels' work."""
_PAIRS_PER_LABEL = 64
"""The queue holds at least so many pairs for each label of the longest list."""
_NO_NODE_VALUES = np.zeros((0, 0))


class Labeller:
    """Runs the dynamic programme for one stage, in a Memory that grows as the lists need it."""

    def __init__(self, grid: Grid, stage: StageArrays) -> None:
        self._grid = grid
        self._stage = stage
        self._longest_list = 1
        self._finished_rows = 1
        """The rows for the finished lists of all subtrees."""
        self.memory = self._new_memory()

    def list_labels(self, most_labels: np.ndarray, node_values: np.ndarray = _NO_NODE_VALUES) -> Memory:
        """Run `list_labels` with at most so many labels for each subtree. Returns the memory that holds them."""
        longest = most_labels.max(initial=1)
        rows = most_labels[self._stage.is_possible].sum() + 4 * longest + 8
        while True:
            if longest > self._longest_list or rows > self._finished_rows:
                self._longest_list = max(longest, self._longest_list)
                self._finished_rows = max(2 * rows, self._finished_rows)
                self.memory = self._new_memory()
            self.memory.most_labels[:] = most_labels
            fits = list_labels(self._grid, self._stage, self.memory, node_values)
            self.count_work()
            if fits:
                return self.memory
            rows = self._finished_rows + 1

    def count_work(self) -> None:
        """Tell the meter what the kernels have counted."""
        meter.count(_METER_WORK_PER_COUNT * self.memory.counts["work"][0])
        self.memory.counts["work"] = 0

    def _new_memory(self) -> Memory:
        grid, stage = self._grid, self._stage
        n_subtrees, n_keys = len(grid.subtrees), stage.keys.shape[1]
        list_rows = self._longest_list + 2
        most_variants = np.diff(grid.first_variants).max()
        # The rows for extended labels, which `cost_feeders` also uses as its stack. The queue is as long.
        n_extended = max(list_rows * max(most_variants, _PAIRS_PER_LABEL) + 1, len(stage.node_costs) + 3)
        n_rows = 3 * list_rows + n_extended + self._finished_rows
        counts = np.zeros(1, COUNTS)
        counts["list_rows"] = list_rows
        return Memory(
            labels=Labels(
                np.empty((n_rows, len(stage.is_summed))), np.empty(n_rows), np.empty(n_rows, np.int64)
            ),
            origins=np.empty(4 * self._finished_rows, ORIGIN),
            first_labels=np.zeros(n_subtrees, np.int64),
            stop_labels=np.zeros(n_subtrees, np.int64),
            most_labels=np.zeros(n_subtrees, np.int64),
            is_shortened=np.zeros(n_subtrees, bool),
            keys=np.zeros((n_keys, list_rows), np.int32),
            new_key=np.zeros(n_keys, np.int32),
            excess=np.zeros(list_rows, np.int32),
            excess_weights=np.zeros(list_rows, np.float32),
            distances=np.zeros(list_rows, np.int32),
            parents=np.zeros((list_rows, 2), np.int64),
            clusters=np.zeros(5 * list_rows, CLUSTER),
            members=np.zeros(list_rows, np.int64),
            queue=np.zeros((n_extended, 2), np.int64),
            queue_costs=np.zeros(n_extended),
            counts=counts,
        )


@part
def list_labels(grid: Grid, stage: StageArrays, memory: Memory, node_values: FloatTable) -> bool:
    """List the labels of every subtree. Returns False if the memory is too small.

    If `node_values` has rows, each subtree's row gets the values of the cheapest label of its first node.
    """
    labels, counts = memory.labels, memory.counts[0]
    list_rows = counts.list_rows
    counts.labels = len(memory.queue) + 3 * list_rows
    counts.origins = 0
    for subtree in range(len(grid.subtrees)):
        memory.first_labels[subtree] = memory.stop_labels[subtree] = counts.labels
        memory.is_shortened[subtree] = False
        if not stage.is_possible[subtree]:
            continue
        n_exits = grid.subtrees[subtree].stop_exit - grid.subtrees[subtree].first_exit
        if counts.labels + list_rows > len(labels.costs):
            return False
        if counts.origins + (n_exits + 1) * list_rows > len(memory.origins):
            return False

        first, count = _list_first_node(grid, stage, memory, subtree)
        if len(node_values) and count:
            for at in range(node_values.shape[1]):
                node_values[subtree, at] = labels.values[first, at]
        n_extended = _extend_list(grid, stage, memory, subtree, first, first + count)
        if n_extended:
            counts.labels += _finish_list(grid, stage, memory, subtree, n_extended)
            memory.stop_labels[subtree] = counts.labels
    return True


@kernel
def _new_origin(memory: Memory, left: int, right: int, subtree: int, variant: int) -> int:
    """Append an ORIGIN, and return its place."""
    counts = memory.counts[0]
    origin = memory.origins[counts.origins]
    origin.left, origin.right, origin.subtree, origin.variant = left, right, subtree, variant
    counts.origins += 1
    return counts.origins - 1


@kernel
def _list_first_node(grid: Grid, stage: StageArrays, memory: Memory, subtree: int) -> tuple[int, int]:
    """List the labels of a subtree without its arc. Returns their first row and their count."""
    labels, list_rows = memory.labels, memory.counts[0].list_rows
    first, first_sum, open_row = 0, list_rows, 2 * list_rows
    start_label(grid, stage, labels, subtree, first)
    count = 1
    for number in range(grid.subtrees[subtree].first_exit, grid.subtrees[subtree].stop_exit):
        exit = grid.exits[number]
        start = stop = open_row
        if exit.subtree >= 0:
            start, stop = memory.first_labels[exit.subtree], memory.stop_labels[exit.subtree]
        if start == stop:  # the exit cannot be closed
            if exit.is_forced:
                return first, 0
            start, stop = open_row, open_row + 1
            open_label(grid, stage, labels, subtree, as_int(RECEIVER), exit.arc, open_row)
        count = combine(grid, stage, memory, subtree, number, first, first + count, start, stop, first_sum)
        for at in range(count):
            left, right = labels.origins[memory.parents[at, 0]], labels.origins[memory.parents[at, 1]]
            if left >= 0 and right >= 0:
                labels.origins[first_sum + at] = _new_origin(memory, left, right, -1, -1)
            else:
                labels.origins[first_sum + at] = max(left, right)
        first, first_sum = first_sum, first
        if count == 0:
            break
    return first, count


@kernel
def _extend_list(grid: Grid, stage: StageArrays, memory: Memory, subtree: int, first: int, stop: int) -> int:
    """Extend each label of a subtree's first node over each variant of its arc. Returns how many may keep their limits.

    Most of them will be absorbed. So in place of an origin, each has only its variant and the row from which it came.
    """
    labels, list_rows = memory.labels, memory.counts[0].list_rows
    arc, head = grid.subtrees[subtree].arc, grid.subtrees[subtree].head
    row = 3 * list_rows
    for variant in range(grid.first_variants[arc // 2], grid.first_variants[arc // 2 + 1]):
        choice = 2 * variant + arc % 2
        is_allowed = stage.choice_prices[choice] < np.inf
        if not is_allowed:
            continue
        for behind in range(first, stop):
            if not suits_job(grid, labels.values, subtree, variant, behind):
                continue
            memory.counts[0].work += _WORK_TO_EXTEND * len(stage.cases)
            if not extend_label(grid, stage, labels, subtree, choice, behind, row):
                continue
            if head >= 0:
                labels.costs[row] += choose_head_voltages(
                    stage, labels.values, head, row, as_int(CHEAPEST_VOLTAGES)
                )
                labels.costs[row] += paid_at_head(stage, labels.values, head, row)
            labels.origins[row] = variant * 2 * list_rows + behind
            row += 1
    return row - 3 * list_rows


@kernel
def _finish_list(grid: Grid, stage: StageArrays, memory: Memory, subtree: int, n_extended: int) -> int:
    """Make the finished list of a subtree from its extended labels and that of the open arc. Returns its length."""
    labels, list_rows = memory.labels, memory.counts[0].list_rows
    start = 3 * list_rows
    stop = start + n_extended
    if grid.subtrees[subtree].may_be_open:
        open_label(grid, stage, labels, subtree, as_int(SENDER), grid.subtrees[subtree].arc, stop)
        stop += 1
    first = memory.counts[0].labels
    count = combine(grid, stage, memory, subtree, as_int(-1), start, stop, as_int(-1), as_int(0), first)
    for at in range(count):
        origin = labels.origins[memory.parents[at, 0]]
        if origin >= 0:
            variant, behind = divmod(origin, 2 * list_rows)
            origin = _new_origin(memory, labels.origins[behind], -1, subtree, variant)
        labels.origins[first + at] = origin
    return count


@part
def trace_feeder(memory: Memory, row: int, stack: Ints, steps: Steps) -> int:
    """Write the steps of the feeder for which a label was made. Returns their count, or -1 if they do not fit."""
    stack[0] = memory.labels.origins[row]
    depth = 1
    count = 0
    while depth:
        depth -= 1
        origin = memory.origins[stack[depth]]
        if count == len(steps) or depth + 2 > len(stack):
            return -1
        if origin.subtree >= 0:
            steps[count].subtree, steps[count].variant = origin.subtree, origin.variant
            count += 1
        for source in (origin.right, origin.left):
            if source >= 0:
                stack[depth] = source
                depth += 1
    return count


@kernel
def _label_of_feeder(
    grid: Grid, stage: StageArrays, memory: Memory, steps: np.ndarray, first: int, stop: int
) -> int:
    """Make the label of the one feeder with these steps. Returns its row, or -1 if the feeder fails.

    The steps are taken last to first. Their labels lie on a stack from row 2, each with its subtree in place of an
    origin.
    """
    labels = memory.labels
    node_row, open_row = as_int(0), as_int(1)
    top = open_row
    for at in range(stop - 1, first - 1, -1):
        subtree, variant = steps[at].subtree, steps[at].variant
        choice = 2 * variant + grid.subtrees[subtree].arc % 2
        if not (stage.is_possible[subtree] and stage.choice_prices[choice] < np.inf):
            return -1
        start_label(grid, stage, labels, subtree, node_row)
        exits_agree = True
        for number in range(grid.subtrees[subtree].first_exit, grid.subtrees[subtree].stop_exit):
            exit = grid.exits[number]
            if top > open_row and labels.origins[top] == exit.subtree:
                exit_row = top
                top -= 1
            else:
                exit_row = open_row
                open_label(grid, stage, labels, subtree, as_int(RECEIVER), exit.arc, open_row)
            if not add_labels(grid, stage, labels.values, subtree, number, node_row, exit_row, node_row):
                exits_agree = False
            labels.costs[node_row] += labels.costs[exit_row]
        top += 1
        memory.counts[0].work += 2 * _WORK_TO_EXTEND * len(stage.cases)
        if not (exits_agree and suits_job(grid, labels.values, subtree, variant, node_row)):
            return -1
        if not extend_label(grid, stage, labels, subtree, choice, node_row, top):
            return -1
        labels.origins[top] = subtree
    return top


@part
def cost_feeders(
    grid: Grid,
    stage: StageArrays,
    memory: Memory,
    steps: Steps,
    spans: IntTable,
    low_v_bits: Ints,
    costs: Floats,
    values: FloatTable,
) -> None:
    """Write the cost and the values of each feeder by itself, with no label merged; inf for one that fails.

    `spans` has the first and the stop of each feeder's steps.
    """
    labels = memory.labels
    for feeder in range(len(spans)):
        row = _label_of_feeder(grid, stage, memory, steps, spans[feeder, 0], spans[feeder, 1])
        if row < 0:
            costs[feeder] = np.inf
            continue
        labels.costs[row] += choose_head_voltages(stage, labels.values, as_int(0), row, low_v_bits[feeder])
        costs[feeder] = labels.costs[row]
        for value in range(values.shape[1]):
            values[feeder, value] = labels.values[row, value]
