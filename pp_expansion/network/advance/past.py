"""What a plan has done before a year."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pp_expansion.model.plan import Decision
from pp_expansion.network.kinds.base import Built
from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.cases import stage_of
from pp_expansion.network.read.investments import Investment
from pp_expansion.network.study import Study
from pp_expansion.network.tables.cells import Row
from pp_expansion.network.write.stages import StageNets


class Past:
    """The stages that start before `year`, of which there must be one."""

    def __init__(self, study: Study, decision: Decision, stages: StageNets, year: int) -> None:
        self.study, self.decision, self.stages, self.year = study, decision, stages, year
        self.stage = stage_of(study.horizon, year - 1)
        """The last of them."""
        self.units = decision.units[self.stage]
        self.items = study.investments.items
        self.built = [
            number for number in np.flatnonzero(self.units).tolist() if self.items[number].is_candidate
        ]
        """The investments that it has paid for."""
        self._edge_of = {id(corridor): edge for edge, corridor in enumerate(study.grid.edges)}

    def additions(self, number: int) -> list[tuple[int, Row, Built]]:
        """Return the year, row and element of each addition to an investment, or of each row of a job."""
        rows, years = self.items[number].rows, self.study.horizon.years
        return [
            (years[stage], rows[at % len(rows)], built)
            for at, (stage, built) in enumerate(self.stages.built[number])
            if stage <= self.stage
        ]

    @cached_property
    def elements(self) -> dict[Element, Element]:
        """What each candidate row that is built has become."""
        return {
            (table_of(self.items[number]), row.index): (built.table, built.index)
            for number in self.built
            for _, row, built in self.additions(number)
        }

    @cached_property
    def devices(self) -> set[int]:
        """The investments that are built as new elements whose power the plan decides."""
        numbers = {device.investment for device in self.study.problem.devices}.intersection(self.built)
        return {number for number in numbers if self.is_new(self.additions(number)[0][2])}

    def is_new(self, built: Built) -> bool:
        return built.index not in self.study.net[built.table].index

    def standing_with(self, element: Element) -> list[Element]:
        """Return what stands where a line, a transformer or a candidate for one was modelled."""
        corridor = self.study.grid.corridor_of.get(element)
        if corridor is None:
            return [element]
        return self.stages.standing(self._edge_of[id(corridor)], self.stage, boosters=False)

    def is_gone(self, element: Element) -> bool:
        """Whether a line or transformer of the first year has been replaced or retired."""
        return element not in self.standing_with(element)


def table_of(item: Investment) -> str:
    return f"candidate_{item.kind}"
