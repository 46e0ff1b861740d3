"""The catalogue's types, fitted to a net's voltage levels and named as its standard types."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Any

from pandapower import pandapowerNet

from pp_expansion.network.kinds import trafo3w
from pp_expansion.network.read.columns import cell
from pp_expansion.network.read.transformers import tap_fault
from pp_expansion.network.tables.cells import Row

_LV_KV, _MV_KV = 1.0, 60.0
_SAME_VOLTAGE = 0.055
"""Rated voltages within this share of each other belong to one level."""
_LINE_DATA = ("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "max_i_ka")
_TRAFO_DATA = ("sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent", "pfe_kw", "i0_percent")
_TAP_DATA = ("tap_side", "tap_neutral", "tap_min", "tap_max", "tap_step_percent")
_SCALES = (1, 1.25, 1.6, 2, 2.5, 4, 6.3, 10)
"""The sizes in which a three-winding transformer is offered, over today's."""
_THIRD_WINDING, _ECONOMY_OF_SCALE = 1.25, 0.6
"""Assumed: its price over that of a two-winding unit, and the power of the rating that prices go with."""


@dataclass(frozen=True)
class Type:
    """A standard type with its price per km or per unit."""

    name: str
    cost: float
    lifetime_years: float | None
    oltc: bool = False


class Stock:
    """Hands out types, and adds each to the std_types of `net`, which must be a private copy."""

    def __init__(self, net: pandapowerNet, catalogue: list[Row]) -> None:
        self.net = net
        self._catalogue = catalogue
        self._lines: dict[float, list[Type]] = {}

    def lines(self, vn_kv: float) -> list[Type]:
        """Return the line types for a voltage level, cheapest first."""
        if vn_kv not in self._lines:
            types = []
            for row in self._for_level("line", vn_kv):
                data = {name: getattr(row, name) or 0.0 for name in _LINE_DATA}
                name = (
                    row.name if vn_kv <= row.vn_kv * (1 + _SAME_VOLTAGE) else f"{row.name} for {vn_kv:g} kV"
                )
                name = self._register("line", name, data | ({"type": row.type} if row.type else {}))
                types.append(Type(name, row.cost, row.lifetime_years))
            self._lines[vn_kv] = sorted(types, key=lambda one: one.cost)
        return self._lines[vn_kv]

    def switch(self, vn_kv: float) -> Type:
        """Return the cheapest switch for a voltage level. One that the catalogue lacks costs nothing."""
        types = (Type(row.name, row.cost, row.lifetime_years) for row in self._for_level("switch", vn_kv))
        return min(types, key=lambda one: one.cost, default=Type("switch", 0.0, None))

    def trafos(self, old: dict[str, Any], same_tap: bool = False) -> list[Type]:
        """Return the types that fit in the place of a row of net.trafo, if asked with its tap changer."""
        rated = {name: float(old[name]) for name in ("vn_hv_kv", "vn_lv_kv")}
        is_lv = rated["vn_lv_kv"] <= _LV_KV
        rows = [r for r in self._catalogue if r.element == "trafo" and (r.vn_lv_kv <= _LV_KV) == is_lv]
        types = []
        for oltc in (True,) if same_tap else (False, True):
            distances = [
                (row, max(abs(math.log(getattr(row, name) / kv)) for name, kv in rated.items()))
                for row in rows
                if row.oltc == oltc
            ]
            nearest = min((distance for _, distance in distances), default=0.0)
            for row, distance in distances:
                if distance > (_SAME_VOLTAGE if nearest <= _SAME_VOLTAGE else nearest + _SAME_VOLTAGE):
                    continue
                name, data = row.name, _trafo_data(row)
                if distance > _SAME_VOLTAGE:
                    name, data = name + " for {vn_hv_kv:g}/{vn_lv_kv:g} kV".format(**rated), data | rated
                if same_tap and any(data[key] != old[key] for key in _TAP_DATA):
                    name += f", {old['tap_step_percent']:g} % steps"
                    data |= {key: old[key] for key in _TAP_DATA}
                types.append(Type(self._register("trafo", name, data), row.cost, row.lifetime_years, oltc))
        return types

    def three_windings(self, old: dict[str, Any]) -> list[Type]:
        """Return the design of a row of net.trafo3w in larger sizes, priced from the two-winding types like it."""
        alike = self.trafos(old | {"vn_lv_kv": old["vn_mv_kv"]})
        has_tap = tap_fault({name: old.get(name) for name in (*trafo3w.TAP, "tap_pos")}) is None
        design = {
            name: old[name] for name in (*trafo3w.RATINGS, *trafo3w.TAP) if cell(old, name, None) is not None
        }
        design |= {name: old[name] for name in ("shift_mv_degree", "shift_lv_degree")}
        types = []
        for scale in _SCALES[not has_tap :] if alike else ():
            data = design | {
                name: scale * old[name] for name in ("sn_hv_mva", "sn_mv_mva", "sn_lv_mva", "pfe_kw")
            }
            sizes = [self.net.std_types["trafo"][kind.name]["sn_mva"] / data["sn_hv_mva"] for kind in alike]
            share, nearest = min(zip(sizes, alike, strict=True), key=lambda pair: abs(math.log(pair[0])))
            name = "{sn_hv_mva:g}/{sn_mv_mva:g}/{sn_lv_mva:g} MVA {vn_hv_kv:g}/{vn_mv_kv:g}/{vn_lv_kv:g} kV".format(
                **data
            )
            cost = _THIRD_WINDING * nearest.cost / share**_ECONOMY_OF_SCALE
            types.append(Type(self._register("trafo3w", name, data), cost, nearest.lifetime_years, has_tap))
        return types

    def _for_level(self, element: str, vn_kv: float) -> list[Row]:
        """Within LV, MV or HV, return the rows of the lowest voltage that suffices, or else the highest."""
        rows = [r for r in self._catalogue if r.element == element and _band(r.vn_kv) == _band(vn_kv)]
        levels = sorted({row.vn_kv for row in rows})
        chosen = [level for level in levels if vn_kv <= level * (1 + _SAME_VOLTAGE)][:1] or levels[-1:]
        return [row for row in rows if row.vn_kv in chosen]

    def _register(self, table: str, name: str, data: dict[str, Any]) -> str:
        """Return the name under which the net has this data. A type that it has already is never changed."""
        known = self.net.std_types.setdefault(table, {})
        keys = {"line": _LINE_DATA, "trafo": (*_TRAFO_DATA, *_TAP_DATA), "trafo3w": tuple(data)}[table]
        names = itertools.chain([name], (f"{name} ({number})" for number in itertools.count(2)))
        free = next(n for n in names if n not in known or all(_same(known[n], data, key) for key in keys))
        known.setdefault(free, data)
        return free


def _band(vn_kv: float) -> int:
    return int(vn_kv > _LV_KV) + int(vn_kv > _MV_KV)


def _same(one: dict[str, Any], other: dict[str, Any], key: str) -> bool:
    values = cell(one, key, ""), cell(other, key, "")
    return values[0] == values[1] if any(isinstance(v, str) for v in values) else math.isclose(*values)


def _trafo_data(row: Row) -> dict[str, Any]:
    data: dict[str, Any] = {name: getattr(row, name) or 0.0 for name in _TRAFO_DATA} | {"shift_degree": 0.0}
    if row.tap_steps:
        data |= dict(
            zip(_TAP_DATA, ("hv", 0, -row.tap_steps, row.tap_steps, row.tap_step_percent), strict=True)
        )
        data |= {"tap_step_degree": 0.0, "tap_changer_type": "Ratio"}
    return data
