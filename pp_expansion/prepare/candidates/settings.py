"""The measures that are nearly free: another position of an off-load tap, and reactive power from inverters."""

from __future__ import annotations

import numpy as np

from pp_expansion.core.rules import LV_KV
from pp_expansion.network.kinds.inverter import settable_sgens
from pp_expansion.network.kinds.tap import OFF_LOAD_STEPS, with_tap_at
from pp_expansion.network.read.columns import cell
from pp_expansion.network.read.transformers import Cells, tap_effect, tap_fault
from pp_expansion.prepare.candidates.choices import Choices, Job, Offer, as_job
from pp_expansion.prepare.candidates.flow import RISEN, TOO_HIGH, TOO_LOW, Flow

_MOST_POSITIONS = 4
"""Of one tap, the nearest to today's."""


def tap_resets(choices: Choices, today: Flow) -> tuple[list[Job], np.ndarray]:
    """Return the resets towards the voltages that break their band, and each section's factor with the best."""
    tree, jobs, best = choices.tree, list[Job](), np.ones(len(choices.today))
    kinds = choices.stock.of_element("tap") if "tap_reset" in choices.measures else []
    wanted = {
        sign: tree.forest.sum_behind(1.0 * today.breaks(own)) > 0
        for sign, own in ((1, TOO_LOW), (-1, TOO_HIGH))
    }
    for number in tree.of_table("trafo") if kinds else ():
        unit, kind = tree.sections[number].members[0], kinds[0][1]
        cells = tree.grid.rows[unit.element]
        if unit.tap or unit.element in tree.grid.controllers or not _is_off_load(cells):
            continue
        gains = _gains(cells, 1 if unit.buses[0] == cells["hv_bus"] else -1)
        useful = [at for at, gain in gains.items() if gain != 1 and wanted[1 if gain > 1 else -1][number]]
        useful = sorted(useful, key=lambda at: abs(gains[at] - 1))[:_MOST_POSITIONS]
        places = ((("trafo", unit.element[1]), ("tap_pos", position)) for position in useful)
        jobs += [as_job([Offer("tap_reset", "tap", place, kind, 1, kind.cost)]) for place in places]
        low, high = (today.excess[own][tree.busbar == number].max() for own in (TOO_LOW, TOO_HIGH))
        best[number] = min(
            (1.0, *(gains[at] for at in useful)), key=lambda gain: max(low - (gain - 1), high + (gain - 1), 0)
        )
    return jobs, best


def _is_off_load(trafo: Cells) -> bool:
    if tap_fault(with_tap_at(trafo, cell(trafo, "tap_neutral", 0))):
        return False
    return bool(trafo["vn_lv_kv"] <= LV_KV or trafo["tap_max"] - trafo["tap_min"] <= OFF_LOAD_STEPS)


def _gains(trafo: Cells, way: int) -> dict[int, float]:
    """Return each position's factor on the squared voltage below. `way` is -1 if that is the high-voltage side."""

    def ratio(cells: Cells) -> float:
        hv_factor, lv_factor, _ = tap_effect(cells)
        return (lv_factor / hv_factor) ** (2 * way)

    positions = range(int(trafo["tap_min"]), int(trafo["tap_max"]) + 1)
    return {position: ratio(with_tap_at(trafo, position)) / ratio(trafo) for position in positions}


def inverter_settings(choices: Choices, today: Flow) -> list[list[Job]]:
    """Return, for each grid in which a voltage is too high or rises too much, a job for each setting."""
    tree, net = choices.tree, choices.stock.net
    kinds = choices.stock.of_element("inverter") if "inverter" in choices.measures else []
    sgens = net.sgen[settable_sgens(net)]
    sections = tree.section_of[[tree.grid.node_of[bus] for bus in sgens.bus]]
    found: list[list[Job]] = []
    for busbar in np.unique(tree.busbar[today.breaks(TOO_HIGH) | today.breaks(RISEN)]) if kinds else ():
        if own := sgens.index[(sections >= 0) & (tree.busbar[sections] == busbar)].tolist():
            found.append([])
            for row, kind in kinds:
                setting = (("control", row.control or "fixed"), ("power_factor", row.power_factor))
                offers = (
                    Offer("inverter", "inverter", (("sgen", at), *setting), kind, 1, kind.cost) for at in own
                )
                found[-1].append(as_job(offers))
    return found
