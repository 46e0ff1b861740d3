"""Loading and voltage of every element in the worst scenario of each year, for the page's map and the GeoJSON.

They come from the planner's power flow, which runs all cases at once, and not from runpp.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
import pandas as pd

from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.model.plan import FEASIBILITY_TOL, Plan
from pp_expansion.network.read.branches import Element
from pp_expansion.network.study import Study
from pp_expansion.study.record import Solution, nothing_built_of, solution_of
from pp_expansion.study.result import Result

CLOSE_PU = 0.01
"""A bus with less room than this to a voltage limit is close to it."""
NEAR_PU = 0.03
"""A bus with less room than this to a voltage limit, but not close to it, is near it."""
_LEAST_OVERLOAD_PERCENT = 100.1
"""An overload is given as at least this, so that no rounding hides it."""


class Band(IntEnum):
    """Where a bus stands against its voltage limits. map_model.js has the same numbers."""

    UNUSED = 0
    NO_SUPPLY = 1
    TOO_LOW = 2
    CLOSE_TO_LOW = 3
    NEAR_LOW = 4
    CLEAR = 5
    NEAR_HIGH = 6
    CLOSE_TO_HIGH = 7
    TOO_HIGH = 8
    TOO_MUCH_RISE = 9


@dataclass(frozen=True)
class Figures:
    """One year of a grid that has a solution."""

    loading: dict[Element, float]
    """The loading of each branch and limited infeed that carries power, in percent of its limit.

    Elements in parallel all have the figure of the fullest.
    """
    buses: pd.DataFrame
    """Each bus's ``lowest`` and ``highest`` voltage, the one ``nearest`` to a limit [pu], and its ``band``."""


Years = dict[int, Figures | None]
"""The figures of each year that has cases. None where the power flow of a scenario has no solution."""


def figures_with_plan(result: Result) -> Years:
    """Solve the planned grid, with the plan's dispatch."""
    return _by_year(solution_of(result))


def figures_without_plan(result: Result) -> Years:
    """Solve the grid with nothing built."""
    return _by_year(nothing_built_of(result))


def _by_year(solution: Solution) -> Years:
    study = solution.study
    problem = study.problem
    plan = PowerFlow(problem).run(solution.decision, solution.dispatch)
    years: Years = {}
    carrying = [
        [
            (edge, element)
            for edge in np.flatnonzero(closed).tolist()
            for element in solution.stages.standing(edge, stage, boosters=False)
        ]
        for stage, closed in enumerate(plan.decision.closed[: problem.n_stages])
    ]
    for year in sorted(set(study.priced_at.values())):
        cases = np.flatnonzero(problem.cases["year"] == year)
        stage = study.stage_of(year)
        years[year] = None
        if not plan.outcomes["collapsed"][cases].any():
            loading = _loading(plan, cases, carrying[stage], problem.n_sources)
            years[year] = Figures(loading, _voltages(study, plan, cases, stage))
    return years


def _loading(
    plan: Plan, cases: np.ndarray, carrying: list[tuple[int, Element]], n_infeeds: int
) -> dict[Element, float]:
    """Return `Figures.loading` over these cases. `carrying` pairs each closed edge with each of its elements."""
    shares = plan.flows["loading"][cases].max(axis=0)
    percent = np.where(
        shares**2 > 1 + FEASIBILITY_TOL, np.maximum(100 * shares, _LEAST_OVERLOAD_PERCENT), 100 * shares
    )
    loading: dict[Element, float] = {}
    for edge, element in carrying:
        has_limit = element[0] in ("line", "trafo", "trafo3w") or (edge < n_infeeds and shares[edge] > 0)
        if has_limit:  # each winding of a transformer is an edge
            loading[element] = max(float(percent[edge]), loading.get(element, 0.0))
    return loading


def _voltages(study: Study, plan: Plan, cases: np.ndarray, stage: int) -> pd.DataFrame:
    """Return `Figures.buses` over these cases. A bus is in the first band whose condition it meets."""
    voltages = plan.voltages[cases]  # (cases, nodes), with the squared voltage and its excess over each limit
    vm_pu = np.sqrt(voltages["v"])
    room_below = vm_pu - np.sqrt(np.maximum(voltages["v"] + voltages["too_low"], 0))
    room_above = np.sqrt(np.maximum(voltages["v"] - voltages["too_high"], 0)) - vm_pu
    room_by_case = np.minimum(room_below, room_above)
    worst = (room_by_case.argmin(axis=0), np.arange(vm_pu.shape[1]))  # indexes each node's worst case
    room = room_by_case[worst]
    is_low = room_below[worst] <= room_above[worst]
    is_outside = (np.maximum(voltages["too_low"], voltages["too_high"]) > FEASIBILITY_TOL).any(axis=0)
    has_risen = (plan.rises["too_high"][cases] > FEASIBILITY_TOL).any(axis=0) if plan.rises.size else False
    is_unsupplied = np.isnan(room)
    bands: list[tuple[Any, Any]] = [
        (is_unsupplied, np.where(study.problem.required[stage], Band.NO_SUPPLY, Band.UNUSED)),
        (is_outside, np.where(is_low, Band.TOO_LOW, Band.TOO_HIGH)),
        (has_risen, Band.TOO_MUCH_RISE),
        (room < CLOSE_PU, np.where(is_low, Band.CLOSE_TO_LOW, Band.CLOSE_TO_HIGH)),
        (room < NEAR_PU, np.where(is_low, Band.NEAR_LOW, Band.NEAR_HIGH)),
    ]
    by_node = pd.DataFrame(
        {
            "lowest": vm_pu.min(axis=0),
            "highest": vm_pu.max(axis=0),
            "nearest": vm_pu[worst],
            "band": np.select([where for where, _ in bands], [band for _, band in bands], Band.CLEAR),
        }
    )
    nodes = {bus: node for bus, node in study.grid.node_of.items() if bus in study.net.bus.index}
    return by_node.iloc[list(nodes.values())].set_axis(list(nodes))
