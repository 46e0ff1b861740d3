"""Proves the stages of a grid with few rings, by searching all ways to open them.

Each pass discards the plans below a goal. The goals close in on the best plan, so a bound is at hand early.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from pp_expansion.core import meter, threads
from pp_expansion.core.loading import load_parts
from pp_expansion.flow.data import pack as pack_search
from pp_expansion.model.cases import ActiveCases
from pp_expansion.model.plan import Decision, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.reduce import single_stage
from pp_expansion.solve.bounds.proof import violations_within
from pp_expansion.solve.bounds.rings.data import Grid, empty_memory
from pp_expansion.solve.bounds.rings.explore import explore
from pp_expansion.solve.bounds.rings.pack import (
    at_cases,
    base_cost,
    closing_costs,
    is_owned,
    is_supported,
    least_costs,
    pack,
)
from pp_expansion.solve.formulation.scope import Scope
from pp_expansion.solve.run import Run, total_bound
from pp_expansion.solve.search.rounds import Search

_SHARES_PER_LANE = 2
_MOST_OPENINGS = 2_000_000
# The kernel goes by cells: steps times feeds times cases.
_WORK_PER_CELL = 0.25
_SLICE = 2e5
"""Between two checkpoints."""
_PATIENCE = 3e6
"""What one opening gets at first."""
_FAILURES = 2
"""Passes in a row that may bring little before a piece is left."""


class OpenPoints:
    def __init__(self, grids: list[np.ndarray], most: int, work: float) -> None:
        self._grids, self._most = grids, most
        self.work = work
        """Of a pass, if each opening takes one step."""

    @classmethod
    def if_few(cls, problem: Problem, grids: list[np.ndarray], work: float) -> OpenPoints | None:
        """Return None unless the method fits the problem, and a pass would take at most this work."""
        if not is_supported(problem):
            return None
        cells = len(problem.edges) * (np.count_nonzero(problem.cases["weight"]) + problem.n_stages)
        each = float(cells * _WORK_PER_CELL)
        last, most = single_stage(problem, problem.n_stages - 1), int(min(work / each, _MOST_OPENINGS))
        costs, count = pack_search(last).offers["cost"][0], 0
        for nodes in grids:
            if not (grid := pack(last, costs, nodes, most)):
                return None
            count = max(count, len(grid.openings))
        return cls(grids, most, count * each)

    def close(self, parts: list[Run], report: Callable[[], None]) -> None:
        """Raise the bounds of these runs, of one stage each, until they are proven or stall."""
        load_parts([explore])
        stages = [self._pieces(part) for part in parts]
        pieces = [piece for stage in stages for piece in stage]
        while all(stages) and (active := [piece for piece in pieces if not piece.is_done]):
            threads.in_turns(
                [partial(piece.search, share) for piece in active for share in range(piece.shares)]
            )
            for part, own in zip(parts, stages, strict=True):
                base = base_cost(part.problem, part.flow.data.offers["cost"][0])
                part.prove(total_bound([base, *(piece.bound for piece in own)]))
            report()
            for piece in active:
                piece.conclude()

    def _pieces(self, part: Run) -> list[_Piece]:
        plan = part.best
        grids = [
            pack(part.problem, part.flow.data.offers["cost"][0], nodes, self._most) for nodes in self._grids
        ]
        if plan is None or not plan.is_valid or not all(grids):
            return []
        weights = np.array([_costs_within(part, plan, nodes)[1] + part.scale for nodes in self._grids])
        return [
            _Piece(part, plan, grid, nodes, weight / weights.sum() * part.allowed_gap)
            for grid, nodes, weight in zip(grids, self._grids, weights, strict=True)
            if grid
        ]


class _Piece:
    """One independent grid in one stage. Its costs count from `base_cost`."""

    def __init__(self, part: Run, plan: Plan, grid: Grid, nodes: np.ndarray, gap: float) -> None:
        self._part, self._plan, self._grid, self._nodes, self._gap = part, plan, grid, nodes, gap
        self._active = ActiveCases(part.problem, len(part.problem.cases), for_bound=True)
        self._active.add_binding(plan)
        self._floors = np.full(len(grid.openings), -math.inf)
        self._cost, avoidable = _costs_within(part, plan, nodes)
        """The least that a plan is known to cost in the active cases, or that can be proven."""
        self._goal, self._patience = self._cost - _margin(0.16 * avoidable, gap), _PATIENCE
        self._todo, self._before, self._failures = np.arange(len(grid.openings)), -math.inf, 0
        self._outcomes: dict[int, tuple[float, float, np.ndarray]] = {}
        self.shares, self.is_done = _SHARES_PER_LANE * threads.LANES, False

    @property
    def bound(self) -> float:
        return float(self._floors.min())

    def search(self, share: int) -> None:
        """Work through one share of a pass. The shares never see each other, so that timing changes nothing."""
        todo = self._todo[share :: self.shares].copy()
        if not len(todo):
            return
        grid = at_cases(self._grid, self._active.binding | (self._part.problem.cases["weight"] > 0))
        memory, cells = empty_memory(grid), int(self._nodes.sum()) * len(grid.prices)
        progress = memory.progress[0]
        progress["goal"], progress["tolerance"] = self._goal, self._gap
        progress["patience"] = self._patience / cells
        while progress["opening"] < len(todo):
            meter.checkpoint()
            explore(grid, memory, todo, self._floors, int(_SLICE / cells) + 1)
            meter.count(_WORK_PER_CELL * max(_SLICE, cells))
        self._outcomes[share] = float(progress["found"]), float(progress["goal"]), memory.plan

    def conclude(self) -> None:
        """Take in a pass, and set the goal of the next."""
        outcomes = [self._outcomes.pop(share) for share in sorted(self._outcomes)]
        bound, goal = self.bound, min(goal for _, goal, _ in outcomes)
        found, _, variants = min(outcomes, key=lambda outcome: outcome[0])
        if found < math.inf and self._add_failing(self._offer(variants)):
            self._goal = min(self._goal, self._cost - self._gap)
        else:
            self._cost = min(self._cost, goal + self._gap if goal < self._goal else math.inf)
            left = self._cost - bound
            if bound >= goal:
                self._goal = self._cost - _margin(left, self._gap)
            else:
                self._failures = self._failures + 1 if bound - self._before < 0.03 * left else 0
                self._goal, self._patience = goal - 0.4 * (goal - bound), 4 * self._patience
        self._todo, self._before = np.flatnonzero(self._floors < self._goal), bound
        self.is_done = (
            not len(self._todo) or self._cost - bound < 1.001 * self._gap or self._failures >= _FAILURES
        )

    def _offer(self, variants: np.ndarray) -> Plan:
        """Offer the best plan with these variants in this grid, mended if need be. Returns it unmended."""
        part, problem = self._part, self._part.problem
        start = (part.best or self._plan).decision
        units, closed = start.units.copy(), start.closed.copy()
        edges, costs = problem.edges, part.flow.data.offers["cost"][0]
        for edge in np.flatnonzero(self._nodes[edges["ends"][:, 1]]).tolist():
            first, options = edges["first"][edge], problem.options_of(edge)
            closed[0, edge] = variants[edge] >= 0
            number = (
                variants[edge] if closed[0, edge] else first + np.argmin(costs[first : edges["stop"][edge]])
            )
            units[0, options] = problem.variants["built"][number] >> np.arange(len(options)) & 1
        switches = edges["switch"][problem.awaiting_switches]
        units[0, switches] = is_owned(problem)[switches] | ~closed[0, problem.awaiting_switches]
        plan = part.flow.run(Decision(units, closed))
        if part.offer(plan if plan.is_valid else Search(part).mend(plan)) and part.best:
            self._cost = min(self._cost, _costs_within(part, part.best, self._nodes)[0])
        return plan

    def _add_failing(self, plan: Plan) -> bool:
        problem = self._part.problem
        return self._active.add_failing(
            violations_within(problem, Scope.whole(problem).within(self._nodes), plan)
        )


def _margin(left: float, gap: float) -> float:
    """How far below the best plan to aim next. A pass costs much the same for any goal, so there are few."""
    return gap if left < 12 * gap else left / 4


def _costs_within(part: Run, plan: Plan, nodes: np.ndarray) -> tuple[float, float]:
    """Return a plan's cost at the masked nodes, and how much of it is investment and losses."""
    problem, cases, costs = part.problem, part.problem.cases, part.flow.data.offers["cost"][0]
    inside = nodes[problem.edges["ends"][:, 1]]
    owning = costs[problem.variants_built(plan.decision.units)[0]] - least_costs(problem, costs)
    fed = plan.flows[:, np.flatnonzero(inside[: problem.n_sources])]
    drawn = problem.p + (problem.nodes["g"] - problem.nodes["g_lost"]) * plan.v
    used = np.nansum(drawn[:, nodes], axis=1)
    losses = cases["weight"] * (cases["energy_price"] + cases["loss_price"]) @ (fed["P"].sum(axis=1) - used)
    substations = problem.variants["mva_price"].max() * fed["l"].sum(axis=1)
    rest = cases["weight"] @ (cases["energy_price"] * used + substations)
    rest += closing_costs(problem) @ (inside & plan.decision.closed[0])
    return float(owning[inside].sum() + losses + rest), float(owning[inside].sum() + abs(losses))
