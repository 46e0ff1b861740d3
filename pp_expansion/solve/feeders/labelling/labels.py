"""The operations on single labels that need no power flow: to start one, to add two, and to finish one at a head.

The edges of one job must take the same variant. Labels keep to that as far as those edges follow each other in a
feeder: each says how many of the job's first variants it rules out, and how many of its last. Elsewhere the edges may
differ, which only lowers the bound.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import kernel, part
from pp_expansion.model.records import ANY_PU
from pp_expansion.solve.feeders.intervals import least_product, most_product
from pp_expansion.solve.feeders.labelling.data import (
    CUSTOMERS,
    LOSSES,
    N_POWERS,
    P_HIGH,
    P_LOW,
    Q_HIGH,
    Q_LOW,
    RECEIVER,
    RISE,
    RULED_OUT_FIRST,
    RULED_OUT_LAST,
    SLOPE_HIGH,
    SLOPE_LOW,
    SPREAD,
    TAKES_LOW_V,
    V_HIGH,
    V_LOW,
    WIDTH,
    Grid,
    Labels,
    StageArrays,
)
from pp_expansion.solve.feeders.labelling.supplies import least_shunt_power

CHEAPEST_VOLTAGES = -1
"""In place of `low_v_bits`: a head takes in each case the voltage of least reduced cost."""
_MOST_DEVIATION = ANY_PU[1] ** 2 / 2
"""The most standard deviation that any squared voltage can have among cases."""


@part
def start_label(grid: Grid, stage: StageArrays, labels: Labels, subtree: int, row: int) -> None:
    """Write the label of a subtree's first node alone."""
    node = grid.subtrees[subtree].node
    values = labels.values
    labels.costs[row] = stage.node_costs[node]
    labels.origins[row] = -1
    values[row, :] = 0.0
    for case in range(len(stage.cases)):
        at = WIDTH * case
        demand = stage.demands[node, case]
        kind = stage.cases[case].kind
        values[row, at + P_LOW], values[row, at + Q_LOW] = demand.p[0], demand.q[0]
        if kind <= LOSSES:
            values[row, at + P_HIGH], values[row, at + Q_HIGH] = -demand.p[1], -demand.q[1]
        values[row, at + SPREAD] = -demand.spread
        values[row, at + V_LOW] = demand.v[0]
        if kind == RISE:
            supply = stage.supplies[subtree, RECEIVER, case]
            shunts = least_shunt_power((supply.v[0], supply.v[1]), demand.g, demand.b)
            values[row, at + P_LOW] += shunts.real
            values[row, at + Q_LOW] += shunts.imag
        else:
            values[row, at + V_HIGH] = -demand.v[1]


@part
def open_label(
    grid: Grid, stage: StageArrays, labels: Labels, subtree: int, end: int, arc: int, row: int
) -> None:
    """Write the label of an open arc, whose stub still draws. Its sender is this end of a subtree's arc."""
    node, stub = grid.senders[arc], stage.stubs[arc]
    most_admittance = max(-stub.g[0], stub.g[1]) + max(-stub.b[0], stub.b[1])
    values = labels.values
    values[row, :] = 0.0
    cost = 0.0
    for number, case in enumerate(stage.cases):
        if case.kind == CUSTOMERS:
            continue
        at = WIDTH * number
        demand = stage.demands[node, number]
        supply = stage.supplies[subtree, end, number]
        v = supply.v[0], supply.v[1]
        values[row, at + V_LOW] = demand.v[0]
        if case.kind == RISE:
            if_least = least_shunt_power(v, stub.g[0], stub.b[0])
            if_most = least_shunt_power(v, stub.g[1], stub.b[1])
            values[row, at + P_LOW] = min(if_least.real, if_most.real)
            values[row, at + Q_LOW] = min(if_least.imag, if_most.imag)
            continue
        values[row, at + V_HIGH] = -demand.v[1]
        p = least_product(v, stub.g[0]), most_product(v, stub.g[1])
        q = least_product(v, -stub.b[1]), most_product(v, -stub.b[0])
        values[row, at + P_LOW], values[row, at + P_HIGH] = p[0], -p[1]
        values[row, at + Q_LOW], values[row, at + Q_HIGH] = q[0], -q[1]
        if case.kind == LOSSES:
            nodal_price = demand.nodal_price
            cost += least_product(p, case.price + nodal_price.real) + least_product(q, nodal_price.imag)
            if case.is_mean:
                values[row, at + SPREAD] = -most_admittance * _MOST_DEVIATION
    labels.costs[row] = cost
    labels.origins[row] = -1


@kernel
def add_labels(
    grid: Grid,
    stage: StageArrays,
    values: np.ndarray,
    subtree: int,
    exit: int,
    of_node: int,
    of_exit: int,
    row: int,
) -> bool:
    """Write the values of a label of a subtree's first node, with a label of one of its exits added.

    Returns False if the two leave no variant of their job.
    """
    ruled_out_first, ruled_out_last = values[of_node, RULED_OUT_FIRST], values[of_node, RULED_OUT_LAST]
    if grid.exits[exit].shares_job:
        ruled_out_first = max(ruled_out_first, values[of_exit, RULED_OUT_FIRST])
        ruled_out_last = max(ruled_out_last, values[of_exit, RULED_OUT_LAST])
    if ruled_out_first + ruled_out_last >= grid.subtrees[subtree].job_variants:
        return False
    for at in range(values.shape[1]):
        left, right = values[of_node, at], values[of_exit, at]
        values[row, at] = left + right if stage.is_summed[at] else max(left, right)
    values[row, RULED_OUT_FIRST], values[row, RULED_OUT_LAST] = ruled_out_first, ruled_out_last
    return True


@kernel
def _variants_around(grid: Grid, subtree: int, variant: int) -> tuple[int, int]:
    """Return how many variants of a subtree's edge come before this one, and how many after."""
    edge = grid.subtrees[subtree].arc // 2
    return variant - grid.first_variants[edge], grid.first_variants[edge + 1] - 1 - variant


@kernel
def suits_job(grid: Grid, values: np.ndarray, subtree: int, variant: int, behind: int) -> bool:
    """Whether the label `behind`, of a subtree's first node, allows this variant in the subtree's arc."""
    if not grid.subtrees[subtree].shares_job:
        return True
    before, after = _variants_around(grid, subtree, variant)
    return before >= values[behind, RULED_OUT_FIRST] and after >= values[behind, RULED_OUT_LAST]


@kernel
def hand_on_job(grid: Grid, values: np.ndarray, subtree: int, variant: int, row: int) -> None:
    """Let a label rule out all variants but that of its arc, if the job of that arc goes on above."""
    before = after = 0
    if grid.subtrees[subtree].hands_on_job:
        before, after = _variants_around(grid, subtree, variant)
    values[row, RULED_OUT_FIRST], values[row, RULED_OUT_LAST] = before, after


@kernel
def choose_head_voltages(
    stage: StageArrays, values: np.ndarray, head: int, row: int, low_v_bits: int
) -> float:
    """Fix the voltage that a head's label needs in each case with losses. Returns what that adds to their cost.

    A higher voltage makes the feeder cheaper and the trunk's iron dearer. Both are linear, so a feeder takes either end
    of the voltages that it can have, and the master mixes the two. `low_v_bits` has a bit for each case that takes the
    lower end, or is CHEAPEST_VOLTAGES.
    """
    cost = 0.0
    for number, case in enumerate(stage.cases):
        if case.kind != LOSSES:
            continue
        at = WIDTH * number
        slope = values[row, at + SLOPE_LOW], -values[row, at + SLOPE_HIGH]
        low = values[row, at + V_LOW]
        high = max(-values[row, at + V_HIGH], low)
        cost_if_low = least_product(slope, case.v_reference - low)
        cost_if_high = least_product(slope, case.v_reference - high)
        if low_v_bits == CHEAPEST_VOLTAGES:
            takes_low = cost_if_low < cost_if_high + stage.head_prices[head, at + V_LOW] * (high - low)
        else:
            takes_low = (low_v_bits >> number) & 1 == 1
        cost += cost_if_low if takes_low else cost_if_high
        values[row, at + V_LOW] = low if takes_low else high
        values[row, at + TAKES_LOW_V] = takes_low
    return cost


@kernel
def paid_at_head(stage: StageArrays, values: np.ndarray, head: int, row: int) -> float:
    """Return what the duals charge for the power and the voltages of a head's label, as `HeadPrices.paid` does."""
    paid = 0.0
    for at in range(values.shape[1]):
        excess = values[row, at] - stage.head_floors[head, at]
        is_power = at % WIDTH < N_POWERS
        paid += stage.head_prices[head, at] * (excess if is_power else max(excess, 0.0))
    return paid
