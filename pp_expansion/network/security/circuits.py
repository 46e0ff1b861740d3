"""What can fail in a net, and the switchgear that parts a fault from the rest.

A circuit is one of the `parallel` systems of a line or transformer. `Circuits` says how often each fails and what it
leaves of its corridor, and `Switchgear` what stands at the ends of each edge. `reading` makes a Security of both.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from pandapower import pandapowerNet

from pp_expansion.core.rules import NMinus1, as_n_minus_1
from pp_expansion.model.records import LIMIT, VARIANT
from pp_expansion.model.security import BY_HAND, CIRCUIT, END, GEAR, Outage
from pp_expansion.network.kinds.inheritance import Neighbours
from pp_expansion.network.kinds.regulator import is_regulator
from pp_expansion.network.kinds.station import CABLE
from pp_expansion.network.kinds.switch import REMOTE
from pp_expansion.network.read.branches import Branch, Element
from pp_expansion.network.read.columns import active, cell, flags, records, texts
from pp_expansion.network.read.corridors import Booster, Corridor, Option, VariantCache, make_variants
from pp_expansion.network.read.demand import DEMAND_TABLES
from pp_expansion.network.read.grid import BRANCH_TABLES, Grid
from pp_expansion.network.study import Study

RATES = {"line": "failures_per_km_year", "trafo": "failures_per_year"}
"""The column with the failure rate, for each table whose elements can fail."""


End = tuple[float, bool, float, bool]
"""An END record: the hours to operate it, whether it trips, the hours to reset it, and whether net.switch has it."""
_NO_SWITCH: End = (np.inf, False, 0.0, False)
_IMPLIED_SWITCH: End = (BY_HAND, False, 0.0, False)
_IMPLIED_BREAKER: End = (BY_HAND, True, 0.0, False)
_NEW_BREAKER: End = (BY_HAND, True, 0.0, True)


@dataclass(frozen=True)
class FaultData:
    """The failure rates and times that are assumed where the net has no cell for them.

    The fields are the arguments of `reliability`, which explains them.
    """

    line_failures_per_km_year: float = 0.02
    trafo_failures_per_year: float = 0.01
    line_repair_h: float = 8.0
    trafo_repair_h: float = 48.0
    switching_h: float = 1.0
    remote_switching_h: float = 0.1
    fuse_replacement_h: float = 1.5


class CircuitRecords(NamedTuple):
    """Three fields of a Security, and the two of a Problem that they add to."""

    circuits: np.ndarray
    """CIRCUIT, one for each element of each variant that can fail."""
    first_circuit: np.ndarray
    """(variants + 1,) where the circuits of each variant start."""
    remains: np.ndarray
    """VARIANT, what the outage of each circuit leaves."""
    limits: np.ndarray
    """LIMIT: the Problem's, and then those of the remains."""
    positions: np.ndarray
    """VARIANT: the Problem's, and then those of the remains."""


class Circuits:
    """The lines and two-winding transformers in each variant of a study, and what their outages leave."""

    def __init__(self, study: Study, limits: NMinus1 | None = None) -> None:
        """`limits` say whether parallel circuits back each other up. By default the horizon's rule does."""
        self._study = study
        limits = limits or as_n_minus_1(study.rules.n_minus_1) or NMinus1()
        self._parallel_is_backup = limits.parallel_is_backup
        self._neighbours: dict[str, Neighbours] = {}
        self._rows: dict[Element, tuple[str, dict[str, Any]]] = {
            element: (element[0], cells)
            for element, cells in study.grid.rows.items()
            if element[0] in RATES and not is_regulator(cells)
        }
        """For each element and candidate that can fail: its table, and the cells that it has or will have."""
        self._upgraded: dict[Element, Element | None] = {}
        """For each candidate: the element of today that it replaces or is added to, if any."""
        for item in study.investments.items:
            if item.kind in (*RATES, "station"):
                for row in item.rows:
                    self._add_candidate(item.kind, row)

    def _add_candidate(self, kind: str, row: Any) -> None:
        element = (f"candidate_{kind}", row.index)
        if kind == "station":
            self._add(element, "trafo", row.trafo.cells, None)
            self._add((CABLE, row.index), "line", row.cable.cells, None)
        elif row.follows is not None:
            self._add(element, kind, row.cells, self._upgraded[element[0], row.follows])
        else:
            old = row.line if kind == "line" else row.replaces
            self._add(element, kind, row.cells, None if old is None else (kind, old))

    def _add(self, element: Element, table: str, cells: dict[str, Any], upgraded: Element | None) -> None:
        inherited = self._study.grid.rows[upgraded] if upgraded else self._nearest_cells(element, table)
        self._rows[element] = (table, inherited | cells)
        self._upgraded[element] = upgraded

    def _nearest_cells(self, element: Element, table: str) -> dict[str, Any]:
        """Return the cells that a candidate at a new place inherits; none if the table has no data on faults."""
        net, grid = self._study.net, self._study.grid
        if not net[table].columns.isin([RATES[table], "repair_h", "switching_h"]).any():
            return {}
        if table not in self._neighbours:
            self._neighbours[table] = Neighbours(net, table, BRANCH_TABLES[table][1:])
        buses = [
            bus
            if bus in net.bus.index
            else grid.buses_of[grid.node_of[bus]][0]  # a station's inner bus is not built
            for bus in grid.branch_of[element].buses
        ]
        return self._neighbours[table].nearest_like(*buses)

    def count(self, element: Element) -> int:
        """Return the number of parallel circuits in an element."""
        return int(cell(self._rows[element][1], "parallel", 1))

    def of(self, edge: int, variant: int) -> list[Branch]:
        """Return the branches of a variant that can fail, those with the strongest circuits first."""
        branches = [
            part
            for part in self._parts(edge, variant)
            if isinstance(part, Branch) and part.element in self._rows
        ]
        return sorted(branches, key=lambda branch: -branch.max_current[0] / self.count(branch.element))

    def lost_with(self, edge: int, variant: int, failed: Element) -> list[Element]:
        """Return the elements that are out whole once a circuit of this one has failed."""
        if self._parallel_is_backup:
            return [failed] if self.count(failed) == 1 else []
        table, _ = self._rows[failed]
        if table == "trafo":
            return [failed]
        return [branch.element for branch in self.of(edge, variant)]

    def survives_any_outage(self, edge: int, variant: int) -> bool:
        """Return whether every outage leaves something of a variant. Infeeds and busbar switches do not fail."""
        elements = [branch.element for branch in self.of(edge, variant)]
        return all(len(self.lost_with(edge, variant, failed)) < len(elements) for failed in elements)

    def failed_in(self, outage: Outage, variants: np.ndarray) -> Element:
        """Return the element that fails in an outage, given the variant of each edge in the outage's stage."""
        return self.of(outage.edge, variants[outage.edge])[outage.circuit].element

    def _parts(self, edge: int, variant: int) -> list[Any]:
        """Return the branches, infeeds and regulators that stand in a variant."""
        return self._study.grid.edges[edge].standing_in(int(self._study.problem.variants["built"][variant]))

    def records(self, data: FaultData) -> CircuitRecords:
        """Return the circuits of all variants, as the arrays that the solvers work on."""
        problem = self._study.problem
        limits = list(problem.limits)
        positions = list(problem.positions)
        known = VariantCache()
        circuits = []
        remains: list[Any] = []
        counts = [0]
        for variant, edge in enumerate(problem.edge_of_variant.tolist()):
            branches = self.of(edge, variant)
            for failed in branches:
                circuits.append((*self._rates(failed.element, data), len(problem.variants) + len(remains)))
                remains.append(self._without(edge, variant, failed.element, limits, positions, known))
            counts.append(len(branches))
        return CircuitRecords(
            np.array(circuits, CIRCUIT),
            np.cumsum(counts),
            np.array(remains, VARIANT),
            np.array(limits, LIMIT),
            np.array(positions, VARIANT),
        )

    def _rates(self, element: Element, data: FaultData) -> tuple[float, float, float]:
        """Return an element's failures a year, and the hours for its repair and for switching."""
        table, cells = self._rows[element]
        if table == "line":
            rate, repair_h, length = data.line_failures_per_km_year, data.line_repair_h, cells["length_km"]
        else:
            rate, repair_h, length = data.trafo_failures_per_year, data.trafo_repair_h, 1
        return (
            cell(cells, RATES[table], rate) * self.count(element) * length,
            cell(cells, "repair_h", repair_h),
            cell(cells, "switching_h", data.switching_h),
        )

    def _without(
        self, edge: int, variant: int, element: Element, limits: list, positions: list, known: VariantCache
    ) -> Any:
        """Return the VARIANT record that a failed circuit leaves. It may append to `limits` and `positions`."""
        problem = self._study.problem
        parts = self._parts(edge, variant)
        whole = problem.variants[variant]
        share_left = 1 - 1 / self.count(element)
        lost = self.lost_with(edge, variant, element)
        left = [
            part.scaled(share_left) if part.element == element else part
            for part in parts
            if isinstance(part, Branch) and part.element not in lost
        ]
        if not left:
            empty = whole.copy()
            empty["present"] = False
            empty["stub_g"] = empty["stub_b"] = 0
            return empty
        if whole["tap_end"] < 0:  # taps that could not move together stay where they are
            left = [replace(part, tap=None) for part in left]
        boosters = [Option(-1, 0, part) for part in parts if isinstance(part, Booster)]
        corridor = Corridor(self._study.grid.edges[edge].ends, left, options=boosters)
        return make_variants(corridor, limits, positions, known, problem.limits_faults)[-1]


class Switchgear:
    """The breakers, fuses and switches of today's net.

    Few nets list them all. So a breaker is taken to stand at both ends of a transformer, and where a branch leaves a
    busbar that a transformer or an infeed feeds.
    """

    def __init__(self, net: pandapowerNet, grid: Grid, data: FaultData) -> None:
        self._grid = grid
        self._data = data
        self._switches = dict(zip(net.switch.index.tolist(), records(net.switch), strict=True))
        self._on_branch: dict[tuple[Element, int], list[dict[str, Any]]] = defaultdict(list)
        """The switches on lines and transformers, by the element and the bus."""
        bus_switches: dict[int, list[dict[str, Any]]] = defaultdict(list)
        table_of_code = {code: table for table, (code, *_) in BRANCH_TABLES.items()}
        for switch in self._switches.values():
            if switch["et"] in table_of_code:
                element = (table_of_code[switch["et"]], switch["element"])
                self._on_branch[element, switch["bus"]].append(switch)
            elif switch["closed"]:
                bus_switches[switch["bus"]].append(switch)
                bus_switches[switch["element"]].append(switch)
        n_elements = _elements_per_bus(net)
        self._at_terminal = {bus: switches for bus, switches in bus_switches.items() if n_elements[bus] == 1}
        """The closed bus switches at each bus that has just one element, and so is only that element's terminal."""

        is_users = np.isin(texts(net.switch, "expansion_kind"), "")
        line_ends = {*net.line.from_bus.tolist(), *net.line.to_bus.tolist()}
        has_line_switch = (is_users & (net.switch.et == "l")).any()
        self.has_no_line_switches = not has_line_switch and line_ends.isdisjoint(self._at_terminal)
        """Whether no line has a switch, but for those that an earlier plan has built."""

        self._regulators = {element for element, cells in grid.rows.items() if is_regulator(cells)}
        trafos = net.trafo.drop([index for _, index in self._regulators])
        fed_buses = [*trafos.lv_bus.tolist(), *net.trafo3w.mv_bus.tolist(), *net.trafo3w.lv_bus.tolist()]
        self._busbars = {grid.node_of.get(bus) for bus in fed_buses}
        self._busbars |= {node for node in grid.infeeds if grid.has_infeed(node)}

    def ends(self) -> np.ndarray:
        """Return (edges, 2) END. Elements side by side count as the one that is slowest to isolate."""
        ends = np.zeros((len(self._grid.edges), 2), END)
        for edge, corridor in enumerate(self._grid.edges):
            is_infeed = corridor.ends[0] < 0
            for end in (0, 1):
                if is_infeed or not corridor.members:
                    ends[edge, end] = _NEW_BREAKER
                else:
                    side_by_side = [self.at(member.element, member.buses[end]) for member in corridor.members]
                    ends[edge, end] = max(side_by_side, key=self._slowness)
        return ends

    def at(self, element: Element, bus: int) -> End:
        """Return what parts an element from one of its buses."""
        table, index = element
        listed = [self._switches[index]] if table == "switch" else self._on_branch.get((element, bus), [])
        switches = listed or self._at_terminal.get(bus, [])
        is_trafo = table in ("trafo", "trafo3w") and element not in self._regulators
        implies_breaker = is_trafo or self._grid.node_of.get(bus) in self._busbars
        if switches:
            types = [str(cell(switch, "type", "")).lower() for switch in switches]
            hours = min((self._hours(switch) for switch in switches), key=self._in_hours)
            trips = implies_breaker or "cb" in types or "fuse" in types
            reset_h = self._data.fuse_replacement_h if "fuse" in types else 0.0
            return hours, trips, reset_h, bool(listed)
        if implies_breaker:
            return _IMPLIED_BREAKER
        is_switchable = table == "line" and cell(self._grid.rows[element], "switchable", False)
        has_switch = any((element, end) in self._on_branch for end in self._grid.branch_of[element].buses)
        if self.has_no_line_switches or (is_switchable and not has_switch):
            return _IMPLIED_SWITCH
        return _NO_SWITCH

    def _hours(self, switch: dict[str, Any]) -> float:
        """Return the hours until a switch is operated, or BY_HAND."""
        usual = self._data.remote_switching_h if cell(switch, REMOTE, False) else BY_HAND
        return float(cell(switch, "switching_h", usual))

    def _in_hours(self, hours: float) -> float:
        """Return a switching time that can be compared with others, with the assumed one for BY_HAND."""
        return self._data.switching_h if hours == BY_HAND else hours

    def _slowness(self, end: End) -> tuple[float, bool]:
        hours, trips, _, _ = end
        return self._in_hours(hours), not trips


def _elements_per_bus(net: pandapowerNet) -> Counter[int]:
    counts = Counter[int]()
    for table, (_, *columns) in BRANCH_TABLES.items():
        counts.update(net[table][columns][flags(net[table], "in_service")].to_numpy().ravel().tolist())
    for table in {*DEMAND_TABLES, "ext_grid"}:
        counts.update(net[table].bus[active(net, table)].tolist())
    return counts


def offered_gear(study: Study, data: FaultData) -> np.ndarray:
    """Return a GEAR record for each candidate switch."""
    grid = study.grid
    edge_of = {id(corridor): edge for edge, corridor in enumerate(grid.edges)}
    gear = []
    for investment, item in enumerate(study.investments.items):
        if item.kind != "switch":
            continue
        for row in item.rows:
            corridor = grid.corridor_of["line", row.line]
            end = corridor.ends.index(grid.node_of[row.bus])
            hours = data.remote_switching_h if row.remote else BY_HAND
            gear.append((investment, edge_of[id(corridor)], end, hours))
    return np.array(gear, GEAR)
