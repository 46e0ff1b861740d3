"""The limits that a swept plan breaks, as a table of pandapower's elements."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pp_expansion.flow.evaluator import excess_dg_mw, unserved_mw
from pp_expansion.flow.findings import (
    broken_limits,
    limits_unbalance,
    phase_voltages_beyond,
    unbalance_beyond,
)
from pp_expansion.model.plan import Limit, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.network.read.branches import Element
from pp_expansion.network.study import Study
from pp_expansion.network.write.limits import TOLERANCE
from pp_expansion.network.write.stages import StageNets
from pp_expansion.study.phrases import LIMIT_TERMS

PLACE = ["element", "element_index", "quantity", "limit"]
AFTER_OUTAGE = " after its outage"
"""The end of the quantity in a row about an outage."""
_COLUMNS = ("case", *PLACE, "value", "excess")
_AFTER_OUTAGES = (Limit.LOADING, Limit.LOW_VOLTAGE, Limit.HIGH_VOLTAGE, Limit.LEAST_POWER)
_WEIGHT_PER_PU = 3.0
"""In the ranking, 0.01 pu beyond a limit counts like 3 % of overload."""
_NO_SOLUTION = 1e3
"""The excess of a case whose power flow has no solution, which ranks it first."""
_WEIGHT_PER_MW = 0.1
"""In the ranking, 1 MW beyond a limit counts like 10 % of overload."""


def _quantity_and_weight(kind: Limit) -> tuple[str, float]:
    terms = LIMIT_TERMS[kind]
    if terms.is_voltage:
        return terms.quantity, _WEIGHT_PER_PU
    return terms.quantity, _WEIGHT_PER_MW if kind == Limit.LEAST_POWER else 1.0


def broken_by_element(study: Study, plan: Plan, stages: StageNets) -> pd.DataFrame:
    """Return a row per case and broken limit: ``case``, PLACE, ``value``, and ``excess`` to rank them by.

    `stages` may come from another study of the same grid and plan.
    """
    problem = study.problem
    collapsed = plan.outcomes["collapsed"]
    parts = []
    buses = np.array([group[0] for group in study.grid.buses_of])

    def add(*cells: object) -> None:
        part = pd.DataFrame(dict(zip(_COLUMNS, cells, strict=True)))
        parts.append(part[part["excess"] > TOLERANCE])

    failing = np.flatnonzero((plan.outcomes["violation"] > 0) & ~collapsed)
    by_kind = broken_limits(problem, plan, failing)
    if problem.unbalance.size and len(failing):
        del by_kind[Limit.LOW_VOLTAGE], by_kind[Limit.HIGH_VOLTAGE]
        in_phases = [("phase_vm_pu", broken) for broken in phase_voltages_beyond(problem, plan, failing)]
        if limits_unbalance(problem):
            in_phases.append(("unbalance_percent", unbalance_beyond(problem, plan, failing)))
        for quantity, broken in in_phases:
            excess = _WEIGHT_PER_PU * broken.excess
            add(broken.case, "bus", buses[broken.where], quantity, broken.limit, broken.value, excess)
    for kind, broken in by_kind.items():
        quantity, weight = _quantity_and_weight(kind)
        if kind not in (Limit.LOADING, Limit.LEAST_POWER):
            tables = np.full(len(broken.case), "bus")
            indices = buses[broken.where]
        else:
            places = list(
                zip(broken.where.tolist(), problem.cases["stage"][broken.case].tolist(), strict=True)
            )
            elements = {place: stages.standing(*place)[0] for place in set(places)}
            tables = np.array([elements[place][0] for place in places])
            indices = np.array([elements[place][1] for place in places])
        add(broken.case, tables, indices, quantity, broken.limit, broken.value, weight * broken.excess)
    case, node = np.nonzero(np.isnan(plan.v) & (problem.s_peak > 0))
    add(case, "bus", buses[node], "supplied", 1.0, 0.0, 1.0)
    for name, unmet in zip(problem.names["pool"], unserved_mw(problem, plan.dispatch.p).T, strict=True):
        add(np.arange(len(unmet)), name, -1, "unserved_mw", 0.0, unmet, unmet / 10)
    excess = excess_dg_mw(problem, plan.dispatch.p)
    add(np.arange(len(excess)), "max_dg_share", -1, "excess_mw", 0.0, excess, excess / 10)
    add(np.flatnonzero(collapsed), "net", -1, "converged", 1.0, 0.0, _NO_SOLUTION)
    return stacked(parts, if_empty=parts[-1])


def broken_after_outage(problem: Problem, flows: Plan, failing: np.ndarray, failed: Element) -> pd.DataFrame:
    """Return rows like `broken_by_element` for the cases that a restoration fails.

    Each case has its worst of each kind, under the name of the element that is out.
    """
    is_solved = ~flows.outcomes["collapsed"][failing]
    parts: list[tuple] = []
    for kind, broken in broken_limits(problem, flows, failing[is_solved]).items():
        if kind in _AFTER_OUTAGES:
            quantity, weight = _quantity_and_weight(kind)
            parts.append((broken.case, quantity, broken.limit, broken.value, weight * broken.excess))
    parts.append((failing[~is_solved], "converged", 1.0, 0.0, _NO_SOLUTION))
    tables = [
        pd.DataFrame(dict(zip(_COLUMNS, (case, *failed, quantity + AFTER_OUTAGE, *numbers), strict=True)))
        for case, quantity, *numbers in parts
    ]
    table = stacked(tables, if_empty=tables[0])
    return table.sort_values("excess", ascending=False, kind="stable").drop_duplicates(["case", "quantity"])


def stacked(tables: list[pd.DataFrame], if_empty: pd.DataFrame) -> pd.DataFrame:
    """Concatenate the tables that have rows. Empty ones would change the dtypes."""
    filled = [table for table in tables if len(table)]
    return pd.concat(filled or [if_empty], ignore_index=True)
