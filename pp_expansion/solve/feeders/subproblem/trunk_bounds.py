"""What the variants of one edge of the trunk cost and allow, from the range of all that can hang behind it.

The trunk carries many feeders at once, so its limits must be linear rows of the master. Each row takes the summed power
of the feeders along one direction in the complex plane. The drop goes with the power along the edge's impedance, and a
rating is a circle, which lies within its tangents. Whatever is not linear is taken at its most favourable over the
ranges of the branch flow equations, so every valid plan keeps the rows.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pp_expansion.solve.feeders.intervals import least_parabolas, range_product, squared, times
from pp_expansion.solve.feeders.labelling.data import N_POWERS

# The directions in which the feeders' power is limited, in each case.
BY_LOWEST_V = 0
"""Along the impedance, where the power lowers the receiver's voltage."""
BY_HIGHEST_V = 1
"""Against the impedance, where it raises that voltage."""
BY_RATING = slice(2, 4)
"""Two tangents of the rating: at the reference power, and turned from there."""
N_DIRECTIONS = 4

_TANGENT_ANGLE = 0.2
"""The radians between the two tangents of a rating."""
_NARROWING_ROUNDS = 3
"""The rounds in which the ranges of voltage and current narrow each other."""


class PowerBehind(NamedTuple):
    """Ranges of what is drawn behind a trunk edge, with the axes (cases, p or q, 2)."""

    total: np.ndarray
    beside_feeders: np.ndarray
    """The part of the total that is in no feeder: that of the busbars, the stubs at them and the trunk further down."""

    def in_cases(self, cases: slice) -> PowerBehind:
        return PowerBehind(self.total[cases], self.beside_feeders[cases])


@dataclass(frozen=True)
class TrunkBounds:
    """The bounds of one trunk edge in one stage. Voltages are squared, and those of its receiver."""

    costs: np.ndarray
    """(variants,) the least cost of the losses at the highest voltage; inf for a variant that cannot serve."""
    voltages: np.ndarray
    """(variants, cases, 2) that each variant can give."""
    most_l: np.ndarray
    """(variants, cases) squared current."""
    band: np.ndarray
    """(cases, 2) voltages that the headroom is measured against."""
    weights: np.ndarray
    """(cases, N_DIRECTIONS, N_POWERS) that give the least of a label's power in each direction. None is negative."""
    headroom: np.ndarray
    """(variants, cases, N_DIRECTIONS) the most MVA that the weighted powers of all feeders may add up to."""
    v_per_mva: np.ndarray
    """(variants, cases) by how much the voltage moves at most for each MVA along the impedance."""
    assured_v: np.ndarray
    """(variants, cases) a voltage for which there is headroom, whatever the feeders draw."""
    voltage_prices: np.ndarray
    """(variants, cases) what a unit of voltage adds at least to the cost."""

    @property
    def can_serve(self) -> np.ndarray:
        """Mask of the variants."""
        return np.isfinite(self.costs)

    def voltages_with(self, variant: int, values: np.ndarray) -> np.ndarray:
        """Return the (cases, 2) band that is left for feeders whose labels add up to these (cases, values)."""
        spare = self.headroom[variant] - np.einsum("krx,kx->kr", self.weights, values[:, :N_POWERS])
        has_upper_row = self.weights[:, BY_HIGHEST_V].any(axis=1)
        lowest = np.where(
            has_upper_row, self.band[:, 1] - spare[:, BY_HIGHEST_V] * self.v_per_mva[variant], -np.inf
        )
        highest = self.band[:, 0] + spare[:, BY_LOWEST_V] * self.v_per_mva[variant]
        possible = self.voltages[variant]
        return np.clip(np.stack([lowest, highest], axis=-1), possible[:, :1], possible[:, 1:])

    def followed_by(self, later: TrunkBounds) -> TrunkBounds:
        """Return the bounds in these cases, and then in those of `later`."""
        return TrunkBounds(
            self.costs + later.costs,
            np.hstack([self.voltages, later.voltages]),
            np.hstack([self.most_l, later.most_l]),
            np.vstack([self.band, later.band]),
            np.vstack([self.weights, later.weights]),
            np.hstack([self.headroom, later.headroom]),
            np.hstack([self.v_per_mva, later.v_per_mva]),
            np.hstack([self.assured_v, later.assured_v]),
            np.hstack([self.voltage_prices, later.voltage_prices]),
        )


def bounds_in_flows(
    circuits: np.ndarray,
    cases: np.ndarray,
    ends: np.ndarray,
    behind: PowerBehind,
    reference_power: np.ndarray,
) -> TrunkBounds:
    """Return the bounds of a trunk edge in the cases with limits and with losses.

    `circuits` has the shape (variants, 1), and `ends` is the (sender or receiver, cases) DEMAND. The first tangent of
    the rating lies in the direction of each case's complex `reference_power`.
    """
    flow = _series_flow(circuits, cases, ends, behind.total)
    z = np.hypot(circuits["r"], circuits["x"])
    capacity = _capacity(circuits, cases, flow)
    least_squared_power = squared(behind.total + flow.shunts)[..., 0].sum(axis=-1)
    holds = flow.holds & (least_squared_power <= capacity**2)

    directions = np.zeros((len(cases), N_DIRECTIONS), complex)
    directions[:, BY_LOWEST_V] = (circuits["r"][0] + 1j * circuits["x"][0]) / z[0]
    directions[:, BY_HIGHEST_V] = -directions[:, BY_LOWEST_V]
    towards_more_q = np.copysign(_TANGENT_ANGLE, reference_power.real)[:, None] * [0, 1]
    directions[:, BY_RATING] = np.exp(1j * (np.angle(reference_power)[:, None] + towards_more_q))
    weights = _weights_along(directions)

    # From w - u = 2·z·(the power along the impedance) + z²·l, with u at either end of its band.
    u_band = ends["v"][1] / circuits["receive"][..., ::-1]
    misalignment = _misalignment(circuits, flow.p, flow.q)
    most_drop = flow.w[..., 1] - u_band[..., 0] - z**2 * flow.current[..., 0]
    most_gain = u_band[..., 1] - flow.w[..., 0] + z**2 * flow.current[..., 1]
    headroom = np.repeat(capacity[..., None], N_DIRECTIONS, axis=-1)
    headroom[..., BY_LOWEST_V] = most_drop / (2 * z) + misalignment[..., 1]
    headroom[..., BY_HIGHEST_V] = most_gain / (2 * z) - misalignment[..., 0]
    costs, voltage_prices = _least_costs(circuits, cases, ends, flow)
    return TrunkBounds(
        costs=np.where(holds.all(axis=1), costs.sum(axis=1), np.inf),
        voltages=flow.u * circuits["receive"],
        most_l=flow.current[..., 1],
        band=ends["v"][1],
        weights=weights,
        headroom=headroom - _least_along(weights, behind.beside_feeders + flow.shunts),
        v_per_mva=np.broadcast_to(2 * z * circuits["receive"][..., 1], capacity.shape),
        assured_v=flow.u[..., 0] * circuits["receive"][..., 0],
        voltage_prices=voltage_prices,
    )


def bounds_in_rises(
    circuits: np.ndarray, ends: np.ndarray, behind: PowerBehind, most_l: np.ndarray
) -> TrunkBounds:
    """Return the bounds of a trunk edge in the cases of kind RISE, which `labelling/extension.py` explains.

    The first three arguments are as in `bounds_in_flows`. With the generators, the circuits have at most the squared
    current `most_l`. The upper ends of the powers are those of the generators alone. The true power may be more, but
    then the headroom holds for the lesser of the two as well, and no label claims more than that.
    """
    r, x = circuits["r"], circuits["x"]
    z = np.hypot(r, x)
    u_band = range_product(ends["v"][1], 1 / circuits["receive"])
    w = range_product(ends["v"][0], circuits["send"])
    shunts = _receiving_shunts(circuits, u_band)
    shunts[..., 0] = np.minimum(shunts[..., 0], 0)
    shunts[..., 1] = 0
    p, q = np.moveaxis(behind.total + shunts, 2, 0)
    highest_u = w[..., 1] - 2 * (r * p[..., 0] + x * q[..., 0]) + z**2 * most_l
    highest = np.minimum(times(circuits["receive"], highest_u)[..., 1], ends["v"][1, :, 1])
    lowest = np.broadcast_to(ends["v"][1, :, 0], highest.shape)

    directions = np.zeros((most_l.shape[1], N_DIRECTIONS), complex)
    directions[:, BY_LOWEST_V] = (r[0] + 1j * x[0]) / z[0]
    weights = _weights_along(directions)
    most_drop = w[..., 1] - u_band[..., 0] + z**2 * most_l
    headroom = np.zeros((*most_l.shape, N_DIRECTIONS))
    headroom[..., BY_LOWEST_V] = most_drop / (2 * z) + _misalignment(circuits, p, q)[..., 1]
    headroom -= _least_along(weights, behind.beside_feeders + shunts)
    v_per_mva = np.broadcast_to(2 * z * circuits["receive"][..., 1], most_l.shape)
    most_of_feeders = (behind.total - behind.beside_feeders)[..., 1]
    most_used = np.einsum("kx,kx->k", weights[:, BY_LOWEST_V, :2], most_of_feeders)
    return TrunkBounds(
        costs=np.where((lowest <= highest).all(axis=1), 0, np.inf),
        voltages=np.stack([lowest, np.maximum(highest, lowest)], axis=-1),
        most_l=most_l,
        band=ends["v"][1],
        weights=weights,
        headroom=headroom,
        v_per_mva=v_per_mva,
        assured_v=lowest + v_per_mva * np.maximum(headroom[..., BY_LOWEST_V] - most_used, 0),
        voltage_prices=np.zeros(most_l.shape),
    )


def _weights_along(directions: np.ndarray) -> np.ndarray:
    """Return the weights by which a label gives the least of its power in each of these complex directions."""
    signed = np.stack([directions.real, directions.imag, -directions.real, -directions.imag], axis=-1)
    return np.maximum(signed, 0)


def _least_along(weights: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Return the (variants, cases, N_DIRECTIONS) least of a (variants, cases, p or q, 2) power."""
    return np.einsum("krx,vkx->vkr", weights, np.concatenate([power[..., 0], -power[..., 1]], axis=-1))


def _misalignment(circuits: np.ndarray, p: np.ndarray, q: np.ndarray) -> np.ndarray:
    """Return the range of a power along the first variant's impedance, less that along each variant's.

    All variants share their rows, which take the direction of the first.
    """
    along = (circuits["r"] + 1j * circuits["x"]) / np.hypot(circuits["r"], circuits["x"])
    difference = along[0] - along
    return times(p, difference.real) + times(q, difference.imag)


def _receiving_shunts(circuits: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Return the (variants, cases, p or q, 2) power of the shunts at the side that receives."""
    return np.stack([times(u, circuits["g_receive"]), times(u, -circuits["b_receive"])], axis=2)


class _SeriesFlow(NamedTuple):
    """The (variants, cases, 2) ranges at the series impedance. Voltages and the current are squared."""

    p: np.ndarray
    """The power that leaves it."""
    q: np.ndarray
    current: np.ndarray
    drop: np.ndarray
    """w - u"""
    w: np.ndarray
    """At the side that sends."""
    u: np.ndarray
    """At the side that receives."""
    shunts: np.ndarray
    """The `_receiving_shunts`."""
    holds: np.ndarray
    """(variants, cases) whether the receiver can have a voltage in its band."""


def _series_flow(circuits: np.ndarray, cases: np.ndarray, ends: np.ndarray, power: np.ndarray) -> _SeriesFlow:
    """Solve the branch flow equations on ranges, for this (cases, p or q, 2) power at the receiver."""
    r, x, most_current = (circuits[name][..., None] for name in ("r", "x", "most_current"))
    w = ends["v"][0] * circuits["send"]
    u = ends["v"][1] / circuits["receive"][..., ::-1]
    for _ in range(_NARROWING_ROUNDS):
        shunts = _receiving_shunts(circuits, u)
        capacity = most_current * np.sqrt(u[..., 1:])
        p = np.clip(power[:, 0] + shunts[:, :, 0], -capacity, capacity)
        q = np.clip(power[:, 1] + shunts[:, :, 1], -capacity, capacity)
        current = np.minimum((squared(p) + squared(q)) / u[..., ::-1], most_current**2)
        # The mean power does not bound the mean of the squared current from above.
        current[..., 1] = np.where(cases["is_mean"], circuits["most_current"] ** 2, current[..., 1])
        drop = 2 * (r * p + x * q) + (r**2 + x**2) * current
        reached = w - drop[..., ::-1]
        holds = np.maximum(u[..., 0], reached[..., 0]) <= np.minimum(u[..., 1], reached[..., 1])
        u = np.where(holds[..., None], np.clip(reached, u[..., :1], u[..., 1:]), u)
    return _SeriesFlow(p, q, current, drop, w, u, shunts, holds)


def _capacity(circuits: np.ndarray, cases: np.ndarray, flow: _SeriesFlow) -> np.ndarray:
    """Return the (variants, cases) most MVA. Each limit holds the series current, but for what its shunts add."""
    most_loading = cases["max_loading"][np.arange(len(cases))[:, None], circuits["is_mv"]]
    tightening = np.maximum(circuits["share"] / most_loading, 1)
    by_shunts = np.abs(circuits["shunt"]) * np.sqrt(flow.w[..., 1:])
    currents = 1 / (np.sqrt(circuits["weight"] + 1e-100) * tightening) + by_shunts
    return np.minimum(currents.min(axis=-1), circuits["most_current"]) * np.sqrt(flow.u[..., 1])


def _least_costs(
    circuits: np.ndarray, cases: np.ndarray, ends: np.ndarray, flow: _SeriesFlow
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (variants, cases) least cost at the highest voltage of the receiver, and the price of that voltage.

    As in a feeder, a circuit pays for its losses, buys at its sender's nodal price, and sells at its receiver's.
    """
    at_sender, at_receiver = ends["nodal_price"]
    per_mw_at_sender = cases["price"] + at_sender.real
    per_mw_at_receiver = cases["price"] + at_receiver.real
    price_of_l = per_mw_at_sender * circuits["r"] + at_sender.imag * circuits["x"]
    curvatures = np.maximum(price_of_l, 0) / flow.u[..., 1]
    costs = np.minimum(price_of_l, 0) * flow.current[..., 1]
    costs += least_parabolas(curvatures, (at_sender - at_receiver).real, flow.p)
    costs += least_parabolas(curvatures, (at_sender - at_receiver).imag, flow.q)

    price_of_w = per_mw_at_sender * circuits["g_send"] - at_sender.imag * circuits["b_send"]
    price_of_u = per_mw_at_receiver * circuits["g_receive"] - at_receiver.imag * circuits["b_receive"]
    u_follows_v = circuits["receive"][..., 0] == circuits["receive"][..., 1]
    # Behind a tap changer, w is better known from u and the drop than from the sender.
    w_follows_v = u_follows_v & (np.ptp(flow.drop, axis=-1) < np.ptp(flow.w, axis=-1))
    w = np.where(w_follows_v[..., None], flow.u[..., 1:] + flow.drop, flow.w)
    costs += times(w, price_of_w)[..., 0]
    costs += np.where(u_follows_v, flow.u[..., 1] * price_of_u, times(flow.u, price_of_u)[..., 0])

    # A higher voltage costs more in the iron, and less in the copper.
    iron = price_of_u + np.where(w_follows_v, price_of_w, 0)
    copper = curvatures * (squared(flow.p) + squared(flow.q))[..., 0] / flow.u[..., 1]
    return costs, np.where(u_follows_v, (iron - copper) / circuits["receive"][..., 0], 0)
