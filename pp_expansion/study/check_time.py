"""How long pandapower will need to judge a plan, measured on a sample of that check.

It decides only where the clock cuts the run, and never what the run does. The garbage collector is
kept out of the samples, since one of its pauses would count many times over.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pp_expansion.core import clock
from pp_expansion.core.progress import Progress
from pp_expansion.flow.securing import FULL, OutageCheck
from pp_expansion.model.plan import Plan
from pp_expansion.network.security.restorations import StageJudge
from pp_expansion.network.study import Study, collector_paused
from pp_expansion.network.write.stages import StageNets
from pp_expansion.network.write.validate import deciding_cases, validate

_WAITING_SHARE = 0.04
"""The share of the time limit that passes before the first sample. A run that ends sooner needs none."""
_OUTAGES_SAMPLED = 20
_WHAT = "Checking one plan in pandapower"


class CheckTime:
    """Called with the best plan so far, it returns the seconds that pandapower will need to check it.

    It measures once, and once more for the outages of the first valid plan.
    """

    def __init__(self, study: Study, call: Progress) -> None:
        self._study = study
        self._call = call
        self._limit_s = call.deadline - call.started
        self._nets: tuple[Plan, StageNets] | None = None
        self._normal_s: float | None = None
        self._outages_s: float | None = None

    def __call__(self, plan: Plan) -> float:
        if self._call.seconds < _WAITING_SHARE * self._limit_s:
            return 0.0
        if self._normal_s is None:
            self._normal_s = self._time_normal_operation(plan)
            self._call.warn_if_late(_WHAT, self._seconds)
        if self._outages_s is None and plan.is_valid and plan.restorations:
            self._outages_s = self._time_outages(plan)
            self._call.warn_if_late(_WHAT, self._seconds)
        return self._seconds

    @property
    def _seconds(self) -> float:
        return (self._normal_s or 0.0) + (self._outages_s or 0.0)

    def _nets_of(self, plan: Plan) -> StageNets:
        if self._nets is None or self._nets[0] is not plan:
            self._nets = plan, StageNets(self._study, plan.decision)
        return self._nets[1]

    @collector_paused()
    def _time_normal_operation(self, plan: Plan) -> float:
        """Run one of the deciding years. Making the tables takes about as long as building the nets."""
        years = self._study.problem.cases["year"]
        began = clock.now()
        nets = self._nets_of(plan)
        built = clock.now()
        deciding_years = np.unique(years[deciding_cases(self._study, plan)])
        validate(self._study, plan, nets, years == deciding_years[-1])
        return 2 * (built - began) + len(deciding_years) * (clock.now() - built)

    @collector_paused()
    def _time_outages(self, plan: Plan) -> float:
        """Complete the restorations of the last stage, and run some of them."""
        problem = self._study.problem
        nets = self._nets_of(plan)
        began = clock.now()
        check = OutageCheck(problem)
        stage = problem.n_stages - 1
        restorations = list(check.restorations(plan, stage, FULL).items())
        sample = dict(restorations[:: max(len(restorations) // _OUTAGES_SAMPLED, 1)])
        judge = StageJudge(self._study, check, replace(plan, restorations=sample), nets, stage)
        prepared = clock.now()
        judge.rows()
        each_s = (clock.now() - prepared) / max(len(sample), 1)
        return problem.n_stages * (prepared - began) + len(plan.restorations or ()) * each_s
