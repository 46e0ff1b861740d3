"""The engine that raises the bound. It offers the plans that it meets on the way."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator
from functools import cache, cached_property, partial

from pp_expansion.core import meter, threads
from pp_expansion.model.problem import Problem
from pp_expansion.solve.bounds.capacity import lacks_capacity
from pp_expansion.solve.bounds.classes.proof import LoadClasses
from pp_expansion.solve.bounds.coarse import CoarseRelaxation
from pp_expansion.solve.bounds.cuts.proof import CutProof
from pp_expansion.solve.bounds.cuts.rules import with_cuts
from pp_expansion.solve.bounds.proof import Proof
from pp_expansion.solve.bounds.stagewise import Stagewise, close_by_milp
from pp_expansion.solve.feeders.proof import FeederProof
from pp_expansion.solve.feeders.separate import SeparateProofs
from pp_expansion.solve.formulation.scope import Scope
from pp_expansion.solve.papers.benders import benders
from pp_expansion.solve.run import Run, total_bound
from pp_expansion.solve.search.rounds import Search
from pp_expansion.solve.sizes import CLOSABLE, QUICKLY_RELAXED, Sizes

_NARROW_GAP = 0.03
"""Once the open points have proven this much, the model's relaxations add nothing."""
_FIRST_LOOK = 8_000_000
"""The master over feeders is judged after so much work, and again whenever that has doubled."""
_WIDE_GAP, _SLOW_CLOSING = 0.2, 0.75
"""A gap closes slowly if twice the work leaves more than this share of it."""
_FAR_BEHIND = 1.3
"""It does not go on if its gap was so many times that which the others have reached."""
_FEW_BRANCHINGS, _MANY_BRANCHINGS = 8, 200
"""Of the conic relaxation, where the stages' MILPs can be closed after it, and elsewhere."""


class Proving:
    def __init__(self, run: Run, sizes: Sizes) -> None:
        self.run, self.sizes, self._problem = run, sizes, run.problem
        self._classes, self._coarse = LoadClasses(run), CoarseRelaxation(run)
        self._feeder_bound = math.inf
        """As it stood when the master over feeders gave way."""
        self._has_used_open_points = self._has_used_classes = False

    @property
    def can_tighten_classes(self) -> bool:
        return self._classes.can_tighten and not self._has_used_classes

    @property
    def classes_lead(self) -> bool:
        """Whether no other bound has beaten theirs."""
        return self._classes.bound >= self.run.bound

    @property
    def feeders_keep_up(self) -> bool:
        cost = self.run.best_plan.cost
        return cost - self._feeder_bound <= _FAR_BEHIND * (cost - self.run.bound)

    @property
    def is_wide_open(self) -> bool:
        if not self._has_used_open_points:
            return True
        return self.run.best_plan.cost - self.run.bound >= _NARROW_GAP * abs(self.run.best_plan.cost)

    def prove_quickly(self) -> None:
        self._classes.prove_quickly()

    def check_capacity(self) -> None:
        if lacks_capacity(self.run):
            self.run.prove(math.inf)

    def prove_by_classes(self) -> None:
        self._has_used_classes = True
        self._classes.tighten()

    def prove_by_open_points(self) -> None:
        assert self.sizes.open_points is not None
        self._has_used_open_points = True
        Stagewise(self.run, self.sizes.open_points.close, least_share=0.05).prove()

    @cached_property
    def _feeders(self) -> Iterator[float]:
        """The master's own bound after each of its rounds. A later step goes on where an earlier one has left off."""
        run, grids = self.run, self.sizes.feeders
        only = grids[0].network if len(grids) == 1 else None
        proof = FeederProof(run, only) if only else SeparateProofs(run, grids)
        return (proof.bound for _ in proof.rounds())

    def prove_by_feeders_at_first(self) -> None:
        """Give way to the other routes if one of them has proven more, or if a wide gap closes slowly."""
        run, began, gaps = self.run, meter.done(), [math.inf]
        for bound in self._feeders:
            if meter.done() - began < _FIRST_LOOK * 2 ** (len(gaps) - 1):
                continue
            gaps.append((run.best_plan.cost - bound) / abs(run.best_plan.cost + self._problem.fixed_cost))
            is_slow = gaps[-1] > max(_WIDE_GAP, _SLOW_CLOSING * gaps[-2])
            if is_slow or bound < run.bound:
                self._feeder_bound = bound
                return

    def prove_by_feeders(self) -> None:
        for _ in self._feeders:
            pass

    def prove_by_stages(self) -> None:
        Stagewise(self.run, close_by_milp, least_share=0.3).prove()

    @cached_property
    def _cuts(self) -> CutProof:
        return CutProof(self.run)

    def relax_borders(self) -> None:
        self._cuts.relax()

    def within_borders(self, normal: Problem) -> Problem:
        """Return the study without outages, with the tightest borders as rules."""
        return with_cuts(normal, self._cuts.tightest_cuts())

    def close_borders(self) -> None:
        self._cuts.close()

    def size_the_normal_plan(self) -> None:
        """The best plan without outages is a start that the search has not had."""
        if self.run.normal_plan and self.run.normal_plan.is_valid:
            self.run.offer(Search(self.run).construct(self.run.normal_plan.decision))

    def relax_coarsely(self) -> None:
        run, search = self.run, Search(self.run)
        placed = self._coarse.with_its_devices(run.best_plan.decision)
        if not run.is_finished:
            run.offer(search.descend(search.construct(placed).decision, fully=False))

    def relax(self) -> None:
        sizes, proofs = self.sizes, self._proofs()
        is_coarse = sizes.coarse < math.inf and sizes.whole > QUICKLY_RELAXED
        if len(proofs) > 1 and not is_coarse:
            threads.side_by_side(proof.relax for proof in proofs)
            return
        session = self._coarse.relax() if is_coarse else proofs[0].relax()
        session.branch(_FEW_BRANCHINGS if sizes.of_a_stage <= CLOSABLE else _MANY_BRANCHINGS)

    def prove_by_milp(self) -> None:
        """Close the gap of each independent grid. Each needs the best plan of the others, so they go in turns."""

        def close(proof: Proof) -> None:
            mender = cache(partial(Search, self.run))
            proof.close(lambda plan: mender().mend(plan))

        proofs = self._proofs()
        if len(proofs) == 1:
            close(proofs[0])
        else:
            threads.in_turns([partial(close, proof) for proof in proofs], at_once=False)

    def solve_whole_model(self) -> None:
        Proof(self.run, Scope.whole(self._problem), 1.0, self.run.prove).close()

    def decompose(self) -> None:
        benders(self.run)

    def _proofs(self) -> list[Proof]:
        """Return one for each independent grid. Their bounds add up to the run's."""
        run, whole, grids = self.run, Scope.whole(self._problem), self.sizes.grids
        bounds, lock = [-math.inf] * len(grids), threading.Lock()

        def on_bound(number: int, bound: float) -> None:
            with lock:
                bounds[number] = max(bounds[number], bound)
                run.prove(total_bound(bounds))

        return [
            Proof(run, whole.within(nodes), nodes.mean(), partial(on_bound, number))
            for number, nodes in enumerate(grids)
        ]
