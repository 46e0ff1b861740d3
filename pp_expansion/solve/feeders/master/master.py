"""The master problem over whole feeders, and the Lagrangian bound that any duals of its rows prove.

The master minimises c·x subject to A·x <= b, where x takes at most one feeder at each head in each stage, one start of
each investment, one variant of each trunk edge in each stage, and a voltage at each busbar. For duals y >= 0 every plan
has c·x >= c·x + y·(A·x - b), and for an equation the dual may have either sign. So

    bound(y) = the least of (c + y·A)·x over all x, less y·b.

Without the rows, that least is a sum of separate minima. The pricing gives those of the heads, over all feeders and not
only the known ones. The others are over a few columns each.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csc_array

from pp_expansion.core import meter, threads
from pp_expansion.model.plan import Decision, Plan
from pp_expansion.solve.feeders.grid.network import Network
from pp_expansion.solve.feeders.grid.node_ranges import device_ranges
from pp_expansion.solve.feeders.grid.unfolding import feeders_of
from pp_expansion.solve.feeders.labelling.data import WIDTH
from pp_expansion.solve.feeders.master.pool import ColumnPool
from pp_expansion.solve.feeders.master.program import (
    LEAST_SHARE,
    MOST_SHARE,
    Columns,
    RestrictedMaster,
    Stabilisation,
)
from pp_expansion.solve.feeders.master.restrictions import Restrictions
from pp_expansion.solve.feeders.master.rows import Rows
from pp_expansion.solve.feeders.master.supply_rows import SupplyRows
from pp_expansion.solve.feeders.subproblem.demands import Demands
from pp_expansion.solve.feeders.subproblem.pricer import Pricer
from pp_expansion.solve.feeders.subproblem.subproblem import Subproblem
from pp_expansion.solve.feeders.subproblem.watched import Limit

_WORK_PER_STAGE = 1500
"""Counted for each stage that is priced, and for each stage and each of its trunk edges when it is restricted."""
_WORK_PER_FEEDER = 30
"""Counted for each feeder that the pricing hands on."""
_WORK_PER_STEP = 0.003
"""Counted for each step of the pool's feeders, when their reduced costs are worked out."""


@dataclass(frozen=True)
class Solution:
    """An optimum of the restricted master, which may mix feeders and build fractions."""

    value: float
    """Its cost, which is no bound."""
    duals: np.ndarray
    """Of all the master's rows, as `Master.valid_duals` leaves them."""
    feeders: np.ndarray
    """The numbers in the pool of the feeders that the program had."""
    shares: np.ndarray
    """Of each of those."""
    use: np.ndarray
    """(T, choices) the summed shares of the columns that close each choice."""
    built: np.ndarray
    """(T, C) the share of each investment that is built by each stage."""
    is_feasible: bool
    """Whether it keeps its rows without paying a penalty."""
    is_complete: bool
    """Whether no row or start that was left out would have changed it."""


class UsedFeeders(NamedTuple):
    """Some of the feeders that a Solution uses in one stage."""

    shares: np.ndarray
    values: np.ndarray
    """(feeders, cases, WIDTH)"""
    costs: np.ndarray


class Master:
    """The master problem, at the branching node that it has last entered.

    Its duals are those of the Rows, and then those of the SupplyRows.
    """

    def __init__(self, network: Network, limits: list[list[Limit]], plan: Plan, cost_scale: float) -> None:
        """Each stage watches its `limits`. Losses are most exact near the `plan`. `cost_scale` is about its cost."""
        self.network = network
        problem = network.problem
        device_powers = device_ranges(problem)
        self.subproblems = [
            Subproblem(network, stage, Demands(problem, stage, watched, device_powers), cost_scale)
            for stage, watched in enumerate(limits)
        ]
        self._pricers = [Pricer(network, subproblem) for subproblem in self.subproblems]
        n_cases = max(len(subproblem.cases) for subproblem in self.subproblems)
        self.rows = Rows(problem, network.layout)
        self._supply = SupplyRows(network, self.rows, n_cases)
        self.first_duals = np.pad(self.rows.first_duals, (0, self._supply.n_rows))
        self.pool = ColumnPool(self._pricers, network.grid, WIDTH * n_cases)
        peak_mw = np.abs(problem.p).sum(axis=1).max() or 1.0
        self._program = RestrictedMaster(self.rows, self._supply, cost_scale, peak_mw)
        self.root = Restrictions.at_root(problem, self.rows, network.layout.is_busbar.sum(), n_cases)
        self.restrictions = self.root
        """Of the branching node at hand."""
        self._set_reference(plan.decision)

    def add_plan(self, plan: Plan) -> np.ndarray:
        """Add a plan's feeders to the pool, each at its highest and at its lowest voltages. Returns their numbers."""
        network = self.network
        variants = network.problem.variants_built(plan.decision.units)
        by_stage = []
        for stage, closed in enumerate(plan.decision.closed):
            feeders = feeders_of(network.grid, network.forest(closed).fed >= 0, variants[stage])
            low_v_bits = sorted({0, int(self._pricers[stage].loss_bits.sum())})
            by_stage.append(list(itertools.product(feeders, low_v_bits)))
        return self.pool.add_uncosted(by_stage)

    def enter(self, restrictions: Restrictions) -> bool:
        """Work on the plans that keep these restrictions from now on. Returns False if there plainly are none."""
        self.restrictions = restrictions
        problem, rows = self.network.problem, self.rows
        standing = restrictions.standing_variants(problem, rows)
        has_variants = np.logical_or.reduceat(standing, problem.edges["first"], axis=1).all()
        has_starts = restrictions.starts.any(axis=0).all()
        if not (has_variants and has_starts):
            return False
        self._allowed = (
            np.repeat(standing & problem.variants["present"], 2, axis=1) & restrictions.arcs[:, rows.arcs]
        )
        """(T, choices) mask of those that may be closed."""
        devices = np.stack(
            [problem.device_units(restrictions.may_stand), problem.device_units(restrictions.must_stand)],
            axis=1,
        )
        for stage, subproblem in enumerate(self.subproblems):
            meter.count(_WORK_PER_STAGE * (1 + len(self.network.trunk)))
            signature_before = subproblem.signature
            bands = restrictions.bands[stage, :, : len(subproblem.cases)]
            subproblem.restrict(self._allowed[stage], standing[stage], devices[stage], bands)
            if subproblem.signature != signature_before:
                self.pool.is_costed[self.pool.stages == stage] = False
        if not self._supply.update(self.subproblems):
            return False
        self._limits = np.append(rows.limits_with(restrictions.counts), self._supply.limits)
        """Of all rows."""
        return True

    def valid_duals(self, duals: np.ndarray) -> np.ndarray:
        """Return the nearest duals that give a bound, changed further where that can only raise it."""
        rows, restrictions = self.rows, self.restrictions
        of_rows, of_supply = np.split(duals, [rows.n_rows])
        of_rows = np.clip(of_rows, rows.lowest_duals, rows.highest_duals)
        # Rows that hold by themselves at this branching node need no dual.
        of_rows[rows.building][~restrictions.is_undecided.ravel()[rows.building_units]] = 0
        of_rows[rows.counts][(restrictions.counts == self.root.counts).ravel()] = 0
        of_rows = rows.with_raised_building_duals(of_rows, restrictions.starts)
        return np.append(of_rows, np.maximum(of_supply, 0))

    def lagrangian_bound(self, duals: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the bound that valid duals prove for the branching node, and some feeders of negative reduced cost.

        The feeders are added to the pool, and returned as their numbers.
        """
        choice_prices = (duals[: self.rows.n_rows] @ self.rows.on_choices).reshape(len(self._pricers), -1)
        head_prices = self._supply.head_prices(duals)
        priced = threads.side_by_side(
            partial(pricer.price, prices, head_prices)
            for pricer, prices in zip(self._pricers, choice_prices, strict=True)
        )
        numbers = self.pool.add([feeders for _, feeders in priced])
        meter.count(_WORK_PER_STAGE * len(self._pricers) + _WORK_PER_FEEDER * len(numbers))

        of_heads = sum(least for least, _ in priced)
        of_starts = self.rows.reduced_costs_of_starts(duals, self.restrictions.starts).min(axis=0).sum()
        of_supply = self._supply.least_reduced_cost(duals)
        return float(of_heads + self._busbar_cost - duals @ self._limits + of_starts + of_supply), numbers

    def penalties_of_starts(self, duals: np.ndarray) -> np.ndarray:
        """Return by how much the Lagrangian bound of these duals rises at least if a (T + 1, C) start is forced."""
        costs = self.rows.reduced_costs_of_starts(duals, self.restrictions.starts)
        return costs - costs.min(axis=0) + self._supply.penalties_of_starts(duals)

    def reduced_costs(self, duals: np.ndarray) -> np.ndarray:
        """Return the reduced cost of each feeder in the pool; inf for one that the branching node does not allow."""
        pool = self.pool
        of_rows, of_supply = np.split(duals, [self.rows.n_rows])
        meter.count(_WORK_PER_STEP * pool.uses.nnz)
        paid = np.where(self._allowed.ravel(), of_rows @ self.rows.on_choices, np.inf) @ pool.uses
        pool.cost_anew(np.flatnonzero(~pool.is_costed & np.isfinite(paid)))
        if of_supply.any():
            paid += self._supply.head_prices(duals).paid(pool.stages, pool.heads, pool.values)
        return paid + pool.costs

    def solve(self, feeders: np.ndarray, stabilisation: Stabilisation) -> Solution | None:
        """Solve the restricted master over these feeders of the pool. Returns None if the solver fails."""
        uses, trunk_choices = self.pool.uses[:, feeders], self._supply.choices
        optimum = self._program.solve(self._columns(feeders, uses), self.restrictions, stabilisation)
        if optimum is None:
            return None
        shares, trunk_shares, _ = np.split(optimum.shares, np.cumsum([len(feeders), len(trunk_choices)]))
        use = uses @ shares
        use[trunk_choices] += trunk_shares
        return Solution(
            value=optimum.value + self._busbar_cost,
            duals=self.valid_duals(optimum.duals),
            feeders=feeders,
            shares=shares,
            use=use.reshape(len(self.subproblems), -1),
            built=optimum.built,
            is_feasible=optimum.is_feasible,
            is_complete=optimum.is_complete,
        )

    def feeders_at(self, solution: Solution, stage: int, busbars: np.ndarray) -> UsedFeeders:
        """Return the feeders that a solution uses in a stage, at the busbars in this mask of the nodes."""
        pool, feeders = self.pool, solution.feeders
        is_at_busbars = busbars[self.network.head_busbars[pool.heads[feeders]]]
        is_chosen = is_at_busbars & (pool.stages[feeders] == stage) & (solution.shares > LEAST_SHARE)
        n_cases = len(self.subproblems[stage].cases)
        values = pool.values[feeders[is_chosen], : WIDTH * n_cases].reshape(-1, n_cases, WIDTH)
        return UsedFeeders(solution.shares[is_chosen], values, pool.costs[feeders[is_chosen]])

    @property
    def _busbar_cost(self) -> float:
        """The part of every plan's cost that is in no column."""
        return sum(subproblem.busbar_cost for subproblem in self.subproblems)

    def _columns(self, feeders: np.ndarray, uses: csc_array) -> Columns:
        pool, supply = self.pool, self._supply
        in_supply_rows = supply.on_feeders(pool.stages[feeders], pool.heads[feeders], pool.values[feeders])
        of_feeders = scipy.sparse.vstack([self.rows.on_choices @ uses, in_supply_rows], format="csr")
        n_voltages = len(supply.costs) - len(supply.choices)
        return Columns(
            costs=np.append(pool.costs[feeders], supply.costs),
            most_shares=np.repeat([MOST_SHARE, 1], [len(feeders) + len(supply.choices), n_voltages]),
            matrix=scipy.sparse.hstack([of_feeders, supply.columns], format="csr"),
            limits=self._limits,
        )

    def _set_reference(self, decision: Decision) -> None:
        """Make the losses most exact, and the program sparsest, near a plan."""
        problem = self.network.problem
        forests = [self.network.forest(closed) for closed in decision.closed]
        variants = problem.variants_built(decision.units)
        is_inverter = np.array([device.is_inverter for device in problem.devices], bool)
        inverters = (problem.device_units(decision.units) > 0) & is_inverter
        for stage, subproblem in enumerate(self.subproblems):
            subproblem.set_reference_flows(forests[stage], variants[stage], inverters[stage])
        self._program.set_reference_forests(self.network.layout, forests)
