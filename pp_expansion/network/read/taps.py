"""Reports the taps that are meant to move, by oltc or by a controller, but cannot."""

from __future__ import annotations

from typing import Any

import numpy as np

from pp_expansion.core.errors import Faults, listing
from pp_expansion.network.read.columns import cell
from pp_expansion.network.read.corridors import shared_tap
from pp_expansion.network.read.grid import Grid
from pp_expansion.network.read.tap_control import controlled_tap_fault, is_continuous
from pp_expansion.network.read.transformers import (
    Cells,
    characteristic_fault,
    moves_other_windings,
    tap_fault,
)


def check_taps(grid: Grid, faults: Faults, notes: list[str]) -> None:
    untapped: dict[str, list[int]] = {}
    for (table, index), cells in grid.rows.items():
        if table == "line" or not cells["in_service"]:
            continue
        controllers, is_free = grid.controllers.moving((table, index)), cell(cells, "oltc", False)
        if fault := characteristic_fault(cells):
            faults.add(table, index, fault)
        elif any(map(is_continuous, controllers)) and cell(cells, "tap_dependency_table", False):
            faults.add(
                table,
                index,
                "runpp cannot run a ContinuousTapControl with tap_dependency_table, which has whole steps.",
            )
        elif (is_free or controllers) and table == "trafo3w" and moves_other_windings(cells):
            notes.append(
                f"The plan does not count on the tap of trafo3w {index}, whose table changes all windings."
            )
        elif controllers and (doubt := _doubt(controllers, cells)):
            notes.append(f"The controller of {table} {index} {doubt}")
        elif controllers or not is_free:
            continue
        elif tap_fault(cells) and _has_no_ratio_tap(cells):
            untapped.setdefault(table, []).append(index)  # importers put other things into that column
        elif fault := tap_fault(cells) or "tap_pos is not whole." * bool(cells["tap_pos"] % 1):
            faults.add(table, index, f"oltc is True, but {fault}")
    for table, indices in untapped.items():
        notes.append(f"oltc is True for {table} {listing(indices)}, but there is no tap to move.")
    for corridor in grid.corridors:
        if any(member.tap for member in corridor.members) and not shared_tap(corridor.members):
            notes.append(
                f"The taps of parallel {corridor.name} stay put: not all have oltc with the same step."
            )


def _has_no_ratio_tap(trafo: Cells) -> bool:
    return not cell(trafo, "tap_step_percent", 0) or cell(trafo, "tap_changer_type", "") == "Ideal"


def _doubt(controllers: list[Any], trafo: Cells) -> str | None:
    if fault := controlled_tap_fault(trafo):
        return f"moves no voltage in the plan: {fault}"
    for controller in (one for one in controllers if not is_continuous(one)):
        band = np.min(np.subtract(controller.vm_upper_pu, controller.vm_lower_pu))
        if band < abs(trafo["tap_step_percent"]) / 100:
            return "has a band narrower than a tap step. Where it never comes to rest, that counts as a broken limit."
    return None
