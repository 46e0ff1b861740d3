"""Looks for the switching that restores supply after an outage, in one stage of a plan."""

from __future__ import annotations

import heapq
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, combinations

import numpy as np

from pp_expansion.core import meter
from pp_expansion.flow.evaluator import PowerFlow, count_sweeps
from pp_expansion.flow.interruptions import add_fault, begin_stage
from pp_expansion.flow.switching import DARK, Verdicts, try_states
from pp_expansion.model.outages import Aftermath, NormalOperation, switched, without_shedding
from pp_expansion.model.plan import Decision, Dispatch, Plan
from pp_expansion.model.security import BY_HAND, Outage, Restoration, Steps
from pp_expansion.model.topology import Forest

RESTORING = (try_states, begin_stage, add_fault)

Toggles = frozenset[int]
"""The edges that are switched over once the fault is isolated."""

_TOLERANCE = 1e-8
_CELLS_TO_LIST, _SWEEPS_TO_LIST = 2000, 80
"""Effort is counted in nodes swept. Listing the neighbours of a state costs about as much as these two together."""
_LEAST_TURNS = 3
_WORK_PER_BATCH, _WORK_PER_NODE, _WORK_TO_LIST = 220, 0.03, 1000
"""Of trying some switch states, of each node in each of them, and of listing the neighbours of one."""


class Restorer:
    def __init__(
        self, emergency: PowerFlow, normal: NormalOperation, plan: Plan, binding: np.ndarray
    ) -> None:
        """`emergency` has all the plan's cases. Those in the mask `binding` are tried first; it gains more."""
        self.normal, self._flow, self._binding, stage = normal, emergency, binding, normal.stage
        self._cases = emergency.problem.secured_cases(stage)
        binding[self._cases[-1]] |= not binding[self._cases].any()
        self._draft, self._work = emergency.loaded(Decision(plan.decision.units, plan.decision.closed))
        self._work.control["tolerance"] = _TOLERANCE
        self._draft.edges["is_parted"][stage] = normal.security.parted(normal.units, normal.closed)
        self._standing = self._draft.edges["variant"][stage]
        self._out = emergency.empty_flows(None)
        self._planned = emergency.empty_flows(without_shedding(emergency.problem, plan.dispatch))
        begin_stage(emergency.data, self._draft, self._work, stage)
        self._hours = np.where(self._work.fault.hours == BY_HAND, np.inf, self._work.fault.hours).min(axis=1)
        self.effort = 0
        """Nodes swept in searches so far."""

    def guess(
        self, outage: Outage, after: Aftermath, hints: Iterable[Steps], ties_first: bool
    ) -> Restoration:
        """Try the hints, no switching, and each tie on its own, the quickest first."""
        meter.checkpoint()
        plain, hinted = [Toggles(), *self._single_ties(after)], [_as_toggles(after, steps) for steps in hints]
        guesses = dict.fromkeys([*plain, *hinted] if ties_first else [*hinted, *plain])
        return self._best(outage, after, [one for one in guesses if self._is_short(outage, one)])

    def _single_ties(self, after: Aftermath) -> list[Toggles]:
        crossing = np.append(after.cut_off, False)[self.normal.problem.edges["ends"]].sum(axis=1) == 1
        numbers = np.flatnonzero(crossing & after.is_free & ~after.closed).tolist()
        return [frozenset([tie]) for tie in sorted(numbers, key=self._hours.__getitem__)]

    def others(
        self, outage: Outage, steps: Steps, hints: Iterable[Steps], busbars: np.ndarray
    ) -> Iterator[Steps]:
        """Yield further restorations that hold.

        They are no switching, the hints, each tie alone, and these steps with load moved off a feeder that helps.
        """
        after = self.normal.after(outage)
        toggles, forest = (
            _as_toggles(after, steps),
            Forest(self.normal.problem.graph, switched(after.closed, steps)),
        )
        heads = forest.nearest(~busbars & np.append(busbars, False)[forest.above])[after.cut_off]
        moved = (
            toggles.symmetric_difference(move)
            for head in np.unique(heads[heads >= 0]).tolist()
            for move in self._moves(after, toggles, int(forest.feeder[head]), False)
        )
        seen = {toggles}
        hinted = [_as_toggles(after, hint) for hint in hints]
        for other in chain([Toggles()], hinted, self._single_ties(after), moved):
            if other not in seen and self._is_short(outage, other):
                seen.add(other)
                if (found := self._best(outage, after, [other])).violation == 0:
                    yield found.steps

    def search(self, outage: Outage, after: Aftermath, start: Restoration, effort: float) -> Restoration:
        """Go on from the state that breaks least, step by step, until one holds or `effort` is spent."""
        graph = self.normal.problem.graph
        if np.any(after.needed & ~graph.supplied(after.closed | after.is_free)):
            return start._replace(is_final=True)
        best, stop, turns = start, self.effort + effort, 0
        batch, seen = list(dict.fromkeys([Toggles(), _as_toggles(after, start.steps)])), set[Toggles]()
        queue: list[tuple[float, int, int, Toggles]] = []
        while True:
            seen.update(batch)
            meter.count(_WORK_TO_LIST)
            self.effort += _CELLS_TO_LIST + (_SWEEPS_TO_LIST + len(batch)) * graph.n_nodes
            best = min(best, self._best(outage, after, batch, queue), key=lambda own: own.violation)
            if best.violation == 0 or not queue or (self.effort > stop and turns >= _LEAST_TURNS):
                return best._replace(is_final=best.violation > 0 and not queue)
            violation, _, tree, toggles = heapq.heappop(queue)
            moves = self._moves(after, toggles, tree, violation >= DARK)
            following = dict.fromkeys(map(toggles.symmetric_difference, moves))
            batch = [one for one in following if one not in seen and self._is_short(outage, one)]
            turns += 1

    def shortened(self, outage: Outage, after: Aftermath, found: Restoration) -> Restoration:
        """Leave out steps, one or two at a time, for as long as the restoration holds."""
        while len(toggles := _as_toggles(after, found.steps)) > 1:
            fewer = [toggles.difference(some) for count in (2, 1) for some in combinations(toggles, count)]
            if (shorter := self._best(outage, after, fewer)).violation > 0:
                break
            found = shorter
        return found

    def flows(self, outage: Outage, after: Aftermath, steps: Steps, cases: np.ndarray | None = None) -> Plan:
        """Return the power flows of a restoration. Only the rows of these cases, or else the stage's, mean anything."""
        out, closed = self._out, switched(after.closed, steps)
        cases = self._cases if cases is None else cases
        out.voltages[cases], out.flows[cases], out.outcomes[cases] = np.nan, 0, 0
        out.p[cases], out.q[cases], out.setting[cases] = self._planned.p[cases], self._planned.q[cases], 0
        self._try(outage, closed, np.zeros(0, bool), [Toggles()], cases)
        live = self._draft.edges["live"].copy()
        decision, dispatch = Decision(self._draft.units["built"], live), Dispatch(out.p, out.q, out.setting)
        return Plan(
            decision, dispatch, 0.0, (), out.outcomes, out.voltages, out.flows, 0, out.rises, out.faults
        )

    def interruptions(self, restorations: Iterable[tuple[Outage, Steps]]) -> np.ndarray:
        """Return (2, N): how often and for how many hours a year each node is without supply."""
        normal, memory = self.normal, (self._flow.data, self._draft, self._work, self.normal.stage)
        self._try(None, normal.live.copy(), np.zeros(0, bool), [Toggles()], self._cases[:1])
        begin_stage(*memory)
        for outage, steps in restorations:
            if normal.live[outage.edge]:
                after = normal.after(outage)
                row = int(normal.security.row(normal.variants[outage.edge], outage.circuit))
                edges = np.array(sorted(_as_toggles(after, steps)), np.int64)
                after.closed[edges] ^= True
                add_fault(*memory, outage.edge, row, after.closed, edges)
        return self._work.fault.interruptions.copy()

    def _is_short(self, outage: Outage, toggles: Toggles) -> bool:
        """Circuits beside the failed one trip by themselves, which is no step."""
        return len(toggles) - (outage.edge in toggles) <= self.normal.security.most_steps

    def _best(
        self, outage: Outage, after: Aftermath, batch: Sequence[Toggles], queue: list | None = None
    ) -> Restoration:
        """Return the first that holds in all cases, or else the one that breaks least. All of those go on the queue."""
        while batch:
            is_binding = self._binding[self._cases]
            found = self._try(outage, after.closed, after.needed, batch, self._cases[is_binding])
            at = int(found.violations.argmin())
            if found.violations[at] == 0 and not is_binding.all():
                rest = self._try(outage, after.closed, after.needed, [batch[at]], self._cases[~is_binding])
                if rest.violations[0] > 0:
                    self._binding[rest.worst_cases[0]] = True
                    continue
            for toggles, violation, tree in zip(batch, found.violations, found.worst_trees, strict=False):
                if queue is not None and violation < np.inf:
                    heapq.heappush(queue, (violation, len(queue), tree, toggles))
            steps = tuple(~edge if after.closed[edge] else edge for edge in sorted(batch[at]))
            return Restoration(steps, float(found.violations[at]), int(found.worst_cases[at]))
        return Restoration((), np.inf, int(self._cases[-1]))

    def _try(
        self,
        outage: Outage | None,
        closed: np.ndarray,
        needed: np.ndarray,
        batch: Sequence[Toggles],
        cases: np.ndarray,
    ) -> Verdicts:
        width, normal = max(map(len, batch)), self.normal
        toggles = np.array([[*own, *[-1] * (width - len(own))] for own in batch], np.int64)
        verdicts = Verdicts(np.full(len(batch), np.inf), *np.zeros((2, len(batch)), np.int64))
        if outage:
            self._standing[outage.edge] = normal.remains(outage)
        memory = (self._flow.data, self._draft, self._work, self._out, self._planned)
        try_states(*memory, normal.stage, cases, closed, needed, toggles, verdicts)
        meter.count(_WORK_PER_BATCH + _WORK_PER_NODE * len(batch) * len(normal.problem.nodes))
        count_sweeps(self._work)
        if outage:
            self._standing[outage.edge] = normal.variants[outage.edge]
        return verdicts

    def _moves(self, after: Aftermath, toggles: Toggles, tree: int, is_dark: bool) -> Iterator[list[int]]:
        """Yield the edges to switch next: to reach further, to shed or move load, or to close or open a loop."""
        problem, closed, is_free = self.normal.problem, after.closed.copy(), after.is_free
        closed[list(toggles)] ^= True
        forest, ends = Forest(problem.graph, closed), problem.edges["ends"]
        live_ends = np.append(forest.feeder >= 0, True)[ends].sum(axis=1)
        yield from np.argwhere(is_free & ~closed & (live_ends == 1)).tolist()
        if is_dark:
            return
        is_chord = closed & (live_ends == 2) & (forest.fed < 0)
        # Whatever mends the tree that breaks most must touch it.
        is_near = problem.graph.edges_at(forest.behind(tree)) | is_chord.any()
        is_spare = np.append(forest.sum_behind(1 * after.needed), 1)[forest.fed] == 0
        can_loop = problem.edges["may_loop"] & (live_ends == 2) & (ends[:, 0] >= 0)
        yield from np.argwhere(is_free & is_near & (is_spare | can_loop)).tolist()
        for tie in np.flatnonzero(is_free & ~closed & (live_ends == 2) & is_near).tolist():
            loop = [other for other in forest.loop(tie) if is_free[other]]
            # Further moves of the open point reach the others.
            yield from (
                [tie, other] for at, other in enumerate(loop) if _is_tried(min(at, len(loop) - 1 - at))
            )


def _is_tried(distance: int) -> bool:
    """Whether an open point moves by so many switches at once: 0, 1, 2, 4, 8 and so on."""
    return distance & (distance - 1) == 0


def _as_toggles(after: Aftermath, steps: Steps) -> Toggles:
    """Steps that are not possible here, or have been taken already, are left out."""
    edges = ((max(step, ~step), step >= 0) for step in steps)
    return frozenset(edge for edge, closes in edges if after.is_free[edge] and after.closed[edge] != closes)
