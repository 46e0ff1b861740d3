"""The multistage expansion model. docs/formulation.md states the same in symbols."""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo

from pp_expansion.core import meter
from pp_expansion.model.coarse import CoarseGrid
from pp_expansion.model.problem import Problem
from pp_expansion.solve.formulation.angles import add_angles, nominal_angles
from pp_expansion.solve.formulation.arcs import find_arcs
from pp_expansion.solve.formulation.balance import (
    Ledger,
    add_open_lines,
    add_operating_cost,
    add_power_balance,
    add_voltages,
)
from pp_expansion.solve.formulation.branch_flow import add_branch_flow
from pp_expansion.solve.formulation.cone import add_cones
from pp_expansion.solve.formulation.devices import add_devices
from pp_expansion.solve.formulation.envelope import find_envelope
from pp_expansion.solve.formulation.parts import Anchor, Model, Reference, Stage
from pp_expansion.solve.formulation.rise import add_rise_limits, with_references
from pp_expansion.solve.formulation.scope import Scope
from pp_expansion.solve.formulation.topology import add_investments, add_radial_topology, add_switching_cost


def make_model(
    problem: Problem | CoarseGrid,
    scope: Scope,
    anchor: Anchor | None = None,
    with_tangents: bool = True,
) -> Model:
    """Build the model of a scope."""
    coarse, references = None, list[Reference]()
    if isinstance(problem, CoarseGrid):
        coarse, problem = problem, problem.grid
    elif anchor is None:
        problem, references = with_references(problem)
    model = Model(problem, scope, anchor, coarse)
    model.references = references
    model.nominal_angles = nominal_angles(problem)
    add_investments(model)
    for number in range(problem.n_stages):
        add_stage(model, number)
    add_switching_cost(model)
    if with_tangents:
        add_cones(model, "tangents")
    add_present_cost(model)
    return model


def add_stage(model: Model, number: int) -> Stage:
    arcs = find_arcs(model.problem, model.scope, number)
    stage = Stage(number, arcs, find_envelope(model.problem, model.scope, number, arcs))
    model.stages.append(stage)
    add_radial_topology(model, stage)
    add_operation(model, stage)
    add_co2_cap(model, stage)
    return stage


def add_operation(model: Model, stage: Stage) -> None:
    cases = model.problem.cases_of(stage.number).tolist()
    ledgers = [Ledger(case, column) for column, case in enumerate(cases)]
    model.running_costs[stage.number], model.emissions[stage.number] = [], []
    for ledger in ledgers:
        meter.checkpoint()
        add_voltages(model, stage, ledger)
        add_branch_flow(model, stage, ledger)
        add_angles(model, stage, ledger)
        add_open_lines(model, stage, ledger)
    add_devices(model, stage, ledgers)
    add_rise_limits(model, stage, ledgers)
    for ledger in ledgers:
        meter.checkpoint()
        add_power_balance(model, stage, ledger)
        add_operating_cost(model, stage, ledger)


def add_co2_cap(model: Model, stage: Stage) -> None:
    cap = float(model.problem.co2_cap[stage.number])
    if np.isfinite(cap):
        margin = model.anchor.margin if model.anchor else 0.0
        model.require("co2_cap", sum(model.emissions[stage.number]) / 8760 <= cap * (1 - margin) / 8760)


def add_present_cost(model: Model) -> None:
    operation = [cost for costs in model.running_costs.values() for cost in costs]
    if model.anchor and model.anchor.exact:
        operation += [0.01 * model.tie * flow.l for flow in model.flows if flow.price == 0]
    model.pyomo.present_cost = pyo.Objective(expr=sum(model.costs) + sum(operation))
