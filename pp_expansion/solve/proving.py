"""The engine that raises the bound. Its methods are the steps that `strategy.py` lists.

Each step solves some relaxation of the Problem, and reports its least cost to the Run, which keeps the highest. The
relaxations are in `bounds/` and `feeders/`. A step also offers the valid plans that it meets on the way.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator
from functools import cache, cached_property, partial

from pp_expansion.core import meter, threads
from pp_expansion.model.problem import Problem
from pp_expansion.solve.bounds.capacity import lacks_capacity
from pp_expansion.solve.bounds.classes.proof import LoadClasses
from pp_expansion.solve.bounds.cuts.cut_sets import with_cuts
from pp_expansion.solve.bounds.cuts.proof import CutProof
from pp_expansion.solve.bounds.milp import Proof
from pp_expansion.solve.bounds.session import CoarseRelaxation
from pp_expansion.solve.bounds.stagewise import Stagewise, close_by_milp
from pp_expansion.solve.feeders.proof import FeederProof
from pp_expansion.solve.feeders.separate import SeparateProofs
from pp_expansion.solve.formulation.scope import Scope
from pp_expansion.solve.papers.benders import benders
from pp_expansion.solve.run import Run, total_bound
from pp_expansion.solve.search.rounds import Search
from pp_expansion.solve.sizes import CLOSABLE, QUICKLY_RELAXED, Sizes

_NARROW_GAP = 0.03
"""Once the open points have proven this gap, the model's relaxations add nothing."""
_FIRST_REVIEW = 8_000_000
"""The master over feeders is reviewed after so much work, and again whenever that has doubled."""
_WIDE_GAP = 0.2
"""The master gives way if its gap is wider than this, and closes slowly."""
_SLOW_CLOSING = 0.75
"""A gap closes slowly if twice the work leaves more than this share of it."""
_FAR_BEHIND = 1.3
"""A master that has given way does not go on if its gap was more than so many times that which others have reached."""
_FEW_BRANCHINGS = 8
"""The branchings on the conic relaxation, where the stages' MILPs can be closed after it."""
_MANY_BRANCHINGS = 200
"""The branchings on the conic relaxation, where the stages' MILPs cannot be closed."""
_OPEN_POINTS_GAP_SHARE = 0.05
"""The least share of the allowed gap that the stages may leave open, when their open points are searched."""
_STAGE_MILPS_GAP_SHARE = 0.3
"""The least share of the allowed gap that the stages may leave open, when they are solved as MILPs."""


class Proving:
    """The steps that prove a bound, and what they keep for each other."""

    def __init__(self, run: Run, sizes: Sizes) -> None:
        self.run = run
        self.sizes = sizes
        self._problem = run.problem
        self._classes = LoadClasses(run)
        self._coarse = CoarseRelaxation(run)
        self._feeder_bound = math.inf
        """The bound of the master over feeders when it gave way; inf if it has not."""
        self._has_used_open_points = False
        self._has_used_classes = False

    # What the conditions ask.

    @property
    def can_tighten_classes(self) -> bool:
        return self._classes.can_tighten and not self._has_used_classes

    @property
    def classes_lead(self) -> bool:
        """Whether no other bound has beaten that of the load classes."""
        return self._classes.bound >= self.run.bound

    @property
    def feeders_keep_up(self) -> bool:
        """Whether the master over feeders is near enough to the best bound to be worth going on with."""
        cost = self.run.best_plan.cost
        return cost - self._feeder_bound <= _FAR_BEHIND * (cost - self.run.bound)

    @property
    def models_can_add(self) -> bool:
        """Whether the conic relaxation or the stages' MILPs may prove more than the open points have."""
        if not self._has_used_open_points:
            return True
        cost = self.run.best_plan.cost
        return cost - self.run.bound >= _NARROW_GAP * abs(cost)

    # Bounds that need no model of the power flow.

    def prove_quickly(self) -> None:
        """Prove a first bound by the load classes."""
        self._classes.prove_quickly()

    def prove_by_classes(self) -> None:
        """Tighten the bound of the load classes."""
        self._has_used_classes = True
        self._classes.tighten()

    def check_capacity(self) -> None:
        """Prove that there is no plan, if the demand cannot be carried even without losses and voltage limits."""
        if lacks_capacity(self.run):
            self.run.prove(math.inf)

    def prove_by_open_points(self) -> None:
        """Bound each stage by a search over the open points of its rings."""
        assert self.sizes.open_points is not None
        self._has_used_open_points = True
        Stagewise(self.run, self.sizes.open_points.close, least_share=_OPEN_POINTS_GAP_SHARE).prove()

    # The master over feeders.

    @cached_property
    def _feeder_bounds(self) -> Iterator[float]:
        """The master's bound after each of its rounds. A later step goes on where an earlier one has left off."""
        grids = self.sizes.feeders
        only_network = grids[0].network if len(grids) == 1 else None
        proof = FeederProof(self.run, only_network) if only_network else SeparateProofs(self.run, grids)
        return (proof.bound for _ in proof.rounds())

    def prove_by_feeders_at_first(self) -> None:
        """Run the master, but give way if another step has proven more, or if a wide gap closes slowly."""
        run = self.run
        began = meter.done()
        next_review = _FIRST_REVIEW
        previous_gap = math.inf
        for bound in self._feeder_bounds:
            if meter.done() - began < next_review:
                continue
            gap = (run.best_plan.cost - bound) / abs(run.best_plan.cost + self._problem.fixed_cost)
            is_slow = gap > max(_WIDE_GAP, _SLOW_CLOSING * previous_gap)
            if is_slow or bound < run.bound:
                self._feeder_bound = bound
                return
            previous_gap = gap
            next_review *= 2

    def prove_by_feeders(self) -> None:
        """Run the master to its end."""
        for _ in self._feeder_bounds:
            pass

    # Outages. The power of a region must cross the cut set around it, also with one circuit of that out.

    @cached_property
    def _cut_sets(self) -> CutProof:
        return CutProof(self.run)

    def relax_cut_sets(self) -> None:
        """Bound the cost of the ratings that the cut sets need, by a linear program."""
        self._cut_sets.relax()

    def close_cut_sets(self) -> None:
        """Bound the cost of the ratings that the cut sets need, in whole numbers."""
        self._cut_sets.close()

    def with_tightest_cut_sets(self, without_outages: Problem) -> Problem:
        """Return the study without outages, with the tightest cut sets as rules."""
        return with_cuts(without_outages, self._cut_sets.tightest_cuts())

    def size_the_normal_plan(self) -> None:
        """Size the best plan without outages for them. It is a start that the search has not had."""
        normal_plan = self.run.normal_plan
        if normal_plan and normal_plan.is_valid:
            self.run.offer(Search(self.run).construct(normal_plan.decision))

    # The model of the power flow.

    def relax_coarsely(self) -> None:
        """Solve the relaxation with a coarse grid, and try the devices that it builds."""
        run = self.run
        search = Search(run)
        with_devices = self._coarse.with_its_devices(run.best_plan.decision)
        if not run.is_finished:
            run.offer(search.descend(search.construct(with_devices).decision, fully=False))

    def relax(self) -> None:
        """Solve the conic relaxation. With a single model, also branch on it."""
        sizes = self.sizes
        proofs = self._proofs_by_grid()
        is_coarse = sizes.coarse < math.inf and sizes.whole > QUICKLY_RELAXED
        if len(proofs) > 1 and not is_coarse:
            threads.side_by_side(proof.relax for proof in proofs)
            return
        session = self._coarse.relax() if is_coarse else proofs[0].relax()
        session.branch(_FEW_BRANCHINGS if sizes.of_a_stage <= CLOSABLE else _MANY_BRANCHINGS)

    def prove_by_stages(self) -> None:
        """Bound each stage by its MILP."""
        Stagewise(self.run, close_by_milp, least_share=_STAGE_MILPS_GAP_SHARE).prove()

    def prove_by_milp(self) -> None:
        """Close the gap of each independent grid. Each needs the best plan of the others, so they go in turns."""

        def close(proof: Proof) -> None:
            lazy_search = cache(partial(Search, self.run))
            proof.close(lambda plan: lazy_search().mend(plan))

        proofs = self._proofs_by_grid()
        if len(proofs) == 1:
            close(proofs[0])
        else:
            threads.in_turns([partial(close, proof) for proof in proofs], at_once=False)

    def solve_whole_model(self) -> None:
        """Solve one MILP of all grids, with no help from the search."""
        Proof(self.run, Scope.whole(self._problem), 1.0, self.run.prove).close()

    def decompose(self) -> None:
        """Solve the model by Benders decomposition."""
        benders(self.run)

    def _proofs_by_grid(self) -> list[Proof]:
        """Return a Proof for each independent grid. Their bounds add up to the run's."""
        whole = Scope.whole(self._problem)
        grids = self.sizes.grids
        bounds = [-math.inf] * len(grids)
        lock = threading.Lock()

        def on_bound(number: int, bound: float) -> None:
            with lock:
                bounds[number] = max(bounds[number], bound)
                self.run.prove(total_bound(bounds))

        return [
            Proof(self.run, whole.within(nodes), nodes.mean(), partial(on_bound, number))
            for number, nodes in enumerate(grids)
        ]
