"""The circuits that can fail, how often they do, and what each leaves of its corridor."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pp_expansion.core.rules import NMinus1, as_n_minus_1
from pp_expansion.model.records import LIMIT, VARIANT
from pp_expansion.model.security import CIRCUIT, Outage
from pp_expansion.network.kinds.inheritance import Neighbours
from pp_expansion.network.kinds.regulator import is_regulator
from pp_expansion.network.kinds.station import CABLE
from pp_expansion.network.read.branches import Branch, Element
from pp_expansion.network.read.columns import cell
from pp_expansion.network.read.corridors import Booster, Corridor, Known, Option, make_variants
from pp_expansion.network.read.grid import BRANCH_TABLES
from pp_expansion.network.study import Study

RATES = {"line": "failures_per_km_year", "trafo": "failures_per_year"}


@dataclass(frozen=True)
class FaultData:
    """Assumed, for wherever the net has no cell of its own. The fields are the arguments of `reliability`."""

    line_failures_per_km_year: float = 0.02
    trafo_failures_per_year: float = 0.01
    line_repair_h: float = 8.0
    trafo_repair_h: float = 48.0
    switching_h: float = 1.0
    remote_switching_h: float = 0.1
    fuse_replacement_h: float = 1.5


class Circuits:
    """Knows the lines and two-winding transformers behind each variant of a study."""

    def __init__(self, study: Study, limits: NMinus1 | None = None) -> None:
        """Without `limits`, the horizon's hold."""
        self._study = study
        limits = limits or as_n_minus_1(study.horizon.rules.n_minus_1) or NMinus1()
        self._parallel_is_backup = limits.parallel_is_backup
        self._neighbours: dict[str, Neighbours] = {}
        self.cells: dict[Element, tuple[str, dict[str, Any]]] = {
            element: (element[0], cells)
            for element, cells in study.grid.rows.items()
            if element[0] in RATES and not is_regulator(cells)
        }
        """Of each element and candidate: its table, and the cells that it has or will have."""
        self.models: dict[Element, Element | None] = {}
        """Of each candidate: the element of today whose switches it gets."""
        for item in study.investments.items:
            for row in item.rows if item.kind in (*RATES, "station") else ():
                self._add_candidate(item.kind, row)

    def _add_candidate(self, kind: str, row: Any) -> None:
        element = (f"candidate_{kind}", row.index)
        if kind == "station":
            self._add(element, "trafo", row.trafo.cells, None)
            self._add((CABLE, row.index), "line", row.cable.cells, None)
        elif row.follows is not None:
            self._add(element, kind, row.cells, self.models[element[0], row.follows])
        else:
            old = row.line if kind == "line" else row.replaces
            self._add(element, kind, row.cells, None if old is None else (kind, old))

    def _add(self, element: Element, table: str, cells: dict[str, Any], model: Element | None) -> None:
        net, grid = self._study.net, self._study.grid
        like = grid.rows[model] if model else {}
        if not model and net[table].columns.isin([RATES[table], "repair_h", "switching_h"]).any():
            if table not in self._neighbours:
                self._neighbours[table] = Neighbours(net, table, BRANCH_TABLES[table][1:])
            buses = (
                bus if bus in net.bus.index else grid.buses_of[grid.node_of[bus]][0]
                for bus in grid.branch_of[element].buses
            )
            like = self._neighbours[table].nearest_like(*buses)
        self.cells[element], self.models[element] = (table, like | cells), model

    def count(self, element: Element) -> int:
        return int(cell(self.cells[element][1], "parallel", 1))

    def of(self, edge: int, variant: int) -> list[Branch]:
        """Return the elements of a variant that can fail, those with the strongest circuits first."""
        own = [
            part
            for part in self._parts(edge, variant)
            if isinstance(part, Branch) and part.element in self.cells
        ]
        return sorted(own, key=lambda branch: -branch.max_current[0] / self.count(branch.element))

    def lost_with(self, edge: int, variant: int, failed: Element) -> list[Element]:
        """Return the elements that are out whole once a circuit of this one has failed."""
        if self._parallel_is_backup:
            return [failed] * (self.count(failed) == 1)
        if self.cells[failed][0] == "trafo":
            return [failed]
        return [branch.element for branch in self.of(edge, variant)]

    def is_own_backup(self, edge: int, variant: int) -> bool:
        """Whether any outage leaves something of it. Infeeds and busbar switches do not fail."""
        elements = [branch.element for branch in self.of(edge, variant)]
        return all(len(self.lost_with(edge, variant, failed)) < len(elements) for failed in elements)

    def failed_in(self, outage: Outage, variants: np.ndarray) -> Element:
        """`variants` are those of the outage's stage."""
        return self.of(outage.edge, variants[outage.edge])[outage.circuit].element

    def _parts(self, edge: int, variant: int) -> list[Any]:
        return self._study.grid.edges[edge].standing_in(int(self._study.problem.variants["built"][variant]))

    def records(self, data: FaultData) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """Return their fields of a Security, and the Problem's `limits` and `positions` with those of the remains."""
        problem, rows, counts = self._study.problem, [], [0]
        limits, positions = list(problem.limits), list(problem.positions)
        remains, known = list[Any](), Known()
        for variant, edge in enumerate(problem.edge_of_variant.tolist()):
            branches = self.of(edge, variant)
            for failed in branches:
                rows.append((*self._rates(failed.element, data), len(problem.variants) + len(remains)))
                remains.append(self._without(edge, variant, failed.element, limits, positions, known))
            counts.append(len(branches))
        own = {
            "circuits": np.array(rows, CIRCUIT),
            "first_circuit": np.cumsum(counts),
            "remains": np.array(remains, VARIANT),
        }
        return own, {"limits": np.array(limits, LIMIT), "positions": np.array(positions, VARIANT)}

    def _rates(self, element: Element, data: FaultData) -> tuple[float, float, float]:
        table, cells = self.cells[element]
        rate = cell(cells, RATES[table], getattr(data, f"{table}_{RATES[table]}")) * self.count(element)
        return (
            rate * (cells["length_km"] if table == "line" else 1),
            cell(cells, "repair_h", getattr(data, f"{table}_repair_h")),
            cell(cells, "switching_h", data.switching_h),
        )

    def _without(
        self, edge: int, variant: int, element: Element, limits: list, positions: list, known: Known
    ) -> Any:
        """Return the VARIANT record that a failed circuit leaves."""
        problem, parts = self._study.problem, self._parts(edge, variant)
        share, whole = 1 - 1 / self.count(element), problem.variants[variant]
        lost = self.lost_with(edge, variant, element)
        left = [
            part.scaled(share) if part.element == element else part
            for part in parts
            if isinstance(part, Branch) and part.element not in lost
        ]
        if not left:
            empty = whole.copy()
            empty["present"], empty["stub_g"], empty["stub_b"] = False, 0, 0
            return empty
        if whole["tap_end"] < 0:  # taps that could not move together stay where they are
            left = [replace(part, tap=None) for part in left]
        boosters = [Option(-1, 0, part) for part in parts if isinstance(part, Booster)]
        corridor = Corridor(self._study.grid.edges[edge].ends, left, options=boosters)
        return make_variants(corridor, limits, positions, known, problem.limits_faults)[-1]
