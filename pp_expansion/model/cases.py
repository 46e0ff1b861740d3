"""Which operating cases belong together."""

from __future__ import annotations

import numpy as np
import pandas as pd


def cycles(cases: np.ndarray) -> list[np.ndarray]:
    """Return the positions of the cases of each cycle, with every lone design case as its own."""
    labels = np.where(cases["cycle"] < 0, -1 - np.arange(len(cases)), cases["cycle"])
    return [np.flatnonzero(labels == label) for label in pd.unique(labels)]
