"""The limit on the voltage rise, as the difference between the power flows without the generators and with them.

That difference follows the branch flow equations too. Its power is what the generators inject, less the losses that
they cause. Its squared voltage is the rise with its sign turned, so the limit is a lowest voltage. Only the least power
and the highest voltage are needed. No shunt or loss is ever taken to raise that power; `trunk_rise.py` relies on that.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import kernel
from pp_expansion.flow.memory import Record
from pp_expansion.solve.feeders.data import P_LOW, Q_LOW, RECEIVER, SENDER, V_LOW, WIDTH, Grid, Stage
from pp_expansion.solve.feeders.ranges import Range, least_product, most_product
from pp_expansion.solve.feeders.voltages import highest_v


@kernel
def least_draw(v: Range, g: float, b: float) -> complex:
    """Of a shunt."""
    return complex(min(least_product(v, g), 0.0), min(least_product(v, -b), 0.0))


@kernel
def at_receiving_side(circuit: Record, v: Range) -> Range:
    """Return the voltages at the series impedance, for these at the receiver."""
    ratios = 1 / circuit.receive[0], 1 / circuit.receive[1]
    return least_product(ratios, v[0]), most_product(ratios, v[1])


@kernel
def at_sending_side(circuit: Record, v: Range) -> Range:
    return least_product(circuit.send, v[0]), most_product(circuit.send, v[1])


@kernel
def feed_rise(
    grid: Grid,
    stage: Stage,
    values: np.ndarray,
    subtree: int,
    circuit: Record,
    number: int,
    rows: tuple[int, int],
    l_high: float,
    v_high: float,
    less_q: float,
) -> None:
    """Write one rise of the first row's label into the second, as the circuit's sender sees it.

    With the generators, the circuit has at most this squared current and its receiver at most this squared voltage.
    There the inverters draw so much less than their most.
    """
    (behind, row), at, demand = rows, WIDTH * number, stage.demands[grid.subtrees[subtree].node, number]
    above, below = stage.supplies[subtree, SENDER, number], stage.supplies[subtree, RECEIVER, number]
    power, needed = (
        complex(values[behind, at + P_LOW], values[behind, at + Q_LOW]),
        values[behind, at + V_LOW],
    )
    power += 1j * less_q * demand.is_off
    if demand.most_rise > 0:
        needed = max(needed, demand.most_rise * (demand.most_rise - 2 * np.sqrt(v_high)))
    u = at_receiving_side(circuit, (needed, highest_v(below, power.real, power.imag)))
    power += least_draw(u, circuit.g_receive, circuit.b_receive)

    drop = 2 * (circuit.r * power.real + circuit.x * power.imag) - (circuit.r**2 + circuit.x**2) * l_high
    w = u[0] + drop, most_product(circuit.send, above.v[1])
    power += least_draw(w, circuit.g_send, circuit.b_send) - complex(circuit.r, circuit.x) * l_high
    for value in range(WIDTH):
        values[row, at + value] = 0.0
    values[row, at + P_LOW], values[row, at + Q_LOW] = power.real, power.imag
    values[row, at + V_LOW] = max(min(w[0] / circuit.send[0], w[0] / circuit.send[1]), above.v[0])
