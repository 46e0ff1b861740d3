"""Corrects each bus's demand, so that every edge carries what the customers behind it draw together.

This is the compiled counterpart of `model/simultaneity.py`, for the region that is being swept.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import kernel, part_if
from pp_expansion.flow.data import Data
from pp_expansion.flow.memory import Record, Work
from pp_expansion.model.simultaneity import turns_down_customers


@kernel
def _factor(table: np.ndarray, count: float) -> float:
    """Interpolate the simultaneity of a number of customers, which in a merged case need not be whole."""
    below = min(int(count), len(table) - 2)
    return table[below] + (count - below) * (table[below + 1] - table[below])


@kernel
def _adds_up(data: Data, bus: Record) -> bool:
    """Whether a bus passes on what the edges below it carry, with no further diversity."""
    return data.edges[bus.edge].may_loop or data.nodes[bus.node].is_inner


@part_if(lambda problem: problem.customers.size)
def apply_simultaneity(data: Data, work: Work, case: int) -> None:
    """Replace the corrections that the Problem's demand includes by those of the listed region."""
    count = work.control[0].n_buses - work.control[0].n_chords
    for bus in work.buses[:count]:
        bus.p -= data.corrections[case, bus.node].real
        bus.q -= data.corrections[case, bus.node].imag
    for group in range(len(data.factors)):
        for behind in work.customer_sums[:count]:
            behind.count = 0.0
            behind.peaks = 0j
            behind.flows = 0j
        for at in range(count - 1, -1, -1):
            bus = work.buses[at]
            behind = work.customer_sums[at]
            customers = data.customers[case, bus.node, group]
            n_customers = customers[0]
            peak = complex(customers[1], customers[2])
            behind.count += n_customers
            behind.peaks += peak
            work.customer_counts[group, at] = behind.count
            if behind.count == 0:
                continue
            if _adds_up(data, bus):
                flow = behind.flows + _factor(data.factors[group], n_customers) * peak
            else:
                flow = _factor(data.factors[group], behind.count) * behind.peaks
            correction = flow - behind.flows - peak
            bus.p += correction.real
            bus.q += correction.imag
            if not bus.is_infeed:
                above = work.customer_sums[bus.up]
                above.count += behind.count
                above.peaks += behind.peaks
                above.flows += flow


@part_if(turns_down_customers)
def trace_gains(data: Data, work: Work, case: int, device_number: int, start: int) -> None:
    """Find what each MW of a device that has a group does to each edge, from its bus `start` up to the infeed.

    The device lowers its customers' peaks, and an edge carries those only times its simultaneity factor. The gains, and
    the impedances weighted with them, go into work.customer_sums.
    """
    device = data.devices[device_number]
    buses = work.buses
    table = data.factors[device.group]
    at = start
    gain = device.peak_per_mw * _factor(table, data.customers[case, device.node, device.group, 0])
    path_r = path_x = 0.0
    while at >= 0:
        if not _adds_up(data, buses[at]):
            gain = device.peak_per_mw * _factor(table, work.customer_counts[device.group, at])
        traced = work.customer_sums[at]
        variant = data.variants[buses[at].variant]
        traced.gain = gain
        traced.path_r, traced.path_x = path_r, path_x
        path_r += gain * variant.r
        path_x += gain * variant.x
        at = buses[at].up
    at = start
    while at >= 0:
        traced = work.customer_sums[at]
        traced.path_r = path_r - traced.path_r
        traced.path_x = path_x - traced.path_x
        at = buses[at].up
