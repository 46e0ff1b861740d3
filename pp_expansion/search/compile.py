"""Compiles the kernels before the clock of a plan starts."""

from __future__ import annotations

import threading
import time

import numpy as np

from pp_expansion.problem import Decision, Problem
from pp_expansion.reduce import condense
from pp_expansion.search.chain import Chain
from pp_expansion.search.flows import PowerFlow
from pp_expansion.search.walk import walk


def compile_kernels(problem: Problem, progress: bool) -> float:
    """Return the seconds spent, if the kernels were not in numba's cache; else 0."""
    if walk.signatures:  # type: ignore[attr-defined]
        return 0.0
    message = "Compiling the search. This takes about half a minute, once after installing."
    notice, began = threading.Timer(2.0, print, [message], {"flush": True}), time.monotonic()
    if progress:
        notice.start()
    try:
        flow = PowerFlow(condense(problem, [np.zeros(1, int)]))
        nothing = Decision(
            np.zeros(problem.own_cost.shape, int), np.zeros((problem.n_stages, len(problem.edges)), bool)
        )
        flow.run(nothing)
        Chain(flow.problem, flow.data, 0, 1.0, 0.0).start(nothing, mend=False)
    finally:
        notice.cancel()
    return time.monotonic() - began if walk.stats.cache_misses else 0.0  # type: ignore[attr-defined]
