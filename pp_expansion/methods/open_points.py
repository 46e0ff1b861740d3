"""Proves the stages of a grid with few rings, by searching all ways to open them.

Each pass discards the plans below a goal. The goals close in on the best plan, so a bound is at hand early.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from pp_expansion.methods.local_search import Search
from pp_expansion.methods.run import THREADS, Run, total_bound
from pp_expansion.problem import Decision, Problem
from pp_expansion.reduce import Selection, condense, single_stage
from pp_expansion.rings.data import Grid, empty_memory, is_supported, least_costs, pack
from pp_expansion.rings.explore import explore
from pp_expansion.search.data import pack as pack_search
from pp_expansion.search.flows import Plan

_CELLS_PER_SECOND = 4e6
"""Openings times nodes times points that get a first bound in a second."""
_SLICE = 2e5
"""Steps times nodes times points between two looks at the clock."""
_PATIENCE = 3e6
"""And that one opening gets at first."""
_FAILURES = 2
"""Passes in a row that may bring little before a piece is left."""


class OpenPoints:
    def __init__(self, grids: list[np.ndarray], most: int) -> None:
        self._grids, self._most = grids, most

    @classmethod
    def if_few(cls, run: Run, grids: list[np.ndarray], seconds: float) -> OpenPoints | None:
        """Return None unless the method fits the problem, and a first pass would take at most these seconds."""
        problem = run.problem
        if not is_supported(problem) or run.best is None:
            return None
        most = int(seconds * _CELLS_PER_SECOND / len(problem.nodes) / len(_points(problem, run.best)))
        last = single_stage(problem, problem.n_stages - 1)
        data = pack_search(last)
        return cls(grids, most) if all(pack(last, data, nodes, most) for nodes in grids) else None

    def close(self, parts: list[Run]) -> None:
        """Raise the bounds of these runs, of one stage each, until they are proven or stall."""
        stages = [self._pieces(part) for part in parts]
        pieces = [piece for stage in stages for piece in stage]
        while active := [piece for piece in pieces if not piece.is_done]:
            tasks = [partial(piece.search, number) for piece in active for number in range(2 * THREADS)]
            parts[0].in_parallel(tasks)
            for piece in active:
                piece.conclude()
            for part, own in zip(parts, stages, strict=True):
                if own:
                    part.prove(total_bound([_least_cost(part), *(piece.bound for piece in own)]))
            if parts[0].must_stop():
                return

    def _pieces(self, part: Run) -> list[_Piece]:
        plan = part.best
        if plan is None or not plan.is_valid:
            return []
        points = _points(part.problem, plan)
        problem = condense(part.problem, list(points[:, None]))
        grids = [pack(problem, part.flow.data, nodes, self._most) for nodes in self._grids]
        costs = np.array([_costs_within(part, plan, nodes) for nodes in self._grids])
        shares = (costs[:, 1] + part.scale) / (costs[:, 1] + part.scale).sum()
        pieces = [
            _Piece(part, grid, nodes, cost, avoidable, share * part.allowed_gap)
            for grid, nodes, (cost, avoidable), share in zip(grids, self._grids, costs, shares, strict=True)
            if grid
        ]
        return pieces if len(pieces) == len(grids) else []


class _Piece:
    """One independent grid in one stage. Its costs count from `_least_cost`."""

    def __init__(
        self, part: Run, grid: Grid, nodes: np.ndarray, cost: float, avoidable: float, gap: float
    ) -> None:
        self._part, self._grid, self._nodes, self._cost, self._gap = part, grid, nodes, cost, gap
        self._floors = np.full(len(grid.openings), -math.inf)
        self._todo, self._cells = np.arange(len(grid.openings)), int(nodes.sum()) * len(grid.prices)
        self._goal, self._patience = cost - max(0.04 * avoidable, gap), _PATIENCE / self._cells
        self._outcomes: dict[int, tuple[float, float, np.ndarray]] = {}
        self._failures, self._lull = 0, 3
        self.bound, self.is_done = -math.inf, False

    def search(self, number: int) -> None:
        """Work through one share of a pass. The shares never see each other, so that timing changes nothing."""
        todo = self._todo[number :: 2 * THREADS].copy()
        if not len(todo):
            return
        memory = empty_memory(self._grid)
        progress = memory.progress[0]
        progress["goal"], progress["tolerance"] = self._goal, self._gap
        progress["patience"], progress["lull"] = self._patience, self._lull
        while progress["way"] < len(todo) and not self._part.must_stop():
            explore(self._grid, memory, todo, self._floors, int(_SLICE / self._cells) + 1)
        self._outcomes[number] = float(progress["found"]), float(progress["goal"]), memory.plan

    def conclude(self) -> None:
        """Take in a pass, and set the goal of the next."""
        outcomes, before = [self._outcomes.pop(number) for number in sorted(self._outcomes)], self.bound
        self.bound, reachable = float(self._floors.min()), min(goal for _, goal, _ in outcomes)
        found, _, variants = min(outcomes, key=lambda outcome: outcome[0])
        if found < math.inf:
            self._offer(variants)
        if reachable < self._goal:
            self._cost = reachable + self._gap
        final, left = self._cost - self._gap, self._cost - self.bound
        if self.bound >= reachable:
            self._goal = final if left < 8 * self._gap else self._cost - left / 4
        else:
            self._failures = self._failures + 1 if self.bound - before < 0.03 * left else 0
            self._goal, self._patience = reachable - 0.3 * (reachable - self.bound), 4 * self._patience
        self._todo = np.flatnonzero(self._floors < self._goal)
        self.is_done = self.bound >= final - 1e-6 * self._gap or self._failures >= _FAILURES

    def _offer(self, variants: np.ndarray) -> None:
        part, problem = self._part, self._part.problem
        if part.best is None:
            return
        units, closed = part.best.decision.units.copy(), part.best.decision.closed.copy()
        edges, costs = problem.edges, part.flow.data.offers["cost"][0]
        for edge in np.flatnonzero(self._nodes[edges["ends"][:, 1]]):
            first, options = edges["first"][edge], problem.options_of(edge)
            closed[0, edge] = variants[edge] >= 0
            number = (
                variants[edge] if closed[0, edge] else first + np.argmin(costs[first : edges["stop"][edge]])
            )
            units[0, options] = problem.variants["built"][number] >> np.arange(len(options)) & 1
        plan = part.flow.run(Decision(units, closed))
        part.offer(plan if plan.is_valid else Search(part).mend(plan))


def _points(problem: Problem, plan: Plan) -> np.ndarray:
    """The points that are priced or that bind. Dropping the others relaxes the problem."""
    selection = Selection(problem, 1, for_bound=True)
    selection.carry_binding(plan)
    return np.flatnonzero(selection.binding | (problem.points["weight"] > 0))


def _least_cost(part: Run) -> float:
    """The cost of the cheapest variants, and of all else that the multipliers pay for owning."""
    problem = part.problem
    others = np.minimum(problem.own_cost[0], 0) * problem.investments["max_units"]
    return float(least_costs(problem, part.flow.data).sum() + others[problem.investments["edge"] < 0].sum())


def _costs_within(part: Run, plan: Plan, nodes: np.ndarray) -> tuple[float, float]:
    """Return a plan's cost at the masked nodes, and how much of it is investment and losses."""
    problem, data, points = part.problem, part.flow.data, part.problem.points
    inside = nodes[problem.edges["ends"][:, 1]]
    owning = data.offers["cost"][0, problem.variants_built(plan.decision.units)[0]] - least_costs(
        problem, data
    )
    fed = plan.flows[:, np.flatnonzero(inside[: problem.n_sources])]
    drawn = problem.p + (problem.nodes["g"] - problem.nodes["g_lost"]) * plan.v
    used = np.nansum(drawn[:, nodes], axis=1)
    losses = (
        points["weight"] * (points["energy_price"] + points["loss_price"]) @ (fed["P"].sum(axis=1) - used)
    )
    rest = points["weight"] @ (points["energy_price"] * used + problem.substation_cost * fed["l"].sum(axis=1))
    return float(owning[inside].sum() + losses + rest), float(owning[inside].sum() + abs(losses))
