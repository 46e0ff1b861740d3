"""Lines, impedances and switches as two-ports in per unit on 1 MVA, exactly as runpp models them."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, field, fields, replace
from operator import attrgetter
from typing import Any, NamedTuple

from pp_expansion.core.rules import is_mv
from pp_expansion.core.scalars import LARGEST
from pp_expansion.network.read.columns import EMERGENCY_LOADING, cell
from pp_expansion.network.read.short_circuit import heated

Element = tuple[str, int]
"""A table's name and an index in it."""

UNLIMITED_MVA = 1e6
_IDEAL_PU = 1e-12
"""The impedance of a switch that has none. No flow shows it, and a loop of such switches still has a solution."""
_LEAST_IN_FAULTS_PU = 1e-10
"""A smaller impedance would drown the others in rounding."""


@dataclass(frozen=True)
class Control:
    """The controllers of a tap. Two taps with equal ones move together."""

    watched: int
    settings: Hashable
    rows: tuple[int, int] = field(compare=False)
    """The first and the stop among the Problem's tap_controllers."""
    reach: tuple[int, int] = field(compare=False)
    """The positions that they cannot pass, counted from today's."""


@dataclass(frozen=True)
class Tap:
    """An on-load tap changer. Position n, counted from today's, scales one end's voltage by 1 + n·step."""

    end: int
    step: float
    low: int
    high: int
    control: Control | None = None
    positions: tuple[Branch, ...] = ()
    """The element at each position from `low` to `high`, where the step is only an estimate."""

    def reversed(self) -> Tap:
        return replace(self, end=1 - self.end, positions=tuple(one.reversed() for one in self.positions))


class InFaults(NamedTuple):
    """A branch in a short circuit."""

    z: tuple[complex, complex]
    """For the HIGHEST and the LOWEST current."""
    ratio: tuple[float, float] = (1.0, 1.0)
    shunts: tuple[complex, complex] = (0j, 0j)
    """At each end. calc_sc keeps only those of an impedance element."""

    def reversed(self) -> InFaults:
        return InFaults(self.z, self.ratio[::-1], self.shunts[::-1])


@dataclass(frozen=True, slots=True)
class Branch:
    """One existing or candidate element. Currents into its ends are [[y_00, y_01], [y_01, y_11]] · voltages."""

    element: Element
    buses: tuple[int, int]
    y_00: complex
    y_01: complex
    y_11: complex
    max_current: tuple[float, float]
    ratio: tuple[float, float] = (1.0, 1.0)
    """Per end, the bus voltage over the voltage at the series impedance."""
    shift_degree: float = 0.0
    tap: Tap | None = None
    hangs_at: int | None = None
    """The end that stays connected while the element is open."""
    skew: complex = 0j
    """Only an impedance element can have one; see VARIANT, also for the next two."""
    z0: complex = 0j
    is_earthed: bool = False
    share: float = 1.0
    """Of its rating, at which `max_current` lies; 0 if it has none."""
    in_faults: InFaults | None = None
    """Where that differs from the power flow's series impedance and ratio."""
    is_mv: bool = False
    """Whether it is an MV line, or a transformer that feeds MV."""
    emergency_share: float = 0.0
    """In place of `share` after an outage; 0 if it has no figure of its own."""

    def reversed(self) -> Branch:
        added = self.y_01 * self.skew
        return Branch(
            self.element,
            buses=self.buses[::-1],
            y_00=self.y_11 - added,
            y_01=self.y_01 + added,
            y_11=self.y_00 - added,
            max_current=self.max_current[::-1],
            ratio=self.ratio[::-1],
            shift_degree=-self.shift_degree,
            tap=self.tap and self.tap.reversed(),
            hangs_at=None if self.hangs_at is None else 1 - self.hangs_at,
            skew=1 / (1 + self.skew) - 1,
            z0=self.z0,
            is_earthed=self.is_earthed,
            share=self.share,
            in_faults=self.in_faults and self.in_faults.reversed(),
            is_mv=self.is_mv,
            emergency_share=self.emergency_share,
        )

    def scaled(self, share: float) -> Branch:
        """Return a share of its parallel circuits."""
        admittances = {name: getattr(self, name) * share for name in ("y_00", "y_01", "y_11")}
        rating, tap = (self.max_current[0] * share, self.max_current[1] * share), self.tap
        if tap and tap.positions:
            tap = replace(tap, positions=tuple(one.scaled(share) for one in tap.positions))
        in_faults = self.in_faults
        if in_faults:
            in_faults = in_faults._replace(z=(in_faults.z[0] / share, in_faults.z[1] / share))
        return replace(self, **admittances, max_current=rating, tap=tap, in_faults=in_faults)

    def fault_admittances(self) -> list[list[complex]]:
        """Return its y_00, y_01 and y_11 for the HIGHEST and the LOWEST short-circuit current."""
        series = -1 / self.y_01
        impedances, (one, other), shunts = self.in_faults or InFaults((series, series))
        admittances = (1 / (z if abs(z) > _LEAST_IN_FAULTS_PU else _LEAST_IN_FAULTS_PU) for z in impedances)
        return [[y / one**2 + shunts[0], -y / (one * other), y / other**2 + shunts[1]] for y in admittances]

    @property
    def circuit(self) -> tuple[Any, ...]:
        """All but which element it is and where it stands."""
        return _CIRCUIT(self)

    def stub(self, end: int) -> complex:
        """Admittance that the bus at `end` sees while the element is open."""
        if self.hangs_at != end:
            return 0j
        near, far = (self.y_00, self.y_11) if end == 0 else (self.y_11, self.y_00)
        admittance = near - self.y_01**2 / far
        return admittance if abs(admittance) > 1e-13 * abs(near) else 0j


_CIRCUIT = attrgetter(*(item.name for item in fields(Branch) if item.name not in ("element", "buses")))


def line_branch(
    element: Element, buses: tuple[int, int], line: dict[str, Any], vn_kv: tuple[float, float], f_hz: float
) -> Branch:
    """Model a row of net.line, or a std_type completed with length_km."""
    length, parallel, base = line["length_km"], cell(line, "parallel", 1), vn_kv[0] ** 2
    series = base * parallel / (complex(line["r_ohm_per_km"], line["x_ohm_per_km"]) * length)
    per_km = complex(cell(line, "g_us_per_km", 0) * 1e-6, 2 * math.pi * f_hz * line["c_nf_per_km"] * 1e-9)
    own = series + per_km * length * parallel * base / 2
    mva_per_kv, share = line["max_i_ka"] * math.sqrt(3), derating(line)
    one = min(mva_per_kv * vn_kv[0] * share, UNLIMITED_MVA)
    other = min(mva_per_kv * vn_kv[1] * share, UNLIMITED_MVA)
    z0 = complex(cell(line, "r0_ohm_per_km", 0), cell(line, "x0_ohm_per_km", 0)) * length / parallel / base
    in_faults = InFaults((1 / series, heated(1 / series, line)))
    return Branch(
        element,
        buses,
        own,
        -series,
        own,
        (one, other),
        z0=z0,
        share=limit_share(line),
        in_faults=in_faults,
        is_mv=is_mv(vn_kv[0]),
        emergency_share=emergency_share(line),
    )


def plain_branch(element: Element, buses: tuple[int, int], z: complex) -> Branch:
    """Model a series impedance that has no limit."""
    return Branch(element, buses, 1 / z, -1 / z, 1 / z, (UNLIMITED_MVA, UNLIMITED_MVA), z0=z, share=0.0)


def switch_branch(index: int, buses: tuple[int, int], z_ohm: float, vn_kv: float) -> Branch:
    """Model a closed bus-bus switch, at runpp's default R/X of 2."""
    return plain_branch(("switch", index), buses, max(z_ohm / vn_kv**2, _IDEAL_PU) * (2 + 1j) / math.sqrt(5))


def impedance_branch(index: int, cells: dict[str, Any]) -> Branch:
    """Model a row of net.impedance. runpp gives it no loading, so it has no limit."""

    def pair(real: str, imaginary: str) -> complex:
        return complex(cell(cells, f"{real}_pu", 0), cell(cells, f"{imaginary}_pu", 0))

    sn_mva, z = cells["sn_mva"], pair("rtf", "xtf")
    branch = plain_branch(("impedance", index), (int(cells["from_bus"]), int(cells["to_bus"])), z / sn_mva)
    shunts = pair("gf", "bf") * sn_mva, pair("gt", "bt") * sn_mva
    return replace(
        branch,
        y_00=branch.y_00 + shunts[0],
        y_11=branch.y_11 + shunts[1],
        in_faults=InFaults((z / sn_mva, z / sn_mva), shunts=shunts),
        skew=z / pair("rft", "xft") - 1 if z != pair("rft", "xft") else 0j,
        z0=(pair("rft0", "xft0") or z) / sn_mva,
    )


def limit_share(element: dict[str, Any]) -> float:
    return min(float(cell(element, "max_loading_percent", 0) or 100), LARGEST) / 100


def emergency_share(element: dict[str, Any]) -> float:
    return min(float(cell(element, EMERGENCY_LOADING, 0)), LARGEST) / 100


def derating(element: dict[str, Any]) -> float:
    return float(cell(element, "df", 1) * cell(element, "parallel", 1) * limit_share(element))
