"""Demand response: smart meters that let a share of a bus's load react to the price."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandapower as pp

from pp_expansion.core.budgets import spend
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
    name = "demand_response"
    table = TABLE

    def read(self, reader: Reader, rows: list[Row]) -> None:
        if not rows:
            return
        own, others = _price_signals(reader)
        kinds = {(row.self_elasticity, row.cross_elasticity) for row in rows}
        margins = {elasticities: _margins(reader, *elasticities) for elasticities in kinds}
        if not own.any() and not any(margin.any() for margin in margins.values()):
            reader.notes.append(f"{TABLE.name} has no effect, because the scenarios' price does not vary.")
        loads = reader.demand.sure_load(reader.cases)
        for row in rows:
            response = row.self_elasticity * own + row.cross_elasticity * others
            response = np.maximum(response + margins[row.self_elasticity, row.cross_elasticity], -1)
            relief = (
                -row.penetration
                * response
                * loads[:, (reader.net.load.bus == row.bus).to_numpy()].sum(axis=1)
            )
            profile = reader.profile(
                p_min=relief.real, p_max=relief.real, q_min=relief.imag, q_max=relief.imag
            )
            investment = reader.investments.add(
                self.name, row, bus=row.bus, exclusive=f"one smart-meter level at bus {row.bus}"
            )
            reader.add_device(
                Device(self.name, (TABLE.name, row.index), reader.grid.node_of[row.bus], profile, investment)
            )

    def describe(self, row: Row) -> str:
        return f"smart meters for {100 * row.penetration:g} % of the load at bus {row.bus}"

    def build(self, net: pp.pandapowerNet, builds: list[Build]) -> list[Element]:
        indices = [
            pp.create_load(net, b.row.bus, 0.0, name=self.label(b), type="demand_response") for b in builds
        ]
        self.mark(net, "load", indices, builds)
        return [("load", int(index)) for index in indices]


def _flat_tariff(reader: Reader) -> float:
    """It is the year's mean price."""
    hours = reader.demand.factor("hours")
    return float(np.average(reader.demand.factor("price"), weights=hours if hours.any() else None))


def _margins(reader: Reader, self_elasticity: float, cross_elasticity: float) -> np.ndarray:
    """Return how far each case's response moves if the price is off by its spread in the worst hours of the day."""
    cases, flat, margins = reader.cases, _flat_tariff(reader), np.zeros(len(reader.cases))
    spreads, budgets = (
        numbers(reader.demand.scenarios, name, 0.0)[cases["scenario"]]
        for name in ("price_spread", "price_hours")
    )
    for cycle in cycles(cases) if flat > 0 and spreads.any() else ():
        sizes, hours = np.abs(spreads[cycle]) / flat, cases["duration"][cycle]
        for at, case in enumerate(cycle):
            # One hour of the case's own duration is the hour itself.
            effects = np.append(cross_elasticity * sizes, -self_elasticity * sizes[at])
            lengths = np.append(np.maximum(hours - (cycle == case), 0), 1.0)
            margins[case] = np.sign(spreads[case]) * effects @ spend(effects, lengths, budgets[case])
    return margins


def _price_signals(reader: Reader) -> tuple[np.ndarray, np.ndarray]:
    """Return each case's relative deviation from the flat tariff, and its sum over the day's other hours.

    A block without order stands for a day of the same mix.
    """
    flat = _flat_tariff(reader)
    own = reader.factor("price") / flat - 1 if flat > 0 else np.zeros(len(reader.cases))
    others = np.zeros(len(own))
    for cycle in cycles(reader.cases):
        cases = reader.cases[cycle]
        if cases["ordered"][0]:
            others[cycle] = own[cycle] @ cases["duration"] - own[cycle]
        elif cases["hours"].any():
            others[cycle] = HOURS_PER_DAY * np.average(own[cycle], weights=cases["hours"]) - own[cycle]
    return own, others
