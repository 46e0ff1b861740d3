"""What a unit of a generator earns in each stage, so that sizing can weigh it against wires under a budget."""

from __future__ import annotations

import numpy as np

from pp_expansion.model.problem import Problem
from pp_expansion.solve.resizing import Resizing


def earners(problem: Problem, stages: list[Resizing]) -> tuple[np.ndarray, np.ndarray]:
    """Return the investments that pay by their energy alone, and (T, earners) what a unit costs; inf if dead."""
    costs, is_plain = problem.own_cost.copy(), np.zeros(len(problem.investments), bool)
    for device in problem.devices:
        if device.investment < 0 or device.coupled or device.is_frozen or device.pool >= 0:
            continue
        is_plain[device.investment] = problem.investments["site"][device.investment] < 0
        for stage, own in enumerate(stages):
            cases, profile, at = problem.cases[own.cases], device.profile[own.cases], own.nodes == device.node
            margin = profile["weight"] * profile["price"] - cases["weight"] * cases["energy_price"]
            margin = margin - own.power_price[:, at.argmax()] if at.any() else margin
            least = np.minimum(margin * profile["p_min"], margin * profile["p_max"]).sum()
            costs[stage, device.investment] += least if at.any() else np.inf
    pays = is_plain & ~problem.investments["must_build"] & (costs[-1] < 0)
    return np.flatnonzero(pays), costs[:, pays]
