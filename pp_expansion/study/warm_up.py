"""Compiles the kernels before the clock of a plan starts."""

from __future__ import annotations

import threading

import numpy as np
import pandapower as pp

from pp_expansion.core import clock
from pp_expansion.core.horizon import Horizon
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.model.plan import Decision
from pp_expansion.network.study import read_problem
from pp_expansion.solve.bounds.rings.data import empty_memory
from pp_expansion.solve.bounds.rings.explore import explore
from pp_expansion.solve.bounds.rings.pack import pack
from pp_expansion.solve.search.chain import Chain
from pp_expansion.solve.search.walk import advance


def compile_kernels(progress: bool) -> float:
    """Return the seconds spent, if the kernels were not in numba's cache; else 0."""
    if explore.signatures:  # type: ignore[attr-defined]
        return 0.0
    message = "Compiling the search. This takes a minute or two, once after installing."
    notice, began = threading.Timer(2.0, print, [message], {"flush": True}), clock.now()
    if progress:
        notice.start()
    try:
        net = pp.create_empty_network(add_stdtypes=False)
        pp.create_ext_grid(net, pp.create_bus(net, 20.0))
        flow = PowerFlow(read_problem(net, Horizon([0], 1, 0.0)).problem)
        nothing = Decision(np.zeros((1, 0), int), np.ones((1, 1), bool))
        flow.run(nothing)
        Chain(flow, 0, 1.0, 0.0).start(nothing, mend=False)
        if grid := pack(flow.problem, np.zeros(1), np.ones(1, bool), 1):
            explore(grid, empty_memory(grid), np.zeros(0, np.int64), np.zeros(1), 0)
    finally:
        notice.cancel()
    missed = advance.stats.cache_misses or explore.stats.cache_misses  # type: ignore[attr-defined]
    return clock.now() - began if missed else 0.0
