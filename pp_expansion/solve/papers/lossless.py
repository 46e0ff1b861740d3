"""The start of the neighbourhood descent: a MILP with ratings, but without losses or voltages."""

from __future__ import annotations

from dataclasses import replace

from pp_expansion.core import meter
from pp_expansion.model.cases import ActiveCases
from pp_expansion.model.coarse import CoarseGrid
from pp_expansion.model.plan import Decision
from pp_expansion.model.problem import Problem
from pp_expansion.solve.bounds.proof import Session, model_size
from pp_expansion.solve.formulation.scope import Scope
from pp_expansion.solve.run import Run

_LARGEST, _NODES, _WORK = 1500, 20, 15_000_000
_ANY_V = (0.25, 4.0)


def lossless_start(run: Run) -> Decision | None:
    """Return None if the grid has closed loops or is too large, or if the MILP finds nothing."""
    problem, scope = _without_impedances(run.problem), Scope.whole(run.problem)
    cases = CoarseGrid.of(problem, ActiveCases(problem, 1, for_bound=True))
    if not run.problem.is_plain or model_size(problem, scope, cases.groups) > _LARGEST:
        return None
    session = Session(run.part(problem, 1.0), scope, cases, None)
    session.relax(run.allowed_gap)
    answer = session.solve(None, gap=run.allowed_gap, nodes=_NODES, is_enough=meter.after(_WORK))
    return None if answer.objective is None else session.model.decision(run.untouched())


def _without_impedances(problem: Problem) -> Problem:
    variants, nodes, cases = problem.variants.copy(), problem.nodes.copy(), problem.cases.copy()
    for name in ("r", "x", "g", "b", "stub_g", "stub_b", "tap_min", "tap_max"):
        variants[name] = 0
    nodes["v_min"], nodes["v_max"] = cases["v_min"], cases["v_max"] = _ANY_V
    return replace(problem, variants=variants, nodes=nodes, cases=cases)
