"""Variable neighbourhood descent: small MILPs around the best plan, with everything else fixed.

A *neighbourhood* yields scopes, each of which frees a little of the best plan in all stages at once. The descent solves
a MILP for each, and goes through the neighbourhoods until none improves the plan. It finds plans, and proves nothing.
`lossless_start` can give it a plan to start from.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from pp_expansion.core import meter, threads
from pp_expansion.model.cases import ActiveCases, CoarseGrid
from pp_expansion.model.plan import Decision, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import SWITCHABLE
from pp_expansion.model.reduce import investment_nodes, is_coupled
from pp_expansion.model.topology import Forest
from pp_expansion.solve.bounds.session import Session, model_size
from pp_expansion.solve.formulation.scope import Scope
from pp_expansion.solve.run import Run

Neighbourhood = Callable[[], Iterator[Scope]]

_LARGEST_START = 1500
"""The largest `model_size` of the lossless MILP."""
_START_NODES = 20
"""The most branch-and-bound nodes of the lossless MILP."""
_START_WORK = 15_000_000
"""The most work of the lossless MILP."""
_WIDE_BAND = (0.25, 4.0)
"""The squared voltages that the lossless MILP allows."""

_LARGEST_STEP = 3000
"""The largest `model_size` of a MILP in a neighbourhood. A larger one is skipped."""
_STEP_NODES = 50
"""The most branch-and-bound nodes of such a MILP."""
_STEP_WORK = 6_000_000
"""The most work of such a MILP."""
_STEP_GAP = 0.02
"""The share of the allowed gap to which it is solved."""
_RELAXATION_GAPS = 5
"""Its relaxation is first refined to within so many of its gaps."""
_RELAXATION_ROUNDS = 3
"""The most rounds of that refinement."""
_LIMIT_MARGIN = 1e-6
"""The margin that it keeps from the limits."""
_MEANS = 3
"""The means of the priced cases that it has for each switch state."""
_LEAST_GAIN = 0.01
"""A neighbourhood that saves no more than so many allowed gaps counts as idle."""
_GREAT_GAIN = 1.0
"""After a neighbourhood that saves more than so many allowed gaps, the descent starts over."""


def lossless_start(run: Run) -> Decision | None:
    """Solve a MILP with ratings, but without losses or voltages.

    Returns None if the grid has loops, unusual edges or held voltages, if it is too large, or if nothing is found.
    """
    problem = _without_impedances(run.problem)
    scope = Scope.whole(run.problem)
    cases = CoarseGrid.of(problem, ActiveCases(problem, 1, for_bound=True))
    if not run.problem.is_plain or model_size(problem, scope, cases.groups) > _LARGEST_START:
        return None
    session = Session(run.part(problem, 1.0), scope, cases, None)
    session.relax(run.allowed_gap)
    answer = session.solve(None, gap=run.allowed_gap, nodes=_START_NODES, is_enough=meter.after(_START_WORK))
    return None if answer.objective is None else session.model.decision(run.untouched())


def _without_impedances(problem: Problem) -> Problem:
    variants, nodes, cases = problem.variants.copy(), problem.nodes.copy(), problem.cases.copy()
    for name in ("r", "x", "g", "b", "stub_g", "stub_b", "tap_min", "tap_max"):
        variants[name] = 0
    nodes["v_min"], nodes["v_max"] = _WIDE_BAND
    cases["v_min"], cases["v_max"] = _WIDE_BAND
    return replace(problem, variants=variants, nodes=nodes, cases=cases)


class Descent:
    """Improves the best plan of a run in some neighbourhoods."""

    def __init__(self, run: Run, mend: Callable[[Plan], Plan] | None = None) -> None:
        """`mend` is applied to a MILP's plan that is not valid, before the run is offered it."""
        self._run = run
        self._mend = mend
        self._active_cases = ActiveCases(run.problem, _MEANS, for_bound=False)

    def descend(self, neighbourhoods: list[Neighbourhood], again: bool = True) -> None:
        """Go through the neighbourhoods in order, and `again` until none of them improves the plan.

        It starts over after a great gain. After a small one it goes on, since the first ones rarely find much then.
        """
        position = n_idle = 0
        while n_idle < len(neighbourhoods) and (again or position < len(neighbourhoods)):
            if self._run.is_finished:
                return
            gain = self._gain_in(neighbourhoods[position % len(neighbourhoods)])
            position = 0 if again and gain > _GREAT_GAIN else position + 1
            n_idle = 0 if gain > _LEAST_GAIN else n_idle + 1

    def _gain_in(self, neighbourhood: Neighbourhood) -> float:
        """Explore a neighbourhood. Returns the saving in allowed gaps; inf if the violation has fallen."""
        run = self._run
        violation_before, cost_before = run.rank(run.best_plan)
        self._explore(neighbourhood())
        violation, cost = run.rank(run.best_plan)
        if violation < violation_before:
            return math.inf
        return (cost_before - cost) / run.allowed_gap

    def _explore(self, scopes: Iterator[Scope]) -> None:
        """Solve the scopes a few side by side. Each batch is made around the best plan that those before have left."""
        run = self._run
        while batch := list(islice(scopes, threads.SEARCH_TASKS)):
            best = run.best_plan
            self._active_cases.add_binding(best)
            groups = self._active_cases.groups()
            for plan in threads.side_by_side(partial(self._solve, scope, groups, best) for scope in batch):
                if plan is None:
                    continue
                self._active_cases.add_failing(plan.outcomes["violation"])
                run.offer(self._mend(plan) if self._mend and not plan.is_valid else plan)

    def _solve(self, scope: Scope, groups: list[np.ndarray], best: Plan) -> Plan | None:
        """Return the plan of a scope's MILP; None if that is too large, finds nothing, or keeps the best plan."""
        run = self._run
        if model_size(run.problem, scope, groups) > _LARGEST_STEP:
            return None
        gap = _STEP_GAP * run.allowed_gap
        session = Session(run, scope, groups, best, corrected=True, margin=_LIMIT_MARGIN)
        session.relax(_RELAXATION_GAPS * gap, rounds=_RELAXATION_ROUNDS)
        start = best if best.is_valid else None
        answer = session.solve(start, gap=gap, nodes=_STEP_NODES, is_enough=meter.after(_STEP_WORK))
        if answer.objective is None:
            return None
        if session.model.decision(best.decision).key() == best.decision.key():
            return None
        return session.plan(best.decision)


class Neighbourhoods:
    """The neighbourhoods of a run's best plan. Each scope is made around the plan that is best when it is asked for."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._problem = problem = run.problem
        self._whole = Scope.whole(problem)
        self._investment_nodes = investment_nodes(problem)
        self._is_switchable = problem.edges["mode"] == SWITCHABLE
        is_infeed = problem.edges["ends"][:, 0] < 0
        self._switchable_lines = np.flatnonzero(self._is_switchable & ~is_infeed).tolist()
        self._switchable_infeeds = np.flatnonzero(self._is_switchable & is_infeed).tolist()

    def in_order(self) -> list[Neighbourhood]:
        """Return N1 to N6 of the VND paper. The neighbourhoods that change the most come last."""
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
        for edge in self._switchable_lines:
            if not self._closed[:, edge].all():
                yield from self._with_loops_of([edge])

    def branches(self) -> Iterator[Scope]:
        """Open or resize one closed edge, and feed what lies behind it through any open one."""
        for edge in self._switchable_lines:
            ties = self._ties_around(edge)
            if len(ties) > 1:  # with one tie, its loop has been tried
                forests = self._forests()
                yield self._scope(
                    self._edge_mask([edge, *ties]), self._investments_feeding(ties, forests), forests
                )

    def devices(self) -> Iterator[Scope]:
        """Keep the switches, and place and size the devices anew, together with the wires: each kind, and then all."""
        investments = self._problem.investments
        offered = [device for device in self._problem.devices if device.investment >= 0]
        kinds = list(dict.fromkeys(device.kind for device in offered))
        selections = [[kind] for kind in kinds]
        if len(kinds) > 1:
            selections.append(kinds)
        for freed_kinds in selections:
            is_freed = investments["is_site"] | (investments["edge"] >= 0)
            is_freed[[device.investment for device in offered if device.kind in freed_kinds]] = True
            yield self._whole.around(self._run.best_plan.decision, units=is_freed)

    def sizes(self) -> Iterator[Scope]:
        """Keep the switches, and choose all substations, transformers and conductors of one grid anew."""
        problem = self._problem
        forests = self._forests()
        grids = problem.graph.groups(_edges_of(forests))
        for grid in np.unique(grids):
            is_freed = (problem.investments["edge"] >= 0) & (grids[self._investment_nodes] == grid)
            if is_freed.any():
                yield self._scope(self._edge_mask([]), is_freed, forests)

    def new_substations(self) -> Iterator[Scope]:
        """Build a substation, or build it sooner, with any of its lines, and open any edge of their loops."""
        for infeed in self._switchable_infeeds:
            if not self._closed[:, infeed].all():
                yield from self._with_loops_of([infeed, *self._lines_at(infeed)])

    def fewer_substations(self) -> Iterator[Scope]:
        """Drop or delay a new substation, and feed its grid through any open edges."""
        for infeed in self._switchable_infeeds:
            if self._closed[:, infeed].any():
                yield from self._with_loops_of([infeed, *self._ties_around(infeed)])

    @property
    def _closed(self) -> np.ndarray:
        """(T, edges) mask of those that the best plan closes."""
        return self._run.best_plan.decision.closed

    def _forests(self) -> list[Forest]:
        """Return the forest of the best plan in each stage."""
        return [
            self._run.flow.forest(stage, closed, complete=True) for stage, closed in enumerate(self._closed)
        ]

    def _lines_at(self, infeed: int) -> list[int]:
        """Return the switchable edges at the node of an infeed."""
        ends = self._problem.edges["ends"]
        return np.flatnonzero((ends == ends[infeed, 1]).any(axis=1) & self._is_switchable).tolist()

    def _ties_around(self, edge: int) -> list[int]:
        """Return the open edges that lead from behind an edge to another part of the grid, in a stage that uses it."""
        ends = self._problem.edges["ends"]
        is_switchable_line = self._is_switchable & (ends[:, 0] >= 0)
        is_tie = self._edge_mask([])
        for forest, closed in zip(self._forests(), self._closed, strict=True):
            if closed[edge]:
                is_behind = np.append(forest.behind(edge), False)[ends]
                is_tie |= (is_behind[:, 0] != is_behind[:, 1]) & ~closed & is_switchable_line
        return np.flatnonzero(is_tie).tolist()

    def _with_loops_of(self, edges: list[int]) -> Iterator[Scope]:
        """Yield the scope that switches these edges and the loops that they close, unless that is one edge alone."""
        forests = self._forests()
        in_loops = set(edges)
        for forest in forests:
            for from_node, to_node in self._problem.edges["ends"][edges]:
                in_loops |= set(forest.path(from_node)) ^ set(forest.path(to_node))
        if len(in_loops) > 1:
            yield self._scope(self._edge_mask(in_loops), self._investments_feeding(edges, forests), forests)

    def _investments_feeding(self, edges: list[int], forests: list[Forest]) -> np.ndarray:
        """Return the mask of the investments on these edges, and on all edges from their ends to an infeed."""
        feeding = set(edges)
        for forest in forests:
            for node in self._problem.edges["ends"][edges].ravel():
                feeding.update(forest.path(node))
        return np.isin(self._problem.investments["edge"], list(feeding))

    def _edge_mask(self, edges: Iterable[int]) -> np.ndarray:
        return np.isin(np.arange(len(self._problem.edges)), list(edges))

    def _scope(self, free_edges: np.ndarray, free_investments: np.ndarray, forests: list[Forest]) -> Scope:
        """Free the edges and investments in these masks, and model only the infeeds' trees that they touch."""
        problem = self._problem
        is_needed_switch = np.isin(np.arange(len(free_investments)), problem.edges["switch"][free_edges])
        free_investments = free_investments | is_needed_switch
        scope = self._whole.around(self._run.best_plan.decision, free_edges, free_investments)
        if is_coupled(problem, rules=False):
            return scope
        is_touched = np.zeros(len(problem.nodes) + 1, bool)  # the last takes the -1 of an infeed
        is_touched[problem.edges["ends"][free_edges]] = True
        is_touched[self._investment_nodes[free_investments]] = True
        grids = problem.graph.groups(_edges_of(forests) | free_edges)
        return scope.within(np.isin(grids, grids[is_touched[:-1]]))


def _edges_of(forests: list[Forest]) -> np.ndarray:
    """Return the mask of the edges that are in any of the forests."""
    return np.any([forest.fed >= 0 for forest in forests], axis=0)
