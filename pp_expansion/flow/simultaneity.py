"""Corrects each bus's demand, so that every edge carries what the customers behind it draw together."""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import kernel, part_if
from pp_expansion.flow.data import Data
from pp_expansion.flow.memory import Record, Work
from pp_expansion.model.simultaneity import turns_down_customers


@kernel
def _factor(table: np.ndarray, count: float) -> float:
    """The count of a mean case need not be whole."""
    below = min(int(count), len(table) - 2)
    return table[below] + (count - below) * (table[below + 1] - table[below])


@kernel
def _adds_up(data: Data, bus: Record) -> bool:
    return data.edges[bus.edge].may_loop or data.nodes[bus.node].is_inner


@part_if(lambda problem: problem.customers.size)
def diversify(data: Data, work: Work, case: int) -> None:
    count = work.control[0].n_buses - work.control[0].n_chords
    for bus in work.buses[:count]:
        bus.p -= data.corrections[case, bus.node].real
        bus.q -= data.corrections[case, bus.node].imag
    for group in range(len(data.factors)):
        for behind in work.behind[:count]:
            behind.count, behind.peaks, behind.flows = 0.0, 0j, 0j
        for at in range(count - 1, -1, -1):
            bus, behind = work.buses[at], work.behind[at]
            own = data.customers[case, bus.node, group]
            peak = complex(own[1], own[2])
            behind.count, behind.peaks = behind.count + own[0], behind.peaks + peak
            work.counts[group, at] = behind.count
            if behind.count == 0:
                continue
            if _adds_up(data, bus):
                flow = behind.flows + _factor(data.factors[group], own[0]) * peak
            else:
                flow = _factor(data.factors[group], behind.count) * behind.peaks
            correction = flow - behind.flows - peak
            bus.p, bus.q = bus.p + correction.real, bus.q + correction.imag
            if not bus.is_infeed:
                above = work.behind[bus.up]
                above.count, above.peaks = above.count + behind.count, above.peaks + behind.peaks
                above.flows += flow


@part_if(turns_down_customers)
def trace_gains(data: Data, work: Work, case: int, number: int, start: int) -> None:
    """Fill in work.behind from the bus of a device that has a group up to the infeed."""
    device, buses = data.devices[number], work.buses
    table, at = data.factors[device.group], start
    gain = device.peak_per_mw * _factor(table, data.customers[case, device.node, device.group, 0])
    path_r = path_x = 0.0
    while at >= 0:
        if not _adds_up(data, buses[at]):
            gain = device.peak_per_mw * _factor(table, work.counts[device.group, at])
        own, variant = work.behind[at], data.variants[buses[at].variant]
        own.gain, own.path_r, own.path_x = gain, path_r, path_x
        path_r, path_x, at = path_r + gain * variant.r, path_x + gain * variant.x, buses[at].up
    at = start
    while at >= 0:
        own = work.behind[at]
        own.path_r, own.path_x, at = path_r - own.path_r, path_x - own.path_x, buses[at].up
