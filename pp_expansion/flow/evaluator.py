"""The evaluator: `PowerFlow` turns a Decision into a Plan, with the exact flows, cost and violations of every case.

It judges normal operation, and the outages that the Problem has as switch states. `securing.py` adds all others.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated

import numpy as np

from pp_expansion.core import meter
from pp_expansion.core.arrays import Arrays, FloatTable
from pp_expansion.core.compiling import kernel, load_parts, part
from pp_expansion.flow.data import Data, pack, shared_fields
from pp_expansion.flow.draft import load
from pp_expansion.flow.memory import Draft, Work, empty_draft, empty_work
from pp_expansion.flow.operation import BY_RULES, GIVEN_DEVICES, GIVEN_SETTINGS, operate
from pp_expansion.flow.region import list_region
from pp_expansion.flow.short_circuit import fault_excess
from pp_expansion.flow.solvers import V_COLLAPSED
from pp_expansion.model.outages import closed_in_states, decision_of
from pp_expansion.model.plan import (
    FAULT_LEVEL,
    FEASIBILITY_TOL,
    FEASIBILITY_TOL_MW,
    FLOW,
    OUTCOME,
    RISE,
    VOLTAGE,
    Decision,
    Dispatch,
    Limit,
    Plan,
    Violation,
)
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import CLOSED, OPEN
from pp_expansion.model.topology import Forest

_TOLERANCE = 1e-11
"""The change of a squared voltage at which the power flow stops."""
_WORK_PER_SWEPT = 0.2
"""The work counted each time that a node is solved."""
_WORK_PER_STATE = 900
"""The work counted for loading a switch state into a draft, and reading it out."""
_WORK_PER_EDGE = 3
"""The work counted for each edge of such a switch state."""
_WORK_TO_PACK = 1000
"""The work counted for making a PowerFlow."""
_WORK_PER_VARIANT = 5
"""The work counted for each variant and each device of a new PowerFlow."""
_INFEED, _FIXED, _WANTED_IN_LOOP, _WANTED, _CLOSED_TODAY, _EXISTING, _NEW, _NEW_INFEED, _NOT_YET = range(9)
"""The order in which edges are taken into a forest."""


@dataclass(frozen=True)
class Flows(Arrays):
    """The arrays of a Plan and its Dispatch, for the kernels to fill. As far as the dispatch is given, they read it."""

    p: FloatTable
    q: FloatTable
    setting: FloatTable
    outcomes: Annotated[np.ndarray, OUTCOME, 1]
    voltages: Annotated[np.ndarray, VOLTAGE, 2]
    flows: Annotated[np.ndarray, FLOW, 2]
    rises: Annotated[np.ndarray, RISE, 2]
    faults: Annotated[np.ndarray, FAULT_LEVEL, 2]


class PowerFlow:
    """Evaluates Decisions on one Problem."""

    def __init__(self, problem: Problem, like: PowerFlow | None = None) -> None:
        """Pack a Problem. That is quicker if it is `like` another, with the same links, offers, rules and devices."""
        load_parts(EVALUATOR_PARTS, problem)
        meter.count(_WORK_TO_PACK + _WORK_PER_VARIANT * (len(problem.variants) + len(problem.devices)))
        self.problem = problem
        self.data: Data = replace(like.data, **shared_fields(problem)) if like else pack(problem)

    @cached_property
    def _ranks_and_impedances(self) -> tuple[np.ndarray, np.ndarray]:
        """Each edge's (T, edges) rank in a forest if a Decision does not close it, and its impedance today."""
        edges = self.problem.edges
        variants = self.problem.variants
        first = self.problem.edges["first"]
        offered = np.isfinite(self.data.offers["cost"]) & variants["present"]
        conditions = {
            _INFEED: (edges["mode"] == CLOSED) & (edges["ends"][:, 0] < 0),
            _FIXED: edges["mode"] == CLOSED,
            _CLOSED_TODAY: edges["closed_today"],
            _EXISTING: ~edges["is_new"],
            _NOT_YET: ~np.logical_or.reduceat(offered, first, axis=1),
            _NEW_INFEED: edges["ends"][:, 0] < 0,
        }
        ranks = np.select(list(conditions.values()), list(conditions), _NEW)
        return ranks, np.hypot(variants["r"][first], variants["x"][first])

    def forest(self, state: int, closed: np.ndarray, complete: bool) -> Forest:
        """Return the fixed edges, and as many of `closed` as leave them radial.

        If `complete`, the forest goes on to every node that can be reached, by the lowest impedance.
        """
        ranks, impedance = self._ranks_and_impedances
        stage, failed = self.data.states[["stage", "failed"]][state]
        modes = self._modes(state)
        rank = ranks[stage]
        wanted = np.where(self.problem.edges["may_loop"], _WANTED_IN_LOOP, _WANTED)
        wanted[self.problem.edges_needing_switch] = _FIXED
        if failed >= 0:
            rank = np.where(modes == CLOSED, rank, np.maximum(rank, _CLOSED_TODAY))
            rank[failed] = _NOT_YET
        rank = np.minimum(rank, np.where(closed, wanted, _NOT_YET))
        return Forest(self.problem.graph, (modes != OPEN) & (complete | closed), rank, impedance)

    def _modes(self, state: int) -> np.ndarray:
        outage = state - self.problem.n_stages
        return self.problem.edges["mode"] if outage < 0 else self.problem.outage_modes[outage]

    def load(self, draft: Draft, work: Work, decision: Decision, complete: bool) -> None:
        """Put a Decision into an empty draft. With `complete`, its forests go on to every node that can be reached."""
        problem = self.problem
        units = np.array(decision.units, np.int64, order="C")
        variants = problem.variants_built(units)
        meter.count(len(self.data.states) * (_WORK_PER_STATE + _WORK_PER_EDGE * len(problem.edges)))
        load(self.data, draft, work, variants, units)
        for state, closed in enumerate(closed_in_states(problem, decision, variants)):
            forest = self.forest(state, closed, complete)
            draft.nodes["feeder"][state, : len(problem.nodes)] = forest.feeder
            if len(self.data.loop_edges):
                draft.edges["is_chord"][state] = self._chords(state, closed, forest)
            if problem.security and state >= problem.n_stages:
                stage = problem.state_stages[state]
                draft.edges["is_shed"][state] = ~closed
                is_parted = problem.security.parted(units[stage], decision.closed[stage])
                draft.edges["is_parted"][state] = is_parted

    def _chords(self, state: int, closed: np.ndarray, forest: Forest) -> np.ndarray:
        """Return the mask of the closed edges that lie outside the forest, and may close a loop."""
        edges = self.problem.edges
        modes = self._modes(state)
        is_closed = (closed & (modes != OPEN)) | (modes == CLOSED)
        is_fed = (forest.feeder[edges["ends"]] >= 0).all(axis=1) & (edges["ends"][:, 0] >= 0)
        return edges["may_loop"] & is_closed & is_fed & (forest.fed < 0)

    def empty_flows(self, dispatch: Dispatch | None) -> Flows:
        """Return the arrays for a Plan, with a copy of the dispatch if one is given."""
        problem = self.problem
        n_cases = len(problem.cases)
        n_nodes = len(problem.nodes)
        n_edges = len(problem.edges)
        idle = np.zeros((n_cases, len(problem.devices)))
        start = dispatch or Dispatch(idle, idle, np.zeros((n_cases, n_edges)))
        return Flows(
            np.array(start.p, float, order="C"),
            np.array(start.q, float, order="C"),
            np.array(start.setting, float, order="C"),
            np.zeros(n_cases, OUTCOME),
            np.full((n_cases, n_nodes), np.nan, VOLTAGE),
            np.zeros((n_cases, n_edges), FLOW),
            np.full((n_cases, problem.generation.shape[1]), np.nan, RISE),
            np.full((n_cases, n_nodes if problem.limits_faults else 0), np.nan, FAULT_LEVEL),
        )

    def loaded(self, decision: Decision) -> tuple[Draft, Work]:
        """Return the memory in which a Decision is swept just as it is."""
        draft = empty_draft(self.problem, self.data)
        work = empty_work(self.problem, self.data, draft)
        work.control["as_given"] = True
        work.control["tolerance"] = _TOLERANCE
        self.load(draft, work, decision, complete=False)
        return draft, work

    def run(self, decision: Decision, dispatch: Dispatch | None = None, regulate: bool = False) -> Plan:
        """Operate by rules, or as `dispatch` says. With `regulate`, taps and setpoints go by rules anyway."""
        problem = self.problem
        edges = self.problem.edges
        draft, work = self.loaded(decision)
        out = self.empty_flows(dispatch)
        if dispatch is None:
            given = BY_RULES
        elif regulate:
            given = GIVEN_DEVICES
        else:
            given = GIVEN_DEVICES | GIVEN_SETTINGS
        sweep_all(self.data, draft, work, out, given)
        count_sweeps(work)
        if dispatch is not None:
            self._stop_unsupplied_devices(draft, out)
        excess_dg = excess_dg_mw(problem, out.p)
        out.outcomes["violation"] += excess_dg

        # Closed edges that no infeed reaches carry nothing, and count as open.
        live = draft.edges["live"].copy()
        units = draft.units["built"].astype(np.int64)
        switched = np.diff(live[: len(units)], axis=0, prepend=edges["closed_today"][None]) & ~edges["is_new"]
        cost = (problem.ownership_cost * units).sum() + out.outcomes["cost"].sum()
        cost += problem.switching_cost @ (switched & edges["pays_switching"]).sum(axis=1)
        return Plan(
            decision=decision_of(problem, units, live, decision.steps),
            dispatch=Dispatch(out.p, out.q, out.setting),
            cost=float(cost),
            breaches=(
                *self._rule_and_supply_breaches(draft),
                *self._dispatch_breaches(out, excess_dg),
                *self._building_breaches(draft),
            ),
            outcomes=out.outcomes,
            voltages=out.voltages,
            flows=out.flows,
            changes=int(switched.sum() + units.sum()),
            rises=out.rises,
            faults=out.faults,
        )

    def _stop_unsupplied_devices(self, draft: Draft, out: Flows) -> None:
        """Take the given power off the devices that no sweep has reached, so that no charger there counts as serving.

        After an outage they keep it, since their customers wait for the repair.
        """
        cases = self.problem.cases
        nodes = [device.node for device in self.problem.devices]
        is_unsupplied = draft.nodes["feeder"][:, nodes][cases["state"]] < 0
        is_stopped = is_unsupplied & ~cases["is_emergency"][:, None]
        out.p[is_stopped] = 0.0
        out.q[is_stopped] = 0.0

    def _rule_and_supply_breaches(self, draft: Draft) -> Iterator[Violation]:
        problem = self.problem
        for rule in np.flatnonzero(draft.rule_excess > FEASIBILITY_TOL).tolist():
            yield Violation(Limit.RULE, rule, excess=draft.rule_excess[rule])
        stages = self.data.states["stage"]
        required = np.vstack([problem.required, *problem.needed])
        is_dead = draft.nodes["feeder"][:, : len(problem.nodes)] < 0
        for state, node in np.argwhere(required & is_dead):
            yield Violation(Limit.SUPPLY, node, problem.years[stages[state]])

    def _dispatch_breaches(self, out: Flows, excess_dg: np.ndarray) -> Iterator[Violation]:
        """Yield the broken caps on CO2, on generation and on curtailment, and the pools whose demand is not met."""
        problem = self.problem
        cases = problem.cases
        co2_by_state = np.bincount(cases["state"], out.outcomes["co2"] * cases["capped_hours"])
        for stage, co2 in enumerate(co2_by_state[: problem.n_stages].tolist()):
            cap = problem.co2_cap[stage]
            if co2 > cap * (1 + FEASIBILITY_TOL) + FEASIBILITY_TOL:
                yield Violation(Limit.CO2, stage, problem.years[stage], co2, cap, 1 - cap / co2)
        if excess_dg.any():
            worst = int(excess_dg.argmax())
            yield Violation(Limit.DG_SHARE, worst, cases["year"][worst], excess_dg[worst])
        yield from _allowance_breaches(problem, out.p)
        for pool, unmet in enumerate(unserved_mw(problem, out.p).T):
            if np.abs(unmet).max() > FEASIBILITY_TOL_MW:
                yield Violation(Limit.SHARED_DEMAND, pool, cases["year"][unmet.argmax()], unmet.max())

    def _building_breaches(self, draft: Draft) -> Iterator[Violation]:
        """Yield what is built at the wrong time, and whether anything is used that is not built."""
        problem = self.problem
        units = draft.units["built"]
        is_untimely = (np.diff(units, axis=0, prepend=0) > 0) & ~problem.buildable
        is_missing = problem.investments["must_build"] & (units[-1] == 0)
        for investment in np.flatnonzero(is_missing | is_untimely.any(axis=0)).tolist():
            yield Violation(Limit.BUILD_YEAR, investment)
        live = draft.edges["live"]
        opens_without_switch = (problem.lacks_switch(units) & ~live[: len(units)]).any()
        in_use = [
            problem.variants_in(state, variants[live[state]])
            for state, variants in enumerate(draft.edges["variant"])
        ]
        if opens_without_switch or not problem.all_variants["present"][np.concatenate(in_use)].all():
            yield Violation(Limit.NOT_BUILT, 0)


def unserved_mw(problem: Problem, injections: np.ndarray) -> np.ndarray:
    """Return (P, pools): the demand that the devices of each pool do not take, given their (P, devices) p."""
    pools = np.array([device.pool for device in problem.devices], int)
    is_in_pool = pools[:, None] == np.arange(problem.pool_demand.shape[1])
    return problem.pool_demand + injections @ is_in_pool


def excess_dg_mw(problem: Problem, injections: np.ndarray) -> np.ndarray:
    """Return (P,) by how much the generators pass their share of the demand; 0 where they keep it."""
    excess = injections @ np.array([device.generates for device in problem.devices], float)
    excess -= problem.cases["dg_room"]
    return np.where(excess > FEASIBILITY_TOL_MW, excess, 0.0)


def _allowance_breaches(problem: Problem, injections: np.ndarray) -> Iterator[Violation]:
    """Yield each capped device that passes its allowance, with the year in which it does so most."""
    if not problem.caps_energy:
        return
    cases = problem.cases
    years, first_cases, year_of_case = np.unique(cases["year"], return_index=True, return_inverse=True)
    counted_hours = np.where(cases["merged"], 0.0, cases["hours"])
    for number, device in enumerate(problem.devices):
        if not device.is_capped:
            continue
        used_mwh = np.bincount(year_of_case, counted_hours * np.abs(injections[:, number]))
        excess = used_mwh - device.profile["allowance"][first_cases]
        if np.any(excess > FEASIBILITY_TOL_MW * (1 + used_mwh)):
            yield Violation(Limit.CURTAILED_ENERGY, number, int(years[excess.argmax()]), float(excess.max()))


def count_sweeps(work: Work) -> None:
    """Count the work of the kernels that have used this memory since the last call."""
    meter.count(_WORK_PER_SWEPT * int(work.control["swept"][0]))
    work.control["swept"] = 0


@kernel
def _write_rises_and_faults(data: Data, work: Work, out: Flows, case: int) -> None:
    for at in range(work.control[0].n_buses - work.control[0].n_chords):
        bus = work.buses[at]
        if len(work.saved_flows):
            voltage_rise = out.rises[case, bus.node]
            voltage_rise.too_high = bus.v - bus.v_rise_limit
            voltage_rise.lift = complex(bus.lift_p, bus.lift_q)
        if len(work.faults):
            level = out.faults[case, bus.node]
            for extreme in range(2):
                limit = data.nodes[bus.node].fault_mva[extreme]
                level.mva[extreme] = work.faults[at].mva[extreme]
                level.excess[extreme] = (
                    fault_excess(level.mva[extreme], limit, extreme) if limit > 0 else -1.0
                )


@part
def sweep_case(data: Data, draft: Draft, work: Work, out: Flows, case: int, given: int) -> None:
    """Solve the listed region in one case, and add it to `out`."""
    control = work.control[0]
    outcome = out.outcomes[case]
    buses = work.buses[: control.n_buses]
    devices = work.active[: control.n_active]
    for bus in buses:
        bus.setting = out.setting[case, bus.edge]
    for active in devices:
        active.p = out.p[case, active.device]
        active.q = out.q[case, active.device]
    operate(data, draft, work, case, given)
    for bus in buses[: len(buses) - control.n_chords]:
        voltage = out.voltages[case, bus.node]
        voltage.v = bus.v
        voltage.too_low = bus.v_min - bus.v
        voltage.too_high = bus.v - bus.v_max
    _write_rises_and_faults(data, work, out, case)
    for bus in buses:
        flow = out.flows[case, bus.edge]
        flow.P, flow.Q = bus.P, bus.Q
        flow.l = bus.l
        flow.w = bus.w
        flow.sender = bus.sender
        flow.loading = np.sqrt(max(bus.loading, 0.0))
        flow.shortfall = max(data.variants[bus.variant].p_min - bus.P, 0.0)
        out.setting[case, bus.edge] = bus.setting if bus.is_infeed or bus.has_tap else 0.0
        outcome.collapsed |= bus.v < V_COLLAPSED or control.has_diverged
    for active in devices:
        out.p[case, active.device] = active.p
        out.q[case, active.device] = active.q
    outcome.cost += control.cost
    outcome.violation += control.violation
    outcome.loss += control.loss
    outcome.co2 += control.co2


@part
def sweep_all(data: Data, draft: Draft, work: Work, out: Flows, given: int) -> None:
    """Solve every case of a loaded plan."""
    for state in range(len(data.states)):
        for source in range(draft.trees.shape[1]):
            list_region(data, draft, work, state, source)
            if work.control[0].n_buses == 0:
                continue
            for case in range(data.states[state].first_case, data.states[state].stop_case):
                sweep_case(data, draft, work, out, case, given)


EVALUATOR_PARTS = (load, sweep_all)
"""The compiled parts that a PowerFlow calls."""


class AsPlanned:
    """Operates a plan again after some of its investments have changed, without a linear program.

    Its Plans are only for comparing with `base`, since a scaled dispatch need not keep a capacitor's whole steps.
    """

    def __init__(self, flow: PowerFlow, decision: Decision, dispatch: Dispatch | None) -> None:
        problem = flow.problem
        has_dispatch = any(device.is_dispatched for device in problem.devices)
        self._flow = flow
        self._dispatch = dispatch if has_dispatch else None
        self._owned = np.maximum(units_by_case(problem, decision), 1)
        is_coupled = np.array([device.coupled for device in problem.devices], bool)
        has_schedules = not np.isnan(problem.profiles["schedule"]).all()
        if self._dispatch and (is_coupled.any() or has_schedules):
            # What one unit of each device does in the plan; storage keeps to that when the rest is operated anew.
            profiles = problem.profiles.copy()
            profiles["schedule"] = np.where(is_coupled, self._dispatch.p / self._owned, np.nan).T
            self._flow = PowerFlow(replace(problem, devices=problem.devices_with(profiles)))
        self.base = self.run(decision)
        """The plan itself, operated in the same way."""

    def run(self, decision: Decision) -> Plan:
        """Operate by the rules or as planned, whichever is better."""
        plans = [self._flow.run(decision)]
        planned = self._dispatch
        if planned:
            share = units_by_case(self._flow.problem, decision) / self._owned
            scaled = Dispatch(planned.p * share, planned.q * share, planned.setting)
            plans.append(self._flow.run(decision, scaled))
        return min(plans, key=lambda plan: (plan.violation, plan.cost))


def units_by_case(problem: Problem, decision: Decision) -> np.ndarray:
    """Return the (P, devices) units that stand."""
    return problem.device_units(decision.units)[problem.cases["stage"]]
