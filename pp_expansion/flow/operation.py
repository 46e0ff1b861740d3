"""Operates the listed region in one case: solves its flow, moves taps and devices, and checks its limits.

The rules that move the controls are heuristics, but the flow is solved again after the last move. So the result is an
exact power flow, whatever the controls do.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import as_flag, as_int, kernel, part, part_if
from pp_expansion.flow.controllers import follow_voltages, restart_controllers, step_shunts, step_taps
from pp_expansion.flow.data import Data, has_controllers, has_controls, has_meshes
from pp_expansion.flow.devices import CONTROL_ROUNDS, adjust_devices, start_devices
from pp_expansion.flow.equivalents import attach_equivalents
from pp_expansion.flow.limits import check_case, measure_loading, voltage_band
from pp_expansion.flow.memory import Draft, Record, Work
from pp_expansion.flow.phases import check_unbalance, set_phase_limits
from pp_expansion.flow.rise import set_rise_limits
from pp_expansion.flow.short_circuit import check_short_circuits
from pp_expansion.flow.simultaneity import apply_simultaneity
from pp_expansion.flow.solvers import MAX_SWEEPS, flat_start, solve_mesh, sweep
from pp_expansion.flow.taps import measure_room, price_voltages, regulate, set_tap, share_room
from pp_expansion.model.controllers import MOST_STEPS

BY_RULES, GIVEN_DEVICES, GIVEN_SETTINGS = 0, 1, 2
"""Bits of `given`: the devices' powers, or the taps and setpoints, are in `work` already and are not to be moved."""
_FIRST_TOLERANCE = 1e-4
"""The tolerance of the first power flow, if that only steers the controls."""
_TOLERANCE_AFTER_TAPS = 1e-6
"""The tolerance of the power flow between moving the taps and moving the devices."""
_ROUNDS_FOR_COST = 2
"""After so many rounds taps move only for the limits, so that two of them cannot chase each other."""
_NO_LIMIT = 1e3
"""A squared voltage that no flow reaches."""
_MAX_CONTROLLER_ROUNDS = 300
"""The most power flows in which the controllers of one level may come to rest."""
_STALLED = 0.95
"""Inverters halve their pace after a round that leaves so much of the way to their curves."""


@part
def operate(data: Data, draft: Draft, work: Work, case_number: int, given: int) -> None:
    """Operate the listed region in one case. The flows are left in work.buses, and the outcome in work.control."""
    control = work.control[0]
    case = data.cases[case_number]
    limits_rise = len(work.saved_flows) > 0
    control.swept += control.n_active
    if limits_rise:
        control.swept += control.n_buses
    _load_case(data, work, case_number, given)
    if len(work.customer_sums):
        apply_simultaneity(data, work, case_number)
    if len(data.later_converters) and len(work.faults) and not case.is_emergency:
        check_short_circuits(data, work, case_number)
    if len(work.outside):
        attach_equivalents(data, draft, work, case_number)
    root = work.buses[0]
    low, high = _setpoint_range(data.variants[root.variant], case)
    if low < high:
        low, high = min(max(low, case.v_min), high), max(min(high, case.v_max), low)
    root.setting = min(max(root.setting, low), high) if given & GIVEN_SETTINGS else high
    moves_devices = False
    if control.n_active > 0:
        moves_devices = start_devices(data, draft, work, case_number, (given & GIVEN_DEVICES) != 0)
    moves_taps = control.has_controls and not given & GIVEN_SETTINGS
    is_adjusted = moves_devices or moves_taps

    flat_start(work.buses, control.n_buses)
    change = _solve(data, work, case_number, given, _FIRST_TOLERANCE if is_adjusted else control.tolerance)
    control.must_relieve = False
    n_rounds = CONTROL_ROUNDS if is_adjusted else 0
    for round_number in range(n_rounds):
        moved = False
        if moves_taps:
            moved = _move_controls(data, work, case_number, round_number, low, high)
        if moved:
            _solve(data, work, case_number, given, _TOLERANCE_AFTER_TAPS)
        if moves_devices:
            if limits_rise:
                set_rise_limits(data, work, case_number)
            moved |= adjust_devices(data, work, case_number, round_number)
        change = _solve(data, work, case_number, given, control.tolerance)
        # In the first round the taps have seen only a rough flow.
        if not moved and not (moves_taps and round_number == 0):
            break
    if limits_rise:
        set_rise_limits(data, work, case_number)
    if len(data.unbalance):
        check_unbalance(data, work)
    check_case(data, work, case_number, change)


@kernel
def _load_case(data: Data, work: Work, case_number: int, given: int) -> None:
    """Give the buses the demand and the limits of a case, and the taps their given or today's position."""
    control = work.control[0]
    case = data.cases[case_number]
    n_buses = control.n_buses
    control.needs_flat_start = True
    control.has_diverged = False
    control.max_loading[0], control.max_loading[1] = case.max_loading[0], case.max_loading[1]
    control.is_emergency = case.is_emergency
    for at in range(n_buses):
        bus = work.buses[at]
        bus.p = data.p[case_number, bus.node]
        bus.q = data.q[case_number, bus.node]
        bus.g = bus.g_fixed
        bus.b = bus.b_fixed
        bus.v_min, bus.v_max = voltage_band(data.nodes[bus.node], case)
        bus.v_rise_limit = _NO_LIMIT
        bus.lift_p = bus.lift_q = 0.0
        if bus.has_tap:
            position = bus.setting if given & GIVEN_SETTINGS else 0.0
            set_tap(bus, data.variants[bus.variant], data.positions, position)
    # The node of a chord's bus has its demand and its limits in the tree already.
    for bus in work.buses[n_buses - control.n_chords : n_buses]:
        bus.p = bus.q = 0.0
        bus.v_min, bus.v_max = -_NO_LIMIT, _NO_LIMIT


@part_if(has_controls)
def _move_controls(
    data: Data, work: Work, case_number: int, round_number: int, low: float, high: float
) -> bool:
    """Move the free taps, and the setpoint between `low` and `high`. Returns whether any has moved."""
    control = work.control[0]
    buses = work.buses
    count = control.n_buses
    measure_room(data.variants, buses, work.outside, count, as_flag(False))
    if control.n_chords:
        share_room(work)
    measure_loading(data.variants, data.limits, buses, control)
    for at in range(count):
        is_overloaded_outside = len(work.outside) > 0 and buses[at].v < work.outside[at].v_full
        if buses[at].loading > 1 or is_overloaded_outside:
            control.must_relieve = True
    for_cost = round_number < _ROUNDS_FOR_COST and (
        data.cases[case_number].weight > 0 or control.must_relieve
    )
    if for_cost or low < high:
        price_voltages(data, work, case_number, control.must_relieve)
    return regulate(data, buses, count, low, high, for_cost)


@kernel
def _setpoint_range(variant: Record, case: Record) -> tuple[float, float]:
    """Return the range of an infeed's squared voltage in a case."""
    return (variant.v_low, variant.v_high) if np.isnan(case.source_v) else (case.source_v, case.source_v)


@kernel
def _solve(data: Data, work: Work, case_number: int, given: int, tolerance: float) -> float:
    """Solve the flow, and return its last change. Most regions need only a sweep, which this keeps quick."""
    control = work.control[0]
    control.swept += control.n_buses
    if control.is_meshed or control.has_controllers or len(data.unbalance):
        return _solve_until_at_rest(data, work, case_number, given, tolerance)
    return sweep(data.nodes, work.buses, control.n_buses, tolerance, as_int(MAX_SWEEPS))


@part_if(lambda problem: has_meshes(problem) or has_controllers(problem) or problem.unbalance.size)
def _solve_until_at_rest(data: Data, work: Work, case_number: int, given: int, tolerance: float) -> float:
    """Solve a region with loops, controllers or unbalanced load, and return the last change of its flow."""
    control = work.control[0]
    buses = work.buses
    if control.n_chords:
        for bus in buses[1 : control.n_buses]:
            if bus.is_infeed:  # by the rules it keeps in step with the first, so that no power circulates
                low, high = _setpoint_range(data.variants[bus.variant], data.cases[case_number])
                wanted = bus.setting if given & GIVEN_SETTINGS else buses[0].setting
                bus.setting = min(max(wanted, low), high)
    if control.has_controllers:
        restart_controllers(data, work)
    change = 0.0
    n_levels = len(data.levels) if control.has_controllers else 1
    for level in range(n_levels):
        change = max(change, _bring_to_rest(data, work, case_number, level, tolerance))
    if len(data.unbalance):
        set_phase_limits(data, work, case_number)
    return change


@kernel
def _bring_to_rest(data: Data, work: Work, case_number: int, level: int, tolerance: float) -> float:
    """Solve the flow and run the controllers of one level in turns. Returns the last change."""
    control = work.control[0]
    change = 0.0
    damping = 1.0
    last_distance = np.inf
    n_steps = 0
    for _ in range(_MAX_CONTROLLER_ROUNDS):
        control.swept += control.n_buses
        if control.is_meshed:
            change = solve_mesh(data, work, tolerance)
        else:
            change = sweep(data.nodes, work.buses, control.n_buses, tolerance, as_int(MAX_SWEEPS))
        if not control.has_controllers:
            break
        taps_step = step_taps(data, work, level)
        shunts_step = step_shunts(data, work, level)
        is_stepping = taps_step or shunts_step
        distance = follow_voltages(data, work, case_number, level, damping)
        if is_stepping:
            n_steps += 1
            last_distance = np.inf
            change = max(change, 1.0)
        else:
            if distance > _STALLED * last_distance:
                damping /= 2
            last_distance = distance
            change = max(change, distance)
        if n_steps > MOST_STEPS or (distance < tolerance and not is_stepping):
            break
    return change
