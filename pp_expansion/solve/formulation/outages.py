"""Outages in the model. Each is one more radial grid on its stage's investments, tied to its normal operation.

Where the model cannot tell which switches isolate a fault, it takes whichever asks less, and so stays a relaxation.
"""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from pp_expansion.model.outages import in_emergency, security_of, with_emergency_limits
from pp_expansion.model.problem import Device, Problem
from pp_expansion.model.records import OPEN, SWITCHABLE
from pp_expansion.model.reduce import single_stage
from pp_expansion.model.security import Outage
from pp_expansion.solve.formulation.model import add_stage
from pp_expansion.solve.formulation.parts import Model, Stage
from pp_expansion.solve.formulation.scope import Scope


def can_be_modelled(problem: Problem) -> bool:
    """The model cannot leave a node dark whose voltage is held, or whose demand goes with it."""
    return not (problem.nodes["has_zip"].any() or problem.nodes["v_held"].any())


def add_outages(model: Model, whole: Problem, outages: Mapping[Outage, Collection[int]]) -> None:
    """Each outage comes with its cases in the `whole` Problem."""
    security, first_case = security_of(whole), len(model.problem.cases)
    everything = np.ones(len(whole.investments), int)
    smallest, largest = (security.sections(whole.graph, units) for units in (everything, 0 * everything))
    for outage, cases in outages.items():
        lost, maybe_lost = (
            (own.nodes == own.edges[outage.edge]) & ~security.is_cut_free[outage.edge]
            for own in (smallest, largest)
        )
        part = _after(whole, outage, np.array(sorted(cases)), lost)
        own = _sharing_investments(model, part, outage.stage)
        stage = add_stage(own, 0)
        for flow in own.flows:
            flow.case += first_case
        first_case += len(cases)
        model.flows += own.flows
        model.is_contradictory |= own.is_contradictory
        is_gone = whole.graph.edges_at(maybe_lost) | (np.arange(len(whole.edges)) == outage.edge)
        _keep_supplied(model, stage, outage, is_gone, maybe_lost)
        _limit_switching(model, stage, outage, is_gone, whole)


def _after(whole: Problem, outage: Outage, cases: np.ndarray, lost: np.ndarray) -> Problem:
    """Return an outage as a Problem of one stage, whose own limits are those of the emergency."""
    security = security_of(whole)
    part = single_stage(with_emergency_limits(in_emergency(whole, cases)), outage.stage)
    edges, variants = part.edges.copy(), part.variants.copy()
    failed = whole.variants_of(outage.edge)
    variants[failed] = whole.all_variants[
        security.left_of(np.arange(failed.start, failed.stop), outage.circuit)
    ]
    variants["built"] = whole.variants["built"]
    edges["mode"], edges["switch"] = security.modes, -1
    edges["mode"][outage.edge] = OPEN if security.modes[outage.edge] == OPEN else SWITCHABLE
    edges["mode"][whole.graph.edges_at(lost)] = OPEN
    # What ties a device to other hours or other devices is left out.
    devices = [Device(*(getattr(own, field.name) for field in fields(Device))) for own in part.devices]
    return replace(
        part,
        edges=edges,
        variants=variants,
        required=security.marked[[outage.stage]],
        devices=tuple(replace(own, pool=-1, is_capped=False) for own in devices),
        pool_demand=np.zeros((len(cases), 0)),
        generation=np.zeros((0, 0), complex),
        co2_cap=np.full(1, np.inf),
    )


def _sharing_investments(model: Model, part: Problem, stage: int) -> Model:
    own, here = copy.copy(model), model.scope.in_stage(stage)
    own.problem = own.hourly = part
    own.scope = replace(Scope.whole(part), low=here.low, high=here.high)
    own.units = [model.units[stage]]
    own.stages, own.flows, own.costs, own.references = [], [], [], []
    own.injections, own.setpoints, own.running_costs, own.emissions = {}, {}, {}, {}
    return own


def _keep_supplied(
    model: Model, after: Stage, outage: Outage, is_gone: np.ndarray, maybe_lost: np.ndarray
) -> None:
    """A node that needs no backup may go dark only if normal operation feeds it through what is gone."""
    problem, normal = model.problem, model.stages[outage.stage]
    optional = problem.required[outage.stage] & ~security_of(problem).marked[outage.stage] & ~maybe_lost
    if not optional.any():
        return
    cut_off: dict[int, Any] = {node: model.variable("cut_off", 0, 1) for node in normal.supplied} | {-1: 0}
    for edge, closed in normal.closed.items():
        one, other = (cut_off.get(node, 0) for node in problem.edges["ends"][edge].tolist())
        for difference in () if is_gone[edge] else (one - other, other - one):
            model.require("cut_off_together", difference <= 1 - closed)
    for node in np.flatnonzero(optional).tolist():
        model.require("keeps_supply", after.supplied.get(node, 0) >= 1 - cut_off.get(node, 0))


def _limit_switching(model: Model, after: Stage, outage: Outage, is_gone: np.ndarray, whole: Problem) -> None:
    """An edge is opened only if it has a switch. It counts as opened where one of its ends still has supply."""
    security, normal, steps = security_of(whole), model.stages[outage.stage], []
    is_limited, required = np.isfinite(security.most_steps), np.append(whole.required[outage.stage], True)
    for edge in np.flatnonzero((security.modes == SWITCHABLE) & ~is_gone).tolist():
        ends, switch = whole.edges["ends"][edge].tolist(), whole.edges["switch"][edge]
        if not is_limited and switch < 0:
            continue
        step, change = model.variable("step", 0, 1), after.closed.get(edge, 0) - normal.closed.get(edge, 0)
        steps.append(step)
        if required[ends].any():  # or it may be closed already, between dead nodes
            model.require("switched_after_outage", step >= change)
        for node in ends:
            model.require(
                "switched_after_outage",
                step >= (after.supplied.get(node, 0) if node >= 0 else 1) - 1 - change,
            )
        if switch >= 0:
            model.require("switch_first", step <= model.units[outage.stage][switch])
    if is_limited:
        model.require("most_steps", sum(steps) <= security.most_steps)
