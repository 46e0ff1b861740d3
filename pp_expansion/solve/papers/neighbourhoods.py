"""The neighbourhoods of the descent. Each yields scopes that free a little of the best plan, in all stages at once."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from pp_expansion.model.records import SWITCHABLE
from pp_expansion.model.reduce import investment_nodes, is_coupled
from pp_expansion.model.topology import Forest
from pp_expansion.solve.formulation.scope import Scope
from pp_expansion.solve.run import Run

Neighbourhood = Callable[[], Iterator[Scope]]


class Neighbourhoods:
    def __init__(self, run: Run) -> None:
        self._run, self._problem = run, run.problem
        self._whole, self._home = Scope.whole(run.problem), investment_nodes(run.problem)
        self._is_switchable = run.problem.edges["mode"] == SWITCHABLE
        is_infeed = run.problem.edges["ends"][:, 0] < 0
        self._lines = np.flatnonzero(self._is_switchable & ~is_infeed).tolist()
        self._sites = np.flatnonzero(self._is_switchable & is_infeed).tolist()

    def in_order(self) -> list[Neighbourhood]:
        """N1 to N6 of the VND paper: those that change the most come last."""
        return [
            self.loops,
            self.branches,
            self.devices,
            self.sizes,
            self.new_substations,
            self.fewer_substations,
        ]

    def loops(self) -> Iterator[Scope]:
        """Close one open edge, open any other of its loop, and resize what feeds it."""
        for edge in self._lines:
            if not self._closed[:, edge].all():
                yield from self._with_loops_of([edge])

    def branches(self) -> Iterator[Scope]:
        """Open or resize one closed edge, and feed what lies behind it through any open one."""
        for edge in self._lines:
            # With one tie, its loop has been tried.
            if len(ties := self._ties_around(edge)) > 1:
                forests = self._forests()
                yield self._scope(self._mask([edge, *ties]), self._on(self._feeding(ties, forests)), forests)

    def devices(self) -> Iterator[Scope]:
        """Keep the switches, and place and size the devices anew, together with the wires: each kind, and then all."""
        problem, investments = self._problem, self._problem.investments
        offered = [device for device in problem.devices if device.investment >= 0]
        kinds = list(dict.fromkeys(device.kind for device in offered))
        for freed in [[kind] for kind in kinds] + [kinds] * (len(kinds) > 1):
            units = investments["is_site"] | (investments["edge"] >= 0)
            units[[device.investment for device in offered if device.kind in freed]] = True
            yield self._whole.around(self._run.best_plan.decision, units=units)

    def sizes(self) -> Iterator[Scope]:
        """Keep the switches, and choose all substations, transformers and conductors of one grid anew."""
        problem, forests = self._problem, self._forests()
        labels = problem.graph.groups(_edges_of(forests))
        for label in np.unique(labels):
            units = (problem.investments["edge"] >= 0) & (labels[self._home] == label)
            if units.any():
                yield self._scope(self._mask([]), units, forests)

    def new_substations(self) -> Iterator[Scope]:
        """Build a substation, or build it sooner, with any of its lines, and open any edge of their loops."""
        for infeed in self._sites:
            if not self._closed[:, infeed].all():
                yield from self._with_loops_of([infeed, *self._lines_at(infeed)])

    def fewer_substations(self) -> Iterator[Scope]:
        """Drop or delay a new substation, and feed its grid through any open edges."""
        for infeed in self._sites:
            if self._closed[:, infeed].any():
                yield from self._with_loops_of([infeed, *self._ties_around(infeed)])

    @property
    def _closed(self) -> np.ndarray:
        return self._run.best_plan.decision.closed

    def _forests(self) -> list[Forest]:
        return [
            self._run.flow.forest(state, edges, complete=True) for state, edges in enumerate(self._closed)
        ]

    def _lines_at(self, infeed: int) -> list[int]:
        ends = self._problem.edges["ends"]
        return np.flatnonzero((ends == ends[infeed, 1]).any(axis=1) & self._is_switchable).tolist()

    def _ties_around(self, edge: int) -> list[int]:
        """Return the open edges that lead from behind an edge to another part of the grid, in a stage that uses it."""
        ends, ties = self._problem.edges["ends"], self._mask([])
        for forest, closed in zip(self._forests(), self._closed, strict=True):
            if closed[edge]:
                is_behind = np.append(forest.behind(edge), False)[ends]
                ties |= (
                    (is_behind[:, 0] != is_behind[:, 1]) & ~closed & self._is_switchable & (ends[:, 0] >= 0)
                )
        return np.flatnonzero(ties).tolist()

    def _with_loops_of(self, edges: list[int]) -> Iterator[Scope]:
        forests, loops = self._forests(), set(edges)
        for forest in forests:
            for ends in self._problem.edges["ends"][edges]:
                loops |= set(forest.path(ends[0])) ^ set(forest.path(ends[1]))
        if len(loops) > 1:
            yield self._scope(self._mask(loops), self._on(self._feeding(edges, forests)), forests)

    def _feeding(self, edges: list[int], forests: list[Forest]) -> set[int]:
        """Return these edges, and all on the way from their ends to an infeed."""
        nodes = self._problem.edges["ends"][edges].ravel()
        return {*edges, *(edge for forest in forests for node in nodes for edge in forest.path(node))}

    def _mask(self, edges: Iterable[int]) -> np.ndarray:
        return np.isin(np.arange(len(self._problem.edges)), list(edges))

    def _on(self, edges: Iterable[int]) -> np.ndarray:
        return np.isin(self._problem.investments["edge"], list(edges))

    def _scope(self, switches: np.ndarray, units: np.ndarray, forests: list[Forest]) -> Scope:
        """Free these edges and investments, and model only the infeeds' trees that they touch."""
        problem, bought = self._problem, self._problem.edges["switch"][switches]
        units = units | np.isin(np.arange(len(units)), bought)
        scope = self._whole.around(self._run.best_plan.decision, switches, units)
        if is_coupled(problem, rules=False):
            return scope
        touched = np.zeros(len(problem.nodes) + 1, bool)
        touched[problem.edges["ends"][switches]] = touched[self._home[units]] = True
        labels = problem.graph.groups(_edges_of(forests) | switches)
        return scope.within(np.isin(labels, labels[touched[:-1]]))


def _edges_of(forests: list[Forest]) -> np.ndarray:
    return np.any([forest.fed >= 0 for forest in forests], axis=0)
