"""A dense linear solver for the kernels, which skips the zeros between loops that share no edge."""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import kernel

_SINGULAR = 1e-18
"""An unknown with a smaller pivot has no effect, and is left at 0."""


@kernel
def factorise(matrix: np.ndarray, pivots: np.ndarray, size: int) -> None:
    """Replace the first rows and columns by their LU factors."""
    for step in range(size):
        best = step
        for row in range(step + 1, size):
            if abs(matrix[row, step]) > abs(matrix[best, step]):
                best = row
        pivots[step] = best
        for column in range(size if best != step else 0):
            matrix[step, column], matrix[best, column] = matrix[best, column], matrix[step, column]
        if abs(matrix[step, step]) < _SINGULAR:
            matrix[step, step] = np.inf
        above = matrix[step, step + 1 : size]
        for row in range(step + 1, size):
            factor = matrix[row, step] = matrix[row, step] / matrix[step, step]
            below = matrix[row, step + 1 : size]
            for column in range(len(above) if factor != 0 else 0):
                below[column] -= factor * above[column]


@kernel
def substitute(matrix: np.ndarray, pivots: np.ndarray, size: int, values: np.ndarray) -> None:
    """Solve for the values, in place."""
    for row in range(size):
        values[row], values[pivots[row]] = values[pivots[row]], values[row]
    for row in range(size):
        total = values[row]
        for column in range(row):
            total -= matrix[row, column] * values[column]
        values[row] = total
    for row in range(size - 1, -1, -1):
        total = values[row]
        for column in range(row + 1, size):
            total -= matrix[row, column] * values[column]
        values[row] = total / matrix[row, row]
