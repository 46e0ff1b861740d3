"""Splits a node of the search where that removes the most doubt about the currents.

Doubt is in MVA. Its weights are the best that were measured on several variants of mv_oberrhein.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import kernel
from pp_expansion.solve.bounds.rings.data import Grid, Memory
from pp_expansion.solve.bounds.rings.pairs import dot, higher
from pp_expansion.solve.bounds.rings.prices import is_held

_NOTHING, _RING, _VARIANT, _LIFE, _TAP = range(5)
_LEAST = 1e-9


@kernel
def _choose(g: Grid, m: Memory, level: int, left: float) -> tuple[float, int, int, int]:
    """Return the greatest doubt, what it is about, and its ring or its place and case."""
    places, picks, spans = m.places, m.picks[level], m.spans[level]
    best = 0.0, _NOTHING, 0, 0
    for at in range(1, m.progress[0].count):
        place, span = places[at], spans[places[at].ring]
        if not (place.possible and places[place.up].sure):
            continue
        power = spread = 0.0
        for case in range(len(g.prices)):
            far = higher(-m.scraps[at, case].S_low, m.scraps[at, case].S_high)
            power = max(power, dot(far, far))
            spread = max(spread, dot(place.z_high - place.z_low, far))
        power = np.sqrt(power)
        if not place.sure and span.low < span.high:
            option = power + _LEAST, _RING, place.ring, 0
        elif not place.sure:
            option = 1e-3 * power + _LEAST, _LIFE, at, 0
        elif picks[at].allowed & (picks[at].allowed - 1):
            spread += min(
                place.send_high * place.receive_high / (place.send_low * place.receive_low) - 1, 0.02
            )
            weight = 2 * spread + 0.01 * place.is_hot + 0.1 * min(place.stake / left, 1.0)
            option = power * weight + _LEAST, _VARIANT, at, 0
        else:
            option = best
        best = option if option[0] > best[0] else best
        for case in range(len(g.prices) if place.sure and place.is_tapped else 0):
            cell, scrap = m.cells[level, at, case], m.scraps[at, case]
            held = is_held(m.tapped[at, case], g.buses[place.node], cell, scrap.onward)
            doubt = (
                power
                * (
                    0.05
                    if held or scrap.l > 0.9 * m.tapped[at, case].cap
                    else 0.002
                    if scrap.onward
                    else 1e-4
                )
                + _LEAST
            )
            if cell.tap_low < cell.tap_high and doubt > best[0]:
                best = doubt, _TAP, at, case
    for ring in range(1, len(spans)):
        if spans[ring].low < spans[ring].high and best[1] == _NOTHING:
            best = _LEAST, _RING, ring, 0
    return best


@kernel
def split(g: Grid, m: Memory, level: int, left: float) -> bool:
    """Put the half to try first on the next level. Returns False if nothing is left to decide."""
    _, kind, which, case = _choose(g, m, level, left)
    if kind == _NOTHING:
        return False
    for at in range(m.progress[0].count):
        m.picks[level + 1, at] = m.picks[level, at]
        for other in range(len(g.prices)):
            m.cells[level + 1, at, other] = m.cells[level, at, other]
    for ring in range(m.spans.shape[1]):
        m.spans[level + 1, ring] = m.spans[level, ring]

    if kind == _RING:
        first, second = m.spans[level + 1, which], m.spans[level, which]
        middle = (first.low + first.high) // 2
        if first.chosen > middle:
            first, second = second, first
        first.high, second.low = middle, middle + 1
    elif kind == _VARIANT:
        pick = m.picks[level, which]
        m.picks[level + 1, which].allowed = 1 << pick.chosen
        pick.allowed &= ~(1 << pick.chosen)
    elif kind == _LIFE:
        m.picks[level + 1, which].allowed, m.picks[level, which].required = 0, True
    else:
        one, rest = m.cells[level + 1, which, case], m.cells[level, which, case]
        if m.scraps[which, case].onward > 0:
            one.tap_high, rest.tap_low = one.tap_low, one.tap_low + 1
        else:
            one.tap_low, rest.tap_high = one.tap_high, one.tap_high - 1
    return True
