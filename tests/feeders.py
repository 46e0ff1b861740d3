"""Small random studies whose limits bind, and their cheapest plans by enumeration."""

import functools
import itertools
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from feeder_nets import RandomNet, features_of

from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.model.changes import with_sites
from pp_expansion.model.plan import Decision, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import CLOSED, SWITCHABLE
from pp_expansion.network.study import read_problem
from pp_expansion.solve.dispatch import best_dispatch
from pp_expansion.solve.run import Run

MOST_DRAWS = 30


def schedules(problem):
    """Return the (schedules, T, C) units of every way to build that keeps the rules."""
    investments, n_stages = problem.investments, problem.n_stages
    choices = [
        [
            np.searchsorted(starts, np.arange(n_stages), side="right")
            for starts in itertools.combinations_with_replacement(
                np.flatnonzero(np.append(stages, not investment["must_build"])), investment["max_units"]
            )
        ]
        for stages, investment in zip(problem.buildable.T, investments, strict=True)
    ]
    units = np.array(list(itertools.product(*choices)), np.int64).reshape(-1, len(investments), n_stages)
    units = units.swapaxes(1, 2)
    is_used = np.array([np.array_equal(owned, with_sites(problem, owned)) for owned in units], bool)
    units = units[is_used]
    spent = problem.rules @ units.reshape(len(units), n_stages * len(investments)).T
    is_allowed = (spent <= problem.rule_limits[:, None] + 1e-9).all(axis=0)
    for edge in range(len(problem.edges)):
        options = problem.options_of(edge)
        built = units[:, :, options] @ (1 << np.arange(len(options)))
        is_allowed &= np.isin(built, problem.variants["built"][problem.variants_of(edge)]).all(axis=1)
    return units[is_allowed]


def switch_states(problem):
    """Return the (states, edges) masks of the live edges, for every allowed state that supplies some stage."""
    edges, found = problem.edges, set()
    switches = np.flatnonzero(edges["mode"] == SWITCHABLE)
    for positions in itertools.product((False, True), repeat=len(switches)):
        closed = edges["mode"] == CLOSED
        closed[switches] = positions
        live, supplied = _supplied_by(edges["ends"], closed, len(problem.nodes))
        is_allowed = live.sum() == supplied.sum() or edges["may_loop"][problem.graph.on_loops(live)].all()
        if is_allowed and (supplied >= problem.required).all(axis=1).any():
            found.add(tuple(live))
    return np.array(sorted(found))


def _supplied_by(ends, closed, n_nodes):
    """Return the masks of the edges and of the nodes that the infeeds reach."""
    supplied = np.arange(n_nodes + 1) == n_nodes  # the last stands for node -1, above the infeeds
    while True:
        live = closed & supplied[ends].any(axis=1)
        if supplied[ends[live]].all():
            return live, supplied[:-1]
        supplied[ends[live]] = True


def _can_be_switched(problem, units, states):
    """Return the mask of the states that close only what stands, and open only what has a switch."""
    stands = problem.variants["present"][problem.variants_built(units)[0]]
    return (states <= stands).all(axis=1) & (states >= problem.lacks_switch(units)[0]).all(axis=1)


def _operating_costs(flow, built, states):
    """Return the (T, states) cost of operating with these investments; inf where a limit is broken."""
    problem = flow.problem
    units, stages = np.tile(built, (problem.n_stages, 1)), problem.cases["stage"]
    costs = np.full((problem.n_stages, len(states)), np.inf)
    for number in np.flatnonzero(_can_be_switched(problem, units, states)):
        plan = flow.run(Decision(units, np.tile(states[number], (problem.n_stages, 1))))
        holds = np.bincount(stages, plan.outcomes["violation"]) == 0
        holds &= (np.isfinite(plan.v[0]) >= problem.required).all(axis=1)
        costs[holds, number] = np.bincount(stages, plan.outcomes["cost"])[holds]
    return costs


def cheapest_by_schedule(flow):
    """Return a cost and a Decision for each schedule that can keep the limits, the cheapest first."""
    problem, edges = flow.problem, flow.problem.edges
    states, found = switch_states(problem), []
    operating_costs = functools.cache(lambda built: _operating_costs(flow, built, states))
    pays = edges["pays_switching"] & ~edges["is_new"]
    changes = ((states[:, None] != states) & pays).sum(axis=2)
    first_changes = ((states != edges["closed_today"]) & pays).sum(axis=1)
    for units in schedules(problem):
        costs = problem.switching_cost[0] * first_changes + operating_costs(tuple(units[0]))[0]
        paths = np.arange(len(states))[:, None]
        for stage in range(1, problem.n_stages):
            arrivals = costs[:, None] + problem.switching_cost[stage] * changes
            costs = arrivals.min(axis=0) + operating_costs(tuple(units[stage]))[stage]
            paths = np.column_stack([paths[arrivals.argmin(axis=0)], np.arange(len(states))])
        if np.isfinite(costs.min()):
            cost = costs.min() + (problem.ownership_cost * units).sum()
            found.append((cost, Decision(units, states[paths[costs.argmin()]])))
    return sorted(found, key=lambda pair: pair[0])


def _sturdy_plan(problem, random):
    """Return the plan with the least strain among some random ones, or None if none of them supplies all."""
    flow, ways, states, plans = PowerFlow(problem), schedules(problem), switch_states(problem), []
    for units in random.choice(ways, 40) if len(ways) else ():
        plan = flow.run(Decision(units, np.tile(random.choice(states), (problem.n_stages, 1))))
        if not plan.breaches and not plan.outcomes["collapsed"].any():
            plans.append(plan)
    return min(plans, key=lambda plan: plan.limit_excess().max(axis=1) @ [1, 5, 5], default=None)


def rises_pu(problem, plan):
    """Return each node's greatest voltage rise; NaN where it has no limit or no supply."""
    without = np.sqrt(plan.v - plan.rises["too_high"]) - problem.nodes["most_rise"]
    rises = np.fmax.reduce(np.sqrt(plan.v) - without, axis=0)
    return np.where(problem.nodes["most_rise"] > 0, rises, np.nan)


def _with_binding_limits(net, horizon, features, problem, plan, random):
    """Set the net's limits just beyond what this plan needs, and return the horizon with its scenarios' limits."""
    vm_pu = np.sqrt(plan.v)
    by_case = pd.DataFrame(
        {
            "lowest": np.nanmin(vm_pu, axis=1) - random.uniform(0.0005, 0.012),
            "highest": np.nanmax(vm_pu, axis=1) + random.uniform(0.0005, 0.012),
            "loading": 100 * plan.flows["loading"].max(axis=1) * random.uniform(1.005, 1.3),
        }
    )
    by_scenario = by_case.groupby(problem.cases["scenario"])
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = by_case.lowest.min(), by_case.highest.max()
    for table in {"line", "trafo", "candidate_line", "candidate_trafo"} & set(net):
        net[table]["max_loading_percent"] = by_case.loading.max()
    if "voltage rise" in features:
        rise = max(100 * np.nanmax(rises_pu(problem, plan)), 0.1) * random.uniform(1.005, 1.3)
        horizon = replace(horizon, rules=replace(horizon.rules, max_voltage_rise_percent=rise))
    if "scenario limits" not in features:
        return horizon
    scenarios = horizon.scenarios.assign(
        min_vm_pu=by_scenario.lowest.min().to_numpy(),
        max_vm_pu=by_scenario.highest.max().to_numpy(),
        max_loading_percent=by_scenario.loading.max().to_numpy(),
    )
    return replace(horizon, scenarios=scenarios)


@dataclass(frozen=True)
class EnumeratedStudy:
    problem: Problem
    cheapest: Plan
    dear: Plan
    """A valid plan with the dearest schedule."""


@functools.cache
def enumerated_study(seed):
    """Draw studies with the seed's features until one has plans with several schedules."""
    features, random = features_of(seed), np.random.default_rng([seed, 1])
    for _ in range(MOST_DRAWS):
        drawn = RandomNet(features, random)
        horizon = drawn.horizon()
        problem = read_problem(drawn.net, horizon).problem
        sturdy = _sturdy_plan(problem, random)
        if sturdy is None:
            continue
        horizon = _with_binding_limits(drawn.net, horizon, features, problem, sturdy, random)
        run = Run(read_problem(drawn.net, horizon).problem)
        found = cheapest_by_schedule(run.flow)
        if len(found) > 1:
            break
    else:
        raise AssertionError(f"No study with {features} has several schedules.")
    cheapest, dear = (run.flow.run(decision) for _, decision in (found[0], found[-1]))
    assert cheapest.is_valid and dear.is_valid
    assert np.isclose(cheapest.cost, found[0][0])
    if run.problem.is_dispatched:
        cheapest = min(cheapest, best_dispatch(run, cheapest), key=run.rank)
    return EnumeratedStudy(run.problem, cheapest, dear)
