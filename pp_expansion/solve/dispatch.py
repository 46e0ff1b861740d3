"""The cheapest operation of a fixed Decision: linear programs, each corrected at the last AC solution."""

from __future__ import annotations

from contextlib import suppress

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
from pp_expansion.solve.formulation.parts import Anchor
from pp_expansion.solve.formulation.scope import Scope
from pp_expansion.solve.run import Run
from pp_expansion.solve.stepping import best_steps

_BATCH = 1000
"""Nodes times cases in one linear program, unless storage or a CO2 cap ties more together."""
_MOST_WORK = 20_000_000
"""Of one MILP."""
_MARGINS = (1e-6, 1e-6, 1e-5, 1e-4, 1e-3, 5e-3)


def flexible_stages(problem: Problem, decision: Decision) -> np.ndarray:
    """Return in which stages some device has a choice."""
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
    dispatch, changed = plan.dispatch.at(np.arange(len(problem.cases))), False
    with suppress(meter.Stopped):
        for batch in _batches(problem, plan, only):
            meter.checkpoint()
            stage = problem.cases["stage"][batch[0]]
            part = single_stage(only_cases(problem, batch), stage)
            better = _dispatch_batch(run, part, plan.decision.in_stage(stage), dispatch.at(batch))
            dispatch.put(batch, better)
            changed = True
    return best_steps(run, run.flow.run(plan.decision, dispatch) if changed else plan, only)


def _batches(problem: Problem, plan: Plan, only: np.ndarray | None) -> list[np.ndarray]:
    cases, batches = problem.cases, []
    # The rules keep a device's own constraints only if it has a schedule.
    is_unruly = any(
        device.coupled and np.isnan(device.profile["schedule"]).any() for device in problem.devices
    )
    for stage in np.flatnonzero(flexible_stages(problem, plan.decision)):
        own = np.flatnonzero((cases["state"] == stage) & (True if only is None else only))
        # What is only checked, and holds already, has nothing to gain.
        groups = [
            g
            for g in dispatched_together(problem, own)
            if is_unruly
            or plan.outcomes["cost"][g].any()
            or cases["weight"][g].any()
            or plan.outcomes["violation"][g].any()
        ]
        most = _BATCH / len(problem.nodes)
        batch: list[int] = []
        for group in groups:
            if batch and len(batch) + len(group) > most:
                batches.append(np.sort(batch))
                batch = []
            batch += group.tolist()
        batches += [np.sort(batch)] if batch else []
    return batches


def _dispatch_batch(run: Run, problem: Problem, decision: Decision, start: Dispatch) -> Dispatch:
    error = 1e-3 * run.allowed_gap

    def request(nodes: int | None = None) -> Request:
        return Request(error, is_enough=meter.after(_MOST_WORK), nodes=nodes)

    flow = PowerFlow(problem)
    if problem.customers.size:
        problem = as_plain_demand(corrected(problem, [Forest(problem.graph, decision.closed[0])]))
    scope = Scope.whole(problem).around(decision)
    has_taps = bool(has_free_tap(problem.variants[problem.variants_built(decision.units)]).any())
    best = last = flow.run(decision, start)
    for turn, margin in enumerate(_MARGINS):
        # The taps are free at first, and from then on held at the whole steps that the rules round them to.
        v_risen = last.v - last.rises["too_high"] if last.rises.size else None
        taps = last.dispatch.setting if turn or not has_taps or last.rises.size else None
        anchor = Anchor(last.flows, last.v, taps, margin, exact=True, v_risen=v_risen, dispatch=last.dispatch)
        model = make_model(problem, scope, anchor)
        if model.is_contradictory:
            break
        add_tangents_at(model, last.flows, digits=5)
        program, solved = Program(model.pyomo), False
        for _ in range(8):
            meter.checkpoint()
            solved = program.solve(request(), relax=True).objective is not None
            if not solved or not refine(model, error, max(margin / 2, 1e-6))[0]:
                break
        if not solved or program.solve(request(nodes=200)).objective is None:
            break
        previous = last
        last = flow.run(decision, model.dispatch(last.dispatch), regulate=taps is None)
        if (last.violation, last.cost) <= (best.violation, best.cost + error):
            best = last
        steady = (
            abs(last.cost - previous.cost) <= 10 * error
            or not model.stages[0].envelope.may_invent_losses.any()
        )
        if last.violation == 0 and (steady or turn >= 2):
            break
    return best.dispatch
