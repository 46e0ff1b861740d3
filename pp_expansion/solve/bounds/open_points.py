"""Bounds the stages of a grid with few rings, by a branch and bound over all ways to open them.

The search itself is in `rings/`. This module runs it in passes, for each independent grid of each stage. A pass
prunes all plans that cost at least a goal, which proves that goal, or it finds a cheaper plan. The goals close in on
the best plan, so a bound is at hand early. `stagewise.py` adds the stages' bounds up.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from pp_expansion.core import meter, threads
from pp_expansion.core.compiling import load_parts
from pp_expansion.flow.data import pack as pack_search
from pp_expansion.model.cases import ActiveCases
from pp_expansion.model.plan import Decision, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.reduce import single_stage
from pp_expansion.solve.bounds.milp import violations_within
from pp_expansion.solve.bounds.rings.data import Grid, empty_memory
from pp_expansion.solve.bounds.rings.explore import explore
from pp_expansion.solve.bounds.rings.pack import (
    always_owned,
    at_cases,
    base_cost,
    closing_costs,
    is_supported,
    least_costs,
    pack,
)
from pp_expansion.solve.formulation.scope import Scope
from pp_expansion.solve.run import Run, total_bound
from pp_expansion.solve.search.rounds import Search

_N_BATCHES = 2 * threads.SEARCH_TASKS
"""The openings of a pass are dealt into so many batches, which can be searched at once."""
_MOST_OPENINGS = 2_000_000
"""A grid with more openings is never searched."""
_WORK_PER_CELL = 0.25
"""The kernel's work goes by cells: steps times nodes times cases."""
_CELLS_PER_CHECKPOINT = 2e5
"""The kernel returns after about so many cells."""
_FIRST_CELLS_PER_OPENING = 3e6
"""After so many cells, an opening is left with the bound that it has."""
_CELLS_GROWTH = 4
"""Factor on an opening's allowance of cells after a pass that has missed its goal."""
_GOAL_RETREAT = 0.4
"""Share of the way back to the bound by which a missed goal is lowered."""
_LEAST_GAIN = 0.03
"""A pass that misses its goal has stalled if the bound has risen by less than this share of the gap left."""
_MOST_STALLS = 2
"""Stalled passes in a row after which a search ends."""
_ASSUMED_GAP = 0.16
"""Before the first pass, the gap is taken to be this share of the plan's investment and losses."""
_GAP_REDUCTION = 4
"""Each pass is to divide the gap by this."""
_LAST_PASS_BELOW = 12
"""Once the gap is under so many times the allowed one, the next pass aims at that."""


class OpenPoints:
    """The search over open points, for a study that it fits."""

    def __init__(self, grids: list[np.ndarray], most_openings: int, work: float) -> None:
        """`grids` has a mask of the nodes for each independent grid."""
        self._grids = grids
        self._most_openings = most_openings
        self.work = work
        """The work of one pass, if each opening takes one step."""

    @classmethod
    def if_few(cls, problem: Problem, grids: list[np.ndarray], work: float) -> OpenPoints | None:
        """Return None unless the method fits the problem, and a pass would take at most this work."""
        if not is_supported(problem):
            return None
        cells = len(problem.edges) * (np.count_nonzero(problem.cases["weight"]) + problem.n_stages)
        work_per_opening = float(cells * _WORK_PER_CELL)
        most_openings = int(min(work / work_per_opening, _MOST_OPENINGS))
        last_stage = single_stage(problem, problem.n_stages - 1)
        costs = pack_search(last_stage).offers["cost"][0]
        n_openings = 0
        for nodes in grids:
            grid = pack(last_stage, costs, nodes, most_openings)
            if grid is None:
                return None
            n_openings = max(n_openings, len(grid.openings))
        return cls(grids, most_openings, n_openings * work_per_opening)

    def close(self, stage_runs: list[Run], report: Callable[[], None]) -> None:
        """Raise the bounds of these runs, of one stage each, until they are proven or stall."""
        load_parts([explore])
        by_stage = [self._searches(run) for run in stage_runs]
        if not all(by_stage):
            return
        searches = [search for of_stage in by_stage for search in of_stage]
        while active := [search for search in searches if not search.is_done]:
            threads.in_turns(
                [partial(search.explore_batch, batch) for search in active for batch in range(_N_BATCHES)]
            )
            for run, of_stage in zip(stage_runs, by_stage, strict=True):
                base = base_cost(run.problem, _variant_costs(run))
                run.prove(total_bound([base, *(search.bound for search in of_stage)]))
            report()
            for search in active:
                search.conclude_pass()

    def _searches(self, run: Run) -> list[_GridSearch]:
        """Return a search for each grid of a stage; none without a valid plan, or if a grid cannot be packed."""
        plan = run.best
        grids = [pack(run.problem, _variant_costs(run), nodes, self._most_openings) for nodes in self._grids]
        if plan is None or not plan.is_valid or not all(grids):
            return []
        weights = np.array([_costs_within(run, plan, nodes)[1] + run.scale for nodes in self._grids])
        return [
            _GridSearch(run, plan, grid, nodes, weight / weights.sum() * run.allowed_gap)
            for grid, nodes, weight in zip(grids, self._grids, weights, strict=True)
            if grid
        ]


class _BatchOutcome(NamedTuple):
    """How the search of one batch of openings has ended."""

    plan_cost: float
    """The cost of the best plan that it has found, or inf."""
    goal: float
    """The goal of the pass, or the lower one that it has ended with."""
    variants: np.ndarray
    """(edges,) the variant of each live edge in that plan, or -1."""


class _GridSearch:
    """The passes over one independent grid in one stage. Its costs count from `base_cost`."""

    def __init__(self, run: Run, plan: Plan, grid: Grid, nodes: np.ndarray, allowed_gap: float) -> None:
        self._run = run
        self._plan = plan
        self._grid = grid
        self._nodes = nodes
        self._allowed_gap = allowed_gap
        self._active = ActiveCases(run.problem, len(run.problem.cases), for_bound=True)
        self._active.add_binding(plan)
        self._opening_bounds = np.full(len(grid.openings), -math.inf)
        cost, avoidable = _costs_within(run, plan, nodes)
        self._cost = cost
        """The least that a plan is known to cost in the active cases, or the most that can be proven."""
        self._goal = cost - _margin(_ASSUMED_GAP * avoidable, allowed_gap)
        self._cells_per_opening = _FIRST_CELLS_PER_OPENING
        self._todo = np.arange(len(grid.openings))
        """The openings whose bound is below the goal."""
        self._last_bound = -math.inf
        self._stalls = 0
        self._outcomes: dict[int, _BatchOutcome] = {}
        self.is_done = False

    @property
    def bound(self) -> float:
        """Every plan belongs to one opening, so the least of their bounds holds for all."""
        return float(self._opening_bounds.min())

    def explore_batch(self, batch: int) -> None:
        """Work through one batch of a pass. The batches never see each other, so that timing changes nothing."""
        todo = self._todo[batch::_N_BATCHES].copy()
        if not len(todo):
            return
        grid = at_cases(self._grid, self._active.binding | (self._run.problem.cases["weight"] > 0))
        memory = empty_memory(grid)
        cells_per_step = int(self._nodes.sum()) * len(grid.prices)
        progress = memory.progress[0]
        progress["goal"] = self._goal
        progress["tolerance"] = self._allowed_gap
        progress["step_limit"] = self._cells_per_opening / cells_per_step
        while progress["opening"] < len(todo):
            meter.checkpoint()
            explore(grid, memory, todo, self._opening_bounds, int(_CELLS_PER_CHECKPOINT / cells_per_step) + 1)
            meter.count(_WORK_PER_CELL * max(_CELLS_PER_CHECKPOINT, cells_per_step))
        self._outcomes[batch] = _BatchOutcome(
            float(progress["plan_cost"]), float(progress["goal"]), memory.plan
        )

    def conclude_pass(self) -> None:
        """Offer the best plan of a pass, and set the goal of the next."""
        outcomes = [self._outcomes.pop(batch) for batch in sorted(self._outcomes)]
        bound = self.bound
        cheapest = min(outcomes, key=lambda outcome: outcome.plan_cost)
        if cheapest.plan_cost < math.inf and self._add_failing(self._offer(cheapest.variants)):
            # The plan fails in a case that was left out, so the pass is repeated with that case.
            self._goal = min(self._goal, self._cost - self._allowed_gap)
        else:
            self._move_goal(bound, min(outcome.goal for outcome in outcomes))
        self._todo = np.flatnonzero(self._opening_bounds < self._goal)
        self._last_bound = bound
        is_proven = self._cost - bound < 1.001 * self._allowed_gap
        self.is_done = not len(self._todo) or is_proven or self._stalls >= _MOST_STALLS

    def _move_goal(self, bound: float, final_goal: float) -> None:
        """Aim higher if the pass has proven the goal that it ended with, and else lower and with more steps."""
        if final_goal < self._goal:
            self._cost = min(self._cost, final_goal + self._allowed_gap)
        gap = self._cost - bound
        if bound >= final_goal:
            self._goal = self._cost - _margin(gap, self._allowed_gap)
            return
        self._stalls = self._stalls + 1 if bound - self._last_bound < _LEAST_GAIN * gap else 0
        self._goal = final_goal - _GOAL_RETREAT * (final_goal - bound)
        self._cells_per_opening *= _CELLS_GROWTH

    def _offer(self, variants: np.ndarray) -> Plan:
        """Offer the best plan with these variants in this grid, mended if need be. Returns it unmended."""
        run = self._run
        plan = run.flow.run(self._decision_with(variants))
        if run.offer(plan if plan.is_valid else Search(run).mend(plan)) and run.best:
            self._cost = min(self._cost, _costs_within(run, run.best, self._nodes)[0])
        return plan

    def _decision_with(self, variants: np.ndarray) -> Decision:
        """Return the best Decision with these live variants in this grid. An open edge gets its cheapest."""
        problem = self._run.problem
        edges = problem.edges
        costs = _variant_costs(self._run)
        start = (self._run.best or self._plan).decision
        units, closed = start.units.copy(), start.closed.copy()
        for edge in np.flatnonzero(self._nodes[edges["ends"][:, 1]]).tolist():
            variant = variants[edge]
            closed[0, edge] = variant >= 0
            if variant < 0:
                variant = edges["first"][edge] + np.argmin(costs[problem.variants_of(edge)])
            options = problem.options_of(edge)
            units[0, options] = problem.variants["built"][variant] >> np.arange(len(options)) & 1
        switches = edges["switch"][problem.edges_needing_switch]
        units[0, switches] = always_owned(problem)[switches] | ~closed[0, problem.edges_needing_switch]
        return Decision(units, closed)

    def _add_failing(self, plan: Plan) -> bool:
        """Take on cases in which the plan breaks a limit in this grid, and return whether any is new."""
        problem = self._run.problem
        scope = Scope.whole(problem).within(self._nodes)
        return self._active.add_failing(violations_within(problem, scope, plan))


def _variant_costs(run: Run) -> np.ndarray:
    """Return the cost of owning each variant in a run of one stage; inf where it is not on offer."""
    return run.flow.data.offers["cost"][0]


def _margin(gap: float, allowed_gap: float) -> float:
    """Return how far below the best plan to aim next. A pass costs much the same for any goal, so there are few."""
    return allowed_gap if gap < _LAST_PASS_BELOW * allowed_gap else gap / _GAP_REDUCTION


def _costs_within(run: Run, plan: Plan, nodes: np.ndarray) -> tuple[float, float]:
    """Return a plan's cost at the masked nodes, and how much of it is investment and losses."""
    problem = run.problem
    cases = problem.cases
    costs = _variant_costs(run)
    inside = nodes[problem.edges["ends"][:, 1]]
    owning = costs[problem.variants_built(plan.decision.units)[0]] - least_costs(problem, costs)
    infeeds = plan.flows[:, np.flatnonzero(inside[: problem.n_sources])]
    drawn = problem.p + (problem.nodes["g"] - problem.nodes["g_lost"]) * plan.v
    used = np.nansum(drawn[:, nodes], axis=1)
    losses = (
        cases["weight"] * (cases["energy_price"] + cases["loss_price"]) @ (infeeds["P"].sum(axis=1) - used)
    )
    substations = problem.variants["mva_price"].max() * infeeds["l"].sum(axis=1)
    rest = cases["weight"] @ (cases["energy_price"] * used + substations)
    rest += closing_costs(problem) @ (inside & plan.decision.closed[0])
    return float(owning[inside].sum() + losses + rest), float(owning[inside].sum() + abs(losses))
