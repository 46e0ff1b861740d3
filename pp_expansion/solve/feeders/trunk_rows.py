"""The master's columns for the variants of the trunk, and the rows that hold the feeders to what those can carry.

In each stage and case, an edge of the trunk has a row for each room of its Survey. It has the two for the voltage once
more for each head at its busbar. There, what that head's feeder needs of the voltage takes up room too.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pp_expansion.solve.feeders.data import V_HIGH, V_LOW, WIDTH
from pp_expansion.solve.feeders.network import Network
from pp_expansion.solve.feeders.rows import Rows
from pp_expansion.solve.feeders.survey import DROP, LIFT, N_ROOMS, Survey

_NEEDS = slice(V_LOW, V_HIGH + 1)


class HeadPrices(NamedTuple):
    """On the labels of the heads. The axes are (..., heads, values)."""

    prices: np.ndarray
    floors: np.ndarray
    """A voltage that a label needs has its price only above this. The floor of a power is 0, and it may go below."""

    def paid(self, at: tuple[np.ndarray | int, ...], values: np.ndarray) -> np.ndarray:
        """Return what labels with these values pay, each at its place."""
        width = values.shape[-1]
        excess = values - self.floors[at][..., :width]
        excess = np.where(np.arange(width) % WIDTH >= V_LOW, np.maximum(excess, 0), excess)
        return (self.prices[at][..., :width] * excess).sum(axis=-1)


class TrunkRows:
    """Their multipliers have the axes (T, kinds of row, cases)."""

    def __init__(self, network: Network, n_cases: int) -> None:
        self._network, layout, grid = network, network.layout, network.grid
        busbars = layout.senders[grid.subtrees["arc"][grid.heads]]
        kinds = []
        for number, edge in enumerate(network.trunk):
            heads = np.flatnonzero(busbars == layout.receivers[edge.arc]).tolist()
            kinds += [(number, room, -1) for room in range(N_ROOMS)]
            kinds += [(number, room, head) for head in heads for room in (DROP, LIFT)]
        self._edges, self._rooms, self._heads = np.array(kinds, np.int64).reshape(-1, 3).T
        """Of each kind of row."""
        behind = np.array([edge.busbars[busbars] for edge in network.trunk], bool)
        self._behind = behind.reshape(len(network.trunk), len(busbars))[self._edges]
        """(kinds, heads)"""
        self._shape = network.problem.n_stages, len(kinds), n_cases
        self.count = math.prod(self._shape)

    def take(self, surveys: list[list[Survey]]) -> bool:
        """Make a column of each variant that can serve. Returns whether each edge has one in each stage."""
        network, (n_stages, _, n_cases) = self._network, self._shape
        self._weights, self._need_weights = np.zeros((*self._shape, 4)), np.zeros(self._shape)
        self._floors = np.zeros((n_stages, len(network.grid.heads), n_cases, WIDTH))
        choices, costs, owners, rooms = list[int](), list[float](), list[int](), list[np.ndarray]()
        for stage, of_stage in enumerate(surveys):
            for number, (edge, survey) in enumerate(zip(network.trunk, of_stage, strict=True)):
                if not len(serving := np.flatnonzero(np.isfinite(survey.costs))):
                    return False
                choices += (stage * len(network.grid.circuits) + edge.choices[serving]).tolist()
                costs += survey.costs[serving].tolist()
                owners += [stage * len(network.trunk) + number] * len(serving)
                rooms += list(self._take_survey(stage, number, survey, serving))
        self.choices, self.costs = np.array(choices, np.int64), np.array(costs)
        self._owners = np.array(owners, np.int64)
        stages, edges = np.divmod(self._owners, max(len(network.trunk), 1))
        columns, kinds = np.nonzero(edges[:, None] == self._edges)
        entries = -np.concatenate([np.zeros((0, n_cases)), *rooms])
        self.on_variants = self._matrix(stages[columns], kinds, columns, entries, len(costs))
        return True

    def _take_survey(self, stage: int, edge: int, survey: Survey, serving: np.ndarray) -> np.ndarray:
        """Set the weights and floors of an edge's rows, and return the (variants, its kinds, cases) rooms."""
        kinds, cases = np.flatnonzero(self._edges == edge), slice(len(survey.band))
        floors, slopes = survey.floors[serving].min(axis=0), survey.slopes[serving]
        left = survey.rooms[serving]
        left[..., [DROP, LIFT]] -= (floors - survey.band * [1, -1]) / slopes[..., None]
        rooms = np.zeros((len(serving), len(kinds), self._shape[2]))
        for at, (kind, room, head) in enumerate(
            zip(kinds, self._rooms[kinds], self._heads[kinds], strict=True)
        ):
            applies = survey.has_needs[:, room] if head >= 0 else True
            self._weights[stage, kind, cases] = survey.weights[:, room] * np.reshape(applies, (-1, 1))
            rooms[:, at, cases] = left[..., room] * applies
            if head >= 0:
                self._need_weights[stage, kind, cases] = applies / slopes.max(axis=0)
                self._floors[stage, head, cases, _NEEDS] = floors
        return rooms

    def _matrix(
        self, stages: np.ndarray, kinds: np.ndarray, columns: np.ndarray, entries: np.ndarray, n_columns: int
    ) -> csr_array:
        """Each stage, kind of row and column has an entry for each case."""
        _, n_kinds, n_cases = self._shape
        rows = (stages * n_kinds + kinds)[:, None] * n_cases + np.arange(n_cases)
        at, case = np.nonzero(entries)
        return csr_array((entries[at, case], (rows[at, case], columns[at])), shape=(self.count, n_columns))

    def on_feeders(self, stages: np.ndarray, heads: np.ndarray, values: np.ndarray) -> csr_array:
        """Return the entries of feeders with these stages, heads and labels."""
        kinds, columns = np.nonzero(self._behind[:, heads])
        values = values.reshape(len(stages), self._shape[2], WIDTH)
        entries = np.einsum("fkx,fkx->fk", self._weights[stages[columns], kinds], values[columns, :, :4])
        own = np.flatnonzero(self._heads[kinds] == heads[columns])
        needs = np.maximum(values - self._floors[stages, heads], 0)[
            columns[own], :, V_LOW + self._rooms[kinds[own]]
        ]
        entries[own] += self._need_weights[stages[columns[own]], kinds[own]] * needs
        return self._matrix(stages[columns], kinds, columns, entries, len(stages))

    def head_prices(self, multipliers: np.ndarray) -> HeadPrices:
        """Return those that these multipliers put on the labels of each stage."""
        multipliers, prices = multipliers.reshape(self._shape), np.zeros(self._floors.shape)
        on_powers = multipliers[..., None] * self._weights
        prices[..., :4] = np.einsum("rh,trkx->thkx", self._behind, on_powers, optimize=True)
        own = np.flatnonzero(self._heads >= 0)
        on_needs = (multipliers * self._need_weights)[:, own]
        prices[:, self._heads[own], :, V_LOW + self._rooms[own]] = on_needs.swapaxes(0, 1)
        shape = *prices.shape[:2], WIDTH * self._shape[2]
        return HeadPrices(prices.reshape(shape), self._floors.reshape(shape))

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
