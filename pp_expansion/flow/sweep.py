"""The exact AC power flow of a radial region, by backward and forward sweeps of the branch flow equations."""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import kernel

COLLAPSED = 0.16
"""Squared voltage below which the sweep gives up: the tree cannot carry its load."""
MOST_SWEEPS = 60
_MOST_CURRENT = 1e12
"""Squared. It keeps the numbers of a collapsing tree finite."""


@kernel
def flat_start(buses: np.ndarray, count: int) -> None:
    buses[0].v = buses[0].u = buses[0].setting
    for at in range(1, count):
        bus = buses[at]
        bus.u = bus.w = buses[bus.up].v * bus.send_factor
        bus.v = bus.u * bus.receive_factor


@kernel
def sweep(nodes: np.ndarray, buses: np.ndarray, count: int, tolerance: float, most_sweeps: int) -> float:
    """Iterate until the squared voltages settle, and return their last change."""
    change = 0.0
    for at in range(count):
        buses[at].sum_p, buses[at].sum_q = buses[at].p_rest, buses[at].q_rest
    for _ in range(most_sweeps):
        for at in range(count - 1, -1, -1):
            bus = buses[at]
            p, q, v = bus.p, bus.q, bus.v
            if bus.has_zip:
                node, linear = nodes[bus.node], np.sqrt(max(v, COLLAPSED)) - 1
                p *= 1 + node.zip_p[0] * linear + node.zip_p[1] * (v - 1)
                q *= 1 + node.zip_q[0] * linear + node.zip_q[1] * (v - 1)
            p += bus.sum_p + bus.g * v + bus.g_receive * bus.u
            q += bus.sum_q - bus.b * v - bus.b_receive * bus.u
            bus.sum_p, bus.sum_q = bus.p_rest, bus.q_rest
            if at == 0:
                bus.P, bus.Q, bus.l, bus.w = p, q, p * p + q * q, 1.0
                break
            bus.l = min((p * p + q * q) / max(bus.u, COLLAPSED), _MOST_CURRENT)
            bus.P, bus.Q = p + bus.r * bus.l, q + bus.x * bus.l
            above = buses[bus.up]
            above.sum_p += bus.P + bus.g_send * bus.w
            above.sum_q += bus.Q - bus.b_send * bus.w
        change, lowest = abs(buses[0].setting - buses[0].v), 1.0
        buses[0].v = buses[0].u = buses[0].setting
        for at in range(1, count):
            bus = buses[at]
            bus.w = buses[bus.up].v * bus.send_factor
            drop = bus.r * bus.P + bus.x * bus.Q
            u = bus.w - 2 * drop + (bus.r * bus.r + bus.x * bus.x) * bus.l
            if 4 * drop > bus.w:
                # Past the nose of the curve the exact equation would raise the voltage again.
                u = min(u, bus.w - drop * 1.5)
            change, lowest = max(change, abs(u - bus.u)), min(lowest, u)
            bus.u, bus.v = u, u * bus.receive_factor
        if change < tolerance or lowest < COLLAPSED:
            break
    return change
