"""The depth-first search: it discards every plan of a stage that costs at least a goal, or finds one that does not."""

from __future__ import annotations

from typing import Any

import numpy as np

from pp_expansion.rings.ascent import ascend, mark_live, operate
from pp_expansion.rings.data import Grid, Memory
from pp_expansion.rings.pairs import dot, higher
from pp_expansion.rings.prices import drop_dear, relax
from pp_expansion.rings.ranges import classify, narrow, unfold
from pp_expansion.search.jit import as_int, entry, kernel

_PACE = 2.0
"""The first step of the multipliers aims this many times as high as the goal."""
_PROGRESS = 0.2
"""Share of the way to the goal that a step must gain to count as progress."""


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
            if _split(g, m, level, progress.goal - bound):
                m.bounds[level + 1] = bound
                progress.level += 1
                continue
            progress.goal = bound  # nothing is left to decide, so no more can be proven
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
    for turn in range(7 * progress.lull):
        progress.steps += 1
        if stale and not _settle(g, m, level):
            return np.inf
        bound = relax(g, m, level)
        for at in range(progress.count):
            m.places[at].stake *= 0.5 if turn else 0.0
        if bound < progress.goal:
            mark_live(g, m, level)
            if operate(g, m, level) < progress.goal:
                _keep(g, m, level)
        idle = 0 if bound > best + _PROGRESS * (progress.goal - bound) else idle + 1
        pace *= 1.0 if bound > best else 1 - 0.6 / progress.lull
        best = max(best, bound)
        m.bounds[level] = max(m.bounds[level], bound)
        if m.bounds[level] >= progress.goal:
            break
        ascend(g, m, level, pace * (progress.goal - m.bounds[level]), 0.5 if turn else 0.0)
        stale = drop_dear(m, level, bound)
        if idle >= progress.lull:
            break
    return m.bounds[level]


@kernel
def _keep(g: Grid, m: Memory, level: int) -> None:
    """Keep the relaxation's solution, if it is still below the goal once its flow has settled."""
    progress, cost = m.progress[0], np.inf
    for _ in range(5):
        cost = operate(g, m, level)
    if cost < progress.goal:
        progress.found, progress.goal = cost, cost - progress.tolerance
        for edge in range(len(m.plan)):
            m.plan[edge] = -1
        for at in range(1, progress.count):
            if m.places[at].live:
                m.plan[m.places[at].edge] = m.places[at].first + m.picks[level, at].chosen


@kernel
def _split(g: Grid, m: Memory, level: int, left: float) -> bool:
    """Split the node where that leaves the least doubt about the currents. The half to try first goes on top."""
    places, picks, spans, count = m.places, m.picks[level], m.spans[level], m.progress[0].count
    widest, place_to_split, ring_to_split = 0.0, 0, 0
    for ring in range(len(spans)):
        m.tables[ring, 0] = 1e-9
    for at in range(1, count):
        place = places[at]
        if not place.possible:
            continue
        power = spread = 0.0
        for point in range(len(g.prices)):
            far = higher(-m.scraps[at, point].S_low, m.scraps[at, point].S_high)
            power = max(power, dot(far, far))
            spread = max(spread, dot(place.z_high - place.z_low, far))
        power = np.sqrt(power)
        if places[place.up].sure and not place.sure:
            m.tables[place.ring, 0] = max(m.tables[place.ring, 0], power)
        if place.sure and picks[at].allowed & (picks[at].allowed - 1):
            spread += place.send_high * place.receive_high / (place.send_low * place.receive_low) - 1
            # The weights are the best that were measured on several variants of mv_oberrhein.
            doubt = power * (2 * spread + 0.01 * place.is_hot + 0.1 * min(place.stake / left, 1.0) + 1e-9)
            if doubt > widest:
                widest, place_to_split = doubt, at
    for ring in range(1, len(spans)):
        if spans[ring].low < spans[ring].high and m.tables[ring, 0] > widest:
            widest, ring_to_split = m.tables[ring, 0], ring
    if widest == 0:
        return False

    for at in range(count):
        m.picks[level + 1, at] = picks[at]
        for point in range(len(g.prices)):
            m.cells[level + 1, at, point] = m.cells[level, at, point]
    for ring in range(len(spans)):
        m.spans[level + 1, ring] = spans[ring]
    if ring_to_split:
        first, second = m.spans[level + 1, ring_to_split], spans[ring_to_split]
        middle = (first.low + first.high) // 2
        if first.chosen > middle:
            first, second = second, first
        first.high, second.low = middle, middle + 1
    else:
        pick = picks[place_to_split]
        m.picks[level + 1, place_to_split].allowed = 1 << pick.chosen
        pick.allowed &= ~(1 << pick.chosen)
    return True
