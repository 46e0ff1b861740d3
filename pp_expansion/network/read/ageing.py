"""What becomes of today's elements over the horizon: their end of life, and their maintenance until then.

A line or transformer that reaches its end_of_life_year is gone from then on, unless it is renewed. That is modelled
by a *retirement*: a forced investment without a price, whose option takes the element out of its corridor.
"""

from __future__ import annotations

from collections import defaultdict

import numpy as np
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults
from pp_expansion.core.horizon import Horizon
from pp_expansion.model.records import CLOSED, SWITCHABLE
from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.cases import stage_of
from pp_expansion.network.read.checks import AGEING, END_OF_LIFE, MAINTAINED, MAINTENANCE
from pp_expansion.network.read.columns import flags, numbers
from pp_expansion.network.read.corridors import Change, Option
from pp_expansion.network.read.grid import Grid
from pp_expansion.network.read.investments import Investments
from pp_expansion.network.read.links import linked_groups
from pp_expansion.network.read.reader import Reader

_LONGEST_OVERDUE_YEARS = 200
"""An end_of_life_year that lies longer than this before the first stage is refused as no year."""


def last_stages(net: pandapowerNet, horizon: Horizon) -> dict[Element, int]:
    """Return, for each element whose life ends within the horizon, the stage at whose start it must go."""
    stages = {}
    faults = Faults()
    for table in AGEING:
        years = numbers(net[table], END_OF_LIFE, np.inf)
        for position in np.flatnonzero(years < horizon.end_year).tolist():
            index = int(net[table].index[position])
            year = years[position]
            if year < horizon.years[0] - _LONGEST_OVERDUE_YEARS:
                faults.add(table, index, f"{END_OF_LIFE} must be a year, or empty for none, not {year:g}.")
            else:
                stages[table, index] = max(stage_of(horizon.years, int(year)), 0)
    faults.raise_any()
    return stages


def ends_of_life(net: pandapowerNet, grid: Grid, horizon: Horizon) -> dict[Element, int]:
    """Return the end_of_life_year of each element of the grid whose life ends within the horizon."""
    aged = [element for element in last_stages(net, horizon) if element in grid.corridor_of]
    return {element: int(float(grid.rows[element][END_OF_LIFE])) for element in aged}


def add_retirements(grid: Grid, investments: Investments, aged: dict[Element, int]) -> None:
    """Give each group of linked corridors a retirement for every stage in which some of its elements must go.

    `aged` is what `last_stages` returns.
    """
    if not aged:
        return
    for group in linked_groups(grid):
        due_in = defaultdict(list)
        for corridor in group:
            for member in corridor.members:
                if member.element in aged:
                    due_in[aged[member.element]].append(member.element)
        for stage, elements in due_in.items():
            number = investments.add_retirement(stage, elements)
            removal = Change(dict.fromkeys(elements, None))
            for corridor in group:
                corridor.options.append(Option(number, (END_OF_LIFE, stage), removal, share=1 / len(group)))
        for corridor in group:
            if corridor.members and all(member.element in aged for member in corridor.members):
                corridor.empty_from = max(aged[member.element] for member in corridor.members)


def let_emptied_corridors_open(grid: Grid, investments: Investments) -> None:
    """Let a corridor without a switch be left open once its last element has gone.

    A retirement in that stage, which retires nothing, takes the role of a switch that is bought.
    """
    for corridor in grid.corridors:
        if corridor.empty_from is not None and corridor.mode == CLOSED:
            corridor.mode = SWITCHABLE
            corridor.switch = investments.add_retirement(corridor.empty_from, [])


def read_maintenance(reader: Reader, aged: dict[Element, int]) -> None:
    """Sum the maintenance of what stands today, and credit each investment with the maintenance that it ends.

    A replacement ends that of an aged element only before the element's last stage. From then on its retirement does.
    """
    investments = reader.investments
    yearly = _yearly_maintenance(reader)
    investments.existing_maintenance = sum(yearly.values())

    # An investment counts once, even if several corridors have its option.
    replacements = dict.fromkeys(
        (option.investment, option.replaces, option.follows)
        for corridor in reader.grid.edges
        for option in corridor.options
        if option.replaces
    )
    stages = np.arange(len(reader.horizon.years))
    for number, replaced, follows in replacements:
        if follows >= 0:  # what it replaces is itself a candidate
            rows = investments.items[follows].rows
            ended = next(row.maintenance_per_year for row in rows if row.index == replaced[1])
        elif replaced in aged:
            ended = np.where(stages < aged[replaced], yearly.get(replaced, 0.0), 0.0)
        else:
            ended = yearly.get(replaced, 0.0)
        investments.items[number].ended_maintenance += ended
    for item in investments.items:
        if item.retires:
            item.ended_maintenance = sum(yearly.get(element, 0.0) for element in item.retires)


def _yearly_maintenance(reader: Reader) -> dict[Element, float]:
    """Return the yearly cost of existing elements. One out of service counts only if the plan may switch it in."""
    yearly = {}
    for table in MAINTAINED:
        rows = reader.net[table]
        if MAINTENANCE not in rows:
            continue
        costs = numbers(rows, MAINTENANCE, 0.0).tolist()
        in_service = flags(rows, "in_service", True)
        for index, cost, is_in_service in zip(rows.index.tolist(), costs, in_service, strict=True):
            if is_in_service or (table, index) in reader.grid.corridor_of:
                yearly[table, index] = cost
    return yearly
