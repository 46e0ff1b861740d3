"""The branch flow equations on ranges. Every bound errs on the lenient side, so no valid feeder is lost."""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import kernel, part
from pp_expansion.flow.memory import Record
from pp_expansion.model.records import ANY_PU
from pp_expansion.solve.feeders.data import (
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

_ROUNDING = 1e-9
"""By so much the ends of a range of power may cross, where it is a single value."""
_MOST_STRAY = ANY_PU[1] ** 2 / 2
"""Of any squared voltage from its mean."""


@kernel
def least_product(low: float, high: float, factor: float) -> float:
    return min(low * factor, high * factor)


@kernel
def most_product(low: float, high: float, factor: float) -> float:
    return max(low * factor, high * factor)


@kernel
def _least_square(low: float, high: float) -> float:
    return max(low, -high, 0.0) ** 2


@kernel
def _least_parabola(curvature: float, slope: float, low: float, high: float) -> float:
    at = min(max(-slope / (2 * curvature + 1e-300), low), high)
    return (curvature * at + slope) * at


@kernel
def highest_v(supply: Record, p_low: float, q_low: float) -> float:
    """Return the highest squared voltage that a subtree can get, if it draws at least so much."""
    drop = least_product(supply.r[0], supply.r[1], p_low) + least_product(supply.x[0], supply.x[1], q_low)
    return min(supply.idle_v[1] - 2 * drop, supply.v[1])


@kernel
def lowest_v(supply: Record, p_high: float, q_high: float) -> float:
    drop = most_product(supply.r[0], supply.r[1], p_high) + most_product(supply.x[0], supply.x[1], q_high)
    return max(supply.idle_v[0] - 2 * drop, supply.v[0])


@kernel
def can_be_supplied(stage: Stage, subtree: int, end: int, values: np.ndarray, row: int) -> bool:
    for case in range(len(stage.cases)):
        if stage.cases[case].is_priced:
            break
        at, supply = WIDTH * case, stage.supplies[subtree, end, case]
        p_low, p_high = values[row, at + P_LOW], -values[row, at + P_HIGH]
        if p_low > supply.p[1] or p_high < supply.p[0]:
            return False
        v_low = max(values[row, at + V_LOW], lowest_v(supply, p_high, -values[row, at + Q_HIGH]))
        if v_low > min(-values[row, at + V_HIGH], highest_v(supply, p_low, values[row, at + Q_LOW])):
            return False
    return True


@kernel
def add_labels(stage: Stage, values: np.ndarray, one: int, other: int, row: int) -> None:
    """Write the values of two labels that hang on the same node."""
    for at in range(values.shape[1]):
        first, second = values[one, at], values[other, at]
        values[row, at] = first + second if stage.is_summed[at] else max(first, second)


@part
def start_label(grid: Grid, stage: Stage, labels: Labels, subtree: int, row: int) -> None:
    """Write the label of a subtree's first node alone."""
    node, values = grid.subtrees[subtree].node, labels.values
    labels.costs[row], labels.origins[row] = stage.node_costs[node], -1
    values[row, :] = 0.0
    for case in range(len(stage.cases)):
        at, demand = WIDTH * case, stage.demands[node, case]
        values[row, at + P_LOW], values[row, at + P_HIGH] = demand.p[0], -demand.p[1]
        values[row, at + Q_LOW], values[row, at + Q_HIGH] = demand.q[0], -demand.q[1]
        if stage.cases[case].is_priced:
            values[row, at + SPREAD] = -demand.spread
        else:
            values[row, at + V_LOW], values[row, at + V_HIGH] = demand.v[0], -demand.v[1]


@part
def open_label(grid: Grid, stage: Stage, labels: Labels, subtree: int, end: int, arc: int, row: int) -> None:
    """Write the label of an arc that is left open. Its sender is at this end of the subtree's own arc."""
    node, values, stub = grid.senders[arc], labels.values, stage.stubs[arc]
    cost, admittance = 0.0, max(-stub.g[0], stub.g[1]) + max(-stub.b[0], stub.b[1])
    values[row, :] = 0.0
    for case in range(len(stage.cases)):
        at, demand, supply = WIDTH * case, stage.demands[node, case], stage.supplies[subtree, end, case]
        v_low, v_high = supply.v[0], supply.v[1]
        p_low, p_high = least_product(v_low, v_high, stub.g[0]), most_product(v_low, v_high, stub.g[1])
        q_low, q_high = least_product(v_low, v_high, -stub.b[1]), most_product(v_low, v_high, -stub.b[0])
        values[row, at + P_LOW], values[row, at + P_HIGH] = p_low, -p_high
        values[row, at + Q_LOW], values[row, at + Q_HIGH] = q_low, -q_high
        if stage.cases[case].is_priced:
            cost += least_product(p_low, p_high, stage.cases[case].price + demand.toll.real)
            cost += least_product(q_low, q_high, demand.toll.imag)
            values[row, at + SPREAD] = -admittance * _MOST_STRAY * stage.cases[case].is_mean
        else:
            values[row, at + V_LOW], values[row, at + V_HIGH] = demand.v[0], -demand.v[1]
    labels.costs[row], labels.origins[row] = cost, -1


@part
def feed_label(
    grid: Grid, stage: Stage, labels: Labels, subtree: int, choice: int, behind: int, row: int
) -> bool:
    """Write the label of `behind` as the sender of a choice sees it. Returns whether it can keep its limits."""
    node, sender = grid.subtrees[subtree].node, grid.senders[grid.subtrees[subtree].arc]
    values, circuit, cost = labels.values, grid.circuits[choice], labels.costs[behind]
    r, x = circuit.r, circuit.x
    z_squared = r * r + x * x
    for number in range(len(stage.cases)):
        at, case = WIDTH * number, stage.cases[number]
        above, below = stage.supplies[subtree, SENDER, number], stage.supplies[subtree, RECEIVER, number]
        p_low, p_high = values[behind, at + P_LOW], -values[behind, at + P_HIGH]
        q_low, q_high = values[behind, at + Q_LOW], -values[behind, at + Q_HIGH]
        v_low, v_high = lowest_v(below, p_high, q_high), highest_v(below, p_low, q_low)
        if not case.is_priced:
            v_low, v_high = max(v_low, values[behind, at + V_LOW]), min(v_high, -values[behind, at + V_HIGH])
        if v_low > v_high:
            return False

        # What leaves the series impedance.
        u_low, u_high = v_low / circuit.receive[1], v_high / circuit.receive[0]
        most_power = circuit.most_current * np.sqrt(u_high)
        p_low = max(p_low + least_product(u_low, u_high, circuit.g_receive), -most_power)
        p_high = min(p_high + most_product(u_low, u_high, circuit.g_receive), most_power)
        q_low = max(q_low + least_product(u_low, u_high, -circuit.b_receive), -most_power)
        q_high = min(q_high + most_product(u_low, u_high, -circuit.b_receive), most_power)
        if p_low > p_high + _ROUNDING or q_low > q_high + _ROUNDING:
            return False
        least = _least_square(p_low, p_high) + _least_square(q_low, q_high)
        most = max(p_low * p_low, p_high * p_high) + max(q_low * q_low, q_high * q_high)
        spread, least_u = 0.0, u_low
        if case.is_mean:
            shunts = (
                abs(circuit.g_receive) + abs(circuit.b_receive) + abs(circuit.g_send) + abs(circuit.b_send)
            )
            spread, least_u = shunts * circuit.most_stray - values[behind, at + SPREAD], circuit.least_u
        l_low, l_high = least / u_high, min((most + spread * spread) / least_u, circuit.most_current**2)
        drop_low = 2 * (r * p_low + x * q_low) + z_squared * l_low
        drop_high = 2 * (r * p_high + x * q_high) + z_squared * l_high
        w_low = max(u_low + drop_low, above.v[0] * circuit.send[0])
        w_high = min(u_high + drop_high, above.v[1] * circuit.send[1])

        if case.is_priced:
            toll, toll_behind = stage.demands[sender, number].toll, stage.demands[node, number].toll
            receiving = (
                case.price + toll_behind.real
            ) * circuit.g_receive - toll_behind.imag * circuit.b_receive
            sending = (case.price + toll.real) * circuit.g_send - toll.imag * circuit.b_send
            cost += least_product(u_low, u_high, receiving) + least_product(w_low, w_high, sending)
            current_price = (case.price + toll.real) * r + toll.imag * x
            cost += min(current_price, 0.0) * l_high
            curvature = max(current_price, 0.0) / (case.v_usual if circuit.is_plain else u_high)
            cost += _least_parabola(curvature, toll.real - toll_behind.real, p_low, p_high)
            cost += _least_parabola(curvature, toll.imag - toll_behind.imag, q_low, q_high)
            slope_low, slope_high = values[behind, at + SLOPE_LOW], -values[behind, at + SLOPE_HIGH]
            if circuit.is_plain:
                slope_low += curvature * least / case.v_usual
                slope_high += curvature * most / case.v_usual
                cost += least_product(slope_low, slope_high, drop_low)
            if grid.subtrees[subtree].busbar >= 0 or not circuit.is_plain:
                # Here the voltage is known well enough to settle what it costs.
                settled_v = above.v[1] if circuit.is_plain else v_high
                cost += least_product(slope_low, slope_high, case.v_usual - settled_v)
                slope_low = slope_high = 0.0
            if case.is_mean:
                spread += np.sqrt(z_squared * l_high) * circuit.most_current
            values[row, at + SLOPE_LOW], values[row, at + SLOPE_HIGH] = slope_low, -slope_high
            values[row, at + SPREAD] = -spread

        # What enters it.
        p_low, p_high = p_low + r * l_low, p_high + r * l_high
        q_low, q_high = q_low + x * l_low, q_high + x * l_high
        if not case.is_priced:
            needed = values[behind, at + V_LOW] / circuit.receive[1] + drop_low
            allowed = -values[behind, at + V_HIGH] / circuit.receive[0] + drop_high
            for limit in range(2):
                shunt = circuit.shunt[limit]
                loading = _least_square(
                    p_low + least_product(w_low, w_high, shunt.real),
                    p_high + most_product(w_low, w_high, shunt.real),
                ) + _least_square(
                    q_low + least_product(w_low, w_high, shunt.imag),
                    q_high + most_product(w_low, w_high, shunt.imag),
                )
                tightening = max(circuit.share[limit] / case.max_loading[circuit.is_mv[limit]], 1.0)
                needed = max(needed, circuit.weight[limit] * tightening**2 * loading)
            if needed > w_high:
                return False
            values[row, at + V_LOW] = max(needed / circuit.send[1], above.v[0])
            values[row, at + V_HIGH] = -min(allowed / circuit.send[0], above.v[1])
            values[row, at + SPREAD] = 0.0

        values[row, at + P_LOW] = p_low + least_product(w_low, w_high, circuit.g_send)
        values[row, at + P_HIGH] = -p_high - most_product(w_low, w_high, circuit.g_send)
        values[row, at + Q_LOW] = q_low + least_product(w_low, w_high, -circuit.b_send)
        values[row, at + Q_HIGH] = -q_high - most_product(w_low, w_high, -circuit.b_send)
        values[row, at + WIDTH - 1] = 0.0
    labels.costs[row] = cost + stage.prices[choice]
    return can_be_supplied(stage, subtree, SENDER, values, row)
