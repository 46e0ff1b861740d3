"""The steps of a series at which a plan is likeliest to fail. Replaying them first spares most replays of all."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pp_expansion.model.topology import Forest
from pp_expansion.network.read.cases import make_cases
from pp_expansion.study.result import Result, checked_years
from pp_expansion.study.series.replay import demand_of
from pp_expansion.study.solution import solution_of
from pp_expansion.study.steps.reading import Steps

_CHUNK = 400_000
"""Steps times nodes that are estimated at once. Each chunk gives its own extremes."""


def suspect_steps(result: Result, steps: Steps) -> np.ndarray:
    """Return the rows at which some flow or voltage of the last stage's grid is at an extreme, without losses.

    The demand is that of the first and of the last year.
    """
    study, decision = solution_of(result).study, solution_of(result).decision
    problem, horizon = study.problem, replace(result.horizon, scenarios=steps.table)
    demand = demand_of(result, horizon)
    forest = Forest(problem.graph, decision.closed[problem.n_stages - 1])
    variants = problem.variants[problem.variants_built(decision.units)[-1, forest.feeder]]
    years, found = checked_years(result), []
    for year in {years[0], years[-1]}:
        cases = make_cases(horizon, study.priced_at, [year])
        for part in np.array_split(cases, -(-len(cases) * len(problem.nodes) // _CHUNK)):
            power = forest.sum_behind(demand.at_nodes(part, study.grid.node_of, len(problem.nodes))[0].T)
            fall = forest.sum_along(variants["r"][:, None] * power.real + variants["x"][:, None] * power.imag)
            extremes = (np.abs(power).argmax(axis=1), fall.argmax(axis=1), fall.argmin(axis=1))
            found.append(part["scenario"][np.concatenate(extremes)])
    return np.unique(np.concatenate(found))
