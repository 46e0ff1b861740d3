"""The most that each variant can carry, and what it then draws itself."""

from __future__ import annotations

import numpy as np

from pp_expansion.model.problem import Problem
from pp_expansion.model.records import current_limits, tap_ranges
from pp_expansion.solve.feeders.circuits import NO_LIMIT, SLACK
from pp_expansion.solve.feeders.intervals import hull, times

_PASSES = 3
"""In which an edge without a rating takes its limit from its neighbours."""


class Capacities:
    """The rows are those of `Problem.at_positions`: a variant with a tap table has one for each position."""

    def __init__(self, problem: Problem, bands: np.ndarray, node_mva: np.ndarray) -> None:
        """`bands` are the (N, 2) squared voltages, and `node_mva` the most that each node draws or injects itself."""
        self._problem, variants = problem, problem.variants
        counts = np.where(variants["is_tabled"], variants["tap_max"] - variants["tap_min"] + 1, 1)
        self._first_rows = np.cumsum(counts) - counts
        self._rows = rows = problem.at_positions(list(range(len(variants))))
        self._edges = np.repeat(problem.edge_of_variant, counts)

        is_tapped = rows["tap_end"][:, None, None] == np.arange(2)[:, None]
        taps = np.where(is_tapped, tap_ranges(rows).T[:, None, ::-1], 1.0)
        self._v = bands[problem.edges["ends"][self._edges]]
        """(rows, ends, 2) squared voltages."""
        self._w = self._v / rows["ratio"][..., None] / taps
        """The same at the series impedance."""
        self._currents = self._rated_currents()
        for _ in range(_PASSES):
            self._currents = np.minimum(self._currents, self._currents_by_neighbours(node_mva))

    def _rated_currents(self) -> np.ndarray:
        rows, w_high = self._rows, self._w[..., 1]
        with np.errstate(divide="ignore"):
            by_sender = [
                current_limits(self._problem.limits, rows, np.full(len(rows), end), w_high[:, end])
                for end in (0, 1)
            ]
            by_impedance = np.sqrt(w_high).sum(axis=1) / np.hypot(rows["r"], rows["x"])
        return np.minimum(np.minimum(np.max(by_sender, axis=0) * (1 + SLACK), by_impedance), NO_LIMIT)

    def _currents_by_neighbours(self, node_mva: np.ndarray) -> np.ndarray:
        """An edge carries no more than all else at one of its ends."""
        ends = self._problem.edges["ends"][self._edges]
        at_nodes = np.where(self._problem.is_infeed, np.inf, node_mva + self.of_edges_at_nodes())
        others = at_nodes[ends] - self.of_edges()[self._edges] + self._shunt_mva()
        least_factors = np.sqrt(self._w[..., 0]) * np.maximum(1 - np.abs(self._rows["skew"]), SLACK)[:, None]
        return (others / least_factors).min(axis=1)

    def _shunt_mva(self) -> np.ndarray:
        """(rows, ends), closed or open."""
        rows = self._rows
        closed = np.hypot(rows["g"], rows["b"]) * self._w[..., 1]
        return np.maximum(closed, np.hypot(rows["stub_g"], rows["stub_b"]) * self._v[..., 1])

    def _series_mva(self) -> np.ndarray:
        """(rows, ends)"""
        return (self._currents * (1 + np.abs(self._rows["skew"])))[:, None] * np.sqrt(self._w[..., 1])

    def _by_edge(self, extreme: np.ufunc, values: np.ndarray) -> np.ndarray:
        return extreme.reduceat(values, self._first_rows[self._problem.edges["first"]])

    def of_edges(self) -> np.ndarray:
        """Return the (edges, ends) most apparent power."""
        return self._by_edge(np.maximum, self._series_mva() + self._shunt_mva())

    def of_edges_at_nodes(self) -> np.ndarray:
        """Return the most apparent power that all edges at each node carry together, but for infeeds."""
        problem = self._problem
        branches = slice(problem.n_sources, None)
        ends, powers = problem.edges["ends"][branches], self.of_edges()[branches]
        return np.bincount(ends.ravel(), powers.ravel(), len(problem.nodes))

    def of_variants(self) -> np.ndarray:
        """Return the most apparent power in each one's series impedance, at end 0."""
        return np.maximum.reduceat(self._series_mva()[:, 0], self._first_rows)

    def own_draw(self, is_always_closed: np.ndarray) -> np.ndarray:
        """Return the (edges, ends, p or q, 2) range that each edge draws itself. Its series losses count at end 1."""
        rows = self._rows
        closed = times(self._w[:, :, None], np.stack([rows["g"], -rows["b"]], axis=-1))
        squared_currents = self._currents[:, None, None] ** 2 * [0, 1]
        closed[:, 1] += times(squared_currents, np.stack([rows["r"], rows["x"]], axis=-1))
        closed[:, 1] += (np.abs(rows["skew"]) * self._series_mva()[:, 0])[:, None, None] * [-1, 1]
        if_open = times(self._v[:, :, None], np.stack([rows["stub_g"], -rows["stub_b"]], axis=-1))
        either = hull(closed, hull(if_open, np.zeros(2)))
        drawn = np.where(is_always_closed[self._edges, None, None, None], closed, either)
        least, most = self._by_edge(np.minimum, drawn[..., 0]), self._by_edge(np.maximum, drawn[..., 1])
        return np.stack([least, most], axis=-1)
