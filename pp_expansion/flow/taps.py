"""The one rule for tap changers and free setpoints.

`measure_room` finds how far the voltages behind each bus may move, and `price_voltages` what such a move does to the
cost and to the loadings. `regulate` then chooses each setting from the infeed outwards.

A higher voltage lowers the currents of constant powers, and so their losses. It raises the iron losses, and the demand
of loads that go with the voltage. Either can win, and a negative price turns both round.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import kernel, part_if
from pp_expansion.flow.data import Data, has_meshes
from pp_expansion.flow.limits import energy_price
from pp_expansion.flow.memory import Record, Work
from pp_expansion.flow.solvers import V_COLLAPSED

CONTROL_MARGIN = 2e-5
"""How far inside a limit the controls aim, in squared voltage or squared loading."""
_TAP_BUS_WEIGHT = 100.0
"""The weight of a breach at the tap changer's bus against one farther down. No line can mend the voltage there."""
_HEAVY_LOADING = 0.5
"""Squared loading from which a change of voltage could overload an edge."""


@kernel
def set_circuit(bus: Record, variant: Record) -> None:
    """Copy a variant's pi circuit and limits into the bus, as seen from the sending end."""
    sender = bus.sender
    bus.r, bus.x = variant.r, variant.x
    bus.g_send, bus.b_send = variant.g[sender], variant.b[sender]
    bus.g_receive = variant.g[1 - sender]
    bus.b_receive = variant.b[1 - sender]
    bus.send_factor = 1 / variant.ratio[sender]
    bus.receive_factor = variant.ratio[1 - sender]
    bus.first_limit = variant.first_limit
    bus.stop_limit = variant.stop_limit


@kernel
def set_tap(bus: Record, variant: Record, positions: np.ndarray, position: float) -> None:
    """Move a bus's tap to a position, counted from today's."""
    bus.setting = position
    ratio = variant.ratio[variant.tap_end] * (1 + position * variant.tap_step) ** 2
    if variant.is_tabled:
        # Between two positions, where only a continuous controller stops, the estimated step bridges the rest.
        whole = np.rint(position)
        nearest = positions[variant.position_0 + int(whole)]
        set_circuit(bus, nearest)
        remainder = (1 + position * variant.tap_step) / (1 + whole * variant.tap_step)
        ratio = nearest.ratio[variant.tap_end] * remainder**2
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
        return bus.room_up, bus.room_down
    shift_at_min = _tap_shift(bus, variant, variant.tap_min)
    shift_at_max = _tap_shift(bus, variant, variant.tap_max)
    return bus.room_up - min(shift_at_min, shift_at_max), bus.room_down + max(shift_at_min, shift_at_max)


@kernel
def measure_room(
    variants: np.ndarray, buses: np.ndarray, outside: np.ndarray, count: int, with_rise: bool
) -> None:
    """Set how far the voltages from each bus down may go up and down.

    With `with_rise`, the limit on voltage rise counts too. A tap does nothing for that limit.
    """
    for at in range(count):
        bus = buses[at]
        margin = CONTROL_MARGIN if at else 0.0
        bus.room_up = bus.v_max - bus.v - margin
        bus.room_down = bus.v - bus.v_min - margin
        if with_rise:
            bus.room_up = min(bus.room_up, bus.v_rise_limit - bus.v - margin)
        if len(outside):
            bus.room_up = min(bus.room_up, outside[at].ceiling - bus.v)
            bus.room_down = min(bus.room_down, bus.v - outside[at].floor)
        bus.room_up_r = bus.room_down_r = bus.path_r
    for at in range(count - 1, 0, -1):
        bus = buses[at]
        above = buses[bus.up]
        up, down = room_above(bus, variants[bus.variant]) if bus.has_tap else (bus.room_up, bus.room_down)
        if with_rise and bus.has_tap and bus.lift_p > 0:
            up = bus.room_up
        if up < above.room_up:
            above.room_up = up
            above.room_up_r = bus.room_up_r
        if down < above.room_down:
            above.room_down = down
            above.room_down_r = bus.room_down_r


@kernel
def _regulator_above(buses: np.ndarray, at: int) -> int:
    """Return the position of the nearest tap or infeed, from a bus upwards."""
    while not (buses[at].has_tap or buses[at].is_infeed):
        at = buses[at].up
    return at


@part_if(has_meshes)
def share_room(work: Work) -> None:
    """Let taps that feed the same closed loop see the same room, so that they move together."""
    control = work.control[0]
    buses = work.buses
    for _ in range(2):
        for at in range(control.n_buses - control.n_chords, control.n_buses):
            heads = _regulator_above(buses, at), _regulator_above(buses, work.phasors[at].twin)
            first = buses[heads[0]]
            second = buses[heads[1]]
            if heads[0] != heads[1]:
                first.shares_loop = second.shares_loop = True
                first.room_up = second.room_up = min(first.room_up, second.room_up)
                first.room_down = second.room_down = min(first.room_down, second.room_down)


@kernel
def regulate(data: Data, buses: np.ndarray, count: int, low: float, high: float, cost_counts: bool) -> bool:
    """Move the setpoint, between `low` and `high`, and the taps. Returns whether any has moved.

    The voltage limits come first, then the loadings, then the cost. Where no setting keeps the limits, the worst
    breach is made as small as can be. Unless `cost_counts`, a tap moves only for a voltage limit.
    """
    root = buses[0]
    root.shift = _setpoint_shift(root, low - root.setting, high - root.setting)
    root.setting += root.shift
    changed = abs(root.shift) > CONTROL_MARGIN / 4
    for at in range(1, count):
        bus = buses[at]
        bus.shift = buses[bus.up].shift
        if not bus.has_tap:
            continue
        variant = data.variants[bus.variant]
        if variant.watched >= 0:
            bus.shift = 0.0  # its controller will offset the shift from above
            continue
        up, down = bus.room_up - bus.shift, bus.room_down + bus.shift
        for_cost = cost_counts and not bus.shares_loop
        if min(up, down) > -CONTROL_MARGIN and not for_cost:
            continue
        position, shift = _best_position(bus, variant, up, down, for_cost)
        if position != bus.setting:
            bus.shift += shift
            set_tap(bus, variant, data.positions, position)
            changed = True
    return changed


@kernel
def _best_position(
    bus: Record, variant: Record, up: float, down: float, for_cost: bool
) -> tuple[float, float]:
    """Return a tap's best position and its shift of the voltage, which may go so far `up` and `down`."""
    best = bus.setting
    best_shift = 0.0
    best_score = (np.inf, np.inf, np.inf, np.inf)
    for position in range(variant.tap_min, variant.tap_max + 1):
        shift = _tap_shift(bus, variant, position)
        total = bus.shift + shift
        breach_here = max(bus.v + total - bus.v_max, bus.v_min - bus.v - total, 0.0)
        breach = max(shift - up, -shift - down, 0.0) + _TAP_BUS_WEIGHT * breach_here
        overload = cost = 0.0
        if for_cost:
            overload = max(bus.least_shift - total, total - bus.most_shift, 0.0)
            cost = _cost_of_shift(bus, total)
        score = (breach, overload, cost, abs(shift))
        if score < best_score:
            best = position
            best_shift = shift
            best_score = score
    return best, best_shift


@kernel
def _setpoint_shift(root: Record, least: float, most: float) -> float:
    """Return the best change of the infeed's squared voltage, from `least` to `most`."""
    if least == most or root.room_up + root.room_down < 0:
        return min(max((root.room_up - root.room_down) / 2, least), most)
    low = min(max(-root.room_down, least), most)
    high = min(max(root.room_up, least), most)
    low = min(max(root.least_shift + CONTROL_MARGIN, low), high)
    return _cheapest_shift(root, low, min(max(root.most_shift - CONTROL_MARGIN, low), high))


@kernel
def price_voltages(data: Data, work: Work, case_number: int, relieve: bool) -> None:
    """Set the slopes of each bus's cost by its voltage, and the shifts that its loading allows.

    The marginal prices of power go from the infeed outwards, and the slopes are summed back. The loadings must have
    been measured. To `relieve` the grid, the infeed's load takes the place of the cost.
    """
    buses = work.buses
    count = work.control[0].n_buses
    case = data.cases[case_number]
    root = work.buses[0]
    priced = 1.0 if case.weight > 0 else 0.0
    loss_price = 0.0 if relieve else priced * case.loss_price
    mva_price = data.variants[root.variant].mva_price
    root.p_price = priced * (energy_price(data, work, case_number) + case.loss_price + 2 * mva_price * root.P)
    root.q_price = priced * 2 * mva_price * root.Q
    if relieve:
        root.p_price = abs(root.P)
        root.q_price = root.Q
    for at in range(count):
        bus = buses[at]
        node = data.nodes[buses[at].node]
        l_price = 0.0
        w = max(bus.w, V_COLLAPSED)
        if at:
            above = buses[bus.up]
            l_price = above.p_price * bus.r + above.q_price * bus.x
            bus.p_price = above.p_price + 2 * l_price * bus.P / w
            bus.q_price = above.q_price + 2 * l_price * bus.Q / w
        bus.p_by_v = bus.g
        bus.q_by_v = -bus.b
        if bus.has_zip:
            by_vm = 0.5 / np.sqrt(max(bus.v, V_COLLAPSED))
            bus.p_by_v += bus.p * (node.zip_p[0] * by_vm + node.zip_p[1])
            bus.q_by_v += bus.q * (node.zip_q[0] * by_vm + node.zip_q[1])
        outside_loss_slope = work.outside[at].loss_slope if len(work.outside) else 0.0
        used = bus.p_by_v - bus.g_lost - outside_loss_slope
        # The prices count all power as lost, so what is used instead is credited.
        bus.demand_cost = bus.p_price * bus.p_by_v + bus.q_price * bus.q_by_v - loss_price * used
        bus.loss_saving = l_price * bus.l / w
        bus.least_shift = work.outside[at].v_full - bus.v if len(work.outside) else -np.inf
        bus.most_shift = np.inf
    _sum_slopes_behind(data.variants, buses, count)


@kernel
def _sum_slopes_behind(variants: np.ndarray, buses: np.ndarray, count: int) -> None:
    """Sum the slopes from the far ends up. On entry each bus has those of its node, and the saving of its edge."""
    for at in range(count - 1, 0, -1):
        bus = buses[at]
        above = buses[buses[at].up]
        _limit_shift_by_loading(bus)
        g, b = bus.g_send + bus.g_receive, bus.b_send + bus.b_receive
        shunts = bus.p_price * g - bus.q_price * b
        above.demand_cost += bus.demand_cost + shunts
        above.loss_saving += bus.loss_saving
        above.p_by_v = above.p_by_v + bus.p_by_v + g
        above.q_by_v = above.q_by_v + bus.q_by_v - b
        if not bus.has_tap:
            above.least_shift = max(above.least_shift, bus.least_shift)
            above.most_shift = min(above.most_shift, bus.most_shift)
        elif variants[bus.variant].tap_end == bus.sender:
            bus.demand_cost += shunts
        else:  # the edge lies before its tap
            bus.loss_saving -= (
                (above.p_price * bus.r + above.q_price * bus.x) * bus.l / max(bus.w, V_COLLAPSED)
            )


@kernel
def _limit_shift_by_loading(bus: Record) -> None:
    """Narrow the bus's range of shifts to those that its own edge can carry."""
    if bus.loading > _HEAVY_LOADING:
        slope = 2 * (bus.P * bus.p_by_v + bus.Q * bus.q_by_v) / max(bus.P**2 + bus.Q**2, 1e-12)
        slope -= 1 / max(bus.v, V_COLLAPSED)
        if slope < 0:
            bus.least_shift = max(bus.least_shift, (1 / bus.loading - 1) / slope)
        elif slope > 0:
            bus.most_shift = min(bus.most_shift, (1 / bus.loading - 1) / slope)


@kernel
def _cost_of_shift(bus: Record, shift: float) -> float:
    """Return the change of the hourly cost if the squared voltages from the bus down move by `shift`."""
    v = max(bus.v, V_COLLAPSED)
    return shift * (bus.demand_cost - bus.loss_saving * v / max(v + shift, V_COLLAPSED))


@kernel
def _cheapest_shift(bus: Record, low: float, high: float) -> float:
    """Return the shift from `low` to `high` that costs least, and of equal ones the highest."""
    if bus.demand_cost > 0 and bus.loss_saving > 0:
        return min(max(bus.v * (np.sqrt(bus.loss_saving / bus.demand_cost) - 1), low), high)
    return low if _cost_of_shift(bus, low) < _cost_of_shift(bus, high) else high
