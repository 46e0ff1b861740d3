"""What a model may decide. Narrow scopes give neighbourhoods, dispatch problems and independent grids."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pp_expansion.model.plan import Decision
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import CLOSED, OPEN


@dataclass(frozen=True)
class Scope:
    """The nodes that a model covers, and the switch states and investments among which it chooses."""

    nodes: np.ndarray
    """(N,) the part of the grid that is modelled and priced."""
    may_close: np.ndarray
    """(T, edges) whether the edge may carry power."""
    must_close: np.ndarray
    """(T, edges) whether the edge has to be closed."""
    low: np.ndarray
    """(T, C) the fewest units owned."""
    high: np.ndarray
    """(T, C) the most units owned."""

    @staticmethod
    def whole(problem: Problem) -> Scope:
        """Return the scope that leaves every choice of the Problem open."""
        edges, investments = problem.edges, problem.investments
        required_or_infeed = np.append(problem.required, np.ones((problem.n_stages, 1), bool), axis=1)
        has_live_end = required_or_infeed[:, edges["ends"]].any(axis=2)
        buildable_from_now = np.logical_or.accumulate(problem.buildable[::-1], axis=0)[::-1]
        is_last_chance = np.append(~buildable_from_now[1:], np.ones((1, len(investments)), bool), axis=0)
        return Scope(
            nodes=np.ones(len(problem.nodes), bool),
            may_close=np.tile(edges["mode"] != OPEN, (problem.n_stages, 1)),
            must_close=(edges["mode"] == CLOSED) & has_live_end,
            low=(is_last_chance & investments["must_build"]).astype(np.int64),
            high=np.logical_or.accumulate(problem.buildable, axis=0) * investments["max_units"],
        )

    def within(self, nodes: np.ndarray) -> Scope:
        """Return the scope with only the masked nodes."""
        return replace(self, nodes=nodes)

    def in_stage(self, stage: int) -> Scope:
        """Return the scope of one stage, for a Problem that has only that stage."""
        here = slice(stage, stage + 1)
        return Scope(self.nodes, self.may_close[here], self.must_close[here], self.low[here], self.high[here])

    def around(
        self, decision: Decision, edges: np.ndarray | bool = False, units: np.ndarray | bool = False
    ) -> Scope:
        """Fix everything to a Decision, but for the masked edges and investments."""
        return replace(
            self,
            may_close=np.where(edges, self.may_close, decision.closed),
            must_close=np.where(edges, self.must_close, decision.closed),
            low=np.where(units, self.low, decision.units),
            high=np.where(units, self.high, decision.units),
        )
