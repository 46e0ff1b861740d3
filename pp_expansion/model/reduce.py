"""Makes smaller Problems: with merged cases, with one stage, or with a part of the grid.

`condense` and `single_stage` give relaxations, so a bound on their result holds for the full Problem. For `condense`
the groups must be those that ActiveCases makes for a bound.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from pp_expansion.core import meter
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import INVESTMENT, OPEN
from pp_expansion.model.topology import Graph

CASE_PRICES = ("energy_price", "loss_price", "co2_price")
BY_CASE = ("unbalance", "generation", "customers", "corrections", "later_converters")
"""The fields of a Problem that have a row for each case, or none at all."""
_WORK_TO_CONDENSE = 1000
"""The work counted for each call of `condense`."""
_WORK_PER_DEVICE = 25
"""The work that `condense` counts for each device."""
_WORK_PER_CELL = 0.02
"""The work that `condense` counts for each node in each case."""


def price_levels(problem: Problem) -> np.ndarray:
    """Return a factor that all the prices of a case have in common, so that it can count as weight; else ones."""
    cases = problem.cases
    levels = np.abs(cases["energy_price"]) + np.abs(cases["loss_price"])
    has_other_costs = problem.variants["mva_price"].any() or np.isfinite(problem.co2_cap).any()
    has_other_costs |= any(device.coupled or device.profile["price"].any() for device in problem.devices)
    if has_other_costs or np.any((levels == 0) & (cases["weight"] > 0)):
        return np.ones(len(cases))
    return np.where(levels > 0, levels, 1.0)


def averaging(groups: list[np.ndarray], weights: np.ndarray) -> scipy.sparse.csr_array:
    """Return the (groups, P) matrix that takes the weighted mean of each group of cases."""
    sizes = np.array([len(group) for group in groups])
    members = np.concatenate(groups)
    starts = np.cumsum(sizes) - sizes
    member_weights = np.where(np.repeat(sizes, sizes) > 1, weights[members], 1.0)
    shares = member_weights / np.repeat(np.add.reduceat(member_weights, starts), sizes)
    return scipy.sparse.csr_array((shares, members, [*starts, len(members)]), (len(groups), len(weights)))


def condense(problem: Problem, groups: list[np.ndarray], levels: np.ndarray | None = None) -> Problem:
    """Return the Problem with one case for each group of cases, in this order.

    Powers are averaged by weight times price level, and prices by weight. `levels` default to `price_levels`.
    """
    cases = problem.cases
    if levels is None:
        levels = price_levels(problem)
    sizes = np.array([len(group) for group in groups])
    members = np.concatenate(groups)
    starts = np.cumsum(sizes) - sizes
    mean_by_weight = averaging(groups, cases["weight"])
    mean = averaging(groups, cases["weight"] * levels)

    merged = cases[members[starts]].copy()
    merged["merged"] |= sizes > 1
    for name in ("hours", "weight", "capped_hours"):
        merged[name] = np.add.reduceat(cases[name][members], starts)
    for name in CASE_PRICES:
        merged[name] = mean_by_weight @ cases[name]
    merged["dg_room"] = mean @ cases["dg_room"]
    profiles = _merged_profiles(problem.profiles[:, members], starts, mean)
    meter.count(_WORK_TO_CONDENSE + _WORK_PER_DEVICE * len(problem.devices) + _WORK_PER_CELL * problem.p.size)
    by_case = {
        name: (mean @ values.reshape(len(cases), -1)).reshape(len(groups), *values.shape[1:])
        for name, values in _filled_by_case(problem).items()
    }
    return replace(
        problem,
        cases=merged,
        p=mean @ problem.p,
        q=mean @ problem.q,
        s_peak=np.maximum.reduceat(problem.s_peak[members], starts, axis=0),
        devices=problem.devices_with(profiles),
        pool_demand=mean @ problem.pool_demand,
        **by_case,
    )


def _merged_profiles(of_members: np.ndarray, starts: np.ndarray, mean: scipy.sparse.csr_array) -> np.ndarray:
    """Merge (devices, members) profiles, in which each group's cases come in a row from its entry in `starts`."""
    profiles = np.ascontiguousarray(of_members[:, starts])
    members_mean = scipy.sparse.csr_array((mean.data, np.arange(of_members.shape[1]), mean.indptr))
    for name in ("p_min", "p_max", "q_min", "q_max", "q_rated", "q_base", "p_base", "price"):
        profiles[name] = (members_mean @ of_members[name].T).T
    profiles["weight"] = np.add.reduceat(of_members["weight"], starts, axis=1)
    profiles["s_peak"] = np.maximum.reduceat(of_members["s_peak"], starts, axis=1)
    return profiles


def _filled_by_case(problem: Problem) -> dict[str, Any]:
    """Return the fields among BY_CASE that are not empty."""
    return {name: getattr(problem, name) for name in BY_CASE if getattr(problem, name).size}


def only_cases(problem: Problem, cases: np.ndarray) -> Problem:
    """Return the Problem with just these cases, none of them merged."""
    return condense(problem, list(cases[:, None]))


def single_stage(problem: Problem, stage: int) -> Problem:
    """Return one stage's normal operation on its own, free to own whatever could have been built by then."""
    stage_cases = problem.cases_of(stage)
    this_stage = slice(stage, stage + 1)
    selected = only_cases(problem, stage_cases)
    cases = selected.cases.copy()
    investments = problem.investments.copy()
    cases["stage"] = cases["state"] = 0
    investments["must_build"] &= ~problem.buildable[stage + 1 :].any(axis=0)
    rules, limits, origins = _rules_of_stage(problem, stage)
    return replace(
        selected,
        years=problem.years[this_stage],
        cases=cases,
        required=problem.required[this_stage],
        investments=investments,
        ownership_cost=problem.ownership_cost[this_stage],
        buildable=np.logical_or.accumulate(problem.buildable)[this_stage],
        rules=rules,
        rule_limits=limits,
        is_policy=problem.is_policy[origins],
        security=None,
        # Only the first stage is known to start from today's switches.
        switching_cost=problem.switching_cost[this_stage] if stage == 0 else np.zeros(1),
        co2_cap=problem.co2_cap[this_stage],
        names=problem.names | {"rule": [problem.names["rule"][rule] for rule in origins]},
    )


def _rules_of_stage(problem: Problem, stage: int) -> tuple[scipy.sparse.csr_array, np.ndarray, np.ndarray]:
    """Return rules on what one stage owns, their limits, and the rule of the Problem that each is named after.

    A cap on what is owned later holds now too. A budget caps a difference, so only the sum of those so far holds.
    """
    rules = problem.rules.tocoo()
    n_investments = len(problem.investments)
    term_stages, term_investments = np.divmod(rules.col, max(n_investments, 1))
    caps = np.setdiff1d(rules.row, rules.row[(rules.data < 0) | (term_stages < stage)])
    summed_over_stages = scipy.sparse.csr_array(
        (rules.data, (rules.row, term_investments)), shape=(rules.shape[0], n_investments)
    )
    cap_rows = summed_over_stages[caps]

    policies = rules.row[problem.is_policy[rules.row]]
    budgets = np.setdiff1d(policies, [*caps, *rules.row[term_stages > stage]])
    by_stage = problem.rules[budgets].sum(axis=0).reshape(problem.n_stages, n_investments)
    budget_row = by_stage[stage] + np.minimum(by_stage[:stage], 0).sum(axis=0)
    if not np.any(budget_row > 0):
        return cap_rows, problem.rule_limits[caps], caps
    rows = scipy.sparse.vstack([cap_rows, budget_row[None]], format="csr")
    limits = np.append(problem.rule_limits[caps], problem.rule_limits[budgets].sum())
    return rows, limits, np.append(caps, budgets[-1])


class Subgrid:
    """Some nodes of a Problem without pools, with the edges among them and what can be built there.

    `nodes`, `edges` and `investments` are masks over those of the whole Problem. Linked edges must be all inside or
    all outside, and so must whole trees if the Problem needs them.
    """

    def __init__(self, problem: Problem, nodes: np.ndarray) -> None:
        self.nodes = nodes
        self.edges = np.append(nodes, True)[problem.edges["ends"]].all(axis=1)
        on_edge = problem.investments["edge"]
        self.investments = nodes[investment_nodes(problem)] & ((on_edge < 0) | self.edges[on_edge])

    def problem(self, whole: Problem, units: np.ndarray) -> Problem:
        """Return these nodes as a Problem. Its rules allow for the (T, C) units that are built elsewhere."""
        new_node = _new_numbers(self.nodes)
        new_edge = _new_numbers(self.edges)
        new_investment = _new_numbers(self.investments)
        variants = whole.variants[self.edges[whole.edge_of_variant]]
        variants["watched"] = new_node[variants["watched"]]
        investments = whole.investments[self.investments]
        investments["edge"] = new_edge[investments["edge"]]
        investments["site"] = new_investment[investments["site"]]
        has_option = np.repeat(self.edges, whole.edges["stop_option"] - whole.edges["first_option"])
        has_investment = np.append(self.investments, True)  # an existing device has -1
        devices = tuple(
            replace(device.renumbered(new_node), investment=int(new_investment[device.investment]))
            for device in whole.devices
            if self.nodes[device.node] and has_investment[device.investment]
        )
        rules = whole.rules[:, np.tile(self.investments, whole.n_stages)]
        kept_rules = np.flatnonzero(np.diff(rules.indptr))
        used_elsewhere = whole.rules @ (units * ~self.investments).ravel()
        by_node = {name: getattr(whole, name) for name in ("p", "q", "s_peak", "required")}
        by_node |= _filled_by_case(whole)
        return replace(
            whole,
            nodes=whole.nodes[self.nodes],
            edges=_renumbered_edges(whole.edges[self.edges], new_node, new_investment),
            variants=variants,
            options=new_investment[whole.options[has_option]],
            option_shares=whole.option_shares[has_option],
            investments=investments,
            ownership_cost=whole.ownership_cost[:, self.investments],
            buildable=whole.buildable[:, self.investments],
            rules=rules[kept_rules],
            rule_limits=(whole.rule_limits - used_elsewhere)[kept_rules],
            is_policy=whole.is_policy[kept_rules],
            devices=devices,
            names={},
            security=None,
            **{name: values[:, self.nodes] for name, values in by_node.items()},
        )


def _new_numbers(is_kept: np.ndarray) -> np.ndarray:
    """Return each item's number among the kept ones, or -1. One more entry at the end maps -1 to itself."""
    return np.append(np.where(is_kept, np.cumsum(is_kept) - 1, -1), -1)


def _renumbered_edges(edges: np.ndarray, new_node: np.ndarray, new_investment: np.ndarray) -> np.ndarray:
    """Point a selection of edges at the new numbers, in place, and close the gaps between their ranges."""
    edges["ends"] = new_node[edges["ends"]]
    edges["switch"] = new_investment[edges["switch"]]
    for first, stop in (("first", "stop"), ("first_option", "stop_option")):
        counts = edges[stop] - edges[first]
        edges[stop] = np.cumsum(counts)
        edges[first] = edges[stop] - counts
    return edges


def fixed_grid(
    nodes: np.ndarray,
    edges: np.ndarray,
    variants: np.ndarray,
    limits: np.ndarray,
    cases: np.ndarray,
    demand: np.ndarray,
) -> Problem:
    """Return a one-stage Problem with one variant to an edge and nothing to build. `demand` is (P, N) in MVA."""
    edges = edges.copy()
    variants = variants.copy()
    cases = cases.copy()
    variants["built"] = 0
    cases["stage"] = cases["state"] = 0
    edges["first_option"] = edges["stop_option"] = 0
    edges["first"] = np.arange(len(edges))
    edges["stop"] = edges["first"] + 1
    edges["switch"] = -1
    edges["is_winding"] = edges["linked_before"] = edges["linked_after"] = 0
    cases["dg_room"] = np.inf
    return Problem(
        years=(int(cases["year"][0]),),
        nodes=nodes,
        edges=edges,
        variants=variants,
        limits=limits,
        options=np.zeros(0, np.int64),
        option_shares=np.zeros(0),
        cases=cases,
        p=demand.real.copy(),
        q=demand.imag.copy(),
        s_peak=np.abs(demand),
        required=np.ones((1, len(nodes)), bool),
        investments=np.zeros(0, INVESTMENT),
        ownership_cost=np.zeros((1, 0)),
        buildable=np.zeros((1, 0), bool),
        rules=scipy.sparse.csr_array((0, 0)),
        rule_limits=np.zeros(0),
        is_policy=np.zeros(0, bool),
        devices=(),
        pool_demand=np.zeros((len(cases), 0)),
        switching_cost=np.ones(1),
        co2_cap=np.full(1, np.inf),
        grid_co2=0.0,
        names={},
    )


def with_units(problem: Problem, units: np.ndarray) -> Problem:
    """Return the Problem in which exactly these (T, C) units are built, and only the switching is open."""
    investments = problem.investments.copy()
    investments["must_build"] = units[-1] > 0
    devices = tuple(replace(device, is_frozen=True) for device in problem.devices)
    return replace(
        problem, investments=investments, buildable=np.diff(units, axis=0, prepend=0) > 0, devices=devices
    )


def has_caps(problem: Problem) -> bool:
    """Whether a limit on CO2 or on generation ties the operation of the whole grid together."""
    return bool(np.isfinite(problem.co2_cap).any()) or problem.limits_dg


def without_caps(problem: Problem) -> Problem:
    """Return the Problem without its limits on CO2 and on the generators' share."""
    cases = problem.cases.copy()
    cases["dg_room"] = np.inf
    return replace(problem, cases=cases, co2_cap=np.full(problem.n_stages, np.inf))


def is_coupled(problem: Problem, rules: bool = True) -> bool:
    """Whether anything but wires ties distant parts of the grid together. Rules count only if `rules` is set."""
    has_rules = rules and len(problem.rule_limits)
    return bool(problem.pool_demand.size or has_caps(problem) or has_rules or problem.security)


def independent_grids(problem: Problem) -> list[np.ndarray]:
    """Return the `separate_grids`, or the whole grid if there are rules, which the models cannot take grid by grid."""
    return [np.ones(len(problem.nodes), bool)] if len(problem.rule_limits) else separate_grids(problem)


def separate_grids(problem: Problem) -> list[np.ndarray]:
    """Return node masks of the grids that share no line, candidate, rule or limit."""
    if is_coupled(problem, rules=False):
        return [np.ones(len(problem.nodes), bool)]
    links = _links(problem)
    labels = Graph(links, len(problem.nodes)).groups(np.ones(len(links), bool))
    fed = np.unique(labels[problem.is_infeed])
    labels[~np.isin(labels, fed)] = fed[0]
    return [labels == label for label in fed]


def _links(problem: Problem) -> np.ndarray:
    """Return the pairs of nodes that an edge, an investment or a rule ties together."""
    edges = problem.edges
    variants = problem.variants
    sites = problem.investments["site"]
    investment_node = investment_nodes(problem)
    far_ends = edges["ends"][:, 1]
    has_stub = (variants["stub_g"] != 0).any(axis=1) | (variants["stub_b"] != 0).any(axis=1)
    is_link = (edges["mode"] != OPEN) | (edges["stop"] - edges["first"] > 1) | has_stub[edges["first"]]
    awaiting = problem.edges_needing_switch
    rules = problem.rules.tocsr()
    in_rules = investment_node[rules.indices % max(len(investment_node), 1)]
    first_of_rule = np.repeat(rules.indptr[:-1], np.diff(rules.indptr))
    of_devices = [
        (device.node, investment_node[device.investment])
        for device in problem.devices
        if device.investment >= 0
    ]
    return np.vstack(
        [
            edges["ends"][is_link],
            np.column_stack([far_ends, far_ends[problem.leads]]),
            np.column_stack([far_ends[awaiting], investment_node[edges["switch"][awaiting]]]),
            np.column_stack([investment_node[sites >= 0], investment_node[sites[sites >= 0]]]),
            np.column_stack([in_rules, in_rules[first_of_rule]]),
            np.array(of_devices, np.int64).reshape(-1, 2),
        ]
    )


def investment_nodes(problem: Problem) -> np.ndarray:
    """Return a node for each investment, by which it belongs to one part of the grid."""
    investments = problem.investments
    nodes = problem.edges["ends"][investments["edge"], 1]
    switched_edges = problem.edges[problem.edges_needing_switch]
    nodes[switched_edges["switch"]] = switched_edges["ends"][:, 1]
    for device in problem.devices:
        investment = device.investment
        while investment >= 0:
            nodes[investment] = device.node
            investment = investments["site"][investment]
    return nodes


def as_one_stage(problem: Problem) -> Problem:
    """Return the last stage with its outages, in which jobs and losses cost what they would over all stages."""
    last = single_stage(problem, problem.n_stages - 1)
    security = problem.security
    assert security is not None
    cases = last.cases.copy()
    # Losses go with the square of the demand.
    losses_of_all = problem.cases["weight"] @ (problem.p**2).sum(axis=1)
    losses_of_last = last.cases["weight"] @ (last.p**2).sum(axis=1)
    if losses_of_last:
        cases["weight"] *= losses_of_all / losses_of_last
    prices = security.prices
    if security.weighs_interruptions:
        prices = prices.sum(axis=0, keepdims=True)
    security = replace(
        security,
        marked=security.marked[-1:],
        prices=prices,
        customers=security.customers[-1:],
        most_saidi=security.most_saidi[-1:],
    )
    return replace(
        last,
        cases=cases,
        ownership_cost=problem.ownership_cost.sum(axis=0, keepdims=True),
        switching_cost=problem.switching_cost[:1],
        security=security,
    )
