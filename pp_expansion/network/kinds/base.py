"""What a kind of asset has to provide."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import InvalidInput
from pp_expansion.model.problem import Device
from pp_expansion.model.records import ANY_PU
from pp_expansion.network.kinds.inheritance import fill_rows, passed_on
from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.checks import MAINTENANCE
from pp_expansion.network.read.columns import flags
from pp_expansion.network.read.reader import Reader
from pp_expansion.network.read.short_circuit import LIMITS
from pp_expansion.network.tables.cells import Row
from pp_expansion.network.tables.schema import Table

MARKS = ("expansion_year", "expansion_kind", "expansion_candidate")
"""Columns that mark the rows which a plan has added to pandapower's tables."""
REPLACES = "expansion_replaces"
"""The column with the index of the line or transformer whose place a row has taken."""
_PER_UNIT = ("p_min", "p_max", "q_min", "q_max", "q_rated", "q_base", "s_peak", "schedule")
"""The fields of a device's profile that go with its size."""


@dataclass(frozen=True)
class Build:
    """Units of one candidate row, added in one stage."""

    row: Row
    units: int
    year: int
    earlier: int | None = None
    """The index of the element that was built from the row that it follows."""


@dataclass(frozen=True)
class Built:
    """An element that carries out a candidate, or an existing one that is dispatched."""

    table: str
    index: int
    units: int = 1


class Kind:
    """One kind of asset: its columns, its model and its write-back."""

    name: str
    table: Table | None = None
    """Its candidates, if it has any."""
    forecasts: tuple[Table, ...] = ()
    """Further tables whose rows take effect in their `year`."""
    technologies: tuple[str, ...] = ()
    """Further keys for the horizon's max_sites."""

    def read(self, reader: Reader, rows: list[Row]) -> None:
        """Declare the investments, options and devices of these rows, and of existing elements."""
        raise NotImplementedError

    def build(self, net: pandapowerNet, builds: list[Build]) -> list[Element]:
        """Add one stage's assets to the net, and return the element that stands for each."""
        raise NotImplementedError

    def further_elements(self, net: pandapowerNet, row: Row, built: Element) -> dict[Element, Element]:
        """Return what else was built for a row, by the element that it was modelled as."""
        return {}

    def keep_up(self, net: pandapowerNet, row: Row, built: dict[Element, Element]) -> None:
        """Apply a row that the plan owns to all that is `built` so far, in its own stage and in each later one."""

    def dispatch(
        self, net: pandapowerNet, device: Device, elements: list[Built], p_mw: float, q_mvar: float
    ) -> None:
        """Make the device's elements inject this power. By default they share it by their units."""
        total = sum(element.units for element in elements)
        for element in elements:
            share = (1 if element.table == "sgen" else -1) * element.units / total
            set_power(net, element, share * p_mw, share * q_mvar)

    def enlarged(self, device: Device, units: int) -> Device:
        """Return the device of which one unit is as much as `units` of this one."""
        if type(device).constrain is not Device.constrain:
            raise InvalidInput(
                f'The kind "{self.name}" has constraints of its own, so it needs a method `enlarged` to operate '
                f"the {units} units of {device.element[0]} {device.element[1]} that stand already."
            )
        return times(device, units)

    def describe(self, row: Row) -> str:
        """Say in a few words what one unit of a row is."""
        return f"{self.name} at bus {row.bus}"

    def mark(self, net: pandapowerNet, table: str, indices: Any, builds: list[Build]) -> None:
        """Mark new rows with their year and candidate."""
        values = ([b.year for b in builds], [self.name] * len(builds), [b.row.index for b in builds])
        for column, cells in zip(MARKS, values, strict=True):
            if column not in net[table]:
                net[table][column] = None if column == "expansion_kind" else np.nan
            net[table].loc[list(indices), column] = cells
        if MAINTENANCE in net[table]:  # or it would keep that of the element that it takes after
            for index, build in zip(indices, builds, strict=True):
                is_the_asset = table != "switch" or self.name == "switch"
                set_cell(
                    net[table],
                    index,
                    MAINTENANCE,
                    is_the_asset * build.units * build.row.maintenance_per_year,
                )

    def label(self, build: Build) -> str:
        return build.row.name or f"candidate_{self.name} {build.row.index}"


def times(device: Device, units: int) -> Device:
    """Return a device with `units` times the powers of this one."""
    profile = device.profile.copy()
    for name in _PER_UNIT:
        profile[name] *= units
    capability = tuple((a, b, c * units) for a, b, c in device.capability)
    return replace(device, profile=profile, capability=capability, converter_mva=device.converter_mva * units)


def add_inner_bus(net: pandapowerNet, name: str, like: int, place: int) -> int:
    """Add a bus inside an asset, `like` one bus and at the `place` of another. No customer limits its voltage."""
    low, high = ANY_PU
    inner = pp.create_bus(net, net.bus.at[like, "vn_kv"], name=name, type="n", min_vm_pu=low, max_vm_pu=high)
    outer = net.bus.loc[like].drop(["min_vm_pu", "max_vm_pu", "type"], errors="ignore").to_dict()
    own = dict.fromkeys(LIMITS.values(), np.nan) | {"geo": net.bus.loc[place].get("geo")}
    fill_rows(net.bus, [inner], [passed_on(outer) | own])
    return int(inner)


def take_out(rows: pd.DataFrame, olds: list[int]) -> None:
    rows.loc[olds, "in_service"] = False
    if "switchable" in rows:
        rows["switchable"] = (
            rows["switchable"].astype(object).mask(rows.index.isin(olds) & flags(rows, "switchable"), False)
        )


def retire(net: pandapowerNet, table: str, successors: dict[int, int]) -> None:
    """Take old elements out of service, and hand their places in groups to their successors."""
    if not successors:
        return
    rows, olds, news = net[table], list(successors), list(successors.values())
    take_out(rows, olds)
    if REPLACES not in rows:
        rows[REPLACES] = np.nan
    rows.loc[news, REPLACES] = olds
    for group in net.get("group", pd.DataFrame()).itertuples():
        if group.element_type == table and (column := group.reference_column) in rows:
            members = [old for old in olds if rows.at[old, column] in list(group.element_index)]
            rows.loc[[successors[old] for old in members], column] = rows.loc[members, column].to_numpy()


def set_cell(table: pd.DataFrame, index: int, column: str, value: float) -> None:
    """Keep the column's dtype, unless it is for whole numbers and the value is not one."""
    if table[column].dtype.kind in "iu" and value % 1:
        table[column] = table[column].astype(float)
    table.at[index, column] = value if table[column].dtype == object else table[column].dtype.type(value)


def set_power(net: pandapowerNet, element: Built, p_mw: float, q_mvar: float) -> None:
    set_cell(net[element.table], element.index, "p_mw", p_mw + 0.0)
    set_cell(net[element.table], element.index, "q_mvar", q_mvar + 0.0)


def add_power(net: pandapowerNet, element: Built, p_mw: float, q_mvar: float) -> None:
    """Add power to an existing element, in its table's own sign and after its scaling."""
    table = net[element.table]
    if scaling := table.at[element.index, "scaling"]:
        table.at[element.index, "p_mw"] += p_mw / scaling
        table.at[element.index, "q_mvar"] += q_mvar / scaling


def q_per_p(power: np.ndarray) -> np.ndarray:
    """Return the ratio of reactive to active power, 0 where there is no active power."""
    return np.divide(power.imag, power.real, out=np.zeros(power.shape), where=power.real != 0)


def tangent(power_factor: float) -> float:
    return float(np.tan(np.arccos(power_factor)))


def check_site_costs(reader: Reader, table: Table, rows: list[Row]) -> None:
    first: dict[int, Row] = {}
    for row in rows:
        other = first.setdefault(row.bus, row)
        if other.site_cost != row.site_cost:
            message = f"site_cost {row.site_cost:g} differs from that of row {other.index} at the same bus."
            reader.faults.add(table.name, row.index, message)
