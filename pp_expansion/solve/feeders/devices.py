"""The range of what each inverter can draw, whatever its voltage turns out to be."""

from __future__ import annotations

import numpy as np

from pp_expansion.model.problem import Device, Problem
from pp_expansion.solve.feeders.bands import voltage_bands


def device_ranges(problem: Problem) -> np.ndarray:
    """Return the (devices, P, p or q, 2) least and most that each device draws while it stands."""
    profiles = problem.profiles
    p = np.stack([profiles["p_min"], profiles["p_max"]], axis=-1)
    q = np.stack([profiles["q_min"], profiles["q_max"]], axis=-1)
    bands = voltage_bands(problem, np.arange(len(problem.cases))) if problem.devices else np.zeros(0)
    for at, device in enumerate(problem.devices):
        if device.control is not None:  # it may come to rest before it has left today's state
            q[at] = np.stack([np.minimum(q[at, :, 0], 0), np.maximum(q[at, :, 1], 0)], axis=-1)
        elif device.curve:
            shares = _shares_within(device, np.sqrt(bands[:, device.node]))
            followed = profiles["q_base"][at, :, None] + shares * profiles["q_rated"][at, :, None]
            q[at] = np.clip(np.sort(followed, axis=1), q[at, :, :1], q[at, :, 1:])
    q += np.sort(profiles["q_per_p"][..., None] * p, axis=-1)
    return -np.stack([p, q], axis=2)[..., ::-1]


def _shares_within(device: Device, bands_pu: np.ndarray) -> np.ndarray:
    """Return the (P, 2) least and most share on a device's curve."""
    voltages, shares = np.transpose(device.curve)
    corners = np.clip(np.append(voltages, [0.0, np.inf]), bands_pu[:, :1], bands_pu[:, 1:])
    found = np.interp(corners, voltages, shares)
    return np.stack([found.min(axis=1), found.max(axis=1)], axis=1)
