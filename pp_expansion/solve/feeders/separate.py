"""One master for each of several grids that share nothing. One tree of branches for them all would be their product."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pp_expansion.core import meter, threads
from pp_expansion.model.plan import Decision, Dispatch, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.reduce import Part, separate_grids
from pp_expansion.solve.bounds.classes.proof import LoadClasses
from pp_expansion.solve.feeders.network import Network, network_of
from pp_expansion.solve.feeders.proof import FeederProof
from pp_expansion.solve.run import Run, total_bound

_TURN = 300_000
"""The work that a grid gets at a time."""


@dataclass(frozen=True)
class SeparateGrid:
    part: Part
    problem: Problem
    network: Network | None
    """If the master can take it."""


def grids_of(problem: Problem) -> list[SeparateGrid]:
    parts = [Part(problem, nodes) for nodes in separate_grids(problem)]
    nothing_built = np.zeros(problem.own_cost.shape, np.int64)
    problems = [part.problem(problem, nothing_built) for part in parts] if len(parts) > 1 else [problem]
    return [SeparateGrid(part, own, network_of(own)) for part, own in zip(parts, problems, strict=True)]


class _GridProof:
    """The load classes give its first bound, and all of it where the master cannot take the grid."""

    def __init__(self, whole: Run, grid: SeparateGrid) -> None:
        self.grid, self.run = grid, whole.part(grid.problem, grid.part.nodes.mean())
        self.devices = grid.part.nodes[[device.node for device in whole.problem.devices]]
        """Mask of the whole's."""
        self.work, self.is_done = 0, False
        self._rounds = self._all_rounds()
        if grid.problem.cannot_earn:
            self.run.prove(0.0, at_fixed_demand=False)

    @property
    def promise(self) -> float:
        """The gap that is left, for each unit of work that it has taken."""
        return (self.run.best_plan.cost - self.run.bound) / (self.work + _TURN)

    def learn(self, whole: Plan) -> None:
        part, dispatch = self.grid.part, whole.dispatch
        decision = Decision(whole.decision.units[:, part.investments], whole.decision.closed[:, part.edges])
        own = Dispatch(
            dispatch.p[:, self.devices], dispatch.q[:, self.devices], dispatch.setting[:, part.edges]
        )
        self.run.offer(self.run.flow.run(decision, own))

    def take_turn(self) -> None:
        began = meter.done()
        while not self.is_done and meter.done() - began < _TURN:
            self.is_done = next(self._rounds, True) or self.run.is_finished
        self.work += meter.done() - began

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
    def __init__(self, run: Run, grids: list[SeparateGrid]) -> None:
        """The run must have a valid plan."""
        self._run, self._proofs = run, [_GridProof(run, grid) for grid in grids]
        self._known: Plan | None = None
        """The run's plan, as the grids last saw it."""
        self.bound = -np.inf

    def rounds(self) -> Iterator[None]:
        """Give the most promising grids a turn side by side, and yield. It ends once the gap is proven."""
        run = self._run
        while (left := [proof for proof in self._proofs if not proof.is_done]) and not run.is_finished:
            self._hand_out_plan()
            due = sorted(left, key=lambda proof: -proof.promise)[: threads.LANES]
            plans_before = [proof.run.best for proof in due]
            threads.side_by_side(proof.take_turn for proof in due)
            if any(proof.run.best is not before for proof, before in zip(due, plans_before, strict=True)):
                self._offer_together()
            self.bound = total_bound([proof.run.bound for proof in self._proofs])
            run.prove(self.bound, at_fixed_demand=False)
            yield

    def _hand_out_plan(self) -> None:
        if self._known is not self._run.best:
            self._known = self._run.best_plan
            for proof in self._proofs:
                proof.learn(self._known)
            self._offer_together()

    def _offer_together(self) -> None:
        """Offer the best plan of each grid. They may come from different plans of the whole."""
        run, whole = self._run, self._run.best_plan
        units, closed = whole.decision.units.copy(), whole.decision.closed.copy()
        dispatch = whole.dispatch.at(np.arange(len(run.problem.cases)))
        for proof in self._proofs:
            part, own = proof.grid.part, proof.run.best_plan
            units[:, part.investments], closed[:, part.edges] = own.decision.units, own.decision.closed
            dispatch.p[:, proof.devices], dispatch.q[:, proof.devices] = own.dispatch.p, own.dispatch.q
            dispatch.setting[:, part.edges] = own.dispatch.setting
        is_known = self._known is whole
        if run.offer(run.flow.run(Decision(units, closed), dispatch)) and is_known:
            self._known = run.best
