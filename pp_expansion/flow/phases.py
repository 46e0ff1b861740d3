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
from pp_expansion.flow.mesh import squared
from pp_expansion.flow.sweep import COLLAPSED

_TURNS = np.exp(-2j * np.pi / 3 * np.outer(np.arange(3), np.arange(3)))
"""By phase and sequence: the phasor of a unit of that sequence."""
_ROUNDS, _SETTLED_PU = 10, 1e-4


@kernel
def _in_phase(sequences: np.ndarray, balanced: complex, phase: int) -> complex:
    return sequences[0] + (balanced + sequences[1]) * _TURNS[phase, 1] + sequences[2] * _TURNS[phase, 2]


@kernel
def _draw_currents(data: Data, work: Work, case: int, count: int) -> None:
    for at in range(count):
        bus, own = work.buses[at], work.phasors[at]
        load, vm_pu = complex(bus.p, bus.q), np.sqrt(max(bus.v, COLLAPSED))
        own.sequence_i[0], own.sequence_i[1], own.sequence_i[2] = 0j, -load.conjugate() * (1 / vm_pu), 0j
        excess = data.unbalance[case, bus.node]
        for phase in range(3 if load != 0 or excess[0] != 0 or excess[1] != 0 else 0):
            voltage = _in_phase(own.sequence_v, vm_pu + 0j, phase)
            power = load + excess[phase]
            current = power.conjugate() * voltage * (1 / (3 * max(squared(voltage), COLLAPSED)))
            for sequence in range(3):
                own.sequence_i[sequence] += current * _TURNS[phase, sequence].conjugate()


@kernel
def _solve_sequences(data: Data, work: Work, case: int, count: int) -> None:
    """Angles count from each bus's own positive sequence, so they turn along an edge, and twice with a phase shift."""
    buses, phasors = work.buses, work.phasors
    for at in range(count):
        bus, own = buses[at], phasors[at]
        lag = (bus.x * bus.P - bus.r * bus.Q) / max(np.sqrt(abs(bus.w * bus.u)), COLLAPSED)
        shift, ratio = (
            2 * data.variants[bus.variant].shift * (1 - 2 * bus.sender),
            np.sqrt(bus.send_factor * bus.receive_factor),
        )
        own.sequence_turn[1] = ratio * complex(np.cos(lag), np.sin(lag))
        own.sequence_turn[0] = own.sequence_turn[1] * (0.0 if data.variants[bus.variant].is_earthed else 1.0)
        own.sequence_turn[2] = ratio * complex(np.cos(lag + shift), np.sin(lag + shift))
        own.sequence_v[0] = own.sequence_v[1] = own.sequence_v[2] = 0j
    for _ in range(_ROUNDS):
        _draw_currents(data, work, case, count)
        for at in range(count - 1, 0, -1):
            bus, own = buses[at], phasors[at]
            for sequence in range(0 if bus.is_infeed else 3):
                phasors[bus.up].sequence_i[sequence] += (
                    own.sequence_i[sequence] * own.sequence_turn[sequence].conjugate()
                )
        change = 0.0
        for at in range(count):
            bus, own = buses[at], phasors[at]
            variant, v, i = data.variants[bus.variant], own.sequence_v, own.sequence_i
            before = v[0] + v[2]
            v[0], v[1], v[2] = -variant.z0 * i[0], -complex(bus.r, bus.x) * i[1], -variant.z2 * i[2]
            for sequence in range(0 if bus.is_infeed else 3):
                v[sequence] += phasors[bus.up].sequence_v[sequence] * own.sequence_turn[sequence]
            change = max(change, squared(v[0] + v[2] - before))
        if change < _SETTLED_PU**2:
            break


@part_if(lambda problem: problem.unbalance.size)
def weigh_phases(data: Data, work: Work, case: int) -> None:
    """Set each bus's voltage limits and phase loading for the flow that has been solved."""
    control, limits, margin = work.control[0], data.cases[case], data.phase_margin
    count = control.n_buses - control.n_chords
    _solve_sequences(data, work, case, count)
    for at in range(count):
        bus, own, node = work.buses[at], work.phasors[at], data.nodes[work.buses[at].node]
        vm_pu = np.sqrt(max(bus.v, COLLAPSED))
        balanced = complex(bus.P - bus.r * bus.l, bus.x * bus.l - bus.Q) * (1 / vm_pu)
        lowest = highest = vm_pu**2
        fullest = squared(balanced)
        for phase in range(3):
            v = squared(_in_phase(own.sequence_v, vm_pu + 0j, phase))
            lowest, highest = min(lowest, v), max(highest, v)
            fullest = max(fullest, squared(_in_phase(own.sequence_i, balanced, phase)))
        low, high = voltage_band(node, limits)
        bus.v_min, bus.v_max = low + margin * (vm_pu**2 - lowest), high - margin * (highest - vm_pu**2)
        fullest += (margin**2 - 1) * (fullest - squared(balanced))
        rating = data.variants[bus.variant].rating
        bus.phase_loading = 0.0 if bus.is_infeed else fullest * bus.receive_factor / rating**2


@part_if(lambda problem: problem.unbalance.size)
def weigh_unbalance(data: Data, work: Work) -> None:
    """Turn too much unbalance into a breach of the voltage limit that a stronger path would mend.

    No tap can, so this comes only after the taps have been set.
    """
    control = work.control[0]
    for at in range(control.n_buses - control.n_chords):
        bus, v = work.buses[at], work.phasors[at].sequence_v
        unbalance = np.sqrt(squared(v[2]) / squared(np.sqrt(max(bus.v, COLLAPSED)) + v[1]))
        excess = 2 * (data.phase_margin * unbalance - data.most_unbalance)
        if excess > 0 and bus.r * bus.P + bus.x * bus.Q >= 0:
            bus.v_min = max(bus.v_min, bus.v + excess)
        elif excess > 0:
            bus.v_max = min(bus.v_max, bus.v - excess)
