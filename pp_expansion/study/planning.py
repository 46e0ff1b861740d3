"""`plan`: read the net, run a method, let pandapower judge the answer, and write it back."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core import clock
from pp_expansion.core.compiling import cores
from pp_expansion.core.errors import (
    Faults,
    InvalidInput,
    check_seed,
    is_number,
    is_whole,
    listing,
    suggestion,
)
from pp_expansion.core.horizon import Horizon
from pp_expansion.core.interrupts import uninterrupted
from pp_expansion.core.meter import THREADS
from pp_expansion.core.progress import Progress, check_time_limit
from pp_expansion.core.rules import NMinus1, as_n_minus_1, with_unlimited_steps
from pp_expansion.core.wording import TO_REPEAT
from pp_expansion.model.plan import Decision
from pp_expansion.network.kinds import input_tables
from pp_expansion.network.tables.toolbox import renew_anchors
from pp_expansion.network.write.undo import apply_plan, clear_plan
from pp_expansion.solve.entry import Limits
from pp_expansion.solve.formulation.cone import FLOW_MODELS
from pp_expansion.solve.formulation.model import make_model
from pp_expansion.solve.formulation.scope import Scope
from pp_expansion.solve.formulation.solvers import check_solver
from pp_expansion.solve.outcome import Stop
from pp_expansion.solve.run import Settings
from pp_expansion.solve.strategy import PLANNING_METHODS
from pp_expansion.study.inputs import private_inputs
from pp_expansion.study.record import SOLVE_TABLES, TABLES, highest_load, solution_of, stop_of, with_solution
from pp_expansion.study.result import Result
from pp_expansion.study.series.planning import plan_until_it_holds
from pp_expansion.study.solving import exposed, solve_study

_LIMIT_NAMES = {Stop.TIME_LIMIT: "the time limit", Stop.WORK_LIMIT: "the work limit", Stop.CTRL_C: "Ctrl-C"}
_WIDE_GAP = 0.02
"""Above this gap, a note says that it is no known saving."""


def plan(
    net: pandapowerNet,
    horizon: Horizon,
    *,
    candidates: Iterable[str] | None = None,
    method: str = "auto",
    solver: str = "highs",
    time_limit_s: float = 120,
    gap: float = 1e-3,
    reconfigure: bool = True,
    inplace: bool = True,
    progress: bool = True,
    seed: int = 0,
    n_minus_1: NMinus1 | bool = False,
    series: pd.DataFrame | None = None,
    constraints: Callable[[Any], None] | None = None,
    flow_model: str = "tangents",
    accuracy: int = 8,
    threads: int | None = THREADS,
    work_limit: float | None = None,
) -> Result:
    """Find what to build, where and when, at the least present cost, and check it with runpp.

    The sequence of work follows from the study and the seed. A limit or Ctrl-C only cuts it short, and returns the
    best valid plan so far. If this raises, the net is unchanged.

    Parameters
    ----------
    net : pandapowerNet
        With candidate tables. A plan that it holds already is cleared first.
    horizon : Horizon
        Stages, growth, prices, scenarios and policies.
    candidates : list of str, optional
        The kinds that may be built, such as ``["line", "trafo"]``. By default all.
    method : {"auto", "milp", "tabu", "vnd", "benders"}
        ``"auto"`` searches, improves and proves. ``"tabu"`` and ``"vnd"`` prove no bound.
    solver : str
        ``"highs"``, ``"cbc"``, or the name of any other MILP solver that Pyomo knows.
    time_limit_s : float
        For the whole call, but for compiling once after installing. [s]
    gap : float
        Stop once no plan can be cheaper by more than this share; 1e-3 is 0.1 %.
    reconfigure : bool
        Whether existing lines may be switched.
    inplace : bool
        Whether to put the chosen assets, the last stage's switch states and the result tables into `net`.
    progress : bool
        Whether to print the time, best cost and bound during long solves.
    seed : int
        Of the search. The same seed and the same amount of work give the same plan.
    n_minus_1 : bool or NMinus1
        As in `Rules`, which the other functions see too. Here the switching steps have no limit unless one is given.
    series : pandas.DataFrame, optional
        A year of factors, in which every step must hold. It also gives the scenarios if the horizon has none.
    constraints : callable, optional
        Called with each Pyomo model, to add constraints; see `build_model`. Every method keeps linear ones on
        ``model.built``. Any others imply ``method="milp"``.
    flow_model : {"tangents", "polyhedral", "cone"}
        How the model states losses. ``"cone"`` needs a conic solver, such as ``"scip"``.
    accuracy : int
        Levels of the polyhedral cone; each quarters its error.
    threads : int or None
        How many cores to use; None for all that there are. The plan does not depend on it.
    work_limit : int, optional
        Stop after so much work; a core does roughly a million a second. An earlier result's ``work`` gives that
        result again, on a busy machine too, if `time_limit_s` leaves the time for it.

    Returns
    -------
    Result

    Raises
    ------
    InvalidInput
        Before any solve, listing all faults.
    PlanningInfeasible
        If it is proven that no plan keeps the limits.
    NoPlanFound
        If no valid plan was found in the time allowed.
    """
    started = clock.now()
    settings = Settings(method, solver, gap, seed, flow_model, accuracy)
    inputs = private_inputs(net, horizon, candidates, reconfigure)
    inputs = replace(inputs, n_minus_1=_n_minus_1_option(n_minus_1, horizon))
    _check_options(settings, time_limit_s, work_limit, threads, constraints)
    call = Progress(progress, time_limit_s, started)
    limits = Limits(
        math.inf if work_limit is None else work_limit, call.deadline, threads or cores(), ends_on_ctrl_c=True
    )

    def plan_once(horizon: Horizon, limits: Limits, starts: tuple[Decision, ...]) -> Result:
        return solve_study(
            replace(inputs, horizon=horizon), replace(settings, starts=starts), limits, call, constraints
        )

    if series is None:
        result = plan_once(horizon, limits, ())
    else:
        result = plan_until_it_holds(
            plan_once, horizon, series, limits, call, net=inputs.net, seed=seed, gap=gap
        )
    notes = (
        *result.notes,
        *_options_without_effect(settings, work_limit),
        *_notes_on_the_stop(result, settings),
    )
    result = with_solution(replace(result, notes=notes, seconds=call.seconds), solution_of(result))
    if inplace:
        _write_into(net, result)
    return result


def _write_into(net: pandapowerNet, result: Result) -> None:
    """Give the user's net the assets and switch states of the last stage, and the plan's tables."""
    solution = solution_of(result)
    stage_years = result.horizon.years
    planned = solution.stages.switched_net(len(stage_years) - 1)
    last_cases = np.flatnonzero(solution.study.problem.cases["year"] == stage_years[-1])
    peak_case = highest_load(solution.study, last_cases)
    solution.stages.operate(planned, peak_case, solution.dispatch, only_built=True)
    tables = {name: getattr(result, name) for name in TABLES if name not in SOLVE_TABLES}
    with uninterrupted(then_raise=False):
        clear_plan(net)
        apply_plan(net, planned, tables)
        renew_anchors(net, input_tables())


def build_model(
    net: pandapowerNet, horizon: Horizon, *, candidates: Iterable[str] | None = None, reconfigure: bool = True
) -> Any:
    """Return the whole multistage MILP as a Pyomo model, with its starting tangents.

    Use it to inspect the model and to try out constraints; ``plan(..., constraints=function)`` then solves
    with them. These components are kept stable:

    - ``model.built[kind, candidate, year]``: the units built by the stage that starts in `year`;
    - ``model.closed[line, year]``: 1 while the corridor of an existing line carries power;
    - ``model.present_cost``: the objective.

    Parameters
    ----------
    net, horizon, candidates, reconfigure
        As for `plan`. The net is not changed.

    Returns
    -------
    pyomo.environ.ConcreteModel
    """
    study = private_inputs(net, horizon, candidates, reconfigure).read()
    return exposed(make_model(study.problem, Scope.whole(study.problem)), study)


def _notes_on_the_stop(result: Result, settings: Settings) -> list[str]:
    """Return the notes on what has ended the run, and on the gap that it has left."""
    notes = []
    stopped_by = stop_of(result)
    if stopped_by in _LIMIT_NAMES and result.status != "optimal":
        notes.append(f"Stopped by {_LIMIT_NAMES[stopped_by]}.")
    if stopped_by in (Stop.TIME_LIMIT, Stop.CTRL_C):
        note = f"{TO_REPEAT}, add work_limit={result.work} to the same call, and give it a generous time_limit_s."
        if settings.solver != Settings.solver and settings.method != "tabu":
            note += f' It may differ if the clock has stopped a MILP in solver="{settings.solver}".'
        notes.append(note)
    if result.gap is not None and result.gap > max(settings.gap, _WIDE_GAP):
        notes.append(
            "The gap is what could be proven, not a known saving. More time or fewer switches narrow it."
        )
    return notes


def _n_minus_1_option(value: object, horizon: Horizon) -> NMinus1 | None:
    """Return the N-1 limits of `plan`'s argument, unless the horizon's rules have them already."""
    in_argument = as_n_minus_1(value)
    in_rules = as_n_minus_1(horizon.rules.n_minus_1) if isinstance(horizon, Horizon) else None
    if in_argument is None:
        return None
    if in_rules is None:
        return with_unlimited_steps(in_argument)
    if in_argument not in (in_rules, NMinus1()):
        raise InvalidInput("n_minus_1: the horizon's rules have other limits. Give them in one place.")
    return None


def _options_without_effect(settings: Settings, work_limit: float | None) -> tuple[str, ...]:
    notes = []
    if settings.solver != Settings.solver and settings.method == "tabu":
        notes.append(f'solver="{settings.solver}" has no effect on method "tabu", which solves no MILP.')
    elif settings.solver != Settings.solver and work_limit is not None:
        notes.append(f'work_limit cannot stop a MILP in solver="{settings.solver}". Only time_limit_s can.')
    if settings.accuracy != Settings.accuracy and settings.flow_model != "polyhedral":
        notes.append('accuracy has no effect unless flow_model is "polyhedral".')
    return tuple(notes)


def _check_options(
    settings: Settings,
    time_limit_s: float,
    work_limit: Any,
    threads: Any,
    constraints: object,
) -> None:
    faults = Faults()
    method = settings.method
    for name, chosen, known in (
        ("method", method, PLANNING_METHODS),
        ("flow_model", settings.flow_model, FLOW_MODELS),
    ):
        if chosen not in known:
            faults.add(name, None, f'"{chosen}" is not one of {listing(known)}.{suggestion(chosen, known)}')
    check_time_limit(time_limit_s, faults)
    if work_limit not in (None, math.inf) and (not is_number(work_limit) or work_limit < 0):
        faults.add(
            "work_limit", None, f"must be a number of 0 or more, such as a result's work, not {work_limit!r}."
        )
    if not is_number(settings.gap) or not 0 <= settings.gap < 1:
        faults.add("gap", None, f"must be a share from 0 to below 1 (1e-3 is 0.1 %), not {settings.gap!r}.")
    check_seed(settings.seed, faults)
    if threads is not None and (not is_whole(threads) or threads < 1):
        faults.add("threads", None, f"must be a whole number of 1 or more, or None, not {threads!r}.")
    if not is_whole(settings.accuracy) or not 2 <= settings.accuracy <= 16:
        faults.add("accuracy", None, f"must be a whole number from 2 to 16, not {settings.accuracy!r}.")
    if constraints is not None and not callable(constraints):
        faults.add("constraints", None, "must be a function of the Pyomo model.")
    if settings.flow_model == "cone" and (settings.solver in ("highs", "cbc") or method == "benders"):
        faults.add(
            "flow_model", None, '"cone" needs a conic solver such as solver="scip", and not method="benders".'
        )
    if settings.flow_model != "tangents" and method in ("tabu", "vnd"):
        faults.add("flow_model", None, f'has no effect on method "{method}", which proves no bound.')
    faults.raise_any()
    check_solver(str(settings.solver))
