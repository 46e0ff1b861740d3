"""What a plan needs beyond its own investments once a request is connected at a bus.

The offer is generated anew for the net with the request. A short search then starts from the plan, and may change its
investments only in the feeders that supply the bus. The search may also find savings that owe nothing to the request,
so its plan is compared with the best that is known without the request, and not simply with the given one.
"""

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
from pp_expansion.network.write.tables import read_units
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
from pp_expansion.study.record import inputs_of, solution_of
from pp_expansion.study.result import Result

_SEARCH_SHARE = 0.6
"""The search's share of the time that is left once the offer is made. The rest is for the comparison, and for runpp."""


class Reinforcement(NamedTuple):
    """What a firm connection costs at one bus."""

    cost: float
    """The money that is spent beyond the plan's."""
    present_cost: float
    """All that the request adds to the plan's cost, but for the price of its own energy."""
    description: str
    unrelated_saving: float = 0.0
    """What the search has found to save on the plan even without the request. None of it is in the costs above."""


NO_REINFORCEMENT = "none"
"""The description where the plan needs no change."""
_NOT_FOUND = Reinforcement(np.nan, np.nan, "none was found that keeps the limits")

Generate = Callable[[pandapowerNet], object]
"""Renews the generated candidates of a net."""


def as_planned(result: Result, request: Request, bus: int) -> Reinforcement | None:
    """Return what the request adds to the cost of the unchanged plan, if runpp finds that valid."""
    inputs = _with_request(result, request, bus)
    study = _read(inputs)
    plan = _dispatched(Run(study.problem), _planned_decision(result, study))
    if not plan.is_valid or not _confirmed(inputs, study, plan):
        return None
    without_request = _dispatched(Run(_read_without(inputs, request).problem), plan.decision)
    return Reinforcement(
        0.0, plan.cost - without_request.cost - _energy_cost(study, request), NO_REINFORCEMENT
    )


def reinforce(
    result: Result, request: Request, bus: int, generate: Generate, deadline: float, seed: int
) -> Reinforcement:
    """Search until the `deadline` for what the plan needs more with the request at a bus."""
    inputs = _with_request(result, request, bus)
    generate(inputs.net)
    keep_built(inputs.net, inputs_of(result).net, result.investments)
    study = _read(inputs)
    planned = _planned_decision(result, study)
    problem = _with_distant_investments_fixed(study, planned, study.grid.node_of[bus])
    searched = _search(problem, planned, deadline, seed)
    redispatched = _dispatched(Run(problem), searched.decision)
    reinforced = redispatched if redispatched.is_valid else searched
    confirmed = _confirmed(inputs, study, reinforced) if reinforced.is_valid else None
    if not confirmed:
        return _NOT_FOUND

    without_request = _read_without(inputs, request)
    baseline, unrelated_saving = _baseline(without_request, problem, planned, reinforced.decision, deadline)
    units, baseline_units = reinforced.decision.units, baseline.decision.units
    prices = np.array([item.cost for item in study.investments.items])
    return Reinforcement(
        cost=float(prices @ (units[-1] - baseline_units[-1])),
        present_cost=reinforced.cost - baseline.cost - _energy_cost(study, request),
        description=_describe_changes(study, confirmed, units, baseline_units),
        unrelated_saving=unrelated_saving,
    )


def _with_request(result: Result, request: Request, bus: int) -> Inputs:
    inputs = replace(inputs_of(result), net=copy.deepcopy(inputs_of(result).net))
    request.add_to(inputs.net, bus)
    return inputs


def _read(inputs: Inputs) -> Study:
    return with_security(inputs.read(), to_plan=False)


def _read_without(inputs: Inputs, request: Request) -> Study:
    return _read(replace(inputs, net=request.taken_from(inputs.net)))


def _planned_decision(result: Result, study: Study) -> Decision:
    """Return the result's plan in the terms of a study with another offer."""
    solution = solution_of(result)
    closed = np.zeros((study.problem.n_stages, len(study.grid.edges)), bool)
    for edge, planned_edge in study.grid.same_edges(solution.study.grid):
        closed[:, edge] |= solution.decision.closed[:, planned_edge]
    return Decision(read_units(study, result.investments), closed)


def _dispatched(run: Run, decision: Decision) -> Plan:
    """Dispatch by the rules, and exactly only in the years in which those fail."""
    plan = run.flow.run(decision)
    years = run.problem.cases["year"]
    is_failing = np.isin(years, years[plan.outcomes["violation"] > 0])
    if plan.breaches:
        is_failing[:] = True
    if is_failing.any():
        plan = best_dispatch(run, plan, is_failing)
    return run.checked(plan)


def _confirmed(inputs: Inputs, study: Study, plan: Plan) -> Result | None:
    """Return the plan as a Result, if runpp finds it valid."""
    result = judge(inputs, study, completed(study.problem, plan)).result
    return None if result.status == "invalid" else result


def _energy_cost(study: Study, request: Request) -> float:
    """Return the present cost of buying the request's own energy at the infeeds; negative for a plant."""
    cases = study.problem.cases
    drawn_mw = request.p_mw * request.newcomer.demand(study).real
    return float((cases["weight"] * request.connected_shares(study) * cases["energy_price"]) @ drawn_mw)


def _with_distant_investments_fixed(study: Study, planned: Decision, node: int) -> Problem:
    """Keep the plan's investments, and none later than planned, but for those in the feeders that supply the node."""
    problem = study.problem
    is_near = _in_supplying_feeders(study, planned, node)
    edge = problem.investments["edge"]
    # The appended entry is for node -1, at which the infeeds start.
    is_on_near_edge = np.append(is_near, True)[problem.graph.ends[edge]].all(axis=1)
    may_change = np.where(edge >= 0, is_on_near_edge, is_near[investment_nodes(problem)])
    is_fixed = (planned.units[-1] > 0) & ~may_change & (problem.investments["max_units"] == 1)

    investments = problem.investments.copy()
    investments["must_build"] |= is_fixed & ~investments["is_site"]
    is_built_earlier = np.zeros(planned.units.shape, bool)
    is_built_earlier[1:] = planned.units[:-1] > 0
    fixed = replace(
        problem, investments=investments, buildable=problem.buildable & ~(is_built_earlier & is_fixed)
    )
    return with_needed_switches(fixed) if problem.security else fixed


def _in_supplying_feeders(study: Study, planned: Decision, node: int) -> np.ndarray:
    """Return the mask of the nodes in any feeder through which a node is supplied, in any stage of the plan."""
    graph = study.problem.graph
    is_busbar = busbars(study, planned)
    is_in_feeders = np.zeros(graph.n_nodes, bool)
    for closed in planned.closed:
        feeders = graph.feeders(closed, is_busbar)
        on_path = graph.ends[Forest(graph, closed).path(node)]
        is_in_feeders |= np.isin(feeders, feeders[on_path[on_path >= 0]])
    return is_in_feeders


def _search(problem: Problem, start: Decision, deadline: float, seed: int) -> Plan:
    """Return the best plan of a quick search. Until it has a valid one, it may use all the time."""
    reserve_s = (1 - _SEARCH_SHARE) * max(deadline - clock.now(), 0.0)
    limits = Limits(deadline=deadline, seconds_after=lambda plan: reserve_s if plan.is_valid else 0.0)
    return solve(problem, Settings(QUICK, seed=seed, starts=(start,)), limits).best


def _baseline(
    without_request: Study, searched: Problem, planned: Decision, reinforced: Decision, deadline: float
) -> tuple[Plan, float]:
    """Return the best plan known without the request, and its saving on the planned one.

    It is the planned one, the reinforced one, or what a descent makes of that with the investments of these two.
    """
    is_known = (planned.units[-1] > 0) | (reinforced.units[-1] > 0)
    problem = replace(
        without_request.problem, investments=searched.investments, buildable=searched.buildable & is_known
    )
    descended = solve(
        problem, Settings(DESCENT, starts=(reinforced,)), Limits(deadline=deadline)
    ).best.decision
    distinct = {decision.key(): decision for decision in (planned, descended, reinforced)}
    run = Run(problem)
    given, *others = [_dispatched(run, decision) for decision in distinct.values()]
    best = given
    for other in others:
        if other.is_valid and other.cost < best.cost - run.tie:
            best = other
    return best, given.cost - best.cost


def _describe_changes(study: Study, reinforced: Result, units: np.ndarray, baseline_units: np.ndarray) -> str:
    """Say what a plan builds more or earlier than the baseline. The units of both are (stages, investments)."""
    rows = reinforced.investments
    investments = [study.investments.by_row[key][0] for key in zip(rows.kind, rows.candidate, strict=True)]
    stages = np.searchsorted(study.problem.years, rows.year)
    is_added = pd.Series(units[stages, investments] > baseline_units[stages, investments], rows.index)
    is_earlier = is_added & (units[-1, investments] <= baseline_units[-1, investments])
    parts = []
    for is_chosen, when in ((is_added & ~is_earlier, "in"), (is_earlier, "brought forward to")):
        jobs = group_projects(study, rows[is_chosen])
        parts += [f"{job.description} {when} {job.year}" for job in jobs.itertuples()]
    dropped = np.flatnonzero(units[-1] < baseline_units[-1])
    n_dropped = sum(study.investments.items[investment].is_candidate for investment in dropped)
    if n_dropped:
        parts.append(f"in place of {n_dropped} of the plan's investments")
    return "; ".join(parts) or "only switching and operation"
