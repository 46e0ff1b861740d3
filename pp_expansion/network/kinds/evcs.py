"""Charging stations for electric vehicles, which share out a demand that must be met."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandapower as pp

from pp_expansion.core.horizon import demand_year
from pp_expansion.core.interrupts import uninterrupted
from pp_expansion.model.problem import Device
from pp_expansion.network.kinds.base import Build, Kind, check_site_costs, tangent
from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.reader import Reader
from pp_expansion.network.tables.cells import Row
from pp_expansion.network.tables.rows import add_row, add_rows
from pp_expansion.network.tables.schema import (
    Column,
    Table,
    bus_column,
    candidate_table,
    documented,
    max_units_column,
    site_cost_column,
)

TABLE = candidate_table(
    "evcs",
    "One type of charger at one station, built as a load. Rows at the same bus are one station.",
    bus_column(),
    Column("p_mw", float, "Rated power of one charger.", "MW", required=True, above=0),
    max_units_column("chargers"),
    site_cost_column(),
    Column("zone", str, "The zone whose demand it serves, if the demand has zones."),
    Column("power_factor", float, "Inductive.", default=1.0, above=0, maximum=1),
)
DEMAND = Table(
    "expansion_ev_demand",
    "Charging demand that the built stations must serve, times the scenario column ev.",
    (
        Column("year", int, "The demand holds from this year until the zone's next row.", required=True),
        Column("p_mw", float, "Charging power.", "MW", required=True, minimum=0),
        Column("zone", str, "Only stations of this zone serve it. Give it on all rows or on none."),
    ),
)


@documented(TABLE)
def create_candidate_evcs(net: pp.pandapowerNet, bus: int, p_mw: float, cost: float, **columns: Any) -> int:
    """Offer one type of charger at a station. `set_ev_demand` says how much must be served."""
    return add_row(net, TABLE, {"bus": bus, "p_mw": p_mw, "cost": cost} | columns)


@documented(TABLE, plural=True)
def create_candidate_evcss(
    net: pp.pandapowerNet, buses: Any, p_mw: Any, cost: Any, **columns: Any
) -> np.ndarray:
    """Offer chargers at stations."""
    return add_rows(net, TABLE, {"bus": buses, "p_mw": p_mw, "cost": cost} | columns)


@uninterrupted()
def set_ev_demand(net: pp.pandapowerNet, year: Any, p_mw: Any, zone: Any = None) -> None:
    """Set the charging demand that the built stations must share, from a year on.

    Parameters
    ----------
    net : pandapowerNet
        The rows go into ``net.expansion_ev_demand``, replacing any for the same year and zone.
    year : int or sequence
        The demand holds from this year until the zone's next one.
    p_mw : float or sequence
        Charging power, multiplied by the scenario column ``ev`` if there is one. [MW]
    zone : str or sequence, optional
        Only stations of this zone serve the demand. By default all stations do.
    """
    add_rows(net, DEMAND, {"year": year, "p_mw": p_mw, "zone": zone})
    net[DEMAND.name] = net[DEMAND.name].drop_duplicates(["year", "zone"], keep="last").copy()


class ChargingStation(Kind):
    """A device for each type of charger. The chargers of a zone form a pool, which must serve its demand."""

    name = "evcs"
    table = TABLE
    forecasts = (DEMAND,)

    def read(self, reader: Reader, rows: list[Row]) -> None:
        check_site_costs(reader, TABLE, rows)
        demands_by_zone: dict[str | None, list[Row]] = {}
        for demand in sorted(reader.rows[DEMAND.name], key=lambda row: row.year):
            demands_by_zone.setdefault(demand.zone, []).append(demand)
        if None in demands_by_zone and len(demands_by_zone) > 1:
            reader.faults.add(
                DEMAND.name, demands_by_zone[None][0].index, "zone is empty, but not in all rows."
            )
        if rows and not demands_by_zone:
            reader.notes.append(f"{TABLE.name} has rows, but there is no demand for them. See set_ev_demand.")
        serving: set[int] = set()
        for zone, demands in demands_by_zone.items():
            chargers = [row for row in rows if zone in (None, row.zone)]
            self._read_zone(reader, zone, demands, chargers)
            serving.update(row.index for row in chargers)
        if idle := [row for row in rows if row.index not in serving]:
            self._add_pool(reader, "no EV demand", np.zeros(len(reader.cases)), idle)

    def _read_zone(self, reader: Reader, zone: str | None, demands: list[Row], chargers: list[Row]) -> None:
        """Add the pool of one zone, whose `demands` are in the order of their years."""
        power = np.zeros(len(reader.cases))
        for demand in demands:
            power[demand_year(reader.horizon, reader.cases["year"]) >= demand.year] = demand.p_mw
        if power.any() and not chargers and not reader.as_it_is:
            lack = f'has zone "{zone}"' if zone else "can serve it"
            reader.faults.add(DEMAND.name, demands[0].index, f"no allowed row of candidate_evcs {lack}.")
        name = f'the EV demand of zone "{zone}"' if zone else "the EV demand"
        self._add_pool(reader, name, power, chargers)

    def _add_pool(self, reader: Reader, name: str, power: np.ndarray, rows: list[Row]) -> None:
        """Add a demand of `power` MW in each case, and the chargers that share it."""
        pool = len(reader.pools)
        most_mw = sum(row.p_mw * row.max_units for row in rows) if reader.as_it_is else np.inf
        reader.pools[name] = np.minimum(power * reader.factor("ev"), most_mw)
        for row in rows:
            investment = reader.investments.add(
                self.name, row, max_units=row.max_units, bus=row.bus, site_cost=row.site_cost
            )
            profile = reader.profile(p_min=-row.p_mw, q_per_p=tangent(row.power_factor))
            element = (TABLE.name, row.index)
            node = reader.grid.node_of[row.bus]
            reader.add_device(Device(self.name, element, node, profile, investment, pool=pool))

    def describe(self, row: Row) -> str:
        return f"{1000 * row.p_mw:g} kW charger at bus {row.bus}"

    def build(self, net: pp.pandapowerNet, builds: list[Build]) -> list[Element]:
        indices = [
            pp.create_load(
                net,
                build.row.bus,
                0.0,
                sn_mva=build.row.p_mw * build.units / build.row.power_factor,
                name=self.label(build),
                type="evcs",
            )
            for build in builds
        ]
        self.mark(net, "load", indices, builds)
        return [("load", int(index)) for index in indices]
