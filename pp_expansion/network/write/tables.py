"""The tables of a result: made from a Plan, and read back into its units, switch states and dispatch.

A saved result is restored from its tables. The investments may also come from a user, so they are checked.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pp_expansion.core.errors import Faults, is_whole, suggestion
from pp_expansion.model.plan import Decision, Dispatch, Plan
from pp_expansion.network.kinds import candidate_kinds, kinds_by_name
from pp_expansion.network.study import Study
from pp_expansion.network.tables.rows import typed_table
from pp_expansion.network.write.costs import by_stage, yearly_costs
from pp_expansion.network.write.stages import StageNets
from pp_expansion.network.write.validate import Check, scenario_labels

COLUMNS: dict[str, dict[str, str | None]] = {
    "investments": {
        "year": "int64",
        "kind": "object",
        "candidate": "int64",
        "units": "int64",
        "cost": "float64",
        "present_cost": "float64",
        "element": "object",
        "element_index": "int64",
        "description": "object",
    },
    "switching": {"year": "int64", "element": "object", "element_index": "int64", "closed": "bool"},
    "dispatch": {
        "year": "int64",
        "scenario": None,
        "kind": "object",
        "element": "object",
        "element_index": "int64",
        **dict.fromkeys(("p_mw", "q_mvar", "tap_pos", "vm_pu"), "float64"),
    },
}
"""The dtype of each column of the tables that say what a plan does. A scenario's label may have any."""
RESTORATION_COLUMNS = (
    "year",
    "outage_element",
    "outage_index",
    "action",
    "element",
    "element_index",
    "setting",
    "worst_year",
    "worst_scenario",
    "min_vm_pu",
    "max_vm_pu",
    "max_line_loading_percent",
    "max_trafo_loading_percent",
    "unsupplied_mw",
    "isolates",
    "column",
    "step",
)

_INVESTMENT_KEYS = ("year", "kind", "candidate", "units")
"""The columns of a table of investments that say what is built."""


def make_tables(
    study: Study, plan: Plan, stages: StageNets, check: Check, operation: pd.DataFrame
) -> dict[str, pd.DataFrame]:
    """Return the result's tables by name. That of the restorations is empty, until the outages have been checked."""
    problem = study.problem
    reported = {
        name: operation[name].to_numpy()[check.chosen] for name in ("co2_t_per_h", "curtailed_mw", "shed_mw")
    }
    switching = [(problem.years[stage], *element, closed) for stage, _, element, closed in stages.switching()]
    investments = typed_table(_investment_rows(study, stages), COLUMNS["investments"])
    yearly = yearly_costs(study, plan, stages, investments, operation)
    return {
        "investments": investments,
        "costs": by_stage(study, yearly),
        "yearly_costs": yearly,
        "switching": typed_table(switching, COLUMNS["switching"]),
        "dispatch": typed_table(_dispatch_rows(study, plan, stages), COLUMNS["dispatch"]),
        "validation": check.cases.assign(**reported),
        "violations": check.violations,
        "restorations": pd.DataFrame([], columns=list(RESTORATION_COLUMNS)),
    }


def _investment_rows(study: Study, stages: StageNets) -> list[tuple]:
    """Return a row for each addition to a candidate. A site's cost goes to the first row that needs the site."""
    items = study.investments.items
    present_costs = study.investments.purchase_costs()
    kinds = kinds_by_name()
    additions = [
        (stage, number, row, built)
        for number in stages.built
        for stage, row, built in stages.additions(number)
    ]
    paid_sites = set()
    rows = []
    for stage, number, row, built in sorted(additions, key=lambda addition: addition[:2]):
        item = items[number]
        cost = row.cost * built.units
        present_cost = present_costs[stage, number] * (cost / item.cost if cost else 0.0)
        site = item.site
        while site >= 0 and site not in paid_sites:
            paid_sites.add(site)
            cost += items[site].cost
            present_cost += present_costs[stage, site]
            site = items[site].site
        description = kinds[item.kind].describe(row)
        if row.name:
            description += f" ({row.name})"
        what = (study.problem.years[stage], item.kind, row.index, built.units)
        rows.append((*what, cost, present_cost, built.table, built.index, description))
    return rows


def _dispatch_rows(study: Study, plan: Plan, stages: StageNets) -> list[tuple]:
    """Return a row for each device, tap and setpoint in each case. A device is named by its first element."""
    problem = study.problem
    labels = scenario_labels(study)
    rows = []
    for stage in range(problem.n_stages):
        devices = stages.devices(stage)
        for case in problem.cases_of(stage):
            when = (problem.cases["year"][case], labels[problem.cases["scenario"][case]])
            for number, (first, *_) in devices:
                p_mw = plan.dispatch.p[case, number] + 0.0  # adding 0.0 turns -0.0 into 0.0
                q_mvar = plan.dispatch.q[case, number] + 0.0
                label = problem.devices[number].label
                rows.append((*when, label, first.table, first.index, p_mw, q_mvar, np.nan, np.nan))
            for edge, element in stages.controls(stage):
                setting = plan.dispatch.setting[case, edge]
                if edge < problem.n_sources:
                    rows.append((*when, "setpoint", *element, np.nan, np.nan, np.nan, np.sqrt(setting)))
                else:
                    tap_pos = stages.tap_position(stage, element, setting)
                    rows.append((*when, "tap", *element, np.nan, np.nan, tap_pos, np.nan))
    return rows


def read_units(study: Study, investments: pd.DataFrame) -> np.ndarray:
    """Return (stages, investments) the units that stand if a table of investments is built, or raise InvalidInput.

    The table has the columns year, kind, candidate and optionally units.
    """
    faults = Faults()
    for column in ("year", "kind", "candidate"):
        if len(investments) and column not in investments:
            message = f'the column "{column}" is missing.{suggestion(column, investments.columns)}'
            faults.add("investments", None, message)
    faults.raise_any()
    number_of = {key: number for key, (number, _) in study.investments.by_row.items()}
    # Retirements and devices that stand already are no choice, so no table lists them.
    is_given = np.array(
        [not item.is_candidate and not item.is_site for item in study.investments.items], bool
    )
    units = np.logical_or.accumulate(study.problem.buildable & is_given).astype(np.int64)
    for index, cells in zip(investments.index, investments.to_dict("records"), strict=True):
        if fault := _add_units(study, number_of, cells, units):
            faults.add("investments", index, fault)
    _check_combinations(study, units, faults)
    faults.raise_any()
    return units


def _add_units(
    study: Study, number_of: dict[tuple[str, int], int], cells: dict[str, Any], units: np.ndarray
) -> str | None:
    """Add what one row of a table of investments builds to `units`, or else return what is wrong with the row."""
    problem, items = study.problem, study.investments.items
    for name in _INVESTMENT_KEYS:
        if not pd.api.types.is_scalar(cells.get(name)):
            return f"{name} must be one value, not {cells[name]!r}."
    year, kind = cells["year"], cells["kind"]
    if year not in problem.years:
        return f"year {year} is not the first year of a stage, {list(problem.years)}."
    if kind not in candidate_kinds():
        return f'kind "{kind}" is unknown.{suggestion(kind, candidate_kinds())}'
    number = number_of.get((kind, cells["candidate"]))
    if number is None:
        return f"candidate {cells['candidate']} is not a row of candidate_{kind} that can be built."
    item = items[number]
    stage = problem.years.index(year)
    if not problem.buildable[stage, number]:
        return f"year {year} is ruled out by the candidate's earliest_year or latest_year, or by static."
    if len(item.rows) > 1 and units[-1, number]:  # another row has built its job
        is_same_stage = units[:, number].argmax() == stage
        return None if is_same_stage else f"year {year} is not that of the other rows of {item.name}."
    count = 1 if pd.isna(cells.get("units")) else cells["units"]
    if not is_whole(count) or not 1 <= count <= item.max_units - units[-1, number]:
        return f"units must be whole, and add up to at most {item.max_units} for this candidate."
    units[stage:, number] += int(count)
    site = item.site
    while site >= 0:
        units[stage:, site] = 1
        site = items[site].site
    return None


def _check_combinations(study: Study, units: np.ndarray, faults: Faults) -> None:
    """Report each edge on which the options that stand in some stage make none of its variants."""
    problem, items = study.problem, study.investments.items
    for edge in np.unique(problem.investments["edge"][units.any(axis=0)]):
        options = problem.options_of(edge) if edge >= 0 else np.zeros(0, int)
        masks = units[:, options] @ (1 << np.arange(len(options)))
        if np.isin(masks, problem.variants["built"][problem.variants_of(edge)]).all():
            continue
        names = [items[option].name for option in options if units[-1, option] and items[option].is_candidate]
        message = (
            f"{' and '.join(names)} cannot stand together, or without a line or the row that one follows."
        )
        faults.add("investments", None, message)


def read_switching(study: Study, units: np.ndarray, switching: pd.DataFrame) -> Decision:
    """Return the Decision in which today's lines and the new ones are switched as the table says."""
    problem = study.problem
    edges = problem.edges
    present = problem.variants["present"][problem.variants_built(units)]
    closed = np.tile(edges["closed_today"] | edges["is_new"], (problem.n_stages, 1))
    stages = StageNets(study, Decision(units, closed & present))
    edge_of = {
        stages.element_of(element): edge
        for edge, corridor in enumerate(study.grid.edges)
        for element in (*corridor.elements, *(branch.element for branch in corridor.branches))
    }
    for row in switching.sort_values("year", kind="stable").itertuples():
        stage = problem.years.index(row.year)
        closed[stage:, edge_of[row.element, row.element_index]] = row.closed
    return Decision(units, closed & present)


def read_dispatch(study: Study, stages: StageNets, table: pd.DataFrame) -> Dispatch:
    """Return the Dispatch in a result's dispatch table; zero in the cases that the table does not cover."""
    problem = study.problem
    labels = scenario_labels(study)
    shape = (len(problem.cases), len(problem.devices))
    dispatch = Dispatch(np.zeros(shape), np.zeros(shape), np.zeros((len(problem.cases), len(problem.edges))))
    rows = {
        (row.year, str(row.scenario), row.kind, row.element, row.element_index): row
        for row in table.itertuples()
    }
    for stage in range(problem.n_stages):
        devices = stages.devices(stage)
        for case in problem.cases_of(stage):
            when = (problem.cases["year"][case], str(labels[problem.cases["scenario"][case]]))
            for number, (first, *_) in devices:
                if row := rows.get((*when, problem.devices[number].label, first.table, first.index)):
                    dispatch.p[case, number] = row.p_mw
                    dispatch.q[case, number] = row.q_mvar
            for edge, element in stages.controls(stage):
                if row := rows.get((*when, "tap", *element)):
                    dispatch.setting[case, edge] = row.tap_pos - stages.tap_position(stage, element, 0)
                elif row := rows.get((*when, "setpoint", *element)):
                    dispatch.setting[case, edge] = row.vm_pu**2
    return dispatch
