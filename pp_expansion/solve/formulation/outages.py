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
    """Return whether outages can be modelled: no node's voltage is held, and no demand goes with the voltage."""
    return not (problem.nodes["has_zip"].any() or problem.nodes["v_held"].any())


def add_outages(model: Model, whole: Problem, outages: Mapping[Outage, Collection[int]]) -> None:
    """Add a grid for each outage. Each comes with the numbers of its cases in the `whole` Problem."""
    security = security_of(whole)
    first_case = len(model.problem.cases)
    # A faulted section is smallest if every switch on offer is bought, and largest if none is.
    smallest = security.sections(whole.graph, np.ones(len(whole.investments), int))
    largest = security.sections(whole.graph, np.zeros(len(whole.investments), int))
    for outage, cases in outages.items():
        takes_its_section = ~security.is_cut_free[outage.edge]
        lost = (smallest.nodes == smallest.edges[outage.edge]) & takes_its_section
        maybe_lost = (largest.nodes == largest.edges[outage.edge]) & takes_its_section
        after = _problem_after(whole, outage, np.array(sorted(cases)), lost)
        submodel = _sharing_investments(model, after, outage.stage)
        stage = add_stage(submodel, 0)
        for flow in submodel.flows:
            flow.case += first_case
        first_case += len(cases)
        model.flows += submodel.flows
        model.is_contradictory |= submodel.is_contradictory
        is_gone = whole.graph.edges_at(maybe_lost) | (np.arange(len(whole.edges)) == outage.edge)
        _keep_supplied(model, stage, outage, is_gone, maybe_lost)
        _limit_switching(model, stage, outage, is_gone, whole)


def _problem_after(whole: Problem, outage: Outage, cases: np.ndarray, lost: np.ndarray) -> Problem:
    """Return an outage as a Problem of one stage, with the emergency limits and without the `lost` nodes."""
    security = security_of(whole)
    part = single_stage(with_emergency_limits(in_emergency(whole, cases)), outage.stage)
    edges, variants = part.edges.copy(), part.variants.copy()
    failed = whole.variants_of(outage.edge)
    variants[failed] = whole.all_variants[
        security.remains_of(np.arange(failed.start, failed.stop), outage.circuit)
    ]
    variants["built"] = whole.variants["built"]
    edges["mode"] = security.modes
    edges["switch"] = -1
    edges["mode"][outage.edge] = OPEN if security.modes[outage.edge] == OPEN else SWITCHABLE
    edges["mode"][whole.graph.edges_at(lost)] = OPEN
    # What ties a device to other hours or other devices is left out.
    devices = [Device(*(getattr(device, field.name) for field in fields(Device))) for device in part.devices]
    return replace(
        part,
        edges=edges,
        variants=variants,
        required=security.marked[[outage.stage]],
        devices=tuple(replace(device, pool=-1, is_capped=False) for device in devices),
        pool_demand=np.zeros((len(cases), 0)),
        generation=np.zeros((0, 0), complex),
        co2_cap=np.full(1, np.inf),
    )


def _sharing_investments(model: Model, after: Problem, stage: int) -> Model:
    """Return a Model of an outage that writes into the same Pyomo model, on the units of a stage, and costs nothing."""
    of_stage = model.scope.in_stage(stage)
    submodel = copy.copy(model)
    submodel.problem = submodel.hourly = after
    submodel.scope = replace(Scope.whole(after), low=of_stage.low, high=of_stage.high)
    submodel.units = [model.units[stage]]
    submodel.stages, submodel.flows, submodel.costs, submodel.references = [], [], [], []
    submodel.injections, submodel.setpoints, submodel.running_costs, submodel.emissions = {}, {}, {}, {}
    return submodel


def _keep_supplied(
    model: Model, after: Stage, outage: Outage, is_gone: np.ndarray, maybe_lost: np.ndarray
) -> None:
    """Let a node that needs no backup go dark only if normal operation feeds it through an edge that `is_gone`."""
    problem, normal = model.problem, model.stages[outage.stage]
    optional = problem.required[outage.stage] & ~security_of(problem).marked[outage.stage] & ~maybe_lost
    if not optional.any():
        return
    cut_off: dict[int, Any] = {node: model.variable("cut_off", 0, 1) for node in normal.supplied} | {-1: 0}
    for edge, closed in normal.closed.items():
        if is_gone[edge]:
            continue
        first, second = (cut_off.get(node, 0) for node in problem.edges["ends"][edge].tolist())
        model.require("cut_off_together", first - second <= 1 - closed)
        model.require("cut_off_together", second - first <= 1 - closed)
    for node in np.flatnonzero(optional).tolist():
        model.require("keeps_supply", after.supplied.get(node, 0) >= 1 - cut_off.get(node, 0))


def _limit_switching(model: Model, after: Stage, outage: Outage, is_gone: np.ndarray, whole: Problem) -> None:
    """Count the switching steps after an outage, and let an edge be switched only if it has a switch.

    An edge counts as opened where one of its ends still has supply.
    """
    security = security_of(whole)
    normal = model.stages[outage.stage]
    is_limited = np.isfinite(security.most_steps)
    required = np.append(whole.required[outage.stage], True)
    steps = []
    for edge in np.flatnonzero((security.modes == SWITCHABLE) & ~is_gone).tolist():
        ends, switch = whole.edges["ends"][edge].tolist(), whole.edges["switch"][edge]
        if not is_limited and switch < 0:
            continue
        change = after.closed.get(edge, 0) - normal.closed.get(edge, 0)
        step = model.variable("step", 0, 1)
        steps.append(step)
        if required[ends].any():  # or it may be closed already, between dead nodes
            model.require("switched_after_outage", step >= change)
        for node in ends:
            supplied = after.supplied.get(node, 0) if node >= 0 else 1
            model.require("switched_after_outage", step >= supplied - 1 - change)
        if switch >= 0:
            model.require("switch_first", step <= model.units[outage.stage][switch])
    if is_limited:
        model.require("most_steps", sum(steps) <= security.most_steps)
