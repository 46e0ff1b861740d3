"""The compiled entry cases: load a plan, walk from it by annealing or tabu search, and replay it exactly."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pp_expansion.core.compiling import entry, kernel
from pp_expansion.flow.control import operate
from pp_expansion.flow.data import Data, State, Work
from pp_expansion.flow.state import DIRTY, copy, set_device, set_variant, totals
from pp_expansion.flow.sweep import gather, queue, set_live
from pp_expansion.model.problem import record
from pp_expansion.solve.search.chance import below, uniform
from pp_expansion.solve.search.moves import Focus, begin_move, propose
from pp_expansion.solve.search.sizing import settle

FLOW = record(P="f8", Q="f8", l="f8", w="f8", loading="f8", sender="i8")
_ADAPT_EVERY = 50


class Memory(NamedTuple):
    """Copies of State.memory, and the move until which each edge or device is tabu."""

    current: Any
    chosen: Any
    best: Any
    tabu_until: Any


class Replay(NamedTuple):
    """Per case: the dispatch, which is read as far as it is given, and the power flow."""

    p: Any
    q: Any
    setting: Any
    v: Any
    flows: Any
    outcomes: Any


@entry
def load(d: Data, s: State, w: Work, variants: Any, units: Any) -> None:
    """Build a plan in an empty state whose forests have been set."""
    for stage in range(len(d.stages)):
        for edge in range(len(d.edges)):
            set_variant(d, s, w, stage, edge, variants[stage, edge])
            set_live(d, s, w, stage, edge, False)
        for number in range(len(d.devices)):
            if d.devices[number].investment >= 0:
                set_device(d, s, w, stage, number, units[stage, d.devices[number].investment])


@entry
def walk(
    d: Data,
    s: State,
    w: Work,
    m: Memory,
    focus: Focus,
    moves: int,
    temperature: float,
    cooling: float,
    sample: int,
) -> float:
    """Make `moves` steps from the state, keep the best plan seen in m.best, and return the new temperature.

    A step draws one move and accepts it by the rule of annealing or, if `sample` is above 1, takes the
    best of that many that are not tabu. With `moves` below 0 the plan is swept afresh instead: as it is
    for -1, and with every edge resized for -2.
    """
    control = w.control[0]
    for _ in range(max(moves, 1)):
        cost, violation, _ = totals(d, s)
        objective = cost + control.penalty * violation
        threshold = (
            np.inf if sample > 1 or moves < 0 else objective - temperature * np.log(1 - uniform(w.seed))
        )
        temperature *= cooling
        taken, one, other = False, 0, 0
        for _ in range(sample):
            begin_move(w)
            if moves < 0:
                _touch_all(d, w)
            if moves < 0 or propose(d, s, w, focus):
                rounds = 2 if moves > 0 else 0 if moves == -1 else 12
                reached = settle(d, s, w, threshold, rounds, 0.5 * (moves > 0))
                if moves < 0 or (reached < threshold and abs(reached - objective) > control.tie / 2):
                    is_best = _keep_if_best(d, s, w, m)
                    until = max(m.tabu_until[control.touched[0]], m.tabu_until[control.touched[1]])
                    if sample == 1:
                        taken = True
                        break
                    if is_best or until <= control.moves:
                        copy(s.memory, m.chosen)
                        taken, threshold, one, other = True, reached, control.touched[0], control.touched[1]
            copy(m.current, s.memory)
        if taken and sample > 1:
            copy(m.chosen, s.memory)
            m.tabu_until[one] = m.tabu_until[other] = control.moves + 2 + below(w.seed, 6)
        if taken:
            copy(s.memory, m.current)
        if moves > 0:
            _adapt_penalty(control, violation > 0, max(_ADAPT_EVERY // sample, 3))
    return temperature


@kernel
def _touch_all(d: Data, w: Work) -> None:
    for edge in range(len(d.edges)):
        queue(w, edge)
    for stage in range(w.dirty.shape[0]):
        for source in range(w.dirty.shape[1]):
            w.dirty[stage, source] = DIRTY


@kernel
def _keep_if_best(d: Data, s: State, w: Work, m: Memory) -> bool:
    control = w.control[0]
    cost, violation, _ = totals(d, s)
    no_worse = violation <= control.best_violation
    if violation < control.best_violation - 1e-6 or (no_worse and cost < control.best_cost - control.tie / 2):
        control.best_cost, control.best_violation = cost, violation
        copy(s.memory, m.best)
        return True
    return False


@kernel
def _adapt_penalty(control: Any, infeasible: bool, period: int) -> None:
    """Steer the walk along the edge of the feasible region, where the cheapest plans lie."""
    control.moves += 1
    control.infeasible_moves += infeasible
    if control.moves % period == 0:
        factor = 1.3 if 2 * control.infeasible_moves > period else 0.9
        control.penalty = min(max(control.penalty * factor, control.least_penalty), control.highest_penalty)
        control.infeasible_moves = 0


@entry
def replay(d: Data, s: State, w: Work, out: Replay, keep: int) -> None:
    """Solve every case of a loaded plan."""
    control, outcome = w.control[0], w.outcome[0]
    for stage in range(len(d.stages)):
        for source in range(w.dirty.shape[1]):
            gather(d, s, w, stage, source)
            for case in range(d.stages[stage].first, d.stages[stage].stop if control.n_spots else 0):
                for at in range(control.n_spots):
                    w.spots[at].setting = out.setting[case, w.spots[at].edge]
                for at in range(control.n_active):
                    active = w.active[at]
                    active.p, active.q = out.p[case, active.device], out.q[case, active.device]
                operate(d, s, w, case, keep)
                for at in range(control.n_spots):
                    spot = w.spots[at]
                    flow = out.flows[case, spot.edge]
                    flow.P, flow.Q, flow.l, flow.w, flow.sender = spot.P, spot.Q, spot.l, spot.w, spot.sender
                    flow.loading, out.v[case, spot.node] = np.sqrt(max(spot.loading, 0.0)), spot.v
                    out.setting[case, spot.edge] = spot.setting if at == 0 or spot.has_tap else 0.0
                for at in range(control.n_active):
                    active = w.active[at]
                    out.p[case, active.device], out.q[case, active.device] = active.p, active.q
                total = out.outcomes[case]
                total.cost += outcome.cost
                total.violation += outcome.violation
                total.source_p += outcome.source_p
                total.loss += outcome.loss
                total.co2 += outcome.co2
