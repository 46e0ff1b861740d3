"""Turns the user's constraints on what is built into rules of the Problem, which every method keeps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy.sparse
from pyomo.repn import generate_standard_repn

from pp_expansion.model.problem import Problem

USERS_RULE = "your constraint "
"""The start of the name of each."""
_HARMLESS = (pyo.Constraint, pyo.Block, pyo.Expression, pyo.Param, pyo.Set, pyo.RangeSet, pyo.SetOf)


def has_user_rules(problem: Problem) -> bool:
    return any(name.startswith(USERS_RULE) for name in problem.names["rule"])


def with_user_rules(
    problem: Problem,
    candidates: dict[tuple[str, int], int],
    lines: dict[int, int],
    constraints: Callable[[Any], None],
) -> Problem | None:
    """Return None if the constraints need the whole model. The arguments are as for `expose`."""
    model = _decisions_alone(problem, candidates, lines)
    ours = {id(component) for component in model.component_objects()}
    try:
        constraints(model)
    except Exception:  # it may need more of the model, and else fails there again
        return None
    added = [component for component in model.component_objects() if id(component) not in ours]
    if not _is_untouched(model) or any(component.ctype not in _HARMLESS for component in added):
        return None
    columns = {id(variable): column for column, variable in model.units_built.items()}
    rows, limits, names = [], [], []
    for constraint in model.component_data_objects(pyo.Constraint, active=True):
        terms = generate_standard_repn(constraint.body, quadratic=False)
        if not terms.is_linear() or any(id(variable) not in columns for variable in terms.linear_vars):
            return None
        places = [0] * len(terms.linear_vars), [columns[id(variable)] for variable in terms.linear_vars]
        row = scipy.sparse.csr_array(
            (np.array(terms.linear_coefs, float), places), (1, problem.own_cost.size)
        )
        for sign, limit in ((1, constraint.ub), (-1, constraint.lb)):
            if limit is not None:
                rows.append(sign * row)
                limits.append(sign * (limit - terms.constant))
                names.append(USERS_RULE + constraint.name)
    if not rows or not all(row.nnz for row in rows):
        return None
    return replace(
        problem,
        rules=scipy.sparse.vstack([problem.rules, *rows], format="csr"),
        rule_limits=np.append(problem.rule_limits, limits),
        is_policy=np.append(problem.is_policy, np.ones(len(rows), bool)),
        names=problem.names | {"rule": [*problem.names["rule"], *names]},
    )


def _decisions_alone(problem: Problem, candidates: dict[tuple[str, int], int], lines: dict[int, int]) -> Any:
    """Return a model that has only the components that users may rely on."""
    model, count = pyo.ConcreteModel(), len(problem.investments)
    model.units_built = pyo.Var(range(problem.own_cost.size))
    model.anything_else = pyo.Var()
    built = {
        (*key, year): model.units_built[stage * count + investment]
        for (stage, year), (key, investment) in product(enumerate(problem.years), candidates.items())
    }
    model.built = pyo.Expression(list(built), initialize=built)
    model.line_states = pyo.Var(list(product(lines, problem.years)))
    model.closed = pyo.Expression(list(model.line_states), initialize=dict(model.line_states.items()))
    model.present_cost = pyo.Objective(expr=model.anything_else)
    return model


def _is_untouched(model: Any) -> bool:
    cost = model.component("present_cost")
    is_ours = cost is not None and cost.active and cost.is_minimizing() and cost.expr is model.anything_else
    return is_ours and all(
        not variable.fixed and variable.bounds == (None, None) and variable.is_continuous()
        for variable in model.component_data_objects(pyo.Var)
    )
