"""The limit on voltage rise: a case is modelled once more without its generators, and the two are compared.

Taps and the other devices are free to differ between the two, which only relaxes the limit.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pp_expansion.model.problem import Problem
from pp_expansion.model.reduce import only_cases
from pp_expansion.solve.formulation.balance import Ledger
from pp_expansion.solve.formulation.parts import Model, Reference, Stage

_TANGENTS_PU = (0.92, 0.96, 1.0, 1.04)


def with_references(problem: Problem) -> tuple[Problem, list[Reference]]:
    """Append the cases without generators. Only a plain Problem gets any, and none in which devices tie the cases."""
    nodes, count = problem.nodes, len(problem.cases)
    is_tied = problem.pool_demand.size or any(device.coupled for device in problem.devices)
    if not problem.generation.size or is_tied or not problem.is_plain:
        return problem, []
    generating = problem.generation != 0
    for device in (device for device in problem.devices if device.generates):
        generating[:, device.node] |= device.profile["p_max"] > 0
    pairs = [
        (int(case), int(level))
        for level in np.unique(nodes["level"][nodes["most_rise"] > 0])
        for case in np.flatnonzero(
            generating[:, nodes["level"] <= level].any(axis=1) & ~problem.cases["merged"]
        )
    ]
    references = [Reference(case, count + at, level) for at, (case, level) in enumerate(pairs)]
    more = only_cases(problem, np.array([*range(count), *(case for case, _ in pairs)]))
    is_off = nodes["level"] <= np.array([-1] * count + [level for _, level in pairs])[:, None]
    cases, demand = more.cases.copy(), more.p + 1j * more.q + more.generation * is_off
    for name, value in {
        "hours": 0,
        "weight": 0,
        "capped_hours": 0,
        "dg_room": np.inf,
        "is_unlimited": True,
    }.items():
        cases[name][count:] = value
    for device in more.devices:
        device.profile["weight"][count:] = 0
        for name in ("p_min", "p_max", "q_min", "q_max") if device.generates or device.is_inverter else ():
            device.profile[name][is_off[:, device.node]] = 0
    s_peak = np.maximum(more.s_peak, np.abs(demand))
    return replace(more, cases=cases, p=demand.real.copy(), q=demand.imag.copy(), s_peak=s_peak), references


def add_rise_limits(model: Model, stage: Stage, ledgers: list[Ledger]) -> None:
    """The square root of a reference's squared voltage lies below each of its tangents."""
    by_case, nodes = {ledger.case: ledger for ledger in ledgers}, model.problem.nodes
    for case, without, level in (own for own in model.references if own.case in by_case):
        for infeed in range(model.problem.n_sources):
            if (case, infeed) in model.setpoints and model.problem.edges["stop"][infeed] == infeed + 1:
                model.require(
                    "held_setpoint", model.setpoints[case, infeed] == model.setpoints[without, infeed]
                )
        for node, supplied in stage.supplied.items():
            most = float(nodes["most_rise"][node])
            for vm_pu in _TANGENTS_PU if nodes["level"][node] == level else ():
                allowed = (1 + most / vm_pu) * by_case[without].v[node] + most * (vm_pu + most) * supplied
                model.require("voltage_rise", by_case[case].v[node] <= allowed)
