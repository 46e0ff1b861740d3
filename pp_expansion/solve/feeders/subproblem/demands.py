"""The cases of one stage as the pricing has them, and what each node draws in them.

A case with limits is one of the Problem's. A case with losses is a mean of several, weighted by their prices. Losses
are convex in the power and the voltage, so those of the mean are never more than theirs.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.model.problem import Problem
from pp_expansion.model.records import ANY_PU
from pp_expansion.solve.feeders.grid.node_ranges import (
    InverterCurves,
    bands_of_nodes,
    device_nodes,
    factor_ranges,
    loss_prices,
    most_rises,
    power_ranges,
    rise_bands,
)
from pp_expansion.solve.feeders.intervals import times, with_zero
from pp_expansion.solve.feeders.labelling.data import CASE, CUSTOMERS, DEMAND, LIMITS, LOSSES, RISE
from pp_expansion.solve.feeders.subproblem.watched import NO_RISE, Limit, cases_of_means

ANY_V = ANY_PU[1] ** 2
"""The highest squared voltage where no limit holds."""


class Demands:
    """The CASE and DEMAND records of one stage. Devices are kept apart, since the branching decides which stand."""

    def __init__(self, problem: Problem, stage: int, limits: list[Limit], device_powers: np.ndarray) -> None:
        """`device_powers` are the `device_ranges`."""
        self._problem = problem
        self._factors = factor_ranges(problem, stage)
        self._device_nodes = device_nodes(problem)
        self.limited_cases = [limit.case for limit in limits if limit.level == NO_RISE]
        """The Problem's case for each case with limits."""
        self.curves = InverterCurves(problem, self.limited_cases)

        means = cases_of_means(problem, stage)
        flows = [np.array([case]) for case in self.limited_cases] + means
        rises = sorted(limit for limit in limits if limit.level != NO_RISE)
        n_groups = len(self._factors)
        counts = [len(self.limited_cases), len(means), len(rises), len(flows) * n_groups]
        self.cases = np.zeros(sum(counts), CASE)
        self.cases["kind"] = np.repeat([LIMITS, LOSSES, RISE, CUSTOMERS], counts)
        self._without_devices = np.zeros((len(problem.nodes), len(self.cases)), DEMAND)
        self._device_powers = np.zeros((len(device_powers), len(self.cases), 2, 2))
        """(devices, cases, p or q, 2) that each draws while it stands."""
        self._device_spreads = np.zeros((len(device_powers), len(self.cases)))

        for number, members in enumerate(flows):
            shares = np.ones(1)
            if self.cases["kind"][number] == LOSSES:
                prices = loss_prices(problem)[members]
                shares = prices / prices.sum()
                self.cases["price"][number] = prices.sum()
            self._describe_flow(number, members, shares, device_powers)
            first = len(flows) + len(rises) + number * n_groups
            self.cases["customers"][number] = first, first + n_groups
            self._describe_customers(number, members, shares)
        for number, rise in enumerate(rises, len(flows)):
            self._describe_rise(number, rise, device_powers)
        self._node_costs, self._device_costs = self._least_energy_costs(
            problem.cases_of(stage), device_powers
        )

    def with_devices(self, may_stand: np.ndarray, must_stand: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the (N, cases) DEMAND, and each node's least cost of energy, given two masks of the devices."""
        nodes = self._device_nodes
        powers = self._device_powers * may_stand[:, None, None, None]
        powers[~must_stand] = with_zero(powers[~must_stand])
        demands = self._without_devices.copy()
        np.add.at(demands["p"], nodes, powers[:, :, 0])
        np.add.at(demands["q"], nodes, powers[:, :, 1])
        np.add.at(demands["spread"], nodes, self._device_spreads * may_stand[:, None])
        costs = self._node_costs.copy()
        device_costs = np.where(must_stand, self._device_costs, np.minimum(self._device_costs, 0))
        np.add.at(costs, nodes, device_costs * may_stand)
        return demands, costs

    def _describe_flow(
        self, number: int, members: np.ndarray, shares: np.ndarray, device_powers: np.ndarray
    ) -> None:
        """Fill in a power flow, which is the mean of some of the Problem's cases with these shares."""
        problem, nodes = self._problem, self._problem.nodes
        demands = self._without_devices[:, number]
        bands = bands_of_nodes(problem, members)
        powers = power_ranges(problem, members)
        mean = np.einsum("c,cnab->nab", shares, powers)
        demands["v"] = np.einsum("c,cnb->nb", shares, bands)
        demands["v_of_curve"] = demands["v"]
        demands["p"] = mean[:, 0] + times(demands["v"], nodes["g"])
        demands["q"] = mean[:, 1] + times(demands["v"], -nodes["b"])
        self._device_powers[:, number] = np.einsum("c,dcab->dab", shares, device_powers[:, members])
        self.cases["max_loading"][number] = problem.cases["max_loading"][members].max(axis=0)
        if len(members) == 1:
            return

        self.cases["is_mean"][number] = True
        deviations = np.maximum(powers[..., 1] - mean[..., 0], mean[..., 1] - powers[..., 0])
        demands["spread"] = np.sqrt(shares @ (deviations**2).sum(axis=-1))
        # Of shunts and devices only a range is known, and a standard deviation is at most half its width.
        band_widths = bands[..., 1].max(axis=0) - bands[..., 0].min(axis=0)
        demands["spread"] += np.hypot(nodes["g"], nodes["b"]) * band_widths / 2
        ranges = device_powers[:, members]
        widths = np.maximum(ranges[..., 1].max(axis=1), 0) - np.minimum(ranges[..., 0].min(axis=1), 0)
        self._device_spreads[:, number] = np.hypot(*widths.T) / 2

    def _describe_customers(self, flow_case: int, members: np.ndarray, shares: np.ndarray) -> None:
        """Fill in the customers of a power flow. Only peaks above 0 count, and the others keep their whole range."""
        for group, number in enumerate(range(*self.cases["customers"][flow_case])):
            customers = self._problem.customers[members, :, group]
            counts = customers[..., 0]
            peaks = np.einsum("c,cna->an", shares, np.maximum(customers[..., 1:], 0))
            demands = self._without_devices[:, number]
            demands["p"], demands["q"] = peaks[..., None]
            demands["v"] = np.stack([counts.min(axis=0), counts.max(axis=0)], axis=1)
            self.cases["group"][number] = group
            self.cases["factors"][number] = self._factors[group]
            self.cases["flow_case"][number] = flow_case

    def _describe_rise(self, number: int, rise: Limit, device_powers: np.ndarray) -> None:
        """Fill in a rise, whose demand is what the generators of its level and below inject."""
        problem = self._problem
        flow_case = self.limited_cases.index(rise.case)
        self.cases["flow_case"][number] = flow_case
        # The rises come sorted by case, so those of one power flow lie in a row.
        first_rise = self.cases["rises"][flow_case, 0] or number
        self.cases["rises"][flow_case] = first_rise, number + 1

        is_taken_out = problem.nodes["level"] <= rise.level
        generation = problem.generation[rise.case] * is_taken_out
        demands = self._without_devices[:, number]
        demands["p"], demands["q"] = generation.real[:, None], generation.imag[:, None]
        demands["g"], demands["b"] = problem.nodes["g"], problem.nodes["b"]
        demands["v"] = rise_bands(problem, rise.case, rise.level)
        demands["most_rise"] = most_rises(problem, rise.level)
        demands["is_taken_out"] = is_taken_out

        generates = np.array([device.generates or device.is_inverter for device in problem.devices], bool)
        is_device_out = generates & is_taken_out[self._device_nodes]
        self._device_powers[:, number] = -device_powers[:, rise.case, :, ::-1] * is_device_out[:, None, None]
        staying_devices = device_powers[~is_device_out, rise.case]
        self.cases["injected"][number] = self._still_injected(rise.case, generation, staying_devices)

    def _still_injected(self, case: int, generation: np.ndarray, staying_devices: np.ndarray) -> np.ndarray:
        """Return the most MW and Mvar that all nodes inject once this complex generation is taken out of them."""
        nodes = self._problem.nodes
        least_drawn = power_ranges(self._problem, np.array([case]))[0, :, :, 0]
        least_drawn = least_drawn + np.stack([generation.real, generation.imag], axis=1)
        shunts = ANY_V * np.stack([nodes["g"], -nodes["b"]], axis=1)
        return -np.minimum(np.concatenate([least_drawn, shunts, staying_devices[..., 0]]), 0).sum(axis=0)

    def _least_energy_costs(
        self, cases: np.ndarray, device_powers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the least present cost of the energy that each node and that each device draws in these cases."""
        problem, nodes = self._problem, self._problem.nodes
        case_rows = problem.cases[cases]
        per_mw_drawn = case_rows["weight"] * case_rows["energy_price"]
        per_mw_lost = case_rows["weight"] * case_rows["loss_price"]
        per_v = per_mw_drawn[:, None] * nodes["g"] + per_mw_lost[:, None] * nodes["g_lost"]
        of_shunts = (per_v[..., None] * bands_of_nodes(problem, cases)).min(axis=-1).sum(axis=0)
        of_demand = (
            (per_mw_drawn[:, None, None] * power_ranges(problem, cases)[:, :, 0]).min(axis=-1).sum(axis=0)
        )
        per_device_mw = per_mw_drawn - (problem.profiles["weight"] * problem.profiles["price"])[:, cases]
        of_devices = times(device_powers[:, cases, 0], per_device_mw)[..., 0].sum(axis=1)
        return of_demand + of_shunts, of_devices
