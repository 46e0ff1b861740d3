"""The grid with nothing built, as `check_limits`, hosting capacity, the plots and the reports all see it.

It has today's elements and today's switch states, and no candidate, not even one that must be built. Its taps,
setpoints and controllable elements are operated as a plan would operate them. What it cannot reach has no supply.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
from pandapower import pandapowerNet

from pp_expansion.core.horizon import Horizon
from pp_expansion.model.plan import Plan
from pp_expansion.network.study import Study, read_problem
from pp_expansion.solve.dispatch import best_dispatch
from pp_expansion.solve.run import Run


def read_with_nothing_built(
    net: pandapowerNet, horizon: Horizon, years: Collection[int] | None = None
) -> Study:
    """Read a net that holds no plan. Without `years`, all years of different demand get cases."""
    return read_problem(net, horizon, candidates=(), reconfigure=False, years=years, as_it_is=True)


def operate_with_nothing_built(study: Study, years: Collection[int] | None = None) -> Plan:
    """Return the power flows of such a study. With `years`, the cases of any others get only a quick dispatch."""
    run = Run(study.problem)
    is_wanted = None if years is None else np.isin(study.problem.cases["year"], list(years))
    return best_dispatch(run, run.flow.run(run.untouched()), is_wanted)
