"""Transformers with two and three windings as two-ports, with their taps, exactly as runpp models them."""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pp_expansion.core.rules import is_mv
from pp_expansion.network.read.branches import (
    UNLIMITED_MVA,
    Branch,
    Control,
    Element,
    InFaults,
    Tap,
    derating,
    emergency_share,
    limit_share,
)
from pp_expansion.network.read.columns import EMERGENCY_LOADING, cell
from pp_expansion.network.read.short_circuit import MOST_VOLTAGE_FACTOR, POWER_STATION, transformer_correction

Cells = dict[str, Any]

SIDES = ("hv", "mv", "lv")
_STEPS = "expansion_steps"
"""Not a column: where a row, as a dict, keeps its characteristic by tap position."""
_AT_STAR = "expansion_at_star"
"""Nor is this: it marks a winding whose tap sits at the star point."""


def with_characteristic(net: pandapowerNet, trafo: Cells) -> Cells:
    """Return the row with its part of net.trafo_characteristic_table, if it has one."""
    if not cell(trafo, "tap_dependency_table", False):
        return trafo
    table, key = net.get("trafo_characteristic_table"), cell(trafo, "id_characteristic_table", None)
    rows = [] if table is None else table[table["id_characteristic"] == key].to_dict("records")
    return trafo | {_STEPS: {float(row["step"]): row for row in rows}}


def characteristic_fault(trafo: Cells) -> str | None:
    if _STEPS in trafo and cell(trafo, "tap_pos", None) not in trafo[_STEPS]:
        return (
            "tap_dependency_table is True, but trafo_characteristic_table has no row for its "
            "id_characteristic_table and tap_pos."
        )
    return None


def _tabled(trafo: Cells, column: str) -> float:
    step = trafo.get(_STEPS, {}).get(cell(trafo, "tap_pos", None), trafo)
    return float(cell(step, column, trafo.get(column, 0)))


def tap_effect(trafo: Cells) -> tuple[float, float, float]:
    """Return the taps' factors on the two rated voltages, and their phase shift in degrees."""
    factors, shift = {"hv": 1.0, "lv": 1.0}, 0.0
    for tap in ("tap", "tap2"):
        side = cell(trafo, f"{tap}_side", "")
        if side in factors:
            factor = _tap_factor(trafo, tap) ** (-1 if trafo.get(_AT_STAR) else 1)
            factors[side] *= abs(factor)
            shift += (1 if side == "hv" else -1) * math.degrees(cmath.phase(factor))
    return factors["hv"], factors["lv"], shift


def _tap_factor(trafo: Cells, tap: str) -> complex:
    if tap == "tap" and _STEPS in trafo:
        return cmath.rect(_tabled(trafo, "voltage_ratio") or 1, math.radians(_tabled(trafo, "angle_deg")))
    changer = cell(trafo, f"{tap}_changer_type", "")
    steps = cell(trafo, f"{tap}_pos", math.nan) - cell(trafo, f"{tap}_neutral", math.nan)
    share, degree = cell(trafo, f"{tap}_step_percent", 0) / 100, cell(trafo, f"{tap}_step_degree", 0)
    if math.isnan(steps) or (trafo.get(_AT_STAR) and cell(trafo, "tap_step_degree", None) is None):
        return 1
    if changer == "Ideal":
        return cmath.rect(1, math.radians(steps * degree) or 2 * math.asin(steps * share / 2))
    return 1 + cmath.rect(steps * share, math.radians(degree)) if changer in ("Ratio", "Symmetrical") else 1


def tap_fault(trafo: Cells) -> str | None:
    """Say why this transformer's tap cannot be moved, or None if it can."""
    for column in ("tap_side", "tap_step_percent", "tap_neutral", "tap_pos", "tap_min", "tap_max"):
        if cell(trafo, column, None) is None:
            return f"{column} is empty."
    if not trafo["tap_min"] <= trafo["tap_pos"] <= trafo["tap_max"]:
        return "tap_pos is not between tap_min and tap_max."
    if _STEPS in trafo:
        lacking = set(range(int(trafo["tap_min"]), int(trafo["tap_max"]) + 1)) - set(trafo[_STEPS])
        return f"trafo_characteristic_table has no step {min(lacking)} for it." if lacking else None
    if cell(trafo, "tap_changer_type", "") not in ("Ratio", "Symmetrical"):
        return 'tap_changer_type is not "Ratio", so runpp would not apply the tap to the voltage.'
    if cell(trafo, "tap_at_star_point", False) and cell(trafo, "tap_step_degree", None) is None:
        return "tap_step_degree is empty, so runpp would not apply a tap at the star point."
    return "tap_step_percent is 0." if trafo["tap_step_percent"] == 0 else None


def trafo_branch(
    element: Element,
    buses: tuple[int, int],
    trafo: Cells,
    vn_kv: tuple[float, float],
    voltage_factor: float = MOST_VOLTAGE_FACTOR,
    net_sn_mva: float = 1.0,
) -> Branch:
    """Model a row of net.trafo, or a std_type, as a T circuit behind an ideal ratio. Its tap stays put.

    `voltage_factor` is that of its low-voltage bus for the highest short-circuit current.
    """
    rated = (trafo["vn_hv_kv"], trafo["vn_lv_kv"])
    hv_factor, lv_factor, shift = tap_effect(trafo)
    hv, lv = rated[0] * hv_factor / vn_kv[0], rated[1] * lv_factor / vn_kv[1]
    ratio, scale, sn_mva = hv / lv, lv**2 / cell(trafo, "parallel", 1), trafo["sn_mva"]

    own = _short_circuit(_tabled(trafo, "vk_percent"), _tabled(trafo, "vkr_percent"))
    z, untapped = own / sn_mva * scale, own / sn_mva * scale / lv_factor**2
    y_core = _core(trafo, sn_mva) / scale
    z_hv = complex(
        z.real * cell(trafo, "leakage_resistance_ratio_hv", 0.5),
        z.imag * cell(trafo, "leakage_reactance_ratio_hv", 0.5),
    )
    z_lv = z - z_hv
    series = 1 / (z + z_hv * z_lv * y_core)
    limit, group = sn_mva * derating(trafo), str(cell(trafo, "vector_group", "")).lower()
    # calc_sc corrects by the row's short-circuit voltage, also where a table gives the impedance.
    nameplate = _short_circuit(trafo["vk_percent"], trafo["vkr_percent"])
    correction = _correction(trafo, nameplate, voltage_factor)
    earthing = _earthing_ohm(trafo) / vn_kv[0 if group == "ynyn" else 1] ** 2 * sn_mva / scale
    z0 = _zero_sequence(trafo, group, earthing) / sn_mva * scale
    return Branch(
        element,
        buses,
        series * (1 + z_lv * y_core) / ratio**2,
        -series / ratio,
        series * (1 + z_hv * y_core),
        (limit * vn_kv[0] / rated[0], limit * vn_kv[1] / rated[1]),
        (ratio, 1.0),
        cell(trafo, "shift_degree", 0) + shift,
        z0=z0 / net_sn_mva if group == "yzn" else z0,  # runpp_3ph leaves the net's base in that admittance
        is_earthed=group != "ynyn",
        share=limit_share(trafo),
        in_faults=InFaults((untapped * correction, untapped), (ratio * lv_factor / hv_factor, 1.0)),
        is_mv=is_mv(rated[1]),
        emergency_share=emergency_share(trafo),
    )


def _core(trafo: Cells, sn_mva: float) -> complex:
    """Return the magnetising admittance at the rated voltage."""
    iron_mw, no_load_mva = trafo["pfe_kw"] / 1000, trafo["i0_percent"] / 100 * sn_mva
    return complex(iron_mw, -math.sqrt(max(no_load_mva**2 - iron_mw**2, 0)))


def _correction(trafo: Cells, z: Any, voltage_factor: float) -> Any:
    """calc_sc leaves the transformer of a power station unit uncorrected, as long as no gen names it."""
    return 1.0 if cell(trafo, POWER_STATION, False) else transformer_correction(z, voltage_factor)


def _earthing_ohm(trafo: Cells) -> complex:
    """Return what the star point's earthing adds to the zero sequence. runpp_3ph counts it once, not three times."""
    if cell(trafo, POWER_STATION, False):
        return 0j
    return complex(cell(trafo, "rn_ohm", 0), cell(trafo, "xn_ohm", 0))


def _zero_sequence(trafo: Cells, group: str, earthing: complex) -> complex:
    """Return the impedance that the low-voltage side sees, on the transformer's own base, as runpp_3ph has it."""
    if cell(trafo, "vk0_percent", None) is None:
        return 0j
    # runpp_3ph takes a 0 to mean the value of the positive sequence.
    vk_percent = trafo["vk0_percent"] or trafo["vk_percent"]
    z = _short_circuit(vk_percent, cell(trafo, "vkr0_percent", 0) or trafo["vkr_percent"])
    core = cmath.rect(abs(z) * cell(trafo, "mag0_percent", 0) / 100, math.atan2(1, cell(trafo, "mag0_rx", 0)))
    z += earthing
    high = cell(trafo, "si0_hv_partial", 0) * z
    if not (core and high) or group not in ("dyn", "yzn"):
        return z
    if group == "dyn":
        return z - high + high * core / (high + core)
    products = high * (z - high) + z * core
    return products / (high + (z - high) * core / (z - high + core)) * math.sqrt(3) / 2


def _short_circuit(vk_percent: float, vkr_percent: float) -> complex:
    return (
        complex(vkr_percent, math.copysign(math.sqrt(max(vk_percent**2 - vkr_percent**2, 0)), vk_percent))
        / 100
    )


def winding_branch(
    element: Element,
    side: str,
    buses: tuple[int, int],
    trafo: Cells,
    vn_kv: tuple[float, float],
    losses_at: str,
) -> Branch:
    """Model one winding of a row of net.trafo3w. It runs from hv to the star point, or from there outwards.

    `losses_at` is runpp's trafo3w_losses.
    """
    sn_mva = np.array([trafo[f"sn_{name}_mva"] for name in SIDES], float)
    # The three short-circuit voltages are those from hv to mv, from mv to lv, and from lv to hv.
    between = [
        _short_circuit(_tabled(trafo, f"vk_{n}_percent"), _tabled(trafo, f"vkr_{n}_percent")) for n in SIDES
    ]
    pairs, at = np.array(between) / np.minimum(sn_mva, np.roll(sn_mva, -1)), SIDES.index(side)
    z = 100 * sn_mva[at] * (pairs[at] + pairs[at - 1] - pairs[at - 2]) / 2
    has_core = cell(trafo, "loss_side", losses_at) == side
    cells = {
        "sn_mva": sn_mva[at],
        "vn_hv_kv": trafo["vn_hv_kv"],
        "vn_lv_kv": trafo[f"vn_{side}_kv"],
        "vk_percent": math.copysign(abs(z), z.imag),
        "vkr_percent": z.real,
        "pfe_kw": trafo["pfe_kw"] * has_core,
        "i0_percent": trafo["i0_percent"] * has_core,
        "shift_degree": cell(trafo, f"shift_{side}_degree", 0),
        "max_loading_percent": trafo.get("max_loading_percent"),
        EMERGENCY_LOADING: trafo.get(EMERGENCY_LOADING),
    }
    if cell(trafo, "tap_side", "") == side:
        cells |= {name: value for name, value in trafo.items() if name.startswith("tap_")}
        cells |= {
            "tap_side": ("hv", "lv")[tapped_end(trafo)],
            _AT_STAR: cell(trafo, "tap_at_star_point", False),
        }
        if _STEPS in trafo:
            kept = ("voltage_ratio", "angle_deg")
            cells[_STEPS] = {step: {name: row[name] for name in kept} for step, row in trafo[_STEPS].items()}
    branch = trafo_branch(element, buses, cells, vn_kv)
    if side == "hv" and losses_at == "star":
        y_core = _core(trafo, trafo["sn_hv_mva"]) * (vn_kv[0] / trafo["vn_hv_kv"]) ** 2
        branch = replace(branch, y_11=branch.y_11 + y_core)
    hv_limit, lv_limit = branch.max_current
    limits = (hv_limit, UNLIMITED_MVA) if side == "hv" else (UNLIMITED_MVA, lv_limit)
    assert branch.in_faults
    # In a short circuit each pair of windings is corrected, and not the star's branches.
    pairs *= _correction(trafo, np.array(between), MOST_VOLTAGE_FACTOR)
    factor, plain = 50 * sn_mva[at] * (pairs[at] + pairs[at - 1] - pairs[at - 2]) / z, branch.in_faults.z[1]
    in_faults = branch.in_faults._replace(z=(plain * factor, plain))
    feeds_mv = is_mv(trafo["vn_mv_kv"]) or is_mv(trafo["vn_lv_kv"])
    return replace(branch, max_current=limits, in_faults=in_faults, is_mv=feeds_mv)


def tapped_end(trafo: Cells) -> int:
    return int((trafo["tap_side"] != "hv") != bool(cell(trafo, "tap_at_star_point", False)))


def moves_other_windings(trafo: Cells) -> bool:
    """Whether a three-winding transformer's tap changes the impedances of all its windings."""
    columns = [f"{name}_{side}_percent" for name in ("vk", "vkr") for side in SIDES]
    return len({tuple(cell(row, name, 0) for name in columns) for row in trafo.get(_STEPS, {}).values()}) > 1


def with_tap(make: Callable[[Cells], Branch], trafo: Cells, control: Control | None) -> Branch:
    """Return the branch that `make` gives for a row without a tap fault, with a tap that can move."""
    branch, share, position = make(trafo), trafo["tap_step_percent"] / 100, trafo["tap_pos"]
    end, low, high = tapped_end(trafo), int(trafo["tap_min"] - position), int(trafo["tap_max"] - position)
    if control:
        low, high = control.reach
    if not (_STEPS in trafo or cell(trafo, "tap_step_degree", 0) or cell(trafo, "tap_at_star_point", False)):
        step = share / (1 + (position - trafo["tap_neutral"]) * share)
        return replace(branch, tap=Tap(end, step, low, high, control))
    positions = tuple(make(trafo | {"tap_pos": position + n}) for n in range(low, high + 1))
    first, last = ((one.ratio[0] / branch.ratio[0]) ** (1 - 2 * end) for one in (positions[0], positions[-1]))
    return replace(branch, tap=Tap(end, (last - first) / max(high - low, 1), low, high, control, positions))
