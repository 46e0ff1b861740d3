"""The one rule for tap changers and free setpoints."""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import kernel, part_if
from pp_expansion.flow.data import Data
from pp_expansion.flow.features import has_meshes
from pp_expansion.flow.memory import Record, Work
from pp_expansion.flow.voltage_cost import cheapest_shift, cost_of_shift

MARGIN = 2e-5
"""How far inside a limit the controls aim, in squared voltage or squared loading."""
_OWN_BUS_FIRST = 100.0
"""A weight in the choice of a position. No line can mend the voltage at the tap changer's own bus."""


@kernel
def set_circuit(bus: Record, variant: Record) -> None:
    sender = bus.sender
    bus.r, bus.x = variant.r, variant.x
    bus.g_send, bus.b_send = variant.g[sender], variant.b[sender]
    bus.g_receive, bus.b_receive = variant.g[1 - sender], variant.b[1 - sender]
    bus.send_factor, bus.receive_factor = 1 / variant.ratio[sender], variant.ratio[1 - sender]
    bus.first_limit, bus.stop_limit = variant.first_limit, variant.stop_limit


@kernel
def set_tap(bus: Record, variant: Record, positions: np.ndarray, position: float) -> None:
    bus.setting = position
    ratio = variant.ratio[variant.tap_end] * (1 + position * variant.tap_step) ** 2
    if variant.is_tabled:
        # Between two positions, where only a continuous controller stops, the estimated step bridges the rest.
        whole = np.rint(position)
        nearest = positions[variant.position_0 + int(whole)]
        set_circuit(bus, nearest)
        ratio = (
            nearest.ratio[variant.tap_end]
            * ((1 + position * variant.tap_step) / (1 + whole * variant.tap_step)) ** 2
        )
    if variant.tap_end == bus.sender:
        bus.send_factor = 1 / ratio
    else:
        bus.receive_factor = ratio


@kernel
def _tap_shift(bus: Record, variant: Record, position: int) -> float:
    """Return the change of the bus's squared voltage if its tap went to `position`."""
    factor = ((1 + position * variant.tap_step) / (1 + bus.setting * variant.tap_step)) ** 2
    if variant.tap_end != bus.sender:
        return bus.v * (factor - 1)
    return bus.w * (1 / factor - 1) * bus.receive_factor


@kernel
def room_above(bus: Record, variant: Record) -> tuple[float, float]:
    """Return how far the voltage above a bus may rise and fall, if its tap offsets what it can."""
    if not bus.has_tap:
        return bus.rise, bus.fall
    one, other = _tap_shift(bus, variant, variant.tap_min), _tap_shift(bus, variant, variant.tap_max)
    return bus.rise - min(one, other), bus.fall + max(one, other)


@kernel
def measure_room(
    variants: np.ndarray, buses: np.ndarray, rests: np.ndarray, count: int, with_rise: bool
) -> None:
    """Set how far the voltages from each bus down may rise and fall. A tap does nothing for the limit on the rise."""
    for at in range(count):
        bus, margin = buses[at], MARGIN if at else 0.0
        bus.rise, bus.fall = bus.v_max - bus.v - margin, bus.v - bus.v_min - margin
        if with_rise:
            bus.rise = min(bus.rise, bus.v_risen - bus.v - margin)
        if len(rests):
            bus.rise = min(bus.rise, rests[at].ceiling - bus.v)
            bus.fall = min(bus.fall, bus.v - rests[at].floor)
        bus.rise_r = bus.fall_r = bus.path_r
    for at in range(count - 1, 0, -1):
        bus = buses[at]
        above = buses[bus.up]
        rise, fall = room_above(bus, variants[bus.variant]) if bus.has_tap else (bus.rise, bus.fall)
        if with_rise and bus.has_tap and bus.lift_p > 0:
            rise = bus.rise
        if rise < above.rise:
            above.rise, above.rise_r = rise, bus.rise_r
        if fall < above.fall:
            above.fall, above.fall_r = fall, bus.fall_r


@kernel
def _zone_head(buses: np.ndarray, at: int) -> int:
    while not (buses[at].has_tap or buses[at].is_infeed):
        at = buses[at].up
    return at


@part_if(has_meshes)
def share_room(work: Work) -> None:
    """Let taps that feed the same closed loop see the same room, so that they move together."""
    control, buses = work.control[0], work.buses
    for _ in range(2):
        for at in range(control.n_buses - control.n_chords, control.n_buses):
            heads = _zone_head(buses, at), _zone_head(buses, work.phasors[at].twin)
            one, other = buses[heads[0]], buses[heads[1]]
            if heads[0] != heads[1]:
                one.shares_zone = other.shares_zone = True
                one.rise = other.rise = min(one.rise, other.rise)
                one.fall = other.fall = min(one.fall, other.fall)


@kernel
def regulate(data: Data, buses: np.ndarray, count: int, low: float, high: float, cost_counts: bool) -> bool:
    """Move the setpoint, between `low` and `high`, and the taps. Returns whether any has moved.

    The voltage limits come first, then the loadings, then the cost. Where no setting keeps the limits, the worst
    breach is made as small as can be. Unless `cost_counts`, a tap moves only for a voltage limit.
    """
    root = buses[0]
    root.shift = _setpoint_shift(root, low - root.setting, high - root.setting)
    root.setting += root.shift
    changed = abs(root.shift) > MARGIN / 4
    for at in range(1, count):
        bus = buses[at]
        bus.shift = buses[bus.up].shift
        if not bus.has_tap:
            continue
        variant, rise, fall = data.variants[bus.variant], bus.rise - bus.shift, bus.fall + bus.shift
        if variant.watched >= 0:
            bus.shift = 0.0
            continue
        for_cost = cost_counts and not bus.shares_zone
        if min(rise, fall) > -MARGIN and not for_cost:
            continue
        best, best_score, best_shift = bus.setting, (np.inf, np.inf, np.inf, np.inf), 0.0
        for position in range(variant.tap_min, variant.tap_max + 1):
            shift = _tap_shift(bus, variant, position)
            total = bus.shift + shift
            own_breach = max(bus.v + total - bus.v_max, bus.v_min - bus.v - total, 0.0)
            score = (
                max(shift - rise, -shift - fall, 0.0) + _OWN_BUS_FIRST * own_breach,
                max(bus.least_shift - total, total - bus.most_shift, 0.0) if for_cost else 0.0,
                cost_of_shift(bus, total) if for_cost else 0.0,
                abs(shift),
            )
            if score < best_score:
                best, best_score, best_shift = position, score, shift
        if best != bus.setting:
            bus.shift += best_shift
            set_tap(bus, variant, data.positions, best)
            changed = True
    return changed


@kernel
def _setpoint_shift(root: Record, least: float, most: float) -> float:
    if least == most or root.rise + root.fall < 0:
        return min(max((root.rise - root.fall) / 2, least), most)
    low, high = min(max(-root.fall, least), most), min(max(root.rise, least), most)
    low = min(max(root.least_shift + MARGIN, low), high)
    return cheapest_shift(root, low, min(max(root.most_shift - MARGIN, low), high))
