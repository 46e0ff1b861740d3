"""The rule by which devices are dispatched. It is quick, but not always the cheapest.

`start_devices` runs each device by its price alone. `adjust_devices` then moves one device after the other, as far
as a linear estimate of the loadings and voltages on its path to the infeed allows. `operation.py` solves the exact
flow between such rounds.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import as_flag, as_int, kernel, part_if
from pp_expansion.flow.data import Data
from pp_expansion.flow.limits import energy_price, generation, measure_loading
from pp_expansion.flow.memory import Draft, Record, Work
from pp_expansion.flow.simultaneity import trace_gains
from pp_expansion.flow.solvers import solve_mesh, sweep
from pp_expansion.flow.taps import CONTROL_MARGIN, measure_room

CONTROL_ROUNDS = 14
"""The most rounds in which the controls and devices of one case are adjusted."""
_FINAL_ROUNDS = 4
"""In so many last rounds, active power moves only for the limits, and no longer for the cost."""
_EARLY_ROUNDS = 2
"""In so many first rounds, no load is shed, and reactive power moves to lower the losses."""
_SHARED_PATH = 0.75
"""At first, a device moves active power for a bus's voltage only if it shares this much of that bus's path_r."""
_SHARED_PATH_STEP = 0.25
"""By how much that share falls with each round."""
_LIGHT_LOADING = 0.25
"""Below this squared loading, the charging current would distort a capacity that is scaled from the flow."""
_USABLE_RATING = 0.98
"""The share of its squared rating that a lightly loaded edge is taken to carry."""
_SMALL_CHANGE = 1e-3
"""The share of a device's range that is not worth a move."""
_SMALL_CHANGE_AT_LIMIT = 1e-6
"""The share of a device's range that is not worth a move even if its path is at a limit."""
_QUICK_TOLERANCE = 1e-5
"""The tolerance of the power flow that follows a move at a limit."""
_QUICK_SWEEPS = 4
"""The most sweeps of that power flow."""


@kernel
def _q_range(data: Data, active: Record, case: int, p: float) -> tuple[float, float]:
    """Return the range of a device's reactive power at the active power p."""
    device = data.devices[active.device]
    profile = data.profiles[active.device, case]
    low = profile.q_min * active.units + profile.q_per_p * p
    high = profile.q_max * active.units + profile.q_per_p * p
    for side in range(device.first_side, device.stop_side):
        per_q = data.sides[side, 1]
        room = data.sides[side, 2] * active.units - data.sides[side, 0] * p
        if per_q > 1e-9:
            high = min(high, room / per_q)
        elif per_q < -1e-9:
            low = max(low, room / per_q)
    return low, max(low, high)


@kernel
def inject(device: Record, bus: Record, p: float, q: float) -> None:
    """Add an injection to a bus. The q of a shunt is at 1 pu, and becomes a susceptance."""
    bus.p -= p
    if device.is_shunt:
        bus.b += q
    else:
        bus.q -= q


@kernel
def _inject_along(data: Data, work: Work, active: Record, p: float, q: float) -> None:
    """Add a device's injection to its bus or, if it has a group, to each bus above by the gains of `trace_gains`."""
    device = data.devices[active.device]
    at = active.bus
    gain_below = 0.0
    if device.group < 0:
        inject(device, work.buses[at], p, q)
        return
    while at >= 0:
        bus = work.buses[at]
        gain = work.customer_sums[at].gain
        inject(device, bus, (gain - gain_below) * p, (gain - gain_below) * q)
        gain_below = gain
        at = bus.up


@kernel
def _effects(work: Work, at: int, is_traced: bool) -> tuple[float, float, float]:
    """Return what a device's MW takes off a bus's edge, and the impedance by which it moves the bus's voltage."""
    if is_traced:
        return work.customer_sums[at].gain, work.customer_sums[at].path_r, work.customer_sums[at].path_x
    return 1.0, work.buses[at].path_r, work.buses[at].path_x


@kernel
def _allowed_share(data: Data, draft: Draft, case_number: int, price: float) -> float:
    """Return how much of its range a generator of this price may use. The case's room goes to the cheapest first."""
    least, cheaper, alike = generation(data, draft, case_number, price)
    room = data.cases[case_number].dg_room - least - cheaper
    return 1.0 if alike <= max(room, 0.0) else max(room, 0.0) / alike


@kernel
def _keep_allowance(active: Record, case: Record, allowance: float) -> None:
    """Narrow a device's range to what is left of its yearly allowance.

    The cases of a year take what they need in their order, until none is left. A merged case is not counted.
    """
    if active.year != case.year:
        active.year = case.year
        active.used_mwh = 0.0
    if case.hours > 0 and not case.merged:
        room = max(allowance - active.used_mwh, 0.0) / case.hours
        active.p_low = max(active.p_low, -room)
        active.p_high = min(active.p_high, room)


@kernel
def _set_p_range(data: Data, draft: Draft, active: Record, case_number: int) -> None:
    """Set a device's p_low and p_high, by its profile and by the pool, schedule or cap that it is under."""
    case = data.cases[case_number]
    device = data.devices[active.device]
    profile = data.profiles[active.device, case_number]
    active.p_low = profile.p_min * active.units
    active.p_high = profile.p_max * active.units
    if device.pool >= 0:
        share = data.pool_demand[case_number, device.pool] / draft.pool_capacity[case.stage, device.pool]
        active.p_low = active.p_high = active.p_low * min(share, 1.0)
    elif not np.isnan(profile.schedule):
        active.p_low = active.p_high = profile.schedule * active.units
    elif device.generates and case.dg_room < np.inf:
        allowed = _allowed_share(data, draft, case_number, profile.price)
        active.p_high = active.p_low + allowed * (active.p_high - active.p_low)
    if device.is_capped:
        _keep_allowance(active, case, profile.allowance)


@part_if(lambda problem: problem.devices)
def start_devices(data: Data, draft: Draft, work: Work, case_number: int, as_given: bool) -> bool:
    """Run each device by its merit alone, or `as_given` in work.active. Returns whether any can be moved."""
    price = energy_price(data, work, case_number)
    lacking_q = 0.0
    for at in range(work.control[0].n_buses):
        outside_q = work.outside[at].q + work.outside[at].q_slope if len(work.outside) else 0.0
        lacking_q += work.buses[at].q + outside_q
    is_any_flexible = False
    for active in work.active[: work.control[0].n_active]:
        device = data.devices[active.device]
        if not as_given:
            _set_p_range(data, draft, active, case_number)
            is_cheap = data.profiles[active.device, case_number].price <= max(price, 0.0)
            active.p = active.p_high if is_cheap else active.p_low
            low, high = _q_range(data, active, case_number, active.p)
            active.q = high if lacking_q >= high else min(max(0.0, low), high)
            lacking_q -= active.q
            active.is_flexible = active.p_low < active.p_high or low < high
            if device.is_controlled:  # its controller sets its power
                lacking_q += active.q
                active.p = active.q = 0.0
                active.is_flexible = False
            is_any_flexible |= active.is_flexible
        if device.group >= 0:
            trace_gains(data, work, case_number, as_int(active.device), as_int(active.bus))
        _inject_along(data, work, active, active.p, active.q)
    return is_any_flexible


@kernel
def _clamp(target: float, low: float, high: float) -> float:
    """Return the nearest value in a range, or the middle if the range is empty."""
    return min(max(target, low), high) if low <= high else (low + high) / 2


@kernel
def _capacity(variant: Record, bus: Record) -> float:
    """Return the squared apparent power at which the bus's edge is full."""
    if bus.loading < _LIGHT_LOADING:
        return (variant.rating * bus.allowed) ** 2 * bus.w * _USABLE_RATING
    return (bus.P**2 + bus.Q**2) / bus.loading * (1 - CONTROL_MARGIN)


@kernel
def _path_losses(
    buses: np.ndarray, at: int, loss_price: float, mva_price: float
) -> tuple[float, float, float]:
    """Return (c, a, b), with which an added injection p, q at a bus costs c·(p² + q²) - 2·(a·p + b·q) on its path."""
    curvature = gain_p = gain_q = 0.0
    while at >= 0:
        bus = buses[at]
        # The tiny prices keep the curvature above 0.
        weight = (loss_price + 1e-9) * bus.r / bus.w if at else mva_price + 1e-15
        curvature += weight
        gain_p += weight * bus.P
        gain_q += weight * bus.Q
        at = bus.up
    return curvature, gain_p, gain_q


@kernel
def _added_q_range(variants: np.ndarray, buses: np.ndarray, at: int) -> tuple[float, float, bool]:
    """Return the range of added reactive power that a bus's path allows, and whether that path is at a limit."""
    low, high = -np.inf, np.inf
    at_limit = False
    while at >= 0:
        bus = buses[at]
        room = np.sqrt(max(_capacity(variants[bus.variant], bus) - bus.P**2, 0.0))
        low, high = max(low, bus.Q - room), min(high, bus.Q + room)
        at_limit |= bus.loading > 1 - CONTROL_MARGIN / 2
        if bus.path_x > 0:
            low = max(low, -bus.room_down / (2 * bus.path_x))
            high = min(high, bus.room_up / (2 * bus.path_x))
            at_limit |= min(bus.room_up, bus.room_down) < 0
        at = bus.up
    return low, high, at_limit


@kernel
def _choose_q(data: Data, active: Record, case_number: int, wish: float, low: float, high: float) -> float:
    """Return a device's new q. The change is as near to `wish` as its steps and the range `low` to `high` allow."""
    step = data.devices[active.device].q_step
    q_low, q_high = _q_range(data, active, case_number, active.p)
    q = min(max(active.q + _clamp(wish, low, high), q_low), q_high)
    if step > 0:
        n_steps = np.rint(q / step)
        if n_steps * step < min(active.q + low, q_high):
            n_steps += 1.0
        if n_steps * step > max(active.q + high, q_low):
            n_steps -= 1.0
        q = min(max(n_steps * step, q_low), q_high)
    return q


@part_if(lambda problem: problem.devices)
def adjust_devices(data: Data, work: Work, case_number: int, round_number: int) -> bool:
    """Move each device, the farthest first, towards the cheapest output that its path to the infeed allows.

    Returns whether another round is needed.
    """
    control = work.control[0]
    buses = work.buses
    price = energy_price(data, work, case_number)
    mva_price = data.variants[buses[0].variant].mva_price
    loss_price = max(price + data.cases[case_number].loss_price, 0.0)
    shared_path = max(_SHARED_PATH - _SHARED_PATH_STEP * round_number, 0.0)
    is_early = round_number < _EARLY_ROUNDS
    changed = False
    must_measure = True
    for position in range(control.n_active - 1, -1, -1):
        active = work.active[position]
        device = data.devices[active.device]
        profile = data.profiles[active.device, case_number]
        if device.is_controlled or (active.p_low == active.p_high and profile.q_min == profile.q_max):
            continue
        if device.is_last_resort and is_early:
            changed = True
            continue
        if must_measure:
            measure_loading(data.variants, data.limits, buses, control)
            measure_room(data.variants, buses, work.outside, control.n_buses, as_flag(True))
            must_measure = False

        curvature, gain_p, gain_q = _path_losses(buses, active.bus, loss_price, mva_price)
        low, high, at_limit = _added_q_range(data.variants, buses, active.bus)
        wish = gain_q / curvature if is_early else 0.0
        q = _choose_q(data, active, case_number, wish, low, high)

        is_traced = device.group >= 0
        if is_traced:
            trace_gains(data, work, case_number, as_int(active.device), as_int(active.bus))
        added_q = q - active.q
        low, high = _added_p_range(
            data.variants, work, active.bus, added_q, profile.q_per_p, shared_path, is_traced
        )
        saving = price - profile.price
        if round_number >= CONTROL_ROUNDS - _FINAL_ROUNDS:
            wish = 0.0
        elif profile.weight > 0 and (loss_price > 0 or mva_price > 0):
            wish = (saving / 2 + gain_p) / curvature
        else:
            wish = np.inf if saving >= 0 else -np.inf
        p = min(max(active.p + _clamp(wish, low, high), active.p_low), active.p_high)
        if profile.q_per_p != 0 or device.stop_side > device.first_side:
            q_low, q_high = _q_range(data, active, case_number, p)
            q = min(max(q, q_low), q_high)

        size = active.p_high - active.p_low + (profile.q_max - profile.q_min) * active.units
        small_change = _SMALL_CHANGE_AT_LIMIT if at_limit else _SMALL_CHANGE
        if abs(p - active.p) + abs(q - active.q) < size * small_change:
            if at_limit and shared_path > 0:
                changed = True  # a later round may call on this device
            continue
        _inject_along(data, work, active, p - active.p, q - active.q)
        _estimate_path(work, active.bus, p - active.p, q - active.q, is_traced)
        active.p, active.q = p, q
        changed = True
        if at_limit:  # there the linear estimate is not good enough for the next device
            if control.is_meshed:
                solve_mesh(data, work, _QUICK_TOLERANCE)
            else:
                sweep(data.nodes, buses, control.n_buses, _QUICK_TOLERANCE, as_int(_QUICK_SWEEPS))
            must_measure = True
    return changed


@kernel
def _estimate_path(work: Work, at: int, p: float, q: float, is_traced: bool) -> None:
    """Take an added injection off the flows above it, to first order."""
    while at >= 0:
        bus = work.buses[at]
        gain, path_r, path_x = _effects(work, at, is_traced)
        before = bus.P**2 + bus.Q**2
        bus.P -= gain * p
        bus.Q -= gain * q
        if bus.loading >= _LIGHT_LOADING:
            bus.loading *= (bus.P**2 + bus.Q**2) / max(before, 1e-12)
        shift = 2 * (path_r * p + path_x * q)
        bus.room_up -= shift
        bus.room_down += shift
        at = bus.up


@kernel
def _added_p_range(
    variants: np.ndarray,
    work: Work,
    at: int,
    added_q: float,
    q_per_p: float,
    shared_path: float,
    is_traced: bool,
) -> tuple[float, float]:
    """Return the range of added active power at a bus that keeps, or restores, the limits on its path."""
    root = work.buses[0]
    low = -np.inf
    high = root.P - variants[root.variant].p_min - CONTROL_MARGIN
    while at >= 0:
        bus = work.buses[at]
        gain, path_r, path_x = _effects(work, at, is_traced)
        # Solve (P - p)² + (Q - q_per_p·p)² = capacity for p.
        flow_q = bus.Q - added_q
        scale = 1 + q_per_p**2
        middle = (bus.P + q_per_p * flow_q) / scale
        excess = (bus.P**2 + flow_q**2 - _capacity(variants[bus.variant], bus)) / scale
        room = np.sqrt(max(middle**2 - excess, 0.0))
        low = max(low, (middle - room) / gain)
        high = min(high, (middle + room) / gain)
        effect = 2 * (path_r + path_x * q_per_p)
        if effect > 1e-12:
            up = bus.room_up - 2 * bus.path_x * added_q
            down = bus.room_down + 2 * bus.path_x * added_q
            # A breach that is far away is left to nearer devices, and only not made worse.
            if bus.path_r < shared_path * bus.room_up_r:
                up = max(up, 0.0)
            if bus.path_r < shared_path * bus.room_down_r:
                down = max(down, 0.0)
            low, high = max(low, -down / effect), min(high, up / effect)
        at = bus.up
    return low, high
