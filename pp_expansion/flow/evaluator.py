"""The exact power flow, cost and violations of a Decision in every case."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated

import numpy as np

from pp_expansion.core import meter
from pp_expansion.core.arrays import Arrays, FloatTable
from pp_expansion.core.compiling import kernel, part
from pp_expansion.core.loading import load_parts
from pp_expansion.flow.data import Data, pack, shared_fields
from pp_expansion.flow.draft import load
from pp_expansion.flow.findings import excess_dg_mw, excess_mwh, unserved_mw
from pp_expansion.flow.memory import Draft, Work, empty_draft, empty_work
from pp_expansion.flow.operation import BY_RULES, GIVEN_DEVICES, GIVEN_SETTINGS, operate
from pp_expansion.flow.region import list_region
from pp_expansion.flow.sweep import COLLAPSED
from pp_expansion.model.outages import closed_in_states, decision_of
from pp_expansion.model.plan import FAULT_LEVEL, FLOW, OUTCOME, RISE, VOLTAGE, Decision, Dispatch, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import CLOSED, HIGHEST, OPEN
from pp_expansion.model.topology import Forest
from pp_expansion.model.violations import FEASIBLE, LEAST_MW, Limit, Violation

_TOLERANCE = 1e-11
_WORK_PER_SWEPT = 0.2
_WORK_PER_STATE, _WORK_PER_EDGE = 900, 3
"""Of loading a switch state into a draft, and of reading it out."""
_WORK_TO_PACK, _WORK_PER_VARIANT = 1000, 5
_INFEED, _FIXED, _WANTED_IN_LOOP, _WANTED, _CLOSED_TODAY, _EXISTING, _NEW, _NEW_INFEED, _NOT_YET = range(9)
"""The order in which edges are taken into a forest."""


@dataclass(frozen=True)
class Flows(Arrays):
    """The arrays of a Plan. The dispatch is read as far as it is given."""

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
        """It is packed sooner if it is `like` another, with the same links, offers, rules and devices."""
        load_parts(EVALUATOR, problem)
        meter.count(_WORK_TO_PACK + _WORK_PER_VARIANT * (len(problem.variants) + len(problem.devices)))
        self.problem = problem
        self.data: Data = replace(like.data, **shared_fields(problem)) if like else pack(problem)

    @cached_property
    def _preferences(self) -> tuple[np.ndarray, np.ndarray]:
        """Each edge's (T, edges) rank if it is not asked for, and its impedance."""
        edges, variants, first = self.problem.edges, self.problem.variants, self.problem.edges["first"]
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
        (ranks, impedance), (stage, failed) = self._preferences, self.data.states[["stage", "failed"]][state]
        modes, rank = self._modes(state), ranks[stage]
        wanted = np.where(self.problem.edges["may_loop"], _WANTED_IN_LOOP, _WANTED)
        wanted[self.problem.awaiting_switches] = _FIXED
        if failed >= 0:
            rank = np.where(modes == CLOSED, rank, np.maximum(rank, _CLOSED_TODAY))
            rank[failed] = _NOT_YET
        rank = np.minimum(rank, np.where(closed, wanted, _NOT_YET))
        return Forest(self.problem.graph, (modes != OPEN) & (complete | closed), rank, impedance)

    def _modes(self, state: int) -> np.ndarray:
        outage = state - self.problem.n_stages
        return self.problem.edges["mode"] if outage < 0 else self.problem.outage_modes[outage]

    def load(self, draft: Draft, work: Work, decision: Decision, complete: bool) -> None:
        """Put a Decision into an empty draft."""
        problem, units = self.problem, np.array(decision.units, np.int64, order="C")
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
                draft.edges["is_parted"][state] = problem.security.parted(
                    units[stage], decision.closed[stage]
                )

    def _chords(self, state: int, closed: np.ndarray, forest: Forest) -> np.ndarray:
        edges, modes = self.problem.edges, self._modes(state)
        is_closed = (closed & (modes != OPEN)) | (modes == CLOSED)
        is_fed = (forest.feeder[edges["ends"]] >= 0).all(axis=1) & (edges["ends"][:, 0] >= 0)
        return edges["may_loop"] & is_closed & is_fed & (forest.fed < 0)

    def empty_flows(self, dispatch: Dispatch | None) -> Flows:
        problem = self.problem
        n_cases, n_nodes, n_edges = len(problem.cases), len(problem.nodes), len(problem.edges)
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
            np.full((n_cases, n_nodes * problem.limits_faults), np.nan, FAULT_LEVEL),
        )

    def loaded(self, decision: Decision) -> tuple[Draft, Work]:
        """Return the memory in which a Decision is swept just as it is."""
        draft = empty_draft(self.problem, self.data)
        work = empty_work(self.problem, self.data, draft)
        work.control["as_given"], work.control["tolerance"] = True, _TOLERANCE
        self.load(draft, work, decision, complete=False)
        return draft, work

    def run(self, decision: Decision, dispatch: Dispatch | None = None, regulate: bool = False) -> Plan:
        """Operate by rules, or as `dispatch` says. With `regulate`, taps and setpoints go by rules anyway."""
        problem, edges = self.problem, self.problem.edges
        (draft, work), out = self.loaded(decision), self.empty_flows(dispatch)
        given = BY_RULES if dispatch is None else GIVEN_DEVICES | (0 if regulate else GIVEN_SETTINGS)
        sweep_all(self.data, draft, work, out, given)
        count_sweeps(work)
        excess_dg = excess_dg_mw(problem, out.p)
        out.outcomes["violation"] += excess_dg

        # Closed edges that no infeed reaches carry nothing, and count as open.
        live, units = draft.edges["live"].copy(), draft.units["built"].astype(np.int64)
        switched = np.diff(live[: len(units)], axis=0, prepend=edges["closed_today"][None]) & ~edges["is_new"]
        cost = (problem.own_cost * units).sum() + out.outcomes["cost"].sum()
        cost += problem.switching_cost @ (switched & edges["pays_switching"]).sum(axis=1)
        return Plan(
            decision_of(problem, units, live, decision.steps),
            Dispatch(out.p, out.q, out.setting),
            float(cost),
            tuple(self._breaches(draft, out, excess_dg)),
            out.outcomes,
            out.voltages,
            out.flows,
            int(switched.sum() + units.sum()),
            out.rises,
            out.faults,
        )

    def _breaches(self, draft: Draft, out: Flows, excess_dg: np.ndarray) -> list[Violation]:
        problem = self.problem
        cases = self.problem.cases
        stages = self.data.states["stage"]
        units = draft.units["built"]
        broken = np.flatnonzero(draft.rule_excess > FEASIBLE).tolist()
        found = [Violation(Limit.RULE, rule, excess=draft.rule_excess[rule]) for rule in broken]
        required = np.vstack([problem.required, *problem.needed])
        dead = required & (draft.nodes["feeder"][:, : len(problem.nodes)] < 0)
        found += [Violation(Limit.SUPPLY, node, problem.years[stages[at]]) for at, node in np.argwhere(dead)]
        yearly = out.outcomes["co2"] * cases["capped_hours"]
        for stage, co2 in enumerate(np.bincount(cases["state"], yearly)[: problem.n_stages].tolist()):
            if co2 > (cap := problem.co2_cap[stage]) * (1 + FEASIBLE) + FEASIBLE:
                found.append(Violation(Limit.CO2, stage, problem.years[stage], co2, cap, 1 - cap / co2))
        if excess_dg.any():
            worst = int(excess_dg.argmax())
            found.append(Violation(Limit.DG_SHARE, worst, cases["year"][worst], excess_dg[worst]))
        found += [Violation(Limit.CURTAILED_ENERGY, *excess) for excess in excess_mwh(problem, out.p)]
        for pool, unmet in enumerate(unserved_mw(problem, out.p).T):
            if np.abs(unmet).max() > LEAST_MW:
                found.append(Violation(Limit.SHARED_DEMAND, pool, cases["year"][unmet.argmax()], unmet.max()))
        too_early = (np.diff(units, axis=0, prepend=0) > 0) & ~problem.buildable
        wrong = (problem.investments["must_build"] & (units[-1] == 0)) | too_early.any(axis=0)
        found += [Violation(Limit.BUILD_YEAR, investment) for investment in np.flatnonzero(wrong).tolist()]
        live = draft.edges["live"]
        is_forced_open = (problem.lacks_switch(units) & ~live[: len(units)]).any()
        standing = [problem.variants_in(at, own[live[at]]) for at, own in enumerate(draft.edges["variant"])]
        if is_forced_open or not problem.all_variants["present"][np.concatenate(standing)].all():
            found.append(Violation(Limit.NOT_BUILT, 0))
        return found


def count_sweeps(work: Work) -> None:
    """Count the work of the kernels that have used this memory since the last call."""
    meter.count(_WORK_PER_SWEPT * int(work.control["swept"][0]))
    work.control["swept"] = 0


@kernel
def _write_rules(data: Data, work: Work, out: Flows, case: int) -> None:
    for at in range(work.control[0].n_buses - work.control[0].n_chords):
        bus = work.buses[at]
        if len(work.kept):
            rise = out.rises[case, bus.node]
            rise.too_high, rise.lift = bus.v - bus.v_risen, complex(bus.lift_p, bus.lift_q)
        for extreme in range(2 if len(work.faults) else 0):
            level, limit = out.faults[case, bus.node], data.nodes[bus.node].fault_mva[extreme]
            level.mva[extreme] = work.faults[at].mva[extreme]
            excess = (level.mva[extreme] / limit - 1) * (1 if extreme == HIGHEST else -1)
            level.excess[extreme] = excess if limit > 0 else -1.0


@part
def sweep_case(data: Data, draft: Draft, work: Work, out: Flows, case: int, given: int) -> None:
    """Solve the listed region in one case, and add it to `out`."""
    control, outcome = work.control[0], out.outcomes[case]
    buses, devices = work.buses[: control.n_buses], work.active[: control.n_active]
    for bus in buses:
        bus.setting = out.setting[case, bus.edge]
    for active in devices:
        active.p, active.q = out.p[case, active.device], out.q[case, active.device]
    operate(data, draft, work, case, given)
    for bus in buses[: len(buses) - control.n_chords]:
        voltage = out.voltages[case, bus.node]
        voltage.v, voltage.too_low, voltage.too_high = bus.v, bus.v_min - bus.v, bus.v - bus.v_max
    _write_rules(data, work, out, case)
    for bus in buses:
        flow = out.flows[case, bus.edge]
        flow.P, flow.Q, flow.l, flow.w, flow.sender = bus.P, bus.Q, bus.l, bus.w, bus.sender
        flow.loading = np.sqrt(max(bus.loading, 0.0))
        flow.shortfall = max(data.variants[bus.variant].p_min - bus.P, 0.0)
        out.setting[case, bus.edge] = bus.setting if bus.is_infeed or bus.has_tap else 0.0
        outcome.collapsed |= bus.v < COLLAPSED or control.has_diverged
    for active in devices:
        out.p[case, active.device], out.q[case, active.device] = active.p, active.q
    outcome.cost += control.cost
    outcome.violation += control.violation
    outcome.loss += control.loss
    outcome.co2 += control.co2


@part
def sweep_all(data: Data, draft: Draft, work: Work, out: Flows, given: int) -> None:
    """Solve every case of a loaded plan."""
    for state in range(len(data.states)):
        own = data.states[state]
        for source in range(draft.trees.shape[1]):
            list_region(data, draft, work, state, source)
            for case in range(own.first_case, own.stop_case if work.control[0].n_buses else 0):
                sweep_case(data, draft, work, out, case, given)


EVALUATOR = (load, sweep_all)
