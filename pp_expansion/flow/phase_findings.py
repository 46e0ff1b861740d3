"""Tells apart what the estimate of the phases has folded into a node's voltage limits."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.flow.findings import Violations
from pp_expansion.model.plan import Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.violations import FEASIBLE


def limits_unbalance(problem: Problem) -> bool:
    return bool(problem.unbalance.size and np.isfinite(problem.most_unbalance))


def without_unbalance_limit(problem: Problem) -> Problem:
    """Return the Problem in which a voltage limit is broken only by the voltage of a phase."""
    return replace(problem, most_unbalance=np.inf)


def phase_voltages_beyond(problem: Problem, plan: Plan, cases: np.ndarray) -> list[Violations]:
    """Return the phases that are below their band in these cases of normal operation, and those above it. [pu]"""
    if limits_unbalance(problem):
        plan = PowerFlow(without_unbalance_limit(problem)).run(plan.decision, plan.dispatch)
    found = []
    for name, column, tighter, sign in (
        ("too_low", "v_min", np.maximum, -1),
        ("too_high", "v_max", np.minimum, 1),
    ):
        row, node = np.nonzero(plan.voltages[name][cases] > FEASIBLE)
        case, nodes = cases[row], problem.nodes[node]
        squared = np.where(
            nodes["is_inner"], nodes[column], tighter(nodes[column], problem.cases[column][case])
        )
        vm_pu = np.sqrt(np.maximum(squared + sign * plan.voltages[name][case, node], 0))
        limit = np.sqrt(squared).round(10)
        found.append(Violations(case, node, vm_pu, limit, np.abs(vm_pu - limit)))
    return found


def unbalance_beyond(problem: Problem, plan: Plan, cases: np.ndarray) -> Violations:
    """Return the nodes that pass the limit on unbalance in these cases. Its values are in percent."""
    # `weigh_unbalance` moves a voltage limit by twice the excess. Over a limit of -1, that outweighs all else.
    flow = PowerFlow(replace(problem, most_unbalance=-1.0))
    voltages = flow.run(plan.decision, plan.dispatch).voltages[cases]
    unbalance = np.maximum(voltages["too_low"], voltages["too_high"]) / 2 - 1
    row, node = np.nonzero(unbalance > problem.most_unbalance + FEASIBLE)
    shares, limit = unbalance[row, node], round(100 * problem.most_unbalance, 10)
    return Violations(
        cases[row], node, 100 * shares, np.full(len(row), limit), shares - problem.most_unbalance
    )
