"""All feeders that have been found so far."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from pp_expansion.solve.feeders.data import STEP, Grid
from pp_expansion.solve.feeders.stage import Feeder, StagePricing


class Pool:
    """A feeder has the cost of the label that found it, which may stand for cheaper ones, until it is costed anew."""

    def __init__(self, stages: list[StagePricing], grid: Grid, width: int) -> None:
        """`width` is that of the widest label."""
        self._pricings, self._grid = stages, grid
        self._numbers = dict[tuple[int, bytes, int], int]()
        self._steps = np.zeros(0, STEP)
        self.uses = scipy.sparse.csc_array((len(stages) * len(grid.circuits), 0))
        """(choices, feeders)"""
        self.stages, self.heads = np.zeros(0, np.int64), np.zeros(0, np.int64)
        self.costs, self.values = np.zeros(0), np.zeros((0, width))
        self.is_costed, self._lowered = np.zeros(0, bool), np.zeros(0, np.int64)
        self._fineness = np.zeros(0, np.int64)
        """The labels that its subtrees were allowed in all, when the pricing last found it."""

    def add_uncosted(self, by_stage: list[list[tuple[np.ndarray, int]]]) -> np.ndarray:
        """Return the numbers of the feeders with these steps and `lowered` voltages."""
        numbers, new = [], []
        for stage, found in enumerate(by_stage):
            for steps, lowered in found:
                if (key := (stage, steps.tobytes(), lowered)) not in self._numbers:
                    self._numbers[key] = len(self._numbers)
                    new.append((stage, steps, lowered))
                numbers.append(self._numbers[key])
        if new:
            self._append(*zip(*new, strict=True))
        return np.array(numbers, np.int64)

    def add(self, by_stage: list[list[Feeder]]) -> np.ndarray:
        """Return their numbers. One that is known already takes on the new cost and values."""
        numbers = self.add_uncosted(
            [[(feeder.steps, feeder.lowered) for feeder in found] for found in by_stage]
        )
        for number, feeder in zip(numbers, (feeder for found in by_stage for feeder in found), strict=True):
            self.costs[number], self.values[number, : len(feeder.values)] = feeder.cost, feeder.values
            self.is_costed[number], self._fineness[number] = True, self._fineness_now(number)
        return numbers

    def _append(
        self, stages: tuple[int, ...], steps: tuple[np.ndarray, ...], lowered: tuple[int, ...]
    ) -> None:
        counts = [len(one) for one in steps]
        joined = np.frombuffer(bytearray().join(part.tobytes() for part in (self._steps, *steps)), STEP)
        choices = self._pricings[0].choices(joined[len(self._steps) :])
        indices = np.append(self.uses.indices, np.repeat(stages, counts) * len(self._grid.circuits) + choices)
        starts = np.append(self.uses.indptr, len(self._steps) + np.cumsum(counts))
        self.uses = scipy.sparse.csc_array(
            (np.ones(len(indices)), indices, starts), (self.uses.shape[0], len(starts) - 1)
        )
        self._steps, self.stages = joined, np.append(self.stages, stages)
        self.heads = self._grid.subtrees["head"][joined["subtree"][starts[:-1]]]
        self._lowered, more = np.append(self._lowered, lowered), (0, len(stages))
        self.costs, self.values = np.pad(self.costs, more), np.pad(self.values, [more, (0, 0)])
        self.is_costed, self._fineness = np.pad(self.is_costed, more), np.pad(self._fineness, more)

    def subtrees(self, number: int) -> np.ndarray:
        return self._steps["subtree"][self.uses.indptr[number] : self.uses.indptr[number + 1]]

    def _alone(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the costs and values of feeders where each stands for no other; inf for one that fails."""
        costs, values = np.zeros(len(numbers)), np.zeros((len(numbers), self.values.shape[1]))
        spans = np.stack([self.uses.indptr[numbers], self.uses.indptr[numbers + 1]], axis=1).astype(np.int64)
        for stage in np.unique(self.stages[numbers]):
            is_there = self.stages[numbers] == stage
            costs[is_there], found = self._pricings[stage].cost(
                self._steps, spans[is_there], self._lowered[numbers[is_there]]
            )
            values[is_there, : found.shape[1]] = found
        return costs, values

    def cost_anew(self, numbers: np.ndarray) -> None:
        self.costs[numbers], self.values[numbers] = self._alone(numbers)
        self.is_costed[numbers] = True

    def hidden_costs(self, numbers: np.ndarray) -> np.ndarray:
        """Return how much more they cost by themselves."""
        return self._alone(numbers)[0] - np.nan_to_num(self.costs[numbers])

    def refine(self, numbers: np.ndarray, cap: int) -> bool:
        """Price these more finely from now on. Returns whether any is priced more finely than when it was found."""
        for stage in np.unique(self.stages[numbers]):
            subtrees = [self.subtrees(number) for number in numbers[self.stages[numbers] == stage]]
            self._pricings[stage].refine(np.concatenate(subtrees), cap)
        stale = [number for number in numbers if self._fineness_now(number) > self._fineness[number]]
        self.is_costed[stale] = False
        return bool(stale)

    def _fineness_now(self, number: int) -> int:
        return int(self._pricings[self.stages[number]].most_labels[self.subtrees(number)].sum())
