"""The outages that a run's searches and models work with.

A grid has about as many outages as edges, and few of them decide anything. So, as in constraint generation, an outage
becomes *active* only once a plan has failed it. The search then sees it as one more switch state, and the MILP as one
more grid. Whether a plan is valid is always judged on all outages.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from pp_expansion.flow.data import uses_equivalents
from pp_expansion.model.outages import NormalOperation, security_of, with_outages
from pp_expansion.model.plan import Decision, Limit, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.security import Outage

_DOUBLING_NODES = 30
"""Up to so many nodes, the search may double lines from its start."""
_LEAST_TIGHTENING = 0.002
"""The least share by which the limit on the search's estimate of SAIDI is lowered at a time."""


def has_many_outages(problem: Problem) -> bool:
    """Whether there are too many outages for the whole MILP, or for a round of annealing to make many moves."""
    return problem.security is not None and uses_equivalents(problem)


class ActiveOutages:
    """The outages that have failed in a run, and what else it has learned about modelling them."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.cases: dict[Outage, set[int]] = {}
        """The active outages, each with the cases in which it has failed or is likely to."""
        self.doubles_lines = len(problem.nodes) <= _DOUBLING_NODES
        """Whether the search may meet the outage of a line on a ring by a second circuit."""
        self._failures = Counter[int]()
        """How often each feeder has brought new outages, by the edge of its breaker."""
        self._most_saidi = problem.security.most_saidi.copy() if problem.security else np.zeros(0)
        """(T,) the limit on the search's estimate of SAIDI."""

    def add_failing(self, plan: Plan, in_all_stages: bool = True) -> bool:
        """Make the worst of each feeder's outages active that a plan fails. Returns whether that is anything new.

        Mending one may well mend the feeder's others. But a feeder that fails again gives twice as many each time.
        """
        if not any(breach.kind == Limit.OUTAGE for breach in plan.breaches):
            return False
        n_before = self._count_cases()
        for feeder, failures in self._failures_by_feeder(plan).items():
            circuits = list(dict.fromkeys((outage.edge, outage.circuit) for outage, _ in failures))
            worst_circuits = circuits[: 2 ** self._failures[feeder]]
            has_new = False
            for outage, case in failures:
                if (outage.edge, outage.circuit) in worst_circuits:
                    has_new = has_new or case not in self.cases.get(outage, ())
                    self.add(outage, case, in_all_stages)
            if has_new:
                self._failures[feeder] += 1
        return self._count_cases() > n_before

    def _count_cases(self) -> int:
        return sum(map(len, self.cases.values()))

    def _normal_operation(self, decision: Decision) -> list[NormalOperation]:
        return [NormalOperation(self._problem, decision, stage) for stage in range(self._problem.n_stages)]

    def _failures_by_feeder(self, plan: Plan) -> dict[int, list[tuple[Outage, int]]]:
        """Return the failed outages of each feeder, the worst first, each with its worst case."""
        stages = self._normal_operation(plan.decision)
        worst_first = sorted((plan.restorations or {}).items(), key=lambda item: -item[1].violation)
        by_feeder = defaultdict(list)
        for outage, restoration in worst_first:
            if restoration.violation > 0:
                feeder = stages[outage.stage].breaker_above(outage.edge)
                by_feeder[feeder].append((outage, restoration.worst_case))
        return by_feeder

    def add(self, outage: Outage, case: int, in_all_stages: bool) -> None:
        """Make an outage active in a case and, if wanted, in each other stage where it is not yet."""
        self.cases.setdefault(outage, set()).add(case)
        if not in_all_stages:
            return
        cases = self._problem.cases
        is_same_scenario = cases["scenario"] == cases["scenario"][case]
        for stage in range(self._problem.n_stages):
            # The same scenario of the stage's last year is likely to bind.
            likely_case = np.flatnonzero((cases["stage"] == stage) & is_same_scenario)[-1]
            self.cases.setdefault(outage._replace(stage=stage), {int(likely_case)})

    def learn_from(self, other: ActiveOutages) -> None:
        """Take on the outages that another engine has."""
        for outage, cases in other.cases.items():
            self.cases.setdefault(outage, set()).update(cases)
        self.doubles_lines = self.doubles_lines or other.doubles_lines

    def learn_from_last_stage(self, other: ActiveOutages) -> None:
        """Take on, in all stages, the outages of a run that has only the last."""
        last_stage = self._problem.n_stages - 1
        last_cases = self._problem.cases_of(last_stage).tolist()
        for outage, cases in other.cases.items():
            for case in sorted(cases):
                self.add(outage._replace(stage=last_stage), last_cases[case], in_all_stages=True)

    def tighten_saidi(self, plan: Plan) -> None:
        """Lower the limit on the search's estimate in the stages whose SAIDI a plan breaks."""
        for breach in plan.breaches:
            if breach.kind == Limit.SAIDI:
                self._most_saidi[breach.where] /= 1 + max(breach.excess / 2, _LEAST_TIGHTENING)

    def added_to(self, part: Problem, around: Decision) -> Problem:
        """Add the active outages, as they are around a Decision, to a Problem that has some of the run's cases."""
        if part.security is None:
            return part
        part = replace(part, security=replace(part.security, most_saidi=self._most_saidi.copy()))
        return with_outages(part, self._problem, self._possible_in(around), around, self.doubles_lines)

    def _possible_in(self, decision: Decision) -> dict[Outage, set[int]]:
        """Return the active outages in order, but for those of a second circuit that a Decision does not have."""
        standing = self._problem.variants_built(decision.units)
        n_circuits = security_of(self._problem).count(standing).clip(1)
        return {
            outage: cases
            for outage, cases in sorted(self.cases.items())
            if outage.circuit < n_circuits[outage.stage, outage.edge]
        }

    def key(self, around: Decision) -> bytes:
        """Return a key that stays the same for as long as `added_to` would give the same Problem."""
        if self._problem.security is None:
            return b""
        stages = self._normal_operation(around)
        outages = self._possible_in(around)
        aftermaths = {outage: stages[outage.stage].after(outage) for outage in outages}
        arrays = [self._most_saidi]
        arrays += [aftermath.needed for aftermath in aftermaths.values()]
        arrays += [aftermath.lost for aftermath in aftermaths.values()]
        arrays += [aftermath.is_free[outage.edge] for outage, aftermath in aftermaths.items()]
        return repr((outages, self.doubles_lines)).encode() + b"".join(array.tobytes() for array in arrays)


def with_needed_switches(problem: Problem) -> Problem:
    """Return the Problem that must buy, in time, each switch without which no plan can back up a marked load."""
    needed_from = security_of(problem).switch_needed_from
    investments = problem.investments.copy()
    investments["must_build"] |= needed_from < problem.n_stages
    buildable = problem.buildable & (np.arange(problem.n_stages)[:, None] <= needed_from)
    return replace(problem, investments=investments, buildable=buildable)
