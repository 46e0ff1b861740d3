"""What the evaluator has found broken in a Plan, in a planner's units."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pp_expansion.model.plan import Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import HIGHEST, LOWEST
from pp_expansion.model.violations import FEASIBLE, LEAST_MW, Limit, Violation


class Violations(NamedTuple):
    """Many of one kind, as arrays. The fields are those of a Violation."""

    case: np.ndarray
    where: np.ndarray
    value: np.ndarray
    limit: np.ndarray
    excess: np.ndarray


def unserved_mw(problem: Problem, injections: np.ndarray) -> np.ndarray:
    """Return (P, pools): the demand that the devices of each pool do not take."""
    pools = np.array([device.pool for device in problem.devices], int)
    return problem.pool_demand + injections @ (pools[:, None] == np.arange(problem.pool_demand.shape[1]))


def excess_dg_mw(problem: Problem, injections: np.ndarray) -> np.ndarray:
    """Return (P,) by how much the generators pass their share of the demand; 0 where they keep it."""
    excess = injections @ np.array([device.generates for device in problem.devices], float)
    excess -= problem.cases["dg_room"]
    return np.where(excess > LEAST_MW, excess, 0.0)


def excess_mwh(problem: Problem, injections: np.ndarray) -> Iterator[tuple[int, int, float]]:
    """Yield each capped device that passes its allowance, with the year and the MWh by which it does so most."""
    cases = problem.cases
    years, firsts, year_of = np.unique(cases["year"], return_index=True, return_inverse=True)
    for number, device in enumerate(problem.devices if problem.caps_energy else ()):
        if device.is_capped:
            used = np.bincount(year_of, cases["hours"] * ~cases["merged"] * np.abs(injections[:, number]))
            excess = used - device.profile["allowance"][firsts]
            if np.any(excess > LEAST_MW * (1 + used)):
                yield number, int(years[excess.argmax()]), float(excess.max())


def broken_limits(problem: Problem, plan: Plan, cases: np.ndarray) -> dict[Limit, Violations]:
    """Return what the evaluator found broken in these cases, by kind."""
    found, flows, voltages = {}, plan.flows[cases], plan.voltages[cases]
    row, edge = np.nonzero(flows["loading"] ** 2 > 1 + FEASIBLE)
    loading = flows["loading"][row, edge]
    found[Limit.LOADING] = cases[row], edge, 100 * loading, np.full(len(row), 100.0), loading - 1
    for kind, name, sign in ((Limit.LOW_VOLTAGE, "too_low", 1), (Limit.HIGH_VOLTAGE, "too_high", -1)):
        row, node = np.nonzero(voltages[name] > FEASIBLE)
        own = voltages[row, node]
        vm_pu, limit = np.sqrt(np.maximum(own["v"], 0)), np.sqrt(own["v"] + sign * own[name]).round(10)
        found[kind] = cases[row], node, vm_pu, limit, np.abs(vm_pu - limit)
    rises, faults = plan.rises[cases], plan.faults[cases]
    row, node = np.nonzero(rises["too_high"] > FEASIBLE)
    v, most = voltages["v"][row, node], problem.nodes["most_rise"][node]
    excess = np.sqrt(v) - np.sqrt(v - rises["too_high"][row, node])
    found[Limit.RISE] = cases[row], node, 100 * (most + excess), (100 * most).round(10), excess
    for kind, extreme in ((Limit.HIGH_FAULT_LEVEL, HIGHEST), (Limit.LOW_FAULT_LEVEL, LOWEST)):
        row, node = np.nonzero(faults["excess"][:, :, extreme] > FEASIBLE)
        own = faults[row, node]
        percent = 100 * own["mva"][:, extreme] / problem.nodes["fault_mva"][node, extreme]
        found[kind] = cases[row], node, percent, np.full(len(row), 100.0), own["excess"][:, extreme]
    row, edge = np.nonzero(flows["shortfall"] > FEASIBLE)
    own = flows[row, edge]
    found[Limit.LEAST_POWER] = (
        cases[row],
        edge,
        own["P"],
        (own["P"] + own["shortfall"]).round(10),
        own["shortfall"],
    )
    return {kind: Violations(*columns) for kind, columns in found.items()}


def violations_in(problem: Problem, plan: Plan, case: int) -> list[Violation]:
    year = int(problem.cases["year"][case])
    return [
        Violation(kind, index, year, *numbers)
        for kind, (_, *columns) in broken_limits(problem, plan, np.array([case])).items()
        for index, *numbers in zip(*(column.tolist() for column in columns), strict=True)
    ]
