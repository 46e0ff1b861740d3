"""The column pool: all feeders that have been found so far, at any branching node."""

from __future__ import annotations

import itertools

import numpy as np
from scipy.sparse import csc_array

from pp_expansion.solve.feeders.labelling.data import STEP, Grid
from pp_expansion.solve.feeders.subproblem.pricer import Feeder, Pricer, choices_of


class ColumnPool:
    """Feeders by their number, in arrays that grow.

    A feeder has the cost and the values of the label that found it, which may stand for better ones, until it is costed
    by itself. The pool only serves the linear program. No bound rests on it.
    """

    def __init__(self, pricers: list[Pricer], grid: Grid, width: int) -> None:
        """`pricers` are those of all stages, and `width` is the most values that a label of any of them hands on."""
        self._pricers = pricers
        self._grid = grid
        self._numbers: dict[tuple[int, bytes, int], int] = {}
        """By a feeder's stage, steps and `low_v_bits`."""
        self.uses = csc_array((len(pricers) * len(grid.circuits), 0))
        """(T·choices, feeders) the choices that each closes."""
        self._steps = np.zeros(0, STEP)
        """Of all feeders in a row, one for each entry of `uses`."""

        # By feeder:
        self.stages = np.zeros(0, np.int64)
        self.heads = np.zeros(0, np.int64)
        self.costs = np.zeros(0)
        self.values = np.zeros((0, width))
        self.is_costed = np.zeros(0, bool)
        """Whether its cost and values are up to date."""
        self._low_v_bits = np.zeros(0, np.int64)
        self._labels_when_found = np.zeros(0, np.int64)
        """Its `_labels_allowed` when the pricing last found it."""

    def add(self, by_stage: list[list[Feeder]]) -> np.ndarray:
        """Add feeders from the pricing, and return their numbers. A known one takes on the new cost and values."""
        numbers = self.add_uncosted(
            [[(feeder.steps, feeder.low_v_bits) for feeder in feeders] for feeders in by_stage]
        )
        for number, feeder in zip(numbers, itertools.chain.from_iterable(by_stage), strict=True):
            self.costs[number] = feeder.cost
            self.values[number, : len(feeder.values)] = feeder.values
            self.is_costed[number] = True
            self._labels_when_found[number] = self._labels_allowed(number)
        return numbers

    def add_uncosted(self, by_stage: list[list[tuple[np.ndarray, int]]]) -> np.ndarray:
        """Add the feeders with these steps and `low_v_bits`, and return their numbers."""
        numbers, new = [], []
        for stage, feeders in enumerate(by_stage):
            for steps, low_v_bits in feeders:
                key = stage, steps.tobytes(), low_v_bits
                if key not in self._numbers:
                    self._numbers[key] = len(self._numbers)
                    new.append((stage, steps, low_v_bits))
                numbers.append(self._numbers[key])
        if new:
            self._append(*zip(*new, strict=True))
        return np.array(numbers, np.int64)

    def subtrees(self, number: int) -> np.ndarray:
        """Return the subtree of each step of a feeder."""
        return self._steps["subtree"][self.uses.indptr[number] : self.uses.indptr[number + 1]]

    def cost_anew(self, numbers: np.ndarray) -> None:
        """Give these feeders the cost and the values that each has by itself."""
        self.costs[numbers], self.values[numbers] = self._unmerged_labels(numbers)
        self.is_costed[numbers] = True

    def hidden_costs(self, numbers: np.ndarray) -> np.ndarray:
        """Return how much more these feeders cost by themselves than in the pool; inf for one that fails."""
        costs, _ = self._unmerged_labels(numbers)
        return costs - np.nan_to_num(self.costs[numbers])

    def lengthen_lists(self, numbers: np.ndarray, label_cap: int) -> bool:
        """Allow longer lists along these feeders. Returns whether any has longer ones than when it was found."""
        for stage in np.unique(self.stages[numbers]):
            subtrees = [self.subtrees(number) for number in numbers[self.stages[numbers] == stage]]
            self._pricers[stage].lengthen_lists(np.concatenate(subtrees), label_cap)
        stale = [
            number for number in numbers if self._labels_allowed(number) > self._labels_when_found[number]
        ]
        self.is_costed[stale] = False
        return bool(stale)

    def _append(
        self, stages: tuple[int, ...], steps: tuple[np.ndarray, ...], low_v_bits: tuple[int, ...]
    ) -> None:
        n_old_steps = len(self._steps)
        lengths = [len(of_feeder) for of_feeder in steps]
        self._steps = np.frombuffer(bytearray().join(run.tobytes() for run in (self._steps, *steps)), STEP)
        first_choices = np.repeat(stages, lengths) * len(self._grid.circuits)
        indices = np.append(
            self.uses.indices, first_choices + choices_of(self._grid, self._steps[n_old_steps:])
        )
        first_steps = np.append(self.uses.indptr, n_old_steps + np.cumsum(lengths))
        shape = self.uses.shape[0], len(first_steps) - 1
        self.uses = csc_array((np.ones(len(indices)), indices, first_steps), shape)

        self.stages = np.append(self.stages, stages)
        self.heads = self._grid.subtrees["head"][self._steps["subtree"][first_steps[:-1]]]
        self._low_v_bits = np.append(self._low_v_bits, low_v_bits)
        padding = 0, len(stages)
        self.costs = np.pad(self.costs, padding)
        self.values = np.pad(self.values, [padding, (0, 0)])
        self.is_costed = np.pad(self.is_costed, padding)
        self._labels_when_found = np.pad(self._labels_when_found, padding)

    def _unmerged_labels(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the costs and values of feeders where each stands for no other; inf for one that fails."""
        costs = np.zeros(len(numbers))
        values = np.zeros((len(numbers), self.values.shape[1]))
        spans = np.stack([self.uses.indptr[numbers], self.uses.indptr[numbers + 1]], axis=1).astype(np.int64)
        for stage in np.unique(self.stages[numbers]):
            in_stage = self.stages[numbers] == stage
            costs[in_stage], stage_values = self._pricers[stage].unmerged_labels(
                self._steps, spans[in_stage], self._low_v_bits[numbers[in_stage]]
            )
            values[in_stage, : stage_values.shape[1]] = stage_values
        return costs, values

    def _labels_allowed(self, number: int) -> int:
        """Return the summed length that the lists along a feeder may have."""
        return int(self._pricers[self.stages[number]].most_labels[self.subtrees(number)].sum())
