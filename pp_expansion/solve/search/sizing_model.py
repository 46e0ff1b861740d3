"""All sizes and years for given switch states, as one linear program on a plan's flows.

With the flows held, each variant of an edge has a cost and changes the voltages behind it by a known amount; see
`resizing.py`. The program chooses a share of each variant in each stage, and `exact_sizing.py` makes the shares whole.

A voltage limit becomes a row only once it breaks, and an edge that no row concerns takes its cheapest sequence of
variants. So the program stays far smaller than the grid. Overloads and broken voltage rows are allowed at a high
price. The edges of a closed loop, and others whose effect is not of first order, keep their sizes.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from pp_expansion.core import meter
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.model.plan import Decision, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.solve.formulation.matrix import Matrix
from pp_expansion.solve.resizing import Resizing, argmin_per_segment, cheapest_sequences

_SMALL_BRANCH = 40
"""Of the broken limits in a branch of up to so many nodes, only the worst becomes a row at a time."""
_VOLTAGE_SCALE = 1e3
"""Factor on the voltage rows, which are then in thousandths of squared voltage."""
_VOLTAGE_TOLERANCE = 1e-6
"""A limit that is exceeded by more than this, in squared voltage, is broken."""
_UNIT_TOLERANCE = 1e-6
"""Units of a generator are rounded down, unless they are this close to the next whole number."""
_BREACH_COST = 100.0
"""The cost of breaking a voltage row by one unit, or of an overload, in multiples of the dearest variant."""
_WORK_PER_CALL = 6000
"""The work that a pass over the model counts for, whatever its size."""
_WORK_PER_CELL = 0.3
"""The work that a pass over the model counts for, for each variant in each case."""

_LOWER, _UPPER, _RISE = 1, -1, 0
"""The signs of the voltage limits: the lower, the upper, and that on the rise by generators."""


class VoltageRow(NamedTuple):
    """A voltage limit of one node in one case."""

    case: int
    node: int
    sign: int
    """_LOWER, _UPPER or _RISE."""


class _RowBlock(NamedTuple):
    """Rows of the program: low <= rows @ values <= high."""

    rows: Any
    """A sparse array. It may lack columns at the end."""
    low: np.ndarray | float
    high: np.ndarray | float


class SizingModel:
    """The linear program at one plan's flows.

    Its *values* are, in this order: the (T, variants) shares, the shifts of squared voltage by the controls, and the
    (T, generators) units. A *control* is a tap or a setpoint in one case. Linked edges go by the shares of their lead.
    A matrix has columns for only those values that its rows concern, and then a slack for each voltage row.
    """

    def __init__(self, flow: PowerFlow, plan: Plan, tie: float, with_generators: bool) -> None:
        """`with_generators`, those that pay by their energy are placed anew too, whatever they do to the limits."""
        problem = flow.problem
        self._flow = flow
        self._problem = problem
        self._plan = plan
        self.states = [Resizing(problem, plan, state) for state in range(len(problem.state_stages))]
        """The effects of other sizes in each switch state."""
        owning_costs = problem.summed_in_leads(flow.data.offers["cost"])
        owning_costs = owning_costs + tie * (problem.variants["built"] != 0)
        self._breach_cost = _BREACH_COST * (np.abs(owning_costs[np.isfinite(owning_costs)]).max() + tie)
        self._costs = self._with_running_costs(owning_costs)
        """(T, variants) inf for a variant that is ruled out."""

        first_variants = problem.edges["first"]
        cheapest, least_costs = cheapest_sequences(flow.data, self._costs)
        self._cheapest = first_variants + (cheapest - first_variants)[:, problem.leads]
        """(T, edges) the variants to have if no voltage mattered."""
        self._is_offered = self._costs < least_costs[problem.edge_of_variant] + self._breach_cost / 2
        """(T, variants) leaves out an overloaded variant where the edge has a sequence that is not."""

        self._v_change = np.zeros((len(problem.cases), len(problem.variants)))
        """(P, variants) as in Resizing."""
        self._rise_change = np.zeros(self._v_change.shape if plan.rises.size else (0, 0))
        """(P, variants) as in Resizing. It is empty without a limit on the rise."""
        for state in self.states:
            cells = np.ix_(state.cases, state.variants)
            self._v_change[cells] = state.v_change
            if self._rise_change.size:
                self._rise_change[cells] = state.rise_change
        self._work_per_pass = _WORK_PER_CALL + _WORK_PER_CELL * self._v_change.size
        meter.count(self._work_per_pass * len(self.states))

        self._find_controls()
        self._generators, self._generator_costs = _paying_generators(
            problem if with_generators else replace(problem, devices=()), self.states[: problem.n_stages]
        )
        self._first_shift = self._costs.size
        """The position of the first shift among the values."""
        self._first_unit = self._first_shift + len(self._controls)
        """The position of the first generator's units among the values."""

    def _with_running_costs(self, owning_costs: np.ndarray) -> np.ndarray:
        """Add what each variant does to the losses and to overloads, in all switch states of each stage."""
        problem = self._problem
        edge_of = problem.edge_of_variant
        costs = owning_costs.copy()
        for stage, state in zip(problem.state_stages, self.states, strict=True):
            loading = state.loading.max(axis=0)
            costs[stage, state.variants] += state.cost + np.where(loading > 1, self._breach_cost * loading, 0)
            costs[stage, state.variants[~state.new["present"]]] = np.inf
            is_other_size = np.arange(len(edge_of)) != state.standing[edge_of]
            costs[stage, is_other_size & state.is_nonlinear[edge_of]] = np.inf
        return problem.summed_in_leads(costs)

    def _find_controls(self) -> None:
        """List the controls, and how far each variant lets them shift the voltages behind."""
        shape = self._plan.dispatch.setting.shape
        self._shift_ranges = np.zeros((2, *self._v_change.shape))
        """(2, P, variants) the lowest and the highest shift."""
        voltage_prices = np.zeros(shape)
        for state in self.states:
            self._shift_ranges[:, state.cases[:, None], state.variants] = state.tap_shifts
            voltage_prices[np.ix_(state.cases, state.edges)] = state.voltage_price
        can_shift = self._shift_ranges.any(axis=0)
        self._has_control = np.logical_or.reduceat(can_shift, self._problem.edges["first"], axis=1)
        """(P, edges)"""
        self._controls = np.argwhere(self._has_control)
        """(controls, 2) the case and the edge of each."""
        self._control_of = np.cumsum(self._has_control).reshape(shape) - 1
        """(P, edges) the number of the control, where there is one."""
        self._shift_costs = voltage_prices[self._has_control]

    def _shares(self, values: np.ndarray) -> np.ndarray:
        return values[: self._first_shift].reshape(self._costs.shape)

    def start(self) -> np.ndarray:
        """Return the values if no voltage mattered."""
        shares = np.zeros(self._costs.shape)
        np.put_along_axis(shares, self._cheapest, 1.0, axis=1)
        cases, edges = self._controls.T
        variants = self._cheapest[self._problem.cases["stage"][cases], edges]
        shifts = np.clip(0, *self._shift_ranges[:, cases, variants])
        units = self._plan.decision.units[:, self._generators]
        return np.concatenate([shares.ravel(), shifts, units.ravel()])

    def broken_limits(self, values: np.ndarray) -> list[VoltageRow]:
        """Return the voltage limits that these values break: of each node or small branch, the worst of each sign."""
        meter.count(self._work_per_pass)
        effects = self._effects_on_limits(values)
        broken = []
        for state in self.states:
            forest = state.forest
            nodes = forest.order
            if not len(nodes):
                continue
            nodes_behind = np.append(forest.sum_behind(np.ones(len(forest.feeder))), np.inf)
            branch_starts = np.flatnonzero((nodes_behind[forest.above] > _SMALL_BRANCH)[nodes])
            for sign, effect in effects.items():
                excess = forest.sum_along(effect[state.cases][:, forest.feeder].T)[nodes].T
                excess += self._excess(sign)[np.ix_(state.cases, nodes)]
                for position in argmin_per_segment(-excess.max(axis=0), branch_starts):
                    if excess[:, position].max() > _VOLTAGE_TOLERANCE:
                        case = state.cases[excess[:, position].argmax()]
                        broken.append(VoltageRow(int(case), int(nodes[position]), sign))
        return broken

    def _effects_on_limits(self, values: np.ndarray) -> dict[int, np.ndarray]:
        """Return, by sign, (P, edges) what each edge adds to the excess of the voltages behind it over their limit."""
        problem = self._problem
        first_variants = problem.edges["first"]
        shares = self._shares(values)[:, problem.lead_variants][problem.cases["stage"]]
        v_change = np.add.reduceat(self._v_change * shares, first_variants, axis=1)
        v_change[*self._controls.T] += values[self._first_shift : self._first_unit]
        effects = {_LOWER: -v_change, _UPPER: v_change}
        if self._rise_change.size:
            effects[_RISE] = np.add.reduceat(self._rise_change * shares, first_variants, axis=1)
        return effects

    def _excess(self, sign: int) -> np.ndarray:
        """Return (P, N) how far the plan is beyond the limits of this sign; negative where it has room."""
        if sign == _RISE:
            return self._plan.rises["too_high"]
        return self._plan.voltages["too_low" if sign == _LOWER else "too_high"]

    def matrix(self, limits: list[VoltageRow]) -> tuple[np.ndarray, Matrix]:
        """Return which values have a column, and the program. Its first rows and its last columns are the limits'."""
        meter.count(self._work_per_pass)
        edges, blocks = self._row_blocks(limits)
        cost = np.concatenate([self._costs.ravel(), self._shift_costs, self._generator_costs.ravel()])
        low, high = self._value_ranges(len(cost))
        has_column = np.isfinite(cost)
        is_free = self._is_offered & np.isin(self._problem.edge_of_variant, edges)
        has_column[: self._first_shift] = is_free.ravel()
        columns = np.flatnonzero(has_column)

        for block in blocks:
            block.rows.resize(block.rows.shape[0], len(cost))
        rows = scipy.sparse.vstack([block.rows for block in blocks], format="csr")[:, columns]
        n_slacks = len(limits)
        slacks = scipy.sparse.eye_array(rows.shape[0], n_slacks)
        return columns, Matrix(
            np.append(cost[columns], np.full(n_slacks, self._breach_cost)),
            np.append(low[columns], np.zeros(n_slacks)),
            np.append(high[columns], np.full(n_slacks, np.inf)),
            scipy.sparse.hstack([rows, slacks], format="csr"),
            np.concatenate([np.broadcast_to(block.low, block.rows.shape[0]) for block in blocks]),
            np.concatenate([np.broadcast_to(block.high, block.rows.shape[0]) for block in blocks]),
        )

    def _value_ranges(self, n_values: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the lowest and the highest of each value. The shifts are limited by rows instead."""
        low = np.zeros(n_values)
        high = np.ones(n_values)
        shifts = slice(self._first_shift, self._first_unit)
        low[shifts] = -np.inf
        high[shifts] = np.inf
        max_units = self._problem.investments["max_units"][self._generators]
        high[self._first_unit :] = np.tile(max_units, self._problem.n_stages)
        return low, high

    def _row_blocks(self, limits: list[VoltageRow]) -> tuple[np.ndarray, list[_RowBlock]]:
        """Return the leads that the limits, the rules or the controls concern, and all rows."""
        problem = self._problem
        voltage = self._voltage_rows(limits)
        to_units = self._values_to_units()
        rules = problem.rules @ to_units
        concerned = np.append(voltage.rows.indices, rules.indices)
        variants = concerned[concerned < self._first_shift] % len(problem.variants)
        edges = np.union1d(problem.edge_of_variant[variants], self._controls[:, 1])
        edges = np.unique(problem.leads[edges])

        is_free = np.isin(problem.investments["edge"], edges)
        is_free[self._generators] = True
        held_units = self._plan.decision.units * ((problem.investments["edge"] < 0) & ~is_free)
        return edges, [
            voltage,
            _RowBlock(rules, -np.inf, problem.rule_limits - problem.rules @ held_units.ravel()),
            self._one_variant_rows(edges),
            self._building_rows(is_free, to_units),
            _RowBlock(self._shifts_less_range(0), 0.0, np.inf),
            _RowBlock(self._shifts_less_range(1), -np.inf, 0.0),
        ]

    def _values_to_units(self) -> scipy.sparse.csr_array:
        """Return the matrix that turns the values into the (T, C) units."""
        problem = self._problem
        n_investments = len(problem.investments)
        each_stage = scipy.sparse.eye_array(problem.n_stages)
        generators = scipy.sparse.eye_array(n_investments, format="csc")[:, self._generators]
        parts = (
            scipy.sparse.kron(each_stage, problem.variant_units.T),
            scipy.sparse.csr_array((problem.n_stages * n_investments, len(self._controls))),
            scipy.sparse.kron(each_stage, generators),
        )
        return scipy.sparse.hstack(parts, format="csr")

    def _voltage_rows(self, limits: list[VoltageRow]) -> _RowBlock:
        """Return a row for each limit: the edges between its node and the infeed must make up for the plan's excess."""
        problem = self._problem
        n_variants = problem.edges["stop"] - problem.edges["first"]
        columns, entries, excesses = [], [], []
        for case, node, sign in limits:
            path = np.array(self.states[problem.cases["state"][case]].forest.path(node))
            counts = n_variants[path]
            offsets = problem.edges["first"][path] - np.cumsum(counts) + counts
            variants = np.repeat(offsets, counts) + np.arange(counts.sum())  # of all edges of the path
            shares = problem.cases["stage"][case] * len(problem.variants) + problem.lead_variants[variants]
            if sign == _RISE:
                columns.append(shares)
                entries.append(-self._rise_change[case, variants])
            else:
                shifts = self._first_shift + self._control_of[case, path[self._has_control[case, path]]]
                columns.append(np.append(shares, shifts))
                entries.append(np.append(sign * self._v_change[case, variants], np.full(len(shifts), sign)))
            excesses.append(self._excess(sign)[case, node])
        starts = np.cumsum([0, *map(len, columns)])
        data = np.concatenate([[], *entries]) * _VOLTAGE_SCALE
        indices = np.concatenate([[], *columns]).astype(np.int64)
        rows = scipy.sparse.csr_array((data, indices, starts), shape=(len(limits), self._first_unit))
        rows.sum_duplicates()
        rows.eliminate_zeros()
        return _RowBlock(rows, np.array(excesses) * _VOLTAGE_SCALE, np.inf)

    def _one_variant_rows(self, edges: np.ndarray) -> _RowBlock:
        """Return the rows by which the shares of each of these edges add up to 1 in each stage."""
        edge_of = self._problem.edge_of_variant
        n_variants = len(edge_of)
        members = scipy.sparse.csr_array((np.ones(n_variants), (edge_of, np.arange(n_variants))))[edges]
        each_stage = scipy.sparse.eye_array(self._problem.n_stages)
        return _RowBlock(scipy.sparse.kron(each_stage, members, format="csr"), 1.0, 1.0)

    def _building_rows(self, is_free: np.ndarray, to_units: scipy.sparse.csr_array) -> _RowBlock:
        """Return the rows by which the masked investments stay once built, and are added only where they may be."""
        has_row = np.tile(is_free, self._problem.n_stages)
        in_this_stage = scipy.sparse.eye_array(len(has_row))
        in_stage_before = scipy.sparse.eye_array(len(has_row), k=-len(is_free))
        added = (in_this_stage - in_stage_before).tocsr()[has_row] @ to_units
        return _RowBlock(added, 0.0, np.where(self._problem.buildable.ravel()[has_row], np.inf, 0))

    def _shifts_less_range(self, side: int) -> scipy.sparse.csr_array:
        """Return a row for each control: its shift, less the lowest (side 0) or highest (1) that the shares allow."""
        problem = self._problem
        n_controls = len(self._controls)
        cases, variants = np.nonzero(self._shift_ranges[side])
        rows = self._control_of[cases, problem.edge_of_variant[variants]]
        columns = problem.cases["stage"][cases] * len(problem.variants) + problem.lead_variants[variants]
        entries = -self._shift_ranges[side, cases, variants]
        shares = scipy.sparse.csr_array((entries, (rows, columns)), shape=(n_controls, self._first_shift))
        return scipy.sparse.hstack([shares, scipy.sparse.eye_array(n_controls)], format="csr")

    def limit_prices(self, limits: list[VoltageRow], dual_prices: np.ndarray) -> np.ndarray:
        """Return (P, N) the dual prices of the first limits, for a unit of squared voltage and with their signs."""
        prices = np.zeros(self._problem.p.shape)
        for (case, node, sign), price in zip(limits, dual_prices, strict=False):
            prices[case, node] += sign * price * _VOLTAGE_SCALE
        return prices

    def edges_of(self, columns: np.ndarray) -> np.ndarray:
        """Return the edge of each of these values; -1 for a generator's units."""
        of_shares = np.tile(self._problem.edge_of_variant, self._problem.n_stages)
        of_units = np.full(self._generator_costs.size, -1)
        return np.concatenate([of_shares, self._controls[:, 1], of_units])[columns]

    def is_integer(self, columns: np.ndarray) -> np.ndarray:
        """Return whether each of these values must be whole."""
        return (columns < self._first_shift) | (columns >= self._first_unit)

    def decision(self, values: np.ndarray) -> Decision:
        """Return the plan's Decision with these values. Each edge gets the allowed sequence with the largest shares."""
        problem = self._problem
        distances = np.where(np.isfinite(self._costs), -self._shares(values), np.inf)
        chosen, _ = cheapest_sequences(self._flow.data, distances)
        on_edges = np.array([problem.variant_units[variants].sum(axis=0) for variants in chosen], np.int64)
        units = np.where(problem.investments["edge"] < 0, self._plan.decision.units, on_edges)
        generator_units = values[self._first_unit :].reshape(self._generator_costs.shape)
        is_supplied = np.isfinite(self._generator_costs)
        units[:, self._generators] = np.where(is_supplied, np.floor(generator_units + _UNIT_TOLERANCE), 0)
        return replace(self._plan.decision, units=units)


def _paying_generators(problem: Problem, stages: list[Resizing]) -> tuple[np.ndarray, np.ndarray]:
    """Return the investments in devices that pay by their energy alone, and (T, those) the net cost of a unit.

    With these costs, sizing can weigh them against wires under a budget. A cost is inf where the node is not supplied.
    """
    costs = problem.ownership_cost.copy()
    is_independent = np.zeros(len(problem.investments), bool)
    for device in problem.devices:
        if device.investment < 0 or device.coupled or device.is_frozen or device.pool >= 0:
            continue
        is_independent[device.investment] = problem.investments["site"][device.investment] < 0
        for stage, resizing in enumerate(stages):
            feeds_device = resizing.nodes == device.node
            if not feeds_device.any():
                costs[stage, device.investment] += np.inf
                continue
            cases = problem.cases[resizing.cases]
            profile = device.profile[resizing.cases]
            cost_per_mw = profile["weight"] * profile["price"] - cases["weight"] * cases["energy_price"]
            cost_per_mw = cost_per_mw - resizing.power_price[:, feeds_device.argmax()]
            running_costs = np.minimum(cost_per_mw * profile["p_min"], cost_per_mw * profile["p_max"])
            costs[stage, device.investment] += running_costs.sum()
    pays = is_independent & ~problem.investments["must_build"] & (costs[-1] < 0)
    return np.flatnonzero(pays), costs[:, pays]
