"""What the variants of one edge of the trunk cost and allow, from the range of all that can hang behind it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pp_expansion.solve.feeders.intervals import least_parabola, squares, times

_ROUNDS = 3
"""In which the ranges of voltage and current narrow each other."""
_TURN = 0.2
"""The angle between the two directions in which a rating is kept."""
DROP, LIFT, RATINGS = 0, 1, slice(2, 4)
N_ROOMS = 4
"""The limits on the feeders' power in each case: by the lowest voltage, by the highest, and twice by the rating."""


class Behind(NamedTuple):
    """Ranges of power, with the axes (cases, p or q, 2)."""

    total: np.ndarray
    beside_feeders: np.ndarray


@dataclass(frozen=True)
class Survey:
    """Of one trunk edge in one stage. Axes go by variant and by case."""

    costs: np.ndarray
    """inf for a variant that cannot serve."""
    voltages: np.ndarray
    """(variants, cases, 2) at its receiver."""
    most_l: np.ndarray
    """(variants, cases) squared current."""
    band: np.ndarray
    """(cases, 2) that the rooms keep at its receiver."""
    weights: np.ndarray
    """(cases, N_ROOMS, 4) on the powers of a label. None is negative."""
    rooms: np.ndarray
    """(variants, cases, N_ROOMS) the most that the weighted powers of all feeders may add up to."""
    slopes: np.ndarray
    """(variants, cases) by how much the squared voltage moves at most for each unit of its rooms."""
    assured: np.ndarray
    """(variants, cases) a voltage for which there is room, whatever the feeders draw."""
    voltage_prices: np.ndarray
    """(variants, cases) what a unit of squared voltage adds at least to the cost, which is that at the highest."""

    def voltages_with(self, variant: int, values: np.ndarray) -> np.ndarray:
        """Return the (cases, 2) band that is left for feeders whose labels add up to these (cases, values)."""
        left = self.rooms[variant] - np.einsum("krx,kx->kr", self.weights, values[:, :4])
        has_lift = self.weights[:, LIFT].any(axis=1)
        lowest = np.where(has_lift, self.band[:, 1] - left[:, LIFT] * self.slopes[variant], -np.inf)
        highest = self.band[:, 0] + left[:, DROP] * self.slopes[variant]
        known = self.voltages[variant]
        return np.clip(np.stack([lowest, highest], axis=-1), known[:, :1], known[:, 1:])

    def followed_by(self, other: Survey) -> Survey:
        """Return it with the other's cases too."""
        return Survey(
            self.costs + other.costs,
            np.hstack([self.voltages, other.voltages]),
            np.hstack([self.most_l, other.most_l]),
            np.vstack([self.band, other.band]),
            np.vstack([self.weights, other.weights]),
            np.hstack([self.rooms, other.rooms]),
            np.hstack([self.slopes, other.slopes]),
            np.hstack([self.assured, other.assured]),
            np.hstack([self.voltage_prices, other.voltage_prices]),
        )


def weights_along(directions: np.ndarray) -> np.ndarray:
    """Return those by which a label gives the least of its power in each of these complex directions."""
    signed = np.stack([directions.real, directions.imag, -directions.real, -directions.imag], axis=-1)
    return np.maximum(signed, 0)


def least_along(weights: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Return the (variants, cases, N_ROOMS) least of a (variants, cases, p or q, 2) power."""
    return np.einsum("krx,vkx->vkr", weights, np.concatenate([power[..., 0], -power[..., 1]], axis=-1))


class _Flow(NamedTuple):
    """Through the series impedance of each variant in each case. Voltages and the current are squared."""

    p: np.ndarray
    q: np.ndarray
    current: np.ndarray
    drop: np.ndarray
    w: np.ndarray
    """At the side that sends."""
    u: np.ndarray
    shunts: np.ndarray
    """(variants, cases, p or q, 2) at the side that receives."""
    holds: np.ndarray


def _flow(circuits: np.ndarray, cases: np.ndarray, ends: np.ndarray, power: np.ndarray) -> _Flow:
    r, x, most_current = (circuits[name][..., None] for name in ("r", "x", "most_current"))
    w, u = ends["v"][0] * circuits["send"], ends["v"][1] / circuits["receive"][..., ::-1]
    for _ in range(_ROUNDS):
        shunts = np.stack([times(u, circuits["g_receive"]), times(u, -circuits["b_receive"])], axis=2)
        capacity = most_current * np.sqrt(u[..., 1:])
        p, q = (np.clip(power[:, axis] + shunts[:, :, axis], -capacity, capacity) for axis in (0, 1))
        current = np.minimum((squares(p) + squares(q)) / u[..., ::-1], most_current**2)
        current[..., 1] = np.where(cases["is_mean"], circuits["most_current"] ** 2, current[..., 1])
        drops = 2 * (r * p + x * q) + (r**2 + x**2) * current
        left = w - drops[..., ::-1]
        holds = np.maximum(u[..., 0], left[..., 0]) <= np.minimum(u[..., 1], left[..., 1])
        u = np.where(holds[..., None], np.clip(left, u[..., :1], u[..., 1:]), u)
    return _Flow(p, q, current, drops, w, u, shunts, holds)


def _capacity(circuits: np.ndarray, cases: np.ndarray, flow: _Flow) -> np.ndarray:
    """Each limit holds the series current, but for the part that its shunts add."""
    most_loading = cases["max_loading"][np.arange(len(cases))[:, None], circuits["is_mv"]]
    tightening = np.maximum(circuits["share"] / most_loading, 1)
    by_shunts = np.abs(circuits["shunt"]) * np.sqrt(flow.w[..., 1:])
    currents = 1 / (np.sqrt(circuits["weight"] + 1e-100) * tightening) + by_shunts
    return np.minimum(currents.min(axis=-1), circuits["most_current"]) * np.sqrt(flow.u[..., 1])


def _costs(
    circuits: np.ndarray, cases: np.ndarray, ends: np.ndarray, flow: _Flow
) -> tuple[np.ndarray, np.ndarray]:
    """Return the least cost at the highest voltage of the receiver, and the price of that voltage."""
    toll, toll_behind = ends["toll"]
    price, price_behind = cases["price"] + toll.real, cases["price"] + toll_behind.real
    current_prices = price * circuits["r"] + toll.imag * circuits["x"]
    curvatures = np.maximum(current_prices, 0) / flow.u[..., 1]
    costs = np.minimum(current_prices, 0) * flow.current[..., 1]
    costs += least_parabola(curvatures, (toll - toll_behind).real, flow.p)
    costs += least_parabola(curvatures, (toll - toll_behind).imag, flow.q)
    sending = price * circuits["g_send"] - toll.imag * circuits["b_send"]
    receiving = price_behind * circuits["g_receive"] - toll_behind.imag * circuits["b_receive"]
    # Behind a tap changer, the voltage at the sending side is best known from that at the other.
    is_tied = circuits["receive"][..., 0] == circuits["receive"][..., 1]
    follows = is_tied & (np.ptp(flow.drop, axis=-1) < np.ptp(flow.w, axis=-1))
    costs += times(np.where(follows[..., None], flow.u[..., 1:] + flow.drop, flow.w), sending)[..., 0]
    costs += np.where(is_tied, flow.u[..., 1] * receiving, times(flow.u, receiving)[..., 0])
    copper = curvatures * (squares(flow.p) + squares(flow.q))[..., 0] / flow.u[..., 1]
    return costs, is_tied * (receiving + follows * sending - copper) / circuits["receive"][..., 0]


def askew(circuits: np.ndarray, p: np.ndarray, q: np.ndarray) -> np.ndarray:
    """Return the range of a power along the first variant's impedance, less that along each variant's own."""
    along = (circuits["r"] + 1j * circuits["x"]) / np.hypot(circuits["r"], circuits["x"])
    return times(p, (along[0] - along).real) + times(q, (along[0] - along).imag)


def survey_flows(
    circuits: np.ndarray, cases: np.ndarray, ends: np.ndarray, behind: Behind, usual_power: np.ndarray
) -> Survey:
    """`circuits` is a column. `ends` has the DEMAND at their sender and at their receiver, as far as it is known."""
    flow, z = _flow(circuits, cases, ends, behind.total), np.hypot(circuits["r"], circuits["x"])
    capacity = _capacity(circuits, cases, flow)
    holds = flow.holds & (squares(behind.total + flow.shunts)[..., 0].sum(axis=-1) <= capacity**2)

    directions = np.zeros((len(cases), N_ROOMS), complex)
    directions[:, DROP] = (circuits["r"][0] + 1j * circuits["x"][0]) / z[0]
    directions[:, LIFT] = -directions[:, DROP]
    towards_more_q = np.copysign(_TURN, usual_power.real)[:, None] * [0, 1]
    directions[:, RATINGS] = np.exp(1j * (np.angle(usual_power)[:, None] + towards_more_q))
    weights = weights_along(directions)

    band, stray = ends["v"][1] / circuits["receive"][..., ::-1], askew(circuits, flow.p, flow.q)
    rooms = np.repeat(capacity[..., None], N_ROOMS, axis=-1)
    rooms[..., DROP] = (flow.w[..., 1] - band[..., 0] - z**2 * flow.current[..., 0]) / (2 * z) + stray[..., 1]
    rooms[..., LIFT] = (band[..., 1] - flow.w[..., 0] + z**2 * flow.current[..., 1]) / (2 * z) - stray[..., 0]
    costs, voltage_prices = _costs(circuits, cases, ends, flow)
    return Survey(
        costs=np.where(holds.all(axis=1), costs.sum(axis=1), np.inf),
        voltages=flow.u * circuits["receive"],
        most_l=flow.current[..., 1],
        band=ends["v"][1],
        weights=weights,
        rooms=rooms - least_along(weights, behind.beside_feeders + flow.shunts),
        slopes=np.broadcast_to(2 * z * circuits["receive"][..., 1], capacity.shape),
        assured=flow.u[..., 0] * circuits["receive"][..., 0],
        voltage_prices=voltage_prices,
    )
