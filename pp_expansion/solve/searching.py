"""The engine that looks for plans."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from itertools import chain, repeat

import numpy as np

from pp_expansion.core import meter
from pp_expansion.flow.features import LARGE_GRID
from pp_expansion.model.outages import security_of
from pp_expansion.model.plan import Decision, Plan
from pp_expansion.solve.papers.descent import Descent
from pp_expansion.solve.papers.lossless import lossless_start
from pp_expansion.solve.papers.neighbourhoods import Neighbourhoods
from pp_expansion.solve.regrowing import Regrowing
from pp_expansion.solve.run import Run
from pp_expansion.solve.search.exact_sizing import can_all_be_sized
from pp_expansion.solve.search.rounds import Search
from pp_expansion.solve.sizes import Sizes

_QUICK_EFFORTS = (2, 8, 15, 30, 30, 30)
_QUICK_PASS = 3_000_000
"""Work. Open points that need no more for a pass follow the search at once."""
_FIRST_SETTLING = 10_000_000
"""A search that goes on for longer is settled in between: first after so much work, then whenever that has doubled."""
_GAIN, _FIRST_REGROWING_PATIENCE, _REGROWING_PATIENCE = 0.005, 1, 5
"""Regrowing ends after so many turns that have not saved this share of the cost."""
_SETTLING_SHARE = 0.1
"""Of the work so far, for the single changes of one such settling. They keep only one core busy."""


class Searching:
    def __init__(self, run: Run, sizes: Sizes) -> None:
        self.run, self.sizes, self._problem = run, sizes, run.problem
        self._efforts = chain((2, 8, 15), repeat(30))
        self._settles_at = _FIRST_SETTLING
        self._with_settings: Plan | None = None

    @cached_property
    def _search(self) -> Search:
        return Search(self.run, tabu=self.run.settings.method == "tabu")

    @property
    def _is_region(self) -> bool:
        return len(self._problem.nodes) > LARGE_GRID

    def construct(self) -> None:
        """The generator's plan goes first: it is valid at once, and sizing can miss it in a mesh."""
        run = self.run
        for given in run.settings.starts:
            run.offer(self._search.finish(run.evaluate(given)))
        start = run.start_plan() if self._problem.investments["in_start_plan"].any() else None
        if start:
            run.offer(run.flow.run(start))
        if run.has_plan and self._is_region and can_all_be_sized(self._problem):
            return  # exact sizing follows
        meter.checkpoint()
        run.offer(self._search.construct(run.untouched()))
        if start and not run.has_plan:
            run.offer(self._search.construct(start))

    def size_the_starts(self) -> None:
        """Unless one of the given starts can be mended, the generator's plan is tried too."""
        run = self.run
        for start in run.settings.starts or [run.untouched()]:
            run.offer(self._search.construct(start))
        if not run.has_plan and self._problem.investments["in_start_plan"].any():
            run.offer(self._search.construct(run.start_plan()))

    def size_for_outages(self) -> None:
        """Start from the plan without them and, until one is valid, from the generator's and from today's grid."""
        run, search = self.run, self._search
        starts = [run.normal_plan.decision] if run.normal_plan else []
        if self._problem.investments["in_start_plan"].any():
            starts.append(run.start_plan())
        for start in (*run.settings.starts, *starts, run.untouched()):
            run.offer(plan := search.construct(start))
            if doubled := self._with_doubled_stations(plan.decision):
                run.offer(search.construct(doubled))
            if not run.has_plan:
                run.offer(search.descend(run.best_plan.decision, fully=False, until_valid=True))
            if run.has_plan:
                return
            run.outages.doubles_lines = True

    def _with_doubled_stations(self, decision: Decision) -> Decision | None:
        """Stations that back each other up share the lines between them, so that a second unit in one saves none."""
        has_breakers = security_of(self._problem).ends["trips"].all(axis=1) & ~self._problem.edges["is_new"]
        steps = {one: (one.edge,) for one in self.run.outages.cases if has_breakers[one.edge]}
        return replace(decision, steps={**decision.steps, **steps}) if steps else None

    def size_trunk_and_branches(self) -> None:
        """In a region, the trunk decides most of the cost."""
        if self._is_region:
            for plan in self._search.search_trunk(self.run.best_plan):
                self.run.offer(plan)
        self._with_settings = self._size_with_settings()
        if self._is_region and not self._is_best(self._with_settings):
            self._size_exactly()

    def improve_quickly(self) -> None:
        """Generators that share a budget are placed at once."""
        run, search, problem, with_settings = self.run, self._search, self._problem, self._with_settings
        if search.descends_slowly and run.has_plan:
            return
        others = [with_settings] if with_settings and not self._is_best(with_settings) else []
        for start in (run.best_plan, *others):
            run.offer(search.descend(start.decision, fully=False))
        if (
            problem.devices
            and problem.is_policy.any()
            and not self.sizes.is_small
            and can_all_be_sized(problem)
        ):
            sized = search.sizing.size(run.best_plan.decision, with_earners=True)
            run.offer(search.descend(sized.decision, fully=False))

    def descend_quickly(self) -> None:
        self.run.offer(self._search.descend(self.run.best_plan.decision, fully=False))

    def _is_best(self, plan: Plan | None) -> bool:
        return plan is not None and plan.decision.key() == self.run.best_plan.decision.key()

    def _size_with_settings(self) -> Plan | None:
        """The inverters of the start plan pay only once the wires are sized for them, which no single move sees."""
        run, search, investments = self.run, self._search, self._problem.investments
        wanted = np.logical_or.accumulate(self._problem.buildable) & investments["in_start_plan"]
        if not (wanted := wanted & (investments["edge"] < 0)).any():
            return None
        best = run.best_plan.decision
        start = Decision(np.where(wanted[-1], wanted, best.units), best.closed)
        sized = search.sizing.size(start) if can_all_be_sized(self._problem) else search.construct(start)
        run.offer(sized)
        return sized

    def shake(self) -> None:
        self._search.shake()

    def settle(self, most_work: float = math.inf) -> None:
        """Go on until neither exact sizing nor any single change improves the plan."""
        run, search = self.run, self._search
        is_spent = meter.after(most_work)
        while run.settled is not run.best:
            self._size_exactly()
            meter.checkpoint()
            sized = run.best_plan
            plan = search.descend(sized.decision, fully=True, is_enough=is_spent)
            if plan.decision.key() != sized.decision.key():
                run.offer(search.finish(plan))
            if is_spent():
                return
            if np.array_equal(run.best_plan.decision.closed, sized.decision.closed):
                run.settled = run.best

    def _size_exactly(self) -> None:
        run, search = self.run, self._search
        meter.checkpoint()
        if not search.sizing.is_sized(run.best_plan.decision):
            run.offer(search.finish(search.sizing.size(run.best_plan.decision)))

    def search_until_valid(self) -> None:
        self._search_until_valid(self._efforts, self._patience)

    def search_on_until_valid(self) -> None:
        self._search_until_valid(repeat(40), 12)

    def _search_until_valid(self, efforts: Iterable[float], patience: int) -> None:
        for _ in self._search.rounds(efforts, patience):
            if self.run.has_plan:
                return

    def search_one_round(self) -> None:
        self._search.converge([next(self._efforts)], 1)

    @cached_property
    def _regrowing(self) -> Regrowing:
        return Regrowing(self.run)

    def regrow_at_first(self) -> None:
        self._regrow(_FIRST_REGROWING_PATIENCE)

    def regrow(self) -> None:
        self._regrow(_REGROWING_PATIENCE)

    def _regrow(self, patience: int) -> None:
        run, idle, cost = self.run, 0, self.run.best_plan.cost
        while idle < patience and not run.is_finished:
            self._regrowing.turn()
            idle = 0 if run.best_plan.cost < cost - _GAIN * abs(cost) else idle + 1
            cost = cost if idle else run.best_plan.cost

    def search(self) -> None:
        self._search_and_settle(self._efforts, self._patience)

    def search_on(self) -> None:
        self._search_and_settle(repeat(40), 3)

    def search_beside(self) -> None:
        self._search_and_settle(repeat(60), 30)

    def _search_and_settle(self, efforts: Iterable[float], patience: int) -> None:
        """A limit may end the run at any time, so the plan is not left unsettled for long."""
        run = self.run
        for _ in self._search.rounds(efforts, patience):
            if run.work >= self._settles_at and run.has_plan and run.settled is not run.best:
                self.settle(_SETTLING_SHARE * run.work)
                self._settles_at = 2 * run.work

    @property
    def _patience(self) -> int:
        """The search gives up sooner where a quick proof follows, which finds cheaper plans too."""
        rings = self.sizes.open_points
        return 2 if self.sizes.is_small or (rings is not None and rings.work < _QUICK_PASS) else 4

    def search_briefly(self) -> None:
        self._search.converge(_QUICK_EFFORTS, 3)

    def search_by_tabu(self) -> None:
        self._search.converge(self._efforts, 10)

    def descend(self) -> None:
        around = Neighbourhoods(self.run)
        Descent(self.run, self._search.mend).descend([around.devices, around.sizes], again=False)

    def start_without_losses(self) -> None:
        if start := lossless_start(self.run):
            self.run.offer(self._search.finish(self._search.construct(start)))

    def descend_fully(self) -> None:
        self.run.offer(self._search.finish(self.run.best_plan))
        descent = Descent(self.run, lambda plan: self._search.finish(self._search.construct(plan.decision)))
        descent.descend(Neighbourhoods(self.run).in_order())

    def keep_todays_switches(self) -> None:
        """Undo switching that saves nothing, which a solver has no reason to avoid."""
        run, edges = self.run, self._problem.edges
        for stages in range(self._problem.n_stages, 0, -1):
            decision = run.best_plan.decision
            closed = decision.closed.copy()
            closed[:stages] = np.where(edges["is_new"], closed[:stages], edges["closed_today"])
            if (closed != decision.closed).any():
                run.offer(run.flow.run(replace(decision, closed=closed)))
        search = Search(run)
        plan = search.round(run.best_plan.decision, 2, temperature=0.0)
        if plan.changes < run.best_plan.changes:
            run.offer(search.finish(plan))
