"""The master's columns for the variants of the trunk, and the rows that hold the feeders to what those can carry.

There is a row for each stage, trunk edge, case and room of a Survey.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.sparse import csr_array

from pp_expansion.solve.feeders.data import WIDTH
from pp_expansion.solve.feeders.network import Network
from pp_expansion.solve.feeders.rows import Rows
from pp_expansion.solve.feeders.survey import N_ROOMS, Survey


class TrunkRows:
    def __init__(self, network: Network, n_cases: int) -> None:
        self._network, is_busbar = network, network.layout.is_busbar
        self._shape = network.problem.n_stages, len(network.trunk), n_cases, N_ROOMS
        self.count, self._per_edge = math.prod(self._shape), math.prod(self._shape[2:])
        behind = [edge.busbars[is_busbar] for edge in network.trunk]
        self._behind = np.array(behind, bool).reshape(len(behind), is_busbar.sum())
        """(trunk edges, busbars)"""

    def take(self, surveys: list[list[Survey]]) -> bool:
        """Make a column of each variant that can serve. Returns whether each edge has one in each stage."""
        network, n_cases = self._network, self._shape[2]
        choices, costs, owners, rooms = list[int](), list[float](), list[int](), list[np.ndarray]()
        self._weights = np.zeros((*self._shape, 4))
        for stage, of_stage in enumerate(surveys):
            for number, (edge, survey) in enumerate(zip(network.trunk, of_stage, strict=True)):
                serving, n_surveyed = np.flatnonzero(np.isfinite(survey.costs)), len(survey.weights)
                choices += (stage * len(network.grid.circuits) + edge.choices[serving]).tolist()
                costs += survey.costs[serving].tolist()
                owners += [stage * len(network.trunk) + number] * len(serving)
                rooms += list(np.pad(survey.rooms[serving], [(0, 0), (0, n_cases - n_surveyed), (0, 0)]))
                self._weights[stage, number, :n_surveyed] = survey.weights
        self.choices, self.costs, self._owners = (
            np.array(choices, np.int64),
            np.array(costs),
            np.array(owners, np.int64),
        )
        self.on_variants = self._matrix(self._owners, np.arange(len(costs)), -np.ravel(rooms), len(costs))
        return bool(np.isfinite(self.least_by_edge(self.costs)).all())

    def _matrix(
        self, owners: np.ndarray, columns: np.ndarray, entries: np.ndarray, n_columns: int
    ) -> csr_array:
        """Each of the columns has an entry in every row of its owner: a trunk edge in one stage."""
        rows = (owners[:, None] * self._per_edge + np.arange(self._per_edge)).ravel()
        return csr_array((entries, (rows, np.repeat(columns, self._per_edge))), shape=(self.count, n_columns))

    def on_feeders(self, stages: np.ndarray, busbars: np.ndarray, values: np.ndarray) -> csr_array:
        """Return the entries of feeders with these stages, busbars and labels."""
        edges, columns = np.nonzero(self._behind[:, busbars])
        n_cases = self._shape[2]
        powers = values.reshape(-1, n_cases, WIDTH)[columns, :, :4]
        entries = np.einsum("fkrx,fkx->fkr", self._weights[stages[columns], edges], powers)
        return self._matrix(
            stages[columns] * len(self._behind) + edges, columns, entries.ravel(), len(stages)
        )

    def busbar_prices(self, multipliers: np.ndarray) -> np.ndarray:
        """Return the (T, busbars, values) prices that these multipliers put on a feeder's label."""
        n_stages, _, n_cases, *_ = self._shape
        by_edge = np.einsum("tekr,tekrx->tekx", multipliers.reshape(self._shape), self._weights)
        prices = np.zeros((n_stages, self._behind.shape[1], n_cases, WIDTH))
        prices[..., :4] = np.einsum("eb,tekx->tbkx", self._behind, by_edge)
        return prices.reshape(*prices.shape[:2], -1)

    def least_by_edge(self, costs: np.ndarray) -> np.ndarray:
        """Return the least of the columns' costs for each edge in each stage."""
        least = np.full(math.prod(self._shape[:2]), np.inf)
        np.minimum.at(least, self._owners, costs)
        return least

    def excess_of_starts(self, costs: np.ndarray, rows: Rows) -> np.ndarray:
        """Return how much more than the least of these costs the variants have that a (T + 1, C) start leaves."""
        problem, n_edges = self._network.problem, len(self._behind)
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
