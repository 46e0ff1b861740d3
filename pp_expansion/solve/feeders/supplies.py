"""Works out, from the busbars down, what the grid above can do at best for each subtree."""

from __future__ import annotations

import numpy as np

from pp_expansion.core.arrays import Flags, FloatTable
from pp_expansion.core.compiling import kernel, part
from pp_expansion.flow.memory import Record
from pp_expansion.solve.feeders.data import (
    CUSTOMERS,
    P_HIGH,
    P_LOW,
    Q_HIGH,
    Q_LOW,
    RECEIVER,
    RISE,
    SENDER,
    SPREAD,
    WIDTH,
    Grid,
    Memory,
    Stage,
)
from pp_expansion.solve.feeders.ranges import least_product, most_product
from pp_expansion.solve.feeders.rises import at_receiving_side, at_sending_side, least_draw
from pp_expansion.solve.feeders.voltages import highest_v, lowest_v


@kernel
def _clear(supply: Record) -> None:
    supply.idle_v[0] = supply.r[0] = supply.x[0] = supply.p[0] = supply.v[0] = np.inf
    supply.idle_v[1] = supply.r[1] = supply.x[1] = supply.p[1] = supply.v[1] = -np.inf
    supply.most_l = 0.0


@kernel
def _widen(pair: np.ndarray, low: float, high: float) -> None:
    pair[0], pair[1] = min(pair[0], low), max(pair[1], high)


@kernel
def _share(supply: Record, target: Record, p_low: float, p_high: float, q_low: float, q_high: float) -> None:
    """Widen the target by what is left of a supply once something else draws so much from it."""
    least = least_product(supply.r, p_low) + least_product(supply.x, q_low)
    most = most_product(supply.r, p_high) + most_product(supply.x, q_high)
    _widen(target.idle_v, supply.idle_v[0] - 2 * most, supply.idle_v[1] - 2 * least)
    _widen(target.p, supply.p[0] - p_high, supply.p[1] - p_low)
    _widen(target.r, supply.r[0], supply.r[1])
    _widen(target.x, supply.x[0], supply.x[1])
    _widen(target.v, supply.v[0], supply.v[1])


@kernel
def _pass_circuit(above: Record, below: Record, circuit: Record, most_squared: float, v_high: float) -> None:
    """Widen the supply below an edge by what one of its variants hands on to at most this squared power."""
    u_high = v_high / circuit.receive[0]
    shunt_v = max(u_high, above.v[1] * circuit.send[1])
    p_low = (min(circuit.g_send, 0.0) + min(circuit.g_receive, 0.0)) * shunt_v
    p_high = (max(circuit.g_send, 0.0) + max(circuit.g_receive, 0.0)) * shunt_v
    q_low = -(max(circuit.b_send, 0.0) + max(circuit.b_receive, 0.0)) * shunt_v
    q_high = -(min(circuit.b_send, 0.0) + min(circuit.b_receive, 0.0)) * shunt_v
    most_power = np.sqrt(most_squared) + p_high - p_low + q_high - q_low
    current = min(most_power**2 / circuit.least_u, circuit.most_current**2)
    p_high, q_high = p_high + circuit.r * current, q_high + circuit.x * current
    capacity = circuit.most_current * np.sqrt(u_high)
    _widen(below.p, max(above.p[0], -capacity) - p_high, min(above.p[1], capacity) - p_low)
    _lengthen_path(above, below, circuit, complex(p_low, q_low), complex(p_high, q_high))
    below.most_l = max(below.most_l, current)


@kernel
def _pass_rise(above: Record, below: Record, circuit: Record, most_l: float, band: np.ndarray) -> None:
    """The same for a rise, if the circuit has at most this squared current with the generators."""
    u, w = at_receiving_side(circuit, (band[0], band[1])), at_sending_side(circuit, (above.v[0], above.v[1]))
    least = least_draw(u, circuit.g_receive, circuit.b_receive) + least_draw(
        w, circuit.g_send, circuit.b_send
    )
    _lengthen_path(above, below, circuit, least - complex(circuit.r, circuit.x) * most_l, 0j)
    below.idle_v[0] = below.p[0] = -np.inf
    below.p[1] = np.inf


@kernel
def _lengthen_path(above: Record, below: Record, circuit: Record, least: complex, most: complex) -> None:
    """Widen the supply below an edge by the path through one variant, which itself draws between these powers."""
    r = circuit.r * circuit.receive[0], circuit.r * circuit.receive[1]
    x = circuit.x * circuit.receive[0], circuit.x * circuit.receive[1]
    if circuit.is_plain:
        r, x = (r[0] + above.r[0], r[1] + above.r[1]), (x[0] + above.x[0], x[1] + above.x[1])
        idle = above.idle_v[0], above.idle_v[1]
    else:
        w = at_sending_side(circuit, (above.v[0], above.v[1]))
        idle = least_product(circuit.receive, w[0]), most_product(circuit.receive, w[1])
    _widen(below.r, r[0], r[1])
    _widen(below.x, x[0], x[1])
    lowest = idle[0] - 2 * (r[1] * most.real + x[1] * most.imag)
    _widen(below.idle_v, lowest, idle[1] - 2 * (r[1] * least.real + x[1] * least.imag))


@part
def hand_down(grid: Grid, stage: Stage, memory: Memory, bounds: FloatTable, is_reached: Flags) -> None:
    """Set the supplies below those of the heads, and rule out the subtrees that none can reach.

    Each subtree must have a single label, which stands for all its ways, and its `bounds` as `list_labels` leaves them.
    """
    values = memory.labels.values
    for subtree in range(len(grid.subtrees)):
        is_reached[subtree] = grid.subtrees[subtree].head >= 0
        for case in range(len(stage.cases)):
            _clear(stage.supplies[subtree, RECEIVER, case])
            if not is_reached[subtree]:
                _clear(stage.supplies[subtree, SENDER, case])
    for subtree in range(len(grid.subtrees) - 1, -1, -1):
        node, arc = grid.subtrees[subtree].node, grid.subtrees[subtree].arc
        is_possible = is_reached[subtree] and memory.stop_labels[subtree] > memory.first_labels[subtree]
        for case in range(len(stage.cases) if is_possible else 0):
            if stage.cases[case].kind == CUSTOMERS:
                break
            at, band = WIDTH * case, stage.demands[node, case].v
            above, below = stage.supplies[subtree, SENDER, case], stage.supplies[subtree, RECEIVER, case]
            p_low, p_high = bounds[subtree, at + P_LOW], -bounds[subtree, at + P_HIGH]
            q_low, q_high = bounds[subtree, at + Q_LOW], -bounds[subtree, at + Q_HIGH]
            most_squared = (
                max(p_low**2, p_high**2) + max(q_low**2, q_high**2) + bounds[subtree, at + SPREAD] ** 2
            )
            for variant in range(grid.first_variants[arc // 2], grid.first_variants[arc // 2 + 1]):
                circuit = grid.circuits[2 * variant + arc % 2]
                if stage.prices[2 * variant + arc % 2] == np.inf:
                    continue
                if stage.cases[case].kind == RISE:
                    with_generators = stage.supplies[subtree, RECEIVER, stage.cases[case].of]
                    _pass_rise(above, below, circuit, with_generators.most_l, band)
                else:
                    _pass_circuit(above, below, circuit, most_squared, band[1])
            below.v[0], below.v[1] = band[0], band[1]
            below.v[0], below.v[1] = lowest_v(below, p_high, q_high), highest_v(below, p_low, q_low)
            is_possible &= below.v[0] <= below.v[1] and p_low <= below.p[1] and p_high >= below.p[0]
        stage.is_possible[subtree] = is_possible
        if not is_possible:
            continue
        for exit in grid.exits[grid.subtrees[subtree].first_exit : grid.subtrees[subtree].stop_exit]:
            if exit.subtree >= 0 and memory.stop_labels[exit.subtree] > memory.first_labels[exit.subtree]:
                is_reached[exit.subtree], row = True, memory.first_labels[exit.subtree]
                for case in range(len(stage.cases)):
                    if stage.cases[case].kind == CUSTOMERS:
                        break
                    # The others draw what the node draws in all, less the part of this exit.
                    at = WIDTH * case
                    _share(
                        stage.supplies[subtree, RECEIVER, case],
                        stage.supplies[exit.subtree, SENDER, case],
                        bounds[subtree, at + P_LOW] - values[row, at + P_LOW],
                        values[row, at + P_HIGH] - bounds[subtree, at + P_HIGH],
                        bounds[subtree, at + Q_LOW] - values[row, at + Q_LOW],
                        values[row, at + Q_HIGH] - bounds[subtree, at + Q_HIGH],
                    )
