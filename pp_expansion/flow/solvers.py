"""The exact AC power flow of a listed region, for given injections and tap positions.

A radial region is solved by `sweep`: backward and forward sweeps of the branch flow equations, in squared magnitudes.

A region with closed loops or held voltages is solved by `solve_mesh`, in phasors, by the compensation method. Each
iteration turns the loads into currents at the last voltages, and sends those down the tree. One linear system then
gives the loop currents that close every chord, and the reactive powers that hold every generator's voltage.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import as_flag, as_int, kernel, part_if
from pp_expansion.flow.data import Data, has_meshes
from pp_expansion.flow.memory import Record, Work

V_COLLAPSED = 0.16
"""Squared voltage below which the sweep gives up: the tree cannot carry its load."""
MAX_SWEEPS = 60
"""The most sweeps of one radial power flow."""
_MAX_SQUARED_CURRENT = 1e12
"""A cap on the squared current, which keeps the numbers of a collapsing tree finite."""
_MAX_ITERATIONS = 200
"""The most iterations of one power flow in phasors."""
_REFACTORISE_EVERY = 12
"""After so many iterations the matrix is factorised anew. Taps and the angles of held nodes change it a little."""
_V_DIVERGED = 9.0
"""Squared voltage above which the iteration has diverged."""
_CONVERGED = 1e-8
"""An iteration that ends with a smaller change has converged, even if its tolerance is tighter."""
_SINGULAR_PIVOT = 1e-18
"""An unknown with a smaller pivot has no effect, and is left at 0."""


@kernel
def flat_start(buses: np.ndarray, count: int) -> None:
    """Set the voltages that the region would have without any current."""
    buses[0].v = buses[0].u = buses[0].setting
    for at in range(1, count):
        bus = buses[at]
        bus.u = bus.w = buses[bus.up].v * bus.send_factor
        bus.v = bus.u * bus.receive_factor


@kernel
def sweep(nodes: np.ndarray, buses: np.ndarray, count: int, tolerance: float, max_sweeps: int) -> float:
    """Solve the first `count` buses as a tree, and return the last change of a squared voltage."""
    change = 0.0
    for at in range(count):
        buses[at].sum_p = buses[at].p_rest
        buses[at].sum_q = buses[at].q_rest
    for _ in range(max_sweeps):
        # Backward: sum the powers towards the infeed, at the last voltages.
        for at in range(count - 1, -1, -1):
            bus = buses[at]
            p, q = bus.p, bus.q
            v = bus.v
            if bus.has_zip:
                node = nodes[bus.node]
                vm_deviation = np.sqrt(max(v, V_COLLAPSED)) - 1
                p *= 1 + node.zip_p[0] * vm_deviation + node.zip_p[1] * (v - 1)
                q *= 1 + node.zip_q[0] * vm_deviation + node.zip_q[1] * (v - 1)
            p += bus.sum_p + bus.g * v + bus.g_receive * bus.u
            q += bus.sum_q - bus.b * v - bus.b_receive * bus.u
            bus.sum_p, bus.sum_q = bus.p_rest, bus.q_rest
            if at == 0:
                bus.P, bus.Q = p, q
                bus.l = p * p + q * q
                bus.w = 1.0
                break
            bus.l = min((p * p + q * q) / max(bus.u, V_COLLAPSED), _MAX_SQUARED_CURRENT)
            bus.P, bus.Q = p + bus.r * bus.l, q + bus.x * bus.l
            above = buses[bus.up]
            above.sum_p += bus.P + bus.g_send * bus.w
            above.sum_q += bus.Q - bus.b_send * bus.w
        # Forward: u = w - 2(r·P + x·Q) + |z|²·l, from the infeed outwards.
        change = abs(buses[0].setting - buses[0].v)
        lowest = 1.0
        buses[0].v = buses[0].u = buses[0].setting
        for at in range(1, count):
            bus = buses[at]
            bus.w = buses[bus.up].v * bus.send_factor
            drop = bus.r * bus.P + bus.x * bus.Q
            u = bus.w - 2 * drop + (bus.r * bus.r + bus.x * bus.x) * bus.l
            if 4 * drop > bus.w:
                # Past the nose of the curve the exact equation would raise the voltage again.
                u = min(u, bus.w - drop * 1.5)
            change = max(change, abs(u - bus.u))
            lowest = min(lowest, u)
            bus.u = u
            bus.v = u * bus.receive_factor
        if change < tolerance or lowest < V_COLLAPSED:
            break
    return change


@kernel
def squared(number: complex) -> float:
    """Return the squared magnitude."""
    return number.real * number.real + number.imag * number.imag


@part_if(has_meshes)
def solve_mesh(data: Data, work: Work, tolerance: float) -> float:
    """Solve the region, and return the last change of a voltage.

    As in runpp, a generator that passes a reactive limit stays at that limit, and the flow is solved again. A flow
    that diverges is left at its first iteration, which still tells the search where the grid is weak.
    """
    control = work.control[0]
    change = 1.0
    _prepare_phasors(data, work)
    while True:
        change = _iterate(data, work, tolerance, as_int(_MAX_ITERATIONS))
        control.has_diverged = not change < max(tolerance, _CONVERGED)
        if control.has_diverged:
            control.needs_flat_start = True
            _iterate(data, work, tolerance, as_int(1))
            control.needs_flat_start = True
            change = 1.0
        if control.has_diverged or not _limit_generators(data, work):
            break
    _write_flows(work)
    return change


@kernel
def _prepare_phasors(data: Data, work: Work) -> None:
    """Take in the taps and shunts as they are now, and let every generator hold its voltage again."""
    control = work.control[0]
    buses, phasors = work.buses, work.phasors
    for at in range(control.n_buses):
        bus, phasor = buses[at], phasors[at]
        variant = data.variants[bus.variant]
        shift = variant.shift
        if variant.is_tabled:
            shift = data.positions[variant.position_0 + int(np.rint(bus.setting))].shift
        angle = shift if bus.sender else -shift
        rotation = complex(np.cos(angle), np.sin(angle)) if angle else 1 + 0j
        phasor.turn = np.sqrt(bus.receive_factor) * rotation
        phasor.send = np.sqrt(bus.send_factor)
        phasor.passed = phasor.turn.conjugate() * inverse(1 + variant.skew * bus.sender)
        phasor.drawn_above = phasor.send * (1 + variant.skew * (1 - bus.sender))
        edge_shunt = complex(bus.g_receive, bus.b_receive) * (1 / bus.receive_factor)
        phasor.admittance = complex(bus.g, bus.b) + edge_shunt
        if not bus.is_infeed:
            phasors[bus.up].admittance += complex(bus.g_send, bus.b_send) * bus.send_factor
        is_node = at < control.n_buses - control.n_chords and not bus.is_infeed
        node = data.nodes[bus.node]
        is_held = is_node and node.v_held > 0 and (node.is_inner or node.level >= control.n_levels_off)
        if phasor.is_holding != is_held:
            control.is_factored = False
        phasor.is_holding = is_held
        if not is_held:
            phasor.q_held = 0.0


@kernel
def inverse(number: complex) -> complex:
    """Return 1 / number. Division of complex numbers would raise on 0, and a kernel must not."""
    return number.conjugate() * (1 / squared(number))


@kernel
def _sweep_currents(buses: np.ndarray, phasors: np.ndarray, count: int, with_infeeds: bool) -> None:
    """Set the series currents and the voltages that the drawn currents give on the tree."""
    for at in range(count):
        phasors[at].current = phasors[at].drawn
    for at in range(count - 1, 0, -1):
        phasor = phasors[at]
        if not buses[at].is_infeed:
            phasor.current *= phasor.passed
            phasors[buses[at].up].current += phasor.current * phasor.drawn_above
    for at in range(count):
        bus, phasor = buses[at], phasors[at]
        if bus.is_infeed:
            phasor.response = phasor.turn * (np.sqrt(bus.setting) if with_infeeds else 0.0)
        else:
            received = phasors[bus.up].response * phasor.send - complex(bus.r, bus.x) * phasor.current
            phasor.response = received * phasor.turn


@kernel
def _current_per_mvar(phasor: Record) -> complex:
    """Return the current that is drawn for each Mvar injected."""
    return 1j * phasor.voltage * (1 / max(squared(phasor.voltage), V_COLLAPSED))


@kernel
def _mismatches(data: Data, work: Work, with_setpoints: bool, values: np.ndarray) -> int:
    """List the voltage across each cut chord, and the excess at each held node. Returns their number."""
    control = work.control[0]
    phasors = work.phasors
    size = 0
    for at in range(control.n_buses - control.n_chords, control.n_buses):
        across = phasors[at].response - phasors[phasors[at].twin].response
        values[size] = across.real
        values[size + 1] = across.imag
        size += 2
    for at in range(control.n_buses):
        phasor = phasors[at]
        if phasor.is_holding:
            along = (phasor.response * phasor.voltage.conjugate()).real / np.sqrt(squared(phasor.voltage))
            target = np.sqrt(data.nodes[work.buses[at].node].v_held) if with_setpoints else 0.0
            values[size] = along - target
            size += 1
    return size


@kernel
def _factorise_sensitivities(data: Data, work: Work) -> None:
    """Factorise the matrix of the mismatches that a unit of each unknown makes, in the order of `_mismatches`."""
    control = work.control[0]
    phasors = work.phasors[: control.n_buses]
    for phasor in phasors:
        phasor.drawn = 0j
    size = as_int(0)
    for phasor in phasors[control.n_buses - control.n_chords :]:
        twin = phasors[phasor.twin]
        for current in (1 + 0j, 1j):
            phasor.drawn = current
            twin.drawn = -current
            _fill_column(data, work, size)
            size += 1
        phasor.drawn = twin.drawn = 0j
    for phasor in phasors:
        if phasor.is_holding:
            phasor.drawn = _current_per_mvar(phasor)
            _fill_column(data, work, size)
            size += 1
            phasor.drawn = 0j
    _lu_factorise(work.matrix, work.pivots, size)
    control.is_factored = True


@kernel
def _fill_column(data: Data, work: Work, column: int) -> None:
    """Put the mismatches that the drawn currents make, with the infeeds at 0 V, into a column of the matrix."""
    values = work.matrix[-1]
    _sweep_currents(work.buses, work.phasors, work.control[0].n_buses, as_flag(False))
    for row in range(_mismatches(data, work, as_flag(False), values)):
        work.matrix[row, column] = values[row]


@kernel
def _draw_loads(data: Data, work: Work) -> None:
    """Set the current that each bus draws at its last voltage, with the loop currents."""
    control = work.control[0]
    phasors = work.phasors
    for at in range(control.n_buses):
        bus, phasor = work.buses[at], phasors[at]
        p, q = bus.p, bus.q
        v = max(squared(phasor.voltage), V_COLLAPSED)
        if bus.has_zip:
            node = data.nodes[bus.node]
            vm_deviation = np.sqrt(v) - 1
            p *= 1 + node.zip_p[0] * vm_deviation + node.zip_p[1] * (v - 1)
            q *= 1 + node.zip_q[0] * vm_deviation + node.zip_q[1] * (v - 1)
        load_admittance = complex(p + bus.p_rest, phasor.q_held - q - bus.q_rest) * (1 / v)
        phasor.drawn = (load_admittance + phasor.admittance) * phasor.voltage
    for phasor in phasors[control.n_buses - control.n_chords : control.n_buses]:
        phasor.drawn += phasor.loop_current
        phasors[phasor.twin].drawn -= phasor.loop_current


@kernel
def _correct(work: Work, steps: np.ndarray) -> None:
    """Take the steps off the unknowns, and off the currents that are drawn."""
    control = work.control[0]
    phasors = work.phasors
    size = 0
    for phasor in phasors[control.n_buses - control.n_chords : control.n_buses]:
        step = complex(steps[size], steps[size + 1])
        size += 2
        phasor.loop_current -= step
        phasor.drawn -= step
        phasors[phasor.twin].drawn += step
    for phasor in phasors[: control.n_buses]:
        if phasor.is_holding:
            phasor.q_held -= steps[size]
            phasor.drawn -= steps[size] * _current_per_mvar(phasor)
            size += 1


@kernel
def _iterate(data: Data, work: Work, tolerance: float, max_iterations: int) -> float:
    """Iterate until the voltages settle, and return their last change as a squared voltage; 1 if they diverge."""
    control = work.control[0]
    buses, phasors = work.buses, work.phasors
    values = work.matrix[-1]
    count = control.n_buses
    change = 1.0
    if control.needs_flat_start:
        for phasor in phasors[:count]:
            phasor.drawn = 0j
            phasor.loop_current = 0j
            phasor.q_held = 0.0
        _sweep_currents(buses, phasors, count, as_flag(True))
        for phasor in phasors[:count]:
            phasor.voltage = phasor.response
        control.needs_flat_start = False
    for iteration in range(1, max_iterations + 1):
        if not control.is_factored or iteration % _REFACTORISE_EVERY == 0:
            _factorise_sensitivities(data, work)
        _draw_loads(data, work)
        _sweep_currents(buses, phasors, count, as_flag(True))
        size = _mismatches(data, work, as_flag(True), values)
        _lu_solve(work.matrix, work.pivots, size, values)
        _correct(work, values)
        _sweep_currents(buses, phasors, count, as_flag(True))
        change = 0.0
        is_in_range = True
        for phasor in phasors[:count]:
            change = max(change, squared(phasor.response - phasor.voltage))
            phasor.voltage = phasor.response
            is_in_range &= V_COLLAPSED < squared(phasor.voltage) < _V_DIVERGED
        change = 2 * np.sqrt(change) if is_in_range else 1.0
        if change < tolerance or not is_in_range:
            break
    return change


@kernel
def _limit_generators(data: Data, work: Work) -> bool:
    """Let go of the voltages that take too much reactive power, and return whether there are any."""
    control = work.control[0]
    has_limited = False
    for at in range(control.n_buses):
        phasor = work.phasors[at]
        node = data.nodes[work.buses[at].node]
        if phasor.is_holding and not node.q_low <= phasor.q_held <= node.q_high:
            phasor.q_held = min(max(phasor.q_held, node.q_low), node.q_high)
            phasor.is_holding = False
            control.is_factored = False
            has_limited = True
    return has_limited


@kernel
def _write_flows(work: Work) -> None:
    """Turn the phasors into each bus's P, Q, l, w, u and v, as a radial sweep would leave them."""
    control = work.control[0]
    phasors = work.phasors
    control.skew_loss = 0.0
    for at in range(control.n_buses):
        bus, phasor = work.buses[at], phasors[at]
        sent = phasor.voltage if bus.is_infeed else phasors[bus.up].voltage * phasor.send
        power = sent * phasor.current.conjugate()
        bus.P, bus.Q = power.real, power.imag
        bus.v = squared(phasor.voltage)
        bus.u = bus.v / bus.receive_factor
        if bus.is_infeed:
            bus.l = squared(power)
            bus.w = 1.0
        else:
            bus.l = squared(phasor.current)
            bus.w = squared(sent)
            taken = phasors[bus.up].voltage * (phasor.current * phasor.drawn_above).conjugate()
            given = phasor.voltage * (phasor.current * inverse(phasor.passed)).conjugate()
            control.skew_loss += (taken - given).real - bus.r * bus.l


@kernel
def _lu_factorise(matrix: np.ndarray, pivots: np.ndarray, size: int) -> None:
    """Replace the first `size` rows and columns by their LU factors, with partial pivoting.

    The matrix is dense, but the zeros between loops that share no edge are skipped.
    """
    for step in range(size):
        best = step
        for row in range(step + 1, size):
            if abs(matrix[row, step]) > abs(matrix[best, step]):
                best = row
        pivots[step] = best
        if best != step:
            for column in range(size):
                matrix[step, column], matrix[best, column] = matrix[best, column], matrix[step, column]
        if abs(matrix[step, step]) < _SINGULAR_PIVOT:
            matrix[step, step] = np.inf
        above = matrix[step, step + 1 : size]
        for row in range(step + 1, size):
            factor = matrix[row, step] = matrix[row, step] / matrix[step, step]
            below = matrix[row, step + 1 : size]
            if factor != 0:
                for column in range(len(above)):
                    below[column] -= factor * above[column]


@kernel
def _lu_solve(matrix: np.ndarray, pivots: np.ndarray, size: int, values: np.ndarray) -> None:
    """Replace the right-hand side `values` by the solution, given the LU factors."""
    for row in range(size):
        values[row], values[pivots[row]] = values[pivots[row]], values[row]
    for row in range(size):
        total = values[row]
        for column in range(row):
            total -= matrix[row, column] * values[column]
        values[row] = total
    for row in range(size - 1, -1, -1):
        total = values[row]
        for column in range(row + 1, size):
            total -= matrix[row, column] * values[column]
        values[row] = total / matrix[row, row]
