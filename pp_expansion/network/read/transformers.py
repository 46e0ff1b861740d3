"""Transformers with two and three windings as two-ports, with their taps, exactly as runpp models them.

A three-winding transformer is a star of three two-winding ones. The zero sequence follows runpp_3ph, and the
short-circuit model follows calc_sc.
"""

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
    FaultModel,
    Tap,
    emergency_share,
    limit_share,
    rating_factor,
)
from pp_expansion.network.read.columns import EMERGENCY_LOADING, Cells, cell
from pp_expansion.network.read.short_circuit import MOST_VOLTAGE_FACTOR, POWER_STATION, transformer_correction

SIDES = ("hv", "mv", "lv")
_STEPS = "expansion_steps"
"""The key, which is no column, under which a row's Cells keep its characteristic by tap position."""
_AT_STAR = "expansion_at_star"
"""The key, which is no column, that marks the Cells of a winding whose tap sits at the star point."""


def with_characteristic(net: pandapowerNet, trafo: Cells) -> Cells:
    """Return the row with its part of net.trafo_characteristic_table, if it has one."""
    if not cell(trafo, "tap_dependency_table", False):
        return trafo
    table = net.get("trafo_characteristic_table")
    key = cell(trafo, "id_characteristic_table", None)
    rows = [] if table is None else table[table["id_characteristic"] == key].to_dict("records")
    return trafo | {_STEPS: {float(row["step"]): row for row in rows}}


def characteristic_fault(trafo: Cells) -> str | None:
    """Say what a row from `with_characteristic` lacks at today's tap position, or None if nothing."""
    if _STEPS in trafo and cell(trafo, "tap_pos", None) not in trafo[_STEPS]:
        return (
            "tap_dependency_table is True, but trafo_characteristic_table has no row for its "
            "id_characteristic_table and tap_pos."
        )
    return None


def _at_tap_position(trafo: Cells, column: str) -> float:
    """Return a column's value from the characteristic at tap_pos, or else from the row, or else 0."""
    characteristic = trafo.get(_STEPS, {})
    step = characteristic.get(cell(trafo, "tap_pos", None), trafo)
    return float(cell(step, column, trafo.get(column, 0)))


def tap_effect(trafo: Cells) -> tuple[float, float, float]:
    """Return the taps' factors on the rated hv and lv voltage, and their phase shift in degrees."""
    factors = {"hv": 1.0, "lv": 1.0}
    shift = 0.0
    exponent = -1 if trafo.get(_AT_STAR) else 1
    for tap in ("tap", "tap2"):
        side = cell(trafo, f"{tap}_side", "")
        if side in factors:
            factor = _tap_factor(trafo, tap) ** exponent
            factors[side] *= abs(factor)
            degree = math.degrees(cmath.phase(factor))
            shift += degree if side == "hv" else -degree
    return factors["hv"], factors["lv"], shift


def _tap_factor(trafo: Cells, tap: str) -> complex:
    """Return the complex factor that the tap changer "tap" or "tap2" puts on the rated voltage of its side."""
    if tap == "tap" and _STEPS in trafo:
        ratio = _at_tap_position(trafo, "voltage_ratio") or 1
        return cmath.rect(ratio, math.radians(_at_tap_position(trafo, "angle_deg")))
    changer = cell(trafo, f"{tap}_changer_type", "")
    steps = cell(trafo, f"{tap}_pos", math.nan) - cell(trafo, f"{tap}_neutral", math.nan)
    step_share = cell(trafo, f"{tap}_step_percent", 0) / 100
    step_degree = cell(trafo, f"{tap}_step_degree", 0)
    if math.isnan(steps):
        return 1
    if trafo.get(_AT_STAR) and cell(trafo, "tap_step_degree", None) is None:
        return 1  # runpp does not apply such a tap
    if changer == "Ideal":
        angle = math.radians(steps * step_degree) or 2 * math.asin(steps * step_share / 2)
        return cmath.rect(1, angle)
    if changer in ("Ratio", "Symmetrical"):
        return 1 + cmath.rect(steps * step_share, math.radians(step_degree))
    return 1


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
    sn_mva = trafo["sn_mva"]
    rated_kv = (trafo["vn_hv_kv"], trafo["vn_lv_kv"])
    hv_factor, lv_factor, tap_shift = tap_effect(trafo)
    hv_pu = rated_kv[0] * hv_factor / vn_kv[0]
    lv_pu = rated_kv[1] * lv_factor / vn_kv[1]
    ratio = hv_pu / lv_pu
    scale = lv_pu**2 / cell(trafo, "parallel", 1)  # refers an impedance to the lv bus

    # The T circuit: z_hv and z_lv in series, and the core between them.
    z_rated = _impedance(_at_tap_position(trafo, "vk_percent"), _at_tap_position(trafo, "vkr_percent"))
    z = z_rated / sn_mva * scale
    y_core = _core_admittance(trafo, sn_mva) / scale
    z_hv = complex(
        z.real * cell(trafo, "leakage_resistance_ratio_hv", 0.5),
        z.imag * cell(trafo, "leakage_reactance_ratio_hv", 0.5),
    )
    z_lv = z - z_hv
    series = 1 / (z + z_hv * z_lv * y_core)

    # calc_sc corrects by the row's short-circuit voltage, also where a table gives the impedance.
    z_nameplate = _impedance(trafo["vk_percent"], trafo["vkr_percent"])
    correction = _fault_correction(trafo, z_nameplate, voltage_factor)
    z_untapped = z / lv_factor**2
    untapped_ratio = ratio * lv_factor / hv_factor

    group = str(cell(trafo, "vector_group", "")).lower()
    earthed_kv = vn_kv[0] if group == "ynyn" else vn_kv[1]
    earthing = _earthing_ohm(trafo) / earthed_kv**2 * sn_mva / scale
    z0 = _zero_sequence(trafo, group, earthing) / sn_mva * scale
    if group == "yzn":
        z0 /= net_sn_mva  # runpp_3ph leaves the net's base in that admittance

    limit_mva = sn_mva * rating_factor(trafo)
    return Branch(
        element,
        buses,
        y_00=series * (1 + z_lv * y_core) / ratio**2,
        y_01=-series / ratio,
        y_11=series * (1 + z_hv * y_core),
        max_current=(limit_mva * vn_kv[0] / rated_kv[0], limit_mva * vn_kv[1] / rated_kv[1]),
        ratio=(ratio, 1.0),
        shift_degree=cell(trafo, "shift_degree", 0) + tap_shift,
        z0=z0,
        is_earthed=group != "ynyn",
        share=limit_share(trafo),
        fault_model=FaultModel((z_untapped * correction, z_untapped), (untapped_ratio, 1.0)),
        is_mv=is_mv(rated_kv[1]),
        emergency_share=emergency_share(trafo),
    )


def _core_admittance(trafo: Cells, sn_mva: float) -> complex:
    """Return the magnetising admittance at the rated voltage."""
    iron_mw = trafo["pfe_kw"] / 1000
    no_load_mva = trafo["i0_percent"] / 100 * sn_mva
    return complex(iron_mw, -math.sqrt(max(no_load_mva**2 - iron_mw**2, 0)))


def _fault_correction(trafo: Cells, z: Any, voltage_factor: float) -> Any:
    """Return the factor on `z` for the highest short-circuit current.

    calc_sc leaves the transformer of a power station unit uncorrected, as long as no gen names it.
    """
    return 1.0 if cell(trafo, POWER_STATION, False) else transformer_correction(z, voltage_factor)


def _earthing_ohm(trafo: Cells) -> complex:
    """Return what the star point's earthing adds to the zero sequence. runpp_3ph counts it once, not three times."""
    if cell(trafo, POWER_STATION, False):
        return 0j
    return complex(cell(trafo, "rn_ohm", 0), cell(trafo, "xn_ohm", 0))


def _zero_sequence(trafo: Cells, group: str, earthing: complex) -> complex:
    """Return the zero-sequence impedance that the lv side sees, on the rated base, as runpp_3ph has it."""
    if cell(trafo, "vk0_percent", None) is None:
        return 0j
    # runpp_3ph takes a 0 to mean the value of the positive sequence.
    vk_percent = trafo["vk0_percent"] or trafo["vk_percent"]
    vkr_percent = cell(trafo, "vkr0_percent", 0) or trafo["vkr_percent"]
    z = _impedance(vk_percent, vkr_percent)
    core_angle = math.atan2(1, cell(trafo, "mag0_rx", 0))
    z_core = cmath.rect(abs(z) * cell(trafo, "mag0_percent", 0) / 100, core_angle)
    z += earthing
    z_hv = cell(trafo, "si0_hv_partial", 0) * z
    z_lv = z - z_hv
    if not (z_core and z_hv) or group not in ("dyn", "yzn"):
        return z
    if group == "dyn":
        return z_lv + z_hv * z_core / (z_hv + z_core)
    products = z_hv * z_lv + z * z_core
    return products / (z_hv + z_lv * z_core / (z_lv + z_core)) * math.sqrt(3) / 2


def _impedance(vk_percent: float, vkr_percent: float) -> complex:
    """Return the impedance of a short-circuit voltage, on the rated base. The reactance has the sign of vk."""
    vkx_percent = math.copysign(math.sqrt(max(vk_percent**2 - vkr_percent**2, 0)), vk_percent)
    return complex(vkr_percent, vkx_percent) / 100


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
    winding = SIDES.index(side)
    sn_mva = np.array([trafo[f"sn_{name}_mva"] for name in SIDES], float)
    # The three short-circuit voltages are those from hv to mv, from mv to lv, and from lv to hv.
    # Each is given on the smaller rating of its pair of windings.
    vk_percent = [_at_tap_position(trafo, f"vk_{name}_percent") for name in SIDES]
    vkr_percent = [_at_tap_position(trafo, f"vkr_{name}_percent") for name in SIDES]
    pairs_rated = np.array(list(map(_impedance, vk_percent, vkr_percent)))
    pairs = pairs_rated / np.minimum(sn_mva, np.roll(sn_mva, -1))
    z_percent = _star_percent(pairs, winding, sn_mva[winding])

    cells = _winding_cells(trafo, side, sn_mva[winding], z_percent, losses_at)
    branch = trafo_branch(element, buses, cells, vn_kv)
    if side == "hv" and losses_at == "star":
        y_core = _core_admittance(trafo, trafo["sn_hv_mva"]) * (vn_kv[0] / trafo["vn_hv_kv"]) ** 2
        branch = replace(branch, y_11=branch.y_11 + y_core)

    # The end at the star point has no limit.
    hv_limit, lv_limit = branch.max_current
    limits = (hv_limit, UNLIMITED_MVA) if side == "hv" else (UNLIMITED_MVA, lv_limit)

    # In a short circuit each pair of windings is corrected, and not the star's branches.
    pairs *= _fault_correction(trafo, pairs_rated, MOST_VOLTAGE_FACTOR)
    correction = _star_percent(pairs, winding, sn_mva[winding]) / z_percent
    assert branch.fault_model
    _, uncorrected = branch.fault_model.z
    fault_model = branch.fault_model._replace(z=(uncorrected * correction, uncorrected))
    feeds_mv = is_mv(trafo["vn_mv_kv"]) or is_mv(trafo["vn_lv_kv"])
    return replace(branch, max_current=limits, fault_model=fault_model, is_mv=feeds_mv)


def _star_percent(pairs: np.ndarray, winding: int, sn_mva: float) -> complex:
    """Return a winding's impedance in percent of its rating, from the (3,) impedances between pairs of windings."""
    return 100 * sn_mva * (pairs[winding] + pairs[winding - 1] - pairs[winding - 2]) / 2


def _winding_cells(trafo: Cells, side: str, sn_mva: float, z_percent: complex, losses_at: str) -> Cells:
    """Return one winding of a three-winding transformer as a row of net.trafo."""
    has_core = cell(trafo, "loss_side", losses_at) == side
    cells = {
        "sn_mva": sn_mva,
        "vn_hv_kv": trafo["vn_hv_kv"],
        "vn_lv_kv": trafo[f"vn_{side}_kv"],
        "vk_percent": math.copysign(abs(z_percent), z_percent.imag),
        "vkr_percent": z_percent.real,
        "pfe_kw": trafo["pfe_kw"] if has_core else 0.0,
        "i0_percent": trafo["i0_percent"] if has_core else 0.0,
        "shift_degree": cell(trafo, f"shift_{side}_degree", 0),
        "max_loading_percent": trafo.get("max_loading_percent"),
        EMERGENCY_LOADING: trafo.get(EMERGENCY_LOADING),
    }
    if cell(trafo, "tap_side", "") != side:
        return cells
    cells |= {name: value for name, value in trafo.items() if name.startswith("tap_")}
    cells["tap_side"] = "lv" if _tapped_end(trafo) else "hv"
    cells[_AT_STAR] = cell(trafo, "tap_at_star_point", False)
    if _STEPS in trafo:
        kept = ("voltage_ratio", "angle_deg")
        cells[_STEPS] = {step: {name: row[name] for name in kept} for step, row in trafo[_STEPS].items()}
    return cells


def _tapped_end(trafo: Cells) -> int:
    """Return the end of its branch at which a tap works. A tap at the star point is at its winding's other end."""
    outer_end = 0 if trafo["tap_side"] == "hv" else 1
    return 1 - outer_end if cell(trafo, "tap_at_star_point", False) else outer_end


def moves_other_windings(trafo: Cells) -> bool:
    """Whether a three-winding transformer's tap changes the impedances of all its windings."""
    columns = [f"{name}_{side}_percent" for name in ("vk", "vkr") for side in SIDES]
    steps = trafo.get(_STEPS, {}).values()
    impedances = {tuple(cell(step, name, 0) for name in columns) for step in steps}
    return len(impedances) > 1


def with_tap(branch_from: Callable[[Cells], Branch], trafo: Cells, control: Control | None) -> Branch:
    """Return the branch of a row that has no `tap_fault`, with a tap that can move.

    A plain ratio tap is exact with one step size. Any other is modelled anew at each position, and its step is
    the mean between the outermost two.
    """
    branch = branch_from(trafo)
    end = _tapped_end(trafo)
    today = trafo["tap_pos"]
    low, high = int(trafo["tap_min"] - today), int(trafo["tap_max"] - today)
    if control:
        low, high = control.reach

    needs_positions = (
        _STEPS in trafo or cell(trafo, "tap_step_degree", 0) or cell(trafo, "tap_at_star_point", False)
    )
    if not needs_positions:
        step_share = trafo["tap_step_percent"] / 100
        step = step_share / (1 + (today - trafo["tap_neutral"]) * step_share)
        return replace(branch, tap=Tap(end, step, low, high, control))

    positions = tuple(branch_from(trafo | {"tap_pos": today + offset}) for offset in range(low, high + 1))
    exponent = 1 if end == 0 else -1
    lowest = (positions[0].ratio[0] / branch.ratio[0]) ** exponent
    highest = (positions[-1].ratio[0] / branch.ratio[0]) ** exponent
    step = (highest - lowest) / max(high - low, 1)
    return replace(branch, tap=Tap(end, step, low, high, control, positions))
