"""Bounds the trunk of one stage from the infeeds down, which narrows the voltages of its busbars.

Each edge is bounded for the range of all that can hang behind it. The voltages that its variants can then give are all
that its busbar can have, and the edges further down start from those.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.solve.feeders.grid.circuits import most_injected
from pp_expansion.solve.feeders.grid.layout import TrunkEdge
from pp_expansion.solve.feeders.grid.network import Network
from pp_expansion.solve.feeders.intervals import hull, range_product, times, with_zero
from pp_expansion.solve.feeders.labelling.data import RISE
from pp_expansion.solve.feeders.subproblem.demands import ANY_V
from pp_expansion.solve.feeders.subproblem.trunk_bounds import (
    PowerBehind,
    TrunkBounds,
    bounds_in_flows,
    bounds_in_rises,
)


class StageTrunk:
    """The trunk in one stage, at one branching node. Powers are ranges, with the axes (..., cases, p or q, 2)."""

    def __init__(
        self, network: Network, stage: int, cases: np.ndarray, demands: np.ndarray, stubs: np.ndarray
    ) -> None:
        """`cases` has the power flows and rises, `demands` their (N, cases) DEMAND, and `stubs` each arc's STUB."""
        self._network = network
        self._stage = stage
        self._cases = cases
        self._demands = demands
        n_flows = np.count_nonzero(cases["kind"] != RISE)
        self._flows, self._rises = slice(n_flows), slice(n_flows, None)
        self._has_rises = n_flows < len(cases)
        admittances = np.stack([stubs["g"], -stubs["b"][:, ::-1]], axis=1)
        self._stub_powers = self._shunt_powers(admittances, demands["v"][network.layout.senders])
        """What each arc draws at its sender while it is open, or 0."""

    def cost_of_stubs(self) -> float:
        """Return the least that the open arcs at the busbars cost."""
        layout = self._network.layout
        arcs = np.flatnonzero(layout.is_busbar[layout.senders] & (layout.senders >= 0))
        powers = self._stub_powers[arcs]
        nodal_prices = self._demands["nodal_price"][layout.senders[arcs]]
        costs = times(powers[:, :, 0], self._cases["price"] + nodal_prices.real)
        costs += times(powers[:, :, 1], nodal_prices.imag)
        return float(costs[..., 0].sum())

    def narrow_busbars(
        self, allowed: np.ndarray, most_l: np.ndarray, reference_power: np.ndarray
    ) -> list[TrunkBounds]:
        """Narrow the busbars' voltages in the demands, and return the bounds of each trunk edge.

        `allowed` is the mask of the choices, and `most_l` what is known of the (edges, cases) squared currents.
        `reference_power` is the (N, cases) complex power into each node.
        """
        network = self._network
        if not network.trunk:
            return []
        node_powers = self._node_powers()
        edge_powers = self._edge_powers(allowed, most_l)
        all_bounds = []
        for edge in network.trunk:
            busbar = network.layout.receivers[edge.arc]
            behind = self._power_behind(edge, node_powers, edge_powers)
            bounds = self._bounds_of(edge, behind, reference_power[busbar])
            bounds.costs[~allowed[edge.choices]] = np.inf
            all_bounds.append(bounds)
            voltages = bounds.voltages[bounds.can_serve]
            if len(voltages):
                band = self._demands["v"][busbar]
                band[:, 0] = np.maximum(band[:, 0], voltages[..., 0].min(axis=0))
                band[:, 1] = np.minimum(band[:, 1], voltages[..., 1].max(axis=0))
        return all_bounds

    def _bounds_of(self, edge: TrunkEdge, behind: PowerBehind, reference_power: np.ndarray) -> TrunkBounds:
        layout, flows, rises = self._network.layout, self._flows, self._rises
        ends = self._demands[[layout.senders[edge.arc], layout.receivers[edge.arc]]]
        circuits = self._network.grid.circuits[edge.choices, None]
        in_flows = bounds_in_flows(
            circuits, self._cases[flows], ends[:, flows], behind.in_cases(flows), reference_power[flows]
        )
        if not self._has_rises:
            return in_flows
        most_l = in_flows.most_l[:, self._cases["flow_case"][rises]]
        return in_flows.followed_by(bounds_in_rises(circuits, ends[:, rises], behind.in_cases(rises), most_l))

    def _power_behind(self, edge: TrunkEdge, node_powers: np.ndarray, edge_powers: np.ndarray) -> PowerBehind:
        layout, stub_powers = self._network.layout, self._stub_powers
        is_sure = edge.busbars | (edge.surely_behind & self._network.problem.required[self._stage])
        is_optional = edge.maybe_behind & ~is_sure
        total = node_powers[is_sure].sum(axis=0) + with_zero(node_powers[is_optional]).sum(axis=0)
        if_open = stub_powers[::2][edge.edges_behind] + stub_powers[1::2][edge.edges_behind]
        total += hull(if_open, edge_powers[edge.edges_behind]).sum(axis=0)

        beside_feeders = node_powers[edge.busbars].sum(axis=0)
        beside_feeders += edge_powers[edge.edges_behind & (layout.trunk.fed >= 0)].sum(axis=0)
        beside_feeders += stub_powers[edge.busbars[layout.senders] & (layout.senders >= 0)].sum(axis=0)
        return PowerBehind(total, beside_feeders)

    def _shunt_powers(self, admittances: np.ndarray, voltages: np.ndarray) -> np.ndarray:
        """Return what shunts with these (..., g or -b, 2) ranges draw at these (..., cases, 2) voltages, or 0."""
        powers = with_zero(range_product(admittances[..., None, :, :], voltages[..., None, :]))
        powers[..., self._rises, :, 1] = 0
        return powers

    def _node_powers(self) -> np.ndarray:
        """Return what each node draws, with its shunts in the rises too."""
        demands = self._demands
        powers = np.stack([demands["p"], demands["q"]], axis=2)
        if self._has_rises:
            shunts = demands[:, self._rises][:, 0]
            admittances = np.repeat(np.stack([shunts["g"], -shunts["b"]], axis=1)[..., None], 2, axis=-1)
            powers[:, self._rises] += self._shunt_powers(admittances, demands["v"])[:, self._rises]
        return powers

    def _edge_powers(self, allowed: np.ndarray, most_l: np.ndarray) -> np.ndarray:
        """Return what each edge draws itself while it is closed, or 0."""
        problem, edges = self._network.problem, self._network.problem.edge_of_variant
        both_ways = self._network.grid.circuits.reshape(-1, 2)
        circuits = both_ways[:, 0]
        at_sender, at_receiver = self._demands["v"][problem.edges["ends"][edges].T]
        powers = np.zeros((*at_sender.shape[:2], 2, 2))
        for side, voltages, ratios in (
            ("send", at_sender, circuits["send"]),
            ("receive", at_receiver, 1 / circuits["receive"]),
        ):
            admittances = np.stack([circuits[f"g_{side}"], -circuits[f"b_{side}"]], axis=1)
            at_shunts = range_product(voltages, ratios[:, None])
            powers += self._shunt_powers(np.stack([admittances] * 2, axis=-1), at_shunts)

        squared_currents = np.minimum(most_l[edges], both_ways["most_current"].max(axis=1)[:, None] ** 2)
        losses = squared_currents[..., None] * np.stack([circuits["r"], circuits["x"]], axis=1)[:, None]
        powers[:, self._flows, :, 1] += losses[:, self._flows]
        powers[:, self._rises, :, 0] -= losses[:, self._cases["flow_case"][self._rises]]
        powers[~allowed.reshape(-1, 2).any(axis=1)] = 0
        least = np.minimum.reduceat(powers[..., 0], problem.edges["first"])
        most = np.maximum.reduceat(powers[..., 1], problem.edges["first"])
        return np.stack([least, most], axis=-1)


def highest_v_without_generators(
    network: Network, allowed: np.ndarray, injected: np.ndarray, setpoints: np.ndarray, supplies: np.ndarray
) -> float:
    """Return the highest squared voltage that any feeder can have without its generators; inf if one has a ratio.

    The limit on the rise then caps the voltage with the generators, which tells how little an inverter on a Q(U) curve
    can help. `injected` is the most MW and Mvar that the nodes still inject, `setpoints` has the highest voltage of
    each node with an infeed, and `supplies` are those of all possible subtrees.
    """
    problem, layout, circuits = network.problem, network.layout, network.grid.circuits
    in_trunk = np.repeat(layout.trunk.fed[problem.edge_of_variant] >= 0, 2)
    if not circuits["is_plain"][allowed & ~in_trunk].all():
        return np.inf
    # At worst, all that is injected anywhere flows back along one path.
    p, q = injected + most_injected(problem, circuits, ANY_V).sum(axis=1)
    highest = np.where(problem.is_infeed, setpoints, 0)
    for edge in network.trunk:
        variants = circuits[edge.choices[allowed[edge.choices]]]
        u = highest[layout.senders[edge.arc]] * variants["send"][:, 1] + 2 * (
            variants["r"] * p + variants["x"] * q
        )
        highest[layout.receivers[edge.arc]] = (u * variants["receive"][:, 1]).max(initial=0)
    along_feeder = 2 * (supplies["r"][:, 1] * p + supplies["x"][:, 1] * q).max(initial=0)
    return float(highest.max() + along_feeder)
