"""Reads the broken limits out of a Plan, in a planner's units.

The estimate of the phases folds each phase's voltage, and the limit on unbalance, into a node's voltage limits. The
functions at the end tell these apart again.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.model.plan import FEASIBILITY_TOL, Limit, Plan, Violation
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import HIGHEST, LOWEST


class Violations(NamedTuple):
    """Many violations of one kind, as arrays of equal length. The fields but `case` are those of a Violation."""

    case: np.ndarray
    where: np.ndarray
    value: np.ndarray
    limit: np.ndarray
    excess: np.ndarray


def broken_limits(problem: Problem, plan: Plan, cases: np.ndarray) -> dict[Limit, Violations]:
    """Return what the evaluator found broken in these cases, by kind."""
    flows = plan.flows[cases]
    voltages = plan.voltages[cases]
    faults = plan.faults[cases]
    return {
        Limit.LOADING: _overloads(flows, cases),
        Limit.LOW_VOLTAGE: _voltages_beyond(voltages, cases, "too_low"),
        Limit.HIGH_VOLTAGE: _voltages_beyond(voltages, cases, "too_high"),
        Limit.RISE: _rises_beyond(problem, voltages, plan.rises[cases], cases),
        Limit.HIGH_FAULT_LEVEL: _fault_levels_beyond(problem, faults, cases, HIGHEST),
        Limit.LOW_FAULT_LEVEL: _fault_levels_beyond(problem, faults, cases, LOWEST),
        Limit.LEAST_POWER: _shortfalls(flows, cases),
    }


def _overloads(flows: np.ndarray, cases: np.ndarray) -> Violations:
    row, edge = np.nonzero(flows["loading"] ** 2 > 1 + FEASIBILITY_TOL)
    loading = flows["loading"][row, edge]
    return Violations(cases[row], edge, 100 * loading, np.full(len(row), 100.0), loading - 1)


def _voltages_beyond(voltages: np.ndarray, cases: np.ndarray, side: str) -> Violations:
    row, node = np.nonzero(voltages[side] > FEASIBILITY_TOL)
    broken = voltages[row, node]
    sign = 1 if side == "too_low" else -1
    vm_pu = np.sqrt(np.maximum(broken["v"], 0))
    limit = np.sqrt(broken["v"] + sign * broken[side]).round(10)
    return Violations(cases[row], node, vm_pu, limit, np.abs(vm_pu - limit))


def _rises_beyond(problem: Problem, voltages: np.ndarray, rises: np.ndarray, cases: np.ndarray) -> Violations:
    row, node = np.nonzero(rises["too_high"] > FEASIBILITY_TOL)
    v = voltages["v"][row, node]
    allowed = problem.nodes["most_rise"][node]
    excess = np.sqrt(v) - np.sqrt(v - rises["too_high"][row, node])
    return Violations(cases[row], node, 100 * (allowed + excess), (100 * allowed).round(10), excess)


def _fault_levels_beyond(problem: Problem, faults: np.ndarray, cases: np.ndarray, extreme: int) -> Violations:
    row, node = np.nonzero(faults["excess"][:, :, extreme] > FEASIBILITY_TOL)
    broken = faults[row, node]
    percent = 100 * broken["mva"][:, extreme] / problem.nodes["fault_mva"][node, extreme]
    return Violations(cases[row], node, percent, np.full(len(row), 100.0), broken["excess"][:, extreme])


def _shortfalls(flows: np.ndarray, cases: np.ndarray) -> Violations:
    row, edge = np.nonzero(flows["shortfall"] > FEASIBILITY_TOL)
    broken = flows[row, edge]
    least_mw = (broken["P"] + broken["shortfall"]).round(10)
    return Violations(cases[row], edge, broken["P"], least_mw, broken["shortfall"])


def violations_in(problem: Problem, plan: Plan, case: int) -> list[Violation]:
    """Return each limit that a plan breaks in one case."""
    year = int(problem.cases["year"][case])
    violations = []
    for kind, broken in broken_limits(problem, plan, np.array([case])).items():
        columns = (broken.where, broken.value, broken.limit, broken.excess)
        for where, value, limit, excess in zip(*(column.tolist() for column in columns), strict=True):
            violations.append(Violation(kind, where, year, value, limit, excess))
    return violations


def limits_unbalance(problem: Problem) -> bool:
    return bool(problem.unbalance.size and np.isfinite(problem.most_unbalance))


def without_unbalance_limit(problem: Problem) -> Problem:
    """Return the Problem in which a voltage limit is broken only by the voltage of a phase."""
    return replace(problem, most_unbalance=np.inf)


def phase_voltages_beyond(problem: Problem, plan: Plan, cases: np.ndarray) -> list[Violations]:
    """Return the phases that are below their band in these cases of normal operation, and those above it. [pu]"""
    if limits_unbalance(problem):
        plan = PowerFlow(without_unbalance_limit(problem)).run(plan.decision, plan.dispatch)
    by_side = []
    for side, column, tighter, sign in (
        ("too_low", "v_min", np.maximum, -1),
        ("too_high", "v_max", np.minimum, 1),
    ):
        row, node = np.nonzero(plan.voltages[side][cases] > FEASIBILITY_TOL)
        case = cases[row]
        nodes = problem.nodes[node]
        in_case = tighter(nodes[column], problem.cases[column][case])
        v_limit = np.where(nodes["is_inner"], nodes[column], in_case)
        vm_pu = np.sqrt(np.maximum(v_limit + sign * plan.voltages[side][case, node], 0))
        limit = np.sqrt(v_limit).round(10)
        by_side.append(Violations(case, node, vm_pu, limit, np.abs(vm_pu - limit)))
    return by_side


def unbalance_beyond(problem: Problem, plan: Plan, cases: np.ndarray) -> Violations:
    """Return the nodes that pass the limit on unbalance in these cases. Its values are in percent."""
    # `check_unbalance` moves a voltage limit by twice the excess. Over a limit of -1, that outweighs all else.
    flow = PowerFlow(replace(problem, most_unbalance=-1.0))
    voltages = flow.run(plan.decision, plan.dispatch).voltages[cases]
    unbalance = np.maximum(voltages["too_low"], voltages["too_high"]) / 2 - 1
    row, node = np.nonzero(unbalance > problem.most_unbalance + FEASIBILITY_TOL)
    shares = unbalance[row, node]
    limit = round(100 * problem.most_unbalance, 10)
    return Violations(
        cases[row], node, 100 * shares, np.full(len(row), limit), shares - problem.most_unbalance
    )
