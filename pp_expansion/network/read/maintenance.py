"""The maintenance of existing elements, which ends when a plan replaces them."""

from __future__ import annotations

import numpy as np

from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.checks import MAINTAINED, MAINTENANCE
from pp_expansion.network.read.columns import flags, numbers
from pp_expansion.network.read.reader import Reader


def read_maintenance(reader: Reader, aged: dict[Element, int]) -> None:
    """An element that is out of service counts only if the plan may switch it in. `aged` has its last stage."""
    investments, yearly = reader.investments, dict[Element, float]()
    for table in (table for table in MAINTAINED if MAINTENANCE in reader.net[table]):
        rows = reader.net[table]
        costs, in_service = numbers(rows, MAINTENANCE, 0.0).tolist(), flags(rows, "in_service", True)
        for index, cost, is_used in zip(rows.index.tolist(), costs, in_service, strict=True):
            if is_used or (table, index) in reader.grid.corridor_of:
                yearly[table, index] = cost
    investments.existing_maintenance = sum(yearly.values())
    options = (option for corridor in reader.grid.edges for option in corridor.options if option.replaces)
    stages = np.arange(len(reader.horizon.years))
    for number, old, follows in dict.fromkeys((own.investment, own.replaces, own.follows) for own in options):
        assert old is not None
        if follows >= 0:
            rows = investments.items[follows].rows
            ended = next(row.maintenance_per_year for row in rows if row.index == old[1])
        else:
            ended = yearly.get(old, 0.0) * (stages < aged[old] if old in aged else 1)
        investments.items[number].ended_maintenance += ended
    for item in (item for item in investments.items if item.retires):
        item.ended_maintenance = sum(yearly.get(old, 0.0) for old in item.retires)
