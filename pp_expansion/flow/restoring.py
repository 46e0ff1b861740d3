"""Looks for the switching that restores supply after an outage, in one stage of a plan.

The kernel `try_states` sweeps a batch of switch states under the emergency limits. `Restorer` chooses the batches:
first some guesses, and then a best-first search. That takes the state that breaks least, and tries its neighbours,
which close a tie, open a switch, or move an open point.
"""

from __future__ import annotations

import heapq
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, combinations

import numpy as np

from pp_expansion.core import meter
from pp_expansion.core.arrays import Arrays, Flags, Floats, Ints, IntTable
from pp_expansion.core.compiling import as_int, kernel, part
from pp_expansion.flow.data import Data
from pp_expansion.flow.draft import other_end
from pp_expansion.flow.evaluator import Flows, PowerFlow, count_sweeps, sweep_case
from pp_expansion.flow.interruptions import add_fault, begin_stage
from pp_expansion.flow.memory import Draft, Work
from pp_expansion.flow.operation import BY_RULES, GIVEN_DEVICES
from pp_expansion.flow.region import list_region
from pp_expansion.model.outages import NormalOperation, PostFaultState, switched, without_shedding
from pp_expansion.model.plan import Decision, Dispatch, Plan
from pp_expansion.model.security import BY_HAND, Outage, Restoration, Steps
from pp_expansion.model.topology import Forest

Toggles = frozenset[int]
"""A switch state, as the edges that are switched over once the fault is isolated."""
_QueuedState = tuple[float, int, int, Toggles]
"""A state in the heap of a search: its violation, a number that breaks ties, its worst tree, and its toggles."""

_UNSUPPLIED_WEIGHT = 1e4
"""The violation of each node that lacks the supply that it needs. No broken limit weighs as much."""
_ABANDON_FACTOR = 3.0
"""A state with so many times the least violation of a batch is not swept to its end."""
_TOLERANCE = 1e-8
"""The change of a squared voltage at which the power flow stops."""
_EFFORT_PER_EXPANSION = 2000
"""The fixed effort of listing the neighbours of a state. Effort is counted in nodes swept."""
_SWEEPS_PER_EXPANSION = 80
"""The further effort of listing the neighbours of a state, in sweeps of the whole grid."""
_MIN_EXPANSIONS = 3
"""A search tries the neighbours of so many states, however little effort it is allowed."""
_WORK_PER_BATCH = 220
"""The work counted for each batch of switch states."""
_WORK_PER_NODE = 0.03
"""The work counted for each node in each state of a batch."""
_WORK_PER_EXPANSION = 1000
"""The work counted for listing the neighbours of a state."""


@dataclass(frozen=True)
class BatchResults(Arrays):
    """What `try_states` finds for each state of a batch, as far as it has tried them."""

    violations: Floats
    worst_cases: Ints
    """The case that breaks most."""
    worst_trees: Ints
    """The infeed of the tree that breaks most, or -1."""


@part
def try_states(
    data: Data,
    draft: Draft,
    work: Work,
    out: Flows,
    planned: Flows,
    stage: int,
    cases: Ints,
    closed: Flags,
    needed: Flags,
    toggles: IntTable,
    results: BatchResults,
) -> int:
    """Try `closed` with the edges of each row of `toggles` switched over, until one holds. Returns how many it tried.

    Rows are filled up with -1. Devices go on as `planned` or, where that fails, by the rules.
    """
    least = np.inf
    for row in range(len(toggles)):
        _toggle(closed, toggles[row])
        violation = _build_forest(data, draft, work, stage, closed)
        _toggle(closed, toggles[row])
        for node in range(len(needed)):
            if needed[node] and draft.nodes[stage, node].feeder < 0:
                violation += _UNSUPPLIED_WEIGHT
        results.worst_cases[row] = cases[0]
        results.worst_trees[row] = -1
        if violation < _UNSUPPLIED_WEIGHT:
            worst = 0.0
            for source in range(draft.trees.shape[1]):
                list_region(data, draft, work, stage, source)
                if work.control[0].n_buses == 0:
                    continue
                for case in cases:
                    in_case = _case_violation(data, draft, work, out, planned, case)
                    violation += in_case
                    if in_case > worst:
                        worst = in_case
                        results.worst_cases[row] = case
                        results.worst_trees[row] = source
                    if violation > _ABANDON_FACTOR * least:
                        break
        results.violations[row] = violation
        least = min(least, violation)
        if violation == 0:
            return row + 1
    return len(toggles)


@kernel
def _toggle(closed: Flags, edges: Ints) -> None:
    for edge in edges:
        if edge >= 0:
            closed[edge] = not closed[edge]


@kernel
def _case_violation(data: Data, draft: Draft, work: Work, out: Flows, planned: Flows, case: int) -> float:
    """Solve the listed region with the devices as planned or, if that fails, by the rules. Returns the violation."""
    control = work.control[0]
    if control.n_active:
        for active in work.active[: control.n_active]:
            out.p[case, active.device] = planned.p[case, active.device]
            out.q[case, active.device] = planned.q[case, active.device]
        sweep_case(data, draft, work, out, case, as_int(GIVEN_DEVICES))
        if control.violation == 0:
            return 0.0
    sweep_case(data, draft, work, out, case, as_int(BY_RULES))
    return control.violation


@kernel
def _build_forest(data: Data, draft: Draft, work: Work, stage: int, closed: Flags) -> float:
    """Make the closed edges the stage's forest and chords. Returns inf if they have a loop that is not allowed."""
    nodes = draft.nodes[stage]
    edges = draft.edges[stage]
    queue = work.outage.queue
    count = 0
    # Nodes share a zone where edges that may loop join them. Zone -1 is that of the grid above.
    zones = work.outage.interrupted  # borrowed as scratch memory
    for node in range(len(queue)):
        nodes[node].feeder = -1
    for edge in range(len(closed)):
        edges[edge].live = edges[edge].is_chord = False
        if closed[edge] and edge < draft.trees.shape[1]:
            node = data.edges[edge].ends[1]
            nodes[node].feeder = edge
            zones[node] = -1 if data.edges[edge].may_loop else node
            edges[edge].live = True
            queue[count] = node
            count += 1
    at = 0
    while at < count:
        node = queue[at]
        at += 1
        for entry in range(data.links[node].first_edge, data.links[node].stop_edge):
            edge = data.incident[entry]
            if not closed[edge] or edges[edge].live:
                continue
            other = other_end(data.edges, edge, node)
            may_loop = data.edges[edge].may_loop
            edges[edge].live = True
            if nodes[other].feeder < 0:
                nodes[other].feeder = edge
                zones[other] = zones[node] if may_loop else other
                queue[count] = other
                count += 1
            elif may_loop and zones[other] == zones[node]:
                edges[edge].is_chord = True
            else:
                return np.inf
    return 0.0


RESTORER_PARTS = (try_states, begin_stage, add_fault)
"""The compiled parts that a Restorer calls."""


class Restorer:
    """Finds and evaluates the restorations of one stage of a plan."""

    def __init__(
        self, emergency: PowerFlow, normal: NormalOperation, plan: Plan, binding: np.ndarray
    ) -> None:
        """Load a stage of a plan. `emergency` has all the plan's cases, with the emergency limits.

        The cases in the mask `binding` are tried first. If a state then fails in others, the worst is added to it.
        """
        self.normal = normal
        self._flow = emergency
        self._binding = binding
        stage = normal.stage
        self._cases = emergency.problem.secured_cases(stage)
        if not binding[self._cases].any():
            binding[self._cases[-1]] = True
        self._draft, self._work = emergency.loaded(Decision(plan.decision.units, plan.decision.closed))
        self._work.control["tolerance"] = _TOLERANCE
        self._draft.edges["is_parted"][stage] = normal.security.parted(normal.units, normal.closed)
        self._variants = self._draft.edges["variant"][stage]
        self._out = emergency.empty_flows(None)
        self._planned = emergency.empty_flows(without_shedding(emergency.problem, plan.dispatch))
        begin_stage(emergency.data, self._draft, self._work, stage)
        hours = self._work.outage.hours
        self._switching_h = np.where(hours == BY_HAND, np.inf, hours).min(axis=1)
        """Per edge, the hours of its quicker switch. Switching by hand ranks last."""
        self.effort = 0
        """Nodes swept in searches so far."""

    def guess(
        self, outage: Outage, after: PostFaultState, hints: Iterable[Steps], ties_first: bool
    ) -> Restoration:
        """Return the best of the hints, no switching, and each single tie. With `ties_first` the hints come last."""
        meter.checkpoint()
        plain = [Toggles(), *self._single_ties(after)]
        hinted = [_as_toggles(after, steps) for steps in hints]
        guesses = dict.fromkeys(plain + hinted if ties_first else hinted + plain)
        batch = [toggles for toggles in guesses if self._is_within_step_limit(outage, toggles)]
        return self._best(outage, after, batch)

    def _single_ties(self, after: PostFaultState) -> list[Toggles]:
        """Return the states that close one tie between the cut-off nodes and the rest, the quickest to switch first."""
        crossing = np.append(after.cut_off, False)[self.normal.problem.edges["ends"]].sum(axis=1) == 1
        ties = np.flatnonzero(crossing & after.is_free & ~after.closed).tolist()
        return [frozenset([tie]) for tie in sorted(ties, key=self._switching_h.__getitem__)]

    def others(
        self, outage: Outage, steps: Steps, hints: Iterable[Steps], busbars: np.ndarray
    ) -> Iterator[Steps]:
        """Yield restorations that hold, other than `steps`.

        It tries no switching, the hints, each tie alone, and `steps` with load moved off a feeder that helps.
        """
        after = self.normal.after(outage)
        toggles = _as_toggles(after, steps)
        forest = Forest(self.normal.problem.graph, switched(after.closed, steps))
        is_feeder_head = ~busbars & np.append(busbars, False)[forest.above]
        helping_heads = forest.nearest(is_feeder_head)[after.cut_off]
        relieved = (
            toggles.symmetric_difference(move)
            for head in np.unique(helping_heads[helping_heads >= 0]).tolist()
            for move in self._neighbours(after, toggles, int(forest.feeder[head]), lacks_supply=False)
        )
        seen = {toggles}
        hinted = [_as_toggles(after, hint) for hint in hints]
        for candidate in chain([Toggles()], hinted, self._single_ties(after), relieved):
            if candidate in seen or not self._is_within_step_limit(outage, candidate):
                continue
            seen.add(candidate)
            restoration = self._best(outage, after, [candidate])
            if restoration.violation == 0:
                yield restoration.steps

    def search(self, outage: Outage, after: PostFaultState, start: Restoration, effort: float) -> Restoration:
        """Search best-first from `start` and from no switching, until a state holds or `effort` is spent."""
        graph = self.normal.problem.graph
        if np.any(after.needed & ~graph.supplied(after.closed | after.is_free)):
            return start._replace(is_final=True)
        best = start
        effort_limit = self.effort + effort
        n_expansions = 0
        batch = list(dict.fromkeys([Toggles(), _as_toggles(after, start.steps)]))
        seen: set[Toggles] = set()
        queue: list[_QueuedState] = []
        while True:
            seen.update(batch)
            meter.count(_WORK_PER_EXPANSION)
            self.effort += _EFFORT_PER_EXPANSION + (_SWEEPS_PER_EXPANSION + len(batch)) * graph.n_nodes
            best_of_batch = self._best(outage, after, batch, queue)
            if best_of_batch.violation < best.violation:
                best = best_of_batch
            is_spent = self.effort > effort_limit and n_expansions >= _MIN_EXPANSIONS
            if best.violation == 0 or not queue or is_spent:
                return best._replace(is_final=best.violation > 0 and not queue)
            violation, _, worst_tree, toggles = heapq.heappop(queue)
            moves = self._neighbours(after, toggles, worst_tree, lacks_supply=violation >= _UNSUPPLIED_WEIGHT)
            neighbours = dict.fromkeys(map(toggles.symmetric_difference, moves))
            batch = [
                state
                for state in neighbours
                if state not in seen and self._is_within_step_limit(outage, state)
            ]
            n_expansions += 1

    def shortened(self, outage: Outage, after: PostFaultState, restoration: Restoration) -> Restoration:
        """Leave out steps, two or one at a time, for as long as the restoration holds."""
        toggles = _as_toggles(after, restoration.steps)
        while len(toggles) > 1:
            omissions = chain(combinations(toggles, 2), combinations(toggles, 1))
            shorter = self._best(outage, after, [toggles.difference(omitted) for omitted in omissions])
            if shorter.violation > 0:
                break
            restoration = shorter
            toggles = _as_toggles(after, restoration.steps)
        return restoration

    def flows(
        self, outage: Outage, after: PostFaultState, steps: Steps, cases: np.ndarray | None = None
    ) -> Plan:
        """Return the power flows of a restoration, in arrays that the next call overwrites.

        Only the rows of `cases` mean anything. By default those are the stage's secured cases.
        """
        out = self._out
        closed = switched(after.closed, steps)
        cases = self._cases if cases is None else cases
        out.voltages[cases] = np.nan
        out.flows[cases] = 0
        out.outcomes[cases] = 0
        out.p[cases] = self._planned.p[cases]
        out.q[cases] = self._planned.q[cases]
        out.setting[cases] = 0
        self._sweep_batch(outage, closed, np.zeros(0, bool), [Toggles()], cases)
        live = self._draft.edges["live"].copy()
        return Plan(
            decision=Decision(self._draft.units["built"], live),
            dispatch=Dispatch(out.p, out.q, out.setting),
            cost=0.0,
            breaches=(),
            outcomes=out.outcomes,
            voltages=out.voltages,
            flows=out.flows,
            changes=0,
            rises=out.rises,
            faults=out.faults,
        )

    def interruptions(self, restorations: Iterable[tuple[Outage, Steps]]) -> np.ndarray:
        """Return (2, N): how often and for how many hours a year each node is without supply."""
        normal = self.normal
        memory = (self._flow.data, self._draft, self._work, self.normal.stage)
        # This puts the draft back into normal operation.
        self._sweep_batch(None, normal.live.copy(), np.zeros(0, bool), [Toggles()], self._cases[:1])
        begin_stage(*memory)
        for outage, steps in restorations:
            if normal.live[outage.edge]:
                after = normal.after(outage)
                row = int(normal.security.row(normal.variants[outage.edge], outage.circuit))
                edges = np.array(sorted(_as_toggles(after, steps)), np.int64)
                after.closed[edges] ^= True
                add_fault(*memory, outage.edge, row, after.closed, edges)
        return self._work.outage.interruptions.copy()

    def _is_within_step_limit(self, outage: Outage, toggles: Toggles) -> bool:
        """Whether a state needs few enough steps. Circuits beside the failed one trip, which is no step."""
        return len(toggles) - (outage.edge in toggles) <= self.normal.security.most_steps

    def _best(
        self,
        outage: Outage,
        after: PostFaultState,
        batch: Sequence[Toggles],
        queue: list[_QueuedState] | None = None,
    ) -> Restoration:
        """Return the first state that holds in all cases, or else the one that breaks least in the binding cases.

        Each state that was tried and has no forbidden loop goes on the `queue`.
        """
        if not batch:
            return Restoration((), np.inf, int(self._cases[-1]))
        while True:
            is_binding = self._binding[self._cases]
            results = self._sweep_batch(outage, after.closed, after.needed, batch, self._cases[is_binding])
            best = int(results.violations.argmin())
            if results.violations[best] != 0 or is_binding.all():
                break
            elsewhere = self._sweep_batch(
                outage, after.closed, after.needed, [batch[best]], self._cases[~is_binding]
            )
            if not elsewhere.violations[0] > 0:
                break
            self._binding[elsewhere.worst_cases[0]] = True
        if queue is not None:
            for toggles, violation, tree in zip(batch, results.violations, results.worst_trees, strict=True):
                if violation < np.inf:
                    heapq.heappush(queue, (violation, len(queue), tree, toggles))
        steps = tuple(~edge if after.closed[edge] else edge for edge in sorted(batch[best]))
        return Restoration(steps, float(results.violations[best]), int(results.worst_cases[best]))

    def _sweep_batch(
        self,
        outage: Outage | None,
        closed: np.ndarray,
        needed: np.ndarray,
        batch: Sequence[Toggles],
        cases: np.ndarray,
    ) -> BatchResults:
        """Run `try_states` with the failed circuit taken out, and count its work."""
        width = max(map(len, batch))
        normal = self.normal
        toggles = np.array([list(state) + [-1] * (width - len(state)) for state in batch], np.int64)
        results = BatchResults(np.full(len(batch), np.inf), *np.zeros((2, len(batch)), np.int64))
        if outage:
            self._variants[outage.edge] = normal.remains(outage)
        memory = (self._flow.data, self._draft, self._work, self._out, self._planned)
        try_states(*memory, normal.stage, cases, closed, needed, toggles, results)
        meter.count(_WORK_PER_BATCH + _WORK_PER_NODE * len(batch) * len(normal.problem.nodes))
        count_sweeps(self._work)
        if outage:
            self._variants[outage.edge] = normal.variants[outage.edge]
        return results

    def _neighbours(
        self, after: PostFaultState, toggles: Toggles, tree: int, lacks_supply: bool
    ) -> Iterator[list[int]]:
        """Yield the edges to switch next: to reach further, to shed or move load, or to close or open a loop.

        `tree` is the edge that feeds the part that breaks most. A state that `lacks_supply` only reaches further.
        """
        problem = self.normal.problem
        closed = after.closed.copy()
        is_free = after.is_free
        closed[list(toggles)] ^= True
        forest = Forest(problem.graph, closed)
        ends = problem.edges["ends"]
        live_ends = np.append(forest.feeder >= 0, True)[ends].sum(axis=1)
        yield from np.argwhere(is_free & ~closed & (live_ends == 1)).tolist()
        if lacks_supply:
            return
        is_chord = closed & (live_ends == 2) & (forest.fed < 0)
        # Whatever mends the tree that breaks most must touch it.
        is_near = problem.graph.edges_at(forest.behind(tree)) | is_chord.any()
        n_needed_behind = np.append(forest.sum_behind(after.needed.astype(int)), 1)
        is_spare = n_needed_behind[forest.fed] == 0
        can_loop = problem.edges["may_loop"] & (live_ends == 2) & (ends[:, 0] >= 0)
        yield from np.argwhere(is_free & is_near & (is_spare | can_loop)).tolist()
        for tie in np.flatnonzero(is_free & ~closed & (live_ends == 2) & is_near).tolist():
            loop = [other for other in forest.loop(tie) if is_free[other]]
            # The open point moves by 0, 1, 2, 4, 8... switches. Further moves reach those in between.
            for position, other in enumerate(loop):
                if _is_zero_or_power_of_two(min(position, len(loop) - 1 - position)):
                    yield [tie, other]


def _is_zero_or_power_of_two(number: int) -> bool:
    return number & (number - 1) == 0


def _as_toggles(after: PostFaultState, steps: Steps) -> Toggles:
    """Return the state that some steps lead to, leaving out those that are not possible or are taken already."""
    edges = ((max(step, ~step), step >= 0) for step in steps)
    return frozenset(edge for edge, closes in edges if after.is_free[edge] and after.closed[edge] != closes)
