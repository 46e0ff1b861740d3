"""What a DERController makes of the power of each of its sgens.

The *given* power is the sgen's before the controller acts. Where the controller's answer to it is known in advance,
that answer is simply part of the demand. Otherwise `kinds/inverter.py` adds a device, which follows the `curve`
made here.
"""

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
_CORNER_TOLERANCE = 1e-7
"""A sampled point is a corner of the curve if the slope changes there by more than this."""


@dataclass(frozen=True)
class Inverter:
    """An sgen under a DERController. Powers are before the sgen's scaling."""

    position: int
    """The sgen's position in net.sgen."""
    controller: Any
    levels: int
    """A bit for each level in which the controller acts."""
    sn_mva: float
    most_mva: float
    """The apparent power at which the controller saturates. Not finite if it never does."""
    restarts: bool
    """Whether each power flow follows it from the given power to its rest, since the start matters."""

    @property
    def is_device(self) -> bool:
        """Whether a device stands for the controller. If not, the power at which it rests is part of the demand."""
        return self.restarts or self.follows_voltage

    def in_demand(self, given: np.ndarray) -> np.ndarray:
        """Return the part of the inverter's power that no device stands for."""
        if not self.is_device:
            return self.power(given)
        q_mvar = given.imag if self.restarts else 0.0
        return np.maximum(given.real, 0) + 1j * q_mvar

    def power(self, given: np.ndarray, vm_pu: np.ndarray | float = 1.0) -> np.ndarray:
        """Return the complex power at which the controller comes to rest, for each given power."""
        # p, q and s_max are shares of the rating.
        p = np.maximum(given.real, 0) / self.sn_mva
        q = given.imag / self.sn_mva
        s_max = self.most_mva / self.sn_mva
        vm_pu = np.broadcast_to(vm_pu, p.shape).copy()
        model = self.controller.q_model
        if model is not None:
            q = np.broadcast_to(model.step(vm_pu=vm_pu, p_pu=p.copy()), p.shape).astype(float)
        for area in self._areas:
            q = _clip_to_area(area, p, q, vm_pu)
        if math.isfinite(s_max):
            if self.controller.q_prio:
                q = np.clip(q, -s_max, s_max)
                p = np.minimum(p, np.sqrt(s_max**2 - q**2))
            else:
                p = np.minimum(p, s_max)
                q = np.sign(q) * np.minimum(np.abs(q), np.sqrt(s_max**2 - p**2))
        return (p + 1j * q) * self.sn_mva

    @property
    def _areas(self) -> list[Any]:
        """The parts of the pqv_area. They are applied one by one, since the whole raises where they do not overlap."""
        area = self.controller.pqv_area
        if area is None:
            return []
        if hasattr(area, "qv_area"):
            return [area.qv_area, area.pq_area]
        return [area]

    def _model_at(self, p_pu: float, vm_pu: np.ndarray) -> np.ndarray:
        """Return what the q_model asks for at these voltages. It and `p_pu` are shares of the rating."""
        shares = self.controller.q_model.step(vm_pu=vm_pu, p_pu=np.full(len(vm_pu), p_pu))
        return np.broadcast_to(shares, vm_pu.shape)

    @cached_property
    def follows_voltage(self) -> bool:
        """Whether the q_model depends on the voltage."""
        return self.controller.q_model is not None and bool(np.ptp(self._model_at(1.0, _SAMPLED_PU)) > 0)

    @property
    def has_ignored_area(self) -> bool:
        """Whether the reactive power depends on the voltage through the pqv_area alone, which a plan ignores."""
        if self.follows_voltage or not self._areas:
            return False
        given = np.full(2, complex(self.sn_mva))
        return bool(np.ptp(self.power(given, np.array([MIN_VM_PU, MAX_VM_PU])).imag) > 0)

    def curve(self, given: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return the (corners, 2) voltages and shares of q, and the PROFILE of what is added to each given power."""
        vm_pu, shares, goes_with_p = self._sampled_curve()
        reached = np.array([self.power(given, vm_pu[point]) for point in (shares.argmin(), shares.argmax())])
        most_p = np.fmin(given.real, self.most_mva) if self.follows_voltage else reached.real.max(axis=0)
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
        slopes = np.diff(shares) / np.diff(vm_pu)
        is_corner[1:-1] = np.abs(np.diff(slopes)) > _CORNER_TOLERANCE
        return np.column_stack([vm_pu, shares])[is_corner], profile

    def _sampled_curve(self) -> tuple[np.ndarray, np.ndarray, bool]:
        """Return voltages, the shares of q there, and whether those are of the active power or of the rating."""
        if not self.follows_voltage:
            return np.ones(1), np.zeros(1), False
        model = self.controller.q_model
        curve = getattr(model, "qv_curve", getattr(model, "cosphi_v_curve", None))
        corners = getattr(curve, "vm_points_pu", ())
        vm_pu = np.union1d(_SAMPLED_PU.round(12), np.round(corners, 12))
        shares = self._model_at(1.0, vm_pu)
        goes_with_p = not np.allclose(shares, self._model_at(0.5, vm_pu))
        if len(self._areas) > 1 and not goes_with_p:
            shares = _clip_to_area(self._areas[0], np.ones(len(vm_pu)), shares, vm_pu)
        return vm_pu, shares, goes_with_p


def _clip_to_area(area: Any, p: np.ndarray, q: np.ndarray, vm_pu: np.ndarray) -> np.ndarray:
    ranges = np.asarray(area.q_flexibility(p_pu=pd.Series(p), vm_pu=pd.Series(vm_pu)), float)
    return np.minimum(np.maximum(q, ranges[:, 0]), ranges[:, 1])


def inverters(net: pandapowerNet, controllers: Controllers) -> list[Inverter]:
    """Return the sgens under an obeyed DERController. Of several on one sgen, the one that writes last counts."""
    by_last_level = sorted(controllers.obeyed(DERController), key=lambda entry: entry.levels.bit_length())
    if not by_last_level:
        return []
    # No device can stand beside voltage-dependent load, and the power of a controllable sgen is another device's.
    may_restart = controllers.start_matters and voltage_shares(net).empty
    restarts = ~flags(net.sgen, "controllable") & may_restart
    by_sgen = {}
    for _, controller, levels in by_last_level:
        sgens = controller.element_index
        limits = np.broadcast_to(np.asarray(controller.saturate_sn_mva, float), len(sgens))
        for index, sn_mva, limit_mva in zip(sgens, controller.sn_mva, limits, strict=True):
            if index in net.sgen.index:
                position = net.sgen.index.get_loc(index)
                by_sgen[index] = Inverter(
                    position, controller, levels, float(sn_mva), float(limit_mva), bool(restarts[position])
                )
    return list(by_sgen.values())
