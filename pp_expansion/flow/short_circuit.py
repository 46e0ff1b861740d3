"""The initial current of a three-phase fault at each bus, by the equivalent voltage source of IEC 60909.

The admittance matrix of the tree is eliminated from its far ends up, and each chord is then a change of rank one.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import as_int, kernel, part_if
from pp_expansion.flow.data import Data
from pp_expansion.flow.limits import LEAST_VIOLATION
from pp_expansion.flow.memory import Work
from pp_expansion.flow.mesh import inverse
from pp_expansion.model.records import HIGHEST, LOWEST
from pp_expansion.model.violations import FEASIBLE


@kernel
def _eliminate(data: Data, work: Work, extreme: int) -> None:
    """Find each bus's own impedance with all chords cut."""
    control, buses, faults = work.control[0], work.buses, work.faults
    for at in range(control.n_buses):
        bus, fault = buses[at], faults[at]
        y = data.variants[bus.variant].fault_y[extreme]
        fault.pivot, fault.link = y[2 - 2 * bus.sender], y[1]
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
def _respond(work: Work, closed: int) -> None:
    """Turn the currents in row `closed` of the responses into their voltages, with so many chords closed."""
    control, buses, faults, values = work.control[0], work.buses, work.faults, work.responses[closed]
    for at in range(control.n_buses - 1, 0, -1):
        if not buses[at].is_infeed:
            values[buses[at].up] -= faults[at].link * faults[at].pivot * values[at]
    for at in range(control.n_buses):
        if not buses[at].is_infeed:
            values[at] -= faults[at].link * values[buses[at].up]
        values[at] *= faults[at].pivot
    for chord in range(closed):
        cut, earlier = control.n_buses - control.n_chords + chord, work.responses[chord]
        twin = work.phasors[cut].twin
        current = (values[cut] - values[twin]) * inverse(earlier[cut] - earlier[twin])
        for at in range(control.n_buses):
            values[at] -= current * earlier[at]


@kernel
def _close_chords(work: Work) -> None:
    control = work.control[0]
    for chord in range(control.n_chords):
        cut, values = control.n_buses - control.n_chords + chord, work.responses[chord]
        twin = work.phasors[cut].twin
        for at in range(control.n_buses):
            values[at] = 0j
        values[cut], values[twin] = 1 + 0j, -1 + 0j
        _respond(work, chord)
        admittance = inverse(values[cut] - values[twin])
        for at in range(control.n_buses):
            work.faults[at].z -= values[at] * values[at] * admittance


@kernel
def _feed_converters(data: Data, work: Work, case: int) -> None:
    """Put the voltages that they cause into the last response."""
    control, values = work.control[0], work.responses[work.control[0].n_chords]
    for at in range(control.n_buses):
        is_node = at < control.n_buses - control.n_chords
        values[at] = data.nodes[work.buses[at].node].converter_mva * is_node + 0j
    for active in work.active[: control.n_active]:
        values[active.bus] += data.devices[active.device].converter_mva * active.units
    for at in range(control.n_buses - control.n_chords):
        node, z = data.nodes[work.buses[at].node], work.faults[at].z
        direction = node.converter_direction
        later = data.later_converters[case, work.buses[at].node] if case >= 0 else 0j
        if direction == 0:
            direction = z.conjugate() * (1 / abs(z))
            later *= direction
        values[at] = values[at] * direction + node.angled_current - later
    _respond(work, as_int(control.n_chords))


@part_if(lambda problem: problem.limits_faults)
def weigh_faults(data: Data, work: Work, case: int) -> None:
    """Set each bus's fault levels, its violation, and how far the impedance that feeds it may change.

    With a `case` of -1, the later converters count too.
    """
    control, buses, faults = work.control[0], work.buses, work.faults
    for fault in faults[: control.n_buses]:
        fault.violation, fault.room[HIGHEST], fault.room[LOWEST] = 0.0, np.inf, np.inf
    for extreme in range(2):
        if not data.fault_extremes[extreme]:
            continue
        _eliminate(data, work, extreme)
        _close_chords(work)
        if extreme == HIGHEST:
            _feed_converters(data, work, case)
        for at in range(control.n_buses - control.n_chords):
            node, fault = data.nodes[buses[at].node], faults[at]
            added = abs(work.responses[control.n_chords, at]) if extreme == HIGHEST else 0.0
            fault.mva[extreme] = (node.voltage_factor[extreme] + added) / abs(fault.z)
            if node.fault_mva[extreme] > 0:
                excess = (fault.mva[extreme] / node.fault_mva[extreme] - 1) * (
                    1 if extreme == HIGHEST else -1
                )
                fault.violation += excess + LEAST_VIOLATION if excess > FEASIBLE else 0.0
                fault.room[extreme] = -excess * abs(fault.z)
        for at in range(control.n_buses - 1, 0, -1):
            above = faults[buses[at].up]
            above.room[extreme] = min(above.room[extreme], faults[at].room[extreme])
