"""Which operating cases a method works with, and the loop that adds those which fail."""

from __future__ import annotations

import contextlib
import math
from collections import defaultdict
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import pandas as pd
from scipy.cluster.vq import ClusterError, kmeans2

from pp_expansion.core import meter
from pp_expansion.model.plan import Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.reduce import condense, price_levels

T = TypeVar("T")

_NEAR_RATING, _NEAR_VOLTAGE = 0.1, 0.01
"""A case binds if it comes this close to a limit, in loading or in squared voltage."""
_FLOWS_COMPARED = 60
"""Cases are merged by the flows on so many edges: those whose losses vary most."""
_MOST_REGROUPED = 30
"""With this many means, moving cases between them gains too little."""
_ALIKE = 0.003
"""A search merges years whose variance is below this share of their mean square. That much of the losses is hidden."""
_WORK_PER_GROUP = 400
"""Of merging cases."""
_TINY = 400
"""Nodes times cases up to which a search merges nothing."""


class ActiveCases:
    """The binding cases as they are, and the priced rest as a few means.

    Dropping a case that is only checked relaxes the problem. So does merging cases that differ only in
    their powers and in the level of their prices, because for fixed investments the relaxed power flow is convex.
    """

    def __init__(self, problem: Problem, means: int, for_bound: bool) -> None:
        """Keep up to `means` means per switch state; more if that is needed `for_bound` to stay valid."""
        cases = problem.cases
        is_tiny = not for_bound and len(cases) * len(problem.nodes) <= _TINY
        self._problem, self._means = problem, 2 * len(cases) if is_tiny else means
        # What devices cost has kinks, in the years in which they start to be needed.
        self._alike = 0.0 if for_bound or is_tiny or problem.devices else _ALIKE
        self._by_state = [problem.cases_of(state) for state in np.unique(cases["state"])]
        self._coupled = any(device.coupled for device in problem.devices)
        load = problem.p.sum(axis=1)
        self._features = load[:, None]
        self.binding = np.zeros(len(cases), bool)

        traits = [
            np.nan_to_num(cases[name]) for name in ("state", "source_v", "v_min", "v_max", "max_loading")
        ]
        traits.append((cases["capped_hours"] > 0) & np.isfinite(problem.co2_cap[cases["stage"]]))
        if for_bound:
            levels = price_levels(problem)
            traits += [(cases["energy_price"] / levels).round(12), (cases["loss_price"] / levels).round(12)]
            traits.append((cases["co2_price"] / levels).round(12) * problem.prices_co2_apart)
            traits += [device.profile["price"] for device in problem.devices]
            traits += [device.profile["q_per_p"].round(12) for device in problem.devices]
        if for_bound and problem.nodes["has_zip"].any():
            traits = [np.arange(len(cases))]
        self._family = np.unique(np.column_stack(traits), axis=0, return_inverse=True)[1].ravel()
        """Only cases of one family may be merged."""

        # Among cases of equal demand, the hardest is the one in which the devices can help least.
        help_mw = sum(device.profile["p_max"] for device in problem.devices) / max(len(problem.devices), 1)
        demand = load + problem.pool_demand.sum(axis=1) - 1e-3 * help_mw
        for own in self._by_state[: problem.n_stages]:
            self.binding[own[np.argmax(demand[own])]] = True
            for shared in problem.pool_demand.T:
                self.binding[own[np.lexsort((demand[own], shared[own]))[-1]]] |= shared[own].any()
            if problem.p[own].min() < 0:
                self.binding[own[np.argmin(load[own])]] = True
            if problem.generation.size:
                self.binding[own[np.argmax(problem.generation[own].real.sum(axis=1))]] = True

    def until_all_hold(
        self, solve: Callable[[T | None], T], violations: Callable[[T], np.ndarray | None]
    ) -> T:
        """Solve with the active cases, sweep the answer in all, add those that fail, and solve again.

        `solve` gets the last answer, if there is one. `violations` gives None where there is no use in going on.
        """
        answer = solve(None)
        while (broken := violations(answer)) is not None and self.add_failing(broken):
            answer = solve(answer)
        return answer

    def add_failing(self, violations: np.ndarray) -> bool:
        """Take on the most violated case of each switch state, if it is missing. Returns whether any is.

        A plan that fails in its worst year fails in those before it too, which then have nothing to add.
        """
        alone = np.zeros(len(violations), bool)
        alone[[group[0] for group in self.groups() if len(group) == 1]] = True
        missed = np.where(alone, 0, violations)
        for own in self._by_state:
            missed[own] *= missed[own] > violations[own][alone[own]].max(initial=0)
        self._add_highest(missed)
        return bool(missed.any())

    def add_binding(self, plan: Plan) -> None:
        """Take on the cases in which a plan comes near its limits, and merge by what its losses go with."""
        problem = self._problem
        resistance = problem.variants["r"][problem.variants_built(plan.decision.units)]
        weighted = plan.flows["P"] * np.sqrt(np.abs(resistance[problem.cases["stage"]]))
        self._features = weighted[:, np.argsort(-weighted.var(axis=0), kind="stable")[:_FLOWS_COMPARED]]
        overload, *voltages = plan.strain(~problem.is_infeed)
        self._add_highest(overload + _NEAR_RATING)
        # Controls sit at a voltage limit by choice, which says nothing about what binds.
        for excess in () if problem.is_dispatched else voltages:
            self._add_highest(excess + _NEAR_VOLTAGE)

    def add_extremes(self, plan: Plan) -> None:
        """Take on a plan's highest demand and loading and, where power is fed in, its lowest demand."""
        demand = self._problem.p.sum(axis=1) - plan.dispatch.p.sum(axis=1)
        for own in self._by_state:
            self.binding[own[[np.argmax(demand[own]), np.argmax(plan.flows["loading"][own].max(axis=1))]]] = (
                True
            )
            if self._problem.p[own].min() < 0 or np.any(plan.dispatch.p[own] > 0):
                self.binding[own[np.argmin(demand[own])]] = True

    def _add_highest(self, scores: np.ndarray) -> None:
        for own in self._by_state:
            self.binding[own[np.argmax(scores[own])]] |= scores[own].max() > 0

    def refine(self) -> bool:
        """Use more means. Returns False if no case was merged anyway."""
        if all(len(group) == 1 for group in self.groups()) or self._means > len(self.binding):
            return False
        self._means += max(self._means // 2, 1)
        return True

    def problem(self) -> Problem:
        return condense(self._problem, self.groups())

    @property
    def _alone(self) -> np.ndarray:
        """The binding cases and, where a year's energy is capped, all that add to that of their years."""
        cases = self._problem.cases
        if not self._problem.caps_energy:
            return self.binding
        return self.binding | (np.isin(cases["year"], cases["year"][self.binding]) & (cases["hours"] > 0))

    def groups(self) -> list[np.ndarray]:
        """Return the cases that each active one stands for."""
        cases, binding = self._problem.cases, self._alone
        priced = cases["weight"] > 0
        meter.count(_WORK_PER_GROUP * len(self._by_state) * min(self._means, len(cases)))
        if self._coupled:
            return self._cycle_groups()
        groups = list(np.flatnonzero(binding)[:, None])
        for own in self._by_state:
            rest = own[priced[own] & ~binding[own]]
            parts = [rest[self._family[rest] == family] for family in np.unique(self._family[rest])]
            spreads = [self._halve(part) for part in parts]
            while len(parts) < min(self._means, len(rest)):
                widest = int(np.argmax([spread for spread, _ in spreads]))
                if spreads[widest][0] < 0:
                    break
                halves = spreads.pop(widest)[1]
                parts = [*parts[:widest], *parts[widest + 1 :], *halves]
                spreads += [self._halve(half) for half in halves]
            for family in np.unique(self._family[rest]):
                groups += self._regroup([part for part in parts if self._family[part[0]] == family])
        return sorted(groups, key=lambda group: group.min())

    def _cycle_groups(self) -> list[np.ndarray]:
        """Keep each cycle whole, and merge it only with the same cycle of the years next to it."""
        cases, groups, years_of = self._problem.cases, [], defaultdict(list)
        alone = self._alone
        for cycle in cycles(cases):
            is_priced = cases["weight"][cycle] > 0
            if is_priced.all() and not alone[cycle].any():
                years_of[cases["scenario"][cycle].tobytes(), self._family[cycle].tobytes()].append(cycle)
            elif is_priced.any() or alone[cycle].any():
                groups += list(cycle[:, None])
        for years in years_of.values():
            for merged in np.array_split(np.array(years), min(math.ceil(self._means / 2), len(years))):
                groups += list(merged.T)
        return sorted(groups, key=lambda group: group.min())

    def _regroup(self, parts: list[np.ndarray]) -> list[np.ndarray]:
        members = np.concatenate(parts)
        if 1 < len(parts) < min(len(members), _MOST_REGROUPED):
            means = np.array([self._mean(part) for part in parts])
            with contextlib.suppress(ClusterError):
                nearest = kmeans2(self._features[members], means, 5, minit="matrix", missing="raise")[1]
                return [members[nearest == at] for at in range(len(parts))]
        return parts

    def _mean(self, group: np.ndarray) -> np.ndarray:
        return np.average(self._features[group], axis=0, weights=self._problem.cases["weight"][group])

    def _halve(self, group: np.ndarray) -> tuple[float, list[np.ndarray]]:
        """Return a group's weighted spread, or -1 to leave it whole, and its halves along its main direction."""
        if len(group) == 1:
            return -1.0, []
        weights, centred = self._problem.cases["weight"][group], self._features[group] - self._mean(group)
        _, sizes, directions = np.linalg.svd(centred * np.sqrt(weights)[:, None], full_matrices=False)
        is_one_scenario = np.ptp(self._problem.cases["scenario"][group]) == 0
        if is_one_scenario and sizes @ sizes < self._alike * (weights @ self._features[group] ** 2).sum():
            return -1.0, []
        along = centred @ directions[0]
        order = np.argsort(along, kind="stable")
        cut = min(max(int(np.searchsorted(along[order], 0)), 1), len(group) - 1)
        return float(sizes @ sizes), np.split(group[order], [cut])


def dispatched_together(problem: Problem, chosen: np.ndarray) -> list[np.ndarray]:
    """Split cases of one stage into those that depend on each other: by storage, or by a cap on their year."""
    cases = problem.cases[chosen]
    if problem.caps_energy:
        return [chosen[cases["year"] == year] for year in np.unique(cases["year"])]
    is_capped = (cases["year"] == np.array(problem.years)[cases["stage"]]) & np.isfinite(
        problem.co2_cap[cases["stage"]]
    )
    capped, free = [chosen[is_capped]] * bool(is_capped.any()), chosen[~is_capped]
    if any(device.coupled for device in problem.devices):
        return capped + [free[cycle] for cycle in cycles(problem.cases[free])]
    return capped + list(free[:, None])


def cycles(cases: np.ndarray) -> list[np.ndarray]:
    """Return the positions of the cases of each cycle, with every lone design case as its own."""
    labels = np.where(cases["cycle"] < 0, -1 - np.arange(len(cases)), cases["cycle"])
    return [np.flatnonzero(labels == label) for label in pd.unique(labels)]
