"""Ideal edges in place of those in closed loops, and of those that are no ordinary line or transformer.

An ideal edge passes power on without loss, and gives any voltage that its far end may have. What the real one draws
is left to a range at its nodes. A closed loop of ideal edges can be opened anywhere: the rest takes the flow.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pp_expansion.model.problem import Problem
from pp_expansion.model.records import CLOSED, LIMIT, OPEN, SWITCHABLE
from pp_expansion.solve.feeders.layout import is_always_closed, is_transformer
from pp_expansion.solve.feeders.stand_ins.capacities import Capacities

_DROP = 1e-4
"""In pu at full load. The rows of the trunk need some impedance, so an ideal edge keeps that much reactance."""
_TAP_STEP, _SPARE_STEPS = 0.001, 1


def needs_stand_in(problem: Problem) -> np.ndarray:
    """Return the mask of the edges."""
    edges, variants = problem.edges, problem.variants
    lacks_impedance = np.logical_or.reduceat((variants["r"] == 0) & (variants["x"] == 0), edges["first"])
    needs = edges["may_loop"] | problem.unusual_edges | lacks_impedance
    return needs & (edges["ends"][:, 0] >= 0)


def with_ideal_edges(
    problem: Problem, bands: np.ndarray, capacities: Capacities
) -> tuple[Problem, np.ndarray]:
    """Return it, and the (N, p or q, 2) range that the real edges draw at each node."""
    is_ideal = needs_stand_in(problem)
    numbers = np.flatnonzero(is_ideal[problem.edge_of_variant])
    owners = problem.edge_of_variant[numbers]
    at_ends = bands[problem.edges["ends"][owners]]
    currents = _most_power(problem, capacities)[numbers] / np.sqrt(at_ends[:, 0, 0])

    variants, limits = problem.variants.copy(), np.zeros(len(numbers), LIMIT)
    variants[numbers] = _ideal(variants[numbers], at_ends, currents)
    variants["first_limit"][numbers] = len(problem.limits) + np.arange(len(numbers))
    variants["stop_limit"][numbers] = variants["first_limit"][numbers] + 1
    limits["terms"][..., 0] = 1 / currents[:, None] ** 2

    by_edge = capacities.own_draw(is_always_closed(problem))
    in_reactance = np.zeros(len(is_ideal))
    np.maximum.at(in_reactance, owners, _DROP * currents)
    by_edge[:, 1, 1, 0] -= in_reactance
    drawn = np.zeros((len(problem.nodes), 2, 2))
    np.add.at(drawn, problem.edges["ends"][is_ideal], by_edge[is_ideal])
    limits = np.append(problem.limits, limits)
    return replace(problem, edges=_without_loops(problem), variants=variants, limits=limits), drawn


def _most_power(problem: Problem, capacities: Capacities) -> np.ndarray:
    """Of each variant. In a loop it may have to take over the flows of all edges that are opened."""
    powers, may_loop = capacities.of_variants(), problem.edges["may_loop"]
    if not may_loop.any():
        return powers
    in_loops = np.sort(capacities.of_edges()[may_loop & needs_stand_in(problem)].max(axis=1))
    n_loops = np.count_nonzero(problem.graph.chords(may_loop, problem.edges["mode"]))
    return powers + may_loop[problem.edge_of_variant] * in_loops[-n_loops:].sum()


def _ideal(variants: np.ndarray, bands: np.ndarray, currents: np.ndarray) -> np.ndarray:
    """`bands` are the (variants, ends, 2) squared voltages. A free tap at end 1 links any two of them."""
    ideal = variants.copy()
    for name in ("r", "g", "b", "stub_g", "stub_b", "skew", "is_tabled"):
        ideal[name] = 0
    ideal["x"] = _DROP / currents
    ideal["ratio"] = variants["ratio"] / variants["ratio"][:, :1]
    factors = np.sqrt(bands[:, 1] / bands[:, 0, ::-1] / ideal["ratio"][:, 1:])
    ideal["tap_end"], ideal["tap_step"], ideal["watched"] = 1, _TAP_STEP, -1
    ideal["tap_min"] = np.floor((factors[:, 0] - 1) / _TAP_STEP) - _SPARE_STEPS
    ideal["tap_max"] = np.ceil((factors[:, 1] - 1) / _TAP_STEP) + _SPARE_STEPS
    return ideal


def _without_loops(problem: Problem) -> np.ndarray:
    """Return the edges with one line of each fixed loop open, and the others of a loop free to switch."""
    edges, is_fixed = problem.edges.copy(), is_always_closed(problem)
    is_branch = edges["ends"][:, 0] >= 0
    in_loop = edges["may_loop"] & is_branch
    ranks = is_branch * np.where(is_transformer(problem), 1, 2)
    edges["mode"][in_loop & (edges["mode"] == CLOSED) & ~is_fixed] = SWITCHABLE
    edges["mode"][problem.graph.chords(edges["may_loop"] & is_fixed, ranks)] = OPEN
    edges["pays_switching"][in_loop], edges["switch"][in_loop] = False, -1
    edges["may_loop"] = edges["is_winding"] = False
    return edges
