"""Customers who do not all draw their peak at once. An edge carries less than the sum of those that it feeds.

The difference is a *correction* to the demand at each node, which depends on the switch state.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pp_expansion.model.problem import Problem
from pp_expansion.model.topology import Forest


def corrections(
    forest: Forest, adds_up: np.ndarray, customers: np.ndarray, factors: np.ndarray
) -> np.ndarray:
    """Return the (P, N) complex corrections for `customers` and `factors` as a Problem has them.

    A node that `adds_up` passes on what the edges below it carry, with no further diversity.
    """
    total, fed = np.zeros(customers.shape[1::-1], complex), np.flatnonzero(forest.above >= 0)
    for own, table in zip(customers.transpose(2, 3, 1, 0), factors, strict=True):
        counts, peaks, steps = own[0], own[1] + 1j * own[2], np.arange(len(table))
        flows = np.interp(forest.sum_behind(counts), steps, table) * forest.sum_behind(peaks)
        flows[adds_up] = np.interp(counts[adds_up], steps, table) * peaks[adds_up]
        below = np.zeros_like(flows)
        np.add.at(below, forest.above[fed[~adds_up[fed]]], flows[fed[~adds_up[fed]]])
        for node in forest.order[adds_up[forest.order]][::-1]:
            flows[node] += below[node]
            if forest.above[node] >= 0:
                below[forest.above[node]] += flows[node]
        total += (flows - below - peaks) * (forest.feeder >= 0)[:, None]
    return total.T


def adding_up(problem: Problem, forest: Forest) -> np.ndarray:
    """Return the mask of the nodes inside elements, and of those whose edge feeds no definite customers."""
    return problem.nodes["is_inner"] | np.append(problem.edges["may_loop"], False)[forest.feeder]


def corrected(problem: Problem, forests: list[Forest]) -> Problem:
    """Return the Problem whose demand holds the corrections of these forests, one for each switch state."""
    found = np.zeros(problem.p.shape, complex)
    for state, forest in enumerate(forests):
        own = problem.cases_of(state)
        found[own] = corrections(forest, adding_up(problem, forest), problem.customers[own], problem.factors)
    demand = problem.p + 1j * problem.q + found - problem.corrections
    return replace(
        problem, p=demand.real.copy(), q=demand.imag.copy(), s_peak=np.abs(demand), corrections=found
    )


def turned_down(problem: Problem, customers: np.ndarray, injections: np.ndarray) -> np.ndarray:
    """Return the (P, N, groups, 3) customers with what these (P, devices) complex powers leave of their peaks."""
    customers = customers.copy()
    for device, power in zip(problem.devices, injections.T, strict=True):
        if device.group >= 0:
            customers[:, device.node, device.group, 1] -= device.peak_per_mw * power.real
            customers[:, device.node, device.group, 2] -= device.peak_per_mw * power.imag
    return customers


def turns_down_customers(problem: Problem) -> bool:
    return any(device.group >= 0 for device in problem.devices)


def as_plain_demand(problem: Problem) -> Problem:
    """Return the Problem in which the corrections follow neither the switching nor the devices."""
    devices = tuple(
        replace(one, group=-1, peak_per_mw=1.0) if one.group >= 0 else one for one in problem.devices
    )
    return replace(
        problem, customers=np.zeros((0, 0, 0, 3)), corrections=np.zeros((0, 0), complex), devices=devices
    )
