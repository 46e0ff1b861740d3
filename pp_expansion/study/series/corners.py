"""Clears many cases at a time, if they are far from every limit.

Over a *run* of cases, each node's p and q lie in a range. In a tree with its taps held, voltages and flows are at
their extremes where all nodes are at the same end of those ranges, but for the effect of the losses. So a run is clear
if four power flows, of least and most p and q, keep the limits with room to spare.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pp_expansion.flow.data import has_controllers
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.model.plan import Decision, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.reduce import BY_CASE

CORNERS = 4
"""The power flows that clear one run."""
CHUNK = 1_000_000
"""Power flows times nodes that are held in memory at once."""
_MOST_LOADING = 0.9
"""The most loading at a corner. The margin is for a flow at a lower voltage than in any of the four."""
_ROOM_V = 0.004
_ROOM_SHARE = 0.25
"""For the losses, a squared voltage keeps `_ROOM_V` from its limits, and this share of its range over the corners."""


def has_extremes_at_corners(problem: Problem) -> bool:
    """Whether the flows have their extremes at the corners, in any switch state that `is_radial`.

    The ranges of demand must include the devices' power.
    """
    return not (
        problem.pool_demand.size
        or problem.limits_dg
        or problem.customers.size
        or has_controllers(problem)
        or problem.nodes["v_held"].any()
        or np.isfinite(problem.variants["p_min"]).any()
        or ((problem.variants["x"] < 0) | (problem.variants["skew"] != 0)).any()
    )


def is_radial(problem: Problem, closed: np.ndarray) -> bool:
    may_loop = closed & problem.edges["may_loop"]
    return not (may_loop.any() and problem.graph.on_loops(may_loop).any())


def at_corners(problem: Problem, cases: np.ndarray, least: np.ndarray, most: np.ndarray) -> Problem:
    """Return the Problem with four cases for each run. They cost nothing, so taps move only for the limits."""
    cases = np.repeat(cases, CORNERS)
    cases["weight"] = 0
    p = np.stack([least.real, least.real, most.real, most.real], axis=1).reshape(len(cases), -1)
    q = np.stack([least.imag, most.imag, least.imag, most.imag], axis=1).reshape(len(cases), -1)
    nothing = np.zeros((len(cases), 0))
    without: dict[str, Any] = {name: getattr(problem, name)[:0] for name in BY_CASE}
    return replace(
        problem,
        cases=cases,
        p=p,
        q=q,
        s_peak=np.abs(p) + np.abs(q),
        devices=(),
        pool_demand=nothing,
        **without,
    )


def are_clear(corners: Problem, decision: Decision) -> np.ndarray:
    """Return for each run whether its four cases keep the limits with room to spare."""
    return _has_room(corners, _with_taps_held(corners, decision))


def _with_taps_held(corners: Problem, decision: Decision) -> Plan:
    """Run the four cases of each run at the same taps and setpoints: the middle of those that they ask for."""
    flow = PowerFlow(corners)
    plan = flow.run(decision)
    asked = plan.dispatch.setting.reshape(-1, CORNERS, len(corners.edges))
    if (asked == asked[:, :1]).all():
        return plan
    middle = (asked.min(axis=1) + asked.max(axis=1)) / 2
    middle[:, corners.n_sources :] = middle[:, corners.n_sources :].round()
    return flow.run(decision, replace(plan.dispatch, setting=np.repeat(middle, CORNERS, axis=0)))


def _has_room(corners: Problem, plan: Plan) -> np.ndarray:
    def by_run(values: np.ndarray) -> np.ndarray:
        return values.reshape(len(values) // CORNERS, CORNERS, -1)

    room = np.where(corners.is_infeed, 0, _ROOM_V + _ROOM_SHARE * np.ptp(by_run(plan.v), axis=1))
    beyond = by_run(np.maximum(plan.voltages["too_low"], plan.voltages["too_high"])).max(axis=1)
    is_broken = plan.outcomes["violation"] > 0
    is_near_rating = (plan.flows["loading"] > _MOST_LOADING).any(axis=1)
    lacks_supply = (np.isnan(plan.v) & (corners.s_peak > 0)).any(axis=1) & ~corners.cases["is_emergency"]
    fails = by_run(is_broken | is_near_rating | lacks_supply).any(axis=(1, 2))
    is_near_voltage_limit = (beyond + room > 0).any(axis=1)
    return ~fails & ~is_near_voltage_limit
