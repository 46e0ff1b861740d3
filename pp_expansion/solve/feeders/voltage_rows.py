"""The master's columns for the voltages of the busbars, and the rows that hold the feeders of each head to them.

A voltage is a share of the way from the lowest that its busbar can have to the highest. In each stage and case, a head
has one row for what its feeder needs of that way, and one for what it cannot bear.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.sparse import csr_array

from pp_expansion.solve.feeders.data import RISE, V_HIGH, V_LOW, WIDTH
from pp_expansion.solve.feeders.network import Network

_NEEDS = slice(V_LOW, V_HIGH + 1)
_LEAST_WIDTH = 1e-3
"""A narrower band of the squared voltage needs no rows."""


class VoltageRows:
    """Their multipliers have the axes (T, heads, cases, 2), and their columns (T, busbars, cases)."""

    def __init__(self, network: Network, n_cases: int) -> None:
        self._busbars = network.layout.busbar_numbers[network.head_busbars]
        """Of each head."""
        self._shape = network.problem.n_stages, len(self._busbars), n_cases, 2
        self.count = math.prod(self._shape)

    def take(self, bands: np.ndarray, kinds: np.ndarray) -> None:
        """`bands` are the (T, busbars, cases, 2) voltages, and `kinds` those of the (T, cases)."""
        widths = bands[..., 1] - bands[..., 0]
        applies = np.repeat(widths[:, self._busbars, :, None] > _LEAST_WIDTH, 2, axis=-1)
        applies[..., 1] &= kinds[:, None] != RISE
        self._weights = applies / np.maximum(widths[:, self._busbars, :, None], _LEAST_WIDTH)
        self.floors = bands[:, self._busbars] * [1, -1]
        """Of the two values of a label."""
        self.limits = (applies * [0.0, 1.0]).ravel()
        stages, heads, cases, sides = np.nonzero(applies)
        columns = np.ravel_multi_index((stages, self._busbars[heads], cases), widths.shape)
        self.on_voltages = csr_array(
            (2.0 * sides - 1, (np.flatnonzero(applies), columns)), shape=(self.count, widths.size)
        )

    def on_feeders(self, stages: np.ndarray, heads: np.ndarray, values: np.ndarray) -> csr_array:
        """Return the entries of feeders with these stages, heads and labels."""
        needs = values.reshape(len(stages), self._shape[2], WIDTH)[..., _NEEDS]
        entries = self._weights[stages, heads] * np.maximum(needs - self.floors[stages, heads], 0)
        columns, cases, sides = np.nonzero(entries)
        rows = np.ravel_multi_index((stages[columns], heads[columns], cases, sides), self._shape)
        return csr_array((entries[columns, cases, sides], (rows, columns)), shape=(self.count, len(stages)))

    def need_prices(self, multipliers: np.ndarray) -> np.ndarray:
        """Return those that these multipliers put on the two values, above their floors."""
        return multipliers.reshape(self._shape) * self._weights
