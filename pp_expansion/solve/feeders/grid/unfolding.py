"""Unfolds a meshed grid into all ways in which a feeder can grow from a busbar, for the dynamic programme.

A *subtree* is an arc with all that may hang behind it, given the path that leads to it: no feeder enters a group that
its path has passed. Paths that leave the same behind them share their subtree, so a grid with few rings has few. Two
branches of a feeder know nothing of each other, so both may take the same node. That only adds feeders, and so keeps
the bound.

A part with many rings has too many paths for that. There a path is dropped once it cannot carry the load that must hang
on it, whatever is built. No valid feeder has such a path.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_expansion.core import meter
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import OPEN
from pp_expansion.solve.feeders.grid.circuits import circuits_of, most_injected
from pp_expansion.solve.feeders.grid.layout import Layout
from pp_expansion.solve.feeders.grid.node_ranges import (
    bands_of_nodes,
    device_nodes,
    device_ranges,
    heaviest_case,
    power_ranges,
)
from pp_expansion.solve.feeders.labelling.data import EXIT, STEP, SUBTREE, Grid

_MOST_SUBTREES = 30_000
"""A grid with more is left to other methods."""
_MOST_VISITS = 200_000
"""A grid whose unfolding takes more visits is left to other methods."""
_MOST_RINGS = 7
"""In a part with more, not counting those through a busbar, only the paths that can carry their load are followed."""
_WORK_PER_VISIT = 12
_WORK_PER_GROUP = 0.5


class TooMeshed(Exception):
    """The grid has too many paths."""


class _PathEnd(NamedTuple):
    """What is left at the end of a path, at best."""

    v: float
    """The squared voltage."""
    r: float
    """The resistance back to the last ratio or the busbar. Each further MW lowers v by twice this."""
    spare_mw: float
    """The further load that the ratings on the path allow."""


class _Visit(NamedTuple):
    """An arc, with all that matters of the path that leads to it."""

    arc: int
    free_groups: int
    """A bit for each group that may still follow."""
    path_end: _PathEnd | None
    """None where the load of a path is not followed."""


class _Exit(NamedTuple):
    arc: int
    subtree: int
    """-1 if the arc cannot be closed here."""
    is_forced: bool


def unfold(problem: Problem, layout: Layout) -> Grid:
    """Return the subtrees of a grid, each after all that can hang on it. Raises TooMeshed if they are too many."""
    circuits = circuits_of(problem)
    unfolding = _Unfolding(problem, layout, circuits)
    for busbar in np.flatnonzero(layout.is_busbar).tolist():
        for arc in layout.arcs_from[busbar]:
            unfolding.add_head(arc)
    subtrees = np.array(unfolding.subtrees, SUBTREE)
    exits = np.array(unfolding.exits, EXIT)
    subtrees["hands_on_job"][exits["subtree"][exits["shares_job"]]] = True
    heads = np.flatnonzero(layout.is_busbar[layout.senders[subtrees["arc"]]])
    subtrees["head"][heads] = np.arange(len(heads))
    first_variants = np.append(problem.edges["first"], len(problem.variants))
    return Grid(subtrees, exits, heads, layout.senders, first_variants, circuits)


def feeders_of(grid: Grid, closed: np.ndarray, variants: np.ndarray) -> list[np.ndarray]:
    """Return the steps of each feeder that the closed edges form, given the variant in each edge."""
    feeders = []
    for head in grid.heads[closed[grid.subtrees["arc"][grid.heads] // 2]].tolist():
        steps = []
        stack = [head]
        while stack:
            number = stack.pop()
            subtree = grid.subtrees[number]
            steps.append((number, variants[subtree["arc"] // 2]))
            exits = grid.exits[subtree["first_exit"] : subtree["stop_exit"]]
            is_taken = closed[exits["arc"] // 2] & (exits["subtree"] >= 0)
            stack += exits["subtree"][is_taken][::-1].tolist()
        feeders.append(np.array(steps, STEP))
    return feeders


class _Unfolding:
    """A depth-first search over the paths from each head. A set of groups is an integer with a bit for each."""

    def __init__(self, problem: Problem, layout: Layout, circuits: np.ndarray) -> None:
        self._layout = layout
        edges = problem.edges
        # Lists are quicker than arrays to read one item at a time.
        self._senders, self._receivers = layout.senders.tolist(), layout.receivers.tolist()
        self._groups = layout.groups.tolist()
        self._is_forced = layout.is_forced.tolist()
        may_close = np.repeat(edges["mode"] != OPEN, 2) & ~layout.is_busbar[layout.receivers]
        is_within_group = layout.groups[layout.senders] == layout.groups[layout.receivers]
        self._is_usable = (may_close & (~is_within_group | np.repeat(layout.is_forced, 2))).tolist()
        """By arc. Within a group, any but a forced edge would close a loop."""

        is_inner = (edges["mode"] != OPEN) & ~problem.graph.edges_at(layout.is_busbar)
        self._neighbours = [0] * (layout.groups.max() + 1)
        """The set of the groups next to each group."""
        for from_group, to_group in layout.groups[edges["ends"][is_inner]].tolist():
            self._neighbours[from_group] |= 1 << to_group
            self._neighbours[to_group] |= 1 << from_group
        n_nodes = np.bincount(layout.parts)
        n_edges = np.bincount(layout.parts[edges["ends"][is_inner, 0]], minlength=len(n_nodes))
        self._has_many_rings = n_edges - n_nodes + 1 > _MOST_RINGS
        """By part."""
        self._path_limits = _PathLimits(problem, layout, circuits) if self._has_many_rings.any() else None

        is_linked = np.bincount(problem.leads)[problem.leads] > 1
        self._jobs = np.where(is_linked, problem.leads, -1).tolist()
        """By edge: its lead, or -1 if it is linked to no other."""
        self._n_variants = (edges["stop"] - edges["first"]).tolist()

        self._neighbours_by_arc: dict[int, int] = {}
        self._subtree_of_visit: dict[_Visit, int] = {}
        """-1 for a visit that leads to no valid subtree."""
        self._subtree_of_key: dict[tuple[int, ...], int] = {}
        """By a subtree's arc and children."""
        self.subtrees: list[tuple[int, int, int, int, int, bool, int, bool, bool]] = []
        """The fields of each SUBTREE."""
        self.exits: list[tuple[int, int, bool, bool]] = []
        """The fields of each EXIT."""

    def add_head(self, arc: int) -> None:
        """Add the subtree of an arc from a busbar, and all that can hang on it."""
        path_end = None
        if self._path_limits and self._has_many_rings[self._layout.parts[self._receivers[arc]]]:
            path_end = self._path_limits.at_busbar(self._senders[arc])
        all_groups = (1 << len(self._neighbours)) - 1
        first = self._next_visit(_Visit(-1, all_groups, path_end), arc)
        if first is not None:
            self._search_from(first)
        if len(self._subtree_of_visit) > _MOST_VISITS:
            raise TooMeshed

    def _search_from(self, first: _Visit) -> None:
        # Paths are too long for recursion. A visit waits on the stack, with its onward visits, until those are done.
        stack: list[tuple[_Visit, dict[int, _Visit | None] | None]] = [(first, None)]
        while stack:
            visit, onward = stack.pop()
            if onward is not None:
                self._subtree_of_visit[visit] = self._subtree(visit.arc, onward)
            elif visit not in self._subtree_of_visit:
                meter.count(_WORK_PER_VISIT)
                arcs = self._layout.arcs_from[self._receivers[visit.arc]]
                onward = {arc: self._next_visit(visit, arc) for arc in arcs if arc != visit.arc ^ 1}
                stack.append((visit, onward))
                stack += [(following, None) for following in onward.values() if following]

    def _next_visit(self, visit: _Visit, arc: int) -> _Visit | None:
        """Return the visit of an arc that follows on another visit; None if the arc cannot be closed there."""
        if not self._is_usable[arc]:
            return None
        group = self._groups[self._receivers[arc]]
        enters_group = group != self._groups[self._senders[arc]]
        if enters_group and not visit.free_groups & (1 << group):
            return None
        free_groups = visit.free_groups & ~(1 << group)
        neighbours = self._neighbours[group] if enters_group else self._neighbours_behind(arc)
        if not neighbours & free_groups:
            return _Visit(arc, 0, None)
        if visit.path_end is None or self._path_limits is None:
            # To forget the groups that are out of reach lets more paths share this visit.
            return _Visit(arc, self._reachable(neighbours, free_groups), None)
        path_end = self._path_limits.extended(visit.path_end, arc, enters_group)
        return None if path_end is None else _Visit(arc, free_groups, path_end)

    def _reachable(self, start: int, free_groups: int) -> int:
        """Return the set of the free groups that can be reached from a set of groups, through free ones."""
        reached = waiting = start & free_groups
        while waiting:
            lowest_bit = waiting & -waiting
            newly_reached = self._neighbours[lowest_bit.bit_length() - 1] & free_groups & ~reached
            reached |= newly_reached
            waiting = (waiting ^ lowest_bit) | newly_reached
        meter.count(_WORK_PER_GROUP * reached.bit_count())
        return reached

    def _neighbours_behind(self, first: int) -> int:
        """Return the set of the groups next to what lies behind an arc within its group."""
        if first in self._neighbours_by_arc:
            return self._neighbours_by_arc[first]
        group = self._groups[self._receivers[first]]
        neighbours = 0
        behind = [first]
        for last in behind:
            for arc in self._layout.arcs_from[self._receivers[last]]:
                if not self._is_usable[arc] or arc == last ^ 1:
                    continue
                next_group = self._groups[self._receivers[arc]]
                if next_group == group:
                    behind.append(arc)
                else:
                    neighbours |= 1 << next_group
        self._neighbours_by_arc[first] = neighbours
        return neighbours

    def _subtree(self, arc: int, onward: dict[int, _Visit | None]) -> int:
        """Return the subtree of an arc whose onward visits are done; -1 if a forced exit cannot be closed."""
        exits = [
            _Exit(next_arc, self._subtree_of_visit[visit] if visit else -1, self._is_forced[next_arc // 2])
            for next_arc, visit in onward.items()
        ]
        exits.sort(key=lambda exit: (exit.subtree >= 0, not exit.is_forced))  # the longest lists last
        if any(exit.is_forced and exit.subtree < 0 for exit in exits):
            return -1
        key = (arc, *(exit.subtree for exit in exits if exit.subtree >= 0))
        if key not in self._subtree_of_key:
            if len(self.subtrees) == _MOST_SUBTREES or len(self._subtree_of_visit) > _MOST_VISITS:
                raise TooMeshed
            self._subtree_of_key[key] = len(self.subtrees)
            self._append_subtree(arc, exits)
        return self._subtree_of_key[key]

    def _append_subtree(self, arc: int, exits: list[_Exit]) -> None:
        arc_job = self._jobs[arc // 2]
        exit_jobs = [self._jobs[exit.arc // 2] if exit.subtree >= 0 else -1 for exit in exits]
        job = _shared_job([arc_job, *exit_jobs])
        has_job = job >= 0
        first_exit = len(self.exits)
        for exit, exit_job in zip(exits, exit_jobs, strict=True):
            self.exits.append((*exit, has_job and exit_job == job))

        may_be_open = not (self._layout.is_busbar[self._senders[arc]] or self._is_forced[arc // 2])
        job_variants = self._n_variants[job] if has_job else 1
        shares_job = has_job and arc_job == job
        # `unfold` fills in `head` and `hands_on_job`.
        self.subtrees.append(
            (
                arc,
                self._receivers[arc],
                first_exit,
                len(self.exits),
                -1,
                may_be_open,
                job_variants,
                shares_job,
                False,
            )
        )


def _shared_job(jobs: list[int]) -> int:
    """Return the job that is kept together at a node, given those of its arcs; -1 if no two share one."""
    return next((job for job in jobs if job >= 0 and jobs.count(job) > 1), -1)


class _PathLimits:
    """Tells which paths from a busbar are too long to carry the load that must hang on them.

    It errs only towards keeping a path. Each node has the least of its loads at the stages' peaks, each edge the best
    resistance and rating of its variants, and all that is injected anywhere in a part counts as relief.
    """

    def __init__(self, problem: Problem, layout: Layout, circuits: np.ndarray) -> None:
        self._layout = layout
        self._receivers = layout.receivers.tolist()
        peaks = np.array([heaviest_case(problem, stage) for stage in range(problem.n_stages)])
        bands = bands_of_nodes(problem, peaks)
        v_high = bands[..., 1].max(axis=0)
        self._v_low, self._v_high = bands[..., 0].min(axis=0).tolist(), v_high.tolist()
        least_p = power_ranges(problem, peaks)[:, :, 0, 0].min(axis=0)
        both_ways = circuits.reshape(-1, 2)

        def by_arc(extreme: np.ufunc, values: np.ndarray) -> np.ndarray:
            return extreme.reduceat(values, problem.edges["first"]).ravel()

        relief_p, relief_q = self._most_injected(problem, circuits, peaks, v_high)[
            :, layout.parts[layout.receivers]
        ]
        most_r, most_x = by_arc(np.maximum, both_ways["r"]), by_arc(np.maximum, both_ways["x"])
        currents = both_ways["most_current"] / np.sqrt(both_ways["receive"][..., 0])
        # All of these are by arc.
        self._loads_mw = self._forced_loads(np.maximum(least_p, 0).tolist())
        self._relief_mw = relief_p.tolist()
        self._relief_v = (2 * (most_r * relief_p + most_x * relief_q)).tolist()
        self._is_plain = by_arc(np.logical_and, both_ways["is_plain"]).tolist()
        self._least_r = by_arc(np.minimum, both_ways["r"]).tolist()
        self._most_currents = by_arc(np.maximum, currents).tolist()

    def at_busbar(self, busbar: int) -> _PathEnd:
        return _PathEnd(self._v_high[busbar], 0.0, np.inf)

    def extended(self, path_end: _PathEnd, arc: int, enters_group: bool) -> _PathEnd | None:
        """Return the end of a path after one more arc, or None if it fails.

        The whole load of a group weighs on the path as far as where that enters it.
        """
        v, r, spare_mw = path_end
        load = self._loads_mw[arc]
        receiver = self._receivers[arc]
        if enters_group:
            v -= 2 * r * load
            spare_mw -= load
        if self._is_plain[arc]:
            v = v - 2 * self._least_r[arc] * load + self._relief_v[arc]
            r += self._least_r[arc]
        else:
            v = self._v_high[receiver]
            r = 0.0
        if v < self._v_low[receiver]:
            return None
        spare_mw = min(spare_mw, self._most_currents[arc] * v**0.5 + self._relief_mw[arc] - load)
        return _PathEnd(v, r, spare_mw) if spare_mw >= 0 else None

    def _most_injected(
        self, problem: Problem, circuits: np.ndarray, peaks: np.ndarray, v_high: np.ndarray
    ) -> np.ndarray:
        """Return the (p or q, parts) most that nodes, devices and edges inject in each part."""
        nodes, ends = problem.nodes, problem.edges["ends"]
        drawn = power_ranges(problem, peaks)[..., 0].min(axis=0).T
        injected = np.maximum(-drawn, 0) + np.maximum([-nodes["g"], nodes["b"]], 0) * v_high
        by_device = np.maximum(-device_ranges(problem)[:, peaks][..., 0].min(axis=1), 0)
        np.add.at(injected.T, device_nodes(problem), by_device)
        by_edge = most_injected(problem, circuits, v_high[ends].max(axis=1)[problem.edge_of_variant])
        far_ends = np.where(self._layout.is_busbar[ends[:, 1]], ends[:, 0], ends[:, 1])
        np.add.at(injected.T, far_ends[problem.n_sources :], by_edge.T[problem.n_sources :])
        return np.array([np.bincount(self._layout.parts, row) for row in injected])

    def _forced_loads(self, node_loads: list[float]) -> list[float]:
        """Return the load behind each arc, within the group of its receiver."""
        layout = self._layout
        arc_loads = [0.0] * len(layout.senders)
        group_loads = np.bincount(layout.groups, node_loads)
        for arc in np.flatnonzero(layout.groups[layout.senders] != layout.groups[layout.receivers]).tolist():
            arc_loads[arc] = group_loads[layout.groups[layout.receivers[arc]]]
        behind = list(node_loads)
        for arc in reversed(self._arcs_spanning_groups()):
            receiver = layout.receivers[arc]
            behind[layout.senders[arc]] += behind[receiver]
            arc_loads[arc] = behind[receiver]
            arc_loads[arc ^ 1] = group_loads[layout.groups[receiver]] - behind[receiver]
        return arc_loads

    def _arcs_spanning_groups(self) -> list[int]:
        """Return the forced arcs of all groups but the busbars, breadth first from one node of each."""
        layout = self._layout
        is_seen = layout.is_busbar.copy()
        order: list[int] = []
        for root in range(len(is_seen)):
            if is_seen[root]:
                continue
            waiting = [root]
            for node in waiting:
                is_seen[node] = True
                for arc in layout.arcs_from[node]:
                    if layout.is_forced[arc // 2] and not is_seen[self._receivers[arc]]:
                        order.append(arc)
                        waiting.append(self._receivers[arc])
        return order
