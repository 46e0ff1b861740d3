"""The range of what each inverter can draw, whatever its voltage turns out to be."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from pp_expansion.model.problem import Problem
from pp_expansion.solve.feeders.bands import voltage_bands
from pp_expansion.solve.feeders.intervals import times, with_zero

Curve = tuple[tuple[float, float], ...]

_CURVE_POINTS = 65


def device_ranges(problem: Problem) -> np.ndarray:
    """Return the (devices, P, p or q, 2) least and most that each device draws while it stands."""
    profiles = problem.profiles
    q = np.stack([profiles["q_min"], profiles["q_max"]], axis=-1)
    has_control = np.array([device.control is not None for device in problem.devices], bool)
    q[has_control] = with_zero(q[has_control])  # it may come to rest before it has left today's state
    for curve, devices in _by_curve(problem).items():
        bands = voltage_bands(problem, np.arange(len(problem.cases))).swapaxes(0, 1)
        q[devices] = _on_curve(curve, profiles[devices], bands[_nodes(problem, devices)])
    return -np.stack([_active(profiles), q + _with_active(profiles)], axis=2)[..., ::-1]


def _active(profiles: np.ndarray) -> np.ndarray:
    return np.stack([profiles["p_min"], profiles["p_max"]], axis=-1)


def _with_active(profiles: np.ndarray) -> np.ndarray:
    """Return the range of the reactive power that goes with the active."""
    return times(_active(profiles), profiles["q_per_p"])


def _nodes(problem: Problem, devices: list[int]) -> np.ndarray:
    return np.array([problem.devices[at].node for at in devices], np.int64)


def _by_curve(problem: Problem) -> dict[Curve, list[int]]:
    found = defaultdict(list)
    for at, device in enumerate(problem.devices):
        if device.curve and device.control is None:
            found[device.curve].append(at)
    return found


def _on_curve(curve: Curve, profiles: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """Return the range of the reactive power that is injected within (..., 2) bands of the squared voltage."""
    voltages, shares = np.transpose(curve)
    corners = np.clip(np.append(voltages, [0.0, np.inf]), np.sqrt(bands[..., :1]), np.sqrt(bands[..., 1:]))
    found = np.interp(corners, voltages, shares)
    found = np.stack([found.min(axis=-1), found.max(axis=-1)], axis=-1)
    followed = profiles["q_base"][..., None] + times(found, profiles["q_rated"])
    return np.clip(followed, profiles["q_min"][..., None], profiles["q_max"][..., None])


def _drawn_by_point(problem: Problem, curve: Curve, devices: list[int], cases: list[int]) -> np.ndarray:
    """Return the (devices, cases, points, 2) least reactive demand from each point upwards, and the most up to it."""
    bands = voltage_bands(problem, np.array(cases)).swapaxes(0, 1)[_nodes(problem, devices)]
    points = np.linspace(bands[..., 0], bands[..., 1], _CURVE_POINTS, axis=-1)
    upwards = np.stack(np.broadcast_arrays(points, bands[..., 1:]), axis=-1)
    downwards = np.stack(np.broadcast_arrays(bands[..., :1], points), axis=-1)
    profiles = problem.profiles[devices][:, cases, None]
    most, least = _on_curve(curve, profiles, upwards)[..., 1], _on_curve(curve, profiles, downwards)[..., 0]
    return -np.stack([most, least], axis=-1) - _with_active(profiles)[..., ::-1]


class Curves:
    """The inverters that follow a curve of the voltage. Those of one node and one investment count as one."""

    def __init__(self, problem: Problem, cases: list[int]) -> None:
        by_curve = _by_curve(problem)
        devices = [at for own in by_curve.values() for at in own]
        keys = np.array(
            [(problem.devices[at].node, problem.devices[at].investment) for at in devices], np.int64
        )
        keys, firsts, alike = np.unique(keys.reshape(-1, 2), axis=0, return_index=True, return_inverse=True)
        self._devices = np.array(devices, np.int64)[firsts]
        self._drawn = np.zeros((len(keys), len(cases), _CURVE_POINTS, 2))
        if devices:
            drawn = [_drawn_by_point(problem, curve, own, cases) for curve, own in by_curve.items()]
            np.add.at(self._drawn, alike.ravel(), np.concatenate(drawn))
        nodes, self._places = np.unique(keys[:, 0], return_inverse=True)
        self.numbers = np.full(len(problem.nodes), -1)
        """Of each node among those with such inverters, or -1."""
        self.numbers[nodes] = np.arange(len(nodes))

    def cuts(self, may_stand: np.ndarray, must_stand: np.ndarray) -> np.ndarray:
        """Return by how much the (nodes, cases, points, 2) ranges are narrower than over the whole band."""
        drawn = self._drawn * may_stand[self._devices, None, None, None]
        is_optional = ~must_stand[self._devices]
        drawn[is_optional] = with_zero(drawn[is_optional])
        whole = np.stack([drawn[:, :, :1, 0], drawn[:, :, -1:, 1]], axis=-1)
        cuts = np.zeros((self.numbers.max() + 1, *drawn.shape[1:]))
        np.add.at(cuts, self._places, np.abs(drawn - whole))
        return cuts
