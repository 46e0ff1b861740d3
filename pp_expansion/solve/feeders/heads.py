"""Settles the voltage at the head of a feeder, and what its label pays for that and for its power.

In a case with losses, a higher voltage makes the feeder cheaper and the trunk's iron dearer. All of that is linear,
so a feeder takes either end of the voltages that it can have, and the master mixes the two.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import kernel
from pp_expansion.solve.feeders.data import (
    IS_LOWERED,
    LOSSES,
    SLOPE_HIGH,
    SLOPE_LOW,
    V_HIGH,
    V_LOW,
    WIDTH,
    Stage,
)
from pp_expansion.solve.feeders.ranges import least_product

CHEAPEST = -1


@kernel
def settle_voltages(stage: Stage, values: np.ndarray, head: int, row: int, lowered: int) -> float:
    """Return what they cost. `lowered` has a bit for each case that takes its lowest voltage, or is CHEAPEST."""
    cost = 0.0
    for number, case in enumerate(stage.cases):
        if case.kind != LOSSES:
            continue
        at = WIDTH * number
        slope = values[row, at + SLOPE_LOW], -values[row, at + SLOPE_HIGH]
        low, high = values[row, at + V_LOW], max(-values[row, at + V_HIGH], values[row, at + V_LOW])
        if_low, if_high = least_product(slope, case.v_usual - low), least_product(slope, case.v_usual - high)
        is_lowered = lowered >> number & 1 == 1
        if lowered == CHEAPEST:
            is_lowered = if_low < if_high + stage.head_prices[head, at + V_LOW] * (high - low)
        cost += if_low if is_lowered else if_high
        values[row, at + V_LOW], values[row, at + IS_LOWERED] = low if is_lowered else high, is_lowered
    return cost


@kernel
def paid_at_head(stage: Stage, values: np.ndarray, head: int, row: int) -> float:
    paid = 0.0
    for at in range(values.shape[1]):
        excess = values[row, at] - stage.head_floors[head, at]
        paid += stage.head_prices[head, at] * (excess if at % WIDTH < V_LOW else max(excess, 0.0))
    return paid
