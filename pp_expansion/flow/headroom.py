"""Finds the hosting capacity: the most power that each node can take by itself, by exact power flows.

A *trial* adds power at one node, solves the flow, and measures which share of the room to the nearest limit that
takes. The kernel `try_additions` makes one trial at every node. `Headroom` calls it again and again, and closes in on
each node's size by the secant method, and by bisection where that fails.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple

import numpy as np

from pp_expansion.core.arrays import Arrays, Floats, FloatTable, Ints
from pp_expansion.core.compiling import as_int, kernel, load_parts, part
from pp_expansion.flow.data import Data
from pp_expansion.flow.evaluator import Flows, PowerFlow
from pp_expansion.flow.limits import LEAST_VIOLATION
from pp_expansion.flow.memory import Draft, Record, Work
from pp_expansion.flow.operation import GIVEN_DEVICES, GIVEN_SETTINGS, operate
from pp_expansion.flow.region import list_region
from pp_expansion.flow.solvers import V_COLLAPSED
from pp_expansion.model.plan import FEASIBILITY_TOL, Decision, Dispatch, Limit
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import HIGHEST, record

TRIAL_LIMITS = (
    Limit.LOADING,
    Limit.LEAST_POWER,
    Limit.LOW_VOLTAGE,
    Limit.HIGH_VOLTAGE,
    Limit.RISE,
    Limit.HIGH_FAULT_LEVEL,
)
"""The limits that more power can break."""
N_EDGE_LIMITS = 2
"""So many of those limits, from the first, belong to the edge that feeds a bus. The others belong to its node."""
_N_LIMITS = len(TRIAL_LIMITS)
_LOADING, _LEAST_POWER, _LOW, _HIGH, _RISE, _FAULT = range(_N_LIMITS)
NO_SOLUTION = -1
"""In place of a limit, where the power flow has none."""
_NOISE = 1e-8
"""By this much a limit may be passed, which is more than two sweeps of one flow differ."""
_TOLERANCE = 1e-9
"""The change of a squared voltage at which the power flow of a trial stops."""
_PRECISION = 5e-4
"""The share by which a room may be too small. It is never too large."""
_FIRST_MW = 0.1
"""The first size that is tried at a node whose room has no bound yet."""
_GROWTH = 8.0
"""The factor between two sizes, until one has fitted and one has failed."""
_LEAST_MW = 1e-5
"""The search ends at a node where even this does not fit."""
_UNLIMITED_MW = 1e5
"""The largest size that is tried."""
_NEGLIGIBLE_MW = 1e-3
"""A smaller room, against a limit that is broken already, is the noise of the power flow."""
_SECANT_ROUNDS = 10
"""After so many rounds the search only bisects, since taps and controllers make steps."""

TRIAL = record(
    mw="f8",  # the size of the addition; 0 for none
    used="f8",  # the largest share that it takes of the room to a limit. It fits up to 1
    limit="i8",  # which that is, as a position in TRIAL_LIMITS
    where="i8",  # its node or edge
    was_broken="?",  # it is broken without the addition
)
ROOM = record(
    mw="f8",  # the most that fits at a node
    limit="i8",  # these three say what ends it, as in a TRIAL
    where="i8",
    was_broken="?",
)


@dataclass(frozen=True)
class Additions(Arrays):
    """What is tried in one case, and the memory for it."""

    trials: Annotated[np.ndarray, TRIAL, 1]
    """(N,)"""
    p: float
    """The demand that one MW of the addition has in the case."""
    q: float
    converter_mva: float
    """Its short-circuit current. Above 0 for a generator alone."""
    zip_kept: Floats
    """(N,) the factor that it puts on the shares of a node's demand that go with the voltage."""
    node_zones: Ints
    """(N,) a limit that is broken already counts only for additions whose way to the infeed touches its zone."""
    edge_zones: Ints
    """(edges,) numbered on from the zones of the nodes."""
    touched_by: Ints
    """Per zone, the node whose way has touched it last."""
    before: FloatTable
    """(listed buses, _N_LIMITS + 1) the excess over each limit without the addition, and the flow P."""


@kernel
def _excess(data: Data, work: Work, at: int, limit: int) -> float:
    """Return by how much a swept bus is beyond a limit; negative where it has room."""
    bus = work.buses[at]
    control = work.control[0]
    if limit == _LOADING:
        return np.sqrt(max(bus.loading, 0.0)) - 1
    if limit == _LEAST_POWER:
        return max(data.variants[bus.variant].p_min - bus.P, -1e9) if bus.is_infeed else -1.0
    if limit == _LOW:
        return bus.v_min - bus.v
    if limit == _HIGH:
        return bus.v - bus.v_max
    if limit == _RISE:
        return bus.v - bus.v_rise_limit
    max_mva = data.nodes[bus.node].fault_mva[HIGHEST]
    is_limited = max_mva > 0 and at < control.n_buses - control.n_chords
    return work.faults[at].mva[HIGHEST] / max_mva - 1 if is_limited and len(work.faults) else -1.0


@kernel
def _solve(data: Data, draft: Draft, work: Work, planned: Flows, case: int, given: int) -> bool:
    """Solve the listed region from the plan's dispatch, and return whether that has a solution."""
    control = work.control[0]
    for bus in work.buses[: control.n_buses]:
        bus.setting = planned.setting[case, bus.edge]
    for active in work.active[: control.n_active]:
        active.p = planned.p[case, active.device]
        active.q = planned.q[case, active.device]
    operate(data, draft, work, case, given)
    # What no limit accounts for is the mark of a sweep that has not settled.
    unexplained = control.violation - control.voltage_violation
    lowest = np.inf
    for bus in work.buses[: control.n_buses]:
        unexplained -= bus.overload
        lowest = min(lowest, bus.v)
    is_unsettled = unexplained > LEAST_VIOLATION / 2 and control.shortfall <= FEASIBILITY_TOL
    return not (is_unsettled or control.has_diverged or lowest < V_COLLAPSED)


@kernel
def _measure(data: Data, work: Work, added: Additions, node: int, case: int, trial: Record) -> None:
    """Put the tightest limit of the solved region into a trial, unless that knows a looser way to operate it."""
    used = 0.0
    tightest = 0
    where = -1
    was_broken = False
    # Fault levels count in normal operation only.
    n_limits = _FAULT if data.cases[case].is_emergency else _N_LIMITS
    for at in range(work.control[0].n_buses):
        bus = work.buses[at]
        for limit in range(n_limits):
            before = added.before[at, limit]
            allowed = max(before, 0.0) + _NOISE
            is_broken = before > _NOISE
            room = allowed - before
            if is_broken:
                zone = added.edge_zones[bus.edge] if limit < N_EDGE_LIMITS else added.node_zones[bus.node]
                if added.touched_by[zone] != node:
                    continue
                # An overload that the addition has relieved is no licence for one in the other direction.
                if limit == _LOADING and bus.P * added.before[at, _N_LIMITS] < 0:
                    allowed = _NOISE
                    room = 1.0
                    is_broken = False
            share = 1 + (_excess(data, work, at, limit) - allowed) / room
            if share > used:
                used = share
                tightest = limit
                was_broken = is_broken
                where = bus.edge if limit < N_EDGE_LIMITS else bus.node
    if used < trial.used:
        trial.used = used
        trial.limit = tightest
        trial.where = where
        trial.was_broken = was_broken


@kernel
def _run_trial(
    data: Data, draft: Draft, work: Work, planned: Flows, added: Additions, case: int, node: int
) -> None:
    """Fill in the trial of a node, whose addition is in the data."""
    trial = added.trials[node]
    at = work.bus_of_node[node]
    while at >= 0:
        bus = work.buses[at]
        added.touched_by[added.node_zones[bus.node]] = added.touched_by[added.edge_zones[bus.edge]] = node
        at = bus.up
    # The taps and setpoints move only if the addition does not fit with those of the plan.
    n_attempts = 2 if work.control[0].has_controls else 1
    for attempt in range(n_attempts):
        given = as_int(GIVEN_DEVICES if attempt else GIVEN_DEVICES | GIVEN_SETTINGS)
        if trial.used > 1 and _solve(data, draft, work, planned, case, given):
            _measure(data, work, added, node, case, trial)


@kernel
def _apply_addition(data: Data, added: Additions, case: int, node: int, sign: float) -> None:
    """Put a node's addition into the data, or with a sign of -1 take it out again."""
    mw = sign * added.trials[node].mw
    record = data.nodes[node]
    data.p[case, node] += mw * added.p
    data.q[case, node] += mw * added.q
    record.converter_mva += mw * added.converter_mva
    if added.converter_mva > 0 and len(data.generation) > 0 and not data.cases[case].is_emergency:
        data.generation[case, node] -= mw * complex(added.p, added.q)
    for power in range(2):
        record.zip_p[power] *= added.zip_kept[node] ** sign
        record.zip_q[power] *= added.zip_kept[node] ** sign


@part
def try_additions(data: Data, draft: Draft, work: Work, planned: Flows, added: Additions, case: int) -> None:
    """Fill in the trials at the live nodes of a case. The demand in `data` is changed, and changed back."""
    state = data.cases[case].state
    control = work.control[0]
    for source in range(draft.trees.shape[1]):
        list_region(data, draft, work, state, source)
        buses = work.buses[: control.n_buses - control.n_chords]
        n_trials = 0
        for bus in buses:
            n_trials += added.trials[bus.node].mw > 0
        if not n_trials:
            continue
        is_solved = _solve(data, draft, work, planned, case, as_int(GIVEN_DEVICES | GIVEN_SETTINGS))
        for at in range(control.n_buses):
            for limit in range(_N_LIMITS):
                added.before[at, limit] = _excess(data, work, at, limit)
            added.before[at, _N_LIMITS] = work.buses[at].P
        for bus in buses:
            node = bus.node
            trial = added.trials[bus.node]
            if trial.mw == 0:
                continue
            trial.used = np.inf
            trial.limit = NO_SOLUTION
            trial.where = node
            trial.was_broken = not is_solved
            if not is_solved:
                continue
            _apply_addition(data, added, case, node, 1.0)
            if len(work.faults):
                list_region(data, draft, work, state, source)
            _run_trial(data, draft, work, planned, added, case, node)
            _apply_addition(data, added, case, node, -1.0)


class Addition(NamedTuple):
    """One MW of a new load or generator in one case."""

    demand: complex
    """Negative in its real part for a generator. [MVA]"""
    converter_mva: float
    """Its short-circuit current. Above 0 for a generator alone."""
    zip_kept: np.ndarray
    """(N,) the factor that it puts on the shares of a node's demand that go with the voltage."""


class Headroom:
    """The room at the nodes of one plan.

    Its switches and devices stay as they are. Taps and setpoints may move, and controllers act.
    """

    def __init__(self, problem: Problem, decision: Decision, dispatch: Dispatch, busbars: np.ndarray) -> None:
        """Load a plan. `busbars` is the mask of the nodes at which feeders start."""
        load_parts([try_additions], problem)
        # The kernel writes to these arrays, so it gets copies.
        changed = {name: getattr(problem, name).copy() for name in ("p", "q", "nodes", "generation")}
        self._flow = PowerFlow(replace(problem, **changed))
        self._busbars = busbars
        self._draft, self._work = self._flow.loaded(decision)
        self._work.control["tolerance"] = _TOLERANCE
        self._planned = self._flow.empty_flows(dispatch)
        self._zones: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def narrow(self, rooms: np.ndarray, case: int, addition: Addition) -> np.ndarray:
        """Lower the (N,) ROOM of each node to what fits in a case, and return the mask of the rooms that shrink.

        A node with 0 is not tried, and neither is one that has no supply in the case.
        """
        added = self._additions(case, addition)
        trials = added.trials
        ceiling = np.minimum(rooms["mw"], _UNLIMITED_MW)
        is_searching = ceiling > 0
        largest_fit = np.zeros(len(rooms))
        smallest_failure = np.full(len(rooms), np.inf)
        mw = np.where(np.isinf(rooms["mw"]), _FIRST_MW, ceiling)
        last_mw = last_used = np.zeros(len(rooms))
        rounds = 0
        while is_searching.any():
            trials["mw"] = mw * is_searching
            trials["used"] = 0.0
            added.touched_by[:] = -1
            try_additions(self._flow.data, self._draft, self._work, self._planned, added, case)
            used = trials["used"].copy()
            fits = is_searching & (used <= 1)
            fails = is_searching & (used > 1)
            largest_fit[fits] = mw[fits]
            smallest_failure[fails] = mw[fails]
            for name in ("limit", "where", "was_broken"):
                rooms[name][fails] = trials[name][fails]
            is_imprecise = largest_fit < (1 - _PRECISION) * smallest_failure
            is_searching &= is_imprecise & (largest_fit < ceiling) & (smallest_failure > _LEAST_MW)
            rounds += 1
            guess = _secant_guess(last_mw, last_used, mw, used) if rounds <= _SECANT_ROUNDS else np.nan
            last_mw, last_used = mw, used
            mw = np.minimum(_next_size(largest_fit, smallest_failure, guess), ceiling)
        shrinks = np.isfinite(smallest_failure)
        largest_fit[rooms["was_broken"] & (largest_fit < _NEGLIGIBLE_MW)] = 0.0
        rooms["mw"][shrinks] = largest_fit[shrinks]
        return shrinks

    def _additions(self, case: int, addition: Addition) -> Additions:
        problem = self._flow.problem
        state = int(problem.cases["state"][case])
        n_nodes = len(problem.nodes)
        if state not in self._zones:
            self._zones = {state: self._find_zones(state)}
        node_zones, edge_zones = self._zones[state]
        return Additions(
            trials=np.zeros(n_nodes, TRIAL),
            p=addition.demand.real,
            q=addition.demand.imag,
            converter_mva=addition.converter_mva,
            zip_kept=addition.zip_kept,
            node_zones=node_zones,
            edge_zones=edge_zones,
            touched_by=np.zeros(n_nodes + len(problem.edges), np.int64),
            before=np.zeros((len(self._work.buses), _N_LIMITS + 1)),
        )

    def _find_zones(self, state: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the zones of nodes and edges: a node's feeder, and an edge by itself or with its closed loops."""
        graph = self._flow.problem.graph
        feeders = self._draft.nodes["feeder"][state]
        closed = self._draft.edges["is_chord"][state].copy()
        closed[feeders[feeders >= 0]] = True
        edge_zones = graph.n_nodes + np.arange(len(closed))
        for group in graph.loop_groups(closed):
            edge_zones[group] = edge_zones[group[0]]
        return graph.feeders(closed, self._busbars).astype(np.int64), edge_zones


def _secant_guess(last_mw: np.ndarray, last_used: np.ndarray, mw: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Aim just past where the last two trials point, so that the next lands on the other side of the limit."""
    with np.errstate(all="ignore"):
        crossing = mw + (1 - used) * (mw - last_mw) / (used - last_used)
    return crossing * (1 + np.where(used <= 1, _PRECISION, -_PRECISION) / 3)


def _next_size(fits: np.ndarray, fails: np.ndarray, guess: np.ndarray | float) -> np.ndarray:
    """Return the guess where it lies between what fits and what fails, and else a plain step."""
    top = np.where(np.isinf(fails), _GROWTH * fits, fails)
    plain = np.select([np.isinf(fails), fits == 0], [top, top / _GROWTH], (fits + top) / 2)
    return np.where((guess > fits) & (guess < top), guess, plain)
