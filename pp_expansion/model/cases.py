"""Chooses the few operating cases that a method works with, and adds those in which its answer fails.

`ActiveCases` keeps the cases that bind and merges the rest. `CoarseGrid` goes further for studies with many hours.
"""

from __future__ import annotations

import contextlib
import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import pandas as pd
import scipy.sparse
from scipy.cluster.vq import ClusterError, kmeans2

from pp_expansion.core import meter
from pp_expansion.model.plan import Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.reduce import averaging, condense, price_levels

T = TypeVar("T")

_NEAR_RATING = 0.1
"""A case binds if a loading comes this close to its limit, as a share of that limit."""
_NEAR_VOLTAGE = 0.01
"""A case binds if a squared voltage comes this close to its limit."""
_DEVICE_WEIGHT = 1e-3
"""The weight of the devices' mean power in choosing the hardest case. It is small, so that it only breaks ties."""
_KMEANS_ITERATIONS = 5
"""Rounds in which cases are moved to the nearest mean."""
_FLOWS_COMPARED = 60
"""Cases are merged by the flows on so many edges: those whose losses vary most."""
_MAX_MEANS_TO_REGROUP = 30
"""With this many means, moving cases between them gains too little."""
_NEGLIGIBLE_VARIANCE = 0.003
"""A search merges years whose variance is below this share of their mean square. That much of the losses is hidden."""
_WORK_PER_GROUP = 400
"""The work counted for each mean of each switch state when cases are merged."""
_TINY_SIZE = 400
"""Nodes times cases up to which a search merges nothing."""


class ActiveCases:
    """The binding cases as they are, and the priced rest as a few means.

    Dropping a case that is only checked relaxes the problem. So does merging cases that differ only in
    their powers and in the level of their prices, because for fixed investments the relaxed power flow is convex.
    """

    def __init__(self, problem: Problem, means: int, for_bound: bool) -> None:
        """Keep up to `means` means per switch state; more if that is needed `for_bound` to stay valid."""
        cases = problem.cases
        is_tiny = not for_bound and len(cases) * len(problem.nodes) <= _TINY_SIZE
        self._problem = problem
        self._n_means = 2 * len(cases) if is_tiny else means
        # What devices cost has kinks, in the years in which they start to be needed.
        self._negligible_variance = 0.0 if for_bound or is_tiny or problem.devices else _NEGLIGIBLE_VARIANCE
        self._state_cases = [problem.cases_of(state) for state in np.unique(cases["state"])]
        self._has_coupled_devices = any(device.coupled for device in problem.devices)
        load = problem.p.sum(axis=1)
        self._features = load[:, None]
        """(P, features) what cases are clustered by: the total load at first, and later the flows of a plan."""
        self._family = _families(problem, for_bound)
        self.binding = np.zeros(len(cases), bool)
        """(P,) whether a case is kept as it is."""
        self._bind_peaks(load)

    def _bind_peaks(self, load: np.ndarray) -> None:
        """Bind each stage's cases of the highest demand, the highest demand of each pool, and the most generation."""
        problem = self._problem
        # Among cases of equal demand, the hardest is the one in which the devices can help least.
        help_mw = sum(device.profile["p_max"] for device in problem.devices) / max(len(problem.devices), 1)
        demand = load + problem.pool_demand.sum(axis=1) - _DEVICE_WEIGHT * help_mw
        for cases in self._state_cases[: problem.n_stages]:
            self.binding[cases[np.argmax(demand[cases])]] = True
            for pool_demand in problem.pool_demand.T:
                if pool_demand[cases].any():
                    ascending = np.lexsort((demand[cases], pool_demand[cases]))
                    self.binding[cases[ascending[-1]]] = True
            if problem.p[cases].min() < 0:
                self.binding[cases[np.argmin(load[cases])]] = True
            if problem.generation.size:
                generation = problem.generation[cases].real.sum(axis=1)
                self.binding[cases[np.argmax(generation)]] = True

    def until_all_hold(
        self, solve: Callable[[T | None], T], violations: Callable[[T], np.ndarray | None]
    ) -> T:
        """Solve with the active cases, sweep the answer in all, add those that fail, and solve again.

        `solve` gets the last answer, if there is one. `violations` gives an answer's violation in each case, or None
        where there is no use in going on.
        """
        answer = solve(None)
        while True:
            by_case = violations(answer)
            if by_case is None or not self.add_failing(by_case):
                return answer
            answer = solve(answer)

    def add_failing(self, violations: np.ndarray) -> bool:
        """Bind the most violated case of each switch state, unless it is active. Returns whether any was missing.

        A plan that fails in its worst year fails in those before it too, which then have nothing to add.
        """
        is_active = np.zeros(len(violations), bool)
        is_active[[group[0] for group in self.groups() if len(group) == 1]] = True
        missed = np.where(is_active, 0, violations)
        for cases in self._state_cases:
            worst_active = violations[cases][is_active[cases]].max(initial=0)
            missed[cases] *= missed[cases] > worst_active
        self._bind_highest(missed)
        return bool(missed.any())

    def add_binding(self, plan: Plan) -> None:
        """Bind the cases in which a plan comes near its limits, and from now on cluster by what its losses go with."""
        problem = self._problem
        resistance = problem.variants["r"][problem.variants_built(plan.decision.units)]
        weighted = plan.flows["P"] * np.sqrt(np.abs(resistance[problem.cases["stage"]]))
        self._features = weighted[:, np.argsort(-weighted.var(axis=0), kind="stable")[:_FLOWS_COMPARED]]
        overload, *voltages = plan.limit_excess(~problem.is_infeed)
        self._bind_highest(overload + _NEAR_RATING)
        # Controls sit at a voltage limit by choice, which says nothing about what binds.
        if not problem.is_dispatched:
            for excess in voltages:
                self._bind_highest(excess + _NEAR_VOLTAGE)

    def add_extremes(self, plan: Plan) -> None:
        """Bind the cases of a plan's highest demand and loading and, where power is fed in, of its lowest demand."""
        demand = self._problem.p.sum(axis=1) - plan.dispatch.p.sum(axis=1)
        for cases in self._state_cases:
            loading = plan.flows["loading"][cases].max(axis=1)
            self.binding[cases[np.argmax(demand[cases])]] = True
            self.binding[cases[np.argmax(loading)]] = True
            if self._problem.p[cases].min() < 0 or np.any(plan.dispatch.p[cases] > 0):
                self.binding[cases[np.argmin(demand[cases])]] = True

    def _bind_highest(self, scores: np.ndarray) -> None:
        """Bind the case with the highest score in each switch state, if that score is above 0."""
        for cases in self._state_cases:
            if scores[cases].max() > 0:
                self.binding[cases[np.argmax(scores[cases])]] = True

    def refine(self) -> bool:
        """Use more means. Returns False if no case was merged anyway."""
        if all(len(group) == 1 for group in self.groups()) or self._n_means > len(self.binding):
            return False
        self._n_means += max(self._n_means // 2, 1)
        return True

    def problem(self) -> Problem:
        """Return the Problem with only the active cases."""
        return condense(self._problem, self.groups())

    @property
    def _unmerged(self) -> np.ndarray:
        """Mask of the binding cases and, where a year's energy is capped, of all cases with hours in their years."""
        cases = self._problem.cases
        if not self._problem.caps_energy:
            return self.binding
        return self.binding | (np.isin(cases["year"], cases["year"][self.binding]) & (cases["hours"] > 0))

    def groups(self) -> list[np.ndarray]:
        """Return, for each active case, the cases of the whole Problem that it stands for."""
        cases = self._problem.cases
        meter.count(_WORK_PER_GROUP * len(self._state_cases) * min(self._n_means, len(cases)))
        if self._has_coupled_devices:
            return self._cycle_groups()
        unmerged = self._unmerged
        is_mergeable = (cases["weight"] > 0) & ~unmerged
        groups = list(np.flatnonzero(unmerged)[:, None])
        for state_cases in self._state_cases:
            groups += self._cluster(state_cases[is_mergeable[state_cases]])
        return sorted(groups, key=lambda group: group.min())

    def _cluster(self, cases: np.ndarray) -> list[np.ndarray]:
        """Start with a cluster for each family, and halve the one with the widest spread until there are enough."""
        families = np.unique(self._family[cases])
        clusters = [cases[self._family[cases] == family] for family in families]
        splits = [self._halve(cluster) for cluster in clusters]
        while len(clusters) < min(self._n_means, len(cases)):
            widest = int(np.argmax([spread for spread, _ in splits]))
            spread, halves = splits.pop(widest)
            if spread < 0:
                break
            del clusters[widest]
            clusters += halves
            splits += [self._halve(half) for half in halves]
        groups = []
        for family in families:
            groups += self._regroup([cluster for cluster in clusters if self._family[cluster[0]] == family])
        return groups

    def _cycle_groups(self) -> list[np.ndarray]:
        """Keep each cycle whole, and merge it only with the same cycle of the years next to it."""
        cases = self._problem.cases
        groups = []
        years_of = defaultdict(list)
        unmerged = self._unmerged
        for cycle in cycles(cases):
            is_priced = cases["weight"][cycle] > 0
            if is_priced.all() and not unmerged[cycle].any():
                same_cycle = (cases["scenario"][cycle].tobytes(), self._family[cycle].tobytes())
                years_of[same_cycle].append(cycle)
            elif is_priced.any() or unmerged[cycle].any():
                groups += list(cycle[:, None])
        for years in years_of.values():
            n_merged = min(math.ceil(self._n_means / 2), len(years))
            for merged in np.array_split(np.array(years), n_merged):
                groups += list(merged.T)
        return sorted(groups, key=lambda group: group.min())

    def _regroup(self, clusters: list[np.ndarray]) -> list[np.ndarray]:
        """Improve the clusters of one family by k-means. They stay as they are if one would become empty."""
        members = np.concatenate(clusters)
        if 1 < len(clusters) < min(len(members), _MAX_MEANS_TO_REGROUP):
            means = np.array([self._mean(cluster) for cluster in clusters])
            with contextlib.suppress(ClusterError):
                _, nearest = kmeans2(
                    self._features[members], means, _KMEANS_ITERATIONS, minit="matrix", missing="raise"
                )
                return [members[nearest == label] for label in range(len(clusters))]
        return clusters

    def _mean(self, group: np.ndarray) -> np.ndarray:
        return np.average(self._features[group], axis=0, weights=self._problem.cases["weight"][group])

    def _halve(self, group: np.ndarray) -> tuple[float, list[np.ndarray]]:
        """Return a group's weighted spread, or -1 to leave it whole, and its halves along its principal axis."""
        if len(group) == 1:
            return -1.0, []
        weights = self._problem.cases["weight"][group]
        features = self._features[group]
        centred = features - self._mean(group)
        _, singular_values, axes = np.linalg.svd(centred * np.sqrt(weights)[:, None], full_matrices=False)
        spread = float(singular_values @ singular_values)
        is_one_scenario = np.ptp(self._problem.cases["scenario"][group]) == 0
        if is_one_scenario and spread < self._negligible_variance * (weights @ features**2).sum():
            return -1.0, []
        along = centred @ axes[0]
        order = np.argsort(along, kind="stable")
        below_mean = int(np.searchsorted(along[order], 0))
        cut = min(max(below_mean, 1), len(group) - 1)
        return spread, np.split(group[order], [cut])


def _families(problem: Problem, for_bound: bool) -> np.ndarray:
    """Return a (P,) label that cases must share to be merged: the same limits and, for a bound, alike prices."""
    cases = problem.cases
    if for_bound and problem.nodes["has_zip"].any():
        return np.arange(len(cases))
    traits = [np.nan_to_num(cases[name]) for name in ("state", "source_v", "v_min", "v_max", "max_loading")]
    traits.append((cases["capped_hours"] > 0) & np.isfinite(problem.co2_cap[cases["stage"]]))
    if for_bound:
        levels = price_levels(problem)
        traits += [(cases[name] / levels).round(12) for name in ("energy_price", "loss_price")]
        if problem.prices_co2_apart:
            traits.append((cases["co2_price"] / levels).round(12))
        traits += [device.profile["price"] for device in problem.devices]
        traits += [device.profile["q_per_p"].round(12) for device in problem.devices]
    _, labels = np.unique(np.column_stack(traits), axis=0, return_inverse=True)
    return labels.ravel()


def dispatched_together(problem: Problem, chosen: np.ndarray) -> list[np.ndarray]:
    """Split cases of one stage into groups that depend on each other: by storage, or by a cap on their year."""
    cases = problem.cases[chosen]
    if problem.caps_energy:
        return [chosen[cases["year"] == year] for year in np.unique(cases["year"])]
    is_first_year = cases["year"] == np.array(problem.years)[cases["stage"]]
    is_capped = is_first_year & np.isfinite(problem.co2_cap[cases["stage"]])
    groups = [chosen[is_capped]] if is_capped.any() else []
    uncapped = chosen[~is_capped]
    if any(device.coupled for device in problem.devices):
        return groups + [uncapped[cycle] for cycle in cycles(problem.cases[uncapped])]
    return groups + list(uncapped[:, None])


def cycles(cases: np.ndarray) -> list[np.ndarray]:
    """Return the positions of the cases of each cycle. A lone design case counts as a cycle by itself."""
    labels = np.where(cases["cycle"] < 0, -1 - np.arange(len(cases)), cases["cycle"])
    return [np.flatnonzero(labels == label) for label in pd.unique(labels)]


@dataclass(frozen=True)
class CoarseGrid:
    """A relaxation for many hours: the devices run in each, and the grid carries only a few means of their powers.

    The relaxed power flow is convex, so the mean of any valid flows is valid for the mean powers, at no higher losses.
    """

    grid: Problem
    """The Problem in the cases that the grid carries."""
    hourly: Problem
    """The Problem in the cases that the devices run in."""
    shares: scipy.sparse.csr_array
    """(grid's cases, hourly cases) the weight of each hourly case in each mean."""
    groups: list[np.ndarray]
    """The cases of the whole Problem that each case of the grid stands for."""

    @staticmethod
    def of(problem: Problem, active: ActiveCases) -> CoarseGrid:
        """Give the grid the binding cases of `active`, which is for a bound, and the fewest means of the rest."""
        is_priced = problem.cases["weight"] > 0
        in_priced_cycle = np.isin(problem.cases["cycle"], problem.cases["cycle"][is_priced])
        is_kept = in_priced_cycle | active.binding
        hourly_groups = [group for group in active.groups() if is_kept[group[0]]]
        firsts = [group[0] for group in hourly_groups]
        hourly = condense(problem, hourly_groups)
        cases = hourly.cases.copy()
        # Of a day that is only checked, the binding hours stand alone.
        stands_alone = ~in_priced_cycle[firsts]
        cases["cycle"][stands_alone] = -1
        cases["ordered"][stands_alone] = False
        hourly = replace(hourly, cases=cases)

        without_devices = replace(hourly, devices=())
        grid_cases = ActiveCases(without_devices, 1, for_bound=True)
        grid_cases.binding[:] = active.binding[firsts]
        levels = price_levels(without_devices)
        groups = grid_cases.groups()
        return CoarseGrid(
            grid=condense(hourly, groups, levels),
            hourly=hourly,
            shares=averaging(groups, cases["weight"] * levels),
            groups=[np.concatenate([hourly_groups[case] for case in group]) for group in groups],
        )
