"""The ways to split a scope whose solution is no plan yet."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pp_expansion.model.plan import Plan
from pp_expansion.model.violations import FEASIBLE
from pp_expansion.solve.feeders.data import LOSSES, P_LOW, RISE, V_HIGH, V_LOW
from pp_expansion.solve.feeders.layout import Layout
from pp_expansion.solve.feeders.master import Master, Solution
from pp_expansion.solve.feeders.scope import Scope

_WHOLE = 0.04
"""A share that is so near to a whole number counts as whole."""
_FAMILY_FIRST = 1.2
_USUAL_BREACH = 0.02
"""Of squared voltage. A feeder that lacks so much is guessed to cost the whole gap."""
_LEAST_CUT = 0.002
"""Of squared voltage. A band is not cut by less."""
_SPARE_VOLTAGE = 0.2
"""A band is split this far from the solution's voltage towards its end, so that the far part is hard to reach."""


class Split(NamedTuple):
    kind: str
    guess: float
    """At what the solution saves by what this takes from it."""
    parts: tuple[Scope, ...]


def splits_of(master: Master, solution: Solution, gap: float) -> Iterator[Split]:
    """Yield the most promising of each kind. `gap` is what the scope has left to prove."""
    yield from _by_investment(master, solution)
    yield from _by_family(master, solution)
    yield from _by_devices(master, solution, gap)
    for number in range(len(master.network.trunk)):
        yield from _by_trunk(master, solution, number, gap)


def _prices_from(master: Master) -> np.ndarray:
    """Return the (T, C) cost of building in each stage. Even what is free must be decided."""
    return np.abs(np.cumsum(master.network.problem.own_cost[::-1], axis=0)[::-1]) + 1e-9


def _by_investment(master: Master, solution: Solution) -> Iterator[Split]:
    doubt = np.minimum(solution.built, 1 - solution.built) * master.scope.is_undecided
    guesses = np.where(doubt > _WHOLE, doubt * _prices_from(master), 0)
    if guesses.any():
        stage, investment = map(int, np.unravel_index(guesses.argmax(), guesses.shape))
        yield Split("investment", guesses.max(), master.scope.by_investment(stage, investment))


def _by_family(master: Master, solution: Solution) -> Iterator[Split]:
    """Small shares of many routes cost less than any whole one, and no split by one of them would end that."""
    families, (least, most) = master.rows.families, master.scope.counts
    counts = np.clip(solution.built @ families.T, least, most)
    mean_prices = (solution.built * _prices_from(master)) @ families.T / np.maximum(counts, _WHOLE)
    doubt = np.abs(counts - np.round(counts))
    guesses = np.where(doubt > _WHOLE, _FAMILY_FIRST * doubt * mean_prices, 0)
    if guesses.any():
        stage, family = map(int, np.unravel_index(guesses.argmax(), guesses.shape))
        yield Split(
            "investment", guesses.max(), master.scope.by_count(stage, family, int(counts[stage, family]))
        )


def _by_any_of(scope: Scope, solution: Solution, stage: int, investments: np.ndarray) -> tuple[Scope, ...]:
    """Split it into the plans with none of those that the solution lacks, and the plans with each of them."""
    undecided = investments[scope.is_undecided[stage, investments]]
    unbuilt = undecided[solution.built[stage, undecided] < 0.5]
    if not len(unbuilt):
        return scope.by_investment(stage, undecided[0]) if len(undecided) else ()
    parts = []
    for investment in unbuilt:
        scope, with_it = scope.by_investment(stage, investment)
        parts.append(with_it)
    return (*parts, scope)


def _by_devices(master: Master, solution: Solution, gap: float) -> Iterator[Split]:
    """Until a device is decided, the feeders have its help for nothing."""
    problem = master.network.problem
    investments = np.array(sorted({device.investment for device in problem.devices} - {-1}), np.int64)
    for stage in reversed(range(problem.n_stages)):
        if parts := _by_any_of(master.scope, solution, stage, investments):
            yield Split("devices", gap * (stage + 1) / problem.n_stages / 2, parts)
            return


def _by_trunk(master: Master, solution: Solution, number: int, gap: float) -> Iterator[Split]:
    """The feeders count on the best voltage that their busbar can have. The solution's variant or load may spoil it."""
    network, scope = master.network, master.scope
    edge = network.trunk[number]
    busbar, by_variant = network.layout.receivers[edge.arc], []
    for stage in master.stages:
        survey, variant = stage.surveys[number], int(solution.use[stage.number, edge.choices].argmax())
        feeders = master.feeders_at(solution, stage.number, edge.busbars)
        assumed, of_variant = stage.voltages(busbar), survey.voltages[variant]
        by_variant.append(_savings(stage.cases, feeders, of_variant, gap).sum())

        shares, values, _ = feeders
        reached = survey.voltages_with(variant, np.einsum("f,fkv->kv", shares, values))
        guesses = np.maximum(
            _savings(stage.cases, feeders, reached, gap) - _savings(stage.cases, feeders, of_variant, gap), 0
        )
        if guesses.any():
            case, end = map(int, np.unravel_index(guesses.argmax(), guesses.shape))
            v = reached[case, end] + _SPARE_VOLTAGE * (assumed[case, end] - reached[case, end])
            parts = scope.by_voltage(stage.number, network.layout.busbar_numbers[busbar], case, v)
            yield Split("voltage", guesses.max(), parts)
    options = network.problem.options_of(edge.arc // 2)
    for last in np.flatnonzero(np.array(by_variant) > 0.1 * max(by_variant))[::-1].tolist():
        if by_option := _by_any_of(scope, solution, last, options):
            yield Split("trunk", sum(by_variant[: last + 1]), by_option)
            return


def _savings(
    cases: np.ndarray, feeders: tuple[np.ndarray, ...], narrower: np.ndarray, gap: float
) -> np.ndarray:
    """Guess what some feeders save by going beyond each end of a narrower (cases, 2) band of their busbar."""
    shares, values, costs = feeders
    breaches = np.stack([narrower[:, 0] + values[..., V_HIGH], values[..., V_LOW] - narrower[:, 1]], axis=-1)
    breach = np.einsum("f,fke->ke", shares, np.maximum(breaches - 1e-4, 0))
    savings = gap * np.minimum(breach / _USUAL_BREACH, 1)
    savings[cases["kind"] == RISE, 0] = 0
    losses = cases["price"] * (shares @ values[..., P_LOW] ** 2)
    by_losses = abs(shares @ costs) * losses / (losses.sum() or 1) * breach[:, 1] / max(shares.sum(), 1)
    savings[cases["kind"] == LOSSES] = by_losses[cases["kind"] == LOSSES, None] * [0, 1]
    return savings


def split_by_band(master: Master, solution: Solution, plan: Plan) -> Split | None:
    """Split the widest band of a busbar in a case that a plan fails, where inverters or a rise go by the voltage.

    The cut is where a feeder holds the busbar down, or else in the middle.
    """
    layout, widest, found = master.network.layout, 2 * _LEAST_CUT, None
    for stage in master.stages:
        for case in np.flatnonzero(plan.outcomes["violation"][stage.limited]).tolist():
            for busbar in np.flatnonzero(layout.is_busbar).tolist() if stage.goes_by_voltage(case) else ():
                shares, values, _ = master.feeders_at(
                    solution, stage.number, np.arange(len(layout.parts)) == busbar
                )
                low, high = stage.voltages(busbar)[case]
                if len(shares) and high - low > widest:
                    ceiling = -values[shares > _WHOLE, case, V_HIGH].max(initial=-np.inf) + _LEAST_CUT / 2
                    cut = ceiling if low + _LEAST_CUT < ceiling < high - _LEAST_CUT else (low + high) / 2
                    widest, found = high - low, (stage.number, layout.busbar_numbers[busbar], case, cut)
    return found and Split("band", 0.0, master.scope.by_voltage(*found))


def split_by_switching(master: Master, solution: Solution, plan: Plan) -> Split | None:
    """Split it by the supply of a node that is shared evenly. Parts in which the solution's plan fails go first.

    Where that plan fails though nothing is shared, what it has is pinned down, until the ranges are exact.
    """
    problem, layout, scope = master.network.problem, master.network.layout, master.scope
    is_failing = _failing_parts(master, plan)[:, layout.parts[layout.receivers]]
    use = np.array([np.bincount(master.rows.arcs, row, len(layout.senders)) for row in solution.use])
    doubt = np.minimum(use, _summed_by_receiver(layout, use) - use)
    doubt[doubt <= _WHOLE] = 0
    if (doubt * is_failing).any() or not is_failing.any():
        doubt *= is_failing | ~is_failing.any()
    else:
        is_used = is_failing & (use > 0.5)
        on_edge = problem.investments["edge"]
        is_on_used = is_used.reshape(len(use), -1, 2).any(axis=2)[:, on_edge] & (on_edge >= 0)
        for stage, investment in np.argwhere(scope.is_undecided & is_on_used)[-1:].tolist():
            return Split("pinning", 0.0, scope.by_investment(stage, investment))
        has_rivals = (_summed_by_receiver(layout, scope.arcs) > 1) | scope.arcs[
            :, np.arange(use.shape[1]) ^ 1
        ]
        doubt = 1.0 * (is_used & has_rivals & ~np.repeat(layout.is_forced, 2))
    if not doubt.any():
        return None
    is_worst = doubt > 0.8 * doubt.max()
    stage = int(np.flatnonzero(is_worst.any(axis=1))[-1])
    arcs = np.flatnonzero(is_worst[stage])
    arc = arcs[len(arcs) // 2]
    rivals = np.append(np.flatnonzero(layout.receivers == layout.receivers[arc]), arc ^ 1)
    return Split("switching", 0.0, scope.by_arcs(stage, arc, rivals[rivals != arc]))


def _summed_by_receiver(layout: Layout, values: np.ndarray) -> np.ndarray:
    """Return for each of the (T, arcs) the sum over all arcs into the same node."""
    return np.array([np.bincount(layout.receivers + 1, row)[layout.receivers + 1] for row in values])


def _failing_parts(master: Master, plan: Plan) -> np.ndarray:
    """Return the (T, parts) mask of those in which a plan breaks a rating, a band or a limit on the rise."""
    problem, layout = master.network.problem, master.network.layout
    fails = (plan.voltages["too_low"] > FEASIBLE) | (plan.voltages["too_high"] > FEASIBLE)
    if plan.rises.size:
        fails |= plan.rises["too_high"] > FEASIBLE
    cases, edges = np.nonzero(plan.flows["loading"] > 1 + FEASIBLE)
    fails[cases[:, None], problem.edges["ends"][edges]] = True
    cases, nodes = np.nonzero(fails & ~layout.is_busbar)
    is_failing = np.zeros((problem.n_stages, layout.parts.max() + 1), bool)
    is_failing[problem.cases["stage"][cases], layout.parts[nodes]] = True
    return is_failing
