"""Storage: new units, and existing ones that are marked controllable.

Storage ties the cases of a cycle together, which a device's profile cannot say. `StorageDevice.constrain` states that
for the optimisation models. The search takes cases one by one, so it gets a fixed schedule that keeps the same limits.
"""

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

_DEFAULT_EFFICIENCY = 0.95
"""Of charging and of discharging, where a candidate or an existing storage gives none."""
_GAIN_TOLERANCE = 1e-9
"""How much less than the first reservoir another may gain, and still count as keeping up with it."""
_PEAK_TIE_BREAK = 1e-3
"""In a schedule that follows the price: what the grid's peak load adds to a case's value, of the highest price."""
_PEAK_STEEPNESS = 3
"""In a schedule that shaves peaks, energy is worth exp(this times the grid's load as a share of its peak)."""
_LEAST_VALUE = 1e-3
"""The floor of the value of energy in a schedule, so that wasting energy never pays."""
_CHARGING_MARKUP = 1.001
"""Makes charging a little dearer than discharging earns, so that a schedule does not do both at once."""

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
        default=_DEFAULT_EFFICIENCY,
        above=0,
        maximum=1,
    ),
    Column(
        "discharge_efficiency",
        float,
        "Share of the energy taken out that is delivered.",
        default=_DEFAULT_EFFICIENCY,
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
    """A store of energy in one unit. A battery has one, and a compressed-air plant one for air and one for heat."""

    usable_mwh: float
    """Between its lowest and its highest level."""
    gain: float
    """The MWh that it gains for each MWh drawn from the grid."""
    drain: float
    """The MWh that it loses for each MWh delivered to the grid."""
    vents: bool = False
    """Whether a surplus can be let off."""


class _Design(NamedTuple):
    """The technical data of one unit. Units of one design share a schedule."""

    charging_mw: float
    discharging_mw: float
    reservoirs: tuple[Reservoir, ...]
    cycling_prices: tuple[float, float]
    """The wear per MWh drawn and per MWh delivered."""


class _Plant(NamedTuple):
    """An existing storage or a candidate, before it has a schedule."""

    element: Element
    bus: int
    investment: int
    """-1 for an existing storage."""
    design: _Design


@dataclass(frozen=True)
class StorageDevice(Device):
    """A device whose injection is what it discharges less what it charges, within the size of its reservoirs."""

    reservoirs: tuple[Reservoir, ...] = ()
    coupled: ClassVar[bool] = True

    def constrain(self, operating: Operating) -> None:
        cases = operating.cases
        charging_mw = -self.profile["p_min"][0]
        discharging_mw = self.profile["p_max"][0]
        charge = [operating.variable(np.inf) for _ in cases]
        discharge = [operating.variable(np.inf) for _ in cases]
        for p, drawn, delivered in zip(operating.p, charge, discharge, strict=True):
            operating.require(p == delivered - drawn)
            operating.require(drawn / charging_mw + delivered / discharging_mw <= operating.units)
            if operating.exact:  # a real unit cannot charge and discharge at once
                operating.prefer_less(drawn + delivered)
                is_charging = operating.variable(1, integer=True)
                operating.require(drawn <= charging_mw * operating.max_units * is_charging)
                operating.require(delivered <= discharging_mw * operating.max_units * (1 - is_charging))
        for reservoir in self.reservoirs:
            for cycle in cycles(cases):
                gains = [reservoir.gain * charge[case] for case in cycle]
                drains = [reservoir.drain * discharge[case] for case in cycle]
                _balance(operating, reservoir, cases[cycle], gains, drains)


def _balance(
    operating: Operating, reservoir: Reservoir, cases: np.ndarray, gains: list[Any], drains: list[Any]
) -> None:
    """Keep one reservoir within its size, and return it to its start over one cycle."""
    size = reservoir.usable_mwh * operating.units

    def conserve(change: Any) -> None:
        operating.require(change >= 0 if reservoir.vents else change == 0)

    if cases["ordered"][0]:
        levels = [operating.variable(np.inf) for _ in cases]
        for step, duration in enumerate(cases["duration"].tolist()):
            operating.require(levels[step] <= size)
            # The first step starts from the level after the last, which closes the cycle.
            conserve(levels[step - 1] + duration * (gains[step] - drains[step]) - levels[step])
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
    """A StorageDevice for each candidate and each controllable storage."""

    name = "storage"
    table = TABLE

    def read(self, reader: Reader, rows: list[Row]) -> None:
        check_site_costs(reader, TABLE, rows)
        plants = _take_over_existing(reader)
        for row in rows:
            if row.min_soc_percent >= row.max_soc_percent:
                reader.faults.add(TABLE.name, row.index, "min_soc_percent must be below max_soc_percent.")
                continue
            if row.heat_mwh is None and (row.heat_per_charge or row.heat_per_discharge):
                reader.faults.add(TABLE.name, row.index, "heat_mwh is empty, but other heat columns are set.")
            investment = reader.investments.add(
                self.name, row, max_units=row.max_units, bus=row.bus, site_cost=row.site_cost
            )
            plants.append(_Plant((TABLE.name, row.index), row.bus, investment, _candidate_design(row)))

        schedules = {design: _schedule(reader, design) for design in {plant.design for plant in plants}}
        for element, bus, investment, design in plants:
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

    def enlarged(self, device: Device, units: int) -> Device:
        larger = times(device, units)
        assert isinstance(larger, StorageDevice)
        reservoirs = tuple(
            replace(reservoir, usable_mwh=reservoir.usable_mwh * units) for reservoir in larger.reservoirs
        )
        return replace(larger, reservoirs=reservoirs)

    def describe(self, row: Row) -> str:
        return f"{row.p_mw:g} MW, {row.e_mwh:.3g} MWh at bus {row.bus}"

    def build(self, net: pp.pandapowerNet, builds: list[Build]) -> list[Element]:
        indices = []
        for build in builds:
            row = build.row
            energy = row.e_mwh * build.units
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
            return
        # An existing storage keeps its reactive power, so that takes up the scaling.
        index = elements[0].index
        net.storage.at[index, "q_mvar"] *= net.storage.at[index, "scaling"]
        net.storage.loc[index, ["p_mw", "scaling"]] = -p_mw + 0.0, 1.0


def _candidate_design(row: Row) -> _Design:
    usable_mwh = row.e_mwh * (row.max_soc_percent - row.min_soc_percent) / 100
    reservoirs = [Reservoir(usable_mwh, row.charge_efficiency, 1 / row.discharge_efficiency)]
    if row.heat_mwh is not None:
        reservoirs.append(Reservoir(row.heat_mwh, row.heat_per_charge, row.heat_per_discharge, vents=True))
    prices = (row.charge_cost_per_mwh, row.discharge_cost_per_mwh)
    return _Design(row.charge_p_mw or row.p_mw, row.p_mw, tuple(reservoirs), prices)


def _existing_design(cells: dict[str, Any]) -> _Design | None:
    """Return the design of a row of net.storage; None if its cells do not make one."""
    rating = cell(cells, "sn_mva", 0)
    charging_mw = cell(cells, "max_p_mw", 0) or rating
    discharging_mw = -cell(cells, "min_p_mw", 0) or rating
    usable_mwh = cell(cells, "max_e_mwh", 0) - cell(cells, "min_e_mwh", 0)
    charge_efficiency = cell(cells, "charge_efficiency", _DEFAULT_EFFICIENCY)
    discharge_efficiency = cell(cells, "discharge_efficiency", _DEFAULT_EFFICIENCY)
    if min(charging_mw, discharging_mw, usable_mwh, charge_efficiency, discharge_efficiency) <= 0:
        return None
    if max(charge_efficiency, discharge_efficiency) > 1 or np.isinf(usable_mwh):
        return None
    reservoir = Reservoir(usable_mwh, charge_efficiency, 1 / discharge_efficiency)
    prices = (float(cell(cells, "charge_cost_per_mwh", 0)), float(cell(cells, "discharge_cost_per_mwh", 0)))
    return _Design(charging_mw, discharging_mw, (reservoir,), prices)


def _take_over_existing(reader: Reader) -> list[_Plant]:
    """Return the controllable storages, and take their active power out of the demand, since it is dispatched."""
    storages = reader.net.storage
    controllable = np.flatnonzero(flags(storages, "controllable") & active(reader.net, "storage"))
    if not len(controllable):
        return []
    powers = reader.demand.power("storage", reader.cases).real
    plants = []
    for position in controllable:
        index = int(storages.index[position])
        cells = storages.iloc[position].to_dict()
        design = _existing_design(cells)
        if design is None:
            message = (
                "controllable needs a finite max_e_mwh above min_e_mwh, sn_mva or both max_p_mw > 0 and "
                "min_p_mw < 0, and efficiencies between 0 and 1."
            )
            reader.faults.add("storage", index, message)
            continue
        reader.net_demand[:, reader.grid.node_of[cells["bus"]]] -= powers[:, position]
        plants.append(_Plant(("storage", index), cells["bus"], -1, design))
    return plants


def _schedule(reader: Reader, design: _Design) -> np.ndarray:
    """Return the MW that one unit injects in each case of the search. They keep the limits of `constrain`."""
    schedule = np.zeros(len(reader.cases))
    reservoir = _tightest(design.reservoirs)
    if reservoir.gain < design.reservoirs[0].gain - _GAIN_TOLERANCE:
        return schedule  # the first reservoir would gain more than it loses, and cannot vent
    grid_load = reader.net_demand.real.sum(axis=1)
    for cycle in cycles(reader.cases):
        schedule[cycle] = _schedule_cycle(design, reservoir, reader.cases[cycle], grid_load[cycle])
    return schedule


def _tightest(reservoirs: tuple[Reservoir, ...]) -> Reservoir:
    """Return one reservoir that is as tight as all of these together, scaled to the drain of the first."""
    drain = reservoirs[0].drain
    drained = [reservoir for reservoir in reservoirs if reservoir.drain]
    gain = min(reservoir.gain * drain / reservoir.drain for reservoir in drained)
    usable_mwh = min(reservoir.usable_mwh * drain / reservoir.drain for reservoir in drained)
    return Reservoir(usable_mwh, gain, drain)


def _schedule_cycle(
    design: _Design, reservoir: Reservoir, cases: np.ndarray, grid_load: np.ndarray
) -> np.ndarray:
    """Return the injection in the cases of one cycle that earns the most at the `_energy_values`.

    The variables of the linear program are the charging in each case, the discharging in each case, and the level at
    the start. A lone design case has no cycle to close, so the unit works against the grid's load as hard as it can.
    """
    usable_mwh, gain, drain = reservoir.usable_mwh, reservoir.gain, reservoir.drain
    most_charge = np.minimum(design.charging_mw, usable_mwh / gain / cases["duration"])
    most_discharge = np.minimum(design.discharging_mw, usable_mwh / drain / cases["duration"])
    if cases["cycle"][0] < 0:
        return most_discharge if grid_load[0] > 0 else -most_charge

    count = len(cases)
    is_ordered = cases["ordered"][0]
    hours = cases["duration"] if is_ordered else HOURS_PER_DAY * cases["hours"] / cases["hours"].sum()
    values, (charge_wear, discharge_wear) = _energy_values(
        design, reservoir, cases["energy_price"], grid_load
    )
    costs = np.r_[(values * _CHARGING_MARKUP + charge_wear) * hours, (discharge_wear - values) * hours, 0]
    level_changes = np.hstack([np.diag(gain * hours), np.diag(-drain * hours)])
    if is_ordered:  # 0 <= level <= usable_mwh after each case
        levels = np.hstack([np.cumsum(level_changes, axis=0), np.ones((count, 1))])
        rows = np.vstack([levels, -levels])
        limits = np.repeat([usable_mwh, 0.0], count)
    else:  # at most one full discharge a day
        rows = np.r_[np.zeros(count), drain * hours, 0][None]
        limits = np.array([usable_mwh])
    bounds = [(0, high) for high in (*most_charge, *most_discharge, usable_mwh)]
    balance = np.r_[level_changes.sum(axis=0), 0][None]
    best = linprog(costs, rows, limits, balance, [0], bounds).x
    return best[count : 2 * count] - best[:count]


def _energy_values(
    design: _Design, reservoir: Reservoir, prices: np.ndarray, grid_load: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return what energy is worth in each case of a cycle, and the wear of charging and discharging on that scale.

    Where the spread of the prices pays for losses and wear, the value follows the price. Otherwise it rises with the
    load of the whole grid, so that the unit shaves the peaks.
    """
    charge_cost, discharge_cost = design.cycling_prices
    relative_load = grid_load / (np.abs(grid_load).max() or 1)
    if prices.min() + charge_cost < reservoir.gain / reservoir.drain * (prices.max() - discharge_cost):
        values = prices / prices.max() + _PEAK_TIE_BREAK * relative_load
        wear = np.array(design.cycling_prices) / prices.max()
    else:
        values = np.exp(_PEAK_STEEPNESS * relative_load)
        wear = np.zeros(2)
    return np.maximum(values, _LEAST_VALUE), wear
