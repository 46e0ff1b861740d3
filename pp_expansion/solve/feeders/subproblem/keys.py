"""Chooses the *keys*: the values in which labels are compared for dominance, each with a weight.

A label that absorbs another stands for both in all values, keys or not. So the keys decide how close a bound is, and
never whether it holds. Weights are relative to the active power in a case with limits, as a share of the edge's rating.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.model.problem import Problem
from pp_expansion.solve.feeders.labelling.data import (
    COUNT_HIGH,
    KEY,
    LIMITS,
    LOSSES,
    P_HIGH,
    P_LOW,
    Q_HIGH,
    Q_LOW,
    RISE,
    RULED_OUT_FIRST,
    RULED_OUT_LAST,
    V_HIGH,
    V_LOW,
    WIDTH,
)

_USUAL_DROP = 0.1
"""The difference in squared voltage that weighs as much as an edge's rating."""
_Q_FOR_LIMITS = 0.5
"""The weight of the reactive power in a case with limits."""
_Q_FOR_LOSSES = 0.3
"""The weight of the reactive power in a case with losses, beside the active."""
_BOTH_WAYS_LOSSES = 2.0
"""The weight of each bound on the power in a case with losses, where power flows both ways."""
_FEED_IN_LOSSES = 0.1
"""The weight of the least active power in a case that is checked only for feed-in."""
_CUSTOMER_COUNT = 0.2
"""The weight of a count of customers, taken at their mean peak."""
_MOST_RANGES = 15
"""So many times its usual range fit into a key."""
_SHARE_THAT_MATTERS = 0.3
"""A case is checked for load, or for feed-in, if that is at least this share of the other."""

_Key = tuple[int, np.ndarray]
"""The place of a value in a label, and its scale on each edge."""


def keys_of(problem: Problem, cases: np.ndarray, demands: np.ndarray) -> np.ndarray:
    """Return the (edges, keys) KEY for a stage's cases, given the DEMAND of the nodes on its feeders."""
    p = demands["p"][..., 0]
    most_mw = max(np.abs(problem.p).sum(axis=1).max(), 1e-9)
    per_mw = 1 / np.minimum(problem.variants["rating"][problem.edges["first"]], most_mw)
    drawn, fed_in = np.maximum(p, 0).sum(axis=0), np.maximum(-p, 0).sum(axis=0)
    checks_load = drawn >= _SHARE_THAT_MATTERS * fed_in
    checks_feed_in = fed_in > _SHARE_THAT_MATTERS * drawn
    losses = cases["price"] * (drawn + fed_in)
    loss_shares = losses / (losses.sum() or 1)

    weighted: list[_Key] = []
    plain: list[_Key] = []
    for number, case in enumerate(cases):
        at = WIDTH * number
        share = loss_shares[number]
        if case["kind"] == LIMITS:
            plain += _keys_of_limits(at, per_mw, checks_load[number], checks_feed_in[number])
        elif case["kind"] == RISE:
            plain += _keys_of_limits(at, per_mw, checks_load=True, checks_feed_in=False)
        elif case["kind"] == LOSSES and flows_both_ways(cases, p):
            weighted += [
                (at + value, _BOTH_WAYS_LOSSES * share * per_mw) for value in (P_LOW, Q_LOW, P_HIGH, Q_HIGH)
            ]
        elif case["kind"] == LOSSES:
            plain += [(at + P_LOW, share * per_mw), (at + Q_LOW, _Q_FOR_LOSSES * share * per_mw)]
        elif cases["kind"][case["flow_case"]] == LIMITS and checks_load[case["flow_case"]]:
            mw_per_customer = drawn[number] / max(demands["v"][:, number, 1].sum(), 1)
            plain.append((at + COUNT_HIGH, _CUSTOMER_COUNT * mw_per_customer * per_mw))
    if problem.edges["linked_before"].any():
        per_variant = np.minimum(_MOST_RANGES / (problem.edges["stop"] - problem.edges["first"]).max(), 1.0)
        plain += [(value, np.full(len(per_mw), per_variant)) for value in (RULED_OUT_FIRST, RULED_OUT_LAST)]

    padding = -len(plain) % 4
    keys = np.zeros((len(per_mw), len(weighted) + len(plain) + padding), KEY)
    for number, (value, scale) in enumerate(weighted + plain):
        keys["value"][:, number], keys["scale"][:, number] = value, scale
    keys["is_weighted"][:, : len(weighted)] = True
    return keys


def _keys_of_limits(at: int, per_mw: np.ndarray, checks_load: bool, checks_feed_in: bool) -> list[_Key]:
    """Return the keys of the case whose values begin `at`: lower bounds for load, and upper ones for feed-in."""
    per_mvar = _Q_FOR_LIMITS * per_mw
    per_v = np.full(len(per_mw), 1 / _USUAL_DROP)
    keys = []
    if checks_load:
        keys += [(at + P_LOW, per_mw), (at + Q_LOW, per_mvar), (at + V_LOW, per_v)]
    elif checks_feed_in:
        keys.append((at + P_LOW, _FEED_IN_LOSSES * per_mw))
    if checks_feed_in:
        keys += [(at + P_HIGH, per_mw), (at + Q_HIGH, per_mvar), (at + V_HIGH, per_v)]
    return keys


def flows_both_ways(cases: np.ndarray, p: np.ndarray) -> bool:
    """Whether less demand can mean more losses, given the (nodes, cases) least demand."""
    return bool(np.any(p[:, cases["kind"] == LOSSES] < 0))
