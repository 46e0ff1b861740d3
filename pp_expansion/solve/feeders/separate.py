"""One branch-and-price for each of several grids that share nothing. A single tree for all would be their product.

The cost of a plan is the sum over such grids, so their bounds add up, and their best plans can be put together.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pp_expansion.core import meter, threads
from pp_expansion.model.plan import Decision, Dispatch, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.reduce import Subgrid, separate_grids
from pp_expansion.solve.bounds.classes.proof import LoadClasses
from pp_expansion.solve.feeders.grid.network import Network, network_of
from pp_expansion.solve.feeders.proof import FeederProof
from pp_expansion.solve.run import Run, total_bound

_TURN = 300_000
"""The work that a grid gets at a time."""


@dataclass(frozen=True)
class SeparateGrid:
    """One of the grids of a net."""

    part: Subgrid
    """Where it lies in the whole Problem."""
    problem: Problem
    network: Network | None
    """None if the master cannot take it."""


def grids_of(problem: Problem) -> list[SeparateGrid]:
    """Return the grids of a Problem that share nothing. A single one has the Problem itself."""
    parts = [Subgrid(problem, nodes) for nodes in separate_grids(problem)]
    problems = [problem]
    if len(parts) > 1:
        nothing_built = np.zeros(problem.ownership_cost.shape, np.int64)
        problems = [part.problem(problem, nothing_built) for part in parts]
    return [
        SeparateGrid(part, grid_problem, network_of(grid_problem))
        for part, grid_problem in zip(parts, problems, strict=True)
    ]


class _GridProof:
    """The proof of one grid. The load classes give its first bound, and its only one if the master cannot take it."""

    def __init__(self, whole: Run, grid: SeparateGrid) -> None:
        self.grid = grid
        self.run = whole.part(grid.problem, grid.part.nodes.mean())
        self.devices = grid.part.nodes[[device.node for device in whole.problem.devices]]
        """Mask of this grid's devices among those of the whole Problem."""
        self.is_done = False
        self._work = 0
        self._rounds = self._all_rounds()
        if grid.problem.has_nonnegative_cost:
            self.run.prove(0.0, at_fixed_demand=False)

    @property
    def priority(self) -> float:
        """The gap that is left, for each unit of work that the grid will have taken after its next turn."""
        return (self.run.best_plan.cost - self.run.bound) / (self._work + _TURN)

    def offer_part_of(self, whole: Plan) -> None:
        """Offer this grid's run its part of a plan of the whole Problem."""
        part = self.grid.part
        decision = Decision(whole.decision.units[:, part.investments], whole.decision.closed[:, part.edges])
        dispatch = Dispatch(
            whole.dispatch.p[:, self.devices],
            whole.dispatch.q[:, self.devices],
            whole.dispatch.setting[:, part.edges],
        )
        self.run.offer(self.run.flow.run(decision, dispatch))

    def take_turn(self) -> None:
        began = meter.done()
        while not self.is_done and meter.done() - began < _TURN:
            has_ended = next(self._rounds, True)  # a round yields None
            self.is_done = has_ended or self.run.is_finished
        self._work += meter.done() - began

    def _all_rounds(self) -> Iterator[None]:
        if self.run.is_finished or not self.run.has_plan:
            return
        classes = LoadClasses(self.run)
        if self.grid.problem.has_fixed_demand:
            classes.prove_quickly()
            yield
        if self.grid.network:
            yield from FeederProof(self.run, self.grid.network).rounds()
        elif classes.can_tighten:
            classes.tighten()


class SeparateProofs:
    """The proofs of all grids, which give their summed bound and their joined plans to the run of the whole."""

    def __init__(self, run: Run, grids: list[SeparateGrid]) -> None:
        """The run must have a valid plan."""
        self._run = run
        self._proofs = [_GridProof(run, grid) for grid in grids]
        self._known_plan: Plan | None = None
        """The run's plan, as the grids last saw it."""
        self.bound = -np.inf
        """The sum of the grids' bounds."""

    def rounds(self) -> Iterator[None]:
        """Give the grids of the highest priority a turn side by side, and yield. It ends once the gap is proven."""
        run = self._run
        while not all(proof.is_done for proof in self._proofs) and not run.is_finished:
            self._hand_out_plan()
            unfinished = [proof for proof in self._proofs if not proof.is_done]
            due = sorted(unfinished, key=lambda proof: -proof.priority)[: threads.SEARCH_TASKS]
            plans_before = [proof.run.best for proof in due]
            threads.side_by_side(proof.take_turn for proof in due)
            if any(proof.run.best is not before for proof, before in zip(due, plans_before, strict=True)):
                self._offer_together()
            self.bound = total_bound([proof.run.bound for proof in self._proofs])
            run.prove(self.bound, at_fixed_demand=False)
            yield

    def _hand_out_plan(self) -> None:
        """Give each grid its part of the run's best plan, if that is new."""
        if self._known_plan is self._run.best:
            return
        self._known_plan = self._run.best_plan
        for proof in self._proofs:
            proof.offer_part_of(self._known_plan)
        self._offer_together()

    def _offer_together(self) -> None:
        """Offer the best plan of each grid as one. They may come from different plans of the whole."""
        run, whole = self._run, self._run.best_plan
        units, closed = whole.decision.units.copy(), whole.decision.closed.copy()
        dispatch = whole.dispatch.at(np.arange(len(run.problem.cases)))
        for proof in self._proofs:
            part, grid_plan = proof.grid.part, proof.run.best_plan
            units[:, part.investments] = grid_plan.decision.units
            closed[:, part.edges] = grid_plan.decision.closed
            dispatch.p[:, proof.devices] = grid_plan.dispatch.p
            dispatch.q[:, proof.devices] = grid_plan.dispatch.q
            dispatch.setting[:, part.edges] = grid_plan.dispatch.setting
        was_known = self._known_plan is whole
        is_better = run.offer(run.flow.run(Decision(units, closed), dispatch))
        if is_better and was_known:
            self._known_plan = run.best
