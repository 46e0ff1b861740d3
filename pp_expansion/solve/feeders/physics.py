"""The branch flow equations on ranges. Every bound errs on the lenient side, so no valid feeder is lost."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_expansion.core.compiling import as_int, kernel, part
from pp_expansion.flow.memory import Record
from pp_expansion.solve.feeders.curves import curve_cuts
from pp_expansion.solve.feeders.customers import narrowing
from pp_expansion.solve.feeders.data import (
    CUSTOMERS,
    LIMITS,
    LOSSES,
    P_HIGH,
    P_LOW,
    Q_HIGH,
    Q_LOW,
    RECEIVER,
    SENDER,
    SLOPE_HIGH,
    SLOPE_LOW,
    SPREAD,
    V_HIGH,
    V_LOW,
    WIDTH,
    Grid,
    Labels,
    Stage,
)
from pp_expansion.solve.feeders.jobs import hand_on_job
from pp_expansion.solve.feeders.ranges import (
    Range,
    least_parabola,
    least_product,
    least_square,
    most_square,
    plus_product,
    within,
)
from pp_expansion.solve.feeders.rises import feed_rise
from pp_expansion.solve.feeders.voltages import can_be_supplied, highest_v, lowest_v

_ROUNDING = 1e-9
"""By so much the ends of a range of power may cross, where it is a single value."""


class _Flow(NamedTuple):
    """Through a series impedance. Voltages and the current are squared."""

    p: Range
    """That leaves it."""
    q: Range
    l: Range  # noqa: E741
    drop: Range
    v: Range
    """At the receiver."""
    u: Range
    """At the side that receives."""
    w: Range
    """At the side that sends."""


@kernel
def _with_losses(own: Range, other: Range, impedance: float, flow: _Flow, is_mean: bool) -> Range:
    """Return the active or the reactive power that enters. Short of a collapse, it grows with its `own` that leaves."""
    low, high = own[0] + impedance * flow.l[0], own[1] + impedance * flow.l[1]
    if flow.u[0] + 2 * impedance * own[0] <= 0:
        return low, high
    low = own[0] + impedance * (own[0] ** 2 + least_square(other)) / flow.u[1]
    if is_mean:
        return low, high
    return low, min(high, own[1] + impedance * (own[1] ** 2 + most_square(other)) / flow.u[0])


@kernel
def _cost_of_losses(case: Record, circuit: Record, flow: _Flow, toll: complex, behind: complex) -> Range:
    """Return it, given the tolls at the sender and `behind`, and what the squared power in it costs."""
    receiving = (case.price + behind.real) * circuit.g_receive - behind.imag * circuit.b_receive
    sending = (case.price + toll.real) * circuit.g_send - toll.imag * circuit.b_send
    cost = least_product(flow.u, receiving) + least_product(flow.w, sending)
    current_price = (case.price + toll.real) * circuit.r + toll.imag * circuit.x
    cost += min(current_price, 0.0) * flow.l[1]
    curvature = max(current_price, 0.0) / (case.v_usual if circuit.is_plain else flow.u[1])
    cost += least_parabola(curvature, toll.real - behind.real, flow.p)
    return cost + least_parabola(curvature, toll.imag - behind.imag, flow.q), curvature


@kernel
def _needed_for_ratings(case: Record, circuit: Record, p: Range, q: Range, w: Range) -> float:
    """Return the least voltage at which this power may enter the series impedance."""
    needed = 0.0
    for limit in range(2):
        shunt = circuit.shunt[limit]
        loading = least_square(plus_product(p, w, shunt.real)) + least_square(plus_product(q, w, shunt.imag))
        tightening = max(circuit.share[limit] / case.max_loading[circuit.is_mv[limit]], 1.0)
        needed = max(needed, circuit.weight[limit] * tightening**2 * loading)
    return needed


@kernel
def _feed_case(
    grid: Grid,
    stage: Stage,
    values: np.ndarray,
    subtree: int,
    choice: int,
    number: int,
    behind: int,
    row: int,
) -> float:
    """Write the values of one case with limits or with losses. Returns what it costs; inf if it fails."""
    at, case, circuit = WIDTH * number, stage.cases[number], grid.circuits[choice]
    above, below = stage.supplies[subtree, SENDER, number], stage.supplies[subtree, RECEIVER, number]
    drawn_p = values[behind, at + P_LOW], -values[behind, at + P_HIGH]
    drawn_q = values[behind, at + Q_LOW], -values[behind, at + Q_HIGH]
    v = lowest_v(below, drawn_p[1], drawn_q[1]), highest_v(below, drawn_p[0], drawn_q[0])
    v = within(v, values[behind, at + V_LOW], -values[behind, at + V_HIGH])
    for rise in range(case.rises[0], case.rises[1]):
        v = v[0], min(v[1], stage.cases[rise].v_without - values[behind, WIDTH * rise + V_LOW])
    if v[0] > v[1]:
        return np.inf

    cuts = curve_cuts(stage, grid.subtrees[subtree].node, number, v)
    drawn_q = drawn_q[0] + cuts[0], drawn_q[1] - cuts[1]
    u = v[0] / circuit.receive[1], v[1] / circuit.receive[0]
    drawn_p, drawn_q = (
        plus_product(drawn_p, u, circuit.g_receive),
        plus_product(drawn_q, u, -circuit.b_receive),
    )
    more, less = narrowing(stage, case, values, behind)
    most_power = circuit.most_current * np.sqrt(u[1])
    p = within((drawn_p[0] + more.real, drawn_p[1] - less.real), -most_power, most_power)
    q = within((drawn_q[0] + more.imag, drawn_q[1] - less.imag), -most_power, most_power)
    if p[0] > p[1] + _ROUNDING or q[0] > q[1] + _ROUNDING:
        return np.inf
    squares = least_square(p) + least_square(q), most_square(p) + most_square(q)
    spread, least_u = 0.0, u[0]
    if case.is_mean:
        shunts = abs(circuit.g_receive) + abs(circuit.b_receive) + abs(circuit.g_send) + abs(circuit.b_send)
        spread, least_u = shunts * circuit.most_stray - values[behind, at + SPREAD], circuit.least_u
    current = squares[0] / u[1], min((squares[1] + spread * spread) / least_u, circuit.most_current**2)
    r, x = circuit.r, circuit.x
    drop = plus_product((2 * (r * p[0] + x * q[0]), 2 * (r * p[1] + x * q[1])), current, r * r + x * x)
    w = within((u[0] + drop[0], u[1] + drop[1]), above.v[0] * circuit.send[0], above.v[1] * circuit.send[1])
    flow = _Flow(p, q, current, drop, v, u, w)

    if case.customers[0] < case.customers[1]:
        drawn_p, drawn_q = plus_product(drawn_p, current, r), plus_product(drawn_q, current, x)
    p, q = _with_losses(p, q, r, flow, case.is_mean), _with_losses(q, p, x, flow, case.is_mean)
    if case.customers[0] == case.customers[1]:
        drawn_p, drawn_q = p, q
    drawn_p, drawn_q = plus_product(drawn_p, w, circuit.g_send), plus_product(drawn_q, w, -circuit.b_send)
    values[row, at + P_LOW], values[row, at + P_HIGH] = drawn_p[0], -drawn_p[1]
    values[row, at + Q_LOW], values[row, at + Q_HIGH] = drawn_q[0], -drawn_q[1]
    needed = values[behind, at + V_LOW] / circuit.receive[1] + drop[0]
    if case.kind == LIMITS:
        needed = max(needed, _needed_for_ratings(case, circuit, p, q, w))
    allowed = -values[behind, at + V_HIGH] / circuit.receive[0] + drop[1]
    values[row, at + V_LOW] = max(needed / circuit.send[1], above.v[0])
    values[row, at + V_HIGH] = -min(allowed / circuit.send[0], above.v[1])
    values[row, at + SLOPE_LOW] = values[row, at + SLOPE_HIGH] = values[row, at + SPREAD] = 0.0
    if needed > w[1]:
        return np.inf

    if case.is_mean:
        values[row, at + SPREAD] = -spread - np.sqrt((r * r + x * x) * current[1]) * circuit.most_current
    if case.kind == LOSSES:
        return _price_case(grid, stage, values, subtree, circuit, number, (behind, row), flow)
    for rise in range(case.rises[0], case.rises[1]):
        feed_rise(grid, stage, values, subtree, circuit, rise, (behind, row), current[1], v[1], cuts[1])
    return 0.0


@kernel
def _price_case(
    grid: Grid,
    stage: Stage,
    values: np.ndarray,
    subtree: int,
    circuit: Record,
    number: int,
    rows: tuple[int, int],
    flow: _Flow,
) -> float:
    """Return the cost of a circuit's losses, and of what its drop adds to those behind. Writes the label's slopes."""
    (behind, row), at, case, own = rows, WIDTH * number, stage.cases[number], grid.subtrees[subtree]
    toll, toll_behind = (
        stage.demands[grid.senders[own.arc], number].toll,
        stage.demands[own.node, number].toll,
    )
    cost, curvature = _cost_of_losses(case, circuit, flow, toll, toll_behind)
    slope = values[behind, at + SLOPE_LOW], -values[behind, at + SLOPE_HIGH]
    if circuit.is_plain:
        squares = least_square(flow.p) + least_square(flow.q), most_square(flow.p) + most_square(flow.q)
        slope = plus_product(slope, squares, curvature / case.v_usual)
        cost += least_product(slope, flow.drop[0])
    else:
        cost += least_product(slope, case.v_usual - flow.v[1])
        slope = 0.0, 0.0
    values[row, at + SLOPE_LOW], values[row, at + SLOPE_HIGH] = slope[0], -slope[1]
    return cost


@part
def feed_label(
    grid: Grid, stage: Stage, labels: Labels, subtree: int, choice: int, behind: int, row: int
) -> bool:
    """Write the label of `behind` as the sender of a choice sees it. Returns whether it can keep its limits."""
    values, cost = labels.values, labels.costs[behind] + stage.prices[choice]
    for number, case in enumerate(stage.cases):
        if case.kind <= LOSSES:
            cost += _feed_case(grid, stage, values, subtree, choice, number, behind, row)
        elif case.kind == CUSTOMERS:
            for at in range(WIDTH * number, WIDTH * (number + 1)):
                values[row, at] = values[behind, at]
        if cost == np.inf:
            return False
    labels.costs[row] = cost
    hand_on_job(grid, values, subtree, choice // 2, row)
    return can_be_supplied(stage, subtree, as_int(SENDER), values, row)
