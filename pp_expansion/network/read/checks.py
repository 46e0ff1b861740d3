"""Checks of pandapower's own tables."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults, InvalidInput, listing
from pp_expansion.core.rules import Rules
from pp_expansion.core.scalars import LARGEST, is_number, is_whole
from pp_expansion.network.read.columns import (
    course_of,
    flags,
    is_among,
    numbers,
    read_std_type,
    rows_where,
    texts,
    voltage_limits,
)
from pp_expansion.network.read.controllers import check_controllers
from pp_expansion.network.read.customers import check_groups
from pp_expansion.network.read.demand import TABLES as DEMAND_TABLES
from pp_expansion.network.read.options import check_options
from pp_expansion.network.read.outage_prices import OUTAGE_PRICE
from pp_expansion.network.read.ranges import BUS_COLUMNS, POWER_FLOW, SHORT_CIRCUIT, THREE_PHASE
from pp_expansion.network.read.short_circuit import check_fault_data
from pp_expansion.network.read.transformers import SIDES
from pp_expansion.network.read.values import (
    FLAG,
    LIMIT,
    NOT_NEGATIVE,
    NUMBER,
    RATING,
    Range,
    Ranges,
    check_columns,
    check_texts,
    in_use,
)

MAX_BUSES = 50_000

_REFUSED = {
    "dcline": "DC lines are not modelled. Use a load and an sgen.",
    **dict.fromkeys(("svc", "ssc", "tcsc"), "FACTS devices are not modelled. Take it out of service."),
    **dict.fromkeys(
        ("vsc", "vsc_stacked", "vsc_bipolar", "bus_dc", "line_dc", "source_dc", "load_dc"),
        "DC grids are not modelled. Take it out of service.",
    ),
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
EMERGENCY_ONLY = "emergency_only"
FLEXIBILITY_PRICE, CURTAILED_SHARE = "flexibility_price_per_mwh", "max_curtailed_share"
_RATE = replace(NOT_NEGATIVE, reads_text=True)
_SHARE = Range("from 0 to 1 (0.03 is 3 %)", least=0, most=1, reads_text=True)
_YEAR = Range("a year", least=0, is_limit=True, reads_text=True)
_LAST_YEAR = 9999
_ADDED_COLUMNS: tuple[tuple[str, tuple[str, ...], Range], ...] = (
    (MAINTENANCE, MAINTAINED, _RATE),
    (END_OF_LIFE, AGEING, _YEAR),
    (CURTAILED_SHARE, ("load", "sgen"), _SHARE),
    (FLEXIBILITY_PRICE, ("load",), _RATE),
    (OUTAGE_PRICE, ("load",), _RATE),
    ("curtailment_price_per_mwh", ("sgen",), replace(NUMBER, reads_text=True)),
    ("co2_t_per_mwh", ("ext_grid",), _RATE),
    ("cost_per_mva2h", ("ext_grid",), _RATE),
    ("max_s_mva", ("ext_grid",), RATING),
    ("charge_cost_per_mwh", ("storage",), _RATE),
    ("discharge_cost_per_mwh", ("storage",), _RATE),
    ("charge_efficiency", ("storage",), NUMBER),
    ("discharge_efficiency", ("storage",), NUMBER),
    ("switchable", ("line", "switch"), FLAG),
    (EMERGENCY_ONLY, ("switch",), FLAG),
)
"""Our columns on pandapower's tables: the name, the tables, and what it may hold."""
_TAP_CHANGERS = ("Ratio", "Symmetrical", "Ideal", "Tabular")
_EMPTY_TEXTS = ("", "nan", "None", "<NA>", "False")
"""What converters and files make of an empty cell."""
_TYPE_COLUMNS = ("std_type", "line_type")
"""Of the candidate tables."""


def check_size(net: pandapowerNet) -> None:
    if len(net.bus) > MAX_BUSES:
        raise InvalidInput(
            f"bus: the net has {len(net.bus):,} buses, and the limit is {MAX_BUSES:,}. "
            "Split it, for example by substation with pandapower.toolbox.select_subnet, and copy the "
            "forecasts and candidates of each part into it."
        )


def check_net(net: pandapowerNet, rules: Rules, faults: Faults) -> None:
    """Record what cannot be modelled, and values that are missing or impossible."""
    check_tables(net, POWER_FLOW, faults)
    for table, reason in _REFUSED.items():
        if len(rows := net.get(table, ())):
            _flag(faults, table, rows, flags(rows, "in_service", True), reason)
    _check_bases(net, faults)
    _check_offered_types(net, faults)
    low, high = voltage_limits(net)
    _flag(faults, "bus", net.bus, low > high, "min_vm_pu is above max_vm_pu.")
    _check_branches(net, faults)
    _check_tap_texts(net, faults)
    _check_switches(net, faults)
    check_options(net, faults)
    check_controllers(net, faults)
    if rules.three_phase:
        _check_ranges(net, THREE_PHASE, faults)
        _check_three_phase_data(net, faults)
    if rules.short_circuit:
        _check_ranges(net, SHORT_CIRCUIT, faults)
        check_fault_data(net, faults)
    if rules.simultaneity:
        check_groups(net, rules, faults)


def check_tables(net: pandapowerNet, tables: Iterable[str], faults: Faults) -> None:
    """Record the faults of single cells in these tables. Raise at once if a table cannot be read at all."""
    tables = [table for table in tables if table in net]
    for table in tables:
        _check_labels(table, net[table], faults)
    faults.raise_any()
    for table in tables:
        if not len(rows := net[table]):
            continue
        added = {column: allowed for column, holders, allowed in _ADDED_COLUMNS if table in holders}
        check_columns(table, rows, {**POWER_FLOW[table], **added}, faults)
        for name in BUS_COLUMNS.get(table, ()) if table != "switch" else ():
            unknown = ~is_among(rows[name], net.bus.index)
            _flag(faults, table, rows, unknown, f"{name} {{{name}}} is not in net.bus.")
        if table in DEMAND_TABLES:
            check_texts(table, rows, "profile", faults)
        if table in AGEING and END_OF_LIFE in rows and rows[END_OF_LIFE].dtype.kind not in "mM":
            years = numbers(rows, END_OF_LIFE)
            is_date = np.isfinite(years) & (years > _LAST_YEAR)  # such as 20340630, or a spreadsheet's 49125
            _flag(faults, table, rows, is_date, f"{END_OF_LIFE} must be a year, not {{{END_OF_LIFE}}}.")


def check_places(net: pandapowerNet, faults: Faults) -> None:
    """Record each bus.geo that is filled with something else than a point. One with NaN in it is empty."""
    for index, geo in net.bus["geo"].dropna().items() if "geo" in net.bus else ():
        place = course_of(geo)
        is_empty = str(geo) in _EMPTY_TEXTS or any(word in str(geo).lower() for word in ("nan", "null", "[]"))
        if (np.abs(place) > LARGEST).any() or not (len(place) or is_empty):
            faults.add("bus", index, f"geo must be a GeoJSON Point or empty, not {geo!r}.")


def _check_three_phase_data(net: pandapowerNet, faults: Faults) -> None:
    for table in ("trafo3w", "gen", "xward"):
        message = "runpp_3ph cannot solve this element, so three_phase cannot be judged."
        _flag(faults, table, net[table], flags(net[table], "in_service", True), message)
    lines, trafos = _used(net, "line"), _used(net, "trafo")
    is_shorted = (numbers(lines, "r0_ohm_per_km") == 0) & (numbers(lines, "x0_ohm_per_km") == 0)
    _flag(faults, "line", lines, is_shorted, "r0_ohm_per_km and x0_ohm_per_km must not both be 0.")
    check_texts("trafo", trafos, "vector_group", faults)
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
    return rows_where(net[table], in_use(net[table]))


def _check_labels(table: str, rows: pd.DataFrame, faults: Faults) -> None:
    if not isinstance(rows, pd.DataFrame):
        faults.add(table, None, "must be a DataFrame.")
        return
    for name in rows.columns[rows.columns.duplicated()] if rows.columns.has_duplicates else ():
        faults.add(table, None, f'the column "{name}" is there twice.')
    if table.endswith("_characteristic_table"):  # their rows are found by their cells
        return
    for name in (*BUS_COLUMNS[table], "et") if table == "switch" else BUS_COLUMNS[table]:
        if name not in rows:
            faults.add(table, None, f'the column "{name}" is missing.')
    if rows.index.has_duplicates:
        faults.add(table, rows.index[rows.index.duplicated()][0], "the index is used twice.")
    if rows.index.dtype.kind not in "iu" and (odd := [index for index in rows.index if not is_whole(index)]):
        faults.add(table, odd[0], "the index must be a whole number.")


def _check_ranges(net: pandapowerNet, ranges: dict[str, Ranges], faults: Faults) -> None:
    for table, columns in ranges.items():
        check_columns(table, net[table], columns, faults)


def _check_bases(net: pandapowerNet, faults: Faults) -> None:
    for name in ("sn_mva", "f_hz"):
        if not is_number(net[name]) or net[name] <= 0:
            faults.add("net", None, f"{name} must be a number above 0, not {net[name]!r}.")


def _check_offered_types(net: pandapowerNet, faults: Faults) -> None:
    """The types that candidates name must hold numbers where the rows that are built from them will."""
    named = set[str]()
    for name, rows in net.items():
        if name.startswith("candidate_") and isinstance(rows, pd.DataFrame) and rows.columns.is_unique:
            named.update(*(texts(rows, column) for column in _TYPE_COLUMNS))
    for table in ("line", "trafo", "trafo3w"):
        if not (names := sorted(named.intersection(net.std_types.get(table, ())))):
            continue
        types = pd.DataFrame([read_std_type(net, table, name) for name in names], names)
        ranges = {name: LIMIT if allowed.is_limit else NUMBER for name, allowed in POWER_FLOW[table].items()}
        check_columns(f'std_types["{table}"]', types, ranges, faults)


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


def _check_tap_texts(net: pandapowerNet, faults: Faults) -> None:
    """runpp takes a tap for neutral if it does not know its side or type."""
    for table in ("trafo", "trafo3w"):
        rows = _used(net, table)
        is_off_neutral = abs(numbers(rows, "tap_pos") - numbers(rows, "tap_neutral")) > 0
        for name, choices in (("tap_side", SIDES), ("tap_changer_type", _TAP_CHANGERS)):
            if name in rows and is_off_neutral.any():
                is_known = rows[name].isna() | rows[name].astype(str).isin([*choices, *_EMPTY_TEXTS])
                message = f"{name} must be one of {listing(choices)}, or empty, not {{{name}!r}}."
                _flag(faults, table, rows, is_off_neutral & ~is_known.to_numpy(), message)


def _check_switches(net: pandapowerNet, faults: Faults) -> None:
    codes = np.array(texts(net.switch, "et"), str)
    is_known = np.isin(codes, ("b", "l", "t", "t3"))
    _flag(faults, "switch", net.switch, ~is_known, 'et must be "b", "l", "t" or "t3", not {et!r}.')
    for code, table, ends in (
        ("b", "bus", ()),
        ("l", "line", ("from_bus", "to_bus")),
        ("t", "trafo", ("hv_bus", "lv_bus")),
        ("t3", "trafo3w", ("hv_bus", "mv_bus", "lv_bus")),
    ):
        if code not in codes:
            continue
        rows = rows_where(net.switch, codes == code)
        known = is_among(rows.element, net[table].index)
        _flag(faults, "switch", rows, ~known, f"element {{element}} is not in net.{table}.")
        at_end = is_among(rows.bus, net.bus.index)
        if ends:
            at_end = np.any(
                [net[table][end].reindex(rows.element).to_numpy() == rows.bus for end in ends], axis=0
            )
        where = f"an end of {table} {{element}}" if ends else "in net.bus"
        _flag(faults, "switch", rows, known & ~at_end, f"bus {{bus}} is not {where}.")
