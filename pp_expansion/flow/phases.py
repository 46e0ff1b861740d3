"""What unbalanced load adds to a balanced power flow, estimated in symmetrical components along the tree.

The estimate narrows each bus's voltage limits and raises its loading, so the one limit check sees it. It leaves out
shunts and the relief by closed loops. runpp_3ph has the last word.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import kernel, part_if
from pp_expansion.flow.data import Data
from pp_expansion.flow.limits import voltage_band
from pp_expansion.flow.memory import Work
from pp_expansion.flow.solvers import V_COLLAPSED, squared

_SEQUENCE_PHASORS = np.exp(-2j * np.pi / 3 * np.outer(np.arange(3), np.arange(3)))
"""By phase and sequence: the phasor of a unit of that sequence."""
_MAX_SWEEPS = 10
"""The most sweeps of the sequence networks."""
_SETTLED_PU = 1e-4
"""The change of a voltage below which those sweeps stop."""


@kernel
def _in_phase(sequences: np.ndarray, balanced: complex, phase: int) -> complex:
    """Return one phase of a voltage or current, given its balanced value and what unbalance adds in each sequence."""
    return (
        sequences[0]
        + (balanced + sequences[1]) * _SEQUENCE_PHASORS[phase, 1]
        + sequences[2] * _SEQUENCE_PHASORS[phase, 2]
    )


@kernel
def _draw_currents(data: Data, work: Work, case: int, count: int) -> None:
    """Set the sequence currents that each bus's load draws beyond its balanced current."""
    for at in range(count):
        bus, phasor = work.buses[at], work.phasors[at]
        load = complex(bus.p, bus.q)
        vm_pu = np.sqrt(max(bus.v, V_COLLAPSED))
        phasor.sequence_i[0] = phasor.sequence_i[2] = 0j
        phasor.sequence_i[1] = -load.conjugate() * (1 / vm_pu)
        excess = data.unbalance[case, bus.node]
        if load == 0 and excess[0] == 0 and excess[1] == 0:
            continue
        for phase in range(3):
            voltage = _in_phase(phasor.sequence_v, vm_pu + 0j, phase)
            power = load + excess[phase]
            current = power.conjugate() * voltage * (1 / (3 * max(squared(voltage), V_COLLAPSED)))
            for sequence in range(3):
                phasor.sequence_i[sequence] += current * _SEQUENCE_PHASORS[phase, sequence].conjugate()


@kernel
def _start_sequences(data: Data, work: Work, count: int) -> None:
    """Set what each edge makes of the voltage above it, and start from a balanced flow.

    Angles count from each bus's positive sequence, so they turn along an edge, and twice with a phase shift.
    """
    for at in range(count):
        bus, phasor = work.buses[at], work.phasors[at]
        variant = data.variants[bus.variant]
        lag = (bus.x * bus.P - bus.r * bus.Q) / max(np.sqrt(abs(bus.w * bus.u)), V_COLLAPSED)
        shift = 2 * variant.shift * (1 - 2 * bus.sender)
        ratio = np.sqrt(bus.send_factor * bus.receive_factor)
        phasor.sequence_turn[1] = ratio * complex(np.cos(lag), np.sin(lag))
        phasor.sequence_turn[0] = 0j if variant.is_earthed else phasor.sequence_turn[1]
        phasor.sequence_turn[2] = ratio * complex(np.cos(lag + shift), np.sin(lag + shift))
        phasor.sequence_v[0] = phasor.sequence_v[1] = phasor.sequence_v[2] = 0j


@kernel
def _solve_sequences(data: Data, work: Work, case: int, count: int) -> None:
    """Sweep the three sequence networks backward and forward, until their voltages settle."""
    buses, phasors = work.buses, work.phasors
    _start_sequences(data, work, count)
    for _ in range(_MAX_SWEEPS):
        _draw_currents(data, work, case, count)
        for at in range(count - 1, 0, -1):
            bus, phasor = buses[at], phasors[at]
            if bus.is_infeed:
                continue
            for sequence in range(3):
                passed_on = phasor.sequence_i[sequence] * phasor.sequence_turn[sequence].conjugate()
                phasors[bus.up].sequence_i[sequence] += passed_on
        change = 0.0
        for at in range(count):
            bus, phasor = buses[at], phasors[at]
            variant = data.variants[bus.variant]
            v, i = phasor.sequence_v, phasor.sequence_i
            before = v[0] + v[2]
            v[0] = -variant.z0 * i[0]
            v[1] = -complex(bus.r, bus.x) * i[1]
            v[2] = -variant.z2 * i[2]
            if not bus.is_infeed:
                for sequence in range(3):
                    v[sequence] += phasors[bus.up].sequence_v[sequence] * phasor.sequence_turn[sequence]
            change = max(change, squared(v[0] + v[2] - before))
        if change < _SETTLED_PU**2:
            break


@part_if(lambda problem: problem.unbalance.size)
def set_phase_limits(data: Data, work: Work, case: int) -> None:
    """Set each bus's voltage limits and phase loading for the flow that has been solved."""
    control = work.control[0]
    case_record = data.cases[case]
    margin = data.phase_margin
    count = control.n_buses - control.n_chords
    _solve_sequences(data, work, case, count)
    for at in range(count):
        bus, phasor = work.buses[at], work.phasors[at]
        node = data.nodes[work.buses[at].node]
        vm_pu = np.sqrt(max(bus.v, V_COLLAPSED))
        balanced = complex(bus.P - bus.r * bus.l, bus.x * bus.l - bus.Q) * (1 / vm_pu)
        lowest = highest = vm_pu**2
        fullest = squared(balanced)
        for phase in range(3):
            v = squared(_in_phase(phasor.sequence_v, vm_pu + 0j, phase))
            lowest, highest = min(lowest, v), max(highest, v)
            fullest = max(fullest, squared(_in_phase(phasor.sequence_i, balanced, phase)))
        low, high = voltage_band(node, case_record)
        bus.v_min = low + margin * (vm_pu**2 - lowest)
        bus.v_max = high - margin * (highest - vm_pu**2)
        fullest += (margin**2 - 1) * (fullest - squared(balanced))
        rating = data.variants[bus.variant].rating
        bus.phase_loading = 0.0 if bus.is_infeed else fullest * bus.receive_factor / rating**2


@part_if(lambda problem: problem.unbalance.size)
def check_unbalance(data: Data, work: Work) -> None:
    """Turn too much unbalance into a breach of the voltage limit that a stronger path would mend.

    No tap can, so this comes only after the taps have been set.
    """
    control = work.control[0]
    for at in range(control.n_buses - control.n_chords):
        bus = work.buses[at]
        v = work.phasors[at].sequence_v
        unbalance = np.sqrt(squared(v[2]) / squared(np.sqrt(max(bus.v, V_COLLAPSED)) + v[1]))
        excess = 2 * (data.phase_margin * unbalance - data.most_unbalance)
        if excess > 0 and bus.r * bus.P + bus.x * bus.Q >= 0:
            bus.v_min = max(bus.v_min, bus.v + excess)
        elif excess > 0:
            bus.v_max = min(bus.v_max, bus.v - excess)
