"""Operates a plan again after some of its investments have changed, without a linear program."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.model.plan import Decision, Dispatch, Plan
from pp_expansion.model.problem import Problem


class AsPlanned:
    """Its Plans are for comparing with `base`. A scaled dispatch need not keep a capacitor's whole steps."""

    def __init__(self, flow: PowerFlow, decision: Decision, dispatch: Dispatch | None) -> None:
        problem = flow.problem
        has_dispatch = any(device.is_dispatched for device in problem.devices)
        self._flow, self._dispatch = flow, dispatch if has_dispatch else None
        self._owned = np.maximum(units_by_case(problem, decision), 1)
        is_coupled = np.array([device.coupled for device in problem.devices], bool)
        if self._dispatch and (is_coupled.any() or not np.isnan(problem.profiles["schedule"]).all()):
            # What one unit of each device does in the plan; storage keeps to that when the rest is operated anew.
            profiles = problem.profiles.copy()
            profiles["schedule"] = np.where(is_coupled, self._dispatch.p / self._owned, np.nan).T
            self._flow = PowerFlow(replace(problem, devices=problem.devices_with(profiles)))
        self.base = self.run(decision)
        """The plan itself, operated in the same way."""

    def run(self, decision: Decision) -> Plan:
        """Operate by the rules or as planned, whichever is better."""
        plans, planned = [self._flow.run(decision)], self._dispatch
        if planned:
            share = units_by_case(self._flow.problem, decision) / self._owned
            scaled = Dispatch(planned.p * share, planned.q * share, planned.setting)
            plans.append(self._flow.run(decision, scaled))
        return min(plans, key=lambda plan: (plan.violation, plan.cost))


def units_by_case(problem: Problem, decision: Decision) -> np.ndarray:
    """Return the (P, devices) units that stand."""
    return problem.device_units(decision.units)[problem.cases["stage"]]
