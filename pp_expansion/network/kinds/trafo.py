"""Transformers: added or replaced, with or without an on-load tap changer.

A new transformer must run in parallel with its neighbour, or do its work. So it takes the neighbour's phase shift,
and the tap position that comes nearest to the neighbour's ratio.
"""

from __future__ import annotations

import string
from typing import Any

import numpy as np
import pandapower as pp

from pp_expansion.network.kinds.base import Build, Kind, declare, in_building_order
from pp_expansion.network.kinds.inheritance import (
    Cells,
    Neighbours,
    add_loading_column,
    fill_rows,
    in_proportion,
    of_type,
    passed_on,
)
from pp_expansion.network.kinds.takeover import take_over
from pp_expansion.network.read.branches import Branch, Element
from pp_expansion.network.read.checks import END_OF_LIFE
from pp_expansion.network.read.columns import cell, read_std_type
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
_ZERO_SEQUENCE = {"vk0_percent": "vk_percent", "vkr0_percent": "vkr_percent"}
"""The positive-sequence column for each zero-sequence column."""
RATED_VOLTAGE_TOLERANCE = 0.2
"""The share by which the rated voltage of a winding may differ from the nominal voltage of its bus."""
_DEFAULTS = {
    "df": 1.0,
    "shift_degree": 0.0,
    "leakage_resistance_ratio_hv": 0.5,
    "leakage_reactance_ratio_hv": 0.5,
}
"""The cells that hold where neither the type nor a neighbour gives any."""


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
    """An option on a corridor: a transformer at a new place, or in place of or beside another.

    `read` keeps on a row: its planned `cells`; `controlled_as`, the existing transformer whose controller it takes
    over; and `beside`, the index of a neighbour that lasts through the horizon, if there is one.
    """

    name = "trafo"
    table = TABLE

    def read(self, reader: Reader, rows: list[Row]) -> None:
        if not rows:
            return
        closed_between = _closed_trafos_by_nodes(reader.grid.corridors)
        for row, earlier in in_building_order(reader, TABLE, rows, lambda row: (row.hv_bus, row.lv_bus)):
            if fault := row_fault(reader, row):
                reader.faults.add(TABLE.name, row.index, fault)
            elif earlier:
                self._add_follower(reader, row, earlier)
            elif row.replaces is None or not reader.is_dead(("trafo", row.replaces), TABLE.name, row):
                self._add_option(reader, row, closed_between)

    def _add_option(self, reader: Reader, row: Row, closed_between: dict[frozenset[int], Element]) -> None:
        """Offer a row that follows no other."""
        grid = reader.grid
        buses = (row.hv_bus, row.lv_bus)
        replaced = None if row.replaces is None else ("trafo", row.replaces)
        corridor = grid.corridor_of[replaced] if replaced else grid.bundle("trafo", buses)
        neighbour = replaced or _closed_trafo(corridor) or closed_between.get(frozenset(corridor.ends))
        row.cells = planned_cells(reader.net, row, grid.rows[neighbour] if neighbour else {})
        if neighbour:
            end_of_life = float(cell(grid.rows[neighbour], END_OF_LIFE, np.inf))
            if end_of_life >= reader.horizon.end_year:
                row.beside = neighbour[1]
        elif corridor.options:
            row.cells["shift_degree"] = getattr(corridor.options[0].adds, "shift_degree", 0.0)
        branch = _make_branch(reader, row, replaced)
        if not replaced and not grid.can_share(corridor, branch):
            corridor = grid.bundle(TABLE.name, buses)
        investment = declare(reader, self.name, row, None)
        reader.add_branch(corridor, branch, investment, replaced or buses, replaced, replaces=True)

    def _add_follower(self, reader: Reader, row: Row, earlier: Row) -> None:
        """Offer a row in place of or beside the row that it follows."""
        predecessor = (TABLE.name, earlier.index)
        corridor = reader.grid.corridor_of[predecessor]
        replaces = row.mode != "add"
        row.cells = planned_cells(reader.net, row, earlier.cells)
        branch = _make_branch(reader, row, earlier.controlled_as if replaces else None)
        if replaces or reader.grid.can_share(corridor, branch):
            investment = declare(reader, self.name, row, earlier)
            reader.add_branch(corridor, branch, investment, predecessor, predecessor, replaces)
        else:
            message = f"it cannot tap together with row {earlier.index}, whose tap has a controller."
            reader.faults.add(TABLE.name, row.index, message)

    def describe(self, row: Row) -> str:
        what = f"{row.parallel} x {row.std_type}" if row.parallel > 1 else row.std_type
        if row.oltc and "OLTC" not in row.std_type:
            what += " with tap changer"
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
    """Add transformers and their switches to the net, marked as of this kind, and retire those that they replace."""
    indices = []
    for batch in _batches(net, builds):
        indices += _create_batch(kind, net, batch)
    kind.mark(net, "trafo", indices, builds)
    predecessors = [build.row.replaces if build.earlier is None else build.earlier for build in builds]
    take_over(kind, net, "trafo", indices, predecessors, builds)
    return [("trafo", index) for index in indices]


def _create_batch(kind: Kind, net: pp.pandapowerNet, builds: list[Build]) -> list[int]:
    neighbours = Neighbours(net, "trafo", _ENDS)
    rows = [build.row for build in builds]
    trafos = [
        {"tap_dependency_table": False}  # pandapower would put 0.0 into an empty column, which runpp refuses
        | neighbours.nearest_like(row.hv_bus, row.lv_bus)
        | row.cells
        | {"hv_bus": row.hv_bus, "lv_bus": row.lv_bus, "std_type": row.std_type, "in_service": True}
        for row in rows
    ]
    add_loading_column(net.trafo, trafos)
    has_oltc = "oltc" in net.trafo
    indices = pp.create_transformers_from_parameters(
        net,
        [trafo["hv_bus"] for trafo in trafos],
        [trafo["lv_bus"] for trafo in trafos],
        **{name: [trafo[name] for trafo in trafos] for name in _RATINGS},
        name=[kind.label(build) for build in builds],
    ).tolist()
    if not has_oltc:  # pandapower adds the column, but leaves it empty in the old rows
        net.trafo["oltc"] = False
    fill_rows(net.trafo, indices, trafos)
    return indices


def _make_branch(reader: Reader, row: Row, controlled_as: Element | None) -> Branch:
    """Return the model of a candidate, which takes over the controller of the existing transformer `controlled_as`."""
    if row.cells["oltc"] and (fault := oltc_fault(row)):
        reader.faults.add(TABLE.name, row.index, fault)
    row.controlled_as = controlled_as
    buses = (row.hv_bus, row.lv_bus)
    return reader.grid.make_branch("trafo", (TABLE.name, row.index), buses, row.cells, controlled_as)


def oltc_fault(row: Row) -> str | None:
    """Return why the tap in a row's planned cells cannot be moved under load, if there is a reason."""
    if fault := tap_fault(row.cells):
        return f'oltc is True, but {fault} See std_type "{row.std_type}".'
    return None


def _batches(net: pp.pandapowerNet, builds: list[Build]) -> list[list[Build]]:
    """Split builds into batches that can be created at once.

    A transformer between buses that have none yet starts a batch, since it may take after those built before it.
    """
    taken = set(zip(*(net.trafo[end].tolist() for end in _ENDS), strict=True))
    batches: list[list[Build]] = []
    for build in builds:
        if not batches or (build.row.hv_bus, build.row.lv_bus) not in taken:
            batches.append([])
        batches[-1].append(build)
    return batches


def _closed_trafo(corridor: Corridor) -> Element | None:
    """Return the first element of a corridor if that is a transformer, and closed today."""
    if corridor.closed_today and corridor.members[0].element[0] == "trafo":
        return corridor.members[0].element
    return None


def _closed_trafos_by_nodes(corridors: list[Corridor]) -> dict[frozenset[int], Element]:
    """Return the first closed transformer between each pair of nodes that has one."""
    trafos: dict[frozenset[int], Element] = {}
    for corridor in corridors:
        if trafo := _closed_trafo(corridor):
            trafos.setdefault(frozenset(corridor.ends), trafo)
    return trafos


def planned_cells(net: pp.pandapowerNet, row: Row, neighbour: Cells) -> Cells:
    """Return a candidate as a row of net.trafo.

    `neighbour` has the cells of the transformer that it replaces or stands beside, and is empty if there is none.
    """
    std_type = read_std_type(net, "trafo", row.std_type)
    typed_cells = of_type(std_type, {*net.trafo.columns, *_TAP, "tap_changer_type"})
    cells = (
        _DEFAULTS | passed_on(neighbour) | typed_cells | in_proportion(neighbour, std_type, _ZERO_SEQUENCE)
    )
    # The group goes with the phase shift. pandapower's zero sequence knows it only without its clock number.
    group = cell(neighbour, "vector_group", None) or cell(std_type, "vector_group", "").rstrip(string.digits)
    if group:
        cells["vector_group"] = group
    cells |= {
        "parallel": row.parallel,
        "oltc": row.oltc,
        "tap_pos": cell(std_type, "tap_neutral", None),
        "max_loading_percent": row.max_loading_percent or cell(neighbour, "max_loading_percent", 0) or 100.0,
    }
    has_tap = all(cell(cells, name, None) is not None for name in _TAP if name != "tap_step_degree")
    if has_tap:
        cells["tap_changer_type"] = cell(cells, "tap_changer_type", "Ratio")
        if neighbour:
            cells["tap_pos"] = nearest_position(cells, neighbour)
    if neighbour:
        _, _, neighbours_tap_degree = tap_effect(neighbour)
        _, _, tap_degree = tap_effect(cells)
        cells["shift_degree"] = neighbour["shift_degree"] + neighbours_tap_degree - tap_degree
    return cells


def nearest_position(trafo: Cells, other: Cells) -> int:
    """Return the tap position at which a transformer comes nearest to the ratio of another.

    Of equally good positions, the one nearest to neutral is taken.
    """
    positions = range(int(trafo["tap_min"]), int(trafo["tap_max"]) + 1)
    from_neutral = sorted(positions, key=lambda position: abs(position - trafo["tap_neutral"]))
    return min(from_neutral, key=lambda position: abs(_ratio(trafo | {"tap_pos": position}) - _ratio(other)))


def _ratio(trafo: Cells) -> float:
    """Return the ratio of the voltages of a transformer at its tap position."""
    hv_factor, lv_factor, _ = tap_effect(trafo)
    return float(trafo["vn_hv_kv"] * hv_factor / (trafo["vn_lv_kv"] * lv_factor))


def row_fault(reader: Reader, row: Row) -> str | None:
    """Return what is wrong with the type or the place of a candidate, if anything."""
    grid = reader.grid
    std_type = read_std_type(reader.net, "trafo", row.std_type)
    if missing := [name for name in _RATINGS if cell(std_type, name, -1) < 0]:
        return f'std_type "{row.std_type}" has no usable {missing[0]}.'
    if std_type["vkr_percent"] >= std_type["vk_percent"] or std_type["sn_mva"] == 0:
        return f'std_type "{row.std_type}" needs an sn_mva above 0 and a vkr_percent below its vk_percent.'
    if grid.node_of[row.hv_bus] == grid.node_of[row.lv_bus]:
        return f"hv_bus {row.hv_bus} and lv_bus {row.lv_bus} are the same busbar."
    for side, bus in (("hv", row.hv_bus), ("lv", row.lv_bus)):
        rated = std_type[f"vn_{side}_kv"]
        if abs(rated / grid.vn_kv[bus] - 1) > RATED_VOLTAGE_TOLERANCE:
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
