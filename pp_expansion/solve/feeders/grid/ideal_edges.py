"""Ideal edges as stand-ins for those in closed loops, and for those that are no ordinary line or transformer.

An ideal edge passes power on without loss, and gives any voltage that its far end may have. What the real one draws is
left to a range at its nodes. A closed loop of ideal edges can be opened anywhere, since the rest may take the flow. So
every valid plan has a radial counterpart that is no dearer.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pp_expansion.model.problem import Problem
from pp_expansion.model.records import CLOSED, LIMIT, OPEN, SWITCHABLE, current_limits, tap_ranges
from pp_expansion.solve.feeders.grid.circuits import LIMIT_MARGIN, NO_LIMIT
from pp_expansion.solve.feeders.grid.layout import is_always_closed, is_transformer
from pp_expansion.solve.feeders.intervals import hull, times, with_zero

_IDEAL_DROP = 1e-4
"""In pu at full load. The rows of the trunk need some impedance, so an ideal edge keeps that much reactance."""
_TAP_STEP = 0.001
"""Of the free tap of an ideal edge."""
_SPARE_STEPS = 1
"""That tap goes so many steps further than it must, either way."""
_NEIGHBOUR_PASSES = 3
"""The passes in which an edge without a rating takes a limit from its neighbours."""


def needs_ideal_edge(problem: Problem) -> np.ndarray:
    """Return the mask of the edges that the pricing cannot follow."""
    edges, variants = problem.edges, problem.variants
    lacks_impedance = np.logical_or.reduceat((variants["r"] == 0) & (variants["x"] == 0), edges["first"])
    is_branch = edges["ends"][:, 0] >= 0
    return is_branch & (edges["may_loop"] | problem.unusual_edges | lacks_impedance)


def with_ideal_edges(
    problem: Problem, bands: np.ndarray, capacities: Capacities
) -> tuple[Problem, np.ndarray]:
    """Return the Problem with ideal edges, and the (N, p or q, 2) range that the real ones draw at each node.

    `bands` are the (N, 2) squared voltages.
    """
    is_ideal = needs_ideal_edge(problem)
    replaced = np.flatnonzero(is_ideal[problem.edge_of_variant])
    their_edges = problem.edge_of_variant[replaced]
    end_bands = bands[problem.edges["ends"][their_edges]]
    currents = _most_power(problem, capacities)[replaced] / np.sqrt(end_bands[:, 0, 0])

    variants = problem.variants.copy()
    variants[replaced] = _ideal_variants(variants[replaced], end_bands, currents)
    variants["first_limit"][replaced] = len(problem.limits) + np.arange(len(replaced))
    variants["stop_limit"][replaced] = variants["first_limit"][replaced] + 1
    ratings = np.zeros(len(replaced), LIMIT)
    ratings["terms"][..., 0] = 1 / currents[:, None] ** 2

    by_edge = capacities.consumption(is_always_closed(problem))
    # The range at end 1 may give back what the reactance of the ideal edge takes.
    in_reactance = np.zeros(len(is_ideal))
    np.maximum.at(in_reactance, their_edges, _IDEAL_DROP * currents)
    by_edge[:, 1, 1, 0] -= in_reactance
    drawn = np.zeros((len(problem.nodes), 2, 2))
    np.add.at(drawn, problem.edges["ends"][is_ideal], by_edge[is_ideal])
    limits = np.append(problem.limits, ratings)
    return replace(problem, edges=_without_loops(problem), variants=variants, limits=limits), drawn


def _most_power(problem: Problem, capacities: Capacities) -> np.ndarray:
    """Return the most MVA of each variant. In a loop it may have to take over the flows of all opened edges."""
    powers = capacities.of_variants()
    may_loop = problem.edges["may_loop"]
    if not may_loop.any():
        return powers
    in_loops = np.sort(capacities.of_edges()[may_loop & needs_ideal_edge(problem)].max(axis=1))
    n_loops = np.count_nonzero(problem.graph.chords(may_loop, problem.edges["mode"]))
    taken_over = in_loops[-n_loops:].sum()
    return np.where(may_loop[problem.edge_of_variant], powers + taken_over, powers)


def _ideal_variants(variants: np.ndarray, bands: np.ndarray, currents: np.ndarray) -> np.ndarray:
    """Return the variants made ideal. A free tap at end 1 links any two of their (variants, ends, 2) voltages."""
    ideal = variants.copy()
    for name in ("r", "g", "b", "stub_g", "stub_b", "skew", "is_tabled"):
        ideal[name] = 0
    ideal["x"] = _IDEAL_DROP / currents
    ideal["ratio"] = variants["ratio"] / variants["ratio"][:, :1]
    tap_factors = np.sqrt(bands[:, 1] / bands[:, 0, ::-1] / ideal["ratio"][:, 1:])
    ideal["tap_end"] = 1
    ideal["tap_step"] = _TAP_STEP
    ideal["tap_min"] = np.floor((tap_factors[:, 0] - 1) / _TAP_STEP) - _SPARE_STEPS
    ideal["tap_max"] = np.ceil((tap_factors[:, 1] - 1) / _TAP_STEP) + _SPARE_STEPS
    ideal["watched"] = -1
    return ideal


def _without_loops(problem: Problem) -> np.ndarray:
    """Return the edges with one line of each fixed loop open, and the others of a loop free to switch."""
    edges = problem.edges.copy()
    is_fixed = is_always_closed(problem)
    is_branch = edges["ends"][:, 0] >= 0
    in_loop = edges["may_loop"] & is_branch
    # A line is opened rather than a transformer, and that rather than an infeed.
    ranks = np.where(is_branch, np.where(is_transformer(problem), 1, 2), 0)
    edges["mode"][in_loop & (edges["mode"] == CLOSED) & ~is_fixed] = SWITCHABLE
    edges["mode"][problem.graph.chords(edges["may_loop"] & is_fixed, ranks)] = OPEN
    edges["pays_switching"][in_loop] = False
    edges["switch"][in_loop] = -1
    edges["may_loop"] = edges["is_winding"] = False
    return edges


class Capacities:
    """The most that each real variant can carry, and what it then draws itself.

    Its rows are those of `Problem.at_positions`: a variant with a tap table has one for each position.
    """

    def __init__(self, problem: Problem, bands: np.ndarray, node_mva: np.ndarray) -> None:
        """`bands` are the (N, 2) squared voltages, and `node_mva` the most that each node draws or injects itself."""
        self._problem = problem
        variants = problem.variants
        n_positions = np.where(variants["is_tabled"], variants["tap_max"] - variants["tap_min"] + 1, 1)
        self._first_rows = np.cumsum(n_positions) - n_positions
        """By variant."""
        self._rows = rows = problem.at_positions(list(range(len(variants))))
        self._edges = np.repeat(problem.edge_of_variant, n_positions)
        """The edge of each row."""

        is_tapped = rows["tap_end"][:, None, None] == np.arange(2)[:, None]
        taps = np.where(is_tapped, tap_ranges(rows).T[:, None, ::-1], 1.0)
        self._v = bands[problem.edges["ends"][self._edges]]
        """(rows, ends, 2) squared voltages of the nodes."""
        self._w = self._v / rows["ratio"][..., None] / taps
        """(rows, ends, 2) squared voltages at the series impedance."""
        self._currents = self._rated_currents()
        """(rows,) the most series current, not squared."""
        for _ in range(_NEIGHBOUR_PASSES):
            self._currents = np.minimum(self._currents, self._currents_by_neighbours(node_mva))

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
        """Return the most apparent power in each variant's series impedance, at end 0."""
        return np.maximum.reduceat(self._series_mva()[:, 0], self._first_rows)

    def consumption(self, is_always_closed: np.ndarray) -> np.ndarray:
        """Return the (edges, ends, p or q, 2) range that each edge draws itself. Its series losses count at end 1."""
        rows = self._rows
        if_closed = times(self._w[:, :, None], np.stack([rows["g"], -rows["b"]], axis=-1))
        squared_currents = self._currents[:, None, None] ** 2 * [0, 1]
        if_closed[:, 1] += times(squared_currents, np.stack([rows["r"], rows["x"]], axis=-1))
        if_closed[:, 1] += (np.abs(rows["skew"]) * self._series_mva()[:, 0])[:, None, None] * [-1, 1]
        if_open = times(self._v[:, :, None], np.stack([rows["stub_g"], -rows["stub_b"]], axis=-1))
        either_way = hull(if_closed, with_zero(if_open))
        drawn = np.where(is_always_closed[self._edges, None, None, None], if_closed, either_way)
        least, most = self._by_edge(np.minimum, drawn[..., 0]), self._by_edge(np.maximum, drawn[..., 1])
        return np.stack([least, most], axis=-1)

    def _rated_currents(self) -> np.ndarray:
        """Return the most current that each row's limits allow, and that its voltages can drive through it."""
        rows, w_high = self._rows, self._w[..., 1]
        with np.errstate(divide="ignore"):
            by_sender = [
                current_limits(self._problem.limits, rows, np.full(len(rows), end), w_high[:, end])
                for end in (0, 1)
            ]
            by_impedance = np.sqrt(w_high).sum(axis=1) / np.hypot(rows["r"], rows["x"])
        by_limits = np.max(by_sender, axis=0) * (1 + LIMIT_MARGIN)
        return np.minimum(np.minimum(by_limits, by_impedance), NO_LIMIT)

    def _currents_by_neighbours(self, node_mva: np.ndarray) -> np.ndarray:
        """Return the most current of each row, given that an edge carries no more than all else at one of its ends."""
        ends = self._problem.edges["ends"][self._edges]
        at_nodes = np.where(self._problem.is_infeed, np.inf, node_mva + self.of_edges_at_nodes())
        all_else = at_nodes[ends] - self.of_edges()[self._edges] + self._shunt_mva()
        least_skew_factors = np.maximum(1 - np.abs(self._rows["skew"]), LIMIT_MARGIN)
        least_mva_per_current = np.sqrt(self._w[..., 0]) * least_skew_factors[:, None]
        return (all_else / least_mva_per_current).min(axis=1)

    def _shunt_mva(self) -> np.ndarray:
        """Return the (rows, ends) most apparent power of the shunts, closed or open."""
        rows = self._rows
        if_closed = np.hypot(rows["g"], rows["b"]) * self._w[..., 1]
        if_open = np.hypot(rows["stub_g"], rows["stub_b"]) * self._v[..., 1]
        return np.maximum(if_closed, if_open)

    def _series_mva(self) -> np.ndarray:
        """Return the (rows, ends) most apparent power in the series impedance."""
        return (self._currents * (1 + np.abs(self._rows["skew"])))[:, None] * np.sqrt(self._w[..., 1])

    def _by_edge(self, extreme: np.ufunc, values: np.ndarray) -> np.ndarray:
        return extreme.reduceat(values, self._first_rows[self._problem.edges["first"]])
