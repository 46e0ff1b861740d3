"""What lies behind a Result: its inputs, and its plan in the terms of the Problem."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pp_expansion.core.horizon import scenario_table
from pp_expansion.model.plan import Decision, Dispatch
from pp_expansion.network.study import Study
from pp_expansion.network.write.restore import read_dispatch, read_switching, read_units
from pp_expansion.network.write.stages import StageNets
from pp_expansion.solve.dispatch import best_dispatch
from pp_expansion.solve.run import Run
from pp_expansion.study.inputs import Inputs

if TYPE_CHECKING:
    from pp_expansion.study.result import Result


@dataclass(frozen=True)
class Solution:
    """A result's plan in the terms of its Problem."""

    study: Study
    decision: Decision
    dispatch: Dispatch
    stages: StageNets


def inputs_of(result: Result) -> Inputs:
    return result._inputs


def solution_of(result: Result) -> Solution:
    """Return the plan in the terms of its Problem. A loaded result rebuilds that from its tables, once."""
    return result._solution


def restore_solution(result: Result, inputs: Inputs, years: list[int] | None = None) -> Solution:
    """Rebuild the plan from the tables. The years and scenarios that they do not cover are dispatched afresh."""
    study = inputs.read(years)
    run = Run(study.problem)
    plan = run.flow.run(read_switching(study, read_units(study, result.investments), result.switching))
    stages = StageNets(study, plan.decision)
    dispatch = read_dispatch(study, stages, result.dispatch)
    missing = ~np.isin(study.problem.cases["year"], [*result.dispatch["year"], *result.validation["year"]])
    missing |= study.problem.cases["scenario"] >= len(scenario_table(result.horizon))
    if missing.any():
        dispatch.put(missing, best_dispatch(run, plan, missing).dispatch.at(missing))
    return Solution(study, plan.decision, dispatch, stages)


def with_solution(result: Result, solution: Solution) -> Result:
    """Hand a new result the solution that it was made from, which saves rebuilding it."""
    vars(result)["_solution"] = solution
    return result
