"""Keeps the edges of one job at the same variant, as far as they follow each other in a feeder.

A label says how many of the job's first variants it rules out, and how many of its last.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import kernel
from pp_expansion.solve.feeders.data import NOT_FIRST, NOT_LAST, Grid


@kernel
def join_job(grid: Grid, values: np.ndarray, subtree: int, exit: int, one: int, other: int, row: int) -> bool:
    """Write what is ruled out where the one label of a node meets the other at an exit. Returns whether any is left."""
    not_first, not_last = values[one, NOT_FIRST], values[one, NOT_LAST]
    if grid.exits[exit].shares_job:
        not_first, not_last = max(not_first, values[other, NOT_FIRST]), max(not_last, values[other, NOT_LAST])
    values[row, NOT_FIRST], values[row, NOT_LAST] = not_first, not_last
    return not_first + not_last < grid.subtrees[subtree].job_variants


@kernel
def _place(grid: Grid, subtree: int, variant: int) -> tuple[int, int]:
    """Return how many variants of its edge come before one, and how many after."""
    edge = grid.subtrees[subtree].arc // 2
    return variant - grid.first_variants[edge], grid.first_variants[edge + 1] - 1 - variant


@kernel
def suits_job(grid: Grid, values: np.ndarray, subtree: int, variant: int, behind: int) -> bool:
    """Whether a variant of a subtree's own arc can feed a label of its first node."""
    before, after = _place(grid, subtree, variant)
    is_left = before >= values[behind, NOT_FIRST] and after >= values[behind, NOT_LAST]
    return is_left or not grid.subtrees[subtree].shares_job


@kernel
def hand_on_job(grid: Grid, values: np.ndarray, subtree: int, variant: int, row: int) -> None:
    before, after = _place(grid, subtree, variant)
    matters = grid.subtrees[subtree].hands_on_job
    values[row, NOT_FIRST], values[row, NOT_LAST] = before * matters, after * matters
