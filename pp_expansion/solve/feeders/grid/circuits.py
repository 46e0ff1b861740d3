"""The variants of a Problem as the pricing sees them: a CIRCUIT from either end, with each tap as a range of ratios."""

from __future__ import annotations

import numpy as np

from pp_expansion.model.plan import FEASIBILITY_TOL
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import current_limits, tap_ranges
from pp_expansion.solve.feeders.labelling.data import CIRCUIT

LIMIT_MARGIN = 100 * FEASIBILITY_TOL
"""By so much every limit is widened, so that no rounding loses a plan which the evaluator lets pass."""
NO_LIMIT = 1e6
"""A current in pu that nothing reaches."""


def circuits_of(problem: Problem) -> np.ndarray:
    """Return the CIRCUIT of each choice."""
    circuits = np.zeros((len(problem.variants), 2), CIRCUIT)
    for sender in (0, 1):
        circuits[:, sender] = _circuits_from(problem, sender)
    return circuits.ravel()


def _circuits_from(problem: Problem, sender: int) -> np.ndarray:
    """Return the CIRCUIT of each variant, where this end sends."""
    variants = problem.variants
    receiver = 1 - sender
    circuits = np.zeros(len(variants), CIRCUIT)
    circuits["r"], circuits["x"] = variants["r"], variants["x"]
    circuits["g_send"], circuits["b_send"] = variants["g"][:, sender], variants["b"][:, sender]
    circuits["g_receive"], circuits["b_receive"] = variants["g"][:, receiver], variants["b"][:, receiver]

    taps = tap_ranges(variants).T
    ratios = [
        variants["ratio"][:, end, None] * np.where(variants["tap_end"][:, None] == end, taps, 1.0)
        for end in (0, 1)
    ]
    circuits["send"] = 1 / ratios[sender][:, ::-1]
    circuits["receive"] = ratios[receiver]
    circuits["is_plain"] = np.all((circuits["send"] == 1) & (circuits["receive"] == 1), axis=1)

    nodes = problem.nodes[problem.edges["ends"][problem.edge_of_variant]]
    w_high = nodes["v_max"][:, sender] * circuits["send"][:, 1]
    u_high = nodes["v_max"][:, receiver] / circuits["receive"][:, 0]
    w_low = nodes["v_min"][:, sender] * circuits["send"][:, 0]
    u_low = nodes["v_min"][:, receiver] / circuits["receive"][:, 1]
    circuits["least_u"] = u_low * (1 - LIMIT_MARGIN)
    circuits["most_deviation"] = np.maximum(w_high - w_low, u_high - u_low) / 2
    most_current = current_limits(problem.limits, variants, np.full(len(variants), sender), w_high)
    circuits["most_current"] = np.minimum(most_current * (1 + LIMIT_MARGIN), NO_LIMIT)
    _add_tightest_limits(problem, circuits, sender, taps[:, 1])
    return circuits


def _add_tightest_limits(problem: Problem, circuits: np.ndarray, sender: int, most_taps: np.ndarray) -> None:
    """Write the two limits of each variant with the greatest weight. One at a tapped end is taken at its widest."""
    variants = problem.variants
    counts = variants["stop_limit"] - variants["first_limit"]
    # These have one entry for each limit of each variant.
    variant_of = np.repeat(np.arange(len(variants)), counts)
    places = np.arange(len(variant_of)) - np.repeat(np.cumsum(counts) - counts, counts)
    limits = problem.limits[variants["first_limit"][variant_of] + places]
    terms = limits["terms"][:, sender]
    tap_ends = variants["tap_end"][variant_of]
    is_tapped = (limits["end"] == tap_ends) & (tap_ends >= 0)
    weights = terms[:, 0] / np.where(is_tapped, most_taps[variant_of], 1.0) / (1 + LIMIT_MARGIN)

    tightest_first = np.lexsort((-weights, variant_of))
    for place in (0, 1):
        chosen = tightest_first[places == place]
        at = variant_of[chosen], place
        circuits["weight"][at] = weights[chosen]
        circuits["shunt"][at] = (terms[chosen, 2] + 1j * terms[chosen, 3]) / (2 * terms[chosen, 0])
        circuits["share"][at] = limits["share"][chosen]
        circuits["is_mv"][at] = limits["is_mv"][chosen]


def most_injected(problem: Problem, circuits: np.ndarray, v_high: np.ndarray | float) -> np.ndarray:
    """Return the (p or q, edges) most that each edge's shunts inject, closed or open.

    `v_high` is the highest squared voltage at either end of each variant.
    """
    variants = problem.variants
    one_way = circuits[::2]
    ratios = np.maximum.reduce([one_way["send"][:, 1], 1 / one_way["receive"][:, 0], np.ones(len(one_way))])
    shunts = np.maximum([[-variants["g"], -variants["stub_g"]], [variants["b"], variants["stub_b"]]], 0)
    by_variant = v_high * ratios * shunts.sum(axis=-1).max(axis=1)
    return np.maximum.reduceat(by_variant, problem.edges["first"], axis=1)
