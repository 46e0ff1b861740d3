"""The depth-first search: it discards every plan of a stage that costs at least a goal, or finds one that does not."""

from __future__ import annotations

import numpy as np

from pp_expansion.core.arrays import Floats, Ints
from pp_expansion.core.compiling import as_int, kernel, part
from pp_expansion.solve.bounds.rings.ascent import (
    ascend,
    estimate_flow,
    keep_multipliers,
    mark_live,
    restore_multipliers,
)
from pp_expansion.solve.bounds.rings.data import Grid, Memory
from pp_expansion.solve.bounds.rings.prices import drop_dear, relax
from pp_expansion.solve.bounds.rings.ranges import classify, narrow, unfold
from pp_expansion.solve.bounds.rings.split import split

_PACE = 2.0
"""The first step of the multipliers aims this many times as high as the goal."""
_PROGRESS = 0.2
"""Share of the way to the goal that a step must gain to count as progress."""
_MOST_IDLE, _MOST_STEPS = 3, 21
"""Steps without progress, and steps in all, after which a node is split."""
_LAST_TRIES = 5
"""A node that cannot be split still gains from being narrowed again."""


@part
def explore(grid: Grid, memory: Memory, todo: Ints, floors: Floats, steps: int) -> None:
    """Go on with the openings in `todo` for about so many steps. Each that is done gets its bound in `floors`."""
    progress = memory.progress[0]
    while progress.opening < len(todo) and steps > 0:
        if progress.level < 0:
            unfold(grid, memory, grid.openings[todo[progress.opening]])
            progress.level, progress.steps, progress.floor, memory.bounds[0] = 0, 0, np.inf, -np.inf
            _settle(grid, memory, as_int(0))
        level, before = progress.level, progress.steps
        bound = memory.bounds[level] if before > progress.patience else _bound(grid, memory, level)
        steps -= progress.steps - before
        if bound < progress.goal and progress.steps <= progress.patience and level + 1 < len(memory.bounds):
            if split(grid, memory, level, progress.goal - bound):
                memory.bounds[level + 1], progress.level, progress.last_tries = bound, level + 1, 0
                continue
            progress.last_tries += 1
            if progress.last_tries < _LAST_TRIES:
                continue
            progress.goal = bound  # nothing is left to decide, so no more can be proven
        progress.last_tries = 0
        progress.floor, progress.level = min(progress.floor, bound), level - 1
        if level == 0:
            floors[todo[progress.opening]] = max(floors[todo[progress.opening]], progress.floor)
            progress.opening += 1


@part
def _settle(grid: Grid, memory: Memory, level: int) -> bool:
    """Bring the ranges up to date. Returns False if the node holds no plan."""
    while classify(grid, memory, level):
        if not narrow(grid, memory, level):
            return True
    return False


@kernel
def _bound(grid: Grid, memory: Memory, level: int) -> float:
    """Raise the bound of a node, and narrow it, for as long as that goes quickly."""
    progress, best, stale, idle, pace = memory.progress[0], -np.inf, True, 0, _PACE
    for turn in range(_MOST_STEPS):
        progress.steps += 1
        if stale and not _settle(grid, memory, level):
            return np.inf
        bound = relax(grid, memory, level)
        for at in range(progress.count):
            memory.feeds[at].undecided_cost *= 0.5 if turn else 0.0
        if bound < progress.goal:
            mark_live(grid, memory, level)
            if estimate_flow(grid, memory, level, as_int(1)) < progress.goal:
                _keep(grid, memory, level)
        idle = 0 if bound > best + _PROGRESS * (progress.goal - bound) else idle + 1
        pace *= 1.0 if bound > best else 0.8
        if bound > best:
            best = bound
            keep_multipliers(memory, level)
        memory.bounds[level] = max(memory.bounds[level], bound)
        if memory.bounds[level] >= progress.goal:
            break
        ascend(grid, memory, level, pace * (progress.goal - memory.bounds[level]), 0.5 if turn else 0.0)
        stale = drop_dear(memory, level, bound)
        if idle >= _MOST_IDLE:
            break
    restore_multipliers(memory, level)
    return memory.bounds[level]


@kernel
def _keep(grid: Grid, memory: Memory, level: int) -> None:
    """Keep the relaxation's solution, if it is still below the goal once its flow has settled."""
    progress, cost = memory.progress[0], np.inf
    for _ in range(5):
        cost = estimate_flow(grid, memory, level, as_int(0))
    if cost < progress.goal:
        progress.found, progress.goal = cost, cost - progress.tolerance
        for edge in range(len(memory.plan)):
            memory.plan[edge] = -1
        for at in range(1, progress.count):
            if memory.feeds[at].live:
                memory.plan[memory.feeds[at].edge] = memory.feeds[at].first + memory.picks[level, at].chosen
