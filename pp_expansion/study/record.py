"""What a Result holds, and what the rest of the package may ask of it beyond its public attributes.

The summary and the questions need only this record. `Result` builds on them, and adds the methods that users call.
"""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pp_expansion.core.horizon import Horizon, scenario_table
from pp_expansion.core.progress import Progress
from pp_expansion.model.plan import Decision, Dispatch
from pp_expansion.network.study import Study
from pp_expansion.network.tables.rows import typed_table
from pp_expansion.network.write.costs import ITEMS
from pp_expansion.network.write.stages import StageNets
from pp_expansion.network.write.tables import read_dispatch, read_switching, read_units
from pp_expansion.solve.dispatch import best_dispatch
from pp_expansion.solve.outcome import Outcome, Stop
from pp_expansion.solve.run import Run
from pp_expansion.study.inputs import Inputs
from pp_expansion.study.nothing_built import operate_with_nothing_built, read_with_nothing_built
from pp_expansion.study.projects import group_projects

TABLES = (
    "investments",
    "costs",
    "yearly_costs",
    "switching",
    "dispatch",
    "validation",
    "violations",
    "restorations",
    "history",
    "steps",
)
SOLVE_TABLES = ("history", "steps")
"""The tables that describe the solve, and not the plan."""
_STEP_COLUMNS = {
    "step": "object",
    "start_s": "float64",
    "deadline_s": "float64",
    "end_s": "float64",
    "cost": "float64",
    "bound": "float64",
    "work": "int64",
}
_LEAST_GAP = 1e-6
"""A gap below this counts as closed, since the solvers are no more exact."""


@dataclass(frozen=True)
class Solution:
    """A result's plan in the terms of its Problem."""

    study: Study
    decision: Decision
    dispatch: Dispatch
    stages: StageNets


@dataclass(frozen=True, repr=False, eq=False)
class ResultRecord:
    """The tables and figures of a plan, and the inputs that it was made from. `Result` documents each field."""

    status: str
    cost: float
    bound: float | None
    investments: pd.DataFrame
    costs: pd.DataFrame
    switching: pd.DataFrame
    dispatch: pd.DataFrame
    validation: pd.DataFrame
    violations: pd.DataFrame
    restorations: pd.DataFrame
    history: pd.DataFrame
    notes: tuple[str, ...]
    seconds: float
    _: KW_ONLY
    yearly_costs: pd.DataFrame = field(default_factory=lambda: later_tables()["yearly_costs"])
    steps: pd.DataFrame = field(default_factory=lambda: _steps_table([]))
    work: int | None = None
    stopped_by: str | None = None
    _inputs: Inputs

    @property
    def gap(self) -> float | None:
        """``(cost - bound) / cost``: the most that any other plan could save, as a share. None without a bound."""
        return None if self.bound is None else relative_gap(self.cost, self.bound)

    @property
    def horizon(self) -> Horizon:
        """The horizon that was planned."""
        return self._inputs.horizon

    @property
    def projects(self) -> pd.DataFrame:
        """The investments as named jobs: those of one year that share a job, a station or a cable joint.

        A row has the ``name``, ``year``, ``place``, ``length_km`` of route, ``cost``, ``present_cost``, a
        ``description``, the index labels of its ``investments``, and in ``switches`` the bus of each switch that
        comes with its new lines and transformers.
        """
        return self._projects.copy()

    @cached_property
    def _projects(self) -> pd.DataFrame:
        return group_projects(self._solution.study, self.investments)

    @cached_property
    def _solution(self) -> Solution:
        return restore_solution(self, self._inputs)

    @cached_property
    def _nothing_built(self) -> Solution:
        return _with_nothing_built(self._inputs)


RecordT = TypeVar("RecordT", bound=ResultRecord)


def inputs_of(result: ResultRecord) -> Inputs:
    return result._inputs


def solution_of(result: ResultRecord) -> Solution:
    """Return the plan in the terms of its Problem. A loaded result rebuilds that from its tables, once."""
    return result._solution


def nothing_built_of(result: ResultRecord, year: int | None = None) -> Solution:
    """Return the result's grid with nothing built: in all years of different demand, or with cases for this one."""
    solution = result._nothing_built
    if year is None or solution.study.operated_as(year) in solution.study.problem.cases["year"]:
        return solution
    return _with_nothing_built(result._inputs, [year])


def _with_nothing_built(inputs: Inputs, years: list[int] | None = None) -> Solution:
    study = read_with_nothing_built(inputs.net, inputs.horizon, years)
    plan = operate_with_nothing_built(study, years)
    return Solution(study, plan.decision, plan.dispatch, StageNets(study, plan.decision))


def restore_solution(result: ResultRecord, inputs: Inputs, years: list[int] | None = None) -> Solution:
    """Rebuild the plan from the tables. The years and scenarios that they do not cover are dispatched afresh."""
    study = inputs.read(years)
    run = Run(study.problem)
    units = read_units(study, result.investments)
    plan = run.flow.run(read_switching(study, units, result.switching))
    stages = StageNets(study, plan.decision)
    dispatch = read_dispatch(study, stages, result.dispatch)

    cases = study.problem.cases
    is_stored_year = np.isin(cases["year"], [*result.dispatch["year"], *result.validation["year"]])
    is_stored_scenario = cases["scenario"] < len(scenario_table(result.horizon))
    is_missing = ~(is_stored_year & is_stored_scenario)
    if is_missing.any():
        dispatch.put(is_missing, best_dispatch(run, plan, is_missing).dispatch.at(is_missing))
    return Solution(study, plan.decision, dispatch, stages)


def with_solution(result: RecordT, solution: Solution) -> RecordT:
    """Hand a new result the solution that it was made from, which saves rebuilding it."""
    vars(result)["_solution"] = solution
    return result


def with_outcome(result: RecordT, outcome: Outcome, call: Progress) -> RecordT:
    """Add what is known of the solve, with times that count from the start of the call."""
    history = pd.DataFrame(outcome.history, columns=["seconds", "cost", "bound"], dtype=float)
    history["seconds"] -= call.started
    steps = _steps_table([step._asdict() | {"deadline_s": call.deadline} for step in outcome.steps])
    for name in ("start_s", "deadline_s", "end_s"):
        steps[name] = steps[name].to_numpy() - call.started
    return replace(
        result,
        history=history,
        steps=steps,
        seconds=call.seconds,
        work=outcome.work,
        stopped_by=outcome.stopped_by.value,
    )


def stop_of(result: ResultRecord) -> Stop:
    return Stop(result.stopped_by or Stop.NOTHING_LEFT)


def later_tables() -> dict[str, pd.DataFrame]:
    """Return, empty, the tables that a result of an earlier release may lack."""
    yearly = pd.DataFrame(columns=["year", *ITEMS, "total"], dtype=float).astype({"year": "int64"})
    return {"steps": _steps_table([]), "yearly_costs": yearly}


def _steps_table(steps: list[dict[str, Any]]) -> pd.DataFrame:
    return typed_table([[step[name] for name in _STEP_COLUMNS] for step in steps], _STEP_COLUMNS)


def checked_years(result: ResultRecord) -> list[int]:
    """Return the years of different demand in which the limits must hold."""
    return sorted(set(solution_of(result).study.priced_at.values()))


def relative_gap(cost: float, bound: float) -> float:
    if bound >= cost:
        return 0.0
    if cost == 0:
        return math.inf
    return (cost - bound) / abs(cost)


def is_proven(cost: float, bound: float, gap: float) -> bool:
    """Whether the bound shows the cost to be within the gap that was asked for."""
    return relative_gap(cost, bound) <= max(gap, _LEAST_GAP)


def highest_load(study: Study, cases: np.ndarray) -> int:
    """Return the case with the most load and, among equals, the least generation."""
    load = study.demand.power("load", study.problem.cases[cases]).real.sum(axis=1)
    net_demand = study.problem.p[cases].sum(axis=1)
    return int(cases[np.lexsort((-net_demand, -load))[0]])
