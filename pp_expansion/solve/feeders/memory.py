"""The memory in which the labels of one stage are listed. It grows as they need it."""

from __future__ import annotations

import numpy as np

from pp_expansion.core import meter
from pp_expansion.solve.feeders.data import CLUSTER, COUNTS, ORIGIN, Grid, Labels, Memory, Stage
from pp_expansion.solve.feeders.pricing import list_labels

_WORK_PER_COUNT = 0.0012
_PAIRS_PER_LABEL = 64
"""That fit into the queue."""
NO_BOUNDS = np.zeros((0, 0))


class Lister:
    def __init__(self, grid: Grid, stage: Stage) -> None:
        self._grid, self._stage = grid, stage
        self._longest, self._rows = 1, 1
        self.memory = self._new_memory()

    def _new_memory(self) -> Memory:
        grid, stage, room = self._grid, self._stage, self._longest + 2
        n_subtrees, n_keys = len(grid.subtrees), stage.keys.shape[1]
        n_fed = max(
            room * max(np.diff(grid.first_variants).max(), _PAIRS_PER_LABEL) + 1, len(stage.node_costs) + 3
        )
        count = 3 * room + n_fed + self._rows
        counts = np.zeros(1, COUNTS)
        counts["room"] = room
        return Memory(
            labels=Labels(
                np.empty((count, len(stage.is_summed))), np.empty(count), np.empty(count, np.int64)
            ),
            origins=np.empty(4 * self._rows, ORIGIN),
            first_labels=np.zeros(n_subtrees, np.int64),
            stop_labels=np.zeros(n_subtrees, np.int64),
            most_labels=np.zeros(n_subtrees, np.int64),
            is_shortened=np.zeros(n_subtrees, bool),
            keys=np.zeros((n_keys, room), np.int32),
            key=np.zeros(n_keys, np.int32),
            excess=np.zeros(room, np.int32),
            strictness=np.zeros(room, np.float32),
            distances=np.zeros(room, np.int32),
            parents=np.zeros((room, 2), np.int64),
            clusters=np.zeros(5 * room, CLUSTER),
            members=np.zeros(room, np.int64),
            queue_costs=np.zeros(n_fed),
            queue=np.zeros((n_fed, 2), np.int64),
            counts=counts,
        )

    def list_labels(self, most_labels: np.ndarray, bounds: np.ndarray = NO_BOUNDS) -> Memory:
        """List at most so many for each subtree."""
        longest = most_labels.max(initial=1)
        rows = most_labels[self._stage.is_possible].sum() + 4 * longest + 8
        while True:
            if longest > self._longest or rows > self._rows:
                self._longest, self._rows = max(longest, self._longest), max(2 * rows, self._rows)
                self.memory = self._new_memory()
            self.memory.most_labels[:] = most_labels
            fits = list_labels(self._grid, self._stage, self.memory, bounds)
            self.count_work()
            if fits:
                return self.memory
            rows = self._rows + 1

    def count_work(self) -> None:
        meter.count(_WORK_PER_COUNT * self.memory.counts["work"][0])
        self.memory.counts["work"] = 0
