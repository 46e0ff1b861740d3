"""The limit on voltage rise: how high each voltage may be, from a second power flow without generators."""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import as_int, kernel, part_if
from pp_expansion.core.rules import LEVELS
from pp_expansion.flow.data import Data
from pp_expansion.flow.memory import Record, Work
from pp_expansion.flow.mesh import solve_mesh
from pp_expansion.flow.sweep import MOST_SWEEPS, sweep

_N_LEVELS = len(LEVELS)


@kernel
def _copy_flow(source: Record, target: Record) -> None:
    target.P, target.Q, target.l, target.w = source.P, source.Q, source.l, source.w
    target.u, target.v, target.p, target.q = source.u, source.v, source.p, source.q


@kernel
def _switch_off(data: Data, work: Work, case: int, level: int) -> bool:
    """Take out the generators of one level, and return whether it has any."""
    control, found = work.control[0], False
    for bus in work.buses[: control.n_buses - control.n_chords]:
        node, power = data.nodes[bus.node], data.generation[case, bus.node]
        if node.level == level:
            bus.p, bus.q = bus.p + power.real, bus.q + power.imag
            found |= power != 0 or node.v_held > 0
    for active in work.active[: control.n_active]:
        device, bus = data.devices[active.device], work.buses[active.bus]
        if (device.generates or device.is_inverter) and data.nodes[bus.node].level == level:
            bus.p, bus.q = bus.p + active.p, bus.q + active.q
            found |= active.p != 0 or active.q != 0
    return found


@part_if(lambda problem: problem.generation.size)
def weigh_rise(data: Data, work: Work, case: int) -> None:
    """Set each bus's v_risen and lift, for the flow that has been solved. That flow stays."""
    control, buses = work.control[0], work.buses
    count, skew_loss, has_diverged = control.n_buses, control.skew_loss, control.has_diverged
    for at in range(count):
        _copy_flow(buses[at], work.kept[at])
    is_solved = True
    for level in range(_N_LEVELS):
        is_solved &= not _switch_off(data, work, case, level)
        is_limited = False
        for bus in buses[: count - control.n_chords]:
            is_limited |= data.nodes[bus.node].level == level and data.nodes[bus.node].most_rise > 0
        if not is_limited:
            continue
        if not is_solved and control.is_meshed:
            control.levels_off = level + 1
            solve_mesh(data, work, control.tolerance)
        elif not is_solved:
            sweep(data.nodes, buses, count, control.tolerance, as_int(MOST_SWEEPS))
        is_solved = True
        for at in range(count - control.n_chords):
            bus, node = buses[at], data.nodes[buses[at].node]
            if node.level >= level:
                bus.lift_p, bus.lift_q = bus.P - work.kept[at].P, bus.Q - work.kept[at].Q
            if node.level == level and node.most_rise > 0:
                bus.v_risen = (np.sqrt(max(bus.v, 0.0)) + node.most_rise) ** 2
    for at in range(count):
        _copy_flow(work.kept[at], buses[at])
    control.levels_off, control.skew_loss, control.has_diverged = 0, skew_loss, has_diverged
