"""Carries out every restoration on the stage's pandapower net, and writes down what runpp finds."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from pandapower import pandapowerNet

from pp_expansion.model.plan import Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import SWITCHABLE
from pp_expansion.network.kinds.base import set_cell
from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.columns import active, numbers
from pp_expansion.network.write.limits import NetLimits
from pp_expansion.network.write.power_flow import run_power_flow
from pp_expansion.network.write.stack import State, copies_at_once, stack
from pp_expansion.network.write.stages import StageNets, set_switches
from pp_expansion.network.write.validate import scenario_labels
from pp_expansion.study.security.emergency import Emergency
from pp_expansion.study.security.outages import Outage
from pp_expansion.study.security.restoration import Stage

_CHANGED = (
    ("switch", "closed"),
    *((table, column) for table in ("line", "trafo") for column in ("in_service", "parallel")),
    ("trafo", "tap_pos"),
    ("trafo3w", "tap_pos"),
    ("ext_grid", "in_service"),
    ("ext_grid", "vm_pu"),
)
_NEAR_PU = 0.005
"""A case gets a power flow of its own if a voltage comes this close to a limit."""


@dataclass(frozen=True)
class Restoration:
    outage: Outage
    flows: Plan
    """The planner's own power flows, in all cases of the stage."""


class Refuted(Exception):
    """runpp disagrees with a restoration."""

    def __init__(self, stage: int, outage: Outage, violation: tuple) -> None:
        self.stage, self.outage, self.violation = stage, outage, violation


def switch_states(problem: Problem, nets: StageNets, stage: int) -> np.ndarray:
    """Return which edges are switched on in normal operation, whether or not they carry power."""
    states = problem.edges["closed_today"] | problem.edges["is_new"]
    for at, edge, closed in nets.changes():
        if at <= stage:
            states[edge] = closed
    return states


@dataclass
class _Trial:
    """One restoration, and what runpp has found for it so far."""

    restoration: Restoration
    failed: Element
    steps: list[tuple[str, Element]]
    cases: list[int]
    """Positions among the stage's cases, the worst first."""
    settings: list[tuple[str, str, int, float]] = field(default_factory=list)
    measures: list[np.ndarray] = field(default_factory=list)


class Proof:
    """One stage's net, under the emergency limits."""

    def __init__(self, emergency: Emergency, plan: Plan, nets: StageNets, stage: Stage) -> None:
        self._emergency, self._nets, self._stage = emergency, nets, stage
        self._study, self._problem = emergency.study, emergency.study.problem
        self._dispatch, self._net = emergency.dispatch(plan), nets.net(stage.number)
        for number, additions in nets.built.items():
            at, built = additions[0]
            if self._study.investments.items[number].kind == "regulator" and at <= stage.number:
                self._net.trafo.loc[built.index, "max_loading_percent"] = np.inf  # its line sets the limit
        self._states = switch_states(self._problem, nets, stage.number)
        self._node_of = np.array([self._study.grid.node_of.get(bus, -1) for bus in self._net.bus.index])

    def rows(self, restorations: list[Restoration]) -> list[tuple]:
        """Run each restoration in its binding cases, and return the table's rows. Raises Refuted."""
        trials, size = [], copies_at_once(self._net)
        for restoration in restorations:
            failed = self._nets.element_of(restoration.outage.element)
            trials.append(
                _Trial(
                    restoration, failed, self._steps(restoration, failed), self._binding(restoration.flows)
                )
            )
        for at in sorted({at for trial in trials for at in trial.cases}):
            self._nets.operate(self._net, self._stage.cases[at], self._dispatch)
            own = [trial for trial in trials if at in trial.cases]
            for first in range(0, len(own), size):
                self._run(own[first : first + size], at)
        return [row for trial in trials for row in self._describe(trial)]

    def _run(self, trials: list[_Trial], at: int) -> None:
        net = stack(self._net, [self._state(trial, at) for trial in trials])
        needed = [
            np.append(self._stage.needed(c.restoration.outage.edge), False)[self._node_of] for c in trials
        ]
        found: list[tuple] = [("net", -1, "converged", 0.0, 1.0)]
        if run_power_flow(net):
            found = NetLimits(net).broken(np.flatnonzero(np.concatenate(needed)).tolist())
        if not found:
            for trial, measures in zip(trials, _measure(net, len(trials)), strict=True):
                trial.measures.append(measures)
        elif len(trials) > 1:
            self._run(trials[: len(trials) // 2], at)
            self._run(trials[len(trials) // 2 :], at)
        else:
            table, place, *breach = found[0]
            index = place if table == "net" else int(self._net[table].index[place])
            raise Refuted(self._stage.number, trials[0].restoration.outage, (table, index, *breach))

    def _state(self, trial: _Trial, at: int) -> State:
        """Carry out a restoration on the net, note what that changes, and undo it."""
        net, (table, index) = self._net, trial.failed
        before = {(name, column): net[name][column].to_numpy(copy=True) for name, column in _CHANGED}
        for action, element in trial.steps:
            set_switches(net, {element: action == "close"})
        circuits = self._emergency.circuits.count[trial.restoration.outage.element]
        if circuits > 1:
            net[table].at[index, "parallel"] = circuits - 1
        else:
            net[table].at[index, "in_service"] = False
        settings = self._regulate(trial.restoration.flows, at)
        if at == trial.cases[0]:
            trial.settings = settings
        state = {(name, column): net[name][column].to_numpy(copy=True) for name, column in _CHANGED}
        for (name, column), values in before.items():
            net[name][column] = values
        return state

    def _describe(self, trial: _Trial) -> list[tuple]:
        stage, measures = self._stage, np.array(trial.measures)
        year, scenario = self._problem.cases[["year", "scenario"]][stage.cases[trial.cases[0]]].tolist()
        found = (
            year,
            scenario_labels(self._study)[scenario],
            measures[:, 0].min(),
            *np.fmax.reduce(measures)[1:],
        )
        actions = [(action, *element, np.nan) for action, element in [("fail", trial.failed), *trial.steps]]
        return [
            (self._problem.years[stage.number], *trial.failed, *action, *found)
            for action in actions + trial.settings
        ]

    def _steps(self, restoration: Restoration, failed: Element) -> list[tuple[str, Element]]:
        """Open first, so that no loop is ever closed. Switches between dark buses stay as they are."""
        problem, stage, outage = self._problem, self._stage, restoration.outage
        closed = restoration.flows.decision.closed[0]
        movable = problem.edges["mode"] == SWITCHABLE
        movable[outage.edge] = True
        near = problem.graph.edges_at(problem.graph.nodes_at(closed)) | (problem.edges["ends"][:, 0] < 0)
        changed = np.flatnonzero(movable & near & (closed != self._states))
        is_gone = self._emergency.circuits.count[outage.element] == 1
        return [
            ("close" if closed[edge] else "open", element)
            for edge in sorted(changed.tolist(), key=lambda edge: closed[edge])
            for element in self._nets.standing(edge, stage.number, boosters=False)
            if element != failed or not is_gone
        ]

    def _binding(self, flows: Plan) -> list[int]:
        """Return the cases of the stage that come closest to each kind of limit, the closest first."""
        room, low, high = -flows.strain() / [[1], [2], [2]]  # a squared voltage moves twice as far
        # A voltage band is about a tenth as wide as the range of a loading.
        chosen = {int(room.argmin()), int(low.argmin())}
        if high.min() < max(_NEAR_PU, min(low.min(), room.min() / 10)):
            chosen.add(int(high.argmin()))
        return sorted(chosen, key=lambda at: (min(room[at], 10 * low[at], 10 * high[at]), at))

    def _regulate(self, flows: Plan, at: int) -> list[tuple[str, str, int, float]]:
        """Move the taps and setpoints, and return those that differ from normal operation."""
        stage, net, moves = self._stage, self._net, []
        variants, setting = self._problem.variants[stage.variants], flows.dispatch.setting[at]
        is_regulated = (variants["tap_end"] >= 0) | (variants["v_low"] < variants["v_high"])
        for edge in np.flatnonzero(is_regulated & flows.decision.closed[0]).tolist():
            for table, index in self._nets.standing(edge, stage.number):
                if table == "line" or not net[table].at[index, "in_service"]:
                    continue
                column, value = "vm_pu", float(np.sqrt(abs(setting[edge])))
                if edge >= self._problem.n_sources:
                    column, value = (
                        "tap_pos",
                        self._nets.tap_position(stage.number, (table, index), setting[edge]),
                    )
                if abs(net[table].at[index, column] - value) > 1e-12:
                    moves.append(("set", table, index, value))
                    set_cell(net[table], index, column, value)
        return moves


def _measure(net: pandapowerNet, copies: int) -> np.ndarray:
    """Return the last five RESTORATION_COLUMNS for each copy in a solved stack."""
    vm_pu, loads = net.res_bus.vm_pu.to_numpy(), net.load
    dark = active(net, "load") & np.isnan(vm_pu[loads.bus.to_numpy(int)])
    highest = [
        np.fmax.reduce(np.asarray(values, float).reshape(copies, -1), axis=1, initial=np.nan)
        for values in (-vm_pu, vm_pu, net.res_line.loading_percent, net.res_trafo.loading_percent)
    ]
    unsupplied = (
        (numbers(loads, "p_mw") * numbers(loads, "scaling", 1.0) * dark).reshape(copies, -1).sum(axis=1)
    )
    return np.column_stack([-highest[0], *highest[1:], unsupplied])
