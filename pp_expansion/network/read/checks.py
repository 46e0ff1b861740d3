"""Checks pandapower's tables before a net is read, and mends the lines that runpp cannot solve.

`check_net` records what cannot be modelled, cells outside the ranges of `ranges.py`, and cells that contradict each
other. The columns that this package adds to pandapower's tables are declared here too.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import LARGEST, Faults, InvalidInput, is_number, is_whole, listing
from pp_expansion.core.rules import Rules
from pp_expansion.network.read.columns import (
    course_of,
    flags,
    in_use,
    is_among,
    numbers,
    read_std_type,
    rows_where,
    texts,
    voltage_limits,
)
from pp_expansion.network.read.controllers import check_controllers
from pp_expansion.network.read.customers import OUTAGE_PRICE, check_groups
from pp_expansion.network.read.demand import DEMAND_TABLES
from pp_expansion.network.read.options import check_options
from pp_expansion.network.read.ranges import (
    BUS_COLUMNS,
    FLAG,
    LIMIT,
    NOT_NEGATIVE,
    NUMBER,
    POWER_FLOW,
    RATING,
    SHORT_CIRCUIT,
    THREE_PHASE,
    Range,
    Ranges,
    check_columns,
    check_texts,
)
from pp_expansion.network.read.short_circuit import check_fault_data
from pp_expansion.network.read.transformers import SIDES

MAX_BUSES = 50_000
"""The largest net that is read."""

_REFUSED = {
    "dcline": "DC lines are not modelled. Use a load and an sgen.",
    **dict.fromkeys(("svc", "ssc", "tcsc"), "FACTS devices are not modelled. Take it out of service."),
    **dict.fromkeys(
        ("vsc", "vsc_stacked", "vsc_bipolar", "bus_dc", "line_dc", "source_dc", "load_dc"),
        "DC grids are not modelled. Take it out of service.",
    ),
}
"""The tables that may have no row in service, each with its message."""
ZERO_SEQUENCE = {
    "line": ("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"),
    "trafo": ("vector_group", "vk0_percent", "vkr0_percent", "mag0_percent", "mag0_rx", "si0_hv_partial"),
    "ext_grid": ("s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"),
    "impedance": tuple(f"{name}0_pu" for name in ("rft", "xft", "rtf", "xtf", "gf", "bf", "gt", "bt")),
}
"""The columns that runpp_3ph needs."""

MAINTENANCE = "maintenance_per_year"
MAINTAINED = ("line", "trafo", "trafo3w", "switch", "ext_grid", "gen", "sgen", "storage", "shunt")
"""The tables that may have the column MAINTENANCE."""
END_OF_LIFE = "end_of_life_year"
AGEING = ("line", "trafo", "trafo3w")
"""The tables that may have the column END_OF_LIFE."""
EMERGENCY_ONLY = "emergency_only"
FLEXIBILITY_PRICE = "flexibility_price_per_mwh"
CURTAILED_SHARE = "max_curtailed_share"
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
_SWITCHED_TABLES = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
"""The table of a switch's element, by its et."""
_EMPTY_TEXTS = ("", "nan", "None", "<NA>", "False")
"""What converters and files make of an empty cell."""
_TYPE_COLUMNS = ("std_type", "line_type")
"""The columns in which candidates name a std_type."""

_MIN_LENGTH_KM = 0.001
"""The least length that a line of length 0 is given."""
_MIN_IMPEDANCE_PU = 1e-6
"""What a mended line aims at, on the net's base. Rounding keeps runpp from converging across much less."""
_MENDED_X_PER_R = 1e-3
"""The reactance that a line without one is given, as a share of its resistance."""


def check_size(net: pandapowerNet) -> None:
    """Refuse a net with more than MAX_BUSES."""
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
        rows = net.get(table, ())
        if len(rows):
            _report_rows(faults, table, rows, flags(rows, "in_service", True), reason)
    _check_bases(net, faults)
    _check_offered_types(net, faults)
    low, high = voltage_limits(net)
    _report_rows(faults, "bus", net.bus, low > high, "min_vm_pu is above max_vm_pu.")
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
        if len(net[table]):
            _check_cells(net, table, faults)


def _check_cells(net: pandapowerNet, table: str, faults: Faults) -> None:
    rows = net[table]
    added = {column: allowed for column, tables, allowed in _ADDED_COLUMNS if table in tables}
    check_columns(table, rows, {**POWER_FLOW[table], **added}, faults)
    if table != "switch":  # see _check_switches
        for name in BUS_COLUMNS.get(table, ()):
            is_unknown = ~is_among(rows[name], net.bus.index)
            _report_rows(faults, table, rows, is_unknown, f"{name} {{{name}}} is not in net.bus.")
    if table in DEMAND_TABLES:
        check_texts(table, rows, "profile", faults)
    if table in AGEING and END_OF_LIFE in rows and rows[END_OF_LIFE].dtype.kind not in "mM":
        years = numbers(rows, END_OF_LIFE)
        is_date = np.isfinite(years) & (years > _LAST_YEAR)  # such as 20340630, or a spreadsheet's 49125
        _report_rows(faults, table, rows, is_date, f"{END_OF_LIFE} must be a year, not {{{END_OF_LIFE}}}.")


def check_places(net: pandapowerNet, faults: Faults) -> None:
    """Record each bus.geo that is filled with something else than a point. One with NaN in it is empty."""
    if "geo" not in net.bus:
        return
    for index, geo in net.bus["geo"].dropna().items():
        points = course_of(geo)
        is_empty = str(geo) in _EMPTY_TEXTS or any(word in str(geo).lower() for word in ("nan", "null", "[]"))
        is_unreadable = not len(points) and not is_empty
        if is_unreadable or (np.abs(points) > LARGEST).any():
            faults.add("bus", index, f"geo must be a GeoJSON Point or empty, not {geo!r}.")


def _check_three_phase_data(net: pandapowerNet, faults: Faults) -> None:
    """Record the elements that runpp_3ph cannot solve, and the zero-sequence data that it would lack."""
    for table in ("trafo3w", "gen", "xward"):
        message = "runpp_3ph cannot solve this element, so three_phase cannot be judged."
        _report_rows(faults, table, net[table], flags(net[table], "in_service", True), message)

    lines = _rows_in_use(net, "line")
    is_shorted = (numbers(lines, "r0_ohm_per_km") == 0) & (numbers(lines, "x0_ohm_per_km") == 0)
    _report_rows(faults, "line", lines, is_shorted, "r0_ohm_per_km and x0_ohm_per_km must not both be 0.")

    trafos = _rows_in_use(net, "trafo")
    check_texts("trafo", trafos, "vector_group", faults)
    groups = texts(trafos, "vector_group")
    is_unknown = np.array([group.lower() not in ("", "dyn", "yzn", "ynyn") for group in groups], bool)
    message = "runpp_3ph needs a vector_group of Dyn, Yzn or YNyn, not {vector_group}."
    _report_rows(faults, "trafo", trafos, is_unknown, message)

    for table, columns in ZERO_SEQUENCE.items():
        rows = _rows_in_use(net, table)
        if not len(rows):
            continue
        for name in columns:
            if name in rows:
                is_empty = rows[name].isna().to_numpy()
                _report_rows(faults, table, rows, is_empty, f"three_phase needs {name}, which is empty.")
            else:
                faults.add(table, None, f'three_phase needs the column "{name}".')


def _report_rows(faults: Faults, table: str, rows: pd.DataFrame, is_wrong: np.ndarray, message: str) -> None:
    """Record `message` for each wrong row, filling in {column} with the row's cell."""
    if not is_wrong.any():
        return
    for index, cells in zip(rows.index[is_wrong], rows[is_wrong].to_dict("records"), strict=True):
        faults.add(table, index, message.format(**{str(name): value for name, value in cells.items()}))


def _rows_in_use(net: pandapowerNet, table: str) -> pd.DataFrame:
    return rows_where(net[table], in_use(net[table]))


def _check_labels(table: str, rows: pd.DataFrame, faults: Faults) -> None:
    """Record what is wrong with a table's column names and index, on which all other checks rely."""
    if not isinstance(rows, pd.DataFrame):
        faults.add(table, None, "must be a DataFrame.")
        return
    if rows.columns.has_duplicates:
        for name in rows.columns[rows.columns.duplicated()]:
            faults.add(table, None, f'the column "{name}" is there twice.')
    if table.endswith("_characteristic_table"):  # their rows are found by their cells
        return
    needed = list(BUS_COLUMNS[table])
    if table == "switch":
        needed.append("et")
    for name in needed:
        if name not in rows:
            faults.add(table, None, f'the column "{name}" is missing.')
    if rows.index.has_duplicates:
        faults.add(table, rows.index[rows.index.duplicated()][0], "the index is used twice.")
    if rows.index.dtype.kind not in "iu":
        not_whole = [index for index in rows.index if not is_whole(index)]
        if not_whole:
            faults.add(table, not_whole[0], "the index must be a whole number.")


def _check_ranges(net: pandapowerNet, ranges: dict[str, Ranges], faults: Faults) -> None:
    for table, columns in ranges.items():
        check_columns(table, net[table], columns, faults)


def _check_bases(net: pandapowerNet, faults: Faults) -> None:
    """Record a base power or a frequency that is no positive number."""
    for name in ("sn_mva", "f_hz"):
        if not is_number(net[name]) or net[name] <= 0:
            faults.add("net", None, f"{name} must be a number above 0, not {net[name]!r}.")


def _check_offered_types(net: pandapowerNet, faults: Faults) -> None:
    """Record the std_types that candidates name, and that hold no number where an element built from them needs one."""
    named = set[str]()
    for name, rows in net.items():
        if name.startswith("candidate_") and isinstance(rows, pd.DataFrame) and rows.columns.is_unique:
            named.update(*(texts(rows, column) for column in _TYPE_COLUMNS))
    for table in ("line", "trafo", "trafo3w"):
        names = sorted(named.intersection(net.std_types.get(table, ())))
        if not names:
            continue
        types = pd.DataFrame([read_std_type(net, table, name) for name in names], names)
        ranges = {name: LIMIT if allowed.is_limit else NUMBER for name, allowed in POWER_FLOW[table].items()}
        check_columns(f'std_types["{table}"]', types, ranges, faults)


def _check_branches(net: pandapowerNet, faults: Faults) -> None:
    """Record the impedances that runpp cannot work with."""
    trafos = _rows_in_use(net, "trafo")
    for name in net.trafo.columns.intersection(["leakage_resistance_ratio_hv", "leakage_reactance_ratio_hv"]):
        is_empty = np.isnan(numbers(trafos, name))
        _report_rows(faults, "trafo", trafos, is_empty, f"{name} is empty. The usual value is 0.5.")

    windings = [("trafo", ""), *(("trafo3w", f"_{side}") for side in SIDES)]
    for table, side in windings:
        rows = _rows_in_use(net, table)
        vk, vkr = f"vk{side}_percent", f"vkr{side}_percent"
        has_no_reactance = abs(numbers(rows, vkr)) >= abs(numbers(rows, vk))
        _report_rows(faults, table, rows, has_no_reactance, f"{vkr} must be below {vk}.")

    for table, column in (("impedance", "xft_pu"), ("impedance", "xtf_pu"), ("xward", "x_ohm")):
        rows = _rows_in_use(net, table)
        is_zero = numbers(rows, column) == 0
        _report_rows(faults, table, rows, is_zero, f"{column} must not be 0, which runpp cannot solve.")


def _check_tap_texts(net: pandapowerNet, faults: Faults) -> None:
    """Record the taps off neutral whose side or type is unknown, since runpp would take them for neutral."""
    for table in ("trafo", "trafo3w"):
        rows = _rows_in_use(net, table)
        is_off_neutral = abs(numbers(rows, "tap_pos") - numbers(rows, "tap_neutral")) > 0
        for name, choices in (("tap_side", SIDES), ("tap_changer_type", _TAP_CHANGERS)):
            if name in rows and is_off_neutral.any():
                is_known = rows[name].isna() | rows[name].astype(str).isin([*choices, *_EMPTY_TEXTS])
                message = f"{name} must be one of {listing(choices)}, or empty, not {{{name}!r}}."
                _report_rows(faults, table, rows, is_off_neutral & ~is_known.to_numpy(), message)


def _check_switches(net: pandapowerNet, faults: Faults) -> None:
    """Record the switches whose element does not exist, or whose bus is not where it must be."""
    codes = np.array(texts(net.switch, "et"), str)
    is_known = np.isin(codes, list(_SWITCHED_TABLES))
    _report_rows(faults, "switch", net.switch, ~is_known, 'et must be "b", "l", "t" or "t3", not {et!r}.')
    for code, table in _SWITCHED_TABLES.items():
        if code not in codes:
            continue
        rows = rows_where(net.switch, codes == code)
        has_element = is_among(rows.element, net[table].index)
        _report_rows(faults, "switch", rows, ~has_element, f"element {{element}} is not in net.{table}.")
        if table == "bus":
            is_placed = is_among(rows.bus, net.bus.index)
            where = "in net.bus"
        else:
            ends = [net[table][end].reindex(rows.element).to_numpy() for end in BUS_COLUMNS[table]]
            is_placed = np.any([buses == rows.bus for buses in ends], axis=0)
            where = f"an end of {table} {{element}}"
        _report_rows(faults, "switch", rows, has_element & ~is_placed, f"bus {{bus}} is not {where}.")


def mend_lines(net: pandapowerNet, notes: list[str]) -> pandapowerNet:
    """Return the net, or a shallow copy in which no line in use has a length or a reactance of 0.

    Grids made from maps have such lines, and runpp cannot solve them. `notes` gets what was changed, and the lines
    that join two voltage levels.
    """
    lines = net.line
    from_kv = net.bus.vn_kv.reindex(lines["from_bus"]).to_numpy(float)
    to_kv = net.bus.vn_kv.reindex(lines["to_bus"]).to_numpy(float)
    is_used = flags(lines, "in_service") | flags(lines, "switchable")
    joins_levels = is_used & ~np.isclose(from_kv, to_kv)
    if joins_levels.any():
        notes.append(
            f"Line {listing(lines.index[joins_levels])} joins different vn_kv. As in runpp, it acts as a transformer."
        )

    length = numbers(lines, "length_km")
    r = numbers(lines, "r_ohm_per_km")
    x = numbers(lines, "x_ohm_per_km")
    no_length = is_used & (length == 0)
    no_reactance = is_used & (x == 0)
    if not (no_length | no_reactance).any():
        return net

    least_ohm = _MIN_IMPEDANCE_PU * from_kv**2 / net.sn_mva * numbers(lines, "parallel", 1)
    least_x = np.where(r == 0, least_ohm / np.maximum(length, _MIN_LENGTH_KM), _MENDED_X_PER_R * abs(r))
    x = np.where(no_reactance, least_x, x)
    ohm_per_km = np.hypot(r, np.where(is_used, x, 1))  # an unused line must not cause a division by 0
    length = np.where(no_length, np.maximum(least_ohm / ohm_per_km, _MIN_LENGTH_KM), length)

    mended = copy.copy(net)
    mended["line"] = lines.assign(length_km=length, x_ohm_per_km=x)
    for column, was_zero in (("length_km", no_length), ("x_ohm_per_km", no_reactance)):
        if was_zero.any():
            notes.append(
                f"{column} is 0 in line {listing(lines.index[was_zero])}, which runpp cannot solve. The plan and its "
                f"nets have up to {mended.line[column][was_zero].max():.2g} there."
            )
    return mended
