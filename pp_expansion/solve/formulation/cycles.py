"""What devices such as storage can earn on their own, over their cycles, at given prices."""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo

from pp_expansion.model.problem import Device, Problem
from pp_expansion.solve.formulation.devices import DeviceInModel, cycling_cost
from pp_expansion.solve.formulation.highs import Program, Request
from pp_expansion.solve.formulation.parts import Model, value
from pp_expansion.solve.formulation.scope import Scope


def least_costs(problem: Problem, devices: list[Device], cases: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """Return the least cost of one unit of each device, at these (devices, cases) prices per MW that it injects.

    It is convex in the units, so more of them cost at least as much each. It is -inf if it could not be found.
    """
    model, costs = Model(problem, Scope.whole(problem), None), []
    for device, own in zip(devices, prices.tolist(), strict=True):
        profile = device.profile[cases]
        powers = [model.variable("device_p", *span) for span in profile[["p_min", "p_max"]].tolist()]
        most = 1 if device.investment < 0 else int(problem.investments["max_units"][device.investment])
        device.constrain(DeviceInModel(model, problem.cases[cases], 1, most, powers, False))
        terms = zip(own, profile["weight"].tolist(), powers, strict=True)
        costs.append(sum(price * p + cycling_cost(model, device, weight, p) for price, weight, p in terms))
    model.pyomo.cost = pyo.Objective(expr=sum(costs))
    if Program(model.pyomo).solve(Request(0.0), relax=True).objective is None:
        return np.full(len(devices), -np.inf)
    return np.array([value(cost) for cost in costs])
