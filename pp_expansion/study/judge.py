"""Turns a plan into a Result by running it in pandapower."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pp_expansion.core.wording import money
from pp_expansion.model.plan import Plan
from pp_expansion.network.study import Study
from pp_expansion.network.write.stages import StageNets
from pp_expansion.network.write.tables import make_tables
from pp_expansion.network.write.validate import validate
from pp_expansion.study.inputs import Inputs
from pp_expansion.study.result import Result


def judge(inputs: Inputs, study: Study, plan: Plan) -> tuple[Result, StageNets]:
    stages = StageNets(study, plan.decision)
    check = validate(study, plan, stages)
    tables = make_tables(study, plan, stages, check)
    checked = tables["validation"]
    breaches = [breach.describe(study.problem) for breach in plan.breaches]
    notes = [*study.notes, *check.notes, *(f"{breach[0].upper()}{breach[1:]}." for breach in breaches)]
    notes += energy_note(checked, "shed_mw") + energy_note(checked, "curtailed_mw")
    notes += _advice(study, plan, tables["switching"])
    result = Result(
        status="feasible" if check.violations.empty and not plan.breaches else "invalid",
        cost=float(tables["costs"]["total"].sum(skipna=False)),
        bound=None,
        history=pd.DataFrame(columns=["seconds", "cost", "bound"], dtype=float),
        notes=tuple(dict.fromkeys(notes)),
        seconds=0.0,
        _inputs=inputs,
        **tables,
    )
    return result, stages


def energy_note(checked: pd.DataFrame, column: str) -> list[str]:
    """Say how much load is shed or generation curtailed, if any is."""
    if not checked[column].max() > 1e-6:
        return []
    what = "Load is shed" if column == "shed_mw" else "Generation is curtailed"
    energy = (checked[column] * checked.hours).groupby(checked.year).sum().max()
    return [f"{what}: up to {checked[column].max():.3g} MW and {energy:,.1f} MWh a year. See .dispatch."]


def _advice(study: Study, plan: Plan, switching: pd.DataFrame) -> list[str]:
    """Point out where the plan leans on something that the horizon does not charge for."""
    problem, cases, notes = study.problem, study.problem.cases, []
    if not study.horizon.switching_cost and switching.duplicated(["element", "element_index"]).any():
        notes.append("Some lines are switched more than once, since the horizon has no switching_cost.")
    premium = np.zeros(len(cases))
    for device, p in zip(problem.devices, plan.dispatch.p.T, strict=True):
        if device.cost_item != "load_shedding" and device.profile["price"].any():
            premium += np.maximum((device.profile["price"] - cases["energy_price"]) * p, 0) * cases["hours"]
    yearly = pd.Series(premium).groupby(cases["year"]).sum()
    priced = yearly[
        np.array(problem.years)[np.searchsorted(problem.years, yearly.index, side="right") - 1]
    ].to_numpy()
    if (excess := yearly - 1.5 * priced).max() > 1e-3 * abs(plan.cost):
        year = excess.idxmax()
        notes.append(
            f"In {year} fuel or curtailment costs {money(yearly[year])} to keep the limits. A stage is priced at its "
            "first year, so most of that is not in the cost. Shorter stages would count it."
        )
    return notes
