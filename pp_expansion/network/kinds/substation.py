"""Substations: a new infeed, or more capacity at an existing one."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandapower as pp

from pp_expansion.network.kinds.base import Build, Kind
from pp_expansion.network.kinds.following import declare, in_building_order
from pp_expansion.network.kinds.inheritance import Neighbours, fill_rows
from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.columns import numbers
from pp_expansion.network.read.corridors import Infeed, Option
from pp_expansion.network.read.infeeds import RATES
from pp_expansion.network.read.reader import Reader
from pp_expansion.network.read.short_circuit import infeed_admittances
from pp_expansion.network.tables.cells import Row
from pp_expansion.network.tables.rows import add_row, add_rows
from pp_expansion.network.tables.schema import FOLLOWS, Column, bus_column, candidate_table, documented

TABLE = candidate_table(
    "substation",
    "A new ext_grid, or more max_s_mva for the one at the bus, which keeps its other settings.",
    bus_column(),
    Column("sn_mva", float, "Capacity that it adds.", "MVA", required=True, above=0),
    Column("vm_pu", float, "Voltage setpoint of a new infeed.", "pu", 1.0, above=0),
    Column("controllable", bool, "True frees a new infeed's setpoint within the bus limits.", default=False),
    Column("min_p_mw", float, "Least power of a new infeed; 0 forbids export.", "MW"),
    Column(
        "co2_t_per_mwh",
        float,
        "CO2 of the infeed's energy, once this is built.",
        "t/MWh",
        minimum=0,
        is_later=True,
    ),
    Column(
        "cost_per_mva2h",
        float,
        "The infeed's operating cost per hour and squared MVA, once this is built.",
        "money",
        minimum=0,
        is_later=True,
    ),
    FOLLOWS,
)

_FAULT_DATA = ("s_sc_", "rx_", "x0x_", "r0x0_")
"""A new infeed takes the columns that start so from the nearest that exists."""


@documented(TABLE)
def create_candidate_substation(
    net: pp.pandapowerNet, bus: int, sn_mva: float, cost: float, vm_pu: float = 1.0, **columns: Any
) -> int:
    """Offer a new infeed, or more capacity at an existing one. Options at one busbar exclude each other."""
    return add_row(net, TABLE, {"bus": bus, "sn_mva": sn_mva, "cost": cost, "vm_pu": vm_pu} | columns)


@documented(TABLE, plural=True)
def create_candidate_substations(
    net: pp.pandapowerNet, buses: Any, sn_mva: Any, cost: Any, vm_pu: Any = 1.0, **columns: Any
) -> np.ndarray:
    """Offer new or reinforced infeeds."""
    return add_rows(net, TABLE, {"bus": buses, "sn_mva": sn_mva, "cost": cost, "vm_pu": vm_pu} | columns)


class Substation(Kind):
    name = "substation"
    table = TABLE

    def read(self, reader: Reader, rows: list[Row]) -> None:
        if not rows:
            return
        neighbours = Neighbours(reader.net, "ext_grid", ["bus"])
        for row, earlier in in_building_order(reader, TABLE, rows, lambda row: row.bus):
            corridor = reader.grid.infeed_at(row.bus)
            if corridor.members and corridor.members[0].element[0] == "gen":
                reader.pass_over(TABLE.name, row, f"{corridor.name} is the slack there, and has no limit.")
                continue
            row.reinforces = corridor.members[0].element[1] if corridor.members else None
            row.shares_busbar_with = [member.element[1] for member in corridor.members[1:]]
            if corridor.members and np.isinf(corridor.members[0].max_s_mva):
                reader.notes.append(
                    f"{TABLE.name} {row.index} adds nothing: {corridor.name} has no max_s_mva, so it is unlimited."
                )
            if corridor.members and row.controllable and np.diff(corridor.members[0].vm_pu) == 0:
                reader.notes.append(
                    f"{TABLE.name} {row.index} reinforces {corridor.name}, which stays uncontrollable."
                )
            if earlier and not corridor.members and row.controllable != earlier.controllable:
                reader.notes.append(
                    f"{TABLE.name} {row.index} keeps the controllable of the row that it follows."
                )
            least = 0.0 if corridor.members or earlier else -np.inf if row.min_p_mw is None else row.min_p_mw
            setpoint = reader.grid.setpoint_range(row.bus, row.vm_pu, row.controllable)
            rates = {name: getattr(row, name) for name in RATES}
            # Kept on the row, so that what is built is what was modelled.
            alike = {} if corridor.members or earlier else neighbours.nearest_like(row.bus)
            row.fault_data = {name: alike[name] for name in alike if name.startswith(_FAULT_DATA)}
            fault_y = infeed_admittances(row.fault_data, reader.grid.voltage_factors(row.bus))
            infeed = Infeed((TABLE.name, row.index), row.sn_mva, least, setpoint, fault_y=fault_y, **rates)
            follows = earlier.investment if earlier else -1
            investment = declare(reader, self.name, row, earlier)
            corridor.options.append(Option(investment, follows, infeed, follows=follows))

    def describe(self, row: Row) -> str:
        is_new = row.reinforces is None and row.follows is None
        return f"{row.sn_mva:g} MVA {'new infeed' if is_new else 'more'} at bus {row.bus}"

    def build(self, net: pp.pandapowerNet, builds: list[Build]) -> list[Element]:
        elements = []
        for build in builds:
            row, index = build.row, build.row.reinforces if build.earlier is None else build.earlier
            capacities = net.ext_grid["max_s_mva"].astype(float) if "max_s_mva" in net.ext_grid else np.nan
            net.ext_grid["max_s_mva"] = capacities
            if index is None:
                index = pp.create_ext_grid(
                    net,
                    row.bus,
                    vm_pu=row.vm_pu,
                    name=self.label(build),
                    min_p_mw=np.nan if row.min_p_mw is None else row.min_p_mw,
                    controllable=row.controllable,
                    max_s_mva=row.sn_mva,
                )
                fill_rows(net.ext_grid, [index], [row.fault_data])
                self.mark(net, "ext_grid", [index], [build])
            else:
                net.ext_grid.at[index, "max_s_mva"] += row.sn_mva
            for name in (name for name in RATES if getattr(row, name) is not None):
                # Infeeds on one busbar share their rates.
                net.ext_grid[name] = numbers(net.ext_grid, name)
                net.ext_grid.loc[[index, *row.shares_busbar_with], name] = getattr(row, name)
            elements.append(("ext_grid", int(index)))
        return elements
