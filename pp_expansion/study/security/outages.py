"""The circuits that can fail, and what each leaves of its corridor."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pp_expansion.model.problem import Problem
from pp_expansion.model.records import LIMIT, VARIANT
from pp_expansion.network.kinds.station import CABLE
from pp_expansion.network.read.branches import Branch, Element
from pp_expansion.network.read.columns import cell
from pp_expansion.network.read.corridors import Booster, Corridor, Option, make_variants
from pp_expansion.network.study import Study


@dataclass(frozen=True)
class Outage:
    """One circuit of an existing element or of a candidate fails."""

    edge: int
    element: Element


class Circuits:
    """Knows the elements behind each variant of a study."""

    def __init__(self, study: Study) -> None:
        self._corridors, self._variants = study.grid.edges, study.problem.variants
        self.count = {
            element: int(cell(cells, "parallel", 1))
            for element, cells in study.grid.rows.items()
            if element[0] != "trafo3w"
        }
        """Circuits of each element and candidate."""
        for item in study.investments.items:
            for row in item.rows if item.kind in ("line", "trafo", "station") else ():
                self.count[f"candidate_{item.kind}", row.index] = int(getattr(row, "parallel", 1))
                self.count |= {(CABLE, row.index): 1} if item.kind == "station" else {}
        switches = study.net.switch[study.net.switch.et == "l"]
        self._switched_at = switches.groupby("element").bus.agg(set).to_dict() if len(switches) else {}
        self._remains: dict[tuple[int, Element], tuple[np.ndarray, np.ndarray]] = {}

    def branches(self, edge: int, variant: int) -> list[Branch]:
        """Return the lines or transformers of a variant."""
        parts = self._parts(edge, variant)
        return [part for part in parts if isinstance(part, Branch) and part.element in self.count]

    def in_variant(self, edge: int, variant: int) -> int:
        return sum(self.count[branch.element] for branch in self.branches(edge, variant))

    def strongest(self, edge: int, variant: int) -> Element | None:
        """Return the element whose circuits have the highest rating."""
        branches = self.branches(edge, variant)
        ratings = [branch.max_current[0] / self.count[branch.element] for branch in branches]
        return branches[int(np.argmax(ratings))].element if branches else None

    def fail(self, problem: Problem, edge: int, failures: dict[int, tuple[int, Element]]) -> Problem:
        """Return the Problem whose variants at the keys are (a variant of the study) less (one circuit)."""
        variants, limits = problem.variants.copy(), [problem.limits]
        for place, key in failures.items():
            if key not in self._remains:
                self._remains[key] = self._without(edge, *key)
            remains, own = self._remains[key]
            built, first = variants["built"][place], sum(len(part) for part in limits)
            variants[place] = remains[0]
            variants["built"][place] = built
            variants["first_limit"][place], variants["stop_limit"][place] = first, first + len(own)
            limits.append(own)
        return replace(problem, variants=variants, limits=np.concatenate(limits, dtype=LIMIT))

    def stubs_once_opened(self, edge: int, variant: int) -> np.ndarray:
        """Return the admittance at each end of a line that is open today, once all its switches are open."""
        line, total = self._corridors[edge].members[0], np.zeros(2, complex)
        switched = self._switched_at.get(line.element[1], set(line.buses))
        for end in (0, 1):
            if line.buses[end] not in switched:
                total[end] = sum(replace(b, hangs_at=end).stub(end) for b in self.branches(edge, variant))
        return total

    def _parts(self, edge: int, variant: int) -> list[Any]:
        return self._corridors[edge].standing_in(int(self._variants["built"][variant]))

    def _without(self, edge: int, variant: int, element: Element) -> tuple[np.ndarray, np.ndarray]:
        whole, left = self._variants[variant : variant + 1], []
        for branch in self.branches(edge, variant):
            share = 1 - (branch.element == element) / self.count[branch.element]
            if share > 0:
                admittances = {name: getattr(branch, name) * share for name in ("y_00", "y_01", "y_11")}
                rating = (branch.max_current[0] * share, branch.max_current[1] * share)
                tap = branch.tap if whole["tap_end"][0] >= 0 else None
                left.append(replace(branch, **admittances, max_current=rating, tap=tap))
        if not left:
            remains = whole.copy()
            remains["present"], remains["stub_g"], remains["stub_b"] = False, 0, 0
            return remains, np.zeros(0, LIMIT)
        boosters = [Option(-1, 0, part) for part in self._parts(edge, variant) if isinstance(part, Booster)]
        limits: list[tuple] = []
        corridor = Corridor(self._corridors[edge].ends, left, options=boosters)
        remains = np.array(make_variants(corridor, limits)[-1:], VARIANT)
        remains["tap_min"], remains["tap_max"] = whole["tap_min"], whole["tap_max"]
        return remains, np.array(limits[remains["first_limit"][0] :], LIMIT)
