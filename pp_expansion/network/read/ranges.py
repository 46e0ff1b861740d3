"""What each of pandapower's columns may hold, and the check of a table's cells against that.

The first part defines a `Range` and checks columns by it. The second lists the ranges by table: POWER_FLOW for
every study, and SHORT_CIRCUIT and THREE_PHASE for the rules of those names. `checks.py` applies them to a net.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pp_expansion.core.errors import LARGEST, Faults
from pp_expansion.network.read.columns import EMERGENCY_LOADING, in_use, numbers
from pp_expansion.network.read.transformers import SIDES


@dataclass(frozen=True)
class Range:
    """The numbers that a column may hold."""

    wanted: str = "a number"
    """Ends the sentence "... must be"."""
    least: float = -math.inf
    most: float = math.inf
    is_flag: bool = False
    """Whether only 0 and 1 are allowed."""
    is_limit: bool = False
    """Whether the value may be infinite, as a limit may, but not a rate or an impedance."""
    is_required: bool = False
    """Whether each row in use needs a value."""
    reads_text: bool = False
    """Whether a text such as "80" counts as its number, as in powers and prices from a spreadsheet."""


NUMBER = Range()
POSITIVE = Range("above 0", least=1 / LARGEST)
NOT_NEGATIVE = Range("0 or more", least=0)
LIMIT = Range(is_limit=True)
LOWER_LIMIT = Range("a number, or -inf for no limit", most=LARGEST, is_limit=True)
UPPER_LIMIT = Range("a number, or inf for no limit", least=-LARGEST, is_limit=True)
RATING = replace(NOT_NEGATIVE, is_limit=True)
FLAG = Range("True or False", least=0, most=1, is_flag=True)

Ranges = Mapping[str, Range]
"""The Range of each column of a table."""


def required(allowed: Range, *columns: str) -> dict[str, Range]:
    """Return the ranges of columns that each row in use must fill."""
    return dict.fromkeys(columns, replace(allowed, is_required=True))


def optional(allowed: Range, *columns: str) -> dict[str, Range]:
    """Return the ranges of columns that may be empty or missing."""
    return dict.fromkeys(columns, allowed)


def also_as_text(ranges: Ranges) -> dict[str, Range]:
    """Return the ranges with `reads_text` set."""
    return {column: replace(allowed, reads_text=True) for column, allowed in ranges.items()}


def check_columns(table: str, rows: pd.DataFrame, ranges: Ranges, faults: Faults) -> None:
    """Record each cell that is no number, since runpp reads all rows, and each impossible number of a row in use."""
    if not len(rows):
        return
    is_used = in_use(rows)
    for column, allowed in ranges.items():
        if column in rows:
            for position, wanted in _wrong_cells(rows, column, allowed, is_used):
                value = _shown(rows[column].iloc[position])
                faults.add(table, rows.index[position], f"{column} must be {wanted}, not {value}.")
        elif allowed.is_required and is_used.any():
            faults.add(table, None, f'the column "{column}" is missing.')


def check_texts(table: str, rows: pd.DataFrame, column: str, faults: Faults) -> None:
    """Record each filled cell that is no text, and would be taken for an empty one."""
    if column not in rows:
        return
    for index, value in rows[column].dropna().items():
        if not isinstance(value, str):
            faults.add(table, index, f"{column} must be a text or empty, not {_shown(value)}.")


def _wrong_cells(
    rows: pd.DataFrame, column: str, allowed: Range, is_used: np.ndarray
) -> list[tuple[int, str]]:
    """Return the position of each wrong cell of a column, and what the cell must be instead."""
    values, is_no_number = _read_numbers(rows, column, allowed)
    is_outside = (values < allowed.least) | (values > allowed.most)
    if allowed.is_flag:
        is_outside |= (values > 0) & (values < 1)
    if allowed.is_required:
        is_outside |= np.isnan(values)
    largest = math.inf if allowed.is_limit else LARGEST
    is_huge = ~is_outside & (np.abs(values) > largest)
    if not (is_no_number | is_outside | is_huge).any():
        return []
    is_checked = is_used & ~is_no_number
    findings = (
        (is_no_number, allowed.wanted if allowed.is_flag else NUMBER.wanted),
        (is_checked & is_outside, allowed.wanted),
        (is_checked & is_huge & np.isinf(values), "finite"),
        (is_checked & is_huge & np.isfinite(values), f"no larger than {LARGEST:g}"),
    )
    return [(position, wanted) for mask, wanted in findings for position in np.flatnonzero(mask).tolist()]


def _read_numbers(rows: pd.DataFrame, column: str, allowed: Range) -> tuple[np.ndarray, np.ndarray]:
    """Return a column's numbers, and which of its cells are filled with something else."""
    cells = rows[column]
    if cells.dtype.kind in "fiub":
        return numbers(rows, column), np.zeros(len(cells), bool)
    values = np.array([_as_number(value, allowed.reads_text) for value in cells.tolist()], float)
    return values, np.isnan(values) & cells.notna().to_numpy()


def _as_number(value: Any, reads_text: bool) -> float:
    """Return a cell's number, or NaN if it has none."""
    if isinstance(value, str) and reads_text:
        return float(pd.to_numeric(value, errors="coerce"))
    is_number = isinstance(value, Real | np.bool_) and not isinstance(value, np.timedelta64)
    return float(value) if is_number else math.nan


def _shown(value: Any) -> str:
    return f"the text {value!r}" if isinstance(value, str) else str(value)


_POWER_FACTOR = replace(POSITIVE, wanted="above 0 and at most 1", most=1)
_SHARE = Range("from 0 to 1", least=0, most=1)
_PERCENT = Range("from -100 to 100", least=-100, most=100)


def _of_sides(*patterns: str) -> list[str]:
    """Return the column names that these patterns give for each side of a three-winding transformer."""
    return [pattern.format(side) for pattern in patterns for side in SIDES]


def _tap_columns(name: str) -> dict[str, Range]:
    parts = ("pos", "neutral", "min", "max", "step_percent", "step_degree")
    return optional(NUMBER, *(f"{name}_{part}" for part in parts))


_IN_SERVICE = required(FLAG, "in_service")
_LOADING = optional(RATING, "max_loading_percent", EMERGENCY_LOADING)
_TAP_CHANGER = {
    **_tap_columns("tap"),
    **optional(FLAG, "oltc", "tap_dependency_table"),
    **optional(NUMBER, "id_characteristic_table"),
}
_SCALING = also_as_text(required(NUMBER, "scaling"))
_POWER = also_as_text(required(NUMBER, "p_mw", "q_mvar")) | _SCALING
_PHASE_POWERS = [name.format(phase) for name in ("p_{}_mw", "q_{}_mvar") for phase in "abc"]
_ASYMMETRIC = _IN_SERVICE | required(NUMBER, *_PHASE_POWERS) | _SCALING
_WARD = _IN_SERVICE | required(NUMBER, "ps_mw", "qs_mvar", "pz_mw", "qz_mvar")
_REACTIVE_LIMITS = optional(LOWER_LIMIT, "min_q_mvar") | optional(UPPER_LIMIT, "max_q_mvar")
_ACTIVE_LIMITS = optional(LOWER_LIMIT, "min_p_mw") | optional(UPPER_LIMIT, "max_p_mw")

POWER_FLOW: dict[str, Ranges] = {
    "bus": {
        **_IN_SERVICE,
        **required(POSITIVE, "vn_kv"),
        **also_as_text(optional(NOT_NEGATIVE, "min_vm_pu") | optional(RATING, "max_vm_pu")),
    },
    "line": {
        **_IN_SERVICE,
        **required(replace(POSITIVE, is_limit=True), "max_i_ka"),
        **required(POSITIVE, "df", "parallel"),
        **required(NOT_NEGATIVE, "length_km"),
        **required(NUMBER, "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "g_us_per_km"),
        **optional(NUMBER, "r0_ohm_per_km", "x0_ohm_per_km", "endtemp_degree"),
        **optional(NUMBER, "temperature_degree_celsius", "alpha"),
        **optional(LIMIT, "max_temperature_degree_celsius"),
        **_LOADING,
    },
    "trafo": {
        **_IN_SERVICE,
        **required(POSITIVE, "sn_mva", "vn_hv_kv", "vn_lv_kv", "df", "parallel"),
        **required(NUMBER, "vk_percent", "vkr_percent", "pfe_kw", "i0_percent", "shift_degree"),
        **optional(NUMBER, "leakage_resistance_ratio_hv", "leakage_reactance_ratio_hv"),
        **optional(NUMBER, "vk0_percent", "vkr0_percent", "mag0_percent", "mag0_rx", "si0_hv_partial"),
        **optional(NUMBER, "rn_ohm", "xn_ohm"),
        **_TAP_CHANGER,
        **_tap_columns("tap2"),
        **_LOADING,
    },
    "trafo3w": {
        **_IN_SERVICE,
        **required(POSITIVE, *_of_sides("sn_{}_mva", "vn_{}_kv", "vk_{}_percent")),
        **required(NOT_NEGATIVE, "pfe_kw", "i0_percent", *_of_sides("vkr_{}_percent")),
        **required(NUMBER, "shift_mv_degree", "shift_lv_degree"),
        **optional(FLAG, "tap_at_star_point"),
        **_TAP_CHANGER,
        **_LOADING,
    },
    "impedance": {
        **_IN_SERVICE,
        **required(POSITIVE, "sn_mva"),
        **required(NUMBER, "rft_pu", "xft_pu", "rtf_pu", "xtf_pu"),
        **optional(NUMBER, "gf_pu", "bf_pu", "gt_pu", "bt_pu"),
        **optional(NUMBER, *(f"{name}0_pu" for name in ("rft", "xft", "rtf", "xtf", "gf", "bf", "gt", "bt"))),
    },
    "switch": {
        **required(FLAG, "closed"),
        **also_as_text(optional(NOT_NEGATIVE, "z_ohm")),
        **optional(LIMIT, "in_ka"),
    },
    "ext_grid": {
        **_IN_SERVICE,
        **required(POSITIVE, "vm_pu"),
        **optional(NUMBER, "va_degree", "slack_weight", "rx_max", "rx_min", "x0x_max", "r0x0_max"),
        **optional(LIMIT, "s_sc_max_mva", "s_sc_min_mva"),
        **_ACTIVE_LIMITS,
        **optional(FLAG, "controllable"),
        **_REACTIVE_LIMITS,
    },
    "gen": {
        **_IN_SERVICE,
        **also_as_text(required(POSITIVE, "vm_pu")),
        **required(NUMBER, "p_mw"),
        **_SCALING,
        **required(FLAG, "slack"),
        **optional(FLAG, "reactive_capability_curve"),
        **optional(NUMBER, "slack_weight"),
        **optional(LIMIT, "sn_mva"),
        **_ACTIVE_LIMITS,
        **_REACTIVE_LIMITS,
    },
    "load": {
        **_IN_SERVICE,
        **_POWER,
        **optional(_PERCENT, *(f"const_{part}_{power}_percent" for part in "iz" for power in "pq")),
        **also_as_text(optional(LOWER_LIMIT, "min_p_mw")),
    },
    "sgen": {
        **_IN_SERVICE,
        **_POWER,
        **optional(FLAG, "controllable", "reactive_capability_curve"),
        **optional(LIMIT, "sn_mva"),
        **_ACTIVE_LIMITS,
        **_REACTIVE_LIMITS,
    },
    "storage": {
        **_IN_SERVICE,
        **_POWER,
        **optional(FLAG, "controllable"),
        **optional(LIMIT, "sn_mva", "min_e_mwh", "max_e_mwh"),
        **_ACTIVE_LIMITS,
    },
    "motor": {
        **_IN_SERVICE,
        **required(_POWER_FACTOR, "cos_phi"),
        **required(POSITIVE, "efficiency_percent"),
        **required(NUMBER, "pn_mech_mw", "loading_percent"),
        **_SCALING,
    },
    "asymmetric_load": _ASYMMETRIC,
    "asymmetric_sgen": _ASYMMETRIC,
    "ward": _WARD,
    "xward": {
        **_WARD,
        **required(POSITIVE, "vm_pu"),
        **required(NUMBER, "r_ohm", "x_ohm"),
        **optional(NUMBER, "slack_weight"),
    },
    "shunt": {
        **_IN_SERVICE,
        **required(NUMBER, "p_mw", "q_mvar", "step"),
        **optional(POSITIVE, "vn_kv"),
        **optional(NUMBER, "max_step", "id_characteristic_table"),
        **optional(FLAG, "step_dependency_table"),
    },
    "trafo_characteristic_table": {
        **optional(NUMBER, "id_characteristic", "step", "voltage_ratio", "angle_deg"),
        **optional(NUMBER, "vk_percent", "vkr_percent", *_of_sides("vk_{}_percent", "vkr_{}_percent")),
    },
    "shunt_characteristic_table": optional(NUMBER, "id_characteristic", "step", "p_mw", "q_mvar"),
}
"""The columns that every study reads. One that only a rule needs may hold any number while that rule is off."""

SHORT_CIRCUIT: dict[str, Ranges] = {
    "bus": also_as_text(optional(NUMBER, "min_ikss_ka") | optional(LIMIT, "max_ikss_ka")),
    "ext_grid": {
        **optional(POSITIVE, "s_sc_max_mva", "s_sc_min_mva"),
        **optional(NOT_NEGATIVE, "rx_max", "rx_min"),
    },
    "line": optional(NOT_NEGATIVE, "endtemp_degree"),
    **dict.fromkeys(("trafo", "trafo3w"), optional(FLAG, "power_station_unit")),
    "gen": {
        **optional(POSITIVE, "vn_kv", "sn_mva", "xdss_pu"),
        **optional(NOT_NEGATIVE, "rdss_ohm"),
        **optional(_SHARE, "cos_phi"),
        **optional(Range("above -100", least=-99.999), "pg_percent"),
        **optional(NUMBER, "power_station_trafo"),
    },
    "sgen": {
        **optional(NOT_NEGATIVE, "sn_mva", "k"),
        **optional(NUMBER, "kappa", "current_angle_degree"),
        **optional(FLAG, "current_source"),
    },
    "motor": {
        **optional(POSITIVE, "vn_kv", "lrc_pu", "efficiency_n_percent"),
        **optional(_POWER_FACTOR, "cos_phi_n"),
        **optional(NOT_NEGATIVE, "rx", "pn_mech_mw"),
    },
}
"""The further ranges that hold with Rules(short_circuit=True)."""

THREE_PHASE: dict[str, Ranges] = {
    "ext_grid": optional(POSITIVE, "s_sc_max_mva", "x0x_max") | optional(NOT_NEGATIVE, "rx_max", "r0x0_max"),
    "line": optional(NOT_NEGATIVE, "r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km", "g0_us_per_km"),
    "trafo": {
        **optional(NOT_NEGATIVE, "vk0_percent", "vkr0_percent", "mag0_percent", "mag0_rx"),
        **optional(_SHARE, "si0_hv_partial"),
    },
}
"""The further ranges that hold with Rules(three_phase=True)."""

BUS_COLUMNS: dict[str, tuple[str, ...]] = {
    "bus": (),
    "switch": ("bus", "element"),
    **dict.fromkeys(("line", "impedance"), ("from_bus", "to_bus")),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
    **dict.fromkeys(("ext_grid", "gen", "load", "sgen", "storage", "motor", "shunt"), ("bus",)),
    **dict.fromkeys(("asymmetric_load", "asymmetric_sgen", "ward", "xward"), ("bus",)),
}
"""The columns that hold the index of a bus, or for a switch that of any element."""
