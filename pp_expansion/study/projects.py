"""A plan's investments, grouped into the jobs that an operator would commission."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable
from typing import NamedTuple

import networkx as nx
import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import listing
from pp_expansion.core.scalars import is_whole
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
    net, joined, parts = study.net, nx.utils.UnionFind(), []
    busbars = {
        bus for table in ("trafo", "trafo3w") for end in BRANCH_TABLES[table][1:] for bus in net[table][end]
    }
    busbars = {study.grid.node_of.get(bus) for bus in (*busbars, *net.ext_grid.bus)}
    for built in investments.itertuples():
        number, row = study.investments.by_row[built.kind, built.candidate]
        parts.append(part := _part(net, built.Index, built.kind, row))
        nodes = {study.grid.node_of[bus] for bus in part.buses}
        shared: list[tuple] = [("joint", node) for node in nodes - busbars] if part.kind == "line" else []
        shared += [("station", frozenset(nodes))] if part.kind in _AT_A_STATION else []
        joined.union(part.label, *((built.year, *place) for place in [("investment", number), *shared]))
    groups, numbers, rows = defaultdict(list), Counter[str](), []
    for part in parts:
        groups[joined[part.label]].append(part)
    for own in groups.values():
        built = investments.loc[[part.label for part in own]]
        title = _TITLES.get(own[0].kind, own[0].kind.replace("_", " ").capitalize())
        numbers[title] += 1
        when = (f"{title} {numbers[title]}", built.year.iloc[0], _place(study, own))
        size = (sum(part.length_km for part in own), built.cost.sum(), built.present_cost.sum())
        rows.append((*when, *size, _described(own, built), tuple(built.index), _switches(net, own)))
    return pd.DataFrame(rows, columns=list(COLUMNS)).astype(COLUMNS)


def _part(net: pandapowerNet, label: Hashable, kind: str, row: Row) -> _Part:
    cells, length_km = vars(row), getattr(row, "length_km", None) or 0.0
    if old := _existing(kind, row):
        cells = net[old[0]].loc[old[1]].to_dict()
        length_km = row.cells["length_km"] if kind == "line" else 0.0
    if kind == "switch":
        cells = {"bus": row.bus}
    columns = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
    return _Part(
        label, kind, row, tuple(int(cells[n]) for n in columns if cells.get(n) is not None), length_km
    )


def _switches(net: pandapowerNet, parts: list[_Part]) -> tuple[int, ...]:
    """Return the bus of each switch that comes with these lines and transformers, at no price of its own."""
    buses: list[int] = []
    for part in (part for part in parts if part.kind in ("line", "trafo")):
        row, old = part.row, part.row.line if part.kind == "line" else part.row.replaces
        if row.mode == "add" and old is not None:
            is_own = (net.switch.et == BRANCH_TABLES[part.kind][0]) & (net.switch.element == old)
            buses += net.switch.bus[is_own].tolist()
        elif row.mode == "add" or (old is None and row.follows is None):
            buses += part.buses
    return tuple(buses)


def _existing(kind: str, row: Row) -> Element | None:
    """Return the element whose place is that of a row."""
    if kind == "trafo3w":
        return kind, row.replaces
    tables = [table for table in ("line", "trafo", "sgen") if is_whole(getattr(row, table, None))]
    return (tables[0], getattr(row, tables[0])) if tables and kind != "regulator" else None


def _place(study: Study, parts: list[_Part]) -> str:
    def named(buses: list[int], word: str) -> str:
        return word.join(study.grid.label("bus", bus) for bus in buses)

    if parts[0].kind == "line":
        counts = Counter(bus for part in parts for bus in part.buses)
        ends = [bus for bus, count in counts.items() if count == 1] or list(counts)
        more = len(ends) - 2
        return named(ends[:2], " to ") + f", and {more} more end{'s' * (more > 1)}" * (more > 0)
    buses = list(dict.fromkeys(part.buses[-1] for part in parts if part.buses))
    return named(buses, "") if len(buses) < 2 else f"bus {listing(buses, 3)}"


def _described(parts: list[_Part], built: pd.DataFrame) -> str:
    if len(parts) == 1 or parts[0].kind in _AT_A_STATION:
        return "; ".join(
            f"{units} x " * (units > 1) + without_origin(text)
            for units, text in zip(built.units, built.description, strict=True)
        )
    if parts[0].kind != "line":
        return f"{built.description.iloc[0].partition(' on sgen')[0]} on {len(parts)} generators"
    by_way = defaultdict(list)
    for part in parts:
        row = part.row
        way = "on a new route" if row.line is None else "beside" if row.mode == "add" else "in place of"
        by_way[f"{row.parallel} x " * (row.parallel > 1) + f"{row.std_type} {way}"].append(row.line)
    return "; ".join(
        way + f" line {listing(np.sort(lines), 3)}" if lines[0] is not None else way
        for way, lines in by_way.items()
    )
