"""Extends a label over an edge, by the branch flow equations on ranges.

If the power p + jq leaves a series impedance r + jx at the squared voltage u, then

    l = (p² + q²) / u,    w = u + 2·(r·p + x·q) + (r² + x²)·l,    and p + r·l and q + x·l enter it.

Each quantity is a range that holds its true value for all that the label stands for, and each cost is the least over
those ranges. A label fails only if no point of its ranges keeps the limits. So no valid feeder is lost or overpriced.

Simultaneity: a label's power counts each customer's peak with the least and with the most factor that any edge can
have. Those add up along a feeder, as the true flows do not. The count of the customers then narrows the flow of each
edge.

Voltage rise: the flow without the generators, less that with them, follows the same equations. Its power is what the
generators inject, less the losses that they cause. Its squared voltage is the rise with its sign turned, so the limit
is a lowest voltage. Only the least power and the highest voltage are needed. No shunt or loss is ever taken to raise
that power, and `bounds_in_rises` relies on that.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_expansion.core.compiling import as_int, kernel, part
from pp_expansion.flow.memory import Record
from pp_expansion.solve.feeders.intervals import (
    Range,
    least_parabola,
    least_product,
    least_square,
    most_product,
    most_square,
    plus_product,
    within,
)
from pp_expansion.solve.feeders.labelling.data import (
    COUNT_HIGH,
    COUNT_LOW,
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
    StageArrays,
)
from pp_expansion.solve.feeders.labelling.labels import hand_on_job
from pp_expansion.solve.feeders.labelling.supplies import (
    at_receiving_side,
    can_be_supplied,
    highest_v,
    least_shunt_power,
    lowest_v,
)

_ROUNDING = 1e-9
"""By so many MW the ends of a range of power may cross, where it is a single value."""


class _Flow(NamedTuple):
    """The ranges at one series impedance, in one case. Voltages and the current are squared."""

    p: Range
    """The power that leaves it."""
    q: Range
    l: Range  # noqa: E741
    drop: Range
    """w - u"""
    v: Range
    """At the receiver."""
    u: Range
    """At the side that receives."""
    w: Range
    """At the side that sends."""


@part
def extend_label(
    grid: Grid, stage: StageArrays, labels: Labels, subtree: int, choice: int, behind: int, row: int
) -> bool:
    """Extend the label `behind`, of a subtree's first node, over a choice of its arc, and write the result to `row`.

    Returns whether the new label may keep its limits.
    """
    values = labels.values
    cost = labels.costs[behind] + stage.choice_prices[choice]
    for number, case in enumerate(stage.cases):
        if case.kind <= LOSSES:
            cost += _extend_flow(grid, stage, values, subtree, choice, number, behind, row)
        elif case.kind == CUSTOMERS:
            for at in range(WIDTH * number, WIDTH * (number + 1)):
                values[row, at] = values[behind, at]
        if cost == np.inf:
            return False
    labels.costs[row] = cost
    hand_on_job(grid, values, subtree, choice // 2, row)
    return can_be_supplied(stage, subtree, as_int(SENDER), values, row)


@kernel
def _extend_flow(
    grid: Grid,
    stage: StageArrays,
    values: np.ndarray,
    subtree: int,
    choice: int,
    number: int,
    behind: int,
    row: int,
) -> float:
    """Extend one power flow, with the rises that belong to it. Returns its cost; inf if it fails."""
    at = WIDTH * number
    case = stage.cases[number]
    circuit = grid.circuits[choice]
    r, x = circuit.r, circuit.x
    above, below = stage.supplies[subtree, SENDER, number], stage.supplies[subtree, RECEIVER, number]
    drawn_p = values[behind, at + P_LOW], -values[behind, at + P_HIGH]
    drawn_q = values[behind, at + Q_LOW], -values[behind, at + Q_HIGH]

    # The receiver's voltage: what the grid above can give, the label can bear, and the limits on the rise allow.
    v = lowest_v(below, drawn_p[1], drawn_q[1]), highest_v(below, drawn_p[0], drawn_q[0])
    v = within(v, values[behind, at + V_LOW], -values[behind, at + V_HIGH])
    for rise in range(case.rises[0], case.rises[1]):
        v = v[0], min(v[1], stage.cases[rise].v_without_generators - values[behind, WIDTH * rise + V_LOW])
    if v[0] > v[1]:
        return np.inf

    # The power that leaves the series impedance.
    more_q, less_q = _narrowing_by_curve(stage, grid.subtrees[subtree].node, number, v)
    drawn_q = drawn_q[0] + more_q, drawn_q[1] - less_q
    u = v[0] / circuit.receive[1], v[1] / circuit.receive[0]
    drawn_p = plus_product(drawn_p, u, circuit.g_receive)
    drawn_q = plus_product(drawn_q, u, -circuit.b_receive)
    more, less = _narrowing_by_simultaneity(stage, case, values, behind)
    most_power = circuit.most_current * np.sqrt(u[1])
    p = within((drawn_p[0] + more.real, drawn_p[1] - less.real), -most_power, most_power)
    q = within((drawn_q[0] + more.imag, drawn_q[1] - less.imag), -most_power, most_power)
    if p[0] > p[1] + _ROUNDING or q[0] > q[1] + _ROUNDING:
        return np.inf

    # The squared current and the drop. In a mean, the spread of the power adds to the mean of the squared current.
    squares = least_square(p) + least_square(q), most_square(p) + most_square(q)
    spread = 0.0
    least_u = u[0]
    if case.is_mean:
        shunts = abs(circuit.g_receive) + abs(circuit.b_receive) + abs(circuit.g_send) + abs(circuit.b_send)
        spread = shunts * circuit.most_deviation - values[behind, at + SPREAD]
        least_u = circuit.least_u
    current = squares[0] / u[1], min((squares[1] + spread * spread) / least_u, circuit.most_current**2)
    drop = plus_product((2 * (r * p[0] + x * q[0]), 2 * (r * p[1] + x * q[1])), current, r * r + x * x)
    w = within((u[0] + drop[0], u[1] + drop[1]), above.v[0] * circuit.send[0], above.v[1] * circuit.send[1])
    flow = _Flow(p, q, current, drop, v, u, w)

    # The power that the sender gives. What simultaneity has narrowed holds for this edge only, and is not handed on.
    has_simultaneity = case.customers[0] < case.customers[1]
    if has_simultaneity:
        drawn_p, drawn_q = plus_product(drawn_p, current, r), plus_product(drawn_q, current, x)
    entering_p = _with_losses(p, q, r, flow, case.is_mean)
    entering_q = _with_losses(q, p, x, flow, case.is_mean)
    if not has_simultaneity:
        drawn_p, drawn_q = entering_p, entering_q
    drawn_p = plus_product(drawn_p, w, circuit.g_send)
    drawn_q = plus_product(drawn_q, w, -circuit.b_send)
    values[row, at + P_LOW], values[row, at + P_HIGH] = drawn_p[0], -drawn_p[1]
    values[row, at + Q_LOW], values[row, at + Q_HIGH] = drawn_q[0], -drawn_q[1]

    # The voltages that the sender must have.
    needed_w = values[behind, at + V_LOW] / circuit.receive[1] + drop[0]
    if case.kind == LIMITS:
        needed_w = max(needed_w, _needed_for_ratings(case, circuit, entering_p, entering_q, w))
    allowed_w = -values[behind, at + V_HIGH] / circuit.receive[0] + drop[1]
    values[row, at + V_LOW] = max(needed_w / circuit.send[1], above.v[0])
    values[row, at + V_HIGH] = -min(allowed_w / circuit.send[0], above.v[1])
    values[row, at + SLOPE_LOW] = values[row, at + SLOPE_HIGH] = values[row, at + SPREAD] = 0.0
    if needed_w > w[1]:
        return np.inf

    if case.is_mean:
        values[row, at + SPREAD] = -spread - np.sqrt((r * r + x * x) * current[1]) * circuit.most_current
    if case.kind == LOSSES:
        return _price_losses(grid, stage, values, subtree, circuit, number, (behind, row), flow)
    for rise in range(case.rises[0], case.rises[1]):
        _extend_rise(grid, stage, values, subtree, circuit, rise, (behind, row), current[1], v[1], less_q)
    return 0.0


@kernel
def _narrowing_by_curve(stage: StageArrays, node: int, case: int, v: Range) -> Range:
    """Return what to add to a node's least reactive demand and to take off its most, if its inverters see this v."""
    number = stage.curve_numbers[node]
    if number < 0 or case >= stage.curve_narrowing.shape[1]:
        return 0.0, 0.0
    band = stage.demands[node, case].v_of_curve
    last = stage.curve_narrowing.shape[2] - 1
    points_per_v = last / (band[1] - band[0])
    point_below = int((v[0] - band[0]) * points_per_v)
    point_above = int((v[1] - band[0]) * points_per_v) + 1
    by_point = stage.curve_narrowing[number, case]
    return by_point[min(max(point_below, 0), last), 0], by_point[min(max(point_above, 0), last), 1]


@kernel
def _narrowing_by_simultaneity(
    stage: StageArrays, case: Record, values: np.ndarray, row: int
) -> tuple[complex, complex]:
    """Return what to add to a label's least power and to take off its most, given the count of its customers."""
    more = less = 0j
    last = stage.factors.shape[1] - 1
    for number in range(case.customers[0], case.customers[1]):
        at = WIDTH * number
        customers = stage.cases[number]
        fewest = min(int(values[row, at + COUNT_LOW]), last)
        most = min(int(np.ceil(-values[row, at + COUNT_HIGH])), last)
        peaks = complex(values[row, at + P_LOW], values[row, at + Q_LOW])
        more += peaks * max(stage.factors[customers.group, most, 0] - customers.factors[0], 0.0)
        less += peaks * max(customers.factors[1] - stage.factors[customers.group, fewest, 1], 0.0)
    return more, less


@kernel
def _with_losses(leaving: Range, crosswise: Range, impedance: float, flow: _Flow, is_mean: bool) -> Range:
    """Return the active power that enters a series impedance, given p, q and r; or the reactive, given q, p and x.

    Short of a voltage collapse it grows with the power that leaves, so each of its ends follows from the same end of
    that.
    """
    low, high = leaving[0] + impedance * flow.l[0], leaving[1] + impedance * flow.l[1]
    if flow.u[0] + 2 * impedance * leaving[0] <= 0:
        return low, high
    low = leaving[0] + impedance * (leaving[0] ** 2 + least_square(crosswise)) / flow.u[1]
    if is_mean:
        return low, high
    return low, min(high, leaving[1] + impedance * (leaving[1] ** 2 + most_square(crosswise)) / flow.u[0])


@kernel
def _needed_for_ratings(case: Record, circuit: Record, p: Range, q: Range, w: Range) -> float:
    """Return the least w at which this power may enter the series impedance."""
    needed = 0.0
    for limit in range(2):
        shunt = circuit.shunt[limit]
        squared_power = least_square(plus_product(p, w, shunt.real)) + least_square(
            plus_product(q, w, shunt.imag)
        )
        tightening = max(circuit.share[limit] / case.max_loading[circuit.is_mv[limit]], 1.0)
        needed = max(needed, circuit.weight[limit] * tightening**2 * squared_power)
    return needed


@kernel
def _price_losses(
    grid: Grid,
    stage: StageArrays,
    values: np.ndarray,
    subtree: int,
    circuit: Record,
    number: int,
    rows: tuple[int, int],
    flow: _Flow,
) -> float:
    """Return the cost of a circuit's losses, and of what its drop adds to those behind. Writes the label's slopes.

    Losses go with 1 / u, which is convex, so its tangent at `v_reference` lies below it. A label's cost is that with
    the reference voltage at its top, and its slope is that of the tangent. Behind a ratio or a tap, the slope is
    settled at the highest voltage that the receiver can have.
    """
    behind, row = rows
    at = WIDTH * number
    case = stage.cases[number]
    sender, receiver = grid.senders[grid.subtrees[subtree].arc], grid.subtrees[subtree].node
    at_sender, at_receiver = (
        stage.demands[sender, number].nodal_price,
        stage.demands[receiver, number].nodal_price,
    )
    cost, curvature = _cost_of_circuit(case, circuit, flow, at_sender, at_receiver)
    slope = values[behind, at + SLOPE_LOW], -values[behind, at + SLOPE_HIGH]
    if circuit.is_plain:
        squares = least_square(flow.p) + least_square(flow.q), most_square(flow.p) + most_square(flow.q)
        slope = plus_product(slope, squares, curvature / case.v_reference)
        cost += least_product(slope, flow.drop[0])
    else:
        cost += least_product(slope, case.v_reference - flow.v[1])
        slope = 0.0, 0.0
    values[row, at + SLOPE_LOW], values[row, at + SLOPE_HIGH] = slope[0], -slope[1]
    return cost


@kernel
def _cost_of_circuit(
    case: Record, circuit: Record, flow: _Flow, at_sender: complex, at_receiver: complex
) -> tuple[float, float]:
    """Return the least cost of a circuit at the nodal prices of its ends, and the factor on p² + q² in that cost.

    The circuit pays for its losses, buys its power at the sender's price, and sells it at the receiver's.
    """
    price_of_u = (case.price + at_receiver.real) * circuit.g_receive - at_receiver.imag * circuit.b_receive
    price_of_w = (case.price + at_sender.real) * circuit.g_send - at_sender.imag * circuit.b_send
    cost = least_product(flow.u, price_of_u) + least_product(flow.w, price_of_w)
    price_of_l = (case.price + at_sender.real) * circuit.r + at_sender.imag * circuit.x
    cost += min(price_of_l, 0.0) * flow.l[1]
    curvature = max(price_of_l, 0.0) / (case.v_reference if circuit.is_plain else flow.u[1])
    cost += least_parabola(curvature, at_sender.real - at_receiver.real, flow.p)
    cost += least_parabola(curvature, at_sender.imag - at_receiver.imag, flow.q)
    return cost, curvature


@kernel
def _extend_rise(
    grid: Grid,
    stage: StageArrays,
    values: np.ndarray,
    subtree: int,
    circuit: Record,
    number: int,
    rows: tuple[int, int],
    l_high: float,
    v_high: float,
    less_q: float,
) -> None:
    """Extend one RISE from the first of the rows into the second.

    With the generators, the circuit has at most the squared current `l_high`, its receiver at most the squared voltage
    `v_high`, and the inverters there draw `less_q` less than their most.
    """
    behind, row = rows
    at = WIDTH * number
    demand = stage.demands[grid.subtrees[subtree].node, number]
    above, below = stage.supplies[subtree, SENDER, number], stage.supplies[subtree, RECEIVER, number]
    power = complex(values[behind, at + P_LOW], values[behind, at + Q_LOW])
    power += 1j * less_q * demand.is_taken_out  # the difference has only the inverters that are taken out
    needed = values[behind, at + V_LOW]
    if demand.most_rise > 0:
        # (√v - most_rise)² - v
        needed = max(needed, demand.most_rise * (demand.most_rise - 2 * np.sqrt(v_high)))
    u = at_receiving_side(circuit, (needed, highest_v(below, power.real, power.imag)))
    power += least_shunt_power(u, circuit.g_receive, circuit.b_receive)

    drop = 2 * (circuit.r * power.real + circuit.x * power.imag) - (circuit.r**2 + circuit.x**2) * l_high
    w = u[0] + drop, most_product(circuit.send, above.v[1])
    power += least_shunt_power(w, circuit.g_send, circuit.b_send) - complex(circuit.r, circuit.x) * l_high
    for value in range(WIDTH):
        values[row, at + value] = 0.0
    values[row, at + P_LOW], values[row, at + Q_LOW] = power.real, power.imag
    values[row, at + V_LOW] = max(min(w[0] / circuit.send[0], w[0] / circuit.send[1]), above.v[0])
