"""All of the master that lies above the heads: the TrunkRows and the VoltageRows, as one block."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from pp_expansion.solve.feeders.conditions import Conditions
from pp_expansion.solve.feeders.data import RISE, V_HIGH, V_LOW, WIDTH
from pp_expansion.solve.feeders.network import Network
from pp_expansion.solve.feeders.rows import Rows
from pp_expansion.solve.feeders.stage import HeadPrices
from pp_expansion.solve.feeders.trunk_rows import TrunkRows
from pp_expansion.solve.feeders.voltage_rows import VoltageRows


class Reduced(NamedTuple):
    """Costs at some multipliers."""

    variants: np.ndarray
    voltages: np.ndarray


class SupplyRows:
    """Its columns are the variants of the trunk and then the voltages. They have entries in the Rows too."""

    def __init__(self, network: Network, rows: Rows, n_cases: int) -> None:
        self._network, self._rows, self._n_cases = network, rows, n_cases
        self._trunk, self._voltages = TrunkRows(network, n_cases), VoltageRows(network, n_cases)
        self.n_power_rows, self.count = self._trunk.count, self._trunk.count + self._voltages.count

    def take(self, stages: list[Conditions]) -> bool:
        """Returns whether each edge of the trunk has a variant that can serve, in each stage."""
        trunk, voltages = self._trunk, self._voltages
        if not all(np.isfinite(survey.costs).any() for stage in stages for survey in stage.surveys):
            return False
        bands, kinds = self._bands(stages)
        trunk.take([stage.surveys for stage in stages], bands)
        voltages.take(bands, kinds)
        self.choices = trunk.choices
        self.costs = np.append(trunk.costs, trunk.voltage_costs)
        self.limits = np.append(trunk.limits, voltages.limits)
        no_entries = csr_array((len(self._rows.limits), trunk.voltage_costs.size))
        self.columns = scipy.sparse.block_array(
            [
                [self._rows.on_choices[:, trunk.choices], no_entries],
                [trunk.on_variants, trunk.on_voltages],
                [csr_array((voltages.count, len(trunk.costs))), voltages.on_voltages],
            ],
            format="csr",
        )
        return True

    def _bands(self, stages: list[Conditions]) -> tuple[np.ndarray, np.ndarray]:
        """Return the (T, busbars, cases, 2) voltages that the rows take as possible, and the kinds of the cases."""
        layout = self._network.layout
        bands = np.zeros((len(stages), layout.is_busbar.sum(), self._n_cases, 2))
        kinds = np.full((len(stages), self._n_cases), RISE)
        for stage, own in zip(stages, bands, strict=True):
            cases = slice(len(stage.cases))
            own[:, cases], kinds[stage.number, cases] = stage.voltages(layout.is_busbar), stage.cases["kind"]
            for edge, survey in zip(self._network.trunk, stage.surveys, strict=True):
                band = own[layout.busbar_numbers[layout.receivers[edge.arc]], cases]
                band[:, 0] = np.clip(survey.assured[np.isfinite(survey.costs)].min(axis=0), *band.T)
        return bands, kinds

    def on_feeders(self, stages: np.ndarray, heads: np.ndarray, values: np.ndarray) -> csr_array:
        """Return the entries of feeders with these stages, heads and labels."""
        blocks = [part.on_feeders(stages, heads, values) for part in (self._trunk, self._voltages)]
        return scipy.sparse.vstack(blocks, format="csr")

    def head_prices(self, multipliers: np.ndarray) -> HeadPrices:
        """Return those that the multipliers of all the master's rows put on the labels."""
        on_trunk, on_voltages = np.split(multipliers[len(self._rows.limits) :], [self._trunk.count])
        on_needs = self._voltages.need_prices(on_voltages)
        prices, floors = np.zeros((2, *on_needs.shape[:3], WIDTH))
        prices[..., :V_LOW], prices[..., V_LOW : V_HIGH + 1] = self._trunk.power_prices(on_trunk), on_needs
        floors[..., V_LOW : V_HIGH + 1] = self._voltages.floors
        shape = *prices.shape[:2], WIDTH * self._n_cases
        return HeadPrices(prices.reshape(shape), floors.reshape(shape))

    def _reduced(self, multipliers: np.ndarray) -> Reduced:
        return Reduced(*np.split(self.costs + multipliers @ self.columns, [len(self.choices)]))

    def least_cost(self, multipliers: np.ndarray) -> float:
        """Of its columns, at the multipliers of all the master's rows."""
        reduced = self._reduced(multipliers)
        return float(
            self._trunk.least_by_edge(reduced.variants).sum() + np.minimum(reduced.voltages, 0).sum()
        )

    def excess_of_starts(self, multipliers: np.ndarray) -> np.ndarray:
        """Return by how much that rises at least if a (T + 1, C) start is forced."""
        return self._trunk.excess_of_starts(self._reduced(multipliers).variants, self._rows)
