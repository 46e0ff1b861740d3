"""What a DERController makes of the power of each of its sgens."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from pandapower.control import DERController

from pp_expansion.network.read.columns import MAX_VM_PU, MIN_VM_PU, flags
from pp_expansion.network.read.controllers import Controllers
from pp_expansion.network.read.nodes import voltage_shares

_SAMPLED_PU = np.linspace(0.8, 1.2, 801)
"""Voltages at which an inverter's curve is read, beside its own corners."""


@dataclass(frozen=True)
class Inverter:
    """An sgen under a DERController. Powers are before the sgen's scaling."""

    position: int
    """In net.sgen."""
    controller: Any
    levels: int
    sn_mva: float
    most_mva: float
    restarts: bool
    """Its way from the sgen's own power to its rest is followed, since other controllers act on it."""

    @property
    def is_device(self) -> bool:
        """Else the power at which it rests is part of the demand."""
        return self.restarts or self.follows_voltage

    def in_demand(self, given: np.ndarray) -> np.ndarray:
        """Return the part of its power that no device stands for."""
        if not self.is_device:
            return self.power(given)
        return np.maximum(given.real, 0) + 1j * given.imag * self.restarts

    def power(self, given: np.ndarray, vm_pu: np.ndarray | float = 1.0) -> np.ndarray:
        """Return the complex power at which the controller comes to rest, given the sgen's own."""
        model, most = self.controller.q_model, self.most_mva / self.sn_mva
        p, q = np.maximum(given.real, 0) / self.sn_mva, given.imag / self.sn_mva
        vm_pu = np.broadcast_to(vm_pu, p.shape).copy()
        if model is not None:
            q = np.broadcast_to(model.step(vm_pu=vm_pu, p_pu=p.copy()), p.shape).astype(float)
        for part in self._areas:
            q = _within(part, p, q, vm_pu)
        if math.isfinite(most) and self.controller.q_prio:
            q = np.clip(q, -most, most)
            p = np.minimum(p, np.sqrt(most**2 - q**2))
        elif math.isfinite(most):
            p = np.minimum(p, most)
            q = np.sign(q) * np.minimum(np.abs(q), np.sqrt(most**2 - p**2))
        return (p + 1j * q) * self.sn_mva

    @property
    def _areas(self) -> list[Any]:
        """Taken one by one, since an area raises at the voltages at which its two parts do not overlap."""
        area = self.controller.pqv_area
        return [] if area is None else [area.qv_area, area.pq_area] if hasattr(area, "qv_area") else [area]

    def _model_at(self, p_pu: float, vm_pu: np.ndarray) -> np.ndarray:
        shares = self.controller.q_model.step(vm_pu=vm_pu, p_pu=np.full(len(vm_pu), p_pu))
        return np.broadcast_to(shares, vm_pu.shape)

    @cached_property
    def follows_voltage(self) -> bool:
        return self.controller.q_model is not None and bool(np.ptp(self._model_at(1.0, _SAMPLED_PU)) > 0)

    @property
    def has_unseen_area(self) -> bool:
        """Whether its reactive power goes with the voltage by its area alone."""
        if self.follows_voltage or not self._areas:
            return False
        given = np.full(2, complex(self.sn_mva))
        return bool(np.ptp(self.power(given, np.array([MIN_VM_PU, MAX_VM_PU])).imag) > 0)

    def curve(self, given: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return the corners of q over the voltage, and the profile of what it adds to each given power."""
        if self.follows_voltage:
            vm_pu, shares, goes_with_p = self._sampled_curve()
        else:
            vm_pu, shares, goes_with_p = np.ones(1), np.zeros(1), False
        extremes = (shares.argmin(), shares.argmax())
        reached = np.array([self.power(given, vm_pu[at]) for at in extremes])
        most_p = reached.real.max(axis=0)
        if self.follows_voltage:
            most_p = np.fmin(given.real, self.most_mva)
        profile = {
            "p_base": -given.real,
            "p_min": reached.real.min(axis=0) - given.real,
            "p_max": most_p - given.real,
            "q_base": -given.imag,
            "q_min": reached.imag.min(axis=0) - given.imag,
            "q_max": reached.imag.max(axis=0) - given.imag,
            "q_rated": given.real if goes_with_p else np.full(len(given), self.sn_mva),
        }
        is_corner = np.ones(len(vm_pu), bool)
        is_corner[1:-1] = np.abs(np.diff(np.diff(shares) / np.diff(vm_pu))) > 1e-7
        return np.column_stack([vm_pu, shares])[is_corner], profile

    def _sampled_curve(self) -> tuple[np.ndarray, np.ndarray, bool]:
        """Return voltages, the shares of q there, and whether those are of the active power or of the rating."""
        model = self.controller.q_model
        corners = getattr(
            getattr(model, "qv_curve", getattr(model, "cosphi_v_curve", None)), "vm_points_pu", ()
        )
        vm_pu = np.union1d(_SAMPLED_PU.round(12), np.round(corners, 12))
        shares = self._model_at(1.0, vm_pu)
        goes_with_p = not np.allclose(shares, self._model_at(0.5, vm_pu))
        if len(self._areas) > 1 and not goes_with_p:
            shares = _within(self._areas[0], np.ones(len(vm_pu)), shares, vm_pu)
        return vm_pu, shares, goes_with_p


def _within(area: Any, p: np.ndarray, q: np.ndarray, vm_pu: np.ndarray) -> np.ndarray:
    ranges = np.asarray(area.q_flexibility(p_pu=pd.Series(p), vm_pu=pd.Series(vm_pu)), float)
    return np.minimum(np.maximum(q, ranges[:, 0]), ranges[:, 1])


def inverters(net: pandapowerNet, controllers: Controllers) -> list[Inverter]:
    """Of several controllers on one sgen, the one that writes last counts."""
    obeyed = sorted(controllers.obeyed(DERController), key=lambda one: one.levels.bit_length())
    if not obeyed:
        return []
    # No device can stand beside voltage-dependent load, and the power of a controllable sgen is another device's.
    restarts = ~flags(net.sgen, "controllable") & (controllers.start_matters and voltage_shares(net).empty)
    found = {}
    for _, controller, levels in obeyed:
        limits = np.broadcast_to(np.asarray(controller.saturate_sn_mva, float), len(controller.element_index))
        for index, sn_mva, most in zip(controller.element_index, controller.sn_mva, limits, strict=True):
            if index in net.sgen.index:
                at = net.sgen.index.get_loc(index)
                found[index] = Inverter(
                    at, controller, levels, float(sn_mva), float(most), bool(restarts[at])
                )
    return list(found.values())
