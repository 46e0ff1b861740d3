"""The maintenance of existing elements, which ends when a plan replaces them."""

from __future__ import annotations

from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.checks import MAINTAINED, MAINTENANCE
from pp_expansion.network.read.columns import flags, numbers
from pp_expansion.network.read.reader import Reader


def read_maintenance(reader: Reader) -> None:
    """An element that is out of service counts only if the plan may switch it in."""
    investments, yearly = reader.investments, dict[Element, float]()
    for table in (table for table in MAINTAINED if MAINTENANCE in reader.net[table]):
        rows = reader.net[table]
        costs, in_service = numbers(rows, MAINTENANCE, 0.0).tolist(), flags(rows, "in_service", True)
        for index, cost, is_used in zip(rows.index.tolist(), costs, in_service, strict=True):
            if is_used or (table, index) in reader.grid.corridor_of:
                yearly[table, index] = cost
    investments.existing_maintenance = sum(yearly.values())
    for option in (
        option for corridor in reader.grid.edges for option in corridor.options if option.replaces
    ):
        item = investments.items[option.investment]
        if option.follows >= 0:
            item.ended_maintenance = investments.items[option.follows].row.maintenance_per_year
        elif option.replaces in yearly:
            item.ended_maintenance = yearly[option.replaces]
