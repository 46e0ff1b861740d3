"""Three-winding transformers in place of existing ones."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandapower as pp

from pp_expansion.network.kinds.base import Build, Kind, retire
from pp_expansion.network.kinds.inheritance import Cells, fill_rows, of_type, passed_on
from pp_expansion.network.kinds.switchgear import add_switches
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
    *(
        name.format(side)
        for name in ("vn_{}_kv", "sn_{}_mva", "vk_{}_percent", "vkr_{}_percent")
        for side in SIDES
    ),
    "pfe_kw",
    "i0_percent",
)
TAP = (
    "tap_side",
    "tap_neutral",
    "tap_min",
    "tap_max",
    "tap_step_percent",
    "tap_step_degree",
    "tap_at_star_point",
    "tap_changer_type",
)


@documented(TABLE)
def create_candidate_trafo3w(
    net: pp.pandapowerNet, replaces: int, std_type: str, cost: float, **columns: Any
) -> int:
    """Offer a three-winding transformer in place of another. Replacements of one exclude each other."""
    return add_row(net, TABLE, {"replaces": replaces, "std_type": std_type, "cost": cost} | columns)


class Trafo3w(Kind):
    name = "trafo3w"
    table = TABLE

    def read(self, reader: Reader, rows: list[Row]) -> None:
        grid = reader.grid
        for row in rows:
            old, element = ("trafo3w", row.replaces), (TABLE.name, row.index)
            if reader.is_dead(old, TABLE.name, row):
                continue
            # Kept on the row, so that what is built is what was modelled.
            row.cells = planned_cells(
                read_std_type(reader.net, "trafo3w", row.std_type), grid.rows[old], row.oltc
            )
            if fault := _fault(reader, row):
                reader.faults.add(TABLE.name, row.index, fault)
                continue
            investment = reader.investments.add(self.name, row)
            for side, corridor in zip(SIDES, grid.windings[row.replaces], strict=True):
                now = corridor.members[0]
                branch = grid.make_winding(element, side, now.buses, row.cells, old)
                corridor.options.append(Option(investment, old, replace(branch, hangs_at=now.hangs_at), old))

    def describe(self, row: Row) -> str:
        return f"{row.std_type}{' with tap changer' * row.oltc} in place of trafo3w {row.replaces}"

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
        add_switches(
            self, net, "trafo3w", [(i, b.row.replaces, b) for i, b in zip(indices, builds, strict=True)]
        )
        retire(net, "trafo3w", {b.row.replaces: i for i, b in zip(indices, builds, strict=True)})
        return [("trafo3w", index) for index in indices]


def planned_cells(std_type: Cells, old: Cells, oltc: bool) -> Cells:
    """Return the new transformer as a row of net.trafo3w."""
    cells: Cells = (
        passed_on(old) | dict.fromkeys(RATINGS) | of_type(std_type, {*RATINGS, *TAP}) | {"oltc": oltc}
    )
    if all(name in cells for name in TAP[:5]):
        cells.setdefault("tap_changer_type", "Ratio")
        steps = 0.0
        if not tap_fault(old) and old["tap_side"] == cells["tap_side"] and cells["tap_step_percent"]:
            steps = (
                (old["tap_pos"] - old["tap_neutral"]) * old["tap_step_percent"] / cells["tap_step_percent"]
            )
        cells["tap_pos"] = min(max(round(cells["tap_neutral"] + steps), cells["tap_min"]), cells["tap_max"])
    return cells


def _fault(reader: Reader, row: Row) -> str | None:
    cells = row.cells
    if missing := [name for name in RATINGS if cell(cells, name, -1) < 0]:
        return f'std_type "{row.std_type}" has no usable {missing[0]}.'
    for side in SIDES:
        vn_kv, rated = reader.grid.vn_kv[cells[f"{side}_bus"]], cells[f"vn_{side}_kv"]
        if cells[f"vkr_{side}_percent"] >= cells[f"vk_{side}_percent"] or cells[f"sn_{side}_mva"] == 0:
            return f'std_type "{row.std_type}" needs an sn_{side}_mva above 0, and each vkr below its vk.'
        if abs(rated / vn_kv - 1) > 0.2:
            return f'the {side}_bus is at {vn_kv:g} kV, but "{row.std_type}" is for {rated:g} kV.'
    if row.oltc and (fault := tap_fault(cells)):
        return f'oltc is True, but {fault} See std_type "{row.std_type}".'
    return None
