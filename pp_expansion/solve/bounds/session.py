"""A model with its solver, and the bound from the model's continuous relaxation.

Every valid plan solves the model at its AC cost; see `formulation/model.py`. So the least cost without whole numbers
is a bound. A large model is relaxed with exact cones by an interior-point method, and a small one by rounds of linear
programs that each add tangents. The conic bound can be raised by branching: the two halves of an investment's range
cover all plans, so the lowest bound of any open branching node holds for the whole.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pp_expansion.core import meter, threads
from pp_expansion.model.cases import ActiveCases, CoarseGrid
from pp_expansion.model.changes import with_sites
from pp_expansion.model.plan import Decision, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.reduce import condense
from pp_expansion.solve.dispatch import best_dispatch
from pp_expansion.solve.formulation.cone import add_cones, add_tangents_at, add_tangents_at_solution, refine
from pp_expansion.solve.formulation.conic import ConicRelaxation, ConicSolution
from pp_expansion.solve.formulation.highs import INFEASIBLE, Answer, Program, Request
from pp_expansion.solve.formulation.model import make_model
from pp_expansion.solve.formulation.outages import add_outages, can_be_modelled
from pp_expansion.solve.formulation.parts import Anchor, value
from pp_expansion.solve.formulation.scope import Scope
from pp_expansion.solve.formulation.solvers import solve
from pp_expansion.solve.run import Run

RELAXATION_ERROR = 0.2
"""Share of the allowed gap that the tangents may hide from the cost of a continuous relaxation."""
_LP_ROUNDS = 8
"""The most linear programs that a relaxation with tangents solves."""
_CONIC_FROM = 300
"""Flows in a model from which the conic solver relaxes it faster than rounds of tangents do."""
_TANGENT_FACTORS = (1.0, 0.85, 1.15)
"""Tangents are laid at these multiples of a known plan's flows."""
_STALL_BRANCHINGS = 4
"""Branching ends once so many branchings together have closed little of the open gap."""
_LEAST_PROGRESS = 0.03
"""Branchings that close less than this share of the open gap have closed little."""
_LEAST_FRACTION_COST = 0.003
"""Share of the open gap that an investment's fraction must cost, to be branched on."""
_LEAST_UNITS = 0.15
"""A device of which the coarse relaxation builds less is not tried."""


def _flows_in_groups(plan: Plan, groups: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return a plan's mean flows in each group of cases, and its voltages in the first case of each."""
    firsts = [group[0] for group in groups]
    flows = plan.flows[firsts].copy()
    for number, group in enumerate(groups):
        if len(group) > 1:
            for name in ("P", "Q", "w"):
                flows[name][number] = plan.flows[name][group].mean(axis=0)
    return flows, plan.v[firsts]


def model_size(problem: Problem, scope: Scope, groups: list[np.ndarray]) -> int:
    """Return roughly the number of arc variants times cases, which is what building and solving time go by."""
    edges = problem.edges
    stage_of = problem.cases["stage"][[group[0] for group in groups]]
    size = 0
    for stage in range(problem.n_stages):
        free = (scope.low[stage] < scope.high[stage]) & (problem.investments["edge"] >= 0)
        has_choice = np.isin(np.arange(len(edges)), problem.investments["edge"][free])
        variants = np.where(has_choice, edges["stop"] - edges["first"], 1)
        used = scope.may_close[stage] & scope.nodes[edges["ends"][:, 1]]
        size += int(variants[used].sum()) * int(np.sum(stage_of == stage))
    return size


class Session:
    """One model and its solver, kept across refinements."""

    def __init__(
        self,
        run: Run,
        scope: Scope,
        cases: list[np.ndarray] | CoarseGrid,
        near: Plan | None,
        corrected: bool = False,
        margin: float = 0.0,
    ) -> None:
        """Build the model of a scope, with one case for each group of `cases`.

        The model is most accurate `near` a plan. If it is `corrected` there, it invents no losses, stays inside the
        limits by `margin`, and proves nothing.
        """
        self.run = run
        self.scope = scope
        settings = run.settings
        groups = cases.groups if isinstance(cases, CoarseGrid) else cases
        self._near_flows: np.ndarray | None = None
        anchor = None
        if near is not None:
            self._near_flows, voltages = _flows_in_groups(near, groups)
            if corrected:
                anchor = Anchor(self._near_flows, voltages, margin=margin)
        problem = cases if isinstance(cases, CoarseGrid) else condense(run.problem, cases)
        self.model = make_model(problem, scope, anchor, with_tangents=False)
        if run.check and not corrected and can_be_modelled(run.problem):
            add_outages(self.model, run.problem, run.outages.cases)
        if settings.customise:
            settings.customise(self.model)
        self.program = Program(self.model.pyomo)
        self._uses_tangents = settings.flow_model == "tangents" or corrected
        self._has_cones = False
        """Whether the cones, or their approximations, have been stated in the Pyomo model."""
        self._has_conic_solution = False
        self.branch: Callable[[int], None] = lambda most_branchings: None
        """Raises the bound of a model that `relax` has solved with exact cones, by at most so many branchings."""

    def relax(
        self, error: float, on_bound: Callable[[float], None] = lambda bound: None, rounds: int = _LP_ROUNDS
    ) -> Answer:
        """Solve the continuous relaxation, and leave tangents that hide less than `error` of its cost."""
        if len(self.model.flows) > _CONIC_FROM and not self._has_cones:
            return self._relax_with_exact_cones(on_bound)
        self._add_cones()
        if not self._uses_tangents or self._has_conic_solution:
            return Answer()
        answer = INFEASIBLE
        if not self.model.is_contradictory:
            for _ in range(rounds):
                meter.checkpoint()
                answer = self.program.solve(Request(0.0), relax=True)
                if answer.objective is None:
                    break
                _, hidden_cost = self.refine(error / 2, 1e-2)
                if hidden_cost < error:
                    break
        on_bound(answer.bound)
        return answer

    def _relax_with_exact_cones(self, on_bound: Callable[[float], None]) -> Answer:
        meter.checkpoint()
        relaxation = ConicRelaxation(self.model, self.program)
        root = relaxation.solve()
        on_bound(root.bound)
        self._has_conic_solution = math.isfinite(root.bound)
        if self._has_conic_solution:
            self.program.load(root.solution.tolist())
            self.branch = partial(_branch_on_investments, self.run, relaxation, root, on_bound)
        return Answer(bound=root.bound)

    def _add_cones(self) -> None:
        """State the cones in the Pyomo model. That is put off until a solver other than the conic one needs them."""
        if self._has_cones:
            return
        self._has_cones = True
        settings = self.run.settings
        if self._uses_tangents and self._has_conic_solution:
            add_tangents_at_solution(self.model)
        add_cones(self.model, "tangents" if self._uses_tangents else settings.flow_model, settings.accuracy)
        if self._uses_tangents and self._near_flows is not None:
            add_tangents_at(self.model, self._near_flows, _TANGENT_FACTORS)

    def refine(self, error: float, tolerance: float, spread: bool = False) -> tuple[int, float]:
        """Add tangents where the solution understates losses. Returns the cuts added, and the cost that it hid."""
        return refine(self.model, error, tolerance, spread) if self._uses_tangents else (0, 0.0)

    def solve(self, start: Plan | None, **request: object) -> Answer:
        """Solve the MILP, from a plan if one is given. The keywords are fields of `Request`."""
        run = self.run
        meter.checkpoint()
        if self.model.is_contradictory:
            return INFEASIBLE
        self._add_cones()
        defaults = {
            "seed": run.settings.seed % 2**31,
            "start": () if start is None else tuple(self.choices(start)),
        }
        return solve(run.settings.solver, self.model.pyomo, self.program, Request(**(defaults | request)))  # type: ignore[arg-type]

    def choices(self, plan: Plan) -> list[tuple[Any, float]]:
        """Return the investment and arc variables with their values in a plan."""
        problem = self.run.problem
        firsts = [problem.cases_of(stage)[0] for stage in range(problem.n_stages)]
        return self.model.choices(plan.decision, plan.flows["sender"][firsts])

    def plan(self, outside: Decision) -> Plan:
        """Check the solution in AC, with the best dispatch that it allows."""
        return self.run.checked(best_dispatch(self.run, self.run.flow.run(self.model.decision(outside))))


def _branch_on_investments(
    run: Run,
    relaxation: ConicRelaxation,
    root: ConicSolution,
    on_bound: Callable[[float], None],
    most_branchings: int,
) -> None:
    """Raise the conic bound by a best-first branch and bound on the investments whose fractions cost most."""
    open_nodes = [(root.bound, 0, root)]  # a heap; the second entry breaks ties
    bounds = [root.bound]
    while open_nodes and len(bounds) <= most_branchings and not run.is_finished and run.has_plan:
        bound, _, node = heapq.heappop(open_nodes)
        open_gap = run.target - bound
        if (
            len(bounds) > _STALL_BRANCHINGS
            and bound - bounds[-1 - _STALL_BRANCHINGS] < _LEAST_PROGRESS * open_gap
        ):
            return
        units = node.solution[relaxation.investments]
        fraction_costs = np.abs(units - np.rint(units)) * relaxation.prices
        if fraction_costs.max(initial=0) < _LEAST_FRACTION_COST * open_gap:
            return
        chosen = np.argmax(fraction_costs)
        column = relaxation.investments[chosen]
        rounded_down, rounded_up = node.high.copy(), node.low.copy()
        rounded_down[column] = math.floor(units[chosen])
        rounded_up[column] = math.ceil(units[chosen])
        halves = ((node.low, rounded_down), (rounded_up, node.high))
        children = threads.side_by_side(partial(relaxation.solve, *limits) for limits in halves)
        for side, child in enumerate(children):
            if child.bound == -math.inf:  # the solver gave up
                return
            if child.bound < math.inf:
                heapq.heappush(open_nodes, (max(child.bound, bound), 2 * len(bounds) + side, child))
        if open_nodes:
            bounds.append(open_nodes[0][0])
            on_bound(bounds[-1])


def coarse_grid(run: Run) -> CoarseGrid:
    """Return the study with its devices in every priced case, and its grid only in the binding cases and a mean."""
    active = ActiveCases(run.problem, 1, for_bound=True)
    if run.best is not None:
        active.add_binding(run.best)
    return CoarseGrid.of(run.problem, active)


class CoarseRelaxation:
    """The relaxation with a coarse grid: a bound for studies with devices and many hours, and a hint where they go."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._session: Session | None = None

    def relax(self) -> Session:
        """Build and solve the relaxation, unless that has been done."""
        if self._session is None:
            run = self._run
            session = Session(run, Scope.whole(run.problem), coarse_grid(run), run.best)
            session.relax(RELAXATION_ERROR * run.allowed_gap, run.prove)
            self._session = session
        return self._session

    def with_its_devices(self, decision: Decision) -> Decision:
        """Return the Decision with the devices that the relaxation builds most of, as far as the rules allow."""
        problem = self._run.problem
        wanted = np.array([[value(owned) for owned in stage] for stage in self.relax().model.units])
        numbers = [device.investment for device in problem.devices if device.investment >= 0]
        units = decision.units.copy()
        units[:, numbers] = 0
        units = with_sites(problem, units)
        for number in sorted(numbers, key=lambda number: -wanted[-1, number]):
            by_stage = wanted[:, number]
            if by_stage[-1] < _LEAST_UNITS:
                continue
            has_first_unit = by_stage >= min(by_stage[-1], 1) / 2
            trial = units.copy()
            trial[:, number] = np.maximum(np.rint(by_stage), has_first_unit)
            trial = with_sites(problem, trial)
            if np.all(problem.rules @ trial.ravel() <= problem.rule_limits):
                units = trial
        return Decision(units, decision.closed)
