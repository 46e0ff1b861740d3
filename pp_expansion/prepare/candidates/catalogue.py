"""The catalogue of types and prices: its columns, its default and its checks, and its types as they fit a net.

A catalogue is a table that the user may edit. `FittedCatalogue` picks from it the types for a voltage level or for
the place of an existing transformer, and makes them standard types of the net.
"""

from __future__ import annotations

import itertools
import math
import os
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults, InvalidInput, suggestion
from pp_expansion.core.rules import LV_KV, level_of
from pp_expansion.files.columns import is_remark_title
from pp_expansion.files.tables import read_frame
from pp_expansion.network.kinds import trafo3w
from pp_expansion.network.kinds.inverter import CONTROL, POWER_FACTOR
from pp_expansion.network.read.columns import cell
from pp_expansion.network.read.transformers import tap_fault
from pp_expansion.network.tables.cells import Row, check_rows
from pp_expansion.network.tables.rows import typed_frame
from pp_expansion.network.tables.schema import Column, Table

_REQUIRED_COLUMNS = {
    "line": ("vn_kv", "r_ohm_per_km", "x_ohm_per_km", "max_i_ka"),
    "trafo": ("sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent"),
    "switch": ("vn_kv",),
    "tap": (),
    "inverter": ("power_factor",),
    "station": (),
    "substation": ("vn_kv", "sn_mva"),
    "remote": (),
}
"""By element, the columns that its rows must fill beside the name and the cost."""
CATALOGUE = Table(
    "catalogue",
    "The types that generate_candidates may offer, with their prices.",
    (
        Column("element", str, "What the row is.", required=True, choices=tuple(_REQUIRED_COLUMNS)),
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

# The default catalogue. Its electrical data and its prices, in euros, are assumed typical values.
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
"""What an on-load tap changer adds to the price of a distribution transformer."""
_POWER_TRAFOS = (
    (4, 30, 10, 7, 0.70, 4, 200e3),
    (8, 30, 10, 8, 0.60, 6, 300e3),
    (16, 30, 10, 10, 0.50, 10, 450e3),
    (25, 110, 20, 12, 0.40, 14, 800e3),
    (40, 110, 20, 14, 0.34, 18, 1000e3),
    (63, 110, 20, 16, 0.32, 22, 1300e3),
)
_SWITCHES = (("LV switch", 1, 1e3), ("MV switch", 36, 8e3), ("HV switch", 110, 100e3))
_JOB_COSTS = (
    {"job_cost": 2e3, "trench_share": 0.6},
    {"job_cost": 5e3, "trench_share": 0.5},
    {"job_cost": 50e3, "trench_share": 0.3},
)
"""Further columns of the lines of LV, MV and HV."""
_OTHER_TYPES: tuple[dict[str, Any], ...] = (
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

_LINE_DATA = ("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "max_i_ka")
_TRAFO_DATA = ("sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent", "pfe_kw", "i0_percent")
_TAP_DATA = ("tap_side", "tap_neutral", "tap_min", "tap_max", "tap_step_percent")
_VOLTAGE_TOLERANCE = 0.055
"""Rated voltages within this share of each other belong to one level."""
_TWIN_RATING_TOLERANCE = 0.01
"""By this share the ratings of transformers in parallel may differ."""
_TWIN_VK_TOLERANCE = 0.1
"""By this share the short-circuit voltages of transformers in parallel may differ."""
_LARGER_SCALES = (1.25, 1.6, 2, 2.5, 4, 6.3, 10)
"""The larger ratings in which a three-winding transformer is offered, over today's."""
_THIRD_WINDING_FACTOR = 1.25
"""Assumed: the price of a three-winding transformer over that of a two-winding unit."""
_PRICE_EXPONENT = 0.6
"""Assumed: a transformer's price goes with this power of its rating."""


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
            **_JOB_COSTS[level_of(line[1])],
        }
        for line in _LINES
    ]
    types += [_default_trafo(values, step_percent=2.5, steps=2) for values in _DISTRIBUTION_TRAFOS]
    types += [
        _default_trafo(values, step_percent=2.0, steps=4, oltc=True, surcharge=_TAP_CHANGER_COST)
        for values in _DISTRIBUTION_TRAFOS
    ]
    types += [_default_trafo(values, step_percent=1.5, steps=9, oltc=True) for values in _POWER_TRAFOS]
    types += [{"element": "switch", "name": name, "vn_kv": kv, "cost": cost} for name, kv, cost in _SWITCHES]
    frame = pd.DataFrame([*types, *_OTHER_TYPES]).assign(
        lifetime_years=40, note="indicative: assumed data and price"
    )
    return typed_frame(CATALOGUE, read_catalogue(frame))


def _default_trafo(
    values: tuple, step_percent: float, steps: int, oltc: bool = False, surcharge: float = 0
) -> dict[str, Any]:
    cells = dict(zip(_TRAFO_COLUMNS, values, strict=True))
    ratings = "{sn_mva:g} MVA {vn_hv_kv:g}/{vn_lv_kv:g} kV".format(**cells)
    return cells | {
        "element": "trafo",
        "name": f"{ratings} OLTC" if oltc else f"{ratings} fixed",
        "cost": cells["cost"] + surcharge,
        "i0_percent": round(0.15 * cells["pfe_kw"] / cells["sn_mva"], 3),
        "tap_step_percent": step_percent,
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
    rows = check_rows(pandapowerNet({}), CATALOGUE, frame, faults)
    seen = set()
    for row in rows:
        fault = "the name is used twice." if (row.element, row.name) in seen else _row_fault(row)
        if fault:
            faults.add("catalogue", f'{row.index} ("{row.name}")', fault)
        seen.add((row.element, row.name))
    if not faults.messages and all(row.element == "switch" for row in rows):
        faults.add("catalogue", None, "has no line and no trafo. Start from default_catalogue().")
    faults.raise_any()
    return rows


def _row_fault(row: Row) -> str | None:
    """Return what is wrong between the columns of a row, if anything."""
    if empty := [name for name in _REQUIRED_COLUMNS[row.element] if getattr(row, name) is None]:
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


class PricedType(NamedTuple):
    """A type with its price. The fields are the catalogue's columns."""

    name: str
    """For a line or transformer, its name among the net's standard types."""
    cost: float
    """Per km of one circuit, or per unit. [money]"""
    lifetime_years: float | None
    oltc: bool = False
    job_cost: float = 0.0
    """Paid once for each job, whatever its size. [money]"""
    trench_share: float = 0.0
    """The part of the cost that a further circuit in the same trench does not pay again."""
    lead_time_years: float = 0.0

    @staticmethod
    def of(row: Row, name: str | None = None) -> PricedType:
        """Return the type of a catalogue row, by default under the row's name."""
        return PricedType(
            name=name or row.name,
            cost=row.cost,
            lifetime_years=row.lifetime_years,
            oltc=row.oltc,
            job_cost=row.job_cost or 0.0,
            trench_share=row.trench_share or 0.0,
            lead_time_years=row.lead_time_years or 0.0,
        )

    def price(self, km: float = 1.0, count: float = 1, with_job: bool = True) -> float:
        """Return the price of `count` circuits in one trench. For anything but a line, `km` is the number of units."""
        fixed_cost = self.job_cost if with_job else 0.0
        return self.cost * km * (count - self.trench_share * (count - 1)) + fixed_cost


class FittedCatalogue:
    """Hands out the catalogue's types, and adds each to the std_types of `net`, which must be a private copy."""

    def __init__(self, net: pandapowerNet, rows: list[Row]) -> None:
        self.net = net
        self._rows = rows
        self._lines_by_kv: dict[float, list[PricedType]] = {}

    def of_element(self, element: str) -> list[tuple[Row, PricedType]]:
        """Return the catalogue's rows of an element with their types, cheapest first."""
        rows = sorted((row for row in self._rows if row.element == element), key=lambda row: row.cost)
        return [(row, PricedType.of(row)) for row in rows]

    def for_level(self, element: str, vn_kv: float) -> list[tuple[Row, PricedType]]:
        """Return the rows of an element that suit a voltage, with their types.

        Within LV, MV or HV, they are those of the lowest vn_kv that suffices, or else of the highest.
        """
        rows = [
            row for row in self._rows if row.element == element and level_of(row.vn_kv) == level_of(vn_kv)
        ]
        if not rows:
            return []
        sufficient = [row.vn_kv for row in rows if _suffices(row.vn_kv, vn_kv)]
        rated_kv = min(sufficient) if sufficient else max(row.vn_kv for row in rows)
        return [(row, PricedType.of(row)) for row in rows if row.vn_kv == rated_kv]

    def switch(self, vn_kv: float) -> PricedType:
        """Return the cheapest switch for a voltage level. One that the catalogue lacks costs nothing."""
        types = (priced for _, priced in self.for_level("switch", vn_kv))
        return min(types, key=lambda priced: priced.cost, default=PricedType("switch", 0.0, None))

    def lines(self, vn_kv: float) -> list[PricedType]:
        """Return the line types for a voltage level, cheapest first."""
        if vn_kv not in self._lines_by_kv:
            types = [self._fitted_line(row, vn_kv) for row, _ in self.for_level("line", vn_kv)]
            self._lines_by_kv[vn_kv] = sorted(types, key=lambda priced: priced.cost)
        return self._lines_by_kv[vn_kv]

    def _fitted_line(self, row: Row, vn_kv: float) -> PricedType:
        data = {name: getattr(row, name) or 0.0 for name in _LINE_DATA}
        if row.type:
            data["type"] = row.type
        name = row.name if _suffices(row.vn_kv, vn_kv) else f"{row.name} for {vn_kv:g} kV"
        return PricedType.of(row, self._register("line", name, data))

    def has_job_cost(self, vn_kv: float) -> bool:
        """Whether any line type of a voltage level has a fixed cost for each job."""
        return any(line_type.job_cost for line_type in self.lines(vn_kv))

    def line_data(self, line_type: PricedType) -> dict[str, Any]:
        return self.net.std_types["line"][line_type.name]

    def trafo_data(self, trafo_type: PricedType) -> dict[str, Any]:
        return self.net.std_types["trafo"][trafo_type.name]

    def sn_mva(self, trafo_type: PricedType) -> float:
        return self.trafo_data(trafo_type)["sn_mva"]

    def trafo_impedance(self, trafo_type: PricedType) -> complex:
        """Return a transformer's short-circuit impedance, in pu on 1 MVA."""
        data = self.trafo_data(trafo_type)
        vkr, vk = data["vkr_percent"], data["vk_percent"]
        return complex(vkr, math.sqrt(vk**2 - vkr**2)) / 100 / data["sn_mva"]

    def trafos(self, old: dict[str, Any], same_tap: bool = False) -> list[PricedType]:
        """Return the types that fit in the place of a row of net.trafo.

        If none has its rated voltages, the nearest are given those. With `same_tap`, only types with an on-load tap
        changer are returned, and they get the old one's steps.
        """
        voltages = {name: float(old[name]) for name in ("vn_hv_kv", "vn_lv_kv")}
        types = []
        for oltc in (True,) if same_tap else (False, True):
            for row, has_voltages in self._nearest_trafos(voltages, oltc):
                name = row.name
                data = _trafo_std_type(row)
                if not has_voltages:
                    name += " for {vn_hv_kv:g}/{vn_lv_kv:g} kV".format(**voltages)
                    data |= voltages
                if same_tap and any(data[key] != old[key] for key in _TAP_DATA):
                    name += f", {old['tap_step_percent']:g} % steps"
                    data |= {key: old[key] for key in _TAP_DATA}
                types.append(PricedType.of(row, self._register("trafo", name, data)))
        return types

    def _nearest_trafos(self, voltages: dict[str, float], oltc: bool) -> list[tuple[Row, bool]]:
        """Return the rows whose rated voltages come nearest to these, each with whether it has them."""
        feeds_lv = voltages["vn_lv_kv"] <= LV_KV
        rows = [
            row
            for row in self._rows
            if row.element == "trafo" and row.oltc == oltc and (row.vn_lv_kv <= LV_KV) == feeds_lv
        ]
        distances = [
            max(abs(math.log(getattr(row, name) / kv)) for name, kv in voltages.items()) for row in rows
        ]
        nearest = min(distances, default=0.0)
        farthest = _VOLTAGE_TOLERANCE if nearest <= _VOLTAGE_TOLERANCE else nearest + _VOLTAGE_TOLERANCE
        return [
            (row, distance <= _VOLTAGE_TOLERANCE)
            for row, distance in zip(rows, distances, strict=True)
            if distance <= farthest
        ]

    def twins(self, old: dict[str, Any], same_tap: bool) -> list[PricedType]:
        """Return the types that would share the load evenly with a row of net.trafo.

        If the catalogue has none, the old transformer's design becomes a type, priced as the next larger one, or
        scaled up from the largest.
        """
        fitting = self.trafos(old, same_tap)
        types = [priced for priced in fitting if priced.oltc == same_tap] or fitting
        twins = [priced for priced in types if _shares_evenly(self.trafo_data(priced), old)]
        if twins:
            return twins
        if not types or not 0 <= old["vkr_percent"] < old["vk_percent"]:
            return []
        old_mva = old["sn_mva"]
        nearest = min(
            types, key=lambda priced: (self.sn_mva(priced) < old_mva, abs(self.sn_mva(priced) - old_mva))
        )
        data = self.trafo_data(nearest) | {name: float(old[name]) for name in _TRAFO_DATA}
        name = "{sn_mva:g} MVA {vn_hv_kv:g}/{vn_lv_kv:g} kV twin".format(**data)
        price_factor = max(old_mva / self.sn_mva(nearest), 1) ** _PRICE_EXPONENT
        return [nearest._replace(name=self._register("trafo", name, data), cost=price_factor * nearest.cost)]

    def three_windings(self, old: dict[str, Any], is_aged: bool) -> list[PricedType]:
        """Return the design of a row of net.trafo3w in larger sizes, priced from the two-winding types like it.

        Today's size is among them if the unit must be renewed, or has a tap that could then move under load.
        """
        two_windings = self.trafos(old | {"vn_lv_kv": old["vn_mv_kv"]})
        if not two_windings:
            return []
        has_tap = tap_fault({name: old.get(name) for name in (*trafo3w.TAP, "tap_pos")}) is None
        design = {
            name: old[name] for name in (*trafo3w.RATINGS, *trafo3w.TAP) if cell(old, name, None) is not None
        }
        design |= {name: old[name] for name in ("shift_mv_degree", "shift_lv_degree")}
        scales = (1, *_LARGER_SCALES) if has_tap or is_aged else _LARGER_SCALES
        types = []
        for scale in scales:
            data = design | {
                name: scale * old[name] for name in ("sn_hv_mva", "sn_mv_mva", "sn_lv_mva", "pfe_kw")
            }
            ratios = [(self.sn_mva(priced) / data["sn_hv_mva"], priced) for priced in two_windings]
            rating_ratio, nearest = min(ratios, key=lambda pair: abs(math.log(pair[0])))
            cost = _THIRD_WINDING_FACTOR * nearest.cost / rating_ratio**_PRICE_EXPONENT
            ratings = "{sn_hv_mva:g}/{sn_mv_mva:g}/{sn_lv_mva:g} MVA".format(**data)
            voltages = "{vn_hv_kv:g}/{vn_mv_kv:g}/{vn_lv_kv:g} kV".format(**data)
            name = self._register("trafo3w", f"{ratings} {voltages}", data)
            types.append(nearest._replace(name=name, cost=cost, oltc=has_tap))
        return types

    def _register(self, table: str, name: str, data: dict[str, Any]) -> str:
        """Return the name under which the net has this standard type, adding it if need be.

        A type that the net has already is never changed. If the name is taken by other data, it gets a number.
        """
        std_types = self.net.std_types.setdefault(table, {})
        keys = {"line": _LINE_DATA, "trafo": (*_TRAFO_DATA, *_TAP_DATA), "trafo3w": tuple(data)}[table]
        numbers = itertools.count(2)
        unique_name = name
        while unique_name in std_types and not all(_agree(std_types[unique_name], data, key) for key in keys):
            unique_name = f"{name} ({next(numbers)})"
        std_types.setdefault(unique_name, data)
        return unique_name


def _suffices(rated_kv: float, vn_kv: float) -> bool:
    return vn_kv <= rated_kv * (1 + _VOLTAGE_TOLERANCE)


def _shares_evenly(new: dict[str, Any], old: dict[str, Any]) -> bool:
    has_rating = math.isclose(new["sn_mva"], old["sn_mva"], rel_tol=_TWIN_RATING_TOLERANCE)
    return has_rating and math.isclose(new["vk_percent"], old["vk_percent"], rel_tol=_TWIN_VK_TOLERANCE)


def _agree(std_type: dict[str, Any], other: dict[str, Any], key: str) -> bool:
    value, other_value = cell(std_type, key, ""), cell(other, key, "")
    if isinstance(value, str) or isinstance(other_value, str):
        return value == other_value
    return math.isclose(value, other_value)


def _trafo_std_type(row: Row) -> dict[str, Any]:
    """Return a catalogue row as one of pandapower's standard types."""
    data: dict[str, Any] = {name: getattr(row, name) or 0.0 for name in _TRAFO_DATA}
    data["shift_degree"] = 0.0
    if row.tap_steps:
        data |= {
            "tap_side": "hv",
            "tap_neutral": 0,
            "tap_min": -row.tap_steps,
            "tap_max": row.tap_steps,
            "tap_step_percent": row.tap_step_percent,
            "tap_step_degree": 0.0,
            "tap_changer_type": "Ratio",
        }
    return data
