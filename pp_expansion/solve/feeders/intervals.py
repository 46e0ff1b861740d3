"""Arithmetic on arrays of ranges. Their last axis has a least and a most."""

from __future__ import annotations

import numpy as np


def times(ranges: np.ndarray, factors: np.ndarray) -> np.ndarray:
    return np.sort(ranges * factors[..., None], axis=-1)


def product(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return hull(times(one, other[..., 0]), times(one, other[..., 1]))


def hull(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.stack([np.minimum(one[..., 0], other[..., 0]), np.maximum(one[..., 1], other[..., 1])], axis=-1)


def with_zero(ranges: np.ndarray) -> np.ndarray:
    return hull(ranges, np.zeros(2))


def squares(ranges: np.ndarray) -> np.ndarray:
    least = np.maximum(np.maximum(ranges[..., 0], -ranges[..., 1]), 0)
    return np.stack([least, np.abs(ranges).max(axis=-1)], axis=-1) ** 2


def least_parabola(curvatures: np.ndarray, slopes: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    at = np.clip(-slopes / (2 * curvatures + 1e-100), ranges[..., 0], ranges[..., 1])
    return (curvatures * at + slopes) * at
