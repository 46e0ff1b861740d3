"""Names the model's decisions in the user's terms, for constraints of their own."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pyomo.environ as pyo

from pp_expansion.core.errors import Faults
from pp_expansion.solve.formulation.parts import Model, is_number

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
    built, closed = dict[tuple, Any](), dict[tuple, Any]()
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
    faults, objectives = Faults(), list(model.component_data_objects(pyo.Objective, active=True))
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
