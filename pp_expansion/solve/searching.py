"""The engine that looks for plans. Its methods are the steps that `strategy.py` lists.

Each step offers the Run what it finds. Most of them only say where the local search of `search/` starts, and how long
it goes on. An *effort* is the moves of a round for each choice and stage, and a *patience* is the number of rounds in a
row without progress after which a search ends.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from itertools import chain, repeat

import numpy as np

from pp_expansion.core import meter
from pp_expansion.flow.data import LARGE_GRID
from pp_expansion.model.outages import security_of
from pp_expansion.model.plan import Decision, Plan
from pp_expansion.solve.papers.descent import Descent, Neighbourhoods, lossless_start
from pp_expansion.solve.regrowing import Regrowing
from pp_expansion.solve.run import Run
from pp_expansion.solve.search.exact_sizing import can_all_be_sized
from pp_expansion.solve.search.rounds import Search
from pp_expansion.solve.sizes import Sizes

_FIRST_EFFORTS = (2, 8, 15)
"""The efforts of a run's first rounds."""
_USUAL_EFFORT = 30
"""The effort of the rounds that follow them."""
_USUAL_PATIENCE = 4
"""The patience of the main search."""
_PATIENCE_BEFORE_QUICK_PROOF = 2
"""The patience of the main search where a quick proof follows, which finds cheaper plans too."""
_QUICK_PASS = 3_000_000
"""The search over open points is a quick proof if a pass of it takes less than this work."""
_LONGER_EFFORT = 40
"""The effort of the longer search that follows the main one."""
_LONGER_PATIENCE = 3
"""The patience of the longer search."""
_PATIENCE_WITHOUT_PLAN = 12
"""The patience of the longer search while there is no valid plan."""
_BESIDE_PROOF_EFFORT = 60
"""The effort of the search that goes on for as long as a proof runs."""
_BESIDE_PROOF_PATIENCE = 30
"""The patience of the search beside a proof."""
_BRIEF_EFFORTS = (*_FIRST_EFFORTS, _USUAL_EFFORT, _USUAL_EFFORT, _USUAL_EFFORT)
"""The efforts of all rounds of a brief search."""
_BRIEF_PATIENCE = 3
"""The patience of a brief search."""
_TABU_PATIENCE = 10
"""The patience of the tabu search."""
_UNDOING_EFFORT = 2
"""The effort of the round at a temperature of 0 that undoes needless switching."""

_FIRST_INTERIM_DESCENT = 10_000_000
"""A long search descends to a local optimum in between: after so much work, and whenever the work has doubled."""
_INTERIM_DESCENT_SHARE = 0.1
"""The share of the work so far that one such descent may take. It keeps only one core busy."""

_OPENING_REGROWING_PATIENCE = 1
"""The turns in a row without progress after which the opening step of regrowing ends."""
_REGROWING_PATIENCE = 5
"""The turns in a row without progress after which the main step of regrowing ends."""
_LEAST_REGROWING_SAVING = 0.005
"""The share of the cost that counts as progress in regrowing."""


class Searching:
    """The steps that look for plans, and what they keep for each other."""

    def __init__(self, run: Run, sizes: Sizes) -> None:
        self.run = run
        self.sizes = sizes
        self._problem = run.problem
        self._efforts = chain(_FIRST_EFFORTS, repeat(_USUAL_EFFORT))
        """Shared by the steps, so that each goes on where the last has left off."""
        self._next_interim_descent = _FIRST_INTERIM_DESCENT
        """The run's work at which it is due."""
        self._plan_with_settings: Plan | None = None
        """The plan that was sized for the inverter settings of the start plan."""

    @cached_property
    def _search(self) -> Search:
        return Search(self.run, tabu=self.run.settings.method == "tabu")

    @property
    def _is_large_grid(self) -> bool:
        return len(self._problem.nodes) > LARGE_GRID

    @property
    def _has_start_plan(self) -> bool:
        """Whether the candidate generator has marked a plan among its candidates."""
        return bool(self._problem.investments["in_start_plan"].any())

    def _is_incumbent(self, plan: Plan | None) -> bool:
        return plan is not None and plan.decision.key() == self.run.best_plan.decision.key()

    # A first plan.

    def construct(self) -> None:
        """Offer the given starts and the start plan, and size today's grid for its flows.

        The start plan goes first: it is valid at once, and sizing can miss it in a mesh.
        """
        run = self.run
        for given in run.settings.starts:
            run.offer(self._search.finish(run.evaluate(given)))
        start = run.start_plan() if self._has_start_plan else None
        if start:
            run.offer(run.flow.run(start))
        if run.has_plan and self._is_large_grid and can_all_be_sized(self._problem):
            return  # exact sizing follows
        meter.checkpoint()
        run.offer(self._search.construct(run.untouched()))
        if start and not run.has_plan:
            run.offer(self._search.construct(start))

    def size_the_starts(self) -> None:
        """Size each given start, or else today's grid. Unless one of them becomes valid, size the start plan too."""
        run = self.run
        for start in run.settings.starts or [run.untouched()]:
            run.offer(self._search.construct(start))
        if not run.has_plan and self._has_start_plan:
            run.offer(self._search.construct(run.start_plan()))

    def size_for_outages(self) -> None:
        """Mend the given starts, the plan without outages, the start plan and today's grid, until one is valid."""
        run = self.run
        search = self._search
        starts = list(run.settings.starts)
        if run.normal_plan:
            starts.append(run.normal_plan.decision)
        if self._has_start_plan:
            starts.append(run.start_plan())
        starts.append(run.untouched())
        for start in starts:
            plan = search.construct(start)
            run.offer(plan)
            if doubled := self._with_doubled_stations(plan.decision):
                run.offer(search.construct(doubled))
            if not run.has_plan:
                run.offer(search.descend(run.best_plan.decision, fully=False, until_valid=True))
            if run.has_plan:
                return
            run.outages.doubles_lines = True

    def _with_doubled_stations(self, decision: Decision) -> Decision | None:
        """Return a Decision in which each existing edge between breakers is its own backup; None if none is active.

        Sizing then doubles those edges. Single moves miss that: stations that back each other up share the lines
        between them, so that a second unit in only one saves none of those.
        """
        has_breakers = security_of(self._problem).ends["trips"].all(axis=1) & ~self._problem.edges["is_new"]
        steps = {outage: (outage.edge,) for outage in self.run.outages.cases if has_breakers[outage.edge]}
        return replace(decision, steps={**decision.steps, **steps}) if steps else None

    # Exact sizing and descents.

    def size_backbone_and_branches(self) -> None:
        """In a large grid, search the backbone, which decides most of the cost, and size all exactly.

        In any grid, also size for the inverter settings of the start plan.
        """
        if self._is_large_grid:
            for plan in self._search.search_backbone(self.run.best_plan):
                self.run.offer(plan)
        self._plan_with_settings = self._size_with_settings()
        if self._is_large_grid and not self._is_incumbent(self._plan_with_settings):
            self._size_exactly()

    def _size_with_settings(self) -> Plan | None:
        """Offer and return the incumbent with the start plan's inverter settings, if there are any, sized for them.

        They pay only once the wires are sized for them, which no single move sees.
        """
        problem = self._problem
        search = self._search
        is_setting = problem.investments["in_start_plan"] & (problem.investments["edge"] < 0)
        wanted = np.logical_or.accumulate(problem.buildable) & is_setting
        if not wanted.any():
            return None
        incumbent = self.run.best_plan.decision
        start = Decision(np.where(wanted[-1], wanted, incumbent.units), incumbent.closed)
        sized = search.sizing.size(start) if can_all_be_sized(problem) else search.construct(start)
        self.run.offer(sized)
        return sized

    def _size_exactly(self) -> None:
        search = self._search
        meter.checkpoint()
        incumbent = self.run.best_plan.decision
        if not search.sizing.is_sized(incumbent):
            self.run.offer(search.finish(search.sizing.size(incumbent)))

    def improve_quickly(self) -> None:
        """Descend by the promising moves, and place all generators at once that share a budget or another policy."""
        run = self.run
        search = self._search
        problem = self._problem
        if search.descends_slowly and run.has_plan:
            return
        starts = [run.best_plan]
        if self._plan_with_settings and not self._is_incumbent(self._plan_with_settings):
            starts.append(self._plan_with_settings)
        for start in starts:
            run.offer(search.descend(start.decision, fully=False))
        shares_budget = problem.devices and problem.is_policy.any()
        if shares_budget and not self.sizes.is_small and can_all_be_sized(problem):
            sized = search.sizing.size(run.best_plan.decision, with_generators=True)
            run.offer(search.descend(sized.decision, fully=False))

    def descend_quickly(self) -> None:
        """Descend from the incumbent by the promising moves."""
        self.run.offer(self._search.descend(self.run.best_plan.decision, fully=False))

    def reach_local_optimum(self, most_work: float = math.inf) -> None:
        """Go on until neither exact sizing nor any single move improves the incumbent, or `most_work` is done."""
        run = self.run
        search = self._search
        is_spent = meter.after(most_work)
        while run.local_optimum is not run.best:
            self._size_exactly()
            meter.checkpoint()
            sized = run.best_plan.decision
            plan = search.descend(sized, fully=True, is_enough=is_spent)
            if plan.decision.key() != sized.key():
                run.offer(search.finish(plan))
            if is_spent():
                return
            # Other switch states would call for exact sizing again.
            if np.array_equal(run.best_plan.decision.closed, sized.closed):
                run.local_optimum = run.best

    def shake(self) -> None:
        self._search.shake()

    def undo_needless_switching(self) -> None:
        """Undo switching that saves nothing, which a solver has no reason to avoid."""
        run = self.run
        edges = self._problem.edges
        for n_stages in range(self._problem.n_stages, 0, -1):
            decision = run.best_plan.decision
            closed = decision.closed.copy()
            closed[:n_stages] = np.where(edges["is_new"], closed[:n_stages], edges["closed_today"])
            if (closed != decision.closed).any():
                run.offer(run.flow.run(replace(decision, closed=closed)))
        search = Search(run)
        plan = search.round(run.best_plan.decision, _UNDOING_EFFORT, temperature=0.0)
        if plan.changes < run.best_plan.changes:
            run.offer(search.finish(plan))

    # Annealing and tabu search.

    @property
    def _patience(self) -> int:
        open_points = self.sizes.open_points
        has_quick_proof = self.sizes.is_small or (open_points is not None and open_points.work < _QUICK_PASS)
        return _PATIENCE_BEFORE_QUICK_PROOF if has_quick_proof else _USUAL_PATIENCE

    def search_until_valid(self) -> None:
        self._search_until_valid(self._efforts, self._patience)

    def search_longer_until_valid(self) -> None:
        self._search_until_valid(repeat(_LONGER_EFFORT), _PATIENCE_WITHOUT_PLAN)

    def _search_until_valid(self, efforts: Iterable[float], patience: int) -> None:
        for _ in self._search.rounds(efforts, patience):
            if self.run.has_plan:
                return

    def search(self) -> None:
        self._search_with_descents(self._efforts, self._patience)

    def search_longer(self) -> None:
        self._search_with_descents(repeat(_LONGER_EFFORT), _LONGER_PATIENCE)

    def search_beside_proof(self) -> None:
        self._search_with_descents(repeat(_BESIDE_PROOF_EFFORT), _BESIDE_PROOF_PATIENCE)

    def _search_with_descents(self, efforts: Iterable[float], patience: int) -> None:
        """Anneal, and descend to a local optimum now and then, since a limit may end the run at any time."""
        run = self.run
        for _ in self._search.rounds(efforts, patience):
            if run.work >= self._next_interim_descent and run.has_plan and run.local_optimum is not run.best:
                self.reach_local_optimum(_INTERIM_DESCENT_SHARE * run.work)
                self._next_interim_descent = 2 * run.work

    def search_one_round(self) -> None:
        self._search.converge([next(self._efforts)], 1)

    def search_briefly(self) -> None:
        self._search.converge(_BRIEF_EFFORTS, _BRIEF_PATIENCE)

    def search_by_tabu(self) -> None:
        self._search.converge(self._efforts, _TABU_PATIENCE)

    # Regrowing, for outages.

    @cached_property
    def _regrowing(self) -> Regrowing:
        return Regrowing(self.run)

    def regrow_at_first(self) -> None:
        self._regrow(_OPENING_REGROWING_PATIENCE)

    def regrow(self) -> None:
        self._regrow(_REGROWING_PATIENCE)

    def _regrow(self, patience: int) -> None:
        run = self.run
        cost = run.best_plan.cost
        n_idle = 0
        while n_idle < patience and not run.is_finished:
            self._regrowing.turn()
            if run.best_plan.cost < cost - _LEAST_REGROWING_SAVING * abs(cost):
                cost = run.best_plan.cost
                n_idle = 0
            else:
                n_idle += 1

    # Small MILPs around the incumbent.

    def solve_small_milps(self) -> None:
        """Go once through the MILPs that free the devices, and those that free the sizes."""
        neighbourhoods = Neighbourhoods(self.run)
        descent = Descent(self.run, self._search.mend)
        descent.descend([neighbourhoods.devices, neighbourhoods.sizes], again=False)

    def start_without_losses(self) -> None:
        """Offer the plan of the lossless MILP, sized for its true flows."""
        if start := lossless_start(self.run):
            self.run.offer(self._search.finish(self._search.construct(start)))

    def descend_by_milps(self) -> None:
        """Go through all neighbourhoods until none improves the incumbent: variable neighbourhood descent."""
        search = self._search
        self.run.offer(search.finish(self.run.best_plan))
        descent = Descent(self.run, lambda plan: search.finish(search.construct(plan.decision)))
        descent.descend(Neighbourhoods(self.run).in_order())
