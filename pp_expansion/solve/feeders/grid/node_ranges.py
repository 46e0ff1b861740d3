"""Ranges at the nodes that hold in every plan: their voltages, their demand, and the power of their devices."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from pp_expansion.model.problem import Problem
from pp_expansion.model.records import ANY_PU
from pp_expansion.solve.feeders.grid.circuits import LIMIT_MARGIN
from pp_expansion.solve.feeders.intervals import times, with_zero

_Curve = tuple[tuple[float, float], ...]

_BAND_MARGINS = np.array([-LIMIT_MARGIN, LIMIT_MARGIN])
_CURVE_POINTS = 65
"""The points, evenly over a node's band, at which the reactive power of its inverters is tabulated."""


def loss_prices(problem: Problem) -> np.ndarray:
    """Return the present cost of losing one MW in each case."""
    cases = problem.cases
    return cases["weight"] * (cases["energy_price"] + cases["loss_price"])


def heaviest_case(problem: Problem, stage: int) -> int:
    """Return the case of a stage in which the loads draw most."""
    cases = problem.cases_of(stage)
    return int(cases[np.maximum(problem.p[cases], 0).sum(axis=1).argmax()])


# Voltages


def bands_of_nodes(problem: Problem, cases: np.ndarray) -> np.ndarray:
    """Return the (cases, N, 2) band of each squared voltage. At an infeed it is the range of the setpoint."""
    nodes, case_rows = problem.nodes, problem.cases[cases]
    low = np.where(nodes["is_inner"], nodes["v_min"], np.maximum(nodes["v_min"], case_rows["v_min"][:, None]))
    high = np.where(
        nodes["is_inner"], nodes["v_max"], np.minimum(nodes["v_max"], case_rows["v_max"][:, None])
    )
    bands = np.stack([low, high], axis=-1) + _BAND_MARGINS
    infeeds = problem.edges[: problem.n_sources]
    variants = problem.variants[infeeds["first"]]
    setpoints = np.stack([variants["v_low"], variants["v_high"]], axis=-1)
    of_case = case_rows["source_v"][:, None, None]
    bands[:, infeeds["ends"][:, 1]] = np.where(np.isnan(of_case), setpoints, of_case) + _BAND_MARGINS
    return bands


def most_rises(problem: Problem, level: int) -> np.ndarray:
    """Return each node's limit on the voltage rise, not squared; 0 for a node of another level, or without one."""
    limits = problem.nodes["most_rise"]
    return np.where((problem.nodes["level"] == level) & (limits > 0), limits + LIMIT_MARGIN, 0.0)


def rise_bands(problem: Problem, case: int, level: int) -> np.ndarray:
    """Return the (N, 2) band of the squared voltage without a level's generators, less that with them."""
    highest = bands_of_nodes(problem, np.array([case]))[0, :, 1]
    limits = most_rises(problem, level)
    lowest = np.where(limits > 0, limits * (limits - 2 * np.sqrt(highest)), -highest)
    bands = np.stack([lowest, np.full(len(lowest), ANY_PU[1] ** 2)], axis=1)
    bands[problem.is_infeed] = _BAND_MARGINS
    return bands


# Demand. With simultaneity, its ranges hold for the sum behind any edge in any switch state.


def factor_bounds(problem: Problem) -> np.ndarray:
    """Return the (groups, counts, 2) least factor of simultaneity up to each count, and the most from there on."""
    if problem.has_fixed_demand:
        return np.zeros((0, 0, 2))
    least = np.minimum.accumulate(problem.factors, axis=1)
    most = np.maximum.accumulate(problem.factors[:, ::-1], axis=1)[:, ::-1]
    return np.stack([least, most], axis=-1)


def factor_ranges(problem: Problem, stage: int) -> np.ndarray:
    """Return the (groups, 2) least and most factor of simultaneity that any edge can have in a stage."""
    if problem.has_fixed_demand:
        return np.zeros((0, 2))
    bounds = factor_bounds(problem)
    totals = problem.customers[problem.cases_of(stage), :, :, 0].sum(axis=1).max(axis=0)
    most_counts = np.minimum(np.ceil(totals).astype(int), bounds.shape[1] - 1)
    least = bounds[np.arange(len(totals)), most_counts, 0]
    return np.stack([least, bounds[:, 0, 1]], axis=1)


def power_ranges(problem: Problem, cases: np.ndarray) -> np.ndarray:
    """Return the (cases, N, p or q, 2) demand, without shunts and devices."""
    power = np.stack([problem.p[cases], problem.q[cases]], axis=-1)
    if problem.has_fixed_demand:
        return np.stack([power, power], axis=-1)
    corrections = problem.corrections[cases]
    peaks = problem.customers[cases, :, :, 1:]
    fixed = power - np.stack([corrections.real, corrections.imag], axis=-1) - peaks.sum(axis=2)
    factors = np.array([factor_ranges(problem, stage) for stage in problem.cases["stage"][cases]])
    by_group = np.sort(peaks[..., None] * factors[:, None, :, None], axis=-1)
    return fixed[..., None] + by_group.sum(axis=2)


# Devices


def device_nodes(problem: Problem) -> np.ndarray:
    """Return the node of each device."""
    return np.array([device.node for device in problem.devices], np.int64)


def device_ranges(problem: Problem) -> np.ndarray:
    """Return the (devices, P, p or q, 2) least and most that each device draws while it stands, at any voltage."""
    profiles = problem.profiles
    q = np.stack([profiles["q_min"], profiles["q_max"]], axis=-1)
    has_control = np.array([device.control is not None for device in problem.devices], bool)
    q[has_control] = with_zero(q[has_control])  # it may come to rest before it has left today's state
    for curve, devices in _devices_by_curve(problem).items():
        bands = bands_of_nodes(problem, np.arange(len(problem.cases))).swapaxes(0, 1)
        q[devices] = _injected_on_curve(curve, profiles[devices], bands[device_nodes(problem)[devices]])
    injected = np.stack([_active_range(profiles), q + _reactive_with_active(profiles)], axis=2)
    return -injected[..., ::-1]


def _active_range(profiles: np.ndarray) -> np.ndarray:
    return np.stack([profiles["p_min"], profiles["p_max"]], axis=-1)


def _reactive_with_active(profiles: np.ndarray) -> np.ndarray:
    """Return the range of the reactive power that is injected in proportion to the active."""
    return times(_active_range(profiles), profiles["q_per_p"])


def _devices_by_curve(problem: Problem) -> dict[_Curve, list[int]]:
    by_curve = defaultdict(list)
    for number, device in enumerate(problem.devices):
        if device.curve and device.control is None:
            by_curve[device.curve].append(number)
    return by_curve


def _injected_on_curve(curve: _Curve, profiles: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """Return the range of the reactive power that is injected within (..., 2) bands of the squared voltage."""
    voltages, shares = np.transpose(curve)
    # A curve is piecewise linear, so its extremes lie at its corners or at the ends of the band.
    corners = np.clip(np.append(voltages, [0.0, np.inf]), np.sqrt(bands[..., :1]), np.sqrt(bands[..., 1:]))
    at_corners = np.interp(corners, voltages, shares)
    share_ranges = np.stack([at_corners.min(axis=-1), at_corners.max(axis=-1)], axis=-1)
    injected = profiles["q_base"][..., None] + times(share_ranges, profiles["q_rated"])
    return np.clip(injected, profiles["q_min"][..., None], profiles["q_max"][..., None])


def _drawn_by_point(problem: Problem, curve: _Curve, devices: list[int], cases: list[int]) -> np.ndarray:
    """Return the (devices, cases, points, 2) least reactive demand from each point upwards, and the most up to it."""
    bands = bands_of_nodes(problem, np.array(cases)).swapaxes(0, 1)[device_nodes(problem)[devices]]
    points = np.linspace(bands[..., 0], bands[..., 1], _CURVE_POINTS, axis=-1)
    upwards = np.stack(np.broadcast_arrays(points, bands[..., 1:]), axis=-1)
    downwards = np.stack(np.broadcast_arrays(bands[..., :1], points), axis=-1)
    profiles = problem.profiles[devices][:, cases, None]
    most = _injected_on_curve(curve, profiles, upwards)[..., 1]
    least = _injected_on_curve(curve, profiles, downwards)[..., 0]
    return -np.stack([most, least], axis=-1) - _reactive_with_active(profiles)[..., ::-1]


class InverterCurves:
    """Tables of the inverters that follow a Q(U) curve, by which a label's voltage narrows their reactive power.

    The inverters of one node and one investment stand or fall together, and so count as one.
    """

    def __init__(self, problem: Problem, cases: list[int]) -> None:
        by_curve = _devices_by_curve(problem)
        devices = [number for on_curve in by_curve.values() for number in on_curve]
        pairs = np.array(
            [(problem.devices[at].node, problem.devices[at].investment) for at in devices], np.int64
        )
        pairs, firsts, pair_of_device = np.unique(
            pairs.reshape(-1, 2), axis=0, return_index=True, return_inverse=True
        )
        self._devices = np.array(devices, np.int64)[firsts]
        """One device for each pair of a node and an investment."""
        self._drawn = np.zeros((len(pairs), len(cases), _CURVE_POINTS, 2))
        """The `_drawn_by_point`, summed for each pair."""
        if devices:
            drawn = [_drawn_by_point(problem, curve, on_curve, cases) for curve, on_curve in by_curve.items()]
            np.add.at(self._drawn, pair_of_device.ravel(), np.concatenate(drawn))
        nodes, self._number_of_pair = np.unique(pairs[:, 0], return_inverse=True)
        self.numbers = np.full(len(problem.nodes), -1)
        """(N,) each node's number among those with such inverters, or -1."""
        self.numbers[nodes] = np.arange(len(nodes))

    def narrowing(self, may_stand: np.ndarray, must_stand: np.ndarray) -> np.ndarray:
        """Return the (nodes, cases, points, 2) Mvar by which the ranges are narrower than over the whole band.

        The first of each pair raises the least demand if the voltage is above the point, and the second lowers the most
        if it is below. The arguments are masks of the devices.
        """
        drawn = self._drawn * may_stand[self._devices, None, None, None]
        is_optional = ~must_stand[self._devices]
        drawn[is_optional] = with_zero(drawn[is_optional])
        over_whole_band = np.stack([drawn[:, :, :1, 0], drawn[:, :, -1:, 1]], axis=-1)
        narrowing = np.zeros((self.numbers.max() + 1, *drawn.shape[1:]))
        np.add.at(narrowing, self._number_of_pair, np.abs(drawn - over_whole_band))
        return narrowing
