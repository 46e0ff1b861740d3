"""Adds power at one node after the other, and measures how near each addition comes to a limit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from pp_expansion.core.arrays import Arrays, Floats, FloatTable, Ints
from pp_expansion.core.compiling import as_int, kernel, part
from pp_expansion.flow.data import Data
from pp_expansion.flow.evaluator import Flows
from pp_expansion.flow.limits import LEAST_VIOLATION
from pp_expansion.flow.memory import Draft, Record, Work
from pp_expansion.flow.operation import GIVEN_DEVICES, GIVEN_SETTINGS, operate
from pp_expansion.flow.region import list_region
from pp_expansion.flow.sweep import COLLAPSED
from pp_expansion.model.records import HIGHEST, record
from pp_expansion.model.violations import FEASIBLE, Limit

WATCHED = (
    Limit.LOADING,
    Limit.LEAST_POWER,
    Limit.LOW_VOLTAGE,
    Limit.HIGH_VOLTAGE,
    Limit.RISE,
    Limit.HIGH_FAULT_LEVEL,
)
"""The limits that more power can break. The first OF_EDGES are those of the edge that feeds a bus."""
OF_EDGES, N_WATCHED = 2, len(WATCHED)
_LOADING, _LEAST_POWER, _LOW, _HIGH, _RISE, _FAULT = range(N_WATCHED)
NO_SOLUTION = -1
"""In place of a limit, where the power flow has none."""
_NOISE = 1e-8
"""By this much a limit may be passed, which is more than two sweeps of one flow differ."""

TRIAL = record(
    mw="f8",  # the size of the addition; 0 for none
    used="f8",  # the largest share that it takes of the room to a limit. It fits up to 1
    limit="i8",  # which that is, as a position in WATCHED
    where="i8",  # its node or edge
    was_broken="?",  # it is broken without the addition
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
    """A limit that is broken already counts only for additions whose way to the infeed touches its zone."""
    edge_zones: Ints
    touched_by: Ints
    """Per zone, the node whose way has touched it last."""
    before: FloatTable
    """(listed buses, N_WATCHED + 1) the excess over each limit without the addition, and the flow P."""


@kernel
def _excess(data: Data, work: Work, at: int, limit: int) -> float:
    """Return by how much a swept bus is beyond a limit; negative where it has room."""
    bus, control = work.buses[at], work.control[0]
    if limit == _LOADING:
        return np.sqrt(max(bus.loading, 0.0)) - 1
    if limit == _LEAST_POWER:
        return max(data.variants[bus.variant].p_min - bus.P, -1e9) if bus.is_infeed else -1.0
    if limit == _LOW:
        return bus.v_min - bus.v
    if limit == _HIGH:
        return bus.v - bus.v_max
    if limit == _RISE:
        return bus.v - bus.v_risen
    most = data.nodes[bus.node].fault_mva[HIGHEST]
    is_limited = most > 0 and at < control.n_buses - control.n_chords
    return work.faults[at].mva[HIGHEST] / most - 1 if is_limited and len(work.faults) else -1.0


@kernel
def _solve(data: Data, draft: Draft, work: Work, planned: Flows, case: int, given: int) -> bool:
    """Solve the listed region from the plan's dispatch, and return whether that has a solution."""
    control = work.control[0]
    for bus in work.buses[: control.n_buses]:
        bus.setting = planned.setting[case, bus.edge]
    for active in work.active[: control.n_active]:
        active.p, active.q = planned.p[case, active.device], planned.q[case, active.device]
    operate(data, draft, work, case, given)
    # What no limit accounts for is the mark of a sweep that has not settled.
    unexplained, lowest = control.violation - control.voltage_violation, np.inf
    for bus in work.buses[: control.n_buses]:
        unexplained, lowest = unexplained - bus.overload, min(lowest, bus.v)
    is_unsettled = unexplained > LEAST_VIOLATION / 2 and control.shortfall <= FEASIBLE
    return not (is_unsettled or control.has_diverged or lowest < COLLAPSED)


@kernel
def _measure(data: Data, work: Work, added: Additions, node: int, case: int, trial: Record) -> None:
    """Put the tightest limit of the solved region into a trial, unless that knows a looser way to operate it."""
    used, tightest, where, was_broken = 0.0, 0, -1, False
    for at in range(work.control[0].n_buses):
        bus = work.buses[at]
        for limit in range(_FAULT if data.cases[case].is_emergency else N_WATCHED):
            before = added.before[at, limit]
            allowed, is_broken = max(before, 0.0) + _NOISE, before > _NOISE
            room = allowed - before
            if is_broken:
                zone = added.edge_zones[bus.edge] if limit < OF_EDGES else added.node_zones[bus.node]
                if added.touched_by[zone] != node:
                    continue
                # An overload that the addition has relieved is no licence for one in the other direction.
                if limit == _LOADING and bus.P * added.before[at, N_WATCHED] < 0:
                    allowed, room, is_broken = _NOISE, 1.0, False
            share = 1 + (_excess(data, work, at, limit) - allowed) / room
            if share > used:
                used, tightest, was_broken = share, limit, is_broken
                where = bus.edge if limit < OF_EDGES else bus.node
    if used < trial.used:
        trial.used, trial.limit, trial.where, trial.was_broken = used, tightest, where, was_broken


@kernel
def _try(
    data: Data, draft: Draft, work: Work, planned: Flows, added: Additions, case: int, node: int
) -> None:
    trial, at = added.trials[node], work.place[node]
    while at >= 0:
        bus = work.buses[at]
        added.touched_by[added.node_zones[bus.node]] = added.touched_by[added.edge_zones[bus.edge]] = node
        at = bus.up
    # The taps and setpoints move only if the plan's own do not do.
    for turn in range(1 + work.control[0].has_controls):
        given = as_int(GIVEN_DEVICES if turn else GIVEN_DEVICES | GIVEN_SETTINGS)
        if trial.used > 1 and _solve(data, draft, work, planned, case, given):
            _measure(data, work, added, node, case, trial)


@kernel
def _add(data: Data, added: Additions, case: int, node: int, sign: float) -> None:
    """Put a node's addition into the data, or with a sign of -1 take it out again."""
    mw, own = sign * added.trials[node].mw, data.nodes[node]
    data.p[case, node] += mw * added.p
    data.q[case, node] += mw * added.q
    own.converter_mva += mw * added.converter_mva
    if added.converter_mva > 0 and len(data.generation) > 0 and not data.cases[case].is_emergency:
        data.generation[case, node] -= mw * complex(added.p, added.q)
    for power in range(2):
        own.zip_p[power] *= added.zip_kept[node] ** sign
        own.zip_q[power] *= added.zip_kept[node] ** sign


@part
def try_additions(data: Data, draft: Draft, work: Work, planned: Flows, added: Additions, case: int) -> None:
    """Fill in the trials at the live nodes of a case. The demand in `data` is changed, and changed back."""
    state, control = data.cases[case].state, work.control[0]
    for source in range(draft.trees.shape[1]):
        list_region(data, draft, work, state, source)
        nodes = work.buses[: control.n_buses - control.n_chords]
        count = 0
        for bus in nodes:
            count += added.trials[bus.node].mw > 0
        if not count:
            continue
        is_solved = _solve(data, draft, work, planned, case, as_int(GIVEN_DEVICES | GIVEN_SETTINGS))
        for at in range(control.n_buses):
            for limit in range(N_WATCHED):
                added.before[at, limit] = _excess(data, work, at, limit)
            added.before[at, N_WATCHED] = work.buses[at].P
        for bus in nodes:
            node, trial = bus.node, added.trials[bus.node]
            if trial.mw == 0:
                continue
            trial.used, trial.limit, trial.where, trial.was_broken = np.inf, NO_SOLUTION, node, not is_solved
            if not is_solved:
                continue
            _add(data, added, case, node, 1.0)
            if len(work.faults):
                list_region(data, draft, work, state, source)
            _try(data, draft, work, planned, added, case, node)
            _add(data, added, case, node, -1.0)
