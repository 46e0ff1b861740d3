"""The switches of newly built lines and transformers."""

from __future__ import annotations

from collections import defaultdict

import pandapower as pp

from pp_expansion.network.kinds.base import Build, Kind
from pp_expansion.network.kinds.inheritance import fill_rows, passed_on
from pp_expansion.network.read.columns import records
from pp_expansion.network.read.grid import BRANCH_TABLES


def add_switches(
    kind: Kind, net: pp.pandapowerNet, table: str, new: list[tuple[int, int | None, Build]]
) -> None:
    """Give each (element, model, build) copies of its model's switches, or without one a switch at each end."""
    code, *bus_columns = BRANCH_TABLES[table]
    existing = defaultdict(list)
    is_model = net.switch.element.isin([model for _, model, _ in new if model is not None])
    for cells in records(net.switch[(net.switch.et == code) & is_model]):
        existing[cells["element"]].append(passed_on(cells))
    switches, builds = [], []
    for index, model, build in new:
        ends = bus_columns if model is None else []
        at_ends = [{"bus": net[table].at[index, end], "closed": True, "type": "CB"} for end in ends]
        for cells in at_ends or existing[model]:
            switches.append(cells | {"element": index})
            builds.append(build)
    if switches:
        buses, elements = ([switch[name] for switch in switches] for name in ("bus", "element"))
        names = [kind.label(build) for build in builds]
        if code == "t3":  # which create_switches does not know
            indices = [
                pp.create_switch(net, *at, code, name=name)
                for *at, name in zip(buses, elements, names, strict=True)
            ]
        else:
            indices = list(pp.create_switches(net, buses, elements, code, name=names))
        fill_rows(net.switch, indices, switches)
        kind.mark(net, "switch", indices, builds)
