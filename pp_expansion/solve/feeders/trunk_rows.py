"""The master's columns for the variants of the trunk, and the rows that hold the feeders to what those can carry.

There is a row for each stage, trunk edge, case and room of a Survey. The voltage of its busbar takes up room too.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.sparse import csr_array

from pp_expansion.solve.feeders.data import WIDTH
from pp_expansion.solve.feeders.network import Network
from pp_expansion.solve.feeders.rows import Rows
from pp_expansion.solve.feeders.survey import DROP, LIFT, N_ROOMS, Survey


class TrunkRows:
    def __init__(self, network: Network, n_cases: int) -> None:
        self._network, layout, busbars = network, network.layout, network.head_busbars
        self._shape = network.problem.n_stages, len(network.trunk), n_cases, N_ROOMS
        self.count, self._per_edge = math.prod(self._shape), math.prod(self._shape[2:])
        behind = np.array([edge.busbars[busbars] for edge in network.trunk], bool)
        self._behind = behind.reshape(len(network.trunk), len(busbars))
        """(trunk edges, heads)"""
        self._busbars = layout.busbar_numbers[layout.receivers[[edge.arc for edge in network.trunk]]]

    def take(self, surveys: list[list[Survey]], bands: np.ndarray) -> None:
        """Make a column of each variant that can serve. `bands` are the (T, busbars, cases, 2) voltages."""
        network = self._network
        self._weights, self._by_voltage = np.zeros((*self._shape, 4)), np.zeros(self._shape)
        self.limits, self.voltage_costs = np.zeros(self._shape), np.zeros(bands.shape[:3])
        choices, costs, owners, rooms = list[int](), list[float](), list[int](), list[np.ndarray]()
        for stage, of_stage in enumerate(surveys):
            for number, (edge, survey) in enumerate(zip(network.trunk, of_stage, strict=True)):
                serving = np.flatnonzero(np.isfinite(survey.costs))
                band = bands[stage, self._busbars[number], : len(survey.band)]
                choices += (stage * len(network.grid.circuits) + edge.choices[serving]).tolist()
                costs += self._take_costs(stage, number, survey, band)[serving].tolist()
                owners += [stage * len(network.trunk) + number] * len(serving)
                rooms += list(self._take_rooms(stage, number, survey, band)[serving])
        self.choices, self.costs = np.array(choices, np.int64), np.array(costs)
        self._owners = np.array(owners, np.int64)
        self.on_variants = self._matrix(self._owners, np.arange(len(costs)), -np.ravel(rooms), len(costs))
        stages, edges, cases, _ = places = np.nonzero(self._by_voltage)
        columns = np.ravel_multi_index((stages, self._busbars[edges], cases), bands.shape[:3])
        self.on_voltages = csr_array(
            (self._by_voltage[places], (np.flatnonzero(self._by_voltage), columns)),
            shape=(self.count, self.voltage_costs.size),
        )

    def _take_costs(self, stage: int, edge: int, survey: Survey, band: np.ndarray) -> np.ndarray:
        """Price the busbar's voltages as the cheapest variant does. Returns what else each variant costs."""
        prices = survey.voltage_prices[survey.costs.argmin()]
        self.voltage_costs[stage, self._busbars[edge], : len(band)] = prices * (band[:, 1] - band[:, 0])
        own = survey.voltage_prices[..., None] * (survey.voltages - survey.voltages[..., 1:])
        return survey.costs + (own - prices[:, None] * (survey.voltages - band[:, :1])).min(axis=-1).sum(
            axis=1
        )

    def _take_rooms(self, stage: int, edge: int, survey: Survey, band: np.ndarray) -> np.ndarray:
        """Set the entries of an edge's rows for feeders and voltages. Returns the rooms of each variant."""
        at = stage, edge, slice(len(band))
        rooms, applies = survey.rooms.copy(), survey.weights[:, [DROP, LIFT]].any(axis=-1)
        rooms[..., [DROP, LIFT]] -= applies * (band - survey.band) * [1, -1] / survey.slopes[..., None]
        steepest = survey.slopes[np.isfinite(survey.costs)].max(axis=0)
        widths = applies * ((band[:, 1] - band[:, 0]) / steepest)[:, None]
        self._weights[at] = survey.weights
        self._by_voltage[at][:, [DROP, LIFT]] = widths * [1, -1]
        self.limits[at][:, LIFT] = -widths[:, 1]
        return np.pad(rooms, [(0, 0), (0, self._shape[2] - len(band)), (0, 0)])

    def _matrix(
        self, owners: np.ndarray, columns: np.ndarray, entries: np.ndarray, n_columns: int
    ) -> csr_array:
        """Each of the columns has an entry in every row of its owner: a trunk edge in one stage."""
        rows = (owners[:, None] * self._per_edge + np.arange(self._per_edge)).ravel()
        return csr_array((entries, (rows, np.repeat(columns, self._per_edge))), shape=(self.count, n_columns))

    def on_feeders(self, stages: np.ndarray, heads: np.ndarray, values: np.ndarray) -> csr_array:
        """Return the entries of feeders with these stages, heads and labels."""
        edges, columns = np.nonzero(self._behind[:, heads])
        powers = values.reshape(len(stages), self._shape[2], WIDTH)[columns, :, :4]
        entries = np.einsum("fkrx,fkx->fkr", self._weights[stages[columns], edges], powers)
        return self._matrix(
            stages[columns] * len(self._behind) + edges, columns, entries.ravel(), len(stages)
        )

    def power_prices(self, multipliers: np.ndarray) -> np.ndarray:
        """Return the (T, heads, cases, 4) prices that these multipliers put on the powers of a label."""
        by_edge = np.einsum("tekr,tekrx->tekx", multipliers.reshape(self._shape), self._weights)
        return np.einsum("eh,tekx->thkx", self._behind, by_edge)

    def least_by_edge(self, costs: np.ndarray) -> np.ndarray:
        """Return the least of the columns' costs for each edge in each stage."""
        least = np.full(self._shape[0] * len(self._network.trunk), np.inf)
        np.minimum.at(least, self._owners, costs)
        return least

    def excess_of_starts(self, costs: np.ndarray, rows: Rows) -> np.ndarray:
        """Return how much more than the least of these costs the variants have that a (T + 1, C) start leaves."""
        problem, n_edges = self._network.problem, len(self._network.trunk)
        costs = costs - self.least_by_edge(costs)[self._owners]
        variants = self.choices % len(self._network.grid.circuits) // 2
        excess = np.zeros((problem.n_stages + 1, len(problem.investments)))
        for owner in np.unique(self._owners).tolist():
            stage, edge = owner // n_edges, problem.edges[self._network.trunk[owner % n_edges].arc // 2]
            options, is_here = slice(edge["first_option"], edge["stop_option"]), self._owners == owner
            has_option = rows.options[variants[is_here]][:, options].toarray() > 0
            for is_left, starts in ((has_option, slice(stage + 1)), (~has_option, slice(stage + 1, None))):
                excess[starts, problem.options[options]] += np.where(
                    is_left, costs[is_here, None], np.inf
                ).min(axis=0)
        return excess
