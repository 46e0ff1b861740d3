"""Which limits a swept plan breaks, where, and by how much."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pp_expansion.flow.evaluator import Plan
from pp_expansion.flow.sweep import COLLAPSED
from pp_expansion.network.study import Study
from pp_expansion.network.write.stages import StageNets
from pp_expansion.network.write.validate import TOLERANCE

PLACE = ["element", "element_index", "quantity", "limit"]
_VOLTAGE_WEIGHT = 3.0
"""0.01 pu beyond a limit ranks like 3 % of overload."""


def has_no_solution(plan: Plan) -> np.ndarray:
    return np.fmin.reduce(plan.v, axis=1, initial=1.0) < COLLAPSED


def strain(study: Study, plan: Plan) -> np.ndarray:
    """Return (3, cases): how near each comes to a rating, and to a lower and an upper voltage limit."""
    problem = study.problem
    fed = np.ones(len(problem.nodes), bool)
    fed[problem.edges["ends"][: problem.n_sources, 1]] = False
    gaps = (problem.nodes["v_min"] - plan.v, plan.v - problem.nodes["v_max"])
    voltages = [np.fmax.reduce(gap, axis=1, initial=-9.0, where=fed) for gap in gaps]
    return np.nan_to_num([plan.flows["loading"].max(axis=1), *voltages], nan=np.inf)


def broken_limits(study: Study, plan: Plan, stages: StageNets) -> pd.DataFrame:
    """Return a row per case and broken limit: ``case``, PLACE, ``value``, and ``excess`` to rank them by.

    `stages` may come from another study of the same grid and plan.
    """
    problem, parts = study.problem, []
    nodes, buses = problem.nodes, np.array([group[0] for group in study.grid.buses_of])

    def add(
        cases: np.ndarray,
        excess: np.ndarray,
        element: object,
        index: object,
        quantity: str,
        *numbers: object,
    ) -> None:
        """`excess` is (cases, places). The others are broadcast to it; `numbers` are limit and value."""
        row, column = np.nonzero(excess > TOLERANCE)
        cells = (cases[:, None], element, index, quantity, *numbers, excess)
        names = ("case", *PLACE, "value", "excess")
        columns = (np.broadcast_to(np.asarray(cell), excess.shape)[row, column] for cell in cells)
        parts.append(pd.DataFrame(dict(zip(names, columns, strict=True))))

    everywhere, unsolved = np.arange(len(problem.cases)), has_no_solution(plan)
    suspect = np.flatnonzero((plan.outcomes["violation"] > 0) & ~unsolved)
    vm_pu = np.sqrt(plan.v[suspect])
    for sign, limit in ((-1, np.sqrt(nodes["v_min"])), (1, np.sqrt(nodes["v_max"]))):
        add(suspect, _VOLTAGE_WEIGHT * sign * (vm_pu - limit), "bus", buses, "vm_pu", limit, vm_pu)
    p_min = problem.variants["p_min"][problem.variants_built(plan.decision.units)]
    for stage in np.unique(problem.cases["stage"][suspect]).tolist():
        own, edges = (
            suspect[problem.cases["stage"][suspect] == stage],
            np.flatnonzero(plan.decision.closed[stage]),
        )
        tables, indices = map(
            np.array, zip(*(stages.standing(edge, stage)[0] for edge in edges.tolist()), strict=True)
        )
        loading = plan.flows["loading"][own][:, edges]
        add(own, loading - 1, tables, indices, "percent_of_limit", 100.0, 100 * loading)
        infeed = edges < problem.n_sources
        p_mw, floor = plan.flows["P"][own][:, edges[infeed]], p_min[stage, edges[infeed]]
        add(own, (floor - p_mw) / 10, tables[infeed], indices[infeed], "p_mw", floor, p_mw)

    dead = np.flatnonzero(np.isnan(plan.v).any(axis=0))
    cut_off = np.isnan(plan.v[:, dead]) & (problem.s_peak[:, dead] > 0)
    add(everywhere, cut_off * 1.0, "bus", buses[dead], "supplied", 1.0, 0.0)
    for pool, name in enumerate(problem.names["pool"]):
        chargers = [device.pool == pool for device in problem.devices]
        unmet = (problem.pool_demand[:, pool] + plan.dispatch.p[:, chargers].sum(axis=1))[:, None]
        add(everywhere, unmet / 10, name, -1, "unserved_mw", 0.0, unmet)
    add(everywhere, unsolved[:, None] * 1e3, "net", -1, "converged", 1.0, 0.0)
    return pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
