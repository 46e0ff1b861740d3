"""Whether the planner's own power flow has found what pandapower finds."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np

from pp_expansion.core.wording import DISAGREES
from pp_expansion.flow.features import has_controllers
from pp_expansion.model.plan import Plan
from pp_expansion.model.violations import Limit
from pp_expansion.network.study import Study

_SAME_PU, _SAME_WITH_CONTROLLERS_PU = 1e-5, 2e-4
"""pandapower's controllers stop within a tolerance of their own."""
_SAME_LOSS_SHARE, _SAME_LOSS_MW = 0.01, 1e-4
_NEAR_COLLAPSE_PU = 0.75
"""Below this, two sound power flows may differ."""


def disagreement(study: Study, plan: Plan, cases: np.ndarray, checked: list[dict[str, Any]]) -> str | None:
    """Return a note on the first of these cases in which the two differ. `checked` has pandapower's row for each."""
    if any(breach.kind == Limit.NOT_BUILT for breach in plan.breaches):
        return None  # our flow goes through an element that is not in the net
    same_pu = _SAME_WITH_CONTROLLERS_PU if has_controllers(study.problem) else _SAME_PU
    # Other breaches count in our verdict on a case, but are no matter of the power flow.
    has_verdicts = all(breach.kind == Limit.OUTAGE for breach in plan.breaches)
    for outcome, cells in zip(plan.outcomes[cases], checked, strict=True):
        row = SimpleNamespace(**cells)
        difference = _other_flow(outcome, row, same_pu)
        if has_verdicts and not difference:
            difference = _other_verdict(outcome, row, study.horizon.rules.three_phase)
        if difference:
            return f"{DISAGREES} in {row.year}, scenario {row.scenario}: {difference}."
    return None


def _other_flow(outcome: np.void, row: Any, same_pu: float) -> str | None:
    if outcome["collapsed"]:
        return "only pandapower finds a solution" if row.valid else None
    if not row.min_vm_pu > _NEAR_COLLAPSE_PU:
        return None
    if row.vm_error_pu > same_pu:
        return f"their voltages are up to {row.vm_error_pu:.2g} pu apart"
    if abs(row.loss_error_mw) > _SAME_LOSS_SHARE * abs(row.loss_mw) + _SAME_LOSS_MW:
        return f"their losses are {abs(row.loss_error_mw):.2g} MW apart"
    return None


def _other_verdict(outcome: np.void, row: Any, in_phases: bool) -> str | None:
    """Where runpp_3ph finds more than our estimate of the phases, a search with wider margins follows."""
    if row.valid and outcome["violation"] > 0:
        return "only pandapower finds that the limits hold"
    is_solved = np.isfinite(row.min_vm_pu)
    if is_solved and not row.valid and outcome["violation"] == 0 and not in_phases:
        return "only pandapower finds that a limit is broken"
    return None
