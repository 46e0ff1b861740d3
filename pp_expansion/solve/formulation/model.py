"""The multistage expansion model. docs/internals/formulation.md states the same in symbols.

Without an `Anchor` it is a relaxation: every valid plan solves it at its AC cost, since each departure from the AC
problem only widens it. The cone is an inequality, taps and steps are continuous, and all ranges hold for every valid
plan. Its bound therefore holds for the AC problem. With an `Anchor` it is *corrected* at an AC solution, which is good
for finding plans and dispatches, and proves nothing.
"""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo

from pp_expansion.core import meter
from pp_expansion.core.rules import HOURS_PER_YEAR
from pp_expansion.model.cases import CoarseGrid
from pp_expansion.model.problem import Problem
from pp_expansion.solve.formulation.arcs import find_arcs
from pp_expansion.solve.formulation.balance import (
    CaseTerms,
    add_open_lines,
    add_operating_cost,
    add_power_balance,
    add_rise_limits,
    add_voltages,
    with_references,
)
from pp_expansion.solve.formulation.branch_flow import add_angles, add_branch_flow, nominal_angles
from pp_expansion.solve.formulation.cone import add_cones
from pp_expansion.solve.formulation.devices import add_devices
from pp_expansion.solve.formulation.envelope import find_envelope
from pp_expansion.solve.formulation.parts import Anchor, Model, Reference, Stage
from pp_expansion.solve.formulation.scope import Scope
from pp_expansion.solve.formulation.topology import add_investments, add_radial_topology, add_switching_cost


def make_model(
    problem: Problem | CoarseGrid,
    scope: Scope,
    anchor: Anchor | None = None,
    with_tangents: bool = True,
) -> Model:
    """Build the model of a scope. Unless `with_tangents`, it has no cones yet."""
    coarse = None
    references: list[Reference] = []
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
    """Add the switch state of a stage, and its operation in all its cases."""
    arcs = find_arcs(model.problem, model.scope, number)
    stage = Stage(number, arcs, find_envelope(model.problem, model.scope, number, arcs))
    model.stages.append(stage)
    add_radial_topology(model, stage)
    add_operation(model, stage)
    add_co2_cap(model, stage)
    return stage


def add_operation(model: Model, stage: Stage) -> None:
    """Add the power flow and the cost of each case. The balances come last, once all terms are known."""
    cases = model.problem.cases_of(stage.number).tolist()
    all_case_terms = [CaseTerms(case, column) for column, case in enumerate(cases)]
    model.running_costs[stage.number] = []
    model.emissions[stage.number] = []
    for case_terms in all_case_terms:
        meter.checkpoint()
        add_voltages(model, stage, case_terms)
        add_branch_flow(model, stage, case_terms)
        add_angles(model, stage, case_terms)
        add_open_lines(model, stage, case_terms)
    add_devices(model, stage, all_case_terms)
    add_rise_limits(model, stage, all_case_terms)
    for case_terms in all_case_terms:
        meter.checkpoint()
        add_power_balance(model, stage, case_terms)
        add_operating_cost(model, stage, case_terms)


def add_co2_cap(model: Model, stage: Stage) -> None:
    cap = float(model.problem.co2_cap[stage.number])
    if np.isfinite(cap):
        per_hour = sum(model.emissions[stage.number]) / HOURS_PER_YEAR
        model.require("co2_cap", per_hour <= cap * (1 - model.margin) / HOURS_PER_YEAR)


def add_present_cost(model: Model) -> None:
    operation = [cost for costs in model.running_costs.values() for cost in costs]
    if model.is_exact:  # a slight cost keeps l on its cone where losses have no price
        operation += [0.01 * model.tie_breaker * flow.l for flow in model.flows if flow.price == 0]
    model.pyomo.present_cost = pyo.Objective(expr=sum(model.costs) + sum(operation))
