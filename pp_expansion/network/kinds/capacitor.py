"""Capacitor banks: a site, and modules that are added over the stages and switched per scenario."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandapower as pp

from pp_expansion.model.problem import Device
from pp_expansion.network.kinds.base import Build, Built, Kind, check_site_costs, set_cell
from pp_expansion.network.kinds.inheritance import add_fault_current
from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.reader import Reader
from pp_expansion.network.tables.cells import Row
from pp_expansion.network.tables.rows import add_row, add_rows
from pp_expansion.network.tables.schema import (
    Column,
    bus_column,
    candidate_table,
    documented,
    max_units_column,
    site_cost_column,
)

TABLE = candidate_table(
    "capacitor",
    "Capacitor banks, built as shunt rows with one step per module.",
    bus_column(),
    Column(
        "q_mvar", float, "Reactive power that one module supplies at 1 pu.", "Mvar", required=True, above=0
    ),
    max_units_column("modules"),
    site_cost_column(),
    Column("switched", bool, "False keeps all modules on in every scenario.", default=True),
    Column(
        "constant_q", bool, "True holds the output whatever the voltage, and builds an sgen.", default=False
    ),
)


@documented(TABLE)
def create_candidate_capacitor(
    net: pp.pandapowerNet, bus: int, q_mvar: float, cost: float, **columns: Any
) -> int:
    """Offer a capacitor bank of whole modules."""
    return add_row(net, TABLE, {"bus": bus, "q_mvar": q_mvar, "cost": cost} | columns)


@documented(TABLE, plural=True)
def create_candidate_capacitors(
    net: pp.pandapowerNet, buses: Any, q_mvar: Any, cost: Any, **columns: Any
) -> np.ndarray:
    """Offer capacitor banks."""
    return add_rows(net, TABLE, {"bus": buses, "q_mvar": q_mvar, "cost": cost} | columns)


class Capacitor(Kind):
    """A device whose reactive power comes in whole modules. Each stage's modules become one shunt or sgen."""

    name = "capacitor"
    table = TABLE

    def read(self, reader: Reader, rows: list[Row]) -> None:
        check_site_costs(reader, TABLE, rows)
        for row in rows:
            investment = reader.investments.add(
                self.name, row, max_units=row.max_units, bus=row.bus, site_cost=row.site_cost
            )
            profile = reader.profile(q_min=0.0 if row.switched else row.q_mvar, q_max=row.q_mvar)
            reader.add_device(
                Device(
                    self.name,
                    (TABLE.name, row.index),
                    reader.grid.node_of[row.bus],
                    profile,
                    investment,
                    q_step=row.q_mvar,
                    is_shunt=not row.constant_q,
                )
            )

    def describe(self, row: Row) -> str:
        return f"{row.q_mvar:g} Mvar module at bus {row.bus}"

    def build(self, net: pp.pandapowerNet, builds: list[Build]) -> list[Element]:
        elements = []
        for build in builds:
            row = build.row
            name = self.label(build)
            if row.constant_q:
                table = "sgen"
                size = row.q_mvar * build.units
                index = pp.create_sgen(net, row.bus, 0.0, sn_mva=size, name=name, type="capacitor")
                add_fault_current(net, index, 0.0)
            else:
                table = "shunt"
                index = pp.create_shunt(net, row.bus, -row.q_mvar, step=0, max_step=build.units, name=name)
            self.mark(net, table, [index], [build])
            elements.append((table, int(index)))
        return elements

    def dispatch(
        self, net: pp.pandapowerNet, device: Device, elements: list[Built], p_mw: float, q_mvar: float
    ) -> None:
        """Switch on as many modules as give this reactive power, the oldest first."""
        steps_left = round(q_mvar / device.q_step)
        for element in elements:
            steps = min(steps_left, element.units)
            steps_left -= steps
            if device.is_shunt:
                net.shunt.at[element.index, "step"] = steps
            else:
                set_cell(net.sgen, element.index, "q_mvar", steps * device.q_step)
