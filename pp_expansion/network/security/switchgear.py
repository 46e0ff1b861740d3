"""The breakers, fuses and switches at the ends of each edge, and those that are on offer."""

from __future__ import annotations

from collections import Counter, defaultdict
from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pp_expansion.model.security import BY_HAND, END, GEAR
from pp_expansion.network.kinds.regulator import is_regulator
from pp_expansion.network.kinds.switch import REMOTE
from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.columns import active, cell, flags, records, texts
from pp_expansion.network.read.demand import TABLES as DEMAND_TABLES
from pp_expansion.network.read.grid import BRANCH_TABLES, Grid
from pp_expansion.network.security.circuits import FaultData
from pp_expansion.network.study import Study

NO_SWITCHES = "The net has no line switches, so a faulted line is taken to be isolated at both its ends."

End = tuple[float, bool, float, bool]
"""An END record."""
_BARE: End = (np.inf, False, 0.0, False)
_IMPLIED_SWITCH: End = (BY_HAND, False, 0.0, False)
_IMPLIED_BREAKER: End = (BY_HAND, True, 0.0, False)
_NEW_BREAKER: End = (BY_HAND, True, 0.0, True)


class Switchgear:
    """That of today's net."""

    def __init__(self, net: pandapowerNet, grid: Grid, data: FaultData) -> None:
        self._grid, self._data = grid, data
        self._on_element: dict[tuple[Element, int], list[dict[str, Any]]] = defaultdict(list)
        at_bus: dict[int, list[dict[str, Any]]] = defaultdict(list)
        tables = {code: table for table, (code, *_) in BRANCH_TABLES.items()}
        self._rows = dict(zip(net.switch.index.tolist(), records(net.switch), strict=True))
        for cells in self._rows.values():
            if cells["et"] in tables:
                self._on_element[(tables[cells["et"]], cells["element"]), cells["bus"]].append(cells)
            elif cells["closed"]:
                at_bus[cells["bus"]].append(cells)
                at_bus[cells["element"]].append(cells)
        users = _elements_per_bus(net)
        self._in_front = {bus: own for bus, own in at_bus.items() if users[bus] == 1}
        """A bus that has one element and bus switches is only that element's terminal."""
        line_ends = {*net.line.from_bus.tolist(), *net.line.to_bus.tolist()}
        is_given = np.isin(texts(net.switch, "expansion_kind"), "")
        self.has_none = not (is_given & (net.switch.et == "l")).any() and line_ends.isdisjoint(self._in_front)
        """Whether no line has a switch, but for those that an earlier plan has built."""
        self._regulators = {element for element, cells in grid.rows.items() if is_regulator(cells)}
        trafos = net.trafo.drop([index for _, index in self._regulators])
        fed = [trafos.lv_bus, net.trafo3w.mv_bus, net.trafo3w.lv_bus]
        self._busbars = {grid.node_of.get(bus) for buses in fed for bus in buses.tolist()}
        self._busbars |= {node for node in grid.infeeds if grid.has_infeed(node)}

    def ends(self) -> np.ndarray:
        """Return (edges, 2) END. Elements side by side count as the one that is slowest to isolate."""
        found = np.zeros((len(self._grid.edges), 2), END)
        for edge, corridor in enumerate(self._grid.edges):
            for end in (0, 1):
                if corridor.ends[0] < 0 or not corridor.members:
                    found[edge, end] = _NEW_BREAKER
                else:
                    own = [self.at(member.element, member.buses[end]) for member in corridor.members]
                    found[edge, end] = max(own, key=self._slowness)
        return found

    def at(self, element: Element, bus: int) -> End:
        table, index = element
        listed = [self._rows[index]] if table == "switch" else self._on_element.get((element, bus), [])
        switches = listed or self._in_front.get(bus, [])
        is_trafo = table in ("trafo", "trafo3w") and element not in self._regulators
        is_guarded = is_trafo or self._grid.node_of.get(bus) in self._busbars
        if switches:
            kinds = [str(cell(cells, "type", "")).lower() for cells in switches]
            hours = min((self._hours(cells) for cells in switches), key=self._in_hours)
            trips = is_guarded or not {"cb", "fuse"}.isdisjoint(kinds)
            return hours, trips, self._data.fuse_replacement_h * ("fuse" in kinds), bool(listed)
        if is_guarded:
            return _IMPLIED_BREAKER
        is_marked = table == "line" and cell(self._grid.rows[element], "switchable", False)
        has_own = any((element, own) in self._on_element for own in self._grid.branch_of[element].buses)
        return _IMPLIED_SWITCH if self.has_none or (is_marked and not has_own) else _BARE

    def _hours(self, switch: dict[str, Any]) -> float:
        usual = self._data.remote_switching_h if cell(switch, REMOTE, False) else BY_HAND
        return float(cell(switch, "switching_h", usual))

    def _in_hours(self, hours: float) -> float:
        return self._data.switching_h if hours == BY_HAND else hours

    def _slowness(self, end: End) -> tuple[float, bool]:
        return self._in_hours(end[0]), not end[1]


def _elements_per_bus(net: pandapowerNet) -> Counter[int]:
    users = Counter[int]()
    for table, (_, *columns) in BRANCH_TABLES.items():
        users.update(net[table][columns][flags(net[table], "in_service")].to_numpy().ravel().tolist())
    for table in {*DEMAND_TABLES, "ext_grid"}:
        users.update(net[table].bus[active(net, table)].tolist())
    return users


def offered_gear(study: Study, data: FaultData) -> np.ndarray:
    """Return the GEAR records."""
    grid, rows = study.grid, []
    number_of = {id(corridor): edge for edge, corridor in enumerate(grid.edges)}
    for investment, item in enumerate(study.investments.items):
        for row in item.rows if item.kind == "switch" else ():
            corridor = grid.corridor_of["line", row.line]
            hours = data.remote_switching_h if row.remote else BY_HAND
            rows.append(
                (investment, number_of[id(corridor)], corridor.ends.index(grid.node_of[row.bus]), hours)
            )
    return np.array(rows, GEAR)
