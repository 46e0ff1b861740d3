"""The grid under emergency limits, and what the searches for restorations remember."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pp_expansion.model.cases import ActiveCases
from pp_expansion.model.plan import Dispatch, Plan
from pp_expansion.model.problem import Device, Problem
from pp_expansion.model.records import PROFILE
from pp_expansion.model.reduce import only_cases, without_caps
from pp_expansion.network.study import Study
from pp_expansion.study.security.outages import Circuits


def _unpriced(problem: Problem) -> Problem:
    problem = without_caps(problem)
    cases = problem.cases.copy()
    cases["weight"] = 0
    return replace(problem, cases=cases, devices=())


class Emergency:
    def __init__(self, study: Study, marked: np.ndarray, plan: Plan, seed: int) -> None:
        """`study` has the emergency limits, and `marked` says by stage which nodes need backup."""
        self.study, self.marked, self.circuits = study, marked, Circuits(study)
        self.random = np.random.default_rng(seed)
        self.hints: dict[tuple[int, int], np.ndarray] = {}
        """By stage and failed edge: the closed edges of the last restoration that held."""
        self.active = ActiveCases(_unpriced(study.problem), 0, for_bound=False)
        """The searches see the binding cases alone, since an outage is not priced."""
        self.active.add_extremes(plan)

    def dispatch(self, plan: Plan) -> Dispatch:
        """Devices go on as planned after an outage, but no load is shed."""
        kept = np.array([device.kind != "load_shedding" for device in self.study.problem.devices], bool)
        return Dispatch(plan.dispatch.p * kept, plan.dispatch.q * kept, plan.dispatch.setting)

    def problem(self, plan: Plan, cases: np.ndarray) -> Problem:
        """Return the Problem in these cases, with free operation and the devices as fixed injections."""
        whole, dispatch = self.study.problem, self.dispatch(plan)
        part = only_cases(_unpriced(whole), cases)
        p, q, shunts = part.p.copy(), part.q.copy(), []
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
            p=p,
            q=q,
            devices=tuple(shunts),
            pool_demand=np.zeros((len(cases), 0)),
            switching_cost=np.zeros(whole.n_stages),
            names=whole.names | {"pool": []},
        )
