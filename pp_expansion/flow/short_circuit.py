"""The initial current of a three-phase fault at each bus, by the equivalent voltage source of IEC 60909.

The admittance matrix of the tree is eliminated from its far ends up, and each chord is then a change of rank one.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import as_int, kernel, part_if
from pp_expansion.flow.data import Data
from pp_expansion.flow.limits import LEAST_VIOLATION
from pp_expansion.flow.memory import Work
from pp_expansion.flow.solvers import inverse
from pp_expansion.model.plan import FEASIBILITY_TOL
from pp_expansion.model.records import HIGHEST, LOWEST


@kernel
def _eliminate(data: Data, work: Work, extreme: int) -> None:
    """Find each bus's short-circuit impedance with all chords cut."""
    control = work.control[0]
    buses = work.buses
    faults = work.faults
    for at in range(control.n_buses):
        bus, fault = buses[at], faults[at]
        y = data.variants[bus.variant].fault_y[extreme]
        fault.pivot = y[2 - 2 * bus.sender]
        fault.link = y[1]
        if at < control.n_buses - control.n_chords:
            fault.pivot += data.nodes[bus.node].fault_y[extreme]
        if not bus.is_infeed:
            faults[bus.up].pivot += y[2 * bus.sender]
    for at in range(control.n_buses - 1, -1, -1):
        fault = faults[at]
        fault.pivot = inverse(fault.pivot)
        if not buses[at].is_infeed:
            faults[buses[at].up].pivot -= fault.link * fault.link * fault.pivot
    for at in range(control.n_buses):
        fault = faults[at]
        fault.z = fault.pivot
        if not buses[at].is_infeed:
            fault.z += fault.link * fault.pivot * fault.link * fault.pivot * faults[buses[at].up].z


@kernel
def _respond(work: Work, n_closed: int) -> None:
    """Turn the currents in row `n_closed` of work.responses into their voltages, with so many chords closed."""
    control = work.control[0]
    buses = work.buses
    faults = work.faults
    values = work.responses[n_closed]
    for at in range(control.n_buses - 1, 0, -1):
        if not buses[at].is_infeed:
            values[buses[at].up] -= faults[at].link * faults[at].pivot * values[at]
    for at in range(control.n_buses):
        if not buses[at].is_infeed:
            values[at] -= faults[at].link * values[buses[at].up]
        values[at] *= faults[at].pivot
    for chord in range(n_closed):
        cut = control.n_buses - control.n_chords + chord
        earlier = work.responses[chord]
        twin = work.phasors[cut].twin
        current = (values[cut] - values[twin]) * inverse(earlier[cut] - earlier[twin])
        for at in range(control.n_buses):
            values[at] -= current * earlier[at]


@kernel
def _close_chords(work: Work) -> None:
    """Correct the short-circuit impedances for one chord after the other."""
    control = work.control[0]
    for chord in range(control.n_chords):
        cut = control.n_buses - control.n_chords + chord
        values = work.responses[chord]
        twin = work.phasors[cut].twin
        for at in range(control.n_buses):
            values[at] = 0j
        values[cut] = 1 + 0j
        values[twin] = -1 + 0j
        _respond(work, chord)
        admittance = inverse(values[cut] - values[twin])
        for at in range(control.n_buses):
            work.faults[at].z -= values[at] * values[at] * admittance


@kernel
def _feed_converters(data: Data, work: Work, case: int) -> None:
    """Put the voltages that the converters' currents cause into the last row of work.responses that is in use."""
    control = work.control[0]
    values = work.responses[work.control[0].n_chords]
    for at in range(control.n_buses):
        is_node = at < control.n_buses - control.n_chords
        values[at] = data.nodes[work.buses[at].node].converter_mva + 0j if is_node else 0j
    for active in work.active[: control.n_active]:
        values[active.bus] += data.devices[active.device].converter_mva * active.units
    for at in range(control.n_buses - control.n_chords):
        node = data.nodes[work.buses[at].node]
        z = work.faults[at].z
        direction = node.converter_direction
        later = data.later_converters[case, work.buses[at].node] if case >= 0 else 0j
        if direction == 0:
            direction = z.conjugate() * (1 / abs(z))
            later *= direction
        values[at] = values[at] * direction + node.angled_current - later
    _respond(work, as_int(control.n_chords))


@part_if(lambda problem: problem.limits_faults)
def check_short_circuits(data: Data, work: Work, case: int) -> None:
    """Set each bus's fault levels, its violation, and how far the impedance that feeds it may change.

    With a `case` of -1, the later converters count too.
    """
    control = work.control[0]
    buses = work.buses
    faults = work.faults
    for fault in faults[: control.n_buses]:
        fault.violation = 0.0
        fault.room[HIGHEST] = np.inf
        fault.room[LOWEST] = np.inf
    for extreme in range(2):
        if not data.fault_extremes[extreme]:
            continue
        _eliminate(data, work, extreme)
        _close_chords(work)
        if extreme == HIGHEST:
            _feed_converters(data, work, case)
        for at in range(control.n_buses - control.n_chords):
            node = data.nodes[buses[at].node]
            fault = faults[at]
            added = abs(work.responses[control.n_chords, at]) if extreme == HIGHEST else 0.0
            fault.mva[extreme] = (node.voltage_factor[extreme] + added) / abs(fault.z)
            if node.fault_mva[extreme] > 0:
                excess = fault_excess(fault.mva[extreme], node.fault_mva[extreme], extreme)
                if excess > FEASIBILITY_TOL:
                    fault.violation += excess + LEAST_VIOLATION
                fault.room[extreme] = -excess * abs(fault.z)
        for at in range(control.n_buses - 1, 0, -1):
            above = faults[buses[at].up]
            above.room[extreme] = min(above.room[extreme], faults[at].room[extreme])


@kernel
def fault_excess(mva: float, limit: float, extreme: int) -> float:
    """Return by what share a short-circuit current is beyond its limit; negative where it has room."""
    above_limit = mva / limit - 1
    return above_limit if extreme == HIGHEST else -above_limit
