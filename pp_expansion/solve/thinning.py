"""Takes out of a valid plan all that it does not need.

A *cutback* drops a job, postpones it by a stage or makes it smaller. Thinning tries every cutback, keeps those that
leave a valid and cheaper plan, and goes on until none does. The switches stay as planned in each such trial, just as in
`Result.reasons`.

Two things make that quick on a large grid. A *screen* first tries the cutbacks in the search's kernels, which sweep
only what a change touches. And a trial gets only the outages that have failed before; the plan that is left at the end
gets them all. Whatever the screen says, a plan is yielded only after an exact evaluation.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pp_expansion.core import meter
from pp_expansion.flow.evaluator import AsPlanned, PowerFlow
from pp_expansion.model.cases import ActiveCases
from pp_expansion.model.changes import Cutback, cutbacks, price_saved, variants_after, with_cutbacks
from pp_expansion.model.plan import Plan
from pp_expansion.solve.dispatch import best_dispatch
from pp_expansion.solve.run import Run
from pp_expansion.solve.search.chain import Chain

_SCREEN_MEANS = 4
"""Into so many means the cases of each stage are merged for the screen."""
_SCREEN_ERROR = 0.05
"""The screen's costs may be off by this share of the price that a cutback saves."""
_FEW_CUTBACKS = 6
"""So many cutbacks are tried in all cases sooner than a screen is set up."""
_WORK_PER_CUTBACK = 80
"""The work that listing a cutback counts for."""


class _Screened(NamedTuple):
    """What the screen says of a list of cutbacks."""

    together: list[Cutback]
    """The cutbacks that should pay all at once."""
    singly: list[Cutback]
    """The cutbacks that may pay alone, with all that the screen could not try."""


class Thinning:
    """Thins the plans of one Run. It remembers, from one plan to the next, which cases and outages have bound."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._problem = run.problem
        self._outages = _LazyOutages(run) if run.problem.security else None
        self._screen: Chain | None = None
        self._screen_key = b""
        """The key of the active cases that the screen was built for."""
        self._refused = set[Cutback]()
        """The cutbacks that have broken a limit. They are left out until a last pass tries all."""

    @cached_property
    def _active(self) -> ActiveCases:
        return ActiveCases(self._problem, _SCREEN_MEANS, for_bound=False)

    def thinned(self, plan: Plan) -> Plan:
        """Return a valid plan thinned."""
        thinnest = plan
        for thinner in self.thinner_plans(plan):
            thinnest = thinner
        return thinnest

    def thinner_plans(self, plan: Plan) -> Iterator[Plan]:
        """Yield ever cheaper valid plans. The last is thinned; if there is none, the given plan is."""
        if self._outages:
            return self._outages.confirmed(plan, self._in_passes)
        return self._in_passes(plan)

    def _in_passes(self, given: Plan) -> Iterator[Plan]:
        """Yield thinner plans until a pass over all cutbacks finds none. They may fail an unlikely outage."""
        plan = given
        self._refused.clear()
        while True:
            before = plan
            tries_all = not self._refused
            for plan in self._one_pass(before):
                yield plan
            if plan is before:
                if tries_all:
                    break
                self._refused.clear()
        # So far the devices and taps run as they did with all that was built.
        if plan is not given and self._problem.is_dispatched and not self._outages:
            dispatched = best_dispatch(self._run, plan)
            if self._run.is_better(dispatched, plan):
                yield dispatched
                yield from self._in_passes(dispatched)

    def _one_pass(self, plan: Plan) -> Iterator[Plan]:
        """Yield one plan with many cutbacks at once or else, one after another, a plan for each that pays alone."""
        listed = [
            cutback for cutback in cutbacks(self._problem, plan.decision) if cutback not in self._refused
        ]
        meter.count(_WORK_PER_CUTBACK * len(listed))
        if not listed:
            return
        as_planned = AsPlanned(self._run.flow, plan.decision, plan.dispatch)
        screened = self._screened(plan, listed)
        while screened.together:
            if thinner := self._try_in_halves(plan, as_planned, screened.together):
                yield thinner
                return
            failed = set(screened.together)
            listed = [cutback for cutback in listed if cutback not in failed]
            screened = self._screened(plan, listed)

        # Once an edge or a node's devices have changed, their other cutbacks no longer fit the plan.
        changed_locations = set[int]()
        for cutback in screened.singly:
            location = self._location(cutback)
            if location in changed_locations:
                continue
            if thinner := self._try(plan, as_planned, [cutback]):
                plan = thinner
                as_planned = AsPlanned(self._run.flow, plan.decision, plan.dispatch)
                changed_locations.add(location)
                yield plan

    def _location(self, cutback: Cutback) -> int:
        """Return a number that all cutbacks of an edge share, and all of a node's devices. Only an edge's is >= 0."""
        edge = int(self._problem.investments["edge"][cutback.investment])
        if edge >= 0:
            return edge
        for device in self._problem.devices:
            if device.investment == cutback.investment:
                return ~device.node
        return ~(len(self._problem.nodes) + cutback.investment)

    def _screened(self, plan: Plan, listed: list[Cutback]) -> _Screened:
        """Try the cutbacks that only resize an edge in the search's kernels, the greatest saving first.

        The screen sees the cases that bind and a few means. Of outages it knows nothing, so with those it tries each
        cutback alone, and proposes none together.
        """
        problem = self._problem
        new_variants: dict[Cutback, list[int]] = {}
        for cutback in filter(self._only_resizes, listed):
            if variants := variants_after(problem, plan.decision, cutback):
                new_variants[cutback] = variants
        screen = self._screen_at(plan) if len(new_variants) > _FEW_CUTBACKS else None
        if screen is None:
            return _Screened([], listed)

        order = sorted(new_variants, key=lambda cutback: -price_saved(problem, cutback))
        edges = problem.investments["edge"][[cutback.investment for cutback in order]]
        keeps = problem.security is None
        savings = screen.try_sizes(edges, np.array([new_variants[cutback] for cutback in order]), keeps)
        saving_of = dict(zip(order, savings.tolist(), strict=True))
        edge_of = dict(zip(order, edges.tolist(), strict=True))
        together = [cutback for cutback in order if saving_of[cutback] > 0] if keeps else []
        # The further cutbacks of an edge that the screen has changed were skipped, and have broken nothing.
        changed_edges = {edge_of[cutback] for cutback in together}
        for cutback in order:
            if saving_of[cutback] == -np.inf and edge_of[cutback] not in changed_edges:
                self._refused.add(cutback)
        singly = [
            cutback
            for cutback in listed
            if saving_of.get(cutback, np.inf) > -_SCREEN_ERROR * price_saved(problem, cutback)
        ]
        return _Screened(together, singly)

    def _only_resizes(self, cutback: Cutback) -> bool:
        """Whether a cutback leaves something standing in its edges, so that the switches stay as they are."""
        edges = self._problem.edges
        lead = self._problem.investments["edge"][cutback.investment]
        if lead < 0:
            return False
        linked = edges[lead : lead + 1 + edges["linked_after"][lead]]
        return cutback.smaller >= 0 or not linked["is_new"].any()

    def _screen_at(self, plan: Plan) -> Chain | None:
        """Return a Chain that holds the plan; None if the rules cannot operate it, and so would refuse too much."""
        self._active.add_binding(plan)
        if self._screen is None or self._screen_key != self._active.binding.tobytes():
            self._screen = Chain(PowerFlow(self._active.problem()), 0, self._run.scale, self._run.tie)
            self._screen_key = self._active.binding.tobytes()
        self._screen.start(plan.decision, mend=False)
        return self._screen if self._screen.violation == 0 else None

    def _try_in_halves(self, plan: Plan, as_planned: AsPlanned, changes: list[Cutback]) -> Plan | None:
        """Try cutbacks all at once, and else each half in the same way. Returns None only if each fails alone."""
        thinner = self._try(plan, as_planned, changes)
        if thinner or len(changes) == 1:
            return thinner
        half = len(changes) // 2
        with_first_half = self._try_in_halves(plan, as_planned, changes[:half])
        return with_first_half or self._try_in_halves(plan, as_planned, changes[half:])

    def _try(self, plan: Plan, as_planned: AsPlanned, changes: list[Cutback]) -> Plan | None:
        """Return the plan with these cutbacks, if that is valid and cheaper. With outages there is only one."""
        meter.checkpoint()
        if self._outages and self._outages.must_fail(changes[0]):
            return None
        base = as_planned.base
        trial = as_planned.run(with_cutbacks(self._problem, plan.decision, changes))
        if trial.violation > base.violation:
            if len(changes) == 1:
                self._refused.add(changes[0])
            self._active.add_failing(np.maximum(trial.outcomes["violation"] - base.outcomes["violation"], 0))
            return None
        if trial.cost >= base.cost:
            return None
        keeps_dispatch = trial.is_valid and trial.cost < plan.cost and self._can_be_scaled(changes[0])
        if not keeps_dispatch:
            trial = best_dispatch(self._run, self._run.flow.run(trial.decision))
        if self._outages and trial.is_valid:
            survivor = self._outages.try_likely(trial, changes[0])
            if survivor is None:
                return None
            trial = survivor
        return trial if trial.is_valid and trial.cost < plan.cost else None

    def _can_be_scaled(self, cutback: Cutback) -> bool:
        """Whether the plan's dispatch, scaled to the units that are left, is one that the devices can follow."""
        devices = [device for device in self._problem.devices if device.investment == cutback.investment]
        return not devices or (cutback.smaller < 0 and not any(device.q_step for device in devices))


class _Failure(NamedTuple):
    """A cutback that has failed an outage."""

    cutback: Cutback
    stage: int
    """The stage of the outage."""
    plans_before: int
    """How many thinner plans there were when it failed."""


class _LazyOutages:
    """The outages' part in thinning. Checking them all for each trial would take a second or so on a real grid.

    So a trial gets only the outages that have failed before, and the plan that is left at the end gets them all. If
    that fails one, thinning goes back to the last plan that survives it.
    """

    def __init__(self, run: Run) -> None:
        assert run.check is not None
        self._run = run
        self._check = run.check
        self._needed_after: dict[int, int] = {}
        """By investment, the edge whose outage has failed without it."""
        self._likely_edges: dict[int, None] = {}
        """The edges whose outages have failed, as a set with a fixed order."""
        self._plans: list[Plan] = []
        """The ever thinner plans from the one that is being thinned."""
        self._cutbacks: list[Cutback] = []
        """The cutback that has led to each of those plans."""
        self._failures: list[_Failure] = []
        self._last_tried = Cutback(-1, 0, 0, 0)

    def confirmed(self, plan: Plan, thin: Callable[[Plan], Iterator[Plan]]) -> Iterator[Plan]:
        """Thin a plan by `thin`, and yield those of the results that are known to survive every outage."""
        self._plans = []
        self._cutbacks = []
        self._failures = []
        self._likely_edges.update(dict.fromkeys(outage.edge for outage in sorted(self._run.outages.cases)))
        while True:
            latest = self._plans[-1] if self._plans else plan
            for thinner in thin(latest):
                if not np.array_equal(thinner.decision.closed, latest.decision.closed):
                    self._failures.clear()  # they were found with other switch states
                self._plans.append(thinner)
                self._cutbacks.append(self._last_tried)
                latest = thinner
                if thinner.restorations is not None:
                    yield thinner
            if not self._plans or latest.restorations is not None:
                return
            checked = self._run.checked(latest)
            if checked.is_valid:
                yield checked
                return
            self._go_back(checked)

    def _go_back(self, failed: Plan) -> None:
        """Find the first plan that fails the worst outage of the last, `failed`. Drop it and all after it."""
        restorations = failed.restorations or {}
        failing = [outage for outage, restoration in restorations.items() if restoration.violation > 0]
        worst = max(failing, key=lambda outage: restorations[outage].violation)
        self._likely_edges[worst.edge] = None
        n_kept = len(self._plans) - 1
        for number, plan in enumerate(self._plans[:-1]):
            cutback = self._cutbacks[number]
            changes_the_stage = cutback.first <= worst.stage < cutback.stop
            if changes_the_stage and self._check.any_failure(plan, [worst.stage], [worst.edge]):
                n_kept = number
                break
        culprit = self._cutbacks[n_kept]
        stage = min(max(worst.stage, culprit.first), culprit.stop - 1)
        self._failures = [failure for failure in self._failures if failure.plans_before <= n_kept]
        self._failures.append(_Failure(culprit, stage, n_kept))
        del self._plans[n_kept:]
        del self._cutbacks[n_kept:]

    def must_fail(self, cutback: Cutback) -> bool:
        """Whether a cutback leaves no more, in some stage, than one of the same job that has failed there."""
        return any(self._is_implied(cutback, failure) for failure in self._failures)

    def _is_implied(self, cutback: Cutback, failure: _Failure) -> bool:
        failed = failure.cutback
        job = cutback.investment, cutback.units, cutback.first
        if (failed.investment, failed.units, failed.first) != job or failure.stage >= cutback.stop:
            return False
        if failed.smaller < 0 or cutback.smaller < 0:
            return failed.smaller < 0 and cutback.smaller < 0
        problem = self._run.problem
        return price_saved(problem, failed) <= price_saved(problem, cutback)

    def try_likely(self, plan: Plan, cutback: Cutback) -> Plan | None:
        """Return the plan with a cutback, unless it fails a likely outage. Where interruptions count, it gets all."""
        self._last_tried = cutback
        edges = list(self._likely_edges)
        if cutback.investment in self._needed_after:
            edges.insert(0, self._needed_after[cutback.investment])
        if failed := self._check.any_failure(plan, range(cutback.first, cutback.stop), edges):
            self._needed_after[cutback.investment] = failed.edge
            self._failures.append(_Failure(cutback, failed.stage, len(self._plans)))
            return None
        return self._run.checked(plan) if self._check.is_always_full else plan
