"""Chooses the cheapest variants that satisfy the cuts so far, finds the cuts that they break, and goes on."""

from __future__ import annotations

import math
from itertools import cycle, islice
from typing import Any

import numpy as np
import scipy.sparse

from pp_expansion.core import meter
from pp_expansion.model.draws import SLACK
from pp_expansion.model.outages import security_of
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import is_unusual
from pp_expansion.model.topology import Forest
from pp_expansion.solve.bounds.classes.proof import cost_without_wires
from pp_expansion.solve.bounds.cuts.borders import Borders, Cut
from pp_expansion.solve.bounds.cuts.duties import find_duties
from pp_expansion.solve.bounds.cuts.losses import Losses
from pp_expansion.solve.formulation.matrix import GrowingProgram, Matrix
from pp_expansion.solve.run import Run

_LINEAR_ROUNDS, _WHOLE_ROUNDS = 120, 12
_LINEAR_WORK = 8_000_000
"""After so much, the rounds go on in whole numbers."""
_WORK_PER_CUT, _WORK_PER_FLOW = 150, 1500
"""Of drawing up the cuts of a region, and of one maximum flow."""
_NODES = 2000
"""Of each branch and bound."""
_MOST_ADDED = (0.1, 0.3, 1.0, math.inf)
"""The search for weak borders lets a variant add these multiples of a typical line's capacity."""
_OUTAGES_IN_TURN = 6
"""Beside those of the feeders' first edges, so many are looked at in each round."""
_BROKEN = 1e-3
_MOST_HANDED_ON = 60
_IDLE_ROUNDS, _LEAST_GAIN = 15, 1e-3


def can_be_cut(problem: Problem) -> bool:
    return not is_unusual(problem.variants).any() and bool(np.isfinite(problem.nodes["v_max"]).all())


class CutProof:
    """Its columns are the (T, variants) shares, with linked edges in their lead's, and each stage's cost of losses."""

    def __init__(self, run: Run) -> None:
        self._run, self._problem = run, (problem := run.problem)
        costs = problem.summed_in_leads(run.flow.data.offers["cost"])
        self._is_offered = np.isfinite(costs)[:, problem.lead_variants]
        self._borders, self._duties = Borders(problem, self._is_offered), find_duties(problem)
        self._losses, self._rest = Losses(problem), cost_without_wires(run)
        self._program = GrowingProgram(_choice_of_variants(problem, costs, run.scale))
        self._known: dict[bytes, Cut] = {}
        self._shares = np.zeros(costs.shape)
        """The last solution of the linear program."""
        self._planned = np.zeros(costs.shape)
        np.put_along_axis(self._planned, problem.variants_built(run.best_plan.decision.units), 1.0, axis=1)
        can_fail = security_of(problem).can_fail(problem.edges)
        is_head = (
            security_of(problem).ends["trips"].any(axis=1)
            & problem.edges["closed_today"]
            & problem.blocks.on_ring
        )
        self._heads = sorted(
            {*np.flatnonzero(is_head & can_fail).tolist(), *(one.edge for one in run.outages.cases)}
        )
        self._others = cycle(np.random.default_rng(0).permutation(np.flatnonzero(can_fail)).tolist())

    def relax(self) -> None:
        run, bounds = self._run, [-math.inf] * _IDLE_ROUNDS
        self._add_subtrees()
        self._add_losses(self._planned)
        is_spent = meter.after(_LINEAR_WORK)
        for _ in range(_LINEAR_ROUNDS):
            bounds.append(self._round(whole=False))
            is_stalled = bounds[-1] - bounds[-1 - _IDLE_ROUNDS] <= _LEAST_GAIN * abs(bounds[-1])
            if is_stalled or run.is_finished or is_spent():
                break

    def close(self) -> None:
        """Go on in whole numbers."""
        run = self._run
        for _ in range(_WHOLE_ROUNDS):
            count = len(self._known)
            self._round(whole=True)
            if run.is_finished or len(self._known) == count:
                return

    def tightest_cuts(self) -> list[Cut]:
        """Return those that the linear program keeps most narrowly, as many of each stage."""
        found = []
        for stage, shares in enumerate(self._shares):
            cuts = [cut for cut in self._known.values() if cut.stage == stage]
            cuts.sort(key=lambda cut: (round(cut.weights @ shares, 3), np.count_nonzero(cut.weights)))
            found += cuts[:_MOST_HANDED_ON]
        return found

    def _round(self, whole: bool) -> float:
        run = self._run
        meter.checkpoint()
        if whole:
            bound, values = self._program.close(0.2 * run.allowed_gap, _NODES)
        else:
            bound, values = self._program.relax()
        run.prove(self._rest + bound - SLACK * abs(bound))
        if values is not None and not run.is_finished:
            shares = (
                values[: self._planned.size]
                .reshape(self._planned.shape)[:, self._problem.lead_variants]
                .clip(0)
            )
            if not whole:
                self._shares = shares
            self._add_borders(shares)
            self._add_losses(shares)
            self._add_losses((shares + self._planned) / 2)
        return bound

    def _add_subtrees(self) -> None:
        """Start with all that each edge feeds today."""
        problem = self._problem
        forest = Forest(problem.graph, problem.edges["closed_today"])
        for edge in forest.feeder[forest.order].tolist():
            meter.checkpoint()
            meter.count(_WORK_PER_CUT * len(self._duties))
            self._add([cut for duty in self._duties for cut in self._borders.cuts(duty, forest.behind(edge))])

    def _add_borders(self, shares: np.ndarray) -> None:
        """A region that is weak in one stage is tried in all."""
        regions: dict[bytes, np.ndarray] = {}
        failing = [*self._heads, *islice(self._others, _OUTAGES_IN_TURN)]
        for duty in self._duties:
            typical = np.median(duty.capacity[self._problem.edges["first"]])
            for failed in [-1] if duty.left is None else failing:
                meter.checkpoint()
                for share in _MOST_ADDED:
                    meter.count(_WORK_PER_FLOW)
                    found = self._borders.weakest(
                        duty, shares[duty.stage], failed, share * max(typical, SLACK)
                    )
                    regions |= {region.tobytes(): region for region in found}
                    if not found:  # nor will there be any with more added
                        break
        meter.count(_WORK_PER_CUT * len(regions) * len(self._duties))
        cuts = (
            cut
            for region in regions.values()
            for duty in self._duties
            for cut in self._borders.cuts(duty, region)
        )
        self._add([cut for cut in cuts if cut.weights @ shares[cut.stage] < 1 - _BROKEN])

    def _add(self, cuts: list[Cut]) -> None:
        for cut in cuts:
            if (key := bytes([cut.stage % 256]) + cut.weights.tobytes()) not in self._known:
                self._known[key] = cut
                self._program.add_row(*self._columns(cut.stage, cut.weights), 1.0)

    def _add_losses(self, shares: np.ndarray) -> None:
        for stage in self._losses.stages:
            cost, savings = self._losses.cut(stage, shares[stage])
            columns, weights = self._columns(stage, savings / self._run.scale)
            self._program.add_row(
                np.append(columns, self._planned.size + stage),
                np.append(weights, 1.0),
                cost / self._run.scale,
            )

    def _columns(self, stage: int, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights = np.bincount(self._problem.lead_variants, weights, len(weights))
        return stage * len(weights) + np.flatnonzero(weights), weights[weights != 0]


def _choice_of_variants(problem: Problem, costs: np.ndarray, scale: float) -> Matrix:
    """Each edge has one variant, and what is built stays. Rules for devices and sites could only add to these."""
    each_stage, edge_of, count = (
        scipy.sparse.eye_array(problem.n_stages),
        problem.edge_of_variant,
        len(problem.investments),
    )
    members = scipy.sparse.csr_array((np.ones(len(edge_of)), (edge_of, np.arange(len(edge_of)))))
    owning = scipy.sparse.kron(each_stage, problem.variant_units.T, format="csr")
    added = (
        scipy.sparse.eye_array(owning.shape[0]) - scipy.sparse.eye_array(owning.shape[0], k=-count)
    ) @ owning
    blocks: list[tuple[Any, Any, Any]] = [
        (scipy.sparse.kron(each_stage, members), 1.0, 1.0),
        (added, 0.0, np.where(problem.buildable.ravel(), np.inf, 0)),
        (problem.rules @ owning, -np.inf, problem.rule_limits * (1 + SLACK) + SLACK),
    ]
    rows = scipy.sparse.vstack([block for block, _, _ in blocks], format="csr")
    rows.resize(rows.shape[0], costs.size + problem.n_stages)
    is_offered = np.isfinite(costs).ravel()
    return Matrix(
        np.append(np.where(is_offered, costs.ravel(), 0), np.full(problem.n_stages, scale)),
        np.zeros(rows.shape[1]),
        np.append(is_offered, np.full(problem.n_stages, np.inf)),
        rows,
        *(np.concatenate([np.broadcast_to(own[at], own[0].shape[0]) for own in blocks]) for at in (1, 2)),
    )
