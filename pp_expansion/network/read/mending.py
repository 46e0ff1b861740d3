"""Lines that runpp cannot solve as they are, as grids made from maps have them."""

from __future__ import annotations

import copy

import numpy as np
from pandapower import pandapowerNet

from pp_expansion.core.errors import listing
from pp_expansion.network.read.columns import flags, numbers

_LEAST_KM = 0.001
_LEAST_PU = 1e-6
"""On the net's base. Rounding keeps runpp from converging across a much smaller impedance."""
_LEAST_X_PER_R = 1e-3


def mend_lines(net: pandapowerNet, notes: list[str]) -> pandapowerNet:
    """Return the net, or a shallow copy in which no line has a length or a reactance of 0."""
    lines = net.line
    levels = [net.bus.vn_kv.reindex(lines[end]).to_numpy(float) for end in ("from_bus", "to_bus")]
    length, r, x = (numbers(lines, name) for name in ("length_km", "r_ohm_per_km", "x_ohm_per_km"))
    is_used = flags(lines, "in_service") | flags(lines, "switchable")
    no_length, no_reactance = is_used & (length == 0), is_used & (x == 0)
    if (crossing := is_used & ~np.isclose(*levels)).any():
        notes.append(
            f"Line {listing(lines.index[crossing])} joins different vn_kv. As in runpp, it acts as a transformer."
        )
    if not (no_length | no_reactance).any():
        return net
    least_ohm = _LEAST_PU * levels[0] ** 2 / net.sn_mva * numbers(lines, "parallel", 1)
    x = np.where(
        no_reactance, np.where(r == 0, least_ohm / np.maximum(length, _LEAST_KM), _LEAST_X_PER_R * abs(r)), x
    )
    length = np.where(
        no_length, np.maximum(least_ohm / np.hypot(r, np.where(is_used, x, 1)), _LEAST_KM), length
    )
    mended = copy.copy(net)
    mended["line"] = lines.assign(length_km=length, x_ohm_per_km=x)
    for column, chosen in (("length_km", no_length), ("x_ohm_per_km", no_reactance)):
        if chosen.any():
            notes.append(
                f"{column} is 0 in line {listing(lines.index[chosen])}, which runpp cannot solve. The plan and its "
                f"nets have up to {mended.line[column][chosen].max():.2g} there."
            )
    return mended
