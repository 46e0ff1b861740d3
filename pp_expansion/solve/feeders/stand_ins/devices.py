"""Free ranges of power in place of the devices that are dispatched, and of what else a node may draw."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pp_expansion.model.problem import Device, Problem
from pp_expansion.model.records import PROFILE
from pp_expansion.model.simultaneity import turned_down
from pp_expansion.solve.feeders.devices import device_ranges
from pp_expansion.solve.feeders.intervals import product, times, with_zero


def needs_stand_in(problem: Problem) -> np.ndarray:
    """Return the mask of the devices. The pricing follows only the settings of inverters."""
    is_setting = np.array([device.is_inverter and not device.is_shunt for device in problem.devices], bool)
    return ~is_setting | (_most_units(problem) > 1)


def _most_units(problem: Problem) -> np.ndarray:
    return problem.device_units(problem.investments["max_units"])


def widest_ranges(problem: Problem, bands: np.ndarray) -> np.ndarray:
    """Return the (devices, P, p or q, 2) power that each draws with any number of units, at (N, 2) voltages."""
    ranges = with_zero(device_ranges(problem)) * _most_units(problem)[:, None, None, None]
    for own, device in zip(ranges, problem.devices, strict=True):
        if device.is_shunt:
            own[:, 1] = product(own[:, 1], bands[device.node])
    return ranges


def free_range(problem: Problem, node: int, drawn: np.ndarray, prices: np.ndarray | float = 0.0) -> Device:
    """Return a device that draws any ([P,] p or q, 2) power. It pays the energy, and these prices for each MWh."""
    profile = np.zeros(len(problem.cases), PROFILE)
    profile["p_max"], profile["p_min"] = -drawn[..., 0, 0], -drawn[..., 0, 1]
    profile["q_max"], profile["q_min"] = -drawn[..., 1, 0], -drawn[..., 1, 1]
    profile["weight"], profile["price"] = problem.cases["weight"], np.negative(prices)
    return Device("stand-in", ("", -1), node, profile)


def with_floors(problem: Problem) -> Problem:
    """Count what can be turned down of a customer's peak in full, and let a plain device take any of it off.

    Its price is such that all of it costs the least that a plan can pay, for the energy or for turning it down.
    """
    profiles, devices = problem.profiles, list(problem.devices)
    rooms = profiles["p_max"] * (1 + 1j * profiles["q_per_p"])
    for number, device in enumerate(devices):
        if device.group >= 0:
            profile = device.profile.copy()
            profile["p_max"] *= device.peak_per_mw
            profile["price"] = (
                np.minimum(profile["price"], problem.cases["energy_price"]) / device.peak_per_mw
            )
            devices[number] = replace(device, profile=profile, group=-1, peak_per_mw=1.0)
    return replace(
        problem, customers=turned_down(problem, problem.customers, rooms.T), devices=tuple(devices)
    )


def with_free_devices(problem: Problem, ranges: np.ndarray) -> Problem:
    """Each device may then draw anything in its range for nothing, and each investment has one unit.

    The most that its units can earn is taken off the price of the investment. A device that stands already has its
    least cost at its node.
    """
    cases, devices, own_cost = problem.cases, list(problem.devices), problem.own_cost.copy()
    for number in np.flatnonzero(needs_stand_in(problem)).tolist():
        device, drawn = devices[number], ranges[number]
        stand_in = free_range(problem, device.node, drawn, -cases["energy_price"])
        if device.investment < 0:
            for name in ("weight", "price"):
                stand_in.profile[name] = device.profile[name]
        else:
            per_mw = (
                cases["weight"] * cases["energy_price"] - device.profile["weight"] * device.profile["price"]
            )
            earnings = np.bincount(cases["stage"], times(drawn[:, 0], per_mw)[:, 0])
            own_cost[:, device.investment] += earnings / problem.investments["max_units"][device.investment]
        is_taken_out = device.generates or device.is_inverter
        devices[number] = replace(stand_in, investment=device.investment, generates=is_taken_out)
    own_cost = np.minimum(own_cost, own_cost * problem.investments["max_units"])
    investments = problem.investments.copy()
    investments["max_units"] = np.minimum(investments["max_units"], 1)
    return replace(problem, devices=tuple(devices), own_cost=own_cost, investments=investments)
