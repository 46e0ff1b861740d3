"""What the variants of one edge of the trunk leave of the limits on the voltage rise. See `rises.py` for its terms."""

from __future__ import annotations

import numpy as np

from pp_expansion.solve.feeders.intervals import product, times
from pp_expansion.solve.feeders.survey import DROP, N_ROOMS, Behind, Survey, askew, least_along, weights_along


def survey_rises(circuits: np.ndarray, ends: np.ndarray, behind: Behind, most_l: np.ndarray) -> Survey:
    """The first three are as in `survey_flows`. With the generators, the circuits have at most this squared current.

    The upper ends of the powers are those of the generators alone. The true power may be more, but then the rooms hold
    for the lesser of the two as well, and no label claims more than that.
    """
    r, x = circuits["r"], circuits["x"]
    z, band = np.hypot(r, x), product(ends["v"][1], 1 / circuits["receive"])
    w = product(ends["v"][0], circuits["send"])
    shunts = np.stack([times(band, circuits["g_receive"]), times(band, -circuits["b_receive"])], axis=2)
    shunts[..., 0], shunts[..., 1] = np.minimum(shunts[..., 0], 0), 0
    p, q = np.moveaxis(behind.total + shunts, 2, 0)
    highest = w[..., 1] - 2 * (r * p[..., 0] + x * q[..., 0]) + z**2 * most_l
    highest = np.minimum(times(circuits["receive"], highest)[..., 1], ends["v"][1, :, 1])
    lowest = np.broadcast_to(ends["v"][1, :, 0], highest.shape)

    directions = np.zeros((most_l.shape[1], N_ROOMS), complex)
    directions[:, DROP] = (r[0] + 1j * x[0]) / z[0]
    weights, rooms = weights_along(directions), np.zeros((*most_l.shape, N_ROOMS))
    rooms[..., DROP] = (w[..., 1] - band[..., 0] + z**2 * most_l) / (2 * z) + askew(circuits, p, q)[..., 1]
    rooms -= least_along(weights, behind.beside_feeders + shunts)
    slopes = np.broadcast_to(2 * z * circuits["receive"][..., 1], most_l.shape)
    most_used = np.einsum("kx,kx->k", weights[:, DROP, :2], (behind.total - behind.beside_feeders)[..., 1])
    assured = lowest + slopes * np.maximum(rooms[..., DROP] - most_used, 0)
    return Survey(
        costs=np.where((lowest <= highest).all(axis=1), 0, np.inf),
        voltages=np.stack([lowest, np.maximum(highest, lowest)], axis=-1),
        most_l=most_l,
        band=ends["v"][1],
        weights=weights,
        rooms=rooms,
        slopes=slopes,
        assured=assured,
        voltage_prices=np.zeros(most_l.shape),
    )
