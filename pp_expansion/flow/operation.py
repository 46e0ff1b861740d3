"""Operates the listed region in one case. The result is an exact power flow, whatever the controls do."""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import as_flag, as_int, kernel
from pp_expansion.flow.data import Data
from pp_expansion.flow.devices import ROUNDS, adjust_devices, start_devices
from pp_expansion.flow.equivalents import sum_rests
from pp_expansion.flow.limits import check_case, measure_loading
from pp_expansion.flow.memory import Draft, Work
from pp_expansion.flow.sweep import flat_start, sweep
from pp_expansion.flow.taps import measure_room, regulate, set_tap
from pp_expansion.flow.voltage_cost import price_voltages

BY_RULES, GIVEN_DEVICES, GIVEN_SETTINGS = 0, 1, 2
"""Flags for what is in `work` already, and is not to be moved."""
_MOST_SWEEPS = 60
_ROUGH, _AFTER_TAPS = 1e-4, 1e-6
"""Tolerances of the sweeps that only steer the controls."""
_ROUNDS_FOR_COST = 2
"""After these, taps only move for the limits, so that two of them cannot chase each other."""


@kernel
def operate(data: Data, draft: Draft, work: Work, number: int, given: int) -> None:
    control, buses, case = work.control[0], work.buses, data.cases[number]
    count, root, most_sweeps = control.n_buses, buses[0], as_int(_MOST_SWEEPS)
    control.max_loading = case.max_loading
    for at in range(count):
        bus, node = buses[at], data.nodes[buses[at].node]
        bus.p = data.p[number, bus.node]
        bus.q = data.q[number, bus.node]
        bus.g = bus.g_fixed
        bus.b = bus.b_fixed
        bus.v_min, bus.v_max = max(node.v_min, case.v_min), min(node.v_max, case.v_max)
        if bus.has_tap:
            set_tap(bus, data.variants[bus.variant], bus.setting if given & GIVEN_SETTINGS else 0.0)
    if len(work.rests):
        sum_rests(data, draft, work, number)
    low, high = data.variants[root.variant].v_low, data.variants[root.variant].v_high
    if not np.isnan(case.source_v):
        low = high = case.source_v
    root.setting = min(max(root.setting, low), high) if given & GIVEN_SETTINGS else high
    flexible = control.n_active > 0 and start_devices(data, draft, work, number, given & GIVEN_DEVICES != 0)
    regulated = control.has_controls and not given & GIVEN_SETTINGS

    flat_start(buses, count)
    change = sweep(
        data.nodes, buses, count, _ROUGH if flexible or regulated else control.tolerance, most_sweeps
    )
    relieve = as_flag(False)
    for turn in range(ROUNDS if flexible or regulated else 0):
        moved = False
        if regulated:
            measure_room(data.variants, buses, work.rests, count)
            measure_loading(data.variants, data.limits, buses, control)
            for at in range(count):
                relieve |= buses[at].loading > 1 or (
                    len(work.rests) > 0 and buses[at].v < work.rests[at].v_full
                )
            for_cost = turn < _ROUNDS_FOR_COST and (case.weight > 0 or relieve)
            if for_cost or low < high:
                price_voltages(data, work, number, relieve)
            moved = regulate(data.variants, buses, count, low, high, for_cost)
            if moved:
                sweep(data.nodes, buses, count, _AFTER_TAPS, most_sweeps)
        if flexible:
            moved |= adjust_devices(data, work, number, turn)
        change = sweep(data.nodes, buses, count, control.tolerance, most_sweeps)
        if not moved and not (regulated and turn == 0):
            break
    check_case(data, work, number, change)
