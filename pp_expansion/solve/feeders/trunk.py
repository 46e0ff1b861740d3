"""What the edges that feed the busbars cost and allow, from the range of all that can hang behind them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pp_expansion.model.problem import Problem
from pp_expansion.model.records import OPEN
from pp_expansion.solve.feeders.layout import Layout

_ROUNDS = 3
"""In which the ranges of voltage and current narrow each other."""
RATING, VOLTAGE = 0, 1
IMPORT, EXPORT = 0, 1


@dataclass(frozen=True)
class TrunkEdge:
    arc: int
    choices: np.ndarray
    busbars: np.ndarray
    """Mask of the nodes: its receiver, and the busbars behind that."""
    surely_behind: np.ndarray
    """Mask of the nodes that no other edge can feed."""
    maybe_behind: np.ndarray
    edges_behind: np.ndarray
    """Mask of the edges at those."""


@dataclass(frozen=True)
class Survey:
    """Of one trunk edge in one stage. Axes go by variant and by case."""

    costs: np.ndarray
    """inf for a variant that cannot serve."""
    voltages: np.ndarray
    """(variants, cases, 2) at its receiver."""
    band: np.ndarray
    """(cases, 2) that the rooms keep there."""
    directions: np.ndarray
    """(cases, IMPORT or EXPORT, RATING or VOLTAGE, p or q) in which the feeders' power is limited. None is negative."""
    rooms: np.ndarray
    """(variants, cases, 2, 2) the most that the feeders together may import or export in these."""
    slopes: np.ndarray
    """(variants, cases, 2) by how much the squared voltage falls for each unit of the room for VOLTAGE."""

    def voltages_with(self, variant: int, values: np.ndarray) -> np.ndarray:
        """Return the (cases, 2) band that is left for feeders whose labels add up to these (cases, values)."""
        used = np.einsum("ksx,ksx->ks", self.directions[:, :, VOLTAGE], values[:, :4].reshape(-1, 2, 2))
        left = self.rooms[variant, :, :, VOLTAGE] - used
        lowest = self.band[:, 1] - left[:, EXPORT] * self.slopes[variant, :, 0]
        highest = self.band[:, 0] + left[:, IMPORT] * self.slopes[variant, :, 1]
        known = self.voltages[variant]
        return np.clip(np.stack([lowest, highest], axis=-1), known[:, :1], known[:, 1:])


def trunk_edges(problem: Problem, layout: Layout) -> list[TrunkEdge]:
    """Return them from the infeeds down."""
    graph, trunk, found = problem.graph, layout.trunk, []
    usable = problem.edges["mode"] != OPEN
    for node in trunk.order[trunk.above[trunk.order] >= 0].tolist():
        edge = int(trunk.feeder[node])
        sender = int(problem.edges["ends"][edge, 0] == node)
        busbars = trunk.behind(edge)
        others = layout.is_busbar & ~busbars
        touched = [
            np.isin(layout.parts, layout.parts[graph.nodes_at(usable & graph.edges_at(part))])
            & ~layout.is_busbar
            for part in (busbars, others)
        ]
        maybe = touched[0] | busbars
        edges_behind = graph.edges_at(maybe) & (np.arange(len(usable)) != edge)
        choices = 2 * np.arange(problem.edges["first"][edge], problem.edges["stop"][edge]) + sender
        found.append(TrunkEdge(2 * edge + sender, choices, busbars, maybe & ~touched[1], maybe, edges_behind))
    return found


def times(ranges: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Multiply (..., 2) ranges."""
    return np.sort(ranges * factors[..., None], axis=-1)


def _squares(ranges: np.ndarray) -> np.ndarray:
    least = np.maximum(np.maximum(ranges[..., 0], -ranges[..., 1]), 0)
    return np.stack([least, np.abs(ranges).max(axis=-1)], axis=-1) ** 2


def _least_parabola(curvatures: np.ndarray, slopes: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    at = np.clip(-slopes / (2 * curvatures + 1e-100), ranges[..., 0], ranges[..., 1])
    return (curvatures * at + slopes) * at


def survey(
    circuits: np.ndarray,
    cases: np.ndarray,
    ends: np.ndarray,
    power: np.ndarray,
    beside_feeders: np.ndarray,
    usual_power: np.ndarray,
) -> Survey:
    """`ends` has the DEMAND at its sender and its receiver, with the ranges of their voltages as far as they are known.

    `power` is the (cases, p or q, 2) range of all behind it, and `beside_feeders` that of what no feeder draws.
    """
    circuits = circuits[:, None]
    r, x, most_current = circuits["r"], circuits["x"], circuits["most_current"]
    z = np.hypot(r, x)
    w = ends["v"][0] * circuits["send"]
    u = ends["v"][1] / circuits["receive"][..., ::-1]
    for _ in range(_ROUNDS):
        shunts = times(u, circuits["g_receive"]), times(u, -circuits["b_receive"])
        capacity = (most_current * np.sqrt(u[..., 1]))[..., None]
        p, q = (np.clip(power[:, axis] + shunts[axis], -capacity, capacity) for axis in (0, 1))
        squares = _squares(p) + _squares(q)
        currents = np.minimum(squares / u[..., ::-1], most_current[..., None] ** 2)
        currents[..., 1] = np.where(cases["is_mean"], most_current**2, currents[..., 1])
        drops = 2 * (r[..., None] * p + x[..., None] * q) + z[..., None] ** 2 * currents
        left = w - drops[..., ::-1]
        holds = np.maximum(u[..., 0], left[..., 0]) <= np.minimum(u[..., 1], left[..., 1])
        u = np.where(holds[..., None], np.clip(left, u[..., :1], u[..., 1:]), u)

    # Each limit holds the series current, but for the part that its shunts add.
    tightening = np.maximum(
        circuits["share"] / cases["max_loading"][np.arange(len(cases))[:, None], circuits["is_mv"]], 1
    )
    limited = 1 / (np.sqrt(circuits["weight"] + 1e-100) * tightening) + np.abs(circuits["shunt"]) * np.sqrt(
        w[..., 1:]
    )
    capacity = np.minimum(limited.min(axis=-1), most_current) * np.sqrt(u[..., 1])
    unclipped = sum(_squares(power[:, axis] + shunts[axis])[..., 0] for axis in (0, 1))
    holds &= unclipped <= capacity**2

    toll, toll_behind = ends["toll"]
    current_prices = (cases["price"] + toll.real) * r + toll.imag * x
    curvatures = np.maximum(current_prices, 0) / u[..., 1]
    costs = np.minimum(current_prices, 0) * currents[..., 1]
    costs += _least_parabola(curvatures, (toll - toll_behind).real, p)
    costs += _least_parabola(curvatures, (toll - toll_behind).imag, q)
    costs += times(w, (cases["price"] + toll.real) * circuits["g_send"] - toll.imag * circuits["b_send"])[
        ..., 0
    ]
    receiving = (cases["price"] + toll_behind.real) * circuits["g_receive"] - toll_behind.imag * circuits[
        "b_receive"
    ]
    costs += times(u, receiving)[..., 0]

    directions = np.zeros((len(cases), 2, 2, 2))
    for side, sign in ((IMPORT, 1), (EXPORT, -1)):
        along = np.maximum(sign * np.stack([usual_power.real, usual_power.imag], axis=-1), [1e-9, 0])
        directions[:, side, RATING] = along / np.hypot(*along.T)[:, None]
    directions[:, :, VOLTAGE] = r[0, 0] / z[0, 0], x[0, 0] / z[0, 0]
    rooms = np.zeros((len(circuits), len(cases), 2, 2))
    rooms[..., RATING] = capacity[..., None]
    askew = times(p, r[0, 0] / z[0, 0] - r / z) + times(q, x[0, 0] / z[0, 0] - x / z)
    band = ends["v"][1] / circuits["receive"][..., ::-1]
    rooms[..., IMPORT, VOLTAGE] = (w[..., 1] - band[..., 0] - z**2 * currents[..., 0]) / (2 * z) + askew[
        ..., 1
    ]
    rooms[..., EXPORT, VOLTAGE] = (band[..., 1] - w[..., 0] + z**2 * currents[..., 1]) / (2 * z) - askew[
        ..., 0
    ]
    beside = beside_feeders + np.stack(shunts, axis=2)
    rooms[..., IMPORT, :] -= np.einsum("ckd,vcd->vck", directions[:, IMPORT], beside[..., 0])
    rooms[..., EXPORT, :] += np.einsum("ckd,vcd->vck", directions[:, EXPORT], beside[..., 1])
    slopes = np.broadcast_to(2 * z[..., None] * circuits["receive"], (*u.shape[:2], 2))
    total = np.where(holds.all(axis=1), costs.sum(axis=1), np.inf)
    return Survey(total, u * circuits["receive"], ends["v"][1], directions, rooms, slopes)
