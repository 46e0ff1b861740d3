"""Checks of pandapower's own tables."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults, InvalidInput
from pp_expansion.core.rules import Rules
from pp_expansion.network.read.columns import flags, numbers, texts, voltage_limits
from pp_expansion.network.read.controllers import check_controllers
from pp_expansion.network.read.customers import check_groups
from pp_expansion.network.read.demand import TABLES as DEMAND_TABLES
from pp_expansion.network.read.options import check_options
from pp_expansion.network.read.short_circuit import check_fault_data
from pp_expansion.network.read.transformers import SIDES

MAX_BUSES = 50_000

_REFUSED = {
    "dcline": "DC lines are not modelled. Use a load and an sgen.",
    **dict.fromkeys(("svc", "ssc", "tcsc"), "FACTS devices are not modelled. Take it out of service."),
    **dict.fromkeys(
        ("vsc", "vsc_stacked", "vsc_bipolar", "bus_dc", "line_dc", "source_dc", "load_dc"),
        "DC grids are not modelled. Take it out of service.",
    ),
}
_PHASES = tuple(f"{power}_{phase}_{unit}" for power, unit in (("p", "mw"), ("q", "mvar")) for phase in "abc")
# Per table: bus columns, columns above 0, columns of 0 or more, columns of any sign.
_COLUMNS: dict[str, tuple[tuple[str, ...], ...]] = {
    "bus": ((), ("vn_kv",), (), ()),
    "line": (
        ("from_bus", "to_bus"),
        ("max_i_ka", "df", "parallel"),
        ("length_km",),
        ("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "g_us_per_km"),
    ),
    "trafo": (
        ("hv_bus", "lv_bus"),
        ("sn_mva", "vn_hv_kv", "vn_lv_kv", "df", "parallel"),
        (),
        ("vk_percent", "vkr_percent", "pfe_kw", "i0_percent", "shift_degree"),
    ),
    "trafo3w": (
        ("hv_bus", "mv_bus", "lv_bus"),
        tuple(name.format(side) for name in ("sn_{}_mva", "vn_{}_kv", "vk_{}_percent") for side in SIDES),
        ("pfe_kw", "i0_percent", *(f"vkr_{side}_percent" for side in SIDES)),
        ("shift_mv_degree", "shift_lv_degree"),
    ),
    "impedance": (("from_bus", "to_bus"), ("sn_mva",), (), ("rft_pu", "xft_pu", "rtf_pu", "xtf_pu")),
    "gen": (("bus",), ("vm_pu",), (), ("p_mw", "scaling")),
    "xward": (("bus",), ("vm_pu",), (), ("ps_mw", "qs_mvar", "pz_mw", "qz_mvar", "r_ohm", "x_ohm")),
    "ext_grid": (("bus",), ("vm_pu",), (), ()),
    **dict.fromkeys(("load", "sgen", "storage"), (("bus",), (), (), ("p_mw", "q_mvar", "scaling"))),
    "motor": (("bus",), ("cos_phi", "efficiency_percent"), (), ("pn_mech_mw", "loading_percent", "scaling")),
    **dict.fromkeys(("asymmetric_load", "asymmetric_sgen"), (("bus",), (), (), (*_PHASES, "scaling"))),
    "ward": (("bus",), (), (), ("ps_mw", "qs_mvar", "pz_mw", "qz_mvar")),
    "shunt": (("bus",), (), (), ("p_mw", "q_mvar", "step")),
}
ZERO_SEQUENCE = {
    "line": ("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"),
    "trafo": ("vector_group", "vk0_percent", "vkr0_percent", "mag0_percent", "mag0_rx", "si0_hv_partial"),
    "ext_grid": ("s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"),
    "impedance": tuple(f"{name}0_pu" for name in ("rft", "xft", "rtf", "xtf", "gf", "bf", "gt", "bt")),
}
"""The columns that runpp_3ph needs."""
MAINTENANCE = "maintenance_per_year"
MAINTAINED = ("line", "trafo", "trafo3w", "switch", "ext_grid", "gen", "sgen", "storage", "shunt")
"""The tables that may have that column."""
END_OF_LIFE, AGEING = "end_of_life_year", ("line", "trafo", "trafo3w")
FLEXIBILITY_PRICE, CURTAILED_SHARE = "flexibility_price_per_mwh", "max_curtailed_share"
_FINITE = (
    *((table, MAINTENANCE) for table in MAINTAINED),
    ("ext_grid", "co2_t_per_mwh"),
    ("ext_grid", "cost_per_mva2h"),
    ("storage", "charge_cost_per_mwh"),
    ("storage", "discharge_cost_per_mwh"),
    ("load", FLEXIBILITY_PRICE),
)
"""A limit may be infinite, but a rate may not."""
_NOT_NEGATIVE = (
    *_FINITE,
    *((table, END_OF_LIFE) for table in AGEING),
    *((table, CURTAILED_SHARE) for table in ("load", "sgen")),
    ("bus", "min_vm_pu"),
    ("bus", "max_vm_pu"),
    ("line", "max_loading_percent"),
    ("trafo", "max_loading_percent"),
    ("trafo3w", "max_loading_percent"),
    ("ext_grid", "max_s_mva"),
)
_OPTIONAL_FLAGS = (
    ("line", "switchable"),
    ("switch", "switchable"),
    ("trafo", "oltc"),
    ("trafo3w", "oltc"),
    *((table, "controllable") for table in ("ext_grid", "sgen", "storage")),
)


def check_size(net: pandapowerNet) -> None:
    if len(net.bus) > MAX_BUSES:
        raise InvalidInput(
            f"bus: the net has {len(net.bus):,} buses, and the limit is {MAX_BUSES:,}. "
            "Split it, for example by substation with pandapower.toolbox.select_subnet."
        )


def check_net(net: pandapowerNet, rules: Rules, faults: Faults) -> None:
    """Record what cannot be modelled, and values that are missing or impossible."""
    for table in (*_COLUMNS, "switch"):
        if net[table].index.has_duplicates:
            faults.add(table, net[table].index[net[table].index.duplicated()][0], "the index is used twice.")
    faults.raise_any()
    for table, reason in _REFUSED.items():
        rows = net.get(table, pd.DataFrame())
        _flag(faults, table, rows, flags(rows, "in_service", True), reason)
    for table, columns in _COLUMNS.items():
        _check_values(net, table, columns, faults)
    _check_optional_columns(net, faults)
    _check_branches(net, faults)
    _check_switches(net, faults)
    check_options(net, faults)
    check_controllers(net, faults)
    if rules.three_phase:
        _check_three_phase_data(net, faults)
    if rules.short_circuit:
        check_fault_data(net, faults)
    if rules.simultaneity:
        check_groups(net, rules, faults)


def _check_three_phase_data(net: pandapowerNet, faults: Faults) -> None:
    for table in ("trafo3w", "gen", "xward"):
        message = "runpp_3ph cannot solve this element, so three_phase cannot be judged."
        _flag(faults, table, net[table], flags(net[table], "in_service", True), message)
    trafos = _used(net, "trafo")
    is_unknown = np.array(
        [group.lower() not in ("", "dyn", "yzn", "ynyn") for group in texts(trafos, "vector_group")], bool
    )
    _flag(
        faults,
        "trafo",
        trafos,
        is_unknown,
        "runpp_3ph needs a vector_group of Dyn, Yzn or YNyn, not {vector_group}.",
    )
    for table, columns in ZERO_SEQUENCE.items():
        rows = _used(net, table)
        for name in columns if len(rows) else ():
            if name not in rows:
                faults.add(table, None, f'three_phase needs the column "{name}".')
            else:
                _flag(
                    faults,
                    table,
                    rows,
                    rows[name].isna().to_numpy(),
                    f"three_phase needs {name}, which is empty.",
                )


def _flag(faults: Faults, table: str, rows: pd.DataFrame, wrong: np.ndarray, message: str) -> None:
    """Record `message` for each wrong row, filling in {column} with the row's cell."""
    if not wrong.any():
        return
    for index, cells in zip(rows.index[wrong], rows[wrong].to_dict("records"), strict=True):
        faults.add(table, index, message.format(**{str(name): value for name, value in cells.items()}))


def _used(net: pandapowerNet, table: str) -> pd.DataFrame:
    rows = net[table]
    return rows[flags(rows, "in_service", True) | flags(rows, "switchable")]


def _check_values(
    net: pandapowerNet, table: str, columns: tuple[tuple[str, ...], ...], faults: Faults
) -> None:
    if not len(net[table]):
        return
    buses, positive, not_negative, signed = columns
    for name in buses:
        unknown = ~net[table][name].isin(net.bus.index).to_numpy()
        _flag(faults, table, net[table], unknown, f"{name} {{{name}}} is not in net.bus.")
    rows = _used(net, table)
    for name in (*positive, *not_negative, *signed):
        if name not in rows:
            if len(rows):
                faults.add(table, None, f'the column "{name}" is missing.')
            continue
        values = numbers(rows, name)
        good, wanted = np.isfinite(values), "a number"
        if name == "max_i_ka":
            good = ~np.isnan(values)
        if name in positive:
            good, wanted = good & (values > 0), "above 0"
        elif name in not_negative:
            good, wanted = good & (values >= 0), "0 or more"
        _flag(faults, table, rows, ~good, f"{name} must be {wanted}, not {{{name}}}.")
        if table not in DEMAND_TABLES and rows[name].dtype.kind == "O":
            is_text = good & np.array([isinstance(value, str) for value in rows[name]], bool)
            _flag(faults, table, rows, is_text, f"{name} must be a number, not the text {{{name}!r}}.")


def _check_optional_columns(net: pandapowerNet, faults: Faults) -> None:
    for table, name in (*_NOT_NEGATIVE, *_OPTIONAL_FLAGS, ("ext_grid", "min_p_mw"), ("load", "min_p_mw")):
        rows = net[table]
        if name not in rows:
            continue
        values = numbers(rows, name)
        wanted = "True or False" if (table, name) in _OPTIONAL_FLAGS else "a number"
        wrong = np.isnan(values) & rows[name].notna().to_numpy()
        _flag(faults, table, rows, wrong, f"{name} must be {wanted}, not {{{name}!r}}.")
        if name == CURTAILED_SHARE:
            _flag(
                faults, table, rows, values > 1, f"{name} must be from 0 to 1 (0.03 is 3 %), not {{{name}}}."
            )
        if (table, name) in _FINITE:
            _flag(faults, table, rows, np.isinf(values), f"{name} must be finite, not {{{name}}}.")
        if (table, name) in _NOT_NEGATIVE:
            _flag(faults, table, rows, values < 0, f"{name} must be 0 or more, not {{{name}}}.")
    low, high = voltage_limits(net)
    _flag(faults, "bus", net.bus, low > high, "min_vm_pu is above max_vm_pu.")


def _check_branches(net: pandapowerNet, faults: Faults) -> None:
    trafos = _used(net, "trafo")
    for name in net.trafo.columns.intersection(["leakage_resistance_ratio_hv", "leakage_reactance_ratio_hv"]):
        _flag(
            faults,
            "trafo",
            trafos,
            np.isnan(numbers(trafos, name)),
            f"{name} is empty. The usual value is 0.5.",
        )
    for table, side in (("trafo", ""), *(("trafo3w", f"_{side}") for side in SIDES)):
        rows, vk, vkr = _used(net, table), f"vk{side}_percent", f"vkr{side}_percent"
        _flag(
            faults,
            table,
            rows,
            abs(numbers(rows, vkr)) >= abs(numbers(rows, vk)),
            f"{vkr} must be below {vk}.",
        )
    for table, column in (("impedance", "xft_pu"), ("impedance", "xtf_pu"), ("xward", "x_ohm")):
        rows = _used(net, table)
        _flag(
            faults,
            table,
            rows,
            numbers(rows, column) == 0,
            f"{column} must not be 0, which runpp cannot solve.",
        )


def _check_switches(net: pandapowerNet, faults: Faults) -> None:
    for code, table, ends in (
        ("b", "bus", ()),
        ("l", "line", ("from_bus", "to_bus")),
        ("t", "trafo", ("hv_bus", "lv_bus")),
        ("t3", "trafo3w", ("hv_bus", "mv_bus", "lv_bus")),
    ):
        rows = net.switch[net.switch.et == code]
        known = rows.element.isin(net[table].index).to_numpy()
        _flag(faults, "switch", rows, ~known, f"element {{element}} is not in net.{table}.")
        at_end = rows.bus.isin(net.bus.index).to_numpy()
        if ends:
            at_end = np.any(
                [net[table][end].reindex(rows.element).to_numpy() == rows.bus for end in ends], axis=0
            )
        where = f"an end of {table} {{element}}" if ends else "in net.bus"
        _flag(faults, "switch", rows, known & ~at_end, f"bus {{bus}} is not {where}.")
