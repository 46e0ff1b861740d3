"""Existing shunts that a DiscreteShuntController steps. The plan has no say in them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandapower as pp
from pandapower.control.controller.shunt_control import DiscreteShuntController

from pp_expansion.model.controllers import MOST_STEPS, ShuntControl
from pp_expansion.model.problem import Device
from pp_expansion.model.records import ANY_PU
from pp_expansion.network.kinds.base import Built, Kind, set_cell
from pp_expansion.network.read.columns import active
from pp_expansion.network.read.grid import Grid
from pp_expansion.network.read.nodes import shunt_power
from pp_expansion.network.read.reader import Reader, make_profile
from pp_expansion.network.tables.cells import Row


class ControlledShunts(Kind):
    """A device for each controlled shunt, which follows the voltage as the controller does."""

    name = "shunt"

    def read(self, reader: Reader, rows: list[Row]) -> None:
        reader.devices += shunt_devices(reader.net, reader.grid, reader.cases)

    def dispatch(
        self, net: pp.pandapowerNet, device: Device, elements: list[Built], p_mw: float, q_mvar: float
    ) -> None:
        """Set the shunt to the step whose reactive power is nearest."""
        assert isinstance(device.control, ShuntControl)
        position = int(np.argmin([abs(q - q_mvar) for _, q in device.control.powers]))
        set_cell(net.shunt, elements[0].index, "step", device.control.first_step + position)


def shunt_devices(net: pp.pandapowerNet, grid: Grid, cases: np.ndarray) -> list[Device]:
    """Return a device for each shunt in service that has a controller.

    Its profile spans the powers of all steps, so a bound may give it any power between them.
    """
    in_service = net.shunt.index[active(net, "shunt")]
    devices = []
    for _, controller, levels in grid.net_controllers.obeyed(DiscreteShuntController):
        if controller.shunt_index not in in_service:
            continue
        shunt = net.shunt.loc[controller.shunt_index].to_dict()
        control = _control(net, controller, levels, shunt, grid)
        p_mw, q_mvar = np.transpose(control.powers)
        p_at_extremes = np.outer(p_mw, np.square(ANY_PU))  # it goes with the squared voltage
        profile = make_profile(
            cases,
            p_min=p_at_extremes.min(),
            p_max=p_at_extremes.max(),
            q_min=q_mvar.min(),
            q_max=q_mvar.max(),
        )
        element = ("shunt", int(controller.shunt_index))
        node = grid.node_of[shunt["bus"]]
        devices.append(Device(ControlledShunts.name, element, node, profile, is_shunt=True, control=control))
    return devices


def _control(
    net: pp.pandapowerNet, controller: Any, levels: int, shunt: dict[str, Any], grid: Grid
) -> ShuntControl:
    """Return the model of a controller, with the shunt's injection at each step that it can reach."""
    start = 0 if controller.reset_at_init else int(shunt["step"])
    increment = int(controller.increment)
    if controller.check_step_bounds:
        first, last = 0, int(controller.step_max)
    else:
        reach = (MOST_STEPS + 1) * increment
        first, last = start - reach, start + reach
    drawn = [shunt_power(net, shunt | {"step": step}) or 0j for step in range(first, max(last, start) + 1)]
    return ShuntControl(
        levels=levels,
        watched=grid.node_of.get(controller.controlled_bus, -1),
        band=(controller.vm_set_pu - controller.tol, controller.vm_set_pu + controller.tol),
        powers=tuple((-power.real, -power.imag) for power in drawn),
        start=start - first,
        increment=increment * int(np.sign(shunt["q_mvar"])),
        last=last - first,
        first_step=first,
    )
