"""Prices the feeders of one stage."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_expansion.solve.feeders import pricing
from pp_expansion.solve.feeders.conditions import Conditions
from pp_expansion.solve.feeders.data import IS_LOWERED, LOSSES, STEP, V_LOW, WIDTH
from pp_expansion.solve.feeders.lists import MOST_LABELS
from pp_expansion.solve.feeders.network import Network
from pp_expansion.solve.feeders.supplies import hand_down

PARTS = (pricing.list_labels, pricing.trace, pricing.cost_feeders, hand_down)
FIRST_LABELS = 8
"""In a list. It grows only for the subtrees whose feeders the master has found too good."""
_MOST_MINOR_LABELS = 32
"""In an LV grid under an MV grid. More take most of the time, and gain little."""
_LABELS_PER_VARIANT = 2
"""Further ones, for each that a job must keep apart."""
_PLACES = np.array([0.0, 0.125, 0.5])
"""Of the feeders that a head hands on, as shares of all its labels that pay."""
_MOST_VISITS = 4
"""Of each node by one feeder, on average. A longer one counts in the bound, but is no column."""


class HeadPrices(NamedTuple):
    """On the labels of the heads. The axes are (T, heads, values)."""

    prices: np.ndarray
    floors: np.ndarray
    """A voltage that a label needs has its price only above this. The floor of a power is 0, and it may go below."""

    def paid(self, at: tuple[np.ndarray | int, ...], values: np.ndarray) -> np.ndarray:
        """Return what labels with these values pay, each at its stage and head."""
        width = values.shape[-1]
        excess = values - self.floors[at][..., :width]
        excess = np.where(np.arange(width) % WIDTH >= V_LOW, np.maximum(excess, 0), excess)
        return (self.prices[at][..., :width] * excess).sum(axis=-1)


class Feeder(NamedTuple):
    """A column of the master."""

    steps: np.ndarray
    lowered: int
    """A bit for each case in which it takes the lowest voltage that it can have."""
    cost: float
    """Of its losses and energy."""
    values: np.ndarray
    """Those of its label."""


class StagePricing:
    def __init__(self, network: Network, conditions: Conditions) -> None:
        grid = network.grid
        self._is_minor = network.layout.is_minor[grid.subtrees["arc"] // 2]
        self._grid, self._conditions, cases = grid, conditions, conditions.cases
        self._width = WIDTH * len(cases)
        self.loss_bits = (cases["kind"] == LOSSES) << np.arange(len(cases))
        """The bit of each case with losses, and else 0."""
        n_variants = np.diff(grid.first_variants)[grid.subtrees["arc"] // 2]
        of_jobs = np.maximum(grid.subtrees["job_variants"], n_variants * grid.subtrees["hands_on_job"])
        self.most_labels = np.minimum(FIRST_LABELS + _LABELS_PER_VARIANT * (of_jobs - 1), MOST_LABELS)
        self._is_shortened = np.zeros(len(grid.subtrees), bool)
        """Whether a subtree's lists have been too long since they last grew."""
        most_steps = _MOST_VISITS * len(conditions.packed.node_costs)
        self._steps, self._waiting = np.zeros(most_steps, STEP), np.zeros(2 * most_steps, np.int64)

    def price(self, prices: np.ndarray, on_heads: HeadPrices) -> tuple[float, list[Feeder]]:
        """Return the least that the stage's feeders cost together at these prices, and some that pay."""
        conditions, stage = self._conditions, self._conditions.packed
        stage.prices[:] = prices + conditions.ruled_out
        stage.head_prices[:, : self._width] = on_heads.prices[conditions.number, :, : self._width]
        stage.head_floors[:, : self._width] = on_heads.floors[conditions.number, :, : self._width]
        memory = conditions.lister.list_labels(self.most_labels)
        self._is_shortened |= memory.is_shortened
        total, found = 0.0, list[Feeder]()
        for head, subtree in enumerate(self._grid.heads.tolist()):
            first = memory.first_labels[subtree]
            costs = memory.labels.costs[first : memory.stop_labels[subtree]]
            if np.isnan(costs).any():  # no bound may rest on that
                total = -np.inf
            elif n_paying := np.count_nonzero(costs < 0):
                total += costs.min()
                rows = dict.fromkeys((first + _PLACES * n_paying).astype(int).tolist())
                found += filter(None, (self._feeder(head, row, prices, on_heads) for row in rows))
        return total, found

    def _feeder(self, head: int, row: int, prices: np.ndarray, on_heads: HeadPrices) -> Feeder | None:
        """Return that of a head's label."""
        memory = self._conditions.lister.memory
        if (count := pricing.trace(memory, row, self._waiting, self._steps)) < 0:
            return None
        values, steps = memory.labels.values[row, : self._width].copy(), self._steps[:count].copy()
        paid = prices[self.choices(steps)].sum() + on_heads.paid((self._conditions.number, head), values)
        lowered = int(values[IS_LOWERED::WIDTH] @ self.loss_bits)
        return Feeder(steps, lowered, memory.labels.costs[row] - paid, values)

    def refine(self, subtrees: np.ndarray, cap: int) -> None:
        """Allow longer lists, up to this length, in those of these subtrees that have needed them."""
        caps = np.where(self._is_minor, min(cap, _MOST_MINOR_LABELS), cap)
        subtrees = subtrees[self._is_shortened[subtrees] & (self.most_labels[subtrees] < caps[subtrees])]
        self.most_labels[subtrees] = np.minimum(2 * self.most_labels[subtrees], caps[subtrees])
        self._is_shortened[subtrees] = False

    def choices(self, steps: np.ndarray) -> np.ndarray:
        return 2 * steps["variant"] + self._grid.subtrees["arc"][steps["subtree"]] % 2

    def cost(
        self, steps: np.ndarray, spans: np.ndarray, lowered: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the cost and the values of the feeders whose steps lie in these spans; inf for one that fails."""
        stage, lister = self._conditions.packed, self._conditions.lister
        costs, values = np.zeros(len(spans)), np.zeros((len(spans), len(stage.is_summed)))
        stage.prices[:] = self._conditions.ruled_out
        pricing.cost_feeders(self._grid, stage, lister.memory, steps, spans, lowered, costs, values)
        lister.count_work()
        return costs, values[:, : self._width]
