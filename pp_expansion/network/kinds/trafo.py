"""Transformers: added or replaced, with or without an on-load tap changer."""

from __future__ import annotations

import string
from typing import Any

import numpy as np
import pandapower as pp

from pp_expansion.network.kinds.base import Build, Kind, retire
from pp_expansion.network.kinds.following import declare, in_building_order
from pp_expansion.network.kinds.inheritance import Neighbours, fill_rows, in_proportion, of_type, passed_on
from pp_expansion.network.kinds.switchgear import add_switches
from pp_expansion.network.read.branches import Branch, Element
from pp_expansion.network.read.checks import END_OF_LIFE
from pp_expansion.network.read.columns import EMERGENCY_LOADING, cell, read_std_type
from pp_expansion.network.read.corridors import Corridor
from pp_expansion.network.read.reader import Reader
from pp_expansion.network.read.transformers import tap_effect, tap_fault
from pp_expansion.network.tables.cells import Row
from pp_expansion.network.tables.rows import add_row, add_rows
from pp_expansion.network.tables.schema import (
    FOLLOWS,
    START_PLAN,
    Column,
    bus_column,
    candidate_table,
    documented,
)

TABLE = candidate_table(
    "trafo",
    "Transformers. One beside or in place of another takes its phase shift and, as nearly as it can, its tap.",
    bus_column("hv_bus", "Bus on the high-voltage side."),
    bus_column("lv_bus", "Bus on the low-voltage side."),
    Column("std_type", str, "Transformer type.", required=True, std_type_of="trafo"),
    Column("replaces", int, "The existing transformer that it replaces.", refers_to="trafo"),
    Column("parallel", int, "Number of new transformers; cost covers them all.", default=1, minimum=1),
    Column("oltc", bool, "True lets the plan move the type's tap in each scenario.", default=False),
    Column("max_loading_percent", float, "By default that of its neighbour, or 100.", "%", above=0),
    START_PLAN,
    FOLLOWS,
    Column(
        "mode",
        str,
        "Whether it takes the place of the row that it follows, as by default, or stands beside it.",
        choices=("replace", "add"),
        is_later=True,
    ),
)
_ENDS = ("hv_bus", "lv_bus")
_RATINGS = ("sn_mva", "vn_hv_kv", "vn_lv_kv", "vkr_percent", "vk_percent", "pfe_kw", "i0_percent")
_TAP = ("tap_side", "tap_neutral", "tap_min", "tap_max", "tap_step_percent", "tap_step_degree", "tap_pos")
_CHANGER = "tap_changer_type"
OF_THE_NEIGHBOURHOOD = ("shift_degree", "vector_group", "max_loading_percent", EMERGENCY_LOADING)
"""What one at a new place takes from the nearest that is like it."""
_PLAIN = {
    "df": 1.0,
    "shift_degree": 0.0,
    "leakage_resistance_ratio_hv": 0.5,
    "leakage_reactance_ratio_hv": 0.5,
}
"""What holds where neither the type nor a neighbour says more."""


@documented(TABLE)
def create_candidate_trafo(
    net: pp.pandapowerNet,
    hv_bus: int,
    lv_bus: int,
    std_type: str,
    cost: float,
    replaces: int | None = None,
    **columns: Any,
) -> int:
    """Offer a transformer. Additions between the same buses exclude each other, as do replacements of one."""
    values = {"hv_bus": hv_bus, "lv_bus": lv_bus, "std_type": std_type, "cost": cost, "replaces": replaces}
    return add_row(net, TABLE, values | columns)


@documented(TABLE, plural=True)
def create_candidate_trafos(
    net: pp.pandapowerNet,
    hv_buses: Any,
    lv_buses: Any,
    std_type: Any,
    cost: Any,
    replaces: Any = None,
    **columns: Any,
) -> np.ndarray:
    """Offer transformers."""
    values = {
        "hv_bus": hv_buses,
        "lv_bus": lv_buses,
        "std_type": std_type,
        "cost": cost,
        "replaces": replaces,
    }
    return add_rows(net, TABLE, values | columns)


class Trafo(Kind):
    name = "trafo"
    table = TABLE

    def read(self, reader: Reader, rows: list[Row]) -> None:
        grid = reader.grid
        standing = _standing_between(grid.corridors) if rows else {}
        for row, earlier in in_building_order(reader, TABLE, rows, lambda row: (row.hv_bus, row.lv_bus)):
            if fault := row_fault(reader, row):
                reader.faults.add(TABLE.name, row.index, fault)
                continue
            if earlier:
                self._read_follower(reader, row, earlier)
                continue
            buses, old = (row.hv_bus, row.lv_bus), None if row.replaces is None else ("trafo", row.replaces)
            if old and reader.is_dead(old, TABLE.name, row):
                continue
            corridor = grid.corridor_of[old] if old else grid.bundle("trafo", buses)
            own = corridor.members[0].element if _has_closed_trafo(corridor) else None
            neighbour = old or own or standing.get(frozenset(corridor.ends))
            # Kept on the row, so that what is built is what was modelled.
            row.cells = planned_cells(reader.net, row, grid.rows[neighbour] if neighbour else {})
            if (
                neighbour
                and float(cell(grid.rows[neighbour], END_OF_LIFE, np.inf)) >= reader.horizon.end_year
            ):
                row.beside = neighbour[1]
            if not neighbour and corridor.options:
                row.cells["shift_degree"] = getattr(corridor.options[0].adds, "shift_degree", 0.0)
            branch = _model(reader, row, old)
            if not old and not grid.can_share(corridor, branch):
                corridor = grid.bundle(TABLE.name, buses)
            investment = declare(reader, self.name, row, None)
            reader.add_branch(corridor, branch, investment, old or buses, old, replaces=True)

    def _read_follower(self, reader: Reader, row: Row, earlier: Row) -> None:
        grid, old, replaces = reader.grid, (TABLE.name, earlier.index), row.mode != "add"
        row.cells = planned_cells(reader.net, row, earlier.cells)
        branch = _model(reader, row, earlier.controlled_as if replaces else None)
        if replaces or grid.can_share(grid.corridor_of[old], branch):
            investment = declare(reader, self.name, row, earlier)
            reader.add_branch(grid.corridor_of[old], branch, investment, old, old, replaces)
        else:
            message = f"it cannot tap together with row {earlier.index}, whose tap has a controller."
            reader.faults.add(TABLE.name, row.index, message)

    def describe(self, row: Row) -> str:
        what = (
            f"{row.parallel} x " * (row.parallel > 1)
            + row.std_type
            + " with tap changer" * (row.oltc and "OLTC" not in row.std_type)
        )
        if row.follows is not None:
            return f"{what} {'beside' if row.mode == 'add' else 'in place of'} {TABLE.name} {row.follows}"
        if row.replaces is None and hasattr(row, "beside"):
            return f"{what} beside trafo {row.beside}"
        if row.replaces is None:
            return f"{what} from bus {row.hv_bus} to bus {row.lv_bus}"
        return f"{what} in place of trafo {row.replaces}"

    def build(self, net: pp.pandapowerNet, builds: list[Build]) -> list[Element]:
        return create_trafos(self, net, builds)


def create_trafos(kind: Kind, net: pp.pandapowerNet, builds: list[Build]) -> list[Element]:
    indices = [index for batch in _batches(net, builds) for index in _create(kind, net, batch)]
    kind.mark(net, "trafo", indices, builds)
    models = [build.row.replaces if build.earlier is None else build.earlier for build in builds]
    added = list(zip(indices, models, builds, strict=True))
    add_switches(kind, net, "trafo", added)
    replacing = [(old, new) for new, old, build in added if build.row.mode != "add"]
    retire(net, "trafo", {old: new for old, new in replacing if old is not None})
    return [("trafo", index) for index in indices]


def _create(kind: Kind, net: pp.pandapowerNet, builds: list[Build]) -> list[int]:
    neighbours, rows = Neighbours(net, "trafo", _ENDS), [build.row for build in builds]
    trafos = [
        {"tap_dependency_table": False}  # pandapower would put 0.0 into an empty column, which runpp refuses
        | neighbours.nearest_like(row.hv_bus, row.lv_bus)
        | row.cells
        | {"hv_bus": row.hv_bus, "lv_bus": row.lv_bus, "std_type": row.std_type, "in_service": True}
        for row in rows
    ]
    if any(one["max_loading_percent"] != 100 for one in trafos) and "max_loading_percent" not in net.trafo:
        net.trafo["max_loading_percent"] = 100.0
    has_oltc = "oltc" in net.trafo
    indices = pp.create_transformers_from_parameters(
        net,
        *([one[end] for one in trafos] for end in _ENDS),
        **{name: [one[name] for one in trafos] for name in _RATINGS},
        name=[kind.label(build) for build in builds],
    ).tolist()
    if not has_oltc:  # pandapower adds the column, but leaves it empty in the old rows
        net.trafo["oltc"] = False
    fill_rows(net.trafo, indices, trafos)
    return indices


def _model(reader: Reader, row: Row, controlled_as: Element | None) -> Branch:
    """`controlled_as` is the existing transformer whose controller it takes over."""
    if row.cells["oltc"] and (fault := oltc_fault(row)):
        reader.faults.add(TABLE.name, row.index, fault)
    row.controlled_as = controlled_as
    element, buses = (TABLE.name, row.index), (row.hv_bus, row.lv_bus)
    return reader.grid.make_branch("trafo", element, buses, row.cells, controlled_as)


def oltc_fault(row: Row) -> str | None:
    fault = tap_fault(row.cells)
    return fault and f'oltc is True, but {fault} See std_type "{row.std_type}".'


def _batches(net: pp.pandapowerNet, builds: list[Build]) -> list[list[Build]]:
    """One between buses that have no transformer yet starts a batch, since it may take after those built before."""
    taken = set(zip(*(net.trafo[end].tolist() for end in _ENDS), strict=True))
    batches: list[list[Build]] = []
    for build in builds:
        if not batches or (build.row.hv_bus, build.row.lv_bus) not in taken:
            batches.append([])
        batches[-1].append(build)
    return batches


def _has_closed_trafo(corridor: Corridor) -> bool:
    return corridor.closed_today and corridor.members[0].element[0] == "trafo"


def _standing_between(corridors: list[Corridor]) -> dict[frozenset[int], Element]:
    """Return the first closed transformer between each pair of nodes that has one."""
    return {
        frozenset(one.ends): one.members[0].element for one in reversed(corridors) if _has_closed_trafo(one)
    }


def planned_cells(net: pp.pandapowerNet, row: Row, neighbour: dict[str, Any]) -> dict[str, Any]:
    """Return the new transformer as a row of net.trafo."""
    std_type = read_std_type(net, "trafo", row.std_type)
    cells = _PLAIN | passed_on(neighbour) | of_type(std_type, {*net.trafo.columns, *_TAP, _CHANGER})
    cells |= in_proportion(neighbour, std_type, {"vk0_percent": "vk_percent", "vkr0_percent": "vkr_percent"})
    if group := cell(neighbour, "vector_group", None) or cell(std_type, "vector_group", "").rstrip(
        string.digits
    ):
        # It goes with the phase shift. pandapower's zero sequence knows the groups only without their clock number.
        cells["vector_group"] = group
    cells |= {
        "parallel": row.parallel,
        "oltc": row.oltc,
        "tap_pos": cell(std_type, "tap_neutral", None),
        "max_loading_percent": row.max_loading_percent or cell(neighbour, "max_loading_percent", 0) or 100.0,
    }
    if not any(cell(cells, name, None) is None for name in _TAP if name != "tap_step_degree"):
        cells["tap_changer_type"] = cell(cells, "tap_changer_type", "Ratio")
        if neighbour:
            cells["tap_pos"] = nearest_position(cells, neighbour)
    if neighbour:
        cells["shift_degree"] = neighbour["shift_degree"] + tap_effect(neighbour)[2] - tap_effect(cells)[2]
    return cells


def nearest_position(trafo: dict[str, Any], other: dict[str, Any]) -> int:
    """Return the tap position at which a transformer comes nearest to the ratio of another."""
    positions = sorted(
        range(int(trafo["tap_min"]), int(trafo["tap_max"]) + 1), key=lambda n: abs(n - trafo["tap_neutral"])
    )
    return min(positions, key=lambda n: abs(_ratio(trafo | {"tap_pos": n}) - _ratio(other)))


def _ratio(trafo: dict[str, Any]) -> float:
    hv_factor, lv_factor, _ = tap_effect(trafo)
    return float(trafo["vn_hv_kv"] * hv_factor / (trafo["vn_lv_kv"] * lv_factor))


def row_fault(reader: Reader, row: Row) -> str | None:
    grid, std_type = reader.grid, read_std_type(reader.net, "trafo", row.std_type)
    if missing := [name for name in _RATINGS if cell(std_type, name, -1) < 0]:
        return f'std_type "{row.std_type}" has no usable {missing[0]}.'
    if std_type["vkr_percent"] >= std_type["vk_percent"] or std_type["sn_mva"] == 0:
        return f'std_type "{row.std_type}" needs an sn_mva above 0 and a vkr_percent below its vk_percent.'
    if grid.node_of[row.hv_bus] == grid.node_of[row.lv_bus]:
        return f"hv_bus {row.hv_bus} and lv_bus {row.lv_bus} are the same busbar."
    for side, bus in (("hv", row.hv_bus), ("lv", row.lv_bus)):
        rated = std_type[f"vn_{side}_kv"]
        if abs(rated / grid.vn_kv[bus] - 1) > 0.2:
            return f'{side}_bus {bus} is at {grid.vn_kv[bus]:g} kV, but "{row.std_type}" is for {rated:g} kV.'
    if row.follows is None and row.mode is not None:
        return (
            f'mode is "{row.mode}", but follows is empty. To replace an existing transformer, set replaces.'
        )
    if row.follows is not None and row.replaces is not None:
        return "replaces must be empty in a row that follows another, whose place it takes."
    if row.replaces is not None:
        old = grid.rows["trafo", row.replaces]
        if (old["hv_bus"], old["lv_bus"]) != (row.hv_bus, row.lv_bus):
            return f"replaces trafo {row.replaces}, whose hv_bus and lv_bus are {old['hv_bus']} and {old['lv_bus']}."
    return None
