"""Turns a plan into a Result by running it in pandapower."""

from __future__ import annotations

import copy
from collections.abc import Iterable

import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.horizon import Horizon
from pp_expansion.read.checks import check_size
from pp_expansion.read.study import Study
from pp_expansion.result import Inputs, Result
from pp_expansion.search.flows import Plan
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
