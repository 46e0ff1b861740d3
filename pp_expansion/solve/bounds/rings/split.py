"""Splits a node of the search where that removes the most doubt about the currents.

Doubt is in MVA. Its weights are the best that were measured on several variants of mv_oberrhein.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import kernel, part
from pp_expansion.solve.bounds.rings.data import Grid, Memory
from pp_expansion.solve.bounds.rings.pairs import dot, higher
from pp_expansion.solve.bounds.rings.prices import is_held

_NOTHING, _RING, _VARIANT, _LIFE, _TAP = range(5)
_LEAST = 1e-9
# Weights on the power through a feed:
_DEAD_OR_LIVE = 1e-3
_MOST_RATIO_SPREAD, _FULL, _UNDECIDED = 0.02, 0.01, 0.1
"""For its variants: the most that their ratios count, and what a full edge and an undecided cost add."""
_CRITICAL_TAP, _PRICED_TAP, _IDLE_TAP = 0.05, 0.002, 1e-4
"""For a tap changer that is at a limit, one whose voltage has a price, and any other."""
_NEARLY_FULL = 0.9
_TAP_STEP = 0.03
"""A typical one, in squared voltage."""


@kernel
def _choose(grid: Grid, memory: Memory, level: int, left: float) -> tuple[float, int, int, int]:
    """Return the greatest doubt, what it is about, and its ring or its feed and case."""
    feeds, picks, spans = memory.feeds, memory.picks[level], memory.spans[level]
    best = 0.0, _NOTHING, 0, 0
    for at in range(1, memory.progress[0].count):
        feed, span = feeds[at], spans[feeds[at].ring]
        if not (feed.possible and feeds[feed.up].sure):
            continue
        power = spread = 0.0
        for case in range(len(grid.prices)):
            far = higher(-memory.flows[at, case].S_low, memory.flows[at, case].S_high)
            power = max(power, dot(far, far))
            spread = max(spread, dot(feed.z_high - feed.z_low, far))
        power = np.sqrt(power)
        if not feed.sure and span.low < span.high:
            option = power + _LEAST, _RING, feed.ring, 0
        elif not feed.sure:
            option = _DEAD_OR_LIVE * power + _LEAST, _LIFE, at, 0
        elif picks[at].allowed & (picks[at].allowed - 1):
            spread += min(
                feed.send_high * feed.receive_high / (feed.send_low * feed.receive_low) - 1,
                _MOST_RATIO_SPREAD,
            )
            weight = 2 * spread + _FULL * feed.is_full + _UNDECIDED * min(feed.undecided_cost / left, 1.0)
            option = power * weight + _LEAST, _VARIANT, at, 0
        else:
            option = best
        best = option if option[0] > best[0] else best
        for case in range(len(grid.prices) if feed.sure and feed.is_tapped else 0):
            kept, flow = memory.kept[level, at, case], memory.flows[at, case]
            held = is_held(memory.tapped[at, case], grid.buses[feed.node], kept, flow.price_behind)
            weight = _PRICED_TAP if flow.price_behind else _IDLE_TAP
            if flow.l > _NEARLY_FULL * memory.tapped[at, case].cap:
                weight = _CRITICAL_TAP
            elif held:  # every year has such a tap, and one whose whole steps cost little can wait
                weight += _CRITICAL_TAP * min(abs(flow.price_behind) * _TAP_STEP / left, 1.0) ** 2
            doubt = power * weight + _LEAST
            if kept.tap_low < kept.tap_high and doubt > best[0]:
                best = doubt, _TAP, at, case
    for ring in range(1, len(spans)):
        if spans[ring].low < spans[ring].high and best[1] == _NOTHING:
            best = _LEAST, _RING, ring, 0
    return best


@part
def split(grid: Grid, memory: Memory, level: int, left: float) -> bool:
    """Put the half to try first on the next level. Returns False if nothing is left to decide."""
    _, kind, which, case = _choose(grid, memory, level, left)
    if kind == _NOTHING:
        return False
    for at in range(memory.progress[0].count):
        memory.picks[level + 1, at] = memory.picks[level, at]
        for other in range(len(grid.prices)):
            memory.kept[level + 1, at, other] = memory.kept[level, at, other]
    for ring in range(memory.spans.shape[1]):
        memory.spans[level + 1, ring] = memory.spans[level, ring]

    if kind == _RING:
        first, second = memory.spans[level + 1, which], memory.spans[level, which]
        middle = (first.low + first.high) // 2
        if first.chosen > middle:
            first, second = second, first
        first.high, second.low = middle, middle + 1
    elif kind == _VARIANT:
        pick = memory.picks[level, which]
        memory.picks[level + 1, which].allowed = 1 << pick.chosen
        pick.allowed &= ~(1 << pick.chosen)
    elif kind == _LIFE:
        memory.picks[level + 1, which].allowed, memory.picks[level, which].required = 0, True
    else:
        one, rest = memory.kept[level + 1, which, case], memory.kept[level, which, case]
        if memory.flows[which, case].price_behind > 0:
            one.tap_high, rest.tap_low = one.tap_low, one.tap_low + 1
        else:
            one.tap_low, rest.tap_high = one.tap_high, one.tap_high - 1
    return True
