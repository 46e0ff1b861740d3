"""Lagrange multipliers on power and voltage, called prices, and the terms into which they split the cost.

Each node's power balance and voltage limit, and each arc's voltage drop, are added to the cost at a price. The result
is a sum with one term for each node, each device, each open edge and each choice that is made. Every function here
returns the least that such a term can be within its ranges, whatever the rest of the plan is. So the sum over a
plan's terms is at most its cost, for any prices. Those used are the marginal costs in the best plan.

Below, on_x is the coefficient of x in the Lagrangian.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from pp_expansion.model.plan import Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.ranges import demand_range, scaled_range, voltage_limits
from pp_expansion.model.topology import Forest
from pp_expansion.solve.bounds.classes.layout import Layout
from pp_expansion.solve.bounds.classes.ranges import HUGE, Choices, Ranges, squared_size
from pp_expansion.solve.formulation.devices import least_cycle_costs

_PRICING_SWEEPS = 3
"""The prices of power and of voltage depend on each other, and are swept so often."""
_LEAST_RESISTANCE = 1e-4
"""Share of the median resistance that is added to each, so that a switch has a finite conductance."""


@dataclass(frozen=True)
class Prices:
    """The prices of one case, as present costs."""

    energy: float
    """Present cost of a MW that is consumed."""
    loss: float
    """Present cost of a MW that is lost."""
    co2: float
    """Present cost of a tonne of CO2 an hour."""
    power: np.ndarray
    """(2, N + 1) what p and q cost at each node, on top of those prices. The last column is the grid above."""
    limits: np.ndarray
    """(N,) the multiplier of the lower voltage limit or, where negative, of the upper."""
    v: np.ndarray
    """(N,) the voltages around which losses are taken as linear in the voltage."""


def flat_prices(problem: Problem, case: int) -> Prices:
    """Return the prices of a case in which power costs the same at every node, and voltage nothing."""
    record = problem.cases[case]
    n_nodes = len(problem.nodes)
    energy = record["weight"] * record["energy_price"]
    return Prices(
        energy=energy,
        loss=energy + record["weight"] * record["loss_price"],
        co2=record["weight"] * record["co2_price"],
        power=np.zeros((2, n_nodes + 1)),
        limits=np.zeros(n_nodes),
        v=np.ones(n_nodes),
    )


class MarginalPrices:
    """The marginal costs in one stage of a plan.

    They lean on the plan only as far as the classes are fine enough to hold it to its flows.
    """

    def __init__(self, layout: Layout, plan: Plan, stage: int, forest: Forest) -> None:
        """`forest` is the plan's, continued to the dead nodes."""
        self._problem = problem = layout.problem
        self._plan = plan
        self._forest = forest
        self._standing = problem.variants[problem.variants_built(plan.decision.units)[stage]]
        self.is_flat = layout.is_coarse
        """Mask of the nodes whose feeders' losses put no price on voltage."""
        in_coarse_mesh = problem.blocks.on_ring & problem.graph.edges_at(self.is_flat)
        self.is_decoupled = (
            (self._standing["tap_end"] >= 0) | (problem.edges["ends"][:, 0] < 0) | in_coarse_mesh
        )
        """Mask of the edges that no price of voltage passes. Behind them the voltage goes by its range."""
        # The price that all losses in a block put on its entry's voltage has no useful upper end.
        entries = np.setdiff1d(layout.above[layout.in_ring], [-1])
        self.is_decoupled[layout.forest.feeder[entries]] = True
        # A class does not tell whether the node at which a limit binds is among those that an arc feeds.
        self._has_limit_price = layout.needed & (layout.forest.nearest(layout.in_ring) < 0)
        self._even_out = _evening_out(problem, forest, self._standing["r"], in_coarse_mesh & (forest.fed < 0))

    def of(self, case: int, limits: np.ndarray) -> Prices:
        """Return the prices of a case. `limits` is what the (N,) voltage limits are worth if the switches stay."""
        problem, plan, forest = self._problem, self._plan, self._forest
        flat = flat_prices(problem, case)
        # All arrays are by node, and describe the edge that feeds it.
        is_decoupled = self.is_decoupled[forest.feeder]
        limits = np.where(is_decoupled, 0, limits) * self._has_limit_price  # there the range holds the limits
        variants = self._standing[forest.feeder]
        flows = plan.flows[case, forest.feeder]
        is_live = np.isfinite(plan.v[case])
        v = np.append(plan.v[case], 1.0)[forest.nearest(is_live)]
        z = np.array([variants["r"], variants["x"]]) * is_live
        power = np.array([flows["P"], flows["Q"]]) - z * flows["l"]
        l_per_size = np.divide(flows["l"], (power**2).sum(axis=0), out=1 / v, where=flows["l"] > 1e-14)
        on_apparent = problem.cases["weight"][case] * variants["mva_price"]
        top_of_node = forest.nearest(is_decoupled)
        tops = np.flatnonzero(is_decoupled & (forest.above >= 0))

        prices = flat.power
        for _ in range(_PRICING_SWEEPS):
            on_l = flat.loss * z[0] + (prices[:, forest.above] * z).sum(axis=0)
            # What a lower voltage costs at each node adds up towards the infeed, as far as a decoupled edge.
            sources = limits + on_l * flows["l"] / v * ~self.is_flat
            below_tops = np.bincount(top_of_node + 1, sources, len(v) + 1)[tops + 1]
            np.subtract.at(sources, forest.above[tops], below_tops)
            on_v = forest.sum_behind(sources) * ~is_decoupled
            # What more power costs in each edge adds up away from the infeed.
            steps = 2 * (on_l + on_v * (z**2).sum(axis=0) + on_apparent) * l_per_size * power + 2 * on_v * z
            steps[0] += flat.co2 * variants["extra_co2"]
            prices = np.pad(forest.sum_along((steps * is_live).T).T, ((0, 0), (0, 1)))
        return replace(flat, power=self._even_out(prices), limits=limits, v=v)


def _evening_out(
    problem: Problem, forest: Forest, resistance: np.ndarray, ties: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function that gives the prices of power as they would be with the masked open edges closed.

    The prices then act as the potentials of a resistive network, and no such tie gains by an endless flow.
    """
    if not ties.any():
        return lambda power: power
    ends = problem.edges["ends"]
    n_edges, n_nodes = len(ends), len(problem.nodes)
    is_closed = ties | (forest.fed >= 0)
    conductance = is_closed / (resistance + _LEAST_RESISTANCE * np.median(resistance) + 1e-12)
    signs = np.tile([1.0, -1.0], n_edges)
    places = np.repeat(np.arange(n_edges), 2), ends.ravel() % (n_nodes + 1)
    incidence = scipy.sparse.csr_array((signs, places), shape=(n_edges, n_nodes + 1))[:, :n_nodes]
    of_ties = incidence.T @ scipy.sparse.diags_array(conductance * ties) @ incidence
    laplacian = incidence.T @ scipy.sparse.diags_array(conductance) @ incidence
    unreached = scipy.sparse.diags_array(1.0 * (forest.feeder < 0))
    solve = splu((laplacian + unreached).tocsc()).solve
    return lambda power: power - np.pad(solve(of_ties @ power[:, :-1].T).T, ((0, 0), (0, 1)))


def node_terms(problem: Problem, case: int, prices: Prices, needed: np.ndarray) -> float:
    """Return the sum of the terms of all nodes' demand and shunts. A node that is not `needed` may be dark."""
    nodes = problem.nodes
    v = voltage_limits(problem, case)
    power = prices.power[:, :-1]
    demand = demand_range(problem, case, v)
    terms = scaled_range(power[0] + prices.energy, demand[:, 0])[0] + scaled_range(power[1], demand[:, 1])[0]
    on_v = (power[0] + prices.energy) * nodes["g"] - power[1] * nodes["b"]
    terms += scaled_range(on_v + (prices.loss - prices.energy) * nodes["g_lost"], v)[0]
    pools = prices.energy * problem.pool_demand[case].sum()
    return float(np.where(needed, terms, np.minimum(terms, 0)).sum() + pools)


def open_terms(problem: Problem, case: int, prices: Prices, needed: np.ndarray) -> np.ndarray:
    """Return what each variant adds while its edge is open."""
    variants = problem.variants
    ends = problem.edges["ends"][problem.edge_of_variant]
    on_p, on_q = prices.power[0, ends] + prices.loss, prices.power[1, ends]
    on_v = on_p * variants["stub_g"] - on_q * variants["stub_b"]
    terms = scaled_range(on_v, voltage_limits(problem, case)[:, ends])[0] * (ends[:, :1] >= 0)
    return np.where(needed[ends], terms, np.minimum(terms, 0)).sum(axis=1)


def choice_terms(
    choices: Choices, ranges: Ranges, case: int, prices: Prices, is_decoupled: np.ndarray, is_flat: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return the term of each choice, and the sum of the terms of the voltage limits.

    A lower voltage has a price at each node, for the limits and the losses. That price flows up to the next edge that
    `is_decoupled`, and each arc pays it on its drop. The losses of the arcs into `is_flat` nodes are taken at their
    best voltage instead.
    """
    layout = choices.layout
    problem = layout.problem
    circuits = ranges.circuits
    start, end = layout.start[choices.arc], layout.end[choices.arc]
    decoupled = is_decoupled[layout.edge[choices.arc]]
    variants = layout.variant[choices.arc_variant]
    v = _raised_at_entries(layout, ranges, prices.v, is_decoupled)
    rotated = ranges.turn @ (prices.power + np.array([[prices.loss], [0]]))
    at_start, at_end = rotated[:, start], rotated[:, end]
    if problem.prices_co2_apart:
        at_start += ranges.turn[:, :1] * prices.co2 * problem.variants["extra_co2"][variants]
    limits = prices.limits * layout.needed
    limit_terms = limits @ (np.where(limits > 0, *voltage_limits(problem, case)) - v)

    # The shunts, and losses that pay.
    on_l = (at_start * circuits.z).sum(axis=0)
    on_l += problem.cases["weight"][case] * problem.variants["mva_price"][variants]
    terms = np.minimum(on_l, 0) * ranges.max_l
    terms += scaled_range((at_start * circuits.y_send).sum(axis=0), ranges.v_start * circuits.send)[0]
    terms += scaled_range((at_end * circuits.y_receive).sum(axis=0), ranges.u)[0]

    # Losses that cost go with |S|²/u, and 1/u lies above its tangent at v. The tangent's slope prices the voltage.
    has_tangent = ~(circuits.has_tap | circuits.is_infeed | is_flat[end])
    curvature = np.maximum(on_l, 0) / np.where(has_tangent, v[end] / circuits.receive[0], ranges.u[1])
    sources = has_tangent * curvature / v[end] * squared_size(ranges.power)
    on_v_range = choices.sums(np.array([limits, limits]), sources, 1.0 * ~is_decoupled[layout.edge]) + sources

    # The rest is concave in the price of voltage, so its least is at one end of that price's range.
    least = np.full(len(end), np.inf)
    for on_v in on_v_range:
        side = (on_v > 0).astype(np.int64), np.arange(len(end))
        on_v_start = on_v * (1 - circuits.send[side] * circuits.receive[side])
        if_coupled = scaled_range(on_v_start, ranges.v_start)[0] - on_v * v[start]
        term = on_v * v[end] + np.where(decoupled, -on_v * ranges.v_end[side], if_coupled)
        on_drop = on_v * circuits.receive[side] * ~decoupled
        on_l_by_drop = on_drop * (circuits.z**2).sum(axis=0)
        # Each part of the power now costs square·P² + slope·P.
        square = curvature + np.maximum(on_l_by_drop, 0) / ranges.u[1]
        slope = at_start - at_end + 2 * on_drop * circuits.z
        power = np.clip(-slope / np.maximum(2 * square, 1e-200), *ranges.power)
        term += ((square * power + slope) * power).sum(axis=0) + np.minimum(on_l_by_drop, 0) * ranges.max_l
        least = np.minimum(least, term)
    is_impossible = on_v_range[0] > HUGE / 2  # all that it could feed has been dropped
    return np.where(is_impossible, np.inf, terms + least), float(limit_terms)


def _raised_at_entries(layout: Layout, ranges: Ranges, v: np.ndarray, is_decoupled: np.ndarray) -> np.ndarray:
    """Return `v`, shifted so that each block starts at its highest voltage: the price there has no upper end."""
    is_top = ~layout.in_ring & is_decoupled[layout.forest.feeder]
    is_entry = np.isin(np.arange(len(v)), layout.above[layout.in_ring])
    shifts = np.append(np.where(is_entry, np.maximum(ranges.v_nodes[1] - v, 0), 0), 0)
    return v + shifts[layout.forest.nearest(is_top)]


def device_terms(problem: Problem, prices: dict[int, Prices], needed: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the sum of the existing devices' terms, and the (C,) term of a unit of each investment.

    `prices` has the cases of one stage.
    """
    devices = problem.devices
    if not (devices and prices):
        return 0.0, np.zeros(len(problem.investments))
    cases = np.array(sorted(prices))
    nodes = [device.node for device in devices]
    profiles = problem.profiles[:, cases]
    at_nodes, on_q = np.stack([prices[case].power[:, nodes] for case in cases], axis=2)
    # What a pool consumes in all is known, and is priced with the nodes.
    energy = np.outer([device.pool < 0 for device in devices], [prices[case].energy for case in cases])
    on_p = profiles["weight"] * profiles["price"] - at_nodes - energy
    v = np.stack([voltage_limits(problem, case)[:, nodes] for case in cases], axis=2)
    q_factors = np.where([[device.is_shunt] for device in devices], v, 1)
    at_corners = [
        on_p * p - on_q * (profiles["q_per_p"] * p + q) * factor
        for p in (profiles["p_min"], profiles["p_max"])
        for q in (profiles["q_min"], profiles["q_max"])
        for factor in q_factors
    ]
    least = np.min(at_corners, axis=0)
    totals = least.sum(axis=1)

    # Storage cannot be at its best in every case of a cycle.
    coupled = np.flatnonzero([device.coupled and not device.is_shunt for device in devices])
    cycle = problem.cases["cycle"][cases]
    is_priced = np.isin(cycle, cycle[problem.cases["weight"][cases] > 0])
    if len(coupled) and is_priced.any():
        block = np.ix_(coupled, is_priced)
        on_power = (on_p - on_q * profiles["q_per_p"])[block]
        over_cycles = least_cycle_costs(
            problem, [devices[number] for number in coupled], cases[is_priced], on_power
        )
        over_cycles += np.minimum(-on_q * profiles["q_min"], -on_q * profiles["q_max"])[block].sum(axis=1)
        totals[coupled] += np.maximum(over_cycles - least[block].sum(axis=1), 0)
    totals = np.where(needed[nodes], totals, np.minimum(totals, 0))
    # The first place is for the devices that exist, whose investment is -1.
    sums = np.bincount([device.investment + 1 for device in devices], totals, len(problem.investments) + 1)
    return float(sums[0]), sums[1:]


def cheapest_units(problem: Problem, prices: np.ndarray) -> np.ndarray:
    """Return the (T, C) units that cost least at these prices of owning, for the investments that are on no edge.

    Each gets all its units in one stage, and not before its site. Sites can stand on sites, so this is a dynamic
    programme over that tree: the costs go up it, and the stages of building come down.
    """
    investments = problem.investments
    site = investments["site"]
    per_unit = np.cumsum(prices[::-1], axis=0)[::-1]
    counts = np.where(per_unit < 0, investments["max_units"], 1)
    # By the stage of building, with all that then follows at a site. The last row is for never.
    never = np.where(investments["must_build"], np.inf, 0)
    costs = np.vstack([np.where(problem.buildable, per_unit * counts, np.inf), never])
    levels = [np.flatnonzero((site < 0) & (investments["edge"] < 0))]
    while len(level := np.flatnonzero(np.isin(site, levels[-1]))):
        levels.append(level)
    for level in reversed(levels[1:]):
        then_or_later = np.minimum.accumulate(costs[::-1, level])[::-1]
        np.add.at(costs.T, site[level], then_or_later.T)

    built_in = np.full(len(site) + 1, problem.n_stages)
    built_in[-1] = 0  # for the investments without a site
    for level in levels:
        has_site = np.arange(len(costs))[:, None] >= built_in[site[level]]
        built_in[level] = np.where(has_site, costs[:, level], np.inf).argmin(axis=0)
    built_in = built_in[:-1]
    stages = np.arange(problem.n_stages)
    return (stages[:, None] >= built_in) * counts[np.minimum(built_in, stages[-1]), np.arange(len(site))]
