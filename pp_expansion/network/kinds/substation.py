"""Substations: a new infeed, or more capacity at an existing one."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandapower as pp

from pp_expansion.network.kinds.base import Build, Kind, declare, in_building_order
from pp_expansion.network.kinds.inheritance import Neighbours, fill_rows
from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.columns import numbers
from pp_expansion.network.read.corridors import INFEED_RATES, Corridor, Infeed, Option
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
"""The prefixes of the short-circuit columns, which a new infeed takes from the nearest that exists."""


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
    """An option on the edge from the grid above to a busbar, which adds to that edge's capacity."""

    name = "substation"
    table = TABLE

    def read(self, reader: Reader, rows: list[Row]) -> None:
        if not rows:
            return
        neighbours = Neighbours(reader.net, "ext_grid", ["bus"])
        for row, earlier in in_building_order(reader, TABLE, rows, lambda row: row.bus):
            corridor = reader.grid.infeed_at(row.bus)
            existing = [member.element for member in corridor.members]
            if existing and existing[0][0] == "gen":
                reader.pass_over(TABLE.name, row, f"{corridor.name} is the slack there, and has no limit.")
                continue
            _note_idle_cells(reader, row, earlier, corridor)
            row.reinforces = existing[0][1] if existing else None
            row.shares_busbar_with = [index for _, index in existing[1:]]
            if existing or earlier:  # more capacity changes neither the least power nor the fault level
                min_p_mw = 0.0
                row.fault_data = {}
            else:
                min_p_mw = -np.inf if row.min_p_mw is None else row.min_p_mw
                alike = neighbours.nearest_like(row.bus)
                row.fault_data = {name: alike[name] for name in alike if name.startswith(_FAULT_DATA)}
            setpoint = reader.grid.setpoint_range(row.bus, row.vm_pu, row.controllable)
            fault_y = infeed_admittances(row.fault_data, reader.grid.voltage_factors(row.bus))
            rates = {name: getattr(row, name) for name in INFEED_RATES}
            infeed = Infeed((TABLE.name, row.index), row.sn_mva, min_p_mw, setpoint, fault_y=fault_y, **rates)
            follows = earlier.investment if earlier else -1
            investment = declare(reader, self.name, row, earlier)
            # Rows that follow the same row, or none, share a slot and so exclude each other.
            corridor.options.append(Option(investment, follows, infeed, follows=follows))

    def describe(self, row: Row) -> str:
        is_new = row.reinforces is None and row.follows is None
        return f"{row.sn_mva:g} MVA {'new infeed' if is_new else 'more'} at bus {row.bus}"

    def build(self, net: pp.pandapowerNet, builds: list[Build]) -> list[Element]:
        elements = []
        for build in builds:
            row = build.row
            capacities = net.ext_grid["max_s_mva"].astype(float) if "max_s_mva" in net.ext_grid else np.nan
            net.ext_grid["max_s_mva"] = capacities
            index = row.reinforces if build.earlier is None else build.earlier
            if index is None:
                index = self._create_infeed(net, build)
            else:
                net.ext_grid.at[index, "max_s_mva"] += row.sn_mva
            for name in INFEED_RATES:
                if getattr(row, name) is not None:
                    # Infeeds on one busbar share their rates.
                    net.ext_grid[name] = numbers(net.ext_grid, name)
                    net.ext_grid.loc[[index, *row.shares_busbar_with], name] = getattr(row, name)
            elements.append(("ext_grid", int(index)))
        return elements

    def _create_infeed(self, net: pp.pandapowerNet, build: Build) -> int:
        row = build.row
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
        return index


def _note_idle_cells(reader: Reader, row: Row, earlier: Row | None, corridor: Corridor) -> None:
    """Note where a row's capacity or its `controllable` has no effect on the infeed that it reinforces."""
    name = f"{TABLE.name} {row.index}"
    if corridor.members:
        infeed = corridor.members[0]
        if np.isinf(infeed.max_s_mva):
            reader.notes.append(f"{name} adds nothing: {corridor.name} has no max_s_mva, so it is unlimited.")
        if row.controllable and np.diff(infeed.vm_pu) == 0:
            reader.notes.append(f"{name} reinforces {corridor.name}, which stays uncontrollable.")
    elif earlier and row.controllable != earlier.controllable:
        reader.notes.append(f"{name} keeps the controllable of the row that it follows.")
