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
    """Return (cases, loads) the MW that turning a load down to its floor takes off every edge that feeds it."""
    loads = reader.net.load
    floors = np.maximum(numbers(loads, "min_p_mw", 0.0), 0)
    above_floor = np.maximum(reader.demand.power("load", reader.cases).real - floors, 0)
    is_flexible = np.isfinite(numbers(loads, FLEXIBILITY_PRICE))
    return above_floor * is_flexible * reader.demand.customers.least_factors


class LoadReduction(Kind):
    """A kind whose devices turn down existing loads: the load stays in the demand, and the device injects the cut."""

    def dispatch(
        self, net: pp.pandapowerNet, device: Device, elements: list[Built], p_mw: float, q_mvar: float
    ) -> None:
        add_power(net, elements[0], -p_mw * device.peak_per_mw, -q_mvar * device.peak_per_mw)


class FlexibleLoads(LoadReduction):
    """A device for each load that has a price for flexibility, and power above its min_p_mw."""

    name = FLEXIBILITY

    def read(self, reader: Reader, rows: list[Row]) -> None:
        loads = reader.net.load
        if FLEXIBILITY_PRICE not in loads:
            return
        flexible = flexible_mw(reader)
        powers = reader.demand.coincident_load(reader.cases)
        prices = numbers(loads, FLEXIBILITY_PRICE)
        for position in np.flatnonzero(flexible.any(axis=0)):
            power = powers[:, position]
            profile = reader.profile(
                p_max=flexible[:, position], q_per_p=q_per_p(power), price=prices[position]
            )
            element = ("load", int(loads.index[position]))
            node = reader.grid.node_of[loads.bus.iloc[position]]
            simultaneity = reader.demand.customers.curtailment_fields(int(position))
            device = Device(self.name, element, node, profile, cost_item=FLEXIBILITY, **simultaneity)
            reader.add_device(reader.capped(device, power.real))
