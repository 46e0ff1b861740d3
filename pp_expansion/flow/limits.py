"""The one check of a swept case against its limits, and its cost."""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import kernel
from pp_expansion.flow.data import Data
from pp_expansion.flow.memory import Draft, Record, Work
from pp_expansion.model.violations import FEASIBLE

LEAST_VIOLATION = 0.02
"""Added to every violation, so that no breach is too small to be worth mending."""
VOLTAGE_WEIGHT = 1.5
"""Violation per unit of squared voltage: 0.01 pu at one bus weighs as much as 3 % of overload."""
_MOST_LOADING, _MOST_BREACH = 100.0, 10.0
"""A collapsed tree counts as no worse than this, in shares of a rating and in squared voltage."""
_SETTLED = 1e-5
"""A sweep that ends with a larger change has found no solution."""


@kernel
def measure_loading(variants: np.ndarray, limits: np.ndarray, buses: np.ndarray, control: Record) -> None:
    for at in range(control.n_buses):
        bus = buses[at]
        variant, highest, bus.allowed = variants[bus.variant], 0.0, 1.0
        for row in range(bus.first_limit, bus.stop_limit):
            terms, sender = limits[row].terms, bus.sender
            loading = terms[sender, 0] * bus.l + terms[sender, 1] * bus.w
            loading += terms[sender, 2] * bus.P + terms[sender, 3] * bus.Q
            if bus.has_tap and limits[row].end == variant.tap_end:
                loading /= (1 + bus.setting * variant.tap_step) ** 2
            max_loading = control.max_loading[limits[row].is_mv]
            if limits[row].share > max_loading:
                allowed = max_loading / limits[row].share
                loading, bus.allowed = loading / allowed**2, min(bus.allowed, allowed)
            elif control.is_emergency and limits[row].emergency_share > 0:
                bus.allowed = limits[row].emergency_share / limits[row].share
                loading /= bus.allowed**2
            highest = max(highest, loading)
        bus.loading = max(highest, bus.phase_loading / bus.allowed**2)


@kernel
def voltage_band(node: Record, case: Record) -> tuple[float, float]:
    if node.is_inner:
        return node.v_min, node.v_max
    low, high = max(node.v_min, case.v_min), min(node.v_max, case.v_max)
    return min(low, case.emergency_band[0] or low), max(high, case.emergency_band[1])


@kernel
def own_loss(bus: Record) -> float:
    return bus.r * bus.l + bus.g_send * bus.w + bus.g_receive * bus.u + bus.g_lost * bus.v


@kernel
def energy_price(data: Data, work: Work, number: int) -> float:
    """Per MWh at the infeed of the listed tree."""
    case = data.cases[number]
    return case.energy_price + case.co2_price * data.variants[work.buses[0].variant].extra_co2


@kernel
def generation(data: Data, draft: Draft, number: int, price: float) -> tuple[float, float, float]:
    """Return the MW that the generating devices must inject, and what those below and at a price can add."""
    least = cheaper = alike = 0.0
    for at in range(len(data.devices)):
        device, profile, units = data.devices[at], data.profiles[at, number], 1.0
        if device.generates:
            if device.investment >= 0:
                units = draft.units[data.cases[number].stage, device.investment].built
            least += profile.p_min * units
            cheaper += (profile.p_max - profile.p_min) * units * (profile.price < price)
            alike += (profile.p_max - profile.p_min) * units * (profile.price == price)
    return least, cheaper, alike


@kernel
def check_case(data: Data, work: Work, number: int, last_change: float) -> None:
    """Put the violations and the cost of the whole tree into work.control, and each bus's own into the bus."""
    control, case = work.control[0], data.cases[number]
    measure_loading(data.variants, data.limits, work.buses, control)
    loss = overload = voltage = device_cost = co2 = 0.0
    for at in range(control.n_buses):
        bus = work.buses[at]
        breach = max(bus.v_min - bus.v, bus.v - min(bus.v_max, bus.v_risen))
        bus.voltage_violation = VOLTAGE_WEIGHT * min(breach, _MOST_BREACH) if breach > FEASIBLE else 0.0
        bus.overload = 0.0
        if bus.loading > 1 + FEASIBLE:
            bus.overload = min(np.sqrt(bus.loading), _MOST_LOADING) - 1 + LEAST_VIOLATION
        if len(work.faults):
            bus.overload += work.faults[at].violation
        loss = loss + own_loss(bus)
        overload = overload + bus.overload
        voltage = voltage + bus.voltage_violation
        if len(work.rests):
            rest = work.rests[at]
            loss += rest.loss + rest.loss_slope * bus.v
            overload, voltage = overload + rest.overload, voltage + rest.voltage_violation
            device_cost, co2 = device_cost + rest.device_cost, co2 + rest.co2
    for at in range(control.n_active):
        active = work.active[at]
        device, profile = data.devices[active.device], data.profiles[active.device, number]
        cycling = device.cycling_prices[1 if active.p > 0 else 0] * abs(active.p)
        device_cost += profile.weight * (profile.price * active.p + cycling)
        co2 += device.co2 * active.p
        active.used_mwh += 0.0 if case.merged else case.hours * abs(active.p)

    imported, extra_co2, substations, control.shortfall = 0.0, 0.0, 0.0, -np.inf
    for bus in work.buses[: control.n_buses if control.n_chords else 1]:
        if bus.is_infeed:
            infeed = data.variants[bus.variant]
            imported, extra_co2 = imported + bus.P, extra_co2 + infeed.extra_co2 * bus.P
            substations += infeed.mva_price * bus.l
            control.shortfall = max(control.shortfall, infeed.p_min - bus.P)
            if infeed.p_min - bus.P > FEASIBLE:
                overload += (infeed.p_min - bus.P) / min(infeed.rating, 1 + abs(bus.P)) + LEAST_VIOLATION
    loss += control.skew_loss if control.is_meshed else 0.0
    if last_change > _SETTLED:
        overload += LEAST_VIOLATION
    control.voltage_violation = voltage + LEAST_VIOLATION * (voltage > 0)
    control.violation = overload + control.voltage_violation
    control.loss, control.co2 = loss, co2 + data.grid_co2 * imported + extra_co2
    hourly = case.energy_price * imported + case.co2_price * extra_co2 + case.loss_price * loss + substations
    control.cost = case.weight * hourly + device_cost
