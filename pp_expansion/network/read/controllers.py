"""The controllers of net.controller that a plan obeys: those of taps, and those of inverters."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from pandapower.control import ContinuousTapControl, DERController, DiscreteTapControl

from pp_expansion.core.errors import listing
from pp_expansion.network.read.branches import Control, Element
from pp_expansion.network.read.columns import cell, flags

_SAMPLED_PU = np.linspace(0.8, 1.2, 801)
"""Voltages at which an inverter's curve is read, beside its own corners."""


def obeyed(net: pandapowerNet) -> np.ndarray:
    """Return the mask of the rows of net.controller that are in service and modelled. A subclass may do anything."""
    table = net.get("controller", pd.DataFrame(columns=["object"]))
    return flags(table, "in_service") & np.array([_is_modelled(one) for one in table["object"]], bool)


def _is_modelled(controller: Any) -> bool:
    if type(controller) is not DERController:
        return type(controller) in (DiscreteTapControl, ContinuousTapControl)
    # pandapower's JSON files keep only the names of these two.
    is_whole = not any(isinstance(part, str) for part in (controller.q_model, controller.pqv_area))
    return is_whole and controller.element == "sgen" and bool(np.all(controller.sn_mva > 0))


def is_continuous(controller: Any) -> bool:
    return type(controller) is ContinuousTapControl


def _obeyed_objects(net: pandapowerNet) -> list[Any]:
    return net.controller["object"][obeyed(net)].tolist() if "controller" in net else []


def ignored_note(net: pandapowerNet) -> list[str]:
    table = net.get("controller", pd.DataFrame(columns=["object"]))
    ignored = table["object"][flags(table, "in_service") & ~obeyed(net)]
    if ignored.empty:
        return []
    names = listing(f"{index} ({type(one).__name__})" for index, one in ignored.items())
    return [
        f"Controller {names} is not run. The plan obeys DiscreteTapControl, ContinuousTapControl, and a "
        "DERController of sgens that have an sn_mva, unless pandapower.from_json has lost its q_model."
    ]


def tap_controllers(net: pandapowerNet) -> dict[Element, Any]:
    return {
        (one.element, int(index)): one
        for one in _obeyed_objects(net)
        if type(one) is not DERController
        for index in np.atleast_1d(one.element_index)
    }


def read_control(
    controller: Any, index: int, trafo: dict[str, Any], vn_kv: dict[int, float], node_of: dict[int, int]
) -> Control:
    """Describe what the controller of transformer `index` does with this row, which may be its replacement."""

    def own(name: str) -> float:
        indices = np.atleast_1d(controller.element_index)
        return float(np.broadcast_to(getattr(controller, name), indices.shape)[indices == index][0])

    side, watched = controller.side, node_of.get(trafo[f"{controller.side}_bus"], -1)
    sign = (1 if trafo["tap_side"] == "hv" else -1) * (-1 if side == "hv" else 1)
    sign *= np.sign(trafo["tap_step_percent"]) * np.sign(
        math.cos(math.radians(cell(trafo, "tap_step_degree", 0)))
    )
    if not is_continuous(controller):
        return Control(watched, (own("vm_lower_pu"), own("vm_upper_pu")), 0.0, float(sign))
    target, tolerance, below = own("vm_set_pu"), own("tol"), "mv" if side == "mv" else "lv"
    nominal = (
        trafo[f"vn_{below}_kv"] / trafo["vn_hv_kv"] * vn_kv[trafo["hv_bus"]] / vn_kv[trafo[f"{below}_bus"]]
    )
    gain = sign * 100 / trafo["tap_step_percent"] / nominal
    return Control(watched, (target / (1 + tolerance), target / (1 - tolerance)), target, float(gain))


@dataclass(frozen=True)
class Inverter:
    """An sgen under a DERController. Powers are before the sgen's scaling."""

    position: int
    """In net.sgen."""
    controller: Any
    sn_mva: float
    most_mva: float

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
        return np.broadcast_to(
            self.controller.q_model.step(vm_pu=vm_pu, p_pu=np.full(len(vm_pu), p_pu)), vm_pu.shape
        )

    @property
    def follows_voltage(self) -> bool:
        return self.controller.q_model is not None and bool(np.ptp(self._model_at(1.0, _SAMPLED_PU)) > 0)

    def curve(self, given: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return the corners of q over the voltage, and for each given power their scale and the range of q."""
        model = self.controller.q_model
        corners = getattr(
            getattr(model, "qv_curve", getattr(model, "cosphi_v_curve", None)), "vm_points_pu", ()
        )
        vm_pu = np.union1d(_SAMPLED_PU.round(12), np.round(corners, 12))
        shares = self._model_at(1.0, vm_pu)
        goes_with_p = not np.allclose(shares, self._model_at(0.5, vm_pu))
        rated = np.maximum(given.real, 0) if goes_with_p else np.full(len(given), self.sn_mva)
        if len(self._areas) > 1 and not goes_with_p:
            shares = _within(self._areas[0], np.ones(len(vm_pu)), shares, vm_pu)
        reached = np.array([self.power(given, vm_pu[at]).imag for at in (shares.argmin(), shares.argmax())])
        slopes = np.diff(shares) / np.diff(vm_pu)
        is_corner = np.r_[True, np.abs(np.diff(slopes)) > 1e-7, True]
        profile = {"q_rated": rated, "q_min": reached.min(axis=0), "q_max": reached.max(axis=0)}
        return np.column_stack([vm_pu, shares])[is_corner], profile


def _within(area: Any, p: np.ndarray, q: np.ndarray, vm_pu: np.ndarray) -> np.ndarray:
    ranges = np.asarray(area.q_flexibility(p_pu=pd.Series(p), vm_pu=pd.Series(vm_pu)), float)
    return np.minimum(np.maximum(q, ranges[:, 0]), ranges[:, 1])


def inverters(net: pandapowerNet) -> list[Inverter]:
    found = {}
    for one in _obeyed_objects(net):
        if type(one) is DERController:
            most = np.broadcast_to(np.asarray(one.saturate_sn_mva, float), len(one.element_index))
            for index, sn_mva, limit in zip(one.element_index, one.sn_mva, most, strict=True):
                if index in net.sgen.index:
                    found[index] = Inverter(net.sgen.index.get_loc(index), one, float(sn_mva), float(limit))
    return list(found.values())
