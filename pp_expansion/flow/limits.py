"""The one check of a solved case against its limits, and its cost.

A *violation* sums all broken limits into one number, by which a search ranks invalid plans. An overload counts as its
share of the rating, and a voltage by VOLTAGE_WEIGHT.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import kernel
from pp_expansion.flow.data import Data
from pp_expansion.flow.memory import Draft, Record, Work
from pp_expansion.model.plan import FEASIBILITY_TOL

LEAST_VIOLATION = 0.02
"""Added to every violation, so that no breach is too small to be worth mending."""
VOLTAGE_WEIGHT = 1.5
"""Violation per unit of squared voltage: 0.01 pu at one bus weighs as much as 3 % of overload."""
_MAX_LOADING = 100.0
"""No edge counts as loaded beyond this multiple of its rating, even in a collapsed tree."""
_MAX_BREACH = 10.0
"""No squared voltage counts as farther than this from its limit, even in a collapsed tree."""
_SETTLED = 1e-5
"""A sweep that ends with a larger change has found no solution."""


@kernel
def measure_loading(variants: np.ndarray, limits: np.ndarray, buses: np.ndarray, control: Record) -> None:
    """Set each bus's squared `loading`, by the tightest limit of its edge in the current case, and its `allowed`."""
    for at in range(control.n_buses):
        bus = buses[at]
        variant = variants[bus.variant]
        highest = 0.0
        bus.allowed = 1.0
        for row in range(bus.first_limit, bus.stop_limit):
            terms = limits[row].terms
            sender = bus.sender
            loading = terms[sender, 0] * bus.l + terms[sender, 1] * bus.w
            loading += terms[sender, 2] * bus.P + terms[sender, 3] * bus.Q
            if bus.has_tap and limits[row].end == variant.tap_end:
                loading /= (1 + bus.setting * variant.tap_step) ** 2
            max_loading = control.max_loading[limits[row].is_mv]
            if limits[row].share > max_loading:
                allowed = max_loading / limits[row].share
                loading /= allowed**2
                bus.allowed = min(bus.allowed, allowed)
            elif control.is_emergency and limits[row].emergency_share > 0:
                bus.allowed = limits[row].emergency_share / limits[row].share
                loading /= bus.allowed**2
            highest = max(highest, loading)
        bus.loading = max(highest, bus.phase_loading / bus.allowed**2)


@kernel
def voltage_band(node: Record, case: Record) -> tuple[float, float]:
    """Return the limits of a node's squared voltage in a case."""
    if node.is_inner:
        return node.v_min, node.v_max
    low, high = max(node.v_min, case.v_min), min(node.v_max, case.v_max)
    if case.emergency_band[0] != 0:
        low = min(low, case.emergency_band[0])
    return low, max(high, case.emergency_band[1])


@kernel
def bus_loss(bus: Record) -> float:
    """Return the MW that are lost in a bus's edge, and in the open lines that hang on its node."""
    return bus.r * bus.l + bus.g_send * bus.w + bus.g_receive * bus.u + bus.g_lost * bus.v


@kernel
def energy_price(data: Data, work: Work, case_number: int) -> float:
    """Return the price per MWh at the infeed of the listed tree, in one case."""
    case = data.cases[case_number]
    return case.energy_price + case.co2_price * data.variants[work.buses[0].variant].extra_co2


@kernel
def generation(data: Data, draft: Draft, case_number: int, price: float) -> tuple[float, float, float]:
    """Return the MW that the generating devices must inject in a case, and what those below and at `price` can add."""
    least = cheaper = alike = 0.0
    for index in range(len(data.devices)):
        device = data.devices[index]
        if not device.generates:
            continue
        profile = data.profiles[index, case_number]
        units = 1.0
        if device.investment >= 0:
            units = draft.units[data.cases[case_number].stage, device.investment].built
        least += profile.p_min * units
        flexible_mw = (profile.p_max - profile.p_min) * units
        cheaper += flexible_mw if profile.price < price else 0.0
        alike += flexible_mw if profile.price == price else 0.0
    return least, cheaper, alike


@kernel
def check_case(data: Data, work: Work, case_number: int, last_change: float) -> None:
    """Put the violations and the cost of the whole tree into work.control, and each bus's share into the bus.

    `last_change` is what the power flow has returned.
    """
    control = work.control[0]
    case = data.cases[case_number]
    measure_loading(data.variants, data.limits, work.buses, control)
    loss = overload = voltage_violation = device_cost = co2 = 0.0
    for at in range(control.n_buses):
        bus = work.buses[at]
        breach = max(bus.v_min - bus.v, bus.v - min(bus.v_max, bus.v_rise_limit))
        bus.voltage_violation = VOLTAGE_WEIGHT * min(breach, _MAX_BREACH) if breach > FEASIBILITY_TOL else 0.0
        bus.overload = 0.0
        if bus.loading > 1 + FEASIBILITY_TOL:
            bus.overload = min(np.sqrt(bus.loading), _MAX_LOADING) - 1 + LEAST_VIOLATION
        if len(work.faults):
            bus.overload += work.faults[at].violation
        loss += bus_loss(bus)
        overload += bus.overload
        voltage_violation += bus.voltage_violation
        if len(work.outside):
            outside = work.outside[at]
            loss += outside.loss + outside.loss_slope * bus.v
            overload += outside.overload
            voltage_violation += outside.voltage_violation
            device_cost += outside.device_cost
            co2 += outside.co2
    for at in range(control.n_active):
        active = work.active[at]
        device = data.devices[active.device]
        profile = data.profiles[active.device, case_number]
        cycling = device.cycling_prices[1 if active.p > 0 else 0] * abs(active.p)
        device_cost += profile.weight * (profile.price * active.p + cycling)
        co2 += device.co2 * active.p
        if not case.merged:
            active.used_mwh += case.hours * abs(active.p)

    imported = 0.0
    extra_co2 = 0.0
    substation_cost = 0.0
    control.shortfall = -np.inf
    # Only chords can join further infeeds to that of the first bus.
    for bus in work.buses[: control.n_buses if control.n_chords else 1]:
        if bus.is_infeed:
            infeed = data.variants[bus.variant]
            imported += bus.P
            extra_co2 += infeed.extra_co2 * bus.P
            substation_cost += infeed.mva_price * bus.l
            control.shortfall = max(control.shortfall, infeed.p_min - bus.P)
            if infeed.p_min - bus.P > FEASIBILITY_TOL:
                overload += (infeed.p_min - bus.P) / min(infeed.rating, 1 + abs(bus.P)) + LEAST_VIOLATION
    if control.is_meshed:
        loss += control.skew_loss
    if last_change > _SETTLED:
        overload += LEAST_VIOLATION
    if voltage_violation > 0:
        voltage_violation += LEAST_VIOLATION
    control.voltage_violation = voltage_violation
    control.violation = overload + control.voltage_violation
    control.loss = loss
    control.co2 = co2 + data.grid_co2 * imported + extra_co2
    hourly = (
        case.energy_price * imported + case.co2_price * extra_co2 + case.loss_price * loss + substation_cost
    )
    control.cost = case.weight * hourly + device_cost
