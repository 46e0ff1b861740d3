"""Three-winding transformers in place of existing ones."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandapower as pp

from pp_expansion.network.kinds.base import Build, Kind
from pp_expansion.network.kinds.inheritance import Cells, fill_rows, of_type, passed_on
from pp_expansion.network.kinds.takeover import take_over
from pp_expansion.network.kinds.trafo import RATED_VOLTAGE_TOLERANCE, oltc_fault
from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.columns import cell, read_std_type
from pp_expansion.network.read.corridors import Option
from pp_expansion.network.read.reader import Reader
from pp_expansion.network.read.transformers import SIDES, tap_fault
from pp_expansion.network.tables.cells import Row
from pp_expansion.network.tables.rows import add_row
from pp_expansion.network.tables.schema import START_PLAN, Column, candidate_table, documented

TABLE = candidate_table(
    "trafo3w",
    "Three-winding transformers. Each takes the buses, phase shifts and tap position of the one that it replaces.",
    Column("replaces", int, "The existing three-winding transformer.", required=True, refers_to="trafo3w"),
    Column("std_type", str, "Transformer type.", required=True, std_type_of="trafo3w"),
    Column("oltc", bool, "True lets the plan move the type's tap in each scenario.", default=False),
    START_PLAN,
)
RATINGS = (
    *(f"vn_{side}_kv" for side in SIDES),
    *(f"sn_{side}_mva" for side in SIDES),
    *(f"vk_{side}_percent" for side in SIDES),
    *(f"vkr_{side}_percent" for side in SIDES),
    "pfe_kw",
    "i0_percent",
)
"""The columns that every type must have."""
_NEEDED_FOR_TAP = ("tap_side", "tap_neutral", "tap_min", "tap_max", "tap_step_percent")
TAP = (*_NEEDED_FOR_TAP, "tap_step_degree", "tap_at_star_point", "tap_changer_type")
"""The columns of a type that describe its tap changer."""


@documented(TABLE)
def create_candidate_trafo3w(
    net: pp.pandapowerNet, replaces: int, std_type: str, cost: float, **columns: Any
) -> int:
    """Offer a three-winding transformer in place of another. Replacements of one exclude each other."""
    return add_row(net, TABLE, {"replaces": replaces, "std_type": std_type, "cost": cost} | columns)


class Trafo3w(Kind):
    """Three options that are bought together, one on the corridor of each winding."""

    name = "trafo3w"
    table = TABLE

    def read(self, reader: Reader, rows: list[Row]) -> None:
        grid = reader.grid
        for row in rows:
            old = ("trafo3w", row.replaces)
            if reader.is_dead(old, TABLE.name, row):
                continue
            std_type = read_std_type(reader.net, "trafo3w", row.std_type)
            row.cells = planned_cells(std_type, grid.rows[old], row.oltc)
            if fault := _fault(reader, row):
                reader.faults.add(TABLE.name, row.index, fault)
                continue
            investment = reader.investments.add(self.name, row)
            for side, corridor in zip(SIDES, grid.windings[row.replaces], strict=True):
                old_winding = corridor.members[0]
                winding = grid.make_winding((TABLE.name, row.index), side, old_winding.buses, row.cells, old)
                winding = replace(winding, hangs_at=old_winding.hangs_at)
                corridor.options.append(Option(investment, old, winding, old))

    def describe(self, row: Row) -> str:
        what = f"{row.std_type} with tap changer" if row.oltc else row.std_type
        return f"{what} in place of trafo3w {row.replaces}"

    def build(self, net: pp.pandapowerNet, builds: list[Build]) -> list[Element]:
        indices = []
        for build in builds:
            cells = build.row.cells
            given = {
                name: cells[name]
                for name in (*RATINGS, *TAP, "tap_pos")
                if cell(cells, name, None) is not None
            }
            buses = (cells[f"{side}_bus"] for side in SIDES)
            index = pp.create_transformer3w_from_parameters(net, *buses, **given, name=self.label(build))
            if cells["oltc"] and "oltc" not in net.trafo3w:
                net.trafo3w["oltc"] = False
            fill_rows(net.trafo3w, [index], [cells | {"std_type": build.row.std_type}])
            indices.append(int(index))
        self.mark(net, "trafo3w", indices, builds)
        take_over(self, net, "trafo3w", indices, [build.row.replaces for build in builds], builds)
        return [("trafo3w", index) for index in indices]


def planned_cells(std_type: Cells, old: Cells, oltc: bool) -> Cells:
    """Return the row of net.trafo3w for a transformer of this type in place of `old`."""
    # A rating that the type lacks stays empty, and is not taken from the old transformer.
    ratings: Cells = dict.fromkeys(RATINGS)
    cells = passed_on(old) | ratings | of_type(std_type, {*RATINGS, *TAP}) | {"oltc": oltc}
    if not all(name in cells for name in _NEEDED_FOR_TAP):
        return cells
    cells.setdefault("tap_changer_type", "Ratio")
    steps = 0.0
    if not tap_fault(old) and old["tap_side"] == cells["tap_side"] and cells["tap_step_percent"]:
        old_percent = (old["tap_pos"] - old["tap_neutral"]) * old["tap_step_percent"]
        steps = old_percent / cells["tap_step_percent"]
    cells["tap_pos"] = min(max(round(cells["tap_neutral"] + steps), cells["tap_min"]), cells["tap_max"])
    return cells


def _fault(reader: Reader, row: Row) -> str | None:
    """Return what is wrong with the planned cells of a row, if anything."""
    cells = row.cells
    if missing := [name for name in RATINGS if cell(cells, name, -1) < 0]:
        return f'std_type "{row.std_type}" has no usable {missing[0]}.'
    for side in SIDES:
        vn_kv = reader.grid.vn_kv[cells[f"{side}_bus"]]
        rated = cells[f"vn_{side}_kv"]
        if cells[f"vkr_{side}_percent"] >= cells[f"vk_{side}_percent"] or cells[f"sn_{side}_mva"] == 0:
            return f'std_type "{row.std_type}" needs an sn_{side}_mva above 0, and each vkr below its vk.'
        if abs(rated / vn_kv - 1) > RATED_VOLTAGE_TOLERANCE:
            return f'the {side}_bus is at {vn_kv:g} kV, but "{row.std_type}" is for {rated:g} kV.'
    return oltc_fault(row) if row.oltc else None
