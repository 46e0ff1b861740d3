"""The depth-first search: it discards every plan of a stage that costs at least a goal, or finds one that does not."""

from __future__ import annotations

from typing import Any

import numpy as np

from pp_expansion.core.compiling import as_int, entry, kernel
from pp_expansion.solve.bounds.rings.ascent import (
    ascend,
    keep_multipliers,
    mark_live,
    operate,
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
_LULL, _MOST_STEPS = 3, 21
"""Steps without progress, and steps in all, after which a node is split."""
_LAST_TRIES = 5
"""A node that cannot be split still gains from being narrowed again."""


@entry
def explore(g: Grid, m: Memory, todo: Any, floors: Any, steps: int) -> None:
    """Go on with the openings in `todo` for about so many steps. Each that is done gets its bound in `floors`."""
    progress = m.progress[0]
    while progress.way < len(todo) and steps > 0:
        if progress.level < 0:
            unfold(g, m, g.openings[todo[progress.way]])
            progress.level, progress.steps, progress.floor, m.bounds[0] = 0, 0, np.inf, -np.inf
            _settle(g, m, as_int(0))
        level, before = progress.level, progress.steps
        bound = m.bounds[level] if before > progress.patience else _bound(g, m, level)
        steps -= progress.steps - before
        if bound < progress.goal and progress.steps <= progress.patience and level + 1 < len(m.bounds):
            if split(g, m, level, progress.goal - bound):
                m.bounds[level + 1], progress.level, progress.last_tries = bound, level + 1, 0
                continue
            progress.last_tries += 1
            if progress.last_tries < _LAST_TRIES:
                continue
            progress.goal = bound  # nothing is left to decide, so no more can be proven
        progress.last_tries = 0
        progress.floor, progress.level = min(progress.floor, bound), level - 1
        if level == 0:
            floors[todo[progress.way]] = max(floors[todo[progress.way]], progress.floor)
            progress.way += 1


@kernel
def _settle(g: Grid, m: Memory, level: int) -> bool:
    """Bring the ranges up to date. Returns False if the node holds no plan."""
    while classify(g, m, level):
        if not narrow(g, m, level):
            return True
    return False


@kernel
def _bound(g: Grid, m: Memory, level: int) -> float:
    """Raise the bound of a node, and narrow it, for as long as that goes quickly."""
    progress, best, stale, idle, pace = m.progress[0], -np.inf, True, 0, _PACE
    for turn in range(_MOST_STEPS):
        progress.steps += 1
        if stale and not _settle(g, m, level):
            return np.inf
        bound = relax(g, m, level)
        for at in range(progress.count):
            m.places[at].stake *= 0.5 if turn else 0.0
        if bound < progress.goal:
            mark_live(g, m, level)
            if operate(g, m, level, as_int(1)) < progress.goal:
                _keep(g, m, level)
        idle = 0 if bound > best + _PROGRESS * (progress.goal - bound) else idle + 1
        pace *= 1.0 if bound > best else 0.8
        if bound > best:
            best = bound
            keep_multipliers(m, level)
        m.bounds[level] = max(m.bounds[level], bound)
        if m.bounds[level] >= progress.goal:
            break
        ascend(g, m, level, pace * (progress.goal - m.bounds[level]), 0.5 if turn else 0.0)
        stale = drop_dear(m, level, bound)
        if idle >= _LULL:
            break
    restore_multipliers(m, level)
    return m.bounds[level]


@kernel
def _keep(g: Grid, m: Memory, level: int) -> None:
    """Keep the relaxation's solution, if it is still below the goal once its flow has settled."""
    progress, cost = m.progress[0], np.inf
    for _ in range(5):
        cost = operate(g, m, level, as_int(0))
    if cost < progress.goal:
        progress.found, progress.goal = cost, cost - progress.tolerance
        for edge in range(len(m.plan)):
            m.plan[edge] = -1
        for at in range(1, progress.count):
            if m.places[at].live:
                m.plan[m.places[at].edge] = m.places[at].first + m.picks[level, at].chosen
