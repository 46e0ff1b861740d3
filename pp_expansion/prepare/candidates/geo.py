"""Bus positions in km, from whichever coordinates agree with the lengths of the lines."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pp_expansion.network.read.columns import numbers

_EARTH_KM = 6371.0
_UNITS_KM = (1e-3, 1.0, 0.3048e-3)
"""Metres, kilometres and feet."""
_PLAUSIBLE = (0.6, 2.5)
"""A line's length over the distance between its ends. Map projections stretch distances."""
_AGREEING = 0.7
"""Least share of the lines' length that must be plausible."""
_MOST_STRETCH = 10


def bus_positions(net: pandapowerNet) -> np.ndarray:
    """Return (buses, 3) positions in km; NaN for a bus without one, and for all in a schematic drawing."""
    places = net.bus["geo"] if "geo" in net.bus else [None] * len(net.bus)
    xy = np.array([_point(place) for place in places], float).reshape(-1, 2)
    xy[~np.isfinite(xy).all(axis=1)] = np.nan
    ends = [net.bus.index.get_indexer(net.line[end]) for end in ("from_bus", "to_bus")]
    length_km = numbers(net.line, "length_km", 0.0)
    known = (np.linalg.norm(xy[ends[0]] - xy[ends[1]], axis=1) > 0) & (length_km > 0)
    is_degrees = not (np.abs(xy) > (180, 90)).any()
    readings = [_on_globe(*np.radians(xy.T))] if is_degrees else []
    readings += [np.column_stack([xy * unit, xy[:, 0] * 0]) for unit in _UNITS_KM]
    if not known.any():
        return readings[0]

    def ratios(positions: np.ndarray) -> np.ndarray:
        return length_km[known] / np.linalg.norm(
            positions[ends[0][known]] - positions[ends[1][known]], axis=1
        )

    def agreement(positions: np.ndarray) -> float:
        ratio = ratios(positions)
        return float(
            np.average((ratio >= _PLAUSIBLE[0]) & (ratio <= _PLAUSIBLE[1]), weights=length_km[known])
        )

    best = max(readings, key=agreement)
    if agreement(best) < _AGREEING and is_degrees:
        # A map on which all lines are too short by about the same factor still shows who is near whom.
        best = readings[0] * np.clip(np.median(ratios(readings[0])), 1, _MOST_STRETCH)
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
