"""The labels of a node alone and of an open arc, and the sum of two."""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import kernel, part
from pp_expansion.model.records import ANY_PU
from pp_expansion.solve.feeders.data import (
    CUSTOMERS,
    LOSSES,
    NOT_FIRST,
    NOT_LAST,
    P_HIGH,
    P_LOW,
    Q_HIGH,
    Q_LOW,
    RECEIVER,
    RISE,
    SPREAD,
    V_HIGH,
    V_LOW,
    WIDTH,
    Grid,
    Labels,
    Stage,
)
from pp_expansion.solve.feeders.jobs import join_job
from pp_expansion.solve.feeders.ranges import least_product, most_product
from pp_expansion.solve.feeders.rises import least_draw

_MOST_STRAY = ANY_PU[1] ** 2 / 2
"""Of any squared voltage from its mean."""


@kernel
def add_labels(
    grid: Grid, stage: Stage, values: np.ndarray, subtree: int, exit: int, one: int, other: int, row: int
) -> bool:
    """Write the values of the one label of a node with the other at an exit. Returns whether they go together."""
    if not join_job(grid, values, subtree, exit, one, other, row):
        return False
    not_first, not_last = values[row, NOT_FIRST], values[row, NOT_LAST]
    for at in range(values.shape[1]):
        first, second = values[one, at], values[other, at]
        values[row, at] = first + second if stage.is_summed[at] else max(first, second)
    values[row, NOT_FIRST], values[row, NOT_LAST] = not_first, not_last
    return True


@part
def start_label(grid: Grid, stage: Stage, labels: Labels, subtree: int, row: int) -> None:
    """Write the label of a subtree's first node alone."""
    node, values = grid.subtrees[subtree].node, labels.values
    labels.costs[row], labels.origins[row] = stage.node_costs[node], -1
    values[row, :] = 0.0
    for case in range(len(stage.cases)):
        at, demand, kind = WIDTH * case, stage.demands[node, case], stage.cases[case].kind
        values[row, at + P_LOW], values[row, at + Q_LOW] = demand.p[0], demand.q[0]
        if kind <= LOSSES:
            values[row, at + P_HIGH], values[row, at + Q_HIGH] = -demand.p[1], -demand.q[1]
        values[row, at + SPREAD] = -demand.spread
        if kind == RISE:
            supply = stage.supplies[subtree, RECEIVER, case]
            shunts = least_draw((supply.v[0], supply.v[1]), demand.g, demand.b)
            values[row, at + P_LOW] += shunts.real
            values[row, at + Q_LOW] += shunts.imag
            values[row, at + V_LOW] = demand.v[0]
        else:
            values[row, at + V_LOW], values[row, at + V_HIGH] = demand.v[0], -demand.v[1]


@part
def open_label(grid: Grid, stage: Stage, labels: Labels, subtree: int, end: int, arc: int, row: int) -> None:
    """Write the label of an arc that is left open. Its sender is at this end of the subtree's own arc."""
    node, values, stub = grid.senders[arc], labels.values, stage.stubs[arc]
    cost, admittance = 0.0, max(-stub.g[0], stub.g[1]) + max(-stub.b[0], stub.b[1])
    values[row, :] = 0.0
    for number, case in enumerate(stage.cases):
        at, demand, supply = WIDTH * number, stage.demands[node, number], stage.supplies[subtree, end, number]
        v = supply.v[0], supply.v[1]
        if case.kind == CUSTOMERS:
            continue
        if case.kind == RISE:
            one, other = least_draw(v, stub.g[0], stub.b[0]), least_draw(v, stub.g[1], stub.b[1])
            values[row, at + P_LOW], values[row, at + Q_LOW] = (
                min(one.real, other.real),
                min(one.imag, other.imag),
            )
            values[row, at + V_LOW] = demand.v[0]
            continue
        p = least_product(v, stub.g[0]), most_product(v, stub.g[1])
        q = least_product(v, -stub.b[1]), most_product(v, -stub.b[0])
        values[row, at + P_LOW], values[row, at + P_HIGH] = p[0], -p[1]
        values[row, at + Q_LOW], values[row, at + Q_HIGH] = q[0], -q[1]
        if case.kind == LOSSES:
            cost += least_product(p, case.price + demand.toll.real) + least_product(q, demand.toll.imag)
            values[row, at + SPREAD] = -admittance * _MOST_STRAY * case.is_mean
        values[row, at + V_LOW], values[row, at + V_HIGH] = demand.v[0], -demand.v[1]
    labels.costs[row], labels.origins[row] = cost, -1
