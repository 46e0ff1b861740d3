"""The exact AC power flow of one radial tree, by backward and forward sweeps of the branch flow equations."""

from __future__ import annotations

from typing import Any

import numpy as np

from pp_expansion.core.compiling import kernel
from pp_expansion.flow.data import Data, State, Work
from pp_expansion.model.problem import CLOSED

COLLAPSED = 0.16
"""Squared voltage below which the sweep gives up: the tree cannot carry its load."""
FEASIBLE = 1e-9
STEP = 0.02
"""Added to every violation, so that no breach is too small to be worth mending."""
VOLTAGE_WEIGHT = 1.5
"""Violation per unit of squared voltage: 0.01 pu at one bus weighs as much as 3 % of overload."""


@kernel
def set_live(d: Data, s: State, w: Work, stage: int, edge: int, live: bool) -> None:
    """Switch an edge, and book the switching that this adds or saves."""
    if s.edges[stage, edge].live == live:
        return
    s.edges[stage, edge].live = live
    item = d.edges[edge]
    if item.is_new:
        return
    earlier = s.edges[stage - 1, edge].live if stage > 0 else item.closed_today
    price = d.stages[stage].switching_cost * item.pays_switching + w.control[0].tie
    s.totals[0].cost += price if live != earlier else -price
    if stage + 1 < len(d.stages):
        price = d.stages[stage + 1].switching_cost * item.pays_switching + w.control[0].tie
        s.totals[0].cost += price if live != s.edges[stage + 1, edge].live else -price


@kernel
def gather(d: Data, s: State, w: Work, stage: int, source: int) -> None:
    """List the live nodes of one infeed in w.spots, parents first, and its devices in w.active."""
    control, spots = w.control[0], w.spots
    control.n_spots = control.n_active = 0
    if s.parent[stage, d.edges[source].ends[1]] != source:
        return
    spots[0].node, spots[0].edge, spots[0].up = d.edges[source].ends[1], source, -1
    count, at = 1, 0
    while at < count:
        node = spots[at].node
        link = d.links[node]
        needed = d.required[stage, node] or control.as_given
        for entry in range(link.first_device, link.stop_device):
            investment = d.devices[d.devices_by_node[entry]].investment
            needed = needed or investment < 0 or s.units[stage, investment].built > 0
        spots[at].place = needed
        for entry in range(link.first_edge, link.stop_edge):
            edge = d.incident[entry]
            other = d.edges[edge].ends[0] + d.edges[edge].ends[1] - node
            if s.parent[stage, other] == edge:
                spots[count].node, spots[count].edge, spots[count].up = other, edge, at
                count += 1
        at += 1
    for at in range(count - 1, 0, -1):
        spots[spots[at].up].place |= spots[at].place

    # Idle nodes stay dead unless a closed line joins them; `place` becomes the position among the live.
    kept = 0
    for at in range(count):
        node, edge, up = spots[at].node, spots[at].edge, spots[at].up
        up = spots[up].place if at > 0 else -1
        joined = d.edges[edge].mode == CLOSED or d.edges[edge].closed_today
        live = spots[at].place == 1 or (joined and (at == 0 or up >= 0))
        if s.edges[stage, edge].live != live:
            set_live(d, s, w, stage, edge, live)
            queue(w, edge)
        spots[at].place = kept if live else -1
        if live:
            spots[kept].node, spots[kept].edge, spots[kept].up = node, edge, up
            kept += 1
    control.n_spots = kept
    _describe(d, s, w, stage)


@kernel
def queue(w: Work, edge: int) -> None:
    """Note that the edge's size should be reconsidered."""
    control = w.control[0]
    if w.edge_stamp[0, edge] == 0:
        w.edge_stamp[0, edge] = 1
        w.todo[control.n_todo] = edge
        control.n_todo += 1


@kernel
def _describe(d: Data, s: State, w: Work, stage: int) -> None:
    control = w.control[0]
    control.has_controls = False
    for at in range(control.n_spots):
        spot = w.spots[at]
        node, link = d.nodes[spot.node], d.links[spot.node]
        spot.variant = s.edges[stage, spot.edge].variant
        variant = d.variants[spot.variant]
        sender = spot.sender = 0 if d.edges[spot.edge].ends[1] == spot.node else 1
        spot.r, spot.x = variant.r, variant.x
        spot.g_send, spot.b_send = variant.g[sender], variant.b[sender]
        spot.g_receive, spot.b_receive = variant.g[1 - sender], variant.b[1 - sender]
        spot.send_factor, spot.receive_factor = 1 / variant.ratio[sender], variant.ratio[1 - sender]
        spot.path_r = variant.r + (w.spots[spot.up].path_r if at else 0.0)
        spot.path_x = variant.x + (w.spots[spot.up].path_x if at else 0.0)
        spot.g, spot.b_fixed, spot.has_zip = node.g, node.b, node.has_zip
        spot.has_tap = variant.tap_end >= 0
        control.has_controls |= spot.has_tap or variant.v_low < variant.v_high
        for entry in range(link.first_edge, link.stop_edge if link.has_stub else 0):
            edge = d.incident[entry]
            if not s.edges[stage, edge].live:
                end = 0 if d.edges[edge].ends[0] == spot.node else 1
                spot.g += d.variants[s.edges[stage, edge].variant].stub_g[end]
                spot.b_fixed += d.variants[s.edges[stage, edge].variant].stub_b[end]
        for entry in range(link.first_device, link.stop_device):
            device = d.devices_by_node[entry]
            investment = d.devices[device].investment
            units = 1 if investment < 0 else s.units[stage, investment].built
            if units > 0:
                active = w.active[control.n_active]
                active.device, active.spot, active.units = device, at, units
                control.n_active += 1


@kernel
def set_tap(spot: Any, variant: Any, position: float) -> None:
    spot.setting = position
    ratio = variant.ratio[variant.tap_end] * (1 + position * variant.tap_step) ** 2
    if variant.tap_end == spot.sender:
        spot.send_factor = 1 / ratio
    else:
        spot.receive_factor = ratio


@kernel
def flat_start(spots: Any, count: int) -> None:
    spots[0].v = spots[0].u = spots[0].setting
    for at in range(1, count):
        spot = spots[at]
        spot.u = spot.w = spots[spot.up].v * spot.send_factor
        spot.v = spot.u * spot.receive_factor


@kernel
def sweep(nodes: Any, spots: Any, count: int, tolerance: float, most: int) -> float:
    """Iterate until the squared voltages settle, and return their last change."""
    change = 0.0
    for at in range(count):
        spots[at].sum_p = spots[at].sum_q = 0.0
    for _ in range(most):
        for at in range(count - 1, -1, -1):
            spot = spots[at]
            p, q, v = spot.p, spot.q, spot.v
            if spot.has_zip:
                node, linear = nodes[spot.node], np.sqrt(max(v, COLLAPSED)) - 1
                p *= 1 + node.zip_p[0] * linear + node.zip_p[1] * (v - 1)
                q *= 1 + node.zip_q[0] * linear + node.zip_q[1] * (v - 1)
            p += spot.sum_p + spot.g * v + spot.g_receive * spot.u
            q += spot.sum_q - spot.b * v - spot.b_receive * spot.u
            spot.sum_p = spot.sum_q = 0.0
            if at == 0:
                spot.P, spot.Q, spot.l, spot.w = p, q, p * p + q * q, 1.0
                break
            spot.l = min((p * p + q * q) / max(spot.u, COLLAPSED), 1e12)
            spot.P, spot.Q = p + spot.r * spot.l, q + spot.x * spot.l
            parent = spots[spot.up]
            parent.sum_p += spot.P + spot.g_send * spot.w
            parent.sum_q += spot.Q - spot.b_send * spot.w
        change, lowest = abs(spots[0].setting - spots[0].v), 1.0
        spots[0].v = spots[0].u = spots[0].setting
        for at in range(1, count):
            spot = spots[at]
            spot.w = spots[spot.up].v * spot.send_factor
            drop = spot.r * spot.P + spot.x * spot.Q
            u = spot.w - 2 * drop + (spot.r * spot.r + spot.x * spot.x) * spot.l
            if 4 * drop > spot.w:
                # Past the nose of the curve the exact equation would raise the voltage again.
                u = min(u, spot.w - drop * 1.5)
            change, lowest = max(change, abs(u - spot.u)), min(lowest, u)
            spot.u, spot.v = u, u * spot.receive_factor
        if change < tolerance or lowest < COLLAPSED:
            break
    return change


@kernel
def measure_loading(variants: Any, limits: Any, spots: Any, count: int) -> None:
    """Set each spot's squared loading, as a share of its limit."""
    for at in range(count):
        spot = spots[at]
        variant, highest = variants[spot.variant], 0.0
        for row in range(variant.first_limit, variant.stop_limit):
            terms, sender = limits[row].terms, spot.sender
            loading = terms[sender, 0] * spot.l + terms[sender, 1] * spot.w
            loading += terms[sender, 2] * spot.P + terms[sender, 3] * spot.Q
            if spot.has_tap and limits[row].end == variant.tap_end:
                loading /= (1 + spot.setting * variant.tap_step) ** 2
            highest = max(highest, loading)
        spot.loading = highest


@kernel
def judge(d: Data, w: Work, case: int, unsettled: float) -> None:
    """Put the cost and the violations of the swept case into w.outcome."""
    control, spots, outcome, here = w.control[0], w.spots, w.outcome[0], d.cases[case]
    measure_loading(d.variants, d.limits, spots, control.n_spots)
    loss = overload = voltage = 0.0
    for at in range(control.n_spots):
        spot = spots[at]
        node = d.nodes[spot.node]
        loss += (
            spot.r * spot.l
            + spot.g_send * spot.w
            + spot.g_receive * spot.u
            + (spot.g - node.g + node.g_lost) * spot.v
        )
        if spot.loading > 1 + FEASIBLE:
            overload += min(np.sqrt(spot.loading), 100.0) - 1 + STEP
        breach = max(node.v_min - spot.v, spot.v - node.v_max)
        if breach > FEASIBLE:
            voltage += VOLTAGE_WEIGHT * min(breach, 10.0)
    source, root = d.variants[spots[0].variant], spots[0]
    if source.p_min - root.P > FEASIBLE:
        overload += (source.p_min - root.P) / min(source.rating, 1 + abs(root.P)) + STEP
    if unsettled > 1e-5:
        overload += STEP
    outcome.voltage_violation = voltage + STEP * (voltage > 0)
    outcome.violation = overload + outcome.voltage_violation
    outcome.source_p, outcome.loss, outcome.co2 = root.P, loss, d.grid_co2 * root.P
    outcome.cost = here.weight * (
        here.energy_price * root.P + here.loss_price * loss + d.substation_cost * root.l
    )
    for at in range(control.n_active):
        active = w.active[at]
        profile = d.profiles[active.device, case]
        outcome.cost += profile.weight * profile.price * active.p
        outcome.co2 += d.devices[active.device].co2 * active.p
