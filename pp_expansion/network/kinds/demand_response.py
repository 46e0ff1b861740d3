"""Demand response: smart meters that let a share of a bus's load react to the price.

The reaction is linear in the relative deviation of the price from a flat tariff: the self-elasticity weighs that of the
same hour, and the cross-elasticity those of the day's other hours. The plan decides only whether to buy the meters.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandapower as pp

from pp_expansion.core.scenarios import allocate_hours
from pp_expansion.model.cases import cycles
from pp_expansion.model.problem import Device
from pp_expansion.model.records import HOURS_PER_DAY
from pp_expansion.network.kinds.base import Build, Kind
from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.columns import numbers
from pp_expansion.network.read.reader import Reader
from pp_expansion.network.tables.cells import Row
from pp_expansion.network.tables.rows import add_row, add_rows
from pp_expansion.network.tables.schema import Column, bus_column, candidate_table, documented

TABLE = candidate_table(
    "demand_response",
    "Smart-meter roll-outs, built as a load that holds the change in demand, negative where it falls.",
    bus_column(meaning="Bus whose loads get the meters."),
    Column("penetration", float, "Share of the load that reacts.", required=True, above=0, maximum=1),
    Column("self_elasticity", float, "Reaction to the price of the same hour.", default=-0.4, maximum=0),
    Column(
        "cross_elasticity",
        float,
        "Reaction to the price of each other hour of the day.",
        default=0.01,
        minimum=0,
    ),
)


@documented(TABLE)
def create_candidate_demand_response(
    net: pp.pandapowerNet, bus: int, penetration: float, cost: float, **columns: Any
) -> int:
    """Offer a smart-meter roll-out. Levels at the same bus exclude each other."""
    return add_row(net, TABLE, {"bus": bus, "penetration": penetration, "cost": cost} | columns)


@documented(TABLE, plural=True)
def create_candidate_demand_responses(
    net: pp.pandapowerNet, buses: Any, penetration: Any, cost: Any, **columns: Any
) -> np.ndarray:
    """Offer smart-meter roll-outs."""
    return add_rows(net, TABLE, {"bus": buses, "penetration": penetration, "cost": cost} | columns)


class DemandResponse(Kind):
    """A device with a fixed injection in each case: the fall in the demand of its bus."""

    name = "demand_response"
    table = TABLE

    def read(self, reader: Reader, rows: list[Row]) -> None:
        if not rows:
            return
        this_hour, other_hours = _price_deviations(reader)
        elasticities = {(row.self_elasticity, row.cross_elasticity) for row in rows}
        margins = {pair: _margins(reader, *pair) for pair in elasticities}
        if not this_hour.any() and not any(margin.any() for margin in margins.values()):
            reader.notes.append(f"{TABLE.name} has no effect, because the scenarios' price does not vary.")
        loads = reader.demand.coincident_load(reader.cases)
        for row in rows:
            response = row.self_elasticity * this_hour + row.cross_elasticity * other_hours
            # Demand can fall by no more than all of it.
            response = np.maximum(response + margins[row.self_elasticity, row.cross_elasticity], -1)
            bus_load = loads[:, (reader.net.load.bus == row.bus).to_numpy()].sum(axis=1)
            relief = -row.penetration * response * bus_load
            profile = reader.profile(
                p_min=relief.real, p_max=relief.real, q_min=relief.imag, q_max=relief.imag
            )
            investment = reader.investments.add(
                self.name, row, bus=row.bus, exclusive=f"one smart-meter level at bus {row.bus}"
            )
            node = reader.grid.node_of[row.bus]
            reader.add_device(Device(self.name, (TABLE.name, row.index), node, profile, investment))

    def describe(self, row: Row) -> str:
        return f"smart meters for {100 * row.penetration:g} % of the load at bus {row.bus}"

    def build(self, net: pp.pandapowerNet, builds: list[Build]) -> list[Element]:
        indices = [
            pp.create_load(net, build.row.bus, 0.0, name=self.label(build), type="demand_response")
            for build in builds
        ]
        self.mark(net, "load", indices, builds)
        return [("load", int(index)) for index in indices]


def _flat_tariff(reader: Reader) -> float:
    """Return the year's mean of the scenarios' price factor."""
    hours = reader.demand.factor("hours")
    return float(np.average(reader.demand.factor("price"), weights=hours if hours.any() else None))


def _margins(reader: Reader, self_elasticity: float, cross_elasticity: float) -> np.ndarray:
    """Return how far each case's response moves if the price is off by its spread in the worst hours of the day."""
    cases = reader.cases
    tariff = _flat_tariff(reader)
    spreads = numbers(reader.demand.scenarios, "price_spread", 0.0)[cases["scenario"]]
    budget_hours = numbers(reader.demand.scenarios, "price_hours", 0.0)[cases["scenario"]]
    margins = np.zeros(len(cases))
    if not (tariff > 0 and spreads.any()):
        return margins
    for cycle in cycles(cases):
        deviations = np.abs(spreads[cycle]) / tariff
        durations = cases["duration"][cycle]
        for position, case in enumerate(cycle):
            # One hour of the case's own duration is the hour itself, and goes last.
            effects = np.append(cross_elasticity * deviations, -self_elasticity * deviations[position])
            lengths = np.append(np.maximum(durations - (cycle == case), 0), 1.0)
            margins[case] = (
                np.sign(spreads[case]) * effects @ allocate_hours(effects, lengths, budget_hours[case])
            )
    return margins


def _price_deviations(reader: Reader) -> tuple[np.ndarray, np.ndarray]:
    """Return each case's relative deviation from the flat tariff, and its sum over the day's other hours.

    A block without order stands for a day of the same mix.
    """
    tariff = _flat_tariff(reader)
    this_hour = reader.factor("price") / tariff - 1 if tariff > 0 else np.zeros(len(reader.cases))
    other_hours = np.zeros(len(this_hour))
    for cycle in cycles(reader.cases):
        cases = reader.cases[cycle]
        deviations = this_hour[cycle]
        if cases["ordered"][0]:
            other_hours[cycle] = deviations @ cases["duration"] - deviations
        elif cases["hours"].any():
            other_hours[cycle] = HOURS_PER_DAY * np.average(deviations, weights=cases["hours"]) - deviations
    return this_hour, other_hours
