"""Broken limits in a planner's words: those that our power flow finds, and those in runpp's table of violations."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_expansion.flow.findings import limits_unbalance, violations_in
from pp_expansion.flow.securing import OutageCheck
from pp_expansion.model.outages import security_of
from pp_expansion.model.plan import Decision, Limit, Plan, Violation
from pp_expansion.model.problem import Problem
from pp_expansion.model.security import Outage, Restoration
from pp_expansion.network.security.restorations import RESTORED
from pp_expansion.network.study import Study
from pp_expansion.network.write.limits import LOADING_PER_PU
from pp_expansion.network.write.validate import scenario_labels


class LimitTerms(NamedTuple):
    """How one kind of limit on the power flow is named to the user."""

    setting: str
    """Its name in the table of hosting capacity."""
    quantity: str
    """Its name in the tables of a replay."""
    is_voltage: bool = False
    """Whether its excess is in pu. Else it is a share of the limit, or in MW."""


LIMIT_TERMS = {
    Limit.LOADING: LimitTerms("loading", "percent_of_limit"),
    Limit.LEAST_POWER: LimitTerms("min_p_mw", "p_mw"),
    Limit.LOW_VOLTAGE: LimitTerms("min_vm_pu", "vm_pu", is_voltage=True),
    Limit.HIGH_VOLTAGE: LimitTerms("max_vm_pu", "vm_pu", is_voltage=True),
    Limit.RISE: LimitTerms("voltage rise", "voltage_rise_percent", is_voltage=True),
    Limit.HIGH_FAULT_LEVEL: LimitTerms("max_ikss_ka", "percent_of_max_ikss_ka"),
    Limit.LOW_FAULT_LEVEL: LimitTerms("min_ikss_ka", "percent_of_min_ikss_ka"),
}
"""For every kind that `flow.findings.broken_limits` returns."""
_UNITS = {
    "vm_pu": "pu",
    "loading_percent": "%",
    "s_mva": "MVA",
    "p_mw": "MW",
    "phase_vm_pu": "pu in one phase",
    "phase_loading_percent": "% in one phase",
    "unbalance_percent": "% unbalance",
    "voltage_rise_percent": "% voltage rise",
    "max_ikss_ka": "kA in a short circuit",
    "min_ikss_ka": "kA in a short circuit",
}
"""The units of the quantities in runpp's table of violations. Any other is printed with its name."""
_DIGITS = {"vm_pu": 4, "loading_percent": 1}


def case_in_words(study: Study, case: np.void) -> str:
    """Name the year of a CASE, and its scenario if there are several."""
    labels = scenario_labels(study)
    if len(labels) > 1:
        return f"in {case['year']}, scenario {labels[case['scenario']]}"
    return f"in {case['year']}"


def worst_in_words(problem: Problem, violations: Iterable[Violation]) -> str:
    """Say what would happen in a case that fails with these violations."""
    names = problem.names
    worst = max(violations, key=_severity, default=None)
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
        unbalance = " or their unbalance" if limits_unbalance(problem) else ""
        return f"{node} would break a limit on its phase voltages{unbalance}"
    digits = max(3, math.ceil(-math.log10(worst.excess)))  # enough to tell the voltage from its limit
    return f"{node} would be at {worst.value:.{digits}f} pu against a limit of {worst.limit:.4g} pu"


def _severity(violation: Violation) -> float:
    """An infeed that takes too little is named only if nothing else breaks."""
    if violation.kind == Limit.LEAST_POWER:
        return 0.0
    return violation.excess * LOADING_PER_PU if LIMIT_TERMS[violation.kind].is_voltage else violation.excess


def failed_in_words(problem: Problem, decision: Decision, outage: Outage) -> str:
    """Name what is out: an edge, or one of its circuits."""
    name = problem.names["edge"][outage.edge]
    variant = problem.variants_built(decision.units)[outage.stage, outage.edge]
    remains = security_of(problem).remains_of(variant, outage.circuit)
    return f"one circuit of {name}" if problem.all_variants["present"][remains] else name


def outage_in_words(check: OutageCheck, plan: Plan, outage: Outage, restoration: Restoration) -> str:
    """Say what the best switching that was found for an outage still breaks."""
    restorer = check.restorer(plan, outage.stage)
    problem = restorer.normal.problem
    after = restorer.normal.after(outage)
    flows = restorer.flows(outage, after, restoration.steps)
    case = restoration.worst_case
    unsupplied = np.flatnonzero(after.needed & np.isnan(flows.v[case]))
    if len(unsupplied):
        return (
            f"{problem.names['node'][unsupplied[0]]} would have no supply from {problem.years[outage.stage]}"
        )
    balanced = replace(problem, unbalance=problem.unbalance[:0])
    words = worst_in_words(balanced, violations_in(problem, flows, case))
    failed_edge_is_at = f"{problem.names['edge'][outage.edge]} would be at"
    if words.startswith(failed_edge_is_at):
        words = words.replace(failed_edge_is_at, "the rest would be at")
    return f"{words.replace('its limit', 'its emergency limit')} in {problem.cases['year'][case]}"


def worst_violations(
    violations: pd.DataFrame, most: int = 6, built: dict[tuple[str, int], str] | None = None
) -> list[str]:
    """Return a sentence for each of the elements that break a limit by most, with the year in which it starts.

    `violations` is a result's table, and `built` describes the elements that the plan adds.
    """
    if violations.empty:
        return []
    ranked = _ranked(violations)
    lines = [_violation_in_words(row, built or {}) for row in ranked.head(most).itertuples()]
    if len(ranked) > most:
        lines.append(f"and {len(ranked) - most} more elements")
    return lines


def _ranked(violations: pd.DataFrame) -> pd.DataFrame:
    """Return the worst row of each element and quantity, with the year ``since`` which it breaks that limit."""
    weight = np.where(violations.quantity.isin(["vm_pu", "phase_vm_pu"]), LOADING_PER_PU, 1.0)
    excess = weight * (violations.value - violations.limit).abs() / violations.limit.abs().clip(lower=1)
    is_above = violations.value > violations.limit
    since = violations.groupby(["element", "element_index", "quantity", is_above]).year.transform("min")
    ranked = violations.assign(excess=excess, since=since).sort_values(
        "excess", ascending=False, kind="stable"
    )
    ranked = ranked.drop_duplicates(["element", "element_index", "quantity"])
    # One of each quantity first, so that many low voltages do not hide an overload.
    return ranked.iloc[ranked.groupby(["element", "quantity"]).cumcount().argsort(kind="stable")]


def _violation_in_words(row: Any, built: dict[tuple[str, int], str]) -> str:
    when = f"{row.year}, scenario {row.scenario}"
    if row.since < row.year:
        when += f" (first in {row.since})"
    name = f"{row.element} {row.element_index}"
    if row.quantity == "converged":
        return f"the power flow does not converge in {when}, which points to a load far beyond what the grid can carry"
    if row.quantity == RESTORED:
        return f"no switching restores the supply after an outage of {name} in {when}"
    if row.quantity == "supplied":
        return f"bus {row.element_index} has no supply in {when}"

    if description := built.get((row.element, row.element_index)):
        name += f" (new: {description})"
    unit = _UNITS.get(row.quantity, row.quantity)
    digits = _DIGITS.get(row.quantity.removeprefix("phase_"), 3)
    return f"{name} is at {row.value:.{digits}f} {unit} against a limit of {row.limit:g} {unit.split()[0]} in {when}"
