"""The limits that a swept plan breaks, as a table of pandapower's elements."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pp_expansion.flow.findings import broken_limits, excess_dg_mw, unserved_mw
from pp_expansion.flow.phase_findings import limits_unbalance, phase_voltages_beyond, unbalance_beyond
from pp_expansion.model.plan import Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.violations import Limit
from pp_expansion.network.read.branches import Element
from pp_expansion.network.study import Study
from pp_expansion.network.write.limits import TOLERANCE
from pp_expansion.network.write.stages import StageNets

PLACE = ["element", "element_index", "quantity", "limit"]
AFTER_OUTAGE = " after its outage"
"""Ends the quantity of such a row."""
_COLUMNS = ("case", *PLACE, "value", "excess")
_AFTER_OUTAGES = (Limit.LOADING, Limit.LOW_VOLTAGE, Limit.HIGH_VOLTAGE, Limit.LEAST_POWER)
_VOLTAGE_WEIGHT, _NO_SOLUTION = 3.0, 1e3
_QUANTITIES = {
    Limit.LOW_VOLTAGE: ("vm_pu", _VOLTAGE_WEIGHT),
    Limit.HIGH_VOLTAGE: ("vm_pu", _VOLTAGE_WEIGHT),
    Limit.RISE: ("voltage_rise_percent", _VOLTAGE_WEIGHT),
    Limit.HIGH_FAULT_LEVEL: ("percent_of_max_ikss_ka", 1.0),
    Limit.LOW_FAULT_LEVEL: ("percent_of_min_ikss_ka", 1.0),
    Limit.LOADING: ("percent_of_limit", 1.0),
    Limit.LEAST_POWER: ("p_mw", 0.1),
}
"""With their weights in the ranking: 0.01 pu beyond a limit counts like 3 % of overload."""


def broken_by_element(study: Study, plan: Plan, stages: StageNets) -> pd.DataFrame:
    """Return a row per case and broken limit: ``case``, PLACE, ``value``, and ``excess`` to rank them by.

    `stages` may come from another study of the same grid and plan.
    """
    problem, collapsed, parts = study.problem, plan.outcomes["collapsed"], []
    buses = np.array([group[0] for group in study.grid.buses_of])

    def add(*cells: object) -> None:
        part = pd.DataFrame(dict(zip(_COLUMNS, cells, strict=True)))
        parts.append(part[part["excess"] > TOLERANCE])

    failing = np.flatnonzero((plan.outcomes["violation"] > 0) & ~collapsed)
    by_kind = broken_limits(problem, plan, failing)
    if problem.unbalance.size and len(failing):
        del by_kind[Limit.LOW_VOLTAGE], by_kind[Limit.HIGH_VOLTAGE]
        in_phases = [("phase_vm_pu", found) for found in phase_voltages_beyond(problem, plan, failing)]
        if limits_unbalance(problem):
            in_phases.append(("unbalance_percent", unbalance_beyond(problem, plan, failing)))
        for quantity, found in in_phases:
            excess = _VOLTAGE_WEIGHT * found.excess
            add(found.case, "bus", buses[found.where], quantity, found.limit, found.value, excess)
    for kind, found in by_kind.items():
        quantity, weight = _QUANTITIES[kind]
        if kind not in (Limit.LOADING, Limit.LEAST_POWER):
            tables, indices = np.full(len(found.case), "bus"), buses[found.where]
        else:
            places = list(zip(found.where.tolist(), problem.cases["stage"][found.case].tolist(), strict=True))
            elements = {place: stages.standing(*place)[0] for place in set(places)}
            tables, indices = (np.array([elements[place][at] for place in places]) for at in (0, 1))
        add(found.case, tables, indices, quantity, found.limit, found.value, weight * found.excess)
    case, node = np.nonzero(np.isnan(plan.v) & (problem.s_peak > 0))
    add(case, "bus", buses[node], "supplied", 1.0, 0.0, 1.0)
    for name, unmet in zip(problem.names["pool"], unserved_mw(problem, plan.dispatch.p).T, strict=True):
        add(np.arange(len(unmet)), name, -1, "unserved_mw", 0.0, unmet, unmet / 10)
    excess = excess_dg_mw(problem, plan.dispatch.p)
    add(np.arange(len(excess)), "max_dg_share", -1, "excess_mw", 0.0, excess, excess / 10)
    add(np.flatnonzero(collapsed), "net", -1, "converged", 1.0, 0.0, _NO_SOLUTION)
    return pd.concat([part for part in parts if len(part)] or parts[-1:], ignore_index=True)


def broken_after_outage(problem: Problem, flows: Plan, failing: np.ndarray, failed: Element) -> pd.DataFrame:
    """Return such rows for the cases that a restoration fails: the worst of each kind, at the element that is out."""
    is_solved, parts = ~flows.outcomes["collapsed"][failing], list[tuple]()
    for kind, found in broken_limits(problem, flows, failing[is_solved]).items():
        if kind in _AFTER_OUTAGES:
            quantity, weight = _QUANTITIES[kind]
            parts.append((found.case, quantity, found.limit, found.value, weight * found.excess))
    parts.append((failing[~is_solved], "converged", 1.0, 0.0, _NO_SOLUTION))
    tables = [
        pd.DataFrame(dict(zip(_COLUMNS, (case, *failed, quantity + AFTER_OUTAGE, *numbers), strict=True)))
        for case, quantity, *numbers in parts
    ]
    table = pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)
    return table.sort_values("excess", ascending=False, kind="stable").drop_duplicates(["case", "quantity"])
