"""The terms into which the cost of a case falls apart once power and voltage have prices.

Each is the least that its node or option can add, whatever the rest of the plan is.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.model.draws import demand_range, scaled, voltage_limits
from pp_expansion.model.problem import Problem
from pp_expansion.solve.bounds.classes.prices import Prices
from pp_expansion.solve.bounds.classes.ranges import Ranges, squared_size
from pp_expansion.solve.bounds.classes.spans import HUGE, Spans


def node_terms(problem: Problem, case: int, prices: Prices, needed: np.ndarray) -> float:
    """Return the sum for all nodes."""
    nodes, v, power = problem.nodes, voltage_limits(problem, case), prices.power[:, :-1]
    demand = demand_range(problem, case, v)
    terms = scaled(power[0] + prices.energy, demand[:, 0])[0] + scaled(power[1], demand[:, 1])[0]
    on_v = (power[0] + prices.energy) * nodes["g"] - power[1] * nodes["b"]
    terms += scaled(on_v + (prices.loss - prices.energy) * nodes["g_lost"], v)[0]
    pools = prices.energy * problem.pool_demand[case].sum()
    return float(np.where(needed, terms, np.minimum(terms, 0)).sum() + pools)


def open_terms(problem: Problem, case: int, prices: Prices, needed: np.ndarray) -> np.ndarray:
    """Return what each variant adds while its edge is open."""
    variants, ends = problem.variants, problem.edges["ends"][problem.edge_of_variant]
    on_v = (prices.power[0, ends] + prices.loss) * variants["stub_g"] - prices.power[1, ends] * variants[
        "stub_b"
    ]
    terms = scaled(on_v, voltage_limits(problem, case)[:, ends])[0] * (ends[:, :1] >= 0)
    return np.where(needed[ends], terms, np.minimum(terms, 0)).sum(axis=1)


def option_terms(
    spans: Spans, ranges: Ranges, case: int, prices: Prices, is_cut: np.ndarray, is_flat: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return what each option adds, and the sum for the voltage limits.

    A lower voltage has a price at each node, for the limits and the losses. That price flows up to the next edge that
    is cut, and each arc pays it on its drop. The losses of the arcs into `is_flat` nodes are taken at their best.
    """
    layout, problem, own = spans.layout, spans.layout.problem, ranges.circuits
    start, end, cut = layout.start[spans.arc], layout.end[spans.arc], is_cut[layout.edge[spans.arc]]
    v = _raised_at_entries(spans, ranges, prices.v, is_cut)
    turned = ranges.turn @ (prices.power + np.array([[prices.loss], [0]]))
    weight, variants = problem.cases["weight"][case], layout.variant[spans.way]
    above, here = turned[:, start], turned[:, end]
    if problem.prices_co2_apart:
        above += ranges.turn[:, :1] * prices.co2 * problem.variants["extra_co2"][variants]
    limits = prices.limits * layout.needed
    limit_terms = limits @ (np.where(limits > 0, *voltage_limits(problem, case)) - v)

    on_l = (above * own.z).sum(axis=0)
    on_l += weight * problem.variants["mva_price"][variants]
    terms = np.minimum(on_l, 0) * ranges.most_l
    terms += scaled((above * own.y_send).sum(axis=0), ranges.v_start * own.send)[0]
    terms += scaled((here * own.y_receive).sum(axis=0), ranges.u)[0]
    is_sloped = ~(own.has_tap | own.is_infeed | is_flat[end])
    curvature = np.maximum(on_l, 0) / np.where(is_sloped, v[end] / own.receive[0], ranges.u[1])
    sources = is_sloped * curvature / v[end] * squared_size(ranges.power)
    passed = spans.sums(np.array([limits, limits]), sources, 1.0 * ~is_cut[layout.edge]) + sources

    least = np.full(len(end), np.inf)
    for on_v in passed:
        side = (on_v > 0).astype(np.int64), np.arange(len(end))
        handed = scaled(on_v * (1 - own.send[side] * own.receive[side]), ranges.v_start)[0] - on_v * v[start]
        term = on_v * v[end] + np.where(cut, -on_v * ranges.v_end[side], handed)
        on_drop = on_v * own.receive[side] * ~cut
        on_its_l = on_drop * (own.z**2).sum(axis=0)
        square = curvature + np.maximum(on_its_l, 0) / ranges.u[1]
        slope = above - here + 2 * on_drop * own.z
        power = np.clip(-slope / np.maximum(2 * square, 1e-200), *ranges.power)
        term += ((square * power + slope) * power).sum(axis=0) + np.minimum(on_its_l, 0) * ranges.most_l
        least = np.minimum(least, term)
    is_unfed = passed[0] > HUGE / 2  # all that it could feed has been dropped
    return np.where(is_unfed, np.inf, terms + least), float(limit_terms)


def _raised_at_entries(spans: Spans, ranges: Ranges, v: np.ndarray, is_cut: np.ndarray) -> np.ndarray:
    """Start each block behind a cut at its highest voltage, since no upper end is known for the price there."""
    layout = spans.layout
    is_top = ~layout.in_ring & is_cut[layout.forest.feeder]
    is_entry = np.isin(np.arange(len(v)), layout.above[layout.in_ring])
    shifts = np.append(np.where(is_entry, np.maximum(ranges.v_nodes[1] - v, 0), 0), 0)
    return v + shifts[layout.forest.nearest(is_top)]
