"""Cuts as rules on the investments. With them, the bounds for normal operation see what outages ask to be built."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse

from pp_expansion.model.draws import SLACK
from pp_expansion.model.problem import Problem
from pp_expansion.solve.bounds.cuts.borders import Cut


def with_cuts(problem: Problem, cuts: list[Cut]) -> Problem:
    """Every plan that keeps the cuts keeps these rules."""
    rows, limits = np.zeros((len(cuts), *problem.own_cost.shape)), np.zeros(len(cuts))
    for at, cut in enumerate(cuts):
        weights = np.bincount(problem.lead_variants, cut.weights, len(cut.weights))
        lacking = 1 - weights[problem.edges["first"]].sum()
        rows[at, cut.stage] = -np.minimum(_by_investment(problem, weights), lacking)
        limits[at] = SLACK - lacking
    is_kept = (limits < 0) & rows.any(axis=(1, 2))
    count = np.count_nonzero(is_kept)
    added = scipy.sparse.csr_array(rows[is_kept].reshape(count, problem.own_cost.size))
    return replace(
        problem,
        rules=scipy.sparse.vstack([problem.rules, added], format="csr"),
        rule_limits=np.append(problem.rule_limits, limits[is_kept]),
        is_policy=np.append(problem.is_policy, np.ones(count, bool)),
        names=problem.names | {"rule": [*problem.names["rule"], *["a border"] * count]},
    )


def _by_investment(problem: Problem, weights: np.ndarray) -> np.ndarray:
    """Return weights of 0 or more, so that those of a variant's options add up to what it has more than today's."""
    found = np.zeros(len(problem.investments))
    for edge in np.unique(problem.edge_of_variant[weights > 0]).tolist():
        options, own = problem.options_of(edge), problem.variants_of(edge)
        has_option = problem.variants["built"][own, None] >> np.arange(len(options)) & 1 > 0
        gains = weights[own] - weights[own.start]
        for variant in np.argsort(has_option.sum(axis=1), kind="stable")[1:]:
            built = options[has_option[variant]]
            found[built] += max(gains[variant] - found[built].sum(), 0) / len(built)
    return found
