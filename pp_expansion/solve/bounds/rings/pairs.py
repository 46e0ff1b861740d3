"""Arithmetic on the two parts of a complex number, each on its own."""

from __future__ import annotations

from pp_expansion.core.compiling import kernel


@kernel
def lower(one: complex, other: complex) -> complex:
    return complex(min(one.real, other.real), min(one.imag, other.imag))


@kernel
def higher(one: complex, other: complex) -> complex:
    return complex(max(one.real, other.real), max(one.imag, other.imag))


@kernel
def clip(value: complex, low: complex, high: complex) -> complex:
    return lower(higher(value, low), high)


@kernel
def times(value: complex, factor: float) -> complex:
    return complex(value.real * factor, value.imag * factor)


@kernel
def dot(one: complex, other: complex) -> float:
    return one.real * other.real + one.imag * other.imag


@kernel
def least_times(value: complex, low: float, high: float) -> complex:
    return lower(times(value, low), times(value, high))


@kernel
def most_times(value: complex, low: float, high: float) -> complex:
    return higher(times(value, low), times(value, high))


@kernel
def least_dot(value: complex, low: complex, high: complex) -> float:
    """The least of dot(value, other), for any other between low and high."""
    return min(value.real * low.real, value.real * high.real) + min(
        value.imag * low.imag, value.imag * high.imag
    )
