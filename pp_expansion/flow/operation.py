"""Operates the listed region in one case. The result is an exact power flow, whatever the controls do."""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import as_flag, as_int, kernel, part, part_if
from pp_expansion.flow.controllers import follow_voltages, restart_controllers, step_shunts, step_taps
from pp_expansion.flow.data import Data
from pp_expansion.flow.devices import ROUNDS, adjust_devices, start_devices
from pp_expansion.flow.equivalents import sum_rests
from pp_expansion.flow.features import has_controllers, has_controls, has_meshes
from pp_expansion.flow.limits import check_case, measure_loading, voltage_band
from pp_expansion.flow.memory import Draft, Record, Work
from pp_expansion.flow.mesh import solve_mesh
from pp_expansion.flow.phases import weigh_phases, weigh_unbalance
from pp_expansion.flow.rise import weigh_rise
from pp_expansion.flow.short_circuit import weigh_faults
from pp_expansion.flow.simultaneity import diversify
from pp_expansion.flow.sweep import MOST_SWEEPS, flat_start, sweep
from pp_expansion.flow.taps import measure_room, regulate, set_tap, share_room
from pp_expansion.flow.voltage_cost import price_voltages
from pp_expansion.model.controllers import MOST_STEPS

BY_RULES, GIVEN_DEVICES, GIVEN_SETTINGS = 0, 1, 2
"""Flags for what is in `work` already, and is not to be moved."""
_ROUGH, _AFTER_TAPS = 1e-4, 1e-6
"""Tolerances of the sweeps that only steer the controls."""
_ROUNDS_FOR_COST = 2
"""After these, taps only move for the limits, so that two of them cannot chase each other."""
_NO_LIMIT = 1e3
_MOST_CONTROL_ROUNDS = 300
_STALLED = 0.95
"""Inverters halve their pace after a round that leaves so much of the way to their curves."""


@part
def operate(data: Data, draft: Draft, work: Work, number: int, given: int) -> None:
    control, buses, case = work.control[0], work.buses, data.cases[number]
    count, root = control.n_buses, buses[0]
    control.swept += control.n_active + count * (len(work.kept) > 0)
    control.is_cold, control.has_diverged = True, False
    control.max_loading[0], control.max_loading[1] = case.max_loading[0], case.max_loading[1]
    control.is_emergency = case.is_emergency
    for at in range(count):
        bus, node = buses[at], data.nodes[buses[at].node]
        bus.p = data.p[number, bus.node]
        bus.q = data.q[number, bus.node]
        bus.g = bus.g_fixed
        bus.b = bus.b_fixed
        bus.v_min, bus.v_max = voltage_band(node, case)
        bus.v_risen, bus.lift_p, bus.lift_q = _NO_LIMIT, 0.0, 0.0
        if bus.has_tap:
            set_tap(
                bus,
                data.variants[bus.variant],
                data.positions,
                bus.setting if given & GIVEN_SETTINGS else 0.0,
            )
    for bus in buses[count - control.n_chords : count]:
        bus.p, bus.q, bus.v_min, bus.v_max = 0.0, 0.0, -_NO_LIMIT, _NO_LIMIT
    if len(work.behind):
        diversify(data, work, number)
    if len(data.later_converters) and len(work.faults) and not case.is_emergency:
        weigh_faults(data, work, number)
    if len(work.rests):
        sum_rests(data, draft, work, number)
    low, high = _setpoint_range(data.variants[root.variant], case)
    if low < high:
        low, high = min(max(low, case.v_min), high), max(min(high, case.v_max), low)
    root.setting = min(max(root.setting, low), high) if given & GIVEN_SETTINGS else high
    flexible = control.n_active > 0 and start_devices(data, draft, work, number, given & GIVEN_DEVICES != 0)
    regulated = control.has_controls and not given & GIVEN_SETTINGS

    flat_start(buses, count)
    change = _solve(data, work, number, given, _ROUGH if flexible or regulated else control.tolerance)
    control.must_relieve = False
    for turn in range(ROUNDS if flexible or regulated else 0):
        moved = regulated and _move_controls(data, work, number, turn, low, high)
        if moved:
            _solve(data, work, number, given, _AFTER_TAPS)
        if flexible and len(work.kept):
            weigh_rise(data, work, number)
        if flexible:
            moved |= adjust_devices(data, work, number, turn)
        change = _solve(data, work, number, given, control.tolerance)
        if not moved and not (regulated and turn == 0):
            break
    if len(work.kept):
        weigh_rise(data, work, number)
    if len(data.unbalance):
        weigh_unbalance(data, work)
    check_case(data, work, number, change)


@part_if(has_controls)
def _move_controls(data: Data, work: Work, number: int, turn: int, low: float, high: float) -> bool:
    """Move the free taps, and the setpoint between `low` and `high`. Returns whether any has moved."""
    control, buses = work.control[0], work.buses
    count = control.n_buses
    measure_room(data.variants, buses, work.rests, count, as_flag(False))
    if control.n_chords:
        share_room(work)
    measure_loading(data.variants, data.limits, buses, control)
    for at in range(count):
        control.must_relieve |= buses[at].loading > 1 or (
            len(work.rests) > 0 and buses[at].v < work.rests[at].v_full
        )
    for_cost = turn < _ROUNDS_FOR_COST and (data.cases[number].weight > 0 or control.must_relieve)
    if for_cost or low < high:
        price_voltages(data, work, number, control.must_relieve)
    return regulate(data, buses, count, low, high, for_cost)


@kernel
def _setpoint_range(variant: Record, case: Record) -> tuple[float, float]:
    return (variant.v_low, variant.v_high) if np.isnan(case.source_v) else (case.source_v, case.source_v)


@kernel
def _solve(data: Data, work: Work, number: int, given: int, tolerance: float) -> float:
    """Solve the flow, and return its last change. Most regions need only a sweep, which this keeps quick."""
    control = work.control[0]
    control.swept += control.n_buses
    if control.is_meshed or control.has_controllers or len(data.unbalance):
        return _solve_until_at_rest(data, work, number, given, tolerance)
    return sweep(data.nodes, work.buses, control.n_buses, tolerance, as_int(MOST_SWEEPS))


@part_if(lambda problem: has_meshes(problem) or has_controllers(problem) or problem.unbalance.size)
def _solve_until_at_rest(data: Data, work: Work, number: int, given: int, tolerance: float) -> float:
    control, buses = work.control[0], work.buses
    for bus in buses[1 : control.n_buses if control.n_chords else 0]:
        if bus.is_infeed:  # by the rules it keeps in step with the first, so that no power circulates
            low, high = _setpoint_range(data.variants[bus.variant], data.cases[number])
            bus.setting = min(max(bus.setting if given & GIVEN_SETTINGS else buses[0].setting, low), high)
    if control.has_controllers:
        restart_controllers(data, work)
    change = 0.0
    n_levels = len(data.levels) if control.has_controllers else 1
    for level in range(n_levels):
        change = max(change, _bring_to_rest(data, work, number, level, tolerance))
    if len(data.unbalance):
        weigh_phases(data, work, number)
    return change


@kernel
def _bring_to_rest(data: Data, work: Work, number: int, level: int, tolerance: float) -> float:
    """Solve the flow and run the controllers of one level in turns. Returns the last change."""
    control = work.control[0]
    change, damping, before, steps = 0.0, 1.0, np.inf, 0
    for _ in range(_MOST_CONTROL_ROUNDS):
        control.swept += control.n_buses
        if control.is_meshed:
            change = solve_mesh(data, work, tolerance)
        else:
            change = sweep(data.nodes, work.buses, control.n_buses, tolerance, as_int(MOST_SWEEPS))
        if not control.has_controllers:
            break
        is_stepping = step_taps(data, work, level) | step_shunts(data, work, level)
        distance = follow_voltages(data, work, number, level, damping)
        if distance > _STALLED * before and not is_stepping:
            damping /= 2
        before = np.inf if is_stepping else distance
        change, steps = max(change, 1.0 if is_stepping else distance), steps + is_stepping
        if steps > MOST_STEPS or (distance < tolerance and not is_stepping):
            break
    return change
