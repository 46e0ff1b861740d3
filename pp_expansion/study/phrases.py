"""A broken limit in a planner's words."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from pp_expansion.flow.phase_findings import limits_unbalance
from pp_expansion.model.problem import Problem
from pp_expansion.model.violations import Limit, Violation
from pp_expansion.network.study import Study
from pp_expansion.network.write.validate import scenario_labels

_WEIGHTS = {Limit.LOW_VOLTAGE: 10, Limit.HIGH_VOLTAGE: 10, Limit.RISE: 10, Limit.LEAST_POWER: 0}
"""For choosing the violation to name: 0.01 pu counts like 10 % of overload."""


def case_in_words(study: Study, case: np.void) -> str:
    """Name the year of a CASE, and its scenario if there are several."""
    labels = scenario_labels(study)
    return f"in {case['year']}" + (f", scenario {labels[case['scenario']]}" if len(labels) > 1 else "")


def worst_in_words(problem: Problem, found: Iterable[Violation]) -> str:
    """Say what would happen in a case that fails with these violations."""
    names = problem.names
    worst = max(found, key=lambda one: one.excess * _WEIGHTS.get(one.kind, 1), default=None)
    if worst is None:
        return "the power flow would have no solution"
    if worst.kind == Limit.LOADING:
        return f"{names['edge'][worst.where]} would be at {max(worst.value, 100.1):.1f} % of its limit"
    if worst.kind == Limit.LEAST_POWER:
        return "an infeed would take less than its min_p_mw"
    node = names["node"][worst.where]
    if worst.kind == Limit.RISE:
        rise = f"{max(worst.value, worst.limit + 0.01):.2f} % against a limit of {worst.limit:g} %"
        return f"the generators would lift {node} by {rise}"
    if worst.kind in (Limit.HIGH_FAULT_LEVEL, Limit.LOW_FAULT_LEVEL):
        limit = "max_ikss_ka" if worst.kind == Limit.HIGH_FAULT_LEVEL else "min_ikss_ka"
        return f"a fault at {node} would draw {worst.value:.1f} % of its {limit}"
    if problem.unbalance.size:
        return f"{node} would break a limit on its phase voltages" + " or their unbalance" * limits_unbalance(
            problem
        )
    vm_pu = f"{worst.value:.{max(3, math.ceil(-math.log10(worst.excess)))}f}"
    return f"{node} would be at {vm_pu} pu against a limit of {worst.limit:.4g} pu"
