"""The least that the devices can add to the cost once power has prices, and the units that are then cheapest."""

from __future__ import annotations

import numpy as np

from pp_expansion.model.draws import voltage_limits
from pp_expansion.model.problem import Problem
from pp_expansion.solve.bounds.classes.prices import Prices
from pp_expansion.solve.formulation.cycles import least_costs


def device_terms(problem: Problem, prices: dict[int, Prices], needed: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the sum for the existing devices, and what a unit of each investment adds, in the cases of one stage."""
    cases, devices = np.array(sorted(prices)), problem.devices
    if not (devices and prices):
        return 0.0, np.zeros(len(problem.investments))
    nodes, own = [device.node for device in devices], problem.profiles[:, cases]
    at_nodes, on_q = np.stack([prices[case].power[:, nodes] for case in cases], axis=2)
    # What a pool consumes in all is known, and is priced with the nodes.
    energy = np.outer([device.pool < 0 for device in devices], [prices[case].energy for case in cases])
    on_p = own["weight"] * own["price"] - at_nodes - energy
    v = np.stack([voltage_limits(problem, case)[:, nodes] for case in cases], axis=2)
    least = np.min(
        [
            on_p * p - on_q * (own["q_per_p"] * p + q) * factor
            for p in (own["p_min"], own["p_max"])
            for q in (own["q_min"], own["q_max"])
            for factor in np.where([[device.is_shunt] for device in devices], v, 1)
        ],
        axis=0,
    )
    # Storage cannot be at its best in every case of a cycle.
    tied = np.flatnonzero([device.coupled and not device.is_shunt for device in devices])
    cycle = problem.cases["cycle"][cases]
    priced, totals = np.isin(cycle, cycle[problem.cases["weight"][cases] > 0]), least.sum(axis=1)
    if len(tied) and priced.any():
        block = np.ix_(tied, priced)
        on_power = (on_p - on_q * own["q_per_p"])[block]
        together = least_costs(problem, [devices[at] for at in tied], cases[priced], on_power)
        together += np.minimum(-on_q * own["q_min"], -on_q * own["q_max"])[block].sum(axis=1)
        totals[tied] += np.maximum(together - least[block].sum(axis=1), 0)
    totals = np.where(needed[nodes], totals, np.minimum(totals, 0))
    # The first place is for those that exist.
    sums = np.bincount([device.investment + 1 for device in devices], totals, len(problem.investments) + 1)
    return float(sums[0]), sums[1:]


def cheapest_units(problem: Problem, prices: np.ndarray) -> np.ndarray:
    """Return the (T, C) units that cost least at these prices of owning, for the investments that are on no edge."""
    investments, site, stages = problem.investments, problem.investments["site"], np.arange(problem.n_stages)
    each = np.cumsum(prices[::-1], axis=0)[::-1]
    counts = np.where(each < 0, investments["max_units"], 1)
    # By the stage of building, with all that then follows at a site. The last row is for never.
    never = np.where(investments["must_build"], np.inf, 0)
    costs = np.vstack([np.where(problem.buildable, each * counts, np.inf), never])
    levels = [np.flatnonzero((site < 0) & (investments["edge"] < 0))]
    while len(level := np.flatnonzero(np.isin(site, levels[-1]))):
        levels.append(level)
    for level in reversed(levels[1:]):
        np.add.at(costs.T, site[level], np.minimum.accumulate(costs[::-1, level])[::-1].T)

    starts = np.full(len(site) + 1, problem.n_stages)
    starts[-1] = 0  # that of no site
    for level in levels:
        is_open = np.arange(len(costs))[:, None] >= starts[site[level]]
        starts[level] = np.where(is_open, costs[:, level], np.inf).argmin(axis=0)
    return (stages[:, None] >= starts[:-1]) * counts[
        np.minimum(starts[:-1], stages[-1]), np.arange(len(site))
    ]
