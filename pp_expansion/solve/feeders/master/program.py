"""The restricted master: the linear program over some feeders, whose duals guide the pricing.

Nothing here can make a bound false, since a bound is worked out anew from the duals. So the program is bent for speed:

- It is stabilised around the *centre*, the best duals so far. Slack columns keep its duals near those.
- It has only the rows and the starts that have lately mattered. A row that is left out keeps the centre's dual.
- It is solved by an interior point method, whose duals lie well inside the optimal ones.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csc_array, csr_array

from pp_expansion.core import meter
from pp_expansion.model.topology import Forest
from pp_expansion.solve.feeders.grid.layout import Layout
from pp_expansion.solve.feeders.master.restrictions import Restrictions
from pp_expansion.solve.feeders.master.rows import Rows, incidence
from pp_expansion.solve.feeders.master.supply_rows import SupplyRows
from pp_expansion.solve.formulation.matrix import solve_by_interior_point

LEAST_SHARE = 1e-3
"""A share of a feeder or an investment below this counts as none."""
MOST_SHARE = 2
"""A bound on the shares, which the rows keep lower. It helps the solver, and takes no dual since it is never met."""
_WORK_PER_SOLVE = 4000
_COST_UNITS = 1000
"""The solver sees the cost scale as so many units."""
_POWER_STEP = 0.02
"""To miss a trunk row by this share of the peak load weighs like leaving a group unfed."""
_KEPT_FOR = 12
"""A row or a start stays in the program for so many solves after it has last mattered."""
_LEAST_DUAL = 1e-6
"""A rule or supply row whose dual at the centre is above so many cost units stays in the program."""
_SWITCHING_TOLERANCES = 4
"""An edge counts as switched once its use changes by more than so many row tolerances."""


class Stabilisation(NamedTuple):
    """What keeps the duals from swinging between rounds."""

    centre: np.ndarray
    """The best duals so far."""
    radius: float
    """The penalty, beyond the centre's price, for missing a cover row. Its dual stays so near to the centre's."""
    row_tolerance: float
    """By so much a row may be missed either way at the centre's price. Its dual stays there unless it must move."""


class Columns(NamedTuple):
    """Feeders, and then the columns of the SupplyRows."""

    costs: np.ndarray
    most_shares: np.ndarray
    matrix: csr_array
    """Their entries in the Rows, and then in the SupplyRows."""
    limits: np.ndarray
    """Of those rows."""


@dataclass(frozen=True)
class ProgramSolution:
    """An optimum of the restricted master. Its value is no bound."""

    value: float
    duals: np.ndarray
    """Of all the master's rows."""
    shares: np.ndarray
    """Of the Columns."""
    built: np.ndarray
    """(T, C) the share of each investment that is built by each stage."""
    is_feasible: bool
    """Whether it keeps its rows without paying a penalty."""
    is_complete: bool
    """Whether no row or start that was left out would have changed it."""


class _SlackKind(NamedTuple):
    """One slack column for each of some rows."""

    rows: np.ndarray
    entry: float
    costs: np.ndarray | float
    least: float = 0.0
    most: float = np.inf
    is_penalty: bool = False


class _Slacks(NamedTuple):
    """All slack columns."""

    matrix: csr_array
    costs: np.ndarray
    bounds: np.ndarray
    """(2, slacks)"""
    is_penalty: np.ndarray


class RestrictedMaster:
    """Builds and solves the program, and remembers between solves which rows and starts have mattered."""

    def __init__(self, rows: Rows, supply: SupplyRows, cost_scale: float, peak_mw: float) -> None:
        """`cost_scale` is about the cost of a plan."""
        self._rows = rows
        self._trunk_rows = slice(rows.n_rows, rows.n_rows + supply.n_trunk_rows)
        self._cost_unit = cost_scale / _COST_UNITS
        self._step_mw = _POWER_STEP * peak_mw
        self._on_starts = csr_array(
            scipy.sparse.vstack([rows.on_starts, csr_array((supply.n_rows, len(rows.start_costs)))])
        )
        """The entries of the starts in all the master's rows."""
        self._less_parents = scipy.sparse.eye_array(rows.cover.stop, format="csr")
        """The solver gets the cover rows multiplied by this matrix; see `set_reference_forests`."""
        self._n_solves = 0
        self._rows_kept_until = np.zeros(rows.n_rows + supply.n_rows, np.int64)
        n_investments = len(rows.start_costs) // (rows.n_stages + 1)
        self._starts_kept_until = np.zeros((rows.n_stages, n_investments), np.int64)

    def set_reference_forests(self, layout: Layout, forests: list[Forest]) -> None:
        """Take each group's cover row less that of the group which feeds it in the forest of its stage.

        The program is the same, but far sparser: a feeder has entries only where it departs from the forest.
        """
        size = len(self._rows.fed_groups)
        row_of_node = np.searchsorted(self._rows.fed_groups, layout.groups)
        blocks = []
        for forest in forests:
            fed = np.flatnonzero((forest.above >= 0) & ~layout.is_busbar[forest.above])
            fed = fed[layout.groups[fed] != layout.groups[forest.above[fed]]]
            parents = incidence(row_of_node[fed], row_of_node[forest.above[fed]], (size, size))
            blocks.append(scipy.sparse.eye_array(size) - parents)
        self._less_parents = scipy.sparse.block_diag(blocks, format="csr")

    def solve(
        self, columns: Columns, restrictions: Restrictions, stabilisation: Stabilisation
    ) -> ProgramSolution | None:
        """Return the optimum over these columns, some starts and the slacks; None if the solver fails."""
        self._n_solves += 1
        centre, _, row_tolerance = stabilisation
        is_offered = self._offered_starts(restrictions, centre)
        is_active = self._active_rows(is_offered, restrictions, centre)
        # An investment with any start in the program also has that for never.
        starts = np.flatnonzero(restrictions.starts & np.vstack([is_offered, is_offered[-1]]))
        slacks = self._slacks(is_active, stabilisation)

        matrix = scipy.sparse.hstack(
            [columns.matrix, self._on_starts[:, starts], slacks.matrix], format="csr"
        )
        fixed_duals = np.where(is_active, 0, centre)
        costs = (
            np.concatenate([columns.costs, self._rows.start_costs[starts], slacks.costs])
            + fixed_duals @ matrix
        )
        most = np.append(columns.most_shares, np.full(len(starts), MOST_SHARE))
        bounds = np.hstack([[np.zeros_like(most), most], slacks.bounds])
        stops = np.cumsum([len(columns.costs), len(starts)])
        investments, places = np.unique(starts % max(is_offered.shape[1], 1), return_inverse=True)
        one_start_each = incidence(places, np.arange(*stops), (len(investments), len(costs)))
        optimum = self._optimise(costs, bounds, matrix, columns.limits, is_active, one_start_each)
        if optimum is None:
            return None

        amounts, active_duals = optimum
        duals = centre.copy()
        duals[is_active] = active_duals
        shares, start_shares, slack_amounts = np.split(amounts, stops)
        started = np.bincount(starts, start_shares, restrictions.starts.size).reshape(
            restrictions.starts.shape
        )
        built = np.cumsum(started, axis=0)[:-1]

        is_attractive = self._attractive_starts(restrictions, duals)
        self._starts_kept_until[(built > LEAST_SHARE) | is_attractive] = self._expiry
        self._keep_switching_rows(columns.matrix @ shares - columns.limits, row_tolerance)
        breaks_rows = self._keep_broken_rows(
            matrix @ amounts - columns.limits, is_active, restrictions, row_tolerance
        )
        lacks_starts = np.any(is_attractive & ~is_offered)
        return ProgramSolution(
            value=float(costs @ amounts - fixed_duals @ columns.limits),
            duals=duals,
            shares=shares,
            built=built,
            is_feasible=slack_amounts[slacks.is_penalty].max(initial=0) < LEAST_SHARE,
            is_complete=not (breaks_rows or lacks_starts),
        )

    def _optimise(
        self,
        costs: np.ndarray,
        bounds: np.ndarray,
        matrix: csr_array,
        limits: np.ndarray,
        is_active: np.ndarray,
        one_start_each: csr_array,
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the amount of each column and the dual of each active row, or None if the solver fails.

        With their slacks, the cover and switching rows are equations, and so are the rows of `one_start_each`.
        """
        n_covers = self._rows.cover.stop
        other_rows = n_covers + np.flatnonzero(is_active[n_covers:])
        blocks = [self._less_parents @ matrix[:n_covers], matrix[other_rows], one_start_each]
        program = csc_array(scipy.sparse.vstack(blocks))
        program.eliminate_zeros()
        high = np.concatenate(
            [self._less_parents @ limits[:n_covers], limits[other_rows], np.ones(one_start_each.shape[0])]
        )
        low = high.copy()
        low[n_covers + np.flatnonzero(other_rows >= self._rows.switching.stop)] = -np.inf
        meter.count(_WORK_PER_SOLVE)
        optimum = solve_by_interior_point(costs / self._cost_unit, bounds, program, np.array([low, high]))
        if optimum is None:
            return None
        amounts, scaled_duals = optimum
        duals = self._cost_unit * scaled_duals[: n_covers + len(other_rows)]
        duals[:n_covers] = duals[:n_covers] @ self._less_parents
        return amounts, duals

    @property
    def _expiry(self) -> int:
        """The last solve that has a row or a start which matters now."""
        return self._n_solves + _KEPT_FOR

    def _attractive_starts(self, restrictions: Restrictions, duals: np.ndarray) -> np.ndarray:
        """Return the (T, C) mask of the starts whose reduced cost is clearly below that of all later ones."""
        costs = self._rows.reduced_costs_of_starts(duals, restrictions.starts)
        least_later = np.minimum.accumulate(costs[:0:-1], axis=0)[::-1]
        return (costs[:-1] < least_later - LEAST_SHARE * self._cost_unit) & ~self._rows.is_sized_by_stage

    def _offered_starts(self, restrictions: Restrictions, centre: np.ndarray) -> np.ndarray:
        """Return the (T, C) mask of the starts that the program has. With any start it has all later ones."""
        is_wanted = (self._starts_kept_until >= self._n_solves) | self._attractive_starts(
            restrictions, centre
        )
        return np.logical_or.accumulate(is_wanted, axis=0)

    def _active_rows(
        self, is_offered: np.ndarray, restrictions: Restrictions, centre: np.ndarray
    ) -> np.ndarray:
        """Return the mask of the rows that the program has."""
        rows = self._rows
        is_active = self._rows_kept_until >= self._n_solves
        is_active[rows.cover] = True
        is_active[rows.needing_units] = is_offered.ravel()[rows.needed_units]
        is_active[rows.building] &= restrictions.is_undecided.ravel()[rows.building_units]
        is_active[rows.rules.start :] |= centre[rows.rules.start :] > _LEAST_DUAL * self._cost_unit
        return is_active

    def _slacks(self, is_active: np.ndarray, stabilisation: Stabilisation) -> _Slacks:
        rows, step_mw = self._rows, self._step_mw
        centre, radius, tolerance = stabilisation

        def active(block: slice) -> np.ndarray:
            return block.start + np.flatnonzero(is_active[block])

        covers, switching, building, trunk = map(
            active, (rows.cover, rows.switching, rows.building, self._trunk_rows)
        )
        openings_and_rules = active(slice(rows.opening.start, rows.n_rows))
        voltages = active(slice(self._trunk_rows.stop, None))
        required, optional = covers[rows.is_required], covers[~rows.is_required]
        kinds = [
            # Penalties, which keep the duals within the radius.
            _SlackKind(required, 1, radius - centre[required], is_penalty=True),
            _SlackKind(covers, -1, radius + centre[covers], is_penalty=True),
            _SlackKind(openings_and_rules, -1, radius + centre[openings_and_rules], is_penalty=True),
            _SlackKind(trunk, -step_mw, radius + step_mw * centre[trunk], is_penalty=True),
            # The row tolerance.
            _SlackKind(covers, 1, -centre[covers], -tolerance, tolerance),
            _SlackKind(building, 1, -centre[building], -tolerance, tolerance),
            _SlackKind(voltages, 1, -centre[voltages], -tolerance, tolerance),
            # Part of the problem itself: to leave a group unfed that needs no supply, and to switch either way.
            _SlackKind(optional, 1, 0),
            _SlackKind(switching, 1, rows.highest_duals[switching]),
            _SlackKind(switching, -1, rows.highest_duals[switching]),
        ]

        def joined(name: str) -> np.ndarray:
            return np.concatenate([np.broadcast_to(getattr(kind, name), len(kind.rows)) for kind in kinds])

        places = joined("rows")
        matrix = csr_array(
            (joined("entry"), (places, np.arange(len(places)))), shape=(len(centre), len(places))
        )
        return _Slacks(
            matrix, joined("costs"), np.array([joined("least"), joined("most")]), joined("is_penalty")
        )

    def _keep_switching_rows(self, excess: np.ndarray, row_tolerance: float) -> None:
        """Keep the rows in all stages of an edge that is switched in any, given each row's excess without slacks."""
        rows = self._rows
        changes = np.abs(excess[rows.switching]).reshape(rows.n_stages, -1)
        is_switched = (changes > _SWITCHING_TOLERANCES * row_tolerance).any(axis=0)
        self._rows_kept_until[rows.switching][np.tile(is_switched, rows.n_stages)] = self._expiry

    def _keep_broken_rows(
        self, excess: np.ndarray, is_active: np.ndarray, restrictions: Restrictions, row_tolerance: float
    ) -> bool:
        """Add the rows that were left out and are broken by this excess, with their starts. Returns whether any are."""
        rows = self._rows
        excess[rows.switching] = np.abs(excess[rows.switching]) - _SWITCHING_TOLERANCES * row_tolerance
        excess[rows.opening] -= row_tolerance
        needs_building_row = (restrictions.is_undecided & ~rows.is_sized_by_stage).ravel()[
            rows.building_units
        ]
        excess[rows.building][~needs_building_row] = 0
        excess[self._trunk_rows] /= self._step_mw
        is_broken = (excess > LEAST_SHARE) & ~is_active
        self._rows_kept_until[is_broken] = self._expiry
        self._starts_kept_until.flat[rows.needed_units[is_broken[rows.needing_units]]] = self._expiry
        return bool(is_broken.any())
