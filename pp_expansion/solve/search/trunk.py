"""The trunk of a large grid as a small Problem of its own, in which each branch is a load that needs some voltage."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pp_expansion.model.plan import Decision, Plan
from pp_expansion.model.problem import Device, Problem
from pp_expansion.model.reduce import Part
from pp_expansion.solve.resizing import Resizing


class Trunk:
    def __init__(self, problem: Problem, plan: Plan, nodes: np.ndarray, leeway: float) -> None:
        """The masked nodes are whole blocks. The branches give up `leeway` of the voltage that upgrades can win."""
        self._part, self._decision = Part(problem, nodes), plan.decision
        ends = problem.edges["ends"]
        inside = nodes[ends]
        bridges = np.flatnonzero((inside[:, 0] != inside[:, 1]) & (ends[:, 0] >= 0))
        tops, flows = ends[bridges, inside[bridges].argmax(axis=1)], plan.flows[:, bridges]
        demand, required = problem.p + 1j * problem.q, problem.required.copy()
        np.add.at(demand.T, tops, (flows["P"] + 1j * flows["Q"]).T)
        np.logical_or.at(required.T, tops, plan.decision.closed[:, bridges].T)

        def is_unbought_setting(device: Device) -> bool:
            """Only the sizing of the whole sees what it does to the cost of the branches."""
            return (
                device.is_inverter
                and device.investment >= 0
                and not plan.decision.units[-1, device.investment]
            )

        whole = replace(
            problem,
            nodes=_with_needs(problem, plan, nodes, leeway),
            p=demand.real.copy(),
            q=demand.imag.copy(),
            s_peak=np.abs(demand),
            required=required,
            devices=tuple(own for own in problem.devices if not is_unbought_setting(own)),
        )
        self.problem = self._part.problem(whole, plan.decision.units)
        self.start = Decision(
            plan.decision.units[:, self._part.investments], plan.decision.closed[:, self._part.edges]
        )

    def put_back(self, found: Decision) -> Decision:
        units, closed = self._decision.units.copy(), self._decision.closed.copy()
        units[:, self._part.investments], closed[:, self._part.edges] = found.units, found.closed
        return Decision(units, closed)


def _with_needs(problem: Problem, plan: Plan, nodes: np.ndarray, leeway: float) -> np.ndarray:
    """Return the node records with the band that keeps the branches within their limits in the last stage."""
    own, records = Resizing(problem, plan, problem.n_stages - 1), problem.nodes.copy()
    tops = own.forest.nearest(nodes)[own.nodes]
    is_branch = ~nodes[own.nodes] & (tops >= 0)
    tops = tops[is_branch]
    for limit, excess, sign, tightest in (
        ("v_min", "too_low", 1, np.fmax),
        ("v_max", "too_high", -1, np.fmin),
    ):
        tapping = (sign * own.shifts).max(axis=0)
        gains = np.zeros((len(problem.edges), len(own.cases)))
        is_standing = own.numbers == own.standing[own.edges]
        np.maximum.at(gains, own.edges, ((sign * own.rise + tapping) * np.where(is_standing, 1, leeway)).T)
        room = own.along(gains[own.edges].T * is_branch) - own.voltages[excess]
        tightest.at(
            records[limit], tops, tightest.reduce(plan.v[own.cases][:, tops] - sign * room[:, is_branch])
        )
    return records
