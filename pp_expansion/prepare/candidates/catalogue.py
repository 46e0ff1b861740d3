"""The catalogue of types and prices: its columns, its default and its checks."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults, InvalidInput, suggestion
from pp_expansion.core.rules import level_of
from pp_expansion.files.remarks import is_remark_title
from pp_expansion.files.tables import read_frame
from pp_expansion.network.kinds.inverter import CONTROL, POWER_FACTOR
from pp_expansion.network.tables.cells import Row, check_rows
from pp_expansion.network.tables.rows import typed_frame
from pp_expansion.network.tables.schema import Column, Table

_NEEDED = {
    "line": ("vn_kv", "r_ohm_per_km", "x_ohm_per_km", "max_i_ka"),
    "trafo": ("sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent"),
    "switch": ("vn_kv",),
    "tap": (),
    "inverter": ("power_factor",),
    "station": (),
    "substation": ("vn_kv", "sn_mva"),
    "remote": (),
}
CATALOGUE = Table(
    "catalogue",
    "The types that generate_candidates may offer, with their prices.",
    (
        Column("element", str, "What the row is.", required=True, choices=tuple(_NEEDED)),
        Column("name", str, "Name of the type.", required=True),
        Column(
            "cost",
            float,
            "Installed price of a km of one circuit, or of one unit.",
            "money",
            required=True,
            minimum=0,
        ),
        Column("lifetime_years", float, "Passed on to the candidates.", "years", above=0),
        Column("vn_kv", float, "Highest nominal voltage of a line, switch or substation.", "kV", above=0),
        Column("r_ohm_per_km", float, "Resistance of a line.", "ohm/km", minimum=0),
        Column("x_ohm_per_km", float, "Reactance of a line.", "ohm/km", above=0),
        Column("c_nf_per_km", float, "Capacitance of a line; empty means 0.", "nF/km", minimum=0),
        Column("max_i_ka", float, "Rated current of a line.", "kA", above=0),
        Column("type", str, "Cable or overhead line.", choices=("cs", "ol")),
        Column("sn_mva", float, "Rated power of a transformer or substation.", "MVA", above=0),
        Column("vn_hv_kv", float, "Its rated high voltage.", "kV", above=0),
        Column("vn_lv_kv", float, "Its rated low voltage.", "kV", above=0),
        Column("vk_percent", float, "Its short-circuit voltage.", "%", above=0),
        Column("vkr_percent", float, "The real part of that.", "%", minimum=0),
        Column("pfe_kw", float, "Its iron losses; empty means 0.", "kW", minimum=0),
        Column("i0_percent", float, "Its no-load current; empty means 0.", "%", minimum=0),
        Column("tap_step_percent", float, "One step of its tap, on the high-voltage side.", "%", above=0),
        Column("tap_steps", int, "Tap positions on each side of neutral.", minimum=0, maximum=100),
        Column("oltc", bool, "True if the tap moves under load.", default=False),
        Column("note", str, "Free text, such as where the figures come from."),
        Column(
            "job_cost", float, "Paid once for each job, whatever its size.", "money", minimum=0, is_later=True
        ),
        Column(
            "trench_share",
            float,
            "The part of a line's cost that a further circuit in the same trench does not pay again.",
            minimum=0,
            maximum=0.99,
            is_later=True,
        ),
        Column(
            "lead_time_years",
            float,
            "From the first year until it can be in service.",
            "years",
            minimum=0,
            is_later=True,
        ),
        replace(POWER_FACTOR, meaning="The lowest of an inverter.", default=None, is_later=True),
        replace(CONTROL, meaning="How an inverter runs; empty means fixed.", default=None, is_later=True),
    ),
)

_LINE_COLUMNS = ("name", "vn_kv", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "max_i_ka", "cost")
_LINES = (
    ("LV cable 150 Al", 1, 0.208, 0.080, 260, 0.270, 70e3),
    ("LV cable 240 Al", 1, 0.127, 0.080, 270, 0.360, 80e3),
    ("LV cable 300 Al", 1, 0.102, 0.079, 280, 0.410, 90e3),
    ("20 kV cable 150 Al", 20, 0.206, 0.120, 250, 0.320, 100e3),
    ("20 kV cable 240 Al", 20, 0.125, 0.112, 300, 0.420, 112e3),
    ("20 kV cable 500 Al", 20, 0.063, 0.100, 400, 0.610, 140e3),
    ("36 kV cable 240 Al", 36, 0.125, 0.120, 230, 0.420, 130e3),
    ("36 kV cable 500 Al", 36, 0.063, 0.108, 300, 0.610, 160e3),
    ("110 kV cable 630 Al", 110, 0.050, 0.125, 190, 0.700, 900e3),
    ("110 kV cable 1200 Al", 110, 0.028, 0.112, 250, 0.950, 1100e3),
)
_TRAFO_COLUMNS = ("sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent", "pfe_kw", "cost")
_DISTRIBUTION_TRAFOS = (
    (0.25, 20, 0.4, 4, 1.10, 0.30, 8e3),
    (0.4, 20, 0.4, 4, 0.95, 0.43, 9e3),
    (0.63, 20, 0.4, 4, 0.85, 0.60, 10e3),
    (1.0, 20, 0.4, 6, 0.85, 0.77, 15e3),
    (1.6, 20, 0.4, 6, 0.80, 1.20, 23e3),
)
_TAP_CHANGER_COST = 15e3
_POWER_TRAFOS = (
    (4, 30, 10, 7, 0.70, 4, 200e3),
    (8, 30, 10, 8, 0.60, 6, 300e3),
    (16, 30, 10, 10, 0.50, 10, 450e3),
    (25, 110, 20, 12, 0.40, 14, 800e3),
    (40, 110, 20, 14, 0.34, 18, 1000e3),
    (63, 110, 20, 16, 0.32, 22, 1300e3),
)
_SWITCHES = (("LV switch", 1, 1e3), ("MV switch", 36, 8e3), ("HV switch", 110, 100e3))
_JOBS = (
    {"job_cost": 2e3, "trench_share": 0.6},
    {"job_cost": 5e3, "trench_share": 0.5},
    {"job_cost": 50e3, "trench_share": 0.3},
)
"""Of the lines of each voltage level."""
_OTHERS: tuple[dict[str, Any], ...] = (
    {"element": "tap", "name": "Tap reset", "cost": 500},
    {
        "element": "inverter",
        "name": "Power factor 0.95",
        "cost": 100,
        "power_factor": 0.95,
        "control": "fixed",
    },
    {"element": "inverter", "name": "Q(U)", "cost": 100, "power_factor": 0.9, "control": "q(u)"},
    {"element": "station", "name": "MV/LV station", "cost": 35e3},
    {"element": "substation", "name": "25 MVA substation", "cost": 3e6, "vn_kv": 36, "sn_mva": 25},
    {"element": "substation", "name": "63 MVA substation", "cost": 3.8e6, "vn_kv": 36, "sn_mva": 63},
    {"element": "remote", "name": "Remote control of a switch", "cost": 10e3},
)


def default_catalogue() -> pd.DataFrame:
    """Return an indicative catalogue of cables, transformers, switches, settings and stations, to use or to edit.

    The electrical data and the prices, in euros, are assumed typical values and not a maker's. Put in your
    own before you rely on a plan's cost.

    Returns
    -------
    pandas.DataFrame
        A new table with one row per type. ``cost`` is per km of one circuit for a line, and per unit for
        all else. The electrical columns have pandapower's names and units.
    """
    types: list[dict[str, Any]] = [
        {
            "element": "line",
            "type": "cs",
            **dict(zip(_LINE_COLUMNS, line, strict=True)),
            **_JOBS[level_of(line[1])],
        }
        for line in _LINES
    ]
    types += [_trafo(values, 2.5, 2) for values in _DISTRIBUTION_TRAFOS]
    types += [_trafo(values, 2.0, 4, True, _TAP_CHANGER_COST) for values in _DISTRIBUTION_TRAFOS]
    types += [_trafo(values, 1.5, 9, True) for values in _POWER_TRAFOS]
    types += [{"element": "switch", "name": name, "vn_kv": kv, "cost": cost} for name, kv, cost in _SWITCHES]
    frame = pd.DataFrame([*types, *_OTHERS]).assign(
        lifetime_years=40, note="indicative: assumed data and price"
    )
    return typed_frame(CATALOGUE, read_catalogue(frame))


def _trafo(
    values: tuple, step: float, steps: int, oltc: bool = False, surcharge: float = 0
) -> dict[str, Any]:
    cells = dict(zip(_TRAFO_COLUMNS, values, strict=True))
    return cells | {
        "element": "trafo",
        "name": "{sn_mva:g} MVA {vn_hv_kv:g}/{vn_lv_kv:g} kV ".format(**cells)
        + ("OLTC" if oltc else "fixed"),
        "cost": cells["cost"] + surcharge,
        "i0_percent": round(0.15 * cells["pfe_kw"] / cells["sn_mva"], 3),
        "tap_step_percent": step,
        "tap_steps": steps,
        "oltc": oltc,
    }


def read_catalogue(catalogue: pd.DataFrame | str | os.PathLike[str] | None) -> list[Row]:
    """Return the checked rows of a table, a file or the default."""
    if catalogue is None:
        catalogue = default_catalogue()
    elif isinstance(catalogue, str | os.PathLike):
        catalogue = read_frame(catalogue, CATALOGUE)
    if not isinstance(catalogue, pd.DataFrame):
        raise InvalidInput(f"catalogue must be a DataFrame or a path, not a {type(catalogue).__name__}.")
    faults = Faults()
    for name in catalogue.columns[catalogue.columns.duplicated()]:
        faults.add("catalogue", None, f'the column "{name}" is there twice.')
    for name in ("element", "name", "cost"):
        if name not in catalogue:
            faults.add(
                "catalogue", None, f'the column "{name}" is missing.{suggestion(name, catalogue.columns)}'
            )
    faults.raise_any()
    remarks = [name for name in catalogue.columns.difference(CATALOGUE.names) if is_remark_title(name)]
    frame = catalogue.drop(columns=remarks)
    if frame.index.has_duplicates or not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(drop=True)
    rows, seen = check_rows(pandapowerNet({}), CATALOGUE, frame, faults), set()
    for row in rows:
        if fault := "the name is used twice." if (row.element, row.name) in seen else _fault(row):
            faults.add("catalogue", f'{row.index} ("{row.name}")', fault)
        seen.add((row.element, row.name))
    if not faults.messages and all(row.element == "switch" for row in rows):
        faults.add("catalogue", None, "has no line and no trafo. Start from default_catalogue().")
    faults.raise_any()
    return rows


def _fault(row: Row) -> str | None:
    if empty := [name for name in _NEEDED[row.element] if getattr(row, name) is None]:
        return f"a {row.element} needs {' and '.join(empty)}."
    if row.element != "trafo":
        return None
    if row.vkr_percent >= row.vk_percent:
        return "vkr_percent must be below vk_percent."
    if row.vn_hv_kv < row.vn_lv_kv:
        return "vn_hv_kv is below vn_lv_kv."
    if (row.oltc or row.tap_steps) and not (row.tap_steps and row.tap_step_percent):
        return "a tap changer needs tap_steps and tap_step_percent."
    if row.tap_steps and row.tap_steps * row.tap_step_percent > 50:
        return "tap_steps times tap_step_percent must not be above 50 %."
    return None
