"""Lines and transformers that reach their end_of_life_year, and are gone from then on unless they are renewed."""

from __future__ import annotations

from collections import defaultdict

import numpy as np
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults
from pp_expansion.core.horizon import Horizon
from pp_expansion.model.records import CLOSED, SWITCHABLE
from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.cases import stage_of
from pp_expansion.network.read.checks import AGEING, END_OF_LIFE
from pp_expansion.network.read.columns import numbers
from pp_expansion.network.read.corridors import Change, Option
from pp_expansion.network.read.grid import Grid
from pp_expansion.network.read.investments import Investments
from pp_expansion.network.read.links import linked_groups

_LONGEST_OVERDUE_YEARS = 200


def last_stages(net: pandapowerNet, horizon: Horizon) -> dict[Element, int]:
    """Return, for each element whose life ends within the horizon, the stage at whose start it must go."""
    stages, faults = {}, Faults()
    for table in AGEING:
        years = numbers(net[table], END_OF_LIFE, np.inf)
        for at in np.flatnonzero(years < horizon.end_year).tolist():
            index, year = int(net[table].index[at]), years[at]
            if year < horizon.years[0] - _LONGEST_OVERDUE_YEARS:
                faults.add(table, index, f"{END_OF_LIFE} must be a year, or empty for none, not {year:g}.")
            else:
                stages[table, index] = max(stage_of(horizon, int(year)), 0)
    faults.raise_any()
    return stages


def ends_of_life(net: pandapowerNet, grid: Grid, horizon: Horizon) -> dict[Element, int]:
    """Return the end_of_life_year of each of those elements that is part of the grid."""
    aged = [element for element in last_stages(net, horizon) if element in grid.corridor_of]
    return {element: int(float(grid.rows[element][END_OF_LIFE])) for element in aged}


def retire_the_aged(grid: Grid, investments: Investments, aged: dict[Element, int]) -> None:
    """Force an option on each linked group that takes its old elements out, in each stage in which some go."""
    for group in linked_groups(grid) if aged else ():
        due = defaultdict(list)
        for element in (part.element for corridor in group for part in corridor.members):
            if element in aged:
                due[aged[element]].append(element)
        for stage, elements in due.items():
            number, gone = investments.imply(stage, elements), Change(dict.fromkeys(elements))
            for corridor in group:
                corridor.options.append(Option(number, (END_OF_LIFE, stage), gone, share=1 / len(group)))
        for corridor in group:
            if corridor.members and all(part.element in aged for part in corridor.members):
                corridor.empty_from = max(aged[part.element] for part in corridor.members)


def free_the_emptied(grid: Grid, investments: Investments) -> None:
    """A corridor whose last element has gone can be left open, even if it has no switch."""
    for corridor in grid.corridors:
        if corridor.empty_from is not None and corridor.mode == CLOSED:
            corridor.mode, corridor.switch = SWITCHABLE, investments.imply(corridor.empty_from, [])
