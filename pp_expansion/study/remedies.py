"""What is on offer for the elements behind a plan's broken limits, and what else would mend them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_expansion.core.errors import listing
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.flow.findings import broken_limits, limits_unbalance, without_unbalance_limit
from pp_expansion.model.plan import FEASIBILITY_TOL, Decision, Limit, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.reduce import only_cases, single_stage
from pp_expansion.model.topology import Forest
from pp_expansion.study.missing_switches import unclosable_bypasses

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


class _WorstBus(NamedTuple):
    """Where and when the voltage is furthest outside its limits."""

    case: int
    node: int
    path: list[int]
    """The edges between the node and its infeed."""
    is_held_by_gen: bool


class Remedies:
    """The advice for a plan that breaks limits."""

    def __init__(self, problem: Problem, plan: Plan) -> None:
        self._is_unbalanced = False
        if limits_unbalance(problem):
            violation = plan.outcomes["violation"]
            problem = without_unbalance_limit(problem)
            plan = PowerFlow(problem).run(plan.decision, plan.dispatch)
            self._is_unbalanced = bool((violation > plan.outcomes["violation"] + FEASIBILITY_TOL).any())
        self._problem = problem
        self._plan = plan
        self._broken = broken_limits(problem, plan, np.arange(len(problem.cases)))
        self._worst_bus = self._find_worst_bus()

    @property
    def strained(self) -> list[int]:
        """The edges that are overloaded, or on the way to the worst voltage."""
        return [
            *np.unique(self._broken[Limit.LOADING].where).tolist(),
            *(self._worst_bus.path if self._worst_bus else ()),
        ]

    def offers(self) -> list[str]:
        """Name the elements behind the worst overloads and the worst voltage, and what is on offer for them."""
        overloads = self._broken[Limit.LOADING]
        worst = pd.unique(overloads.where[np.argsort(-overloads.excess)])[:_MOST_NAMED]
        lines = [self._for_overload(edge) for edge in worst.tolist()]
        lines += [remedy for kind, remedy in _REMEDIES.items() if len(self._broken[kind].case)]
        if self._is_unbalanced:
            lines.append(_UNBALANCE)
        if self._worst_bus and self._worst_bus.path and not self._worst_bus.is_held_by_gen:
            lines += self._for_voltage(self._worst_bus)
        return lines

    def setpoints(self) -> list[str]:
        """Name the setpoints that break a limit, whatever is built."""
        lines = []
        worst_bus = self._worst_bus
        bus = worst_bus and self._problem.names["node"][worst_bus.node]
        if worst_bus and worst_bus.is_held_by_gen:
            lines.append(f"A gen holds {bus} outside its limits: change its vm_pu or the limits.")
        elif worst_bus and not worst_bus.path:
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
        cases = overloads.case[overloads.where == edge]
        excess = overloads.excess[overloads.where == edge]
        name = self._problem.names["edge"][edge]
        if self._plan.outcomes["collapsed"][cases].any():  # such flows give no figure
            return f"{name} needs to be stronger, or relief: {self._on_offer(edge, int(cases[0]), is_enough=True)}."
        stages = self._problem.cases["stage"][cases]
        is_first_stage = stages == stages[0]
        case = int(cases[is_first_stage][excess[is_first_stage].argmax()])
        if self._is_relieved(edge, case):  # in the first stage that it fails, so look at its worst
            case = int(cases[excess.argmax()])
        is_relieved = self._is_relieved(edge, case)
        offer = self._on_offer(edge, case, is_relieved)
        if is_relieved and offer.endswith(_ON_OFFER):
            offer += ", and would do"
        return f"{name} needs {max(excess.max(), 0.01):.0%} more capacity, or relief: {offer}."

    def _is_relieved(self, edge: int, case: int) -> bool:
        """Whether the edge's candidates of the highest rating would carry the flow."""
        trial = self._with_strongest([edge], case, self._problem.variants["rating"])
        return bool(trial.flows["loading"][0, edge] <= 1 and not trial.outcomes["collapsed"][0])

    def _for_voltage(self, worst_bus: _WorstBus) -> list[str]:
        problem = self._problem
        names = problem.names
        impedance = np.hypot(problem.variants["r"], problem.variants["x"])
        voltage = self._with_strongest(worst_bus.path, worst_bus.case, -impedance).voltages[0, worst_bus.node]
        is_mended = bool(max(voltage["too_low"], voltage["too_high"]) <= FEASIBILITY_TOL)
        changes = np.ptp(self._plan.v[worst_bus.case, problem.edges["ends"][worst_bus.path]], axis=1)
        steepest = [worst_bus.path[at] for at in np.argsort(-changes, kind="stable")[:_MOST_NAMED]]
        offers = "; ".join(
            f"{names['edge'][edge]}: {self._on_offer(edge, worst_bus.case, is_mended)}" for edge in steepest
        )
        return [
            f"The voltage at {names['node'][worst_bus.node]} changes most along {offers}.",
            "The strongest candidates on its way would mend that voltage." if is_mended else _AGAINST_VOLTAGE,
        ]

    def _with_strongest(self, edges: list[int], case: int, strength: np.ndarray) -> Plan:
        """Run one case with the variant of most `strength` that each of these edges can have by then."""
        problem = self._problem
        stage = int(problem.cases["stage"][case])
        planned = self._plan.decision.in_stage(stage)
        units = planned.units.copy()
        is_offered = np.logical_or.reduce(problem.buildable[: stage + 1])
        for edge in edges:
            options = problem.options_of(edge)
            variants = problem.variants_of(edge)
            has_option = problem.variants["built"][variants, None] >> np.arange(len(options)) & 1 > 0
            is_retirement = problem.investments["is_retirement"][options] & is_offered[options]
            is_allowed = (
                problem.variants["present"][variants]
                & ~(has_option & ~is_offered[options]).any(axis=1)
                & has_option[:, is_retirement].all(axis=1)
            )
            # Of equals the last, which has more built, such as a regulator.
            allowed = np.flatnonzero(is_allowed)[::-1]
            if len(allowed):
                units[0, options] = has_option[allowed[strength[variants][allowed].argmax()]]
        flow = PowerFlow(single_stage(only_cases(problem, np.array([case])), stage))
        return flow.run(
            Decision(units, planned.closed), self._plan.dispatch.at(np.array([case])), regulate=True
        )

    def _on_offer(self, edge: int, case: int, is_enough: bool) -> str:
        """Say which candidates the edge has by the time of a case. `is_enough` is whether they would mend it."""
        problem = self._problem
        stage = int(problem.cases["stage"][case])
        options = problem.options_of(edge)
        options = options[~problem.investments["is_retirement"][options]]
        if not options.size and (routes := unclosable_bypasses(problem, self._plan, stage).get(edge)):
            ways = listing((problem.names["edge"][route] for route in routes), 3)
            return f"{ways} is a way round, but needs a switch"
        if not options.size:
            return "it has no allowed candidate, so add one"
        in_time = problem.buildable[: stage + 1, options].any(axis=0)
        names = problem.names["investment"]
        timely = listing((names[option] for option in options[in_time]), 3)
        late = listing((names[option] for option in options[~in_time]), 3)
        too_late = f"the earliest_year of {late} is too late for {problem.years[stage]}"
        if not in_time.any():
            return too_late
        if is_enough:
            return f"{timely}{_ON_OFFER}"
        if in_time.all():
            return f"{timely} is not enough, so add a stronger candidate"
        return f"{timely} is not enough, and {too_late}"

    def _find_worst_bus(self) -> _WorstBus | None:
        problem = self._problem
        plan = self._plan
        cases, nodes, _, _, excess = np.hstack(
            [self._broken[Limit.LOW_VOLTAGE], self._broken[Limit.HIGH_VOLTAGE]]
        )
        if not len(excess):
            return None
        case = int(cases[excess.argmax()])
        node = int(nodes[excess.argmax()])
        forest = Forest(problem.graph, plan.decision.closed[problem.cases["stage"][case]])
        held = problem.nodes["v_held"][node]
        is_held = bool(held and np.isclose(plan.v[case, node], held))
        return _WorstBus(case, node, list(forest.path(node)[:-1]), is_held)
