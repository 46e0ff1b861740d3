"""Detection of rows left pointing at the wrong element.

pandapower's reindexing and merging tools do not know our tables. So every element that a row points at
gets a tag, which travels with the element, and the row's anchor records the index and tag that it saw.
A cell that differs from its anchored index was edited on purpose and is trusted, as is a row with no anchor.
"""

from __future__ import annotations

import zlib
from collections import defaultdict

import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults
from pp_expansion.network.tables.cells import is_empty, plain_cells, referred_table
from pp_expansion.network.tables.schema import ANCHOR, Table

TAG = "expansion_tag"


def make_anchors(net: pandapowerNet, table: Table, frame: pd.DataFrame) -> list[str]:
    """Tag the elements that the rows of `frame` point at, and return the rows' anchors."""
    anchors = []
    tags: dict[str, dict[int, object]] = {}
    taken: dict[str, set[object]] = {}
    for cells in frame.to_dict("records"):
        parts = []
        for column in table.columns:
            target = referred_table(column, cells)
            if target is None or is_empty(cells[column.name]):
                continue
            if target not in tags:
                tags[target] = net[target][TAG].to_dict() if TAG in net[target] else {}
                taken[target] = {tag for tag in tags[target].values() if not is_empty(tag)}
            index = int(cells[column.name])
            if is_empty(tags[target].get(index)):
                # The table's size and the name tell apart the elements of two nets that are merged later.
                seed = f"{len(net[target])} {len(taken[target])} {net[target].get('name', {}).get(index)}"
                tags[target][index] = f"t{index}-{zlib.crc32(seed.encode()):08x}"
                taken[target].add(tags[target][index])
            parts.append(f"{column.name}:{index}:{tags[target][index]}")
        anchors.append(" ".join(parts))
    for target, by_index in tags.items():
        net[target][TAG] = pd.Series([by_index.get(i) for i in net[target].index], net[target].index, object)
    return anchors


def check_anchors(net: pandapowerNet, table: Table, faults: Faults) -> None:
    """Record a fault for each cell whose element has moved to another index or gone."""
    frame = net[table.name]
    columns = {column.name: column for column in table.columns}
    holders: dict[str, dict[object, list[int]]] = {}
    pointing = [name for name in frame if name in columns and columns[name].refers_to]
    naming = [str(columns[name].refers_to).removeprefix("@") for name in pointing]
    needed = {name: plain_cells(frame[name]) for name in (ANCHOR, *pointing, *naming) if name in frame}
    for at, index in enumerate(frame.index.tolist()):
        cells = {name: own[at] for name, own in needed.items()}
        anchor = cells.get(ANCHOR)
        for part in anchor.split() if isinstance(anchor, str) else []:
            name, _, rest = part.partition(":")
            seen, _, tag = rest.partition(":")
            if (
                name not in columns
                or is_empty(cells.get(name))
                or str(cells[name]) not in (seen, f"{seen}.0")
            ):
                continue
            target = str(referred_table(columns[name], cells))
            if target not in net:
                continue
            if target not in holders:
                holders[target] = defaultdict(list)
                for element, element_tag in net[target].get(TAG, pd.Series()).dropna().items():
                    holders[target][element_tag].append(element)
            now = holders[target][tag]
            if now == [int(seen)] or (not now and int(seen) not in net[target].index):
                continue
            if len(now) == 1:
                remedy = f"that {target} now has index {now[0]}. Set {name} to {now[0]}."
            else:
                remedy = f"that {target} was replaced or copied. Check {name}, then empty the row's {ANCHOR}."
            faults.add(table.name, index, f"{name} {seen} is stale after reindexing or merging: {remedy}")
