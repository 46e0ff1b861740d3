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
"""Share of the cost."""
_TRIAL_WORK, _WORK_PER_CELL = 100_000, 20
"""A trial gets so much work, and so much more for each node in each case."""
_MOST_NODES, _MOST_CELLS = 1500, 300_000
"""The second is nodes times cases. A larger study is not tried."""


@dataclass(frozen=True)
class Freedom:
    what: str
    setting: str
    cells: tuple[tuple[str, str, list[int], Any], ...] = ()
    """The table, column, rows and value of each edit that frees it. Without any, the rule `meshed` does."""

    def granted(self, inputs: Inputs) -> Inputs:
        if not self.cells:
            return replace(
                inputs, horizon=replace(inputs.horizon, rules=replace(inputs.horizon.rules, meshed=True))
            )
        net = copy.copy(inputs.net)
        for table, column, rows, value in self.cells:
            old = net[table].get(column, pd.Series(None, net[table].index, object)).astype(object)
            net[table] = net[table].assign(**{column: old.mask(old.index.isin(rows), value)})
        return replace(inputs, net=net)


def find_freedoms(inputs: Inputs, study: Study) -> list[Freedom]:
    switching = (
        (*_closed_loops(study), *_ties(study), *_station_switches(study)) if inputs.reconfigure else ()
    )
    return [*switching, *_held_taps(study)]


def freedom_notes(
    inputs: Inputs, study: Study, freedoms: list[Freedom], plan: Plan, limits: Limits
) -> list[str]:
    """Name each freedom that could matter to a plan, and try it while there is time. The plan may be invalid."""
    notes, deadline = [], limits.deadline
    work = _TRIAL_WORK + _WORK_PER_CELL * study.problem.p.size
    for number, freedom in enumerate(freedoms):
        if plan.is_valid and plan.cost == 0 and freedom.cells:
            continue
        note, now = f"{NOT_USED}{freedom.what}. {freedom.setting}", clock.now()
        if now < deadline and can_try(study) and (plan.decision.units.any() or not plan.is_valid):
            own_deadline = now + (deadline - now) / (len(freedoms) - number)
            found = quick_plan(
                freedom.granted(inputs),
                study,
                plan,
                Limits(work, own_deadline, limits.threads),
            )
            if found is not None and not plan.is_valid:
                note += f" A quick search then finds a valid plan, for {money(found.cost)}."
            elif found is not None and plan.cost - found.cost > _WORTH_SAYING * abs(plan.cost):
                note += f" A quick search then saves {money(plan.cost - found.cost)}."
        notes.append(note)
    return [*notes, *_summed_phases(study)]


def _closed_loops(study: Study) -> Iterator[Freedom]:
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
        yield Freedom(what, "Horizon(..., rules=Rules(meshed=True)) lets them stay closed.")


def _ties(study: Study) -> Iterator[Freedom]:
    lines, switches, node_of = study.net.line, study.net.switch, study.grid.node_of
    switches, in_service = switches[switches.et == "l"], flags(lines, "in_service")
    is_open = ~in_service | lines.index.isin(switches.element[~flags(switches, "closed")])
    is_held = ~flags(lines, "switchable", in_service) & ~lines.index.isin(
        numbers(lines, "expansion_replaces")
    )
    is_held &= ~(numbers(lines, END_OF_LIFE) < stage_spans(study.horizon)[0][1])  # retired, and no tie
    ends = lines.loc[is_open & is_held, ["from_bus", "to_bus"]].itertuples()
    ties = [index for index, *buses in ends if len({node_of.get(bus, -1) for bus in buses} - {-1}) == 2]
    if not ties:
        return
    what, setting = (
        f"line {listing(ties)}, open or out of service",
        "Set line.switchable to True for the ties",
    )
    if switches.empty:  # in a net that shows no switches, any line may have one
        setting += ", and for the lines that may open in their place"
        ties += lines.index[in_service & np.isnan(numbers(lines, "switchable"))].tolist()
    yield Freedom(what, f"{setting}.", (("line", "switchable", ties, True),))


def _station_switches(study: Study) -> Iterator[Freedom]:
    """Only an open one has anything to offer, but then the closed ones may have to open in its place."""
    switches, node_of = study.net.switch, study.grid.node_of
    is_marked = flags(switches, "switchable") | flags(switches, EMERGENCY_ONLY)
    unmarked = switches[switches.et.isin(("b", "t")) & ~is_marked]
    opened = [
        row.Index
        for row in unmarked[~flags(unmarked, "closed")].itertuples()
        if (
            (row.et == "t" and ("trafo", row.element) in study.grid.corridor_of)
            or (row.et == "b" and len({node_of.get(row.bus, -1), node_of.get(row.element, -1)} - {-1}) == 2)
        )
    ]
    if opened:
        what = f"the bus and transformer switches, of which switch {listing(opened)} stands open"
        setting = "Set switch.switchable to True for those that the plan may open or close."
        yield Freedom(what, setting, (("switch", "switchable", unmarked.index.tolist(), True),))


def _held_taps(study: Study) -> Iterator[Freedom]:
    for table in ("trafo", "trafo3w"):
        held, untyped = [], []
        for (own, index), cells in study.grid.rows.items():
            if (
                own != table
                or (table, index) not in study.grid.corridor_of
                or study.grid.branch_of[table, index].tap
            ):
                continue
            is_free = cell(cells, "oltc", False) or (table, index) in study.grid.controllers
            changer = cell(cells, "tap_changer_type", "")
            if is_free or tap_fault(cells | {"tap_changer_type": changer or "Ratio"}):
                continue
            if cells["tap_max"] - cells["tap_min"] > OFF_LOAD_STEPS:
                held.append(index)
                untyped += [index] * (not changer)
        if held:
            setting = f"Set {table}.oltc to True" + ', and tap_changer_type to "Ratio",' * bool(untyped)
            edits = ((table, "oltc", held, True), (table, "tap_changer_type", untyped, "Ratio"))
            yield Freedom(
                f"the tap changer of {table} {listing(held)}, held still",
                f"{setting} if it works under load.",
                edits,
            )


def _summed_phases(study: Study) -> list[str]:
    names = []
    for table in (
        table for table in ASYMMETRIC if len(study.net[table]) and not study.horizon.rules.three_phase
    ):
        rows = study.net[table][active(study.net, table)]
        phases = phase_powers(rows)
        if (differ := ~np.isclose(phases, phases[:, :1], atol=1e-9).all(axis=1)).any():
            names.append(f"{table} {listing(rows.index[differ], 4)}")
    if not names:
        return []
    return [
        f"{NOT_USED}the phases of {' and '.join(names)}, which are summed, so one phase may break limits that the sum "
        "keeps. Horizon(..., rules=Rules(three_phase=True)) holds the limits in each."
    ]


def can_try(study: Study) -> bool:
    return len(study.problem.nodes) <= _MOST_NODES and study.problem.p.size <= _MOST_CELLS


def quick_plan(freed: Inputs, study: Study, plan: Plan, limits: Limits) -> Plan | None:
    """Search from the plan and from today's grid, and return the best valid plan, if any."""
    try:
        other = freed.read()
    except InvalidInput:  # as where a line that is out of service has no data
        return None
    today = Run(other.problem).untouched()
    starts = (today, _carried_over(study, plan.decision, other, today))
    outcome = solve(other.problem, Settings(QUICK, starts=starts), limits)
    return outcome.best if outcome.has_plan else None


def _carried_over(study: Study, decision: Decision, other: Study, today: Decision) -> Decision:
    """Return a Decision of one study in the terms of another of the same grid, as far as it goes."""
    units, closed = today.units.copy(), today.closed.copy()
    if [item.name for item in study.investments.items] == [item.name for item in other.investments.items]:
        units = decision.units
    edge_of = {
        (corridor.elements[0], corridor.winding): edge for edge, corridor in enumerate(study.grid.edges)
    }
    for edge, corridor in enumerate(other.grid.edges):
        if (key := (corridor.elements[0], corridor.winding)) in edge_of:
            closed[:, edge] = decision.closed[:, edge_of[key]]
    return Decision(units, closed)
