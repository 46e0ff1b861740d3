"""Proves that the demand cannot be carried at all, by a small MILP without losses and voltages.

The MILP keeps radial feeding, the ratings and the rules so far, in the case of highest demand of the last stage. Power
counts along the direction of that demand, in which losses only add to it. Each edge may carry its rating at the highest
voltage, and each node draws the least that it can. So every valid plan solves the MILP, and if that is infeasible
there is none.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from pp_expansion.model.problem import Problem
from pp_expansion.model.ranges import LIMIT_WIDENING, demand_range, device_draws, scaled_range, voltage_limits
from pp_expansion.model.records import OPEN, current_limits, tap_ranges
from pp_expansion.model.reduce import single_stage
from pp_expansion.solve.formulation.matrix import Matrix, row_limits
from pp_expansion.solve.run import Run

_MOST_VARIANTS = 5_000
"""With more variants the MILP is no longer quick, and is not tried."""
_MOST_BRANCHING_NODES = 2_000
"""After so many branching nodes the MILP gives up, and proves nothing."""


def lacks_capacity(run: Run) -> bool:
    """Return whether it is proven that no plan can carry the last stage's peak."""
    problem = single_stage(run.problem, run.problem.n_stages - 1)
    if not problem.is_plain or not np.isfinite(problem.nodes["v_max"]).all():
        return False
    if len(problem.variants) > _MOST_VARIANTS:
        return False
    program = _lossless_program(problem, np.isfinite(run.flow.data.offers["cost"][-1]))
    return program.is_infeasible(np.isfinite(program.high), _MOST_BRANCHING_NODES)


def _lossless_program(problem: Problem, is_offered: np.ndarray) -> Matrix:
    """Return the MILP of a one-stage Problem, without an objective.

    It has four groups of columns: whether each variant stands, whether each edge feeds from its first end, whether it
    feeds from its second, and its flow from the first end to the second.
    """
    ends, edge_of = problem.edges["ends"], problem.edge_of_variant
    n_edges = len(ends)
    at_first_end = _incidence(ends[:, 0], len(problem.nodes))
    at_second_end = _incidence(ends[:, 1], len(problem.nodes))
    of_edge = _incidence(edge_of, n_edges)
    identity = scipy.sparse.eye_array(n_edges)

    case = int(np.argmax(problem.p.sum(axis=1)))
    angle = np.clip(np.arctan2(problem.q[case].sum(), problem.p[case].sum()), 0, np.pi / 2)
    draws = least_draws(problem, case, angle, problem.required[0])
    present = problem.variants["present"]
    current, v = most_currents(problem, problem.variants)
    capacity = np.minimum(current * np.sqrt(v) * (1 + LIMIT_WIDENING), np.abs(draws).sum()) * present
    largest = scipy.sparse.diags_array(np.maximum.reduceat(capacity, problem.edges["first"]))
    fed_in = -np.minimum(draws, 0).sum() * identity
    rules = problem.rules @ problem.variant_shares.T

    groups: list[tuple[list[Any], Any, Any]] = [
        # Each edge has one variant, and feeds only if that is a line or a transformer.
        ([of_edge, None, None, None], 1.0, 1.0),
        ([-of_edge * present, identity, identity, None], -np.inf, 0.0),
        # Each node is fed once, or at most once, and gets what it draws.
        ([None, at_second_end, at_first_end, None], 1.0 * problem.required[0], 1.0),
        ([None, None, None, at_second_end - at_first_end], draws, np.inf),
        # A flow keeps the capacity, and runs against its edge's direction with no more than all that is fed in.
        ([-of_edge * capacity, None, None, identity], -np.inf, 0.0),
        ([-of_edge * capacity, None, None, -identity], -np.inf, 0.0),
        ([None, -largest, -fed_in, identity], -np.inf, 0.0),
        ([None, -fed_in, -largest, -identity], -np.inf, 0.0),
        ([rules, None, None, None], -np.inf, rule_limits_for_edges(problem)),
    ]
    blocks, lows, highs = zip(*groups, strict=True)
    heights = [next(block.shape[0] for block in row if block is not None) for row in blocks]
    is_usable = problem.edges["mode"] != OPEN
    high = np.concatenate([is_offered, is_usable, is_usable & (ends[:, 0] >= 0), np.full(n_edges, np.inf)])
    return Matrix(
        cost=np.zeros(len(high)),
        low=np.where(np.isfinite(high), 0, -np.inf),
        high=high,
        rows=scipy.sparse.block_array(list(blocks), format="csr"),
        row_low=row_limits(lows, heights),
        row_high=row_limits(highs, heights),
    )


def rule_limits_for_edges(problem: Problem) -> np.ndarray:
    """Return the rules' limits for a relaxation that chooses only the variants of the edges.

    It leaves out devices, sites and switches. Where a user's constraint gives one of those a negative factor, building
    it makes room, so the limit is raised by the most room that all of them could make.
    """
    is_left_out = problem.variant_shares.sum(axis=0) == 0
    most_units = np.tile(np.where(is_left_out, problem.investments["max_units"], 0), problem.n_stages)
    limits = problem.rule_limits - problem.rules.minimum(0) @ most_units
    return limits + LIMIT_WIDENING * (np.abs(limits) + 1)


def _incidence(rows: np.ndarray, height: int) -> scipy.sparse.csr_array:
    """Return a matrix whose nth column has a 1 in rows[n], unless that is -1."""
    places = np.maximum(rows, 0), np.arange(len(rows))
    return scipy.sparse.csr_array((1.0 * (rows >= 0), places), shape=(height, len(rows)))


def highest_series_voltage(problem: Problem, variants: np.ndarray) -> np.ndarray:
    """Return the highest squared voltage at the series impedance of each variant; 1 in an infeed.

    `variants` has a record for each of the Problem's: that variant, or what an outage leaves of it.
    """
    ends = problem.edges["ends"][problem.edge_of_variant]
    highest = (problem.nodes["v_max"][ends] / variants["ratio"]).max(axis=1)
    return np.where(ends[:, 0] < 0, 1.0, highest / tap_ranges(variants)[0].clip(max=1))


def most_currents(problem: Problem, variants: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the highest series current of each variant in either direction, and its `highest_series_voltage`."""
    v = highest_series_voltage(problem, variants)
    currents = [
        current_limits(problem.limits, variants, np.full(len(variants), sender), v) for sender in (0, 1)
    ]
    return np.max(currents, axis=0), v


def possible_device_draws(problem: Problem, case: int, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return what the devices at each node draw in a case, with any of the units that can be built by then.

    That is the (2, 2, N) lowest and highest p and q, and the (N,) highest apparent power. `v` is the (2, N) range of
    the squared voltages.
    """
    stage = problem.cases["stage"][case]
    most_units = problem.buildable[: stage + 1].any(axis=0) * problem.investments["max_units"]
    draws, peak = device_draws(
        problem, np.array([case]), v[:, :, None], np.zeros_like(most_units), most_units
    )
    return draws[..., 0], peak[:, 0]


def least_draws(problem: Problem, case: int, angle: float, needed: np.ndarray) -> np.ndarray:
    """Return the least p·cos(angle) + q·sin(angle) that each node draws in a case.

    All that devices and the lines' shunts could take off is taken off. A node that is not `needed` may be dark.
    """
    nodes, variants, ends = problem.nodes, problem.variants, problem.edges["ends"]
    cos, sin = np.cos(angle), np.sin(angle)
    v = voltage_limits(problem, case)
    powers = demand_range(problem, case, v)
    powers += possible_device_draws(problem, case, v)[0]
    draws = scaled_range(cos, powers[:, 0])[0] + scaled_range(sin, powers[:, 1])[0]
    draws += scaled_range(cos * nodes["g"] - sin * nodes["b"], v)[0]
    if_closed = (cos * variants["g"] - sin * variants["b"]) * highest_series_voltage(problem, variants)[
        :, None
    ]
    if_open = (cos * variants["stub_g"] - sin * variants["stub_b"]) * v[1, ends[problem.edge_of_variant]]
    shunts = np.minimum.reduceat(np.minimum(if_closed, if_open).clip(max=0), problem.edges["first"])
    np.add.at(draws, ends[problem.n_sources :], shunts[problem.n_sources :])
    return np.where(needed, draws, np.minimum(draws, 0))
