"""The net as IEC 60909 sees it in a three-phase fault, with calc_sc's default settings."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults
from pp_expansion.core.rules import LV_KV
from pp_expansion.model.records import HIGHEST, LOWEST
from pp_expansion.network.read.columns import active, cell, flags, numbers, records, texts

MOST_VOLTAGE_FACTOR = 1.1
_LEAST_IN_LV = 0.9
_COPPER_PER_KELVIN, _ROOM_DEGREE = 0.004, 20.0
LIMITS = {HIGHEST: "max_ikss_ka", LOWEST: "min_ikss_ka"}
"""Columns of net.bus."""
CASES = {HIGHEST: "max", LOWEST: "min"}
_GEN = ("vn_kv", "sn_mva", "xdss_pu", "rdss_ohm", "cos_phi")
_NEEDED = {
    HIGHEST: {
        "ext_grid": ("s_sc_max_mva", "rx_max"),
        "gen": _GEN,
        "sgen": ("sn_mva", "k"),
        "motor": ("vn_kv", "lrc_pu", "efficiency_n_percent", "cos_phi_n", "rx"),
    },
    LOWEST: {"ext_grid": ("s_sc_min_mva", "rx_min"), "gen": _GEN, "line": ("endtemp_degree",)},
}


def limited_extremes(net: pandapowerNet) -> list[int]:
    return [extreme for extreme, name in LIMITS.items() if np.isfinite(numbers(net.bus, name)).any()]


def check_fault_data(net: pandapowerNet, faults: Faults) -> None:
    if not (extremes := limited_extremes(net)):
        faults.add("bus", None, "short_circuit needs a limit in the column max_ikss_ka or min_ikss_ka.")
    for name in (name for name in LIMITS.values() if name in net.bus):
        for index, value in net.bus[name][net.bus[name].notna() & ~(numbers(net.bus, name) > 0)].items():
            faults.add("bus", index, f"{name} must be above 0 or empty, not {value!r}.")
    for table, names in (pair for extreme in extremes for pair in _NEEDED[extreme].items()):
        rows = net[table][flags(net[table], "in_service", True) | flags(net[table], "switchable")]
        for name in names if len(rows) else ():
            if name not in rows:
                faults.add(table, None, f'short_circuit needs the column "{name}".')
            for index in rows.index[np.isnan(numbers(rows, name))] if name in rows else ():
                faults.add(table, index, f"short_circuit needs {name}, which is empty.")
    is_machine = np.isin(texts(net.sgen, "generator_type"), ("async", "async_doubly_fed"))
    for table, rows, what in (
        ("sgen", is_machine | ~flags(net.sgen, "current_source", True), "an sgen that is no current source"),
        ("gen", np.isfinite(numbers(net.gen, "power_station_trafo")), "a power station unit"),
        *((table, True, f"a {table}") for table in ("ward", "xward")),
    ):
        for index in net[table].index[active(net, table) & rows]:
            faults.add(
                table, index, f"short_circuit cannot model {what}. Use a gen, or take it out of service."
            )


def voltage_factors(vn_kv: float) -> tuple[float, float]:
    return MOST_VOLTAGE_FACTOR, _LEAST_IN_LV if vn_kv < LV_KV else 1.0


def infeed_admittances(ext_grid: dict[str, Any], vn_kv: float) -> tuple[complex, complex]:
    found = []
    for case, factor in zip(CASES.values(), voltage_factors(vn_kv), strict=True):
        direction = complex(cell(ext_grid, f"rx_{case}", 0), -1)
        found.append(cell(ext_grid, f"s_sc_{case}_mva", 0) / factor * direction / abs(direction))
    return found[0], found[1]


def heated(z: complex, line: dict[str, Any]) -> complex:
    """Return a line's impedance at the end of a fault."""
    warmer = cell(line, "endtemp_degree", _ROOM_DEGREE) - _ROOM_DEGREE
    return complex(z.real * (1 + _COPPER_PER_KELVIN * warmer), z.imag)


def transformer_correction(z: Any) -> Any:
    """Return the factor for the highest current on an impedance, which is given on the transformer's own base."""
    return 0.95 * MOST_VOLTAGE_FACTOR / (1 + 0.6 * abs(z.imag))


def read_fault_levels(net: pandapowerNet, nodes: np.ndarray, node_of: dict[int, int]) -> None:
    """Write the buses' limits and the machines' currents into the nodes."""
    vn_kv = net.bus.vn_kv.to_dict()
    limits = np.column_stack([numbers(net.bus, name) for name in LIMITS.values()])
    for bus, kiloamperes in zip(net.bus.index.tolist(), limits, strict=True):
        if bus in node_of:
            node, mva = nodes[node_of[bus]], np.nan_to_num(kiloamperes, posinf=0) * math.sqrt(3) * vn_kv[bus]
            node["voltage_factor"] = voltage_factors(vn_kv[bus])
            node["fault_mva"][LOWEST] = max(node["fault_mva"][LOWEST], mva[LOWEST])
            node["fault_mva"][HIGHEST] = min(
                filter(None, (node["fault_mva"][HIGHEST], mva[HIGHEST])), default=0
            )
    for sgen in records(net.sgen[active(net, "sgen")]):
        nodes["converter_mva"][node_of[sgen["bus"]]] += cell(sgen, "sn_mva", 0) * cell(sgen, "k", 0)
    for gen in records(net.gen[active(net, "gen")]):
        nodes["fault_y"][node_of[gen["bus"]]] += 1 / _generator_impedance(gen, vn_kv[gen["bus"]])
    for motor in records(net.motor[active(net, "motor")]) if HIGHEST in limited_extremes(net) else ():
        sn_mva = motor["pn_mech_mw"] / (motor["efficiency_n_percent"] / 100 * motor["cos_phi_n"])
        direction, size = complex(motor["rx"], -1), motor["lrc_pu"] * sn_mva / motor["vn_kv"] ** 2
        nodes["fault_y"][node_of[motor["bus"]], HIGHEST] += (
            size * vn_kv[motor["bus"]] ** 2 * direction / abs(direction)
        )


def _generator_impedance(gen: dict[str, Any], vn_kv: float) -> complex:
    ohm = complex(gen["rdss_ohm"], gen["xdss_pu"] * gen["vn_kv"] ** 2 / gen["sn_mva"])
    regulated_kv = gen["vn_kv"] * (1 + cell(gen, "pg_percent", 0) / 100)
    sin_phi = math.sqrt(max(1 - gen["cos_phi"] ** 2, 0))
    return ohm / vn_kv / regulated_kv * MOST_VOLTAGE_FACTOR / (1 + gen["xdss_pu"] * sin_phi)
