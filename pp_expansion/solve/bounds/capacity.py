"""Proves that the demand cannot be carried at all, by a small MILP without losses and voltages.

It keeps radial feeding, ratings and the budgets so far, in the case of highest demand of the last stage. Power counts
along its usual direction, in which losses only add to it.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from pp_expansion.model.draws import SLACK, demand_range, device_draws, scaled, voltage_limits
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import OPEN, current_limits, tap_ranges
from pp_expansion.model.reduce import single_stage
from pp_expansion.solve.formulation.matrix import Matrix
from pp_expansion.solve.run import Run

_MOST_CHOICES = 5_000
"""Variants. Beyond them it is no longer quick."""
_NODES = 2_000


def lacks_capacity(run: Run) -> bool:
    problem = single_stage(run.problem, run.problem.n_stages - 1)
    if (
        not (problem.is_plain and np.isfinite(problem.nodes["v_max"]).all())
        or len(problem.variants) > _MOST_CHOICES
    ):
        return False
    matrix = _program(problem, np.isfinite(run.flow.data.offers["cost"][-1]))
    return matrix.is_infeasible(np.isfinite(matrix.high), _NODES)


def _program(problem: Problem, is_offered: np.ndarray) -> Matrix:
    """Its columns are the variants, the edges that feed from their first and from their second end, and the flows."""
    ends, edge_of, edges = problem.edges["ends"], problem.edge_of_variant, np.arange(len(problem.edges))
    forward, backward = (_ones(ends[:, end], edges, len(problem.nodes)) for end in (1, 0))
    members, one = _ones(edge_of, np.arange(len(edge_of)), len(edges)), scipy.sparse.eye_array(len(edges))
    case = int(np.argmax(problem.p.sum(axis=1)))
    angle = np.clip(np.arctan2(problem.q[case].sum(), problem.p[case].sum()), 0, np.pi / 2)
    draws, present = least_draws(problem, case, angle, problem.required[0]), problem.variants["present"]
    current, v = most_currents(problem, problem.variants)
    most = np.minimum(current * np.sqrt(v) * (1 + SLACK), np.abs(draws).sum()) * present
    widest = scipy.sparse.diags_array(np.maximum.reduceat(most, problem.edges["first"]))
    fed_in = -np.minimum(draws, 0).sum() * one
    # Devices and sites are left out of the rules, which they could only make tighter.
    rules = problem.rules @ problem.variant_parts.T
    rows: list[tuple[list[Any], Any, Any]] = [
        ([members, None, None, None], 1.0, 1.0),
        ([-members * present, one, one, None], -np.inf, 0.0),
        ([None, forward, backward, None], 1.0 * problem.required[0], 1.0),
        ([None, None, None, forward - backward], draws, np.inf),
        ([-members * most, None, None, one], -np.inf, 0.0),
        ([-members * most, None, None, -one], -np.inf, 0.0),
        ([None, -widest, -fed_in, one], -np.inf, 0.0),
        ([None, -fed_in, -widest, -one], -np.inf, 0.0),
        ([rules, None, None, None], -np.inf, problem.rule_limits * (1 + SLACK) + SLACK),
    ]
    heights = [next(part.shape[0] for part in parts if part is not None) for parts, _, _ in rows]
    is_usable = problem.edges["mode"] != OPEN
    high = np.concatenate([is_offered, is_usable, is_usable & (ends[:, 0] >= 0), np.full(len(edges), np.inf)])
    return Matrix(
        np.zeros(len(high)),
        np.where(np.isfinite(high), 0, -np.inf),
        high,
        scipy.sparse.block_array([parts for parts, _, _ in rows], format="csr"),
        np.concatenate(
            [np.broadcast_to(low, height) for (_, low, _), height in zip(rows, heights, strict=True)]
        ),
        np.concatenate(
            [np.broadcast_to(top, height) for (_, _, top), height in zip(rows, heights, strict=True)]
        ),
    )


def _ones(rows: np.ndarray, columns: np.ndarray, height: int) -> scipy.sparse.csr_array:
    """Row -1 is left out."""
    return scipy.sparse.csr_array(
        (1.0 * (rows >= 0), (np.maximum(rows, 0), columns)), shape=(height, len(columns))
    )


def highest_inside(problem: Problem, variants: np.ndarray) -> np.ndarray:
    """Return the highest squared voltage at the series impedance of these, which stand for the Problem's variants.

    It is 1 in an infeed.
    """
    ends = problem.edges["ends"][problem.edge_of_variant]
    highest = (problem.nodes["v_max"][ends] / variants["ratio"]).max(axis=1)
    return np.where(ends[:, 0] < 0, 1.0, highest / tap_ranges(variants)[0].clip(max=1))


def most_currents(problem: Problem, variants: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return their highest series currents, and those voltages."""
    inside = highest_inside(problem, variants)
    senders = (np.full(len(variants), sender) for sender in (0, 1))
    return np.max([current_limits(problem.limits, variants, own, inside) for own in senders], axis=0), inside


def least_draws(problem: Problem, case: int, angle: float, needed: np.ndarray) -> np.ndarray:
    """Return the least that each node draws along an angle, with all that devices and lines' shunts could take off.

    A node that is not `needed` may be dark.
    """
    nodes, variants, ends = problem.nodes, problem.variants, problem.edges["ends"]
    cos, sin, v = np.cos(angle), np.sin(angle), voltage_limits(problem, case)
    most = (
        problem.buildable[: problem.cases["stage"][case] + 1].any(axis=0) * problem.investments["max_units"]
    )
    spans = demand_range(problem, case, v)
    spans += device_draws(problem, np.array([case]), v[:, :, None], 0 * most, most)[0][..., 0]
    draws = scaled(cos, spans[:, 0])[0] + scaled(sin, spans[:, 1])[0]
    draws += scaled(cos * nodes["g"] - sin * nodes["b"], v)[0]
    closed = (cos * variants["g"] - sin * variants["b"]) * highest_inside(problem, variants)[:, None]
    hanging = (cos * variants["stub_g"] - sin * variants["stub_b"]) * v[1, ends[problem.edge_of_variant]]
    shunts = np.minimum.reduceat(np.minimum(closed, hanging).clip(max=0), problem.edges["first"])
    np.add.at(draws, ends[problem.n_sources :], shunts[problem.n_sources :])
    return np.where(needed, draws, np.minimum(draws, 0))
