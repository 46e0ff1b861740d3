"""Runs the relaxation's solution, and moves the multipliers against the limits that it breaks.

Nothing here has to be exact: it only guides the search.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pp_expansion.core.compiling import kernel
from pp_expansion.solve.bounds.rings.data import Grid, Memory
from pp_expansion.solve.bounds.rings.pairs import clip, dot, times
from pp_expansion.solve.bounds.rings.prices import is_held, way_of

_SHIFT = 0.2
"""Share of the way to the swept flow that the reference moves in one step."""


@kernel
def mark_live(g: Grid, m: Memory, level: int) -> None:
    """Mark the places that the relaxation's solution feeds, and start their voltages at the reference."""
    places, count = m.places, m.progress[0].count
    for at in range(1, count):
        place = places[at]
        fits = place.possible and place.need_low <= m.spans[level, place.ring].chosen <= place.need_high
        place.live = fits and (place.needed or place.counted < 0)
        for case in range(len(g.prices)):
            cell, scrap = m.cells[level, at, case], m.scraps[at, case]
            scrap.w, scrap.v = cell.w, min(max(cell.w, cell.v_low), cell.v_high)
            scrap.u = min(max(cell.w, cell.u_low), cell.u_high)
    for at in range(count - 1, 0, -1):
        places[places[at].up].live |= places[at].live


@kernel
def _position(g: Grid, sender: int, way: Any, above: float, drop: float, cell: Any, scrap: Any) -> Any:
    """The tap position that keeps the range of voltages, at the end of it that the price prefers."""
    chosen, least = way.tap_low, np.inf
    for number in range(way.tap_low, way.tap_high + 1):
        held = g.ways[number, sender]
        v = (above * held.send_low - drop) * held.receive_low
        fault = max(cell.v_low - v, v - cell.v_high, scrap.l / held.cap - 1, 0.0)
        score = 1e3 * fault + (v if scrap.onward > 0 else -v)
        if score < least:
            chosen, least = number, score
    return g.ways[chosen, sender]


@kernel
def operate(g: Grid, m: Memory, level: int, stepless: int) -> float:
    """Sweep the live places once. Returns their cost, or inf if they break a limit.

    With `stepless`, a tap changer can hold its node exactly at a limit, as it can in the relaxation.
    """
    places, picks, count = m.places, m.picks[level], m.progress[0].count
    cost, holds = 0.0, True
    for at in range(count):
        for case in range(len(g.prices)):
            m.scraps[at, case].R = 0j
    for at in range(count - 1, 0, -1):
        place = places[at]
        if not place.live:
            continue
        way = g.ways[place.first + picks[at].chosen, place.sender]
        cost += way.cost
        for case in range(len(g.prices)):
            scrap, price, demand = m.scraps[at, case], g.prices[case], g.demand[place.node, case]
            scrap.R += demand + times(place.y_low + place.y_high, scrap.v / 2) + times(way.y_receive, scrap.u)
            scrap.l = min(dot(scrap.R, scrap.R) / scrap.u, 4 * scrap.l_high)
            scrap.S = scrap.R + times(way.z, scrap.l)
            m.scraps[place.up, case].R += scrap.S + times(way.y_send, scrap.w)
            cost -= price.loss * (demand.real + g.buses[place.node].g_used * scrap.v)
            cost += 0.0 if place.up else price.power * scrap.S.real + price.apparent * scrap.l
    for at in range(1, count):
        place = places[at]
        if not place.live:
            continue
        way, bus = g.ways[place.first + picks[at].chosen, place.sender], g.buses[place.node]
        for case in range(len(g.prices)):
            cell, scrap = m.cells[level, at, case], m.scraps[at, case]
            if place.up == 0:
                scrap.v = cell.v_low if scrap.onward > 0 else cell.v_high
                holds &= scrap.l <= way.cap
                continue
            above, drop = m.scraps[place.up, case].v, 2 * dot(way.z, scrap.R) + dot(way.z, way.z) * scrap.l
            held = own = way_of(g, m, at, case, picks[at].chosen)
            if own.tap_low >= 0:
                held = _position(g, place.sender, own, above, drop, cell, scrap)
            scrap.w = above * held.send_low
            scrap.u = max(scrap.w - drop, 0.1)
            scrap.v = scrap.u * held.receive_low
            if stepless and is_held(own, bus, cell, scrap.onward):
                scrap.v = cell.v_low if scrap.onward > 0 else cell.v_high
            holds &= scrap.l <= held.cap and bus.v_low - 1e-9 <= scrap.v <= bus.v_high + 1e-9
    return cost if holds else np.inf


@kernel
def ascend(g: Grid, m: Memory, level: int, rise: float, keep: float) -> None:
    """Move the reference towards the swept flow, and the multipliers by a step that promises `rise`.

    The step keeps a share of the last one's direction.
    """
    places, picks, cells, count = m.places, m.picks[level], m.cells[level], m.progress[0].count
    norm = 0.0
    for at in range(count):
        for case in range(len(g.prices)):
            m.scraps[at, case].worst = 0.0
    for at in range(count - 1, 0, -1):
        place = places[at]
        if not place.possible:
            continue
        bus, place.is_hot = g.buses[place.node], False
        for case in range(len(g.prices)):
            cell, scrap, way = (
                cells[at, case],
                m.scraps[at, case],
                way_of(g, m, at, case, picks[at].chosen),
            )
            cell.S += times(clip(scrap.S if place.live else 0j, scrap.S_low, scrap.S_high) - cell.S, _SHIFT)
            cell.w += _SHIFT * (scrap.w - cell.w)
            if not place.sure:
                continue
            # Each limit is measured against the width of its range.
            over = scrap.l - min(way.cap, scrap.l_high)
            width = max(scrap.l_high - scrap.l_low, 1e-3 * scrap.l_high) + 1e-12
            scrap.too_hot = (
                (over / width**2 + keep * scrap.too_hot) if scrap.l > way.cap or cell.heat > 0 else 0.0
            )
            norm += (scrap.too_hot * width) ** 2
            place.is_hot |= cell.heat > 0
            side = cell.push if cell.push else scrap.v - (bus.v_low + bus.v_high) / 2
            over, width = (
                scrap.v - (bus.v_high if side > 0 else bus.v_low),
                max(cell.v_high - cell.v_low, 1e-3),
            )
            breach = over if side > 0 else -over
            # Of the nodes of a feeder that break a limit, the farthest out is enough.
            scrap.too_high = (
                over / width**2 + keep * scrap.too_high
                if cell.push or breach > max(scrap.worst, 1e-9)
                else 0.0
            )
            norm += (scrap.too_high * width) ** 2
            above = m.scraps[place.up, case]
            above.worst = max(above.worst, scrap.worst, breach)
    norm = max(norm, 0.5)  # or a slight breach would call for a huge step
    for at in range(1, count):
        for case in range(len(g.prices) if places[at].sure else 0):
            cell, scrap = cells[at, case], m.scraps[at, case]
            cell.heat = max(cell.heat + rise / norm * scrap.too_hot, 0.0)
            push = cell.push + rise / norm * scrap.too_high
            cell.push = push if push * cell.push >= 0 else 0.0


@kernel
def keep_multipliers(m: Memory, level: int) -> None:
    for at in range(m.progress[0].count):
        for case in range(m.scraps.shape[1]):
            cell, scrap = m.cells[level, at, case], m.scraps[at, case]
            scrap.heat, scrap.push, scrap.price = cell.heat, cell.push, cell.price


@kernel
def restore_multipliers(m: Memory, level: int) -> None:
    for at in range(m.progress[0].count):
        for case in range(m.scraps.shape[1]):
            cell, scrap = m.cells[level, at, case], m.scraps[at, case]
            cell.heat, cell.push, cell.price = scrap.heat, scrap.push, scrap.price
