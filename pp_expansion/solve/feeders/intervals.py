"""Interval arithmetic. A *range* is a least and a most.

The first half of this module works on arrays, whose last axis holds the two ends. The second is for the kernels, which
cannot allocate and so work on one pair at a time.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import kernel


def times(ranges: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Return the ranges multiplied by plain numbers of either sign."""
    return np.sort(ranges * factors[..., None], axis=-1)


def range_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return hull(times(left, right[..., 0]), times(left, right[..., 1]))


def hull(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the narrowest ranges that hold both."""
    least = np.minimum(left[..., 0], right[..., 0])
    most = np.maximum(left[..., 1], right[..., 1])
    return np.stack([least, most], axis=-1)


def with_zero(ranges: np.ndarray) -> np.ndarray:
    """Return the ranges of something that may also be absent."""
    return hull(ranges, np.zeros(2))


def squared(ranges: np.ndarray) -> np.ndarray:
    least = np.maximum(np.maximum(ranges[..., 0], -ranges[..., 1]), 0)
    return np.stack([least, np.abs(ranges).max(axis=-1)], axis=-1) ** 2


def least_parabolas(curvatures: np.ndarray, slopes: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """Return the least of curvature·x² + slope·x over each range of x. No curvature may be negative."""
    x = np.clip(-slopes / (2 * curvatures + 1e-100), ranges[..., 0], ranges[..., 1])
    return (curvatures * x + slopes) * x


Range = tuple[float, float]


@kernel
def least_product(values: Range, factor: float) -> float:
    return min(values[0] * factor, values[1] * factor)


@kernel
def most_product(values: Range, factor: float) -> float:
    return max(values[0] * factor, values[1] * factor)


@kernel
def plus_product(start: Range, values: Range, factor: float) -> Range:
    """Return the range of start + values·factor."""
    return start[0] + least_product(values, factor), start[1] + most_product(values, factor)


@kernel
def least_square(values: Range) -> float:
    return max(values[0], -values[1], 0.0) ** 2


@kernel
def most_square(values: Range) -> float:
    return max(-values[0], values[1]) ** 2


@kernel
def least_parabola(curvature: float, slope: float, values: Range) -> float:
    """Return the least of curvature·x² + slope·x over a range of x. The curvature must not be negative."""
    x = min(max(-slope / (2 * curvature + 1e-300), values[0]), values[1])
    return (curvature * x + slope) * x


@kernel
def within(values: Range, low: float, high: float) -> Range:
    """Return the part of a range between two limits. Its ends cross if there is none."""
    return max(values[0], low), min(values[1], high)
