"""Surveys the trunk of one stage from the infeeds down, which narrows the voltages of its busbars."""

from __future__ import annotations

import numpy as np

from pp_expansion.solve.feeders.data import RISE
from pp_expansion.solve.feeders.intervals import hull, product, times, with_zero
from pp_expansion.solve.feeders.network import Network
from pp_expansion.solve.feeders.survey import Behind, Survey, survey_flows
from pp_expansion.solve.feeders.trunk import TrunkEdge
from pp_expansion.solve.feeders.trunk_rise import survey_rises


class Busbars:
    """Powers are ranges, with the axes (..., cases, p or q, 2)."""

    def __init__(
        self, network: Network, stage: int, cases: np.ndarray, demands: np.ndarray, stubs: np.ndarray
    ) -> None:
        """The cases are power flows and rises."""
        self._network, self._stage, self._cases, self._demands = network, stage, cases, demands
        n_flows = np.count_nonzero(cases["kind"] != RISE)
        self._flows, self._rises = slice(n_flows), slice(n_flows, None)
        self._has_rises = n_flows < len(cases)
        admittances = np.stack([stubs["g"], -stubs["b"][:, ::-1]], axis=1)
        self._stubs = self._drawn(admittances, demands["v"][network.layout.senders])
        """Of each arc, which may also be closed."""

    def _drawn(self, admittances: np.ndarray, voltages: np.ndarray) -> np.ndarray:
        """Return what shunts with these (..., g or -b, 2) ranges draw at these (..., cases, 2) voltages, or 0."""
        powers = with_zero(product(admittances[..., None, :, :], voltages[..., None, :]))
        powers[..., self._rises, :, 1] = 0
        return powers

    def cost_of_stubs(self) -> float:
        """Return the least that the open arcs at the busbars cost."""
        layout = self._network.layout
        arcs = np.flatnonzero(layout.is_busbar[layout.senders] & (layout.senders >= 0))
        powers, tolls = self._stubs[arcs], self._demands["toll"][layout.senders[arcs]]
        costs = times(powers[:, :, 0], self._cases["price"] + tolls.real) + times(powers[:, :, 1], tolls.imag)
        return float(costs[..., 0].sum())

    def survey(self, allowed: np.ndarray, most_l: np.ndarray, usual_power: np.ndarray) -> list[Survey]:
        """Narrow the busbars' voltages in the demands to what the `allowed` choices that can serve leave of them.

        `most_l` is what is known of the (edges, cases) squared currents.
        """
        network, layout, demands = self._network, self._network.layout, self._demands
        if not network.trunk:
            return []
        at_nodes, at_edges, surveys = self._node_powers(), self._edge_powers(allowed, most_l), []
        for edge in network.trunk:
            busbar = layout.receivers[edge.arc]
            found = self._survey_edge(edge, self._behind(edge, at_nodes, at_edges), usual_power[busbar])
            found.costs[~allowed[edge.choices]] = np.inf
            surveys.append(found)
            if len(voltages := found.voltages[np.isfinite(found.costs)]):
                band = demands["v"][busbar]
                band[:, 0] = np.maximum(band[:, 0], voltages[..., 0].min(axis=0))
                band[:, 1] = np.minimum(band[:, 1], voltages[..., 1].max(axis=0))
        return surveys

    def _survey_edge(self, edge: TrunkEdge, behind: Behind, usual_power: np.ndarray) -> Survey:
        layout, cases, flows, rises = self._network.layout, self._cases, self._flows, self._rises
        ends = self._demands[[layout.senders[edge.arc], layout.receivers[edge.arc]]]
        circuits = self._network.grid.circuits[edge.choices, None]
        of_flows, of_rises = (Behind(*(power[part] for power in behind)) for part in (flows, rises))
        found = survey_flows(circuits, cases[flows], ends[:, flows], of_flows, usual_power[flows])
        if not self._has_rises:
            return found
        most_l = found.most_l[:, cases["of"][rises]]
        return found.followed_by(survey_rises(circuits, ends[:, rises], of_rises, most_l))

    def _behind(self, edge: TrunkEdge, at_nodes: np.ndarray, at_edges: np.ndarray) -> Behind:
        layout = self._network.layout
        is_sure = edge.busbars | (edge.surely_behind & self._network.problem.required[self._stage])
        total = at_nodes[is_sure].sum(axis=0) + with_zero(at_nodes[edge.maybe_behind & ~is_sure]).sum(axis=0)
        if_open = self._stubs[::2][edge.edges_behind] + self._stubs[1::2][edge.edges_behind]
        total += hull(if_open, at_edges[edge.edges_behind]).sum(axis=0)
        beside_feeders = at_nodes[edge.busbars].sum(axis=0)
        beside_feeders += at_edges[edge.edges_behind & (layout.trunk.fed >= 0)].sum(axis=0)
        beside_feeders += self._stubs[edge.busbars[layout.senders] & (layout.senders >= 0)].sum(axis=0)
        return Behind(total, beside_feeders)

    def _node_powers(self) -> np.ndarray:
        demands = self._demands
        powers = np.stack([demands["p"], demands["q"]], axis=2)
        if self._has_rises:
            shunts = demands[:, self._rises][:, 0]
            admittances = np.repeat(np.stack([shunts["g"], -shunts["b"]], axis=1)[..., None], 2, axis=-1)
            powers[:, self._rises] += self._drawn(admittances, demands["v"])[:, self._rises]
        return powers

    def _edge_powers(self, allowed: np.ndarray, most_l: np.ndarray) -> np.ndarray:
        """Return what each edge draws itself while it is closed, or 0."""
        problem, both_ways = self._network.problem, self._network.grid.circuits.reshape(-1, 2)
        circuits, edges = both_ways[:, 0], problem.edge_of_variant
        at_sender, at_receiver = self._demands["v"][problem.edges["ends"][edges].T]
        powers = np.zeros((*at_sender.shape[:2], 2, 2))
        for end, voltages, ratios in (
            ("send", at_sender, circuits["send"]),
            ("receive", at_receiver, 1 / circuits["receive"]),
        ):
            admittances = np.stack([circuits[f"g_{end}"], -circuits[f"b_{end}"]], axis=1)
            powers += self._drawn(np.stack([admittances] * 2, axis=-1), product(voltages, ratios[:, None]))
        currents = np.minimum(most_l[edges], both_ways["most_current"].max(axis=1)[:, None] ** 2)
        losses = currents[..., None] * np.stack([circuits["r"], circuits["x"]], axis=1)[:, None]
        powers[:, self._flows, :, 1] += losses[:, self._flows]
        powers[:, self._rises, :, 0] -= losses[:, self._cases["of"][self._rises]]
        powers[~allowed.reshape(-1, 2).any(axis=1)] = 0
        least = np.minimum.reduceat(powers[..., 0], problem.edges["first"])
        return np.stack([least, np.maximum.reduceat(powers[..., 1], problem.edges["first"])], axis=-1)
