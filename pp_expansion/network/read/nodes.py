"""Fuses buses into nodes, and reads their NODE records: voltage limits, shunts and voltage-holding generators."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from pandapower.control.controller.shunt_control import DiscreteShuntController

from pp_expansion.core.errors import Faults
from pp_expansion.model.records import ANY_PU, NODE
from pp_expansion.model.topology import Graph
from pp_expansion.network.read.columns import (
    Cells,
    active,
    cell,
    flags,
    numbers,
    records,
    rows_where,
    texts,
    voltage_limits,
)
from pp_expansion.network.read.controllers import Controllers
from pp_expansion.network.read.options import option, reactive_limits

VOLTAGE_SHARES = tuple(f"const_{part}_{power}_percent" for power in "pq" for part in "iz")
"""The columns of net.load with its constant-current and constant-impedance shares, for p and then for q."""


def fuse_buses(net: pandapowerNet, kept_apart: np.ndarray) -> list[list[int]]:
    """Return the buses of each node: those in service that closed bus switches without impedance join.

    The switches that are masked in `kept_apart` fuse nothing.
    """
    buses = np.sort(net.bus.index.to_numpy(np.int64)[flags(net.bus, "in_service")])
    switches = net.switch
    is_coupler = np.array(texts(switches, "et"), str) == "b"
    fusing = is_coupler & flags(switches, "closed") & (numbers(switches, "z_ohm", 0) <= 0) & ~kept_apart
    if not fusing.any():
        return [[bus] for bus in buses.tolist()]
    pairs = switches.loc[fusing, ["bus", "element"]].to_numpy(dtype=int)
    is_live = np.isin(pairs, buses)
    labels = Graph(np.searchsorted(buses, pairs), len(buses)).groups(is_live[:, 0] & is_live[:, 1])
    groups: dict[int, list[int]] = {}
    for bus, group in zip(buses.tolist(), labels.tolist(), strict=True):
        groups.setdefault(group, []).append(bus)
    return list(groups.values())


def inner_node(vm_pu: float = 0.0) -> np.ndarray:
    """Return an array of one NODE that lies inside an element, held at `vm_pu` if that is given."""
    node = np.zeros(1, NODE)
    node["is_inner"] = True
    node["v_min"], node["v_max"] = np.square(ANY_PU)
    node["v_held"] = vm_pu**2
    node["q_low"], node["q_high"] = -np.inf, np.inf
    return node


def add_admittance(nodes: np.ndarray, node: int, admittance: complex, is_loss: bool = False) -> None:
    """Add a constant admittance to a node. With `is_loss`, the power that it draws counts as a loss of the grid."""
    if is_loss:
        nodes["g_lost"][node] += admittance.real
    nodes["g"][node] += admittance.real
    nodes["b"][node] += admittance.imag


def read_nodes(
    net: pandapowerNet, node_of: dict[int, int], n_nodes: int, controllers: Controllers, faults: Faults
) -> np.ndarray:
    """Return the NODE records. A node has the tightest voltage limits of its buses."""
    is_live = flags(net.bus, "in_service")
    bus_nodes = [node_of[bus] for bus in net.bus.index[is_live]]
    low, high = voltage_limits(net)
    nodes = np.zeros(n_nodes, NODE)
    nodes["v_max"] = np.inf
    np.maximum.at(nodes["v_min"], bus_nodes, low[is_live] ** 2)
    np.minimum.at(nodes["v_max"], bus_nodes, high[is_live] ** 2)
    # A bus that a plan has added lies inside a regulator or a station.
    nodes["is_inner"][bus_nodes] = ~np.isin(texts(net.bus, "expansion_kind"), "")[is_live]
    _read_admittances(net, nodes, node_of, controllers, faults)
    _read_voltage_shares(net, nodes, node_of)
    _read_generators(net, nodes, node_of, faults)
    return nodes


def _read_admittances(
    net: pandapowerNet, nodes: np.ndarray, node_of: dict[int, int], controllers: Controllers, faults: Faults
) -> None:
    """Add the shunts that no controller steps, and the constant-impedance part of the wards."""
    stepped = [entry.controller.shunt_index for entry in controllers.obeyed(DiscreteShuntController)]
    shunts = rows_where(net.shunt, active(net, "shunt") & ~net.shunt.index.isin(stepped))
    for index, shunt in zip(shunts.index, records(shunts), strict=True):
        power = shunt_power(net, shunt)
        if power is None:
            message = "step_dependency_table is True, but shunt_characteristic_table has no row for its step."
            faults.add("shunt", index, message)
        else:
            add_admittance(nodes, node_of[shunt["bus"]], power.conjugate())
    for table in ("ward", "xward"):
        for ward in records(rows_where(net[table], active(net, table))):
            add_admittance(nodes, node_of[ward["bus"]], complex(ward["pz_mw"], -ward["qz_mvar"]))


def shunt_power(net: pandapowerNet, shunt: Cells) -> complex | None:
    """Return the MVA that a shunt draws at 1 pu of its bus; None if its table lacks its step."""
    vn_kv = net.bus.at[shunt["bus"], "vn_kv"]
    scale = (vn_kv / cell(shunt, "vn_kv", vn_kv)) ** 2
    if not cell(shunt, "step_dependency_table", False):
        return complex(shunt["p_mw"], shunt["q_mvar"]) * shunt["step"] * scale
    table = net.get("shunt_characteristic_table")
    if table is None:
        return None
    key = (cell(shunt, "id_characteristic_table", None), shunt["step"])
    for row in table.to_dict("records"):
        if (row["id_characteristic"], row["step"]) == key:
            return complex(cell(row, "p_mw", 0), cell(row, "q_mvar", 0)) * scale
    return None


def voltage_shares(net: pandapowerNet) -> pd.DataFrame:
    """Return by bus the mean shares of its loads that go with the voltage and its square, for p and then for q.

    runpp applies them to all the power at the bus's node. Empty if no load has any.
    """
    is_active = active(net, "load")
    shares = np.column_stack([numbers(net.load, name, 0)[is_active] / 100 for name in VOLTAGE_SHARES])
    if not (shares.any() and option(net, "voltage_depend_loads")):
        return pd.DataFrame(shares[:0])
    return pd.DataFrame(shares).groupby(net.load.bus.to_numpy()[is_active]).mean()


def _read_voltage_shares(net: pandapowerNet, nodes: np.ndarray, node_of: dict[int, int]) -> None:
    means = voltage_shares(net)
    if means.empty:
        return
    by_bus = dict(zip(means.index.tolist(), means.to_numpy(), strict=True))
    # Of fused buses, the one that runpp comes to last counts, and it goes through them as a set.
    for bus in set(net.load.bus[active(net, "load")]):
        node = nodes[node_of[bus]]
        node["zip_p"], node["zip_q"] = by_bus[bus].reshape(2, 2)
        node["has_zip"] = by_bus[bus].any()


def _read_generators(net: pandapowerNet, nodes: np.ndarray, node_of: dict[int, int], faults: Faults) -> None:
    """Let each gen that is no slack hold its node's voltage. The reactive limits of a node's gens add up."""
    q_low, q_high = reactive_limits(net, "gen")
    for position in np.flatnonzero(active(net, "gen") & ~flags(net.gen, "slack")):
        node = nodes[node_of[net.gen.bus.iloc[position]]]
        v_held = float(net.gen.vm_pu.iloc[position]) ** 2
        if node["v_held"] and not np.isclose(node["v_held"], v_held):
            message = "vm_pu differs from that of another gen on the same busbar."
            faults.add("gen", net.gen.index[position], message)
        node["v_held"] = v_held
        node["q_low"] += q_low[position]
        node["q_high"] += q_high[position]
