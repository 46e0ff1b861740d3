"""All sizes and years for given switch states, as one linear program on a plan's flows.

Overloaded variants are left out, and a voltage limit becomes a row once it breaks. An edge that no row concerns takes
its cheapest sequence, so the program stays far smaller than the grid. The edges of a closed loop, and others whose
effect is not of first order, keep their sizes.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from pp_expansion.core import meter
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.model.plan import Decision, Plan
from pp_expansion.solve.formulation.matrix import Matrix
from pp_expansion.solve.resizing import Resizing
from pp_expansion.solve.search.earning import earners
from pp_expansion.solve.sequences import cheapest_sequences, least_of_runs

_BRANCH = 40
"""Of the broken limits in a branch of up to so many nodes, only the worst becomes a row at a time."""
_VOLTAGE_SCALE = 1e3
_BROKEN = 1e-6
_WORK_PER_CALL, _WORK_PER_CELL = 6000, 0.3
"""Of each pass over the model. A cell is a variant in a case."""
_RISE = 0
_BREACH_COST = 100.0
"""Of a thousandth in squared voltage, or of a variant that is overloaded, in multiples of the dearest variant."""


class VoltageRow(NamedTuple):
    case: int
    node: int
    sign: int
    """1 for a lower limit, -1 for an upper, and _RISE for that on the rise."""


class SizingModel:
    """Its columns are the (T, variants) shares, the controls' shifts, the (T, earners) units and the rows' slacks.

    Linked edges go by the shares of their lead.
    """

    def __init__(self, flow: PowerFlow, plan: Plan, tie: float, with_earners: bool) -> None:
        """`with_earners`, generators are built anew too, by their energy and whatever they do to the limits."""
        self._flow, self._plan, problem = flow, plan, flow.problem
        self.states = [Resizing(problem, plan, state) for state in range(len(problem.state_stages))]
        owning = problem.summed_in_leads(flow.data.offers["cost"]) + tie * (problem.variants["built"] != 0)
        self._breach_cost = _BREACH_COST * (np.abs(owning[np.isfinite(owning)]).max() + tie)
        self._costs, self._rise = owning.copy(), np.zeros((len(problem.cases), len(problem.variants)))
        self._lift = np.zeros(self._rise.shape if plan.rises.size else (0, 0))
        for stage, own in zip(problem.state_stages, self.states, strict=True):
            costs, overload = self._costs[stage], own.loading.max(axis=0)
            costs[own.numbers] += own.cost + np.where(overload > 1, self._breach_cost * overload, 0)
            costs[own.numbers[~own.new["present"]]] = np.inf
            is_other = np.arange(len(costs)) != own.standing[problem.edge_of_variant]
            costs[is_other & own.is_beyond[problem.edge_of_variant]] = np.inf
            self._rise[np.ix_(own.cases, own.numbers)] = own.rise
            if self._lift.size:
                self._lift[np.ix_(own.cases, own.numbers)] = own.lift
        self._costs = problem.summed_in_leads(self._costs)
        cheapest, least = cheapest_sequences(flow.data, self._costs)
        self._cheapest = problem.edges["first"] + (cheapest - problem.edges["first"])[:, problem.leads]
        self._is_offered = self._costs < np.minimum(
            least[problem.edge_of_variant] + self._breach_cost / 2, np.inf
        )
        self._work = _WORK_PER_CALL + _WORK_PER_CELL * self._rise.size
        meter.count(self._work * len(self.states))
        self._find_controls()
        self._earners, self._earnings = earners(
            problem if with_earners else replace(problem, devices=()), self.states[: problem.n_stages]
        )
        self._first_unit = self._costs.size + len(self.controls)

    def _find_controls(self) -> None:
        """List the taps and setpoints, and how far each variant lets them shift the voltages behind."""
        problem, setting = self._flow.problem, self._plan.dispatch.setting
        self._shifts, prices = np.zeros((2, *self._rise.shape)), np.zeros(setting.shape)
        for own in self.states:
            self._shifts[:, own.cases[:, None], own.numbers] = own.shifts
            prices[np.ix_(own.cases, own.edges)] = own.voltage_price
        self._has_control = np.logical_or.reduceat(self._shifts.any(axis=0), problem.edges["first"], axis=1)
        self.controls = np.argwhere(self._has_control)
        """Their cases and edges."""
        self._control_of = np.cumsum(self._has_control).reshape(setting.shape) - 1
        self._shift_costs = prices[self._has_control]

    def start(self) -> np.ndarray:
        """Return the values of all but the slacks if no voltage mattered."""
        shares = np.zeros(self._costs.shape)
        np.put_along_axis(shares, self._cheapest, 1.0, axis=1)
        cases, edges = self.controls.T
        variants = self._cheapest[self._flow.problem.cases["stage"][cases], edges]
        shifts = np.clip(0, *self._shifts[:, cases, variants])
        return np.concatenate([shares.ravel(), shifts, self._plan.decision.units[:, self._earners].ravel()])

    def broken(self, values: np.ndarray) -> list[VoltageRow]:
        """Return the worst of the voltage limits that these values break."""
        meter.count(self._work)
        problem, found = self._flow.problem, []
        shares = values[: self._costs.size].reshape(self._costs.shape)[:, problem.lead_variants]
        shares, first = shares[problem.cases["stage"]], problem.edges["first"]
        rises = np.add.reduceat(self._rise * shares, first, axis=1)
        rises[*self.controls.T] += values[self._costs.size :][: len(self.controls)]
        effects = {1: -rises, -1: rises}
        if self._lift.size:
            effects[_RISE] = np.add.reduceat(self._lift * shares, first, axis=1)
        for own in self.states:
            forest, nodes = own.forest, own.forest.order
            sizes = forest.sum_behind(np.ones(len(forest.feeder)))
            starts = np.flatnonzero((np.append(sizes, np.inf)[forest.above] > _BRANCH)[nodes])
            for sign, effect in effects.items():
                excess = forest.sum_along(effect[own.cases][:, forest.feeder].T)[nodes].T
                excess += self._excess(sign)[np.ix_(own.cases, nodes)]
                for at in least_of_runs(-excess.max(axis=0), starts) if len(nodes) else ():
                    if excess[:, at].max() > _BROKEN:
                        found.append(VoltageRow(int(own.cases[excess[:, at].argmax()]), int(nodes[at]), sign))
        return found

    def _excess(self, sign: int) -> np.ndarray:
        """Return (P, N) how far the plan is beyond the limits of this sign."""
        return (self._plan.rises if sign == _RISE else self._plan.voltages)[
            "too_low" if sign > 0 else "too_high"
        ]

    def matrix(self, limits: list[VoltageRow]) -> tuple[np.ndarray, Matrix]:
        """Return the program with these rows first, and which of the values its columns are, but for the slacks."""
        meter.count(self._work)
        problem, (n_stages, n_variants) = self._flow.problem, self._costs.shape
        edge_of, each_stage = problem.edge_of_variant, scipy.sparse.eye_array(n_stages)
        voltage, needs = self._voltage_rows(limits)
        owning = self._owning()
        rules = problem.rules @ owning
        touched = np.append(voltage.indices, rules.indices)
        edges = np.union1d(edge_of[touched[touched < self._costs.size] % n_variants], self.controls[:, 1])
        edges = np.unique(problem.leads[edges])
        is_free = np.isin(problem.investments["edge"], edges)
        is_free[self._earners] = True
        held = self._plan.decision.units * ((problem.investments["edge"] < 0) & ~is_free)

        members = scipy.sparse.csr_array((np.ones(n_variants), (edge_of, np.arange(n_variants))))[edges]
        free, count = np.tile(is_free, n_stages), len(is_free)
        added = (scipy.sparse.eye_array(len(free)) - scipy.sparse.eye_array(len(free), k=-count)).tocsr()[
            free
        ] @ owning
        blocks: list[tuple[Any, Any, Any]] = [
            (voltage, needs, np.inf),
            (rules, -np.inf, problem.rule_limits - problem.rules @ held.ravel()),
            (scipy.sparse.kron(each_stage, members, format="csr"), 1.0, 1.0),
            (added, 0.0, np.where(problem.buildable.ravel()[free], np.inf, 0)),
            (self._control_rows(0), 0.0, np.inf),
            (self._control_rows(1), -np.inf, 0.0),
        ]
        for block, _, _ in blocks:
            block.resize(block.shape[0], owning.shape[1])
        row_limits = (
            np.concatenate([np.broadcast_to(own[at], own[0].shape[0]) for own in blocks]) for at in (1, 2)
        )

        cost = np.concatenate([self._costs.ravel(), self._shift_costs, self._earnings.ravel()])
        low, high = np.zeros(len(cost)), np.ones(len(cost))
        low[self._costs.size : self._first_unit], high[self._costs.size : self._first_unit] = -np.inf, np.inf
        high[self._first_unit :] = np.tile(problem.investments["max_units"][self._earners], n_stages)
        is_used = np.isfinite(cost)
        is_used[: self._costs.size] = (self._is_offered & np.isin(edge_of, edges)).ravel()
        columns = np.flatnonzero(is_used)
        rows = scipy.sparse.vstack([block for block, _, _ in blocks], format="csr")[:, columns]
        return columns, Matrix(
            np.append(cost[columns], np.full(len(limits), self._breach_cost)),
            np.append(low[columns], np.zeros(len(limits))),
            np.append(high[columns], np.full(len(limits), np.inf)),
            scipy.sparse.hstack([rows, scipy.sparse.eye_array(rows.shape[0], len(limits))], format="csr"),
            *row_limits,
        )

    def _owning(self) -> scipy.sparse.csr_array:
        """Return the matrix from the values to the (T, C) units."""
        problem = self._flow.problem
        each_stage, count = scipy.sparse.eye_array(problem.n_stages), len(problem.investments)
        parts = (
            scipy.sparse.kron(each_stage, problem.variant_units.T),
            scipy.sparse.csr_array((problem.n_stages * count, len(self.controls))),
            scipy.sparse.kron(each_stage, scipy.sparse.eye_array(count, format="csc")[:, self._earners]),
        )
        return scipy.sparse.hstack(parts, format="csr")

    def _voltage_rows(self, limits: list[VoltageRow]) -> tuple[scipy.sparse.csr_array, np.ndarray]:
        problem, columns, entries, needs = self._flow.problem, [], [], []
        for case, node, sign in limits:
            stage = problem.cases["stage"][case]
            path = np.array(self.states[problem.cases["state"][case]].forest.path(node))
            first, counts = (
                problem.edges["first"][path],
                (problem.edges["stop"] - problem.edges["first"])[path],
            )
            numbers = np.repeat(first - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
            tapped = path[self._has_control[case, path] & (sign != _RISE)]
            controls = self._costs.size + self._control_of[case, tapped]
            columns.append(
                np.append(stage * len(problem.variants) + problem.lead_variants[numbers], controls)
            )
            effects = -self._lift[case, numbers] if sign == _RISE else sign * self._rise[case, numbers]
            entries.append(np.append(effects, np.full(len(controls), sign)))
            needs.append(self._excess(sign)[case, node])
        starts = np.cumsum([0, *map(len, columns)])
        data, indices = np.concatenate([[], *entries]), np.concatenate([[], *columns]).astype(np.int64)
        shape = len(limits), self._costs.size + len(self.controls)
        rows = scipy.sparse.csr_array((data * _VOLTAGE_SCALE, indices, starts), shape=shape)
        rows.sum_duplicates()
        rows.eliminate_zeros()
        return rows, np.array(needs) * _VOLTAGE_SCALE

    def _control_rows(self, side: int) -> scipy.sparse.csr_array:
        """Each shift, less its lowest or highest."""
        problem, count = self._flow.problem, len(self.controls)
        cases, numbers = np.nonzero(self._shifts[side])
        rows = self._control_of[cases, problem.edge_of_variant[numbers]]
        columns = problem.cases["stage"][cases] * len(problem.variants) + problem.lead_variants[numbers]
        entries = -self._shifts[side, cases, numbers], (rows, columns)
        shares = scipy.sparse.csr_array(entries, shape=(count, self._costs.size))
        return scipy.sparse.hstack([shares, scipy.sparse.eye_array(count)], format="csr")

    def limit_prices(self, limits: list[VoltageRow], row_prices: np.ndarray) -> np.ndarray:
        prices = np.zeros(self._flow.problem.p.shape)
        for (case, node, sign), price in zip(limits, row_prices, strict=False):
            prices[case, node] += sign * price * _VOLTAGE_SCALE
        return prices

    def edges_of(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the edge of each of these values or -1, and whether it must be whole."""
        shares = np.tile(self._flow.problem.edge_of_variant, len(self._costs))
        edges = np.concatenate([shares, self.controls[:, 1], np.full(self._earnings.size, -1)])
        return edges[columns], (columns < self._costs.size) | (columns >= self._first_unit)

    def decision(self, values: np.ndarray) -> Decision:
        """Shares that are not whole go to the cheapest sequence that is nearest."""
        problem, today = self._flow.problem, self._plan.decision
        distances = np.where(
            np.isfinite(self._costs), -values[: self._costs.size].reshape(self._costs.shape), np.inf
        )
        chosen = cheapest_sequences(self._flow.data, distances)[0]
        owned = np.array([problem.variant_units[own].sum(axis=0) for own in chosen], np.int64)
        units = np.where(problem.investments["edge"] < 0, today.units, owned)
        found = values[self._first_unit :].reshape(self._earnings.shape)
        units[:, self._earners] = np.where(np.isfinite(self._earnings), np.floor(found + _BROKEN), 0)
        return replace(today, units=units)
