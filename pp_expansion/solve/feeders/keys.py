"""Chooses the values in which labels are told apart. That decides how close a bound is, and never whether it holds."""

from __future__ import annotations

import numpy as np

from pp_expansion.model.problem import Problem
from pp_expansion.solve.feeders.data import (
    COUNT_HIGH,
    CUSTOMERS,
    KEY,
    LIMITS,
    LOSSES,
    NOT_FIRST,
    NOT_LAST,
    P_HIGH,
    P_LOW,
    Q_HIGH,
    Q_LOW,
    RISE,
    V_HIGH,
    V_LOW,
    WIDTH,
)

_USUAL_DROP = 0.1
"""In squared voltage. It weighs as much as an edge's rating."""
_Q_FOR_LIMITS, _Q_FOR_LOSSES, _BOTH_WAYS, _FOR_FEED_IN_LOSSES, _FOR_COUNTS = 0.5, 0.3, 2.0, 0.1, 0.2
"""Weights, beside that of the active power in a case with limits."""
_MOST_RANGES = 15
"""So many times its usual range fit into a key."""
_MATTERS = 0.3
"""A case is checked for load, or for feed-in, if that is at least this share of the other."""


def keys_of(problem: Problem, cases: np.ndarray, demands: np.ndarray) -> np.ndarray:
    """Return the (edges, keys) KEY for a stage's cases, and the DEMAND of the nodes on its feeders."""
    most_mw, p = max(np.abs(problem.p).sum(axis=1).max(), 1e-9), demands["p"][..., 0]
    per_mw = 1 / np.minimum(problem.variants["rating"][problem.edges["first"]], most_mw)
    drawn, fed_in = np.maximum(p, 0).sum(axis=0), np.maximum(-p, 0).sum(axis=0)
    losses, is_loaded = cases["price"] * (drawn + fed_in), drawn >= _MATTERS * fed_in
    strict, lenient = [], []
    for number, case in enumerate(cases):
        at, share, sides = WIDTH * number, losses[number] / (losses.sum() or 1), []
        if case["kind"] == LOSSES and flows_both_ways(cases, p):
            lenient += [(at + value, _BOTH_WAYS * share * per_mw) for value in (P_LOW, Q_LOW, P_HIGH, Q_HIGH)]
        elif case["kind"] == LOSSES:
            strict += [(at + P_LOW, share * per_mw), (at + Q_LOW, _Q_FOR_LOSSES * share * per_mw)]
        elif case["kind"] == CUSTOMERS and cases["kind"][case["of"]] == LIMITS and is_loaded[case["of"]]:
            mw_each = drawn[number] / max(demands["v"][:, number, 1].sum(), 1)
            strict += [(at + COUNT_HIGH, _FOR_COUNTS * mw_each * per_mw)]
        elif case["kind"] == RISE or (case["kind"] == LIMITS and is_loaded[number]):
            sides += [(P_LOW, Q_LOW, V_LOW)]
        if case["kind"] == LIMITS and fed_in[number] > _MATTERS * drawn[number]:
            sides += [(P_HIGH, Q_HIGH, V_HIGH)]
            strict += [] if is_loaded[number] else [(at + P_LOW, _FOR_FEED_IN_LOSSES * per_mw)]
        for active, reactive, voltage in sides:
            strict += [(at + active, per_mw), (at + reactive, _Q_FOR_LIMITS * per_mw)]
            strict += [(at + voltage, np.full(len(per_mw), 1 / _USUAL_DROP))]
    if problem.edges["linked_before"].any():
        per_variant = np.minimum(_MOST_RANGES / (problem.edges["stop"] - problem.edges["first"]).max(), 1.0)
        strict += [(value, np.full(len(per_mw), per_variant)) for value in (NOT_FIRST, NOT_LAST)]
    keys = np.zeros((len(per_mw), len(lenient) + len(strict) + -len(strict) % 4), KEY)
    for number, (value, scale) in enumerate(lenient + strict):
        keys["value"][:, number], keys["scale"][:, number] = value, scale
    keys["is_lenient"][:, : len(lenient)] = True
    return keys


def flows_both_ways(cases: np.ndarray, p: np.ndarray) -> bool:
    """Whether less demand can mean more losses."""
    return bool(np.any(p[:, cases["kind"] == LOSSES] < 0))
