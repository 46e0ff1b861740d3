"""What the grid has that a plan was not allowed to use, which setting frees it, and what that would save."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pp_expansion.core import clock
from pp_expansion.core.errors import InvalidInput, listing
from pp_expansion.core.horizon import stage_spans
from pp_expansion.core.wording import NOT_USED, money
from pp_expansion.model.plan import Decision, Plan
from pp_expansion.model.records import OPEN
from pp_expansion.network.kinds.tap import OFF_LOAD_STEPS
from pp_expansion.network.read.checks import EMERGENCY_ONLY, END_OF_LIFE
from pp_expansion.network.read.columns import active, cell, flags, numbers
from pp_expansion.network.read.demand import ASYMMETRIC, phase_powers
from pp_expansion.network.read.transformers import tap_fault
from pp_expansion.network.study import Study
from pp_expansion.solve.entry import Limits, solve
from pp_expansion.solve.run import Run, Settings
from pp_expansion.solve.strategy import QUICK
from pp_expansion.study.inputs import Inputs

_WORTH_SAYING = 0.005
"""A saving is named if it is more than this share of the cost."""
_TRIAL_WORK = 100_000
_WORK_PER_CELL = 20
"""A trial gets `_TRIAL_WORK`, and so much more for each node in each case."""
_MOST_NODES = 1500
_MOST_CELLS = 300_000
"""A study with more nodes, or more nodes times cases, is not tried."""


@dataclass(frozen=True)
class Restriction:
    """Something that the grid has, and that the user's settings keep a plan from using."""

    what: str
    setting: str
    """The sentence that says how to lift it."""
    edits: tuple[tuple[str, str, list[int], Any], ...] = ()
    """The table, column, rows and value of each edit that lifts it. Without any, the rule `meshed` does."""

    def lifted(self, inputs: Inputs) -> Inputs:
        if not self.edits:
            rules = replace(inputs.horizon.rules, meshed=True)
            return replace(inputs, horizon=replace(inputs.horizon, rules=rules))
        net = copy.copy(inputs.net)
        for table, column, rows, value in self.edits:
            old = net[table].get(column, pd.Series(None, net[table].index, object)).astype(object)
            net[table] = net[table].assign(**{column: old.mask(old.index.isin(rows), value)})
        return replace(inputs, net=net)


def find_restrictions(inputs: Inputs, study: Study) -> list[Restriction]:
    if not inputs.reconfigure:
        return list(_held_taps(study))
    return [*_closed_loops(study), *_ties(study), *_station_switches(study), *_held_taps(study)]


def restriction_notes(
    inputs: Inputs, study: Study, restrictions: list[Restriction], plan: Plan, limits: Limits
) -> list[str]:
    """Name each restriction that could matter to a plan, and try without it while there is time.

    The plan may be invalid.
    """
    notes = []
    work = _TRIAL_WORK + _WORK_PER_CELL * study.problem.p.size
    can_gain = plan.decision.units.any() or not plan.is_valid
    for number, restriction in enumerate(restrictions):
        if plan.is_valid and plan.cost == 0 and restriction.edits:
            continue
        note = f"{NOT_USED}{restriction.what}. {restriction.setting}"
        now = clock.now()
        if now < limits.deadline and can_try(study) and can_gain:
            deadline = now + (limits.deadline - now) / (len(restrictions) - number)
            better = quick_plan(
                restriction.lifted(inputs), study, plan, Limits(work, deadline, limits.threads)
            )
            note += _gain_in_words(plan, better)
        notes.append(note)
    return [*notes, *_summed_phases(study)]


def _gain_in_words(plan: Plan, better: Plan | None) -> str:
    if better is None:
        return ""
    if not plan.is_valid:
        return f" A quick search then finds a valid plan, for {money(better.cost)}."
    if plan.cost - better.cost > _WORTH_SAYING * abs(plan.cost):
        return f" A quick search then saves {money(plan.cost - better.cost)}."
    return ""


def _closed_loops(study: Study) -> Iterator[Restriction]:
    edges = study.problem.edges
    opened = (
        study.problem.graph.on_loops(edges["closed_today"] & (edges["mode"] != OPEN)) & ~edges["may_loop"]
    )
    if opened.any():
        names = [
            study.grid.edges[edge].name for edge in np.flatnonzero(opened) if edge >= study.problem.n_sources
        ]
        what = (
            f"meshed operation. The plan opens the loops that are closed today, through {listing(names, 4)}"
        )
        yield Restriction(what, "Horizon(..., rules=Rules(meshed=True)) lets them stay closed.")


def _ties(study: Study) -> Iterator[Restriction]:
    """Yield the open lines between two supplied nodes that are not marked switchable."""
    lines = study.net.line
    switches = study.net.switch[study.net.switch.et == "l"]
    in_service = flags(lines, "in_service")
    is_open = ~in_service | lines.index.isin(switches.element[~flags(switches, "closed")])
    is_replaced = lines.index.isin(numbers(lines, "expansion_replaces"))
    is_retired = numbers(lines, END_OF_LIFE) < stage_spans(study.horizon)[0][1]
    is_held = ~flags(lines, "switchable", in_service) & ~is_replaced & ~is_retired
    ends = lines.loc[is_open & is_held, ["from_bus", "to_bus"]].itertuples()
    ties = [index for index, *buses in ends if _are_two_nodes(study, *buses)]
    if not ties:
        return
    what = f"line {listing(ties)}, open or out of service"
    setting = "Set line.switchable to True for the ties"
    if switches.empty:  # in a net that shows no switches, any line may have one
        setting += ", and for the lines that may open in their place"
        ties += lines.index[in_service & np.isnan(numbers(lines, "switchable"))].tolist()
    yield Restriction(what, f"{setting}.", (("line", "switchable", ties, True),))


def _are_two_nodes(study: Study, from_bus: int, to_bus: int) -> bool:
    node_of = study.grid.node_of
    return from_bus in node_of and to_bus in node_of and node_of[from_bus] != node_of[to_bus]


def _station_switches(study: Study) -> Iterator[Restriction]:
    """Yield the unmarked bus and transformer switches, if one is open. The closed ones may have to open for it."""
    switches = study.net.switch
    is_marked = flags(switches, "switchable") | flags(switches, EMERGENCY_ONLY)
    unmarked = switches[switches.et.isin(("b", "t")) & ~is_marked]
    opened = [
        row.Index
        for row in unmarked[~flags(unmarked, "closed")].itertuples()
        if (row.et == "t" and ("trafo", row.element) in study.grid.corridor_of)
        or (row.et == "b" and _are_two_nodes(study, row.bus, row.element))
    ]
    if opened:
        what = f"the bus and transformer switches, of which switch {listing(opened)} stands open"
        setting = "Set switch.switchable to True for those that the plan may open or close."
        yield Restriction(what, setting, (("switch", "switchable", unmarked.index.tolist(), True),))


def _held_taps(study: Study) -> Iterator[Restriction]:
    for table in ("trafo", "trafo3w"):
        held = [
            index
            for (row_table, index), cells in study.grid.rows.items()
            if row_table == table and _may_be_an_unused_oltc(study, table, index, cells)
        ]
        if not held:
            continue
        untyped = [index for index in held if not cell(study.grid.rows[table, index], "tap_changer_type", "")]
        setting = f"Set {table}.oltc to True"
        if untyped:
            setting += ', and tap_changer_type to "Ratio",'
        edits = ((table, "oltc", held, True), (table, "tap_changer_type", untyped, "Ratio"))
        what = f"the tap changer of {table} {listing(held)}, held still"
        yield Restriction(what, f"{setting} if it works under load.", edits)


def _may_be_an_unused_oltc(study: Study, table: str, index: int, cells: dict[str, Any]) -> bool:
    """Whether a transformer's tap is held still, and has more steps than an off-load changer would."""
    if (table, index) not in study.grid.corridor_of or study.grid.branch_of[table, index].tap:
        return False
    if cell(cells, "oltc", False) or (table, index) in study.grid.controllers:
        return False
    if tap_fault(cells | {"tap_changer_type": cell(cells, "tap_changer_type", "") or "Ratio"}):
        return False
    return bool(cells["tap_max"] - cells["tap_min"] > OFF_LOAD_STEPS)


def _summed_phases(study: Study) -> list[str]:
    """Return the note on asymmetric loads and generators in a study that is not planned in three phases."""
    if study.rules.three_phase:
        return []
    names = []
    for table in ASYMMETRIC:
        if study.net[table].empty:
            continue
        rows = study.net[table][active(study.net, table)]
        phases = phase_powers(rows)
        is_unbalanced = ~np.isclose(phases, phases[:, :1], atol=1e-9).all(axis=1)
        if is_unbalanced.any():
            names.append(f"{table} {listing(rows.index[is_unbalanced], 4)}")
    if not names:
        return []
    return [
        f"{NOT_USED}the phases of {' and '.join(names)}, which are summed, so one phase may break limits that the sum "
        "keeps. Horizon(..., rules=Rules(three_phase=True)) holds the limits in each."
    ]


def can_try(study: Study) -> bool:
    """Whether the study is small enough for quick searches beside the plan."""
    return len(study.problem.nodes) <= _MOST_NODES and study.problem.p.size <= _MOST_CELLS


def quick_plan(lifted: Inputs, study: Study, plan: Plan, limits: Limits) -> Plan | None:
    """Search the `lifted` inputs from the plan and from today's grid, and return the best valid plan, if any."""
    try:
        other = lifted.read()
    except InvalidInput:  # as where a line that is out of service has no data
        return None
    today = Run(other.problem).untouched()
    starts = (today, _carried_over(study, plan.decision, other, today))
    outcome = solve(other.problem, Settings(QUICK, starts=starts), limits)
    return outcome.best if outcome.has_plan else None


def _carried_over(study: Study, decision: Decision, other: Study, today: Decision) -> Decision:
    """Return a Decision of one study in the terms of another of the same grid, as far as it goes."""
    units = today.units.copy()
    closed = today.closed.copy()
    if [item.name for item in study.investments.items] == [item.name for item in other.investments.items]:
        units = decision.units
    for edge, planned_edge in other.grid.same_edges(study.grid):
        closed[:, edge] = decision.closed[:, planned_edge]
    return Decision(units, closed)
