"""Corridors, the options to build in them, and the variants that result.

A `Corridor` becomes one edge of the Problem. Its *members* stand in it today, and each `Option` is what one
investment adds, replaces or changes. Members and additions together are called *parts*. Every set of options that
can be built together gives a *variant*: its parallel parts are summed into one pi circuit, a VARIANT record, and
the current limit at each end of each part becomes a LIMIT record.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pp_expansion.core.errors import listing
from pp_expansion.model.records import CLOSED, HIGHEST, LOWEST, VARIANT
from pp_expansion.network.read.branches import ROUNDING_SHARE, Branch, Element, Tap, plain_branch
from pp_expansion.network.read.short_circuit import transformer_correction

MAX_OPTIONS = 60
"""The most options of a corridor. Each takes a bit of a variant's `built`, which is an int64."""
MAX_VARIANTS = 2000
"""The most variants of a corridor."""
INFEED_RATES = ("co2_t_per_mwh", "cost_per_mva2h")
"""The rates that an Infeed may set for itself. They are columns of ext_grid and of candidate_substation."""

_NO_IMPEDANCE = 1e-12j
"""Stands in for the impedance of a variant without parts, in pu."""
_MIN_CAPACITY_MVA = 1e-4
"""An infeed counts with at least this capacity, since its limit divides by it."""
_MIN_RESISTANCE_SHARE = 1e-12
"""A resistance below this share of the impedance is only rounding."""
_TAP_STEP_TOLERANCE = 1e-9
"""Tap steps that differ by no more than this are equal."""
_TEN_DIGITS = "%.9e " * 8
"""Formats the eight terms of a limit. Limits whose terms agree this far are kept once."""

VariantCache = dict[tuple, tuple[dict[str, Any], list[Any]]]
"""The VARIANT fields and LIMIT records of the sets of parts described so far. A large grid has many equal ones."""


@dataclass(frozen=True)
class Infeed:
    """A connection to the grid above."""

    element: Element
    max_s_mva: float
    """The capacity; inf for no limit."""
    min_p_mw: float
    """The least power that it supplies, which is negative where export is allowed; -inf for no limit."""
    vm_pu: tuple[float, float]
    """The lowest and the highest setpoint. They are equal unless the infeed is controllable."""
    va_degree: float = 0.0
    z2: complex = 0j
    """The negative-sequence impedance of the grid above, in pu like the zero-sequence `z0`."""
    z0: complex = 0j
    fault_y: tuple[complex, complex] = (0j, 0j)
    """The admittance of the grid above, for the HIGHEST and for the LOWEST short-circuit current."""
    co2_t_per_mwh: float | None = None
    """None if the horizon's rate holds, as for `cost_per_mva2h`."""
    cost_per_mva2h: float | None = None


@dataclass(frozen=True)
class Booster:
    """A voltage regulator: a tapped series reactance at one end of a corridor."""

    x: float
    """In pu on 1 MVA."""
    tap: Tap
    sn_mva: float
    voltage_factor: float
    """The voltage factor of its bus, for the highest short-circuit current."""


@dataclass(frozen=True)
class Change:
    """Alters or removes elements that stand in a corridor, or are built there."""

    branches: Mapping[Element, Branch | None]
    """The branch that each of those elements becomes, or None if it is removed."""

    def applied_to(self, parts: list[Any]) -> list[Any]:
        """Return the parts of a corridor after this change."""
        changed = [
            part if isinstance(part, Booster) else self.branches.get(part.element, part) for part in parts
        ]
        return [part for part in changed if part is not None]


@dataclass(frozen=True)
class Option:
    """What one investment does to a corridor. Options of the same slot exclude each other."""

    investment: int
    """The number of the investment in `Investments.items`."""
    slot: Hashable
    adds: Branch | Infeed | Booster | Change
    replaces: Element | None = None
    """The element that goes when the option is built."""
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
    """The Branches, or the Infeeds, that stand in the corridor today."""
    mode: int = CLOSED
    """CLOSED, SWITCHABLE or OPEN."""
    closed_today: bool = False
    is_held: bool = False
    """Whether it is CLOSED or OPEN in normal operation alone, and may be switched after an outage."""
    options: list[Option] = field(default_factory=list)
    switch: int = -1
    """The investment without which it cannot be opened, or -1."""
    may_loop: bool = False
    """Whether it may be part of a closed loop; see `topology.py`."""
    winding: int = 0
    """Its position in a three-winding transformer, from 1; 0 if it is no winding."""
    linked_before: int = 0
    """How many of the corridors that are linked to it come before it; see `links.py`."""
    linked_after: int = 0
    """How many of the corridors that are linked to it come after it."""
    empty_from: int | None = None
    """The stage from which nothing of what stands in it today is left."""

    @property
    def elements(self) -> list[Element]:
        """The existing elements, or else the candidates."""
        parts = self.members or [option.adds for option in self.options]
        return [part.element for part in parts if not isinstance(part, Booster | Change)]

    @property
    def name(self) -> str:
        """The existing elements, as in "line 3, 4", or else the first candidate."""
        elements = self.elements if self.members else self.elements[:1]
        return f"{elements[0][0]} {listing(index for _, index in elements)}"

    @property
    def branches(self) -> list[Branch]:
        """The lines or transformers that stand in the corridor or are offered for it."""
        parts = [*self.members, *(option.adds for option in self.options)]
        return [part for part in parts if isinstance(part, Branch)]

    def slots(self) -> list[list[int]]:
        """Return the bits of the options, grouped by slot. An option's bit is its position in `options`."""
        slots: dict[Hashable, list[int]] = {}
        for bit, option in enumerate(self.options):
            slots.setdefault(option.slot, []).append(bit)
        return list(slots.values())

    def choices(self) -> list[list[int]]:
        """Return the bits of each set of options that can be built together, the empty set first.

        The sets grow slot by slot, by one option or none. The list is cut short once it exceeds MAX_VARIANTS.
        """
        bit_of = {option.investment: bit for bit, option in enumerate(self.options)}
        choices: list[list[int]] = [[]]
        for slot in self.slots():
            prerequisite = bit_of.get(self.options[slot[0]].follows)
            extended = []
            for bits in choices[: MAX_VARIANTS + 1]:
                extended.append(bits)
                if prerequisite is None or prerequisite in bits:
                    extended += [[*bits, bit] for bit in slot if not self._is_excluded(bit, bits)]
            choices = extended
        return choices

    def _is_excluded(self, bit: int, built: list[int]) -> bool:
        """Whether the option of this bit excludes one of those that are built."""
        excluded = self.options[bit].excludes
        return any(self.options[other].investment in excluded for other in built)

    def standing(self, options: list[Option]) -> list[Any]:
        """Return the parts that stand in the corridor once `options` are built."""
        if not options:
            return list(self.members)
        replaced = {option.replaces for option in options}
        parts = [*self.members, *(option.adds for option in options if not isinstance(option.adds, Change))]
        parts = [part for part in parts if isinstance(part, Booster) or part.element not in replaced]
        for option in options:
            if isinstance(option.adds, Change):
                parts = option.adds.applied_to(parts)
        return parts

    def standing_in(self, built: int) -> list[Any]:
        """Return the parts that stand in a variant, given its bit mask of built options."""
        return self.standing([option for bit, option in enumerate(self.options) if built >> bit & 1])


def shared_tap(branches: Sequence[Branch]) -> Tap | None:
    """Return the tap by which parallel transformers move together, over the positions that all of them have.

    There is none unless all have a tap changer with the same step and controllers.
    """
    if branches[0].tap is None:
        return None
    taps = [branch.tap for branch in branches if branch.tap]
    if len(taps) < len(branches) or any(_taps_differ(tap, taps[0]) for tap in taps):
        return None
    return replace(taps[0], low=max(tap.low for tap in taps), high=min(tap.high for tap in taps))


def _taps_differ(tap: Tap, other: Tap) -> bool:
    return (
        tap.end != other.end
        or tap.control != other.control
        or bool(tap.positions) != bool(other.positions)
        or abs(tap.step - other.step) > _TAP_STEP_TOLERANCE
    )


def make_variants(
    corridor: Corridor,
    limits: list[tuple],
    positions: list[tuple] | None = None,
    cache: VariantCache | None = None,
    with_faults: bool = False,
) -> list[tuple[Any, ...]]:
    """Return the corridor's VARIANT records, today's first, and append their LIMIT records to `limits`.

    A variant with a tabled tap appends a record for each tap position to `positions`. Without that list, it goes
    by its estimated step.
    """
    variants: dict[int, dict[str, Any] | None] = {}  # by their `built`; None for an empty corridor
    for bits in corridor.choices():
        built = sum(1 << bit for bit in bits)
        parts = corridor.standing([corridor.options[bit] for bit in bits])
        if all(isinstance(part, Booster) for part in parts):
            # A regulator cannot be built without a line, but may outlast it.
            if not bits or corridor.members or corridor.linked_before or corridor.linked_after:
                variants[built] = None
            continue
        variant = describe_parts(parts, limits, cache, with_faults)
        variants[built] = variant
        if positions is not None and variant["tap_end"] >= 0 and parts[0].tap and parts[0].tap.positions:
            variant["is_tabled"] = True
            variant["position_0"] = len(positions) - variant["tap_min"]
            for position in range(variant["tap_min"], variant["tap_max"] + 1):
                tapped_parts = [part.tap.positions[position - part.tap.low] for part in parts]
                positions.append(tuple(describe_parts(tapped_parts, limits, cache).values()))

    # An empty corridor borrows the data of the first real variant.
    first_real = next(variant for variant in variants.values() if variant)
    empty = first_real | {"present": False, "stub_g": (0, 0), "stub_b": (0, 0)}
    records = [(variant or empty) | {"built": built} for built, variant in variants.items()]
    return [tuple(record.values()) for record in records]


def describe_parts(
    parts: list[Any], limits: list[Any], cache: VariantCache | None = None, with_faults: bool = False
) -> dict[str, Any]:
    """Return, in order, the fields of the VARIANT in which these parts stand side by side.

    Its LIMIT records are appended to `limits`. The field fault_y is filled only `with_faults`.
    """
    if cache is None:
        cache = {}
    key = tuple([part.circuit if isinstance(part, Branch) else part for part in parts])
    description = cache.get(key)
    if description is None:
        description = cache[key] = _describe(parts)
    cached_fields, variant_limits = description

    fields = cached_fields.copy()
    if with_faults:
        fields["fault_y"] = _fault_admittances(parts)
    fields["first_limit"] = len(limits)
    limits.extend(variant_limits)
    fields["stop_limit"] = len(limits)
    return fields


_BLANK_VARIANT: dict[str, Any] = dict.fromkeys(VARIANT.names or (), 0) | {
    "present": True,
    "ratio": (1, 1),
    "g": (0, 0),
    "rating": math.inf,
    "tap_end": -1,
    "watched": -1,
    "p_min": -math.inf,
}
"""The fields of a VARIANT that has no impedance, limit or tap."""


def _describe(parts: list[Any]) -> tuple[dict[str, Any], list[tuple]]:
    """Return the VARIANT fields and the LIMIT records of parallel parts."""
    if not parts:
        return _BLANK_VARIANT, []
    describe = _describe_infeeds if isinstance(parts[0], Infeed) else _describe_branches
    fields, limits = describe(parts)
    return _BLANK_VARIANT | fields, limits


def _fault_admittances(parts: list[Any]) -> list[list[complex]]:
    """Return a VARIANT's fault_y: [y_00, y_01, y_11] for the HIGHEST and for the LOWEST current."""
    parts = parts or [plain_branch(("", -1), (0, 0), _NO_IMPEDANCE)]
    if isinstance(parts[0], Infeed):
        return [[0j, 0j, sum(part.fault_y[extreme] for part in parts)] for extreme in (HIGHEST, LOWEST)]
    summed = np.sum([part.fault_admittances() for part in parts if isinstance(part, Branch)], axis=0)
    boosters = [part for part in parts if isinstance(part, Booster)]
    admittances = []
    for extreme, (y_00, y_01, y_11) in enumerate(summed.tolist()):
        y = [[y_00, y_01], [y_01, y_11]]
        for booster in boosters:
            x = booster.x
            if extreme == HIGHEST:
                x *= transformer_correction(1j * booster.x * booster.sn_mva, booster.voltage_factor)
            _insert_reactance(y, [], booster.tap.end, x)
        admittances.append([y[0][0], y[0][1], y[1][1]])
    return admittances


def _describe_infeeds(infeeds: list[Infeed]) -> tuple[dict[str, Any], list[tuple]]:
    """Describe the infeeds of one node. Their capacities and least powers add up, and the first sets the rest."""
    capacity = max(sum(infeed.max_s_mva for infeed in infeeds), _MIN_CAPACITY_MVA)
    limits: list[tuple] = []
    if math.isfinite(capacity):
        terms = (1 / capacity**2, 0.0, 0.0, 0.0)
        limits.append(((terms, terms), 1, 0.0, False, 0.0))
    first = infeeds[0]
    fields = {
        "rating": capacity,
        "p_min": sum(infeed.min_p_mw for infeed in infeeds),
        "v_low": first.vm_pu[0] ** 2,
        "v_high": first.vm_pu[1] ** 2,
        "shift": -math.radians(first.va_degree),
        "z2": first.z2,
        "z0": first.z0,
    }
    return fields, limits


_Loading = tuple[list[complex], int, Branch]
"""The current at one end of a branch over its limit: its factors on the two end voltages, that end, and the branch."""


def _describe_branches(parts: list[Any]) -> tuple[dict[str, Any], list[tuple]]:
    """Describe parallel branches, behind their booster if they have one, as one pi circuit."""
    branches = [part for part in parts if isinstance(part, Branch)]
    y = _summed_admittances(branches)
    stub_0 = stub_1 = 0j
    loadings: list[_Loading] = []
    for branch in branches:
        stub_0 += branch.stub(0)
        stub_1 += branch.stub(1)
        limit_0, limit_1 = branch.max_current
        loadings.append(([branch.y_00 / limit_0, branch.y_01 / limit_0], 0, branch))
        loadings.append(([branch.y_01 / limit_1, branch.y_11 / limit_1], 1, branch))

    tap = shared_tap(branches)
    for part in parts:
        if isinstance(part, Booster):
            tap = part.tap
            _insert_reactance(y, [factors for factors, _, _ in loadings], tap.end, part.x)
            # The lines lie behind the tap at both ends.
            loadings = [(factors, -1, branch) for factors, _, branch in loadings]

    ratio = branches[0].ratio
    z, shunt_0, shunt_1 = _pi_circuit(y, ratio)
    limits = _distinct_limits(loadings, z, ratio, tap)
    has_z0 = all(branch.z0 for branch in branches)
    fields = {
        "r": _resistance(z),
        "x": z.imag,
        "ratio": (ratio[0] ** 2, ratio[1] ** 2),
        "g": (shunt_0.real, shunt_1.real),
        "b": (shunt_0.imag, shunt_1.imag),
        "stub_g": (stub_0.real, stub_1.real),
        "stub_b": (stub_0.imag, stub_1.imag),
        "rating": max(terms[0][0] for terms, *_ in limits) ** -0.5,
        "shift": math.radians(branches[0].shift_degree),
        "skew": branches[0].skew,
        "z2": z,
        "z0": 1 / sum(1 / branch.z0 for branch in branches) if has_z0 else z,
        "is_earthed": branches[0].is_earthed,
    }
    if tap:
        fields |= {"tap_end": tap.end, "tap_step": tap.step, "tap_min": tap.low, "tap_max": tap.high}
    if tap and tap.control:
        fields["watched"] = tap.control.watched
        fields["first_controller"], fields["stop_controller"] = tap.control.rows
    return fields, limits


def _distinct_limits(
    loadings: list[_Loading], z: complex, ratio: tuple[float, float], tap: Tap | None
) -> list[tuple]:
    """Return a LIMIT record for each loading of a pi circuit with this series impedance, but equal ones once."""
    distinct = {}
    for factors, end, branch in loadings:
        current = [factors[0] * ratio[0], factors[1] * ratio[1]]
        terms = _loading_terms(current, z, 0), _loading_terms(current, z, 1)
        # The end matters only for a limit at the tap. The others get one that equals no tap_end.
        tapped_end = end if tap and tap.end == end else -2
        other_fields = tapped_end, branch.share, branch.is_mv, branch.emergency_share
        distinct[_TEN_DIGITS % (terms[0] + terms[1]), other_fields] = (terms, *other_fields)
    return list(distinct.values())


def series_figures(branches: Sequence[Branch]) -> tuple[complex, float, float]:
    """Return the series impedance, the summed conductance and the rating of branches that stand side by side.

    They are those of `describe_parts`, at a fraction of its cost.
    """
    ratio = branches[0].ratio
    z, shunt_0, shunt_1 = _pi_circuit(_summed_admittances(branches), ratio)
    highest_loading = 0.0  # at a series current of 1 pu
    for branch in branches:
        limit_0, limit_1 = branch.max_current
        loading_0 = abs(z * (branch.y_01 / limit_0 * ratio[1]))
        loading_1 = abs(z * (branch.y_11 / limit_1 * ratio[1]))
        highest_loading = max(highest_loading, loading_0, loading_1)
    rating = (highest_loading**2) ** -0.5  # rounds as in `describe_parts`, unlike 1 / highest_loading
    return complex(_resistance(z), z.imag), shunt_0.real + shunt_1.real, rating


def _summed_admittances(branches: Sequence[Branch]) -> list[list[complex]]:
    """Return the 2 x 2 admittance matrix of parallel branches."""
    y_00 = y_01 = y_11 = 0j
    for branch in branches:
        y_00 += branch.y_00
        y_01 += branch.y_01
        y_11 += branch.y_11
    return [[y_00, y_01], [y_01, y_11]]


def _pi_circuit(y: list[list[complex]], ratio: tuple[float, float]) -> tuple[complex, complex, complex]:
    """Return the series impedance of an admittance matrix, and the shunt at each end unless that is only rounding."""
    series = -y[0][1] * ratio[0] * ratio[1]
    shunt_0 = y[0][0] * ratio[0] ** 2 - series
    shunt_1 = y[1][1] * ratio[1] ** 2 - series
    rounding = ROUNDING_SHARE * abs(series)
    return 1 / series, shunt_0 if abs(shunt_0) > rounding else 0j, shunt_1 if abs(shunt_1) > rounding else 0j


def _resistance(z: complex) -> float:
    return z.real if abs(z.real) > _MIN_RESISTANCE_SHARE * abs(z) else 0.0


def _insert_reactance(y: list[list[Any]], currents: list[list[Any]], end: int, x: float) -> None:
    """Put a series reactance at `end`, and eliminate the voltage behind it from `y` and `currents`."""
    other = 1 - end
    z = complex(0, x)
    # The voltage behind the reactance is from_end · V[end] + from_other · V[other].
    from_end = 1 / (1 + z * y[end][end])
    from_other = -z * y[end][other] * from_end
    for row in (*y, *currents):
        row[other] += row[end] * from_other
        row[end] *= from_end


def _loading_terms(current: list[complex], z: complex, sender: int) -> tuple[float, ...]:
    """Return the four terms of a LIMIT for one sending end.

    `current` has the factors on the voltages at the two ends of the series impedance z. With the sender's voltage V
    and the series current I, the other voltage is V - z·I, so the loading is |a·I + b·V|. Its square is linear in l
    = |I|², w = |V|² and P + jQ = V·I*.
    """
    a = -z * current[1 - sender]
    b = current[0] + current[1]
    if abs(b) < ROUNDING_SHARE * abs(current[0]):
        b = 0j
    cross = 2 * a * b.conjugate()
    return abs(a) ** 2, abs(b) ** 2, cross.real + 0.0, cross.imag + 0.0  # adding 0.0 turns -0.0 into 0.0
