"""What a plan has built before a year, and what has become of each candidate and element by then."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pp_expansion.model.plan import Decision
from pp_expansion.network.kinds.base import Built
from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.investments import Investment
from pp_expansion.network.study import Study
from pp_expansion.network.tables.cells import Row
from pp_expansion.network.write.stages import StageNets


class Past:
    """The stages of a plan that start before `year`, of which there must be one."""

    def __init__(self, study: Study, decision: Decision, stages: StageNets, year: int) -> None:
        self.study = study
        self.decision = decision
        self.stages = stages
        self.year = year
        self.stage = study.stage_of(year - 1)
        """The last stage that starts before the year."""
        self.units = decision.units[self.stage]
        """The units of each investment that stand in that stage."""
        self.items = study.investments.items
        """All investments of the study."""
        self.built = [
            number for number in np.flatnonzero(self.units).tolist() if self.items[number].is_candidate
        ]
        """The numbers of the investments in candidates that have been made."""
        self._edge_of = {id(corridor): edge for edge, corridor in enumerate(study.grid.edges)}

    def additions(self, number: int) -> list[tuple[int, Row, Built]]:
        """Return the year, row and element of each past addition to an investment, or of each row of a job."""
        years = self.study.horizon.years
        return [
            (years[stage], row, built)
            for stage, row, built in self.stages.additions(number)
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
        with_device = {device.investment for device in self.study.problem.devices}.intersection(self.built)
        return {number for number in with_device if self._has_new_element(number)}

    def _has_new_element(self, number: int) -> bool:
        _, _, built = self.additions(number)[0]
        return built.index not in self.study.net[built.table].index

    @property
    def built_without_device(self) -> list[int]:
        """The built investments that are not among the `devices`. The next study keeps no candidate row for them."""
        return [number for number in self.built if number not in self.devices]

    def standing_with(self, element: Element) -> list[Element]:
        """Return what stands where a line, a transformer or a candidate for one was modelled."""
        corridor = self.study.grid.corridor_of.get(element)
        if corridor is None:
            return [element]
        return self.stages.standing(self._edge_of[id(corridor)], self.stage, boosters=False)

    def is_gone(self, element: Element) -> bool:
        """Return whether a line or transformer of the first year has been replaced or retired."""
        return element not in self.standing_with(element)


def table_of(item: Investment) -> str:
    """Return the name of the candidate table that an investment comes from."""
    return f"candidate_{item.kind}"
