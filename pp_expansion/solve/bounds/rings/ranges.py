"""Ranges of the flows and voltages, for all plans that a node of the search still holds.

Each range of a place holds on condition that the place is live. Place 0 is where the infeeds start.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pp_expansion.core.compiling import kernel
from pp_expansion.solve.bounds.rings.data import Grid, Memory
from pp_expansion.solve.bounds.rings.pairs import clip, dot, higher, least_dot, least_times, lower, most_times

SLACK = 1e-7
"""By which a limit must be broken to rule something out, so that rounding never does."""


@kernel
def _set_spare(own: Any, other: Any) -> None:
    own.spare_low, own.spare_high, own.spare_cost = other.spare_low, other.spare_high, other.spare_cost


@kernel
def _add_spare(own: Any, other: Any) -> None:
    own.spare_low += other.spare_low
    own.spare_high += other.spare_high
    own.spare_cost = min(own.spare_cost, other.spare_cost)


@kernel
def unfold(g: Grid, m: Memory, opened: Any) -> None:
    """Start level 0 on the tree that is left when these chains are open somewhere."""
    places, spans = m.places, m.spans[0]
    spans[0].low = spans[0].high = 0
    for ring in range(len(opened)):
        spans[ring + 1].low, spans[ring + 1].high = 0, g.switches[opened[ring]] - 1
    places[0].node, places[0].edge = -1, -1
    count, at = 1, 0
    while at < count:
        place = places[at]
        bus, shunt = g.buses[place.node], m.shunts[at]
        shunt.y = bus.y
        _set_spare(shunt, bus)
        for entry in range(bus.first, bus.stop):
            edge = g.incident[entry]
            if edge == place.edge:
                continue
            branch, link = g.branches[edge], g.links[edge]
            sender = 0 if branch.ends[0] == place.node else 1
            ring, low, high = place.ring, place.need_low, place.need_high
            for other in range(len(opened)):
                if opened[other] == link.chain:
                    ring = other + 1
                    low, high = (
                        (link.through, spans[ring].high) if sender == link.sender else (0, link.before - 1)
                    )
            if low > high:
                stub = g.stubs[edge, sender]
                shunt.y += stub.y
                _add_spare(shunt, stub)
                continue
            child = places[count]
            child.up, child.node, child.edge, child.sender = at, branch.ends[1 - sender], edge, sender
            child.first, child.ring, child.need_low, child.need_high = branch.first, ring, low, high
            pick = m.picks[0, count]
            pick.allowed, pick.chosen, pick.required = branch.allowed, -1, g.buses[child.node].required
            count += 1
        at += 1
    m.progress[0].count = count
    for at in range(count):
        _start(g, places[at], m.cells[0, at])


@kernel
def _start(g: Grid, place: Any, cells: Any) -> None:
    bus, branch = g.buses[place.node], g.branches[place.edge]
    for case in range(len(cells)):
        cell, given = cells[case], g.prices[case].source_v
        cell.v_low, cell.v_high, cell.u_low, cell.u_high = bus.v_low, bus.v_high, 0.0, np.inf
        cell.w, cell.price, cell.heat, cell.push = -1.0, g.prices[case].power, 0.0, 0.0
        cell.tap_low = -1
        if place.up == 0:
            low, high = (branch.v_low, branch.v_high) if np.isnan(given) else (given, given)
            cell.v_low, cell.v_high, cell.u_low, cell.u_high = low, high, 1.0, 1.0


@kernel
def _span_variants(g: Grid, place: Any, allowed: int) -> None:
    """Set the place's parameters to ranges that hold those of its allowed variants."""
    number, is_first, is_alone = place.first, True, allowed & (allowed - 1) == 0
    while allowed:
        if allowed & 1:
            way = g.ways[number, place.sender]
            if is_first:
                place.z_low = place.z_high = way.z
                place.y_send_low = place.y_send_high = way.y_send
                place.y_receive_low = place.y_receive_high = way.y_receive
                place.send_low = place.receive_low = np.inf
                place.send_high = place.receive_high = place.cap = 0.0
                place.is_tapped, is_first = is_alone and way.tap_low >= 0, False
                place.only = number
            place.z_low, place.z_high = lower(place.z_low, way.z), higher(place.z_high, way.z)
            place.y_send_low = lower(place.y_send_low, way.y_send)
            place.y_send_high = higher(place.y_send_high, way.y_send)
            place.y_receive_low = lower(place.y_receive_low, way.y_receive)
            place.y_receive_high = higher(place.y_receive_high, way.y_receive)
            place.send_low, place.send_high = (
                min(place.send_low, way.send_low),
                max(place.send_high, way.send_high),
            )
            place.receive_low = min(place.receive_low, way.receive_low)
            place.receive_high = max(place.receive_high, way.receive_high)
            place.cap = max(place.cap, way.cap)
        number, allowed = number + 1, allowed >> 1


@kernel
def classify(g: Grid, m: Memory, level: int) -> bool:
    """Work out which places can and must be live. Returns False if the node holds no plan."""
    places, picks, spans, count = m.places, m.picks[level], m.spans[level], m.progress[0].count
    places[0].possible = places[0].sure = places[0].live = True
    for at in range(1, count):
        place, span = places[at], spans[places[at].ring]
        place.possible = places[place.up].possible and picks[at].allowed != 0
        if picks[at].required and not place.possible:
            if place.need_low <= span.low:
                span.low = max(span.low, place.need_high + 1)
            else:
                span.high = min(span.high, place.need_low - 1)
            if span.low > span.high:
                return False
    for at in range(1, count):
        place, span = places[at], spans[places[at].ring]
        place.possible &= place.need_low <= span.high and place.need_high >= span.low
        place.needed = picks[at].required
        place.y_low = place.y_high = m.shunts[at].y
        _set_spare(place, m.shunts[at])
    for at in range(count - 1, 0, -1):
        place, span = places[at], spans[places[at].ring]
        parent, low, high = places[place.up], span.low, span.high
        if parent.ring == place.ring:
            low, high = max(low, parent.need_low), min(high, parent.need_high)
        place.tied = place.possible and place.needed and place.need_low <= low and place.need_high >= high
        parent.needed |= place.tied
        if not place.tied:
            stub = g.stubs[place.edge, place.sender]
            parent.y_low += lower(stub.y, 0j) if place.possible else stub.y
            parent.y_high += higher(stub.y, 0j) if place.possible else stub.y
            _add_spare(parent, stub)
    for at in range(1, count):
        place = places[at]
        place.sure = place.tied and places[place.up].sure
        if place.possible:
            _span_variants(g, place, picks[at].allowed)
    return True


@kernel
def narrow(g: Grid, m: Memory, level: int) -> bool:
    """Sweep the ranges once, and drop the variants that they rule out. Returns whether a place has none left."""
    places, picks, cells, count = m.places, m.picks[level], m.cells[level], m.progress[0].count
    cases, emptied = len(g.prices), False
    for at in range(count):
        for case in range(cases):
            m.scraps[at, case].R_low = m.scraps[at, case].R_high = 0j
    for at in range(count - 1, 0, -1):
        place = places[at]
        if not place.possible:
            continue
        least = 0.0
        for case in range(cases):
            scrap, above = m.scraps[at, case], m.scraps[place.up, case]
            if place.is_tapped:
                _span_taps(g, place, cells[at, case], m.tapped[at, case])
            _flow(place, cells[at, case], scrap, g.demand[place.node, case])
            least = max(least, scrap.l_low)
            _send(place, cells[place.up, case], scrap)
            low = scrap.S_low + least_times(place.y_send_low, scrap.w_low, scrap.w_high)
            high = scrap.S_high + most_times(place.y_send_high, scrap.w_low, scrap.w_high)
            above.R_low += low if place.tied else lower(low, 0j)
            above.R_high += high if place.tied else higher(high, 0j)
        for offset in range(m.terms.shape[1]):
            if picks[at].allowed >> offset & 1 and least > g.ways[place.first + offset, place.sender].cap * (
                1 + SLACK
            ):
                picks[at].allowed &= ~(1 << offset)
        emptied |= picks[at].allowed == 0
    if emptied:
        return True
    for at in range(1, count):
        place = places[at]
        for case in range(cases if place.possible and place.up > 0 else 0):
            cell, above, scrap = cells[at, case], cells[place.up, case], m.scraps[at, case]
            holds = not place.is_tapped or _trim_taps(g, place, cell, above, scrap)
            if place.is_tapped:
                _span_taps(g, place, cell, m.tapped[at, case])
            _send(place, above, scrap)
            if not (holds and _voltage(place, cell, scrap)):
                picks[at].allowed, emptied = 0, True
    return emptied


@kernel
def _flow(place: Any, cell: Any, scrap: Any, demand: complex) -> None:
    cell.u_low = max(cell.u_low, cell.v_low / place.receive_high) if place.up else 1.0
    cell.u_high = min(cell.u_high, cell.v_high / place.receive_low) if place.up else 1.0
    low = scrap.R_low + demand + least_times(place.y_low + place.spare_low, cell.v_low, cell.v_high)
    high = scrap.R_high + demand + most_times(place.y_high + place.spare_high, cell.v_low, cell.v_high)
    low += least_times(place.y_receive_low, cell.u_low, cell.u_high)
    high += most_times(place.y_receive_high, cell.u_low, cell.u_high)
    nearest, farthest = clip(0j, low, high), higher(-low, high)
    scrap.l_low, scrap.l_high = dot(nearest, nearest) / cell.u_high, dot(farthest, farthest) / cell.u_low
    if scrap.l_high > place.cap * (1 + SLACK) >= scrap.l_low:
        scrap.l_high = place.cap * (1 + SLACK)
        room = scrap.l_high * cell.u_high
        most = complex(np.sqrt(max(room - nearest.imag**2, 0)), np.sqrt(max(room - nearest.real**2, 0)))
        low, high = higher(low, -most), lower(high, most)
    scrap.R_low, scrap.R_high = low, high
    scrap.S_low = low + least_times(place.z_low, scrap.l_low, scrap.l_low)
    scrap.S_high = high + most_times(place.z_high, scrap.l_high, scrap.l_high)


@kernel
def _send(place: Any, above: Any, scrap: Any) -> None:
    scrap.w_low = above.v_low * place.send_low if place.up else 1.0
    scrap.w_high = above.v_high * place.send_high if place.up else 1.0


@kernel
def _span_taps(g: Grid, place: Any, cell: Any, own: Any) -> None:
    """Set a tapped place's ranges, and its own way, to the positions that are left at one case."""
    way = g.ways[place.only, place.sender]
    if cell.tap_low < 0:
        cell.tap_low, cell.tap_high = way.tap_low, way.tap_high
    low, high = g.ways[cell.tap_low, place.sender], g.ways[cell.tap_high, place.sender]
    own.z, own.y_send, own.y_receive, own.cost = way.z, way.y_send, way.y_receive, way.cost
    own.tap_low, own.tap_high = cell.tap_low, cell.tap_high
    place.send_low = own.send_low = low.send_low
    place.send_high = own.send_high = high.send_high
    place.receive_low = own.receive_low = low.receive_low
    place.receive_high = own.receive_high = high.receive_high
    place.cap = 0.0
    for number in range(cell.tap_low, cell.tap_high + 1):
        place.cap = max(place.cap, g.ways[number, place.sender].cap)
    own.cap = place.cap


@kernel
def _trim_taps(g: Grid, place: Any, cell: Any, above: Any, scrap: Any) -> bool:
    """Drop the positions at either end that break a limit. Returns False if all do."""
    (least, most), low, high = _drops(place, scrap), cell.tap_high + 1, -1
    for number in range(cell.tap_low, cell.tap_high + 1):
        way = g.ways[number, place.sender]
        too_low = (above.v_high * way.send_high - least) * way.receive_high < cell.v_low - SLACK
        too_high = (above.v_low * way.send_low - most) * way.receive_low > cell.v_high + SLACK
        if not (too_low or too_high or scrap.l_low > way.cap * (1 + SLACK)):
            low, high = min(low, number), number
    if high >= 0:
        cell.tap_low, cell.tap_high = low, high
    return high >= 0


@kernel
def _drops(place: Any, scrap: Any) -> tuple[float, float]:
    """The range of w - u, which is 2·z·R + |z|²·l."""
    low, high = place.z_low, place.z_high
    return (
        2 * least_dot(scrap.R_low, low, high) + dot(low, low) * scrap.l_low,
        -2 * least_dot(-scrap.R_high, low, high) + dot(high, high) * scrap.l_high,
    )


@kernel
def _voltage(place: Any, cell: Any, scrap: Any) -> bool:
    """Narrow the voltages. Returns False if none is left."""
    least, most = _drops(place, scrap)
    u_low, u_high = max(cell.u_low, scrap.w_low - most), min(cell.u_high, scrap.w_high - least)
    v_low, v_high = max(cell.v_low, u_low * place.receive_low), min(cell.v_high, u_high * place.receive_high)
    if max(u_low - u_high, v_low - v_high) > SLACK:
        return False
    cell.u_low, cell.u_high = min(u_low, u_high), max(u_low, u_high)
    cell.v_low, cell.v_high = min(v_low, v_high), max(v_low, v_high)
    return True
