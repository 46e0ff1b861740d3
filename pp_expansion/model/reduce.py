"""Smaller Problems. Those with fewer cases or stages are relaxations, so that their bounds hold for the full one."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse

from pp_expansion.core import meter
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import INVESTMENT, OPEN
from pp_expansion.model.topology import Graph

CASE_PRICES = ("energy_price", "loss_price", "co2_price")
BY_CASE = ("unbalance", "generation", "customers", "corrections", "later_converters")
"""The fields of a Problem that have a row for each case, or none at all."""
_WORK_TO_CONDENSE, _WORK_PER_DEVICE, _WORK_PER_CELL = 1000, 25, 0.02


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
    members, starts = np.concatenate(groups), np.cumsum(sizes) - sizes
    own = np.where(np.repeat(sizes, sizes) > 1, weights[members], 1.0)
    shares = own / np.repeat(np.add.reduceat(own, starts), sizes)
    return scipy.sparse.csr_array((shares, members, [*starts, len(members)]), (len(groups), len(weights)))


def condense(problem: Problem, groups: list[np.ndarray], levels: np.ndarray | None = None) -> Problem:
    """Return the Problem with one case per group, in this order: the mean of the group's cases by weight and level."""
    cases, levels = problem.cases, price_levels(problem) if levels is None else levels
    sizes = np.array([len(group) for group in groups])
    members, starts = np.concatenate(groups), np.cumsum(sizes) - sizes
    by_weight, mean = averaging(groups, cases["weight"]), averaging(groups, cases["weight"] * levels)
    merged = cases[members[starts]].copy()
    merged["merged"] |= sizes > 1
    for name in ("hours", "weight", "capped_hours"):
        merged[name] = np.add.reduceat(cases[name][members], starts)
    for name in CASE_PRICES:
        merged[name] = by_weight @ cases[name]
    merged["dg_room"] = mean @ cases["dg_room"]
    of_members = problem.profiles[:, members]
    profiles = np.ascontiguousarray(of_members[:, starts])
    members_mean = scipy.sparse.csr_array((mean.data, np.arange(len(members)), mean.indptr))
    for name in ("p_min", "p_max", "q_min", "q_max", "q_rated", "q_base", "p_base", "price"):
        profiles[name] = (members_mean @ of_members[name].T).T
    profiles["weight"] = np.add.reduceat(of_members["weight"], starts, axis=1)
    profiles["s_peak"] = np.maximum.reduceat(of_members["s_peak"], starts, axis=1)
    meter.count(_WORK_TO_CONDENSE + _WORK_PER_DEVICE * len(problem.devices) + _WORK_PER_CELL * problem.p.size)
    further = {
        name: (mean @ values.reshape(len(cases), -1)).reshape(len(groups), *values.shape[1:])
        for name in BY_CASE
        if (values := getattr(problem, name)).size
    }
    return replace(
        problem,
        cases=merged,
        **further,
        p=mean @ problem.p,
        q=mean @ problem.q,
        s_peak=np.maximum.reduceat(problem.s_peak[members], starts, axis=0),
        devices=problem.devices_with(profiles),
        pool_demand=mean @ problem.pool_demand,
    )


def only_cases(problem: Problem, cases: np.ndarray) -> Problem:
    return condense(problem, list(cases[:, None]))


def single_stage(problem: Problem, stage: int) -> Problem:
    """Return one stage's normal operation on its own, free to own whatever could have been built by then."""
    own, here = problem.cases_of(stage), slice(stage, stage + 1)
    part = only_cases(problem, own)
    cases, investments = part.cases.copy(), problem.investments.copy()
    cases["stage"] = cases["state"] = 0
    investments["must_build"] &= ~problem.buildable[stage + 1 :].any(axis=0)
    rules, limits, origins = _rules_of_stage(problem, stage)
    return replace(
        part,
        years=problem.years[here],
        cases=cases,
        required=problem.required[here],
        investments=investments,
        own_cost=problem.own_cost[here],
        buildable=np.logical_or.accumulate(problem.buildable)[here],
        rules=rules,
        rule_limits=limits,
        is_policy=problem.is_policy[origins],
        security=None,
        switching_cost=problem.switching_cost[here] * (stage == 0),
        co2_cap=problem.co2_cap[here],
        names=problem.names | {"rule": [problem.names["rule"][rule] for rule in origins]},
    )


def _rules_of_stage(problem: Problem, stage: int) -> tuple[scipy.sparse.csr_array, np.ndarray, np.ndarray]:
    """Return rules on what one stage owns, their limits, and the rule that each goes by.

    A cap on what is owned later holds now too. A budget caps a difference, so only the sum of those so far holds.
    """
    rules, count = problem.rules.tocoo(), len(problem.investments)
    at, columns = np.divmod(rules.col, max(count, 1))
    kept = np.setdiff1d(rules.row, rules.row[(rules.data < 0) | (at < stage)])
    folded = scipy.sparse.csr_array((rules.data, (rules.row, columns)), shape=(rules.shape[0], count))[kept]
    budgets = np.setdiff1d(rules.row[problem.is_policy[rules.row]], [*kept, *rules.row[at > stage]])
    by_stage = problem.rules[budgets].sum(axis=0).reshape(problem.n_stages, count)
    summed = by_stage[stage] + np.minimum(by_stage[:stage], 0).sum(axis=0)
    if not np.any(summed > 0):
        return folded, problem.rule_limits[kept], kept
    limits = np.append(problem.rule_limits[kept], problem.rule_limits[budgets].sum())
    return scipy.sparse.vstack([folded, summed[None]], format="csr"), limits, np.append(kept, budgets[-1])


class Part:
    """Some nodes of a Problem without pools, with the edges among them and what can be built there.

    Linked edges must be all inside or all outside, and so must whole trees if the Problem needs them.
    """

    def __init__(self, problem: Problem, nodes: np.ndarray) -> None:
        self.nodes, self.edges = nodes, np.append(nodes, True)[problem.edges["ends"]].all(axis=1)
        self.investments = nodes[investment_nodes(problem)]
        on_edge = problem.investments["edge"]
        self.investments &= (on_edge < 0) | self.edges[on_edge]

    def problem(self, whole: Problem, units: np.ndarray) -> Problem:
        """Return it on its own. The rules count the (T, C) units that are built elsewhere."""
        node, edge, investment = (
            np.append(np.where(mask, np.cumsum(mask) - 1, -1), -1)
            for mask in (self.nodes, self.edges, self.investments)
        )
        edges, variants = whole.edges[self.edges], whole.variants[self.edges[whole.edge_of_variant]]
        investments, counts = whole.investments[self.investments], edges["stop"] - edges["first"]
        edges["ends"], edges["switch"] = node[edges["ends"]], investment[edges["switch"]]
        edges["first"], edges["stop"] = np.cumsum(counts) - counts, np.cumsum(counts)
        n_options = whole.edges["stop_option"] - whole.edges["first_option"]
        has_option = np.repeat(self.edges, n_options)
        edges["stop_option"] = np.cumsum(n_options[self.edges])
        edges["first_option"] = edges["stop_option"] - n_options[self.edges]
        variants["watched"] = node[variants["watched"]]
        investments["edge"], investments["site"] = edge[investments["edge"]], investment[investments["site"]]
        is_own = np.append(self.investments, True)
        devices = [own for own in whole.devices if self.nodes[own.node] and is_own[own.investment]]
        rules = whole.rules[:, np.tile(self.investments, whole.n_stages)]
        kept = np.flatnonzero(np.diff(rules.indptr))
        return replace(
            whole,
            nodes=whole.nodes[self.nodes],
            edges=edges,
            variants=variants,
            options=investment[whole.options[has_option]],
            option_shares=whole.option_shares[has_option],
            investments=investments,
            rules=rules[kept],
            rule_limits=(whole.rule_limits - whole.rules @ (units * ~self.investments).ravel())[kept],
            is_policy=whole.is_policy[kept],
            devices=tuple(
                replace(device.renumbered(node), investment=int(investment[device.investment]))
                for device in devices
            ),
            names={},
            security=None,
            **{name: getattr(whole, name)[:, self.nodes] for name in ("p", "q", "s_peak", "required")},
            **{name: own[:, self.nodes] for name in BY_CASE if (own := getattr(whole, name)).size},
            **{name: getattr(whole, name)[:, self.investments] for name in ("own_cost", "buildable")},
        )


def fixed_grid(
    nodes: np.ndarray,
    edges: np.ndarray,
    variants: np.ndarray,
    limits: np.ndarray,
    cases: np.ndarray,
    demand: np.ndarray,
) -> Problem:
    """Return a one-stage Problem with one variant to an edge and nothing to build. `demand` is (P, N) in MVA."""
    edges, variants, cases = edges.copy(), variants.copy(), cases.copy()
    variants["built"] = cases["stage"] = cases["state"] = edges["first_option"] = edges["stop_option"] = 0
    edges["first"], edges["stop"], edges["switch"] = np.arange(len(edges)), np.arange(len(edges)) + 1, -1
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
        own_cost=np.zeros((1, 0)),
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
    cases = problem.cases.copy()
    cases["dg_room"] = np.inf
    return replace(problem, cases=cases, co2_cap=np.full(problem.n_stages, np.inf))


def is_coupled(problem: Problem, rules: bool = True) -> bool:
    """Whether anything but wires ties distant parts of the grid together."""
    has_rules = rules and len(problem.rule_limits)
    return bool(problem.pool_demand.size or has_caps(problem) or has_rules or problem.security)


def independent_grids(problem: Problem) -> list[np.ndarray]:
    """Return the `separate_grids` of a Problem without rules. The models cannot take those grid by grid."""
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
    edges, variants, sites = problem.edges, problem.variants, problem.investments["site"]
    homes, far_ends = investment_nodes(problem), edges["ends"][:, 1]
    has_stub = (variants["stub_g"] != 0).any(axis=1) | (variants["stub_b"] != 0).any(axis=1)
    matters = (edges["mode"] != OPEN) | (edges["stop"] - edges["first"] > 1) | has_stub[edges["first"]]
    awaiting, rules = problem.awaiting_switches, problem.rules.tocsr()
    in_rules = homes[rules.indices % max(len(homes), 1)]
    firsts = np.repeat(rules.indptr[:-1], np.diff(rules.indptr))
    of_devices = [(one.node, homes[one.investment]) for one in problem.devices if one.investment >= 0]
    return np.vstack(
        [
            edges["ends"][matters],
            np.column_stack([far_ends, far_ends[problem.leads]]),
            np.column_stack([far_ends[awaiting], homes[edges["switch"][awaiting]]]),
            np.column_stack([homes[sites >= 0], homes[sites[sites >= 0]]]),
            np.column_stack([in_rules, in_rules[firsts]]),
            np.array(of_devices, np.int64).reshape(-1, 2),
        ]
    )


def investment_nodes(problem: Problem) -> np.ndarray:
    """Return a node for each investment, by which it belongs to one part of the grid."""
    investments = problem.investments
    nodes = problem.edges["ends"][investments["edge"], 1]
    nodes[problem.edges["switch"][problem.awaiting_switches]] = problem.edges["ends"][
        problem.awaiting_switches, 1
    ]
    for device in problem.devices:
        investment = device.investment
        while investment >= 0:
            nodes[investment], investment = device.node, investments["site"][investment]
    return nodes


def all_at_once(problem: Problem) -> Problem:
    """Return the last stage with its outages, in which jobs and losses cost what they would over all stages."""
    last, security = single_stage(problem, problem.n_stages - 1), problem.security
    assert security is not None
    cases = last.cases.copy()
    whole, own = (part.cases["weight"] @ (part.p**2).sum(axis=1) for part in (problem, last))
    cases["weight"] *= whole / own if own else 1.0
    security = replace(
        security,
        marked=security.marked[-1:],
        prices=security.prices.sum(axis=0, keepdims=True)[: len(security.prices)],
        customers=security.customers[-1:],
        most_saidi=security.most_saidi[-1:],
    )
    return replace(
        last,
        cases=cases,
        own_cost=problem.own_cost.sum(axis=0, keepdims=True),
        switching_cost=problem.switching_cost[:1],
        security=security,
    )
