"""The switches of newly built lines and transformers."""

from __future__ import annotations

from collections import defaultdict

import pandapower as pp

from pp_expansion.network.kinds.base import Build, Kind
from pp_expansion.network.read.grid import BRANCH_TABLES


def add_switches(
    kind: Kind, net: pp.pandapowerNet, table: str, new: list[tuple[int, int | None, Build]]
) -> None:
    """Give each (element, model, build) copies of its model's switches, or without one a switch at each end."""
    code, *bus_columns = BRANCH_TABLES[table]
    existing = defaultdict(list)
    for element, *cells in net.switch.loc[
        net.switch.et == code, ["element", "bus", "closed", "type"]
    ].to_numpy():
        existing[element].append(cells)
    switches = []
    for index, model, build in new:
        at_ends = [(net[table].at[index, column], True, "CB") for column in bus_columns]
        switches += [(index, build, *cells) for cells in (at_ends if model is None else existing[model])]
    if switches:
        elements, builds, buses, closed, types = (list(column) for column in zip(*switches, strict=True))
        names = [kind.label(build) for build in builds]
        indices = pp.create_switches(net, buses, elements, code, closed=closed, type=types, name=names)
        kind.mark(net, "switch", indices, builds)
