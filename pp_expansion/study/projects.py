"""A plan's investments, grouped into the jobs that an operator would commission."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable
from typing import NamedTuple

import networkx as nx
import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import is_whole, listing
from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.grid import BRANCH_TABLES
from pp_expansion.network.study import Study
from pp_expansion.network.tables.cells import Row
from pp_expansion.network.tables.schema import without_origin

COLUMNS = {
    "name": object,
    "year": "int64",
    "place": object,
    "length_km": float,
    "cost": float,
    "present_cost": float,
    "description": object,
    "investments": object,
    "switches": object,
}
_TITLES = {
    "line": "Cable",
    "trafo": "Transformer",
    "trafo3w": "Transformer",
    "tap": "Tap",
    "inverter": "Inverters",
    "dg": "Generator",
    "evcs": "Charging station",
}
_AT_A_STATION = ("trafo", "tap")


class _Part(NamedTuple):
    """One row of the investments."""

    label: Hashable
    kind: str
    row: Row
    buses: tuple[int, ...]
    length_km: float


def group_projects(study: Study, investments: pd.DataFrame) -> pd.DataFrame:
    """Rows of one year are one project if they share a job, a station, or a cable joint outside the stations."""
    parts = [
        _part(study.net, built.Index, built.kind, study.investments.by_row[built.kind, built.candidate][1])
        for built in investments.itertuples()
    ]
    rows = []
    count_by_title = Counter[str]()
    for project in _grouped(study, investments, parts):
        built = investments.loc[[part.label for part in project]]
        kind = project[0].kind
        title = _TITLES.get(kind, kind.replace("_", " ").capitalize())
        count_by_title[title] += 1
        rows.append(
            {
                "name": f"{title} {count_by_title[title]}",
                "year": built.year.iloc[0],
                "place": _place(study, project),
                "length_km": sum(part.length_km for part in project),
                "cost": built.cost.sum(),
                "present_cost": built.present_cost.sum(),
                "description": _described(project, built),
                "investments": tuple(built.index),
                "switches": _switches(study.net, project),
            }
        )
    return pd.DataFrame(rows, columns=list(COLUMNS)).astype(COLUMNS)


def _grouped(study: Study, investments: pd.DataFrame, parts: list[_Part]) -> list[list[_Part]]:
    """Return the parts of each project, in the order of the investments."""
    busbars = _station_nodes(study)
    joined = nx.utils.UnionFind()
    for part, built in zip(parts, investments.itertuples(), strict=True):
        investment, _ = study.investments.by_row[built.kind, built.candidate]
        nodes = {study.grid.node_of[bus] for bus in part.buses}
        shared: list[tuple] = [("investment", investment)]
        if part.kind == "line":
            shared += [("joint", node) for node in nodes - busbars]
        if part.kind in _AT_A_STATION:
            shared.append(("station", frozenset(nodes)))
        joined.union(part.label, *((built.year, *thing) for thing in shared))
    groups = defaultdict(list)
    for part in parts:
        groups[joined[part.label]].append(part)
    return list(groups.values())


def _station_nodes(study: Study) -> set[int | None]:
    """Return the nodes of the infeeds and of all windings."""
    buses = set(study.net.ext_grid.bus)
    for table in ("trafo", "trafo3w"):
        for end in BRANCH_TABLES[table][1:]:
            buses.update(study.net[table][end])
    return {study.grid.node_of.get(bus) for bus in buses}


def _part(net: pandapowerNet, label: Hashable, kind: str, row: Row) -> _Part:
    cells = vars(row)
    length_km = getattr(row, "length_km", None) or 0.0
    if old := _existing(kind, row):
        cells = net[old[0]].loc[old[1]].to_dict()
        length_km = row.cells["length_km"] if kind == "line" else 0.0
    if kind == "switch":
        cells = {"bus": row.bus}
    columns = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
    buses = tuple(int(cells[column]) for column in columns if cells.get(column) is not None)
    return _Part(label, kind, row, buses, length_km)


def _switches(net: pandapowerNet, parts: list[_Part]) -> tuple[int, ...]:
    """Return the bus of each switch that comes with these lines and transformers, at no price of its own."""
    buses: list[int] = []
    for part in parts:
        if part.kind not in ("line", "trafo"):
            continue
        row = part.row
        old = row.line if part.kind == "line" else row.replaces
        if row.mode == "add" and old is not None:
            is_at_old = (net.switch.et == BRANCH_TABLES[part.kind][0]) & (net.switch.element == old)
            buses += net.switch.bus[is_at_old].tolist()
        elif row.mode == "add" or (old is None and row.follows is None):
            buses += part.buses
    return tuple(buses)


def _existing(kind: str, row: Row) -> Element | None:
    """Return the element whose place is that of a row."""
    if kind == "trafo3w":
        return kind, row.replaces
    if kind == "regulator":
        return None
    for table in ("line", "trafo", "sgen"):
        if is_whole(getattr(row, table, None)):
            return table, getattr(row, table)
    return None


def _place(study: Study, parts: list[_Part]) -> str:
    """Name the ends of a cable, or the buses of any other project."""
    if parts[0].kind == "line":
        counts = Counter(bus for part in parts for bus in part.buses)
        ends = [bus for bus, count in counts.items() if count == 1] or list(counts)
        route = " to ".join(study.grid.label("bus", bus) for bus in ends[:2])
        if len(ends) <= 2:
            return route
        return f"{route}, and 1 more end" if len(ends) == 3 else f"{route}, and {len(ends) - 2} more ends"
    buses = list(dict.fromkeys(part.buses[-1] for part in parts if part.buses))
    if len(buses) > 1:
        return f"bus {listing(buses, 3)}"
    return study.grid.label("bus", buses[0]) if buses else ""


def _times(count: int, what: str) -> str:
    return f"{count} x {what}" if count > 1 else what


def _described(parts: list[_Part], built: pd.DataFrame) -> str:
    if len(parts) == 1 or parts[0].kind in _AT_A_STATION:
        return "; ".join(
            _times(units, without_origin(text))
            for units, text in zip(built.units, built.description, strict=True)
        )
    if parts[0].kind != "line":
        return f"{built.description.iloc[0].partition(' on sgen')[0]} on {len(parts)} generators"
    by_way = defaultdict(list)
    for part in parts:
        row = part.row
        if row.line is None:
            way = "on a new route"
        elif row.mode == "add":
            way = "beside"
        else:
            way = "in place of"
        by_way[_times(row.parallel, f"{row.std_type} {way}")].append(row.line)
    return "; ".join(
        way + f" line {listing(np.sort(lines), 3)}" if lines[0] is not None else way
        for way, lines in by_way.items()
    )
