"""Lines, impedances and switches as two-ports in per unit on 1 MVA, exactly as runpp models them.

A `Branch` is one element, existing or offered. `transformers.py` makes those of transformers, and `corridors.py`
combines parallel branches into the records of a Problem.
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, field, fields, replace
from operator import attrgetter
from typing import Any, NamedTuple

from pp_expansion.core.errors import LARGEST
from pp_expansion.core.rules import is_mv
from pp_expansion.network.read.columns import EMERGENCY_LOADING, Cells, cell
from pp_expansion.network.read.short_circuit import heated_impedance

Element = tuple[str, int]
"""A table's name and an index in it."""

UNLIMITED_MVA = 1e6
"""Stands in for the rating of an element that has none."""
_IDEAL_SWITCH_PU = 1e-12
"""The impedance of a switch that has none. No flow shows it, and a loop of such switches still has a solution."""
_MIN_FAULT_IMPEDANCE_PU = 1e-10
"""The least impedance of a branch in a short circuit. A smaller one would drown the others in rounding."""
ROUNDING_SHARE = 1e-13
"""A difference of admittances that is below this share of them is only rounding, and is taken as 0."""


@dataclass(frozen=True)
class Control:
    """The controllers of a tap. Two taps whose Controls are equal move together."""

    watched: int
    """The node whose voltage the controllers measure, or -1 if its bus is out of service."""
    settings: Hashable
    """What the controllers are set to. It serves only to compare two Controls."""
    rows: tuple[int, int] = field(compare=False)
    """The controllers are the Problem's tap_controllers[rows[0] : rows[1]]."""
    reach: tuple[int, int] = field(compare=False)
    """The lowest and the highest position that the controllers can reach, counted from today's."""


@dataclass(frozen=True)
class Tap:
    """An on-load tap changer. Position n, counted from today's, scales one end's voltage by 1 + n·step."""

    end: int
    """The end of the branch, 0 or 1, whose voltage is scaled."""
    step: float
    low: int
    """The lowest position, counted from today's like `high`."""
    high: int
    control: Control | None = None
    """None if the plan chooses the position."""
    positions: tuple[Branch, ...] = ()
    """The element at each position from `low` to `high`, where the step is only an estimate."""

    def reversed(self) -> Tap:
        """Return the tap of the branch with its ends swapped."""
        positions = tuple(branch.reversed() for branch in self.positions)
        return replace(self, end=1 - self.end, positions=positions)


class FaultModel(NamedTuple):
    """A branch as calc_sc sees it in a short circuit."""

    z: tuple[complex, complex]
    """The series impedance for the HIGHEST and for the LOWEST current."""
    ratio: tuple[float, float] = (1.0, 1.0)
    """Per end, the bus voltage over the voltage at the series impedance."""
    shunts: tuple[complex, complex] = (0j, 0j)
    """The admittance at each end. calc_sc keeps only those of an impedance element."""

    def reversed(self) -> FaultModel:
        return FaultModel(self.z, self.ratio[::-1], self.shunts[::-1])


@dataclass(frozen=True, slots=True)
class Branch:
    """One existing or candidate element. Currents into its ends are [[y_00, y_01], [y_01, y_11]] · voltages."""

    element: Element
    buses: tuple[int, int]
    y_00: complex
    y_01: complex
    y_11: complex
    max_current: tuple[float, float]
    """The limit at each end in pu, which is MVA at the bus's nominal voltage."""
    ratio: tuple[float, float] = (1.0, 1.0)
    """Per end, the bus voltage over the voltage at the series impedance."""
    shift_degree: float = 0.0
    """The angle by which end 1 lags end 0."""
    tap: Tap | None = None
    """None if the branch has no tap that can move."""
    hangs_at: int | None = None
    """The end that stays connected while the element is open, or None if neither does."""
    skew: complex = 0j
    """The current at end 0 is 1 + skew times that in the series impedance. Only an impedance element has one."""
    z0: complex = 0j
    """The zero-sequence impedance; 0 if it is not known."""
    is_earthed: bool = False
    """Whether zero-sequence current returns here, and does not reach the grid above."""
    share: float = 1.0
    """The share of the element's rating at which `max_current` lies; 0 if it has no rating."""
    fault_model: FaultModel | None = None
    """None if a short circuit sees nothing but the power flow's series impedance."""
    is_mv: bool = False
    """Whether the element is an MV line, or a transformer that feeds MV."""
    emergency_share: float = 0.0
    """Takes the place of `share` after an outage; 0 if the element has no such limit."""

    def reversed(self) -> Branch:
        """Return the same element with its two ends swapped."""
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
            fault_model=self.fault_model and self.fault_model.reversed(),
            is_mv=self.is_mv,
            emergency_share=self.emergency_share,
        )

    def scaled(self, share: float) -> Branch:
        """Return the branch with only this share of its parallel circuits."""
        tap = self.tap
        if tap and tap.positions:
            tap = replace(tap, positions=tuple(branch.scaled(share) for branch in tap.positions))
        fault_model = self.fault_model
        if fault_model:
            fault_model = fault_model._replace(z=(fault_model.z[0] / share, fault_model.z[1] / share))
        return replace(
            self,
            y_00=self.y_00 * share,
            y_01=self.y_01 * share,
            y_11=self.y_11 * share,
            max_current=(self.max_current[0] * share, self.max_current[1] * share),
            tap=tap,
            fault_model=fault_model,
        )

    def fault_admittances(self) -> list[list[complex]]:
        """Return [y_00, y_01, y_11] for the HIGHEST and for the LOWEST short-circuit current."""
        series = -1 / self.y_01
        impedances, (ratio_0, ratio_1), shunts = self.fault_model or FaultModel((series, series))
        admittances = []
        for z in impedances:
            y = 1 / (z if abs(z) > _MIN_FAULT_IMPEDANCE_PU else _MIN_FAULT_IMPEDANCE_PU)
            admittances.append(
                [y / ratio_0**2 + shunts[0], -y / (ratio_0 * ratio_1), y / ratio_1**2 + shunts[1]]
            )
        return admittances

    @property
    def circuit(self) -> tuple[Any, ...]:
        """All fields but `element` and `buses`, as a key that is equal for electrically equal branches."""
        return _CIRCUIT(self)

    def stub(self, end: int) -> complex:
        """Return the admittance that the bus at `end` sees while the element is open."""
        if self.hangs_at != end:
            return 0j
        near, far = (self.y_00, self.y_11) if end == 0 else (self.y_11, self.y_00)
        admittance = near - self.y_01**2 / far
        return admittance if abs(admittance) > ROUNDING_SHARE * abs(near) else 0j


_CIRCUIT = attrgetter(*(item.name for item in fields(Branch) if item.name not in ("element", "buses")))


def line_branch(
    element: Element, buses: tuple[int, int], line: Cells, vn_kv: tuple[float, float], f_hz: float
) -> Branch:
    """Model a row of net.line, or a std_type completed with length_km, as a pi circuit."""
    length = line["length_km"]
    parallel = cell(line, "parallel", 1)
    base_ohm = vn_kv[0] ** 2
    series = base_ohm * parallel / (complex(line["r_ohm_per_km"], line["x_ohm_per_km"]) * length)
    shunt_per_km = complex(
        cell(line, "g_us_per_km", 0) * 1e-6, 2 * math.pi * f_hz * line["c_nf_per_km"] * 1e-9
    )
    self_admittance = series + shunt_per_km * length * parallel * base_ohm / 2
    z0_per_km = complex(cell(line, "r0_ohm_per_km", 0), cell(line, "x0_ohm_per_km", 0))
    mva_per_kv = line["max_i_ka"] * math.sqrt(3)
    factor = rating_factor(line)
    return Branch(
        element,
        buses,
        y_00=self_admittance,
        y_01=-series,
        y_11=self_admittance,
        max_current=(
            min(mva_per_kv * vn_kv[0] * factor, UNLIMITED_MVA),
            min(mva_per_kv * vn_kv[1] * factor, UNLIMITED_MVA),
        ),
        z0=z0_per_km * length / parallel / base_ohm,
        share=limit_share(line),
        fault_model=FaultModel((1 / series, heated_impedance(1 / series, line))),
        is_mv=is_mv(vn_kv[0]),
        emergency_share=emergency_share(line),
    )


def plain_branch(element: Element, buses: tuple[int, int], z: complex) -> Branch:
    """Model a series impedance that has no limit."""
    return Branch(element, buses, 1 / z, -1 / z, 1 / z, (UNLIMITED_MVA, UNLIMITED_MVA), z0=z, share=0.0)


def switch_branch(index: int, buses: tuple[int, int], z_ohm: float, vn_kv: float) -> Branch:
    """Model a closed bus-bus switch, at runpp's default R/X of 2."""
    z_pu = max(z_ohm / vn_kv**2, _IDEAL_SWITCH_PU)
    return plain_branch(("switch", index), buses, z_pu * (2 + 1j) / math.sqrt(5))


def impedance_branch(index: int, cells: Cells) -> Branch:
    """Model a row of net.impedance. runpp gives it no loading, so it has no limit."""

    def pair(real: str, imaginary: str) -> complex:
        return complex(cell(cells, f"{real}_pu", 0), cell(cells, f"{imaginary}_pu", 0))

    sn_mva = cells["sn_mva"]
    z = pair("rtf", "xtf")
    z_forward = pair("rft", "xft")
    branch = plain_branch(("impedance", index), (int(cells["from_bus"]), int(cells["to_bus"])), z / sn_mva)
    shunts = pair("gf", "bf") * sn_mva, pair("gt", "bt") * sn_mva
    return replace(
        branch,
        y_00=branch.y_00 + shunts[0],
        y_11=branch.y_11 + shunts[1],
        fault_model=FaultModel((z / sn_mva, z / sn_mva), shunts=shunts),
        skew=z / z_forward - 1 if z != z_forward else 0j,
        z0=(pair("rft0", "xft0") or z) / sn_mva,
    )


def limit_share(element: Cells) -> float:
    """Return max_loading_percent as a share. 0 or an empty cell means 1."""
    return min(float(cell(element, "max_loading_percent", 0) or 100), LARGEST) / 100


def emergency_share(element: Cells) -> float:
    """Return the loading that is allowed after an outage as a share, or 0 if the element has no such limit."""
    return min(float(cell(element, EMERGENCY_LOADING, 0)), LARGEST) / 100


def rating_factor(element: Cells) -> float:
    """Return the factor from one circuit's rating to the element's limit: df · parallel · the allowed loading."""
    return float(cell(element, "df", 1) * cell(element, "parallel", 1) * limit_share(element))
