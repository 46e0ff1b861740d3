"""The cases of one stage as the pricing has them, and what each node draws in them.

A case with limits is one of the Problem's own. A case with losses is a weighted mean of several, and its losses are
never more than theirs.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.model.problem import Problem
from pp_expansion.solve.feeders.bands import most_rises, rise_bands, voltage_bands
from pp_expansion.solve.feeders.data import CASE, CUSTOMERS, DEMAND, LIMITS, LOSSES, RISE
from pp_expansion.solve.feeders.devices import Curves
from pp_expansion.solve.feeders.intervals import times, with_zero
from pp_expansion.solve.feeders.powers import factor_ranges, power_ranges
from pp_expansion.solve.feeders.watched import NO_RISE, Limit, loss_prices, means_of
from pp_expansion.solve.feeders.without import injected_at_nodes, is_taken_out


class Demands:
    def __init__(self, problem: Problem, stage: int, limits: list[Limit], devices: np.ndarray) -> None:
        """`devices` are the `device_ranges`."""
        self._problem, self._factors = problem, factor_ranges(problem, stage)
        limited = [limit.case for limit in limits if limit.level == NO_RISE]
        flows = [np.array([case]) for case in limited] + means_of(problem, stage)
        rises = sorted(limit for limit in limits if limit.level != NO_RISE)
        counts = [len(limited), len(flows) - len(limited), len(rises), len(flows) * len(self._factors)]
        self.cases = np.zeros(sum(counts), CASE)
        self.cases["kind"] = np.repeat([LIMITS, LOSSES, RISE, CUSTOMERS], counts)
        self._without_devices = np.zeros((len(problem.nodes), len(self.cases)), DEMAND)
        self._devices = np.zeros((len(devices), len(self.cases), 2, 2))
        self._device_spreads = np.zeros((len(devices), len(self.cases)))
        self._device_nodes = np.array([device.node for device in problem.devices], np.int64)
        self.limited = limited
        """The Problem's case for each of those with limits."""
        self.curves = Curves(problem, limited)

        for at, group in enumerate(flows):
            prices = loss_prices(problem)[group] if at >= len(limited) else np.zeros(1)
            shares = prices / prices.sum() if prices.any() else np.ones(1)
            self.cases["price"][at] = prices.sum()
            self._describe_flow(at, group, shares, devices)
            first = len(flows) + len(rises) + at * len(self._factors)
            self.cases["customers"][at] = first, first + len(self._factors)
            self._describe_customers(at, group, shares)
        for at, rise in enumerate(rises, len(flows)):
            own = self.cases[limited.index(rise.case)]
            own["rises"] = own["rises"][0] or at, at + 1
            self.cases["of"][at] = limited.index(rise.case)
            self._describe_rise(at, rise, devices)
        self._energy_costs, self._device_costs = self._energy(problem.cases_of(stage), devices)

    def _describe_flow(self, at: int, group: np.ndarray, shares: np.ndarray, devices: np.ndarray) -> None:
        problem, demands = self._problem, self._without_devices[:, at]
        nodes, bands, powers = problem.nodes, voltage_bands(problem, group), power_ranges(problem, group)
        mean, demands["v"] = np.einsum("c,cnab->nab", shares, powers), np.einsum("c,cnb->nb", shares, bands)
        demands["v_of_curve"] = demands["v"]
        demands["p"] = mean[:, 0] + times(demands["v"], nodes["g"])
        demands["q"] = mean[:, 1] + times(demands["v"], -nodes["b"])
        self._devices[:, at] = np.einsum("c,dcab->dab", shares, devices[:, group])
        self.cases["max_loading"][at] = problem.cases["max_loading"][group].max(axis=0)
        if len(group) == 1:
            return
        self.cases["is_mean"][at] = True
        strays = np.maximum(powers[..., 1] - mean[..., 0], mean[..., 1] - powers[..., 0])
        widths = bands[..., 1].max(axis=0) - bands[..., 0].min(axis=0)
        demands["spread"] = np.sqrt(shares @ (strays**2).sum(axis=-1))
        demands["spread"] += np.hypot(nodes["g"], nodes["b"]) * widths / 2
        ranges = devices[:, group]
        widths = np.maximum(ranges[..., 1].max(axis=1), 0) - np.minimum(ranges[..., 0].min(axis=1), 0)
        self._device_spreads[:, at] = np.hypot(*widths.T) / 2

    def _describe_customers(self, of: int, group: np.ndarray, shares: np.ndarray) -> None:
        """Only peaks above 0 count. The others keep their whole range."""
        for number, at in enumerate(range(*self.cases["customers"][of])):
            customers, demands = self._problem.customers[group, :, number], self._without_devices[:, at]
            peaks = np.einsum("c,cna->an", shares, np.maximum(customers[..., 1:], 0))
            demands["p"], demands["q"] = peaks[..., None]
            demands["v"] = np.stack([customers[..., 0].min(axis=0), customers[..., 0].max(axis=0)], axis=1)
            self.cases["group"][at], self.cases["factors"][at] = number, self._factors[number]
            self.cases["of"][at] = of

    def _describe_rise(self, at: int, rise: Limit, devices: np.ndarray) -> None:
        problem, demands = self._problem, self._without_devices[:, at]
        is_off = problem.nodes["level"] <= rise.level
        injected = (problem.generation[rise.case] * is_off)[:, None]
        demands["p"], demands["q"] = injected.real, injected.imag
        demands["g"], demands["b"] = problem.nodes["g"], problem.nodes["b"]
        demands["v"], demands["most_rise"] = rise_bands(problem, *rise), most_rises(problem, rise.level)
        demands["is_off"] = is_off
        self.cases["injected"][at] = injected_at_nodes(problem, rise, devices)
        self._devices[:, at] = -devices[:, rise.case, :, ::-1] * is_taken_out(problem, rise)[:, None, None]

    def _energy(self, cases: np.ndarray, devices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the least cost of the energy that each node draws, and that each device draws."""
        problem, nodes = self._problem, self._problem.nodes
        rows = problem.cases[cases]
        energy, lost = rows["weight"] * rows["energy_price"], rows["weight"] * rows["loss_price"]
        per_v = energy[:, None] * nodes["g"] + lost[:, None] * nodes["g_lost"]
        shunts = (per_v[..., None] * voltage_bands(problem, cases)).min(axis=-1).sum(axis=0)
        by_node = (energy[:, None, None] * power_ranges(problem, cases)[:, :, 0]).min(axis=-1).sum(axis=0)
        per_mw = energy - (problem.profiles["weight"] * problem.profiles["price"])[:, cases]
        by_device = times(devices[:, cases, 0], per_mw)[..., 0].sum(axis=1)
        return by_node + shunts, by_device

    def with_devices(self, may_stand: np.ndarray, must_stand: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the (N, cases) DEMAND, and each node's least cost of energy, given two masks of the devices."""
        ranges = self._devices * may_stand[:, None, None, None]
        ranges[~must_stand] = with_zero(ranges[~must_stand])
        demands, costs, nodes = self._without_devices.copy(), self._energy_costs.copy(), self._device_nodes
        np.add.at(demands["p"], nodes, ranges[:, :, 0])
        np.add.at(demands["q"], nodes, ranges[:, :, 1])
        np.add.at(demands["spread"], nodes, self._device_spreads * may_stand[:, None])
        device_costs = np.where(must_stand, self._device_costs, np.minimum(self._device_costs, 0))
        np.add.at(costs, nodes, device_costs * may_stand)
        return demands, costs
