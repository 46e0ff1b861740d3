"""The measures that are nearly free: another position of an off-load tap, and reactive power from inverters.

Both are offered where today's grid, with nothing built, breaks a limit on the voltage.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.core.rules import LV_KV
from pp_expansion.network.kinds.inverter import settable_sgens
from pp_expansion.network.kinds.tap import OFF_LOAD_STEPS, with_tap_at
from pp_expansion.network.read.columns import Cells, cell
from pp_expansion.network.read.transformers import tap_effect, tap_fault
from pp_expansion.prepare.candidates.choices import Candidate, Choices, Job, as_job
from pp_expansion.prepare.candidates.flow import NodeLimit, TreeFlow

_MOST_TAP_POSITIONS = 4
"""So many positions of one tap are offered, the nearest to today's."""


def tap_resets(choices: Choices, today: TreeFlow) -> tuple[list[Job], np.ndarray]:
    """Return the resets that move a voltage towards its band, and each section's gain with its best reset.

    A gain is a factor on the squared voltage below the section.
    """
    tree = choices.tree
    best_gains = np.ones(len(tree.sections))
    tap_types = choices.catalogue.of_element("tap")
    if "tap_reset" not in choices.measures or not tap_types:
        return [], best_gains
    _, tap_type = tap_types[0]
    feeds_low_voltage = tree.forest.sum_behind(today.breaks(NodeLimit.MIN_VOLTAGE).astype(float)) > 0
    feeds_high_voltage = tree.forest.sum_behind(today.breaks(NodeLimit.MAX_VOLTAGE).astype(float)) > 0

    jobs = []
    for section in tree.of_table("trafo"):
        unit = tree.sections[section].members[0]
        cells = tree.grid.rows[unit.element]
        if unit.tap or unit.element in tree.grid.controllers or not _has_off_load_tap(cells):
            continue
        gains = _gains(cells, is_fed_from_hv=unit.buses[0] == cells["hv_bus"])
        helpful = [
            position
            for position, gain in gains.items()
            if (gain > 1 and feeds_low_voltage[section]) or (gain < 1 and feeds_high_voltage[section])
        ]
        offered = sorted(helpful, key=lambda position: abs(gains[position] - 1))[:_MOST_TAP_POSITIONS]
        for position in offered:
            place = (("trafo", unit.element[1]), ("tap_pos", position))
            jobs.append(as_job([Candidate("tap_reset", "tap", place, tap_type, 1, tap_type.cost)]))
        best_gains[section] = _best_gain(
            [gains[position] for position in offered], today, tree.busbar == section
        )
    return jobs, best_gains


def _has_off_load_tap(trafo: Cells) -> bool:
    if tap_fault(with_tap_at(trafo, cell(trafo, "tap_neutral", 0))):
        return False
    return bool(trafo["vn_lv_kv"] <= LV_KV or trafo["tap_max"] - trafo["tap_min"] <= OFF_LOAD_STEPS)


def _gains(trafo: Cells, is_fed_from_hv: bool) -> dict[int, float]:
    """Return each tap position's factor on the squared voltage below the transformer, against today's position."""

    def squared_ratio(cells: Cells) -> float:
        hv_factor, lv_factor, _ = tap_effect(cells)
        return (lv_factor / hv_factor) ** (2 if is_fed_from_hv else -2)

    positions = range(int(trafo["tap_min"]), int(trafo["tap_max"]) + 1)
    return {
        position: squared_ratio(with_tap_at(trafo, position)) / squared_ratio(trafo) for position in positions
    }


def _best_gain(gains: list[float], today: TreeFlow, is_fed: np.ndarray) -> float:
    """Return the gain that leaves the fed sections least beyond their band; 1 if none does better than today."""
    too_low = today.excess[NodeLimit.MIN_VOLTAGE][is_fed].max()
    too_high = today.excess[NodeLimit.MAX_VOLTAGE][is_fed].max()
    return min([1.0, *gains], key=lambda gain: max(too_low - (gain - 1), too_high + (gain - 1), 0))


def inverter_settings(choices: Choices, today: TreeFlow) -> list[list[Job]]:
    """Return a list of jobs for each busbar behind which a voltage is too high or rises too much.

    Each job gives one of the catalogue's settings to all inverters behind the busbar. The cheapest comes first.
    """
    tree, net = choices.tree, choices.catalogue.net
    settings = choices.catalogue.of_element("inverter")
    if "inverter" not in choices.measures or not settings:
        return []
    sgens = net.sgen[settable_sgens(net)]
    sgen_sections = tree.section_of[[tree.grid.node_of[bus] for bus in sgens.bus]]
    is_too_high = today.breaks(NodeLimit.MAX_VOLTAGE) | today.breaks(NodeLimit.VOLTAGE_RISE)

    jobs_by_busbar = []
    for busbar in np.unique(tree.busbar[is_too_high]):
        behind = sgens.index[(sgen_sections >= 0) & (tree.busbar[sgen_sections] == busbar)].tolist()
        if not behind:
            continue
        jobs = []
        for row, priced in settings:
            setting = (("control", row.control or "fixed"), ("power_factor", row.power_factor))
            places = [(("sgen", sgen), *setting) for sgen in behind]
            jobs.append(
                as_job(Candidate("inverter", "inverter", place, priced, 1, priced.cost) for place in places)
            )
        jobs_by_busbar.append(jobs)
    return jobs_by_busbar
