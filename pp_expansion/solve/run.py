"""What the steps of a method share: the settings, the incumbent and the proven bound.

A step works only through its `Run`. It calls `offer` with the plans that it finds and `prove` with its bounds, and the
Run keeps the best of each. Costs and bounds here leave out the Problem's fixed cost.
"""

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

_TYPICAL_LOSSES = 0.02
"""The share of the demand that is taken to be lost, for the order of magnitude of what the losses cost."""
_TIE_SHARE = 1e-7
"""A difference in cost counts as none below this share of a typical change and the typical losses together."""
_USED_GAP_SHARE = 0.98
"""The share of the wanted gap that a proof may leave. The rest is for the AC check's rounding."""


@dataclass(frozen=True)
class Settings:
    """The options of a run. With the Problem, they decide its whole sequence of work."""

    method: str = "auto"
    """A key of `strategy.METHODS`."""
    solver: str = "highs"
    """The solver of the MILPs."""
    gap: float = 1e-3
    """The gap to prove, as a share of the cost."""
    seed: int = 0
    flow_model: str = "tangents"
    """How the MILP states losses: "tangents", "polyhedral" or "cone"."""
    accuracy: int = 8
    """The levels of the polyhedral model."""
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
    """Return the bound of a whole from those of its parts. One infeasible part is enough to make it infeasible."""
    return math.inf if math.inf in bounds else sum(bounds)


def completed(problem: Problem, plan: Plan) -> Plan:
    """Return a valid plan as it is handed out: its restorations supply all that they can, in few steps.

    They follow from the plan alone, and not from what a run has checked before it.
    """
    security = problem.security
    if security is None or (security.weighs_interruptions and plan.restorations is not None):
        return plan
    return OutageCheck(problem).checked(PowerFlow(problem).run(plan.decision, plan.dispatch), FULL)


def _typical_loss_cost(problem: Problem) -> float:
    cases = problem.cases
    prices = cases["weight"] * np.abs(cases["energy_price"] + cases["loss_price"])
    return _TYPICAL_LOSSES * float(prices @ np.abs(problem.p).sum(axis=1))


def _typical_investment(problem: Problem) -> float:
    """Return the median price of the investments in edges or, without any, of all."""
    prices = problem.ownership_cost.sum(axis=0)
    has_price = prices > 0
    for is_counted in (has_price & (problem.investments["edge"] >= 0), has_price):
        if is_counted.any():
            return float(np.median(prices[is_counted]))
    return 0.0


class Run:
    """What is known of one Problem. Only one thread at a time may change it; each engine has a `fork`."""

    def __init__(self, problem: Problem, settings: Settings | None = None) -> None:
        self.problem = problem
        self.settings = settings or Settings()
        self.flow = PowerFlow(problem)
        """Evaluates Decisions in all cases of normal operation."""
        self.outages = ActiveOutages(problem)
        self.best: Plan | None = None
        """The incumbent: the cheapest valid plan or, until there is one, the least violating."""
        self.bound = -math.inf
        """No valid plan costs less. It is inf once it is proven that there is none."""
        self.local_optimum: Plan | None = None
        """The last incumbent that no single move could improve."""
        self.normal_plan: Plan | None = None
        """The best plan without outages, in a study that has them."""
        self.fails_normally = False
        """Whether it is proven that there is no plan even without outages."""
        self.work = 0
        """In a fork: the work of all engines together, at the start of its turn."""
        self._fixed_gap: float | None = None
        """In a part: its share of the whole's allowed gap, in money."""
        self.is_fork = False

        loss_cost = _typical_loss_cost(problem)
        typical_loss_change = loss_cost / math.sqrt(len(problem.nodes)) / 10
        scale = max(_typical_investment(problem), typical_loss_change, problem.switching_cost.max())
        self.scale = float(scale) or 1.0
        """The price of a typical change to a plan. Temperatures and penalties are multiples of it."""
        self.tie = _TIE_SHARE * (self.scale + loss_cost)
        """A difference in cost that counts as none."""

    # Other runs.

    def part(self, problem: Problem, share: float) -> Run:
        """Return a run on a part of the problem, with a share of this run's gap."""
        part = Run(problem, self.settings)
        part.scale = self.scale
        part.tie = self.tie
        part._fixed_gap = share * self.allowed_gap
        return part

    def fork(self) -> Run:
        """Return a copy for an engine. Its turn ends when it finds a better plan, so that the others learn of that."""
        fork = copy.copy(self)
        vars(fork).pop("check", None)  # an OutageCheck has memory, which threads must not share
        fork.outages = ActiveOutages(self.problem)
        fork.is_fork = True
        return fork

    def learn_from(self, other: Run) -> None:
        """Take over the plans and the bound of a fork, or of the run that this is a fork of, where they are better."""
        if other.best is not None and self.is_better(other.best, self.best):
            self.best = other.best
        self.prove(other.bound, at_fixed_demand=False)
        if other.local_optimum is self.best:
            self.local_optimum = self.best
        if other.normal_plan is not None and self.is_better(other.normal_plan, self.normal_plan):
            self.normal_plan = other.normal_plan
        self.fails_normally = self.fails_normally or other.fails_normally

    # The incumbent.

    @property
    def has_plan(self) -> bool:
        """Whether the incumbent is valid."""
        return self.best is not None and self.best.is_valid

    @property
    def best_plan(self) -> Plan:
        """The incumbent, where some plan has been offered for sure."""
        assert self.best is not None
        return self.best

    def offer(self, plan: Plan) -> bool:
        """Make a plan the incumbent if it is better, also after all outages. Returns whether it is."""
        # Outages only add to the cost and the violation, so a plan that loses without them needs no check.
        if not self.is_better(plan, self.best):
            return False
        plan = self.checked(plan)
        if not self.is_better(plan, self.best):
            return False
        self.best = plan
        if self.is_fork:
            meter.end_turn()
        return True

    def rank(self, plan: Plan) -> tuple[float, float]:
        """Return the key by which plans are compared: the violation, and the cost. Fewer changes break a tie."""
        return plan.violation, plan.cost + self.tie * plan.changes

    def is_better(self, plan: Plan, other: Plan | None) -> bool:
        """Whether a plan ranks before another by more than rounding."""
        if other is None:
            return True
        violation, cost = self.rank(plan)
        other_violation, other_cost = self.rank(other)
        if violation < other_violation * (1 - 1e-9):
            return True
        return violation <= other_violation and cost <= other_cost - self.tie / 2

    # The bound.

    def prove(self, bound: float, at_fixed_demand: bool = True) -> None:
        """Raise the bound. One that holds `at_fixed_demand` says nothing where switching changes the simultaneity."""
        if at_fixed_demand and not self.problem.has_fixed_demand:
            return
        is_refuted = bound == math.inf and self.has_plan and report_if_false(bound, self.best_plan.cost)
        if not is_refuted:
            self.bound = max(self.bound, bound)

    @property
    def allowed_gap(self) -> float:
        """How far the bound may stay below the incumbent's cost, in money."""
        if self._fixed_gap:
            return self._fixed_gap
        cost = abs(self.best.cost + self.problem.fixed_cost) if self.best else self.scale
        return _USED_GAP_SHARE * self.settings.gap * cost + 1e-7 * cost + 1e-9

    @property
    def target(self) -> float:
        """The bound that proves the incumbent; inf while that is not valid."""
        return self.best_plan.cost - self.allowed_gap if self.has_plan else math.inf

    @property
    def is_finished(self) -> bool:
        """Whether the incumbent is proven, or it is proven that there is no valid plan."""
        return self.bound >= self.target

    # Evaluating.

    @cached_property
    def check(self) -> OutageCheck | None:
        """The judge of a plan's outages, if the study has any."""
        return OutageCheck(self.problem) if self.problem.security else None

    def evaluate(self, decision: Decision) -> Plan:
        """Operate a Decision by the rules, normally and after every outage."""
        return self.checked(self.flow.run(decision))

    def checked(self, plan: Plan) -> Plan:
        """Return a plan with its restorations, and with what its outages add to its cost and violation."""
        return self.check.checked(plan) if self.check and plan.restorations is None else plan

    # Decisions to start from.

    def untouched(self) -> Decision:
        """Return today's switch states with only what must be built, as early as it may be."""
        problem = self.problem
        may_stand = np.logical_or.accumulate(problem.buildable, axis=0)
        must_build = problem.investments["must_build"]
        units = (may_stand & must_build).astype(np.int64)
        variant_costs = problem.summed_in_leads(self.flow.data.offers["cost"][-1])
        for edge in set(problem.investments["edge"][must_build]) - {-1}:
            # An option can need another, as a regulator needs a line. So the edge gets its cheapest allowed variant.
            options = problem.options_of(edge)
            variants = problem.variants_of(edge)
            option_bits = problem.variants["built"][variants][np.argmin(variant_costs[variants])]
            is_wanted = (option_bits >> np.arange(len(options))) & 1
            units[:, options] = may_stand[:, options] * is_wanted
            units = problem.without_orphaned_options(edge, units)
        return Decision(units, np.tile(problem.edges["closed_today"], (problem.n_stages, 1)))

    def start_plan(self) -> Decision:
        """Return `untouched`, with the lines and transformers of the start plan built as early as they may be."""
        problem = self.problem
        decision = self.untouched()
        is_wanted = np.logical_or.accumulate(problem.buildable, axis=0) & problem.investments["in_start_plan"]
        for edge in set(problem.investments["edge"][is_wanted[-1]]) - {-1}:
            options = problem.options_of(edge)
            units = is_wanted[:, options] | decision.units[:, options]
            option_bits = units @ (1 << np.arange(len(options)))
            if np.isin(option_bits, problem.variants["built"][problem.variants_of(edge)]).all():
                decision.units[:, options] = units
        return decision
