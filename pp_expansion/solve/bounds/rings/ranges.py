"""Ranges of the flows and voltages, for all plans that a node of the search still holds.

Each range of a feed holds on condition that the feed is live. Feed 0 is where the infeeds start.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import kernel
from pp_expansion.flow.memory import Record
from pp_expansion.solve.bounds.rings.data import Grid, Memory
from pp_expansion.solve.bounds.rings.pairs import clip, dot, higher, least_dot, least_times, lower, most_times

SLACK = 1e-7
"""By which a limit must be broken to rule something out, so that rounding never does."""


@kernel
def _set_swing(own: Record, other: Record) -> None:
    own.swing_low, own.swing_high, own.swing_cost = other.swing_low, other.swing_high, other.swing_cost


@kernel
def _add_swing(own: Record, other: Record) -> None:
    own.swing_low += other.swing_low
    own.swing_high += other.swing_high
    own.swing_cost = min(own.swing_cost, other.swing_cost)


@kernel
def unfold(grid: Grid, memory: Memory, opened: np.ndarray) -> None:
    """Start level 0 on the tree that is left when these chains are open somewhere."""
    feeds, spans = memory.feeds, memory.spans[0]
    spans[0].low = spans[0].high = 0
    for ring in range(len(opened)):
        spans[ring + 1].low, spans[ring + 1].high = 0, grid.switches[opened[ring]] - 1
    feeds[0].node, feeds[0].edge = -1, -1
    count, at = 1, 0
    while at < count:
        feed = feeds[at]
        bus, shunt = grid.buses[feed.node], memory.shunts[at]
        shunt.y = bus.y
        _set_swing(shunt, bus)
        for entry in range(bus.first, bus.stop):
            edge = grid.incident[entry]
            if edge == feed.edge:
                continue
            branch, link = grid.branches[edge], grid.links[edge]
            sender = 0 if branch.ends[0] == feed.node else 1
            ring, low, high = feed.ring, feed.need_low, feed.need_high
            for other in range(len(opened)):
                if opened[other] == link.chain:
                    ring = other + 1
                    low, high = (
                        (link.through, spans[ring].high) if sender == link.sender else (0, link.before - 1)
                    )
            if low > high:
                stub = grid.stubs[edge, sender]
                shunt.y += stub.y
                _add_swing(shunt, stub)
                continue
            child = feeds[count]
            child.up, child.node, child.edge, child.sender = at, branch.ends[1 - sender], edge, sender
            child.first, child.ring, child.need_low, child.need_high = branch.first, ring, low, high
            pick = memory.picks[0, count]
            pick.allowed, pick.chosen, pick.required = branch.allowed, -1, grid.buses[child.node].required
            count += 1
        at += 1
    memory.progress[0].count = count
    for at in range(count):
        _start(grid, feeds[at], memory.kept[0, at])


@kernel
def _start(grid: Grid, feed: Record, all_kept: np.ndarray) -> None:
    bus, branch = grid.buses[feed.node], grid.branches[feed.edge]
    for case in range(len(all_kept)):
        kept, given = all_kept[case], grid.prices[case].source_v
        kept.v_low, kept.v_high, kept.u_low, kept.u_high = bus.v_low, bus.v_high, 0.0, np.inf
        kept.w, kept.price, kept.current_price, kept.voltage_price = -1.0, grid.prices[case].power, 0.0, 0.0
        kept.tap_low = -1
        if feed.up == 0:
            low, high = (branch.v_low, branch.v_high) if np.isnan(given) else (given, given)
            kept.v_low, kept.v_high, kept.u_low, kept.u_high = low, high, 1.0, 1.0


@kernel
def _span_variants(grid: Grid, feed: Record, allowed: int) -> None:
    """Set the feed's parameters to ranges that hold those of its allowed variants."""
    number, is_first, is_alone = feed.first, True, allowed & (allowed - 1) == 0
    while allowed:
        if allowed & 1:
            circuit = grid.circuits[number, feed.sender]
            if is_first:
                feed.z_low = feed.z_high = circuit.z
                feed.y_send_low = feed.y_send_high = circuit.y_send
                feed.y_receive_low = feed.y_receive_high = circuit.y_receive
                feed.send_low = feed.receive_low = np.inf
                feed.send_high = feed.receive_high = feed.cap = 0.0
                feed.is_tapped, is_first = is_alone and circuit.tap_low >= 0, False
                feed.only = number
            feed.z_low, feed.z_high = lower(feed.z_low, circuit.z), higher(feed.z_high, circuit.z)
            feed.y_send_low = lower(feed.y_send_low, circuit.y_send)
            feed.y_send_high = higher(feed.y_send_high, circuit.y_send)
            feed.y_receive_low = lower(feed.y_receive_low, circuit.y_receive)
            feed.y_receive_high = higher(feed.y_receive_high, circuit.y_receive)
            feed.send_low = min(feed.send_low, circuit.send_low)
            feed.send_high = max(feed.send_high, circuit.send_high)
            feed.receive_low = min(feed.receive_low, circuit.receive_low)
            feed.receive_high = max(feed.receive_high, circuit.receive_high)
            feed.cap = max(feed.cap, circuit.cap)
        number, allowed = number + 1, allowed >> 1


@kernel
def classify(grid: Grid, memory: Memory, level: int) -> bool:
    """Work out which feeds can and must be live. Returns False if the node holds no plan."""
    feeds = memory.feeds
    picks = memory.picks[level]
    spans = memory.spans[level]
    count = memory.progress[0].count
    feeds[0].possible = feeds[0].sure = feeds[0].live = True
    for at in range(1, count):
        feed, span = feeds[at], spans[feeds[at].ring]
        feed.possible = feeds[feed.up].possible and picks[at].allowed != 0
        if picks[at].required and not feed.possible:
            if feed.need_low <= span.low:
                span.low = max(span.low, feed.need_high + 1)
            else:
                span.high = min(span.high, feed.need_low - 1)
            if span.low > span.high:
                return False
    for at in range(1, count):
        feed, span = feeds[at], spans[feeds[at].ring]
        feed.possible &= feed.need_low <= span.high and feed.need_high >= span.low
        feed.needed = picks[at].required
        feed.y_low = feed.y_high = memory.shunts[at].y
        _set_swing(feed, memory.shunts[at])
    for at in range(count - 1, 0, -1):
        feed, span = feeds[at], spans[feeds[at].ring]
        parent, low, high = feeds[feed.up], span.low, span.high
        if parent.ring == feed.ring:
            low, high = max(low, parent.need_low), min(high, parent.need_high)
        feed.tied = feed.possible and feed.needed and feed.need_low <= low and feed.need_high >= high
        parent.needed |= feed.tied
        if not feed.tied:
            stub = grid.stubs[feed.edge, feed.sender]
            parent.y_low += lower(stub.y, 0j) if feed.possible else stub.y
            parent.y_high += higher(stub.y, 0j) if feed.possible else stub.y
            _add_swing(parent, stub)
    for at in range(1, count):
        feed = feeds[at]
        feed.sure = feed.tied and feeds[feed.up].sure
        if feed.possible:
            _span_variants(grid, feed, picks[at].allowed)
    return True


@kernel
def narrow(grid: Grid, memory: Memory, level: int) -> bool:
    """Sweep the ranges once, and drop the variants that they rule out. Returns whether a feed has none left."""
    feeds = memory.feeds
    picks = memory.picks[level]
    all_kept = memory.kept[level]
    count = memory.progress[0].count
    cases, emptied = len(grid.prices), False
    for at in range(count):
        for case in range(cases):
            memory.flows[at, case].R_low = memory.flows[at, case].R_high = 0j
    for at in range(count - 1, 0, -1):
        feed = feeds[at]
        if not feed.possible:
            continue
        least = 0.0
        for case in range(cases):
            flow, above = memory.flows[at, case], memory.flows[feed.up, case]
            if feed.is_tapped:
                _span_taps(grid, feed, all_kept[at, case], memory.tapped[at, case])
            _narrow_flow(feed, all_kept[at, case], flow, grid.demand[feed.node, case])
            least = max(least, flow.l_low)
            _send(feed, all_kept[feed.up, case], flow)
            low = flow.S_low + least_times(feed.y_send_low, flow.w_low, flow.w_high)
            high = flow.S_high + most_times(feed.y_send_high, flow.w_low, flow.w_high)
            above.R_low += low if feed.tied else lower(low, 0j)
            above.R_high += high if feed.tied else higher(high, 0j)
        for offset in range(memory.terms.shape[1]):
            if picks[at].allowed >> offset & 1 and least > grid.circuits[
                feed.first + offset, feed.sender
            ].cap * (1 + SLACK):
                picks[at].allowed &= ~(1 << offset)
        emptied |= picks[at].allowed == 0
    if emptied:
        return True
    for at in range(1, count):
        feed = feeds[at]
        for case in range(cases if feed.possible and feed.up > 0 else 0):
            kept, above, flow = all_kept[at, case], all_kept[feed.up, case], memory.flows[at, case]
            holds = not feed.is_tapped or _trim_taps(grid, feed, kept, above, flow)
            if feed.is_tapped:
                _span_taps(grid, feed, kept, memory.tapped[at, case])
            _send(feed, above, flow)
            if not (holds and _voltage(feed, kept, flow)):
                picks[at].allowed, emptied = 0, True
    return emptied


@kernel
def _narrow_flow(feed: Record, kept: Record, flow: Record, demand: complex) -> None:
    kept.u_low = max(kept.u_low, kept.v_low / feed.receive_high) if feed.up else 1.0
    kept.u_high = min(kept.u_high, kept.v_high / feed.receive_low) if feed.up else 1.0
    low = flow.R_low + demand + least_times(feed.y_low + feed.swing_low, kept.v_low, kept.v_high)
    high = flow.R_high + demand + most_times(feed.y_high + feed.swing_high, kept.v_low, kept.v_high)
    low += least_times(feed.y_receive_low, kept.u_low, kept.u_high)
    high += most_times(feed.y_receive_high, kept.u_low, kept.u_high)
    nearest, farthest = clip(0j, low, high), higher(-low, high)
    flow.l_low, flow.l_high = dot(nearest, nearest) / kept.u_high, dot(farthest, farthest) / kept.u_low
    if flow.l_high > feed.cap * (1 + SLACK) >= flow.l_low:
        flow.l_high = feed.cap * (1 + SLACK)
        room = flow.l_high * kept.u_high
        most = complex(np.sqrt(max(room - nearest.imag**2, 0)), np.sqrt(max(room - nearest.real**2, 0)))
        low, high = higher(low, -most), lower(high, most)
    flow.R_low, flow.R_high = low, high
    flow.S_low = low + least_times(feed.z_low, flow.l_low, flow.l_low)
    flow.S_high = high + most_times(feed.z_high, flow.l_high, flow.l_high)


@kernel
def _send(feed: Record, above: Record, flow: Record) -> None:
    flow.w_low = above.v_low * feed.send_low if feed.up else 1.0
    flow.w_high = above.v_high * feed.send_high if feed.up else 1.0


@kernel
def _span_taps(grid: Grid, feed: Record, kept: Record, own: Record) -> None:
    """Set a tapped feed's ranges, and its own circuit, to the positions that are left in one case."""
    circuit = grid.circuits[feed.only, feed.sender]
    if kept.tap_low < 0:
        kept.tap_low, kept.tap_high = circuit.tap_low, circuit.tap_high
    low, high = grid.circuits[kept.tap_low, feed.sender], grid.circuits[kept.tap_high, feed.sender]
    own.z, own.y_send, own.y_receive, own.cost = circuit.z, circuit.y_send, circuit.y_receive, circuit.cost
    own.tap_low, own.tap_high = kept.tap_low, kept.tap_high
    feed.send_low = own.send_low = low.send_low
    feed.send_high = own.send_high = high.send_high
    feed.receive_low = own.receive_low = low.receive_low
    feed.receive_high = own.receive_high = high.receive_high
    feed.cap = 0.0
    for number in range(kept.tap_low, kept.tap_high + 1):
        feed.cap = max(feed.cap, grid.circuits[number, feed.sender].cap)
    own.cap = feed.cap


@kernel
def _trim_taps(grid: Grid, feed: Record, kept: Record, above: Record, flow: Record) -> bool:
    """Drop the positions at either end that break a limit. Returns False if all do."""
    (least, most), low, high = _drops(feed, flow), kept.tap_high + 1, -1
    for number in range(kept.tap_low, kept.tap_high + 1):
        circuit = grid.circuits[number, feed.sender]
        is_low = (above.v_high * circuit.send_high - least) * circuit.receive_high < kept.v_low - SLACK
        is_high = (above.v_low * circuit.send_low - most) * circuit.receive_low > kept.v_high + SLACK
        if not (is_low or is_high or flow.l_low > circuit.cap * (1 + SLACK)):
            low, high = min(low, number), number
    if high >= 0:
        kept.tap_low, kept.tap_high = low, high
    return high >= 0


@kernel
def _drops(feed: Record, flow: Record) -> tuple[float, float]:
    """The range of w - u, which is 2·z·R + |z|²·l."""
    low, high = feed.z_low, feed.z_high
    return (
        2 * least_dot(flow.R_low, low, high) + dot(low, low) * flow.l_low,
        -2 * least_dot(-flow.R_high, low, high) + dot(high, high) * flow.l_high,
    )


@kernel
def _voltage(feed: Record, kept: Record, flow: Record) -> bool:
    """Narrow the voltages. Returns False if none is left."""
    least, most = _drops(feed, flow)
    u_low, u_high = max(kept.u_low, flow.w_low - most), min(kept.u_high, flow.w_high - least)
    v_low, v_high = max(kept.v_low, u_low * feed.receive_low), min(kept.v_high, u_high * feed.receive_high)
    if max(u_low - u_high, v_low - v_high) > SLACK:
        return False
    kept.u_low, kept.u_high = min(u_low, u_high), max(u_low, u_high)
    kept.v_low, kept.v_high = min(v_low, v_high), max(v_low, v_high)
    return True
