"""The few cases in which the feeders of a stage are priced, and what each node draws in them.

A case with limits is one of the Problem's own. A priced case is a weighted mean of several, and its losses are never
more than theirs.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.model.plan import Plan
from pp_expansion.model.problem import Device, Problem
from pp_expansion.solve.feeders.circuits import SLACK
from pp_expansion.solve.feeders.data import CASE, DEMAND

MOST_MEANS = 4
_NEAR_RATING, _NEAR_VOLTAGE = 0.05, 0.005


def loss_prices(problem: Problem) -> np.ndarray:
    """Return the present cost of losing one MW in each case."""
    cases = problem.cases
    return cases["weight"] * (cases["energy_price"] + cases["loss_price"])


def heaviest_case(problem: Problem, stage: int) -> int:
    cases = problem.cases_of(stage)
    return int(cases[np.maximum(problem.p[cases], 0).sum(axis=1).argmax()])


def first_limited_cases(problem: Problem, plan: Plan, stage: int) -> list[int]:
    """Return the case with the most load and, if a plan is near a limit there, that with the most feed-in."""
    cases, peak = problem.cases_of(stage), heaviest_case(problem, stage)
    fed_in = np.maximum(-problem.p[cases], 0).sum(axis=1)
    other = int(cases[fed_in.argmax()])
    too_high = np.fmax.reduce(plan.voltages["too_high"][other, ~problem.is_infeed], initial=-1)
    is_near = plan.flows["loading"][other].max() > 1 - _NEAR_RATING or too_high > -_NEAR_VOLTAGE
    return [peak, other] if other != peak and fed_in.any() and is_near else [peak]


def means_of(problem: Problem, stage: int) -> list[np.ndarray]:
    """Group the priced cases of a stage by their scenario or, if those are too many, by their demand."""
    prices = loss_prices(problem)
    priced = np.intersect1d(problem.cases_of(stage), np.flatnonzero(prices > 0))
    scenarios = problem.cases["scenario"][priced]
    if len(np.unique(scenarios)) <= MOST_MEANS:
        return [priced[scenarios == scenario] for scenario in np.unique(scenarios)]
    priced = priced[np.argsort(problem.p[priced].sum(axis=1), kind="stable")]
    shares = np.cumsum(prices[priced]) - prices[priced] / 2
    parts = (MOST_MEANS * shares / prices[priced].sum()).astype(int)
    return [priced[parts == part] for part in np.unique(parts)]


def device_ranges(problem: Problem) -> np.ndarray:
    """Return the (devices, P, p or q, 2) least and most that each device draws while it stands."""
    profiles = problem.profiles
    p = np.stack([profiles["p_min"], profiles["p_max"]], axis=-1)
    q = np.stack([profiles["q_min"], profiles["q_max"]], axis=-1)
    bands = voltage_bands(problem, np.arange(len(problem.cases))) if problem.devices else np.zeros(0)
    for at, device in enumerate(problem.devices):
        if device.control is not None:  # it may come to rest before it has left today's state
            q[at] = np.stack([np.minimum(q[at, :, 0], 0), np.maximum(q[at, :, 1], 0)], axis=-1)
        elif device.curve:
            shares = _shares_within(device, np.sqrt(bands[:, device.node]))
            followed = profiles["q_base"][at, :, None] + shares * profiles["q_rated"][at, :, None]
            q[at] = np.clip(np.sort(followed, axis=1), q[at, :, :1], q[at, :, 1:])
    q += np.sort(profiles["q_per_p"][..., None] * p, axis=-1)
    return -np.stack([p, q], axis=2)[..., ::-1]


def _shares_within(device: Device, bands_pu: np.ndarray) -> np.ndarray:
    """Return the (P, 2) least and most share on a device's curve."""
    voltages, shares = np.transpose(device.curve)
    corners = np.clip(np.append(voltages, [0.0, np.inf]), bands_pu[:, :1], bands_pu[:, 1:])
    found = np.interp(corners, voltages, shares)
    return np.stack([found.min(axis=1), found.max(axis=1)], axis=1)


def voltage_bands(problem: Problem, cases: np.ndarray) -> np.ndarray:
    """Return the (cases, N, 2) band of each squared voltage."""
    nodes, rows = problem.nodes, problem.cases[cases]
    low = np.where(nodes["is_inner"], nodes["v_min"], np.maximum(nodes["v_min"], rows["v_min"][:, None]))
    high = np.where(nodes["is_inner"], nodes["v_max"], np.minimum(nodes["v_max"], rows["v_max"][:, None]))
    bands = np.stack([low - SLACK, high + SLACK], axis=-1)
    infeeds = problem.edges[: problem.n_sources]
    variants = problem.variants[infeeds["first"]]
    setpoints = np.stack([variants["v_low"], variants["v_high"]], axis=-1)
    given = rows["source_v"][:, None, None]
    bands[:, infeeds["ends"][:, 1]] = np.where(np.isnan(given), setpoints, given) + [-SLACK, SLACK]
    return bands


class Demands:
    """Those of one stage. The cases with limits come first."""

    def __init__(self, problem: Problem, stage: int, limited: list[int], devices: np.ndarray) -> None:
        """`devices` are the `device_ranges`."""
        self._problem = problem
        groups, prices = (
            [np.array([case]) for case in limited] + means_of(problem, stage),
            loss_prices(problem),
        )
        self.cases = np.zeros(len(groups), CASE)
        self.cases["is_priced"][len(limited) :] = True
        self._without_devices = np.zeros((len(problem.nodes), len(groups)), DEMAND)
        self._devices = np.zeros((len(devices), len(groups), 2, 2))
        self._device_spreads = np.zeros((len(devices), len(groups)))
        self._device_nodes = np.array([device.node for device in problem.devices], np.int64)
        for at, group in enumerate(groups):
            is_priced = at >= len(limited)
            shares = prices[group] / prices[group].sum() if is_priced else np.ones(1)
            self._describe(at, group, shares)
            self.cases["price"][at] = prices[group].sum() * is_priced
            ranges = devices[:, group]
            self._devices[:, at] = np.einsum("c,dcab->dab", shares, ranges)
            widths = np.maximum(ranges[..., 1].max(axis=1), 0) - np.minimum(ranges[..., 0].min(axis=1), 0)
            self._device_spreads[:, at] = np.hypot(*widths.T) / 2 * (len(group) > 1)
        self._energy_costs, self._device_costs = self._energy(problem.cases_of(stage), devices)

    def _describe(self, at: int, group: np.ndarray, shares: np.ndarray) -> None:
        problem, demands = self._problem, self._without_devices[:, at]
        nodes, bands = problem.nodes, voltage_bands(problem, group)
        power = problem.p[group] + 1j * problem.q[group]
        mean, demands["v"] = shares @ power, np.einsum("c,cnb->nb", shares, bands)
        demands["p"] = mean.real[:, None] + np.sort(nodes["g"][:, None] * demands["v"])
        demands["q"] = mean.imag[:, None] + np.sort(-nodes["b"][:, None] * demands["v"])
        if len(group) > 1:
            widths = bands[..., 1].max(axis=0) - bands[..., 0].min(axis=0)
            demands["spread"] = np.sqrt(shares @ np.abs(power - mean) ** 2)
            demands["spread"] += np.hypot(nodes["g"], nodes["b"]) * widths / 2
        self.cases["is_mean"][at] = len(group) > 1
        self.cases["max_loading"][at] = problem.cases["max_loading"][group].max(axis=0)

    def _energy(self, cases: np.ndarray, devices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the least cost of the energy that each node draws, and that each device draws."""
        problem, nodes = self._problem, self._problem.nodes
        rows = problem.cases[cases]
        energy, lost = rows["weight"] * rows["energy_price"], rows["weight"] * rows["loss_price"]
        per_v = energy[:, None] * nodes["g"] + lost[:, None] * nodes["g_lost"]
        shunts = (per_v[..., None] * voltage_bands(problem, cases)).min(axis=-1).sum(axis=0)
        by_device = (energy[:, None] * devices[:, cases, 0]).min(axis=-1).sum(axis=1)
        return energy @ problem.p[cases] + shunts, by_device

    def with_devices(self, may_stand: np.ndarray, must_stand: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the (N, cases) DEMAND, and each node's least cost of energy, given two masks of the devices."""
        ranges = self._devices * may_stand[:, None, None, None]
        ranges[~must_stand, ..., 0] = np.minimum(ranges[~must_stand, ..., 0], 0)
        ranges[~must_stand, ..., 1] = np.maximum(ranges[~must_stand, ..., 1], 0)
        demands, costs, nodes = self._without_devices.copy(), self._energy_costs.copy(), self._device_nodes
        np.add.at(demands["p"], nodes, ranges[:, :, 0])
        np.add.at(demands["q"], nodes, ranges[:, :, 1])
        np.add.at(demands["spread"], nodes, self._device_spreads * may_stand[:, None])
        np.add.at(
            costs,
            nodes,
            np.where(must_stand, self._device_costs, np.minimum(self._device_costs, 0)) * may_stand,
        )
        return demands, costs
