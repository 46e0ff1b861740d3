"""Clears the steps of a series that are far from every limit, many at a time.

Over a run of steps and all years of a stage, each node's p and q lie in a range. In a tree with its taps held,
voltages and flows are at their extremes where all nodes are at the same end of those ranges, but for the effect
of the losses. So a run is clear if four power flows, of least and most p and q, keep the limits with room to spare.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pp_expansion.core.scenarios import LIMIT_COLUMNS
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.flow.features import has_controllers
from pp_expansion.model.plan import Decision, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.network.read.cases import make_cases, stage_of
from pp_expansion.study.result import Result, checked_years
from pp_expansion.study.series.replay import demand_of, devices_in_use
from pp_expansion.study.solution import solution_of
from pp_expansion.study.steps.reading import Steps

_RUN, _CORNERS = 16, 4
"""Steps in a run, and power flows for it."""
_CHUNK = 1_000_000
"""Power flows times nodes that are held in memory at once."""
_MOST_LOADING = 0.9
"""It leaves room for a flow at a lower voltage than in any of the four."""
_ROOM_V, _ROOM_SHARE = 0.004, 0.25
"""For the losses, a squared voltage keeps this much from its limits, and this share of its own range."""


def doubtful_steps(result: Result, steps: Steps) -> np.ndarray:
    """Return the rows that may break a limit in some year. Those are all, unless the plan is a plain tree."""
    if not _can_be_screened(result, steps):
        return np.arange(len(steps.table))
    study, decision = solution_of(result).study, solution_of(result).decision
    problem, horizon = study.problem, replace(result.horizon, scenarios=steps.table)
    demand, n_nodes = demand_of(result, horizon), len(problem.nodes)
    in_day = np.arange(len(steps.cycle)) - np.searchsorted(steps.cycle, steps.cycle)
    run = np.cumsum(in_day % _RUN == 0) - 1
    is_clear = np.ones(run[-1] + 1, bool)
    chunks = np.array_split(np.arange(len(is_clear)), -(-len(is_clear) * _CORNERS * n_nodes // _CHUNK))
    for stage, first_year in enumerate(horizon.years):
        years = [year for year in checked_years(result) if stage_of(horizon, year) == stage]
        cases = make_cases(horizon, study.priced_at, [first_year])
        for runs in filter(len, chunks):
            own = slice(*np.searchsorted(run, [runs[0], runs[-1] + 1]))
            ranges = demand.range_at_nodes(cases[own], run[own] - runs[0], years, study.grid.node_of, n_nodes)
            corners = _at_corners(problem, cases[np.searchsorted(run, runs)], *ranges)
            is_clear[runs] &= _has_room(corners, _with_taps_held(corners, decision))
    return np.flatnonzero(~is_clear[run])


def _can_be_screened(result: Result, steps: Steps) -> bool:
    problem, closed = solution_of(result).study.problem, solution_of(result).decision.closed
    return not (
        devices_in_use(result)
        or problem.pool_demand.size
        or problem.limits_dg
        or result.horizon.rules.three_phase
        or result.horizon.rules.simultaneity
        or problem.needs_whole_trees
        or steps.table.columns.isin(LIMIT_COLUMNS).any()
        or has_controllers(problem)
        or (closed & problem.edges["may_loop"] & (problem.edges["ends"][:, 0] >= 0)).any()
        or problem.nodes["v_held"].any()
        or np.isfinite(problem.variants["p_min"]).any()
        or ((problem.variants["x"] < 0) | (problem.variants["skew"] != 0)).any()
        or ("source_vm_pu" in steps.table and steps.table["source_vm_pu"].nunique(dropna=False) > 1)
    )


def _at_corners(problem: Problem, cases: np.ndarray, least: np.ndarray, most: np.ndarray) -> Problem:
    """Return the Problem with four cases for each run. They cost nothing, so taps move only for the limits."""
    cases = np.repeat(cases, _CORNERS)
    cases["weight"] = 0
    p = np.stack([least.real, least.real, most.real, most.real], axis=1).reshape(len(cases), -1)
    q = np.stack([least.imag, most.imag, least.imag, most.imag], axis=1).reshape(len(cases), -1)
    nothing = np.zeros((len(cases), 0))
    return replace(
        problem, cases=cases, p=p, q=q, s_peak=np.abs(p) + np.abs(q), devices=(), pool_demand=nothing
    )


def _with_taps_held(corners: Problem, decision: Decision) -> Plan:
    """Run the four cases of each run at the same taps and setpoints: the middle of those that they ask for."""
    flow = PowerFlow(corners)
    plan = flow.run(decision)
    asked = plan.dispatch.setting.reshape(-1, _CORNERS, len(corners.edges))
    if (asked == asked[:, :1]).all():
        return plan
    middle = (asked.min(axis=1) + asked.max(axis=1)) / 2
    middle[:, corners.n_sources :] = middle[:, corners.n_sources :].round()
    return flow.run(decision, replace(plan.dispatch, setting=np.repeat(middle, _CORNERS, axis=0)))


def _has_room(corners: Problem, plan: Plan) -> np.ndarray:
    def by_run(values: np.ndarray) -> np.ndarray:
        return values.reshape(len(values) // _CORNERS, _CORNERS, -1)

    room = np.where(corners.is_infeed, 0, _ROOM_V + _ROOM_SHARE * np.ptp(by_run(plan.v), axis=1))
    beyond = by_run(np.maximum(plan.voltages["too_low"], plan.voltages["too_high"])).max(axis=1)
    fails = (
        (plan.outcomes["violation"] > 0)
        | (plan.flows["loading"] > _MOST_LOADING).any(axis=1)
        | (np.isnan(plan.v) & (corners.s_peak > 0)).any(axis=1)
    )
    return ~by_run(fails).any(axis=(1, 2)) & ~(beyond + room > 0).any(axis=1)
