"""The cheapest whole steps of taps and capacitor banks, by trying them in exact power flows.

The evaluator's rule sets one tap after another, by estimates. This finds what that misses: steps that pay only
together, and those on the very edge of a limit.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from pp_expansion.core import meter
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.model.plan import Dispatch, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import has_free_tap
from pp_expansion.model.reduce import only_cases
from pp_expansion.solve.run import Run

_MOST_TRIALS = 125
"""Of one case in one round."""
_MOST_CELLS = 400_000
"""Nodes times cases times trials in one round. Beyond it, only today's taps are tried."""
_ROUNDS = 4


class _Controls(NamedTuple):
    """The taps, and then the stepped devices, that the plan has in any stage."""

    edges: np.ndarray
    devices: np.ndarray
    sizes: np.ndarray
    """Mvar in a step of each device."""
    low: np.ndarray
    """(P, controls) in steps."""
    high: np.ndarray

    def steps(self, dispatch: Dispatch) -> np.ndarray:
        return np.rint(np.hstack([dispatch.setting[:, self.edges], dispatch.q[:, self.devices] / self.sizes]))


def best_steps(run: Run, plan: Plan, only: np.ndarray | None = None) -> Plan:
    """Return the plan with better steps in all cases, or `only` the masked. The rest of its dispatch stays."""
    problem, controls = run.problem, _controls(run.problem, plan)
    is_open = (controls.low < controls.high).any(axis=1) & (True if only is None else only)
    is_open &= (plan.outcomes["cost"] != 0) | (plan.outcomes["violation"] > 0)
    for _ in range(_ROUNDS):
        cases = np.flatnonzero(is_open)
        if not len(cases) or meter.must_stop():
            break
        dispatch, is_open = _improve(problem, plan, controls, cases, run.tie / len(problem.cases))
        better = run.flow.run(plan.decision, dispatch) if is_open.any() else plan
        if run.rank(better) >= run.rank(plan):  # as where it would pass a CO2 cap
            break
        plan = better
    return plan


def _controls(problem: Problem, plan: Plan) -> _Controls:
    stages, units = problem.cases["stage"], plan.decision.units
    standing = problem.variants_built(units)
    is_tapped = has_free_tap(problem.variants[standing]) & plan.decision.closed[: problem.n_stages]
    edges = np.flatnonzero(is_tapped.any(axis=0))
    low, high = (
        list((problem.variants[name][standing[:, edges]] * is_tapped[:, edges])[stages].T)
        for name in ("tap_min", "tap_max")
    )
    devices = {
        number: device
        for number, device in enumerate(problem.devices)
        if device.q_step > 0 and device.investment >= 0 and units[-1, device.investment]
    }
    for device in devices.values():
        low.append(device.profile["q_min"] * units[stages, device.investment] / device.q_step)
        high.append(device.profile["q_max"] * units[stages, device.investment] / device.q_step)
    return _Controls(
        edges,
        np.array(list(devices), int),
        np.array([device.q_step for device in devices.values()]),
        *(np.rint(np.reshape(ends, (-1, len(stages))).T) for ends in (low, high)),
    )


def _moves(count: int, most: int) -> np.ndarray:
    """Return up to `most` changes of so many controls: all within some reach, or else one step of one."""
    if reach := int((most ** (1 / count) + 1e-9 - 1) // 2) if most else 0:
        return np.array(list(itertools.product(range(-reach, reach + 1), repeat=count)))
    return np.vstack([np.eye(count), -np.eye(count)]) if 2 * count <= most else np.zeros((0, count))


def _improve(
    problem: Problem, plan: Plan, controls: _Controls, cases: np.ndarray, tie: float
) -> tuple[Dispatch, np.ndarray]:
    """Return the dispatch with each case's best trial, and the mask of the cases that have gained."""
    now, n_taps = controls.steps(plan.dispatch)[cases, None], len(controls.edges)
    moves = _moves(now.shape[2], min(_MOST_TRIALS, _MOST_CELLS // (len(cases) * len(problem.nodes))))
    today = now * (np.arange(now.shape[2]) >= n_taps)
    steps = np.clip(np.hstack([now + moves, today]), controls.low[cases, None], controls.high[cases, None])
    trials = np.column_stack([np.repeat(cases, steps.shape[1]), steps.reshape(-1, now.shape[2])])
    trials = np.unique(trials, axis=0)
    case_of = trials[:, 0].astype(int)
    tried = plan.dispatch.at(case_of)
    tried.setting[:, controls.edges] = trials[:, 1 : 1 + n_taps]
    tried.q[:, controls.devices] = trials[:, 1 + n_taps :] * controls.sizes
    found = PowerFlow(only_cases(problem, case_of)).run(plan.decision, tried).outcomes
    order = np.lexsort((found["cost"], found["violation"], case_of))
    best, before = order[np.searchsorted(case_of, cases)], plan.outcomes[cases]
    holds = found["violation"][best] == 0
    gains = holds & ((before["violation"] > 0) | (found["cost"][best] < before["cost"] - tie))
    dispatch = plan.dispatch.at(np.arange(len(problem.cases)))
    dispatch.put(cases[gains], tried.at(best[gains]))
    return dispatch, np.isin(np.arange(len(problem.cases)), cases[gains])
