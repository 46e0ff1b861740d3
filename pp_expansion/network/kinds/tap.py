"""Resetting the off-load tap of an existing transformer."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandapower as pp

from pp_expansion.network.kinds.base import Build, Kind, set_cell
from pp_expansion.network.kinds.inheritance import Cells
from pp_expansion.network.kinds.trafo import nearest_position
from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.columns import cell
from pp_expansion.network.read.corridors import Change, Option
from pp_expansion.network.read.reader import Reader
from pp_expansion.network.read.transformers import tap_fault
from pp_expansion.network.tables.cells import Row
from pp_expansion.network.tables.rows import add_row, add_rows
from pp_expansion.network.tables.schema import Column, candidate_table, documented

TABLE = candidate_table(
    "tap",
    "New positions for off-load taps. Transformers beside the named one, or built there, take the nearest ratio.",
    Column("trafo", int, "The existing transformer.", required=True, refers_to="trafo"),
    Column("tap_pos", int, "Its new position.", required=True),
)
OFF_LOAD_STEPS = 4
"""A tap with no more steps than these is taken for one that is set by hand, with the transformer off."""


@documented(TABLE)
def create_candidate_tap(net: pp.pandapowerNet, trafo: int, tap_pos: int, cost: float, **columns: Any) -> int:
    """Offer to reset an off-load tap. The resets of one transformer exclude each other."""
    return add_row(net, TABLE, {"trafo": trafo, "tap_pos": tap_pos, "cost": cost} | columns)


@documented(TABLE, plural=True)
def create_candidate_taps(
    net: pp.pandapowerNet, trafos: Any, tap_pos: Any, cost: Any, **columns: Any
) -> np.ndarray:
    """Offer to reset off-load taps."""
    return add_rows(net, TABLE, {"trafo": trafos, "tap_pos": tap_pos, "cost": cost} | columns)


def with_tap_at(trafo: Cells, position: float) -> Cells:
    """runpp moves no tap that has no tap_changer_type, so a reset gives it one."""
    return trafo | {"tap_pos": position, "tap_changer_type": cell(trafo, "tap_changer_type", "") or "Ratio"}


class Tap(Kind):
    name = "tap"
    table = TABLE

    def read(self, reader: Reader, rows: list[Row]) -> None:
        grid = reader.grid
        offered = {("candidate_trafo", row.index): row for row in reader.rows["candidate_trafo"]}
        for row in rows:
            old = ("trafo", row.trafo)
            if reader.is_dead(old, TABLE.name, row):
                continue
            wanted, corridor = with_tap_at(grid.rows[old], row.tap_pos), grid.corridor_of[old]
            if fault := tap_fault(wanted):
                reader.faults.add(TABLE.name, row.index, f"trafo {row.trafo} cannot be set so: {fault}")
                continue
            if grid.branch_of[old].tap or old in grid.controllers:
                reader.pass_over(TABLE.name, row, f"the tap of trafo {row.trafo} moves under load.")
                continue
            # Kept on the row, so that what is built is what was modelled.
            row.settings, reset = {}, {}
            for branch in (grid.branch_of[one.element] for one in corridor.branches if not one.tap):
                element = branch.element
                cells = offered[element].cells if element in offered else grid.rows[element]
                cells = with_tap_at(cells, cell(cells, "tap_neutral", 0))
                if not tap_fault(cells):
                    row.settings[element] = cells = with_tap_at(cells, nearest_position(cells, wanted))
                    moved = grid.make_branch("trafo", element, branch.buses, cells)
                    reset[element] = grid.aligned(corridor, replace(moved, hangs_at=branch.hangs_at))
            corridor.options.append(Option(reader.investments.add(self.name, row), self.name, Change(reset)))

    def describe(self, row: Row) -> str:
        return f"tap of trafo {row.trafo} reset to position {row.tap_pos}"

    def build(self, net: pp.pandapowerNet, builds: list[Build]) -> list[Element]:
        return [("trafo", build.row.trafo) for build in builds]

    def keep_up(self, net: pp.pandapowerNet, row: Row, built: dict[Element, Element]) -> None:
        for element, cells in row.settings.items():
            table, index = built.get(element, element)
            if table == "trafo" and net.trafo.at[index, "in_service"]:
                set_cell(net.trafo, index, "tap_pos", cells["tap_pos"])
                kinds = net.trafo.reindex(columns=["tap_changer_type"]).iloc[:, 0].astype(object)
                net.trafo["tap_changer_type"] = kinds.mask(kinds.index == index, cells["tap_changer_type"])
