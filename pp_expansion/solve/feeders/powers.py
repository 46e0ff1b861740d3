"""What the nodes draw, as ranges that hold for the sum behind any edge in any switch state."""

from __future__ import annotations

import numpy as np

from pp_expansion.model.problem import Problem


def factor_bounds(problem: Problem) -> np.ndarray:
    """Return the (groups, counts, 2) least factor of simultaneity up to each count, and the most from there on."""
    if problem.has_fixed_demand:
        return np.zeros((0, 0, 2))
    least = np.minimum.accumulate(problem.factors, axis=1)
    most = np.maximum.accumulate(problem.factors[:, ::-1], axis=1)[:, ::-1]
    return np.stack([least, most], axis=-1)


def factor_ranges(problem: Problem, stage: int) -> np.ndarray:
    """Return the (groups, 2) least and most factor that any edge can have."""
    if problem.has_fixed_demand:
        return np.zeros((0, 2))
    totals = problem.customers[problem.cases_of(stage), :, :, 0].sum(axis=1).max(axis=0)
    bounds = factor_bounds(problem)
    least = bounds[np.arange(len(totals)), np.minimum(np.ceil(totals).astype(int), bounds.shape[1] - 1), 0]
    return np.stack([least, bounds[:, 0, 1]], axis=1)


def power_ranges(problem: Problem, cases: np.ndarray) -> np.ndarray:
    """Return the (cases, N, p or q, 2) demand, without shunts and devices."""
    power = np.stack([problem.p[cases], problem.q[cases]], axis=-1)
    if problem.has_fixed_demand:
        return np.stack([power, power], axis=-1)
    corrections, peaks = problem.corrections[cases], problem.customers[cases, :, :, 1:]
    others = power - np.stack([corrections.real, corrections.imag], axis=-1) - peaks.sum(axis=2)
    factors = np.array([factor_ranges(problem, stage) for stage in problem.cases["stage"][cases]])
    return others[..., None] + np.sort(peaks[..., None] * factors[:, None, :, None], axis=-1).sum(axis=2)
