"""pandapower's tap and DER controllers, which act on what they measure and are no choice of the plan."""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import kernel
from pp_expansion.flow.data import Data
from pp_expansion.flow.memory import Work
from pp_expansion.flow.taps import set_tap

_VOLTAGE_PER_SHARE = 0.1
"""Roughly the most that all of the inverters' rated power, as reactive power, moves a squared voltage."""


@kernel
def reset_taps(data: Data, work: Work) -> None:
    """Where a controller comes to rest depends on where it starts, which is today's position."""
    for bus in work.buses[: work.control[0].n_buses]:
        if data.variants[bus.variant].watched >= 0:
            set_tap(bus, data.variants[bus.variant], data.positions, 0.0)


@kernel
def step_taps(data: Data, work: Work) -> bool:
    """Take one step of every tap controller, as pandapower does. Returns whether any has moved."""
    control, moved = work.control[0], False
    for bus in work.buses[: control.n_buses]:
        variant = data.variants[bus.variant]
        if variant.watched < 0:
            continue
        at = work.place[variant.watched]
        if at >= control.n_buses or work.buses[at].node != variant.watched:
            continue
        vm_pu = np.sqrt(max(work.buses[at].v, 0.0))
        if variant.band[0] < vm_pu < variant.band[1]:
            continue
        step = variant.gain * (vm_pu - variant.target)
        if variant.target == 0:
            step = np.sign(variant.gain) * (1.0 if vm_pu > variant.band[0] else -1.0)
        position = min(max(bus.setting + step, variant.tap_min), variant.tap_max)
        if position != bus.setting:
            set_tap(bus, variant, data.positions, position)
            moved = True
    return moved


@kernel
def _on_curve(points: np.ndarray, vm_pu: float) -> float:
    for at in range(len(points)):
        if vm_pu < points[at, 0]:
            if at == 0:
                return points[0, 1]
            share = (vm_pu - points[at - 1, 0]) / (points[at, 0] - points[at - 1, 0])
            return points[at - 1, 1] + share * (points[at, 1] - points[at - 1, 1])
    return points[-1, 1]


@kernel
def follow_curves(data: Data, work: Work, case: int, pace: float) -> float:
    """Move each q this share of the way to its curve. Returns the largest distance, in squared voltage."""
    farthest = 0.0
    for active in work.active[: work.control[0].n_active]:
        device, profile = data.devices[active.device], data.profiles[active.device, case]
        if device.stop_point > device.first_point:
            bus = work.buses[active.bus]
            share = _on_curve(data.points[device.first_point : device.stop_point], np.sqrt(max(bus.v, 0.0)))
            wanted = profile.q_base + share * profile.q_rated
            distance = min(max(wanted, profile.q_min), profile.q_max) - active.q
            active.q, bus.q = active.q + pace * distance, bus.q - pace * distance
            farthest = max(farthest, abs(distance) / max(abs(profile.q_rated), 1e-9) * _VOLTAGE_PER_SHARE)
    return farthest
