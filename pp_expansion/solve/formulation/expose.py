"""Names the model's decisions in the user's terms, for constraints of their own."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo

from pp_expansion.solve.formulation.parts import Model, is_number


def expose(model: Model, candidates: dict[int, tuple[str, int]], lines: dict[int, int]) -> Any:
    """Add `built[kind, candidate, year]` and `closed[line, year]`, and return the Pyomo model.

    `candidates` gives the kind and index of each investment, and `lines` the edge of each line.
    """
    built, closed = dict[tuple, Any](), dict[tuple, Any]()
    for stage, year in zip(model.stages, model.problem.years, strict=True):
        built |= {
            (*key, year): model.units[stage.number][investment] for investment, key in candidates.items()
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
