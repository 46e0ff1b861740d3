"""What a higher or lower voltage behind a tap changer or a setpoint does to the cost and to the loadings.

A higher voltage lowers the currents of constant powers, and so their losses. It raises the iron losses, and the
demand of loads that go with the voltage. Either can win, and a negative price turns both round.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import kernel
from pp_expansion.flow.data import Data
from pp_expansion.flow.limits import energy_price
from pp_expansion.flow.memory import Record, Work
from pp_expansion.flow.sweep import COLLAPSED

_HEAVY = 0.5
"""Squared loading from which a change of voltage could overload an edge."""


@kernel
def price_voltages(data: Data, work: Work, number: int, relieve: bool) -> None:
    """Set each bus's slopes, given its loading. To `relieve` the grid, the infeed's load takes the cost's place."""
    buses, count, case, root = work.buses, work.control[0].n_buses, data.cases[number], work.buses[0]
    priced = 1.0 if case.weight > 0 else 0.0
    loss_price = 0.0 if relieve else priced * case.loss_price
    mva_price = data.variants[root.variant].mva_price
    root.p_price = priced * (energy_price(data, work, number) + case.loss_price + 2 * mva_price * root.P)
    root.q_price = priced * 2 * mva_price * root.Q
    if relieve:
        root.p_price, root.q_price = abs(root.P), root.Q
    for at in range(count):
        bus, node, on_l = buses[at], data.nodes[buses[at].node], 0.0
        w = max(bus.w, COLLAPSED)
        if at:
            above = buses[bus.up]
            on_l = above.p_price * bus.r + above.q_price * bus.x
            bus.p_price = above.p_price + 2 * on_l * bus.P / w
            bus.q_price = above.q_price + 2 * on_l * bus.Q / w
        bus.p_by_v, bus.q_by_v = bus.g, -bus.b
        if bus.has_zip:
            by_vm = 0.5 / np.sqrt(max(bus.v, COLLAPSED))
            bus.p_by_v += bus.p * (node.zip_p[0] * by_vm + node.zip_p[1])
            bus.q_by_v += bus.q * (node.zip_q[0] * by_vm + node.zip_q[1])
        used = bus.p_by_v - bus.g_lost - (work.rests[at].loss_slope if len(work.rests) else 0.0)
        # The prices count all power as lost, so what is used instead is credited.
        bus.demand_cost = bus.p_price * bus.p_by_v + bus.q_price * bus.q_by_v - loss_price * used
        bus.loss_saving = on_l * bus.l / w
        bus.least_shift, bus.most_shift = (
            work.rests[at].v_full - bus.v if len(work.rests) else -np.inf,
            np.inf,
        )
    _sum_behind(data.variants, buses, count)


@kernel
def _sum_behind(variants: np.ndarray, buses: np.ndarray, count: int) -> None:
    """On entry each bus has the slopes of its node, and the saving of its edge."""
    for at in range(count - 1, 0, -1):
        bus, above = buses[at], buses[buses[at].up]
        _keep_loading(bus)
        g, b = bus.g_send + bus.g_receive, bus.b_send + bus.b_receive
        shunts = bus.p_price * g - bus.q_price * b
        above.demand_cost += bus.demand_cost + shunts
        above.loss_saving += bus.loss_saving
        above.p_by_v, above.q_by_v = above.p_by_v + bus.p_by_v + g, above.q_by_v + bus.q_by_v - b
        if not bus.has_tap:
            above.least_shift = max(above.least_shift, bus.least_shift)
            above.most_shift = min(above.most_shift, bus.most_shift)
        elif variants[bus.variant].tap_end == bus.sender:
            bus.demand_cost += shunts
        else:  # the edge lies before its tap
            bus.loss_saving -= (above.p_price * bus.r + above.q_price * bus.x) * bus.l / max(bus.w, COLLAPSED)


@kernel
def _keep_loading(bus: Record) -> None:
    """Narrow the bus's range of shifts to those that its own edge can carry."""
    if bus.loading > _HEAVY:
        slope = 2 * (bus.P * bus.p_by_v + bus.Q * bus.q_by_v) / max(bus.P**2 + bus.Q**2, 1e-12)
        slope -= 1 / max(bus.v, COLLAPSED)
        if slope < 0:
            bus.least_shift = max(bus.least_shift, (1 / bus.loading - 1) / slope)
        elif slope > 0:
            bus.most_shift = min(bus.most_shift, (1 / bus.loading - 1) / slope)


@kernel
def cost_of_shift(bus: Record, shift: float) -> float:
    """Return the change of the hourly cost if the squared voltages from the bus down move by `shift`."""
    v = max(bus.v, COLLAPSED)
    return shift * (bus.demand_cost - bus.loss_saving * v / max(v + shift, COLLAPSED))


@kernel
def cheapest_shift(bus: Record, low: float, high: float) -> float:
    """Of equal ones, the highest."""
    if bus.demand_cost > 0 and bus.loss_saving > 0:
        return min(max(bus.v * (np.sqrt(bus.loss_saving / bus.demand_cost) - 1), low), high)
    return low if cost_of_shift(bus, low) < cost_of_shift(bus, high) else high
