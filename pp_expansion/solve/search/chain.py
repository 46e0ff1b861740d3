"""One thread's share of the search: a plan in the kernels' memory, and the ways to improve it.

A `Chain` sets the temperature and the penalty, calls the kernels of `annealing.py` in slices short enough for the
scheduler's checkpoints, and counts their work. It sees only the cases and outages of the PowerFlow that it is given.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_expansion.core import meter
from pp_expansion.core.compiling import load_parts
from pp_expansion.flow.data import uses_equivalents
from pp_expansion.flow.evaluator import PowerFlow, count_sweeps
from pp_expansion.flow.memory import Draft, empty_draft, empty_work
from pp_expansion.model.outages import decision_of
from pp_expansion.model.plan import Decision
from pp_expansion.model.problem import Problem
from pp_expansion.solve.search.annealing import (
    BACK_TO_BEST,
    MAKE_MOVES,
    MEND_ALL,
    RESIZE_ALL,
    SWEEP_ALL,
    Drafts,
    advance,
    try_sizes,
)
from pp_expansion.solve.search.listed_moves import has_sizes, promising_exchanges, switchgear
from pp_expansion.solve.search.memory import Choices, empty_walk

_MOVE_WEIGHTS = np.array([3.0, 1.0, 2.0, 3.0])
"""How often exchanges, resizings, moves of devices and moves of switchgear are drawn, relative to each other."""
_FULL_WEIGHT_FROM = 8
"""A kind of move with fewer choices than this has less weight, in proportion."""
_SCREENED_ON_BACKBONE = 0.95
"""Share of the moves on the backbone that are screened. The others can find what pays only by savings further out."""

_MOST_EQUIVALENTS = 4_000_000
"""The most nodes times cases to keep equivalents for, at 430 bytes each. Beyond that, whole trees are swept."""
_SWEEP_TOLERANCE = 3e-7
"""The tolerance of the search's sweeps, in squared voltage."""
_STEP_COST = 0.05
"""The cost of a restoration's step in a large grid, as a share of a typical change. No Plan's cost has it."""
_FINAL_TEMPERATURE = 0.003
"""The temperature at the end of an annealing, as a share of that at its start."""
_HIGHEST_PENALTY = 1e4
"""The highest cost of a unit of violation, as a multiple of the price of a typical change."""
_HIGHEST_PENALTY_BY_PRICE = 1e3
"""The highest penalty is at least this multiple of the dearest investment."""
_PENALTY_ONCE_VALID = 100
"""The most that an annealing from a valid plan starts with, as a multiple of the price of a typical change."""
_GROWTH_STEPS = 12
"""In so many steps the penalty rises while a plan regrows."""
_FINAL_DESCENT_STEPS = 2
"""The descent that ends a regrowing gets the moves and the work of so many of those steps."""
_SHAKEN_SHARE = 0.3
"""The share of the open points that shaking closes."""
_LEAST_SHAKEN = 3
"""The least number of open points that shaking closes, if there are so many."""
_LEAST_GAINS = (10.0, 3.0, 1.0, 0.3, 0.1, 0.03)
"""What a move must save in each pass of the descent after shaking, in multiples of the price of a typical change."""

_WORK_PER_SLICE = 40_000
"""The work to aim at between two checkpoints."""
_FIRST_SLICE_STEPS = 8
"""The steps of the first slice, before their work is known."""
_MOST_SLICE_GROWTH = 4
"""A slice has at most so many times the steps of the one before."""
_SIZES_PER_SLICE = 16
"""The edges that `try_sizes` tries between two checkpoints."""
_WORK_PER_CALL = 20
"""The work that a call of the kernel counts for, beside its sweeps."""
_WORK_PER_MOVE = 0.7
"""The work that a move counts for in each switch state, beside its sweeps."""


class Growth(NamedTuple):
    """The schedule of a regrowing, in multiples of the price of a typical change."""

    penalties: tuple[float, float]
    """The first and the last. The steps between them are geometric."""
    temperatures: tuple[float, float]
    """The first and the last."""


def choices_at(problem: Problem, nodes: np.ndarray | bool = True, on_backbone: bool = False) -> Choices:
    """Return what random moves may pick from at the masked nodes. Moves `on_backbone` are screened."""
    nodes = np.broadcast_to(nodes, len(problem.nodes))
    is_near = problem.graph.edges_at(nodes)
    switches = problem.ring_switches[is_near[problem.ring_switches]]
    sizable = np.unique(problem.leads[is_near & has_sizes(problem)])
    devices = np.flatnonzero(
        [device.investment >= 0 and not device.is_frozen and nodes[device.node] for device in problem.devices]
    )
    lists = switches, sizable, devices, switchgear(problem)
    weights = _MOVE_WEIGHTS * np.minimum([len(members) for members in lists], _FULL_WEIGHT_FROM)
    shares = np.cumsum(weights) / max(weights.sum(), 1)
    return Choices(*lists, shares, _SCREENED_ON_BACKBONE if on_backbone else 0.0)


def count_choices(choices: Choices) -> int:
    return len(choices.switches) + len(choices.sizable) + len(choices.devices) + len(choices.switchgear)


_EMPTY = np.zeros(0, np.int64)
_NO_CHOICES = Choices(_EMPTY, _EMPTY, _EMPTY, _EMPTY, np.zeros(4), 0.0)


class Chain:
    """Holds a current and a best plan. Its results depend on the seed, and never on the clock."""

    def __init__(self, flow: PowerFlow, seed: int, scale: float, tie: float) -> None:
        """`scale` is the price of a typical change, and `tie` the difference in cost that counts as none."""
        problem = flow.problem
        load_parts([advance, try_sizes], problem)
        self.flow = flow
        self._scale = scale
        fits_in_memory = len(problem.nodes) <= _MOST_EQUIVALENTS / len(problem.cases)
        self._uses_equivalents = (
            uses_equivalents(problem) and fits_in_memory and not problem.needs_whole_trees
        )
        """Whether a move sweeps only the paths that it touches, with equivalents for all that hangs on them."""
        self._drafts = Drafts(self._empty_draft(), self._empty_draft(), self._empty_draft())

        self._work = empty_work(problem, flow.data, self._drafts.trial)
        self._work.control["tolerance"] = _SWEEP_TOLERANCE
        self._work.control["tie"] = tie
        self._work.control["step_cost"] = _STEP_COST * scale if self._uses_equivalents else tie

        self._walk = empty_walk(problem, seed)
        self._progress = self._walk.progress[0]
        dearest = np.abs(problem.ownership_cost).sum(axis=0).max(initial=0)
        self._progress["least_penalty"] = scale
        self._progress["highest_penalty"] = max(_HIGHEST_PENALTY * scale, _HIGHEST_PENALTY_BY_PRICE * dearest)
        self._forget_best()

    @property
    def violation(self) -> float:
        """The violation of the best plan."""
        return float(self._progress["best_violation"])

    @property
    def cost(self) -> float:
        """The cost of the best plan."""
        return float(self._progress["best_cost"])

    def rank(self) -> tuple[float, float]:
        """Return the key by which the best plans of chains are compared. Lower is better."""
        return self.violation, self.cost

    @property
    def feeders(self) -> np.ndarray:
        """(S, N) the edge that feeds each node in the best plan, whether or not it carries power."""
        return self._drafts.best.nodes["feeder"][:, : len(self.flow.problem.nodes)]

    def best(self) -> Decision:
        """Return the best plan."""
        best = self._drafts.best
        return decision_of(self.flow.problem, best.units["built"].astype(np.int64), best.edges["live"], {})

    def start(self, decision: Decision, mend: bool) -> None:
        """Begin at a Decision, which need not be valid. With `mend`, size every edge for its flows."""
        trial = self._drafts.trial
        trial.memory[:] = self._empty_draft().memory
        self.flow.load(trial, self._work, decision, complete=True)
        self._drafts.accepted.memory[:] = trial.memory
        self._drafts.best.memory[:] = trial.memory
        self._forget_best()
        self._progress["penalty"] = self._progress["highest_penalty"]
        self._work.outage.is_stale[:] = True
        self._advance(SWEEP_ALL)
        if not mend:
            return
        self._advance(RESIZE_ALL)
        if self.violation:  # smaller sizes elsewhere may have broken more than was mended
            self._advance(BACK_TO_BEST)
            self._advance(MEND_ALL)

    def improve(self, choices: Choices, moves: int, temperature: float, sample: int = 1) -> None:
        """Anneal from the best plan, cooling from `temperature` times the price of a typical change.

        With a `sample` above 1, it is a tabu search that tries so many of the moves in each step.
        """
        if count_choices(choices) == 0:
            return
        self._advance(BACK_TO_BEST)
        progress = self._progress
        steps = max(moves // sample, 1)
        if self.violation == 0:
            progress["penalty"] = min(progress["penalty"], _PENALTY_ONCE_VALID * self._scale)
        progress["temperature"] = temperature * self._scale
        progress["cooling"] = _FINAL_TEMPERATURE ** (1 / steps)
        self._take_steps(choices, steps, sample)

    def regrow(self, choices: Choices, moves: int, most_work: float, growth: Growth) -> None:
        """Forget the best plan, anneal under a rising penalty, and end with a descent.

        At first it is cheaper to break the limits than to build. Each switch state then finds the switching that
        breaks least, which it has no reason to do while the others need the same jobs anyway.
        """
        progress = self._progress
        usual_least = progress["least_penalty"]
        usual_highest = progress["highest_penalty"]
        self._forget_best()
        progress["cooling"] = 1.0
        moves_per_step = max(moves // _GROWTH_STEPS, 1)
        penalties = self._scale * np.geomspace(*growth.penalties, _GROWTH_STEPS)
        temperatures = self._scale * np.geomspace(*growth.temperatures, _GROWTH_STEPS)
        for penalty, temperature in zip(penalties, temperatures, strict=True):
            progress["least_penalty"] = progress["highest_penalty"] = progress["penalty"] = penalty
            progress["temperature"] = temperature
            self._advance(RESIZE_ALL)
            self._take_steps(choices, moves_per_step, is_enough=meter.after(most_work / _GROWTH_STEPS))

        progress["least_penalty"] = usual_least
        progress["highest_penalty"] = progress["penalty"] = usual_highest
        self._advance(RESIZE_ALL)
        self._advance(MEND_ALL)
        self._advance(BACK_TO_BEST)
        progress["temperature"] = 0.0
        is_enough = meter.after(_FINAL_DESCENT_STEPS * most_work / _GROWTH_STEPS)
        self._take_steps(choices, _FINAL_DESCENT_STEPS * moves_per_step, is_enough=is_enough)

    def shake(self, start: Decision, random: np.random.Generator) -> None:
        """Open some rings of a Decision anew, and descend by exchanges to a local optimum.

        This leaves the deep basins in which annealing stays. The descent takes large gains first.
        """
        problem = self.flow.problem
        switches = problem.ring_switches
        closed = start.closed.copy()
        open_points = switches[~closed[-1, switches]]
        count = min(max(int(_SHAKEN_SHARE * len(open_points)), _LEAST_SHAKEN), len(open_points))
        # `start` opens the loops that this closes where the ways from the infeeds meet.
        closed[:, random.choice(open_points, count, replace=False)] = True
        closed[:, random.choice(switches, random.integers(count // 2 + 1))] = False
        self.start(Decision(start.units, closed), mend=True)

        def try_each_ring(least_gain: float) -> bool:
            moves = random.permutation(promising_exchanges(problem, self.feeders))
            return self.try_all(moves, is_screened=True, least_gain=least_gain)

        for least_gain in _LEAST_GAINS:
            try_each_ring(least_gain * self._scale)
        while try_each_ring(0.0):
            pass

    def try_all(
        self,
        moves: np.ndarray,
        is_screened: bool,
        least_gain: float = 0.0,
        is_enough: Callable[[], bool] = lambda: False,
    ) -> bool:
        """Make listed moves on the best plan, and keep those that save more than `least_gain`.

        Returns whether the best plan has improved. Screened moves must first pay on the equivalents alone.
        """
        rank_before = self.rank()
        self._advance(BACK_TO_BEST)
        progress = self._progress
        progress["temperature"] = 0
        progress["next_listed"] = 0
        progress["penalty"] = progress["highest_penalty"]
        progress["least_gain"] = least_gain
        choices = replace(_NO_CHOICES, listed=moves, screened_share=float(is_screened))
        self._take_steps(choices, len(moves), is_enough=is_enough)
        progress["least_gain"] = 0
        return self.rank() < rank_before

    def try_sizes(self, edges: np.ndarray, variants: np.ndarray, keeps: bool) -> np.ndarray:
        """Return what each edge saves with its row of the (edges, T) variants; -inf where that breaks a limit.

        With `keeps`, a row that pays is kept while the others are tried, and further rows of its edge get -inf.
        The chain needs a new `start` afterwards.
        """
        savings = np.zeros(len(edges))
        edges = np.ascontiguousarray(edges, np.int64)
        variants = np.ascontiguousarray(variants, np.int64)
        keeps_from = int(self._progress["move"]) + 1 if keeps else 0
        memory = self.flow.data, self._drafts, self._work, self._walk
        for first in range(0, len(edges), _SIZES_PER_SLICE):
            meter.checkpoint()
            rows = slice(first, first + _SIZES_PER_SLICE)
            try_sizes(*memory, edges[rows], variants[rows], savings[rows], keeps_from)
            count_sweeps(self._work)
        return savings

    def _empty_draft(self) -> Draft:
        return empty_draft(self.flow.problem, self.flow.data, self._uses_equivalents)

    def _forget_best(self) -> None:
        self._progress["best_violation"] = self._progress["best_cost"] = np.inf

    def _take_steps(
        self, choices: Choices, n_steps: int, sample: int = 1, is_enough: Callable[[], bool] = lambda: False
    ) -> None:
        """Take steps in slices with a checkpoint before each. The work of one slice sets the length of the next."""
        steps_left = n_steps
        steps = _FIRST_SLICE_STEPS
        while steps_left and not is_enough():
            meter.checkpoint()
            steps = min(steps, steps_left)
            began = meter.done()
            self._advance(MAKE_MOVES, choices, steps, sample)
            steps_left -= steps
            factor = min(_WORK_PER_SLICE / (meter.done() - began), _MOST_SLICE_GROWTH)
            steps = max(int(steps * factor), 1)

    def _advance(self, task: int, choices: Choices = _NO_CHOICES, steps: int = 1, sample: int = 1) -> None:
        advance(self.flow.data, self._drafts, self._work, self._walk, choices, task, steps, sample)
        meter.count(_WORK_PER_CALL + _WORK_PER_MOVE * steps * sample * len(self.flow.data.states))
        count_sweeps(self._work)
