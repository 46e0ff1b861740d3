"""What the questions to a result share: the cases that they go by, and the caveats that they pass on."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from pp_expansion.core.wording import DISAGREES, HOLDS_IN_SERIES
from pp_expansion.study.hosting import Newcomer
from pp_expansion.study.solution import inputs_of, restore_solution, solution_of, with_solution
from pp_expansion.study.steps.hardest import with_hardest_steps

if TYPE_CHECKING:
    from pp_expansion.study.result import Result


def at_hardest_steps(result: Result, *newcomers: Newcomer) -> Result:
    """Return the result to ask questions of. One that was planned for a series gets its hardest steps as scenarios."""
    if inputs_of(result).series is None:
        return result
    solution, plain = solution_of(result), (Newcomer(generates=True), Newcomer(generates=False))
    inputs = with_hardest_steps(inputs_of(result), solution.study, solution.decision, [*plain, *newcomers])
    return with_solution(replace(result, _inputs=inputs), restore_solution(result, inputs))


def caveats_of(result: Result) -> list[str]:
    """Return what every answer about a result must pass on."""
    return [*notes_on_the_net(result), *_series_caveats(result)]


def notes_on_the_net(result: Result) -> list[str]:
    """Return what of its net is not obeyed, and where pandapower has disagreed."""
    return [*disagreements_of(result), *solution_of(result).study.not_obeyed]


def disagreements_of(result: Result) -> list[str]:
    """Return the notes on where pandapower has disagreed. A stored result has no other record of that."""
    return [note for note in result.notes if note.startswith(DISAGREES)]


def _series_caveats(result: Result) -> list[str]:
    """Say what of its series a question to this result cannot see."""
    if inputs_of(result).series is None:
        was_dropped = any(note.startswith(HOLDS_IN_SERIES) for note in result.notes)
        return [
            "This result was saved without its series, so only its scenarios count. Plan it again."
        ] * was_dropped
    solution = solution_of(result)
    problem = solution.study.problem
    units = problem.device_units(solution.decision.units[-1])
    if any(device.coupled and count for device, count in zip(problem.devices, units, strict=True)):
        return [
            "The steps of the series count one by one here, so storage is not followed through their days."
        ]
    return []
