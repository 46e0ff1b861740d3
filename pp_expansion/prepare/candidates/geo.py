"""Positions in km, from whichever coordinates agree with the lengths of the lines."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.network.read.columns import course_of, numbers
from pp_expansion.network.read.grid import Grid

_EARTH_KM = 6371.0
_UNITS_KM = (1e-3, 1.0, 0.3048e-3)
"""Metres, kilometres and feet."""
_PLAUSIBLE = (0.6, 2.5)
"""A line's length over the distance between its ends. Map projections stretch distances."""
_AGREEING = 0.7
"""Least share of the lines' length that must be plausible."""
_MOST_STRETCH = 10

Reading = Callable[[np.ndarray], np.ndarray]


class Map:
    """The coordinates of a net's buses."""

    def __init__(self, net: pandapowerNet) -> None:
        places = map(course_of, net.bus["geo"] if "geo" in net.bus else [None] * len(net.bus))
        xy = np.array([place[0] if len(place) == 1 else (np.nan, np.nan) for place in places]).reshape(-1, 2)
        self._buses, self._xy = net.bus.index, xy
        self.in_km = _best_reading(net, xy)
        """Turns (points, 2) coordinates into (points, 3) positions; into NaN for a schematic drawing."""

    def at_nodes(self, grid: Grid) -> np.ndarray:
        """Return (nodes, 2) coordinates; NaN for a node without any."""
        by_node = pd.DataFrame(self._xy).groupby(self._buses.map(grid.node_of.get)).first()
        return by_node.reindex(range(len(grid.nodes))).to_numpy()


def _best_reading(net: pandapowerNet, xy: np.ndarray) -> Reading:
    ends = [net.bus.index.get_indexer(net.line[end]) for end in ("from_bus", "to_bus")]
    length_km = numbers(net.line, "length_km", 0.0)
    known = (np.linalg.norm(xy[ends[0]] - xy[ends[1]], axis=1) > 0) & (length_km > 0)
    is_degrees = not (np.abs(xy) > (180, 90)).any()
    readings: list[Reading] = [partial(_on_globe, 1.0)] if is_degrees else []
    readings += [partial(_on_plane, unit) for unit in _UNITS_KM]
    if not known.any():
        return readings[0]

    def ratios(reading: Reading) -> np.ndarray:
        one, other = (reading(xy[own[known]]) for own in ends)
        return length_km[known] / np.linalg.norm(one - other, axis=1)

    def agreement(reading: Reading) -> float:
        ratio = ratios(reading)
        return float(
            np.average((ratio >= _PLAUSIBLE[0]) & (ratio <= _PLAUSIBLE[1]), weights=length_km[known])
        )

    best = max(readings, key=agreement)
    if agreement(best) < _AGREEING and is_degrees:
        # A map on which all lines are too short by about the same factor still shows who is near whom.
        best = partial(_on_globe, np.clip(np.median(ratios(readings[0])), 1, _MOST_STRETCH))
    return best if agreement(best) >= _AGREEING else partial(_on_plane, np.nan)


def _on_plane(unit_km: float, xy: np.ndarray) -> np.ndarray:
    return unit_km * np.column_stack([xy, xy[:, 0] * 0])


def _on_globe(stretch: float, degrees: np.ndarray) -> np.ndarray:
    longitude, latitude = np.radians(degrees.T)
    radius = np.cos(latitude)
    unit = np.column_stack([radius * np.cos(longitude), radius * np.sin(longitude), np.sin(latitude)])
    return stretch * _EARTH_KM * unit
