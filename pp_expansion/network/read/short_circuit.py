"""The net in a three-phase fault, by IEC 60909 as calc_sc models it.

This module checks the data that the rule `short_circuit` needs, and writes the buses' limits and the machines'
currents into the nodes. It also has the standard's factors, which the models of lines and transformers use. Most
quantities come as a pair: one for the HIGHEST current, and one for the LOWEST.
"""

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
from pp_expansion.network.read.columns import Cells, active, cell, flags, in_use, numbers, records, texts
from pp_expansion.network.read.nodes import fuse_buses

MOST_VOLTAGE_FACTOR = 1.1
"""The voltage factor c_max above LV."""
POWER_STATION = "power_station_unit"
CURRENT_ANGLE = "current_angle_degree"
NEW_ANGLE_DEGREE = -90.0
"""Assumed for a new converter in a net whose sgens have an CURRENT_ANGLE: its fault current is purely reactive."""
_COPPER_PER_KELVIN = 0.004
"""The share by which a conductor's resistance rises with each kelvin above _ROOM_DEGREE."""
_ROOM_DEGREE = 20.0
FAULT_LIMITS = {HIGHEST: "max_ikss_ka", LOWEST: "min_ikss_ka"}
"""The column of net.bus that limits each extreme."""
CALC_SC_CASES = {HIGHEST: "max", LOWEST: "min"}
"""What calc_sc, and the columns of net.ext_grid, call each extreme."""
_GEN_COLUMNS = ("vn_kv", "sn_mva", "xdss_pu", "rdss_ohm", "cos_phi")
_NEEDED_COLUMNS = {
    HIGHEST: {
        "ext_grid": ("s_sc_max_mva", "rx_max"),
        "gen": _GEN_COLUMNS,
        "sgen": ("sn_mva", "k"),
        "motor": ("vn_kv", "lrc_pu", "efficiency_n_percent", "cos_phi_n", "rx"),
    },
    LOWEST: {"ext_grid": ("s_sc_min_mva", "rx_min"), "gen": _GEN_COLUMNS, "line": ("endtemp_degree",)},
}
"""The columns that must be filled if an extreme has a limit, by table."""


def limited_extremes(net: pandapowerNet) -> list[int]:
    """Return those of HIGHEST and LOWEST for which some bus has a limit."""
    return [extreme for extreme, name in FAULT_LIMITS.items() if np.isfinite(numbers(net.bus, name)).any()]


def has_angles(net: pandapowerNet) -> bool:
    """Whether the sgens' fault currents have angles of their own. calc_sc takes those for all, or for none."""
    return bool(np.isfinite(numbers(net.sgen, CURRENT_ANGLE)).any())


def check_fault_data(net: pandapowerNet, faults: Faults) -> None:
    """Record the data that the rule `short_circuit` lacks, and the elements that it cannot model."""
    extremes = limited_extremes(net)
    if not extremes:
        faults.add("bus", None, "short_circuit needs a limit in the column max_ikss_ka or min_ikss_ka.")
    for name in FAULT_LIMITS.values():
        if name in net.bus:
            is_wrong = net.bus[name].notna() & ~(numbers(net.bus, name) > 0)
            for index, value in net.bus[name][is_wrong].items():
                faults.add("bus", index, f"{name} must be above 0 or empty, not {value!r}.")
    for extreme in extremes:
        for table, columns in _NEEDED_COLUMNS[extreme].items():
            _check_filled(net, table, columns, faults)
    _check_sources(net, faults)
    if HIGHEST in extremes and has_angles(net):
        message = f"short_circuit needs a number in {CURRENT_ANGLE}, since other sgens have one."
        for index in net.sgen.index[active(net, "sgen") & ~np.isfinite(numbers(net.sgen, CURRENT_ANGLE))]:
            faults.add("sgen", index, message)
    _check_impedances(net, faults)
    _check_coupled_gens(net, faults)


def _check_filled(net: pandapowerNet, table: str, columns: tuple[str, ...], faults: Faults) -> None:
    """Record where the rows in use have no value in these columns."""
    rows = net[table][in_use(net[table])]
    if not len(rows):
        return
    for name in columns:
        if name not in rows:
            faults.add(table, None, f'short_circuit needs the column "{name}".')
            continue
        for index in rows.index[np.isnan(numbers(rows, name))]:
            faults.add(table, index, f"short_circuit needs {name}, which is empty.")


def _check_sources(net: pandapowerNet, faults: Faults) -> None:
    """Record the sources of fault current that are not modelled."""
    is_machine = np.isin(texts(net.sgen, "generator_type"), ("async", "async_doubly_fed"))
    for table, is_refused, what in (
        ("sgen", is_machine | ~flags(net.sgen, "current_source", True), "an sgen that is no current source"),
        ("gen", np.isfinite(numbers(net.gen, "power_station_trafo")), "a power station unit"),
        ("ward", True, "a ward"),
        ("xward", True, "a xward"),
    ):
        message = f"short_circuit cannot model {what}. Use a gen, or take it out of service."
        for index in net[table].index[active(net, table) & is_refused]:
            faults.add(table, index, message)


def _check_impedances(net: pandapowerNet, faults: Faults) -> None:
    """Record the impedance elements that differ between their two directions."""
    rows = net.impedance[flags(net.impedance, "in_service", True)]
    for forward, backward in (("rft_pu", "rtf_pu"), ("xft_pu", "xtf_pu")):
        for index in rows.index[abs(numbers(rows, forward) - numbers(rows, backward)) > 0]:
            message = f"short_circuit cannot model a {backward} that differs from {forward}. Make them equal."
            faults.add("impedance", index, message)


def _check_coupled_gens(net: pandapowerNet, faults: Faults) -> None:
    """Record the switchable couplers between unlike gens.

    calc_sc gives all gens of a busbar one correction, so theirs would change with the coupler.
    """
    gens = net.gen[active(net, "gen")]
    switches = net.switch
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
        are_unlike = np.ptp(corrections) > 1e-9 * max(corrections)
        if are_unlike and rows.bus.map(node_of).nunique() > 1:
            message = (
                f"short_circuit cannot model a switchable coupler between gen {listing(rows.index)}, which differ "
                "in vn_kv, xdss_pu, cos_phi or pg_percent. Set the coupler's switchable to False."
            )
            faults.add("gen", rows.index[0], message)


def voltage_factors(vn_kv: float, lv_tol_percent: int) -> tuple[float, float]:
    """Return the voltage factor c for the HIGHEST and for the LOWEST current."""
    return LV_VOLTAGE_FACTORS[lv_tol_percent] if vn_kv < LV_KV else (MOST_VOLTAGE_FACTOR, 1.0)


def infeed_admittances(ext_grid: Cells, factors: tuple[float, float]) -> tuple[complex, complex]:
    """Return an infeed's admittance for the HIGHEST and the LOWEST current, given its bus's voltage factors."""
    admittances = []
    for case, factor in zip(CALC_SC_CASES.values(), factors, strict=True):
        direction = complex(cell(ext_grid, f"rx_{case}", 0), -1)
        admittances.append(cell(ext_grid, f"s_sc_{case}_mva", 0) / factor * direction / abs(direction))
    return admittances[0], admittances[1]


def heated_impedance(z: complex, line: Cells) -> complex:
    """Return a line's impedance at the end of a fault."""
    warmer = cell(line, "endtemp_degree", _ROOM_DEGREE) - _ROOM_DEGREE
    return complex(z.real * (1 + _COPPER_PER_KELVIN * warmer), z.imag)


def transformer_correction(z: Any, voltage_factor: float) -> Any:
    """Return the factor K_T on a transformer's impedance for the highest current. `z` is on its rated base."""
    return 0.95 * voltage_factor / (1 + 0.6 * abs(z.imag))


def read_fault_levels(
    net: pandapowerNet, nodes: np.ndarray, node_of: dict[int, int], lv_tol_percent: int
) -> None:
    """Write the buses' limits and the machines' currents into the nodes."""
    vn_kv = net.bus.vn_kv.to_dict()
    limits_ka = np.column_stack([numbers(net.bus, name) for name in FAULT_LIMITS.values()])
    for bus, kiloamperes in zip(net.bus.index.tolist(), limits_ka, strict=True):
        if bus not in node_of:
            continue
        node = nodes[node_of[bus]]
        node["voltage_factor"] = voltage_factors(vn_kv[bus], lv_tol_percent)
        # A node has the tightest limits of its buses, and 0 stands for none.
        bus_mva = np.nan_to_num(kiloamperes, posinf=0) * math.sqrt(3) * vn_kv[bus]
        node["fault_mva"][LOWEST] = max(node["fault_mva"][LOWEST], bus_mva[LOWEST])
        upper_limits = [mva for mva in (node["fault_mva"][HIGHEST], bus_mva[HIGHEST]) if mva]
        node["fault_mva"][HIGHEST] = min(upper_limits, default=0)
    _read_converters(net, nodes, node_of)
    _read_generators(net, nodes, node_of)
    if HIGHEST in limited_extremes(net):
        _read_motors(net, nodes, node_of, vn_kv)


def _read_motors(
    net: pandapowerNet, nodes: np.ndarray, node_of: dict[int, int], vn_kv: dict[int, float]
) -> None:
    """Add each motor's locked-rotor admittance, which counts only for the highest current."""
    for motor in records(net.motor[active(net, "motor")]):
        sn_mva = motor["pn_mech_mw"] / (motor["efficiency_n_percent"] / 100 * motor["cos_phi_n"])
        siemens = motor["lrc_pu"] * sn_mva / motor["vn_kv"] ** 2
        direction = complex(motor["rx"], -1)
        admittance = siemens * vn_kv[motor["bus"]] ** 2 * direction / abs(direction)
        nodes["fault_y"][node_of[motor["bus"]], HIGHEST] += admittance


def converter_currents(net: pandapowerNet) -> np.ndarray:
    """Return the MVA that each row of net.sgen feeds into a fault, with its angle if it has one."""
    mva = numbers(net.sgen, "sn_mva", 0.0) * numbers(net.sgen, "k", 0.0) * active(net, "sgen")
    return mva * np.exp(1j * np.radians(numbers(net.sgen, CURRENT_ANGLE, 0.0)))


def _read_converters(net: pandapowerNet, nodes: np.ndarray, node_of: dict[int, int]) -> None:
    """Add the sgens as current sources."""
    is_active = active(net, "sgen")
    sgen_nodes = np.array([node_of[bus] for bus in net.sgen.bus[is_active].tolist()], np.int64)
    currents = converter_currents(net)[is_active]
    if has_angles(net):
        nodes["converter_direction"] = cmath.rect(1, math.radians(NEW_ANGLE_DEGREE))
        np.add.at(nodes["angled_current"], sgen_nodes, currents)
    else:
        np.add.at(nodes["converter_mva"], sgen_nodes, currents.real)


def _read_generators(net: pandapowerNet, nodes: np.ndarray, node_of: dict[int, int]) -> None:
    """Add the gens' subtransient admittances. calc_sc gives all gens of a busbar the correction of the last one."""
    gens = records(net.gen[active(net, "gen")])
    last_at = {node_of[gen["bus"]]: gen for gen in gens}
    for gen in gens:
        node = nodes[node_of[gen["bus"]]]
        vn_kv = net.bus.vn_kv[gen["bus"]]
        last_gen = last_at[node_of[gen["bus"]]]
        correction = _generator_correction(last_gen, vn_kv, node["voltage_factor"][HIGHEST])
        ohm = complex(gen["rdss_ohm"], gen["xdss_pu"] * gen["vn_kv"] ** 2 / gen["sn_mva"])
        node["fault_y"] += vn_kv**2 / (ohm * correction)


def _generator_correction(gen: Cells, vn_kv: float, voltage_factor: float) -> float:
    """Return the factor K_G on a generator's impedance, at a bus of this nominal voltage."""
    regulated_kv = gen["vn_kv"] * (1 + cell(gen, "pg_percent", 0) / 100)
    sin_phi = math.sqrt(max(1 - gen["cos_phi"] ** 2, 0))
    return float(vn_kv / regulated_kv * voltage_factor / (1 + gen["xdss_pu"] * sin_phi))
