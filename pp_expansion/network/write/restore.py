"""From a result's tables, or a user's, back to a Decision and a Dispatch."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pp_expansion.core.errors import Faults, suggestion
from pp_expansion.core.scalars import is_whole
from pp_expansion.model.plan import Decision, Dispatch
from pp_expansion.network.kinds import candidate_kinds
from pp_expansion.network.study import Study
from pp_expansion.network.write.stages import StageNets
from pp_expansion.network.write.validate import scenario_labels

_COLUMNS = ("year", "kind", "candidate", "units")


def read_units(study: Study, investments: pd.DataFrame) -> np.ndarray:
    """Return the (T, C) units that a table with year, kind, candidate and optionally units builds."""
    problem, items, faults = study.problem, study.investments.items, Faults()
    for column in ("year", "kind", "candidate") if len(investments) else ():
        if column not in investments:
            faults.add(
                "investments",
                None,
                f'the column "{column}" is missing.{suggestion(column, investments.columns)}',
            )
    faults.raise_any()
    number_of = {key: number for key, (number, _) in study.investments.by_row.items()}
    is_given = np.array([not item.is_candidate and not item.is_site for item in items], bool)
    units = np.logical_or.accumulate(problem.buildable & is_given).astype(np.int64)
    for index, cells in zip(investments.index, investments.to_dict("records"), strict=True):
        if several := [name for name in _COLUMNS if not pd.api.types.is_scalar(cells.get(name))]:
            faults.add("investments", index, f"{several[0]} must be one value, not {cells[several[0]]!r}.")
            continue
        year, kind, count = cells["year"], cells["kind"], 1 if pd.isna(cells.get("units")) else cells["units"]
        number = number_of.get((kind, cells["candidate"]))
        if year not in problem.years:
            fault = f"year {year} is not the first year of a stage, {list(problem.years)}."
        elif kind not in candidate_kinds():
            fault = f'kind "{kind}" is unknown.{suggestion(kind, candidate_kinds())}'
        elif number is None:
            fault = f"candidate {cells['candidate']} is not a row of candidate_{kind} that can be built."
        elif not problem.buildable[problem.years.index(year), number]:
            fault = f"year {year} is ruled out by the candidate's earliest_year or latest_year, or by static."
        elif len(items[number].rows) > 1 and units[-1, number]:
            if problem.years[units[:, number].argmax()] == year:
                continue
            fault = f"year {year} is not that of the other rows of {items[number].name}."
        elif not is_whole(count) or not 1 <= count <= items[number].max_units - units[-1, number]:
            fault = (
                f"units must be whole, and add up to at most {items[number].max_units} for this candidate."
            )
        else:
            stage = problem.years.index(year)
            units[stage:, number] += int(count)
            while (number := items[number].site) >= 0:
                units[stage:, number] = 1
            continue
        faults.add("investments", index, fault)
    for edge in np.unique(problem.investments["edge"][units.any(axis=0)]):
        options = problem.options_of(edge) if edge >= 0 else np.zeros(0, int)
        known = problem.variants["built"][problem.variants_of(edge)]
        if not np.isin(units[:, options] @ (1 << np.arange(len(options))), known).all():
            names = " and ".join(
                items[option].name for option in options if units[-1, option] and items[option].is_candidate
            )
            faults.add(
                "investments",
                None,
                f"{names} cannot stand together, or without a line or the row that one follows.",
            )
    faults.raise_any()
    return units


def read_switching(study: Study, units: np.ndarray, switching: pd.DataFrame) -> Decision:
    """Return the Decision in which today's lines and the new ones are switched as the table says."""
    problem, edges = study.problem, study.problem.edges
    present = problem.variants["present"][problem.variants_built(units)]
    closed = np.tile(edges["closed_today"] | edges["is_new"], (problem.n_stages, 1))
    stages = StageNets(study, Decision(units, closed & present))
    edge_of = {
        stages.element_of(element): edge
        for edge, corridor in enumerate(study.grid.edges)
        for element in (*corridor.elements, *(branch.element for branch in corridor.branches))
    }
    for row in switching.sort_values("year", kind="stable").itertuples():
        closed[problem.years.index(row.year) :, edge_of[row.element, row.element_index]] = row.closed
    return Decision(units, closed & present)


def read_dispatch(study: Study, stages: StageNets, table: pd.DataFrame) -> Dispatch:
    """Return the stored dispatch; zero in the cases that the table does not cover."""
    problem, labels = study.problem, scenario_labels(study)
    shape = (len(problem.cases), len(problem.devices))
    dispatch = Dispatch(np.zeros(shape), np.zeros(shape), np.zeros((shape[0], len(problem.edges))))
    rows = {(r.year, str(r.scenario), r.kind, r.element, r.element_index): r for r in table.itertuples()}
    for stage in range(problem.n_stages):
        devices, controls = stages.devices(stage), stages.controls(stage)
        for case in problem.cases_of(stage):
            when = (problem.cases["year"][case], str(labels[problem.cases["scenario"][case]]))
            for number, (element, *_) in devices:
                if row := rows.get((*when, problem.devices[number].label, element.table, element.index)):
                    dispatch.p[case, number], dispatch.q[case, number] = row.p_mw, row.q_mvar
            for edge, (name, index) in controls:
                if row := rows.get((*when, "tap", name, index)):
                    dispatch.setting[case, edge] = row.tap_pos - stages.tap_position(stage, (name, index), 0)
                elif row := rows.get((*when, "setpoint", name, index)):
                    dispatch.setting[case, edge] = row.vm_pu**2
    return dispatch
