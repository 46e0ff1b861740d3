"""Turns a plan into a Result by running it in pandapower."""

from __future__ import annotations

from typing import NamedTuple

import pandas as pd

from pp_expansion.model.plan import Plan
from pp_expansion.model.violations import Limit
from pp_expansion.network.security.restorations import judge_outages
from pp_expansion.network.study import Study
from pp_expansion.network.write.costs import operation_table
from pp_expansion.network.write.stages import StageNets
from pp_expansion.network.write.tables import make_tables
from pp_expansion.network.write.validate import deciding_cases, validate
from pp_expansion.study.caveats import caveats
from pp_expansion.study.inputs import Inputs
from pp_expansion.study.result import Result


class Judged(NamedTuple):
    result: Result
    plan: Plan
    stages: StageNets
    disagreement: str | None
    """Of the result's notes, the one that says where the two power flows differ."""

    @property
    def holds(self) -> bool:
        return self.result.status != "invalid"


def judge(inputs: Inputs, study: Study, plan: Plan) -> Judged:
    stages = StageNets(study, plan.decision)
    check = validate(study, plan, stages, deciding_cases(study, plan))
    operation = operation_table(study, plan, check)
    tables = make_tables(study, plan, stages, check, operation)
    refuted: list[str] = []
    if plan.restorations is not None:
        tables["restorations"], broken, refuted = judge_outages(study, plan, stages)
        if len(broken):
            tables["violations"] = (
                pd.concat([check.violations, broken], ignore_index=True) if len(check.violations) else broken
            )
    breaches = [breach.describe(study.problem) for breach in plan.breaches if breach.kind != Limit.OUTAGE]
    notes = [
        *study.notes,
        *filter(None, [check.disagreement]),
        *check.notes,
        *refuted,
        *(f"{breach[0].upper()}{breach[1:]}." for breach in breaches),
    ]
    notes += caveats(study, operation, stages, tables)
    result = Result(
        status="feasible" if tables["violations"].empty and not plan.breaches else "invalid",
        cost=float(tables["costs"]["total"].sum(skipna=False)),
        bound=None,
        history=pd.DataFrame(columns=["seconds", "cost", "bound"], dtype=float),
        notes=tuple(dict.fromkeys(notes)),
        seconds=0.0,
        _inputs=inputs,
        **tables,
    )
    return Judged(result, plan, stages, check.disagreement)
