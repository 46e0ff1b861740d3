"""Stands in for the parts of a large tree that a move has not touched.

After a sweep, each node of the region gets an equivalent of itself and all that it feeds. It is exact to first order
in the voltage above, and knows the range of that voltage in which it can be trusted: no limit behind is crossed, and
nothing there would be sized or dispatched differently. A part whose voltage leaves that range joins the region.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import kernel, part_if
from pp_expansion.flow.data import BAY_SIZE, Data
from pp_expansion.flow.draft import bay_at, join_region, other_end
from pp_expansion.flow.features import is_large
from pp_expansion.flow.journal import is_touched
from pp_expansion.flow.limits import own_loss
from pp_expansion.flow.memory import Draft, Record, Work
from pp_expansion.flow.sweep import COLLAPSED
from pp_expansion.flow.taps import room_above

# How far a squared voltage may move before the node is swept again:
_ANY_NODE = 0.02
"""The error in the losses goes with the square of this, and is then 0.04 %."""
_UPGRADED = 2e-3
"""A smaller size of its edge may then do, or another tap position."""
_STRAINED = 1e-4
"""It breaks a limit, or has a device that may be holding one."""
_SAFE_SHARE = 0.8
"""Of the distance to a limit. The rest covers the errors of second order."""
_CONGESTED = 0.98
"""Squared loading from which the devices behind an edge depend on each other."""


@kernel
def _clear(total: Record) -> None:
    total.p = total.p_slope = total.q = total.q_slope = total.loss = total.loss_slope = 0.0
    total.device_cost = total.co2 = total.overload = total.voltage_violation = total.flexible_devices = 0.0
    total.v_low = total.floor = total.v_full = -np.inf
    total.v_high = total.ceiling = np.inf


@kernel
def _add(total: Record, part: Record) -> None:
    total.p, total.p_slope = total.p + part.p, total.p_slope + part.p_slope
    total.q, total.q_slope = total.q + part.q, total.q_slope + part.q_slope
    total.loss, total.loss_slope = total.loss + part.loss, total.loss_slope + part.loss_slope
    total.device_cost, total.co2 = total.device_cost + part.device_cost, total.co2 + part.co2
    total.overload += part.overload
    total.voltage_violation += part.voltage_violation
    total.flexible_devices += part.flexible_devices
    total.v_low, total.v_high = max(total.v_low, part.v_low), min(total.v_high, part.v_high)
    total.floor, total.ceiling = max(total.floor, part.floor), min(total.ceiling, part.ceiling)
    total.v_full = max(total.v_full, part.v_full)


@kernel
def _node_fed(edges: np.ndarray, draft: Draft, state: int, edge: int, node: int) -> int:
    """Return the live node that `node` feeds through an edge, or -1."""
    below = other_end(edges, edge, node)
    return below if draft.nodes[state, below].feeder == edge and draft.edges[state, edge].live else -1


@part_if(is_large)
def sum_rests(data: Data, draft: Draft, work: Work, case: int) -> None:
    """Hang on each bus what it feeds outside the region."""
    state = data.cases[case].state
    for at in range(work.control[0].n_buses):
        bus, rest = work.buses[at], work.rests[at]
        entry, stop = data.links[bus.node].first_edge, data.links[bus.node].stop_edge
        _clear(rest)
        while entry < stop and at < work.control[0].n_buses - work.control[0].n_chords:
            edge = data.incident[entry]
            part = bay_at(data.edges, data.bays, edge, bus.node)
            if part >= 0 and not is_touched(work.journal, state, part):
                entry += BAY_SIZE
            else:
                part, entry = _node_fed(data.edges, draft, state, edge, bus.node), entry + 1
            if part >= 0 and not is_touched(work.journal, state, part):
                _add(rest, draft.equivalents[case, part])
        bus.p_rest, bus.q_rest, bus.g, bus.b = rest.p, rest.q, bus.g + rest.p_slope, bus.b - rest.q_slope


@kernel
def _is_outdated(part: Record, v: float, is_congested: bool) -> bool:
    return not part.v_low <= v <= part.v_high or (is_congested and part.flexible_devices > 0)


@part_if(is_large)
def widen_region(data: Data, draft: Draft, work: Work, case: int) -> bool:
    """Let the parts join whose equivalents the sweep has outdated. Returns whether there are any."""
    state, widened = data.cases[case].state, False
    for at in range(work.control[0].n_buses):
        bus = work.buses[at]
        above = work.buses[bus.up].is_congested if at else work.control[0].shortfall > -_STRAINED
        bus.is_congested = above or bus.loading > _CONGESTED
        work.pending[0].node, work.pending[0].v = bus.node, bus.v
        count = 1 if _is_outdated(work.rests[at], bus.v, bus.is_congested) else 0
        while count:
            count -= 1
            node, v = work.pending[count].node, work.pending[count].v
            for entry in range(data.links[node].first_edge, data.links[node].stop_edge):
                edge = data.incident[entry]
                below = _node_fed(data.edges, draft, state, edge, node)
                if below < 0 or is_touched(work.journal, state, below):
                    continue
                part = draft.equivalents[case, below]
                if _is_outdated(part, v, bus.is_congested):
                    join_region(data.edges, data.bays, work.journal, state, below, edge)
                    work.pending[count].node, work.pending[count].v = below, part.v + part.v_slope * v
                    count, widened = count + 1, True
    return widened


@part_if(is_large)
def store_equivalents(data: Data, draft: Draft, work: Work, case: int) -> None:
    """Work them out from the far ends up. The room of the buses must be measured, and their rests are used up."""
    control, state = work.control[0], data.cases[case].state
    for at in range(control.n_active):
        active = work.active[at]
        bus = work.buses[active.bus]
        rest = work.rests[active.bus]
        profile = data.profiles[active.device, case]
        rest.device_cost += profile.weight * profile.price * active.p
        rest.co2 += data.devices[active.device].co2 * active.p
        if data.devices[active.device].is_shunt:
            rest.q_slope -= active.q
        if data.devices[active.device].is_controlled:
            rest.v_low, rest.v_high = max(rest.v_low, bus.v - _UPGRADED), min(rest.v_high, bus.v + _UPGRADED)
        if active.is_flexible:
            rest.flexible_devices += 1
            rest.v_low, rest.v_high = max(rest.v_low, bus.v - _STRAINED), min(rest.v_high, bus.v + _STRAINED)
    for at in range(control.n_buses - control.n_chords - 1, -1, -1):
        bus = work.buses[at]
        if not bus.is_infeed:
            own = draft.equivalents[case, bus.node]
            _seen_from_above(data.nodes[bus.node], data.variants[bus.variant], bus, work.rests[at], own)
            _add(work.rests[bus.up], own)
        link = data.links[bus.node]
        for first in range(link.first_edge, link.stop_edge, BAY_SIZE):
            edge = data.incident[first]
            bay = bay_at(data.edges, data.bays, edge, bus.node)
            if bay >= 0 and is_touched(work.journal, state, bay):
                _clear(draft.equivalents[case, bay])
                for entry in range(first, min(first + BAY_SIZE, link.stop_edge)):
                    below = _node_fed(data.edges, draft, state, data.incident[entry], bus.node)
                    if below >= 0:
                        _add(draft.equivalents[case, bay], draft.equivalents[case, below])


@kernel
def _seen_from_above(node: Record, variant: Record, bus: Record, behind: Record, own: Record) -> None:
    """Set the equivalent of a bus, given the sum of those `behind` it."""
    # The slopes by u of what arrives through the series impedance, and of its squared current.
    by_vm = 0.5 / np.sqrt(max(bus.v, COLLAPSED)) if bus.has_zip else 0.0
    p_by_v = behind.p_slope + bus.g_fixed + bus.p * (node.zip_p[0] * by_vm + node.zip_p[1])
    q_by_v = behind.q_slope - bus.b_fixed + bus.q * (node.zip_q[0] * by_vm + node.zip_q[1])
    p_by_u, q_by_u = p_by_v * bus.receive_factor + bus.g_receive, q_by_v * bus.receive_factor - bus.b_receive
    p, q = bus.P - bus.r * bus.l, bus.Q - bus.x * bus.l
    l_by_u = (2 * (p * p_by_u + q * q_by_u) - bus.l) / max(bus.u, COLLAPSED)
    loss_by_u = (behind.loss_slope + bus.g_lost) * bus.receive_factor + bus.g_receive + bus.r * l_by_u
    # From w = u + 2(r·p + x·q) + |z|²·l. Near a collapse the slope is of no use, and is capped.
    w_by_u = 1 + 2 * (bus.r * p_by_u + bus.x * q_by_u) + (bus.r**2 + bus.x**2) * l_by_u
    u_slope, above = bus.send_factor / min(max(w_by_u, 0.5), 2.0), bus.w / bus.send_factor

    own.p_slope = (p_by_u + bus.r * l_by_u) * u_slope + bus.g_send * bus.send_factor
    own.q_slope = (q_by_u + bus.x * l_by_u) * u_slope - bus.b_send * bus.send_factor
    own.loss_slope = loss_by_u * u_slope + bus.g_send * bus.send_factor
    own.v_slope = bus.receive_factor * u_slope
    own.p = bus.P + bus.g_send * bus.w - own.p_slope * above
    own.q = bus.Q - bus.b_send * bus.w - own.q_slope * above
    own.loss = own_loss(bus) + behind.loss + behind.loss_slope * bus.v - own.loss_slope * above
    own.v = bus.v - own.v_slope * above
    own.device_cost, own.co2, own.flexible_devices = behind.device_cost, behind.co2, behind.flexible_devices
    own.overload = behind.overload + bus.overload
    own.voltage_violation = behind.voltage_violation + bus.voltage_violation

    down = up = _STRAINED
    if bus.overload + bus.voltage_violation == 0:
        # The squared loading goes with 1/v at constant power, and with v at constant impedance.
        most = min(_UPGRADED if variant.built or bus.has_tap else _ANY_NODE, bus.v * (1 - bus.loading) / 2)
        down, up = min(most, _SAFE_SHARE * (bus.v - bus.v_min)), min(most, _SAFE_SHARE * (bus.v_max - bus.v))
    own.v_low = (max(behind.v_low, bus.v - down) - own.v) / own.v_slope
    own.v_high = (min(behind.v_high, bus.v + up) - own.v) / own.v_slope
    own.v_full = (max(behind.v_full, bus.v * bus.loading) - own.v) / own.v_slope
    rise, fall = room_above(bus, variant)
    own.floor, own.ceiling = above - fall / own.v_slope, above + rise / own.v_slope
