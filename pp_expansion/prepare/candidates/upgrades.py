"""Which upgrades of existing lines and transformers are offered.

First, several designs and a few rules each make a `Proposal`. Then the sections are joined into *runs*: the lines
in a row between two junctions, which get one conductor size in one job. A transformer is a run by itself. Each run
that a proposal builds on gets a `RunOffer`, with what the proposals need there and the sizes around that.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pp_expansion.core.rules import LV_KV
from pp_expansion.prepare.candidates.basis import DesignBasis
from pp_expansion.prepare.candidates.catalogue import PricedType
from pp_expansion.prepare.candidates.choices import SHORTEST_JOB_KM, Choice, Choices, Job, as_job
from pp_expansion.prepare.candidates.design import GENEROUS, Design, design
from pp_expansion.prepare.candidates.flow import NodeLimit, TreeFlow
from pp_expansion.prepare.candidates.tree import Tree

Proposal = dict[int, Choice]
"""The sections that one design or rule builds on, with what it builds."""

_MOST_COST_RATIO = 2.5
"""An alternative to a tap changer, or to a transformer, may cost so many times as much as the reference design."""
_MOST_LINE_COST_RATIO = 1.5
"""Another measure for an overloaded line may cost so many times as much as that of the reference design."""
_NEARLY_PAYS = 0.9
"""An upgrade is offered for its losses if it saves this share of its price."""
_MOST_PER_LINE = 7
"""The most upgrades of a line that is a run by itself, before widening."""
_MOST_PER_RUN = 12
"""The most upgrades of a run of several lines, before widening."""
_MOST_TRAFO_COMBINATIONS = 100
"""The most ways to combine the upgrades of parallel transformers, before widening."""


def propose_upgrades(
    basis: DesignBasis, choices: Choices, today: TreeFlow, tap_gains: np.ndarray
) -> tuple[list[Proposal], Design]:
    """Return the proposals, and the *reference*: the design that comes closest to keeping all limits.

    The first proposal is the reference's. `tap_gains` has the factor that the best off-load tap puts on the squared
    voltage below each section.
    """
    unregulated = design(choices, basis.cases)
    reference, regulated = _reference_design(basis, choices, unregulated, today)
    alternatives = [
        unregulated,
        design(choices, basis.cases, GENEROUS, regulated),
        design(choices, basis.early_cases, regulated=regulated),
    ]
    if regulated:
        alternatives += [design(choices, basis.early_cases), design(choices, basis.cases, GENEROUS)]
    if np.any(tap_gains != 1):
        alternatives.insert(0, design(choices, replace(basis.cases, tap_gains=tap_gains)))
    proposals = [
        *(_as_proposal(basis.tree, each, reference, regulated) for each in (reference, *alternatives)),
        _for_reserve(choices, reference),
        _for_losses(basis, choices, reference),
        *_for_each_measure(choices, reference),
        _weaker_sources(choices, reference),
    ]
    return proposals, reference


def _reference_design(
    basis: DesignBasis, choices: Choices, unregulated: Design, today: TreeFlow
) -> tuple[Design, list[int]]:
    """Add tap changers above the voltage violations, level by level, and at last any number of circuits.

    Returns the design, and the sections that it gives a tap changer.
    """
    tree = basis.tree
    without_tap = {
        section for section in tree.of_table("trafo", "trafo3w") if not choices.today[section].has_tap
    }
    regulated: list[int] = []
    best = unregulated
    off_band = unregulated.flow.off_band | today.off_band
    while added := _next_to_regulate(choices, off_band, without_tap.difference(regulated)):
        regulated += added
        best = design(choices, basis.cases, regulated=regulated)
        off_band = best.flow.off_band
    if any(best.flow.breaks(limit).any() for limit in NodeLimit if limit != NodeLimit.MAX_FAULT_CURRENT):
        best = design(choices, basis.cases, regulated=regulated, most_units=None)
    return best, regulated


def _next_to_regulate(choices: Choices, off_band: np.ndarray, without_tap: set[int]) -> list[int]:
    """Return, above each section that is off its band, the nearest transformer that could get a tap changer."""
    nearest = set()
    for busbar in np.unique(choices.tree.busbar[off_band]):
        for section in reversed(choices.tree.path(busbar)):
            if section in without_tap and any(choice.has_tap for choice in choices.of(section)):
                nearest.add(section)
                break
    return sorted(nearest)


def _as_proposal(tree: Tree, alternative: Design, reference: Design, regulated: list[int]) -> Proposal:
    """Return what a design builds, but for the lines behind a `regulated` busbar where it is far too expensive."""
    n_sections = len(tree.sections)
    cost_by_busbar = np.bincount(tree.busbar, [choice.cost for choice in alternative.built], n_sections)
    reference_cost = np.bincount(tree.busbar, [choice.cost for choice in reference.built], n_sections)
    is_regulated = np.isin(np.arange(n_sections), regulated)
    is_too_expensive = is_regulated & (cost_by_busbar > _MOST_COST_RATIO * reference_cost)
    return {
        section: choice
        for section, (choice, busbar) in enumerate(zip(alternative.built, tree.busbar, strict=True))
        if choice.candidates and (section == busbar or not is_too_expensive[busbar])
    }


def _for_reserve(choices: Choices, reference: Design) -> Proposal:
    """Propose a choice for each nearly full section, which other taps or switch states could overload."""
    needed_rating = reference.flow.peak_current / GENEROUS.loading
    proposal = {}
    for section, built in enumerate(reference.built):
        if needed_rating[section] > built.rating:
            sufficient = choices.rated_for(section, needed_rating[section])
            if sufficient:
                proposal[section] = sufficient[0]
    return proposal


def _for_losses(basis: DesignBasis, choices: Choices, reference: Design) -> Proposal:
    """Propose the choices that are cheapest once losses count, where they nearly pay or are needed anyway."""
    peak_current = reference.flow.peak_current
    proposal = {}
    for section, built in enumerate(reference.built):
        least_price = _least_line_price(basis, choices, section)
        loss_value = basis.loss_value[section]
        cannot_pay = loss_value * choices.today[section].z.real < least_price
        if loss_value <= 0 or (cannot_pay and not built.candidates):
            continue
        cost_with_losses = partial(_cost_with_losses, basis, loss_value)
        sufficient = choices.rated_for(section, peak_current[section], with_tap=built.has_tap)
        best = min(sufficient, key=cost_with_losses, default=None)
        if best is not None and cost_with_losses(best) < cost_with_losses(built):
            proposal[section] = best
    return proposal


def _least_line_price(basis: DesignBasis, choices: Choices, section: int) -> float:
    """Return the present cost of the cheapest circuit along a section, bought in the last stage; 0 if it is no line."""
    tree = basis.tree
    if tree.sections[section].table != "line":
        return 0.0
    prices_per_km = [
        line_type.cost * basis.purchase_factor(basis.horizon.years[-1], line_type.lifetime_years)
        for line_type in choices.catalogue.lines(tree.vn_kv[section])
    ]
    return min(prices_per_km, default=0) * tree.sections[section].length_km


def _cost_with_losses(basis: DesignBasis, loss_value: float, choice: Choice) -> float:
    investment = _NEARLY_PAYS * basis.present_cost(choice)
    return investment + loss_value * choice.z.real + basis.no_load_value * choice.no_load_loss


def _for_each_measure(choices: Choices, reference: Design) -> list[Proposal]:
    """Return a proposal for each measure, with its cheapest remedy of each overload."""
    peak_current = reference.flow.peak_current
    by_measure: dict[str, Proposal] = defaultdict(dict)
    for section, (today, built) in enumerate(zip(choices.today, reference.built, strict=True)):
        if not built.candidates or peak_current[section] <= today.rating:
            continue
        is_trafo = choices.tree.sections[section].table == "trafo"
        most_cost = (_MOST_COST_RATIO if is_trafo else _MOST_LINE_COST_RATIO) * built.cost
        needs_tap_changer = built.has_tap and not today.has_tap
        for choice in choices.rated_for(section, peak_current[section]):
            if choice.cost <= most_cost and (needs_tap_changer or choice.measure != "tap_changer"):
                by_measure[choice.measure].setdefault(section, choice)
    return list(by_measure.values())


def _weaker_sources(choices: Choices, reference: Design) -> Proposal:
    """Above a short-circuit current that is too high, propose the sufficient transformer of highest impedance."""
    is_too_high = reference.flow.breaks(NodeLimit.MAX_FAULT_CURRENT)
    proposal = {}
    for busbar in np.unique(choices.tree.busbar[is_too_high]).tolist():
        sufficient = choices.rated_for(busbar, reference.flow.current[busbar].max())
        if sufficient:
            proposal[busbar] = max(sufficient, key=lambda choice: abs(choice.z))
    return proposal


def with_weaker_sources(basis: DesignBasis, choices: Choices, reference: Design) -> Design:
    """Return the design with the transformers that are offered against too high a short-circuit current."""
    weaker = _weaker_sources(choices, reference)
    if not weaker:
        return reference
    start = [weaker.get(section, choice) for section, choice in enumerate(reference.built)]
    return design(choices, basis.cases, start=start)


def find_runs(choices: Choices, lone_lines: Collection[int]) -> list[list[int]]:
    """Return every section in one run, from the infeed outwards.

    The `lone_lines`, which are indices of net.line, stand alone. So does each line whose types have no job_cost,
    since nothing is then gained by joining them.
    """
    tree = choices.tree
    children = defaultdict(list)
    for section, parent in enumerate(tree.parent.tolist()):
        children[parent].append(section)

    def can_join(section: int) -> bool:
        if tree.sections[section].table != "line" or not tree.is_real[section]:
            return False
        if any(member.element[1] in lone_lines for member in tree.sections[section].members):
            return False
        return choices.catalogue.has_job_cost(tree.vn_kv[section])

    run_of: dict[int, list[int]] = {}
    runs = []
    for section in range(len(tree.sections)):
        if section not in run_of:
            run_of[section] = [section]
            runs.append(run_of[section])
        following = _continuation(tree, section, children)
        if following is None or not can_join(section) or not can_join(following):
            continue
        if choices.ends_of_life(section) == choices.ends_of_life(following):
            run_of[following] = run_of[section]
            run_of[section].append(following)
    return runs


def _continuation(tree: Tree, section: int, children: dict[int, list[int]]) -> int | None:
    """Return the section that goes on from this one, unless there is a junction between them.

    In LV a single line that feeds nothing further is a house connection, and makes none. Above LV, a switch does.
    """
    below = children.get(section, [])
    if tree.vn_kv[section] > LV_KV:
        has_switch = any(tree.sections[each].switchable for each in (section, *below))
        return below[0] if len(below) == 1 and not has_switch else None
    mains = [child for child in below if child in children]
    if not mains:
        mains = [child for child in below if _ratings(tree, child) == _ratings(tree, section)]
    return mains[0] if len(mains) == 1 else None


def _ratings(tree: Tree, section: int) -> list[float]:
    return [member.max_current[0] for member in tree.sections[section].members]


class Size(NamedTuple):
    """What a choice builds, wherever it is."""

    type: PricedType
    units: int
    is_parallel: bool
    """Whether the units come beside what stands, and not in its place."""

    @staticmethod
    def of(choice: Choice) -> Size:
        candidate = choice.candidates[0]
        return Size(candidate.type, candidate.parallel, choice.is_parallel)


class Upgrade(NamedTuple):
    """One size along the first `n_sections` of a `RunOffer`."""

    size: Size
    n_sections: int


class RunOffer:
    """The upgrades on offer for one run. All start at the same section, so that they exclude each other."""

    def __init__(
        self, choices: Choices, run: list[int], proposals: list[Proposal], early_current: np.ndarray
    ) -> None:
        """Some proposal must build on the run. `early_current` is each section's peak in the first years."""
        self._choices = choices
        self._is_renewal = choices.is_aged(run[0])
        relevant = [proposal for proposal in proposals if not proposal.keys().isdisjoint(run)]
        is_proposed = [any(section in proposal for proposal in relevant) for section in run]
        length_km = choices.tree.length_km[run]
        first = _first_position(length_km, is_proposed.index(True))
        self._sections = run[first:]
        self._distance_km = np.cumsum(length_km[first:])
        """From the start of the first section to the end of each."""
        self._is_trafo = choices.tree.sections[self._sections[0]].table.startswith("trafo")
        self._by_size: dict[int, dict[Size, Choice]] = {}

        needed = [self._covering(proposal) for proposal in relevant]
        self.reference = needed[0] if relevant[0] is proposals[0] else None
        """The upgrade that the reference design needs here, if any."""
        self.upgrades: list[Upgrade] = []
        self._add(needed)
        if self._is_trafo:
            self._add(self._other_trafos(needed, early_current[self._sections[0]]))
        else:
            self._add(self._other_lines(needed[0]))

    def jobs(self, upgrade: Upgrade) -> list[Job]:
        """Return an upgrade's rows: one job along a run, or one for each of parallel transformers."""
        built = self._built(upgrade)
        if built[0].candidates[0].kind == "line":
            return [as_job(choice.candidates[0] for choice in built)]
        return [as_job([candidate]) for candidate in built[0].candidates]

    def widen(self, upgrade: Upgrade) -> bool:
        """If an upgrade is the strongest, the longest or the shortest on offer, add the next one.

        Returns whether the offer has grown.
        """
        size, n_sections = upgrade
        chosen = self._choices_at(0)[size]

        def is_stronger(other: Size) -> bool:
            choice = self._choices_at(0)[other]
            return (
                choice.has_tap == chosen.has_tap
                and abs(choice.z) < abs(chosen.z)
                and choice.rating > chosen.rating
            )

        neighbours = []
        if not any(is_stronger(other.size) for other in self.upgrades if other.n_sections >= n_sections):
            stronger = [other for other in self._common_sizes(n_sections) if is_stronger(other)]
            if stronger:
                neighbours.append(Upgrade(stronger[0], n_sections))
        lengths = [other.n_sections for other in self.upgrades]
        if n_sections == max(lengths):
            neighbours.append(Upgrade(size, len(self._sections)))
        if n_sections == min(lengths):
            neighbours.append(Upgrade(size, self._lengthened(n_sections // 2)))

        n_before = len(self.upgrades)
        possible = [other for other in neighbours if other.size in self._common_sizes(other.n_sections)]
        self._add(possible, n_exempt=n_before)
        return len(self.upgrades) > n_before

    def _choices_at(self, position: int) -> dict[Size, Choice]:
        """Return the choices of the section at this position, the cheapest first."""
        if position not in self._by_size:
            choices = self._choices.of(self._sections[position])
            self._by_size[position] = {Size.of(choice): choice for choice in choices}
        return self._by_size[position]

    def _built(self, upgrade: Upgrade) -> list[Choice]:
        return [self._choices_at(position)[upgrade.size] for position in range(upgrade.n_sections)]

    def _common_sizes(self, n_sections: int) -> list[Size]:
        """Return the sizes that the first so many sections can all get, the cheapest first."""
        return [
            size
            for size in self._choices_at(0)
            if all(size in self._choices_at(position) for position in range(n_sections))
        ]

    def _sections_to_reach(self, km: float) -> int:
        return int(np.searchsorted(self._distance_km, km)) + 1

    def _lengthened(self, n_sections: int) -> int:
        """Lengthen a stretch until neither it nor the rest of the run is too short. A renewal takes the whole run."""
        fewest = self._sections_to_reach(SHORTEST_JOB_KM - 1e-9)
        n_sections = min(max(n_sections, fewest), len(self._sections))
        rest_km = self._distance_km[-1] - self._distance_km[n_sections - 1]
        return len(self._sections) if rest_km < SHORTEST_JOB_KM or self._is_renewal else n_sections

    def _covering(self, proposal: Proposal) -> Upgrade:
        """Return the cheapest upgrade that is nowhere weaker than a proposal or what stands; or else the dearest."""
        proposed = {
            position: proposal[section]
            for position, section in enumerate(self._sections)
            if section in proposal
        }
        if len(self._sections) == 1:
            return Upgrade(Size.of(proposed[0]), 1)
        n_sections = self._lengthened(max(proposed) + 1)
        while not self._common_sizes(n_sections):
            n_sections -= 1
        sizes = self._common_sizes(n_sections)
        required = [
            proposal.get(section, self._choices.today[section]) for section in self._sections[:n_sections]
        ]
        # Sizes that are laid as the proposal's, beside the old line or in its place, are tried first.
        proposed_modes = {choice.is_parallel for choice in proposed.values()}
        for size in sorted(sizes, key=lambda size: size.is_parallel not in proposed_modes):
            upgrade = Upgrade(size, n_sections)
            if all(map(_is_as_strong, self._built(upgrade), required)):
                return upgrade
        return Upgrade(sizes[-1], n_sections)

    def _other_trafos(self, needed: list[Upgrade], early_current: float) -> Iterator[Upgrade]:
        """Yield the single units that carry the first years, with a tap changer or without as needed or as today."""
        sizes = self._choices_at(0)
        tap_options = {sizes[upgrade.size].has_tap for upgrade in needed}
        tap_options.add(self._choices.today[self._sections[0]].has_tap)
        for size, choice in sizes.items():
            if size.units == 1 and choice.has_tap in tap_options and choice.rating >= early_current:
                yield Upgrade(size, 1)

    def _other_lines(self, needed: Upgrade) -> Iterator[Upgrade]:
        """Yield every type with as many circuits as needed and with fewer, along the whole stretch and half of it."""
        units, whole = needed.size.units, needed.n_sections
        half = self._lengthened(self._sections_to_reach(self._distance_km[whole - 1] / 2))
        for circuits, n_sections in (
            (units, whole),
            (units - 1, whole),
            (1, half),
            (1, whole),
            (units, half),
        ):
            for size in self._common_sizes(n_sections):
                if size.units == circuits and size.is_parallel == needed.size.is_parallel:
                    yield Upgrade(size, n_sections)

    def _add(self, upgrades: Iterable[Upgrade], n_exempt: int = 0) -> None:
        """Take on as many as keep the solver's work small. The first `n_exempt` on offer do not count."""
        for upgrade in upgrades:
            if upgrade not in self.upgrades and self._are_few_enough([*self.upgrades[n_exempt:], upgrade]):
                self.upgrades.append(upgrade)

    def _are_few_enough(self, upgrades: list[Upgrade]) -> bool:
        if not self._is_trafo:
            return len(upgrades) <= (_MOST_PER_LINE if len(self._sections) == 1 else _MOST_PER_RUN)
        places = [dict(job[0].place) for upgrade in upgrades for job in self.jobs(upgrade)]
        rows_per_trafo = Counter(place.get("group") or place["replaces"] for place in places)
        combinations = math.prod(count + 1 for count in rows_per_trafo.values())
        return len(upgrades) < 2 or combinations <= _MOST_TRAFO_COMBINATIONS


def _is_as_strong(choice: Choice, other: Choice) -> bool:
    """Whether a choice has the rating of another, and no higher impedance, both within 0.1 %."""
    return choice.rating >= 0.999 * other.rating and abs(choice.z) <= 1.001 * abs(other.z)


def _first_position(length_km: np.ndarray, first: int) -> int:
    """Move the start of a run's upgrades up until neither the part below it nor that above is too short."""
    while first > 0 and min(length_km[first:].sum(), length_km[:first].sum()) < SHORTEST_JOB_KM:
        first -= 1
    return first
