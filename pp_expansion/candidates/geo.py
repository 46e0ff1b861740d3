"""Bus positions in km, from whichever coordinates agree with the lengths of the lines."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pp_expansion.read.columns import numbers

_EARTH_KM = 6371.0
_UNITS_KM = (1e-3, 1.0, 0.3048e-3)
"""Metres, kilometres and feet."""
_PLAUSIBLE = (0.6, 2.5)
"""A line's length over the distance between its ends. Map projections stretch distances."""
_AGREEING = 0.7


def bus_positions(net: pandapowerNet) -> np.ndarray:
    """Return (buses, 3) positions in km. NaN marks a bus without one, and every bus of a schematic drawing."""
    places = net.bus["geo"] if "geo" in net.bus else [None] * len(net.bus)
    xy = np.array([_point(place) for place in places], float).reshape(-1, 2)
    xy[~np.isfinite(xy).all(axis=1)] = np.nan
    readings = [np.column_stack([xy * unit, xy[:, 0] * 0]) for unit in _UNITS_KM]
    if not (np.abs(xy) > (180, 90)).any():
        readings.insert(0, _on_globe(*np.radians(xy.T)))
    ends = [net.bus.index.get_indexer(net.line[end]) for end in ("from_bus", "to_bus")]
    length_km = numbers(net.line, "length_km", 0.0)

    def agreement(positions: np.ndarray) -> float:
        distance = np.linalg.norm(positions[ends[0]] - positions[ends[1]], axis=1)
        known = distance > 0
        ratio, weights = length_km[known] / distance[known], length_km[known]
        agrees = (ratio >= _PLAUSIBLE[0]) & (ratio <= _PLAUSIBLE[1])
        return float(weights @ agrees / weights.sum()) if weights.sum() > 0 else 0.0

    best = max(readings, key=agreement)
    return best if agreement(best) >= _AGREEING else np.full_like(best, np.nan)


def _on_globe(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    radius = np.cos(latitude)
    return _EARTH_KM * np.column_stack(
        [radius * np.cos(longitude), radius * np.sin(longitude), np.sin(latitude)]
    )


def _point(place: Any) -> tuple[float, float]:
    try:
        x, y, *_ = (json.loads(place) if isinstance(place, str) else place)["coordinates"]
        return float(x), float(y)
    except (TypeError, ValueError, KeyError):
        return np.nan, np.nan
