"""Smaller Problems whose optimum is never above the full one's, so that their bounds hold for it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from pp_expansion.flow.evaluator import Plan
from pp_expansion.model.problem import OPEN, Problem


def condense(problem: Problem, groups: list[np.ndarray]) -> Problem:
    """Return the Problem with one case per group, in this order: the weighted mean of the group's cases."""
    cases = problem.cases
    sizes = np.array([len(group) for group in groups])
    members, starts = np.concatenate(groups), np.cumsum(sizes) - sizes
    weights = np.where(np.repeat(sizes, sizes) > 1, cases["weight"][members], 1.0)
    shares = weights / np.repeat(np.add.reduceat(weights, starts), sizes)
    mean = scipy.sparse.csr_array((shares, members, [*starts, len(members)]), shape=(len(groups), len(cases)))

    merged = cases[members[starts]].copy()
    merged["merged"] |= sizes > 1
    for name in ("hours", "weight"):
        merged[name] = np.add.reduceat(cases[name][members], starts)
    for name in ("energy_price", "loss_price"):
        merged[name] = mean @ cases[name]
    devices = []
    for device in problem.devices:
        profile = device.profile[members[starts]].copy()
        for name in ("p_min", "p_max", "q_min", "q_max", "price"):
            profile[name] = mean @ device.profile[name]
        profile["weight"] = np.add.reduceat(device.profile["weight"][members], starts)
        profile["s_peak"] = np.maximum.reduceat(device.profile["s_peak"][members], starts)
        devices.append(replace(device, profile=profile))
    return replace(
        problem,
        cases=merged,
        p=mean @ problem.p,
        q=mean @ problem.q,
        s_peak=np.maximum.reduceat(problem.s_peak[members], starts, axis=0),
        devices=tuple(devices),
        pool_demand=mean @ problem.pool_demand,
    )


def single_stage(problem: Problem, stage: int) -> Problem:
    """Return one stage on its own, free to own whatever could have been built by then."""
    own, count, here = problem.cases_of(stage), len(problem.investments), slice(stage, stage + 1)
    part = condense(problem, list(own[:, None]))
    cases, investments = part.cases.copy(), problem.investments.copy()
    cases["stage"] = 0
    investments["must_build"] &= ~problem.buildable[stage + 1 :].any(axis=0)
    # A cap on what is owned later holds now too. A later budget, which caps a difference, does not.
    rules = problem.rules.tocoo()
    at, columns = np.divmod(rules.col, max(count, 1))
    kept = np.setdiff1d(rules.row, rules.row[(rules.data < 0) | (at < stage)])
    folded = scipy.sparse.csr_array((rules.data, (rules.row, columns)), shape=(rules.shape[0], count))
    return replace(
        part,
        years=problem.years[here],
        cases=cases,
        required=problem.required[here],
        investments=investments,
        own_cost=problem.own_cost[here],
        buildable=np.logical_or.accumulate(problem.buildable)[here],
        rules=folded[kept],
        rule_limits=problem.rule_limits[kept],
        switching_cost=problem.switching_cost[here] * (stage == 0),
        co2_cap=problem.co2_cap[here],
        names=problem.names | {"rule": [problem.names["rule"][rule] for rule in kept]},
    )


def with_units(problem: Problem, units: np.ndarray) -> Problem:
    """Return the Problem in which exactly these (T, C) units are built, and only the switching is open."""
    investments = problem.investments.copy()
    investments["must_build"] = units[-1] > 0
    devices = tuple(replace(device, is_frozen=True) for device in problem.devices)
    return replace(
        problem, investments=investments, buildable=np.diff(units, axis=0, prepend=0) > 0, devices=devices
    )


class Selection:
    """Chooses which cases to carry: the binding ones as they are, and the priced rest as a few means.

    Dropping a case that is only checked relaxes the problem. So does merging cases that differ only in
    their powers, because for fixed investments the relaxed power flow is convex.
    """

    def __init__(self, problem: Problem, means: int, for_bound: bool) -> None:
        """Keep up to `means` means per stage; more if that is needed `for_bound` to stay valid."""
        self._problem, self.means = problem, means
        cases = problem.cases
        self._coupled = any(device.coupled for device in problem.devices)
        self._load = problem.p.sum(axis=1)
        self._features = self._load[:, None]
        self.binding = np.zeros(len(cases), bool)

        traits = [cases["stage"], np.nan_to_num(cases["source_v"])]
        if for_bound:
            traits += [cases["energy_price"], cases["loss_price"]]
            traits += [device.profile[name] for device in problem.devices for name in ("price", "q_per_p")]
        if self._coupled or (for_bound and problem.nodes["has_zip"].any()):
            traits = [np.arange(len(cases))]
        self._family = np.unique(np.column_stack(traits), axis=0, return_inverse=True)[1].ravel()

        # Among cases of equal demand, the hardest is the one in which the devices can help least.
        help_mw = sum(device.profile["p_max"] for device in problem.devices) / max(len(problem.devices), 1)
        demand = self._load + problem.pool_demand.sum(axis=1) - 1e-3 * help_mw
        for stage in range(problem.n_stages):
            own = problem.cases_of(stage)
            self.binding[own[np.argmax(demand[own])]] = True
            if problem.p[own].min() < 0:
                self.binding[own[np.argmin(self._load[own])]] = True

    def include(self, violations: np.ndarray) -> bool:
        """Carry the most violated case of each stage from now on. Returns whether any is new."""
        alone = np.zeros(len(violations), bool)
        alone[[group[0] for group in self.groups() if len(group) == 1]] = True
        missed = np.where(alone, 0, violations)
        self._require(missed)
        return bool(missed.any())

    def carry_binding(self, plan: Plan) -> None:
        """Carry the cases at which a plan comes near its limits, and merge by what its losses go with."""
        problem = self._problem
        resistance = problem.variants["r"][problem.variants_built(plan.decision.units)][
            problem.cases["stage"]
        ]
        weighted = plan.flows["P"] * np.sqrt(resistance)
        self._features = weighted[:, np.argsort(-weighted.var(axis=0), kind="stable")[:60]]
        nodes = problem.nodes
        regulated = np.ones(len(nodes), bool)
        regulated[self._problem.edges["ends"][: self._problem.n_sources, 1]] = False
        self._require(plan.flows["loading"].max(axis=1) - 0.9)
        # Controls sit at a voltage limit by choice, which says nothing about what binds.
        for breach in (
            () if self._problem.is_dispatched else (nodes["v_min"] - plan.v, plan.v - nodes["v_max"])
        ):
            self._require(np.fmax.reduce(breach[:, regulated], axis=1, initial=-1) + 0.01)

    def _require(self, closeness: np.ndarray) -> None:
        """Carry the case of each stage that comes closest to a limit, if its `closeness` is above 0."""
        for stage in range(self._problem.n_stages):
            own = self._problem.cases_of(stage)
            self.binding[own[np.argmax(closeness[own])]] |= closeness[own].max() > 0

    def refine(self) -> bool:
        """Use more means. Returns False if no case was merged anyway."""
        if all(len(group) == 1 for group in self.groups()) or self.means > len(self._load):
            return False
        self.means += max(self.means // 2, 1)
        return True

    def groups(self) -> list[np.ndarray]:
        cases, binding = self._problem.cases, self.binding
        priced = cases["weight"] > 0
        if self._coupled:
            binding = binding | (np.isin(cases["cycle"], cases["cycle"][binding]) & (cases["cycle"] >= 0))
            return [np.array([case]) for case in np.flatnonzero(binding | priced)]
        groups = [np.array([case]) for case in np.flatnonzero(binding)]
        for stage in range(self._problem.n_stages):
            rest = np.flatnonzero(priced & ~binding & (cases["stage"] == stage))
            parts = [rest[self._family[rest] == family] for family in np.unique(self._family[rest])]
            spreads = [self._halve(part) for part in parts]
            while len(parts) < min(self.means, len(rest)):
                widest = int(np.argmax([spread for spread, _ in spreads]))
                halves = spreads.pop(widest)[1]
                parts = [*parts[:widest], *parts[widest + 1 :], *halves]
                spreads += [self._halve(half) for half in halves]
            groups += self._settle(parts)
        return sorted(groups, key=lambda group: group.min())

    def _settle(self, parts: list[np.ndarray]) -> list[np.ndarray]:
        """Move each case to the nearest mean of its family, a few times over."""
        weights, members = self._problem.cases["weight"], np.concatenate([np.zeros(0, int), *parts])
        for _ in range(5 if 1 < len(parts) < min(len(members), 30) else 0):
            means = np.array(
                [np.average(self._features[part], axis=0, weights=weights[part]) for part in parts]
            )
            distances = ((self._features[members, None] - means) ** 2).sum(axis=2)
            distances[self._family[members, None] != self._family[[part[0] for part in parts]]] = np.inf
            nearest = distances.argmin(axis=1)
            parts = [members[nearest == at] for at in np.unique(nearest)]
        return parts

    def _halve(self, group: np.ndarray) -> tuple[float, list[np.ndarray]]:
        """Return the weighted spread of a group, and its halves on either side of its main direction."""
        if len(group) == 1:
            return -1.0, []
        weights, features = self._problem.cases["weight"][group], self._features[group]
        centred = features - np.average(features, axis=0, weights=weights)
        _, sizes, directions = np.linalg.svd(centred * np.sqrt(weights)[:, None], full_matrices=False)
        along = centred @ directions[0]
        order = np.argsort(along, kind="stable")
        cut = min(max(int(np.searchsorted(along[order], 0)), 1), len(group) - 1)
        return float(sizes @ sizes), np.split(group[order], [cut])


def components(problem: Problem, edges: np.ndarray) -> np.ndarray:
    """Label the nodes by the groups that the masked edges join."""
    ends = problem.edges["ends"][edges & (problem.edges["ends"][:, 0] >= 0)]
    graph = scipy.sparse.coo_array((np.ones(len(ends)), ends.T), shape=(len(problem.nodes),) * 2)
    return connected_components(graph, directed=False)[1]


def is_coupled(problem: Problem, rules: bool = True) -> bool:
    """Whether anything but wires ties distant parts of the grid together."""
    return bool(
        problem.pool_demand.size or np.isfinite(problem.co2_cap).any() or (rules and len(problem.rule_limits))
    )


def independent_grids(problem: Problem) -> list[np.ndarray]:
    """Return node masks of the grids that share no line, candidate, rule or limit."""
    edges = problem.edges
    if is_coupled(problem):
        return [np.ones(len(problem.nodes), bool)]
    labels = components(problem, (edges["mode"] != OPEN) | (edges["stop"] - edges["first"] > 1))
    fed = np.unique(labels[edges["ends"][: problem.n_sources, 1]])
    labels[~np.isin(labels, fed)] = fed[0]
    return [labels == label for label in fed]
