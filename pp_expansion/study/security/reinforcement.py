"""The cheapest additions to a plan that make one more case hold, with all that it builds taken as paid."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse

from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.model.plan import Decision, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import OPEN, SWITCHABLE
from pp_expansion.solve.search.chain import Chain, choices_at, count_choices
from pp_expansion.study.security.emergency import Emergency
from pp_expansion.study.security.outages import Outage
from pp_expansion.study.security.restoration import Stage

_LEAST_MOVES, _MOST_CHOICES = 200, 400


def with_sunk_costs(problem: Problem, units: np.ndarray, banned: np.ndarray) -> Problem:
    """Return the Problem in which these units are free, and a stronger option costs only the difference."""
    investments = problem.investments.copy()
    buildable = problem.buildable & ~banned
    own_cost = problem.own_cost.copy()
    investments["must_build"] &= investments["edge"] >= 0
    columns = np.arange(units.size).reshape(units.shape)
    # Takes the search's units to the change that they make to the plan's.
    change = (
        scipy.sparse.lil_array(scipy.sparse.diags_array((units == 0).ravel() * 1.0))
        if problem.rules.nnz
        else None
    )
    for old in np.flatnonzero((units[-1] > 0) & (investments["edge"] >= 0)).tolist():
        owned = units[:, old] > 0
        for new in _rivals(problem, old).tolist():
            if (
                _rating(problem, new) < _rating(problem, old)
                or not buildable[: owned.argmax() + 1, new].any()
            ):
                buildable[:, new] = False
            own_cost[owned, new] = np.maximum(
                own_cost[owned, new] - own_cost[owned, old], 0.01 * own_cost[owned, new]
            )
            if change is not None:
                change[columns[owned, old], columns[owned, new]] = -1.0
    # Slightly below zero, so that the search holds on to what is there.
    own_cost[units > 0] = -1e-4 * np.abs(own_cost[units > 0])
    problem = replace(
        problem,
        investments=investments,
        buildable=buildable,
        own_cost=own_cost,
        devices=tuple(replace(device, is_frozen=True) for device in problem.devices),
    )
    if change is None:
        return problem
    rules = scipy.sparse.csr_array(problem.rules @ change.tocsr())
    kept = np.flatnonzero(abs(rules).sum(axis=1) > 0)
    return replace(
        problem,
        rules=rules[kept],
        rule_limits=(problem.rule_limits - problem.rules @ units.ravel())[kept],
        is_policy=problem.is_policy[kept],
        names=problem.names | {"rule": [problem.names["rule"][rule] for rule in kept]},
    )


def merge(problem: Problem, units: np.ndarray, proposed: np.ndarray) -> np.ndarray:
    """Return the units with the proposed ones added. A stronger option is built when the weaker one was."""
    merged = np.maximum(units, proposed)
    for new in np.flatnonzero((proposed[-1] > units[-1]) & (problem.investments["edge"] >= 0)).tolist():
        rivals = _rivals(problem, new)
        first = np.argmax(merged[:, [new, *rivals]].any(axis=1))
        merged[:, rivals] = 0
        merged[np.flatnonzero(problem.buildable[: first + 1, new])[-1] :, new] = 1
    for edge in set(problem.investments["edge"][(merged != units).any(axis=0)].tolist()) - {-1}:
        merged = problem.able_to_stand(edge, merged)
    return merged


def _rivals(problem: Problem, option: int) -> np.ndarray:
    edge, slot = problem.investments[["edge", "slot"]][option]
    options = problem.options_of(edge)
    return options[(problem.investments["slot"][options] == slot) & (options != option)]


def _rating(problem: Problem, option: int) -> float:
    """Rating of the option's edge with that option and as little else as can be."""
    edge = problem.investments["edge"][option]
    variants = problem.variants[problem.variants_of(edge)]
    variants = variants[variants["built"] >> problem.options_of(edge).tolist().index(option) & 1 == 1]
    return float(variants["rating"][np.argmin(variants["built"])])


def outage_problem(
    emergency: Emergency, plan: Plan, stages: list[Stage], failing: Stage, outage: Outage, margin: float
) -> Problem:
    """Return all stages with one circuit of an edge out, whatever is built in it, and `margin` more power."""
    problem = emergency.problem(plan, np.flatnonzero(emergency.active.binding))
    edge = outage.edge
    circuits = emergency.circuits
    own = range(problem.edges["first"][edge], problem.edges["stop"][edge])
    failures = {variant: (variant, lost) for variant in own if (lost := circuits.strongest(edge, variant))}
    failures[failing.variants[edge]] = (failing.variants[edge], outage.element)
    problem = circuits.fail(problem, edge, failures)

    edges, required = problem.edges.copy(), np.array([stage.needed(edge) for stage in stages])
    edges["closed_today"] = failing.closed & ~problem.graph.edges_at(np.asarray(~required.all(axis=0)))
    if edges["mode"][edge] != OPEN:
        edges["mode"][edge] = SWITCHABLE if problem.variants["present"][own].any() else OPEN
    edges["closed_today"][edge], edges["is_new"][edge] = False, True
    return replace(
        problem, edges=edges, required=required, p=problem.p * (1 + margin), q=problem.q * (1 + margin)
    )


def propose(
    problem: Problem, starts: list[Decision], scale: float, effort: float, seed: int, stop: Callable[[], bool]
) -> Decision | None:
    """Anneal from the best of the starts, and return the cheapest Decision that holds."""
    if np.any(problem.required & ~problem.graph.supplied(problem.edges["mode"] != OPEN)):
        return None
    flow = PowerFlow(problem)
    chains = [Chain(flow, seed + number, scale, 1e-7 * scale) for number in range(len(starts))]
    for chain, start in zip(chains, starts, strict=True):
        chain.start(start, mend=True)
    chain, choices = min(chains, key=lambda chain: (chain.violation, chain.cost)), choices_at(problem)
    moves = _LEAST_MOVES + int(effort * min(count_choices(choices), _MOST_CHOICES))
    chain.improve(choices, moves, 1.0, stop)
    chain.improve(choices, moves // 3, 0.0, stop)
    return chain.best() if chain.violation == 0 else None
