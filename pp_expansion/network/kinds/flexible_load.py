"""Loads that the operator may turn down to a floor, at a price."""

from __future__ import annotations

import numpy as np
import pandapower as pp

from pp_expansion.model.problem import Device
from pp_expansion.network.kinds.base import Built, Kind, add_power, q_per_p
from pp_expansion.network.read.checks import FLEXIBILITY_PRICE
from pp_expansion.network.read.columns import numbers
from pp_expansion.network.read.reader import Reader
from pp_expansion.network.tables.cells import Row

FLEXIBILITY = "flexibility"


def flexible_mw(reader: Reader) -> np.ndarray:
    """Return (cases, loads) what turning each down to its floor takes off every edge that feeds it."""
    loads = reader.net.load
    room = reader.demand.power("load", reader.cases).real - np.maximum(numbers(loads, "min_p_mw", 0.0), 0)
    is_flexible = np.isfinite(numbers(loads, FLEXIBILITY_PRICE))
    return np.maximum(room, 0) * is_flexible * reader.demand.customers.least_factors


class FlexibleLoads(Kind):
    name = FLEXIBILITY

    def read(self, reader: Reader, rows: list[Row]) -> None:
        loads = reader.net.load
        if FLEXIBILITY_PRICE not in loads:
            return
        room, power, prices = (
            flexible_mw(reader),
            reader.demand.sure_load(reader.cases),
            numbers(loads, FLEXIBILITY_PRICE),
        )
        for at in np.flatnonzero(room.any(axis=0)):
            profile = reader.profile(p_max=room[:, at], q_per_p=q_per_p(power[:, at]), price=prices[at])
            element, node = ("load", int(loads.index[at])), reader.grid.node_of[loads.bus.iloc[at]]
            grouped = reader.demand.customers.turning_down(int(at))
            device = Device(self.name, element, node, profile, cost_item=FLEXIBILITY, **grouped)
            reader.add_device(reader.capped(device, power[:, at].real))

    def dispatch(
        self, net: pp.pandapowerNet, device: Device, elements: list[Built], p_mw: float, q_mvar: float
    ) -> None:
        add_power(net, elements[0], -p_mw * device.peak_per_mw, -q_mvar * device.peak_per_mw)
