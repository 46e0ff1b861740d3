"""Ranges of sums and of voltages for each arc and class, which hold for every radial plan.

A *state* is an arc in one class, and an *option* a state with one variant. Ranges have a leading axis for lowest and
highest. The kernels only minimise sums and maximise voltages, so the other end is found with all signs turned.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.solve.bounds.classes.kernels import add_up, hand_down, sum_up, walk_down
from pp_expansion.solve.bounds.classes.layout import Layout

HUGE = 1e30
"""In place of infinity, where that would be subtracted from itself."""
_MOST_LOG_GAIN = 30.0


class Spans:
    """The options of a Layout that are still thought possible, in order of their states."""

    def __init__(self, layout: Layout, is_offered: np.ndarray) -> None:
        """The mask is over the ways."""
        self.layout, rings, bridges = layout, layout.rings, layout.n_bridges
        self._ends = ends = layout.end[bridges:]
        add_up(rings, np.zeros(len(ends)), np.ones(len(ends)))
        most = layout.per_mesh(layout.weights)[ends]
        loads, rows = np.arange(layout.classes + 1), rings.rows[: len(ends)]
        below = loads - rows["weight"][:, None]
        is_possible = (below >= 0) & np.isfinite(rings.values[rows["left"][:, None], np.maximum(below, 0)])
        is_possible[:, -1] = True
        ring_arcs, ring_loads = np.nonzero(is_possible & (loads <= most[:, None]))
        self._arc = np.append(np.arange(bridges), bridges + ring_arcs)
        self._cell = np.ravel_multi_index((ring_arcs, ring_loads), rings.steps.shape)
        """Of each state in a ring, in the kernels' tables."""
        self._cell_below = (rows["left"][ring_arcs] % len(rings.rows)) * len(loads) + below[
            ring_arcs, ring_loads
        ]
        self._is_last = ring_loads == layout.classes
        self._cell_below[self._is_last] = 0

        counts = np.diff(layout.first_way)[self._arc]
        self.state = np.repeat(np.arange(len(counts)), counts)
        self.way = (
            np.arange(len(self.state))
            + (layout.first_way[self._arc] - np.cumsum(counts) + counts)[self.state]
        )
        self.load = np.append(np.zeros(bridges, np.int64), ring_loads)[self.state]
        self.keep(is_offered[self.way])

    def keep(self, mask: np.ndarray) -> None:
        self.state, self.way, self.load = self.state[mask], self.way[mask], self.load[mask]
        self._firsts = np.flatnonzero(np.diff(self.state, prepend=-1))
        self.arc = self._arc[self.state]

    def _least(self, values: np.ndarray) -> np.ndarray:
        """Of each state's options; inf if it has none."""
        least = np.full(len(self._arc), np.inf)
        least[self.state[self._firsts]] = np.minimum.reduceat(values, self._firsts)
        return least

    def _as_table(self, values: np.ndarray, table: np.ndarray, missing: float) -> np.ndarray:
        table[:] = missing
        table.reshape(-1)[self._cell] = values[self.layout.n_bridges :]
        return table

    def sums(self, own: np.ndarray, steps: np.ndarray, factors: np.ndarray | None = None) -> np.ndarray:
        """Return, for each option, the range of the sum at its end: that node's own, and all that it feeds.

        An arc hands on the sum at its end and its option's step, times its factor.
        """
        return np.array(
            [self.least_sums(own[0], steps[0], factors), -self.least_sums(-own[1], -steps[1], factors)]
        )

    def least_sums(self, own: np.ndarray, steps: np.ndarray, factors: np.ndarray | None) -> np.ndarray:
        layout, ends = self.layout, self._ends
        rings, bridges, in_ring = layout.rings, layout.n_bridges, layout.in_ring
        factors = np.ones(len(layout.edge)) if factors is None else factors
        steps = self._least(steps)
        step_of_node = np.zeros(len(own))
        step_of_node[in_ring] = np.inf
        step_of_node[layout.bridged] = steps[:bridges]
        np.minimum.at(step_of_node, ends, self._as_table(steps, rings.steps, np.inf).min(axis=1))
        step_of_node[np.isinf(step_of_node)] = 0

        # For the bridges, the nodes of a ring hang on its entry, with the worst that its factors can do to them.
        logs = np.bincount(ends, np.log(np.maximum(factors[bridges:], 1)), len(own))
        gain = np.exp(np.minimum(layout.per_mesh(logs), _MOST_LOG_GAIN))
        gain *= layout.per_mesh(np.bincount(ends, factors[bridges:], len(own))) > 0
        is_even = layout.per_mesh(np.bincount(ends, factors[bridges:] != 1, len(own))) == 0
        by_sign = np.array([gain, is_even])
        by_sign[:, layout.bridged] = factors[:bridges]
        sums = own.copy()
        sum_up(layout.forest.order, layout.above, by_sign, ~layout.needed, step_of_node, sums)
        if not len(ends):
            return sums[layout.bridged][self.state]

        # No arc carries less than all that is negative in its mesh. The last class also has its weight to go by.
        def negatives(values: np.ndarray) -> np.ndarray:
            return gain * layout.per_mesh(np.minimum(values + np.minimum(step_of_node, 0), 0))

        per_class = (
            is_even * np.maximum(layout.per_mesh(sums), 0) / np.maximum(layout.per_mesh(layout.weights), 1)
        )
        floor = np.where(gain > 0, negatives(sums), sums)
        by_weight = negatives(sums - per_class * layout.weights) + per_class * layout.classes
        last = np.where(is_even, np.maximum(floor, by_weight), floor)
        add_up(rings, sums[ends], np.ascontiguousarray(factors[bridges:]))
        nodes = layout.end[self._arc[bridges:]]
        found = np.maximum(rings.values.reshape(-1)[self._cell_below] + sums[nodes], floor[nodes])
        found = np.where(self._is_last, last[nodes], np.minimum(found, HUGE))
        return np.append(sums[layout.bridged], found)[self.state]

    def voltages(self, limits: np.ndarray, gains: np.ndarray, rises: np.ndarray) -> np.ndarray:
        """Return the range of each option's voltage at its start, and narrow the nodes' `limits` in place.

        The voltage at an option's end is its gain times that at its start, plus its rise.
        """
        lowest, highest = -limits[0], limits[1].copy()
        low = -self._highest(lowest, self._least(gains[0]), -self._least(rises[0]))
        high = self._highest(highest, -self._least(-gains[1]), -self._least(-rises[1]))
        limits[:] = np.clip([-lowest, highest], limits[0], limits[1])
        return np.clip([low[self.state], high[self.state]], 0, HUGE)

    def _highest(self, highest: np.ndarray, gains: np.ndarray, rises: np.ndarray) -> np.ndarray:
        layout, rings, bridges = self.layout, self.layout.rings, self.layout.n_bridges
        gains[np.isinf(gains)] = 1
        by_node = np.zeros((2, len(highest)))
        by_node[:, layout.bridged] = gains[:bridges], np.maximum(rises[:bridges], -HUGE)
        walk_down(layout.bridged, layout.above, by_node[0], by_node[1], highest)
        starts = np.empty(rings.steps.shape)
        if len(starts):
            self._as_table(rises, rings.steps, -np.inf)
            limits = np.append(highest, 0)[np.array([layout.start[bridges:], self._ends])]
            hand_down(rings, self._as_table(gains, np.empty(starts.shape), 1), limits, starts)
            highest[layout.in_ring] = -HUGE
            np.maximum.at(highest, self._ends, rings.values[: len(starts), 0])
            walk_down(layout.bridged, layout.above, by_node[0], by_node[1], highest)
        return np.append(np.append(highest, 0)[layout.start[:bridges]], starts.reshape(-1)[self._cell])
