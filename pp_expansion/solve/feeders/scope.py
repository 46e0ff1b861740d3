"""The plans that one node of the branching has left."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pp_expansion.model.problem import Problem
from pp_expansion.solve.feeders.rows import Rows

_ROUNDING = 1e-6


@dataclass(frozen=True)
class Scope:
    starts: np.ndarray
    """(T + 1, C) mask of the starts that are left."""
    arcs: np.ndarray
    """(T, arcs) mask of those that may be closed."""
    bands: np.ndarray
    """(T, busbars, cases, 2) squared voltages."""
    counts: np.ndarray
    """(2, T, families) the least and the most of each that stand."""

    @classmethod
    def whole(cls, problem: Problem, rows: Rows, n_busbars: int, n_cases: int) -> Scope:
        starts = np.vstack([problem.buildable, ~problem.investments["must_build"]])
        bands = np.tile([-np.inf, np.inf], (problem.n_stages, n_busbars, n_cases, 1))
        counts = np.zeros((2, problem.n_stages, rows.families.shape[0]))
        counts[1] = rows.families.sum(axis=1)
        return cls(starts, np.ones((problem.n_stages, 2 * len(problem.edges)), bool), bands, counts)

    @property
    def may_stand(self) -> np.ndarray:
        """(T, C)"""
        return np.logical_or.accumulate(self.starts[:-1], axis=0)

    @property
    def must_stand(self) -> np.ndarray:
        return ~np.logical_or.accumulate(self.starts[:0:-1], axis=0)[::-1]

    @property
    def is_undecided(self) -> np.ndarray:
        return self.may_stand & ~self.must_stand

    def standing_variants(self, problem: Problem, rows: Rows) -> np.ndarray:
        """Return the (T, variants) mask of those that have all options that must stand, and none that may not."""
        may, must = self.may_stand[:, problem.options], self.must_stand[:, problem.options]
        running = np.pad(np.cumsum(must, axis=1), [(0, 0), (1, 0)])
        n_forced = running[:, problem.edges["stop_option"]] - running[:, problem.edges["first_option"]]
        return (~may @ rows.options.T == 0) & (must @ rows.options.T == n_forced[:, problem.edge_of_variant])

    def by_investment(self, stage: int, investment: int) -> tuple[Scope, Scope]:
        """Split it into the plans that have not built an investment by this stage, and those that have."""
        later, sooner = self.starts.copy(), self.starts.copy()
        later[: stage + 1, investment], sooner[stage + 1 :, investment] = False, False
        return replace(self, starts=later), replace(self, starts=sooner)

    def by_count(self, stage: int, family: int, count: int) -> tuple[Scope, Scope]:
        """Split it into the plans that have at most so many of a family by this stage, and those with more."""
        fewer, more = self.counts.copy(), self.counts.copy()
        fewer[1, : stage + 1, family] = np.minimum(fewer[1, : stage + 1, family], count)
        more[0, stage:, family] = np.maximum(more[0, stage:, family], count + 1)
        return replace(self, counts=fewer), replace(self, counts=more)

    def by_arcs(self, stage: int, arc: int, rivals: np.ndarray) -> tuple[Scope, Scope]:
        """Split it into the plans without an arc, and those without the arcs that cannot be closed beside it."""
        without_it, without_rivals = self.arcs.copy(), self.arcs.copy()
        without_it[stage, arc], without_rivals[stage, rivals] = False, False
        return replace(self, arcs=without_it), replace(self, arcs=without_rivals)

    def by_voltage(self, stage: int, busbar: int, case: int, v: float) -> tuple[Scope, Scope]:
        lower, higher = self.bands.copy(), self.bands.copy()
        lower[stage, busbar, case, 1] = higher[stage, busbar, case, 0] = v
        return replace(self, bands=lower), replace(self, bands=higher)

    def within_rules(self, rows: Rows) -> Scope:
        """Rule out each start that breaks a rule, whatever else is built."""
        rules, starts = rows.on_starts[rows.rules].tocoo(), self.starts.copy()
        if not rules.nnz:
            return self
        n_starts, n_investments = starts.shape
        pairs, pair = np.unique(
            rules.row.astype(np.int64) * n_investments + rules.col % n_investments, return_inverse=True
        )
        terms = np.zeros((n_starts, len(pairs)))
        terms[rules.col // n_investments, pair] = rules.data
        rule, investment = np.divmod(pairs, n_investments)
        least = np.nan_to_num(np.where(starts[:, investment], terms, np.inf).min(axis=0), posinf=0)
        room = rows.limits_with(self.counts)[rows.rules] - np.bincount(rule, least, rules.shape[0])
        start, pair = np.nonzero(terms - least > room[rule] + _ROUNDING)
        starts[start, investment[pair]] = False
        return replace(self, starts=starts)
