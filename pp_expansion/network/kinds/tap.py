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
    """Return a transformer's cells with its tap at a position. runpp ignores a tap that has no tap_changer_type."""
    changer_type = cell(trafo, "tap_changer_type", "") or "Ratio"
    return trafo | {"tap_pos": position, "tap_changer_type": changer_type}


class Tap(Kind):
    """An option that changes the ratio of every transformer in a corridor that has an off-load tap."""

    name = "tap"
    table = TABLE

    def read(self, reader: Reader, rows: list[Row]) -> None:
        grid = reader.grid
        candidates = {("candidate_trafo", row.index): row for row in reader.rows["candidate_trafo"]}
        for row in rows:
            trafo = ("trafo", row.trafo)
            if reader.is_dead(trafo, TABLE.name, row):
                continue
            wanted = with_tap_at(grid.rows[trafo], row.tap_pos)
            if fault := tap_fault(wanted):
                reader.faults.add(TABLE.name, row.index, f"trafo {row.trafo} cannot be set so: {fault}")
            elif grid.branch_of[trafo].tap or trafo in grid.controllers:
                reader.pass_over(TABLE.name, row, f"the tap of trafo {row.trafo} moves under load.")
            else:
                self._add_option(reader, row, wanted, candidates)

    def _add_option(self, reader: Reader, row: Row, wanted: Cells, candidates: dict[Element, Row]) -> None:
        """Offer to bring the off-load taps of a corridor nearest to the ratio of `wanted`.

        The row keeps as `settings` the cells that each transformer or candidate then has.
        """
        grid = reader.grid
        corridor = grid.corridor_of["trafo", row.trafo]
        row.settings = {}
        reset = {}
        for element in [branch.element for branch in corridor.branches if not branch.tap]:
            cells = candidates[element].cells if element in candidates else grid.rows[element]
            neutral = with_tap_at(cells, cell(cells, "tap_neutral", 0))
            if tap_fault(neutral):
                continue
            row.settings[element] = with_tap_at(neutral, nearest_position(neutral, wanted))
            before = grid.branch_of[element]
            after = grid.make_branch("trafo", element, before.buses, row.settings[element])
            reset[element] = grid.aligned(corridor, replace(after, hangs_at=before.hangs_at))
        corridor.options.append(Option(reader.investments.add(self.name, row), self.name, Change(reset)))

    def describe(self, row: Row) -> str:
        return f"tap of trafo {row.trafo} reset to position {row.tap_pos}"

    def build(self, net: pp.pandapowerNet, builds: list[Build]) -> list[Element]:
        """Add no element: `keep_up` moves the taps."""
        return [("trafo", build.row.trafo) for build in builds]

    def keep_up(self, net: pp.pandapowerNet, row: Row, built: dict[Element, Element]) -> None:
        """Move the taps of the transformers that are in service, also of those that were built after the reset."""
        for element, cells in row.settings.items():
            table, index = built.get(element, element)
            if table == "trafo" and net.trafo.at[index, "in_service"]:
                set_cell(net.trafo, index, "tap_pos", cells["tap_pos"])
                types = net.trafo.reindex(columns=["tap_changer_type"]).iloc[:, 0].astype(object)
                net.trafo["tap_changer_type"] = types.mask(types.index == index, cells["tap_changer_type"])
