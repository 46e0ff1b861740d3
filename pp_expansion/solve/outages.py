"""The outages that a run's searches and models work with. They are taken on as they bind."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from pp_expansion.model.outages import NormalOperation, security_of, with_outages
from pp_expansion.model.plan import Decision, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.security import Outage
from pp_expansion.model.violations import Limit

_LEAST_TIGHTENING = 0.002
_FEW_NODES = 30


class ActiveOutages:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.cases: dict[Outage, set[int]] = {}
        """Each with the cases in which it has failed."""
        self.doubles_lines = len(problem.nodes) <= _FEW_NODES
        """Whether the search may meet the outage of a line on a ring by a second circuit."""
        self._failures = Counter[int]()
        """By the edge of a feeder's breaker."""
        self._most_saidi = problem.security.most_saidi.copy() if problem.security else np.zeros(0)
        """What the search's estimate may reach."""

    def add_failing(self, plan: Plan, in_all_stages: bool = True) -> bool:
        """Take on the worst of each feeder's outages that a plan fails. Returns whether that is anything new.

        A feeder that fails again gives twice as many each time.
        """
        problem, before = self._problem, sum(map(len, self.cases.values()))
        if not any(breach.kind == Limit.OUTAGE for breach in plan.breaches):
            return False
        stages = [NormalOperation(problem, plan.decision, stage) for stage in range(problem.n_stages)]
        by_feeder: dict[int, list[tuple[Outage, int]]] = defaultdict(list)
        for outage, own in sorted((plan.restorations or {}).items(), key=lambda item: -item[1].violation):
            if own.violation > 0:
                by_feeder[stages[outage.stage].breaker_above(outage.edge)].append((outage, own.worst_case))
        for feeder, failing in by_feeder.items():
            # Mending one that is known may well mend the others.
            edges = list(dict.fromkeys(outage[1:] for outage, _ in failing))[: 2 ** self._failures[feeder]]
            is_new = False
            for outage, case in (one for one in failing if one[0][1:] in edges):
                is_new |= case not in self.cases.get(outage, ())
                self.add(outage, case, in_all_stages)
            self._failures[feeder] += is_new
        return sum(map(len, self.cases.values())) > before

    def add(self, outage: Outage, case: int, in_all_stages: bool) -> None:
        """In the other stages, the same scenario of the last year is likely to bind."""
        cases = self._problem.cases
        self.cases.setdefault(outage, set()).add(case)
        for stage in range(self._problem.n_stages) if in_all_stages else ():
            alike = np.flatnonzero((cases["stage"] == stage) & (cases["scenario"] == cases["scenario"][case]))
            self.cases.setdefault(outage._replace(stage=stage), {int(alike[-1])})

    def learn_from(self, other: ActiveOutages) -> None:
        """Take on the outages that another engine has."""
        for outage, cases in other.cases.items():
            self.cases.setdefault(outage, set()).update(cases)
        self.doubles_lines |= other.doubles_lines

    def learn_from_last_stage(self, other: ActiveOutages) -> None:
        """Take on, in all stages, the outages of a run that has only the last."""
        last = self._problem.n_stages - 1
        cases = self._problem.cases_of(last).tolist()
        for outage, own in other.cases.items():
            for case in sorted(own):
                self.add(outage._replace(stage=last), cases[case], in_all_stages=True)

    def tighten_saidi(self, plan: Plan) -> bool:
        """Ask more of the estimate in the stages whose SAIDI it has understated. Returns whether there are any."""
        breaches = [breach for breach in plan.breaches if breach.kind == Limit.SAIDI]
        for breach in breaches:
            self._most_saidi[breach.where] /= 1 + max(breach.excess / 2, _LEAST_TIGHTENING)
        return bool(breaches)

    def added_to(self, part: Problem, around: Decision) -> Problem:
        """Return a Problem that has some of the run's cases with these outages, as they are around a Decision."""
        if part.security is None:
            return part
        part = replace(part, security=replace(part.security, most_saidi=self._most_saidi.copy()))
        return with_outages(part, self._problem, self._around(around), around, self.doubles_lines)

    def _around(self, decision: Decision) -> dict[Outage, set[int]]:
        """Leave out those of a second circuit that the Decision does not have."""
        counts = security_of(self._problem).count(self._problem.variants_built(decision.units)).clip(1)
        return {
            one: own for one, own in sorted(self.cases.items()) if one.circuit < counts[one.stage, one.edge]
        }

    def key(self, around: Decision) -> bytes:
        """The same for as long as `added_to` gives the same."""
        problem = self._problem
        if problem.security is None:
            return b""
        stages = [NormalOperation(problem, around, stage) for stage in range(problem.n_stages)]
        outages = self._around(around)
        aftermaths = [stages[outage.stage].after(outage) for outage in outages]
        parts = [self._most_saidi, *(own.needed for own in aftermaths), *(own.lost for own in aftermaths)]
        parts += [own.is_free[outage.edge] for outage, own in zip(outages, aftermaths, strict=True)]
        return repr((outages, self.doubles_lines)).encode() + b"".join(part.tobytes() for part in parts)


def with_needed_switches(problem: Problem) -> Problem:
    """Return the Problem that must buy each switch without which no plan can back up a marked load."""
    needed_from, investments = security_of(problem).switch_needed_from, problem.investments.copy()
    investments["must_build"] |= needed_from < problem.n_stages
    buildable = problem.buildable & (np.arange(problem.n_stages)[:, None] <= needed_from)
    return replace(problem, investments=investments, buildable=buildable)
