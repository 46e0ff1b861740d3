"""Arithmetic on ranges, for the kernels. A Range is a least and a most."""

from __future__ import annotations

from pp_expansion.core.compiling import kernel

Range = tuple[float, float]


@kernel
def least_product(values: Range, factor: float) -> float:
    return min(values[0] * factor, values[1] * factor)


@kernel
def most_product(values: Range, factor: float) -> float:
    return max(values[0] * factor, values[1] * factor)


@kernel
def plus_product(start: Range, values: Range, factor: float) -> Range:
    return start[0] + least_product(values, factor), start[1] + most_product(values, factor)


@kernel
def least_square(values: Range) -> float:
    return max(values[0], -values[1], 0.0) ** 2


@kernel
def most_square(values: Range) -> float:
    return max(-values[0], values[1]) ** 2


@kernel
def least_parabola(curvature: float, slope: float, values: Range) -> float:
    at = min(max(-slope / (2 * curvature + 1e-300), values[0]), values[1])
    return (curvature * at + slope) * at


@kernel
def within(values: Range, low: float, high: float) -> Range:
    return max(values[0], low), min(values[1], high)
