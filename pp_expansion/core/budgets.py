"""Spending a budget of hours where it has the most effect."""

from __future__ import annotations

import numpy as np


def spend(effects: np.ndarray, lengths: np.ndarray, budget: float) -> np.ndarray:
    """Return how much of each length to take, given each one's effect per unit."""
    order, taken = np.argsort(-effects, kind="stable"), np.zeros(len(lengths))
    before = np.cumsum(lengths[order]) - lengths[order]
    taken[order] = np.clip(budget - before, 0, lengths[order])
    return taken
