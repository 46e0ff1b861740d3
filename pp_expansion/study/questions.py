"""What the questions to a result share: the caveats that they pass on, and the cases that they go by.

A plan for a series holds at thousands of steps. The questions add those with the least room to its scenarios.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from pp_expansion.core import meter
from pp_expansion.core.wording import DISAGREES, HOLDS_IN_SERIES
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.model.plan import Decision, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.network.study import Study
from pp_expansion.prepare.uncertainty.factors import scenarios_of
from pp_expansion.study.hosting import Newcomer
from pp_expansion.study.inputs import Inputs
from pp_expansion.study.record import (
    RecordT,
    ResultRecord,
    inputs_of,
    restore_solution,
    solution_of,
    with_solution,
)
from pp_expansion.study.steps import LiftedCaps, aligned, design_rows, steps_of_series

_FEW_STEPS = 100
"""A series with at most so many different steps is taken whole."""
_CHUNK = 1_000_000
"""Cases times nodes and devices that are held in memory at once."""


def at_hardest_steps(result: RecordT, *newcomers: Newcomer) -> RecordT:
    """Return the result to ask questions of. One that was planned for a series gets its hardest steps as scenarios."""
    if inputs_of(result).series is None:
        return result
    solution = solution_of(result)
    all_newcomers = [Newcomer(generates=True), Newcomer(generates=False), *newcomers]
    inputs = _with_hardest_steps(inputs_of(result), solution.study, solution.decision, all_newcomers)
    return with_solution(replace(result, _inputs=inputs), restore_solution(result, inputs))


def caveats_of(result: ResultRecord) -> list[str]:
    """Return what every answer about a result must pass on."""
    return [*notes_on_the_net(result), *_series_caveats(result)]


def notes_on_the_net(result: ResultRecord) -> list[str]:
    """Return what of its net is not obeyed, and where pandapower has disagreed."""
    return [*disagreements_of(result), *solution_of(result).study.not_obeyed]


def disagreements_of(result: ResultRecord) -> list[str]:
    """Return the notes on where pandapower has disagreed. A stored result has no other record of that."""
    return [note for note in result.notes if note.startswith(DISAGREES)]


def _series_caveats(result: ResultRecord) -> list[str]:
    """Say what of its series a question to this result cannot see."""
    if inputs_of(result).series is None:
        if any(note.startswith(HOLDS_IN_SERIES) for note in result.notes):
            return ["This result was saved without its series, so only its scenarios count. Plan it again."]
        return []
    solution = solution_of(result)
    problem = solution.study.problem
    units = problem.device_units(solution.decision.units[-1])
    if any(device.coupled and count for device, count in zip(problem.devices, units, strict=True)):
        return [
            "The steps of the series count one by one here, so storage is not followed through their days."
        ]
    return []


def _with_hardest_steps(
    inputs: Inputs, study: Study, decision: Decision, newcomers: list[Newcomer]
) -> Inputs:
    """Return the inputs with those steps of their series at which some limit leaves a newcomer the least room."""
    steps = steps_of_series(inputs.horizon, inputs.series)
    rows = np.flatnonzero(~steps.table.drop(columns=["day", "hours"]).duplicated())
    if len(rows) > _FEW_STEPS:
        rows = rows[_tightest(inputs, study.problem, decision, steps.table.iloc[rows], newcomers)]
    table = aligned(scenarios_of(inputs.horizon), steps)
    is_chosen = np.isin(np.arange(len(steps.table)), rows)
    scenarios = pd.concat([table, design_rows(steps, is_chosen, np.zeros_like(is_chosen), table)])
    return replace(inputs, horizon=replace(inputs.horizon, scenarios=scenarios), series=None)


def _tightest(
    inputs: Inputs, problem: Problem, decision: Decision, table: pd.DataFrame, newcomers: list[Newcomer]
) -> np.ndarray:
    """Return the rows that are the worst for some limit, in the first or the last year of some stage."""
    size = _CHUNK // (2 * problem.n_stages * (len(problem.nodes) + 2 * len(problem.devices))) + 1
    least_rooms = []
    rows = []
    for start in range(0, len(table), size):
        meter.checkpoint()
        horizon = replace(inputs.horizon, scenarios=table.iloc[start : start + size], co2_cap_t=None)
        study = LiftedCaps().lift(replace(inputs, horizon=horizon).read(years=()))
        least_room, scenario = _least_rooms(study, PowerFlow(study.problem).run(decision), newcomers)
        least_rooms.append(least_room)
        rows.append(start + scenario)
    tightest_chunks = np.argmin(least_rooms, axis=0)
    tightest = np.take_along_axis(np.array(rows), tightest_chunks[None], axis=0)[0]
    return np.unique(tightest[np.isfinite(np.min(least_rooms, axis=0))])


def _least_rooms(study: Study, plan: Plan, newcomers: list[Newcomer]) -> tuple[np.ndarray, np.ndarray]:
    """Return the least room for each newcomer, stage and limit, and the scenario that has it."""
    problem = study.problem
    least_rooms = []
    scenarios = []
    for rooms in _rooms(study, plan, newcomers):
        for stage in range(problem.n_stages):
            cases = problem.cases_of(stage)
            least_rooms.append(rooms[cases].min(axis=0))
            scenarios.append(problem.cases["scenario"][cases[rooms[cases].argmin(axis=0)]])
    return np.concatenate(least_rooms), np.concatenate(scenarios)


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
    flows = plan.flows
    voltages = plan.voltages
    with np.errstate(divide="ignore", invalid="ignore"):
        rating = np.hypot(flows["P"], flows["Q"]) / flows["loading"]
        most_mw = np.sqrt(np.maximum(rating**2 - flows["Q"] ** 2, 0))
        to_rating = most_mw + flows["P"] if generates else most_mw - flows["P"]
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
