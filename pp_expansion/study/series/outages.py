"""Holds a plan's restorations against further cases, such as the steps of a series."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from pp_expansion.core import meter
from pp_expansion.core.rules import NMinus1, as_n_minus_1
from pp_expansion.flow.securing import OutageCheck
from pp_expansion.model.outages import NormalOperation, switched, with_outages, without_shedding
from pp_expansion.model.plan import Decision, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.reduce import only_cases
from pp_expansion.model.security import Outage, Steps
from pp_expansion.network.security.circuits import Circuits
from pp_expansion.network.security.reading import read_security
from pp_expansion.network.security.restorations import read_steps
from pp_expansion.network.study import Study
from pp_expansion.network.write.stages import StageNets
from pp_expansion.study.record import ResultRecord, solution_of
from pp_expansion.study.series.corners import (
    CHUNK,
    CORNERS,
    are_clear,
    at_corners,
    has_extremes_at_corners,
    is_radial,
)
from pp_expansion.study.series.limits import broken_after_outage

_GROUP_SIZES = (4096, 256, 16)
"""Runs of similar demand are cleared together first, so many at a time."""


def replays_outages(result: ResultRecord) -> bool:
    """Whether a replay of the result includes its outages: with N-1, unless the plan fails that already."""
    return bool(solution_of(result).study.rules.n_minus_1) and not result.restorations.empty


def planned_restorations(result: ResultRecord) -> dict[Outage, Steps] | None:
    """Return the steps after each outage that has any; None unless the result `replays_outages`."""
    if not replays_outages(result):
        return None
    solution = solution_of(result)
    return read_steps(solution.study, solution.decision, solution.stages, result.restorations)


class PlannedOutages:
    """The outages of a plan, each with the switching steps that the plan has for it."""

    def __init__(self, study: Study, decision: Decision, restorations: dict[Outage, Steps]) -> None:
        self._circuits = Circuits(study)
        if not study.problem.security:
            limits = as_n_minus_1(study.rules.n_minus_1) or NMinus1()
            study = read_security(study, self._circuits, limits, limits, None)
        self._problem = study.problem
        self._decision = replace(decision, steps=restorations)
        self._can_clear = has_extremes_at_corners(self._problem) and not any(
            device.is_shunt for device in self._problem.devices
        )

    def _outages(self, stage: int) -> list[Outage]:
        return list(NormalOperation(self._problem, self._decision, stage).outages())

    def _are_radial(self, outages: list[Outage], stage: int) -> np.ndarray:
        normal = NormalOperation(self._problem, self._decision, stage)
        steps = self._decision.steps
        restored = (switched(normal.after(outage).closed, steps.get(outage, ())) for outage in outages)
        return np.array([is_radial(self._problem, closed) for closed in restored], bool)

    def uncleared_runs(
        self,
        cases: np.ndarray,
        least: np.ndarray,
        most: np.ndarray,
        sizes: tuple[int, ...] = (*_GROUP_SIZES, 1),
    ) -> np.ndarray:
        """Return the (outages, runs) mask of the pairs that may fail.

        Each run has a CASE, all of one stage, and a range of demand from `least` to `most`. The runs are sorted by
        their demand, and cleared in groups of each of the `sizes` in turn.
        """
        stage = int(cases["stage"][0])
        outages = self._outages(stage)
        may_fail = np.ones((len(outages), len(cases)), bool)
        if not self._can_clear or pd.Series(cases["source_v"]).nunique(dropna=False) > 1:
            return may_fail
        order = np.argsort(most.real.sum(axis=1))
        can_clear = self._are_radial(outages, stage)[:, None]
        for size in sizes:
            if size >= 2 * len(cases):
                continue
            starts = np.arange(0, len(cases), size)
            ranges = _extremes(np.minimum, least[order], starts), _extremes(np.maximum, most[order], starts)
            is_open = np.logical_or.reduceat(may_fail, starts, axis=1) & can_clear
            self._clear(outages, cases[order[starts]], ranges, is_open)
            may_fail &= is_open[:, np.arange(len(cases)) // size] | ~can_clear
        return may_fail[:, np.argsort(order)]

    def _clear(
        self,
        outages: list[Outage],
        cases: np.ndarray,
        ranges: tuple[np.ndarray, np.ndarray],
        is_open: np.ndarray,
    ) -> None:
        """Take out of the (outages, groups) mask what has room at all four corners."""
        corners = at_corners(self._problem, cases, *ranges)
        normal = only_cases(corners, np.arange(CORNERS))
        pairs = np.argwhere(is_open)
        batch_size = CHUNK // (CORNERS * len(corners.nodes)) + 1
        for start in range(0, len(pairs), batch_size):
            meter.checkpoint()
            batch = pairs[start : start + batch_size]
            corners_by_outage: dict[Outage, list[int]] = {}
            for outage, group in batch.tolist():
                corners_by_outage.setdefault(outages[outage], []).extend(
                    range(CORNERS * group, CORNERS * (group + 1))
                )
            after = with_outages(normal, corners, corners_by_outage, self._decision)
            is_open[*batch.T] = ~are_clear(after, self._decision)[
                1:
            ]  # the first run is that of normal operation

    def broken(self, plan: Plan, stages: StageNets) -> Iterator[pd.DataFrame]:
        """Yield rows as `broken_by_element` has them, for each outage that fails some case."""
        problem = self._problem
        check = OutageCheck(problem)
        demand = _with_devices(problem, plan)
        for stage in range(problem.n_stages):
            cases = problem.secured_cases(stage)
            if not len(cases):
                continue
            restorer = check.restorer(plan, stage)
            may_fail = self.uncleared_runs(problem.cases[cases], demand[cases], demand[cases], _GROUP_SIZES)
            for outage, is_uncleared in zip(self._outages(stage), may_fail, strict=True):
                uncleared = cases[is_uncleared]
                if not len(uncleared):
                    continue
                meter.checkpoint()
                steps = self._decision.steps.get(outage, ())
                flows = restorer.flows(outage, restorer.normal.after(outage), steps, uncleared)
                failing = uncleared[flows.outcomes["violation"][uncleared] > 0]
                if len(failing):
                    failed = stages.element_of(self._circuits.failed_in(outage, restorer.normal.variants))
                    yield broken_after_outage(problem, flows, failing, failed)


def _with_devices(problem: Problem, plan: Plan) -> np.ndarray:
    """Return the (P, N) demand as an outage finds it. Where that holds, the devices go on as planned."""
    demand = problem.p + 1j * problem.q
    dispatch = without_shedding(problem, plan.dispatch)
    nodes = np.array([device.node for device in problem.devices], np.int64)
    np.subtract.at(demand.T, nodes, (dispatch.p + 1j * dispatch.q).T)
    return demand


def _extremes(extreme: np.ufunc, powers: np.ndarray, starts: np.ndarray) -> np.ndarray:
    return extreme.reduceat(powers.real, starts) + 1j * extreme.reduceat(powers.imag, starts)
