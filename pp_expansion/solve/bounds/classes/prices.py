"""Multipliers on power and voltage. Any would give a bound; these are the marginal costs in the best plan."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from pp_expansion.model.plan import Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.topology import Forest
from pp_expansion.solve.bounds.classes.layout import Layout

_ROUNDS = 3
_LEAST_RESISTANCE = 1e-4
"""As a share of the median."""


@dataclass(frozen=True)
class Prices:
    """Of one case."""

    energy: float
    """Present cost of a MW that is consumed."""
    loss: float
    """And of one that is lost."""
    co2: float
    """And of a tonne an hour."""
    power: np.ndarray
    """(2, N + 1) of p and q at each node, on top of that. The last is the grid above."""
    limits: np.ndarray
    """(N,) of the lower voltage limit or, where negative, of the upper."""
    v: np.ndarray
    """(N,) the voltages around which losses are taken as linear in the voltage."""


def flat_prices(problem: Problem, case: int) -> Prices:
    own, count = problem.cases[case], len(problem.nodes)
    energy, loss = own["weight"] * own["energy_price"], own["weight"] * own["loss_price"]
    co2 = own["weight"] * own["co2_price"]
    return Prices(energy, energy + loss, co2, np.zeros((2, count + 1)), np.zeros(count), np.ones(count))


class MarginalPrices:
    """Of one stage. They lean on the plan only as far as the classes are fine enough to hold it to its flows."""

    def __init__(self, layout: Layout, plan: Plan, stage: int, forest: Forest) -> None:
        """`forest` is the plan's, continued to the dead nodes."""
        self._problem, self._plan, self._forest, problem = layout.problem, plan, forest, layout.problem
        self._standing = problem.variants[problem.variants_built(plan.decision.units)[stage]]
        coarse, on_ring = layout.is_coarse, problem.blocks.on_ring
        in_coarse = on_ring & problem.graph.edges_at(coarse)
        self.is_cut = (self._standing["tap_end"] >= 0) | (problem.edges["ends"][:, 0] < 0) | in_coarse
        """Mask of the edges that no price of voltage passes. Behind them the voltage goes by its range."""
        # That of all losses in a block has no useful upper end.
        self.is_cut[layout.forest.feeder[np.setdiff1d(layout.above[layout.in_ring], [-1])]] = True
        self.is_flat = coarse
        """Mask of the nodes whose feeders' losses put no price on voltage."""
        # A class does not tell whether the node at which a limit binds is among those that an arc feeds.
        self._has_limit_price = layout.needed & (layout.forest.nearest(layout.in_ring) < 0)
        self._evened = evened_out(problem, forest, self._standing["r"], in_coarse & (forest.fed < 0))

    def of(self, case: int, limits: np.ndarray) -> Prices:
        """`limits` is what the voltage limits are worth if the plan's switches stay."""
        problem, plan, forest = self._problem, self._plan, self._forest
        flat, is_cut = flat_prices(problem, case), self.is_cut[forest.feeder]
        limits = np.where(is_cut, 0, limits) * self._has_limit_price  # there the range holds the limits
        variants, flows, is_live = (
            self._standing[forest.feeder],
            plan.flows[case, forest.feeder],
            np.isfinite(plan.v[case]),
        )
        v = np.append(plan.v[case], 1.0)[forest.nearest(is_live)]
        z = np.array([variants["r"], variants["x"]]) * is_live
        power = np.array([flows["P"], flows["Q"]]) - z * flows["l"]
        per_size = np.divide(flows["l"], (power**2).sum(axis=0), out=1 / v, where=flows["l"] > 1e-14)
        apparent = problem.cases["weight"][case] * variants["mva_price"]
        prices, segment, tops = (
            flat.power,
            forest.nearest(is_cut),
            np.flatnonzero(is_cut & (forest.above >= 0)),
        )
        for _ in range(_ROUNDS):
            on_l = flat.loss * z[0] + (prices[:, forest.above] * z).sum(axis=0)
            sources = limits + on_l * flows["l"] / v * ~self.is_flat
            np.subtract.at(
                sources, forest.above[tops], np.bincount(segment + 1, sources, len(v) + 1)[tops + 1]
            )
            on_v = forest.sum_behind(sources) * ~is_cut
            steps = 2 * (on_l + on_v * (z**2).sum(axis=0) + apparent) * per_size * power + 2 * on_v * z
            steps[0] += flat.co2 * variants["extra_co2"]
            prices = np.pad(forest.sum_along((steps * is_live).T).T, ((0, 0), (0, 1)))
        return replace(flat, power=self._evened(prices), limits=limits, v=v)


def evened_out(
    problem: Problem, forest: Forest, resistance: np.ndarray, ties: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """Return what closing the masked ties would make of the prices of power. No tie then gains by an endless flow."""
    if not ties.any():
        return lambda power: power
    ends, count = problem.edges["ends"], len(problem.nodes)
    conductance = (ties | (forest.fed >= 0)) / (
        resistance + _LEAST_RESISTANCE * np.median(resistance) + 1e-12
    )
    entries = (
        np.tile([1.0, -1.0], len(ends)),
        (np.repeat(np.arange(len(ends)), 2), ends.ravel() % (count + 1)),
    )
    links = scipy.sparse.csr_array(entries, shape=(len(ends), count + 1))[:, :count]
    across = links.T @ scipy.sparse.diags_array(conductance * ties) @ links
    whole = links.T @ scipy.sparse.diags_array(conductance) @ links + scipy.sparse.diags_array(
        1.0 * (forest.feeder < 0)
    )
    solve = splu(whole.tocsc()).solve
    return lambda power: power - np.pad(solve(across @ power[:, :-1].T).T, ((0, 0), (0, 1)))
