"""Works out, from the busbars down, what the grid above can do at best for each subtree."""

from __future__ import annotations

import numpy as np

from pp_expansion.core.arrays import Flags, FloatTable
from pp_expansion.core.compiling import kernel, part
from pp_expansion.flow.memory import Record
from pp_expansion.solve.feeders.data import (
    P_HIGH,
    P_LOW,
    Q_HIGH,
    Q_LOW,
    RECEIVER,
    SENDER,
    SPREAD,
    WIDTH,
    Grid,
    Memory,
    Stage,
)
from pp_expansion.solve.feeders.physics import highest_v, least_product, lowest_v, most_product


@kernel
def _clear(supply: Record) -> None:
    supply.idle_v[0] = supply.r[0] = supply.x[0] = supply.p[0] = supply.v[0] = np.inf
    supply.idle_v[1] = supply.r[1] = supply.x[1] = supply.p[1] = supply.v[1] = -np.inf


@kernel
def _widen(pair: np.ndarray, low: float, high: float) -> None:
    pair[0], pair[1] = min(pair[0], low), max(pair[1], high)


@kernel
def _share(supply: Record, target: Record, p_low: float, p_high: float, q_low: float, q_high: float) -> None:
    """Widen the target by what is left of a supply once something else draws so much from it."""
    least = least_product(supply.r[0], supply.r[1], p_low) + least_product(supply.x[0], supply.x[1], q_low)
    most = most_product(supply.r[0], supply.r[1], p_high) + most_product(supply.x[0], supply.x[1], q_high)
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

    r_low, r_high = circuit.r * circuit.receive[0], circuit.r * circuit.receive[1]
    x_low, x_high = circuit.x * circuit.receive[0], circuit.x * circuit.receive[1]
    if circuit.is_plain:
        r_low, r_high, x_low, x_high = (
            r_low + above.r[0],
            r_high + above.r[1],
            x_low + above.x[0],
            x_high + above.x[1],
        )
        idle_low, idle_high = above.idle_v[0], above.idle_v[1]
    else:
        idle_low = above.v[0] * circuit.send[0] * circuit.receive[0]
        idle_high = above.v[1] * circuit.send[1] * circuit.receive[1]
    _widen(below.r, r_low, r_high)
    _widen(below.x, x_low, x_high)
    idle_low -= 2 * (r_high * p_high + x_high * q_high)
    _widen(below.idle_v, idle_low, idle_high - 2 * (r_high * p_low + x_high * q_low))


@part
def hand_down(grid: Grid, stage: Stage, memory: Memory, bounds: FloatTable, is_reached: Flags) -> None:
    """Set the supplies below those of the heads, and rule out the subtrees that none can reach.

    Each subtree must have a single label, which stands for all its ways, and its `bounds` as `list_labels` leaves them.
    """
    values = memory.labels.values
    for subtree in range(len(grid.subtrees)):
        is_reached[subtree] = grid.subtrees[subtree].busbar >= 0
        for case in range(len(stage.cases)):
            _clear(stage.supplies[subtree, RECEIVER, case])
            if not is_reached[subtree]:
                _clear(stage.supplies[subtree, SENDER, case])
    for subtree in range(len(grid.subtrees) - 1, -1, -1):
        node, arc = grid.subtrees[subtree].node, grid.subtrees[subtree].arc
        is_possible = is_reached[subtree] and memory.stop_labels[subtree] > memory.first_labels[subtree]
        for case in range(len(stage.cases) if is_possible else 0):
            at, band = WIDTH * case, stage.demands[node, case].v
            above, below = stage.supplies[subtree, SENDER, case], stage.supplies[subtree, RECEIVER, case]
            p_low, p_high = bounds[subtree, at + P_LOW], -bounds[subtree, at + P_HIGH]
            q_low, q_high = bounds[subtree, at + Q_LOW], -bounds[subtree, at + Q_HIGH]
            most_squared = (
                max(p_low**2, p_high**2) + max(q_low**2, q_high**2) + bounds[subtree, at + SPREAD] ** 2
            )
            for variant in range(grid.first_variants[arc // 2], grid.first_variants[arc // 2 + 1]):
                if stage.prices[2 * variant + arc % 2] < np.inf:
                    _pass_circuit(above, below, grid.circuits[2 * variant + arc % 2], most_squared, band[1])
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
