"""How the kernels are compiled, and their random numbers.

numba's cache notices a change only in a function's own file. After editing a kernel, delete this
folder's __pycache__.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np

F = TypeVar("F", bound=Callable[..., Any])

# No kernel allocates, so reference counting is off; it would otherwise take most of the time.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "fastmath": {"contract", "arcp"}, "no_cfunc_wrapper": True}


as_int: Any = np.int64
"""Widens an argument inside a kernel. numba would compile the callee again for a constant or an int32."""


def kernel(function: F) -> F:
    """Compile a function that only other kernels call."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def entry(function: F) -> F:
    """Compile a function that Python calls. It is cached on disk, and lets other threads run."""
    return numba.njit(cache=True, nogil=True, **_OPTIONS)(function)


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
