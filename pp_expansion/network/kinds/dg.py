"""Distributed generation: new plants, and curtailment of existing ones."""

from __future__ import annotations

import math
from collections import defaultdict
from itertools import pairwise
from typing import Any

import numpy as np
import pandapower as pp

from pp_expansion.model.problem import Device
from pp_expansion.network.kinds.base import Build, Built, Kind, add_power, q_per_p, tangent
from pp_expansion.network.kinds.inheritance import add_fault_current
from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.columns import active, flags, numbers
from pp_expansion.network.read.reader import Reader
from pp_expansion.network.read.standing import standing_of
from pp_expansion.network.tables.cells import Row
from pp_expansion.network.tables.rows import add_row, add_rows
from pp_expansion.network.tables.schema import (
    Column,
    bus_column,
    candidate_table,
    documented,
    max_units_column,
)

TECHNOLOGIES = ("pv", "wind", "dispatchable")
TABLE = candidate_table(
    "dg",
    "Generators, built as sgen rows. With no reactive column they run at a power factor of 1; "
    "several reactive columns hold together.",
    bus_column(),
    Column("p_mw", float, "Rated power of one unit.", "MW", required=True, above=0),
    Column("technology", str, "Written to sgen.type.", required=True, choices=TECHNOLOGIES),
    max_units_column("modules of p_mw"),
    Column(
        "profile", str, "Scenario column with its availability. For pv and wind: their own column, or sgen."
    ),
    Column(
        "availability", float, "Constant factor on the available power.", default=1.0, minimum=0, maximum=1
    ),
    Column("curtailable", bool, "False makes it produce all that is available.", default=True),
    Column("cost_per_mwh", float, "Fuel and other cost of its energy.", "money/MWh", 0.0, minimum=0),
    Column("co2_t_per_mwh", float, "Its emissions.", "t/MWh", 0.0, minimum=0),
    Column(
        "power_factor",
        float,
        "Fixed; it supplies reactive power, or absorbs it if negative.",
        minimum=-1,
        maximum=1,
    ),
    Column("min_power_factor", float, "Reactive power is free down to this, either way.", above=0, maximum=1),
    Column("min_q_mvar", float, "Least reactive power of one unit.", "Mvar"),
    Column("max_q_mvar", float, "Most reactive power of one unit.", "Mvar"),
    Column(
        "sn_mva", float, "Apparent power of one unit, held by a 32-gon inside the circle.", "MVA", above=0
    ),
    Column(
        "capability",
        str,
        'Corners of one unit\'s convex P-Q area, such as "0 -1; 2 -0.5; 2 0.5; 0 1".',
        "MW Mvar",
    ),
)
CONVERTER_K = 1.2
"""Assumed short-circuit current over the rated current."""
_FREE_Q = ("min_power_factor", "min_q_mvar", "max_q_mvar", "sn_mva", "capability")

Capability = list[tuple[float, float, float]]


@documented(TABLE)
def create_candidate_dg(
    net: pp.pandapowerNet, bus: int, p_mw: float, cost: float, technology: str, **columns: Any
) -> int:
    """Offer a generator. To offer sizes that exclude each other, give the rows one group."""
    return add_row(net, TABLE, {"bus": bus, "p_mw": p_mw, "cost": cost, "technology": technology} | columns)


@documented(TABLE, plural=True)
def create_candidate_dgs(
    net: pp.pandapowerNet, buses: Any, p_mw: Any, cost: Any, technology: Any, **columns: Any
) -> np.ndarray:
    """Offer generators."""
    return add_rows(
        net, TABLE, {"bus": buses, "p_mw": p_mw, "cost": cost, "technology": technology} | columns
    )


class Generation(Kind):
    name = "dg"
    table = TABLE
    technologies = TECHNOLOGIES

    def read(self, reader: Reader, rows: list[Row]) -> None:
        most_mw = _most_mw(reader, rows)
        for row in rows:
            try:
                self._read_candidate(reader, row, most_mw[row.bus, _column(reader, row)])
            except ValueError as fault:
                reader.faults.add(TABLE.name, row.index, str(fault))
        self._read_curtailment(reader)

    def _read_candidate(self, reader: Reader, row: Row, most_mw: float) -> None:
        if row.profile is not None and row.profile not in reader.demand.scenarios:
            raise ValueError(f'profile "{row.profile}" is not a column of the scenarios.')
        if (
            row.technology != "dispatchable"
            and row.availability == 1
            and not {row.profile, row.technology} & set(reader.demand.scenarios)
        ):
            note = f'No scenario column "{row.technology}": those candidates follow "sgen", or are always available.'
            reader.notes.append(note)
        column = _column(reader, row)
        factor = reader.factor(column) - reader.demand.spreads.spared_by_new(
            column, row.bus, most_mw, reader.cases
        )
        available = row.p_mw * row.availability * np.maximum(factor, 0)
        reactive, capability, p_range = _reactive(row, float(available.max()))
        available = np.minimum(available, p_range[1])
        if np.any(available < p_range[0]):
            raise ValueError(
                f"capability and the reactive columns need {p_range[0]:g} MW, more than is available."
            )
        profile = reader.profile(
            p_min=p_range[0] if row.curtailable else available,
            p_max=available,
            price=row.cost_per_mwh + reader.cases["co2_price"] * row.co2_t_per_mwh,
            **reactive,
        )
        investment = reader.investments.add(
            self.name, row, max_units=row.max_units, bus=row.bus, technology=row.technology
        )
        element, node = (TABLE.name, row.index), reader.grid.node_of[row.bus]
        reader.add_device(
            Device(
                self.name,
                element,
                node,
                profile,
                investment,
                capability=capability,
                co2_t_per_mwh=row.co2_t_per_mwh,
                generates=True,
                converter_mva=CONVERTER_K * (row.sn_mva or row.p_mw),
            )
        )

    def _read_curtailment(self, reader: Reader) -> None:
        """A controllable sgen stays in the demand, and a device takes back what is curtailed."""
        sgen = reader.net.sgen
        chosen = np.flatnonzero(flags(sgen, "controllable") & active(reader.net, "sgen"))
        if not chosen.size:
            return
        power = reader.demand.power("sgen", reader.cases)
        floors = np.maximum(numbers(sgen, "min_p_mw", 0.0), 0)
        prices = numbers(sgen, "curtailment_price_per_mwh", reader.horizon.curtailment_price_per_mwh)
        for at in chosen:
            room = np.maximum(power[:, at].real - floors[at], 0)
            profile = reader.profile(p_min=-room, q_per_p=q_per_p(power[:, at]), price=-prices[at])
            element, node = ("sgen", int(sgen.index[at])), reader.grid.node_of[sgen.bus.iloc[at]]
            device = Device(self.name, element, node, profile, cost_item="curtailment", generates=True)
            reader.add_device(reader.capped(device, power[:, at].real))

    def describe(self, row: Row) -> str:
        return f"{row.p_mw:g} MW {row.technology} at bus {row.bus}"

    def build(self, net: pp.pandapowerNet, builds: list[Build]) -> list[Element]:
        indices = [
            pp.create_sgen(
                net,
                build.row.bus,
                p_mw=0.0,
                sn_mva=(build.row.sn_mva or build.row.p_mw) * build.units,
                name=self.label(build),
                type=build.row.technology,
            )
            for build in builds
        ]
        for index in indices:
            add_fault_current(net, index, CONVERTER_K)
        self.mark(net, "sgen", indices, builds)
        return [("sgen", int(index)) for index in indices]

    def dispatch(
        self, net: pp.pandapowerNet, device: Device, elements: list[Built], p_mw: float, q_mvar: float
    ) -> None:
        if device.investment >= 0:
            super().dispatch(net, device, elements, p_mw, q_mvar)
        else:
            add_power(net, elements[0], p_mw, q_mvar)


def _column(reader: Reader, row: Row) -> str:
    """Return the scenario column with a row's availability; empty if it has none."""
    weather = () if row.technology == "dispatchable" else (row.technology, "sgen")
    return reader.demand.first_column(row.profile, *weather)


def _most_mw(reader: Reader, rows: list[Row]) -> dict[tuple[int, str], float]:
    """Return the most that can be built, by bus and by the column that it follows."""
    by_group, totals = (
        defaultdict[tuple[int, str, object], float](float),
        defaultdict[tuple[int, str], float](float),
    )
    for row in rows:
        key = (row.bus, _column(reader, row), row.group or (row.index, bool(standing_of(row))))
        by_group[key] = max(by_group[key], row.p_mw * row.availability * row.max_units)
    for (bus, column, _), p_mw in by_group.items():
        totals[bus, column] += p_mw
    return totals


def _reactive(
    row: Row, p_peak: float
) -> tuple[dict[str, float], tuple[tuple[float, float, float], ...], tuple[float, float]]:
    """Return a unit's profile entries for q, its capability rows, and the range of p that they leave."""
    free = [name for name in _FREE_Q if getattr(row, name) is not None]
    if row.power_factor is not None:
        if free or row.power_factor == 0:
            raise ValueError(
                f"power_factor is fixed, so {free[0]} must be empty." if free else "power_factor is 0."
            )
        return {"q_per_p": math.copysign(tangent(abs(row.power_factor)), row.power_factor)}, (), (0.0, p_peak)
    if not free:
        return {}, (), (0.0, p_peak)

    rows: Capability = []
    if row.min_power_factor is not None:
        rows += [(-tangent(row.min_power_factor), sign, 0.0) for sign in (1.0, -1.0)]
    if row.sn_mva is not None:
        angles = np.linspace(-np.pi / 2, np.pi / 2, 17)
        rows += _sides([(row.sn_mva * math.cos(angle), row.sn_mva * math.sin(angle)) for angle in angles])
    if row.capability is not None:
        rows += _polygon(row.capability)
    # A limit given on one side only is closed at 0, unless something else closes it.
    wide = 1e3 * row.p_mw if rows else 0.0
    low = -wide if row.min_q_mvar is None else row.min_q_mvar
    high = wide if row.max_q_mvar is None else row.max_q_mvar
    if low > high:
        raise ValueError("min_q_mvar is above max_q_mvar.")
    corners = [(0.0, low), (p_peak, low), (p_peak, high), (0.0, high)]
    for side in rows:
        corners = _clip(corners, side)
    if not corners:
        raise ValueError(f"{' and '.join(free)} leave no operating point.")
    p, q = np.array(corners).T
    return {"q_min": q.min(), "q_max": q.max()}, tuple(rows), (p.min(), p.max())


def _sides(corners: list[tuple[float, float]]) -> Capability:
    """Return the rows whose left sides hold a counter-clockwise chain of corners."""
    rows = []
    for (p, q), (next_p, next_q) in pairwise(corners):
        if length := math.hypot(next_p - p, next_q - q):
            a, b = (next_q - q) / length, (p - next_p) / length
            rows.append((a, b, a * p + b * q))
    return rows


def _polygon(text: str) -> Capability:
    try:
        corners = [
            (float(p), float(q)) for p, q in (corner.split() for corner in text.strip("; ").split(";"))
        ]
    except ValueError:
        raise ValueError(f'capability must be corners such as "0 -1; 2 0; 0 1", not "{text}".') from None
    for order in (corners, corners[::-1]):
        rows = _sides([*order, order[0]])
        if len(rows) >= 3 and all(a * p + b * q <= c + 1e-9 for a, b, c in rows for p, q in corners):
            return rows
    raise ValueError("capability must list three or more corners of a convex area, in order.")


def _clip(corners: list[tuple[float, float]], side: tuple[float, float, float]) -> list[tuple[float, float]]:
    kept = []
    for one, other in pairwise([*corners, *corners[:1]]):
        excess = [side[0] * p + side[1] * q - side[2] for p, q in (one, other)]
        if excess[0] <= 1e-12:
            kept.append(one)
        if (excess[0] <= 1e-12) != (excess[1] <= 1e-12):
            share = excess[0] / (excess[0] - excess[1])
            kept.append((one[0] + share * (other[0] - one[0]), one[1] + share * (other[1] - one[1])))
    return kept
