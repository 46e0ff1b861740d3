"""Brings a draft's cost and violation up to date after a change, by sweeping only its stale trees.

A search calls `update` after each move, and then reads `totals`. The sweep also leaves in each edge's state what
sizing needs, and lists the edges whose size is worth another look.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import as_flag, as_int, kernel, part
from pp_expansion.flow.data import Data
from pp_expansion.flow.draft import STALE, SWEPT, note, reconsider_size, touch_meshes
from pp_expansion.flow.equivalents import store_equivalents, widen_region
from pp_expansion.flow.interruptions import update_security
from pp_expansion.flow.limits import LEAST_VIOLATION, energy_price, generation
from pp_expansion.flow.memory import EDGE, Draft, Work
from pp_expansion.flow.operation import BY_RULES, operate
from pp_expansion.flow.region import list_region
from pp_expansion.flow.taps import measure_room
from pp_expansion.model.plan import FEASIBILITY_TOL, FEASIBILITY_TOL_MW

_CURRENT_CHANGE = 0.02
"""An edge's size is reconsidered when its peak current changes by more than this share."""
_ROOM_GAINED = 1e-3
"""An upgraded edge's size is reconsidered when the squared voltages behind it gain so much room."""


@part
def update(data: Data, draft: Draft, work: Work) -> None:
    """Sweep every stale tree in all the cases of its switch state."""
    for state in range(len(data.states)):
        if len(data.loop_edges) or len(data.always_swept):
            touch_meshes(data, draft, work, state)
        for source in range(work.tree_status.shape[1]):
            while work.tree_status[state, source] == STALE:
                list_region(data, draft, work, state, source)
                if _sweep_cases(data, draft, work, state, source):
                    work.tree_status[state, source] = SWEPT
                    _record_for_sizing(data, draft, work, state)
    if len(draft.security):
        update_security(data, draft, work)


@kernel
def _sweep_cases(data: Data, draft: Draft, work: Work, state: int, source: int) -> bool:
    """Add up the cases of the listed region. Returns False if it was too small, and has been widened."""
    note(work.journal, EDGE, state, source)
    control = work.control[0]
    count = control.n_buses
    tree = draft.trees[state, source]
    tree.cost = tree.violation = tree.voltage_violation = tree.co2 = 0.0
    tree.worst_case = -1
    if count == 0:
        return True
    for at in range(count):
        bus = work.buses[at]
        bus.resistance_cost = bus.conductance_cost = bus.peak_loading = 0.0
        bus.voltage_room = bus.least_room_up = bus.least_room_down = np.inf
        if not data.variants[bus.variant].present:
            tree.violation += 1
    worst_breach = 0.0
    for case_number in range(data.states[state].first_case, data.states[state].stop_case):
        operate(data, draft, work, case_number, as_int(BY_RULES))
        measure_room(data.variants, work.buses, work.outside, count, as_flag(False))
        if len(work.outside):
            if not control.trusts_equivalents and widen_region(data, draft, work, case_number):
                return False
            store_equivalents(data, draft, work, case_number)
        tree.cost += control.cost
        tree.violation += control.violation
        tree.voltage_violation += control.voltage_violation
        tree.co2 += control.co2 * data.cases[case_number].capped_hours
        breach = _add_case_to_buses(data, work, case_number)
        if breach > worst_breach:
            tree.worst_case = case_number
            worst_breach = breach
    return True


@kernel
def _add_case_to_buses(data: Data, work: Work, case_number: int) -> float:
    """Add a solved case to each bus's sums and extremes, and return the voltage violation of the listed buses."""
    buses = work.buses
    count = work.control[0].n_buses
    case = data.cases[case_number]
    loss_price = case.weight * (energy_price(data, work, case_number) + case.loss_price)
    breach = 0.0
    for at in range(count):
        bus = buses[at]
        breach += bus.voltage_violation
        bus.resistance_cost += loss_price * bus.l
        bus.conductance_cost += loss_price * bus.w
        bus.peak_loading = max(bus.peak_loading, bus.loading)
        # A stronger edge lifts the voltages behind it when it feeds them, and lowers them when it drains.
        is_feeding = bus.r * bus.P + bus.x * bus.Q > 0
        bus.voltage_room = min(bus.voltage_room, bus.room_down if is_feeding else bus.room_up)
        bus.least_room_up = min(bus.least_room_up, bus.room_up)
        bus.least_room_down = min(bus.least_room_down, bus.room_down)
    if len(work.saved_flows):  # the voltage rise is limited
        measure_room(data.variants, buses, work.outside, count, as_flag(True))
        for bus in buses[:count]:
            if bus.lift_p > 0:
                bus.voltage_room = min(bus.voltage_room, bus.room_up)
    return breach


@kernel
def _record_for_sizing(data: Data, draft: Draft, work: Work, state: int) -> None:
    """Keep what sizing needs to know of each edge, and list the edges whose current or voltage room has changed."""
    for at in range(work.control[0].n_buses):
        bus = work.buses[at]
        note(work.journal, EDGE, state, bus.edge)
        edge = draft.edges[state, bus.edge]
        variant = data.variants[bus.variant]
        current = np.sqrt(bus.peak_loading) * variant.rating if bus.peak_loading > 0 else 0.0
        breaks_limit = bus.peak_loading > 1 or not variant.present
        edge.tap_room[0] = bus.least_room_up
        edge.tap_room[1] = bus.least_room_down
        edge.sender = bus.sender
        for extreme in range(2):
            edge.fault_room[extreme] = work.faults[at].room[extreme] if len(work.faults) else np.inf
            breaks_limit |= edge.fault_room[extreme] < 0
        has_room = variant.built != 0 and bus.voltage_room > edge.voltage_room + _ROOM_GAINED
        if breaks_limit or has_room or abs(current - edge.current) > _CURRENT_CHANGE * current:
            reconsider_size(data, work, bus.edge)
        edge.resistance_cost = bus.resistance_cost
        edge.conductance_cost = bus.conductance_cost
        edge.current = current
        edge.voltage_room = bus.voltage_room
        edge.impedance = np.sqrt(variant.r**2 + variant.x**2)


@kernel
def totals(data: Data, draft: Draft) -> tuple[float, float, float]:
    """Return an updated draft's cost, its violation, and the part of that which is due to voltages."""
    cost = draft.totals[0].cost
    violation = draft.totals[0].rule_violation
    voltage_violation = 0.0
    limits_dg = data.cases[0].dg_room < np.inf
    for number in range(len(data.states)):
        state = data.states[number]
        if len(draft.security):
            cost += draft.security[number].cost
            violation += draft.security[number].violation
        co2 = 0.0
        for tree in draft.trees[number]:
            cost += tree.cost
            violation += tree.violation
            voltage_violation += tree.voltage_violation
            co2 += tree.co2
        if state.failed < 0 and co2 > data.co2_cap[state.stage]:
            violation += 1 - data.co2_cap[state.stage] / co2 + LEAST_VIOLATION
        if limits_dg:
            for case in range(state.first_case, state.stop_case):
                must_run_mw, _, _ = generation(data, draft, case, 0.0)
                excess = must_run_mw - data.cases[case].dg_room
                if excess > FEASIBILITY_TOL_MW:
                    violation += excess / (1 + excess) + LEAST_VIOLATION
        for pool in range(draft.pool_capacity.shape[1]):
            capacity = draft.pool_capacity[state.stage, pool]
            peak = 0.0
            for case in range(state.first_case, state.stop_case):
                peak = max(peak, data.pool_demand[case, pool])
            if peak > capacity + FEASIBILITY_TOL:
                violation += 1 - capacity / peak + LEAST_VIOLATION
    return cost, violation, voltage_violation
