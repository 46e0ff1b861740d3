"""What a plan needs beyond its own investments once a request is connected at a bus."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.analysis.connection.request import Request
from pp_expansion.core import clock
from pp_expansion.model.plan import Decision, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.reduce import investment_nodes
from pp_expansion.model.topology import Forest
from pp_expansion.network.security.reading import with_security
from pp_expansion.network.study import Study
from pp_expansion.network.write.restore import read_units
from pp_expansion.prepare.candidates.writing import keep_built
from pp_expansion.solve.dispatch import best_dispatch
from pp_expansion.solve.entry import Limits, solve
from pp_expansion.solve.outages import with_needed_switches
from pp_expansion.solve.run import Run, Settings, completed
from pp_expansion.solve.strategy import DESCENT, QUICK
from pp_expansion.study.hosting import busbars
from pp_expansion.study.inputs import Inputs
from pp_expansion.study.judge import judge
from pp_expansion.study.projects import group_projects
from pp_expansion.study.result import Result
from pp_expansion.study.solution import inputs_of, solution_of

_SEARCH_SHARE = 0.6
"""Of the time that is left once the offer is made. The rest is for the comparison, and for runpp."""


class Reinforcement(NamedTuple):
    cost: float
    """The money that is spent beyond the plan's."""
    present_cost: float
    """All that the request adds to the plan's cost, but for the price of its own energy."""
    description: str
    unrelated_saving: float = 0.0
    """What the search has found to save on the plan even without the request. None of it is in the costs above."""


NONE = "none"
NOT_FOUND = Reinforcement(np.nan, np.nan, "none was found that keeps the limits")


def as_planned(result: Result, request: Request, bus: int) -> Reinforcement | None:
    """Return what the request adds to the cost of the unchanged plan, if runpp finds that valid."""
    inputs = _with_request(result, request, bus)
    study = _read(inputs)
    run = Run(study.problem)
    plan = _operated(run, _planned(result, study))
    if not plan.is_valid or not _judged(inputs, study, plan):
        return None
    without = Run(_read_without(inputs, request).problem)
    return Reinforcement(
        0.0, plan.cost - _operated(without, plan.decision).cost - _energy_cost(study, request), NONE
    )


def reinforce(
    result: Result,
    request: Request,
    bus: int,
    generate: Callable[[pandapowerNet], object],
    deadline: float,
    seed: int,
) -> Reinforcement:
    """`generate` renews the generated candidates of a net."""
    inputs = _with_request(result, request, bus)
    generate(inputs.net)
    keep_built(inputs.net, inputs_of(result).net, result.investments)
    study = _read(inputs)
    start = _planned(result, study)
    problem = _pinned(study, start, study.grid.node_of[bus])
    best = _searched(problem, start, deadline, seed)
    found = _operated(Run(problem), best.decision)
    found = found if found.is_valid else best
    if not found.is_valid or not (judged := _judged(inputs, study, found)):
        return NOT_FOUND

    without = _read_without(inputs, request)
    units, cost, unrelated = _reference(without, problem, start, found.decision, deadline)
    prices = np.array([item.cost for item in study.investments.items])
    return Reinforcement(
        float(prices @ (found.decision.units[-1] - units[-1])),
        found.cost - cost - _energy_cost(study, request),
        _described(study, judged, found.decision.units, units),
        unrelated,
    )


def _with_request(result: Result, request: Request, bus: int) -> Inputs:
    inputs = replace(inputs_of(result), net=copy.deepcopy(inputs_of(result).net))
    request.add_to(inputs.net, bus)
    return inputs


def _read(inputs: Inputs) -> Study:
    return with_security(inputs.read(), to_plan=False)


def _read_without(inputs: Inputs, request: Request) -> Study:
    return _read(replace(inputs, net=request.taken_from(inputs.net)))


def _planned(result: Result, study: Study) -> Decision:
    """Return the result's plan in the terms of a study with another offer."""
    solution, closed = solution_of(result), np.zeros((study.problem.n_stages, len(study.grid.edges)), bool)
    edge_of = _edges_by_element(study)
    for key, edge in _edges_by_element(solution.study).items():
        if key in edge_of:
            closed[:, edge_of[key]] |= solution.decision.closed[:, edge]
    return Decision(read_units(study, result.investments), closed)


def _edges_by_element(study: Study) -> dict[tuple, int]:
    """A station and a three-winding transformer have several edges, which the buses at their ends tell apart."""
    grid = study.grid
    return {
        (element, *(grid.buses_of[end][0] for end in corridor.ends if end >= 0)): edge
        for edge, corridor in enumerate(grid.edges)
        for element in corridor.elements
    }


def _operated(run: Run, decision: Decision) -> Plan:
    """Dispatch by the rules, and exactly only in the years in which those fail."""
    plan, years = run.flow.run(decision), run.problem.cases["year"]
    failing = np.isin(years, years[plan.outcomes["violation"] > 0]) | bool(plan.breaches)
    return run.checked(best_dispatch(run, plan, failing) if failing.any() else plan)


def _judged(inputs: Inputs, study: Study, plan: Plan) -> Result | None:
    """Return the plan as a Result, if runpp finds it valid."""
    judged = judge(inputs, study, completed(study.problem, plan)).result
    return None if judged.status == "invalid" else judged


def _energy_cost(study: Study, request: Request) -> float:
    """Return the present cost of buying the request's own energy at the infeeds; negative for a plant."""
    cases, p_mw = study.problem.cases, request.p_mw * request.newcomer.demand(study).real
    return float((cases["weight"] * request.shares(study) * cases["energy_price"]) @ p_mw)


def _pinned(study: Study, planned: Decision, node: int) -> Problem:
    """Keep the plan's investments, and none later than planned, but for those in the feeders that supply the node."""
    problem, graph = study.problem, study.problem.graph
    is_busbar, is_near = busbars(study, planned), np.zeros(graph.n_nodes, bool)
    for closed in planned.closed:
        feeders = graph.feeders(closed, is_busbar)
        on_the_way = graph.ends[Forest(graph, closed).path(node)]
        is_near |= np.isin(feeders, feeders[on_the_way[on_the_way >= 0]])
    on_edge = problem.investments["edge"]
    is_free = np.where(
        on_edge >= 0,
        np.append(is_near, True)[graph.ends[on_edge]].all(axis=1),
        is_near[investment_nodes(problem)],
    )
    is_kept = (planned.units[-1] > 0) & ~is_free & (problem.investments["max_units"] == 1)
    investments, was_built = problem.investments.copy(), np.roll(planned.units > 0, 1, axis=0)
    investments["must_build"] |= is_kept & ~investments["is_site"]
    was_built[0] = False
    pinned = replace(problem, investments=investments, buildable=problem.buildable & ~(was_built & is_kept))
    return with_needed_switches(pinned) if problem.security else pinned


def _searched(problem: Problem, start: Decision, deadline: float, seed: int) -> Plan:
    """Until there is a valid plan, the search may use all the time."""
    reserve_s = (1 - _SEARCH_SHARE) * max(deadline - clock.now(), 0.0)
    limits = Limits(deadline=deadline, seconds_after=lambda plan: reserve_s if plan.is_valid else 0.0)
    return solve(problem, Settings(QUICK, seed=seed, starts=(start,)), limits).best


def _reference(
    study: Study, pinned: Problem, planned: Decision, found: Decision, deadline: float
) -> tuple[np.ndarray, float, float]:
    """Return the units and the cost of the best plan known without the request, and its saving on the planned.

    The search may have improved the plan in ways that owe nothing to the request. Those must not count for it.
    """
    is_known = (planned.units[-1] > 0) | (found.units[-1] > 0)
    problem = replace(study.problem, investments=pinned.investments, buildable=pinned.buildable & is_known)
    trimmed = solve(problem, Settings(DESCENT, starts=(found,)), Limits(deadline=deadline)).best.decision
    run = Run(problem)
    plans = [_operated(run, own) for own in {one.key(): one for one in (planned, trimmed, found)}.values()]
    best = plans[0]
    for other in plans[1:]:
        best = other if other.is_valid and other.cost < best.cost - run.tie else best
    return best.decision.units, best.cost, plans[0].cost - best.cost


def _described(study: Study, judged: Result, units: np.ndarray, before: np.ndarray) -> str:
    rows, items = judged.investments, study.investments.items
    numbers = [study.investments.by_row[key][0] for key in zip(rows.kind, rows.candidate, strict=True)]
    stages = np.searchsorted(study.problem.years, rows.year)
    is_added = pd.Series(units[stages, numbers] > before[stages, numbers], rows.index)
    is_earlier = is_added & (units[-1, numbers] <= before[-1, numbers])
    parts = [
        f"{job.description} {when} {job.year}"
        for chosen, when in ((is_added & ~is_earlier, "in"), (is_earlier, "brought forward to"))
        for job in group_projects(study, rows[chosen]).itertuples()
    ]
    dropped = sum(items[number].is_candidate for number in np.flatnonzero(units[-1] < before[-1]))
    parts += [f"in place of {dropped} of the plan's investments"] * bool(dropped)
    return "; ".join(parts) or "only switching and operation"
