"""The grid under emergency limits, and what the searches for restorations remember."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pp_expansion.flow.evaluator import Plan
from pp_expansion.model.problem import PROFILE, Device, Dispatch, Problem
from pp_expansion.model.reduce import condense
from pp_expansion.network.study import Study
from pp_expansion.study.security.outages import Circuits


class Emergency:
    def __init__(self, study: Study, marked: np.ndarray, plan: Plan, seed: int) -> None:
        """`study` has the emergency limits, and `marked` says by stage which nodes need backup."""
        self.study, self.marked, self.circuits = study, marked, Circuits(study)
        self.random = np.random.default_rng(seed)
        self.hints: dict[tuple[int, int], np.ndarray] = {}
        """By stage and failed edge: the closed edges of the last restoration that held."""
        self.carried = _extreme_cases(study.problem, plan)
        """Mask of the cases that the searches see. The proof checks all, and adds those that fail."""

    def dispatch(self, plan: Plan) -> Dispatch:
        """Devices go on as planned after an outage, but no load is shed."""
        kept = np.array([device.kind != "load_shedding" for device in self.study.problem.devices], bool)
        return Dispatch(plan.dispatch.p * kept, plan.dispatch.q * kept, plan.dispatch.setting)

    def problem(self, plan: Plan, cases: np.ndarray) -> Problem:
        """Return the Problem at these cases, with free operation and the devices as fixed injections."""
        whole, dispatch = self.study.problem, self.dispatch(plan)
        part = condense(replace(whole, devices=()), list(cases[:, None]))
        p, q, unpriced, shunts = part.p.copy(), part.q.copy(), part.cases.copy(), []
        unpriced["weight"] = 0
        for number in np.flatnonzero((dispatch.p[cases] != 0).any(axis=0) | dispatch.q[cases].any(axis=0)):
            device = whole.devices[number]
            p[:, device.node] -= dispatch.p[cases, number]
            if device.is_shunt:
                profile = np.zeros(len(cases), PROFILE)
                profile["q_min"] = profile["q_max"] = dispatch.q[cases, number]
                shunts.append(Device(device.kind, device.element, device.node, profile, is_shunt=True))
            else:
                q[:, device.node] -= dispatch.q[cases, number]
        return replace(
            part,
            cases=unpriced,
            p=p,
            q=q,
            devices=tuple(shunts),
            pool_demand=np.zeros((len(cases), 0)),
            switching_cost=np.zeros(whole.n_stages),
            co2_cap=np.full(whole.n_stages, np.inf),
            names=whole.names | {"pool": []},
        )


def _extreme_cases(problem: Problem, plan: Plan) -> np.ndarray:
    """Per stage the highest demand, the highest loading and, where power is fed in, the lowest demand."""
    demand = problem.p.sum(axis=1) - plan.dispatch.p.sum(axis=1)
    chosen = np.zeros(len(demand), bool)
    for stage in range(problem.n_stages):
        own = problem.cases_of(stage)
        chosen[own[[np.argmax(demand[own]), np.argmax(plan.flows["loading"][own].max(axis=1))]]] = True
        if problem.p[own].min() < 0 or np.any(plan.dispatch.p[own] > 0):
            chosen[own[np.argmin(demand[own])]] = True
    return chosen
