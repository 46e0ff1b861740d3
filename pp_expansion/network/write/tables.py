"""The result's tables. All costs come from the AC check."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pp_expansion.core.finance import discount
from pp_expansion.model.plan import Plan
from pp_expansion.network.kinds import KINDS
from pp_expansion.network.study import Study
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
)
_DEVICE_ITEMS = ("fuel", "curtailment", "load_shedding")


def make_tables(study: Study, plan: Plan, stages: StageNets, check: Check) -> dict[str, pd.DataFrame]:
    problem, cases = study.problem, study.problem.cases
    emitted = plan.dispatch.p @ np.array([device.co2_t_per_mwh for device in problem.devices])
    validation = check.cases.assign(
        co2_t_per_h=problem.grid_co2 * check.cases.import_mw + emitted,
        curtailed_mw=0.0
        - plan.dispatch.p @ np.array([d.cost_item == "curtailment" for d in problem.devices]),
        shed_mw=plan.dispatch.p @ np.array([d.cost_item == "load_shedding" for d in problem.devices]),
    )
    switching = [(problem.years[stage], *element, closed) for stage, _, element, closed in stages.switching()]
    tables = {
        "investments": _frame("investments", _investments(study, stages)),
        "switching": _frame("switching", switching),
        "dispatch": _frame("dispatch", _dispatch(study, plan, stages)),
        "validation": validation,
        "violations": check.violations,
        "restorations": pd.DataFrame(columns=list(RESTORATION_COLUMNS)),
    }

    def by_stage(per_case: Any) -> np.ndarray:
        return np.bincount(cases["stage"], per_case, problem.n_stages)

    horizon, co2_price = study.horizon, study.horizon.co2_price_per_t
    costs = {
        "investment": tables["investments"]
        .groupby("year")
        .present_cost.sum()
        .reindex(problem.years, fill_value=0)
        .to_numpy(float),
        "maintenance": (study.investments.maintenance_costs() * plan.decision.units).sum(axis=1),
        "energy": by_stage(
            cases["weight"] * (cases["energy_price"] - co2_price * problem.grid_co2) * validation.import_mw
        ),
        "losses": by_stage(cases["weight"] * cases["loss_price"] * validation.loss_mw),
        "switching": np.zeros(problem.n_stages),
        "substation": by_stage(cases["weight"] * problem.substation_cost * check.squared_mva),
        "co2": by_stage(cases["weight"] * co2_price * validation.co2_t_per_h),
        **{item: np.zeros(problem.n_stages) for item in _DEVICE_ITEMS},
    }
    for stage, edge in {(stage, edge) for stage, edge, _, _ in stages.switching()}:
        if not problem.edges["is_new"][edge]:
            costs["switching"][stage] += horizon.switching_cost * discount(horizon, problem.years[stage])
    for device, p in zip(problem.devices, plan.dispatch.p.T, strict=True):
        price = device.profile["price"] - co2_price * device.co2_t_per_mwh
        costs[device.cost_item] = costs.get(device.cost_item, 0) + by_stage(
            device.profile["weight"] * price * p
        )
    table = pd.DataFrame(costs)
    tables["costs"] = pd.concat(
        [pd.Series(problem.years, name="year"), table, table.sum(axis=1, skipna=False).rename("total")],
        axis=1,
    )
    return tables


def _frame(name: str, rows: list[tuple]) -> pd.DataFrame:
    dtypes = COLUMNS[name]
    return pd.DataFrame(rows, columns=list(dtypes)).astype(
        {column: dtype for column, dtype in dtypes.items() if dtype}
    )


def _investments(study: Study, stages: StageNets) -> list[tuple]:
    """A site's cost goes to the first row that needs the site."""
    items, present, rows = study.investments.items, study.investments.purchase_costs(), []
    kinds, paid = {kind.name: kind for kind in KINDS}, set()
    additions = sorted(
        ((stage, c, built) for c, own in stages.built.items() for stage, built in own),
        key=lambda entry: entry[:2],
    )
    for stage, number, built in additions:
        item = items[number]
        cost, present_cost, site = item.cost * built.units, present[stage, number] * built.units, item.site
        while site >= 0 and site not in paid:
            paid.add(site)
            cost += items[site].cost
            present_cost += present[stage, site]
            site = items[site].site
        year, description = study.problem.years[stage], kinds[item.kind].describe(item.row)
        description += f" ({item.row.name})" if item.row.name else ""
        rows.append(
            (
                year,
                item.kind,
                item.row.index,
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
                if table == "trafo":
                    rows.append(
                        (
                            *when,
                            "tap",
                            table,
                            index,
                            nan,
                            nan,
                            stages.tap_position(stage, index, setting),
                            nan,
                        )
                    )
                else:
                    rows.append((*when, "setpoint", table, index, nan, nan, nan, np.sqrt(setting)))
    return rows
