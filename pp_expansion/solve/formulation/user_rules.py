"""The user's constraints: the names under which they see the model, and the two ways in which they are kept.

Linear constraints on what is built become rules of the Problem, which every method keeps; see `with_user_rules`. Any
others are added to each whole model that is built; see `expose` and `customise`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy.sparse
from pyomo.repn import generate_standard_repn

from pp_expansion.core.errors import Faults
from pp_expansion.model.problem import Problem
from pp_expansion.solve.formulation.parts import Model, is_number

USERS_RULE = "your constraint "
"""The start of the name of each rule that comes from the user's constraints."""
_FIT_FOR_RULES = (pyo.Constraint, pyo.Block, pyo.Expression, pyo.Param, pyo.Set, pyo.RangeSet, pyo.SetOf)
"""The components that the user may add without needing the whole model."""
_PASSED_ON = (
    *(pyo.Var, pyo.Constraint, pyo.SOSConstraint, pyo.Objective),
    *(pyo.Block, pyo.Expression, pyo.Param, pyo.Set, pyo.RangeSet, pyo.SetOf, pyo.Suffix, pyo.BooleanVar),
    *(pyo.BuildAction, pyo.BuildCheck),
)
"""The components that reach a solver, and those that state nothing by themselves."""


def expose(model: Model, candidates: dict[tuple[str, int], int], lines: dict[int, int]) -> Any:
    """Add `built[kind, candidate, year]` and `closed[line, year]`, and return the Pyomo model.

    `candidates` gives the investment of each kind and index, and `lines` the edge of each line.
    """
    built: dict[tuple, Any] = {}
    closed: dict[tuple, Any] = {}
    for stage, year in zip(model.stages, model.problem.years, strict=True):
        built |= {
            (*key, year): model.units[stage.number][investment] for key, investment in candidates.items()
        }
        closed |= {(line, year): stage.closed.get(edge, 0) for line, edge in lines.items()}
    for name, values in (("built", built), ("closed", closed)):
        # A decision that is fixed still has to be a variable, or Pyomo would refuse constraints on it.
        terms = {
            key: model.variable("fixed", term, term) if is_number(term) else term
            for key, term in values.items()
        }
        model.pyomo.add_component(name, pyo.Expression(list(terms), initialize=terms))
    return model.pyomo


def customise(model: Any, constraints: Callable[[Any], None], solver: str) -> None:
    """Let the user add to an exposed model, and refuse what the solver would never see."""
    cost = model.present_cost.expr
    constraints(model)
    faults = Faults()
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    is_ours = len(objectives) == 1 and objectives[0] is model.present_cost
    if not (is_ours and model.present_cost.expr is cost and model.present_cost.is_minimizing()):
        faults.add(
            "constraints",
            None,
            "the objective must stay model.present_cost. Put other prices into the candidates.",
        )
    for component in model.component_objects(active=True):
        if component.ctype is pyo.SOSConstraint and ("highs" in solver or solver == "cbc"):
            remedy = 'State it with binary variables, or use solver="scip".'
        elif component.ctype not in _PASSED_ON:
            remedy = "Turn it into linear constraints first, as with Pyomo's TransformationFactory."
        else:
            continue
        kind = component.ctype.__name__
        faults.add(
            "constraints",
            None,
            f'{component.name} is a {kind}, which solver "{solver}" would not see. {remedy}',
        )
    for variable in model.component_data_objects(pyo.Var):
        if not (variable.fixed or variable.is_continuous() or variable.is_integer()):
            faults.add(
                "constraints",
                None,
                f"the domain of {variable.name} must be a range of real or whole numbers.",
            )
    faults.raise_any()


def has_user_rules(problem: Problem) -> bool:
    """Return whether any rule of the Problem comes from the user's constraints."""
    return any(name.startswith(USERS_RULE) for name in problem.names["rule"])


def with_user_rules(
    problem: Problem,
    candidates: dict[tuple[str, int], int],
    lines: dict[int, int],
    constraints: Callable[[Any], None],
) -> Problem | None:
    """Return the Problem with the user's constraints as rules, or None if they need the whole model.

    `candidates` and `lines` are as for `expose`.
    """
    model = _decisions_alone(problem, candidates, lines)
    ours = {id(component) for component in model.component_objects()}
    try:
        constraints(model)
    except Exception:  # it may need more of the model, and else fails there again
        return None
    added = [component for component in model.component_objects() if id(component) not in ours]
    if not _is_untouched(model) or any(component.ctype not in _FIT_FOR_RULES for component in added):
        return None
    columns = {id(variable): column for column, variable in model.units_built.items()}
    rows, limits, names = [], [], []
    for constraint in model.component_data_objects(pyo.Constraint, active=True):
        terms = generate_standard_repn(constraint.body, quadratic=False)
        if not terms.is_linear() or any(id(variable) not in columns for variable in terms.linear_vars):
            return None
        factors = np.array(terms.linear_coefs, float)
        places = [0] * len(factors), [columns[id(variable)] for variable in terms.linear_vars]
        row = scipy.sparse.csr_array((factors, places), (1, problem.ownership_cost.size))
        for sign, limit in ((1, constraint.ub), (-1, constraint.lb)):
            if limit is not None:
                rows.append(sign * row)
                limits.append(sign * (limit - terms.constant))
                names.append(USERS_RULE + constraint.name)
    if not rows or not all(row.nnz for row in rows):
        return None
    return with_policy_rules(problem, rows, np.array(limits, float), names)


def with_policy_rules(
    problem: Problem, rows: list[scipy.sparse.csr_array], limits: np.ndarray, names: list[str]
) -> Problem:
    """Return the Problem with further rules: the stacked `rows` @ units.ravel() <= limits."""
    return replace(
        problem,
        rules=scipy.sparse.vstack([problem.rules, *rows], format="csr"),
        rule_limits=np.append(problem.rule_limits, limits),
        is_policy=np.append(problem.is_policy, np.ones(len(names), bool)),
        names=problem.names | {"rule": [*problem.names["rule"], *names]},
    )


def _decisions_alone(problem: Problem, candidates: dict[tuple[str, int], int], lines: dict[int, int]) -> Any:
    """Return a model that has only the components that users may rely on."""
    model = pyo.ConcreteModel()
    n_investments = len(problem.investments)
    model.units_built = pyo.Var(range(problem.ownership_cost.size))
    model.anything_else = pyo.Var()
    built = {
        (*key, year): model.units_built[stage * n_investments + investment]
        for (stage, year), (key, investment) in product(enumerate(problem.years), candidates.items())
    }
    model.built = pyo.Expression(list(built), initialize=built)
    model.line_states = pyo.Var(list(product(lines, problem.years)))
    model.closed = pyo.Expression(list(model.line_states), initialize=dict(model.line_states.items()))
    model.present_cost = pyo.Objective(expr=model.anything_else)
    return model


def _is_untouched(model: Any) -> bool:
    """Return whether the user has left the objective and the variables of `_decisions_alone` as they were."""
    cost = model.component("present_cost")
    is_ours = cost is not None and cost.active and cost.is_minimizing() and cost.expr is model.anything_else
    return is_ours and all(
        not variable.fixed and variable.bounds == (None, None) and variable.is_continuous()
        for variable in model.component_data_objects(pyo.Var)
    )
