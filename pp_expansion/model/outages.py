"""Outages as operating cases: what each leaves of a stage, and the Problem that has some of them."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pp_expansion.core import meter
from pp_expansion.model.plan import Decision, Dispatch
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import CLOSED, OPEN, OUTAGE, SWITCHABLE
from pp_expansion.model.reduce import BY_CASE, only_cases
from pp_expansion.model.security import Outage, Security, Steps
from pp_expansion.model.topology import BlockTree, Forest

_WORK_PER_STAGE = 800
"""The work counted for making a NormalOperation."""
_WORK_PER_OUTAGE = 50
"""The work counted for isolating one fault."""


def security_of(problem: Problem) -> Security:
    """Return the Security of a Problem that is known to have one."""
    assert problem.security is not None
    return problem.security


class PostFaultState(NamedTuple):
    """A stage once a fault has been isolated, and before any restoration. The fields are masks."""

    closed: np.ndarray
    """The edges that are still switched on."""
    is_free: np.ndarray
    """The edges that a restoration may switch."""
    lost: np.ndarray
    """The nodes in the faulted section, which wait for the repair."""
    cut_off: np.ndarray
    """The nodes that have lost their way to an infeed, in the faulted section or behind it."""
    needed: np.ndarray
    """The nodes that must have supply: the marked ones, and all that are not cut off."""


class NormalOperation:
    """One stage of a Decision, as an outage finds it."""

    def __init__(self, problem: Problem, decision: Decision, stage: int) -> None:
        self.problem, self.security = problem, security_of(problem)
        self.stage = stage
        meter.count(_WORK_PER_STAGE)
        self.units = decision.units[stage]
        self.live = decision.closed[stage]
        self.variants = problem.variants_built(decision.units)[stage]
        present = problem.variants["present"][self.variants]
        self.closed = problem.switch_states(decision.units, decision.closed)[stage] & present
        """Mask of the edges that are switched on. Unlike `live`, it has those that carry no power too."""
        lacks_switch = problem.lacks_switch(decision.units)[stage]
        self._is_free = (self.security.modes == SWITCHABLE) & present & ~lacks_switch
        self._sections = self.security.sections(problem.graph, self.units)

    @cached_property
    def forest(self) -> Forest:
        return Forest(self.problem.graph, self.live)

    @cached_property
    def _has_loops(self) -> bool:
        return bool((self.live & (self.forest.fed < 0)).any())

    def outages(self) -> Iterator[Outage]:
        """Yield the outage of each circuit that stands: from the infeeds outwards, then outside the forest."""
        n_circuits = self.security.count(self.variants).tolist()
        in_forest = self.forest.feeder[self.forest.order]
        outside_forest = np.flatnonzero(self.forest.fed < 0)
        for edge in in_forest.tolist() + outside_forest.tolist():
            for circuit in range(n_circuits[edge]):
                yield Outage(self.stage, edge, circuit)

    def remains(self, outage: Outage) -> int:
        """Return what is left of the edge, as a row of the Problem's all_variants."""
        return int(self.security.remains_of(self.variants[outage.edge], outage.circuit))

    def after(self, outage: Outage) -> PostFaultState:
        """Isolate the fault at the nearest switches, and return what that leaves."""
        meter.count(_WORK_PER_OUTAGE)
        problem = self.problem
        edge = outage.edge
        lost = (self._sections.nodes == self._sections.edges[edge]) & ~self.security.is_cut_free[edge]
        is_out = problem.graph.edges_at(lost) if lost.any() else np.zeros(len(self.live), bool)
        has_circuit_left = not is_out[edge] and problem.all_variants["present"][self.remains(outage)]
        is_out[edge] = True
        cut_off = self._cut_off_by(is_out)
        closed = self.closed & ~is_out
        is_free = self._is_free & ~is_out
        if has_circuit_left:
            closed[edge] = self.closed[edge]
            is_free[edge] = self.closed[edge] or self._is_free[edge]
        needed = (problem.required[self.stage] & ~cut_off & ~lost) | self.security.marked[self.stage]
        if not self.security.is_n_minus_1:
            needed &= ~lost
        return PostFaultState(closed, is_free, lost, cut_off, needed)

    def _cut_off_by(self, is_out: np.ndarray) -> np.ndarray:
        """Return the mask of the live nodes that have no supply without the masked edges."""
        if self._has_loops:
            return ~self.problem.graph.supplied(self.live & ~is_out) & (self.forest.feeder >= 0)
        return np.any([self.forest.behind(edge) for edge in np.flatnonzero(is_out).tolist()], axis=0)

    def with_all_in_reach(self, after: PostFaultState) -> PostFaultState:
        """Return `after` with each required node needed that switching can reach; `after` itself if none is added."""
        wanted = self.problem.required[self.stage] & ~after.needed & ~after.lost
        if wanted.any():
            wanted &= self.problem.graph.supplied(after.closed | after.is_free)
        return after._replace(needed=after.needed | wanted) if wanted.any() else after

    @cached_property
    def _breakers(self) -> np.ndarray:
        """(N,) the nearest edge above each node that has a breaker or a fuse, or -1."""
        trips = np.append(self.security.ends["trips"].any(axis=1), False)
        return np.append(self.forest.feeder, -1)[self.forest.nearest(trips[self.forest.feeder])]

    def breaker_above(self, edge: int) -> int:
        """Return the nearest edge that has a breaker or a fuse, from this one upwards. It stands for the feeder."""
        node = self.forest.fed[edge]
        return edge if node < 0 else int(self._breakers[node])


def switched(closed: np.ndarray, steps: Steps) -> np.ndarray:
    """Return a copy of the mask of closed edges, after the steps of a restoration."""
    closed = closed.copy()
    for step in steps:
        closed[max(step, ~step)] = step >= 0
    return closed


def in_emergency(problem: Problem, cases: np.ndarray) -> Problem:
    """Return the Problem in these cases with the emergency limits, in which nothing is priced and no load is shed."""
    security = security_of(problem)
    selected = only_cases(problem, cases)
    records = selected.cases.copy()
    records["weight"] = records["hours"] = records["capped_hours"] = records["v_min"] = 0
    records["dg_room"] = records["v_max"] = records["max_loading"] = np.inf
    records["is_emergency"] = True
    records["emergency_band"] = security.band
    profiles = selected.profiles.copy()
    profiles["weight"] = 0
    sheds_load = [device.cost_item == "load_shedding" for device in selected.devices]
    for name in ("p_min", "p_max", "q_min", "q_max"):
        profiles[name][sheds_load] = 0
    # Unbalanced load, and the voltage rise by fixed generation, do not count in an emergency.
    switched_off: dict[str, Any] = {
        name: np.zeros_like(getattr(selected, name)) for name in ("unbalance", "generation")
    }
    return replace(selected, cases=records, devices=selected.devices_with(profiles), **switched_off)


def without_shedding(problem: Problem, dispatch: Dispatch) -> Dispatch:
    """Return the dispatch as an outage finds it: no load is shed then."""
    kept = np.array([device.cost_item != "load_shedding" for device in problem.devices], bool)
    return Dispatch(dispatch.p * kept, dispatch.q * kept, dispatch.setting)


def with_emergency_limits(problem: Problem) -> Problem:
    """Return the Problem with the emergency limits in its nodes and edges, where the bounds read them."""
    security = security_of(problem)
    nodes = problem.nodes.copy()
    limits = problem.limits.copy()
    cases = problem.cases.copy()
    nodes["v_min"] = np.minimum(nodes["v_min"], security.band[0] or np.inf)
    nodes["v_max"] = np.maximum(nodes["v_max"], security.band[1])
    differs = limits["emergency_share"] > 0
    factors = limits["share"][differs] / limits["emergency_share"][differs]
    limits["terms"][differs] *= factors[:, None, None] ** 2
    limits["emergency_share"] = 0
    cases["v_min"] = 0
    cases["v_max"] = np.inf
    cases["max_loading"] = np.inf
    return replace(problem, nodes=nodes, limits=limits, cases=cases)


def with_outages(
    normal: Problem,
    whole: Problem,
    outages: Mapping[Outage, Collection[int]],
    around: Decision,
    doubles_lines: bool = True,
) -> Problem:
    """Add a switch state for each outage to `normal`, a Problem with some of the cases of `whole`.

    `outages` maps each outage to its cases in `whole`. Which nodes an outage leaves optional depends on normal
    operation, and is taken from the Decision `around`. Unless `doubles_lines`, a single line on a ring needs a way
    round, since its neighbours fail too and have no state.
    """
    if not outages:
        return normal
    outage_cases = [sorted(cases) for cases in outages.values()]
    stages = [NormalOperation(whole, around, stage) for stage in range(whole.n_stages)]
    post_faults = [stages[outage.stage].after(outage) for outage in outages]
    emergency = in_emergency(whole, np.concatenate(outage_cases))
    records = emergency.cases.copy()
    n_cases = [len(cases) for cases in outage_cases]
    records["state"] = whole.n_stages + np.repeat(np.arange(len(outages)), n_cases)
    joined: dict[str, Any] = {
        name: np.concatenate([getattr(normal, name), getattr(emergency, name)])
        for name in ("p", "q", "s_peak", "pool_demand", *BY_CASE)
    }
    return replace(
        normal,
        cases=np.append(normal.cases, records),
        devices=normal.devices_with(np.hstack([normal.profiles, emergency.profiles])),
        outages=np.array(list(map(tuple, outages)), OUTAGE),
        needed=np.array([after.needed for after in post_faults]),
        outage_modes=_outage_modes(whole, outages, post_faults, doubles_lines),
        **joined,
    )


def _outage_modes(
    problem: Problem, outages: Collection[Outage], post_faults: list[PostFaultState], doubles_lines: bool
) -> np.ndarray:
    """Return the (outages, edges) modes. The failed edge stays usable only if a variant of it has a circuit left."""
    security = security_of(problem)
    all_modes = np.tile(security.modes, (len(outages), 1))
    on_ring = BlockTree(problem.graph, security.modes != OPEN).on_ring
    is_ring_section = on_ring & ~security.ends["trips"].all(axis=1)
    for modes, outage, after in zip(all_modes, outages, post_faults, strict=True):
        edge = outage.edge
        variants = np.arange(problem.edges["first"][edge], problem.edges["stop"][edge])
        can_survive = problem.all_variants["present"][security.remains_of(variants, outage.circuit)].any()
        may_rely_on_it = doubles_lines or not is_ring_section[edge] or after.is_free[edge]
        modes[edge] = SWITCHABLE if can_survive and may_rely_on_it and modes[edge] != OPEN else OPEN
        modes[problem.graph.edges_at(after.lost)] = OPEN
    return all_modes


def closed_in_states(problem: Problem, decision: Decision, variants: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the closed edges of each of the Problem's switch states. `variants` are those that the Decision builds."""
    yield from decision.closed
    for number, outage in enumerate(map(Outage._make, problem.outages.tolist())):
        modes = problem.outage_modes[number]
        standing = variants[outage.stage]
        first_circuit_steps = decision.steps.get(outage._replace(circuit=0), ())
        steps = decision.steps.get(outage, first_circuit_steps)
        closed = switched(decision.closed[outage.stage], steps)
        present = problem.all_variants["present"][problem.variants_in(problem.n_stages + number, standing)]
        if outage.edge in steps:
            present[outage.edge] = True  # so that sizing can double it
        yield (closed | (modes == CLOSED)) & (modes != OPEN) & present


def decision_of(
    problem: Problem, units: np.ndarray, live: np.ndarray, others: Mapping[Outage, Steps]
) -> Decision:
    """Return the Decision with these (S, edges) live edges. `others` has the steps of outages that have no state."""
    steps = dict(others)
    for number, outage in enumerate(map(Outage._make, problem.outages.tolist())):
        before, after = live[outage.stage], live[problem.n_stages + number]
        has_live_end = np.append(problem.graph.nodes_at(after), True)[problem.edges["ends"]].any(axis=1)
        opened = before & ~after & has_live_end & (problem.outage_modes[number] == SWITCHABLE)
        closing_steps = np.flatnonzero(after & ~before).tolist()
        opening_steps = (~np.flatnonzero(opened)).tolist()
        steps[outage] = (*closing_steps, *opening_steps)
    return Decision(units, live[: problem.n_stages].copy(), steps)
