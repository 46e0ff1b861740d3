"""What a kind of asset has to provide, and the tools that the kinds share.

A kind is called at three points of a study. `read` turns its candidate rows into investments, with options on edges
or devices at nodes. `build` adds the chosen assets to a stage's net. `dispatch` sets their power in one case.

`read` may keep what it has worked out as further attributes of a candidate's Row. `build` gets the same Row, so
what is built is what was modelled.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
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
from pp_expansion.network.read.short_circuit import FAULT_LIMITS
from pp_expansion.network.tables.cells import Row
from pp_expansion.network.tables.schema import Table

YEAR_MARK = "expansion_year"
KIND_MARK = "expansion_kind"
CANDIDATE_MARK = "expansion_candidate"
MARKS = (YEAR_MARK, KIND_MARK, CANDIDATE_MARK)
"""Columns that mark the rows which a plan has added to pandapower's tables."""
REPLACES = "expansion_replaces"
"""The column with the index of the line or transformer whose place a row has taken."""
_SCALED_FIELDS = ("p_min", "p_max", "q_min", "q_max", "q_rated", "q_base", "s_peak", "schedule")
"""The fields of a device's profile that are proportional to its size."""


@dataclass(frozen=True)
class Build:
    """An order to add units of one candidate row in one stage."""

    row: Row
    """The candidate, with what `Kind.read` has kept on it."""
    units: int
    """How many units are added."""
    year: int
    """The first year of the stage."""
    earlier: int | None = None
    """If the row follows another: the index of the element that was built from that row."""


@dataclass(frozen=True)
class Built:
    """An element that was built from a candidate, or an existing element that is dispatched."""

    table: str
    """The name of its pandapower table."""
    index: int
    """Its index in that table."""
    units: int = 1
    """How many units of the candidate it stands for."""


class Kind:
    """One kind of asset: its columns, its model and its write-back."""

    name: str
    table: Table | None = None
    """The table of its candidates; None for a kind that only operates existing elements."""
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
        """Return the elements that were built for a row beside `built`, by the element in the model."""
        return {}

    def keep_up(self, net: pandapowerNet, row: Row, built: dict[Element, Element]) -> None:
        """Apply a built row to the net again, in the row's stage and in each later one in which the plan adds anything.

        This is for an asset that acts on other elements, which may be built after it. `built` says which element
        each candidate has become so far.
        """

    def dispatch(
        self, net: pandapowerNet, device: Device, elements: list[Built], p_mw: float, q_mvar: float
    ) -> None:
        """Make the device's elements inject this power. By default they share it by their units."""
        total_units = sum(element.units for element in elements)
        for element in elements:
            sign = 1 if element.table == "sgen" else -1  # the other tables count what is drawn
            share = sign * element.units / total_units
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
        """Mark new rows of a table with their year, kind and candidate. `builds` has one entry for each index."""
        rows = net[table]
        years = [build.year for build in builds]
        candidates = [build.row.index for build in builds]
        for column, cells in zip(MARKS, (years, [self.name] * len(builds), candidates), strict=True):
            if column not in rows:
                rows[column] = None if column == KIND_MARK else np.nan
            rows.loc[list(indices), column] = cells
        if MAINTENANCE not in rows:
            return
        # A new row would otherwise keep the maintenance of the element that it takes after.
        is_accessory = table == "switch" and self.name != "switch"
        for index, build in zip(indices, builds, strict=True):
            maintenance = 0.0 if is_accessory else build.units * build.row.maintenance_per_year
            set_cell(rows, index, MAINTENANCE, maintenance)

    def label(self, build: Build) -> str:
        """Return the name of the elements that are built for a candidate."""
        return build.row.name or f"candidate_{self.name} {build.row.index}"


def times(device: Device, units: int) -> Device:
    """Return a device whose powers are `units` times those of the given one."""
    profile = device.profile.copy()
    for name in _SCALED_FIELDS:
        profile[name] *= units
    capability = tuple((a, b, c * units) for a, b, c in device.capability)
    return replace(device, profile=profile, capability=capability, converter_mva=device.converter_mva * units)


def add_inner_bus(net: pandapowerNet, name: str, like: int, place: int) -> int:
    """Add a bus inside an asset, with the data of the bus `like` and the coordinates of the bus `place`.

    No customer is connected there, so it has no limits on voltage or short-circuit current.
    """
    low, high = ANY_PU
    inner = pp.create_bus(net, net.bus.at[like, "vn_kv"], name=name, type="n", min_vm_pu=low, max_vm_pu=high)
    outer = net.bus.loc[like].drop(["min_vm_pu", "max_vm_pu", "type"], errors="ignore").to_dict()
    no_fault_limits = dict.fromkeys(FAULT_LIMITS.values(), np.nan)
    fill_rows(net.bus, [inner], [passed_on(outer) | no_fault_limits | {"geo": net.bus.loc[place].get("geo")}])
    return int(inner)


def take_out(rows: pd.DataFrame, indices: list[int]) -> None:
    """Put rows out of service for good: they are no longer marked switchable, so no later plan closes them."""
    rows.loc[indices, "in_service"] = False
    if "switchable" in rows:
        was_switchable = rows.index.isin(indices) & flags(rows, "switchable")
        rows["switchable"] = rows["switchable"].astype(object).mask(was_switchable, False)


def retire(net: pandapowerNet, table: str, successors: dict[int, int]) -> None:
    """Take old elements out of service, and note that on their successors, which are given by the old index.

    Where a group names its members by a column, the successor of a member gets the member's cell.
    """
    if not successors:
        return
    rows = net[table]
    retired = list(successors)
    take_out(rows, retired)
    if REPLACES not in rows:
        rows[REPLACES] = np.nan
    rows.loc[list(successors.values()), REPLACES] = retired
    for group in net.get("group", pd.DataFrame()).itertuples():
        if group.element_type == table and group.reference_column in rows:
            column = group.reference_column
            members = [old for old in retired if rows.at[old, column] in list(group.element_index)]
            rows.loc[[successors[old] for old in members], column] = rows.loc[members, column].to_numpy()


def set_cell(table: pd.DataFrame, index: int, column: str, value: float) -> None:
    """Write a number into a table. The column keeps its dtype, unless a fraction goes into integers."""
    if table[column].dtype.kind in "iu" and value % 1:
        table[column] = table[column].astype(float)
    table.at[index, column] = value if table[column].dtype == object else table[column].dtype.type(value)


def set_power(net: pandapowerNet, element: Built, p_mw: float, q_mvar: float) -> None:
    """Set the power of an element, in the sign of its table."""
    set_cell(net[element.table], element.index, "p_mw", p_mw + 0.0)  # adding 0.0 turns -0.0 into 0.0
    set_cell(net[element.table], element.index, "q_mvar", q_mvar + 0.0)


def add_power(net: pandapowerNet, element: Built, p_mw: float, q_mvar: float) -> None:
    """Add power to an existing element, in its table's own sign and after its scaling."""
    table = net[element.table]
    if scaling := table.at[element.index, "scaling"]:
        table.at[element.index, "p_mw"] += p_mw / scaling
        table.at[element.index, "q_mvar"] += q_mvar / scaling


def q_per_p(power: np.ndarray) -> np.ndarray:
    """Return the ratio of reactive to active power for complex powers; 0 where there is no active power."""
    return np.divide(power.imag, power.real, out=np.zeros(power.shape), where=power.real != 0)


def tangent(power_factor: float) -> float:
    """Return tan φ, the ratio of reactive to active power, for cos φ."""
    return float(np.tan(np.arccos(power_factor)))


def check_site_costs(reader: Reader, table: Table, rows: list[Row]) -> None:
    """Report rows at one bus that differ in site_cost, since they share one site."""
    first_at_bus: dict[int, Row] = {}
    for row in rows:
        first = first_at_bus.setdefault(row.bus, row)
        if first.site_cost != row.site_cost:
            message = f"site_cost {row.site_cost:g} differs from that of row {first.index} at the same bus."
            reader.faults.add(table.name, row.index, message)


def in_building_order(
    reader: Reader, table: Table, rows: list[Row], place: Callable[[Row], Hashable]
) -> Iterator[tuple[Row, Row | None]]:
    """Yield each candidate row with the row that it follows, or None, and report the rows that cannot follow theirs.

    A row follows another if it can only be built after it, like the repowering of a substation that is not built
    yet. It is yielded after that row, and only if the caller has given that row to `declare` meanwhile. Both must
    have the same `place`.
    """
    offered = {row.index: row for row in rows}
    for row in sorted(rows, key=lambda row: _count_predecessors(row, offered)):
        row.investment = None
        earlier = offered.get(row.follows)
        if row.follows is None:
            yield row, None
        elif row.follows not in reader.net[table.name].index:
            reader.faults.add(table.name, row.index, f"follows {row.follows} is not in net.{table.name}.")
        elif _count_predecessors(row, offered) > len(offered):
            reader.faults.add(table.name, row.index, "follows leads round in a circle.")
        elif earlier is None or earlier.investment is None:
            reader.pass_over(table.name, row, f"row {row.follows}, which it follows, cannot be built.")
        elif place(row) != place(earlier):
            reader.faults.add(table.name, row.index, f"follows {row.follows} is a row at another place.")
        else:
            yield row, earlier


def declare(reader: Reader, kind: str, row: Row, earlier: Row | None) -> int:
    """Add the investment of a row from `in_building_order`, and return its number."""
    row.investment = reader.investments.add(kind, row)
    reader.investments.items[row.investment].follows = earlier.investment if earlier else -1
    return row.investment


def _count_predecessors(row: Row, offered: dict[int, Row]) -> int:
    """Return the length of the chain of rows that a row follows; more than there are rows if it is a circle."""
    count = 0
    while row.follows in offered and count <= len(offered):
        row = offered[row.follows]
        count += 1
    return count
