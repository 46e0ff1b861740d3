"""What is on offer for the elements behind a plan's broken limits, and what else would mend them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_expansion.core.errors import listing
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.flow.findings import broken_limits
from pp_expansion.flow.phase_findings import limits_unbalance, without_unbalance_limit
from pp_expansion.model.plan import Decision, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.reduce import only_cases, single_stage
from pp_expansion.model.topology import Forest
from pp_expansion.model.violations import FEASIBLE, Limit
from pp_expansion.study.openings import barred_reliefs

_REMEDIES = {
    Limit.RISE: "No tap mends a voltage rise. Offer stronger elements, a power factor on inverters, or curtailment.",
    Limit.HIGH_FAULT_LEVEL: "Against max_ikss_ka, offer single transformers of a higher vk_percent, or open points.",
    Limit.LOW_FAULT_LEVEL: "For min_ikss_ka, offer stronger or shorter ways to those buses.",
}
_UNBALANCE = (
    "No tap mends unbalance. Offer stronger elements on the way to those buses, or even out the phases."
)
_AGAINST_VOLTAGE = (
    "Offer stronger or parallel elements there, a regulator or a tap changer, or change the infeed's vm_pu."
)
_ON_OFFER = " is on offer"
_MOST_NAMED = 3


class _OffVoltage(NamedTuple):
    case: int
    node: int
    path: list[int]
    """The edges between the node and its infeed."""
    is_held_by_gen: bool


class Remedies:
    def __init__(self, problem: Problem, plan: Plan) -> None:
        self._is_unbalanced = False
        if limits_unbalance(problem):
            problem, whole = without_unbalance_limit(problem), plan.outcomes["violation"]
            plan = PowerFlow(problem).run(plan.decision, plan.dispatch)
            self._is_unbalanced = bool((whole > plan.outcomes["violation"] + FEASIBLE).any())
        self._problem, self._plan = problem, plan
        self._broken = broken_limits(problem, plan, np.arange(len(problem.cases)))
        self._off = self._worst_voltage()

    @property
    def strained(self) -> list[int]:
        """The edges that are overloaded, or on the way to the worst voltage."""
        return [
            *np.unique(self._broken[Limit.LOADING].where).tolist(),
            *(self._off.path if self._off else ()),
        ]

    def offers(self) -> list[str]:
        """Name the elements behind the worst overloads and the worst voltage, and what is on offer for them."""
        overloads = self._broken[Limit.LOADING]
        worst = pd.unique(overloads.where[np.argsort(-overloads.excess)])[:_MOST_NAMED]
        lines = [self._for_overload(edge) for edge in worst.tolist()]
        lines += [remedy for kind, remedy in _REMEDIES.items() if len(self._broken[kind].case)]
        lines += [_UNBALANCE] * self._is_unbalanced
        if self._off and self._off.path and not self._off.is_held_by_gen:
            lines += self._for_voltage(self._off)
        return lines

    def setpoints(self) -> list[str]:
        off, lines = self._off, []
        bus = off and self._problem.names["node"][off.node]
        if off and off.is_held_by_gen:
            lines.append(f"A gen holds {bus} outside its limits: change its vm_pu or the limits.")
        elif off and not off.path:
            lines.append(
                f"The infeed holds {bus} outside its limits: change vm_pu, source_vm_pu or the limits."
            )
        if len(self._broken[Limit.LEAST_POWER].case):
            lines.append(
                "An infeed takes less than its min_p_mw: lower that, or make generators controllable."
            )
        return lines

    def _for_overload(self, edge: int) -> str:
        overloads = self._broken[Limit.LOADING]
        cases, excess = overloads.case[overloads.where == edge], overloads.excess[overloads.where == edge]
        name, stages = self._problem.names["edge"][edge], self._problem.cases["stage"][cases]
        if self._plan.outcomes["collapsed"][cases].any():  # such flows give no figure
            return f"{name} needs to be stronger, or relief: {self._on_offer(edge, int(cases[0]), True)}."
        first_stage = stages == stages[0]
        case = int(cases[first_stage][excess[first_stage].argmax()])
        if self._is_relieved(edge, case):  # in the first stage that it fails, so look at its worst
            case = int(cases[excess.argmax()])
        is_relieved = self._is_relieved(edge, case)
        offer = self._on_offer(edge, case, is_relieved)
        offer += ", and would do" * (is_relieved and offer.endswith(_ON_OFFER))
        more = f"{max(excess.max(), 0.01):.0%} more capacity"
        return f"{name} needs {more}, or relief: {offer}."

    def _is_relieved(self, edge: int, case: int) -> bool:
        """Whether its candidates of the highest rating would carry the flow."""
        trial = self._with_strongest([edge], case, self._problem.variants["rating"])
        return bool(trial.flows["loading"][0, edge] <= 1 and not trial.outcomes["collapsed"][0])

    def _for_voltage(self, off: _OffVoltage) -> list[str]:
        problem, names = self._problem, self._problem.names
        impedance = np.hypot(problem.variants["r"], problem.variants["x"])
        voltage = self._with_strongest(off.path, off.case, -impedance).voltages[0, off.node]
        is_mended = bool(max(voltage["too_low"], voltage["too_high"]) <= FEASIBLE)
        changes = np.ptp(self._plan.v[off.case, problem.edges["ends"][off.path]], axis=1)
        steepest = [off.path[at] for at in np.argsort(-changes, kind="stable")[:_MOST_NAMED]]
        offers = "; ".join(
            f"{names['edge'][edge]}: {self._on_offer(edge, off.case, is_mended)}" for edge in steepest
        )
        return [
            f"The voltage at {names['node'][off.node]} changes most along {offers}.",
            "The strongest candidates on its way would mend that voltage." if is_mended else _AGAINST_VOLTAGE,
        ]

    def _with_strongest(self, edges: list[int], case: int, strength: np.ndarray) -> Plan:
        """Run one case with the variant of most `strength` that each of these edges can have by then."""
        problem, stage = self._problem, int(self._problem.cases["stage"][case])
        planned = self._plan.decision.in_stage(stage)
        units, is_offered = planned.units.copy(), np.logical_or.reduce(problem.buildable[: stage + 1])
        for edge in edges:
            options, variants = problem.options_of(edge), problem.variants_of(edge)
            holds = problem.variants["built"][variants, None] >> np.arange(len(options)) & 1 > 0
            is_allowed = problem.variants["present"][variants] & ~(holds & ~is_offered[options]).any(axis=1)
            is_retired = problem.investments["is_retirement"][options] & is_offered[options]
            is_allowed &= holds[:, is_retired].all(axis=1)
            if is_allowed.any():  # of equals the last, which has more built, such as a regulator
                units[0, options] = holds[is_allowed][::-1][strength[variants][is_allowed][::-1].argmax()]
        flow = PowerFlow(single_stage(only_cases(problem, np.array([case])), stage))
        return flow.run(
            Decision(units, planned.closed), self._plan.dispatch.at(np.array([case])), regulate=True
        )

    def _on_offer(self, edge: int, case: int, is_enough: bool) -> str:
        problem, stage = self._problem, int(self._problem.cases["stage"][case])
        options, names = problem.options_of(edge), problem.names["investment"]
        options = options[~problem.investments["is_retirement"][options]]
        if not options.size and (routes := barred_reliefs(problem, self._plan, stage).get(edge)):
            ways = listing((problem.names["edge"][route] for route in routes), 3)
            return f"{ways} is a way round, but needs a switch"
        if not options.size:
            return "it has no allowed candidate, so add one"
        in_time = problem.buildable[: stage + 1, options].any(axis=0)
        timely, late = (listing((names[one] for one in options[mask]), 3) for mask in (in_time, ~in_time))
        too_late = f"the earliest_year of {late} is too late for {problem.years[stage]}"
        if not in_time.any():
            return too_late
        if is_enough:
            return f"{timely}{_ON_OFFER}"
        return f"{timely} is not enough, " + (
            "so add a stronger candidate" if in_time.all() else f"and {too_late}"
        )

    def _worst_voltage(self) -> _OffVoltage | None:
        problem, plan = self._problem, self._plan
        cases, nodes, _, _, excess = np.hstack(
            [self._broken[Limit.LOW_VOLTAGE], self._broken[Limit.HIGH_VOLTAGE]]
        )
        if not len(excess):
            return None
        case, node = int(cases[excess.argmax()]), int(nodes[excess.argmax()])
        forest = Forest(problem.graph, plan.decision.closed[problem.cases["stage"][case]])
        held = problem.nodes["v_held"][node]
        is_held = bool(held and np.isclose(plan.v[case, node], held))
        return _OffVoltage(case, node, list(forest.path(node)[:-1]), is_held)
