"""Load that goes unserved at a price, if the horizon allows it."""

from __future__ import annotations

import numpy as np
import pandapower as pp

from pp_expansion.core.finance import annuity
from pp_expansion.model.problem import Device
from pp_expansion.network.kinds.base import Built, Kind, add_power, q_per_p
from pp_expansion.network.kinds.flexible_load import flexible_mw
from pp_expansion.network.read.reader import Reader
from pp_expansion.network.tables.cells import Row


class LoadShedding(Kind):
    name = "load_shedding"

    def read(self, reader: Reader, rows: list[Row]) -> None:
        horizon, cases = reader.horizon, reader.cases
        if horizon.load_shedding_price_per_mwh is None:
            return
        # Shedding must never be free: a year that is only replayed pays for its own, and a design case allows none.
        one_year = np.array([annuity(horizon, year, year + 1) for year in cases["year"]])
        weight = np.where(cases["weight"] > 0, cases["weight"], cases["hours"] * one_year)
        power, flexible = reader.demand.sure_load(reader.cases), flexible_mw(reader)
        for at, (index, bus) in enumerate(reader.net.load.bus.items()):
            if power[:, at].real.max() > 0:
                profile = reader.profile(
                    p_max=np.maximum(power[:, at].real - flexible[:, at], 0) * (weight > 0),
                    q_per_p=q_per_p(power[:, at]),
                    price=horizon.load_shedding_price_per_mwh,
                    weight=weight,
                )
                node, grouped = reader.grid.node_of[bus], reader.demand.customers.turning_down(at)
                reader.add_device(
                    Device(
                        self.name, ("load", int(index)), node, profile, cost_item="load_shedding", **grouped
                    )
                )

    def dispatch(
        self, net: pp.pandapowerNet, device: Device, elements: list[Built], p_mw: float, q_mvar: float
    ) -> None:
        add_power(net, elements[0], -p_mw * device.peak_per_mw, -q_mvar * device.peak_per_mw)
