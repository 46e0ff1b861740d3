"""Bounds on what the grid above a subtree can do for it: the voltage that it can give, and the power that it can carry.

The dynamic programme goes from the leaves up, so a label does not know its voltage. A SUPPLY holds for every path to
the subtree and for all else that may hang on that path. With it, a label that no path can serve is dropped early, and
the others get narrower ranges of voltage and losses. `propagate_supplies` works the supplies out from the busbars down.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.core.arrays import Flags, FloatTable
from pp_expansion.core.compiling import kernel, part
from pp_expansion.flow.memory import Record
from pp_expansion.solve.feeders.intervals import Range, least_product, most_product
from pp_expansion.solve.feeders.labelling.data import (
    CUSTOMERS,
    P_HIGH,
    P_LOW,
    Q_HIGH,
    Q_LOW,
    RECEIVER,
    RISE,
    SENDER,
    SPREAD,
    V_HIGH,
    V_LOW,
    WIDTH,
    Grid,
    Memory,
    StageArrays,
)


@kernel
def highest_v(supply: Record, p_low: float, q_low: float) -> float:
    """Return the highest squared voltage of a subtree that draws at least this power."""
    drop = least_product(supply.r, p_low) + least_product(supply.x, q_low)
    return min(supply.no_load_v[1] - 2 * drop, supply.v[1])


@kernel
def lowest_v(supply: Record, p_high: float, q_high: float) -> float:
    """Return the lowest squared voltage of a subtree that draws at most this power."""
    drop = most_product(supply.r, p_high) + most_product(supply.x, q_high)
    return max(supply.no_load_v[0] - 2 * drop, supply.v[0])


@kernel
def can_be_supplied(stage: StageArrays, subtree: int, end: int, values: np.ndarray, row: int) -> bool:
    """Whether the supply at one end of a subtree's arc may give a label the power and the voltage that it needs."""
    for case in range(len(stage.cases)):
        kind = stage.cases[case].kind
        if kind == CUSTOMERS:
            break
        at = WIDTH * case
        supply = stage.supplies[subtree, end, case]
        p_low, p_high = values[row, at + P_LOW], -values[row, at + P_HIGH]
        v_low = values[row, at + V_LOW]
        v_high = highest_v(supply, p_low, values[row, at + Q_LOW])
        if kind != RISE:
            if p_low > supply.p[1] or p_high < supply.p[0]:
                return False
            v_low = max(v_low, lowest_v(supply, p_high, -values[row, at + Q_HIGH]))
            v_high = min(v_high, -values[row, at + V_HIGH])
        if v_low > v_high:
            return False
    return True


@kernel
def least_shunt_power(v: Range, g: float, b: float) -> complex:
    """Return the least that a shunt draws in a RISE, where it is never taken to draw more than 0."""
    return complex(min(least_product(v, g), 0.0), min(least_product(v, -b), 0.0))


@kernel
def at_receiving_side(circuit: Record, v: Range) -> Range:
    """Return the range of u for a range of v at the receiver, which in a RISE may be negative."""
    ratios = 1 / circuit.receive[0], 1 / circuit.receive[1]
    return least_product(ratios, v[0]), most_product(ratios, v[1])


@kernel
def _at_sending_side(circuit: Record, v: Range) -> Range:
    """Return the range of w for a range of v at the sender."""
    return least_product(circuit.send, v[0]), most_product(circuit.send, v[1])


@kernel
def _clear(supply: Record) -> None:
    """Make all ranges of a supply empty, so that each path can widen them."""
    supply.no_load_v[0] = supply.r[0] = supply.x[0] = supply.p[0] = supply.v[0] = np.inf
    supply.no_load_v[1] = supply.r[1] = supply.x[1] = supply.p[1] = supply.v[1] = -np.inf
    supply.most_l = 0.0


@kernel
def _widen(pair: np.ndarray, low: float, high: float) -> None:
    pair[0], pair[1] = min(pair[0], low), max(pair[1], high)


@kernel
def _widen_by_remainder(supply: Record, target: Record, p: Range, q: Range) -> None:
    """Widen the target by what is left of a supply once something else draws this power from it."""
    least_drop = least_product(supply.r, p[0]) + least_product(supply.x, q[0])
    most_drop = most_product(supply.r, p[1]) + most_product(supply.x, q[1])
    _widen(target.no_load_v, supply.no_load_v[0] - 2 * most_drop, supply.no_load_v[1] - 2 * least_drop)
    _widen(target.p, supply.p[0] - p[1], supply.p[1] - p[0])
    _widen(target.r, supply.r[0], supply.r[1])
    _widen(target.x, supply.x[0], supply.x[1])
    _widen(target.v, supply.v[0], supply.v[1])


@kernel
def _widen_by_flow(above: Record, below: Record, circuit: Record, most_squared: float, v_high: float) -> None:
    """Widen the supply below an edge by what one variant gives a subtree of at most this squared power and voltage."""
    u_high = v_high / circuit.receive[0]
    shunt_v = max(u_high, above.v[1] * circuit.send[1])
    # The power that the circuit draws itself: first in its shunts, and then with its series losses.
    p_low = (min(circuit.g_send, 0.0) + min(circuit.g_receive, 0.0)) * shunt_v
    p_high = (max(circuit.g_send, 0.0) + max(circuit.g_receive, 0.0)) * shunt_v
    q_low = -(max(circuit.b_send, 0.0) + max(circuit.b_receive, 0.0)) * shunt_v
    q_high = -(min(circuit.b_send, 0.0) + min(circuit.b_receive, 0.0)) * shunt_v
    most_power = np.sqrt(most_squared) + p_high - p_low + q_high - q_low
    most_l = min(most_power**2 / circuit.least_u, circuit.most_current**2)
    p_high, q_high = p_high + circuit.r * most_l, q_high + circuit.x * most_l

    capacity = circuit.most_current * np.sqrt(u_high)
    _widen(below.p, max(above.p[0], -capacity) - p_high, min(above.p[1], capacity) - p_low)
    _lengthen_path(above, below, circuit, complex(p_low, q_low), complex(p_high, q_high))
    below.most_l = max(below.most_l, most_l)


@kernel
def _widen_by_rise(above: Record, below: Record, circuit: Record, most_l: float, band: np.ndarray) -> None:
    """Widen the supply below an edge in a RISE, for a variant with at most this squared current with the generators."""
    u = at_receiving_side(circuit, (band[0], band[1]))
    w = _at_sending_side(circuit, (above.v[0], above.v[1]))
    at_receiver = least_shunt_power(u, circuit.g_receive, circuit.b_receive)
    shunts = at_receiver + least_shunt_power(w, circuit.g_send, circuit.b_send)
    _lengthen_path(above, below, circuit, shunts - complex(circuit.r, circuit.x) * most_l, 0j)
    below.no_load_v[0] = below.p[0] = -np.inf
    below.p[1] = np.inf


@kernel
def _lengthen_path(above: Record, below: Record, circuit: Record, least: complex, most: complex) -> None:
    """Widen the supply below an edge by the path through one variant, which itself draws between these powers.

    Behind a ratio or a tap, the path starts anew from any voltage that the sender can have.
    """
    r = circuit.r * circuit.receive[0], circuit.r * circuit.receive[1]
    x = circuit.x * circuit.receive[0], circuit.x * circuit.receive[1]
    if circuit.is_plain:
        r, x = (r[0] + above.r[0], r[1] + above.r[1]), (x[0] + above.x[0], x[1] + above.x[1])
        no_load_v = above.no_load_v[0], above.no_load_v[1]
    else:
        w = _at_sending_side(circuit, (above.v[0], above.v[1]))
        no_load_v = least_product(circuit.receive, w[0]), most_product(circuit.receive, w[1])
    _widen(below.r, r[0], r[1])
    _widen(below.x, x[0], x[1])
    lowest = no_load_v[0] - 2 * (r[1] * most.real + x[1] * most.imag)
    _widen(below.no_load_v, lowest, no_load_v[1] - 2 * (r[1] * least.real + x[1] * least.imag))


@kernel
def _supply_first_node(grid: Grid, stage: StageArrays, node_values: np.ndarray, subtree: int) -> bool:
    """Carry a subtree's supply over its arc. Returns whether its first node may then be served in every case."""
    node, arc = grid.subtrees[subtree].node, grid.subtrees[subtree].arc
    is_served = True
    for case in range(len(stage.cases)):
        if stage.cases[case].kind == CUSTOMERS:
            break
        at = WIDTH * case
        band = stage.demands[node, case].v
        above, below = stage.supplies[subtree, SENDER, case], stage.supplies[subtree, RECEIVER, case]
        p_low, p_high = node_values[subtree, at + P_LOW], -node_values[subtree, at + P_HIGH]
        q_low, q_high = node_values[subtree, at + Q_LOW], -node_values[subtree, at + Q_HIGH]
        spread = node_values[subtree, at + SPREAD]
        most_squared = max(p_low**2, p_high**2) + max(q_low**2, q_high**2) + spread**2
        for variant in range(grid.first_variants[arc // 2], grid.first_variants[arc // 2 + 1]):
            choice = 2 * variant + arc % 2
            if stage.choice_prices[choice] == np.inf:
                continue
            if stage.cases[case].kind == RISE:
                with_generators = stage.supplies[subtree, RECEIVER, stage.cases[case].flow_case]
                _widen_by_rise(above, below, grid.circuits[choice], with_generators.most_l, band)
            else:
                _widen_by_flow(above, below, grid.circuits[choice], most_squared, band[1])
        below.v[0], below.v[1] = band[0], band[1]  # the next line narrows this band
        below.v[0], below.v[1] = lowest_v(below, p_high, q_high), highest_v(below, p_low, q_low)
        if not (below.v[0] <= below.v[1] and p_low <= below.p[1] and p_high >= below.p[0]):
            is_served = False
    return is_served


@kernel
def _supply_exit(
    stage: StageArrays, memory: Memory, node_values: np.ndarray, subtree: int, child: int
) -> None:
    """Widen the supply of a child subtree by what the rest of its parent leaves for it."""
    values, row = memory.labels.values, memory.first_labels[child]
    for case in range(len(stage.cases)):
        if stage.cases[case].kind == CUSTOMERS:
            break
        # The rest draws what the parent's first node draws in all, less the part of this child.
        at = WIDTH * case
        p_low = node_values[subtree, at + P_LOW] - values[row, at + P_LOW]
        p_high = values[row, at + P_HIGH] - node_values[subtree, at + P_HIGH]
        q_low = node_values[subtree, at + Q_LOW] - values[row, at + Q_LOW]
        q_high = values[row, at + Q_HIGH] - node_values[subtree, at + Q_HIGH]
        supply, target = stage.supplies[subtree, RECEIVER, case], stage.supplies[child, SENDER, case]
        _widen_by_remainder(supply, target, (p_low, p_high), (q_low, q_high))


@kernel
def _has_labels(memory: Memory, subtree: int) -> bool:
    return memory.stop_labels[subtree] > memory.first_labels[subtree]


@part
def propagate_supplies(
    grid: Grid, stage: StageArrays, memory: Memory, node_values: FloatTable, is_reached: Flags
) -> None:
    """Work out all supplies from those at the heads' busbars, and rule out the subtrees that cannot be served.

    `list_labels` must have left a single label for each subtree, which stands for all ways to build it, and the
    `node_values`. `is_reached` is work space, with a flag for each subtree.
    """
    for subtree in range(len(grid.subtrees)):
        is_reached[subtree] = grid.subtrees[subtree].head >= 0
        for case in range(len(stage.cases)):
            _clear(stage.supplies[subtree, RECEIVER, case])
            if not is_reached[subtree]:
                _clear(stage.supplies[subtree, SENDER, case])
    for subtree in range(len(grid.subtrees) - 1, -1, -1):
        stage.is_possible[subtree] = False
        if not (is_reached[subtree] and _has_labels(memory, subtree)):
            continue
        if not _supply_first_node(grid, stage, node_values, subtree):
            continue
        stage.is_possible[subtree] = True
        for exit in grid.exits[grid.subtrees[subtree].first_exit : grid.subtrees[subtree].stop_exit]:
            if exit.subtree >= 0 and _has_labels(memory, exit.subtree):
                is_reached[exit.subtree] = True
                _supply_exit(stage, memory, node_values, subtree, exit.subtree)
