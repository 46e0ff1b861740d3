"""Operates one tree at one case by rules: setpoints, taps and devices.

The result is always an exact power flow, but not always the cheapest dispatch. The finalists of the
search get theirs from the optimisation model.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pp_expansion.core.compiling import kernel
from pp_expansion.flow.data import Data, State, Work
from pp_expansion.flow.sweep import flat_start, judge, measure_loading, set_tap, sweep

MARGIN = 2e-5
"""How far inside a limit the controls aim, in squared voltage or squared loading."""
KEEP_DEVICES, KEEP_SETTINGS = 1, 2
_ROUNDS = 14
_PATIENCE = 2
"""Rounds that the other devices get before any load is shed."""


@kernel
def operate(d: Data, s: State, w: Work, case: int, keep: int) -> None:
    """Solve the gathered tree at a case. `keep` says which of the values in `w` are given."""
    control, spots = w.control[0], w.spots
    count, here = control.n_spots, d.cases[case]
    for at in range(count):
        spot = spots[at]
        spot.p, spot.q, spot.b = d.p[case, spot.node], d.q[case, spot.node], spot.b_fixed
        if spot.has_tap:
            set_tap(spot, d.variants[spot.variant], spot.setting if keep & KEEP_SETTINGS else 0.0)
    low, high = d.variants[spots[0].variant].v_low, d.variants[spots[0].variant].v_high
    if not np.isnan(here.source_v):
        low = high = here.source_v
    spots[0].setting = min(max(spots[0].setting, low), high) if keep & KEEP_SETTINGS else high
    flexible = control.n_active > 0 and _start_devices(d, s, w, case, keep & KEEP_DEVICES != 0)
    regulated = control.has_controls and not keep & KEEP_SETTINGS
    flat_start(spots, count)

    unsettled = sweep(d.nodes, spots, count, 1e-4 if flexible or regulated else control.tolerance, 60)
    for turn in range(_ROUNDS if flexible or regulated else 0):
        changed = False
        if regulated:
            headroom(d, spots, count)
            measure_loading(d.variants, d.limits, spots, count)
            lift = turn < 2 and here.weight > 0
            for at in range(count):
                lift |= turn < 2 and spots[at].loading > 1
            if _regulate(d.variants, spots, count, low, high, lift):
                changed = True
                sweep(d.nodes, spots, count, 1e-6, 60)
        if flexible:
            changed |= _adjust_devices(d, w, case, turn)
        unsettled = sweep(d.nodes, spots, count, control.tolerance, 60)
        if not changed and not (regulated and turn == 0):
            break
    judge(d, w, case, unsettled)


@kernel
def headroom(d: Data, spots: Any, count: int) -> None:
    """Set how far the voltages from each spot down may rise and fall, given what taps there can offset."""
    for at in range(count):
        spot, margin = spots[at], MARGIN if at else 0.0
        spot.rise = d.nodes[spot.node].v_max - spot.v - margin
        spot.fall = spot.v - d.nodes[spot.node].v_min - margin
        spot.rise_r = spot.fall_r = spot.path_r
    for at in range(count - 1, 0, -1):
        spot = spots[at]
        parent, rise, fall = spots[spot.up], spot.rise, spot.fall
        if spot.has_tap:
            variant = d.variants[spot.variant]
            one = _tap_shift(spot, variant, variant.tap_min)
            other = _tap_shift(spot, variant, variant.tap_max)
            rise, fall = rise - min(one, other), fall + max(one, other)
        if rise < parent.rise:
            parent.rise, parent.rise_r = rise, spot.rise_r
        if fall < parent.fall:
            parent.fall, parent.fall_r = fall, spot.fall_r


@kernel
def _tap_shift(spot: Any, variant: Any, position: float) -> float:
    """Change of the spot's squared voltage if its tap went to `position`."""
    factor = ((1 + position * variant.tap_step) / (1 + spot.setting * variant.tap_step)) ** 2
    return (
        spot.v * (factor - 1)
        if variant.tap_end != spot.sender
        else spot.w * (1 / factor - 1) * spot.receive_factor
    )


@kernel
def _regulate(variants: Any, spots: Any, count: int, low: float, high: float, lift: bool) -> bool:
    """Move the setpoint to the top of its window, which lowers the currents; with `lift`, the taps too."""
    root = spots[0]
    shift = root.rise if root.rise + root.fall >= 0 else (root.rise - root.fall) / 2
    root.shift = min(max(root.setting + shift, low), high) - root.setting
    root.setting += root.shift
    changed = abs(root.shift) > MARGIN / 4
    for at in range(1, count):
        spot = spots[at]
        spot.shift = spots[spot.up].shift
        if not spot.has_tap:
            continue
        variant, rise, fall = variants[spot.variant], spot.rise - spot.shift, spot.fall + spot.shift
        if min(rise, fall) > -MARGIN and not lift:
            continue
        best, best_score = spot.setting, np.inf
        for position in range(variant.tap_min, variant.tap_max + 1):
            shift = _tap_shift(spot, variant, position)
            breach = max(shift - rise, -shift - fall, 0.0)
            score = 1e6 * breach + (-shift if lift else abs(shift))
            if score < best_score:
                best, best_score = position, score
        if best != spot.setting:
            spot.shift += _tap_shift(spot, variant, best)
            set_tap(spot, variant, best)
            changed = True
    return changed


@kernel
def _q_range(d: Data, active: Any, case: int, p: float) -> tuple[float, float]:
    device, profile = d.devices[active.device], d.profiles[active.device, case]
    low = profile.q_min * active.units + profile.q_per_p * p
    high = profile.q_max * active.units + profile.q_per_p * p
    for side in range(device.first_side, device.stop_side):
        b, room = d.sides[side, 1], d.sides[side, 2] * active.units - d.sides[side, 0] * p
        if b > 1e-9:
            high = min(high, room / b)
        elif b < -1e-9:
            low = max(low, room / b)
    return low, max(low, high)


@kernel
def _inject(device: Any, spot: Any, p: float, q: float) -> None:
    spot.p -= p
    if device.is_shunt:
        spot.b += q
    else:
        spot.q -= q


@kernel
def _start_devices(d: Data, s: State, w: Work, case: int, keep: bool) -> bool:
    """Run each device by its merit alone, and return whether any can be moved."""
    here, flexible, lacking_q = d.cases[case], False, 0.0
    for at in range(w.control[0].n_spots):
        lacking_q += w.spots[at].q
    for at in range(w.control[0].n_active):
        active = w.active[at]
        device, profile = d.devices[active.device], d.profiles[active.device, case]
        if not keep:
            active.p_low, active.p_high = profile.p_min * active.units, profile.p_max * active.units
            if device.pool >= 0:
                share = d.pool_demand[case, device.pool] / s.pool_capacity[here.stage, device.pool]
                active.p_low = active.p_high = active.p_low * min(share, 1.0)
            elif not np.isnan(profile.schedule):
                active.p_low = active.p_high = profile.schedule * active.units
            active.p = active.p_high if profile.price <= max(here.energy_price, 0.0) else active.p_low
            low, high = _q_range(d, active, case, active.p)
            active.q = high if lacking_q >= high else min(max(0.0, low), high)
            lacking_q -= active.q
            flexible |= active.p_low < active.p_high or low < high
        _inject(device, w.spots[active.spot], active.p, active.q)
    return flexible


@kernel
def _within(target: float, low: float, high: float) -> float:
    return min(max(target, low), high) if low <= high else (low + high) / 2


@kernel
def _capacity(variant: Any, spot: Any) -> float:
    """Squared apparent power at which the spot's edge is full."""
    if spot.loading < 0.25:
        return variant.rating**2 * spot.w * 0.98
    return (spot.P**2 + spot.Q**2) / spot.loading * (1 - MARGIN)


@kernel
def _adjust_devices(d: Data, w: Work, case: int, turn: int) -> bool:
    """Move each device, the farthest first, towards its cheapest output that its path to the infeed allows."""
    control, spots, here = w.control[0], w.spots, d.cases[case]
    loss_value = max(here.energy_price + here.loss_price, 0.0)
    # At first only the devices that are electrically near a violated bus give up active power for it.
    nearness = max(0.75 - 0.25 * turn, 0.0)
    changed, stale = False, True
    for number in range(control.n_active - 1, -1, -1):
        active = w.active[number]
        device, profile = d.devices[active.device], d.profiles[active.device, case]
        if active.p_low == active.p_high and profile.q_min == profile.q_max:
            continue
        if device.is_last_resort and turn < _PATIENCE:
            changed = True
            continue
        if stale:
            measure_loading(d.variants, d.limits, spots, control.n_spots)
            headroom(d, spots, control.n_spots)
        stale = False

        stiffness = pull_p = pull_q = 0.0
        low, high, at = -np.inf, np.inf, active.spot
        while at >= 0:
            spot = spots[at]
            value = (loss_value + 1e-9) * spot.r / spot.w if at else d.substation_cost + 1e-15
            stiffness, pull_p, pull_q = stiffness + value, pull_p + value * spot.P, pull_q + value * spot.Q
            room = np.sqrt(max(_capacity(d.variants[spot.variant], spot) - spot.P**2, 0.0))
            low, high = max(low, spot.Q - room), min(high, spot.Q + room)
            stale |= spot.loading > 1 - MARGIN / 2
            if at:
                low, high = max(low, -spot.fall / (2 * spot.path_x)), min(high, spot.rise / (2 * spot.path_x))
                stale |= min(spot.rise, spot.fall) < 0
            at = spot.up
        q_low, q_high = _q_range(d, active, case, active.p)
        q = min(max(active.q + _within(pull_q / stiffness if turn < 2 else 0.0, low, high), q_low), q_high)
        if device.q_step > 0:
            steps = np.rint(q / device.q_step)
            steps += (steps * device.q_step < min(active.q + low, q_high)) * 1.0
            steps -= (steps * device.q_step > max(active.q + high, q_low)) * 1.0
            q = min(max(steps * device.q_step, q_low), q_high)

        low, high = _p_window(d.variants, spots, active.spot, q - active.q, profile.q_per_p, nearness)
        saving = here.energy_price - profile.price
        if profile.weight > 0 and (loss_value > 0 or d.substation_cost > 0):
            wish = (saving / 2 + pull_p) / stiffness
        else:
            wish = np.inf if saving >= 0 else -np.inf
        if turn >= _ROUNDS - 4:
            wish = 0.0
        p = min(max(active.p + _within(wish, low, high), active.p_low), active.p_high)
        if profile.q_per_p != 0 or device.stop_side > device.first_side:
            q_low, q_high = _q_range(d, active, case, p)
            q = min(max(q, q_low), q_high)

        change_p, change_q = p - active.p, q - active.q
        size = active.p_high - active.p_low + (profile.q_max - profile.q_min) * active.units
        if abs(change_p) + abs(change_q) < size * (1e-6 if stale else 1e-3):
            changed |= stale and nearness > 0
            stale = False
            continue
        changed, active.p, active.q = True, p, q
        _inject(device, spots[active.spot], change_p, change_q)
        at = active.spot
        while at >= 0:
            spot = spots[at]
            before = spot.P**2 + spot.Q**2
            spot.P, spot.Q = spot.P - change_p, spot.Q - change_q
            spot.loading *= (spot.P**2 + spot.Q**2) / max(before, 1e-12) if spot.loading >= 0.25 else 1.0
            shift = 2 * (spot.path_r * change_p + spot.path_x * change_q)
            spot.rise, spot.fall = spot.rise - shift, spot.fall + shift
            at = spot.up
        if stale:
            sweep(d.nodes, spots, control.n_spots, 1e-5, 4)
    return changed


@kernel
def _p_window(
    variants: Any, spots: Any, at: int, change_q: float, q_per_p: float, nearness: float
) -> tuple[float, float]:
    """Return the range of added active power at a spot that keeps, or restores, the limits on its path."""
    root = spots[0]
    low, high = -np.inf, root.P - variants[root.variant].p_min - MARGIN
    while at >= 0:
        spot = spots[at]
        # Solve (P - p)² + (Q - q_per_p·p)² = capacity for p.
        flow_q, scale = spot.Q - change_q, 1 + q_per_p**2
        middle = (spot.P + q_per_p * flow_q) / scale
        excess = (spot.P**2 + flow_q**2 - _capacity(variants[spot.variant], spot)) / scale
        room = np.sqrt(max(middle**2 - excess, 0.0))
        low, high = max(low, middle - room), min(high, middle + room)
        effect = 2 * (spot.path_r + spot.path_x * q_per_p)
        if effect > 1e-12:
            rise, fall = spot.rise - 2 * spot.path_x * change_q, spot.fall + 2 * spot.path_x * change_q
            rise = rise if spot.path_r >= nearness * spot.rise_r else max(rise, 0.0)
            fall = fall if spot.path_r >= nearness * spot.fall_r else max(fall, 0.0)
            low, high = max(low, -fall / effect), min(high, rise / effect)
        at = spot.up
    return low, high
