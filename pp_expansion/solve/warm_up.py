"""Compiles the kernels in one go, which keeps all cores busy."""

from __future__ import annotations

from pp_expansion.core.loading import load_parts
from pp_expansion.flow.evaluator import EVALUATOR
from pp_expansion.flow.restoring import RESTORING
from pp_expansion.model.problem import Problem
from pp_expansion.solve.bounds.classes.kernels import PARTS
from pp_expansion.solve.bounds.rings.explore import explore
from pp_expansion.solve.feeders import stage
from pp_expansion.solve.search.walk import advance, try_sizes


def compile_kernels(progress: bool, problem: Problem | None = None) -> None:
    """Load what every plan of a Problem needs or, without one, all that there is."""
    is_secured = problem is None or problem.security is not None
    load_parts(
        [
            *EVALUATOR,
            advance,
            try_sizes,
            *([] if problem else [explore, *PARTS, *stage.PARTS]),
            *RESTORING * is_secured,
        ],
        problem,
        progress,
    )
