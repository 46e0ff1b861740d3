"""One round of pandapower's run_control, in which every controller of a level acts on the same power flow.

`operation.py` solves the flow and calls these kernels in turns, until all controllers are at rest.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import kernel
from pp_expansion.flow.data import Data
from pp_expansion.flow.devices import inject
from pp_expansion.flow.memory import Record, Work
from pp_expansion.flow.taps import set_tap
from pp_expansion.model.controllers import ACTIVE_POWER, CURRENT, DISCRETE, SETPOINT

_VOLTAGE_PER_SHARE = 0.1
"""Roughly the most that all of a device's range moves a squared voltage."""


@kernel
def _set_power(device: Record, active: Record, bus: Record, p: float, q: float) -> None:
    """Change a device's injection to p and q."""
    inject(device, bus, p - active.p, q - active.q)
    active.p, active.q = p, q


@kernel
def restart_controllers(data: Data, work: Work) -> None:
    """Put every controller back to today's position, since where it comes to rest depends on where it starts."""
    for bus in work.buses[: work.control[0].n_buses]:
        if data.variants[bus.variant].watched >= 0:
            set_tap(bus, data.variants[bus.variant], data.positions, 0.0)
            bus.setpoint = np.nan
    for active in work.active[: work.control[0].n_active]:
        device = data.devices[active.device]
        bus = work.buses[active.bus]
        if device.stop_step > device.first_step:
            active.step = device.start
            row = device.first_step + active.step
            p, q = data.points[row, 0], data.points[row, 1]
            _set_power(device, active, bus, p * bus.v, q)
        elif device.has_control:
            _set_power(device, active, bus, 0.0, 0.0)


@kernel
def _voltage_at(work: Work, node: int) -> float:
    """Return a node's voltage in pu, or NaN if the node is not in the region."""
    if node < 0:
        return np.nan
    at = work.bus_of_node[node]
    if at >= work.control[0].n_buses or work.buses[at].node != node:
        return np.nan
    return np.sqrt(max(work.buses[at].v, 0.0))


@kernel
def _interpolate(points: np.ndarray, count: int, x: float) -> float:
    """Read a piecewise linear curve of `count` points at x. It is flat beyond its ends."""
    for point in range(count):
        if x < points[point, 0]:
            if point == 0:
                return points[0, 1]
            share = (x - points[point - 1, 0]) / (points[point, 0] - points[point - 1, 0])
            return points[point - 1, 1] + share * (points[point, 1] - points[point - 1, 1])
    return points[count - 1, 1]


@kernel
def _measured(controller: Record, bus: Record, v_above: float, watched: int) -> float:
    """Return what a setpoint goes by. Power counts into the transformer, as in res_trafo."""
    p_above = bus.P + bus.g_send * bus.w
    q_above = bus.Q - bus.b_send * bus.w
    p_below = bus.r * bus.l + bus.g_receive * bus.u - bus.P
    q_below = bus.x * bus.l - bus.b_receive * bus.u - bus.Q
    end_below = 0 if bus.node == watched else 1
    below = controller.weights[end_below]
    above = controller.weights[1 - end_below]
    if controller.measures == CURRENT:
        current_above = np.hypot(p_above, q_above) / np.sqrt(max(v_above, 1e-12))
        current_below = np.hypot(p_below, q_below) / np.sqrt(max(bus.v, 1e-12))
        return max(above * current_above, below * current_below)
    if controller.measures == ACTIVE_POWER:
        return above * p_above + below * p_below
    return above * q_above + below * q_below


@kernel
def _give_setpoint(controller: Record, bus: Record, v_above: float, watched: int) -> bool:
    """Let a SETPOINT controller set the target of the bus's tap. Returns whether that target is new."""
    before = bus.setpoint
    measured = _measured(controller, bus, v_above, watched)
    bus.setpoint = _interpolate(controller.points, controller.n_points, measured)
    return not abs(bus.setpoint - before) < controller.tolerance


@kernel
def _step_tap(data: Data, controller: Record, bus: Record, vm_pu: float) -> bool:
    """Let a controller move its tap once. Returns False if it is at rest: within its band, or at its last position."""
    target = controller.target
    lower, upper = controller.band[0], controller.band[1]
    if controller.follows_setpoint and not np.isnan(bus.setpoint):
        target = bus.setpoint
        if controller.kind == DISCRETE:
            lower = target - controller.tolerance
            upper = target + controller.tolerance
        else:
            lower = target / (1 + controller.tolerance)
            upper = target / (1 - controller.tolerance)
    if lower < vm_pu < upper:
        return False
    variant = data.variants[bus.variant]
    low = max(controller.low, variant.tap_min)
    high = min(controller.high, variant.tap_max)
    step = controller.gain * (vm_pu - target)
    if controller.kind == DISCRETE:
        step = np.sign(controller.gain) * (1.0 if vm_pu > lower else -1.0)
    if bus.setting == (high if step > 0 else low):
        return False
    can_step = bus.setting < high if step > 0 else bus.setting > low
    if controller.kind != DISCRETE:
        set_tap(bus, variant, data.positions, min(max(bus.setting + step, low), high))
    elif can_step:
        set_tap(bus, variant, data.positions, bus.setting + step)
    return True


@kernel
def step_taps(data: Data, work: Work, level: int) -> bool:
    """Run the tap controllers of a level once. Returns whether any is not at rest."""
    is_moving = False
    for bus in work.buses[: work.control[0].n_buses]:
        variant = data.variants[bus.variant]
        vm_pu = _voltage_at(work, variant.watched)
        if np.isnan(vm_pu):
            continue
        for controller in data.tap_controllers[variant.first_controller : variant.stop_controller]:
            if not controller.levels >> level & 1:
                continue
            if controller.kind == SETPOINT:
                is_moving |= _give_setpoint(controller, bus, work.buses[bus.up].v, variant.watched)
            else:
                is_moving |= _step_tap(data, controller, bus, vm_pu)
    return is_moving


@kernel
def step_shunts(data: Data, work: Work, level: int) -> bool:
    """Run the shunt controllers of a level once. Returns whether any is not at rest."""
    is_moving = False
    for active in work.active[: work.control[0].n_active]:
        device = data.devices[active.device]
        if device.stop_step == device.first_step or not device.levels >> level & 1:
            continue
        vm_pu = _voltage_at(work, device.watched)
        if np.isnan(vm_pu) or device.band[0] < vm_pu < device.band[1]:
            continue
        increment = device.increment if vm_pu > device.band[0] else -device.increment
        if active.step == (device.last if increment > 0 else 0):
            continue
        active.step = min(max(active.step + increment, 0), device.last)
        q = data.points[device.first_step + active.step, 1]
        _set_power(device, active, work.buses[active.bus], active.p, q)
        is_moving = True
    return is_moving


@kernel
def follow_voltages(data: Data, work: Work, case: int, level: int, damping: float) -> float:
    """Move each inverter towards its curve, and let each shunt draw the losses of its voltage.

    Returns the largest distance that there was to go, in squared voltage.
    """
    farthest = 0.0
    for active in work.active[: work.control[0].n_active]:
        device = data.devices[active.device]
        profile = data.profiles[active.device, case]
        bus = work.buses[active.bus]
        if device.stop_step > device.first_step:
            p = data.points[device.first_step + active.step, 0] * bus.v
            q = active.q
            pace = 1.0
        elif device.stop_point > device.first_point and device.levels >> level & 1:
            curve = data.points[device.first_point : device.stop_point]
            share = _interpolate(curve, len(curve), np.sqrt(max(bus.v, 0.0)))
            q = min(max(profile.q_base + share * profile.q_rated, profile.q_min), profile.q_max)
            # What it has given up on the way, it does not take back.
            room = np.sqrt(max(device.most_mva**2 - (q - profile.q_base) ** 2, 0.0))
            p = min(max(min(active.p, profile.p_base + room), profile.p_min), profile.p_max)
            pace = device.pace * damping
        else:
            continue
        distance = abs(p - active.p) + abs(q - active.q)
        size = max(abs(profile.q_rated), profile.s_peak, 1e-9)
        farthest = max(farthest, distance / size * _VOLTAGE_PER_SHARE)
        _set_power(device, active, bus, active.p + pace * (p - active.p), active.q + pace * (q - active.q))
    return farthest
