"""The exact AC power flow of a region with closed loops or held voltages.

Each round turns the loads into currents at the last voltages, and sends those down the tree. It then finds the loop
currents that close every chord, and the reactive powers that hold every generator's voltage, from one linear system.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import as_flag, as_int, kernel, part_if
from pp_expansion.flow.data import Data
from pp_expansion.flow.features import has_meshes
from pp_expansion.flow.linear import factorise, substitute
from pp_expansion.flow.memory import Record, Work
from pp_expansion.flow.sweep import COLLAPSED

_MOST_ROUNDS = 200
_FACTORS_LAST = 12
"""Rounds. Taps and the angles of the held nodes change the matrix a little."""
_SOARED = 9.0
"""Squared voltage above which the rounds have run away."""


@kernel
def squared(number: complex) -> float:
    return number.real * number.real + number.imag * number.imag


@part_if(has_meshes)
def solve_mesh(data: Data, work: Work, tolerance: float) -> float:
    """Solve the region, and return the last change of a voltage.

    As in runpp, a generator that passes a reactive limit stays at that limit, and the flow is solved again. A flow
    that diverges is left at its first round, which still tells the search where the grid is weak.
    """
    control, change = work.control[0], 1.0
    _describe(data, work)
    while True:
        change = _iterate(data, work, tolerance, as_int(_MOST_ROUNDS))
        control.has_diverged = not change < max(tolerance, 1e-8)
        if control.has_diverged:
            control.is_cold = True
            _iterate(data, work, tolerance, as_int(1))
            control.is_cold, change = True, 1.0
        if control.has_diverged or not _limit_generators(data, work):
            break
    _write_flows(work)
    return change


@kernel
def _describe(data: Data, work: Work) -> None:
    """Take in the taps and shunts as they are now, and let every generator hold its voltage again."""
    control, buses, phasors = work.control[0], work.buses, work.phasors
    for at in range(control.n_buses):
        bus, own = buses[at], phasors[at]
        variant = data.variants[bus.variant]
        shift = (
            data.positions[variant.position_0 + int(np.rint(bus.setting))].shift
            if variant.is_tabled
            else variant.shift
        )
        angle = shift if bus.sender else -shift
        own.turn = np.sqrt(bus.receive_factor) * (complex(np.cos(angle), np.sin(angle)) if angle else 1 + 0j)
        own.send = np.sqrt(bus.send_factor)
        own.passed = own.turn.conjugate() * inverse(1 + variant.skew * bus.sender)
        own.drawn_above = own.send * (1 + variant.skew * (1 - bus.sender))
        own.admittance = complex(bus.g, bus.b) + complex(bus.g_receive, bus.b_receive) * (
            1 / bus.receive_factor
        )
        if not bus.is_infeed:
            phasors[bus.up].admittance += complex(bus.g_send, bus.b_send) * bus.send_factor
        is_node = at < control.n_buses - control.n_chords and not bus.is_infeed
        node = data.nodes[bus.node]
        is_held = is_node and node.v_held > 0 and (node.is_inner or node.level >= control.levels_off)
        control.is_factored &= own.is_holding == is_held
        own.is_holding, own.q_held = is_held, own.q_held if is_held else 0.0


@kernel
def inverse(number: complex) -> complex:
    """Division of complex numbers would raise on 0, and a kernel must not."""
    return number.conjugate() * (1 / squared(number))


@kernel
def _spread(buses: np.ndarray, phasors: np.ndarray, count: int, with_infeeds: bool) -> None:
    """Set the series currents and the voltages that the drawn currents give on the tree."""
    for at in range(count):
        phasors[at].current = phasors[at].drawn
    for at in range(count - 1, 0, -1):
        own = phasors[at]
        if not buses[at].is_infeed:
            own.current *= own.passed
            phasors[buses[at].up].current += own.current * own.drawn_above
    for at in range(count):
        bus, own = buses[at], phasors[at]
        if bus.is_infeed:
            own.response = own.turn * (np.sqrt(bus.setting) if with_infeeds else 0.0)
        else:
            own.response = (
                phasors[bus.up].response * own.send - complex(bus.r, bus.x) * own.current
            ) * own.turn


@kernel
def _per_mvar(own: Record) -> complex:
    """Return the current that is drawn for each Mvar injected."""
    return 1j * own.voltage * (1 / max(squared(own.voltage), COLLAPSED))


@kernel
def _mismatches(data: Data, work: Work, with_setpoints: bool, values: np.ndarray) -> int:
    """List the voltage across each cut chord, and the excess at each held node. Returns their number."""
    control, phasors, size = work.control[0], work.phasors, 0
    for at in range(control.n_buses - control.n_chords, control.n_buses):
        across = phasors[at].response - phasors[phasors[at].twin].response
        values[size], values[size + 1], size = across.real, across.imag, size + 2
    for at in range(control.n_buses):
        own = phasors[at]
        if own.is_holding:
            along = (own.response * own.voltage.conjugate()).real / np.sqrt(squared(own.voltage))
            values[size] = along - with_setpoints * np.sqrt(data.nodes[work.buses[at].node].v_held)
            size += 1
    return size


@kernel
def _factorise(data: Data, work: Work) -> None:
    """Find the mismatches that a unit of each unknown makes, in the order of `_mismatches`."""
    control, phasors, matrix, size = work.control[0], work.phasors, work.matrix, 0
    count, values = control.n_buses, work.matrix[-1]
    for at in range(count):
        phasors[at].drawn = 0j
    for turn in range(control.n_chords + count):
        is_chord = turn < control.n_chords
        own = phasors[count - control.n_chords + turn if is_chord else turn - control.n_chords]
        for part in range(2 if is_chord else int(own.is_holding)):
            own.drawn = (1j if part else 1 + 0j) if is_chord else _per_mvar(own)
            if is_chord:
                phasors[own.twin].drawn = -own.drawn
            _spread(work.buses, phasors, count, as_flag(False))
            for row in range(_mismatches(data, work, as_flag(False), values)):
                matrix[row, size] = values[row]
            own.drawn, size = 0j, size + 1
            if is_chord:
                phasors[own.twin].drawn = 0j
    factorise(matrix, work.pivots, size)
    control.is_factored = True


@kernel
def _draw_loads(data: Data, work: Work) -> None:
    control, phasors = work.control[0], work.phasors
    for at in range(control.n_buses):
        bus, own = work.buses[at], phasors[at]
        p, q, v = bus.p, bus.q, max(squared(own.voltage), COLLAPSED)
        if bus.has_zip:
            node, linear = data.nodes[bus.node], np.sqrt(v) - 1
            p *= 1 + node.zip_p[0] * linear + node.zip_p[1] * (v - 1)
            q *= 1 + node.zip_q[0] * linear + node.zip_q[1] * (v - 1)
        own.drawn = (
            complex(p + bus.p_rest, own.q_held - q - bus.q_rest) * (1 / v) + own.admittance
        ) * own.voltage
    for own in phasors[control.n_buses - control.n_chords : control.n_buses]:
        own.drawn += own.loop_current
        phasors[own.twin].drawn -= own.loop_current


@kernel
def _correct(work: Work, steps: np.ndarray) -> None:
    """Take the steps off the unknowns, and off the currents that are drawn."""
    control, phasors, size = work.control[0], work.phasors, 0
    for own in phasors[control.n_buses - control.n_chords : control.n_buses]:
        step, size = complex(steps[size], steps[size + 1]), size + 2
        own.loop_current, own.drawn = own.loop_current - step, own.drawn - step
        phasors[own.twin].drawn += step
    for own in phasors[: control.n_buses]:
        if own.is_holding:
            own.q_held, own.drawn = own.q_held - steps[size], own.drawn - steps[size] * _per_mvar(own)
            size += 1


@kernel
def _iterate(data: Data, work: Work, tolerance: float, most_rounds: int) -> float:
    control, buses, phasors, values = work.control[0], work.buses, work.phasors, work.matrix[-1]
    count, change = control.n_buses, 1.0
    if control.is_cold:
        for own in phasors[:count]:
            own.drawn, own.loop_current, own.q_held = 0j, 0j, 0.0
        _spread(buses, phasors, count, as_flag(True))
        for own in phasors[:count]:
            own.voltage = own.response
        control.is_cold = False
    for turn in range(1, most_rounds + 1):
        if not control.is_factored or turn % _FACTORS_LAST == 0:
            _factorise(data, work)
        _draw_loads(data, work)
        _spread(buses, phasors, count, as_flag(True))
        substitute(work.matrix, work.pivots, _mismatches(data, work, as_flag(True), values), values)
        _correct(work, values)
        _spread(buses, phasors, count, as_flag(True))
        change, is_sound = 0.0, True
        for own in phasors[:count]:
            change = max(change, squared(own.response - own.voltage))
            own.voltage = own.response
            is_sound &= COLLAPSED < squared(own.voltage) < _SOARED
        change = 2 * np.sqrt(change) if is_sound else 1.0
        if change < tolerance or not is_sound:
            break
    return change


@kernel
def _limit_generators(data: Data, work: Work) -> bool:
    """Let go of the voltages that take too much reactive power, and return whether there are any."""
    control, found = work.control[0], False
    for at in range(control.n_buses):
        own, node = work.phasors[at], data.nodes[work.buses[at].node]
        if own.is_holding and not node.q_low <= own.q_held <= node.q_high:
            own.q_held, own.is_holding = min(max(own.q_held, node.q_low), node.q_high), False
            control.is_factored, found = False, True
    return found


@kernel
def _write_flows(work: Work) -> None:
    control, phasors = work.control[0], work.phasors
    control.skew_loss = 0.0
    for at in range(control.n_buses):
        bus, own = work.buses[at], phasors[at]
        sent = own.voltage if bus.is_infeed else phasors[bus.up].voltage * own.send
        power = sent * own.current.conjugate()
        bus.P, bus.Q, bus.v = power.real, power.imag, squared(own.voltage)
        bus.u = bus.v / bus.receive_factor
        bus.l, bus.w = (squared(power), 1.0) if bus.is_infeed else (squared(own.current), squared(sent))
        if not bus.is_infeed:
            taken = phasors[bus.up].voltage * (own.current * own.drawn_above).conjugate()
            given = own.voltage * (own.current * inverse(own.passed)).conjugate()
            control.skew_loss += (taken - given).real - bus.r * bus.l
