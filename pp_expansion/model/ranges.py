"""Interval arithmetic for the bounds: the range of each voltage, and of the power that is drawn within that range.

A range has its low and high end on the first axis. Then follow p and q where it is a power, the nodes and the cases.
Voltages are squared.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.model.problem import Problem
from pp_expansion.model.records import ANY_PU, tap_ranges

LIMIT_WIDENING = 1e-5
"""The share by which a bound widens every limit. It is more than the power flow allows a valid plan."""
MOST_LOG_GAIN = 50.0
"""The logarithm of a product of many ratios is cut off here, which keeps that product finite."""


def voltage_bands(problem: Problem, cases: np.ndarray) -> np.ndarray:
    """Return the (2, N, cases) voltage limits: the tighter of each node's and each case's."""
    records = problem.cases[cases]
    nodes = problem.nodes[:, None]
    low = np.maximum(nodes["v_min"], records["v_min"])
    high = np.minimum(nodes["v_max"], records["v_max"])
    is_unlimited = records["is_unlimited"] | nodes["is_inner"]
    return np.where(is_unlimited, np.square(ANY_PU)[:, None, None], np.array([low, high]))


def voltage_limits(problem: Problem, case: int) -> np.ndarray:
    """Return the (2, N) voltage limits of one case, widened by LIMIT_WIDENING."""
    return voltage_bands(problem, np.array([case]))[:, :, 0] * [[1 - LIMIT_WIDENING], [1 + LIMIT_WIDENING]]


def ratio_ranges(variants: np.ndarray, end: np.ndarray | int) -> np.ndarray:
    """Return the (2, variants) range of each variant's squared ratio at one of its ends, over all tap positions."""
    fixed_ratio = variants["ratio"][np.arange(len(variants)), end]
    return fixed_ratio * np.where(variants["tap_end"] == end, tap_ranges(variants), 1)


def demand_range(problem: Problem, case: int, v: np.ndarray) -> np.ndarray:
    """Return the (2, 2, N) range of the demand in one case, for voltages in the (2, N) range `v`."""
    nominal = np.array([problem.p[case], problem.q[case]])
    return nominal + voltage_dependence(problem, np.array([case]), v[:, :, None])[..., 0]


def scaled_range(factor: np.ndarray | float, span: np.ndarray) -> np.ndarray:
    """Return the range `span` times a factor of either sign."""
    at_low = factor * span[0]
    at_high = factor * span[1]
    return np.array([np.minimum(at_low, at_high), np.maximum(at_low, at_high)])


def voltage_dependence(problem: Problem, cases: np.ndarray, v: np.ndarray) -> np.ndarray:
    """Return the (2, 2, N, cases) range of what voltages in the (2, N, cases) range `v` add to the demand."""
    demand = np.array([problem.p[cases].T, problem.q[cases].T])
    shares = np.array([problem.nodes["zip_p"], problem.nodes["zip_q"]])[:, :, :, None]
    terms = [demand * shares[:, :, term] * (v[:, None] ** power - 1) for term, power in enumerate((0.5, 1))]
    extra = np.sort(terms, axis=1).sum(axis=0)
    is_infeed = problem.is_infeed  # while the infeed is on, the demand there does not go with the voltage
    extra[0][:, is_infeed] = np.minimum(extra[0][:, is_infeed], 0)
    extra[1][:, is_infeed] = np.maximum(extra[1][:, is_infeed], 0)
    return extra


def device_draws(
    problem: Problem, cases: np.ndarray, v: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (2, 2, N, cases) range of what the devices draw, and their (N, cases) highest apparent power.

    Each investment has from `low` to `high` units, and the voltages lie in the (2, N, cases) range `v`.
    """
    drawn = np.zeros((2, *v.shape))
    peak = np.zeros(v.shape[1:])
    if not problem.devices:
        return drawn, peak
    nodes, is_shunt = np.array([(device.node, device.is_shunt) for device in problem.devices]).T
    units = [problem.device_units(owned)[:, None] for owned in (low, high)]
    profiles = problem.profiles[:, cases]
    voltage_factors = np.where(is_shunt[:, None], v[:, nodes], 1.0)
    p = np.array([profiles["p_min"], profiles["p_max"]])
    q = np.sort(p * profiles["q_per_p"], axis=0) + np.array([profiles["q_min"], profiles["q_max"]])
    # An injection is linear in the units and in the voltage, so its extremes lie at the four corners.
    injected = np.array([np.array([p, q * factor]) * count for count in units for factor in voltage_factors])
    extremes = np.array([injected[:, :, 1].max(axis=0), injected[:, :, 0].min(axis=0)])
    np.subtract.at(np.moveaxis(drawn, 2, 0), nodes, np.moveaxis(extremes, 2, 0))
    np.add.at(peak, nodes, units[1] * profiles["s_peak"] * voltage_factors[-1])
    return drawn, peak
