"""Spares a replay most steps: those that are far from every limit, and all but the likeliest while a plan fails."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pp_expansion.core.scenarios import LIMIT_COLUMNS
from pp_expansion.model.topology import Forest
from pp_expansion.network.read.cases import make_cases, stage_of
from pp_expansion.study.record import ResultRecord, checked_years, solution_of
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
from pp_expansion.study.steps import Steps

_RUN = 16
"""Steps that are cleared together, in all years of a stage."""
_ESTIMATED_AT_ONCE = 400_000
"""Steps times nodes that are estimated at once. Each chunk gives its own extremes."""


def uncleared_steps(result: ResultRecord, steps: Steps) -> np.ndarray:
    """Return the rows that may break a limit in some year. Those are all, unless the plan is a plain tree."""
    if not _can_be_screened(result, steps):
        return np.arange(len(steps.table))
    solution = solution_of(result)
    study = solution.study
    decision = solution.decision
    problem = study.problem
    n_nodes = len(problem.nodes)
    horizon = replace(result.horizon, scenarios=steps.table)
    demand = demand_of(result, horizon)
    restorations = planned_restorations(result)
    outages = None if restorations is None else PlannedOutages(study, decision, restorations)
    in_day = np.arange(len(steps.cycle)) - np.searchsorted(steps.cycle, steps.cycle)
    run = np.cumsum(in_day % _RUN == 0) - 1
    is_clear = np.ones(run[-1] + 1, bool)
    chunks = np.array_split(np.arange(len(is_clear)), -(-len(is_clear) * CORNERS * n_nodes // CHUNK))
    for stage, first_year in enumerate(horizon.years):
        years = [year for year in checked_years(result) if stage_of(horizon.years, year) == stage]
        cases = make_cases(horizon, study.priced_at, [first_year])
        for runs in filter(len, chunks):
            rows = slice(*np.searchsorted(run, [runs[0], runs[-1] + 1]))
            ranges = demand.range_at_nodes(
                cases[rows], run[rows] - runs[0], years, study.grid.node_of, n_nodes
            )
            firsts = cases[np.searchsorted(run, runs)]
            corners = at_corners(problem, firsts, *ranges)
            is_clear[runs] &= are_clear(corners, decision)
            if outages:
                is_clear[runs] &= ~outages.uncleared_runs(firsts, *ranges).any(axis=0)
    return np.flatnonzero(~is_clear[run])


def _can_be_screened(result: ResultRecord, steps: Steps) -> bool:
    solution = solution_of(result)
    problem = solution.study.problem
    decision = solution.decision
    return has_extremes_at_corners(problem) and not (
        devices_in_use(result)
        or not all(is_radial(problem, closed) for closed in decision.closed)
        or result.horizon.rules.three_phase
        or result.horizon.rules.simultaneity
        or problem.needs_whole_trees
        or steps.table.columns.isin(LIMIT_COLUMNS).any()
        or ("source_vm_pu" in steps.table and steps.table["source_vm_pu"].nunique(dropna=False) > 1)
    )


def likely_worst_steps(result: ResultRecord, steps: Steps) -> np.ndarray:
    """Return the rows at which some flow or voltage of the last stage's grid is at an extreme, without losses.

    The demand is that of the first and of the last year.
    """
    solution = solution_of(result)
    study = solution.study
    decision = solution.decision
    problem = study.problem
    horizon = replace(result.horizon, scenarios=steps.table)
    demand = demand_of(result, horizon)
    forest = Forest(problem.graph, decision.closed[problem.n_stages - 1])
    variants = problem.variants[problem.variants_built(decision.units)[-1, forest.feeder]]
    years = checked_years(result)
    rows = []
    for year in {years[0], years[-1]}:
        cases = make_cases(horizon, study.priced_at, [year])
        for part in np.array_split(cases, -(-len(cases) * len(problem.nodes) // _ESTIMATED_AT_ONCE)):
            power = forest.sum_behind(demand.at_nodes(part, study.grid.node_of, len(problem.nodes))[0].T)
            fall = forest.sum_along(variants["r"][:, None] * power.real + variants["x"][:, None] * power.imag)
            extremes = (np.abs(power).argmax(axis=1), fall.argmax(axis=1), fall.argmin(axis=1))
            rows.append(part["scenario"][np.concatenate(extremes)])
    return np.unique(np.concatenate(rows))
