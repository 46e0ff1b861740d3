"""One thread's search: a plan in the kernels' memory, and the walks that improve it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np

from pp_expansion.core import meter
from pp_expansion.core.loading import load_parts
from pp_expansion.flow.evaluator import PowerFlow, count_sweeps
from pp_expansion.flow.features import is_large
from pp_expansion.flow.memory import empty_draft, empty_work
from pp_expansion.model.outages import decision_of
from pp_expansion.model.plan import Decision
from pp_expansion.model.problem import Problem
from pp_expansion.solve.search.memory import Choices, empty_walk
from pp_expansion.solve.search.trials import has_sizes, switchgear
from pp_expansion.solve.search.walk import (
    BACK_TO_BEST,
    MEND_ALL,
    MOVE,
    RESIZE_ALL,
    SWEEP_ALL,
    Drafts,
    advance,
    try_sizes,
)

_MOST_EQUIVALENTS = 4_000_000
"""Nodes times cases, at 430 bytes each. Beyond that, memory counts for more than speed."""
_TOLERANCE = 3e-7
_LAST_TEMPERATURE = 0.003
"""As a share of the first."""
_MOVE_WEIGHTS, _FULL_WEIGHT_FROM = np.array([3.0, 1.0, 2.0, 3.0]), 8
"""Of exchanges, resizings, and moves of devices and of switchgear; less where there are few to choose from."""
_SCREENED = 0.95
"""Share of the moves on the trunk. The others can find what pays only by savings further out."""
_STEP_COST = 0.05
"""In a large grid, as a share of a typical change. No Plan's cost has it."""
_SLICE = 40_000
"""Work between two checkpoints."""
_SIZES_AT_ONCE = 16
_WORK_PER_CALL, _WORK_PER_MOVE = 20, 0.7
"""Beside that of the sweeps. A move counts for each switch state."""


_GROWTH_STEPS = 12


class Growth(NamedTuple):
    """The first and the last of each while a plan regrows, as multiples of the price of a typical change."""

    penalties: tuple[float, float]
    temperatures: tuple[float, float]


def choices_at(problem: Problem, nodes: np.ndarray | bool = True, on_trunk: bool = False) -> Choices:
    """Return the moves that there are at the masked nodes."""
    nodes = np.broadcast_to(nodes, len(problem.nodes))
    near = problem.graph.edges_at(nodes)
    switches = problem.ring_switches[near[problem.ring_switches]]
    sizable = np.unique(problem.leads[near & has_sizes(problem)])
    devices = np.flatnonzero(
        [d.investment >= 0 and not d.is_frozen and nodes[d.node] for d in problem.devices]
    )
    lists = switches, sizable, devices, switchgear(problem)
    weights = _MOVE_WEIGHTS * np.minimum([len(own) for own in lists], _FULL_WEIGHT_FROM)
    return Choices(*lists, np.cumsum(weights) / max(weights.sum(), 1), _SCREENED * on_trunk)


def count_choices(choices: Choices) -> int:
    return len(choices.switches) + len(choices.sizable) + len(choices.devices) + len(choices.switchgear)


_NONE = np.zeros(0, np.int64)
_NO_CHOICES = Choices(_NONE, _NONE, _NONE, _NONE, np.zeros(4), 0.0)


class Chain:
    """Holds a current and a best plan. Its results depend on the seed, and never on the clock."""

    def __init__(self, flow: PowerFlow, seed: int, scale: float, tie: float) -> None:
        """`scale` is the price of a typical change, and `tie` the cost that counts as none."""
        load_parts([advance, try_sizes], flow.problem)
        self.flow, self._scale, problem = flow, scale, flow.problem
        self._is_local = is_large(problem) and len(problem.nodes) <= _MOST_EQUIVALENTS / len(problem.cases)
        self._is_local &= not problem.needs_whole_trees
        self._drafts = Drafts(*(empty_draft(problem, flow.data, self._is_local) for _ in fields(Drafts)))
        self._work, self._walk = empty_work(problem, flow.data, self._drafts.trial), empty_walk(problem, seed)
        self._work.control["tolerance"], self._work.control["tie"] = _TOLERANCE, tie
        self._work.control["step_cost"] = _STEP_COST * scale if self._is_local else tie
        self._progress = self._walk.progress[0]
        dearest = np.abs(problem.own_cost).sum(axis=0).max(initial=0)
        self._progress["best_violation"] = self._progress["best_cost"] = np.inf
        self._progress["least_penalty"] = scale
        self._progress["highest_penalty"] = max(1e4 * scale, 1e3 * dearest)

    @property
    def violation(self) -> float:
        """Of the best plan."""
        return float(self._progress["best_violation"])

    @property
    def cost(self) -> float:
        return float(self._progress["best_cost"])

    def start(self, decision: Decision, mend: bool) -> None:
        """Begin at a Decision, which need not be valid. With `mend`, size every edge for its flows."""
        flow, trial, progress = self.flow, self._drafts.trial, self._progress
        trial.memory[:] = empty_draft(flow.problem, flow.data, self._is_local).memory
        flow.load(trial, self._work, decision, complete=True)
        for other in (self._drafts.accepted, self._drafts.best):
            other.memory[:] = trial.memory
        progress["best_violation"] = progress["best_cost"] = np.inf
        progress["penalty"] = progress["highest_penalty"]
        self._work.fault.is_stale[:] = True
        self._advance(SWEEP_ALL)
        if mend:
            self._advance(RESIZE_ALL)
        if mend and self.violation:  # smaller sizes elsewhere may have broken more than was mended
            self._advance(BACK_TO_BEST)
            self._advance(MEND_ALL)

    def improve(self, choices: Choices, moves: int, temperature: float, sample: int = 1) -> None:
        """Walk from the best plan, cooling from `temperature` times the scale. `sample` above 1 is tabu search."""
        if count_choices(choices) == 0:
            return
        self._advance(BACK_TO_BEST)
        progress, steps = self._progress, max(moves // sample, 1)
        if self.violation == 0:
            progress["penalty"] = min(progress["penalty"], 100 * self._scale)
        progress["temperature"] = temperature * self._scale
        progress["cooling"] = _LAST_TEMPERATURE ** (1 / steps)
        self._move(choices, steps, sample)

    def regrow(self, choices: Choices, moves: int, most_work: float, growth: Growth) -> None:
        """Forget the best plan, and walk under a rising penalty.

        At first it is cheaper to break the limits than to build. Each switch state then finds the switching that
        breaks least, which it has no reason to do while the others need the same jobs anyway.
        """
        progress = self._progress
        least, highest = progress["least_penalty"], progress["highest_penalty"]
        progress["best_violation"] = progress["best_cost"] = np.inf
        progress["cooling"], moves_per_step = 1.0, max(moves // _GROWTH_STEPS, 1)
        penalties, temperatures = (self._scale * np.geomspace(*own, _GROWTH_STEPS) for own in growth)
        for penalty, temperature in zip(penalties, temperatures, strict=True):
            progress["least_penalty"] = progress["highest_penalty"] = progress["penalty"] = penalty
            progress["temperature"] = temperature
            self._advance(RESIZE_ALL)
            self._move(choices, moves_per_step, 1, meter.after(most_work / _GROWTH_STEPS))
        progress["least_penalty"], progress["highest_penalty"], progress["penalty"] = least, highest, highest
        self._advance(RESIZE_ALL)
        self._advance(MEND_ALL)
        self._advance(BACK_TO_BEST)
        progress["temperature"] = 0.0
        self._move(choices, 2 * moves_per_step, 1, meter.after(2 * most_work / _GROWTH_STEPS))

    def try_all(
        self,
        trials: np.ndarray,
        is_screened: bool,
        least_gain: float = 0.0,
        is_enough: Callable[[], bool] = lambda: False,
    ) -> bool:
        """Make the listed moves on the best plan, and keep those that pay. Returns whether any does."""
        progress, before = self._progress, (self.violation, self.cost)
        self._advance(BACK_TO_BEST)
        progress["temperature"], progress["trial"], progress["penalty"] = 0, 0, progress["highest_penalty"]
        progress["least_gain"] = least_gain
        self._move(
            replace(_NO_CHOICES, trials=trials, screened=float(is_screened)), len(trials), 1, is_enough
        )
        progress["least_gain"] = 0
        return (self.violation, self.cost) < before

    def try_sizes(self, edges: np.ndarray, variants: np.ndarray, keeps: bool) -> np.ndarray:
        """Return what each edge's row of variants saves, as the kernel does. The chain needs a new `start` then."""
        savings = np.zeros(len(edges))
        edges, variants = np.ascontiguousarray(edges, np.int64), np.ascontiguousarray(variants, np.int64)
        first_move = int(self._progress["move"]) + 1
        for some in (slice(at, at + _SIZES_AT_ONCE) for at in range(0, len(edges), _SIZES_AT_ONCE)):
            meter.checkpoint()
            memory = self.flow.data, self._drafts, self._work, self._walk
            try_sizes(*memory, edges[some], variants[some], savings[some], first_move * keeps)
            count_sweeps(self._work)
        return savings

    def _move(
        self, choices: Choices, left: int, sample: int, is_enough: Callable[[], bool] = lambda: False
    ) -> None:
        steps = 8
        while left and not is_enough():
            meter.checkpoint()
            steps, began = min(steps, left), meter.done()
            self._advance(MOVE, choices, steps, sample)
            left -= steps
            steps = max(int(steps * min(_SLICE / (meter.done() - began), 4)), 1)

    @property
    def feeders(self) -> np.ndarray:
        """(S, N) the edge that feeds each node in the best plan, whether or not it carries power."""
        return self._drafts.best.nodes["feeder"][:, : len(self.flow.problem.nodes)]

    def best(self) -> Decision:
        best = self._drafts.best
        return decision_of(self.flow.problem, best.units["built"].astype(np.int64), best.edges["live"], {})

    def _advance(self, task: int, choices: Choices = _NO_CHOICES, steps: int = 1, sample: int = 1) -> None:
        advance(self.flow.data, self._drafts, self._work, self._walk, choices, task, steps, sample)
        meter.count(_WORK_PER_CALL + _WORK_PER_MOVE * steps * sample * len(self.flow.data.states))
        count_sweeps(self._work)
