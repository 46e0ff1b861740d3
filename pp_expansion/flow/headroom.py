"""The most power that each node can take on its own, found by exact power flows."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_expansion.core.loading import load_parts
from pp_expansion.flow.additions import N_WATCHED, TRIAL, Additions, try_additions
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.model.plan import Decision, Dispatch
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import record

ROOM = record(
    mw="f8",
    limit="i8",  # what ends it, as in a TRIAL
    where="i8",
    was_broken="?",
)
_PRECISION = 5e-4
"""The share by which a room may be too small. It is never too large."""
_FIRST_MW, _GROWTH = 0.1, 8.0
_LEAST_MW, _UNLIMITED_MW = 1e-5, 1e5
_NEGLIGIBLE_MW = 1e-3
"""Less than this, against a limit that is broken already, is the noise of the power flow."""
_ROUNDS_BY_SLOPE = 10
"""After these the search halves its range, since taps and controllers make steps."""
_TOLERANCE = 1e-9


class Addition(NamedTuple):
    """One MW of a new load or generator in one case."""

    demand: complex
    """Negative in its real part for a generator. [MVA]"""
    converter_mva: float
    zip_kept: np.ndarray
    """These two are as in Additions."""


class Headroom:
    """The switches and devices stay as in a plan. Taps and setpoints may move, and controllers act."""

    def __init__(self, problem: Problem, decision: Decision, dispatch: Dispatch, busbars: np.ndarray) -> None:
        """Feeders start at the masked `busbars`."""
        load_parts([try_additions], problem)
        changed = {name: getattr(problem, name).copy() for name in ("p", "q", "nodes", "generation")}
        self._flow, self._busbars = PowerFlow(replace(problem, **changed)), busbars
        self._draft, self._work = self._flow.loaded(decision)
        self._work.control["tolerance"] = _TOLERANCE
        self._planned = self._flow.empty_flows(dispatch)
        self._zones: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def narrow(self, rooms: np.ndarray, case: int, addition: Addition) -> np.ndarray:
        """Lower the (N,) ROOM of each node to what fits in a case, and return the mask of those that shrink.

        A node with 0 is not tried, and neither is one that has no supply in the case.
        """
        ceiling = np.minimum(rooms["mw"], _UNLIMITED_MW)
        added = self._additions(case, addition)
        trials, is_open = added.trials, ceiling > 0
        fits, fails = np.zeros(len(rooms)), np.full(len(rooms), np.inf)
        mw, last = np.where(np.isinf(rooms["mw"]), _FIRST_MW, ceiling), np.zeros((2, len(rooms)))
        rounds = 0
        while is_open.any():
            trials["mw"], trials["used"], added.touched_by[:] = mw * is_open, 0.0, -1
            try_additions(self._flow.data, self._draft, self._work, self._planned, added, case)
            used = trials["used"].copy()
            holds, breaks = is_open & (used <= 1), is_open & (used > 1)
            fits[holds], fails[breaks] = mw[holds], mw[breaks]
            for name in ("limit", "where", "was_broken"):
                rooms[name][breaks] = trials[name][breaks]
            is_open &= (fits < ceiling) & (fits < (1 - _PRECISION) * fails) & (fails > _LEAST_MW)
            rounds += 1
            guess = _by_slope(last, mw, used) if rounds <= _ROUNDS_BY_SLOPE else np.nan
            mw, last = np.minimum(_between(fits, fails, guess), ceiling), np.array([mw, used])
        shrinks = np.isfinite(fails)
        fits[rooms["was_broken"] & (fits < _NEGLIGIBLE_MW)] = 0.0
        rooms["mw"][shrinks] = fits[shrinks]
        return shrinks

    def _additions(self, case: int, addition: Addition) -> Additions:
        problem = self._flow.problem
        state, n_nodes = int(problem.cases["state"][case]), len(problem.nodes)
        if state not in self._zones:
            self._zones = {state: self._zones_of(state)}
        return Additions(
            np.zeros(n_nodes, TRIAL),
            addition.demand.real,
            addition.demand.imag,
            addition.converter_mva,
            addition.zip_kept,
            *self._zones[state],
            np.zeros(n_nodes + len(problem.edges), np.int64),
            np.zeros((len(self._work.buses), N_WATCHED + 1)),
        )

    def _zones_of(self, state: int) -> tuple[np.ndarray, np.ndarray]:
        """A node's zone is its feeder. An edge is one by itself, or with those of its closed loops."""
        graph, feeders = self._flow.problem.graph, self._draft.nodes["feeder"][state]
        closed = self._draft.edges["is_chord"][state].copy()
        closed[feeders[feeders >= 0]] = True
        edge_zones = graph.n_nodes + np.arange(len(closed))
        for group in graph.loop_groups(closed):
            edge_zones[group] = edge_zones[group[0]]
        return graph.feeders(closed, self._busbars).astype(np.int64), edge_zones


def _by_slope(last: np.ndarray, mw: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Aim just past where the last two trials point, so that the next lands on the other side of the limit."""
    with np.errstate(all="ignore"):
        crossing = mw + (1 - used) * (mw - last[0]) / (used - last[1])
    return crossing * (1 + np.where(used <= 1, _PRECISION, -_PRECISION) / 3)


def _between(fits: np.ndarray, fails: np.ndarray, guess: np.ndarray | float) -> np.ndarray:
    """Return the guess where it lies between what fits and what fails, and else a plain step."""
    top = np.where(np.isinf(fails), _GROWTH * fits, fails)
    plain = np.select([np.isinf(fails), fits == 0], [top, top / _GROWTH], (fits + top) / 2)
    return np.where((guess > fits) & (guess < top), guess, plain)
