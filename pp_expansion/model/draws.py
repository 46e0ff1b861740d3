"""Ranges of voltages, and of what is drawn at them. Their axes are low and high, p and q, the nodes and the cases."""

from __future__ import annotations

import numpy as np

from pp_expansion.model.problem import Problem
from pp_expansion.model.records import ANY_PU

SLACK = 1e-5
"""On every limit, which is more than the power flow allows a valid plan."""


def voltage_bands(problem: Problem, cases: np.ndarray) -> np.ndarray:
    """Return the (2, N, cases) limits."""
    own, nodes = problem.cases[cases], problem.nodes[:, None]
    bands = np.array([np.maximum(nodes["v_min"], own["v_min"]), np.minimum(nodes["v_max"], own["v_max"])])
    return np.where(own["is_unlimited"] | nodes["is_inner"], np.square(ANY_PU)[:, None, None], bands)


def voltage_limits(problem: Problem, case: int) -> np.ndarray:
    return voltage_bands(problem, np.array([case]))[:, :, 0] * [[1 - SLACK], [1 + SLACK]]


def demand_range(problem: Problem, case: int, v: np.ndarray) -> np.ndarray:
    return (
        np.array([problem.p[case], problem.q[case]])
        + voltage_dependence(problem, np.array([case]), v[:, :, None])[..., 0]
    )


def scaled(factor: np.ndarray | float, span: np.ndarray) -> np.ndarray:
    """Return the range of a product."""
    one, other = factor * span[0], factor * span[1]
    return np.array([np.minimum(one, other), np.maximum(one, other)])


def voltage_dependence(problem: Problem, cases: np.ndarray, v: np.ndarray) -> np.ndarray:
    """Return what voltages in the (2, N, cases) range add to the demand."""
    demand = np.array([problem.p[cases].T, problem.q[cases].T])
    shares = np.array([problem.nodes["zip_p"], problem.nodes["zip_q"]])[:, :, :, None]
    terms = [demand * shares[:, :, part] * (v[:, None] ** power - 1) for part, power in enumerate((0.5, 1))]
    extra = np.sort(terms, axis=1).sum(axis=0)
    fed = problem.is_infeed  # while the infeed is on, the demand there does not go with the voltage
    extra[0][:, fed], extra[1][:, fed] = np.minimum(extra[0][:, fed], 0), np.maximum(extra[1][:, fed], 0)
    return extra


def device_draws(
    problem: Problem, cases: np.ndarray, v: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return what the devices draw with `low` to `high` units, and their (N, cases) highest apparent power."""
    drawn, peak = np.zeros((2, *v.shape)), np.zeros(v.shape[1:])
    if not problem.devices:
        return drawn, peak
    nodes, is_shunt = np.array([(device.node, device.is_shunt) for device in problem.devices]).T
    units = [problem.device_units(owned)[:, None] for owned in (low, high)]
    profiles, factors = problem.profiles[:, cases], np.where(is_shunt[:, None], v[:, nodes], 1.0)
    p = np.array([profiles["p_min"], profiles["p_max"]])
    q = np.sort(p * profiles["q_per_p"], axis=0) + np.array([profiles["q_min"], profiles["q_max"]])
    injected = np.array([np.array([p, q * factor]) * count for count in units for factor in factors])
    extremes = np.array([injected[:, :, 1].max(axis=0), injected[:, :, 0].min(axis=0)])
    np.subtract.at(np.moveaxis(drawn, 2, 0), nodes, np.moveaxis(extremes, 2, 0))
    np.add.at(peak, nodes, units[1] * profiles["s_peak"] * factors[-1])
    return drawn, peak
