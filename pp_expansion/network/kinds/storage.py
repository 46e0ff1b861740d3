"""Storage: new units, and existing ones that are marked controllable."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandapower as pp
from scipy.optimize import linprog

from pp_expansion.model.cases import cycles
from pp_expansion.model.problem import Device, Operating
from pp_expansion.model.records import HOURS_PER_DAY
from pp_expansion.network.kinds.base import Build, Built, Kind, check_site_costs, times
from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.columns import active, cell, flags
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
    "storage",
    "Storage units, built as storage rows that run at a power factor of 1.",
    bus_column(),
    Column("p_mw", float, "Discharging power of one unit.", "MW", required=True, above=0),
    Column("e_mwh", float, "Energy that one unit holds.", "MWh", required=True, above=0),
    max_units_column("modules"),
    site_cost_column(),
    Column("charge_p_mw", float, "Charging power of one unit, if it differs from p_mw.", "MW", above=0),
    Column(
        "charge_efficiency",
        float,
        "Share of the energy drawn that is stored.",
        default=0.95,
        above=0,
        maximum=1,
    ),
    Column(
        "discharge_efficiency",
        float,
        "Share of the energy taken out that is delivered.",
        default=0.95,
        above=0,
        maximum=1,
    ),
    Column("min_soc_percent", float, "Lowest state of charge.", "%", 0.0, minimum=0, maximum=100),
    Column("max_soc_percent", float, "Highest state of charge.", "%", 100.0, minimum=0, maximum=100),
    Column("heat_mwh", float, "Size of a heat store that discharging also draws on.", "MWh", above=0),
    Column(
        "heat_per_charge", float, "Heat stored per MWh drawn; a surplus is vented.", "MWh/MWh", 0.0, minimum=0
    ),
    Column("heat_per_discharge", float, "Heat used per MWh delivered.", "MWh/MWh", 0.0, minimum=0),
    Column("charge_cost_per_mwh", float, "Wear per MWh drawn.", "money/MWh", 0.0, minimum=0, is_later=True),
    Column(
        "discharge_cost_per_mwh", float, "Wear per MWh delivered.", "money/MWh", 0.0, minimum=0, is_later=True
    ),
)


@documented(TABLE)
def create_candidate_storage(
    net: pp.pandapowerNet, bus: int, p_mw: float, e_mwh: float, cost: float, **columns: Any
) -> int:
    """Offer a storage unit."""
    return add_row(net, TABLE, {"bus": bus, "p_mw": p_mw, "e_mwh": e_mwh, "cost": cost} | columns)


@documented(TABLE, plural=True)
def create_candidate_storages(
    net: pp.pandapowerNet, buses: Any, p_mw: Any, e_mwh: Any, cost: Any, **columns: Any
) -> np.ndarray:
    """Offer storage units."""
    return add_rows(net, TABLE, {"bus": buses, "p_mw": p_mw, "e_mwh": e_mwh, "cost": cost} | columns)


@dataclass(frozen=True)
class Reservoir:
    """What one unit can hold, and what it gains per MWh charged and loses per MWh discharged."""

    usable_mwh: float
    gain: float
    drain: float
    vents: bool = False


class _Design(NamedTuple):
    """Of one unit."""

    charging_mw: float
    discharging_mw: float
    reservoirs: tuple[Reservoir, ...]
    cycling_prices: tuple[float, float]


@dataclass(frozen=True)
class StorageDevice(Device):
    reservoirs: tuple[Reservoir, ...] = ()
    coupled: ClassVar[bool] = True

    def constrain(self, operating: Operating) -> None:
        units, cases = operating.units, operating.cases
        charging_mw, discharging_mw = -self.profile["p_min"][0], self.profile["p_max"][0]
        charge, discharge = ([operating.variable(np.inf) for _ in cases] for _ in range(2))
        for p, drawn, delivered in zip(operating.p, charge, discharge, strict=True):
            operating.require(p == delivered - drawn)
            operating.require(drawn / charging_mw + delivered / discharging_mw <= units)
            if operating.exact:
                operating.prefer_less(drawn + delivered)
                is_charging = operating.variable(1, integer=True)
                operating.require(drawn <= charging_mw * operating.max_units * is_charging)
                operating.require(delivered <= discharging_mw * operating.max_units * (1 - is_charging))
        for reservoir in self.reservoirs:
            for cycle in cycles(cases):
                gains = [reservoir.gain * charge[at] for at in cycle]
                drains = [reservoir.drain * discharge[at] for at in cycle]
                _balance(operating, reservoir, cases[cycle], gains, drains)


def _balance(
    operating: Operating, reservoir: Reservoir, cases: np.ndarray, gains: list[Any], drains: list[Any]
) -> None:
    """Keep one reservoir within its size, and return it to its start over one cycle."""
    size = reservoir.usable_mwh * operating.units

    def conserve(change: Any) -> None:
        operating.require(change >= 0 if reservoir.vents else change == 0)

    if cases["ordered"][0]:
        level = [operating.variable(np.inf) for _ in cases]
        for at, duration in enumerate(cases["duration"].tolist()):
            operating.require(level[at] <= size)
            conserve(level[at - 1] + duration * (gains[at] - drains[at]) - level[at])
        return
    for duration, gain, drain in zip(cases["duration"].tolist(), gains, drains, strict=True):
        operating.require(duration * (drain if reservoir.vents else gain + drain) <= size)
    if cases["cycle"][0] >= 0:
        # Without an order, a block stands for days of the same mix, with one full cycle in each.
        shares = (HOURS_PER_DAY * cases["hours"] / cases["hours"].sum()).tolist()
        conserve(
            sum(share * (gain - drain) for share, gain, drain in zip(shares, gains, drains, strict=True))
        )
        operating.require(sum(share * drain for share, drain in zip(shares, drains, strict=True)) <= size)


class Storage(Kind):
    name = "storage"
    table = TABLE

    def read(self, reader: Reader, rows: list[Row]) -> None:
        check_site_costs(reader, TABLE, rows)
        units = self._existing(reader)
        for row in rows:
            if row.min_soc_percent >= row.max_soc_percent:
                reader.faults.add(TABLE.name, row.index, "min_soc_percent must be below max_soc_percent.")
                continue
            usable = row.e_mwh * (row.max_soc_percent - row.min_soc_percent) / 100
            reservoirs = [Reservoir(usable, row.charge_efficiency, 1 / row.discharge_efficiency)]
            if row.heat_mwh is not None:
                reservoirs.append(
                    Reservoir(row.heat_mwh, row.heat_per_charge, row.heat_per_discharge, vents=True)
                )
            elif row.heat_per_charge or row.heat_per_discharge:
                reader.faults.add(TABLE.name, row.index, "heat_mwh is empty, but other heat columns are set.")
            investment = reader.investments.add(
                self.name, row, max_units=row.max_units, bus=row.bus, site_cost=row.site_cost
            )
            prices = (row.charge_cost_per_mwh, row.discharge_cost_per_mwh)
            design = _Design(row.charge_p_mw or row.p_mw, row.p_mw, tuple(reservoirs), prices)
            units.append(((TABLE.name, row.index), row.bus, investment, design))

        schedules = {design: _schedule(reader, design) for design in {unit[3] for unit in units}}
        for element, bus, investment, design in units:
            profile = reader.profile(
                p_min=-design.charging_mw, p_max=design.discharging_mw, schedule=schedules[design]
            )
            reader.add_device(
                StorageDevice(
                    self.name,
                    element,
                    reader.grid.node_of[bus],
                    profile,
                    investment,
                    cycling_prices=design.cycling_prices,
                    reservoirs=design.reservoirs,
                )
            )

    def _existing(self, reader: Reader) -> list[tuple[Element, int, int, _Design]]:
        """Take the active power of each controllable storage out of the demand, to be dispatched."""
        table, units = reader.net.storage, []
        controllable = np.flatnonzero(flags(table, "controllable") & active(reader.net, "storage"))
        if not len(controllable):
            return []
        power = reader.demand.power("storage", reader.cases).real
        for at in controllable:
            index, cells = int(table.index[at]), table.iloc[at].to_dict()
            rating = cell(cells, "sn_mva", 0)
            charging = cell(cells, "max_p_mw", 0) or rating
            discharging = -cell(cells, "min_p_mw", 0) or rating
            usable = cell(cells, "max_e_mwh", 0) - cell(cells, "min_e_mwh", 0)
            efficiencies = [cell(cells, f"{way}_efficiency", 0.95) for way in ("charge", "discharge")]
            if (
                min(charging, discharging, usable, *efficiencies) <= 0
                or max(efficiencies) > 1
                or np.isinf(usable)
            ):
                message = (
                    "controllable needs a finite max_e_mwh above min_e_mwh, sn_mva or both max_p_mw > 0 and "
                    "min_p_mw < 0, and efficiencies between 0 and 1."
                )
                reader.faults.add("storage", index, message)
                continue
            reader.net_demand[:, reader.grid.node_of[cells["bus"]]] -= power[:, at]
            reservoir = Reservoir(usable, efficiencies[0], 1 / efficiencies[1])
            drawn, delivered = (
                float(cell(cells, f"{way}_cost_per_mwh", 0)) for way in ("charge", "discharge")
            )
            design = _Design(charging, discharging, (reservoir,), (drawn, delivered))
            units.append((("storage", index), cells["bus"], -1, design))
        return units

    def enlarged(self, device: Device, units: int) -> Device:
        larger = times(device, units)
        assert isinstance(larger, StorageDevice)
        reservoirs = tuple(replace(own, usable_mwh=own.usable_mwh * units) for own in larger.reservoirs)
        return replace(larger, reservoirs=reservoirs)

    def describe(self, row: Row) -> str:
        return f"{row.p_mw:g} MW, {row.e_mwh:.3g} MWh at bus {row.bus}"

    def build(self, net: pp.pandapowerNet, builds: list[Build]) -> list[Element]:
        indices = []
        for build in builds:
            row, energy = build.row, build.row.e_mwh * build.units
            index = pp.create_storage(
                net,
                row.bus,
                p_mw=0.0,
                max_e_mwh=energy * row.max_soc_percent / 100,
                min_e_mwh=energy * row.min_soc_percent / 100,
                sn_mva=max(row.p_mw, row.charge_p_mw or 0) * build.units,
                name=self.label(build),
            )
            indices.append(int(index))
        self.mark(net, "storage", indices, builds)
        return [("storage", index) for index in indices]

    def dispatch(
        self, net: pp.pandapowerNet, device: Device, elements: list[Built], p_mw: float, q_mvar: float
    ) -> None:
        if device.investment >= 0:
            super().dispatch(net, device, elements, p_mw, q_mvar)
        else:
            index, scaling = elements[0].index, net.storage.at[elements[0].index, "scaling"]
            net.storage.at[index, "q_mvar"] *= scaling
            net.storage.loc[index, ["p_mw", "scaling"]] = -p_mw + 0.0, 1.0


def _schedule(reader: Reader, design: _Design) -> np.ndarray:
    """Return a valid output per case for the search: follow the price, and shave the peaks of the whole grid."""
    charging_mw, discharging_mw, reservoirs, (charge_cost, discharge_cost) = design
    cases, schedule = reader.cases, np.zeros(len(reader.cases))
    load = reader.net_demand.real.sum(axis=1)
    # One reservoir that is as tight as all of them together.
    drain = reservoirs[0].drain
    gain = min(r.gain * drain / r.drain for r in reservoirs if r.drain)
    usable = min(r.usable_mwh * drain / r.drain for r in reservoirs if r.drain)
    if gain < reservoirs[0].gain - 1e-9:
        return schedule
    for cycle in cycles(cases):
        count, durations = len(cycle), cases["duration"][cycle]
        most = (
            np.minimum(charging_mw, usable / gain / durations),
            np.minimum(discharging_mw, usable / drain / durations),
        )
        if cases["cycle"][cycle[0]] < 0:
            schedule[cycle] = most[1] if load[cycle[0]] > 0 else -most[0]
            continue
        ordered, hours = cases["ordered"][cycle[0]], cases["hours"][cycle]
        spans = durations if ordered else HOURS_PER_DAY * hours / hours.sum()
        price, stress = cases["energy_price"][cycle], load[cycle] / (np.abs(load[cycle]).max() or 1)
        if price.min() + charge_cost < gain / drain * (price.max() - discharge_cost):
            worth, wear = price / price.max() + 1e-3 * stress, np.array(design.cycling_prices) / price.max()
        else:
            worth, wear = np.exp(3 * stress), np.zeros(2)
        worth = np.maximum(worth, 1e-3)
        costs = np.r_[(worth * 1.001 + wear[0]) * spans, (wear[1] - worth) * spans, 0]
        change = np.hstack([np.diag(gain * spans), np.diag(-drain * spans)])
        if ordered:  # variables: charge, discharge, starting level
            levels = np.hstack([np.cumsum(change, axis=0), np.ones((count, 1))])
            rows, limits = np.vstack([levels, -levels]), np.repeat([usable, 0.0], count)
        else:
            rows, limits = np.r_[np.zeros(count), drain * spans, 0][None], np.array([usable])
        bounds = [(0, high) for high in (*most[0], *most[1], usable)]
        balance = np.r_[change.sum(axis=0), 0][None]
        best = linprog(costs, rows, limits, balance, [0], bounds).x
        schedule[cycle] = best[count : 2 * count] - best[:count]
    return schedule
