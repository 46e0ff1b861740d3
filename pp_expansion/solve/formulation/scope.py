"""What a model may decide. Narrow scopes give neighbourhoods, dispatch problems and independent grids."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pp_expansion.model.plan import Decision
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import CLOSED, OPEN


@dataclass(frozen=True)
class Scope:
    nodes: np.ndarray
    """(N,) the part of the grid that is modelled and priced."""
    may_close: np.ndarray
    """(T, edges)"""
    must_close: np.ndarray
    low: np.ndarray
    """(T, C) range of the units owned."""
    high: np.ndarray

    @staticmethod
    def whole(problem: Problem) -> Scope:
        edges, investments, n_stages = problem.edges, problem.investments, problem.n_stages
        needed = np.append(problem.required, np.ones((n_stages, 1), bool), axis=1)[:, edges["ends"]].any(
            axis=2
        )
        later = np.logical_or.accumulate(problem.buildable[::-1], axis=0)[::-1]
        last_chance = np.append(~later[1:], np.ones((1, len(investments)), bool), axis=0)
        return Scope(
            np.ones(len(problem.nodes), bool),
            np.tile(edges["mode"] != OPEN, (n_stages, 1)),
            (edges["mode"] == CLOSED) & needed,
            (last_chance & investments["must_build"]).astype(np.int64),
            np.logical_or.accumulate(problem.buildable, axis=0) * investments["max_units"],
        )

    def within(self, nodes: np.ndarray) -> Scope:
        return replace(self, nodes=nodes)

    def in_stage(self, stage: int) -> Scope:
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
