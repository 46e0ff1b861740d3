"""The linear program over some feeders, which has only the rows and the starts that have lately mattered.

A row that is left out keeps the multiplier that it has at the *centre*, the best multipliers so far.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csc_array, csr_array

from pp_expansion.core import meter
from pp_expansion.model.topology import Forest
from pp_expansion.solve.feeders.layout import Layout
from pp_expansion.solve.feeders.rows import Rows, incidence
from pp_expansion.solve.feeders.scope import Scope
from pp_expansion.solve.formulation.interior import solve_from_inside

USED = 1e-3
"""A share of a feeder or an investment below this counts as none."""
MOST_SHARE = 2
"""The rows keep every share lower. A bound that is never met helps the solver, and takes no multiplier."""
_WORK_PER_SOLVE = 4000
_POWER_STEP = 0.02
"""Share of the peak. To miss a row on power by so much weighs like leaving a group unfed."""
_KEPT_FOR = 12
"""Solves after the last in which a row or a start has mattered."""


class Anchor(NamedTuple):
    """What keeps the multipliers from swinging."""

    centre: np.ndarray
    radius: float
    """Those of the cover stay so near to the centre's."""
    leeway: float
    """By which a row may be missed either way, at the centre's price. That keeps idle multipliers there."""


class Columns(NamedTuple):
    """Feeders, and the columns of the SupplyRows."""

    costs: np.ndarray
    most: np.ndarray
    matrix: csr_array
    """On the Rows, and then on the SupplyRows."""
    limits: np.ndarray


@dataclass(frozen=True)
class Answer:
    value: float
    multipliers: np.ndarray
    shares: np.ndarray
    """Of the columns."""
    built: np.ndarray
    """(T, C) by each stage."""
    is_cover: bool
    """Whether it keeps its rows without the help of a penalty."""
    is_complete: bool
    """Whether nothing that was left out would have changed it."""


class Program:
    def __init__(self, rows: Rows, n_power_rows: int, n_rows: int, money: float, peak_mw: float) -> None:
        """`n_rows` counts the SupplyRows too, of which the first are on power. `money` is the size of the costs."""
        self._rows, self._unit = rows, money / 1000
        self._power_rows = slice(len(rows.limits), len(rows.limits) + n_power_rows)
        self._step_mw = _POWER_STEP * peak_mw
        self._solves = 0
        self._rows_kept_until = np.zeros(n_rows, np.int64)
        self._starts_kept_until = np.zeros(rows.start_costs.shape, np.int64).reshape(rows.n_stages + 1, -1)[
            :-1
        ]
        self._on_starts = csr_array(
            scipy.sparse.vstack(
                [rows.on_starts, csr_array((n_rows - len(rows.limits), len(rows.start_costs)))]
            )
        )
        self._less_parents = scipy.sparse.eye_array(rows.cover.stop, format="csr")

    def take_as_usual(self, layout: Layout, forests: list[Forest]) -> None:
        """Take each group's row less that of the group which feeds it. A feeder then has entries only where it ends."""
        places, size, blocks = (
            np.searchsorted(self._rows.fed_groups, layout.groups),
            len(self._rows.fed_groups),
            [],
        )
        for forest in forests:
            fed = np.flatnonzero((forest.above >= 0) & ~layout.is_busbar[forest.above])
            fed = fed[layout.groups[fed] != layout.groups[forest.above[fed]]]
            blocks.append(
                scipy.sparse.eye_array(size) - incidence(places[fed], places[forest.above[fed]], (size, size))
            )
        self._less_parents = scipy.sparse.block_diag(blocks, format="csr")

    def solve(self, columns: Columns, scope: Scope, anchor: Anchor) -> Answer | None:
        self._solves += 1
        rows, centre = self._rows, anchor.centre
        is_offered = self._offered(scope, centre)
        is_taken = self._taken(is_offered, scope, centre)
        starts = np.flatnonzero(scope.starts & np.vstack([is_offered, is_offered[-1]]))
        slacks, slack_costs, slack_bounds, is_penalty = self._slacks(is_taken, anchor)
        matrix = scipy.sparse.hstack([columns.matrix, self._on_starts[:, starts], slacks], format="csr")
        left_out = np.where(is_taken, 0, centre)
        costs = np.concatenate([columns.costs, rows.start_costs[starts], slack_costs]) + left_out @ matrix
        stops = np.cumsum([len(columns.costs), len(starts)])
        most = np.append(columns.most, np.full(len(starts), MOST_SHARE))
        bounds = np.hstack([[0 * most, most], slack_bounds])

        investments, places = np.unique(starts % max(is_offered.shape[1], 1), return_inverse=True)
        once = incidence(places, np.arange(*stops), (len(investments), len(costs)))
        n_covers = rows.cover.stop
        others = n_covers + np.flatnonzero(is_taken[n_covers:])
        program = csc_array(
            scipy.sparse.vstack([self._less_parents @ matrix[:n_covers], matrix[others], once])
        )
        program.eliminate_zeros()
        high = np.concatenate(
            [
                self._less_parents @ columns.limits[:n_covers],
                columns.limits[others],
                np.ones(len(investments)),
            ]
        )
        low = high.copy()
        low[n_covers + np.flatnonzero(others >= rows.switching.stop)] = -np.inf
        meter.count(_WORK_PER_SOLVE)
        found = solve_from_inside(costs / self._unit, bounds, program, np.array([low, high]))
        if found is None:
            return None

        amounts, multipliers = found[0], centre.copy()
        multipliers[:n_covers] = self._unit * found[1][:n_covers] @ self._less_parents
        multipliers[others] = self._unit * found[1][n_covers : n_covers + len(others)]
        shares, started, slack = np.split(amounts, stops)
        built = np.cumsum(
            np.bincount(starts, started, scope.starts.size).reshape(scope.starts.shape), axis=0
        )[:-1]
        self._keep_starts(built > USED)
        self._keep_changes(columns.matrix @ shares - columns.limits, anchor.leeway)
        breaks_rows = self._take_on(matrix @ amounts - columns.limits, is_taken, scope, anchor.leeway)
        lacks_starts = np.any(self._paying_starts(scope, multipliers) & ~is_offered)
        self._keep_starts(self._paying_starts(scope, multipliers))
        value = float(costs @ amounts - left_out @ columns.limits)
        return Answer(
            value,
            multipliers,
            shares,
            built,
            slack[is_penalty].max(initial=0) < USED,
            not (breaks_rows or lacks_starts),
        )

    def _paying_starts(self, scope: Scope, multipliers: np.ndarray) -> np.ndarray:
        """Return the (T, C) mask of those that are clearly cheaper than all later ones."""
        costs = np.where(
            scope.starts, self._rows.costs_of_starts(multipliers[: len(self._rows.limits)]), np.inf
        )
        later = np.minimum.accumulate(costs[:0:-1], axis=0)[::-1]
        return (costs[:-1] < later - USED * self._unit) & ~self._rows.is_minor

    def _offered(self, scope: Scope, centre: np.ndarray) -> np.ndarray:
        """Return the (T, C) mask of the starts that the program has. A later one follows from an earlier."""
        is_wanted = (self._starts_kept_until >= self._solves) | self._paying_starts(scope, centre)
        return np.logical_or.accumulate(is_wanted, axis=0)

    def _taken(self, is_offered: np.ndarray, scope: Scope, centre: np.ndarray) -> np.ndarray:
        rows, is_taken = self._rows, self._rows_kept_until >= self._solves
        is_taken[rows.cover] = True
        is_taken[rows.rents] = is_offered.ravel()[rows.rented]
        is_taken[rows.owning] &= scope.is_undecided.ravel()[rows.owned]
        is_taken[rows.rules.start :] |= centre[rows.rules.start :] > 1e-6 * self._unit
        return is_taken

    def _slacks(
        self, is_taken: np.ndarray, anchor: Anchor
    ) -> tuple[csr_array, np.ndarray, np.ndarray, np.ndarray]:
        """Return their matrix, costs and (2, slacks) bounds, and the mask of those that are penalties."""
        rows, covers = self._rows, np.arange(self._rows.cover.stop)
        centre, radius, leeway = anchor
        numbers = np.flatnonzero(is_taken[: len(rows.limits)])
        changes = numbers[(numbers >= rows.switching.start) & (numbers < rows.switching.stop)]
        breaches = numbers[numbers >= rows.opening.start]
        rents = numbers[(numbers >= rows.owning.start) & (numbers < rows.owning.stop)]
        voltages = self._power_rows.stop + np.flatnonzero(is_taken[self._power_rows.stop :])
        powers = self._power_rows.start + np.flatnonzero(is_taken[self._power_rows])
        required, optional = covers[rows.is_required], covers[~rows.is_required]
        kinds = [
            # rows, entry, costs, least, most, whether it is a penalty
            (required, 1, radius - centre[required], 0, np.inf, True),
            (covers, -1, radius + centre[covers], 0, np.inf, True),
            (breaches, -1, radius + centre[breaches], 0, np.inf, True),
            (powers, -self._step_mw, radius + self._step_mw * centre[powers], 0, np.inf, True),
            (covers, 1, -centre[covers], -leeway, leeway, False),
            (rents, 1, -centre[rents], -leeway, leeway, False),
            (voltages, 1, -centre[voltages], -leeway, leeway, False),
            (optional, 1, 0, 0, np.inf, False),
            (changes, 1, rows.highest[changes], 0, np.inf, False),
            (changes, -1, rows.highest[changes], 0, np.inf, False),
        ]
        places, entries, costs, least, most, is_penalty = (
            np.concatenate([np.broadcast_to(kind[at], len(kind[0])) for kind in kinds]) for at in range(6)
        )
        matrix = csr_array(
            (entries.astype(float), (places, np.arange(len(places)))), shape=(len(centre), len(places))
        )
        return matrix, costs, np.array([least, most]), is_penalty

    def _keep_starts(self, is_wanted: np.ndarray) -> None:
        self._starts_kept_until[is_wanted] = self._solves + _KEPT_FOR

    def _keep_changes(self, excess: np.ndarray, leeway: float) -> None:
        """An edge that is switched in any stage keeps its rows in all."""
        changes = np.abs(excess[self._rows.switching]).reshape(self._rows.n_stages, -1)
        is_switched = np.tile((changes > 4 * leeway).any(axis=0), self._rows.n_stages)
        self._rows_kept_until[self._rows.switching][is_switched] = self._solves + _KEPT_FOR

    def _take_on(self, excess: np.ndarray, is_taken: np.ndarray, scope: Scope, leeway: float) -> bool:
        """Take on the rows that a solution breaks by this excess. Returns whether there are any."""
        rows = self._rows
        excess[rows.switching] = np.abs(excess[rows.switching]) - 4 * leeway
        excess[rows.opening] -= leeway
        excess[rows.owning] *= (scope.is_undecided & ~rows.is_minor).ravel()[rows.owned]
        excess[self._power_rows] /= self._step_mw
        is_broken = (excess > USED) & ~is_taken
        self._rows_kept_until[is_broken] = self._solves + _KEPT_FOR
        self._starts_kept_until.flat[rows.rented[is_broken[rows.rents]]] = self._solves + _KEPT_FOR
        return bool(is_broken.any())
