"""From a valid plan to a cheap one that survives every outage."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pp_expansion.model.plan import Decision, Plan
from pp_expansion.model.records import OPEN
from pp_expansion.model.reduce import with_units
from pp_expansion.solve.dispatch import best_dispatch
from pp_expansion.solve.run import Run
from pp_expansion.solve.search.rounds import Search
from pp_expansion.study.security.emergency import Emergency
from pp_expansion.study.security.outages import Outage
from pp_expansion.study.security.reinforcement import merge, outage_problem, propose, with_sunk_costs
from pp_expansion.study.security.restoration import Stage

_ATTEMPTS = ((4, 0.0), (15, 0.002), (50, 0.0), (50, 0.02))
"""Moves for each choice, and the share of extra power that makes a proposal hold with room to spare."""
_STAGES_KEPT = 60


class Unsecured(Exception):
    """No reinforcement was found for an outage."""

    def __init__(self, plan: Plan, stage: int, outage: Outage) -> None:
        self.plan, self.stage, self.outage = plan, stage, outage


class Hardening:
    """Every plan that passes through here is valid in normal operation."""

    def __init__(self, run: Run, emergency: Emergency, unsecured: Plan) -> None:
        self._unsecured = unsecured
        """The best plan for normal operation alone."""
        self._run, self._problem, self._emergency = run, run.problem, emergency
        self._binding: list[int] = []
        """Edges whose outage has failed some plan, the latest first. Trials are checked against these."""
        self._stages: dict[bytes, Stage] = {}
        self._none = np.zeros(len(run.problem.investments), bool)
        self.best: Plan | None = None
        """The cheapest plan that survives every outage."""

    def stages(self, plan: Plan) -> list[Stage]:
        """Return the plan's stages. Those that it shares with a recent plan keep what was found for them."""
        stages, carried = [], self._emergency.active.binding
        lacking = self._problem.lacks_switch(plan.decision.units)
        for number, variants in enumerate(self._problem.variants_built(plan.decision.units)):
            own = self._problem.cases_of(number)
            parts = (own, variants, plan.decision.closed[number], lacking[number], carried[own])
            key = b"".join(part.tobytes() for part in (*parts, plan.dispatch.p[own], plan.dispatch.q[own]))
            is_known = key in self._stages
            stages.append(
                self._stages.pop(key) if is_known else Stage(self._emergency, plan, number, variants)
            )
            self._stages[key] = stages[-1]
        for key in list(self._stages)[:-_STAGES_KEPT]:
            del self._stages[key]
        return stages

    def construct(self, plan: Plan) -> Plan:
        """Reinforce outage by outage until all hold. Raises Unsecured."""
        try:
            self.best = self._repair(plan, self._none, everything=True)
        except Unsecured:
            # An early choice can use up a budget or a group. The outage that failed is now the first.
            self.best = self._repair(plan, self._none, everything=True, doubling=False)
        return self.best

    def improve(self) -> None:
        """Make `best` cheaper until nothing helps. Raises OutOfTime."""
        assert self.best is not None
        self._offer(self._polish(self.best))
        self._try(self._unsecured, self._none, doubling=False)
        self._refine()
        refined = self.best
        tried: set[tuple[int, bytes]] = set()
        turns = np.zeros(len(self._none), int)
        while left := [
            c for c in self._built(self.best) if (c, self.best.decision.units.tobytes()) not in tried
        ]:
            option = min(left, key=lambda c: (turns[c], self._unsecured.decision.units[-1, c]))
            tried.add((option, self.best.decision.units.tobytes()))
            turns[option] += 1
            self._do_without(self.best, option)
        if self.best is not refined:
            self._refine()

    def _refine(self) -> None:
        """Save losses: build earlier where that pays, and search longer for switching and dispatch."""
        assert self.best is not None
        for option in self._built(self.best):
            for stage in np.flatnonzero(self._problem.buildable[:, option])[::-1]:
                units = self.best.decision.units.copy()
                if units[stage, option] or not units[-1, option]:
                    continue
                self._run.checkpoint()
                units[stage:, option] = 1
                if self._can_stand(units):
                    self._offer(self._reswitched(self.best, units, (1,)))
        self._offer(self._reswitched(self.best, self.best.decision.units, (2, 8)))
        self._offer(best_dispatch(self._run, self.best))

    def _offer(self, plan: Plan) -> None:
        """Keep a plan if it is cheaper than the best, and still so once it survives every outage."""
        assert self.best is not None
        while self._is_cheaper(plan, self.best):
            if self._failure(plan, everything=True) is None:
                self.best = plan
                return
            try:
                plan = self._polish(self._repair(plan, self._none, everything=False))
            except Unsecured:
                return

    def _is_cheaper(self, plan: Plan, other: Plan) -> bool:
        return plan.is_valid and plan.cost < other.cost - self._run.tie

    def _try(self, plan: Plan, banned: np.ndarray, doubling: bool = True) -> None:
        assert self.best is not None
        try:
            plan = self._repair(plan, banned, everything=False, doubling=doubling, attempts=1)
        except Unsecured:
            return
        self._offer(self._polish(plan))

    def _do_without(self, plan: Plan, option: int) -> None:
        """Take one investment out, and see what else can do its job."""
        self._run.checkpoint()
        units, banned = plan.decision.units.copy(), self._none.copy()
        units[:, option], banned[option] = 0, True
        if not self._can_stand(units):
            return
        trial = self._operated(plan, units)
        if not trial.is_valid:
            part = self._run.part(with_sunk_costs(self._problem, units, banned), 1.0)
            search = Search(part, threads=1)
            mended = search.round(search.construct(trial.decision).decision, 2, temperature=0.0).decision
            trial = self._evaluated(plan, merge(self._problem, units, mended.units), mended.closed)
        if trial.is_valid:
            self._try(trial, banned)

    def _polish(self, plan: Plan) -> Plan:
        """Switch the assets to best effect, then drop or delay what the binding outages do not need."""
        switched = self._reswitched(plan, plan.decision.units, (2,))
        if self._is_cheaper(switched, plan) and self._failure(switched, everything=False) is None:
            plan = switched
        for option in self._built(plan):
            for units in self._delays(plan.decision.units, option):
                self._run.checkpoint()
                units = np.minimum(units, plan.decision.units)
                # No switching is sought for what normal operation was already found to need.
                is_needed = np.any(units[:, option] < self._unsecured.decision.units[:, option])
                edge = self._problem.investments["edge"][option]
                if is_needed and not (edge >= 0 and self._problem.edges["is_new"][edge]):
                    trial = self._evaluated(plan, units, plan.decision.closed)
                else:
                    trial = self._operated(plan, units)
                if not trial.is_valid or self._failure(trial, everything=False):
                    break
                plan = trial if self._is_cheaper(trial, plan) else plan
        return plan

    def _built(self, plan: Plan) -> list[int]:
        """The plan's lines, transformers, substations and switches, the dearest first."""
        costs = (self._problem.own_cost * plan.decision.units).sum(axis=0)
        is_wire = (self._problem.investments["edge"] >= 0) | np.isin(
            np.arange(len(costs)), self._problem.edges["switch"]
        )
        built = np.flatnonzero((plan.decision.units[-1] > 0) & is_wire)
        return built[np.argsort(-costs[built], kind="stable")].tolist()

    def _delays(self, units: np.ndarray, option: int) -> Iterator[np.ndarray]:
        """Yield the units with an option built ever later, and at last not at all."""
        may_start = np.append(
            self._problem.buildable[:, option], not self._problem.investments["must_build"][option]
        )
        for stage in np.flatnonzero(may_start):
            later = units.copy()
            later[:stage, option] = 0
            if units[:stage, option].any() and self._can_stand(later):
                yield later

    def _can_stand(self, units: np.ndarray) -> bool:
        """False if a regulator has lost its line."""
        try:
            self._problem.variants_built(units)
        except ValueError:
            return False
        return True

    def _failure(self, plan: Plan, everything: bool) -> tuple[Stage, Outage] | None:
        """Return an outage that the plan does not survive, among the binding ones or among all."""
        stages = self.stages(plan)[::-1]
        outages_to_try = [
            (stage, o) for edge in self._binding for stage in stages for o in stage.outages_of(edge)
        ]
        outages_to_try += (
            [(stage, outage) for stage in stages for outage in stage.outages] if everything else []
        )
        for stage, outage in outages_to_try:
            if outage not in stage.found and self.best is not None:
                self._run.checkpoint()
            if not stage.holds(outage):
                self._binding = list(dict.fromkeys([outage.edge, *self._binding]))
                return stage, outage
        return None

    def _repair(
        self,
        plan: Plan,
        banned: np.ndarray,
        everything: bool,
        doubling: bool = True,
        attempts: int | None = None,
    ) -> Plan:
        """Add to the plan until the outages hold. Without `doubling`, a parallel circuit comes last."""
        banned = banned.copy()
        while failure := self._failure(plan, everything):
            stage, outage = failure
            tries = [(*attempt, True) for attempt in _ATTEMPTS[:attempts]]
            for effort, margin, doubled in tries if doubling else [(*_ATTEMPTS[0], False), *tries]:
                trial = self._reinforced(plan, stage, outage, banned, effort, margin, doubled)
                if trial is not None and self._survives(trial, stage.number, outage):
                    break
            else:
                if self.best is not None:
                    self._run.checkpoint()
                raise Unsecured(plan, stage.number, outage)
            # What has given way to a stronger option stays out, or two could take turns for ever.
            banned |= trial.decision.units[-1] < plan.decision.units[-1]
            plan = trial
        return plan

    def _survives(self, plan: Plan, number: int, outage: Outage) -> bool:
        """Whether the outage holds now, or is gone with its element. What failed before gets a new search."""
        stage = self.stages(plan)[number]
        if outage in stage.found and stage.found[outage] is None:
            del stage.found[outage]
        return outage not in stage.outages_of(outage.edge) or stage.holds(outage)

    def _reinforced(
        self,
        plan: Plan,
        stage: Stage,
        outage: Outage,
        banned: np.ndarray,
        effort: float,
        margin: float,
        doubled: bool,
    ) -> Plan | None:
        emergency, units, edge, run = self._emergency, plan.decision.units, outage.edge, self._run
        if run.must_stop():
            return None
        problem = outage_problem(emergency, plan, self.stages(plan), stage, outage, margin)
        normal = plan.decision.closed
        rerouted = np.array([emergency.hints.get((at, edge), closed) for at, closed in enumerate(normal)])
        rerouted[:, edge] = False
        if not doubled and emergency.circuits.in_variant(edge, stage.variants[edge]) == 1:
            edges = problem.edges.copy()
            edges["mode"][edge] = OPEN
            problem = replace(problem, edges=edges)
        starts = [Decision(units, rerouted), Decision(units, normal)]
        seed = int(emergency.random.integers(2**61))
        proposal = propose(
            with_sunk_costs(problem, units, banned), starts, run.scale, effort, seed, run.must_stop
        )
        if proposal is None:
            return None
        emergency.hints |= {(at, edge): closed for at, closed in enumerate(proposal.closed)}
        merged = merge(self._problem, units, proposal.units)
        trial = plan if np.array_equal(merged, units) else self._operated(plan, merged)
        return trial if trial.is_valid else None

    def _operated(self, plan: Plan, units: np.ndarray) -> Plan:
        """Return normal operation with other units: switched as before if that holds, and else anew."""
        trial = self._evaluated(plan, units, plan.decision.closed)
        return trial if trial.is_valid else self._reswitched(plan, units, (1,))

    def _reswitched(self, plan: Plan, units: np.ndarray, efforts: tuple[float, ...]) -> Plan:
        part = self._run.part(with_units(self._problem, units), 1.0)
        search, present = Search(part, threads=1), self._problem.variants["present"]
        decision = Decision(units, plan.decision.closed & present[self._problem.variants_built(units)])
        for number, effort in enumerate(efforts):
            decision = search.round(decision, effort, None if number else 0.0).decision
        return self._evaluated(plan, units, decision.closed)

    def _evaluated(self, plan: Plan, units: np.ndarray, closed: np.ndarray) -> Plan:
        """Keep the devices' dispatch where it holds, since the restorations depend on it."""
        flow, decision = self._run.flow, Decision(units, closed)
        trial = flow.run(decision, plan.dispatch, regulate=True)
        if trial.is_valid or not self._problem.is_dispatched:
            return trial
        return min(flow.run(decision, plan.dispatch), flow.run(decision), key=self._run.rank)
