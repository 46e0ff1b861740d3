"""What a customer asks to have connected, the buses near its site, and its own cable to each."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandapower as pp
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults, InvalidInput, listing
from pp_expansion.core.horizon import demand_year
from pp_expansion.core.rules import Rules, level_of
from pp_expansion.network.kinds.dg import CONVERTER_K
from pp_expansion.network.kinds.inheritance import add_fault_current
from pp_expansion.network.read.elements import read_grid
from pp_expansion.network.study import Study
from pp_expansion.network.tables.cells import Row
from pp_expansion.network.tables.forecast import FORECAST, set_forecast
from pp_expansion.network.write.rows import adding_rows
from pp_expansion.prepare.candidates.catalogue import FittedCatalogue, PricedType
from pp_expansion.prepare.candidates.streets import Map, Streets, Way, as_geojson_line
from pp_expansion.study.hosting import Newcomer

Position = int | tuple[float, float]
"""A bus, or coordinates like those of the buses."""

_ELEMENT_NAME = "connection request"
_MOST_MW_BY_LEVEL = (0.25, 20.0)
"""Assumed: up to these a customer is connected to LV, and to MV."""
_MOST_CIRCUITS = 16
"""Of the customer's own cable."""
_MOST_VOLTAGE_CHANGE = 0.02
"""Assumed, along the customer's own cable. [pu]"""
_FARTHEST_KM = 100.0
"""A site that is further from every bus is in other coordinates."""


@dataclass(frozen=True)
class Request:
    """A generator or load that is to be connected."""

    newcomer: Newcomer
    p_mw: float
    year: int
    """The year from which it has this power."""

    @property
    def s_mva(self) -> float:
        return self.p_mw / self.newcomer.power_factor

    @property
    def drawn_mva(self) -> complex:
        """The complex power that the request draws at full power."""
        drawn_mw = -self.p_mw if self.newcomer.generates else self.p_mw
        return complex(drawn_mw, math.sqrt(self.s_mva**2 - self.p_mw**2))

    def add_to(self, net: pandapowerNet, bus: int) -> None:
        """Add the request to a net as an element of 0 MW, with a forecast from its year on."""
        generates = self.newcomer.generates
        cells = {"name": _ELEMENT_NAME}
        if self.newcomer.profile is not None:
            cells["profile"] = self.newcomer.profile
        with adding_rows(net):
            if generates:
                index = pp.create_sgen(net, bus, 0.0, sn_mva=self.s_mva, **cells)
                add_fault_current(net, index, CONVERTER_K)
            else:
                index = pp.create_load(net, bus, 0.0, **cells)
        q_mvar = -self.drawn_mva.imag if generates else self.drawn_mva.imag
        set_forecast(net, "sgen" if generates else "load", index, self.year, self.p_mw, q_mvar)

    def taken_from(self, net: pandapowerNet) -> pandapowerNet:
        """Return a copy of a net to which the request has just been added, in which it has no power."""
        net = copy.deepcopy(net)
        net[FORECAST.name] = net[FORECAST.name].iloc[:-1]
        return net

    def connected_shares(self, study: Study) -> np.ndarray:
        """Return, per case, the part of its weight that falls to the years with the connection."""
        weights = study.year_weights
        case_years = study.problem.cases["year"]
        total, connected = np.zeros((2, len(case_years)))
        for year, priced_at in study.priced_at.items():
            total[case_years == priced_at] += weights[year]
            if demand_year(study.horizon, year) >= self.year:
                connected[case_years == priced_at] += weights[year]
        return connected / total

    def suitable_kv(self, bus_kv: np.ndarray) -> float:
        """Return the commonest of the buses' voltages in the level that suits the request, or else in the nearest."""
        wanted_level = int(np.searchsorted(_MOST_MW_BY_LEVEL, self.p_mw))
        voltages, counts = np.unique(bus_kv, return_counts=True)
        # The quarter makes the higher of two equally distant levels the nearer.
        distances = [abs(level_of(vn_kv) - wanted_level - 0.25) for vn_kv in voltages]
        return float(voltages[np.lexsort((-counts, distances))[0]])


class Cable(NamedTuple):
    """The customer's own cable to a bus."""

    type: PricedType
    circuits: int
    cost: float
    """With one switch for each circuit. [money]"""

    @property
    def name(self) -> str:
        return f"{self.circuits} x {self.type.name}" if self.circuits > 1 else self.type.name


class Site:
    """Where the request lies, and how a cable gets from there to the net's buses."""

    def __init__(
        self,
        net: pandapowerNet,
        position: Position,
        catalogue_rows: list[Row],
        street_courses: list[np.ndarray],
        detour: float,
    ) -> None:
        """The net must be checked and mended, as that of a Study is."""
        net = copy.deepcopy(net)
        if isinstance(position, tuple):
            with adding_rows(net):
                position = int(pp.create_bus(net, net.bus.vn_kv.max(), geodata=position))
        self._grid = read_grid(net, True, Rules(), Faults(), [], False)
        if position not in self._grid.node_of:
            raise InvalidInput(f"position: bus {position} is out of service.")
        bus_map = Map(net)
        self._node = self._grid.node_of[position]
        self._xy = bus_map.at_nodes(self._grid)
        self._streets = Streets(net, self._grid, bus_map, street_courses, detour)
        self._catalogue = FittedCatalogue(net, catalogue_rows)

        way_km, _ = self._streets.nearest(np.array([self._node]))
        positions = self._streets.positions
        straight_km = detour * np.linalg.norm(positions - positions[self._node], axis=1)
        self._km_to_node = np.where(np.isfinite(way_km), way_km, straight_km)

    def by_distance(self, buses: list[int]) -> list[int]:
        """Return the buses to which there is a route, the nearest first."""
        km = self._km_to_node[[self._grid.node_of[bus] for bus in buses]]
        if not np.isfinite(km).any():
            raise InvalidInput(
                "position: bus.geo is missing, or does not agree with the lengths of the lines. Give the index of "
                "the bus at which the site lies."
            )
        least_km = np.nanmin(km)
        if least_km > _FARTHEST_KM:
            raise InvalidInput(
                f"position: is {least_km:,.0f} km from the grid. Give x and y as in bus.geo, so the longitude first."
            )
        return [buses[position] for position in np.argsort(km, kind="stable") if np.isfinite(km[position])]

    def way(self, bus: int) -> Way:
        """Return the way to a bus. A straight one has a course too, if both its ends are on the map."""
        node = self._grid.node_of[bus]
        way = self._streets.way(self._node, node)
        ends = self._xy[[self._node, node]]
        if way.geo is None and np.isfinite(ends).all():
            return Way(way.km, as_geojson_line(ends))
        return way

    def cable(self, request: Request, bus: int, km: float) -> Cable | None:
        """Return the cheapest cable that carries the request and keeps its voltage near that of the bus."""
        catalogue = self._catalogue
        vn_kv = self._grid.vn_kv[bus]
        if not catalogue.lines(vn_kv):
            levels = listing(sorted({level for level in self._grid.vn_kv.values() if catalogue.lines(level)}))
            raise InvalidInput(f"catalogue: has no line for {vn_kv:g} kV, only for these vn_kv: {levels}.")
        cables = []
        for line_type in catalogue.lines(vn_kv):
            data = catalogue.line_data(line_type)
            z_ohm = km * complex(data["r_ohm_per_km"], data["x_ohm_per_km"])
            voltage_change = abs((z_ohm * request.drawn_mva.conjugate()).real) / vn_kv**2
            loading = request.s_mva / (math.sqrt(3) * vn_kv * data["max_i_ka"])
            circuits = math.ceil(max(loading, voltage_change / _MOST_VOLTAGE_CHANGE))
            if circuits <= _MOST_CIRCUITS:
                cost = line_type.price(km, circuits) + catalogue.switch(vn_kv).price(circuits)
                cables.append(Cable(line_type, circuits, cost))
        return min(cables, key=lambda cable: cable.cost, default=None)
