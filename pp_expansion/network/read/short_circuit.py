"""The net as IEC 60909 sees it in a three-phase fault, as calc_sc models it."""

from __future__ import annotations

import cmath
import copy
import math
from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults, listing
from pp_expansion.core.rules import LV_KV, LV_VOLTAGE_FACTORS
from pp_expansion.model.records import HIGHEST, LOWEST
from pp_expansion.network.read.columns import active, cell, flags, numbers, records, texts
from pp_expansion.network.read.nodes import fuse_buses

MOST_VOLTAGE_FACTOR = 1.1
POWER_STATION = "power_station_unit"
ANGLE = "current_angle_degree"
NEW_ANGLE_DEGREE = -90.0
"""Assumed for a new converter in a net whose sgens have an ANGLE: its fault current is purely reactive."""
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


def has_angles(net: pandapowerNet) -> bool:
    """Whether the sgens' fault currents have angles of their own. calc_sc takes those for all, or for none."""
    return bool(np.isfinite(numbers(net.sgen, ANGLE)).any())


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
    if HIGHEST in extremes and has_angles(net):
        for index in net.sgen.index[active(net, "sgen") & ~np.isfinite(numbers(net.sgen, ANGLE))]:
            faults.add("sgen", index, f"short_circuit needs a number in {ANGLE}, since other sgens have one.")
    _check_impedances(net, faults)
    _check_coupled_gens(net, faults)


def _check_impedances(net: pandapowerNet, faults: Faults) -> None:
    rows = net.impedance[flags(net.impedance, "in_service", True)]
    for forward, backward in (("rft_pu", "rtf_pu"), ("xft_pu", "xtf_pu")):
        for index in rows.index[abs(numbers(rows, forward) - numbers(rows, backward)) > 0]:
            message = f"short_circuit cannot model a {backward} that differs from {forward}. Make them equal."
            faults.add("impedance", index, message)


def _check_coupled_gens(net: pandapowerNet, faults: Faults) -> None:
    """calc_sc gives all gens of a busbar one correction, so that of unlike gens would change with a coupler."""
    gens, switches = net.gen[active(net, "gen")], net.switch
    if len(gens) < 2 or faults.messages:
        return
    is_switchable = flags(switches, "switchable")
    if not is_switchable.any():
        return
    coupled = copy.copy(net)
    coupled["switch"] = switches.assign(closed=flags(switches, "closed") | is_switchable)
    node_of = {bus: node for node, buses in enumerate(fuse_buses(net, is_switchable)) for bus in buses}
    busbars = fuse_buses(coupled, np.zeros(len(switches), bool))
    busbar_of = {bus: number for number, buses in enumerate(busbars) for bus in buses}
    for _, rows in gens.groupby(gens.bus.map(busbar_of)):
        corrections = [_generator_correction(gen, 1.0, 1.0) for gen in records(rows)]
        if rows.bus.map(node_of).nunique() > 1 and np.ptp(corrections) > 1e-9 * max(corrections):
            message = (
                f"short_circuit cannot model a switchable coupler between gen {listing(rows.index)}, which differ "
                "in vn_kv, xdss_pu, cos_phi or pg_percent. Set the coupler's switchable to False."
            )
            faults.add("gen", rows.index[0], message)


def voltage_factors(vn_kv: float, lv_tol_percent: int) -> tuple[float, float]:
    """Return those for the HIGHEST and the LOWEST current."""
    return LV_VOLTAGE_FACTORS[lv_tol_percent] if vn_kv < LV_KV else (MOST_VOLTAGE_FACTOR, 1.0)


def infeed_admittances(ext_grid: dict[str, Any], factors: tuple[float, float]) -> tuple[complex, complex]:
    """`factors` are the voltage factors of its bus."""
    found = []
    for case, factor in zip(CASES.values(), factors, strict=True):
        direction = complex(cell(ext_grid, f"rx_{case}", 0), -1)
        found.append(cell(ext_grid, f"s_sc_{case}_mva", 0) / factor * direction / abs(direction))
    return found[0], found[1]


def heated(z: complex, line: dict[str, Any]) -> complex:
    """Return a line's impedance at the end of a fault."""
    warmer = cell(line, "endtemp_degree", _ROOM_DEGREE) - _ROOM_DEGREE
    return complex(z.real * (1 + _COPPER_PER_KELVIN * warmer), z.imag)


def transformer_correction(z: Any, voltage_factor: float) -> Any:
    """Return the factor for the highest current on an impedance, which is given on the transformer's own base."""
    return 0.95 * voltage_factor / (1 + 0.6 * abs(z.imag))


def read_fault_levels(
    net: pandapowerNet, nodes: np.ndarray, node_of: dict[int, int], lv_tol_percent: int
) -> None:
    """Write the buses' limits and the machines' currents into the nodes."""
    vn_kv = net.bus.vn_kv.to_dict()
    limits = np.column_stack([numbers(net.bus, name) for name in LIMITS.values()])
    for bus, kiloamperes in zip(net.bus.index.tolist(), limits, strict=True):
        if bus in node_of:
            node, mva = nodes[node_of[bus]], np.nan_to_num(kiloamperes, posinf=0) * math.sqrt(3) * vn_kv[bus]
            node["voltage_factor"] = voltage_factors(vn_kv[bus], lv_tol_percent)
            node["fault_mva"][LOWEST] = max(node["fault_mva"][LOWEST], mva[LOWEST])
            node["fault_mva"][HIGHEST] = min(
                filter(None, (node["fault_mva"][HIGHEST], mva[HIGHEST])), default=0
            )
    _read_converters(net, nodes, node_of)
    _read_generators(net, nodes, node_of)
    for motor in records(net.motor[active(net, "motor")]) if HIGHEST in limited_extremes(net) else ():
        sn_mva = motor["pn_mech_mw"] / (motor["efficiency_n_percent"] / 100 * motor["cos_phi_n"])
        direction, size = complex(motor["rx"], -1), motor["lrc_pu"] * sn_mva / motor["vn_kv"] ** 2
        nodes["fault_y"][node_of[motor["bus"]], HIGHEST] += (
            size * vn_kv[motor["bus"]] ** 2 * direction / abs(direction)
        )


def converter_currents(net: pandapowerNet) -> np.ndarray:
    """Return the MVA that each row of net.sgen feeds into a fault, with its angle if it has one."""
    mva = numbers(net.sgen, "sn_mva", 0.0) * numbers(net.sgen, "k", 0.0) * active(net, "sgen")
    return mva * np.exp(1j * np.radians(numbers(net.sgen, ANGLE, 0.0)))


def _read_converters(net: pandapowerNet, nodes: np.ndarray, node_of: dict[int, int]) -> None:
    is_active = active(net, "sgen")
    places = np.array([node_of[bus] for bus in net.sgen.bus[is_active].tolist()], np.int64)
    currents = converter_currents(net)[is_active]
    if has_angles(net):
        nodes["converter_direction"] = cmath.rect(1, math.radians(NEW_ANGLE_DEGREE))
        np.add.at(nodes["angled_current"], places, currents)
    else:
        np.add.at(nodes["converter_mva"], places, currents.real)


def _read_generators(net: pandapowerNet, nodes: np.ndarray, node_of: dict[int, int]) -> None:
    """calc_sc gives all gens of a busbar the correction of the last one."""
    gens = records(net.gen[active(net, "gen")])
    last_at = {node_of[gen["bus"]]: gen for gen in gens}
    for gen in gens:
        node, vn_kv = nodes[node_of[gen["bus"]]], net.bus.vn_kv[gen["bus"]]
        correction = _generator_correction(
            last_at[node_of[gen["bus"]]], vn_kv, node["voltage_factor"][HIGHEST]
        )
        ohm = complex(gen["rdss_ohm"], gen["xdss_pu"] * gen["vn_kv"] ** 2 / gen["sn_mva"])
        node["fault_y"] += vn_kv**2 / (ohm * correction)


def _generator_correction(gen: dict[str, Any], vn_kv: float, voltage_factor: float) -> float:
    regulated_kv = gen["vn_kv"] * (1 + cell(gen, "pg_percent", 0) / 100)
    sin_phi = math.sqrt(max(1 - gen["cos_phi"] ** 2, 0))
    return float(vn_kv / regulated_kv * voltage_factor / (1 + gen["xdss_pu"] * sin_phi))
