"""Turns a plan into a Result by running it in pandapower."""

from __future__ import annotations

import copy
from collections.abc import Iterable

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.horizon import Horizon
from pp_expansion.read.checks import check_size
from pp_expansion.read.study import Study
from pp_expansion.result import Inputs, Result
from pp_expansion.search.flows import Plan
from pp_expansion.summary import money
from pp_expansion.tables.version import check_version
from pp_expansion.write.stages import StageNets
from pp_expansion.write.tables import make_tables
from pp_expansion.write.undo import clear_plan
from pp_expansion.write.validate import validate


def private_inputs(
    net: pandapowerNet, horizon: Horizon, candidates: Iterable[str] | None = None, reconfigure: bool = True
) -> Inputs:
    """Copy the user's net without its plan, so that nothing done to the copy can reach the user."""
    check_version(net)
    check_size(net)
    own = copy.deepcopy(net)
    clear_plan(own)
    kinds = (
        None if candidates is None else (candidates,) if isinstance(candidates, str) else tuple(candidates)
    )
    return Inputs(own, horizon, kinds, bool(reconfigure))


def judge(inputs: Inputs, study: Study, plan: Plan) -> tuple[Result, StageNets]:
    stages = StageNets(study, plan.decision)
    check = validate(study, plan, stages)
    tables = make_tables(study, plan, stages, check)
    checked = tables["validation"]
    notes = [*study.notes, *check.notes, *(breach[0].upper() + breach[1:] + "." for breach in plan.breaches)]
    for column, what in (("shed_mw", "Load is shed"), ("curtailed_mw", "Generation is curtailed")):
        if checked[column].max() > 1e-6:
            energy = (checked[column] * checked.hours).groupby(checked.year).sum().max()
            notes.append(
                f"{what}: up to {checked[column].max():.3g} MW and {energy:,.1f} MWh a year. See .dispatch."
            )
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


def _advice(study: Study, plan: Plan, switching: pd.DataFrame) -> list[str]:
    """Point out where the plan leans on something that the horizon does not charge for."""
    problem, points, notes = study.problem, study.problem.points, []
    if not study.horizon.switching_cost and switching.duplicated(["element", "element_index"]).any():
        notes.append("Some lines are switched more than once, since the horizon has no switching_cost.")
    premium = np.zeros(len(points))
    for device, p in zip(problem.devices, plan.dispatch.p.T, strict=True):
        if device.cost_item != "load_shedding" and device.profile["price"].any():
            premium += np.maximum((device.profile["price"] - points["energy_price"]) * p, 0) * points["hours"]
    yearly = pd.Series(premium).groupby(points["year"]).sum()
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
