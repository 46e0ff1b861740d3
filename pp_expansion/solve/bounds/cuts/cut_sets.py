"""Finds the regions whose cut set is too weak for their power, and states what must be built on it.

A `Requirement` says what a stage must carry, with voltages, losses and devices all taken in its favour. By the max-flow
min-cut theorem, given variants can carry it exactly if no region needs more than its cut set can bring. So one maximum
flow finds the regions that lack most. Each gives a `Cut` on the variants, which `with_cuts` can restate as a rule on
the investments.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from pp_expansion.model.outages import security_of, with_emergency_limits
from pp_expansion.model.problem import Problem
from pp_expansion.model.ranges import LIMIT_WIDENING
from pp_expansion.model.records import OPEN
from pp_expansion.solve.bounds.capacity import least_draws, most_currents
from pp_expansion.solve.formulation.user_rules import with_policy_rules

_N_ANGLES = 5
"""So many directions of power are tried, from active power to that of the demand.

Charging cables take more off the reactive power than off the active, so the latter need not be the hardest to carry.
"""
_UNLIMITED = 10
"""No edge is taken to carry more than so many times all the power in the grid."""
_FLOW_UNITS = 1e8
"""All the power of a case, in the whole numbers that the maximum flow needs."""
_LEAST_LACK = 1e-6
"""Share of all the power of a case that a region must lack to get a cut."""


class Requirement(NamedTuple):
    """What one stage must carry in one direction, normally or after any outage. Powers are in MVA."""

    stage: int
    needs: np.ndarray
    """(N,) what must cross to each node at least; negative where it can spare some."""
    capacity: np.ndarray
    """(variants,) the most that each can carry."""
    capacity_left: np.ndarray | None
    """(variants,) the most that each can carry once its strongest circuit has failed; None in normal operation."""
    absorbed: np.ndarray
    """(variants,) the most of the need that each one's losses can meet. Only generation can be absorbed so."""


class Cut(NamedTuple):
    """An inequality that every valid plan keeps: weights @ shares >= 1, where a variant's share is 1 if it stands."""

    stage: int
    weights: np.ndarray
    """(variants,) between 0 and 1."""


def find_requirements(problem: Problem) -> list[Requirement]:
    """Return the requirements of each stage's highest demand and highest generation, normally and after outages."""
    security = security_of(problem)
    requirements = _requirements(problem, problem, problem.edges["mode"], problem.required, with_outage=False)
    if security.is_n_minus_1:
        emergency = with_emergency_limits(problem)
        requirements += _requirements(problem, emergency, security.modes, security.marked, with_outage=True)
    return requirements


def _requirements(
    problem: Problem, limited: Problem, modes: np.ndarray, needed: np.ndarray, with_outage: bool
) -> list[Requirement]:
    """Return the requirements under the limits of `limited`, with these modes of the edges and (T, N) needed nodes."""
    numbers = np.arange(len(problem.variants))
    is_usable = modes[problem.edge_of_variant] != OPEN
    capacity, losses = _capacities(limited, numbers) * is_usable
    capacity_left, losses_left = _capacities(limited, security_of(problem).remains_of(numbers, 0)) * is_usable
    requirements = []
    for stage in range(problem.n_stages):
        cases = problem.secured_cases(stage) if with_outage else problem.cases_of(stage)
        demand = problem.p[cases].sum(axis=1)
        peak, trough = int(cases[demand.argmax()]), int(cases[demand.argmin()])
        # A node whose voltage is held supplies reactive power of its own.
        widest = 0.0 if problem.nodes["v_held"].any() else np.arctan2(problem.q[peak].sum(), demand.max())
        angles = np.linspace(0, np.clip(widest, 0, np.pi / 2), _N_ANGLES)
        drawn = max((least_draws(limited, peak, angle, needed[stage]) for angle in angles), key=np.sum)
        fed_in = least_draws(limited, trough, np.pi, needed[stage])
        for needs, absorbed in ((drawn, np.zeros_like(losses)), (fed_in, np.maximum(losses, losses_left))):
            if needs.max() > 0:
                left = capacity_left if with_outage else None
                requirements.append(Requirement(stage, needs, capacity, left, absorbed))
    return requirements


def _capacities(problem: Problem, numbers: np.ndarray) -> np.ndarray:
    """Return the (2, variants) most MVA that each of these rows of `all_variants` carries, and its most losses."""
    variants = problem.all_variants[numbers]
    most_units = problem.investments["max_units"].max(initial=1)
    unlimited = _UNLIMITED * problem.s_peak.sum(axis=1).max()
    unlimited += _UNLIMITED * sum(device.profile["s_peak"].max() * most_units for device in problem.devices)
    current, v = most_currents(problem, variants)
    current = np.minimum(current, 1 / LIMIT_WIDENING)
    capacity = np.minimum(current * np.sqrt(v) * (1 + LIMIT_WIDENING), unlimited)
    losses = np.minimum(variants["r"] * current**2, unlimited)
    return np.array([capacity, losses]) * variants["present"]


class CutSets:
    """Finds weak regions, and the cuts of a region. A region is a mask of the nodes."""

    def __init__(self, problem: Problem, is_offered: np.ndarray) -> None:
        """`is_offered` is (T, variants)."""
        self._problem = problem
        self._is_offered = is_offered
        self._ends = problem.edges["ends"]
        self._first = problem.edges["first"]
        self._edge_of = problem.edge_of_variant

    def cuts(self, requirement: Requirement, region: np.ndarray) -> Iterator[Cut]:
        """Yield a cut for each outage in a region's cut set that the weakest variants cannot make up for.

        In normal operation there is at most one. A variant's weight is the share of what is lacking that it adds. None
        counts for more than all of it, so that a fraction of a strong variant cannot pass for a weak one.
        """
        ends_inside = np.append(region, False)[self._ends].sum(axis=1)
        in_cut_set = ends_inside == 1
        need = requirement.needs[region].sum()
        intact = (
            requirement.capacity * in_cut_set[self._edge_of]
            + requirement.absorbed * (ends_inside > 0)[self._edge_of]
        )
        outages = [-1] if requirement.capacity_left is None else np.flatnonzero(in_cut_set).tolist()
        for failed_edge in outages:
            supply = intact.copy()
            if requirement.capacity_left is not None:
                failed = self._problem.variants_of(failed_edge)
                supply[failed] += requirement.capacity_left[failed] - requirement.capacity[failed]
            least = self._least(requirement.stage, supply)
            lacking = need - least.sum()
            if lacking > _LEAST_LACK * np.abs(requirement.needs).sum():
                yield Cut(requirement.stage, np.clip((supply - least[self._edge_of]) / lacking, 0, 1))

    def _least(self, stage: int, values: np.ndarray) -> np.ndarray:
        """Return, for each edge, the least value of its variants that are on offer."""
        return np.minimum.reduceat(np.where(self._is_offered[stage], values, np.inf), self._first)

    def weakest_regions(
        self, requirement: Requirement, shares: np.ndarray, failed_edge: int, most_added: float
    ) -> list[np.ndarray]:
        """Return the connected regions that lack most with these shares of the variants.

        No variant adds more than `most_added` MVA to its edge, much as in a cut. `failed_edge` counts only for a
        requirement after outages.
        """
        capacity = requirement.capacity.copy()
        if requirement.capacity_left is not None:
            failed = self._problem.variants_of(failed_edge)
            capacity[failed] = requirement.capacity_left[failed]
        capacity = np.minimum(capacity, self._least(requirement.stage, capacity)[self._edge_of] + most_added)
        edge_capacity = np.add.reduceat(capacity * shares, self._first)
        absorbed = np.add.reduceat(requirement.absorbed * shares, self._first)
        needs = requirement.needs - np.bincount(self._ends[:, 1], absorbed, len(requirement.needs))
        is_short = self._behind_minimum_cut(edge_capacity, needs, np.abs(requirement.needs).sum())
        if not is_short.any():
            return []
        joining = np.append(is_short, False)[self._ends].all(axis=1) & (edge_capacity > 0)
        labels = self._problem.graph.groups(joining)
        return [labels == label for label in np.unique(labels[is_short])]

    def _behind_minimum_cut(self, capacity: np.ndarray, needs: np.ndarray, total: float) -> np.ndarray:
        """Return the mask of the nodes that can still reach an unmet need after a maximum flow from the infeeds."""
        n_nodes = len(needs)
        nodes = np.arange(n_nodes)
        source, sink = n_nodes, n_nodes + 1
        first_ends, second_ends = np.where(self._ends < 0, source, self._ends).T
        starts = np.concatenate([first_ends, second_ends, nodes, np.full(n_nodes, source)])
        stops = np.concatenate([second_ends, first_ends, np.full(n_nodes, sink), nodes])
        limits = np.concatenate([capacity, capacity, needs, -needs]) * _FLOW_UNITS / total
        limits = np.clip(limits, 0, _FLOW_UNITS).astype(np.int32)
        places = starts.astype(np.int32), stops.astype(np.int32)
        graph = scipy.sparse.csr_array((limits, places), shape=(n_nodes + 2, n_nodes + 2))
        residual = (graph - maximum_flow(graph, source, sink).flow) > 0
        return np.isin(nodes, breadth_first_order(residual.T, sink, return_predecessors=False))


def with_cuts(problem: Problem, cuts: list[Cut]) -> Problem:
    """Return the Problem with the cuts as rules on the investments. Every plan that keeps the cuts keeps the rules.

    With them, the bounds for normal operation see what outages ask to be built.
    """
    rows = np.zeros((len(cuts), *problem.ownership_cost.shape))
    limits = np.zeros(len(cuts))
    for number, cut in enumerate(cuts):
        weights = np.bincount(problem.lead_variants, cut.weights, len(cut.weights))
        lacking = 1 - weights[problem.edges["first"]].sum()
        rows[number, cut.stage] = -np.minimum(_by_investment(problem, weights), lacking)
        limits[number] = LIMIT_WIDENING - lacking
    is_kept = (limits < 0) & rows.any(axis=(1, 2))
    count = np.count_nonzero(is_kept)
    added = scipy.sparse.csr_array(rows[is_kept].reshape(count, problem.ownership_cost.size))
    return with_policy_rules(problem, [added], limits[is_kept], ["a cut set"] * count)


def _by_investment(problem: Problem, weights: np.ndarray) -> np.ndarray:
    """Return (C,) weights of 0 or more, whose sum over a variant's options is at least what it has over today's."""
    by_investment = np.zeros(len(problem.investments))
    for edge in np.unique(problem.edge_of_variant[weights > 0]).tolist():
        options, variants = problem.options_of(edge), problem.variants_of(edge)
        has_option = problem.variants["built"][variants, None] >> np.arange(len(options)) & 1 > 0
        gains = weights[variants] - weights[variants.start]
        for variant in np.argsort(has_option.sum(axis=1), kind="stable")[1:]:
            built = options[has_option[variant]]
            by_investment[built] += max(gains[variant] - by_investment[built].sum(), 0) / len(built)
    return by_investment
