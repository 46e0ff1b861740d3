"""What the branching has decided at one branching node, and the ways to divide the plans that are left.

Every plan that keeps some Restrictions keeps one of the two that a `by_` method returns, so no branching loses a plan.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pp_expansion.model.problem import Problem
from pp_expansion.solve.feeders.master.rows import Rows

_ROUNDING = 1e-6
"""By so much a start may break a rule without being ruled out."""


@dataclass(frozen=True)
class Restrictions:
    """The plans that one branching node has left."""

    starts: np.ndarray
    """(T + 1, C) mask of the starts that each investment may have."""
    arcs: np.ndarray
    """(T, arcs) mask of the arcs that may be closed."""
    bands: np.ndarray
    """(T, busbars, cases, 2) the least and the most squared voltage."""
    counts: np.ndarray
    """(2, T, families) the least and the most investments of each family that stand."""

    @classmethod
    def at_root(cls, problem: Problem, rows: Rows, n_busbars: int, n_cases: int) -> Restrictions:
        """Return the restrictions that all plans of the Problem keep."""
        starts = np.vstack([problem.buildable, ~problem.investments["must_build"]])
        arcs = np.ones((problem.n_stages, 2 * len(problem.edges)), bool)
        bands = np.tile([-np.inf, np.inf], (problem.n_stages, n_busbars, n_cases, 1))
        counts = np.zeros((2, problem.n_stages, rows.families.shape[0]))
        counts[1] = rows.families.sum(axis=1)
        return cls(starts, arcs, bands, counts)

    @property
    def may_stand(self) -> np.ndarray:
        """(T, C) mask of the investments that have a start left by each stage."""
        return np.logical_or.accumulate(self.starts[:-1], axis=0)

    @property
    def must_stand(self) -> np.ndarray:
        """(T, C) mask of the investments that have no start left after each stage."""
        return ~np.logical_or.accumulate(self.starts[:0:-1], axis=0)[::-1]

    @property
    def is_undecided(self) -> np.ndarray:
        """(T, C) mask of the investments that may stand in each stage, but need not."""
        return self.may_stand & ~self.must_stand

    def standing_variants(self, problem: Problem, rows: Rows) -> np.ndarray:
        """Return the (T, variants) mask of those that have all options that must stand, and none that may not."""
        may_stand, must_stand = self.may_stand[:, problem.options], self.must_stand[:, problem.options]
        forced_before = np.pad(np.cumsum(must_stand, axis=1), [(0, 0), (1, 0)])
        n_forced = (
            forced_before[:, problem.edges["stop_option"]] - forced_before[:, problem.edges["first_option"]]
        )
        has_no_forbidden = ~may_stand @ rows.options.T == 0
        has_all_forced = must_stand @ rows.options.T == n_forced[:, problem.edge_of_variant]
        return has_no_forbidden & has_all_forced

    def by_investment(self, stage: int, investment: int) -> tuple[Restrictions, Restrictions]:
        """Divide the plans into those that have not built an investment by this stage, and those that have."""
        later, sooner = self.starts.copy(), self.starts.copy()
        later[: stage + 1, investment] = False
        sooner[stage + 1 :, investment] = False
        return replace(self, starts=later), replace(self, starts=sooner)

    def by_count(self, stage: int, family: int, count: int) -> tuple[Restrictions, Restrictions]:
        """Divide the plans into those that have at most so many of a family by this stage, and those with more."""
        fewer, more = self.counts.copy(), self.counts.copy()
        fewer[1, : stage + 1, family] = np.minimum(fewer[1, : stage + 1, family], count)
        more[0, stage:, family] = np.maximum(more[0, stage:, family], count + 1)
        return replace(self, counts=fewer), replace(self, counts=more)

    def by_arcs(self, stage: int, arc: int, rivals: np.ndarray) -> tuple[Restrictions, Restrictions]:
        """Divide the plans into those without an arc, and those without the arcs that cannot be closed beside it."""
        without_arc, without_rivals = self.arcs.copy(), self.arcs.copy()
        without_arc[stage, arc] = False
        without_rivals[stage, rivals] = False
        return replace(self, arcs=without_arc), replace(self, arcs=without_rivals)

    def by_voltage(self, stage: int, busbar: int, case: int, v: float) -> tuple[Restrictions, Restrictions]:
        """Divide the plans into those with at most this squared voltage at a busbar, and those with at least that."""
        lower, higher = self.bands.copy(), self.bands.copy()
        lower[stage, busbar, case, 1] = higher[stage, busbar, case, 0] = v
        return replace(self, bands=lower), replace(self, bands=higher)

    def within_rules(self, rows: Rows) -> Restrictions:
        """Rule out each start that breaks a rule, whatever else is built."""
        rules = rows.on_starts[rows.rules].tocoo()
        if not rules.nnz:
            return self
        # A pair is a rule and an investment that has entries in it.
        n_starts, n_investments = self.starts.shape
        start_of_entry, investment_of_entry = np.divmod(rules.col, n_investments)
        codes = rules.row.astype(np.int64) * n_investments + investment_of_entry
        pairs, pair_of_entry = np.unique(codes, return_inverse=True)
        rule_of_pair, investment_of_pair = np.divmod(pairs, n_investments)
        terms = np.zeros((n_starts, len(pairs)))
        terms[start_of_entry, pair_of_entry] = rules.data

        terms_left = np.where(self.starts[:, investment_of_pair], terms, np.inf)
        least_terms = np.nan_to_num(terms_left.min(axis=0), posinf=0)
        spare = rows.limits_with(self.counts)[rows.rules] - np.bincount(
            rule_of_pair, least_terms, rules.shape[0]
        )
        breaking_starts, breaking_pairs = np.nonzero(terms - least_terms > spare[rule_of_pair] + _ROUNDING)
        starts = self.starts.copy()
        starts[breaking_starts, investment_of_pair[breaking_pairs]] = False
        return replace(self, starts=starts)
