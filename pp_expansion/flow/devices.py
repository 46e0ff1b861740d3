"""The rule by which devices are dispatched. It is quick, but not always the cheapest."""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import as_flag, as_int, kernel, part_if
from pp_expansion.flow.data import Data
from pp_expansion.flow.limits import energy_price, generation, measure_loading
from pp_expansion.flow.memory import Draft, Record, Work
from pp_expansion.flow.mesh import solve_mesh
from pp_expansion.flow.simultaneity import trace_gains
from pp_expansion.flow.sweep import sweep
from pp_expansion.flow.taps import MARGIN, measure_room

ROUNDS = 14
"""The most in which the controls and devices of one case are adjusted."""
_CALM_ROUNDS = 4
"""In the last rounds active power moves only for the limits, and no longer for the cost."""
_EARLY_ROUNDS = 2
"""In the first rounds no load is shed, and reactive power moves to lower the losses."""
_NEARNESS, _NEARNESS_STEP = 0.75, 0.25
"""A device gives up active power for a voltage only if they share this much of their path; less with each round."""
_LIGHT_LOADING = 0.25
"""Squared. Below it, the charging current would distort a capacity that is scaled from the flow."""
_SMALL_CHANGE, _SMALL_CHANGE_AT_LIMIT = 1e-3, 1e-6
"""Shares of a device's range that are not worth a move."""


@kernel
def _q_range(data: Data, active: Record, case: int, p: float) -> tuple[float, float]:
    device, profile = data.devices[active.device], data.profiles[active.device, case]
    low = profile.q_min * active.units + profile.q_per_p * p
    high = profile.q_max * active.units + profile.q_per_p * p
    for side in range(device.first_side, device.stop_side):
        per_q, room = data.sides[side, 1], data.sides[side, 2] * active.units - data.sides[side, 0] * p
        if per_q > 1e-9:
            high = min(high, room / per_q)
        elif per_q < -1e-9:
            low = max(low, room / per_q)
    return low, max(low, high)


@kernel
def inject(device: Record, bus: Record, p: float, q: float) -> None:
    bus.p -= p
    if device.is_shunt:
        bus.b += q
    else:
        bus.q -= q


@kernel
def _inject_along(data: Data, work: Work, active: Record, p: float, q: float) -> None:
    """The gains of a device that has a group must have been traced."""
    device, at, gain_below = data.devices[active.device], active.bus, 0.0
    if device.group < 0:
        inject(device, work.buses[at], p, q)
        return
    while at >= 0:
        bus, gain = work.buses[at], work.behind[at].gain
        inject(device, bus, (gain - gain_below) * p, (gain - gain_below) * q)
        gain_below, at = gain, bus.up


@kernel
def _effects(work: Work, at: int, is_traced: bool) -> tuple[float, float, float]:
    """Return what a device's MW takes off a bus's edge, and the impedance by which it moves the bus's voltage."""
    if is_traced:
        return work.behind[at].gain, work.behind[at].path_r, work.behind[at].path_x
    return 1.0, work.buses[at].path_r, work.buses[at].path_x


@kernel
def _allowed_share(data: Data, draft: Draft, number: int, price: float) -> float:
    """Return how much of its range a generator of this price may use. The case's room goes to the cheapest first."""
    least, cheaper, alike = generation(data, draft, number, price)
    room = data.cases[number].dg_room - least - cheaper
    return 1.0 if alike <= max(room, 0.0) else max(room, 0.0) / alike


@kernel
def _keep_allowance(active: Record, case: Record, allowance: float) -> None:
    """The cases of a year take what they need in their order, until none is left. A mean is not counted."""
    if active.year != case.year:
        active.year, active.used_mwh = case.year, 0.0
    if case.hours > 0 and not case.merged:
        room = max(allowance - active.used_mwh, 0.0) / case.hours
        active.p_low, active.p_high = max(active.p_low, -room), min(active.p_high, room)


@part_if(lambda problem: problem.devices)
def start_devices(data: Data, draft: Draft, work: Work, number: int, as_given: bool) -> bool:
    """Run each device by its merit alone, and return whether any can be moved."""
    case, flexible, lacking_q = data.cases[number], False, 0.0
    price = energy_price(data, work, number)
    for at in range(work.control[0].n_buses):
        lacking_q += work.buses[at].q + (
            work.rests[at].q + work.rests[at].q_slope if len(work.rests) else 0.0
        )
    for at in range(work.control[0].n_active):
        active = work.active[at]
        device, profile = data.devices[active.device], data.profiles[active.device, number]
        if not as_given:
            active.p_low, active.p_high = profile.p_min * active.units, profile.p_max * active.units
            if device.pool >= 0:
                share = data.pool_demand[number, device.pool] / draft.pool_capacity[case.stage, device.pool]
                active.p_low = active.p_high = active.p_low * min(share, 1.0)
            elif not np.isnan(profile.schedule):
                active.p_low = active.p_high = profile.schedule * active.units
            elif device.generates and case.dg_room < np.inf:
                allowed = _allowed_share(data, draft, number, profile.price)
                active.p_high = active.p_low + allowed * (active.p_high - active.p_low)
            if device.is_capped:
                _keep_allowance(active, case, profile.allowance)
            active.p = active.p_high if profile.price <= max(price, 0.0) else active.p_low
            low, high = _q_range(data, active, number, active.p)
            active.q = high if lacking_q >= high else min(max(0.0, low), high)
            lacking_q -= active.q
            active.is_flexible = active.p_low < active.p_high or low < high
            if device.is_controlled:
                lacking_q += active.q
                active.p, active.q, active.is_flexible = 0.0, 0.0, False
            flexible |= active.is_flexible
        if device.group >= 0:
            trace_gains(data, work, number, as_int(active.device), as_int(active.bus))
        _inject_along(data, work, active, active.p, active.q)
    return flexible


@kernel
def _within(target: float, low: float, high: float) -> float:
    return min(max(target, low), high) if low <= high else (low + high) / 2


@kernel
def _capacity(variant: Record, bus: Record) -> float:
    """Return the squared apparent power at which the bus's edge is full."""
    if bus.loading < _LIGHT_LOADING:
        return (variant.rating * bus.allowed) ** 2 * bus.w * 0.98
    return (bus.P**2 + bus.Q**2) / bus.loading * (1 - MARGIN)


@part_if(lambda problem: problem.devices)
def adjust_devices(data: Data, work: Work, number: int, turn: int) -> bool:
    """Move each device, the farthest first, towards its cheapest output that its path to the infeed allows."""
    control, buses, case = work.control[0], work.buses, data.cases[number]
    price, mva_price = energy_price(data, work, number), data.variants[buses[0].variant].mva_price
    loss_price = max(price + case.loss_price, 0.0)
    nearness = max(_NEARNESS - _NEARNESS_STEP * turn, 0.0)
    changed, at_limit = False, True
    for position in range(control.n_active - 1, -1, -1):
        active = work.active[position]
        device, profile = data.devices[active.device], data.profiles[active.device, number]
        if device.is_controlled or (active.p_low == active.p_high and profile.q_min == profile.q_max):
            continue
        if device.is_last_resort and turn < _EARLY_ROUNDS:
            changed = True
            continue
        if at_limit:  # the last device was, so the estimates are not good enough
            measure_loading(data.variants, data.limits, buses, control)
            measure_room(data.variants, buses, work.rests, control.n_buses, as_flag(True))
        at_limit = False

        # The path's losses cost curvature·s² - 2·gain·s for an added injection s, and allow low to high of q.
        curvature = gain_p = gain_q = 0.0
        low, high, at = -np.inf, np.inf, active.bus
        while at >= 0:
            bus = buses[at]
            value = (loss_price + 1e-9) * bus.r / bus.w if at else mva_price + 1e-15
            curvature, gain_p, gain_q = curvature + value, gain_p + value * bus.P, gain_q + value * bus.Q
            room = np.sqrt(max(_capacity(data.variants[bus.variant], bus) - bus.P**2, 0.0))
            low, high = max(low, bus.Q - room), min(high, bus.Q + room)
            at_limit |= bus.loading > 1 - MARGIN / 2
            if bus.path_x > 0:
                low, high = max(low, -bus.fall / (2 * bus.path_x)), min(high, bus.rise / (2 * bus.path_x))
                at_limit |= min(bus.rise, bus.fall) < 0
            at = bus.up
        q_low, q_high = _q_range(data, active, number, active.p)
        wish = gain_q / curvature if turn < _EARLY_ROUNDS else 0.0
        q = min(max(active.q + _within(wish, low, high), q_low), q_high)
        if device.q_step > 0:
            steps = np.rint(q / device.q_step)
            steps += (steps * device.q_step < min(active.q + low, q_high)) * 1.0
            steps -= (steps * device.q_step > max(active.q + high, q_low)) * 1.0
            q = min(max(steps * device.q_step, q_low), q_high)

        is_traced = device.group >= 0
        if is_traced:
            trace_gains(data, work, number, as_int(active.device), as_int(active.bus))
        added_q = q - active.q
        low, high = _p_range(data.variants, work, active.bus, added_q, profile.q_per_p, nearness, is_traced)
        saving = price - profile.price
        if turn >= ROUNDS - _CALM_ROUNDS:
            wish = 0.0
        elif profile.weight > 0 and (loss_price > 0 or mva_price > 0):
            wish = (saving / 2 + gain_p) / curvature
        else:
            wish = np.inf if saving >= 0 else -np.inf
        p = min(max(active.p + _within(wish, low, high), active.p_low), active.p_high)
        if profile.q_per_p != 0 or device.stop_side > device.first_side:
            q_low, q_high = _q_range(data, active, number, p)
            q = min(max(q, q_low), q_high)

        size = active.p_high - active.p_low + (profile.q_max - profile.q_min) * active.units
        if abs(p - active.p) + abs(q - active.q) < size * (
            _SMALL_CHANGE_AT_LIMIT if at_limit else _SMALL_CHANGE
        ):
            changed, at_limit = changed or (at_limit and nearness > 0), False
            continue
        _inject_along(data, work, active, p - active.p, q - active.q)
        _estimate_path(work, active.bus, p - active.p, q - active.q, is_traced)
        changed, active.p, active.q = True, p, q
        if at_limit and control.is_meshed:
            solve_mesh(data, work, 1e-5)
        elif at_limit:
            sweep(data.nodes, buses, control.n_buses, 1e-5, as_int(4))
    return changed


@kernel
def _estimate_path(work: Work, at: int, p: float, q: float, is_traced: bool) -> None:
    """Take an added injection off the flows above it, to first order."""
    while at >= 0:
        bus = work.buses[at]
        gain, path_r, path_x = _effects(work, at, is_traced)
        before = bus.P**2 + bus.Q**2
        bus.P, bus.Q = bus.P - gain * p, bus.Q - gain * q
        bus.loading *= (bus.P**2 + bus.Q**2) / max(before, 1e-12) if bus.loading >= _LIGHT_LOADING else 1.0
        shift = 2 * (path_r * p + path_x * q)
        bus.rise, bus.fall = bus.rise - shift, bus.fall + shift
        at = bus.up


@kernel
def _p_range(
    variants: np.ndarray,
    work: Work,
    at: int,
    added_q: float,
    q_per_p: float,
    nearness: float,
    is_traced: bool,
) -> tuple[float, float]:
    """Return the range of added active power at a bus that keeps, or restores, the limits on its path."""
    root = work.buses[0]
    low, high = -np.inf, root.P - variants[root.variant].p_min - MARGIN
    while at >= 0:
        bus = work.buses[at]
        gain, path_r, path_x = _effects(work, at, is_traced)
        # Solve (P - p)² + (Q - q_per_p·p)² = capacity for p.
        flow_q, scale = bus.Q - added_q, 1 + q_per_p**2
        middle = (bus.P + q_per_p * flow_q) / scale
        excess = (bus.P**2 + flow_q**2 - _capacity(variants[bus.variant], bus)) / scale
        room = np.sqrt(max(middle**2 - excess, 0.0))
        low, high = max(low, (middle - room) / gain), min(high, (middle + room) / gain)
        effect = 2 * (path_r + path_x * q_per_p)
        if effect > 1e-12:
            rise, fall = bus.rise - 2 * bus.path_x * added_q, bus.fall + 2 * bus.path_x * added_q
            rise = rise if bus.path_r >= nearness * bus.rise_r else max(rise, 0.0)
            fall = fall if bus.path_r >= nearness * bus.fall_r else max(fall, 0.0)
            low, high = max(low, -fall / effect), min(high, rise / effect)
        at = bus.up
    return low, high
