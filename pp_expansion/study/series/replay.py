"""Runs a finished plan through many steps with the fast sweep, a chunk at a time."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core import clock, meter
from pp_expansion.core.errors import Faults
from pp_expansion.core.horizon import Horizon
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.model.plan import Decision, Dispatch, Plan
from pp_expansion.model.problem import Device, Problem
from pp_expansion.model.reduce import only_cases
from pp_expansion.network.read.demand import Demand
from pp_expansion.network.study import Study
from pp_expansion.network.tables.forecast import FORECAST
from pp_expansion.network.tables.rows import read_rows
from pp_expansion.network.write.stages import StageNets
from pp_expansion.network.write.tables import read_units
from pp_expansion.network.write.validate import validate
from pp_expansion.solve.dispatch import best_dispatch, flexible_stages
from pp_expansion.solve.run import Run
from pp_expansion.study.record import ResultRecord, inputs_of, solution_of
from pp_expansion.study.series.limits import PLACE, broken_by_element, stacked
from pp_expansion.study.series.outages import PlannedOutages, planned_restorations
from pp_expansion.study.steps import LiftedCaps, Steps

_CHUNK = 2_000_000
"""Cases times nodes and devices that are held in memory at once."""
_PATIENCE = 3
"""Linear programs that may fail in a row, before a chunk's worse violations are taken as they are."""
_EXCESSES = ["overload", "too_low", "too_high"]


@dataclass(frozen=True)
class Replayed:
    """What a replay found. In each table, ``row`` is a position in the Steps."""

    cases: pd.DataFrame
    """Per year and counted row: present cost, yearly energies and CO2, and the worst broken limit, if any."""
    places: pd.DataFrame
    """Per year and broken limit: its probability, and the worst value with its row."""
    checked: pd.DataFrame
    """The hardest cases, as runpp found them."""
    violations: pd.DataFrame
    """What runpp found broken at those."""
    timed_out: bool
    notes: list[str]


@dataclass(frozen=True)
class _HardestCases:
    """The hardest cases of a chunk, kept for runpp."""

    study: Study
    decision: Decision
    dispatch: Dispatch
    scores: pd.DataFrame
    """For each case its year, row and ``excess``, and how near it comes to each of the `_EXCESSES`."""


def devices_in_use(result: ResultRecord) -> list[Device]:
    """Return the devices that exist, or that the plan builds."""
    solution = solution_of(result)
    units = solution.decision.units[-1]
    devices = solution.study.problem.devices
    return [device for device in devices if device.investment < 0 or units[device.investment]]


def demand_of(result: ResultRecord, horizon: Horizon) -> Demand:
    """Return the demand of a result's net under other scenarios."""
    net = solution_of(result).study.net
    return Demand(net, horizon, read_rows(net, FORECAST, Faults()))


def needs_whole_cycles(result: ResultRecord) -> bool:
    """Whether the operation of a step depends on the rest of its day."""
    return any(device.coupled or device.kind == "demand_response" for device in devices_in_use(result))


def replay(
    result: ResultRecord,
    steps: Steps,
    years: list[int],
    optimise: bool,
    seconds: float = math.inf,
    work: float = math.inf,
    on_share: Callable[[float], None] = lambda share: None,
) -> Replayed:
    """Operate by rules, and by linear programs where those break a limit or shed load.

    Under N-1, each outage is restored as planned. With `optimise` every priced case gets a program.
    Only the linear programs count against `seconds` and `work`. `on_share` is told, now and then, the share of
    the steps that is done.
    """
    solution = solution_of(result)
    net = _lean_net(result)
    restorations = planned_restorations(result)
    chunks = _chunks(result, steps, years)
    caps = LiftedCaps()
    timed_out = False
    case_tables = []
    place_tables = []
    hardest = []
    for number, (start, stop) in enumerate(chunks):
        meter.checkpoint()
        on_share(start / len(steps.table))
        study = caps.lift(_read_chunk(result, net, steps.table, start, stop, years))
        problem = study.problem
        rows = start + problem.cases["scenario"]
        is_counted = steps.counted[rows]
        decision = Decision(read_units(study, result.investments), solution.decision.closed)
        plan = PowerFlow(problem).run(decision)

        tried = np.ones(len(rows), bool)
        if flexible_stages(problem, decision).any():
            began = clock.now()
            deadline = began + max(seconds, 0) / (len(chunks) - number)
            with meter.until(deadline, work / len(chunks)) as programs:
                plan, tried = _redispatch(problem, plan, steps.cycle[rows], optimise)
            meter.checkpoint()
            timed_out = timed_out or programs.is_stopped
            seconds -= clock.now() - began
        caps.count(study, plan, np.nan_to_num(steps.share[rows] * steps.hours))

        broken = broken_by_element(study, plan, solution.stages)
        broken = broken[is_counted[broken["case"]]]
        case_table = _case_table(problem, plan, steps, rows, broken)
        hardest.append(_hardest_cases(study, plan, case_table, is_counted))
        if restorations is not None:
            after_outages = PlannedOutages(study, plan.decision, restorations).broken(plan, solution.stages)
            broken = stacked([broken, *after_outages], if_empty=broken)
            broken = broken[is_counted[broken["case"]]]
            case_table = _case_table(problem, plan, steps, rows, broken)
        case_tables.append(case_table.assign(tried=tried)[is_counted])
        case = broken["case"].to_numpy()
        dated = broken.assign(
            year=problem.cases["year"][case], row=rows[case], probability=steps.share[rows[case]]
        )
        place_tables.append(_by_place(dated))

    cases = pd.concat(case_tables).sort_values(["year", "row"], ignore_index=True)
    places = _by_place(stacked(place_tables, if_empty=place_tables[0]))
    checked, violations = _checked_in_pandapower(hardest)
    return Replayed(cases, places, checked, violations, timed_out, caps.notes())


def _chunks(result: ResultRecord, steps: Steps, years: list[int]) -> list[tuple[int, int]]:
    """Return the start and the stop of each chunk of rows. No day or block is cut."""
    study = solution_of(result).study
    all_years = {*years, *study.outer_years}
    cells_per_row = len(all_years) * (len(study.problem.nodes) + 2 * len(devices_in_use(result)))
    size = _CHUNK // cells_per_row + 1
    starts = np.unique(np.searchsorted(steps.cycle, steps.cycle[::size])).tolist()
    return list(pairwise([*starts, len(steps.table)]))


def _lean_net(result: ResultRecord) -> pandapowerNet:
    """Return the planned net without the offers of devices that were not built, which take time to read."""
    net = copy.copy(inputs_of(result).net)
    used = {device.element for device in devices_in_use(result)}
    unused = {device.element for device in solution_of(result).study.problem.devices} - used
    for table in {table for table, _ in unused}:
        net[table] = net[table].drop([index for name, index in unused if name == table])
    net.pop("profiles", None)
    return net


def _read_chunk(
    result: ResultRecord, net: pandapowerNet, table: pd.DataFrame, start: int, stop: int, years: list[int]
) -> Study:
    """Read the Study whose scenarios are the steps from `start` to `stop`."""
    rows = table.iloc[start:stop]
    if "price" in table:
        rows = _with_mean_price(rows, table.drop(table.index[start:stop]))
    # A cap on a year's CO2 cannot be applied to a part of the year.
    horizon = replace(result.horizon, scenarios=rows, co2_cap_t=None)
    study = replace(inputs_of(result), net=net, horizon=horizon).read(years)
    is_wanted = np.isin(study.problem.cases["year"], years) & (study.problem.cases["scenario"] < stop - start)
    if is_wanted.all():
        return study
    return replace(study, problem=only_cases(study.problem, np.flatnonzero(is_wanted)))


def _with_mean_price(rows: pd.DataFrame, rest: pd.DataFrame) -> pd.DataFrame:
    """Add one row that stands for the rest of the year, since demand response answers to the year's mean price."""
    if not rest["hours"].any():
        return rows
    price = np.average(rest["price"], weights=rest["hours"])
    cycle_column = "day" if "day" in rest else "block"
    return pd.concat(
        [rows, rest.iloc[:1].assign(hours=rest["hours"].sum(), price=price, **{cycle_column: -1})]
    )


def _redispatch(problem: Problem, plan: Plan, cycle: np.ndarray, optimise: bool) -> tuple[Plan, np.ndarray]:
    """Return a better dispatched plan, and the mask of the cases at which a violation needs no further try."""
    cases = problem.cases
    group = np.arange(len(cases))
    if any(device.coupled for device in problem.devices):
        group = np.unique(cases["year"] * (cycle.max() + 1) + cycle, return_inverse=True)[1]
    plan, tried = _mend_violations(problem, plan, group)

    # The rules may shed load that a generator could serve, and that is too dear to leave.
    is_wanted = _power(problem, plan, "load_shedding") > 1e-9
    if optimise:
        is_wanted |= cases["weight"] > 0
    is_group_wanted = (np.bincount(group, is_wanted) > 0) & (
        np.bincount(group, plan.outcomes["violation"]) == 0
    )
    if is_group_wanted.any():
        priced = cases.copy()  # best_dispatch passes over cases without a weight
        priced["weight"] = np.maximum(cases["weight"], 1e-9)
        plan = best_dispatch(Run(replace(problem, cases=priced)), plan, is_group_wanted[group])
    return plan, tried


def _mend_violations(problem: Problem, plan: Plan, group: np.ndarray) -> tuple[Plan, np.ndarray]:
    """Dispatch each violated group of cases anew, the mildest first. Also returns the mask of the tried cases.

    Each group gets a program of its own, since one hopeless case spoils a shared one.
    """
    cases = problem.cases
    tried = ~flexible_stages(problem, plan.decision)[cases["stage"]]
    violations = np.bincount(group, plan.outcomes["violation"] * ~tried)
    if not violations.any():
        return plan, tried
    dispatch = plan.dispatch.at(np.arange(len(cases)))
    year_of = np.zeros(len(violations), int)
    year_of[group] = cases["year"]
    failures_in_a_row = dict.fromkeys(cases["year"].tolist(), 0)
    for number in np.argsort(violations, kind="stable")[np.count_nonzero(violations == 0) :]:
        year = year_of[number]
        if failures_in_a_row[year] >= _PATIENCE or meter.must_stop():
            continue
        members = np.flatnonzero(group == number)
        run = Run(only_cases(problem, members))
        better = best_dispatch(run, run.flow.run(plan.decision, dispatch.at(members)))
        if better.outcomes["violation"].any():
            failures_in_a_row[year] += 1
        else:
            failures_in_a_row[year] = 0
        dispatch.put(members, better.dispatch)
        tried[members] = not meter.must_stop()
    return PowerFlow(problem).run(plan.decision, dispatch), tried


def _power(problem: Problem, plan: Plan, cost_item: str) -> np.ndarray:
    return plan.dispatch.p[:, [device.cost_item == cost_item for device in problem.devices]].sum(axis=1)


def _case_table(
    problem: Problem, plan: Plan, steps: Steps, rows: np.ndarray, broken: pd.DataFrame
) -> pd.DataFrame:
    """Return a chunk's part of `Replayed.cases`."""
    cases = problem.cases
    solved = np.where(plan.outcomes["collapsed"], np.nan, 1.0)
    hours = steps.share[rows] * steps.hours * solved
    table = pd.DataFrame(
        {
            "year": cases["year"],
            "row": rows,
            "cost": plan.outcomes["cost"] * hours / np.where(cases["hours"] > 0, cases["hours"], math.inf),
            "loss_mwh": plan.outcomes["loss"] * hours,
            "curtailed_mwh": 0.0 - _power(problem, plan, "curtailment") * hours,
            "shed_mwh": _power(problem, plan, "load_shedding") * hours,
            "co2_t": plan.outcomes["co2"] * hours,
        }
    )
    worst = broken.sort_values("excess", ascending=False, kind="stable").drop_duplicates("case")
    return table.join(worst.set_index("case"))


def _by_place(broken: pd.DataFrame) -> pd.DataFrame:
    """Return the worst row of each year and limit, with the probability of all."""
    keys = ["year", *PLACE]
    broken = broken.assign(probability=broken.groupby(keys)["probability"].transform("sum"))
    return broken.sort_values("excess", ascending=False, kind="stable").drop_duplicates(keys)


def _hardest_cases(
    study: Study, plan: Plan, case_table: pd.DataFrame, is_counted: np.ndarray
) -> _HardestCases:
    """Keep each year's highest loading, lowest and highest voltage, and worst violation."""
    scores = pd.DataFrame(plan.limit_excess(~study.problem.is_infeed).T, columns=_EXCESSES)
    scores = scores.assign(violation=case_table["excess"].fillna(0))[is_counted]
    chosen = np.unique(scores.groupby(case_table["year"]).idxmax().to_numpy(int))
    kept = case_table.loc[chosen, ["year", "row", "excess"]].join(scores).reset_index(drop=True)
    part = replace(study, problem=only_cases(study.problem, chosen))
    return _HardestCases(part, plan.decision, plan.dispatch.at(chosen), kept)


def _checked_in_pandapower(chunks: list[_HardestCases]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Run each year's hardest cases of all chunks in pandapower. Returns those cases, and their violations."""
    by_year = pd.concat([chunk.scores for chunk in chunks], keys=range(len(chunks))).groupby("year")
    hardest = set(by_year[_EXCESSES].idxmax().to_numpy().ravel())
    hardest.update(by_year["violation"].idxmax()[by_year["violation"].max() > 0])
    stages = StageNets(chunks[0].study, chunks[0].decision)
    checked = []
    violations = []
    for number, chunk in enumerate(chunks):
        cases = np.array(sorted(case for in_chunk, case in hardest if in_chunk == number), int)
        if not len(cases):
            continue
        study = replace(chunk.study, problem=only_cases(chunk.study.problem, cases))
        plan = PowerFlow(study.problem).run(chunk.decision, chunk.dispatch.at(cases))
        check = validate(study, plan, stages.for_study(study))
        agrees = check.cases["valid"].to_numpy() == chunk.scores["excess"].isna().to_numpy()[cases]
        checked.append(check.cases.assign(agrees=agrees))
        violations.append(check.violations)
    return _by_row(pd.concat(checked)).drop(columns="hours"), _by_row(
        stacked(violations, if_empty=violations[0])
    )


def _by_row(table: pd.DataFrame) -> pd.DataFrame:
    return table.rename(columns={"scenario": "row"}).sort_values(["year", "row"], ignore_index=True)
