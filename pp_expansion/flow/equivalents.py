"""Stands in for the parts of a large tree that a move has not touched.

After a sweep, each node of the region gets an equivalent of itself and all that it feeds. It is exact to first order
in the voltage above, and knows the range of that voltage in which it can be trusted: no limit behind is crossed, and
nothing there would be sized or dispatched differently. A part whose voltage leaves that range joins the region.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import kernel, part_if
from pp_expansion.flow.data import BAY_SIZE, Data, uses_equivalents
from pp_expansion.flow.draft import bay_at, is_touched, join_region, other_end
from pp_expansion.flow.limits import bus_loss
from pp_expansion.flow.memory import Draft, Record, Work
from pp_expansion.flow.solvers import V_COLLAPSED
from pp_expansion.flow.taps import room_above

_MAX_DRIFT = 0.02
"""How far a node's squared voltage may drift before it is swept again. The error in the losses is its square."""
_MAX_DRIFT_UPGRADED = 2e-3
"""The drift allowed behind an upgraded edge or a tap, or at a controlled device, where another choice may then do."""
_MAX_DRIFT_AT_LIMIT = 1e-4
"""The drift allowed at a node that breaks a limit, or has a device that may be holding one."""
_SAFE_SHARE = 0.8
"""The share of the distance to a limit that a voltage may drift. The remainder covers errors of second order."""
_CONGESTED = 0.98
"""Squared loading from which the devices behind an edge depend on each other."""


@kernel
def _clear(total: Record) -> None:
    """Make an equivalent that stands for nothing."""
    total.p = total.p_slope = total.q = total.q_slope = total.loss = total.loss_slope = 0.0
    total.device_cost = total.co2 = total.overload = total.voltage_violation = total.flexible_devices = 0.0
    total.v_low = total.floor = total.v_full = -np.inf
    total.v_high = total.ceiling = np.inf


@kernel
def _add(total: Record, equivalent: Record) -> None:
    """Add an equivalent to the sum of those that hang on the same node."""
    total.p += equivalent.p
    total.p_slope += equivalent.p_slope
    total.q += equivalent.q
    total.q_slope += equivalent.q_slope
    total.loss += equivalent.loss
    total.loss_slope += equivalent.loss_slope
    total.device_cost += equivalent.device_cost
    total.co2 += equivalent.co2
    total.overload += equivalent.overload
    total.voltage_violation += equivalent.voltage_violation
    total.flexible_devices += equivalent.flexible_devices
    total.v_low = max(total.v_low, equivalent.v_low)
    total.v_high = min(total.v_high, equivalent.v_high)
    total.floor = max(total.floor, equivalent.floor)
    total.ceiling = min(total.ceiling, equivalent.ceiling)
    total.v_full = max(total.v_full, equivalent.v_full)


@kernel
def _node_fed(edges: np.ndarray, draft: Draft, state: int, edge: int, node: int) -> int:
    """Return the live node that `node` feeds through an edge, or -1."""
    below = other_end(edges, edge, node)
    return below if draft.nodes[state, below].feeder == edge and draft.edges[state, edge].live else -1


@part_if(uses_equivalents)
def attach_equivalents(data: Data, draft: Draft, work: Work, case: int) -> None:
    """Hang on each bus the sum of the equivalents of what it feeds outside the region."""
    state = data.cases[case].state
    n_nodes = work.control[0].n_buses - work.control[0].n_chords
    for at in range(work.control[0].n_buses):
        bus = work.buses[at]
        outside = work.outside[at]
        _clear(outside)
        entry = data.links[bus.node].first_edge
        stop = data.links[bus.node].stop_edge
        while entry < stop and at < n_nodes:
            edge = data.incident[entry]
            below = bay_at(data.edges, data.bays, edge, bus.node)
            if below >= 0 and not is_touched(work.journal, state, below):
                entry += BAY_SIZE  # the bay's equivalent stands for all its edges
            else:
                below = _node_fed(data.edges, draft, state, edge, bus.node)
                entry += 1
            if below >= 0 and not is_touched(work.journal, state, below):
                _add(outside, draft.equivalents[case, below])
        bus.p_rest, bus.q_rest = outside.p, outside.q
        bus.g += outside.p_slope
        bus.b -= outside.q_slope


@kernel
def _is_outdated(equivalent: Record, v: float, is_congested: bool) -> bool:
    return not equivalent.v_low <= v <= equivalent.v_high or (
        is_congested and equivalent.flexible_devices > 0
    )


@part_if(uses_equivalents)
def widen_region(data: Data, draft: Draft, work: Work, case: int) -> bool:
    """Let the parts join whose equivalents the sweep has outdated. Returns whether there are any."""
    state = data.cases[case].state
    widened = False
    for at in range(work.control[0].n_buses):
        bus = work.buses[at]
        is_congested_above = (
            work.buses[bus.up].is_congested if at else work.control[0].shortfall > -_MAX_DRIFT_AT_LIMIT
        )
        bus.is_congested = is_congested_above or bus.loading > _CONGESTED
        work.pending[0].node = bus.node
        work.pending[0].v = bus.v
        n_pending = 1 if _is_outdated(work.outside[at], bus.v, bus.is_congested) else 0
        while n_pending:
            n_pending -= 1
            node = work.pending[n_pending].node
            v = work.pending[n_pending].v
            for entry in range(data.links[node].first_edge, data.links[node].stop_edge):
                edge = data.incident[entry]
                below = _node_fed(data.edges, draft, state, edge, node)
                if below < 0 or is_touched(work.journal, state, below):
                    continue
                equivalent = draft.equivalents[case, below]
                if _is_outdated(equivalent, v, bus.is_congested):
                    join_region(data.edges, data.bays, work.journal, state, below, edge)
                    work.pending[n_pending].node = below
                    work.pending[n_pending].v = equivalent.v + equivalent.v_slope * v
                    n_pending += 1
                    widened = True
    return widened


@part_if(uses_equivalents)
def store_equivalents(data: Data, draft: Draft, work: Work, case: int) -> None:
    """Work out the equivalents of the solved region, from the far ends up.

    `measure_room` must have run. The sums in work.outside are overwritten on the way.
    """
    control = work.control[0]
    for active in work.active[: control.n_active]:
        _add_device(data, active, case, work.buses[active.bus].v, work.outside[active.bus])
    for at in range(control.n_buses - control.n_chords - 1, -1, -1):
        bus = work.buses[at]
        if not bus.is_infeed:
            equivalent = draft.equivalents[case, bus.node]
            _linearise(data.nodes[bus.node], data.variants[bus.variant], bus, work.outside[at], equivalent)
            _add(work.outside[bus.up], equivalent)
        _sum_bays(data, draft, work, case, bus.node)


@kernel
def _add_device(data: Data, active: Record, case: int, v: float, total: Record) -> None:
    """Add a device to the sum behind its bus, whose squared voltage is v."""
    device = data.devices[active.device]
    profile = data.profiles[active.device, case]
    total.device_cost += profile.weight * profile.price * active.p
    total.co2 += device.co2 * active.p
    if device.is_shunt:
        total.q_slope -= active.q
    if device.is_controlled:
        total.v_low = max(total.v_low, v - _MAX_DRIFT_UPGRADED)
        total.v_high = min(total.v_high, v + _MAX_DRIFT_UPGRADED)
    if active.is_flexible:
        total.flexible_devices += 1
        total.v_low = max(total.v_low, v - _MAX_DRIFT_AT_LIMIT)
        total.v_high = min(total.v_high, v + _MAX_DRIFT_AT_LIMIT)


@kernel
def _sum_bays(data: Data, draft: Draft, work: Work, case: int, node: int) -> None:
    """Sum the equivalents of each of a node's bays that this move has touched."""
    state = data.cases[case].state
    link = data.links[node]
    for first in range(link.first_edge, link.stop_edge, BAY_SIZE):
        bay = bay_at(data.edges, data.bays, data.incident[first], node)
        if bay < 0 or not is_touched(work.journal, state, bay):
            continue
        _clear(draft.equivalents[case, bay])
        for entry in range(first, min(first + BAY_SIZE, link.stop_edge)):
            below = _node_fed(data.edges, draft, state, data.incident[entry], node)
            if below >= 0:
                _add(draft.equivalents[case, bay], draft.equivalents[case, below])


@kernel
def _linearise(node: Record, variant: Record, bus: Record, behind: Record, equivalent: Record) -> None:
    """Set the equivalent of a bus, given the sum of those `behind` it."""
    # The slopes by u of what arrives through the series impedance, and of its squared current.
    by_vm = 0.5 / np.sqrt(max(bus.v, V_COLLAPSED)) if bus.has_zip else 0.0
    p_by_v = behind.p_slope + bus.g_fixed + bus.p * (node.zip_p[0] * by_vm + node.zip_p[1])
    q_by_v = behind.q_slope - bus.b_fixed + bus.q * (node.zip_q[0] * by_vm + node.zip_q[1])
    p_by_u = p_by_v * bus.receive_factor + bus.g_receive
    q_by_u = q_by_v * bus.receive_factor - bus.b_receive
    p, q = bus.P - bus.r * bus.l, bus.Q - bus.x * bus.l
    l_by_u = (2 * (p * p_by_u + q * q_by_u) - bus.l) / max(bus.u, V_COLLAPSED)
    loss_by_u = (behind.loss_slope + bus.g_lost) * bus.receive_factor + bus.g_receive + bus.r * l_by_u
    # From w = u + 2(r·p + x·q) + |z|²·l. Near a collapse the slope is of no use, and is capped.
    w_by_u = 1 + 2 * (bus.r * p_by_u + bus.x * q_by_u) + (bus.r**2 + bus.x**2) * l_by_u
    u_slope = bus.send_factor / min(max(w_by_u, 0.5), 2.0)
    v_above = bus.w / bus.send_factor

    equivalent.p_slope = (p_by_u + bus.r * l_by_u) * u_slope + bus.g_send * bus.send_factor
    equivalent.q_slope = (q_by_u + bus.x * l_by_u) * u_slope - bus.b_send * bus.send_factor
    equivalent.loss_slope = loss_by_u * u_slope + bus.g_send * bus.send_factor
    equivalent.v_slope = bus.receive_factor * u_slope
    equivalent.p = bus.P + bus.g_send * bus.w - equivalent.p_slope * v_above
    equivalent.q = bus.Q - bus.b_send * bus.w - equivalent.q_slope * v_above
    equivalent.loss = (
        bus_loss(bus) + behind.loss + behind.loss_slope * bus.v - equivalent.loss_slope * v_above
    )
    equivalent.v = bus.v - equivalent.v_slope * v_above
    equivalent.device_cost = behind.device_cost
    equivalent.co2 = behind.co2
    equivalent.flexible_devices = behind.flexible_devices
    equivalent.overload = behind.overload + bus.overload
    equivalent.voltage_violation = behind.voltage_violation + bus.voltage_violation

    down = up = _MAX_DRIFT_AT_LIMIT
    if bus.overload + bus.voltage_violation == 0:
        # The squared loading goes with 1/v at constant power, and with v at constant impedance.
        drift = _MAX_DRIFT_UPGRADED if variant.built or bus.has_tap else _MAX_DRIFT
        drift = min(drift, bus.v * (1 - bus.loading) / 2)
        down = min(drift, _SAFE_SHARE * (bus.v - bus.v_min))
        up = min(drift, _SAFE_SHARE * (bus.v_max - bus.v))
    equivalent.v_low = (max(behind.v_low, bus.v - down) - equivalent.v) / equivalent.v_slope
    equivalent.v_high = (min(behind.v_high, bus.v + up) - equivalent.v) / equivalent.v_slope
    equivalent.v_full = (max(behind.v_full, bus.v * bus.loading) - equivalent.v) / equivalent.v_slope
    tap_up, tap_down = room_above(bus, variant)
    equivalent.floor = v_above - tap_down / equivalent.v_slope
    equivalent.ceiling = v_above + tap_up / equivalent.v_slope
