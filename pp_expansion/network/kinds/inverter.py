"""Existing inverters whose reactive power follows their voltage. Nothing is built or chosen."""

from __future__ import annotations

import numpy as np
import pandapower as pp

from pp_expansion.model.problem import Device
from pp_expansion.network.kinds.base import Built, Kind, add_power
from pp_expansion.network.read.columns import active, numbers
from pp_expansion.network.read.demand import Demand
from pp_expansion.network.read.reader import Reader, make_profile
from pp_expansion.network.tables.cells import Row


class Inverters(Kind):
    name = "inverter"

    def read(self, reader: Reader, rows: list[Row]) -> None:
        for device in inverter_devices(reader.net, reader.demand, reader.cases, reader.grid.node_of):
            reader.add_device(device)

    def dispatch(
        self, net: pp.pandapowerNet, device: Device, elements: list[Built], p_mw: float, q_mvar: float
    ) -> None:
        add_power(net, elements[0], p_mw, q_mvar)


def inverter_devices(
    net: pp.pandapowerNet, demand: Demand, cases: np.ndarray, node_of: dict[int, int]
) -> list[Device]:
    """The active power of these sgens stays in the demand, and a device gives all their reactive power."""
    if not demand.following:
        return []
    devices, power = [], demand.power("sgen", cases)
    scaling = numbers(net.sgen, "scaling", 1.0) * active(net, "sgen")
    for inverter in demand.following:
        at = inverter.position
        if scaling[at] > 0:
            corners, ranges = inverter.curve(power[:, at] / scaling[at])
            profile = make_profile(cases, **{name: values * scaling[at] for name, values in ranges.items()})
            element, node = ("sgen", int(net.sgen.index[at])), node_of[net.sgen.bus.iloc[at]]
            devices.append(
                Device(Inverters.name, element, node, profile, curve=tuple(map(tuple, corners.tolist())))
            )
    return devices
