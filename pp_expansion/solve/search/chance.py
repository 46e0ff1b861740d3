"""Random numbers for the kernels."""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import kernel


@kernel
def uniform(seed: np.ndarray) -> float:
    """Draw from [0, 1) by SplitMix64, whose state is the one element of `seed`."""
    seed[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = seed[0]
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return ((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) / 2.0**53


@kernel
def below(seed: np.ndarray, count: int) -> int:
    return int(uniform(seed) * count)
