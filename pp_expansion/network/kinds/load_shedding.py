"""Load that goes unserved at a price, if the horizon allows it."""

from __future__ import annotations

import numpy as np

from pp_expansion.core.horizon import annuity
from pp_expansion.model.problem import Device
from pp_expansion.network.kinds.base import q_per_p
from pp_expansion.network.kinds.flexible_load import LoadReduction, flexible_mw
from pp_expansion.network.read.reader import Reader
from pp_expansion.network.tables.cells import Row


class LoadShedding(LoadReduction):
    """A device for each load, which can shed the part of its power that is not flexible."""

    name = "load_shedding"

    def read(self, reader: Reader, rows: list[Row]) -> None:
        horizon = reader.horizon
        if horizon.load_shedding_price_per_mwh is None:
            return
        cases = reader.cases
        # Shedding must never be free: a year that is only replayed pays for its own, and a design case allows none.
        year_weight = np.array([annuity(horizon, year, year + 1) for year in cases["year"]])
        weight = np.where(cases["weight"] > 0, cases["weight"], cases["hours"] * year_weight)
        powers = reader.demand.coincident_load(cases)
        flexible = flexible_mw(reader)
        for position, (index, bus) in enumerate(reader.net.load.bus.items()):
            power = powers[:, position]
            if not power.real.max() > 0:
                continue
            profile = reader.profile(
                p_max=np.maximum(power.real - flexible[:, position], 0) * (weight > 0),
                q_per_p=q_per_p(power),
                price=horizon.load_shedding_price_per_mwh,
                weight=weight,
            )
            element = ("load", int(index))
            node = reader.grid.node_of[bus]
            simultaneity = reader.demand.customers.curtailment_fields(position)
            reader.add_device(
                Device(self.name, element, node, profile, cost_item="load_shedding", **simultaneity)
            )
