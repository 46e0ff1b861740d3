"""The steps of a series that leave a plan the least room. The questions take them as further design cases."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from pp_expansion.core import meter
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.model.plan import Decision, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.network.study import Study
from pp_expansion.prepare.uncertainty.factors import table_of
from pp_expansion.study.hosting import Newcomer
from pp_expansion.study.inputs import Inputs
from pp_expansion.study.steps.caps import LiftedCaps
from pp_expansion.study.steps.reading import steps_of_series
from pp_expansion.study.steps.rows import aligned, design_rows

_FEW_STEPS = 100
"""Up to so many different ones are all taken."""
_CHUNK = 1_000_000
"""Cases times nodes and devices that are held in memory at once."""


def with_hardest_steps(inputs: Inputs, study: Study, decision: Decision, newcomers: list[Newcomer]) -> Inputs:
    """Return the inputs with those steps of their series at which some limit leaves a newcomer the least room."""
    steps = steps_of_series(inputs.horizon, inputs.series)
    rows = np.flatnonzero(~steps.table.drop(columns=["day", "hours"]).duplicated())
    if len(rows) > _FEW_STEPS:
        rows = rows[_tightest(inputs, study.problem, decision, steps.table.iloc[rows], newcomers)]
    table, is_chosen = aligned(table_of(inputs.horizon), steps), np.isin(np.arange(len(steps.table)), rows)
    scenarios = pd.concat([table, design_rows(steps, is_chosen, np.zeros_like(is_chosen), table)])
    return replace(inputs, horizon=replace(inputs.horizon, scenarios=scenarios), series=None)


def _tightest(
    inputs: Inputs, problem: Problem, decision: Decision, table: pd.DataFrame, newcomers: list[Newcomer]
) -> np.ndarray:
    """Return the rows that are the worst for some limit, in the first or the last year of some stage."""
    size = _CHUNK // (2 * problem.n_stages * (len(problem.nodes) + 2 * len(problem.devices))) + 1
    least, rows = [], []
    for start in range(0, len(table), size):
        meter.checkpoint()
        horizon = replace(inputs.horizon, scenarios=table.iloc[start : start + size], co2_cap_t=None)
        study = LiftedCaps().lift(replace(inputs, horizon=horizon).read(years=()))
        cases, plan = study.problem.cases, PowerFlow(study.problem).run(decision)
        values, at = [], []
        for rooms in _rooms(study, plan, newcomers):
            for stage in range(problem.n_stages):
                in_stage = study.problem.cases_of(stage)
                values.append(rooms[in_stage].min(axis=0))
                at.append(start + cases["scenario"][in_stage[rooms[in_stage].argmin(axis=0)]])
        least.append(np.concatenate(values))
        rows.append(np.concatenate(at))
    best = np.take_along_axis(np.array(rows), np.argmin(least, axis=0)[None], axis=0)[0]
    return np.unique(best[np.isfinite(np.min(least, axis=0))])


def _rooms(study: Study, plan: Plan, newcomers: Iterable[Newcomer]) -> Iterator[np.ndarray]:
    """Yield (cases, limits) tables that go with the room of each newcomer, and of one that always has full power."""
    for newcomer in newcomers:
        slack = _slack(study.problem, plan, newcomer.generates)
        slack[np.isnan(slack)] = np.inf
        power = np.abs(newcomer.demand(study).real)[:, None]
        yield slack
        yield np.divide(slack, power, out=np.full_like(slack, np.inf), where=power > 0)


def _slack(problem: Problem, plan: Plan, generates: bool) -> np.ndarray:
    """Return how far each case is from each limit that more generation, or more load, would bring nearer."""
    flows, voltages = plan.flows, plan.voltages
    with np.errstate(divide="ignore", invalid="ignore"):
        rating = np.hypot(flows["P"], flows["Q"]) / flows["loading"]
        to_rating = np.sqrt(np.maximum(rating**2 - flows["Q"] ** 2, 0)) + flows["P"] * (
            1 if generates else -1
        )
    towards, away = ("too_high", "too_low") if generates else ("too_low", "too_high")
    parts = [to_rating, -voltages[towards]]
    if problem.is_dispatched:  # a tap may use up the room on the other side of the band
        is_fed = ~problem.is_infeed
        other_side = np.fmax.reduce(voltages[away], axis=1, initial=-np.inf, where=is_fed, keepdims=True)
        parts.append(-voltages[towards] - other_side)
    if generates:
        infeeds = slice(problem.n_sources)
        least_mw = problem.variants["p_min"][problem.edges["first"][infeeds]]
        parts += [
            -plan.rises["too_high"],
            flows["P"][:, infeeds] - least_mw,
            problem.cases["dg_room"][:, None],
        ]
    return np.hstack(parts)
