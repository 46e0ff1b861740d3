"""The grid under emergency limits, and what the searches for restorations remember."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pp_expansion.problem import PROFILE, Device, Dispatch, Problem
from pp_expansion.read.study import Study
from pp_expansion.reduce import condense
from pp_expansion.search.flows import Plan
from pp_expansion.security.outages import Circuits


class Emergency:
    def __init__(self, study: Study, marked: np.ndarray, plan: Plan, seed: int) -> None:
        """`study` has the emergency limits, and `marked` says by stage which nodes need backup."""
        self.study, self.marked, self.circuits = study, marked, Circuits(study)
        self.random = np.random.default_rng(seed)
        self.hints: dict[tuple[int, int], np.ndarray] = {}
        """By stage and failed edge: the closed edges of the last restoration that held."""
        self.carried = _extreme_points(study.problem, plan)
        """Mask of the points that the searches see. The proof checks all, and adds those that fail."""

    def dispatch(self, plan: Plan) -> Dispatch:
        """Devices go on as planned after an outage, but no load is shed."""
        kept = np.array([device.kind != "load_shedding" for device in self.study.problem.devices], bool)
        return Dispatch(plan.dispatch.p * kept, plan.dispatch.q * kept, plan.dispatch.setting)

    def problem(self, plan: Plan, points: np.ndarray) -> Problem:
        """Return the Problem at these points, with free operation and the devices as fixed injections."""
        whole, dispatch = self.study.problem, self.dispatch(plan)
        part = condense(replace(whole, devices=()), list(points[:, None]))
        p, q, unpriced, shunts = part.p.copy(), part.q.copy(), part.points.copy(), []
        unpriced["weight"] = 0
        for number in np.flatnonzero((dispatch.p[points] != 0).any(axis=0) | dispatch.q[points].any(axis=0)):
            device = whole.devices[number]
            p[:, device.node] -= dispatch.p[points, number]
            if device.is_shunt:
                profile = np.zeros(len(points), PROFILE)
                profile["q_min"] = profile["q_max"] = dispatch.q[points, number]
                shunts.append(Device(device.kind, device.element, device.node, profile, is_shunt=True))
            else:
                q[:, device.node] -= dispatch.q[points, number]
        return replace(
            part,
            points=unpriced,
            p=p,
            q=q,
            devices=tuple(shunts),
            pool_demand=np.zeros((len(points), 0)),
            switching_cost=np.zeros(whole.n_stages),
            co2_cap=np.full(whole.n_stages, np.inf),
            names=whole.names | {"pool": []},
        )


def _extreme_points(problem: Problem, plan: Plan) -> np.ndarray:
    """Per stage the highest demand, the highest loading and, where power is fed in, the lowest demand."""
    demand = problem.p.sum(axis=1) - plan.dispatch.p.sum(axis=1)
    chosen = np.zeros(len(demand), bool)
    for stage in range(problem.n_stages):
        own = problem.points_of(stage)
        chosen[own[[np.argmax(demand[own]), np.argmax(plan.flows["loading"][own].max(axis=1))]]] = True
        if problem.p[own].min() < 0 or np.any(plan.dispatch.p[own] > 0):
            chosen[own[np.argmin(demand[own])]] = True
    return chosen
