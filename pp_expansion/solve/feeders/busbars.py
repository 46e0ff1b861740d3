"""Surveys the trunk of one stage from the infeeds down, which narrows the voltages of its busbars."""

from __future__ import annotations

import numpy as np

from pp_expansion.solve.feeders.network import Network
from pp_expansion.solve.feeders.trunk import Survey, survey, times


def _with_zero(ranges: np.ndarray) -> np.ndarray:
    return np.stack([np.minimum(ranges[..., 0], 0), np.maximum(ranges[..., 1], 0)], axis=-1)


class Busbars:
    """Powers are ranges, with the axes (..., cases, p or q, 2)."""

    def __init__(self, network: Network, cases: np.ndarray, demands: np.ndarray, stubs: np.ndarray) -> None:
        self._network, self._cases, self._demands = network, cases, demands
        highest = demands["v"][network.layout.senders, :, 1]
        admittances = _with_zero(np.stack([stubs["g"], -stubs["b"][:, ::-1]], axis=1))
        self._stub_powers = admittances[:, None] * highest[..., None, None]
        """Of each arc, which may also be closed."""

    def cost_of_stubs(self) -> float:
        """Return the least that the open arcs at the busbars cost."""
        layout = self._network.layout
        arcs = np.flatnonzero(layout.is_busbar[layout.senders] & (layout.senders >= 0))
        powers, tolls = self._stub_powers[arcs], self._demands["toll"][layout.senders[arcs]]
        costs = times(powers[:, :, 0], self._cases["price"] + tolls.real) + times(powers[:, :, 1], tolls.imag)
        return float(costs[..., 0].sum())

    def survey(self, stage: int, allowed: np.ndarray, usual_power: np.ndarray) -> list[Survey]:
        """Narrow the busbars' voltages in the demands to what the `allowed` choices that can serve leave of them."""
        network, layout, demands = self._network, self._network.layout, self._demands
        if not network.trunk:
            return []
        powers, if_closed = np.stack([demands["p"], demands["q"]], axis=2), self._edge_powers(allowed)
        if_open = self._stub_powers[::2] + self._stub_powers[1::2]
        either = np.stack(
            [np.minimum(if_open, if_closed)[..., 0], np.maximum(if_open, if_closed)[..., 1]], axis=-1
        )
        surveys = []
        for edge in network.trunk:
            is_sure = edge.busbars | (edge.surely_behind & network.problem.required[stage])
            power = powers[is_sure].sum(axis=0) + _with_zero(powers[edge.maybe_behind & ~is_sure]).sum(axis=0)
            power += either[edge.edges_behind].sum(axis=0)
            beside_feeders = powers[edge.busbars].sum(axis=0)
            beside_feeders += if_closed[edge.edges_behind & (layout.trunk.fed >= 0)].sum(axis=0)
            beside_feeders += self._stub_powers[edge.busbars[layout.senders] & (layout.senders >= 0)].sum(
                axis=0
            )
            sender, busbar = layout.senders[edge.arc], layout.receivers[edge.arc]
            circuits = network.grid.circuits[edge.choices]
            found = survey(
                circuits, self._cases, demands[[sender, busbar]], power, beside_feeders, usual_power[busbar]
            )
            found.costs[~allowed[edge.choices]] = np.inf
            surveys.append(found)
            if len(voltages := found.voltages[np.isfinite(found.costs)]):
                band = demands["v"][busbar]
                band[:, 0] = np.maximum(band[:, 0], voltages[..., 0].min(axis=0))
                band[:, 1] = np.minimum(band[:, 1], voltages[..., 1].max(axis=0))
        return surveys

    def _edge_powers(self, allowed: np.ndarray) -> np.ndarray:
        """Return what each edge draws itself while it is closed, or 0."""
        problem, both_ways = self._network.problem, self._network.grid.circuits.reshape(-1, 2)
        circuits, highest = (
            both_ways[:, :1],
            self._demands["v"][problem.edges["ends"][problem.edge_of_variant], :, 1],
        )
        w, u = highest[:, 0] * circuits["send"][..., 1], highest[:, 1] / circuits["receive"][..., 0]
        shunts = np.array(
            [
                [circuits["g_send"] * w, circuits["g_receive"] * u],
                [-circuits["b_send"] * w, -circuits["b_receive"] * u],
            ]
        )
        losses = (
            np.array([circuits["r"], circuits["x"]]) * both_ways["most_current"].max(axis=1)[:, None] ** 2
        )
        is_allowed = allowed.reshape(-1, 2).any(axis=1)[:, None]
        least = np.minimum.reduceat(
            is_allowed * np.minimum(shunts, 0).sum(axis=1), problem.edges["first"], axis=1
        )
        most = np.maximum(shunts, 0).sum(axis=1) + losses
        most = np.maximum.reduceat(is_allowed * most, problem.edges["first"], axis=1)
        return np.stack([least, most], axis=-1).transpose(1, 2, 0, 3)
