"""The limit on voltage rise: how high each voltage may be, from a second power flow without generators.

The generators are taken out level by level, from LV upwards, while the taps stay as they are. A bus may then lie its
`most_rise` above the voltage that it has without the generators of its level and of those below.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import as_int, kernel, part_if
from pp_expansion.core.rules import LEVELS
from pp_expansion.flow.data import Data
from pp_expansion.flow.memory import Record, Work
from pp_expansion.flow.solvers import MAX_SWEEPS, solve_mesh, sweep

_N_LEVELS = len(LEVELS)


@kernel
def _copy_flow(source: Record, target: Record) -> None:
    target.P, target.Q = source.P, source.Q
    target.l = source.l
    target.w = source.w
    target.u = source.u
    target.v = source.v
    target.p, target.q = source.p, source.q


@kernel
def _switch_off(data: Data, work: Work, case: int, level: int) -> bool:
    """Take out the generators of one level, and return whether it has any."""
    control = work.control[0]
    has_generators = False
    for bus in work.buses[: control.n_buses - control.n_chords]:
        node = data.nodes[bus.node]
        power = data.generation[case, bus.node]
        if node.level == level:
            bus.p += power.real
            bus.q += power.imag
            has_generators |= power != 0 or node.v_held > 0
    for active in work.active[: control.n_active]:
        device = data.devices[active.device]
        bus = work.buses[active.bus]
        if (device.generates or device.is_inverter) and data.nodes[bus.node].level == level:
            bus.p += active.p
            bus.q += active.q
            has_generators |= active.p != 0 or active.q != 0
    return has_generators


@part_if(lambda problem: problem.generation.size)
def set_rise_limits(data: Data, work: Work, case: int) -> None:
    """Set each bus's v_rise_limit, lift_p and lift_q, for the flow that has been solved. That flow stays."""
    control = work.control[0]
    buses = work.buses
    count = control.n_buses
    skew_loss = control.skew_loss
    has_diverged = control.has_diverged
    for at in range(count):
        _copy_flow(buses[at], work.saved_flows[at])
    is_solved = True
    for level in range(_N_LEVELS):
        if _switch_off(data, work, case, level):
            is_solved = False
        is_limited = False
        for bus in buses[: count - control.n_chords]:
            is_limited |= data.nodes[bus.node].level == level and data.nodes[bus.node].most_rise > 0
        if not is_limited:
            continue
        if not is_solved and control.is_meshed:
            control.n_levels_off = level + 1
            solve_mesh(data, work, control.tolerance)
        elif not is_solved:
            sweep(data.nodes, buses, count, control.tolerance, as_int(MAX_SWEEPS))
        is_solved = True
        for at in range(count - control.n_chords):
            bus = buses[at]
            node = data.nodes[buses[at].node]
            if node.level >= level:
                bus.lift_p = bus.P - work.saved_flows[at].P
                bus.lift_q = bus.Q - work.saved_flows[at].Q
            if node.level == level and node.most_rise > 0:
                bus.v_rise_limit = (np.sqrt(max(bus.v, 0.0)) + node.most_rise) ** 2
    for at in range(count):
        _copy_flow(work.saved_flows[at], buses[at])
    control.n_levels_off = 0
    control.skew_loss = skew_loss
    control.has_diverged = has_diverged
