"""The buses at which a site could be connected, and the cable to each."""

from __future__ import annotations

import copy
import json
import math
from typing import NamedTuple

import numpy as np
import pandapower as pp
from pandapower import pandapowerNet

from pp_expansion.analysis.connection.request import Request
from pp_expansion.core.errors import Faults, InvalidInput, listing
from pp_expansion.core.rules import Rules, level_of
from pp_expansion.network.read.elements import read_grid
from pp_expansion.network.tables.cells import Row
from pp_expansion.network.write.rows import adding_rows
from pp_expansion.prepare.candidates.geo import Map
from pp_expansion.prepare.candidates.stock import Stock, Type
from pp_expansion.prepare.candidates.streets import Streets, Way

Position = int | tuple[float, float]
"""A bus, or coordinates like those of the buses."""

_MOST_MW = (0.25, 20.0)
"""Assumed: up to these a customer is connected to LV, and to MV."""
_MOST_CIRCUITS = 16
_MOST_VOLTAGE_CHANGE = 0.02
"""Assumed, along the customer's own cable. [pu]"""
_FARTHEST_KM = 100.0
"""A site that is further from every bus is in other coordinates."""


class Cable(NamedTuple):
    type: Type
    circuits: int
    cost: float
    """With one switch for each circuit."""

    @property
    def name(self) -> str:
        return f"{self.circuits} x " * (self.circuits > 1) + self.type.name


def level_for(request: Request, levels_kv: np.ndarray) -> float:
    """Return the commonest of the buses' voltages in the level that suits the request, or else in the nearest."""
    wanted = int(np.searchsorted(_MOST_MW, request.p_mw))
    voltages, counts = np.unique(levels_kv, return_counts=True)
    distances = [abs(level_of(vn_kv) - wanted - 0.25) for vn_kv in voltages]  # of two, the higher
    return float(voltages[np.lexsort((-counts, distances))[0]])


class Site:
    def __init__(
        self,
        net: pandapowerNet,
        position: Position,
        catalogue: list[Row],
        streets: list[np.ndarray],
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
        own_map = Map(net)
        self._xy, self._node = own_map.at_nodes(self._grid), self._grid.node_of[position]
        self._streets, self._stock = Streets(net, self._grid, own_map, streets, detour), Stock(net, catalogue)
        along = self._streets.nearest(np.array([self._node]))[0]
        straight = detour * np.linalg.norm(
            self._streets.positions - self._streets.positions[self._node], axis=1
        )
        self._km = np.where(np.isfinite(along), along, straight)

    def nearest(self, buses: list[int]) -> list[int]:
        """Return those to which there is a route, the shortest first."""
        km = self._km[[self._grid.node_of[bus] for bus in buses]]
        if not np.isfinite(km).any():
            raise InvalidInput(
                "position: bus.geo is missing, or does not agree with the lengths of the lines. Give the index of "
                "the bus at which the site lies."
            )
        if (least := np.nanmin(km)) > _FARTHEST_KM:
            raise InvalidInput(
                f"position: is {least:,.0f} km from the grid. Give x and y as in bus.geo, so the longitude first."
            )
        return [buses[at] for at in np.argsort(km, kind="stable") if np.isfinite(km[at])]

    def way(self, bus: int) -> Way:
        node = self._grid.node_of[bus]
        way, ends = self._streets.way(self._node, node), self._xy[[self._node, node]]
        if way.geo is None and np.isfinite(ends).all():
            return Way(way.km, json.dumps({"coordinates": ends.tolist(), "type": "LineString"}))
        return way

    def cable(self, request: Request, bus: int, km: float) -> Cable | None:
        """Return the cheapest that carries the request and keeps the voltage near that of the bus."""
        vn_kv, stock, found = self._grid.vn_kv[bus], self._stock, []
        if not stock.lines(vn_kv):
            levels = listing(sorted({own for own in self._grid.vn_kv.values() if stock.lines(own)}))
            raise InvalidInput(f"catalogue: has no line for {vn_kv:g} kV, only for these vn_kv: {levels}.")
        for kind in stock.lines(vn_kv):
            data = stock.net.std_types["line"][kind.name]
            ohms = km * complex(data["r_ohm_per_km"], data["x_ohm_per_km"])
            change = abs((ohms * request.drawn_mva.conjugate()).real) / vn_kv**2
            loading = request.s_mva / (math.sqrt(3) * vn_kv * data["max_i_ka"])
            if (circuits := math.ceil(max(loading, change / _MOST_VOLTAGE_CHANGE))) <= _MOST_CIRCUITS:
                cost = kind.price(km, circuits) + stock.switch(vn_kv).price(circuits)
                found.append(Cable(kind, circuits, cost))
        return min(found, key=lambda cable: cable.cost, default=None)
