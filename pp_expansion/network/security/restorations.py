"""What a result says of outages: those that cannot be restored, and runpp's check of the restorations of the others.

A plan holds the switching steps of each restoration. Here they become actions on the rows of the stage's net, which is
solved under the emergency limits. Each restoration is run only in the cases in which the planner's own power flow comes
closest to a limit, and the restorations of one case are solved together, as a stack of copies of the net.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.flow.restoring import Restorer
from pp_expansion.flow.securing import OutageCheck
from pp_expansion.model.outages import PostFaultState, security_of
from pp_expansion.model.plan import FEASIBILITY_TOL, Decision, Dispatch, Plan
from pp_expansion.model.security import Outage, Restoration
from pp_expansion.model.topology import Forest
from pp_expansion.network.customers import LoadsInStage
from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.columns import numbers
from pp_expansion.network.security.circuits import Circuits
from pp_expansion.network.study import Study
from pp_expansion.network.write.cases import State, copies_at_once, stack
from pp_expansion.network.write.limits import LOADING_PER_PU, NOT_CONVERGED, BrokenLimit, NetLimits
from pp_expansion.network.write.power_flow import run_power_flow
from pp_expansion.network.write.simultaneity import correcting_loads, correcting_powers
from pp_expansion.network.write.stages import StageNets, switched_by
from pp_expansion.network.write.tables import RESTORATION_COLUMNS
from pp_expansion.network.write.validate import VIOLATION_COLUMNS, scenario_labels

RESTORED = "restored"
"""The quantity in the table of violations for an outage that is not restored."""
UNSUPPLIED = "unsupplied_mw"
"""What a restoration breaks if it leaves a load without the supply that it needs."""
NO_SOLUTION = "converged"
"""What a restoration breaks if its power flow has no solution, or if no other limit accounts for its failure."""

# The cells in which the copies of a stack can differ, as table and column.
_TOPOLOGY = (
    ("switch", "closed"),
    ("line", "in_service"),
    ("trafo", "in_service"),
    ("ext_grid", "in_service"),
    ("line", "parallel"),
    ("trafo", "parallel"),
)
_CONTROLS = (("trafo", "tap_pos"), ("trafo3w", "tap_pos"), ("ext_grid", "vm_pu"))
_POWERS = (
    ("sgen", "p_mw"),
    ("sgen", "q_mvar"),
    ("load", "p_mw"),
    ("load", "q_mvar"),
    ("storage", "p_mw"),
    ("storage", "q_mvar"),
    ("shunt", "step"),
)
_NEAR_PU = 0.005
"""The case with the highest voltage is run in any event if that comes this close to its limit."""
_UNCHANGED = 1e-9
"""A power, tap or setpoint that differs from normal operation by no more than this counts as unchanged."""


class Failure(NamedTuple):
    """An outage that no switching restores, with the worst that its best restoration leaves."""

    outage: Outage
    failed: Element
    """The element that fails, in the stage's net."""
    case: int
    """The case in which the restoration does worst."""
    breaks: str
    """The quantity whose limit it breaks there."""
    value: float
    """In the unit of that quantity, like the limit."""
    limit: float
    where: str
    """The name of the node or edge at which it does so."""


def case_labels(study: Study, case: int) -> tuple:
    """Return the year of a case and the label of its scenario."""
    year, scenario = study.problem.cases[["year", "scenario"]][case].tolist()
    return year, scenario_labels(study)[scenario]


def failed_outages(study: Study, check: OutageCheck, plan: Plan, nets: StageNets) -> Iterator[Failure]:
    """Yield the outages that must be restored and are not, as the planner's own power flow finds them."""
    if not security_of(study.problem).is_n_minus_1:
        return
    circuits = Circuits(study)
    restorer_of = cache(partial(check.restorer, plan))
    loads_of = cache(partial(LoadsInStage, study))
    for outage, best in (plan.restorations or {}).items():
        if best.violation > 0:
            restorer = restorer_of(outage.stage)
            failed = nets.element_of(circuits.failed_in(outage, restorer.normal.variants))
            worst = _worst_violation(restorer, loads_of(outage.stage), outage, best)
            yield Failure(outage, failed, best.worst_case, *worst)


def _worst_violation(
    restorer: Restorer, loads: LoadsInStage, outage: Outage, best: Restoration
) -> tuple[str, float, float, str]:
    """Return the quantity, value, limit and place of the gravest violation that a restoration leaves.

    Missing supply goes first, then a collapse, then the worse of voltage and loading, and last an infeed's least power.
    """
    problem = restorer.normal.problem
    case = best.worst_case
    after = restorer.normal.after(outage)
    restored = restorer.flows(outage, after, best.steps, np.array([case]))
    is_unsupplied = after.needed & np.isnan(restored.v[case])
    if is_unsupplied.any():
        return UNSUPPLIED, loads.most_mw(is_unsupplied), 0.0, problem.names["node"][is_unsupplied.argmax()]
    if restored.outcomes["collapsed"][case]:
        return NO_SOLUTION, 0.0, 1.0, "the grid"

    flows = restored.flows[case]
    voltages = restored.voltages[case]
    squared_excess = np.nan_to_num(np.fmax(voltages["too_low"], voltages["too_high"]), nan=-1.0)
    node = int(squared_excess.argmax())
    edge = int(flows["loading"].argmax())
    loading = flows["loading"][edge]
    # A squared voltage moves twice as far as the voltage.
    if squared_excess[node] > FEASIBILITY_TOL and LOADING_PER_PU * squared_excess[node] / 2 > loading - 1:
        squared_pu, too_low, too_high = voltages[node].tolist()
        squared_limit = squared_pu + too_low if too_low > too_high else squared_pu - too_high
        return "vm_pu", squared_pu**0.5, round(squared_limit**0.5, 10), problem.names["node"][node]
    if loading > 1:
        percent = _emergency_loading_percent(restorer, outage, edge)
        return "loading_percent", percent * float(loading), percent, problem.names["edge"][edge]
    infeed = int(flows["shortfall"].argmax())
    p_mw, shortfall = flows[["P", "shortfall"]][infeed].tolist()
    if shortfall > FEASIBILITY_TOL:
        return "p_mw", p_mw, round(p_mw + shortfall, 10), problem.names["edge"][infeed]
    return NO_SOLUTION, 0.0, 1.0, "the grid"


def _emergency_loading_percent(restorer: Restorer, outage: Outage, edge: int) -> float:
    """Return the lowest loading limit among the elements of an edge during an outage."""
    normal = restorer.normal
    problem = normal.problem
    variant = problem.all_variants[normal.remains(outage) if edge == outage.edge else normal.variants[edge]]
    limits = problem.limits[variant["first_limit"] : variant["stop_limit"]]
    share = np.where(limits["emergency_share"] > 0, limits["emergency_share"], limits["share"]).min()
    return round(100 * float(share or 1), 10)


class _Action(NamedTuple):
    """One row of the table of restorations, without the cells that all rows of its outage share."""

    action: str
    """One of "fail", "open", "close" and "set"."""
    element: str
    element_index: int
    setting: float = np.nan
    """The value that "set" writes."""
    isolates: bool = False
    """Whether it belongs to isolating the fault, and so counts as no step."""
    column: str | None = None
    """The column that "set" writes."""
    step: int = 0
    """The number of its switching step, from 1; 0 if it is none."""


@dataclass
class _Trial:
    """One restoration, and what runpp has found for it so far."""

    outage: Outage
    failed: Element
    """The element that fails, in the stage's net."""
    circuits: int
    """How many parallel circuits that element has."""
    actions: list[_Action]
    needed: np.ndarray
    """The mask of the nodes that must have supply."""
    closed: np.ndarray
    """The mask of the edges that are closed after the restoration."""
    unsupplied_mw: float
    """The most that the loads which it leaves without supply draw."""
    dispatches: dict[int, Dispatch]
    """The dispatch after the restoration in each case to run, the tightest case first."""
    measures: list[np.ndarray] = field(default_factory=list)
    """A row of `_measure` for each case that runpp has confirmed."""

    @property
    def tightest_case(self) -> int:
        return next(iter(self.dispatches))


def judge_outages(study: Study, plan: Plan, nets: StageNets) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    """Return the restorations, the violations by outages, and notes on the violations that only runpp has found.

    Only a valid plan has its restorations run.
    """
    check = OutageCheck(study.problem)
    violations = [
        _violation(study, failure.case, failure.failed, failure.value, failure.limit)
        for failure in failed_outages(study, check, plan, nets)
    ]
    rows = []
    notes = []
    if plan.is_valid:
        for stage in range(study.problem.n_stages):
            judge = StageJudge(study, check, plan, nets, stage)
            rows += judge.rows()
            violations += judge.violations
            notes += judge.notes
    table = pd.DataFrame(rows, columns=list(RESTORATION_COLUMNS))
    table = table.sort_values(["year", "outage_element", "outage_index"], kind="stable", ignore_index=True)
    return table, pd.DataFrame(violations, columns=VIOLATION_COLUMNS), notes


def _violation(study: Study, case: int, failed: Element, value: float, limit: float) -> tuple:
    """Return the row of VIOLATION_COLUMNS for an outage that is not restored."""
    return *case_labels(study, case), *failed, RESTORED, value, limit


class StageJudge:
    """Runs the restorations that a plan has in one stage through runpp."""

    def __init__(self, study: Study, check: OutageCheck, plan: Plan, nets: StageNets, stage: int) -> None:
        self._study = study
        self._problem = study.problem
        self._plan = plan
        self._nets = nets
        self._stage = stage
        self._circuits = Circuits(study)
        self._restorer = check.restorer(plan, stage)
        self._normal = self._restorer.normal
        self._restorations = {
            outage: restoration
            for outage, restoration in (plan.restorations or {}).items()
            if outage.stage == stage
        }
        self._net = nets.net(stage)
        self._node_of_bus = np.array([study.grid.node_of.get(bus, -1) for bus in self._net.bus.index])
        self._loads = LoadsInStage(study, stage)
        self._switched_cells = cache(self._find_switched_cells)
        self.violations: list[tuple] = []
        """A row of VIOLATION_COLUMNS for each restoration and case that runpp does not confirm."""
        self.notes: list[str] = []
        """A note on each of those."""

    def rows(self) -> list[tuple]:
        """Run each restoration in its binding cases, and return the rows of RESTORATION_COLUMNS."""
        trials = [self._trial(outage, restoration) for outage, restoration in self._restorations.items()]
        runnable = [trial for trial in trials if self._restorations[trial.outage].violation == 0]
        stack_size = copies_at_once(self._net)
        for case in sorted({case for trial in runnable for case in trial.dispatches}):
            due = [trial for trial in runnable if case in trial.dispatches]
            states = self._states(due, case)
            for first in range(0, len(due), stack_size):
                batch = slice(first, first + stack_size)
                self._run(due[batch], states[batch], case)
        return [row for trial in trials for row in self._describe(trial)]

    def _trial(self, outage: Outage, restoration: Restoration) -> _Trial:
        after = self._normal.after(outage)
        restored = self._restorer.flows(outage, after, restoration.steps)
        modelled = self._circuits.failed_in(outage, self._normal.variants)
        cases = self._problem.secured_cases(self._stage)
        return _Trial(
            outage=outage,
            failed=self._nets.element_of(modelled),
            circuits=self._circuits.count(modelled),
            actions=self._actions(outage, modelled, after, restoration),
            needed=after.needed,
            closed=restored.decision.closed[self._stage],
            unsupplied_mw=self._loads.most_mw(np.isnan(restored.v[cases[0]])),
            dispatches={
                int(case): restored.dispatch.at(np.array([case])) for case in _binding_cases(restored, cases)
            },
        )

    def _actions(
        self, outage: Outage, modelled: Element, after: PostFaultState, restoration: Restoration
    ) -> list[_Action]:
        """Return the failure of the `modelled` element, and the switching that follows it."""
        failed = self._nets.element_of(modelled)
        # An element of one circuit is out once it fails, and so is not switched.
        out = failed if self._circuits.count(modelled) == 1 else None
        actions = [_Action("fail", *failed)]
        lost = self._circuits.lost_with(outage.edge, self._normal.variants[outage.edge], modelled)
        for element in map(self._nets.element_of, lost):
            if element != out:
                actions.append(_Action("open", *element, isolates=True))
        n_steps = 0
        for action, edge, isolates in self._switching(outage, after, restoration):
            if not isolates:
                n_steps += 1
            for element in self._nets.standing(edge, self._stage, boosters=False):
                if element != out:
                    actions.append(
                        _Action(action, *element, isolates=isolates, step=0 if isolates else n_steps)
                    )
        return list(dict.fromkeys(actions))

    def _switching(
        self, outage: Outage, after: PostFaultState, restoration: Restoration
    ) -> Iterator[tuple[str, int, bool]]:
        """Yield "open" or "close", the edge, and whether that isolates the fault.

        The fault is isolated first, and closing comes last, so that no loop is ever closed.
        """
        lost_ends = np.append(after.lost, False)[self._problem.edges["ends"]].sum(axis=1)
        for edge in np.flatnonzero((lost_ends == 1) & self._normal.closed).tolist():
            yield "open", edge, True
        for step in restoration.steps:
            if step < 0:
                yield "open", ~step, ~step == outage.edge
        for step in restoration.steps:
            if step >= 0:
                yield "close", step, step == outage.edge

    def _find_switched_cells(
        self, element: Element, closes: bool
    ) -> list[tuple[tuple[str, str], np.ndarray]]:
        """Return the columns that closing or opening an element sets, each with the positions of the rows."""
        table, index = element
        switches, indices = switched_by(self._net, table, [index], closes)
        cells = [(("switch", "closed"), np.flatnonzero(switches))]
        if len(indices):
            cells.append(((table, "in_service"), self._net[table].index.get_indexer(indices)))
        return cells

    def _states(self, trials: list[_Trial], case: int) -> list[State]:
        """Operate the net in a case, and return what each restoration makes of it.

        In its tightest case, a trial also gets an action for each setting that differs from normal operation.
        """
        self._nets.operate(self._net, case, self._plan.dispatch)
        powers_can_change = self._problem.devices or self._problem.customers.size
        settings = self._read(_CONTROLS + _POWERS if powers_can_change else _CONTROLS)
        topology = {
            (table, column): self._net[table][column].to_numpy(copy=True) for table, column in _TOPOLOGY
        }
        normal = topology | settings
        states = []
        for trial in trials:
            state = {key: values.copy() for key, values in normal.items()}
            self._set_topology(state, trial)
            self._set_controls(state, trial, case)
            self._set_powers(state, trial, case)
            self._set_corrections(state, trial, case)
            if case == trial.tightest_case:
                trial.actions += self._changed_settings(state, settings)
            states.append(state)
        return states

    def _read(self, columns: tuple[tuple[str, str], ...]) -> State:
        return {(table, column): numbers(self._net[table], column) for table, column in columns}

    def _changed_settings(self, state: State, normal_settings: State) -> list[_Action]:
        actions = []
        for (table, column), normal in normal_settings.items():
            values = state[table, column]
            for row in np.flatnonzero(np.abs(values - normal) > _UNCHANGED):
                index = int(self._net[table].index[row])
                actions.append(_Action("set", table, index, values[row], column=column))
        return actions

    def _set_topology(self, state: State, trial: _Trial) -> None:
        """Carry out the switching, and take out the failed circuit."""
        for action, table, index, *_ in trial.actions:
            if action in ("open", "close"):
                closes = action == "close"
                for column, rows in self._switched_cells((table, index), closes):
                    state[column][rows] = closes
        table, index = trial.failed
        row = self._net[table].index.get_loc(index)
        state[table, "parallel"][row] = max(trial.circuits - 1, 1)
        if trial.circuits <= 1:
            state[table, "in_service"][row] = False

    def _set_controls(self, state: State, trial: _Trial, case: int) -> None:
        """Set the infeeds' setpoints and the taps as the restoration has them."""
        settings = trial.dispatches[case].setting[0]
        for edge, element in self._nets.controls_among(self._stage, trial.closed):
            if element == trial.failed and trial.circuits == 1:
                continue
            table, index = element
            row = self._net[table].index.get_loc(index)
            if edge < self._problem.n_sources:
                state[table, "vm_pu"][row] = np.sqrt(abs(settings[edge]))
            else:
                state[table, "tap_pos"][row] = self._nets.tap_position(self._stage, element, settings[edge])

    def _set_powers(self, state: State, trial: _Trial, case: int) -> None:
        """Set the powers of the devices, if the restoration dispatches them otherwise than the plan."""
        planned = self._plan.dispatch
        p, q = trial.dispatches[case].p[0], trial.dispatches[case].q[0]
        if np.allclose([p, q], [planned.p[case], planned.q[case]], rtol=0, atol=_UNCHANGED):
            return
        changed = replace(planned, p=planned.p.copy(), q=planned.q.copy())
        changed.p[case], changed.q[case] = p, q
        self._nets.operate(self._net, case, changed)
        state.update(self._read(_POWERS))

    def _set_corrections(self, state: State, trial: _Trial, case: int) -> None:
        """Set the loads that correct for simultaneity, since the restoration puts other customers behind each line."""
        problem = self._problem
        if not problem.customers.size:
            return
        forest = Forest(problem.graph, trial.closed)
        power = correcting_powers(problem, forest, problem.customers[[case]], trial.dispatches[case])
        rows, nodes = self._correcting_loads
        state["load", "p_mw"][rows] = power.real[nodes]
        state["load", "q_mvar"][rows] = power.imag[nodes]

    @cached_property
    def _correcting_loads(self) -> tuple[np.ndarray, list[int]]:
        return correcting_loads(self._net, self._study)

    def _run(self, trials: list[_Trial], states: list[State], case: int) -> None:
        """Solve some restorations as one stack. If it breaks a limit, halve it until the restorations stand alone."""
        stacked = stack(self._net, states)
        broken = self._solve_and_check(stacked, trials)
        if not broken:
            for trial, measures in zip(trials, _measure(stacked, len(trials)), strict=True):
                trial.measures.append(measures)
        elif len(trials) > 1:
            half = len(trials) // 2
            self._run(trials[:half], states[:half], case)
            self._run(trials[half:], states[half:], case)
        else:
            self._report(trials[0], case, broken[0])

    def _solve_and_check(self, stacked: pandapowerNet, trials: list[_Trial]) -> list[BrokenLimit]:
        """Return the emergency limits that a stack with one copy for each trial breaks."""
        if not run_power_flow(stacked):
            return [NOT_CONVERGED]
        security = self._normal.security
        limits = NetLimits(stacked)
        limits.widen(100 * security.loading, *np.sqrt(security.band))
        is_needed = np.concatenate([np.append(trial.needed, False)[self._node_of_bus] for trial in trials])
        return limits.broken(np.flatnonzero(is_needed).tolist())

    def _report(self, trial: _Trial, case: int, broken: BrokenLimit) -> None:
        """Record a limit that was broken in a stack of this one restoration, whose indices are positions in the net."""
        table, position, quantity, value, limit = broken
        index = position if table == "net" else int(self._net[table].index[position])
        failed_table, failed_index = trial.failed
        self.violations.append(_violation(self._study, case, trial.failed, value, limit))
        self.notes.append(
            f"runpp does not confirm the restoration after an outage of {failed_table} {failed_index}: "
            f"{table} {index} has {quantity} {value:.6g} against {limit:.6g}."
        )

    def _describe(self, trial: _Trial) -> list[tuple]:
        """Return a row for each action of a trial, with the extremes over the cases that runpp has confirmed."""
        if trial.measures:
            measures = np.array(trial.measures)
            min_vm_pu = np.fmin.reduce(measures[:, 0])
            results = (min_vm_pu, *np.fmax.reduce(measures[:, 1:]), trial.unsupplied_mw)
        else:
            results = (np.nan,) * 5
        outage = (self._problem.years[self._stage], *trial.failed)
        worst_case = case_labels(self._study, trial.tightest_case)
        return [
            (*outage, action, table, index, setting, *worst_case, *results, isolates, column, step)
            for action, table, index, setting, isolates, column, step in trial.actions
        ]


def _binding_cases(restored: Plan, cases: np.ndarray) -> np.ndarray:
    """Return those of the cases in which a restoration comes closest to each kind of limit, the closest first.

    The case with the highest voltage counts only if that limit is near, or nearer than the other two.
    """
    # The room to each kind of limit. A squared voltage moves twice as far as the voltage.
    to_rating, to_low_pu, to_high_pu = -restored.limit_excess()[:, cases] / [[1], [2], [2]]
    chosen = {int(to_rating.argmin()), int(to_low_pu.argmin())}
    others_pu = min(to_low_pu.min(), to_rating.min() / LOADING_PER_PU)
    if to_high_pu.min() < max(_NEAR_PU, others_pu):
        chosen.add(int(to_high_pu.argmin()))

    def least_room(position: int) -> float:
        return min(
            to_rating[position], LOADING_PER_PU * to_low_pu[position], LOADING_PER_PU * to_high_pu[position]
        )

    return cases[sorted(chosen, key=lambda position: (least_room(position), position))]


def _measure(stacked: pandapowerNet, copies: int) -> np.ndarray:
    """Return (copies, 4) the lowest and highest voltage, and the highest line and trafo loading, of a solved stack."""

    def highest(values: np.ndarray | pd.Series) -> np.ndarray:
        return np.fmax.reduce(np.asarray(values, float).reshape(copies, -1), axis=1, initial=np.nan)

    vm_pu = stacked.res_bus.vm_pu.to_numpy()
    lines = highest(stacked.res_line.loading_percent)
    trafos = highest(stacked.res_trafo.loading_percent)
    return np.column_stack([-highest(-vm_pu), highest(vm_pu), lines, trafos])


def read_steps(
    study: Study, decision: Decision, nets: StageNets, table: pd.DataFrame
) -> dict[Outage, tuple[int, ...]]:
    """Return the steps of each outage in a table of restorations: an edge to close, or ~edge to open.

    Rows that only isolate the fault are among them, but have no effect as steps.
    """
    problem = study.problem
    circuits = Circuits(study)
    switching = table[table.action.isin(["open", "close"])]
    steps_of = {}
    for stage, variants in enumerate(problem.variants_built(decision.units)):
        edge_of = {element: edge for edge in range(len(variants)) for element in nets.standing(edge, stage)}
        in_stage = switching[switching.year == problem.years[stage]]
        for failed, rows in in_stage.groupby(["outage_element", "outage_index"]):
            edge = edge_of[failed]
            modelled = [branch.element for branch in circuits.of(edge, variants[edge])]
            circuit = [nets.element_of(element) for element in modelled].index(failed)
            lost = set(map(nets.element_of, circuits.lost_with(edge, variants[edge], modelled[circuit])))
            steps = []
            for name, index, action in zip(rows.element, rows.element_index, rows.action, strict=True):
                if (name, index) not in lost:
                    switched = edge_of[name, index]
                    steps.append(switched if action == "close" else ~switched)
            steps_of[Outage(stage, edge, circuit)] = tuple(dict.fromkeys(steps))
    return steps_of
