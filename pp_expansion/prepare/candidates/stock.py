"""The catalogue's types, fitted to a net's voltage levels and named as its standard types."""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

from pandapower import pandapowerNet

from pp_expansion.core.rules import LV_KV, level_of
from pp_expansion.network.kinds import trafo3w
from pp_expansion.network.read.columns import cell
from pp_expansion.network.read.transformers import tap_fault
from pp_expansion.network.tables.cells import Row

_SAME_VOLTAGE = 0.055
"""Rated voltages within this share of each other belong to one level."""
_LINE_DATA = ("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "max_i_ka")
_EVEN_SHARING = 0.1
"""By this share the short-circuit voltages of transformers in parallel may differ."""
_TRAFO_DATA = ("sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent", "pfe_kw", "i0_percent")
_TAP_DATA = ("tap_side", "tap_neutral", "tap_min", "tap_max", "tap_step_percent")
_SCALES = (1, 1.25, 1.6, 2, 2.5, 4, 6.3, 10)
"""The sizes in which a three-winding transformer is offered, over today's."""
_THIRD_WINDING, _ECONOMY_OF_SCALE = 1.25, 0.6
"""Assumed: its price over that of a two-winding unit, and the power of the rating that prices go with."""


class Type(NamedTuple):
    """A standard type with its price per km or per unit."""

    name: str
    cost: float
    lifetime_years: float | None
    oltc: bool = False
    job_cost: float = 0.0
    trench_share: float = 0.0
    lead_time_years: float = 0.0

    @staticmethod
    def of(row: Row, name: str | None = None) -> Type:
        further = (row.job_cost, row.trench_share, row.lead_time_years)
        return Type(
            name or row.name, row.cost, row.lifetime_years, row.oltc, *(own or 0.0 for own in further)
        )

    def price(self, km: float = 1.0, count: float = 1, with_job: bool = True) -> float:
        return self.cost * km * (count - self.trench_share * (count - 1)) + self.job_cost * with_job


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
                types.append(Type.of(row, name))
            self._lines[vn_kv] = sorted(types, key=lambda one: one.cost)
        return self._lines[vn_kv]

    def has_jobs(self, vn_kv: float) -> bool:
        return any(kind.job_cost for kind in self.lines(vn_kv))

    def of_element(self, element: str) -> list[tuple[Row, Type]]:
        """Return the catalogue's rows of a kind with their types, cheapest first."""
        rows = sorted((row for row in self._catalogue if row.element == element), key=lambda row: row.cost)
        return [(row, Type.of(row)) for row in rows]

    def for_level(self, element: str, vn_kv: float) -> list[tuple[Row, Type]]:
        return [(row, Type.of(row)) for row in self._for_level(element, vn_kv)]

    def sn_mva(self, kind: Type) -> float:
        return self.net.std_types["trafo"][kind.name]["sn_mva"]

    def impedance(self, kind: Type) -> complex:
        """Return a transformer's, in pu."""
        data = self.net.std_types["trafo"][kind.name]
        real, size = data["vkr_percent"], data["vk_percent"]
        return complex(real, math.sqrt(size**2 - real**2)) / 100 / data["sn_mva"]

    def twins(self, old: dict[str, Any], same_tap: bool) -> list[Type]:
        """Return the types of a transformer's own rating and impedance, or else its own design at the next price."""
        types = [kind for kind in self.trafos(old, same_tap) if kind.oltc == same_tap] or self.trafos(
            old, same_tap
        )
        equal = [
            kind
            for kind in types
            if math.isclose(self.sn_mva(kind), old["sn_mva"], rel_tol=0.01)
            and math.isclose(
                self.net.std_types["trafo"][kind.name]["vk_percent"], old["vk_percent"], rel_tol=_EVEN_SHARING
            )
        ]
        if equal:
            return equal
        if not types or not 0 <= old["vkr_percent"] < old["vk_percent"]:
            return []
        nearest = min(
            types,
            key=lambda kind: (self.sn_mva(kind) < old["sn_mva"], abs(self.sn_mva(kind) - old["sn_mva"])),
        )
        data = self.net.std_types["trafo"][nearest.name] | {name: float(old[name]) for name in _TRAFO_DATA}
        name = "{sn_mva:g} MVA {vn_hv_kv:g}/{vn_lv_kv:g} kV twin".format(**data)
        scale = max(old["sn_mva"] / self.sn_mva(nearest), 1) ** _ECONOMY_OF_SCALE
        return [nearest._replace(name=self._register("trafo", name, data), cost=scale * nearest.cost)]

    def switch(self, vn_kv: float) -> Type:
        """Return the cheapest switch for a voltage level. One that the catalogue lacks costs nothing."""
        types = (Type.of(row) for row in self._for_level("switch", vn_kv))
        return min(types, key=lambda one: one.cost, default=Type("switch", 0.0, None))

    def trafos(self, old: dict[str, Any], same_tap: bool = False) -> list[Type]:
        """Return the types that fit in the place of a row of net.trafo, if asked with its tap changer."""
        rated = {name: float(old[name]) for name in ("vn_hv_kv", "vn_lv_kv")}
        is_lv = rated["vn_lv_kv"] <= LV_KV
        rows = [r for r in self._catalogue if r.element == "trafo" and (r.vn_lv_kv <= LV_KV) == is_lv]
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
                types.append(Type.of(row, self._register("trafo", name, data)))
        return types

    def three_windings(self, old: dict[str, Any], is_aged: bool) -> list[Type]:
        """Return the design of a row of net.trafo3w in larger sizes, priced from the two-winding types like it."""
        alike = self.trafos(old | {"vn_lv_kv": old["vn_mv_kv"]})
        has_tap = tap_fault({name: old.get(name) for name in (*trafo3w.TAP, "tap_pos")}) is None
        design = {
            name: old[name] for name in (*trafo3w.RATINGS, *trafo3w.TAP) if cell(old, name, None) is not None
        }
        design |= {name: old[name] for name in ("shift_mv_degree", "shift_lv_degree")}
        types = []
        for scale in _SCALES[not (has_tap or is_aged) :] if alike else ():
            data = design | {
                name: scale * old[name] for name in ("sn_hv_mva", "sn_mv_mva", "sn_lv_mva", "pfe_kw")
            }
            sizes = [self.net.std_types["trafo"][kind.name]["sn_mva"] / data["sn_hv_mva"] for kind in alike]
            share, nearest = min(zip(sizes, alike, strict=True), key=lambda pair: abs(math.log(pair[0])))
            name = "{sn_hv_mva:g}/{sn_mv_mva:g}/{sn_lv_mva:g} MVA {vn_hv_kv:g}/{vn_mv_kv:g}/{vn_lv_kv:g} kV".format(
                **data
            )
            cost = _THIRD_WINDING * nearest.cost / share**_ECONOMY_OF_SCALE
            types.append(
                nearest._replace(name=self._register("trafo3w", name, data), cost=cost, oltc=has_tap)
            )
        return types

    def _for_level(self, element: str, vn_kv: float) -> list[Row]:
        """Within LV, MV or HV, return the rows of the lowest voltage that suffices, or else the highest."""
        rows = [r for r in self._catalogue if r.element == element and level_of(r.vn_kv) == level_of(vn_kv)]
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
