"""Candidates that follow another, such as the repowering of a substation that is not built yet."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator

from pp_expansion.network.read.reader import Reader
from pp_expansion.network.tables.cells import Row
from pp_expansion.network.tables.schema import Table


def in_building_order(
    reader: Reader, table: Table, rows: list[Row], place: Callable[[Row], Hashable]
) -> Iterator[tuple[Row, Row | None]]:
    """Yield each row with the one that it follows, once that has been given to `declare`. Reports the others."""
    offered = {row.index: row for row in rows}
    for row in sorted(rows, key=lambda row: _depth(row, offered)):
        row.investment, earlier = None, offered.get(row.follows)
        if row.follows is None:
            yield row, None
        elif row.follows not in reader.net[table.name].index:
            reader.faults.add(table.name, row.index, f"follows {row.follows} is not in net.{table.name}.")
        elif _depth(row, offered) > len(offered):
            reader.faults.add(table.name, row.index, "follows leads round in a circle.")
        elif earlier is None or earlier.investment is None:
            reader.pass_over(table.name, row, f"row {row.follows}, which it follows, cannot be built.")
        elif place(row) != place(earlier):
            reader.faults.add(table.name, row.index, f"follows {row.follows} is a row at another place.")
        else:
            yield row, earlier


def declare(reader: Reader, kind: str, row: Row, earlier: Row | None) -> int:
    """Return the number of the row's investment."""
    row.investment = reader.investments.add(kind, row)
    reader.investments.items[row.investment].follows = earlier.investment if earlier else -1
    return row.investment


def _depth(row: Row, offered: dict[int, Row]) -> int:
    """Return how many rows it follows in turn; more than there are if they form a circle."""
    depth = 0
    while row.follows in offered and depth <= len(offered):
        row, depth = offered[row.follows], depth + 1
    return depth
