"""Lines, transformers and switches as two-ports in per unit on 1 MVA, exactly as runpp models them."""

from __future__ import annotations

import cmath
import math
from dataclasses import dataclass, replace
from typing import Any

from pp_expansion.network.read.columns import cell

Element = tuple[str, int]
"""A table's name and an index in it."""

_UNLIMITED_MVA = 1e6


@dataclass(frozen=True)
class Tap:
    """An on-load tap changer. Position n, counted from today's, scales one end's voltage by 1 + n·step."""

    end: int
    step: float
    low: int
    high: int


@dataclass(frozen=True)
class Branch:
    """One existing or candidate element. Currents into its ends are [[y_00, y_01], [y_01, y_11]] · voltages."""

    element: Element
    buses: tuple[int, int]
    y_00: complex
    y_01: complex
    y_11: complex
    max_current: tuple[float, float]
    ratio: tuple[float, float] = (1.0, 1.0)
    """Per end, the bus voltage over the voltage at the series impedance."""
    shift_degree: float = 0.0
    tap: Tap | None = None
    hangs_at: int | None = None
    """The end that stays connected while the element is open."""

    def reversed(self) -> Branch:
        return Branch(
            self.element,
            self.buses[::-1],
            self.y_11,
            self.y_01,
            self.y_00,
            self.max_current[::-1],
            self.ratio[::-1],
            -self.shift_degree,
            self.tap and replace(self.tap, end=1 - self.tap.end),
            None if self.hangs_at is None else 1 - self.hangs_at,
        )

    def stub(self, end: int) -> complex:
        """Admittance that the bus at `end` sees while the element is open."""
        if self.hangs_at != end:
            return 0j
        near, far = (self.y_00, self.y_11) if end == 0 else (self.y_11, self.y_00)
        admittance = near - self.y_01**2 / far
        return admittance if abs(admittance) > 1e-13 * abs(near) else 0j


def line_branch(
    element: Element, buses: tuple[int, int], line: dict[str, Any], vn_kv: float, f_hz: float
) -> Branch:
    """Model a row of net.line, or a std_type completed with length_km."""
    length, parallel = line["length_km"], cell(line, "parallel", 1)
    series = vn_kv**2 * parallel / (complex(line["r_ohm_per_km"], line["x_ohm_per_km"]) * length)
    per_km = complex(cell(line, "g_us_per_km", 0) * 1e-6, 2 * math.pi * f_hz * line["c_nf_per_km"] * 1e-9)
    own = series + per_km * length * parallel * vn_kv**2 / 2
    limit = min(line["max_i_ka"] * math.sqrt(3) * vn_kv * _derating(line), _UNLIMITED_MVA)
    return Branch(element, buses, own, -series, own, (limit, limit))


def trafo_branch(
    element: Element, buses: tuple[int, int], trafo: dict[str, Any], vn_kv: tuple[float, float]
) -> Branch:
    """Model a row of net.trafo, or a std_type, as a T circuit behind an ideal ratio."""
    rated = (trafo["vn_hv_kv"], trafo["vn_lv_kv"])
    hv_factor, lv_factor, shift = tap_effect(trafo)
    hv, lv = rated[0] * hv_factor / vn_kv[0], rated[1] * lv_factor / vn_kv[1]
    ratio, scale = hv / lv, lv**2 / cell(trafo, "parallel", 1)

    vk, vkr, sn_mva = trafo["vk_percent"] / 100, trafo["vkr_percent"] / 100, trafo["sn_mva"]
    z = complex(vkr, math.sqrt(vk**2 - vkr**2)) / sn_mva * scale
    iron_mw, no_load_mva = trafo["pfe_kw"] / 1000, trafo["i0_percent"] / 100 * sn_mva
    y_core = complex(iron_mw, -math.sqrt(max(no_load_mva**2 - iron_mw**2, 0))) / scale
    z_hv = complex(
        z.real * cell(trafo, "leakage_resistance_ratio_hv", 0.5),
        z.imag * cell(trafo, "leakage_reactance_ratio_hv", 0.5),
    )
    z_lv = z - z_hv
    series = 1 / (z + z_hv * z_lv * y_core)
    limit = sn_mva * _derating(trafo)
    return Branch(
        element,
        buses,
        series * (1 + z_lv * y_core) / ratio**2,
        -series / ratio,
        series * (1 + z_hv * y_core),
        (limit * vn_kv[0] / rated[0], limit * vn_kv[1] / rated[1]),
        (ratio, 1.0),
        cell(trafo, "shift_degree", 0) + shift,
        _on_load_tap(trafo) if cell(trafo, "oltc", False) and not tap_fault(trafo) else None,
    )


def switch_branch(index: int, buses: tuple[int, int], z_ohm: float, vn_kv: float) -> Branch:
    """Model a closed bus-bus switch with an impedance, at runpp's default R/X of 2."""
    series = vn_kv**2 / (z_ohm * complex(2, 1) / math.sqrt(5))
    return Branch(("switch", index), buses, series, -series, series, (_UNLIMITED_MVA, _UNLIMITED_MVA))


def tap_effect(trafo: dict[str, Any]) -> tuple[float, float, float]:
    """Return the taps' factors on the two rated voltages, and their phase shift in degrees."""
    factors, shift = {"hv": 1.0, "lv": 1.0}, 0.0
    for tap in ("tap", "tap2"):
        changer, side = cell(trafo, f"{tap}_changer_type", ""), cell(trafo, f"{tap}_side", "")
        steps = cell(trafo, f"{tap}_pos", math.nan) - cell(trafo, f"{tap}_neutral", math.nan)
        if side not in factors or math.isnan(steps):
            continue
        share, degree = cell(trafo, f"{tap}_step_percent", 0) / 100, cell(trafo, f"{tap}_step_degree", 0)
        sign = 1 if side == "hv" else -1
        if changer == "Ideal":
            shift += sign * (steps * degree or math.degrees(2 * math.asin(steps * share / 2)))
        elif changer in ("Ratio", "Symmetrical"):
            factor = 1 + cmath.rect(steps * share, math.radians(degree))
            factors[side] *= abs(factor)
            shift += sign * math.degrees(cmath.phase(factor))
    return factors["hv"], factors["lv"], shift


def tap_fault(trafo: dict[str, Any]) -> str | None:
    """Say why the planner cannot move this transformer's tap, or None if it can."""
    for column in ("tap_side", "tap_step_percent", "tap_neutral", "tap_pos", "tap_min", "tap_max"):
        if cell(trafo, column, None) is None:
            return f"oltc is True, but {column} is empty."
    if cell(trafo, "tap_changer_type", "") != "Ratio":
        return 'oltc is True, but tap_changer_type is not "Ratio", so runpp would not apply the tap.'
    if cell(trafo, "tap_step_degree", 0) != 0 or trafo["tap_step_percent"] == 0:
        return "oltc is True, which needs a tap_step_percent other than 0 and no tap_step_degree."
    if not trafo["tap_min"] <= trafo["tap_pos"] <= trafo["tap_max"] or trafo["tap_pos"] % 1:
        return "oltc is True, which needs a whole tap_pos between tap_min and tap_max."
    return None


def _on_load_tap(trafo: dict[str, Any]) -> Tap:
    share, position = trafo["tap_step_percent"] / 100, trafo["tap_pos"]
    step = share / (1 + (position - trafo["tap_neutral"]) * share)
    end = 0 if trafo["tap_side"] == "hv" else 1
    return Tap(end, step, int(trafo["tap_min"] - position), int(trafo["tap_max"] - position))


def _derating(element: dict[str, Any]) -> float:
    percent = cell(element, "max_loading_percent", 0) or 100
    return float(cell(element, "df", 1) * cell(element, "parallel", 1) * percent / 100)
