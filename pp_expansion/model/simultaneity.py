"""Simultaneity: customers do not all draw their peak at once, so an edge carries less than the sum of their peaks.

The difference is a *correction* to the demand at each node, which depends on the switch state. This module finds it
for a given forest, with numpy. `flow/simultaneity.py` finds it inside the kernels, for whatever is being swept.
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

    A node's correction is what its edge carries, less what the edges below it carry and less its customers' peaks.
    A node that `adds_up` passes on what the edges below it carry, with no further diversity.
    """
    n_cases, n_nodes = customers.shape[:2]
    total = np.zeros((n_nodes, n_cases), complex)
    diversified = np.flatnonzero((forest.above >= 0) & ~adds_up)
    summing_upwards = forest.order[adds_up[forest.order]][::-1]
    for (counts, peak_p, peak_q), table in zip(customers.transpose(2, 3, 1, 0), factors, strict=True):
        peaks = peak_p + 1j * peak_q
        table_counts = np.arange(len(table))
        flows = np.interp(forest.sum_behind(counts), table_counts, table) * forest.sum_behind(peaks)
        flows[adds_up] = np.interp(counts[adds_up], table_counts, table) * peaks[adds_up]
        below = np.zeros_like(flows)
        np.add.at(below, forest.above[diversified], flows[diversified])
        for node in summing_upwards:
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
    new_corrections = np.zeros(problem.p.shape, complex)
    for state, forest in enumerate(forests):
        cases = problem.cases_of(state)
        new_corrections[cases] = corrections(
            forest, adding_up(problem, forest), problem.customers[cases], problem.factors
        )
    demand = problem.p + 1j * problem.q + new_corrections - problem.corrections
    return replace(
        problem,
        p=demand.real.copy(),
        q=demand.imag.copy(),
        s_peak=np.abs(demand),
        corrections=new_corrections,
    )


def turned_down(problem: Problem, customers: np.ndarray, injections: np.ndarray) -> np.ndarray:
    """Return the (P, N, groups, 3) customers, with their peaks lowered by the (P, devices) complex injections."""
    customers = customers.copy()
    for device, power in zip(problem.devices, injections.T, strict=True):
        if device.group >= 0:
            customers[:, device.node, device.group, 1] -= device.peak_per_mw * power.real
            customers[:, device.node, device.group, 2] -= device.peak_per_mw * power.imag
    return customers


def turns_down_customers(problem: Problem) -> bool:
    """Whether any device lowers a load whose simultaneity differs from edge to edge."""
    return any(device.group >= 0 for device in problem.devices)


def as_plain_demand(problem: Problem) -> Problem:
    """Return the Problem in which the corrections follow neither the switching nor the devices."""
    devices = tuple(
        replace(device, group=-1, peak_per_mw=1.0) if device.group >= 0 else device
        for device in problem.devices
    )
    return replace(
        problem, customers=np.zeros((0, 0, 0, 3)), corrections=np.zeros((0, 0), complex), devices=devices
    )
