"""The cheapest operation of a fixed Decision: the power of its devices, and the steps of its taps and capacitors.

The evaluator operates a plan by rules, which is quick but not optimal. Two methods improve on that:

1. Successive linear programs dispatch the devices. Each is corrected at the last AC solution, and its answer is run in
   AC again. From the third on, they keep a growing margin to the limits.
2. A local search tries whole steps of taps and capacitor banks in exact power flows. The rules set one tap after
   another, by estimates, and so miss steps that pay only together, and those on the very edge of a limit.
"""

from __future__ import annotations

import itertools
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pp_expansion.core import meter
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.model.cases import dispatched_together
from pp_expansion.model.plan import Decision, Dispatch, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import has_free_tap
from pp_expansion.model.reduce import only_cases, single_stage
from pp_expansion.model.simultaneity import as_plain_demand, corrected
from pp_expansion.model.topology import Forest
from pp_expansion.solve.formulation.cone import add_tangents_at, refine
from pp_expansion.solve.formulation.highs import Program, Request
from pp_expansion.solve.formulation.model import make_model
from pp_expansion.solve.formulation.parts import Anchor, Model
from pp_expansion.solve.formulation.scope import Scope
from pp_expansion.solve.run import Run

_BATCH_CELLS = 1000
"""Nodes times cases in one linear program, unless storage or a CO2 cap ties more together."""
_MARGINS = (1e-6, 1e-6, 1e-5, 1e-4, 1e-3, 5e-3)
"""By how much each of the successive programs stays inside the limits, in squared voltage and squared loading."""
_PROGRAMS_UNTIL_STEADY = 3
"""After so many programs a valid dispatch is taken, even if its cost still moves."""
_ERROR_SHARE = 1e-3
"""The error in cost that a program may make, as a share of the run's allowed gap."""
_STEADY_ERRORS = 10
"""A cost is steady once a further program moves it by no more than so many times that error."""
_MOST_REFINEMENTS = 8
"""How often a program's relaxation is solved and given further tangents."""
_MOST_BRANCHING_NODES = 200
"""The most nodes of the branch and bound in one MILP."""
_MOST_WORK_PER_SOLVE = 20_000_000
"""The work after which one call of the solver is ended."""

_STEPPING_ROUNDS = 4
"""The most rounds of trying other steps."""
_MOST_TRIALS = 125
"""The most combinations of steps that are tried in one case in one round."""
_MOST_TRIAL_CELLS = 400_000
"""The most nodes times cases times trials in one round. If that allows none, only today's taps are tried."""


def flexible_stages(problem: Problem, decision: Decision) -> np.ndarray:
    """Return the mask of the stages in which some device has a choice of its power."""
    profiles = problem.profiles
    has_range = (profiles["p_min"] < profiles["p_max"]) | (profiles["q_min"] < profiles["q_max"])
    is_controlled = np.array([device.is_controlled for device in problem.devices], bool)
    has_choice = has_range.any(axis=1) & ~is_controlled
    return problem.device_units(decision.units)[:, has_choice].sum(axis=1) > 0


def best_dispatch(run: Run, plan: Plan, only: np.ndarray | None = None) -> Plan:
    """Return the plan with the cheapest dispatch that can be found, in all cases or `only` the masked.

    Should the time run out, the cases that it has not reached keep their dispatch.
    """
    problem = run.problem
    is_wanted = np.ones(len(problem.cases), bool) if only is None else only
    dispatch = _copied_dispatch(problem, plan)
    has_changed = False
    with suppress(meter.Stopped):
        for batch in _batches(problem, plan, is_wanted):
            meter.checkpoint()
            stage = problem.cases["stage"][batch[0]]
            part = single_stage(only_cases(problem, batch), stage)
            better = _dispatch_batch(run, part, plan.decision.in_stage(stage), dispatch.at(batch))
            dispatch.put(batch, better)
            has_changed = True
    if has_changed:
        plan = run.flow.run(plan.decision, dispatch)
    return _with_best_steps(run, plan, is_wanted)


def _copied_dispatch(problem: Problem, plan: Plan) -> Dispatch:
    return plan.dispatch.at(np.arange(len(problem.cases)))


# The devices, by linear programs.


def _batches(problem: Problem, plan: Plan, is_wanted: np.ndarray) -> list[np.ndarray]:
    """Return the cases of each linear program. They are of one stage, and those that are tied stay together."""
    cases = problem.cases
    # The rules keep a device's constraints across cases only if it has a schedule.
    lacks_schedule = any(
        device.coupled and np.isnan(device.profile["schedule"]).any() for device in problem.devices
    )

    def can_gain(group: np.ndarray) -> bool:
        """A case that is only checked, and holds already, has nothing to gain."""
        is_priced = plan.outcomes["cost"][group].any() or cases["weight"][group].any()
        return bool(lacks_schedule or is_priced or plan.outcomes["violation"][group].any())

    most_cases = _BATCH_CELLS / len(problem.nodes)
    batches = []
    for stage in np.flatnonzero(flexible_stages(problem, plan.decision)):
        stage_cases = np.flatnonzero((cases["state"] == stage) & is_wanted)
        batch: list[int] = []
        for group in filter(can_gain, dispatched_together(problem, stage_cases)):
            if batch and len(batch) + len(group) > most_cases:
                batches.append(np.sort(batch))
                batch = []
            batch += group.tolist()
        if batch:
            batches.append(np.sort(batch))
    return batches


def _dispatch_batch(run: Run, problem: Problem, decision: Decision, start: Dispatch) -> Dispatch:
    """Return the best dispatch that successive linear programs find for a Problem of one stage."""
    error = _ERROR_SHARE * run.allowed_gap
    flow = PowerFlow(problem)
    if problem.customers.size:  # with the switches fixed, so is the simultaneity
        problem = as_plain_demand(corrected(problem, [Forest(problem.graph, decision.closed[0])]))
    scope = Scope.whole(problem).around(decision)
    has_taps = bool(has_free_tap(problem.variants[problem.variants_built(decision.units)]).any())
    best = latest = flow.run(decision, start)
    for number, margin in enumerate(_MARGINS, start=1):
        # The taps are free at first, and from then on held at the whole steps that the rules round them to.
        frees_taps = number == 1 and has_taps and not latest.rises.size
        model = make_model(problem, scope, _anchor_at(latest, margin, frees_taps))
        if model.is_contradictory:
            break
        add_tangents_at(model, latest.flows, digits=5)
        if not _solve_program(model, error, margin):
            break
        previous = latest
        latest = flow.run(decision, model.dispatch(previous.dispatch), regulate=frees_taps)
        if (latest.violation, latest.cost) <= (best.violation, best.cost + error):
            best = latest
        is_steady = (
            abs(latest.cost - previous.cost) <= _STEADY_ERRORS * error
            or not model.stages[0].envelope.may_invent_losses.any()
        )
        if latest.violation == 0 and (is_steady or number >= _PROGRAMS_UNTIL_STEADY):
            break
    return best.dispatch


def _anchor_at(plan: Plan, margin: float, frees_taps: bool) -> Anchor:
    v_rise_limit = plan.v - plan.rises["too_high"] if plan.rises.size else None
    taps = None if frees_taps else plan.dispatch.setting
    return Anchor(
        plan.flows, plan.v, taps, margin, exact=True, v_rise_limit=v_rise_limit, dispatch=plan.dispatch
    )


def _solve_program(model: Model, error: float, margin: float) -> bool:
    """Add tangents until the relaxation's losses are true, then solve in whole steps. Returns whether that works."""
    program = Program(model.pyomo)

    def request(nodes: int | None = None) -> Request:
        return Request(error, is_enough=meter.after(_MOST_WORK_PER_SOLVE), nodes=nodes)

    for _ in range(_MOST_REFINEMENTS):
        meter.checkpoint()
        if program.solve(request(), relax=True).objective is None:
            return False
        n_tangents, _ = refine(model, error, max(margin / 2, 1e-6))
        if not n_tangents:
            break
    return program.solve(request(_MOST_BRANCHING_NODES)).objective is not None


# The taps and capacitor banks, by trying their steps.


class _Controls(NamedTuple):
    """The taps, and then the stepped devices, that a plan has in any stage."""

    edges: np.ndarray
    """The edges of the taps."""
    devices: np.ndarray
    step_sizes: np.ndarray
    """Mvar in a step of each device."""
    low: np.ndarray
    """(P, controls) the lowest step."""
    high: np.ndarray
    """(P, controls) the highest step."""

    def steps(self, dispatch: Dispatch) -> np.ndarray:
        """Return (P, controls) the step of each in a dispatch."""
        device_steps = dispatch.q[:, self.devices] / self.step_sizes
        return np.rint(np.hstack([dispatch.setting[:, self.edges], device_steps]))


def _with_best_steps(run: Run, plan: Plan, is_wanted: np.ndarray) -> Plan:
    """Return the plan with better steps in the masked cases. The rest of its dispatch stays."""
    problem = run.problem
    controls = _controls_of(problem, plan)
    has_choice = (controls.low < controls.high).any(axis=1)
    can_gain = (plan.outcomes["cost"] != 0) | (plan.outcomes["violation"] > 0)
    cases = np.flatnonzero(has_choice & is_wanted & can_gain)
    for _ in range(_STEPPING_ROUNDS):
        if not len(cases) or meter.must_stop():
            break
        dispatch, cases = _try_steps(problem, plan, controls, cases, run.tie / len(problem.cases))
        if not len(cases):
            break
        stepped = run.flow.run(plan.decision, dispatch)
        if run.rank(stepped) >= run.rank(plan):  # as where it would pass a CO2 cap
            break
        plan = stepped
    return plan


def _controls_of(problem: Problem, plan: Plan) -> _Controls:
    stages = problem.cases["stage"]
    units = plan.decision.units
    standing = problem.variants_built(units)
    is_tapped = has_free_tap(problem.variants[standing]) & plan.decision.closed[: problem.n_stages]
    edges = np.flatnonzero(is_tapped.any(axis=0))

    def tap_limits(name: str) -> list[np.ndarray]:
        by_stage = problem.variants[name][standing[:, edges]] * is_tapped[:, edges]
        return list(by_stage[stages].T)

    def as_table(by_control: list[np.ndarray]) -> np.ndarray:
        return np.rint(np.reshape(by_control, (-1, len(stages))).T)

    low = tap_limits("tap_min")
    high = tap_limits("tap_max")
    devices, step_sizes = [], []
    for number, device in enumerate(problem.devices):
        if device.q_step > 0 and device.investment >= 0 and units[-1, device.investment]:
            devices.append(number)
            step_sizes.append(device.q_step)
            low.append(device.profile["q_min"] * units[stages, device.investment] / device.q_step)
            high.append(device.profile["q_max"] * units[stages, device.investment] / device.q_step)
    return _Controls(edges, np.array(devices, int), np.array(step_sizes), as_table(low), as_table(high))


def _step_changes(n_controls: int, most: int) -> np.ndarray:
    """Return (changes, controls) up to `most` changes of steps: all within some radius, or else one step of one."""
    # There are (2 * radius + 1) ** n_controls changes within a radius.
    radius = int((most ** (1 / n_controls) + 1e-9 - 1) // 2) if most else 0
    if radius:
        return np.array(list(itertools.product(range(-radius, radius + 1), repeat=n_controls)))
    if 2 * n_controls <= most:
        return np.vstack([np.eye(n_controls), -np.eye(n_controls)])
    return np.zeros((0, n_controls))


def _step_trials(
    problem: Problem, plan: Plan, controls: _Controls, cases: np.ndarray
) -> tuple[np.ndarray, Dispatch]:
    """Return the case of each trial, in rising order, and a Dispatch with a row for each trial."""
    current = controls.steps(plan.dispatch)[cases, None]  # (cases, 1, controls)
    n_controls = current.shape[2]
    n_taps = len(controls.edges)
    most_trials = min(_MOST_TRIALS, _MOST_TRIAL_CELLS // (len(cases) * len(problem.nodes)))
    with_todays_taps = current * (np.arange(n_controls) >= n_taps)
    steps = np.hstack([current + _step_changes(n_controls, most_trials), with_todays_taps])
    steps = np.clip(steps, controls.low[cases, None], controls.high[cases, None])
    rows = np.column_stack([np.repeat(cases, steps.shape[1]), steps.reshape(-1, n_controls)])
    rows = np.unique(rows, axis=0)
    case_of = rows[:, 0].astype(int)
    trials = plan.dispatch.at(case_of)
    trials.setting[:, controls.edges] = rows[:, 1 : 1 + n_taps]
    trials.q[:, controls.devices] = rows[:, 1 + n_taps :] * controls.step_sizes
    return case_of, trials


def _try_steps(
    problem: Problem, plan: Plan, controls: _Controls, cases: np.ndarray, tie: float
) -> tuple[Dispatch, np.ndarray]:
    """Return the plan's dispatch with the best trial of each case that gains by it, and those cases."""
    case_of, trials = _step_trials(problem, plan, controls, cases)
    outcomes = PowerFlow(only_cases(problem, case_of)).run(plan.decision, trials).outcomes
    order = np.lexsort((outcomes["cost"], outcomes["violation"], case_of))
    best_trials = order[np.searchsorted(case_of, cases)]
    before = plan.outcomes[cases]
    after = outcomes[best_trials]
    gains = (after["violation"] == 0) & ((before["violation"] > 0) | (after["cost"] < before["cost"] - tie))
    dispatch = _copied_dispatch(problem, plan)
    dispatch.put(cases[gains], trials.at(best_trials[gains]))
    return dispatch, cases[gains]
