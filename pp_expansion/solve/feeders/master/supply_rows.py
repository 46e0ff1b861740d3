"""All of the master that lies above the heads: the trunk, and the voltages of the busbars.

This block has two kinds of column beside the feeders. There is one for each variant of a trunk edge that can serve in a
stage. There is also one for the voltage of each busbar in each stage and case, as a share of the way from the lowest
that it can have to the highest. The rows hold the feeders to the power that the trunk can carry, and to those voltages.

Unlike the Rows, their entries depend on the branching node, through the TrunkBounds.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from pp_expansion.solve.feeders.grid.network import Network
from pp_expansion.solve.feeders.labelling.data import N_POWERS, RISE, V_HIGH, V_LOW, WIDTH
from pp_expansion.solve.feeders.master.rows import Rows
from pp_expansion.solve.feeders.subproblem.pricer import HeadPrices
from pp_expansion.solve.feeders.subproblem.subproblem import Subproblem
from pp_expansion.solve.feeders.subproblem.trunk_bounds import (
    BY_HIGHEST_V,
    BY_LOWEST_V,
    N_DIRECTIONS,
    TrunkBounds,
)

_NEEDED_VOLTAGES = slice(V_LOW, V_HIGH + 1)
_LEAST_WIDTH = 1e-3
"""A narrower band of the squared voltage needs no rows."""


class SupplyRows:
    """The trunk rows and then the voltage rows. Its methods take the duals of all the master's rows."""

    def __init__(self, network: Network, rows: Rows, n_cases: int) -> None:
        """`n_cases` is the most power flows and rises of any stage. A stage with fewer has empty rows."""
        self._network = network
        self._rows = rows
        self._n_cases = n_cases
        self._trunk = _TrunkRows(network, n_cases)
        self._voltages = _VoltageRows(network, n_cases)
        self.n_trunk_rows = self._trunk.n_rows
        self.n_rows = self._trunk.n_rows + self._voltages.n_rows

    def update(self, subproblems: list[Subproblem]) -> bool:
        """Set the columns and limits for a branching node. Returns False if a trunk edge cannot serve at all."""
        trunk, voltages = self._trunk, self._voltages
        trunk_bounds = [subproblem.trunk_bounds for subproblem in subproblems]
        if not all(bounds.can_serve.any() for of_stage in trunk_bounds for bounds in of_stage):
            return False
        bands, kinds = self._bands(subproblems)
        trunk.update(trunk_bounds, bands)
        voltages.update(bands, kinds)
        self.choices = trunk.choices
        """The choice of each column for a variant, numbered through all stages."""
        self.costs = np.append(trunk.costs, trunk.voltage_costs)
        """By column: the variants and then the voltages."""
        self.limits = np.append(trunk.limits, voltages.limits)
        self.columns = scipy.sparse.block_array(
            [
                [
                    self._rows.on_choices[:, trunk.choices],
                    csr_array((self._rows.n_rows, trunk.voltage_costs.size)),
                ],
                [trunk.on_variants, trunk.on_voltages],
                [csr_array((voltages.n_rows, len(trunk.costs))), voltages.on_voltages],
            ],
            format="csr",
        )
        """The entries of the columns in all the master's rows."""
        return True

    def on_feeders(self, stages: np.ndarray, heads: np.ndarray, values: np.ndarray) -> csr_array:
        """Return the entries of feeders with these stages, heads and values."""
        blocks = [block.on_feeders(stages, heads, values) for block in (self._trunk, self._voltages)]
        return scipy.sparse.vstack(blocks, format="csr")

    def head_prices(self, duals: np.ndarray) -> HeadPrices:
        """Return what the duals charge for the values of each head's label."""
        trunk_duals, voltage_duals = np.split(duals[self._rows.n_rows :], [self._trunk.n_rows])
        voltage_prices = self._voltages.prices(voltage_duals)
        prices, floors = np.zeros((2, *voltage_prices.shape[:3], WIDTH))
        prices[..., :N_POWERS] = self._trunk.prices(trunk_duals)
        prices[..., _NEEDED_VOLTAGES] = voltage_prices
        floors[..., _NEEDED_VOLTAGES] = self._voltages.floors
        shape = *prices.shape[:2], WIDTH * self._n_cases
        return HeadPrices(prices.reshape(shape), floors.reshape(shape))

    def least_reduced_cost(self, duals: np.ndarray) -> float:
        """Return this block's term of the Lagrangian bound: each edge's best variant, and each voltage's better end."""
        of_variants, of_voltages = self._reduced_costs(duals)
        return float(self._trunk.least_by_edge(of_variants).sum() + np.minimum(of_voltages, 0).sum())

    def penalties_of_starts(self, duals: np.ndarray) -> np.ndarray:
        """Return by how much `least_reduced_cost` rises at least if a (T + 1, C) start is forced."""
        of_variants, _ = self._reduced_costs(duals)
        return self._trunk.penalties_of_starts(of_variants, self._rows)

    def _reduced_costs(self, duals: np.ndarray) -> list[np.ndarray]:
        """Return the reduced costs of the variants, and those of the voltages."""
        return np.split(self.costs + duals @ self.columns, [len(self.choices)])

    def _bands(self, subproblems: list[Subproblem]) -> tuple[np.ndarray, np.ndarray]:
        """Return the (T, busbars, cases, 2) voltages that the rows take as possible, and the (T, cases) kinds."""
        layout = self._network.layout
        bands = np.zeros((len(subproblems), layout.is_busbar.sum(), self._n_cases, 2))
        kinds = np.full((len(subproblems), self._n_cases), RISE)
        for stage, subproblem in enumerate(subproblems):
            cases = slice(len(subproblem.cases))
            bands[stage, :, cases] = subproblem.voltages(layout.is_busbar)
            kinds[stage, cases] = subproblem.cases["kind"]
            for edge, bounds in zip(self._network.trunk, subproblem.trunk_bounds, strict=True):
                band = bands[stage, layout.busbar_numbers[layout.receivers[edge.arc]], cases]
                band[:, 0] = np.clip(bounds.assured_v[bounds.can_serve].min(axis=0), *band.T)
        return bands, kinds


class _TrunkRows:
    """One row for each stage, trunk edge, case and direction of its TrunkBounds.

    Each says that the weighted power of the feeders behind the edge, and what the voltage of its busbar takes up, are
    within the headroom of the edge's variant. A *stage edge* is a trunk edge in one stage, numbered through all stages.
    """

    def __init__(self, network: Network, n_cases: int) -> None:
        self._network = network
        layout, head_busbars = network.layout, network.head_busbars
        self._n_edges = len(network.trunk)
        self._n_cases = n_cases
        self._shape = network.problem.n_stages, self._n_edges, n_cases, N_DIRECTIONS
        self.n_rows = math.prod(self._shape)
        is_behind = np.array([edge.busbars[head_busbars] for edge in network.trunk], bool)
        self._is_behind = is_behind.reshape(self._n_edges, len(head_busbars))
        """(trunk edges, heads)"""
        self._busbars = layout.busbar_numbers[layout.receivers[[edge.arc for edge in network.trunk]]]
        """The busbar that each trunk edge feeds."""

    def update(self, trunk_bounds: list[list[TrunkBounds]], bands: np.ndarray) -> None:
        """Make a column of each variant that can serve. `bands` are the (T, busbars, cases, 2) voltages."""
        network = self._network
        self._weights = np.zeros((*self._shape, N_POWERS))
        """Each row's weights on the powers of a label."""
        self._voltage_entries = np.zeros(self._shape)
        """Each row's entry for the voltage of its busbar."""
        self.limits = np.zeros(self._shape)
        self.voltage_costs = np.zeros(bands.shape[:3])
        """(T, busbars, cases) the cost of each column for a voltage."""
        choices: list[int] = []
        costs: list[float] = []
        stage_edges: list[int] = []
        headroom: list[np.ndarray] = []
        for stage, of_stage in enumerate(trunk_bounds):
            for number, (edge, bounds) in enumerate(zip(network.trunk, of_stage, strict=True)):
                serving = np.flatnonzero(bounds.can_serve)
                band = bands[stage, self._busbars[number], : len(bounds.band)]
                choices += (stage * len(network.grid.circuits) + edge.choices[serving]).tolist()
                costs += self._set_voltage_costs(stage, number, bounds, band)[serving].tolist()
                stage_edges += [stage * self._n_edges + number] * len(serving)
                headroom += list(self._set_entries(stage, number, bounds, band)[serving])
        # By column for a variant:
        self.choices = np.array(choices, np.int64)
        self.costs = np.array(costs)
        self._stage_edges = np.array(stage_edges, np.int64)
        self.on_variants = self._matrix(
            self._stage_edges, np.arange(len(costs)), -np.ravel(headroom), len(costs)
        )

        places = np.nonzero(self._voltage_entries)
        stages, edges, cases, _ = places
        columns = np.ravel_multi_index((stages, self._busbars[edges], cases), bands.shape[:3])
        self.on_voltages = csr_array(
            (self._voltage_entries[places], (np.flatnonzero(self._voltage_entries), columns)),
            shape=(self.n_rows, self.voltage_costs.size),
        )

    def on_feeders(self, stages: np.ndarray, heads: np.ndarray, values: np.ndarray) -> csr_array:
        """Return the entries of feeders with these stages, heads and values."""
        edges, columns = np.nonzero(self._is_behind[:, heads])
        powers = values.reshape(len(stages), self._n_cases, WIDTH)[columns, :, :N_POWERS]
        entries = np.einsum("fkrx,fkx->fkr", self._weights[stages[columns], edges], powers)
        return self._matrix(stages[columns] * self._n_edges + edges, columns, entries.ravel(), len(stages))

    def prices(self, duals: np.ndarray) -> np.ndarray:
        """Return the (T, heads, cases, N_POWERS) prices that the duals of these rows put on the powers of a label."""
        by_edge = np.einsum("tekr,tekrx->tekx", duals.reshape(self._shape), self._weights)
        return np.einsum("eh,tekx->thkx", self._is_behind, by_edge)

    def least_by_edge(self, costs: np.ndarray) -> np.ndarray:
        """Return the least of the variants' costs for each stage edge."""
        least = np.full(self._network.problem.n_stages * self._n_edges, np.inf)
        np.minimum.at(least, self._stage_edges, costs)
        return least

    def penalties_of_starts(self, costs: np.ndarray, rows: Rows) -> np.ndarray:
        """Return how much more than the least of these costs the variants have that a (T + 1, C) start leaves."""
        network, problem = self._network, self._network.problem
        extra_costs = costs - self.least_by_edge(costs)[self._stage_edges]
        variants = self.choices % len(network.grid.circuits) // 2
        penalties = np.zeros((problem.n_stages + 1, len(problem.investments)))
        for stage_edge in np.unique(self._stage_edges).tolist():
            stage, number = divmod(stage_edge, self._n_edges)
            edge = problem.edges[network.trunk[number].arc // 2]
            options = slice(edge["first_option"], edge["stop_option"])
            is_here = self._stage_edges == stage_edge
            has_option = rows.options[variants[is_here]][:, options].toarray() > 0
            if_built = np.where(has_option, extra_costs[is_here, None], np.inf).min(axis=0)
            if_unbuilt = np.where(has_option, np.inf, extra_costs[is_here, None]).min(axis=0)
            penalties[: stage + 1, problem.options[options]] += if_built
            penalties[stage + 1 :, problem.options[options]] += if_unbuilt
        return penalties

    def _set_voltage_costs(self, stage: int, edge: int, bounds: TrunkBounds, band: np.ndarray) -> np.ndarray:
        """Price the busbar's voltages as the cheapest variant does. Returns each variant's least cost besides."""
        prices = bounds.voltage_prices[bounds.costs.argmin()]
        self.voltage_costs[stage, self._busbars[edge], : len(band)] = prices * (band[:, 1] - band[:, 0])
        # Both are (variants, cases, 2), at either end of the voltages that a variant can give.
        above_cost_at_highest = bounds.voltage_prices[..., None] * (
            bounds.voltages - bounds.voltages[..., 1:]
        )
        paid_by_voltage = prices[:, None] * (bounds.voltages - band[:, :1])
        return bounds.costs + (above_cost_at_highest - paid_by_voltage).min(axis=-1).sum(axis=1)

    def _set_entries(self, stage: int, edge: int, bounds: TrunkBounds, band: np.ndarray) -> np.ndarray:
        """Set the entries of an edge's rows for feeders and voltages. Returns each variant's headroom in the band."""
        at = stage, edge, slice(len(band))
        by_voltage = [BY_LOWEST_V, BY_HIGHEST_V]
        applies = bounds.weights[:, by_voltage].any(axis=-1)
        headroom = bounds.headroom.copy()
        headroom[..., by_voltage] -= applies * (band - bounds.band) * [1, -1] / bounds.v_per_mva[..., None]
        # The MVA that move the voltage across its band, in the variant that needs the fewest.
        steepest = bounds.v_per_mva[bounds.can_serve].max(axis=0)
        band_mva = applies * ((band[:, 1] - band[:, 0]) / steepest)[:, None]
        self._weights[at] = bounds.weights
        self._voltage_entries[at][:, by_voltage] = band_mva * [1, -1]
        self.limits[at][:, BY_HIGHEST_V] = -band_mva[:, 1]
        return np.pad(headroom, [(0, 0), (0, self._n_cases - len(band)), (0, 0)])

    def _matrix(
        self, stage_edges: np.ndarray, columns: np.ndarray, entries: np.ndarray, n_columns: int
    ) -> csr_array:
        """Return the matrix in which each of these columns has an entry in every row of its stage edge."""
        per_edge = self._n_cases * N_DIRECTIONS
        rows = (stage_edges[:, None] * per_edge + np.arange(per_edge)).ravel()
        return csr_array((entries, (rows, np.repeat(columns, per_edge))), shape=(self.n_rows, n_columns))


class _VoltageRows:
    """Two rows for each stage, head and case.

    They say that the busbar's voltage is as high as the feeder needs, and no higher than the feeder can bear. Both are
    in shares of the busbar's band.
    """

    def __init__(self, network: Network, n_cases: int) -> None:
        self._busbars = network.layout.busbar_numbers[network.head_busbars]
        """The busbar of each head."""
        self._n_cases = n_cases
        self._shape = network.problem.n_stages, len(self._busbars), n_cases, 2
        self.n_rows = math.prod(self._shape)

    def update(self, bands: np.ndarray, kinds: np.ndarray) -> None:
        """Set the entries and limits for the (T, busbars, cases, 2) voltages, given the (T, cases) kinds."""
        widths = bands[..., 1] - bands[..., 0]
        head_widths = widths[:, self._busbars, :, None]
        applies = np.repeat(head_widths > _LEAST_WIDTH, 2, axis=-1)
        applies[..., 1] &= kinds[:, None] != RISE
        self._weights = applies / np.maximum(head_widths, _LEAST_WIDTH)
        self.floors = bands[:, self._busbars] * [1, -1]
        """The V_LOW and the V_HIGH of a label that can do with the whole band."""
        self.limits = (applies * [0.0, 1.0]).ravel()
        stages, heads, cases, sides = np.nonzero(applies)
        columns = np.ravel_multi_index((stages, self._busbars[heads], cases), widths.shape)
        entries = np.where(sides == 0, -1.0, 1.0)
        self.on_voltages = csr_array(
            (entries, (np.flatnonzero(applies), columns)), shape=(self.n_rows, widths.size)
        )

    def on_feeders(self, stages: np.ndarray, heads: np.ndarray, values: np.ndarray) -> csr_array:
        """Return the entries of feeders with these stages, heads and values."""
        needed = values.reshape(len(stages), self._n_cases, WIDTH)[..., _NEEDED_VOLTAGES]
        entries = self._weights[stages, heads] * np.maximum(needed - self.floors[stages, heads], 0)
        columns, cases, sides = np.nonzero(entries)
        rows = np.ravel_multi_index((stages[columns], heads[columns], cases, sides), self._shape)
        return csr_array((entries[columns, cases, sides], (rows, columns)), shape=(self.n_rows, len(stages)))

    def prices(self, duals: np.ndarray) -> np.ndarray:
        """Return the (T, heads, cases, 2) prices that these rows' duals put on V_LOW and V_HIGH above the floors."""
        return duals.reshape(self._shape) * self._weights
