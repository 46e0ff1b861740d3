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
from pp_expansion.network.read.cases import outer_years
from pp_expansion.network.read.demand import Demand
from pp_expansion.network.study import Study
from pp_expansion.network.tables.forecast import FORECAST
from pp_expansion.network.tables.rows import read_rows
from pp_expansion.network.write.restore import read_units
from pp_expansion.network.write.stages import StageNets
from pp_expansion.network.write.validate import validate
from pp_expansion.solve.dispatch import best_dispatch, flexible_stages
from pp_expansion.solve.run import Run
from pp_expansion.study.result import Result
from pp_expansion.study.series.limits import PLACE, broken_by_element
from pp_expansion.study.series.outages import PlannedOutages, planned_restorations
from pp_expansion.study.solution import inputs_of, solution_of
from pp_expansion.study.steps.caps import LiftedCaps
from pp_expansion.study.steps.reading import Steps

_CHUNK = 2_000_000
"""Cases times nodes and devices that are held in memory at once."""
_PATIENCE = 3
"""Linear programs that may fail in a row, before a chunk's worse violations are taken as they are."""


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
class _Probes:
    """The hardest cases of a chunk, kept for runpp."""

    study: Study
    decision: Decision
    dispatch: Dispatch
    facts: pd.DataFrame


def devices_in_use(result: Result) -> list[Device]:
    units, devices = solution_of(result).decision.units[-1], solution_of(result).study.problem.devices
    return [device for device in devices if device.investment < 0 or units[device.investment]]


def demand_of(result: Result, horizon: Horizon) -> Demand:
    """Return the demand of a result's net under other scenarios."""
    net = solution_of(result).study.net
    return Demand(net, horizon, read_rows(net, FORECAST, Faults()))


def needs_whole_cycles(result: Result) -> bool:
    """Whether the operation of a step depends on the rest of its day."""
    return any(device.coupled or device.kind == "demand_response" for device in devices_in_use(result))


def replay(
    result: Result,
    steps: Steps,
    years: list[int],
    optimise: bool,
    seconds: float = math.inf,
    work: float = math.inf,
    on_share: Callable[[float], None] = lambda share: None,
) -> Replayed:
    """Operate by rules, and by linear programs where those break a limit or shed load.

    Under N-1, each outage is restored as planned. With `optimise` every priced case gets one.
    Only the linear programs count against `seconds` and `work`. `on_share` is told, now and then, the share of
    the steps that is done.
    """
    solution, net, timed_out = solution_of(result), _lean_net(result), False
    problem = solution.study.problem
    all_years = {*years, *outer_years(result.horizon, solution.study.priced_at)}
    size = _CHUNK // (len(all_years) * (len(problem.nodes) + 2 * len(devices_in_use(result)))) + 1
    starts = np.unique(np.searchsorted(steps.cycle, steps.cycle[::size])).tolist()
    cases, places, probes, caps = [], [], [], LiftedCaps()
    restorations = planned_restorations(result)
    for number, (start, stop) in enumerate(pairwise([*starts, len(steps.table)])):
        meter.checkpoint()
        on_share(start / len(steps.table))
        study = caps.lift(_read_chunk(result, net, steps.table, start, stop, years))
        decision = Decision(read_units(study, result.investments), solution.decision.closed)
        plan, began = PowerFlow(study.problem).run(decision), clock.now()
        rows = start + study.problem.cases["scenario"]
        tried = np.ones(len(rows), bool)
        if flexible_stages(study.problem, decision).any():
            with meter.until(
                began + max(seconds, 0) / (len(starts) - number), work / len(starts)
            ) as programs:
                plan, tried = _redispatch(study.problem, plan, steps.cycle[rows], optimise)
            meter.checkpoint()
            timed_out |= programs.is_stopped
            seconds -= clock.now() - began

        caps.count(study, plan, np.nan_to_num(steps.share[rows] * steps.hours))
        found = broken_by_element(study, plan, solution.stages)
        found = found[steps.counted[rows[found["case"]]]]
        facts = _facts(study.problem, plan, steps, rows, found)
        probes.append(_probes(study, plan, facts, steps.counted[rows]))
        if restorations is not None:
            failed = PlannedOutages(study, plan.decision, restorations).broken(plan, solution.stages)
            found = pd.concat([part for part in (found, *failed) if len(part)] or [found], ignore_index=True)
            found = found[steps.counted[rows[found["case"]]]]
            facts = _facts(study.problem, plan, steps, rows, found)
        facts = facts.assign(tried=tried)
        cases.append(facts[steps.counted[rows]])
        at = found["case"].to_numpy()
        year = study.problem.cases["year"][at]
        places.append(_by_place(found.assign(year=year, row=rows[at], probability=steps.share[rows[at]])))
    whole = pd.concat(cases).sort_values(["year", "row"], ignore_index=True)
    worst = _by_place(pd.concat([part for part in places if len(part)] or places[:1], ignore_index=True))
    return Replayed(whole, worst, *_confirm(probes), timed_out, caps.notes())


def _lean_net(result: Result) -> pandapowerNet:
    """Return the planned net without the offers of devices that were not built, which take time to read."""
    net, used = copy.copy(inputs_of(result).net), {device.element for device in devices_in_use(result)}
    unused = {device.element for device in solution_of(result).study.problem.devices} - used
    for table in {table for table, _ in unused}:
        net[table] = net[table].drop([index for name, index in unused if name == table])
    net.pop("profiles", None)
    return net


def _read_chunk(
    result: Result, net: pandapowerNet, table: pd.DataFrame, start: int, stop: int, years: list[int]
) -> Study:
    rows, rest = table.iloc[start:stop], table.drop(table.index[start:stop]) if "price" in table else None
    if rest is not None and rest["hours"].any():
        # Demand response answers to the mean price of the year, so one more row stands for all other chunks.
        price, label = np.average(rest["price"], weights=rest["hours"]), "day" if "day" in rest else "block"
        rows = pd.concat([rows, rest.iloc[:1].assign(hours=rest["hours"].sum(), price=price, **{label: -1})])
    # A cap on a year's CO2 cannot be applied to a part of the year.
    inputs, horizon = inputs_of(result), replace(result.horizon, scenarios=rows, co2_cap_t=None)
    study = replace(inputs, net=net, horizon=horizon).read(years)
    wanted = np.isin(study.problem.cases["year"], years) & (study.problem.cases["scenario"] < stop - start)
    return (
        study if wanted.all() else replace(study, problem=only_cases(study.problem, np.flatnonzero(wanted)))
    )


def _redispatch(problem: Problem, plan: Plan, cycle: np.ndarray, optimise: bool) -> tuple[Plan, np.ndarray]:
    """Return a better dispatched plan, and the cases at which a violation needs no further try.

    Each violated case, or cycle, gets a program of its own, since one hopeless case spoils a shared one.
    """
    cases, violation = problem.cases, plan.outcomes["violation"]
    coupled = any(device.coupled for device in problem.devices)
    group = np.unique(cases["year"] * (cycle.max() + 1) + cycle, return_inverse=True)[1]
    group = group if coupled else np.arange(len(cases))
    tried = ~flexible_stages(problem, plan.decision)[cases["stage"]]
    dispatch = plan.dispatch.at(np.arange(len(cases)))
    totals, failures = np.bincount(group, violation * ~tried), dict.fromkeys(cases["year"].tolist(), 0)
    year_of = np.zeros(len(totals), int)
    year_of[group] = cases["year"]
    for number in np.argsort(totals, kind="stable")[np.count_nonzero(totals == 0) :]:
        if failures[year_of[number]] >= _PATIENCE or meter.must_stop():
            continue
        own = np.flatnonzero(group == number)
        run = Run(only_cases(problem, own))
        better = best_dispatch(run, run.flow.run(plan.decision, dispatch.at(own)))
        holds = not better.outcomes["violation"].any()
        failures[year_of[number]] = 0 if holds else failures[year_of[number]] + 1
        dispatch.put(own, better.dispatch)
        tried[own] = not meter.must_stop()
    plan = PowerFlow(problem).run(plan.decision, dispatch) if totals.any() else plan
    # The rules may shed load that a generator could serve, and that is too dear to leave.
    wanted = (optimise & (cases["weight"] > 0)) | (_power(problem, plan, "load_shedding") > 1e-9)
    wanted = (np.bincount(group, wanted) > 0) & (np.bincount(group, plan.outcomes["violation"]) == 0)
    if wanted.any():
        priced = cases.copy()  # best_dispatch passes over cases without a weight
        priced["weight"] = np.maximum(cases["weight"], 1e-9)
        plan = best_dispatch(Run(replace(problem, cases=priced)), plan, wanted[group])
    return plan, tried


def _power(problem: Problem, plan: Plan, cost_item: str) -> np.ndarray:
    return plan.dispatch.p[:, [device.cost_item == cost_item for device in problem.devices]].sum(axis=1)


def _facts(problem: Problem, plan: Plan, steps: Steps, rows: np.ndarray, found: pd.DataFrame) -> pd.DataFrame:
    cases, solved = problem.cases, np.where(plan.outcomes["collapsed"], np.nan, 1.0)
    hours = steps.share[rows] * steps.hours * solved
    facts = pd.DataFrame(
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
    worst = found.sort_values("excess", ascending=False, kind="stable").drop_duplicates("case")
    return facts.join(worst.set_index("case"))


def _by_place(found: pd.DataFrame) -> pd.DataFrame:
    keys = ["year", *PLACE]
    found = found.assign(probability=found.groupby(keys)["probability"].transform("sum"))
    return found.sort_values("excess", ascending=False, kind="stable").drop_duplicates(keys)


def _probes(study: Study, plan: Plan, facts: pd.DataFrame, counted: np.ndarray) -> _Probes:
    scores = pd.DataFrame(
        np.column_stack([*plan.strain(~study.problem.is_infeed), facts["excess"].fillna(0)])
    )[counted]
    chosen = np.unique(scores.groupby(facts["year"]).idxmax().to_numpy(int))
    kept = facts.loc[chosen, ["year", "row", "excess"]].join(scores).reset_index(drop=True)
    part = replace(study, problem=only_cases(study.problem, chosen))
    return _Probes(part, plan.decision, plan.dispatch.at(chosen), kept)


def _confirm(probes: list[_Probes]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Run each year's highest loading, lowest and highest voltage, and worst violation in pandapower."""
    facts = pd.concat([probe.facts for probe in probes], keys=range(len(probes)))
    by_year = facts.groupby("year")
    winners = {*by_year[[0, 1, 2]].idxmax().to_numpy().ravel(), *by_year[3].idxmax()[by_year[3].max() > 0]}
    checked, violations, stages = [], [], StageNets(probes[0].study, probes[0].decision)
    for number, probe in enumerate(probes):
        own = np.array(sorted(at for chunk, at in winners if chunk == number), int)
        if not len(own):
            continue
        study = replace(probe.study, problem=only_cases(probe.study.problem, own))
        plan = PowerFlow(study.problem).run(probe.decision, probe.dispatch.at(own))
        check = validate(study, plan, stages.for_study(study))
        agrees = check.cases["valid"].to_numpy() == probe.facts["excess"].isna().to_numpy()[own]
        checked.append(check.cases.assign(agrees=agrees))
        violations.append(check.violations)
    tables = checked, [part for part in violations if len(part)] or violations[:1]
    cases, broken = (
        pd.concat(parts).rename(columns={"scenario": "row"}).sort_values(["year", "row"], ignore_index=True)
        for parts in tables
    )
    return cases.drop(columns="hours"), broken
