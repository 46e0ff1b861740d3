"""The relaxation with a coarse grid: a bound for studies with devices and many hours, and a hint where they go."""

from __future__ import annotations

import numpy as np

from pp_expansion.model.cases import ActiveCases
from pp_expansion.model.changes import with_sites
from pp_expansion.model.coarse import CoarseGrid
from pp_expansion.model.plan import Decision
from pp_expansion.solve.bounds.proof import Session
from pp_expansion.solve.formulation.parts import value
from pp_expansion.solve.formulation.scope import Scope
from pp_expansion.solve.run import Run

_LEAST_UNITS = 0.15
"""A device of which the relaxation builds less is not tried."""


def coarse_grid(run: Run) -> CoarseGrid:
    active = ActiveCases(run.problem, 1, for_bound=True)
    if run.best is not None:
        active.add_binding(run.best)
    return CoarseGrid.of(run.problem, active)


class CoarseRelaxation:
    def __init__(self, run: Run) -> None:
        self._run = run
        self._session: Session | None = None

    def relax(self) -> Session:
        """Build and solve it, unless that has been done."""
        if self._session is None:
            run = self._run
            session = Session(run, Scope.whole(run.problem), coarse_grid(run), run.best)
            session.relax(0.2 * run.allowed_gap, run.prove)
            self._session = session
        return self._session

    def with_its_devices(self, decision: Decision) -> Decision:
        """Return the Decision with the devices that the relaxation builds most of, as far as the rules allow."""
        problem = self._run.problem
        wanted = np.array([[value(owned) for owned in stage] for stage in self.relax().model.units])
        numbers = [device.investment for device in problem.devices if device.investment >= 0]
        units = decision.units.copy()
        units[:, numbers] = 0
        units = with_sites(problem, units)
        for number in sorted(numbers, key=lambda number: -wanted[-1, number]):
            if (last := wanted[-1, number]) >= _LEAST_UNITS:
                trial = units.copy()
                trial[:, number] = np.maximum(
                    np.rint(wanted[:, number]), wanted[:, number] >= min(last, 1) / 2
                )
                trial = with_sites(problem, trial)
                units = trial if np.all(problem.rules @ trial.ravel() <= problem.rule_limits) else units
        return Decision(units, decision.closed)
