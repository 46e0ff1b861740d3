"""Solves the pricing problem of one stage: the least reduced cost at each head, and columns that come close to it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_expansion.solve.feeders.grid.network import Network
from pp_expansion.solve.feeders.labelling.data import LOSSES, N_POWERS, STEP, TAKES_LOW_V, WIDTH, Grid
from pp_expansion.solve.feeders.labelling.dominance import MOST_LABELS
from pp_expansion.solve.feeders.labelling.dynamic_programme import cost_feeders, list_labels, trace_feeder
from pp_expansion.solve.feeders.labelling.supplies import propagate_supplies
from pp_expansion.solve.feeders.subproblem.subproblem import Subproblem

PRICING_PARTS = (list_labels, trace_feeder, cost_feeders, propagate_supplies)
"""The compiled parts that must be loaded before any pricing."""
FIRST_LABELS = 8
"""The length that a list may have at first. It grows only where merged labels have misled the master."""
_MOST_LV_LABELS = 32
"""The longest list of an edge that is sized by stage. More take most of the time, and gain little."""
_LABELS_PER_VARIANT = 2
"""Further labels in a list, for each further variant of a job that it must keep apart."""
_COLUMN_QUANTILES = np.array([0.0, 0.125, 0.5])
"""Of a head's labels with a negative reduced cost, those at these quantiles become columns."""
_MOST_STEPS_PER_NODE = 4
"""A feeder may take a node several times. One with more steps per node counts in the bound, but is no column."""


class HeadPrices(NamedTuple):
    """What the duals of the SupplyRows charge for the values of a head's label. The axes are (T, heads, values)."""

    prices: np.ndarray
    floors: np.ndarray
    """A voltage that a label needs has its price only above this. The floor of a power is 0, and it may go below."""

    def paid(self, stages: np.ndarray | int, heads: np.ndarray | int, values: np.ndarray) -> np.ndarray:
        """Return what labels with these values pay, each at its stage and head."""
        width = values.shape[-1]
        excess = values - self.floors[stages, heads][..., :width]
        is_power = np.arange(width) % WIDTH < N_POWERS
        excess = np.where(is_power, excess, np.maximum(excess, 0))
        return (self.prices[stages, heads][..., :width] * excess).sum(axis=-1)


class Feeder(NamedTuple):
    """A column of the master."""

    steps: np.ndarray
    """The STEP of each closed edge."""
    low_v_bits: int
    """A bit for each case with losses in which it takes the lowest voltage that it can have, and not the highest."""
    cost: float
    """Of its losses and energy, without the duals."""
    values: np.ndarray
    """The values of its label in the power flows and rises."""


class Pricer:
    """Prices the feeders of one stage, and keeps the length that each subtree's lists may have."""

    def __init__(self, network: Network, subproblem: Subproblem) -> None:
        self._grid = grid = network.grid
        self._subproblem = subproblem
        cases = subproblem.cases
        self._width = WIDTH * len(cases)
        self.loss_bits = (cases["kind"] == LOSSES) << np.arange(len(cases))
        """(cases,) the bit of each case with losses, and else 0."""

        edges = grid.subtrees["arc"] // 2
        self._is_sized_by_stage = network.layout.is_sized_by_stage[edges]
        handed_on = np.where(grid.subtrees["hands_on_job"], np.diff(grid.first_variants)[edges], 0)
        job_variants = np.maximum(grid.subtrees["job_variants"], handed_on)
        self.most_labels = np.minimum(FIRST_LABELS + _LABELS_PER_VARIANT * (job_variants - 1), MOST_LABELS)
        """(subtrees,) the length that its lists may have."""
        self._is_shortened = np.zeros(len(grid.subtrees), bool)
        """(subtrees,) whether its lists have been too long since they last grew."""

        most_steps = _MOST_STEPS_PER_NODE * len(network.problem.nodes)
        self._traced_steps = np.zeros(most_steps, STEP)
        self._trace_stack = np.zeros(2 * most_steps, np.int64)

    def price(self, choice_prices: np.ndarray, head_prices: HeadPrices) -> tuple[float, list[Feeder]]:
        """Return the stage's term of the Lagrangian bound, and some feeders of negative reduced cost.

        Each head adds the reduced cost of its cheapest label, or 0 if it is better left open.
        """
        subproblem, arrays = self._subproblem, self._subproblem.arrays
        arrays.choice_prices[:] = choice_prices + subproblem.ruled_out
        arrays.head_prices[:, : self._width] = head_prices.prices[subproblem.stage, :, : self._width]
        arrays.head_floors[:, : self._width] = head_prices.floors[subproblem.stage, :, : self._width]
        memory = subproblem.labeller.list_labels(self.most_labels)
        self._is_shortened |= memory.is_shortened

        total = 0.0
        feeders = []
        for head, subtree in enumerate(self._grid.heads.tolist()):
            first = memory.first_labels[subtree]
            reduced_costs = memory.labels.costs[first : memory.stop_labels[subtree]]
            if np.isnan(reduced_costs).any():  # no bound may rest on that
                total = -np.inf
                continue
            n_negative = np.count_nonzero(reduced_costs < 0)
            if not n_negative:
                continue
            total += reduced_costs.min()
            rows = (first + _COLUMN_QUANTILES * n_negative).astype(int)
            for row in dict.fromkeys(rows.tolist()):
                if feeder := self._feeder_of_label(head, row, choice_prices, head_prices):
                    feeders.append(feeder)
        return total, feeders

    def _feeder_of_label(
        self, head: int, row: int, choice_prices: np.ndarray, head_prices: HeadPrices
    ) -> Feeder | None:
        """Return the feeder for which a head's label was made; None if it has too many steps."""
        memory = self._subproblem.labeller.memory
        n_steps = trace_feeder(memory, row, self._trace_stack, self._traced_steps)
        if n_steps < 0:
            return None
        steps = self._traced_steps[:n_steps].copy()
        values = memory.labels.values[row, : self._width].copy()
        paid = choice_prices[choices_of(self._grid, steps)].sum()
        paid += head_prices.paid(self._subproblem.stage, head, values)
        low_v_bits = int(values[TAKES_LOW_V::WIDTH] @ self.loss_bits)
        return Feeder(steps, low_v_bits, memory.labels.costs[row] - paid, values)

    def lengthen_lists(self, subtrees: np.ndarray, label_cap: int) -> None:
        """Double the lists of those of these subtrees that have been shortened, up to the cap."""
        caps = np.where(self._is_sized_by_stage, min(label_cap, _MOST_LV_LABELS), label_cap)
        growing = subtrees[self._is_shortened[subtrees] & (self.most_labels[subtrees] < caps[subtrees])]
        self.most_labels[growing] = np.minimum(2 * self.most_labels[growing], caps[growing])
        self._is_shortened[growing] = False

    def unmerged_labels(
        self, steps: np.ndarray, spans: np.ndarray, low_v_bits: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the cost and the values of each feeder by itself, without the duals; inf for one that fails.

        `spans` has the first and the stop of each feeder's steps.
        """
        arrays, labeller = self._subproblem.arrays, self._subproblem.labeller
        costs = np.zeros(len(spans))
        values = np.zeros((len(spans), len(arrays.is_summed)))
        arrays.choice_prices[:] = self._subproblem.ruled_out
        cost_feeders(self._grid, arrays, labeller.memory, steps, spans, low_v_bits, costs, values)
        labeller.count_work()
        return costs, values[:, : self._width]


def choices_of(grid: Grid, steps: np.ndarray) -> np.ndarray:
    """Return the choice that each STEP closes."""
    return 2 * steps["variant"] + grid.subtrees["arc"][steps["subtree"]] % 2
