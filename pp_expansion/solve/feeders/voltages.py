"""The squared voltages that the grid above can give a subtree."""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import kernel
from pp_expansion.flow.memory import Record
from pp_expansion.solve.feeders.data import (
    CUSTOMERS,
    P_HIGH,
    P_LOW,
    Q_HIGH,
    Q_LOW,
    RISE,
    V_HIGH,
    V_LOW,
    WIDTH,
    Stage,
)
from pp_expansion.solve.feeders.ranges import least_product, most_product


@kernel
def highest_v(supply: Record, p_low: float, q_low: float) -> float:
    """If it draws at least so much."""
    drop = least_product(supply.r, p_low) + least_product(supply.x, q_low)
    return min(supply.idle_v[1] - 2 * drop, supply.v[1])


@kernel
def lowest_v(supply: Record, p_high: float, q_high: float) -> float:
    drop = most_product(supply.r, p_high) + most_product(supply.x, q_high)
    return max(supply.idle_v[0] - 2 * drop, supply.v[0])


@kernel
def can_be_supplied(stage: Stage, subtree: int, end: int, values: np.ndarray, row: int) -> bool:
    for case in range(len(stage.cases)):
        at, supply, kind = WIDTH * case, stage.supplies[subtree, end, case], stage.cases[case].kind
        if kind == CUSTOMERS:
            break
        p_low, p_high = values[row, at + P_LOW], -values[row, at + P_HIGH]
        v_low, v_high = values[row, at + V_LOW], highest_v(supply, p_low, values[row, at + Q_LOW])
        if kind != RISE:
            if p_low > supply.p[1] or p_high < supply.p[0]:
                return False
            v_low = max(v_low, lowest_v(supply, p_high, -values[row, at + Q_HIGH]))
            v_high = min(v_high, -values[row, at + V_HIGH])
        if v_low > v_high:
            return False
    return True
