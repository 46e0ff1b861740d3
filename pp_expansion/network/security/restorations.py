"""Carries out every restoration on the stage's pandapower net, and writes down what runpp finds."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.flow.securing import OutageCheck
from pp_expansion.model.outages import Aftermath
from pp_expansion.model.plan import Decision, Dispatch, Plan
from pp_expansion.model.security import Outage, Restoration
from pp_expansion.model.topology import Forest
from pp_expansion.network.customers import LoadsInStage
from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.columns import numbers
from pp_expansion.network.security.circuits import Circuits
from pp_expansion.network.security.failures import RESTORED, Failure, failed_outages, when
from pp_expansion.network.study import Study
from pp_expansion.network.write.limits import NOT_CONVERGED, NetLimits
from pp_expansion.network.write.power_flow import run_power_flow
from pp_expansion.network.write.simultaneity import correcting_loads, correcting_powers
from pp_expansion.network.write.stack import State, copies_at_once, stack
from pp_expansion.network.write.stages import StageNets, operated
from pp_expansion.network.write.tables import RESTORATION_COLUMNS
from pp_expansion.network.write.validate import VIOLATION_COLUMNS

_SWITCHED = (
    ("switch", "closed"),
    ("line", "in_service"),
    ("trafo", "in_service"),
    ("ext_grid", "in_service"),
)
_COUNTED = (("line", "parallel"), ("trafo", "parallel"))
_SET = (("trafo", "tap_pos"), ("trafo3w", "tap_pos"), ("ext_grid", "vm_pu"))
_DISPATCHED = (
    *((table, column) for table in ("sgen", "load", "storage") for column in ("p_mw", "q_mvar")),
    ("shunt", "step"),
)
_NEAR_PU = 0.005
"""A case gets a power flow of its own if a voltage comes this close to a limit."""
_SAME = 1e-9
_N_MEASURES = 4


class Action(NamedTuple):
    """The cells of a row that differ within one outage."""

    action: str
    element: str
    element_index: int
    setting: float = np.nan
    isolates: bool = False
    column: str | None = None
    step: int = 0


@dataclass
class _Trial:
    """One restoration, and what runpp has found for it so far."""

    outage: Outage
    failed: Element
    circuits: int
    actions: list[Action]
    needed: np.ndarray
    """Of the nodes."""
    live: np.ndarray
    unsupplied_mw: float
    dispatches: dict[int, Dispatch]
    """In each of the cases to run, the worst first."""
    measures: list[np.ndarray] = field(default_factory=list)


def judge_outages(study: Study, plan: Plan, nets: StageNets) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    """Return the restorations, the violations by outages, and notes on those that only runpp has found.

    Only a valid plan has its restorations run.
    """
    check = OutageCheck(study.problem)
    broken = [_violation(study, failure) for failure in failed_outages(study, check, plan, nets)]
    rows, notes = list[tuple](), list[str]()
    for stage in range(study.problem.n_stages if plan.is_valid else 0):
        own = StageJudge(study, check, plan, nets, stage)
        rows += own.rows()
        broken, notes = broken + own.broken, notes + own.notes
    table = pd.DataFrame(rows, columns=list(RESTORATION_COLUMNS))
    table = table.sort_values(["year", "outage_element", "outage_index"], kind="stable", ignore_index=True)
    return table, pd.DataFrame(broken, columns=VIOLATION_COLUMNS), notes


def _violation(study: Study, failure: Failure) -> tuple:
    return *when(study, failure.case), *failure.failed, RESTORED, failure.value, failure.limit


class StageJudge:
    """Runs the restorations that a plan has in one stage."""

    def __init__(self, study: Study, check: OutageCheck, plan: Plan, nets: StageNets, stage: int) -> None:
        self._study, self._problem, self._circuits = study, study.problem, Circuits(study)
        self._plan, self._nets, self._stage = plan, nets, stage
        self._restorer = check.restorer(plan, stage)
        self._normal = self._restorer.normal
        self._restorations = {
            one: own for one, own in (plan.restorations or {}).items() if one.stage == stage
        }
        self._net = nets.net(stage)
        self._node_of = np.array([study.grid.node_of.get(bus, -1) for bus in self._net.bus.index])
        self._loads = LoadsInStage(study, stage)
        self._effect = cache(self._effect_of_switching)
        self.notes: list[str] = []
        self.broken: list[tuple] = []

    def rows(self) -> list[tuple]:
        """Run each restoration in its binding cases, and return the table's rows."""
        trials, size = [self._trial(*item) for item in self._restorations.items()], copies_at_once(self._net)
        runnable = [trial for trial in trials if self._restorations[trial.outage].violation == 0]
        for case in sorted({case for trial in runnable for case in trial.dispatches}):
            own = [trial for trial in runnable if case in trial.dispatches]
            states = list(self._states(own, case))
            for first in range(0, len(own), size):
                self._run(own[first : first + size], states[first : first + size], case)
        return [row for trial in trials for row in self._describe(trial)]

    def _trial(self, outage: Outage, restoration: Restoration) -> _Trial:
        after, element = self._normal.after(outage), self._circuits.failed_in(outage, self._normal.variants)
        flows, failed = self._restorer.flows(outage, after, restoration.steps), self._nets.element_of(element)
        circuits, cases = self._circuits.count(element), self._problem.secured_cases(self._stage)
        lost = self._circuits.lost_with(outage.edge, self._normal.variants[outage.edge], element)
        twins = [Action("open", *self._nets.element_of(twin), isolates=True) for twin in lost]
        switching = dict.fromkeys([*twins, *self._switching(outage, after, restoration)])
        actions = [Action("fail", *failed), *(own for own in switching if own[1:3] != failed or circuits > 1)]
        return _Trial(
            outage,
            failed,
            circuits,
            actions,
            after.needed,
            flows.decision.closed[self._stage],
            self._loads.most_mw(np.isnan(flows.v[cases[0]])),
            {int(case): flows.dispatch.at(np.array([case])) for case in cases[_binding(flows, cases)]},
        )

    def _switching(self, outage: Outage, after: Aftermath, restoration: Restoration) -> Iterator[Action]:
        """Isolate, then open, and close last, so that no loop is ever closed."""
        bounds = np.append(after.lost, False)[self._problem.edges["ends"]].sum(axis=1) == 1
        isolating = [~edge for edge in np.flatnonzero(bounds & self._normal.closed).tolist()]
        count = 0
        for at, step in enumerate([*isolating, *sorted(restoration.steps, key=lambda step: step >= 0)]):
            edge, action = max(step, ~step), "close" if step >= 0 else "open"
            isolates = at < len(isolating) or edge == outage.edge
            count += not isolates
            for element in self._nets.standing(edge, self._stage, boosters=False):
                yield Action(action, *element, isolates=isolates, step=0 if isolates else count)

    def _columns(self, keys: tuple[tuple[str, str], ...]) -> State:
        return {(table, column): self._net[table][column].to_numpy(copy=True) for table, column in keys}

    def _effect_of_switching(
        self, element: Element, closed: bool
    ) -> list[tuple[tuple[str, str], np.ndarray]]:
        """Return the columns that it sets to `closed`, with the rows."""
        switches, rows = operated(self._net, element[0], [element[1]], closed)
        effect = [(("switch", "closed"), np.flatnonzero(switches))]
        return effect + [((element[0], "in_service"), self._net[element[0]].index.get_indexer(rows))] * bool(
            len(rows)
        )

    def _states(self, trials: list[_Trial], case: int) -> Iterator[State]:
        """Operate the net in a case, and yield what each restoration makes of it."""
        self._nets.operate(self._net, case, self._plan.dispatch)
        dispatched = _DISPATCHED * bool(self._problem.devices or self._problem.customers.size)
        normal = self._columns((*_SWITCHED, *_COUNTED))
        normal |= {key: numbers(self._net[key[0]], key[1]) for key in (*_SET, *dispatched)}
        for trial in trials:
            state = {key: values.copy() for key, values in normal.items()}
            for action, table, index, *_ in trial.actions:
                for key, rows in self._effect((table, index), action == "close") * (
                    action in ("open", "close")
                ):
                    state[key][rows] = action == "close"
            table, row = trial.failed[0], self._net[trial.failed[0]].index.get_loc(trial.failed[1])
            state[table, "parallel"][row] = max(trial.circuits - 1, 1)
            state[table, "in_service"][row] &= trial.circuits > 1
            self._regulate(state, trial, case)
            self._redispatch(state, trial, case)
            self._diversify(state, trial, case)
            if case == next(iter(trial.dispatches)):
                trial.actions += [
                    Action(
                        "set",
                        table,
                        int(self._net[table].index[row]),
                        state[table, column][row],
                        column=column,
                    )
                    for table, column in (*_SET, *dispatched)
                    for row in np.flatnonzero(np.abs(state[table, column] - normal[table, column]) > _SAME)
                ]
            yield state

    def _regulate(self, state: State, trial: _Trial, case: int) -> None:
        variants, setting = self._problem.variants[self._normal.variants], trial.dispatches[case].setting[0]
        is_regulated = (variants["tap_end"] >= 0) | (variants["v_low"] < variants["v_high"])
        for edge in np.flatnonzero(is_regulated & trial.live).tolist():
            for table, index in self._nets.standing(edge, self._stage):
                if table == "line" or ((table, index) == trial.failed and trial.circuits == 1):
                    continue
                row = self._net[table].index.get_loc(index)
                if edge < self._problem.n_sources:
                    state[table, "vm_pu"][row] = np.sqrt(abs(setting[edge]))
                else:
                    state[table, "tap_pos"][row] = self._nets.tap_position(
                        self._stage, (table, index), setting[edge]
                    )

    def _redispatch(self, state: State, trial: _Trial, case: int) -> None:
        planned, own = self._plan.dispatch, trial.dispatches[case]
        if np.allclose([own.p[0], own.q[0]], [planned.p[case], planned.q[case]], 0, _SAME):
            return
        changed = replace(planned, p=planned.p.copy(), q=planned.q.copy())
        changed.p[case], changed.q[case] = own.p[0], own.q[0]
        self._nets.operate(self._net, case, changed)
        state |= {key: numbers(self._net[key[0]], key[1]) for key in _DISPATCHED}

    def _diversify(self, state: State, trial: _Trial, case: int) -> None:
        """Set the loads that correct for simultaneity, since the restoration puts other customers behind each line."""
        problem = self._problem
        if problem.customers.size:
            forest, (rows, nodes) = Forest(problem.graph, trial.live), self._correcting_loads
            power = correcting_powers(problem, forest, problem.customers[[case]], trial.dispatches[case])
            state["load", "p_mw"][rows], state["load", "q_mvar"][rows] = power.real[nodes], power.imag[nodes]

    @cached_property
    def _correcting_loads(self) -> tuple[np.ndarray, list[int]]:
        return correcting_loads(self._net, self._study)

    def _run(self, trials: list[_Trial], states: list[State], case: int) -> None:
        net, security = stack(self._net, states), self._normal.security
        needed = [np.append(trial.needed, False)[self._node_of] for trial in trials]
        found: list[tuple] = [NOT_CONVERGED]
        if run_power_flow(net):
            limits = NetLimits(net)
            limits.widen(100 * security.loading, *np.sqrt(security.band))
            found = limits.broken(np.flatnonzero(np.concatenate(needed)).tolist())
        if not found:
            for trial, measures in zip(trials, _measure(net, len(trials)), strict=True):
                trial.measures.append(measures)
        elif len(trials) > 1:
            for half in (slice(len(trials) // 2), slice(len(trials) // 2, None)):
                self._run(trials[half], states[half], case)
        else:
            table, place, quantity, value, limit = found[0]
            index = place if table == "net" else int(self._net[table].index[place])
            self.broken.append((*when(self._study, case), *trials[0].failed, RESTORED, value, limit))
            self.notes.append(
                "runpp does not confirm the restoration after an outage of {} {}: ".format(*trials[0].failed)
                + f"{table} {index} has {quantity} {value:.6g} against {limit:.6g}."
            )

    def _describe(self, trial: _Trial) -> list[tuple]:
        measures = np.array([np.full(_N_MEASURES, np.nan), *trial.measures])
        extremes = np.fmin.reduce(measures[:, 0]), *np.fmax.reduce(measures)[1:]
        unsupplied_mw = trial.unsupplied_mw if trial.measures else np.nan
        found = (*when(self._study, next(iter(trial.dispatches))), *extremes, unsupplied_mw)
        year = self._problem.years[self._stage]
        return [(year, *trial.failed, *action[:4], *found, *action[4:]) for action in trial.actions]


def _binding(flows: Plan, cases: np.ndarray) -> list[int]:
    """Return those of the cases that come closest to each kind of limit, the closest first."""
    room, low, high = -flows.strain()[:, cases] / [[1], [2], [2]]  # a squared voltage moves twice as far
    # A voltage band is about a tenth as wide as the range of a loading.
    chosen = {int(room.argmin()), int(low.argmin())}
    if high.min() < max(_NEAR_PU, min(low.min(), room.min() / 10)):
        chosen.add(int(high.argmin()))
    return sorted(chosen, key=lambda at: (min(room[at], 10 * low[at], 10 * high[at]), at))


def _measure(net: pandapowerNet, copies: int) -> np.ndarray:
    """Return the RESTORATION_COLUMNS from min_vm_pu to max_trafo_loading_percent, for each copy in a solved stack."""
    vm_pu = net.res_bus.vm_pu.to_numpy()
    highest = [
        np.fmax.reduce(np.asarray(values, float).reshape(copies, -1), axis=1, initial=np.nan)
        for values in (-vm_pu, vm_pu, net.res_line.loading_percent, net.res_trafo.loading_percent)
    ]
    return np.column_stack([-highest[0], *highest[1:]])


def read_steps(
    study: Study, decision: Decision, nets: StageNets, table: pd.DataFrame
) -> dict[Outage, tuple[int, ...]]:
    """Return the steps that a table of restorations holds. Those that only isolate have no effect as steps."""
    problem, circuits, steps = study.problem, Circuits(study), {}
    switching = table[table.action.isin(["open", "close"])]
    for stage, variants in enumerate(problem.variants_built(decision.units)):
        edge_of = {element: edge for edge in range(len(variants)) for element in nets.standing(edge, stage)}
        for failed, rows in switching[switching.year == problem.years[stage]].groupby(
            ["outage_element", "outage_index"]
        ):
            edge = edge_of[failed]
            modelled = [branch.element for branch in circuits.of(edge, variants[edge])]
            circuit = [nets.element_of(element) for element in modelled].index(failed)
            lost = set(map(nets.element_of, circuits.lost_with(edge, variants[edge], modelled[circuit])))
            own = (
                edge_of[table, index] if action == "close" else ~edge_of[table, index]
                for table, index, action in zip(rows.element, rows.element_index, rows.action, strict=True)
                if (table, index) not in lost
            )
            steps[Outage(stage, edge, circuit)] = tuple(dict.fromkeys(own))
    return steps
