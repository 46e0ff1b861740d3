"""One stage of a plan with its assets fixed, and the switching that restores supply after each outage."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.model.plan import Decision, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import CLOSED, OPEN, SWITCHABLE
from pp_expansion.model.reduce import fixed_grid
from pp_expansion.model.topology import Forest
from pp_expansion.solve.search.chain import Chain, choices_at
from pp_expansion.study.security.emergency import Emergency
from pp_expansion.study.security.outages import Outage

_NOTHING = np.zeros((1, 0), np.int64)
_MOVES_PER_TIE = 100
_MOST_TIES = 30
_TEMPERATURE = 2e4
"""In switching operations. The chain's penalty makes that some 20 % of overload."""


class Stage:
    """A restoration is a mask of the edges that carry power while the outage lasts."""

    def __init__(self, emergency: Emergency, plan: Plan, stage: int, variants: np.ndarray) -> None:
        """`variants` are those that the plan has in each edge at this stage."""
        self._emergency, self._plan, self.number, self.variants = emergency, plan, stage, variants
        self._whole = emergency.study.problem
        self.closed = plan.decision.closed[stage]
        self.forest = Forest(self._whole.graph, self.closed)
        self.cases = self._whole.cases_of(stage)
        self.found: dict[Outage, np.ndarray | None] = {}

    @cached_property
    def outages(self) -> list[Outage]:
        """Every line and transformer that stands, those that feed most first."""
        sizes = np.append(self.forest.sum_behind(np.ones(len(self._whole.nodes))), 0)[self.forest.fed]
        return [
            outage for edge in np.argsort(-sizes, kind="stable").tolist() for outage in self.outages_of(edge)
        ]

    def outages_of(self, edge: int) -> list[Outage]:
        branches = self._emergency.circuits.branches(edge, self.variants[edge])
        return [Outage(edge, branch.element) for branch in branches]

    def needed(self, edge: int) -> np.ndarray:
        """Return the nodes that must have supply: the marked ones, and all that the edge does not feed."""
        spared = self._whole.required[self.number] & ~self.forest.behind(edge)
        return spared | self._emergency.marked[self.number]

    def holds(self, outage: Outage) -> bool:
        """Whether some switching restores the marked loads."""
        if outage not in self.found:
            self.found[outage] = None
            self._keep(outage, self._search(outage, everyone=False))
            # With generation behind the outage, load can be a help.
            optional = self._whole.required[self.number] & ~self.needed(outage.edge)
            if self.found[outage] is None and optional.any() and self._few.p.min() < 0:
                self._keep(outage, self._search(outage, everyone=True))
        return self.found[outage] is not None

    def best_restoration(self, outage: Outage) -> np.ndarray | None:
        """Restore all that can be reached or else the marked loads, in few switching operations."""
        fullest = self._search(outage, everyone=True, tidy=True)
        if fullest is not None or not self.holds(outage):
            return fullest
        tidied = self._search(outage, everyone=False, tidy=True)
        return self.found[outage] if tidied is None else tidied

    def sweep(self, outage: Outage, restoration: np.ndarray) -> Plan:
        """Return the exact power flows of a restoration in all cases of the stage."""
        problem = self._with_outage(self._all, outage, everyone=False)
        return PowerFlow(problem).run(Decision(_NOTHING, restoration[None]))

    def _keep(self, outage: Outage, restoration: np.ndarray | None) -> None:
        if restoration is not None:
            self.found[outage] = self._emergency.hints[self.number, outage.edge] = restoration

    @cached_property
    def _few(self) -> Problem:
        return self._fixed(self.cases[self._emergency.active.binding[self.cases]])

    @cached_property
    def _all(self) -> Problem:
        return self._fixed(self.cases)

    @cached_property
    def _flow(self) -> PowerFlow:
        return PowerFlow(self._few)

    def _fixed(self, cases: np.ndarray) -> Problem:
        """Return the stage as a Problem with one variant to an edge, whose only cost is switching."""
        problem = self._emergency.problem(self._plan, cases)
        edges, variants = problem.edges.copy(), problem.variants[self.variants]
        for edge in np.flatnonzero(self.closed & ~edges["closed_today"] & ~edges["is_new"]).tolist():
            stubs = self._emergency.circuits.stubs_once_opened(edge, self.variants[edge])
            variants["stub_g"][edge], variants["stub_b"][edge] = stubs.real, stubs.imag
        edges["closed_today"], edges["is_new"], edges["pays_switching"] = self.closed, False, True
        edges["mode"][problem.lacks_switch(self._plan.decision.units)[self.number]] = CLOSED
        edges["mode"][~variants["present"]] = OPEN
        fixed = fixed_grid(
            problem.nodes, edges, variants, problem.limits, problem.cases, problem.p + 1j * problem.q
        )
        return replace(
            fixed,
            required=problem.required[[self.number]],
            devices=problem.devices,
            positions=problem.positions,
        )

    def _with_outage(self, fixed: Problem, outage: Outage, everyone: bool) -> Problem:
        edge = outage.edge
        problem = self._emergency.circuits.fail(fixed, edge, {edge: (self.variants[edge], outage.element)})
        edges, required = problem.edges.copy(), self.needed(edge)
        if edges["mode"][edge] != OPEN:
            edges["mode"][edge] = SWITCHABLE if problem.variants["present"][edge] else OPEN
        if everyone:
            required = required | (fixed.required[0] & problem.graph.supplied(edges["mode"] != OPEN))
        else:
            # The search leaves a node dark only if the edge to it counts as open today.
            edges["closed_today"] &= ~problem.graph.edges_at(self.forest.behind(edge) & ~required)
        return replace(problem, edges=edges, required=required[None])

    def _search(self, outage: Outage, everyone: bool, tidy: bool = False) -> np.ndarray | None:
        problem = self._with_outage(self._few, outage, everyone)
        chain = Chain(
            PowerFlow(problem, like=self._flow), int(self._emergency.random.integers(2**62)), 1.0, 1e-6
        )
        plain, hints = self._plain_starts(problem, outage.edge), self._hints(outage.edge)
        starts, violations = plain + hints if tidy else hints + plain, []
        for start in starts:
            chain.start(Decision(_NOTHING, start[None]), mend=False)
            if np.any(problem.required[0] & ~problem.graph.nodes_at(chain.best().closed[0])):
                return None
            violations.append(chain.violation)
            if violations[-1] == 0:
                if not tidy or len(violations) <= len(plain):
                    return chain.best().closed[0]
                break
        else:
            chain.start(Decision(_NOTHING, starts[int(np.argmin(violations))][None]), mend=False)
        choices = choices_at(problem)
        moves = _MOVES_PER_TIE * min(int(np.sum(~chain.best().closed[0, choices.switches])), _MOST_TIES)
        for temperature in (0.0, _TEMPERATURE) if moves else ():
            chain.improve(
                choices, moves if temperature else moves // 2, temperature, lambda: chain.violation == 0
            )
        if chain.violation > 0:
            return None
        for temperature in (0.0, 2.0, 0.0) if tidy and moves else ():
            if np.sum(chain.best().closed[0] != self.closed) > 2 + 2 * (temperature > 0):
                chain.improve(choices, moves * (3 if temperature else 1), temperature, lambda: False)
        return chain.best().closed[0]

    def _plain_starts(self, problem: Problem, failed: int) -> list[np.ndarray]:
        """The normal state if it can stay, and that state with one tie closed in place of the failed edge."""
        usable, behind = problem.edges["mode"] != OPEN, self.forest.behind(failed)
        crossing = np.append(behind, False)[problem.edges["ends"]].sum(axis=1) == 1
        starts = []
        for tie in np.flatnonzero(usable & crossing & ~self.closed)[:_MOST_TIES]:
            starts.append(self.closed.copy())
            starts[-1][[failed, tie]] = False, True
        return [self.closed, *starts] if usable[failed] or not starts else starts

    def _hints(self, failed: int) -> list[np.ndarray]:
        """What worked for this edge before, for the edge above it, and in the stages next to this one."""
        node, stage = self.forest.fed[failed], self.number
        above = self.forest.feeder[self.forest.above[node]] if node >= 0 else -1
        keys = ((stage, failed), (stage, above), (stage + 1, failed), (stage - 1, failed))
        return [self._emergency.hints[key] for key in keys if key in self._emergency.hints]
