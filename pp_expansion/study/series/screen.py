"""Finds the steps of a series that need no replay, since they are far from every limit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pp_expansion.core.scenarios import LIMIT_COLUMNS
from pp_expansion.network.read.cases import make_cases, stage_of
from pp_expansion.study.result import Result, checked_years
from pp_expansion.study.series.corners import (
    CHUNK,
    CORNERS,
    are_clear,
    at_corners,
    has_extremes_at_corners,
    is_radial,
)
from pp_expansion.study.series.outages import PlannedOutages, planned_restorations
from pp_expansion.study.series.replay import demand_of, devices_in_use
from pp_expansion.study.solution import solution_of
from pp_expansion.study.steps.reading import Steps

_RUN = 16
"""Steps that are cleared together, in all years of a stage."""


def doubtful_steps(result: Result, steps: Steps) -> np.ndarray:
    """Return the rows that may break a limit in some year. Those are all, unless the plan is a plain tree."""
    if not _can_be_screened(result, steps):
        return np.arange(len(steps.table))
    study, decision = solution_of(result).study, solution_of(result).decision
    problem, horizon = study.problem, replace(result.horizon, scenarios=steps.table)
    demand, n_nodes = demand_of(result, horizon), len(problem.nodes)
    restorations = planned_restorations(result)
    outages = None if restorations is None else PlannedOutages(study, decision, restorations)
    in_day = np.arange(len(steps.cycle)) - np.searchsorted(steps.cycle, steps.cycle)
    run = np.cumsum(in_day % _RUN == 0) - 1
    is_clear = np.ones(run[-1] + 1, bool)
    chunks = np.array_split(np.arange(len(is_clear)), -(-len(is_clear) * CORNERS * n_nodes // CHUNK))
    for stage, first_year in enumerate(horizon.years):
        years = [year for year in checked_years(result) if stage_of(horizon, year) == stage]
        cases = make_cases(horizon, study.priced_at, [first_year])
        for runs in filter(len, chunks):
            own = slice(*np.searchsorted(run, [runs[0], runs[-1] + 1]))
            ranges = demand.range_at_nodes(cases[own], run[own] - runs[0], years, study.grid.node_of, n_nodes)
            firsts = cases[np.searchsorted(run, runs)]
            corners = at_corners(problem, firsts, *ranges)
            is_clear[runs] &= are_clear(corners, decision)
            if outages:
                is_clear[runs] &= ~outages.doubtful_runs(firsts, *ranges).any(axis=0)
    return np.flatnonzero(~is_clear[run])


def _can_be_screened(result: Result, steps: Steps) -> bool:
    problem, decision = solution_of(result).study.problem, solution_of(result).decision
    return has_extremes_at_corners(problem) and not (
        devices_in_use(result)
        or not all(is_radial(problem, closed) for closed in decision.closed)
        or result.horizon.rules.three_phase
        or result.horizon.rules.simultaneity
        or problem.needs_whole_trees
        or steps.table.columns.isin(LIMIT_COLUMNS).any()
        or ("source_vm_pu" in steps.table and steps.table["source_vm_pu"].nunique(dropna=False) > 1)
    )
