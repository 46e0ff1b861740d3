"""Variable neighbourhood descent: small MILPs around the best plan, with everything else fixed."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

import numpy as np

from pp_expansion.core import meter, threads
from pp_expansion.model.cases import ActiveCases
from pp_expansion.model.plan import Plan
from pp_expansion.solve.bounds.proof import Session, model_size
from pp_expansion.solve.formulation.scope import Scope
from pp_expansion.solve.papers.neighbourhoods import Neighbourhood
from pp_expansion.solve.run import Run

_LARGEST = 3000
_GAIN, _GREAT_GAIN = 0.01, 1.0
"""In allowed gaps."""
_NODES, _WORK = 50, 6_000_000
"""The most branch-and-bound nodes, and the most work, of each MILP."""


class Descent:
    def __init__(self, run: Run, mend: Callable[[Plan], Plan] | None = None) -> None:
        self._run, self._problem, self._mend = run, run.problem, mend
        self._active = ActiveCases(run.problem, 3, for_bound=False)

    def descend(self, neighbourhoods: list[Neighbourhood], again: bool = True) -> None:
        """Go through the neighbourhoods in order, and `again` until none of them improves the plan.

        It starts over after a great gain. After a small one it goes on, since the first ones rarely find much then.
        """
        run, at, idle = self._run, 0, 0
        while idle < len(neighbourhoods) and (again or at < len(neighbourhoods)) and not run.is_finished:
            before = run.rank(run.best_plan)
            self._explore(neighbourhoods[at % len(neighbourhoods)]())
            violation, cost = run.rank(run.best_plan)
            gain = math.inf if violation < before[0] else (before[1] - cost) / run.allowed_gap
            at, idle = 0 if again and gain > _GREAT_GAIN else at + 1, 0 if gain > _GAIN else idle + 1

    def _explore(self, scopes: Iterator[Scope]) -> None:
        run = self._run
        while batch := list(islice(scopes, threads.LANES)):
            best = run.best_plan
            self._active.add_binding(best)
            groups = self._active.groups()
            for plan in threads.side_by_side(partial(self._solve, scope, groups, best) for scope in batch):
                if plan is not None:
                    self._active.add_failing(plan.outcomes["violation"])
                    run.offer(self._mend(plan) if self._mend and not plan.is_valid else plan)

    def _solve(self, scope: Scope, groups: list[np.ndarray], near: Plan) -> Plan | None:
        if model_size(self._problem, scope, groups) > _LARGEST:
            return None
        run, gap = self._run, 0.02 * self._run.allowed_gap
        session = Session(run, scope, groups, near, corrected=True, margin=1e-6)
        session.relax(5 * gap, rounds=3)
        start = near if near.is_valid else None
        if session.solve(start, gap=gap, nodes=_NODES, is_enough=meter.after(_WORK)).objective is None:
            return None
        decision = session.model.decision(near.decision)
        return None if decision.key() == near.decision.key() else session.plan(near.decision)
