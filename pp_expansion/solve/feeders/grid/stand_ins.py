"""Relaxes a Problem into one that the pricing can follow.

What a label cannot hold gets a *stand-in* that allows more and costs less. A device that is dispatched, a load that
follows the voltage and a generator that holds it become free ranges of power. Some edges become `ideal_edges`. The
result has the same nodes, edges, variants and investments, and no plan is dearer in it, so its bounds hold for the
original.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pp_expansion.model.problem import Device, Problem
from pp_expansion.model.records import PROFILE
from pp_expansion.model.simultaneity import turned_down, turns_down_customers
from pp_expansion.solve.feeders.grid.ideal_edges import Capacities, needs_ideal_edge, with_ideal_edges
from pp_expansion.solve.feeders.grid.node_ranges import (
    bands_of_nodes,
    device_nodes,
    device_ranges,
    power_ranges,
)
from pp_expansion.solve.feeders.intervals import range_product, times, with_zero


def has_unusual_flows(problem: Problem) -> bool:
    """Whether any edge needs a stand-in, or any node has a power that goes by its voltage."""
    nodes = problem.nodes
    return bool(needs_ideal_edge(problem).any() or nodes["v_held"].any() or nodes["has_zip"].any())


def with_stand_ins(problem: Problem) -> Problem:
    """Return the relaxed Problem, which is the same object if it needs no stand-in."""
    is_unusual = has_unusual_flows(problem)
    if not (is_unusual or _needs_free_range(problem).any()):
        return problem
    if turns_down_customers(problem):
        problem = _with_plain_dimming(problem)
    by_case = bands_of_nodes(problem, np.arange(len(problem.cases)))
    bands = np.stack([by_case[..., 0].min(axis=0), by_case[..., 1].max(axis=0)], axis=-1)
    device_powers = _widest_device_ranges(problem, bands)
    relaxed = _with_free_devices(problem, device_powers)
    if is_unusual or any(device.is_shunt for device in problem.devices):
        relaxed = _without_rise_limits(relaxed)
    if is_unusual:
        relaxed = _with_usual_flows(relaxed, bands, device_powers)
    return relaxed


def _without_rise_limits(problem: Problem) -> Problem:
    """Drop the limits on the rise. No limit holds the flow without generators, so a stand-in's range may fail there."""
    nodes = problem.nodes.copy()
    nodes["most_rise"] = 0
    return replace(problem, nodes=nodes)


# Devices


def _needs_free_range(problem: Problem) -> np.ndarray:
    """Return the mask of the devices that the pricing cannot follow: all but the settings of inverters."""
    is_setting = np.array([device.is_inverter and not device.is_shunt for device in problem.devices], bool)
    return ~is_setting | (_most_units(problem) > 1)


def _most_units(problem: Problem) -> np.ndarray:
    return problem.device_units(problem.investments["max_units"])


def _widest_device_ranges(problem: Problem, bands: np.ndarray) -> np.ndarray:
    """Return the (devices, P, p or q, 2) power that each draws with any number of units, at (N, 2) voltages."""
    ranges = with_zero(device_ranges(problem)) * _most_units(problem)[:, None, None, None]
    for drawn, device in zip(ranges, problem.devices, strict=True):
        if device.is_shunt:
            drawn[:, 1] = range_product(drawn[:, 1], bands[device.node])
    return ranges


def _free_range(problem: Problem, node: int, drawn: np.ndarray, prices: np.ndarray | float) -> Device:
    """Return a device that draws any ([P,] p or q, 2) power. It pays the energy, and these prices for each MWh."""
    profile = np.zeros(len(problem.cases), PROFILE)
    profile["p_max"], profile["p_min"] = -drawn[..., 0, 0], -drawn[..., 0, 1]
    profile["q_max"], profile["q_min"] = -drawn[..., 1, 0], -drawn[..., 1, 1]
    profile["weight"] = problem.cases["weight"]
    profile["price"] = np.negative(prices)
    return Device("stand-in", ("", -1), node, profile)


def _with_plain_dimming(problem: Problem) -> Problem:
    """Count what can be turned down of a customer's peak in full, and let a plain device take any of it off.

    Its price is such that all of it costs the least that a plan can pay, for the energy or for turning it down.
    """
    profiles = problem.profiles
    most_turned_down = profiles["p_max"] * (1 + 1j * profiles["q_per_p"])
    devices = list(problem.devices)
    for number, device in enumerate(devices):
        if device.group >= 0:
            profile = device.profile.copy()
            profile["p_max"] *= device.peak_per_mw
            profile["price"] = (
                np.minimum(profile["price"], problem.cases["energy_price"]) / device.peak_per_mw
            )
            devices[number] = replace(device, profile=profile, group=-1, peak_per_mw=1.0)
    customers = turned_down(problem, problem.customers, most_turned_down.T)
    return replace(problem, customers=customers, devices=tuple(devices))


def _with_free_devices(problem: Problem, device_powers: np.ndarray) -> Problem:
    """Let each dispatched device draw anything in its range for nothing, and give each investment one unit.

    The most that its units can earn is taken off the price of the investment. A device that stands already has its
    least cost at its node.
    """
    cases, max_units = problem.cases, problem.investments["max_units"]
    devices = list(problem.devices)
    unit_costs = problem.ownership_cost.copy()
    for number in np.flatnonzero(_needs_free_range(problem)).tolist():
        device, drawn = devices[number], device_powers[number]
        stand_in = _free_range(problem, device.node, drawn, -cases["energy_price"])
        if device.investment < 0:
            for name in ("weight", "price"):
                stand_in.profile[name] = device.profile[name]
        else:
            per_mw = (
                cases["weight"] * cases["energy_price"] - device.profile["weight"] * device.profile["price"]
            )
            least_running_costs = np.bincount(cases["stage"], times(drawn[:, 0], per_mw)[:, 0])
            unit_costs[:, device.investment] += least_running_costs / max_units[device.investment]
        counts_in_rise = device.generates or device.is_inverter
        devices[number] = replace(stand_in, investment=device.investment, generates=counts_in_rise)
    # Where a unit earns more than it costs, the one that is left earns for them all.
    unit_costs = np.minimum(unit_costs, unit_costs * max_units)
    investments = problem.investments.copy()
    investments["max_units"] = np.minimum(max_units, 1)
    return replace(problem, devices=tuple(devices), ownership_cost=unit_costs, investments=investments)


# Nodes and edges


def _with_usual_flows(problem: Problem, bands: np.ndarray, device_powers: np.ndarray) -> Problem:
    """Return the Problem with ideal edges, and with free ranges for their losses and for what goes by the voltage."""
    nodes = problem.nodes
    demands = power_ranges(problem, np.arange(len(problem.cases))).swapaxes(0, 1).copy()
    np.add.at(demands, device_nodes(problem), device_powers)
    by_voltage = with_zero(range_product(demands, _zip_factors(nodes, bands)[:, None]))

    node_mva = np.abs(demands + by_voltage).max(axis=-1).sum(axis=-1).max(axis=1)
    node_mva += np.hypot(nodes["g"], nodes["b"]) * bands[:, 1]
    held_mvar = with_zero(np.stack([-nodes["q_high"], -nodes["q_low"]], axis=-1))
    held_mvar[nodes["v_held"] == 0] = 0
    capacities = Capacities(problem, bands, node_mva + np.abs(held_mvar).max(axis=1))
    # A generator that holds its voltage gives no more than its node and the edges there can take.
    most_mvar = (node_mva + capacities.of_edges_at_nodes())[:, None]
    held_mvar = np.clip(held_mvar, -most_mvar, most_mvar)
    held_mvar[problem.is_infeed] = 0
    by_voltage[:, :, 1] += held_mvar[:, None]

    relaxed, lost = with_ideal_edges(problem, bands, capacities)
    devices = list(problem.devices)
    for by_node, prices in ((by_voltage, 0.0), (lost, problem.cases["loss_price"])):
        devices += [
            _free_range(problem, node, drawn, prices) for node, drawn in enumerate(by_node) if drawn.any()
        ]
    return replace(relaxed, nodes=_plain_nodes(problem), devices=tuple(devices))


def _zip_factors(nodes: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """Return the (N, p or q, 2) share by which a node's demand differs from that at 1 pu."""
    shares = np.stack([nodes["zip_p"], nodes["zip_q"]], axis=1) * nodes["has_zip"][:, None, None]
    return times(np.sqrt(bands)[:, None] - 1, shares[..., 0]) + times(bands[:, None] - 1, shares[..., 1])


def _plain_nodes(problem: Problem) -> np.ndarray:
    """Return the nodes with nothing that goes by the voltage. A generator of unlimited Mvar leaves its band fixed."""
    nodes = problem.nodes.copy()
    is_unlimited = np.isinf(nodes["q_low"]) & np.isinf(nodes["q_high"])
    is_held = (nodes["v_held"] > 0) & is_unlimited & ~problem.is_infeed
    nodes["v_min"][is_held] = nodes["v_max"][is_held] = nodes["v_held"][is_held]
    nodes["v_held"] = nodes["has_zip"] = 0
    return nodes
