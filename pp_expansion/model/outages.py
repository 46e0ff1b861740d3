"""Outages as operating cases: what each leaves of a stage, and the Problem that has some of them."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pp_expansion.core import meter
from pp_expansion.model.blocks import BlockTree
from pp_expansion.model.plan import Decision, Dispatch
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import CLOSED, OPEN, OUTAGE, SWITCHABLE
from pp_expansion.model.reduce import BY_CASE, only_cases
from pp_expansion.model.security import Outage, Security, Steps
from pp_expansion.model.topology import Forest

_WORK_PER_STAGE, _WORK_PER_OUTAGE = 800, 50


def security_of(problem: Problem) -> Security:
    assert problem.security is not None
    return problem.security


class Aftermath(NamedTuple):
    """A stage once a fault has been isolated."""

    closed: np.ndarray
    """The edges that are still switched on."""
    is_free: np.ndarray
    """The edges that a restoration may switch."""
    lost: np.ndarray
    """The nodes in the faulted section, which wait for the repair."""
    cut_off: np.ndarray
    """Those and all others that have lost their way to an infeed."""
    needed: np.ndarray
    """The nodes that must have supply: the marked ones, and all that are not cut off."""


class NormalOperation:
    """One stage of a Decision, as an outage finds it."""

    def __init__(self, problem: Problem, decision: Decision, stage: int) -> None:
        self.problem, self.security, self.stage = problem, security_of(problem), stage
        meter.count(_WORK_PER_STAGE)
        self.units, self.live = decision.units[stage], decision.closed[stage]
        self.variants = problem.variants_built(decision.units)[stage]
        present = problem.variants["present"][self.variants]
        self.closed = problem.switch_states(decision.units, decision.closed)[stage] & present
        """Whether or not they carry power."""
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
        """Yield those of every line and transformer that stands, from the infeeds outwards and then the open ones."""
        counts, tree = self.security.count(self.variants).tolist(), self.forest.feeder[self.forest.order]
        for edge in (*tree.tolist(), *np.flatnonzero(self.forest.fed < 0).tolist()):
            yield from (Outage(self.stage, edge, circuit) for circuit in range(counts[edge]))

    def remains(self, outage: Outage) -> int:
        """Return what is left of the edge, as a row of the Problem's all_variants."""
        return int(self.security.left_of(self.variants[outage.edge], outage.circuit))

    def after(self, outage: Outage) -> Aftermath:
        meter.count(_WORK_PER_OUTAGE)
        problem, graph, edge = self.problem, self.problem.graph, outage.edge
        lost = (self._sections.nodes == self._sections.edges[edge]) & ~self.security.is_cut_free[edge]
        is_gone = graph.edges_at(lost) if lost.any() else np.zeros(len(self.live), bool)
        is_left = not is_gone[edge] and problem.all_variants["present"][self.remains(outage)]
        is_gone[edge] = True
        if self._has_loops:
            cut_off = ~graph.supplied(self.live & ~is_gone) & (self.forest.feeder >= 0)
        else:
            cut_off = np.any([self.forest.behind(one) for one in np.flatnonzero(is_gone).tolist()], axis=0)
        closed, is_free = self.closed & ~is_gone, self._is_free & ~is_gone
        if is_left:
            closed[edge], is_free[edge] = self.closed[edge], self.closed[edge] or self._is_free[edge]
        needed = (problem.required[self.stage] & ~cut_off & ~lost) | self.security.marked[self.stage]
        return Aftermath(
            closed, is_free, lost, cut_off, needed if self.security.is_n_minus_1 else needed & ~lost
        )

    def with_all_in_reach(self, after: Aftermath) -> Aftermath:
        """Return it with every node needed that switching can reach; the same object if that adds none."""
        wanted = self.problem.required[self.stage] & ~after.needed & ~after.lost
        if wanted.any():
            wanted &= self.problem.graph.supplied(after.closed | after.is_free)
        return after._replace(needed=after.needed | wanted) if wanted.any() else after

    @cached_property
    def _breakers(self) -> np.ndarray:
        trips = np.append(self.security.ends["trips"].any(axis=1), False)
        return np.append(self.forest.feeder, -1)[self.forest.nearest(trips[self.forest.feeder])]

    def breaker_above(self, edge: int) -> int:
        """Return the nearest edge that has a breaker or a fuse, from this one upwards. It stands for the feeder."""
        node = self.forest.fed[edge]
        return edge if node < 0 else int(self._breakers[node])


def switched(closed: np.ndarray, steps: Steps) -> np.ndarray:
    closed = closed.copy()
    for step in steps:
        closed[max(step, ~step)] = step >= 0
    return closed


def in_emergency(problem: Problem, cases: np.ndarray) -> Problem:
    """Return the Problem in these cases with the emergency limits, in which nothing is priced and no load is shed."""
    security, part = security_of(problem), only_cases(problem, cases)
    own = part.cases.copy()
    own["weight"] = own["hours"] = own["capped_hours"] = own["v_min"] = 0
    own["dg_room"] = own["v_max"] = own["max_loading"] = np.inf
    own["is_emergency"], own["emergency_band"] = True, security.band
    profiles = part.profiles.copy()
    profiles["weight"] = 0
    for name in ("p_min", "p_max", "q_min", "q_max"):
        profiles[name][[device.cost_item == "load_shedding" for device in part.devices]] = 0
    idle: dict[str, Any] = {name: np.zeros_like(getattr(part, name)) for name in ("unbalance", "generation")}
    return replace(part, cases=own, devices=part.devices_with(profiles), **idle)


def without_shedding(problem: Problem, dispatch: Dispatch) -> Dispatch:
    """Return the dispatch as an outage finds it: no load is shed then."""
    kept = np.array([device.cost_item != "load_shedding" for device in problem.devices], bool)
    return Dispatch(dispatch.p * kept, dispatch.q * kept, dispatch.setting)


def with_emergency_limits(problem: Problem) -> Problem:
    """Return it with those limits as the nodes' and edges' own, for the bounds, which do not read them from a case."""
    security, nodes, limits, cases = (
        security_of(problem),
        problem.nodes.copy(),
        problem.limits.copy(),
        problem.cases.copy(),
    )
    nodes["v_min"] = np.minimum(nodes["v_min"], security.band[0] or np.inf)
    nodes["v_max"] = np.maximum(nodes["v_max"], security.band[1])
    differs = limits["emergency_share"] > 0
    factors = limits["share"][differs] / limits["emergency_share"][differs]
    limits["terms"][differs] *= factors[:, None, None] ** 2
    limits["emergency_share"] = 0
    cases["v_min"], cases["v_max"], cases["max_loading"] = 0, np.inf, np.inf
    return replace(problem, nodes=nodes, limits=limits, cases=cases)


def with_outages(
    normal: Problem,
    whole: Problem,
    outages: Mapping[Outage, Collection[int]],
    around: Decision,
    doubles_lines: bool = True,
) -> Problem:
    """Add switch states to a Problem with some cases of the `whole`. Each outage comes with its cases in that.

    Which nodes an outage leaves optional depends on normal operation. It is taken from the Decision. Unless
    `doubles_lines`, a single line on a ring needs a way round, since its neighbours fail too and have no state.
    """
    if not outages:
        return normal
    security, cases = security_of(whole), [sorted(own) for own in outages.values()]
    stages = [NormalOperation(whole, around, stage) for stage in range(whole.n_stages)]
    aftermaths = [stages[outage.stage].after(outage) for outage in outages]
    modes = np.tile(security.modes, (len(outages), 1))
    in_a_row = BlockTree(whole.graph, security.modes != OPEN).on_ring & ~security.ends["trips"].all(axis=1)
    for own, outage, aftermath in zip(modes, outages, aftermaths, strict=True):
        numbers = np.arange(*whole.edges[["first", "stop"]][outage.edge].tolist())
        may_be_left = whole.all_variants["present"][security.left_of(numbers, outage.circuit)].any()
        may_be_left &= doubles_lines or not in_a_row[outage.edge] or aftermath.is_free[outage.edge]
        own[outage.edge] = SWITCHABLE if may_be_left and own[outage.edge] != OPEN else OPEN
        own[whole.graph.edges_at(aftermath.lost)] = OPEN
    further = in_emergency(whole, np.concatenate(cases))
    records = further.cases.copy()
    records["state"] = whole.n_stages + np.repeat(np.arange(len(cases)), [len(own) for own in cases])
    joined: dict[str, Any] = {
        name: np.concatenate([getattr(normal, name), getattr(further, name)])
        for name in ("p", "q", "s_peak", "pool_demand", *BY_CASE)
    }
    return replace(
        normal,
        cases=np.append(normal.cases, records),
        devices=normal.devices_with(np.hstack([normal.profiles, further.profiles])),
        outages=np.array(list(map(tuple, outages)), OUTAGE),
        needed=np.array([own.needed for own in aftermaths]),
        outage_modes=modes,
        **joined,
    )


def closed_in_states(problem: Problem, decision: Decision, variants: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the closed edges of each of the Problem's switch states. `variants` are those that the Decision builds."""
    yield from decision.closed
    for at, outage in enumerate(map(Outage._make, problem.outages.tolist())):
        modes, standing = problem.outage_modes[at], variants[outage.stage]
        steps = decision.steps.get(outage, decision.steps.get(outage._replace(circuit=0), ()))
        closed = switched(decision.closed[outage.stage], steps)
        present = problem.all_variants["present"][problem.variants_in(problem.n_stages + at, standing)]
        present[outage.edge] |= outage.edge in steps  # for sizing to double it
        yield (closed | (modes == CLOSED)) & (modes != OPEN) & present


def decision_of(
    problem: Problem, units: np.ndarray, live: np.ndarray, others: Mapping[Outage, Steps]
) -> Decision:
    """Return the Decision with these (S, edges) live edges. `others` has the steps of outages that have no state."""
    steps = dict(others)
    for at, outage in enumerate(map(Outage._make, problem.outages.tolist())):
        before, after = live[outage.stage], live[problem.n_stages + at]
        is_near = np.append(problem.graph.nodes_at(after), True)[problem.edges["ends"]].any(axis=1)
        opened = before & ~after & is_near & (problem.outage_modes[at] == SWITCHABLE)
        steps[outage] = (*np.flatnonzero(after & ~before).tolist(), *(~np.flatnonzero(opened)).tolist())
    return Decision(units, live[: problem.n_stages].copy(), steps)
