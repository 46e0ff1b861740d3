"""What is offered for one run or transformer: all that the designs wish for, and the sizes around that."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from pp_expansion.prepare.candidates.choices import Choice, Choices, Job, as_job
from pp_expansion.prepare.candidates.runs import SHORTEST_JOB_KM
from pp_expansion.prepare.candidates.stock import Type
from pp_expansion.prepare.candidates.upgrades import Wish

_PER_LINE, _PER_RUN, _PER_CORRIDOR = 7, 12, 100
"""Most offers for a line and for a run of several, and most combinations of those for parallel transformers."""

Size = tuple[Type, int, bool]
"""A type, its number of units, and whether they come beside what stands."""
Rung = tuple[Size, int]
"""A size, and how many sections get it."""


def _size_of(choice: Choice) -> Size:
    offer = choice.offers[0]
    return offer.type, offer.parallel, offer.measure.startswith("parallel")


class Ladder:
    """All its rungs start at the same section, so that they exclude each other."""

    def __init__(
        self, choices: Choices, run: list[int], wishes: list[Wish], least_current: np.ndarray
    ) -> None:
        """Some wish must concern the run. `least_current` is what each section carries in the first years."""
        own = [{at: wish[number] for at, number in enumerate(run) if number in wish} for wish in wishes]
        km = np.array([choices.tree.sections[number].length_km for number in run])
        first = _start(km, min(min(wish) for wish in own if wish))
        self._choices, self._run, self._km = choices, run[first:], np.cumsum(km[first:])
        self._is_renewal = choices.is_aged(run[0])
        self._sizes: dict[int, dict[Size, Choice]] = {}
        needed = [self._covering({at - first: one for at, one in wish.items()}) for wish in own if wish]
        self.start = needed[0] if own[0] else None
        """That of the first wish."""
        self.rungs: list[Rung] = []
        self._add(needed)
        self._add(self._around(needed, least_current[self._run[0]]))

    def _at(self, at: int) -> dict[Size, Choice]:
        if at not in self._sizes:
            self._sizes[at] = {_size_of(one): one for one in self._choices.of(self._run[at])}
        return self._sizes[at]

    def _built(self, rung: Rung) -> list[Choice]:
        return [self._at(at)[rung[0]] for at in range(rung[1])]

    def _fitting(self, count: int) -> list[Size]:
        """Return the sizes that so many sections can all get, the cheapest first."""
        return [size for size in self._at(0) if all(size in self._at(at) for at in range(count))]

    def _long_enough(self, count: int) -> int:
        """Lengthen a stretch until neither it nor the rest of the run is a scrap."""
        count = min(max(count, int(np.searchsorted(self._km, SHORTEST_JOB_KM - 1e-9)) + 1), len(self._run))
        leaves_a_scrap = self._km[-1] - self._km[count - 1] < SHORTEST_JOB_KM
        return len(self._run) if leaves_a_scrap or self._is_renewal else count

    def _covering(self, wish: Wish) -> Rung:
        """Return the cheapest rung that is nowhere weaker than a wish, or than what stands."""
        if len(self._run) == 1:
            return _size_of(wish[0]), 1
        count = self._long_enough(max(wish) + 1)
        least = [wish.get(at, self._choices.today[self._run[at]]) for at in range(count)]
        while not (sizes := self._fitting(count)):
            count -= 1
        ways = {_size_of(one)[2] for one in wish.values()}  # beside, in its place, or either
        for size in sorted(sizes, key=lambda size: size[2] not in ways):
            pairs = zip(self._built((size, count)), least, strict=False)
            if all(
                new.rating >= 0.999 * old.rating and abs(new.z) <= 1.001 * abs(old.z) for new, old in pairs
            ):
                return size, count
        return sizes[-1], count

    def _around(self, needed: list[Rung], least_current: float) -> Iterator[Rung]:
        (_, units, is_beside), count = needed[0]
        if self._choices.tree.sections[self._run[0]].table.startswith("trafo"):
            taps = {self._at(0)[size].tap for size, _ in needed} | {self._choices.today[self._run[0]].tap}
            for size, choice in self._at(0).items():
                if size[1] == 1 and choice.tap in taps and choice.rating >= least_current:
                    yield size, 1
            return
        half = self._long_enough(int(np.searchsorted(self._km, self._km[count - 1] / 2)) + 1)
        for circuits, length in ((units, count), (units - 1, count), (1, half), (1, count), (units, half)):
            yield from ((size, length) for size in self._fitting(length) if size[1:] == (circuits, is_beside))

    def _add(self, rungs: Iterable[Rung], beyond: int = 0) -> bool:
        """Take on as many as keep the solver's work small, or so many more. Returns whether any is new."""
        count = len(self.rungs)
        for rung in rungs:
            if rung not in self.rungs and self._fits([*self.rungs, rung][beyond:]):
                self.rungs.append(rung)
        return len(self.rungs) > count

    def _fits(self, rungs: list[Rung]) -> bool:
        if not self._choices.tree.sections[self._run[0]].table.startswith("trafo"):
            return len(rungs) <= (_PER_LINE if len(self._run) == 1 else _PER_RUN)
        places = (dict(job[0].place) for rung in rungs for job in self.jobs(rung))
        slots = Counter(place.get("group") or place["replaces"] for place in places)
        return len(rungs) < 2 or math.prod(count + 1 for count in slots.values()) <= _PER_CORRIDOR

    def widen(self, rung: Rung) -> bool:
        """If a rung is the strongest, the longest or the shortest on offer, add the next. Returns whether it was."""
        (size, count), wider = rung, list[Rung]()
        own, lengths = self._at(0)[size], [length for _, length in self.rungs]

        def is_stronger(other: Size) -> bool:
            choice = self._at(0)[other]
            return choice.tap == own.tap and abs(choice.z) < abs(own.z) and choice.rating > own.rating

        if not any(is_stronger(other) for other, length in self.rungs if length >= count):
            wider += [(other, count) for other in self._fitting(count) if is_stronger(other)][:1]
        if count == max(lengths):
            wider.append((size, len(self._run)))
        if count == min(lengths):
            wider.append((size, self._long_enough(count // 2)))
        return self._add((one for one in wider if one[0] in self._fitting(one[1])), len(self.rungs))

    def jobs(self, rung: Rung) -> list[Job]:
        """Return its rows: one job along a run, or one for each of parallel transformers."""
        built = self._built(rung)
        if built[0].offers[0].table == "line":
            return [as_job(choice.offers[0] for choice in built)]
        return [as_job([offer]) for offer in built[0].offers]


def _start(km: np.ndarray, first: int) -> int:
    """Move the start of a run's stretches up until neither they nor what lies above is a scrap."""
    while first and min(km[first:].sum(), km[:first].sum()) < SHORTEST_JOB_KM:
        first -= 1
    return first
