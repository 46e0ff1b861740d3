"""Distributed generation: new plants, and curtailment of existing ones.

The reactive columns of a candidate each allow a convex area of the P-Q plane. The device gets the half-planes that
bound those areas, and as its profile the smallest box around what they leave together.
"""

from __future__ import annotations

import math
from collections import defaultdict
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp

from pp_expansion.model.problem import Device
from pp_expansion.network.kinds.base import Build, Built, Kind, add_power, q_per_p, tangent
from pp_expansion.network.kinds.inheritance import add_fault_current
from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.candidates import standing_of
from pp_expansion.network.read.columns import active, flags, numbers
from pp_expansion.network.read.reader import Reader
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
"""The short-circuit current that a converter is assumed to feed, as a multiple of its rated current."""
_FREE_Q_COLUMNS = ("min_power_factor", "min_q_mvar", "max_q_mvar", "sn_mva", "capability")
"""The columns that leave the reactive power to the plan, within limits."""
_HALF_CIRCLE_CORNERS = 17
"""The corners of the 32-gon that stands for the circle of sn_mva, in the half with p >= 0."""
_UNLIMITED_Q_PER_P = 1e3
"""As a multiple of the rated power: the limit of q on a side that has none, before the half-planes cut it."""
_CONVEX_TOLERANCE = 1e-9
"""How far a corner of the column capability may lie outside a side, in MVA."""
_CLIP_TOLERANCE = 1e-12
"""How far a corner may lie outside a half-plane and still be kept."""

Corner = tuple[float, float]
"""(p, q) in MW and Mvar."""
HalfPlane = tuple[float, float, float]
"""(a, b, c) of a·p + b·q <= c."""


class _OperatingArea(NamedTuple):
    """The powers at which one unit of a generator can run."""

    q_fields: dict[str, float]
    """The fields of its profile that concern reactive power."""
    half_planes: tuple[HalfPlane, ...]
    """The `capability` of its Device."""
    min_p_mw: float
    max_p_mw: float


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
    """A device for each candidate generator, and one that curtails each controllable sgen."""

    name = "dg"
    table = TABLE
    technologies = TECHNOLOGIES

    def read(self, reader: Reader, rows: list[Row]) -> None:
        most_mw = _most_mw(reader, rows)
        for row in rows:
            try:
                self._read_candidate(reader, row, most_mw[row.bus, _availability_column(reader, row)])
            except ValueError as fault:
                reader.faults.add(TABLE.name, row.index, str(fault))
        self._read_curtailment(reader)

    def _read_candidate(self, reader: Reader, row: Row, most_mw: float) -> None:
        """Add a candidate's investment and device, or raise ValueError with what is wrong in its row."""
        available = _available_mw(reader, row, most_mw)
        area = _operating_area(row, float(available.max()))
        available = np.minimum(available, area.max_p_mw)
        if np.any(available < area.min_p_mw):
            raise ValueError(
                f"capability and the reactive columns need {area.min_p_mw:g} MW, more than is available."
            )
        profile = reader.profile(
            p_min=area.min_p_mw if row.curtailable else available,
            p_max=available,
            price=row.cost_per_mwh + reader.cases["co2_price"] * row.co2_t_per_mwh,
            **area.q_fields,
        )
        investment = reader.investments.add(
            self.name, row, max_units=row.max_units, bus=row.bus, technology=row.technology
        )
        reader.add_device(
            Device(
                self.name,
                (TABLE.name, row.index),
                reader.grid.node_of[row.bus],
                profile,
                investment,
                capability=area.half_planes,
                co2_t_per_mwh=row.co2_t_per_mwh,
                generates=True,
                converter_mva=CONVERTER_K * (row.sn_mva or row.p_mw),
            )
        )

    def _read_curtailment(self, reader: Reader) -> None:
        """Add a device for each controllable sgen. The sgen stays in the demand, and the device draws what is cut."""
        sgens = reader.net.sgen
        controllable = np.flatnonzero(flags(sgens, "controllable") & active(reader.net, "sgen"))
        if not controllable.size:
            return
        powers = reader.demand.power("sgen", reader.cases)
        floors = np.maximum(numbers(sgens, "min_p_mw", 0.0), 0)
        prices = numbers(sgens, "curtailment_price_per_mwh", reader.horizon.curtailment_price_per_mwh)
        for position in controllable:
            power = powers[:, position]
            curtailable_mw = np.maximum(power.real - floors[position], 0)
            profile = reader.profile(p_min=-curtailable_mw, q_per_p=q_per_p(power), price=-prices[position])
            element = ("sgen", int(sgens.index[position]))
            node = reader.grid.node_of[sgens.bus.iloc[position]]
            device = Device(self.name, element, node, profile, cost_item="curtailment", generates=True)
            reader.add_device(reader.capped(device, power.real))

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


def _availability_column(reader: Reader, row: Row) -> str:
    """Return the scenario column with a row's availability; empty if it has none."""
    weather = () if row.technology == "dispatchable" else (row.technology, "sgen")
    return reader.demand.first_column(row.profile, *weather)


def _most_mw(reader: Reader, rows: list[Row]) -> dict[tuple[int, str], float]:
    """Return the most power that can be built, by bus and by the scenario column with its availability."""
    largest: dict[tuple[int, str, object], float] = defaultdict(float)
    for row in rows:
        # Only one row of a group is built. Units that stand already have a row with the index of their offer.
        group = row.group or (row.index, bool(standing_of(row)))
        key = (row.bus, _availability_column(reader, row), group)
        largest[key] = max(largest[key], row.p_mw * row.availability * row.max_units)
    totals: dict[tuple[int, str], float] = defaultdict(float)
    for (bus, column, _), p_mw in largest.items():
        totals[bus, column] += p_mw
    return totals


def _available_mw(reader: Reader, row: Row, most_mw: float) -> np.ndarray:
    """Return the power that one unit can give in each case, with the margin for uncertainty taken off."""
    scenarios = reader.demand.scenarios
    if row.profile is not None and row.profile not in scenarios:
        raise ValueError(f'profile "{row.profile}" is not a column of the scenarios.')
    has_column = not {row.profile, row.technology}.isdisjoint(scenarios)
    if row.technology != "dispatchable" and row.availability == 1 and not has_column:
        note = (
            f'No scenario column "{row.technology}": those candidates follow "sgen", or are always available.'
        )
        reader.notes.append(note)
    column = _availability_column(reader, row)
    margin = reader.demand.spreads.margin_reduction(column, row.bus, most_mw, reader.cases)
    return row.p_mw * row.availability * np.maximum(reader.factor(column) - margin, 0)


def _operating_area(row: Row, peak_mw: float) -> _OperatingArea:
    """Return what the reactive columns allow a unit that gives up to `peak_mw`, or raise ValueError."""
    given = [name for name in _FREE_Q_COLUMNS if getattr(row, name) is not None]
    if row.power_factor is not None:
        if given:
            raise ValueError(f"power_factor is fixed, so {given[0]} must be empty.")
        if row.power_factor == 0:
            raise ValueError("power_factor is 0.")
        ratio = math.copysign(tangent(abs(row.power_factor)), row.power_factor)
        return _OperatingArea({"q_per_p": ratio}, (), 0.0, peak_mw)
    if not given:
        return _OperatingArea({}, (), 0.0, peak_mw)

    half_planes = _half_planes(row)
    # A limit given on one side only is closed at 0, unless something else closes it.
    default_mvar = _UNLIMITED_Q_PER_P * row.p_mw if half_planes else 0.0
    low = -default_mvar if row.min_q_mvar is None else row.min_q_mvar
    high = default_mvar if row.max_q_mvar is None else row.max_q_mvar
    if low > high:
        raise ValueError("min_q_mvar is above max_q_mvar.")
    corners = [(0.0, low), (peak_mw, low), (peak_mw, high), (0.0, high)]
    for half_plane in half_planes:
        corners = _clip(corners, half_plane)
    if not corners:
        raise ValueError(f"{' and '.join(given)} leave no operating point.")
    p, q = np.array(corners).T
    return _OperatingArea({"q_min": q.min(), "q_max": q.max()}, tuple(half_planes), p.min(), p.max())


def _half_planes(row: Row) -> list[HalfPlane]:
    """Return the half-planes of the columns min_power_factor, sn_mva and capability."""
    half_planes: list[HalfPlane] = []
    if row.min_power_factor is not None:
        half_planes += [(-tangent(row.min_power_factor), sign, 0.0) for sign in (1.0, -1.0)]
    if row.sn_mva is not None:
        angles = np.linspace(-np.pi / 2, np.pi / 2, _HALF_CIRCLE_CORNERS)
        half_planes += _sides(
            [(row.sn_mva * math.cos(angle), row.sn_mva * math.sin(angle)) for angle in angles]
        )
    if row.capability is not None:
        half_planes += _read_polygon(row.capability)
    return half_planes


def _sides(corners: list[Corner]) -> list[HalfPlane]:
    """Return the half-plane to the left of each side of a chain of corners: the inside, if it runs anticlockwise."""
    sides = []
    for (p, q), (next_p, next_q) in pairwise(corners):
        if length := math.hypot(next_p - p, next_q - q):
            a, b = (next_q - q) / length, (p - next_p) / length
            sides.append((a, b, a * p + b * q))
    return sides


def _read_polygon(text: str) -> list[HalfPlane]:
    """Return the half-planes of the convex area whose corners a cell of capability lists, either way round."""
    pairs = [corner.split() for corner in text.strip("; ").split(";")]
    try:
        corners = [(float(p), float(q)) for p, q in pairs]
    except ValueError:
        raise ValueError(f'capability must be corners such as "0 -1; 2 0; 0 1", not "{text}".') from None
    for order in (corners, corners[::-1]):
        sides = _sides([*order, order[0]])
        holds_all = all(a * p + b * q <= c + _CONVEX_TOLERANCE for a, b, c in sides for p, q in corners)
        if len(sides) >= 3 and holds_all:
            return sides
    raise ValueError("capability must list three or more corners of a convex area, in order.")


def _clip(corners: list[Corner], half_plane: HalfPlane) -> list[Corner]:
    """Return the corners of the part of a convex polygon that lies in a half-plane (Sutherland-Hodgman)."""
    a, b, c = half_plane
    kept = []
    for (p, q), (next_p, next_q) in pairwise([*corners, *corners[:1]]):
        excess = a * p + b * q - c
        next_excess = a * next_p + b * next_q - c
        is_inside = excess <= _CLIP_TOLERANCE
        if is_inside:
            kept.append((p, q))
        if is_inside != (next_excess <= _CLIP_TOLERANCE):
            share = excess / (excess - next_excess)
            kept.append((p + share * (next_p - p), q + share * (next_q - q)))
    return kept
