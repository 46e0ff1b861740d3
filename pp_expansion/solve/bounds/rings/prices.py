"""A Lagrangian bound for one node of the search.

The balance of each node, the voltage that an edge hands on, and the limits get multipliers. What remains falls
apart into one term per place, which is minimised over its variants and its ranges, and one choice of open
case per ring. The sum is a bound whatever the multipliers are. They are the marginal costs at a reference flow.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pp_expansion.core.compiling import kernel
from pp_expansion.solve.bounds.rings.data import Grid, Memory
from pp_expansion.solve.bounds.rings.pairs import clip, dot, least_dot, times


@kernel
def way_of(g: Grid, m: Memory, at: int, case: int, offset: int) -> Any:
    place = m.places[at]
    return m.tapped[at, case] if place.is_tapped else g.ways[place.first + offset, place.sender]


@kernel
def is_held(way: Any, bus: Any, cell: Any, on_v: float) -> bool:
    """Whether a tap changer could hold the node at the limit that its price drives it to."""
    return way.tap_low < way.tap_high and (cell.v_low <= bus.v_low if on_v > 0 else cell.v_high >= bus.v_high)


@kernel
def _price_voltages(g: Grid, m: Memory, level: int) -> None:
    """From the far ends up: what a higher voltage would cost behind each place."""
    places, picks, cells, count = m.places, m.picks[level], m.cells[level], m.progress[0].count
    for at in range(count):
        for case in range(len(g.prices)):
            m.scraps[at, case].onward = 0.0
    for at in range(count - 1, 0, -1):
        place, pick = places[at], picks[at]
        if not place.possible:
            continue
        if pick.chosen < 0 or not pick.allowed >> pick.chosen & 1:
            pick.chosen = 0
            while not pick.allowed >> pick.chosen & 1:
                pick.chosen += 1
        for case in range(len(g.prices)):
            cell, scrap, way = cells[at, case], m.scraps[at, case], way_of(g, m, at, case, pick.chosen)
            if cell.w < 0:
                cell.S, cell.w = times(scrap.S_low + scrap.S_high, 0.5), (scrap.w_low + scrap.w_high) / 2
            cell.S, cell.w = (
                clip(cell.S, scrap.S_low, scrap.S_high),
                min(max(cell.w, scrap.w_low), scrap.w_high),
            )
            scrap.lift = scrap.onward + _shunt_cost(g, place, cell, case) + cell.push
            if place.up == 0 or is_held(way, g.buses[place.node], cell, scrap.lift):
                scrap.lift = 0.0
            on_u = dot(cell.price, way.y_receive) + scrap.lift * way.receive_high
            on_l = dot(cell.price, way.z) + on_u * dot(way.z, way.z) + cell.heat
            on_w = (
                dot(cells[place.up, case].price, way.y_send) + on_u - on_l * dot(cell.S, cell.S) / cell.w**2
            )
            scrap.pull = (
                on_w * (way.send_low if on_w > 0 else way.send_high) if place.tied and place.up > 0 else 0.0
            )
            m.scraps[place.up, case].onward += scrap.pull


@kernel
def _shunt_cost(g: Grid, place: Any, cell: Any, case: int) -> float:
    """The least cost of the node's admittances, per unit of squared voltage."""
    return least_dot(cell.price, place.y_low, place.y_high) - g.prices[case].loss * g.buses[place.node].g_used


@kernel
def _price_power(way: Any, cell: Any, lift: float, above: complex, on_l: float) -> None:
    """Set the price at which the reference flow is the cheapest."""
    on_u = dot(cell.price, way.y_receive) + lift * way.receive_high
    slope, base = times(cell.S, 2 / cell.w), above - times(way.z, 2 * on_u)
    on_l = (dot(base, way.z) + on_u * dot(way.z, way.z) + on_l) / max(1 - dot(slope, way.z), 0.5)
    cell.price = base + times(slope, on_l)


@kernel
def _edge_term(way: Any, cell: Any, scrap: Any, above: complex, on_l: float) -> float:
    """The least of a variant's part of the Lagrangian, at one case."""
    on_u = dot(cell.price, way.y_receive) + min(scrap.lift * way.receive_low, scrap.lift * way.receive_high)
    on_l += dot(cell.price, way.z) + on_u * dot(way.z, way.z)
    on_s = above - cell.price - times(way.z, 2 * on_u)
    on_w = dot(above, way.y_send) + on_u - scrap.pull / (way.send_low if scrap.pull > 0 else way.send_high)
    term = -cell.heat * min(way.cap, scrap.l_high)
    if on_l > 0:  # l lies above each tangent of |S|²/w
        ratio = times(clip(times(on_s, -0.5 * cell.w / on_l), scrap.S_low, scrap.S_high), 1 / cell.w)
        on_s += times(ratio, 2 * on_l)
        on_w -= on_l * dot(ratio, ratio)
    else:  # and below the secant
        on_s += times(scrap.S_low + scrap.S_high, on_l / scrap.w_low)
        term -= on_l * dot(scrap.S_low, scrap.S_high) / scrap.w_low
    return term + least_dot(on_s, scrap.S_low, scrap.S_high) + min(on_w * scrap.w_low, on_w * scrap.w_high)


@kernel
def relax(g: Grid, m: Memory, level: int) -> float:
    """Return the bound, and choose the variants and open points that give it."""
    places, picks, spans, cells = m.places, m.picks[level], m.spans[level], m.cells[level]
    _price_voltages(g, m, level)
    for ring in range(len(spans)):
        for position in range(spans[ring].low, spans[ring].high + 2):
            m.tables[ring, position] = 0.0
    for at in range(1, m.progress[0].count):
        place, pick, terms = places[at], picks[at], m.terms[at]
        if not place.possible:
            continue
        for offset in range(len(terms)):
            terms[offset] = g.ways[place.first + offset, 0].cost if pick.allowed >> offset & 1 else np.inf
        shared, tempting, reference = 0.0, 0.0, g.ways[place.first + pick.chosen, place.sender]
        for case in range(len(g.prices)):
            cell, scrap, above = cells[at, case], m.scraps[at, case], cells[place.up, case].price
            on_l = cell.heat + (0.0 if place.up else g.prices[case].apparent)
            _price_power(reference, cell, scrap.lift, above, on_l)
            on_v, demand = (
                _shunt_cost(g, place, cell, case) + scrap.onward - scrap.lift,
                g.demand[place.node, case],
            )
            shared += dot(cell.price, demand) - g.prices[case].loss * demand.real
            shared += min(on_v * cell.v_low, on_v * cell.v_high)
            tempting -= least_dot(cell.price, place.spare_low, place.spare_high) * cell.v_high
            if above == 0 and cell.price == 0 and on_l == 0 and scrap.lift == 0 and scrap.pull == 0:
                continue
            for offset in range(len(terms)):
                if pick.allowed >> offset & 1:
                    terms[offset] += _edge_term(way_of(g, m, at, case, offset), cell, scrap, above, on_l)
        for offset in range(len(terms)):
            terms[offset] += shared - max(tempting - place.spare_cost, 0.0)
        for offset in range(len(terms)):
            if terms[offset] < terms[pick.chosen]:
                pick.chosen = offset
        place.stake += abs(g.ways[place.first + pick.chosen, 0].cost - reference.cost)
        place.counted = terms[pick.chosen] if place.needed else min(terms[pick.chosen], 0.0)
        span = spans[place.ring]
        m.tables[place.ring, max(place.need_low, span.low)] += place.counted
        m.tables[place.ring, min(place.need_high, span.high) + 1] -= place.counted

    bound = 0.0
    for ring in range(len(spans)):
        span, table = spans[ring], m.tables[ring]
        span.chosen = span.low
        for position in range(span.low + 1, span.high + 1):
            table[position] += table[position - 1]
            if table[position] < table[span.chosen]:
                span.chosen = position
        bound += table[span.chosen]
    return bound


@kernel
def drop_dear(m: Memory, level: int, bound: float) -> bool:
    """Drop the variants and open points that would lift the bound to the goal. Returns whether there are any."""
    progress, spans, dropped = m.progress[0], m.spans[level], False
    for at in range(1, progress.count):
        place, pick = m.places[at], m.picks[level, at]
        for offset in range(m.terms.shape[1] if place.possible else 0):
            with_it = bound + m.terms[at, offset] - place.counted
            if pick.allowed >> offset & 1 and with_it >= progress.goal:
                pick.allowed &= ~(1 << offset)
                progress.floor, dropped = min(progress.floor, with_it), True
    for ring in range(1, len(spans)):
        span, table = spans[ring], m.tables[ring]
        rest = bound - table[span.chosen]
        while span.low < span.chosen and rest + table[span.low] >= progress.goal:
            progress.floor, dropped = min(progress.floor, rest + table[span.low]), True
            span.low += 1
        while span.high > span.chosen and rest + table[span.high] >= progress.goal:
            progress.floor, dropped = min(progress.floor, rest + table[span.high]), True
            span.high -= 1
    return dropped
