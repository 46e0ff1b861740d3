"""The cutting-plane loop: choose the cheapest variants that keep the cuts so far, add the cuts that they break, repeat.

The program has only inequalities that every valid plan keeps, so its least cost is a bound in every round, first as a
linear program and then with whole numbers. Besides the cuts of cut sets, it has cuts on the cost of each stage's
losses. The cost of energy and devices is bounded apart and added.
"""

from __future__ import annotations

import math
from itertools import cycle, islice
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from pp_expansion.core import meter
from pp_expansion.model.cases import ActiveCases
from pp_expansion.model.outages import security_of
from pp_expansion.model.problem import Problem
from pp_expansion.model.ranges import LIMIT_WIDENING
from pp_expansion.model.records import OPEN, is_unusual
from pp_expansion.model.topology import Forest
from pp_expansion.solve.bounds.capacity import highest_series_voltage, least_draws, rule_limits_for_edges
from pp_expansion.solve.bounds.classes.proof import cost_without_edges
from pp_expansion.solve.bounds.cuts.cut_sets import Cut, CutSets, find_requirements
from pp_expansion.solve.formulation.matrix import GrowingProgram, Matrix, row_limits
from pp_expansion.solve.run import Run

_LINEAR_ROUNDS = 120
"""The most rounds as a linear program."""
_LINEAR_WORK = 8_000_000
"""The most work for the linear rounds."""
_STALL_ROUNDS = 15
"""The linear rounds end once so many together have gained little."""
_LEAST_GAIN = 1e-3
"""Linear rounds that raise the bound by no more than this share of it have gained little."""
_INTEGER_ROUNDS = 12
"""The most rounds with whole numbers."""
_MOST_BRANCHING_NODES = 2000
"""The limit for the branch and bound of a round with whole numbers."""
_MOST_ADDED = (0.1, 0.3, 1.0, math.inf)
"""The search for weak cut sets lets a variant add these multiples of a typical line's capacity."""
_OUTAGES_IN_TURN = 6
"""Outages that each round looks at, beside those of the feeders' first edges and those that have failed."""
_LEAST_VIOLATION = 1e-3
"""A cut is added only if the solution breaks it by so much."""
_MOST_HANDED_ON = 60
"""Cuts of each stage that are handed on to the bounds for normal operation."""
_WORK_PER_REGION = 150
"""Work of drawing up the cuts of one region for one requirement."""
_WORK_PER_FLOW = 1500
"""Work of one maximum flow."""

_NO_RESISTANCE = 1e-9
"""The ends of an edge with less resistance, per unit, count as one node."""
_LEAK = 1e-9
"""A conductance from each node to the infeeds, as a share of the largest. It gives islands a potential."""
_MEANS = 2
"""The number of means into which `ActiveCases` merges the cases for the losses."""


def can_be_cut(problem: Problem) -> bool:
    """Return whether the cuts hold: all variants are ordinary lines and transformers, and voltages have a limit."""
    return not is_unusual(problem.variants).any() and bool(np.isfinite(problem.nodes["v_max"]).all())


class _LossCuts:
    """Linear bounds on the cost of losses.

    No radial grid loses less than one in which power takes every way at once, as a current does in a network of
    resistors. By duality, for any potentials u >= 0 those losses are at least

        2·u·demand - Σ conductance·(difference of u)²,

    which is linear in the shares of the variants.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        variants, edges, edge_of = problem.variants, problem.edges, problem.edge_of_variant
        is_usable = variants["present"] & (edges["mode"] != OPEN)[edge_of]
        is_ideal = np.logical_or.reduceat(is_usable & (variants["r"] < _NO_RESISTANCE), edges["first"])
        resistance = np.maximum(variants["r"], _NO_RESISTANCE)
        self._conductance = is_usable * highest_series_voltage(problem, variants) / resistance
        """(variants,) the least losses of each are its squared power over this."""
        self._conductance *= ~is_ideal[edge_of]

        # Nodes that ideal edges join share a potential, and that of the infeeds is 0.
        groups = problem.graph.groups(is_ideal, joined_above=True)
        members = scipy.sparse.csr_array((1.0 * (groups != groups[-1]), (np.arange(len(groups)), groups)))
        self._differences = members[edges["ends"][:, 1]] - members[edges["ends"][:, 0] % len(groups)]
        """(edges, groups) from the potentials to their difference across each edge."""

        means = ActiveCases(problem, _MEANS, for_bound=True).problem()
        prices = means.cases["weight"] * (means.cases["energy_price"] + means.cases["loss_price"])
        angles = (0.0,) if problem.nodes["v_held"].any() else (0.0, np.pi / 2)
        self._demands: dict[int, np.ndarray] = {}
        """By stage: (groups, p and q of each case), each times the root of its price."""
        for stage, required in enumerate(problem.required):
            cases = [case for case in means.cases_of(stage).tolist() if prices[case] > 0]
            drawn = [
                prices[case] ** 0.5 * least_draws(means, case, angle, required)
                for case in cases
                for angle in angles
            ]
            if drawn and self._conductance.any():
                self._demands[stage] = members[:-1].T @ np.transpose(drawn)

    @property
    def stages(self) -> list[int]:
        """The stages whose losses have a price."""
        return list(self._demands)

    def cut(self, stage: int, shares: np.ndarray) -> tuple[float, np.ndarray]:
        """Return a cost of losses and what each variant takes off it, with the best potentials for these shares."""
        problem, differences, demand = self._problem, self._differences, self._demands[stage]
        conductance = np.add.reduceat(self._conductance * shares, problem.edges["first"])
        laplacian = differences.T @ scipy.sparse.diags_array(conductance) @ differences
        laplacian += scipy.sparse.eye_array(len(demand)) * _LEAK * self._conductance.max()
        potentials = np.maximum(splu(laplacian.tocsc()).solve(demand), 0)
        squares = ((differences @ potentials) ** 2).sum(axis=1)
        return float(2 * (potentials * demand).sum()), self._conductance * squares[problem.edge_of_variant]


class CutProof:
    """The bound from cut sets for one run, which must have a plan.

    The program's columns are the (T, variants) shares, with linked edges in their lead's, and then each stage's cost
    of losses in units of the run's scale.
    """

    def __init__(self, run: Run) -> None:
        self._run = run
        self._problem = problem = run.problem
        costs = problem.summed_in_leads(run.flow.data.offers["cost"])
        self._cut_sets = CutSets(problem, np.isfinite(costs)[:, problem.lead_variants])
        self._requirements = find_requirements(problem)
        self._losses = _LossCuts(problem)
        self._other_costs = cost_without_edges(run)
        self._program = GrowingProgram(_choice_of_variants(problem, costs, run.scale))
        self._cuts: dict[tuple[int, bytes], Cut] = {}
        self._relaxed_shares = np.zeros(costs.shape)
        """The last solution of the linear program."""
        self._planned_shares = np.zeros(costs.shape)
        """The variants of the best plan."""
        np.put_along_axis(
            self._planned_shares, problem.variants_built(run.best_plan.decision.units), 1.0, axis=1
        )

        security = security_of(problem)
        can_fail = security.can_fail(problem.edges)
        is_feeder_head = (
            security.ends["trips"].any(axis=1) & problem.edges["closed_today"] & problem.blocks.on_ring
        )
        have_failed = {outage.edge for outage in run.outages.cases}
        self._main_outages = sorted({*np.flatnonzero(is_feeder_head & can_fail).tolist(), *have_failed})
        self._outages_in_turn = cycle(np.random.default_rng(0).permutation(np.flatnonzero(can_fail)).tolist())

    def relax(self) -> None:
        """Run rounds of the linear program until the bound stalls."""
        self._add_subtree_cuts()
        self._add_loss_cuts(self._planned_shares)
        is_spent = meter.after(_LINEAR_WORK)
        bounds = [-math.inf] * _STALL_ROUNDS
        for _ in range(_LINEAR_ROUNDS):
            bounds.append(self._round(integer=False))
            is_stalled = bounds[-1] - bounds[-1 - _STALL_ROUNDS] <= _LEAST_GAIN * abs(bounds[-1])
            if is_stalled or self._run.is_finished or is_spent():
                break

    def close(self) -> None:
        """Go on with whole numbers, until a solution breaks no cut that is found."""
        for _ in range(_INTEGER_ROUNDS):
            n_cuts = len(self._cuts)
            self._round(integer=True)
            if self._run.is_finished or len(self._cuts) == n_cuts:
                return

    def tightest_cuts(self) -> list[Cut]:
        """Return the cuts that the linear program keeps most narrowly, up to the same number for each stage."""
        tightest = []
        for stage, shares in enumerate(self._relaxed_shares):
            cuts = [cut for cut in self._cuts.values() if cut.stage == stage]
            cuts.sort(key=lambda cut: (round(cut.weights @ shares, 3), np.count_nonzero(cut.weights)))
            tightest += cuts[:_MOST_HANDED_ON]
        return tightest

    def _round(self, integer: bool) -> float:
        """Solve the program, report its bound, and add cuts at its solution. Returns the program's bound."""
        run = self._run
        meter.checkpoint()
        if integer:
            bound, values = self._program.close(0.2 * run.allowed_gap, _MOST_BRANCHING_NODES)
        else:
            bound, values = self._program.relax()
        run.prove(self._other_costs + bound - LIMIT_WIDENING * abs(bound))
        if values is None or run.is_finished:
            return bound
        planned = self._planned_shares
        of_leads = values[: planned.size].reshape(planned.shape)
        shares = of_leads[:, self._problem.lead_variants].clip(0)
        if not integer:
            self._relaxed_shares = shares
        self._add_broken_cuts(shares)
        self._add_loss_cuts(shares)
        self._add_loss_cuts((shares + planned) / 2)
        return bound

    def _add_subtree_cuts(self) -> None:
        """Add the first cuts, with all that each edge feeds today as a region."""
        forest = Forest(self._problem.graph, self._problem.edges["closed_today"])
        for edge in forest.feeder[forest.order].tolist():
            meter.checkpoint()
            meter.count(_WORK_PER_REGION * len(self._requirements))
            for cut in self._cuts_of(forest.behind(edge)):
                self._add_cut(cut)

    def _add_broken_cuts(self, shares: np.ndarray) -> None:
        """Add cuts that these shares break. A region that is weak in one stage is tried in all."""
        regions = self._weak_regions(shares)
        meter.count(_WORK_PER_REGION * len(regions) * len(self._requirements))
        for region in regions:
            for cut in self._cuts_of(region):
                if cut.weights @ shares[cut.stage] < 1 - _LEAST_VIOLATION:
                    self._add_cut(cut)

    def _weak_regions(self, shares: np.ndarray) -> list[np.ndarray]:
        """Return the regions that lack capacity with these shares, normally or in this round's outages."""
        regions: dict[bytes, np.ndarray] = {}
        outages = [*self._main_outages, *islice(self._outages_in_turn, _OUTAGES_IN_TURN)]
        for requirement in self._requirements:
            typical = max(np.median(requirement.capacity[self._problem.edges["first"]]), LIMIT_WIDENING)
            failed_edges = [-1] if requirement.capacity_left is None else outages
            for edge in failed_edges:
                meter.checkpoint()
                for multiple in _MOST_ADDED:
                    meter.count(_WORK_PER_FLOW)
                    weak = self._cut_sets.weakest_regions(
                        requirement, shares[requirement.stage], edge, multiple * typical
                    )
                    if not weak:  # nor will there be any with more added
                        break
                    regions.update((region.tobytes(), region) for region in weak)
        return list(regions.values())

    def _cuts_of(self, region: np.ndarray) -> list[Cut]:
        return [cut for requirement in self._requirements for cut in self._cut_sets.cuts(requirement, region)]

    def _add_cut(self, cut: Cut) -> None:
        key = cut.stage, cut.weights.tobytes()
        if key not in self._cuts:
            self._cuts[key] = cut
            self._program.add_row(*self._as_row(cut.stage, cut.weights), 1.0)

    def _add_loss_cuts(self, shares: np.ndarray) -> None:
        scale = self._run.scale
        for stage in self._losses.stages:
            cost, savings = self._losses.cut(stage, shares[stage])
            columns, weights = self._as_row(stage, savings / scale)
            loss_column = self._planned_shares.size + stage
            self._program.add_row(np.append(columns, loss_column), np.append(weights, 1.0), cost / scale)

    def _as_row(self, stage: int, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the program's columns and their weights, given the weights of a stage's variants."""
        weights = np.bincount(self._problem.lead_variants, weights, len(weights))
        return stage * len(weights) + np.flatnonzero(weights), weights[weights != 0]


def _choice_of_variants(problem: Problem, costs: np.ndarray, scale: float) -> Matrix:
    """Return the program without cuts: each edge has one variant, what is built stays, and the rules hold."""
    edge_of = problem.edge_of_variant
    each_stage = scipy.sparse.eye_array(problem.n_stages)
    of_edge = scipy.sparse.csr_array((np.ones(len(edge_of)), (edge_of, np.arange(len(edge_of)))))
    units = scipy.sparse.kron(each_stage, problem.variant_units.T, format="csr")
    stage_before = scipy.sparse.eye_array(units.shape[0], k=-len(problem.investments))
    added_units = (scipy.sparse.eye_array(units.shape[0]) - stage_before) @ units
    groups: list[tuple[Any, Any, Any]] = [
        (scipy.sparse.kron(each_stage, of_edge), 1.0, 1.0),
        (added_units, 0.0, np.where(problem.buildable.ravel(), np.inf, 0)),
        (problem.rules @ units, -np.inf, rule_limits_for_edges(problem)),
    ]
    blocks, lows, highs = zip(*groups, strict=True)
    heights = [block.shape[0] for block in blocks]
    rows = scipy.sparse.vstack(list(blocks), format="csr")
    rows.resize(rows.shape[0], costs.size + problem.n_stages)
    is_offered = np.isfinite(costs).ravel()
    return Matrix(
        cost=np.append(np.where(is_offered, costs.ravel(), 0), np.full(problem.n_stages, scale)),
        low=np.zeros(rows.shape[1]),
        high=np.append(is_offered, np.full(problem.n_stages, np.inf)),
        rows=rows,
        row_low=row_limits(lows, heights),
        row_high=row_limits(highs, heights),
    )
