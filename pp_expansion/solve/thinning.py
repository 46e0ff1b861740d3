"""Takes out of a valid plan all that it does not need.

Afterwards no job can be dropped, postponed by a stage or made a size smaller and leave a valid, cheaper plan. The
switches stay as planned in each such trial, just as in `Result.reasons`.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pp_expansion.core import meter
from pp_expansion.flow.as_planned import AsPlanned
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.model.cases import ActiveCases
from pp_expansion.model.changes import Cutback, cutbacks, price_saved, variants_after, with_cutbacks
from pp_expansion.model.plan import Plan
from pp_expansion.solve.dispatch import best_dispatch
from pp_expansion.solve.run import Run
from pp_expansion.solve.search.chain import Chain
from pp_expansion.solve.thinning_outages import ThinningOutages

_MEANS = 4
_COST_ERROR = 0.05
"""The screen's costs are those of a few means. They may be off by this share of the price that a cutback saves."""
_FEW_CUTBACKS = 6
"""So many are tried in all cases sooner than a screen is set up."""
_WORK_PER_CUTBACK = 80


class Thinning:
    """Remembers, from one plan to the next, which cases and outages have needed a job."""

    def __init__(self, run: Run) -> None:
        self._run, self._problem = run, run.problem
        self._outages = ThinningOutages(run) if run.problem.security else None
        self._chain: Chain | None = None
        self._chain_cases = b""
        self._refused = set[Cutback]()
        """They have broken a limit, and are left out until a last pass tries all."""

    @cached_property
    def _active(self) -> ActiveCases:
        return ActiveCases(self._problem, _MEANS, for_bound=False)

    def thinner_plans(self, plan: Plan) -> Iterator[Plan]:
        """Yield ever cheaper valid plans. The last is thinned, or else the given one is."""
        if self._outages:
            return self._outages.confirmed(plan, self._in_passes)
        return self._in_passes(plan)

    def _in_passes(self, plan: Plan) -> Iterator[Plan]:
        """With outages, these plans have been checked only for the likeliest."""
        given = plan
        self._refused.clear()
        while True:
            before, is_complete = plan, not self._refused
            for thinner in self._one_pass(before):
                plan = thinner
                yield plan
            if plan is before and is_complete:
                break
            if plan is before:
                self._refused.clear()
        # So far the devices and taps run as they did with all that was built.
        if plan is not given and self._problem.is_dispatched and not self._outages:
            dispatched = best_dispatch(self._run, plan)
            if self._run.is_better(dispatched, plan):
                yield dispatched
                yield from self._in_passes(dispatched)

    def _one_pass(self, plan: Plan) -> Iterator[Plan]:
        """Try every cutback, but for those of an edge or device that this pass has changed already."""
        left = [one for one in cutbacks(self._problem, plan.decision) if one not in self._refused]
        meter.count(_WORK_PER_CUTBACK * len(left))
        if not left:
            return
        trial = AsPlanned(self._run.flow, plan.decision, plan.dispatch)
        together, doubtful = self._screened(plan, left)
        while together:
            if thinner := self._tried_in_halves(plan, trial, together):
                yield thinner
                return
            failed = set(together)
            left = [cutback for cutback in left if cutback not in failed]
            together, doubtful = self._screened(plan, left)
        changed = set[int]()
        for cutback in doubtful:
            if self._place(cutback) not in changed and (thinner := self._tried(plan, trial, [cutback])):
                plan, trial = thinner, AsPlanned(self._run.flow, thinner.decision, thinner.dispatch)
                changed.add(self._place(cutback))
                yield plan

    def _place(self, cutback: Cutback) -> int:
        """Return the same number for all cutbacks of an edge, and for all of a node's devices."""
        edge = int(self._problem.investments["edge"][cutback.investment])
        if edge >= 0:
            return edge
        nodes = (device.node for device in self._problem.devices if device.investment == cutback.investment)
        return ~next(nodes, len(self._problem.nodes) + cutback.investment)

    def _screened(self, plan: Plan, listed: list[Cutback]) -> tuple[list[Cutback], list[Cutback]]:
        """Return those that should pay all together, and those that may pay on their own.

        The screen is the search's: it sweeps only what a change touches, in the cases that bind and a few means.
        It takes the cutbacks that leave a line or transformer in their edge. Of outages it knows nothing.
        """
        problem, resizings = self._problem, dict[Cutback, list[int]]()
        for cutback in listed:
            if self._only_resizes(cutback) and (variants := variants_after(problem, plan.decision, cutback)):
                resizings[cutback] = variants
        if len(resizings) <= _FEW_CUTBACKS or (chain := self._chain_at(plan)) is None:
            return [], listed
        order = sorted(resizings, key=lambda cutback: -price_saved(problem, cutback))
        edges = problem.investments["edge"][[cutback.investment for cutback in order]]
        keeps = problem.security is None
        savings = chain.try_sizes(edges, np.array([resizings[cutback] for cutback in order]), keeps)
        saved = dict(zip(order, savings.tolist(), strict=True))
        changed = {edge for edge, saving in zip(edges.tolist(), savings, strict=True) if keeps and saving > 0}
        self._refused |= {
            cutback
            for cutback, edge in zip(order, edges.tolist(), strict=True)
            if saved[cutback] == -np.inf and edge not in changed
        }
        together = [cutback for cutback in order if keeps and saved[cutback] > 0]
        doubtful = [
            one for one in listed if saved.get(one, np.inf) > -_COST_ERROR * price_saved(problem, one)
        ]
        return together, doubtful

    def _only_resizes(self, cutback: Cutback) -> bool:
        """Whether its edges keep something that stands, so that the switches stay as they are."""
        problem = self._problem
        lead = problem.investments["edge"][cutback.investment]
        if lead < 0:
            return False
        linked = problem.edges[lead : lead + 1 + problem.edges["linked_after"][lead]]
        return cutback.smaller >= 0 or not linked["is_new"].any()

    def _chain_at(self, plan: Plan) -> Chain | None:
        """Return None where the rules cannot operate the plan, so that the screen would refuse too much."""
        self._active.add_binding(plan)
        if self._chain is None or self._chain_cases != self._active.binding.tobytes():
            self._chain = Chain(PowerFlow(self._active.problem()), 0, self._run.scale, self._run.tie)
            self._chain_cases = self._active.binding.tobytes()
        self._chain.start(plan.decision, mend=False)
        return self._chain if self._chain.violation == 0 else None

    def _tried_in_halves(self, plan: Plan, trial: AsPlanned, changes: list[Cutback]) -> Plan | None:
        """Return None only if each of them fails on its own."""
        if (thinner := self._tried(plan, trial, changes)) or len(changes) == 1:
            return thinner
        half = len(changes) // 2
        first = self._tried_in_halves(plan, trial, changes[:half])
        return first or self._tried_in_halves(plan, trial, changes[half:])

    def _tried(self, plan: Plan, trial: AsPlanned, changes: list[Cutback]) -> Plan | None:
        """Return the plan with these changes, if that is valid and cheaper."""
        meter.checkpoint()
        if self._outages and self._outages.must_fail(changes[0]):
            return None
        found = trial.run(with_cutbacks(self._problem, plan.decision, changes))
        if found.violation > trial.base.violation:
            if len(changes) == 1:
                self._refused.add(changes[0])
            self._active.add_failing(
                np.maximum(found.outcomes["violation"] - trial.base.outcomes["violation"], 0)
            )
            return None
        if found.cost >= trial.base.cost:
            return None
        if not (found.is_valid and found.cost < plan.cost and self._can_be_scaled(changes[0])):
            found = best_dispatch(self._run, self._run.flow.run(found.decision))
        checked = self._outages.tried(found, changes[0]) if self._outages and found.is_valid else found
        return checked if checked and checked.is_valid and checked.cost < plan.cost else None

    def _can_be_scaled(self, cutback: Cutback) -> bool:
        """Whether the plan's dispatch, scaled to the units that are left, is one that the devices can follow."""
        devices = [device for device in self._problem.devices if device.investment == cutback.investment]
        return not devices or (cutback.smaller < 0 and not any(device.q_step for device in devices))
