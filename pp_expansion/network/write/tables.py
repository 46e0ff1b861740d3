"""The result's tables."""

from __future__ import annotations

from itertools import cycle

import numpy as np
import pandas as pd

from pp_expansion.model.plan import Plan
from pp_expansion.network.kinds import KINDS
from pp_expansion.network.study import Study
from pp_expansion.network.tables.dtypes import typed_table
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


def make_tables(
    study: Study, plan: Plan, stages: StageNets, check: Check, operation: pd.DataFrame
) -> dict[str, pd.DataFrame]:
    problem = study.problem
    reported = {
        name: operation[name].to_numpy()[check.chosen] for name in ("co2_t_per_h", "curtailed_mw", "shed_mw")
    }
    switching = [(problem.years[stage], *element, closed) for stage, _, element, closed in stages.switching()]
    investments = typed_table(_investments(study, stages), COLUMNS["investments"])
    yearly = yearly_costs(study, plan, stages, investments, operation)
    return {
        "investments": investments,
        "costs": by_stage(study, yearly),
        "yearly_costs": yearly,
        "switching": typed_table(switching, COLUMNS["switching"]),
        "dispatch": typed_table(_dispatch(study, plan, stages), COLUMNS["dispatch"]),
        "validation": check.cases.assign(**reported),
        "violations": check.violations,
        "restorations": pd.DataFrame([], columns=list(RESTORATION_COLUMNS)),
    }


def _investments(study: Study, stages: StageNets) -> list[tuple]:
    """A site's cost goes to the first row that needs the site."""
    items, present, rows = study.investments.items, study.investments.purchase_costs(), []
    kinds, paid = {kind.name: kind for kind in KINDS}, set()
    additions = [
        (stage, number, row, built)
        for number, own in stages.built.items()
        for (stage, built), row in zip(own, cycle(items[number].rows))
    ]
    for stage, number, row, built in sorted(additions, key=lambda entry: entry[:2]):
        item, cost = items[number], row.cost * built.units
        present_cost, site = present[stage, number] * (cost / item.cost if cost else 0.0), item.site
        while site >= 0 and site not in paid:
            paid.add(site)
            cost += items[site].cost
            present_cost += present[stage, site]
            site = items[site].site
        year, description = study.problem.years[stage], kinds[item.kind].describe(row)
        description += f" ({row.name})" if row.name else ""
        rows.append(
            (
                year,
                item.kind,
                row.index,
                built.units,
                cost,
                present_cost,
                built.table,
                built.index,
                description,
            )
        )
    return rows


def _dispatch(study: Study, plan: Plan, stages: StageNets) -> list[tuple]:
    problem, labels, rows, nan = study.problem, scenario_labels(study), [], np.nan
    for stage in range(problem.n_stages):
        devices, controls = stages.devices(stage), stages.controls(stage)
        for case in problem.cases_of(stage):
            when = (problem.cases["year"][case], labels[problem.cases["scenario"][case]])
            for number, (element, *_) in devices:
                power = (plan.dispatch.p[case, number] + 0.0, plan.dispatch.q[case, number] + 0.0)
                rows.append(
                    (*when, problem.devices[number].label, element.table, element.index, *power, nan, nan)
                )
            for edge, (table, index) in controls:
                setting = plan.dispatch.setting[case, edge]
                if edge >= problem.n_sources:
                    rows.append(
                        (
                            *when,
                            "tap",
                            table,
                            index,
                            nan,
                            nan,
                            stages.tap_position(stage, (table, index), setting),
                            nan,
                        )
                    )
                else:
                    rows.append((*when, "setpoint", table, index, nan, nan, nan, np.sqrt(setting)))
    return rows
