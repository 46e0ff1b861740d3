"""Variable neighbourhood descent: small MILPs around the best plan, with everything else fixed."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

import numpy as np

from pp_expansion.core import clock
from pp_expansion.model.cases import ActiveCases
from pp_expansion.model.plan import Plan
from pp_expansion.model.records import SWITCHABLE
from pp_expansion.model.reduce import investment_nodes, is_coupled
from pp_expansion.model.topology import Forest
from pp_expansion.solve.bounds.proof import Session, model_size
from pp_expansion.solve.formulation.scope import Scope
from pp_expansion.solve.run import Run

Neighbourhood = Callable[[], Iterator[Scope]]
_LARGEST = 3000
_NODES = 50
"""Branch-and-bound nodes per MILP: a limit that, unlike time, is the same in every run."""


def _edges_of(forests: list[Forest]) -> np.ndarray:
    return np.any([forest.fed >= 0 for forest in forests], axis=0)


class Descent:
    def __init__(self, run: Run, mend: Callable[[Plan], Plan] | None = None) -> None:
        self._run, self._problem, self._mend = run, run.problem, mend
        self._whole = Scope.whole(run.problem)
        self._active = ActiveCases(run.problem, 3, for_bound=False)
        self._home = investment_nodes(run.problem)

    def descend(self, neighbourhoods: list[Neighbourhood], passes: float = math.inf) -> None:
        """Go through the neighbourhoods in order, and start over after each one that improves the plan."""
        at = 0
        while at < len(neighbourhoods) and not self._run.is_finished:
            improved, scopes = False, neighbourhoods[at]()
            while pair := list(islice(scopes, self._run.settings.lanes)):
                self._run.checkpoint()
                best = self._run.best_plan
                self._active.add_binding(best)
                groups = self._active.groups()
                for plan in self._run.in_parallel(
                    partial(self._solve, scope, groups, best) for scope in pair
                ):
                    if plan is not None:
                        self._active.add_failing(plan.outcomes["violation"])
                        self._run.offer(self._mend(plan) if self._mend and not plan.is_valid else plan)
                (violation, cost) = self._run.rank(self._run.best_plan)
                (before, old_cost) = self._run.rank(best)
                improved |= violation < before or cost < old_cost - 0.01 * self._run.allowed_gap
            passes -= improved
            at = 0 if improved and passes > 0 else at + 1

    def _solve(self, scope: Scope, groups: list[np.ndarray], near: Plan) -> Plan | None:
        if model_size(self._problem, scope, groups) > _LARGEST:
            return None
        run, gap = self._run, 0.02 * self._run.allowed_gap
        session = Session(run, scope, groups, near, corrected=True, margin=1e-6)
        session.relax(5 * gap, rounds=3)
        start = near if near.is_valid else None
        seconds = min((run.end - clock.now()) / 4, 0.8 * run.seconds_left)  # the rest is for its dispatch
        if session.solve(start, gap=gap, nodes=_NODES, seconds=seconds).objective is None:
            return None
        decision = session.model.decision(near.decision)
        return None if decision.key() == near.decision.key() else session.plan(near.decision)

    def _forests(self) -> list[Forest]:
        closed = self._run.best_plan.decision.closed
        return [self._run.flow.forest(state, edges, complete=True) for state, edges in enumerate(closed)]

    def _scope(self, switches: np.ndarray, units: np.ndarray, forests: list[Forest]) -> Scope:
        """Free these edges and investments, and model only the infeeds' trees that they touch."""
        problem, scope = self._problem, self._whole.around(self._run.best_plan.decision, switches, units)
        if is_coupled(problem, rules=False):
            return scope
        touched = np.zeros(len(problem.nodes) + 1, bool)
        touched[problem.edges["ends"][switches]] = touched[self._home[units]] = True
        labels = problem.graph.groups(_edges_of(forests) | switches)
        return scope.within(np.isin(labels, labels[touched[:-1]]))

    def loops(self) -> Iterator[Scope]:
        """Close one open edge or infeed, open any other of its loop in any stage, and resize what feeds it."""
        problem, edges = self._problem, self._problem.edges
        for edge in np.flatnonzero(edges["mode"] == SWITCHABLE):
            if self._run.best_plan.decision.closed[:, edge].all():
                continue
            forests, loop, feeding = self._forests(), {int(edge)}, {int(edge)}
            for forest in forests:
                one, other = (set(forest.path(node)) for node in edges["ends"][edge])
                loop, feeding = loop | (one ^ other), feeding | one | other
            switches = np.isin(np.arange(len(edges)), list(loop))
            if len(loop) > 1:
                units = np.isin(problem.investments["edge"], list(feeding))
                units[edges["switch"][switches & (edges["switch"] >= 0)]] = True
                yield self._scope(switches, units, forests)

    def sizes(self) -> Iterator[Scope]:
        """Keep the switches, and choose all conductors, transformers and substations of one grid anew."""
        problem, forests = self._problem, self._forests()
        labels = problem.graph.groups(_edges_of(forests))
        for label in np.unique(labels):
            units = (problem.investments["edge"] >= 0) & (labels[self._home] == label)
            if units.any():
                yield self._scope(np.zeros(len(problem.edges), bool), units, forests)

    def devices(self) -> Iterator[Scope]:
        """Keep the switches, and place and size all devices of one kind anew, together with the wires."""
        problem, investments = self._problem, self._problem.investments
        for kind in dict.fromkeys(device.kind for device in problem.devices if device.investment >= 0):
            units = investments["is_site"] | (investments["edge"] >= 0)
            units[
                [
                    device.investment
                    for device in problem.devices
                    if device.kind == kind and device.investment >= 0
                ]
            ] = True
            yield self._whole.around(self._run.best_plan.decision, units=units)
