"""What the steps of a method share: the settings, the best plan so far and the proven bound."""

from __future__ import annotations

import copy
import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pp_expansion.core import meter
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.flow.securing import FULL, OutageCheck
from pp_expansion.model.plan import Decision, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.solve.outages import ActiveOutages

FALSE_BOUNDS = logging.getLogger("pp_expansion.false_bounds")


@dataclass(frozen=True)
class Settings:
    """With the Problem, these decide the whole sequence of work."""

    method: str = "auto"
    solver: str = "highs"
    gap: float = 1e-3
    seed: int = 0
    flow_model: str = "tangents"
    accuracy: int = 8
    customise: Callable[[Any], None] | None = None
    """Called with each Model of the whole problem, to add the user's constraints."""
    starts: tuple[Decision, ...] = ()
    """Plans for the search to begin with."""
    without_outages: Problem | None = None
    """The same study in normal operation alone. Its plans are starts, and its bounds hold with outages too."""


def report_if_false(bound: float, cost: float) -> bool:
    """Log a bound that lies above a valid plan's cost by more than the solvers' tolerances, and say if it does."""
    is_false = bound > cost + 1e-5 * abs(cost) + 1e-6
    if is_false:
        FALSE_BOUNDS.info("A bound of %r is above the cost of a valid plan, %r.", bound, cost)
    return is_false


def total_bound(bounds: list[float]) -> float:
    """The bound of a whole from those of its parts. One infeasible part is enough to make it infeasible."""
    return math.inf if math.inf in bounds else sum(bounds)


def completed(problem: Problem, plan: Plan) -> Plan:
    """Return a valid plan to hand out: its restorations supply all that they can, in few steps.

    They follow from the plan alone, and not from what a run has checked before it.
    """
    security = problem.security
    if security is None or (security.weighs_interruptions and plan.restorations is not None):
        return plan
    return OutageCheck(problem).checked(PowerFlow(problem).run(plan.decision, plan.dispatch), FULL)


class Run:
    """What is known of one Problem. Only one thread at a time may change it; each engine has a `fork`."""

    def __init__(self, problem: Problem, settings: Settings | None = None) -> None:
        self.problem, self.settings = problem, settings or Settings()
        self.flow = PowerFlow(problem)
        self.outages = ActiveOutages(problem)
        self.best: Plan | None = None
        """The cheapest valid plan or, until there is one, the least violating."""
        self.bound = -math.inf
        """inf once it is proven that there is no plan."""
        self.settled: Plan | None = None
        """The last plan that no single change has improved."""
        self.normal_plan: Plan | None = None
        """The best plan without outages, in a study that has them."""
        self.fails_normally = False
        """Whether it is proven that there is no plan even without them."""
        self.work = 0
        """Of all engines together, when they last met."""
        self._fixed_gap: float | None = None
        self.is_fork = False

        purchase = problem.own_cost.sum(axis=0)
        cases = problem.cases
        prices = cases["weight"] * np.abs(cases["energy_price"] + cases["loss_price"])
        losses = 0.02 * float(prices @ np.abs(problem.p).sum(axis=1))
        wires = purchase[(purchase > 0) & (problem.investments["edge"] >= 0)]
        others = purchase[purchase > 0]
        typical = np.median(wires) if wires.size else np.median(others) if others.size else 0.0
        self.scale = (
            float(max(typical, losses / math.sqrt(len(problem.nodes)) / 10, problem.switching_cost.max()))
            or 1.0
        )
        """The price of a typical change to a plan."""
        self.tie = 1e-7 * (self.scale + losses)
        """A difference in cost that counts as none."""

    @cached_property
    def check(self) -> OutageCheck | None:
        return OutageCheck(self.problem) if self.problem.security else None

    def part(self, problem: Problem, share: float) -> Run:
        """Return a run on a part of the problem, with a share of this run's gap."""
        part = Run(problem, self.settings)
        part.scale, part.tie = self.scale, self.tie
        part._fixed_gap = share * self.allowed_gap
        return part

    def fork(self) -> Run:
        """Return a copy for an engine. Its turn ends when it finds a better plan, so that the others learn of that."""
        fork = copy.copy(self)
        vars(fork).pop("check", None)
        fork.outages, fork.is_fork = ActiveOutages(self.problem), True
        return fork

    def learn_from(self, other: Run) -> None:
        """Take over the plans and the bound of a fork, or of the run that this is a fork of, where they are better."""
        if other.best is not None and self.is_better(other.best, self.best):
            self.best = other.best
        self.prove(other.bound, at_fixed_demand=False)
        if other.settled is self.best:
            self.settled = self.best
        if other.normal_plan is not None and self.is_better(other.normal_plan, self.normal_plan):
            self.normal_plan = other.normal_plan
        self.fails_normally |= other.fails_normally

    @property
    def has_plan(self) -> bool:
        return self.best is not None and self.best.is_valid

    @property
    def best_plan(self) -> Plan:
        """`best`, where one has been offered for sure."""
        assert self.best is not None
        return self.best

    @property
    def allowed_gap(self) -> float:
        """In money, with a little to spare for the AC check's rounding."""
        cost = abs(self.best.cost + self.problem.fixed_cost) if self.best else self.scale
        return self._fixed_gap or 0.98 * self.settings.gap * cost + 1e-7 * cost + 1e-9

    @property
    def target(self) -> float:
        """The bound that proves the best plan."""
        return self.best.cost - self.allowed_gap if self.best and self.best.is_valid else math.inf

    @property
    def is_finished(self) -> bool:
        return self.bound >= self.target

    def untouched(self) -> Decision:
        """Today's switch states, and only what must be built, as early as it may be."""
        problem, edges, built = self.problem, self.problem.edges, self.problem.variants["built"]
        reached = np.logical_or.accumulate(problem.buildable, axis=0)
        forced = problem.investments["must_build"]
        units = (reached & forced).astype(np.int64)
        costs = problem.summed_in_leads(self.flow.data.offers["cost"][-1])
        for edge in set(problem.investments["edge"][forced]) - {-1}:
            # An option can need another, as a regulator needs a line.
            options, own = problem.options_of(edge), problem.variants_of(edge)
            goal = built[own][np.argmin(costs[own])]
            units[:, options] = reached[:, options] * (goal >> np.arange(len(options)) & 1)
            units = problem.able_to_stand(edge, units)
        return Decision(units, np.tile(edges["closed_today"], (problem.n_stages, 1)))

    def start_plan(self) -> Decision:
        """`untouched`, with the lines and transformers of the start plan built as early as they may be."""
        problem, decision, built = self.problem, self.untouched(), self.problem.variants["built"]
        wanted = np.logical_or.accumulate(problem.buildable, axis=0) & problem.investments["in_start_plan"]
        on_edge = problem.investments["edge"]
        for edge in set(on_edge[wanted[-1]]) - {-1}:
            options = problem.options_of(edge)
            units = wanted[:, options] | decision.units[:, options]
            if np.isin(units @ (1 << np.arange(len(options))), built[problem.variants_of(edge)]).all():
                decision.units[:, options] = units
        return decision

    def evaluate(self, decision: Decision) -> Plan:
        """Operate by the rules, normally and after every outage."""
        return self.checked(self.flow.run(decision))

    def checked(self, plan: Plan) -> Plan:
        return self.check.checked(plan) if self.check and plan.restorations is None else plan

    def rank(self, plan: Plan) -> tuple[float, float]:
        return plan.violation, plan.cost + self.tie * plan.changes

    def offer(self, plan: Plan) -> bool:
        """Keep the plan if it is the best so far, and return whether it is."""
        # Outages only add to the cost and the violation.
        if not self.is_better(plan, self.best) or not self.is_better(plan := self.checked(plan), self.best):
            return False
        self.best = plan
        if self.is_fork:
            meter.end_turn()
        return True

    def is_better(self, plan: Plan, other: Plan | None) -> bool:
        if other is None:
            return True
        (violation, cost), (least, cheapest) = self.rank(plan), self.rank(other)
        return violation < least * (1 - 1e-9) or (violation <= least and cost <= cheapest - self.tie / 2)

    def prove(self, bound: float, at_fixed_demand: bool = True) -> None:
        """A bound `at_fixed_demand` says nothing where switching changes the simultaneity."""
        if at_fixed_demand and not self.problem.has_fixed_demand:
            return
        is_refuted = bound == math.inf and self.has_plan and report_if_false(bound, self.best_plan.cost)
        if not is_refuted:
            self.bound = max(self.bound, bound)
