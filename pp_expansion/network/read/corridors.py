"""Corridors and infeeds with their options, and the variants that those make."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pp_expansion.core.errors import listing
from pp_expansion.model.records import CLOSED, HIGHEST, LOWEST, VARIANT
from pp_expansion.network.read.branches import Branch, Element, Tap, plain_branch
from pp_expansion.network.read.short_circuit import transformer_correction

MAX_OPTIONS = 60
MAX_VARIANTS = 2000
_NO_IMPEDANCE = 1e-12j
_TEN_DIGITS = "%.9e " * 8
"""Limits whose terms agree this far are one."""

Known = dict[tuple, tuple[dict[str, Any], list[Any]]]
"""The fields and limits of the circuits described so far. A large grid has many that are equal."""


@dataclass(frozen=True)
class Infeed:
    """A connection to the grid above."""

    element: Element
    max_s_mva: float
    min_p_mw: float
    vm_pu: tuple[float, float]
    va_degree: float = 0.0
    z2: complex = 0j
    z0: complex = 0j
    fault_y: tuple[complex, complex] = (0j, 0j)
    co2_t_per_mwh: float | None = None
    cost_per_mva2h: float | None = None


@dataclass(frozen=True)
class Booster:
    """A tapped series reactance at one end of a corridor."""

    x: float
    tap: Tap
    sn_mva: float
    voltage_factor: float
    """Of its bus, for the highest short-circuit current."""


@dataclass(frozen=True)
class Change:
    """What becomes of some elements that stand in a corridor, or are built there: another branch, or None."""

    branches: Mapping[Element, Branch | None]


@dataclass(frozen=True)
class Option:
    """What one investment does to a corridor. Options of the same slot exclude each other."""

    investment: int
    slot: Hashable
    adds: Branch | Infeed | Booster | Change
    replaces: Element | None = None
    follows: int = -1
    """The investment of the corridor without which it cannot be built, or -1."""
    share: float = 1.0
    """The corridor's part of the investment's cost. Before corridors are linked it may be on any scale."""
    excludes: frozenset[int] = frozenset()
    """Investments in other slots with which it cannot be built."""


@dataclass
class Corridor:
    """Parallel elements between two nodes, switched as one. An infeed comes from node -1."""

    ends: tuple[int, int]
    members: list[Any] = field(default_factory=list)
    mode: int = CLOSED
    closed_today: bool = False
    is_held: bool = False
    """It is CLOSED or OPEN in normal operation alone, and may be switched after an outage."""
    options: list[Option] = field(default_factory=list)
    switch: int = -1
    """The investment without which it cannot be opened, or -1."""
    may_loop: bool = False
    winding: int = 0
    """Its place in a three-winding transformer, from 1."""
    linked_before: int = 0
    linked_after: int = 0
    empty_from: int | None = None
    """The stage from which nothing of what stands in it today is left."""

    @property
    def elements(self) -> list[Element]:
        """The existing elements, or else the candidates."""
        parts = self.members or [option.adds for option in self.options]
        return [part.element for part in parts if not isinstance(part, Booster | Change)]

    @property
    def name(self) -> str:
        elements = self.elements if self.members else self.elements[:1]
        return f"{elements[0][0]} {listing(index for _, index in elements)}"

    @property
    def branches(self) -> list[Branch]:
        """The lines or transformers that stand in it or are offered for it."""
        return [
            part
            for part in (*self.members, *(option.adds for option in self.options))
            if isinstance(part, Branch)
        ]

    def slots(self) -> list[list[int]]:
        slots: dict[Hashable, list[int]] = {}
        for bit, option in enumerate(self.options):
            slots.setdefault(option.slot, []).append(bit)
        return list(slots.values())

    def choices(self) -> list[list[int]]:
        """Return the bits of each set of options that can be built together; more than MAX_VARIANTS if too many."""
        bit_of = {option.investment: bit for bit, option in enumerate(self.options)}
        found: list[list[int]] = [[]]
        for slot in self.slots():
            needed = bit_of.get(self.options[slot[0]].follows)
            additions = [[], *([bit] for bit in slot)]
            found = [
                bits + added
                for bits in found[: MAX_VARIANTS + 1]
                for added in (additions if needed is None or needed in bits else additions[:1])
                if not any(
                    self.options[bit].investment in self.options[new].excludes
                    for new in added
                    for bit in bits
                )
            ]
        return found

    def standing(self, options: list[Option]) -> list[Any]:
        """Return what stands in the corridor once `options` are built."""
        if not options:
            return list(self.members)
        replaced = {option.replaces for option in options}
        parts = [*self.members, *(option.adds for option in options if not isinstance(option.adds, Change))]
        parts = [part for part in parts if isinstance(part, Booster) or part.element not in replaced]
        for change in (option.adds.branches for option in options if isinstance(option.adds, Change)):
            parts = [part if isinstance(part, Booster) else change.get(part.element, part) for part in parts]
            parts = [part for part in parts if part is not None]
        return parts

    def standing_in(self, built: int) -> list[Any]:
        """The same for a variant's mask of options."""
        return self.standing([option for bit, option in enumerate(self.options) if built >> bit & 1])


def shared_tap(branches: Sequence[Branch]) -> Tap | None:
    """Parallel transformers tap together, so all need tap changers with the same step and controller."""
    if branches[0].tap is None:
        return None
    taps = [branch.tap for branch in branches if branch.tap]
    if len(taps) < len(branches) or any(
        (t.end, t.control, bool(t.positions)) != (taps[0].end, taps[0].control, bool(taps[0].positions))
        or abs(t.step - taps[0].step) > 1e-9
        for t in taps
    ):
        return None
    return replace(taps[0], low=max(tap.low for tap in taps), high=min(tap.high for tap in taps))


def make_variants(
    corridor: Corridor,
    limits: list[tuple],
    positions: list[tuple] | None = None,
    known: Known | None = None,
    with_faults: bool = False,
) -> list[tuple[Any, ...]]:
    """Return the corridor's VARIANT records, today's first, and append their LIMIT records to `limits`.

    Without a list to append their `positions` to, tabled taps go by their estimated step.
    """
    variants: dict[int, dict[str, Any] | None] = {}
    for bits in corridor.choices():
        built, parts = (
            sum(1 << bit for bit in bits),
            corridor.standing([corridor.options[bit] for bit in bits]),
        )
        if all(isinstance(part, Booster) for part in parts):
            # A regulator cannot be built without a line, but may outlast it.
            if not bits or corridor.members or corridor.linked_before or corridor.linked_after:
                variants[built] = None
            continue
        variants[built] = variant = describe_parts(parts, limits, known, with_faults)
        if positions is not None and variant["tap_end"] >= 0 and parts[0].tap and parts[0].tap.positions:
            variant |= {"is_tabled": True, "position_0": len(positions) - variant["tap_min"]}
            for position in range(variant["tap_min"], variant["tap_max"] + 1):
                there = [part.tap.positions[position - part.tap.low] for part in parts]
                positions.append(tuple(describe_parts(there, limits, known).values()))
    empty = next(filter(None, variants.values())) | {"present": False, "stub_g": (0, 0), "stub_b": (0, 0)}
    return [tuple(((variant or empty) | {"built": built}).values()) for built, variant in variants.items()]


def describe_parts(
    parts: list[Any], limits: list[Any], known: Known | None = None, with_faults: bool = False
) -> dict[str, Any]:
    """Return, in order, the fields of the VARIANT in which these stand side by side. Appends its LIMIT records."""
    known = {} if known is None else known
    key = tuple([part.circuit if isinstance(part, Branch) else part for part in parts])
    if (found := known.get(key)) is None:
        own: list[Any] = []
        describe = _describe_infeed if parts and isinstance(parts[0], Infeed) else _describe_branches
        known[key] = found = _BLANK | (describe(parts, own) if parts else {}), own
    values = found[0].copy()
    if with_faults:
        values["fault_y"] = _in_faults(parts)
    values["first_limit"], values["stop_limit"] = len(limits), len(limits) + len(found[1])
    limits.extend(found[1])
    return values


_BLANK: dict[str, Any] = dict.fromkeys(VARIANT.names or (), 0)
_BLANK |= {
    "present": True,
    "ratio": (1, 1),
    "g": (0, 0),
    "rating": math.inf,
    "tap_end": -1,
    "watched": -1,
    "p_min": -math.inf,
}


def _in_faults(parts: list[Any]) -> list[list[complex]]:
    """Return a VARIANT's fault_y."""
    parts = parts or [plain_branch(("", -1), (0, 0), _NO_IMPEDANCE)]
    if isinstance(parts[0], Infeed):
        return [[0j, 0j, sum(part.fault_y[extreme] for part in parts)] for extreme in (HIGHEST, LOWEST)]
    found = []
    summed = np.sum([part.fault_admittances() for part in parts if isinstance(part, Branch)], axis=0)
    for extreme, (y_00, y_01, y_11) in enumerate(summed.tolist()):
        y = [[y_00, y_01], [y_01, y_11]]
        for booster in (part for part in parts if isinstance(part, Booster)):
            correction = transformer_correction(1j * booster.x * booster.sn_mva, booster.voltage_factor)
            _insert_reactance(y, [], booster.tap.end, booster.x * (correction if extreme == HIGHEST else 1))
        found.append([y[0][0], y[0][1], y[1][1]])
    return found


def _describe_infeed(parts: list[Infeed], limits: list[tuple]) -> dict[str, Any]:
    capacity = sum(part.max_s_mva for part in parts)
    if math.isfinite(capacity):
        terms = (1 / max(capacity, 1e-4) ** 2, 0.0, 0.0, 0.0)
        limits.append(((terms, terms), 1, 0.0, False, 0.0))
    low, high = parts[0].vm_pu
    p_min = sum(part.min_p_mw for part in parts)
    values = {"rating": max(capacity, 1e-4), "p_min": p_min, "v_low": low**2, "v_high": high**2}
    return values | {"shift": -math.radians(parts[0].va_degree), "z2": parts[0].z2, "z0": parts[0].z0}


def _describe_branches(parts: list[Any], limits: list[tuple]) -> dict[str, Any]:
    branches = [part for part in parts if isinstance(part, Branch)]
    y_00 = y_01 = y_11 = stub_0 = stub_1 = 0j
    currents = []
    for branch in branches:
        y_00, y_01, y_11 = y_00 + branch.y_00, y_01 + branch.y_01, y_11 + branch.y_11
        stub_0, stub_1 = stub_0 + branch.stub(0), stub_1 + branch.stub(1)
        # Each limit is a current, over its rating, as a linear function of the two end voltages.
        most_0, most_1 = branch.max_current
        currents.append(([branch.y_00 / most_0, branch.y_01 / most_0], 0, branch))
        currents.append(([branch.y_01 / most_1, branch.y_11 / most_1], 1, branch))
    y = [[y_00, y_01], [y_01, y_11]]
    tap = shared_tap(branches)
    for booster in (part for part in parts if isinstance(part, Booster)):
        tap = booster.tap
        _insert_reactance(y, [row for row, *_ in currents], tap.end, booster.x)
        # The lines lie behind the tap at both ends.
        currents = [(row, -1, branch) for row, _, branch in currents]

    ratio = branches[0].ratio
    z, *shunts = _pi_circuit(y[0][0], y[0][1], y[1][1], ratio)
    distinct = {}
    for row, end, branch in currents:
        current = [row[0] * ratio[0], row[1] * ratio[1]]
        terms = _loading_terms(current, z, 0), _loading_terms(current, z, 1)
        tapped_end = end if tap and tap.end == end else -2
        traits = tapped_end, branch.share, branch.is_mv, branch.emergency_share
        distinct[_TEN_DIGITS % (terms[0] + terms[1]), traits] = (terms, *traits)
    limits.extend(distinct.values())
    values = {
        "r": _resistance(z),
        "x": z.imag,
        "ratio": (ratio[0] ** 2, ratio[1] ** 2),
        "g": (shunts[0].real, shunts[1].real),
        "b": (shunts[0].imag, shunts[1].imag),
        "stub_g": (stub_0.real, stub_1.real),
        "stub_b": (stub_0.imag, stub_1.imag),
        "rating": max(terms[0][0] for terms, *_ in distinct.values()) ** -0.5,
        "shift": math.radians(branches[0].shift_degree),
        "skew": branches[0].skew,
        "z2": z,
        "z0": 1 / sum(1 / branch.z0 for branch in branches) if all(b.z0 for b in branches) else z,
        "is_earthed": branches[0].is_earthed,
    }
    if tap:
        values |= {"tap_end": tap.end, "tap_step": tap.step, "tap_min": tap.low, "tap_max": tap.high}
    if tap and tap.control:
        values["watched"] = tap.control.watched
        values["first_controller"], values["stop_controller"] = tap.control.rows
    return values


def series_figures(branches: Sequence[Branch]) -> tuple[complex, float, float]:
    """Return the series impedance, the summed conductance and the rating of branches that stand side by side.

    They are those of `describe_parts`, at a fraction of its cost.
    """
    y_00 = y_01 = y_11 = 0j
    for branch in branches:
        y_00, y_01, y_11 = y_00 + branch.y_00, y_01 + branch.y_01, y_11 + branch.y_11
    ratio = branches[0].ratio
    z, near, far = _pi_circuit(y_00, y_01, y_11, ratio)
    fullest = 0.0
    for branch in branches:
        most_0, most_1 = branch.max_current
        fullest = max(
            fullest, abs(z * (branch.y_01 / most_0 * ratio[1])), abs(z * (branch.y_11 / most_1 * ratio[1]))
        )
    return complex(_resistance(z), z.imag), near.real + far.real, (fullest**2) ** -0.5


def _pi_circuit(
    y_00: complex, y_01: complex, y_11: complex, ratio: tuple[float, float]
) -> tuple[complex, complex, complex]:
    """Return the series impedance, and the shunt at each end unless that is only rounding."""
    series = -y_01 * ratio[0] * ratio[1]
    near, far, least = y_00 * ratio[0] ** 2 - series, y_11 * ratio[1] ** 2 - series, 1e-13 * abs(series)
    return 1 / series, near if abs(near) > least else 0j, far if abs(far) > least else 0j


def _resistance(z: complex) -> float:
    return z.real if abs(z.real) > 1e-12 * abs(z) else 0.0


def _insert_reactance(y: list[list[Any]], currents: list[list[Any]], end: int, x: float) -> None:
    """Put a series reactance at `end`, and eliminate the voltage behind it from `y` and `currents`."""
    other, z = 1 - end, complex(0, x)
    from_end = 1 / (1 + z * y[end][end])
    from_other = -z * y[end][other] * from_end
    for row in (*y, *currents):
        row[other], row[end] = row[other] + row[end] * from_other, row[end] * from_end


def _loading_terms(current: list[complex], z: complex, sender: int) -> tuple[float, ...]:
    """Expand |a·I + b·V|² in l = |I|², w = |V|² and P + jQ = V·I*, at the sending end."""
    a, b = -z * current[1 - sender], current[0] + current[1]
    if abs(b) < 1e-13 * abs(current[0]):
        b = 0j
    cross = 2 * a * b.conjugate()
    return abs(a) ** 2, abs(b) ** 2, cross.real + 0.0, cross.imag + 0.0
