"""Raises the conic bound by branching on the dearest investments that the relaxation buys a fraction of."""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable
from functools import partial

import numpy as np

from pp_expansion.core import threads
from pp_expansion.solve.formulation.conic import Relaxation, Relaxed
from pp_expansion.solve.run import Run

_PATIENCE = 4
_PROGRESS = 0.03
"""Share of the open gap that so many branchings must close, for more to follow."""


def branch(
    run: Run, relaxation: Relaxation, root: Relaxed, on_bound: Callable[[float], None], most: int
) -> None:
    """Always split the node with the lowest bound, which is the bound of the whole, at `most` so often."""
    nodes, bounds = [(root.bound, 0, root)], [root.bound]
    while nodes and len(bounds) <= most and not run.is_finished and run.has_plan:
        bound, _, node = heapq.heappop(nodes)
        owned = node.solution[relaxation.investments]
        doubts = np.abs(owned - np.rint(owned)) * relaxation.prices
        still_open = run.target - bound
        stalled = len(bounds) > _PATIENCE and bound - bounds[-1 - _PATIENCE] < _PROGRESS * still_open
        if stalled or doubts.max(initial=0) < 0.003 * still_open:
            return
        column, units = relaxation.investments[np.argmax(doubts)], owned[np.argmax(doubts)]
        fewer, more = node.high.copy(), node.low.copy()
        fewer[column], more[column] = math.floor(units), math.ceil(units)
        ranges = ((node.low, fewer), (more, node.high))
        for child in threads.side_by_side(partial(relaxation.solve, *limits) for limits in ranges):
            if child.bound == -math.inf:
                return
            if child.bound < math.inf:
                heapq.heappush(nodes, (max(child.bound, bound), 2 * len(bounds) + (child.low is more), child))
        if nodes:
            bounds.append(nodes[0][0])
            on_bound(bounds[-1])
