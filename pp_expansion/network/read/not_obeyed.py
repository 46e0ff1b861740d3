"""Names what a net holds for pandapower, or for a rule that is not set, and what the plan does not obey."""

from __future__ import annotations

import numpy as np
from pandapower import pandapowerNet

from pp_expansion.core.errors import listing
from pp_expansion.core.rules import Rules
from pp_expansion.core.scenarios import HOME_DEVICES
from pp_expansion.network.read.checks import CURTAILED_SHARE, FLEXIBILITY_PRICE
from pp_expansion.network.read.columns import active, flags, has_no_range, numbers, texts
from pp_expansion.network.read.customers import GROUP
from pp_expansion.network.read.grid import Grid
from pp_expansion.network.read.inverter_control import inverters
from pp_expansion.network.read.short_circuit import LIMITS

NAMED = {
    ("switch", "in_ka"): "No switch is checked against it.",
    ("line", "max_temperature_degree_celsius"): "Lines are held to max_i_ka and max_loading_percent.",
}
"""Limits that pandapower reports on, with what holds in their place."""
SUPERSEDED = {"tap_dependent_impedance": "tap_dependency_table", "tap_phase_shifter": "tap_changer_type"}
"""Transformer columns of pandapower 2, which runpp still reads in a net that lacks their successor."""


def not_obeyed(net: pandapowerNet, rules: Rules, grid: Grid) -> list[str]:
    return [
        *grid.net_controllers.notes(),
        *_voltage_areas(net, grid),
        *_named_columns(net),
        *_shared_characteristics(net, grid),
        *_columns_without_their_rule(net, rules),
        *_infeeds_without_range(net),
        *_angles(net, grid),
    ]


def _voltage_areas(net: pandapowerNet, grid: Grid) -> list[str]:
    controlled = inverters(net, grid.net_controllers)
    sgens = [net.sgen.index[inverter.position] for inverter in controlled if inverter.has_unseen_area]
    note = (
        f"The voltage part of the pqv_area of sgen {listing(sgens)} is not planned with, since its q_model does not "
        "go by the voltage. The AC check obeys it."
    )
    return [note] if sgens else []


def _named_columns(net: pandapowerNet) -> list[str]:
    notes = []
    for (table, name), instead in NAMED.items():
        limits = numbers(net[table], name)
        if len(rows := net[table].index[np.isfinite(limits) & (limits > 0)]):
            notes.append(f"{table}.{name} is not obeyed, in {table} {listing(rows)}. {instead}")
    for table in ("trafo", "trafo3w"):
        for name, successor in SUPERSEDED.items():
            if successor not in net[table] and flags(net[table], name).any():
                notes.append(f"{table}.{name} is not planned with. Use {successor}, as in pandapower 3.")
    return notes


def _shared_characteristics(net: pandapowerNet, grid: Grid) -> list[str]:
    """runpp looks a table up by its id alone, and so gives all transformers that share one the same step."""
    notes = []
    for table in ("trafo", "trafo3w"):
        tabled = net[table][flags(net[table], "tap_dependency_table")]
        for key, rows in tabled.groupby("id_characteristic_table") if len(tabled) > 1 else ():
            can_move = flags(rows, "oltc").any() or any(
                (table, index) in grid.controllers for index in rows.index
            )
            if len(rows) > 1 and (can_move or rows.tap_pos.nunique() > 1):
                notes.append(
                    f"{table} {listing(rows.index)} share id_characteristic_table {key}, so runpp gives them all the "
                    "step of one, whatever their tap_pos. The plan does not: give each its own id."
                )
    return notes


def _columns_without_their_rule(net: pandapowerNet, rules: Rules) -> list[str]:
    is_flexible = np.isfinite(numbers(net.load, FLEXIBILITY_PRICE))
    is_device = np.isin(texts(net.load, GROUP), HOME_DEVICES)  # they follow a scenario column by it
    needs = [
        *(("bus", name, rules.short_circuit, "Rules(short_circuit=True)") for name in LIMITS.values()),
        ("load", GROUP, is_device | bool(rules.simultaneity), "Rules(simultaneity=...)"),
        ("load", CURTAILED_SHARE, is_flexible, FLEXIBILITY_PRICE),
        ("sgen", CURTAILED_SHARE, flags(net.sgen, "controllable"), "controllable=True"),
    ]
    return [
        f"{table}.{name} has no effect without {needed}."
        for table, name, is_read, needed in needs
        if name in net[table] and (net[table][name].notna().to_numpy() & ~np.asarray(is_read)).any()
    ]


def _infeeds_without_range(net: pandapowerNet) -> list[str]:
    infeeds = net.ext_grid.index[has_no_range(net.ext_grid, "p_mw") & active(net, "ext_grid")]
    note = (
        f"min_p_mw and max_p_mw of ext_grid {listing(infeeds)} are both 0, as converters write them for no limit, and "
        "are not obeyed. To forbid export, keep min_p_mw and empty max_p_mw."
    )
    return [note] if len(infeeds) else []


def _angles(net: pandapowerNet, grid: Grid) -> list[str]:
    """Only around a closed loop does a phase shift move any power."""
    chosen = net.get("user_pf_options", {}).get("calculate_voltage_angles", True)
    if (chosen and chosen != "auto") or not any(corridor.may_loop for corridor in grid.edges):
        return []
    return [f"calculate_voltage_angles={chosen!r} is not obeyed: in closed loops, phase shifts count."]
