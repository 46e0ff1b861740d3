"""Lists every way in which a feeder can grow from a busbar.

A *subtree* is an arc with all that may hang behind it, given the path that leads to it. Paths that leave the same
behind them share their subtree, so a grid with few rings has few. Two branches of a feeder know nothing of each
other, so both may take the same node. That only adds feeders, and so keeps the bound.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_expansion.core import meter
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import OPEN
from pp_expansion.solve.feeders.circuits import circuits_of
from pp_expansion.solve.feeders.data import EXIT, STEP, SUBTREE, Grid
from pp_expansion.solve.feeders.layout import Layout
from pp_expansion.solve.feeders.paths import Path, PathLimits

MOST_SUBTREES = 30_000
_MOST_RINGS = 7
"""In a part with more, not counting those through a busbar, only the paths that can carry their load are followed."""
_MOST_VISITS = 200_000
_WORK_PER_VISIT, _WORK_PER_GROUP = 12, 0.5


class TooMeshed(Exception):
    """The grid has too many paths."""


class _Visit(NamedTuple):
    arc: int
    open_groups: int
    """A bit for each group that may still follow."""
    path: Path | None
    """Where that is followed."""


def unfold(problem: Problem, layout: Layout) -> Grid:
    """Each subtree comes after all that can hang on it."""
    circuits = circuits_of(problem)
    unfolding = _Unfolding(problem, layout, circuits)
    for busbar in np.flatnonzero(layout.is_busbar).tolist():
        for arc in layout.arcs_from[busbar]:
            unfolding.add_head(arc)
    subtrees, exits = np.array(unfolding.subtrees, SUBTREE), np.array(unfolding.exits, EXIT)
    subtrees["hands_on_job"][exits["subtree"][exits["shares_job"]]] = True
    heads = np.flatnonzero(layout.is_busbar[layout.senders[subtrees["arc"]]])
    subtrees["head"][heads] = np.arange(len(heads))
    first_variants = np.append(problem.edges["first"], len(problem.variants))
    return Grid(subtrees, exits, heads, layout.senders, first_variants, circuits)


class _Unfolding:
    def __init__(self, problem: Problem, layout: Layout, circuits: np.ndarray) -> None:
        self._layout, ends = layout, problem.edges["ends"]
        self._senders, self._receivers = layout.senders.tolist(), layout.receivers.tolist()
        self._groups, self._is_forced = layout.groups.tolist(), layout.is_forced.tolist()
        is_usable = np.repeat(problem.edges["mode"] != OPEN, 2) & ~layout.is_busbar[layout.receivers]
        is_within = layout.groups[layout.senders] == layout.groups[layout.receivers]
        self._is_usable = (is_usable & (~is_within | np.repeat(layout.is_forced, 2))).tolist()

        is_inner = (problem.edges["mode"] != OPEN) & ~problem.graph.edges_at(layout.is_busbar)
        self._neighbours = [0] * (layout.groups.max() + 1)
        for one, other in layout.groups[ends[is_inner]].tolist():
            self._neighbours[one] |= 1 << other
            self._neighbours[other] |= 1 << one
        sizes = np.bincount(layout.parts)
        self._is_meshed = (
            np.bincount(layout.parts[ends[is_inner, 0]], minlength=len(sizes)) - sizes + 1 > _MOST_RINGS
        )
        self._limits = PathLimits(problem, layout, circuits) if self._is_meshed.any() else None

        is_linked = np.bincount(problem.leads)[problem.leads] > 1
        self._jobs = np.where(is_linked, problem.leads, -1).tolist()
        """Of each edge: its lead, or -1."""
        self._n_variants = (problem.edges["stop"] - problem.edges["first"]).tolist()

        self._borders: dict[int, int] = {}
        self._visited: dict[_Visit, int] = {}
        """The subtree of each; -1 if it cannot be."""
        self._numbers: dict[tuple[int, ...], int] = {}
        self.subtrees: list[tuple[int, int, int, int, int, bool, int, bool, bool]] = []
        self.exits: list[tuple[int, int, bool, bool]] = []

    def add_head(self, arc: int) -> None:
        """Paths are too long for recursion, so a visit waits on a stack until those that follow it are done."""
        is_meshed = self._is_meshed[self._layout.parts[self._receivers[arc]]]
        path = self._limits.start(self._senders[arc]) if self._limits and is_meshed else None
        first = self._following(_Visit(-1, (1 << len(self._neighbours)) - 1, path), arc)
        waiting: list[tuple[_Visit, dict[int, _Visit | None] | None]] = [(first, None)] if first else []
        while waiting:
            visit, onward = waiting.pop()
            if onward is not None:
                self._visited[visit] = self._subtree(visit.arc, onward)
            elif visit not in self._visited:
                meter.count(_WORK_PER_VISIT)
                arcs = self._layout.arcs_from[self._receivers[visit.arc]]
                onward = {other: self._following(visit, other) for other in arcs if other != visit.arc ^ 1}
                waiting.append((visit, onward))
                waiting += [(following, None) for following in onward.values() if following]
        if len(self._visited) > _MOST_VISITS:
            raise TooMeshed

    def _following(self, visit: _Visit, arc: int) -> _Visit | None:
        """Return None if the arc cannot be closed after it."""
        group, open_groups, path = self._groups[self._receivers[arc]], visit.open_groups, visit.path
        enters_group = group != self._groups[self._senders[arc]]
        if not self._is_usable[arc] or (enters_group and not open_groups >> group & 1):
            return None
        open_groups &= ~(1 << group)
        bordering = self._neighbours[group] if enters_group else self._bordering(arc)
        if not bordering & open_groups:
            return _Visit(arc, 0, None)
        if path is None or self._limits is None:
            return _Visit(arc, self._reached(bordering, open_groups), None)
        path = self._limits.extended(path, arc, enters_group)
        return path and _Visit(arc, open_groups, path)

    def _reached(self, start: int, open_groups: int) -> int:
        """Return those of the open groups that can be reached from some."""
        reached = waiting = start & open_groups
        while waiting:
            lowest = waiting & -waiting
            found = self._neighbours[lowest.bit_length() - 1] & open_groups & ~reached
            reached, waiting = reached | found, waiting ^ lowest | found
        meter.count(_WORK_PER_GROUP * reached.bit_count())
        return reached

    def _bordering(self, first: int) -> int:
        """Return the groups that border on what lies behind an arc within its own group."""
        if first not in self._borders:
            group, found, behind = self._groups[self._receivers[first]], 0, [first]
            for last in behind:
                for arc in self._layout.arcs_from[self._receivers[last]]:
                    if not self._is_usable[arc] or arc == last ^ 1:
                        continue
                    if (other := self._groups[self._receivers[arc]]) == group:
                        behind.append(arc)
                    else:
                        found |= 1 << other
            self._borders[first] = found
        return self._borders[first]

    def _subtree(self, arc: int, onward: dict[int, _Visit | None]) -> int:
        exits = [
            (other, self._visited[visit] if visit else -1, self._is_forced[other // 2])
            for other, visit in onward.items()
        ]
        exits.sort(key=lambda exit: (exit[1] >= 0, not exit[2]))  # the longest lists last
        if any(is_forced and subtree < 0 for _, subtree, is_forced in exits):
            return -1
        key = (arc, *(subtree for _, subtree, _ in exits if subtree >= 0))
        if key not in self._numbers:
            if len(self.subtrees) == MOST_SUBTREES or len(self._visited) > _MOST_VISITS:
                raise TooMeshed
            self._numbers[key], first = len(self.subtrees), len(self.exits)
            jobs = [self._jobs[other // 2] if subtree >= 0 else -1 for other, subtree, _ in exits]
            job = _job_at(self._jobs[arc // 2], jobs)
            self.exits += [(*exit, own == job >= 0) for exit, own in zip(exits, jobs, strict=True)]
            may_be_open = not (self._layout.is_busbar[self._senders[arc]] or self._is_forced[arc // 2])
            of_job = self._n_variants[job] if job >= 0 else 1, self._jobs[arc // 2] == job >= 0, False
            self.subtrees.append(
                (arc, self._receivers[arc], first, len(self.exits), -1, may_be_open, *of_job)
            )
        return self._numbers[key]


def _job_at(feeding: int, onward: list[int]) -> int:
    """Return the job that is kept together at a node, given those of its arcs; -1 if no two share one."""
    jobs = [feeding, *onward]
    return next((job for job in jobs if job >= 0 and jobs.count(job) > 1), -1)


def feeders_of(grid: Grid, closed: np.ndarray, variants: np.ndarray) -> list[np.ndarray]:
    """Return the steps of each feeder that the closed edges form, with these variants in them."""
    found = []
    for head in grid.heads[closed[grid.subtrees["arc"][grid.heads] // 2]].tolist():
        steps, waiting = [], [head]
        while waiting:
            subtree = grid.subtrees[number := waiting.pop()]
            steps.append((number, variants[subtree["arc"] // 2]))
            exits = grid.exits[subtree["first_exit"] : subtree["stop_exit"]]
            waiting += exits["subtree"][closed[exits["arc"] // 2] & (exits["subtree"] >= 0)][::-1].tolist()
        found.append(np.array(steps, STEP))
    return found
