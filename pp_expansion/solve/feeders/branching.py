"""Chooses how to branch where the solution of the master is no plan yet.

Each *kind* of branching proposes its best candidate, with an estimate of what the solution saves by the freedom that
the children lack. As with pseudo-costs, the rule learns which share of its estimates each kind has really gained, and
takes the candidate that promises most. If none promises much, a busbar's band or the switching is divided, with no
estimate.

The children of a branching hold all plans of their parent, so this choice never decides whether a bound holds.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pp_expansion.model.plan import FEASIBILITY_TOL, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.solve.feeders.grid.layout import Layout
from pp_expansion.solve.feeders.labelling.data import LOSSES, P_LOW, RISE, V_HIGH, V_LOW
from pp_expansion.solve.feeders.labelling.dominance import MOST_LABELS
from pp_expansion.solve.feeders.master.column_generation import ColumnGeneration
from pp_expansion.solve.feeders.master.master import Master, Solution, UsedFeeders
from pp_expansion.solve.feeders.master.restrictions import Restrictions

FIRST_LABEL_CAP = 256
"""The cap on the length of a list of labels at first. It is doubled whenever that promises more than any branching."""
LONGER_LISTS = "labels"
"""The kind of the branching with one child that stands for doubling that cap."""

_LEAST_GAIN = 0.01
"""If no candidate promises this share of the gap, a band or the switching is divided."""
_FIRST_YIELD = 0.3
"""The share of its estimate that a kind is expected to gain before it has been tried."""
_FIRST_VOLTAGE_YIELD = 0.1
"""That share for the branchings on a busbar's voltage."""
_WEAKEST_CHILD_WEIGHT = 0.85
"""The weight of the weakest child in what a branching has gained. The median has the rest."""
_HISTORY_WEIGHT = 0.7
"""The weight of a kind's yield so far, against that of its latest branching."""

_INTEGRALITY = 0.04
"""A share that is so near to a whole number counts as whole."""
_FAMILY_PREFERENCE = 1.2
"""The factor by which the count of a family is preferred to a single investment."""
_LARGE_VIOLATION = 0.02
"""A feeder that lacks so much squared voltage is guessed to save the whole gap."""
_LEAST_VIOLATION = 1e-4
"""A feeder that lacks less squared voltage is guessed to save nothing."""
_LEAST_BAND = 0.002
"""No band of squared voltage is divided into a narrower one for a failing plan."""
_SPARE_VOLTAGE = 0.2
"""A band is divided this far from the solution's voltage towards its end, so that the far part is hard to reach."""
_STAGE_THAT_MATTERS = 0.1
"""A trunk edge is decided only in a stage that saves more than this share of what the stage with the most saves."""
_NEARLY_MOST = 0.8
"""Arcs that are more than this share as fractional as the most fractional one are as good to branch on."""


class Branching(NamedTuple):
    """A way to divide the plans of a branching node."""

    kind: str
    estimate: float
    """What the solution is guessed to save by what the children take from it; 0 for no estimate."""
    children: tuple[Restrictions, ...]


@dataclass
class Trial:
    """A branching whose children are being worked on."""

    branching: Branching
    parent_bound: float
    gains: list[float] = field(default_factory=list)
    """By how much each child so far has raised that bound."""


class BranchingRule:
    """Picks a branching, and learns what each kind is worth."""

    def __init__(self) -> None:
        self._yields = defaultdict(lambda: _FIRST_YIELD, voltage=_FIRST_VOLTAGE_YIELD)
        """By kind: the share of its estimates that it has lately gained."""

    def choose(
        self, master: Master, generation: ColumnGeneration, plan: Plan, gap: float, label_cap: int
    ) -> Branching | None:
        """Return the best branching for the last solution of a column generation; None if there is none.

        `plan` is that solution rounded, and `gap` what the branching node has left to prove.
        """
        solution = generation.solution
        assert solution is not None
        candidates = _candidates(master, solution, gap)
        pricing_error = generation.pricing_error(gap) if label_cap < MOST_LABELS else 0.0
        if pricing_error:
            estimate = pricing_error * (FIRST_LABEL_CAP / label_cap) ** 2
            candidates.append(Branching(LONGER_LISTS, estimate, (master.restrictions,)))
        best = max(candidates, key=self._expected_gain, default=None)
        if best and self._expected_gain(best) >= _LEAST_GAIN * gap:
            return best
        return _on_band(master, solution, plan) or _on_switching(master, solution, plan) or best

    def learn(self, trial: Trial, child_bound: float) -> None:
        """Note the bound that a child has reached. After the last child, update the yield of the branching's kind."""
        trial.gains.append(child_bound - trial.parent_bound)
        kind, estimate, children = trial.branching
        if not estimate or len(trial.gains) != len(children):
            return
        weakest, median = min(trial.gains), float(np.median(trial.gains))
        gain = _WEAKEST_CHILD_WEIGHT * weakest + (1 - _WEAKEST_CHILD_WEIGHT) * median
        self._yields[kind] = _HISTORY_WEIGHT * self._yields[kind] + (1 - _HISTORY_WEIGHT) * min(
            gain / estimate, 1
        )

    def _expected_gain(self, branching: Branching) -> float:
        return branching.estimate * self._yields[branching.kind]


def _candidates(master: Master, solution: Solution, gap: float) -> list[Branching]:
    """Return the branchings that have an estimate."""
    candidates = [
        _on_investment(master, solution),
        _on_family(master, solution),
        _on_devices(master, solution, gap),
    ]
    for number in range(len(master.network.trunk)):
        candidates += _on_trunk_edge(master, solution, number, gap)
    return [candidate for candidate in candidates if candidate is not None]


def _place_of_greatest(table: np.ndarray) -> tuple[int, int]:
    row, column = np.unravel_index(table.argmax(), table.shape)
    return int(row), int(column)


# Investments


def _building_costs(problem: Problem) -> np.ndarray:
    """Return the (T, C) size of the cost of building in each stage. It is never 0: all must be decided."""
    return np.abs(np.cumsum(problem.ownership_cost[::-1], axis=0)[::-1]) + 1e-9


def _on_investment(master: Master, solution: Solution) -> Branching | None:
    """Branch on the investment and stage whose fraction is worth most."""
    fractions = np.minimum(solution.built, 1 - solution.built)
    is_fractional = master.restrictions.is_undecided & (fractions > _INTEGRALITY)
    estimates = np.where(is_fractional, fractions * _building_costs(master.network.problem), 0)
    if not estimates.any():
        return None
    stage, investment = _place_of_greatest(estimates)
    return Branching("investment", estimates.max(), master.restrictions.by_investment(stage, investment))


def _on_family(master: Master, solution: Solution) -> Branching | None:
    """Branch on the count of a family.

    Small shares of many routes cost less than any whole one, and no branching on a single route would end that.
    """
    families = master.rows.families
    least, most = master.restrictions.counts
    counts = np.clip(solution.built @ families.T, least, most)
    spent = (solution.built * _building_costs(master.network.problem)) @ families.T
    mean_costs = spent / np.maximum(counts, _INTEGRALITY)
    fractions = np.abs(counts - np.round(counts))
    estimates = np.where(fractions > _INTEGRALITY, _FAMILY_PREFERENCE * fractions * mean_costs, 0)
    if not estimates.any():
        return None
    stage, family = _place_of_greatest(estimates)
    children = master.restrictions.by_count(stage, family, int(counts[stage, family]))
    return Branching("investment", estimates.max(), children)


def _on_devices(master: Master, solution: Solution, gap: float) -> Branching | None:
    """Branch on the devices in the last stage that leaves any undecided. Those help the feeders for free."""
    problem = master.network.problem
    investments = np.array(sorted({device.investment for device in problem.devices} - {-1}), np.int64)
    for stage in reversed(range(problem.n_stages)):
        if children := _children_by_any_of(master.restrictions, solution, stage, investments):
            return Branching("devices", gap * (stage + 1) / problem.n_stages / 2, children)
    return None


def _children_by_any_of(
    restrictions: Restrictions, solution: Solution, stage: int, investments: np.ndarray
) -> tuple[Restrictions, ...]:
    """Return a child with each of these investments that the solution lacks in a stage, and one with none of them.

    If it lacks none, the first that is undecided is decided. If none is undecided, there are no children.
    """
    undecided = investments[restrictions.is_undecided[stage, investments]]
    if not len(undecided):
        return ()
    unbuilt = undecided[solution.built[stage, undecided] < 0.5]
    if not len(unbuilt):
        return restrictions.by_investment(stage, undecided[0])
    children = []
    without_any = restrictions
    for investment in unbuilt:
        without_any, with_this = without_any.by_investment(stage, investment)
        children.append(with_this)
    return (*children, without_any)


# The trunk and the busbars


def _on_trunk_edge(master: Master, solution: Solution, number: int, gap: float) -> list[Branching]:
    """Return branchings on the voltage behind a trunk edge in each stage, and one on its options.

    The feeders count on the best voltage that their busbar can have. The solution's variant may give less, which
    deciding the options brings out. Its load may leave less again, which dividing the voltage does.
    """
    network, restrictions = master.network, master.restrictions
    edge = network.trunk[number]
    busbar = network.layout.receivers[edge.arc]
    branchings = []
    savings_by_stage = []
    for stage, subproblem in enumerate(master.subproblems):
        bounds = subproblem.trunk_bounds[number]
        variant = int(solution.use[stage, edge.choices].argmax())
        feeders = master.feeders_at(solution, stage, edge.busbars)
        beyond_variant = _savings_beyond(bounds.voltages[variant], subproblem.cases, feeders, gap)
        savings_by_stage.append(beyond_variant.sum())

        under_load = bounds.voltages_with(variant, np.einsum("f,fkv->kv", feeders.shares, feeders.values))
        estimates = np.maximum(
            _savings_beyond(under_load, subproblem.cases, feeders, gap) - beyond_variant, 0
        )
        if estimates.any():
            case, end = _place_of_greatest(estimates)
            reached, assumed = under_load[case, end], subproblem.voltages(busbar)[case, end]
            v = reached + _SPARE_VOLTAGE * (assumed - reached)
            children = restrictions.by_voltage(stage, network.layout.busbar_numbers[busbar], case, v)
            branchings.append(Branching("voltage", estimates.max(), children))

    options = network.problem.options_of(edge.arc // 2)
    matters = np.array(savings_by_stage) > _STAGE_THAT_MATTERS * max(savings_by_stage)
    for stage in reversed(np.flatnonzero(matters).tolist()):
        if by_option := _children_by_any_of(restrictions, solution, stage, options):
            branchings.append(Branching("trunk", sum(savings_by_stage[: stage + 1]), by_option))
            break
    return branchings


def _savings_beyond(band: np.ndarray, cases: np.ndarray, feeders: UsedFeeders, gap: float) -> np.ndarray:
    """Guess what some feeders save by going beyond each end of a (cases, 2) band of their busbar."""
    shares, values, costs = feeders
    by_feeder = np.stack([band[:, 0] + values[..., V_HIGH], values[..., V_LOW] - band[:, 1]], axis=-1)
    violations = np.einsum("f,fke->ke", shares, np.maximum(by_feeder - _LEAST_VIOLATION, 0))
    savings = gap * np.minimum(violations / _LARGE_VIOLATION, 1)
    savings[cases["kind"] == RISE, 0] = 0

    # In a case with losses only a higher voltage saves, in proportion to that case's part of the feeders' cost.
    losses = cases["price"] * (shares @ values[..., P_LOW] ** 2)
    by_losses = abs(shares @ costs) * losses / (losses.sum() or 1) * violations[:, 1] / max(shares.sum(), 1)
    has_losses = cases["kind"] == LOSSES
    savings[has_losses, 0] = 0
    savings[has_losses, 1] = by_losses[has_losses]
    return savings


def _on_band(master: Master, solution: Solution, plan: Plan) -> Branching | None:
    """Divide the widest band of a busbar in a case that the plan fails, where inverters or a rise go by the voltage."""
    layout = master.network.layout
    nodes = np.arange(len(layout.is_busbar))
    widest = 2 * _LEAST_BAND
    chosen = None
    for stage, subproblem in enumerate(master.subproblems):
        for case in np.flatnonzero(plan.outcomes["violation"][subproblem.limited_cases]).tolist():
            if not subproblem.goes_by_voltage(case):
                continue
            for busbar in np.flatnonzero(layout.is_busbar).tolist():
                feeders = master.feeders_at(solution, stage, nodes == busbar)
                low, high = subproblem.voltages(busbar)[case]
                if len(feeders.shares) and high - low > widest:
                    widest = high - low
                    chosen = (
                        stage,
                        layout.busbar_numbers[busbar],
                        case,
                        _dividing_voltage(feeders, case, low, high),
                    )
    if chosen is None:
        return None
    return Branching("band", 0.0, master.restrictions.by_voltage(*chosen))


def _dividing_voltage(feeders: UsedFeeders, case: int, low: float, high: float) -> float:
    """Return a voltage just above where a feeder holds its busbar down, or else the middle of the band."""
    highest_borne = -feeders.values[feeders.shares > _INTEGRALITY, case, V_HIGH].max(initial=-np.inf)
    v = highest_borne + _LEAST_BAND / 2
    return v if low + _LEAST_BAND < v < high - _LEAST_BAND else (low + high) / 2


# Switching


def _on_switching(master: Master, solution: Solution, plan: Plan) -> Branching | None:
    """Branch on the supply of a node that several arcs share evenly. Parts in which the plan fails go first."""
    layout = master.network.layout
    use = np.array(
        [np.bincount(master.rows.arcs, of_stage, len(layout.senders)) for of_stage in solution.use]
    )
    fractions = np.minimum(use, _summed_by_receiver(layout, use) - use)
    fractions[fractions <= _INTEGRALITY] = 0
    is_failing = _failing_parts(master, plan)[:, layout.parts[layout.receivers]]
    if not is_failing.any():
        return _on_arc(master, fractions)
    if fractions[is_failing].any():
        return _on_arc(master, np.where(is_failing, fractions, 0))
    return _on_whole_choices(master, is_failing & (use > 0.5))


def _on_whole_choices(master: Master, is_used: np.ndarray) -> Branching | None:
    """Fix an investment or else an arc among the (T, arcs) that a failing part uses, though none is fractional.

    The solution then holds only because its ranges are wide. Each choice that is fixed narrows them.
    """
    layout, restrictions = master.network.layout, master.restrictions
    edge_of_investment = master.network.problem.investments["edge"]
    is_edge_used = is_used[:, ::2] | is_used[:, 1::2]
    is_on_used_edge = is_edge_used[:, edge_of_investment] & (edge_of_investment >= 0)
    undecided = np.argwhere(restrictions.is_undecided & is_on_used_edge).tolist()
    if undecided:
        stage, investment = undecided[-1]
        return Branching("fixing", 0.0, restrictions.by_investment(stage, investment))
    may_reverse = restrictions.arcs[:, np.arange(is_used.shape[1]) ^ 1]
    has_rivals = (_summed_by_receiver(layout, restrictions.arcs) > 1) | may_reverse
    is_free = has_rivals & ~np.repeat(layout.is_forced, 2)
    return _on_arc(master, (is_used & is_free).astype(float))


def _on_arc(master: Master, scores: np.ndarray) -> Branching | None:
    """Branch on an arc with nearly the highest of these (T, arcs) scores, in the last stage that has any."""
    if not scores.any():
        return None
    receivers = master.network.layout.receivers
    is_best = scores > _NEARLY_MOST * scores.max()
    stage = int(np.flatnonzero(is_best.any(axis=1))[-1])
    arcs = np.flatnonzero(is_best[stage])
    arc = arcs[len(arcs) // 2]
    rivals = np.append(np.flatnonzero(receivers == receivers[arc]), arc ^ 1)
    return Branching("switching", 0.0, master.restrictions.by_arcs(stage, arc, rivals[rivals != arc]))


def _summed_by_receiver(layout: Layout, values: np.ndarray) -> np.ndarray:
    """Return for each of the (T, arcs) the sum over all arcs into the same node."""
    receivers = layout.receivers + 1  # an infeed's arc may have -1
    return np.array([np.bincount(receivers, of_stage)[receivers] for of_stage in values])


def _failing_parts(master: Master, plan: Plan) -> np.ndarray:
    """Return the (T, parts) mask of those in which a plan breaks a rating, a band or a limit on the rise."""
    problem, layout = master.network.problem, master.network.layout
    fails = (plan.voltages["too_low"] > FEASIBILITY_TOL) | (plan.voltages["too_high"] > FEASIBILITY_TOL)
    if plan.rises.size:
        fails |= plan.rises["too_high"] > FEASIBILITY_TOL
    cases, edges = np.nonzero(plan.flows["loading"] > 1 + FEASIBILITY_TOL)
    fails[cases[:, None], problem.edges["ends"][edges]] = True
    cases, nodes = np.nonzero(fails & ~layout.is_busbar)
    is_failing = np.zeros((problem.n_stages, layout.parts.max() + 1), bool)
    is_failing[problem.cases["stage"][cases], layout.parts[nodes]] = True
    return is_failing
