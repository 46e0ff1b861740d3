"""A radial power flow for sizing. It gives an answer even where the grid would collapse.

Voltages are squared, and arrays are (sections, cases).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pp_expansion.prepare.candidates.choices import Choice
from pp_expansion.prepare.candidates.tree import Tree

_SWEEPS, _SWEEPS_WITH_TAPS = 12, 7
_PLAUSIBLE_V = (0.5, 2.0)
"""Currents are computed at a voltage within this range, which keeps them finite."""


@dataclass(frozen=True)
class Cases:
    """The operating cases that the grid is sized for."""

    demand: np.ndarray
    """Complex MVA."""
    source_v: np.ndarray
    """Per case; NaN leaves each infeed at its own setpoint."""

    def only(self, chosen: np.ndarray) -> Cases:
        return Cases(self.demand[:, chosen], self.source_v[chosen])


@dataclass(frozen=True)
class Flow:
    v: np.ndarray
    power: np.ndarray
    """Complex MVA that arrives at the lower end."""
    current: np.ndarray
    can_raise: np.ndarray
    """Whether the section's tap or setpoint could still raise the voltage."""
    can_lower: np.ndarray


def drop(z: np.ndarray | complex, power: np.ndarray, current: np.ndarray) -> np.ndarray:
    """Return the fall of the squared voltage along an impedance."""
    return 2 * (np.conj(z) * power).real + np.abs(z) ** 2 * current**2


def solve(tree: Tree, built: list[Choice], cases: Cases) -> Flow:
    """Run all cases, with each tap changer and free setpoint centring the voltages that it controls."""
    z = np.array([choice.z for choice in built])[:, None]
    own_shunt = np.array([choice.shunt for choice in built]) / 2
    shunt = tree.shunt + own_shunt
    np.add.at(shunt, tree.parent, own_shunt)
    gain = np.array([[choice.gain] for choice in built]).repeat(len(cases.source_v), axis=1)
    settings = _settings(tree, built, cases, gain)
    controller = tree.nearest([number in settings for number in range(len(built))])
    zones = {number: np.flatnonzero(controller == number) for number in settings}

    lossless = tree.below @ cases.demand
    v, loss = np.ones(gain.shape), np.zeros(gain.shape, complex)
    for sweep in range(_SWEEPS):
        plausible = np.clip(v, *_PLAUSIBLE_V)
        power = lossless + tree.below @ (shunt.conj()[:, None] * plausible + loss) - loss
        current = np.abs(power) / np.sqrt(plausible)
        # No line delivers power while losing more than that power.
        loss = z * np.minimum(current**2, np.abs(lossless + 1e-3) / (np.abs(z) + 1e-12))
        scale = np.exp(tree.above @ np.log(gain))
        before, v = v, scale * (1 - tree.above @ (drop(z, power, current) / scale))
        if settings and sweep < _SWEEPS_WITH_TAPS:
            _move_taps(tree, settings, zones, gain, v)
        elif np.abs(v - before).max() < 1e-6:
            break
    can_raise, can_lower = np.zeros((2, *gain.shape), bool)
    for number, steps in settings.items():
        can_raise[number], can_lower[number] = gain[number] < steps.max(), gain[number] > steps.min()
    charging = np.abs(own_shunt)[:, None] * np.abs(power.imag) / (np.abs(power) + 1e-12)
    return Flow(v, power, current + charging, can_raise, can_lower)


def _settings(tree: Tree, built: list[Choice], cases: Cases, gain: np.ndarray) -> dict[int, np.ndarray]:
    """Put the infeeds' voltages into `gain`, and return the gains that each regulating section can take."""
    settings = {}
    for number, choice in enumerate(built):
        if tree.parent[number] < 0:
            low, high = tree.grid.infeeds[tree.nodes[number]].members[0].vm_pu
            gain[number] = np.where(np.isnan(cases.source_v), low * high, cases.source_v)
            if low < high and np.isnan(cases.source_v).all():
                settings[number] = np.linspace(low, high, 101) ** 2
        elif tap := choice.tap:
            factors = 1 + np.arange(tap.low, tap.high + 1) * tap.step
            settings[number] = choice.gain * factors ** (2 if tap.end else -2)
    return settings


def _move_taps(
    tree: Tree, settings: dict[int, np.ndarray], zones: dict[int, np.ndarray], gain: np.ndarray, v: np.ndarray
) -> None:
    moved = np.zeros(v.shape)
    for number, steps in settings.items():
        zone, above = zones[number], tree.parent[number]
        inherited = moved[above] if above >= 0 else np.zeros(v.shape[1])
        low = (v[zone] - tree.v_min[zone, None]).min(axis=0) + inherited
        high = (tree.v_max[zone, None] - v[zone]).min(axis=0) - inherited
        supply = np.clip(v[above] + inherited, *_PLAUSIBLE_V) if above >= 0 else 1.0
        shifts = (steps[:, None] - gain[number]) * supply
        # The voltage at the regulator itself is one that no line can mend, so it comes first.
        own = v[number] + inherited + shifts
        outside = np.maximum(np.maximum(tree.v_min[number] - own, own - tree.v_max[number]), 0)
        best = (np.minimum(low + shifts, high - shifts) - 100 * outside).argmax(axis=0)
        moved[zone] = inherited + shifts[best, np.arange(len(best))]
        gain[number] = steps[best]
